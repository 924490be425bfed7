//! Moving a whole wallet through one encrypted file.

use std::collections::HashSet;

use serde::Serialize;

use super::records::{COPIES, CREDENTIALS, CopyRecord, CredentialRecord, PICTURES, PRESENTATIONS, SETTINGS};
use super::wallets::check_name;
use super::{CredentialSummary, Holdfast, Wallet, WalletSettings, retry_on_conflict};
use crate::error::Result;
use crate::store::{Backup, Secret};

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
        retry_on_conflict(|| self.key_store().mark_backed_up()).await?;
        // A request that awaits consent could otherwise be answered from both copies of the wallet.
        self.vault.backup(secret, &[PRESENTATIONS, PICTURES]).await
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
            needs_reissue: lost.map(|held| wallet.views().summary(&held.id, &held.value)).collect(),
        })
    }
}
