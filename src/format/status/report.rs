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
    /// When the list was fetched, if it was one that was kept from before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fetched_at: Option<Timestamp>,
    /// When the list says that it was issued, if it is one that has withdrawn the credential or could suspend it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub list_issued_at: Option<Timestamp>,
    /// The wallet tried to read one of its lists, and could not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unreadable: bool,
}

impl StatusReport {
    pub(crate) fn new(state: Status, detail: impl Into<String>, checked_at: Timestamp) -> Self {
        Self { state, detail: detail.into(), checked_at, fetched_at: None, list_issued_at: None, unreadable: false }
    }

    /// Whether it is unknown because a list could not be read.
    pub(crate) fn is_unknown_because_unreadable(&self) -> bool {
        self.unreadable && self.state == Status::Unknown
    }

    /// What holds of a credential of which this was known, now that a look-up has given `next`. Nothing undoes a
    /// revocation. Only a list that is no older ends a suspension, since its host can serve any earlier one.
    pub(crate) fn updated_with(&self, next: &Self) -> Self {
        let stands = match self.state {
            Status::Revoked => next.state != Status::Revoked,
            Status::Suspended => !next.supersedes(self) && next.state != Status::Revoked,
            _ => false,
        };
        if !stands {
            // Not to have tried, as when offline, does not make a list readable.
            let unreadable = next.unreadable || (self.is_unknown_because_unreadable() && next.state == Status::Unknown);
            return Self { unreadable, ..next.clone() };
        }
        let detail = format!("as last seen; now {}", next.detail);
        Self { state: self.state, detail, list_issued_at: self.list_issued_at, ..next.clone() }
    }

    /// Whether it comes from lists that could all be read, and are no older.
    pub(crate) fn supersedes(&self, earlier: &Self) -> bool {
        self.state != Status::Unknown && !self.unreadable && self.list_issued_at >= earlier.list_issued_at
    }

    /// The seconds since a list showed the credential as valid. Zero if it names no list.
    pub(crate) fn age(&self, now: Timestamp) -> Option<i64> {
        match self.state {
            Status::NotListed => Some(0),
            Status::Valid => Some(now.unix() - self.fetched_at.unwrap_or(self.checked_at).unix()),
            Status::Revoked | Status::Suspended | Status::Unknown => None,
        }
    }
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
