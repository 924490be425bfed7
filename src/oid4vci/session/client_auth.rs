//! Client authentication: `private_key_jwt` (RFC 7523) and wallet attestation.

use serde_json::{Value, json};

use super::{Form, Session, send, shared_algorithm, store_header};
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::jws::{self, Jwt};
use crate::crypto::{KeyHandle, KeyPurpose, PublicKey, random_token};
use crate::encoding::parse_json;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::net::Request;
use crate::oid4vci::attestation::{provider_failed, shares_an_algorithm};
use crate::oid4vci::error_response::to_error;
use crate::oid4vci::options::DEFAULT_CLIENT_ID;
use crate::oid4vci::proof::algorithm_name_in;
use crate::oid4vci::token::ClientAuth;
use crate::oid4vci::{AttestedKey, GrantType, Holder, WalletAttestationRequest, owned_text, set};

const PRIVATE_KEY_JWT: &str = "private_key_jwt";
const ATTESTATION: &str = "attest_jwt_client_auth";
/// How long a client assertion lasts, in seconds.
const ASSERTION_LIFETIME: i64 = 120;

impl Session {
    /// Refuses now what the server would refuse later. Many servers take public clients without
    /// listing `none`, so only a list of nothing but these two methods counts.
    pub(in crate::oid4vci) fn check_can_authenticate(&self, holder: &Holder, grant_type: GrantType) -> Result<()> {
        let server = &self.server;
        // OpenID4VCI 1.0 §12.3: a server may take a pre-authorized code with no client at all.
        let allows_anonymous = grant_type == GrantType::PreAuthorizedCode && server.anonymous_access == Some(true);
        let is_demanded = !server.auth_methods.is_empty()
            && server.auth_methods.iter().all(|method| method == PRIVATE_KEY_JWT || method == ATTESTATION)
            && !allows_anonymous;
        let is_able =
            (server.supports_auth_method(PRIVATE_KEY_JWT) && holder.client_key.is_some() && !self.must_attest)
                || ((server.supports_auth_method(ATTESTATION) || self.must_attest) && self.can_attest(holder)?);
        if is_able || !(is_demanded || self.must_attest) {
            return Ok(());
        }
        let methods = server.auth_methods.iter().take(2).map(String::as_str).collect::<Vec<_>>().join(" or ");
        let message = match (self.must_attest || server.supports_auth_method(ATTESTATION), &holder.attestations) {
            (true, Some(_)) => "the authorization server takes no algorithm that this wallet's attestation can have; \
                pass another --attestation-key"
                .to_owned(),
            _ if self.must_attest => "--client-attestation needs --attestation-key".to_owned(),
            _ => format!(
                "the authorization server needs {methods}, which this wallet is not set up for; see --client-key and --attestation-key"
            ),
        };
        Err(Error::unsupported(ErrorCode::ClientAuthenticationRequired, message).by(Party::Wallet))
    }

    fn can_attest(&self, holder: &Holder) -> Result<bool> {
        Ok(holder.attestations.is_some()
            && shares_an_algorithm(&holder.attestation_algorithms(), &self.server.attestation_algorithms)
            && shared_algorithm(holder, &self.server.attestation_pop_algorithms)?.is_some())
    }

    /// Chooses, once for a grant, the client authentication method, the client ID and the DPoP key.
    pub(in crate::oid4vci) async fn set_up_client_auth(
        &mut self,
        cx: &Context,
        holder: &Holder,
        grant_type: GrantType,
    ) -> Result<()> {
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
        } else if self.server.supports_auth_method(PRIVATE_KEY_JWT) && holder.client_key.is_some() {
            ClientAuth::PrivateKeyJwt
        } else if self.server.supports_auth_method(ATTESTATION)
            && self.can_attest(holder)?
            && self.attest(cx, holder).await?
        {
            ClientAuth::Attestation
        } else {
            ClientAuth::None
        };
        if self.must_attest {
            // Its `sub` becomes the client id.
            self.attest(cx, holder).await?;
        }
        // OpenID4VCI 1.0 §6.1: with a pre-authorized code, `client_id` is needed only for client authentication, or by a
        // server that refuses anonymous access (§12.3).
        let needs_client_id = auth != ClientAuth::None
            || grant_type != GrantType::PreAuthorizedCode
            || self.server.anonymous_access == Some(false);
        if needs_client_id {
            self.grant.client_id.get_or_insert_with(|| DEFAULT_CLIENT_ID.to_owned());
        }
        self.grant.auth = Some(auth);
        Ok(())
    }

    /// After `invalid_client` from a server that wants more than its metadata says: adds a client ID, or client
    /// authentication. False when there is nothing to add.
    pub(super) async fn escalate_client_auth(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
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
        let has_escalated = self.grant.client_id.is_none() || self.grant.auth != Some(ClientAuth::None);
        self.grant.client_id.get_or_insert_with(|| DEFAULT_CLIENT_ID.to_owned());
        Ok(has_escalated)
    }

    /// The POST of `form`, with the client authentication of this grant.
    pub(super) async fn authenticate(
        &mut self,
        cx: &Context,
        holder: &Holder,
        url: &str,
        mut form: Form,
    ) -> Result<Request> {
        let mut request = Request::post(url).accept("application/json");
        let missing = |what: &str| {
            let message = format!("this grant needs {what}, which the wallet is not set up for now");
            Error::unsupported(ErrorCode::ClientAuthenticationRequired, message).by(Party::User).retryable()
        };
        match self.grant.auth {
            Some(ClientAuth::PrivateKeyJwt) => {
                let key = holder.client_key.as_ref().ok_or_else(|| missing("the client key"))?;
                // RFC 7523 §3: the client is both `iss` and `sub` of its assertion.
                let mut header = json!({});
                let mut claims = self.assertion(cx)?;
                set(&mut header, "kid", key.kid.as_deref());
                set(&mut claims, "sub", self.grant.client_id.as_deref());
                let assertion = jws::sign(&key.signer, header, &claims).await?;
                let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
                form.extend([("client_assertion_type".into(), kind.into()), ("client_assertion".into(), assertion)]);
            }
            Some(ClientAuth::Attestation) => {
                self.attest(cx, holder).await?;
                let (Some(attestation), Some(key)) = (self.attestation.clone(), self.grant.instance_key.clone()) else {
                    return Err(missing("a wallet attestation"));
                };
                // OpenID4VCI 1.0 appendix E: a wallet attestation goes with a proof of possession of its key.
                let mut claims = self.assertion(cx)?;
                let challenge = self.challenge(cx).await?;
                set(&mut claims, "challenge", challenge);
                let algorithm = algorithm_name_in(key.algorithm, &self.server.attestation_pop_algorithms);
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

    /// Signs an authorization request (RFC 9101 §4), with the client key or else the attested key.
    pub(in crate::oid4vci) async fn sign_request(&self, cx: &Context, holder: &Holder, form: &Form) -> Result<String> {
        let mut header = json!({"typ": "oauth-authz-req+jwt"});
        let mut claims = self.assertion(cx)?;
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

    /// Gets a wallet attestation, unless the one at hand is still valid. False when the provider has none.
    async fn attest(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
        let is_current = |compact: &mut String| {
            Jwt::decode(compact, "it").is_ok_and(|jwt| jwt.check_validity(cx.now().plus(2 * SKEW)).is_ok())
        };
        self.attestation = self.attestation.take_if(is_current);
        if self.attestation.is_some() {
            return Ok(true);
        }
        let Some(provider) = &holder.attestations else { return Ok(false) };
        let key = match &self.grant.instance_key {
            Some(key) => key.clone(),
            None => {
                let Some(algorithm) = shared_algorithm(holder, &self.server.attestation_pop_algorithms)? else {
                    return Ok(false);
                };
                let key = holder.keys.create(algorithm, KeyPurpose::Client).await?;
                self.grant.instance_key = Some(key.clone());
                key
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
        let client_id = attested_client(&given, &key, request.client_id.as_deref()).map_err(provider_failed)?;
        self.grant.client_id = Some(client_id);
        self.attestation = Some(given);
        Ok(true)
    }

    /// The challenge for the next proof of possession: the one that the server last sent, or a new one from its
    /// endpoint.
    async fn challenge(&mut self, cx: &Context) -> Result<Option<String>> {
        if let Some(challenge) = self.attestation_challenge.take() {
            return Ok(Some(challenge));
        }
        let Some(url) = &self.server.challenge_endpoint else { return Ok(None) };
        let what = "the challenge endpoint";
        let response = send(cx, Request::post(url).accept("application/json")).await?;
        store_header(&mut self.server_dpop_nonce, &response, "dpop-nonce");
        if !response.is_success() {
            return Err(to_error(&response, what, &[]).retryable());
        }
        let challenge = owned_text(&response.parameters(what)?, "attestation_challenge").ok_or_else(|| {
            let error =
                Error::invalid(ErrorCode::InvalidChallengeResponse, format!("{what} gave no `attestation_challenge`"));
            error.with_pointer("/attestation_challenge").retryable()
        })?;
        Ok(Some(challenge))
    }
}

pub(in crate::oid4vci) fn cannot_sign_request() -> Error {
    let message = "a signed authorization request needs --client-key, or --attestation-key with --client-attestation";
    Error::unsupported(ErrorCode::ClientAuthenticationRequired, message).by(Party::Wallet)
}

/// The client id that a wallet attestation is for, once it is seen to confirm our key.
fn attested_client(attestation: &str, key: &KeyHandle, client_id: Option<&str>) -> Result<String> {
    let jwt = Jwt::decode(attestation, "the wallet attestation")?;
    let invalid =
        |fault: &str| Error::invalid(ErrorCode::InvalidAttestation, format!("the wallet attestation {fault}"));
    let confirmed = jwt.claims.get("cnf").and_then(|cnf| PublicKey::from_jwk(cnf.get("jwk")?).ok());
    if confirmed.as_ref() != Some(&key.public) {
        return Err(invalid("is for another key"));
    }
    // OpenID4VCI 1.0 appendix E: `sub` is the client ID.
    let subject = owned_text(&jwt.claims, "sub").filter(|subject| client_id.is_none_or(|id| id == subject));
    subject.ok_or_else(|| invalid("does not have the client id as its `sub`"))
}
