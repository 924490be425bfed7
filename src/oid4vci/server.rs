//! Finding and choosing the authorization server (RFC 8414).

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::discovery::{FailedLookups, check_identifier, well_known_appended};
use super::metadata::Issuer;
use super::offer::PRE_AUTHORIZED;
use super::version::Section;
use super::{GrantType, owned_text, text};
use crate::context::Context;
use crate::encoding::{Object, strings};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::Severity;
use crate::net::Request;
use crate::trust::well_known;

/// The most authorization servers of one issuer that are looked at.
pub(super) const MAX_SERVERS: usize = 10;
const MAX_METADATA_BYTES: usize = 1 << 20;
const WHAT: &str = "the authorization server metadata";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Server {
    pub(crate) identifier: String,
    pub(crate) token_endpoint: String,
    pub(crate) authorization_endpoint: Option<String>,
    pub(crate) par_endpoint: Option<String>,
    pub(crate) challenge_endpoint: Option<String>,
    pub(crate) grant_types: Vec<String>,
    pub(crate) auth_methods: Vec<String>,
    pub(crate) pkce_methods: Vec<String>,
    pub(crate) dpop_algorithms: Vec<String>,
    pub(crate) attestation_algorithms: Vec<String>,
    pub(crate) attestation_pop_algorithms: Vec<String>,
    /// Whether it takes a pre-authorized code without a client id, when it says (OpenID4VCI 1.0 §12.3).
    pub(crate) anonymous_access: Option<bool>,
    /// Whether it promises `iss` in authorization responses (RFC 9207).
    pub(crate) sends_iss: bool,
    /// Whether it takes authorization requests only as signed request objects (RFC 9101 §10.5).
    #[serde(default)]
    pub(crate) requires_signed_request: bool,
}

impl Server {
    /// The server that `hint` names, or else the first of the issuer's that supports the grant.
    pub(super) async fn choose(
        cx: &Context,
        issuer: &Issuer,
        document: &Object,
        hint: Option<&str>,
        grant: GrantType,
    ) -> Result<Self> {
        let listed = issuer.server_identifiers();
        if let Some(hint) = hint {
            // OpenID4VCI 1.0 §4.1.1: the offer's `authorization_server` is one of the issuer's `authorization_servers`.
            if !listed.iter().any(|server| server == hint) {
                let message = format!("the issuer's metadata does not list the authorization server {}", quoted(hint));
                let error = Error::verification(ErrorCode::UnlistedAuthorizationServer, message);
                return Err(issuer
                    .version
                    .rules(Section::Metadata)
                    .violation(error.with_pointer("/authorization_servers")));
            }
            return Self::find(cx, issuer, document, hint).await;
        }
        let mut fallback: Option<Result<Self>> = None;
        for identifier in listed.iter().take(MAX_SERVERS) {
            let found = Self::find(cx, issuer, document, identifier).await;
            if found.as_ref().is_ok_and(|server| server.supports(grant)) {
                return found;
            }
            // A server that could not be read may be the one that the code is for, and no other may see it.
            if fallback.as_ref().is_none_or(|held| held.is_ok() && found.is_err()) {
                fallback = Some(found);
            }
        }
        fallback.unwrap_or_else(|| Err(Error::internal("an issuer without an authorization server")))
    }

    pub(super) async fn find(cx: &Context, issuer: &Issuer, document: &Object, identifier: &str) -> Result<Self> {
        let found = async {
            let url = check_identifier(cx, identifier)?;
            let oauth = "oauth-authorization-server";
            let openid = "openid-configuration";
            let mut addresses = vec![
                well_known(&url, oauth),
                well_known_appended(&url, oauth),
                well_known_appended(&url, openid),
                well_known(&url, openid),
            ];
            addresses.dedup();
            let rules = issuer.version.rules(Section::Metadata);
            let mut failed_lookups = FailedLookups::default();
            for (index, address) in addresses.iter().enumerate() {
                match fetch(cx, identifier, address).await {
                    Ok(metadata) => {
                        if index > 0 {
                            let message = format!("{WHAT} is not at its RFC 8414 address, but at {}", quoted(address));
                            rules.note(cx, Severity::Should, "server_metadata_address", "", message)?;
                        }
                        return Self::read(identifier, &metadata);
                    }
                    // RFC 8414 §3.3. Whoever could put it there must not get to choose among the other addresses.
                    Err(error) if error.is(ErrorCode::IssuerMismatch) => return Err(error),
                    Err(error) => failed_lookups.add(error)?,
                }
            }
            let error = failed_lookups.into_error(WHAT, &addresses);
            let is_absent = error.is_any(&[ErrorCode::MetadataNotFound, ErrorCode::InvalidJson]);
            let is_in_issuer_metadata = identifier == issuer.identifier && document.contains_key("token_endpoint");
            if !(is_absent && is_in_issuer_metadata) {
                return Err(error);
            }
            let message = format!("{WHAT} is missing; the issuer metadata's `token_endpoint` is used");
            rules.note(cx, Severity::Should, "server_metadata_missing", "/token_endpoint", message)?;
            Self::read(identifier, document)
        };
        found.await.blame(Party::Issuer, Step::Metadata)
    }

    pub(super) fn read(identifier: &str, metadata: &Object) -> Result<Self> {
        let list = |name: &str| strings(metadata.get(name));
        let flag = |name: &str| metadata.get(name).and_then(Value::as_bool);
        let token_endpoint = owned_text(metadata, "token_endpoint").ok_or_else(|| {
            let error = Error::invalid(ErrorCode::InvalidServerMetadata, format!("{WHAT} has no `token_endpoint`"));
            error.with_pointer("/token_endpoint").with_spec("RFC 8414 §2")
        })?;
        Ok(Self {
            identifier: identifier.to_owned(),
            token_endpoint,
            authorization_endpoint: owned_text(metadata, "authorization_endpoint"),
            par_endpoint: owned_text(metadata, "pushed_authorization_request_endpoint"),
            challenge_endpoint: owned_text(metadata, "challenge_endpoint"),
            grant_types: list("grant_types_supported"),
            auth_methods: list("token_endpoint_auth_methods_supported"),
            pkce_methods: list("code_challenge_methods_supported"),
            dpop_algorithms: list("dpop_signing_alg_values_supported"),
            attestation_algorithms: list("client_attestation_signing_alg_values_supported"),
            attestation_pop_algorithms: list("client_attestation_pop_signing_alg_values_supported"),
            anonymous_access: flag("pre-authorized_grant_anonymous_access_supported"),
            sends_iss: flag("authorization_response_iss_parameter_supported") == Some(true),
            requires_signed_request: flag("require_signed_request_object") == Some(true),
        })
    }

    pub(super) fn supports(&self, grant: GrantType) -> bool {
        let lists = |name: &str| self.grant_types.iter().any(|listed| listed == name);
        match grant {
            GrantType::PreAuthorizedCode => lists(PRE_AUTHORIZED) || self.anonymous_access == Some(true),
            GrantType::AuthorizationCode => {
                self.authorization_endpoint.is_some() && (self.grant_types.is_empty() || lists("authorization_code"))
            }
            GrantType::RefreshToken => lists("refresh_token"),
        }
    }

    pub(super) fn supports_auth_method(&self, auth_method: &str) -> bool {
        self.auth_methods.iter().any(|listed| listed == auth_method)
    }
}

async fn fetch(cx: &Context, identifier: &str, address: &str) -> Result<Object> {
    let request = Request::get(address).accept("application/json").max_bytes(MAX_METADATA_BYTES).cached(0);
    let metadata = cx.net.send(request).await?.success(WHAT)?.object(WHAT)?;
    match text(&metadata, "issuer") {
        // RFC 8414 §3.3: `issuer` is identical to the identifier that was asked for.
        Some(named) if named == identifier => Ok(metadata),
        // Many hosts answer any path with some JSON.
        None if !metadata.contains_key("token_endpoint") => {
            Err(Error::invalid(ErrorCode::InvalidJson, format!("{WHAT} is some other JSON")))
        }
        named => {
            let message =
                format!("{WHAT} of {} names {}", quoted(identifier), named.map_or("no issuer".into(), quoted));
            Err(Error::verification(ErrorCode::IssuerMismatch, message)
                .with_pointer("/issuer")
                .with_spec("RFC 8414 §3.3"))
        }
    }
}
