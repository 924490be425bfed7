//! Makes a context self-contained, and measures it before any work is spent on it.
//!
//! Given URLs, `json-ld` takes two equal definitions from two documents for a redefinition of a
//! protected term, and it bounds neither its depth nor its work.

use json_ld::syntax::{is_keyword, is_keyword_like};
use serde_json::Value;

use super::loader::resolve;
use super::{Contexts, invalid_context};
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::budget::Budget;

/// How deep contexts may include, or be scoped within, one another.
const MAX_NESTING: usize = 10;
/// How many terms in a row may each be defined by way of the next.
const MAX_TERM_CHAIN: usize = 6;
/// The most steps in reading one context with all that it includes: about three per term.
const MAX_STEPS: usize = 100_000;

/// A context without URLs in it.
pub(super) struct Inlined {
    pub(super) context: Value,
    pub(super) size: Size,
}

#[derive(Default)]
pub(super) struct Size {
    pub(super) terms: usize,
    /// Validating each scoped context copies all the terms.
    pub(super) scopes: usize,
    pub(super) longest_text: usize,
    /// The bytes in prefixes that build on other prefixes, by which an IRI can outgrow any one text.
    pub(super) stacked_text: usize,
}

pub(super) fn inline(contexts: &Contexts, context: &Value) -> Result<Inlined> {
    let steps = Budget::new(MAX_STEPS, ErrorCode::ContextTooLarge, "a JSON-LD context defines too many terms");
    let mut inliner = Inliner { contexts, steps, size: Size::default() };
    Ok(Inlined { context: inliner.context(context, None, 0)?, size: inliner.size })
}

struct Inliner<'a> {
    contexts: &'a Contexts,
    steps: Budget,
    size: Size,
}

impl Inliner<'_> {
    fn context(&mut self, context: &Value, base: Option<&str>, depth: usize) -> Result<Value> {
        self.steps.spend(1)?;
        if depth > MAX_NESTING {
            let message = format!("JSON-LD contexts include one another more than {MAX_NESTING} deep, or in a circle");
            return Err(Error::limit(ErrorCode::ContextTooDeep, message));
        }
        match context {
            Value::Null => Ok(Value::Null),
            Value::String(reference) => {
                let url = resolve(reference, base)?;
                let document = self.contexts.get(&url)?;
                let context = document.get("@context").ok_or_else(|| invalid_context("it has no `@context`"))?;
                self.context(context, Some(&url), depth + 1)
            }
            Value::Array(entries) if !entries.iter().any(Value::is_array) => {
                let mut flat = Vec::new();
                for entry in entries {
                    match self.context(entry, base, depth)? {
                        Value::Array(inner) => flat.extend(inner),
                        one => flat.push(one),
                    }
                }
                Ok(flat.into())
            }
            Value::Object(members) => self.definitions(members, base, depth).map(Value::Object),
            _ => Err(invalid_context("it is neither a URL nor an object")),
        }
    }

    fn definitions(&mut self, members: &Object, base: Option<&str>, depth: usize) -> Result<Object> {
        let mut all = match members.get("@import").map(|import| self.context(import, base, depth + 1)).transpose()? {
            None => Object::new(),
            Some(Value::Object(imported)) => imported,
            Some(_) => return Err(invalid_context("`@import` does not name a single context")),
        };
        if members.get("@base").is_some_and(|base| !base.is_string() && !base.is_null()) {
            return Err(invalid_context("`@base` is not an IRI"));
        }
        // A base serves only relative identifiers, which are refused.
        for (term, definition) in members.iter().filter(|(term, _)| !matches!(term.as_str(), "@import" | "@base")) {
            self.size.terms += 1;
            self.text(term, false)?;
            all.insert(term.clone(), self.definition(definition, term == "@vocab", base, depth)?);
        }
        all.keys().try_for_each(|term| self.chain(&all, term, 0))?;
        Ok(all)
    }

    fn definition(&mut self, definition: &Value, is_vocab: bool, base: Option<&str>, depth: usize) -> Result<Value> {
        let Value::Object(members) = definition else { return self.setting(definition, is_vocab) };
        // A reverse property states a claim about another node than the one it is written in.
        if members.contains_key("@reverse") || members.get("@id").is_some_and(Value::is_null) {
            return Ok(Value::Null);
        }
        let mut copy = Object::new();
        for (name, member) in members {
            self.text(name, false)?;
            let member = if name == "@context" {
                self.size.scopes += 1;
                self.context(member, base, depth + 1)?
            } else {
                self.setting(member, members.contains_key("@prefix"))?
            };
            copy.insert(name.clone(), member);
        }
        Ok(Value::Object(copy))
    }

    fn setting(&mut self, value: &Value, is_prefix: bool) -> Result<Value> {
        for item in crate::encoding::one_or_many(Some(value)) {
            match item {
                Value::String(text) => self.text(text, is_prefix)?,
                Value::Array(_) | Value::Object(_) => return Err(invalid_context("a term's definition is malformed")),
                _ => self.steps.spend(1)?,
            }
        }
        Ok(value.clone())
    }

    fn text(&mut self, text: &str, is_prefix: bool) -> Result<()> {
        // Processors skip such a definition, which would lift a term's protection.
        if is_keyword_like(text) && !is_keyword(text) {
            return Err(invalid_context("it uses a name that looks like a keyword and is none"));
        }
        self.size.longest_text = self.size.longest_text.max(text.len());
        let is_whole = text.split_once(':').is_some_and(|(_, rest)| rest.starts_with("//"));
        if !is_whole && (is_prefix || text.ends_with([':', '/', '?', '#', '[', ']', '@'])) {
            self.size.stacked_text += text.len();
        }
        self.steps.spend(1 + text.len() / 256)
    }

    /// Defining a term first defines those that it is written with, by recursion.
    fn chain(&mut self, all: &Object, term: &str, length: usize) -> Result<()> {
        let Some(definition) = all.get(term) else { return Ok(()) };
        if length == MAX_TERM_CHAIN {
            let message =
                format!("more than {MAX_TERM_CHAIN} JSON-LD terms are each defined by the next, or in a circle");
            return Err(Error::limit(ErrorCode::ContextTooDeep, message));
        }
        let used = [Some(definition), definition.get("@id"), definition.get("@type")];
        for text in used.into_iter().flatten().filter_map(Value::as_str).chain([term]) {
            let prefix = text.split_once(':').filter(|(_, rest)| !rest.starts_with("//")).map(|(prefix, _)| prefix);
            for next in prefix.into_iter().chain([text]).filter(|next| *next != term && all.contains_key(*next)) {
                self.steps.spend(1 + next.len() / 256)?;
                self.chain(all, next, length + 1)?;
            }
        }
        Ok(())
    }
}
