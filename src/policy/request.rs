//! Deciding on a request.
//!
//! Until a person has answered, a verifier sees an answer, a refusal or nothing. Which of these it is may
//! rest only on the request, and on the claims of a rule that answers without asking (OpenID4VP 1.0 §15.4.1).

use super::{Assessment, MatchedRule, PolicyRule, RuleMatch, RuleReport, denied, evaluate_rules};
use crate::error::Error;
use crate::oid4vp::ValidRequest;
use crate::query::Held;

/// The budget for the first look at a parked request. It is small, because a verifier can time it, and no
/// person has agreed to anything yet. The consent view has the whole budget.
const PARKING_STEPS: usize = 20_000;

pub(crate) struct Ruling<'a> {
    /// The rule that answers or parks the request, with what it makes of the credentials; or the denial.
    pub(crate) taken: Result<(&'a PolicyRule, Assessment<'a>), Error>,
    pub(crate) reports: Vec<RuleReport>,
}

/// The types of the credentials that the open rules cover. None if one of them covers any type.
pub(crate) fn covered_types(rules: &[MatchedRule<'_>]) -> Option<Vec<String>> {
    Some(open(rules).map(PolicyRule::types).collect::<Option<Vec<_>>>()?.concat())
}

/// To `explain`, every rule is reported on.
pub(crate) fn decide<'a>(
    request: &'a ValidRequest,
    rules: &[MatchedRule<'a>],
    held: &[Held<'a>],
    explain: bool,
) -> Ruling<'a> {
    let mut outcome = evaluate_rules(rules, explain, |rule| {
        if rule.ask {
            return Err("it asks a person, and another rule has taken the request".to_owned());
        }
        let assessment = Assessment::new(request, held, Some(rule));
        assessment.objection(held).map_or(Ok(assessment), Err)
    });
    let first_look = |rule| (rule, Assessment::within(request, held, Some(rule), PARKING_STEPS));
    let taken = match outcome.chosen.take() {
        Some((answering, assessment)) => {
            let mut above = open(rules).take_while(|rule| rule.name != answering.name);
            Some(above.find(|rule| rule.ask && covers(rule, &assessment)).map_or((answering, assessment), first_look))
        }
        // It is parked whether or not anything matches. Only the choice among the rules that ask rests on that.
        None => {
            let mut asking = open(rules).filter(|rule| rule.ask).map(first_look);
            let is_met = |(_, assessment): &(_, Assessment<'_>)| assessment.unmet().is_none();
            asking.next().map(|first| if is_met(&first) { first } else { asking.find(is_met).unwrap_or(first) })
        }
    };
    let taken = taken.ok_or_else(|| match rules {
        [] => denied("the policy has no [[present]] rule"),
        _ => outcome.denial(&request.verifier().client_id),
    });
    let mut reports = outcome.reports;
    if let Ok((rule, _)) = &taken {
        reports.iter_mut().filter(|report| report.rule == rule.name).for_each(|report| report.objection = None);
    }
    Ruling { taken, reports }
}

fn open<'a>(rules: &[MatchedRule<'a>]) -> impl Iterator<Item = &'a PolicyRule> {
    rules.iter().filter(|(_, matched)| *matched == RuleMatch::Open).map(|(rule, _)| *rule)
}

/// Whether a rule covers the answer that another rule would give.
fn covers(rule: &PolicyRule, assessment: &Assessment<'_>) -> bool {
    let sent = assessment.least().unwrap_or_default().sent;
    sent.iter().all(|sent| rule.scope.objection(sent.held.credential, &sent.pick.claims).is_none())
}
