//! Errors as RFC 9457 problem documents.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;
use utoipa::ToSchema;

use crate::error::{Error, ErrorKind, Party, Step};

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

/// A failure (RFC 9457). `code` names the cause; `detail` may quote a peer, so show it as text.
#[derive(Serialize, ToSchema)]
pub(super) struct Problem {
    r#type: String,
    title: String,
    status: u16,
    detail: String,
    #[serde(flatten)]
    error: Error,
}

pub(super) fn respond(error: Error) -> Response {
    let status = status(&error);
    let problem = Problem {
        r#type: "about:blank".to_owned(),
        title: status.canonical_reason().unwrap_or_default().to_owned(),
        status: status.as_u16(),
        detail: error.to_string(),
        error,
    };
    let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], axum::Json(&problem)).into_response();
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response.extensions_mut().insert(problem.error);
    response
}

pub(super) fn locked() -> Error {
    Error::new(ErrorKind::Locked, "locked", "the store is locked; POST /v1/unlock opens it")
        .by(Party::User)
        .at(Step::Store)
        .retryable()
}

/// A request that does not fit the API.
pub(super) fn bad_request(code: &'static str, message: impl Into<String>) -> Error {
    Error::invalid(code, message).by(Party::User).at(Step::Input)
}

/// A 5xx says that this process, or the way to a peer, has failed. Any other fault is a 4xx.
fn status(error: &Error) -> StatusCode {
    let is_peers = matches!(error.party(), Party::Issuer | Party::Verifier);
    let peer_is_down = error.peer().and_then(|peer| peer.status).is_some_and(|status| status >= 500);
    // A code can be a peer's own word, which must not pass for one about this API.
    let code = if is_peers { "" } else { error.code() };
    match (code, error.kind()) {
        ("unauthorized", _) => StatusCode::UNAUTHORIZED,
        ("forbidden" | "host_not_allowed" | "policy_denied" | "wrong_secret", _) => StatusCode::FORBIDDEN,
        ("method_not_allowed", _) => StatusCode::METHOD_NOT_ALLOWED,
        ("body_timeout", _) => StatusCode::REQUEST_TIMEOUT,
        ("body_too_large", _) => StatusCode::PAYLOAD_TOO_LARGE,
        ("too_many_flows" | "too_many_streams", _) => StatusCode::TOO_MANY_REQUESTS,
        ("shutting_down", _) => StatusCode::SERVICE_UNAVAILABLE,
        ("offline", _) => StatusCode::UNPROCESSABLE_ENTITY,
        (_, ErrorKind::Invalid) if !is_peers => StatusCode::BAD_REQUEST,
        (_, ErrorKind::NotFound) if !is_peers => StatusCode::NOT_FOUND,
        (_, ErrorKind::Conflict) => StatusCode::CONFLICT,
        (_, ErrorKind::Locked) => StatusCode::LOCKED,
        (_, ErrorKind::Network) => StatusCode::BAD_GATEWAY,
        (_, ErrorKind::Peer) if peer_is_down => StatusCode::BAD_GATEWAY,
        (_, ErrorKind::Storage) if error.is_retryable() => StatusCode::SERVICE_UNAVAILABLE,
        (_, ErrorKind::Storage | ErrorKind::Internal) => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::UNPROCESSABLE_ENTITY,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::PeerError;

    #[test]
    fn only_a_peer_that_is_down_is_a_bad_gateway() {
        let answered = |status| {
            let peer = PeerError { status: Some(status), error: None, description: None };
            Error::new(ErrorKind::Peer, "unauthorized", "").by(Party::Issuer).with_peer(peer)
        };
        assert_eq!(status(&answered(401)), 422);
        assert_eq!(status(&answered(503)), 502);
        assert_eq!(status(&Error::invalid("invalid_offer", "").by(Party::Issuer)), 422);
        assert_eq!(status(&Error::new(ErrorKind::Network, "connection_failed", "").by(Party::Verifier)), 502);
    }
}
