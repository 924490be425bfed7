//! RDF statements, as N-Quads write them.

use std::collections::HashMap;
use std::sync::Arc;

/// A label for each blank node, without its `_:`.
pub(super) type Labels = HashMap<usize, String>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Node {
    Blank(usize),
    /// An IRI or a literal, as canonical N-Quads write it.
    Text(Arc<str>),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Quad {
    pub(super) subject: Node,
    pub(super) predicate: Node,
    pub(super) object: Node,
    pub(super) graph: Option<Node>,
}

impl Node {
    pub(super) fn iri(iri: &str) -> Self {
        Self::Text(format!("<{iri}>").into())
    }

    /// `suffix` is `@language`, `^^<datatype>` or nothing.
    pub(super) fn literal(value: &str, suffix: &str) -> Self {
        let mut text = String::with_capacity(value.len() + suffix.len() + 2);
        text.push('"');
        for character in value.chars() {
            match character {
                '\u{8}' => text.push_str("\\b"),
                '\t' => text.push_str("\\t"),
                '\n' => text.push_str("\\n"),
                '\u{c}' => text.push_str("\\f"),
                '\r' => text.push_str("\\r"),
                '"' | '\\' => text.extend(['\\', character]),
                ..='\u{1f}' | '\u{7f}' => text.push_str(&format!("\\u{:04X}", u32::from(character))),
                _ => text.push(character),
            }
        }
        text.push('"');
        text.push_str(suffix);
        Self::Text(text.into())
    }

    pub(super) fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }
}

impl Quad {
    pub(super) fn size(&self) -> usize {
        self.nodes().map(|node| node.text().len()).sum()
    }

    /// As libraries wrote it before RDFC-1.0: of the control characters, only line ends are escaped.
    pub(super) fn with_raw_controls(&self) -> Self {
        let mut text = String::with_capacity(self.object.text().len());
        let mut rest = self.object.text();
        while let Some((plain, escape)) = rest.split_once('\\') {
            text.push_str(plain);
            let length = if escape.starts_with('u') { 5 } else { 1 };
            let (code, after) = escape.split_at_checked(length).unwrap_or((escape, ""));
            match (code, code.strip_prefix('u').and_then(|digits| u8::from_str_radix(digits, 16).ok())) {
                ("b", _) => text.push('\u{8}'),
                ("t", _) => text.push('\t'),
                ("f", _) => text.push('\u{c}'),
                (_, Some(control)) => text.push(control.into()),
                _ => text.extend(["\\", code]),
            }
            rest = after;
        }
        let object = if text.is_empty() { self.object.clone() } else { Node::Text((text + rest).into()) };
        Self { object, ..self.clone() }
    }

    /// One line of N-Quads.
    pub(super) fn line(&self, labels: &Labels) -> String {
        self.line_with(|blank| labels.get(&blank).map_or("", String::as_str))
    }

    pub(super) fn line_with<'a>(&self, label: impl Fn(usize) -> &'a str) -> String {
        let mut line = String::with_capacity(self.size() + 32);
        for node in self.nodes() {
            match node {
                Node::Blank(blank) => line.extend(["_:", label(*blank), " "]),
                Node::Text(text) => line.extend([text, " "]),
            }
        }
        line + ".\n"
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.subject, &self.predicate, &self.object].into_iter().chain(&self.graph)
    }

    /// Its blank nodes, each with the letter of its position.
    pub(super) fn blanks(&self) -> impl Iterator<Item = (char, usize)> {
        let positions = [('s', Some(&self.subject)), ('o', Some(&self.object)), ('g', self.graph.as_ref())];
        positions.into_iter().filter_map(|(position, node)| match node {
            Some(Node::Blank(blank)) => Some((position, *blank)),
            _ => None,
        })
    }
}

/// The statements under these labels, sorted, each once.
pub(super) fn lines(quads: &[&Quad], labels: &Labels) -> Vec<String> {
    let mut lines: Vec<String> = quads.iter().map(|quad| quad.line(labels)).collect();
    lines.sort_unstable();
    lines.dedup();
    lines
}
