//! A presentation flow as it is stored.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::snapshot::ConsentSnapshot;
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::oid4vp::ValidRequest;
use crate::policy::{self, PolicyRule};
use crate::store::{Version, WriteBatch};
use crate::wallet::Consent;
use crate::wallet::flow::{self, KEEP_FINISHED};
use crate::wallet::history::DisclosedCredential;
use crate::wallet::jobs::Job;
use crate::wallet::records::PRESENTATIONS;

use super::{PresentationFlow, PresentationState};

/// Seconds for which a request waits for consent, unless it expires sooner itself.
const CONSENT_TIME: i64 = 900;

/// The stored flow. It names claims and holds no value, so a deleted credential leaves none here.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::wallet) struct PresentationRecord {
    pub(in crate::wallet) request: ValidRequest,
    pub(in crate::wallet) state: PresentationState,
    /// The consent view that was last made.
    #[serde(flatten)]
    pub(in crate::wallet) shown: ConsentSnapshot,
    /// The rule that took the flow. No answer goes beyond it.
    #[serde(rename = "permit", default, skip_serializing_if = "Option::is_none")]
    pub(in crate::wallet) rule: Option<PolicyRule>,
    /// All the rules that bear on a parked request. Each view takes `rule` from among them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(in crate::wallet) parked_under: Vec<PolicyRule>,
    pub(in crate::wallet) disclosed: Vec<DisclosedCredential>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(in crate::wallet) inferred_elsewhere: Vec<DisclosedCredential>,
    pub(in crate::wallet) redirect_uri: Option<String>,
    pub(in crate::wallet) dc_api_response: Option<Value>,
    pub(in crate::wallet) lease: Option<flow::Lease>,
    pub(in crate::wallet) error: Option<Error>,
    pub(in crate::wallet) findings: Vec<Finding>,
    pub(in crate::wallet) created_at: Timestamp,
    pub(in crate::wallet) expires_at: Timestamp,
}

impl PresentationRecord {
    pub(in crate::wallet) fn new(cx: &Context, request: ValidRequest, now: Timestamp) -> Self {
        Self {
            expires_at: consent_ends(&request, now),
            request,
            state: PresentationState::ConsentRequired,
            shown: ConsentSnapshot::default(),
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
    pub(in crate::wallet) fn rules(&self) -> &[PolicyRule] {
        if self.parked_under.is_empty() { self.rule.as_slice() } else { &self.parked_under }
    }

    /// The types that those rules cover; none for any.
    pub(in crate::wallet) fn covered_types(&self) -> Option<Vec<String>> {
        self.rule.as_ref().and_then(|_| policy::covered_types(self.rules()))
    }

    /// For an answer that never left. The wait for consent does not start over.
    pub(in crate::wallet) fn return_to_consent(&mut self) {
        self.state = PresentationState::ConsentRequired;
        self.expires_at = consent_ends(&self.request, self.created_at);
    }

    /// `over` is the version that this one replaces; the commit fails if another got there first.
    pub(in crate::wallet) fn put(&self, batch: &mut WriteBatch, id: &str, over: Option<Version>) -> Result<Version> {
        let is_open = self.state == PresentationState::ConsentRequired;
        let tag = is_open.then(|| request_tag(&self.request)).transpose()?;
        self.put_tagged(batch, id, over, tag)
    }

    /// `request_tag` is given while it awaits consent, so that the same request finds it again.
    pub(super) fn put_tagged(
        &self,
        batch: &mut WriteBatch,
        id: &str,
        over: Option<Version>,
        request_tag: Option<String>,
    ) -> Result<Version> {
        batch.expect(PRESENTATIONS, id, over);
        batch.schedule(&Job::Presentation(id).to_string(), self.expires_at);
        let tags = request_tag.map(|tag| vec![flow::OPEN.to_owned(), tag]).unwrap_or_default();
        batch.put(PRESENTATIONS, id, self, &tags)
    }

    pub(in crate::wallet) fn leave_consent(&mut self, state: PresentationState, now: Timestamp) {
        self.state = state;
        self.expires_at = now.plus(KEEP_FINISHED);
    }

    pub(in crate::wallet) fn view(self, id: &str, consent: Option<Consent>) -> PresentationFlow {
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

fn consent_ends(request: &ValidRequest, begun: Timestamp) -> Timestamp {
    let own_end = request.expires_at().map(|end| end.plus(crate::clock::SKEW));
    own_end.into_iter().fold(begun.plus(CONSENT_TIME), Ord::min)
}

pub(super) fn request_tag(request: &ValidRequest) -> Result<String> {
    Ok(format!("request:{}", hex::encode(crate::crypto::sha256(serde_json::to_vec(request).map_err(Error::internal)?))))
}
