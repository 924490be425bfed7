//! Verifying a JWT with a key that belongs to the party it names.

use serde_json::Value;
use url::Url;

use super::Trust;
use super::did::{self, Purpose};
use super::x509::{self, Certified};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Certificate, PublicKey, Role};
use crate::error::{Error, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::net::Request;

const MAX_METADATA_BYTES: usize = 1 << 20;

/// Who made a signature that has verified.
#[derive(Debug, Clone)]
pub(crate) struct Signed {
    /// In the issuer that was claimed, whatever it issues.
    pub(crate) trust: Trust,
    /// The key was found through the issuer's name: in its DID document, or at its web address.
    pub(crate) is_resolved: bool,
    /// The chain, if it has the key, and what it establishes.
    pub(crate) certified: Option<(Vec<Certificate>, Certified)>,
    /// When an anchor vouches for a certificate that has no names: its subject, and the trust in
    /// that. `trust` is about the claimed issuer, of which such a certificate proves nothing.
    pub(crate) certified_subject: Option<(String, Trust)>,
}

impl Signed {
    pub(crate) fn by_resolved_key(issuer: &str) -> Self {
        let by = if issuer.starts_with("did:") { "a DID" } else { "its web address" };
        let trust = Trust::untrusted(format!("it is identified by {by}, under no trust anchor"));
        Self { trust, is_resolved: true, certified: None, certified_subject: None }
    }

    /// For a signature by the leaf's key, in the name of `issuer`. A DID's document must have that key too.
    pub(crate) fn by_chain(cx: &Context, chain: Vec<Certificate>, issuer: Option<&str>) -> Result<Self> {
        let certified = x509::evaluate(cx, &chain, Role::Issuer, cx.now())?;
        let is_resolved = issuer.is_some_and(|issuer| issuer.starts_with("did:"));
        let (mut trust, mut certified_subject) = (certified.trust.clone(), None);
        if let Some((leaf, issuer)) = chain.first().zip(issuer).filter(|_| !is_resolved)
            && !check_name(cx, leaf, issuer)?
        {
            certified_subject = trust.is_trusted().then(|| (leaf.subject.clone(), trust));
            trust = Trust::untrusted("its certificate does not name it");
        }
        Ok(Self { trust, is_resolved, certified: Some((chain, certified)), certified_subject })
    }

    pub(crate) fn leaf(&self) -> Option<&Certificate> {
        self.certified.as_ref()?.0.first()
    }
}

/// Verifies a JWT as `issuer`'s.
///
/// A DID's key comes from its document alone. Otherwise it comes from `x5c`, or else from the
/// issuer's `/.well-known/jwt-vc-issuer`. A `jwk` or `jku` header is never believed.
pub(crate) async fn verify_issuer_jwt(cx: &Context, jwt: &Jwt, issuer: Option<&str>) -> Result<Signed> {
    jwt.algorithm()?;
    let chain = jwt.x5c()?;
    let (key, signed) = match (issuer, chain.first().map(Certificate::public_key)) {
        (Some(did), certified) if did.starts_with("did:") => {
            let key = did_key(cx, jwt, did).await?;
            // A chain beside a DID adds trust only if it certifies the same key.
            match certified.is_some_and(|certified| certified.is_ok_and(|certified| certified == key)) {
                true => (key, Signed::by_chain(cx, chain, issuer)?),
                false => (key, Signed::by_resolved_key(did)),
            }
        }
        (_, Some(key)) => {
            let signed = Signed::by_chain(cx, chain, issuer)?;
            (key?, signed)
        }
        (Some(url), None) => (published_key(cx, jwt, url).await?, Signed::by_resolved_key(url)),
        (None, None) => {
            return Err(Error::verification(
                "unknown_key",
                "there is neither an `iss` nor an `x5c` to find the key by",
            ));
        }
    };
    jwt.verify(&key)?;
    Ok(signed)
}

/// Inserts a well-known name between the host and the path (RFC 8615), without a final slash.
pub(crate) fn well_known(url: &Url, name: &str) -> String {
    format!("{}/.well-known/{name}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}

/// Whether a DNS or URI name in the certificate is `issuer`'s.
pub(crate) fn is_named(leaf: &Certificate, issuer: &str) -> bool {
    // A user name lets a URL read like another host's, as in `https://bank.example@other.example`.
    let url = Url::parse(issuer).ok().filter(|url| url.username().is_empty() && url.password().is_none());
    let ours = url.as_ref().and_then(Url::host_str).unwrap_or(issuer);
    let by_dns = |name: &String| match name.strip_prefix("*.") {
        Some(parent) => ours.split_once('.').is_some_and(|(label, rest)| {
            label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') && rest.eq_ignore_ascii_case(parent)
        }),
        None => name.eq_ignore_ascii_case(ours),
    };
    let is_below = |name: &str, issuer: &str| {
        issuer.strip_prefix(name.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    // Dot segments could lead out from under the name.
    let stays_below = |name: &str| {
        url.as_ref().zip(Url::parse(name).ok()).is_none_or(|(url, name)| is_below(name.as_str(), url.as_str()))
    };
    let by_uri = |name: &String| is_below(name, issuer) && stays_below(name);
    leaf.dns_names.iter().any(by_dns) || leaf.uri_names.iter().any(by_uri)
}

/// Whether the certificate is `issuer`'s. One that names only others is refused. One with no
/// names proves nothing about `iss`: any holder of such a certificate could claim any issuer.
fn check_name(cx: &Context, leaf: &Certificate, issuer: &str) -> Result<bool> {
    if is_named(leaf, issuer) {
        return Ok(true);
    }
    let message = format!("the certificate of {} does not name the issuer {}", quoted(&leaf.subject), quoted(issuer));
    if !(leaf.dns_names.is_empty() && leaf.uri_names.is_empty()) {
        return Err(Error::verification("issuer_mismatch", message).with_pointer("/iss"));
    }
    cx.findings.note(Finding::new(
        Severity::Info,
        "certificate_without_name",
        Party::Issuer,
        Step::Verification,
        message,
    ))?;
    Ok(false)
}

/// Looks only in the document of `did`, whatever `kid` points at.
async fn did_key(cx: &Context, jwt: &Jwt, did: &str) -> Result<PublicKey> {
    let document = did::resolve(cx, did::controller_of(did)).await?;
    let kid = jwt.header_text("kid").or(did.contains('#').then_some(did));
    if let Some(kid) = kid {
        if kid.starts_with("did:") && did::controller_of(kid) != did::controller_of(did) {
            return Err(Error::verification("issuer_mismatch", "`kid` names a key of another DID than the issuer's"));
        }
        if kid.contains('#') && document.defines(kid) || !kid.contains(':') && document.defines(kid) {
            return Ok(document.method(kid, Purpose::Assertion)?.key);
        }
    }
    let algorithm = jwt.algorithm()?;
    let mut eligible = document.methods(Purpose::Assertion).into_iter().filter(|method| method.key.suits(algorithm));
    let (Some(only), None) = (eligible.next(), eligible.next()) else {
        return Err(Error::verification(
            "unknown_key",
            "`kid` does not single out a key that the issuer's DID may sign credentials with",
        ));
    };
    let message = "`kid` names no key in the issuer's DID document; its only eligible key was used";
    let finding = Finding::new(Severity::Should, "issuer_kid_inexact", Party::Issuer, Step::Verification, message);
    cx.findings.note(finding.with_spec("VC Data Model 1.1 §6.3.1"))?;
    Ok(only.key)
}

/// SD-JWT VC, "JWT VC Issuer Metadata".
async fn published_key(cx: &Context, jwt: &Jwt, issuer: &str) -> Result<PublicKey> {
    let what = "the JWT VC issuer metadata";
    let fetch = async |url: &str| {
        let request = Request::get(url).accept("application/json").max_bytes(MAX_METADATA_BYTES).cached(60);
        cx.net.send(request).await?.success(what)?.object(what)
    };
    let url = cx
        .net
        .check_url(issuer)
        .map_err(|error| error.about("the issuer has no `x5c` and is no DID, so it must be a URL"))?;
    let metadata = fetch(&well_known(&url, "jwt-vc-issuer")).await?;
    if metadata.get("issuer").and_then(Value::as_str) != Some(issuer) {
        return Err(
            Error::verification("issuer_mismatch", format!("{what} is about another issuer")).with_pointer("/issuer")
        );
    }
    let jwks = match (metadata.get("jwks"), metadata.get("jwks_uri").and_then(Value::as_str)) {
        (Some(jwks), None) => jwks.clone(),
        (None, Some(uri)) => Value::Object(fetch(uri).await?),
        _ => {
            return Err(Error::invalid("invalid_issuer_keys", format!("{what} must have either `jwks` or `jwks_uri`")));
        }
    };
    let (mut keys, algorithm) = (jwt.keys_in(Some(&jwks))?.take(16).peekable(), jwt.algorithm()?);
    let first = keys.peek().cloned();
    keys.find(|key| jwt.verify(key).is_ok())
        .or(first)
        .ok_or_else(|| Error::verification("unknown_key", format!("{what} has no {algorithm} key for this `kid`")))
}

#[cfg(test)]
mod tests;
