//! A small issuer and verifier on loopback, for the demo and for tests.

mod issuer;
pub(crate) mod verifier;

use std::net::Ipv4Addr;

use axum::Router;
use axum::body::Bytes;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::{get, post};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use issuer::Issuer;
pub(crate) use issuer::{CreatedOffer, OfferSpec};
pub(crate) use verifier::{RequestSpec, Verifier};

use crate::error::{Error, ErrorCode, ErrorKind, Party, Result};
use crate::test_issuer::authority::Identity;

const USAGE: &str = include_str!("usage.txt");

/// Serves until it is dropped.
pub(crate) struct Sandbox {
    url: String,
    anchor_pem: String,
    issuer: Issuer,
    verifier: Verifier,
    server: JoinHandle<()>,
}

impl Sandbox {
    /// Port 0 takes a free one. It must be called inside a Tokio runtime.
    pub(crate) fn start(port: u16) -> Result<Self> {
        let bind = || {
            let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
            listener.set_nonblocking(true)?;
            let url = format!("http://{}", listener.local_addr()?);
            Ok((url, tokio::net::TcpListener::from_std(listener)?))
        };
        let (url, listener) = bind().map_err(|error: std::io::Error| {
            Error::of(ErrorKind::Conflict, ErrorCode::ListenFailed, format!("cannot listen on port {port}: {error}"))
                .by(Party::User)
        })?;
        let root = Identity::signing_root("Holdfast Sandbox Root")?;
        let anchor_pem = root.certificate.to_pem()?;
        let issuer = Issuer::new(&url, &root)?;
        let verifier = Verifier::new(&url, &root)?;
        let routes = control(&url, &anchor_pem, &issuer, &verifier).merge(issuer.router()).merge(verifier.router());
        let server = tokio::spawn(async move {
            if let Err(error) = axum::serve(listener, routes).await {
                tracing::error!(%error, "the sandbox stopped");
            }
        });
        Ok(Self { url, anchor_pem, issuer, verifier, server })
    }

    /// Without a final slash.
    pub(crate) fn url(&self) -> &str {
        &self.url
    }

    /// The root of the issuer's and the verifier's certificates.
    pub(crate) fn anchor_pem(&self) -> &str {
        &self.anchor_pem
    }

    pub(crate) async fn offer(&self, spec: OfferSpec) -> Result<CreatedOffer> {
        self.issuer.offer(spec)
    }

    pub(crate) fn verifier(&self) -> &Verifier {
        &self.verifier
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.server.abort();
    }
}

#[derive(Clone)]
struct Parties {
    issuer: Issuer,
    verifier: Verifier,
}

fn control(url: &str, anchor_pem: &str, issuer: &Issuer, verifier: &Verifier) -> Router {
    type Shared = axum::extract::State<Parties>;
    let usage = USAGE.replace("URL", url);
    let anchor_pem = anchor_pem.to_owned();
    let offer = async |parties: Shared, body: Bytes| answer(read(&body).and_then(|spec| parties.issuer.offer(spec)));
    let counts = async |parties: Shared, Path(id): Path<String>| answer(parties.issuer.counts(&id));
    let revoke = async |parties: Shared, Path(id): Path<String>| answer(parties.issuer.revoke(&id));
    let request = async |parties: Shared, body: Bytes| match read(&body) {
        Ok(spec) => answer(parties.verifier.request(spec).await),
        Err(error) => answer(Err::<(), _>(error)),
    };
    let result = async |parties: Shared, Path(id): Path<String>| {
        let unknown = || Error::not_found(ErrorCode::RequestNotFound, "the sandbox has no such request");
        answer(parties.verifier.result(&id).ok_or_else(unknown))
    };
    Router::new()
        .route("/", get(usage))
        .route("/control/anchor.pem", get(anchor_pem))
        .route("/control/offer", post(offer))
        .route("/control/offer/{id}", get(counts))
        .route("/control/offer/{id}/revoke", post(revoke))
        .route("/control/request", post(request))
        .route("/control/result/{id}", get(result))
        .with_state(Parties { issuer: issuer.clone(), verifier: verifier.clone() })
}

/// No body stands for the defaults.
fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(if body.is_empty() { b"{}" } else { body }).map_err(|error| {
        Error::invalid(ErrorCode::InvalidInput, format!("the body does not fit: {error}")).by(Party::User)
    })
}

fn answer(outcome: Result<impl Serialize>) -> (StatusCode, axum::Json<Value>) {
    match outcome {
        Ok(value) => (StatusCode::OK, json!(value).into()),
        Err(error) if error.kind() == ErrorKind::NotFound => (StatusCode::NOT_FOUND, json!({"error": error}).into()),
        Err(error) => (StatusCode::BAD_REQUEST, json!({"error": error}).into()),
    }
}
