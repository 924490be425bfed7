//! The identifier list of an mdoc (ISO 18013-5, second edition, §12.3.6.4): one that is on it is revoked.

use serde_json::Value;

use super::authority::StatusAuthority;
use super::lists::{ListFetcher, Mechanism, StatusList};
use super::{Status, invalid, token};
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor};
use crate::encoding::from_any_b64;
use crate::error::Result;
use crate::net::Response;

pub(super) const MEDIA_TYPE: &str = "application/identifierlist+cwt";
/// The key of `IdentifierList` among the claims.
pub(super) const CLAIM: i64 = 65530;

pub(super) async fn look_up(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    entry: &Value,
    lists: &mut ListFetcher,
) -> Result<(Status, String)> {
    let text = |name: &str| entry.get(name).and_then(Value::as_str);
    let (Some(id), Some(uri)) = (text("id"), text("uri")) else {
        return Err(invalid("the credential's `identifier_list` needs a byte string `id` and a `uri`"));
    };
    let id = from_any_b64(id, "the `id` of `identifier_list`")?;
    let list = lists.get(cx, authority, Mechanism::Identifiers, uri).await?;
    Ok(if list.identifiers.contains(&id) {
        (Status::Revoked, "its identifier list names it".to_owned())
    } else {
        (Status::Valid, "its identifier list does not name it".to_owned())
    })
}

pub(super) async fn read(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    uri: &str,
    response: &Response,
) -> Result<StatusList> {
    let claims = token::verified_cwt(cx, authority, &response.body, MEDIA_TYPE).await?;
    let list = token::check_token_claims(cx, uri, &token::with_jwt_claim_names(&claims)?)?;
    let entries = cbor::get(&claims, CLAIM).and_then(|list| cbor::get(list, "identifiers")).and_then(Cbor::as_map);
    let identifiers = entries.and_then(|entries| entries.iter().map(|(id, _)| id.as_bytes().cloned()).collect());
    Ok(StatusList {
        identifiers: identifiers.ok_or_else(|| invalid("its `identifiers` are not a map by byte strings"))?,
        ..list
    })
}
