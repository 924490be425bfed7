//! Deciding on a request.
//!
//! Until a person has answered, a verifier sees an answer, a refusal or nothing. Which of these it is may
//! rest only on the request, and on the claims of a rule that answers without asking (OpenID4VP 1.0 §15.4.1).

use super::{Assessment, MatchedRule, PolicyRule, RuleMatch, RuleReport, denied, evaluate_rules};
use crate::error::Error;
use crate::oid4vp::ValidRequest;
use crate::query::{EvaluationOptions, HeldCredential};

/// The budget for the first look at a parked request. It is small, because a verifier can time it, and no
/// person has agreed to anything yet. The consent view has the whole budget.
const PARKING_STEPS: usize = 20_000;

pub(crate) struct RequestDecision<'a> {
    /// How the request is answered or parked; or the denial.
    pub(crate) applicable: Result<ApplicableRule<'a>, Error>,
    pub(crate) reports: Vec<RuleReport>,
}

pub(crate) struct ApplicableRule<'a> {
    pub(crate) rule: &'a PolicyRule,
    pub(crate) assessment: Assessment<'a>,
    /// For a parked request, the rules to give to [`assess_parked`] whenever its consent view is made.
    pub(crate) parked_under: Vec<&'a PolicyRule>,
}

/// The types of the credentials that these rules cover. None if one of them covers any type.
pub(crate) fn covered_types<'a>(rules: impl IntoIterator<Item = &'a PolicyRule>) -> Option<Vec<String>> {
    let lists = rules.into_iter().map(|rule| Some(rule.scope.types.clone()).filter(|types| !types.is_empty()));
    Some(lists.collect::<Option<Vec<_>>>()?.concat())
}

/// To `explain`, every rule is reported on.
pub(crate) fn decide<'a>(
    request: &'a ValidRequest,
    rules: &[MatchedRule<'a>],
    held: &[HeldCredential<'a>],
    explain: bool,
) -> RequestDecision<'a> {
    let mut passed_over = Vec::new();
    let mut is_answered = false;
    let mut outcome = evaluate_rules(rules, explain, |rule| {
        if rule.ask {
            return Err("it asks a person, and another rule has taken the request".to_owned());
        }
        let assessment = Assessment::new(request, held, Some(rule));
        let Some(objection) = assessment.objection(held) else {
            is_answered = true;
            return Ok(assessment);
        };
        if !is_answered {
            passed_over.push(assessment);
        }
        Err(objection)
    });
    let answering = outcome.chosen.take();
    let asking: Vec<&PolicyRule> = match &answering {
        Some((answering, assessment)) => {
            let above = admitting_rules(rules).take_while(|rule| rule.name != answering.name);
            above.filter(|rule| rule.ask && covers(rule, assessment)).take(1).collect()
        }
        // It is parked whether or not anything matches.
        None => admitting_rules(rules).filter(|rule| rule.ask).collect(),
    };
    let applicable = if asking.is_empty() {
        answering.map(|(rule, assessment)| ApplicableRule {
            rule,
            assessment: assessment.after(passed_over),
            parked_under: asking,
        })
    } else {
        // That it was parked, and not answered otherwise, tells what the answering rule has tested.
        passed_over.extend(answering.map(|(_, assessment)| assessment));
        let parked_under = passed_over.iter().filter_map(Assessment::rule).chain(asking.iter().copied()).collect();
        let assessment = first_that_asks(request, held, &asking, PARKING_STEPS, passed_over);
        assessment.and_then(|assessment| Some(ApplicableRule { rule: assessment.rule()?, assessment, parked_under }))
    };
    let applicable = applicable.ok_or_else(|| match rules {
        [] => denied("the policy has no [[present]] rule"),
        _ => outcome.denial(&request.verifier().client_id),
    });
    let mut reports = outcome.reports;
    if let Ok(ApplicableRule { rule, .. }) = &applicable {
        reports.iter_mut().filter(|report| report.rule == rule.name).for_each(|report| report.objection = None);
    }
    RequestDecision { applicable, reports }
}

/// What a person is shown of a request that is parked under `rules`, or under none.
pub(crate) fn assess_parked<'a>(
    request: &'a ValidRequest,
    held: &[HeldCredential<'a>],
    rules: &'a [PolicyRule],
) -> Assessment<'a> {
    let (asking, answering): (Vec<_>, Vec<_>) = rules.iter().partition(|rule| rule.ask);
    let passed_over = answering.into_iter().map(|rule| Assessment::new(request, held, Some(rule))).collect();
    let steps = EvaluationOptions::default().steps;
    first_that_asks(request, held, &asking, steps, passed_over)
        .unwrap_or_else(|| Assessment::new(request, held, rules.last()))
}

/// Under the first of the rules that can be met, or else under the first.
fn first_that_asks<'a>(
    request: &'a ValidRequest,
    held: &[HeldCredential<'a>],
    asking: &[&'a PolicyRule],
    steps: usize,
    mut passed_over: Vec<Assessment<'a>>,
) -> Option<Assessment<'a>> {
    let first = passed_over.len();
    for rule in asking {
        let assessment = Assessment::within(request, held, Some(rule), steps);
        if assessment.unmet().is_none() {
            return Some(assessment.after(passed_over));
        }
        passed_over.push(assessment);
    }
    passed_over.into_iter().nth(first)
}

pub(crate) fn admitting_rules<'a>(rules: &[MatchedRule<'a>]) -> impl Iterator<Item = &'a PolicyRule> {
    rules.iter().filter(|(_, matched)| *matched == RuleMatch::Admits).map(|(rule, _)| *rule)
}

/// Whether a rule covers the answer that another rule would give.
fn covers(rule: &PolicyRule, assessment: &Assessment<'_>) -> bool {
    let sent = assessment.least().unwrap_or_default().sent;
    sent.iter().all(|sent| {
        let HeldCredential { credential, status_age, .. } = sent.held;
        rule.scope.objection(credential, &sent.pick.claims).is_none()
            && rule.scope.objection_to_status(credential, status_age).is_none()
    })
}
