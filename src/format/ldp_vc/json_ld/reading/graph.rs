//! A document's statements by subject, and the one place at which each node is described.

use std::collections::{HashMap, HashSet, VecDeque};

use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::json_ld::Expanded;
use crate::format::ldp_vc::json_ld::names::RDF;
use crate::format::ldp_vc::rdf::Node;

const CREDENTIAL_SUBJECT: &str = "https://www.w3.org/2018/credentials#credentialSubject";

/// A node in one graph.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Subject<'a> {
    graph: Option<&'a Node>,
    pub(super) node: &'a Node,
}

pub(super) struct Statement<'a> {
    subject: Subject<'a>,
    pub(super) predicate: &'a str,
    pub(super) object: &'a Node,
    /// The positions of the parts that make it.
    pub(super) parts: Vec<usize>,
}

pub(super) struct Graph<'a> {
    pub(super) root: Subject<'a>,
    /// Each once, in the order in which they are written.
    statements: HashMap<Subject<'a>, Vec<Statement<'a>>>,
    /// The outermost node of each named graph.
    graph_roots: HashMap<&'a Node, Subject<'a>>,
    /// For each node, the subject and predicate of the statement under which it is described.
    places: HashMap<Subject<'a>, (Subject<'a>, &'a str)>,
}

impl<'a> Statement<'a> {
    pub(super) fn type_iri(&self) -> Option<&'a str> {
        self.object.as_iri().filter(|_| self.is_rdf("type"))
    }

    fn is_rdf(&self, name: &str) -> bool {
        self.predicate.strip_prefix(RDF) == Some(name)
    }
}

impl<'a> Graph<'a> {
    pub(super) fn of(expanded: &'a Expanded) -> Result<Self> {
        let mut statements: HashMap<Subject, Vec<Statement>> = HashMap::new();
        let mut positions = HashMap::new();
        // A node's statement comes after those about the nodes in it.
        let mut roots = HashMap::new();
        for (quad, part) in &expanded.quads {
            let subject = Subject { graph: quad.graph.as_ref(), node: &quad.subject };
            let predicate = quad.predicate.as_iri().unwrap_or_default();
            let about = statements.entry(subject).or_default();
            let position = *positions.entry((subject, predicate, &quad.object)).or_insert(about.len());
            match about.get_mut(position) {
                Some(repeated) => repeated.parts.push(*part),
                None => about.push(Statement { subject, predicate, object: &quad.object, parts: vec![*part] }),
            }
            roots.insert(subject.graph, subject);
        }
        let root =
            *roots.get(&None).ok_or_else(|| Error::invalid(ErrorCode::InvalidJsonLd, "it makes no statement"))?;
        let graph_roots = roots.into_iter().filter_map(|(name, root)| Some((name?, root))).collect();
        let mut graph = Self { root, statements, graph_roots, places: HashMap::new() };
        graph.places = graph.find_places();
        Ok(graph)
    }

    pub(super) fn about(&self, subject: Subject<'a>) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.get(&subject).into_iter().flatten()
    }

    pub(super) fn all_types(&self) -> Vec<&'a str> {
        self.all(Statement::type_iri)
    }

    pub(super) fn all_properties(&self) -> Vec<&'a str> {
        self.all(|statement| Some(statement.predicate))
    }

    /// Sorted, and each once.
    fn all(&self, iri: impl Fn(&Statement<'a>) -> Option<&'a str>) -> Vec<&'a str> {
        let mut iris: Vec<&str> = self.statements.values().flatten().filter_map(iri).collect();
        iris.sort_unstable();
        iris.dedup();
        iris
    }

    /// Whether this says that the credential is its own subject, as when both have one `id`.
    pub(super) fn is_own_subject(&self, statement: &Statement<'a>) -> bool {
        statement.subject == self.root
            && statement.predicate == CREDENTIAL_SUBJECT
            && self.target(statement) == self.root
    }

    /// The node that the statement leads to, if it is described there. Elsewhere it is only named.
    pub(super) fn described_at(&self, statement: &Statement<'a>) -> Option<Subject<'a>> {
        let target = self.target(statement);
        let is_here = self.places.get(&target) == Some(&(statement.subject, statement.predicate));
        (is_here || matches!(statement.object, Node::Blank(_))).then_some(target)
    }

    /// Whether anything is stated of the node that the statement leads to.
    pub(super) fn is_described(&self, statement: &Statement<'a>) -> bool {
        self.statements.contains_key(&self.target(statement))
    }

    /// The `rdf:first` and `rdf:rest` of each item, if the statement leads to a list.
    pub(super) fn list(&self, statement: &Statement<'a>) -> Option<Vec<(&Statement<'a>, &Statement<'a>)>> {
        let mut cells = Vec::new();
        let mut cell = Subject { node: statement.object, ..statement.subject };
        // A blank node is written in one place, so these make no circle.
        while matches!(cell.node, Node::Blank(_)) {
            let [one, other] = self.statements.get(&cell)?.as_slice() else { return None };
            let is_cell = |(first, rest): &(&Statement, &Statement)| first.is_rdf("first") && rest.is_rdf("rest");
            let (first, rest) = [(one, other), (other, one)].into_iter().find(is_cell)?;
            cells.push((first, rest));
            cell.node = rest.object;
        }
        (cell.node.as_iri()?.strip_prefix(RDF) == Some("nil")).then_some(cells)
    }

    /// Whether another node of this type leads back to the root. Either could then be written as the outer one.
    pub(super) fn has_other_possible_root(&self, type_iri: &str) -> bool {
        let mut referrers: HashMap<Subject, Vec<Subject>> = HashMap::new();
        for statement in self.statements.values().flatten().filter(|statement| statement.type_iri().is_none()) {
            referrers.entry(self.target(statement)).or_default().push(statement.subject);
        }
        let mut seen = HashSet::from([self.root]);
        let mut waiting = vec![self.root];
        while let Some(subject) = waiting.pop() {
            waiting.extend(referrers.get(&subject).into_iter().flatten().filter(|referrer| seen.insert(**referrer)));
        }
        seen.remove(&self.root);
        seen.into_iter().any(|subject| self.about(subject).any(|statement| statement.type_iri() == Some(type_iri)))
    }

    fn target(&self, statement: &Statement<'a>) -> Subject<'a> {
        let named = self.graph_roots.get(statement.object).copied();
        named.unwrap_or(Subject { node: statement.object, ..statement.subject })
    }

    /// A node is described where it is nearest to the root, and as the credential's subject before all else.
    fn find_places(&self) -> HashMap<Subject<'a>, (Subject<'a>, &'a str)> {
        let mut places = HashMap::new();
        let mut waiting = VecDeque::from([self.root]);
        while let Some(subject) = waiting.pop_front() {
            let mut links: Vec<&Statement> = self.about(subject).filter(|it| it.type_iri().is_none()).collect();
            links.sort_by_key(|link| (link.predicate != CREDENTIAL_SUBJECT, link.predicate, link.object.as_iri()));
            for link in links {
                let target = self.target(link);
                if target != self.root && self.statements.contains_key(&target) && !places.contains_key(&target) {
                    places.insert(target, (subject, link.predicate));
                    waiting.push_back(target);
                }
            }
        }
        places
    }
}
