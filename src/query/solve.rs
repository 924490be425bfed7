//! Finds the items to fill, and the credentials to fill them with, that disclose least.
//!
//! This is branch and bound over the items. Without `same_subject`, and unless [`Rule::may_need_search`],
//! the first bound is exact and there is no search.

use std::collections::{BTreeMap, HashMap};

use super::budget::Budget;
use super::choice::is_one_option_each;
use super::rule::{Rule, Satisfaction};
use super::{Query, SameSubject};
use crate::error::Result;

/// Sums of it order selections; see [`Rank::cost`](super::rank::Rank::cost).
pub(super) type Cost = u128;

/// The cost of answering an item with one candidate and claim set.
pub(super) struct CandidateCost {
    pub(super) cost: Cost,
    /// Candidates about one subject have the same number. It matters only under `same_subject`.
    pub(super) subject: usize,
}

/// For each filled item, the position of its candidate.
pub(super) type Assignment = BTreeMap<usize, usize>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// Any selection that meets the rule, the empty one included.
    Any,
    /// The cheapest that is not empty. If the work runs out, the cheapest that was found by then.
    Least,
}

/// `candidates` has those of each item, best first. Of each list in `one_of`, an item must be filled too.
pub(super) fn solve(
    query: &Query,
    candidates: &[Vec<CandidateCost>],
    one_of: &[Vec<usize>],
    goal: Goal,
    steps: usize,
) -> Result<Option<Assignment>> {
    let model = query.model();
    // The cheapest assignment takes one option of each credential set by itself, unless it must fill more.
    let sets = (query.is_dcql() && !one_of.is_empty()).then_some(&model.rule);
    let non_empty = (goal == Goal::Least).then(|| model.rule.non_empty());
    let query_rule = non_empty.as_ref().unwrap_or(&model.rule);
    let one_of_rules = one_of.iter().map(|items| Rule::at_least(1, items.iter().copied().map(Rule::Item).collect()));
    let combined = (!one_of.is_empty()).then(|| Rule::all(one_of_rules.chain([query_rule.clone()]).collect()));
    let rule = combined.as_ref().unwrap_or(query_rule);
    let initial: Vec<_> = candidates
        .iter()
        .map(|candidates| if candidates.is_empty() { Satisfaction::No } else { Satisfaction::Undecided })
        .collect();
    let mut contributing = Vec::new();
    rule.contributing(&initial, &mut contributing);

    let mut states = vec![Satisfaction::No; candidates.len()];
    let mut item_costs: Vec<_> = candidates.iter().map(|_| ItemCost::default()).collect();
    for (order, item) in contributing.into_iter().enumerate() {
        let Some(best) = candidates.get(item).and_then(|candidates| candidates.first()) else { continue };
        // An item that the rule names twice keeps its first place in the order.
        let Some(state @ Satisfaction::No) = states.get_mut(item) else { continue };
        let Some(item_cost) = item_costs.get_mut(item) else { continue };
        *state = Satisfaction::Undecided;
        *item_cost = ItemCost { cost: best.cost + order as Cost, uses: 0 };
    }
    count_uses(rule, &mut item_costs);

    let budget = Budget::new(steps, "choose among its alternatives");
    let same_subjects = &model.same_subjects;
    let steps_per_round = 4 * (rule.size() + states.len())
        + same_subjects.iter().map(|same_subject| same_subject.items.len()).sum::<usize>();
    let mut search = Search {
        rule,
        query_rule,
        sets,
        same_subjects,
        candidates,
        goal,
        item_costs,
        states,
        budget,
        steps_per_round,
        best: None,
    };
    let finished = search.explore();
    let Some((_, assignment)) = search.best.take() else {
        // Running out of budget is an error only if nothing was found by then.
        finished?;
        return Ok(None);
    };
    // A preferred `same_subject` is honoured where the chosen items allow it.
    let chosen: Vec<usize> = assignment.keys().copied().collect();
    let with_preferences = search.assign(&chosen, |_| true).ok().flatten();
    Ok(Some(with_preferences.unwrap_or(assignment)))
}

#[derive(Default, Clone, Copy)]
struct ItemCost {
    /// Of the item's best candidate, plus its place in the verifier's order to break ties.
    cost: Cost,
    /// How often a bound can count the item. Each use bears an equal share of the cost.
    uses: Cost,
}

fn count_uses(rule: &Rule, item_costs: &mut [ItemCost]) {
    match rule {
        Rule::Item(item) => {
            if let Some(item_cost) = item_costs.get_mut(*item) {
                item_cost.uses += 1;
            }
        }
        Rule::Count { min: 0, .. } => {}
        Rule::Count { of, .. } => of.iter().for_each(|part| count_uses(part, item_costs)),
    }
}

/// The least that a rule still costs, and the undecided items that this figure counts on.
struct Estimate {
    satisfaction: Satisfaction,
    cost: Cost,
    items: Vec<usize>,
}

struct Search<'a> {
    rule: &'a Rule,
    /// The part of `rule` that is the query's own. Every filled item must contribute to that.
    query_rule: &'a Rule,
    /// The DCQL credential sets, if an assignment could take more than one option of some.
    sets: Option<&'a Rule>,
    same_subjects: &'a [SameSubject],
    candidates: &'a [Vec<CandidateCost>],
    goal: Goal,
    item_costs: Vec<ItemCost>,
    states: Vec<Satisfaction>,
    budget: Budget,
    /// The steps in one call of `explore`.
    steps_per_round: usize,
    best: Option<(Cost, Assignment)>,
}

impl Search<'_> {
    fn explore(&mut self) -> Result<()> {
        self.budget.spend(self.steps_per_round)?;
        let estimate = self.estimate(self.rule);
        let mut chosen = self.items_in_state(Satisfaction::Yes);
        let bound = estimate.cost + chosen.iter().map(|item| self.item_cost(*item).cost).sum::<Cost>();
        if estimate.satisfaction == Satisfaction::No || self.cannot_improve(bound) {
            return Ok(());
        }
        let subjects_clash = self.assign(&chosen, |same_subject| same_subject.required)?.is_none();
        if subjects_clash {
            return Ok(());
        }
        chosen.extend(&estimate.items);
        chosen.sort_unstable();
        chosen.dedup();
        self.consider(&chosen)?;

        // A clash of subjects shows soonest if the items under `same_subject` are decided first.
        let constrained = self.same_subjects.iter().flat_map(|same_subject| &same_subject.items).find(|item| {
            chosen.binary_search(item).is_ok() && Satisfaction::of_item(&self.states, **item) == Satisfaction::Undecided
        });
        let (item, order) =
            match (constrained.or(estimate.items.first()), self.items_in_state(Satisfaction::Undecided).first()) {
                (Some(item), _) => (*item, [Satisfaction::Yes, Satisfaction::No]),
                (None, Some(item)) => (*item, [Satisfaction::No, Satisfaction::Yes]),
                (None, None) => return Ok(()),
            };
        for state in order {
            if !self.cannot_improve(bound) {
                set_state(&mut self.states, item, state);
                self.explore()?;
            }
        }
        set_state(&mut self.states, item, Satisfaction::Undecided);
        Ok(())
    }

    fn cannot_improve(&self, bound: Cost) -> bool {
        self.best.as_ref().is_some_and(|(cost, _)| self.goal == Goal::Any || *cost <= bound)
    }

    fn estimate(&self, rule: &Rule) -> Estimate {
        match rule {
            Rule::Item(item) => match (Satisfaction::of_item(&self.states, *item), self.item_cost(*item)) {
                (Satisfaction::Undecided, ItemCost { cost, uses }) => {
                    Estimate { satisfaction: Satisfaction::Undecided, cost: cost / uses.max(1), items: vec![*item] }
                }
                (satisfaction, _) => Estimate { satisfaction, cost: 0, items: Vec::new() },
            },
            Rule::Count { min, max, of } => {
                let mut parts: Vec<_> = of.iter().map(|part| self.estimate(part)).collect();
                let satisfaction = Satisfaction::of_count(*min, *max, parts.iter().map(|part| part.satisfaction));
                parts.retain(|part| part.satisfaction != Satisfaction::No);
                parts.sort_by_key(|part| part.cost);
                parts.truncate(*min);
                let cost = parts.iter().map(|part| part.cost).sum();
                Estimate { satisfaction, cost, items: parts.into_iter().flat_map(|part| part.items).collect() }
            }
        }
    }

    /// Keeps these items as the best so far, if they are a solution and cheaper.
    fn consider(&mut self, chosen: &[usize]) -> Result<()> {
        let is_met = |rule| matches!(check_exactly(rule, self.states.len(), chosen), CombinationCheck::Met);
        if !is_met(self.rule) || !is_met(self.query_rule) {
            return Ok(());
        }
        if let Some(sets) = self.sets
            && !is_one_option_each(sets, self.states.len(), chosen, &self.budget)?
        {
            return Ok(());
        }
        let Some(assignment) = self.assign(chosen, |same_subject| same_subject.required)? else { return Ok(()) };
        let extra = |item: usize, position: usize| {
            let cost = |position| {
                self.candidates_for(item).get(position).map_or(0, |candidate: &CandidateCost| candidate.cost)
            };
            cost(position).saturating_sub(cost(0))
        };
        let cost = assignment.iter().map(|(item, position)| self.item_cost(*item).cost + extra(*item, *position)).sum();
        if !self.cannot_improve(cost) {
            self.best = Some((cost, assignment));
        }
        Ok(())
    }

    /// The best candidate for each of these items, such that the `same_subject` constraints that apply hold.
    fn assign(&self, chosen: &[usize], applies: impl Fn(&SameSubject) -> bool) -> Result<Option<Assignment>> {
        let mut assignment: Assignment = chosen.iter().map(|item| (*item, 0)).collect();
        // Constraints that share an item join into one group with one subject.
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for same_subject in self.same_subjects.iter().filter(|same_subject| applies(same_subject)) {
            self.budget.spend(same_subject.items.len() + 4 * chosen.len())?;
            let mut group: Vec<usize> =
                same_subject.items.iter().copied().filter(|item| assignment.contains_key(item)).collect();
            let joined: Vec<_> = groups
                .extract_if(.., |other| other.iter().any(|item| group.binary_search(item).is_ok()))
                .flatten()
                .collect();
            group.extend(joined);
            group.sort_unstable();
            group.dedup();
            if group.len() > 1 {
                groups.push(group);
            }
        }
        for group in groups {
            // By subject: the cost so far, and the best candidate in each item so far.
            let mut subjects: HashMap<usize, (Cost, Vec<usize>)> = HashMap::new();
            for (done, item) in group.iter().enumerate() {
                self.budget.spend(4 * self.candidates_for(*item).len())?;
                for (position, candidate) in self.candidates_for(*item).iter().enumerate() {
                    let (cost, positions) = subjects.entry(candidate.subject).or_default();
                    if positions.len() == done {
                        *cost += candidate.cost;
                        positions.push(position);
                    }
                }
            }
            let complete = subjects.into_values().filter(|(_, positions)| positions.len() == group.len());
            let Some((_, positions)) = complete.min() else { return Ok(None) };
            assignment.extend(group.into_iter().zip(positions));
        }
        Ok(Some(assignment))
    }

    fn items_in_state(&self, wanted: Satisfaction) -> Vec<usize> {
        self.states.iter().enumerate().filter(|(_, state)| **state == wanted).map(|(item, _)| item).collect()
    }

    fn item_cost(&self, item: usize) -> ItemCost {
        self.item_costs.get(item).copied().unwrap_or_default()
    }

    fn candidates_for(&self, item: usize) -> &[CandidateCost] {
        self.candidates.get(item).map_or(&[], Vec::as_slice)
    }
}

pub(super) enum CombinationCheck {
    Met,
    Unmet,
    /// The rule holds, and this item does nothing for it.
    Superfluous(usize),
}

/// Judges filling exactly `chosen` of `count` items.
pub(super) fn check_exactly(rule: &Rule, count: usize, chosen: &[usize]) -> CombinationCheck {
    let mut contributing = Vec::new();
    if rule.contributing(&states_with_only(count, chosen), &mut contributing) != Satisfaction::Yes {
        return CombinationCheck::Unmet;
    }
    let contributing = states_with_only(count, &contributing);
    chosen
        .iter()
        .find(|item| Satisfaction::of_item(&contributing, **item) == Satisfaction::No)
        .map_or(CombinationCheck::Met, |item| CombinationCheck::Superfluous(*item))
}

/// `count` items, of which exactly `chosen` are filled.
pub(super) fn states_with_only(count: usize, chosen: &[usize]) -> Vec<Satisfaction> {
    let mut states = vec![Satisfaction::No; count];
    chosen.iter().for_each(|item| set_state(&mut states, *item, Satisfaction::Yes));
    states
}

pub(super) fn set_state(states: &mut [Satisfaction], item: usize, state: Satisfaction) {
    if let Some(current) = states.get_mut(item) {
        *current = state;
    }
}
