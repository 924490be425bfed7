//! Taking in credentials that were issued elsewhere.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::Finding;
use crate::format::{self, Credential, Verified, status};
use crate::input::{self, InputKind};
use crate::oid4vci::DisplayMetadata;
use crate::store::WriteBatch;
use crate::wallet::credentials::CredentialStore;
use crate::wallet::history::{DisclosedCredential, HistoryEvent};
use crate::wallet::records::{CREDENTIALS, CredentialRecord, content_tag};
use crate::wallet::{CredentialSummary, EventKind, Wallet, new_id, retry_on_conflict};

/// What came of an import. A credential that fails does not keep the others out.
#[derive(Debug, Clone, Default, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Imported {
    /// Those now in the wallet, in the input's order. One that was there already is not added again.
    pub credentials: Vec<CredentialSummary>,
    /// Those that were refused.
    pub failures: Vec<ImportFailure>,
    /// What was tolerated.
    pub findings: Vec<Finding>,
}

/// A credential that was not imported.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct ImportFailure {
    /// Its position in the input, from 1.
    pub position: usize,
    /// Why not.
    pub error: Error,
}

impl Wallet {
    /// Verifies and stores one credential or many, of any format. The wallet has no key for an
    /// imported credential, so one that is bound to a key is kept but cannot be presented.
    pub async fn import(&self, input: impl AsRef<[u8]>) -> Result<Imported> {
        let cx = self.context().await?;
        let raws = input::credentials(input.as_ref())?;
        if raws.len() == 1 || input.as_ref().starts_with(b"-----") {
            InputKind::Credential.require(InputKind::of(&input))?;
        }
        let mut imported = Imported::default();
        let mut seen = HashSet::new();
        let mut added = Vec::new();
        for (index, raw) in raws.iter().enumerate() {
            let verified = match verified(&cx, raw).await {
                Ok(verified) => verified,
                Err(error) => {
                    imported.failures.push(ImportFailure { position: index + 1, error });
                    continue;
                }
            };
            let tag = content_tag(&verified.raw);
            if let Some(held) = self.vault.find::<CredentialRecord>(CREDENTIALS, &tag).await?.first() {
                imported.credentials.push(self.credential(&held.id).await?.summary);
            } else if seen.insert(tag)
                && let Some(record) =
                    CredentialRecord::of(&[(verified, None)], DisplayMetadata::default(), None, cx.now())?
            {
                let id = new_id()?;
                imported.credentials.push(self.views().summary(&id, &record));
                added.push((index + 1, id, record));
            }
            // Verifying thousands does no I/O, and must not starve other flows.
            tokio::task::yield_now().await;
        }
        let credentials: Vec<&Credential> = added.iter().map(|(.., record)| &record.credential).collect();
        let reports = status::check_all(&cx, &credentials).await;
        // One credential can be written in many ways, and what is known of it holds for all of them.
        let known = self.credential_store().known_withdrawals(&credentials).await?;
        let mut kept = Vec::new();
        for (((position, id, record), report), known) in added.into_iter().zip(reports).zip(known) {
            let report = known.map_or_else(|| report.clone(), |known| known.updated_with(&report));
            match status::check_readable(&cx, &report) {
                Ok(()) => kept.push((id, CredentialRecord { status: report, ..record })),
                Err(error) => {
                    imported.credentials.retain(|summary| summary.id != id);
                    imported.failures.push(ImportFailure { position, error });
                }
            }
        }
        imported.failures.sort_by_key(|failure| failure.position);
        let added = retry_on_conflict(|| self.credential_store().store_imported(&cx, kept.clone())).await?;
        self.anchor_store().judge_anew_if_changed(&cx).await?;
        let records: HashMap<&String, &CredentialRecord> = added.iter().map(|(id, record)| (id, record)).collect();
        for summary in &mut imported.credentials {
            if let Some(record) = records.get(&summary.id) {
                *summary = self.views().summary(&summary.id, record);
            }
        }
        added.iter().for_each(|(id, ..)| self.announce(EventKind::Credential, id, "added"));
        Ok(Imported { findings: cx.findings.all(), ..imported })
    }
}

impl CredentialStore<'_> {
    /// They were verified in `cx`, and the anchors may have changed since.
    async fn store_imported(
        self,
        cx: &Context,
        mut records: Vec<(String, CredentialRecord)>,
    ) -> Result<Vec<(String, CredentialRecord)>> {
        let (now, anchors) = self.wallet.anchor_store().context_with_versions().await?;
        let mut batch = WriteBatch::default();
        for (id, record) in &mut records {
            if now.anchors != cx.anchors {
                record.evaluate_issuer_trust(&now);
            }
            anchors.expect(&mut batch, &record.credential.anchors);
            record.put(&mut batch, id)?;
            let shared = vec![DisclosedCredential::of(id, &record.credential)];
            self.wallet.history_log().append(
                &mut batch,
                HistoryEvent::Imported,
                &record.credential.issuer,
                shared,
                None,
            )?;
        }
        if !records.is_empty() {
            self.wallet.vault.commit(batch).await?;
        }
        Ok(records)
    }
}

async fn verified(cx: &Context, raw: &str) -> Result<Verified> {
    if format::is_presentation(cx, raw) {
        let message = "this is a presentation, not a credential; use `holdfast verify`";
        return Err(Error::invalid(ErrorCode::WrongInputKind, message).by(Party::User).at(Step::Input));
    }
    format::verify(cx, raw).await
}
