//! The rules that the issuer can be told to break.

use super::OfferSpec;
use super::wire::Reply;

/// Faults that the endpoints commit themselves.
const BEHAVIOURS: [&str; 12] = [
    "metadata.address",
    "server.address",
    "authorization.code",
    "authorization.state",
    "authorization.iss",
    "deferred.pending",
    "negative.code_reuse",
    "negative.tx_code",
    "negative.pkce",
    "negative.nonce",
    "negative.audience",
    "negative.proof_signature",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Message {
    Link,
    Offer,
    Metadata,
    Server,
    Pushed,
    Redirect,
    Token,
    Nonce,
    Credential,
    Deferred,
    Notification,
    Status,
    Refusal,
}

pub(super) fn is_known(name: &str) -> bool {
    BEHAVIOURS.contains(&name) || name == "token.no_store"
}

pub(super) fn spoil(spec: &OfferSpec, message: Message, reply: Reply) -> Reply {
    match message {
        Message::Token if spec.commits("token.no_store") => reply.with_header("cache-control", "public"),
        _ => reply,
    }
}
