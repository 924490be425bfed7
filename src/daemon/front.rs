//! What every request passes: the `Host` check, CORS, the protective headers, the log and the metrics.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use tower_service::Service;

use super::api::Operation;
use super::app::App;
use super::{DaemonOptions, Listen, problem};
use crate::error::{Error, ErrorCode, Party};

/// Nothing that is served may be kept, run or framed. An issuer's SVG logo can hold script.
const PROTECTIVE: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; sandbox"),
];

const PREFLIGHT: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, accept-language"),
    (header::ACCESS_CONTROL_MAX_AGE, "600"),
];

/// The hosts and origins that are answered.
pub(super) struct Front {
    listen: Listen,
    hosts: Vec<String>,
    origins: Vec<String>,
}

impl Front {
    pub(super) fn new(options: &DaemonOptions) -> Self {
        Self {
            listen: options.listen.clone(),
            hosts: options.allowed_hosts.iter().filter_map(|host| host_name(host)).collect(),
            origins: options.cors_origins.clone(),
        }
    }

    /// Keeps out a web page whose own name has been pointed at this address (DNS rebinding).
    fn answers_to(&self, request: &Request) -> bool {
        // No browser reaches a Unix socket.
        let Listen::Tcp(listening) = self.listen else { return true };
        let mut given = request.headers().get_all(header::HOST).iter();
        let (Some(host), None) = (given.next(), given.next()) else { return false };
        let Some(name) = host.to_str().ok().and_then(host_name) else { return false };
        let is_ours = |ip: IpAddr| ip.is_loopback() || ip == listening.ip() || listening.ip().is_unspecified();
        name == "localhost" || self.hosts.contains(&name) || name.trim_matches(['[', ']']).parse().is_ok_and(is_ours)
    }

    fn allowed_origin(&self, request: &Request) -> Option<HeaderValue> {
        let origin = request.headers().get(header::ORIGIN)?;
        self.origins.iter().any(|ours| ours.as_bytes().eq_ignore_ascii_case(origin.as_bytes())).then(|| origin.clone())
    }
}

/// The host of `host[:port]`, in lower case.
pub(super) fn host_name(text: &str) -> Option<String> {
    let authority = text.parse::<Authority>().ok().filter(|_| !text.contains(['@', '*']))?;
    Some(authority.host().to_ascii_lowercase())
}

pub(super) async fn handle(app: Arc<App>, mut router: Router, request: Request) -> Response {
    let started = Instant::now();
    let origin = app.front.allowed_origin(&request);
    let mut response = if !app.front.answers_to(&request) {
        let message = "the Host header names no host that this daemon answers to; see --allow-host";
        problem::respond(Error::denied(ErrorCode::HostNotAllowed, message).by(Party::User))
    } else if origin.is_some() && request.method() == Method::OPTIONS {
        (StatusCode::NO_CONTENT, PREFLIGHT).into_response()
    } else {
        router.call(request).await.into_response()
    };
    let headers = response.headers_mut();
    headers.extend(PROTECTIVE.map(|(name, value)| (name, HeaderValue::from_static(value))));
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
