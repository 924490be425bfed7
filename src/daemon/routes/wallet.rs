//! One wallet's settings, history, trust and backup.

use axum::response::{IntoResponse, Response};
use http::header;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use crate::crypto::Role;
use crate::daemon::model::problem::bad_request;
use crate::daemon::server::access::{Admin, WalletCall};
use crate::daemon::server::bodies::{Body, Json, Output, Params, opaque};
use crate::daemon::server::openapi::Entry;
use crate::encoding::from_any_b64;
use crate::error::{ErrorCode, Result};
use crate::store::Secret;
use crate::wallet::{HistoryEntry, TrustAnchor, Wallet, WalletSettings};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;
const BACKUP_TYPE: &str = "application/octet-stream";

#[derive(Serialize, ToSchema)]
pub(super) struct WalletInfo {
    name: String,
    #[serde(flatten)]
    settings: WalletSettings,
}

/// One of `passphrase` and `key`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct GivenSecret {
    #[schema(value_type = Option<String>)]
    pub(super) passphrase: Option<Zeroizing<String>>,
    /// 32 random bytes in hexadecimal or base64, as from a platform key store.
    #[schema(value_type = Option<String>)]
    pub(super) key: Option<Zeroizing<String>>,
}

pub(super) struct BackupFile(Vec<u8>);

#[derive(Deserialize, ToSchema)]
pub(super) struct HistoryQuery {
    /// The `next` of the page before.
    before: Option<u64>,
    /// The most entries on the page: 100 by default, and up to 1,000.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct HistoryPage {
    history: Vec<HistoryEntry>,
    /// The cursor for older entries, if there are any.
    next: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AnchorList {
    anchors: Vec<TrustAnchor>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewAnchors {
    /// One certificate or several, in PEM.
    certificates: String,
    /// Whom they vouch for. By default, issuers and verifiers.
    #[serde(default)]
    roles: Vec<Role>,
    /// The only credential types that their issuers may issue. With these and no role, they are for issuers alone.
    #[serde(default)]
    types: Vec<String>,
}

pub(super) async fn settings(call: WalletCall, (): ()) -> Result<Json<WalletInfo>> {
    WalletInfo::of(&call.wallet).await
}

/// A backup holds the private keys, which a wallet token may use and not take.
pub(super) async fn backup(admin: Admin, Body(given): Body<GivenSecret>) -> Result<BackupFile> {
    let wallet = admin.unlocked.holdfast.wallet(&admin.name).await?;
    let secret = given.read()?;
    wallet.backup(&secret).await.map(BackupFile)
}

pub(super) async fn history(call: WalletCall, Params(query): Params<HistoryQuery>) -> Result<Json<HistoryPage>> {
    let limit = page_size(query.limit);
    let mut history = call.wallet.history(query.before, limit + 1).await?;
    let has_more = history.len() > limit;
    history.truncate(limit);
    Json::of(HistoryPage { next: history.last().filter(|_| has_more).map(|entry| entry.sequence), history })
}

pub(super) async fn anchors(call: WalletCall, (): ()) -> Result<Json<AnchorList>> {
    Json::of(AnchorList { anchors: call.wallet.anchors().await? })
}

pub(super) async fn add_anchors(call: WalletCall, Body(new): Body<NewAnchors>) -> Result<Json<AnchorList>> {
    call.require_admin_under_policy()?;
    Json::of(AnchorList { anchors: call.wallet.add_anchors_for_types(new.certificates, &new.roles, &new.types).await? })
}

pub(super) async fn remove_anchor(call: WalletCall, (): ()) -> Result<()> {
    call.require_admin_under_policy()?;
    call.wallet.remove_anchor(&call.id).await?;
    Ok(())
}

pub(super) fn page_size(asked: Option<usize>) -> usize {
    asked.unwrap_or(DEFAULT_PAGE_SIZE).clamp(1, MAX_PAGE_SIZE)
}

impl WalletInfo {
    pub(super) async fn of(wallet: &Wallet) -> Result<Json<Self>> {
        Json::of(Self { name: wallet.name().to_owned(), settings: wallet.settings().await? })
    }
}

impl GivenSecret {
    pub(super) fn read(self) -> Result<Secret> {
        match (self.passphrase, self.key) {
            (Some(passphrase), None) => Secret::passphrase(&passphrase),
            (None, Some(key)) => {
                let bytes = hex::decode(&*key).ok().or_else(|| from_any_b64(&key, "").ok());
                let key = <[u8; 32]>::try_from(Zeroizing::new(bytes.unwrap_or_default()).as_slice());
                key.map(Secret::key)
                    .map_err(|_| bad_request(ErrorCode::InvalidKey, "a `key` is 32 bytes in hexadecimal or base64"))
            }
            _ => Err(bad_request(ErrorCode::SecretRequired, "give one of `passphrase` and `key`")),
        }
    }
}

impl Output for BackupFile {
    fn respond(self) -> Response {
        ([(header::CONTENT_TYPE, BACKUP_TYPE)], self.0).into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.ok_response(BACKUP_TYPE, opaque());
    }
}
