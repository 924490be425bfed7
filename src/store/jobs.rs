//! Background jobs. One index over all wallets, ordered by time, says which are due.

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::batch::Condition;
use super::engine::{Pages, get_array};
use super::layout::{DUE, Layout, Part, due_at, under};
use super::record::decode;
use super::{Change, Store, Vault, WriteBatch, damaged};
use crate::clock::Timestamp;
use crate::error::{ErrorCode, Result};

#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) name: String,
    pub(super) at: Timestamp,
}

impl Job {
    pub(super) fn open(layout: &Layout, key: &[u8], sealed: &[u8]) -> Result<Self> {
        decode(&layout.key.open(key, sealed).ok_or_else(|| damaged("a job fails authentication"))?, "the jobs")
    }
}

impl Store {
    /// Takes up to `limit` due jobs, the oldest first. Each goes to one caller on one node, and is
    /// due again after the lease unless it is rescheduled or unscheduled.
    pub(crate) async fn claim_due(
        &self,
        now: Timestamp,
        lease_seconds: i64,
        limit: usize,
    ) -> Result<Vec<(Vault, String)>> {
        let until = now.plus(lease_seconds.max(1));
        let mut pages = Pages::new(&*self.shared.engine, DUE.to_vec()..under(due_at(now)).end);
        let mut claimed = Vec::new();
        let mut failure = None;
        // One wallet's damage must not hold up the jobs of the others, or lose those already taken.
        while claimed.len() < limit {
            let rows = match pages.next(limit - claimed.len()).await {
                Ok(Some(rows)) => rows,
                Ok(None) => break,
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            };
            for outcome in join_all(rows.into_iter().map(|(due, entry)| self.claim(due, entry, until))).await {
                match outcome {
                    Ok(job) => claimed.extend(job),
                    Err(error) if error.is_any(&[ErrorCode::WriteConflict, ErrorCode::WalletNotFound]) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
        match failure {
            Some(error) if claimed.is_empty() => Err(error),
            _ => Ok(claimed),
        }
    }

    async fn claim(&self, due: Vec<u8>, entry: Vec<u8>, until: Timestamp) -> Result<Option<(Vault, String)>> {
        let engine = &*self.shared.engine;
        let blind = *due.last_chunk().ok_or_else(|| damaged("the job index is malformed"))?;
        let mut cleanup = Change::default();
        if let Some(vault) = self.shared.load(&entry).await? {
            let layout = vault.layout();
            let key = layout.at(Part::Job, &blind, &[]);
            let [sealed, state, listed] = get_array(engine, [key.clone(), layout.state(), due.clone()]).await?;
            if listed.is_none() {
                return Ok(None);
            }
            let job = sealed.map(|sealed| Job::open(layout, &key, &sealed)).transpose()?;
            if let Some(Job { name, at }) = job.filter(|job| layout.due(job.at, &blind) == due) {
                let mut batch = WriteBatch::default();
                batch.conditions.push(Condition::Job { job: name.clone(), at });
                batch.schedule(&name, until);
                vault.commit(batch).await?;
                return Ok(Some((vault, name)));
            }
            cleanup.expect.push((layout.state(), state));
        }
        // The index entry outlived a wallet that was deleted or restored over.
        cleanup.writes.insert(due, None);
        engine.commit(cleanup).await?;
        Ok(None)
    }
}
