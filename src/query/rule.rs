//! Which items are needed together: `credential_sets` and `submission_requirements` as one tree.

use std::collections::HashSet;

/// The most rules and references to items in one query.
pub(super) const MAX_RULES: usize = 10_000;

#[derive(Debug, Clone)]
pub(super) enum Rule {
    /// The item at this position is filled.
    Item(usize),
    /// From `min` to `max` of these hold.
    Count { min: usize, max: usize, of: Vec<Rule> },
}

/// Whether an item is filled, or a rule holds, while some items are undecided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Satisfaction {
    No,
    Undecided,
    Yes,
}

impl Satisfaction {
    pub(super) fn of_item(states: &[Self], item: usize) -> Self {
        states.get(item).copied().unwrap_or(Self::No)
    }

    pub(super) fn of_count(min: usize, max: usize, parts: impl Iterator<Item = Self>) -> Self {
        let mut certain = 0;
        let mut possible = 0;
        for part in parts {
            certain += usize::from(part == Self::Yes);
            possible += usize::from(part != Self::No);
        }
        if possible < min || certain > max || min > max {
            Self::No
        } else if certain >= min && possible <= max {
            Self::Yes
        } else {
            Self::Undecided
        }
    }
}

impl Rule {
    pub(super) fn all(of: Vec<Self>) -> Self {
        Self::at_least(of.len(), of)
    }

    pub(super) fn at_least(min: usize, of: Vec<Self>) -> Self {
        Self::Count { min, max: usize::MAX, of }
    }

    pub(super) fn parts(&self) -> &[Self] {
        match self {
            Self::Item(_) => &[],
            Self::Count { of, .. } => of,
        }
    }

    pub(super) fn size(&self) -> usize {
        1 + self.parts().iter().map(Self::size).sum::<usize>()
    }

    pub(super) fn satisfaction(&self, states: &[Satisfaction]) -> Satisfaction {
        match self {
            Self::Item(item) => Satisfaction::of_item(states, *item),
            Self::Count { min, max, of } => {
                Satisfaction::of_count(*min, *max, of.iter().map(|part| part.satisfaction(states)))
            }
        }
    }

    /// As [`satisfaction`](Self::satisfaction), and lists the items that contribute: every rule above them can hold.
    pub(super) fn contributing(&self, states: &[Satisfaction], found: &mut Vec<usize>) -> Satisfaction {
        let before = found.len();
        let satisfaction = match self {
            Self::Item(item) => {
                found.push(*item);
                Satisfaction::of_item(states, *item)
            }
            Self::Count { min, max, of } => {
                Satisfaction::of_count(*min, *max, of.iter().map(|part| part.contributing(states, found)))
            }
        };
        if satisfaction == Satisfaction::No {
            found.truncate(before);
        }
        satisfaction
    }

    /// The items that only optional parts name, where another part is required. The least answer fills none.
    pub(super) fn optional_only_items(&self) -> HashSet<usize> {
        let mut optional = HashSet::new();
        let mut others = HashSet::new();
        if self.satisfaction(&[]) == Satisfaction::No {
            for part in self.parts() {
                let is_optional =
                    matches!(part, Self::Count { min: 0, .. }) && part.satisfaction(&[]) == Satisfaction::Yes;
                part.add_items(if is_optional { &mut optional } else { &mut others });
            }
        }
        &optional - &others
    }

    /// Whether the cheapest way to meet each part by itself may not be the cheapest way to meet the whole.
    pub(super) fn may_need_search(&self) -> bool {
        self.non_empty().names_an_item_twice() || self.limits_nested_rules()
    }

    fn limits_nested_rules(&self) -> bool {
        let Self::Count { max, of, .. } = self else { return false };
        let is_nested = of.iter().any(|part| matches!(part, Self::Count { .. }));
        (is_nested && *max < of.len()) || of.iter().any(Self::limits_nested_rules)
    }

    fn names_an_item_twice(&self) -> bool {
        let mut items = HashSet::new();
        self.add_items(&mut items);
        items.len() < self.mentions()
    }

    fn mentions(&self) -> usize {
        match self {
            Self::Item(_) => 1,
            Self::Count { of, .. } => of.iter().map(Self::mentions).sum(),
        }
    }

    fn add_items(&self, items: &mut HashSet<usize>) {
        match self {
            Self::Item(item) => items.extend([*item]),
            Self::Count { of, .. } => of.iter().for_each(|part| part.add_items(items)),
        }
    }

    /// This rule, with the further demand that some item contributes to it.
    pub(super) fn non_empty(&self) -> Self {
        if self.satisfaction(&[]) == Satisfaction::No {
            return self.clone();
        }
        Self::all(vec![self.clone(), Self::at_least(1, self.parts().iter().map(Self::non_empty).collect())])
    }
}
