//! The IETF Token Status List, as a JWT or a CWT.

use serde_json::Value;

use super::authority::StatusAuthority;
use super::bits::Bits;
use super::lists::{ListFetcher, Mechanism, StatusList};
use super::{Status, invalid};
use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::cose::Sign1;
use crate::crypto::jws::Jwt;
use crate::encoding::from_b64url;
use crate::error::{Error, ErrorCode, Result};
use crate::net::Response;

const WHAT: &str = "the status list";
pub(super) const JWT: &str = "application/statuslist+jwt";
pub(super) const CWT: &str = "application/statuslist+cwt";
/// The COSE header parameter `typ` (RFC 9596).
pub(super) const TYPE_LABEL: i64 = 16;
/// The claims that are read, with their keys in a CWT.
pub(super) const CLAIMS: [(&str, i64); 6] =
    [("sub", 2), ("exp", 4), ("nbf", 5), ("iat", 6), ("status_list", 65533), ("ttl", 65534)];

pub(super) async fn look_up(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    entry: &Value,
    lists: &mut ListFetcher,
) -> Result<(Status, String)> {
    // Token Status List §6.2: a reference has a non-negative `idx` and a `uri`.
    let (Some(index), Some(uri)) = (entry.get("idx").and_then(Value::as_u64), entry.get("uri").and_then(Value::as_str))
    else {
        return Err(invalid("the credential's `status_list` needs a `uri` and a non-negative `idx`"));
    };
    let list = lists.get(cx, authority, Mechanism::Token, uri).await?;
    // Token Status List §7.1: VALID, INVALID and SUSPENDED.
    Ok(match list.bits.low_first(index, list.size.unwrap_or(1))? {
        0 => (Status::Valid, "its status list marks it valid".to_owned()),
        1 => (Status::Revoked, "its status list marks it invalid".to_owned()),
        2 => (Status::Suspended, "its status list marks it suspended".to_owned()),
        other => (Status::Unknown, format!("its status list gives {other:#04x}, which has no general meaning")),
    })
}

pub(super) async fn read(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    uri: &str,
    response: &Response,
) -> Result<StatusList> {
    // Hosts mislabel the media type, and a COSE message never begins like text.
    let claims = match response.body.first() {
        Some(0xd2 | 0xd8 | 0x84) => with_jwt_claim_names(&verified_cwt(cx, authority, &response.body, CWT).await?)?,
        _ => jwt_claims(cx, authority, response.text(WHAT)?).await?,
    };
    let list = check_token_claims(cx, uri, &claims)?;
    let (bits, size) = statuses(claims.get("status_list").unwrap_or(&Value::Null))?;
    Ok(StatusList { bits, size: Some(size), ..list })
}

/// Checks that a token is the one at `uri`, and current. The list that it gives has no entries yet.
pub(super) fn check_token_claims(cx: &Context, uri: &str, claims: &Value) -> Result<StatusList> {
    // Token Status List §8.3: `sub` equals the `uri` in the credential.
    if claims.get("sub").is_none_or(|subject| subject != uri) {
        return Err(Error::verification(
            ErrorCode::ForeignStatusList,
            "its `sub` is not the URI that the credential names",
        ));
    }
    let seconds = |name: &str| {
        let read =
            |value| Timestamp::from_numeric_date(value).ok_or_else(|| invalid(format!("its `{name}` is not a number")));
        claims.get(name).map(read).transpose()
    };
    // Token Status List §5.1: `iat` is required.
    let issued = seconds("iat")?.ok_or_else(|| invalid("it has no `iat`"))?;
    let start = seconds("nbf")?.map_or(issued, |start| start.max(issued));
    if start > cx.now().plus(SKEW) {
        return Err(Error::verification(ErrorCode::NotYetValid, format!("it is not valid before {start}")));
    }
    // Token Status List §8.3: a token with `exp` must not have expired.
    let expires = seconds("exp")?;
    if let Some(end) = expires.filter(|end| *end <= cx.now()) {
        return Err(Error::verification(ErrorCode::Expired, format!("it expired at {end}")));
    }
    Ok(StatusList {
        issued_at: Some(issued),
        expires,
        ttl: seconds("ttl")?.map(Timestamp::unix),
        ..StatusList::default()
    })
}

/// The array, and the bits in each of its entries.
pub(super) fn statuses(status_list: &Value) -> Result<(Bits, u64)> {
    // Token Status List §4.2: `bits` is 1, 2, 4 or 8.
    match (status_list.get("bits").and_then(Value::as_u64), status_list.get("lst").and_then(Value::as_str)) {
        (Some(size @ (1 | 2 | 4 | 8)), Some(encoded)) => {
            Ok((Bits::inflate(&from_b64url(encoded, "its `lst`")?)?, size))
        }
        _ => Err(invalid("its `status_list` needs an `lst`, and 1, 2, 4 or 8 as `bits`")),
    }
}

async fn jwt_claims(cx: &Context, authority: &StatusAuthority<'_>, compact: &str) -> Result<Value> {
    let jwt = Jwt::decode(compact, WHAT)?;
    // Token Status List §5.1: the JWT is explicitly typed.
    if !jwt.is_typed("statuslist+jwt") {
        return Err(invalid("its `typ` is not `statuslist+jwt`"));
    }
    authority.verify_jwt(cx, &jwt, jwt.claim_text("iss")).await?;
    Ok(jwt.claims.into())
}

/// The claims of a CWT whose type and signer have been checked.
pub(super) async fn verified_cwt(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    bytes: &[u8],
    media_type: &str,
) -> Result<Cbor> {
    let cwt = Sign1::decode(bytes, WHAT)?;
    // Token Status List §5.2: the type is in the protected header.
    let stated = cwt.protected(TYPE_LABEL).and_then(|value| value.as_text());
    if stated != Some(media_type) && stated != media_type.strip_prefix("application/") {
        return Err(invalid(format!("its type is not `{media_type}`")));
    }
    authority.verify_cwt(cx, &cwt).await?;
    cbor::decode(cwt.payload.as_deref().unwrap_or_default(), WHAT)
}

pub(super) fn with_jwt_claim_names(claims: &Cbor) -> Result<Value> {
    let present = CLAIMS.into_iter().filter_map(|(name, key)| Some((name, cbor::get(claims, key)?)));
    present.map(|(name, value)| Ok((name, cbor::to_json(value)?))).collect()
}
