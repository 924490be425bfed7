//! The outcome of a probe. Its serde form is the `--json` output.

mod html;
mod junit;

use std::collections::HashSet;

use serde::Serialize;
use serde_json::{Value, json};

use super::Options;
use super::checks::{Check, GROUPS, Group, Violation, level_name, version_name};
use super::evidence::{Endpoint, Evidence};
use super::wire::{RedactedExchange, Redactor};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::format::Outcome;
use crate::oid4vci::IssuanceVersion;

#[derive(Serialize)]
pub(crate) struct Report {
    pub(crate) issuer: Option<String>,
    /// In the issuer's own words.
    pub(crate) issuer_name: Option<String>,
    version: IssuanceVersion,
    /// The flow ran to its end, and no finding fails the run.
    pub(crate) passed: bool,
    summary: Summary,
    pub(crate) checks: Vec<CheckResult>,
    /// Each violation of a check, then what the wallet noted that no check is about.
    pub(crate) findings: Vec<ReportedFinding>,
    /// What kept the flow, or a part of it, from its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<Error>,
    redacted: bool,
    exchanges: Vec<ReportedExchange>,
}

#[derive(Serialize)]
struct Summary {
    passed: usize,
    failed: usize,
    skipped: usize,
}

/// The result of one check.
#[derive(Serialize)]
pub(crate) struct CheckResult {
    pub(crate) id: &'static str,
    pub(crate) group: &'static str,
    pub(crate) level: Severity,
    pub(crate) outcome: Outcome,
    /// None when the issuer's version does not have the rule.
    pub(crate) spec: Option<String>,
    pub(crate) expected: &'static str,
    /// The first violation, or why the check was skipped.
    pub(crate) seen: Option<String>,
    pub(crate) fix: &'static str,
}

#[derive(Serialize)]
pub(crate) struct ReportedFinding {
    #[serde(flatten)]
    pub(crate) finding: Finding,
    /// Whether the baseline has it.
    pub(crate) accepted: bool,
    /// Whether it makes the run fail.
    pub(crate) fails: bool,
}

#[derive(Serialize)]
struct ReportedExchange {
    purpose: String,
    #[serde(skip)]
    lane: Lane,
    #[serde(flatten)]
    shown: RedactedExchange,
}

/// Whom the wallet talks to.
#[derive(Clone, Copy)]
enum Lane {
    Issuer,
    Server,
    Other,
}

/// Findings that are known and tolerated, by code and pointer. No pointer stands for any.
#[derive(Clone, Default)]
pub(crate) struct Baseline(HashSet<(String, Option<String>)>);

impl Baseline {
    /// From an earlier JSON report, or any document with such `findings`.
    pub(crate) fn read(document: &Value) -> Result<Self> {
        let entry = |finding: &Value| {
            let pointer = finding.get("pointer").and_then(Value::as_str).map(str::to_owned);
            Some((finding.get("code")?.as_str()?.to_owned(), pointer))
        };
        let entries =
            document.get("findings").and_then(Value::as_array).and_then(|all| all.iter().map(entry).collect());
        entries
            .map(Self)
            .ok_or_else(|| Error::invalid(ErrorCode::InvalidBaseline, "a baseline has `findings`, each with a `code`"))
    }

    fn has(&self, finding: &Finding) -> bool {
        [finding.pointer.clone(), None].into_iter().any(|pointer| self.0.contains(&(finding.code.to_string(), pointer)))
    }
}

impl Report {
    pub(super) fn new(evidence: &Evidence, options: &Options) -> Self {
        let attacks = evidence
            .attacks
            .iter()
            .flat_map(|(attack, sent)| sent.iter().flatten().map(move |exchange| (attack, exchange)));
        let all = evidence
            .exchanges
            .iter()
            .map(|(_, exchange)| exchange)
            .chain(attacks.clone().map(|(_, exchange)| exchange));
        let redactor = Redactor::new(all, options.reveal);
        let ordinary = evidence.exchanges.iter().map(|(endpoint, exchange)| {
            let (purpose, lane) = describe(*endpoint);
            ReportedExchange { purpose: purpose.to_owned(), lane, shown: redactor.show(exchange) }
        });
        let wrong = attacks.map(|(attack, exchange)| ReportedExchange {
            purpose: format!("On purpose: {}", attack.name()),
            lane: if attack.is_on_proof() { Lane::Issuer } else { Lane::Server },
            shown: redactor.show(exchange),
        });

        let mut checks = Vec::new();
        let mut findings = Vec::new();
        let chosen = GROUPS.iter().flat_map(|group| group.checks.iter().map(move |check| (group, check)));
        for (group, check) in chosen.filter(|(_, check)| options.haip || !check.id.starts_with("haip.")) {
            checks.push(judge(group, check, evidence, &redactor, &mut findings));
        }
        let is_covered =
            |code: &str| GROUPS.iter().flat_map(|group| group.checks).any(|check| check.covers.contains(&code));
        let others = evidence.run.findings.iter().filter(|finding| !is_covered(&finding.code));
        findings.extend(others.map(|finding| Finding { message: redactor.scrub(&finding.message), ..finding.clone() }));
        let findings: Vec<ReportedFinding> =
            findings.into_iter().map(|finding| ReportedFinding::new(finding, options)).collect();

        let count = |outcome| checks.iter().filter(|check| check.outcome == outcome).count();
        let display = evidence.metadata.as_ref().and_then(|metadata| metadata.document.get("display"));
        let error = evidence.run.errors.first().map(|error| scrub_error(error, &redactor));
        Self {
            issuer: evidence.issuer.clone(),
            issuer_name: one_or_many(display)
                .iter()
                .find_map(|entry| Some(entry.get("name")?.as_str()?.chars().take(200).collect())),
            version: evidence.version,
            passed: error.is_none() && !findings.iter().any(|reported| reported.fails),
            summary: Summary {
                passed: count(Outcome::Passed),
                failed: count(Outcome::Failed),
                skipped: count(Outcome::Skipped),
            },
            redacted: !options.reveal,
            exchanges: ordinary.chain(wrong).collect(),
            checks,
            findings,
            error,
        }
    }

    pub(crate) fn version_name(&self) -> String {
        version_name(self.version)
    }

    /// As in "61 passed, 2 failed (1 MUST, 1 SHOULD), 27 skipped".
    pub(crate) fn tally(&self) -> String {
        let Summary { passed, failed, skipped } = self.summary;
        let musts = self
            .checks
            .iter()
            .filter(|check| check.outcome == Outcome::Failed && check.level == Severity::Must)
            .count();
        let levels = if failed == 0 { String::new() } else { format!(" ({musts} MUST, {} SHOULD)", failed - musts) };
        format!("{passed} passed, {failed} failed{levels}, {skipped} skipped")
    }

    pub(crate) fn findings_of<'a>(&'a self, check: &'a CheckResult) -> impl Iterator<Item = &'a ReportedFinding> {
        self.findings.iter().filter(|reported| reported.finding.code == check.id)
    }

    /// The wallet's findings that no check is about.
    pub(crate) fn other_findings(&self) -> impl Iterator<Item = &ReportedFinding> {
        self.findings.iter().filter(|reported| !reported.finding.code.contains('.'))
    }
}

impl CheckResult {
    pub(crate) fn level_name(&self) -> String {
        level_name(self.level)
    }
}

impl ReportedFinding {
    fn new(finding: Finding, options: &Options) -> Self {
        let accepted = options.baseline.has(&finding);
        let counts =
            finding.severity == Severity::Must || (options.config.strict && finding.severity == Severity::Should);
        Self { finding, accepted, fails: counts && !accepted }
    }

    /// What was seen, and where.
    pub(crate) fn text(&self) -> String {
        let place = self.finding.pointer.as_ref().map(|pointer| format!(", at `{pointer}`")).unwrap_or_default();
        format!("{}{place}{}", self.finding.message, if self.accepted { " (in the baseline)" } else { "" })
    }
}

fn judge(
    group: &Group,
    check: &Check,
    evidence: &Evidence,
    redactor: &Redactor,
    findings: &mut Vec<Finding>,
) -> CheckResult {
    let Check { id, level, expected, fix, .. } = *check;
    let spec = check.spec(evidence.version);
    let first = findings.len();
    let (outcome, seen) = match check.run(evidence) {
        Err(why) => (Outcome::Skipped, Some(redactor.scrub(&why))),
        Ok(violations) if violations.is_empty() => (Outcome::Passed, None),
        Ok(violations) => {
            let mut known = HashSet::new();
            for violation in &violations {
                if !known.insert(violation) {
                    continue;
                }
                let Violation { seen, pointer } = violation;
                let finding = Finding::new(level, id, Party::Issuer, step_of(group, id), redactor.scrub(seen));
                findings.push(Finding { pointer: pointer.clone(), spec: spec.clone().map(Into::into), ..finding });
            }
            (Outcome::Failed, findings.get(first).map(|finding| finding.message.clone()))
        }
    };
    CheckResult { id, group: group.title, level, outcome, spec, expected, seen, fix }
}

fn step_of(group: &Group, id: &str) -> Step {
    match id {
        "negative.code_reuse"
        | "negative.tx_code"
        | "negative.pkce"
        | "negative.token_error"
        | "haip.refresh_token" => Step::Token,
        "haip.x5c" | "haip.cnf" | "haip.validity" | "haip.status" | "haip.status_x5c" => Step::Verification,
        "notification.accepted" => Step::Notification,
        "deferred.pending" => Step::Deferred,
        _ => group.step,
    }
}

fn scrub_error(error: &Error, redactor: &Redactor) -> Error {
    let mut document = json!(error);
    for pointer in ["/message", "/peer/description", "/peer/error"] {
        if let Some(Value::String(text)) = document.pointer_mut(pointer) {
            *text = redactor.scrub(text);
        }
    }
    serde_json::from_value(document).unwrap_or_else(Error::internal)
}

fn describe(endpoint: Endpoint) -> (&'static str, Lane) {
    match endpoint {
        Endpoint::Offer => ("Offer", Lane::Issuer),
        Endpoint::IssuerMetadata => ("Issuer metadata", Lane::Issuer),
        Endpoint::ServerMetadata => ("Server metadata", Lane::Server),
        Endpoint::PushedAuthorization => ("Pushed request", Lane::Server),
        Endpoint::Authorization => ("Authorization", Lane::Server),
        Endpoint::Token => ("Token", Lane::Server),
        Endpoint::Nonce => ("Nonce", Lane::Issuer),
        Endpoint::Credential => ("Credential", Lane::Issuer),
        Endpoint::Deferred => ("Deferred credential", Lane::Issuer),
        Endpoint::Notification => ("Notification", Lane::Issuer),
        Endpoint::Other => ("Keys, status or other", Lane::Other),
    }
}

/// Text for HTML or XML, between tags or in a quoted attribute. Characters that XML forbids, or
/// that reorder text, are written as `\uXXXX`.
fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' | '<' | '>' | '"' | '\'' => safe += &format!("&#{};", u32::from(c)),
            '\n' | '\t' => safe.push(c),
            '\0'..' '
            | '\u{7f}'..='\u{9f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}'
            | '\u{fffe}'
            | '\u{ffff}' => {
                safe += &format!("\\u{:04x}", u32::from(c));
            }
            _ => safe.push(c),
        }
    }
    safe
}
