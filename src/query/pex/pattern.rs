//! What a verifier's regular expression costs.
//!
//! The engine takes time in proportion to the text times the compiled size, and does not tell that
//! size. So a pattern is compiled under rising limits, and is charged for the first that it fits.

use std::cell::RefCell;
use std::collections::HashMap;

use regex::{Regex, RegexBuilder};
use serde_json::Value;

use crate::error::{Error, ErrorCode, Result, quoted};
use crate::query::budget::BYTES_PER_STEP;

/// The most bytes in one compiled pattern.
const MAX_PATTERN_BYTES: usize = 1 << 20;
const SIZES: [usize; 5] = [1 << 12, 1 << 14, 1 << 16, 1 << 18, MAX_PATTERN_BYTES];
/// At worst, one byte of text takes a step for so many bytes of compiled pattern.
const PATTERN_BYTES_PER_STEP: usize = 1024;

pub(super) struct Pattern {
    /// `None` if its syntax is not understood.
    regex: Option<Regex>,
    pub(super) cost: Cost,
}

/// What it takes to run some patterns.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    steps_per_byte: usize,
    /// The most bytes of a text that any of them reads.
    reach: usize,
}

/// The patterns that the filters in JSONPaths have used during one evaluation.
#[derive(Default)]
pub(in crate::query) struct Patterns(RefCell<HashMap<String, Pattern>>);

impl Pattern {
    pub(super) fn compile(text: &str, spend: impl Fn(usize) -> Result<()>) -> Result<Self> {
        // In ECMA-262 these classes are ASCII; the engine's own are a thousand times the size.
        let ascii = rewrite(text, |escaped| match escaped {
            'd' => Some("[0-9]"),
            'D' => Some("[^0-9]"),
            'w' => Some("[0-9A-Za-z_]"),
            'W' => Some("[^0-9A-Za-z_]"),
            _ => None,
        });
        // A Unicode property is expanded before any limit applies.
        let parsing = 32 * text.len() + 4096 * (text.matches("\\p").count() + text.matches("\\P").count());
        for size in SIZES {
            spend(parsing + size / 2)?;
            let regex = match RegexBuilder::new(&ascii).size_limit(size).dfa_size_limit(4 * size).build() {
                Err(regex::Error::CompiledTooBig(_)) => continue,
                built => built.ok(),
            };
            let size = if regex.is_some() {
                size
            } else {
                spend(MAX_PATTERN_BYTES / 2)?;
                MAX_PATTERN_BYTES
            };
            // Without these characters it is a prefix of bounded length, which a portrait's size has no bearing on.
            let is_prefix = text.starts_with('^') && !text.contains(['*', '+', '{', '|', '?']);
            let reach = if is_prefix { 4 * text.len() } else { usize::MAX };
            return Ok(Self { regex, cost: Cost { steps_per_byte: size / PATTERN_BYTES_PER_STEP, reach } });
        }
        Err(Error::limit(
            ErrorCode::QueryTooCostly,
            format!("the pattern {} compiles to over {MAX_PATTERN_BYTES} bytes", quoted(text)),
        ))
    }
}

impl Cost {
    pub(super) fn add(&mut self, other: Self) {
        *self = Self { steps_per_byte: self.steps_per_byte + other.steps_per_byte, reach: self.reach.max(other.reach) };
    }

    /// Of running them on every string and member name in a value.
    pub(super) fn of(self, value: &Value) -> usize {
        match value {
            _ if self.steps_per_byte == 0 => 0,
            Value::String(text) => self.of_text(text),
            Value::Array(items) => items.iter().fold(1, |sum, item| self.of(item).saturating_add(sum)),
            Value::Object(members) => members
                .iter()
                .fold(1, |sum, (key, member)| self.of(member).saturating_add(self.of_text(key)).saturating_add(sum)),
            _ => 1,
        }
    }

    fn of_text(self, text: &str) -> usize {
        self.steps_per_byte.saturating_mul(1 + text.len().min(self.reach))
    }
}

impl Patterns {
    /// An invalid pattern matches nothing (RFC 9535, section 2.4.6).
    pub(super) fn is_match(&self, pattern: &str, text: &str, spend: impl Fn(usize) -> Result<()>) -> Result<bool> {
        spend(1 + pattern.len() / BYTES_PER_STEP)?;
        let mut known = self.0.borrow_mut();
        if !known.contains_key(pattern) {
            known.insert(pattern.to_owned(), Pattern::compile(pattern, &spend)?);
        }
        let Some(Pattern { regex: Some(regex), cost }) = known.get(pattern) else { return Ok(false) };
        spend(cost.of_text(text))?;
        Ok(regex.is_match(text))
    }
}

/// The pattern that a JavaScript literal such as `/^a$/gi` stands for. Without flags it must be anchored, as `/^a$/`
/// is: `/a/` is also a pattern for a part of a path.
pub(super) fn without_delimiters(text: &str) -> Option<String> {
    let (pattern, flags) = text.strip_prefix('/')?.rsplit_once('/')?;
    let is_flag = |(at, flag): (usize, char)| "dgimsuy".contains(flag) && flags.rfind(flag) == Some(at);
    let is_anchored = pattern.starts_with('^') || (pattern.ends_with('$') && !pattern.ends_with("\\$"));
    if pattern.is_empty() || !flags.char_indices().all(is_flag) || (flags.is_empty() && !is_anchored) {
        return None;
    }
    let modes: String = flags.chars().filter(|flag| "ims".contains(*flag)).collect();
    Some(if modes.is_empty() { pattern.to_owned() } else { format!("(?{modes}:{pattern})") })
}

/// Escapes each brace that is part of no repetition. JavaScript takes it literally, and the
/// specification's own `[0-9]{10-12}` relies on that.
pub(super) fn with_literal_braces(pattern: &str) -> String {
    rewrite(pattern, |_| None)
}

/// Escapes literal braces, and replaces the escape sequences for which `class` has a text.
fn rewrite(pattern: &str, class: impl Fn(char) -> Option<&'static str>) -> String {
    let mut out = String::with_capacity(pattern.len());
    let mut chars = pattern.chars();
    let mut is_open = false;
    while let Some(next) = chars.next() {
        match next {
            '\\' => match chars.next() {
                Some(escaped) if let Some(text) = class(escaped) => out.push_str(text),
                Some(escaped @ ('p' | 'P' | 'u')) => {
                    is_open = chars.as_str().starts_with('{');
                    out.extend(['\\', escaped]);
                    if is_open {
                        out.extend(chars.next());
                    }
                }
                escaped => out.extend(['\\'].into_iter().chain(escaped)),
            },
            '{' => {
                let rest = chars.as_str();
                is_open = rest.starts_with(|first: char| first.is_ascii_digit())
                    && rest.trim_start_matches(|next: char| next.is_ascii_digit() || next == ',').starts_with('}');
                out.push_str(if is_open { "{" } else { "\\{" });
            }
            '}' => out.push_str(if std::mem::take(&mut is_open) { "}" } else { "\\}" }),
            _ => out.push(next),
        }
    }
    out
}
