//! The mobile security object: what the issuer signs (ISO 18013-5 §9.1.2.4).

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::{malformed, member, note, unknown_members};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::crypto::cbor::{self, Cbor};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::extensions::Extension;
use crate::format::{ClaimPath, StatusReference};

const SPEC: &str = "ISO 18013-5 §9.1.2.4";

pub(super) struct Mso {
    pub(super) doctype: String,
    /// A name for `crypto::digest`.
    pub(super) hash: String,
    /// By namespace and digest id.
    pub(super) digests: HashMap<String, HashMap<u64, Vec<u8>>>,
    pub(super) device_key: PublicKey,
    pub(super) signed: Timestamp,
    pub(super) valid_from: Timestamp,
    pub(super) valid_until: Timestamp,
    pub(super) status: Vec<StatusReference>,
    /// Its members that say something of this document, and those of `validityInfo` one by one.
    pub(super) members: Vec<ClaimPath>,
    pub(super) extensions: Vec<Extension>,
    key_authorizations: Cbor,
    /// Each date is tagged, in UTC and without a fraction.
    has_plain_dates: bool,
}

impl Mso {
    pub(super) fn read(mso: &Cbor) -> Result<Self> {
        let version = member(mso, "version", Cbor::as_text)?;
        if !version.starts_with("1.") {
            let message = format!("version {} of the mobile security object is not supported", quoted(version));
            return Err(Error::unsupported(ErrorCode::UnsupportedVersion, message));
        }
        let hash = member(mso, "digestAlgorithm", Cbor::as_text)?;
        if !["SHA-256", "SHA-384", "SHA-512"].contains(&hash) {
            return Err(Error::unsupported(
                ErrorCode::UnsupportedHash,
                format!("the hash {} is not supported", quoted(hash)),
            ));
        }
        let key_info = member(mso, "deviceKeyInfo", Some)?;
        let validity = member(mso, "validityInfo", Some)?;
        let signed = member(validity, "signed", date)?;
        let from = member(validity, "validFrom", date)?;
        let until = member(validity, "validUntil", date)?;
        let status = status_references(cbor::get(mso, "status"))?;
        Ok(Self {
            doctype: member(mso, "docType", Cbor::as_text)?.to_owned(),
            hash: hash.to_owned(),
            digests: member(mso, "valueDigests", digests)?,
            device_key: PublicKey::from_cose(member(key_info, "deviceKey", Some)?)?,
            signed: signed.time,
            valid_from: from.time,
            valid_until: until.time,
            status,
            members: member_paths(mso, validity),
            extensions: extensions(mso, validity, key_info),
            key_authorizations: cbor::get(key_info, "keyAuthorizations").cloned().unwrap_or(Cbor::Null),
            has_plain_dates: signed.is_plain && from.is_plain && until.is_plain,
        })
    }

    pub(super) fn note_deviations(&self, cx: &Context) -> Result<()> {
        if !self.has_plain_dates {
            note(cx, "mdoc_date_form", "a date in `validityInfo` has a fraction or an offset, or lacks its tag", SPEC)?;
        }
        if self.valid_from < self.signed {
            note(cx, "mdoc_valid_before_signed", "`validFrom` is earlier than `signed`", SPEC)?;
        }
        Ok(())
    }

    /// A document's own `docType` is not signed.
    pub(super) fn check_doctype(&self, claimed: &Cbor) -> Result<()> {
        if claimed.as_text() != Some(&self.doctype) {
            let message = format!("the document's `docType` is not the signed one, {}", quoted(&self.doctype));
            return Err(Error::verification(ErrorCode::DoctypeMismatch, message).with_spec("ISO 18013-5 §9.3.1"));
        }
        Ok(())
    }

    /// The device key may sign only the elements that the issuer has authorised (§9.1.3.4).
    pub(super) fn check_authorised(&self, device_namespaces: &Cbor) -> Result<()> {
        let whole = texts(cbor::get(&self.key_authorizations, "nameSpaces"));
        let listed = cbor::get(&self.key_authorizations, "dataElements").and_then(Cbor::as_map).into_iter().flatten();
        let listed: HashMap<_, _> = listed.filter_map(|(key, names)| Some((key.as_text()?, names))).collect();
        for (namespace, elements) in device_namespaces.as_map().ok_or_else(|| malformed("deviceSigned"))? {
            let (namespace, elements) =
                namespace.as_text().zip(elements.as_map()).ok_or_else(|| malformed("deviceSigned"))?;
            let names = texts(listed.get(namespace).copied());
            let is_listed = |(name, _): &(Cbor, Cbor)| name.as_text().is_some_and(|name| names.contains(name));
            if !whole.contains(namespace) && !elements.iter().all(is_listed) {
                let message = format!("the device key is not authorised for what it signed in {}", quoted(namespace));
                return Err(Error::verification(ErrorCode::KeyNotAuthorised, message).with_spec("ISO 18013-5 §9.1.3.4"));
            }
        }
        Ok(())
    }
}

fn member_paths(mso: &Cbor, validity: &Cbor) -> Vec<ClaimPath> {
    fn names(map: &Cbor) -> impl Iterator<Item = &str> {
        map.as_map().into_iter().flatten().filter_map(|(name, _)| name.as_text())
    }
    let paths = names(mso).flat_map(|name| match name {
        "version" | "digestAlgorithm" => Vec::new(),
        "validityInfo" => names(validity).map(|date| ClaimPath::of([name, date])).collect(),
        _ => vec![ClaimPath::of([name])],
    });
    paths.collect()
}

fn extensions(mso: &Cbor, validity: &Cbor, key_info: &Cbor) -> Vec<Extension> {
    fn members(map: Option<&Cbor>) -> impl Iterator<Item = &(Cbor, Cbor)> {
        map.and_then(Cbor::as_map).into_iter().flatten()
    }
    let defined = ["version", "digestAlgorithm", "valueDigests", "deviceKeyInfo", "docType", "validityInfo", "status"];
    // RFC 9052 §7.1 and RFC 9053 §7: `kty`, `alg`, `key_ops`, `crv`, `x` and `y`.
    let of_key = ["1", "3", "4", "-1", "-2", "-3"];
    [
        unknown_members(&defined, &[], members(Some(mso))),
        unknown_members(
            &["signed", "validFrom", "validUntil", "expectedUpdate"],
            &["validityInfo"],
            members(Some(validity)),
        ),
        unknown_members(&["deviceKey", "keyAuthorizations"], &["deviceKeyInfo"], members(Some(key_info))),
        unknown_members(&of_key, &["deviceKeyInfo", "deviceKey"], members(cbor::get(key_info, "deviceKey"))),
    ]
    .concat()
}

struct Date {
    time: Timestamp,
    /// It is tagged, in UTC and without a fraction, as ISO 18013-5 §9.1.2.4 demands.
    is_plain: bool,
}

fn date(value: &Cbor) -> Option<Date> {
    let (text, is_tagged) = match value {
        Cbor::Tag(0, inner) => (inner.as_text()?, true),
        other => (other.as_text()?, false),
    };
    Some(Date { time: text.parse().ok()?, is_plain: is_tagged && text.ends_with('Z') && !text.contains('.') })
}

fn status_references(status: Option<&Cbor>) -> Result<Vec<StatusReference>> {
    let mut mechanisms = match status.map(cbor::to_json).transpose()? {
        None | Some(Value::Null) => return Ok(Vec::new()),
        Some(Value::Object(all)) => all,
        Some(_) => return Err(malformed("status")),
    };
    // The identifier is a byte string. As JSON, a text could not be told from the base64 of other bytes.
    let identifier = status.and_then(|status| cbor::get(cbor::get(status, "identifier_list")?, "id"));
    if identifier.is_some_and(|id| !id.is_bytes())
        && let Some(Value::Object(entry)) = mechanisms.get_mut("identifier_list")
    {
        entry.shift_remove("id");
    }
    Ok(StatusReference::all_in(mechanisms))
}

fn digests(all: &Cbor) -> Option<HashMap<String, HashMap<u64, Vec<u8>>>> {
    let entry = |(id, digest): &(Cbor, Cbor)| Some((id.as_integer()?.try_into().ok()?, digest.as_bytes()?.clone()));
    let namespace = |(name, digests): &(Cbor, Cbor)| {
        Some((name.as_text()?.to_owned(), digests.as_map()?.iter().map(entry).collect::<Option<_>>()?))
    };
    all.as_map()?.iter().map(namespace).collect()
}

fn texts(array: Option<&Cbor>) -> HashSet<&str> {
    array.and_then(Cbor::as_array).into_iter().flatten().filter_map(Cbor::as_text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_that_is_no_byte_string_is_not_looked_up() {
        for (id, is_kept) in [(Cbor::Bytes(b"doc1".to_vec()), true), (Cbor::Text("doc1".into()), false)] {
            let status = cbor::map([("identifier_list", cbor::map([("id", id)]))]);
            assert_eq!(status_references(Some(&status)).unwrap()[0].entry.get("id").is_some(), is_kept);
        }
    }
}
