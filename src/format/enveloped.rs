//! The enveloped forms of VC Data Model 2.0 §4.13, and the presentations of VC-JOSE-COSE, which hold them.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::challenge::MAX_PROOF_AGE;
use super::data_model::{self, CONTEXT_2, Version};
use super::verify::is_bare_presentation;
use super::{Challenge, Credential, Format, PresentationInput, detect_format, sd_jwt, vc_cose};
use crate::context::Context;
use crate::crypto::{cose, jws};
use crate::encoding::{b64, b64url, from_any_b64, one_or_many, parse_object};
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};

const SPEC: &str = "VC Data Model 2.0 §4.13";
const CREDENTIAL: &str = "EnvelopedVerifiableCredential";
const PRESENTATION: &str = "EnvelopedVerifiablePresentation";

impl Credential {
    /// Whether it is of data model 2.0 and secured by VC-JOSE-COSE.
    pub(crate) fn can_be_enveloped(&self) -> bool {
        match self.format {
            Format::JwtVcJson => Version::of(&self.claims).is_ok_and(|version| version == Version::Two),
            format => format == Format::VcCose || self.is_w3c_sd_jwt,
        }
    }

    /// Whether its holder signs a presentation of VC-JOSE-COSE. Unless that is asked for, a JWT goes into a `vp` claim,
    /// and an SD-JWT with `cnf` has its key-binding JWT.
    pub(crate) fn is_presented_in_envelope(&self, is_asked_for: bool) -> bool {
        let has_other_way =
            self.format == Format::JwtVcJson || (self.is_w3c_sd_jwt && self.claims.get("cnf").is_some());
        self.can_be_enveloped() && (is_asked_for || !has_other_way)
    }
}

/// What is inside an envelope or a `data:` URL, in the form of [`Credential::raw`]; anything else as it is.
/// Nothing of an envelope is signed, so nothing of it is kept.
pub(super) fn without_envelope<'a>(cx: &Context, raw: &'a str) -> Result<Cow<'a, str>> {
    if raw.starts_with("data:") {
        return content(cx, raw, None).map(Cow::Owned);
    }
    let may_be_envelope = raw.starts_with('{') && raw.contains("EnvelopedVerifiable");
    if !may_be_envelope {
        return Ok(raw.into());
    }
    let document = parse_object(raw.as_bytes(), "it").unwrap_or_default();
    let types = one_or_many(document.get("type"));
    if !types.iter().any(|name| name == CREDENTIAL || name == PRESENTATION) {
        return Ok(raw.into());
    }
    content(cx, document.get("id").and_then(Value::as_str).unwrap_or_default(), Some(types)).map(Cow::Owned)
}

/// The content of a `data:` URL (RFC 2397). `types` are those of its envelope.
fn content(cx: &Context, url: &str, types: Option<&[Value]>) -> Result<String> {
    let invalid = |rule: &str| data_model::violation("/id", rule).about("the envelope").with_spec(SPEC);
    let (head, data) = url
        .strip_prefix("data:")
        .and_then(|rest| rest.split_once(','))
        .ok_or_else(|| invalid("must be a `data:` URL"))?;
    let media_type = head.split(';').next().unwrap_or_default().to_ascii_lowercase();
    let bytes: Vec<u8> = percent_decode_str(data).filter(|byte| !byte.is_ascii_whitespace()).collect();
    let is_text = !head.ends_with(";base64");
    let bytes = if is_text { bytes } else { from_any_b64(&String::from_utf8_lossy(&bytes), "the envelope's content")? };
    let raw = if cose::starts_sign1(&bytes) {
        b64url(bytes)
    } else {
        String::from_utf8(bytes).map_err(|_| invalid("must hold a JWT, an SD-JWT or a COSE_Sign1"))?
    };
    let suffix = match detect_format(&raw) {
        _ if raw.starts_with("data:") => return Err(invalid("must not hold another envelope")),
        Format::JwtVcJson => "jwt",
        Format::DcSdJwt | Format::VcSdJwt => "sd-jwt",
        Format::VcCose => "cose",
        Format::LdpVc | Format::MsoMdoc => return Err(invalid("must hold a JWT, an SD-JWT or a COSE_Sign1")),
    };
    let (kind, envelope) = if is_bare_presentation(&raw) { ("vp", PRESENTATION) } else { ("vc", CREDENTIAL) };
    // VC-JOSE-COSE §3: the media type tells what the content is, and how it is secured.
    let has_right_type = media_type.starts_with(&format!("application/{kind}+"))
        && media_type.rsplit('+').next() == Some(suffix)
        && types.is_none_or(|types| types.iter().any(|name| name == envelope));
    let has_generic_type = media_type == format!("application/{suffix}");
    let is_cose_without_base64 = suffix == "cose" && is_text;
    if !(has_right_type || has_generic_type) || is_cose_without_base64 {
        let message = format!("the envelope says {}, and holds something else", quoted(head));
        let finding = Finding::new(Severity::Must, "envelope_media_type", Party::Issuer, Step::Verification, message);
        cx.findings.note(finding.with_pointer("/id").with_spec(SPEC))?;
    }
    Ok(raw)
}

/// A `vp+jwt`, `vp+sd-jwt` or `vp+cose`, secured as the credential is (VC-JOSE-COSE §3.1.2, §3.2.2, §3.3.2).
pub(super) async fn present(cx: &Context, input: PresentationInput<'_>, challenge: &Challenge) -> Result<String> {
    let PresentationInput { credential, claims, signer } = input;
    let missing =
        || Error::invalid(ErrorCode::MissingKey, "a presentation must be signed, and this credential has no key");
    let signer = signer.ok_or_else(missing).map_err(|error| error.by(Party::Wallet))?;
    let url = match credential.format {
        Format::VcCose => {
            format!("data:application/vc+cose;base64,{}", b64(from_any_b64(&credential.raw, "the credential")?))
        }
        Format::JwtVcJson => format!("data:application/vc+jwt,{}", credential.raw),
        _ => format!("data:application/vc+sd-jwt,{}", sd_jwt::with_disclosures(credential, claims)?),
    };
    let (holder, kid) = data_model::holder(cx, credential, signer).await?;
    let mut document = challenge.jwt_claims(cx.now())?;
    let members = [
        ("exp", cx.now().plus(MAX_PROOF_AGE).unix().into()),
        ("@context", json!([CONTEXT_2])),
        ("type", json!(["VerifiablePresentation"])),
        ("holder", holder.into()),
        ("verifiableCredential", json!([{"@context": CONTEXT_2, "type": CREDENTIAL, "id": url}])),
    ];
    document.extend(members.map(|(name, value)| (name.to_owned(), value)));
    let document = Value::Object(document);
    let header = |typ: &str| json!({"typ": typ, "cty": "vp", "kid": kid});
    match credential.format {
        Format::VcCose => vc_cose::sign(signer, "vp", vc_cose::key_id(&kid), &document).await,
        Format::JwtVcJson => jws::sign(signer, header("vp+jwt"), &document).await,
        _ => Ok(jws::sign(signer, header("vp+sd-jwt"), &document).await? + "~"),
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
