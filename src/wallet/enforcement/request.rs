//! Answering a request by a policy's rules.
//!
//! One commit holds the decision, the replay mark, the rule's count, the flow and the used copies.
//! It expects all that was read, so whoever loses a race decides again.

use std::borrow::Cow;

use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step, wire_name};
use crate::input::{self, InputKind};
use crate::oid4vp::{self, ValidRequest};
use crate::policy::{self, ApplicableRule, MatchedRule, PolicyRule, RuleMatch};
use crate::store::{Version, WriteBatch};
use crate::wallet::enforcement::Enforcement;
use crate::wallet::enforcement::audit::AuditLog;
use crate::wallet::history::{HistoryEvent, shortened};
use crate::wallet::jobs::Job;
use crate::wallet::presentation::PresentationRecord;
use crate::wallet::presentation::sending::CommittedResponse;
use crate::wallet::presentation::snapshot::ConsentSnapshot;
use crate::wallet::records::{ANSWERED, AUDIT};
use crate::wallet::{AuditEntry, Decision, EventKind, PresentationState, Verdict, new_id};

/// Seconds for which a decided request is remembered, unless it is valid for longer.
const REMEMBERED: i64 = 30 * 86_400;

/// A valid request that nothing has been stored about.
pub(crate) struct IncomingRequest {
    cx: Context,
    pub(crate) request: ValidRequest,
}

/// What is left to do once a decision is stored.
enum FollowUp {
    Nothing,
    Send(Box<CommittedResponse>),
    Decline(Box<PresentationRecord>, Version),
}

impl Enforcement<'_> {
    /// `origin` is given for the Digital Credentials API. `transaction_types` add to the configured ones.
    pub(crate) async fn read_request(
        self,
        input: &[u8],
        origin: Option<&str>,
        transaction_types: &[String],
    ) -> Result<IncomingRequest> {
        let cx = self.wallet.context().await?;
        let mut options = Cow::Borrowed(&self.wallet.runtime.config.verifiers);
        if !transaction_types.is_empty() {
            options.to_mut().transaction_data_types.extend_from_slice(transaction_types);
        }
        let request = match origin {
            Some(origin) => {
                Box::pin(oid4vp::read_dc_api(&cx, &input::json(input, "the request")?, origin, &options)).await
            }
            None => {
                InputKind::Request.require(InputKind::of(input))?;
                Box::pin(oid4vp::read(&cx, &input::message(input)?, &options)).await
            }
        };
        Ok(IncomingRequest { request: request.blame(Party::Verifier, Step::Request)?, cx })
    }

    /// Presents, parks or declines. A dry run only says which it would be.
    pub(crate) async fn decide_request(
        self,
        incoming: &IncomingRequest,
        rules: &[MatchedRule<'_>],
        dry_run: bool,
    ) -> Decision {
        let decided = async {
            let id = new_id()?;
            let open = rules.iter().filter(|(_, matched)| *matched == RuleMatch::Admits);
            self.wallet.credential_store().freshen_status(open.map(|(rule, _)| *rule)).await?;
            let work = async {
                let (mut decision, next) = self
                    .wallet
                    .flow_locks()
                    .retry_in_turn(|| self.decide_request_once(&id, incoming, rules, dry_run))
                    .await?;
                match next {
                    FollowUp::Nothing => {}
                    FollowUp::Decline(record, version) => {
                        decision.presentation = Some(
                            self.wallet.presentation_flows().send_refusal(&incoming.cx, &id, *record, version).await,
                        );
                    }
                    FollowUp::Send(committed) => {
                        match self.wallet.presentation_flows().send(&incoming.cx, &id, *committed).await {
                            Ok(flow) => decision.presentation = Some(flow),
                            Err(error) => decision.error = Some(error.without_peer_text()),
                        }
                    }
                }
                Ok(decision)
            };
            self.wallet.flow_locks().with_flow_lock(&id, Box::pin(work)).await
        };
        match decided.await {
            Ok(decision) => decision,
            Err(error) => {
                let entry = self.wallet.audit_log().request_entry(Verdict::Failed, &incoming.request);
                self.wallet.audit_log().append(Decision::refusal(entry, Vec::new(), error), dry_run).await
            }
        }
    }

    /// What the rule that took this flow allowed then.
    pub(crate) async fn presentation_rule(
        self,
        id: &str,
    ) -> Result<(PresentationState, Option<PolicyRule>, ValidRequest)> {
        let PresentationRecord { state, rule, request, .. } = self.wallet.presentation_flows().get(id).await?.value;
        Ok((state, rule, request))
    }

    async fn decide_request_once(
        self,
        id: &str,
        incoming: &IncomingRequest,
        rules: &[MatchedRule<'_>],
        dry_run: bool,
    ) -> Result<(Decision, FollowUp)> {
        let IncomingRequest { cx, request } = incoming;
        let key = request.replay_key();
        let now = self.wallet.now();
        let mut batch = WriteBatch::default();
        if self.wallet.vault.get::<Timestamp>(ANSWERED, &key).await?.is_some() {
            let error =
                Error::of(ErrorKind::Conflict, ErrorCode::ReplayedRequest, "this request has been decided before");
            let entry = self.wallet.audit_log().request_entry(Verdict::Replay, request);
            let decision = Decision::refusal(entry, Vec::new(), error.by(Party::Verifier).at(Step::Policy));
            return Ok((self.wallet.audit_log().append(decision, dry_run).await, FollowUp::Nothing));
        }
        let (mut decision, mut record) = self.evaluate(incoming, rules, dry_run).await?;
        // The app is asked to sign through a stored flow, and an allowed one is stored only once it is signed.
        if decision.entry.decision == Verdict::Allow && self.wallet.key_store().needs_app(&record.shown).await? {
            decision.entry.decision = Verdict::Ask;
        }
        if dry_run {
            return Ok((decision, FollowUp::Nothing));
        }
        let until = request.expires_at().map(|end| end.plus(SKEW)).into_iter().fold(now.plus(REMEMBERED), Ord::max);
        batch.expect(ANSWERED, &key, None);
        batch.put(ANSWERED, &key, &until, &[])?;
        batch.schedule(&Job::Answered(&key).to_string(), until);

        decision.entry.flow = Some(id.to_owned());
        if decision.entry.decision == Verdict::Allow {
            let committed = self
                .wallet
                .presentation_flows()
                .commit_answer(cx, id, record, None, None, batch)
                .await
                .map_err(as_write_conflict)?;
            decision.entry.credentials.clone_from(&committed.record.disclosed);
            return Ok((decision, FollowUp::Send(Box::new(committed))));
        }
        let is_denied = decision.entry.decision == Verdict::Deny;
        if is_denied {
            record.leave_consent(PresentationState::Declined, now);
            let verifier = &request.verifier().client_id;
            let reason = decision.entry.reason.clone();
            self.wallet.history_log().append(&mut batch, HistoryEvent::Declined, verifier, Vec::new(), reason)?;
        }
        let version = record.put(&mut batch, id, None)?;
        batch.append(AUDIT, &decision.entry)?;
        self.wallet.vault.commit(batch).await?;
        self.wallet.announce(EventKind::Presentation, id, wire_name(&record.state));
        if is_denied {
            return Ok((decision, FollowUp::Decline(Box::new(record), version)));
        }
        Ok((Decision { presentation: Some(record.view(id, None)), ..decision }, FollowUp::Nothing))
    }

    /// The decision, and the flow that is stored with it.
    async fn evaluate(
        self,
        incoming: &IncomingRequest,
        rules: &[MatchedRule<'_>],
        explain: bool,
    ) -> Result<(Decision, PresentationRecord)> {
        let request = &incoming.request;
        let record = PresentationRecord::new(&incoming.cx, request.clone(), self.wallet.now());
        let rules = self.within_limits(rules).await?;
        // OpenID4VP 1.0 §15.4.1: a refusal must not tell what is held. Where no rule admits this verifier
        // there is no type, so no credential is opened.
        let holdings = self
            .wallet
            .credential_store()
            .holdings_for(request, policy::covered_types(policy::admitting_rules(&rules)))
            .await?;
        let held = holdings.held_for(request, self.wallet);
        let decided = policy::decide(request, &rules, &held, explain);
        let ApplicableRule { rule, assessment, parked_under } = match decided.applicable {
            Ok(applicable) => applicable,
            Err(denial) => {
                let entry = self.wallet.audit_log().request_entry(Verdict::Deny, request);
                return Ok((Decision::refusal(entry, decided.reports, denial), record));
            }
        };
        let shown = ConsentSnapshot::of_view(&assessment, &holdings.by_id());
        let entry = AuditEntry {
            rule: Some(rule.name.clone()),
            credentials: shown.sent(),
            inferred_elsewhere: shown.unsent.clone(),
            ..self.wallet.audit_log().request_entry(if rule.ask { Verdict::Ask } else { Verdict::Allow }, request)
        };
        let parked_under = parked_under.into_iter().cloned().collect();
        let record = PresentationRecord { shown, rule: Some(rule.clone()), parked_under, ..record };
        Ok((Decision::new(entry, decided.reports, None), record))
    }
}

impl AuditLog<'_> {
    /// Logs what became of a flow, if a rule took it.
    pub(in crate::wallet) fn append_for_request(
        self,
        batch: &mut WriteBatch,
        verdict: Verdict,
        id: &str,
        record: &PresentationRecord,
        reason: Option<String>,
    ) -> Result<()> {
        let Some(rule) = &record.rule else { return Ok(()) };
        let entry = AuditEntry {
            rule: Some(rule.name.clone()),
            flow: Some(id.to_owned()),
            credentials: record.disclosed.clone(),
            inferred_elsewhere: record.inferred_elsewhere.clone(),
            reason,
            ..self.request_entry(verdict, &record.request)
        };
        batch.append(AUDIT, &entry)
    }

    pub(crate) fn request_entry(self, verdict: Verdict, request: &ValidRequest) -> AuditEntry {
        AuditEntry {
            verifier: Some(shortened(&request.verifier().client_id)),
            id_token: request.wants_id_token().is_some(),
            transaction_data: request.transaction_data().iter().map(|data| data.kind.clone()).collect(),
            ..self.entry(verdict)
        }
    }
}

/// Lets a request be tried again, when nothing of its answer has left.
pub(in crate::wallet) fn forget_replay_mark(batch: &mut WriteBatch, request: &ValidRequest) {
    let key = request.replay_key();
    batch.delete(ANSWERED, &key);
    batch.unschedule(&Job::Answered(&key).to_string());
}

/// A copy or a count has changed since the rules were evaluated.
pub(super) fn as_write_conflict(error: Error) -> Error {
    match error.known_code() {
        Some(ErrorCode::ConsentOutdated | ErrorCode::PolicyDenied) => {
            Error::conflict(ErrorCode::WriteConflict, error.to_string()).retryable()
        }
        _ => error,
    }
}
