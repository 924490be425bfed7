//! What all requests share, and the locking and unlocking of the store.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::metrics::Metrics;
use super::outside::RemoteKeyProvider;
use super::runs::{RunSpec, Runs};
use super::work::{WalletCounter, WorkGroup};
use crate::agent::Agent;
use crate::crypto::sha256;
use crate::daemon::model::flow::FlowKind;
use crate::daemon::model::options::{AllowList, DaemonLimits, DaemonOptions};
use crate::daemon::model::problem;
use crate::error::{Error, ErrorCode, Result};
use crate::store::{LockedStore, Secret};
use crate::sync::lock;
use crate::wallet::{Config, DueJob, Holdfast};

/// How often the store is asked for jobs that are due.
const JOB_POLL: Duration = Duration::from_millis(500);
/// Background jobs at work at once. One that waits for the app does not count.
const JOBS_AT_ONCE: usize = 64;

pub(crate) struct AppState {
    pub(crate) limits: DaemonLimits,
    pub(crate) allow_list: AllowList,
    pub(crate) agent: Option<Agent>,
    pub(crate) admin_token_hash: [u8; 32],
    pub(crate) metrics: Arc<Metrics>,
    /// Connections, and the calls that need no key.
    pub(crate) work: WorkGroup,
    initial_wallet: Option<String>,
    /// None when the embedding program holds the keys.
    store: Option<(LockedStore, Config)>,
    unlocked: Mutex<Option<Arc<UnlockedStore>>>,
    /// Held through a lock or an unlock, so that two generations of work never overlap.
    transition: tokio::sync::Mutex<()>,
}

/// The unlocked store. Only tasks of its `work` keep it, so closing that drops every key.
pub(crate) struct UnlockedStore {
    pub(crate) holdfast: Holdfast,
    pub(crate) work: WorkGroup,
    pub(crate) runs: Arc<Runs>,
    pub(crate) starting: WalletCounter,
    pub(crate) streams: WalletCounter,
}

impl AppState {
    pub(crate) fn new(store: Option<(LockedStore, Config)>, options: DaemonOptions) -> Self {
        Self {
            allow_list: AllowList::new(&options),
            admin_token_hash: sha256(&*options.token),
            limits: options.limits,
            agent: options.agent,
            metrics: Arc::default(),
            work: WorkGroup::default(),
            initial_wallet: options.wallet,
            store,
            unlocked: Mutex::default(),
            transition: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) fn unlocked(&self) -> Result<Arc<UnlockedStore>> {
        lock(&self.unlocked).clone().ok_or_else(problem::locked)
    }

    /// A wrong secret is refused even when the store is unlocked already.
    pub(crate) async fn unlock(&self, secret: &Secret) -> Result<()> {
        let (sealed, config) = self.own_store()?;
        let holdfast = Holdfast::unlock(sealed, secret, config.clone()).await?;
        let _transition = self.transition.lock().await;
        if self.unlocked().is_ok() {
            return Ok(());
        }
        self.serve_store(&holdfast).await
    }

    pub(crate) async fn lock(&self) -> Result<()> {
        self.own_store()?;
        self.close().await;
        Ok(())
    }

    /// Starts to serve an unlocked store.
    pub(crate) async fn serve_store(&self, holdfast: &Holdfast) -> Result<()> {
        if let Some(name) = &self.initial_wallet {
            holdfast.wallet_or_new(name).await?;
        }
        let work = WorkGroup::default();
        let runs = Arc::new(Runs::new(holdfast.clone(), work.clone(), self.limits.task_timeout));
        let holdfast = holdfast.with_provider(Arc::new(RemoteKeyProvider { runs: runs.clone() }));
        let unlocked = Arc::new(UnlockedStore {
            holdfast,
            work,
            runs,
            starting: WalletCounter::default(),
            streams: WalletCounter::default(),
        });
        unlocked.work.spawn(run_due_jobs(unlocked.clone(), self.metrics.clone()));
        *lock(&self.unlocked) = Some(unlocked);
        Ok(())
    }

    pub(crate) async fn close(&self) {
        let _transition = self.transition.lock().await;
        let unlocked = lock(&self.unlocked).take();
        if let Some(unlocked) = unlocked {
            unlocked.work.close(self.limits.grace).await;
        }
    }

    pub(crate) fn abort(&self) {
        self.work.abort();
        if let Some(unlocked) = lock(&self.unlocked).take() {
            unlocked.work.abort();
        }
    }

    fn own_store(&self) -> Result<&(LockedStore, Config)> {
        self.store.as_ref().ok_or_else(|| {
            Error::conflict(
                ErrorCode::NotLockable,
                "the program that started this daemon holds the store's keys itself",
            )
        })
    }
}

/// Starts each due job as a task of its own, so that a slow one holds up no other.
async fn run_due_jobs(unlocked: Arc<UnlockedStore>, metrics: Arc<Metrics>) {
    let slots = Arc::new(Semaphore::new(JOBS_AT_ONCE));
    while !unlocked.work.is_closing() {
        let jobs = unlocked.holdfast.take_due_jobs(slots.available_permits()).await.unwrap_or_else(|error| {
            tracing::warn!(code = error.code(), "the due jobs could not be read");
            Vec::new()
        });
        let pause = if jobs.is_empty() { JOB_POLL } else { JOB_POLL / 50 };
        for job in jobs {
            let slot = slots.clone().try_acquire_owned();
            let runs = unlocked.runs.clone();
            metrics.count_job();
            unlocked.work.spawn(async move {
                let _slot = slot;
                run_job(&runs, job).await;
            });
        }
        let _ = tokio::time::timeout(pause, unlocked.work.closing()).await;
    }
}

/// Returns when the job ends, or first waits for the app.
async fn run_job(runs: &Arc<Runs>, job: DueJob) {
    let wallet = job.wallet.name().to_owned();
    let spec = RunSpec::new(FlowKind::Issuance, job.name.clone());
    let call = async move {
        job.run(true).await;
        Ok(None)
    };
    runs.drive(&wallet, spec, call).await;
}
