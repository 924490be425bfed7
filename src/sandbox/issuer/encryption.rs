//! Encrypted credential requests and responses (OpenID4VCI 1.0 §10).

use serde_json::{Value, json};

use super::Tenant;
use super::wire::{HttpRequest, HttpResponse, HttpResult, member, put, require};
use crate::crypto::jwe::{self, Recipient};
use crate::encoding::{Object, one_or_many, parse_json};

const INVALID: &str = "invalid_encryption_parameters";

impl Tenant {
    pub(super) fn describe_encryption(&self, metadata: &mut Value) {
        let mut jwk = self.issuer.decryption_key.public.to_jwk();
        put(&mut jwk, "kid", "1");
        put(&mut jwk, "alg", "ECDH-ES");
        for (name, first, value) in [
            ("credential_request_encryption", "jwks", json!({"keys": [jwk]})),
            ("credential_response_encryption", "alg_values_supported", json!(["ECDH-ES"])),
        ] {
            put(
                metadata,
                name,
                json!({first: value, "enc_values_supported": ["A256GCM"], "encryption_required": true}),
            );
        }
    }

    /// The request in plain, and the key that its answer is for.
    pub(super) fn decrypt_request(&self, mut http: HttpRequest) -> HttpResult<(HttpRequest, Recipient)> {
        require(http.header("content-type") == Some("application/jwt"), INVALID, "the request must be encrypted")?;
        let opened =
            jwe::decrypt(&String::from_utf8_lossy(&http.body), &self.issuer.decryption_key).and_then(|(_, plain)| {
                let terms = parse_json(&plain, "the request")?
                    .get("credential_response_encryption")
                    .cloned()
                    .unwrap_or_default();
                Ok((
                    Recipient::choose(one_or_many(terms.get("jwk")), None, &[member(&terms, "enc").to_owned()])?,
                    plain,
                ))
            });
        let (recipient, plain) = opened.map_err(|error| HttpResponse::oauth_error(INVALID, &error.to_string()))?;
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
