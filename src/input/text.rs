//! From bytes to text, and from text to one link, token or JSON document.

use serde_json::Value;

use crate::encoding::parse_json;
use crate::error::{Blame, Error, Party, Result, Step};

/// The most bytes in one file or pasted text.
pub(crate) const MAX_INPUT_BYTES: usize = 64 << 20;

/// What may stand around a value that was copied from a message, a shell or a document.
const WRAPPERS: [(&str, &str); 8] =
    [("```", "```"), ("\"", "\""), ("'", "'"), ("`", "`"), ("<", ">"), ("“", "”"), ("„", "“"), ("‘", "’")];

/// Decodes a text file in UTF-8 or UTF-16, with `\n` for every line end, or the QR code in an image.
pub(crate) fn text(bytes: &[u8]) -> Result<String> {
    let decoded = match bytes {
        _ if bytes.len() > MAX_INPUT_BYTES => {
            Err(Error::limit("input_too_large", format!("the input is larger than {MAX_INPUT_BYTES} bytes")))
        }
        [0x89, b'P', b'N', b'G', ..] | [0xff, 0xd8, 0xff, ..] => image(bytes),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(not_text("UTF-32")),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count();
            not_text(&format!("binary or in a legacy code page (line {line})"))
        }),
    };
    let decoded = decoded.blame(Party::User, Step::Input)?;
    // The NUL and the Ctrl-Z are ends of file that C and DOS tools leave behind.
    let content = decoded.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}']);
    Ok(if content.contains('\r') { content.replace("\r\n", "\n").replace('\r', "\n") } else { content.to_owned() })
}

/// One link, token or JSON document, without what copying it has added.
pub(crate) fn message(bytes: &[u8]) -> Result<String> {
    let text = unwrapped(&text(bytes)?);
    if text.is_empty() {
        return Err(Error::invalid("empty_input", "the input is empty").by(Party::User).at(Step::Input));
    }
    if text.starts_with(['{', '[']) {
        return Ok(text);
    }
    let joined: String = text.lines().map(trimmed).collect();
    // Spaces within a line can be part of JSON that nobody escaped.
    let link = joined.replace(is_invisible, "");
    Ok(link.replace("&amp;", "&").replace("&#38;", "&").replace("&#x26;", "&"))
}

/// A JSON document, such as a query. `what` names it in errors.
pub(crate) fn json(bytes: &[u8], what: &str) -> Result<Value> {
    parse_json(message(bytes)?.as_bytes(), what).blame(Party::User, Step::Input)
}

/// Takes off surrounding space, quotes, angle brackets and code fences.
pub(super) fn unwrapped(text: &str) -> String {
    let mut text = trimmed(text).to_owned();
    // No real input is wrapped more often, and each round copies it.
    for _ in 0..4 {
        let inner = |(open, close): &(&str, &str)| {
            let inner = text.strip_prefix(open)?.strip_suffix(close)?;
            match *open {
                "```" => Some(inner.strip_prefix("json").or(inner.strip_prefix("text")).unwrap_or(inner)),
                // Several quoted lines are not one quotation.
                _ => (!inner.contains(&format!("{close}\n{open}"))).then_some(inner),
            }
        };
        text = match (serde_json::from_str::<String>(&text), WRAPPERS.iter().find_map(inner)) {
            (Ok(unescaped), _) => trimmed(&unescaped).to_owned(),
            (_, Some(inner)) => trimmed(inner).to_owned(),
            _ => break,
        };
    }
    text
}

pub(super) fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// What word processors and chat programs slip into long strings.
pub(super) fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let decoded = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
    decoded.filter(|_| rest.iter().all(u8::is_ascii_whitespace)).ok_or_else(|| not_text("broken UTF-16"))
}

fn not_text(what: &str) -> Error {
    Error::invalid("invalid_text", format!("the input is {what}; save it as UTF-8"))
}

#[cfg(feature = "qr")]
use super::qr::read as image;

#[cfg(not(feature = "qr"))]
fn image(_: &[u8]) -> Result<String> {
    Err(Error::unsupported("unsupported_image", "the input is an image, and this build has no `qr` feature"))
}
