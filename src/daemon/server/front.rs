//! What every request passes: the `Host` check, CORS, the protective headers, the log and the metrics.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use tower_service::Service;

use super::api::Operation;
use crate::daemon::model::problem;
use crate::daemon::state::app::AppState;
use crate::error::{Error, ErrorCode, Party};

/// Nothing that is served may be kept, run or framed. An issuer's SVG logo can hold script.
const SECURITY_HEADERS: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; sandbox"),
];

const PREFLIGHT: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, accept-language"),
    (header::ACCESS_CONTROL_MAX_AGE, "600"),
];

pub(crate) async fn handle(app: Arc<AppState>, mut router: Router, request: Request) -> Response {
    let started = Instant::now();
    let origin = app.allow_list.allowed_origin(&request);
    let mut response = if !app.allow_list.allows_host(&request) {
        let message = "the Host header names no host that this daemon answers to; see --allow-host";
        problem::respond(Error::denied(ErrorCode::HostNotAllowed, message).by(Party::User))
    } else if origin.is_some() && request.method() == Method::OPTIONS {
        (StatusCode::NO_CONTENT, PREFLIGHT).into_response()
    } else {
        router.call(request).await.into_response()
    };
    let headers = response.headers_mut();
    headers.extend(SECURITY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    headers.extend(origin.map(|origin| (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin)));

    // The path names a wallet, and so a person. Only the operation's name is recorded.
    let operation = response.extensions().get::<Operation>().map_or("none", |operation| operation.0);
    let status = response.status().as_u16();
    let elapsed = started.elapsed();
    let code = response.extensions().get::<Error>().map(Error::code);
    let ms = elapsed.as_millis() as u64;
    app.metrics.count_request(operation, status, elapsed);
    match status {
        500.. => tracing::warn!(operation, status, ms, code, "request"),
        400.. => tracing::info!(operation, status, ms, code, "request"),
        _ => tracing::debug!(operation, status, ms, "request"),
    }
    response
}
