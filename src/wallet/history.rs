//! Who got which claims and when, refusals too. It holds claim names and never values.

use serde::{Deserialize, Serialize};

use super::Wallet;
use super::records::HISTORY;
use crate::clock::Timestamp;
use crate::error::Result;
use crate::format::{ClaimPath, Credential, Format};
use crate::policy::ReleasedCredential;
use crate::store::{LogRange, WriteBatch};

/// The most characters of a party's name in a log, which is never pruned.
const MAX_PARTY: usize = 2048;

/// One thing that happened to the wallet.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct HistoryEntry {
    /// Its position in the history, and the cursor for older entries.
    #[serde(default)]
    pub sequence: u64,
    /// When.
    pub at: Timestamp,
    /// What.
    pub event: HistoryEvent,
    /// The issuer, or the verifier's client identifier. Empty when a request named nobody credibly.
    pub party: String,
    /// The credentials concerned.
    pub credentials: Vec<DisclosedCredential>,
    /// Of a presentation: the credentials that were not sent, but that the answer told something about.
    #[serde(default)]
    pub inferred_elsewhere: Vec<DisclosedCredential>,
    /// The reason for a refusal or a failure.
    pub detail: Option<String>,
}

/// What a [`HistoryEntry`] records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum HistoryEvent {
    /// An issuer issued it.
    Received,
    /// Its issuer renewed it.
    Refreshed,
    /// The user imported it.
    Imported,
    /// The user deleted it.
    Deleted,
    /// Claims were released. This is written before they leave.
    Presented,
    /// The verifier did not confirm the presentation before this entry.
    DeliveryFailed,
    /// A valid request was not answered with credentials.
    Declined,
    /// A request failed authentication, and nothing was sent.
    Refused,
}

/// A credential, and the claims of it that were revealed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema), schema(as = Shared))]
#[non_exhaustive]
pub struct DisclosedCredential {
    /// The credential's id.
    pub credential: String,
    /// Its format.
    pub format: Format,
    /// Its types.
    pub types: Vec<String>,
    /// Whether an anchor vouched for its issuer then. An earlier release did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trusted: Option<bool>,
    /// Every revealed claim outside the envelope, asked for or not.
    pub claims: Vec<ClaimPath>,
    /// The claims that were not sent, but that the answer told something about.
    #[serde(default)]
    pub inferred: Vec<ClaimPath>,
}

impl DisclosedCredential {
    pub(super) fn of(id: &str, credential: &Credential) -> Self {
        Self {
            credential: id.to_owned(),
            format: credential.format,
            types: credential.types.clone(),
            trusted: Some(credential.trust.is_trusted()),
            claims: Vec::new(),
            inferred: Vec::new(),
        }
    }

    pub(super) fn sent(sent: &ReleasedCredential<'_>) -> Self {
        let revealed = sent.held.credential.revealed(&sent.pick.claims).into_iter().filter(|claim| !claim.envelope);
        Self {
            claims: revealed.map(|claim| claim.path).collect(),
            inferred: sent.inference.claims.clone(),
            ..Self::of(sent.held.id, sent.held.credential)
        }
    }
}

impl Wallet {
    /// Up to `limit` entries, newest first. `before` is the `sequence` of the last entry seen.
    pub async fn history(&self, before: Option<u64>, limit: usize) -> Result<Vec<HistoryEntry>> {
        let range = LogRange { after: None, before, limit, newest_first: true };
        let entries = self.vault.read_log::<HistoryEntry>(HISTORY, range).await?;
        Ok(entries.into_iter().map(|entry| HistoryEntry { sequence: entry.sequence, ..entry.value }).collect())
    }
}

/// Writes a wallet's history.
#[derive(Clone, Copy)]
pub(super) struct HistoryLog<'a> {
    pub(super) wallet: &'a Wallet,
}

impl HistoryLog<'_> {
    pub(super) fn append(
        self,
        batch: &mut WriteBatch,
        event: HistoryEvent,
        party: &str,
        credentials: Vec<DisclosedCredential>,
        detail: Option<String>,
    ) -> Result<()> {
        batch.append(HISTORY, &HistoryEntry { credentials, detail, ..self.entry(event, party) })
    }

    /// An entry that names no credential yet.
    pub(super) fn entry(self, event: HistoryEvent, party: &str) -> HistoryEntry {
        HistoryEntry {
            sequence: 0,
            at: self.wallet.now(),
            event,
            party: shortened(party),
            credentials: Vec::new(),
            inferred_elsewhere: Vec::new(),
            detail: None,
        }
    }
}

pub(super) fn shortened(party: &str) -> String {
    party.chars().take(MAX_PARTY).collect()
}
