//! Matching one credential against one credential query.

use super::CredentialQuery;
use super::claims::{ClaimLookup, ClaimMismatch, ClaimsQuery};
use crate::error::Result;
use crate::format::ClaimPath;
use crate::query::Candidate;
use crate::query::claim_reads::ClaimReads;
use crate::query::mismatch::{MatchFailure, MatchProgress};
use crate::query::rank::Rank;
use crate::query::view::{CredentialView, distinct};

impl CredentialQuery {
    pub(in crate::query) fn matches(&self, view: &CredentialView<'_>) -> Result<Candidate, MatchFailure<'_>> {
        let credential = view.credential;
        if !self.accepts(credential) {
            return Err(MatchProgress::OtherFormat.mismatch(&self.pointer, "/format", &self.other_format_reason));
        }
        if let Some(types) = &self.types {
            view.spend(types.steps * (1 + (credential.types.len() + credential.type_aliases.len()) / 4) / 2)?;
            // OpenID4VP 1.0 §B.1.1: a credential needs every type of one of the alternatives.
            let has_type = types.alternatives.iter().any(|all| all.iter().all(|name| credential.has_type(name)));
            if !has_type {
                return Err(MatchProgress::OtherType.mismatch(&self.pointer, &types.member, "it is of another type"));
            }
        }

        view.spend(self.claims.len())?;
        let mut found: Vec<Option<ClaimLookup>> = self.claims.iter().map(|_| None).collect();
        let mut sets = self.claim_sets.iter().enumerate();
        // OpenID4VP 1.0 §6.4.1: the first set that the credential satisfies is the one to return.
        let (rank, claims) = loop {
            let Some((position, set)) = sets.next() else { return Err(self.first_mismatch(&found)) };
            self.look_up(set, &mut found, |claim| claim.find(view))?;
            if let Some(matched) = self.match_claim_set(view, position, set, &found)? {
                break matched;
            }
        };
        let mut fallbacks = Vec::new();
        for (position, set) in sets {
            let find = |claim: &ClaimsQuery| {
                Ok(view.find_optional_claims(|| claim.find(view).ok()?.ok()).ok_or(ClaimMismatch::Absent))
            };
            self.look_up(set, &mut found, find)?;
            let Some(matched) = view.run_auxiliary(|| self.match_claim_set(view, position, set, &found)) else { break };
            fallbacks.extend(matched);
        }

        // OpenID4VP 1.0 §6.1: a credential matches one of the `trusted_authorities`, if there are any.
        if let Some(authorities) = &self.authorities
            && !(rank.is_trusted() && authorities.include_issuer_of(credential))
        {
            return Err(MatchProgress::AllClaims.mismatch(
                &self.pointer,
                "/trusted_authorities",
                &authorities.mismatch_reason,
            ));
        }
        // OpenID4VP 1.0 §6.1: `require_cryptographic_holder_binding`.
        if self.holder_binding && !view.can_prove_possession() {
            return Err(MatchProgress::AllClaims.mismatch(
                &self.pointer,
                "/require_cryptographic_holder_binding",
                view.why_no_possession_proof(),
            ));
        }
        let retained = self.claims.iter().zip(found).filter(|(claim, _)| claim.retained);
        Ok(Candidate {
            credential: view.position,
            claims,
            optional: Vec::new(),
            retained: distinct(retained.filter_map(|(_, paths)| paths?.ok()).flatten().collect()),
            // HAIP 1.0 §6.1.1.1: a bound SD-JWT VC always goes with its key-binding JWT.
            holder_binding: self.holder_binding || (credential.is_sd_jwt_vc() && view.can_prove_possession()),
            rank,
            fallbacks,
            reads: ClaimReads::default(),
        })
    }

    /// Fills in `found` for the claims of a set that no earlier set had.
    fn look_up(
        &self,
        set: &[usize],
        found: &mut [Option<ClaimLookup>],
        find: impl Fn(&ClaimsQuery) -> Result<ClaimLookup>,
    ) -> Result<()> {
        for position in set {
            if let (Some(claim), Some(unknown @ None)) = (self.claims.get(*position), found.get_mut(*position)) {
                *unknown = Some(find(claim)?);
            }
        }
        Ok(())
    }

    /// The claims that answer with the claim set at `position`, if all of them were found.
    fn match_claim_set(
        &self,
        view: &CredentialView<'_>,
        position: usize,
        set: &[usize],
        found: &[Option<ClaimLookup>],
    ) -> Result<Option<(Rank, Vec<ClaimPath>)>> {
        view.spend(1 + set.len())?;
        let lists = set.iter().map(|claim| found.get(*claim)?.as_ref()?.as_ref().ok()).collect::<Option<Vec<_>>>();
        let Some(lists) = lists else { return Ok(None) };
        let mut claims = Vec::new();
        for paths in lists {
            view.shared.copy(paths, &mut claims)?;
        }
        if self.types.is_some() && view.credential.is_w3c() {
            view.request_if_disclosable(&["type"], &mut claims)?;
        }
        let claims = distinct(claims);
        let mut rank = Rank::new(view, &claims, position, 0)?;
        if let Some(types) = self.types.as_ref().filter(|_| view.credential.has_other_types()) {
            view.spend(types.steps * view.credential.type_aliases.len() / 4)?;
            rank = rank.as_one_of(view.credential, types.alternatives.iter());
        }
        Ok(Some((rank, claims)))
    }

    /// The first claim that is missing from the verifier's first choice.
    fn first_mismatch(&self, found: &[Option<ClaimLookup>]) -> MatchFailure<'_> {
        let progress = MatchProgress::Claims(found.iter().flatten().flatten().count());
        let mismatch_of = |position: &usize| {
            let lookup = found.get(*position)?.as_ref()?;
            Some((self.claims.get(*position)?, *lookup.as_ref().err()?))
        };
        match self.claim_sets.iter().flatten().find_map(mismatch_of) {
            Some((claim, ClaimMismatch::Absent)) => progress.mismatch(&claim.pointer, "/path", &claim.absence_reason),
            Some((claim, ClaimMismatch::Value)) => {
                progress.mismatch(&claim.pointer, "/values", "the claim has none of the values asked for")
            }
            None => progress.mismatch(&self.pointer, "/claim_sets", "it satisfies none of the claim sets"),
        }
    }
}
