//! What a wallet holds.

use axum::response::{IntoResponse, Response};
use http::header;
use serde::Serialize;
use serde_json::Value;
use utoipa::openapi::{ObjectBuilder, RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::wallet::page_size;
use crate::daemon::server::access::WalletCall;
use crate::daemon::server::bodies::{Json, Output, Params, Upload, opaque, text_of};
use crate::daemon::server::openapi::Entry;
use crate::error::{Error, ErrorCode, Result};
use crate::format::status::StatusReport;
use crate::input;
use crate::wallet::{CredentialDetails, CredentialFilter, CredentialPage, Imported, Matches, Picture};

/// Describes an import's body.
pub(super) enum Import {}

/// Describes the body of a match.
pub(super) enum MatchQuery {}

#[derive(Serialize, ToSchema)]
pub(super) struct Exported {
    /// A compact token, base64url `IssuerSigned`, or JSON text.
    credential: String,
}

pub(super) async fn list(call: WalletCall, Params(filter): Params<CredentialFilter>) -> Result<Json<CredentialPage>> {
    let filter = CredentialFilter { limit: Some(page_size(filter.limit)), ..filter };
    Json::of(call.wallet.credentials(&filter).await?)
}

pub(super) async fn import(call: WalletCall, upload: Upload<Import>) -> Result<Json<Imported>> {
    let imported = call.wallet.import(upload.0).await?;
    match imported.failures.first() {
        Some(failure) if imported.credentials.is_empty() => Err(failure.error.clone()),
        _ => Json::of(imported),
    }
}

pub(super) async fn show(call: WalletCall, (): ()) -> Result<Json<CredentialDetails>> {
    Json::of(call.wallet.credential(&call.id).await?)
}

pub(super) async fn delete(call: WalletCall, (): ()) -> Result<()> {
    call.wallet.delete(&call.id).await
}

pub(super) async fn export(call: WalletCall, (): ()) -> Result<Json<Exported>> {
    call.require_admin_under_policy()?;
    Json::of(Exported { credential: call.wallet.export(&call.id).await? })
}

pub(super) async fn picture(call: WalletCall, (): ()) -> Result<Picture> {
    let kind = serde_json::from_value(call.kind.into()).map_err(|_| {
        Error::not_found(ErrorCode::PictureNotFound, "a picture is `logo`, `issuer_logo` or `background`")
    })?;
    call.wallet.picture(&call.id, kind).await
}

pub(super) async fn status(call: WalletCall, (): ()) -> Result<Json<StatusReport>> {
    Json::of(call.wallet.check_status(&call.id).await?)
}

pub(super) async fn matches(call: WalletCall, upload: Upload<MatchQuery>) -> Result<Json<Matches>> {
    let wrapped = input::json(&upload.0, "the query")?.get_mut("query").map(Value::take);
    let query = wrapped.map_or(upload.0, |query| text_of(query).into_bytes());
    Json::of(call.wallet.matches(query).await?)
}

impl Output for Picture {
    fn respond(self) -> Response {
        ([(header::CONTENT_TYPE, self.media_type)], self.bytes).into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.ok_response("image/*", opaque());
    }
}

impl PartialSchema for Import {
    fn schema() -> RefOr<Schema> {
        object("Credentials of any format. The body may also be a file as `holdfast import` takes it.", "credentials")
    }
}

impl PartialSchema for MatchQuery {
    fn schema() -> RefOr<Schema> {
        object("A DCQL query or a definition: bare, or as `query`, `dcql_query` or `presentation_definition`.", "query")
    }
}

impl ToSchema for Import {}

impl ToSchema for MatchQuery {}

fn object(description: &str, member: &str) -> RefOr<Schema> {
    ObjectBuilder::new().description(Some(description)).property(member, Value::schema()).into()
}
