//! The credentials in a file: one or many, each on a line or wrapped over several.

use serde_json::value::RawValue;

use super::text::{is_invisible, text, trimmed, unwrapped};
use crate::encoding::{b64url, from_any_b64};
use crate::error::{Blame, Error, Party, Result, Step};

/// The most credentials in one file.
const MAX_CREDENTIALS: usize = 100_000;

/// Each in its standard form: a compact token, base64url CBOR, or JSON text.
pub(crate) fn credentials(bytes: &[u8]) -> Result<Vec<String>> {
    // A CBOR map begins with a byte that cannot begin UTF-8.
    if matches!(bytes.first(), Some(0xa1..=0xbf)) && bytes.len() <= super::MAX_INPUT_BYTES {
        return Ok(vec![b64url(bytes)]);
    }
    split(&unwrapped(&text(bytes)?)).blame(Party::User, Step::Input)
}

fn split(whole: &str) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let mut token = Token::default();
    let mut rest = whole;
    while !rest.is_empty() {
        if rest.starts_with(['{', '[']) {
            token.finish(&mut found);
            let mut stream = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
            let value = stream.next().transpose().map_err(|error| {
                let before = whole.strip_suffix(rest).unwrap_or_default().matches('\n').count();
                Error::invalid(
                    "invalid_json",
                    format!("the JSON that starts on line {} is broken: {error}", before + 1),
                )
            })?;
            value.into_iter().for_each(|value| unpack(value, 3, &mut found));
            rest = rest.get(stream.byte_offset()..).unwrap_or_default();
        } else {
            let (line, tail) = rest.split_once('\n').unwrap_or((rest, ""));
            token.add(&unwrapped(line), &mut found);
            rest = tail;
        }
        rest = trimmed(rest);
        if found.len() > MAX_CREDENTIALS {
            return Err(Error::limit(
                "too_many_credentials",
                format!("the file has more than {MAX_CREDENTIALS} credentials"),
            ));
        }
    }
    token.finish(&mut found);
    if found.is_empty() { Err(Error::invalid("empty_input", "the input is empty")) } else { Ok(found) }
}

/// Looks inside a JSON array or a saved credential response.
fn unpack(value: &RawValue, depth: usize, found: &mut Vec<String>) {
    #[derive(serde::Deserialize)]
    struct Envelope<'a> {
        #[serde(borrow, alias = "credentials")]
        credential: &'a RawValue,
        #[serde(rename = "@context")]
        context: Option<serde::de::IgnoredAny>,
    }
    let json = value.get();
    if let Ok(token) = serde_json::from_str::<String>(json) {
        return found.push(standard_form(&token));
    }
    let inside = match json.as_bytes().first() {
        _ if depth == 0 => None,
        Some(b'[') => {
            serde_json::Deserializer::from_str(json).into_iter::<Vec<&RawValue>>().next().and_then(Result::ok)
        }
        // A DCQL query has `credentials` too, and no credential inside.
        _ if json.contains("\"format\"") && json.contains("\"meta\"") => None,
        _ => {
            serde_json::from_str::<Envelope>(json).ok().filter(|it| it.context.is_none()).map(|it| vec![it.credential])
        }
    };
    match inside {
        Some(values) => values.into_iter().take(MAX_CREDENTIALS + 1).for_each(|value| unpack(value, depth - 1, found)),
        None => found.push(json.to_owned()),
    }
}

/// A token that may go on over the next line.
#[derive(Default)]
struct Token {
    text: String,
    dots: usize,
    has_tilde: bool,
    lines: usize,
}

impl Token {
    fn add(&mut self, line: &str, found: &mut Vec<String>) {
        if self.ends_before(line) {
            self.finish(found);
        }
        self.dots += line.matches('.').count();
        self.has_tilde |= line.contains('~');
        self.lines += 1;
        self.text.push_str(line);
    }

    fn ends_before(&self, line: &str) -> bool {
        let is_jwt = self.text.starts_with("ey");
        let complete_jwt = is_jwt && self.dots >= 2 && (!self.has_tilde || self.text.ends_with('~'));
        // An SD-JWT's last line may be its key binding, or by chance begin like a JWT.
        let whole_credential = line.starts_with("ey") && line.matches('.').count() >= 2 && line.contains('~');
        let is_prose = line
            .contains(|c: char| !c.is_ascii_alphanumeric() && !c.is_whitespace() && !"-_+/=.~".contains(c))
            || (line.contains(' ') && !line.split(' ').all(|group| group.chars().all(|c| c.is_ascii_hexdigit())));
        let starts_jwt = line.starts_with("eyJ") && (complete_jwt || (!is_jwt && line.contains('.')));
        let was_no_token = self.lines == 1 && !is_jwt && !starts_mdoc(&self.text);
        (is_prose && !line.contains(is_invisible))
            || whole_credential
            || starts_jwt
            || was_no_token
            || starts_mdoc(line)
    }

    fn finish(&mut self, found: &mut Vec<String>) {
        let Self { text, .. } = std::mem::take(self);
        if !text.is_empty() {
            found.push(standard_form(&text));
        }
    }
}

/// Whether text begins, in hex or base64, a CBOR map whose first key is one that opens an mdoc.
pub(super) fn starts_mdoc(text: &str) -> bool {
    let start: String = text.chars().filter(|c| *c != ' ').take(32).collect();
    let bytes = hex::decode(&start).ok().or_else(|| from_any_b64(&start, "").ok()).unwrap_or_default();
    let ([0xa2..=0xa4 | 0xbf, _, key @ ..] | [0xb9, 0, _, _, key @ ..]) = bytes.as_slice() else { return false };
    ["nameSpaces", "issuerAuth", "docType", "version", "status", "documents"]
        .iter()
        .any(|name| key.starts_with(name.as_bytes()))
}

fn standard_form(token: &str) -> String {
    if token.contains([':', '{']) {
        return token.to_owned();
    }
    let token = token.replace(|c: char| c.is_whitespace() || is_invisible(c), "");
    if token.contains('.') {
        return token.replace('=', "");
    }
    let bytes = hex::decode(token.strip_prefix("0x").unwrap_or(&token)).ok().or_else(|| from_any_b64(&token, "").ok());
    bytes.map_or(token, b64url)
}
