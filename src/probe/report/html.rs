//! The report as one page. It has no script and loads nothing, and its policy forbids both.

use serde_json::Value;

use super::{CheckResult, Lane, Report, ReportedExchange, escaped, level_name};
use crate::finding::Severity;
use crate::format::Outcome;
use crate::probe::wire::Message;

const STYLE: &str = include_str!("page.css");
/// The violations of one check that are listed; the JSON report has all.
const MAX_LISTED: usize = 50;

impl Report {
    pub(crate) fn html(&self) -> String {
        let issuer = escaped(self.issuer.as_deref().unwrap_or("No issuer"));
        let name = self.issuer_name.as_deref().map_or_else(|| issuer.clone(), escaped);
        let (class, verdict) = match (self.passed, self.findings.iter().any(|reported| reported.fails)) {
            (true, _) if self.summary.failed > 0 => ("should", "Passed, with findings"),
            (true, _) => ("passed", "Passed"),
            (false, true) => ("must", "Failed"),
            (false, false) => ("must", "Stopped early"),
        };
        let secrets = if self.redacted {
            "Tokens, codes, keys and claim values are redacted."
        } else {
            "<strong>Nothing is redacted: this page holds tokens and claim values.</strong>"
        };
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>Probe of {name}</title>\n<style>\n{STYLE}</style>\n\
             <header><p class=\"quiet\">holdfast probe</p><h1>{name}</h1><p><code>{issuer}</code> · {}</p>\n\
             <p><span class=\"badge {class}\">{verdict}</span> {}</p></header>\n{}\
             <h2>Flow</h2><p class=\"quiet\">Open an exchange to see it decoded. {secrets}</p>\n\
             <div class=\"flow\"><div class=\"lanes\">\
             <b>Wallet</b><b>Issuer</b><b>Authorization server</b><b>Others</b></div>\n{}</div>\n\
             <h2>All checks</h2>\n{}</html>\n",
            self.version_name(),
            self.tally(),
            self.findings_part(),
            self.exchanges.iter().map(exchange_html).collect::<String>(),
            self.checks.chunk_by(|a, b| a.group == b.group).map(group).collect::<String>(),
        )
    }

    fn findings_part(&self) -> String {
        let mut cards: Vec<String> = Vec::from_iter(self.error.as_ref().map(|error| {
            let heading = format!("<span class=\"badge must\">Stopped</span> at the {} step", error.step());
            format!("<article class=\"must\"><h3>{heading}</h3><p>{}</p></article>\n", prose(&error.to_string()))
        }));
        let mut failed: Vec<&CheckResult> =
            self.checks.iter().filter(|check| check.outcome == Outcome::Failed).collect();
        failed.sort_by_key(|check| check.level != Severity::Must);
        for check in failed {
            let listed = self.findings_of(check).take(MAX_LISTED);
            let mut seen: String = listed.map(|reported| format!("<dd>{}</dd>", prose(&reported.text()))).collect();
            let more = self.findings_of(check).count().saturating_sub(MAX_LISTED);
            if more > 0 {
                seen += &format!("<dd>and {more} more</dd>");
            }
            let rows = format!(
                "<dt>Expected</dt><dd>{}</dd><dt>Seen</dt>{seen}<dt>Fix</dt><dd>{}</dd>",
                prose(check.expected),
                prose(check.fix)
            );
            cards.push(card(check.level, check.id, check.spec.as_deref(), &rows));
        }
        for reported in self.other_findings() {
            let finding = &reported.finding;
            let rows = format!("<dt>Seen</dt><dd>{}</dd>", prose(&reported.text()));
            cards.push(card(finding.severity, &finding.code, finding.spec.as_deref(), &rows));
        }
        if cards.is_empty() { String::new() } else { format!("<h2>Findings</h2>\n{}", cards.concat()) }
    }
}

fn card(level: Severity, id: &str, spec: Option<&str>, rows: &str) -> String {
    let name = level_name(level);
    let spec = escaped(spec.unwrap_or_default());
    let class = name.to_lowercase();
    let id = escaped(id);
    format!(
        "<article class=\"{class}\"><h3><span class=\"badge {class}\">{name}</span> <code>{id}</code> \
         <span class=\"quiet\">{spec}</span></h3><dl>{rows}</dl></article>\n"
    )
}

fn exchange_html(ReportedExchange { purpose, lane, shown }: &ReportedExchange) -> String {
    let lane = match lane {
        Lane::Issuer => "issuer",
        Lane::Server => "server",
        Lane::Other => "other",
    };
    let status = shown.status.map_or("no answer".to_owned(), |status| status.to_string());
    let class = if shown.status.is_some_and(|status| status < 400) { "" } else { " refused" };
    let error = shown.response.as_ref().and_then(|response| response.body.get("error")?.as_str()).unwrap_or_default();
    let answer = shown
        .response
        .as_ref()
        .map_or_else(|| format!("<p>{}</p>", escaped(shown.failure.as_deref().unwrap_or_default())), message);
    format!(
        "<details><summary><span class=\"out {lane}\"><b>{purpose}</b> {method}</span>\
         <span class=\"back {lane}{class}\">{status} {} <span class=\"quiet\">· {} ms</span></span></summary>\
         <div class=\"exchange\"><section><h4>{method} {}</h4>{}</section>\
         <section><h4>{status}</h4>{answer}</section></div></details>\n",
        escaped(error),
        shown.milliseconds,
        escaped(&shown.url),
        message(&shown.request),
        method = shown.method,
    )
}

fn message(message: &Message) -> String {
    let block = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => format!("<pre>{}</pre>", escaped(text)),
        _ => format!("<pre>{}</pre>", escaped(&format!("{value:#}"))),
    };
    let headers: String = message.headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
    let decoded =
        message.decoded_headers.iter().map(|(name, token)| format!("<h5>In {}</h5>{}", escaped(name), block(token)));
    format!("<pre class=\"quiet\">{}</pre>{}{}", escaped(&headers), block(&message.body), decoded.collect::<String>())
}

fn group(checks: &[CheckResult]) -> String {
    let row = |check: &CheckResult| {
        let (class, outcome) = match check.outcome {
            Outcome::Passed => ("passed".to_owned(), "passed"),
            Outcome::Failed => (check.level_name().to_lowercase(), "failed"),
            _ => ("skipped".to_owned(), "skipped"),
        };
        let seen = check.seen.as_deref().map(|seen| format!("<br><i>{}</i>", prose(seen))).unwrap_or_default();
        format!(
            "<tr><td><span class=\"badge {class}\">{outcome}</span></td><td><code>{}</code></td><td>{}{seen}</td>\
             <td class=\"quiet\">{} {}</td></tr>\n",
            check.id,
            prose(check.expected),
            check.level_name(),
            check.spec.as_deref().unwrap_or_default(),
        )
    };
    let title = checks.first().map_or("", |check| check.group);
    format!("<h3>{title}</h3><table>\n{}</table>\n", checks.iter().map(row).collect::<String>())
}

/// Escaped text, with what stands between backticks as code.
fn prose(text: &str) -> String {
    let part = |(index, part): (usize, &str)| {
        if index % 2 == 1 { format!("<code>{}</code>", escaped(part)) } else { escaped(part) }
    };
    text.split('`').enumerate().map(part).collect()
}
