//! Compact JWS and JWT (RFC 7515, RFC 7519).

use serde_json::Value;

use super::{Algorithm, Certificate, PublicKey, Signer};
use crate::clock::{SKEW, Timestamp};
use crate::encoding::{Object, b64url, from_b64url, one_or_many, parse_object};
use crate::error::{Error, ErrorCode, Result, quoted};

/// A JWT that has been decoded and not verified. It has no `Debug`, as it holds claim values.
#[derive(Clone)]
pub(crate) struct Jwt {
    pub(crate) header: Object,
    pub(crate) claims: Object,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

impl Jwt {
    /// `what` names the token in errors, as in "the request object".
    pub(crate) fn decode(compact: &str, what: &str) -> Result<Self> {
        let mut parts = compact.split('.');
        let (Some(header), Some(claims), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Err(Error::invalid(ErrorCode::InvalidJwt, format!("{what} is not a JWT of three parts")));
        };
        let object = |part: &str, name: &str| {
            let name = format!("the {name} of {what}");
            parse_object(&from_b64url(part, &name)?, &name)
        };
        Ok(Self {
            header: object(header, "header")?,
            claims: object(claims, "payload")?,
            signed: format!("{header}.{claims}").into_bytes(),
            signature: from_b64url(signature, &format!("the signature of {what}"))?,
        })
    }

    /// For a token of another serialization, whose `signature` is over `signed`.
    pub(crate) fn from_parts(header: Object, claims: Object, signed: Vec<u8>, signature: Vec<u8>) -> Self {
        Self { header, claims, signed, signature }
    }

    /// Takes `iss` and `cnf` from the header, where they may stand as well (RFC 7519 §5.3).
    pub(crate) fn adopt_header_claims(&mut self) -> Result<()> {
        for name in ["iss", "cnf"] {
            let Some(value) = self.header.get(name) else { continue };
            if self.claims.entry(name).or_insert_with(|| value.clone()) != value {
                let error =
                    Error::invalid(ErrorCode::ClaimMismatch, format!("the header's `{name}` contradicts the claim"));
                return Err(error.with_pointer(format!("/{name}")).with_spec("RFC 7519 §5.3"));
            }
        }
        Ok(())
    }

    pub(crate) fn header_text(&self, name: &str) -> Option<&str> {
        self.header.get(name).and_then(Value::as_str)
    }

    pub(crate) fn claim_text(&self, name: &str) -> Option<&str> {
        self.claims.get(name).and_then(Value::as_str)
    }

    /// Whether `typ` is this media type, in any case and with or without `application/`.
    pub(crate) fn is_typed(&self, media_type: &str) -> bool {
        let typ = self.header_text("typ").unwrap_or_default().to_ascii_lowercase();
        typ.strip_prefix("application/").unwrap_or(&typ) == media_type.to_ascii_lowercase()
    }

    /// A `NumericDate` claim. One of another type is an error, never "no limit".
    pub(crate) fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        let invalid = || {
            Error::invalid(ErrorCode::InvalidTime, format!("`{name}` is not a number")).with_pointer(format!("/{name}"))
        };
        self.claims.get(name).map(|value| Timestamp::from_numeric_date(value).ok_or_else(invalid)).transpose()
    }

    /// RFC 7519 §4.1.4, §4.1.5: checks `exp` and `nbf` where they are present.
    pub(crate) fn check_validity(&self, now: Timestamp) -> Result<()> {
        match (self.time("nbf")?, self.time("exp")?) {
            (_, Some(end)) if end.plus(SKEW) <= now => {
                Err(Error::verification(ErrorCode::Expired, format!("it expired at {end}")))
            }
            (Some(start), _) if start > now.plus(SKEW) => {
                Err(Error::verification(ErrorCode::NotYetValid, format!("it is not valid before {start}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn algorithm(&self) -> Result<Algorithm> {
        header_algorithm(&self.header)
    }

    /// The `x5c` chain, leaf first; empty when there is none.
    pub(crate) fn x5c(&self) -> Result<Vec<Certificate>> {
        self.header.get("x5c").map_or(Ok(Vec::new()), Certificate::from_x5c)
    }

    /// Whether an entry of `x5c` is other than base64 alone: in PEM armour, in lines, or in base64url (RFC 7515 §4.1.6).
    pub(crate) fn has_nonstandard_x5c(&self) -> bool {
        let mut entries = one_or_many(self.header.get("x5c")).iter().filter_map(Value::as_str);
        entries.any(|text| text.contains(['-', '_', ' ', '\n']))
    }

    /// The keys of a JWK set that can have signed this, by `kid`, `use` and algorithm.
    pub(crate) fn keys_in<'a>(&'a self, jwks: Option<&'a Value>) -> Result<impl Iterator<Item = PublicKey> + 'a> {
        let kid = self.header_text("kid");
        let algorithm = self.algorithm()?;
        Ok(one_or_many(jwks.and_then(|jwks| jwks.get("keys")))
            .iter()
            .filter(move |jwk| kid.is_none_or(|kid| jwk.get("kid").is_none_or(|named| named == kid)))
            .filter(|jwk| jwk.get("use").is_none_or(|usage| usage == "sig"))
            .filter_map(|jwk| PublicKey::from_jwk(jwk).ok())
            .filter(move |key| key.supports(algorithm)))
    }

    pub(crate) fn verify(&self, key: &PublicKey) -> Result<()> {
        // RFC 7515 §4.1.11: a critical extension must be understood, and none is.
        if self.header.contains_key("crit") {
            let error = Error::verification(
                ErrorCode::UnknownCriticalHeader,
                "the JWT has a `crit` header that is not understood",
            );
            return Err(error.with_spec("RFC 7515 §4.1.11"));
        }
        key.verify(self.algorithm()?, &self.signed, &self.signature)
    }
}

/// The `alg` of a JOSE header. `none` and MACs are errors.
pub(crate) fn header_algorithm(header: &Object) -> Result<Algorithm> {
    match header.get("alg").and_then(Value::as_str) {
        None => Err(Error::invalid(ErrorCode::InvalidJwt, "the JWT header has no `alg`")),
        Some("none") => Err(Error::verification(ErrorCode::Unsigned, "the JWT is not signed (`alg` is `none`)")),
        Some(name) => Algorithm::from_name(name).ok_or_else(|| {
            Error::unsupported(
                ErrorCode::UnsupportedAlgorithm,
                format!("the algorithm {} is not supported", quoted(name)),
            )
        }),
    }
}

/// Signs a JWT. `alg` is added to the header unless the caller has set it.
pub(crate) async fn sign(signer: &Signer, mut header: Value, claims: &Value) -> Result<String> {
    if let Some(header) = header.as_object_mut() {
        header.entry("alg").or_insert_with(|| signer.algorithm().name().into());
    }
    let signed = format!("{}.{}", b64url(header.to_string()), b64url(claims.to_string()));
    let signature = signer.sign(signed.as_bytes()).await?;
    Ok(format!("{signed}.{}", b64url(signature)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    async fn verified(header: Value) -> Result<()> {
        let signer = Signer::generate(Algorithm::ES256)?;
        Jwt::decode(&sign(&signer, header, &json!({"a": 1})).await?, "it")?.verify(signer.public())
    }

    #[tokio::test]
    async fn only_an_understood_signature_verifies() {
        verified(json!({})).await.unwrap();
        for (header, code) in [
            (json!({"alg": "none"}), "unsigned"),
            (json!({"alg": "HS256"}), "unsupported_algorithm"),
            (json!({"alg": "ES256K"}), "algorithm_mismatch"),
            (json!({"crit": ["b64"]}), "unknown_critical_header"),
        ] {
            assert_eq!(verified(header).await.unwrap_err().code(), code);
        }
    }

    #[test]
    fn validity_is_checked() {
        for (claims, code) in [
            (json!({"exp": 900}), "expired"),
            (json!({"nbf": 1100.5}), "not_yet_valid"),
            (json!({"exp": "soon"}), "invalid_time"),
        ] {
            let jwt = Jwt::decode(&format!("e30.{}.", b64url(claims.to_string())), "it").unwrap();
            assert_eq!(jwt.check_validity(Timestamp::from_unix(1000)).unwrap_err().code(), code);
        }
    }
}
