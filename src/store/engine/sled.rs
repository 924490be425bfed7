//! sled, for those who already run it. docs/storage.md says what it does not promise.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use async_trait::async_trait;

use super::catch_panic::catch_panic;
use super::folder::{self, Folder, FolderLock};
use super::{Change, Engine, MARKER_FILE, SLED_FOLDER};
use crate::error::{Error, Result};
use crate::store::{blocking, damaged, failed};

const CACHE_BYTES: u64 = 16 << 20;

/// sled takes damage for a crash, and drops all that follows it without a word. So commits are
/// counted in the database, under a key beyond any of the store's, and again in a file beside it.
const COMMITS_KEY: [u8; 129] = [u8::MAX; 129];
const COMMITS_FILE: &str = "holdfast.commits";

pub(super) struct Sled(Arc<Inner>);

struct Inner {
    /// sled has no snapshots, so reads and commits exclude each other.
    database: RwLock<sled::Db>,
    commits: File,
    _lock: FolderLock,
}

impl Sled {
    pub(super) async fn open(path: PathBuf) -> Result<Self> {
        blocking(move || {
            let home = Folder::open(&path, MARKER_FILE)?;
            let lock = home.lock()?;
            let path = home.join(SLED_FOLDER);
            folder::create(&path).map_err(failed)?;
            let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
            let mut commits = folder::private().create(true).open(home.join(COMMITS_FILE)).map_err(failed)?;
            let mut acknowledged = Vec::new();
            commits.read_to_end(&mut acknowledged).map_err(failed)?;
            let database = catch_panic(|| config.open().map_err(store_error))?;
            let recorded = catch_panic(|| database.get(COMMITS_KEY).map_err(store_error))?.unwrap_or_default();
            if count(&recorded) < count(&acknowledged) {
                return Err(damaged("its latest changes cannot be read"));
            }
            Ok(Self(Arc::new(Inner { database: RwLock::new(database), commits, _lock: lock })))
        })
        .await
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T> {
        let inner = self.0.clone();
        blocking(move || {
            catch_panic(|| read(&inner.database.read().unwrap_or_else(PoisonError::into_inner)).map_err(store_error))
        })
        .await
    }
}

#[async_trait]
impl Engine for Sled {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let keys = keys.to_vec();
        self.read(move |db| keys.iter().map(|key| Ok(db.get(key)?.map(|value| value.to_vec()))).collect()).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let owned = |(key, value): (sled::IVec, sled::IVec)| (key.to_vec(), value.to_vec());
        self.read(move |db| db.range(range).take(limit).map(|row| row.map(owned)).collect()).await
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        let inner = self.0.clone();
        blocking(move || catch_panic(|| apply(&inner, change).map_err(store_error))).await
    }
}

fn apply(inner: &Inner, change: Change) -> sled::Result<bool> {
    let database = inner.database.write().unwrap_or_else(PoisonError::into_inner);
    for (key, expected) in &change.expect {
        if database.get(key)?.as_deref() != expected.as_deref() {
            return Ok(false);
        }
    }
    let mut batch = sled::Batch::default();
    for key in change.clear.into_iter().flat_map(|range| database.range(range).keys()) {
        batch.remove(key?);
    }
    for (key, value) in change.writes {
        match value {
            Some(value) => batch.insert(key, value),
            None => batch.remove(key),
        }
    }
    let commits = count(&database.get(COMMITS_KEY)?.unwrap_or_default()).saturating_add(1).to_be_bytes();
    batch.insert(COMMITS_KEY.as_slice(), commits.as_slice());
    database.apply_batch(batch)?;
    database.flush()?;
    (&inner.commits).rewind()?;
    (&inner.commits).write_all(&commits)?;
    Ok(true)
}

fn count(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

fn store_error(error: sled::Error) -> Error {
    match error {
        sled::Error::Corruption { .. } => damaged("its files are cut short or altered"),
        other => failed(other),
    }
}
