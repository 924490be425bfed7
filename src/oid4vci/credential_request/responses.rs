//! What a response, immediate or deferred, changes in the state of a credential request.

use super::deferred_endpoint::PENDING_CODES;
use super::kept::KeptResponse;
use super::{CredentialRequestState, Pause, Phase};
use crate::crypto::jwe;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::net::{Request, Response};
use crate::oid4vci::IssuanceVersion;
use crate::oid4vci::credential_response::{CredentialResponse, is_html_or_plain_text, malformed};
use crate::oid4vci::error_response::{has_code_or_reason, is_final_code};
use crate::oid4vci::inconclusive::is_inconclusive;
use crate::oid4vci::plan::MAX_COPIES;
use crate::oid4vci::request_context::RequestContext;
use crate::oid4vci::response_body::{ReceivedResponse, WHAT};
use crate::oid4vci::signature_search::may_hold_other_credential;
use crate::oid4vci::version::{Rules, Section};

/// The most bytes in a credential response: a batch of ten, each with a portrait of 3 MB.
const MAX_RESPONSE_BYTES: usize = jwe::MAX_INFLATED_BYTES;

impl CredentialRequestState {
    /// Sends a request to the credential or the deferred credential endpoint. An error response is kept here, before
    /// anything acts on it, if it may hold a credential or names a transaction.
    pub(super) async fn exchange(
        &mut self,
        context: &mut RequestContext<'_>,
        request: Request,
    ) -> Result<ReceivedResponse> {
        let request = request.max_bytes(MAX_RESPONSE_BYTES).take_undecoded();
        let response = context.session.send_with_token(context.cx, context.holder, request.clone()).await?;
        let response = ReceivedResponse::new(response, self.response_key.as_ref());
        if response.as_sent.is_success() {
            return Ok(response);
        }
        // An error may repeat the request, with its proofs and its token.
        let secrets = context.session.grant.secrets();
        let sent: Vec<&[u8]> = secrets.iter().map(|secret| secret.as_bytes()).chain([&*request.body]).collect();
        let names_transaction = self.transactions.is_empty() && has_transaction_id(&response.plain.lossy_text());
        if names_transaction || may_hold_other_credential(&response.plain.body, &sent) {
            self.keep_acted_on(&response);
        }
        // OpenID4VCI 1.0 §8.3.1.2: an error response is never encrypted.
        if response.is_encrypted() {
            let rules = context.issuer.version.rules(Section::Response);
            let noted = rules.note(context.cx, Severity::Must, "error_encrypted", "", "an error response is encrypted");
            noted.map_err(Error::retryable)?;
        }
        Ok(response)
    }

    /// Takes a successful response in. One that cannot be read yet is kept as it came.
    pub(super) fn receive(&mut self, context: &mut RequestContext<'_>, response: &ReceivedResponse) -> Result<Pause> {
        let polled = self.transactions.first().cloned();
        // What answers the credential request may name a transaction, and no length tells that.
        let is_worth_keeping = || {
            let is_first_answer = polled.is_none() && !response.plain.lossy_text().is_empty();
            is_first_answer || may_hold_other_credential(&response.plain.body, &[])
        };
        if is_html_or_plain_text(&response.as_sent) {
            if is_worth_keeping() {
                self.keep_acted_on(response);
            }
            let message = format!("{WHAT} is a page or plain text, and neither JSON nor a JWE");
            return Err(Error::invalid(ErrorCode::InvalidJson, message).retryable());
        }
        let error = match self.read(context, response, polled.as_deref()) {
            Err(error) => error,
            outcome => return outcome,
        };
        let has_remedy = is_inconclusive(&error) && error.remedy().is_some();
        if error.peer().is_some() || !(has_remedy || is_worth_keeping()) {
            return Err(error);
        }
        self.kept.keep(KeptResponse::unread(response, self.response_key.as_ref(), polled.as_deref()));
        self.phase = Phase::Read;
        Ok(Pause::Store)
    }

    fn keep_acted_on(&mut self, response: &ReceivedResponse) {
        self.kept.keep(KeptResponse::acted_on(response, self.response_key.as_ref()));
    }

    /// Reads the responses that could not be read before. While one still cannot, an open transaction is polled on.
    pub(super) fn read_again(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let unread = self.kept.unread();
        let rules = context.issuer.version.rules(Section::Response);
        let unknown_form = || malformed(rules, "", "has a form that no version defines");
        let mut failure = unread.is_empty().then(unknown_form);
        for kept in unread {
            match self.read(context, &kept.to_response(self.response_key.as_ref())?, kept.polled.as_deref()) {
                Ok(_) => self.kept.remove(&kept),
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

    /// A response to a poll of the transaction `polled`, or else to the credential request.
    fn read(
        &mut self,
        context: &mut RequestContext<'_>,
        response: &ReceivedResponse,
        polled: Option<&str>,
    ) -> Result<Pause> {
        let cx = context.cx;
        let version = context.issuer.version;
        let rules = version.rules(if polled.is_some() { Section::Deferred } else { Section::Response });
        // OpenID4VCI 1.0 §8.3 and §9.2: a response is encrypted if that was asked for. The drafts give the deferred
        // response as plain JSON.
        let must_be_encrypted = self.response_key.is_some() && (polled.is_none() || version == IssuanceVersion::V1);
        let parsed = context.parse_response(rules, response, must_be_encrypted)?;
        let interval = parsed.interval;
        let credentials: Vec<&[u8]> = parsed.credentials.iter().map(String::as_bytes).collect();
        let may_hold_more = may_hold_other_credential(&response.plain.body, &credentials);
        if is_refusal(&parsed, response.plain.status, polled.is_some()) {
            if may_hold_more {
                self.keep_acted_on(response);
            }
            return Err(context.to_error(&response.plain, "the issuer", polled.as_slice()));
        }
        if parsed.is_empty() {
            check_empty_response(context, rules, &response.plain, polled.is_some())?;
        }
        // OpenID4VCI 1.0 §12.2.4: an issuer without this endpoint does not support deferral.
        if !parsed.transactions.is_empty() && context.issuer.deferred_endpoint.is_none() {
            let message = "the issuer defers the credential, and has no `deferred_credential_endpoint`";
            return Err(rules.invalid(ErrorCode::DeferredEndpointMissing, "/transaction_id", message));
        }
        if may_hold_more {
            self.keep_acted_on(response);
        }
        let Some(polled) = polled else {
            self.record(parsed);
            self.schedule_next(cx, interval);
            return Ok(Pause::Store);
        };
        if parsed.credentials.is_empty() && parsed.transactions.iter().all(|named| named == polled) {
            return Ok(self.keep_waiting(cx, interval));
        }
        let has_credentials = !parsed.credentials.is_empty();
        self.transactions.retain(|held| held != polled);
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

/// Whether that member has a value anywhere in a body, which need not be JSON as a whole.
fn has_transaction_id(body: &str) -> bool {
    body.split("\"transaction_id").skip(1).any(|rest| {
        let value = rest.trim_start_matches(['\\', '"', ' ']).strip_prefix(':');
        value.is_some_and(|value| !value.trim_start().starts_with("null"))
    })
}

/// OpenID4VCI 1.0 §8.3.1.2 and §9.3: a final code is a refusal, whatever the status. In answer to a poll, any other may be
/// one in the issuer's own words, which the user must see.
fn is_refusal(parsed: &CredentialResponse, status: u16, is_poll: bool) -> bool {
    let Some(code) = parsed.error.as_deref().filter(|_| parsed.credentials.is_empty()) else { return false };
    let defers = status == 202 || !parsed.transactions.is_empty() || PENDING_CODES.contains(&code);
    is_final_code(code) || (is_poll && !defers)
}

/// OpenID4VCI 1.0 §8.3: a response holds credentials or a `transaction_id`. One with neither is an error, unless it
/// answers a poll and can only mean that the credential is still pending.
fn check_empty_response(context: &RequestContext<'_>, rules: Rules, response: &Response, is_poll: bool) -> Result<()> {
    if !is_poll {
        let error = malformed(rules, "/credentials", "holds neither a credential nor a `transaction_id`");
        let said = context.to_error(response, "it", &[]);
        return Err(if has_code_or_reason(response) { error.advising(&said.to_string()) } else { error });
    }
    // OpenID4VCI 1.0 §9.2: HTTP 202 tells that the issuer needs more time.
    if response.status == 202 {
        return Ok(());
    }
    let message = format!("a credential that is still pending comes with HTTP {}", response.status);
    rules.note(context.cx, Severity::Must, "deferral_status", "", message)
}
