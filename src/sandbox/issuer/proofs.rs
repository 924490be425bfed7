//! Checking that a wallet holds what it says: access tokens, DPoP proofs and key proofs.

use serde_json::Value;

use super::Tenant;
use super::metadata::PROOF_ALGORITHMS;
use super::oauth::TOKEN_LIFETIME;
use super::state::{Grant, State};
use super::wire::{Form, HttpRequest, HttpResponse, HttpResult, field, require};
use crate::clock::{Clock, SystemClock};
use crate::crypto::jws::Jwt;
use crate::crypto::{PublicKey, sha256};
use crate::encoding::b64url;
use crate::format::Binding;
use crate::oid4vci::IssuanceVersion;
use crate::trust::did::embedded_key;

/// How far a proof's `iat` may be from now, in seconds.
const MAX_PROOF_AGE: u64 = 300;

/// Checks a DPoP proof (RFC 9449 §4.3), and gives the thumbprint of its key.
pub(super) fn check_dpop_proof(state: &mut State, http: &HttpRequest, token: Option<&str>) -> HttpResult<String> {
    let invalid = "invalid_dpop_proof";
    let jwt = decode_recent_proof(http.header("dpop").unwrap_or_default(), "dpop+jwt", invalid)?;
    let key = header_key(&jwt).filter(|key| jwt.verify(key).is_ok());
    let key = key.ok_or_else(|| HttpResponse::oauth_error(invalid, "the DPoP proof is not signed by its `jwk`"))?;
    let is_for_this = jwt.claim_text("htm") == Some(http.method.as_str()) && jwt.claim_text("htu") == Some(&http.url);
    require(is_for_this, invalid, "the DPoP proof is for another request")?;
    let is_for_token = token.is_none_or(|token| jwt.claim_text("ath") == Some(&b64url(sha256(token))));
    require(is_for_token, invalid, "the DPoP proof is for another token")?;
    spend_jti(state, &jwt, invalid)?;
    Ok(b64url(key.thumbprint()))
}

impl Tenant {
    /// Checks a wallet attestation and the proof of its key, if one is required (OpenID4VCI 1.0 Appendix E).
    /// Any provider will do.
    pub(super) fn check_client_attestation(
        &self,
        state: &mut State,
        http: &HttpRequest,
        form: &Form,
    ) -> HttpResult<()> {
        if !self.spec.client_attestation {
            return Ok(());
        }
        let invalid = "invalid_client";
        let header = |name| http.header(name).unwrap_or_default();
        let proof =
            decode_recent_proof(header("oauth-client-attestation-pop"), "oauth-client-attestation-pop+jwt", invalid)?;
        let attested = || {
            let jwt = Jwt::decode(header("oauth-client-attestation"), "it").ok()?;
            let provider_key = jwt.x5c().ok()?.first()?.public_key().ok()?;
            jwt.verify(&provider_key).ok()?;
            jwt.check_validity(SystemClock.now()).ok()?;
            let key = PublicKey::from_jwk(jwt.claims.get("cnf")?.get("jwk")?).ok()?;
            Some(jwt.claim_text("sub")? == field(form, "client_id") && proof.verify(&key).is_ok())
        };
        require(attested() == Some(true), invalid, "the wallet attestation is not for this client and its key")?;
        require(proof.claim_text("aud") == Some(&self.url), invalid, "the attestation's proof is for another server")?;
        spend_jti(state, &proof, invalid)
    }

    /// What the request's access token allows.
    pub(super) fn authenticate(&self, state: &mut State, http: &HttpRequest) -> HttpResult<Grant> {
        let scheme = if self.spec.dpop { "DPoP" } else { "Bearer" };
        let challenge = |response: HttpResponse| {
            let value = format!("{scheme} error={}", response.body.get("error").unwrap_or(&Value::Null));
            HttpResponse { status: 401, ..response }.with_header("www-authenticate", value)
        };
        let invalid = |description| challenge(HttpResponse::oauth_error("invalid_token", description));
        let given = http.header("authorization").and_then(|value| value.split_once(' '));
        let token = given.filter(|(used, _)| used.eq_ignore_ascii_case(scheme)).map_or("", |(_, token)| token);
        let grant = state.access_tokens.get(token).cloned().filter(|_| self.offer(state, token).is_some());
        let grant = grant.filter(|grant| SystemClock.now() < grant.issued_at.plus(TOKEN_LIFETIME));
        let grant = grant.ok_or_else(|| invalid("the access token is missing, unknown or expired"))?;
        if self.spec.dpop && grant.key != Some(check_dpop_proof(state, http, Some(token)).map_err(challenge)?) {
            return Err(invalid("the access token is bound to another key"));
        }
        Ok(grant)
    }

    /// Checks the `jwt` key proofs of one request (OpenID4VCI 1.0 §F.1, §F.4), and spends their nonces.
    pub(super) fn check_key_proofs(
        &self,
        state: &mut State,
        grant: &Grant,
        proofs: &[&Value],
    ) -> HttpResult<Vec<Binding>> {
        let invalid = "invalid_proof";
        let mut bindings = Vec::new();
        let mut nonces = Vec::new();
        for proof in proofs {
            let jwt = decode_recent_proof(proof.as_str().unwrap_or_default(), "openid4vci-proof+jwt", invalid)?;
            let id = jwt.header_text("kid").map(str::to_owned);
            require(id.is_some() != jwt.header.contains_key("jwk"), invalid, "a proof has either `kid` or `jwk`")?;
            let key = id.as_deref().map_or_else(|| header_key(&jwt), embedded_key);
            let key =
                key.ok_or_else(|| HttpResponse::oauth_error(invalid, "the proof's key is no JWK, did:key or did:jwk"))?;
            let is_signed = jwt.verify(&key).is_ok() || self.spec.has_fault("negative.proof_signature");
            require(is_signed, invalid, "the proof's signature is wrong")?;
            let is_for_this_issuer =
                jwt.claim_text("aud") == Some(&self.url) || self.spec.has_fault("negative.audience");
            require(is_for_this_issuer, invalid, "the proof's `aud` is not this issuer")?;
            let is_from_client = jwt.claim_text("iss").is_none_or(|client| grant.client_id.as_deref() == Some(client));
            require(is_from_client, invalid, "the proof's `iss` is not the client")?;
            let nonce = jwt
                .claim_text("nonce")
                .ok_or_else(|| HttpResponse::oauth_error(invalid, "the proof has no `nonce`"))?;
            let stale = if self.spec.is_since(IssuanceVersion::Draft15) { "invalid_nonce" } else { invalid };
            let is_fresh = state.nonces.get(nonce).is_some() || self.spec.has_fault("negative.nonce");
            require(is_fresh, stale, "the proof's `nonce` is unknown, or has been used")?;
            nonces.push(nonce.to_owned());
            bindings.push(Binding { key: Some(key), id });
        }
        for nonce in nonces {
            state.nonces.take(&nonce);
        }
        Ok(bindings)
    }
}

/// A proof of this type, made just now, with an algorithm that the metadata lists.
fn decode_recent_proof(compact: &str, typ: &str, code: &str) -> HttpResult<Jwt> {
    let jwt = Jwt::decode(compact, "the proof").map_err(|error| HttpResponse::oauth_error(code, &error.to_string()))?;
    require(jwt.is_typed(typ), code, "the proof has another `typ`")?;
    let is_listed = jwt.header_text("alg").is_some_and(|name| PROOF_ALGORITHMS.contains(&name));
    require(is_listed, code, "the proof's `alg` is not supported")?;
    let age = jwt.time("iat").ok().flatten().map(|made| made.unix().abs_diff(SystemClock.now().unix()));
    require(age.is_some_and(|age| age <= MAX_PROOF_AGE), code, "the proof's `iat` is not now")?;
    Ok(jwt)
}

fn spend_jti(state: &mut State, proof: &Jwt, code: &str) -> HttpResult<()> {
    let id = proof.claim_text("jti").map(|id| b64url(sha256(id))).filter(|id| state.proofs_seen.get(id).is_none());
    let id = id.ok_or_else(|| HttpResponse::oauth_error(code, "the proof needs a new `jti`"))?;
    state.proofs_seen.insert(&id, (), 0);
    Ok(())
}

/// OpenID4VCI 1.0 §F.4: the header holds no private key.
fn header_key(jwt: &Jwt) -> Option<PublicKey> {
    PublicKey::from_jwk(jwt.header.get("jwk").filter(|jwk| jwk.get("d").is_none())?).ok()
}
