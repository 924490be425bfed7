//! Which items are needed together: `credential_sets` and `submission_requirements` as one tree.

use std::collections::HashSet;

/// The most rules and references to items in one query.
pub(super) const MAX_RULES: usize = 10_000;

#[derive(Debug, Clone)]
pub(super) enum Rule {
    /// The slot at this position is filled.
    Slot(usize),
    /// From `min` to `max` of these hold.
    Count { min: usize, max: usize, of: Vec<Rule> },
}

/// Whether a slot is filled, or a rule holds, while some slots are undecided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Truth {
    No,
    Open,
    Yes,
}

impl Truth {
    pub(super) fn of_slot(slots: &[Self], slot: usize) -> Self {
        slots.get(slot).copied().unwrap_or(Self::No)
    }

    pub(super) fn of_count(min: usize, max: usize, parts: impl Iterator<Item = Self>) -> Self {
        let (certain, possible) = parts.fold((0, 0), |(certain, possible), part| {
            (certain + usize::from(part == Self::Yes), possible + usize::from(part != Self::No))
        });
        if possible < min || certain > max || min > max {
            Self::No
        } else if certain >= min && possible <= max {
            Self::Yes
        } else {
            Self::Open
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
            Self::Slot(_) => &[],
            Self::Count { of, .. } => of,
        }
    }

    pub(super) fn size(&self) -> usize {
        1 + self.parts().iter().map(Self::size).sum::<usize>()
    }

    pub(super) fn truth(&self, slots: &[Truth]) -> Truth {
        match self {
            Self::Slot(slot) => Truth::of_slot(slots, *slot),
            Self::Count { min, max, of } => Truth::of_count(*min, *max, of.iter().map(|part| part.truth(slots))),
        }
    }

    /// As [`truth`](Self::truth), and lists the slots that serve a purpose: every rule above them can hold.
    pub(super) fn serving(&self, slots: &[Truth], found: &mut Vec<usize>) -> Truth {
        let before = found.len();
        let truth = match self {
            Self::Slot(slot) => {
                found.push(*slot);
                Truth::of_slot(slots, *slot)
            }
            Self::Count { min, max, of } => {
                Truth::of_count(*min, *max, of.iter().map(|part| part.serving(slots, found)))
            }
        };
        if truth == Truth::No {
            found.truncate(before);
        }
        truth
    }

    /// The slots that only optional parts name, where another part is required. The least answer fills none.
    pub(super) fn extra_slots(&self) -> HashSet<usize> {
        let mut extra = HashSet::new();
        let mut others = HashSet::new();
        if self.truth(&[]) == Truth::No {
            for part in self.parts() {
                let is_optional = matches!(part, Self::Count { min: 0, .. }) && part.truth(&[]) == Truth::Yes;
                part.add_slots(if is_optional { &mut extra } else { &mut others });
            }
        }
        &extra - &others
    }

    /// Whether the cheapest way to meet each part by itself may not be the cheapest way to meet the whole.
    pub(super) fn may_need_search(&self) -> bool {
        self.non_empty().names_a_slot_twice() || self.limits_nested_rules()
    }

    fn limits_nested_rules(&self) -> bool {
        let Self::Count { max, of, .. } = self else { return false };
        let is_nested = of.iter().any(|part| matches!(part, Self::Count { .. }));
        (is_nested && *max < of.len()) || of.iter().any(Self::limits_nested_rules)
    }

    fn names_a_slot_twice(&self) -> bool {
        let mut slots = HashSet::new();
        self.add_slots(&mut slots);
        slots.len() < self.mentions()
    }

    fn mentions(&self) -> usize {
        match self {
            Self::Slot(_) => 1,
            Self::Count { of, .. } => of.iter().map(Self::mentions).sum(),
        }
    }

    fn add_slots(&self, slots: &mut HashSet<usize>) {
        match self {
            Self::Slot(slot) => slots.extend([*slot]),
            Self::Count { of, .. } => of.iter().for_each(|part| part.add_slots(slots)),
        }
    }

    /// This rule, with the further demand that some slot serves it.
    pub(super) fn non_empty(&self) -> Self {
        if self.truth(&[]) == Truth::No {
            return self.clone();
        }
        Self::all(vec![self.clone(), Self::at_least(1, self.parts().iter().map(Self::non_empty).collect())])
    }
}
