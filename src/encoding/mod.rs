//! Base64 and JSON, read the same way everywhere.

mod unique;

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig, STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Map, Value};

use crate::error::{Error, ErrorCode, Result};

/// The most JSON values in one document. A parsed value takes about 100 bytes however short its
/// text, so a limit on bytes alone would not bound memory.
pub(crate) const MAX_JSON_VALUES: usize = 500_000;

const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(crate) type Object = Map<String, Value>;

/// Base64url without padding.
pub(crate) fn b64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Standard base64 with padding, as in `x5c`.
pub(crate) fn b64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// Reads base64url, padded or not. `what` names the text in the error.
pub(crate) fn from_b64url(text: &str, what: &str) -> Result<Vec<u8>> {
    ANY_PADDING.decode(text).map_err(|_| Error::invalid(ErrorCode::InvalidBase64, format!("{what} is not base64url")))
}

/// Reads base64 in either alphabet, padded or not.
pub(crate) fn from_any_b64(text: &str, what: &str) -> Result<Vec<u8>> {
    ANY_PADDING
        .decode(text.replace('+', "-").replace('/', "_"))
        .map_err(|_| Error::invalid(ErrorCode::InvalidBase64, format!("{what} is not base64")))
}

/// What to look for where a peer may have repeated a secret: itself, its form encoding, and the longer runs of letters
/// and digits in it, which every way of escaping leaves alone.
pub(crate) fn encodings_of_secret(secret: &str) -> Vec<String> {
    let encoded = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    let runs = secret.split(|it: char| !it.is_ascii_alphanumeric() && !"-_.".contains(it)).filter(|run| run.len() >= 6);
    [secret.to_owned(), encoded].into_iter().chain(runs.map(str::to_owned)).collect()
}

/// Parses JSON from outside, nested at most 128 deep and with no repeated member. The error gives a
/// position, never content.
pub(crate) fn parse_json(bytes: &[u8], what: &str) -> Result<Value> {
    let value = parse_json_last_wins(bytes, what)?;
    let Some((line, column)) = unique::first_repetition(bytes) else { return Ok(value) };
    let message = format!("{what} has two members of one name, at line {line} column {column}");
    Err(Error::invalid(ErrorCode::RepeatedJsonMember, message).with_spec("RFC 8259 §4"))
}

/// As [`parse_json`], but of a repeated member the last counts. It is only for JSON that no person decides on
/// and no signature covers.
pub(crate) fn parse_json_last_wins(bytes: &[u8], what: &str) -> Result<Value> {
    if bytes.len() > MAX_JSON_VALUES && count_values(bytes) > MAX_JSON_VALUES {
        let message = format!("{what} has more than {MAX_JSON_VALUES} JSON values");
        return Err(Error::limit(ErrorCode::JsonTooLarge, message));
    }
    serde_json::from_slice(bytes).map_err(|error| {
        if error.to_string().starts_with("recursion limit") {
            Error::limit(ErrorCode::JsonTooDeep, format!("{what} is nested more than 128 deep"))
        } else {
            Error::invalid(ErrorCode::InvalidJson, format!("{what} is not JSON: {error}"))
        }
    })
}

/// As [`parse_json`], for a document that must be an object.
pub(crate) fn parse_object(bytes: &[u8], what: &str) -> Result<Object> {
    into_object(parse_json(bytes, what)?, what)
}

pub(crate) fn into_object(document: Value, what: &str) -> Result<Object> {
    match document {
        Value::Object(object) => Ok(object),
        _ => Err(Error::invalid(ErrorCode::InvalidJson, format!("{what} is not a JSON object"))),
    }
}

/// The members of an array, or the value itself when it is no array. Nothing when absent.
pub(crate) fn one_or_many(value: Option<&Value>) -> &[Value] {
    match value {
        Some(Value::Array(items)) => items,
        None | Some(Value::Null) => &[],
        Some(single) => std::slice::from_ref(single),
    }
}

/// The strings among [`one_or_many`].
pub(crate) fn strings(value: Option<&Value>) -> Vec<String> {
    one_or_many(value).iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

/// One step of a JSON pointer, escaped (RFC 6901).
pub(crate) fn pointer_step(key: &str) -> String {
    key.replace('~', "~0").replace('/', "~1")
}

/// Counts separators outside strings, which is within one of the number of values.
pub(crate) fn count_values(bytes: &[u8]) -> usize {
    outside_strings(bytes).filter(|byte| matches!(byte, b',' | b'[' | b'{')).count()
}

/// Whether each number in well-formed JSON keeps all its digits as a double, which is how most programs read it.
pub(crate) fn has_exact_numbers(json: &[u8]) -> bool {
    let digits = |number: &str| {
        let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
    };
    let text: String = outside_strings(json).map(char::from).collect();
    let words = text.split(|c: char| c.is_whitespace() || "[]{}:,".contains(c));
    words
        .filter_map(|word| Some((word, word.parse::<f64>().ok()?)))
        .all(|(word, read)| digits(word) == digits(&format!("{read:e}")))
}

fn outside_strings(json: &[u8]) -> impl Iterator<Item = u8> {
    let mut in_string = false;
    let mut escaped = false;
    json.iter().copied().filter(move |byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            _ => return !in_string,
        }
        false
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_and_alphabets() {
        assert_eq!(from_b64url("-_8=", "x").unwrap(), [0xfb, 0xff]);
        assert_eq!(from_any_b64("+/8", "x").unwrap(), [0xfb, 0xff]);
        assert_eq!(from_b64url("+/8", "x").unwrap_err().code(), "invalid_base64");
    }

    #[test]
    fn a_repeated_member_is_refused_however_it_is_spelled() {
        for text in [
            r#"{"amount": 1, "amount": 900}"#,
            r#"[{"a": {"amount": 1, "\u0061mount": 900}}]"#,
            r#"{"$serde_json::private::RawValue": "{\"amount\": 1}"}"#,
        ] {
            assert_eq!(parse_json(text.as_bytes(), "x").unwrap_err().code(), "repeated_json_member", "{text}");
            parse_json_last_wins(text.as_bytes(), "x").unwrap();
        }
        parse_json(br#"{"a": {"a": [1, -1, 0.5, true, null, "a"]}, "b": [{"a": 1}, {"a": 1}]}"#, "x").unwrap();
    }

    #[test]
    fn a_number_that_would_be_rounded_is_found() {
        assert!(has_exact_numbers(br#"{"a": [0, -1.50, 100, 0.1, 12E3, 9007199254740991], "9007199254740993": true}"#));
        for number in ["9007199254740993", "100000000000000000001", "0.10000000000000000001", "1e-400"] {
            assert!(!has_exact_numbers(format!("[1,{number}]").as_bytes()), "{number}");
        }
    }

    #[test]
    fn deep_and_wide_json_is_refused() {
        assert_eq!(parse_json("[".repeat(200).as_bytes(), "x").unwrap_err().code(), "json_too_deep");
        let wide = format!("[{}0]", "0,".repeat(MAX_JSON_VALUES));
        assert_eq!(parse_json(wide.as_bytes(), "x").unwrap_err().code(), "json_too_large");
        let commas = format!("[\"\\\"{}\"]", ",".repeat(MAX_JSON_VALUES + 1));
        assert!(parse_json(commas.as_bytes(), "x").is_ok());
    }
}
