//! Why a credential does not match an item.

use crate::error::Error;

/// Why matching one credential against one item ended early.
pub(super) enum MatchFailure<'a> {
    Mismatch(Mismatch<'a>),
    Error(Error),
}

/// A [`NearMiss`](super::NearMiss) that costs nothing to make, since most are never shown.
pub(super) struct Mismatch<'a> {
    pub(super) progress: MatchProgress,
    pub(super) pointer: [&'a str; 2],
    pub(super) reason: &'a str,
}

/// How far a credential got.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum MatchProgress {
    OtherFormat,
    OtherType,
    /// It has this many of the claims, and lacks the next.
    Claims(usize),
    AllClaims,
}

impl MatchProgress {
    /// A mismatch with the constraint at `pointer` followed by `member`.
    pub(super) fn mismatch<'a>(self, pointer: &'a str, member: &'a str, reason: &'a str) -> MatchFailure<'a> {
        MatchFailure::Mismatch(Mismatch { progress: self, pointer: [pointer, member], reason })
    }
}

impl From<Error> for MatchFailure<'_> {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
