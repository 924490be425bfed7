//! A user's own choice of what to present, checked against the request.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::budget::{Budget, MAX_STEPS};
use super::rule::{Rule, Satisfaction};
use super::solve::{CombinationCheck, check_exactly, states_with_only};
use super::subject::Subject;
use super::view::distinct;
use super::{Candidate, Evaluation, HeldCredential, Pick, Query, Selection};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::format::{ClaimPath, Credential};

/// One credential that the user chooses to present.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Choice {
    /// The id of the credential query or input descriptor that it answers.
    pub query: String,
    /// The credential's id in the wallet.
    pub credential: String,
    /// The claims to disclose: those that are needed, and any of the optional ones.
    /// When absent, only those that are needed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claims: Option<Vec<ClaimPath>>,
}

impl Choice {
    /// Answers `query` with `credential`, and discloses only what is needed.
    pub fn new(query: impl Into<String>, credential: impl Into<String>) -> Self {
        Self { query: query.into(), credential: credential.into(), claims: None }
    }

    /// Discloses these claims instead.
    #[must_use]
    pub fn with_claims(self, claims: impl IntoIterator<Item = ClaimPath>) -> Self {
        Self { claims: Some(claims.into_iter().collect()), ..self }
    }
}

impl Query {
    /// Takes `choices` as the whole answer, if it gives all that is required and nothing unasked.
    pub(crate) fn choose(
        &self,
        evaluation: &Evaluation,
        held: &[HeldCredential<'_>],
        choices: &[Choice],
    ) -> Result<Selection> {
        self.check_choices(evaluation, held, choices).blame(Party::User, Step::Selection)
    }

    fn check_choices(
        &self,
        evaluation: &Evaluation,
        held: &[HeldCredential<'_>],
        choices: &[Choice],
    ) -> Result<Selection> {
        let mut picks_by_item: BTreeMap<usize, Vec<(Pick, &HeldCredential<'_>)>> = BTreeMap::new();
        for choice in choices {
            let query = quoted(&choice.query);
            let credential = quoted(&choice.credential);
            let Some((index, item)) = evaluation.items.iter().enumerate().find(|(_, item)| item.id == choice.query)
            else {
                return Err(invalid_selection(format!("the request has no query {query}")));
            };
            let is_chosen =
                |candidate: &&Candidate| candidate.credential_in(held).is_ok_and(|held| held.id == choice.credential);
            // OpenID4VP 1.0 §6.4.2: a credential that does not match is never returned.
            let Some(candidate) = item.candidates.iter().find(is_chosen) else {
                let miss = item.near_misses.iter().find(|miss| miss.credential == choice.credential);
                let why = miss.map(|miss| format!(": {}", miss.reason)).unwrap_or_default();
                return Err(invalid_selection(format!("credential {credential} does not match {query}{why}")));
            };
            let picks = picks_by_item.entry(index).or_default();
            if picks.iter().any(|(pick, _)| pick.credential == choice.credential) {
                return Err(invalid_selection(format!("credential {credential} is chosen twice for {query}")));
            }
            // OpenID4VP 1.0 §6.1: a credential query takes several credentials only with `multiple`.
            if !picks.is_empty() && !item.multiple {
                return Err(invalid_selection(format!("{query} takes only one credential")));
            }
            let held = candidate.credential_in(held)?;
            let claims = match &choice.claims {
                Some(chosen) => check_claims(candidate, held.credential, chosen).map_err(|error| error.about(query))?,
                None => candidate.claims.clone(),
            };
            picks.push((candidate.pick(item, held, claims), held));
        }

        self.check_combination(evaluation, &picks_by_item.keys().copied().collect::<Vec<_>>())?;
        // Presentation Exchange 2.1, "Input Evaluation": step 6, `same_subject`.
        for same_subject in self.model().same_subjects.iter().filter(|same_subject| same_subject.required) {
            let picks = same_subject.items.iter().filter_map(|index| picks_by_item.get(index)).flatten();
            let subjects: HashSet<_> = picks.map(|(_, held)| Subject::of(held)).collect();
            if subjects.len() > 1 {
                return Err(invalid_selection(
                    "the request needs credentials about the same subject, and these are not",
                ));
            }
        }
        Ok(Selection { picks: picks_by_item.into_values().flatten().map(|(pick, _)| pick).collect() })
    }

    fn check_combination(&self, evaluation: &Evaluation, chosen: &[usize]) -> Result<()> {
        let rule = &self.model().rule;
        let items = &evaluation.items;
        if chosen.is_empty() {
            return Err(invalid_selection("nothing is chosen; to share nothing, decline the request"));
        }
        let budget = Budget::new(MAX_STEPS, "check the choice against its credential sets");
        match check_exactly(rule, items.len(), chosen) {
            CombinationCheck::Unmet => {
                let missing = items.iter().enumerate().find(|(index, item)| item.required && !chosen.contains(index));
                let message = match missing {
                    Some((_, item)) => format!("the request needs a credential for {}", quoted(&item.id)),
                    None => "the chosen credentials are not a combination that the request accepts".to_owned(),
                };
                Err(invalid_selection(message))
            }
            CombinationCheck::Superfluous(index) => {
                let id = items.get(index).map(|item| quoted(&item.id)).unwrap_or_default();
                Err(invalid_selection(format!("{id} is not asked for in this combination")))
            }
            // OpenID4VP 1.0 §6.4.2: a credential set is satisfied by one of its `options`.
            CombinationCheck::Met if self.is_dcql() && !is_one_option_each(rule, items.len(), chosen, &budget)? => {
                Err(invalid_selection("the request asks for one option of each credential set, and more are chosen"))
            }
            CombinationCheck::Met => Ok(()),
        }
    }
}

fn invalid_selection(message: impl Into<String>) -> Error {
    Error::invalid(ErrorCode::InvalidSelection, message).retryable()
}

/// The claims to request. A needed claim that is revealed in any case need not have been named.
fn check_claims(candidate: &Candidate, credential: &Credential, chosen: &[ClaimPath]) -> Result<Vec<ClaimPath>> {
    let shown = |path: &ClaimPath| quoted(&path.to_string());
    let opened: HashSet<_> = credential.parts_to_disclose(chosen).into_iter().collect();
    let optional: HashSet<_> = candidate.optional.iter().collect();
    let mut missing = None;
    for (_, needed) in candidate.claim_sets() {
        let asked: HashSet<_> = needed.iter().collect();
        // OpenID4VP 1.0 §6.4: no claim is disclosed that the query has not selected.
        let is_all_asked_for = chosen.iter().all(|path| asked.contains(path) || optional.contains(path));
        if is_all_asked_for {
            match credential.parts_to_disclose(needed).into_iter().find(|part| !opened.contains(part)) {
                Some(part) => missing = missing.or(Some(part)),
                None => return Ok(distinct([needed, chosen].concat())),
            }
        }
    }
    let asked: HashSet<_> = candidate.claim_sets().flat_map(|(_, needed)| needed).chain(optional).collect();
    Err(invalid_selection(match (chosen.iter().find(|path| !asked.contains(path)), missing) {
        (Some(path), _) => format!("the claim {} was not asked for", shown(path)),
        (None, Some(path)) => format!("the claim {} is required", shown(path)),
        (None, None) => "the claims belong to different claim sets, of which one is asked for".to_owned(),
    }))
}

/// Whether one option from each DCQL credential set accounts for all of `chosen`.
pub(super) fn is_one_option_each(rule: &Rule, count: usize, chosen: &[usize], budget: &Budget) -> Result<bool> {
    let states = states_with_only(count, chosen);
    let members = |option: &Rule| {
        let mut members = Vec::new();
        (option.contributing(&states, &mut members) == Satisfaction::Yes).then_some(members)
    };
    let sets: Vec<Vec<_>> = rule.parts().iter().map(|set| set.parts().iter().filter_map(members).collect()).collect();
    let mut unused: Vec<_> = sets.iter().map(|options| Some(options.as_slice())).collect();
    cover(&mut unused, chosen, rule.size(), budget).blame(Party::Verifier, Step::Selection)
}

/// Whether options from the sets that are still unused, one from each, hold all of `uncovered`.
fn cover(
    sets: &mut [Option<&[Vec<usize>]>],
    uncovered: &[usize],
    steps_per_round: usize,
    budget: &Budget,
) -> Result<bool> {
    let Some(first) = uncovered.first() else { return Ok(true) };
    budget.spend(steps_per_round)?;
    for position in 0..sets.len() {
        let Some(options) = sets.get_mut(position).and_then(Option::take) else { continue };
        for option in options.iter().filter(|option| option.contains(first)) {
            budget.spend(uncovered.len() * option.len() / 16)?;
            let rest: Vec<_> = uncovered.iter().copied().filter(|index| !option.contains(index)).collect();
            if cover(sets, &rest, steps_per_round, budget)? {
                return Ok(true);
            }
        }
        if let Some(set) = sets.get_mut(position) {
            *set = Some(options);
        }
    }
    Ok(false)
}
