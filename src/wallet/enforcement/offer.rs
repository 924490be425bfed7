//! Taking an offer by a policy's rules. Its issuer is not contacted until a rule names it.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::context::Context;
use crate::crypto::sha256;
use crate::error::{Error, ErrorCode, Result, quoted, wire_name};
use crate::format::Format;
use crate::input::{self, InputKind};
use crate::oid4vci::{self, Issuance, IssuanceOptions, OfferedCredential, Waiting};
use crate::policy::{MatchedRule, PolicyRule, RuleMatch, denied, evaluate_rules};
use crate::store::{Stored, WriteBatch};
use crate::wallet::enforcement::Enforcement;
use crate::wallet::enforcement::audit::AuditLog;
use crate::wallet::history::shortened;
use crate::wallet::issuance::offer_tag;
use crate::wallet::issuance::record::IssuanceRecord;
use crate::wallet::records::{AUDIT, ISSUANCES};
use crate::wallet::{
    AcceptOptions, AuditEntry, Decision, EventKind, IssuanceState, Verdict, Wallet, new_id, retry_on_conflict,
};

/// An offer whose issuer has not been asked anything yet.
pub(crate) struct IncomingOffer {
    cx: Context,
    pub(crate) issuer: String,
    source: Source,
}

enum Source {
    /// The offer's JSON, so that one by reference is fetched only once.
    Offer(String),
    Configurations(Vec<String>),
}

/// What a rule lets one flow take. Its serde form is part of the store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AllowedOffer {
    #[serde(rename = "permit")]
    pub(crate) rule: PolicyRule,
    configurations: Vec<String>,
    /// No person has answered yet.
    pub(in crate::wallet) parked: bool,
}

impl Wallet {
    /// For a start without an offer.
    pub(crate) async fn propose(&self, issuer: &str, configurations: &[String]) -> Result<IncomingOffer> {
        let source = Source::Configurations(configurations.to_vec());
        Ok(IncomingOffer { cx: self.context().await?, issuer: issuer.to_owned(), source })
    }
}

impl Enforcement<'_> {
    /// Fetches nothing but an offer by reference.
    pub(crate) async fn read_offer(self, input: &[u8]) -> Result<IncomingOffer> {
        InputKind::Offer.require(InputKind::of(input))?;
        let cx = self.wallet.context().await?;
        let offer = Box::pin(oid4vci::inspect_offer(&cx, &input::message(input)?)).await?;
        let issuer = offer.get("credential_issuer").and_then(Value::as_str).unwrap_or_default().to_owned();
        Ok(IncomingOffer { cx, issuer, source: Source::Offer(offer.to_string()) })
    }

    /// The denial of an offer that no rule could allow, and that is therefore not even fetched.
    pub(crate) async fn deny_offers(self, dry_run: bool) -> Decision {
        let error = denied("the policy has no [[accept]] rule");
        self.wallet
            .audit_log()
            .append(Decision::refusal(self.wallet.audit_log().entry(Verdict::Deny), Vec::new(), error), dry_run)
            .await
    }

    /// Accepts, parks or drops the offer. A dry run only says which it would be.
    pub(crate) async fn decide_offer(
        self,
        incoming_offer: &IncomingOffer,
        rules: &[MatchedRule<'_>],
        options: IssuanceOptions,
        dry_run: bool,
    ) -> Decision {
        let entry = |verdict| self.wallet.audit_log().issuer_entry(verdict, &incoming_offer.issuer);
        let decided = async {
            let issuance = match rules.iter().any(|(_, matched)| *matched == RuleMatch::Admits) {
                true => Some(Box::pin(incoming_offer.open(options)).await?),
                false => None,
            };
            self.wallet
                .flow_locks()
                .retry_in_turn(|| self.decide_offer_once(incoming_offer, issuance.as_ref(), rules, dry_run))
                .await
        };
        let mut decision = match decided.await {
            Ok(decision) => decision,
            Err(error) => {
                return self
                    .wallet
                    .audit_log()
                    .append(Decision::refusal(entry(Verdict::Failed), Vec::new(), error), dry_run)
                    .await;
            }
        };
        let Some(id) = decision.entry.flow.clone() else { return decision };
        if decision.entry.decision == Verdict::Allow {
            decision.error = Box::pin(self.wallet.accept(&id, AcceptOptions::default())).await.err();
        }
        decision.issuance = self.wallet.issuance(&id).await.ok();
        if let Some(error) = decision.error.clone().filter(|error| error.kind() != crate::error::ErrorKind::InputNeeded)
        {
            let entry = AuditEntry { at: self.wallet.now(), decision: Verdict::Failed, ..decision.entry.clone() };
            decision.error =
                self.wallet.audit_log().append(Decision::refusal(entry, Vec::new(), error), false).await.error;
        }
        decision
    }

    /// The issuer of a flow that has redeemed nothing yet, and what a rule allowed it.
    pub(crate) async fn unredeemed(self, id: &str) -> Result<Option<(String, Option<PolicyRule>)>> {
        let record = self.wallet.issuance_flows().get(id).await?.value;
        let waits = matches!(record.waiting(self.wallet.now()), Waiting::Consent | Waiting::TransactionCode);
        Ok(waits.then(|| (record.issuer, record.allowed_offer.map(|allowed_offer| allowed_offer.rule))))
    }

    /// Holds an acceptance to the flow's rule, if it has one, and logs a person's approval.
    pub(in crate::wallet) async fn enforce_offer_rule(
        self,
        id: &str,
        chosen: Option<Vec<String>>,
    ) -> Result<Option<Vec<String>>> {
        retry_on_conflict(|| async {
            let Stored { value: mut record, version, .. } = self.wallet.issuance_flows().get(id).await?;
            let Some(allowed_offer) = &mut record.allowed_offer else { return Ok(chosen.clone()) };
            let chosen = chosen.clone().unwrap_or_else(|| allowed_offer.configurations.clone());
            if let Some(other) = chosen.iter().find(|id| !allowed_offer.configurations.contains(id)) {
                return Err(allowed_offer.rule.refuses(&format!("it does not cover {}", quoted(other))));
            }
            if chosen.is_empty() {
                return Err(oid4vci::nothing_chosen());
            }
            if allowed_offer.parked {
                let mut batch = WriteBatch::default();
                self.count_use(&mut batch, &allowed_offer.rule).await?;
                allowed_offer.configurations.clone_from(&chosen);
                self.wallet.audit_log().append_for_offer(&mut batch, Verdict::Approved, id, &record)?;
                if let Some(allowed_offer) = &mut record.allowed_offer {
                    allowed_offer.parked = false;
                }
                record.put(&mut batch, id, Some(version), self.wallet.now())?;
                self.wallet.vault.commit(batch).await?;
            }
            Ok(Some(chosen))
        })
        .await
    }

    /// OpenID4VCI 1.0 §4.1.1: a pre-authorized code is single use. It names its flow, so that of two decisions on it only one can commit.
    fn id_for_code(self, issuance: &Issuance) -> Option<String> {
        let parts =
            json!([self.wallet.vault.instance(), issuance.credential_issuer(), issuance.pre_authorized_code()?]);
        sha256(parts.to_string()).first_chunk::<8>().map(hex::encode)
    }

    async fn decide_offer_once(
        self,
        incoming_offer: &IncomingOffer,
        issuance: Option<&Issuance>,
        rules: &[MatchedRule<'_>],
        dry_run: bool,
    ) -> Result<Decision> {
        let refusal = |verdict, reports, error| {
            self.wallet.audit_log().append(
                Decision::refusal(
                    self.wallet.audit_log().issuer_entry(verdict, &incoming_offer.issuer),
                    reports,
                    error,
                ),
                dry_run,
            )
        };
        let tag = match &incoming_offer.source {
            Source::Offer(text) => Some(offer_tag(text)),
            Source::Configurations(_) => None,
        };
        let fixed_id = issuance.and_then(|issuance| self.id_for_code(issuance));
        let earlier = match (&fixed_id, &tag) {
            (Some(id), _) => self.wallet.vault.get::<IssuanceRecord>(ISSUANCES, id).await?,
            (None, Some(tag)) => self.wallet.issuance_flows().under_way(tag).await?,
            (None, None) => None,
        };
        if let Some(Stored { id, .. }) = earlier {
            let message = format!("this offer was decided before, and has the flow {id}");
            return Ok(refusal(Verdict::Replay, Vec::new(), Error::conflict(ErrorCode::ReplayedOffer, message)).await);
        }
        let offered = issuance.map(|issuance| issuance.preview(&[]).configurations).unwrap_or_default();
        let mut outcome = evaluate_rules(&self.within_limits(rules).await?, dry_run, |rule| covered(rule, &offered));
        let (Some((rule, configurations)), Some(issuance)) = (outcome.chosen.take(), issuance) else {
            let error = outcome.denial(&incoming_offer.issuer);
            return Ok(refusal(Verdict::Deny, outcome.reports, error).await);
        };
        let allowed_offer = AllowedOffer { rule: rule.clone(), configurations, parked: rule.ask };
        let id = (!dry_run).then(|| fixed_id.map_or_else(new_id, Ok)).transpose()?;
        let verdict = if rule.ask { Verdict::Ask } else { Verdict::Allow };
        let entry = self.wallet.audit_log().offer_entry(verdict, id.as_deref(), &incoming_offer.issuer, &allowed_offer);
        if let Some(id) = id {
            let mut batch = WriteBatch::default();
            let now = self.wallet.now();
            if !rule.ask {
                self.count_use(&mut batch, rule).await.map_err(super::request::as_write_conflict)?;
            }
            let record = IssuanceRecord::new(issuance.clone(), incoming_offer.cx.findings.all(), now);
            IssuanceRecord { offer: tag, allowed_offer: Some(allowed_offer), ..record }
                .put(&mut batch, &id, None, now)?;
            batch.append(AUDIT, &entry)?;
            self.wallet.vault.commit(batch).await?;
            self.wallet.announce(EventKind::Issuance, &id, wire_name(&IssuanceState::ConsentRequired));
        }
        Ok(Decision::new(entry, outcome.reports, None))
    }
}

impl AuditLog<'_> {
    /// Logs what became of a flow, if it is parked.
    pub(in crate::wallet) fn append_for_offer(
        self,
        batch: &mut WriteBatch,
        verdict: Verdict,
        id: &str,
        record: &IssuanceRecord,
    ) -> Result<()> {
        let Some(allowed_offer) = record.allowed_offer.as_ref().filter(|allowed_offer| allowed_offer.parked) else {
            return Ok(());
        };
        batch.append(AUDIT, &self.offer_entry(verdict, Some(id), &record.issuer, allowed_offer))
    }

    pub(crate) fn issuer_entry(self, verdict: Verdict, issuer: &str) -> AuditEntry {
        AuditEntry { issuer: Some(shortened(issuer)), ..self.entry(verdict) }
    }

    fn offer_entry(self, verdict: Verdict, id: Option<&str>, issuer: &str, allowed_offer: &AllowedOffer) -> AuditEntry {
        AuditEntry {
            rule: Some(allowed_offer.rule.name.clone()),
            flow: id.map(str::to_owned),
            configurations: allowed_offer.configurations.clone(),
            ..self.issuer_entry(verdict, issuer)
        }
    }
}

impl IncomingOffer {
    async fn open(&self, options: IssuanceOptions) -> Result<Issuance> {
        match &self.source {
            Source::Offer(text) => Issuance::from_offer(&self.cx, text, options).await,
            Source::Configurations(ids) => Issuance::from_issuer(&self.cx, &self.issuer, ids, options).await,
        }
    }
}

/// The ids of the offered configurations that a rule covers. What then comes is checked against them.
fn covered(rule: &PolicyRule, offered: &[OfferedCredential]) -> Result<Vec<String>, String> {
    let is_covered = |it: &&OfferedCredential| {
        rule.scope.allows_type(|name| it.types.iter().any(|held| held == name))
            && rule.scope.allows_format(Format::from_name(&it.format))
    };
    let ids: Vec<String> = offered.iter().filter(is_covered).map(|it| it.id.clone()).collect();
    if ids.is_empty() { Err("nothing on offer is of its `types` and `formats`".to_owned()) } else { Ok(ids) }
}
