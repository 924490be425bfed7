//! Retrieving the credential issuer metadata (OpenID4VCI 1.0 §12.2.2).

use serde_json::Value;
use url::Url;

use super::configuration::Configuration;
use super::metadata::Issuer;
use super::server::{MAX_SERVERS, Server};
use super::signed_metadata::{check_typ, merge_signed_metadata, trusted_signer};
use super::version::Section;
use super::{IssuanceVersion, text};
use crate::context::Context;
use crate::crypto::Role;
use crate::crypto::jws::Jwt;
use crate::encoding::Object;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, quoted};
use crate::finding::Severity;
use crate::net::{Request, Response};
use crate::trust::well_known;

const NAME: &str = "openid-credential-issuer";
const WHAT: &str = "the issuer metadata";

/// All that an issuer and its authorization servers publish.
pub(crate) struct Discovery {
    pub(crate) issuer: Issuer,
    /// The issuer metadata, with any trusted signed values in place.
    pub(crate) document: Object,
    /// By identifier.
    pub(crate) servers: Vec<(String, Result<Server>)>,
}

/// Reads every configuration and every authorization server, where a flow reads only those it needs.
pub(crate) async fn discover(cx: &Context, identifier: &str, version: Option<IssuanceVersion>) -> Result<Discovery> {
    let (issuer, document) = find_issuer(cx, identifier, version).await?;
    // They are read for their findings.
    for id in Configuration::ids(&document) {
        Configuration::read(cx, issuer.version, &document, id)?;
    }
    let mut servers = Vec::new();
    for name in issuer.server_identifiers().iter().take(MAX_SERVERS) {
        servers.push((name.clone(), Server::find(cx, &issuer, &document, name).await));
    }
    Ok(Discovery { issuer, document, servers })
}

pub(super) async fn find_issuer(
    cx: &Context,
    identifier: &str,
    chosen: Option<IssuanceVersion>,
) -> Result<(Issuer, Object)> {
    let found = async {
        let url = check_identifier(cx, identifier)?;
        // OpenID4VCI 1.0 §12.2.2 inserts the well-known name between host and path. The drafts append it.
        let inserted = well_known(&url, NAME);
        let appended = well_known_appended(&url, NAME);
        let mut addresses = vec![inserted.clone(), appended.clone()];
        if identifier.ends_with('/') {
            addresses.insert(0, format!("{inserted}/"));
        }
        addresses.dedup();
        let mut failed_lookups = FailedLookups::default();
        for address in &addresses {
            let fetched = match fetch(cx, identifier, address, chosen).await {
                Ok(fetched) => fetched,
                Err(error) => {
                    failed_lookups.add(error)?;
                    continue;
                }
            };
            let form = if inserted == appended {
                AddressForm::NoPath
            } else if *address == appended {
                AddressForm::Appended
            } else {
                AddressForm::Inserted
            };
            return fetched.read(cx, chosen, form);
        }
        let rules = chosen.unwrap_or(IssuanceVersion::V1).rules(Section::Retrieval);
        Err(rules.violation(failed_lookups.into_error(WHAT, &addresses)))
    };
    found.await.blame(Party::Issuer, Step::Metadata)
}

/// An identifier is compared as written, so it is only checked here, never normalised.
pub(super) fn check_identifier(cx: &Context, identifier: &str) -> Result<Url> {
    let url = cx.net.check_url(identifier).map_err(|error| error.about(quoted(identifier)))?;
    // OpenID4VCI 1.0 §12.2.1: an identifier has no query and no fragment.
    if url.query().is_some() || url.fragment().is_some() {
        let message = format!("the identifier {} has a query or a fragment", quoted(identifier));
        return Err(Error::invalid(ErrorCode::InvalidIdentifier, message));
    }
    Ok(url)
}

/// The well-known name after the path, as OpenID Connect and the drafts have it.
pub(crate) fn well_known_appended(url: &Url, name: &str) -> String {
    format!("{}/.well-known/{name}", url.as_str().trim_end_matches('/'))
}

/// Why the well-known addresses that were tried so far did not serve.
#[derive(Default)]
pub(super) struct FailedLookups(Option<Error>);

impl FailedLookups {
    /// Gives the error back when another address would not help, or must not be allowed to.
    pub(super) fn add(&mut self, error: Error) -> Result<()> {
        let rank = |error: &Error| match error.known_code() {
            Some(ErrorCode::IssuerMismatch) => Some(4),
            Some(ErrorCode::PeerError) if error.is_retryable() => Some(3),
            Some(ErrorCode::InvalidJson) => Some(2),
            Some(ErrorCode::PeerError) => Some(1),
            _ => None,
        };
        if rank(&error).is_none() {
            return Err(error);
        }
        if rank(&error) > self.0.as_ref().and_then(rank) {
            self.0 = Some(error);
        }
        Ok(())
    }

    /// The most informative of the errors.
    pub(super) fn into_error(self, what: &str, addresses: &[String]) -> Error {
        let tried: Vec<String> = addresses.iter().map(|address| quoted(address)).collect();
        let missing =
            Error::of(ErrorKind::Peer, ErrorCode::MetadataNotFound, format!("{what} is not at {}", tried.join(" or ")));
        match self.0 {
            Some(error) => match error.peer().filter(|_| !error.is_retryable()) {
                Some(peer) => missing.with_peer(peer.clone()),
                None => error,
            },
            None => missing,
        }
    }
}

/// Where the well-known name stands in the address that served the metadata.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AddressForm {
    /// Before the identifier's path, as only in 1.0.
    Inserted,
    /// After the path, as in the drafts.
    Appended,
    /// The identifier has no path, so all versions have the same address.
    NoPath,
}

/// Metadata that is known to be about the issuer that was asked for.
struct FetchedMetadata {
    document: Object,
    signed_by: Option<String>,
    media_type: String,
}

impl FetchedMetadata {
    fn read(self, cx: &Context, chosen: Option<IssuanceVersion>, form: AddressForm) -> Result<(Issuer, Object)> {
        let Self { document, signed_by, media_type } = self;
        let is_jwt = media_type == "application/jwt" && signed_by.is_some();
        let known = chosen.or(is_jwt.then_some(IssuanceVersion::V1)).or_else(|| IssuanceVersion::infer(&document));
        let version = known.unwrap_or_else(|| guess_version(&document, form));
        let rules = version.rules(Section::Retrieval);
        if version == IssuanceVersion::V1 && form == AddressForm::Appended {
            let message = "the metadata is only at the drafts' address, with the well-known name after the path";
            rules.note(cx, Severity::Must, "metadata_at_draft_address", "", message)?;
        }
        // OpenID4VCI 1.0 §12.2.2: metadata is `application/json`, or `application/jwt` if it is signed.
        if media_type != "application/json" && !is_jwt {
            let message = format!("the metadata is served as {}", quoted(&media_type));
            rules.note(cx, Severity::Must, "metadata_media_type", "", message)?;
        }
        let issuer = Issuer { signed_by, is_guess: known.is_none(), ..Issuer::read(cx, version, &document)? };
        Ok((issuer, document))
    }
}

/// For metadata that any version could have written. The token response may yet correct this.
fn guess_version(document: &Object, form: AddressForm) -> IssuanceVersion {
    let mut all = document.get("credential_configurations_supported").and_then(Value::as_object).into_iter().flatten();
    let is_recent = all.any(|(_, entry)| entry.get("format").is_some_and(|format| format == "dc+sd-jwt"));
    match form {
        AddressForm::Inserted => IssuanceVersion::V1,
        AddressForm::Appended if is_recent => IssuanceVersion::Draft15,
        AddressForm::NoPath if is_recent => IssuanceVersion::V1,
        _ if document.contains_key("batch_credential_issuance") => IssuanceVersion::Draft14,
        _ => IssuanceVersion::Draft13,
    }
}

async fn fetch(
    cx: &Context,
    identifier: &str,
    address: &str,
    chosen: Option<IssuanceVersion>,
) -> Result<FetchedMetadata> {
    let get = |accept: &'static str| cx.net.send(Request::get(address).accept(accept).cached(0));
    // OpenID4VCI 1.0 §12.2.3: signed metadata is rejected unless its signer is trusted, so it is asked for only where
    // there is an anchor for issuers.
    let wants_signed = cx.anchors.iter().any(|anchor| anchor.roles.contains(&Role::Issuer));
    let accept = if wants_signed { "application/jwt, application/json;q=0.9" } else { "application/json" };
    let mut response = get(accept).await?;
    let rules = IssuanceVersion::V1.rules(Section::SignedMetadata);
    let mut signed = None;
    if is_jwt(&response) {
        let jwt = Jwt::decode(response.text(WHAT)?, WHAT)?;
        check_typ(rules, &jwt)?;
        signed = trusted_signer(cx, rules, &jwt, identifier).await?.map(|signer| (jwt.claims, signer));
    }
    // OpenID4VCI 1.0 §12.2.2: every issuer must also serve its metadata unsigned.
    let has_refused_accept = matches!(response.status, 400 | 406 | 415);
    if wants_signed && signed.is_none() && (is_jwt(&response) || has_refused_accept) {
        response = get("application/json").await?;
    }
    let media_type = response.media_type();
    let (mut document, mut signed_by) = match signed {
        Some((claims, signer)) => (claims, Some(signer)),
        None if is_jwt(&response) => {
            let message = "the issuer publishes only signed metadata, and no trust anchor vouches for its signer";
            return Err(rules.violation(Error::denied(ErrorCode::UntrustedMetadata, message)));
        }
        None => (response.success(WHAT)?.object(WHAT)?, None),
    };

    let version = chosen.or_else(|| IssuanceVersion::infer(&document)).unwrap_or(IssuanceVersion::V1);
    if signed_by.is_none() {
        signed_by = merge_signed_metadata(cx, version, identifier, &mut document).await?;
    }
    // OpenID4VCI 1.0 §12.2.4: `credential_issuer` is identical to the identifier that was asked for.
    let named = text(&document, "credential_issuer");
    if named != Some(identifier) {
        let named = named.map_or("no issuer".to_owned(), quoted);
        let message = format!("the metadata of {} names {named}", quoted(identifier));
        let error = Error::verification(ErrorCode::IssuerMismatch, message).with_pointer("/credential_issuer");
        return Err(version.rules(Section::Metadata).violation(error));
    }
    Ok(FetchedMetadata { document, signed_by, media_type })
}

fn is_jwt(response: &Response) -> bool {
    response.is_success() && response.media_type() == "application/jwt"
}
