//! One wallet's records, and how they are read.

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::commit::WalletState;
use super::engine::get_array;
use super::group::GroupCommit;
use super::layout::{Layout, Part, RecordAddress, under};
use super::record::{Record, bad_index, decode};
use super::root::{Shared, no_wallet};
use super::{Engine, Stored, Version, WriteBatch, damaged};
use crate::error::{Error, Result};
use crate::sync::{Memo, lock};

/// The JSON bytes whose decoded form is kept, over all the wallets of a store.
pub(super) const CACHE_BYTES: usize = 64 << 20;
/// What a cached record is taken to cost beyond its JSON.
const CACHE_OVERHEAD: usize = 256;

/// An address is a keyed hash under the wallet's own key, so wallets share no entry.
pub(super) type Cache = Memo<(RecordAddress, TypeId), Arc<Decoded>>;

pub(super) struct Decoded {
    id: String,
    version: Version,
    tags: Vec<String>,
    value: Arc<dyn Any + Send + Sync>,
}

/// A handle to one wallet. Lists come in the order of their ids.
#[derive(Clone)]
pub(crate) struct Vault(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) store: Arc<Shared>,
    pub(super) name: String,
    /// The key of its directory entry.
    pub(super) entry: Vec<u8>,
    pub(super) layout: Layout,
    pub(super) commits: GroupCommit<WriteBatch, Result<bool>>,
}

impl Vault {
    /// Empty for the system vault.
    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, table: &'static str, id: &str) -> Result<Option<Stored<T>>> {
        let address = self.layout().address(table, id);
        let key = self.layout().record(address);
        match get_array(self.engine(), [key.clone(), self.layout().table_index(address), self.layout().state()]).await?
        {
            [_, _, None] => Err(self.missing_state_error().await),
            [sealed, index_entry, _] => self.open_indexed(&key, sealed, index_entry)?.map(Record::decode).transpose(),
        }
    }

    pub(crate) async fn list<T: DeserializeOwned>(&self, table: &'static str) -> Result<Vec<Stored<T>>> {
        let rows = self.rows(Part::Record, &self.layout().table(table)).await?;
        let records = rows.into_iter().map(|(key, sealed)| Record::open(self.layout(), &key, &sealed)?.decode());
        records.collect::<Result<_>>().map(by_id)
    }

    pub(crate) async fn find<T: DeserializeOwned>(&self, table: &'static str, tag: &str) -> Result<Vec<Stored<T>>> {
        let (_, records) = self.select(table, Some(tag), |_, _| None::<()>).await?;
        records.into_iter().map(|(_, record)| record.decode()).collect::<Result<_>>().map(by_id)
    }

    /// As [`Self::list`], decrypting and parsing only what changed since it was last read.
    pub(crate) async fn list_shared<T>(&self, table: &'static str) -> Result<Vec<Stored<Arc<T>>>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        self.shared(table, None).await
    }

    /// As [`Self::find`], decrypting and parsing only what changed since it was last read.
    pub(crate) async fn find_shared<T>(&self, table: &'static str, tag: &str) -> Result<Vec<Stored<Arc<T>>>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        self.shared(table, Some(tag)).await
    }

    #[cfg(test)]
    pub(crate) async fn count(&self, table: &'static str) -> Result<usize> {
        Ok(self.rows(Part::Index, &self.layout().table(table)).await?.len())
    }

    #[cfg(feature = "daemon")]
    pub(crate) async fn count_tagged(&self, table: &'static str, tag: &str) -> Result<usize> {
        Ok(self.rows(Part::Index, &self.layout().tag(table, tag)).await?.len())
    }

    /// Random, and so not shared with an earlier or later wallet of the same name.
    pub(crate) fn instance(&self) -> String {
        hex::encode(self.layout().id)
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.0.layout
    }

    pub(super) fn engine(&self) -> &dyn Engine {
        &*self.0.store.engine
    }

    pub(super) async fn state(&self) -> Result<WalletState> {
        match get_array(self.engine(), [self.layout().state()]).await? {
            [Some(sealed)] => WalletState::open(self.layout(), &sealed),
            [None] => Err(self.missing_state_error().await),
        }
    }

    /// Why the wallet has no state: it was deleted, unless the directory still names it.
    pub(super) async fn missing_state_error(&self) -> Error {
        match self.0.store.load(&self.0.entry).await {
            Ok(Some(vault)) if vault.layout().id == self.layout().id => damaged("a wallet's state is missing"),
            Ok(_) => no_wallet(self.name()),
            Err(error) => error,
        }
    }

    /// The index is read each time, so another node's write is seen at once.
    async fn shared<T>(&self, table: &'static str, tag: Option<&str>) -> Result<Vec<Stored<Arc<T>>>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let cache = &self.0.store.cache;
        let cached = |address, version| {
            let hit = cache.get(&(address, TypeId::of::<T>()))?;
            let value = hit.value.clone().downcast().ok()?;
            (hit.version == version && has_tag(&hit.tags, tag)).then(|| Stored { id: hit.id.clone(), value, version })
        };
        let (mut found, records) = self.select(table, tag, cached).await?;
        for (address, Record { version, header, json }) in records {
            let value: Arc<T> = Arc::new(decode(&json, table)?);
            let decoded = Decoded { id: header.id.clone(), version, tags: header.tags, value: value.clone() };
            cache.put((address, TypeId::of::<T>()), Arc::new(decoded), json.len() + CACHE_OVERHEAD);
            found.push(Stored { id: header.id, value, version });
        }
        Ok(by_id(found))
    }

    /// Reads an index, then those of its records that `known` does not answer for.
    ///
    /// A write between the two reads starts it over, to give the wallet as of one moment. If that
    /// keeps happening, each record is given as of its own moment.
    async fn select<K>(
        &self,
        table: &str,
        tag: Option<&str>,
        known: impl Fn(RecordAddress, Version) -> Option<K>,
    ) -> Result<(Vec<K>, Vec<(RecordAddress, Record)>)> {
        let layout = self.layout();
        let blind_table = layout.table(table);
        let index = tag.map_or(blind_table, |tag| layout.tag(table, tag));
        let mut restarts = 3;
        loop {
            let mut hits = Vec::new();
            let mut wanted = Vec::new();
            let mut keys = Vec::new();
            for (key, index_entry) in self.rows(Part::Index, &index).await? {
                let address = RecordAddress { table: blind_table, id: *key.last_chunk().ok_or_else(bad_index)? };
                let version = Version::of_index_entry(&index_entry)?;
                if let Some(hit) = known(address, version) {
                    hits.push(hit);
                } else {
                    keys.extend([layout.record(address), key]);
                    wanted.push((address, version));
                }
            }
            let values = if keys.is_empty() { Vec::new() } else { self.engine().get(&keys).await? };
            let mut values = values.into_iter();
            let mut records = Vec::new();
            let mut has_changed = false;
            for (address, version) in wanted {
                let sealed = values.next().flatten();
                let index_entry = values.next().flatten();
                let record = if index_entry.is_some() {
                    self.open_indexed(&layout.record(address), sealed, index_entry)?
                } else {
                    None
                };
                if record.as_ref().is_some_and(|record| !has_tag(&record.header.tags, tag)) {
                    return Err(bad_index());
                }
                has_changed |= record.as_ref().is_none_or(|record| record.version != version);
                if let Some(record) = record {
                    records.push((address, record));
                }
            }
            if !has_changed || restarts == 0 {
                return Ok((hits, records));
            }
            restarts -= 1;
        }
    }

    /// A record and its index entry are written together, so read together they must agree.
    fn open_indexed(
        &self,
        key: &[u8],
        sealed: Option<Vec<u8>>,
        index_entry: Option<Vec<u8>>,
    ) -> Result<Option<Record>> {
        let record = sealed.map(|sealed| Record::open(self.layout(), key, &sealed)).transpose()?;
        let listed = index_entry.as_deref().map(Version::of_index_entry).transpose()?;
        if record.as_ref().map(|record| record.version) == listed { Ok(record) } else { Err(bad_index()) }
    }

    /// A deleted wallet is an error, not an empty one.
    async fn rows(&self, part: Part, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let rows = self.engine().scan(under(self.layout().at(part, prefix, &[])), usize::MAX).await?;
        if rows.is_empty() {
            self.state().await?;
        }
        Ok(rows)
    }
}

impl fmt::Debug for Vault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Vault(..)")
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        let mut open = lock(&self.store.open);
        if open.get(&self.layout.id).is_some_and(|vault| vault.strong_count() == 0) {
            open.remove(&self.layout.id);
        }
    }
}

fn has_tag(tags: &[String], tag: Option<&str>) -> bool {
    tag.is_none_or(|tag| tags.iter().any(|other| other == tag))
}

fn by_id<T>(mut records: Vec<Stored<T>>) -> Vec<Stored<T>> {
    records.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    records
}
