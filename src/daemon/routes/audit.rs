//! A wallet's audit log.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::wallet::page_size;
use crate::daemon::server::access::WalletCall;
use crate::daemon::server::bodies::{Json, Params};
use crate::error::Result;
use crate::store::LogSummary;
use crate::wallet::AuditRecord;

#[derive(Deserialize, ToSchema)]
pub(super) struct AuditQuery {
    /// The `sequence` of the last entry seen.
    after: Option<u64>,
    /// The most entries on the page: 100 by default, and up to 1,000.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AuditPage {
    entries: Vec<AuditRecord>,
    /// The `after` of the next page, if there is one.
    next: Option<u64>,
}

/// A mistyped `head` must not pass for one that was found, so no parameter is ignored.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct KnownHead {
    /// A head that was given earlier. The call fails if the wallet has been rolled back past it.
    head: Option<String>,
}

pub(super) async fn entries(call: WalletCall, Params(query): Params<AuditQuery>) -> Result<Json<AuditPage>> {
    let limit = page_size(query.limit);
    let mut entries = call.wallet.audit(query.after.unwrap_or(0), limit + 1).await?;
    let has_more = entries.len() > limit;
    entries.truncate(limit);
    Json::of(AuditPage { next: entries.last().filter(|_| has_more).map(|entry| entry.sequence), entries })
}

pub(super) async fn verify(call: WalletCall, Params(known): Params<KnownHead>) -> Result<Json<LogSummary>> {
    Json::of(call.wallet.verify_audit(known.head.as_deref()).await?)
}
