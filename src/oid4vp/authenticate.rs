//! Proving that a request is from the client identifier that it names (OpenID4VP 1.0 §5.9.3).

use serde_json::Value;
use url::Url;

use super::client_id::{ClientId, Prefix};
use super::request_object::UnverifiedRequest;
use super::{Authentication, RegisteredVerifier, VerifierOptions};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Anchor, Certificate, PublicKey, Role, sha256};
use crate::encoding::{b64url, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::trust::did::{self, Purpose};
use crate::trust::{Trust, x509};

/// A client identifier, with what has been proven about it.
pub(super) struct Client {
    pub(super) id: ClientId,
    pub(super) authentication: Authentication,
    pub(super) trust: Trust,
    /// The fingerprints of the anchors that its chain reaches, the nearest first.
    pub(super) anchors: Vec<String>,
    /// The common name in its certificate, or else the whole subject.
    pub(super) certificate_name: Option<String>,
    /// The `redirect_uris` of its attestation.
    pub(super) attested_uris: Option<Vec<String>>,
}

impl Client {
    fn new(id: ClientId, authentication: Authentication, trust: Trust) -> Self {
        Self { id, authentication, trust, anchors: Vec::new(), certificate_name: None, attested_uris: None }
    }
}

/// `origin` is given for a request over the Digital Credentials API.
pub(super) async fn client(
    cx: &Context,
    unverified: &UnverifiedRequest,
    origin: Option<&str>,
    options: &VerifierOptions,
) -> Result<Client> {
    let unsigned = || Trust::untrusted("its request is not signed");
    let object = unverified.signed();
    // OpenID4VP 1.0 §A.2: any `client_id` of an unsigned request is ignored, and the origin identifies the verifier.
    if object.is_none()
        && let Some(origin) = origin
    {
        return Ok(Client::new(ClientId::of_origin(origin), Authentication::Origin, unsigned()));
    }
    let id = ClientId::read(cx, &unverified.parameters, object.is_some(), options)?;
    let registration = options.registration(&id.full());
    // OpenID4VP 1.0 §5.9.2: a client without a prefix must be known in advance.
    if id.prefix == Prefix::Registered && registration.is_none() {
        let message = format!("the verifier {} has no prefix and is not registered with this wallet", quoted(&id.name));
        let error = Error::denied(ErrorCode::UnknownVerifier, message).with_pointer("/client_id");
        return Err(error.advising("list it in the file of --verifiers"));
    }
    match (id.prefix, object) {
        (Prefix::RedirectUri, None) => Ok(Client::new(id, Authentication::Unsigned, unsigned())),
        // With a key registered, leaving the signature out must not get around it (RFC 9101 §10.5).
        (Prefix::Registered, None) if registration.is_some_and(|known| known.jwks.is_none()) => {
            Ok(Client::new(id, Authentication::Unsigned, unsigned()))
        }
        // OpenID4VP 1.0 §5.9.3: every other prefix needs a signed request.
        (_, None) => {
            let message = format!("a request from {} must be signed, and this one is not", quoted(&id.full()));
            Err(Error::verification(ErrorCode::UnsignedRequest, message).with_spec("OpenID4VP 1.0 §5.9.3"))
        }
        // OpenID4VP 1.0 §5.9.3: a request with the prefix `redirect_uri` cannot be signed.
        (Prefix::RedirectUri | Prefix::Origin, Some(_)) => {
            let message = "the request is signed, but a `redirect_uri` client has no key to check that with";
            Err(Error::verification(ErrorCode::UnverifiableRequest, message).with_spec("OpenID4VP 1.0 §5.9.3"))
        }
        (Prefix::Registered, Some(object)) => by_registered_key(object, id, registration),
        // OpenID4VP 1.0 §5.9.2: an identifier without a known prefix, such as a bare DID, may be pre-registered.
        (Prefix::Did, Some(object)) if registration.is_some_and(|it| it.client_id == id.name && it.jwks.is_some()) => {
            by_registered_key(object, id, registration)
        }
        (Prefix::Did, Some(object)) => by_did(cx, object, id).await,
        (Prefix::SanDns | Prefix::SanUri | Prefix::Hash, Some(object)) => {
            by_certificate(cx, object, id, origin, options)
        }
        (Prefix::Attestation, Some(object)) => by_attestation(cx, object, id, options),
    }
}

/// Whether a web URL is on this host.
pub(super) fn is_on_host(url: &str, host: &str) -> bool {
    Url::parse(url).is_ok_and(|url| {
        matches!(url.scheme(), "https" | "http") && url.host_str().is_some_and(|its| its.eq_ignore_ascii_case(host))
    })
}

fn by_registered_key(object: &Jwt, id: ClientId, registration: Option<&RegisteredVerifier>) -> Result<Client> {
    verify_with_set(object, registration.and_then(|known| known.jwks.as_ref())).map_err(about_request)?;
    let trust = Trust::Trusted { anchor: "its registration with this wallet".to_owned() };
    Ok(Client::new(id, Authentication::RegisteredKey, trust))
}

/// OpenID4VP 1.0 §5.9.3, `decentralized_identifier`: the request is signed with the key of that DID that `kid` names.
async fn by_did(cx: &Context, object: &Jwt, id: ClientId) -> Result<Client> {
    let unknown = |why: &str| Error::verification(ErrorCode::UnknownKey, format!("the request object's `kid` {why}"));
    let kid = object.header_text("kid").ok_or_else(|| unknown("is missing, so no key of the DID is named"))?;
    let is_did_url = kid.contains(':') && !kid.starts_with('#');
    if is_did_url && did::controller_of(kid) != id.name {
        return Err(mismatch("the request is signed with a key of another DID than `client_id`".to_owned()));
    }
    let method = did::resolve(cx, &id.name).await?.method(kid, Purpose::Signing)?;
    object.verify(&method.key).map_err(about_request)?;
    Ok(Client::new(id, Authentication::Did, Trust::untrusted("it is identified by a DID, under no trust anchor")))
}

/// OpenID4VP 1.0 §5.9.3, `x509_san_dns` and `x509_hash`, and the drafts' `x509_san_uri`: the request is signed with the
/// key of the leaf in `x5c`, the identifier matches that leaf, and the chain is trusted.
fn by_certificate(
    cx: &Context,
    object: &Jwt,
    id: ClientId,
    origin: Option<&str>,
    options: &VerifierOptions,
) -> Result<Client> {
    let chain = object.x5c()?;
    let leaf =
        chain.first().ok_or_else(|| Error::verification(ErrorCode::UnknownKey, "the request object has no `x5c`"))?;
    let x509::ValidatedChain { key, trust, anchors, .. } = x509::evaluate(cx, &chain, Role::Verifier, cx.now())?;
    object.verify(&key).map_err(about_request)?;
    let full = id.full();
    let matches_leaf = match id.prefix {
        Prefix::SanDns => leaf.dns_names.iter().any(|name| name.eq_ignore_ascii_case(&id.name)),
        Prefix::SanUri => leaf.uri_names.contains(&id.name),
        _ => b64url(sha256(&leaf.der)) == id.name,
    };
    if !matches_leaf {
        return Err(mismatch(format!("the certificate of {} does not match {}", quoted(&leaf.subject), quoted(&full))));
    }
    if let Trust::Untrusted { reason } = &trust {
        if !options.allow_untrusted.contains(&full) {
            // The advice gets pasted into a shell.
            let is_shell_safe =
                full.len() < 300 && full.chars().all(|c| c.is_ascii_alphanumeric() || ":._-/".contains(c));
            let message = format!(
                "the verifier {} is not trusted: {reason}; add its anchor with `trust add --for verifier`, or pass --trust-verifier {}",
                quoted(&full),
                if is_shell_safe { &full } else { "CLIENT_ID" },
            );
            return Err(Error::denied(ErrorCode::UntrustedVerifier, message));
        }
        // Anyone can put a name in an unanchored certificate, so the answer must go to that name.
        let is_own_origin = |origin: &str| match id.prefix {
            Prefix::SanDns => is_on_host(origin, &id.name),
            Prefix::SanUri => Url::parse(&id.name).is_ok_and(|url| url.origin().ascii_serialization() == origin),
            _ => true,
        };
        if !origin.is_none_or(is_own_origin) {
            let message = format!("{} has no trusted root, so it may ask only from its own origin", quoted(&full));
            return Err(Error::verification(ErrorCode::OriginMismatch, message));
        }
    }
    let certificate_name =
        leaf.common_name.clone().or_else(|| Some(leaf.subject.clone()).filter(|name| !name.is_empty()));
    Ok(Client { anchors, certificate_name, ..Client::new(id, Authentication::Certificate, trust) })
}

/// The anchor nearest to the attester decides. One that certifies verifiers gives each of them one name, and no right
/// to attest others.
fn may_attest(cx: &Context, chain: &[Certificate]) -> Result<bool> {
    let Some(leaf) = chain.first() else { return Ok(false) };
    let attests = |anchor: &Anchor| anchor.roles.contains(&Role::VerifierAttestation);
    let certifies_verifiers = |anchor: &Anchor| anchor.roles.contains(&Role::Verifier);
    let relevant: Vec<&Anchor> = cx.anchors.iter().filter(|it| attests(it) || certifies_verifiers(it)).collect();
    let pins: Vec<_> = relevant.iter().filter(|it| it.certificate.has_key_of(leaf)).collect();
    if !pins.is_empty() {
        return Ok(pins.into_iter().any(|pin| attests(pin)));
    }
    let as_one_role = relevant.iter().map(|it| Anchor { roles: vec![Role::Verifier], ..Anchor::clone(it) });
    let either = Context { anchors: as_one_role.collect(), ..cx.clone() };
    // So too an authority for verifiers: it stays one under another certificate, and after its anchor has expired.
    let has_key_for_verifiers = |certificate: &Certificate| {
        relevant.iter().any(|it| certifies_verifiers(it) && it.certificate.has_key_of(certificate))
    };
    let others: Vec<Certificate> = chain.iter().filter(|link| !has_key_for_verifiers(link)).cloned().collect();
    let nearest = x509::evaluate(&either, &others, Role::Verifier, cx.now())?.anchors.into_iter().next();
    let nearest = relevant.iter().find(|it| Some(it.certificate.fingerprint()) == nearest);
    Ok(nearest.is_some_and(|anchor| attests(anchor) && !has_key_for_verifiers(&anchor.certificate)))
}

/// OpenID4VP 1.0 §5.9.3, `verifier_attestation`: the `jwt` header holds an attestation (§12) from a trusted party.
fn by_attestation(cx: &Context, object: &Jwt, id: ClientId, options: &VerifierOptions) -> Result<Client> {
    let what = "the verifier attestation";
    let invalid = |why: &str| Error::verification(ErrorCode::InvalidVerifierAttestation, format!("{what} {why}"));
    let attestation = Jwt::decode(object.header_text("jwt").ok_or_else(|| invalid("is missing"))?, what)?;
    if !attestation.is_typed("verifier-attestation+jwt") {
        return Err(invalid("is not typed `verifier-attestation+jwt`"));
    }
    let issuer = attestation.claim_text("iss").ok_or_else(|| invalid("has no `iss`"))?;
    let untrusted = || {
        let message = format!(
            "{what} is from {}, who is neither configured nor trusted with `--for verifier-attestation`",
            quoted(issuer)
        );
        Error::denied(ErrorCode::UntrustedVerifier, message)
    };
    let (trust, anchors) = match options.attestation_issuers.iter().find(|known| known.issuer == issuer) {
        Some(known) => {
            verify_with_set(&attestation, Some(&known.jwks)).map_err(|error| error.about(what))?;
            (Trust::Trusted { anchor: known.issuer.clone() }, Vec::new())
        }
        None => {
            let chain = attestation.x5c()?;
            if chain.is_empty() {
                return Err(untrusted());
            }
            let x509::ValidatedChain { key, trust, anchors, .. } =
                x509::evaluate(cx, &chain, Role::VerifierAttestation, cx.now())?;
            if !trust.is_trusted() || !may_attest(cx, &chain)? {
                return Err(untrusted());
            }
            attestation.verify(&key).map_err(|error| error.about(what))?;
            (trust, anchors)
        }
    };
    // OpenID4VP 1.0 §12: `exp` is required, and `sub` is the client ID.
    if attestation.time("exp")?.is_none() {
        return Err(invalid("has no `exp`"));
    }
    attestation.check_validity(cx.now()).map_err(|error| error.about(what))?;
    if attestation.claim_text("sub") != Some(&id.name) {
        return Err(mismatch(format!("{what} is not about {}", quoted(&id.name))));
    }
    // OpenID4VP 1.0 §5.9.3: the request is signed with the key in `cnf`.
    let jwk =
        attestation.claims.get("cnf").and_then(|cnf| cnf.get("jwk")).ok_or_else(|| invalid("has no `cnf.jwk`"))?;
    object.verify(&PublicKey::from_jwk(jwk)?).map_err(about_request)?;
    let attested_uris = attestation.claims.get("redirect_uris").map(|uris| strings(Some(uris)));
    Ok(Client { anchors, attested_uris, ..Client::new(id, Authentication::Attestation, trust) })
}

/// Verifies with a configured JWK set, never with keys that the request brought.
fn verify_with_set(jwt: &Jwt, jwks: Option<&Value>) -> Result<()> {
    let message = format!("no {} key is configured for this signer and `kid`", jwt.algorithm()?);
    let mut outcome = Err(Error::verification(ErrorCode::UnknownKey, message));
    for key in jwt.keys_in(jwks)? {
        outcome = outcome.or_else(|_| jwt.verify(&key));
    }
    outcome
}

fn about_request(error: Error) -> Error {
    error.about("the request object")
}

fn mismatch(message: String) -> Error {
    Error::verification(ErrorCode::ClientIdMismatch, message)
        .with_pointer("/client_id")
        .with_spec("OpenID4VP 1.0 §5.9.3")
}
