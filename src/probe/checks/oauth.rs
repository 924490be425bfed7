//! The authorization response and the token response.

use serde_json::Value;

use super::Source::{Other, Vci};
use super::cursor::{
    JsonCursor, Violation, answered_with, is_positive, is_text, served_as, uncacheable, whole_violation,
};
use super::{Check, Verdict, each, must, should};
use crate::error::{ErrorCode, Step};
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::{Endpoint, Evidence};

pub(super) const NO_TOKEN: &str = "no token was granted";
const NOT_PUSHED: &str = "no authorization request was pushed";
const NO_LOGIN: &str = "no authorization response was read that far";

pub(super) const AUTHORIZATION: &[Check] = &[
    must(
        "authorization.par_status",
        Other("RFC 9126 §2.2"),
        ["A pushed request is answered with HTTP 201.", "Answer 201, not 200."],
        |e| {
            each(e.successful_calls(Endpoint::PushedAuthorization), NOT_PUSHED, |call| {
                answered_with(&call.response, 201)
            })
        },
    )
    .covering(&["par_status"]),
    must(
        "authorization.par_response",
        Other("RFC 9126 §2.2"),
        [
            "The answer has `request_uri` and a positive integer `expires_in`.",
            "Send both, the second as a JSON number.",
        ],
        |e| {
            each(e.successful_calls(Endpoint::PushedAuthorization), NOT_PUSHED, |call| {
                let body = JsonCursor::secret(&call.body);
                [
                    body.get("request_uri").must(is_text),
                    body.get("expires_in").must(|time| time.is_u64() && is_positive(time)),
                ]
                .concat()
            })
        },
    ),
    must(
        "authorization.state",
        Other("RFC 6749 §4.1.2"),
        [
            "The redirect repeats the request's `state`.",
            "Keep `state` through the login, also when it came in a pushed request.",
        ],
        |e| rule_held(e, &[ErrorCode::IssMissing, ErrorCode::IssuerMismatch, ErrorCode::InvalidAuthorizationResponse]),
    )
    .covering(&["state_mismatch"]),
    must(
        "authorization.iss",
        Other("RFC 9207 §2"),
        [
            "The redirect has the server's identifier as `iss`, if the metadata promises that.",
            "Send `iss`, exactly as the metadata's `issuer`.",
        ],
        |e| {
            if e.failed_at(Step::Authorization, ErrorCode::IssuerMismatch) {
                return Ok(whole_violation("`iss` names another server"));
            }
            let promises = |server: &JsonCursor<'_>| {
                server.get("authorization_response_iss_parameter_supported").value == Some(&Value::Bool(true))
            };
            e.server_documents()?.into_iter().find(promises).ok_or("the metadata does not promise it")?;
            rule_held(e, &[ErrorCode::InvalidAuthorizationResponse])
        },
    )
    .covering(&["iss_missing"]),
    must(
        "authorization.code",
        Other("RFC 6749 §4.1.2"),
        ["A redirect without an `error` has a `code`.", "Put the code into the query of the redirect URI."],
        |e| rule_held(e, &[]),
    )
    .covering(&["invalid_authorization_response"]),
];

pub(super) const TOKEN: &[Check] = &[
    must(
        "token.response",
        Other("RFC 6749 §5.1"),
        ["A token comes with HTTP 200, as `application/json`.", "Answer 200, not 201, and set `Content-Type`."],
        |e| {
            each(e.successful_calls(Endpoint::Token), NO_TOKEN, |call| {
                [answered_with(&call.response, 200), served_as(&call.response, "application/json")].concat()
            })
        },
    ),
    must(
        "token.no_store",
        Other("RFC 6749 §5.1"),
        ["The token response has `Cache-Control: no-store`.", "Add the header, so that no proxy keeps the token."],
        |e| each(e.successful_calls(Endpoint::Token), NO_TOKEN, |call| uncacheable(&call.response)),
    ),
    must(
        "token.access_token",
        Other("RFC 6749 §5.1"),
        ["The token response has an `access_token`.", "Send it as a string, at the top of a JSON object."],
        |e| tokens(e, |body| body.get("access_token").must(is_text)),
    ),
    must(
        "token.type",
        Other("RFC 6749 §5.1"),
        ["`token_type` is `Bearer`, or `DPoP` if a DPoP proof was sent.", "Say which it is; the case does not matter."],
        |e| {
            each(e.successful_calls(Endpoint::Token), NO_TOKEN, |call| {
                let has_proof = call.request.header_value("dpop").is_some();
                JsonCursor::public(&call.body).get("token_type").must(|kind| {
                    equals_ignoring_case(kind, "bearer") || (has_proof && equals_ignoring_case(kind, "dpop"))
                })
            })
        },
    )
    .covering(&["token_type_missing"]),
    should(
        "token.expires_in",
        Other("RFC 6749 §5.1"),
        ["`expires_in` is a positive number of seconds.", "Send it as a JSON number, not a string."],
        |e| tokens(e, |body| body.get("expires_in").into_public().must(is_positive)),
    ),
    should(
        "token.lifetime",
        Vci(["12.7", "11.7", "12.7", "13.10"]),
        [
            "A bearer token is not long-lived, which in general means over 5 minutes.",
            "Shorten it to 300 seconds, or bind it with DPoP.",
        ],
        |e| {
            let bearers = e
                .successful_calls(Endpoint::Token)
                .filter(|call| call.body.get("token_type").is_some_and(|kind| equals_ignoring_case(kind, "bearer")));
            let lifetimes = bearers
                .map(|call| JsonCursor::public(&call.body).get("expires_in"))
                .filter(|time| time.value.is_some_and(Value::is_number));
            each(lifetimes, "no bearer token with a stated lifetime was granted", |time| {
                time.must(|seconds| seconds.as_f64() <= Some(300.0))
            })
        },
    ),
    must(
        "token.authorization_details",
        Vci(["6.2"; 4]),
        [
            "A request by `authorization_details` gets them back; since draft 15, each with `credential_identifiers`.",
            "Return an array of the granted details, with the identifiers that credential requests are to use.",
        ],
        |e| {
            let was_asked = e
                .successful_calls(Endpoint::PushedAuthorization)
                .any(|call| call.sent.get("authorization_details").is_some())
                || e.exchanges.iter().any(|(endpoint, exchange)| {
                    *endpoint == Endpoint::Authorization && exchange.request.url.contains("&authorization_details=")
                });
            let all = e
                .successful_calls(Endpoint::Token)
                .take(1)
                .map(|call| JsonCursor::secret(&call.body).get("authorization_details"));
            each(
                all.filter(|details| was_asked || details.value.is_some()),
                "none were asked for or granted",
                |details| {
                    let ours = details
                        .children()
                        .into_iter()
                        .filter(|entry| entry.get("type").text() == Some("openid_credential"));
                    let identifiers = ours.map(|entry| entry.get("credential_identifiers")).flat_map(|ids| {
                        if e.version >= IssuanceVersion::Draft15 {
                            ids.must(e.array_of(is_text))
                        } else {
                            ids.may(e.array_of(is_text))
                        }
                    });
                    [details.must(e.array_of(Value::is_object)), identifiers.collect()].concat()
                },
            )
        },
    ),
    must(
        "token.c_nonce",
        Vci(["6.2", "6.2", "", ""]),
        [
            "`c_nonce` is a string, and `c_nonce_expires_in` a number.",
            "Use these JSON types, or leave the members out.",
        ],
        |e| {
            tokens(e, |body| {
                [body.get("c_nonce").may(Value::is_string), body.get("c_nonce_expires_in").may(Value::is_number)]
                    .concat()
            })
        },
    ),
];

pub(super) fn equals_ignoring_case(value: &Value, name: &str) -> bool {
    value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(name))
}

pub(super) fn tokens(evidence: &Evidence, judge: impl Fn(JsonCursor<'_>) -> Vec<Violation>) -> Verdict {
    each(evidence.successful_calls(Endpoint::Token), NO_TOKEN, |call| judge(JsonCursor::secret(&call.body)))
}

/// A browser's redirect is not recorded, so the wallet's own result counts: a rule held if the code was
/// redeemed, or if the response was refused only by one of the `later` rules.
fn rule_held(evidence: &Evidence, later: &[ErrorCode]) -> Verdict {
    let was_redeemed =
        evidence.calls.iter().any(|call| call.endpoint == Endpoint::Token && call.sent.get("code").is_some());
    let failed_later = later.iter().any(|code| evidence.failed_at(Step::Authorization, *code));
    if was_redeemed || failed_later { Ok(Vec::new()) } else { Err(NO_LOGIN.into()) }
}
