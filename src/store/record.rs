//! A record, its sealed form and its index entries.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::{BlindedName, Plaintext};
use super::damaged;
use super::layout::{Layout, Part, RecordAddress};
use crate::error::{Error, ErrorCode, Result, Step};

/// The most JSON in one record or log entry.
const MAX_RECORD_BYTES: usize = 256 << 20;
/// serde_json writes any depth and reads only this one: a deeper record could never be read back.
pub(super) const MAX_RECORD_DEPTH: usize = 127;

/// Names one write of one record. It is random, so it never comes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Version(pub(super) [u8; 16]);

#[derive(Debug, Clone)]
pub(crate) struct Stored<T> {
    pub(crate) id: String,
    pub(crate) value: T,
    pub(crate) version: Version,
}

#[derive(Serialize, Deserialize)]
pub(super) struct RecordHeader {
    pub(super) table: String,
    pub(super) id: String,
    pub(super) tags: Vec<String>,
}

pub(super) struct Record {
    pub(super) version: Version,
    pub(super) header: RecordHeader,
    pub(super) json: Plaintext,
}

impl Record {
    pub(super) fn seal(&self, layout: &Layout, key: &[u8]) -> Result<Vec<u8>> {
        let header = encode(&self.header)?;
        layout.key.seal(key, &Zeroizing::new([&self.version.0, header.as_slice(), b"\n", &self.json].concat()))
    }

    pub(super) fn open(layout: &Layout, key: &[u8], sealed: &[u8]) -> Result<Self> {
        let read = |mut plain: Plaintext| {
            let (version, rest) = plain.split_first_chunk()?;
            let header = rest.split(|byte| *byte == b'\n').next().filter(|header| header.len() < rest.len())?;
            let used = version.len() + header.len() + 1;
            let version = Version(*version);
            let header = serde_json::from_slice(header).ok()?;
            plain.drain(..used);
            Some(Self { version, header, json: plain })
        };
        layout.key.open(key, sealed).and_then(read).ok_or_else(|| damaged("a record fails authentication"))
    }

    pub(super) fn decode<T: DeserializeOwned>(self) -> Result<Stored<T>> {
        Ok(Stored { value: decode(&self.json, &self.header.table)?, id: self.header.id, version: self.version })
    }

    /// The version, then the blinded tags: all that a later write must know to replace the record.
    pub(super) fn table_index_entry(&self, layout: &Layout) -> Vec<u8> {
        let tags = self.header.tags.iter().flat_map(|tag| layout.tag(&self.header.table, tag));
        self.version.0.into_iter().chain(tags).collect()
    }
}

impl Version {
    /// Every index entry starts with the version of its record.
    pub(super) fn of_index_entry(index_entry: &[u8]) -> Result<Self> {
        index_entry.first_chunk().map(|bytes| Self(*bytes)).ok_or_else(bad_index)
    }
}

/// All the index entries of a record, given its entry in the index of its table.
pub(super) fn index_entries(
    layout: &Layout,
    address: RecordAddress,
    table_index_entry: &[u8],
) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (version, tags) = table_index_entry.as_chunks::<16>().0.split_first().ok_or_else(bad_index)?;
    let tagged = tags.iter().map(|tag| (layout.at(Part::Index, tag, &address.id), version.to_vec()));
    Ok(tagged.chain([(layout.table_index(address), table_index_entry.to_vec())]).collect())
}

/// Adds a record with its version, or a job with its time, to the wallet's tally, or takes it out again.
pub(super) fn toggle_tally(tally: &mut BlindedName, layout: &Layout, name: &BlindedName, version_or_time: &[u8]) {
    let term = layout.key.blind("tally", &[name, version_or_time]);
    tally.iter_mut().zip(term).for_each(|(sum, byte)| *sum ^= byte);
}

pub(super) fn bad_index() -> Error {
    damaged("an index does not match its records")
}

pub(super) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Plaintext> {
    let json = serde_json::to_vec(value).map_err(|_| Error::internal("a record cannot be written as JSON"))?;
    let json = Zeroizing::new(json);
    if json.len() > MAX_RECORD_BYTES {
        let message = format!("a record is larger than {} MiB", MAX_RECORD_BYTES >> 20);
        return Err(Error::limit(ErrorCode::RecordTooLarge, message).at(Step::Store));
    }
    if depth(&json) > MAX_RECORD_DEPTH {
        let message = format!("a record is nested more than {MAX_RECORD_DEPTH} deep");
        return Err(Error::limit(ErrorCode::RecordTooDeep, message).at(Step::Store));
    }
    Ok(json)
}

/// serde's own message may quote the value, so only the position is passed on.
pub(super) fn decode<T: DeserializeOwned>(json: &[u8], table: &str) -> Result<T> {
    serde_json::from_slice(json)
        .map_err(|error| damaged(format_args!("an entry of {table} has an unknown form at byte {}", error.column())))
}

fn depth(json: &[u8]) -> usize {
    let mut depth = 0usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}
