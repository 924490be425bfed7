//! The signature algorithms, under their JOSE and COSE names.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A signature algorithm. There is no `none`, and no MAC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256.
    ES256,
    /// ECDSA on P-384 with SHA-384.
    ES384,
    /// ECDSA on P-521 with SHA-512.
    ES512,
    /// ECDSA on secp256k1 with SHA-256.
    ES256K,
    /// Ed25519.
    EdDSA,
    /// RSASSA-PKCS1-v1_5 with SHA-256.
    RS256,
    /// RSASSA-PSS with SHA-256.
    PS256,
}

impl Algorithm {
    /// In order of preference for a new key: P-256 is what phones keep in hardware.
    pub(crate) const ALL: [Self; 7] =
        [Self::ES256, Self::EdDSA, Self::ES384, Self::ES512, Self::ES256K, Self::PS256, Self::RS256];

    /// The JOSE name.
    pub fn name(self) -> &'static str {
        match self {
            Self::ES256 => "ES256",
            Self::ES384 => "ES384",
            Self::ES512 => "ES512",
            Self::ES256K => "ES256K",
            Self::EdDSA => "EdDSA",
            Self::RS256 => "RS256",
            Self::PS256 => "PS256",
        }
    }

    /// Reads a JOSE name, the fully specified `Ed25519` of RFC 9864 included.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "Ed25519" => Some(Self::EdDSA),
            _ => Self::ALL.into_iter().find(|algorithm| algorithm.name() == name),
        }
    }

    pub(crate) fn cose(self) -> i64 {
        match self {
            Self::ES256 => -7,
            Self::ES384 => -35,
            Self::ES512 => -36,
            Self::ES256K => -47,
            Self::EdDSA => -8,
            Self::RS256 => -257,
            Self::PS256 => -37,
        }
    }

    /// Reads a COSE number, the fully specified ones of RFC 9864 included.
    pub(crate) fn from_cose(number: i64) -> Option<Self> {
        match number {
            -9 => Some(Self::ES256),
            -19 => Some(Self::EdDSA),
            -51 => Some(Self::ES384),
            -52 => Some(Self::ES512),
            _ => Self::ALL.into_iter().find(|algorithm| algorithm.cose() == number),
        }
    }

    /// Reads metadata, where either naming turns up.
    pub(crate) fn from_json(value: &serde_json::Value) -> Option<Self> {
        match value.as_str() {
            Some(name) => Self::from_name(name),
            None => Self::from_cose(value.as_i64()?),
        }
    }

    /// The hash that ECDSA and RSA sign. Ed25519 takes the message itself.
    pub(crate) fn prehash(self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::ES384 => super::sha384(message).to_vec(),
            Self::ES512 => super::sha512(message).to_vec(),
            Self::EdDSA => message.to_vec(),
            Self::ES256 | Self::ES256K | Self::RS256 | Self::PS256 => super::sha256(message).to_vec(),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
