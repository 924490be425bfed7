//! SD-JWT VC and W3C credentials, on the selective disclosure of RFC 9901.

mod disclosures;
mod key_binding;
mod presentation;
mod serialization;
mod type_metadata;
mod w3c;

use serde_json::Value;

use self::disclosures::{Payload, ProcessedPayload};
pub(crate) use self::presentation::{is_presentation, present};
pub(super) use self::presentation::{read_presentation, with_disclosures};
use self::serialization::SdJwtParts;
pub(super) use self::serialization::{is_json, is_typed};
pub(crate) use self::type_metadata::type_display;
use super::jwt_vc::is_unset;
use super::reveal::are_weak_salts;
use super::{Binding, Checks, ClaimPath, Credential, Format, Segment, jwt_vc};
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::crypto::jws::Jwt;
use crate::encoding::strings;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::trust::{self, did};

/// A holder who could withhold these, or anything in them, could shed an expiry or a key binding.
const NEVER_DISCLOSABLE: [&str; 8] = ["iss", "nbf", "exp", "cnf", "vct", "vct#integrity", "aka_vcts", "status"];
const CLAIMS_SPEC: &str = "SD-JWT VC, Registered JWT Claims";

pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    let compact = serialization::compact(raw)?;
    let parts = SdJwtParts::of(compact.strip_suffix('~').filter(|rest| rest.ends_with('~')).unwrap_or(&compact))?;
    // RFC 9901 §7.2: a holder rejects an SD-JWT+KB.
    if parts.key_binding.is_some() {
        let message = "this is a presentation, not a credential: it ends in a key-binding JWT";
        return Err(Error::invalid(ErrorCode::IsPresentation, message).with_spec("RFC 9901 §7.2"));
    }
    let mut jwt = parts.jwt()?;
    note_encoding_deviations(cx, &compact, &jwt)?;
    let valid_from = jwt_vc::time(&jwt, "nbf")?;
    let valid_until = jwt_vc::time(&jwt, "exp")?;
    let ProcessedPayload { claims, paths, decoy_only, salts, .. } =
        Payload::new(std::mem::take(&mut jwt.claims))?.apply(&parts.disclosures)?;
    check_never_disclosable(&paths)?;

    let raw = parts.join(|_| true);
    let status = jwt_vc::status_references(claims.get("status"));
    let mut credential = if w3c::is_w3c_document(&jwt, &claims) {
        w3c::view(cx, &jwt, &raw, claims, paths)?
    } else {
        Credential { selectively_disclosable: paths, ..sd_jwt_vc(cx, &jwt, raw, claims)? }
    };
    credential.algorithm = jwt.header_text("alg").unwrap_or_default().to_owned();
    credential.valid_from = credential.valid_from.max(valid_from);
    credential.valid_until = credential.valid_until.into_iter().chain(valid_until).min();
    credential.decoy_only = decoy_only;
    credential.has_weak_salts = are_weak_salts(salts.iter().map(String::as_bytes));
    if credential.has_weak_salts {
        let message = "a salt is short or repeated, so a claim may be guessed when withheld";
        note(cx, Severity::Must, "sd_jwt_weak_salt", message, "RFC 9901 §9.3")?;
    }
    credential.status.retain(|reference| !status.contains(reference));
    credential.status.extend(status);
    Ok(credential)
}

/// RFC 9901 §9.7: what decides whether an SD-JWT is valid must not be selectively disclosable.
fn check_never_disclosable(disclosed: &[ClaimPath]) -> Result<()> {
    for path in disclosed {
        if let Some(Segment::Key(name)) = path.0.first()
            && NEVER_DISCLOSABLE.contains(&name.as_str())
        {
            let error = Error::invalid(
                ErrorCode::ConcealedEnvelopeClaim,
                format!("`{name}` must not be selectively disclosable"),
            );
            return Err(error.with_pointer(format!("/{name}")).with_spec(CLAIMS_SPEC));
        }
    }
    Ok(())
}

/// `claims` are those of `jwt`, with the disclosures applied.
fn sd_jwt_vc(cx: &Context, jwt: &Jwt, raw: String, claims: Value) -> Result<Credential> {
    let format = format_of(cx, jwt)?;
    if claims.get("vct").is_none() && claims.get("vc").is_some_and(Value::is_object) {
        let message = "an SD-JWT with a `vc` claim is neither an SD-JWT VC nor of VC-JOSE-COSE";
        return Err(Error::unsupported(ErrorCode::UnsupportedFormat, message).with_pointer("/vc"));
    }
    let vct = text(&claims, "vct")?.ok_or_else(|| malformed("vct", "is missing, so this SD-JWT is no SD-JWT VC"))?;
    text(&claims, "vct#integrity")?;
    if registered_claim(&claims, "status").is_some_and(|status| !status.is_object()) {
        return Err(malformed("status", "is not an object"));
    }
    let issuer = match text(&claims, "iss")? {
        Some(issuer) => issuer.to_owned(),
        None => jwt.x5c()?.into_iter().next().map(|leaf| leaf.subject).unwrap_or_default(),
    };
    let view = Credential {
        types: vec![vct.to_owned()],
        type_aliases: strings(claims.get("aka_vcts")),
        issuer,
        subject: claims.get("sub").and_then(Value::as_str).map(str::to_owned),
        binding: registered_claim(&claims, "cnf").map(|cnf| binding(cx, cnf)).transpose()?,
        ..Credential::new(format, raw, Value::Null)
    };
    Ok(Credential { claims, ..view })
}

fn note_encoding_deviations(cx: &Context, compact: &str, jwt: &Jwt) -> Result<()> {
    if !compact.ends_with('~') {
        note(cx, Severity::Must, "sd_jwt_without_final_tilde", "the SD-JWT does not end in `~`", "RFC 9901 §4")?;
    }
    if compact.ends_with("~~") {
        note(cx, Severity::Must, "sd_jwt_double_final_tilde", "the SD-JWT ends in `~~`", "RFC 9901 §4")?;
    }
    if jwt.claim_text("_sd_alg").is_some_and(|name| name.contains(|letter: char| letter.is_ascii_uppercase())) {
        note(cx, Severity::Must, "sd_alg_case", "`_sd_alg` is not in lower case", "RFC 9901 §4.1.1")?;
    }
    for name in NEVER_DISCLOSABLE.into_iter().chain(["_sd_alg"]).filter(|name| is_unset(name, jwt.claims.get(*name))) {
        note(
            cx,
            Severity::Must,
            "null_jwt_claim",
            &format!("`{name}` is null or empty, and was read as absent"),
            CLAIMS_SPEC,
        )?;
    }
    if jwt.claims.get("iat").is_some_and(|iat| !iat.is_number()) {
        note(cx, Severity::Must, "invalid_iat", "the JWT's `iat` is not a number", "RFC 7519 §4.1.6")?;
    }
    Ok(())
}

/// Serializers write `null` or an empty value for a claim that is not set.
fn registered_claim<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).filter(|value| !is_unset(name, Some(value)))
}

pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    let signed = async {
        let jwt = SdJwtParts::of(&credential.raw)?.jwt()?;
        let issuer = if credential.is_w3c() { Some(credential.issuer.as_str()) } else { jwt.claim_text("iss") };
        trust::verify_issuer_jwt(cx, &jwt, issuer).await
    };
    let detail = format!("{}, over {} disclosures", credential.algorithm, credential.selectively_disclosable.len());
    let signed = checks.record("signature", detail, signed.await);
    let is_verified = signed.is_some();
    if let Some(signed) = signed {
        credential.set_signer(cx, signed);
    }
    if credential.is_w3c() {
        w3c::check(cx, credential, checks).await;
    } else if is_verified {
        type_metadata::check(cx, credential, checks).await;
    } else {
        checks.skip("type_metadata", "nothing is fetched for a credential whose signature is not verified");
    }
}

/// The salts and digests of its disclosures, and its decoys.
pub(super) fn digests(credential: &Credential) -> Result<Vec<String>> {
    let parts = SdJwtParts::of(&credential.raw)?;
    let ProcessedPayload { digests, salts, .. } = Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures)?;
    Ok(digests.into_iter().chain(salts).collect())
}

/// A vague `typ` is tolerated. One that declares another kind of token is not (RFC 8725 §3.11).
fn format_of(cx: &Context, jwt: &Jwt) -> Result<Format> {
    if let Some(format) = [Format::DcSdJwt, Format::VcSdJwt].into_iter().find(|format| jwt.is_typed(format.name())) {
        return Ok(format);
    }
    let spec = "SD-JWT VC, JOSE Header";
    match jwt.header_text("typ") {
        Some(typ) if !["jwt", "sd-jwt", "sd+jwt"].iter().any(|vague| jwt.is_typed(vague)) => {
            let message = format!("the SD-JWT's `typ` is {}, not `dc+sd-jwt`", quoted(typ));
            Err(Error::unsupported(ErrorCode::UnsupportedFormat, message).with_spec(spec))
        }
        _ => {
            note(cx, Severity::Must, "sd_jwt_untyped", "the SD-JWT's `typ` is not `dc+sd-jwt`", spec)?;
            Ok(Format::DcSdJwt)
        }
    }
}

/// A `cnf` that is not understood is an error: it must never pass for a bearer credential.
fn binding(cx: &Context, cnf: &Value) -> Result<Binding> {
    if cnf.get("jwk").is_none()
        && let Ok(key) = PublicKey::from_jwk(cnf)
    {
        note(cx, Severity::Must, "cnf_bare_jwk", "`cnf` is the key itself, not a `jwk` member", "RFC 7800 §3.2")?;
        return Ok(Binding { key: Some(key), id: None });
    }
    let id = cnf.get("kid").and_then(Value::as_str);
    let key = match (cnf.get("jwk"), id) {
        (Some(jwk), _) => {
            Some(PublicKey::from_jwk(jwk).map_err(|error| error.about("`cnf`").with_pointer("/cnf/jwk"))?)
        }
        (None, Some(id)) => did::embedded_key(id),
        (None, None) => {
            let error = Error::unsupported(ErrorCode::UnsupportedBinding, "`cnf` has neither a `jwk` nor a `kid`");
            return Err(error.with_pointer("/cnf"));
        }
    };
    Ok(Binding { key, id: id.map(str::to_owned) })
}

fn text<'a>(claims: &'a Value, name: &str) -> Result<Option<&'a str>> {
    registered_claim(claims, name)
        .map(|value| value.as_str().ok_or_else(|| malformed(name, "is not a string")))
        .transpose()
}

fn malformed(name: &str, fault: &str) -> Error {
    Error::invalid(ErrorCode::InvalidSdJwt, format!("`{name}` {fault}"))
        .with_pointer(format!("/{name}"))
        .with_spec(CLAIMS_SPEC)
}

fn note(cx: &Context, severity: Severity, code: &'static str, message: &str, spec: &'static str) -> Result<()> {
    cx.findings.note(Finding::new(severity, code, Party::Issuer, Step::Verification, message).with_spec(spec))
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
