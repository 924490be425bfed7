//! What a successful response, immediate or deferred, changes in the state of a credential request.

use super::{CredentialRequestState, PENDING_CODES, Pause, Phase, UnreadResponse};
use crate::crypto::{KeyHandle, jwe};
use crate::encoding::{b64, from_any_b64};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::net::Response;
use crate::oid4vci::IssuanceVersion;
use crate::oid4vci::credential_response::{CredentialResponse, is_html_or_plain_text, malformed, may_hold_credential};
use crate::oid4vci::error_response::code_in_body;
use crate::oid4vci::inconclusive::is_inconclusive;
use crate::oid4vci::plan::MAX_COPIES;
use crate::oid4vci::request_context::RequestContext;
use crate::oid4vci::response_body::WHAT;
use crate::oid4vci::version::{Rules, Section};

/// The most responses that are kept unread. A further one takes the place of the last.
const MAX_UNREAD: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    First,
    Again,
}

impl UnreadResponse {
    fn new(response: &Response, key: Option<&KeyHandle>) -> Self {
        let text = str::from_utf8(&response.body).map(str::trim).ok();
        let decrypted = text.zip(key).and_then(|(text, key)| jwe::decrypt(text.trim_matches('"'), key).ok());
        Self {
            status: response.status,
            media_type: response.media_type(),
            body: text.map_or_else(|| b64(&response.body), str::to_owned),
            is_binary: text.is_none(),
            plaintext: decrypted.map(|(_, bytes)| str::from_utf8(&bytes).map_or_else(|_| b64(&bytes), str::to_owned)),
        }
    }

    fn to_response(&self) -> Result<Response> {
        let body = if self.is_binary { from_any_b64(&self.body, WHAT)? } else { self.body.clone().into_bytes() };
        Ok(Response::from_stored(self.status, &self.media_type, body))
    }
}

impl CredentialRequestState {
    /// Takes a successful response in. One that cannot be read yet is kept as it came.
    pub(super) fn receive(&mut self, context: &mut RequestContext<'_>, response: &Response) -> Result<Pause> {
        if is_html_or_plain_text(response) {
            let message = format!("{WHAT} is a page or plain text, and neither JSON nor a JWE");
            return Err(Error::invalid(ErrorCode::InvalidJson, message).retryable());
        }
        match self.read(context, response, Reading::First) {
            Err(error)
                if is_inconclusive(&error) && (error.remedy().is_some() || may_hold_credential(&response.body)) =>
            {
                self.keep_unread(response);
                self.phase = Phase::Read;
                Ok(Pause::Store)
            }
            outcome => outcome,
        }
    }

    fn keep_unread(&mut self, response: &Response) {
        let unread = UnreadResponse::new(response, self.response_key.as_ref());
        // One that says "pending" is the least likely to hold a credential, and displaces none.
        let is_surplus = unread.status == 202 && self.unread.len() >= MAX_UNREAD;
        if !self.unread.contains(&unread) && !is_surplus {
            self.unread.truncate(MAX_UNREAD - 1);
            self.unread.push(unread);
        }
    }

    /// Reads the responses that were kept. While one cannot be read, an open transaction is polled on.
    pub(super) fn read_again(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let mut failure = None;
        for unread in self.unread.clone() {
            match self.read(context, &unread.to_response()?, Reading::Again) {
                Ok(_) => self.unread.retain(|kept| *kept != unread),
                Err(error) => failure = Some(error),
            }
            if self.phase == Phase::Verify {
                return Ok(Pause::Store);
            }
        }
        if !self.transactions.is_empty() && self.phase == Phase::Read {
            self.schedule_next(context.cx, None);
        }
        failure.map_or(Ok(Pause::Store), Err)
    }

    /// A response to the credential request, or else to a poll of the first transaction.
    fn read(&mut self, context: &mut RequestContext<'_>, response: &Response, reading: Reading) -> Result<Pause> {
        let cx = context.cx;
        let version = context.issuer.version;
        let polled = self.transactions.first().cloned();
        let rules = version.rules(if polled.is_some() { Section::Deferred } else { Section::Response });
        // OpenID4VCI 1.0 §8.3 and §9.2: a response is encrypted if that was asked for. The drafts give the deferred
        // response as plain JSON.
        let must_be_encrypted = polled.is_none() || version == IssuanceVersion::V1;
        let parsed = context.parse_response(rules, response, self.response_key.as_ref(), must_be_encrypted)?;
        let interval = parsed.interval;
        // OpenID4VCI 1.0 §9.2: HTTP 202 tells that the issuer needs more time.
        let is_still_pending = polled.is_some() && response.status == 202 && !parsed.may_hide_credential;
        if parsed.is_empty() && !is_still_pending {
            check_empty_response(context, rules, response, &parsed, polled.as_deref())?;
        }
        // It may have the credential beside its `transaction_id`. So it is kept, and taken for a deferral only once.
        let is_doubtful = parsed.credentials.is_empty() && parsed.may_hide_credential;
        if is_doubtful && reading == Reading::Again && (polled.is_some() || self.is_deferral_over) {
            return Err(malformed(rules, "/credentials", "may have a credential in a member that no version defines"));
        }
        if is_doubtful && reading == Reading::First {
            self.keep_unread(response);
        }
        let Some(polled) = polled else {
            // OpenID4VCI 1.0 §12.2.4: an issuer without this endpoint does not support deferral.
            if !parsed.transactions.is_empty() && context.issuer.deferred_endpoint.is_none() {
                let message = "the issuer defers the credential, and has no `deferred_credential_endpoint`";
                return Err(rules.invalid(ErrorCode::DeferredEndpointMissing, "/transaction_id", message));
            }
            self.record(parsed);
            self.schedule_next(cx, interval);
            return Ok(Pause::Store);
        };
        if parsed.credentials.is_empty() && parsed.transactions.iter().all(|named| *named == polled) {
            return Ok(self.keep_waiting(cx, interval));
        }
        let has_credentials = !parsed.credentials.is_empty();
        self.transactions.retain(|held| *held != polled);
        self.record(parsed);
        self.schedule_next(cx, if has_credentials { Some(0) } else { interval });
        Ok(Pause::Store)
    }

    fn record(&mut self, parsed: CredentialResponse) {
        self.received.extend(parsed.credentials);
        self.transactions.extend(parsed.transactions);
        self.transactions.truncate(MAX_COPIES);
        self.notifications.extend(parsed.notifications);
    }
}

/// OpenID4VCI 1.0 §8.3: a response holds credentials or a `transaction_id`. One with neither is an error, unless it
/// answers a poll of the transaction `polled` and can only mean that this is still pending.
fn check_empty_response(
    context: &RequestContext<'_>,
    rules: Rules,
    response: &Response,
    parsed: &CredentialResponse,
    polled: Option<&str>,
) -> Result<()> {
    let code = code_in_body(response);
    let is_pending = polled.is_some() && code.as_deref().is_none_or(|code| PENDING_CODES.contains(&code));
    let is_error_response = code.is_some() && !is_pending && !parsed.may_hide_credential;
    if is_error_response {
        return Err(context.to_error(response, "the issuer", polled.as_slice()));
    }
    if polled.is_none() || parsed.may_hide_credential {
        return Err(malformed(rules, "/credentials", "holds neither a credential nor a `transaction_id`"));
    }
    let message = format!("a credential that is still pending comes with HTTP {}", response.status);
    rules.note(context.cx, Severity::Must, "deferral_status", "", message)
}
