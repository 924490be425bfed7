//! The keys that an issuer publishes at its web address.

use serde_json::Value;

use super::did::{self, Purpose};
use super::well_known;
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::crypto::jws::Jwt;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Party, Remedy, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::Request;

const NAME: &str = "jwt-vc-issuer";
const WHAT: &str = "the JWT VC issuer metadata";
const MAX_METADATA_BYTES: usize = 1 << 20;
/// The most keys that are tried on one JWT.
const MAX_KEYS_TRIED: usize = 16;

/// From SD-JWT VC's "JWT VC Issuer Metadata", or else from the controller document that `issuer` is the address of
/// (VC-JOSE-COSE, Key Discovery).
pub(super) async fn published_key(cx: &Context, jwt: &Jwt, issuer: &str) -> Result<PublicKey> {
    let found = async {
        if cx.did_documents.contains_key(issuer) {
            return controllers_key(cx, jwt, issuer).await;
        }
        match metadata(cx, issuer).await {
            Ok(metadata) => key_in(cx, jwt, &metadata).await,
            Err(error) if is_absent(&error) => match did::resolve(cx, issuer).await {
                Ok(_) => controllers_key(cx, jwt, issuer).await,
                Err(_) => Err(error),
            },
            Err(error) => Err(error),
        }
    };
    found.await.map_err(|error| error.with_remedy(Remedy::IssuerKey))
}

async fn metadata(cx: &Context, issuer: &str) -> Result<Object> {
    let url = cx
        .net
        .check_url(issuer)
        .map_err(|error| error.about("the issuer has no `x5c` and is no DID, so it must be a URL"))?;
    let inserted = well_known(&url, NAME);
    let appended = format!("{}/.well-known/{NAME}", issuer.trim_end_matches('/'));
    let metadata = match fetch(cx, &inserted).await {
        Err(error)
            if is_absent(&error) && appended != inserted && url.query().is_none() && url.fragment().is_none() =>
        {
            let metadata = fetch(cx, &appended).await.map_err(|later| if is_absent(&later) { error } else { later })?;
            let message = format!("{WHAT} has its well-known name after the issuer's path, and not before it");
            let finding =
                Finding::new(Severity::Must, "issuer_keys_address", Party::Issuer, Step::Verification, message);
            cx.findings.note(finding.with_spec("SD-JWT VC, JWT VC Issuer Metadata"))?;
            metadata
        }
        fetched => fetched?,
    };
    // SD-JWT VC, JWT VC Issuer Metadata: `issuer` is identical to the `iss` of the JWT.
    if metadata.get("issuer").and_then(Value::as_str) != Some(issuer) {
        return Err(Error::verification(ErrorCode::IssuerMismatch, format!("{WHAT} is about another issuer"))
            .with_pointer("/issuer"));
    }
    Ok(metadata)
}

async fn key_in(cx: &Context, jwt: &Jwt, metadata: &Object) -> Result<PublicKey> {
    // SD-JWT VC, JWT VC Issuer Metadata: it has `jwks` or `jwks_uri`, and not both.
    let jwks = match (metadata.get("jwks"), metadata.get("jwks_uri").and_then(Value::as_str)) {
        (Some(jwks), None) => jwks.clone(),
        (None, Some(uri)) => Value::Object(fetch(cx, uri).await?),
        _ => {
            return Err(Error::invalid(
                ErrorCode::InvalidIssuerKeys,
                format!("{WHAT} must have either `jwks` or `jwks_uri`"),
            ));
        }
    };
    // A signature is false only under the key that `kid` names. Without that, its key may be yet to be published.
    let kid = jwt.header_text("kid");
    let is_named = one_or_many(jwks.get("keys")).iter().any(|jwk| jwk.get("kid").is_some_and(|it| it.as_str() == kid));
    let named = jwt.keys_in(Some(&jwks))?.next().filter(|_| is_named);
    signing_key(jwt, jwt.keys_in(Some(&jwks))?, WHAT).or_else(|error| named.ok_or(error))
}

async fn controllers_key(cx: &Context, jwt: &Jwt, issuer: &str) -> Result<PublicKey> {
    let document = did::resolve(cx, issuer).await?;
    match jwt.header_text("kid").filter(|kid| document.defines(kid)) {
        Some(kid) => Ok(document.method(kid, Purpose::Assertion)?.key),
        None => {
            let keys = document.methods(Purpose::Assertion).into_iter().map(|method| method.key);
            signing_key(jwt, keys, "the issuer's controller document")
        }
    }
}

fn signing_key(jwt: &Jwt, keys: impl Iterator<Item = PublicKey>, place: &str) -> Result<PublicKey> {
    let algorithm = jwt.algorithm()?;
    let unknown =
        || Error::verification(ErrorCode::UnknownKey, format!("{place} has no {algorithm} key that has signed it"));
    keys.take(MAX_KEYS_TRIED).find(|key| jwt.verify(key).is_ok()).ok_or_else(unknown)
}

async fn fetch(cx: &Context, url: &str) -> Result<Object> {
    let request = Request::get(url).accept("application/json").max_bytes(MAX_METADATA_BYTES).cached(60);
    cx.net.send(request).await?.success(WHAT)?.object(WHAT)
}

/// Whether the host has answered, and has nothing of the kind there.
fn is_absent(error: &Error) -> bool {
    error.is_any(&[ErrorCode::PeerError, ErrorCode::InvalidJson]) && !error.is_retryable()
}
