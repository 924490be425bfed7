//! An SD-JWT whose claims are a W3C credential or presentation: `vc+sd-jwt` and `vp+sd-jwt` (VC-JOSE-COSE §3.2).

use serde_json::Value;

use super::disclosures::Payload;
use super::note;
use super::serialization::Parts;
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::format::jwt_vc::{Kind, Standard, holds_presentation};
use crate::format::{Checks, ClaimPath, Credential, Format, Segment, data_model};

const SPEC: &str = "VC-JOSE-COSE §3.2.1";
/// A verifier that is not shown one of these cannot tell that the credential has ended, or what it must conform to.
const FOR_VALIDATION: [&str; 7] =
    ["@context", "type", "credentialStatus", "credentialSchema", "relatedResource", "validFrom", "validUntil"];

/// Both kinds of credential have had the `typ` `vc+sd-jwt`. Only an SD-JWT VC has a `vct`.
pub(super) fn holds_document(jwt: &Jwt, claims: &Value) -> bool {
    claims.get("@context").is_some() && claims.get("vct").is_none() && !jwt.is_typed(Format::DcSdJwt.name())
}

/// `claims` are those of `jwt`, with the disclosures at `disclosed` applied.
pub(super) fn view(cx: &Context, jwt: &Jwt, raw: &str, claims: Value, disclosed: Vec<ClaimPath>) -> Result<Credential> {
    let mut applied = jwt.clone();
    applied.claims = claims.as_object().cloned().unwrap_or_default();
    if holds_presentation(&applied) {
        return Err(Error::invalid("is_presentation", "this is a presentation, not a credential"));
    }
    if applied.claims.contains_key("vc") {
        return Err(data_model::violation("/vc", "must not be present").with_spec("VC-JOSE-COSE §3.1.3"));
    }
    // The claims stay as they are signed, since disclosures are found by their paths. Only the comparisons count.
    applied.adopt_header_claims()?;
    let claims = Value::Object(applied.claims.clone());
    Standard::of(applied, Kind::Credential)?
        .deviations
        .into_iter()
        .try_for_each(|finding| cx.findings.note(finding))?;

    let mut credential = data_model::view(Format::VcSdJwt, raw, claims)?;
    credential.is_w3c_sd_jwt = true;
    let is_disclosed = |name: &&str| disclosed.iter().any(|path| path.keys().next() == Some(*name));
    if let Some(name) = FOR_VALIDATION.into_iter().find(is_disclosed) {
        let message = format!("`{name}` is needed for validation, and is selectively disclosable");
        note(cx, Severity::Should, "concealed_validation_claim", &message, SPEC)?;
    }
    credential.concealable = disclosed.into_iter().filter(|path| !is_needed(&credential, path)).collect();
    Ok(credential)
}

/// Whether a disclosure goes with every presentation, which would otherwise hold no credential or prove no holder.
pub(super) fn is_needed(credential: &Credential, path: &ClaimPath) -> bool {
    let is_holder = |id: Option<&Value>| {
        let bound = credential.binding.as_ref().and_then(|binding| binding.id.as_deref());
        credential.claims.get("cnf").is_none() && bound.is_some() && id.and_then(Value::as_str) == bound
    };
    let value = path.get(&credential.claims);
    let [Segment::Key(first), rest @ ..] = path.0.as_slice() else { return false };
    let id = Segment::from("id");
    match (first.as_str(), rest) {
        ("@context" | "type", _) | ("issuer" | "issuanceDate" | "credentialSubject", []) => true,
        ("issuer", [name]) => *name == id,
        ("credentialSubject", [Segment::Index(_)]) => is_holder(value.and_then(|subject| subject.get("id"))),
        ("credentialSubject", [name] | [Segment::Index(_), name]) => *name == id && is_holder(value),
        _ => false,
    }
}

/// Records `data_model` and `schema`. What is withheld cannot be held to a rule.
pub(super) async fn check(cx: &Context, credential: &Credential, checks: &mut Checks) {
    let processed =
        Parts::of(&credential.raw).and_then(|parts| Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures));
    match processed.is_ok_and(|processed| processed.is_complete) {
        true => data_model::check_document(cx, &credential.claims, checks).await,
        false => data_model::check_partial_document(cx, &credential.claims, checks).await,
    }
}

/// Its JWT with the disclosures applied, if it is a presentation.
pub(super) fn presentation(parts: &Parts<'_>) -> Result<Option<Jwt>> {
    let mut jwt = parts.jwt()?;
    if jwt.claims.contains_key("vct") {
        return Ok(None);
    }
    let claims = Payload::new(std::mem::take(&mut jwt.claims))?.apply(&parts.disclosures)?.claims;
    jwt.claims = serde_json::from_value(claims).map_err(Error::internal)?;
    Ok(Some(jwt).filter(|jwt| jwt.claims.contains_key("@context") && holds_presentation(jwt)))
}
