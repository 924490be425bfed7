//! The default engine: one SQLite database in a private folder, which several processes may share.
//!
//! SQLite gives atomic commits and locking. The modules here add what it lacks: `rows` notices altered and missing rows,
//! `marker` notices lost commits, and `own_pages` lets a deleted value leave no trace.

mod connection;
mod format_1;
mod marker;
mod own_pages;
mod rows;
mod setup;
mod writer;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use rusqlite::Connection;

use self::connection::{Transaction, connect};
use self::rows::Rows;
use self::writer::Writer;
use super::folder::Folder;
use super::{Change, Engine, SLED_FOLDER};
use crate::error::Result;
use crate::store::group::GroupCommit;
use crate::store::{MigrationProgress, blocking};
use crate::sync::lock;

const DATABASE_FILE: &str = "holdfast.sqlite";
/// SQLite's write-ahead log.
const LOG_FILE: &str = "holdfast.sqlite-wal";

pub(super) struct Sqlite {
    database: Arc<Database>,
    commits: GroupCommit<Change, Result<bool>>,
}

struct Database {
    path: PathBuf,
    /// Connections for reading while the writer is busy: at most one for each thread.
    readers: Mutex<Vec<Connection>>,
    /// Last, because the last connection to close moves the log into the database.
    writer: Mutex<Writer>,
}

impl Sqlite {
    pub(super) async fn open(path: PathBuf, progress: MigrationProgress) -> Result<Self> {
        let open = move || {
            let folder = Folder::open(&path, SLED_FOLDER)?;
            setup::ensure_current_format(&folder, progress)?;
            let path = folder.join(DATABASE_FILE);
            Ok(Database { path, readers: Mutex::default(), writer: Mutex::new(Writer::open(folder)?) })
        };
        Ok(Self { database: Arc::new(blocking(open).await?), commits: GroupCommit::default() })
    }
}

impl Database {
    /// Reads come from memory nearly always, so they do not pay for a change of thread.
    fn read<T>(&self, read: impl FnOnce(Rows<'_>) -> Result<T>) -> Result<T> {
        let on = |connection: &Connection| read(Transaction::for_reading(connection)?.rows());
        // Any other connection empties its cache at each commit.
        if let Ok(writer) = self.writer.try_lock() {
            return on(writer.connection());
        }
        self.with_reader(on)
    }

    fn with_reader<T>(&self, read: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = lock(&self.readers).pop();
        let reader = idle.map_or_else(|| connect(&self.path), Ok)?;
        let outcome = read(&reader);
        lock(&self.readers).push(reader);
        outcome
    }

    async fn commit(self: Arc<Self>, changes: Vec<Change>) -> Result<Vec<bool>> {
        if let Ok(mut writer) = self.writer.try_lock()
            && let Some(applied) = writer.commit_without_waiting(&changes)?
        {
            return Ok(applied);
        }
        blocking(move || lock(&self.writer).commit(&changes)).await
    }
}

#[async_trait]
impl Engine for Sqlite {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.database.read(|rows| keys.iter().map(|key| rows.get(key)).collect())
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.database.read(|rows| rows.scan(&range, limit))
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        self.commits.submit(change, |changes| self.database.clone().commit(changes)).await
    }

    async fn check(&self) -> Result<()> {
        let database = self.database.clone();
        let check = |reader: &Connection| {
            let transaction = Transaction::for_reading(reader)?;
            connection::check_pages(reader)?;
            transaction.rows().check().map(drop)
        };
        blocking(move || database.with_reader(check)).await
    }
}
