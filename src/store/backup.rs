//! One wallet as one encrypted file, which knows nothing of engines or data keys.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use super::batch::Write;
use super::check::Snapshot;
use super::commit::{ChangeBuilder, WalletState};
use super::engine::get_array;
use super::envelope::Envelope;
use super::jobs::Job;
use super::layout::{Part, directory};
use super::record::{Record, RecordHeader, decode};
use super::{Change, Secret, Store, Stored, Vault, Version, WriteBatch, write_conflict};
use crate::crypto::random;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};

/// A backup is made and read in memory.
pub(crate) const MAX_BACKUP_BYTES: usize = 1 << 30;
/// How often a restore starts over because the wallet was written to meanwhile.
const MAX_ATTEMPTS: usize = 20;

/// A decrypted backup, as the writes that bring its wallet back.
pub(crate) struct Backup {
    chain: Zeroizing<[u8; 32]>,
    batch: WriteBatch,
}

#[derive(Serialize, Deserialize)]
struct Contents<'a> {
    chain: Zeroizing<[u8; 32]>,
    #[serde(borrow)]
    records: Vec<BackupRecord<'a>>,
    #[serde(borrow)]
    logs: BTreeMap<String, Vec<&'a RawValue>>,
    jobs: Vec<Job>,
}

#[derive(Serialize, Deserialize)]
struct BackupRecord<'a> {
    table: String,
    id: String,
    tags: Vec<String>,
    #[serde(borrow)]
    value: &'a RawValue,
}

impl Vault {
    /// The wallet as of one moment. A damaged wallet gives an error, never a short backup.
    pub(crate) async fn backup(&self, secret: &Secret, skip_tables: &[&str]) -> Result<Vec<u8>> {
        let Snapshot { state, records, jobs } = self.snapshot().await?;
        let mut entries = Vec::new();
        for (log, head) in &state.logs {
            let keep = |_, _: &[u8], json: &[u8]| {
                entries.push((log, Zeroizing::new(json.to_vec())));
                Ok(())
            };
            self.verify_entries(&state, log, 1..head.entries + 1, keep).await?;
        }
        let mut contents = Contents { chain: state.chain.clone(), records: Vec::new(), logs: BTreeMap::new(), jobs };
        for Record { header: RecordHeader { table, id, tags }, json, .. } in &records {
            if !skip_tables.contains(&table.as_str()) {
                let item = BackupRecord { table: table.clone(), id: id.clone(), tags: tags.clone(), value: raw(json)? };
                contents.records.push(item);
            }
        }
        for (log, json) in &entries {
            contents.logs.entry((*log).clone()).or_default().push(raw(json)?);
        }
        let plain = Zeroizing::new(serde_json::to_vec(&contents).map_err(Error::internal)?);
        Backup::check_size(plain.len() as u64)?;
        let file = Envelope::Backup.seal(secret, &plain).await?;
        Backup::check_size(file.len() as u64)?;
        Ok(file)
    }
}

impl Backup {
    pub(crate) fn check_size(bytes: u64) -> Result<()> {
        if bytes <= MAX_BACKUP_BYTES as u64 {
            return Ok(());
        }
        let message = format!("the backup is larger than {} MiB", MAX_BACKUP_BYTES >> 20);
        Err(Error::limit(ErrorCode::BackupTooLarge, message).by(Party::User).at(Step::Store))
    }

    pub(crate) async fn open(bytes: &[u8], secret: &Secret) -> Result<Self> {
        Self::check_size(bytes.len() as u64)?;
        let plain = Envelope::Backup.open(secret, bytes).await?;
        let contents: Contents =
            serde_json::from_slice(&plain).map_err(|_| Envelope::Backup.damaged("does not hold a wallet"))?;
        let owned = |value: &RawValue| Zeroizing::new(value.get().as_bytes().to_vec());
        let mut batch = WriteBatch::default();
        for BackupRecord { table, id, tags, value } in contents.records {
            let record =
                Record { version: Version(random()?), header: RecordHeader { table, id, tags }, json: owned(value) };
            batch.writes.push(Write::Put(record));
        }
        for (log, entries) in contents.logs {
            batch
                .writes
                .extend(entries.into_iter().map(|entry| Write::Append { log: log.clone(), json: owned(entry) }));
        }
        for job in contents.jobs {
            batch.schedule(&job.name, job.at);
        }
        Ok(Self { chain: contents.chain, batch })
    }

    pub(crate) fn records<T: DeserializeOwned>(&self, table: &'static str) -> Result<Vec<Stored<T>>> {
        let unreadable = |_| Envelope::Backup.damaged(&format!("holds an entry of {table} in an unknown form"));
        let mut records = Vec::new();
        for write in &self.batch.writes {
            if let Write::Put(Record { version, header, json }) = write
                && header.table == table
            {
                let value = decode(json, table).map_err(unreadable)?;
                records.push(Stored { id: header.id.clone(), value, version: *version });
            }
        }
        Ok(records)
    }
}

/// The way past the encryption, for the fuzz target.
#[cfg(any(test, feature = "fuzzing"))]
impl Backup {
    pub(crate) async fn seal(secret: &Secret, contents: &[u8]) -> Result<Vec<u8>> {
        Envelope::Backup.seal(secret, contents).await
    }

    pub(crate) async fn unseal(secret: &Secret, file: &[u8]) -> Result<Vec<u8>> {
        Ok(Envelope::Backup.open(secret, file).await?.to_vec())
    }
}

impl Store {
    /// Makes the wallet hold exactly the backup, in one commit. Open handles to it stay valid.
    pub(crate) async fn restore(&self, name: &str, backup: Backup, replace: bool) -> Result<Vault> {
        let engine = &*self.shared.engine;
        for _ in 0..MAX_ATTEMPTS {
            let (vault, mut change) = match self.wallet(name).await? {
                None => self.shared.new_vault(directory(&self.shared.root, name), name)?,
                Some(vault) => {
                    let change = clearing_change(&vault, replace).await?;
                    (vault, change)
                }
            };
            let mut builder = ChangeBuilder::new(&vault, WalletState::new(*backup.chain));
            builder.apply(&backup.batch)?;
            change.writes.extend(builder.finish()?.writes);
            if engine.commit(change).await? {
                return Ok(vault);
            }
        }
        Err(write_conflict())
    }
}

/// Clears a wallet without decrypting it, so that a damaged one can be restored over.
async fn clearing_change(vault: &Vault, replace: bool) -> Result<Change> {
    let engine = vault.engine();
    let layout = vault.layout();
    let [state] = get_array(engine, [layout.state()]).await?;
    if state.is_none() {
        let error = vault.missing_state_error().await;
        if !error.is(ErrorCode::StoreDamaged) {
            return Err(error);
        }
    }
    let occupied = !engine.scan(layout.start(Part::Job)..layout.everything().end, 1).await?.is_empty();
    if occupied && !replace {
        let message =
            format!("the wallet {} is not empty; restore into another, or ask to replace it", quoted(vault.name()));
        return Err(Error::conflict(ErrorCode::WalletNotEmpty, message).at(Step::Store));
    }
    let expect = vec![(layout.state(), state)];
    Ok(Change { expect, clear: vec![layout.everything()], erase: occupied, ..Change::default() })
}

fn raw(json: &[u8]) -> Result<&RawValue> {
    serde_json::from_slice(json).map_err(|_| super::damaged("an entry is not JSON"))
}
