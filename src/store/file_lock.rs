//! Locks on whole files, which end with their process. The standard library's own always fail on Android.

use std::fs::File;
use std::io;

#[cfg(unix)]
use rustix::fs::{FlockOperation, flock};

/// `false` if the file has another lock.
pub(super) fn try_exclusive(file: &File) -> io::Result<bool> {
    #[cfg(unix)]
    let locked = flock(file, FlockOperation::NonBlockingLockExclusive).map_err(io::Error::from);
    #[cfg(not(unix))]
    let locked = file.try_lock().map_err(io::Error::from);
    match locked {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
        locked => locked.map(|()| true),
    }
}

/// Waits while the file has an exclusive lock.
pub(super) fn shared(file: &File) -> io::Result<()> {
    #[cfg(unix)]
    return Ok(flock(file, FlockOperation::LockShared)?);
    #[cfg(not(unix))]
    file.lock_shared()
}

pub(super) fn release(file: &File) -> io::Result<()> {
    #[cfg(unix)]
    return Ok(flock(file, FlockOperation::Unlock)?);
    #[cfg(not(unix))]
    file.unlock()
}
