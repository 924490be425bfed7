//! What a consent view showed, so that an approval sends nothing else.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::holdings::RecordsById;
use crate::crypto::sha256;
use crate::format::ClaimPath;
use crate::policy::{Assessment, Release};
use crate::query::{Candidate, Pick};
use crate::wallet::history::DisclosedCredential;
use crate::wallet::records::CredentialRecord;

/// The most candidates that a view describes for one part of a request.
pub(super) const MAX_CANDIDATES: usize = 20;
/// The most credentials that are named as not sent and yet told of.
pub(super) const MAX_UNSENT: usize = 100;

/// Part of a stored flow. It names claims and holds no value, so a deleted credential leaves none here.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::wallet) struct ConsentSnapshot {
    /// The default selection, with what each pick reveals; none when nothing matched.
    #[serde(rename = "shown")]
    pub(in crate::wallet) picks: Option<Vec<(Pick, DisclosedCredential)>>,
    /// The credentials that it does not send, and yet tells of.
    #[serde(default, rename = "shown_unsent", skip_serializing_if = "Vec::is_empty")]
    pub(in crate::wallet) unsent: Vec<DisclosedCredential>,
    /// By id, each credential that the view described.
    #[serde(default, rename = "shown_copies", skip_serializing_if = "BTreeMap::is_empty")]
    copies: BTreeMap<String, CopySnapshot>,
    /// A digest of the candidates that were too many to describe. A caller may choose among these too.
    #[serde(default, rename = "shown_others", skip_serializing_if = "Option::is_none")]
    others: Option<String>,
}

/// The copy of a credential that was described.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct CopySnapshot {
    /// No verifier had seen it.
    is_unused: bool,
    /// All that an approval could send or tell of.
    paths: Vec<ClaimPath>,
    digest: String,
}

impl std::fmt::Debug for ConsentSnapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ConsentSnapshot").finish_non_exhaustive()
    }
}

impl ConsentSnapshot {
    /// Of one answer, with none of its alternatives.
    pub(super) fn of_answer(release: &Release<'_>) -> Self {
        let unsent = release.unsent.iter().take(MAX_UNSENT);
        let unsent = unsent.map(|(held, inference)| DisclosedCredential {
            inferred: inference.claims.clone(),
            ..DisclosedCredential::of(held.id, held.credential)
        });
        Self {
            picks: Some(release.sent.iter().map(|sent| (sent.pick.clone(), DisclosedCredential::sent(sent))).collect()),
            unsent: unsent.collect(),
            ..Self::default()
        }
    }

    /// Of the default answer, and of the candidates that a view describes.
    pub(in crate::wallet) fn of_view(assessment: &Assessment<'_>, records: &RecordsById<'_>) -> Self {
        let least = assessment.least();
        let described = assessment.items().iter().flat_map(|item| item.candidates.iter().take(MAX_CANDIDATES));
        let picked = least.iter().flat_map(|release| &release.sent).map(|sent| sent.candidate);
        let mut shown = least.as_ref().map(Self::of_answer).unwrap_or_default();
        shown.pin(assessment, described.chain(picked), records);
        shown.others = shown.undescribed(assessment, records);
        shown
    }

    /// Whether the candidates that the view did not describe are still the same batches.
    pub(super) fn has_same_others(&self, assessment: &Assessment<'_>, records: &RecordsById<'_>) -> bool {
        self.others == self.undescribed(assessment, records)
    }

    fn undescribed(&self, assessment: &Assessment<'_>, records: &RecordsById<'_>) -> Option<String> {
        let candidates = assessment.items().iter().flat_map(|item| &item.candidates);
        let ids = candidates.filter_map(|candidate| assessment.id_of(candidate)).filter(|id| !self.describes(id));
        let batches: BTreeSet<&str> = ids.filter_map(|id| Some(records.get(id)?.batch.as_str())).collect();
        (!batches.is_empty()).then(|| hex::encode(sha256(String::from_iter(batches))))
    }

    /// Notes the copies of these candidates as they are now.
    pub(in crate::wallet) fn pin<'a>(
        &mut self,
        assessment: &Assessment<'_>,
        candidates: impl Iterator<Item = &'a Candidate>,
        records: &RecordsById<'_>,
    ) {
        let mut by_credential: BTreeMap<usize, Vec<&Candidate>> = BTreeMap::new();
        for candidate in candidates {
            by_credential.entry(candidate.credential).or_default().push(candidate);
        }
        for (id, paths) in by_credential.values().filter_map(|candidates| assessment.exposed_paths(candidates)) {
            let Some(record) = records.get(id) else { continue };
            let paths: Vec<ClaimPath> = BTreeSet::from_iter(paths).into_iter().collect();
            self.copies.insert(
                id.to_owned(),
                CopySnapshot { is_unused: record.unused() > 0, digest: digest(record, &paths), paths },
            );
        }
    }

    pub(super) fn describes(&self, credential: &str) -> bool {
        self.copies.contains_key(credential)
    }

    /// Whether the copy that is next reads as the one that was described. Another unused copy of the same
    /// batch may, so flows that are open together do not undo each other. A sole copy serves them all.
    pub(in crate::wallet) fn is_current(&self, credential: &str, record: &CredentialRecord) -> bool {
        self.copies.get(credential).is_some_and(|shown| {
            let is_replaced_by_used = shown.is_unused && record.unused() == 0 && record.copies > 1;
            !is_replaced_by_used && shown.digest == digest(record, &shown.paths)
        })
    }

    pub(in crate::wallet) fn sent(&self) -> Vec<DisclosedCredential> {
        self.picks.iter().flatten().map(|(_, shared)| shared.clone()).collect()
    }
}

/// The batch's random name is the salt. It goes with the credential, so no value can be guessed from this later.
fn digest(record: &CredentialRecord, paths: &[ClaimPath]) -> String {
    let credential = &record.credential;
    // A view names the parts of the envelope without their values, and each copy has its own key.
    let shown = credential.revealed(paths).into_iter().map(|claim| {
        let value = claim.path.get(&credential.claims).filter(|_| !claim.envelope);
        (claim.path, value)
    });
    let shown: BTreeMap<ClaimPath, _> = shown.collect();
    let shown: Vec<_> = shown.into_iter().collect();
    let summary = json!([
        record.batch,
        credential.issuer,
        credential.types,
        credential.trust.is_trusted(),
        shown,
        credential.outer_envelope()
    ]);
    hex::encode(sha256(summary.to_string()))
}
