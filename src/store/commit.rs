//! Turns batches into one engine change.
//!
//! Each commit to a wallet replaces its state and expects the one that it read. That single
//! precondition orders the wallet's writes across all nodes, and fails once the wallet is deleted.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::batch::{Condition, Write};
use super::cipher::BlindedName;
use super::jobs::Job;
use super::layout::{Layout, Part, RecordAddress, under};
use super::log::LogHead;
use super::record::{Record, decode, encode, index_entries, toggle_tally};
use super::{Change, Vault, Version, WriteBatch, damaged, failed, write_conflict};
use crate::clock::Timestamp;
use crate::crypto::random;
use crate::error::Result;

/// How often a write starts over because another node wrote to the same wallet first.
const MAX_ATTEMPTS: u32 = 200;

/// What vouches for the rest of a wallet.
#[derive(Serialize, Deserialize)]
pub(super) struct WalletState {
    /// The key of the log chains. It moves with a backup, so entries keep their hashes.
    pub(super) chain: zeroize::Zeroizing<[u8; 32]>,
    pub(super) logs: BTreeMap<String, LogHead>,
    /// The XOR of a keyed hash of each record's place and version, and each job's name and time.
    pub(super) tally: BlindedName,
}

/// A change in the making, which sees its own writes.
pub(super) struct ChangeBuilder<'a> {
    vault: &'a Vault,
    layout: &'a Layout,
    state: WalletState,
    read: HashMap<Vec<u8>, Option<Vec<u8>>>,
    change: Change,
}

impl WalletState {
    pub(super) fn new(chain: [u8; 32]) -> Self {
        Self { chain: chain.into(), logs: BTreeMap::new(), tally: BlindedName::default() }
    }

    pub(super) fn open(layout: &Layout, sealed: &[u8]) -> Result<Self> {
        let plain = layout.key.open(&layout.state(), sealed);
        decode(&plain.ok_or_else(|| damaged("a wallet's state fails authentication"))?, "the wallet's state")
    }
}

impl Vault {
    /// Writes all of the batch or none of it. `Ok` means that it is on disk, unless it may skip the sync.
    pub(crate) async fn commit(&self, batch: WriteBatch) -> Result<()> {
        let vault = self.clone();
        let write = |batches: Vec<WriteBatch>| async move { vault.write(&batches).await };
        let is_applied = self.0.commits.submit(batch, write).await?;
        if is_applied { Ok(()) } else { Err(write_conflict()) }
    }

    /// Says for each batch whether its conditions held.
    async fn write(&self, batches: &[WriteBatch]) -> Result<Vec<bool>> {
        let layout = self.layout();
        let keys = keys_to_read(layout, batches);
        for attempt in 0..MAX_ATTEMPTS {
            back_off(attempt).await?;
            let mut read: HashMap<_, _> = keys.iter().cloned().zip(self.engine().get(&keys).await?).collect();
            let Some(sealed) = read.remove(&layout.state()).flatten() else {
                return Err(self.missing_state_error().await);
            };
            // The commit expects the state that was read before these, so it fails if they are from a later moment.
            for range in batches.iter().flat_map(|batch| &batch.conditions).filter_map(|it| tag_index(layout, it)) {
                let entries = self.engine().scan(range, usize::MAX).await?;
                read.extend(entries.into_iter().map(|(key, entry)| (key, Some(entry))));
            }
            let mut builder = ChangeBuilder { read, ..ChangeBuilder::new(self, WalletState::open(layout, &sealed)?) };
            let applied = batches.iter().map(|batch| builder.apply(batch)).collect::<Result<Vec<_>>>()?;
            if builder.change.writes.is_empty() && !builder.change.erase {
                return Ok(applied);
            }
            let may_skip_sync = batches.iter().all(|batch| batch.may_skip_sync);
            let change = Change { expect: vec![(layout.state(), Some(sealed))], may_skip_sync, ..builder.finish()? };
            let erase = change.erase;
            if self.engine().commit(change).await? {
                if erase {
                    self.0.store.cache.clear();
                }
                return Ok(applied);
            }
        }
        Err(failed("other nodes keep writing to this wallet"))
    }
}

impl<'a> ChangeBuilder<'a> {
    pub(super) fn new(vault: &'a Vault, state: WalletState) -> Self {
        Self { vault, layout: vault.layout(), state, read: HashMap::new(), change: Change::default() }
    }

    /// `false`, with nothing written, when a condition fails.
    pub(super) fn apply(&mut self, batch: &WriteBatch) -> Result<bool> {
        for condition in &batch.conditions {
            if !self.holds(condition)? {
                return Ok(false);
            }
        }
        for write in &batch.writes {
            match write {
                Write::Put(record) => self.put(record)?,
                Write::Delete { table, id } => self.delete(self.layout.address(table, id))?,
                Write::Append { log, json } => self.append(log, json)?,
                Write::Job { job, at } => self.schedule(job, *at)?,
            }
        }
        self.change.erase |= batch.erase;
        Ok(true)
    }

    pub(super) fn finish(mut self) -> Result<Change> {
        let key = self.layout.state();
        let sealed = self.layout.key.seal(&key, &encode(&self.state)?)?;
        self.change.writes.insert(key, Some(sealed));
        Ok(self.change)
    }

    fn current(&self, key: &[u8]) -> Option<&[u8]> {
        self.change.writes.get(key).or_else(|| self.read.get(key))?.as_deref()
    }

    fn holds(&self, condition: &Condition) -> Result<bool> {
        Ok(match condition {
            Condition::Record { table, id, version } => {
                let table_index_entry = self.current(&self.layout.table_index(self.layout.address(table, id)));
                table_index_entry.map(Version::of_index_entry).transpose()? == *version
            }
            Condition::Job { job, at } => self.scheduled(job)? == Some(*at),
            Condition::Tagged { known, .. } => {
                let index = tag_index(self.layout, condition).unwrap_or_default();
                let keys = self.read.keys().chain(self.change.writes.keys()).filter(|key| index.contains(*key));
                let versions = keys.filter_map(|key| self.current(key)).map(Version::of_index_entry);
                versions.collect::<Result<Vec<_>>>()?.iter().all(|version| known.contains(version))
            }
        })
    }

    fn put(&mut self, record: &Record) -> Result<()> {
        let address = self.layout.address(&record.header.table, &record.header.id);
        self.delete(address)?;
        let entries = index_entries(self.layout, address, &record.table_index_entry(self.layout))?;
        self.change.writes.extend(entries.into_iter().map(|(key, index_entry)| (key, Some(index_entry))));
        let key = self.layout.record(address);
        let sealed = record.seal(self.layout, &key)?;
        self.change.writes.insert(key, Some(sealed));
        toggle_tally(&mut self.state.tally, self.layout, &address.id, &record.version.0);
        Ok(())
    }

    fn delete(&mut self, address: RecordAddress) -> Result<()> {
        let Some(table_index_entry) = self.current(&self.layout.table_index(address)) else { return Ok(()) };
        let version = Version::of_index_entry(table_index_entry)?;
        let entries = index_entries(self.layout, address, table_index_entry)?;
        self.change.writes.extend(entries.into_iter().map(|(key, _)| (key, None)));
        self.change.writes.insert(self.layout.record(address), None);
        toggle_tally(&mut self.state.tally, self.layout, &address.id, &version.0);
        Ok(())
    }

    fn append(&mut self, log: &str, json: &[u8]) -> Result<()> {
        let head = self.state.logs.entry(log.to_owned()).or_default();
        let (key, sealed) = head.append(self.layout, &self.state.chain, log, json)?;
        self.change.writes.insert(key, Some(sealed));
        Ok(())
    }

    fn scheduled(&self, job: &str) -> Result<Option<Timestamp>> {
        let key = self.layout.at(Part::Job, &self.layout.job(job), &[]);
        self.current(&key).map(|sealed| Ok(Job::open(self.layout, &key, sealed)?.at)).transpose()
    }

    fn schedule(&mut self, job: &str, at: Option<Timestamp>) -> Result<()> {
        let blind = self.layout.job(job);
        let key = self.layout.at(Part::Job, &blind, &[]);
        if let Some(before) = self.scheduled(job)? {
            self.change.writes.extend([(self.layout.due(before, &blind), None), (key.clone(), None)]);
            toggle_tally(&mut self.state.tally, self.layout, &blind, &before.unix().to_be_bytes());
        }
        if let Some(at) = at {
            let sealed = self.layout.key.seal(&key, &encode(&Job { name: job.to_owned(), at })?)?;
            self.change.writes.insert(key, Some(sealed));
            self.change.writes.insert(self.layout.due(at, &blind), Some(self.vault.0.entry.clone()));
            toggle_tally(&mut self.state.tally, self.layout, &blind, &at.unix().to_be_bytes());
        }
        Ok(())
    }
}

fn keys_to_read(layout: &Layout, batches: &[WriteBatch]) -> Vec<Vec<u8>> {
    let table_index_entry = |table: &str, id: &str| layout.table_index(layout.address(table, id));
    let job_key = |job: &str| layout.at(Part::Job, &layout.job(job), &[]);
    let mut keys = vec![layout.state()];
    for batch in batches {
        keys.extend(batch.conditions.iter().filter_map(|condition| match condition {
            Condition::Record { table, id, .. } => Some(table_index_entry(table, id)),
            Condition::Job { job, .. } => Some(job_key(job)),
            Condition::Tagged { .. } => None,
        }));
        keys.extend(batch.writes.iter().filter_map(|write| match write {
            Write::Put(Record { header, .. }) => Some(table_index_entry(&header.table, &header.id)),
            Write::Delete { table, id } => Some(table_index_entry(table, id)),
            Write::Job { job, .. } => Some(job_key(job)),
            Write::Append { .. } => None,
        }));
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The keys of the index that a condition on a tag is about.
fn tag_index(layout: &Layout, condition: &Condition) -> Option<Range<Vec<u8>>> {
    let Condition::Tagged { table, tag, .. } = condition else { return None };
    Some(under(layout.at(Part::Index, &layout.tag(table, tag), &[])))
}

/// The first attempts follow at once. Later ones wait up to 8 ms, so that nodes fall out of step.
async fn back_off(attempt: u32) -> Result<()> {
    if attempt > 2 {
        tokio::time::sleep(Duration::from_micros(32 * u64::from(u8::from_be_bytes(random()?)))).await;
    }
    Ok(())
}
