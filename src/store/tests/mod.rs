//! What the store's tests share.

mod backup;
mod contract;
mod crashes;
mod faults;
mod file;
#[cfg(feature = "postgres")]
mod postgres;
mod secrets;
mod tampering;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::*;
use crate::clock::Timestamp;

const TABLE: &str = "credentials";
const LOG: &str = "history";

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

fn key() -> Secret {
    Secret::key([7; 32])
}

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_unix(seconds)
}

fn code<T>(result: Result<T>) -> String {
    result.err().expect("it should have failed").code().to_owned()
}

async fn unlock(location: Location) -> Result<Store> {
    LockedStore::open(location).await?.unlock(&key()).await
}

async fn in_folder(path: &Path) -> Result<Store> {
    unlock(Location::Folder(path.to_owned())).await
}

async fn on(engine: &Arc<dyn Engine>) -> Store {
    unlock(Location::Custom(engine.clone())).await.unwrap()
}

async fn in_memory() -> (Store, Vault) {
    let store = unlock(Location::Memory).await.unwrap();
    let vault = store.create_wallet("alice").await.unwrap();
    (store, vault)
}

/// A record, with its value as a log entry too.
fn putting(id: &str, value: &str, tags: &[&str]) -> WriteBatch {
    let mut batch = WriteBatch::default();
    batch.put(TABLE, id, &value, &tags.iter().map(|tag| tag.to_string()).collect::<Vec<_>>()).unwrap();
    batch.append(LOG, &value).unwrap();
    batch
}

async fn put(vault: &Vault, id: &str, value: &str, tags: &[&str]) {
    vault.commit(putting(id, value, tags)).await.unwrap();
}

async fn schedule(vault: &Vault, job: &str, seconds: i64) {
    let mut batch = WriteBatch::default();
    batch.schedule(job, at(seconds));
    vault.commit(batch).await.unwrap();
}

async fn values(vault: &Vault) -> Result<Vec<String>> {
    Ok(vault.list(TABLE).await?.into_iter().map(|record| record.value).collect())
}

fn all_keys() -> Range<Vec<u8>> {
    Vec::new()..vec![u8::MAX]
}

async fn rows(engine: &dyn Engine) -> Rows {
    engine.scan(all_keys(), usize::MAX).await.unwrap()
}

/// Writes beneath the store.
async fn set_row(engine: &dyn Engine, key: &[u8], value: Option<Vec<u8>>) {
    assert!(engine.commit(Change { writes: [(key.to_vec(), value)].into(), ..Change::default() }).await.unwrap());
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    let pattern: String = needle.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    regex::bytes::Regex::new(&format!("(?-u){pattern}")).unwrap().is_match(haystack)
}
