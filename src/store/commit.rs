//! Turns batches into one engine change.
//!
//! Each commit to a wallet replaces its state and expects the one that it read. That single
//! precondition orders the wallet's writes across all nodes, and fails once the wallet is deleted.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::batch::{Condition, Write};
use super::cipher::Blind;
use super::jobs::Job;
use super::layout::{Layout, Part, Place};
use super::log::Head;
use super::record::{Record, decode, encode, index_lines, toggle};
use super::{Change, Vault, Version, WriteBatch, damaged, failed, write_conflict};
use crate::clock::Timestamp;
use crate::crypto::random;
use crate::error::Result;

/// How often a write starts over because another node wrote to the same wallet first.
const MAX_ATTEMPTS: u32 = 200;

/// What vouches for the rest of a wallet.
#[derive(Serialize, Deserialize)]
pub(super) struct State {
    /// The key of the log chains. It moves with a backup, so entries keep their hashes.
    pub(super) chain: zeroize::Zeroizing<[u8; 32]>,
    pub(super) logs: BTreeMap<String, Head>,
    /// The XOR of a keyed hash of each record's place and version, and each job's name and time.
    pub(super) tally: Blind,
}

/// A change in the making, which sees its own writes.
pub(super) struct Draft<'a> {
    vault: &'a Vault,
    layout: &'a Layout,
    state: State,
    read: HashMap<Vec<u8>, Option<Vec<u8>>>,
    change: Change,
}

impl State {
    pub(super) fn new(chain: [u8; 32]) -> Self {
        Self { chain: chain.into(), logs: BTreeMap::new(), tally: Blind::default() }
    }

    pub(super) fn open(layout: &Layout, sealed: &[u8]) -> Result<Self> {
        let plain = layout.key.open(&layout.state(), sealed);
        decode(&plain.ok_or_else(|| damaged("a wallet's state fails authentication"))?, "the wallet's state")
    }
}

impl Vault {
    /// Writes all of the batch or none of it. `Ok` means that it is on disk.
    pub(crate) async fn commit(&self, batch: WriteBatch) -> Result<()> {
        let vault = self.clone();
        let write = |batches: Vec<WriteBatch>| async move { vault.write(&batches).await };
        if self.0.commits.submit(batch, write).await? { Ok(()) } else { Err(write_conflict()) }
    }

    /// Says for each batch whether its conditions held.
    async fn write(&self, batches: &[WriteBatch]) -> Result<Vec<bool>> {
        let layout = self.layout();
        let keys = keys_to_read(layout, batches);
        for attempt in 0..MAX_ATTEMPTS {
            back_off(attempt).await?;
            let mut read: HashMap<_, _> = keys.iter().cloned().zip(self.engine().get(&keys).await?).collect();
            let Some(sealed) = read.remove(&layout.state()).flatten() else { return Err(self.gone().await) };
            let mut draft = Draft { read, ..Draft::new(self, State::open(layout, &sealed)?) };
            let held = batches.iter().map(|batch| draft.apply(batch)).collect::<Result<Vec<_>>>()?;
            if draft.change.writes.is_empty() && !draft.change.erase {
                return Ok(held);
            }
            let change = Change { expect: vec![(layout.state(), Some(sealed))], ..draft.finish()? };
            let erase = change.erase;
            if self.engine().commit(change).await? {
                if erase {
                    self.0.store.cache.clear();
                }
                return Ok(held);
            }
        }
        Err(failed("other nodes keep writing to this wallet"))
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(vault: &'a Vault, state: State) -> Self {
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
                Write::Delete { table, id } => self.delete(self.layout.place(table, id))?,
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
                let listing = self.current(&self.layout.listing(self.layout.place(table, id)));
                listing.map(Version::of_line).transpose()? == *version
            }
            Condition::Job { job, at } => self.scheduled(job)? == Some(*at),
        })
    }

    fn put(&mut self, record: &Record) -> Result<()> {
        let place = self.layout.place(&record.label.table, &record.label.id);
        self.delete(place)?;
        let lines = index_lines(self.layout, place, &record.listing(self.layout))?;
        self.change.writes.extend(lines.into_iter().map(|(key, line)| (key, Some(line))));
        let key = self.layout.record(place);
        let sealed = record.seal(self.layout, &key)?;
        self.change.writes.insert(key, Some(sealed));
        toggle(&mut self.state.tally, self.layout, &place.slot, &record.version.0);
        Ok(())
    }

    fn delete(&mut self, place: Place) -> Result<()> {
        let Some(listing) = self.current(&self.layout.listing(place)) else { return Ok(()) };
        let version = Version::of_line(listing)?;
        let lines = index_lines(self.layout, place, listing)?;
        self.change.writes.extend(lines.into_iter().map(|(key, _)| (key, None)));
        self.change.writes.insert(self.layout.record(place), None);
        toggle(&mut self.state.tally, self.layout, &place.slot, &version.0);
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
            toggle(&mut self.state.tally, self.layout, &blind, &before.unix().to_be_bytes());
        }
        if let Some(at) = at {
            let sealed = self.layout.key.seal(&key, &encode(&Job { name: job.to_owned(), at })?)?;
            self.change.writes.insert(key, Some(sealed));
            self.change.writes.insert(self.layout.due(at, &blind), Some(self.vault.0.entry.clone()));
            toggle(&mut self.state.tally, self.layout, &blind, &at.unix().to_be_bytes());
        }
        Ok(())
    }
}

fn keys_to_read(layout: &Layout, batches: &[WriteBatch]) -> Vec<Vec<u8>> {
    let listing = |table: &str, id: &str| layout.listing(layout.place(table, id));
    let job_key = |job: &str| layout.at(Part::Job, &layout.job(job), &[]);
    let mut keys = vec![layout.state()];
    for batch in batches {
        keys.extend(batch.conditions.iter().map(|condition| match condition {
            Condition::Record { table, id, .. } => listing(table, id),
            Condition::Job { job, .. } => job_key(job),
        }));
        keys.extend(batch.writes.iter().filter_map(|write| match write {
            Write::Put(Record { label, .. }) => Some(listing(&label.table, &label.id)),
            Write::Delete { table, id } => Some(listing(table, id)),
            Write::Job { job, .. } => Some(job_key(job)),
            Write::Append { .. } => None,
        }));
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The first attempts follow at once. Later ones wait up to 8 ms, so that nodes fall out of step.
async fn back_off(attempt: u32) -> Result<()> {
    if attempt > 2 {
        tokio::time::sleep(Duration::from_micros(32 * u64::from(u8::from_be_bytes(random()?)))).await;
    }
    Ok(())
}
