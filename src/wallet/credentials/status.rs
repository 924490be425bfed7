//! Asking a credential's status list.

use std::collections::BTreeSet;
use std::slice::from_ref;

use crate::clock::Timestamp;
use crate::error::{ErrorCode, Result};
use crate::format::status::{self, Status, StatusReport};
use crate::format::{Credential, StatusReference};
use crate::policy::PolicyRule;
use crate::store::Stored;
use crate::wallet::credentials::CredentialStore;
use crate::wallet::records::CredentialRecord;
use crate::wallet::{Wallet, is_write_conflict, retry_on_conflict};

/// Seconds for which a request does not make the wallet ask a list again that could not be read.
const RETRY_PAUSE: i64 = 10;

const HELD_BACK: &str = "another copy was withdrawn, and the list of this one has not been read";

impl Wallet {
    /// Looks every copy of the credential up in its status list now, and remembers the answers. Gives that of
    /// the copy that is presented next, which is revoked or suspended only if all are. A list that
    /// cannot be read gives [`Status::Unknown`], unless it had said revoked or suspended before.
    /// In strict mode it is then the error `status_unknown`.
    pub async fn check_status(&self, id: &str) -> Result<StatusReport> {
        let report = self.credential_store().look_up_status(id, None).await?;
        status::check_readable(&self.runtime.config.context(self.runtime.net.clone()), &report)?;
        Ok(report)
    }
}

impl CredentialStore<'_> {
    /// Looks up the credentials whose status is older than a rule that covers them allows. Which these are
    /// does not depend on the query.
    pub(in crate::wallet) async fn freshen_status<'a>(
        self,
        rules: impl Iterator<Item = &'a PolicyRule> + Send,
    ) -> Result<()> {
        for PolicyRule { scope, .. } in rules {
            let Some(most) = scope.status_max_age else { continue };
            let mut held = self.list(None).await?;
            // The trusted ones last, so that no other's slow host lets their answers grow old.
            held.sort_by_key(|stored| stored.value.credential.trust.is_trusted());
            for Stored { id, value: record, .. } in held {
                let now = self.wallet.now();
                let status = &record.status;
                // The answer must still be fresh when the response is signed.
                let is_stale = record.status_age(now).is_none_or(|age| age > most - most / 10);
                let has_just_failed = status.state == Status::Unknown && now < status.checked_at.plus(RETRY_PAUSE);
                let is_covered =
                    record.is_presentable(now).is_ok() && scope.objection_to_kind(&record.credential).is_none();
                if is_covered && is_stale && !has_just_failed {
                    match self.look_up_status(&id, Some(most / 2)).await {
                        Err(error) if !error.is(ErrorCode::CredentialNotFound) => return Err(error),
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }

    /// For each of `credentials`, a revocation or suspension that the wallet knows of its status entries.
    pub(in crate::wallet) async fn known_withdrawals(
        self,
        credentials: &[&Credential],
    ) -> Result<Vec<Option<StatusReport>>> {
        let listed = credentials.iter().filter(|credential| !credential.status.is_empty());
        let types: BTreeSet<&String> = listed.filter_map(|credential| credential.types.last()).collect();
        let mut withdrawn = Vec::new();
        for name in types {
            for Stored { value: record, .. } in self.list(Some(name)).await? {
                let reports =
                    if record.copy_status.is_empty() { from_ref(&record.status) } else { &record.copy_status };
                if reports.iter().any(|report| report.state.is_withdrawn()) {
                    let copies = match self.copies_of(&record).await {
                        // It has just been renewed or deleted.
                        Err(error) if is_write_conflict(&error) => continue,
                        copies => copies?.into_iter().map(|copy| copy.with_trust_of(&record.credential)),
                    };
                    withdrawn.extend(copies.zip(reports.iter().cloned()).filter(|(_, it)| it.state.is_withdrawn()));
                }
            }
        }
        let known = |credential: &&Credential| {
            let sharing = withdrawn.iter().filter(|(held, _)| status::shares_entries(held, credential));
            sharing.map(|(_, report)| report).max_by_key(|report| report.state == Status::Revoked).cloned()
        };
        Ok(credentials.iter().map(known).collect())
    }

    /// No list is used that was fetched more than `max_age` seconds ago.
    pub(in crate::wallet) async fn look_up_status(self, id: &str, max_age: Option<i64>) -> Result<StatusReport> {
        let read = || async {
            let record = self.get(id).await?.value;
            Ok((self.copies_of(&record).await?, record))
        };
        let (copies, mut record) = retry_on_conflict(read).await?;
        // Used copies too, or the lists that are asked would tell the issuer how many have been used.
        let reports =
            status::check_recent(&self.wallet.context().await?, &copies.iter().collect::<Vec<_>>(), max_age).await;
        // Offline, no list has been asked that could release a copy.
        if !record.held_back.is_empty() && self.wallet.runtime.config.network.offline {
            return Ok(record.status);
        }
        if reports.iter().any(|report| report.state != Status::NotListed) {
            self.update(id, |current| {
                current.set_status(&reports);
                // A refresh in the meantime has brought other copies, with entries of their own.
                current.batch == record.batch
            })
            .await?;
        }
        record.set_status(&reports);
        Ok(record.status)
    }
}

impl CredentialRecord {
    /// As [`StatusReport::age`]. What a list said under earlier rules does not count.
    pub(in crate::wallet) fn status_age(&self, now: Timestamp) -> Option<i64> {
        self.status.age(now).filter(|_| !self.status_predates_rules)
    }

    /// The first release looked up the current copy for all, by the `entries` that it read there. Keeps of its answer what
    /// holds for each of `copies`, until they are looked up.
    pub(in crate::wallet) fn adopt_earlier_status(&mut self, entries: &[StatusReference], copies: &[Credential]) {
        let mut seen = self.status.clone();
        // It did not record when the list was issued.
        if seen.state == Status::Revoked {
            seen.list_issued_at = Some(seen.checked_at);
        }
        // Each copy that was presented has passed the answer on to the next. A withdrawn one was not presented.
        let is_of_current = self.used == 0 || copies.iter().all(|it| it.status == entries);
        // It could not read an identifier list.
        let is_cause =
            |entry: &&StatusReference| entry.kind != "identifier_list" && status::can_give(entry, seen.state);
        let causes = |entries: &[StatusReference]| entries.iter().filter(is_cause).cloned().collect::<Vec<_>>();
        let seen_causes = causes(entries);
        let shares_causes =
            |copy: &Credential| !seen_causes.is_empty() && status::are_among(&seen_causes, &causes(&copy.status));
        let was_seen = |copy: &Credential| match seen.state.is_withdrawn() {
            true => copy.raw == self.credential.raw || shares_causes(copy),
            false => is_of_current && copy.status == entries,
        };
        let is_held_back = |copy: &Credential| !was_seen(copy) && !copy.status.is_empty() && seen.state.is_withdrawn();
        let adopted = |copy: &Credential| {
            let pending = |state, detail| StatusReport::new(state, detail, seen.checked_at);
            if was_seen(copy) {
                seen.clone()
            } else if is_held_back(copy) {
                pending(Status::Suspended, HELD_BACK)
            } else if copy.status.is_empty() {
                pending(Status::NotListed, "it names no status list")
            } else {
                pending(Status::Unknown, "it has not been looked up")
            }
        };
        let of_each = if copies.len() == self.copies { copies } else { from_ref(&self.credential) };
        self.held_back = (0..).zip(of_each).filter(|(_, copy)| is_held_back(copy)).map(|(number, _)| number).collect();
        let reports = of_each.iter().map(adopted).collect();
        self.status_predates_rules = copies.iter().any(|copy| !copy.status.is_empty());
        self.put_copy_status(reports);
    }

    /// `reports` has one for each copy.
    pub(in crate::wallet) fn set_status(&mut self, reports: &[StatusReport]) {
        // No list has suspended a copy that is held back, so any answer for it ends that.
        let (still_held, answered): (Vec<usize>, Vec<usize>) = self
            .held_back
            .iter()
            .partition(|number| reports.get(**number).is_none_or(StatusReport::is_unknown_because_unreadable));
        let settled = |(number, report): (usize, &StatusReport)| {
            let before = self.copy_status.get(number).unwrap_or(&self.status);
            if answered.contains(&number) {
                report.clone()
            } else if still_held.contains(&number) {
                StatusReport {
                    state: before.state,
                    detail: format!("{HELD_BACK}: {}", report.detail),
                    ..report.clone()
                }
            } else {
                before.updated_with(report)
            }
        };
        let reports = reports.iter().enumerate().map(settled).collect();
        self.held_back = still_held;
        self.status_predates_rules = false;
        self.put_copy_status(reports);
    }

    fn put_copy_status(&mut self, reports: Vec<StatusReport>) {
        let is_for_each_copy = self.copies > 1 && reports.len() == self.copies;
        let first = reports.first().cloned();
        self.copy_status = if is_for_each_copy { reports } else { Vec::new() };
        if let Some(current) = self.copy_status.get(self.current()).cloned().or(first) {
            self.status = current;
        }
    }
}
