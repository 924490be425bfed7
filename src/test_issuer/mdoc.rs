//! Issuing an mdoc with one namespace, named like its doctype.

use serde_json::Value;

use super::Blueprint;
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::cose::{self, Headers};
use crate::crypto::{random, sha256};
use crate::encoding::{b64url, from_any_b64};
use crate::error::{Error, Result};

const DATE_TIME: u64 = 0;
const FULL_DATE: u64 = 1004;

pub(super) async fn issue(cx: &Context, blueprint: &Blueprint) -> Result<String> {
    let (namespaces, mso) = contents(cx, blueprint)?;
    sign_issuer_auth(blueprint, namespaces, &mso).await
}

/// `nameSpaces`, and the mobile security object for them.
pub(crate) fn contents(cx: &Context, blueprint: &Blueprint) -> Result<(Cbor, Cbor)> {
    let key = blueprint.binding.as_ref().and_then(|binding| binding.key.as_ref());
    let (Some(key), Some(leaf), Some(claims)) = (key, blueprint.chain.first(), blueprint.claims.as_object()) else {
        return Err(Error::internal("an mdoc needs a device key, a certificate and an object of elements"));
    };
    let mut items = Vec::new();
    let mut digests = Vec::new();
    for (id, (name, value)) in (0u64..).zip(claims) {
        let item = cbor::embed(&cbor::map([
            ("digestID", id.into()),
            ("random", Cbor::Bytes(random::<24>()?.to_vec())),
            ("elementIdentifier", name.as_str().into()),
            ("elementValue", to_cbor(value)?),
        ]))?;
        digests.push((id.into(), Cbor::Bytes(sha256(cbor::encode(&item)?).to_vec())));
        items.push(item);
    }
    let doctype = blueprint.credential_type.as_str();
    let date = |time: Timestamp| Cbor::Tag(DATE_TIME, Box::new(time.to_string().into()));
    let validity = [
        ("signed", date(cx.now().min(blueprint.valid_from).max(leaf.not_before))),
        ("validFrom", date(blueprint.valid_from)),
        ("validUntil", date(blueprint.valid_until)),
    ];
    let mut mso = vec![
        ("version", "1.0".into()),
        ("digestAlgorithm", "SHA-256".into()),
        ("valueDigests", cbor::map([(doctype, Cbor::Map(digests))])),
        ("deviceKeyInfo", cbor::map([("deviceKey", key.to_cose()?)])),
        ("docType", doctype.into()),
        ("validityInfo", cbor::map(validity)),
    ];
    if let Some(status) = &blueprint.status {
        mso.push(("status", cbor::map([(status.kind.as_str(), to_cbor(&status.entry)?)])));
    }
    Ok((cbor::map([(doctype, Cbor::Array(items))]), cbor::map(mso)))
}

pub(crate) async fn sign_issuer_auth(blueprint: &Blueprint, namespaces: Cbor, mso: &Cbor) -> Result<String> {
    let headers = Headers { unprotected: vec![cose::x5chain(&blueprint.chain)], ..Headers::default() };
    let auth = cose::sign(&blueprint.signer, headers, cbor::encode(&cbor::embed(mso)?)?).await?;
    Ok(b64url(cbor::encode(&cbor::map([("nameSpaces", namespaces), ("issuerAuth", auth)]))?))
}

/// The reverse of how elements are shown: dates get their tags, and a `data:` URI becomes bytes.
fn to_cbor(value: &Value) -> Result<Cbor> {
    let is_time = |text: &str| text.parse::<Timestamp>().is_ok();
    Ok(match value {
        Value::String(text) => match text.strip_prefix("data:image/").and_then(|uri| uri.split_once(";base64,")) {
            Some((_, image)) => Cbor::Bytes(from_any_b64(image, "the image")?),
            None if is_time(text) => Cbor::Tag(DATE_TIME, Box::new(text.as_str().into())),
            None if is_time(&format!("{text}T00:00:00Z")) => Cbor::Tag(FULL_DATE, Box::new(text.as_str().into())),
            None => text.as_str().into(),
        },
        Value::Array(items) => Cbor::Array(items.iter().map(to_cbor).collect::<Result<_>>()?),
        Value::Object(members) => {
            let member = |(name, value): (&String, _)| Ok((name.as_str().into(), to_cbor(value)?));
            Cbor::Map(members.iter().map(member).collect::<Result<_>>()?)
        }
        scalar => Cbor::serialized(scalar).map_err(Error::internal)?,
    })
}
