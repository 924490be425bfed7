//! A rule's scope and limits. A flow carries them, so every node holds the flow to the same rule.

use serde::{Deserialize, Serialize};

use super::scope::Scope;
use crate::clock::Timestamp;
use crate::error::{Error, ErrorCode, Party, Step, quoted};

/// Uses are counted in this many slices of the period, which bounds their record.
const SLICES: i64 = 60;

/// Its serde form is part of the store format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PolicyRule {
    #[serde(rename = "rule")]
    pub(crate) name: String,
    /// A person decides.
    pub(crate) ask: bool,
    pub(crate) expires: Option<Timestamp>,
    pub(crate) limit: Option<RateLimit>,
    pub(crate) scope: Scope,
}

/// At most `count` uses by one wallet in any span of `seconds`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RateLimit {
    pub(crate) count: u64,
    pub(crate) seconds: i64,
}

/// The last second of each slice, and the uses of one rule in it. Its serde form is part of the store format.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Uses(Vec<(i64, u64)>);

impl PolicyRule {
    pub(crate) fn refuses(&self, objection: &str) -> Error {
        denied(format!("rule {}: {objection}", quoted(&self.name)))
    }

    /// Why the rule cannot be used now, if it has expired or is used up.
    pub(crate) fn check_limits(&self, uses: &Uses, now: Timestamp) -> Result<(), String> {
        if let Some(end) = self.expires.filter(|end| *end <= now) {
            return Err(format!("it expired at {end}"));
        }
        match self.limit {
            Some(limit) if uses.recent(limit, now).map(|(_, count)| count).sum::<u64>() >= limit.count => {
                Err(format!("its rate limit of {} in {} seconds is used up", limit.count, limit.seconds))
            }
            _ => Ok(()),
        }
    }
}

impl Uses {
    /// These uses and one at `now`, without those that no longer count.
    pub(crate) fn with_one_more(&self, limit: RateLimit, now: Timestamp) -> Self {
        let slice = (limit.seconds / SLICES).max(1);
        let end = now.unix() - now.unix().rem_euclid(slice) + slice - 1;
        let mut slices: Vec<_> = self.recent(limit, now).collect();
        match slices.iter_mut().find(|(held, _)| *held == end) {
            Some((_, count)) => *count += 1,
            None => slices.push((end, 1)),
        }
        Self(slices)
    }

    fn recent(&self, limit: RateLimit, now: Timestamp) -> impl Iterator<Item = (i64, u64)> {
        self.0.iter().copied().filter(move |(end, _)| end + limit.seconds >= now.unix())
    }
}

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::denied(ErrorCode::PolicyDenied, message).by(Party::User).at(Step::Policy)
}
