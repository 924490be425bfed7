//! Encrypted credential requests and responses (OpenID4VCI 1.0 §10).

use serde_json::{Value, json};

use super::Tenant;
use super::wire::{HttpRequest, HttpResponse, HttpResult, member, put, require};
use crate::crypto::jwe::{self, Recipient};
use crate::encoding::{Object, one_or_many, parse_json};
use crate::error::Error;

const INVALID: &str = "invalid_encryption_parameters";

impl Tenant {
    pub(super) fn describe_encryption(&self, metadata: &mut Value) {
        let mut jwk = self.issuer.decryption_key.public.to_jwk();
        put(&mut jwk, "kid", "1");
        put(&mut jwk, "alg", "ECDH-ES");
        let request =
            json!({"jwks": {"keys": [jwk]}, "enc_values_supported": ["A256GCM"], "encryption_required": true});
        put(metadata, "credential_request_encryption", request);
        let response = json!({
            "alg_values_supported": ["ECDH-ES"],
            "enc_values_supported": ["A256GCM"],
            "encryption_required": true,
        });
        put(metadata, "credential_response_encryption", response);
    }

    /// The request in plain, and the key that its answer is for.
    pub(super) fn decrypt_request(&self, mut http: HttpRequest) -> HttpResult<(HttpRequest, Recipient)> {
        require(http.header("content-type") == Some("application/jwt"), INVALID, "the request must be encrypted")?;
        let invalid = |error: Error| HttpResponse::oauth_error(INVALID, &error.to_string());
        let (_, plain) =
            jwe::decrypt(&String::from_utf8_lossy(&http.body), &self.issuer.decryption_key).map_err(invalid)?;
        let request = parse_json(&plain, "the request").map_err(invalid)?;
        let parameters = request.get("credential_response_encryption").unwrap_or(&Value::Null);
        let enc = [member(parameters, "enc").to_owned()];
        let recipient = Recipient::choose(one_or_many(parameters.get("jwk")), None, &enc).map_err(invalid)?;
        http.body = plain.into();
        Ok((http, recipient))
    }

    pub(super) fn encrypt_response(&self, response: HttpResponse, recipient: &Recipient) -> HttpResult {
        if self.spec.has_fault("response.encryption") {
            return Ok(response);
        }
        let body = recipient.encrypt(Object::new(), response.body.to_string().as_bytes())?.into();
        Ok(HttpResponse { body, ..response }.with_header("content-type", "application/jwt"))
    }
}
