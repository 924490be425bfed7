//! Storing what an issuer has delivered, beside or in place of the credential that it renews.

use super::record::IssuanceRecord;
use super::refresh::put_renewal;
use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::crypto::KeyHandle;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::format::status::{self, Status, StatusReport};
use crate::format::{CopyOverlap, Credential};
use crate::oid4vci::Issued;
use crate::store::{Stored, WriteBatch};
use crate::trust::Trust;
use crate::wallet::history::{DisclosedCredential, HistoryEvent};
use crate::wallet::issuance::IssuanceFlows;
use crate::wallet::new_id;
use crate::wallet::records::{CREDENTIALS, CredentialRecord, RENEWALS, Source, content_tag};

/// A credential on its way into the store.
pub(in crate::wallet) struct DeliveredCredential {
    issued: Issued,
    /// Of each copy. Empty unless it must be known first: for a renewal, in strict mode, or for an entry that was seen as withdrawn.
    status: Vec<StatusReport>,
}

/// What becomes of a credential whose successor has come.
enum Succession {
    Replaced,
    /// It stays, and its successor is stored beside it.
    Overlaps(Timestamp),
    /// It stays, for this reason, and its successor is dropped.
    Stays(String),
}

impl IssuanceFlows<'_> {
    /// A credential whose status is known is not given up for a successor whose status could not be read.
    pub(in crate::wallet) async fn with_status(
        self,
        cx: &Context,
        issued: Vec<Issued>,
        renews: Option<&str>,
    ) -> Result<Vec<DeliveredCredential>> {
        let mut received = Vec::new();
        for issued in issued {
            let known = self.wallet.credential_store().known_withdrawals(&copies(&issued)).await?;
            let mut status = Vec::new();
            if renews.is_some() || cx.findings.is_strict() || known.iter().any(Option::is_some) {
                status = status::check_all(cx, &copies(&issued)).await;
            }
            if let Some(id) = renews
                && let Some(old) = self.wallet.credential_store().find(id).await?
                && let Some(report) = status_that_delays_renewal(&old.value, &copies(&issued), &status, cx.now())
            {
                return Err(status::unreadable_error(report)
                    .about("the credential stays, and its renewal waits")
                    .retryable());
            }
            let readable = status.iter().try_for_each(|report| status::check_readable(cx, report));
            readable.map_err(|error| error.advising("the credential is kept: resume without --strict").retryable())?;
            // An issuer may give an entry to a new credential, but an older list does not show that it has.
            for (report, known) in status.iter_mut().zip(known) {
                if let Some(known) = known.filter(|known| !report.supersedes(known)) {
                    *report = known.updated_with(report);
                }
            }
            received.push(DeliveredCredential { issued, status });
        }
        Ok(received)
    }

    /// Adds a credential with its copies, keys and history entry; gives the keys that are no longer needed.
    pub(in crate::wallet) async fn store_credential(
        self,
        batch: &mut WriteBatch,
        flow: &mut IssuanceRecord,
        DeliveredCredential { issued, status }: &DeliveredCredential,
    ) -> Result<Vec<KeyHandle>> {
        let its_keys = || issued.copies.iter().filter_map(|(_, key)| key.clone()).collect();
        let old = match flow.renews.as_ref().filter(|_| flow.credentials.is_empty()) {
            Some(credential) => match self.wallet.credential_store().find(credential).await? {
                // It was deleted while it was being renewed, and stays deleted.
                None => return Ok(its_keys()),
                old => old,
            },
            None => None,
        };
        let (cx, anchors) = self.wallet.anchor_store().context_with_versions().await?;
        let Some(mut record) =
            CredentialRecord::of(&issued.copies, issued.display.clone(), Some(source(issued, cx.now())), cx.now())?
        else {
            return Ok(Vec::new());
        };
        record.set_status(status);
        if let Some((current, _)) = issued.copies.get(record.current()) {
            record.credential = Credential::clone(current);
        }
        record.evaluate_issuer_trust(&cx);
        anchors.expect(batch, &record.credential.anchors);

        let mut id = new_id()?;
        let mut event = HistoryEvent::Received;
        let mut replaced_keys = Vec::new();
        if let Some(old) = old {
            batch.expect(CREDENTIALS, &old.id, Some(old.version));
            self.compare_with_earlier(&mut record, issued, &old.value).await?;
            event = HistoryEvent::Refreshed;
            let earlier = self.wallet.credential_store().copies_of(&old.value).await?;
            let succession = match why_a_copy_is_worse(&cx, &copies(issued), record.current(), &earlier) {
                Some(why) => Succession::Stays(why),
                None => succession(&old.value, &earlier, &record, cx.now()),
            };
            match succession {
                Succession::Stays(why) => {
                    let message = format!("the credential is kept, and its renewal is not: {why}");
                    flow.error =
                        Some(Error::denied(ErrorCode::RenewalWorse, message).by(Party::Issuer).at(Step::Verification));
                    return Ok(its_keys());
                }
                Succession::Overlaps(start) => {
                    let message =
                        format!("the renewal is not valid before {start}, so it is stored beside the credential");
                    let code = "renewal_not_yet_valid";
                    flow.findings.push(Finding::new(Severity::Info, code, Party::Issuer, Step::Verification, message));
                    hand_over_renewal(batch, old, issued)?;
                }
                Succession::Replaced => {
                    record.added_at = old.value.added_at;
                    record.serial = old.value.serial;
                    replaced_keys = self.wallet.credential_store().drop_parts(batch, &old.id, &old.value).await?;
                    id = old.id;
                }
            }
        }
        self.compare_with_twin(batch, &id, &mut record).await?;
        record.put_copies(batch, &issued.copies)?;
        record.put(batch, &id)?;
        match &issued.renewal {
            Some(renewal) => put_renewal(batch, &id, renewal)?,
            None => batch.delete(RENEWALS, &id),
        }
        self.wallet.history_log().append(
            batch,
            event,
            &issued.credential_issuer,
            vec![DisclosedCredential::of(&id, &record.credential)],
            None,
        )?;
        flow.credentials.push(id);
        Ok(replaced_keys)
    }

    /// An issuer may deliver the very same bearer credential twice, and then either links to the other.
    async fn compare_with_twin(self, batch: &mut WriteBatch, id: &str, record: &mut CredentialRecord) -> Result<()> {
        if record.key_algorithm.is_some() {
            return Ok(());
        }
        let twins =
            self.wallet.vault.find::<CredentialRecord>(CREDENTIALS, &content_tag(&record.credential.raw)).await?;
        let Some(mut twin) = twins.into_iter().find(|twin| twin.id != id) else { return Ok(()) };
        for linked in [&mut twin.value, record] {
            linked.overlap.get_or_insert_with(|| CopyOverlap::of(&[&linked.credential], &[])).digest = true;
        }
        batch.expect(CREDENTIALS, &twin.id, Some(twin.version));
        twin.value.put(batch, &twin.id).map(drop)
    }

    async fn compare_with_earlier(
        self,
        record: &mut CredentialRecord,
        issued: &Issued,
        old: &CredentialRecord,
    ) -> Result<()> {
        // A batch that shares something with the one before it hands that on, even if it is never used.
        if old.used > 0 || old.overlap.is_some() {
            record.compare(
                &copies(issued),
                &self.wallet.credential_store().copies_of(old).await?.iter().collect::<Vec<_>>(),
            );
        }
        Ok(())
    }
}

/// The status that keeps a renewal waiting: one that could not be read, or none valid in place of a valid one.
fn status_that_delays_renewal<'a>(
    old: &CredentialRecord,
    copies: &[&Credential],
    status: &'a [StatusReport],
    now: Timestamp,
) -> Option<&'a StatusReport> {
    let unread = status
        .iter()
        .find(|report| report.is_unknown_because_unreadable())
        .filter(|_| old.status.state != Status::Unknown);
    let is_valid = old.status.state == Status::Valid && old.is_current(now).is_ok();
    let is_valid_on_list = |report: &StatusReport| report.state != Status::Unknown && !report.state.is_withdrawn();
    let has_begun = |copy: &Credential| copy.valid_from.is_none_or(|start| start <= now.plus(SKEW));
    // A batch that begins later as a whole is stored beside the credential.
    let counts = |copy: &Credential| has_begun(copy) || !copies.iter().any(|copy| has_begun(copy));
    let has_none_valid = !copies.iter().zip(status).any(|(copy, report)| counts(copy) && is_valid_on_list(report));
    let unknown = status.iter().find(|report| report.state == Status::Unknown);
    unread.or(unknown.filter(|_| is_valid && has_none_valid))
}

/// [`succession`] compares the `current` copy. Any other must be as well vouched for as some `earlier` copy.
fn why_a_copy_is_worse(cx: &Context, copies: &[&Credential], current: usize, earlier: &[Credential]) -> Option<String> {
    if let Some(copy) = copy_of_another_issuer(copies, current, earlier) {
        return Some(format!("a copy is from another issuer, {}", quoted(&copy.issuer)));
    }
    let judged = |copy: &Credential| {
        let mut copy = copy.clone();
        copy.evaluate_issuer_trust(cx);
        copy
    };
    let earlier: Vec<Credential> = earlier.iter().map(judged).collect();
    let others = copies.iter().enumerate().filter(|(position, _)| *position != current);
    others.map(|(_, copy)| judged(copy)).find_map(|copy| {
        let reasons: Option<Vec<String>> = earlier.iter().map(|before| lost_assurance(before, &copy)).collect();
        reasons?.pop()
    })
}

/// What is established of `before`, and not of `after`.
fn lost_assurance(before: &Credential, after: &Credential) -> Option<String> {
    let is_lost = |name: &&String| before.is_trusted_as(name) && after.has_type(name) && !after.is_trusted_as(name);
    match (&after.trust, before.type_aliases.iter().find(is_lost)) {
        (Trust::Untrusted { reason }, _) if before.trust.is_trusted() => {
            Some(format!("its issuer is not trusted: {reason}"))
        }
        (_, Some(name)) => Some(format!("its anchor is not for the type {}", quoted(name))),
        _ if before.issuer_proven && !after.issuer_proven => Some("nothing proves the name of its issuer".to_owned()),
        _ if before.binding.is_some() && after.binding.is_none() => Some("it is bound to no key".to_owned()),
        _ => None,
    }
}

/// A copy that is from the issuer neither of the `current` copy nor of an `earlier` one.
fn copy_of_another_issuer<'a>(
    copies: &[&'a Credential],
    current: usize,
    earlier: &[Credential],
) -> Option<&'a Credential> {
    let known = || copies.get(current).copied().into_iter().chain(earlier);
    copies.iter().copied().find(|copy| !known().any(|known| copy.has_same_issuer_organization(known)))
}

/// `earlier` are the copies of `old`.
fn succession(old: &CredentialRecord, earlier: &[Credential], new: &CredentialRecord, now: Timestamp) -> Succession {
    let before = &old.credential;
    let after = &new.credential;
    let is_same_type = |one: &Credential, other: &Credential| one.types.iter().all(|name| other.types.contains(name));
    let why = match lost_assurance(before, after) {
        _ if !(is_same_type(before, after) && is_same_type(after, before)) => {
            format!("it is of the type {}", quoted(&after.types.join(", ")))
        }
        Some(why) => why,
        _ if !after.has_same_issuer_organization(before) => {
            format!("it is from another issuer, {}", quoted(&after.issuer))
        }
        _ if new.status.state.is_withdrawn() => new.status.detail.clone(),
        _ => {
            let has_expired = earlier.iter().all(|copy| copy.valid_until.is_some_and(|end| end < now));
            let has_ended = old.status.state == Status::Revoked || has_expired;
            return match after.valid_from.filter(|start| *start > now.plus(SKEW)) {
                Some(start) if !has_ended => Succession::Overlaps(start),
                _ => Succession::Replaced,
            };
        }
    };
    Succession::Stays(why)
}

/// The successor is the one to renew from now on, or each renewal would bring one more.
fn hand_over_renewal(batch: &mut WriteBatch, mut old: Stored<CredentialRecord>, successor: &Issued) -> Result<()> {
    if successor.renewal.is_some() {
        if let Some(source) = &mut old.value.source {
            source.grant = None;
        }
        batch.delete(RENEWALS, &old.id);
        old.value.put(batch, &old.id)?;
    }
    Ok(())
}

fn source(issued: &Issued, now: Timestamp) -> Source {
    Source {
        credential_issuer: issued.credential_issuer.clone(),
        configuration_id: issued.configuration_id.clone(),
        grant: issued.renewal.as_ref().map(|renewal| renewal.grant_id().to_owned()),
        received_at: now,
        renew_after: None,
        replenish_at: None,
        first_expiry: None,
    }
}

fn copies(issued: &Issued) -> Vec<&Credential> {
    issued.copies.iter().map(|(copy, _)| &**copy).collect()
}

#[cfg(test)]
mod tests;
