//! W3C credentials and presentations secured as JWTs: `jwt_vc_json`, `vc+jwt` and their presentations. Those that are
//! secured with COSE are read here too.

mod mapping;
mod presentation;
mod web5;

use serde_json::Value;

pub(super) use self::mapping::{DocumentKind, MappedDocument, fill_or_match, is_unset, time};
pub(super) use self::presentation::{holds_presentation, read_presentation, read_presentation_jwt};
pub(crate) use self::presentation::{is_presentation, present};
pub(crate) use self::web5::check_web5;
use super::{Checks, Credential, Format, StatusReference, data_model, vc_cose};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::encoding::{b64url, from_any_b64, one_or_many};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::trust::verify_issuer_jwt;

const WHAT: &str = "the credential";

/// The claims are the standard credential, and beside its members any other claims of the JWT.
pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    let jwt = signed_token(raw, WHAT)?;
    if holds_presentation(&jwt) {
        return Err(Error::invalid(ErrorCode::IsPresentation, "this is a presentation, not a credential"));
    }
    let algorithm = jwt.header_text("alg").unwrap_or_default().to_owned();
    let start = time(&jwt, "nbf")?;
    let end = time(&jwt, "exp")?;
    let mechanisms = status_references(jwt.claims.get("status"));
    let is_cose = vc_cose::is_encoded(raw);
    let format = if is_cose { Format::VcCose } else { Format::JwtVcJson };
    let raw = if is_cose { b64url(from_any_b64(raw, WHAT)?) } else { raw.to_owned() };
    let securing = if is_cose { "cose" } else { "jwt" };
    note_securing(cx, &jwt, "vc", securing)?;
    let mapped = MappedDocument::of(jwt, DocumentKind::Credential)?;
    for finding in &mapped.deviations {
        cx.findings.note(finding.clone())?;
    }

    let mut credential = data_model::view(format, &raw, mapped.with_other_claims()?)?;
    credential.algorithm = algorithm;
    credential.valid_from = credential.valid_from.max(start);
    credential.valid_until = credential.valid_until.into_iter().chain(end).min();
    let listed: Vec<_> =
        mechanisms.into_iter().filter(|reference| credential.status.last() != Some(reference)).collect();
    credential.status.extend(listed);
    Ok(credential)
}

/// Notes a `typ` of VC-JOSE-COSE that is another securing's. `kind` is `vc` or `vp`.
pub(super) fn note_securing(cx: &Context, jwt: &Jwt, kind: &str, securing: &str) -> Result<()> {
    let is_typed = |securing: &str| jwt.is_typed(&format!("{kind}+{securing}"));
    let is_another = ["jwt", "sd-jwt", "cose"].into_iter().any(is_typed) || (securing != "jwt" && jwt.is_typed("JWT"));
    if is_typed(securing) || !is_another {
        return Ok(());
    }
    let message = format!("its `typ` is not `{kind}+{securing}`");
    let finding = Finding::new(Severity::Should, "unexpected_typ", Party::Issuer, Step::Verification, message);
    cx.findings.note(finding.with_pointer("/typ").with_spec("VC-JOSE-COSE §3"))
}

/// The mechanisms in a `status` claim, also where that is wrapped in an array.
pub(super) fn status_references(claim: Option<&Value>) -> Vec<StatusReference> {
    one_or_many(claim).iter().filter_map(Value::as_object).cloned().flat_map(StatusReference::all_in).collect()
}

fn signed_token(raw: &str, what: &str) -> Result<Jwt> {
    if vc_cose::is_encoded(raw) { vc_cose::as_jwt(raw, what) } else { Jwt::decode(raw, what) }
}

/// The JWT's claims as signed, which is what a Presentation Exchange path such as `$.vc.type` reads.
pub(crate) fn payload(credential: &Credential) -> Result<Value> {
    Ok(Jwt::decode(&credential.raw, WHAT)?.claims.into())
}

pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    let detail = format!("{} by the issuer's key", credential.algorithm);
    let jwt = match credential.issuer_signed_jwt() {
        Ok(jwt) => jwt,
        Err(error) => {
            checks.record::<()>("signature", detail, Err(error));
            return;
        }
    };
    let signed = verify_issuer_jwt(cx, &jwt, Some(&credential.issuer)).await;
    if let Some(signed) = checks.record("signature", detail, signed) {
        credential.set_signer(cx, signed);
    }
    // The rules and the schema are about the credential alone, without the JWT's other claims.
    match MappedDocument::of(jwt, DocumentKind::Credential) {
        Ok(mapped) if !mapped.others.is_empty() => {
            data_model::check_document(cx, &mapped.document.into(), checks).await;
        }
        _ => data_model::check_document(cx, &credential.claims, checks).await,
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
