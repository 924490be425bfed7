//! What the user or operator has decided about verifiers.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PresentationVersion;

/// Settings for reading presentation requests.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VerifierOptions {
    /// Verifiers that are known in advance.
    pub registered: Vec<RegisteredVerifier>,
    /// Those whose verifier attestations are believed, beside those under an anchor for attestation.
    pub attestation_issuers: Vec<AttestationIssuer>,
    /// The `transaction_data` types that the user can be shown. A request with another is refused.
    pub transaction_data_types: Vec<String>,
    /// Client identifiers, with their prefix, that are answered even if their X.509 chain has no trusted root.
    pub allow_untrusted: Vec<String>,
    /// Answer in this version, instead of the one inferred from the request.
    pub version: Option<PresentationVersion>,
}

/// A verifier that is known in advance.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RegisteredVerifier {
    /// Its client identifier. One with a prefix is still authenticated as that prefix demands, and so is a bare DID
    /// that has no `jwks`.
    pub client_id: String,
    /// The JWK set that its requests are signed with. With one, an unsigned request is refused.
    #[serde(default)]
    pub jwks: Option<Value>,
    /// The only response and redirect URIs that it may use. With none, only a signed request passes.
    #[serde(default, alias = "redirect_uris")]
    pub response_uris: Vec<String>,
    /// Its client metadata. These members take precedence over those of a request.
    #[serde(default)]
    pub metadata: serde_json::Map<String, Value>,
}

/// A party that vouches for verifiers with `verifier-attestation+jwt` tokens.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AttestationIssuer {
    /// The `iss` of its attestations.
    pub issuer: String,
    /// The JWK set that they are signed with.
    pub jwks: Value,
}

impl VerifierOptions {
    pub(super) fn registration(&self, client_id: &str) -> Option<&RegisteredVerifier> {
        let named = |name: &str| self.registered.iter().find(|known| known.client_id == name);
        // The drafts write a DID without a prefix.
        named(client_id).or_else(|| named(client_id.strip_prefix("decentralized_identifier:")?))
    }
}

impl RegisteredVerifier {
    /// With no keys, URIs or metadata yet.
    pub fn new(client_id: impl Into<String>) -> Self {
        Self { client_id: client_id.into(), ..Self::default() }
    }
}

impl AttestationIssuer {
    /// From its `iss` and its JWK set.
    pub fn new(issuer: impl Into<String>, jwks: Value) -> Self {
        Self { issuer: issuer.into(), jwks }
    }
}
