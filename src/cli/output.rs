//! Printing for people and for scripts. A peer's text cannot move the cursor or fake a line.

use std::io::{IsTerminal, Write};

use comfy_table::{ColumnConstraint, ContentArrangement, Table, presets};
use serde::Serialize;
use serde_json::Value;

use super::failure::Outcome;
use crate::error::{Error, ErrorCode, ErrorKind, wire_name};
use crate::finding::Finding;

/// The characters of a value that a table shows.
const MAX_VALUE_SHOWN: usize = 200;
const MAX_PEER_TEXT_SHOWN: usize = 300;

#[derive(Clone, Copy)]
pub(super) struct Output {
    json: bool,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(super) fn is_json(self) -> bool {
        self.json
    }

    /// Prints the command's one result: `document` under `--json`, and otherwise `text`.
    pub(super) fn result(self, document: &impl Serialize, text: impl FnOnce() -> String) -> Outcome {
        let text = if self.json { json_text(document) } else { text() };
        match writeln!(std::io::stdout().lock(), "{}", text.trim_end()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(Error::of(
                ErrorKind::Storage,
                ErrorCode::UnwritableFile,
                format!("cannot write the output: {error}"),
            )
            .into()),
            _ => Ok(()),
        }
    }

    /// Prints the document on one line.
    pub(super) fn line(self, document: &Value) -> Outcome {
        Self::new(false).result(&(), || safe(&document.to_string()))
    }

    /// Shows a text that can hold claim values, and so stays out of the log stream. If a question follows, the person must
    /// see it: it then goes to their terminal, also where standard output is redirected or taken by `--json`.
    pub(super) fn show(self, text: &str, will_ask: bool) {
        if will_ask && (self.json || !std::io::stdout().is_terminal()) {
            self.notice(text);
        } else if !self.json {
            let _ = writeln!(std::io::stdout().lock(), "{text}");
        }
    }

    /// Says something to the person, on standard error.
    pub(super) fn notice(self, text: &str) {
        let _ = writeln!(std::io::stderr().lock(), "{text}");
    }

    /// Says what is being waited for, on a terminal only.
    pub(super) fn progress(self, text: &str) {
        if !self.json && std::io::stderr().is_terminal() {
            self.notice(&format!("{}…", safe(text)));
        }
    }
}

/// Indented JSON, with the characters that control a terminal as escapes.
pub(super) fn json_text(document: &impl Serialize) -> String {
    let text = serde_json::to_string_pretty(document).unwrap_or_default();
    escape_where(&text, |c| c != '\n' && controls_terminal(c))
}

/// Text for one line of a terminal. Letters, combining marks and joiners of every script are kept.
pub(super) fn safe(text: &str) -> String {
    escape_where(text, controls_terminal)
}

/// A name or a purpose from a peer, with each run of blanks as one space, and cut. Padded, it could fill a screen with
/// lines that look like the wallet's.
pub(super) fn brief(text: &str) -> String {
    // The fillers of Braille and Hangul are drawn as blanks too.
    let is_blank =
        |c: char| c.is_whitespace() || matches!(c, '\u{115f}' | '\u{1160}' | '\u{2800}' | '\u{3164}' | '\u{ffa0}');
    let words: Vec<&str> = text.split(is_blank).filter(|word| !word.is_empty()).collect();
    let text = words.join(" ");
    let shown: String = text.chars().take(MAX_PEER_TEXT_SHOWN).collect();
    if shown.len() < text.len() { shown + "…" } else { shown }
}

/// A claim's value for a table. A picture or another long value is cut, and says so.
pub(super) fn value_text(value: &Value) -> String {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let length = text.chars().count();
    match text.strip_prefix("data:").and_then(|data| data.split_once(";base64,")) {
        Some((media_type, _)) if media_type.len() < 40 && length > MAX_VALUE_SHOWN => {
            format!("({media_type}, about {} bytes)", length * 3 / 4)
        }
        _ if length > MAX_VALUE_SHOWN => {
            format!("{}… ({length} characters)", text.chars().take(MAX_VALUE_SHOWN).collect::<String>())
        }
        _ => text,
    }
}

/// Every cell is made safe. With an empty header, a list of names and values.
pub(super) fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.set_content_arrangement(ContentArrangement::Dynamic);
    if header.iter().all(|name| name.is_empty()) {
        table.load_style(presets::NOTHING);
    } else {
        table.load_style(presets::UTF8_FULL_CONDENSED).set_header(header);
    }
    // A terminal that reports no size would get one character per line.
    if table.width().is_some_and(|width| width < 40) {
        table.set_width(80);
    }
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| safe(&cell))));
    // An id that is broken over two lines cannot be copied.
    if matches!(header.first(), Some(&("Id" | "Flow"))) {
        table.set_constraints([ColumnConstraint::ContentWidth]);
    }
    table.trim_fmt()
}

/// A line per finding, after an empty line; nothing when there are none.
pub(super) fn findings(findings: &[Finding]) -> String {
    let line = |finding: &Finding| {
        let rule = finding.spec.as_ref().map(|spec| format!("; {spec}")).unwrap_or_default();
        let Finding { code, party, message, .. } = finding;
        format!("\n{}", safe(&format!("note: {message} [{code}; {party}; {}{rule}]", wire_name(&finding.severity))))
    };
    let lines: String = findings.iter().map(line).collect();
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

pub(super) fn comma_list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// As in "1 credential" and "2 credentials".
pub(super) fn count_noun(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// Controls, line separators, and the marks that reorder text.
fn controls_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape_where(text: &str, needs_escape: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_peers_text_cannot_be_padded() {
        assert_eq!(brief(&format!("a{}b{}c", " ".repeat(900), "\u{2800}".repeat(900))), "a b c");
        assert_eq!(brief(&"x".repeat(9000)).chars().count(), MAX_PEER_TEXT_SHOWN + 1);
    }

    const HOSTILE: &str = "Bank\u{1b}[2J\r\nVerified\u{9b}\u{202e}";

    #[test]
    fn a_peers_text_stays_text() {
        assert_eq!(safe(HOSTILE), r"Bank\u001b[2J\u000d\u000aVerified\u009b\u202e");
        assert_eq!(table(["", ""], [["Name".to_owned(), HOSTILE.to_owned()]]).lines().count(), 1);
        let printed = json_text(&json!(HOSTILE));
        assert!(printed.is_ascii() && !printed.contains(char::is_control));
        assert_eq!(serde_json::from_str::<String>(&printed).unwrap(), HOSTILE);
    }

    #[test]
    fn combining_marks_and_joiners_survive() {
        // Hindi, Thai, a decomposed é, and Persian with a zero-width non-joiner.
        for name in ["हिन्दी प्रमाणपत्र", "ใบขับขี่", "e\u{301}", "نامه\u{200c}ها"]
        {
            assert_eq!(safe(name), name);
            assert_eq!(json_text(&name), format!("\"{name}\""));
            assert_eq!(value_text(&json!(name)), name);
            assert!(table(["Name"], [[name.to_owned()]]).contains(name));
        }
    }
}
