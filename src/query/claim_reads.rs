//! Which claims of a credential a query has looked at.

use std::collections::BTreeMap;

use crate::format::{ClaimPath, Segment};

/// The most claims that a credential lacks which are kept, and the most bytes in the names along each.
const MAX_ABSENT: usize = 32;
const MAX_ABSENT_BYTES: usize = 512;

/// How a claim was looked at. Of two ways, the greater reveals more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ReadKind {
    /// It was looked for, and is not there.
    Absent,
    /// That it is there, and how much is in it.
    Selected,
    /// Its value was compared.
    Compared,
    /// Its value was the condition on which another claim was selected.
    Condition,
}

#[derive(Debug, Clone, Default)]
pub(super) struct ClaimReads {
    present: BTreeMap<ClaimPath, ReadKind>,
    absent: Vec<ClaimPath>,
    /// More claims were found absent than are kept.
    pub(super) is_truncated: bool,
}

impl ClaimReads {
    pub(super) fn add(&mut self, path: ClaimPath, read: ReadKind) {
        if read != ReadKind::Absent {
            let known = self.present.entry(path).or_insert(read);
            *known = read.max(*known);
            return;
        }
        let bytes = |segment: &Segment| if let Segment::Key(key) = segment { key.len() } else { 0 };
        let fits = self.absent.len() < MAX_ABSENT && path.0.iter().map(bytes).sum::<usize>() <= MAX_ABSENT_BYTES;
        if self.absent.contains(&path) {
            return;
        }
        if fits {
            self.absent.push(path);
        } else {
            self.is_truncated = true;
        }
    }

    /// Adds those of `other` that `keep` accepts.
    pub(super) fn merge(&mut self, other: &Self, keep: impl Fn(&ClaimPath, ReadKind) -> bool) {
        for (path, read) in other.iter().filter(|(path, read)| keep(path, *read)) {
            self.add(path.clone(), read);
        }
        self.is_truncated |= other.is_truncated && keep(&ClaimPath::default(), ReadKind::Absent);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&ClaimPath, ReadKind)> {
        let absent = self.absent.iter().map(|path| (path, ReadKind::Absent));
        self.present.iter().map(|(path, read)| (path, *read)).chain(absent)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.present.is_empty() && self.absent.is_empty() && !self.is_truncated
    }

    /// The most revealing way in which this claim, or one that encloses it, was looked at.
    pub(super) fn of(&self, claim: &ClaimPath) -> Option<ReadKind> {
        let mut path = claim.clone();
        let mut most = self.present.get(&path).copied();
        while path.0.pop().is_some() {
            most = most.max(self.present.get(&path).copied());
        }
        most
    }
}
