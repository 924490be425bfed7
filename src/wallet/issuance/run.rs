//! Running an issuance flow. After every step its state is committed, together with the
//! credentials and keys that the step brought, before anything else is sent.

use std::time::Duration;

use super::record::IssuanceRecord;
use super::storing::DeliveredCredential;
use crate::context::Context;
use crate::crypto::KeyHandle;
use crate::error::{Error, ErrorCode, Result, wire_name};
use crate::oid4vci::{Issuance, Waiting};
use crate::store::{Version, WriteBatch};
use crate::wallet::flow::{LEASE, STORE_RETRIES, STORE_RETRY_PAUSE, merge_findings};
use crate::wallet::issuance::IssuanceFlows;
use crate::wallet::records::ISSUANCES;
use crate::wallet::{EventKind, IssuanceFailure, IssuanceFlow, IssuanceState, MAX_WRITE_ATTEMPTS, is_write_conflict};

impl IssuanceFlows<'_> {
    /// Runs a flow whose lease is ours, for as long as it needs no one else.
    pub(in crate::wallet) async fn run(
        self,
        cx: &Context,
        id: &str,
        mut record: IssuanceRecord,
        mut version: Version,
    ) -> Result<IssuanceFlow> {
        let holder = self.wallet.key_store().holder().await?;
        let held_before = record.credentials.len();
        let mut stopped = None;
        // The run before may have ended in a crash.
        record.issuance.iter_mut().for_each(Issuance::allow_another_refresh);
        while record.lease.is_some()
            && let Some(mut issuance) = record.issuance.clone()
        {
            self.wallet.renewals().adopt_newest_tokens(&record, &mut issuance).await?;
            let renews = record.renews.clone();
            let step = async {
                let mut next = issuance.clone();
                let issued = next.step(cx, &holder).await;
                // A step that delivers only verifies what the flow has kept, so it can be taken again.
                let received = match issued {
                    Ok(issued) => Ok(self.with_status(cx, issued, renews.as_deref()).await?),
                    Err(error) => Err(error),
                };
                issuance = next;
                received
            };
            let stepped = self.keeping_lease(id, &mut record, &mut version, step).await?;
            stopped = stepped.as_ref().err().cloned();
            if stopped.is_none() {
                record.advanced_at = self.wallet.now();
            }
            let goes_on = stopped.is_none() && issuance.waiting(self.wallet.now()) == Waiting::Ready;
            record.lease = goes_on.then(|| self.wallet.flow_locks().new_lease(LEASE));
            record.issuance = Some(issuance);
            record.error.clone_from(&stopped);
            merge_findings(&mut record.findings, cx.findings.all());
            version = self.checkpoint(id, &mut record, version, Some(&stepped.unwrap_or_default())).await?;
        }
        if record.credentials.len() > held_before
            && let Err(error) = self.wallet.anchor_store().judge_anew_if_changed(cx).await
        {
            tracing::warn!(code = error.code(), "a new credential was not judged by the newest anchors");
        }
        for credential in record.credentials.iter().skip(held_before).filter(|_| record.renews.is_none()) {
            // It is stored either way, with an unknown status that the background asks about again.
            if let Err(error) = self.wallet.credential_store().look_up_status(credential, None).await {
                tracing::warn!(code = error.code(), "a new credential's status was not recorded");
            }
        }
        match stopped {
            Some(error) if record.issuance.is_some() => Err(error),
            _ => self.outcome(id, record).await,
        }
    }

    /// The view, or the error of a flow that ended with nothing.
    pub(in crate::wallet) async fn outcome(self, id: &str, record: IssuanceRecord) -> Result<IssuanceFlow> {
        let flow = self.view(id, record, false).await?;
        match &flow.error {
            Some(error) if flow.state == IssuanceState::Failed => Err(error.clone()),
            _ => Ok(flow),
        }
    }

    /// Commits the flow and what its step has brought, in one transaction. `issued` is `None` if no step was taken, and
    /// only a lease or the user's input is new.
    pub(super) async fn checkpoint(
        self,
        id: &str,
        record: &mut IssuanceRecord,
        over: Version,
        issued: Option<&[DeliveredCredential]>,
    ) -> Result<Version> {
        let mut store_retries = STORE_RETRIES;
        let mut ambiguous: Option<PendingCommit> = None;
        let mut races = 0;
        let done = loop {
            let attempt = async {
                // A commit whose answer was lost may have been applied.
                if ambiguous.is_some() || races > 0 {
                    let current =
                        self.wallet.vault.get::<IssuanceRecord>(ISSUANCES, id).await?.map(|stored| stored.version);
                    if let Some(applied) = ambiguous.take_if(|prepared| Some(prepared.version) == current) {
                        return Ok(Some(applied));
                    }
                    if current != Some(over) {
                        return Ok(None);
                    }
                }
                let (batch, prepared) = self.prepare_commit(id, record.clone(), over, issued).await?;
                ambiguous = Some(prepared);
                self.wallet.vault.commit(batch).await.map(|()| ambiguous.take())
            };
            match attempt.await {
                Ok(Some(done)) => break done,
                Ok(None) => {
                    return Err(Error::conflict(ErrorCode::WriteConflict, "another process has taken this flow over")
                        .retryable());
                }
                Err(error) if is_write_conflict(&error) && races < MAX_WRITE_ATTEMPTS => races += 1,
                Err(error) if error.is(ErrorCode::StoreFailed) && store_retries > 0 => {
                    store_retries -= 1;
                    tokio::time::sleep(STORE_RETRY_PAUSE).await;
                }
                Err(error) => return Err(error),
            }
        };
        for credential in done.record.credentials.iter().skip(record.credentials.len()) {
            self.wallet.announce(
                EventKind::Credential,
                credential,
                if record.renews.is_some() { "changed" } else { "added" },
            );
        }
        *record = done.record;
        self.wallet.announce(EventKind::Issuance, id, wire_name(&self.state(record, record.lease.is_some())));
        self.wallet.key_store().destroy(&done.replaced_keys).await;
        self.destroy_unused_keys(done.ended.as_ref()).await;
        Ok(done.version)
    }

    /// Destroys the externally held keys of an ended flow that no credential and no grant came to use.
    pub(super) async fn destroy_unused_keys(self, issuance: Option<&Issuance>) {
        self.wallet.key_store().destroy(&issuance.map(Issuance::unused_keys).unwrap_or_default()).await;
    }

    async fn prepare_commit(
        self,
        id: &str,
        mut record: IssuanceRecord,
        over: Version,
        issued: Option<&[DeliveredCredential]>,
    ) -> Result<(WriteBatch, PendingCommit)> {
        let mut batch = WriteBatch::default();
        let mut replaced_keys = Vec::new();
        let now = self.wallet.now();
        if let Some(issuance) = &record.issuance {
            self.wallet.renewals().share_tokens(&mut batch, issuance).await?;
            let failures = issuance.failures().into_iter();
            record.failures = failures.map(|(configuration, error)| IssuanceFailure { configuration, error }).collect();
        }
        for one in issued.unwrap_or_default() {
            replaced_keys.extend(self.store_credential(&mut batch, &mut record, one).await?);
        }
        if !record.is_runnable(now) {
            record.lease = None;
        } else if issued.is_none() {
            batch.skip_sync();
        }
        let ended = record.issuance.take_if(|issuance| issuance.waiting(now) == Waiting::Done);
        if ended.is_some() && record.credentials.is_empty() {
            let cause = record.error.take().or_else(|| record.failures.first().map(|failure| failure.error.clone()));
            let message = "the credential was deleted while it was being renewed";
            let cause = cause.unwrap_or_else(|| Error::not_found(ErrorCode::CredentialNotFound, message));
            record.error = Some(cause.permanent());
        }
        let version = record.put(&mut batch, id, Some(over), now)?;
        Ok((batch, PendingCommit { record, version, replaced_keys, ended }))
    }

    /// Runs a step, and meanwhile renews the lease where other processes watch it.
    async fn keeping_lease<T>(
        self,
        id: &str,
        record: &mut IssuanceRecord,
        version: &mut Version,
        step: impl Future<Output = T>,
    ) -> Result<T> {
        let mut step = Box::pin(step);
        loop {
            tokio::select! {
                outcome = &mut step => return Ok(outcome),
                () = tokio::time::sleep(Duration::from_secs(LEASE as u64 / 3)), if self.wallet.runtime.shared => {
                    record.lease = Some(self.wallet.flow_locks().new_lease(LEASE));
                    // The step goes on regardless: its own commit decides whether the flow is still ours.
                    *version = self.checkpoint(id, record, *version, None).await.unwrap_or(*version);
                }
            }
        }
    }
}

/// What holds once a batch is committed.
struct PendingCommit {
    record: IssuanceRecord,
    version: Version,
    replaced_keys: Vec<KeyHandle>,
    /// The protocol's last state, if this commit ends the flow.
    ended: Option<Issuance>,
}
