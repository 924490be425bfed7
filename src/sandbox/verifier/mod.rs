//! A small OpenID4VP verifier, for the demo and for tests. It keeps everything in memory.

mod check;
mod request;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Form, Json, Router};
use serde::Serialize;
use serde_json::{Value, json};

pub(crate) use request::RequestSpec;
use request::Session;

use crate::clock::SystemClock;
use crate::context::Context;
use crate::crypto::Anchor;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::format::MAX_CREDENTIAL_BYTES;
use crate::net::{Net, NetworkOptions};
use crate::sync::{Memo, lock};
use crate::test_issuer::authority::{Identity, Profile};

const NAME: &str = "Sandbox Verifier";
/// The requests that are remembered. One more, and all earlier ones are forgotten.
const MAX_SESSIONS: usize = 100_000;

/// Cheap to clone. Clones share their requests and results.
#[derive(Clone)]
pub(crate) struct Verifier(Arc<Shared>);

/// A request that waits for its answer.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct CreatedRequest {
    pub(crate) id: String,
    pub(crate) link: String,
}

struct Shared {
    /// Ends in `/verifier`.
    base: String,
    host: String,
    root: Identity,
    identity: Identity,
    /// Offline: every key and context that it needs is in the presentation, or bundled.
    cx: Context,
    sessions: Memo<String, Arc<SessionEntry>>,
}

struct SessionEntry {
    session: Session,
    outcome: Mutex<Outcome>,
}

/// Only the first response to a request counts.
#[derive(Default, Serialize)]
struct Outcome {
    verified: bool,
    /// The wallet's error code, or why its response was refused.
    error: Option<String>,
    /// By query id: what was disclosed, or a list of that where several credentials answered.
    claims: Object,
    /// The `sub` of the ID token.
    subject: Option<String>,
    responses: usize,
}

impl Verifier {
    /// `root` certifies the verifier, and is its anchor for issuers.
    pub(crate) fn new(base_url: &str, root: &Identity) -> Result<Self> {
        let url = url::Url::parse(base_url).ok();
        let host = url.as_ref().and_then(url::Url::host_str);
        let host = host.ok_or_else(|| Error::invalid(ErrorCode::InvalidUrl, "the sandbox's address is not a URL"))?;
        let net = Net::new(NetworkOptions { offline: true, ..NetworkOptions::default() });
        let anchors = [Anchor::for_issuers(root.certificate.clone())].into();
        Ok(Self(Arc::new(Shared {
            base: format!("{}/verifier", base_url.trim_end_matches('/')),
            host: host.to_owned(),
            root: root.clone(),
            identity: root.certify(&Profile { name: NAME, dns_names: &[host], ..Profile::default() })?,
            cx: Context { anchors, ..Context::new(net, Arc::new(SystemClock)) },
            sessions: Memo::new(MAX_SESSIONS),
        })))
    }

    /// The protocol's endpoints, and [`Self::request`] and [`Self::result`] over HTTP.
    pub(crate) fn router(&self) -> Router {
        Router::new()
            .route("/verifier/requests", post(create))
            .route("/verifier/requests/{id}", get(by_get).post(by_post))
            .route("/verifier/responses/{id}", post(receive).layer(DefaultBodyLimit::max(4 * MAX_CREDENTIAL_BYTES)))
            .route("/verifier/results/{id}", get(report))
            .with_state(self.clone())
    }

    pub(crate) async fn request(&self, spec: RequestSpec) -> Result<CreatedRequest> {
        let session = Session::new(&self.0, spec).await?;
        let requested = CreatedRequest { id: session.id.clone(), link: session.link(&self.0) };
        self.0.sessions.put(requested.id.clone(), Arc::new(SessionEntry { session, outcome: Mutex::default() }), 1);
        Ok(requested)
    }

    /// `{verified, error, claims, subject, responses}`; none for an unknown request.
    pub(crate) fn result(&self, id: &str) -> Option<Value> {
        serde_json::to_value(&*lock(&self.0.sessions.get(id)?.outcome)).ok()
    }

    async fn request_object(&self, id: &str, wallet_nonce: Option<&String>) -> Response {
        let Some(entry) = self.0.sessions.get(id) else { return unknown() };
        match entry.session.object(wallet_nonce).await {
            Ok(jwt) => ([(header::CONTENT_TYPE, "application/oauth-authz-req+jwt")], jwt).into_response(),
            Err(error) => refusal(&error),
        }
    }
}

type Fields = Form<HashMap<String, String>>;

async fn create(State(verifier): State<Verifier>, Json(spec): Json<RequestSpec>) -> Response {
    verifier.request(spec).await.map_or_else(|error| refusal(&error), |made| Json(made).into_response())
}

async fn by_get(State(verifier): State<Verifier>, Path(id): Path<String>) -> Response {
    verifier.request_object(&id, None).await
}

async fn by_post(State(verifier): State<Verifier>, Path(id): Path<String>, Form(fields): Fields) -> Response {
    verifier.request_object(&id, fields.get("wallet_nonce")).await
}

async fn report(State(verifier): State<Verifier>, Path(id): Path<String>) -> Response {
    verifier.result(&id).map_or_else(unknown, |result| Json(result).into_response())
}

async fn receive(State(verifier): State<Verifier>, Path(id): Path<String>, Form(fields): Fields) -> Response {
    let Some(entry) = verifier.0.sessions.get(&id) else { return unknown() };
    let SessionEntry { session, outcome } = &*entry;
    let responses = {
        let mut outcome = lock(outcome);
        outcome.responses += 1;
        outcome.responses
    };
    if responses > 1 {
        return refusal(&Error::conflict(ErrorCode::AlreadyAnswered, "this request has been answered"));
    }
    let cx = Context { findings: Default::default(), ..verifier.0.cx.clone() };
    let checked = check::response(&cx, session, fields).await;
    let mut outcome = lock(outcome);
    match checked {
        Ok(checked) => *outcome = Outcome { responses: outcome.responses, ..checked },
        Err(error) => {
            outcome.error = Some(error.to_string());
            return refusal(&error);
        }
    }
    Json(json!({"redirect_uri": format!("{}/results/{id}", verifier.0.base)})).into_response()
}

fn refusal(error: &Error) -> Response {
    let body = json!({"error": "invalid_request", "error_description": error.to_string()});
    (StatusCode::BAD_REQUEST, Json(body)).into_response()
}

fn unknown() -> Response {
    (StatusCode::NOT_FOUND, Json(json!({"error": "invalid_request", "error_description": "no such request"})))
        .into_response()
}
