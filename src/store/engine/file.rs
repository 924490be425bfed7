//! The store file: one page of our own, then a redb database.
//!
//! The page gives the format before redb touches anything. It also counts commits: redb takes
//! damage to its last commit for a crash and falls back to the one before, and the count shows that.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use crate::crypto::sha256;
use crate::error::{ErrorCode, Result};
use crate::store::{FORMAT, damaged, failed, too_new};

const MAGIC: &[u8] = b"HOLDFAST";
const PREAMBLE: u64 = 4096;
/// Magic, format, count and checksum: within one sector, so that it is written whole.
const USED: usize = 8 + 4 + 8 + 32;

#[derive(Debug, Clone)]
pub(super) struct StoreFile {
    file: Arc<FileBackend>,
    /// A file that does not bear the store's name yet, or any more, needs no syncs.
    live: Arc<AtomicBool>,
    /// Set when a sync fails. The system may then show pages that it never wrote, and never will.
    sync_failed: Arc<AtomicBool>,
}

impl StoreFile {
    pub(super) fn new(file: File, live: bool, sync_failed: Arc<AtomicBool>) -> Self {
        Self { file: Arc::new(FileBackend::new(file)), live: Arc::new(AtomicBool::new(live)), sync_failed }
    }

    pub(super) fn set_live(&self, live: bool) {
        self.live.store(live, Ordering::SeqCst);
    }

    /// The number of commits that the database must have at least.
    pub(super) fn commits(&self) -> Result<u64> {
        let cut = || damaged("its file is cut short");
        let length = self.file.len().map_err(failed)?;
        let mut bytes = [0; USED];
        if length < USED as u64 {
            return Err(cut());
        }
        self.file.read(0, &mut bytes).map_err(failed)?;
        let fields = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let (format, rest) = fields.ok_or_else(|| damaged("its file is not a Holdfast store"))?;
        if u32::from_be_bytes(*format) > FORMAT {
            return Err(too_new(ErrorCode::StoreTooNew, "store", u32::from_be_bytes(*format)));
        }
        // redb would make a new database in an empty space.
        if length <= PREAMBLE {
            return Err(cut());
        }
        let commits = rest.first_chunk().map(|count| u64::from_be_bytes(*count));
        commits.filter(|commits| preamble(*commits) == bytes).ok_or_else(|| damaged("its first page is altered"))
    }

    /// Written after the commit's sync and not synced itself: it may lag, and never leads.
    pub(super) fn set_commits(&self, commits: u64) -> Result<()> {
        self.file.write(0, &preamble(commits)).map_err(failed)
    }
}

impl StorageBackend for StoreFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.len()?.saturating_sub(PREAMBLE))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset.saturating_add(PREAMBLE), out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file.set_len(len.saturating_add(PREAMBLE))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if !self.live.load(Ordering::SeqCst) {
            return Ok(());
        }
        self.file.sync_data().inspect_err(|_| self.sync_failed.store(true, Ordering::SeqCst))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file.write(offset.saturating_add(PREAMBLE), data)
    }
}

fn preamble(commits: u64) -> Vec<u8> {
    let fields = [MAGIC, &FORMAT.to_be_bytes(), &commits.to_be_bytes()].concat();
    [fields.as_slice(), &sha256(&fields)].concat()
}
