//! Keys, signatures, JOSE and X.509. Every primitive is OpenSSL's or RustCrypto's.

mod algorithm;
pub(crate) mod cbor;
mod certificate;
pub(crate) mod cose;
mod ecdsa;
pub(crate) mod jwe;
pub(crate) mod jws;
mod key_formats;
#[cfg(feature = "pkcs11")]
mod pkcs11;
mod provider;
mod public_key;
mod software;

pub use algorithm::Algorithm;
pub use certificate::Role;
pub(crate) use certificate::{Anchor, Certificate};
#[cfg(feature = "pkcs11")]
pub use pkcs11::Pkcs11Keys;
pub(crate) use provider::{KeyHandle, Keys, Signer};
pub use provider::{KeyProvider, KeyPurpose, NewKey};
pub(crate) use public_key::{Curve, PublicKey};

use sha2::{Digest, Sha256, Sha384, Sha512};

use crate::encoding::{b64url, from_any_b64};
use crate::error::{Error, ErrorCode, Result};

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

pub(crate) fn sha384(bytes: impl AsRef<[u8]>) -> [u8; 48] {
    Sha384::digest(bytes).into()
}

pub(crate) fn sha512(bytes: impl AsRef<[u8]>) -> [u8; 64] {
    Sha512::digest(bytes).into()
}

/// Hashes by a name such as `sha-256`, `SHA-256` or `sha256`. `None` for any other family.
pub(crate) fn digest(name: &str, bytes: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    match name {
        "sha-256" | "SHA-256" | "sha256" => Some(sha256(bytes).to_vec()),
        "sha-384" | "SHA-384" | "sha384" => Some(sha384(bytes).to_vec()),
        "sha-512" | "SHA-512" | "sha512" => Some(sha512(bytes).to_vec()),
        _ => None,
    }
}

/// Subresource Integrity: of the values for the strongest hash, one must match. `what` names the bytes.
pub(crate) fn check_integrity(integrity: &str, bytes: &[u8], what: &str) -> Result<()> {
    let expressions = || integrity.split_whitespace().filter_map(|expression| expression.split_once('-'));
    let strongest =
        ["sha512", "sha384", "sha256"].into_iter().find(|hash| expressions().any(|(name, _)| name == *hash));
    let Some(hash) = strongest else {
        let message = format!("the integrity value of {what} names no supported hash");
        return Err(Error::unsupported(ErrorCode::UnsupportedHash, message));
    };
    let actual = digest(hash, bytes);
    let given = |value: &str| from_any_b64(value.split('?').next()?, "it").ok();
    let has_match = expressions().any(|(name, value)| name == hash && given(value) == actual);
    if !has_match {
        return Err(Error::verification(
            ErrorCode::IntegrityMismatch,
            format!("{what} does not match its integrity value"),
        ));
    }
    Ok(())
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    openssl::rand::rand_bytes(&mut bytes)?;
    Ok(bytes)
}

/// 192 random bits as base64url, for a nonce, `state` or `jti`.
pub(crate) fn random_token() -> Result<String> {
    Ok(b64url(random::<24>()?))
}
