//! The filter expressions of a JSONPath (RFC 9535), with the values that each one reads.

use std::borrow::Cow;
use std::cmp::Ordering;

use jsonpath_rust::parser::model::{
    Comparable, Comparison, Filter, FilterAtom, FnArg, Literal, SingularQuery, SingularQuerySegment, Test, TestFunction,
};
use serde_json::Value;

use super::path_evaluator::{Node, PathEvaluator, Tested};
use crate::error::Result;
use crate::query::budget::{BYTES_PER_STEP, steps_to_read};
use crate::query::claim_reads::ReadKind;
use crate::query::view::{PathStep, same_value};

/// `None` is the RFC's "Nothing".
type Operand<'a> = Option<Cow<'a, Value>>;

impl<'a> PathEvaluator<'a> {
    /// A filter has read the value at `location`.
    fn log_tested(&self, location: Vec<PathStep<'a>>, tested: &mut Tested<'a>) -> Result<()> {
        tested.push(location.clone());
        self.log_read(location, ReadKind::Compared)
    }

    /// Adds to `tested` what it takes to see that the filter holds.
    pub(super) fn holds(&self, filter: &'a Filter, current: &Node<'a>, tested: &mut Tested<'a>) -> Result<bool> {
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
                for each in all {
                    if !self.holds(each, current, tested)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            Filter::Atom(FilterAtom::Filter { expr, not }) => Ok(self.holds(expr, current, tested)? != *not),
            Filter::Atom(FilterAtom::Test { expr, not }) => {
                let passes = match &**expr {
                    Test::Function(function) => {
                        self.call(function, current, tested)?.as_deref() == Some(&Value::Bool(true))
                    }
                    query => !self.query(query, current, tested)?.is_empty(),
                };
                Ok(passes != *not)
            }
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
