//! The answer to "has the issuer withdrawn it?".

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;

/// What a credential's status lists said, and when.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct StatusReport {
    /// The answer.
    pub state: Status,
    /// What the list said, or why there is no answer.
    pub detail: String,
    /// When it was looked up.
    pub checked_at: Timestamp,
}

/// Whether the issuer still stands by a credential. Expiry is a separate matter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Status {
    /// Every list was verified, and none marks it.
    Valid,
    /// It is withdrawn for good.
    Revoked,
    /// It is withdrawn for now.
    Suspended,
    /// A list could not be fetched, verified or understood.
    Unknown,
    /// The credential names no status list.
    NotListed,
}

impl Status {
    pub(crate) fn is_withdrawn(self) -> bool {
        matches!(self, Self::Revoked | Self::Suspended)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&crate::error::wire_name(self))
    }
}
