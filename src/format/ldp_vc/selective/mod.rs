//! ecdsa-sd-2023 and bbs-2023: what they share.
//!
//! Both sign the mandatory statements as one hash and the others one by one, under blank node
//! labels that tell nothing about what is withheld.

pub(crate) mod bbs;
pub(crate) mod ecdsa_sd;
mod selection;
pub(crate) mod value;

use std::collections::{BTreeMap, HashSet};

use ciborium::Value as Cbor;
use hmac::{Hmac, Mac};

use selection::Selection;
use value::{Components, Stage, mismatch};

use super::Rewritten;
use super::json_ld::{Contexts, Expanded, expand};
use super::non_selective::options_hash;
use super::proof::Proof;
use super::rdf::{self, Labels};
use super::rdfc::{SHA_256, canonical_order};
use super::suite::Suite;
use crate::crypto::{PublicKey, sha256};
use crate::encoding::{Object, b64url};
use crate::error::{Error, ErrorCode, Result};
use crate::format::ClaimPath;

/// What a proof signs.
pub(crate) struct SignedData {
    options_hash: Vec<u8>,
    mandatory_hash: [u8; 32],
    /// The statements that are not mandatory, as far as the document has them.
    pub(crate) optional: Vec<String>,
}

/// What a derived proof tells its verifier about the statements.
struct DisclosureData {
    label_map: Cbor,
    /// Positions among the disclosed statements.
    mandatory: Vec<usize>,
    /// Positions among all the optional statements.
    selected: Vec<usize>,
}

/// A whole credential, labelled and divided as its issuer did.
pub(crate) struct BaseProofData<'a> {
    /// In the form that the label map of a derived proof has.
    labels: BTreeMap<usize, Cbor>,
    texts: Labels,
    mandatory: Selection<'a>,
    mandatory_lines: Vec<String>,
    pub(crate) signed: SignedData,
}

/// Whether the proof is anything but a derived one, and so must not leave the wallet.
pub(super) fn is_base(proof: &Proof) -> bool {
    proof.suite.is_selective() && value::stage(proof) != Some(Stage::Derived)
}

/// Verifies a base or a derived proof. Of a base proof, gives the parts that can be withheld.
pub(super) fn verify(contexts: &Contexts, document: &Object, proof: &Proof, key: &PublicKey) -> Result<Vec<ClaimPath>> {
    let (stage, components) = value::read(proof)?;
    let expanded = expand(contexts, document)?;
    let is_bbs = proof.suite == Suite::Bbs2023;
    if stage == Stage::Derived {
        let (_, signed) = relabel(contexts, document, proof, &expanded, &components)?;
        if is_bbs {
            bbs::verify_derived(key, &components, &signed)?
        } else {
            ecdsa_sd::verify_derived(key, &components, &signed)?
        };
        return Ok(Vec::new());
    }
    let base = BaseProofData::read(contexts, document, proof, &expanded, &components)?;
    if is_bbs {
        bbs::verify_base(key, &components, &base.signed)?
    } else {
        ecdsa_sd::verify_base(key, &components, &base.signed)?
    };
    Ok(base.selectively_disclosable(document))
}

/// The parts that can be withheld under a base proof that was verified before.
pub(super) fn selectively_disclosable(contexts: &Contexts, document: &Object, proof: &Proof) -> Result<Vec<ClaimPath>> {
    let (_, components) = value::read(proof)?;
    let expanded = expand(contexts, document)?;
    Ok(BaseProofData::read(contexts, document, proof, &expanded, &components)?.selectively_disclosable(document))
}

/// The document and proof that show the claims in `revealed`. It fails if they would show any more.
/// BBS binds the proof to `header`.
pub(super) fn derive(
    contexts: &Contexts,
    document: &Object,
    proof: &Proof,
    revealed: &[ClaimPath],
    rewritten: Option<&Rewritten>,
    header: &[u8],
) -> Result<(Object, Proof)> {
    let (_, components) = value::read(proof)?;
    let expanded = expand(contexts, document)?;
    let base = BaseProofData::read(contexts, document, proof, &expanded, &components)?;
    let mandatory = base.mandatory.clone();
    let selection = match rewritten {
        None => mandatory.with(revealed),
        Some(rewritten) => mandatory.with_claims(revealed, &rewritten.parts)?,
    };
    // The paths of a rewritten credential's claims are not its document's, and `with_claims` has checked them.
    let consented = rewritten.is_none().then_some(revealed);
    let shown = selection.document(document, consented)?;

    let quads = selection.quads();
    let lines = rdf::lines(&quads, &base.texts);
    let order = canonical_order(&quads, SHA_256)?.into_iter().enumerate();
    let entries =
        order.filter_map(|(number, blank)| Some((value::from_number(number), base.labels.get(&blank)?.clone())));
    let disclosure = DisclosureData {
        label_map: Cbor::Map(entries.collect()),
        mandatory: positions_in(&lines, &base.mandatory_lines),
        selected: positions_in(&base.signed.optional, &lines),
    };
    let derived = match proof.suite {
        Suite::Bbs2023 => bbs::derive(&components, &base.signed, disclosure, header)?,
        _ => ecdsa_sd::derive(&components, disclosure)?,
    };
    // The verifier starts from the JSON, and must arrive at the statements that were selected.
    let (verifier_lines, _) = relabel(contexts, &shown, proof, &expand(contexts, &shown)?, &derived)?;
    if verifier_lines != lines {
        return Err(Error::internal("the derived document does not make the statements that were selected"));
    }
    let mut members = proof.members.clone();
    members.insert("proofValue".into(), value::write(proof.suite, Stage::Derived, derived)?.into());
    Ok((shown, Proof { suite: proof.suite, members }))
}

/// The key of one base proof alone that each proof derived from it shows (ECDSA Cryptosuites 1.0 §3.6.5).
pub(super) fn proof_scoped_key(proof: &Proof) -> Option<String> {
    let (_, [_, key, ..]) = value::read(proof).ok().filter(|_| proof.suite == Suite::EcdsaSd2023)?;
    value::bytes(&key).ok().map(b64url)
}

/// The presentation header of a derived BBS proof.
pub(super) fn presentation_header(proof: &Proof) -> Option<Vec<u8>> {
    let (stage, [.., header]) = value::read(proof).ok().filter(|_| proof.suite == Suite::Bbs2023)?;
    value::bytes(&header).ok().filter(|_| stage == Stage::Derived).map(<[u8]>::to_vec)
}

impl<'a> BaseProofData<'a> {
    fn selectively_disclosable(self, document: &Object) -> Vec<ClaimPath> {
        self.mandatory.with_envelope(document).left_out().cloned().collect()
    }

    fn read(
        contexts: &Contexts,
        document: &Object,
        proof: &Proof,
        expanded: &'a Expanded,
        components: &Components,
    ) -> Result<Self> {
        let [_, _, third, fourth, pointers] = components;
        let hmac_key = value::bytes(if proof.suite == Suite::Bbs2023 { fourth } else { third })?;
        Self::new(contexts, document, proof, expanded, hmac_key, &value::texts(pointers)?)
    }

    pub(crate) fn new(
        contexts: &Contexts,
        document: &Object,
        proof: &Proof,
        expanded: &'a Expanded,
        hmac_key: &[u8],
        pointers: &[String],
    ) -> Result<Self> {
        let quads = expanded.all();
        let keyed = Hmac::<sha2::Sha256>::new_from_slice(hmac_key).map_err(|_| value::unreadable())?;
        let digest =
            |number: usize| keyed.clone().chain_update(format!("c14n{number}")).finalize().into_bytes().to_vec();
        let order = canonical_order(&quads, SHA_256)?.into_iter().enumerate();
        let mut digests: Vec<(usize, Vec<u8>)> = order.map(|(number, blank)| (blank, digest(number))).collect();
        // BBS keeps only the order of the digests, since a digest would identify the credential.
        digests.sort_by_cached_key(|(_, digest)| b64url(digest));
        let label = |(rank, (blank, digest))| match proof.suite {
            Suite::Bbs2023 => (blank, value::from_number(rank)),
            _ => (blank, Cbor::Bytes(digest)),
        };
        let labels: BTreeMap<usize, Cbor> = digests.into_iter().enumerate().map(label).collect();
        let texts =
            labels.iter().map(|(blank, label)| Ok((*blank, label_text(proof.suite, label)?))).collect::<Result<_>>()?;

        let mandatory = Selection::none(expanded).with(&selection::resolve(document, pointers)?);
        let mandatory_lines = rdf::lines(&mandatory.quads(), &texts);
        let lines = rdf::lines(&quads, &texts);
        let signed = SignedData::new(contexts, document, proof, &lines, &positions_in(&lines, &mandatory_lines))?;
        Ok(Self { labels, texts, mandatory, mandatory_lines, signed })
    }
}

impl SignedData {
    fn new(
        contexts: &Contexts,
        document: &Object,
        proof: &Proof,
        lines: &[String],
        mandatory: &[usize],
    ) -> Result<Self> {
        let optional = lines.iter().enumerate().filter(|(at, _)| mandatory.binary_search(at).is_err());
        let optional: Vec<String> = optional.map(|(_, line)| line.clone()).collect();
        check_count(proof.suite, optional.len())?;
        let mandatory: String = mandatory.iter().filter_map(|at| lines.get(*at)).map(String::as_str).collect();
        let options_hash = options_hash(contexts, document, proof, SHA_256)?;
        Ok(Self { options_hash, mandatory_hash: sha256(mandatory), optional })
    }
}

fn check_count(suite: Suite, optional: usize) -> Result<()> {
    let most = if suite == Suite::Bbs2023 { bbs::MAX_STATEMENTS } else { ecdsa_sd::MAX_STATEMENTS };
    if optional > most {
        let message = format!("a {} proof may have at most {most} statements that are not mandatory", suite.name());
        return Err(Error::limit(ErrorCode::ProofTooLarge, message));
    }
    Ok(())
}

/// The statements of a derived document under the issuer's labels, and what they say was signed.
fn relabel(
    contexts: &Contexts,
    document: &Object,
    proof: &Proof,
    expanded: &Expanded,
    components: &Components,
) -> Result<(Vec<String>, SignedData)> {
    let (label_map, mandatory) = match (proof.suite, components) {
        (Suite::Bbs2023, [_, label_map, mandatory, ..]) | (_, [.., label_map, mandatory]) => (label_map, mandatory),
    };
    let quads = expanded.all();
    let order = canonical_order(&quads, SHA_256)?;
    let mut labels = Labels::new();
    for (number, label) in label_map.as_map().ok_or_else(value::unreadable)? {
        labels.insert(*order.get(value::number(number)?).ok_or_else(mismatch)?, label_text(proof.suite, label)?);
    }
    // With one label on two nodes, one signed node could be shown as two.
    if labels.values().collect::<HashSet<_>>().len() != order.len() {
        return Err(mismatch());
    }
    let lines = rdf::lines(&quads, &labels);
    let signed = SignedData::new(contexts, document, proof, &lines, &value::positions(mandatory, lines.len())?)?;
    Ok((lines, signed))
}

fn label_text(suite: Suite, label: &Cbor) -> Result<String> {
    match suite {
        Suite::Bbs2023 => Ok(format!("b{}", value::number(label)?)),
        _ => Ok(format!("u{}", b64url(<[u8; 32]>::try_from(value::bytes(label)?).map_err(|_| value::unreadable())?))),
    }
}

/// Where in `lines` those of the sorted `wanted` are.
fn positions_in(lines: &[String], wanted: &[String]) -> Vec<usize> {
    lines.iter().enumerate().filter(|(_, line)| wanted.binary_search(line).is_ok()).map(|(at, _)| at).collect()
}

#[cfg(test)]
mod tests;
