//! The report as JUnit XML. A case fails only if it fails the run; a tolerated finding is shown as skipped.

use super::{Report, Reported, escaped};
use crate::format::Outcome;

/// The class and the name; unless it passed, also the element that says so, its message and its text.
type Case<'a> = (&'a str, &'a str, Option<(&'a str, String, String)>);

impl Report {
    pub(crate) fn junit(&self) -> String {
        let mut cases: Vec<Case<'_>> = Vec::new();
        let tag = |fails: bool| if fails { "failure" } else { "skipped" };
        for check in &self.checks {
            let seen = check.seen.clone().unwrap_or_default();
            let result = match check.outcome {
                Outcome::Passed => None,
                Outcome::Failed => {
                    let all: Vec<String> = self.findings_of(check).map(Reported::text).collect();
                    let rule = check.spec.as_deref().unwrap_or_default();
                    let details = format!(
                        "{rule}\nExpected: {}\nSeen: {}\nFix: {}",
                        check.expected,
                        all.join("\nSeen: "),
                        check.fix
                    );
                    let fails = self.findings_of(check).any(|reported| reported.fails);
                    Some((tag(fails), format!("{} broken: {seen}", check.level_name()), details))
                }
                _ => Some(("skipped", seen, String::new())),
            };
            cases.push((check.group, check.id, result));
        }
        for reported in self.other_findings() {
            cases.push((
                "Other findings",
                &reported.finding.code,
                Some((tag(reported.fails), reported.text(), String::new())),
            ));
        }
        cases.extend(
            self.error.iter().map(|error| ("Flow", error.code(), Some(("error", error.to_string(), String::new())))),
        );

        let count = |wanted| {
            cases.iter().filter(|(.., result)| result.as_ref().is_some_and(|(tag, ..)| *tag == wanted)).count()
        };
        let mut xml = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n\
             <testsuite name=\"{}\" tests=\"{}\" failures=\"{}\" errors=\"{}\" skipped=\"{}\">\n",
            escaped(self.issuer.as_deref().unwrap_or("holdfast probe")),
            cases.len(),
            count("failure"),
            count("error"),
            count("skipped"),
        );
        for (group, name, result) in &cases {
            let inner = result.as_ref().map(|(tag, message, details)| {
                format!("<{tag} message=\"{}\">{}</{tag}>", escaped(message), escaped(details))
            });
            xml += &format!(
                "<testcase classname=\"{group}\" name=\"{}\">{}</testcase>\n",
                escaped(name),
                inner.unwrap_or_default()
            );
        }
        xml + "</testsuite>\n</testsuites>\n"
    }
}
