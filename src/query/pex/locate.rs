//! Where a JSONPath points in a credential, whose signed JSON can differ from its decoded claims.

use serde_json::Value;

use super::path::Path;
use super::path_evaluator::Node;
use crate::error::Result;
use crate::format::{ClaimPath, Credential, Format, jwt_vc, ldp_vc};
use crate::query::budget::{BYTES_PER_STEP, steps_to_read};
use crate::query::view::{CredentialView, PathStep};

/// The JSON that a path is applied to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JsonForm {
    Claims,
    /// A JWT's payload.
    Signed,
    /// A JSON-LD credential with what a verifier can see of its proof.
    WithProof,
}

/// Applies a path to the decoded credential or, where only that can answer, to the signed form.
pub(super) fn locate<'a>(path: &'a Path, view: &'a CredentialView<'_>) -> Result<(Vec<Node<'a>>, JsonForm)> {
    let credential = view.credential;
    let is_jwt = credential.format == Format::JwtVcJson;
    let select_and_log = |root: &'a Value, skipped: usize, form: JsonForm| -> Result<Vec<Node<'a>>> {
        let (nodes, reads) = path.select(root, skipped, view.shared)?;
        for (location, read) in &reads {
            view.log_read(location_in_claims(location, form), *read)?;
        }
        Ok(nodes)
    };
    // The decoded credential has all that `vc` has, so the JWT need not be parsed again.
    if is_jwt && path.stays_inside("vc") {
        let nodes = select_and_log(&credential.claims, 1, JsonForm::Claims)?;
        return Ok((nodes, JsonForm::Claims));
    }
    let nodes = select_and_log(&credential.claims, 0, JsonForm::Claims)?;
    let may_be_in_signed_form = match path.first_name() {
        Some("proof") => credential.format == Format::LdpVc,
        Some(name) => is_jwt && credential.claims.get(name).is_none(),
        None => is_jwt,
    };
    if !nodes.is_empty() || !may_be_in_signed_form {
        return Ok((nodes, JsonForm::Claims));
    }
    if view.signed.get().is_none() {
        view.spend(credential.raw.len() / BYTES_PER_STEP + steps_to_read(&credential.claims))?;
    }
    let signed =
        view.signed.get_or_init(|| if is_jwt { jwt_vc::payload(credential).ok() } else { with_proof(credential) });
    let form = if is_jwt { JsonForm::Signed } else { JsonForm::WithProof };
    match signed {
        Some(signed) => Ok((select_and_log(signed, 0, form)?, form)),
        None => Ok((Vec::new(), form)),
    }
}

fn with_proof(credential: &Credential) -> Option<Value> {
    let mut document = credential.claims.as_object()?.clone();
    document.insert("proof".to_owned(), ldp_vc::visible_proof(credential)?);
    Some(document.into())
}

/// Where the decoded credential has what is at `location` in the given form, if it has it at all.
pub(super) fn location_in_claims<'h, 'a>(location: &'h [PathStep<'a>], form: JsonForm) -> &'h [PathStep<'a>] {
    match (form, location) {
        (JsonForm::Signed, [PathStep::Key("vc"), inside @ ..]) => inside,
        // VC Data Model 1.1, section 6.3.1.
        (JsonForm::Signed, [PathStep::Key("iss")]) => &[PathStep::Key("issuer")],
        (JsonForm::Signed, [PathStep::Key("sub")]) => &[PathStep::Key("credentialSubject"), PathStep::Key("id")],
        (JsonForm::Signed, [PathStep::Key("jti")]) => &[PathStep::Key("id")],
        (JsonForm::Signed, [PathStep::Key("nbf")]) => &[PathStep::Key("issuanceDate")],
        (JsonForm::Signed, [PathStep::Key("exp")]) => &[PathStep::Key("expirationDate")],
        _ => location,
    }
}

/// Adds the claim that is at `location` in the given form, if the decoded credential has it.
pub(super) fn add_claims(
    location: &[PathStep<'_>],
    form: JsonForm,
    view: &CredentialView<'_>,
    claims: &mut Vec<ClaimPath>,
) -> Result<()> {
    let root = &view.credential.claims;
    let location = location_in_claims(location, form);
    if location.is_empty() {
        for name in root.as_object().into_iter().flat_map(serde_json::Map::keys) {
            claims.push(view.shared.claim_path(&[PathStep::Key(name)])?);
        }
    } else {
        let path = view.shared.claim_path(location)?;
        if form == JsonForm::Claims || path.get(root).is_some() {
            claims.push(path);
        }
    }
    Ok(())
}
