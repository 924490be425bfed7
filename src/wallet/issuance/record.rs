//! An issuance flow as it is stored.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::oid4vci::{Issuance, Prospect, Waiting};
use crate::store::{Version, WriteBatch};
use crate::wallet::IssuanceFailure;
use crate::wallet::enforcement::offer::AllowedOffer;
use crate::wallet::flow::{self, KEEP_FINISHED, LEASE, Lease};
use crate::wallet::jobs::Job;
use crate::wallet::records::{ISSUANCES, grant_tag};

/// Seconds for which a flow waits for a person, before any code is spent.
const INPUT_TIME: i64 = 3600;
/// Seconds for which a flow that may hold tokens is kept after its last step.
const ACCEPTED_TIME: i64 = 30 * 86_400;
/// And one that holds a credential, which may have to wait for a later release.
const UNVERIFIED_TIME: i64 = 366 * 86_400;
/// The longest pause, in seconds, before an interrupted flow is tried again in the background.
const MAX_RETRY_PAUSE: i64 = 6 * 3600;

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::wallet) struct IssuanceRecord {
    /// The protocol's state, with its codes, tokens and keys. It is dropped when the flow ends.
    pub(in crate::wallet) issuance: Option<Issuance>,
    pub(in crate::wallet) issuer: String,
    /// A hash of the offer, by which the same offer finds this flow again.
    pub(in crate::wallet) offer: Option<String>,
    /// The tag of the login that has returned, by which a repeated return finds this flow.
    pub(in crate::wallet) login: Option<String>,
    /// The rule that took the flow. Nothing beyond it is accepted.
    #[serde(rename = "clearance", default, skip_serializing_if = "Option::is_none")]
    pub(in crate::wallet) allowed_offer: Option<AllowedOffer>,
    /// For a refresh: the credential that it renews.
    pub(in crate::wallet) renews: Option<String>,
    pub(in crate::wallet) credentials: Vec<String>,
    pub(in crate::wallet) failures: Vec<IssuanceFailure>,
    pub(in crate::wallet) error: Option<Error>,
    pub(in crate::wallet) findings: Vec<Finding>,
    pub(in crate::wallet) lease: Option<Lease>,
    pub(in crate::wallet) created_at: Timestamp,
    /// When it last moved on. A failed try does not count.
    pub(in crate::wallet) advanced_at: Timestamp,
}

impl IssuanceRecord {
    pub(in crate::wallet) fn new(issuance: Issuance, findings: Vec<Finding>, now: Timestamp) -> Self {
        Self {
            issuer: issuance.credential_issuer().to_owned(),
            issuance: Some(issuance),
            offer: None,
            login: None,
            allowed_offer: None,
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

    pub(in crate::wallet) fn waiting(&self, now: Timestamp) -> Waiting {
        self.issuance.as_ref().map_or(Waiting::Done, |issuance| issuance.waiting(now))
    }

    pub(in crate::wallet) fn unverified(&self) -> impl Iterator<Item = &String> {
        self.issuance.iter().flat_map(Issuance::unverified)
    }

    pub(super) fn prospect(&self) -> Prospect {
        let of_open_flow = self.issuance.as_ref().map_or(Prospect::Nothing, Issuance::prospect);
        if self.credentials.is_empty() { of_open_flow } else { Prospect::Credential }
    }

    pub(super) fn next_poll(&self) -> Option<Timestamp> {
        self.issuance.as_ref()?.next_poll()
    }

    /// Whether it has been accepted, and has neither ended nor expired.
    pub(super) fn is_under_way(&self, now: Timestamp) -> bool {
        matches!(self.waiting(now), Waiting::Ready | Waiting::Deferred { .. }) && self.expires_at(now) > now
    }

    /// Whether a step can run now, without a person.
    pub(super) fn is_runnable(&self, now: Timestamp) -> bool {
        match self.waiting(now) {
            Waiting::Ready => true,
            Waiting::Deferred { until } => until <= now,
            _ => false,
        }
    }

    pub(in crate::wallet) fn expires_at(&self, now: Timestamp) -> Timestamp {
        match self.waiting(now) {
            Waiting::Done => self.advanced_at.plus(KEEP_FINISHED),
            Waiting::Ready if self.unverified().next().is_some() => self.advanced_at.plus(UNVERIFIED_TIME),
            Waiting::Ready => self.advanced_at.plus(ACCEPTED_TIME),
            Waiting::Deferred { until } => until.max(self.advanced_at).plus(ACCEPTED_TIME),
            _ => self.advanced_at.plus(INPUT_TIME),
        }
    }

    /// Writes the flow over version `over`, and sets when the background next looks at it.
    pub(in crate::wallet) fn put(
        &self,
        batch: &mut WriteBatch,
        id: &str,
        over: Option<Version>,
        now: Timestamp,
    ) -> Result<Version> {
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
        let awaited =
            self.issuance.as_ref().and_then(Issuance::authorization_state).map(state_tag).or(self.login.clone());
        let grant = self.issuance.as_ref().map(|issuance| grant_tag(issuance.grant_id()));
        let open = self.issuance.as_ref().map(|_| flow::OPEN.to_owned());
        let tags: Vec<String> = self.offer.iter().cloned().chain(awaited).chain(grant).chain(open).collect();
        batch.put(ISSUANCES, id, self, &tags)
    }
}

pub(super) fn state_tag(state: &str) -> String {
    format!("state:{state}")
}
