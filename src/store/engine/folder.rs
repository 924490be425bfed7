//! A private folder that one process holds at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorCode, Result, Step, quoted};
use crate::store::failed;

const LOCK: &str = "holdfast.lock";

pub(super) struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    /// Refuses a folder that has `foreign`, another engine's file: it would look like a new store.
    pub(super) fn hold(path: &Path, foreign: &str) -> Result<Self> {
        let cannot = |error| failed(format_args!("cannot use the folder {}: {error}", quoted_path(path)));
        // Absolute, so that a later change of working directory does not move the store.
        let path = std::path::absolute(path).map_err(cannot)?;
        if path.join(foreign).exists() {
            let message = format!("the store in {} was made with another engine", quoted_path(&path));
            return Err(Error::conflict(ErrorCode::WrongEngine, message).at(Step::Store));
        }
        create(&path).map_err(cannot)?;
        let lock = private().create(true).open(path.join(LOCK)).map_err(cannot)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, lock }),
            Err(TryLockError::Error(error)) => Err(cannot(error)),
            Err(TryLockError::WouldBlock) => {
                let message = format!("the store in {} is in use by another process", quoted_path(&path));
                Err(Error::conflict(ErrorCode::StoreInUse, message).at(Step::Store).retryable())
            }
        }
    }

    pub(super) fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Makes a rename in the folder durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        sync(&self.path)
    }
}

impl Drop for Folder {
    /// Closing alone would leave the lock with a child process that is just being started.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

pub(super) fn quoted_path(path: &Path) -> String {
    quoted(&path.to_string_lossy())
}

/// For reading and writing a file that only its owner may open.
pub(super) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    #[cfg(unix)]
    options.mode(0o600);
    options
}

pub(super) fn create(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    builder.mode(0o700);
    builder.recursive(true).create(path)?;
    // An empty folder becomes the store's own. One with other files in it, or another owner, keeps its mode.
    #[cfg(unix)]
    if missing == 0 && fs::read_dir(path)?.next().is_none() {
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
    }
    path.ancestors().skip(1).take(missing).try_for_each(sync)
}

/// Only Unix can open a folder to sync it.
fn sync(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
