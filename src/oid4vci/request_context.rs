//! What a credential request works with, and the nonces and responses that it gets from the issuer.

use super::configuration::Configuration;
use super::credential_response::CredentialResponse;
use super::discovery::find_issuer;
use super::encryption::Encryption;
use super::error_response::{error_code, may_be_about_encryption, to_error};
use super::metadata::Issuer;
use super::response_body::{ReceivedResponse, decode_body};
use super::session::{Session, send};
use super::version::{Rules, Section};
use super::{Holder, IssuanceVersion, owned_text};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::{Findings, Severity};
use crate::net::{Request, Response};

/// The issuer, the session and the keys for one credential request.
pub(super) struct RequestContext<'a> {
    pub(super) cx: &'a Context,
    pub(super) holder: &'a Holder,
    pub(super) issuer: &'a Issuer,
    pub(super) encryption: &'a mut Encryption,
    /// The user has asked for all the encryption that the issuer supports.
    pub(super) wants_encryption: bool,
    pub(super) configuration: &'a Configuration,
    pub(super) session: &'a mut Session,
}

impl RequestContext<'_> {
    /// Gets a `c_nonce` from the nonce endpoint (OpenID4VCI 1.0 §7.1), unless one is at hand.
    pub(super) async fn fetch_nonce(&mut self) -> Result<()> {
        if self.session.proof_nonce.is_some() {
            return Ok(());
        }
        let Some(url) = &self.issuer.nonce_endpoint else { return Ok(()) };
        let rules = self.issuer.version.rules(Section::Nonce);
        let response = send(self.cx, Request::post(url).accept("application/json")).await?;
        self.session.store_dpop_nonce(&response);
        if !response.is_success() {
            return Err(self.to_error(&response, "the nonce endpoint", &[]));
        }
        let nonce = owned_text(&response.parameters("the nonce response")?, "c_nonce").ok_or_else(|| {
            rules.invalid(ErrorCode::InvalidNonceResponse, "/c_nonce", "the nonce endpoint gave no `c_nonce`")
        })?;
        // OpenID4VCI 1.0 §7.2: the response must be uncacheable.
        let is_uncacheable =
            response.header("cache-control").is_some_and(|control| control.to_ascii_lowercase().contains("no-store"));
        if !is_uncacheable {
            rules.note(self.cx, Severity::Must, "nonce_cacheable", "", "the nonce lacks `Cache-Control: no-store`")?;
        }
        self.session.proof_nonce = Some(nonce);
        Ok(())
    }

    /// OpenID4VCI 1.0 §9.1 and §10: a request is encrypted as the metadata says, which the issuer may have changed since the
    /// flow began. Gives a refusal that this can explain as one to try again after, in the new way.
    pub(super) async fn retryable_if_encryption_changed(&mut self, refusal: Error, is_deferred: bool) -> Error {
        let code = refusal.peer().map(|peer| peer.error.as_deref().unwrap_or_default().to_ascii_lowercase());
        let is_encrypted = self.encryption.covers_requests() || self.encryption.covers_responses();
        if !code.as_deref().is_some_and(may_be_about_encryption) || !(is_encrypted || is_deferred) {
            return refusal;
        }
        let Context { net, findings, .. } = self.cx;
        let fresh = Context { net: net.uncached(), findings: Findings::new(findings.is_strict()), ..self.cx.clone() };
        let version = self.issuer.version;
        let current = find_issuer(&fresh, &self.issuer.identifier, Some(version)).await;
        match current.and_then(|(current, _)| current.encryption.negotiate(&fresh, version, self.wants_encryption)) {
            // A plain response would be refused, so none is asked for.
            Ok(current) if self.encryption.covers_responses() && !current.covers_responses() => refusal.retryable(),
            Ok(current) if current != *self.encryption => {
                *self.encryption = current;
                refusal.advising("the issuer has changed its encryption, and `resume` follows that").retryable()
            }
            Err(_) if is_encrypted => refusal.retryable(),
            _ => refusal,
        }
    }

    /// Parses a successful response, and keeps any `c_nonce` in it.
    pub(super) fn parse_response(
        &mut self,
        rules: Rules,
        response: &ReceivedResponse,
        must_be_encrypted: bool,
    ) -> Result<CredentialResponse> {
        let cx = self.cx;
        let version = self.issuer.version;
        let body = decode_body(cx, rules, response, must_be_encrypted, self.encryption)
            .map_err(|error| rules.violation(error))?;
        if !self.issuer.uses_nonce_endpoint() {
            self.session.proof_nonce = owned_text(&body, "c_nonce").or(self.session.proof_nonce.take());
        }
        let status = response.as_sent.status;
        let is_deferral = body.contains_key("transaction_id");
        let parsed = CredentialResponse::read(cx, version, rules, status, body)?;
        // OpenID4VCI 1.0 §8.3 and §9.2: a deferral has HTTP 202 and an `interval`.
        if is_deferral && parsed.credentials.is_empty() {
            if status != 202 {
                let message = format!("a deferral comes with HTTP {status} in place of 202");
                rules.note(cx, Severity::Must, "deferral_status", "", message)?;
            }
            if parsed.interval.is_none() && version == IssuanceVersion::V1 {
                rules.note(cx, Severity::Must, "interval_missing", "/interval", "a deferral has no `interval`")?;
            }
        }
        Ok(parsed)
    }

    /// The error for an error response, with the grant's tokens and `secrets` left out.
    pub(super) fn to_error(&self, response: &Response, what: &str, secrets: &[&str]) -> Error {
        let error = to_error(response, what, &[&self.session.grant.secrets(), secrets].concat());
        if error_code(response).as_deref() == Some("use_dpop_nonce") { error.retryable() } else { error }
    }
}
