//! Where a wallet's keys are made, and when those in a provider are destroyed.

use std::collections::BTreeSet;

use super::Wallet;
use super::issuance::record::IssuanceRecord;
use super::records::{BACKED_UP_KEYS, COPIES, CopyRecord, IDENTITIES, ISSUANCES, RENEWALS, SETTINGS};
use crate::crypto::{KeyHandle, Keys};
use crate::error::Result;
use crate::oid4vci::{Holder, Renewal};
use crate::store::WriteBatch;

/// A wallet's keys, in the store or in a provider.
#[derive(Clone, Copy)]
pub(super) struct KeyStore<'a> {
    pub(super) wallet: &'a Wallet,
}

impl KeyStore<'_> {
    pub(super) async fn providers(self) -> Result<Keys> {
        let config = &self.wallet.runtime.config;
        let chosen = self.wallet.settings().await?.key_provider.or_else(|| config.default_key_provider.clone());
        Ok(Keys::new(config.key_providers.clone(), chosen))
    }

    pub(super) async fn holder(self) -> Result<Holder> {
        let config = &self.wallet.runtime.config;
        let keys = self.providers().await?;
        let attester = keys.chosen().and_then(|provider| self.wallet.runtime.attesters.get(provider));
        Ok(Holder {
            attestations: attester.or(config.attestations.as_ref()).cloned(),
            keys,
            client_key: config.client_key.clone(),
        })
    }

    /// Every key of this wallet that lives in a provider.
    pub(super) async fn external_keys(self) -> Result<Vec<KeyHandle>> {
        let copies = self.wallet.vault.list::<CopyRecord>(COPIES).await?.into_iter().filter_map(|copy| copy.value.key);
        let identities = self.wallet.vault.list::<KeyHandle>(IDENTITIES).await?.into_iter().map(|key| key.value);
        let grants =
            self.wallet.vault.list::<Renewal>(RENEWALS).await?.into_iter().flat_map(|renewal| renewal.value.keys());
        Ok(copies.chain(identities).chain(grants).filter(|key| !key.is_software()).collect())
    }

    /// Call only after the commit that dropped the last reference. A key that is left behind in a
    /// provider harms nobody, so a failure here does not fail the action.
    pub(super) async fn destroy(self, keys: &[KeyHandle]) {
        self.destroy_in_providers(&self.not_backed_up(keys).await.unwrap_or_default()).await;
    }

    pub(super) async fn destroy_in_providers(self, keys: &[KeyHandle]) {
        let providers = Keys::new(self.wallet.runtime.config.key_providers.clone(), None);
        for key in keys {
            if let Err(error) = self.wallet.flow_locks().with_wallet_scope(providers.delete(key)).await {
                tracing::warn!(provider = key.provider, code = error.code(), "an unused key was not destroyed");
            }
        }
    }

    /// Those of `keys` that are in a provider, and that no backup refers to.
    pub(super) async fn not_backed_up(self, keys: &[KeyHandle]) -> Result<Vec<KeyHandle>> {
        if keys.iter().all(KeyHandle::is_software) {
            return Ok(Vec::new());
        }
        let shared =
            self.wallet.vault.get::<KeyNames>(SETTINGS, BACKED_UP_KEYS).await?.map(|it| it.value).unwrap_or_default();
        Ok(keys.iter().filter(|key| name_of(key).is_some_and(|name| !shared.contains(&name))).cloned().collect())
    }

    pub(super) async fn mark_backed_up(self) -> Result<()> {
        let stored = self.wallet.vault.get::<KeyNames>(SETTINGS, BACKED_UP_KEYS).await?;
        let (version, known) = stored.map_or((None, KeyNames::new()), |it| (Some(it.version), it.value));
        let flows = self.wallet.vault.list::<IssuanceRecord>(ISSUANCES).await?.into_iter();
        let pending = flows.filter_map(|flow| flow.value.issuance).flat_map(|issuance| issuance.unused_keys());
        let names: KeyNames =
            self.external_keys().await?.into_iter().chain(pending).filter_map(|key| name_of(&key)).collect();
        if names.is_subset(&known) {
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        batch.expect(SETTINGS, BACKED_UP_KEYS, version);
        batch.put(SETTINGS, BACKED_UP_KEYS, &names, &[])?;
        self.wallet.vault.commit(batch).await
    }
}

type KeyNames = BTreeSet<(String, String)>;

fn name_of(key: &KeyHandle) -> Option<(String, String)> {
    Some((key.provider.clone(), key.external_id()?.to_owned()))
}
