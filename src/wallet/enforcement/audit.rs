//! The audit log: every decision that a policy made, with claim names and never values.

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::policy::{PolicyRule, RuleReport};
use crate::store::{LogRange, LogSummary, WriteBatch};
use crate::wallet::records::AUDIT;
use crate::wallet::{DisclosedCredential, IssuanceFlow, PresentationFlow, Wallet};

/// The entries that are read at once while looking for a pinned head.
const PAGE: usize = 1000;

/// What was decided about one request or offer.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct AuditEntry {
    /// When.
    pub at: crate::clock::Timestamp,
    /// What.
    pub decision: Verdict,
    /// The rule that covered it.
    pub rule: Option<String>,
    /// The flow that it belongs to.
    pub flow: Option<String>,
    /// The client identifier of a valid request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verifier: Option<String>,
    /// The issuer of an offer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// The claims that were released. For `ask`, those that an answer would reveal.
    #[serde(default)]
    pub credentials: Vec<DisclosedCredential>,
    /// The credentials that were not sent, but that the answer told something about.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inferred_elsewhere: Vec<DisclosedCredential>,
    /// Whether an ID token was asked for.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub id_token: bool,
    /// The types of the request's transaction data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transaction_data: Vec<String>,
    /// The configurations of an offer that the rule lets the wallet take.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub configurations: Vec<String>,
    /// Why it was not allowed, or failed.
    pub reason: Option<String>,
}

/// What an [`AuditEntry`] records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Verdict {
    /// A rule covers it. This is written before anything leaves.
    Allow,
    /// No rule covers it. A verifier is told `access_denied`.
    Deny,
    /// A rule covers it, and parks it for a person.
    Ask,
    /// The request was decided before, and nothing is sent.
    Replay,
    /// It could not be read or authenticated, and nothing is sent.
    Invalid,
    /// A person approved a parked flow. This is written before anything leaves.
    Approved,
    /// A person declined a parked flow.
    Declined,
    /// Nobody answered a parked flow in time.
    Expired,
    /// It could not be decided, or what was decided could not be carried out.
    Failed,
}

/// An entry with its place in the chain.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct AuditRecord {
    /// Its position, from 1.
    pub sequence: u64,
    /// The keyed hash of this entry and all before it, in hexadecimal.
    pub hash: String,
    /// What was decided.
    #[serde(flatten)]
    pub entry: AuditEntry,
}

/// A decision, and what came of it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Decision {
    /// What the audit log holds of it, unless this is a dry run.
    #[serde(flatten)]
    pub entry: AuditEntry,
    /// What the rules for this verifier or issuer said; in a dry run, what every rule said.
    pub rules: Vec<RuleReport>,
    /// The request's flow, without its consent view.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub presentation: Option<PresentationFlow>,
    /// The offer's flow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuance: Option<IssuanceFlow>,
    /// Present when it was denied, or failed.
    pub error: Option<Error>,
}

impl Decision {
    pub(in crate::wallet) fn new(entry: AuditEntry, rules: Vec<RuleReport>, error: Option<Error>) -> Self {
        Self { entry, rules, presentation: None, issuance: None, error }
    }

    pub(in crate::wallet) fn refusal(entry: AuditEntry, rules: Vec<RuleReport>, error: Error) -> Self {
        Self::new(
            AuditEntry { reason: Some(error.clone().without_peer_text().to_string()), ..entry },
            rules,
            Some(error),
        )
    }
}

impl Wallet {
    /// Up to `limit` entries of the audit log, oldest first, from the one after the sequence `after`.
    pub async fn audit(&self, after: u64, limit: usize) -> Result<Vec<AuditRecord>> {
        let entries = self.vault.read_log(AUDIT, LogRange { after: Some(after), limit, ..LogRange::default() }).await?;
        Ok(entries
            .into_iter()
            .map(|it| AuditRecord { sequence: it.sequence, hash: it.hash, entry: it.value })
            .collect())
    }

    /// Verifies the whole chain of the audit log. `known_head` is a head that an earlier call gave:
    /// the log must still pass through it, which shows that the wallet was not rolled back.
    pub async fn verify_audit(&self, known_head: Option<&str>) -> Result<LogSummary> {
        let summary = self.vault.verify_log(AUDIT).await?;
        let Some(known) = known_head.map(|head| head.trim().to_ascii_lowercase()) else { return Ok(summary) };
        let Some(bytes) = hex::decode(&known).ok().filter(|bytes| bytes.len() == 32) else {
            return Err(Error::invalid(ErrorCode::InvalidHead, "a head is 64 hexadecimal digits").by(Party::User));
        };
        // Every log starts from zeros.
        let mut found = bytes == [0; 32];
        let mut before = summary.entries + 1;
        while !found && before > 1 {
            let range = LogRange { after: None, before: Some(before), limit: PAGE, newest_first: true };
            let page = self.vault.read_log::<serde::de::IgnoredAny>(AUDIT, range).await?;
            found = page.iter().any(|entry| entry.hash == known);
            before = page.last().map_or(0, |entry| entry.sequence);
        }
        let message = "the audit log never had this head: the wallet was rolled back or replaced, or is another one";
        found
            .then_some(summary)
            .ok_or_else(|| Error::verification(ErrorCode::AuditHeadMissing, message).at(Step::Store))
    }
}

/// Writes a wallet's audit log.
#[derive(Clone, Copy)]
pub(crate) struct AuditLog<'a> {
    pub(in crate::wallet) wallet: &'a Wallet,
}

impl AuditLog<'_> {
    /// An entry that says nothing yet but the time and the verdict.
    pub(in crate::wallet) fn entry(self, decision: Verdict) -> AuditEntry {
        AuditEntry {
            at: self.wallet.now(),
            decision,
            rule: None,
            flow: None,
            verifier: None,
            issuer: None,
            credentials: Vec::new(),
            inferred_elsewhere: Vec::new(),
            id_token: false,
            transaction_data: Vec::new(),
            configurations: Vec::new(),
            reason: None,
        }
    }

    /// The decision about input that is no valid request or offer.
    pub(crate) async fn reject(self, error: Error, dry_run: bool) -> Decision {
        let verdict =
            if error.is_retryable() || error.party() == Party::Wallet { Verdict::Failed } else { Verdict::Invalid };
        self.append(Decision::refusal(self.entry(verdict), Vec::new(), error), dry_run).await
    }

    /// Logs why a person's approval of a flow did not go through, and gives the error to report.
    pub(crate) async fn append_failed_approval(
        self,
        entry: AuditEntry,
        id: &str,
        rule: Option<PolicyRule>,
        error: Error,
    ) -> Error {
        let entry = AuditEntry { flow: Some(id.to_owned()), rule: rule.map(|rule| rule.name), ..entry };
        self.append(Decision::refusal(entry, Vec::new(), error.clone()), false).await.error.unwrap_or(error)
    }

    /// Logs a decision that changes nothing else.
    pub(super) async fn append(self, mut decision: Decision, dry_run: bool) -> Decision {
        if dry_run {
            return decision;
        }
        let log = async {
            let mut batch = WriteBatch::default();
            batch.append(AUDIT, &decision.entry)?;
            self.wallet.vault.commit(batch).await
        };
        if let Err(error) = log.await {
            decision.error = Some(error.about("the decision is not in the audit log"));
        }
        decision
    }
}
