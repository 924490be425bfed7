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
    /// Names the candidates that no candidate of a tied item shares a subject with.
    pub(super) fn explain_same_subject_failures(
        &self,
        items: &mut [ItemMatches],
        held: &[HeldCredential<'_>],
        steps: usize,
    ) -> Result<()> {
        let budget = Budget::new(steps, "compare the credentials' subjects");
        let subjects: Vec<_> = held.iter().map(|_| OnceCell::new()).collect();
        let about = |candidate: &Candidate| {
            let held = held.get(candidate.credential)?;
            Some((held.id, subjects.get(candidate.credential)?.get_or_init(|| Subject::of(held))))
        };
        for same_subject in self.model().same_subjects.iter().filter(|same_subject| same_subject.required) {
            let mut offered = Vec::new();
            for item in same_subject
                .items
                .iter()
                .filter_map(|index| items.get(*index))
                .filter(|item| !item.candidates.is_empty())
            {
                budget.spend(4 * item.candidates.len() * same_subject.items.len())?;
                offered
                    .push(item.candidates.iter().filter_map(about).map(|(_, subject)| subject).collect::<HashSet<_>>());
            }
            for index in &same_subject.items {
                let Some(ItemMatches { candidates, near_misses, .. }) = items.get_mut(*index) else { continue };
                let apart = candidates
                    .iter()
                    .filter_map(about)
                    .filter(|(_, subject)| !offered.iter().all(|all| all.contains(subject)));
                near_misses.splice(
                    ..0,
                    apart.take(MAX_NEAR_MISSES).map(|(id, _)| NearMiss {
                        credential: id.to_owned(),
                        constraint: same_subject.pointer.clone(),
                        reason: "another credential about the same subject is needed, and none matches".to_owned(),
                    }),
                );
                near_misses.truncate(MAX_NEAR_MISSES);
            }
        }
        Ok(())
    }
}
