//! The credential response (OpenID4VCI 1.0 §8.3) and the deferred one (§9.2), of every version, read into one model.

use serde_json::Value;

use super::plan::MAX_COPIES;
use super::signature_search::may_hold_credential;
use super::version::Rules;
use super::{IssuanceVersion, number, owned_text};
use crate::context::Context;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::net::Response;

/// The seconds between polls when the issuer names none.
pub(super) const DEFAULT_INTERVAL: i64 = 5;
/// The longest that an issuer can put a poll off, in seconds.
const MAX_INTERVAL: i64 = 7 * 86_400;

/// What a credential, batch or deferred response holds.
#[derive(Default)]
pub(super) struct CredentialResponse {
    pub(super) credentials: Vec<String>,
    pub(super) transactions: Vec<String>,
    pub(super) notifications: Vec<String>,
    /// The seconds to wait, if it defers.
    pub(super) interval: Option<i64>,
    /// Its own `error`, in lower case. OpenID4VCI 1.0 §8.3: what an unknown member holds is ignored.
    pub(super) error: Option<String>,
    /// It came with HTTP 202.
    is_pending: bool,
}

impl CredentialResponse {
    pub(super) fn read(
        cx: &Context,
        version: IssuanceVersion,
        rules: Rules,
        status: u16,
        mut body: Object,
    ) -> Result<Self> {
        let error = owned_text(&body, "error").map(|code| code.to_ascii_lowercase());
        let mut parsed = Self { interval: interval(&body), error, is_pending: status == 202, ..Self::default() };
        // Only the batch endpoint of draft 13 has this member.
        if let Some(Value::Array(entries)) = body.remove("credential_responses") {
            check_count(rules, entries.len())?;
            for entry in entries {
                let Value::Object(entry) = entry else {
                    return Err(malformed(rules, "/credential_responses", "has an entry that is not an object"));
                };
                parsed.add(cx, version, rules, entry)?;
            }
        }
        if parsed.is_empty() {
            parsed.add(cx, version, rules, body)?;
        }
        Ok(parsed)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.credentials.is_empty() && self.transactions.is_empty()
    }

    fn add(&mut self, cx: &Context, version: IssuanceVersion, rules: Rules, mut body: Object) -> Result<()> {
        if let Some(id) = body.get_mut("transaction_id").filter(|id| id.is_u64() || id.is_i64()) {
            *id = id.to_string().into();
            note_numeric_transaction_id(cx, rules)?;
        }
        let may_defer = self.is_pending || owned_text(&body, "transaction_id").is_some();
        let mut take = |name: &str| body.remove(name).filter(|value| !value.is_null());
        let listed = take("credentials").filter(|listed| listed.as_array().is_none_or(|entries| !entries.is_empty()));
        let pointer = if listed.is_some() { "/credentials" } else { "/credential" };
        let given = listed.or_else(|| take("credential"));
        let is_listed_rightly = given.as_ref().is_none_or(|given| given.is_array() == (pointer == "/credentials"));
        let mut entries = match given {
            Some(Value::Array(entries)) => entries,
            single => Vec::from_iter(single),
        };
        let count = entries.len();
        entries.retain(|entry| {
            let wrapped = entry.get("credential").filter(|_| entry.get("@context").is_none());
            let credential = wrapped.unwrap_or(entry);
            !is_placeholder(credential) && (!may_defer || is_secured(credential))
        });
        let is_well_formed = is_listed_rightly && entries.len() == count;
        check_count(rules, self.credentials.len() + count)?;
        if entries.is_empty() {
            if count > 0 {
                let message = "a placeholder stands where a credential belongs";
                rules.note(cx, Severity::Must, "credential_response_shape", pointer, message)?;
            }
            self.transactions.extend(owned_text(&body, "transaction_id"));
            return Ok(());
        }
        self.notifications.extend(owned_text(&body, "notification_id").filter(|id| !self.notifications.contains(id)));
        for mut entry in entries {
            // A JSON-LD credential is an object too, and may have any member.
            let is_wrapped = entry.get("@context").is_none() && entry.get("credential").is_some();
            let is_expected = match version {
                IssuanceVersion::Draft13 => pointer == "/credential" && !is_wrapped,
                IssuanceVersion::Draft14 => !is_wrapped,
                // OpenID4VCI 1.0 §8.3: `credentials` is an array of objects, each with a `credential`.
                _ => pointer == "/credentials" && is_wrapped,
            };
            if !(is_expected && is_well_formed) {
                let message = format!("the credential comes in another shape than version {version} gives it");
                rules.note(cx, Severity::Must, "credential_response_shape", pointer, message)?;
            }
            if let Some(inner) = entry.get_mut("credential").filter(|_| is_wrapped) {
                entry = inner.take();
            }
            self.credentials.push(match entry {
                Value::String(text) => text,
                Value::Object(_) => entry.to_string(),
                _ => return Err(malformed(rules, pointer, "has a credential that is neither a string nor an object")),
            });
        }
        Ok(())
    }
}

/// OpenID4VCI 1.0 §8.3: `transaction_id` is a string.
pub(super) fn note_numeric_transaction_id(cx: &Context, rules: Rules) -> Result<()> {
    let message = "`transaction_id` is a number, and was read as a string";
    rules.note(cx, Severity::Must, "credential_response_shape", "/transaction_id", message)
}

/// Issuers write an empty value or a word such as `pending` for what is not there yet. It has no signature.
fn is_placeholder(credential: &Value) -> bool {
    credential.get("@context").is_none() && !may_hold_credential(credential.to_string().as_bytes())
}

/// Beside a deferral, an address or an unsigned draft must not be taken for the credential, which would end the polling.
fn is_secured(credential: &Value) -> bool {
    match credential {
        Value::String(text) => !text.starts_with("http") && !text.contains(' ') || text.contains("\"proof\""),
        _ => {
            credential.get("proof").is_some()
                || credential.get("id").and_then(Value::as_str).is_some_and(|id| id.starts_with("data:"))
        }
    }
}

/// Whether a body is markup or a few words, as a proxy or a server under maintenance gives.
pub(super) fn is_html_or_plain_text(response: &Response) -> bool {
    match response.body.trim_ascii_start() {
        [] | [b'{' | b'[' | b'"' | 0xef, ..] => false,
        [b'<', ..] => true,
        body => !may_hold_credential(body),
    }
}

pub(super) fn interval(body: &Object) -> Option<i64> {
    number(body.get("interval")).map(|seconds| seconds.clamp(1, MAX_INTERVAL))
}

pub(super) fn malformed(rules: Rules, pointer: &str, fault: &str) -> Error {
    rules.invalid(ErrorCode::InvalidCredentialResponse, pointer, format!("the issuer's response {fault}"))
}

fn check_count(rules: Rules, count: usize) -> Result<()> {
    if count > MAX_COPIES {
        let message = format!("the issuer's response holds more than {MAX_COPIES} credentials");
        return Err(rules.violation(Error::limit(ErrorCode::TooManyCredentials, message)));
    }
    Ok(())
}
