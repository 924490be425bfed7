//! Issuing a W3C credential as a JWT.

use serde_json::{Value, json};

use super::{Blueprint, data_model};
use crate::context::Context;
use crate::crypto::{Certificate, Signer, jws};
use crate::error::Result;
use crate::format::data_model::Version;

/// Issues in the "in addition to" encoding. A binding that is only a key becomes `cnf`.
pub(super) async fn issue(_: &Context, blueprint: &Blueprint) -> Result<String> {
    let key =
        blueprint.binding.as_ref().filter(|binding| binding.id.is_none()).and_then(|binding| binding.key.as_ref());
    let binding = blueprint.binding.clone().filter(|_| key.is_none());
    let mut document = data_model::draft(&Blueprint { binding, ..blueprint.clone() }, Version::One)?;
    let status = document.as_object_mut().and_then(|members| members.shift_remove("status"));
    let claims = [
        ("iss", Some(blueprint.issuer.as_str().into())),
        ("sub", document.pointer("/credentialSubject/id").cloned()),
        ("jti", document.get("id").cloned()),
        ("nbf", Some(blueprint.valid_from.unix().into())),
        ("exp", Some(blueprint.valid_until.unix().into())),
        ("cnf", key.map(|key| json!({"jwk": key.to_jwk()}))),
        ("status", status),
        ("vc", Some(document)),
    ];
    let claims: Value = claims.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    sign_as(&blueprint.issuer, &blueprint.signer, &blueprint.chain, "JWT", &claims).await
}

/// Signs with a header that leads to the issuer's key: its chain, or the one key of its DID.
pub(crate) async fn sign_as(
    issuer: &str,
    signer: &Signer,
    chain: &[Certificate],
    typ: &str,
    claims: &Value,
) -> Result<String> {
    let header = match (chain, issuer.strip_prefix("did:key:")) {
        ([], Some(key)) => json!({"typ": typ, "kid": format!("{issuer}#{key}")}),
        ([], None) if issuer.starts_with("did:") => json!({"typ": typ, "kid": format!("{issuer}#0")}),
        ([], None) => json!({"typ": typ}),
        _ => json!({"typ": typ, "x5c": Certificate::to_x5c(chain)}),
    };
    jws::sign(signer, header, claims).await
}
