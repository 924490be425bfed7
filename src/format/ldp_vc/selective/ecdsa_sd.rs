//! ecdsa-sd-2023 (ECDSA Cryptosuites 1.0 §3.5 and §3.6), on P-256.
//!
//! A base proof is `[signature, proof key, HMAC key, signatures, mandatory pointers]`, and a derived
//! one `[signature, proof key, signatures, label map, mandatory positions]`.

use ciborium::Value as Cbor;

use super::value::{self, Components, mismatch};
use super::{DisclosureData, SignedData};
use crate::crypto::{Algorithm, PublicKey};
use crate::error::Result;

/// Each optional statement costs one signature check.
pub(super) const MAX_STATEMENTS: usize = 4096;

pub(super) fn verify_base(key: &PublicKey, components: &Components, signed: &SignedData) -> Result<()> {
    let [signature, proof_key, _, signatures, _] = components;
    verify(key, signature, proof_key, signatures, signed)
}

pub(super) fn verify_derived(key: &PublicKey, components: &Components, signed: &SignedData) -> Result<()> {
    let [signature, proof_key, signatures, ..] = components;
    verify(key, signature, proof_key, signatures, signed)
}

pub(super) fn derive(base: &Components, disclosure: DisclosureData) -> Result<Components> {
    let [signature, proof_key, _, signatures, _] = base;
    let signatures = value::list(signatures, value::bytes)?;
    let selected =
        disclosure.selected.iter().map(|at| signatures.get(*at).copied().map(Cbor::from).ok_or_else(mismatch));
    Ok([
        value::bytes(signature)?.into(),
        value::bytes(proof_key)?.into(),
        Cbor::Array(selected.collect::<Result<_>>()?),
        disclosure.label_map,
        value::from_positions(&disclosure.mandatory),
    ])
}

fn verify(key: &PublicKey, signature: &Cbor, proof_key: &Cbor, signatures: &Cbor, signed: &SignedData) -> Result<()> {
    let proof_key = value::bytes(proof_key)?;
    let signatures = value::list(signatures, value::bytes)?;
    key.verify(Algorithm::ES256, &message(signed, proof_key), value::bytes(signature)?)?;
    if signatures.len() != signed.optional.len() {
        return Err(mismatch());
    }
    let proof_key = PublicKey::from_multicodec(proof_key)?;
    let mut pairs = signed.optional.iter().zip(signatures);
    pairs.try_for_each(|(line, signature)| proof_key.verify(Algorithm::ES256, line.as_bytes(), signature))
}

pub(crate) fn message(signed: &SignedData, proof_key: &[u8]) -> Vec<u8> {
    [&signed.options_hash, proof_key, &signed.mandatory_hash].concat()
}
