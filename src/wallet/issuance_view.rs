//! An issuance flow, as it is stored and as its user sees it.

use serde::{Deserialize, Serialize};

use super::flow::{self, KEEP_FINISHED, LEASE, Lease};
use super::jobs::Job;
use super::records::{CREDENTIALS, CredentialRecord, ISSUANCES, grant_tag};
use super::ruled_offer::Clearance;
use super::{CredentialSummary, Wallet};
use crate::clock::Timestamp;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::oid4vci::{Issuance, OfferPreview, Waiting};
use crate::store::{Batch, Stored, Version};

/// Seconds for which a flow waits for a person, before any code is spent.
const INPUT_TIME: i64 = 3600;
/// Seconds for which a flow that may hold tokens is kept after its last step.
const ACCEPTED_TIME: i64 = 30 * 86_400;
/// The longest pause, in seconds, before an interrupted flow is tried again in the background.
const MAX_RETRY_PAUSE: i64 = 6 * 3600;

/// An offer, and how far its issuance has come.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct IssuanceFlow {
    /// Names the flow in later calls.
    pub id: String,
    /// Where it stands, and so what to do next.
    pub state: IssuanceState,
    /// The credential issuer's identifier.
    pub issuer: String,
    /// The rule of a policy that allowed or parked it.
    pub rule: Option<String>,
    /// What is on offer, until the flow has ended.
    pub offer: Option<OfferPreview>,
    /// Where the user must log in.
    pub authorization_url: Option<String>,
    /// When a deferred credential is asked for again.
    pub next_poll: Option<Timestamp>,
    /// What has been stored so far.
    pub credentials: Vec<CredentialSummary>,
    /// The configurations that failed while others went on.
    pub failures: Vec<IssuanceFailure>,
    /// What stopped the last step.
    pub error: Option<Error>,
    /// What was tolerated.
    pub findings: Vec<Finding>,
    /// When the offer came in.
    pub created_at: Timestamp,
    /// When the flow is forgotten.
    pub expires_at: Timestamp,
}

/// Where an [`IssuanceFlow`] stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum IssuanceState {
    /// Nothing has been redeemed; accept or cancel.
    ConsentRequired,
    /// The transaction code was refused; accept again with another.
    TxCodeRequired,
    /// Open `authorization_url` in a browser, and hand the redirect back.
    AuthorizationRequired,
    /// The wallet is talking to the issuer.
    Working,
    /// A passing fault or a crash stopped it. Nothing is lost; resume it.
    Interrupted,
    /// The issuer needs time, until `next_poll`.
    Deferred,
    /// It has ended, with at least one credential stored.
    Issued,
    /// It has ended, with nothing stored.
    Failed,
}

/// One credential configuration that was not issued.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct IssuanceFailure {
    /// Its id in the issuer's metadata.
    pub configuration: String,
    /// Why not.
    pub error: Error,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct IssuanceRecord {
    /// The protocol's state, with its codes, tokens and keys. It is dropped when the flow ends.
    pub(super) issuance: Option<Issuance>,
    pub(super) issuer: String,
    /// A hash of the offer, by which the same offer finds this flow again.
    pub(super) offer: Option<String>,
    /// The rule that took the flow. Nothing beyond it is accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) clearance: Option<Clearance>,
    /// For a refresh: the credential that it renews.
    pub(super) renews: Option<String>,
    pub(super) credentials: Vec<String>,
    pub(super) failures: Vec<IssuanceFailure>,
    pub(super) error: Option<Error>,
    pub(super) findings: Vec<Finding>,
    pub(super) lease: Option<Lease>,
    pub(super) created_at: Timestamp,
    /// When it last moved on. A failed try does not count.
    pub(super) advanced_at: Timestamp,
}

impl IssuanceRecord {
    pub(super) fn new(issuance: Issuance, findings: Vec<Finding>, now: Timestamp) -> Self {
        Self {
            issuer: issuance.credential_issuer().to_owned(),
            issuance: Some(issuance),
            offer: None,
            clearance: None,
            renews: None,
            credentials: Vec::new(),
            failures: Vec::new(),
            error: None,
            findings,
            lease: None,
            created_at: now,
            advanced_at: now,
        }
    }

    pub(super) fn waiting(&self, now: Timestamp) -> Waiting {
        self.issuance.as_ref().map_or(Waiting::Done, |issuance| issuance.waiting(now))
    }

    /// Whether a step can run now, without a person.
    pub(super) fn is_runnable(&self, now: Timestamp) -> bool {
        match self.waiting(now) {
            Waiting::Ready => true,
            Waiting::Deferred { until } => until <= now,
            _ => false,
        }
    }

    pub(super) fn expires_at(&self, now: Timestamp) -> Timestamp {
        match self.waiting(now) {
            Waiting::Done => self.advanced_at.plus(KEEP_FINISHED),
            Waiting::Ready => self.advanced_at.plus(ACCEPTED_TIME),
            Waiting::Deferred { until } => until.max(self.advanced_at).plus(ACCEPTED_TIME),
            _ => self.advanced_at.plus(INPUT_TIME),
        }
    }

    /// Writes the flow over version `over`, and sets when the background next looks at it.
    pub(super) fn put(&self, batch: &mut Batch, id: &str, over: Option<Version>, now: Timestamp) -> Result<Version> {
        let due = match self.waiting(now) {
            // The pause grows with the time since it last moved on.
            _ if self.is_runnable(now) => {
                now.plus((now.unix() - self.advanced_at.unix()).clamp(LEASE, MAX_RETRY_PAUSE))
            }
            Waiting::Deferred { until } => until,
            _ => self.expires_at(now),
        };
        batch.schedule(&Job::Issuance(id).to_string(), due);
        batch.expect(ISSUANCES, id, over);
        let awaited = self.issuance.as_ref().and_then(Issuance::authorization_state).map(state_tag);
        let grant = self.issuance.as_ref().map(|issuance| grant_tag(issuance.grant_id()));
        let open = self.issuance.as_ref().map(|_| flow::OPEN.to_owned());
        let tags: Vec<String> = self.offer.iter().cloned().chain(awaited).chain(grant).chain(open).collect();
        batch.put(ISSUANCES, id, self, &tags)
    }
}

pub(super) fn state_tag(state: &str) -> String {
    format!("state:{state}")
}

impl Wallet {
    /// A flow as it stands.
    pub async fn issuance(&self, id: &str) -> Result<IssuanceFlow> {
        self.issuance_view(id, self.issuance_record(id).await?.value, self.is_busy(id)).await
    }

    /// The flows that have not expired, oldest first.
    pub async fn issuances(&self) -> Result<Vec<IssuanceFlow>> {
        let (mut flows, now) = (Vec::new(), self.now());
        for Stored { id, value: record, .. } in self.vault.list::<IssuanceRecord>(ISSUANCES).await? {
            if record.expires_at(now) > now {
                flows.push(self.issuance_view(&id, record, self.is_busy(&id)).await?);
            }
        }
        flows.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(flows)
    }

    pub(super) async fn issuance_record(&self, id: &str) -> Result<Stored<IssuanceRecord>> {
        let (stored, now) = (self.vault.get::<IssuanceRecord>(ISSUANCES, id).await?, self.now());
        flow::found(stored.filter(|stored| stored.value.expires_at(now) > now), id)
    }

    pub(super) fn issuance_state(&self, record: &IssuanceRecord, busy_here: bool) -> IssuanceState {
        match record.waiting(self.now()) {
            Waiting::Consent => IssuanceState::ConsentRequired,
            Waiting::TransactionCode => IssuanceState::TxCodeRequired,
            Waiting::Authorization { .. } => IssuanceState::AuthorizationRequired,
            Waiting::Deferred { .. } => IssuanceState::Deferred,
            Waiting::Ready if busy_here || self.is_leased_elsewhere(record.lease.as_ref()) => IssuanceState::Working,
            Waiting::Ready => IssuanceState::Interrupted,
            Waiting::Done if record.credentials.is_empty() => IssuanceState::Failed,
            Waiting::Done => IssuanceState::Issued,
        }
    }

    pub(super) async fn issuance_view(
        &self,
        id: &str,
        record: IssuanceRecord,
        busy_here: bool,
    ) -> Result<IssuanceFlow> {
        let mut credentials = Vec::new();
        for id in &record.credentials {
            credentials.extend(
                self.vault.get::<CredentialRecord>(CREDENTIALS, id).await?.map(|held| self.summary(id, &held.value)),
            );
        }
        let (authorization_url, next_poll) = match record.waiting(self.now()) {
            Waiting::Authorization { url } => (Some(url), None),
            Waiting::Deferred { until } => (None, Some(until)),
            _ => (None, None),
        };
        Ok(IssuanceFlow {
            id: id.to_owned(),
            state: self.issuance_state(&record, busy_here),
            expires_at: record.expires_at(self.now()),
            offer: record.issuance.as_ref().map(|issuance| issuance.preview(&self.locales)),
            issuer: record.issuer,
            rule: record.clearance.map(|clearance| clearance.permit.rule),
            authorization_url,
            next_poll,
            credentials,
            failures: record.failures,
            error: record.error,
            findings: record.findings,
            created_at: record.created_at,
        })
    }
}
