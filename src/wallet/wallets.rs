//! An unlocked store, and the wallets in it.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::flow::LockTable;
use super::records::SETTINGS;
use super::{Config, Event, Wallet};
use crate::crypto::{Keys, random_token};
use crate::error::{Error, ErrorCode, Party, Result, quoted};
use crate::net::Net;
use crate::oid4vci::AttestationProvider;
use crate::store::{Location, LockedStore, Secret, Store, StoreReport, Vault, Workers, WriteBatch};

const MAX_NAME_LENGTH: usize = 128;
/// A listener that falls further behind than this is told that it has.
const EVENT_BACKLOG: usize = 1024;

/// An unlocked store. Cheap to clone; the store closes when its last clone and wallet are dropped.
#[derive(Clone)]
pub struct Holdfast {
    pub(super) store: Store,
    pub(super) runtime: Arc<Runtime>,
}

/// How a wallet is set up. It is stored with the wallet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct WalletSettings {
    /// The name of the key provider that makes its new keys. By default they are kept in the store.
    #[serde(default)]
    pub key_provider: Option<String>,
}

/// What the wallets of one process share.
#[derive(Clone)]
pub(super) struct Runtime {
    pub(super) config: Config,
    /// Who attests in place of the configured provider, by the name of a wallet's key provider.
    pub(super) attesters: HashMap<String, Arc<dyn AttestationProvider>>,
    pub(super) net: Net,
    pub(super) events: broadcast::Sender<Event>,
    pub(super) busy: LockTable,
    /// Names this process in the leases that it takes.
    pub(super) node: String,
    /// Whether other processes can have the store open too.
    pub(super) shared: bool,
    /// Which of them are at work, where the system can tell.
    pub(super) workers: Option<Arc<Workers>>,
}

impl Holdfast {
    /// Opens the store, and creates it under this secret if there is none.
    pub async fn open(location: Location, secret: &Secret, config: Config) -> Result<Self> {
        Self::unlock(&LockedStore::open(location).await?, secret, config).await
    }

    pub(crate) async fn unlock(sealed: &LockedStore, secret: &Secret, config: Config) -> Result<Self> {
        let node = random_token()?;
        let runtime = Runtime {
            net: Net::new(config.network.clone()),
            config,
            attesters: HashMap::new(),
            events: broadcast::channel(EVENT_BACKLOG).0,
            busy: LockTable::default(),
            workers: sealed.workers(&node).map(Arc::new),
            node,
            shared: sealed.is_shared(),
        };
        Ok(Self { store: sealed.unlock(secret).await?, runtime: Arc::new(runtime) })
    }

    /// An existing wallet.
    pub async fn wallet(&self, name: &str) -> Result<Wallet> {
        let missing = || Error::not_found(ErrorCode::WalletNotFound, format!("there is no wallet {}", quoted(name)));
        Ok(self.wrap(self.store.wallet(name).await?.ok_or_else(missing)?))
    }

    /// A new, empty wallet. The name is 1 to 128 letters, digits and `-_.@`.
    pub async fn create_wallet(&self, name: &str, settings: WalletSettings) -> Result<Wallet> {
        check_name(name)?;
        self.check_settings(&settings)?;
        let mut batch = WriteBatch::default();
        // A wallet with no record counts as empty, and so can be restored into.
        if settings != WalletSettings::default() {
            batch.put(SETTINGS, SETTINGS, &settings, &[])?;
        }
        Ok(self.wrap(self.store.create_wallet_with(name, &batch).await?))
    }

    /// The wallet of this name, created with default settings on first use.
    pub async fn wallet_or_new(&self, name: &str) -> Result<Wallet> {
        match self.store.wallet(name).await? {
            Some(vault) => Ok(self.wrap(vault)),
            None => match self.create_wallet(name, WalletSettings::default()).await {
                Err(error) if error.is(ErrorCode::WalletExists) => self.wallet(name).await,
                created => created,
            },
        }
    }

    /// Changes a wallet's settings. Keys that exist stay where they are.
    pub async fn configure_wallet(&self, name: &str, settings: WalletSettings) -> Result<()> {
        self.check_settings(&settings)?;
        let mut batch = WriteBatch::default();
        batch.put(SETTINGS, SETTINGS, &settings, &[])?;
        self.wallet(name).await?.vault.commit(batch).await
    }

    /// Deletes a wallet with all that it holds, beyond recovery.
    pub async fn delete_wallet(&self, name: &str) -> Result<()> {
        let wallet = self.wallet(name).await?;
        let keys = wallet.key_store().not_backed_up(&wallet.key_store().external_keys().await?).await?;
        self.store.delete_wallet(name).await?;
        wallet.key_store().destroy_in_providers(&keys).await;
        Ok(())
    }

    /// The names of all wallets, sorted.
    pub async fn wallet_names(&self) -> Result<Vec<String>> {
        let mut names = self.store.wallet_names().await?;
        names.sort();
        Ok(names)
    }

    /// Changes the secret that unlocks the store. After a crash, exactly one of the two opens it.
    pub async fn rekey(&self, secret: &Secret) -> Result<()> {
        self.store.rekey(secret).await
    }

    /// Reads and authenticates every record of every wallet.
    pub async fn check(&self) -> Result<StoreReport> {
        self.store.check().await
    }

    pub(super) fn wrap(&self, vault: Vault) -> Wallet {
        let locales = self.runtime.config.locales.as_slice().into();
        Wallet { vault, runtime: self.runtime.clone(), locales, trace: None }
    }

    fn check_settings(&self, settings: &WalletSettings) -> Result<()> {
        Keys::new(self.runtime.config.key_providers.clone(), settings.key_provider.clone()).algorithms().map(drop)
    }
}

impl std::fmt::Debug for Holdfast {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Holdfast").finish_non_exhaustive()
    }
}

/// A name stands in URL paths and on command lines as it is.
pub(super) fn check_name(name: &str) -> Result<()> {
    let plain = name.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c));
    if plain && (1..=MAX_NAME_LENGTH).contains(&name.chars().count()) && !name.starts_with('.') {
        return Ok(());
    }
    let message = format!("a wallet's name is 1 to {MAX_NAME_LENGTH} letters, digits and -_.@, and starts with no dot");
    Err(Error::invalid(ErrorCode::InvalidWalletName, message).by(Party::User))
}
