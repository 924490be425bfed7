//! Which of the candidates for an item is the best to present.

use super::claim_reads::ReadKind;
use super::solve::Cost;
use super::view::CredentialView;
use crate::error::Result;
use crate::format::{ClaimPath, Credential};

/// Orders the ways to answer one item: the least is the best, member by member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    /// No anchor vouches for it as what is asked for.
    untrusted: bool,
    /// It has the type only by `aka_vcts` or `extends`, or under a limited anchor by a schema or a context. Or
    /// its issuer is asked for, and nothing proves the one that it names.
    is_alias: bool,
    /// How many of the verifier's preferences it fails.
    unmet_preferences: u8,
    claim_set: usize,
    revealed: usize,
    linkable: bool,
    age: usize,
}

impl Rank {
    pub(super) fn new(
        view: &CredentialView<'_>,
        claims: &[ClaimPath],
        claim_set: usize,
        unmet_preferences: u8,
    ) -> Result<Self> {
        // The candidate that carries it takes memory too.
        view.spend(24)?;
        let exposure = view.exposure(claims)?;
        // Their number decides the rank as much as that of the claims that are asked for.
        view.log_paths(&exposure.disclosed_with_request, ReadKind::Selected)?;
        let revealed = exposure.count;
        let untrusted = !view.credential.trust.is_trusted();
        let linkable = !view.held.fresh;
        let is_alias = claims.iter().any(|path| is_unproven_issuer(view.credential, path));
        Ok(Self { untrusted, is_alias, unmet_preferences, claim_set, revealed, linkable, age: view.position })
    }

    /// For a credential that has every type of one of the `alternatives` that are asked for.
    pub(super) fn as_one_of<T: AsRef<[String]>>(
        self,
        credential: &Credential,
        alternatives: impl Iterator<Item = T>,
    ) -> Self {
        let matched: Vec<T> =
            alternatives.filter(|all| all.as_ref().iter().all(|it| credential.has_type(it))).collect();
        if matched.is_empty() {
            return self;
        }
        let is_alias =
            matched.iter().all(|all| all.as_ref().iter().any(|name| credential.has_type_only_as_alias(name)));
        let is_trusted = matched.iter().any(|all| all.as_ref().iter().all(|name| credential.is_trusted_as(name)));
        Self { untrusted: self.untrusted || !is_trusted, is_alias: self.is_alias || is_alias, ..self }
    }

    /// For a credential that says it is what is asked for, in a claim that no anchor vouches for.
    pub(super) fn as_alias(self) -> Self {
        Self { is_alias: true, ..self }
    }

    /// For a credential that passes for another kind than its anchor is for.
    pub(super) fn as_untrusted(self) -> Self {
        Self { untrusted: true, ..self }
    }

    pub(super) fn is_trusted(self) -> bool {
        !self.untrusted
    }

    /// The rank that it would have if the number of values that it reveals did not count.
    pub(super) fn without_size(self) -> Self {
        Self { revealed: 0, ..self }
    }

    /// Whether one of the two comes first however many values each reveals.
    pub(super) fn differs_in_preference(self, other: Self) -> bool {
        let preference = |it: Self| (it.untrusted, it.is_alias, it.unmet_preferences, it.claim_set);
        preference(self) != preference(other)
    }

    /// Between items: fewest untrusted credentials if some are trusted, then fewest failed preferences, then fewest
    /// values, then fewest credentials. The low bits are left for the verifier's order.
    pub(super) fn cost(self, has_mixed_trust: bool) -> Cost {
        const PER_UNTRUSTED_CREDENTIAL: Cost = 1 << 112;
        const PER_UNMET_PREFERENCE: Cost = 1 << 96;
        const PER_VALUE: Cost = 1 << 56;
        const PER_CREDENTIAL: Cost = 1 << 40;
        Cost::from(self.untrusted && has_mixed_trust) * PER_UNTRUSTED_CREDENTIAL
            + Cost::from(self.unmet_preferences) * PER_UNMET_PREFERENCE
            + self.revealed as Cost * PER_VALUE
            + PER_CREDENTIAL
    }
}

fn is_unproven_issuer(credential: &Credential, path: &ClaimPath) -> bool {
    let is_own_member = match path.keys().find(|key| *key != "vc") {
        Some("iss") => credential.is_sd_jwt_vc(),
        Some("issuer") => credential.is_w3c(),
        _ => return false,
    };
    // Where another format has its issuer, this one has an ordinary claim, which a limited anchor does not vouch for.
    if is_own_member { credential.names_unproven_issuer() } else { !credential.anchored_types.is_empty() }
}
