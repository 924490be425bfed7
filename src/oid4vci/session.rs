//! Requests that prove who sends them: DPoP (RFC 9449), `private_key_jwt` (RFC 7523) and wallet attestation.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::attestation::{provider_failed, shares_an_algorithm};
use super::metadata::Issuer;
use super::options::DEFAULT_CLIENT_ID;
use super::proof::spelled;
use super::refusal::{error_code, refusal};
use super::server::Server;
use super::token::{ClientAuth, Grant};
use super::{AttestedKey, Holder, IssuanceOptions, WalletAttestationRequest, owned, set};
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::jws::{self, Jwt};
use crate::crypto::{Algorithm, KeyHandle, KeyPurpose, PublicKey, random_token, sha256};
use crate::encoding::{b64url, parse_json};
use crate::error::{Error, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::{Request, Response, is_unsent};

const PRIVATE_KEY_JWT: &str = "private_key_jwt";
const ATTESTATION: &str = "attest_jwt_client_auth";
/// Stands for any refusal that asks for a first DPoP proof.
const DPOP_DEMANDED: &str = "dpop demanded";
/// How long a client assertion lasts, in seconds.
const ASSERTION_LIFETIME: i64 = 120;

pub(super) type Form = Vec<(String, String)>;

/// The wallet's standing with one authorization server and its issuer.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) server: Server,
    pub(super) grant: Grant,
    /// The `c_nonce` for the next key proofs.
    pub(super) proof_nonce: Option<String>,
    server_dpop_nonce: Option<String>,
    issuer_dpop_nonce: Option<String>,
    attestation: Option<String>,
    attestation_challenge: Option<String>,
    /// Some issuers give DPoP nonces only there (OpenID4VCI 1.0 §7.2).
    #[serde(default)]
    nonce_endpoint: Option<String>,
    /// The user demands a wallet attestation, whatever the server lists.
    #[serde(default)]
    must_attest: bool,
}

impl Session {
    pub(super) fn new(server: Server, grant: Grant, issuer: &Issuer, options: &IssuanceOptions) -> Self {
        Self {
            server,
            grant,
            proof_nonce: None,
            server_dpop_nonce: None,
            issuer_dpop_nonce: None,
            attestation: None,
            attestation_challenge: None,
            nonce_endpoint: issuer.nonce_endpoint.clone(),
            must_attest: options.client_attestation,
        }
    }

    /// Refuses now what the server would refuse later. Many servers take public clients without
    /// listing `none`, so only a list of nothing but these two methods counts.
    pub(super) fn check_means(&self, holder: &Holder, is_pre_authorized: bool) -> Result<()> {
        let server = &self.server;
        let is_demanded = !server.auth_methods.is_empty()
            && server.auth_methods.iter().all(|method| method == PRIVATE_KEY_JWT || method == ATTESTATION)
            && !(is_pre_authorized && server.anonymous_access == Some(true));
        let is_able = (server.takes(PRIVATE_KEY_JWT) && holder.client_key.is_some() && !self.must_attest)
            || ((server.takes(ATTESTATION) || self.must_attest) && self.can_attest(holder)?);
        if is_able || !(is_demanded || self.must_attest) {
            return Ok(());
        }
        let methods = server.auth_methods.iter().take(2).map(String::as_str).collect::<Vec<_>>().join(" or ");
        let message = match (self.must_attest || server.takes(ATTESTATION), &holder.attestations) {
            (true, Some(_)) => "the authorization server takes no algorithm that this wallet's attestation can have; \
                pass another --attestation-key"
                .to_owned(),
            _ if self.must_attest => "--client-attestation needs --attestation-key".to_owned(),
            _ => format!(
                "the authorization server needs {methods}, which this wallet is not set up for; see --client-key and --attestation-key"
            ),
        };
        Err(Error::unsupported("client_authentication_required", message).by(Party::Wallet))
    }

    fn can_attest(&self, holder: &Holder) -> Result<bool> {
        Ok(holder.attestations.is_some()
            && shares_an_algorithm(&holder.attestation_algorithms(), &self.server.attestation_algorithms)
            && shared_algorithm(holder, &self.server.attestation_pop_algorithms)?.is_some())
    }

    /// Settles, once for a grant, how the wallet makes itself known.
    pub(super) async fn introduce(&mut self, cx: &Context, holder: &Holder, is_pre_authorized: bool) -> Result<()> {
        if self.grant.auth.is_some() {
            return Ok(());
        }
        if self.grant.dpop_key.is_none()
            && !self.server.dpop_algorithms.is_empty()
            && let Some(algorithm) = shared_algorithm(holder, &self.server.dpop_algorithms)?
        {
            self.grant.dpop_key = Some(holder.keys.create(algorithm, KeyPurpose::Dpop).await?);
        }
        let auth = if self.must_attest {
            ClientAuth::Attestation
        } else if self.server.takes(PRIVATE_KEY_JWT) && holder.client_key.is_some() {
            ClientAuth::PrivateKeyJwt
        } else if self.server.takes(ATTESTATION) && self.can_attest(holder)? && self.attest(cx, holder).await? {
            ClientAuth::Attestation
        } else {
            ClientAuth::None
        };
        if self.must_attest {
            // Its `sub` becomes the client id.
            self.attest(cx, holder).await?;
        }
        if auth != ClientAuth::None || !is_pre_authorized || self.server.anonymous_access == Some(false) {
            self.grant.client_id.get_or_insert_with(|| DEFAULT_CLIENT_ID.to_owned());
        }
        self.grant.auth = Some(auth);
        Ok(())
    }

    /// Posts to the PAR or token endpoint, and once more for each thing that the server asks for.
    /// `is_first` tells that nothing is tied to the client yet, so that it may still change.
    pub(super) async fn post(
        &mut self,
        cx: &Context,
        holder: &Holder,
        url: &str,
        form: &[(String, String)],
        is_first: bool,
    ) -> Result<Response> {
        let mut answered = Vec::new();
        loop {
            let request = self.authenticate(cx, holder, url, form.to_vec()).await?;
            let request = self.with_dpop(cx, holder, request, self.server_dpop_nonce.as_deref(), None).await?;
            let response = send(cx, request).await?;
            let has_nonce = remember(&mut self.server_dpop_nonce, &response, "dpop-nonce");
            let has_challenge =
                remember(&mut self.attestation_challenge, &response, "oauth-client-attestation-challenge");
            let Some(mut code) = error_code(&response) else { return Ok(response) };
            if self.grant.dpop_key.is_none() && demands_dpop(&response, &code) {
                code = DPOP_DEMANDED.to_owned();
            }
            let is_answered = match code.as_str() {
                _ if answered.contains(&code) => false,
                DPOP_DEMANDED => self.begin_dpop(cx, holder).await?,
                "use_dpop_nonce" | "invalid_dpop_proof" if has_nonce => true,
                "use_dpop_nonce" | "invalid_dpop_proof" => {
                    self.server_dpop_nonce = self.dpop_nonce_from_issuer(cx).await;
                    self.server_dpop_nonce.is_some()
                }
                "use_attestation_challenge" => has_challenge || self.server.challenge_endpoint.is_some(),
                "use_fresh_attestation" => self.attestation.take().is_some(),
                "invalid_client" if is_first => self.say_more(cx, holder).await?,
                _ => false,
            };
            if !is_answered {
                return Ok(response);
            }
            answered.push(code);
        }
    }

    /// Sends a request to the issuer with the access token, and once more if a DPoP nonce is asked for.
    pub(super) async fn call(&mut self, cx: &Context, holder: &Holder, request: Request) -> Result<Response> {
        let response = self.call_once(cx, holder, request.clone()).await?;
        if !matches!(error_code(&response).as_deref(), Some("use_dpop_nonce" | "invalid_dpop_proof")) {
            return Ok(response);
        }
        if response.header("dpop-nonce").is_none() {
            let Some(nonce) = self.dpop_nonce_from_issuer(cx).await else { return Ok(response) };
            self.issuer_dpop_nonce = Some(nonce);
        }
        self.call_once(cx, holder, request).await
    }

    async fn dpop_nonce_from_issuer(&self, cx: &Context) -> Option<String> {
        let url = self.nonce_endpoint.as_ref().filter(|_| self.grant.dpop_key.is_some())?;
        let response = send(cx, Request::post(url).accept("application/json")).await.ok()?;
        response.header("dpop-nonce").map(str::to_owned)
    }

    /// For a server that demands DPoP and does not list it. False if no key can be had that it would take.
    async fn begin_dpop(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
        let Some(algorithm) = shared_algorithm(holder, &self.server.dpop_algorithms)? else { return Ok(false) };
        let message = "the server demands DPoP, and its metadata has no `dpop_signing_alg_values_supported`";
        let finding = Finding::new(Severity::Should, "dpop_not_listed", Party::Issuer, Step::Token, message);
        cx.findings.note(finding.with_spec("RFC 9449 §5.1")).map_err(Error::retryable)?;
        self.grant.dpop_key = Some(holder.keys.create(algorithm, KeyPurpose::Dpop).await?);
        Ok(true)
    }

    /// Signs an authorization request (RFC 9101 §4), with the client key or else the attested key.
    pub(super) async fn sign_request(&self, cx: &Context, holder: &Holder, form: &Form) -> Result<String> {
        let (mut header, mut claims) = (json!({"typ": "oauth-authz-req+jwt"}), self.assertion(cx)?);
        set(&mut claims, "client_id", self.grant.client_id.as_deref());
        set(&mut claims, "nbf", Some(cx.now().unix()));
        for (name, text) in form {
            let details = (name == "authorization_details").then(|| parse_json(text.as_bytes(), name)).transpose()?;
            set(&mut claims, name, Some(details.unwrap_or_else(|| text.as_str().into())));
        }
        let attested = self.grant.instance_key.as_ref().filter(|_| self.grant.auth == Some(ClientAuth::Attestation));
        let signer = match (attested, &holder.client_key) {
            (Some(key), None) => holder.keys.signer(key)?,
            (_, Some(key)) => {
                set(&mut header, "kid", key.kid.as_deref());
                key.signer.clone()
            }
            (None, None) => return Err(cannot_sign_request()),
        };
        jws::sign(&signer, header, &claims).await
    }

    /// Any answer of the issuer may carry its next DPoP nonce.
    pub(super) fn observe(&mut self, response: &Response) {
        remember(&mut self.issuer_dpop_nonce, response, "dpop-nonce");
    }

    async fn call_once(&mut self, cx: &Context, holder: &Holder, request: Request) -> Result<Response> {
        let tokens = self.grant.tokens.as_ref().ok_or_else(|| Error::internal("a request before the token"))?;
        let token = tokens.access.as_str();
        let request = if tokens.is_bound {
            let request = request.header("authorization", format!("DPoP {token}"));
            self.with_dpop(cx, holder, request, self.issuer_dpop_nonce.as_deref(), Some(token)).await?
        } else {
            request.header("authorization", format!("Bearer {token}"))
        };
        let response = send(cx, request).await?;
        self.observe(&response);
        Ok(response)
    }

    /// For a server that wants more than its metadata says. False when there is no more to offer.
    async fn say_more(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
        if self.grant.auth != Some(ClientAuth::None) {
            return Ok(false);
        }
        if self.server.auth_methods.is_empty() {
            if holder.client_key.is_some() {
                self.grant.auth = Some(ClientAuth::PrivateKeyJwt);
            } else if self.attest(cx, holder).await? {
                self.grant.auth = Some(ClientAuth::Attestation);
            }
        }
        let is_more = self.grant.client_id.is_none() || self.grant.auth != Some(ClientAuth::None);
        self.grant.client_id.get_or_insert_with(|| DEFAULT_CLIENT_ID.to_owned());
        Ok(is_more)
    }

    async fn authenticate(&mut self, cx: &Context, holder: &Holder, url: &str, mut form: Form) -> Result<Request> {
        let mut request = Request::post(url).accept("application/json");
        let lacking = |what: &str| {
            let message = format!("this grant needs {what}, which the wallet is not set up for now");
            Error::unsupported("client_authentication_required", message).by(Party::User).retryable()
        };
        match self.grant.auth {
            Some(ClientAuth::PrivateKeyJwt) => {
                let key = holder.client_key.as_ref().ok_or_else(|| lacking("the client key"))?;
                let (mut header, mut claims) = (json!({}), self.assertion(cx)?);
                set(&mut header, "kid", key.kid.as_deref());
                set(&mut claims, "sub", self.grant.client_id.as_deref());
                let assertion = jws::sign(&key.signer, header, &claims).await?;
                let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
                form.extend([("client_assertion_type".into(), kind.into()), ("client_assertion".into(), assertion)]);
            }
            Some(ClientAuth::Attestation) => {
                self.attest(cx, holder).await?;
                let (Some(attestation), Some(key)) = (self.attestation.clone(), self.grant.instance_key.clone()) else {
                    return Err(lacking("a wallet attestation"));
                };
                let mut claims = self.assertion(cx)?;
                set(&mut claims, "challenge", self.challenge(cx).await?);
                let algorithm = spelled(key.algorithm, &self.server.attestation_pop_algorithms);
                let header = json!({"typ": "oauth-client-attestation-pop+jwt", "alg": algorithm});
                let possession = jws::sign(&holder.keys.signer(&key)?, header, &claims).await?;
                request = request
                    .header("oauth-client-attestation", attestation)
                    .header("oauth-client-attestation-pop", possession);
            }
            _ => {}
        }
        form.extend(self.grant.client_id.clone().map(|id| ("client_id".to_owned(), id)));
        Ok(request.form(&form))
    }

    /// The audience is the server's identifier and never an endpoint, which another server could claim as its own.
    fn assertion(&self, cx: &Context) -> Result<Value> {
        let now = cx.now();
        Ok(json!({
            "iss": self.grant.client_id,
            "aud": self.server.identifier,
            "jti": random_token()?,
            "iat": now.unix(),
            "exp": now.plus(ASSERTION_LIFETIME).unix(),
        }))
    }

    /// Sees to a current wallet attestation. False when the provider has none.
    async fn attest(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
        let is_current = |compact: &mut String| {
            Jwt::decode(compact, "it").is_ok_and(|jwt| jwt.check_validity(cx.now().plus(2 * SKEW)).is_ok())
        };
        self.attestation = self.attestation.take_if(is_current);
        let (None, Some(provider)) = (&self.attestation, &holder.attestations) else {
            return Ok(self.attestation.is_some());
        };
        let key = match &self.grant.instance_key {
            Some(key) => key.clone(),
            None => {
                let Some(algorithm) = shared_algorithm(holder, &self.server.attestation_pop_algorithms)? else {
                    return Ok(false);
                };
                self.grant.instance_key.insert(holder.keys.create(algorithm, KeyPurpose::Client).await?).clone()
            }
        };
        let request = WalletAttestationRequest {
            key: AttestedKey::of(&key),
            authorization_server: self.server.identifier.clone(),
            client_id: self.grant.client_id.clone(),
            algorithms: self.server.attestation_algorithms.clone(),
        };
        let Some(given) = provider.wallet_attestation(&request).await.map_err(provider_failed)? else {
            return Ok(false);
        };
        self.grant.client_id =
            Some(attested_client(&given, &key, request.client_id.as_deref()).map_err(provider_failed)?);
        self.attestation = Some(given);
        Ok(true)
    }

    async fn challenge(&mut self, cx: &Context) -> Result<Option<String>> {
        let held = self.attestation_challenge.take();
        let (None, Some(url)) = (&held, &self.server.challenge_endpoint) else { return Ok(held) };
        let what = "the challenge endpoint";
        let response = send(cx, Request::post(url).accept("application/json")).await?;
        remember(&mut self.server_dpop_nonce, &response, "dpop-nonce");
        if !response.is_success() {
            return Err(refusal(&response, what, &[]).retryable());
        }
        let challenge = owned(&response.parameters(what)?, "attestation_challenge").ok_or_else(|| {
            let error = Error::invalid("invalid_challenge_response", format!("{what} gave no `attestation_challenge`"));
            error.with_pointer("/attestation_challenge").retryable()
        })?;
        Ok(Some(challenge))
    }

    async fn with_dpop(
        &self,
        cx: &Context,
        holder: &Holder,
        request: Request,
        nonce: Option<&str>,
        token: Option<&str>,
    ) -> Result<Request> {
        let Some(key) = &self.grant.dpop_key else { return Ok(request) };
        // A URL that does not parse is refused when it is sent.
        let Ok(mut target) = Url::parse(&request.url) else { return Ok(request) };
        target.set_query(None);
        target.set_fragment(None);
        let algorithm = spelled(key.algorithm, &self.server.dpop_algorithms);
        let header = json!({"typ": "dpop+jwt", "alg": algorithm, "jwk": key.public.to_jwk()});
        let mut claims = json!({"jti": random_token()?, "htm": request.method.as_str(), "htu": target.as_str(), "iat": cx.now().unix()});
        set(&mut claims, "nonce", nonce);
        set(&mut claims, "ath", token.map(|token| b64url(sha256(token))));
        Ok(request.header("dpop", jws::sign(&holder.keys.signer(key)?, header, &claims).await?))
    }
}

pub(super) fn cannot_sign_request() -> Error {
    let message = "a signed authorization request needs --client-key, or --attestation-key with --client-attestation";
    Error::unsupported("client_authentication_required", message).by(Party::Wallet)
}

/// RFC 9449 §5 has `invalid_dpop_proof`. Some servers say `invalid_request`, and name DPoP in their reason.
fn demands_dpop(response: &Response, code: &str) -> bool {
    let names_dpop = || refusal(response, "", &[]).to_string().to_ascii_lowercase().contains("dpop");
    code.contains("dpop") || (code == "invalid_request" && names_dpop())
}

/// A request that never left has spent nothing, so the flow can go on once the cause is gone.
pub(super) async fn send(cx: &Context, request: Request) -> Result<Response> {
    cx.net.send(request).await.map_err(|error| if is_unsent(&error) { error.retryable() } else { error })
}

fn remember(slot: &mut Option<String>, response: &Response, header: &str) -> bool {
    response.header(header).map(|value| *slot = Some(value.to_owned())).is_some()
}

/// The wallet's preferred algorithm among `listed`, which is empty for any.
fn shared_algorithm(holder: &Holder, listed: &[String]) -> Result<Option<Algorithm>> {
    let is_listed = |ours: &Algorithm| listed.iter().any(|name| Algorithm::from_name(name) == Some(*ours));
    Ok(holder.keys.algorithms()?.into_iter().find(|ours| listed.is_empty() || is_listed(ours)))
}

/// The client id that a wallet attestation is for, once it is seen to confirm our key.
fn attested_client(attestation: &str, key: &KeyHandle, client_id: Option<&str>) -> Result<String> {
    let jwt = Jwt::decode(attestation, "the wallet attestation")?;
    let invalid = |fault: &str| Error::invalid("invalid_attestation", format!("the wallet attestation {fault}"));
    let confirmed = jwt.claims.get("cnf").and_then(|cnf| PublicKey::from_jwk(cnf.get("jwk")?).ok());
    if confirmed.as_ref() != Some(&key.public) {
        return Err(invalid("is for another key"));
    }
    let subject = owned(&jwt.claims, "sub").filter(|subject| client_id.is_none_or(|id| id == subject));
    subject.ok_or_else(|| invalid("does not have the client id as its `sub`"))
}
