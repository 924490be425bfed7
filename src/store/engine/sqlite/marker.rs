//! The file that says which format the folder has, and counts synced commits.
//!
//! Format 1 has its whole database after these bytes. So a release that knows only that format finds the file, and refuses
//! the folder. SQLite takes damage to its log for a crash, and falls back to an earlier commit; the count shows that.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::time::Duration;

use crate::crypto::sha256;
use crate::error::{ErrorCode, Result};
use crate::store::engine::folder::{private, quoted_path};
use crate::store::{damaged, failed, file_lock, too_new};

/// The format of a folder that this code writes.
pub(super) const FORMAT: u32 = 2;

const MAGIC: &[u8] = b"HOLDFAST";
/// Magic, format, count and checksum: within one sector, so that it is written whole.
const LENGTH: usize = 8 + 4 + 8 + 32;
/// A read may overlap another process's write.
const READ_ATTEMPTS: usize = 3;

pub(super) struct MarkerFile(File);

#[derive(Clone, Copy)]
pub(super) struct Marker {
    pub(super) format: u32,
    /// The number of commits that the database must have at least.
    pub(super) commits: u64,
}

impl MarkerFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = private().open(path);
        file.map(Self).map_err(|error| failed(format_args!("cannot open {}: {error}", quoted_path(path))))
    }

    pub(super) fn into_file(self) -> File {
        self.0
    }

    pub(super) fn read(&mut self) -> Result<Marker> {
        for _ in 0..READ_ATTEMPTS {
            let mut bytes = [0; LENGTH];
            match self.0.rewind().and_then(|()| self.0.read_exact(&mut bytes)) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    return Err(damaged("its file is cut short"));
                }
                read => read.map_err(failed)?,
            }
            let marker = Marker::from_bytes(&bytes).ok_or_else(|| damaged("its file is not a Holdfast store"))?;
            if marker.format > FORMAT {
                return Err(too_new(ErrorCode::StoreTooNew, "store", marker.format));
            }
            if marker.to_bytes() == bytes {
                return Ok(marker);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(damaged("its first page is altered"))
    }

    /// Written after the commit's sync and not synced itself: it may lag, and never leads or goes back.
    pub(super) fn raise_commits(&mut self, commits: u64) -> io::Result<()> {
        // Another process is at it, and may be stopped.
        if !file_lock::try_exclusive(&self.0)? {
            return Ok(());
        }
        let mut written = Ok(());
        if !self.read().is_ok_and(|marker| marker.commits >= commits) {
            written = self.0.rewind().and_then(|()| self.0.write_all(&Marker { format: FORMAT, commits }.to_bytes()));
        }
        file_lock::release(&self.0).and(written)
    }
}

impl Marker {
    pub(super) fn to_bytes(self) -> Vec<u8> {
        let fields = [MAGIC, &self.format.to_be_bytes(), &self.commits.to_be_bytes()].concat();
        [fields.as_slice(), &sha256(&fields)].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (format, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        Some(Self { format: u32::from_be_bytes(*format), commits: u64::from_be_bytes(*rest.first_chunk()?) })
    }

    /// Refuses a database that has fewer commits than were acknowledged.
    pub(super) fn check_commits(self, commits: u64) -> Result<()> {
        if commits < self.commits { Err(damaged("its latest changes cannot be read")) } else { Ok(()) }
    }
}
