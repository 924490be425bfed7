//! A store that is open and still locked.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::cipher::Key;
use super::envelope::Envelope;
use super::layout::{HEADER, SYSTEM};
use super::root::Shared;
use super::{Engine, Location, MigrationProgress, Secret, Store, Workers};
use crate::error::Result;

/// It holds the engine, but no key.
#[derive(Clone)]
pub(crate) struct LockedStore {
    engine: Arc<dyn Engine>,
    new: Arc<AtomicBool>,
    shared: bool,
    /// Of the default engine.
    folder: Option<PathBuf>,
}

impl LockedStore {
    /// A migration's progress goes to the log.
    pub(crate) async fn open(location: Location) -> Result<Self> {
        Self::open_showing(location, |percent| tracing::info!(percent, "migrating the store")).await
    }

    pub(crate) async fn open_showing(location: Location, progress: MigrationProgress) -> Result<Self> {
        let shared = !matches!(location, Location::Memory | Location::Sled(_));
        let folder = match &location {
            Location::Folder(path) => std::path::absolute(path).ok(),
            _ => None,
        };
        let sealed = Self { engine: location.open(progress).await?, new: Arc::default(), shared, folder };
        sealed.header().await?;
        Ok(sealed)
    }

    /// Whether other processes can have the store open too.
    pub(crate) fn is_shared(&self) -> bool {
        self.shared
    }

    /// `None` unless all those processes are on this machine. `node` names this one.
    pub(crate) fn workers(&self, node: &str) -> Option<Workers> {
        self.folder.as_deref().map(|folder| Workers::new(folder, node))
    }

    /// Whether the store had no secret yet when it was last looked at.
    pub(crate) fn is_new(&self) -> bool {
        self.new.load(Ordering::Relaxed)
    }

    /// On a new store, `secret` becomes its secret.
    pub(crate) async fn unlock(&self, secret: &Secret) -> Result<Store> {
        let mut header = self.header().await?;
        if header.is_none() {
            if let Some(store) = self.create(secret).await? {
                return Ok(store);
            }
            header = self.header().await?;
        }
        let root = Envelope::Header.open(secret, &header.ok_or_else(no_header)?).await?;
        let root = Key::new(root.as_slice().try_into().map_err(|_| Envelope::Header.damaged("holds no key"))?);
        let shared = Shared::new(self.engine.clone(), root);
        let system = shared.system().await?;
        Ok(Store { shared, system })
    }

    /// `None` when another node got there first.
    async fn create(&self, secret: &Secret) -> Result<Option<Store>> {
        let root = Key::generate()?;
        let header = Envelope::Header.seal(secret, root.bytes()).await?;
        let shared = Shared::new(self.engine.clone(), root);
        let (system, mut change) = shared.new_vault(SYSTEM.to_vec(), "")?;
        change.expect.push((HEADER.to_vec(), None));
        change.writes.insert(HEADER.to_vec(), Some(header));
        let created = self.engine.commit(change).await?;
        self.new.store(false, Ordering::Relaxed);
        Ok(created.then_some(Store { shared, system }))
    }

    async fn header(&self) -> Result<Option<Vec<u8>>> {
        let first = self.engine.scan(Vec::new()..vec![u8::MAX], 1).await?.pop();
        if let Some((key, header)) = &first {
            if key != HEADER {
                return Err(no_header());
            }
            Envelope::Header.inspect(header)?;
        }
        self.new.store(first.is_none(), Ordering::Relaxed);
        Ok(first.map(|(_, header)| header))
    }
}

pub(super) fn no_header() -> crate::error::Error {
    Envelope::Header.damaged("is missing")
}
