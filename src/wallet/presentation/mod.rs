//! Reading a verifier's request into a consent view. Nothing is sent from here.

pub(super) mod approval;
pub(super) mod consent;
pub(super) mod holdings;
pub(super) mod linking;
pub(super) mod sending;
pub(super) mod shown;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::shown::Shown;
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, wire_name};
use crate::finding::Finding;
use crate::input::{self, InputKind};
use crate::oid4vp::{self, ValidRequest, Verifier};
use crate::policy::{self, PolicyRule};
use crate::store::{Stored, Version, WriteBatch};
use crate::wallet::flow::{self, KEEP_FINISHED};
use crate::wallet::history::{DisclosedCredential, HistoryEvent};
use crate::wallet::jobs::Job;
use crate::wallet::records::PRESENTATIONS;
use crate::wallet::{Consent, EventKind, Wallet, new_id, retry_on_conflict};

/// Seconds for which a request waits for consent, unless it expires sooner itself.
const CONSENT_TIME: i64 = 900;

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

/// The stored flow. It names claims and holds no value, so a deleted credential leaves none here.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PresentationRecord {
    pub(super) request: ValidRequest,
    pub(super) state: PresentationState,
    /// The consent view that was last made.
    #[serde(flatten)]
    pub(super) shown: Shown,
    /// The rule that took the flow. No answer goes beyond it.
    #[serde(rename = "permit", default, skip_serializing_if = "Option::is_none")]
    pub(super) rule: Option<PolicyRule>,
    /// All the rules that bear on a parked request. Each view takes `rule` from among them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) parked_under: Vec<PolicyRule>,
    pub(super) disclosed: Vec<DisclosedCredential>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) inferred_elsewhere: Vec<DisclosedCredential>,
    pub(super) redirect_uri: Option<String>,
    pub(super) dc_api_response: Option<Value>,
    pub(super) lease: Option<flow::Lease>,
    pub(super) error: Option<Error>,
    pub(super) findings: Vec<Finding>,
    pub(super) created_at: Timestamp,
    pub(super) expires_at: Timestamp,
}

impl PresentationRecord {
    pub(super) fn new(cx: &Context, request: ValidRequest, now: Timestamp) -> Self {
        Self {
            expires_at: consent_ends(&request, now),
            request,
            state: PresentationState::ConsentRequired,
            shown: Shown::default(),
            rule: None,
            parked_under: Vec::new(),
            disclosed: Vec::new(),
            inferred_elsewhere: Vec::new(),
            redirect_uri: None,
            dc_api_response: None,
            lease: None,
            error: None,
            findings: cx.findings.all(),
            created_at: now,
        }
    }

    /// The rules under which a person decides on it.
    pub(super) fn rules(&self) -> &[PolicyRule] {
        if self.parked_under.is_empty() { self.rule.as_slice() } else { &self.parked_under }
    }

    /// The types that those rules cover; none for any.
    pub(super) fn covered_types(&self) -> Option<Vec<String>> {
        self.rule.as_ref().and_then(|_| policy::covered_types(self.rules()))
    }

    /// For an answer that never left. The wait for consent does not start over.
    pub(super) fn return_to_consent(&mut self) {
        self.state = PresentationState::ConsentRequired;
        self.expires_at = consent_ends(&self.request, self.created_at);
    }

    /// `over` is the version that this one replaces; the commit fails if another got there first.
    pub(super) fn put(&self, batch: &mut WriteBatch, id: &str, over: Option<Version>) -> Result<Version> {
        batch.expect(PRESENTATIONS, id, over);
        batch.schedule(&Job::Presentation(id).to_string(), self.expires_at);
        let is_open = self.state == PresentationState::ConsentRequired;
        let tags = if is_open { vec![flow::OPEN.to_owned(), request_tag(&self.request)?] } else { Vec::new() };
        batch.put(PRESENTATIONS, id, self, &tags)
    }

    pub(super) fn leave_consent(&mut self, state: PresentationState, now: Timestamp) {
        self.state = state;
        self.expires_at = now.plus(KEEP_FINISHED);
    }

    pub(super) fn view(self, id: &str, consent: Option<Consent>) -> PresentationFlow {
        PresentationFlow {
            id: id.to_owned(),
            state: self.state,
            verifier: self.request.verifier().clone(),
            rule: self.rule.map(|rule| rule.name),
            consent,
            disclosed: self.disclosed,
            inferred_elsewhere: self.inferred_elsewhere,
            redirect_uri: self.redirect_uri,
            dc_api_response: self.dc_api_response,
            error: self.error,
            findings: self.findings,
            created_at: self.created_at,
            expires_at: self.expires_at,
        }
    }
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
            let before = (record.shown.clone(), record.rule.clone());
            let consent = self.presentation_flows().make_view(&mut record).await?;
            if (&record.shown, &record.rule) != (&before.0, &before.1) {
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
            let has_response = record.redirect_uri.take().is_some() | record.dc_api_response.take().is_some();
            if has_response && record.disclosed.iter().any(|shared| shared.credential == credential) {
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
                return self.wallet.vault.commit(batch).await.and(Err(error));
            }
            other => other?,
        };
        let tag = request_tag(&request)?;
        self.wallet.flow_locks().with_flow_lock(&tag, Box::pin(self.find_or_begin(cx, &tag, request))).await
    }

    async fn find_or_begin(self, cx: &Context, tag: &str, request: ValidRequest) -> Result<PresentationFlow> {
        let mut same = self.wallet.vault.find::<PresentationRecord>(PRESENTATIONS, tag).await?.into_iter();
        if let Some(open) = same.find(|flow| flow.value.rule.is_none() && flow.value.expires_at > self.wallet.now()) {
            return self.wallet.presentation(&open.id).await;
        }
        let mut batch = WriteBatch::default();
        let id = new_id()?;
        let mut record = PresentationRecord::new(cx, request, self.wallet.now());
        let consent = self.make_view(&mut record).await?;
        record.put(&mut batch, &id, None)?;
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
        let shown = Shown::of_view(&assessment, &records);
        record.rule = assessment.rule().cloned();
        record.shown = shown;
        Ok(consent)
    }
}

fn consent_ends(request: &ValidRequest, begun: Timestamp) -> Timestamp {
    let own_end = request.expires_at().map(|end| end.plus(crate::clock::SKEW));
    own_end.into_iter().fold(begun.plus(CONSENT_TIME), Ord::min)
}

fn request_tag(request: &ValidRequest) -> Result<String> {
    Ok(format!("request:{}", hex::encode(crate::crypto::sha256(serde_json::to_vec(request).map_err(Error::internal)?))))
}
