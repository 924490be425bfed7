//! What all requests share, and the locking and unlocking of the store.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::metrics::Metrics;
use super::outside::Outside;
use super::runs::{RunSpec, Runs};
use super::work::{Counts, Work};
use crate::agent::Agent;
use crate::crypto::sha256;
use crate::daemon::model::flow::FlowKind;
use crate::daemon::model::options::{DaemonLimits, DaemonOptions, Front};
use crate::daemon::model::problem;
use crate::error::{Error, ErrorCode, Result};
use crate::store::{Sealed, Secret};
use crate::sync::lock;
use crate::wallet::{Config, DueJob, Holdfast};

/// How often the store is asked for jobs that are due.
const JOB_POLL: Duration = Duration::from_millis(500);
/// Background jobs at work at once. One that waits for the app does not count.
const JOBS_AT_ONCE: usize = 64;

pub(crate) struct App {
    pub(crate) limits: DaemonLimits,
    pub(crate) front: Front,
    pub(crate) agent: Option<Agent>,
    pub(crate) admin_token_hash: [u8; 32],
    pub(crate) metrics: Arc<Metrics>,
    /// Connections, and the calls that need no key.
    pub(crate) work: Work,
    first_wallet: Option<String>,
    /// None when the embedding program holds the keys.
    store: Option<(Sealed, Config)>,
    open: Mutex<Option<Arc<Open>>>,
    /// Held through a lock or an unlock, so that two generations of work never overlap.
    turning: tokio::sync::Mutex<()>,
}

/// The unlocked store. Only tasks of its `work` keep it, so closing that drops every key.
pub(crate) struct Open {
    pub(crate) holdfast: Holdfast,
    pub(crate) work: Work,
    pub(crate) runs: Arc<Runs>,
    pub(crate) starting: Counts,
    pub(crate) streams: Counts,
}

impl App {
    pub(crate) fn new(store: Option<(Sealed, Config)>, options: DaemonOptions) -> Self {
        Self {
            front: Front::new(&options),
            admin_token_hash: sha256(&*options.token),
            limits: options.limits,
            agent: options.agent,
            metrics: Arc::default(),
            work: Work::default(),
            first_wallet: options.wallet,
            store,
            open: Mutex::default(),
            turning: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) fn open(&self) -> Result<Arc<Open>> {
        lock(&self.open).clone().ok_or_else(problem::locked)
    }

    /// A wrong secret is refused even when the store is unlocked already.
    pub(crate) async fn unlock(&self, secret: &Secret) -> Result<()> {
        let (sealed, config) = self.own_store()?;
        let holdfast = Holdfast::unlock(sealed, secret, config.clone()).await?;
        let _transition = self.turning.lock().await;
        if self.open().is_ok() {
            return Ok(());
        }
        self.adopt(&holdfast).await
    }

    pub(crate) async fn lock(&self) -> Result<()> {
        self.own_store()?;
        self.close().await;
        Ok(())
    }

    /// Starts to serve an unlocked store.
    pub(crate) async fn adopt(&self, holdfast: &Holdfast) -> Result<()> {
        if let Some(name) = &self.first_wallet {
            holdfast.wallet_or_new(name).await?;
        }
        let work = Work::default();
        let runs = Arc::new(Runs::new(holdfast.clone(), work.clone(), self.limits.task_timeout));
        let holdfast = holdfast.with_provider(Arc::new(Outside { runs: runs.clone() }));
        let open = Arc::new(Open { holdfast, work, runs, starting: Counts::default(), streams: Counts::default() });
        open.work.spawn(keep_up(open.clone(), self.metrics.clone()));
        *lock(&self.open) = Some(open);
        Ok(())
    }

    pub(crate) async fn close(&self) {
        let _transition = self.turning.lock().await;
        let open = lock(&self.open).take();
        if let Some(open) = open {
            open.work.close(self.limits.grace).await;
        }
    }

    pub(crate) fn abort(&self) {
        self.work.abort();
        if let Some(open) = lock(&self.open).take() {
            open.work.abort();
        }
    }

    fn own_store(&self) -> Result<&(Sealed, Config)> {
        self.store.as_ref().ok_or_else(|| {
            Error::conflict(
                ErrorCode::NotLockable,
                "the program that started this daemon holds the store's keys itself",
            )
        })
    }
}

/// Starts each due job as a task of its own, so that a slow one holds up no other.
async fn keep_up(open: Arc<Open>, metrics: Arc<Metrics>) {
    let slots = Arc::new(Semaphore::new(JOBS_AT_ONCE));
    while !open.work.is_closing() {
        let jobs = open.holdfast.take_due_jobs(slots.available_permits()).await.unwrap_or_else(|error| {
            tracing::warn!(code = error.code(), "the due jobs could not be read");
            Vec::new()
        });
        let pause = if jobs.is_empty() { JOB_POLL } else { JOB_POLL / 50 };
        for job in jobs {
            let slot = slots.clone().try_acquire_owned();
            let runs = open.runs.clone();
            metrics.count_job();
            open.work.spawn(async move {
                let _slot = slot;
                run_job(&runs, job).await;
            });
        }
        let _ = tokio::time::timeout(pause, open.work.closing()).await;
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
