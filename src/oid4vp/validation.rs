//! Validating an authorization request (OpenID4VP 1.0 §5) whose client has been authenticated.

use serde_json::Value;

use super::authenticate::Client;
use super::client_id::{ClientId, Prefix};
use super::dc_api::DcApiCall;
use super::formats::Formats;
use super::metadata::Metadata;
use super::parameters::Parameters;
use super::request_object::{REQUEST_OBJECT_TYPE, UnverifiedRequest};
use super::response_target::{ResponseMode, ResponseTarget};
use super::siop::{IdTokenRequest, SELF_ISSUED, SELF_ISSUED_VC};
use super::{PresentationVersion, ValidRequest, Verifier, VerifierInfo, VerifierOptions, note, query, transaction};
use crate::context::Context;
use crate::encoding::{one_or_many, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::Severity;
use crate::query::Query;

/// Checks the rest of a request whose client is authenticated. What it refers to is fetched only now.
pub(super) async fn validate(
    cx: &Context,
    unverified: UnverifiedRequest,
    client: Client,
    call: Option<DcApiCall<'_>>,
    options: &VerifierOptions,
) -> Result<ValidRequest> {
    let parameters = &unverified.parameters;
    let mut expires_at = None;
    if let Some(object) = &unverified.object {
        object.check_validity(cx.now()).map_err(|error| error.about("the request"))?;
        expires_at = object.time("exp")?;
    }
    // OpenID4VP 1.0 §5.2: `nonce` is required.
    let nonce = parameters.required("nonce")?.to_owned();
    // OpenID4VP 1.0 §A.2: `state` is not defined for the Digital Credentials API.
    let state = parameters.text("state")?.filter(|_| call.is_none()).map(str::to_owned);

    let client_id = client.id.full();
    let registration = options.registration(&client_id);
    let metadata = Metadata::read(cx, parameters, registration).await?;
    let inferred = PresentationVersion::infer(parameters, &metadata.0, &client.id.sent);
    let version = options.version.unwrap_or(call.as_ref().map_or(inferred, |call| call.version(inferred)));
    check_request_object(cx, &unverified, version)?;
    let mode = ResponseMode::read(cx, parameters, call.is_some())?;
    let response_target =
        ResponseTarget::read(cx, parameters, mode.name, &client, registration, call.as_ref(), version)?;
    let response_types = query::response_types(cx, parameters, version)?;

    let id_token =
        response_types.id_token.then(|| IdTokenRequest::read(parameters, &metadata, client.id.prefix == Prefix::Did));
    let query = if response_types.vp_token { Some(query::query(cx, parameters, version).await?) } else { None };
    let ids = query.as_ref().map(Query::ids).unwrap_or_default();
    let transaction_data = transaction::read(parameters, &ids, options)?;
    let recipient = if mode.is_encrypted { Some(metadata.recipient(cx, version).await?) } else { None };

    let origin = call.map(|call| call.origin.to_owned());
    let audience = audience(&client.id, origin.as_deref(), version);
    let certified_name = client.certificate_name.clone().filter(|_| client.trust.is_trusted());
    let claimed_name = metadata.name().or(client.certificate_name.filter(|_| certified_name.is_none()));
    let mut anchors = client.anchors.into_iter();
    let verifier = Verifier {
        client_id,
        name: certified_name.clone().or_else(|| claimed_name.clone()),
        certified_name,
        claimed_name,
        logo_uri: metadata.logo_uri(),
        authentication: client.authentication,
        trust: client.trust,
        anchor: anchors.next(),
        further_anchors: anchors.collect(),
        origin,
        response_to: response_target.uri().to_owned(),
        info: verifier_info(cx, parameters)?,
    };
    let formats = Formats::of(&metadata.0);
    let id_token = id_token.transpose()?;
    Ok(ValidRequest {
        verifier,
        version,
        query,
        transaction_data,
        expires_at,
        formats,
        audience,
        nonce,
        state,
        response_target,
        recipient,
        id_token,
    })
}

/// What every presentation is bound to. `origin` is given for a request over the Digital Credentials API.
fn audience(client_id: &ClientId, origin: Option<&str>, version: PresentationVersion) -> String {
    match (origin, client_id.prefix, version) {
        // OpenID4VP 1.0 §A.4: the origin, even for a signed request.
        (Some(origin), _, PresentationVersion::V1) => format!("origin:{origin}"),
        (Some(origin), Prefix::Origin, PresentationVersion::Draft24) => format!("web-origin:{origin}"),
        (Some(origin), Prefix::Origin, PresentationVersion::Draft21) => origin.to_owned(),
        // OpenID4VP 1.0 §5.9.1: the full client ID, with its prefix.
        _ => client_id.sent.clone(),
    }
}

/// Checks the header and the `aud` of the request object, if there is one.
fn check_request_object(cx: &Context, unverified: &UnverifiedRequest, version: PresentationVersion) -> Result<()> {
    let Some(object) = &unverified.object else { return Ok(()) };
    // The early drafts say nothing of `typ` or `aud`.
    let severity = if version == PresentationVersion::Draft21 { Severity::Info } else { Severity::Must };
    // OpenID4VP 1.0 §5: `typ` keeps a JWT that was signed for another purpose from passing as a request.
    if !object.is_typed(REQUEST_OBJECT_TYPE) {
        let typ = object.header_text("typ");
        let message = format!(
            "the request object's `typ` is {}, not {REQUEST_OBJECT_TYPE}",
            typ.map_or("missing".into(), quoted)
        );
        let is_generic = typ.is_none() || object.is_typed("jwt");
        if unverified.signed().is_some() && !(version.is_draft() && is_generic) {
            return Err(Error::verification(ErrorCode::RequestObjectType, message).with_spec("OpenID4VP 1.0 §5"));
        }
        note(cx, severity, "request_object_type", "", &message, "OpenID4VP 1.0 §5")?;
    }
    if object.has_nonstandard_x5c() {
        let message = "`x5c` has PEM armour, line breaks or base64url";
        note(cx, Severity::Must, "x5c_encoding", "x5c", message, "RFC 7515 §4.1.6")?;
    }
    // OpenID4VP 1.0 §5.8: with static discovery, `aud` is this symbolic value. It names no particular wallet and
    // protects nothing, so another is only a finding.
    let audience = one_or_many(unverified.parameters.get("aud"));
    if !audience.is_empty() && !audience.iter().any(|named| named == SELF_ISSUED || named == SELF_ISSUED_VC) {
        let message = format!("the request object's `aud` is not {SELF_ISSUED}");
        note(cx, severity, "request_object_audience", "aud", &message, "OpenID4VP 1.0 §5.8")?;
    }
    Ok(())
}

/// OpenID4VP 1.0 §5.1: each entry of `verifier_info` has a `format` and `data`.
fn verifier_info(cx: &Context, parameters: &Parameters) -> Result<Vec<VerifierInfo>> {
    let read = |entry: &Value| {
        Some(VerifierInfo {
            format: entry.get("format")?.as_str()?.to_owned(),
            data: entry.get("data").filter(|data| data.is_string() || data.is_object())?.clone(),
            credential_ids: strings(entry.get("credential_ids")),
        })
    };
    let entries = one_or_many(parameters.get("verifier_info"));
    let info: Vec<VerifierInfo> = entries.iter().filter_map(read).collect();
    if info.len() < entries.len() {
        let message = "an entry of `verifier_info` lacks its `format` or `data`, and was left out";
        note(cx, Severity::Must, "invalid_verifier_info", "verifier_info", message, "OpenID4VP 1.0 §5.1")?;
    }
    Ok(info)
}
