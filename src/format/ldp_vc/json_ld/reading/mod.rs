//! The JSON that a document's statements determine (VC Data Integrity 1.0, Validating Contexts).
//!
//! An RDF proof covers statements. Whoever has a credential can write the same statements as other JSON, with other
//! names. So the JSON is made anew from the statements, much as compaction would under the contexts that the wallet
//! knows. Of the document as written, only the order of values has a part in that.

mod comparison;
mod graph;
mod known;
mod values;

use std::collections::HashMap;
use std::sync::Arc;

use json_ld::syntax::ContainerKind;
use serde_json::Value;

pub(crate) use self::comparison::{Difference, first_difference, first_difference_of_derived};
use self::graph::{Graph, Statement, Subject};
use self::known::{Kind, KnownContexts};
use super::expand::{MAX_DEPTH, expanded_bytes, path_bytes, too_deep};
use super::names::{ENVELOPE_MEMBERS, ambiguous, local_name, standard_name};
use super::scope::{Origin, Scope};
use super::{Contexts, Expanded, expand};
use crate::context::Context;
use crate::encoding::Object;
use crate::error::Result;
use crate::format::ldp_vc::budget::Budget;
use crate::format::ldp_vc::rdf::Node;
use crate::format::{ClaimPath, Segment};

const CREDENTIAL_TYPE: &str = "https://www.w3.org/2018/credentials#VerifiableCredential";

/// The members of which a status entry has one.
const ONE_PER_ENTRY: [&str; 7] = [
    "statusPurpose",
    "statusListCredential",
    "statusListIndex",
    "revocationListCredential",
    "revocationListIndex",
    "uri",
    "idx",
];

/// A credential as its statements determine it.
pub(crate) struct SignedForm {
    /// With the `@context` as it is written.
    pub(crate) document: Object,
    pub(crate) type_iris: Vec<String>,
    pub(crate) places: Vec<StatementPlace>,
    pub(crate) has_blanks: bool,
}

/// Where one statement is in [`SignedForm::document`].
pub(crate) struct StatementPlace {
    pub(crate) path: ClaimPath,
    /// The parts of the document as written that make the statement.
    pub(crate) written: Vec<ClaimPath>,
    /// It is a type or an item of a list, and so goes wherever its node or list goes.
    pub(crate) is_attached: bool,
}

pub(crate) fn read(cx: &Context, contexts: &Contexts, written: &Object) -> Result<SignedForm> {
    let expanded = expand(contexts, written)?;
    let graph = Graph::of(&expanded)?;
    if graph.has_other_possible_root(CREDENTIAL_TYPE) {
        return Err(ambiguous("two credentials each contain the other"));
    }
    let available = contexts.with_supplied(cx)?;
    let known = KnownContexts::new(cx, &available, &graph);
    let mut reader = Reader::new(&graph, known);
    let mut document = Object::from_iter(written.get("@context").map(|context| ("@context".into(), context.clone())));
    document.extend(reader.root()?);

    let place = |(statement, path, is_attached): (&Statement, ClaimPath, bool)| {
        let parts = statement.parts.iter().filter_map(|part| expanded.parts.get(*part));
        StatementPlace { path, written: parts.map(|part| part.path.clone()).collect(), is_attached }
    };
    let type_iris = graph.about(graph.root).filter_map(Statement::type_iri).map(str::to_owned).collect();
    let places = reader.places.into_iter().map(place).collect();
    Ok(SignedForm { document, type_iris, places, has_blanks: !expanded.blanks.is_empty() })
}

/// With every IRI under its own name, as for a proof's options, whose terms no context has a say in.
pub(crate) fn read_by_own_names(expanded: &Expanded) -> Result<Object> {
    Reader::new(&Graph::of(expanded)?, KnownContexts::none(&Contexts::default())).root()
}

struct Reader<'a> {
    graph: &'a Graph<'a>,
    known: KnownContexts<'a>,
    path: ClaimPath,
    /// How many lists enclose `path`.
    lists: usize,
    /// For the paths in `places`.
    bytes: Budget,
    places: Vec<(&'a Statement<'a>, ClaimPath, bool)>,
}

/// One property of a node.
struct Property<'a> {
    iri: &'a str,
    name: &'a str,
    /// The node's scope.
    scope: &'a Arc<Scope>,
    /// A known context gives it that name.
    is_known: bool,
}

impl<'a> Reader<'a> {
    fn new(graph: &'a Graph<'a>, known: KnownContexts<'a>) -> Self {
        Self { graph, known, path: ClaimPath::default(), lists: 0, bytes: expanded_bytes(), places: Vec::new() }
    }

    fn root(&mut self) -> Result<Object> {
        let graph = self.graph;
        let scope = self.known.root.clone();
        let is_own_subject = graph.about(graph.root).any(|statement| graph.is_own_subject(statement));
        self.node(graph.root, &scope, |statement| !is_own_subject || is_about_credential(statement))
    }

    /// With those of its statements that are `wanted`.
    fn node(
        &mut self,
        subject: Subject<'a>,
        outer: &Arc<Scope>,
        wanted: impl Fn(&Statement) -> bool,
    ) -> Result<Object> {
        let statements = self.graph.about(subject).filter(|statement| wanted(statement));
        let (types, others): (Vec<_>, Vec<_>) = statements.partition(|statement| statement.type_iri().is_some());
        let mut members = Object::from_iter(subject.node.as_iri().map(|id| ("id".to_owned(), id.into())));

        let type_iris: Vec<&str> = types.iter().filter_map(|statement| statement.type_iri()).collect();
        let type_names = self.known.names(outer, &type_iris, Kind::Type);
        let scope = self.known.within_types(outer, type_names.iter().zip(type_iris));
        let is_array = self.path.0.is_empty() || types.len() > 1;
        for (index, statement) in types.into_iter().enumerate() {
            let path = self.path.child("type");
            self.bytes.spend(path_bytes(&path))?;
            self.places.push((statement, if is_array { path.child(index) } else { path }, true));
        }
        let type_names = type_names.into_iter().map(Value::from).collect();
        if let Some(types) = one_or_array(type_names, is_array) {
            members.insert("type".to_owned(), types);
        }

        let mut iris = Vec::new();
        let mut by_property: HashMap<&str, Vec<&Statement>> = HashMap::new();
        for statement in others {
            if !by_property.contains_key(statement.predicate) {
                iris.push(statement.predicate);
            }
            by_property.entry(statement.predicate).or_default().push(statement);
        }
        let kind = if self.path.0.is_empty() { Kind::CredentialProperty } else { Kind::Property };
        for (name, iri) in self.known.names(&scope, &iris, kind).into_iter().zip(iris) {
            let is_known = scope.expand(&name).is_some_and(|meant| meant == iri) && name != iri;
            let property = Property { iri, name: &name, scope: &scope, is_known };
            let statements = by_property.remove(iri).unwrap_or_default();
            let value = self.within(name.as_str(), |reader| reader.member(&property, &statements))?;
            members.insert(name, value);
        }
        Ok(members)
    }

    fn member(&mut self, property: &Property<'_>, statements: &[&'a Statement<'a>]) -> Result<Value> {
        if property.has_container(ContainerKind::Language)
            && let Some(map) = values::language_map(property, statements.iter().map(|statement| statement.object))
        {
            self.bytes.spend(statements.len().saturating_mul(path_bytes(&self.path)))?;
            self.places.extend(statements.iter().map(|statement| (*statement, self.path.clone(), self.lists > 0)));
            return Ok(map);
        }
        if statements.len() > 1 && self.is_in_status_or_key() && ONE_PER_ENTRY.contains(&property.name) {
            return Err(ambiguous("two status entries are one node"));
        }
        let is_array = statements.len() > 1 || property.has_container(ContainerKind::Set);
        let mut found = Vec::new();
        for (index, statement) in statements.iter().enumerate() {
            found.push(if is_array {
                self.within(index, |reader| reader.value(property, statement))?
            } else {
                self.value(property, statement)?
            });
        }
        Ok(one_or_array(found, is_array).unwrap_or_default())
    }

    fn value(&mut self, property: &Property<'_>, statement: &'a Statement<'a>) -> Result<Value> {
        self.places.push((statement, self.path.clone(), self.lists > 0));
        if let Some(cells) = self.graph.list(statement) {
            self.lists += 1;
            let mut items = Vec::new();
            for (index, (first, rest)) in cells.into_iter().enumerate() {
                self.places.push((rest, self.path.clone(), true));
                items.push(self.within(index, |reader| reader.value(property, first))?);
            }
            self.lists -= 1;
            return Ok(items.into());
        }
        if self.graph.is_own_subject(statement) {
            return self.node(self.graph.root, property.scope, |it| !is_about_credential(it)).map(Value::Object);
        }
        if let Some(subject) = self.graph.described_at(statement) {
            // A type's context reaches no nested node.
            let outer = property.scope.previous.as_ref().unwrap_or(property.scope);
            let scope = self.scope_under(property, outer);
            return self.node(subject, &scope, |_| true).map(Value::Object);
        }
        let is_acted_on = self.is_in_status_or_key();
        if is_acted_on
            && self.graph.is_described(statement)
            && standard_name(property.iri) != Some("statusListCredential")
        {
            return Err(ambiguous("a status entry or a key has the `id` of another node"));
        }
        let scope = self.scope_under(property, property.scope);
        // A default language in the issuer's context tags an index or a date as it does any text.
        let is_data = is_acted_on || standard_name(property.iri).is_some() || ENVELOPE_MEMBERS.contains(&property.name);
        if is_data && let Some(text) = values::text_in_language(statement.object) {
            return Ok(text);
        }
        Ok(values::leaf(property, &scope, statement.object))
    }

    fn is_in_status_or_key(&self) -> bool {
        matches!(self.path.keys().next(), Some("credentialStatus" | "status" | "cnf"))
    }

    fn scope_under(&mut self, property: &Property<'_>, base: &Arc<Scope>) -> Arc<Scope> {
        if property.is_known {
            self.known.scoped(base, property.scope, property.name, Origin::Property)
        } else {
            base.clone()
        }
    }

    fn within<T>(&mut self, step: impl Into<Segment>, visit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.path.0.len() == MAX_DEPTH {
            return Err(too_deep());
        }
        self.path.0.push(step.into());
        self.bytes.spend(path_bytes(&self.path))?;
        let visited = visit(self)?;
        self.path.0.pop();
        Ok(visited)
    }
}

impl Property<'_> {
    fn has_container(&self, kind: ContainerKind) -> bool {
        self.is_known && self.scope.term(self.name).is_some_and(|term| term.container.contains(kind))
    }
}

/// Of a node that is both a credential and its subject.
fn is_about_credential(statement: &Statement) -> bool {
    statement.type_iri().is_some()
        || standard_name(statement.predicate).is_some()
        || ENVELOPE_MEMBERS.contains(&local_name(statement.predicate))
}

/// One value by itself, unless an array is called for. None for no values.
fn one_or_array(mut values: Vec<Value>, is_array: bool) -> Option<Value> {
    if is_array && !values.is_empty() { Some(values.into()) } else { values.pop() }
}

impl Node {
    fn as_iri(&self) -> Option<&str> {
        self.text().strip_prefix('<')?.strip_suffix('>')
    }
}

#[cfg(test)]
mod rewriting;
#[cfg(test)]
mod tests;
