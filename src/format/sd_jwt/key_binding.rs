//! The key-binding JWT (RFC 9901 §4.3).

use serde_json::json;

use super::disclosures::Hash;
use crate::context::Context;
use crate::crypto::Signer;
use crate::crypto::jws::{self, Jwt};
use crate::error::{Error, ErrorCode, Result};
use crate::format::{Binding, Challenge};
use crate::trust::did::{self, Purpose};

const TYPE: &str = "kb+jwt";

/// `shown` is the SD-JWT with the chosen disclosures, up to its last tilde.
pub(super) async fn sign(
    cx: &Context,
    signer: &Signer,
    hash: Hash,
    shown: &str,
    challenge: &Challenge,
) -> Result<String> {
    let mut claims = challenge.jwt_claims(cx.now())?;
    claims.insert("sd_hash".to_owned(), hash.of(shown).into());
    jws::sign(signer, json!({"typ": TYPE}), &claims.into()).await
}

pub(super) async fn verify(
    cx: &Context,
    proof: &str,
    binding: Option<Binding>,
    hash: Hash,
    shown: &str,
    expected: Option<&Challenge>,
) -> Result<()> {
    let jwt = Jwt::decode(proof, "the key-binding JWT")?;
    // RFC 9901 §7.3, step 5: the key is the one that the issuer has bound the credential to.
    let key = match binding {
        Some(Binding { key: Some(key), .. }) => key,
        Some(Binding { id: Some(id), .. }) if id.starts_with("did:") => {
            did::method(cx, &id, Purpose::Authentication).await?.key
        }
        _ => return Err(refusal(ErrorCode::UnknownKey, "cannot be verified, as the credential names no key")),
    };
    let about_jwt = |error: Error| error.about("the key-binding JWT");
    jwt.verify(&key).map_err(about_jwt)?;
    jwt.check_validity(cx.now()).map_err(about_jwt)?;
    require(jwt.is_typed(TYPE), ErrorCode::InvalidKeyBinding, "is not of type `kb+jwt`")?;
    // RFC 9901 §4.3.1: `sd_hash` covers the issuer-signed JWT and the disclosures that are presented.
    let covers_disclosures = jwt.claim_text("sd_hash") == Some(&hash.of(shown));
    require(covers_disclosures, ErrorCode::SdHashMismatch, "was made for other disclosures")?;
    // RFC 9901 §4.3: these claims are required, and `aud` is a single string.
    let has_required_claims =
        jwt.time("iat")?.is_some() && ["nonce", "aud"].iter().all(|name| jwt.claim_text(name).is_some());
    require(
        has_required_claims,
        ErrorCode::InvalidKeyBinding,
        "needs an `iat`, and one string each as `nonce` and `aud`",
    )?;
    expected.map_or(Ok(()), |expected| expected.check_jwt(&jwt, cx.now()))
}

fn require(condition: bool, code: ErrorCode, fault: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(refusal(code, fault)) }
}

fn refusal(code: ErrorCode, fault: &str) -> Error {
    Error::verification(code, format!("the key-binding JWT {fault}")).with_spec("RFC 9901 §7.3")
}
