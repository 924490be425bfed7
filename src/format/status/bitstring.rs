//! The W3C Bitstring Status List, and its forerunners StatusList2021 and RevocationList2020.

use serde_json::Value;

use super::authority::StatusAuthority;
use super::bits::Bits;
use super::lists::{ListFetcher, Mechanism, StatusList};
use super::{Status, invalid};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::encoding::{from_any_b64, one_or_many, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::{Credential, Format, check_validity, detect_format, examine, jwt_vc, ldp_vc};
use crate::net::Response;

/// A shorter Bitstring Status List is refused by its validation algorithm, as it hides no one.
pub(super) const MIN_ENTRIES: u64 = 131_072;
/// The most bits in an entry.
const MAX_ENTRY_BITS: u64 = 32;
const LIST_TYPES: [&str; 3] =
    ["BitstringStatusListCredential", "StatusList2021Credential", "RevocationList2020Credential"];

pub(super) async fn look_up(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    kind: &str,
    entry: &Value,
    lists: &mut ListFetcher,
) -> Result<(Status, String)> {
    let Some((url, index)) = list_and_index(entry) else {
        return Err(invalid("the `credentialStatus` needs a `statusListCredential` and a `statusListIndex`"));
    };
    let purpose = purpose(kind, entry).ok_or_else(|| invalid("the `credentialStatus` has no `statusPurpose`"))?;

    let list = lists.get(cx, authority, Mechanism::Bitstring, url).await?;
    // Bitstring Status List, Validate Algorithm: the list has the purpose of the entry.
    if !list.purposes.iter().any(|listed| listed == purpose) {
        return Err(invalid(format!("the status list does not have the purpose {}", quoted(purpose))));
    }
    // Drafts had the size in the list, and the Recommendation has it in the entry.
    let size = entry.get("statusSize").map_or(list.size.or(Some(1)), number);
    let size =
        size.filter(|size| (1..=MAX_ENTRY_BITS).contains(size) && list.size.is_none_or(|listed| listed == *size));
    let size =
        size.ok_or_else(|| invalid(format!("`statusSize` must be from 1 to {MAX_ENTRY_BITS}, and the list's")))?;
    if kind == "BitstringStatusListEntry" && list.bits.entries(size) < MIN_ENTRIES {
        return Err(invalid(format!("the status list is too short: it must have {MIN_ENTRIES} entries")));
    }
    Ok(interpret(purpose, list.bits.high_first(index, size)?, entry))
}

/// The bits of each entry, as the credential has it.
pub(super) fn entry_size(entry: &Value) -> Option<u64> {
    entry.get("statusSize").map_or(Some(1), number)
}

pub(super) fn purpose<'a>(kind: &str, entry: &'a Value) -> Option<&'a str> {
    let is_2020 = kind == "RevocationList2020Status";
    entry.get("statusPurpose").and_then(Value::as_str).or(is_2020.then_some("revocation"))
}

fn interpret(purpose: &str, value: u64, entry: &Value) -> (Status, String) {
    let (state, detail) = match (purpose, value) {
        ("revocation", 0) => (Status::Valid, "it is not revoked"),
        ("revocation", _) => (Status::Revoked, "its status list marks it revoked"),
        ("suspension", 0) => (Status::Valid, "it is not suspended"),
        ("suspension", _) => (Status::Suspended, "its status list marks it suspended"),
        ("refresh", 0) => (Status::Valid, "the issuer has no newer version"),
        ("refresh", _) => (Status::Valid, "the issuer has a newer version"),
        ("message", 0) => (Status::Valid, "its status list does not mark it"),
        ("message", _) => (Status::Unknown, "its status has a meaning of the issuer's own"),
        _ => return (Status::Unknown, format!("the status purpose {} is not supported", quoted(purpose))),
    };
    let message = one_or_many(entry.get("statusMessage")).iter().find_map(|known| {
        let status = u64::from_str_radix(known.get("status")?.as_str()?.strip_prefix("0x")?, 16).ok()?;
        known.get("message")?.as_str().filter(|_| status == value)
    });
    (state, message.map_or(detail.to_owned(), |message| format!("{detail} ({})", quoted(message))))
}

pub(super) async fn read(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    url: &str,
    response: &Response,
) -> Result<StatusList> {
    // Some hosts serve a JWT as a JSON string.
    let list = verified(cx, authority, response.text("it")?.trim_matches('"')).await?;
    check_validity(cx, &list)?;
    if !LIST_TYPES.iter().any(|name| list.has_type(name)) {
        return Err(invalid("it is not a status list credential"));
    }
    if ldp_vc::is_selective(&list) && list.valid_until.is_none() {
        return Err(invalid("it has a selective proof and no expiry, which its host may have withheld"));
    }
    // Otherwise the host could answer with another list of the same issuer.
    let address =
        |url: &str| url::Url::parse(url.split('#').next()?).ok().filter(|url| url.scheme().starts_with("http"));
    if list.claims.get("id").and_then(Value::as_str).and_then(address).is_some_and(|id| Some(id) != address(url)) {
        return Err(Error::verification(
            ErrorCode::ForeignStatusList,
            "its `id` is not the URL that the credential names",
        ));
    }
    let [subject] = one_or_many(list.claims.get("credentialSubject")) else {
        return Err(invalid("it must have one subject"));
    };
    let mut purposes = strings(subject.get("statusPurpose"));
    if purposes.is_empty() && list.has_type("RevocationList2020Credential") {
        purposes.push("revocation".to_owned());
    }
    Ok(StatusList {
        bits: statuses(subject)?,
        size: subject.get("statusSize").and_then(number),
        identifiers: Default::default(),
        purposes,
        issued_at: list.valid_from.max(list.issuer_signed_jwt().ok().and_then(|jwt| jwt.time("iat").ok()?)),
        expires: list.valid_until,
        ttl: subject.get("ttl").and_then(number).and_then(|milliseconds| (milliseconds / 1000).try_into().ok()),
    })
}

pub(super) fn statuses(subject: &Value) -> Result<Bits> {
    let encoded =
        subject.get("encodedList").and_then(Value::as_str).ok_or_else(|| invalid("it has no `encodedList`"))?;
    // No gzip or zlib stream begins with the multibase prefix.
    Bits::inflate(&from_any_b64(encoded.strip_prefix('u').unwrap_or(encoded), "its `encodedList`")?)
}

/// Checks who signed the list. A fault in a member that says nothing of status does not hide a revocation.
async fn verified(cx: &Context, authority: &StatusAuthority<'_>, raw: &str) -> Result<Credential> {
    if detect_format(raw) != Format::LdpVc {
        let list = jwt_vc::decode(cx, raw)?;
        authority.verify_jwt(cx, &Jwt::decode(raw, "it")?, Some(&list.issuer)).await?;
        return Ok(list);
    }
    // Compared first, so that nothing is fetched for a stranger's list.
    authority.check_same_issuer(&crate::format::decode(cx, raw)?.issuer)?;
    let mut examination = Box::pin(examine(cx, raw)).await;
    examination.checks.0.retain(|check| !matches!(check.name.as_str(), "data_model" | "schema"));
    examination.verdict()?;
    examination.credentials.pop().ok_or_else(|| Error::internal("a verdict without a credential"))
}

/// A non-negative integer, which the specifications write now as a number and now as a string.
pub(super) fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}

/// The list that an entry names, and its index there.
pub(super) fn list_and_index(entry: &Value) -> Option<(&str, u64)> {
    let either = |name: &str| entry.get(format!("statusList{name}")).or(entry.get(format!("revocationList{name}")));
    Some((either("Credential")?.as_str()?, either("Index").and_then(number)?))
}
