//! Trying the rules in their order.

use serde::Serialize;

use super::{PolicyRule, denied};
use crate::error::{Error, quoted};

/// The most objections in the reason for a denial.
const MAX_REASONS: usize = 3;

/// What a rule makes of a request or an offer by itself, before any credential is opened.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum RuleMatch {
    /// It is about another verifier or issuer.
    Unrelated,
    Refuses(String),
    Admits,
}

/// A rule, and what it makes of one request or offer.
pub(crate) type MatchedRule<'a> = (&'a PolicyRule, RuleMatch);

/// What one rule made of a request or an offer.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RuleReport {
    /// The rule's name.
    pub rule: String,
    /// Why it does not cover it; none when it does.
    pub objection: Option<String>,
}

/// How the rules came out.
pub(crate) struct RuleOutcome<'a, T> {
    /// The first rule that covers it, and what that rule lets the wallet do.
    pub(crate) chosen: Option<(&'a PolicyRule, T)>,
    pub(crate) reports: Vec<RuleReport>,
    reasons: Vec<String>,
}

impl<T> RuleOutcome<'_, T> {
    /// `party` is the verifier's or issuer's name.
    pub(crate) fn denial(&self, party: &str) -> Error {
        match self.reasons.as_slice() {
            [] => denied(format!("no rule is about {}", quoted(party))),
            reasons => denied(reasons.join("; ")),
        }
    }
}

/// `fit` gives what an open rule allows, or its objection. To `explain`, all rules are tried.
pub(crate) fn evaluate_rules<'a, T>(
    rules: &[MatchedRule<'a>],
    explain: bool,
    mut fit: impl FnMut(&'a PolicyRule) -> Result<T, String>,
) -> RuleOutcome<'a, T> {
    let mut outcome = RuleOutcome { chosen: None, reports: Vec::new(), reasons: Vec::new() };
    for (rule, matched) in rules {
        let allowed = match matched {
            RuleMatch::Unrelated if !explain => continue,
            RuleMatch::Unrelated => Err("it is about another party".to_owned()),
            RuleMatch::Refuses(objection) => Err(objection.clone()),
            RuleMatch::Admits => fit(rule),
        };
        let objection = allowed.as_ref().err().cloned();
        if *matched != RuleMatch::Unrelated && outcome.reasons.len() < MAX_REASONS {
            outcome.reasons.extend(objection.as_ref().map(|why| rule.refuses(why).to_string()));
        }
        outcome.reports.push(RuleReport { rule: rule.name.clone(), objection });
        outcome.chosen = outcome.chosen.or(allowed.ok().map(|allowed| (*rule, allowed)));
        if outcome.chosen.is_some() && !explain {
            break;
        }
    }
    outcome
}
