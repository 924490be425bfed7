//! Literals and references as JSON. Each has one spelling.

use json_ld::Type;
use json_ld::syntax::Nullable;
use serde_json::{Number, Value, json};

use super::Property;
use crate::encoding::{Object, parse_json};
use crate::format::ldp_vc::json_ld::literal::{self, I18N, XSD};
use crate::format::ldp_vc::json_ld::names::{RDF, local_name, standard_name};
use crate::format::ldp_vc::json_ld::scope::Scope;
use crate::format::ldp_vc::rdf::Node;

/// The standard properties whose values the data model has as objects, even with nothing but an `id`.
const OBJECT_VALUED: [&str; 9] = [
    "confidenceMethod",
    "credentialSchema",
    "credentialStatus",
    "credentialSubject",
    "evidence",
    "refreshService",
    "relatedResource",
    "renderMethod",
    "termsOfUse",
];

struct Literal {
    text: String,
    datatype: Option<String>,
    language: Option<String>,
    direction: Option<String>,
}

/// A value that is no described node and no list. `scope` is the one in force under the property.
pub(super) fn leaf(property: &Property<'_>, scope: &Scope, object: &Node) -> Value {
    if let Some(iri) = object.as_iri() {
        return reference(property, scope, iri);
    }
    let Some(literal) = Literal::of(object) else { return Value::Null };
    match &literal.datatype {
        Some(datatype) => native(&literal.text, datatype).unwrap_or(literal.text.into()),
        None => literal.into_text(property, scope),
    }
}

/// The text alone, if it is in a language or has a direction.
pub(super) fn text_in_language(object: &Node) -> Option<Value> {
    Literal::of(object).filter(|it| it.language.is_some() || it.direction.is_some()).map(|it| it.text.into())
}

/// None unless each value is text in a language.
pub(super) fn language_map<'a>(property: &Property<'_>, objects: impl Iterator<Item = &'a Node>) -> Option<Value> {
    let direction = literal::direction(property.scope, property.name);
    let mut map = Object::new();
    for object in objects {
        let literal = Literal::of(object).filter(|it| it.datatype.is_none() && it.direction.as_deref() == direction)?;
        match map.entry(literal.language.unwrap_or_else(|| "@none".to_owned())).or_insert(Value::Null) {
            none @ Value::Null => *none = literal.text.into(),
            Value::Array(texts) => texts.push(literal.text.into()),
            one => *one = json!([one, literal.text]),
        }
    }
    Some(map.into())
}

fn reference(property: &Property<'_>, scope: &Scope, iri: &str) -> Value {
    if let Some(standard) = standard_name(property.iri) {
        return match standard_name(iri).filter(|_| standard == "proofPurpose") {
            Some(purpose) => purpose.into(),
            None if OBJECT_VALUED.contains(&standard) => json!({"id": iri}),
            None => iri.into(),
        };
    }
    let own = local_name(iri);
    if !property.is_known {
        // As `Failed` beside `result`, in one vocabulary.
        let is_sibling =
            !own.is_empty() && iri.strip_suffix(own) == property.iri.strip_suffix(local_name(property.iri));
        return if is_sibling { own } else { iri }.into();
    }
    match (scope.term(property.name).and_then(|term| term.typ.as_ref()), scope.terms_for(iri)) {
        (Some(Type::Vocab), [term]) => term.as_str().into(),
        (Some(Type::Vocab), _) if scope.expand(own).is_some_and(|meant| meant == iri) => own.into(),
        (Some(Type::Vocab | Type::Id), _) => iri.into(),
        _ => json!({"id": iri}),
    }
}

/// The boolean, number or JSON that makes exactly this literal.
fn native(text: &str, datatype: &str) -> Option<Value> {
    if datatype.strip_prefix(RDF) == Some("JSON") {
        return parse_json(text.as_bytes(), "a JSON literal").ok();
    }
    // The data model 2.0 context has some of these under `https`.
    match datatype.strip_prefix(XSD).or_else(|| datatype.strip_prefix("https://www.w3.org/2001/XMLSchema#"))? {
        "boolean" => text.parse().ok().map(Value::Bool),
        name if matches!(name, "decimal" | "double" | "float" | "int" | "integer" | "long" | "short")
            || name.ends_with("Integer")
            || name.starts_with("unsigned") =>
        {
            let number: Number = text.parse().ok()?;
            (literal::lexical_form(&number, name == "double")? == text).then_some(number.into())
        }
        _ => None,
    }
}

impl Literal {
    fn of(node: &Node) -> Option<Self> {
        // The escapes of canonical N-Quads are JSON's too.
        let (quoted, suffix) = node.text().split_at_checked(node.text().rfind('"')? + 1)?;
        let text = serde_json::from_str(quoted).ok()?;
        let datatype = suffix.strip_prefix("^^<").and_then(|rest| rest.strip_suffix('>'));
        let (datatype, language, direction) = match datatype.and_then(|it| it.strip_prefix(I18N)?.split_once('_')) {
            Some((language, direction)) => (None, Some(language).filter(|tag| !tag.is_empty()), Some(direction)),
            None => (datatype, suffix.strip_prefix('@'), None),
        };
        Some(Self {
            text,
            datatype: datatype.map(str::to_owned),
            language: language.map(usual_case),
            direction: direction.map(str::to_owned),
        })
    }

    fn into_text(self, property: &Property<'_>, scope: &Scope) -> Value {
        let implied = match scope.term(property.name).and_then(|term| term.language.as_ref()) {
            Some(Nullable::Some(language)) => Some(language.as_lenient_lang_tag_ref().as_str()),
            Some(Nullable::Null) => None,
            None => scope.terms.default_language().map(|language| language.as_str()),
        };
        let is_implied = implied.map(usual_case) == self.language
            && literal::direction(scope, property.name) == self.direction.as_deref();
        if is_implied || (self.language.is_none() && self.direction.is_none()) {
            return self.text.into();
        }
        let members = [("@value", Some(self.text)), ("@language", self.language), ("@direction", self.direction)];
        members.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

/// RFC 5646 §2.1.1, as in `zh-Hant-TW`. A statement has the tag in lower case.
fn usual_case(tag: &str) -> String {
    let mut is_extension = false;
    let subtag = |(position, subtag): (usize, &str)| {
        is_extension |= subtag.len() == 1;
        let capitals = match subtag.len() {
            2 if position > 0 && !is_extension => 2,
            4 if position > 0 && !is_extension => 1,
            _ => 0,
        };
        let case = |(at, letter): (usize, char)| {
            if at < capitals { letter.to_ascii_uppercase() } else { letter.to_ascii_lowercase() }
        };
        subtag.chars().enumerate().map(case).collect::<String>()
    };
    tag.split('-').enumerate().map(subtag).collect::<Vec<_>>().join("-")
}
