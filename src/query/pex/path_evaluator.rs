//! Applying a parsed JSONPath (RFC 9535).
//!
//! The parser's library can do that too, but it neither bounds its work nor tells which values a
//! filter read, and those must be disclosed for the verifier to reach the same result.

use std::borrow::Cow;
use std::cell::RefCell;
use std::cmp::Ordering;

use jsonpath_rust::parser::model::{
    Comparable, Comparison, Filter, FilterAtom, FnArg, Literal, Segment, Selector, SingularQuery, SingularQuerySegment,
    Test, TestFunction,
};
use serde_json::Value;

use super::path::name;
use crate::error::Result;
use crate::format::is_leaf;
use crate::query::budget::{BYTES_PER_STEP, steps_to_read};
use crate::query::claim_reads::ReadKind;
use crate::query::view::{PathStep, SharedState, is_withheld_element, same_value};

/// A value that a path has reached.
#[derive(Clone)]
pub(super) struct Node<'a> {
    pub(super) value: &'a Value,
    pub(super) location: Vec<PathStep<'a>>,
    /// What the filters on the way have read.
    pub(super) tested: Tested<'a>,
}

pub(super) type PathReads<'a> = Vec<(Vec<PathStep<'a>>, ReadKind)>;
type Tested<'a> = Vec<Vec<PathStep<'a>>>;
/// `None` is the RFC's "Nothing".
type Operand<'a> = Option<Cow<'a, Value>>;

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
                return self.log_read(start.location, ReadKind::Absent).map(|()| Vec::new());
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
        // An empty result tells how little is in the node.
        let has_no_children = matches!(selector, Selector::Wildcard | Selector::Filter(_)) && is_leaf(node.value);
        if has_no_children || (found.len() == before && matches!(selector, Selector::Slice(..))) {
            self.log_read(node.location.clone(), ReadKind::Selected)?;
        }
        Ok(())
    }

    fn log_read(&self, location: Vec<PathStep<'a>>, read: ReadKind) -> Result<()> {
        self.shared.budget.spend(4 + 2 * location.len())?;
        self.reads.borrow_mut().push((location, read));
        Ok(())
    }

    fn log_absent(&self, node: &Node<'a>, step: PathStep<'a>) -> Result<()> {
        self.log_read([node.location.as_slice(), &[step]].concat(), ReadKind::Absent)
    }

    /// A filter has read the value at `location`.
    fn log_tested(&self, location: Vec<PathStep<'a>>, tested: &mut Tested<'a>) -> Result<()> {
        tested.push(location.clone());
        self.log_read(location, ReadKind::Compared)
    }

    /// A copy of a node, paid for.
    fn copy(&self, node: &Node<'a>) -> Result<Node<'a>> {
        let tested: usize = node.tested.iter().map(|location| 4 + 2 * location.len()).sum();
        self.shared.budget.spend(16 + 2 * node.location.len() + tested)?;
        Ok(node.clone())
    }

    fn child(&self, node: &Node<'a>, step: PathStep<'a>, value: &'a Value) -> Result<Node<'a>> {
        let mut child = Node { value, ..self.copy(node)? };
        child.location.push(step);
        Ok(child)
    }

    fn member(&self, node: &Node<'a>, key: &'a str) -> Result<Option<Node<'a>>> {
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

    fn element(&self, node: &Node<'a>, index: i64) -> Result<Option<Node<'a>>> {
        let found = node.value.as_array().and_then(|items| {
            let distance = usize::try_from(index.unsigned_abs()).ok()?;
            let index = if index < 0 { items.len().checked_sub(distance)? } else { distance };
            Some((index, items.get(index)?))
        });
        match (found, usize::try_from(index)) {
            (Some((_, value)), _) if is_withheld_element(value) => Ok(None),
            (Some((index, value)), _) => self.child(node, PathStep::Index(index), value).map(Some),
            (None, Ok(index)) => self.log_absent(node, PathStep::Index(index)).map(|()| None),
            (None, Err(_)) => self.log_read(node.location.clone(), ReadKind::Selected).map(|()| None),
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

    /// Adds to `tested` what it takes to see that the filter holds.
    fn holds(&self, filter: &'a Filter, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<bool> {
        self.shared.budget.spend(1)?;
        match filter {
            Filter::Or(alternatives) => {
                let before = tested.len();
                for alternative in alternatives {
                    tested.truncate(before);
                    if self.holds(alternative, current, tested)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            Filter::And(all) => {
                all.iter().try_fold(true, |so_far, each| Ok(so_far && self.holds(each, current, tested)?))
            }
            Filter::Atom(FilterAtom::Filter { expr, not }) => Ok(self.holds(expr, current, tested)? != *not),
            Filter::Atom(FilterAtom::Test { expr, not }) => Ok(*not
                != match &**expr {
                    Test::Function(function) => {
                        self.call(function, current, tested)?.as_deref() == Some(&Value::Bool(true))
                    }
                    query => !self.query(query, current, tested)?.is_empty(),
                }),
            Filter::Atom(FilterAtom::Comparison(comparison)) => self.compare(comparison, current, tested),
        }
    }

    fn compare(&self, comparison: &'a Comparison, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<bool> {
        use Comparison::{Eq, Gt, Gte, Lt, Lte, Ne};
        let (Eq(left, right)
        | Ne(left, right)
        | Gt(left, right)
        | Gte(left, right)
        | Lt(left, right)
        | Lte(left, right)) = comparison;
        let left = self.operand(left, current, tested)?;
        let right = self.operand(right, current, tested)?;
        self.shared.budget.spend(left.iter().chain(&right).map(|value| steps_to_read(value)).sum())?;
        let order = match (left.as_deref(), right.as_deref()) {
            (None, None) => Some(Ordering::Equal),
            (Some(left), Some(right)) if same_value(left, right) => Some(Ordering::Equal),
            (Some(Value::Number(left)), Some(Value::Number(right))) => left.as_f64().partial_cmp(&right.as_f64()),
            (Some(Value::String(left)), Some(Value::String(right))) => Some(left.cmp(right)),
            _ => None,
        };
        Ok(match comparison {
            Eq(..) => order.is_some_and(Ordering::is_eq),
            Ne(..) => !order.is_some_and(Ordering::is_eq),
            Gt(..) => order.is_some_and(Ordering::is_gt),
            Gte(..) => order.is_some_and(Ordering::is_ge),
            Lt(..) => order.is_some_and(Ordering::is_lt),
            Lte(..) => order.is_some_and(Ordering::is_le),
        })
    }

    fn operand(&self, comparable: &'a Comparable, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<Operand<'a>> {
        let (mut node, steps) = match comparable {
            Comparable::Literal(value) => return Ok(literal(value)),
            Comparable::Function(function) => return self.call(function, current, tested),
            Comparable::SingularQuery(SingularQuery::Current(steps)) => (self.copy(current)?, steps),
            Comparable::SingularQuery(SingularQuery::Root(steps)) => (Node::root(self.root), steps),
        };
        for step in steps {
            let next = match (step, node.value) {
                // As in JavaScript, where most verifiers' paths come from.
                (SingularQuerySegment::Name(key), Value::Array(items)) if key == "length" => {
                    self.log_tested(node.location, tested)?;
                    return Ok(Some(Cow::Owned(items.len().into())));
                }
                (SingularQuerySegment::Name(key), _) => self.member(&node, key)?,
                (SingularQuerySegment::Index(index), _) => self.element(&node, *index)?,
            };
            let Some(next) = next else { return Ok(None) };
            node = next;
        }
        self.log_tested(node.location, tested)?;
        Ok(Some(Cow::Borrowed(node.value)))
    }

    fn query(&self, query: &'a Test, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<Vec<&'a Value>> {
        let start = self.reads.borrow().len();
        let nodes = match query {
            Test::RelQuery(segments) => self.select(segments, Node { tested: Vec::new(), ..self.copy(current)? })?,
            Test::AbsQuery(query) => self.select(&query.segments, Node::root(self.root))?,
            Test::Function(_) => Vec::new(),
        };
        let values = nodes.iter().map(|node| node.value).collect();
        // What an inner filter turned down counts as much as what it let through.
        for (location, _) in self.reads.borrow().iter().skip(start).filter(|(_, read)| *read == ReadKind::Compared) {
            self.shared.budget.spend(4 + 2 * location.len())?;
            tested.push(location.clone());
        }
        nodes.into_iter().try_for_each(|node| self.log_tested(node.location, tested))?;
        Ok(values)
    }

    fn argument(&self, argument: &'a FnArg, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<Operand<'a>> {
        Ok(match argument {
            FnArg::Literal(value) => literal(value),
            FnArg::Filter(_) => None,
            FnArg::Test(test) => match &**test {
                Test::Function(function) => self.call(function, current, tested)?,
                query => match self.query(query, current, tested)?.as_slice() {
                    [only] => Some(Cow::Borrowed(*only)),
                    _ => None,
                },
            },
        })
    }

    fn call(&self, function: &'a TestFunction, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<Operand<'a>> {
        let result: Option<Value> = match function {
            TestFunction::Value(argument) => return self.argument(argument, current, tested),
            TestFunction::Count(FnArg::Test(query)) => Some(self.query(query, current, tested)?.len().into()),
            TestFunction::Length(argument) => match self.argument(argument, current, tested)?.as_deref() {
                Some(Value::String(text)) => {
                    self.shared.budget.spend(text.len() / BYTES_PER_STEP)?;
                    Some(text.chars().count().into())
                }
                Some(Value::Array(items)) => Some(items.len().into()),
                Some(Value::Object(members)) => Some(members.len().into()),
                _ => None,
            },
            TestFunction::Match(text, pattern) | TestFunction::Search(text, pattern) => {
                let text = self.argument(text, current, tested)?;
                let pattern = self.argument(pattern, current, tested)?;
                let (Some(Value::String(text)), Some(Value::String(pattern))) = (text.as_deref(), pattern.as_deref())
                else {
                    return Ok(None);
                };
                let pattern =
                    if matches!(function, TestFunction::Match(..)) { &format!("^(?:{pattern})$") } else { pattern };
                Some(self.shared.patterns.is_match(pattern, text, |steps| self.shared.budget.spend(steps))?.into())
            }
            TestFunction::Count(_) | TestFunction::Custom(..) => None,
        };
        Ok(result.map(Cow::Owned))
    }
}

fn literal(literal: &Literal) -> Operand<'static> {
    Some(Cow::Owned(match literal {
        Literal::Int(number) => (*number).into(),
        Literal::Float(number) => (*number).into(),
        Literal::String(text) => text.as_str().into(),
        Literal::Bool(flag) => (*flag).into(),
        Literal::Null => Value::Null,
    }))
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
