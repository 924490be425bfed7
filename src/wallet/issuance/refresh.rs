//! Renewing a credential with its refresh token, on demand or before it runs out.

use super::record::IssuanceRecord;
use crate::clock::Timestamp;
use crate::crypto::{KeyHandle, random};
use crate::error::{Error, ErrorCode, Party, Remedy, Result, Step};
use crate::format::status::{Status, StatusReport};
use crate::oid4vci::{Issuance, Renewal};
use crate::store::{Stored, WriteBatch};
use crate::wallet::jobs::Job;
use crate::wallet::records::{CredentialRecord, ISSUANCES, RENEWALS, Source, grant_tag};
use crate::wallet::{IssuanceFlow, Wallet, new_id, retry_on_conflict};

const DAY: i64 = 86_400;
/// Seconds between background status checks.
const STATUS_INTERVAL: i64 = DAY / 4;
/// Seconds before a status list that did not answer is asked again.
const STATUS_RETRY_PAUSE: i64 = 900;
/// Seconds before the background tries a renewal again after a temporary failure.
const RENEWAL_RETRY_PAUSE: i64 = 600;
/// And after the issuer has refused it.
const RENEWAL_REFUSED_PAUSE: i64 = DAY;
/// The most seconds that `Config::renewal_delay` counts for.
pub(crate) const MAX_RENEWAL_DELAY: u64 = 365 * DAY as u64;

impl CredentialRecord {
    /// Whether a batch is down to a fifth.
    pub(in crate::wallet) fn is_low(&self) -> bool {
        self.copies > 1 && self.unused() <= self.copies / 5
    }

    fn renewable_source(&self) -> Option<&Source> {
        self.source.as_ref().filter(|source| source.grant.is_some())
    }

    /// In the last fifth of its life, and at most 30 days before the end.
    fn renewal_due_by_age(&self) -> Option<Timestamp> {
        // Which copy is next must not matter, or the time of the renewal would tell that to the issuer.
        let Source { received_at, first_expiry, .. } = *self.renewable_source()?;
        let end = first_expiry?;
        let life = end.unix() - received_at.unix();
        // An issuer that renews without moving the end must not be asked over and over.
        Some(end.plus(-(life / 5).min(30 * DAY)).max(received_at.plus(60)))
    }

    fn needs_renewal(&self, now: Timestamp) -> bool {
        (self.renewable_source().is_some() && self.is_low()) || self.renewal_due_by_age().is_some_and(|due| due <= now)
    }

    fn status_due(&self) -> Option<Timestamp> {
        if self.status_predates_rules {
            return Some(self.status.checked_at.plus(STATUS_RETRY_PAUSE));
        }
        let due = |report: &StatusReport| match report.state {
            Status::NotListed | Status::Revoked => None,
            Status::Unknown => Some(report.checked_at.plus(STATUS_RETRY_PAUSE)),
            _ => Some(report.checked_at.plus(STATUS_INTERVAL)),
        };
        self.copy_status
            .iter()
            .chain([&self.status])
            .filter_map(due)
            .min()
            .filter(|due| self.credential.valid_until.is_none_or(|end| *due < end))
    }

    fn background_renewal_due(&self) -> Option<Timestamp> {
        let source = self.renewable_source().filter(|_| self.status.state != Status::Revoked)?;
        let by_use = self.is_low().then(|| source.replenish_at.unwrap_or(source.received_at));
        let due = by_use.into_iter().chain(self.renewal_due_by_age()).min()?;
        Some(source.renew_after.map_or(due, |pause| due.max(pause)))
    }

    pub(in crate::wallet) fn next_upkeep(&self) -> Option<Timestamp> {
        self.status_due().into_iter().chain(self.background_renewal_due()).min()
    }
}

impl Wallet {
    /// Gets a credential anew, under new keys and the same id. The old copies stay until the new
    /// ones are stored.
    pub async fn refresh(&self, id: &str) -> Result<IssuanceFlow> {
        let grant =
            self.credential_store().get(id).await?.value.grant().map(str::to_owned).ok_or_else(not_refreshable)?;
        // RFC 6749 §6: a refresh token may serve only once, and the credentials of a grant share it.
        self.flow_locks().with_flow_lock(&grant, Box::pin(self.renewals().renew(id, &grant))).await
    }

    /// The ids of the credentials that expire soon or are low on copies, and can be refreshed.
    pub async fn due_for_refresh(&self) -> Result<Vec<String>> {
        let records = self.credential_store().list(None).await?.into_iter();
        Ok(records.filter(|held| held.value.needs_renewal(self.now())).map(|held| held.id).collect())
    }
}

/// The refresh tokens of a wallet's credentials, and the flows that use them.
#[derive(Clone, Copy)]
pub(in crate::wallet) struct Renewals<'a> {
    pub(in crate::wallet) wallet: &'a Wallet,
}

impl Renewals<'_> {
    /// A flow that holds what it cannot verify is tried first. If it still cannot, the issuer is asked anew. Only one of the
    /// two flows stays.
    async fn renew(self, id: &str, grant: &str) -> Result<IssuanceFlow> {
        let mut flow = retry_on_conflict(|| self.find_or_start_flow(id, grant, None)).await?;
        let was_kept = self.holds_unverified(&flow).await;
        let mut outcome = self.wallet.resume(&flow).await;
        let is_deferred = self.record_of(&flow).await.is_some_and(|record| record.next_poll().is_some());
        // What only strict mode has refused is as good as anything that the issuer could send anew.
        let is_unusable = outcome.as_ref().is_err_and(|error| error.remedy() != Some(Remedy::Leniency));
        if was_kept && is_unusable && !is_deferred && self.holds_unverified(&flow).await {
            let next = retry_on_conflict(|| self.find_or_start_flow(id, grant, Some(&flow))).await?;
            outcome = self.wallet.resume(&next).await;
            let prospect_of = async |flow| self.record_of(flow).await.map(|record| record.prospect());
            let is_next_as_good = prospect_of(&next).await >= prospect_of(&flow).await;
            let surplus = if is_next_as_good { std::mem::replace(&mut flow, next) } else { next };
            self.wallet.cancel_issuance(&surplus).await?;
        }
        match outcome {
            Err(error) if self.holds_unverified(&flow).await => Err(error.advising(&format!("its flow is {flow}"))),
            outcome => outcome,
        }
    }

    async fn record_of(self, flow: &str) -> Option<IssuanceRecord> {
        self.wallet.issuance_flows().get(flow).await.ok().map(|stored| stored.value)
    }

    async fn holds_unverified(self, flow: &str) -> bool {
        self.wallet.export_unverified(flow).await.is_ok_and(|kept| !kept.is_empty())
    }

    /// When to renew a batch that a presentation has just made low. To do so at once would tell its issuer
    /// when the holder presents.
    pub(in crate::wallet) fn replenish_at(self) -> Result<Timestamp> {
        let longest = self.wallet.runtime.config.renewal_delay.as_secs().min(MAX_RENEWAL_DELAY);
        let shortest = longest / 12;
        let delay = shortest + u64::from_be_bytes(random()?) % (longest - shortest + 1);
        Ok(self.wallet.now().plus(delay as i64))
    }

    /// The background job of one credential.
    pub(in crate::wallet) async fn run_upkeep(self, id: &str) -> Result<()> {
        let is_due = |due: Option<Timestamp>| due.is_some_and(|due| due <= self.wallet.now());
        if is_due(self.wallet.credential_store().get(id).await?.value.status_due()) {
            self.wallet.credential_store().look_up_status(id, None).await?;
        }
        let before = self.wallet.credential_store().get(id).await?.value;
        let mut outcome = Ok(());
        if is_due(before.background_renewal_due()) {
            outcome = self.wallet.refresh(id).await.map(drop);
            let is_refused = outcome.as_ref().is_err_and(|error| !error.is_retryable());
            let pause = if is_refused { RENEWAL_REFUSED_PAUSE } else { RENEWAL_RETRY_PAUSE };
            self.wallet
                .credential_store()
                .update(id, |record| {
                    let is_same = record.batch == before.batch;
                    if let Some(source) = &mut record.source {
                        source.renew_after = Some(self.wallet.now().plus(pause));
                    }
                    is_same
                })
                .await?;
        }
        outcome
    }

    /// Gives a flow the newest tokens of its grant, which another flow may have rotated.
    pub(super) async fn adopt_newest_tokens(self, flow: &IssuanceRecord, issuance: &mut Issuance) -> Result<()> {
        if flow.renews.is_some() || !flow.credentials.is_empty() {
            for Stored { value: renewal, .. } in self.of_grant(issuance.grant_id()).await? {
                issuance.update(&renewal.to_update());
            }
        }
        Ok(())
    }

    /// Puts rotated tokens into `batch`, for every credential that shares them.
    pub(super) async fn share_tokens(self, batch: &mut WriteBatch, issuance: &Issuance) -> Result<()> {
        let Some(update) = issuance.renewal_update() else { return Ok(()) };
        for Stored { id, value: mut renewal, version } in self.of_grant(update.grant_id()).await? {
            if renewal.update(&update) {
                batch.expect(RENEWALS, &id, Some(version));
                put_renewal(batch, &id, &renewal)?;
            }
        }
        Ok(())
    }

    /// Deletes a credential's renewal and any pending refresh in `batch`; gives the keys that nothing else uses.
    pub(in crate::wallet) async fn release_grant(
        self,
        batch: &mut WriteBatch,
        id: &str,
        record: &CredentialRecord,
    ) -> Result<Vec<KeyHandle>> {
        let Some(grant) = record.grant() else { return Ok(Vec::new()) };
        batch.delete(RENEWALS, id);
        let mut keys = Vec::new();
        let mut in_flight = false;
        for flow in self.wallet.vault.find::<IssuanceRecord>(ISSUANCES, &grant_tag(grant)).await? {
            // One that is at work may be rotating a token that others share; it stores nothing for a deleted credential.
            let is_idle = !self.wallet.flow_locks().is_busy(&flow.id)
                && !self.wallet.flow_locks().is_leased_elsewhere(flow.value.lease.as_ref());
            if is_idle && flow.value.renews.as_deref() == Some(id) {
                batch.expect(ISSUANCES, &flow.id, Some(flow.version));
                batch.delete(ISSUANCES, &flow.id);
                batch.unschedule(&Job::Issuance(&flow.id).to_string());
                keys.extend(flow.value.issuance.iter().flat_map(Issuance::unused_keys));
                continue;
            }
            in_flight = true;
            // This renewal may be the only record of a rotated token that the flow still needs.
            if is_idle && let Some(mut issuance) = flow.value.issuance.clone() {
                self.adopt_newest_tokens(&flow.value, &mut issuance).await?;
                let record = IssuanceRecord { issuance: Some(issuance), ..flow.value };
                record.put(batch, &flow.id, Some(flow.version), self.wallet.now())?;
            }
        }
        if let [last] = self.of_grant(grant).await?.as_slice()
            && !in_flight
        {
            keys.extend(last.value.keys());
        }
        Ok(keys)
    }

    async fn of_grant(self, grant: &str) -> Result<Vec<Stored<Renewal>>> {
        self.wallet.vault.find(RENEWALS, &grant_tag(grant)).await
    }

    /// The flow, other than `passed_over`, that is already renewing this credential; or a new one.
    async fn find_or_start_flow(self, id: &str, grant: &str, passed_over: Option<&str>) -> Result<String> {
        let renewals = self.of_grant(grant).await?;
        for flow in self.wallet.vault.find::<IssuanceRecord>(ISSUANCES, &grant_tag(grant)).await? {
            if passed_over == Some(flow.id.as_str()) {
                continue;
            }
            if flow.value.renews.as_deref() == Some(id) && flow.value.expires_at(self.wallet.now()) > self.wallet.now()
            {
                return Ok(flow.id);
            }
            if self.wallet.flow_locks().is_leased_elsewhere(flow.value.lease.as_ref())
                || self.wallet.flow_locks().is_busy(&flow.id)
            {
                let message = "another credential of the same grant is being issued; try again shortly";
                return Err(Error::conflict(ErrorCode::RefreshInProgress, message).retryable());
            }
        }
        let renewal = renewals.iter().find(|renewal| renewal.id == id).ok_or_else(not_refreshable)?;
        let cx = self.wallet.context().await?;
        let renewal = renewal.value.with_siblings_from(renewals.iter().map(|stored| &stored.value));
        let issuance = Box::pin(Issuance::from_renewal(&cx, &renewal)).await?;
        let record = IssuanceRecord {
            renews: Some(id.to_owned()),
            lease: Some(self.wallet.flow_locks().new_lease(crate::wallet::flow::LEASE)),
            ..IssuanceRecord::new(issuance, cx.findings.all(), self.wallet.now())
        };
        let flow = new_id()?;
        let mut batch = WriteBatch::default();
        // Writing them again makes another process that starts a refresh of this grant lose its commit.
        for Stored { id, value: renewal, version } in &renewals {
            batch.expect(RENEWALS, id, Some(*version));
            put_renewal(&mut batch, id, renewal)?;
        }
        record.put(&mut batch, &flow, None, self.wallet.now())?;
        self.wallet.vault.commit(batch).await?;
        Ok(flow)
    }
}

pub(super) fn put_renewal(batch: &mut WriteBatch, credential: &str, renewal: &Renewal) -> Result<()> {
    batch.put(RENEWALS, credential, renewal, &[grant_tag(renewal.grant_id())]).map(drop)
}

fn not_refreshable() -> Error {
    let message = "its issuer gave no refresh token, so this credential takes a new offer";
    Error::unsupported(ErrorCode::NotRefreshable, message).by(Party::Issuer).at(Step::Token)
}
