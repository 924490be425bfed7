//! Requests that arrive through the Digital Credentials API (OpenID4VP 1.0 Appendix A).

use serde_json::Value;

use super::authenticate::{self, Client};
use super::envelope::{Received, check_size};
use super::parameters::{Parameters, invalid, missing};
use super::{PresentationVersion, ValidRequest, VerifierOptions, note, request};
use crate::context::Context;
use crate::encoding::{Object, one_or_many, parse_object};
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, quoted};
use crate::finding::Severity;

/// The most alternative requests in one call, and the most signatures on one request.
pub(super) const MAX_ALTERNATIVES: usize = 8;

// The protocol identifiers of OpenID4VP 1.0 §A.1.
const UNSIGNED: &str = "openid4vp-v1-unsigned";
const SIGNED: &str = "openid4vp-v1-signed";
const MULTISIGNED: &str = "openid4vp-v1-multisigned";
/// The one protocol identifier of the drafts.
const DRAFT: &str = "openid4vp";

/// What the platform says about a request.
pub(super) struct Call<'a> {
    pub(super) origin: &'a str,
    /// The protocol identifier that the caller gave, if any.
    named: Option<&'a str>,
    /// The 1.0 identifier that the request's shape calls for.
    shape: &'static str,
}

impl Call<'_> {
    pub(super) fn version(&self, inferred: PresentationVersion) -> PresentationVersion {
        match self.named {
            Some(DRAFT) if !inferred.is_draft() => PresentationVersion::Draft24,
            Some(DRAFT) | None => inferred,
            Some(_) => PresentationVersion::V1,
        }
    }

    pub(super) fn protocol(&self, version: PresentationVersion) -> &str {
        self.named.unwrap_or(if version.is_draft() { DRAFT } else { self.shape })
    }
}

/// Reads `{protocol, data}`, bare `data`, or the first usable entry of `{requests: […]}`.
///
/// `origin` must be what the platform reported, and never something that the request says.
pub(crate) async fn read_dc_api(
    cx: &Context,
    request: &Value,
    origin: &str,
    options: &VerifierOptions,
) -> Result<ValidRequest> {
    check_origin(cx, origin).blame(Party::User, Step::Input)?;
    let reading = async {
        check_size(request.to_string().len())?;
        let request = request.get("digital").unwrap_or(request);
        let entries = request.get("requests").map_or(std::slice::from_ref(request), |list| one_or_many(Some(list)));
        check_count(entries.len(), "requests")?;
        let mut refusal: Option<Error> = None;
        for entry in entries {
            match read_entry(cx, entry, origin, options).await {
                Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Denied) => {
                    // The first error is reported, unless it is only about an unknown protocol.
                    refusal = refusal.filter(|first| !first.is(ErrorCode::UnsupportedProtocol)).or(Some(error));
                }
                outcome => return outcome,
            }
        }
        Err(refusal.unwrap_or_else(|| invalid("requests", "is empty")))
    };
    Box::pin(reading).await.blame(Party::Verifier, Step::Request)
}

async fn read_entry(cx: &Context, entry: &Value, origin: &str, options: &VerifierOptions) -> Result<ValidRequest> {
    let named = entry.get("protocol").map(|name| name.as_str().unwrap_or_default());
    if let Some(name) = named.filter(|name| ![UNSIGNED, SIGNED, MULTISIGNED, DRAFT].contains(name)) {
        let message = format!("the protocol {} is not supported", quoted(name));
        return Err(Error::unsupported(ErrorCode::UnsupportedProtocol, message).with_pointer("/protocol"));
    }
    // Early browsers called the member `request`, and passed it as text.
    let data = match named.map_or(Some(entry), |_| entry.get("data").or(entry.get("request"))) {
        Some(Value::Object(data)) => data.clone(),
        Some(Value::String(text)) => parse_object(text.as_bytes(), "`data`")?,
        _ => return Err(invalid("data", "is not a JSON object")),
    };
    let shape = match data.get("request") {
        Some(Value::String(_)) => SIGNED,
        None if !data.contains_key("signatures") => UNSIGNED,
        _ => MULTISIGNED,
    };
    // OpenID4VP 1.0 §A.1: the protocol identifier says whether the request is unsigned, signed or multi-signed.
    if named.is_some_and(|name| name != DRAFT && name != shape) {
        return Err(invalid("protocol", &format!("contradicts the request, which is of the kind `{shape}`")));
    }
    let (received, client) = match data.get("request") {
        Some(Value::String(compact)) => signed(cx, Received::from_object(compact)?, origin, options).await?,
        Some(Value::Object(jws)) => multisigned(cx, jws, origin, options).await?,
        Some(_) => return Err(invalid("request", "is not a JWS")),
        None if shape == MULTISIGNED => multisigned(cx, &data, origin, options).await?,
        None => {
            let received = Received::plain(Parameters::new(data)?);
            let client = authenticate::client(cx, &received, Some(origin), options).await?;
            (received, client)
        }
    };
    request::validate(cx, received, client, Some(Call { origin, named, shape }), options).await
}

/// Authenticates a signed request (OpenID4VP 1.0 §A.3.2).
async fn signed(
    cx: &Context,
    received: Received,
    origin: &str,
    options: &VerifierOptions,
) -> Result<(Received, Client)> {
    if received.signed().is_none() {
        return Err(Error::verification(ErrorCode::UnsignedRequest, "the request object's `alg` is `none`"));
    }
    let client = authenticate::client(cx, &received, Some(origin), options).await?;
    // OpenID4VP 1.0 §A.2, against replay: `expected_origins` is required, and holds the origin, compared as a string.
    let expected = received.parameters.get("expected_origins").ok_or_else(|| missing("expected_origins"))?;
    if !one_or_many(Some(expected)).iter().any(|listed| listed == origin) {
        let error =
            Error::verification(ErrorCode::OriginMismatch, format!("the request was not made for {}", quoted(origin)));
        return Err(error.with_pointer("/expected_origins").with_spec("OpenID4VP 1.0 §A.2"));
    }
    Ok((received, client))
}

/// Takes the first trusted signature, or else the first that verifies. Those of other trust frameworks are passed
/// over (OpenID4VP 1.0 §A.3.2.2). One that is found false refuses the request, unless another is good and trusted.
async fn multisigned(
    cx: &Context,
    jws: &Object,
    origin: &str,
    options: &VerifierOptions,
) -> Result<(Received, Client)> {
    let payload = jws.get("payload").and_then(Value::as_str).ok_or_else(|| missing("payload"))?;
    let signatures = one_or_many(jws.get("signatures"));
    check_count(signatures.len(), "signatures")?;
    let mut best: Option<(Received, Client)> = None;
    let mut refusal: Option<Error> = None;
    let mut falsehood: Option<Error> = None;
    for signature in signatures {
        let received = match under_signature(payload, signature) {
            Ok(received) => received,
            Err(error) => {
                falsehood.get_or_insert(error);
                continue;
            }
        };
        match signed(cx, received, origin, options).await {
            Ok((received, client)) => {
                let is_better =
                    best.as_ref().is_none_or(|(_, held)| !held.trust.is_trusted() && client.trust.is_trusted());
                if is_better {
                    best = Some((received, client));
                }
            }
            Err(error) if error.is_any(&[ErrorCode::BadSignature, ErrorCode::UnsignedRequest]) => {
                falsehood.get_or_insert(error);
            }
            Err(error) => {
                if refusal.as_ref().is_none_or(|held| distance(&error) < distance(held)) {
                    refusal = Some(error);
                }
            }
        }
    }
    if let Some(error) = falsehood {
        if !best.as_ref().is_some_and(|(_, client)| client.trust.is_trusted()) {
            return Err(error);
        }
        let message = format!("one of the request's signatures is false, and was passed over: {error}");
        note(cx, Severity::Must, "false_signature_beside_good", "signatures", &message, "RFC 7515 §7.2")?;
    }
    best.ok_or_else(|| refusal.unwrap_or_else(|| invalid("signatures", "is empty")))
}

/// The lowest is reported: the fault of a trusted signer says most, and an unsupported kind of signer least.
fn distance(refusal: &Error) -> u8 {
    match refusal.kind() {
        ErrorKind::Unsupported => 2,
        ErrorKind::Denied => 1,
        _ => 0,
    }
}

/// The request as one of its signers has made it.
fn under_signature(payload: &str, signature: &Value) -> Result<Received> {
    let part = |name: &str| signature.get(name).and_then(Value::as_str).ok_or_else(|| missing(name));
    let mut received = Received::from_object(&format!("{}.{payload}.{}", part("protected")?, part("signature")?))?;
    // OpenID4VP 1.0 §A.3.2.2: these are only in the protected header of each signature.
    for name in ["client_id", "verifier_info"] {
        if received.parameters.has(name) {
            return Err(invalid(name, "belongs in each protected header of a multi-signed request"));
        }
        if let Some(value) = received.object.as_ref().and_then(|object| object.header.get(name)) {
            received.parameters.0.insert(name.to_owned(), value.clone());
        }
    }
    Ok(received)
}

fn check_count(count: usize, name: &str) -> Result<()> {
    if count > MAX_ALTERNATIVES {
        return Err(Error::limit(
            ErrorCode::RequestTooLarge,
            format!("`{name}` has more than {MAX_ALTERNATIVES} entries"),
        ));
    }
    Ok(())
}

/// A web origin, or a platform's name for an app, such as `android:apk-key-hash:…`.
fn check_origin(cx: &Context, origin: &str) -> Result<()> {
    match super::route::check_redirect(cx, origin) {
        Ok(url) if !matches!(url.scheme(), "ftp" | "ws" | "wss") => Ok(()),
        Err(error) if !error.is(ErrorCode::UnsafeRedirectUri) => Err(error.about("the origin")),
        _ => Err(Error::invalid(
            ErrorCode::InvalidOrigin,
            format!("{} is not the origin of a web page or an app", quoted(origin)),
        )),
    }
}
