//! Writes that succeed or fail together.

use serde::Serialize;

use super::cipher::Plaintext;
use super::record::{Record, RecordHeader, encode};
use super::{Stored, Version};
use crate::clock::Timestamp;
use crate::crypto::random;
use crate::error::Result;

/// Expectations are about the wallet before the batch. Writes apply in the order given.
#[derive(Default)]
pub(crate) struct WriteBatch {
    pub(super) conditions: Vec<Condition>,
    pub(super) writes: Vec<Write>,
    pub(super) erase: bool,
    pub(super) may_skip_sync: bool,
}

pub(super) enum Condition {
    Record { table: &'static str, id: String, version: Option<Version> },
    Job { job: String, at: Timestamp },
    Tagged { table: &'static str, tag: String, known: Vec<Version> },
}

pub(super) enum Write {
    Put(Record),
    Delete { table: &'static str, id: String },
    Append { log: String, json: Plaintext },
    Job { job: String, at: Option<Timestamp> },
}

impl WriteBatch {
    /// Adds or replaces a record and its tags. Gives the version that it will have.
    pub(crate) fn put<T: Serialize>(
        &mut self,
        table: &'static str,
        id: &str,
        value: &T,
        tags: &[String],
    ) -> Result<Version> {
        let version = Version(random()?);
        let header = RecordHeader { table: table.to_owned(), id: id.to_owned(), tags: tags.to_vec() };
        self.writes.push(Write::Put(Record { version, header, json: encode(value)? }));
        Ok(version)
    }

    pub(crate) fn delete(&mut self, table: &'static str, id: &str) {
        self.writes.push(Write::Delete { table, id: id.to_owned() });
    }

    /// Fails the commit with `write_conflict` unless the record has this version, or for `None` is absent.
    pub(crate) fn expect(&mut self, table: &'static str, id: &str, version: Option<Version>) {
        self.conditions.push(Condition::Record { table, id: id.to_owned(), version });
    }

    /// Fails the commit with `write_conflict` if another process has written a record with this tag since `found` was read.
    pub(crate) fn expect_no_other<T>(&mut self, table: &'static str, tag: &str, found: &[Stored<T>]) {
        let known = found.iter().map(|record| record.version).collect();
        self.conditions.push(Condition::Tagged { table, tag: tag.to_owned(), known });
    }

    pub(crate) fn append<T: Serialize>(&mut self, log: &'static str, value: &T) -> Result<()> {
        self.writes.push(Write::Append { log: log.to_owned(), json: encode(value)? });
        Ok(())
    }

    /// Sets the one time at which the job comes due.
    pub(crate) fn schedule(&mut self, job: &str, at: Timestamp) {
        self.writes.push(Write::Job { job: job.to_owned(), at: Some(at) });
    }

    pub(crate) fn unschedule(&mut self, job: &str) {
        self.writes.push(Write::Job { job: job.to_owned(), at: None });
    }

    /// Lets a power cut undo the commit, until a later one is synced. Only for a batch whose loss would cost no code, key
    /// or credential, and lead to no second sending; docs/architecture.md lists them.
    pub(crate) fn skip_sync(&mut self) {
        self.may_skip_sync = true;
    }

    /// Purges the store in the same atomic step, so that no crash leaves a deleted record recoverable.
    pub(crate) fn purge(&mut self) {
        self.erase = true;
    }
}
