//! Undoing what chat programs, mail, web pages and shells do to a copied value.

use std::borrow::Cow;

use super::text::{is_invisible, trim_blank};
use crate::error::{Error, ErrorCode, Result};

/// What may stand around a value that was copied from a message, a shell or a document.
const WRAPPERS: [(&str, &str); 14] = [
    ("```", "```"),
    ("\"", "\""),
    ("\"", "\","),
    ("'", "'"),
    ("h'", "'"),
    ("`", "`"),
    ("<URL:", ">"),
    ("<", ">"),
    ("(", ")"),
    ("“", "”"),
    ("„", "“"),
    ("‘", "’"),
    ("«", "»"),
    ("»", "«"),
];
/// What follows the `&` when HTML has escaped one.
const AMPERSANDS: [&str; 5] = ["amp;", "AMP;", "#38;", "#038;", "#x26;"];

/// Takes off surrounding space, quotes, brackets, code fences and a Markdown link's label.
pub(super) fn strip_wrappers(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(trim_blank(text));
    // No real input is wrapped more often, and a round may copy it.
    for _ in 0..4 {
        let unescaped = text.starts_with('"').then(|| serde_json::from_str::<String>(&text).ok()).flatten();
        text = match (unescaped, &text) {
            (Some(whole), _) if trim_blank(&whole).len() == whole.len() => whole.into(),
            (Some(whole), _) => trim_blank(&whole).to_owned().into(),
            (None, &Cow::Borrowed(current)) => match strip_one_wrapper(current) {
                Some(inner) => Cow::Borrowed(inner),
                None => break,
            },
            (None, Cow::Owned(current)) => match strip_one_wrapper(current) {
                Some(inner) => inner.to_owned().into(),
                None => break,
            },
        };
    }
    text
}

fn strip_one_wrapper(text: &str) -> Option<&str> {
    let inner = |(open, close): &(&str, &str)| {
        let inner = text.strip_prefix(open)?.strip_suffix(close)?;
        if *open != "```" {
            // Several quoted lines are not one quotation.
            return (!inner.contains(&format!("{close}\n{open}"))).then_some(inner);
        }
        let is_language = |line: &str| line.len() < 12 && line.trim().chars().all(|c| c.is_ascii_alphabetic());
        let fenced = inner.split_once('\n').filter(|(first, _)| is_language(first)).map(|(_, rest)| rest);
        fenced.or(inner.strip_prefix("json")).or(Some(inner))
    };
    let markdown = || {
        let (label, link) = text.strip_prefix('[')?.strip_suffix(')')?.split_once("](")?;
        (!label.contains([']', '\n'])).then_some(link)
    };
    WRAPPERS.iter().find_map(inner).or_else(markdown).map(trim_blank)
}

/// One line of a wrapped link or token, without a mail's quotation marks or a shell's continuation.
pub(super) fn unfold_line(line: &str) -> &str {
    let line = trim_blank(line.trim_start_matches(['>', ' ']));
    line.strip_suffix('\\').map_or(line, trim_blank)
}

/// A link or token as it was before it was wrapped and escaped.
pub(super) fn join_lines(text: &str) -> Result<String> {
    // Spaces and backslashes can be part of JSON that nobody escaped.
    let has_json = text.contains('{');
    let mut joined = String::with_capacity(text.len());
    let mut start = None;
    for (index, line) in text.split('\n').enumerate() {
        let line = if has_json && !text.starts_with('>') { trim_blank(line) } else { unfold_line(line) };
        if let Some(start) = start {
            let is_prose = !has_json && line.contains(' ') && !line.contains(['=', '&', '%']);
            if is_prose || line.starts_with(start) {
                let message = format!("line {} is not part of the link before it; give one link alone", index + 1);
                return Err(Error::invalid(ErrorCode::TextAfterLink, message));
            }
        } else {
            start = line.find('?').and_then(|at| line.get(..=at)).filter(|start| start.contains(':'));
        }
        joined.push_str(line);
    }
    if !joined.is_ascii() {
        joined.retain(|c| !is_invisible(c));
    }
    if !has_json && is_wrapped_at_spaces(&joined) {
        joined.retain(|c| c != ' ');
    }
    if joined.split_once('?').is_some_and(|(before, _)| before.ends_with('\\')) && !has_json {
        joined.retain(|c| c != '\\');
    }
    if joined.contains("\\u0026") {
        joined = joined.replace("\\u0026", "&");
    }
    Ok(if joined.contains(';') { unescape_ampersands(&joined) } else { joined })
}

/// A field of one line turns the line ends of what is pasted into spaces, at even distances.
fn is_wrapped_at_spaces(text: &str) -> bool {
    let Some((full, _)) = text.rsplit_once(' ') else { return false };
    full.find(' ').is_some_and(|width| width >= 16 && full.split(' ').all(|piece| piece.len() == width))
}

fn unescape_ampersands(mut rest: &str) -> String {
    let mut plain = String::with_capacity(rest.len());
    while let Some((before, after)) = rest.split_once('&') {
        plain.extend([before, "&"]);
        rest = after;
        while let Some(shorter) = AMPERSANDS.iter().find_map(|name| rest.strip_prefix(name)) {
            rest = shorter;
        }
    }
    plain + rest
}

/// JSON from a web page is indented with no-break spaces. Those within strings are content.
pub(super) fn replace_no_break_spaces(json: Cow<'_, str>) -> Cow<'_, str> {
    if !json.contains('\u{a0}') {
        return json;
    }
    let mut in_string = false;
    let mut escaped = false;
    let plain = |c: char| {
        match c {
            _ if escaped => escaped = false,
            '\\' => escaped = true,
            '"' => in_string = !in_string,
            '\u{a0}' if !in_string => return ' ',
            _ => {}
        }
        c
    };
    Cow::Owned(json.chars().map(plain).collect())
}
