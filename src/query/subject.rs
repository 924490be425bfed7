//! Comparing the subjects of credentials, for Presentation Exchange's `same_subject`.

use std::cell::OnceCell;
use std::collections::HashSet;

use super::budget::Budget;
use super::evaluation::MAX_NEAR_MISSES;
use super::{Candidate, HeldCredential, ItemMatches, NearMiss, Query};
use crate::error::Result;

/// Who a credential is about, as far as a verifier could tell.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Subject<'a> {
    Uri(&'a str),
    /// A `sub` that is no URI means something only together with its issuer.
    Local(&'a str, &'a str),
    Key([u8; 32]),
    /// Nothing links it to another credential.
    Only(&'a str),
}

impl<'a> Subject<'a> {
    pub(super) fn of(held: &HeldCredential<'a>) -> Self {
        let credential = held.credential;
        match (credential.subject.as_deref(), credential.bound_key()) {
            (Some(subject), _) if subject.contains(':') => Self::Uri(subject),
            (Some(subject), _) => Self::Local(&credential.issuer, subject),
            (None, Some(key)) => Self::Key(key.thumbprint()),
            (None, None) => Self::Only(held.id),
        }
    }
}

impl Query {
    /// Names the candidates that share their subject with no candidate of another item under the same constraint.
    pub(super) fn explain_same_subject_failures(
        &self,
        items: &mut [ItemMatches],
        held: &[HeldCredential<'_>],
        steps: usize,
    ) -> Result<()> {
        let budget = Budget::new(steps, "compare the credentials' subjects");
        let subjects: Vec<_> = held.iter().map(|_| OnceCell::new()).collect();
        let id_and_subject = |candidate: &Candidate| {
            let held = held.get(candidate.credential)?;
            Some((held.id, subjects.get(candidate.credential)?.get_or_init(|| Subject::of(held))))
        };
        for same_subject in self.model().same_subjects.iter().filter(|same_subject| same_subject.required) {
            let mut subjects_by_item: Vec<HashSet<_>> = Vec::new();
            let constrained = same_subject.items.iter().filter_map(|index| items.get(*index));
            for item in constrained.filter(|item| !item.candidates.is_empty()) {
                budget.spend(4 * item.candidates.len() * same_subject.items.len())?;
                subjects_by_item
                    .push(item.candidates.iter().filter_map(id_and_subject).map(|(_, subject)| subject).collect());
            }
            let is_in_every_item = |subject| subjects_by_item.iter().all(|subjects| subjects.contains(subject));
            for index in &same_subject.items {
                let Some(ItemMatches { candidates, near_misses, .. }) = items.get_mut(*index) else { continue };
                let unmatched =
                    candidates.iter().filter_map(id_and_subject).filter(|(_, subject)| !is_in_every_item(*subject));
                let explained = unmatched.take(MAX_NEAR_MISSES).map(|(id, _)| NearMiss {
                    credential: id.to_owned(),
                    constraint: same_subject.pointer.clone(),
                    reason: "another credential about the same subject is needed, and none matches".to_owned(),
                });
                near_misses.splice(..0, explained);
                near_misses.truncate(MAX_NEAR_MISSES);
            }
        }
        Ok(())
    }
}
