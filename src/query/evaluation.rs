//! Which credentials match each part of a query, and why the others do not.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::budget::{MAX_STEPS, STEPS_PER_CREDENTIAL};
use super::claim_reads::ClaimReads;
use super::inference::{MatchReads, inferable_from_any_response, inferable_when_sent};
use super::mismatch::{MatchFailure, MatchProgress, Mismatch};
use super::rank::Rank;
use super::rule::Satisfaction;
use super::solve::set_state;
use super::view::{CredentialView, ReadLog, SharedState};
use super::{Criteria, Query, QueryItem};
use crate::crypto::Algorithm;
use crate::error::{Blame, Party, Result, Step};
use crate::format::status::Status;
use crate::format::{ClaimPath, Credential};

/// The most near misses that are reported for one item.
pub(super) const MAX_NEAR_MISSES: usize = 10;

/// The most steps, beside those for each credential, of a query that is far from its budget.
const CHEAP_QUERY_STEPS: usize = MAX_STEPS / 50;

/// What an evaluation needs to know beside the query.
#[derive(Debug, Clone)]
pub(crate) struct EvaluationOptions {
    /// The budget for matching, and again for choosing.
    pub(crate) steps: usize,
    /// For each entry of `transaction_data`, the ids of the items whose credential may authorise it.
    pub(crate) transactions: Vec<Vec<String>>,
    /// A credential under an anchor does not match as a type that the anchor is not for.
    pub(crate) restrict_to_anchored_types: bool,
}

impl Default for EvaluationOptions {
    fn default() -> Self {
        Self { steps: MAX_STEPS, transactions: Vec::new(), restrict_to_anchored_types: false }
    }
}

/// A credential in the wallet.
#[derive(Debug, Clone, Copy)]
pub(crate) struct HeldCredential<'a> {
    pub(crate) id: &'a str,
    pub(crate) credential: &'a Credential,
    pub(crate) status: Status,
    /// The seconds since a status list showed it as valid. Zero if it names no list.
    pub(crate) status_age: Option<i64>,
    /// That of the holder key; `None` if the wallet has no key for it.
    pub(crate) key: Option<Algorithm>,
    /// With a reason, such as that it has expired, it is never a candidate.
    pub(crate) usable: Result<(), &'static str>,
    /// An unused batch copy is left.
    pub(crate) fresh: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Evaluation {
    /// Everything that is required can be given. If all is optional, that holds with no match too.
    pub(crate) satisfied: bool,
    /// One for each credential query or input descriptor, in the verifier's order.
    pub(crate) items: Vec<ItemMatches>,
    pub(super) options: EvaluationOptions,
    /// By the position of a credential, what any answer reveals of it.
    pub(super) inferable: BTreeMap<usize, ClaimReads>,
    /// And what an answer that sends it reveals of it, whichever item it answers.
    pub(super) inferable_if_sent: BTreeMap<usize, ClaimReads>,
}

#[derive(Debug, Clone)]
pub(crate) struct ItemMatches {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) purpose: Option<String>,
    /// No answer from this wallet can do without it; or, if there is none, no answer at all.
    pub(crate) required: bool,
    pub(crate) multiple: bool,
    /// It is only in optional sets, beside required ones, and so is never in the default answer.
    pub(super) is_optional_only: bool,
    /// Best first.
    pub(crate) candidates: Vec<Candidate>,
    /// Nearest first.
    pub(crate) near_misses: Vec<NearMiss>,
}

#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    /// Its position among the credentials that were evaluated.
    pub(crate) credential: usize,
    /// The least that answers the item.
    pub(crate) claims: Vec<ClaimPath>,
    /// Asked for but not needed, and so left out by default.
    pub(crate) optional: Vec<ClaimPath>,
    /// Those that the verifier intends to retain.
    pub(crate) retained: Vec<ClaimPath>,
    /// It would come with a proof of possession.
    pub(crate) holder_binding: bool,
    pub(super) rank: Rank,
    /// The later `claim_sets` that it satisfies too.
    pub(super) fallbacks: Vec<(Rank, Vec<ClaimPath>)>,
    /// What picking it would reveal.
    pub(super) reads: ClaimReads,
}

/// Why a credential does not match. It is for the user, and must never reach the verifier.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct NearMiss {
    /// The credential's id in the wallet.
    pub credential: String,
    /// A JSON pointer to the constraint in the query that it failed.
    pub constraint: String,
    /// How it failed. It may quote the query, and never holds a claim value.
    pub reason: String,
}

impl Candidate {
    /// Whether an anchor vouches for it as what the item asks for.
    pub(crate) fn is_trusted(&self) -> bool {
        self.rank.is_trusted()
    }

    /// Each set of claims with which it answers the item, best first.
    pub(super) fn claim_sets(&self) -> impl Iterator<Item = (Rank, &[ClaimPath])> {
        let fallbacks = self.fallbacks.iter().map(|(rank, claims)| (*rank, claims.as_slice()));
        [(self.rank, self.claims.as_slice())].into_iter().chain(fallbacks)
    }

    /// Every path that a choice of it may list.
    pub(crate) fn selectable_claims(&self) -> impl Iterator<Item = &ClaimPath> {
        self.claim_sets().flat_map(|(_, claims)| claims).chain(&self.optional)
    }
}

impl Query {
    /// Matches the credentials, which come newest first.
    pub(crate) fn evaluate(&self, held: &[HeldCredential<'_>]) -> Result<Evaluation> {
        self.evaluate_with(held, EvaluationOptions::default())
    }

    pub(crate) fn evaluate_with(&self, held: &[HeldCredential<'_>], options: EvaluationOptions) -> Result<Evaluation> {
        let shared = SharedState::new(options.steps, held.len());
        let views: Vec<_> =
            held.iter().enumerate().map(|(position, held)| CredentialView::new(held, position, &shared)).collect();
        // Transaction data can call for an item of an optional set.
        let optional_only =
            if options.transactions.is_empty() { self.model().rule.optional_only_items() } else { HashSet::new() };
        let are_matches_independent = options.transactions.is_empty() && self.are_matches_independent(held);
        let mut items = Vec::new();
        let mut match_reads = Vec::new();
        for (position, query_item) in self.model().items.iter().enumerate() {
            let mut item_reads = Vec::new();
            let mut evaluate = || query_item.evaluate(&views, are_matches_independent, &mut item_reads);
            let mut item = if optional_only.contains(&position) {
                // The default answer leaves it out, so its cost must not decide whether there is one.
                let evaluated = shared.budget.charge_separately(evaluate);
                let item = evaluated.unwrap_or_else(|_| query_item.item_matches(Vec::new(), Vec::new()));
                ItemMatches { is_optional_only: true, ..item }
            } else {
                evaluate().blame(Party::Verifier, Step::Selection)?
            };
            if options.restrict_to_anchored_types {
                let is_anchored =
                    |it: &Candidate| it.credential_in(held).is_ok_and(|it| it.credential.trust.is_trusted());
                item.candidates.retain(|candidate| candidate.is_trusted() || !is_anchored(candidate));
            }
            items.push(item);
            match_reads.push(item_reads);
        }
        let satisfied = self.can_be_met(&items, held, options.steps)?;

        self.mark_required(&mut items, satisfied);
        if !satisfied {
            self.explain_same_subject_failures(&mut items, held, options.steps)
                .blame(Party::Verifier, Step::Selection)?;
        }
        let is_near_budget = shared.budget.total_spent() > CHEAP_QUERY_STEPS + held.len() * STEPS_PER_CREDENTIAL;
        let inferable = inferable_from_any_response(&items, &match_reads, is_near_budget, satisfied);
        let inferable_if_sent = inferable_when_sent(&items, &match_reads);
        Ok(Evaluation { satisfied, items, options, inferable, inferable_if_sent })
    }

    /// An item is required if the rule cannot hold without it.
    fn mark_required(&self, items: &mut [ItemMatches], satisfied: bool) {
        let initial_state = |item: &ItemMatches| {
            if satisfied && item.candidates.is_empty() { Satisfaction::No } else { Satisfaction::Undecided }
        };
        let mut states: Vec<_> = items.iter().map(initial_state).collect();
        for (index, item) in items.iter_mut().enumerate() {
            set_state(&mut states, index, Satisfaction::No);
            item.required = self.model().rule.satisfaction(&states) == Satisfaction::No;
            set_state(&mut states, index, initial_state(item));
        }
    }

    /// Whether a match that is not picked can have no bearing on what is. It has some if it can prolong the
    /// search, if its item is under `same_subject`, or if it outranks a credential that would disclose less.
    fn are_matches_independent(&self, held: &[HeldCredential<'_>]) -> bool {
        let trusted = held.iter().filter(|it| it.credential.trust.is_trusted()).count();
        let unproven = held.iter().filter(|it| it.credential.names_unproven_issuer()).count();
        let is_uniform = [trusted, unproven].iter().all(|count| [0, held.len()].contains(count));
        let has_aliases = held.len() > 1 && held.iter().any(|it| it.credential.has_other_types());
        is_uniform && !has_aliases && self.model().same_subjects.is_empty() && !self.model().rule.may_need_search()
    }
}

impl QueryItem {
    /// Adds to `match_reads` what it looked at in each credential, also if it fails.
    fn evaluate(
        &self,
        views: &[CredentialView<'_>],
        are_matches_independent: bool,
        match_reads: &mut Vec<MatchReads>,
    ) -> Result<ItemMatches> {
        let mut candidates = Vec::new();
        let mut mismatches = Vec::new();
        let has_fixed_paths = are_matches_independent
            && match &self.criteria {
                Criteria::Dcql(query) => query.has_fixed_paths(),
                Criteria::Pex(descriptor) => descriptor.has_fixed_paths(),
            };
        for view in views {
            view.spend(1)?;
            view.log.borrow_mut().has_fixed_paths = has_fixed_paths;
            let (pointer, matched) = match &self.criteria {
                Criteria::Dcql(query) => (&query.pointer, query.matches(view)),
                Criteria::Pex(descriptor) => (&descriptor.pointer, descriptor.matches(&self.id, view)),
            };
            let ReadLog { has_fixed_paths, deciding, auxiliary, if_chosen: mut reads } = view.log.take();
            if matched.is_ok() {
                reads.merge(&deciding, |_, _| true);
            }
            if !deciding.is_empty() || !auxiliary.is_empty() {
                match_reads.push(MatchReads::new(view, matched.as_ref().ok(), has_fixed_paths, deciding, auxiliary));
            }
            // Checked last, so that an expired credential is named only if it would have served.
            let matched = match (matched, view.held.usable) {
                (Ok(_), Err(reason)) => Err(MatchProgress::AllClaims.mismatch(pointer, "", reason)),
                (matched, _) => matched,
            };
            match matched {
                Ok(candidate) => candidates.push(Candidate { reads, ..candidate }),
                Err(MatchFailure::Mismatch(mismatch)) => mismatches.push((view.held.id, mismatch)),
                Err(MatchFailure::Error(error)) => return Err(error.with_pointer(pointer)),
            }
        }
        candidates.sort_unstable_by_key(|candidate| candidate.rank);

        let near_misses = nearest_misses(mismatches, !candidates.is_empty());
        Ok(self.item_matches(candidates, near_misses))
    }

    fn item_matches(&self, candidates: Vec<Candidate>, near_misses: Vec<NearMiss>) -> ItemMatches {
        ItemMatches {
            id: self.id.clone(),
            name: self.name.clone(),
            purpose: self.purpose.clone(),
            required: false,
            multiple: self.multiple,
            is_optional_only: false,
            candidates,
            near_misses,
        }
    }
}

/// The mismatches to report, nearest first. Each comes with the id of its credential.
fn nearest_misses(mut mismatches: Vec<(&str, Mismatch<'_>)>, has_candidates: bool) -> Vec<NearMiss> {
    // A credential of another kind is worth a mention only if nothing comes nearer.
    let nearest = if has_candidates { None } else { mismatches.iter().map(|(_, mismatch)| mismatch.progress).max() };
    let floor = nearest.unwrap_or(MatchProgress::AllClaims).min(MatchProgress::Claims(0));
    mismatches.retain(|(_, mismatch)| mismatch.progress >= floor);
    mismatches.sort_by_key(|(_, mismatch)| std::cmp::Reverse(mismatch.progress));
    let near_misses = mismatches.into_iter().take(MAX_NEAR_MISSES).map(|(id, mismatch)| NearMiss {
        credential: id.to_owned(),
        constraint: mismatch.pointer.concat(),
        reason: mismatch.reason.to_owned(),
    });
    near_misses.collect()
}
