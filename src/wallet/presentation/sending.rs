//! Answering a request, at most once.
//!
//! The response is signed first. One commit then marks the flow as sending, uses up the copies and
//! writes the history, and under a policy the audit entry and the rule's count; only the caller
//! whose commit wins sends anything.

use super::PresentationRecord;
use crate::context::Context;
use crate::crypto::{KeyHandle, KeyPurpose, Keys, Role, Signer};
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, wire_name};
use crate::finding::{Finding, Severity};
use crate::net;
use crate::oid4vp::{self, Authentication, SelectedCredential, ValidRequest, VpAuthorizationResponse};
use crate::query::Choice;
use crate::store::{Stored, Version, WriteBatch};
use crate::wallet::credentials::copies::mark_as_reused;
use crate::wallet::enforcement::request::forget_replay_mark;
use crate::wallet::flow::{LEASE, STORE_RETRIES, STORE_RETRY_PAUSE, merge_findings};
use crate::wallet::history::{HistoryEntry, HistoryEvent};
use crate::wallet::keys::KeyStore;
use crate::wallet::presentation::PresentationFlows;
use crate::wallet::records::{CREDENTIALS, CredentialRecord, HISTORY, IDENTITIES};
use crate::wallet::{Consent, EventKind, PresentationFlow, PresentationState, Verdict, Wallet, retry_on_conflict};

/// A flow that is stored as sending, and its response.
pub(in crate::wallet) struct CommittedResponse {
    pub(in crate::wallet) record: PresentationRecord,
    version: Version,
    response: VpAuthorizationResponse,
    /// Each credential whose copy was used up, as it was before.
    spent: Vec<(String, CredentialRecord)>,
}

/// Either this caller must send, or someone already has.
enum SendRight {
    Ours(Box<CommittedResponse>),
    Taken(Box<PresentationRecord>),
}

impl Wallet {
    /// Sends what the consent view showed, or else `selection`, which is checked against the
    /// request. Approving again sends nothing, and gives the same outcome.
    ///
    /// After a retryable error nothing has left, and the flow still awaits consent.
    pub async fn approve(&self, id: &str, selection: Option<&[Choice]>) -> Result<PresentationFlow> {
        self.approve_view(id, None, selection).await
    }

    /// As [`Self::approve`]. With `view`, it answers that one, whichever the flow has shown since.
    pub(crate) async fn approve_view(
        &self,
        id: &str,
        view: Option<&Consent>,
        selection: Option<&[Choice]>,
    ) -> Result<PresentationFlow> {
        let work = async {
            let cx = self.context().await?;
            let record = self.presentation_flows().get(id).await?.value;
            if record.state == PresentationState::ConsentRequired {
                self.credential_store().freshen_status(record.rule.iter()).await?;
            }
            match self
                .flow_locks()
                .retry_in_turn(|| self.presentation_flows().commit_to_answer(&cx, id, view, selection))
                .await?
            {
                SendRight::Ours(committed) => self.presentation_flows().send(&cx, id, *committed).await,
                SendRight::Taken(record) if record.state == PresentationState::Declined => Err(already(&record)),
                SendRight::Taken(record) => outcome(self.presentation_flows().settled_view(id, *record, false)),
            }
        };
        self.flow_locks().with_flow_lock(id, Box::pin(work)).await
    }

    /// Tells the verifier `access_denied`, and nothing about why.
    pub async fn decline(&self, id: &str) -> Result<PresentationFlow> {
        self.flow_locks()
            .with_flow_lock(id, Box::pin(retry_on_conflict(|| self.presentation_flows().decline_once(id))))
            .await
    }
}

impl PresentationFlows<'_> {
    async fn decline_once(self, id: &str) -> Result<PresentationFlow> {
        let cx = self.wallet.context().await?;
        let Stored { value: mut record, version, .. } = self.get(id).await?;
        match record.state {
            PresentationState::ConsentRequired => {}
            PresentationState::Declined => return Ok(record.view(id, None)),
            _ => return Err(already(&record)),
        }
        let reason = record.shown.picks.is_none().then(|| "no credential matched".to_owned());
        record.leave_consent(PresentationState::Declined, self.wallet.now());
        let mut batch = WriteBatch::default();
        let version = record.put(&mut batch, id, Some(version))?;
        self.wallet.history_log().append(
            &mut batch,
            HistoryEvent::Declined,
            &record.request.verifier().client_id,
            Vec::new(),
            reason,
        )?;
        self.wallet.audit_log().append_for_request(&mut batch, Verdict::Declined, id, &record, None)?;
        self.wallet.vault.commit(batch).await?;
        self.wallet.announce(EventKind::Presentation, id, wire_name(&record.state));
        Ok(self.send_refusal(&cx, id, record, version).await)
    }

    /// OpenID4VP 1.0 §8.5: `access_denied`. The refusal stands whether or not the verifier hears of it.
    pub(in crate::wallet) async fn send_refusal(
        self,
        cx: &Context,
        id: &str,
        mut record: PresentationRecord,
        version: Version,
    ) -> PresentationFlow {
        let delivered = async { oid4vp::deliver(cx, &oid4vp::decline(cx, &record.request)?).await };
        match delivered.await.blame(Party::Verifier, Step::Response) {
            Ok(delivery) => {
                record.redirect_uri = delivery.redirect_uri;
                record.dc_api_response = delivery.dc_api_response;
            }
            Err(error) => record.findings.push(Finding::from_error(Severity::Info, &error)),
        }
        // The caller carries such a response to the verifier, and may ask for it again.
        if (record.redirect_uri.is_some() || record.dc_api_response.is_some())
            && let Err(error) = self.store_outcome(id, &record, version, None).await
        {
            tracing::warn!(code = error.code(), "the response of a declined flow was not stored");
        }
        record.view(id, None)
    }

    async fn commit_to_answer(
        self,
        cx: &Context,
        id: &str,
        view: Option<&Consent>,
        selection: Option<&[Choice]>,
    ) -> Result<SendRight> {
        let Stored { value: mut record, version, .. } = self.get(id).await?;
        if record.state != PresentationState::ConsentRequired {
            return Ok(SendRight::Taken(Box::new(record)));
        }
        if let Some(view) = view {
            record.shown.clone_from(&view.snapshot);
        }
        match self.commit_answer(cx, id, record, Some(version), selection, WriteBatch::default()).await {
            Ok(committed) => Ok(SendRight::Ours(Box::new(committed))),
            // What stood in the way may be another node's answer to this very flow.
            Err(error) => match self.get(id).await {
                Ok(stored) if stored.version != version && error.kind() != ErrorKind::Storage => {
                    Err(Error::conflict(ErrorCode::WriteConflict, "the flow has just changed").retryable())
                }
                _ => Err(error),
            },
        }
    }

    /// Signs the answer, and commits it with `batch` over the flow's version, if it has one yet.
    pub(in crate::wallet) async fn commit_answer(
        self,
        cx: &Context,
        id: &str,
        mut record: PresentationRecord,
        version: Option<Version>,
        selection: Option<&[Choice]>,
        mut batch: WriteBatch,
    ) -> Result<CommittedResponse> {
        self.expect_verifier_anchors(&mut batch, &record).await?;
        let (answer, picks) = self.approved(&record, selection).await.blame(Party::User, Step::Selection)?;
        if let Some(rule) = &record.rule {
            let against = picks.iter().find_map(|(pick, Stored { value: held, .. })| {
                let objection = rule.scope.objection(&held.credential, &pick.claims);
                objection
                    .or_else(|| rule.scope.objection_to_status(&held.credential, held.status_age(self.wallet.now())))
            });
            if let Some(objection) = against {
                return Err(rule.refuses(&objection));
            }
            self.wallet.enforcement().count_use(&mut batch, rule).await?;
        }
        let keys = self.wallet.key_store().providers().await?;
        let mut spent = Vec::new();
        let mut answers = Vec::new();
        for (pick, stored) in &picks {
            // Also a copy that serves again may be deleted, revoked or renewed meanwhile.
            batch.expect(CREDENTIALS, &stored.id, Some(stored.version));
            let signer = self.wallet.credential_store().signer(&keys, pick, &stored.value).await?;
            answers.push(SelectedCredential { pick, credential: &stored.value.credential, signer });
            // OpenID4VP 1.0 §15.5: each copy of a batch is presented once, while unused ones last.
            if stored.value.unused() == 0 {
                mark_as_reused(&mut batch, stored)?;
            } else if !spent.iter().any(|(spent, _)| *spent == stored.id) {
                self.wallet.credential_store().use_copy(&mut batch, stored).await?;
                spent.push((stored.id.clone(), stored.value.clone()));
            }
        }
        let identity = self.wallet.key_store().id_token_signer(&keys, &record.request, &mut batch).await?;
        let response = oid4vp::build_response(cx, &record.request, &answers, identity.as_ref())
            .await
            .blame(Party::Wallet, Step::Response)?;

        record.disclosed = answer.sent();
        record.inferred_elsewhere = answer.unsent;
        record.leave_consent(PresentationState::Sending, self.wallet.now());
        record.lease = Some(
            self.wallet.flow_locks().new_lease(LEASE + self.wallet.runtime.config.network.timeout.as_secs() as i64),
        );
        let version = record.put(&mut batch, id, version)?;
        let verdict = if is_unattended(&record) { Verdict::Allow } else { Verdict::Approved };
        self.wallet.audit_log().append_for_request(&mut batch, verdict, id, &record, None)?;
        let entry = HistoryEntry {
            credentials: record.disclosed.clone(),
            inferred_elsewhere: record.inferred_elsewhere.clone(),
            ..self.wallet.history_log().entry(HistoryEvent::Presented, &record.request.verifier().client_id)
        };
        batch.append(HISTORY, &entry)?;
        if let Err(error) = self.wallet.vault.commit(batch).await {
            // A commit whose answer was lost may have been applied, and then nobody else will send.
            let is_ours = |stored: Stored<PresentationRecord>| stored.version == version;
            if error.kind() != ErrorKind::Storage || !self.get(id).await.is_ok_and(is_ours) {
                return Err(error);
            }
        }
        Ok(CommittedResponse { record, version, response, spent })
    }

    /// An anchor that vouched for the verifier may have been removed since the request was read. Makes `batch` fail if
    /// one changes before it is committed.
    async fn expect_verifier_anchors(self, batch: &mut WriteBatch, record: &PresentationRecord) -> Result<()> {
        let verifier = record.request.verifier();
        if verifier.anchor.is_none() {
            return Ok(());
        }
        let (cx, versions) = self.wallet.anchor_store().context_with_versions().await?;
        versions.expect(batch, verifier.all_anchors());
        let is_attested = verifier.authentication == Authentication::Attestation;
        let role = if is_attested { Role::VerifierAttestation } else { Role::Verifier };
        let remains = |reached: &String| {
            cx.anchors.iter().any(|it| it.roles.contains(&role) && it.certificate.fingerprint() == *reached)
        };
        // A rule, or the path to another of them, may rest on any one.
        if verifier.all_anchors().all(remains) {
            return Ok(());
        }
        let message = "an anchor that vouched for this verifier is no longer trusted";
        Err(Error::denied(ErrorCode::UntrustedVerifier, message).by(Party::User).at(Step::Request))
    }

    pub(in crate::wallet) async fn send(
        self,
        cx: &Context,
        id: &str,
        CommittedResponse { mut record, version, response, spent }: CommittedResponse,
    ) -> Result<PresentationFlow> {
        let delivered = oid4vp::deliver(cx, &response).await.blame(Party::Verifier, Step::Response);
        record.lease = None;
        merge_findings(&mut record.findings, cx.findings.all());
        let failure = delivered.as_ref().err().cloned();
        let kept = failure.clone().map(Error::without_peer_text);
        let unsent = failure.clone().filter(net::is_unsent);
        if unsent.is_some() {
            record.disclosed.clear();
            record.inferred_elsewhere.clear();
        }
        match delivered {
            Ok(delivery) => {
                record.state = PresentationState::Presented;
                record.redirect_uri = delivery.redirect_uri;
                record.dc_api_response = delivery.dc_api_response;
            }
            Err(_) if unsent.is_some() && !is_unattended(&record) => record.return_to_consent(),
            Err(_) => {
                record.state = PresentationState::Failed;
                record.error = kept.clone().map(Error::permanent);
            }
        }
        // What was sent is in the history already, so the caller gets the verifier's answer regardless.
        if let Err(error) = self.store_outcome(id, &record, version, kept.as_ref()).await {
            tracing::warn!(code = error.code(), "the outcome of a presentation was not stored");
        }
        self.wallet.announce(EventKind::Presentation, id, wire_name(&record.state));
        for (credential, before) in &spent {
            match unsent {
                Some(_) => self.wallet.credential_store().return_unused_copy(credential, before).await?,
                None => self.wallet.announce(EventKind::Credential, credential, "changed"),
            }
        }
        match unsent.or(failure.map(Error::permanent)) {
            Some(error) => Err(error),
            None => Ok(record.view(id, None)),
        }
    }

    /// Waits out a store that fails, since the flow would otherwise read as cut short.
    async fn store_outcome(
        self,
        id: &str,
        record: &PresentationRecord,
        over: Version,
        failure: Option<&Error>,
    ) -> Result<()> {
        let mut retries = STORE_RETRIES;
        loop {
            let mut batch = WriteBatch::default();
            record.put(&mut batch, id, Some(over))?;
            // Without this commit the flow counts as one that may have been sent, and is not sent again.
            if failure.is_none() {
                batch.skip_sync();
            }
            if let Some(error) = failure {
                let is_unsent = net::is_unsent(error);
                let detail = Some(if is_unsent { format!("nothing was sent: {error}") } else { error.to_string() });
                let verifier = &record.request.verifier().client_id;
                self.wallet.history_log().append(
                    &mut batch,
                    HistoryEvent::DeliveryFailed,
                    verifier,
                    Vec::new(),
                    detail.clone(),
                )?;
                self.wallet.audit_log().append_for_request(&mut batch, Verdict::Failed, id, record, detail)?;
                if is_unsent && is_unattended(record) {
                    forget_replay_mark(&mut batch, &record.request);
                }
            }
            match self.wallet.vault.commit(batch).await {
                Err(error) if error.is(ErrorCode::StoreFailed) && retries > 0 => retries -= 1,
                settled => return settled,
            }
            tokio::time::sleep(STORE_RETRY_PAUSE).await;
        }
    }
}

impl KeyStore<'_> {
    /// The key of a self-issued ID token: one per verifier, so that it is recognised there and nowhere else.
    async fn id_token_signer(
        self,
        keys: &Keys,
        request: &ValidRequest,
        batch: &mut WriteBatch,
    ) -> Result<Option<Signer>> {
        let Some(algorithm) = request.wants_id_token() else { return Ok(None) };
        let id = format!("{algorithm} {}", request.verifier().client_id);
        if let Some(stored) = self.wallet.vault.get::<KeyHandle>(IDENTITIES, &id).await? {
            return keys.signer(&stored.value).map(Some);
        }
        let key = keys.create(algorithm, KeyPurpose::Identity).await?;
        batch.expect(IDENTITIES, &id, None);
        batch.put(IDENTITIES, &id, &key, &[])?;
        keys.signer(&key).map(Some)
    }
}

fn is_unattended(record: &PresentationRecord) -> bool {
    record.rule.as_ref().is_some_and(|rule| !rule.ask)
}

fn outcome(flow: PresentationFlow) -> Result<PresentationFlow> {
    flow.error.clone().map_or(Ok(flow), Err)
}

fn already(record: &PresentationRecord) -> Error {
    Error::conflict(ErrorCode::WrongState, format!("the flow is already {}", wire_name(&record.state)))
        .at(Step::Response)
}
