//! Background work: deferred polls, interrupted flows, status checks, renewals and expiry.

use std::fmt;

use futures_util::StreamExt;

use super::issuance::record::IssuanceRecord;
use super::presentation::PresentationRecord;
use super::records::{ANSWERED, ISSUANCES, PRESENTATIONS};
use super::{Holdfast, PresentationState, Verdict, Wallet};
use crate::clock::Timestamp;
use crate::error::Result;
use crate::store::WriteBatch;

/// Seconds after which a job that was taken and not finished is due again.
const JOB_LEASE: i64 = 300;
/// The jobs that one call takes, and how many of them run at once.
const JOBS_PER_CALL: usize = 256;
const JOBS_AT_ONCE: usize = 32;

/// Its text form is stored.
#[derive(Clone, Copy)]
pub(crate) enum Job<'a> {
    Issuance(&'a str),
    Presentation(&'a str),
    Credential(&'a str),
    /// Forgets a request's replay mark.
    Answered(&'a str),
}

impl fmt::Display for Job<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Issuance(id) => write!(f, "issuance/{id}"),
            Self::Presentation(id) => write!(f, "presentation/{id}"),
            Self::Credential(id) => write!(f, "credential/{id}"),
            Self::Answered(key) => write!(f, "answered/{key}"),
        }
    }
}

impl<'a> Job<'a> {
    fn parse(name: &'a str) -> Option<Self> {
        match name.split_once('/')? {
            ("issuance", id) => Some(Self::Issuance(id)),
            ("presentation", id) => Some(Self::Presentation(id)),
            ("credential", id) => Some(Self::Credential(id)),
            ("answered", key) => Some(Self::Answered(key)),
            _ => None,
        }
    }
}

impl Holdfast {
    /// Does the background work that is due in any wallet, and gives the number of jobs taken.
    /// Call it every second or so, and at once again while it finds work. Processes that share a
    /// database never take the same job.
    pub async fn run_due_jobs(&self) -> Result<usize> {
        self.run_jobs(true).await
    }

    /// Clears expired flows, and contacts nobody.
    pub(crate) async fn forget_expired(&self) -> Result<usize> {
        self.run_jobs(false).await
    }

    /// Takes up to `limit` due jobs, for a caller that runs each as it sees fit.
    #[cfg(feature = "daemon")]
    pub(crate) async fn take_due_jobs(&self, limit: usize) -> Result<Vec<DueJob>> {
        self.take_for(JOB_LEASE, limit).await
    }

    async fn take_for(&self, lease: i64, limit: usize) -> Result<Vec<DueJob>> {
        let due = self.store.claim_due(self.runtime.config.clock.now(), lease, limit).await?;
        Ok(due.into_iter().map(|(vault, name)| DueJob { wallet: self.wrap(vault), name }).collect())
    }

    async fn run_jobs(&self, online: bool) -> Result<usize> {
        // What an offline run passes over must be due again at once.
        let due = self.take_for(if online { JOB_LEASE } else { 1 }, JOBS_PER_CALL).await?;
        let taken = due.len();
        futures_util::stream::iter(due).for_each_concurrent(JOBS_AT_ONCE, |job| job.run(online)).await;
        Ok(taken)
    }
}

/// A job that this process has taken.
pub(crate) struct DueJob {
    pub(crate) wallet: Wallet,
    /// The text form of its [`Job`].
    pub(crate) name: String,
}

impl DueJob {
    pub(crate) async fn run(self, online: bool) {
        let Some(job) = Job::parse(&self.name) else { return };
        if let Err(error) = self.perform(job, online).await {
            let kind = self.name.split('/').next();
            tracing::warn!(job = kind, code = error.code(), party = %error.party(), "a background job failed");
        }
    }

    async fn perform(&self, job: Job<'_>, online: bool) -> Result<()> {
        let now = self.wallet.now();
        let mut batch = WriteBatch::default();
        match job {
            Job::Credential(id) if online => return Box::pin(self.wallet.renewals().run_upkeep(id)).await,
            Job::Credential(_) => return Ok(()),
            Job::Issuance(id) | Job::Presentation(id) if self.wallet.flow_locks().is_busy(id) => return Ok(()),
            Job::Issuance(id) => match self.wallet.vault.get::<IssuanceRecord>(ISSUANCES, id).await? {
                Some(stored) if stored.value.expires_at(now) <= now => {
                    return self.wallet.issuance_flows().forget(stored).await;
                }
                Some(_) if online => return self.wallet.resume(id).await.map(drop),
                Some(_) => return Ok(()),
                None => {}
            },
            Job::Presentation(id) => match self.wallet.vault.get::<PresentationRecord>(PRESENTATIONS, id).await? {
                Some(stored) if stored.value.expires_at > now => return Ok(()),
                Some(stored) => {
                    batch.expect(PRESENTATIONS, id, Some(stored.version));
                    batch.delete(PRESENTATIONS, id);
                    if stored.value.state == PresentationState::ConsentRequired {
                        self.wallet.audit_log().append_for_request(
                            &mut batch,
                            Verdict::Expired,
                            id,
                            &stored.value,
                            None,
                        )?;
                    }
                }
                None => {}
            },
            Job::Answered(key) => match self.wallet.vault.get::<Timestamp>(ANSWERED, key).await? {
                Some(stored) if stored.value > now => return Ok(()),
                stored => {
                    batch.expect(ANSWERED, key, stored.map(|stored| stored.version));
                    batch.delete(ANSWERED, key);
                }
            },
        }
        batch.unschedule(&job.to_string());
        self.wallet.vault.commit(batch).await
    }
}
