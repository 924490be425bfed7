//! What a verifier can infer about the claims that an answer does not send.
//!
//! A verifier knows how the wallet chooses. So an answer also says that no better one was to be had, and
//! that reveals something of every claim that was looked at on the way to it (OpenID4VP 1.0 §15.4.1).

use std::collections::{BTreeMap, HashSet};

use super::claim_reads::{ClaimReads, ReadKind};
use super::view::{CredentialView, distinct};
use super::{Candidate, Evaluation, ItemMatches};
use crate::format::{ClaimPath, Credential, DataModel, Segment, is_leaf};

/// Members in which verifiers look for what another format keeps there.
const WRAPPERS: [&str; 8] = ["vc", "vp", "credentialSubject", "credentialSchema", "type", "issuer", "iss", "@context"];

/// What an answer reveals of one credential, beside what it sends.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Inference {
    /// The claims that are not sent, and those that the answer shows it to lack.
    pub(crate) claims: Vec<ClaimPath>,
    /// The claims whose value is tested, and that are not asked for. Some of them may be sent.
    pub(crate) tested: Vec<ClaimPath>,
    /// The answer shows it to lack more claims than are listed.
    pub(crate) is_truncated: bool,
}

impl Inference {
    /// Of a query whose cost alone gave something away: any claim may have been tested.
    pub(crate) fn of_everything(credential: &Credential) -> Self {
        let claims = credential.revealed(&[ClaimPath::default()]).into_iter().filter(|claim| !claim.envelope);
        let claims: Vec<ClaimPath> = claims.map(|claim| claim.path).collect();
        Self { tested: claims.clone(), claims, is_truncated: false }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.claims = distinct([std::mem::take(&mut self.claims), other.claims].concat());
        self.tested = distinct([std::mem::take(&mut self.tested), other.tested].concat());
        self.is_truncated |= other.is_truncated;
    }
}

/// What matching one credential against one item has looked at.
pub(super) struct MatchReads {
    credential: usize,
    /// What decided whether it matches, and how it ranks.
    deciding: ClaimReads,
    /// What was looked at only to find optional claims and later claim sets.
    auxiliary: ClaimReads,
    /// It matches, and other values could only have undone that.
    is_fixed_path_match: bool,
    /// Of `deciding`, what its rank can vary with: lists, objects, and the claims that would go with those asked for.
    sizing: ClaimReads,
}

impl MatchReads {
    /// `candidate` is there if the credential matches.
    pub(super) fn new(
        view: &CredentialView<'_>,
        candidate: Option<&Candidate>,
        has_fixed_paths: bool,
        deciding: ClaimReads,
        auxiliary: ClaimReads,
    ) -> Self {
        let is_scalar = |path: &ClaimPath| path.get(&view.credential.claims).is_none_or(is_leaf);
        let is_single_value = |(path, read)| read < ReadKind::Compared || is_scalar(path);
        let is_fixed_path_match = has_fixed_paths && candidate.is_some() && deciding.iter().all(is_single_value);
        let mut sizing = ClaimReads::default();
        if let Some(candidate) = candidate {
            let requested: HashSet<&ClaimPath> = candidate.claims.iter().collect();
            let varies = |path: &ClaimPath| !is_scalar(path) || !requested.contains(path);
            sizing.merge(&deciding, |path, read| read == ReadKind::Selected && varies(path));
        }
        Self { credential: view.position, deciding, auxiliary, is_fixed_path_match, sizing }
    }
}

/// By credential, the reads that any answer reveals. Those of a [`Candidate`] count only if it is picked.
///
/// `is_near_budget` says that the query came near enough to its budget for the cost of any read to matter.
/// If the query is not met, these are the reads that its failure reveals.
pub(super) fn inferable_from_any_response(
    items: &[ItemMatches],
    match_reads: &[Vec<MatchReads>],
    is_near_budget: bool,
    is_met: bool,
) -> BTreeMap<usize, ClaimReads> {
    let mut inferable: BTreeMap<usize, ClaimReads> = BTreeMap::new();
    for (item, item_reads) in items.iter().zip(match_reads) {
        let passed_over = passed_over_for_size(item);
        // A preferred match that reveals more makes its item dearer, and so can turn the answer to another item.
        let ends = item.candidates.first().zip(item.candidates.last());
        let has_preferred = ends.is_some_and(|(best, worst)| best.rank.differs_in_preference(worst.rank));
        let can_turn_answer = has_preferred && !item.required;
        for reads_of_match in item_reads {
            let is_inferable = |_: &ClaimPath, read: ReadKind| match read {
                _ if is_near_budget => true,
                _ if item.is_optional_only => false,
                ReadKind::Compared | ReadKind::Condition => can_turn_answer || !reads_of_match.is_fixed_path_match,
                // Which credential answers a required item does not show in the ids of the answer; see below.
                ReadKind::Absent | ReadKind::Selected => !item.required || !is_met,
            };
            let reads = inferable.entry(reads_of_match.credential).or_default();
            reads.merge(&reads_of_match.deciding, is_inferable);
            reads.merge(&reads_of_match.auxiliary, |_, _| is_near_budget);
            if !item.is_optional_only && passed_over.contains(&reads_of_match.credential) {
                reads.merge(&reads_of_match.sizing, |_, _| true);
            }
        }
    }
    inferable.retain(|_, reads| !reads.is_empty());
    inferable
}

/// The positions of the credentials that rank behind another only because they would reveal more values.
fn passed_over_for_size(item: &ItemMatches) -> HashSet<usize> {
    let mut passed_over = HashSet::new();
    let mut worst_before = None;
    for candidate in &item.candidates {
        let rank = Some(candidate.rank.without_size());
        if rank < worst_before {
            passed_over.insert(candidate.credential);
        }
        worst_before = worst_before.max(rank);
    }
    passed_over
}

/// A verifier that is sent a credential sees too that it was not the one to answer each other item.
pub(super) fn inferable_when_sent(
    items: &[ItemMatches],
    match_reads: &[Vec<MatchReads>],
) -> BTreeMap<usize, ClaimReads> {
    let mut inferable: BTreeMap<usize, ClaimReads> = BTreeMap::new();
    let required = items.iter().zip(match_reads).filter(|(item, _)| item.required);
    for reads_of_match in required.flat_map(|(_, match_reads)| match_reads) {
        let reads = if reads_of_match.is_fixed_path_match { &reads_of_match.sizing } else { &reads_of_match.deciding };
        inferable.entry(reads_of_match.credential).or_default().merge(reads, |_, _| true);
    }
    inferable
}

/// Whether lacking this claim says anything of a credential's subject.
pub(super) fn is_revealing_absence(model: DataModel, path: &ClaimPath) -> bool {
    match (model, path.0.as_slice()) {
        (DataModel::SdJwtVc, [Segment::Key(name)]) => !WRAPPERS.contains(&name.as_str()),
        (DataModel::SdJwtVc, _) => true,
        // The other formats keep the subject's claims one level down.
        (_, steps) => steps.len() > 1,
    }
}

impl Evaluation {
    /// The positions of the credentials that an answer may reveal something of, although it does not send them.
    pub(crate) fn credentials_read(&self) -> impl Iterator<Item = usize> {
        self.inferable.keys().copied()
    }

    /// For the credential at `position`, which is sent with `requested` in all. `picked` are its candidates
    /// in this evaluation.
    pub(crate) fn inference(
        &self,
        credential: &Credential,
        position: usize,
        picked: &[&Candidate],
        requested: &[ClaimPath],
    ) -> Inference {
        let mut reads = self.inferable.get(&position).cloned().unwrap_or_default();
        for more in picked.iter().map(|candidate| &candidate.reads).chain(self.inferable_if_sent.get(&position)) {
            reads.merge(more, |_, _| true);
        }
        if reads.is_empty() {
            return Inference::default();
        }
        let sent: HashSet<ClaimPath> = credential.revealed(requested).into_iter().map(|claim| claim.path).collect();
        let offered = picked.iter().flat_map(|candidate| &candidate.optional);
        let asked_for = sent.iter().chain(offered).map(|path| path.keys().collect()).collect();
        let mut inference = infer(credential, &reads, &sent, &asked_for);
        // Of a credential that goes whole, the verifier sees what it lacks.
        if !credential.selectively_disclosable.is_empty() {
            let absent = reads.iter().filter(|(_, read)| *read == ReadKind::Absent);
            inference.claims.extend(absent.map(|(path, _)| path.clone()));
            inference.is_truncated = reads.is_truncated;
        }
        inference
    }

    /// For the credential at `position`, which is not sent. That it lacks a claim is not listed, since the
    /// verifier cannot tell that from there being no such credential.
    pub(crate) fn inference_of_unsent(&self, credential: &Credential, position: usize) -> Inference {
        let Some(reads) = self.inferable.get(&position) else { return Inference::default() };
        let mut inference = infer(credential, reads, &HashSet::new(), &HashSet::new());
        // A JWT's `iat` and a `proof` are no part of the claims.
        let outside =
            reads.iter().filter(|(path, read)| *read >= ReadKind::Compared && path.get(&credential.claims).is_none());
        for (path, _) in outside {
            inference.claims.push(path.clone());
            inference.tested.push(path.clone());
        }
        inference
    }
}

/// `asked_for` has the keys of each claim that is sent or offered.
fn infer(
    credential: &Credential,
    reads: &ClaimReads,
    sent: &HashSet<ClaimPath>,
    asked_for: &HashSet<Vec<&str>>,
) -> Inference {
    let mut inference = Inference::default();
    // That nothing is inside a value reveals that it is empty, or no object or array.
    let absent = reads.iter().filter(|(_, read)| *read == ReadKind::Absent);
    let looked_into: HashSet<&[Segment]> = absent.filter_map(|(path, _)| Some(path.0.split_last()?.1)).collect();
    for path in credential.revealed(&[ClaimPath::default()]).into_iter().map(|claim| claim.path) {
        let was_looked_into = looked_into.contains(path.0.as_slice());
        let Some(read) = reads.of(&path).or(was_looked_into.then_some(ReadKind::Selected)) else { continue };
        // The other elements of a list were asked for just as the one that is sent.
        let is_asked_for = asked_for.contains(&path.keys().collect::<Vec<_>>());
        if read == ReadKind::Condition || (read == ReadKind::Compared && !is_asked_for) {
            inference.tested.push(path.clone());
        }
        if !sent.contains(&path) {
            inference.claims.push(path);
        }
    }
    inference
}
