//! From a link, JSON or a JWT to the request's parameters, by way of `request_uri` (RFC 9101).

use serde_json::{Value, json};

use super::parameters::{Parameters, invalid};
use super::{ValidRequest, VerifierOptions, authenticate, metadata, note, validation};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::random_token;
use crate::encoding::parse_object;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::Severity;
use crate::input::Link;
use crate::net::Request;

/// The most bytes in a request, or in a document that it refers to. Real ones, with an inline
/// logo, have some tens of thousands.
pub(super) const MAX_REQUEST_BYTES: usize = 4 << 20;

pub(super) const REQUEST_OBJECT_TYPE: &str = "oauth-authz-req+jwt";

/// What a request is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Respond,
    /// Only to display it: nothing is posted, and a mismatch of client IDs is let through.
    Inspect,
}

/// A request that has been decoded, and neither authenticated nor validated.
pub(super) struct UnverifiedRequest {
    pub(super) parameters: Parameters,
    /// The request object that held the parameters, if one did. Of its claims, only `exp` and `nbf` stay in it.
    pub(super) object: Option<Jwt>,
}

/// Reads and validates a request: a link of any scheme, bare JSON or a bare request object.
pub(crate) async fn read(cx: &Context, text: &str, options: &VerifierOptions) -> Result<ValidRequest> {
    let reading = async {
        let unverified = UnverifiedRequest::decode(cx, text)?;
        if unverified.is_dc_api() {
            let message = "this request is for the Digital Credentials API, and needs its origin (--origin)";
            return Err(Error::invalid(ErrorCode::OriginRequired, message).by(Party::User).at(Step::Input));
        }
        let unverified = unverified.resolve_request_object(cx, Intent::Respond).await?;
        let client = authenticate::client(cx, &unverified, None, options).await?;
        validation::validate(cx, unverified, client, None, options).await
    };
    Box::pin(reading).await.blame(Party::Verifier, Step::Request)
}

/// Decodes a request for display. It verifies nothing, and its only traffic is a GET of `request_uri`.
pub(crate) async fn inspect(cx: &Context, text: &str) -> Result<Value> {
    let inspection = async {
        let unverified = UnverifiedRequest::decode(cx, text)?.resolve_request_object(cx, Intent::Inspect).await?;
        let is_dc_api = unverified.is_dc_api();
        let signed = (!is_dc_api).then(|| unverified.signed().is_some());
        let UnverifiedRequest { mut parameters, object } = unverified;
        let declared = parameters.get("client_metadata").and_then(Value::as_object).cloned().unwrap_or_default();
        let client_id = parameters.text("client_id")?.unwrap_or_default();
        // A Digital Credentials API request names its protocols itself.
        let version = (!is_dc_api).then(|| super::PresentationVersion::infer(&parameters, &declared, client_id));
        parameters.0.extend(object.iter().flat_map(|object| object.claims.clone()));
        Ok(json!({
            "version": version,
            "signed": signed,
            "header": object.map(|object| object.header),
            "request": parameters.0,
        }))
    };
    inspection.await.blame(Party::Verifier, Step::Request)
}

impl UnverifiedRequest {
    /// Whether these are no parameters, but the wrapper that a browser hands over.
    fn is_dc_api(&self) -> bool {
        let has = |name: &str| self.parameters.0.contains_key(name);
        !has("client_id") && ["protocol", "requests", "digital"].into_iter().any(has)
    }

    pub(super) fn plain(parameters: Parameters) -> Self {
        Self { parameters, object: None }
    }

    pub(super) fn from_object(compact: &str) -> Result<Self> {
        check_size(compact.len())?;
        let is_jwe = compact.split('.').count() == 5;
        if is_jwe {
            let message = "the request object is encrypted, and this wallet gave no key for that";
            return Err(Error::unsupported(ErrorCode::EncryptedRequest, message));
        }
        let mut object = Jwt::decode(compact, "the request object")?;
        let mut claims = std::mem::take(&mut object.claims);
        for name in ["exp", "nbf"] {
            object.claims.extend(claims.shift_remove_entry(name));
        }
        // RFC 9101 §4: a request object does not refer to another.
        if let Some(name) = ["request", "request_uri"].into_iter().find(|name| claims.contains_key(*name)) {
            return Err(invalid(name, "may not be inside a request object").with_spec("RFC 9101 §4"));
        }
        Ok(Self { parameters: Parameters::new(claims)?, object: Some(object) })
    }

    /// The request object, unless its `alg` is `none`.
    pub(super) fn signed(&self) -> Option<&Jwt> {
        self.object.as_ref().filter(|object| object.header_text("alg") != Some("none"))
    }

    fn decode(cx: &Context, text: &str) -> Result<Self> {
        check_size(text.len())?;
        let text = text.trim();
        if text.starts_with('{') {
            return Ok(Self::plain(Parameters::new(parse_object(text.as_bytes(), "the request")?)?));
        }
        if text.starts_with("ey") && !text.contains([':', '?']) {
            return Self::from_object(text);
        }
        let parameters = Parameters::from_link(cx, &Link::parse(text)?)?;
        if !["client_id", "request", "request_uri", "response_type"].iter().any(|name| parameters.has(name)) {
            let message = "this is not a presentation request: it has no `client_id`, `request` or `request_uri`";
            return Err(Error::invalid(ErrorCode::NotARequest, message).by(Party::User).at(Step::Input));
        }
        Ok(Self::plain(parameters))
    }

    /// OpenID4VP 1.0 §5.10.1: where there is a request object, only its parameters count.
    async fn resolve_request_object(self, cx: &Context, intent: Intent) -> Result<Self> {
        let outer = &self.parameters;
        let inner = match (outer.get("request"), outer.text("request_uri")?) {
            (None, None) => return Ok(self),
            (Some(_), Some(_)) => return Err(invalid("request", "and `request_uri` are both present")),
            (Some(Value::String(compact)), None) => Self::from_object(compact)?,
            (Some(_), None) => return Err(invalid("request", "is not a JWT")),
            // OpenID4VP 1.0 §5.1: `request_uri_method` is `get` or `post`, and by default `get`.
            (None, Some(uri)) => match outer.text("request_uri_method")? {
                Some("post") if intent == Intent::Respond => fetch_by_post(cx, uri, outer.text("client_id")?).await?,
                None | Some("get" | "post") => fetch(cx, Request::get(uri)).await?,
                Some(other) => {
                    let message = format!("`request_uri_method` is {}, not `get` or `post`", quoted(other));
                    return Err(
                        Error::invalid(ErrorCode::InvalidRequestUriMethod, message).with_pointer("/request_uri_method")
                    );
                }
            },
        };
        // OpenID4VP 1.0 §5.10.1: `client_id` is identical outside and inside the request object.
        match (outer.text("client_id")?, inner.parameters.text("client_id")?) {
            (Some(outer_id), Some(inner_id)) if outer_id != inner_id && intent == Intent::Respond => {
                let message =
                    format!("the link is from {}, and its request from {}", quoted(outer_id), quoted(inner_id));
                let error = Error::verification(ErrorCode::ClientIdMismatch, message);
                return Err(error.with_pointer("/client_id").with_spec("RFC 9101 §6.3"));
            }
            (None, _) => {
                let message = "the link has no `client_id` beside its request object";
                note(cx, Severity::Must, "link_without_client_id", "client_id", message, "RFC 9101 §5")?;
            }
            _ => {}
        }
        Ok(inner)
    }
}

pub(super) fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_REQUEST_BYTES {
        return Err(Error::limit(
            ErrorCode::RequestTooLarge,
            format!("the request is larger than {MAX_REQUEST_BYTES} bytes"),
        ));
    }
    Ok(())
}

/// The request URI method `post` (OpenID4VP 1.0 §5.10).
async fn fetch_by_post(cx: &Context, uri: &str, client_id: Option<&str>) -> Result<UnverifiedRequest> {
    let nonce = random_token()?;
    // OpenID4VP 1.0 §5.10: no signing algorithms are listed to a client whose prefix rules out a signature.
    let may_sign = !client_id.is_some_and(|id| id.starts_with("redirect_uri:"));
    let fields = [("wallet_metadata", metadata::of_wallet(may_sign).to_string()), ("wallet_nonce", nonce.clone())];
    let unverified = fetch(cx, Request::post(uri).form(&fields)).await?;
    // OpenID4VP 1.0 §5.10.1: the request object repeats `wallet_nonce`.
    if unverified.parameters.text("wallet_nonce")? != Some(&nonce) {
        let error =
            Error::verification(ErrorCode::WalletNonceMismatch, "the request does not repeat the wallet's nonce");
        return Err(error.with_pointer("/wallet_nonce").with_spec("OpenID4VP 1.0 §5.10.1"));
    }
    Ok(unverified)
}

async fn fetch(cx: &Context, request: Request) -> Result<UnverifiedRequest> {
    let what = "the request URI";
    let media_type = format!("application/{REQUEST_OBJECT_TYPE}");
    let asked = cx.net.check_url(&request.url).map_err(|error| error.about(what))?;
    let response = cx.net.send(request.accept(&media_type).max_bytes(MAX_REQUEST_BYTES)).await?.success(what)?;
    if response.url != asked.as_str() {
        let message = "the request URI redirected";
        note(cx, Severity::Should, "request_uri_redirected", "request_uri", message, "OpenID4VP 1.0, HTTP Redirects")?;
    }
    // OpenID4VP 1.0 §5.10.1: the body is a request object, served as `application/oauth-authz-req+jwt`.
    let body = response.text("the request object")?;
    if body.starts_with('{') {
        let message = "the request URI gave plain JSON instead of a request object";
        note(cx, Severity::Must, "request_object_not_jwt", "request_uri", message, "RFC 9101 §5.2")?;
        return Ok(UnverifiedRequest::plain(Parameters::new(response.object("the request")?)?));
    }
    let unverified = UnverifiedRequest::from_object(body)?;
    if response.media_type() != media_type {
        let message = format!("the request object came as {}, not {media_type}", quoted(&response.media_type()));
        note(cx, Severity::Should, "request_media_type", "request_uri", &message, "OpenID4VP 1.0 §5.10.1")?;
    }
    Ok(unverified)
}
