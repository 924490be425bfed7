//! Getting one credential, in all its copies: the stored state, and the order of its phases.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::encryption::Encryption;
use super::pairing::{Copies, verify_copies};
use super::plan::{MAX_COPIES, Plan};
use super::proof::Prover;
use super::refusal::{code_in_body, error_code, may_be_a_proxys, note_wording};
use super::scene::{Scene, WHAT};
use super::undecided::{if_undecided, is_undecided};
use super::version::{Rules, Section};
use super::wire::{self, Answer, DEFAULT_INTERVAL, is_a_page, malformed, may_hold_credential};
use super::{Holder, IssuanceVersion, owned};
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
const PENDING: [&str; 2] = ["issuance_pending", "slow_down"];

/// The progress of one credential dataset, from its request to its notification.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Job {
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
    unread: Vec<Unread>,
    /// The issuer has refused a request that gave the response key's `alg` in the key alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    names_alg: bool,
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
struct Unread {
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

impl Job {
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
            names_alg: false,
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
    pub(super) fn rest_until(&mut self, earliest: Timestamp) {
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
    pub(super) async fn advance(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        let was_deferred = matches!(self.phase, Phase::Deferred { .. });
        let was_sending = was_deferred || self.phase == Phase::Request;
        let error = match self.run(scene).await {
            Ok(pause) => return Ok(pause),
            Err(error) if was_sending && may_be_a_proxys(&error, was_deferred) => error.retryable(),
            Err(error) => error,
        };
        if error.is_retryable() {
            return Err(error);
        }
        // What has arrived is worth keeping, whatever becomes of the transaction.
        if was_deferred && self.unverified().next().is_some() {
            scene.cx.findings.keep(Finding::from_error(Severity::Info, &error));
            self.transactions.clear();
            self.phase = if self.received.is_empty() { Phase::Read } else { Phase::Verify };
            return Ok(Pause::Store);
        }
        // OpenID4VCI 1.0 §11.1: `credential_failure` is for every failure that the user did not cause.
        self.notify(scene, "credential_failure").await;
        Err(error)
    }

    async fn run(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        match self.phase {
            Phase::Request | Phase::Deferred { .. } if scene.session.grant.is_due_for_refresh(scene.cx.now()) => {
                self.refresh(scene).await
            }
            Phase::Request => self.request(scene).await.blame(Party::Issuer, Step::Credential),
            Phase::Deferred { .. } => self.poll(scene).await.blame(Party::Issuer, Step::Deferred),
            Phase::Read => self.read_again(scene).blame(Party::Issuer, Step::Credential).map_err(if_undecided),
            Phase::Verify => self.verify(scene).await.map_err(if_undecided),
            Phase::Notify => {
                // OpenID4VCI 1.0 §11.1: `credential_accepted` means stored, so it is a phase after the delivery.
                self.notify(scene, "credential_accepted").await;
                Ok(Pause::Idle)
            }
            Phase::Done => Ok(Pause::Idle),
        }
    }

    async fn verify(&mut self, scene: &Scene<'_>) -> Result<Pause> {
        let copies = verify_copies(scene.cx, scene.issuer, scene.configuration, &self.received, &self.keys).await?;
        // OpenID4VCI 1.0 §8.3: the issuer may issue fewer credentials than it was given keys.
        if copies.len() < self.plan.copies {
            let message =
                format!("the batch has {} of the {} copies that were asked for", copies.len(), self.plan.copies);
            let rules = scene.issuer.version.rules(Section::Response);
            rules.note(scene.cx, Severity::Info, "batch_short", "/credentials", message)?;
        }
        self.keys.retain(|key| !copies.iter().flat_map(|(_, used)| used).any(|used| used.public == key.public));
        self.received.clear();
        self.unread.clear();
        let must_notify = scene.issuer.notification_endpoint.is_some() && !self.notifications.is_empty();
        self.phase = if must_notify { Phase::Notify } else { Phase::Done };
        Ok(Pause::Delivered(copies))
    }

    async fn refresh(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        scene.session.refresh(scene.cx, scene.holder, scene.issuer).await?;
        if let Phase::Deferred { until } = &mut self.phase {
            *until = scene.cx.now();
        }
        Ok(Pause::Store)
    }

    /// Whether the issuer refused the access token, and a new one is worth a try.
    fn needs_new_token(&mut self, scene: &Scene<'_>, response: &Response) -> bool {
        // RFC 6750 §3.1 gives it HTTP 401, and issuers send it with 400 too.
        let is_refused = error_code(response).map_or(response.status == 401, |code| code == "invalid_token");
        // Only a success allows a further refresh. Otherwise an issuer could keep the flow in a loop.
        if response.is_success() {
            self.has_refreshed = false;
        }
        is_refused && !self.has_refreshed && scene.session.grant.refresh_token().is_some()
    }

    async fn replace_token(&mut self, scene: &mut Scene<'_>, refusal: &Response) -> Result<Pause> {
        note_wording(scene.cx, refusal)?;
        if refusal.status != 401 {
            let message = format!("`invalid_token` comes with HTTP {} in place of 401", refusal.status);
            let finding =
                Finding::new(Severity::Should, "invalid_token_status", Party::Issuer, Step::Credential, message);
            scene.cx.findings.note(finding.with_spec("RFC 6750 §3.1")).map_err(Error::retryable)?;
        }
        let pause = self.refresh(scene).await?;
        self.has_refreshed = true;
        Ok(pause)
    }

    /// Sends the credential request, and again after each error that the wallet can correct.
    async fn request(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        let cx = scene.cx;
        let issuer = scene.issuer;
        let rules = issuer.version.rules(Section::Response);
        let mut has_retried = false;
        let response = loop {
            let is_batch = issuer.version == IssuanceVersion::Draft13 && self.plan.copies > 1;
            let request = self.compose(scene).await?;
            // A nonce from the nonce endpoint is used once. One that came with a response lasts until the next comes.
            let sent_nonce = if issuer.uses_nonce_endpoint() {
                scene.session.proof_nonce.take()
            } else {
                scene.session.proof_nonce.clone()
            };
            let response = scene.session.call(cx, scene.holder, request).await?;
            if self.needs_new_token(scene, &response) {
                return self.replace_token(scene, &response).await;
            }
            if response.is_success() {
                break response;
            }
            let new_nonce = owned(&response.parameters(WHAT).unwrap_or_default(), "c_nonce");
            let is_stale = match error_code(&response).as_deref() {
                // OpenID4VCI 1.0 §8.3.1.2: the wallet should get a new `c_nonce`.
                Some("invalid_nonce") => new_nonce.is_some() || issuer.nonce_endpoint.is_some(),
                // The drafts send the new nonce with this error.
                Some("invalid_proof") => new_nonce.is_some() && new_nonce != sent_nonce,
                _ => false,
            };
            if new_nonce.is_some() || is_stale {
                scene.session.proof_nonce = new_nonce;
            }
            let error = scene.refusal(&response, "the credential endpoint", &[]);
            if is_stale && !has_retried {
                note_wording(cx, &response)?;
                has_retried = true;
            } else if self.may_want_alg(scene, &response) {
                self.names_alg = true;
            } else if is_batch && (!error.is_retryable() || matches!(response.status, 500 | 501)) {
                self.give_up_batch(cx, rules, &error)?;
                has_retried = false;
            } else {
                return Err(error);
            }
        };
        if self.names_alg {
            let message = "the issuer takes the response key only with `alg` beside it";
            let finding =
                Finding::new(Severity::Info, "response_alg_beside_key", Party::Issuer, Step::Credential, message);
            cx.findings.keep(finding.with_spec("OpenID4VCI 1.0 §8.2"));
        }
        self.receive(scene, &response)
    }

    /// OpenID4VCI 1.0 §8.2 has `alg` in the key. Some issuers still read it beside the key, as in the drafts.
    fn may_want_alg(&self, scene: &Scene<'_>, response: &Response) -> bool {
        let codes = ["invalid_encryption_parameters", "invalid_credential_request", "invalid_request"];
        let is_about_it = error_code(response).is_none_or(|code| code.contains(' ') || codes.contains(&code.as_str()));
        let is_unnamed = !self.names_alg && self.response_key.is_some() && scene.issuer.version == IssuanceVersion::V1;
        is_unnamed && matches!(response.status, 400 | 500) && is_about_it
    }

    /// Takes a successful response in. One that cannot be read yet is kept as it came.
    fn receive(&mut self, scene: &mut Scene<'_>, response: &Response) -> Result<Pause> {
        if is_a_page(response) {
            let message = format!("{WHAT} is a page or plain text, and neither JSON nor a JWE");
            return Err(Error::invalid(ErrorCode::InvalidJson, message).retryable());
        }
        match self.read(scene, response) {
            Err(error) if is_undecided(&error) && (error.remedy().is_some() || may_hold_credential(&response.body)) => {
                let body = String::from_utf8_lossy(&response.body).trim().to_owned();
                let unread = Unread { status: response.status, media_type: response.media_type(), body };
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
    fn read_again(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        let mut failure = None;
        for unread in self.unread.clone() {
            match self.read(scene, &Response::kept(unread.status, &unread.media_type, unread.body.clone())) {
                Ok(_) => self.unread.retain(|kept| *kept != unread),
                Err(error) => failure = Some(error),
            }
            if self.phase == Phase::Verify {
                return Ok(Pause::Store);
            }
        }
        if !self.transactions.is_empty() && self.phase == Phase::Read {
            self.settle(scene.cx, None);
        }
        failure.map_or(Ok(Pause::Store), Err)
    }

    /// A response to the credential request, or else to a poll of the first transaction.
    fn read(&mut self, scene: &mut Scene<'_>, response: &Response) -> Result<Pause> {
        let cx = scene.cx;
        let version = scene.issuer.version;
        let polled = self.transactions.first().cloned();
        let rules = version.rules(if polled.is_some() { Section::Deferred } else { Section::Response });
        // OpenID4VCI 1.0 §8.3 and §9.2: a response is encrypted if that was asked for. The drafts give the deferred
        // response as plain JSON.
        let must_be_sealed = polled.is_none() || version == IssuanceVersion::V1;
        let answer = scene.read(rules, response, self.response_key.as_ref(), must_be_sealed)?;
        let interval = answer.interval;
        // OpenID4VCI 1.0 §9.2: HTTP 202 tells that the issuer needs more time.
        let is_still_pending = polled.is_some() && response.status == 202 && !answer.may_hide_credential;
        if answer.is_empty() && !is_still_pending {
            check_empty_response(scene, rules, response, &answer, polled.as_deref())?;
        }
        let Some(polled) = polled else {
            // OpenID4VCI 1.0 §12.2.4: an issuer without this endpoint does not support deferral.
            if !answer.transactions.is_empty() && scene.issuer.deferred_endpoint.is_none() {
                let message = "the issuer defers the credential, and has no `deferred_credential_endpoint`";
                return Err(rules.invalid(ErrorCode::DeferredEndpointMissing, "/transaction_id", message));
            }
            self.take(answer);
            self.settle(cx, interval);
            return Ok(Pause::Store);
        };
        if answer.credentials.is_empty() && answer.transactions.iter().all(|named| *named == polled) {
            return Ok(self.keep_waiting(cx, interval));
        }
        let has_credentials = !answer.credentials.is_empty();
        self.transactions.retain(|held| *held != polled);
        self.take(answer);
        self.settle(cx, if has_credentials { Some(0) } else { interval });
        Ok(Pause::Store)
    }

    fn keep_waiting(&mut self, cx: &Context, interval: Option<i64>) -> Pause {
        self.settle(cx, interval);
        if self.phase == Phase::Verify { Pause::Store } else { Pause::Idle }
    }

    /// Draft 13 does not say how large a batch may be, so a refusal is no reason to go without.
    fn give_up_batch(&mut self, cx: &Context, rules: Rules, why: &Error) -> Result<()> {
        self.plan.copies = 1;
        rules.note(cx, Severity::Info, "batch_refused", "", format!("one copy is asked for, as a batch failed: {why}"))
    }

    /// The credential request, with a key proof for each copy (OpenID4VCI 1.0 §8.2).
    async fn compose(&self, scene: &mut Scene<'_>) -> Result<Request> {
        let issuer = scene.issuer;
        let version = scene.issuer.version;
        let mut body = wire::request(version, scene.configuration, self.plan.format, self.identifier.as_deref());
        scene.encryption.ask(&mut body, version, self.response_key.as_ref(), self.names_alg);
        if let Some(plan) = &self.plan.proof {
            // Nothing is lost while the nonce endpoint fails, so the flow stays open.
            scene.fetch_nonce().await.map_err(|error| error.by(Party::Issuer).at(Step::Nonce).retryable())?;
            let client_id = scene.session.grant.client_id.as_deref();
            let nonce = scene.session.proof_nonce.as_deref();
            let prover = Prover { cx: scene.cx, holder: scene.holder, issuer, plan, client_id, nonce };
            let proofs = prover.prove(self.keys.get(..self.plan.copies).unwrap_or(&self.keys)).await?;
            body = wire::with_proofs(version, body, plan.kind, proofs);
        }
        let batch = issuer.batch_endpoint.as_ref().filter(|_| body.get("credential_requests").is_some());
        Ok(scene.encryption.post(batch.unwrap_or(&issuer.credential_endpoint), &body)?.max_bytes(MAX_RESPONSE_BYTES))
    }

    /// Sends a deferred credential request (OpenID4VCI 1.0 §9.1) for the first transaction. Only a draft 13 batch has
    /// more.
    async fn poll(&mut self, scene: &mut Scene<'_>) -> Result<Pause> {
        let cx = scene.cx;
        let version = scene.issuer.version;
        let rules = version.rules(Section::Deferred);
        if !self.unread.is_empty() && self.read_again(scene).is_ok() {
            return Ok(Pause::Store);
        }
        let missing = || Error::internal("a deferral without a transaction");
        let url = scene.issuer.deferred_endpoint.as_ref().ok_or_else(missing)?;
        let transaction = self.transactions.first().cloned().ok_or_else(missing)?;
        let mut body = json!({"transaction_id": transaction});
        let is_final = version == IssuanceVersion::V1;
        // OpenID4VCI 1.0 §9.1: each deferred request gives the key for its own response.
        if is_final {
            scene.encryption.ask(&mut body, version, self.response_key.as_ref(), self.names_alg);
        }
        let request = scene.encryption.post(url, &body)?.max_bytes(MAX_RESPONSE_BYTES);
        let response = scene.session.call(cx, scene.holder, request).await?;
        if self.needs_new_token(scene, &response) {
            return self.replace_token(scene, &response).await;
        }
        if response.is_success() {
            return self.receive(scene, &response);
        }
        if error_code(&response).is_some_and(|code| PENDING.contains(&code.as_str())) {
            // OpenID4VCI 1.0 §9.2 has HTTP 202 in place of these errors. The transaction is still good, whatever
            // strict mode makes of that.
            if is_final {
                let message = "a pending credential is reported as an error, in place of HTTP 202";
                rules.note(cx, Severity::Must, "deferral_as_error", "/error", message).map_err(Error::retryable)?;
            }
            note_wording(cx, &response)?;
            self.has_refreshed = false;
            let interval = wire::interval(&response.parameters(WHAT).unwrap_or_default());
            return Ok(self.keep_waiting(cx, interval));
        }
        Err(scene.refusal(&response, "the deferred credential endpoint", &[&transaction]))
    }

    fn take(&mut self, answer: Answer) {
        self.received.extend(answer.credentials);
        self.transactions.extend(answer.transactions);
        self.transactions.truncate(MAX_COPIES);
        self.notifications.extend(answer.notifications);
    }

    /// Goes on to verification, or else to the next poll, `interval` seconds from now (OpenID4VCI 1.0 §8.3).
    fn settle(&mut self, cx: &Context, interval: Option<i64>) {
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
    async fn notify(&mut self, scene: &mut Scene<'_>, event: &str) {
        self.phase = Phase::Done;
        self.received = Vec::new();
        self.transactions = Vec::new();
        self.unread.clear();
        let Some(url) = &scene.issuer.notification_endpoint else { return };
        for id in std::mem::take(&mut self.notifications) {
            let request = Request::post(url).json(&json!({"notification_id": id, "event": event}));
            let (severity, error) = match scene.session.call(scene.cx, scene.holder, request).await {
                Ok(response) if response.is_success() => continue,
                Ok(response) => (Severity::Should, scene.refusal(&response, "the notification endpoint", &[])),
                Err(error) => (Severity::Info, error),
            };
            let error = scene.issuer.version.rules(Section::Notification).broken(error);
            let finding = Finding { code: "notification_failed".into(), ..Finding::from_error(severity, &error) };
            scene.cx.findings.keep(finding);
            return;
        }
    }
}

/// OpenID4VCI 1.0 §8.3: a response holds credentials or a `transaction_id`. One with neither is an error, unless it
/// answers a poll of the transaction `polled` and can only mean that this is still pending.
fn check_empty_response(
    scene: &Scene<'_>,
    rules: Rules,
    response: &Response,
    answer: &Answer,
    polled: Option<&str>,
) -> Result<()> {
    let code = code_in_body(response);
    let is_pending = polled.is_some() && code.as_deref().is_none_or(|code| PENDING.contains(&code));
    let is_error_response = code.is_some() && !is_pending && !answer.may_hide_credential;
    if is_error_response {
        return Err(scene.refusal(response, "the issuer", polled.as_slice()));
    }
    if polled.is_none() || answer.may_hide_credential {
        return Err(malformed(rules, "/credentials", "holds neither a credential nor a `transaction_id`"));
    }
    let message = format!("a credential that is still pending comes with HTTP {}", response.status);
    rules.note(scene.cx, Severity::Must, "deferral_status", "", message)
}
