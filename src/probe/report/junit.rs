//! The report as JUnit XML. A case fails only if it fails the run; a tolerated finding is shown as skipped.

use super::{Report, ReportedFinding, escaped};
use crate::format::Outcome;

/// A `<testcase>`.
struct Case<'a> {
    class: &'a str,
    name: &'a str,
    /// None if it passed.
    result: Option<CaseResult>,
}

/// The element that says why a case did not pass.
struct CaseResult {
    /// `failure`, `error` or `skipped`.
    tag: &'static str,
    message: String,
    details: String,
}

impl CaseResult {
    fn new(tag: &'static str, message: String) -> Self {
        Self { tag, message, details: String::new() }
    }
}

impl Report {
    pub(crate) fn junit(&self) -> String {
        let mut cases: Vec<Case<'_>> = Vec::new();
        let tag = |fails: bool| if fails { "failure" } else { "skipped" };
        for check in &self.checks {
            let seen = check.seen.clone().unwrap_or_default();
            let result = match check.outcome {
                Outcome::Passed => None,
                Outcome::Failed => {
                    let all: Vec<String> = self.findings_of(check).map(ReportedFinding::text).collect();
                    let rule = check.spec.as_deref().unwrap_or_default();
                    let details = format!(
                        "{rule}\nExpected: {}\nSeen: {}\nFix: {}",
                        check.expected,
                        all.join("\nSeen: "),
                        check.fix
                    );
                    let fails = self.findings_of(check).any(|reported| reported.fails);
                    let message = format!("{} broken: {seen}", check.level_name());
                    Some(CaseResult { tag: tag(fails), message, details })
                }
                _ => Some(CaseResult::new("skipped", seen)),
            };
            cases.push(Case { class: check.group, name: check.id, result });
        }
        for reported in self.other_findings() {
            let result = CaseResult::new(tag(reported.fails), reported.text());
            cases.push(Case { class: "Other findings", name: &reported.finding.code, result: Some(result) });
        }
        if let Some(error) = &self.error {
            let result = CaseResult::new("error", error.to_string());
            cases.push(Case { class: "Flow", name: error.code(), result: Some(result) });
        }

        let results = || cases.iter().filter_map(|case| case.result.as_ref());
        let count = |tag| results().filter(|result| result.tag == tag).count();
        let mut xml = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n\
             <testsuite name=\"{}\" tests=\"{}\" failures=\"{}\" errors=\"{}\" skipped=\"{}\">\n",
            escaped(self.issuer.as_deref().unwrap_or("holdfast probe")),
            cases.len(),
            count("failure"),
            count("error"),
            count("skipped"),
        );
        for Case { class, name, result } in &cases {
            let inner = result.as_ref().map(|CaseResult { tag, message, details }| {
                format!("<{tag} message=\"{}\">{}</{tag}>", escaped(message), escaped(details))
            });
            xml += &format!(
                "<testcase classname=\"{class}\" name=\"{}\">{}</testcase>\n",
                escaped(name),
                inner.unwrap_or_default()
            );
        }
        xml + "</testsuite>\n</testsuites>\n"
    }
}
