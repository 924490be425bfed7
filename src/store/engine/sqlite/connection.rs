//! Connections, transactions and errors of SQLite.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode as SqliteCode, OpenFlags};

use super::rows::Rows;
use crate::error::{Error, Result};
use crate::store::{damaged, failed};

/// How long a call waits for another process's commit.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// The page cache is 1 MiB; the system's own stands behind it. `fullfsync` makes a sync real on Apple's systems.
const SETTINGS: &str = "PRAGMA secure_delete = ON; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
    PRAGMA temp_store = MEMORY; PRAGMA cache_size = -1024; PRAGMA cell_size_check = ON;
    PRAGMA wal_autocheckpoint = 2000; PRAGMA journal_size_limit = 4194304";

/// Opens a database that exists. It never makes one.
pub(super) fn connect(path: &Path) -> Result<Connection> {
    let connect = || {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        // Until the database is known to be sound, closing it must change nothing.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // Whoever can write the file must not be able to make a statement do more than it says.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.execute_batch(SETTINGS)?;
        Ok(connection)
    };
    connect().map_err(store_error)
}

/// Reads every page, and checks that each is used exactly once.
pub(super) fn check_pages(connection: &Connection) -> Result<()> {
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(store_error)?;
    if verdict == "ok" { Ok(()) } else { Err(altered()) }
}

/// It is rolled back unless it is committed. Unlike rusqlite's own, it prepares its statements once.
pub(super) struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    pub(super) fn for_reading(connection: &'a Connection) -> Result<Self> {
        run(connection, "BEGIN").map_err(store_error)?;
        Ok(Self(connection))
    }

    /// `None` if another process is writing, and still is after the connection's timeout.
    pub(super) fn for_writing(connection: &'a Connection) -> Result<Option<Self>> {
        match run(connection, "BEGIN IMMEDIATE") {
            Err(error) if error.sqlite_error_code() == Some(SqliteCode::DatabaseBusy) => Ok(None),
            begun => begun.map(|()| Some(Self(connection))).map_err(store_error),
        }
    }

    pub(super) fn rows(&self) -> Rows<'_> {
        Rows::on(self.0)
    }

    pub(super) fn commit(self) -> Result<()> {
        run(self.0, "COMMIT").map_err(store_error)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // SQLite has rolled back by itself after most failures.
        if !self.0.is_autocommit() {
            let _ = run(self.0, "ROLLBACK");
        }
    }
}

fn run(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

pub(super) fn altered() -> Error {
    damaged("its database is cut short or altered")
}

/// The statements are fixed. So one that does not fit the schema, or a column of another type, shows damage too.
pub(super) fn store_error(error: rusqlite::Error) -> Error {
    use SqliteCode::{ConstraintViolation, DatabaseCorrupt, NotADatabase, TypeMismatch, Unknown};
    match error.sqlite_error_code() {
        None | Some(DatabaseCorrupt | NotADatabase | ConstraintViolation | TypeMismatch | Unknown) => altered(),
        Some(_) if error.sqlite_extended_error_code() == Some(rusqlite::ffi::SQLITE_IOERR_SHORT_READ) => altered(),
        Some(_) => failed(format_args!("SQLite: {error}")),
    }
}
