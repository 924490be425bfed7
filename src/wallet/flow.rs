//! What issuance and presentation flows have in common: who works on one, and for how long it lives.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;

use super::{Wallet, is_write_conflict, retry_on_conflict};
use crate::clock::Timestamp;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::Finding;
use crate::sync::lock;

/// Seconds for which a finished flow can still be read, and its request repeated without effect.
pub(super) const KEEP_FINISHED: i64 = 3600;
/// Seconds after which another process may take over a flow whose worker has gone silent.
pub(super) const LEASE: i64 = 60;

/// How often a failing store is tried again. What a peer has answered cannot be had again.
pub(super) const STORE_RETRIES: usize = 20;
pub(super) const STORE_RETRY_PAUSE: Duration = Duration::from_millis(250);

/// The tag of a flow that has not ended.
pub(super) const OPEN: &str = "open";

tokio::task_local! {
    static CURRENT: (String, String);
}

/// The wallet's name and the flow's id, when called from a key or attestation provider.
pub(crate) fn current_flow() -> Option<(String, String)> {
    CURRENT.try_with(Clone::clone).ok()
}

/// The stored claim of one process to work on a flow.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Lease {
    node: String,
    until: Timestamp,
    /// Its process could not show itself as working, so only time ends it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_unwatched: bool,
}

/// The flows that a task of this process is working on, by wallet and id.
#[derive(Clone, Default)]
pub(super) struct LockTable(Arc<Mutex<Locks>>);

type Locks = HashMap<(String, String), Weak<FlowMutex>>;

type FlowMutex = tokio::sync::Mutex<()>;

/// Who works on a flow: one task of this process by a lock, and one process by a lease.
#[derive(Clone, Copy)]
pub(super) struct FlowLocks<'a> {
    pub(super) wallet: &'a Wallet,
}

impl FlowLocks<'_> {
    /// Runs `work` when no other task of this process works on the flow. A repeated or racing call
    /// so waits for the first, and then finds its result in the store.
    pub(super) async fn with_flow_lock<T>(self, id: &str, work: impl Future<Output = T>) -> T {
        let key = (self.wallet.name().to_owned(), id.to_owned());
        let _turn: OwnedMutexGuard<()> = self.wallet.runtime.busy.entry(&key).lock_owned().await;
        let _at_work = self.wallet.runtime.workers.as_ref().map(|workers| workers.begin_work());
        CURRENT.scope(key, work).await
    }

    /// As `retry_on_conflict`, for costly attempts that the flows of one wallet compete with. Those that
    /// lose a race queue up, so that a burst costs each flow two attempts and starves none.
    pub(super) async fn retry_in_turn<T, F: Future<Output = Result<T>>>(
        self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        match attempt().await {
            Err(error) if is_write_conflict(&error) => {}
            settled => return settled,
        }
        // An attempt that waits for an app's signature would hold the whole queue up.
        if self
            .wallet
            .key_store()
            .providers()
            .await?
            .chosen()
            .is_some_and(|provider| self.wallet.runtime.attesters.contains_key(provider))
        {
            return retry_on_conflict(attempt).await;
        }
        let _turn = self.wallet.runtime.busy.entry(&(self.wallet.name().to_owned(), String::new())).lock_owned().await;
        retry_on_conflict(attempt).await
    }

    /// Names this wallet to a provider, for work that belongs to no flow.
    pub(super) async fn with_wallet_scope<T>(self, work: impl Future<Output = T>) -> T {
        CURRENT.scope((self.wallet.name().to_owned(), String::new()), work).await
    }

    pub(super) fn is_busy(self, id: &str) -> bool {
        let key = (self.wallet.name().to_owned(), id.to_owned());
        lock(&self.wallet.runtime.busy.0).get(&key).is_some_and(|turn| turn.strong_count() > 0)
    }

    pub(super) fn new_lease(self, seconds: i64) -> Lease {
        let runtime = &self.wallet.runtime;
        let is_unwatched = runtime.workers.as_ref().is_some_and(|workers| !workers.is_shown_at_work());
        Lease { node: runtime.node.clone(), until: self.wallet.now().plus(seconds), is_unwatched }
    }

    /// Whether another process may still be at work. If none can be, the lease is what a crash left behind.
    pub(super) fn is_leased_elsewhere(self, lease: Option<&Lease>) -> bool {
        let runtime = &self.wallet.runtime;
        let is_running =
            |lease: &&Lease| runtime.shared && lease.node != runtime.node && lease.until > self.wallet.now();
        lease.filter(is_running).is_some_and(|lease| {
            lease.is_unwatched || runtime.workers.as_ref().is_none_or(|workers| workers.is_at_work(&lease.node))
        })
    }
}

impl LockTable {
    fn entry(&self, key: &(String, String)) -> Arc<FlowMutex> {
        let mut flows = lock(&self.0);
        flows.retain(|_, turn| turn.strong_count() > 0);
        flows.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turn = Arc::default();
            flows.insert(key.clone(), Arc::downgrade(&turn));
            turn
        })
    }
}

pub(super) fn found<T>(flow: Option<T>, id: &str) -> Result<T> {
    flow.ok_or_else(|| {
        Error::not_found(ErrorCode::FlowNotFound, format!("there is no flow {}; it may have expired", quoted(id)))
    })
}

pub(super) fn merge_findings(kept: &mut Vec<Finding>, new: Vec<Finding>) {
    for finding in new {
        if !kept.contains(&finding) {
            kept.push(finding);
        }
    }
}
