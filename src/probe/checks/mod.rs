//! The catalogue: each rule that the probe knows, where it is written, and how it is judged.
//!
//! An entry is `must(id, source, [expected, fix], judge)`, or `should(…)`. Its judge gets the [`Evidence`] as `e`.

mod configuration;
mod credential;
mod cursor;
mod haip;
mod metadata;
mod negative;
mod oauth;
mod offer;
mod response;
mod server;

use std::borrow::Cow;

use serde_json::{Value, json};

pub(super) use self::cursor::Violation;
use super::evidence::Evidence;
use crate::error::{Step, wire_name};
use crate::finding::Severity;
use crate::oid4vci::IssuanceVersion;

const VERSIONS: [IssuanceVersion; 4] =
    [IssuanceVersion::Draft13, IssuanceVersion::Draft14, IssuanceVersion::Draft15, IssuanceVersion::V1];

const PARAMETERS: Source = Source::Vci(["11.2.3", "10.2.3", "11.2.3", "12.2.4"]);
const V1_PARAMETERS: Source = Source::Vci(["", "", "", "12.2.4"]);
const FORMAT_PROFILES: Source = Source::Vci(["A"; 4]);
const RESPONSE: Source = Source::Vci(["7.3", "7.3", "8.3", "8.3"]);

pub(super) static GROUPS: [Group; 11] = [
    Group { title: "Offer", step: Step::Offer, checks: offer::CHECKS },
    Group { title: "Issuer metadata", step: Step::Metadata, checks: metadata::CHECKS },
    Group { title: "Credential configurations", step: Step::Metadata, checks: configuration::CHECKS },
    Group { title: "Authorization server metadata", step: Step::Metadata, checks: server::CHECKS },
    Group { title: "Authorization", step: Step::Authorization, checks: oauth::AUTHORIZATION },
    Group { title: "Token", step: Step::Token, checks: oauth::TOKEN },
    Group { title: "Nonce", step: Step::Nonce, checks: response::NONCE },
    Group { title: "Credential response", step: Step::Credential, checks: response::CHECKS },
    Group { title: "Credential", step: Step::Verification, checks: credential::CHECKS },
    Group { title: "Refusals", step: Step::Credential, checks: negative::CHECKS },
    Group { title: "HAIP", step: Step::Metadata, checks: haip::CHECKS },
];

/// No violation is a pass. An error says why the check could not run.
pub(super) type Verdict<T = Vec<Violation>> = Result<T, Cow<'static, str>>;

pub(super) struct Group {
    pub(super) title: &'static str,
    pub(super) step: Step,
    pub(super) checks: &'static [Check],
}

pub(super) struct Check {
    /// Stable: baselines and the sandbox's faults use it.
    pub(super) id: &'static str,
    pub(super) level: Severity,
    pub(super) expected: &'static str,
    pub(super) fix: &'static str,
    /// The codes under which the wallet reports the same fault.
    pub(super) covers: &'static [&'static str],
    source: Source,
    judge: fn(&Evidence) -> Verdict,
}

#[derive(Clone, Copy)]
enum Source {
    /// The section in drafts 13, 14 and 15 and in 1.0; empty where that version has no such rule.
    Vci([&'static str; 4]),
    Other(&'static str),
}

impl Check {
    /// None when that version does not have the rule.
    pub(super) fn spec(&self, version: IssuanceVersion) -> Option<String> {
        let sections = match self.source {
            Source::Other(name) => return Some(name.to_owned()),
            Source::Vci(sections) => sections,
        };
        let (_, section) =
            VERSIONS.into_iter().zip(sections).find(|(of, section)| *of == version && !section.is_empty())?;
        Some(format!("{} §{section}", version_name(version)))
    }

    /// What the probe sees itself; where that is nothing, what the wallet saw, as in an encrypted response.
    pub(super) fn run(&self, evidence: &Evidence) -> Verdict {
        if self.spec(evidence.version).is_none() {
            return Err(format!("{} has no such rule", version_name(evidence.version)).into());
        }
        let verdict = (self.judge)(evidence);
        if verdict.as_ref().is_ok_and(|violations| !violations.is_empty()) {
            return verdict;
        }
        let reported = self.reported_by_wallet(evidence);
        if reported.is_empty() { verdict } else { Ok(reported) }
    }

    /// The wallet's own findings and errors that this check covers.
    fn reported_by_wallet(&self, evidence: &Evidence) -> Vec<Violation> {
        let mut violations = Vec::new();
        for finding in &evidence.run.findings {
            if finding.severity != Severity::Info && self.covers.contains(&&*finding.code) {
                violations.push(Violation { seen: finding.message.clone(), pointer: finding.pointer.clone() });
            }
        }
        for error in &evidence.run.errors {
            if self.covers.contains(&error.code()) {
                violations.push(Violation { seen: error.to_string(), pointer: error.pointer().map(str::to_owned) });
            }
        }
        violations
    }

    const fn covering(self, covers: &'static [&'static str]) -> Self {
        Self { covers, ..self }
    }

    fn sources(&self) -> String {
        match self.source {
            Source::Other(name) => name.to_owned(),
            Source::Vci(sections) => sections.map(|section| if section.is_empty() { "–" } else { section }).join(" / "),
        }
    }
}

pub(super) fn version_name(version: IssuanceVersion) -> String {
    format!("OpenID4VCI {}{version}", if version == IssuanceVersion::V1 { "" } else { "draft " })
}

pub(super) fn level_name(level: Severity) -> String {
    wire_name(&level).to_uppercase()
}

/// Every check, for `--list-checks --json`.
pub(crate) fn catalogue() -> Value {
    let entry = |check: &Check| {
        let specs: Value = VERSIONS.iter().map(|version| (version.to_string(), check.spec(*version))).collect();
        json!({"id": check.id, "level": check.level, "spec": specs, "expected": check.expected, "fix": check.fix})
    };
    json!({"checks": GROUPS.iter().flat_map(|group| group.checks).map(entry).collect::<Value>()})
}

/// The text of docs/checks.md.
pub(crate) fn catalogue_page() -> String {
    let count: usize = GROUPS.iter().map(|group| group.checks.len()).sum();
    let mut page = format!(
        "# The probe's checks\n\n\
         `holdfast probe --list-checks` writes this page. [probe.md](probe.md) says how to run the {count} checks.\n\n\
         Four section numbers are those of OpenID4VCI drafts 13, 14 and 15 and of 1.0, with a dash where a version has no\n\
         such rule. SHOULD also marks faults that a specification describes without a key word. The `negative` checks\n\
         need `--negative`, and the `haip` ones `--profile haip`.\n"
    );
    for group in &GROUPS {
        page += &format!(
            "\n## {}\n\n| Id | Level | Section | Expected | Fix |\n| --- | --- | --- | --- | --- |\n",
            group.title
        );
        for check in group.checks {
            let Check { id, expected, fix, .. } = check;
            page += &format!("| `{id}` | {} | {} | {expected} | {fix} |\n", level_name(check.level), check.sources());
        }
    }
    page
}

const fn must(
    id: &'static str,
    source: Source,
    [expected, fix]: [&'static str; 2],
    judge: fn(&Evidence) -> Verdict,
) -> Check {
    Check { id, level: Severity::Must, source, expected, fix, covers: &[], judge }
}

const fn should(id: &'static str, source: Source, texts: [&'static str; 2], judge: fn(&Evidence) -> Verdict) -> Check {
    Check { level: Severity::Should, ..must(id, source, texts, judge) }
}

/// Judges each item. With none, the check has not run, for the reason given.
fn each<T>(
    items: impl IntoIterator<Item = T>,
    if_none: &'static str,
    judge: impl FnMut(T) -> Vec<Violation>,
) -> Verdict {
    let mut items = items.into_iter().peekable();
    if items.peek().is_none() {
        return Err(if_none.into());
    }
    Ok(items.flat_map(judge).collect())
}
