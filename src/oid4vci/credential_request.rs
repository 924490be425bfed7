//! Getting one credential, in all its copies: the stored state, and the order of its phases.

mod credential_endpoint;
mod deferred_endpoint;
mod kept;
mod notification_endpoint;
mod responses;
mod token_refresh;

use serde::{Deserialize, Serialize};

use self::kept::KeptResponses;
use super::Holder;
use super::credential_response::malformed;
use super::encryption::Encryption;
use super::error_response::may_come_from_proxy;
use super::inconclusive::retryable_if_inconclusive;
use super::plan::Plan;
use super::request_context::RequestContext;
use super::verification::{Copies, verify_copies};
use super::version::Section;
use crate::clock::Timestamp;
use crate::crypto::{KeyHandle, KeyPurpose};
use crate::error::{Blame, Error, Party, Result, Step};
use crate::finding::{Finding, Severity};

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
    /// Responses that may hold a credential which is not among those.
    #[serde(rename = "unread", default, skip_serializing_if = "KeptResponses::is_empty")]
    kept: KeptResponses,
    /// What ended the request or the deferral, while such responses keep the flow open.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    refusal: Option<Error>,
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
    /// The responses that were kept are to be read again.
    Read,
    /// The credentials that have arrived are to be verified.
    Verify,
    /// The issuer is to be told that they are stored.
    Notify,
    Done,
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
            kept: KeptResponses::default(),
            refusal: None,
            sends_alg_beside_key: false,
            notifications: Vec::new(),
            has_refreshed: false,
        }
    }

    /// What the issuer has delivered and the wallet has not verified: credentials, and whole responses.
    pub(super) fn unverified(&self) -> impl Iterator<Item = &String> {
        self.received.iter().chain(self.kept.contents())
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
        let will_send = matches!(self.phase, Phase::Request | Phase::Deferred { .. });
        if will_send && encryption.covers_responses() && self.response_key.is_none() {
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
            Err(error) if was_sending && may_come_from_proxy(&error, was_deferred) => {
                // The error ends this run, so a further refresh makes no loop.
                self.has_refreshed = false;
                error.retryable()
            }
            Err(error) => error,
        };
        let error = if was_sending {
            Box::pin(context.retryable_if_encryption_changed(error, was_deferred)).await
        } else {
            error
        };
        if error.is_retryable() {
            return Err(error);
        }
        // The other transactions of a draft 13 batch may still deliver.
        if was_deferred && self.transactions.len() > 1 {
            context.cx.findings.keep(Finding::from_error(Severity::Info, &error));
            self.transactions.remove(0);
            self.schedule_next(context.cx, Some(0));
            return Ok(Pause::Store);
        }
        // What has arrived is worth keeping, whatever becomes of the request or the transaction.
        if was_sending && self.unverified().next().is_some() {
            context.cx.findings.keep(Finding::from_error(Severity::Info, &error));
            self.transactions.clear();
            if self.received.is_empty() {
                self.phase = Phase::Read;
                let error =
                    error.advising("a response that the wallet could not read is kept for `export`").retryable();
                self.refusal = Some(error.clone());
                return Err(error);
            }
            self.phase = Phase::Verify;
            return Ok(Pause::Store);
        }
        // OpenID4VCI 1.0 §11.1: `credential_failure` is for every failure that the user did not cause.
        self.notify(context, "credential_failure").await;
        Err(error)
    }

    async fn run(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        match self.phase {
            Phase::Request | Phase::Deferred { .. } if context.session.grant.is_due_for_refresh(context.cx.now()) => {
                self.refresh_early(context).await
            }
            Phase::Request => self.send_request(context).await.blame(Party::Issuer, Step::Credential),
            Phase::Deferred { .. } => self.poll(context).await.blame(Party::Issuer, Step::Deferred),
            Phase::Read if self.kept.is_empty() => {
                let rules = context.issuer.version.rules(Section::Deferred);
                Err(malformed(rules, "", "has ended the deferral without a credential").by(Party::Issuer))
            }
            Phase::Read
                if self.kept.unread().is_empty()
                    && let Some(refusal) = &self.refusal =>
            {
                Err(refusal.clone())
            }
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
        self.kept.clear();
        let must_notify = context.issuer.notification_endpoint.is_some() && !self.notifications.is_empty();
        self.phase = if must_notify { Phase::Notify } else { Phase::Done };
        Ok(Pause::Delivered(copies))
    }
}
