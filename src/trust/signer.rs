//! Verifying a JWT with a key that belongs to the party it names.

use url::Url;

use super::Trust;
use super::did::{self, Purpose};
use super::published::published_key;
use super::x509::{self, ValidatedChain};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Certificate, PublicKey};
use crate::error::{Error, ErrorCode, Party, Remedy, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::net::Request;

/// The most bytes in a chain that `x5u` points to.
const MAX_CHAIN_BYTES: usize = 256 << 10;

/// Who made a signature that has verified.
#[derive(Debug, Clone)]
pub(crate) struct VerifiedSigner {
    /// In the issuer that was claimed, whatever it issues.
    pub(crate) trust: Trust,
    /// The key was found through the issuer's name: in its DID document, or at its web address.
    pub(crate) is_resolved: bool,
    /// The chain came from `x5u`.
    pub(crate) is_from_x5u: bool,
    /// The chain, if it has the key, and what it establishes.
    pub(crate) certified: Option<(Vec<Certificate>, ValidatedChain)>,
    /// When an anchor vouches for a certificate that does not name the issuer: its subject, and the trust in
    /// that. `trust` is about the claimed issuer, of which such a certificate proves nothing.
    pub(crate) certified_subject: Option<(String, Trust)>,
}

impl VerifiedSigner {
    pub(crate) fn by_resolved_key(issuer: &str) -> Self {
        let by = if issuer.starts_with("did:") { "a DID" } else { "its web address" };
        let trust = Trust::untrusted(format!("it is identified by {by}, under no trust anchor"));
        Self { trust, is_resolved: true, is_from_x5u: false, certified: None, certified_subject: None }
    }

    /// For a signature by the leaf's key, in the name of `issuer`. A DID's document must have that key too.
    pub(crate) fn by_chain(cx: &Context, chain: Vec<Certificate>, issuer: Option<&str>) -> Result<Self> {
        let certified = x509::evaluate_issuer(cx, &chain, cx.now())?;
        let is_resolved = issuer.is_some_and(|issuer| issuer.starts_with("did:"));
        let mut trust = certified.trust.clone();
        let mut certified_subject = None;
        if !is_resolved
            && let Some((leaf, issuer)) = chain.first().zip(issuer)
            && !check_name(cx, leaf, issuer, trust.is_trusted())?
        {
            certified_subject = trust.is_trusted().then(|| (leaf.subject.clone(), trust));
            trust = Trust::untrusted("its certificate does not name it");
        }
        Ok(Self { trust, is_resolved, is_from_x5u: false, certified: Some((chain, certified)), certified_subject })
    }

    pub(crate) fn leaf(&self) -> Option<&Certificate> {
        self.certified.as_ref()?.0.first()
    }
}

/// Verifies a JWT as `issuer`'s. RFC 9901 §7.1, step 2: the signing key must belong to the issuer.
///
/// A DID's key comes from its document alone. Otherwise it comes from `x5c`, or else from `x5u` or
/// what the issuer publishes. A `jwk` or `jku` header is never believed.
pub(crate) async fn verify_issuer_jwt(cx: &Context, jwt: &Jwt, issuer: Option<&str>) -> Result<VerifiedSigner> {
    jwt.algorithm()?;
    let chain = jwt.x5c()?;
    let (key, signed) = match (issuer, chain.first().map(Certificate::public_key)) {
        (Some(did), certified) if did.starts_with("did:") => {
            let key = did_key(cx, jwt, did).await?;
            // A chain beside a DID adds trust only if it certifies the same key.
            let certifies_same_key = matches!(&certified, Some(Ok(certified)) if *certified == key);
            let signed = if certifies_same_key {
                VerifiedSigner::by_chain(cx, chain, issuer)?
            } else {
                VerifiedSigner::by_resolved_key(did)
            };
            (key, signed)
        }
        (_, Some(key)) => {
            x509::check_leaf_is_first(&chain, |key| jwt.verify(key).is_ok())?;
            // A false signature is final, whatever an anchor might yet say of the chain.
            let signature_error = || jwt.verify(key.as_ref().ok()?).err();
            let signed =
                VerifiedSigner::by_chain(cx, chain, issuer).map_err(|error| signature_error().unwrap_or(error))?;
            (key?, signed)
        }
        (_, None) => Box::pin(key_from_x5u_or_metadata(cx, jwt, issuer)).await?,
    };
    jwt.verify(&key)?;
    if jwt.has_nonstandard_x5c() {
        let message = "`x5c` has PEM armour, line breaks or base64url";
        let finding = Finding::new(Severity::Must, "x5c_encoding", Party::Issuer, Step::Verification, message);
        cx.findings.note(finding.with_pointer("/x5c").with_spec("RFC 7515 §4.1.6"))?;
    }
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

/// Whether the certificate is `issuer`'s. Otherwise it proves nothing about `iss`: its holder could claim any issuer.
/// One that names only others is refused, unless an anchor vouches for it as what it is.
fn check_name(cx: &Context, leaf: &Certificate, issuer: &str, is_anchored: bool) -> Result<bool> {
    if is_named(leaf, issuer) {
        return Ok(true);
    }
    let message = format!("the certificate of {} does not name the issuer {}", quoted(&leaf.subject), quoted(issuer));
    let has_names = !leaf.dns_names.is_empty() || !leaf.uri_names.is_empty();
    if has_names && !is_anchored {
        let error = Error::verification(ErrorCode::IssuerMismatch, message);
        return Err(error.with_pointer("/iss").with_remedy(Remedy::Anchor));
    }
    let severity = if has_names { Severity::Should } else { Severity::Info };
    let code = if has_names { "certificate_names_another" } else { "certificate_without_name" };
    cx.findings.note(Finding::new(severity, code, Party::Issuer, Step::Verification, message))?;
    Ok(false)
}

/// The chain that `x5u` points to (RFC 7515 §4.1.5); none without that header.
pub(crate) async fn x5u_chain(cx: &Context, jwt: &Jwt) -> Option<Result<Vec<Certificate>>> {
    let request = Request::get(jwt.header_text("x5u")?).accept("application/pem-certificate-chain, */*;q=0.5");
    let fetched = async {
        let response =
            cx.net.send(request.max_bytes(MAX_CHAIN_BYTES).cached(300)).await?.success("the host of `x5u`")?;
        match response.body.first() {
            Some(0x30) => Ok(vec![Certificate::from_der(&response.body)?]),
            _ => Certificate::from_pem_chain(response.text("the chain at `x5u`")?),
        }
    };
    Some(fetched.await.map_err(|error: Error| error.with_remedy(Remedy::IssuerKey)))
}

/// For a JWT with neither a DID nor `x5c`. A chain at `x5u` counts first if an anchor vouches for it, and last otherwise.
async fn key_from_x5u_or_metadata(
    cx: &Context,
    jwt: &Jwt,
    issuer: Option<&str>,
) -> Result<(PublicKey, VerifiedSigner)> {
    let linked = x5u_chain(cx, jwt).await.map(|chain| {
        // The issuer can correct what it serves there, so nothing about that shows the JWT to be false.
        x5u_signer(cx, jwt, chain?, issuer).map_err(|error| error.with_remedy(Remedy::IssuerKey))
    });
    let is_anchored =
        |(_, signed): &(PublicKey, VerifiedSigner)| signed.trust.is_trusted() || signed.certified_subject.is_some();
    match (linked, issuer) {
        (Some(Ok(linked)), _) if is_anchored(&linked) => Ok(linked),
        (linked, Some(url)) => match published_key(cx, jwt, url).await {
            Ok(key) => Ok((key, VerifiedSigner::by_resolved_key(url))),
            Err(error) => linked.unwrap_or(Err(error)),
        },
        (linked, None) => linked.unwrap_or_else(|| {
            Err(Error::verification(
                ErrorCode::UnknownKey,
                "there is neither an `iss` nor a certificate to find the key by",
            ))
        }),
    }
}

fn x5u_signer(
    cx: &Context,
    jwt: &Jwt,
    chain: Vec<Certificate>,
    issuer: Option<&str>,
) -> Result<(PublicKey, VerifiedSigner)> {
    let key = chain.first().map(Certificate::public_key).ok_or_else(|| Error::internal("an empty chain"))??;
    if jwt.verify(&key).is_err_and(|error| !error.is(ErrorCode::UnknownCriticalHeader)) {
        return Err(Error::verification(ErrorCode::UnknownKey, "the first certificate at `x5u` is not the signer's"));
    }
    Ok((key, VerifiedSigner { is_from_x5u: true, ..VerifiedSigner::by_chain(cx, chain, issuer)? }))
}

/// Looks only in the document of `did`, whatever `kid` points at.
async fn did_key(cx: &Context, jwt: &Jwt, did: &str) -> Result<PublicKey> {
    let document = did::resolve(cx, did::controller_of(did)).await?;
    let kid = jwt.header_text("kid").or(did.contains('#').then_some(did));
    if let Some(kid) = kid {
        if kid.starts_with("did:") && did::controller_of(kid) != did::controller_of(did) {
            return Err(Error::verification(
                ErrorCode::IssuerMismatch,
                "`kid` names a key of another DID than the issuer's",
            ));
        }
        let is_method_id = kid.contains('#') || !kid.contains(':');
        if is_method_id && document.defines(kid) {
            return Ok(document.method(kid, Purpose::Assertion)?.key);
        }
    }
    let algorithm = jwt.algorithm()?;
    let mut eligible = document.methods(Purpose::Assertion).into_iter().filter(|method| method.key.supports(algorithm));
    let (Some(only), None) = (eligible.next(), eligible.next()) else {
        return Err(Error::verification(
            ErrorCode::UnknownKey,
            "`kid` does not single out a key that the issuer's DID may sign credentials with",
        )
        .with_remedy(Remedy::IssuerKey));
    };
    // The issuer may have signed with a new key, which its document does not have yet.
    if did::embedded_key(did).is_none() {
        jwt.verify(&only.key).map_err(|_| {
            let message = "`kid` names no key in the issuer's DID document, and its only key has not signed";
            Error::verification(ErrorCode::UnknownKey, message).with_remedy(Remedy::IssuerKey)
        })?;
    }
    let message = "`kid` names no key in the issuer's DID document; its only eligible key was used";
    let finding = Finding::new(Severity::Should, "issuer_kid_inexact", Party::Issuer, Step::Verification, message);
    cx.findings.note(finding.with_spec("VC Data Model 1.1 §6.3.1"))?;
    Ok(only.key)
}

#[cfg(test)]
mod tests;
