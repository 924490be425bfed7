//! The default answer to a query: the one that discloses least.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::solve::{CandidateCost, Goal, solve};
use super::subject::Subject;
use super::{Candidate, Evaluation, HeldCredential, ItemMatches, Query};
use crate::error::{Blame, Error, Party, Result, Step};
use crate::format::{ClaimPath, Credential};

/// What to present, in the order of the query's items.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Selection {
    pub(crate) picks: Vec<Pick>,
}

/// One credential in answer to one item.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pick {
    pub(crate) query_id: String,
    /// Its id in the wallet.
    pub(crate) credential: String,
    pub(crate) claims: Vec<ClaimPath>,
    /// Whether to prove possession of its key.
    pub(crate) holder_binding: bool,
}

type Allow<'a> = &'a dyn Fn(&Pick, &Credential) -> bool;

/// What a selection is sought for.
#[derive(Clone, Copy)]
struct Search<'a> {
    goal: Goal,
    allow: Option<Allow<'a>>,
    /// For each entry of `transaction_data` that it must authorise, the items that may do so.
    transactions: &'a [Vec<String>],
    only_trusted: bool,
    steps: usize,
}

impl Query {
    /// The selection that discloses least among those of which `allow` accepts every pick. One that can authorise
    /// the transaction data comes before any other, and next one that has only trusted credentials.
    /// It is never empty: with nothing to give, there is none.
    pub(crate) fn select(
        &self,
        evaluation: &Evaluation,
        held: &[HeldCredential<'_>],
        allow: Allow<'_>,
    ) -> Result<Option<Selection>> {
        // OpenID4VP 1.0 §6.4.2: unless all that is required can be given, nothing is.
        let Evaluation { satisfied: true, items, options, .. } = evaluation else { return Ok(None) };
        // Each list has the stricter search first.
        let transaction_attempts: &[&[Vec<String>]] =
            if options.transactions.is_empty() { &[&[]] } else { &[&options.transactions, &[]] };
        let trust_attempts: &[bool] = if has_mixed_trust(items) { &[true, false] } else { &[false] };
        for &transactions in transaction_attempts {
            for &only_trusted in trust_attempts {
                let search =
                    Search { goal: Goal::Least, allow: Some(allow), transactions, only_trusted, steps: options.steps };
                if let Some(selection) = self.search(items, held, search)? {
                    return Ok(Some(selection));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn can_be_met(&self, items: &[ItemMatches], held: &[HeldCredential<'_>], steps: usize) -> Result<bool> {
        let any = Search { goal: Goal::Any, allow: None, transactions: &[], only_trusted: false, steps };
        Ok(self.search(items, held, any)?.is_some())
    }

    fn search(
        &self,
        items: &[ItemMatches],
        held: &[HeldCredential<'_>],
        search: Search<'_>,
    ) -> Result<Option<Selection>> {
        let Search { goal, allow, transactions, only_trusted, steps } = search;
        let named: HashSet<&str> = transactions.iter().flatten().map(String::as_str).collect();
        let mut authorising: HashMap<&str, usize> = HashMap::new();
        let constrained: HashSet<usize> =
            self.model().same_subjects.iter().flat_map(|same_subject| same_subject.items.iter().copied()).collect();
        let is_trust_mixed = has_mixed_trust(items);
        let mut subjects = HashMap::new();
        let mut costs = Vec::new();
        let mut sources = Vec::new();
        for (index, item) in items.iter().enumerate() {
            let mut claim_sets: Vec<_> = item
                .candidates
                .iter()
                .filter(|candidate| !item.is_optional_only && (candidate.is_trusted() || !only_trusted))
                .flat_map(|candidate| candidate.claim_sets().map(move |claim_set| (claim_set, candidate)))
                .collect();
            let can_authorise = |candidate: &Candidate| {
                candidate.holder_binding
                    && candidate.credential_in(held).is_ok_and(|it| it.credential.can_bind_transactions())
            };
            if named.contains(item.id.as_str()) && claim_sets.iter().any(|(_, candidate)| can_authorise(candidate)) {
                claim_sets.retain(|(_, candidate)| can_authorise(candidate));
                authorising.insert(&item.id, index);
            }
            claim_sets.sort_by_key(|((rank, _), _)| *rank);
            let mut item_costs = Vec::new();
            let mut item_sources = Vec::new();
            for ((rank, claims), candidate) in claim_sets {
                let held = candidate.credential_in(held)?;
                if allow.is_some_and(|allow| !allow(&candidate.pick(item, held, claims.to_vec()), held.credential)) {
                    continue;
                }
                // Only `same_subject` can make any but the best candidate the right one.
                let is_constrained = constrained.contains(&index);
                let next = subjects.len();
                let subject = if is_constrained { *subjects.entry(Subject::of(held)).or_insert(next) } else { 0 };
                item_costs.push(CandidateCost { cost: rank.cost(is_trust_mixed), subject });
                item_sources.push((item, candidate, held, claims));
                if !is_constrained {
                    break;
                }
            }
            costs.push(item_costs);
            sources.push(item_sources);
        }
        let indices_of =
            |ids: &Vec<String>| ids.iter().filter_map(|id| authorising.get(id.as_str()).copied()).collect();
        // OpenID4VP 1.0 §5.1: one of an entry's `credential_ids` authorises its transaction.
        let one_of: Vec<Vec<usize>> = transactions.iter().map(indices_of).collect();
        let assignment = solve(self, &costs, &one_of, goal, steps).blame(Party::Verifier, Step::Selection)?;
        let Some(assignment) = assignment else { return Ok(None) };
        let chosen = assignment.into_iter().filter_map(|(index, position)| sources.get(index)?.get(position));
        let picks = chosen.map(|(item, candidate, held, claims)| candidate.pick(item, held, claims.to_vec()));
        Ok(Some(Selection { picks: picks.collect() }))
    }
}

fn has_mixed_trust(items: &[ItemMatches]) -> bool {
    let candidates = || items.iter().flat_map(|item| &item.candidates);
    candidates().any(Candidate::is_trusted) && !candidates().all(Candidate::is_trusted)
}

impl Candidate {
    pub(super) fn credential_in<'a>(&self, held: &'a [HeldCredential<'a>]) -> Result<&'a HeldCredential<'a>> {
        held.get(self.credential).ok_or_else(|| Error::internal("the evaluation is of other credentials"))
    }

    pub(crate) fn pick(&self, item: &ItemMatches, held: &HeldCredential<'_>, claims: Vec<ClaimPath>) -> Pick {
        Pick { query_id: item.id.clone(), credential: held.id.to_owned(), claims, holder_binding: self.holder_binding }
    }
}
