//! Expansion (JSON-LD 1.1 API §5.1) and conversion to RDF (§8.1), in one strict pass.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use json_ld::syntax::ContainerKind;
use json_ld::{Container, Type};
use serde_json::Value;

use super::names::{RDF, ambiguous, check_envelope_name, identifier, standard_name, vocabulary_iri};
use super::renaming::{Aliases, without_terms};
use super::scope::{Origin, Scope, Scopes};
use super::{Contexts, literal, unsigned_data};
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::budget::Budget;
use crate::format::ldp_vc::rdf::{Node, Quad};
use crate::format::{ClaimPath, Segment};

/// The longest path from the root of a document to a value.
pub(super) const MAX_DEPTH: usize = 64;
/// The most statements in one document.
const MAX_STATEMENTS: usize = 50_000;
/// The most bytes in all statements and their paths. A long identifier counts in each statement about it.
const MAX_EXPANDED_BYTES: usize = 40 << 20;

/// A document as RDF.
pub(crate) struct Expanded {
    /// Each with the position in `parts` of the part that states it. Two parts may state the same.
    pub(crate) quads: Vec<(Quad, usize)>,
    /// In document order, the root first.
    pub(crate) parts: Vec<Part>,
    /// The members and elements that are `null` or `[]`, in document order. They state nothing, so anyone can add one.
    pub(crate) blanks: Vec<ClaimPath>,
}

/// A member or an array element that can be left out without changing what the rest states.
/// A node's `@context`, `id` and `type` are none, nor is anything inside a literal or a list.
pub(crate) struct Part {
    pub(crate) path: ClaimPath,
    pub(crate) parent: usize,
}

impl Expanded {
    pub(crate) fn all(&self) -> Vec<&Quad> {
        self.quads.iter().map(|(quad, _)| quad).collect()
    }
}

pub(crate) fn expand(contexts: &Contexts, document: &Object) -> Result<Expanded> {
    let mut walk = Walk {
        scopes: Scopes::new(contexts),
        statements: Budget::new(MAX_STATEMENTS, ErrorCode::JsonLdTooLarge, "the document makes too many statements"),
        bytes: expanded_bytes(),
        found: Expanded {
            quads: Vec::new(),
            parts: vec![Part { path: ClaimPath::default(), parent: 0 }],
            blanks: Vec::new(),
        },
        path: ClaimPath::default(),
        blank_nodes: 0,
        described: HashSet::new(),
        predicates: HashMap::new(),
        aliases: Aliases::default(),
    };
    let position = Position { graph: None, part: 0, in_list: false, is_standard: true };
    let scope = walk.scopes.empty();
    // An error leaves the path at the member that caused it.
    walk.node(document, scope, &position).map_err(|error| error.with_pointer(walk.path.pointer()))?;
    Ok(walk.found)
}

pub(super) fn expanded_bytes() -> Budget {
    Budget::new(MAX_EXPANDED_BYTES, ErrorCode::JsonLdTooLarge, "the document is too large once it is expanded")
}

pub(super) fn path_bytes(path: &ClaimPath) -> usize {
    let size = |step: &Segment| size_of::<Segment>() + if let Segment::Key(key) = step { key.len() } else { 0 };
    path.0.iter().map(size).sum()
}

pub(super) fn too_deep() -> Error {
    Error::limit(ErrorCode::JsonLdTooDeep, format!("the document is nested more than {MAX_DEPTH} deep"))
}

struct Walk<'a> {
    scopes: Scopes<'a>,
    statements: Budget,
    bytes: Budget,
    found: Expanded,
    path: ClaimPath,
    blank_nodes: usize,
    /// The nodes, by graph, that have had standard properties.
    described: HashSet<(Option<Node>, Node)>,
    predicates: HashMap<&'static str, Node>,
    aliases: Aliases,
}

#[derive(Clone)]
struct Position {
    graph: Option<Node>,
    part: usize,
    in_list: bool,
    /// A node here is one that the wallet reads: the root, or the value of a standard property.
    is_standard: bool,
}

/// One member of a node.
struct Property<'a> {
    scope: &'a Arc<Scope>,
    key: &'a str,
}

impl Walk<'_> {
    fn node(&mut self, members: &Object, mut outer: Arc<Scope>, position: &Position) -> Result<Node> {
        if let Some(context) = members.get("@context") {
            self.path.0.push("@context".into());
            let inner = self.scopes.local(&outer, context)?;
            if let Some(rest) = without_terms(context) {
                let rest = self.scopes.local(&outer, &rest)?;
                self.aliases.declare(context, &rest, &inner);
            }
            outer = inner;
            self.path.0.pop();
        }
        let types = keyword_member(members, &outer, "@type", position)?;
        let mut names: Vec<&str> =
            one_or_many(types.map(|(_, types)| types)).iter().filter_map(Value::as_str).collect();
        names.sort_unstable();
        let scope = names
            .iter()
            .try_fold(outer.clone(), |scope, name| self.scopes.scoped(&scope, &outer, name, Origin::Type))?;

        let id = keyword_member(members, &scope, "@id", position)?;
        let subject = match id {
            None => self.new_blank_node(),
            Some((key, id)) => {
                self.within(key, |_| Ok(Node::iri(identifier(&scope, id.as_str().unwrap_or_default())?)))?
            }
        };
        if let Some((key, types)) = types {
            self.within(key, |walk| walk.types(&subject, types, &outer, position))?;
        }
        let mut has_standard = false;
        let is_read = |key: &str| key == "@context" || [id, types].iter().flatten().any(|(read, _)| *read == key);
        for (key, value) in members.iter().filter(|(key, _)| !is_read(key)) {
            let property = Property { scope: &scope, key };
            has_standard |= self.within(key.as_str(), |walk| walk.member(&subject, &property, value, position))?;
        }
        // Otherwise an expiry date could move to wherever else the credential's `id` is mentioned.
        if has_standard && !self.described.insert((position.graph.clone(), subject.clone())) {
            return Err(ambiguous("the standard properties of one node are spread over several objects"));
        }
        Ok(subject)
    }

    fn types(&mut self, subject: &Node, types: &Value, scope: &Scope, position: &Position) -> Result<()> {
        let mut seen = HashSet::new();
        let predicate = self.rdf("type");
        for name in one_or_many(Some(types)) {
            let name = name.as_str().ok_or_else(|| unsigned_data("a type is not a string"))?;
            let iri = vocabulary_iri(scope, name)?;
            self.aliases.check(scope, subject, name, &iri)?;
            self.add_statement(subject, &predicate, reject_repeated(&mut seen, Node::iri(&iri))?, position)?;
        }
        if seen.is_empty() { Err(unsigned_data("a type is empty")) } else { Ok(()) }
    }

    /// Tells whether it is a standard property.
    fn member(&mut self, subject: &Node, property: &Property, value: &Value, position: &Position) -> Result<bool> {
        let Property { scope, key } = *property;
        if scope.expand(key).is_some_and(|expanded| expanded.starts_with('@')) {
            return Err(unsupported("this JSON-LD keyword, or another name for it,"));
        }
        let iri = vocabulary_iri(scope, key)?;
        check_envelope_name(&self.path.0, &iri)?;
        if iri.strip_prefix(RDF) == Some("type") {
            return Err(ambiguous("a type is written as a property"));
        }
        let definition = scope.term(key);
        let container = definition.map_or(Container::None, |definition| definition.container);
        let is_json = definition.is_some_and(|definition| definition.typ == Some(Type::Json));
        let is_empty = !container.contains(ContainerKind::List) && one_or_many(Some(value)).iter().all(Value::is_null);
        if !is_json && (value.is_null() || is_empty) {
            self.record_blank()?;
            return Ok(false);
        }
        self.aliases.check(scope, subject, key, &iri)?;
        let position = Position { is_standard: standard_name(&iri).is_some(), ..self.part(position)? };
        let predicate = Node::iri(&iri);
        let is_map = [ContainerKind::Index, ContainerKind::Id, ContainerKind::Type]
            .into_iter()
            .any(|kind| container.contains(kind));
        let mut seen = HashSet::new();
        let mut add_statement = |walk: &mut Self, object, position: &Position| {
            walk.add_statement(subject, &predicate, reject_repeated(&mut seen, object)?, position)
        };

        match value {
            _ if is_json => add_statement(self, literal::json(value)?, &position)?,
            Value::Object(_) if is_map => return Err(unsupported("an index, id or type map")),
            Value::Object(texts) if container.contains(ContainerKind::Language) => {
                for object in language_map(property, texts)? {
                    add_statement(self, object, &position)?;
                }
            }
            _ if container.contains(ContainerKind::List) && value.get("@list").is_none() => {
                let list = self.list(one_or_many(Some(value)), property, &position)?;
                add_statement(self, list, &position)?;
            }
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.within(index, |walk| {
                        if item.is_null() {
                            return walk.record_blank();
                        }
                        let position = walk.part(&position)?;
                        let object = walk.contained(item, property, container, &position)?;
                        add_statement(walk, object, &position)
                    })?;
                }
            }
            _ => {
                let object = self.contained(value, property, container, &position)?;
                add_statement(self, object, &position)?;
            }
        }
        Ok(position.is_standard)
    }

    /// One value of a property, in a graph of its own if the container asks for that.
    fn contained(
        &mut self,
        value: &Value,
        property: &Property,
        container: Container,
        position: &Position,
    ) -> Result<Node> {
        if !container.contains(ContainerKind::Graph) {
            return self.element(value, property, position);
        }
        let graph = self.new_blank_node();
        let before = self.found.quads.len();
        if value.is_object() && value.get("@list").is_none() {
            self.element(value, property, &Position { graph: Some(graph.clone()), ..position.clone() })?;
        }
        if self.found.quads.len() == before { Err(unsigned_data("a graph holds no statement")) } else { Ok(graph) }
    }

    fn element(&mut self, value: &Value, property: &Property, position: &Position) -> Result<Node> {
        let Property { scope, key } = *property;
        // A type's context reaches its node's literals and references, and no nested node.
        let is_node = value.as_object().is_some_and(|members| {
            let is_reference = members.len() == 1 && members.keys().all(|key| is_alias(scope, key, "@id"));
            !is_reference && !members.contains_key("@value")
        });
        let base = scope.previous.as_ref().filter(|_| is_node).unwrap_or(scope);
        let inner = self.scopes.scoped(base, scope, key, Origin::Property)?;
        match value {
            Value::Array(_) => Err(unsigned_data("arrays are nested")),
            Value::Object(members) => match (members.get("@value"), members.get("@list")) {
                (Some(value), _) => literal::value_object(&inner, members, value),
                (_, Some(Value::Array(items))) if members.len() == 1 => {
                    self.within("@list", |walk| walk.list(items, &Property { scope: &inner, key }, position))
                }
                _ => self.node(members, inner, position),
            },
            _ => literal::scalar(&inner, key, value),
        }
    }

    fn list(&mut self, items: &[Value], property: &Property, position: &Position) -> Result<Node> {
        let position = Position { in_list: true, ..position.clone() };
        let first = self.rdf("first");
        let rest = self.rdf("rest");
        let mut tail = self.rdf("nil");
        let is_list =
            property.scope.term(property.key).is_some_and(|term| term.container.contains(ContainerKind::List));
        for (index, item) in items.iter().enumerate().rev() {
            let object = self.within(index, |walk| match item {
                Value::Array(inner) if is_list => walk.list(inner, property, &position),
                _ => walk.element(item, property, &position),
            })?;
            let cell = self.new_blank_node();
            self.add_statement(&cell, &first, object, &position)?;
            self.add_statement(&cell, &rest, tail, &position)?;
            tail = cell;
        }
        Ok(tail)
    }

    fn within<T>(&mut self, step: impl Into<Segment>, visit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.path.0.len() == MAX_DEPTH {
            return Err(too_deep());
        }
        self.path.0.push(step.into());
        let visited = visit(self)?;
        self.path.0.pop();
        Ok(visited)
    }

    fn record_blank(&mut self) -> Result<()> {
        self.bytes.spend(path_bytes(&self.path))?;
        self.found.blanks.push(self.path.clone());
        Ok(())
    }

    /// Starts a part at the current path.
    fn part(&mut self, position: &Position) -> Result<Position> {
        if position.in_list {
            return Ok(position.clone());
        }
        self.bytes.spend(path_bytes(&self.path))?;
        self.found.parts.push(Part { path: self.path.clone(), parent: position.part });
        Ok(Position { part: self.found.parts.len() - 1, ..position.clone() })
    }

    fn add_statement(&mut self, subject: &Node, predicate: &Node, object: Node, position: &Position) -> Result<()> {
        let quad =
            Quad { subject: subject.clone(), predicate: predicate.clone(), object, graph: position.graph.clone() };
        self.statements.spend(1)?;
        self.bytes.spend(quad.size())?;
        self.found.quads.push((quad, position.part));
        Ok(())
    }

    fn new_blank_node(&mut self) -> Node {
        self.blank_nodes += 1;
        Node::Blank(self.blank_nodes)
    }

    fn rdf(&mut self, name: &'static str) -> Node {
        self.predicates.entry(name).or_insert_with(|| Node::iri(&format!("{RDF}{name}"))).clone()
    }
}

/// The member that is the node's `@id` or `@type`. Any other member for it is refused later.
fn keyword_member<'a>(
    members: &'a Object,
    scope: &Scope,
    keyword: &str,
    position: &Position,
) -> Result<Option<(&'a str, &'a Value)>> {
    let plain = members.get_key_value(keyword.trim_start_matches('@')).filter(|(key, _)| is_alias(scope, key, keyword));
    match members.get_key_value(keyword) {
        Some(_) if position.is_standard => Err(ambiguous("`id` or `type` is written as a keyword")),
        as_keyword => Ok(plain.or(as_keyword).map(|(key, value)| (key.as_str(), value))),
    }
}

fn is_alias(scope: &Scope, key: &str, keyword: &str) -> bool {
    scope.expand(key).is_some_and(|expanded| expanded == keyword)
}

fn language_map(property: &Property, texts: &Object) -> Result<Vec<Node>> {
    let direction = literal::direction(property.scope, property.key);
    let is_texts = |value: &Value| {
        let items = one_or_many(Some(value));
        !items.is_empty() && items.iter().all(Value::is_string)
    };
    if texts.is_empty() || !texts.values().all(is_texts) {
        return Err(unsigned_data("a language map holds something other than strings"));
    }
    let mut found = Vec::new();
    for (language, value) in texts {
        for text in one_or_many(Some(value)).iter().filter_map(Value::as_str) {
            found.push(literal::tagged(text, Some(language.as_str()).filter(|tag| *tag != "@none"), direction)?);
        }
    }
    Ok(found)
}

/// RDF has each statement once, so anyone could add a repetition.
fn reject_repeated(seen: &mut HashSet<Node>, object: Node) -> Result<Node> {
    if seen.insert(object.clone()) { Ok(object) } else { Err(unsigned_data("a value is repeated")) }
}

fn unsupported(what: &str) -> Error {
    Error::unsupported(
        ErrorCode::UnsupportedJsonLd,
        format!("{what} is not supported here: it can hide or move a claim"),
    )
}
