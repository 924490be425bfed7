//! Moving a whole wallet through one encrypted file.

use std::collections::{BTreeSet, HashSet};

use serde::Serialize;

use super::issuance::record::IssuanceRecord;
use super::records::{
    BACKED_UP_KEYS, COPIES, CREDENTIALS, CopyRecord, CredentialRecord, ISSUANCES, PICTURES, PRESENTATIONS, SETTINGS,
};
use super::wallets::check_name;
use super::{CredentialSummary, Holdfast, Wallet, WalletSettings, retry_on_conflict};
use crate::crypto::KeyHandle;
use crate::error::Result;
use crate::store::{Backup, Secret, WriteBatch};

/// What a restore brought back.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Restored {
    /// How many credentials the wallet now holds.
    pub credentials: usize,
    /// The backup's settings, which now say where new keys are made.
    pub settings: WalletSettings,
    /// Those whose keys are in hardware, and so in no backup. Without that same hardware they
    /// must be issued again.
    pub needs_reissue: Vec<CredentialSummary>,
}

impl Wallet {
    /// The credentials, keys, anchors, pending issuances and history as of one moment, encrypted
    /// under `secret`.
    ///
    /// Keys in a provider are not in it. From here on the wallet, and any restored from this
    /// backup, never destroys those keys, since the other may still need them.
    pub async fn backup(&self, secret: &Secret) -> Result<Vec<u8>> {
        retry_on_conflict(|| self.mark_backed_up()).await?;
        // A request that awaits consent could otherwise be answered from both copies of the wallet.
        self.vault.backup(secret, &[PRESENTATIONS, PICTURES]).await
    }

    /// Those of `keys` that are in a provider, and that no backup refers to.
    pub(super) async fn unshared(&self, keys: &[KeyHandle]) -> Result<Vec<KeyHandle>> {
        if keys.iter().all(KeyHandle::is_software) {
            return Ok(Vec::new());
        }
        let shared = self.vault.get::<KeyNames>(SETTINGS, BACKED_UP_KEYS).await?.map(|it| it.value).unwrap_or_default();
        Ok(keys.iter().filter(|key| name_of(key).is_some_and(|name| !shared.contains(&name))).cloned().collect())
    }

    async fn mark_backed_up(&self) -> Result<()> {
        let stored = self.vault.get::<KeyNames>(SETTINGS, BACKED_UP_KEYS).await?;
        let (version, known) = stored.map_or((None, KeyNames::new()), |it| (Some(it.version), it.value));
        let flows = self.vault.list::<IssuanceRecord>(ISSUANCES).await?.into_iter();
        let pending = flows.filter_map(|flow| flow.value.issuance).flat_map(|issuance| issuance.unused_keys());
        let names: KeyNames =
            self.external_keys().await?.into_iter().chain(pending).filter_map(|key| name_of(&key)).collect();
        if names.is_subset(&known) {
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        batch.expect(SETTINGS, BACKED_UP_KEYS, version);
        batch.put(SETTINGS, BACKED_UP_KEYS, &names, &[])?;
        self.vault.commit(batch).await
    }
}

impl Holdfast {
    /// Makes the wallet `name` hold exactly the backup, or changes nothing. A wallet that holds
    /// anything is refused unless `replace` is set.
    pub async fn restore(&self, name: &str, backup: &[u8], secret: &Secret, replace: bool) -> Result<Restored> {
        self.restore_after(name, backup, secret, replace, async { Ok(()) }).await
    }

    /// Runs `first` once the backup has proved readable, and before the wallet changes.
    pub(crate) async fn restore_after(
        &self,
        name: &str,
        backup: &[u8],
        secret: &Secret,
        replace: bool,
        first: impl Future<Output = Result<()>>,
    ) -> Result<Restored> {
        check_name(name)?;
        let backup = Backup::open(backup, secret).await?;
        let credentials = backup.records::<CredentialRecord>(CREDENTIALS)?;
        let copies = backup.records::<CopyRecord>(COPIES)?.into_iter();
        let outside: HashSet<String> = copies
            .filter(|copy| copy.value.key.as_ref().is_some_and(|key| !key.is_software()))
            .map(|copy| copy.id)
            .collect();

        let settings = backup.records::<serde_json::Value>(SETTINGS)?.into_iter().find(|it| it.id == SETTINGS);
        let settings = settings.and_then(|it| serde_json::from_value(it.value).ok()).unwrap_or_default();

        first.await?;
        let wallet = self.wrap(self.store.restore(name, backup, replace).await?);
        let lost =
            credentials.iter().filter(|held| held.value.current_copy_id().is_some_and(|id| outside.contains(&id)));
        Ok(Restored {
            credentials: credentials.len(),
            settings,
            needs_reissue: lost.map(|held| wallet.summary(&held.id, &held.value)).collect(),
        })
    }
}

type KeyNames = BTreeSet<(String, String)>;

fn name_of(key: &KeyHandle) -> Option<(String, String)> {
    Some((key.provider.clone(), key.external_id()?.to_owned()))
}
