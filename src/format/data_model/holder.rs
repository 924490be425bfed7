//! Who may present a W3C credential, and under which DID.

use std::iter::once;

use serde_json::Value;

use super::{id_of, violation};
use crate::context::Context;
use crate::crypto::{PublicKey, Signer};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::format::{Binding, Credential};
use crate::trust::did::{self, Purpose, controller_of, embedded_key};

/// Each way to prove possession: the `cnf` key if there is one, or else any subject that is a DID.
pub(in crate::format) fn bindings(document: &Value) -> Result<Box<dyn Iterator<Item = Binding> + '_>> {
    let by_id = |id: &str| Binding { key: embedded_key(id), id: Some(id.to_owned()) };
    let ids = one_or_many(document.get("credentialSubject")).iter().filter_map(id_of);
    let mut subjects = ids.filter(|id| id.starts_with("did:")).map(by_id);
    let Some(cnf) = document.get("cnf").filter(|cnf| !cnf.is_null()) else { return Ok(Box::new(subjects)) };
    // RFC 7800: `cnf` gives the holder's key as `jwk`, or names it by `kid`.
    if let Some(jwk) = cnf.get("jwk") {
        let key = Some(PublicKey::from_jwk(jwk).map_err(|error| error.with_pointer("/cnf/jwk"))?);
        let subject_with_key = subjects.next().filter(|subject| subject.key == key);
        return Ok(Box::new(once(subject_with_key.unwrap_or(Binding { key, id: None }))));
    }
    match cnf.get("kid").and_then(Value::as_str) {
        Some(kid) => Ok(Box::new(once(by_id(kid)))),
        // To ignore it would turn a bound credential into a bearer's.
        None => Err(violation("/cnf", "must have a `jwk` or a `kid`")),
    }
}

impl Credential {
    /// Its `binding`, and those of its other subjects.
    pub(crate) fn all_bindings(&self) -> Vec<Binding> {
        let of_subjects = self.is_w3c().then(|| bindings(&self.claims).ok()).flatten();
        self.binding.iter().cloned().chain(of_subjects.into_iter().flatten()).collect()
    }
}

/// The DID under which `signer` presents the credential, and the DID URL of its key.
pub(crate) async fn holder(cx: &Context, credential: &Credential, signer: &Signer) -> Result<(String, String)> {
    let ours = signer.public();
    let foreign =
        || Error::verification(ErrorCode::ForeignKey, "the credential is bound to another key").by(Party::Wallet);
    let Some(first) = &credential.binding else { return ours.did_key() };
    let is_ours = |binding: &Binding| binding.key.as_ref() == Some(ours);
    let binding = if is_ours(first) {
        first.clone()
    } else {
        bindings(&credential.claims)?.find(is_ours).unwrap_or_else(|| first.clone())
    };
    if binding.key.is_some() && !is_ours(&binding) {
        return Err(foreign());
    }
    let Some(did) = binding.id.as_deref().filter(|id| id.starts_with("did:")).map(controller_of) else {
        return Ok(ours.did_jwk());
    };
    let methods = did::resolve(cx, did).await?.methods(Purpose::Authentication);
    let method = methods.into_iter().find(|method| method.key == *ours).ok_or_else(foreign)?;
    Ok((method.controller, method.id))
}
