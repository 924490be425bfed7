//! Who asks, and how that was proven.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::trust::Trust;

/// The party that asks for a presentation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Verifier {
    /// The client identifier with its OpenID4VP 1.0 prefix, whichever draft the request was in.
    pub client_id: String,
    /// `certified_name`, or else `claimed_name`. Show it only beside `client_id`.
    pub name: Option<String>,
    /// The name in its certificate, if an anchor vouches for that.
    #[serde(default)]
    pub certified_name: Option<String>,
    /// What it calls itself. Nothing vouches for this.
    #[serde(default)]
    pub claimed_name: Option<String>,
    /// Its own choice of logo: an HTTPS URL, or a `data:` URL of a raster image. It is not fetched.
    pub logo_uri: Option<String>,
    /// How `client_id` was proven.
    pub authentication: Authentication,
    /// Whether something that the user trusts vouches for it.
    pub trust: Trust,
    /// The SHA-256 fingerprint of the X.509 anchor that was reached.
    pub anchor: Option<String>,
    /// Those of the anchors above that one, which vouch for it too.
    #[serde(default)]
    pub further_anchors: Vec<String>,
    /// Over the Digital Credentials API: the origin that the platform reported.
    pub origin: Option<String>,
    /// Where the answer goes: the response or redirect URI, or the origin.
    pub response_to: String,
    /// The request's `verifier_info`. It is passed on as received, and not verified.
    pub info: Vec<VerifierInfo>,
}

/// How a verifier proved its client identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Authentication {
    /// It did not: anyone could have written the request.
    Unsigned,
    /// The request is unsigned, and the platform reported the origin that it came from.
    Origin,
    /// It signed with a key that was registered in advance.
    RegisteredKey,
    /// It signed with a key of its DID.
    Did,
    /// It signed with the key of an X.509 certificate that matches the identifier.
    Certificate,
    /// It signed with the key that a trusted party's attestation names.
    Attestation,
}

/// A statement about the verifier, such as a registration certificate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct VerifierInfo {
    /// How `data` is encoded.
    pub format: String,
    /// The statement: a string or an object.
    pub data: Value,
    /// The credential queries that it is about; empty for all.
    #[serde(default)]
    pub credential_ids: Vec<String>,
}

impl Verifier {
    pub(crate) fn all_anchors(&self) -> impl Iterator<Item = &String> {
        self.anchor.iter().chain(&self.further_anchors)
    }

    /// Whether the request was signed with a key that belongs to `client_id`.
    pub fn is_authenticated(&self) -> bool {
        !matches!(self.authentication, Authentication::Unsigned | Authentication::Origin)
    }
}
