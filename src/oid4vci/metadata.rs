//! What a flow keeps of the credential issuer metadata (OpenID4VCI 1.0 §12.2.4).

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::display::DisplayMetadata;
use super::encryption::EncryptionSupport;
use super::version::Section;
use super::{IssuanceVersion, number, owned_text};
use crate::context::Context;
use crate::encoding::{Object, strings};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Issuer {
    /// Exactly as the issuer writes it: it is the audience of key proofs.
    pub(crate) identifier: String,
    pub(crate) version: IssuanceVersion,
    /// Whether the metadata left the version open.
    pub(crate) is_guess: bool,
    /// The subject of the trusted certificate that signed the metadata.
    pub(crate) signed_by: Option<String>,
    /// Empty when the issuer is its own authorization server.
    pub(super) authorization_servers: Vec<String>,
    pub(super) credential_endpoint: String,
    pub(super) batch_endpoint: Option<String>,
    pub(super) nonce_endpoint: Option<String>,
    pub(super) deferred_endpoint: Option<String>,
    pub(super) notification_endpoint: Option<String>,
    pub(super) batch_size: Option<usize>,
    pub(super) encryption: EncryptionSupport,
    pub(super) display: DisplayMetadata,
}

impl Issuer {
    pub(super) fn read(cx: &Context, version: IssuanceVersion, document: &Object) -> Result<Self> {
        let rules = version.rules(Section::Metadata);
        let missing = |name: &str| {
            rules.invalid(ErrorCode::InvalidMetadata, &format!("/{name}"), format!("the metadata has no `{name}`"))
        };
        let required = |name: &str| owned_text(document, name).ok_or_else(|| missing(name));
        if !document.get("credential_configurations_supported").is_some_and(Value::is_object) {
            if document.contains_key("credentials_supported") {
                let message = "the metadata has only `credentials_supported`, as drafts before 13 did";
                return Err(
                    Error::unsupported(ErrorCode::UnsupportedVersion, message).with_pointer("/credentials_supported")
                );
            }
            return Err(missing("credential_configurations_supported"));
        }

        let mut authorization_servers = strings(document.get("authorization_servers"));
        if authorization_servers.is_empty()
            && let Some(server) = owned_text(document, "authorization_server")
        {
            let message = "`authorization_server` stands for `authorization_servers`";
            rules.note(cx, Severity::Must, "metadata_before_draft_13", "/authorization_server", message)?;
            authorization_servers.push(server);
        }
        let batch = document.get("batch_credential_issuance").filter(|batch| !batch.is_null());
        let batch_size = number(batch.and_then(|batch| batch.get("batch_size")));
        let batch_size = batch_size.and_then(|size| usize::try_from(size).ok()).filter(|size| *size > 0);
        // OpenID4VCI 1.0 §12.2.4: `batch_size` is 2 or greater.
        let least = if version == IssuanceVersion::V1 { 2 } else { 1 };
        if batch.is_some() && batch_size.is_none_or(|size| size < least) {
            let message = format!("`batch_size` is not a number of at least {least}");
            rules.note(cx, Severity::Must, "invalid_batch_size", "/batch_credential_issuance/batch_size", message)?;
        }
        Ok(Self {
            identifier: required("credential_issuer")?,
            version,
            is_guess: false,
            signed_by: None,
            authorization_servers,
            credential_endpoint: required("credential_endpoint")?,
            batch_endpoint: owned_text(document, "batch_credential_endpoint"),
            nonce_endpoint: owned_text(document, "nonce_endpoint"),
            deferred_endpoint: owned_text(document, "deferred_credential_endpoint"),
            notification_endpoint: owned_text(document, "notification_endpoint"),
            batch_size,
            encryption: EncryptionSupport::read(document),
            display: DisplayMetadata::of_issuer(document.get("display")),
        })
    }

    /// OpenID4VCI 1.0 §12.2.4: without `authorization_servers`, the issuer is its own authorization server.
    pub(super) fn server_identifiers(&self) -> &[String] {
        match self.authorization_servers.as_slice() {
            [] => std::slice::from_ref(&self.identifier),
            listed => listed,
        }
    }

    /// Whether nonces come from the nonce endpoint alone, and not with tokens and credentials.
    pub(super) fn uses_nonce_endpoint(&self) -> bool {
        self.nonce_endpoint.is_some() && self.version >= IssuanceVersion::Draft15
    }

    /// The endpoints without which a spent code would yield nothing must pass the network guard.
    pub(super) fn check_endpoints(&self, cx: &Context) -> Result<()> {
        let endpoints = [
            ("credential_endpoint", Some(&self.credential_endpoint)),
            (
                "batch_credential_endpoint",
                self.batch_endpoint.as_ref().filter(|_| self.version == IssuanceVersion::Draft13),
            ),
            ("nonce_endpoint", self.nonce_endpoint.as_ref()),
            ("deferred_credential_endpoint", self.deferred_endpoint.as_ref()),
        ];
        for (name, url) in endpoints.into_iter().filter_map(|(name, url)| Some((name, url?))) {
            cx.net.check_url(url).map_err(|error| {
                let error = error.about(format_args!("`{name}`")).with_pointer(format!("/{name}"));
                self.version.rules(Section::Metadata).violation(error)
            })?;
        }
        Ok(())
    }
}
