//! SD-JWT VC, on the selective disclosure of RFC 9901.

mod disclosures;
#[cfg(any(test, feature = "sandbox"))]
mod issuing;
mod key_binding;
mod serialization;
mod type_metadata;

use std::collections::HashSet;

use serde_json::Value;

use self::disclosures::{Payload, Processed};
#[cfg(any(test, feature = "sandbox"))]
pub(super) use self::issuing::issue;
use self::serialization::Parts;
pub(super) use self::serialization::is_json;
pub(crate) use self::type_metadata::type_display;
use super::{Binding, Challenge, Checks, Credential, Format, Opened, Segment, Showing, StatusReference};
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::crypto::jws::Jwt;
use crate::encoding::strings;
use crate::error::{Error, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::trust::{self, did};

/// A holder who could withhold these, or anything in them, could shed an expiry or a key binding.
const NEVER_CONCEALED: [&str; 8] = ["iss", "nbf", "exp", "cnf", "vct", "vct#integrity", "aka_vcts", "status"];
const CLAIMS_SPEC: &str = "SD-JWT VC, Registered JWT Claims";

/// Whether it ends in a key-binding JWT.
pub(crate) fn is_presentation(raw: &str) -> bool {
    serialization::compact(raw).is_ok_and(|compact| Parts::of(&compact).is_ok_and(|parts| parts.key_binding.is_some()))
}

pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    let compact = serialization::compact(raw)?;
    let parts = Parts::of(&compact)?;
    if parts.key_binding.is_some() {
        let message = "this is a presentation, not a credential: it ends in a key-binding JWT";
        return Err(Error::invalid("is_presentation", message).with_spec("RFC 9901 §7.2"));
    }
    if !compact.ends_with('~') {
        note(cx, Severity::Must, "sd_jwt_without_final_tilde", "the SD-JWT does not end in `~`", "RFC 9901 §4")?;
    }
    let mut jwt = parts.jwt()?;
    let format = format_of(cx, &jwt)?;
    let (valid_from, valid_until) = (jwt.time("nbf")?, jwt.time("exp")?);
    let Processed { claims, paths, hollow, .. } =
        Payload::new(std::mem::take(&mut jwt.claims))?.apply(&parts.disclosures)?;
    if let Some(name) = paths.iter().find_map(|path| match path.0.first() {
        Some(Segment::Key(name)) if NEVER_CONCEALED.contains(&name.as_str()) => Some(name),
        _ => None,
    }) {
        let error = Error::invalid("concealed_envelope_claim", format!("`{name}` must not be selectively disclosable"));
        return Err(error.with_pointer(format!("/{name}")).with_spec(CLAIMS_SPEC));
    }

    let vct = text(&claims, "vct")?.ok_or_else(|| malformed("vct", "is missing, so this SD-JWT is no SD-JWT VC"))?;
    text(&claims, "vct#integrity")?;
    let issuer = match text(&claims, "iss")? {
        Some(issuer) => issuer.to_owned(),
        None => jwt.x5c()?.into_iter().next().map(|leaf| leaf.subject).unwrap_or_default(),
    };
    let view = Credential {
        types: vec![vct.to_owned()],
        type_aliases: strings(claims.get("aka_vcts")),
        issuer,
        algorithm: jwt.header_text("alg").unwrap_or_default().to_owned(),
        subject: claims.get("sub").and_then(Value::as_str).map(str::to_owned),
        valid_from,
        valid_until,
        concealable: paths,
        hollow,
        binding: claims.get("cnf").map(|cnf| binding(cx, cnf)).transpose()?,
        status: claims.get("status").map(status).transpose()?.unwrap_or_default(),
        ..Credential::new(format, parts.join(|_| true), Value::Null)
    };
    Ok(Credential { claims, ..view })
}

pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    let signed = async {
        let jwt = Parts::of(&credential.raw)?.jwt()?;
        trust::verify_issuer_jwt(cx, &jwt, jwt.claim_text("iss")).await
    };
    let detail = format!("{}, over {} disclosures", credential.algorithm, credential.concealable.len());
    match checks.record("signature", detail, signed.await) {
        Some(signed) => {
            credential.set_signer(cx, signed);
            type_metadata::check(cx, credential, checks).await;
        }
        None => checks.skip("type_metadata", "nothing is fetched for a credential whose signature is not verified"),
    }
}

pub(crate) async fn present(cx: &Context, showing: Showing<'_>, challenge: &Challenge) -> Result<String> {
    let Showing { credential, claims, signer } = showing;
    let parts = Parts::of(&credential.raw)?;
    let payload = Payload::new(parts.jwt()?.claims)?;
    let hash = payload.hash;
    let paths = payload.apply(&parts.disclosures)?.paths;
    let opened: HashSet<_> = credential.opened(claims).into_iter().collect();
    let shown = parts.join(|position| paths.get(position).is_some_and(|path| opened.contains(path)));
    match (signer, &credential.binding) {
        (Some(signer), Some(binding)) => {
            if binding.key.as_ref().is_some_and(|key| key != signer.public()) {
                return Err(Error::verification("foreign_key", "the credential is bound to another key"));
            }
            let proof = key_binding::sign(cx, signer, hash, &shown, challenge).await?;
            Ok(shown + &proof)
        }
        _ if challenge.transaction_data.is_empty() => Ok(shown),
        _ => {
            Err(Error::unsupported("invalid_transaction_data", "transaction data needs a credential with key binding")
                .with_spec("OpenID4VP 1.0 §B.3.3"))
        }
    }
}

/// The salts and digests of its disclosures, and its decoys.
pub(super) fn digests(credential: &Credential) -> Result<Vec<String>> {
    let parts = Parts::of(&credential.raw)?;
    let Processed { digests, salts, .. } = Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures)?;
    Ok(digests.into_iter().chain(salts).collect())
}

pub(super) async fn open(cx: &Context, raw: &str, expected: Option<&Challenge>, checks: &mut Checks) -> Result<Opened> {
    let compact = serialization::compact(raw)?;
    let parts = Parts::of(&compact)?;
    let payload = Payload::new(parts.jwt()?.claims)?;
    let binding = payload.claims.get("cnf").map(|cnf| binding(cx, cnf)).transpose()?;
    let shown = parts.join(|_| true);
    match (parts.key_binding, expected) {
        (Some(proof), _) => {
            let detail = match expected {
                Some(_) => "the bound key signed these disclosures, for this nonce and audience",
                None => "the bound key signed these disclosures; nonce, audience and age were not compared",
            };
            let verified = key_binding::verify(cx, proof, binding, payload.hash, &shown, expected).await;
            checks.record("holder_proof", detail, verified);
        }
        (None, Some(expected)) if binding.is_some() || !expected.transaction_data.is_empty() => {
            let error = Error::verification("missing_holder_proof", "the presentation has no key-binding JWT");
            checks.record::<()>("holder_proof", "", Err(error.with_spec("RFC 9901 §7.3")));
        }
        (None, _) => checks.skip("holder_proof", "it has no key-binding JWT, and none is needed"),
    }
    Ok(Opened { credentials: vec![shown], holder: None })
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
            Err(Error::unsupported("unsupported_format", message).with_spec(spec))
        }
        _ => note(cx, Severity::Must, "sd_jwt_untyped", "the SD-JWT's `typ` is not `dc+sd-jwt`", spec)
            .map(|()| Format::DcSdJwt),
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
            let error = Error::unsupported("unsupported_binding", "`cnf` has neither a `jwk` nor a `kid`");
            return Err(error.with_pointer("/cnf"));
        }
    };
    Ok(Binding { key, id: id.map(str::to_owned) })
}

fn status(status: &Value) -> Result<Vec<StatusReference>> {
    let mechanisms = status.as_object().ok_or_else(|| malformed("status", "is not an object"))?;
    Ok(mechanisms.iter().map(|(kind, entry)| StatusReference { kind: kind.clone(), entry: entry.clone() }).collect())
}

fn text<'a>(claims: &'a Value, name: &str) -> Result<Option<&'a str>> {
    claims.get(name).map(|value| value.as_str().ok_or_else(|| malformed(name, "is not a string"))).transpose()
}

fn malformed(name: &str, fault: &str) -> Error {
    Error::invalid("invalid_sd_jwt", format!("`{name}` {fault}"))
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
