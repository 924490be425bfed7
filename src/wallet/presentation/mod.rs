//! Reading a verifier's request into a consent view. Nothing is sent from here.

pub(super) mod approval;
pub(super) mod consent;
pub(super) mod holdings;
pub(super) mod linking;
mod record;
pub(super) mod sending;
pub(super) mod snapshot;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(super) use self::record::PresentationRecord;
use self::record::request_tag;
use self::snapshot::ConsentSnapshot;
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, wire_name};
use crate::finding::Finding;
use crate::input::{self, InputKind};
use crate::oid4vp::{self, ValidRequest, Verifier};
use crate::policy::{self};
use crate::store::{Stored, WriteBatch};
use crate::wallet::flow::{self};
use crate::wallet::history::{DisclosedCredential, HistoryEvent};
use crate::wallet::records::PRESENTATIONS;
use crate::wallet::{Consent, EventKind, Wallet, new_id, retry_on_conflict};

/// A request, and how far its answer has come.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct PresentationFlow {
    /// Names the flow in later calls.
    pub id: String,
    /// Where it stands.
    pub state: PresentationState,
    /// Who asks.
    pub verifier: Verifier,
    /// The rule of a policy that allowed or parked it.
    pub rule: Option<String>,
    /// What would be revealed, while consent is awaited.
    pub consent: Option<Consent>,
    /// What was revealed.
    pub disclosed: Vec<DisclosedCredential>,
    /// The credentials that were not sent, but that the answer told something about.
    pub inferred_elsewhere: Vec<DisclosedCredential>,
    /// Where to send the user's browser next. It can hold the response itself.
    pub redirect_uri: Option<String>,
    /// What to hand back to the Digital Credentials API.
    pub dc_api_response: Option<Value>,
    /// Why it failed.
    pub error: Option<Error>,
    /// What was tolerated.
    pub findings: Vec<Finding>,
    /// When the request came in.
    pub created_at: Timestamp,
    /// When the flow is forgotten.
    pub expires_at: Timestamp,
}

/// Where a [`PresentationFlow`] stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum PresentationState {
    /// Nothing has been sent; approve or decline.
    ConsentRequired,
    /// The response is on its way. It is never sent a second time.
    Sending,
    /// The verifier took the response, or the response was handed to the caller.
    Presented,
    /// The request was declined.
    Declined,
    /// The response may have left, and the verifier did not confirm it.
    Failed,
}

impl Wallet {
    /// Reads and authenticates a request (a link, JSON or a QR image), and gives its consent view.
    /// The same request read twice gives the same flow, for as long as that awaits consent.
    pub async fn start_presentation(&self, request: impl AsRef<[u8]>) -> Result<PresentationFlow> {
        InputKind::Request.require(InputKind::of(&request))?;
        let text = input::message(request.as_ref())?;
        let cx = self.context().await?;
        let request = Box::pin(oid4vp::read(&cx, &text, &self.runtime.config.verifiers)).await;
        self.presentation_flows().begin(&cx, request).await
    }

    /// As [`Self::start_presentation`], for a Digital Credentials API request. `origin` must be the
    /// one that the platform vouches for.
    pub async fn start_dc_api_presentation(&self, request: &Value, origin: &str) -> Result<PresentationFlow> {
        let cx = self.context().await?;
        let request = Box::pin(oid4vp::read_dc_api(&cx, request, origin, &self.runtime.config.verifiers)).await;
        self.presentation_flows().begin(&cx, request).await
    }

    /// A flow as it stands. While it awaits consent, the view is made anew from what the wallet
    /// holds now, and that view is the one that a plain approval sends.
    pub async fn presentation(&self, id: &str) -> Result<PresentationFlow> {
        retry_on_conflict(|| async {
            let Stored { value: mut record, version, .. } = self.presentation_flows().get(id).await?;
            // While an approval is at work, what it approved must not change under it.
            if record.state != PresentationState::ConsentRequired || self.flow_locks().is_busy(id) {
                return self.presentation_flows().current_view(id, record).await;
            }
            self.credential_store().freshen_status(record.rules().iter()).await?;
            let shown_before = record.shown.clone();
            let rule_before = record.rule.clone();
            let consent = self.presentation_flows().make_view(&mut record).await?;
            if record.shown != shown_before || record.rule != rule_before {
                let mut batch = WriteBatch::default();
                record.put(&mut batch, id, Some(version))?;
                self.vault.commit(batch).await?;
            }
            Ok(record.view(id, Some(consent)))
        })
        .await
    }

    /// The flows that have not expired, oldest first and without their consent views.
    pub async fn presentations(&self) -> Result<Vec<PresentationFlow>> {
        let records = self.vault.list::<PresentationRecord>(PRESENTATIONS).await?.into_iter();
        let mut flows = Vec::new();
        for stored in records {
            if stored.value.expires_at > self.now() {
                flows.push(self.presentation_flows().current_view(&stored.id, stored.value).await?);
            }
        }
        flows.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(flows)
    }
}

/// A wallet's presentations, from the request to the verifier's answer.
#[derive(Clone, Copy)]
pub(super) struct PresentationFlows<'a> {
    pub(super) wallet: &'a Wallet,
}

impl PresentationFlows<'_> {
    pub(super) async fn get(self, id: &str) -> Result<Stored<PresentationRecord>> {
        let stored = self.wallet.vault.get::<PresentationRecord>(PRESENTATIONS, id).await?;
        flow::found(stored.filter(|stored| stored.value.expires_at > self.wallet.now()), id)
    }

    /// A sender that is gone may have finished since `record` was read, so it is read again.
    async fn current_view(self, id: &str, record: PresentationRecord) -> Result<PresentationFlow> {
        if record.state != PresentationState::Sending || self.wallet.flow_locks().is_busy(id) {
            return Ok(record.view(id, None));
        }
        let record = self.wallet.vault.get(PRESENTATIONS, id).await?.map_or(record, |stored| stored.value);
        Ok(self.settled_view(id, record, self.wallet.flow_locks().is_busy(id)))
    }

    /// Forgets, in `batch`, the responses that ended flows keep for a repeated call, where they
    /// hold this credential.
    pub(super) async fn drop_responses(self, batch: &mut WriteBatch, credential: &str) -> Result<()> {
        for Stored { id, value: mut record, version } in
            self.wallet.vault.list::<PresentationRecord>(PRESENTATIONS).await?
        {
            let has_response = record.redirect_uri.is_some() || record.dc_api_response.is_some();
            if has_response && record.disclosed.iter().any(|shared| shared.credential == credential) {
                record.redirect_uri = None;
                record.dc_api_response = None;
                record.put(batch, &id, Some(version))?;
            }
        }
        Ok(())
    }

    /// A flow that is `Sending` with nobody at work on it was cut short, and reads as failed.
    pub(super) fn settled_view(self, id: &str, mut record: PresentationRecord, busy_here: bool) -> PresentationFlow {
        if record.state == PresentationState::Sending
            && !busy_here
            && !self.wallet.flow_locks().is_leased_elsewhere(record.lease.as_ref())
        {
            let message =
                "the wallet stopped while sending; the verifier may have the response, so it is not sent again";
            record.state = PresentationState::Failed;
            record.error = Some(
                Error::of(ErrorKind::Network, ErrorCode::OutcomeUnknown, message).by(Party::Wallet).at(Step::Response),
            );
        }
        record.view(id, None)
    }

    async fn begin(self, cx: &Context, request: Result<ValidRequest>) -> Result<PresentationFlow> {
        let mut batch = WriteBatch::default();
        let request = match request.blame(Party::Verifier, Step::Request) {
            Err(error) if matches!(error.kind(), ErrorKind::Verification | ErrorKind::Denied) => {
                self.wallet.history_log().append(
                    &mut batch,
                    HistoryEvent::Refused,
                    "",
                    Vec::new(),
                    Some(error.to_string()),
                )?;
                self.wallet.vault.commit(batch).await?;
                return Err(error);
            }
            other => other?,
        };
        let tag = request_tag(&request)?;
        let begin = retry_on_conflict(|| self.find_or_begin(cx, &tag, &request));
        self.wallet.flow_locks().with_flow_lock(&tag, Box::pin(begin)).await
    }

    async fn find_or_begin(self, cx: &Context, tag: &str, request: &ValidRequest) -> Result<PresentationFlow> {
        let same = self.wallet.vault.find::<PresentationRecord>(PRESENTATIONS, tag).await?;
        if let Some(open) =
            same.iter().find(|flow| flow.value.rule.is_none() && flow.value.expires_at > self.wallet.now())
        {
            return self.wallet.presentation(&open.id).await;
        }
        let mut batch = WriteBatch::default();
        batch.expect_no_other(PRESENTATIONS, tag, &same);
        let id = new_id()?;
        let mut record = PresentationRecord::new(cx, request.clone(), self.wallet.now());
        let consent = self.make_view(&mut record).await?;
        record.put_tagged(&mut batch, &id, None, Some(tag.to_owned()))?;
        batch.skip_sync();
        self.wallet.vault.commit(batch).await?;
        self.wallet.announce(EventKind::Presentation, &id, wire_name(&record.state));
        Ok(record.view(&id, Some(consent)))
    }

    /// The consent view. `record` is left with what it showed.
    async fn make_view(self, record: &mut PresentationRecord) -> Result<Consent> {
        let request = &record.request;
        let holdings = self.wallet.credential_store().holdings_for(request, record.covered_types()).await?;
        let held = holdings.held_for(request, self.wallet);
        let assessment = policy::assess_parked(request, &held, record.rules());
        let records = holdings.by_id();
        let mut consent =
            self.wallet.views().consent(request, &assessment, &records, assessment.least().unwrap_or_default());
        consent.obstacle = assessment.objection(&held);
        // They are opened for every request that cannot be met, so the time tells nothing of the reason.
        if let Some(query) = request.query().filter(|_| !consent.satisfied && record.rule.is_none()) {
            let mut others = self.wallet.credential_store().near_misses_of_other_types(query).await?;
            for item in consent.items.iter_mut().filter(|it| it.candidates.is_empty() && it.near_misses.is_empty()) {
                item.near_misses = others.remove(&item.id).unwrap_or_default();
            }
        }
        record.rule = assessment.rule().cloned();
        record.shown = ConsentSnapshot::clone(&consent.snapshot);
        Ok(consent)
    }
}
