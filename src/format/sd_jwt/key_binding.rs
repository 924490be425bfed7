//! The key-binding JWT (RFC 9901 §4.3), with the transaction data hashes of OpenID4VP §B.3.3.

use serde_json::{Value, json};

use super::disclosures::Hash;
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::Signer;
use crate::crypto::jws::{self, Jwt};
use crate::error::{Error, Result};
use crate::format::{Binding, Challenge};
use crate::trust::did::{self, Purpose};

/// How long after it was made a key-binding JWT answers a request, in seconds.
const MAX_AGE: i64 = 600;
const TYPE: &str = "kb+jwt";

/// `shown` is the SD-JWT with the chosen disclosures, up to its last tilde.
pub(super) async fn sign(cx: &Context, by: &Signer, hash: Hash, shown: &str, challenge: &Challenge) -> Result<String> {
    let mut claims =
        json!({"iat": cx.now().unix(), "aud": challenge.audience, "nonce": challenge.nonce, "sd_hash": hash.of(shown)});
    if let (Some(claims), Some(hashes)) = (claims.as_object_mut(), transaction_hashes(challenge)?) {
        claims.insert("transaction_data_hashes".to_owned(), hashes);
        if let Some(name) = &challenge.transaction_data_hash {
            claims.insert("transaction_data_hashes_alg".to_owned(), name.as_str().into());
        }
    }
    jws::sign(by, json!({"typ": TYPE}), &claims).await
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
    let key = match binding {
        Some(Binding { key: Some(key), .. }) => key,
        Some(Binding { id: Some(id), .. }) if id.starts_with("did:") => {
            did::method(cx, &id, Purpose::Authentication).await?.key
        }
        _ => return Err(refusal("unknown_key", "cannot be verified, as the credential names no key")),
    };
    jwt.verify(&key).and_then(|()| jwt.check_validity(cx.now())).map_err(|error| error.about("the key-binding JWT"))?;
    require(jwt.is_typed(TYPE), "invalid_key_binding", "is not of type `kb+jwt`")?;
    require(jwt.claim_text("sd_hash") == Some(&hash.of(shown)), "sd_hash_mismatch", "was made for other disclosures")?;
    let (Some(made), Some(nonce), Some(audience)) = (jwt.time("iat")?, jwt.claim_text("nonce"), jwt.claim_text("aud"))
    else {
        return Err(refusal("invalid_key_binding", "needs an `iat`, and one string each as `nonce` and `aud`"));
    };
    require(made <= cx.now().plus(SKEW), "stale_holder_proof", "is dated in the future")?;

    let Some(expected) = expected else { return Ok(()) };
    require(nonce == expected.nonce, "nonce_mismatch", "has another nonce than the request")?;
    require(audience == expected.audience, "audience_mismatch", "was made for another verifier")?;
    require(cx.now() <= made.plus(MAX_AGE), "stale_holder_proof", "is too old")?;
    let wanted_hash = expected.transaction_data_hash.as_deref().unwrap_or("sha-256");
    let same_hash = jwt.claim_text("transaction_data_hashes_alg").unwrap_or("sha-256") == wanted_hash;
    let bound = match (jwt.claims.get("transaction_data_hashes"), transaction_hashes(expected)?) {
        (None, None) => true,
        (Some(given), Some(wanted)) => same_hash && sorted(given) == sorted(&wanted),
        _ => false,
    };
    require(bound, "transaction_data_mismatch", "does not authorise exactly the request's transaction data")
}

fn transaction_hashes(challenge: &Challenge) -> Result<Option<Value>> {
    if challenge.transaction_data.is_empty() {
        return Ok(None);
    }
    let hash = challenge.transaction_data_hash.as_deref().map_or(Ok(Hash::Sha256), Hash::named)?;
    Ok(Some(challenge.transaction_data.iter().map(|data| hash.of(data)).collect()))
}

fn sorted(hashes: &Value) -> Vec<Option<&str>> {
    let mut hashes: Vec<_> = hashes.as_array().into_iter().flatten().map(Value::as_str).collect();
    hashes.sort_unstable();
    hashes
}

fn require(holds: bool, code: &'static str, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(refusal(code, fault)) }
}

fn refusal(code: &'static str, fault: &str) -> Error {
    Error::verification(code, format!("the key-binding JWT {fault}")).with_spec("RFC 9901 §7.3")
}
