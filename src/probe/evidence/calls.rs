//! Which endpoint each recorded exchange went to, and what was sent and answered there.

use std::collections::HashSet;

use http::Method;
use serde_json::Value;
use url::Url;

use super::Evidence;
use super::documents::offer_uri;
use crate::encoding::{one_or_many, parse_json_last_wins};
use crate::net::{Exchange, Request, Response};
use crate::oid4vci::Discovery;

/// What an exchange was for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::probe) enum Endpoint {
    Offer,
    IssuerMetadata,
    ServerMetadata,
    PushedAuthorization,
    Authorization,
    Token,
    Nonce,
    Credential,
    Deferred,
    Notification,
    Other,
}

/// A POST request that was answered.
pub(in crate::probe) struct Call {
    pub(in crate::probe) endpoint: Endpoint,
    pub(in crate::probe) request: Request,
    pub(in crate::probe) response: Response,
    /// The request's JSON or form as an object; `null` when it is encrypted.
    pub(in crate::probe) sent: Value,
    /// The response's JSON, or `null`.
    pub(in crate::probe) body: Value,
}

impl Evidence {
    /// Gives each exchange its endpoint, and leaves out repeated fetches of a document.
    pub(super) fn classify(
        &self,
        exchanges: Vec<Exchange>,
        discovery: Option<&Discovery>,
    ) -> Vec<(Endpoint, Exchange)> {
        let listed = |name: &str| self.metadata.as_ref()?.document.get(name)?.as_str();
        let mut places = vec![
            (Endpoint::Offer, self.link.as_ref().and_then(offer_uri)),
            (Endpoint::Nonce, listed("nonce_endpoint")),
            (Endpoint::Credential, listed("credential_endpoint")),
            (Endpoint::Credential, listed("batch_credential_endpoint")),
            (Endpoint::Deferred, listed("deferred_credential_endpoint")),
            (Endpoint::Notification, listed("notification_endpoint")),
        ];
        for server in discovery.iter().flat_map(|found| &found.servers).filter_map(|(_, server)| server.as_ref().ok()) {
            places.extend([
                (Endpoint::Token, Some(server.token_endpoint.as_str())),
                (Endpoint::PushedAuthorization, server.par_endpoint.as_deref()),
                (Endpoint::Authorization, server.authorization_endpoint.as_deref()),
            ]);
        }
        let places: Vec<(Endpoint, Url)> =
            places.into_iter().filter_map(|(endpoint, url)| Some((endpoint, Url::parse(url?).ok()?))).collect();
        let mut sorted = Vec::new();
        let mut seen = HashSet::new();
        let mut redirect = None::<(Endpoint, String)>;
        for exchange in exchanges {
            let url = &exchange.request.url;
            let is_at = |(endpoint, place): &&(Endpoint, Url)| match endpoint {
                Endpoint::Authorization => url.split('?').next() == place.as_str().split('?').next(),
                _ => url == place.as_str(),
            };
            let redirected_from = redirect.take().filter(|(_, next)| next == url).map(|(endpoint, _)| endpoint);
            let listed_as = places.iter().find(is_at).map(|(endpoint, _)| *endpoint);
            let endpoint = redirected_from.or(listed_as).unwrap_or_else(|| Endpoint::by_well_known_name(url));
            let response = exchange.outcome.as_ref().ok();
            redirect = response.and_then(Response::location).map(|next| (endpoint, next));
            let is_document = exchange.request.method == Method::GET && endpoint != Endpoint::Authorization;
            let is_repeated = is_document && !seen.insert((url.clone(), response.map(|response| response.status)));
            if !is_repeated {
                sorted.push((endpoint, exchange));
            }
        }
        sorted
    }
}

impl Endpoint {
    fn by_well_known_name(url: &str) -> Self {
        let has = |name: &str| url.contains(&format!("/.well-known/{name}"));
        if has("openid-credential-issuer") {
            Self::IssuerMetadata
        } else if has("oauth-authorization-server") || has("openid-configuration") {
            Self::ServerMetadata
        } else {
            Self::Other
        }
    }
}

impl Call {
    pub(super) fn of((endpoint, Exchange { request, outcome, .. }): (Endpoint, Exchange)) -> Option<Self> {
        let response = outcome.ok().filter(|_| request.method == Method::POST)?;
        let sent = match request.header_value("content-type") {
            Some("application/x-www-form-urlencoded") => {
                url::form_urlencoded::parse(&request.body).into_owned().collect()
            }
            _ => parse_json_last_wins(&request.body, "it").unwrap_or_default(),
        };
        Some(Self { endpoint, sent, body: response.json_last_wins("it").unwrap_or_default(), request, response })
    }

    pub(in crate::probe) fn is_credential_response(&self) -> bool {
        matches!(self.endpoint, Endpoint::Credential | Endpoint::Deferred) && self.response.is_success()
    }

    /// The credentials in a response of any version.
    pub(in crate::probe) fn credentials(&self) -> Vec<&Value> {
        let answers = one_or_many(Some(self.body.get("credential_responses").unwrap_or(&self.body)));
        let entries =
            answers.iter().flat_map(|answer| one_or_many(answer.get("credentials").or(answer.get("credential"))));
        entries
            .map(|entry| entry.get("credential").filter(|_| entry.get("@context").is_none()).unwrap_or(entry))
            .collect()
    }
}
