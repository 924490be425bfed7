//! From the bytes of a credential response, plain or encrypted, to its JSON object.

use std::collections::HashMap;

use serde_json::Value;
use serde_json::value::RawValue;

use super::credential_response::note_numeric_transaction_id;
use super::encryption::Encryption;
use super::signature_search::may_hold_credential;
use super::version::Rules;
use crate::context::Context;
use crate::crypto::{KeyHandle, jwe};
use crate::encoding::{Object, into_object, parse_json_last_wins, parse_object};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::net::Response;

pub(super) const WHAT: &str = "the credential response";

/// A response of the credential or the deferred credential endpoint.
pub(super) struct ReceivedResponse {
    pub(super) as_sent: Response,
    /// With its plaintext for a body, if it is a JWE that decrypts.
    pub(super) plain: Response,
    /// The JWE's header, or why it does not decrypt. `None` if no JWE was asked for, or JSON came.
    decryption: Option<Result<Object>>,
}

impl ReceivedResponse {
    /// `key` is ours for an encrypted response.
    pub(super) fn new(as_sent: Response, key: Option<&KeyHandle>) -> Self {
        let text = as_sent.lossy_text();
        let key = key.filter(|_| !text.is_empty() && !text.starts_with('{'));
        let mut plain = as_sent.clone();
        let decryption = key.map(|key| {
            let (header, plaintext) = jwe::decrypt(text.trim_matches('"'), key)?;
            plain.body = plaintext.into();
            Ok(header)
        });
        Self { as_sent, plain, decryption }
    }

    pub(super) fn is_encrypted(&self) -> bool {
        matches!(self.decryption, Some(Ok(_)))
    }
}

/// The JSON object of a response.
pub(super) fn decode_body(
    cx: &Context,
    rules: Rules,
    response: &ReceivedResponse,
    must_be_encrypted: bool,
    encryption: &Encryption,
) -> Result<Object> {
    // A byte of another encoding inside a credential breaks its signature, and one beside it does no harm.
    let text = &*response.plain.lossy_text();
    if response.plain.text(WHAT).is_err() {
        rules.note(cx, Severity::Must, "response_not_utf8", "", format!("{WHAT} is not UTF-8"))?;
    }
    let parse = |json: &str| parse_body(cx, rules, json);
    let (body, media_type) = match &response.decryption {
        _ if text.is_empty() => return Ok(Object::new()),
        Some(Ok(header)) => {
            // OpenID4VCI 1.0 §8.2: without `zip` in the request, compression must not be used.
            if header.contains_key("zip") && !encryption.asks_for_deflate() {
                let message = format!("{WHAT} is compressed, unasked");
                rules.note(cx, Severity::Must, "response_compressed", "/zip", message)?;
            }
            (parse(text)?, "application/jwt")
        }
        Some(Err(error)) => return Err(error.clone()),
        // It holds no credential, and to refuse it would lose the one that is to come.
        None if must_be_encrypted && holds_no_credential(text) => {
            let body = parse(text)?;
            // OpenID4VCI 1.0 §8.3.1.2: an error response is never encrypted.
            if !body.contains_key("error") {
                let message = "a deferral is not encrypted, as was asked";
                rules.note(cx, Severity::Must, "deferral_not_encrypted", "", message)?;
            }
            (body, "application/json")
        }
        // OpenID4VCI 1.0 §10: a plain message is rejected where encryption was required.
        None if must_be_encrypted => {
            return Err(Error::verification(
                ErrorCode::ResponseNotEncrypted,
                "an encrypted response was asked for, and a plain one came",
            ));
        }
        None => (parse(text)?, "application/json"),
    };
    // OpenID4VCI 1.0 §8.3 and §10: `application/json` if plain, and `application/jwt` if encrypted.
    if response.as_sent.media_type() != media_type {
        rules.note(cx, Severity::Must, "response_media_type", "", format!("{WHAT} is not served as `{media_type}`"))?;
    }
    Ok(body)
}

/// Whether it defers or refuses, and has nothing that could be a credential.
fn holds_no_credential(text: &str) -> bool {
    let Ok(Value::Object(body)) = parse_json_last_wins(text.as_bytes(), WHAT) else { return false };
    let defers = body.contains_key("transaction_id") || body.contains_key("interval");
    let mut suspects = body.iter().filter(|(name, _)| !defers || name.starts_with("credential"));
    !suspects.any(|(_, value)| may_hold_credential(value.to_string().as_bytes()))
}

fn parse_body(cx: &Context, rules: Rules, json: &str) -> Result<Object> {
    let mut body = parse_with_repeated_members(cx, rules, json.as_bytes())?;
    // A number is rounded when it is parsed, and the issuer knows its transaction only by all the digits.
    if body.get("transaction_id").is_some_and(Value::is_number)
        && let Ok(members) = serde_json::from_str::<HashMap<String, &RawValue>>(json)
        && let Some(digits) = members.get("transaction_id")
    {
        note_numeric_transaction_id(cx, rules)?;
        body.insert("transaction_id".to_owned(), digits.get().into());
    }
    Ok(body)
}

/// A repeated member is put up with, as the code is spent, unless it could be inside a signed document.
fn parse_with_repeated_members(cx: &Context, rules: Rules, json: &[u8]) -> Result<Object> {
    fn holds_document(value: &Value) -> bool {
        match value {
            Value::Object(members) => members.contains_key("@context") || members.values().any(holds_document),
            Value::Array(items) => items.iter().any(holds_document),
            _ => false,
        }
    }
    let repetition = match parse_object(json, WHAT) {
        Err(error) if error.is(ErrorCode::RepeatedJsonMember) => error,
        parsed => return parsed,
    };
    let body = parse_json_last_wins(json, WHAT)?;
    if holds_document(&body) {
        return Err(repetition);
    }
    rules.note(cx, Severity::Should, "repeated_json_member", "", repetition.to_string())?;
    into_object(body, WHAT)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_response_without_a_credential_may_be_plain() {
        let long = "A".repeat(100);
        for (body, may_be_plain) in [
            (json!({"transaction_id": long, "credential": null}), true),
            (json!({"error": "issuance_pending"}), true),
            (json!({}), true),
            (json!({"transaction_id": "t", "credential": long}), false),
            (json!({"data": long}), false),
        ] {
            assert_eq!(holds_no_credential(&body.to_string()), may_be_plain, "{body}");
        }
    }
}
