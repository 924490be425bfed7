//! Making a folder of the current format: a new one, or one from format 1.
//!
//! The database is written under another name. Renaming the new marker into place is the one step that switches over, and
//! it removes a file of format 1 too. The database then gets its name, from whichever process comes first.

use std::fs;
use std::io::{ErrorKind, Write};
use std::time::{Duration, Instant};

use super::connection::{Transaction, altered, connect, store_error};
use super::format_1::Format1;
use super::marker::{FORMAT, Marker, MarkerFile};
use super::own_pages::PAGE_BYTES;
use super::rows::{self, Rows};
use super::{DATABASE_FILE, LOG_FILE};
use crate::error::{ErrorCode, Result};
use crate::store::engine::MARKER_FILE;
use crate::store::engine::folder::{Folder, FolderLock, private};
use crate::store::{MigrationProgress, damaged, failed};

const NEW_DATABASE_FILE: &str = "holdfast.new";
/// Format 1 has its own unfinished file under this name, and removes it.
const NEW_MARKER_FILE: &str = "holdfast.next";

/// How long to wait for a process that holds the folder and is not migrating it. A release of format 1 never lets go.
const LOCK_WAIT: Duration = Duration::from_secs(2);
/// And for one that is.
const MIGRATION_WAIT: Duration = Duration::from_secs(120);
const LOCK_PAUSE: Duration = Duration::from_millis(10);

#[derive(PartialEq)]
enum State {
    Empty,
    Format1,
    /// The marker is in place, and the database lacks its name.
    Switched,
    Current,
}

pub(super) fn ensure_current_format(folder: &Folder, progress: MigrationProgress) -> Result<()> {
    let Some(_lock) = wait_for_lock(folder)? else { return Ok(()) };
    match state(folder)? {
        State::Current => return Ok(()),
        State::Switched => {}
        State::Empty => switch(folder, |_| Ok(0))?,
        // The new files would go to another place than the old one, which would stay.
        State::Format1 if folder.join(MARKER_FILE).is_symlink() => return Err(cannot_replace("it is a symbolic link")),
        State::Format1 => switch(folder, |rows| migrate(folder, rows, progress))?,
    }
    // The marker must be on disk first, or a power cut could leave this name beside format 1.
    folder.sync().map_err(failed)?;
    fs::rename(folder.join(NEW_DATABASE_FILE), folder.join(DATABASE_FILE)).map_err(failed)?;
    folder.sync().map_err(failed)
}

fn state(folder: &Folder) -> Result<State> {
    let has_database = folder.has(DATABASE_FILE)?;
    let has_part_of_database = has_database || folder.has(LOG_FILE)?;
    if !folder.has(MARKER_FILE)? {
        return if has_part_of_database { Err(missing(MARKER_FILE)) } else { Ok(State::Empty) };
    }
    match MarkerFile::open(&folder.join(MARKER_FILE))?.read()?.format {
        FORMAT if has_database => Ok(State::Current),
        FORMAT if !has_part_of_database && folder.has(NEW_DATABASE_FILE)? => Ok(State::Switched),
        FORMAT => Err(missing(DATABASE_FILE)),
        _ if has_part_of_database => Err(damaged(format_args!(
            "{MARKER_FILE} is a store of format 1, and {DATABASE_FILE} is part of another; move one of them away"
        ))),
        _ => Ok(State::Format1),
    }
}

/// `None` as soon as the folder has the current format, and so needs no lock.
fn wait_for_lock(folder: &Folder) -> Result<Option<FolderLock>> {
    let mut deadline = Instant::now() + LOCK_WAIT;
    let last_deadline = Instant::now() + MIGRATION_WAIT;
    // Without the lock, another process may be halfway, and the folder may look damaged.
    while !state(folder).is_ok_and(|state| state == State::Current) {
        match folder.lock() {
            Err(error) if error.is(ErrorCode::StoreInUse) && Instant::now() < deadline => {
                std::thread::sleep(LOCK_PAUSE)
            }
            outcome => return outcome.map(Some),
        }
        if folder.has(NEW_DATABASE_FILE)? {
            deadline = last_deadline.min(Instant::now() + LOCK_WAIT);
        }
    }
    Ok(None)
}

/// Leaves the folder as it was, or else [`State::Switched`]. `fill` writes the rows, and gives their number.
fn switch(folder: &Folder, fill: impl FnOnce(Rows<'_>) -> Result<u64>) -> Result<()> {
    let discard = || {
        [NEW_DATABASE_FILE, NEW_MARKER_FILE].into_iter().try_for_each(|name| match fs::remove_file(folder.join(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed(error)),
            _ => Ok(()),
        })
    };
    discard()?;
    let switched = write_database(folder, fill)
        .and_then(|()| write_marker(folder).map_err(failed))
        .and_then(|()| fs::rename(folder.join(NEW_MARKER_FILE), folder.join(MARKER_FILE)).map_err(cannot_replace));
    // A rename that reports a failure may yet have been made.
    if switched.is_err() && state(folder).is_ok_and(|state| state != State::Switched) {
        let _ = discard();
    }
    switched
}

/// Where root migrates another account's store, it stays theirs.
fn create_like_marker(folder: &Folder, name: &str) -> std::io::Result<fs::File> {
    let file = private().create_new(true).open(folder.join(name))?;
    #[cfg(unix)]
    if let Ok(marker) = fs::metadata(folder.join(MARKER_FILE)) {
        use std::os::unix::fs::MetadataExt;
        let _ = std::os::unix::fs::fchown(&file, Some(marker.uid()), Some(marker.gid()));
    }
    Ok(file)
}

fn cannot_replace(why: impl std::fmt::Display) -> crate::error::Error {
    failed(format_args!(
        "{MARKER_FILE} cannot be replaced: {why}. It must be an ordinary file; link or mount its folder instead"
    ))
}

fn write_database(folder: &Folder, fill: impl FnOnce(Rows<'_>) -> Result<u64>) -> Result<()> {
    let path = folder.join(NEW_DATABASE_FILE);
    // SQLite would make it readable by all. Its other files take their mode from this one.
    let file = create_like_marker(folder, NEW_DATABASE_FILE).map_err(failed)?;
    let connection = connect(&path)?;
    // Nothing is rolled back: an unfinished file is thrown away.
    let settings = format!("PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF");
    connection.execute_batch(&settings).map_err(store_error)?;
    let transaction = Transaction::for_writing(&connection)?.ok_or_else(|| failed("its new file is in use"))?;
    rows::create_tables(&connection).map_err(store_error)?;
    let count = fill(transaction.rows())?;
    transaction.commit()?;
    if Transaction::for_reading(&connection)?.rows().check()? != count {
        return Err(altered());
    }
    connection.pragma_update(None, "journal_mode", "WAL").map_err(store_error)?;
    connection.close().map_err(|(_, error)| store_error(error))?;
    file.sync_all().map_err(failed)
}

fn migrate(folder: &Folder, to: Rows<'_>, progress: MigrationProgress) -> Result<u64> {
    progress(0);
    let from = Format1::open(&folder.join(MARKER_FILE))?;
    let total = from.count()?.max(1);
    let mut copied = 0;
    from.for_each_row(|key, value| {
        to.put(key, value)?;
        copied += 1;
        let tenths = 10 * copied / total;
        if tenths > 10 * (copied - 1) / total {
            progress(10 * tenths);
        }
        Ok(())
    })?;
    Ok(copied)
}

fn write_marker(folder: &Folder) -> std::io::Result<()> {
    let mut file = create_like_marker(folder, NEW_MARKER_FILE)?;
    file.write_all(&Marker { format: FORMAT, commits: 0 }.to_bytes())?;
    file.sync_all()?;
    // The database's name must be on disk before the marker counts on it.
    folder.sync()
}

fn missing(name: &str) -> crate::error::Error {
    damaged(format_args!("{name} is missing"))
}
