//! The answers of the nonce, credential, deferred and notification endpoints.

use serde_json::Value;

use super::Source::Vci;
use super::cursor::{
    JsonCursor, answered_with, is_positive, is_text, served_as, uncacheable, whole_violation, whole_violation_if,
};
use super::{Check, FORMAT_PROFILES, RESPONSE, Source, each, must};
use crate::encoding::one_or_many;
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::{Call, Endpoint, Evidence};

const NONCE_RESPONSE: Source = Vci(["", "", "7.2", "7.2"]);
const NO_NONCE: &str = "no nonce was fetched";
const UNREAD: &str = "no readable credential response came";
const NOT_DEFERRED: &str = "no readable response deferred a credential";

pub(super) const NONCE: &[Check] = &[
    must(
        "nonce.response",
        NONCE_RESPONSE,
        [
            "A POST without a token gets a 2xx answer with a `c_nonce`.",
            "Take POST with an empty body, and ask for no access token.",
        ],
        |e| {
            each(e.calls.iter().filter(|call| call.endpoint == Endpoint::Nonce), NO_NONCE, |call| {
                match call.response.status {
                    200..300 => JsonCursor::secret(&call.body).get("c_nonce").must(is_text),
                    status => whole_violation(format!("the status is {status}")),
                }
            })
        },
    ),
    must(
        "nonce.media_type",
        NONCE_RESPONSE,
        ["The nonce is served as `application/json`.", "Set `Content-Type`."],
        |e| each(e.successful_calls(Endpoint::Nonce), NO_NONCE, |call| served_as(&call.response, "application/json")),
    ),
    must(
        "nonce.no_store",
        NONCE_RESPONSE,
        ["The nonce response has `Cache-Control: no-store`.", "Add the header."],
        |e| each(e.successful_calls(Endpoint::Nonce), NO_NONCE, |call| uncacheable(&call.response)),
    )
    .covering(&["nonce_cacheable"]),
];

pub(super) const CHECKS: &[Check] = &[
    must(
        "response.status",
        RESPONSE,
        [
            "A deferral comes with HTTP 202, and in 1.0 a credential with 200.",
            "Choose the status by what the body holds.",
        ],
        |e| {
            each(readable(e).filter(|call| !is_batch(call)), UNREAD, |call| {
                let has_credentials = !call.credentials().is_empty();
                let is_deferral = !has_credentials && call.body.get("transaction_id").is_some();
                if is_deferral {
                    answered_with(&call.response, 202)
                } else if has_credentials && e.is_v1() {
                    answered_with(&call.response, 200)
                } else {
                    Vec::new()
                }
            })
        },
    )
    .covering(&["deferral_status"]),
    must(
        "response.media_type",
        RESPONSE,
        ["The response is served as `application/json`, or if encrypted as `application/jwt`.", "Set `Content-Type`."],
        |e| {
            each(credential_responses(e), "no credential response came", |call| {
                served_as(&call.response, if is_encrypted(call) { "application/jwt" } else { "application/json" })
            })
        },
    )
    .covering(&["response_media_type"]),
    must(
        "response.encryption",
        RESPONSE,
        [
            "A response is encrypted to the wallet's key, if the request asked for that.",
            "Encrypt with the `jwk` and `enc` of `credential_response_encryption`.",
        ],
        |e| {
            each(
                credential_responses(e).filter(|call| is_encrypted(call)),
                "no encrypted response was asked for",
                |_| Vec::new(),
            )
        },
    )
    .covering(&["response_not_encrypted", "decryption_failed", "invalid_jwe"]),
    must(
        "response.shape",
        RESPONSE,
        [
            "The response has a `transaction_id` or its credentials: in draft 13 as `credential`, in 14 also as \
             `credentials`, and since 15 as `credentials: [{\"credential\": …}]`.",
            "Answer in the form of the version that your metadata shows.",
        ],
        |e| {
            let plain = credential_responses(e).filter(|call| !is_encrypted(call));
            each(plain.flat_map(answers), UNREAD, |body| {
                let is_wrapped = |entry: &Value| entry.get("credential").is_some();
                match e.version {
                    _ if body.has("transaction_id") => body.get("transaction_id").must(is_text),
                    IssuanceVersion::Draft14 if body.has("credentials") => {
                        body.get("credentials").must(Value::is_array)
                    }
                    IssuanceVersion::Draft13 | IssuanceVersion::Draft14 => {
                        body.get("credential").must(|one| one.is_string() || one.is_object())
                    }
                    _ => match body.get("credentials") {
                        all if all.value.is_some_and(|all| all.as_array().is_some_and(|all| !all.is_empty())) => {
                            all.children().iter().flat_map(|entry| entry.must(is_wrapped)).collect()
                        }
                        other => other.must(|_| false),
                    },
                }
            })
        },
    )
    .covering(&["credential_response_shape", "invalid_credential_response"]),
    must(
        "response.exclusive",
        Vci(["", "7.3", "8.3", "8.3"]),
        [
            "A response with credentials has no `transaction_id`, and in 1.0 no `interval`.",
            "Leave them out once the credential is issued.",
        ],
        |e| {
            each(readable(e).flat_map(answers).filter(has_credentials), UNREAD, |body| {
                let names: &[&str] = if e.is_v1() { &["transaction_id", "interval"] } else { &["transaction_id"] };
                names
                    .iter()
                    .flat_map(|name| body.get(name).violation_if(body.has(name), "comes beside credentials"))
                    .collect()
            })
        },
    ),
    must(
        "response.encoding",
        FORMAT_PROFILES,
        [
            "An `ldp_vc` is a JSON object and any other credential a string; an mdoc is the base64url of its \
             `IssuerSigned`.",
            "Do not encode or wrap the credential again.",
        ],
        |e| {
            each(readable(e).flat_map(Call::credentials), "no readable response held a credential", |credential| {
                whole_violation_if(
                    credential.as_str().is_some_and(|text| text.starts_with('{') && text.contains("\"@context\"")),
                    "a JSON-LD credential comes as a string",
                )
            })
        },
    )
    .covering(&["mdoc_not_base64url", "mdoc_wrapped"]),
    must(
        "response.notification_id",
        RESPONSE,
        [
            "`notification_id` is a string, and comes only with credentials.",
            "Send it with the credentials, not with a deferral.",
        ],
        |e| {
            each(
                readable(e).flat_map(answers).filter(|body| body.has("notification_id")),
                "no readable response has one",
                |body| {
                    let id = body.get("notification_id");
                    [id.must(is_text), id.violation_if(!has_credentials(&body), "comes without credentials")].concat()
                },
            )
        },
    ),
    must(
        "deferred.interval",
        Vci(["", "", "", "8.3"]),
        ["A deferral has a positive number as `interval`.", "Say how many seconds the wallet is to wait."],
        |e| each(deferrals(e), NOT_DEFERRED, |body| body.get("interval").must(is_positive)),
    )
    .covering(&["interval_missing"]),
    must(
        "deferred.endpoint",
        Vci(["11.2.3", "10.2.3", "11.2.3", "12.2.4"]),
        ["An issuer that defers has a `deferred_credential_endpoint`.", "Publish it in the metadata."],
        |e| {
            if deferrals(e).next().is_none() {
                return Err(NOT_DEFERRED.into());
            }
            Ok(e.metadata()?.get("deferred_credential_endpoint").must(is_text))
        },
    )
    .covering(&["deferred_endpoint_missing"]),
    must(
        "deferred.pending",
        Vci(["9.3", "8.3", "9.3", "9.2"]),
        [
            "A credential that is not ready gets HTTP 202 with the same `transaction_id`; in the drafts, the error \
             `issuance_pending`.",
            "Answer a poll as your version does.",
        ],
        |e| {
            let is_error = |call: &Call| call.body.get("error").is_some_and(|error| error == "issuance_pending");
            let polls = e.calls.iter().filter(|call| call.endpoint == Endpoint::Deferred);
            let pending = polls.filter(|call| {
                is_error(call)
                    || (call.response.status == 202 && call.body.is_object() && call.credentials().is_empty())
            });
            each(pending, "no readable poll found the credential pending", |call| match (e.is_v1(), is_error(call)) {
                (true, true) => whole_violation("it gets the error `issuance_pending`"),
                (true, false) => JsonCursor::secret(&call.body)
                    .get("transaction_id")
                    .must(|id| call.sent.get("transaction_id").is_none_or(|sent| sent == id)),
                (false, _) => answered_with(&call.response, 400),
            })
        },
    )
    .covering(&["deferral_as_error"]),
    must(
        "notification.accepted",
        Vci(["10.2", "9.2", "10.2", "11.2"]),
        [
            "A notification gets a 2xx answer.",
            "Take the `notification_id` that you gave, with the same access token, and answer 204.",
        ],
        |e| {
            let sent = e.calls.iter().filter(|call| call.endpoint == Endpoint::Notification);
            let sent = sent.filter(|call| call.response.status != 401 || call.response.header("dpop-nonce").is_none());
            each(sent, "no notification was sent", |call| {
                whole_violation_if(!call.response.is_success(), call.response.error("the endpoint").to_string())
            })
        },
    )
    .covering(&["notification_failed"]),
];

fn credential_responses(evidence: &Evidence) -> impl Iterator<Item = &Call> {
    evidence.calls.iter().filter(|call| call.is_credential_response())
}

fn readable(evidence: &Evidence) -> impl Iterator<Item = &Call> {
    credential_responses(evidence).filter(|call| call.body.is_object())
}

fn deferrals(evidence: &Evidence) -> impl Iterator<Item = JsonCursor<'_>> {
    readable(evidence).flat_map(answers).filter(|body| body.has("transaction_id") && !has_credentials(body))
}

/// The response; of a draft 13 batch, each of its parts.
fn answers(call: &Call) -> Vec<JsonCursor<'_>> {
    let body = JsonCursor::secret(&call.body);
    if is_batch(call) { body.get("credential_responses").children() } else { vec![body] }
}

fn is_batch(call: &Call) -> bool {
    !one_or_many(call.body.get("credential_responses")).is_empty()
}

/// A JWE in compact form has five parts.
fn is_encrypted(call: &Call) -> bool {
    call.body.is_null() && call.response.body.iter().filter(|byte| **byte == b'.').count() == 4
}

fn has_credentials(body: &JsonCursor<'_>) -> bool {
    ["credential", "credentials"].iter().any(|name| !one_or_many(body.get(name).value).is_empty())
}
