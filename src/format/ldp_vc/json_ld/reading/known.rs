//! The contexts that the wallet knows, and the names that it therefore gives to IRIs.
//!
//! The bundled contexts and the operator's are known. Any other, inline or fetched, could be the holder's.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use crate::context::Context;
use crate::encoding::{Object, one_or_many};
use crate::format::ldp_vc::json_ld::Contexts;
use crate::format::ldp_vc::json_ld::loader::{BUNDLED, bundled};
use crate::format::ldp_vc::json_ld::names::{ENVELOPE, local_name, standard_name};
use crate::format::ldp_vc::json_ld::scope::{Origin, Scope, Scopes};

/// How many of a document's types are looked for in the bundled contexts.
const MAX_TYPES_SOUGHT: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Type,
    Property,
    /// A property of the credential itself.
    CredentialProperty,
}

pub(super) struct Known<'a> {
    scopes: Scopes<'a>,
    /// That of the data model's context alone.
    base: Arc<Scope>,
    pub(super) root: Arc<Scope>,
}

impl<'a> Known<'a> {
    /// In force are the data model's context, the operator's that the document lists, and any known one that
    /// defines one of the signed `types`. So leaving such a context out changes nothing.
    pub(super) fn new(cx: &Context, available: &'a Contexts, written: &Object, types: Vec<&str>) -> Self {
        let listed: Vec<&str> = one_or_many(written.get("@context")).iter().filter_map(Value::as_str).collect();
        let is_operators = |url: &&str| cx.jsonld_contexts.contains_key(*url) && bundled(url).is_none();
        // An operator's context may build on the bundled ones before it.
        let last = listed.iter().rposition(is_operators).unwrap_or(0);
        let mut in_force = listed.into_iter().take(last + 1).filter(|url| is_operators(url) || bundled(url).is_some());

        let scopes = Scopes::new(available);
        let mut known = Self { base: scopes.empty(), root: scopes.empty(), scopes };
        known.root = in_force.next().and_then(|url| known.with(url)).unwrap_or(known.root);
        known.base = known.root.clone();
        for url in in_force {
            known.root = known.with(url).unwrap_or(known.root);
        }

        let mut supplied: Vec<&str> = cx.jsonld_contexts.keys().map(String::as_str).filter(is_operators).collect();
        supplied.sort_unstable();
        let mut wanted: Vec<&str> = types.into_iter().filter(|iri| standard_name(iri).is_none()).collect();
        let candidates =
            supplied.into_iter().map(|url| (url, None)).chain(BUNDLED.map(|(url, text)| (url, Some(text))));
        for (url, text) in candidates {
            wanted.retain(|iri| known.root.terms_for(iri).is_empty());
            // Processing every bundled context would cost more than the rest of a verification.
            let may_define = |iri: &&str| text.is_none_or(|text| text.contains(&format!("\"{}\"", local_name(iri))));
            if wanted.iter().take(MAX_TYPES_SOUGHT).any(may_define)
                && let Some(scope) = known.with(url)
                && wanted.iter().any(|iri| !scope.terms_for(iri).is_empty())
            {
                known.root = scope;
            }
        }
        known
    }

    /// The name of each of the IRIs in one node. Where two would have one name, neither has, unless it is its term.
    pub(super) fn names(&self, scope: &Scope, iris: &[&str], kind: Kind) -> Vec<String> {
        let chosen: Vec<(&str, bool)> = iris.iter().map(|iri| self.name(scope, iri, kind)).collect();
        let mut claimants: HashMap<&str, (usize, usize)> = HashMap::new();
        for (name, is_term) in &chosen {
            let (all, terms) = claimants.entry(name).or_default();
            *all += 1;
            *terms += usize::from(*is_term);
        }
        let settle = |((name, is_term), iri): ((&str, bool), &&str)| match claimants.get(name) {
            Some((1, _)) => name.to_owned(),
            Some((_, 1)) if is_term => name.to_owned(),
            _ => (*iri).to_owned(),
        };
        chosen.iter().copied().zip(iris).map(settle).collect()
    }

    /// With the contexts of a node's types, which are given by name and IRI.
    pub(super) fn within_types<'t>(
        &mut self,
        outer: &Arc<Scope>,
        types: impl Iterator<Item = (&'t String, &'t str)>,
    ) -> Arc<Scope> {
        let mut terms: Vec<&String> =
            types.filter(|(name, iri)| outer.terms_for(iri).contains(name)).map(|(name, _)| name).collect();
        terms.sort_unstable();
        terms.into_iter().fold(outer.clone(), |scope, term| self.scoped(&scope, outer, term, Origin::Type))
    }

    /// A known context that cannot be applied here gives no names.
    pub(super) fn scoped(&mut self, base: &Arc<Scope>, definer: &Scope, term: &str, origin: Origin) -> Arc<Scope> {
        self.scopes.scoped(base, definer, term, origin).unwrap_or_else(|_| base.clone())
    }

    fn with(&mut self, url: &str) -> Option<Arc<Scope>> {
        self.scopes.local(&self.root, &url.into()).ok()
    }

    /// Its term in the known contexts, or else the end of the IRI, which is signed with it. Tells whether it is a term.
    fn name<'i>(&self, scope: &'i Scope, iri: &'i str, kind: Kind) -> (&'i str, bool) {
        let own = local_name(iri);
        let acted_on = (kind == Kind::CredentialProperty && ENVELOPE.contains(&own)).then_some(own);
        if let Some(name) = standard_name(iri).or(acted_on).filter(|name| is_free(name)) {
            return (name, true);
        }
        match scope.terms_for(iri) {
            [term] if is_free(term) => (term, true),
            // Nothing signed tells which of several terms was meant.
            terms if is_free(own) && terms.iter().any(|term| term == own) => (own, true),
            _ if is_free(own) && !self.is_taken(scope, own) => (own, scope.expand(own).is_some_and(|it| it == iri)),
            _ => (iri, false),
        }
    }

    /// Whether a known context has this term. The data model's do not count: a holder can exchange its versions.
    fn is_taken(&self, scope: &Scope, name: &str) -> bool {
        let iri = scope.term(name).and_then(|term| term.value.as_ref());
        iri.is_some_and(|iri| standard_name(iri.as_str()).is_none()) && self.base.term(name).is_none()
    }
}

fn is_free(name: &str) -> bool {
    !matches!(name, "" | "id" | "type") && !name.starts_with('@')
}
