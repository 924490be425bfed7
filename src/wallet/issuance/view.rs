//! An issuance flow, as its user sees it.

use serde::{Deserialize, Serialize};

use super::record::IssuanceRecord;
use crate::clock::Timestamp;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::oid4vci::{OfferPreview, Waiting};
use crate::store::Stored;
use crate::wallet::issuance::IssuanceFlows;
use crate::wallet::records::ISSUANCES;
use crate::wallet::{CredentialSummary, Wallet, flow};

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
    /// How many copies, or responses that may hold one, could not be verified yet. They are kept, and cannot be presented.
    pub unverified: usize,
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
    /// A temporary failure, a crash, or a credential that cannot be verified yet stopped it. Nothing is lost; resume it.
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

impl Wallet {
    /// A flow as it stands.
    pub async fn issuance(&self, id: &str) -> Result<IssuanceFlow> {
        self.issuance_flows().view(id, self.issuance_flows().get(id).await?.value, self.flow_locks().is_busy(id)).await
    }

    /// What the issuer has delivered to a flow and the wallet could not verify yet, as it came: credentials, or a
    /// whole response that could not be read. Nothing vouches for it. It has every claim, and any base proof.
    pub async fn export_unverified(&self, id: &str) -> Result<Vec<String>> {
        Ok(self.issuance_flows().get(id).await?.value.unverified().cloned().collect())
    }

    /// The flows that have not expired, oldest first.
    pub async fn issuances(&self) -> Result<Vec<IssuanceFlow>> {
        let mut flows = Vec::new();
        let now = self.now();
        for Stored { id, value: record, .. } in self.vault.list::<IssuanceRecord>(ISSUANCES).await? {
            if record.expires_at(now) > now {
                flows.push(self.issuance_flows().view(&id, record, self.flow_locks().is_busy(&id)).await?);
            }
        }
        flows.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(flows)
    }
}

impl IssuanceFlows<'_> {
    pub(in crate::wallet) async fn get(self, id: &str) -> Result<Stored<IssuanceRecord>> {
        let stored = self.wallet.vault.get::<IssuanceRecord>(ISSUANCES, id).await?;
        let now = self.wallet.now();
        flow::found(stored.filter(|stored| stored.value.expires_at(now) > now), id)
    }

    pub(super) fn state(self, record: &IssuanceRecord, busy_here: bool) -> IssuanceState {
        match record.waiting(self.wallet.now()) {
            Waiting::Consent => IssuanceState::ConsentRequired,
            Waiting::TransactionCode => IssuanceState::TxCodeRequired,
            Waiting::Authorization { .. } => IssuanceState::AuthorizationRequired,
            Waiting::Deferred { .. } => IssuanceState::Deferred,
            Waiting::Ready if busy_here || self.wallet.flow_locks().is_leased_elsewhere(record.lease.as_ref()) => {
                IssuanceState::Working
            }
            Waiting::Ready if record.error.is_none() && record.next_poll().is_some() => IssuanceState::Deferred,
            Waiting::Ready => IssuanceState::Interrupted,
            Waiting::Done if record.credentials.is_empty() => IssuanceState::Failed,
            Waiting::Done => IssuanceState::Issued,
        }
    }

    pub(super) async fn view(self, id: &str, record: IssuanceRecord, busy_here: bool) -> Result<IssuanceFlow> {
        let mut credentials = Vec::new();
        for id in &record.credentials {
            credentials.extend(
                self.wallet.credential_store().find(id).await?.map(|held| self.wallet.views().summary(id, &held.value)),
            );
        }
        let state = self.state(&record, busy_here);
        let next_poll = record.next_poll().filter(|_| state == IssuanceState::Deferred);
        let authorization_url = match record.waiting(self.wallet.now()) {
            Waiting::Authorization { url } => Some(url),
            _ => None,
        };
        Ok(IssuanceFlow {
            id: id.to_owned(),
            state,
            expires_at: record.expires_at(self.wallet.now()),
            unverified: record.unverified().count(),
            offer: record.issuance.as_ref().map(|issuance| issuance.preview(&self.wallet.locales)),
            issuer: record.issuer,
            rule: record.allowed_offer.map(|allowed_offer| allowed_offer.rule.name),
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
