//! From bytes to text, and from text to one link, token or JSON document.

use std::borrow::Cow;

use serde_json::Value;
use zeroize::Zeroizing;

use super::pasted::{join_lines, replace_no_break_spaces, strip_wrappers};
use crate::encoding::parse_json;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};

/// The most bytes in one file or pasted text.
pub(crate) const MAX_INPUT_BYTES: usize = 64 << 20;
/// The most lines in it.
const MAX_LINES: usize = 2_000_000;
/// The most bytes in one link, token or document: the largest credential, in hex.
pub(super) const MAX_MESSAGE_BYTES: usize = 25 << 20;

/// Decodes a text file in UTF-8 or UTF-16, with `\n` for every line end, or the QR code in an image.
pub(crate) fn text(bytes: &[u8]) -> Result<String> {
    decode_text(bytes).map(Cow::into_owned)
}

/// A text of many lines, such as a policy, out of any quotes or code fence.
pub(crate) fn document(bytes: &[u8]) -> Result<String> {
    let text = decode_text(bytes)?;
    let inner = strip_wrappers(&text);
    // Leading blank lines stay, so that errors name the line that an editor shows.
    Ok(if inner == trim_blank(&text) { text.to_string() } else { inner.into_owned() })
}

/// A key or a chain for a library that reads plain PEM only. Anything else is passed on as it is.
pub(crate) fn pem(bytes: &[u8]) -> Zeroizing<Vec<u8>> {
    let text = document(bytes).ok().map(Zeroizing::new).filter(|text| text.contains("-----BEGIN "));
    Zeroizing::new(text.map_or_else(|| bytes.to_vec(), |text| [text.as_bytes(), b"\n"].concat()))
}

/// One link, token or JSON document, without what copying it has added.
pub(crate) fn message(bytes: &[u8]) -> Result<String> {
    let read = || {
        let text = decode_text(bytes)?;
        if text.len() > MAX_MESSAGE_BYTES {
            return Err(too_large("one link, token or document", MAX_MESSAGE_BYTES, "bytes"));
        }
        let text = strip_wrappers(&text);
        let clean =
            if text.starts_with(['{', '[']) { replace_no_break_spaces(text).into_owned() } else { join_lines(&text)? };
        if clean.is_empty() { Err(Error::invalid(ErrorCode::EmptyInput, "the input is empty")) } else { Ok(clean) }
    };
    read().blame(Party::User, Step::Input)
}

/// A JSON document, such as a query. `what` names it in errors.
pub(crate) fn json(bytes: &[u8], what: &str) -> Result<Value> {
    parse_json(message(bytes)?.as_bytes(), what).blame(Party::User, Step::Input)
}

/// For the bindings: JSON text that an app passes on, read by the same rules as all other JSON.
pub fn parse_callers_json(text: &str, what: &str) -> Result<Value> {
    parse_json(text.as_bytes(), what).blame(Party::User, Step::Input)
}

/// As [`text`], without a copy when there is nothing to change.
pub(super) fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let text = match bytes {
        _ if bytes.len() > MAX_INPUT_BYTES => Err(too_large("the input", MAX_INPUT_BYTES, "bytes")),
        [0x89, b'P', b'N', b'G', ..] | [0xff, 0xd8, 0xff, ..] => image(bytes).map(Cow::Owned),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(not_text("UTF-32")),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes).map(Cow::Owned),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes).map(Cow::Owned),
        _ => str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
            let line = 1 + bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count();
            not_text(&format!("binary or in a legacy code page (line {line})"))
        }),
    };
    let text = text.blame(Party::User, Step::Input)?;
    if ['\n', '\r'].into_iter().any(|end| text.matches(end).nth(MAX_LINES).is_some()) {
        return Err(too_large("the input", MAX_LINES, "lines"));
    }
    Ok(match text {
        text if text.contains('\r') => strip_file_markers(&text)
            .split("\r\n")
            .flat_map(|part| part.split('\r'))
            .collect::<Vec<_>>()
            .join("\n")
            .into(),
        Cow::Borrowed(text) => strip_file_markers(text).into(),
        Cow::Owned(text) => strip_file_markers(&text).to_owned().into(),
    })
}

/// The NUL and the Ctrl-Z are ends of file that C and DOS tools leave behind.
fn strip_file_markers(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}'])
}

pub(super) fn too_large(what: &str, most: usize, unit: &str) -> Error {
    Error::limit(ErrorCode::InputTooLarge, format!("{what} may have at most {most} {unit}"))
        .by(Party::User)
        .at(Step::Input)
}

pub(super) fn trim_blank(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// What word processors and chat programs slip into long strings.
pub(super) fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
    text.filter(|_| rest.iter().all(u8::is_ascii_whitespace)).ok_or_else(|| not_text("broken UTF-16"))
}

fn not_text(what: &str) -> Error {
    Error::invalid(ErrorCode::InvalidText, format!("the input is {what}; save it as UTF-8"))
}

#[cfg(feature = "qr")]
use super::qr::read as image;

#[cfg(not(feature = "qr"))]
fn image(_: &[u8]) -> Result<String> {
    Err(Error::unsupported(ErrorCode::UnsupportedImage, "the input is an image, and this build has no `qr` feature"))
}
