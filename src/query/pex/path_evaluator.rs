//! Applying a parsed JSONPath (RFC 9535).
//!
//! The parser's library can do that too, but it neither bounds its work nor tells which values a
//! filter read, and those must be disclosed for the verifier to reach the same result.

use std::cell::RefCell;

use jsonpath_rust::parser::model::{Segment, Selector};
use serde_json::Value;

use super::path::name;
use crate::error::Result;
use crate::format::is_leaf;
use crate::query::budget::BYTES_PER_STEP;
use crate::query::claim_reads::ReadKind;
use crate::query::view::{PathStep, SharedState, is_withheld_element};

/// A value that a path has reached.
#[derive(Clone)]
pub(super) struct Node<'a> {
    pub(super) value: &'a Value,
    pub(super) location: Vec<PathStep<'a>>,
    /// What the filters on the way have read.
    pub(super) tested: Tested<'a>,
}

pub(super) type PathReads<'a> = Vec<(Vec<PathStep<'a>>, ReadKind)>;
pub(super) type Tested<'a> = Vec<Vec<PathStep<'a>>>;

pub(super) struct PathEvaluator<'a> {
    pub(super) root: &'a Value,
    pub(super) shared: &'a SharedState,
    /// All that was looked at on the way, whether or not it led to a result.
    pub(super) reads: RefCell<PathReads<'a>>,
}

impl<'a> Node<'a> {
    pub(super) fn root(value: &'a Value) -> Self {
        Self { value, location: Vec::new(), tested: Vec::new() }
    }
}

impl<'a> PathEvaluator<'a> {
    pub(super) fn select(&self, mut segments: &'a [Segment], mut start: Node<'a>) -> Result<Vec<Node<'a>>> {
        // Most paths are only names, and need no list of nodes.
        while let Some((first, rest)) = segments.split_first()
            && let Some(key) = name(first)
        {
            self.shared.budget.spend(1 + key.len() / BYTES_PER_STEP)?;
            start.location.push(PathStep::Key(key));
            let Some(value) = start.value.get(key) else {
                self.log_read(start.location, ReadKind::Absent)?;
                return Ok(Vec::new());
            };
            start.value = value;
            segments = rest;
        }
        let mut nodes = vec![start];
        for segment in segments {
            self.shared.budget.spend(1)?;
            for node in std::mem::take(&mut nodes) {
                self.apply(segment, &node, &mut nodes)?;
            }
        }
        Ok(nodes)
    }

    fn apply(&self, segment: &'a Segment, node: &Node<'a>, found: &mut Vec<Node<'a>>) -> Result<()> {
        match segment {
            Segment::Selector(selector) => self.apply_selector(selector, node, found),
            Segment::Selectors(selectors) => {
                selectors.iter().try_for_each(|selector| self.apply_selector(selector, node, found))
            }
            Segment::Descendant(inner) => {
                let before = found.len();
                self.descend(inner, node, found)?;
                match name(inner) {
                    Some(key) if found.len() == before => self.log_absent(node, PathStep::Key(key)),
                    _ => Ok(()),
                }
            }
        }
    }

    fn descend(&self, segment: &'a Segment, node: &Node<'a>, found: &mut Vec<Node<'a>>) -> Result<()> {
        match name(segment) {
            // It says nothing that most of the values on the way lack this name.
            Some(key) => found.extend(self.member_if_any(node, key)?),
            None => self.apply(segment, node, found)?,
        }
        self.children(node)?.iter().try_for_each(|child| self.descend(segment, child, found))
    }

    fn apply_selector(&self, selector: &'a Selector, node: &Node<'a>, found: &mut Vec<Node<'a>>) -> Result<()> {
        self.shared.budget.spend(1)?;
        let before = found.len();
        match selector {
            Selector::Name(key) => found.extend(self.member(node, key)?),
            Selector::Index(index) => found.extend(self.element(node, *index)?),
            Selector::Wildcard => found.extend(self.children(node)?),
            Selector::Slice(start, end, step) => {
                for index in slice(node.value.as_array().map_or(0, Vec::len), *start, *end, step.unwrap_or(1)) {
                    found.extend(self.element(node, index)?);
                }
            }
            Selector::Filter(filter) => {
                for mut child in self.children(node)? {
                    let mut tested = Vec::new();
                    if self.holds(filter, &child, &mut tested)? {
                        child.tested.extend(tested);
                        found.push(child);
                    }
                }
            }
        }
        // An empty result reveals how little is in the node.
        let has_no_children = matches!(selector, Selector::Wildcard | Selector::Filter(_)) && is_leaf(node.value);
        if has_no_children || (found.len() == before && matches!(selector, Selector::Slice(..))) {
            self.log_read(node.location.clone(), ReadKind::Selected)?;
        }
        Ok(())
    }

    pub(super) fn log_read(&self, location: Vec<PathStep<'a>>, read: ReadKind) -> Result<()> {
        self.shared.budget.spend(4 + 2 * location.len())?;
        self.reads.borrow_mut().push((location, read));
        Ok(())
    }

    fn log_absent(&self, node: &Node<'a>, step: PathStep<'a>) -> Result<()> {
        self.log_read([node.location.as_slice(), &[step]].concat(), ReadKind::Absent)
    }

    /// A copy of a node, paid for.
    pub(super) fn copy(&self, node: &Node<'a>) -> Result<Node<'a>> {
        let tested: usize = node.tested.iter().map(|location| 4 + 2 * location.len()).sum();
        self.shared.budget.spend(16 + 2 * node.location.len() + tested)?;
        Ok(node.clone())
    }

    fn child(&self, node: &Node<'a>, step: PathStep<'a>, value: &'a Value) -> Result<Node<'a>> {
        let mut child = Node { value, ..self.copy(node)? };
        child.location.push(step);
        Ok(child)
    }

    pub(super) fn member(&self, node: &Node<'a>, key: &'a str) -> Result<Option<Node<'a>>> {
        let member = self.member_if_any(node, key)?;
        if member.is_none() {
            self.log_absent(node, PathStep::Key(key))?;
        }
        Ok(member)
    }

    fn member_if_any(&self, node: &Node<'a>, key: &'a str) -> Result<Option<Node<'a>>> {
        self.shared.budget.spend(1 + key.len() / BYTES_PER_STEP)?;
        node.value.get(key).map(|value| self.child(node, PathStep::Key(key), value)).transpose()
    }

    pub(super) fn element(&self, node: &Node<'a>, index: i64) -> Result<Option<Node<'a>>> {
        let found = node.value.as_array().and_then(|items| {
            let distance = usize::try_from(index.unsigned_abs()).ok()?;
            let index = if index < 0 { items.len().checked_sub(distance)? } else { distance };
            Some((index, items.get(index)?))
        });
        match (found, usize::try_from(index)) {
            (Some((_, value)), _) if is_withheld_element(value) => Ok(None),
            (Some((index, value)), _) => self.child(node, PathStep::Index(index), value).map(Some),
            (None, Ok(index)) => {
                self.log_absent(node, PathStep::Index(index))?;
                Ok(None)
            }
            (None, Err(_)) => {
                self.log_read(node.location.clone(), ReadKind::Selected)?;
                Ok(None)
            }
        }
    }

    fn children(&self, node: &Node<'a>) -> Result<Vec<Node<'a>>> {
        match node.value {
            Value::Object(members) => {
                members.iter().map(|(key, value)| self.child(node, PathStep::Key(key), value)).collect()
            }
            Value::Array(items) => {
                let elements = items.iter().enumerate().filter(|(_, value)| !is_withheld_element(value));
                elements.map(|(index, value)| self.child(node, PathStep::Index(index), value)).collect()
            }
            _ => Ok(Vec::new()),
        }
    }
}

/// The positions that a slice selects (RFC 9535, section 2.3.4.2.2).
fn slice(length: usize, start: Option<i64>, end: Option<i64>, step: i64) -> impl Iterator<Item = i64> {
    let length = i64::try_from(length).unwrap_or(i64::MAX);
    let (low, high) = if step < 0 { (-1, length - 1) } else { (0, length) };
    let place = |index: i64| if index < 0 { index.saturating_add(length) } else { index }.clamp(low, high);
    let (first, last) = if step < 0 { (high, low) } else { (low, high) };
    let first = start.map_or(first, place);
    let last = end.map_or(last, place);
    std::iter::successors(Some(first), move |index| index.checked_add(step))
        .take_while(move |index| (step > 0 && *index < last) || (step < 0 && *index > last))
}
