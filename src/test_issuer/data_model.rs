//! The W3C credential that the JWT, COSE and Data Integrity formats secure.

use serde_json::{Value, json};

use super::Blueprint;
use crate::encoding::Object;
use crate::error::Result;
use crate::format::StatusReference;
use crate::format::data_model::{Version, new_id};
use crate::trust::did::controller_of;

/// The unsigned credential that a blueprint describes, in data model 1.1 or 2.0.
pub(super) fn draft(blueprint: &Blueprint, version: Version) -> Result<Value> {
    let mut subject = Object::new();
    if let Some(binding) = &blueprint.binding {
        let did = match (&binding.id, &binding.key) {
            (Some(id), _) => Some(controller_of(id).to_owned()),
            (None, key) => key.as_ref().map(|key| key.did_key()).transpose()?.map(|(did, _)| did),
        };
        if let Some(did) = did {
            subject.insert("id".to_owned(), did.into());
        }
    }
    subject.extend(blueprint.claims.as_object().cloned().unwrap_or_default());
    let (start, end) = version.validity();
    let mut document = json!({
        "@context": [version.context(), {"@vocab": "https://vocabulary.example/#"}],
        "id": new_id()?,
        "type": ["VerifiableCredential", blueprint.credential_type],
        "issuer": blueprint.issuer,
        start: blueprint.valid_from,
        end: blueprint.valid_until,
        "credentialSubject": subject,
    });
    if let (Some(members), Some(StatusReference { kind, entry })) = (document.as_object_mut(), &blueprint.status) {
        match kind.as_str() {
            "status_list" => members.insert("status".to_owned(), json!({"status_list": entry})),
            _ => members.insert("credentialStatus".to_owned(), entry.clone()),
        };
    }
    Ok(document)
}
