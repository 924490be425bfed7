//! Tokens that open one wallet. The store keeps only their hashes, outside the wallet and so in no backup.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::crypto::{random, random_token, sha256};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::store::WriteBatch;
use crate::wallet::{Holdfast, Wallet};

/// Tells a wallet token from a wrong one while the store is locked, and helps secret scanners.
pub(crate) const PREFIX: &str = "hfw_";
/// A [`TokenRecord`] by the token's hash, tagged with its wallet's instance.
const TOKENS: &str = "tokens";

/// A wallet token, without the token itself.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct TokenInfo {
    /// Names it for revocation.
    id: String,
    /// The operator's note, such as the device that it was given to.
    label: Option<String>,
    created_at: Timestamp,
}

/// A new wallet token.
#[derive(Serialize, ToSchema)]
pub(crate) struct IssuedToken {
    /// The bearer token. It is shown only this once.
    token: String,
    #[serde(flatten)]
    info: TokenInfo,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TokenRecord {
    pub(crate) wallet: String,
    /// A later wallet of the same name has another.
    pub(crate) instance: String,
    info: TokenInfo,
}

pub(crate) async fn issue(holdfast: &Holdfast, wallet: &Wallet, label: Option<String>) -> Result<IssuedToken> {
    let token = format!("{PREFIX}{}", random_token()?);
    let info = TokenInfo { id: hex::encode(random::<8>()?), label, created_at: holdfast.now() };
    let record = TokenRecord { wallet: wallet.name().to_owned(), instance: wallet.instance(), info };
    let mut batch = WriteBatch::default();
    batch.put(TOKENS, &hex::encode(sha256(&token)), &record, &[wallet.instance()])?;
    holdfast.system().commit(batch).await?;
    Ok(IssuedToken { token, info: record.info })
}

pub(crate) async fn find(holdfast: &Holdfast, hash: &[u8; 32]) -> Result<Option<TokenRecord>> {
    Ok(holdfast.system().get(TOKENS, &hex::encode(hash)).await?.map(|stored| stored.value))
}

/// Oldest first.
pub(crate) async fn list(holdfast: &Holdfast, wallet: &Wallet) -> Result<Vec<TokenInfo>> {
    let records = holdfast.system().find::<TokenRecord>(TOKENS, &wallet.instance()).await?;
    let mut tokens: Vec<TokenInfo> = records.into_iter().map(|stored| stored.value.info).collect();
    tokens.sort_by_key(|token| token.created_at);
    Ok(tokens)
}

/// Revokes one token of a wallet, or all of them.
pub(crate) async fn revoke(holdfast: &Holdfast, wallet: &Wallet, id: Option<&str>) -> Result<()> {
    let mut records = holdfast.system().find::<TokenRecord>(TOKENS, &wallet.instance()).await?;
    records.retain(|stored| id.is_none_or(|id| id == stored.value.info.id));
    if let Some(id) = id
        && records.is_empty()
    {
        return Err(Error::not_found(ErrorCode::TokenNotFound, format!("this wallet has no token {}", quoted(id))));
    }
    let mut batch = WriteBatch::default();
    for stored in &records {
        batch.delete(TOKENS, &stored.id);
    }
    holdfast.system().commit(batch).await
}
