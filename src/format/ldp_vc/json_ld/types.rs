//! The full names of a document's types, by which a query can ask for it.

use serde_json::{Value, json};

use super::Contexts;
use super::names::{standard_name, vocabulary_iri};
use super::scope::Scopes;
use crate::encoding::{Object, one_or_many, strings};
use crate::error::Result;

/// The IRIs of the document's own types.
pub(crate) fn type_iris(contexts: &Contexts, document: &Object) -> Result<Vec<String>> {
    let mut scopes = Scopes::new(contexts);
    let scope = scopes.local(&scopes.empty(), document.get("@context").unwrap_or(&Value::Null))?;
    let types = one_or_many(document.get("type")).iter().filter_map(Value::as_str);
    Ok(types.filter_map(|name| vocabulary_iri(&scope, name).ok()).collect())
}

/// `URL#term` for each listed context that by itself defines one of the document's types as one of `signed`. That is how
/// Presentation Exchange 1.0 names a type.
pub(crate) fn types_in_contexts(contexts: &Contexts, document: &Object, signed: &[String]) -> Vec<String> {
    let mut scopes = Scopes::new(contexts);
    let listed = one_or_many(document.get("@context"));
    let types = strings(document.get("type"));
    let mut found = Vec::new();
    for url in listed.iter().skip(1).filter_map(Value::as_str) {
        let Ok(scope) = scopes.local(&scopes.empty(), &json!([listed.first(), url])) else { continue };
        let is_defined = |name: &&String| {
            let iri = scope.expand(name).filter(|iri| standard_name(iri).is_none());
            iri.is_some_and(|iri| signed.iter().any(|it| *it == iri))
        };
        found.extend(types.iter().filter(is_defined).map(|name| format!("{url}#{name}")));
    }
    found
}
