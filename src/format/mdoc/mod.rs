//! ISO/IEC 18013-5 mdoc: `IssuerSigned` as the credential, `DeviceResponse` as the presentation.

mod device_response;
mod issuer_signed;
mod mso;
mod signer;

use serde_json::Value;

pub(crate) use self::device_response::present;
pub(super) use self::device_response::read_presentation;
use self::issuer_signed::IssuerSigned;
use super::extensions::Extension;
use super::{Binding, Checks, ClaimPath, Credential, Format};
use crate::context::Context;
use crate::crypto::Certificate;
use crate::crypto::cbor::{self, Cbor, Reader};
use crate::encoding::{Object, b64, b64url, from_any_b64};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::trust::{VerifiedSigner, x509};

const WHAT: &str = "the mdoc";

/// The members of a CBOR map, each as received.
struct Members<'a>(Vec<(String, &'a [u8])>);

/// Whether it is a `DeviceResponse`.
pub(crate) fn is_presentation(raw: &str) -> bool {
    bytes_of(raw).is_ok_and(|bytes| Members::of(&mut Reader::new(WHAT), &bytes).is_ok_and(|top| top.is_response()))
}

pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    let bytes = bytes_of(raw)?;
    let mut reader = Reader::new(WHAT);
    let top = Members::of(&mut reader, &bytes)?;
    if top.is_response() {
        let message = "this is a presentation, not a credential: it is a DeviceResponse";
        return Err(Error::invalid(ErrorCode::IsPresentation, message));
    }
    // OpenID4VCI 1.0 §A.2.4: the credential is the base64url of an `IssuerSigned`.
    let spec = "OpenID4VCI 1.0 §A.2.4";
    if raw.contains(['+', '/']) {
        note(cx, "mdoc_not_base64url", "the mdoc is in base64, not base64url", spec)?;
    }
    let signed_bytes = top.get("issuerSigned").unwrap_or(&bytes);
    let signed = IssuerSigned::read(&mut reader, signed_bytes)?;
    if top.get("issuerSigned").is_some() {
        note(cx, "mdoc_wrapped", "the mdoc is a whole document, not just its IssuerSigned", spec)?;
        if let Some(doctype) = top.get("docType") {
            signed.mso.check_doctype(&reader.decode(doctype)?)?;
        }
    }
    signed.note_deviations(cx)?;

    let mut claims = Object::new();
    let mut selectively_disclosable = Vec::new();
    for (namespace, elements) in &signed.namespaces {
        let mut values = Object::new();
        for element in elements {
            selectively_disclosable.push(ClaimPath::of([namespace.as_str(), element.name.as_str()]));
            values.insert(element.name.clone(), element_json(&element.value)?);
        }
        claims.insert(namespace.clone(), values.into());
    }
    let has_weak_salts = signed.has_weak_salts();
    let IssuerSigned { auth, mso, .. } = signed;
    Ok(Credential {
        has_weak_salts,
        issuer: signer::leaf(&auth.x5chain()?)?.subject.clone(),
        algorithm: auth.algorithm()?.name().to_owned(),
        valid_from: Some(mso.valid_from),
        valid_until: Some(mso.valid_until),
        selectively_disclosable,
        binding: Some(Binding { key: Some(mso.device_key), id: None }),
        status: mso.status,
        types: vec![mso.doctype],
        ..Credential::new(Format::MsoMdoc, b64url(signed_bytes), claims.into())
    })
}

/// Issuer data authentication (ISO 18013-5 §9.3.1).
pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    if let Err(error) = record_checks(cx, credential, checks) {
        checks.record::<()>("signature", "", Err(error));
    }
}

/// Fails if the mdoc cannot be read far enough for any check.
fn record_checks(cx: &Context, credential: &mut Credential, checks: &mut Checks) -> Result<()> {
    let bytes = bytes_of(&credential.raw)?;
    let signed = IssuerSigned::read(&mut Reader::new(WHAT), &bytes)?;
    let chain = signed.auth.x5chain()?;
    x509::check_leaf_is_first(&chain, |key| signed.auth.verify(key).is_ok())?;
    let leaf = signer::leaf(&chain)?;
    let verified = leaf.public_key().and_then(|key| signed.auth.verify(&key));
    let is_verified = checks.record("signature", credential.algorithm.as_str(), verified).is_some();
    let evaluated = signer::evaluate(cx, &chain, &signed.mso, &credential.claims);
    let signer = checks.record("issuer_certificate", leaf.subject.as_str(), evaluated);
    checks.record("digests", format!("{} elements", credential.selectively_disclosable.len()), signed.check_digests());
    if is_verified && let Some(signer) = signer {
        credential.set_signer(cx, signer);
    }
    Ok(())
}

/// What the anchors say of the signer of a verified mdoc.
pub(super) fn signer_of(cx: &Context, credential: &Credential) -> Result<VerifiedSigner> {
    with_issuer_signed(credential, |it| signer::evaluate(cx, &it.auth.x5chain()?, &it.mso, &credential.claims))?
}

pub(super) fn x5chain(credential: &Credential) -> Result<Vec<Certificate>> {
    with_issuer_signed(credential, |signed| signed.auth.x5chain())?
}

/// What a verifier sees whichever elements it gets: the mobile security object, and the signer's certificates.
pub(super) fn envelope(credential: &Credential) -> Vec<ClaimPath> {
    let members = with_issuer_signed(credential, |signed| signed.mso.members.clone()).unwrap_or_default();
    members.into_iter().chain([ClaimPath::of(["x5chain"])]).collect()
}

/// The digests that every presentation shows, those of withheld elements and decoys included; and the salts.
pub(super) fn digests(credential: &Credential) -> Result<Vec<String>> {
    with_issuer_signed(credential, |signed| {
        let salts = signed.namespaces.iter().flat_map(|(_, elements)| elements).map(|element| &element.salt);
        signed.mso.digests.values().flat_map(|all| all.values()).chain(salts).map(b64url).collect()
    })
}

pub(super) fn extensions(credential: &Credential) -> Result<Vec<Extension>> {
    // RFC 9052 §3.1 and RFC 9360 §2: `alg`, `crit`, `content type`, `kid`, `typ`, and those of certificates.
    let of_signer = ["1", "2", "3", "4", "16", "32", "33", "34", "35"];
    with_issuer_signed(credential, |signed| {
        let of_items = signed.namespaces.iter().flat_map(|(_, elements)| elements).flat_map(|it| it.extensions.clone());
        let of_header = unknown_members(&of_signer, &["header"], signed.auth.headers());
        signed.mso.extensions.iter().cloned().chain(of_header).chain(of_items).collect()
    })
}

/// The members that are not `known`, by their text or number, as they stand under `parent`.
fn unknown_members<'a>(
    known: &[&str],
    parent: &[&str],
    members: impl Iterator<Item = &'a (Cbor, Cbor)>,
) -> Vec<Extension> {
    let extension = |(key, value): &(Cbor, Cbor)| {
        let name = key.as_integer().map(|label| i128::from(label).to_string());
        let name = name.or_else(|| key.as_text().map(str::to_owned)).unwrap_or_default();
        let path = ClaimPath::of(parent.iter().copied().chain([name.as_str()]));
        (!known.contains(&name.as_str())).then(|| (path, b64url(cbor::encode(value).unwrap_or_default())))
    };
    members.filter_map(extension).collect()
}

fn with_issuer_signed<T>(credential: &Credential, read: impl FnOnce(&IssuerSigned<'_>) -> T) -> Result<T> {
    let bytes = bytes_of(&credential.raw)?;
    Ok(read(&IssuerSigned::read(&mut Reader::new(WHAT), &bytes)?))
}

impl<'a> Members<'a> {
    fn of(reader: &mut Reader<'_>, bytes: &'a [u8]) -> Result<Self> {
        reader.members(bytes).map(Self)
    }

    fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|(held, _)| held == name).map(|(_, value)| *value)
    }

    fn require(&self, name: &str) -> Result<&'a [u8]> {
        self.get(name).ok_or_else(|| malformed(name))
    }

    fn is_response(&self) -> bool {
        self.get("documents").is_some() || (self.get("version").is_some() && self.get("status").is_some())
    }
}

fn bytes_of(raw: &str) -> Result<Vec<u8>> {
    from_any_b64(raw, "the text is no JWT, SD-JWT or JSON, and as an mdoc it")
}

/// An image becomes a `data:` URI, so that it can be shown as it is.
fn element_json(value: &Cbor) -> Result<Value> {
    let Cbor::Bytes(bytes) = value else { return cbor::to_json(value) };
    let media_type = match bytes.as_slice() {
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [0, 0, 0, 0x0c, b'j', b'P', b' ', b' ', ..] => "image/jp2",
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        _ => return cbor::to_json(value),
    };
    Ok(format!("data:{media_type};base64,{}", b64(bytes)).into())
}

/// A required member of a map, read by `read`.
fn member<'a, T>(map: &'a Cbor, name: &str, read: impl FnOnce(&'a Cbor) -> Option<T>) -> Result<T> {
    cbor::get(map, name).and_then(read).ok_or_else(|| malformed(name))
}

fn malformed(name: &str) -> Error {
    Error::invalid(ErrorCode::InvalidMdoc, format!("the mdoc's `{name}` is missing or malformed"))
}

fn note(cx: &Context, code: &'static str, message: &str, spec: &'static str) -> Result<()> {
    cx.findings.note(Finding::new(Severity::Must, code, Party::Issuer, Step::Verification, message).with_spec(spec))
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
