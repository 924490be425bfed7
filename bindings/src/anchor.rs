//! Trust anchors.

use std::time::SystemTime;

use crate::convert::time;

/// A root certificate that the user trusts.
#[derive(uniffi::Record)]
pub struct Anchor {
    /// SHA-256, in hexadecimal.
    pub fingerprint: String,
    pub subject: String,
    pub for_issuers: bool,
    pub for_verifiers: bool,
    pub valid_until: SystemTime,
    #[uniffi(default = false)]
    pub for_verifier_attestation: bool,
    /// The credential types that its issuers may issue. Empty for any.
    #[uniffi(default = [])]
    pub types: Vec<String>,
}

impl From<holdfast::TrustAnchor> for Anchor {
    fn from(it: holdfast::TrustAnchor) -> Self {
        Self {
            fingerprint: it.fingerprint,
            subject: it.subject,
            for_issuers: it.roles.contains(&holdfast::Role::Issuer),
            for_verifiers: it.roles.contains(&holdfast::Role::Verifier),
            for_verifier_attestation: it.roles.contains(&holdfast::Role::VerifierAttestation),
            types: it.types,
            valid_until: time(it.valid_until),
        }
    }
}
