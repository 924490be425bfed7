//! Bounds on what a schema can cost. The validator cannot be stopped once it runs, so its work is
//! counted first, by a walk that takes every branch and gives up at a limit.

use std::collections::{HashMap, HashSet};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::encoding::{one_or_many, pointer_step};
use crate::error::{Error, ErrorCode, Result, quoted};

/// The size of a schema, in [`weight`].
const MAX_SCHEMA_WEIGHT: usize = 50_000;
/// The nesting of a schema's JSON.
const MAX_SCHEMA_DEPTH: usize = 48;
/// The patterns in one schema.
const MAX_PATTERNS: usize = 500;
/// The steps in judging one value: about one for each keyword applied to each member.
const MAX_STEPS: usize = 2_000_000;
/// How many subschemas and references may be open at once.
const MAX_OPEN: usize = 128;
/// The bytes of text that count as one value.
const TEXT_UNIT: usize = 128;

/// A schema with its references resolved.
pub(super) struct ResolvedSchema {
    pub(super) root: Value,
    pub(super) patterns: usize,
    /// The JSON pointer that each `$ref` stands for.
    targets: HashMap<String, String>,
}

pub(super) fn check_size(schema: &Value) -> Result<()> {
    fn is_within(value: &Value, depth: usize) -> bool {
        depth.checked_sub(1).is_some_and(|depth| children(value).all(|child| is_within(child, depth)))
    }
    if is_within(schema, MAX_SCHEMA_DEPTH) && weight(schema) <= MAX_SCHEMA_WEIGHT {
        return Ok(());
    }
    Err(too_large(format!("{MAX_SCHEMA_WEIGHT} values or {MAX_SCHEMA_DEPTH} levels")))
}

impl ResolvedSchema {
    pub(super) fn new(root: Value) -> Result<Self> {
        let mut scan = SubschemaScan::default();
        scan.visit(&root, "")?;
        let base = ["$id", "id"].into_iter().find_map(|name| root.get(name)?.as_str()).unwrap_or_default();
        let mut targets = HashMap::new();
        while let Some(reference) = scan.references.pop() {
            let (document, fragment) = reference.split_once('#').unwrap_or((reference, ""));
            if !(document.is_empty() || document == base.trim_end_matches('#')) || scan.has_inner_base {
                return Err(unsupported(format!("a reference to another schema resource, {}", quoted(reference))));
            }
            let fragment = percent_decode_str(fragment).decode_utf8_lossy();
            let pointer = scan.anchors.get(&*fragment).cloned().unwrap_or_else(|| fragment.into_owned());
            let target = root.pointer(&pointer).ok_or_else(|| {
                Error::invalid(
                    ErrorCode::InvalidSchema,
                    format!("the JSON Schema has nothing at {}", quoted(reference)),
                )
            })?;
            scan.visit(target, &pointer)?;
            if scan.has_inner_base {
                return Err(unsupported("references beside an inner `$id`"));
            }
            targets.insert(reference.to_owned(), pointer);
        }
        let patterns = scan.patterns;
        if patterns > MAX_PATTERNS {
            return Err(too_large(format!("{MAX_PATTERNS} patterns")));
        }
        let resolved = Self { root, patterns, targets };
        // References that loop or multiply without entering the value do so for every value.
        let mut walk = CostWalk { resolved: &resolved, left: MAX_STEPS, copies: false };
        let mut targets = resolved.targets.values().filter_map(|pointer| resolved.root.pointer(pointer));
        targets.try_for_each(|target| walk.apply(target, &Value::Null, 0)).ok_or_else(too_costly)?;
        Ok(resolved)
    }

    pub(super) fn steps(&self, value: &Value) -> Result<usize> {
        let mut walk = CostWalk { resolved: self, left: MAX_STEPS, copies: false };
        walk.apply(&self.root, value, 0).ok_or_else(too_costly)?;
        Ok(MAX_STEPS - walk.left)
    }

    /// Whether an explanation is affordable too: each error in it holds a copy of its value.
    pub(super) fn can_explain(&self, value: &Value) -> bool {
        CostWalk { resolved: self, left: MAX_STEPS / 4, copies: true }.apply(&self.root, value, 0).is_some()
    }
}

/// What a keyword applies its subschemas to.
#[derive(Clone, Copy)]
enum Scope {
    Nothing,
    Itself,
    NamedMember,
    Members,
    Names,
    Items,
}

/// The keywords of all drafts that hold subschemas, and whether they hold them by name.
fn applicator(keyword: &str) -> Option<(Scope, bool)> {
    Some(match keyword {
        "definitions" | "$defs" => (Scope::Nothing, true),
        "contentSchema" => (Scope::Nothing, false),
        "allOf" | "anyOf" | "oneOf" | "not" | "if" | "then" | "else" => (Scope::Itself, false),
        "dependencies" | "dependentSchemas" => (Scope::Itself, true),
        "properties" => (Scope::NamedMember, true),
        "patternProperties" => (Scope::Members, true),
        "additionalProperties" | "unevaluatedProperties" => (Scope::Members, false),
        "propertyNames" => (Scope::Names, false),
        "items" | "prefixItems" | "additionalItems" | "unevaluatedItems" | "contains" => (Scope::Items, false),
        _ => return None,
    })
}

/// What one pass over the subschemas finds.
#[derive(Default)]
struct SubschemaScan<'a> {
    seen: HashSet<*const Value>,
    references: Vec<&'a str>,
    anchors: HashMap<&'a str, String>,
    patterns: usize,
    /// An inner `$id` changes what the references below it mean.
    has_inner_base: bool,
    pointer_bytes: usize,
}

impl<'a> SubschemaScan<'a> {
    fn visit(&mut self, schema: &'a Value, pointer: &str) -> Result<()> {
        // The validator keeps each keyword's location, so long names multiply.
        self.pointer_bytes += pointer.len() * schema.as_object().map_or(1, |members| members.len().max(1));
        if self.pointer_bytes > MAX_SCHEMA_WEIGHT * TEXT_UNIT {
            return Err(too_large(format!("{} bytes of keyword locations", MAX_SCHEMA_WEIGHT * TEXT_UNIT)));
        }
        let Some(members) = schema.as_object() else { return Ok(()) };
        if !self.seen.insert(schema) {
            return Ok(());
        }
        for (keyword, value) in members {
            match (keyword.as_str(), value.as_str()) {
                ("$dynamicRef" | "$recursiveRef", _) => return Err(unsupported(format!("`{keyword}`"))),
                ("$ref", Some(reference)) => self.references.push(reference),
                ("$anchor" | "$dynamicAnchor", Some(name)) => self.anchor(name, pointer)?,
                ("$id" | "id", Some(id)) => match id.strip_prefix('#') {
                    Some(name) => self.anchor(name, pointer)?,
                    None => self.has_inner_base |= !pointer.is_empty(),
                },
                ("pattern", _) => self.patterns += 1,
                ("patternProperties", _) => self.patterns += children(value).count(),
                _ => {}
            }
            let Some((_, by_name)) = applicator(keyword) else { continue };
            match value {
                Value::Object(named) if by_name => named.iter().try_for_each(|(name, inner)| {
                    self.visit(inner, &format!("{pointer}/{keyword}/{}", pointer_step(name)))
                }),
                Value::Array(listed) => (0..)
                    .zip(listed)
                    .try_for_each(|(index, inner)| self.visit(inner, &format!("{pointer}/{keyword}/{index}"))),
                inner => self.visit(inner, &format!("{pointer}/{keyword}")),
            }?;
        }
        Ok(())
    }

    fn anchor(&mut self, name: &'a str, pointer: &str) -> Result<()> {
        let is_pointer = name.is_empty() || name.starts_with('/');
        if is_pointer {
            return Ok(());
        }
        let earlier = self.anchors.insert(name, pointer.to_owned());
        if earlier.is_some_and(|other| other != pointer) {
            return Err(unsupported(format!("the anchor {} twice", quoted(name))));
        }
        Ok(())
    }
}

/// Its methods give `None` once a limit is passed.
struct CostWalk<'a> {
    resolved: &'a ResolvedSchema,
    left: usize,
    copies: bool,
}

impl CostWalk<'_> {
    fn spend(&mut self, steps: usize) -> Option<()> {
        self.left = self.left.checked_sub(steps)?;
        Some(())
    }

    fn apply(&mut self, schema: &Value, value: &Value, open: usize) -> Option<()> {
        self.spend(if self.copies { weight(value) } else { 1 })?;
        if open >= MAX_OPEN {
            return None;
        }
        let Some(members) = schema.as_object() else { return Some(()) };
        // These keywords evaluate their siblings a second time.
        let twice = members.contains_key("unevaluatedProperties") || members.contains_key("unevaluatedItems");
        let passes = if twice { 2 } else { 1 };
        for _ in 0..passes {
            for (keyword, argument) in members {
                self.keyword(keyword, argument, value, open + 1)?;
            }
        }
        Some(())
    }

    fn keyword(&mut self, keyword: &str, argument: &Value, value: &Value, open: usize) -> Option<()> {
        let text = value.as_str().unwrap_or_default();
        self.spend(match keyword {
            "pattern" => match_cost(argument.as_str().unwrap_or_default(), text),
            "enum" | "const" | "required" | "dependentRequired" | "dependencies" | "$ref" => weight(argument),
            "uniqueItems" => weight(value).saturating_mul(8),
            "format" if argument == "regex" => text.len().saturating_mul(8),
            "format" | "minLength" | "maxLength" | "contentEncoding" | "contentMediaType" => 1 + text.len() / TEXT_UNIT,
            _ => 1,
        })?;
        if let ("$ref", Some(reference)) = (keyword, argument.as_str()) {
            let resolved = self.resolved;
            return self.apply(resolved.root.pointer(resolved.targets.get(reference)?)?, value, open);
        }
        let Some((scope, by_name)) = applicator(keyword) else { return Some(()) };
        let members = || value.as_object().into_iter().flatten();
        let mut named = argument.as_object().into_iter().flatten();
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        match (scope, by_name, argument) {
            (Scope::Nothing, ..) => Some(()),
            (Scope::Itself, true, _) => named.try_for_each(|(_, inner)| self.apply(inner, value, open)),
            (Scope::Itself, ..) => {
                one_or_many(Some(argument)).iter().try_for_each(|inner| self.apply(inner, value, open))
            }
            (Scope::NamedMember, ..) => named.try_for_each(|(name, inner)| {
                self.spend(1 + name.len() / TEXT_UNIT)?;
                value.get(name).map_or(Some(()), |member| self.apply(inner, member, open))
            }),
            (Scope::Members, true, _) => named.try_for_each(|(pattern, inner)| {
                self.spend(1)?;
                members().try_for_each(|(name, member)| {
                    self.spend(match_cost(pattern, name))?;
                    self.apply(inner, member, open)
                })
            }),
            (Scope::Members, ..) => members().try_for_each(|(_, member)| self.apply(argument, member, open)),
            (Scope::Names, ..) => members().try_for_each(|(name, _)| {
                self.spend(name.len() / TEXT_UNIT)?;
                self.apply(argument, &name.as_str().into(), open)
            }),
            (Scope::Items, _, Value::Array(tuple)) => {
                tuple.iter().zip(items).try_for_each(|(inner, item)| self.apply(inner, item, open))
            }
            (Scope::Items, ..) => items.iter().try_for_each(|item| self.apply(argument, item, open)),
        }
    }
}

/// The engine is linear in the text, times the pattern with its counted repetitions written out.
fn match_cost(pattern: &str, text: &str) -> usize {
    let counts = pattern
        .split('{')
        .skip(1)
        .filter_map(|rest| rest.split('}').next()?.split(',').filter_map(|count| count.parse::<usize>().ok()).max());
    let repeats = counts.fold(1, |product: usize, count| product.saturating_mul(count.max(1))).min(10_000);
    1 + (pattern.len() + repeats).saturating_mul(text.len().max(8)) / TEXT_UNIT
}

/// One for each value, and for each [`TEXT_UNIT`] of text.
fn weight(value: &Value) -> usize {
    let text = match value {
        Value::String(text) => text.len(),
        Value::Object(members) => members.keys().map(String::len).sum(),
        _ => 0,
    };
    1 + text / TEXT_UNIT + children(value).map(weight).sum::<usize>()
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten().chain(value.as_object().into_iter().flat_map(|members| members.values()))
}

fn too_large(limit: String) -> Error {
    Error::limit(ErrorCode::SchemaTooLarge, format!("the JSON Schema has more than {limit}"))
}

fn too_costly() -> Error {
    let message =
        format!("the JSON Schema loops, or needs more than {MAX_STEPS} steps or {MAX_OPEN} nested subschemas");
    Error::limit(ErrorCode::SchemaTooCostly, message)
}

fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::unsupported(ErrorCode::UnsupportedSchema, format!("the JSON Schema has {what}, which is not supported"))
}
