//! bbs-2023 without its optional features (BBS Cryptosuites 1.0 §3.3 and §3.4), over BLS12-381-SHA-256.
//!
//! A base proof is `[signature, header, public key, HMAC key, mandatory pointers]`, and a derived
//! one `[proof, label map, mandatory positions, selected positions, presentation header]`.

use ciborium::Value as Cbor;
use zkryptium::bbsplus::keys::BBSplusPublicKey;
use zkryptium::schemes::algorithms::BbsBls12381Sha256 as Scheme;
use zkryptium::schemes::generics::{PoKSignature, Signature};

use super::value::{self, Components, mismatch, unreadable};
use super::{DisclosureData, SignedData, Suite, check_count};
use crate::crypto::PublicKey;
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::non_selective::wrong_key;

/// Each optional statement, shown or not, costs a hash to the curve and a multiplication.
pub(super) const MAX_STATEMENTS: usize = 512;

const POINT_BYTES: usize = 48;
const SCALAR_BYTES: usize = 32;
const KEY_BYTES: usize = 96;
/// Three points and four scalars, before a scalar for each hidden statement.
const PROOF_BYTES: usize = 3 * POINT_BYTES + 4 * SCALAR_BYTES;

pub(super) fn verify_base(key: &PublicKey, components: &Components, signed: &SignedData) -> Result<()> {
    let [signature, stated_header, stated_key, ..] = components;
    let key = issuer_key(key)?;
    let header = header(signed);
    // Deriving uses these copies.
    if value::bytes(stated_header)? != header || value::bytes(stated_key)? != key.to_bytes() {
        return Err(mismatch());
    }
    let signature = reject_identity(value::bytes(signature)?)?.try_into().map_err(|_| unreadable())?;
    let signature = Signature::<Scheme>::from_bytes(signature).map_err(|_| unreadable())?;
    signature.verify(&key, Some(&messages(signed)), Some(&header)).map_err(|_| mismatch())
}

pub(super) fn verify_derived(key: &PublicKey, components: &Components, signed: &SignedData) -> Result<()> {
    let [proof, _, _, selected, presentation_header] = components;
    // zkryptium indexes into its input unchecked.
    let proof = value::bytes(proof)?;
    let hidden = proof.len().checked_sub(PROOF_BYTES).filter(|rest| rest % SCALAR_BYTES == 0).ok_or_else(unreadable)?;
    let total = hidden / SCALAR_BYTES + signed.optional.len();
    check_count(Suite::Bbs2023, total)?;
    let selected = value::positions(selected, total)?;
    if selected.len() != signed.optional.len() {
        return Err(mismatch());
    }
    for point in proof.chunks(POINT_BYTES).take(3) {
        reject_identity(point)?;
    }
    let proof = PoKSignature::<Scheme>::from_bytes(proof).map_err(|_| unreadable())?;
    let header = header(signed);
    let presentation_header = value::bytes(presentation_header)?;
    proof
        .proof_verify(
            &issuer_key(key)?,
            Some(&messages(signed)),
            Some(&selected),
            Some(&header),
            Some(presentation_header),
        )
        .map_err(|_| mismatch())
}

pub(super) fn derive(
    base: &Components,
    signed: &SignedData,
    disclosure: DisclosureData,
    presentation_header: &[u8],
) -> Result<Components> {
    let [signature, _, key, ..] = base;
    let proof = PoKSignature::<Scheme>::proof_gen(
        &read_key(value::bytes(key)?)?,
        value::bytes(signature)?,
        Some(&header(signed)),
        Some(presentation_header),
        Some(&messages(signed)),
        Some(&disclosure.selected),
    );
    Ok([
        Cbor::Bytes(proof.map_err(|_| Error::internal("no BBS proof could be made"))?.to_bytes()),
        disclosure.label_map,
        value::from_positions(&disclosure.mandatory),
        value::from_positions(&disclosure.selected),
        presentation_header.into(),
    ])
}

fn issuer_key(key: &PublicKey) -> Result<BBSplusPublicKey> {
    if let PublicKey::Bls12381G2(bytes) = key { read_key(bytes) } else { Err(wrong_key(Suite::Bbs2023)) }
}

fn read_key(bytes: &[u8]) -> Result<BBSplusPublicKey> {
    let invalid = || Error::invalid(ErrorCode::InvalidKey, "the key is not a point of BLS12-381 G2");
    if bytes.len() != KEY_BYTES || reject_identity(bytes).is_err() {
        return Err(invalid());
    }
    BBSplusPublicKey::from_bytes(bytes).map_err(|_| invalid())
}

/// Refuses the identity, as the BBS draft does and zkryptium does not. With it the pairing check
/// holds for any key, so anyone could make a proof.
fn reject_identity(compressed: &[u8]) -> Result<&[u8]> {
    match compressed.first() {
        Some(flags) if flags & 0x40 == 0 => Ok(compressed),
        _ => Err(Error::verification(ErrorCode::BadSignature, "the proof holds the point at infinity")),
    }
}

pub(crate) fn header(signed: &SignedData) -> Vec<u8> {
    [signed.options_hash.as_slice(), &signed.mandatory_hash].concat()
}

pub(crate) fn messages(signed: &SignedData) -> Vec<Vec<u8>> {
    signed.optional.iter().map(|line| line.as_bytes().to_vec()).collect()
}
