//! What happened to the wallet, and what was shared.

use std::time::SystemTime;

use crate::convert::{ClaimPath, all, mirror, time};

/// Something that happened to the wallet.
#[derive(uniffi::Record)]
pub struct HistoryEntry {
    /// The cursor for older entries.
    pub sequence: u64,
    pub at: SystemTime,
    pub event: HistoryEvent,
    /// The issuer, or the verifier's client identifier.
    pub party: String,
    pub credentials: Vec<SharedCredential>,
    /// The reason for a refusal or a failure.
    pub detail: Option<String>,
    /// Of a presentation: the credentials that were not sent, but that the answer told something about.
    #[uniffi(default = [])]
    pub inferred_elsewhere: Vec<SharedCredential>,
}

/// A credential, and the names of the claims that were revealed of it.
#[derive(uniffi::Record)]
pub struct SharedCredential {
    pub credential: String,
    pub format: String,
    pub types: Vec<String>,
    pub claims: Vec<ClaimPath>,
    /// The claims that were not sent, but that the answer told something about.
    #[uniffi(default = [])]
    pub inferred: Vec<ClaimPath>,
    /// Whether an anchor vouched for its issuer then, if that was recorded.
    #[uniffi(default = None)]
    pub trusted: Option<bool>,
}

mirror! {
    /// What a history entry records.
    HistoryEvent from HistoryEvent {
        Received, Refreshed, Imported, Deleted, Presented, DeliveryFailed, Declined, Refused,
    }
}

impl From<holdfast::HistoryEntry> for HistoryEntry {
    fn from(it: holdfast::HistoryEntry) -> Self {
        Self {
            sequence: it.sequence,
            at: time(it.at),
            event: it.event.into(),
            party: it.party,
            credentials: all(it.credentials),
            detail: it.detail,
            inferred_elsewhere: all(it.inferred_elsewhere),
        }
    }
}

impl From<holdfast::DisclosedCredential> for SharedCredential {
    fn from(it: holdfast::DisclosedCredential) -> Self {
        Self {
            credential: it.credential,
            format: it.format.name().to_owned(),
            types: it.types,
            claims: all(it.claims),
            inferred: all(it.inferred),
            trusted: it.trusted,
        }
    }
}
