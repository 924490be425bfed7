//! Binding tokens to a key (RFC 9449).

use serde_json::json;
use url::Url;

use super::{Session, send, shared_algorithm};
use crate::context::Context;
use crate::crypto::{KeyPurpose, jws, random_token, sha256};
use crate::encoding::b64url;
use crate::error::{Error, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::{Request, Response};
use crate::oid4vci::error_response::to_error;
use crate::oid4vci::proof::algorithm_name_in;
use crate::oid4vci::{Holder, set};

impl Session {
    /// For a server that demands DPoP and does not list it. False if no key can be had that it would take.
    pub(super) async fn begin_dpop(&mut self, cx: &Context, holder: &Holder) -> Result<bool> {
        let Some(algorithm) = shared_algorithm(holder, &self.server.dpop_algorithms)? else { return Ok(false) };
        let message = "the server demands DPoP, and its metadata has no `dpop_signing_alg_values_supported`";
        let finding = Finding::new(Severity::Should, "dpop_not_listed", Party::Issuer, Step::Token, message);
        cx.findings.note(finding.with_spec("RFC 9449 §5.1")).map_err(Error::retryable)?;
        self.grant.dpop_key = Some(holder.keys.create(algorithm, KeyPurpose::Dpop).await?);
        Ok(true)
    }

    /// OpenID4VCI 1.0 §7.2: the nonce endpoint may give a DPoP nonce. Nothing is lost while it fails, so its error
    /// leaves the flow open.
    pub(super) async fn dpop_nonce_from_issuer(&self, cx: &Context) -> Result<Option<String>> {
        let Some(url) = self.nonce_endpoint.as_ref().filter(|_| self.grant.dpop_key.is_some()) else { return Ok(None) };
        let response = send(cx, Request::post(url).accept("application/json")).await;
        let response = response.and_then(|response| response.success("the nonce endpoint"));
        let response = response.map_err(|error| error.by(Party::Issuer).at(Step::Nonce).retryable())?;
        Ok(response.header("dpop-nonce").map(str::to_owned))
    }

    /// Adds a DPoP proof, if the grant has a key. `token` is the access token that the request carries.
    pub(super) async fn with_dpop(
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
        // RFC 9449 §4.2: `htu` has no query and no fragment.
        target.set_query(None);
        target.set_fragment(None);
        let algorithm = algorithm_name_in(key.algorithm, &self.server.dpop_algorithms);
        let header = json!({"typ": "dpop+jwt", "alg": algorithm, "jwk": key.public.to_jwk()});
        let mut claims = json!({
            "jti": random_token()?,
            "htm": request.method.as_str(),
            "htu": target.as_str(),
            "iat": cx.now().unix(),
        });
        set(&mut claims, "nonce", nonce);
        set(&mut claims, "ath", token.map(|token| b64url(sha256(token))));
        let proof = jws::sign(&holder.keys.signer(key)?, header, &claims).await?;
        Ok(request.header("dpop", proof))
    }
}

/// RFC 9449 §5 has `invalid_dpop_proof`. Some servers say `invalid_request`, and name DPoP in their reason.
pub(super) fn demands_dpop(response: &Response, code: &str) -> bool {
    let names_dpop = || to_error(response, "", &[]).to_string().to_ascii_lowercase().contains("dpop");
    code.contains("dpop") || (code == "invalid_request" && names_dpop())
}
