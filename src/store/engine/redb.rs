//! The default engine: one redb database in a private folder.
//!
//! The file is made, and purged, by writing a whole new one and renaming it into place.

use std::fs;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use async_trait::async_trait;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, WriteTransaction};

use super::catch_panic::catch_panic;
use super::file::StoreFile;
use super::folder::{Folder, private, quoted_path};
use super::{Change, Engine, REDB_FILE, SLED_FOLDER};
use crate::error::{Error, Result};
use crate::store::group::GroupCommit;
use crate::store::{blocking, damaged, failed};

const NEXT_FILE: &str = "holdfast.next";
/// redb's page cache. The system's own cache stands behind it.
const CACHE_BYTES: usize = 4 << 20;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const COMMITS: TableDefinition<(), u64> = TableDefinition::new("commits");

type Rows<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;
type Snapshot = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

pub(super) struct Redb {
    disk: Arc<Disk>,
    commits: GroupCommit<Change, Result<bool>>,
}

struct Disk {
    state: RwLock<State>,
    /// A sync has failed, so the next commit writes a whole new file rather than build on this one.
    sync_failed: Arc<AtomicBool>,
    /// Last, so that the lock outlives the database.
    folder: Folder,
}

enum State {
    /// There is no file until the first commit.
    Unwritten,
    Open(Open),
    /// redb refuses everything after an I/O error, so the file must be opened again.
    Closed,
}

struct Open {
    database: Database,
    file: StoreFile,
}

impl Redb {
    pub(super) async fn open(path: PathBuf) -> Result<Self> {
        let disk = blocking(move || Disk::open(&path)).await?;
        Ok(Self { disk: Arc::new(disk), commits: GroupCommit::default() })
    }

    /// Reads come from memory nearly always, so they do not pay for a change of thread.
    async fn read<T>(&self, read: impl Fn(&Snapshot) -> Result<T, redb::Error>) -> Result<Option<T>> {
        let attempt = || {
            self.disk.with(|open| {
                let snapshot =
                    open.database.begin_read().map_err(store_error)?.open_table(ROWS).map_err(store_error)?;
                read(&snapshot).map_err(store_error)
            })
        };
        if let Ok(found) = attempt() {
            return Ok(found);
        }
        let disk = self.disk.clone();
        blocking(move || disk.reopen()).await?;
        attempt()
    }
}

#[async_trait]
impl Engine for Redb {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let read = |rows: &Snapshot| {
            keys.iter().map(|key| Ok(rows.get(key.as_slice())?.map(|value| value.value().to_vec()))).collect()
        };
        Ok(self.read(read).await?.unwrap_or_else(|| vec![None; keys.len()]))
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let read = |rows: &Snapshot| {
            let found = rows.range(range.start.as_slice()..range.end.as_slice())?.take(limit);
            found.map(|row| Ok(row.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)).collect()
        };
        Ok(self.read(read).await?.unwrap_or_default())
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        self.commits
            .submit(change, |changes| {
                let disk = self.disk.clone();
                blocking(move || disk.commit(&changes))
            })
            .await
    }
}

impl Disk {
    fn open(path: &Path) -> Result<Self> {
        let disk = Self {
            state: RwLock::new(State::Unwritten),
            sync_failed: Arc::default(),
            folder: Folder::hold(path, SLED_FOLDER)?,
        };
        disk.discard_next()?;
        if disk.has_file()? {
            disk.set(State::Closed);
            disk.reopen()?;
        }
        Ok(disk)
    }

    /// A dangling link counts, so that a store on a missing volume is not taken for a new one.
    fn has_file(&self) -> Result<bool> {
        match fs::symlink_metadata(self.folder.join(REDB_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => found.map(|_| true).map_err(failed),
        }
    }

    /// `None` while there is no file. An error closes the database.
    fn with<T>(&self, work: impl FnOnce(&Open) -> Result<T>) -> Result<Option<T>> {
        let outcome = match &*self.state.read().unwrap_or_else(PoisonError::into_inner) {
            State::Unwritten => return Ok(None),
            State::Closed => return Err(failed("its file had to be closed")),
            State::Open(open) => catch_panic(|| work(open)),
        };
        if outcome.is_err() {
            self.set(State::Closed);
        }
        outcome.map(Some)
    }

    fn set(&self, state: State) {
        let mut current = self.state.write().unwrap_or_else(PoisonError::into_inner);
        // The old database closes under the lock, so never beside a reopened one.
        let _ = catch_panic(|| {
            drop(std::mem::replace(&mut *current, state));
            Ok(())
        });
    }

    fn reopen(&self) -> Result<()> {
        if !matches!(*self.state.read().unwrap_or_else(PoisonError::into_inner), State::Closed) {
            return Ok(());
        }
        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        if matches!(*state, State::Closed) {
            *state =
                State::Open(catch_panic(|| Open::existing(&self.folder.join(REDB_FILE), self.sync_failed.clone()))?);
            // The last holder may have died between its rename and this.
            self.folder.sync().map_err(failed)?;
        }
        Ok(())
    }

    /// Only one runs at a time.
    fn commit(&self, changes: &[Change]) -> Result<Vec<bool>> {
        self.reopen()?;
        let written = self.with(|open| {
            let transaction = open.database.begin_write().map_err(store_error)?;
            let mut rows = transaction.open_table(ROWS).map_err(store_error)?;
            let applied = apply(&mut rows, changes).map_err(store_error)?;
            let erase = changes.iter().zip(&applied).any(|(change, applied)| change.erase && *applied);
            if erase || self.sync_failed.load(Ordering::SeqCst) {
                // The change reaches only the new file; the old one stays as it was until the rename.
                let (next, ()) = self.write_next(|next| copy(&rows, next))?;
                return Ok((applied, Some(next)));
            }
            drop(rows);
            if applied.contains(&true) {
                open.commit(transaction)?;
            }
            Ok((applied, None))
        })?;
        let (applied, next) = match written {
            Some(written) => written,
            None => {
                let (next, applied) = catch_panic(|| self.write_next(|rows| apply(rows, changes)))?;
                (applied, Some(next))
            }
        };
        if let Some(next) = next {
            self.publish(next)?;
        }
        Ok(applied)
    }

    /// Writes and syncs the file that is to replace the store's.
    fn write_next<T>(&self, fill: impl FnOnce(&mut Rows) -> Result<T, redb::Error>) -> Result<(Open, T)> {
        self.discard_next()?;
        let write = || {
            let file = private().create_new(true).open(self.folder.join(NEXT_FILE)).map_err(failed)?;
            let next = Open::on(StoreFile::new(file, false, self.sync_failed.clone()), false)?;
            let transaction = next.database.begin_write().map_err(store_error)?;
            let filled = fill(&mut transaction.open_table(ROWS).map_err(store_error)?).map_err(store_error)?;
            next.commit(transaction)?;
            next.file.set_live(true);
            next.file.sync_data().map_err(failed)?;
            Ok((next, filled))
        };
        let written = write();
        if written.is_err() {
            let _ = self.discard_next();
        }
        written
    }

    fn publish(&self, next: Open) -> Result<()> {
        // Readers wait, or one could reopen the new file while `next` has it open.
        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        fs::rename(self.folder.join(NEXT_FILE), self.folder.join(REDB_FILE)).map_err(failed)?;
        if let State::Open(old) = &*state {
            old.file.set_live(false);
        }
        *state = State::Closed;
        self.folder.sync().map_err(failed)?;
        *state = State::Open(next);
        self.sync_failed.store(false, Ordering::SeqCst);
        Ok(())
    }

    fn discard_next(&self) -> Result<()> {
        match fs::remove_file(self.folder.join(NEXT_FILE)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed(error)),
            _ => Ok(()),
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.set(State::Closed);
    }
}

impl Open {
    /// Verifies every page's checksum: a flipped bit in a key would otherwise just hide a record.
    fn existing(path: &Path, sync_failed: Arc<AtomicBool>) -> Result<Self> {
        let file =
            private().open(path).map_err(|error| failed(format_args!("cannot open {}: {error}", quoted_path(path))))?;
        let file = StoreFile::new(file, true, sync_failed);
        let acknowledged = file.commits()?;
        let open = Self::on(file, true)?;
        let table = open.database.begin_read().map_err(store_error)?.open_table(COMMITS).map_err(store_error)?;
        if table.get(()).map_err(store_error)?.is_none_or(|commits| commits.value() < acknowledged) {
            return Err(damaged("its latest changes cannot be read"));
        }
        Ok(open)
    }

    fn on(file: StoreFile, verify: bool) -> Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(verify);
        Ok(Self { database: builder.create_with_backend(file.clone()).map_err(store_error)?, file })
    }

    fn commit(&self, transaction: WriteTransaction) -> Result<()> {
        let mut table = transaction.open_table(COMMITS).map_err(store_error)?;
        let commits = table.get(()).map_err(store_error)?.map_or(0, |commits| commits.value()).saturating_add(1);
        table.insert((), commits).map_err(store_error)?;
        drop(table);
        transaction.commit().map_err(store_error)?;
        self.file.set_commits(commits)
    }
}

fn apply(rows: &mut Rows, changes: &[Change]) -> Result<Vec<bool>, redb::Error> {
    let mut apply_one = |change: &Change| {
        for (key, expected) in &change.expect {
            if rows.get(key.as_slice())?.as_ref().map(|value| value.value()) != expected.as_deref() {
                return Ok(false);
            }
        }
        for range in &change.clear {
            rows.retain_in(range.start.as_slice()..range.end.as_slice(), |_, _| false)?;
        }
        for (key, value) in &change.writes {
            match value {
                Some(value) => rows.insert(key.as_slice(), value.as_slice())?,
                None => rows.remove(key.as_slice())?,
            };
        }
        Ok(true)
    };
    changes.iter().map(&mut apply_one).collect()
}

fn copy(from: &Rows, to: &mut Rows) -> Result<(), redb::Error> {
    for row in from.iter()? {
        let (key, value) = row?;
        to.insert(key.value(), value.value())?;
    }
    Ok(())
}

fn store_error(error: impl Into<redb::Error>) -> Error {
    use redb::Error::{Corrupted, Io, TableDoesNotExist, UpgradeRequired};
    match error.into() {
        Io(error) if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => failed(error),
        Io(_) | Corrupted(_) | TableDoesNotExist(_) | UpgradeRequired(_) => damaged("its file is cut short or altered"),
        other => failed(other),
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn after_a_failed_sync_one_commit_writes_a_new_file() {
        let folder = tempfile::tempdir().unwrap();
        let disk = Disk::open(folder.path()).unwrap();
        let write = || {
            disk.commit(&[Change { writes: [(vec![1], Some(vec![2]))].into(), ..Change::default() }]).unwrap();
            fs::metadata(folder.path().join(REDB_FILE)).unwrap().ino()
        };
        let first = write();
        assert_eq!(write(), first);
        disk.sync_failed.store(true, Ordering::SeqCst);
        let second = write();
        assert_ne!(second, first);
        assert_eq!(write(), second);
    }
}
