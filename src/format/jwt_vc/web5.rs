//! The Web5 profile: a strict subset of data model 1.1, in plain JSON and always a JWT.

use serde_json::Value;

use super::mapping::{BLANK_MEMBER, DATES_DIFFER, DocumentKind, MappedDocument};
use super::presentation::holds_presentation;
use crate::crypto::jws::Jwt;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::{Finding, Findings};
use crate::format::data_model::{self, CONTEXT_1, is_uri};

/// Checks a credential, or a presentation and the credentials in it, against the profile. This adds
/// to verification, and checks no signature.
pub(crate) fn check_web5(raw: &str) -> Result<()> {
    let jwt = decode(raw)?;
    if !holds_presentation(&jwt) {
        return check_credential(jwt);
    }
    let document = check_common(jwt, DocumentKind::Presentation)?;
    require(&document, "/holder", "must be a DID", is_did)?;
    let listed = "must be an array of one or more JWTs";
    require(&document, "/verifiableCredential", listed, |value| is_strings(value) && value.get(0).is_some())?;
    data_model::presented(&document).iter().enumerate().try_for_each(|(index, raw)| {
        decode(raw).and_then(check_credential).map_err(|error| {
            let pointer = format!("/verifiableCredential/{index}{}", error.pointer().unwrap_or_default());
            error.about(format_args!("credential {index}")).with_pointer(pointer)
        })
    })
}

fn decode(raw: &str) -> Result<Jwt> {
    let jwt = Jwt::decode(raw, "it").map_err(|_| refusal("only JWTs are allowed"))?;
    jwt.algorithm()?;
    if raw.contains('=') {
        return Err(refusal("no part of a JWT is padded"));
    }
    let has_required_header = jwt.header_text("typ") == Some("JWT") && jwt.header_text("kid").is_some();
    if !has_required_header {
        return Err(refusal("the JWT header must have a `kid`, and `JWT` as its `typ`"));
    }
    Ok(jwt)
}

fn check_common(jwt: Jwt, kind: DocumentKind) -> Result<Value> {
    let claim = if kind == DocumentKind::Credential { "vc" } else { "vp" };
    let base_type = if kind == DocumentKind::Credential { "VerifiableCredential" } else { "VerifiablePresentation" };
    if !jwt.claims.contains_key(claim) || jwt.claims.contains_key("proof") {
        return Err(refusal(format!("the JWT must have a `{claim}` claim, and no `proof`")));
    }
    let MappedDocument { document, deviations, .. } = MappedDocument::of(jwt, kind)?;
    let is_refused = |finding: &&Finding| {
        [DATES_DIFFER, BLANK_MEMBER].contains(&&*finding.code) || finding.pointer.as_deref() == Some("/nbf")
    };
    if let Some(finding) = deviations.iter().find(is_refused) {
        return Err(refusal(format!("it is a fault that {}", finding.message)));
    }
    let document = Value::Object(document);
    let form = Findings::default();
    data_model::check_form(&form, &document).unwrap_or_default();
    // The profile's own test vectors have null for what is absent.
    let is_null =
        |finding: &Finding| document.pointer(finding.pointer.as_deref().unwrap_or_default()) == Some(&Value::Null);
    if let Some(finding) = form.all().into_iter().find(|finding| !is_null(finding)) {
        return Err(refusal(format!("it is a fault that {}", finding.message)));
    }
    for (pointer, wanted) in [("/@context", CONTEXT_1), ("/type", base_type)] {
        require(&document, pointer, &format!("must be an array of strings with {wanted}"), |value| {
            is_strings(value) && value.as_array().is_some_and(|items| items.iter().any(|item| item == wanted))
        })?;
    }
    require(&document, "/id", "must be a URI", is_url)?;
    require(&document, "/issuanceDate", "is required", Value::is_string)?;
    require(&document, "/proof", "must not be present", Value::is_null)?;
    data_model::date(&document, "issuanceDate")?;
    data_model::date(&document, "expirationDate")?;
    Ok(document)
}

fn check_credential(jwt: Jwt) -> Result<()> {
    // The profile's test vectors refuse a credential whose issuer is in `iss` alone.
    let names_issuer = jwt.claims.get("vc").is_some_and(|vc| vc.get("issuer").is_some());
    let document = &check_common(jwt, DocumentKind::Credential)?;
    require(document, "/issuer", "must be in the `vc` claim, as a URI or an object with an `id`", |issuer| {
        names_issuer && data_model::id_of(issuer).is_some_and(is_uri)
    })?;
    require(document, "/issuer/name", "must be a string", |name| name.is_null() || name.is_string())?;
    require(document, "/credentialSubject", "must be one object", Value::is_object)?;
    require(document, "/credentialSubject/id", "must be a DID", is_did)?;
    require(document, "/evidence", "must be an array of objects", |value| {
        value.is_null() || value.as_array().is_some_and(|items| items.iter().all(Value::is_object))
    })?;
    let has = |name: &str| document.get(name).is_some_and(|value| !value.is_null());
    if has("credentialStatus") {
        require(document, "/credentialStatus/type", "must be `StatusList2021Entry`", |name| {
            name == "StatusList2021Entry"
        })?;
        require(document, "/credentialStatus/id", "must be a URL", is_url)?;
        require(document, "/credentialStatus/statusPurpose", "must be a string", Value::is_string)?;
        require(document, "/credentialStatus/statusListIndex", "must be a string of digits", |index| {
            index.as_str().is_some_and(|digits| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        })?;
        require(document, "/credentialStatus/statusListCredential", "must be a URL", is_url)?;
    }
    if has("credentialSchema") {
        require(document, "/credentialSchema/type", "must be `JsonSchema`", |name| name == "JsonSchema")?;
        require(document, "/credentialSchema/id", "must be a URL", is_url)?;
    }
    Ok(())
}

/// An absent member is tested as `null`.
fn require(document: &Value, pointer: &str, rule: &str, test: impl Fn(&Value) -> bool) -> Result<()> {
    if test(document.pointer(pointer).unwrap_or(&Value::Null)) {
        return Ok(());
    }
    Err(refusal(format!("`{}` {rule}", pointer.trim_start_matches('/'))).with_pointer(pointer))
}

fn refusal(rule: impl std::fmt::Display) -> Error {
    Error::invalid(ErrorCode::ProfileViolation, format!("in the Web5 profile, {rule}")).with_spec("Web5 VC 1.1 profile")
}

fn is_strings(value: &Value) -> bool {
    value.as_array().is_some_and(|items| items.iter().all(Value::is_string))
}

fn is_url(value: &Value) -> bool {
    value.as_str().is_some_and(is_uri)
}

fn is_did(value: &Value) -> bool {
    is_url(value) && value.as_str().is_some_and(|id| id.starts_with("did:") && id.matches(':').count() > 1)
}
