//! Listing, showing, exporting and deleting credentials.

pub(super) mod copies;
pub(super) mod import;
pub(super) mod pictures;
pub(super) mod review;
pub(super) mod status;
pub(super) mod view;

use serde::{Deserialize, Serialize};

use self::pictures::PictureKind;
use crate::clock::Timestamp;
use crate::crypto::KeyHandle;
use crate::error::{Error, ErrorCode, Party, Result, quoted};
use crate::format::{self, Challenge, ClaimPath, Format, PresentationInput, ldp_vc};
use crate::store::{Stored, WriteBatch};
use crate::wallet::history::{DisclosedCredential, HistoryEvent};
use crate::wallet::jobs::Job;
use crate::wallet::records::{COPIES, CREDENTIALS, CopyRecord, CredentialRecord, PICTURES};
use crate::wallet::{CredentialDetails, CredentialSummary, EventKind, Wallet, retry_on_conflict};

/// Which credentials to list. By default, all.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CredentialFilter {
    /// Only this format.
    pub format: Option<Format>,
    /// Only this `vct`, doctype or W3C type.
    #[serde(rename = "type")]
    pub credential_type: Option<String>,
    /// Only from this issuer.
    pub issuer: Option<String>,
    /// Only those that can, or cannot, be presented now.
    pub presentable: Option<bool>,
    /// The `next` of the page before.
    pub after: Option<String>,
    /// The most credentials on the page.
    pub limit: Option<usize>,
}

/// Credentials, oldest first.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CredentialPage {
    /// Those on this page.
    pub credentials: Vec<CredentialSummary>,
    /// How many pass the filter, on all pages.
    pub total: usize,
    /// The cursor for the next page, if there is one.
    pub next: Option<String>,
}

impl Wallet {
    /// Lists credentials. Filtering by type decrypts no other type.
    pub async fn credentials(&self, filter: &CredentialFilter) -> Result<CredentialPage> {
        let after = filter.after.as_deref().map(read_cursor).transpose()?;
        let mut records = self.credential_store().list(filter.credential_type.as_deref()).await?;
        let now = self.now();
        records.retain(|Stored { value: record, .. }| {
            filter.format.is_none_or(|format| format == record.credential.format)
                && filter.issuer.as_ref().is_none_or(|issuer| *issuer == record.credential.issuer)
                && filter.presentable.is_none_or(|wanted| wanted == record.is_presentable(now).is_ok())
        });
        let total = records.len();
        records.retain(|stored| after.is_none_or(|after| (stored.value.order(), stored.id.as_str()) > after));
        records.sort_by(|a, b| (a.value.order(), &a.id).cmp(&(b.value.order(), &b.id)));
        let rest = records.split_off(filter.limit.unwrap_or(total).max(1).min(records.len()));
        let cursor = |last: &Stored<_>| {
            let (added_at, serial) = CredentialRecord::order(std::sync::Arc::as_ref(&last.value));
            format!("{}.{serial}.{}", added_at.unix(), last.id)
        };
        Ok(CredentialPage {
            credentials: records.iter().map(|stored| self.views().summary(&stored.id, &stored.value)).collect(),
            total,
            next: records.last().filter(|_| !rest.is_empty()).map(cursor),
        })
    }

    /// One credential, with its claims.
    pub async fn credential(&self, id: &str) -> Result<CredentialDetails> {
        Ok(self.views().details(id, self.credential_store().get(id).await?.value))
    }

    /// The credential in its standard form: a compact token, base64url `IssuerSigned`, or JSON.
    /// Its key is not part of it.
    ///
    /// Whoever has a base proof can derive proofs from it, so a credential with one is exported
    /// with a derived proof that shows every claim.
    pub async fn export(&self, id: &str) -> Result<String> {
        let credential = self.credential_store().get(id).await?.value.credential;
        if !ldp_vc::has_base_proof(&credential) {
            return Ok(credential.raw);
        }
        let everything = PresentationInput { credential: &credential, claims: &[ClaimPath::default()], signer: None };
        let presentation = format::present(&self.context().await?, everything, &Challenge::default()).await?;
        let derived =
            crate::encoding::one_or_many(presentation.get("verifiableCredential").or(Some(&presentation))).first();
        derived.map(ToString::to_string).ok_or_else(|| Error::internal("the derived presentation holds no credential"))
    }

    /// Deletes a credential with its copies and keys. With the embedded store they cannot be
    /// recovered from the file afterwards, even with its secret.
    pub async fn delete(&self, id: &str) -> Result<()> {
        let keys = retry_on_conflict(|| async {
            let Stored { value: record, version, .. } = self.credential_store().get(id).await?;
            let mut batch = WriteBatch::default();
            batch.expect(CREDENTIALS, id, Some(version));
            batch.delete(CREDENTIALS, id);
            self.presentation_flows().drop_responses(&mut batch, id).await?;
            batch.purge();
            batch.unschedule(&Job::Credential(id).to_string());
            let mut keys = self.credential_store().drop_parts(&mut batch, id, &record).await?;
            keys.extend(self.renewals().release_grant(&mut batch, id, &record).await?);
            self.history_log().append(
                &mut batch,
                HistoryEvent::Deleted,
                &record.credential.issuer,
                vec![DisclosedCredential::of(id, &record.credential)],
                None,
            )?;
            self.vault.commit(batch).await?;
            Ok(keys)
        })
        .await?;
        self.announce(EventKind::Credential, id, "deleted");
        self.key_store().destroy(&keys).await;
        Ok(())
    }
}

/// A wallet's credentials, with their copies and their status.
#[derive(Clone, Copy)]
pub(super) struct CredentialStore<'a> {
    pub(super) wallet: &'a Wallet,
}

impl CredentialStore<'_> {
    pub(super) async fn get(self, id: &str) -> Result<Stored<CredentialRecord>> {
        let missing =
            || Error::not_found(ErrorCode::CredentialNotFound, format!("there is no credential {}", quoted(id)));
        self.find(id).await?.ok_or_else(missing)
    }

    /// Applies `change` to the newest version of a record, and commits if it returns true.
    pub(super) async fn update(self, id: &str, change: impl Fn(&mut CredentialRecord) -> bool + Sync) -> Result<()> {
        retry_on_conflict(|| async {
            let Stored { value: mut record, version, .. } = self.get(id).await?;
            if change(&mut record) {
                self.load_current_copy(&mut record).await?;
                let mut batch = WriteBatch::default();
                batch.expect(CREDENTIALS, id, Some(version));
                record.put(&mut batch, id)?;
                self.wallet.vault.commit(batch).await?;
                self.wallet.announce(EventKind::Credential, id, "changed");
            }
            Ok(())
        })
        .await
    }

    /// Deletes a credential's copies and images in `batch`; gives the keys to destroy after the commit.
    pub(super) async fn drop_parts(
        self,
        batch: &mut WriteBatch,
        id: &str,
        record: &CredentialRecord,
    ) -> Result<Vec<KeyHandle>> {
        let mut keys = Vec::new();
        for copy_id in record.copy_ids() {
            keys.extend(self.wallet.vault.get::<CopyRecord>(COPIES, &copy_id).await?.and_then(|copy| copy.value.key));
            batch.delete(COPIES, &copy_id);
        }
        for kind in PictureKind::ALL {
            batch.delete(PICTURES, &kind.record_id(id));
        }
        Ok(keys)
    }
}

fn read_cursor(cursor: &str) -> Result<((Timestamp, u64), &str)> {
    let mut parts = cursor.splitn(3, '.');
    let mut read =
        || Some(((Timestamp::from_unix(parts.next()?.parse().ok()?), parts.next()?.parse().ok()?), parts.next()?));
    read().ok_or_else(|| {
        Error::invalid(ErrorCode::InvalidCursor, "`after` is not the `next` of an earlier page").by(Party::User)
    })
}
