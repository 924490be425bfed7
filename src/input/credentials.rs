//! The credentials in a file: one or many, each on a line or wrapped over several.

use serde_json::value::RawValue;

use super::badge;
use super::pasted::{replace_no_break_spaces, strip_wrappers, unfold_line};
use super::text::{MAX_MESSAGE_BYTES, decode_text, is_invisible, too_large, trim_blank};
use crate::crypto::cose::starts_sign1;
use crate::encoding::{MAX_JSON_VALUES, b64url, count_values, from_any_b64};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};

/// The most credentials in one file.
const MAX_CREDENTIALS: usize = 100_000;
/// No program wraps text wider than this.
const WIDEST_WRAP: usize = 200;
/// No label between credentials is taken to be longer.
const LONGEST_LABEL: usize = 24;
/// In base64url: ECDSA on each curve, EdDSA, and RSA of 2048, 3072 and 4096 bits.
const SIGNATURE_LENGTHS: [usize; 6] = [86, 128, 176, 342, 512, 683];
/// The first keys of an `IssuerSigned`, and of a document or response that has one inside.
const MDOC_KEYS: [&str; 2] = ["nameSpaces", "issuerAuth"];
const CONTAINER_KEYS: [&str; 4] = ["docType", "version", "status", "documents"];

/// Each in its standard form: a compact token, base64url CBOR, or JSON text.
pub(crate) fn credentials(bytes: &[u8]) -> Result<Vec<String>> {
    if let Some(baked) = badge::credential(bytes).blame(Party::User, Step::Input)? {
        return Ok(vec![standard_form(baked)]);
    }
    // A CBOR map begins with a byte that cannot begin UTF-8.
    if matches!(bytes.first(), Some(0xa1..=0xbf)) || starts_sign1(bytes) {
        return if bytes.len() > MAX_MESSAGE_BYTES { Err(too_long()) } else { Ok(vec![b64url(bytes)]) };
    }
    let text = decode_text(bytes)?;
    let text = replace_no_break_spaces(strip_wrappers(&text));
    split(&text).blame(Party::User, Step::Input)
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
                    ErrorCode::InvalidJson,
                    format!("the JSON that starts on line {} is broken: {error}", before + 1),
                )
            })?;
            if let Some(value) = value {
                if value.get().len() > MAX_JSON_VALUES && count_values(value.get().as_bytes()) > MAX_JSON_VALUES {
                    return Err(too_large("one document", MAX_JSON_VALUES, "JSON values"));
                }
                unpack(value, 3, &mut found);
            }
            rest = rest.get(stream.byte_offset()..).unwrap_or_default();
        } else {
            let (line, tail) = rest.split_once('\n').unwrap_or((rest, ""));
            if token.text.len() + line.len() > MAX_MESSAGE_BYTES {
                return Err(too_long());
            }
            let line = strip_wrappers(unfold_line(line));
            token.add(&line, mdoc_key(&line).or_else(|| mdoc_key(rest)), &mut found);
            rest = tail;
        }
        rest = trim_blank(rest);
        if found.len() + usize::from(!token.text.is_empty()) > MAX_CREDENTIALS {
            return Err(Error::limit(
                ErrorCode::TooManyCredentials,
                format!("the file has more than {MAX_CREDENTIALS} credentials"),
            ));
        }
    }
    token.finish(&mut found);
    if found.is_empty() { Err(Error::invalid(ErrorCode::EmptyInput, "the input is empty")) } else { Ok(found) }
}

fn too_long() -> Error {
    too_large("one credential", MAX_MESSAGE_BYTES, "bytes in any encoding")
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
        found.push(standard_form(token));
        return;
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
    /// The first key of the mdoc that it is.
    mdoc: Option<&'static str>,
    /// The length of its first line.
    width: usize,
}

impl Token {
    fn add(&mut self, line: &str, mdoc: Option<&'static str>, found: &mut Vec<String>) {
        if self.ends_before(line, mdoc) {
            self.finish(found);
        }
        if self.text.is_empty() {
            self.mdoc = mdoc;
            self.width = line.len();
        }
        self.dots += line.matches('.').count();
        self.has_tilde |= line.contains('~');
        self.text.push_str(line);
    }

    fn ends_before(&self, line: &str, mdoc: Option<&str>) -> bool {
        let is_jwt = self.text.starts_with("ey");
        let complete_jwt = is_jwt && self.dots >= 2 && (!self.has_tilde || self.text.ends_with('~'));
        // An SD-JWT's last line may be its key binding, or by chance begin like a JWT.
        let whole_credential = line.starts_with("ey") && line.matches('.').count() >= 2 && line.contains('~');
        let is_prose = line
            .contains(|c: char| !c.is_ascii_alphanumeric() && !c.is_whitespace() && !"-_+/=.~".contains(c))
            || (line.contains(' ') && !line.split(' ').all(|group| group.chars().all(|c| c.is_ascii_hexdigit())));
        let starts_jwt = line.starts_with("eyJ") && (complete_jwt || (!is_jwt && line.contains('.')));
        let was_no_token = !is_jwt && self.mdoc.is_none();
        // A wrapped response may break just before the mdoc inside it.
        let continues_container = self.mdoc.is_some_and(|key| CONTAINER_KEYS.contains(&key) && Some(key) != mdoc)
            && self.width <= WIDEST_WRAP
            && self.text.len().is_multiple_of(self.width);
        (is_prose && !line.contains(is_invisible))
            || whole_credential
            || starts_jwt
            || was_no_token
            || self.is_followed_by_label(line)
            || (mdoc.is_some() && !continues_container)
    }

    /// A short word, or a rule such as `---`, is a wrapped token's last piece only if the token needs one.
    fn is_followed_by_label(&self, line: &str) -> bool {
        if line.len() >= LONGEST_LABEL.min(self.width) || line.contains(['~', '.', '=']) {
            return false;
        }
        // Only the end is searched, as this runs for every line.
        let signature = self.text.bytes().rev().take(1024).position(|byte| byte == b'.').filter(|_| self.dots == 2);
        match self.mdoc {
            Some(_) => self.width > WIDEST_WRAP && self.text.len() == self.width,
            None => self.text.ends_with('~') || signature.is_some_and(|length| SIGNATURE_LENGTHS.contains(&length)),
        }
    }

    fn finish(&mut self, found: &mut Vec<String>) {
        let Self { text, .. } = std::mem::take(self);
        if !text.is_empty() {
            found.push(standard_form(text));
        }
    }
}

/// The first key of the CBOR map that text begins, in hex or base64, if it is one that opens an mdoc; or
/// `COSE_Sign1` for a tagged one.
pub(super) fn mdoc_key(text: &str) -> Option<&'static str> {
    let text = text.trim_start_matches(['>', ' ']);
    let text = text.strip_prefix("0x").unwrap_or(text);
    if !text.starts_with(['0', 'a', 'A', 'b', 'B', 'd', 'D', 'o', 'p', 'u', 'v']) {
        return None;
    }
    let start: String =
        text.chars().take(WIDEST_WRAP).filter(|c| !c.is_whitespace() && !"\\>".contains(*c)).take(32).collect();
    let bytes = hex::decode(&start).ok().or_else(|| from_any_b64(&start, "").ok())?;
    if bytes.starts_with(&[0xd2]) && starts_sign1(&bytes) {
        return Some("COSE_Sign1");
    }
    let ([0xa2..=0xa4 | 0xbf, _, key @ ..] | [0xb9, 0, _, _, key @ ..]) = bytes.as_slice() else { return None };
    MDOC_KEYS.into_iter().chain(CONTAINER_KEYS).find(|name| key.starts_with(name.as_bytes()))
}

fn standard_form(mut token: String) -> String {
    if token.contains(':') || token.contains('{') {
        return token;
    }
    if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        token.retain(|c| !c.is_whitespace() && !is_invisible(c));
    }
    if token.contains('.') {
        return token;
    }
    // What no credential is as long as is left for its reader to refuse.
    if token.len() > MAX_MESSAGE_BYTES {
        return token;
    }
    if let Ok(bytes) = hex::decode(token.strip_prefix("0x").unwrap_or(&token)) {
        return b64url(bytes);
    }
    let is_standard_base64 = token.contains(['+', '/', '=']);
    if is_standard_base64 && let Ok(bytes) = from_any_b64(&token, "") {
        return b64url(bytes);
    }
    token
}
