//! JSON values as RDF literals (JSON-LD 1.1 API §5.3 and §8.2).

use json_ld::Type;
use json_ld::syntax::Nullable;
use serde_json::{Number, Value};

use super::names::{RDF, identifier, is_absolute, vocabulary_iri};
use super::scope::Scope;
use super::unsigned_data;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::rdf::Node;

pub(super) const XSD: &str = "http://www.w3.org/2001/XMLSchema#";
pub(super) const I18N: &str = "https://www.w3.org/ns/i18n#";

/// A string, number or boolean under `key`, coerced as the key's definition says.
pub(super) fn scalar(scope: &Scope, key: &str, value: &Value) -> Result<Node> {
    let definition = scope.term(key);
    match (value, definition.and_then(|definition| definition.typ.as_ref())) {
        (Value::String(id), Some(Type::Id)) => Ok(Node::iri(identifier(scope, id)?)),
        (Value::String(term), Some(Type::Vocab)) => Ok(Node::iri(&vocabulary_iri(scope, term)?)),
        (_, Some(Type::Iri(datatype))) => typed(value, Some(datatype.as_str())),
        (Value::String(text), _) => {
            let language = match definition.and_then(|definition| definition.language.as_ref()) {
                Some(Nullable::Some(language)) => Some(language.as_lenient_lang_tag_ref().as_str()),
                Some(Nullable::Null) => None,
                None => scope.terms.default_language().map(|language| language.as_str()),
            };
            tagged(text, language, direction(scope, key))
        }
        _ => typed(value, None),
    }
}

/// An object with `@value`.
pub(super) fn value_object(scope: &Scope, members: &Object, value: &Value) -> Result<Node> {
    let mut datatype = None;
    let mut language = None;
    let mut direction = None;
    for (key, member) in members.iter().filter(|(key, _)| *key != "@value") {
        let slot = match key.as_str() {
            "@language" => &mut language,
            "@direction" => &mut direction,
            "@type" | "type" if scope.expand(key).is_some_and(|keyword| keyword == "@type") => &mut datatype,
            _ => return Err(unsigned_data("a value object has a member that is no part of the value")),
        };
        if slot.replace(member.as_str().ok_or_else(malformed)?).is_some() {
            return Err(malformed());
        }
    }
    match (value, datatype, language.or(direction)) {
        (_, Some("@json"), None) => json(value),
        (_, Some(datatype), None) => typed(value, Some(&vocabulary_iri(scope, datatype)?)),
        (_, None, None) => typed(value, None),
        (Value::String(text), None, Some(_)) => tagged(text, language, direction),
        _ => Err(malformed()),
    }
}

pub(super) fn json(value: &Value) -> Result<Node> {
    let text = serde_jcs::to_string(value).map_err(|_| malformed())?;
    Ok(Node::literal(&text, &format!("^^<{RDF}JSON>")))
}

/// The base direction of the strings under `key`.
pub(super) fn direction(scope: &Scope, key: &str) -> Option<&'static str> {
    let direction = match scope.term(key).and_then(|definition| definition.direction) {
        Some(stated) => stated.option(),
        None => scope.terms.default_base_direction(),
    };
    direction.map(|direction| direction.as_str())
}

/// A direction goes into the datatype, as Data Integrity asks (`i18n-datatype`).
pub(super) fn tagged(text: &str, language: Option<&str>, direction: Option<&str>) -> Result<Node> {
    let is_subtag = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if language.is_some_and(|tag| !tag.split('-').all(is_subtag)) {
        return Err(unsigned_data("a language tag is malformed"));
    }
    let suffix = match (language.map(str::to_ascii_lowercase), direction) {
        (None, None) => String::new(),
        (Some(language), None) => format!("@{language}"),
        (language, Some(direction @ ("ltr" | "rtl"))) => {
            format!("^^<{I18N}{}_{direction}>", language.unwrap_or_default())
        }
        _ => return Err(malformed()),
    };
    Ok(Node::literal(text, &suffix))
}

fn typed(value: &Value, datatype: Option<&str>) -> Result<Node> {
    let xsd = datatype.and_then(|datatype| datatype.strip_prefix(XSD));
    let suffix = |natural: &str| match datatype {
        _ if xsd == Some("string") || (datatype.is_none() && natural == "string") => Ok(String::new()),
        Some(datatype) if is_absolute(datatype) => Ok(format!("^^<{datatype}>")),
        Some(_) => Err(malformed()),
        None => Ok(format!("^^<{XSD}{natural}>")),
    };
    match value {
        Value::String(text) => Ok(Node::literal(text, &suffix("string")?)),
        Value::Bool(truth) => Ok(Node::literal(&truth.to_string(), &suffix("boolean")?)),
        Value::Number(number) => match integer(number).filter(|_| xsd != Some("double")) {
            Some(digits) => Ok(Node::literal(&digits, &suffix("integer")?)),
            None => Ok(Node::literal(&double(number.as_f64().ok_or_else(malformed)?), &suffix("double")?)),
        },
        Value::Null => Err(unsigned_data("a value is null")),
        Value::Array(_) | Value::Object(_) => Err(malformed()),
    }
}

/// The text of a number's literal.
pub(super) fn lexical_form(number: &Number, is_double: bool) -> Option<String> {
    integer(number).filter(|_| !is_double).or_else(|| number.as_f64().map(double))
}

fn integer(number: &Number) -> Option<String> {
    if !number.is_f64() {
        return Some(number.to_string());
    }
    // Adding zero turns -0 into 0.
    number.as_f64().filter(|real| real.fract() == 0.0 && real.abs() < 1e21).map(|real| format!("{:.0}", real + 0.0))
}

/// JSON-LD 1.1 API §8.6: `%1.15E` without trailing zeros.
fn double(real: f64) -> String {
    let text = format!("{:.15E}", real + 0.0);
    let (mantissa, exponent) = text.split_once('E').unwrap_or_default();
    let mantissa = mantissa.trim_end_matches('0');
    format!("{mantissa}{}E{exponent}", if mantissa.ends_with('.') { "0" } else { "" })
}

fn malformed() -> Error {
    Error::invalid(ErrorCode::InvalidJsonLd, "a JSON-LD value object is malformed")
}
