//! Keys whose private half is kept, sealed, in the wallet's own store.

use openssl::ec::EcKey;
use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKey, Private};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::RsaPssSaltlen;
use zeroize::Zeroizing;

use super::{Algorithm, Curve, KeyHandle, PublicKey, ecdsa};
use crate::encoding::{b64url, from_b64url};
use crate::error::{Error, Result};

pub(super) const PROVIDER: &str = "software";

pub(super) fn generate(algorithm: Algorithm) -> Result<KeyHandle> {
    match (Curve::of(algorithm), algorithm) {
        (Some(curve), _) => from_ec(curve, &EcKey::generate(ecdsa::group(curve)?)?),
        (None, Algorithm::EdDSA) => from_openssl(&PKey::generate_ed25519()?),
        (None, _) => from_rsa(algorithm, &Rsa::generate(2048)?),
    }
}

pub(super) fn from_openssl(key: &PKey<Private>) -> Result<KeyHandle> {
    match PublicKey::from_spki(&key.public_key_to_der()?)? {
        PublicKey::Ec { curve, .. } => from_ec(curve, &key.ec_key()?),
        PublicKey::Rsa { .. } => from_rsa(Algorithm::RS256, &key.rsa()?),
        public => Ok(handle(Algorithm::EdDSA, public, key.raw_private_key()?)),
    }
}

pub(crate) fn to_openssl(key: &KeyHandle) -> Result<PKey<Private>> {
    let secret = secret(key)?;
    Ok(match &key.public {
        PublicKey::Ec { curve, x, y } => PKey::from_ec_key(ecdsa::private_key(*curve, x, y, &secret)?)?,
        PublicKey::Rsa { .. } => PKey::from_rsa(Rsa::private_key_from_der(&secret)?)?,
        _ => PKey::private_key_from_raw_bytes(&secret, Id::ED25519)?,
    })
}

pub(super) fn sign(key: &KeyHandle, message: &[u8]) -> Result<Vec<u8>> {
    if let PublicKey::Ec { curve, x, y } = &key.public {
        let private = ecdsa::private_key(*curve, x, y, &secret(key)?)?;
        return ecdsa::sign(*curve, &private, &key.algorithm.prehash(message));
    }
    let private = to_openssl(key)?;
    let mut signer = match key.algorithm {
        Algorithm::EdDSA => openssl::sign::Signer::new_without_digest(&private)?,
        _ => openssl::sign::Signer::new(MessageDigest::sha256(), &private)?,
    };
    if key.algorithm == Algorithm::PS256 {
        signer.set_rsa_padding(Padding::PKCS1_PSS)?;
        signer.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
    }
    Ok(signer.sign_oneshot_to_vec(message)?)
}

fn from_ec(curve: Curve, key: &EcKey<Private>) -> Result<KeyHandle> {
    let public = ecdsa::from_point(curve, key.public_key())?;
    Ok(handle(curve.algorithm(), public, ecdsa::padded(curve, key.private_key())?))
}

fn from_rsa(algorithm: Algorithm, key: &Rsa<Private>) -> Result<KeyHandle> {
    Ok(handle(algorithm, PublicKey::rsa(&key.n().to_vec(), &key.e().to_vec()), key.private_key_to_der()?))
}

/// The reference is the base64url of the scalar, the Ed25519 seed, or PKCS#1 DER.
fn handle(algorithm: Algorithm, public: PublicKey, secret: Vec<u8>) -> KeyHandle {
    let reference = Zeroizing::new(b64url(Zeroizing::new(secret)));
    KeyHandle { provider: PROVIDER.to_owned(), algorithm, public, reference }
}

fn secret(key: &KeyHandle) -> Result<Zeroizing<Vec<u8>>> {
    if !key.is_software() {
        return Err(Error::internal("the private half of this key is not in the wallet"));
    }
    Ok(Zeroizing::new(from_b64url(&key.reference, "a stored key")?))
}
