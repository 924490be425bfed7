//! The ordered map, as a chain of rows.
//!
//! SQLite has no checksums, and a flipped bit in a key would simply hide a record. So each row has a checksum of its key and
//! value, and a link: a checksum of its key and the next row's. A read then shows both what is there and that nothing is
//! missing, without reading the rest. This finds damage; the seals on the values find a forgery.

use std::ops::Range;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, Params, Row};

use super::connection::{altered, store_error};
use super::own_pages;
use crate::error::Result;
use crate::store::layout::is_bookkeeping;
use crate::store::{Change, failed};

/// The key of the row that the chain begins with. No row of the store has it.
const FIRST: &[u8] = &[];
/// What the last row links to.
const END: &[u8] = &[];
/// The least key after [`FIRST`].
const LEAST: &[u8] = &[0];

/// The rows from the last one before a key, on to the end.
const FROM_BEFORE: &str = "SELECT key, checksum, value, link FROM rows
    WHERE key >= (SELECT max(key) FROM rows WHERE key < ?1) ORDER BY key";

/// Within one transaction.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a>(&'a Connection);

/// What the first row holds.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    /// The number of synced commits.
    pub(super) commits: u64,
    /// The number of the last one that asked to erase, until its purge is finished. Otherwise zero.
    pub(super) pending_purge: u64,
}

/// The keys on either side of a range.
struct Neighbours {
    before: Vec<u8>,
    after: Vec<u8>,
}

/// Makes the tables, with a chain that has its first row alone.
pub(super) fn create_tables(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(
        "CREATE TABLE rows (key BLOB PRIMARY KEY, checksum INTEGER, link INTEGER, value) WITHOUT ROWID;
        CREATE TABLE own_pages (id INTEGER PRIMARY KEY, padded BLOB)",
    )?;
    let counters = Counters::default().to_bytes();
    let first = (FIRST, checksum(FIRST, &counters), checksum(FIRST, END), counters);
    connection.execute("INSERT INTO rows VALUES (?1, ?2, ?3, ?4)", first).map(drop)
}

impl<'a> Rows<'a> {
    pub(super) fn on(connection: &'a Connection) -> Self {
        Self(connection)
    }

    pub(super) fn get(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut select = self.prepare("SELECT key, checksum, value FROM rows WHERE key = ?1")?;
        let mut found = select.query([key]).map_err(store_error)?;
        match found.next().map_err(store_error)? {
            Some(row) => self.value(key, row).map(Some),
            None => self.neighbours_of_absent(key).map(|_| None),
        }
    }

    pub(super) fn scan(self, range: &Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut found = Vec::new();
        self.walk(&range.start, |key, row| {
            let is_wanted = key < range.end.as_slice() && found.len() < limit;
            if is_wanted {
                found.push((key.to_vec(), self.value(key, row)?));
            }
            Ok(is_wanted)
        })?;
        Ok(found)
    }

    /// Reads every row, and gives their number.
    pub(super) fn check(self) -> Result<u64> {
        self.counters()?;
        let mut count = 0;
        self.walk(LEAST, |key, row| {
            count += 1;
            self.value(key, row).map(|_| true)
        })?;
        Ok(count)
    }

    pub(super) fn counters(self) -> Result<Counters> {
        self.get(FIRST)?.and_then(|bytes| Counters::from_bytes(&bytes)).ok_or_else(altered)
    }

    pub(super) fn set_counters(self, counters: Counters) -> Result<()> {
        self.put(FIRST, &counters.to_bytes())
    }

    /// `false`, with nothing written, if an expectation fails.
    pub(super) fn apply(self, change: &Change) -> Result<bool> {
        for (key, expected) in &change.expect {
            if self.get(key)? != *expected {
                return Ok(false);
            }
        }
        for range in &change.clear {
            self.remove(&range.start, |key| key < range.end.as_slice())?;
        }
        for (key, value) in &change.writes {
            match value {
                _ if key == FIRST => return Err(failed("a key is empty")),
                Some(value) => self.put(key, value)?,
                None => self.remove(key, |other| other == key)?,
            }
        }
        Ok(true)
    }

    pub(super) fn put(self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut select = self.prepare("SELECT value FROM rows WHERE key = ?1")?;
        let existing = select.query_row([key], |row| Ok(row.get_ref(0)?.as_i64().ok())).optional();
        let existing = existing.map_err(store_error)?;
        let stored = match existing.flatten() {
            Some(id) => {
                // A damaged id would name another row's value.
                self.get(key)?;
                own_pages::replace(self.0, id, value).map(|()| ValueRef::Integer(id))
            }
            None if key == FIRST || is_bookkeeping(key) => Ok(ValueRef::Blob(value)),
            None => own_pages::insert(self.0, value).map(ValueRef::Integer),
        };
        let stored = stored.map_err(store_error)?;
        if existing.is_some() {
            return self.execute(
                "UPDATE rows SET checksum = ?2, value = ?3 WHERE key = ?1",
                (key, checksum(key, value), stored),
            );
        }
        let Neighbours { before, after } = self.neighbours_of_absent(key)?;
        self.execute(
            "INSERT INTO rows VALUES (?1, ?2, ?3, ?4)",
            (key, checksum(key, value), checksum(key, &after), stored),
        )?;
        self.link(&before, key)
    }

    /// Removes the rows from `start` on, for as long as `is_within` holds.
    fn remove(self, start: &[u8], is_within: impl Fn(&[u8]) -> bool) -> Result<()> {
        let mut removed = Vec::new();
        let Neighbours { before, after } = self.walk(start, |key, row| {
            if is_within(key) {
                // The pages of a damaged value stay, as its id may name another row's.
                let id = row.get_ref(2).ok().and_then(|value| value.as_i64().ok());
                removed.push((key.to_vec(), id.filter(|_| self.value(key, row).is_ok())));
            }
            Ok(is_within(key))
        })?;
        for (key, id) in &removed {
            self.execute("DELETE FROM rows WHERE key = ?1", [key])?;
            id.map(|id| own_pages::delete(self.0, id)).transpose().map_err(store_error)?;
        }
        if removed.is_empty() { Ok(()) } else { self.link(&before, &after) }
    }

    fn neighbours_of_absent(self, key: &[u8]) -> Result<Neighbours> {
        self.walk(key, |next, _| if next == key { Err(altered()) } else { Ok(false) })
    }

    /// Shows `visit` each row from `start` on, until it answers `false`, and checks every link on the way.
    fn walk(self, start: &[u8], mut visit: impl FnMut(&[u8], &Row<'_>) -> Result<bool>) -> Result<Neighbours> {
        let start = start.max(LEAST);
        let mut select = self.prepare(FROM_BEFORE)?;
        let mut rows = select.query([start]).map_err(store_error)?;
        let (before, mut link) = key_and_link(rows.next().map_err(store_error)?.ok_or_else(altered)?)?;
        let before = before.to_vec();
        if before.as_slice() >= start {
            return Err(altered());
        }
        let mut previous = before.clone();
        while let Some(row) = rows.next().map_err(store_error)? {
            let (key, next_link) = key_and_link(row)?;
            if key < start || checksum(&previous, key) != link {
                return Err(altered());
            }
            if !visit(key, row)? {
                return Ok(Neighbours { before, after: key.to_vec() });
            }
            key.clone_into(&mut previous);
            link = next_link;
        }
        if checksum(&previous, END) == link { Ok(Neighbours { before, after: END.to_vec() }) } else { Err(altered()) }
    }

    /// Of a row that was selected with `key`, `checksum` and `value` first.
    fn value(self, key: &[u8], row: &Row<'_>) -> Result<Vec<u8>> {
        let value = match row.get_ref(2).map_err(store_error)? {
            ValueRef::Blob(value) => value.to_vec(),
            ValueRef::Integer(id) => own_pages::read(self.0, id)?,
            _ => return Err(altered()),
        };
        if row.get(1).ok() == Some(checksum(key, &value)) { Ok(value) } else { Err(altered()) }
    }

    fn link(self, key: &[u8], next: &[u8]) -> Result<()> {
        self.execute("UPDATE rows SET link = ?2 WHERE key = ?1", (key, checksum(key, next)))
    }

    /// For a statement that changes exactly one row.
    fn execute(self, sql: &str, parameters: impl Params) -> Result<()> {
        let changed = self.prepare(sql)?.execute(parameters).map_err(store_error)?;
        if changed == 1 { Ok(()) } else { Err(altered()) }
    }

    fn prepare(self, sql: &str) -> Result<rusqlite::CachedStatement<'a>> {
        self.0.prepare_cached(sql).map_err(store_error)
    }
}

impl Counters {
    fn to_bytes(self) -> Vec<u8> {
        [self.commits.to_be_bytes(), self.pending_purge.to_be_bytes()].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (commits, pending_purge) = bytes.split_first_chunk()?;
        Some(Self {
            commits: u64::from_be_bytes(*commits),
            pending_purge: u64::from_be_bytes(pending_purge.try_into().ok()?),
        })
    }
}

/// Of a row of [`FROM_BEFORE`].
fn key_and_link<'r>(row: &'r Row<'_>) -> Result<(&'r [u8], i32)> {
    let read = || Ok((row.get_ref(0)?.as_blob()?, row.get(3)?));
    read().map_err(store_error)
}

/// The CRC-32 of a key's length as one byte, the key and `rest`. It is signed, so that SQLite stores four bytes.
fn checksum(key: &[u8], rest: &[u8]) -> i32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&[key.len() as u8]);
    crc.update(key);
    crc.update(rest);
    crc.finalize().cast_signed()
}
