//! Reading credentials. One that an earlier release stored is first judged by today's rules, and never deleted.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::error::{ErrorCode, Result};
use crate::finding::Findings;
use crate::format::{self, Credential};
use crate::net::{Net, NetworkOptions};
use crate::store::{Stored, WriteBatch};
use crate::wallet::credentials::CredentialStore;
use crate::wallet::records::{COPIES, CREDENTIALS, CopyRecord, CredentialRecord, type_tag};
use crate::wallet::{is_write_conflict, retry_on_conflict};

/// Raise it when what was stored under the rules so far must be judged anew.
pub(in crate::wallet) const RULES: u32 = 2;

/// Why today's rules would not take a credential in. Its serde form is part of the store format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::wallet) enum Defect {
    Ambiguous,
}

impl Defect {
    pub(in crate::wallet) fn reason(self) -> &'static str {
        match self {
            Self::Ambiguous => "it can be read in more than one way, so a verifier may not see what the wallet shows",
        }
    }
}

impl CredentialStore<'_> {
    pub(in crate::wallet) async fn find(self, id: &str) -> Result<Option<Stored<CredentialRecord>>> {
        retry_on_conflict(|| async {
            match self.wallet.vault.get::<CredentialRecord>(CREDENTIALS, id).await? {
                Some(Stored { id, value, version }) if self.needs_review(&value) => {
                    let mut stored = [Stored { id, value: Arc::new(value), version }];
                    self.review(&mut stored).await?;
                    let [Stored { id, value, version }] = stored;
                    Ok(Some(Stored { id, value: Arc::unwrap_or_clone(value), version }))
                }
                other => Ok(other),
            }
        })
        .await
    }

    /// Given a type, it decrypts no other.
    pub(in crate::wallet) async fn list(self, of_type: Option<&str>) -> Result<Vec<Stored<Arc<CredentialRecord>>>> {
        retry_on_conflict(|| async {
            let mut records = match of_type {
                Some(name) => self.wallet.vault.find_shared::<CredentialRecord>(CREDENTIALS, &type_tag(name)).await?,
                None => self.wallet.vault.list_shared(CREDENTIALS).await?,
            };
            if records.iter().any(|stored| self.needs_review(&stored.value)) {
                self.review(&mut records).await?;
            }
            Ok(records)
        })
        .await
    }

    /// Time alone can change which copy is next, and a context that the operator supplies how claims are named.
    fn needs_review(self, record: &CredentialRecord) -> bool {
        record.rules < RULES
            || record.out_of_period != record.out_of_period_at(self.wallet.now())
            || self.has_new_context_for(record)
    }

    fn has_new_context_for(self, record: &CredentialRecord) -> bool {
        let supplied = &self.wallet.runtime.config.jsonld_contexts;
        record.flaw.is_none() && record.credential.has_newly_supplied_context(|url| supplied.contains_key(url))
    }

    /// A store that takes no write can still be read: the next reader then judges them again.
    async fn review(self, records: &mut [Stored<Arc<CredentialRecord>>]) -> Result<()> {
        let net = Net::new(NetworkOptions { offline: true, ..NetworkOptions::default() });
        let cx = Context { net, findings: Findings::default(), ..self.wallet.context().await? };
        let mut batch = WriteBatch::default();
        let mut written = Vec::new();
        for stored in records.iter_mut().filter(|stored| self.needs_review(&stored.value)) {
            let record = Arc::make_mut(&mut stored.value);
            if record.rules < RULES {
                Box::pin(self.judge_anew(&cx, &mut batch, record)).await?;
            } else if self.has_new_context_for(record) {
                Box::pin(self.read_copies_again(&cx, &mut batch, record)).await?;
            }
            let before = record.current();
            record.out_of_period = record.out_of_period_at(cx.now());
            if record.current() != before {
                self.load_current_copy(record).await?;
            }
            batch.expect(CREDENTIALS, &stored.id, Some(stored.version));
            written.push((record.put(&mut batch, &stored.id)?, &mut stored.version));
            tokio::task::yield_now().await;
        }
        match self.wallet.vault.commit(batch).await {
            Ok(()) => written.into_iter().for_each(|(new, version)| *version = new),
            Err(error) if is_write_conflict(&error) => return Err(error),
            Err(error) => tracing::warn!(code = error.code(), "credentials were judged anew, and that was not stored"),
        }
        Ok(())
    }

    async fn judge_anew(self, cx: &Context, batch: &mut WriteBatch, record: &mut CredentialRecord) -> Result<()> {
        let entries_before = record.credential.status.clone();
        let copies = self.read_copies_again(cx, batch, record).await?;
        record.compare(&copies.iter().collect::<Vec<_>>(), &[]);
        record.out_of_period = record.out_of_period_at(cx.now());
        record.adopt_earlier_status(&entries_before, &copies);
        // Either may have made it another copy's turn.
        if let Some(current) = copies.get(record.current()).filter(|_| copies.len() > 1) {
            record.credential = current.clone();
        }
        record.evaluate_issuer_trust(cx);
        record.rules = RULES;
        Ok(())
    }

    async fn read_copies_again(
        self,
        cx: &Context,
        batch: &mut WriteBatch,
        record: &mut CredentialRecord,
    ) -> Result<Vec<Credential>> {
        let source = record.source.as_ref().filter(|_| record.key_algorithm.is_some());
        let delivered_by = source.map(|source| source.credential_issuer.as_str());
        record.flaw = redecode(cx, &mut record.credential, delivered_by).await.err();
        let mut copies = Vec::new();
        for id in record.copy_ids() {
            let mut copy = match self.wallet.vault.get::<CopyRecord>(COPIES, &id).await {
                Ok(Some(stored)) => stored.value,
                Err(error) if error.is(ErrorCode::StoreFailed) => return Err(error),
                // A damaged copy must not keep the wallet from being listed.
                _ => continue,
            };
            let Some(credential) = &mut copy.credential else { continue };
            record.flaw = record.flaw.or(redecode(cx, credential, delivered_by).await.err());
            copies.push(credential.clone());
            batch.put(COPIES, &id, &copy, &[])?;
        }
        Ok(if copies.len() == record.copies { copies } else { vec![record.credential.clone()] })
    }
}

async fn redecode(cx: &Context, credential: &mut Credential, delivered_by: Option<&str>) -> Result<(), Defect> {
    format::redecode(cx, credential, delivered_by).await.map_err(|_| Defect::Ambiguous)
}
