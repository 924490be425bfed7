//! Whose key is it? DID resolution, X.509 paths to the user's anchors, and the keys of JWT signers.

pub(crate) mod did;
mod did_document;
mod published;
mod signer;
pub(crate) mod x509;

use serde::{Deserialize, Serialize};

pub(crate) use signer::{VerifiedSigner, is_named, verify_issuer_jwt, well_known, x5u_chain};

/// Whether one of the user's anchors vouches for a party whose signature has verified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Trust {
    /// Its certificate chain reaches an anchor.
    #[non_exhaustive]
    Trusted {
        /// The anchor's subject.
        anchor: String,
    },
    /// Nothing that the user trusts says who this is.
    #[non_exhaustive]
    Untrusted {
        /// Why not.
        reason: String,
    },
}

impl Trust {
    /// Whether an anchor vouches for the party.
    pub fn is_trusted(&self) -> bool {
        matches!(self, Self::Trusted { .. })
    }

    pub(crate) fn untrusted(reason: impl Into<String>) -> Self {
        Self::Untrusted { reason: reason.into() }
    }
}
