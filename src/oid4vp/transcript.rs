//! The `SessionTranscript` that an mdoc's device signature covers, as CBOR.

use crate::crypto::cbor::{Cbor, encode};
use crate::crypto::{PublicKey, sha256};
use crate::error::Result;

/// OpenID4VP 1.0 §B.2.6.1. `key` is the one that the response is encrypted to.
pub(crate) fn redirect(client_id: &str, nonce: &str, key: Option<&PublicKey>, response_uri: &str) -> Result<Vec<u8>> {
    named("OpenID4VPHandover", vec![client_id.into(), nonce.into(), thumbprint(key), response_uri.into()])
}

/// OpenID4VP 1.0 §B.2.6.2.
pub(crate) fn dc_api(origin: &str, nonce: &str, key: Option<&PublicKey>) -> Result<Vec<u8>> {
    named("OpenID4VPDCAPIHandover", vec![origin.into(), nonce.into(), thumbprint(key)])
}

/// The Digital Credentials API in draft 24.
pub(crate) fn draft_dc_api(origin: &str, client_id: &str, nonce: &str) -> Result<Vec<u8>> {
    named("OpenID4VPDCAPIHandover", vec![origin.into(), client_id.into(), nonce.into()])
}

/// ISO/IEC TS 18013-7 Annex B. The verifier learns `wallet_nonce` from the JWE's `apu`.
pub(crate) fn annex_b(client_id: &str, response_uri: &str, nonce: &str, wallet_nonce: &str) -> Result<Vec<u8>> {
    let salted = |text: &str| hash(vec![text.into(), wallet_nonce.into()]);
    transcript(vec![salted(client_id)?, salted(response_uri)?, nonce.into()])
}

fn named(name: &str, info: Vec<Cbor>) -> Result<Vec<u8>> {
    transcript(vec![name.into(), hash(info)?])
}

fn transcript(handover: Vec<Cbor>) -> Result<Vec<u8>> {
    encode(&Cbor::Array(vec![Cbor::Null, Cbor::Null, Cbor::Array(handover)]))
}

fn thumbprint(key: Option<&PublicKey>) -> Cbor {
    key.map_or(Cbor::Null, |key| Cbor::Bytes(key.thumbprint().to_vec()))
}

fn hash(items: Vec<Cbor>) -> Result<Cbor> {
    Ok(Cbor::Bytes(sha256(encode(&Cbor::Array(items))?).to_vec()))
}
