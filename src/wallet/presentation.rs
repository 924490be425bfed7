//! Reading a verifier's request into a consent view. Nothing is sent from here.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::flow::{self, KEEP_FINISHED};
use super::history::{HistoryEvent, Shared};
use super::holdings::Holdings;
use super::jobs::Job;
use super::records::{CredentialRecord, PRESENTATIONS};
use super::{Consent, EventKind, Wallet, new_id, until_settled};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::{Blame, Error, ErrorKind, Party, Result, Step, wire_name};
use crate::finding::Finding;
use crate::input::{self, InputKind};
use crate::oid4vp::{self, ValidRequest, Verifier};
use crate::query::{Held, Pick};
use crate::store::{Batch, Stored, Version};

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
    /// What would be revealed, while consent is awaited.
    pub consent: Option<Consent>,
    /// What was revealed.
    pub disclosed: Vec<Shared>,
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
    /// The default selection of the consent view that was last shown; none when nothing matched.
    pub(super) shown: Option<Vec<(Pick, Shared)>>,
    pub(super) disclosed: Vec<Shared>,
    pub(super) redirect_uri: Option<String>,
    pub(super) dc_api_response: Option<Value>,
    pub(super) lease: Option<flow::Lease>,
    pub(super) error: Option<Error>,
    pub(super) findings: Vec<Finding>,
    pub(super) created_at: Timestamp,
    pub(super) expires_at: Timestamp,
}

impl PresentationRecord {
    /// `over` is the version that this one replaces; the commit fails if another got there first.
    pub(super) fn put(&self, batch: &mut Batch, id: &str, over: Option<Version>) -> Result<Version> {
        batch.expect(PRESENTATIONS, id, over);
        batch.schedule(&Job::Presentation(id).to_string(), self.expires_at);
        batch.put(PRESENTATIONS, id, self, &[])
    }

    pub(super) fn leave_consent(&mut self, state: PresentationState, now: Timestamp) {
        self.state = state;
        self.expires_at = now.plus(KEEP_FINISHED);
    }

    pub(super) fn view(self, id: &str, consent: Option<Consent>) -> PresentationFlow {
        let Self { state, disclosed, redirect_uri, dc_api_response, error, findings, created_at, expires_at, .. } =
            self;
        let (id, verifier) = (id.to_owned(), self.request.verifier().clone());
        PresentationFlow {
            id,
            state,
            verifier,
            consent,
            disclosed,
            redirect_uri,
            dc_api_response,
            error,
            findings,
            created_at,
            expires_at,
        }
    }
}

impl Wallet {
    /// Reads and authenticates a request (a link, JSON or a QR image), and gives its consent view.
    pub async fn start_presentation(&self, request: impl AsRef<[u8]>) -> Result<PresentationFlow> {
        InputKind::Request.require(InputKind::of(&request))?;
        let (text, cx) = (input::message(request.as_ref())?, self.context().await?);
        let request = Box::pin(oid4vp::read(&cx, &text, &self.runtime.config.verifiers)).await;
        self.begin_presentation(&cx, request).await
    }

    /// As [`Self::start_presentation`], for a Digital Credentials API request. `origin` must be the
    /// one that the platform vouches for.
    pub async fn start_dc_api_presentation(&self, request: &Value, origin: &str) -> Result<PresentationFlow> {
        let cx = self.context().await?;
        let request = Box::pin(oid4vp::read_dc_api(&cx, request, origin, &self.runtime.config.verifiers)).await;
        self.begin_presentation(&cx, request).await
    }

    /// A flow as it stands. While it awaits consent, the view is made anew from what the wallet
    /// holds now, and that view is the one that a plain approval sends.
    pub async fn presentation(&self, id: &str) -> Result<PresentationFlow> {
        until_settled(|| async {
            let Stored { value: mut record, version, .. } = self.presentation_record(id).await?;
            if record.state != PresentationState::ConsentRequired {
                return Ok(self.settled_view(id, record, self.is_busy(id)));
            }
            let (consent, shown) = self.ask(&record.request).await?;
            if shown != record.shown {
                record.shown = shown;
                let mut batch = Batch::default();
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
        let live = records.filter(|stored| stored.value.expires_at > self.now());
        let mut flows: Vec<_> =
            live.map(|stored| self.settled_view(&stored.id, stored.value, self.is_busy(&stored.id))).collect();
        flows.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(flows)
    }

    pub(super) async fn presentation_record(&self, id: &str) -> Result<Stored<PresentationRecord>> {
        let stored = self.vault.get::<PresentationRecord>(PRESENTATIONS, id).await?;
        flow::found(stored.filter(|stored| stored.value.expires_at > self.now()), id)
    }

    /// A flow that is `Sending` with nobody at work on it was cut short, and reads as failed.
    pub(super) fn settled_view(&self, id: &str, mut record: PresentationRecord, busy_here: bool) -> PresentationFlow {
        if record.state == PresentationState::Sending && !busy_here && !self.is_leased_elsewhere(record.lease.as_ref())
        {
            let message =
                "the wallet stopped while sending; the verifier may have the response, so it is not sent again";
            record.state = PresentationState::Failed;
            record.error =
                Some(Error::new(ErrorKind::Network, "outcome_unknown", message).by(Party::Wallet).at(Step::Response));
        }
        record.view(id, None)
    }

    /// The holdings as the query engine sees them for this request.
    pub(super) fn held_for<'a>(&self, request: &ValidRequest, holdings: &'a Holdings) -> Vec<Held<'a>> {
        let now = self.now();
        holdings.held(|record: &CredentialRecord| {
            record.is_presentable(now).and_then(|()| request.accepts(&record.credential, record.key_algorithm))
        })
    }

    async fn begin_presentation(&self, cx: &Context, request: Result<ValidRequest>) -> Result<PresentationFlow> {
        let mut batch = Batch::default();
        let request = match request.blame(Party::Verifier, Step::Request) {
            Err(error) if matches!(error.kind(), ErrorKind::Verification | ErrorKind::Denied) => {
                self.log(&mut batch, HistoryEvent::Refused, "", Vec::new(), Some(error.to_string()))?;
                return self.vault.commit(batch).await.and(Err(error));
            }
            other => other?,
        };
        let (consent, shown) = self.ask(&request).await?;
        let (id, now) = (new_id()?, self.now());
        let own_end = request.expires_at().map(|end| end.plus(crate::clock::SKEW));
        let record = PresentationRecord {
            expires_at: own_end.into_iter().fold(now.plus(CONSENT_TIME), Ord::min),
            request,
            state: PresentationState::ConsentRequired,
            shown,
            disclosed: Vec::new(),
            redirect_uri: None,
            dc_api_response: None,
            lease: None,
            error: None,
            findings: cx.findings.all(),
            created_at: now,
        };
        record.put(&mut batch, &id, None)?;
        self.vault.commit(batch).await?;
        self.announce(EventKind::Presentation, &id, wire_name(&record.state));
        Ok(record.view(&id, Some(consent)))
    }

    async fn ask(&self, request: &ValidRequest) -> Result<(Consent, Option<Vec<(Pick, Shared)>>)> {
        let Some(query) = request.query() else { return Ok((Consent::of(request), Some(Vec::new()))) };
        let holdings = self.holdings(query).await?;
        let held = self.held_for(request, &holdings);
        let evaluation = query.evaluate(&held).blame(Party::Verifier, Step::Selection)?;
        let selection = query.select(&evaluation, &held, &|_, _| true).blame(Party::Verifier, Step::Selection)?;
        let picks = selection.map(|selection| selection.picks);
        let consent = self.consent(request, &holdings, evaluation, picks.as_deref());
        let with_claims = |pick: Pick| {
            let shared =
                Shared::revealing(&pick.credential, &holdings.get(&pick.credential)?.value.credential, &pick.claims);
            Some((pick, shared))
        };
        Ok((consent, picks.map(|picks| picks.into_iter().filter_map(with_claims).collect())))
    }
}
