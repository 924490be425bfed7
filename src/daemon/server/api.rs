//! The table of routes. A handler's signature gives its access check, its parsing and its OpenAPI entry.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::response::Response;
use axum::routing::{MethodFilter, get, on};
use http::header;
use http::request::Parts;
use http_body_util::BodyExt;

use super::access::{Access, Caller, RequestHead, Token};
use super::bodies::{Input, Output};
use super::openapi::Document;
use crate::daemon::model::problem::{self, bad_request};
use crate::daemon::state::app::AppState;
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result};

/// The most locales that a request may name.
const MAX_LOCALES: usize = 16;

/// The `operationId` that answered, kept with the response for the log.
#[derive(Clone, Copy)]
pub(crate) struct Operation(pub(crate) &'static str);

#[derive(Default)]
pub(crate) struct Api {
    router: Router<Arc<AppState>>,
    document: Document,
}

impl Api {
    /// `route` is a method and a path, in which `W` stands for `/v1/wallets/{name}`.
    pub(crate) fn add<C: Caller, I: Input, O: Output, F: Future<Output = Result<O>> + Send + 'static>(
        &mut self,
        route: &str,
        id: &'static str,
        summary: &str,
        handler: fn(C, I) -> F,
    ) {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let path = path.replacen('W', "/v1/wallets/{name}", 1);
        let mut entry = self.document.entry(method, &path, id, summary, C::ACCESS);
        I::describe(&mut entry);
        O::describe(&mut entry);
        let filter = match method {
            "POST" => MethodFilter::POST,
            "PUT" => MethodFilter::PUT,
            "DELETE" => MethodFilter::DELETE,
            _ => MethodFilter::GET,
        };
        let answer = move |State(app): State<Arc<AppState>>, request: Request| async move {
            let mut response = dispatch(&app, request, handler).await.unwrap_or_else(|error| refuse(&app, error));
            response.extensions_mut().insert(Operation(id));
            response
        };
        self.router = std::mem::take(&mut self.router).route(&path, on(filter, answer));
    }

    pub(crate) fn into_router(mut self, app: Arc<AppState>) -> Router {
        let mut entry = self.document.entry("GET", "/openapi.json", "openApi", "This document", Access::Public);
        entry.ok_response("application/json", serde_json::json!({"type": "object"}));
        let document = Bytes::from(self.document.finish().to_string());
        let json = [(header::CONTENT_TYPE, "application/json")];
        let no_route =
            Error::not_found(ErrorCode::RouteNotFound, "there is no such route; GET /openapi.json lists them");
        let no_method =
            bad_request(ErrorCode::MethodNotAllowed, "this route takes other methods; see the Allow header");
        self.router
            .route("/openapi.json", get((axum::Extension(Operation("openApi")), json, document)))
            .fallback(move || std::future::ready(problem::respond(no_route.clone())))
            .method_not_allowed_fallback(move || std::future::ready(problem::respond(no_method.clone())))
            .with_state(app)
    }
}

/// Runs the call as a task of its own, so that a client that hangs up cannot stop it half way. No
/// byte of the body is read before the caller is admitted.
async fn dispatch<C: Caller, I: Input, O: Output, F: Future<Output = Result<O>> + Send + 'static>(
    app: &Arc<AppState>,
    request: Request,
    handler: fn(C, I) -> F,
) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    let head = read_head(app, &mut parts).await;
    let work = match (&head.unlocked, C::ACCESS) {
        (Some(unlocked), Access::Admin | Access::Wallet) => unlocked.work.clone(),
        _ => app.work.clone(),
    };
    let limit = I::limit(&app.limits);
    let read_timeout = app.limits.read_timeout;
    let closing = work.closing();
    let call = async move {
        let caller = C::admit(head).await?;
        let bytes = tokio::select! {
            biased;
            () = closing => return Err(problem::locked()),
            bytes = read_body(body, limit, read_timeout) => bytes?,
        };
        let input = I::read(&parts.uri, bytes)?;
        let output = handler(caller, input).await?;
        Ok(output.respond())
    };
    work.run(call).await
}

fn refuse(app: &AppState, error: Error) -> Response {
    // A shutdown locks the store too, but an unlock would not help.
    if error.is(ErrorCode::Locked) && app.work.is_closing() {
        let stopping = Error::of(ErrorKind::Conflict, ErrorCode::ShuttingDown, "the daemon is stopping");
        return problem::respond(stopping.retryable());
    }
    problem::respond(error)
}

async fn read_head(app: &Arc<AppState>, parts: &mut Parts) -> RequestHead {
    // A segment that is not UTF-8 names nothing, as the empty one does.
    let path = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    let mut path = path.map(|path| path.0).unwrap_or_default();
    let mut segment = |name: &str| path.remove(name).unwrap_or_default();
    RequestHead {
        app: app.clone(),
        unlocked: app.unlocked().ok(),
        token: Token::of(&parts.headers),
        name: segment("name"),
        id: segment("id"),
        kind: segment("kind"),
        locales: locales(parts),
    }
}

/// Without a limit, the route takes no body and none is read.
async fn read_body(mut body: axum::body::Body, limit: Option<usize>, read_timeout: Duration) -> Result<Vec<u8>> {
    let Some(limit) = limit else { return Ok(Vec::new()) };
    let too_large =
        || Error::limit(ErrorCode::BodyTooLarge, format!("the body is larger than {limit} bytes")).by(Party::User);
    let stalled = |_| bad_request(ErrorCode::BodyTimeout, "the body did not arrive in time");
    if axum::body::HttpBody::size_hint(&body).lower() > limit as u64 {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    while let Some(frame) = tokio::time::timeout(read_timeout, body.frame()).await.map_err(stalled)? {
        let frame = frame.map_err(|_| bad_request(ErrorCode::InvalidBody, "the body is incomplete"))?;
        let piece = frame.into_data().unwrap_or_default();
        if piece.len() > limit - bytes.len() {
            return Err(too_large());
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes)
}

/// From `?locale=`, or else `Accept-Language` (RFC 9110 §12.5.4); the preferred one first.
fn locales(parts: &Parts) -> Vec<String> {
    let mut query = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
    let asked = query.find(|(name, _)| name == "locale").map(|(_, value)| value);
    let header = parts.headers.get(header::ACCEPT_LANGUAGE).and_then(|value| value.to_str().ok());
    let ranges = asked.as_deref().or(header).unwrap_or_default().split(',');
    let mut weighted: Vec<(String, f32)> = ranges.take(MAX_LOCALES).filter_map(language_range).collect();
    weighted.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    weighted.into_iter().map(|(tag, _)| tag).collect()
}

/// The tag and the weight of a range such as `de-CH;q=0.8`. None for a wildcard, or a weight of 0.
fn language_range(range: &str) -> Option<(String, f32)> {
    let (tag, weight) = range.split_once(';').unwrap_or((range, "q=1"));
    let tag = tag.trim();
    let weight: f32 = weight.trim().strip_prefix(['q', 'Q'])?.strip_prefix('=')?.parse().ok()?;
    let is_wanted = weight > 0.0 && !matches!(tag, "" | "*");
    is_wanted.then(|| (tag.replace('_', "-"), weight))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locales_go_by_weight_and_the_query_wins() {
        let of = |uri| {
            let request =
                http::Request::get(uri).header("accept-language", "en;q=0.5, *;q=0.1, de-CH, it;q=0, fr; q=0.8");
            locales(&request.body(()).unwrap().into_parts().0)
        };
        assert_eq!(of("/"), ["de-CH", "fr", "en"]);
        assert_eq!(of("/?limit=1&locale=nl_BE,sv"), ["nl-BE", "sv"]);
    }
}
