//! An OpenID4VCI issuer with its own authorization server. It checks what a real one must, and
//! breaks the rules that an offer's `faults` name.

mod credential;
mod credential_faults;
mod encryption;
mod faults;
mod metadata;
mod oauth;
mod proofs;
mod signing;
mod spec;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State as Shared};
use axum::http::{HeaderMap, Method, Uri};
use axum::routing::{any, get};
use serde::Serialize;
use serde_json::{Value, json};

use faults::Message;
use signing::Signers;
pub(crate) use spec::OfferSpec;
use state::{Counts, Offer, State};
use wire::{HttpRequest, HttpResponse, HttpResult, put};

use crate::crypto::{KeyHandle, jwe, random, random_token};
use crate::error::{Error, ErrorCode, Result};
use crate::oid4vci::{GrantType, IssuanceVersion};
use crate::sync::lock;
use crate::test_issuer::authority::Identity;

const PRE_AUTHORIZED: &str = "urn:ietf:params:oauth:grant-type:pre-authorized_code";

/// Cheap to clone.
#[derive(Clone)]
pub(super) struct Issuer {
    base: Arc<str>,
    signers: Arc<Signers>,
    decryption_key: Arc<KeyHandle>,
    state: Arc<Mutex<State>>,
}

/// An offer that waits for a wallet.
#[derive(Clone, Serialize)]
pub(crate) struct CreatedOffer {
    pub(crate) id: String,
    pub(crate) link: String,
    /// The credential issuer identifier.
    pub(crate) issuer: String,
    pub(crate) tx_code: Option<String>,
}

/// The issuer under one identifier.
struct Tenant {
    issuer: Issuer,
    name: String,
    url: String,
    /// Only what the metadata depends on may be read here; the rest is each offer's own.
    spec: Arc<OfferSpec>,
}

impl Issuer {
    pub(super) fn new(base: &str, root: &Identity) -> Result<Self> {
        Ok(Self {
            base: base.into(),
            signers: Signers::new(base, root)?.into(),
            decryption_key: jwe::new_key()?.into(),
            state: Arc::default(),
        })
    }

    pub(super) fn router(&self) -> Router {
        let inserted = async |issuer: Shared<Self>, Path((name, tenant)): Path<(String, String)>| {
            issuer.tenant(&tenant)?.well_known(&name, true).await
        };
        let appended = async |issuer: Shared<Self>, Path((tenant, name)): Path<(String, String)>| {
            issuer.tenant(&tenant)?.well_known(&name, false).await
        };
        let offer = async |issuer: Shared<Self>, Path(id): Path<String>| issuer.offer_response(&id);
        let status = async |issuer: Shared<Self>, Path((id, format)): Path<(String, String)>| {
            issuer.status_list(&id, &format).await
        };
        Router::new()
            .route("/.well-known/{name}/issuer/{tenant}", get(inserted))
            .route("/issuer/{tenant}/.well-known/{name}", get(appended))
            .route("/issuer/{tenant}/{endpoint}", any(serve))
            .route("/offer/{id}", get(offer))
            .route("/status/{id}/{format}", get(status))
            .with_state(self.clone())
    }

    pub(super) fn offer(&self, spec: OfferSpec) -> Result<CreatedOffer> {
        spec.check()?;
        let id = hex::encode(random::<12>()?);
        let tenant = spec.tenant();
        let bytes = json!(spec).to_string().len();
        let digits = format!("{:06}", u32::from_be_bytes(random()?) % 1_000_000);
        let offer = Offer {
            tenant: tenant.clone(),
            secret: format!("{id}.{}", random_token()?),
            tx_code: spec.tx_code.then_some(digits),
            wrong_tx_codes: 0,
            is_redeemed: false,
            is_revoked: false,
            counts: Counts::default(),
            spec: Arc::new(spec),
        };
        // OpenID4VCI 1.0 §4.1.2, §4.1.3: an offer goes by value or by reference.
        let mut parameters = if offer.spec.by_uri {
            json!({"credential_offer_uri": format!("{}/offer/{id}", self.base)})
        } else {
            json!({"credential_offer": self.credential_offer(&offer).body.to_string()})
        };
        parameters = faults::inject(&offer.spec, Message::Link, HttpResponse::json(200, parameters)).body;
        let pairs = parameters.as_object().into_iter().flatten().filter_map(|(name, value)| {
            let encoded = percent_encoding::utf8_percent_encode(value.as_str()?, percent_encoding::NON_ALPHANUMERIC);
            Some(format!("{name}={encoded}"))
        });
        let link = format!("openid-credential-offer://?{}", pairs.collect::<Vec<_>>().join("&"));
        let offered = CreatedOffer { id, link, issuer: self.identifier(&tenant), tx_code: offer.tx_code.clone() };
        let mut state = self.state();
        if state.tenants.get(&tenant).is_none() {
            state.tenants.insert(&tenant, offer.spec.clone(), bytes);
        }
        state.offers.insert(&offered.id, offer, bytes);
        Ok(offered)
    }

    pub(super) fn counts(&self, id: &str) -> Result<Counts> {
        self.state().offers.get(id).map(|offer| offer.counts.clone()).ok_or_else(no_offer)
    }

    pub(super) fn revoke(&self, id: &str) -> Result<Counts> {
        self.state().offers.get(id).ok_or_else(no_offer)?.is_revoked = true;
        self.counts(id)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn identifier(&self, tenant: &str) -> String {
        format!("{}/issuer/{tenant}", self.base)
    }

    fn tenant(&self, name: &str) -> HttpResult<Tenant> {
        let spec = self.state().tenants.get(name).ok_or(HttpResponse::empty(404))?.clone();
        Ok(Tenant { issuer: self.clone(), name: name.to_owned(), url: self.identifier(name), spec })
    }

    fn offer_response(&self, id: &str) -> HttpResult {
        self.state().offers.get(id).map(|offer| self.credential_offer(offer)).ok_or(HttpResponse::empty(404))
    }

    fn credential_offer(&self, offer: &Offer) -> HttpResponse {
        let mut grant = json!({"pre-authorized_code": offer.secret});
        if let Some(code) = &offer.tx_code {
            let description = "The sandbox gave you this code with the offer";
            put(
                &mut grant,
                "tx_code",
                json!({"input_mode": "numeric", "length": code.len(), "description": description}),
            );
        }
        let ids: Value = offer.spec.formats.iter().copied().map(spec::configuration_id).collect();
        let document = json!({
            "credential_issuer": self.identifier(&offer.tenant),
            "credential_configuration_ids": ids,
            "grants": match offer.spec.grant {
                GrantType::PreAuthorizedCode => json!({PRE_AUTHORIZED: grant}),
                _ => json!({"authorization_code": {"issuer_state": offer.secret}}),
            },
        });
        faults::inject(&offer.spec, Message::Offer, HttpResponse::json(200, document))
    }

    async fn status_list(&self, id: &str, configuration: &str) -> HttpResult {
        let found = self.state().offers.get(id).map(|offer| {
            let is_revoked = offer.is_revoked || offer.spec.has_fault("credential.status");
            let revoked = if is_revoked { offer.counts.credentials_issued } else { 0 };
            (offer.spec.clone(), revoked)
        });
        let (spec, revoked) = found.ok_or(HttpResponse::empty(404))?;
        let format = spec.format_of(configuration).ok_or(HttpResponse::empty(404))?;
        let (media_type, list) = self.signers.status_list(&spec, id, format, revoked).await?;
        Ok(faults::inject(
            &spec,
            Message::List,
            HttpResponse::json(200, list.into()).with_header("content-type", media_type),
        ))
    }
}

impl Tenant {
    async fn well_known(&self, name: &str, is_inserted: bool) -> HttpResult {
        // OpenID4VCI 1.0 §12.2.2 inserts the well-known name before the path, and the drafts append it.
        let is_final = self.spec.is_since(IssuanceVersion::V1) && !self.spec.has_fault("metadata.address");
        let (message, mut document) = match name {
            "openid-credential-issuer" if is_inserted == is_final => (Message::Metadata, self.metadata()),
            "oauth-authorization-server" if is_inserted != self.spec.has_fault("server.address") => {
                (Message::Server, self.server_metadata())
            }
            _ => return Err(HttpResponse::empty(404)),
        };
        if message == Message::Metadata && self.spec.sign_metadata {
            let signed = self.issuer.signers.sign_metadata(&self.url, &document).await?;
            put(&mut document, "signed_metadata", signed);
        }
        Ok(faults::inject(&self.spec, message, HttpResponse::json(200, document)))
    }

    /// The offer that a code or an `issuer_state` says it is from, if that is one of this issuer's.
    fn offer<'a>(&self, state: &'a mut State, secret: &str) -> Option<&'a mut Offer> {
        state.offers.get(offer_id(secret)).filter(|offer| offer.tenant == self.name)
    }
}

async fn serve(
    Shared(issuer): Shared<Issuer>,
    Path((tenant, endpoint)): Path<(String, String)>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> HttpResult {
    let tenant = issuer.tenant(&tenant)?;
    let url = format!("{}/{endpoint}", tenant.url);
    let query = uri.query().unwrap_or_default().to_owned();
    let http = HttpRequest { method, url, query, headers, body };
    let is_encrypted = tenant.spec.encrypt && matches!(endpoint.as_str(), "credential" | "deferred");
    let (http, recipient) = if is_encrypted {
        let (decrypted, recipient) = tenant.decrypt_request(http)?;
        (decrypted, Some(recipient))
    } else {
        (http, None)
    };
    let (message, answer) = match (http.method.as_str(), endpoint.as_str()) {
        ("POST", "par") => (Message::Pushed, tenant.pushed_authorization_request(&http)),
        ("GET", "authorize") => (Message::Redirect, tenant.authorize(&http)),
        ("POST", "token") => (Message::Token, tenant.token(&http)),
        ("POST", "nonce") => (Message::Nonce, tenant.nonce()),
        ("POST", "credential") => (Message::Credential, tenant.credential(&http, false).await),
        ("POST", "batch") => (Message::Credential, tenant.credential(&http, true).await),
        ("POST", "deferred") => (Message::Deferred, tenant.deferred(&http).await),
        ("POST", "notification") => (Message::Notification, tenant.notification(&http)),
        _ => return Err(HttpResponse::empty(404)),
    };
    let response = answer.map_err(|response| faults::inject(&tenant.spec, Message::Refusal, response))?;
    let response = faults::inject(&tenant.spec, message, response);
    match recipient {
        Some(recipient) => tenant.encrypt_response(response, &recipient),
        None => Ok(response),
    }
}

/// Codes and tokens begin with the id of their offer.
fn offer_id(secret: &str) -> &str {
    secret.split('.').next().unwrap_or_default()
}

fn no_offer() -> Error {
    Error::not_found(ErrorCode::OfferNotFound, "the sandbox has no such offer")
}
