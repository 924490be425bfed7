//! Which engine key holds what.

use std::ops::Range;

use super::cipher::{BlindedName, Key};
use crate::clock::Timestamp;

/// It sorts first, so one short scan tells a new store from one that has lost its header.
pub(super) const HEADER: &[u8] = &[0];
/// The directory entry of the vault that belongs to no wallet.
pub(super) const SYSTEM: &[u8] = b"s";
pub(super) const DIRECTORY: &[u8] = b"n";
pub(super) const DUE: &[u8] = b"d";
const WALLET: &[u8] = b"w";

/// The parts of a wallet, in key order.
#[derive(Clone, Copy)]
pub(super) enum Part {
    State = 0,
    Job = 1,
    Index = 2,
    Record = 3,
    Log = 4,
}

/// One wallet's share of the key space, and its data key.
pub(super) struct Layout {
    pub(super) id: BlindedName,
    pub(super) key: Key,
}

/// Where a record is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RecordAddress {
    pub(super) table: BlindedName,
    pub(super) id: BlindedName,
}

impl Layout {
    pub(super) fn everything(&self) -> Range<Vec<u8>> {
        under([WALLET, &self.id].concat())
    }

    pub(super) fn at(&self, part: Part, first: &[u8], second: &[u8]) -> Vec<u8> {
        [WALLET, &self.id, &[part as u8], first, second].concat()
    }

    pub(super) fn start(&self, part: Part) -> Vec<u8> {
        self.at(part, &[], &[])
    }

    pub(super) fn state(&self) -> Vec<u8> {
        self.start(Part::State)
    }

    pub(super) fn table(&self, table: &str) -> BlindedName {
        self.key.blind("table", &[table.as_bytes()])
    }

    pub(super) fn tag(&self, table: &str, tag: &str) -> BlindedName {
        self.key.blind("tag", &[table.as_bytes(), tag.as_bytes()])
    }

    pub(super) fn address(&self, table: &str, id: &str) -> RecordAddress {
        RecordAddress { table: self.table(table), id: self.key.blind("id", &[table.as_bytes(), id.as_bytes()]) }
    }

    pub(super) fn record(&self, address: RecordAddress) -> Vec<u8> {
        self.at(Part::Record, &address.table, &address.id)
    }

    /// The record's entry in the index of its whole table.
    pub(super) fn table_index(&self, address: RecordAddress) -> Vec<u8> {
        self.at(Part::Index, &address.table, &address.id)
    }

    pub(super) fn log(&self, log: &str, sequence: u64) -> Vec<u8> {
        self.at(Part::Log, &self.key.blind("log", &[log.as_bytes()]), &sequence.to_be_bytes())
    }

    pub(super) fn job(&self, job: &str) -> BlindedName {
        self.key.blind("job", &[job.as_bytes()])
    }

    pub(super) fn due(&self, at: Timestamp, job: &BlindedName) -> Vec<u8> {
        [due_at(at).as_slice(), &self.id, job].concat()
    }
}

pub(super) fn directory(root: &Key, name: &str) -> Vec<u8> {
    [DIRECTORY, &root.mac("wallet", &[name.as_bytes()])].concat()
}

/// Whether the row only keeps order: a wallet's state, a job or an index entry. Any other may hold a key or a claim.
pub(super) fn is_bookkeeping(key: &[u8]) -> bool {
    let part = key.strip_prefix(WALLET).and_then(|rest| rest.get(size_of::<BlindedName>()));
    key.starts_with(DUE) || part.is_some_and(|part| *part < Part::Record as u8)
}

/// With the sign bit flipped, byte order is time order.
pub(super) fn due_at(at: Timestamp) -> Vec<u8> {
    [DUE, &(at.unix() ^ i64::MIN).to_be_bytes()].concat()
}

/// Every key that starts with `prefix`, whose first byte is never 0xff.
pub(super) fn under(prefix: Vec<u8>) -> Range<Vec<u8>> {
    let mut end = prefix.clone();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    prefix..end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_that_ends_in_ff_carries() {
        assert_eq!(under(vec![1, 2, 255, 255]).end, [1, 3]);
    }

    #[test]
    fn times_sort_across_the_epoch() {
        assert!([-300, -1, 0, 1, 256].map(|at| due_at(Timestamp::from_unix(at))).is_sorted());
    }
}
