//! Sealed records over a small transactional engine. docs/storage.md describes the format.
//!
//! A [`Secret`] opens the root key, the root key opens each wallet's data key, and a [`Vault`]
//! seals that wallet's records, logs and jobs under it.

mod backup;
mod batch;
mod check;
mod cipher;
mod commit;
mod engine;
mod envelope;
mod file_lock;
mod group;
mod jobs;
mod layout;
mod log;
mod record;
mod root;
mod sealed;
mod secret;
#[cfg(test)]
mod tests;
mod vault;
mod workers;

pub(crate) use backup::Backup;
pub(crate) use batch::WriteBatch;
pub use check::StoreReport;
pub use engine::{Change, Engine, Location};
pub(crate) use log::LogRange;
pub use log::LogSummary;
pub(crate) use record::{Stored, Version};
pub(crate) use root::Store;
pub(crate) use sealed::LockedStore;
pub use secret::Secret;
pub(crate) use vault::Vault;
pub(crate) use workers::Workers;

use std::fmt::Display;

use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};

/// The format of the header and of a backup that this code writes, and the newest that it reads.
const FORMAT: u32 = 1;

/// Is told how far a migration has come, in percent: at its start and after each tenth.
pub(crate) type MigrationProgress = fn(u64);

fn damaged(what: impl Display) -> Error {
    Error::of(ErrorKind::Storage, ErrorCode::StoreDamaged, format!("the store is damaged: {what}")).at(Step::Store)
}

fn failed(cause: impl Display) -> Error {
    Error::of(ErrorKind::Storage, ErrorCode::StoreFailed, format!("the store failed: {cause}"))
        .at(Step::Store)
        .retryable()
}

fn too_new(code: ErrorCode, what: &str, format: impl Display) -> Error {
    let message = format!("the {what} has format {format}, from a newer Holdfast; upgrade to open it");
    Error::unsupported(code, message).by(Party::User).at(Step::Store)
}

fn write_conflict() -> Error {
    Error::of(
        ErrorKind::Conflict,
        ErrorCode::WriteConflict,
        "something else changed the wallet first; nothing was written",
    )
    .at(Step::Store)
    .retryable()
}

/// Runs work that waits for a disk, or takes long, off the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| failed("its work was interrupted"))?
}
