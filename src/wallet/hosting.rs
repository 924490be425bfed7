//! What a server needs of the store beyond a user's own actions.

use std::sync::Arc;

use super::flow::OPEN;
use super::records::{ISSUANCES, PRESENTATIONS};
use super::wallets::Runtime;
use super::{EventKind, Holdfast, Wallet};
use crate::clock::Timestamp;
use crate::crypto::KeyProvider;
use crate::error::Result;
use crate::oid4vci::AttestationProvider;
use crate::store::Vault;

impl Holdfast {
    /// The same store, with one more home for keys. A wallet that picks it gets its attestations there too.
    pub(crate) fn with_provider<P: KeyProvider + AttestationProvider + 'static>(&self, provider: Arc<P>) -> Self {
        let mut runtime = Runtime::clone(&self.runtime);
        runtime.config.key_providers.push(provider.clone());
        runtime.attesters.insert(provider.name().to_owned(), provider);
        Self { store: self.store.clone(), runtime: Arc::new(runtime) }
    }

    /// For records that belong to no wallet.
    pub(crate) fn system(&self) -> Vault {
        self.store.system()
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.runtime.config.clock.now()
    }

    pub(crate) fn announce(&self, wallet: &str, kind: EventKind, id: &str, state: impl Into<String>) {
        self.runtime.announce(wallet, kind, id, state.into());
    }
}

impl Wallet {
    /// Tells this wallet from an earlier or later one of the same name.
    pub(crate) fn instance(&self) -> String {
        self.vault.instance()
    }

    /// How many flows have not ended. It reads an index, and decrypts nothing.
    pub(crate) async fn open_flows(&self) -> Result<usize> {
        Ok(self.vault.count_tagged(ISSUANCES, OPEN).await? + self.vault.count_tagged(PRESENTATIONS, OPEN).await?)
    }
}
