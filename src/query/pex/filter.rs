//! A field's `filter`: a JSON Schema, as verifiers write it.

use serde_json::{Value, json};

use super::pattern::{Cost, Pattern, with_literal_braces, without_delimiters};
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, Result};
use crate::format::schema::{self, Schema};
use crate::query::budget::{MAX_STEPS, steps_to_read};
use crate::query::json::QueryNode;
use crate::query::view::{CredentialView, is_among};

/// The steps in setting up a validator.
const VALIDATOR_SETUP_STEPS: usize = 1000;
/// The steps in compiling each value of its schema.
const COMPILE_STEPS_PER_VALUE: usize = 50;

const PATTERN_TYPE: &str = "has a `pattern` under a `type` that is not `string`";

pub(super) struct Filter {
    test: Test,
    expects: ExpectedValue,
    has_contains: bool,
    /// The steps that it takes to read the schema.
    steps: usize,
}

/// Most filters only name the values that they take, and need no validator.
enum Test {
    Among(Vec<Value>),
    ContainsAmong(Vec<Value>),
    Schema { schema: Box<Schema>, patterns: Cost, rate: usize },
}

#[derive(PartialEq, Eq)]
enum ExpectedValue {
    Array,
    NoArray,
    Anything,
}

impl Filter {
    pub(super) fn read(filter: &QueryNode<'_>) -> Result<Self> {
        let corrected = with_type_of_pattern(filter)?;
        let written = corrected.as_ref().unwrap_or(filter.value);
        let steps = steps_to_read(written);
        let has_contains = written.get("contains").is_some();
        let only_contains = written.as_object().is_some_and(|members| members.len() == 2)
            && written.get("type").is_some_and(|kind| kind == "array");
        let contained = written.get("contains").filter(|_| only_contains);
        let test = if let Some(values) = listed_values(written) {
            Test::Among(values)
        } else if let Some(values) = contained.and_then(listed_values) {
            Test::ContainsAmong(values)
        } else {
            Test::compile(written, steps, filter)?
        };
        let types = one_or_many(written.get("type"));
        let expects = match types {
            [only] if only == "array" => ExpectedValue::Array,
            [] if has_contains => ExpectedValue::Array,
            [] if matches!(test, Test::Among(_)) || written.get("pattern").is_some() => ExpectedValue::NoArray,
            [_, ..] if types.iter().all(|kind| kind != "array") => ExpectedValue::NoArray,
            _ => ExpectedValue::Anything,
        };
        Ok(Self { test, expects, has_contains, steps })
    }

    pub(super) fn passes(&self, value: &Value, view: &CredentialView<'_>) -> Result<bool> {
        let among = |value, allowed| is_among(value, allowed, self.steps, &view.shared.budget);
        match &self.test {
            Test::Among(allowed) => among(value, allowed),
            Test::ContainsAmong(allowed) => {
                value.as_array().into_iter().flatten().try_fold(false, |found, item| Ok(found || among(item, allowed)?))
            }
            Test::Schema { schema, patterns, rate } => {
                view.spend(schema.steps(value)?.saturating_mul(*rate))?;
                view.spend(patterns.of(value))?;
                Ok(schema.is_valid(value))
            }
        }
    }

    /// It describes one value, so on an array it is applied to each element, as draft 18's examples expect.
    pub(super) fn is_for_elements(&self) -> bool {
        self.expects == ExpectedValue::NoArray
    }

    pub(super) fn is_for_arrays(&self) -> bool {
        self.expects == ExpectedValue::Array
    }

    pub(super) fn has_contains(&self) -> bool {
        self.has_contains
    }

    /// The strings of which a value must be one, or hold one, in order to pass.
    pub(super) fn allowed_strings(&self) -> Option<Vec<&str>> {
        match &self.test {
            Test::Among(allowed) | Test::ContainsAmong(allowed) => allowed.iter().map(Value::as_str).collect(),
            Test::Schema { .. } => None,
        }
    }
}

impl Test {
    /// `steps` is what it takes to read the schema.
    fn compile(written: &Value, steps: usize, filter: &QueryNode<'_>) -> Result<Self> {
        // Compiling follows the references, each of which can double the work, up to the compiler's own limit.
        let references = written.to_string().matches("\"$ref\":").count();
        let reference_steps =
            if references == 0 { 0 } else { steps.saturating_mul(2 << references.min(20)).min(MAX_STEPS / 2) };
        filter.spend(VALIDATOR_SETUP_STEPS + COMPILE_STEPS_PER_VALUE * steps + reference_steps)?;
        let at_filter = |error: Error| error.with_pointer(&filter.pointer);
        let mut normalized = written.clone();
        let mut patterns = Cost::default();
        normalize_schema(&mut normalized, filter, &mut patterns).map_err(at_filter)?;
        let schema = schema::compile(&normalized).map_err(at_filter)?;
        // A value is walked three times in all, and a step through a reference is a slow one.
        let rate = if references == 0 { 3 } else { 16 };
        Ok(Self::Schema { schema: Box::new(schema), patterns, rate })
    }
}

/// The `type`s of a schema, if one of them keeps its `pattern` from testing anything: JSON Schema applies that to strings alone.
fn types_beside_pattern(schema: &Object) -> Option<&[Value]> {
    let types = one_or_many(schema.get("type"));
    let is_no_text = |kind: &Value| ["object", "array", "boolean", "integer", "number"].iter().any(|it| kind == it);
    (schema.get("pattern").is_some_and(Value::is_string) && types.iter().any(is_no_text)).then_some(types)
}

/// A filter that is a `pattern` and no more is for a string, or for each string of an array, whatever its `type`.
fn with_type_of_pattern(filter: &QueryNode<'_>) -> Result<Option<Value>> {
    let Some(members) = filter.value.as_object().filter(|members| members.len() == 2) else { return Ok(None) };
    let is_structured = |kind: &Value| ["string", "object", "array"].iter().any(|it| kind == it);
    if !types_beside_pattern(members).is_some_and(|types| types.iter().all(is_structured)) {
        return Ok(None);
    }
    filter.tolerate("query_pattern_type", PATTERN_TYPE)?;
    Ok(Some(json!({"type": "string", "pattern": members.get("pattern")})))
}

/// As [`with_type_of_pattern`], for any other schema. A boolean or a number passes by its `type` alone, as JSON Schema has it.
fn read_pattern_type(schema: &mut Object, filter: &QueryNode<'_>) -> Result<()> {
    let Some(mut scalars) = types_beside_pattern(schema).map(<[Value]>::to_vec) else { return Ok(()) };
    filter.tolerate("query_pattern_type", PATTERN_TYPE)?;
    scalars.retain(|kind| ["boolean", "integer", "number", "null"].iter().any(|it| kind == it));
    let text = json!({"type": "string", "pattern": schema.shift_remove("pattern")});
    let mut alternatives = vec![json!({"type": "array", "contains": text}), text];
    if !scalars.is_empty() {
        alternatives.push(json!({"type": scalars}));
    }
    schema.shift_remove("type");
    if let Value::Array(all) = schema.entry("allOf").or_insert(json!([])) {
        all.push(json!({"anyOf": alternatives}));
    }
    Ok(())
}

/// The values of a schema that is no more than a `const` or an `enum` of scalars, with their `type`.
fn listed_values(schema: &Value) -> Option<Vec<Value>> {
    let members = schema.as_object()?;
    let values = match members.get("const") {
        Some(only) => std::slice::from_ref(only),
        None => members.get("enum")?.as_array()?,
    };
    let kind = members.get("type");
    let fits = |value: &Value| match value {
        Value::String(_) => kind.is_none_or(|kind| kind == "string"),
        Value::Bool(_) => kind.is_none_or(|kind| kind == "boolean"),
        Value::Number(_) => kind.is_none_or(|kind| kind == "number"),
        _ => false,
    };
    (members.len() == 1 + usize::from(kind.is_some()) && values.iter().all(fits)).then(|| values.to_vec())
}

/// Makes a valid schema of what the specifications' examples hold, and sums what its patterns cost.
fn normalize_schema(schema: &mut Value, filter: &QueryNode<'_>, patterns: &mut Cost) -> Result<()> {
    let members = match schema {
        Value::Array(schemas) => {
            return schemas.iter_mut().try_for_each(|inner| normalize_schema(inner, filter, patterns));
        }
        Value::Object(members) => members,
        _ => return Ok(()),
    };
    read_dates(members, filter)?;
    read_pattern_type(members, filter)?;
    for (keyword, argument) in &mut *members {
        let mut charge = |pattern: &str| {
            Pattern::compile(pattern, |steps| filter.spend(steps)).map(|pattern| patterns.add(pattern.cost))
        };
        match (keyword.as_str(), argument) {
            ("pattern", Value::String(pattern)) => {
                if let Some(plain) = without_delimiters(pattern) {
                    filter.tolerate("query_pattern_delimited", "has a `pattern` that is written as `/…/flags`")?;
                    *pattern = plain;
                }
                charge(pattern)?;
                *pattern = with_literal_braces(pattern);
            }
            // These hold data, which is not to be rewritten. A reference can still make a schema of it.
            ("const" | "enum", data) => {
                filter.spend(8 * steps_to_read(data))?;
                normalize_schema(&mut data.clone(), filter, patterns)?;
            }
            (keyword, inner) => {
                if let ("patternProperties", Some(named)) = (keyword, inner.as_object()) {
                    named.keys().try_for_each(|pattern| charge(pattern))?;
                }
                normalize_schema(inner, filter, patterns)?;
            }
        }
    }
    // Draft 7 leaves asserting `format` optional, and verifiers that ask for a `date` take a birth date with a time.
    if members.get("format").is_some_and(|format| format == "date")
        && let Value::Array(all) = members.entry("allOf").or_insert(json!([]))
    {
        all.push(json!({"anyOf": [{"format": "date"}, {"format": "date-time"}]}));
        members.shift_remove("format");
    }
    Ok(())
}

/// Version 1.0 bounds a date with `minimum` and its kin, and some of its examples have `"type": "date"`.
fn read_dates(schema: &mut Object, filter: &QueryNode<'_>) -> Result<()> {
    if let Some(format) = schema.get("type").filter(|kind| *kind == "date" || *kind == "date-time").cloned() {
        filter.tolerate("query_filter_date_type", "has a date's `format` as its `type`")?;
        schema.extend([("type".to_owned(), "string".into()), ("format".to_owned(), format)]);
    }
    for (old, new) in [
        ("minimum", "formatMinimum"),
        ("maximum", "formatMaximum"),
        ("exclusiveMinimum", "formatExclusiveMinimum"),
        ("exclusiveMaximum", "formatExclusiveMaximum"),
    ] {
        if let Some(Value::String(limit)) = schema.get(old) {
            let (name, limit) = match limit.parse() {
                Ok(number) => (old, Value::Number(number)),
                Err(_) => (new, limit.as_str().into()),
            };
            schema.shift_remove(old);
            schema.insert(name.to_owned(), limit);
        }
    }
    Ok(())
}
