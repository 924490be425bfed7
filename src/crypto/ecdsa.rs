//! ECDSA through OpenSSL's `EC_KEY`, which skips the provider decoders that make loading a key
//! cost more than ten signatures.

use std::sync::OnceLock;

use openssl::bn::{BigNum, BigNumContext, BigNumRef};
use openssl::ec::{EcGroup, EcGroupRef, EcKey, EcKeyRef, EcPoint, EcPointRef, PointConversionForm};
use openssl::ecdsa::EcdsaSig;
use openssl::nid::Nid;
use openssl::pkey::{Private, Public};

use super::{Curve, PublicKey};
use crate::error::{Error, ErrorCode, Result};

pub(super) fn group(curve: Curve) -> Result<&'static EcGroupRef> {
    static GROUPS: [OnceLock<Option<EcGroup>>; 4] = [const { OnceLock::new() }; 4];
    let [p256, p384, p521, k256] = &GROUPS;
    let (cell, nid) = match curve {
        Curve::P256 => (p256, Nid::X9_62_PRIME256V1),
        Curve::P384 => (p384, Nid::SECP384R1),
        Curve::P521 => (p521, Nid::SECP521R1),
        Curve::Secp256k1 => (k256, Nid::SECP256K1),
    };
    cell.get_or_init(|| EcGroup::from_curve_name(nid).ok())
        .as_deref()
        .ok_or_else(|| Error::internal(format_args!("this OpenSSL lacks the curve {}", curve.name())))
}

/// Reads a SEC 1 point, compressed or not, and checks that it is on the curve.
pub(super) fn from_sec1(curve: Curve, bytes: &[u8]) -> Result<PublicKey> {
    from_point(curve, &*point(curve, bytes)?)
}

pub(super) fn from_point(curve: Curve, point: &EcPointRef) -> Result<PublicKey> {
    let bytes = point.to_bytes(group(curve)?, PointConversionForm::UNCOMPRESSED, &mut *BigNumContext::new()?)?;
    let (x, y) = bytes.get(1..).and_then(|xy| xy.split_at_checked(curve.width())).ok_or_else(off_curve)?;
    Ok(PublicKey::Ec { curve, x: x.to_vec(), y: y.to_vec() })
}

pub(super) fn public_key(curve: Curve, x: &[u8], y: &[u8]) -> Result<EcKey<Public>> {
    Ok(EcKey::from_public_key(group(curve)?, &*point(curve, &[&[4], x, y].concat())?)?)
}

pub(super) fn private_key(curve: Curve, x: &[u8], y: &[u8], scalar: &[u8]) -> Result<EcKey<Private>> {
    let point = point(curve, &[&[4], x, y].concat())?;
    // A secure number is cleared when it is freed.
    let mut secret = BigNum::new_secure()?;
    secret.copy_from_slice(scalar)?;
    Ok(EcKey::from_private_components(group(curve)?, &secret, &point)?)
}

pub(super) fn verify(curve: Curve, key: &EcKeyRef<Public>, hash: &[u8], signature: &[u8]) -> bool {
    parse_raw(curve, signature).is_some_and(|signature| signature.verify(hash, key).unwrap_or(false))
}

pub(super) fn sign(curve: Curve, key: &EcKeyRef<Private>, hash: &[u8]) -> Result<Vec<u8>> {
    to_raw(curve, &EcdsaSig::sign(hash, key)?)
}

/// The `r || s` forms that a signature from outside may stand for: read as DER, and as it is.
pub(super) fn raw_candidates(curve: Curve, signature: &[u8]) -> Vec<Vec<u8>> {
    let candidates = [EcdsaSig::from_der(signature).ok(), parse_raw(curve, signature)];
    candidates.iter().flatten().filter_map(|candidate| to_raw(curve, candidate).ok()).collect()
}

pub(super) fn padded(curve: Curve, number: &BigNumRef) -> Result<Vec<u8>> {
    Ok(number.to_vec_padded(curve.width() as i32)?)
}

fn parse_raw(curve: Curve, signature: &[u8]) -> Option<EcdsaSig> {
    let (r, s) = signature.split_at_checked(curve.width()).filter(|(r, s)| r.len() == s.len())?;
    EcdsaSig::from_private_components(BigNum::from_slice(r).ok()?, BigNum::from_slice(s).ok()?).ok()
}

fn to_raw(curve: Curve, signature: &EcdsaSig) -> Result<Vec<u8>> {
    let mut s = signature.s().to_owned()?;
    if curve == Curve::Secp256k1 {
        // Most secp256k1 verifiers take only the lower of the two valid values of s.
        let mut order = BigNum::new()?;
        let mut negated = BigNum::new()?;
        group(curve)?.order(&mut order, &mut *BigNumContext::new()?)?;
        negated.checked_sub(&order, &s)?;
        s = s.min(negated);
    }
    Ok([padded(curve, signature.r())?, padded(curve, &s)?].concat())
}

fn point(curve: Curve, bytes: &[u8]) -> Result<EcPoint> {
    let group = group(curve)?;
    let point = EcPoint::from_bytes(group, bytes, &mut *BigNumContext::new()?).map_err(|_| off_curve())?;
    if point.is_infinity(group) { Err(off_curve()) } else { Ok(point) }
}

fn off_curve() -> Error {
    Error::invalid(ErrorCode::InvalidKey, "the public key is not a point on its curve")
}
