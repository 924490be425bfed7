//! Requests that arrive through the Digital Credentials API (OpenID4VP 1.0 Appendix A).

use serde_json::Value;

use super::authenticate::{self, Client};
use super::parameters::{Parameters, invalid, missing};
use super::request_object::{UnverifiedRequest, check_size};
use super::{PresentationVersion, ValidRequest, VerifierOptions, note, validation};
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
pub(super) struct DcApiCall<'a> {
    pub(super) origin: &'a str,
    /// The protocol identifier that the caller gave, if any.
    stated_protocol: Option<&'a str>,
    /// The 1.0 identifier that the request's shape calls for.
    implied_protocol: &'static str,
}

impl DcApiCall<'_> {
    pub(super) fn version(&self, inferred: PresentationVersion) -> PresentationVersion {
        match self.stated_protocol {
            Some(DRAFT) if !inferred.is_draft() => PresentationVersion::Draft24,
            Some(DRAFT) | None => inferred,
            Some(_) => PresentationVersion::V1,
        }
    }

    pub(super) fn protocol(&self, version: PresentationVersion) -> &str {
        self.stated_protocol.unwrap_or(if version.is_draft() { DRAFT } else { self.implied_protocol })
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
        let mut best_error: Option<Error> = None;
        for entry in entries {
            match read_entry(cx, entry, origin, options).await {
                Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Denied) => {
                    // The first error is reported, unless it is only about an unknown protocol.
                    best_error = best_error.filter(|first| !first.is(ErrorCode::UnsupportedProtocol)).or(Some(error));
                }
                outcome => return outcome,
            }
        }
        Err(best_error.unwrap_or_else(|| invalid("requests", "is empty")))
    };
    Box::pin(reading).await.blame(Party::Verifier, Step::Request)
}

async fn read_entry(cx: &Context, entry: &Value, origin: &str, options: &VerifierOptions) -> Result<ValidRequest> {
    let stated_protocol = entry.get("protocol").map(|name| name.as_str().unwrap_or_default());
    if let Some(name) = stated_protocol.filter(|name| ![UNSIGNED, SIGNED, MULTISIGNED, DRAFT].contains(name)) {
        let message = format!("the protocol {} is not supported", quoted(name));
        return Err(Error::unsupported(ErrorCode::UnsupportedProtocol, message).with_pointer("/protocol"));
    }
    // Early browsers called the member `request`, and passed it as text.
    let data = match stated_protocol.map_or(Some(entry), |_| entry.get("data").or(entry.get("request"))) {
        Some(Value::Object(data)) => data.clone(),
        Some(Value::String(text)) => parse_object(text.as_bytes(), "`data`")?,
        _ => return Err(invalid("data", "is not a JSON object")),
    };
    let implied_protocol = match data.get("request") {
        Some(Value::String(_)) => SIGNED,
        None if !data.contains_key("signatures") => UNSIGNED,
        _ => MULTISIGNED,
    };
    // OpenID4VP 1.0 §A.1: the protocol identifier says whether the request is unsigned, signed or multi-signed.
    if stated_protocol.is_some_and(|name| name != DRAFT && name != implied_protocol) {
        return Err(invalid(
            "protocol",
            &format!("contradicts the request, which is of the kind `{implied_protocol}`"),
        ));
    }
    let (unverified, client) = match data.get("request") {
        Some(Value::String(compact)) => {
            authenticate_signed(cx, UnverifiedRequest::from_object(compact)?, origin, options).await?
        }
        Some(Value::Object(jws)) => authenticate_multisigned(cx, jws, origin, options).await?,
        Some(_) => return Err(invalid("request", "is not a JWS")),
        None if implied_protocol == MULTISIGNED => authenticate_multisigned(cx, &data, origin, options).await?,
        None => {
            let unverified = UnverifiedRequest::plain(Parameters::new(data)?);
            let client = authenticate::client(cx, &unverified, Some(origin), options).await?;
            (unverified, client)
        }
    };
    validation::validate(cx, unverified, client, Some(DcApiCall { origin, stated_protocol, implied_protocol }), options)
        .await
}

/// Authenticates a signed request (OpenID4VP 1.0 §A.3.2).
async fn authenticate_signed(
    cx: &Context,
    unverified: UnverifiedRequest,
    origin: &str,
    options: &VerifierOptions,
) -> Result<(UnverifiedRequest, Client)> {
    if unverified.signed().is_none() {
        return Err(Error::verification(ErrorCode::UnsignedRequest, "the request object's `alg` is `none`"));
    }
    let client = authenticate::client(cx, &unverified, Some(origin), options).await?;
    // OpenID4VP 1.0 §A.2, against replay: `expected_origins` is required, and holds the origin, compared as a string.
    let expected = unverified.parameters.get("expected_origins").ok_or_else(|| missing("expected_origins"))?;
    if !one_or_many(Some(expected)).iter().any(|listed| listed == origin) {
        let error =
            Error::verification(ErrorCode::OriginMismatch, format!("the request was not made for {}", quoted(origin)));
        return Err(error.with_pointer("/expected_origins").with_spec("OpenID4VP 1.0 §A.2"));
    }
    Ok((unverified, client))
}

/// Takes the first trusted signature, or else the first that verifies. Those of other trust frameworks are passed
/// over (OpenID4VP 1.0 §A.3.2.2). One that is found false refuses the request, unless another is good and trusted.
async fn authenticate_multisigned(
    cx: &Context,
    jws: &Object,
    origin: &str,
    options: &VerifierOptions,
) -> Result<(UnverifiedRequest, Client)> {
    let payload = jws.get("payload").and_then(Value::as_str).ok_or_else(|| missing("payload"))?;
    let signatures = one_or_many(jws.get("signatures"));
    check_count(signatures.len(), "signatures")?;
    let mut best: Option<(UnverifiedRequest, Client)> = None;
    let mut best_error: Option<Error> = None;
    let mut signature_error: Option<Error> = None;
    for signature in signatures {
        let unverified = match request_for_signature(payload, signature) {
            Ok(unverified) => unverified,
            Err(error) => {
                signature_error.get_or_insert(error);
                continue;
            }
        };
        match authenticate_signed(cx, unverified, origin, options).await {
            Ok((unverified, client)) => {
                let is_better =
                    best.as_ref().is_none_or(|(_, held)| !held.trust.is_trusted() && client.trust.is_trusted());
                if is_better {
                    best = Some((unverified, client));
                }
            }
            Err(error) if error.is_any(&[ErrorCode::BadSignature, ErrorCode::UnsignedRequest]) => {
                signature_error.get_or_insert(error);
            }
            Err(error) => {
                if best_error.as_ref().is_none_or(|held| error_rank(&error) < error_rank(held)) {
                    best_error = Some(error);
                }
            }
        }
    }
    if let Some(error) = signature_error {
        if !best.as_ref().is_some_and(|(_, client)| client.trust.is_trusted()) {
            return Err(error);
        }
        let message = format!("one of the request's signatures is false, and was passed over: {error}");
        note(cx, Severity::Must, "false_signature_beside_good", "signatures", &message, "RFC 7515 §7.2")?;
    }
    best.ok_or_else(|| best_error.unwrap_or_else(|| invalid("signatures", "is empty")))
}

/// The lowest is reported: the fault of a trusted signer says most, and an unsupported kind of signer least.
fn error_rank(best_error: &Error) -> u8 {
    match best_error.kind() {
        ErrorKind::Unsupported => 2,
        ErrorKind::Denied => 1,
        _ => 0,
    }
}

/// The request as one of its signers has made it.
fn request_for_signature(payload: &str, signature: &Value) -> Result<UnverifiedRequest> {
    let part = |name: &str| signature.get(name).and_then(Value::as_str).ok_or_else(|| missing(name));
    let mut unverified =
        UnverifiedRequest::from_object(&format!("{}.{payload}.{}", part("protected")?, part("signature")?))?;
    // OpenID4VP 1.0 §A.3.2.2: these are only in the protected header of each signature.
    for name in ["client_id", "verifier_info"] {
        if unverified.parameters.has(name) {
            return Err(invalid(name, "belongs in each protected header of a multi-signed request"));
        }
        if let Some(value) = unverified.object.as_ref().and_then(|object| object.header.get(name)) {
            unverified.parameters.0.insert(name.to_owned(), value.clone());
        }
    }
    Ok(unverified)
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
    match super::response_target::check_redirect(cx, origin) {
        Ok(url) if !matches!(url.scheme(), "ftp" | "ws" | "wss") => Ok(()),
        Err(error) if !error.is(ErrorCode::UnsafeRedirectUri) => Err(error.about("the origin")),
        _ => Err(Error::invalid(
            ErrorCode::InvalidOrigin,
            format!("{} is not the origin of a web page or an app", quoted(origin)),
        )),
    }
}
