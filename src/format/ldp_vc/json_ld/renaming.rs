//! The names of an issuer's own claims and types.
//!
//! A proof covers IRIs and not `@context`, so whoever has a credential can give its IRIs other
//! names. A name that is the end of its IRI is signed with it. Any other is an alias, which
//! issuers use too. No alias is ever read; one that takes the place of another name is refused as well, since
//! it is there to deceive whoever reads the JSON next.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::names::{SEPARATORS, ambiguous, local_name, standard_name};
use super::scope::Scope;
use crate::encoding::{Object, one_or_many};
use crate::error::Result;
use crate::format::ldp_vc::rdf::Node;

/// Issuers take these as `@vocab` and still alias their terms, which they do not do with their own.
const SHARED_VOCABULARIES: [&str; 2] = ["https://schema.org/", "http://schema.org/"];
/// The longest cycle of exchanged names that is looked for, and the longest name in one.
const MAX_CYCLE: usize = 8;
const MAX_NAME_BYTES: usize = 256;

/// What one walk over a document has seen of names.
#[derive(Default)]
pub(super) struct Aliases {
    /// The terms that inline contexts define.
    inline: HashSet<String>,
    /// Those of them that mean something else without the inline definitions.
    overriding: HashSet<String>,
    /// By node: each alias, and the end of its IRI.
    used: HashMap<Node, HashMap<String, String>>,
}

impl Aliases {
    /// Takes note of a context's inline terms, given the scopes without and with them.
    pub(super) fn declare(&mut self, context: &Value, without: &Scope, with: &Scope) {
        let mut terms = Vec::new();
        inline_terms(context, &mut terms);
        let mut replaces_scope = false;
        for term in &terms {
            let Some((before, after)) = without.term(term).zip(with.term(term)) else { continue };
            replaces_scope |= before.context.is_some() && before.context != after.context;
            if before.value != after.value {
                self.overriding.insert((*term).to_owned());
            }
        }
        let terms = terms.into_iter().map(str::to_owned);
        if replaces_scope {
            self.overriding.extend(terms.clone());
        }
        self.inline.extend(terms);
    }

    /// Judges the key or type `written`, which stands for `iri` in the node `subject`.
    pub(super) fn check(&mut self, scope: &Scope, subject: &Node, written: &str, iri: &str) -> Result<()> {
        let own = written.split_once(':').map_or(written, |(_, suffix)| suffix);
        if iri.strip_suffix(own).is_some_and(|head| head.ends_with(SEPARATORS)) || standard_name(iri).is_some() {
            return Ok(());
        }
        if self.overriding.contains(written) {
            return Err(ambiguous("an inline context gives a name another meaning than the other contexts do"));
        }
        let name = local_name(iri);
        let vocabulary = scope.terms.vocabulary().map(|vocabulary| vocabulary.as_str());
        let vocabulary = vocabulary.filter(|vocabulary| !SHARED_VOCABULARIES.contains(vocabulary));
        if self.inline.contains(written) && vocabulary.and_then(|vocabulary| iri.strip_prefix(vocabulary)) == Some(name)
        {
            return Err(ambiguous("an inline context renames a term of the document's own vocabulary"));
        }
        if name.len() <= MAX_NAME_BYTES {
            let used = self.used.entry(subject.clone()).or_default();
            let cycle = std::iter::successors(Some(name), |name| used.get(*name).map(String::as_str));
            if cycle.take(MAX_CYCLE).skip(1).any(|next| next == written) {
                return Err(ambiguous("a context exchanges the names of claims"));
            }
            used.insert(written.to_owned(), name.to_owned());
        }
        Ok(())
    }
}

/// The context with only the keywords of its inline entries. None if they define no terms.
pub(super) fn without_terms(context: &Value) -> Option<Value> {
    let entries = one_or_many(Some(context));
    let keywords = |entry: &Value| match entry {
        Value::Object(members) => {
            let kept = members.iter().filter(|(key, _)| key.starts_with('@'));
            Value::Object(kept.map(|(key, value)| (key.clone(), value.clone())).collect())
        }
        other => other.clone(),
    };
    entries.iter().filter_map(Value::as_object).any(defines_terms).then(|| entries.iter().map(keywords).collect())
}

fn defines_terms(entry: &Object) -> bool {
    entry.keys().any(|key| !key.starts_with('@'))
}

fn inline_terms<'a>(context: &'a Value, found: &mut Vec<&'a str>) {
    let members = one_or_many(Some(context)).iter().filter_map(Value::as_object).flatten();
    for (term, definition) in members.filter(|(term, _)| !term.starts_with('@')) {
        found.push(term);
        if let Some(scoped) = definition.get("@context") {
            inline_terms(scoped, found);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::json;

    use super::*;
    use crate::context::Context;
    use crate::format::ldp_vc::suite::Suite;
    use crate::format::ldp_vc::tests::{Fixture, changed};
    use crate::net::Response;

    const A: &str = "https://vocabulary.example/#a";
    const B: &str = "https://vocabulary.example/#not_b";
    const URL: &str = "https://contexts.example/v1";

    fn serving(context: Value) -> Fixture {
        let cx = Context::scripted(move |_| Response::of_json(200, &json!({"@context": context})));
        Fixture { cx, ..Fixture::new(Suite::EddsaRdfc2022) }
    }

    /// The document with these contexts after the base one, and this subject.
    fn rewritten(document: &Value, contexts: &[Value], subject: Value) -> Value {
        changed(document, |it| {
            it["@context"] = [&document["@context"][0]].into_iter().chain(contexts).cloned().collect();
            it["credentialSubject"] = subject;
        })
    }

    #[tokio::test]
    async fn a_name_cannot_take_the_place_of_another() {
        let swap = json!({"a": B, "not_b": A});
        let fixture = serving(swap.clone());
        let signed = fixture.signed(fixture.document(json!({"a": 1, "not_b": 2})), &[]).await;
        let vocabulary = signed["@context"][1].clone();
        for (contexts, subject) in [
            (vec![swap.clone()], json!({"a": 2, "not_b": 1})),
            (vec![json!(URL)], json!({"a": 2, "not_b": 1})),
            (vec![], json!({"@context": swap, "a": 2, "not_b": 1})),
            (vec![vocabulary, json!({"c": A})], json!({"c": 1, "not_b": 2})),
        ] {
            assert_eq!(fixture.refusal(&rewritten(&signed, &contexts, subject)).await, "ambiguous_json_ld");
        }
    }

    #[tokio::test]
    async fn an_inline_context_cannot_override_the_issuers() {
        let own = json!({"x": A, "y": B});
        let swap = json!({"x": B, "y": A});
        let typed = |terms: &Value| json!({"T": {"@id": "urn:T", "@context": terms}});
        let mut flat = own.clone();
        flat["T"] = json!("urn:T");
        for (published, added) in [(flat, swap.clone()), (typed(&own), typed(&swap))] {
            let fixture = serving(published);
            let document = rewritten(&fixture.document(json!({})), &[json!(URL)], json!({"type": "T", "x": 1, "y": 2}));
            let signed = fixture.signed(document, &[]).await;
            fixture.verified(&signed).await;
            let forged = rewritten(&signed, &[json!(URL), added], json!({"type": "T", "x": 2, "y": 1}));
            assert_eq!(fixture.refusal(&forged).await, "ambiguous_json_ld");
        }
    }

    #[tokio::test]
    async fn any_other_alias_is_noted_unless_the_operator_supplied_it() {
        for (contexts, subject, is_supplied, is_noted) in [
            (vec![json!({"c": B})], json!({"c": 1}), false, true),
            (vec![], json!({"c": 1, "@context": {"c": B}}), false, true),
            (vec![json!({"@vocab": "https://vocabulary.example/#not_"})], json!({"b": 1}), false, true),
            (vec![json!({"@vocab": "https://schema.org/", "dob": "birthDate"})], json!({"dob": 1}), false, true),
            (vec![json!(URL)], json!({"c": 1}), false, true),
            (vec![json!(URL)], json!({"c": 1}), true, false),
            (vec![json!(URL), json!({"not_b": B})], json!({"not_b": 1}), false, false),
        ] {
            let mut fixture = serving(json!({"c": B}));
            if is_supplied {
                fixture.cx.jsonld_contexts = Arc::new([(URL.to_owned(), json!({"@context": {"c": B}}))].into());
            }
            let document = rewritten(&fixture.document(json!({})), &contexts, subject);
            fixture.verified(&fixture.signed(document, &[]).await).await;
            assert_eq!(
                fixture.cx.findings.codes(),
                Vec::from_iter(is_noted.then_some("unsigned_name")),
                "{contexts:?}"
            );
        }
    }
}
