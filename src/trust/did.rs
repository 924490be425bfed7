//! did:key, did:jwk, did:web and did:webvh, and controller documents at an HTTPS URL.

mod webvh;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

pub(crate) use super::did_document::{Document, Method, Purpose};
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::encoding::{from_b64url, parse_json};
use crate::error::{Error, ErrorCode, Remedy, Result, quoted};
use crate::net::Request;

const MAX_DOCUMENT_BYTES: usize = 1 << 20;

/// The DID of a DID URL, or the document's URL of an HTTPS key id.
pub(crate) fn controller_of(id: &str) -> &str {
    let ends: &[char] = if id.starts_with("did:") { &['#', '?', '/'] } else { &['#'] };
    id.split(ends).next().unwrap_or(id)
}

/// The verification method `id`, if the document that it points into authorises it for `purpose`.
/// The caller compares [`Method::controller`] with the issuer or holder.
pub(crate) async fn method(cx: &Context, id: &str, purpose: Purpose) -> Result<Method> {
    resolve(cx, controller_of(id)).await?.method(id, purpose)
}

/// The document of a DID or of an HTTPS controller. Its `id` has been checked.
pub(crate) async fn resolve(cx: &Context, id: &str) -> Result<Document> {
    let resolved = document(cx, id).await;
    if is_self_certifying(id) { resolved } else { resolved.map_err(|error| error.with_remedy(Remedy::IssuerKey)) }
}

/// The origin of a URL, or of the host that a did:web or did:webvh names.
pub(crate) fn origin_of(id: &str) -> Option<url::Origin> {
    let url = match id.splitn(3, ':').collect::<Vec<_>>().as_slice() {
        ["did", "web", location] => web_url(location, "").ok()?,
        ["did", "webvh", rest] => web_url(rest.split_once(':')?.1, "").ok()?,
        _ => id.to_owned(),
    };
    Some(url::Url::parse(&url).ok()?.origin())
}

async fn document(cx: &Context, id: &str) -> Result<Document> {
    let document = match cx.did_documents.get(id) {
        Some(supplied) if !is_self_certifying(id) => supplied.clone(),
        _ => match id.splitn(3, ':').collect::<Vec<_>>().as_slice() {
            ["did", "key", key] => key_document(id, key, PublicKey::from_multikey(key)?.to_jwk()),
            ["did", "jwk", jwk] => jwk_document(id, jwk)?,
            ["did", "web", location] => fetch(cx, &web_url(location, "did.json")?).await?,
            ["did", "webvh", rest] => Box::pin(webvh::resolve(cx, id, rest)).await?,
            ["did", method, _] => {
                let message = format!("the DID method {} is not supported", quoted(method));
                return Err(Error::unsupported(ErrorCode::UnsupportedDidMethod, message));
            }
            ["https" | "http", ..] => fetch(cx, id).await?,
            _ => {
                return Err(Error::invalid(
                    ErrorCode::InvalidDid,
                    "the key's controller is neither a DID nor an HTTPS URL",
                ));
            }
        },
    };
    Document::new(id, document)
}

/// The key that a did:key or did:jwk encodes, given as a DID or a DID URL. No I/O.
pub(crate) fn embedded_key(id: &str) -> Option<PublicKey> {
    let did = controller_of(id);
    match did.strip_prefix("did:key:") {
        Some(key) => PublicKey::from_multikey(key).ok(),
        None => PublicKey::from_jwk(&decode_jwk(did.strip_prefix("did:jwk:")?).ok()?).ok(),
    }
}

fn is_self_certifying(id: &str) -> bool {
    id.starts_with("did:key:") || id.starts_with("did:jwk:")
}

fn decode_jwk(encoded: &str) -> Result<Value> {
    parse_json(&from_b64url(encoded, "the did:jwk")?, "the did:jwk")
}

fn jwk_document(did: &str, encoded: &str) -> Result<Value> {
    let jwk = decode_jwk(encoded)?;
    PublicKey::from_jwk(&jwk)?;
    if jwk.get("d").is_some() {
        return Err(Error::invalid(ErrorCode::InvalidDid, "the did:jwk holds a private key"));
    }
    Ok(key_document(did, "0", jwk))
}

fn key_document(did: &str, fragment: &str, jwk: Value) -> Value {
    let id = format!("{did}#{fragment}");
    let text = |name: &str| jwk.get(name).and_then(Value::as_str);
    let signing = if text("use") == Some("enc") || text("crv") == Some("X25519") { json!([]) } else { json!([id]) };
    json!({
        "id": did,
        "verificationMethod": [{"id": id, "type": "JsonWebKey", "controller": did, "publicKeyJwk": jwk}],
        "assertionMethod": signing,
        "authentication": signing,
    })
}

/// The did:web method: colons separate the steps of the path, and a DID without one is under `/.well-known`.
fn web_url(location: &str, file: &str) -> Result<String> {
    let (host, path) = location.split_once(':').unwrap_or((location, ".well-known"));
    let host = percent_decode_str(host).decode_utf8_lossy();
    let plain = |text: &str, more: &str| {
        !matches!(text, "" | "." | "..") && text.chars().all(|c| c.is_ascii_alphanumeric() || more.contains(c))
    };
    if !plain(&host, ".-:")
        || !path.split(':').all(|step| plain(step, ".-_%") && !step.to_ascii_lowercase().contains("%2e"))
    {
        return Err(Error::invalid(ErrorCode::InvalidDid, "the DID does not name a host and a path"));
    }
    Ok(format!("https://{host}/{}/{file}", path.replace(':', "/")))
}

async fn fetch(cx: &Context, url: &str) -> Result<Value> {
    let request = Request::get(url).accept("application/did+json, application/ld+json, application/json");
    let response = cx.net.send(request.max_bytes(MAX_DOCUMENT_BYTES).cached(60)).await?;
    response.success("the host of the DID document")?.json("the DID document")
}

#[cfg(test)]
mod tests;
