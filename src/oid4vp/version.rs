//! Which version a request is in. None names its own, so the parameters have to tell.

use serde::{Deserialize, Serialize};

use super::parameters::Parameters;
use crate::encoding::{Object, one_or_many};

/// The members of a credential query that no draft up to 24 has.
const FINAL_QUERY_MEMBERS: [&str; 3] = ["multiple", "trusted_authorities", "require_cryptographic_holder_binding"];

/// A range of OpenID4VP versions whose responses are written alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum PresentationVersion {
    /// Drafts 18 to 21: `client_id_scheme`, and Presentation Exchange.
    #[serde(rename = "draft21", alias = "draft18", alias = "draft19", alias = "draft20")]
    Draft21,
    /// Drafts 22 to 24: prefixed client identifiers, and one presentation for each DCQL query.
    #[serde(rename = "draft24", alias = "draft22", alias = "draft23")]
    Draft24,
    /// OpenID4VP 1.0.
    #[serde(rename = "1.0", alias = "v1")]
    V1,
}

impl PresentationVersion {
    /// A request with no mark of a draft is taken for 1.0.
    pub(super) fn infer(parameters: &Parameters, metadata: &Object, client_id: &str) -> Self {
        let given = |names: &[&str]| names.iter().any(|name| parameters.has(name));
        let declared = |names: &[&str]| names.iter().any(|name| metadata.contains_key(*name));
        let prefixed = |prefixes: &[&str]| prefixes.iter().any(|prefix| client_id.starts_with(prefix));
        let queries = one_or_many(parameters.get("dcql_query").and_then(|query| query.get("credentials")));
        let early = given(&["client_id_scheme", "client_metadata_uri", "registration"])
            || parameters.claimed_vp_token().is_some()
            || prefixed(&["https:", "http:"])
            || matches!(parameters.text("response_mode"), Ok(Some("w3c_dc_api" | "w3c_dc_api.jwt")));
        let draft = if early { Self::Draft21 } else { Self::Draft24 };
        let has_definition = given(&["presentation_definition", "presentation_definition_uri"])
            || parameters.claimed_vp_token().is_some();
        let has_dcql = given(&["dcql_query"]);
        let has_final_mark = given(&["verifier_info"])
            || declared(&["vp_formats_supported", "encrypted_response_enc_values_supported"])
            || prefixed(&["decentralized_identifier:"])
            || queries.iter().any(|query| FINAL_QUERY_MEMBERS.iter().any(|name| query.get(name).is_some()));
        let has_draft_mark = early
            || declared(&["vp_formats", "authorization_encrypted_response_alg"])
            || prefixed(&["did:", "x509_san_uri:"])
            // SIOPv2 alone is no part of 1.0.
            || !has_dcql;
        // A request with both kinds of query is meant for wallets of several versions.
        let needs_definition = has_definition && (early || !has_dcql);
        if needs_definition || (has_draft_mark && !has_final_mark) { draft } else { Self::V1 }
    }

    pub(super) fn is_draft(self) -> bool {
        self != Self::V1
    }
}

impl std::fmt::Display for PresentationVersion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&crate::error::wire_name(self))
    }
}
