//! The daemon itself, its wallets and their tokens.

use axum::response::{IntoResponse, Response};
use http::header;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::wallet::{GivenSecret, WalletInfo};
use crate::daemon::model::problem::bad_request;
use crate::daemon::server::access::{Admin, Anyone, Operator};
use crate::daemon::server::bodies::{Body, Json, Output, opaque};
use crate::daemon::server::openapi::Entry;
use crate::daemon::state::tokens::{self, IssuedToken, TokenInfo};
use crate::encoding::from_any_b64;
use crate::error::{Blame, ErrorCode, Party, Result, Step};
use crate::wallet::{Restored, WalletSettings};

/// A token's label, in bytes.
const MAX_LABEL: usize = 256;

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    /// Always `ok`, also while the store is locked.
    status: String,
}

#[derive(Serialize, ToSchema)]
pub(super) struct DaemonStatus {
    version: String,
    locked: bool,
}

pub(super) struct MetricsText(String);

#[derive(Serialize, ToSchema)]
pub(super) struct WalletList {
    wallets: Vec<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewWallet {
    /// 1 to 128 letters, digits and `-_.@`.
    name: String,
    /// `outside` for keys that the app holds. By default they are kept in the store.
    key_provider: Option<String>,
}

/// A mistyped member must not give stored keys where externally held ones were meant, so none is ignored.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewSettings {
    /// `outside` for keys that the app holds. By default they are kept in the store.
    key_provider: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct DeletedWallet {
    /// The externally held keys that the app should now destroy.
    delete_keys: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TokenList {
    tokens: Vec<TokenInfo>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewToken {
    /// A note, such as the device that it is for.
    label: Option<String>,
}

/// A backup, with one of `passphrase` and `key`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Restore {
    /// The file, in base64.
    backup: String,
    #[schema(value_type = Option<String>)]
    passphrase: Option<Zeroizing<String>>,
    /// 32 bytes in hexadecimal or base64.
    #[schema(value_type = Option<String>)]
    key: Option<Zeroizing<String>>,
    /// Replace a wallet that holds something, and lose what it holds. Its tokens are revoked.
    #[serde(default)]
    replace: bool,
}

pub(super) async fn health(_: Anyone, (): ()) -> Result<Json<Health>> {
    Json::of(Health { status: "ok".to_owned() })
}

pub(super) async fn metrics(Operator(app): Operator, (): ()) -> Result<MetricsText> {
    let waiting = app.unlocked().ok().map(|unlocked| unlocked.runs.waiting());
    Ok(MetricsText(app.metrics.text(waiting)))
}

pub(super) async fn status(Operator(app): Operator, (): ()) -> Result<Json<DaemonStatus>> {
    Json::of(DaemonStatus { version: env!("CARGO_PKG_VERSION").to_owned(), locked: app.unlocked().is_err() })
}

pub(super) async fn lock(operator: Operator, (): ()) -> Result<Json<DaemonStatus>> {
    operator.0.lock().await?;
    tracing::info!("locked");
    status(operator, ()).await
}

pub(super) async fn unlock(operator: Operator, Body(given): Body<GivenSecret>) -> Result<Json<DaemonStatus>> {
    operator.0.unlock(&given.read()?).await?;
    tracing::info!("unlocked");
    status(operator, ()).await
}

pub(super) async fn wallets(admin: Admin, (): ()) -> Result<Json<WalletList>> {
    Json::of(WalletList { wallets: admin.unlocked.holdfast.wallet_names().await? })
}

pub(super) async fn create_wallet(admin: Admin, Body(new): Body<NewWallet>) -> Result<Json<WalletInfo>> {
    let settings = WalletSettings { key_provider: new.key_provider };
    let wallet = admin.unlocked.holdfast.create_wallet(&new.name, settings).await?;
    WalletInfo::of(&wallet).await
}

pub(super) async fn put_wallet(admin: Admin, Body(new): Body<NewSettings>) -> Result<Json<WalletInfo>> {
    let holdfast = &admin.unlocked.holdfast;
    let settings = WalletSettings { key_provider: new.key_provider };
    let wallet = match holdfast.create_wallet(&admin.name, settings.clone()).await {
        Err(error) if error.is(ErrorCode::WalletExists) => holdfast.wallet(&admin.name).await?,
        created => created?,
    };
    if wallet.settings().await? != settings {
        holdfast.configure_wallet(&admin.name, settings).await?;
    }
    WalletInfo::of(&wallet).await
}

pub(super) async fn delete_wallet(Admin { unlocked, name, .. }: Admin, (): ()) -> Result<Json<DeletedWallet>> {
    let wallet = unlocked.holdfast.wallet(&name).await?;
    // The tokens go first, so that the purge takes the wallet's name in them along.
    tokens::revoke(&unlocked.holdfast, &wallet, None).await?;
    unlocked.holdfast.delete_wallet(&name).await?;
    let delete_keys = unlocked.runs.remove_wallet(&name);
    Json::of(DeletedWallet { delete_keys })
}

pub(super) async fn tokens(Admin { unlocked, name, .. }: Admin, (): ()) -> Result<Json<TokenList>> {
    let wallet = unlocked.holdfast.wallet(&name).await?;
    Json::of(TokenList { tokens: tokens::list(&unlocked.holdfast, &wallet).await? })
}

pub(super) async fn create_token(admin: Admin, Body(new): Body<NewToken>) -> Result<Json<IssuedToken>> {
    if new.label.as_ref().is_some_and(|label| label.len() > MAX_LABEL) {
        return Err(bad_request(ErrorCode::InvalidBody, format!("a `label` has at most {MAX_LABEL} bytes")));
    }
    let holdfast = &admin.unlocked.holdfast;
    let wallet = holdfast.wallet(&admin.name).await?;
    Json::of(tokens::issue(holdfast, &wallet, new.label).await?)
}

pub(super) async fn revoke_token(Admin { unlocked, name, id }: Admin, (): ()) -> Result<()> {
    let wallet = unlocked.holdfast.wallet(&name).await?;
    tokens::revoke(&unlocked.holdfast, &wallet, Some(&id)).await
}

pub(super) async fn restore(admin: Admin, Body(given): Body<Restore, true>) -> Result<Json<Restored>> {
    let Restore { backup, passphrase, key, replace } = given;
    let secret = GivenSecret { passphrase, key }.read()?;
    let backup = from_any_b64(&backup, "`backup`").blame(Party::User, Step::Input)?;
    let holdfast = &admin.unlocked.holdfast;
    // What the wallet is about to hold may be another person's.
    let revoke = async {
        match holdfast.wallet(&admin.name).await {
            Ok(wallet) if replace => tokens::revoke(holdfast, &wallet, None).await,
            Err(error) if !error.is(ErrorCode::WalletNotFound) => Err(error),
            _ => Ok(()),
        }
    };
    Json::of(holdfast.restore_after(&admin.name, &backup, &secret, replace, revoke).await?)
}

impl Output for MetricsText {
    fn respond(self) -> Response {
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.0).into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.ok_response("text/plain", opaque());
    }
}
