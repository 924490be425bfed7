//! The contexts that the wallet knows, and the names that it therefore gives to IRIs.
//!
//! The bundled contexts and the operator's are known. Any other, inline or fetched, could be the holder's.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::graph::Graph;
use crate::context::Context;
use crate::format::ldp_vc::json_ld::Contexts;
use crate::format::ldp_vc::json_ld::loader::{BUNDLED, CREDENTIALS_V1, CREDENTIALS_V2, bundled};
use crate::format::ldp_vc::json_ld::names::{ENVELOPE_MEMBERS, local_name, standard_name};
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

pub(super) struct KnownContexts<'a> {
    scopes: Scopes<'a>,
    /// That of the data model's context alone.
    base: Arc<Scope>,
    pub(super) root: Arc<Scope>,
    /// With only the contexts that are in force for a property, and with only those that are for a type.
    by_property: Arc<Scope>,
    by_type: Arc<Scope>,
}

impl<'a> KnownContexts<'a> {
    /// For reading every IRI by its own name.
    pub(super) fn none(contexts: &'a Contexts) -> Self {
        let scopes = Scopes::overriding(contexts);
        Self {
            base: scopes.empty(),
            root: scopes.empty(),
            by_property: scopes.empty(),
            by_type: scopes.empty(),
            scopes,
        }
    }

    /// The statements decide which contexts are in force, and not the document's list, which is the holder's to
    /// change: the data model's, then the operator's that name a property, then any that name a type.
    pub(super) fn new(cx: &Context, available: &'a Contexts, graph: &Graph<'_>) -> Self {
        let mut known = Self::none(available);
        let is_version_1 = graph.about(graph.root).any(|it| standard_name(it.predicate) == Some("issuanceDate"));
        let model = if is_version_1 { CREDENTIALS_V1 } else { CREDENTIALS_V2 };
        known.base = known.scopes.local(&known.base, &model.into()).unwrap_or(known.base);

        let mut supplied: Vec<&str> = cx.jsonld_contexts.keys().map(String::as_str).collect();
        supplied.retain(|url| bundled(url).is_none());
        supplied.sort_unstable();
        let mut types = not_standard(graph.all_types());
        types.retain(|iri| known.base.terms_for(iri).is_empty());
        let mut by_type = known.contexts_naming(&supplied, &mut types);
        // Many contexts have a term for a type of schema.org, so such a type points to none of them.
        types.retain(|iri| !iri.contains("://schema.org/"));
        // Processing every bundled context would cost more than the rest of a verification.
        let ends: Vec<String> =
            types.iter().take(MAX_TYPES_SOUGHT).map(|iri| format!("{}\"", local_name(iri))).collect();
        let likely = BUNDLED.iter().filter(|(_, text)| ends.iter().any(|end| text.contains(end)));
        by_type.extend(known.contexts_naming(&likely.map(|(url, _)| *url).collect::<Vec<_>>(), &mut types));

        let mut properties = not_standard(graph.all_properties());
        // The properties that the contexts of the types name need no further context.
        known.contexts_naming(&by_type, &mut properties);
        let by_property = known.contexts_naming(&supplied, &mut properties);
        known.by_property = known.extended(known.base.clone(), &by_property);
        known.root = known.extended(known.by_property.clone(), &by_type);
        known.by_type = known.extended(known.base.clone(), &by_type);
        known
    }

    fn extended(&mut self, scope: Arc<Scope>, urls: &[&str]) -> Arc<Scope> {
        urls.iter().fold(scope, |scope, url| self.scopes.local(&scope, &(*url).into()).unwrap_or(scope))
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
        let resolve_clash = |((name, is_term), iri): ((&str, bool), &&str)| match claimants.get(name) {
            Some((1, _)) => name.to_owned(),
            Some((_, 1)) if is_term => name.to_owned(),
            _ => (*iri).to_owned(),
        };
        chosen.iter().copied().zip(iris).map(resolve_clash).collect()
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

    /// Those of `urls` that each name some of `iris`, which are then taken out.
    fn contexts_naming<'u>(&mut self, urls: &[&'u str], iris: &mut Vec<&str>) -> Vec<&'u str> {
        if iris.is_empty() {
            return Vec::new();
        }
        let mut contexts_naming = Vec::new();
        let mut named = HashSet::new();
        for url in urls {
            let Ok(scope) = self.scopes.local(&self.base, &(*url).into()) else { continue };
            let is_named = |iri: &&&str| match self.base.terms_for(iri) {
                [] if scope.expand(local_name(iri)).is_some_and(|meant| meant == **iri) => true,
                standard => scope.terms_for(iri).iter().any(|term| !standard.contains(term)),
            };
            let own: Vec<&str> = iris.iter().filter(is_named).copied().collect();
            if !own.is_empty() {
                contexts_naming.push(*url);
            }
            named.extend(own);
        }
        iris.retain(|iri| !named.contains(iri));
        contexts_naming
    }

    /// Its term in the known contexts, or else the end of the IRI, which is signed with it. Tells whether it is a term.
    fn name<'i>(&self, scope: &'i Scope, iri: &'i str, kind: Kind) -> (&'i str, bool) {
        let own = local_name(iri);
        let acted_on = (kind == Kind::CredentialProperty && ENVELOPE_MEMBERS.contains(&own)).then_some(own);
        if let Some(name) = standard_name(iri).or(acted_on).filter(|name| is_usable_name(name)) {
            return (name, true);
        }
        let is_outranked = |term: &String| {
            self.by_property.terms_for(iri).contains(term) && !self.by_type.terms_for(iri).contains(term)
        };
        let mut terms: Vec<&String> = scope.terms_for(iri).iter().collect();
        if !terms.iter().all(|term| is_outranked(term)) {
            terms.retain(|term| !is_outranked(term));
        }
        match terms.as_slice() {
            [term] if is_usable_name(term) => (term.as_str(), true),
            // Nothing signed tells which of several terms was meant.
            terms if is_usable_name(own) && terms.iter().any(|term| *term == own) => (own, true),
            _ if is_usable_name(own) && !self.is_known_term(scope, own) => {
                (own, scope.expand(own).is_some_and(|it| it == iri))
            }
            _ => (iri, false),
        }
    }

    /// Whether a known context has this term. The data model's do not count: a holder can exchange its versions.
    fn is_known_term(&self, scope: &Scope, name: &str) -> bool {
        let iri = scope.term(name).and_then(|term| term.value.as_ref());
        iri.is_some_and(|iri| standard_name(iri.as_str()).is_none()) && self.base.term(name).is_none()
    }
}

fn is_usable_name(name: &str) -> bool {
    !matches!(name, "" | "id" | "type") && !name.starts_with('@')
}

fn not_standard(mut iris: Vec<&str>) -> Vec<&str> {
    iris.retain(|iri| standard_name(iri).is_none());
    iris
}
