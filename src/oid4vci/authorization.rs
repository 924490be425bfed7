//! The authorization code flow (OpenID4VCI 1.0 §5): PKCE, PAR (RFC 9126), and the checks on the response (RFC 9207).

use oauth2::basic::BasicClient;
use oauth2::{AuthUrl, ClientId, CsrfToken, PkceCodeChallenge, RedirectUrl, Scope};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use url::Url;
use zeroize::Zeroizing;

use super::configuration::Configuration;
use super::error_response::{to_error, with_advice, without_secrets};
use super::metadata::Issuer;
use super::server::Server;
use super::session::{Form, Session, cannot_sign_request};
use super::{Holder, set, text};
use crate::context::Context;
use crate::crypto::random_token;
use crate::encoding::b64url;
use crate::error::{Error, ErrorCode, ErrorKind, Party, PeerError, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::input::Link;

/// The characters kept of an error in a redirect.
const MAX_ERROR_TEXT: usize = 500;

/// An authorization request that waits for the user.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PendingAuthorization {
    pub(super) url: String,
    pub(super) state: String,
    /// The PKCE `code_verifier`.
    pub(super) verifier: Zeroizing<String>,
}

/// What to ask the server for.
pub(super) struct AuthorizationParams<'a> {
    pub(super) issuer: &'a Issuer,
    pub(super) configurations: Vec<&'a Configuration>,
    pub(super) issuer_state: Option<&'a str>,
    pub(super) redirect_uri: &'a str,
    /// In `authorization_details`, also where a configuration has a scope.
    pub(super) uses_authorization_details: bool,
    /// As a request object (RFC 9101).
    pub(super) is_signed: bool,
}

/// The authorization endpoint, if a login there can work. The guard keeps a `javascript:` or
/// `file:` URL from ever reaching a browser.
pub(super) fn check_server(cx: &Context, server: &Server) -> Result<Url> {
    let Some(endpoint) = &server.authorization_endpoint else {
        let message = "a login is needed, and the authorization server has no `authorization_endpoint`";
        return Err(Error::unsupported(ErrorCode::UnsupportedGrant, message).with_pointer("/authorization_endpoint"));
    };
    // RFC 7636 §4.2: a client that can use S256 must. A server that lists no method is tried with it.
    let supports_s256 = server.pkce_methods.is_empty() || server.pkce_methods.iter().any(|method| method == "S256");
    if !supports_s256 {
        let error =
            Error::unsupported(ErrorCode::PkceUnsupported, "the authorization server does not take PKCE with S256");
        return Err(error.with_pointer("/code_challenge_methods_supported").with_spec("RFC 7636 §4.2"));
    }
    cx.net
        .check_url(endpoint)
        .map_err(|error| error.about("`authorization_endpoint`").with_pointer("/authorization_endpoint"))
}

pub(super) fn check_can_sign(holder: &Holder) -> Result<()> {
    if holder.client_key.is_some() || holder.attestations.is_some() { Ok(()) } else { Err(cannot_sign_request()) }
}

/// RFC 6749 §3.1.2: a redirect URI is absolute, and has no fragment.
pub(super) fn check_redirect_uri(uri: &str) -> Result<RedirectUrl> {
    RedirectUrl::new(uri.to_owned()).ok().filter(|uri| uri.url().fragment().is_none()).ok_or_else(|| {
        let message = format!("the redirect URI {} is not an absolute URI without a fragment", quoted(uri));
        Error::invalid(ErrorCode::InvalidRedirectUri, message).by(Party::User)
    })
}

impl PendingAuthorization {
    /// Builds the authorization request (OpenID4VCI 1.0 §5.1), and pushes it if the server has a PAR endpoint.
    pub(super) async fn start(
        cx: &Context,
        holder: &Holder,
        session: &mut Session,
        params: AuthorizationParams<'_>,
    ) -> Result<Self> {
        let mut url = check_server(cx, &session.server)?;
        url.set_fragment(None);
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let state = random_token()?;
        let mut form = params.parameters(session, &url, challenge, &state)?;
        if params.is_signed {
            let request = session.sign_request(cx, holder, &form).await?;
            // OpenID Connect Core §6.1 wants these beside the request object too. RFC 9126 §3 wants none.
            form.retain(|(name, _)| {
                session.server.par_endpoint.is_none() && matches!(name.as_str(), "response_type" | "scope")
            });
            form.push(("request".to_owned(), request));
        }
        if let Some(endpoint) = session.server.par_endpoint.clone() {
            let request_uri = push_request(cx, holder, session, &endpoint, &form, params.issuer_state).await?;
            form = vec![("request_uri".to_owned(), request_uri)];
        }
        let client_id = session.grant.client_id.as_deref().unwrap_or_default();
        url.query_pairs_mut().append_pair("client_id", client_id).extend_pairs(form);
        Ok(Self { url: url.into(), state, verifier: verifier.into_secret().into() })
    }

    /// Checks the authorization response (OpenID4VCI 1.0 §5.2), and gives its code. `redirect` is the URL that the
    /// browser came back to.
    pub(super) fn finish(
        &self,
        server: &Server,
        redirect: &str,
        issuer_state: Option<&str>,
    ) -> Result<Zeroizing<String>> {
        // Anyone can send the browser to the redirect URI. A response to another request leaves this one pending.
        let unrelated = |error: Error| error.by(Party::User).retryable();
        let link = Link::parse(redirect.trim()).map_err(unrelated)?;
        let state = link.get("state").map_err(unrelated)?;
        self.check_state(state)?;
        check_iss(server, link.get("iss")?)?;
        // OpenID4VCI 1.0 §5.3: an authorization error response.
        if let Some(error) = link.get("error")? {
            let short = |text: &str| text.chars().take(MAX_ERROR_TEXT).collect::<String>();
            let description = link.get("error_description")?.map(|text| without_secrets(text, issuer_state.as_slice()));
            let description = description.as_deref();
            let details: Vec<String> = [Some(error), description].into_iter().flatten().map(quoted).collect();
            let peer = PeerError { status: None, error: Some(short(error)), description: description.map(short) };
            let message = format!("the authorization server refused: {}", details.join(", "));
            return Err(with_advice(Error::of(ErrorKind::Peer, ErrorCode::PeerError, message).with_peer(peer)));
        }
        let code = link.get("code")?.filter(|code| !code.is_empty()).ok_or_else(|| {
            let error =
                Error::invalid(ErrorCode::InvalidAuthorizationResponse, "the authorization response has no `code`");
            error.with_pointer("/code").with_spec("RFC 6749 §4.1.2")
        })?;
        Ok(code.to_owned().into())
    }

    /// RFC 6749 §4.1.2: the response repeats the request's `state`.
    fn check_state(&self, state: Option<&str>) -> Result<()> {
        if state.is_some_and(|state| state.as_bytes().ct_eq(self.state.as_bytes()).into()) {
            return Ok(());
        }
        let fault = if state.is_some() { "another `state` than this login's" } else { "no `state`" };
        let error = Error::verification(ErrorCode::StateMismatch, format!("the authorization response has {fault}"));
        Err(error.with_pointer("/state").with_spec("RFC 6749 §4.1.2").retryable())
    }
}

/// RFC 9207 §2.4, against mix-up: `iss` is the server that was asked, and is present if that server promises it.
fn check_iss(server: &Server, iss: Option<&str>) -> Result<()> {
    let error = match iss {
        Some(iss) if iss != server.identifier => {
            let message = format!("the response comes from {}, not {}", quoted(iss), quoted(&server.identifier));
            Error::verification(ErrorCode::IssuerMismatch, message)
        }
        None if server.sends_iss => {
            Error::verification(ErrorCode::IssMissing, "the response lacks the `iss` that the server promises")
        }
        _ => return Ok(()),
    };
    Err(error.with_pointer("/iss").with_spec("RFC 9207 §2.4"))
}

/// Sends a pushed authorization request (OpenID4VCI 1.0 §5.1.4), and gives its `request_uri`.
async fn push_request(
    cx: &Context,
    holder: &Holder,
    session: &mut Session,
    endpoint: &str,
    form: &Form,
    issuer_state: Option<&str>,
) -> Result<String> {
    let what = "the pushed authorization request endpoint";
    let is_first = true;
    let response = session.post(cx, holder, endpoint, form, is_first).await?;
    if !response.is_success() {
        return Err(with_advice(to_error(&response, what, issuer_state.as_slice())));
    }
    // RFC 9126 §2.2: a successful response has HTTP 201 and a `request_uri`.
    let body = response.parameters(what)?;
    let request_uri = text(&body, "request_uri").ok_or_else(|| {
        let error = Error::invalid(ErrorCode::InvalidParResponse, format!("{what} gave no `request_uri`"));
        error.with_pointer("/request_uri").with_spec("RFC 9126 §2.2")
    })?;
    if response.status != 201 {
        let message = format!("{what} answered HTTP {} in place of 201", response.status);
        let finding = Finding::new(Severity::Must, "par_status", Party::Issuer, Step::Authorization, message);
        cx.findings.note(finding.with_spec("RFC 9126 §2.2"))?;
    }
    Ok(request_uri.to_owned())
}

impl AuthorizationParams<'_> {
    /// All but `client_id`. A configuration goes by its scope, as HAIP requires, or else in `authorization_details`.
    fn parameters(
        &self,
        session: &mut Session,
        endpoint: &Url,
        challenge: PkceCodeChallenge,
        state: &str,
    ) -> Result<Form> {
        // OpenID4VCI 1.0 §5.1.1 and §5.1.2: an issuer that lists `authorization_servers` is named in `locations`, or
        // for a scope in `resource`.
        let location = (!self.issuer.authorization_servers.is_empty()).then_some(&self.issuer.identifier);
        let mut scopes = Vec::new();
        let mut details = Vec::new();
        for configuration in &self.configurations {
            match configuration.scope.clone().filter(|_| !self.uses_authorization_details).map(Scope::new) {
                Some(scope) if scopes.contains(&scope) => {}
                Some(scope) => scopes.push(scope),
                None => {
                    let mut entry =
                        json!({"type": "openid_credential", "credential_configuration_id": configuration.id});
                    set(&mut entry, "locations", location.map(|issuer| vec![issuer.as_str()]));
                    details.push(entry);
                }
            }
        }
        session.grant.resource = location.filter(|_| !scopes.is_empty()).cloned();
        let extras = [
            ("authorization_details", (!details.is_empty()).then(|| Value::from(details).to_string())),
            ("resource", session.grant.resource.clone()),
            // OpenID4VCI 1.0 §4.1.1: the offer's `issuer_state` must be passed on.
            ("issuer_state", self.issuer_state.map(str::to_owned)),
            // RFC 9449 §10: `dpop_jkt` binds the authorization code to the DPoP key.
            ("dpop_jkt", session.grant.dpop_key.as_ref().map(|key| b64url(key.public.thumbprint()))),
        ];

        let mut bare = endpoint.clone();
        bare.set_query(None);
        let client = BasicClient::new(ClientId::new(String::new()))
            .set_auth_uri(AuthUrl::from_url(bare))
            .set_redirect_uri(check_redirect_uri(self.redirect_uri)?);
        let request = client.authorize_url(|| CsrfToken::new(state.to_owned())).set_pkce_challenge(challenge);
        let (url, _) = request.add_scopes(scopes).url();
        let standard = url.query_pairs().into_owned().filter(|(name, _)| name != "client_id");
        let extras = extras.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        Ok(standard.chain(extras).collect())
    }
}
