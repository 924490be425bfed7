//! This process's one writing connection: commits, their syncs, and purges.

use std::time::{Duration, Instant};

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::DATABASE_FILE;
use super::connection::{BUSY_TIMEOUT, Transaction, altered, connect, store_error};
use super::marker::MarkerFile;
use super::own_pages::PAGE_BYTES;
use super::rows::Counters;
use crate::error::Result;
use crate::store::engine::folder::{Folder, private};
use crate::store::engine::{Change, MARKER_FILE};
use crate::store::failed;

/// After this many commits without a sync the next has one, which also keeps the log short.
const MAX_UNSYNCED_COMMITS: usize = 32;

pub(super) struct Writer {
    connection: Connection,
    marker: MarkerFile,
    folder: Folder,
    /// SQLite syncs the folder after it has made the log, and ignores a failure.
    is_folder_synced: bool,
    mode: Mode,
    unsynced_commits: usize,
    /// A commit has failed, perhaps in its sync. The system may then show earlier pages of the log that it never wrote,
    /// and never will.
    is_log_suspect: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// A commit waits for other writers and for the disk, and moves a long log into the database.
    Synced,
    /// A commit does none of these.
    Unsynced,
}

impl Writer {
    pub(super) fn open(folder: Folder) -> Result<Self> {
        // The marker first: the database can only be ahead of it then.
        let mut marker = MarkerFile::open(&folder.join(MARKER_FILE))?;
        let acknowledged = marker.read()?;
        let connection = connect(&folder.join(DATABASE_FILE))?;
        let counters = Transaction::for_reading(&connection)?.rows().counters()?;
        acknowledged.check_commits(counters.commits)?;
        check_layout(&connection)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map_err(store_error)?;
        let writer = Self {
            connection,
            marker,
            folder,
            is_folder_synced: false,
            mode: Mode::Synced,
            unsynced_commits: 0,
            is_log_suspect: false,
        };
        // A crash came between a commit and its purge. If that fails again, the next commit tries.
        let _ = writer.finish_purge(counters, Duration::ZERO);
        Ok(writer)
    }

    pub(super) fn connection(&self) -> &Connection {
        &self.connection
    }

    /// For each change, whether it was applied. `None` if they need a sync, or another process is writing.
    pub(super) fn commit_without_waiting(&mut self, changes: &[Change]) -> Result<Option<Vec<bool>>> {
        let needs_sync = changes.iter().any(|change| change.erase || !change.may_skip_sync);
        if needs_sync || self.unsynced_commits >= MAX_UNSYNCED_COMMITS {
            return Ok(None);
        }
        self.set_mode(Mode::Unsynced)?;
        let Some(transaction) = self.without_waiting(Transaction::for_writing)? else { return Ok(None) };
        let applied = changes.iter().map(|change| transaction.rows().apply(change)).collect::<Result<_>>()?;
        transaction.commit()?;
        self.unsynced_commits += 1;
        Ok(Some(applied))
    }

    /// For each change, whether it was applied.
    pub(super) fn commit(&mut self, changes: &[Change]) -> Result<Vec<bool>> {
        self.set_mode(Mode::Synced)?;
        if !self.is_folder_synced {
            self.folder.sync().map_err(failed)?;
            self.is_folder_synced = true;
        }
        if self.is_log_suspect {
            self.empty_log(BUSY_TIMEOUT)?;
            self.is_log_suspect = false;
        }
        let transaction = Transaction::for_writing(&self.connection)?.ok_or_else(held_by_another_process)?;
        let rows = transaction.rows();
        let applied = changes.iter().map(|change| rows.apply(change)).collect::<Result<Vec<_>>>()?;
        if !applied.contains(&true) {
            return Ok(applied);
        }
        let must_erase = changes.iter().zip(&applied).any(|(change, is_applied)| change.erase && *is_applied);
        let mut counters = rows.counters()?;
        counters.commits = counters.commits.saturating_add(1);
        if must_erase {
            counters.pending_purge = counters.commits;
        }
        rows.set_counters(counters)?;
        transaction.commit().inspect_err(|_| self.is_log_suspect = true)?;
        self.unsynced_commits = 0;
        // The commit is on disk, and the marker may lag.
        let _ = self.marker.raise_commits(counters.commits);
        if must_erase {
            self.finish_purge(counters, BUSY_TIMEOUT)?;
        } else {
            let _ = self.finish_purge(counters, Duration::ZERO);
        }
        Ok(applied)
    }

    /// Finishes the purge that `seen` has as pending, if any. It waits up to `patience` for other processes' reads.
    fn finish_purge(&self, seen: Counters, patience: Duration) -> Result<()> {
        if seen.pending_purge == 0 {
            return Ok(());
        }
        self.empty_log(patience)?;
        // The purge is done. If it stays marked as pending, it is only repeated.
        let _ = self.unmark_purge(seen.pending_purge);
        Ok(())
    }

    fn unmark_purge(&self, number: u64) -> Result<()> {
        let Some(transaction) = Transaction::for_writing(&self.connection)? else { return Ok(()) };
        let counters = transaction.rows().counters()?;
        if counters.pending_purge == number {
            transaction.rows().set_counters(Counters { pending_purge: 0, ..counters })?;
        }
        transaction.commit()
    }

    /// Writes the log's pages over the database's, and cuts the log, with the earlier versions in it, to nothing.
    fn empty_log(&self, patience: Duration) -> Result<()> {
        let deadline = Instant::now() + patience;
        // SQLite's own waiting would keep every other writer out meanwhile.
        let is_blocked = || {
            self.without_waiting(|connection| {
                connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)).map_err(store_error)
            })
        };
        while is_blocked()? {
            if Instant::now() >= deadline {
                return Err(failed(
                    "another process's read keeps its log from being emptied; a purge is finished later",
                ));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        // SQLite does not sync the cut. It has no lock on this file, which closing it here would release.
        let sync = || {
            let mut log = std::fs::canonicalize(self.folder.join(DATABASE_FILE))?.into_os_string();
            log.push("-wal");
            private().open(log)?.sync_all()
        };
        sync().map_err(failed)
    }

    /// Only for one statement: a read on this connection must still wait for a process that recovers the log.
    fn without_waiting<'a, T>(&'a self, run: impl FnOnce(&'a Connection) -> Result<T>) -> Result<T> {
        self.connection.busy_timeout(Duration::ZERO).map_err(store_error)?;
        let outcome = run(&self.connection);
        self.connection.busy_timeout(BUSY_TIMEOUT).map_err(store_error)?;
        outcome
    }

    fn set_mode(&mut self, mode: Mode) -> Result<()> {
        if mode != self.mode {
            let settings = match mode {
                Mode::Synced => "PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 2000",
                Mode::Unsynced => "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0",
            };
            self.connection.execute_batch(settings).map_err(store_error)?;
            self.mode = mode;
        }
        Ok(())
    }
}

/// Purges and the sharing of the database rest on these settings of its header.
fn check_layout(connection: &Connection) -> Result<()> {
    let journal: String = connection.pragma_query_value(None, "journal_mode", |row| row.get(0)).map_err(store_error)?;
    let page_bytes: u32 = connection.pragma_query_value(None, "page_size", |row| row.get(0)).map_err(store_error)?;
    if journal == "wal" && page_bytes as usize == PAGE_BYTES { Ok(()) } else { Err(altered()) }
}

fn held_by_another_process() -> crate::error::Error {
    failed(format_args!("another process has held it for {} seconds", BUSY_TIMEOUT.as_secs()))
}
