//! The faults in the credential itself.

use serde_json::json;

use super::OfferSpec;
use crate::crypto::jws::{self, Jwt};
use crate::crypto::{Algorithm, Certificate, Signer};
use crate::encoding::{b64url, from_b64url};
use crate::error::Result;
use crate::format::{Binding, Format, StatusReference};
use crate::test_issuer::Blueprint;

/// Before it is signed.
pub(super) fn inject_before_signing(spec: &OfferSpec, blueprint: &mut Blueprint, root: &Certificate) -> Result<()> {
    for fault in &spec.faults {
        match fault.as_str() {
            "credential.signature" => blueprint.signer = Signer::generate(blueprint.signer.algorithm())?,
            "credential.data_model" => {
                blueprint.status = Some(StatusReference { kind: String::new(), entry: json!({}) })
            }
            "credential.validity" => {
                blueprint.valid_until = blueprint.valid_from.plus(-3600);
                blueprint.valid_from = blueprint.valid_from.plus(-7200);
            }
            "credential.format" if blueprint.format == Format::MsoMdoc => blueprint.format = Format::DcSdJwt,
            "credential.format" => blueprint.format = Format::MsoMdoc,
            "credential.type" => blueprint.credential_type.push_str("Other"),
            "credential.binding" => {
                blueprint.binding =
                    Some(Binding { key: Some(Signer::generate(Algorithm::ES256)?.public().clone()), id: None });
            }
            "credential.mandatory_claims" => blueprint.claims = json!({"nickname": "Nobody"}),
            "haip.x5c" => blueprint.chain.push(root.clone()),
            "haip.cnf" => {
                if let Some(Binding { key: Some(key), id }) = &mut blueprint.binding {
                    *id = Some(key.did_jwk().1);
                }
            }
            "haip.validity" => blueprint.status = None,
            "haip.status" => blueprint.status = Some(StatusReference { kind: "own_list".to_owned(), entry: json!({}) }),
            _ => {}
        }
    }
    Ok(())
}

/// After it is signed.
pub(super) async fn inject_after_signing(spec: &OfferSpec, blueprint: &Blueprint, mut raw: String) -> Result<String> {
    if spec.has_fault("haip.validity")
        && let Some((signed, disclosures)) = raw.split_once('~')
    {
        let mut jwt = Jwt::decode(signed, "the credential")?;
        jwt.claims.shift_remove("exp");
        raw = format!("{}~{disclosures}", jws::sign(&blueprint.signer, jwt.header.into(), &jwt.claims.into()).await?);
    }
    if spec.has_fault("credential.sd_jwt") {
        raw = raw.trim_end_matches('~').to_owned();
    }
    if spec.has_fault("credential.mdoc_digests") && blueprint.format == Format::MsoMdoc {
        // One byte of the first element's salt, past its name and its length.
        let mut bytes = from_b64url(&raw, "the mdoc")?;
        let name = b"random";
        let salt = bytes.windows(name.len()).position(|window| window == name).map(|at| at + name.len() + 2);
        if let Some(byte) = salt.and_then(|at| bytes.get_mut(at)) {
            *byte ^= 1;
        }
        raw = b64url(bytes);
    }
    Ok(raw)
}
