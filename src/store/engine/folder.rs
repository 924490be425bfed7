//! A store's private folder, and the lock on it.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorCode, Result, Step, quoted};
use crate::store::{failed, file_lock};

const LOCK: &str = "holdfast.lock";

pub(super) struct Folder(PathBuf);

/// While it lasts, no other process has one for that folder.
pub(super) struct FolderLock(File);

impl Folder {
    /// Makes it if it is missing. Refuses one that has `foreign`, another engine's file: it would look like a new store.
    pub(super) fn open(path: &Path, foreign: &str) -> Result<Self> {
        // Absolute, so that a later change of working directory does not move the store.
        let path = std::path::absolute(path).map_err(|error| cannot_use(path, &error))?;
        if path.join(foreign).exists() {
            let message = format!("the store in {} was made with another engine", quoted_path(&path));
            return Err(Error::conflict(ErrorCode::WrongEngine, message).at(Step::Store));
        }
        create(&path).map_err(|error| cannot_use(&path, &error))?;
        Ok(Self(path))
    }

    pub(super) fn lock(&self) -> Result<FolderLock> {
        let cannot = |error| cannot_use(&self.0, &error);
        let file = private().create(true).open(self.join(LOCK)).map_err(cannot)?;
        if file_lock::try_exclusive(&file).map_err(cannot)? {
            return Ok(FolderLock(file));
        }
        let message = format!("the store in {} is in use by another process", quoted_path(&self.0));
        Err(Error::conflict(ErrorCode::StoreInUse, message).at(Step::Store).retryable())
    }

    pub(super) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// A dangling link counts, so that a store on a missing volume is not taken for a new one.
    pub(super) fn has(&self, name: &str) -> Result<bool> {
        match fs::symlink_metadata(self.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            found => found.map(|_| true).map_err(failed),
        }
    }

    /// Makes a rename in the folder durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        sync(&self.0)
    }
}

impl Drop for FolderLock {
    /// Closing alone would leave the lock with a child process that is just being started.
    fn drop(&mut self) {
        let _ = file_lock::release(&self.0);
    }
}

fn cannot_use(folder: &Path, error: &io::Error) -> Error {
    failed(format_args!("cannot use the folder {}: {error}", quoted_path(folder)))
}

pub(super) fn quoted_path(path: &Path) -> String {
    quoted(&path.to_string_lossy())
}

/// For reading and writing a file that only its owner may open.
pub(in crate::store) fn private() -> OpenOptions {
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
