//! Requests to an authorization server and its issuer, sent again with whatever these ask for.

mod client_auth;
mod dpop;

use serde::{Deserialize, Serialize};

pub(super) use self::client_auth::cannot_sign_request;
use self::dpop::demands_dpop;
use super::error_response::{error_code, note_nonstandard_error};
use super::metadata::Issuer;
use super::server::Server;
use super::token::Grant;
use super::{Holder, IssuanceOptions};
use crate::context::Context;
use crate::crypto::Algorithm;
use crate::error::{Error, Result};
use crate::net::{Request, Response, is_unsent};

/// Stands for any refusal that asks for a first DPoP proof.
const DPOP_DEMANDED: &str = "dpop demanded";
pub(super) type Form = Vec<(String, String)>;

/// What the wallet holds for one authorization server and its issuer: the grant, nonces and an attestation.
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
        let mut handled = Vec::new();
        loop {
            let request = self.authenticate(cx, holder, url, form.to_vec()).await?;
            let request = self.with_dpop(cx, holder, request, self.server_dpop_nonce.as_deref(), None).await?;
            let response = send(cx, request).await?;
            let has_nonce = store_header(&mut self.server_dpop_nonce, &response, "dpop-nonce");
            let has_challenge =
                store_header(&mut self.attestation_challenge, &response, "oauth-client-attestation-challenge");
            let Some(mut code) = error_code(&response) else { return Ok(response) };
            if self.grant.dpop_key.is_none() && demands_dpop(&response, &code) {
                code = DPOP_DEMANDED.to_owned();
            }
            let can_retry = match code.as_str() {
                _ if handled.contains(&code) => false,
                DPOP_DEMANDED => self.begin_dpop(cx, holder).await?,
                // RFC 9449 §8: the request is repeated with the nonce that the server gave.
                "use_dpop_nonce" | "invalid_dpop_proof" if has_nonce => true,
                "use_dpop_nonce" | "invalid_dpop_proof" => {
                    self.server_dpop_nonce = self.dpop_nonce_from_issuer(cx).await?;
                    self.server_dpop_nonce.is_some()
                }
                // OAuth 2.0 Attestation-Based Client Authentication defines these two.
                "use_attestation_challenge" => has_challenge || self.server.challenge_endpoint.is_some(),
                "use_fresh_attestation" => self.attestation.take().is_some(),
                // OpenID4VCI 1.0 §6.3: this is also the error of a server that allows no anonymous access.
                "invalid_client" if is_first => self.escalate_client_auth(cx, holder).await?,
                _ => false,
            };
            if !can_retry {
                return Ok(response);
            }
            note_nonstandard_error(cx, &response)?;
            handled.push(code);
        }
    }

    /// Sends a request to the issuer with the access token, and once more if a DPoP nonce is asked for.
    pub(super) async fn send_with_token(
        &mut self,
        cx: &Context,
        holder: &Holder,
        request: Request,
    ) -> Result<Response> {
        let response = self.send_with_token_once(cx, holder, request.clone()).await?;
        if !matches!(error_code(&response).as_deref(), Some("use_dpop_nonce" | "invalid_dpop_proof")) {
            return Ok(response);
        }
        if response.header("dpop-nonce").is_none() {
            let Some(nonce) = self.dpop_nonce_from_issuer(cx).await? else { return Ok(response) };
            self.issuer_dpop_nonce = Some(nonce);
        }
        note_nonstandard_error(cx, &response)?;
        self.send_with_token_once(cx, holder, request).await
    }

    /// Keeps the DPoP nonce that any response of the issuer may carry.
    pub(super) fn store_dpop_nonce(&mut self, response: &Response) {
        store_header(&mut self.issuer_dpop_nonce, response, "dpop-nonce");
    }

    async fn send_with_token_once(&mut self, cx: &Context, holder: &Holder, request: Request) -> Result<Response> {
        let tokens = self.grant.tokens.as_ref().ok_or_else(|| Error::internal("a request before the token"))?;
        let token = tokens.access.as_str();
        let request = if tokens.is_bound {
            let request = request.header("authorization", format!("DPoP {token}"));
            self.with_dpop(cx, holder, request, self.issuer_dpop_nonce.as_deref(), Some(token)).await?
        } else {
            request.header("authorization", format!("Bearer {token}"))
        };
        let response = send(cx, request).await?;
        self.store_dpop_nonce(&response);
        Ok(response)
    }
}

/// A request that never left has spent nothing, so the flow can go on once the cause is gone.
pub(super) async fn send(cx: &Context, request: Request) -> Result<Response> {
    cx.net.send(request).await.map_err(|error| if is_unsent(&error) { error.retryable() } else { error })
}

/// Stores the header's value in `slot`, and tells whether the response has that header.
fn store_header(slot: &mut Option<String>, response: &Response, header: &str) -> bool {
    let Some(value) = response.header(header) else { return false };
    *slot = Some(value.to_owned());
    true
}

/// The wallet's preferred algorithm among `listed`, which is empty for any.
fn shared_algorithm(holder: &Holder, listed: &[String]) -> Result<Option<Algorithm>> {
    let is_listed = |ours: &Algorithm| listed.iter().any(|name| Algorithm::from_name(name) == Some(*ours));
    Ok(holder.keys.algorithms()?.into_iter().find(|ours| listed.is_empty() || is_listed(ours)))
}
