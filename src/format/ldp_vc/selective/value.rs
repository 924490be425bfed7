//! The `proofValue` of the selective suites: a CBOR tag and five components, in multibase.

use crate::crypto::cbor::{self, Cbor};
use crate::encoding::{b64url, from_b64url};
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::proof::{Proof, malformed};
use crate::format::ldp_vc::suite::Suite;

/// Room for a signature and a label on each statement that a proof may have.
const MAX_VALUE_LENGTH: usize = 1 << 20;
/// RFC 8746's tag for an array of bytes, which earlier issuers put on byte strings.
const BYTE_ARRAY: u64 = 64;

pub(crate) type Components = [Cbor; 5];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Base,
    Derived,
}

/// Reads no more than the tag.
pub(super) fn stage(proof: &Proof) -> Option<Stage> {
    let start = from_b64url(proof.text("proofValue")?.strip_prefix('u')?.get(..4)?, "it").ok()?;
    [Stage::Base, Stage::Derived].into_iter().find(|stage| start == tag(proof.suite, *stage))
}

pub(super) fn read(proof: &Proof) -> Result<(Stage, Components)> {
    let stage = stage(proof).ok_or_else(|| {
        let message =
            format!("the proof is neither a base nor a derived {} proof without optional features", proof.suite.name());
        Error::unsupported(ErrorCode::UnsupportedProofSuite, message).with_pointer("/proof/proofValue")
    })?;
    let text = proof.required("proofValue")?;
    if text.len() > MAX_VALUE_LENGTH {
        return Err(Error::limit(
            ErrorCode::ProofTooLarge,
            format!("`proofValue` has more than {MAX_VALUE_LENGTH} characters"),
        ));
    }
    let bytes = from_b64url(text.get(5..).unwrap_or_default(), "`proofValue`")?;
    match cbor::decode(&bytes, "`proofValue`")? {
        Cbor::Array(items) => Ok((stage, items.try_into().map_err(|_| unreadable())?)),
        _ => Err(unreadable()),
    }
}

pub(crate) fn write(suite: Suite, stage: Stage, components: Components) -> Result<String> {
    let encoded = cbor::encode(&Cbor::Array(components.into()))?;
    Ok(format!("u{}", b64url([&tag(suite, stage)[..], &encoded].concat())))
}

pub(super) fn bytes(item: &Cbor) -> Result<&[u8]> {
    match item {
        Cbor::Bytes(bytes) => Ok(bytes),
        Cbor::Tag(BYTE_ARRAY, inner) => bytes(inner),
        _ => Err(unreadable()),
    }
}

pub(super) fn number(item: &Cbor) -> Result<usize> {
    item.as_integer().and_then(|number| number.try_into().ok()).ok_or_else(unreadable)
}

pub(super) fn list<'a, T>(item: &'a Cbor, read: impl Fn(&'a Cbor) -> Result<T>) -> Result<Vec<T>> {
    item.as_array().ok_or_else(unreadable)?.iter().map(read).collect()
}

pub(super) fn texts(item: &Cbor) -> Result<Vec<String>> {
    list(item, |text| text.as_text().map(str::to_owned).ok_or_else(unreadable))
}

/// Positions in a list of `length` items, ascending and each once.
pub(super) fn positions(item: &Cbor, length: usize) -> Result<Vec<usize>> {
    let all = list(item, number)?;
    let is_sound = all.is_sorted_by(|one, next| one < next) && all.last().is_none_or(|last| *last < length);
    if is_sound { Ok(all) } else { Err(mismatch()) }
}

pub(super) fn from_number(number: usize) -> Cbor {
    Cbor::from(number as u64)
}

pub(super) fn from_positions(positions: &[usize]) -> Cbor {
    Cbor::Array(positions.iter().copied().map(from_number).collect())
}

pub(super) fn unreadable() -> Error {
    malformed("`proofValue` does not hold the components of its suite")
}

pub(super) fn mismatch() -> Error {
    Error::verification(ErrorCode::BadSignature, "the proof does not match the statements of the document")
}

fn tag(suite: Suite, stage: Stage) -> [u8; 3] {
    let base_tag = if suite == Suite::Bbs2023 { 2 } else { 0 };
    [0xd9, 0x5d, base_tag + stage as u8]
}
