//! Which copy of a credential is presented, and moving on to the next.

use crate::crypto::{Keys, Signer};
use crate::error::{Error, ErrorCode, Result};
use crate::format::Credential;
use crate::query::Pick;
use crate::store::{Stored, WriteBatch};
use crate::wallet::credentials::CredentialStore;
use crate::wallet::keys::KeyStore;
use crate::wallet::presentation::snapshot::ConsentSnapshot;
use crate::wallet::records::{COPIES, CREDENTIALS, CopyRecord, CredentialRecord};

impl CredentialStore<'_> {
    async fn copy(self, id: &str) -> Result<CopyRecord> {
        // A refresh has replaced the copies since their credential was read; the caller starts over.
        let replaced =
            || Error::conflict(ErrorCode::WriteConflict, "the credential's copy is missing, or was just replaced");
        Ok(self.wallet.vault.get::<CopyRecord>(COPIES, id).await?.ok_or_else(replaced)?.value)
    }

    pub(in crate::wallet) async fn signer(
        self,
        keys: &Keys,
        pick: &Pick,
        record: &CredentialRecord,
    ) -> Result<Option<Signer>> {
        let Some(id) = record.current_copy_id().filter(|_| pick.holder_binding) else { return Ok(None) };
        self.copy(&id).await?.key.map(|key| keys.signer(&key)).transpose()
    }

    /// All the copies of a credential, in order.
    pub(in crate::wallet) async fn copies_of(self, record: &CredentialRecord) -> Result<Vec<Credential>> {
        if record.copies < 2 {
            return Ok(vec![record.credential.clone()]);
        }
        let mut copies = Vec::new();
        for id in record.copy_ids() {
            copies.push(self.copy(&id).await?.credential.unwrap_or_else(|| record.credential.clone()));
        }
        Ok(copies)
    }

    /// Puts the copy whose turn it is, and its status, into the record.
    pub(super) async fn load_current_copy(self, record: &mut CredentialRecord) -> Result<()> {
        let number = record.current();
        if record.copies > 1
            && let Some(next) = self.copy(&record.copy_id(number)).await?.credential
        {
            let has_same_signer = next.signing_chain().ok() == record.credential.signing_chain().ok();
            record.credential = next.with_trust_of(&record.credential);
            if !has_same_signer {
                record.evaluate_issuer_trust(&self.wallet.context().await?);
            }
        }
        if let Some(status) = record.copy_status.get(number) {
            record.status = status.clone();
        }
        Ok(())
    }

    /// Moves the credential on to its next copy.
    pub(in crate::wallet) async fn use_copy(
        self,
        batch: &mut WriteBatch,
        stored: &Stored<CredentialRecord>,
    ) -> Result<()> {
        let mut record = CredentialRecord { used: stored.value.current() + 1, ..stored.value.clone() };
        self.load_current_copy(&mut record).await?;
        if record.is_low()
            && !stored.value.is_low()
            && let Some(source) = &mut record.source
        {
            source.replenish_at = Some(self.wallet.renewals().replenish_at()?);
        }
        record.put(batch, &stored.id).map(drop)
    }

    /// Makes a copy that nobody saw unused again, unless a later one has been taken since.
    pub(in crate::wallet) async fn return_unused_copy(self, id: &str, before: &CredentialRecord) -> Result<()> {
        self.update(id, |record| {
            let is_last_taken = record.batch == before.batch && record.used == before.current() + 1;
            record.used = before.used;
            is_last_taken
        })
        .await
    }
}

impl KeyStore<'_> {
    /// Whether an app makes the wallet's new keys, or holds the key of any of the picks.
    pub(in crate::wallet) async fn needs_app(self, shown: &ConsentSnapshot) -> Result<bool> {
        let apps = &self.wallet.runtime.attesters;
        if apps.is_empty() {
            return Ok(false);
        }
        if self.providers().await?.chosen().is_some_and(|provider| apps.contains_key(provider)) {
            return Ok(true);
        }
        for (pick, _) in shown.picks.as_deref().unwrap_or_default() {
            let held = self.wallet.vault.get::<CredentialRecord>(CREDENTIALS, &pick.credential).await?;
            let Some(copy_id) = held.and_then(|held| held.value.current_copy_id()) else { continue };
            let copy = self.wallet.credential_store().copy(&copy_id).await?;
            if copy.key.is_some_and(|key| apps.contains_key(&key.provider)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Keeps a flow that has yet to deliver the same copy from giving it back as unused. It is written once, so that
/// flows which share a copy do not contend for its record.
pub(in crate::wallet) fn mark_as_reused(batch: &mut WriteBatch, stored: &Stored<CredentialRecord>) -> Result<()> {
    if stored.value.used <= stored.value.copies {
        CredentialRecord { used: stored.value.copies + 1, ..stored.value.clone() }.put(batch, &stored.id)?;
    }
    Ok(())
}
