//! Public keys, and signature verification with them.

use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKey, Public};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::{RsaPssSaltlen, Verifier};
use serde::{Deserialize, Serialize};

use super::{Algorithm, ecdsa};
use crate::error::{Error, ErrorCode, Result};

/// RFC 7518 §3.3 sets the floor; the ceiling bounds the work of one verification.
const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

/// Equal keys compare equal whichever format they came in. Stored as a JWK.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "serde_json::Value", try_from = "serde_json::Value")]
pub(crate) enum PublicKey {
    /// Coordinates of the curve's full width.
    Ec {
        curve: Curve,
        x: Vec<u8>,
        y: Vec<u8>,
    },
    Ed25519([u8; 32]),
    X25519([u8; 32]),
    /// Without leading zeros.
    Rsa {
        n: Vec<u8>,
        e: Vec<u8>,
    },
    /// A compressed point, for BBS.
    Bls12381G2(Vec<u8>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
    Secp256k1,
}

impl Curve {
    pub(crate) const ALL: [Self; 4] = [Self::P256, Self::P384, Self::P521, Self::Secp256k1];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
            Self::Secp256k1 => "secp256k1",
        }
    }

    /// The bytes in a coordinate or a scalar.
    pub(crate) fn width(self) -> usize {
        match self {
            Self::P256 | Self::Secp256k1 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }

    pub(crate) fn algorithm(self) -> Algorithm {
        match self {
            Self::P256 => Algorithm::ES256,
            Self::P384 => Algorithm::ES384,
            Self::P521 => Algorithm::ES512,
            Self::Secp256k1 => Algorithm::ES256K,
        }
    }

    pub(crate) fn of(algorithm: Algorithm) -> Option<Self> {
        Self::ALL.into_iter().find(|curve| curve.algorithm() == algorithm)
    }
}

impl PublicKey {
    /// The usual algorithm for this key; none for a key that makes no JOSE signatures.
    pub(crate) fn algorithm(&self) -> Option<Algorithm> {
        match self {
            Self::Ec { curve, .. } => Some(curve.algorithm()),
            Self::Ed25519(_) => Some(Algorithm::EdDSA),
            Self::Rsa { .. } => Some(Algorithm::RS256),
            Self::X25519(_) | Self::Bls12381G2(_) => None,
        }
    }

    pub(crate) fn supports(&self, algorithm: Algorithm) -> bool {
        self.algorithm() == Some(algorithm) || (matches!(self, Self::Rsa { .. }) && algorithm == Algorithm::PS256)
    }

    /// Whether a signature that verifies under it must be its own. Whoever may choose an RSA exponent can make a key that
    /// fits a given signature (duplicate signature key selection). An ECDSA signature verifies under a second key too,
    /// but nobody can sign with that.
    pub(crate) fn cannot_be_fitted(&self) -> bool {
        const USUAL_EXPONENT: [u8; 3] = [1, 0, 1];
        !matches!(self, Self::Rsa { e, .. } if *e != USUAL_EXPONENT)
    }

    /// Checks a signature in its JOSE and COSE form (`r || s` for ECDSA).
    pub(crate) fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> Result<()> {
        if !self.supports(algorithm) {
            let message = format!("the signature is {algorithm}, which the signer's key cannot make");
            return Err(Error::verification(ErrorCode::AlgorithmMismatch, message));
        }
        let valid = match self {
            Self::Ec { curve, x, y } => {
                ecdsa::verify(*curve, &*ecdsa::public_key(*curve, x, y)?, &algorithm.prehash(message), signature)
            }
            Self::Rsa { n, .. } if !RSA_BYTES.contains(&n.len()) => {
                return Err(Error::verification(ErrorCode::WeakKey, "an RSA key must have 2048 to 8192 bits"));
            }
            _ => self.verify_with_evp(algorithm, message, signature).unwrap_or(false),
        };
        if valid { Ok(()) } else { Err(Error::verification(ErrorCode::BadSignature, "the signature does not verify")) }
    }

    pub(crate) fn to_openssl(&self) -> Result<PKey<Public>> {
        Ok(match self {
            Self::Ec { curve, x, y } => PKey::from_ec_key(ecdsa::public_key(*curve, x, y)?)?,
            Self::Ed25519(bytes) => PKey::public_key_from_raw_bytes(bytes, Id::ED25519)?,
            Self::X25519(bytes) => PKey::public_key_from_raw_bytes(bytes, Id::X25519)?,
            Self::Rsa { n, e } => {
                PKey::from_rsa(Rsa::from_public_components(BigNum::from_slice(n)?, BigNum::from_slice(e)?)?)?
            }
            Self::Bls12381G2(_) => {
                return Err(Error::unsupported(ErrorCode::UnsupportedKey, "a BLS key serves only for BBS"));
            }
        })
    }

    fn verify_with_evp(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> Result<bool> {
        let key = self.to_openssl()?;
        let mut verifier = match algorithm {
            Algorithm::EdDSA => Verifier::new_without_digest(&key)?,
            _ => Verifier::new(MessageDigest::sha256(), &key)?,
        };
        if algorithm == Algorithm::PS256 {
            verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
            verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
        }
        Ok(verifier.verify_oneshot(signature, message)?)
    }
}
