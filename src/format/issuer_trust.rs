//! What the user's anchors say of a credential's issuer. It changes with them, and takes no network to find out.

use super::{Credential, DataModel, Format, data_model, mdoc, vc_cose};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Anchor, Certificate};
use crate::error::{Result, quoted};
use crate::finding::Findings;
use crate::trust::{Trust, VerifiedSigner};

/// Under this name, and no URL, [`Credential::resources`] has the chain that `x5u` pointed to.
const X5U_CHAIN: &str = "x5u";

impl Credential {
    /// Records what verifying the issuer's signature established.
    pub(super) fn set_signer(&mut self, cx: &Context, signed: VerifiedSigner) {
        let VerifiedSigner { mut trust, is_resolved, is_from_x5u, certified, certified_subject } = signed;
        if is_from_x5u && let Some((chain, _)) = &certified {
            self.resources.insert(X5U_CHAIN.to_owned(), Certificate::to_x5c(chain));
        }
        if self.issuer.is_empty()
            && let Some(leaf) = certified.as_ref().and_then(|(chain, _)| chain.first())
        {
            self.issuer = leaf.subject.clone();
        }
        // With `x5c`, SD-JWT VC takes the certificate's subject for the issuer.
        if self.is_sd_jwt_vc()
            && let Some((subject, trust_in_subject)) = certified_subject
        {
            self.issuer = subject;
            trust = trust_in_subject;
        }
        self.reset_trust(trust.clone(), is_resolved || trust.is_trusted());
        let Some((_, certified)) = certified.filter(|_| trust.is_trusted()) else { return };

        let anchor_of =
            |fingerprint: &String| cx.anchors.iter().find(|it| it.certificate.fingerprint() == *fingerprint);
        let vouching: Vec<&Anchor> =
            certified.anchors.iter().filter_map(anchor_of).filter(|it| self.is_within_types(&it.types)).collect();
        let Some(nearest) = vouching.first() else {
            let kind = quoted(self.types.last().map_or("", String::as_str));
            return self.reset_trust(Trust::untrusted(format!("its anchor is not for the type {kind}")), is_resolved);
        };
        self.trust = Trust::Trusted { anchor: nearest.certificate.subject.clone() };
        self.anchors = vouching.iter().map(|anchor| anchor.certificate.fingerprint()).collect();
        if vouching.iter().all(|anchor| !anchor.types.is_empty()) {
            self.anchored_types = vouching.iter().flat_map(|anchor| anchor.types.clone()).collect();
        }
        self.authority_key_ids = certified.authority_key_ids;
    }

    /// Judges the issuer of a verified credential by the anchors of `cx`, as of its time.
    pub(crate) fn evaluate_issuer_trust(&mut self, cx: &Context) {
        let cx = Context { findings: Findings::default(), ..cx.clone() };
        // An anchor may have put its certificate's subject in the place of `iss`.
        if let Some(claimed) = self.claimed_issuer() {
            self.issuer = claimed.to_owned();
        } else if let Some(leaf) = self.signing_chain().ok().and_then(|chain| chain.into_iter().next()) {
            // It may have taken over the name of another copy, which has another signer.
            self.issuer = leaf.subject;
        }
        let signed = match self.format {
            Format::MsoMdoc => mdoc::signer_of(&cx, self),
            _ => self.signing_chain().and_then(|chain| {
                if chain.is_empty() {
                    Ok(VerifiedSigner::by_resolved_key(&self.issuer))
                } else {
                    VerifiedSigner::by_chain(&cx, chain, self.claimed_issuer())
                }
            }),
        };
        match signed {
            Ok(signed) => self.set_signer(&cx, signed),
            Err(error) => self.reset_trust(Trust::untrusted(error.to_string()), self.issuer.starts_with("did:")),
        }
    }

    /// Takes over what was found of another copy with the same signer.
    pub(crate) fn with_trust_of(self, other: &Self) -> Self {
        Self {
            issuer: other.issuer.clone(),
            trust: other.trust.clone(),
            issuer_proven: other.issuer_proven,
            anchors: other.anchors.clone(),
            anchored_types: other.anchored_types.clone(),
            authority_key_ids: other.authority_key_ids.clone(),
            ..self
        }
    }

    pub(crate) fn has_trust_of(&self, other: &Self) -> bool {
        self.issuer == other.issuer
            && self.trust == other.trust
            && self.issuer_proven == other.issuer_proven
            && self.anchors == other.anchors
            && self.anchored_types == other.anchored_types
            && self.authority_key_ids == other.authority_key_ids
    }

    /// Whether it has types that its anchor may not be for: by `aka_vcts` or `extends`, or under a limited anchor by a
    /// context or a claim.
    pub(crate) fn has_other_types(&self) -> bool {
        (self.is_sd_jwt_vc() && !self.type_aliases.is_empty()) || !self.anchored_types.is_empty()
    }

    /// Whether it names an issuer that nothing proves. It may be trusted all the same, as its certificate's subject.
    pub(crate) fn names_unproven_issuer(&self) -> bool {
        self.claimed_issuer().is_some_and(|claimed| !self.issuer_proven || claimed != self.issuer)
    }

    /// Whether it has this type only by `aka_vcts` or `extends`.
    pub(crate) fn has_type_only_as_alias(&self, name: &str) -> bool {
        self.is_sd_jwt_vc() && !self.types.iter().any(|own| own == name) && self.has_type(name)
    }

    /// Whether an anchor vouches for it as one of this type. `aka_vcts` and `extends` confer no authority
    /// (SD-JWT VC, Risks Associated with Credential Type Extension).
    pub(crate) fn is_trusted_as(&self, name: &str) -> bool {
        let is_anchored = self.anchored_types.is_empty() || self.anchored_types.iter().any(|listed| listed == name);
        // An issuer's own context can give a W3C type any IRI, so only one that ends in the type's name counts.
        let is_own = |own: &String| {
            let before = name.strip_suffix(own.as_str());
            before.is_some_and(|before| before.is_empty() || (self.is_w3c() && before.ends_with(['#', '/', ':'])))
        };
        self.trust.is_trusted() && self.has_type(name) && (is_anchored || self.types.iter().any(is_own))
    }

    /// Whether both have one name. An issuer that goes by its certificate may have several signers.
    pub(crate) fn has_same_issuer(&self, other: &Self) -> bool {
        let authority = |it: &Self| {
            let leaf = it.signing_chain().ok()?.into_iter().next()?;
            (leaf.subject == it.issuer).then_some(leaf.issuer)
        };
        self.issuer == other.issuer || authority(self).is_some_and(|name| Some(name) == authority(other))
    }

    /// Whether more than a claim shows that `other` is from the issuer that this one is from.
    pub(crate) fn has_same_proven_signer(&self, other: &Self) -> bool {
        let leaf = |it: &Self| it.signing_chain().ok()?.into_iter().next();
        let has_same_key = leaf(self).zip(leaf(other)).is_some_and(|(ours, theirs)| {
            // Anyone can certify the signer's key, and put that certificate in an unsigned chain.
            let is_own_certificate = self.is_chain_signed() || self.trust.is_trusted() || ours.der == theirs.der;
            is_own_certificate && ours.has_key_of(&theirs)
        });
        // A certificate's subject, or a name under a limited anchor, means nothing outside that anchor.
        let is_name_global = self.claimed_issuer() == Some(&self.issuer) && self.anchored_types.is_empty();
        let is_proven = is_name_global && self.issuer_proven && other.issuer_proven && self.issuer == other.issuer;
        is_proven || (self.has_same_anchor(other) && self.has_same_issuer(other)) || has_same_key
    }

    /// In COSE the chain may be outside the signature, where whoever has the credential can replace it. The chain at
    /// `x5u` is its host's to replace.
    pub(super) fn is_chain_signed(&self) -> bool {
        match self.format {
            _ if self.resources.contains_key(X5U_CHAIN) => false,
            Format::MsoMdoc => false,
            Format::VcCose => vc_cose::has_protected_chain(&self.raw),
            _ => true,
        }
    }

    /// Whether one anchor vouches for both, and they claim no different issuers.
    pub(crate) fn has_same_anchor(&self, other: &Self) -> bool {
        self.claimed_issuer() == other.claimed_issuer() && self.anchors.iter().any(|it| other.anchors.contains(it))
    }

    /// As [`Self::has_same_issuer`], where an authority's signers may belong to different issuers: they must be of one
    /// organization, or else differ only in a number.
    pub(crate) fn has_same_issuer_organization(&self, other: &Self) -> bool {
        let party = |it: &Self| {
            let leaf = it.signing_chain().ok()?.into_iter().next()?;
            Some(leaf.organization.unwrap_or_else(|| leaf.subject.replace(|letter: char| letter.is_ascii_digit(), "")))
        };
        self.has_same_issuer(other)
            && self.claimed_issuer() == other.claimed_issuer()
            && (self.issuer == other.issuer || party(self) == party(other))
    }

    /// The certificates of the key that signed it, leaf first; none if the key was found in another way.
    pub(crate) fn signing_chain(&self) -> Result<Vec<Certificate>> {
        match self.format {
            Format::LdpVc => Ok(Vec::new()),
            Format::MsoMdoc => mdoc::x5chain(self),
            Format::DcSdJwt | Format::VcSdJwt | Format::JwtVcJson | Format::VcCose => {
                let jwt = self.issuer_signed_jwt()?;
                let chain = self.resources.get(X5U_CHAIN).map_or_else(|| jwt.x5c(), Certificate::from_x5c)?;
                // A DID's key comes from its document, whatever chain is beside it.
                let has_signed = |leaf: &Certificate| {
                    let key = leaf.public_key().ok().filter(|key| self.is_chain_signed() || key.cannot_be_fitted());
                    key.is_some_and(|key| jwt.verify(&key).is_ok())
                };
                let is_used = !self.issuer.starts_with("did:") || chain.first().is_some_and(has_signed);
                Ok(if is_used { chain } else { Vec::new() })
            }
        }
    }

    /// The JWT that the issuer has signed, or what a `COSE_Sign1` is as one.
    pub(crate) fn issuer_signed_jwt(&self) -> Result<Jwt> {
        match self.format {
            Format::VcCose => vc_cose::as_jwt(&self.raw, "the credential"),
            _ => Jwt::decode(self.raw.split('~').next().unwrap_or_default(), "the credential"),
        }
    }

    pub(super) fn claimed_issuer(&self) -> Option<&str> {
        match self.data_model() {
            DataModel::Mdoc => None,
            DataModel::SdJwtVc => self.claims.get("iss")?.as_str(),
            DataModel::W3c => data_model::id_of(self.claims.get("issuer")?),
        }
    }

    /// Whether each of its own types is among `types`, unless those are empty.
    pub(super) fn is_within_types(&self, types: &[String]) -> bool {
        let has_own_type = self.is_w3c() && self.types.iter().any(|name| name != "VerifiableCredential");
        let is_base = |name: &&String| has_own_type && *name == "VerifiableCredential";
        types.is_empty() || self.types.iter().filter(|name| !is_base(name)).all(|name| types.contains(name))
    }

    fn reset_trust(&mut self, trust: Trust, issuer_proven: bool) {
        self.trust = trust;
        self.issuer_proven = issuer_proven;
        self.anchors.clear();
        self.anchored_types.clear();
        self.authority_key_ids.clear();
    }
}

#[cfg(test)]
mod tests;
