//! W3C credentials and presentations secured with COSE: `vc+cose` and `vp+cose` (VC-JOSE-COSE §3.3).
//!
//! The payload is JSON, and the header parameters are JOSE's under other names. So one is read as a JWT whose signature
//! is over the `Sig_structure`, and from there on has the rules of `vc+jwt`.

use serde_json::{Value, json};

use crate::crypto::cbor::{self, Cbor};
use crate::crypto::cose::{self, Headers, Sign1};
use crate::crypto::jws::Jwt;
use crate::crypto::{Certificate, PublicKey, Signer};
use crate::encoding::{Object, b64url, from_any_b64, parse_object};
use crate::error::{Error, ErrorCode, Result};

/// The labels of header parameters (RFC 9052 §3.1, RFC 9360, RFC 9596, RFC 9597).
const ALG: i64 = 1;
const CRIT: i64 = 2;
const CONTENT_TYPE: i64 = 3;
const KID: i64 = 4;
const CWT_CLAIMS: i64 = 15;
const TYP: i64 = 16;
const X5CHAIN: i64 = 33;
const X5U: i64 = 35;

/// The labels of CWT claims, with their names in a JWT (RFC 8392 §3, RFC 8747 §3.1, RFC 9711 §4.1, Token Status List).
const CLAIM_NAMES: [(i64, &str); 9] = [
    (1, "iss"),
    (2, "sub"),
    (3, "aud"),
    (4, "exp"),
    (5, "nbf"),
    (6, "iat"),
    (8, "cnf"),
    (10, "nonce"),
    (65535, "status"),
];

/// Whether base64 text begins as a `COSE_Sign1` does.
pub(super) fn is_encoded(text: &str) -> bool {
    text.get(..4).and_then(|start| from_any_b64(start, "").ok()).is_some_and(|bytes| cose::starts_sign1(&bytes))
}

/// The CWT claims of its protected header are among the claims. `what` names it in errors.
pub(super) fn as_jwt(raw: &str, what: &str) -> Result<Jwt> {
    let message = Sign1::decode(&from_any_b64(raw, what)?, what)?;
    let payload = message.payload.as_deref().ok_or_else(|| invalid("has no payload"))?;
    let mut claims = parse_object(payload, &format!("the payload of {what}"))?;
    for (name, value) in cwt_claims(&message)? {
        if *claims.entry(&name).or_insert_with(|| value.clone()) != value {
            let error = Error::invalid(ErrorCode::ClaimMismatch, "a CWT claim in the header contradicts the payload");
            return Err(error.with_spec("RFC 9597 §2"));
        }
    }
    let (signing_input, signature) = message.signed_over(payload);
    Ok(Jwt::from_parts(header(&message)?, claims, signing_input, signature))
}

/// Whether the signature covers an `x5chain`.
pub(super) fn has_protected_chain(raw: &str) -> bool {
    let message = from_any_b64(raw, "it").and_then(|bytes| Sign1::decode(&bytes, "it"));
    message.is_ok_and(|message| message.protected(X5CHAIN).is_some())
}

fn header(message: &Sign1) -> Result<Object> {
    let text = |value: &Cbor| match value {
        Cbor::Text(text) => text.clone(),
        Cbor::Bytes(bytes) => text_of(bytes),
        other => cbor::encode(other).map(hex::encode).unwrap_or_default(),
    };
    let named = [
        ("typ", message.protected(TYP)),
        ("cty", message.protected(CONTENT_TYPE)),
        ("kid", message.header(KID)),
        ("x5u", message.protected(X5U)),
    ];
    let mut header: Object =
        named.into_iter().filter_map(|(name, value)| Some((name.to_owned(), text(value?).into()))).collect();
    header.insert("alg".into(), message.algorithm()?.name().into());
    let chain = message.x5chain()?;
    if !chain.is_empty() {
        header.insert("x5c".into(), Certificate::to_x5c(&chain));
    }
    let known = [ALG, CRIT, CONTENT_TYPE, KID, CWT_CLAIMS, TYP, X5CHAIN, X5U].map(Cbor::from);
    let is_known = |label: &Cbor| known.contains(label);
    // RFC 9052 §3.1: an unknown critical parameter is fatal. `Jwt::verify` refuses any `crit`.
    let is_understood = |crit: &Cbor| crit.as_array().is_some_and(|labels| labels.iter().all(is_known));
    if !message.header(CRIT).is_none_or(is_understood) {
        header.insert("crit".into(), json!([]));
    }
    // Every verifier sees the others too, so consent must know of them.
    for (label, value) in message.headers().filter(|(label, _)| !is_known(label)) {
        header.insert(format!("cose:{}", label_name(label)), text(value).into());
    }
    Ok(header)
}

fn cwt_claims(message: &Sign1) -> Result<Vec<(String, Value)>> {
    let Some(claims) = message.header(CWT_CLAIMS) else { return Ok(Vec::new()) };
    if message.headers().filter(|(label, _)| *label == CWT_CLAIMS.into()).count() > 1
        || message.protected(CWT_CLAIMS).is_none()
    {
        return Err(invalid("has CWT claims that its signature does not cover"));
    }
    let claim = |(label, value): &(Cbor, Cbor)| {
        let is_it = |(number, name): &&(i64, &str)| *label == Cbor::from(*number) || label.as_text() == Some(name);
        let name = CLAIM_NAMES.iter().find(is_it).map(|(_, name)| *name);
        let value = match (name, value) {
            (Some("cnf"), confirmation) => confirmation_of(confirmation)?,
            (Some("nonce"), Cbor::Bytes(bytes)) => String::from_utf8_lossy(bytes).into(),
            (_, other) => cbor::to_json(other)?,
        };
        Ok((name.map_or_else(|| format!("cwt:{}", label_name(label)), str::to_owned), value))
    };
    claims.as_map().ok_or_else(|| invalid("has CWT claims that are not a map"))?.iter().map(claim).collect()
}

/// RFC 8747 §3.1: a `COSE_Key` under 1, or a key identifier under 3. Whatever else is there, every verifier sees too.
fn confirmation_of(confirmation: &Cbor) -> Result<Value> {
    let mut members = Object::new();
    for (label, value) in confirmation.as_map().into_iter().flatten() {
        match (label.as_integer().map(i128::from), value) {
            (Some(1), key) => {
                members.insert("jwk".into(), PublicKey::from_cose(key)?.to_jwk());
                // RFC 9052 §7.1: `kty` is 1 and `alg` 3. The key's own parameters are negative.
                let is_other = |label: &Cbor| {
                    label.as_integer().map(i128::from).is_none_or(|it| it == 2 || !(-3..=3).contains(&it))
                };
                for (label, value) in key.as_map().into_iter().flatten().filter(|(label, _)| is_other(label)) {
                    members.insert(format!("cose_key:{}", label_name(label)), cbor::to_json(value)?);
                }
            }
            (Some(3), Cbor::Bytes(id)) => {
                members.insert("kid".into(), text_of(id).into());
            }
            (_, other) => {
                members.insert(format!("cwt:{}", label_name(label)), cbor::to_json(other)?);
            }
        }
    }
    Ok(members.into())
}

/// No two labels have one name.
fn label_name(label: &Cbor) -> String {
    match label {
        Cbor::Integer(number) => i128::from(*number).to_string(),
        Cbor::Text(text) => format!("'{text}'"),
        other => format!("h'{}'", cbor::encode(other).map(hex::encode).unwrap_or_default()),
    }
}

fn text_of(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| b64url(bytes), str::to_owned)
}

fn invalid(fault: &str) -> Error {
    Error::invalid(ErrorCode::InvalidCose, format!("the COSE_Sign1 {fault}")).with_spec("VC-JOSE-COSE §3.3")
}

pub(crate) fn key_id(kid: &str) -> (Cbor, Cbor) {
    (KID.into(), kid.as_bytes().into())
}

/// A tagged `COSE_Sign1` in base64url. `kind` is `vc` or `vp`, and `key` the header parameter that leads to the key.
pub(crate) async fn sign(signer: &Signer, kind: &str, key: (Cbor, Cbor), document: &Value) -> Result<String> {
    let protected = vec![
        (CONTENT_TYPE.into(), format!("application/{kind}").into()),
        key,
        (TYP.into(), format!("application/{kind}+cose").into()),
    ];
    let headers = Headers { protected, ..Headers::default() };
    let message = cose::sign(signer, headers, document.to_string().into_bytes()).await?;
    Ok(b64url(cbor::encode(&Cbor::Tag(cose::SIGN1_TAG, Box::new(message)))?))
}
