//! Finds the slots to fill, and the credentials to fill them with, that disclose least.
//!
//! This is branch and bound over the slots. Unless slots are tied, or [`Rule::may_need_search`], the
//! first bound is exact and there is no search.

use std::collections::{BTreeMap, HashMap};

use super::budget::Budget;
use super::choice::is_one_option_each;
use super::rule::{Rule, Truth};
use super::{Query, Tie};
use crate::error::Result;

/// Sums of it order selections; see [`Rank::cost`](super::evaluation::Rank::cost).
pub(super) type Cost = u128;

/// One way to fill a slot.
pub(super) struct Offer {
    pub(super) cost: Cost,
    /// Offers about one subject have the same number. It matters only in a tied slot.
    pub(super) subject: usize,
}

/// For each filled slot, the position of its offer.
pub(super) type Filling = BTreeMap<usize, usize>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// Any selection that meets the rule, the empty one included.
    Any,
    /// The cheapest that is not empty. If the work runs out, the cheapest that was found by then.
    Least,
}

/// `offers` has those of each slot, best first. Of each list in `one_of`, a slot must be filled too.
pub(super) fn solve(
    query: &Query,
    offers: &[Vec<Offer>],
    one_of: &[Vec<usize>],
    goal: Goal,
    steps: usize,
) -> Result<Option<Filling>> {
    let model = query.model();
    // The cheapest filling takes one option of each credential set by itself, unless it must fill more.
    let sets = (query.is_dcql() && !one_of.is_empty()).then_some(&model.rule);
    let non_empty = (goal == Goal::Least).then(|| model.rule.non_empty());
    let asked = non_empty.as_ref().unwrap_or(&model.rule);
    let further = one_of.iter().map(|slots| Rule::at_least(1, slots.iter().copied().map(Rule::Slot).collect()));
    let combined = (!one_of.is_empty()).then(|| Rule::all(further.chain([asked.clone()]).collect()));
    let rule = combined.as_ref().unwrap_or(asked);
    let held: Vec<_> = offers.iter().map(|offers| if offers.is_empty() { Truth::No } else { Truth::Open }).collect();
    let mut serving = Vec::new();
    rule.serving(&held, &mut serving);

    let mut slots = vec![Truth::No; offers.len()];
    let mut prices: Vec<_> = offers.iter().map(|_| Price::default()).collect();
    for (order, slot) in serving.into_iter().enumerate() {
        if let (Some(state @ Truth::No), Some(price), Some(best)) =
            (slots.get_mut(slot), prices.get_mut(slot), offers.get(slot).and_then(|offers| offers.first()))
        {
            *state = Truth::Open;
            *price = Price { cost: best.cost + order as Cost, uses: 0 };
        }
    }
    count_uses(rule, &mut prices);

    let budget = Budget::new(steps, "choose among its alternatives");
    let ties = &model.ties;
    let round = 4 * (rule.size() + slots.len()) + ties.iter().map(|tie| tie.slots.len()).sum::<usize>();
    let mut search = Search { rule, asked, sets, ties, offers, goal, prices, slots, budget, round, best: None };
    let finished = search.explore();
    let Some((_, filling)) = search.best.take() else { return finished.map(|()| None) };
    // A preferred tie is honoured where the chosen slots allow it.
    let chosen: Vec<usize> = filling.keys().copied().collect();
    Ok(Some(search.fill(&chosen, |_| true).ok().flatten().unwrap_or(filling)))
}

#[derive(Default, Clone, Copy)]
struct Price {
    /// Of the slot's best offer, plus its place in the verifier's order to break ties.
    cost: Cost,
    /// How often a bound can count the slot. Each use bears an equal share of the cost.
    uses: Cost,
}

fn count_uses(rule: &Rule, prices: &mut [Price]) {
    match rule {
        Rule::Slot(slot) => prices.get_mut(*slot).into_iter().for_each(|price| price.uses += 1),
        Rule::Count { min: 0, .. } => {}
        Rule::Count { of, .. } => of.iter().for_each(|part| count_uses(part, prices)),
    }
}

/// The least that a rule still costs, and the undecided slots that this figure counts on.
struct Estimate {
    truth: Truth,
    cost: Cost,
    slots: Vec<usize>,
}

struct Search<'a> {
    rule: &'a Rule,
    /// The part of `rule` that is the query's own. Every filled slot must serve that.
    asked: &'a Rule,
    /// The DCQL credential sets, if a filling could take more than one option of some.
    sets: Option<&'a Rule>,
    ties: &'a [Tie],
    offers: &'a [Vec<Offer>],
    goal: Goal,
    prices: Vec<Price>,
    slots: Vec<Truth>,
    budget: Budget,
    /// The steps in one call of `explore`.
    round: usize,
    best: Option<(Cost, Filling)>,
}

impl Search<'_> {
    fn explore(&mut self) -> Result<()> {
        self.budget.spend(self.round)?;
        let estimate = self.estimate(self.rule);
        let mut chosen = self.with(Truth::Yes);
        let bound = estimate.cost + chosen.iter().map(|slot| self.price(*slot).cost).sum::<Cost>();
        if estimate.truth == Truth::No
            || self.cannot_improve(bound)
            || self.fill(&chosen, |tie| tie.required)?.is_none()
        {
            return Ok(());
        }
        chosen.extend(&estimate.slots);
        chosen.sort_unstable();
        chosen.dedup();
        self.consider(&chosen)?;

        // A clash of subjects shows soonest if the tied slots are decided first.
        let tied = self
            .ties
            .iter()
            .flat_map(|tie| &tie.slots)
            .find(|slot| chosen.binary_search(slot).is_ok() && Truth::of_slot(&self.slots, **slot) == Truth::Open);
        let (slot, order) = match (tied.or(estimate.slots.first()), self.with(Truth::Open).first()) {
            (Some(slot), _) => (*slot, [Truth::Yes, Truth::No]),
            (None, Some(slot)) => (*slot, [Truth::No, Truth::Yes]),
            (None, None) => return Ok(()),
        };
        for state in order {
            if !self.cannot_improve(bound) {
                set(&mut self.slots, slot, state);
                self.explore()?;
            }
        }
        set(&mut self.slots, slot, Truth::Open);
        Ok(())
    }

    fn cannot_improve(&self, bound: Cost) -> bool {
        self.best.as_ref().is_some_and(|(cost, _)| self.goal == Goal::Any || *cost <= bound)
    }

    fn estimate(&self, rule: &Rule) -> Estimate {
        match rule {
            Rule::Slot(slot) => match (Truth::of_slot(&self.slots, *slot), self.price(*slot)) {
                (Truth::Open, Price { cost, uses }) => {
                    Estimate { truth: Truth::Open, cost: cost / uses.max(1), slots: vec![*slot] }
                }
                (truth, _) => Estimate { truth, cost: 0, slots: Vec::new() },
            },
            Rule::Count { min, max, of } => {
                let mut parts: Vec<_> = of.iter().map(|part| self.estimate(part)).collect();
                let truth = Truth::of_count(*min, *max, parts.iter().map(|part| part.truth));
                parts.retain(|part| part.truth != Truth::No);
                parts.sort_by_key(|part| part.cost);
                parts.truncate(*min);
                let cost = parts.iter().map(|part| part.cost).sum();
                Estimate { truth, cost, slots: parts.into_iter().flat_map(|part| part.slots).collect() }
            }
        }
    }

    /// Keeps these slots as the best so far, if they are a solution and cheaper.
    fn consider(&mut self, chosen: &[usize]) -> Result<()> {
        let is_met = |rule| matches!(check(rule, self.slots.len(), chosen), Verdict::Met);
        if !is_met(self.rule) || !is_met(self.asked) {
            return Ok(());
        }
        if let Some(sets) = self.sets
            && !is_one_option_each(sets, self.slots.len(), chosen, &self.budget)?
        {
            return Ok(());
        }
        let Some(filling) = self.fill(chosen, |tie| tie.required)? else { return Ok(()) };
        let extra = |slot: usize, position: usize| {
            let cost = |position| self.offers_for(slot).get(position).map_or(0, |offer: &Offer| offer.cost);
            cost(position).saturating_sub(cost(0))
        };
        let cost = filling.iter().map(|(slot, position)| self.price(*slot).cost + extra(*slot, *position)).sum();
        if !self.cannot_improve(cost) {
            self.best = Some((cost, filling));
        }
        Ok(())
    }

    /// The best offer for each of these slots, such that tied slots are about one subject.
    fn fill(&self, chosen: &[usize], applies: impl Fn(&Tie) -> bool) -> Result<Option<Filling>> {
        let mut filling: Filling = chosen.iter().map(|slot| (*slot, 0)).collect();
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for tie in self.ties.iter().filter(|tie| applies(tie)) {
            self.budget.spend(tie.slots.len() + 4 * chosen.len())?;
            let mut group: Vec<usize> = tie.slots.iter().copied().filter(|slot| filling.contains_key(slot)).collect();
            let joined: Vec<_> = groups
                .extract_if(.., |other| other.iter().any(|slot| group.binary_search(slot).is_ok()))
                .flatten()
                .collect();
            group.extend(joined);
            group.sort_unstable();
            group.dedup();
            groups.extend((group.len() > 1).then_some(group));
        }
        for group in groups {
            // By subject: the cost so far, and the best offer in each slot so far.
            let mut subjects: HashMap<usize, (Cost, Vec<usize>)> = HashMap::new();
            for (done, slot) in group.iter().enumerate() {
                self.budget.spend(4 * self.offers_for(*slot).len())?;
                for (position, offer) in self.offers_for(*slot).iter().enumerate() {
                    let (cost, positions) = subjects.entry(offer.subject).or_default();
                    if positions.len() == done {
                        *cost += offer.cost;
                        positions.push(position);
                    }
                }
            }
            let complete = subjects.into_values().filter(|(_, positions)| positions.len() == group.len());
            let Some((_, positions)) = complete.min() else { return Ok(None) };
            filling.extend(group.into_iter().zip(positions));
        }
        Ok(Some(filling))
    }

    fn with(&self, wanted: Truth) -> Vec<usize> {
        self.slots.iter().enumerate().filter(|(_, state)| **state == wanted).map(|(slot, _)| slot).collect()
    }

    fn price(&self, slot: usize) -> Price {
        self.prices.get(slot).copied().unwrap_or_default()
    }

    fn offers_for(&self, slot: usize) -> &[Offer] {
        self.offers.get(slot).map_or(&[], Vec::as_slice)
    }
}

pub(super) enum Verdict {
    Met,
    Unmet,
    /// The rule holds, and this slot does nothing for it.
    Needless(usize),
}

/// Judges filling exactly `chosen` of `count` slots.
pub(super) fn check(rule: &Rule, count: usize, chosen: &[usize]) -> Verdict {
    let mut serving = Vec::new();
    if rule.serving(&decided(count, chosen), &mut serving) != Truth::Yes {
        return Verdict::Unmet;
    }
    let serving = decided(count, &serving);
    chosen
        .iter()
        .find(|slot| Truth::of_slot(&serving, **slot) == Truth::No)
        .map_or(Verdict::Met, |slot| Verdict::Needless(*slot))
}

/// `count` slots, of which exactly `chosen` are filled.
pub(super) fn decided(count: usize, chosen: &[usize]) -> Vec<Truth> {
    let mut slots = vec![Truth::No; count];
    chosen.iter().for_each(|slot| set(&mut slots, *slot, Truth::Yes));
    slots
}

pub(super) fn set(slots: &mut [Truth], slot: usize, state: Truth) {
    if let Some(slot) = slots.get_mut(slot) {
        *slot = state;
    }
}
