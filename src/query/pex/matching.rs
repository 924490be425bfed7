//! Matching one credential against one input descriptor.

use std::collections::HashSet;

use serde_json::Value;

use super::{CredentialState, Directive, InputDescriptor, Schemas, StatusConstraint};
use crate::encoding::one_or_many;
use crate::error::Result;
use crate::format::status::Status;
use crate::format::{ClaimPath, Credential, Format, Segment};
use crate::query::Candidate;
use crate::query::claim_reads::{ClaimReads, ReadKind};
use crate::query::mismatch::{MatchFailure, MatchProgress};
use crate::query::rank::Rank;
use crate::query::view::{CredentialView, distinct, is_withheld_element};

impl InputDescriptor {
    pub(in crate::query) fn matches(&self, id: &str, view: &CredentialView<'_>) -> Result<Candidate, MatchFailure<'_>> {
        let credential = view.credential;
        self.formats.check_format(credential)?;
        // ISO/IEC 18013-7, Annex B: the descriptor's `id` is the doctype.
        if credential.format == Format::MsoMdoc && !credential.has_type(id) {
            return Err(MatchProgress::OtherType.mismatch(
                &self.pointer,
                "/id",
                "the descriptor's id is not this mdoc's doctype",
            ));
        }
        let mut claims = Vec::new();
        let mut optional = Vec::new();
        let mut retained = Vec::new();
        if let Some(schemas) = &self.schemas {
            if !schemas.accept(view)? {
                return Err(MatchProgress::OtherType.mismatch(
                    &self.pointer,
                    "/schema",
                    "it follows none of these schemas, or lacks a required one",
                ));
            }
            if credential.is_w3c() {
                for name in ["type", "credentialSchema"] {
                    view.request_if_disclosable(&[name], &mut claims)?;
                }
            }
        }
        // Presentation Exchange 2.1, "Input Evaluation": step 1, every field that is not `optional` has a result.
        for (position, field) in self.fields.iter().enumerate().filter(|(_, field)| !field.optional) {
            let paths = field.find(view, position)?;
            if field.retained {
                retained.extend_from_slice(&paths);
            }
            claims.extend(paths);
        }

        self.formats.check_algorithms(view)?;
        if !self.statuses.is_empty() && credential.is_w3c() && !credential.selectively_disclosable.is_empty() {
            view.log_compared(&["credentialStatus"])?;
        }
        for status in &self.statuses {
            status.check(view)?;
        }
        let unmet_preferences = self.check_relational_constraints(view, &mut claims)?;
        let claims = distinct(claims);
        // An optional field can be what asks for a claim that comes along, and then it decides the match.
        let optional_fields_decide = self.limit_disclosure && !view.exposure(&claims)?.unrequested.is_empty();
        if optional_fields_decide && self.fields.iter().any(|field| field.optional) {
            view.log.borrow_mut().has_fixed_paths = false;
        }
        for (position, field) in self.fields.iter().enumerate().filter(|(_, field)| field.optional) {
            let paths = if optional_fields_decide {
                match field.find(view, position) {
                    Err(MatchFailure::Mismatch(_)) => Vec::new(),
                    found => found?,
                }
            } else {
                view.find_optional_claims(|| field.find(view, position).ok()).unwrap_or_default()
            };
            if field.retained {
                retained.extend_from_slice(&paths);
            }
            optional.extend(paths);
        }
        let needed: HashSet<&[Segment]> = claims.iter().map(|path| path.0.as_slice()).collect();
        let is_inside_needed = |path: &ClaimPath| {
            (1..=path.0.len()).filter_map(|end| path.0.get(..end)).any(|prefix| needed.contains(prefix))
        };
        optional.retain(|path| !is_inside_needed(path));
        let mut optional = distinct(optional);
        if self.limit_disclosure {
            optional = self.check_limit_disclosure(view, &claims, &optional)?;
        }
        let rank = Rank::new(view, &claims, 0, unmet_preferences)?;
        let rank = self.rank_by_type(view, rank, &claims)?;
        Ok(Candidate {
            credential: view.position,
            rank,
            claims,
            optional,
            retained: distinct(retained),
            holder_binding: view.can_prove_possession(),
            fallbacks: Vec::new(),
            reads: ClaimReads::default(),
        })
    }

    /// An anchor that is limited to some types does not vouch for a credential as what else it may pass for.
    fn rank_by_type(&self, view: &CredentialView<'_>, mut rank: Rank, claims: &[ClaimPath]) -> Result<Rank> {
        let credential = view.credential;
        if !credential.has_other_types() {
            return Ok(rank);
        }
        if let Some(schemas) = &self.schemas {
            view.spend(schemas.steps * (1 + credential.type_aliases.len()))?;
            rank = rank.as_one_of(credential, schemas.any.iter().map(std::slice::from_ref));
            rank = rank.as_one_of(credential, [&schemas.all].into_iter().filter(|all| !all.is_empty()));
            let is_by_type = schemas.any.iter().chain(&schemas.all).any(|uri| credential.has_type(uri));
            if !is_by_type && !credential.anchored_types.is_empty() {
                rank = rank.as_alias();
            }
        }
        let asks_for = |name: &str| claims.iter().any(|path| path.keys().next() == Some(name));
        if credential.is_sd_jwt_vc() && asks_for("aka_vcts") {
            rank = rank.as_one_of(credential, [&credential.type_aliases].into_iter());
        }
        if !credential.anchored_types.is_empty() && asks_for("credentialSchema") {
            rank = rank.as_alias();
        }
        // Where another format has its type, this one has an ordinary claim.
        let is_foreign_type = |path: &ClaimPath| {
            let mut keys = path.keys();
            match (keys.next(), keys.next()) {
                (Some("vc"), Some("type")) | (Some("type"), _) => !credential.is_w3c(),
                (Some("vct" | "aka_vcts"), _) => !credential.is_sd_jwt_vc(),
                _ => false,
            }
        };
        let claims_foreign_type = !credential.anchored_types.is_empty() && claims.iter().any(is_foreign_type);
        Ok(if claims_foreign_type { rank.as_untrusted() } else { rank })
    }

    /// Presentation Exchange 2.1, "Input Evaluation", steps 4 to 6: `subject_is_issuer`, `is_holder` and
    /// `same_subject`. Gives the number of preferences that the credential fails.
    fn check_relational_constraints(
        &self,
        view: &CredentialView<'_>,
        claims: &mut Vec<ClaimPath>,
    ) -> Result<u8, MatchFailure<'_>> {
        let credential = view.credential;
        let mismatch = |member, reason| Err(MatchProgress::AllClaims.mismatch(&self.pointer, member, reason));
        let subject_ids = if self.compares_subject() { subject_id_paths(credential) } else { Vec::new() };
        view.log_paths(&subject_ids, ReadKind::Compared)?;
        let subjects = one_or_many(credential.claims.get("credentialSubject"));
        if self.compares_subject() && subjects.len() > 1 {
            view.log_paths([&ClaimPath::of(["credentialSubject"])], ReadKind::Selected)?;
        }
        let self_issued = credential.subject.as_ref() == Some(&credential.issuer);
        if self.subject_is_issuer == Some(Directive::Required) && !self_issued {
            return mismatch("/constraints/subject_is_issuer", "it was not issued by its own subject");
        }
        if !view.can_prove_possession() {
            if self.is_holder == Some(Directive::Required) {
                return mismatch("/constraints/is_holder", view.why_no_possession_proof());
            }
            // A device response has no form without the device's signature.
            if credential.format == Format::MsoMdoc {
                return mismatch("", view.why_no_possession_proof());
            }
        }
        if self.same_subject == Some(Directive::Required)
            && subjects.iter().filter(|it| !is_withheld_element(it)).count() > 1
        {
            return mismatch("/constraints/same_subject", "it is about several subjects");
        }
        if self.same_subject == Some(Directive::Required) || self.subject_is_issuer == Some(Directive::Required) {
            // The verifier can check these constraints only if it sees the identifiers.
            for path in subject_ids {
                view.request_path_if_disclosable(path, claims)?;
            }
        }
        let proof_expected = self.is_holder.is_some() || credential.binding.is_some();
        let misses_self_issuance = self.subject_is_issuer.is_some() && !self_issued;
        let misses_proof = proof_expected && !view.can_prove_possession();
        Ok(u8::from(misses_self_issuance) + u8::from(misses_proof))
    }

    /// Holds the credential to `limit_disclosure`, and gives the optional claims that keep to it.
    fn check_limit_disclosure(
        &self,
        view: &CredentialView<'_>,
        claims: &[ClaimPath],
        optional: &[ClaimPath],
    ) -> Result<Vec<ClaimPath>, MatchFailure<'_>> {
        let is_within_limit = |requested: &[ClaimPath]| -> Result<bool> {
            let unrequested = &view.exposure(requested)?.unrequested;
            view.spend(unrequested.len().saturating_mul(claims.len() + optional.len()) / 4)?;
            Ok(unrequested.iter().all(|path| claims.iter().chain(optional).any(|asked| path.starts_with(asked))))
        };
        view.log_paths(&view.exposure(claims)?.unrequested, ReadKind::Selected)?;
        // Presentation Exchange 2.1, "Limited Disclosure Submissions": nothing is sent beyond the `fields`.
        if !is_within_limit(claims)? {
            let reason = "it would reveal claims that were not asked for, and they cannot be withheld";
            return Err(MatchProgress::AllClaims.mismatch(&self.pointer, "/constraints/limit_disclosure", reason));
        }
        let is_kept = |path: &&ClaimPath| {
            view.shared.budget.charge_separately(|| is_within_limit(std::slice::from_ref(path))) == Ok(true)
        };
        Ok(optional.iter().filter(is_kept).cloned().collect())
    }
}

/// Where the credential has the identifiers of its subjects.
fn subject_id_paths(credential: &Credential) -> Vec<ClaimPath> {
    let subject = ClaimPath::of(["credentialSubject"]);
    let mut paths = match credential.claims.get("credentialSubject").and_then(Value::as_array) {
        _ if !credential.is_w3c() => vec![ClaimPath::of(["sub"])],
        Some(several) => (0..several.len()).map(|index| subject.child(index).child("id")).collect(),
        None => vec![subject.child("id")],
    };
    paths.retain(|path| path.get(&credential.claims).is_some());
    paths
}

impl Schemas {
    /// Verifiers name a credential's schema by its `credentialSchema`, by a type or by a context.
    fn accept(&self, view: &CredentialView<'_>) -> Result<bool> {
        let credential = view.credential;
        let listed = |name: &str| one_or_many(credential.claims.get(name));
        let schemas = listed("credentialSchema");
        let contexts = listed("@context");
        view.spend(self.steps * (1 + schemas.len() + contexts.len() + credential.types.len()))?;
        view.log_compared(&["credentialSchema"])?;
        view.log_compared(&["@context"])?;
        // No RDF proof covers `@context`. There a context counts only for the signed types that it defines.
        let is_signed = credential.format != Format::LdpVc || credential.algorithm.contains("-jcs-");
        let has_context = |uri: &str| contexts.iter().take(if is_signed { usize::MAX } else { 1 }).any(|it| it == uri);
        let defines_type = |uri: &str| {
            let mut rests = credential.type_aliases.iter().filter_map(|alias| alias.strip_prefix(uri));
            !is_signed && rests.any(|rest| rest.starts_with('#')) && contexts.iter().any(|context| context == uri)
        };
        let follows = |uri: &String| {
            credential.has_type(uri)
                || schemas
                    .iter()
                    .any(|schema| schema.get("id").and_then(Value::as_str).or(schema.as_str()) == Some(uri))
                || has_context(uri)
                || defines_type(uri)
                || uri.rsplit_once('#').is_some_and(|(context, name)| has_context(context) && credential.has_type(name))
        };
        Ok(self.any.iter().any(follows) && self.all.iter().all(follows))
    }
}

impl StatusConstraint {
    fn check(&self, view: &CredentialView<'_>) -> Result<(), MatchFailure<'_>> {
        let references = &view.credential.status;
        let state = match view.held.status {
            Status::Revoked => Some(CredentialState::Revoked),
            Status::Suspended => Some(CredentialState::Suspended),
            Status::Valid => Some(CredentialState::Active),
            // Without a status list, nothing can have ended it.
            Status::Unknown | Status::NotListed => references.is_empty().then_some(CredentialState::Active),
        };
        let checkable =
            self.types.is_empty() || references.iter().any(|reference| self.types.contains(&reference.kind));
        let reason = match (self.required, state == Some(self.state)) {
            (true, false) if state.is_none() => "its status is not known",
            (true, false) => "it does not have the required status",
            (true, true) if !checkable => "its status is not published in a way that the verifier lists",
            (false, true) => "it has a status that is disallowed",
            _ => return Ok(()),
        };
        Err(MatchProgress::AllClaims.mismatch(&self.pointer, "", reason))
    }
}
