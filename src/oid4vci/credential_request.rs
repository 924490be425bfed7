//! Getting one credential, in all its copies: the stored state, and the order of its phases.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::encryption::Encryption;
use super::error_response::{code_in_body, error_code, may_come_from_proxy, note_nonstandard_error};
use super::inconclusive::{is_inconclusive, retryable_if_inconclusive};
use super::plan::{MAX_COPIES, Plan};
use super::proof::Prover;
use super::request_context::{RequestContext, WHAT};
use super::verification::{Copies, verify_copies};
use super::version::{Rules, Section};
use super::wire::{self, CredentialResponse, DEFAULT_INTERVAL, is_html_or_plain_text, malformed, may_hold_credential};
use super::{Holder, IssuanceVersion, owned_text};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::{KeyHandle, KeyPurpose, jwe};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::{Request, Response};

/// The most bytes in a credential response: a batch of ten, each with a portrait of 3 MB.
const MAX_RESPONSE_BYTES: usize = jwe::MAX_INFLATED_BYTES;

/// The most responses that are kept unread. A further one takes the place of the last.
const MAX_UNREAD: usize = 4;

/// The drafts' error codes for a credential that is not ready.
const PENDING_CODES: [&str; 2] = ["issuance_pending", "slow_down"];

/// The progress of one credential dataset, from its request to its notification.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CredentialRequestState {
    pub(super) configuration_id: String,
    /// The `credential_identifier` of the dataset, when the token response gave one.
    pub(super) identifier: Option<String>,
    /// The grant has other datasets of this configuration.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) has_siblings: bool,
    pub(super) plan: Plan,
    pub(super) phase: Phase,
    /// The keys that no delivered credential is bound to.
    pub(super) keys: Vec<KeyHandle>,
    /// The key that the issuer encrypts its responses to.
    response_key: Option<KeyHandle>,
    /// The `transaction_id`s that are still open.
    transactions: Vec<String>,
    /// Credentials that have arrived and are not verified yet.
    received: Vec<String>,
    /// Responses that could not be read yet, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unread: Vec<UnreadResponse>,
    /// The issuer has refused a request that gave the response key's `alg` in the key alone.
    #[serde(rename = "names_alg", default, skip_serializing_if = "std::ops::Not::not")]
    sends_alg_beside_key: bool,
    /// The `notification_id`s that are still to be reported on.
    notifications: Vec<String>,
    /// Whether a refused access token was renewed, and the issuer has not taken the new one yet.
    pub(super) has_refreshed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Phase {
    /// The credential request is to be sent.
    Request,
    /// The deferred credential endpoint is to be polled.
    Deferred {
        until: Timestamp,
    },
    /// A response that was kept unread is to be read again.
    Read,
    /// The credentials that have arrived are to be verified.
    Verify,
    /// The issuer is to be told that they are stored.
    Notify,
    Done,
}

/// A successful response of the credential or the deferred credential endpoint, as it came.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct UnreadResponse {
    status: u16,
    media_type: String,
    body: String,
}

/// Why a credential request stopped advancing.
pub(super) enum Pause {
    /// Nothing happened that a crash could lose.
    Idle,
    /// The state must be stored before anything else is sent.
    Store,
    Delivered(Copies),
}

impl CredentialRequestState {
    pub(super) fn new(configuration_id: String, identifier: Option<String>, plan: Plan) -> Self {
        Self {
            configuration_id,
            identifier,
            has_siblings: false,
            plan,
            phase: Phase::Request,
            keys: Vec::new(),
            response_key: None,
            transactions: Vec::new(),
            received: Vec::new(),
            unread: Vec::new(),
            sends_alg_beside_key: false,
            notifications: Vec::new(),
            has_refreshed: false,
        }
    }

    /// What the issuer has delivered and the wallet has not verified: credentials, or else a whole response.
    pub(super) fn unverified(&self) -> impl Iterator<Item = &String> {
        self.received.iter().chain(self.unread.iter().map(|unread| &unread.body))
    }

    /// When it next has something to do.
    pub(super) fn due(&self, now: Timestamp) -> Option<Timestamp> {
        match self.phase {
            Phase::Done => None,
            Phase::Deferred { until } => Some(until.max(now)),
            _ => Some(now),
        }
    }

    /// Puts a poll off until `earliest`, if it would come sooner.
    pub(super) fn postpone_poll_until(&mut self, earliest: Timestamp) {
        if let Phase::Deferred { until } = &mut self.phase {
            *until = earliest.max(*until);
        }
    }

    /// Makes the keys that the request still lacks, and tells whether there were any.
    pub(super) async fn make_keys(&mut self, holder: &Holder, encryption: &Encryption) -> Result<bool> {
        let mut is_changed = false;
        if self.phase == Phase::Request && encryption.covers_responses() && self.response_key.is_none() {
            self.response_key = encryption.new_key()?;
            is_changed = true;
        }
        while let Some(proof) = &self.plan.proof
            && self.phase == Phase::Request
            && self.keys.len() < self.plan.copies
        {
            self.keys.push(holder.keys.create(proof.algorithm, KeyPurpose::Credential).await?);
            is_changed = true;
        }
        Ok(is_changed)
    }

    /// Runs the current phase. After an error that is not retryable, the request is done.
    pub(super) async fn advance(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let was_deferred = matches!(self.phase, Phase::Deferred { .. });
        let was_sending = was_deferred || self.phase == Phase::Request;
        let error = match self.run(context).await {
            Ok(pause) => return Ok(pause),
            Err(error) if was_sending && may_come_from_proxy(&error, was_deferred) => error.retryable(),
            Err(error) => error,
        };
        if error.is_retryable() {
            return Err(error);
        }
        // What has arrived is worth keeping, whatever becomes of the transaction.
        if was_deferred && self.unverified().next().is_some() {
            context.cx.findings.keep(Finding::from_error(Severity::Info, &error));
            self.transactions.clear();
            self.phase = if self.received.is_empty() { Phase::Read } else { Phase::Verify };
            return Ok(Pause::Store);
        }
        // OpenID4VCI 1.0 §11.1: `credential_failure` is for every failure that the user did not cause.
        self.notify(context, "credential_failure").await;
        Err(error)
    }

    async fn run(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        match self.phase {
            Phase::Request | Phase::Deferred { .. } if context.session.grant.is_due_for_refresh(context.cx.now()) => {
                self.refresh(context).await
            }
            Phase::Request => self.send_request(context).await.blame(Party::Issuer, Step::Credential),
            Phase::Deferred { .. } => self.poll(context).await.blame(Party::Issuer, Step::Deferred),
            Phase::Read => {
                self.read_again(context).blame(Party::Issuer, Step::Credential).map_err(retryable_if_inconclusive)
            }
            Phase::Verify => self.verify(context).await.map_err(retryable_if_inconclusive),
            Phase::Notify => {
                // OpenID4VCI 1.0 §11.1: `credential_accepted` means stored, so it is a phase after the delivery.
                self.notify(context, "credential_accepted").await;
                Ok(Pause::Idle)
            }
            Phase::Done => Ok(Pause::Idle),
        }
    }

    async fn verify(&mut self, context: &RequestContext<'_>) -> Result<Pause> {
        let copies =
            verify_copies(context.cx, context.issuer, context.configuration, &self.received, &self.keys).await?;
        // OpenID4VCI 1.0 §8.3: the issuer may issue fewer credentials than it was given keys.
        if copies.len() < self.plan.copies {
            let message =
                format!("the batch has {} of the {} copies that were asked for", copies.len(), self.plan.copies);
            let rules = context.issuer.version.rules(Section::Response);
            rules.note(context.cx, Severity::Info, "batch_short", "/credentials", message)?;
        }
        self.keys.retain(|key| !copies.iter().flat_map(|(_, used)| used).any(|used| used.public == key.public));
        self.received.clear();
        self.unread.clear();
        let must_notify = context.issuer.notification_endpoint.is_some() && !self.notifications.is_empty();
        self.phase = if must_notify { Phase::Notify } else { Phase::Done };
        Ok(Pause::Delivered(copies))
    }

    async fn refresh(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        context.session.refresh(context.cx, context.holder, context.issuer).await?;
        if let Phase::Deferred { until } = &mut self.phase {
            *until = context.cx.now();
        }
        Ok(Pause::Store)
    }

    /// Whether the issuer refused the access token, and a new one is worth a try.
    fn needs_new_token(&mut self, context: &RequestContext<'_>, response: &Response) -> bool {
        // RFC 6750 §3.1 gives it HTTP 401, and issuers send it with 400 too.
        let is_refused = error_code(response).map_or(response.status == 401, |code| code == "invalid_token");
        // Only a success allows a further refresh. Otherwise an issuer could keep the flow in a loop.
        if response.is_success() {
            self.has_refreshed = false;
        }
        is_refused && !self.has_refreshed && context.session.grant.refresh_token().is_some()
    }

    async fn replace_token(&mut self, context: &mut RequestContext<'_>, response: &Response) -> Result<Pause> {
        note_nonstandard_error(context.cx, response)?;
        if response.status != 401 {
            let message = format!("`invalid_token` comes with HTTP {} in place of 401", response.status);
            let finding =
                Finding::new(Severity::Should, "invalid_token_status", Party::Issuer, Step::Credential, message);
            context.cx.findings.note(finding.with_spec("RFC 6750 §3.1")).map_err(Error::retryable)?;
        }
        let pause = self.refresh(context).await?;
        self.has_refreshed = true;
        Ok(pause)
    }

    /// Sends the credential request, and again after each error that the wallet can correct.
    async fn send_request(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let cx = context.cx;
        let issuer = context.issuer;
        let rules = issuer.version.rules(Section::Response);
        let mut has_retried = false;
        let response = loop {
            let is_batch = issuer.version == IssuanceVersion::Draft13 && self.plan.copies > 1;
            let request = self.build_request(context).await?;
            // A nonce from the nonce endpoint is used once. One that came with a response lasts until the next comes.
            let sent_nonce = if issuer.uses_nonce_endpoint() {
                context.session.proof_nonce.take()
            } else {
                context.session.proof_nonce.clone()
            };
            let response = context.session.send_with_token(cx, context.holder, request).await?;
            if self.needs_new_token(context, &response) {
                return self.replace_token(context, &response).await;
            }
            if response.is_success() {
                break response;
            }
            let new_nonce = owned_text(&response.parameters(WHAT).unwrap_or_default(), "c_nonce");
            let is_stale = match error_code(&response).as_deref() {
                // OpenID4VCI 1.0 §8.3.1.2: the wallet should get a new `c_nonce`.
                Some("invalid_nonce") => new_nonce.is_some() || issuer.nonce_endpoint.is_some(),
                // The drafts send the new nonce with this error.
                Some("invalid_proof") => new_nonce.is_some() && new_nonce != sent_nonce,
                _ => false,
            };
            if new_nonce.is_some() || is_stale {
                context.session.proof_nonce = new_nonce;
            }
            let error = context.to_error(&response, "the credential endpoint", &[]);
            if is_stale && !has_retried {
                note_nonstandard_error(cx, &response)?;
                has_retried = true;
            } else if self.may_want_alg_beside_key(context, &response) {
                self.sends_alg_beside_key = true;
            } else if is_batch && (!error.is_retryable() || matches!(response.status, 500 | 501)) {
                self.fall_back_to_one_copy(cx, rules, &error)?;
                has_retried = false;
            } else {
                return Err(error);
            }
        };
        if self.sends_alg_beside_key {
            let message = "the issuer takes the response key only with `alg` beside it";
            let finding =
                Finding::new(Severity::Info, "response_alg_beside_key", Party::Issuer, Step::Credential, message);
            cx.findings.keep(finding.with_spec("OpenID4VCI 1.0 §8.2"));
        }
        self.receive(context, &response)
    }

    /// OpenID4VCI 1.0 §8.2 has `alg` in the key. Some issuers still read it beside the key, as in the drafts.
    fn may_want_alg_beside_key(&self, context: &RequestContext<'_>, response: &Response) -> bool {
        let codes = ["invalid_encryption_parameters", "invalid_credential_request", "invalid_request"];
        let is_about_it = error_code(response).is_none_or(|code| code.contains(' ') || codes.contains(&code.as_str()));
        let is_unnamed =
            !self.sends_alg_beside_key && self.response_key.is_some() && context.issuer.version == IssuanceVersion::V1;
        is_unnamed && matches!(response.status, 400 | 500) && is_about_it
    }

    /// Takes a successful response in. One that cannot be read yet is kept as it came.
    fn receive(&mut self, context: &mut RequestContext<'_>, response: &Response) -> Result<Pause> {
        if is_html_or_plain_text(response) {
            let message = format!("{WHAT} is a page or plain text, and neither JSON nor a JWE");
            return Err(Error::invalid(ErrorCode::InvalidJson, message).retryable());
        }
        match self.read(context, response) {
            Err(error)
                if is_inconclusive(&error) && (error.remedy().is_some() || may_hold_credential(&response.body)) =>
            {
                let body = String::from_utf8_lossy(&response.body).trim().to_owned();
                let unread = UnreadResponse { status: response.status, media_type: response.media_type(), body };
                if !self.unread.contains(&unread) {
                    self.unread.truncate(MAX_UNREAD - 1);
                    self.unread.push(unread);
                }
                self.phase = Phase::Read;
                Ok(Pause::Store)
            }
            outcome => outcome,
        }
    }

    /// Reads the responses that were kept. While one cannot be read, an open transaction is polled on.
    fn read_again(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let mut failure = None;
        for unread in self.unread.clone() {
            match self.read(context, &Response::kept(unread.status, &unread.media_type, unread.body.clone())) {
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
    fn read(&mut self, context: &mut RequestContext<'_>, response: &Response) -> Result<Pause> {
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

    fn keep_waiting(&mut self, cx: &Context, interval: Option<i64>) -> Pause {
        self.schedule_next(cx, interval);
        if self.phase == Phase::Verify { Pause::Store } else { Pause::Idle }
    }

    /// Draft 13 does not say how large a batch may be, so a refusal is no reason to go without.
    fn fall_back_to_one_copy(&mut self, cx: &Context, rules: Rules, why: &Error) -> Result<()> {
        self.plan.copies = 1;
        rules.note(cx, Severity::Info, "batch_refused", "", format!("one copy is asked for, as a batch failed: {why}"))
    }

    /// The credential request, with a key proof for each copy (OpenID4VCI 1.0 §8.2).
    async fn build_request(&self, context: &mut RequestContext<'_>) -> Result<Request> {
        let issuer = context.issuer;
        let version = context.issuer.version;
        let mut body = wire::request(version, context.configuration, self.plan.format, self.identifier.as_deref());
        context.encryption.add_response_encryption(
            &mut body,
            version,
            self.response_key.as_ref(),
            self.sends_alg_beside_key,
        );
        if let Some(plan) = &self.plan.proof {
            // Nothing is lost while the nonce endpoint fails, so the flow stays open.
            context.fetch_nonce().await.map_err(|error| error.by(Party::Issuer).at(Step::Nonce).retryable())?;
            let client_id = context.session.grant.client_id.as_deref();
            let nonce = context.session.proof_nonce.as_deref();
            let prover = Prover { cx: context.cx, holder: context.holder, issuer, plan, client_id, nonce };
            let proofs = prover.prove(self.keys.get(..self.plan.copies).unwrap_or(&self.keys)).await?;
            body = wire::with_proofs(version, body, plan.kind, proofs);
        }
        let batch = issuer.batch_endpoint.as_ref().filter(|_| body.get("credential_requests").is_some());
        Ok(context.encryption.post(batch.unwrap_or(&issuer.credential_endpoint), &body)?.max_bytes(MAX_RESPONSE_BYTES))
    }

    /// Sends a deferred credential request (OpenID4VCI 1.0 §9.1) for the first transaction. Only a draft 13 batch has
    /// more.
    async fn poll(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let cx = context.cx;
        let version = context.issuer.version;
        let rules = version.rules(Section::Deferred);
        if !self.unread.is_empty() && self.read_again(context).is_ok() {
            return Ok(Pause::Store);
        }
        let missing = || Error::internal("a deferral without a transaction");
        let url = context.issuer.deferred_endpoint.as_ref().ok_or_else(missing)?;
        let transaction = self.transactions.first().cloned().ok_or_else(missing)?;
        let mut body = json!({"transaction_id": transaction});
        let is_final = version == IssuanceVersion::V1;
        // OpenID4VCI 1.0 §9.1: each deferred request gives the key for its own response.
        if is_final {
            context.encryption.add_response_encryption(
                &mut body,
                version,
                self.response_key.as_ref(),
                self.sends_alg_beside_key,
            );
        }
        let request = context.encryption.post(url, &body)?.max_bytes(MAX_RESPONSE_BYTES);
        let response = context.session.send_with_token(cx, context.holder, request).await?;
        if self.needs_new_token(context, &response) {
            return self.replace_token(context, &response).await;
        }
        if response.is_success() {
            return self.receive(context, &response);
        }
        if error_code(&response).is_some_and(|code| PENDING_CODES.contains(&code.as_str())) {
            // OpenID4VCI 1.0 §9.2 has HTTP 202 in place of these errors. The transaction is still good, whatever
            // strict mode makes of that.
            if is_final {
                let message = "a pending credential is reported as an error, in place of HTTP 202";
                rules.note(cx, Severity::Must, "deferral_as_error", "/error", message).map_err(Error::retryable)?;
            }
            note_nonstandard_error(cx, &response)?;
            self.has_refreshed = false;
            let interval = wire::interval(&response.parameters(WHAT).unwrap_or_default());
            return Ok(self.keep_waiting(cx, interval));
        }
        Err(context.to_error(&response, "the deferred credential endpoint", &[&transaction]))
    }

    fn record(&mut self, parsed: CredentialResponse) {
        self.received.extend(parsed.credentials);
        self.transactions.extend(parsed.transactions);
        self.transactions.truncate(MAX_COPIES);
        self.notifications.extend(parsed.notifications);
    }

    /// Goes on to verification, or else to the next poll, `interval` seconds from now (OpenID4VCI 1.0 §8.3).
    fn schedule_next(&mut self, cx: &Context, interval: Option<i64>) {
        // An issuer that keeps naming new transactions cannot keep a full batch waiting.
        let is_complete = self.transactions.is_empty() || self.received.len() >= self.plan.copies;
        self.phase = if is_complete {
            Phase::Verify
        } else {
            Phase::Deferred { until: cx.now().plus(interval.unwrap_or(DEFAULT_INTERVAL)) }
        };
    }

    /// Sends the notification requests (OpenID4VCI 1.0 §11.1), and ends this credential request. A notification is
    /// optional, so its failure is only a finding.
    async fn notify(&mut self, context: &mut RequestContext<'_>, event: &str) {
        self.phase = Phase::Done;
        self.received = Vec::new();
        self.transactions = Vec::new();
        self.unread.clear();
        let Some(url) = &context.issuer.notification_endpoint else { return };
        for id in std::mem::take(&mut self.notifications) {
            let request = Request::post(url).json(&json!({"notification_id": id, "event": event}));
            let (severity, error) = match context.session.send_with_token(context.cx, context.holder, request).await {
                Ok(response) if response.is_success() => continue,
                Ok(response) => (Severity::Should, context.to_error(&response, "the notification endpoint", &[])),
                Err(error) => (Severity::Info, error),
            };
            let error = context.issuer.version.rules(Section::Notification).violation(error);
            let finding = Finding { code: "notification_failed".into(), ..Finding::from_error(severity, &error) };
            context.cx.findings.keep(finding);
            return;
        }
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
