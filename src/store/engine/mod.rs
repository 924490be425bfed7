//! The storage trait, and the engines behind it. An engine sees only opaque bytes.

mod catch_panic;
pub(super) mod folder;
mod memory;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "postgres")]
pub(super) mod postgres_url;
#[cfg(feature = "sled")]
mod sled;
mod sqlite;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;

use super::{MigrationProgress, failed};
use crate::error::Result;

/// The rows read at once where there may be any number.
pub(super) const PAGE: usize = 1000;

/// The default engine has this file in every format.
const MARKER_FILE: &str = "holdfast.db";
const SLED_FOLDER: &str = "sled";

/// An ordered, transactional map of bytes. Keys are at most 128 bytes and compare bytewise.
///
/// Each call sees every commit that has returned, and all or nothing of any other. Report a failure
/// as [`ErrorKind::Storage`](crate::ErrorKind::Storage) with the code `store_failed`.
#[async_trait]
pub trait Engine: Send + Sync {
    /// The value of each key, in the order asked, as of one moment.
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>>;

    /// The first `limit` keys of the range with their values, ascending, as of one moment.
    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>>;

    /// Applies all of the change and syncs it, or gives `false` and applies nothing because an
    /// expectation failed. After an error, either all or none of it is applied.
    ///
    /// Commits that expect the same key must run one after the other. The rest may overlap.
    async fn commit(&self, change: Change) -> Result<bool>;

    /// Looks for damage in the engine's own structures, as part of a check of the whole store.
    async fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// One atomic write. Its members apply in the order in which they stand here.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Change {
    /// Keys and the values that they must have; `None` for absent.
    pub expect: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Ranges of keys to remove.
    pub clear: Vec<Range<Vec<u8>>>,
    /// Keys to set, or for `None` to remove.
    pub writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// Asks that no removed or replaced value stay in the engine's files. An engine that cannot
    /// promise this ignores it.
    pub erase: bool,
    /// Allows the commit to return before it is on disk. It must survive the end of the process, and reach the disk
    /// no later than the next commit that is synced. An engine may ignore it.
    pub may_skip_sync: bool,
}

/// Where a store is.
#[derive(Clone)]
#[non_exhaustive]
pub enum Location {
    /// A folder with an SQLite database, which processes on one machine may share. It is made if it is missing, and a
    /// store of an earlier format is migrated.
    Folder(PathBuf),
    /// In memory, and gone when dropped.
    Memory,
    /// A `postgres://` URL, which many processes may share. Needs the `postgres` feature.
    Postgres(String),
    /// A folder with a sled database. Needs the `sled` feature.
    Sled(PathBuf),
    /// The caller's own engine.
    Custom(Arc<dyn Engine>),
}

impl Location {
    pub(super) async fn open(self, progress: MigrationProgress) -> Result<Arc<dyn Engine>> {
        Ok(match self {
            Self::Folder(path) => Arc::new(sqlite::Sqlite::open(path, progress).await?),
            Self::Memory => Arc::new(memory::Memory::default()),
            #[cfg(feature = "postgres")]
            Self::Postgres(url) => Arc::new(postgres::Postgres::open(&url).await?),
            #[cfg(not(feature = "postgres"))]
            Self::Postgres(_) => return Err(not_built("postgres")),
            #[cfg(feature = "sled")]
            Self::Sled(path) => Arc::new(sled::Sled::open(path).await?),
            #[cfg(not(feature = "sled"))]
            Self::Sled(_) => return Err(not_built("sled")),
            Self::Custom(engine) => engine,
        })
    }
}

/// A database URL may hold a password, so it is left out.
impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => write!(f, "Folder({path:?})"),
            Self::Memory => f.write_str("Memory"),
            Self::Postgres(_) => f.write_str("Postgres(..)"),
            Self::Sled(path) => write!(f, "Sled({path:?})"),
            Self::Custom(_) => f.write_str("Custom(..)"),
        }
    }
}

/// A long scan, a page at a time.
pub(super) struct Pages<'a> {
    engine: &'a dyn Engine,
    rest: Option<Range<Vec<u8>>>,
}

impl<'a> Pages<'a> {
    pub(super) fn new(engine: &'a dyn Engine, range: Range<Vec<u8>>) -> Self {
        Self { engine, rest: Some(range) }
    }

    pub(super) async fn next(&mut self, limit: usize) -> Result<Option<Vec<(Vec<u8>, Vec<u8>)>>> {
        let Some(range) = self.rest.take() else { return Ok(None) };
        let limit = limit.min(PAGE);
        let rows = self.engine.scan(range.clone(), limit).await?;
        self.rest = rows.last().filter(|_| rows.len() == limit).map(|(key, _)| [key, &[0][..]].concat()..range.end);
        Ok(Some(rows))
    }
}

pub(super) async fn get_array<const N: usize>(engine: &dyn Engine, keys: [Vec<u8>; N]) -> Result<[Option<Vec<u8>>; N]> {
    engine.get(&keys).await?.try_into().map_err(|_| failed("the engine did not answer for every key"))
}

#[cfg(not(all(feature = "postgres", feature = "sled")))]
fn not_built(feature: &str) -> crate::error::Error {
    let message = format!("this build has no {feature} engine; build it with `--features {feature}`");
    crate::error::Error::unsupported(crate::error::ErrorCode::EngineNotBuilt, message).at(crate::error::Step::Store)
}
