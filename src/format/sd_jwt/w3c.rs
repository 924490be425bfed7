//! An SD-JWT whose claims are a W3C credential or presentation: `vc+sd-jwt` and `vp+sd-jwt` (VC-JOSE-COSE §3.2).

use serde_json::Value;

use super::disclosures::Payload;
use super::note;
use super::serialization::SdJwtParts;
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::format::data_model::Version;
use crate::format::jwt_vc::{DocumentKind, MappedDocument, fill_or_match, holds_presentation, is_unset, note_securing};
use crate::format::{Checks, ClaimPath, Credential, Format, Segment, data_model};

const SPEC: &str = "VC-JOSE-COSE §3.2.1";
/// A verifier that is not shown one of these cannot tell that the credential has ended, or what it must conform to.
const VALIDATION_MEMBERS: [&str; 8] = [
    "@context",
    "type",
    "credentialStatus",
    "credentialSchema",
    "relatedResource",
    "validFrom",
    "validUntil",
    "expirationDate",
];

/// Both kinds of credential have had the `typ` `vc+sd-jwt`. Only an SD-JWT VC has a `vct`.
pub(super) fn is_w3c_document(jwt: &Jwt, claims: &Value) -> bool {
    claims.get("@context").is_some()
        && claims.get("vct").is_none_or(Value::is_null)
        && !jwt.is_typed(Format::DcSdJwt.name())
}

/// `claims` are those of `jwt`, with the disclosures at `disclosed` applied.
pub(super) fn view(cx: &Context, jwt: &Jwt, raw: &str, claims: Value, disclosed: Vec<ClaimPath>) -> Result<Credential> {
    let mut applied = jwt.clone();
    applied.claims = claims.as_object().cloned().unwrap_or_default();
    if holds_presentation(&applied) {
        return Err(Error::invalid(ErrorCode::IsPresentation, "this is a presentation, not a credential"));
    }
    if applied.claims.contains_key("vc") {
        return Err(data_model::violation("/vc", "must not be present").with_spec("VC-JOSE-COSE §3.1.3"));
    }
    note_securing(cx, jwt, "vc", "sd-jwt")?;
    // Nothing moves, since disclosures are found by their paths. Members are only added, where a claim stands for them.
    applied.adopt_header_claims()?;
    let mut claims = applied.claims.clone();
    for finding in MappedDocument::of(applied, DocumentKind::Credential)?.deviations {
        cx.findings.note(finding)?;
    }
    fill_in_members(&mut claims, &disclosed);

    let mut credential = data_model::view(Format::VcSdJwt, raw, claims.into())?;
    credential.is_w3c_sd_jwt = true;
    let is_disclosed = |name: &&str| disclosed.iter().any(|path| path.keys().next() == Some(*name));
    if let Some(name) = VALIDATION_MEMBERS.into_iter().find(is_disclosed) {
        let message = format!("`{name}` is needed for validation, and is selectively disclosable");
        note(cx, Severity::Should, "concealed_validation_claim", &message, SPEC)?;
    }
    // Whoever has seen the credential could drop that disclosure, and show the rest as a bearer's.
    let is_binding = |path: &ClaimPath| {
        matches!(path.keys().next(), Some("sub" | "credentialSubject")) && is_always_disclosed(&credential, path)
    };
    if credential.binding.is_some() && credential.claims.get("cnf").is_none() && disclosed.iter().any(is_binding) {
        let message = "the `id` that binds it to its holder is selectively disclosable, and it has no `cnf`";
        note(cx, Severity::Should, "concealed_validation_claim", message, SPEC)?;
    }
    let is_own_type = |path: &&ClaimPath| {
        let is_element = matches!(path.0.as_slice(), [Segment::Key(name), Segment::Index(_)] if name == "type");
        is_element && path.get(&credential.claims).is_some_and(|name| name != "VerifiableCredential")
    };
    credential.disclosed_types = disclosed.iter().filter(is_own_type).cloned().collect();
    credential.selectively_disclosable =
        disclosed.into_iter().filter(|path| !is_always_disclosed(&credential, path)).collect();
    Ok(credential)
}

/// Sets the members that `iss` and `sub` stand for, where those are absent or blank. [`MappedDocument::of`] has refused any
/// that contradict them.
fn fill_in_members(claims: &mut Object, disclosed: &[ClaimPath]) {
    if let Some(issuer) = claims.get("iss").filter(|iss| !is_unset("iss", Some(iss))).cloned() {
        match claims.get_mut("issuer") {
            Some(Value::Object(members)) => fill_or_match(members, "id", issuer),
            _ => fill_or_match(claims, "issuer", issuer),
        };
    }
    // Beside `cnf`, a `sub` binds nothing, and one that can be withheld stays a claim of its own.
    let is_withholdable = !is_unset("cnf", claims.get("cnf"))
        && claims.contains_key("cnf")
        && disclosed.contains(&ClaimPath::of(["sub"]));
    let did = claims.get("sub").filter(|sub| sub.as_str().is_some_and(|id| id.starts_with("did:"))).cloned();
    if !is_withholdable
        && let Some(did) = did
        && let Some(subject) = claims.get_mut("credentialSubject").and_then(only_subject)
    {
        fill_or_match(subject, "id", did);
    }
}

fn only_subject(subjects: &mut Value) -> Option<&mut Object> {
    match subjects {
        Value::Array(several) => match several.as_mut_slice() {
            [only] => only.as_object_mut(),
            _ => None,
        },
        one => one.as_object_mut(),
    }
}

/// Whether a disclosure goes with every presentation, which would otherwise hold no credential or prove no holder.
pub(super) fn is_always_disclosed(credential: &Credential, path: &ClaimPath) -> bool {
    let is_holder = |id: Option<&Value>| {
        let bound = credential.binding.as_ref().and_then(|binding| binding.id.as_deref());
        bound.is_some() && id.and_then(Value::as_str) == bound
    };
    let value = path.get(&credential.claims);
    let [Segment::Key(first), rest @ ..] = path.0.as_slice() else { return false };
    let id = Segment::from("id");
    match (first.as_str(), rest) {
        ("@context" | "type", _) | ("issuer" | "credentialSubject", []) => true,
        ("issuanceDate", []) => Version::of(&credential.claims).is_ok_and(|version| version == Version::One),
        ("sub", []) => is_holder(value),
        ("issuer", [name]) => *name == id,
        ("credentialSubject", [Segment::Index(_)]) => is_holder(value.and_then(|subject| subject.get("id"))),
        ("credentialSubject", [name] | [Segment::Index(_), name]) => *name == id && is_holder(value),
        _ => false,
    }
}

/// Records `data_model` and `schema`. What is withheld cannot be held to a rule.
pub(super) async fn check(cx: &Context, credential: &Credential, checks: &mut Checks) {
    let processed =
        SdJwtParts::of(&credential.raw).and_then(|parts| Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures));
    if processed.is_ok_and(|processed| processed.is_complete) {
        data_model::check_document(cx, &credential.claims, checks).await
    } else {
        data_model::check_partial_document(cx, &credential.claims, checks).await
    }
}

/// Its JWT with the disclosures applied, if it is a presentation.
pub(super) fn presentation(parts: &SdJwtParts<'_>) -> Result<Option<Jwt>> {
    let mut jwt = parts.jwt()?;
    if jwt.claims.get("vct").is_some_and(|vct| !vct.is_null()) {
        return Ok(None);
    }
    let claims = Payload::new(std::mem::take(&mut jwt.claims))?.apply(&parts.disclosures)?.claims;
    jwt.claims = serde_json::from_value(claims).map_err(Error::internal)?;
    Ok(Some(jwt).filter(|jwt| jwt.claims.contains_key("@context") && holds_presentation(jwt)))
}
