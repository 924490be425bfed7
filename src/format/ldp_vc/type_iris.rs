//! The full IRIs of the types of a credential that is signed as JSON, which `type_values` asks for (OpenID4VP 1.0 §B.1.1).

use serde_json::Value;

use super::json_ld::{self, Contexts};
use crate::context::Context;
use crate::encoding::{Object, one_or_many};
use crate::error::{Party, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::format::Credential;

/// For a credential whose signature has verified. A context that cannot be had gives no IRI, and is no fault.
pub(in crate::format) async fn add_type_iris(cx: &Context, credential: &mut Credential) {
    if credential.types.iter().all(|name| name == "VerifiableCredential" || name.contains("://")) {
        return;
    }
    let mut document = with_contexts(credential, |_| true);
    let mut loaded = Contexts::load(cx, &[&document], &credential.resources).await;
    if let Err(error) = &loaded {
        cx.findings.keep(Finding::from_error(Severity::Info, &error.clone().by(Party::Issuer).at(Step::Verification)));
        // The error names the first context that cannot be had. The others may serve.
        let failure = error.to_string();
        document =
            with_contexts(credential, |context| context.as_str().is_none_or(|url| !failure.contains(&quoted(url))));
        loaded = Contexts::load(cx, &[&document], &credential.resources).await;
    }
    match loaded {
        Ok(contexts) => add(credential, &contexts, &document),
        Err(_) => add_known_type_iris(cx, credential),
    }
}

/// By the contexts that are inline, bundled or the operator's. It fetches nothing.
pub(in crate::format) fn add_known_type_iris(cx: &Context, credential: &mut Credential) {
    let Ok(contexts) = Contexts::default().with_supplied(cx) else { return };
    let document = with_contexts(credential, |context| context.as_str().is_none_or(|url| contexts.has(url)));
    add(credential, &contexts, &document);
}

fn with_contexts(credential: &Credential, is_kept: impl Fn(&Value) -> bool) -> Object {
    let contexts = one_or_many(credential.claims.get("@context")).iter().filter(|context| is_kept(context));
    Object::from_iter([
        ("@context".into(), contexts.cloned().collect()),
        ("type".into(), credential.types.clone().into()),
    ])
}

fn add(credential: &mut Credential, contexts: &Contexts, document: &Object) {
    credential.type_aliases.extend(json_ld::type_iris(contexts, document).unwrap_or_default());
    credential.type_aliases.sort_unstable();
    credential.type_aliases.dedup();
}
