//! Errors as RFC 9457 problem documents.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;
use utoipa::ToSchema;

use crate::error::{Error, ErrorCode, ErrorKind, Party, Step};

pub(crate) const MEDIA_TYPE: &str = "application/problem+json";

/// A failure (RFC 9457). `code` names the cause; `detail` may quote a peer, so show it as text.
#[derive(Serialize, ToSchema)]
pub(crate) struct Problem {
    r#type: String,
    title: String,
    status: u16,
    detail: String,
    #[serde(flatten)]
    error: Error,
}

pub(crate) fn respond(error: Error) -> Response {
    let status = status(&error);
    let problem = Problem {
        r#type: "about:blank".to_owned(),
        title: status.canonical_reason().unwrap_or_default().to_owned(),
        status: status.as_u16(),
        detail: error.to_string(),
        error,
    };
    let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], axum::Json(&problem)).into_response();
    // RFC 9110: a 401 names the authentication scheme.
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response.extensions_mut().insert(problem.error);
    response
}

pub(crate) fn locked() -> Error {
    Error::of(ErrorKind::Locked, ErrorCode::Locked, "the store is locked; POST /v1/unlock opens it")
        .by(Party::User)
        .at(Step::Store)
        .retryable()
}

/// A request that does not fit the API.
pub(crate) fn bad_request(code: ErrorCode, message: impl Into<String>) -> Error {
    Error::invalid(code, message).by(Party::User).at(Step::Input)
}

/// A 5xx says that this process, or the way to a peer, has failed. Any other fault is a 4xx.
fn status(error: &Error) -> StatusCode {
    let is_peers_fault = matches!(error.party(), Party::Issuer | Party::Verifier);
    let peer_is_down = error.peer().and_then(|peer| peer.status).is_some_and(|status| status >= 500);
    // A code can be a peer's own word, which must not pass for one about this API.
    let code = error.known_code().filter(|_| !is_peers_fault);
    match (code, error.kind()) {
        (Some(ErrorCode::Unauthorized), _) => StatusCode::UNAUTHORIZED,
        (
            Some(ErrorCode::Forbidden | ErrorCode::HostNotAllowed | ErrorCode::PolicyDenied | ErrorCode::WrongSecret),
            _,
        ) => StatusCode::FORBIDDEN,
        (Some(ErrorCode::MethodNotAllowed), _) => StatusCode::METHOD_NOT_ALLOWED,
        (Some(ErrorCode::BodyTimeout), _) => StatusCode::REQUEST_TIMEOUT,
        (Some(ErrorCode::BodyTooLarge), _) => StatusCode::PAYLOAD_TOO_LARGE,
        (Some(ErrorCode::TooManyFlows | ErrorCode::TooManyStreams), _) => StatusCode::TOO_MANY_REQUESTS,
        (Some(ErrorCode::ShuttingDown), _) => StatusCode::SERVICE_UNAVAILABLE,
        (Some(ErrorCode::Offline), _) => StatusCode::UNPROCESSABLE_ENTITY,
        (_, ErrorKind::Invalid) if !is_peers_fault => StatusCode::BAD_REQUEST,
        (_, ErrorKind::NotFound) if !is_peers_fault => StatusCode::NOT_FOUND,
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
            Error::of(ErrorKind::Peer, ErrorCode::Unauthorized, "").by(Party::Issuer).with_peer(peer)
        };
        assert_eq!(status(&answered(401)), 422);
        assert_eq!(status(&answered(503)), 502);
        assert_eq!(status(&Error::invalid(ErrorCode::InvalidOffer, "").by(Party::Issuer)), 422);
        assert_eq!(status(&Error::of(ErrorKind::Network, ErrorCode::ConnectionFailed, "").by(Party::Verifier)), 502);
    }
}
