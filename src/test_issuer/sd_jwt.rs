//! Issuing an SD-JWT VC in which every claim, at every depth, is a disclosure.

use serde_json::{Value, json};

use super::Blueprint;
use crate::context::Context;
use crate::crypto::{Certificate, jws, random_token, sha256};
use crate::encoding::{Object, b64url};
use crate::error::{Error, Result};
use crate::format::Binding;
use crate::trust::did;

pub(super) async fn issue(cx: &Context, blueprint: &Blueprint) -> Result<String> {
    let mut disclosures = Vec::new();
    let Value::Object(digests) = make_disclosable(&blueprint.claims, &mut disclosures)? else {
        return Err(Error::internal("the claims to issue are not an object"));
    };
    let mut claims = Object::new();
    let mut set = |name: &str, value: Value| claims.insert(name.to_owned(), value);
    set("iss", blueprint.issuer.as_str().into());
    set("vct", blueprint.credential_type.as_str().into());
    set("iat", cx.now().min(blueprint.valid_from).unix().into());
    set("nbf", blueprint.valid_from.unix().into());
    set("exp", blueprint.valid_until.unix().into());
    set("_sd_alg", "sha-256".into());
    if let Some(binding) = &blueprint.binding {
        set("cnf", confirmation(binding));
    }
    if let Some(status) = &blueprint.status {
        set("status", json!({&status.kind: status.entry}));
    }
    claims.extend(digests);

    let typ = blueprint.format.name();
    let header = match blueprint.chain.as_slice() {
        [] if blueprint.issuer.starts_with("did:key:") => {
            json!({"typ": typ, "kid": blueprint.signer.public().did_key()?.1})
        }
        [] => json!({"typ": typ}),
        chain => json!({"typ": typ, "x5c": Certificate::to_x5c(chain)}),
    };
    disclosures.insert(0, jws::sign(&blueprint.signer, header, &claims.into()).await?);
    Ok(disclosures.join("~") + "~")
}

fn confirmation(binding: &Binding) -> Value {
    match (&binding.key, &binding.id) {
        (Some(key), id) if id.as_deref().and_then(did::embedded_key).is_none() => json!({"jwk": key.to_jwk()}),
        (_, id) => json!({"kid": id}),
    }
}

fn make_disclosable(value: &Value, disclosures: &mut Vec<String>) -> Result<Value> {
    let mut disclose = |name: Option<&String>, inner: &Value| -> Result<String> {
        let salt = random_token()?;
        let inner = make_disclosable(inner, disclosures)?;
        let content = name.map_or_else(|| json!([salt, inner]), |name| json!([salt, name, inner]));
        let text = b64url(content.to_string());
        let digest = b64url(sha256(&text));
        disclosures.push(text);
        Ok(digest)
    };
    match value {
        Value::Object(members) if !members.is_empty() => {
            let mut digests =
                members.iter().map(|(name, member)| disclose(Some(name), member)).collect::<Result<Vec<_>>>()?;
            digests.sort();
            Ok(json!({"_sd": digests}))
        }
        Value::Array(items) => items.iter().map(|item| Ok(json!({"...": disclose(None, item)?}))).collect(),
        other => Ok(other.clone()),
    }
}
