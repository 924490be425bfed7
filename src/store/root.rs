//! An unlocked store: the directory of wallets, and their data keys.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use zeroize::Zeroizing;

use super::cipher::{BlindedName, Key};
use super::commit::{ChangeBuilder, WalletState};
use super::engine::{PAGE, Pages, get_array};
use super::envelope::Envelope;
use super::group::GroupCommit;
use super::layout::{DIRECTORY, HEADER, Layout, SYSTEM, directory, under};
use super::sealed::no_header;
use super::vault::{CACHE_BYTES, Cache, Inner};
use super::{Change, Engine, Secret, Vault, damaged, write_conflict};
use crate::crypto::random;
use crate::error::{Error, ErrorCode, Result, Step, quoted};
use crate::sync::lock;

#[derive(Clone)]
pub(crate) struct Store {
    pub(super) shared: Arc<Shared>,
    pub(super) system: Vault,
}

pub(super) struct Shared {
    pub(super) engine: Arc<dyn Engine>,
    pub(super) root: Key,
    pub(super) cache: Cache,
    /// The vaults in use, so that all handles to one wallet share its commit queue.
    pub(super) open: Mutex<HashMap<BlindedName, Weak<Inner>>>,
}

impl Store {
    pub(crate) async fn wallet(&self, name: &str) -> Result<Option<Vault>> {
        self.shared.load(&directory(&self.shared.root, name)).await
    }

    #[cfg(test)]
    pub(crate) async fn create_wallet(&self, name: &str) -> Result<Vault> {
        self.create_wallet_with(name, &super::WriteBatch::default()).await
    }

    /// Makes the wallet and its first records in one commit.
    pub(crate) async fn create_wallet_with(&self, name: &str, first: &super::WriteBatch) -> Result<Vault> {
        let (vault, mut change) = self.shared.new_vault(directory(&self.shared.root, name), name)?;
        let mut builder = ChangeBuilder::new(&vault, WalletState::new(random()?));
        builder.apply(first)?;
        change.writes.extend(builder.finish()?.writes);
        if self.shared.engine.commit(change).await? {
            return Ok(vault);
        }
        Err(Error::conflict(ErrorCode::WalletExists, format!("there is a wallet {} already", quoted(name)))
            .at(Step::Store))
    }

    /// Removes the wallet with its data key, and purges the store in the same step.
    pub(crate) async fn delete_wallet(&self, name: &str) -> Result<()> {
        let engine = &*self.shared.engine;
        // Each failed attempt means that another write to this wallet got through.
        loop {
            let vault = self.wallet(name).await?.ok_or_else(|| no_wallet(name))?;
            let layout = vault.layout();
            let key = &vault.0.entry;
            let [entry, state] = get_array(engine, [key.clone(), layout.state()]).await?;
            let Some(entry) = entry else { continue };
            if self.shared.read_entry(key, &entry)?.layout().id != layout.id {
                continue;
            }
            let change = Change {
                expect: vec![(key.clone(), Some(entry)), (layout.state(), state)],
                clear: vec![layout.everything()],
                writes: [(key.clone(), None)].into(),
                erase: true,
                ..Change::default()
            };
            if engine.commit(change).await? {
                self.shared.cache.clear();
                return Ok(());
            }
        }
    }

    /// Sorted. Unlike every other call, this reads the whole directory.
    pub(crate) async fn wallet_names(&self) -> Result<Vec<String>> {
        let mut pages = self.directory();
        let mut names = Vec::new();
        while let Some(rows) = pages.next(PAGE).await? {
            for (key, sealed) in rows {
                names.push(self.shared.read_entry(&key, &sealed)?.name().to_owned());
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// For records that belong to no wallet.
    pub(crate) fn system(&self) -> Vault {
        self.system.clone()
    }

    /// Seals the root key under a new secret, and purges the old header in the same step.
    pub(crate) async fn rekey(&self, secret: &Secret) -> Result<()> {
        let [old] = get_array(&*self.shared.engine, [HEADER.to_vec()]).await?;
        Envelope::Header.inspect(old.as_ref().ok_or_else(no_header)?)?;
        let new = Envelope::Header.seal(secret, self.shared.root.bytes()).await?;
        let change = Change {
            expect: vec![(HEADER.to_vec(), old)],
            writes: [(HEADER.to_vec(), Some(new))].into(),
            erase: true,
            ..Change::default()
        };
        let is_applied = self.shared.engine.commit(change).await?;
        if is_applied { Ok(()) } else { Err(write_conflict()) }
    }

    /// Leaves no trace of deleted and overwritten records, where the engine can ([`Change::erase`]).
    #[cfg(test)]
    pub(crate) async fn purge(&self) -> Result<()> {
        self.shared.cache.clear();
        self.shared.engine.commit(Change { erase: true, ..Change::default() }).await?;
        Ok(())
    }

    pub(super) fn directory(&self) -> Pages<'_> {
        Pages::new(&*self.shared.engine, under(DIRECTORY.to_vec()))
    }
}

impl Shared {
    pub(super) fn new(engine: Arc<dyn Engine>, root: Key) -> Arc<Self> {
        Arc::new(Self { engine, root, cache: Cache::new(CACHE_BYTES), open: Mutex::default() })
    }

    pub(super) async fn load(self: &Arc<Self>, entry: &[u8]) -> Result<Option<Vault>> {
        let [sealed] = get_array(&*self.engine, [entry.to_vec()]).await?;
        sealed.map(|sealed| self.read_entry(entry, &sealed)).transpose()
    }

    pub(super) async fn system(self: &Arc<Self>) -> Result<Vault> {
        self.load(SYSTEM).await?.ok_or_else(|| damaged("its own records are missing"))
    }

    /// A new, empty vault, and the change that makes it exist.
    pub(super) fn new_vault(self: &Arc<Self>, entry: Vec<u8>, name: &str) -> Result<(Vault, Change)> {
        let layout = Layout { id: random()?, key: Key::generate()? };
        let plain = Zeroizing::new([layout.id.as_slice(), layout.key.bytes(), name.as_bytes()].concat());
        let vault = self.vault(&entry, name, layout);
        let mut change = ChangeBuilder::new(&vault, WalletState::new(random()?)).finish()?;
        change.writes.insert(entry.clone(), Some(self.root.seal(&entry, &plain)?));
        change.expect.push((entry, None));
        Ok((vault, change))
    }

    pub(super) fn read_entry(self: &Arc<Self>, entry: &[u8], sealed: &[u8]) -> Result<Vault> {
        let read = || {
            let plain = self.root.open(entry, sealed)?;
            let (id, rest) = plain.split_first_chunk()?;
            let (key, name) = rest.split_first_chunk()?;
            Some(self.vault(entry, str::from_utf8(name).ok()?, Layout { id: *id, key: Key::new(*key) }))
        };
        read().ok_or_else(|| damaged("a wallet's key fails authentication"))
    }

    fn vault(self: &Arc<Self>, entry: &[u8], name: &str, layout: Layout) -> Vault {
        let mut open = lock(&self.open);
        let known = open.entry(layout.id).or_default();
        Vault(known.upgrade().unwrap_or_else(|| {
            let name = name.to_owned();
            let entry = entry.to_vec();
            let inner = Arc::new(Inner { store: self.clone(), name, entry, layout, commits: GroupCommit::default() });
            *known = Arc::downgrade(&inner);
            inner
        }))
    }
}

pub(super) fn no_wallet(name: &str) -> Error {
    Error::not_found(ErrorCode::WalletNotFound, format!("there is no wallet {}", quoted(name))).at(Step::Store)
}
