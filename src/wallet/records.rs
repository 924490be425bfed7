//! What a wallet keeps. These serde forms are the store format: add fields with defaults, and
//! rename none.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::credentials::review::{Defect, RULES};
use super::jobs::Job;
use super::new_id;
use crate::clock::{SKEW, Timestamp};
use crate::crypto::{Algorithm, KeyHandle, sha256};
use crate::error::Result;
use crate::format::status::{Status, StatusReport};
use crate::format::{CopyOverlap, Credential, Verified};
use crate::oid4vci::DisplayMetadata;
use crate::store::{Version, WriteBatch};

/// One [`WalletSettings`](super::WalletSettings), under this same id.
pub(super) const SETTINGS: &str = "settings";
/// In [`SETTINGS`]: the provider and id of each externally held key that a backup refers to.
pub(super) const BACKED_UP_KEYS: &str = "backed_up_keys";
/// An `Anchor` by fingerprint.
pub(super) const ANCHORS: &str = "anchors";
/// A [`CredentialRecord`] by id, tagged with its types.
pub(super) const CREDENTIALS: &str = "credentials";
/// A [`CopyRecord`] by [`CredentialRecord::copy_id`].
pub(super) const COPIES: &str = "copies";
/// A `Renewal` by credential id, tagged with its grant.
pub(super) const RENEWALS: &str = "renewals";
/// A cached logo or background, by credential id and kind.
pub(super) const PICTURES: &str = "pictures";
/// The key for self-issued ID tokens, by verifier and algorithm.
pub(super) const IDENTITIES: &str = "identities";
pub(super) const ISSUANCES: &str = "issuances";
pub(super) const PRESENTATIONS: &str = "presentations";
/// Until when a request that a policy has decided is remembered, by its replay key.
pub(super) const ANSWERED: &str = "answered";
/// The recent uses of a rule with a rate limit, by its name.
pub(super) const USES: &str = "uses";
pub(super) const HISTORY: &str = "history";
pub(super) const AUDIT: &str = "audit";

/// A credential, however many copies it has. It holds no key, since these records are cached.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CredentialRecord {
    /// The copy that is presented next.
    pub(super) credential: Credential,
    /// Of our key; none when we hold no key for it.
    pub(super) key_algorithm: Option<Algorithm>,
    pub(super) display: DisplayMetadata,
    /// None when it was imported.
    pub(super) source: Option<Source>,
    /// That of the copy that is presented next.
    pub(super) status: StatusReport,
    /// That of each copy. Empty for a sole copy, and until they have been looked up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) copy_status: Vec<StatusReport>,
    /// An earlier release has looked it up, under other rules, and none has since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) status_predates_rules: bool,
    /// The numbers of the copies that count as suspended until they are looked up, because an earlier release saw another
    /// one withdrawn.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) held_back: Vec<usize>,
    /// From when and until when each copy is valid. Empty if that is the same for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) copy_periods: Vec<(Option<Timestamp>, Option<Timestamp>)>,
    /// The numbers of the copies that were outside those periods when the record was last read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) out_of_period: Vec<usize>,
    pub(super) added_at: Timestamp,
    /// Orders the credentials that were added within one second.
    pub(super) serial: u64,
    /// Names this set of copies. A refresh brings another.
    pub(super) batch: String,
    pub(super) copies: usize,
    /// How many of them, from the first on, have been presented or passed over.
    pub(super) used: usize,
    /// What the copies have in common, with each other or with those that they replaced. None for a sole copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) overlap: Option<CopyOverlap>,
    /// The [`RULES`] by which it was last judged.
    #[serde(default)]
    pub(super) rules: u32,
    /// Why a credential that earlier rules let in cannot be presented.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) flaw: Option<Defect>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Source {
    pub(super) credential_issuer: String,
    pub(super) configuration_id: String,
    /// The grant that can renew it.
    pub(super) grant: Option<String>,
    /// When these copies came in.
    pub(super) received_at: Timestamp,
    /// After a failed renewal, the background waits until then.
    pub(super) renew_after: Option<Timestamp>,
    /// When the background renews a batch that has run low: a random time after the use that made it so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) replenish_at: Option<Timestamp>,
    /// When the first of the copies expires.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) first_expiry: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct CopyRecord {
    /// Left out of a sole copy, which the [`CredentialRecord`] holds.
    pub(super) credential: Option<Credential>,
    pub(super) key: Option<KeyHandle>,
}

impl CredentialRecord {
    /// `None` when there is no copy.
    pub(super) fn of(
        copies: &[(Verified, Option<KeyHandle>)],
        mut display: DisplayMetadata,
        source: Option<Source>,
        now: Timestamp,
    ) -> Result<Option<Self>> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let Some((first, key)) = copies.first() else { return Ok(None) };
        if let Some(type_metadata) = crate::format::sd_jwt::type_display(first) {
            display.merge_type_metadata(&type_metadata);
        }
        let mut record = Self {
            credential: Credential::clone(first),
            key_algorithm: key.as_ref().map(|key| key.algorithm),
            display,
            source,
            status: match first.status.is_empty() {
                true => StatusReport::new(Status::NotListed, "it names no status list", now),
                false => StatusReport::new(Status::Unknown, "it has not been looked up yet", now),
            },
            added_at: now,
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            batch: new_id()?,
            copies: copies.len(),
            used: 0,
            copy_status: Vec::new(),
            status_predates_rules: false,
            held_back: Vec::new(),
            copy_periods: Vec::new(),
            out_of_period: Vec::new(),
            overlap: None,
            rules: RULES,
            flaw: None,
        };
        record.compare(&copies.iter().map(|(copy, _)| &**copy).collect::<Vec<_>>(), &[]);
        record.out_of_period = record.out_of_period_at(now);
        Ok(Some(record))
    }

    /// Writes the copies that it was made of.
    pub(super) fn put_copies(&self, batch: &mut WriteBatch, copies: &[(Verified, Option<KeyHandle>)]) -> Result<()> {
        for (number, (credential, key)) in copies.iter().enumerate().filter(|_| self.has_copy_records()) {
            let credential = (copies.len() > 1).then(|| Credential::clone(credential));
            batch.put(COPIES, &self.copy_id(number), &CopyRecord { credential, key: key.clone() }, &[])?;
        }
        Ok(())
    }

    /// Notes what holds of its `copies` together. `earlier` are those before a renewal that a verifier may have seen.
    pub(super) fn compare(&mut self, copies: &[&Credential], earlier: &[&Credential]) {
        self.overlap = (copies.len() + earlier.len() > 1).then(|| CopyOverlap::of(copies, earlier));
        self.copy_periods = copies.iter().map(|copy| (copy.valid_from, copy.valid_until)).collect();
        if self.copy_periods.iter().all(|period| Some(period) == self.copy_periods.first()) {
            self.copy_periods.clear();
        }
        if let Some(source) = &mut self.source {
            source.first_expiry = copies.iter().filter_map(|copy| copy.valid_until).min();
        }
    }

    /// Writes the record with its index entries, and sets the time of its next upkeep.
    pub(super) fn put(&self, batch: &mut WriteBatch, id: &str) -> Result<Version> {
        let credential = &self.credential;
        let mut tags: Vec<String> =
            credential.types.iter().chain(&credential.type_aliases).map(|name| type_tag(name)).collect();
        tags.push(content_tag(&credential.raw));
        let job = Job::Credential(id).to_string();
        match self.next_upkeep() {
            Some(at) => batch.schedule(&job, at),
            None => batch.unschedule(&job),
        };
        batch.put(CREDENTIALS, id, self, &tags)
    }

    pub(super) fn grant(&self) -> Option<&str> {
        self.source.as_ref()?.grant.as_deref()
    }

    pub(super) fn unused(&self) -> usize {
        (self.used..self.copies).filter(|number| self.is_good(*number)).count()
    }

    /// The number of the copy that is presented next: an unused one, or else the last, which serves again.
    /// It is withdrawn or out of date only if all are.
    pub(super) fn current(&self) -> usize {
        let in_turn = || (self.used..self.copies).chain((0..self.copies).rev());
        let is_known = |number: &usize| self.state_of(*number) != Some(Status::Unknown);
        let known_and_unused = (self.used..self.copies).filter(is_known);
        let current = known_and_unused.chain(in_turn()).find(|number| self.is_good(*number));
        current.or_else(|| in_turn().find(|number| self.state_of(*number) != Some(Status::Revoked))).unwrap_or(0)
    }

    pub(super) fn out_of_period_at(&self, now: Timestamp) -> Vec<usize> {
        let is_out = |(start, end): (Option<Timestamp>, Option<Timestamp>)| {
            start.is_some_and(|start| start > now.plus(SKEW)) || end.is_some_and(|end| end < now)
        };
        self.copy_periods.iter().enumerate().filter(|(_, period)| is_out(**period)).map(|(number, _)| number).collect()
    }

    fn is_good(&self, number: usize) -> bool {
        !self.state_of(number).is_some_and(Status::is_withdrawn) && !self.out_of_period.contains(&number)
    }

    fn state_of(&self, number: usize) -> Option<Status> {
        self.copy_status.get(number).map(|report| report.state)
    }

    pub(super) fn copy_id(&self, number: usize) -> String {
        format!("{}/{number}", self.batch)
    }

    /// The id of the copy that [`Self::credential`] is, unless that is all there is to it.
    pub(super) fn current_copy_id(&self) -> Option<String> {
        self.has_copy_records().then(|| self.copy_id(self.current()))
    }

    pub(super) fn copy_ids(&self) -> Vec<String> {
        (0..self.copies).filter(|_| self.has_copy_records()).map(|number| self.copy_id(number)).collect()
    }

    /// Oldest first.
    pub(super) fn order(&self) -> (Timestamp, u64) {
        (self.added_at, self.serial)
    }

    fn has_copy_records(&self) -> bool {
        self.copies > 1 || self.key_algorithm.is_some()
    }
}

pub(super) fn type_tag(name: &str) -> String {
    format!("type:{name}")
}

pub(super) fn content_tag(raw: &str) -> String {
    format!("content:{}", hex::encode(sha256(raw)))
}

pub(super) fn grant_tag(grant: &str) -> String {
    format!("grant:{grant}")
}
