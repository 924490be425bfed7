//! Who may call. The type of a handler's first argument names the access that it needs, and only
//! [`Caller::admit`] makes a value of that type.

use std::sync::Arc;

use http::{HeaderMap, header};
use subtle::ConstantTimeEq;

use crate::crypto::sha256;
use crate::daemon::model::problem;
use crate::daemon::state::app::{AppState, UnlockedStore};
use crate::daemon::state::tokens;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::wallet::Wallet;

/// What a route needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Public,
    /// The admin token, whether the store is locked or not.
    Operator,
    Admin,
    /// The admin token, or one of the wallet that the path names.
    Wallet,
}

/// What a request says about its caller and its target.
pub(crate) struct RequestHead {
    pub(crate) app: Arc<AppState>,
    /// None while the store is locked.
    pub(crate) unlocked: Option<Arc<UnlockedStore>>,
    pub(crate) token: Option<Token>,
    /// The path's `{name}`, `{id}` and `{kind}`; empty where it has none.
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) kind: String,
    pub(crate) locales: Vec<String>,
}

/// A bearer token as it was presented.
#[derive(Clone, Copy)]
pub(crate) struct Token {
    hash: [u8; 32],
    has_wallet_prefix: bool,
}

pub(crate) trait Caller: Sized + Send + 'static {
    const ACCESS: Access;

    fn admit(head: RequestHead) -> impl Future<Output = Result<Self>> + Send;
}

pub(crate) struct Anyone;

pub(crate) struct Operator(pub(crate) Arc<AppState>);

pub(crate) struct Admin {
    pub(crate) unlocked: Arc<UnlockedStore>,
    pub(crate) name: String,
    pub(crate) id: String,
}

/// A call on one wallet.
#[derive(Clone)]
pub(crate) struct WalletCall {
    pub(crate) app: Arc<AppState>,
    pub(crate) unlocked: Arc<UnlockedStore>,
    /// In the request's locales.
    pub(crate) wallet: Wallet,
    pub(crate) id: String,
    pub(crate) kind: String,
    token: Option<Token>,
}

impl Caller for Anyone {
    const ACCESS: Access = Access::Public;

    async fn admit(_: RequestHead) -> Result<Self> {
        Ok(Self)
    }
}

impl Caller for Operator {
    const ACCESS: Access = Access::Operator;

    async fn admit(head: RequestHead) -> Result<Self> {
        head.require_admin().await?;
        Ok(Self(head.app))
    }
}

impl Caller for Admin {
    const ACCESS: Access = Access::Admin;

    async fn admit(head: RequestHead) -> Result<Self> {
        head.require_admin().await?;
        Ok(Self { unlocked: head.unlocked.ok_or_else(problem::locked)?, name: head.name, id: head.id })
    }
}

impl Caller for WalletCall {
    const ACCESS: Access = Access::Wallet;

    async fn admit(RequestHead { app, unlocked, token, name, id, kind, locales }: RequestHead) -> Result<Self> {
        let Some(unlocked) = unlocked else {
            // A wallet token cannot be checked without the store's key.
            let may_be_right = is_admin(&app, token) || token.is_some_and(|token| token.has_wallet_prefix);
            return Err(if may_be_right { problem::locked() } else { unauthorized() });
        };
        let wallet = wallet_for(&app, &unlocked, token, &name).await?;
        let wallet = if locales.is_empty() { wallet } else { wallet.with_locales(locales) };
        Ok(Self { app, unlocked, wallet, id, kind, token })
    }
}

impl WalletCall {
    /// For a call that could undo a policy: by changing whom it trusts, or by taking a credential past it.
    pub(crate) fn require_admin_under_policy(&self) -> Result<()> {
        let has_policy = self.app.agent.is_some();
        if has_policy && !is_admin(&self.app, self.token) {
            return Err(forbidden("under a policy, this call requires the admin token"));
        }
        Ok(())
    }

    /// For a long-running call: whether its token still opens this wallet, and not a later one of the same name.
    pub(crate) async fn is_still_allowed(&self) -> bool {
        let wallet = wallet_for(&self.app, &self.unlocked, self.token, self.wallet.name()).await;
        wallet.is_ok_and(|wallet| wallet.instance() == self.wallet.instance())
    }
}

impl RequestHead {
    async fn require_admin(&self) -> Result<()> {
        if is_admin(&self.app, self.token) {
            return Ok(());
        }
        // A valid wallet token gets 403, and any other token 401.
        let unlocked = self.unlocked.as_ref().ok_or_else(unauthorized)?;
        own_wallet(unlocked, self.token).await?;
        Err(forbidden("this call requires the admin token"))
    }
}

impl Token {
    pub(crate) fn of(headers: &HeaderMap) -> Option<Self> {
        let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        // RFC 9110: the name of an authentication scheme is case-insensitive.
        if !scheme.eq_ignore_ascii_case("bearer") {
            return None;
        }
        let token = token.trim();
        Some(Self { hash: sha256(token), has_wallet_prefix: token.starts_with(tokens::PREFIX) })
    }
}

/// Hashes are compared, so that the time tells nothing of the length either.
fn is_admin(app: &AppState, token: Option<Token>) -> bool {
    token.is_some_and(|token| token.hash.as_slice().ct_eq(&app.admin_token_hash).into())
}

/// A wallet token gets the same answer for every other name, whether such a wallet exists or not.
async fn wallet_for(app: &AppState, unlocked: &UnlockedStore, token: Option<Token>, name: &str) -> Result<Wallet> {
    if is_admin(app, token) {
        return unlocked.holdfast.wallet(name).await;
    }
    let own = own_wallet(unlocked, token).await?;
    if own.name() == name { Ok(own) } else { Err(forbidden("this token is for another wallet")) }
}

async fn own_wallet(unlocked: &UnlockedStore, token: Option<Token>) -> Result<Wallet> {
    let token = token.filter(|token| token.has_wallet_prefix).ok_or_else(unauthorized)?;
    let record = tokens::find(&unlocked.holdfast, &token.hash).await?.ok_or_else(unauthorized)?;
    match unlocked.holdfast.wallet(&record.wallet).await {
        Ok(wallet) if wallet.instance() == record.instance => Ok(wallet),
        Err(error) if !error.is(ErrorCode::WalletNotFound) => Err(error),
        _ => Err(unauthorized()),
    }
}

fn unauthorized() -> Error {
    Error::denied(ErrorCode::Unauthorized, "this call requires a valid token, as `Authorization: Bearer TOKEN`")
        .by(Party::User)
}

fn forbidden(message: &str) -> Error {
    Error::denied(ErrorCode::Forbidden, message).by(Party::User)
}
