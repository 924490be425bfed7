//! Which of the processes that share a folder are working on a flow.
//!
//! Each locks a file of its own meanwhile. The system ends that lock with the process, so a flow that a crash has left
//! need not wait for its lease. An idle process holds none, since iOS ends an app that is suspended with one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once, Weak};

use super::engine::folder::private;
use super::file_lock;
use crate::sync::lock;

const FILE_PREFIX: &str = "holdfast.worker-";

pub(crate) struct Workers {
    folder: PathBuf,
    own_file: PathBuf,
    held: Mutex<Weak<AtWork>>,
    tidied: Once,
}

/// Shows this process as working, for as long as it lasts.
pub(crate) struct AtWork(File);

impl Workers {
    /// `node` names this process.
    pub(super) fn new(folder: &Path, node: &str) -> Self {
        Self { folder: folder.to_owned(), own_file: file_of(folder, node), held: Mutex::default(), tidied: Once::new() }
    }

    /// `None` if the file cannot be made, as on a full disk.
    pub(crate) fn begin_work(&self) -> Option<Arc<AtWork>> {
        self.tidied.call_once(|| self.remove_idle_files());
        let mut held = lock(&self.held);
        let at_work = held.upgrade().or_else(|| self.lock_own_file().ok().map(Arc::new))?;
        *held = Arc::downgrade(&at_work);
        Some(at_work)
    }

    /// Whether other processes see this one as working.
    pub(crate) fn is_shown_at_work(&self) -> bool {
        lock(&self.held).strong_count() > 0
    }

    /// In doubt, it is.
    pub(crate) fn is_at_work(&self, node: &str) -> bool {
        match File::open(file_of(&self.folder, node)) {
            Ok(file) => !file_lock::try_exclusive(&file).unwrap_or(false),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    fn lock_own_file(&self) -> io::Result<AtWork> {
        loop {
            let file = private().create(true).open(&self.own_file)?;
            file_lock::shared(&file)?;
            // Another process may have removed it just before it was locked.
            if fs::exists(&self.own_file)? {
                return Ok(AtWork(file));
            }
        }
    }

    /// A killed process leaves its file behind, and an idle one makes it again.
    fn remove_idle_files(&self) {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(FILE_PREFIX)) {
            if let Ok(file) = File::open(entry.path())
                && file_lock::try_exclusive(&file).unwrap_or(false)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.own_file);
    }
}

impl Drop for AtWork {
    /// Closing alone would leave the lock with a child process that is just being started.
    fn drop(&mut self) {
        let _ = file_lock::release(&self.0);
    }
}

fn file_of(folder: &Path, node: &str) -> PathBuf {
    folder.join(format!("{FILE_PREFIX}{node}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_at_work_only_while_it_says_so() {
        let folder = tempfile::tempdir().unwrap();
        let [one, other] = ["one", "other"].map(|node| Workers::new(folder.path(), node));
        assert!(!other.is_at_work("one"));
        let [first, second] = [one.begin_work(), one.begin_work()];
        drop(first);
        drop(other.begin_work());
        assert!(other.is_at_work("one") && !one.is_at_work("other"));
        drop(second);
        assert!(!other.is_at_work("one"));

        drop(Workers::new(folder.path(), "third").begin_work());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
        let _again = one.begin_work();
        assert!(other.is_at_work("one"));
    }
}
