//! What a policy's rule allows. A flow carries it, so every node holds the flow to it.

use serde::{Deserialize, Serialize};

use super::records::USES;
use super::{RuleReport, Scope, Wallet};
use crate::clock::Timestamp;
use crate::error::{Error, Party, Result, Step, quoted};
use crate::store::{Batch, Version};

/// Uses are counted in this many slices of the period, which bounds their record.
const SLICES: i64 = 60;
/// The most objections in the reason for a denial.
const MAX_REASONS: usize = 3;

/// Its serde form is part of the store format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Permit {
    pub(crate) rule: String,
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

/// What a rule makes of a request or an offer, before the wallet's contents are looked at.
pub(crate) enum Standing {
    /// It is about another verifier or issuer.
    Unrelated,
    Barred(String),
    Open,
}

/// The rules, in their order.
pub(crate) type Rules<'a> = [(&'a Permit, Standing)];

/// The last second of each slice, and the uses in it.
type Uses = Vec<(i64, u64)>;

/// How the rules came out.
pub(super) struct Weighed<'a, T> {
    /// The first rule that covers it, and what that rule lets the wallet do.
    pub(super) chosen: Option<(&'a Permit, T)>,
    pub(super) reports: Vec<RuleReport>,
    reasons: Vec<String>,
}

impl<T> Weighed<'_, T> {
    /// `party` is the verifier's or issuer's name.
    pub(super) fn denial(&self, party: &str) -> Error {
        match self.reasons.as_slice() {
            [] => denied(format!("no rule is about {}", quoted(party))),
            reasons => denied(reasons.join("; ")),
        }
    }
}

impl Permit {
    pub(super) fn refuses(&self, objection: &str) -> Error {
        denied(format!("rule {}: {objection}", quoted(&self.rule)))
    }
}

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::denied("policy_denied", message).by(Party::User).at(Step::Policy)
}

impl Wallet {
    /// Tries the rules in order. `fit` gives what one allows, or its objection. To `explain`, all are tried.
    pub(super) async fn weigh<'a, T>(
        &self,
        rules: &Rules<'a>,
        explain: bool,
        fit: impl Fn(&Permit) -> Result<Result<T, String>>,
    ) -> Result<Weighed<'a, T>> {
        let mut weighed = Weighed { chosen: None, reports: Vec::new(), reasons: Vec::new() };
        for (permit, standing) in rules {
            let outcome = match standing {
                Standing::Unrelated if !explain => continue,
                Standing::Unrelated => Err("it is about another party".to_owned()),
                Standing::Barred(objection) => Err(objection.clone()),
                Standing::Open => match self.room(permit).await? {
                    Ok(_) => fit(permit)?,
                    Err(objection) => Err(objection),
                },
            };
            let objection = outcome.as_ref().err().cloned();
            if !matches!(standing, Standing::Unrelated) && weighed.reasons.len() < MAX_REASONS {
                weighed.reasons.extend(objection.as_ref().map(|why| permit.refuses(why).to_string()));
            }
            weighed.reports.push(RuleReport { rule: permit.rule.clone(), objection });
            weighed.chosen = weighed.chosen.or(outcome.ok().map(|allowed| (*permit, allowed)));
            if weighed.chosen.is_some() && !explain {
                break;
            }
        }
        Ok(weighed)
    }

    /// Counts one use of the rule. The commit fails if another use is counted first.
    pub(super) async fn use_permit(&self, batch: &mut Batch, permit: &Permit) -> Result<()> {
        let (mut uses, version) = self.room(permit).await?.map_err(|objection| permit.refuses(&objection))?;
        let Some(limit) = permit.limit else { return Ok(()) };
        let (now, slice) = (self.now().unix(), (limit.seconds / SLICES).max(1));
        let end = now - now.rem_euclid(slice) + slice - 1;
        match uses.iter_mut().find(|(held, _)| *held == end) {
            Some((_, count)) => *count += 1,
            None => uses.push((end, 1)),
        }
        batch.expect(USES, &permit.rule, version);
        batch.put(USES, &permit.rule, &uses, &[]).map(drop)
    }

    /// The uses that still count, or why the rule cannot be used now.
    async fn room(&self, permit: &Permit) -> Result<Result<(Uses, Option<Version>), String>> {
        if let Some(end) = permit.expires.filter(|end| *end <= self.now()) {
            return Ok(Err(format!("it expired at {end}")));
        }
        let Some(RateLimit { count, seconds }) = permit.limit else { return Ok(Ok(Default::default())) };
        let stored = self.vault.get::<Uses>(USES, &permit.rule).await?;
        let (mut uses, version) = stored.map(|stored| (stored.value, Some(stored.version))).unwrap_or_default();
        uses.retain(|(end, _)| end + seconds >= self.now().unix());
        Ok(match uses.iter().map(|(_, used)| used).sum::<u64>() < count {
            true => Ok((uses, version)),
            false => Err(format!("its rate limit of {count} in {seconds} seconds is used up")),
        })
    }
}
