//! Reading a JSONPath as verifiers write it, which is looser than RFC 9535.

use std::iter::Peekable;
use std::str::Chars;

use jsonpath_rust::parser::model::{Segment, Selector};
use jsonpath_rust::parser::parse_json_path;
use serde_json::Value;

use super::path_evaluator::{Node, PathEvaluator, PathReads};
use crate::error::{Result, quoted};
use crate::format::Segment as Step;
use crate::query::PathPattern;
use crate::query::json::{MAX_PATH_STEPS, QueryNode};
use crate::query::view::SharedState;

/// The most bytes in one JSONPath.
const MAX_PATH_BYTES: usize = 2048;
/// The deepest nesting of brackets and parentheses. The parser's time is exponential in it.
const MAX_PATH_NESTING: usize = 6;

pub(super) struct Path {
    segments: Vec<Segment>,
    /// A filter in it may refer to the root.
    has_inner_root: bool,
}

impl Path {
    pub(super) fn read(at: &QueryNode<'_>) -> Result<Self> {
        let text = at.text()?;
        if text.len() > MAX_PATH_BYTES {
            return Err(at.too_large(format_args!("is over {MAX_PATH_BYTES} bytes")));
        }
        let (standard, nesting) = standardize(text).map_err(|problem| at.invalid(problem))?;
        if nesting > MAX_PATH_NESTING {
            return Err(at.too_large(format_args!("has brackets nested more than {MAX_PATH_NESTING} deep")));
        }
        at.spend((4 * standard.len()) << nesting)?;
        let parsed =
            parse_json_path(&standard).map_err(|_| at.invalid(format_args!("is not a JSONPath: {}", quoted(text))))?;
        if parsed.segments.len() > MAX_PATH_STEPS {
            return Err(at.too_large(format_args!("has more than {MAX_PATH_STEPS} steps")));
        }
        Ok(Self { segments: parsed.segments, has_inner_root: text.matches('$').count() > 1 })
    }

    /// Whether it is exactly these member names.
    pub(super) fn is(&self, names: &[&str]) -> bool {
        self.segments.iter().map(name).eq(names.iter().copied().map(Some))
    }

    pub(super) fn first_name(&self) -> Option<&str> {
        self.segments.first().and_then(name)
    }

    /// Whether it reads nothing outside this member of the root.
    pub(super) fn stays_inside(&self, member: &str) -> bool {
        self.first_name() == Some(member) && !self.has_inner_root
    }

    /// The steps to its one place, if it has one, after those that only lead to the subject's claims.
    pub(super) fn place_in_subject(&self) -> Option<Vec<Step>> {
        let steps: Vec<Step> = self.pattern().into_iter().collect::<Option<_>>()?;
        let is_wrapper = |step: &Step| matches!(step, Step::Key(name) if name == "vc" || name == "credentialSubject");
        (steps.len() == self.segments.len()).then(|| steps.into_iter().skip_while(is_wrapper).collect())
    }

    /// Whether its last step is a filter, so that it does not say which claims it is after.
    pub(super) fn ends_in_filter(&self) -> bool {
        matches!(self.segments.last(), Some(Segment::Selector(Selector::Filter(_))))
    }

    /// Its steps up to the first that searches at any depth.
    pub(super) fn pattern(&self) -> PathPattern {
        let step = |segment: &Segment| match segment {
            Segment::Descendant(_) => None,
            Segment::Selector(Selector::Name(name)) => Some(Some(name.as_str().into())),
            Segment::Selector(Selector::Index(index)) => Some(usize::try_from(*index).ok().map(Into::into)),
            _ => Some(None),
        };
        self.segments.iter().map_while(step).collect()
    }

    /// Applies it, but for its first `skipped` steps.
    pub(super) fn select<'a>(
        &'a self,
        root: &'a Value,
        skipped: usize,
        shared: &'a SharedState,
    ) -> Result<(Vec<Node<'a>>, PathReads<'a>)> {
        let evaluator = PathEvaluator { root, shared, reads: Default::default() };
        let nodes = evaluator.select(self.segments.get(skipped..).unwrap_or_default(), Node::root(root))?;
        Ok((nodes, evaluator.reads.into_inner()))
    }
}

pub(super) fn name(segment: &Segment) -> Option<&str> {
    match segment {
        Segment::Selector(Selector::Name(name)) => Some(name),
        _ => None,
    }
}

/// Rewrites `.first-name`, `.@context`, `.['a']`, `[(@.length-1)]` and `===` into RFC 9535, and
/// measures the nesting.
fn standardize(text: &str) -> Result<(String, usize), String> {
    let mut out = String::new();
    let mut depth = 0_usize;
    let mut deepest = 0;
    let mut chars = text.trim().chars().peekable();
    while let Some(next) = chars.next() {
        match next {
            '\'' | '"' => copy_string(next, &mut chars, &mut out),
            '.' if chars.peek().is_some_and(char::is_ascii_digit)
                && depth > 0
                && out.ends_with(|last: char| last.is_ascii_digit()) =>
            {
                out.push('.')
            }
            '.' => {
                let descends = chars.next_if_eq(&'.').is_some();
                let ends = |next: char| {
                    matches!(next, '.' | '[' | ']' | '\'' | '"' | '\\')
                        || (depth > 0 && " \t\r\n=!<>&|(),".contains(next))
                };
                let name = take_while(&mut chars, |next| !ends(next));
                out.push_str(if descends { ".." } else { "" });
                match name.as_str() {
                    "" if chars.peek() == Some(&'[') => {}
                    "" => return Err("has a `.` without a name".to_owned()),
                    "*" => out.push_str("[*]"),
                    name => out.extend(["['", name, "']"]),
                }
            }
            '(' if out.ends_with('[') => {
                let script: String = take_while(&mut chars, |next| next != ']').split_whitespace().collect();
                match script.strip_prefix("@.length").and_then(|rest| rest.strip_suffix(')')?.parse::<i32>().ok()) {
                    Some(from_end) if from_end < 0 => out.push_str(&from_end.to_string()),
                    _ => return Err("has a script expression other than `(@.length-n)`".to_owned()),
                }
            }
            '[' | '(' => {
                depth += 1;
                deepest = deepest.max(depth);
                out.push(next);
            }
            ']' | ')' => {
                depth = depth.saturating_sub(1);
                out.push(next);
            }
            '=' if out.ends_with("==") || out.ends_with("!=") => {}
            _ if next.is_ascii_alphabetic() => {
                let word =
                    format!("{next}{}", take_while(&mut chars, |next| next.is_ascii_alphabetic() || next == '_'));
                if !matches!(
                    &*word,
                    "true" | "false" | "null" | "e" | "E" | "length" | "count" | "value" | "match" | "search"
                ) {
                    return Err(format!(
                        "is not a JSONPath: {} is neither a member after a `.` nor a standard function",
                        quoted(&word)
                    ));
                }
                out.push_str(&word);
            }
            _ => out.push(next),
        }
    }
    Ok((out, deepest))
}

fn take_while(chars: &mut Peekable<Chars<'_>>, keep: impl Fn(char) -> bool) -> String {
    std::iter::from_fn(|| chars.next_if(|next| keep(*next))).collect()
}

fn copy_string(quote: char, chars: &mut Peekable<Chars<'_>>, out: &mut String) {
    out.push(quote);
    while let Some(next) = chars.next() {
        out.push(next);
        match next {
            '\\' => out.extend(chars.next()),
            _ if next == quote => return,
            _ => {}
        }
    }
}
