//! Writes a credential in other ways that make the same statements, as its holder could.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::encoding::Object;
use crate::format::ldp_vc::json_ld::literal::XSD;
use crate::format::ldp_vc::json_ld::names::RDF;

pub(super) const SCHOOL: &str = "https://school.example/vocabulary#";
pub(super) const GUARDIAN: &str = "urn:example:guardian";

/// The issuer's context.
pub(super) fn terms() -> Value {
    let mut terms = json!({
        "result": {"@id": format!("{SCHOOL}result"), "@type": "@vocab"},
        "homepage": {"@id": format!("{SCHOOL}homepage"), "@type": "@id"},
        "mentor": {"@id": format!("{SCHOOL}mentor"), "@type": "@id"},
        "born": {"@id": format!("{SCHOOL}born"), "@type": format!("{XSD}date")},
        "steps": {"@id": format!("{SCHOOL}steps"), "@container": "@list"},
    });
    for name in
        "Exam Passed Failed over18 over21 score restriction languages address city guardian banned motto".split(' ')
    {
        terms[name] = format!("{SCHOOL}{name}").into();
    }
    terms
}

pub(super) fn subject() -> Value {
    json!({
        "id": "urn:example:sam", "over18": true, "over21": false, "score": 42, "restriction": "glasses",
        "result": "Failed", "homepage": "https://sam.example/", "born": "2007-01-02", "steps": [1, 1, "two"],
        "languages": ["de", "ar"], "address": {"city": "Utopia"}, "motto": {"@value": "Ja", "@language": "de-AT"},
        "guardian": {"id": GUARDIAN, "banned": true}, "mentor": GUARDIAN,
    })
}

pub(super) struct Rewriter {
    runner: TestRunner,
    /// One choice in this many changes something.
    rarity: usize,
    /// Those of the holder's own context.
    terms: Object,
}

impl Rewriter {
    pub(super) fn seeded() -> Self {
        Self { runner: TestRunner::deterministic(), rarity: 1, terms: Object::new() }
    }

    /// `fetched` is an address at which the holder serves the context that is given back.
    pub(super) fn rewrite(&mut self, credential: &Value, fetched: &str) -> (Value, Value) {
        self.rarity = [4, 15, 60][self.below(3)];
        self.terms = json!({"s": SCHOOL}).as_object().unwrap().clone();
        let mut rewritten = credential.clone();
        if self.changes() {
            let subject = &mut rewritten["credentialSubject"];
            subject["mentor"] = std::mem::replace(&mut subject["guardian"], json!({"id": GUARDIAN}));
        }
        rewritten["credentialSubject"] = self.node(&rewritten["credentialSubject"]);
        self.terms.insert("Exam".into(), "s:Exam".into());
        self.terms.insert("Diploma".into(), "s:Exam".into());
        if self.changes() {
            rewritten["type"][1] = self.pick(&["Diploma", "s:Exam", &format!("{SCHOOL}Exam")]).into();
        }
        for pointer in [
            "/credentialStatus/statusListIndex",
            "/credentialStatus/statusPurpose",
            "/credentialStatus/statusListCredential",
            "/credentialStatus/type",
            "/credentialStatus",
            "/validUntil",
            "/issuer",
            "/credentialSubject",
        ] {
            self.respell_standard(pointer, rewritten.pointer_mut(pointer).unwrap());
        }
        let own = Value::Object(std::mem::take(&mut self.terms));
        let contexts = rewritten["@context"].as_array_mut().unwrap();
        contexts.truncate(1 + usize::from(self.below(4) == 0));
        contexts.push(if self.below(2) == 0 { own.clone() } else { fetched.into() });
        (rewritten, own)
    }

    fn respell_standard(&mut self, pointer: &str, value: &mut Value) {
        if self.changes() {
            match pointer.rsplit('/').next().unwrap() {
                "statusListIndex" | "statusPurpose" => *value = json!({"@value": value}),
                "statusListCredential" | "issuer" => *value = json!({"id": value}),
                _ => {}
            }
        }
        if self.changes() {
            *value = json!([value]);
        }
    }

    fn node(&mut self, node: &Value) -> Value {
        let mut members = Object::new();
        let mut local = Object::new();
        let mut seen = Vec::new();
        for (name, value) in node.as_object().unwrap() {
            if name == "id" {
                members.insert(name.clone(), value.clone());
                continue;
            }
            let iri = format!("{SCHOOL}{name}");
            let other = self.pick(&["over18", "over21", "over65", "restriction", "note"]).to_owned();
            let is_unused = !members.contains_key(&other) && (node.get(&other).is_none() || seen.contains(&other));
            seen.push(name.clone());
            let key = match self.changes().then(|| self.below(3)) {
                Some(0) => iri.clone(),
                Some(1) => format!("s:{name}"),
                Some(2) if is_unused => other,
                _ => name.clone(),
            };
            let mut definition = json!({"@id": iri});
            let mut value = self.value(name, value, &mut definition);
            if self.changes() && !value.is_array() && definition.get("@container").is_none() {
                value = json!([value]);
            }
            // The nodes beside this one do not see its own context.
            let context = if key != *name || self.changes() { &mut local } else { &mut self.terms };
            context.insert(key.clone(), definition);
            members.insert(key, value);
        }
        if !local.is_empty() {
            members.insert("@context".into(), local.into());
        }
        members.into()
    }

    fn value(&mut self, name: &str, value: &Value, definition: &mut Value) -> Value {
        let way = self.changes().then(|| self.below(2));
        let mut coerced = |member: &str, to: Value, value: Value| {
            definition[member] = to;
            value
        };
        let datatype = |name: &str| json!(format!("{XSD}{name}"));
        match (name, value, way) {
            ("result", _, None) => {
                definition["@context"] = json!({"Failed": "s:Failed"});
                definition["@type"] = "@vocab".into();
                value.clone()
            }
            ("result", _, Some(0)) => {
                definition["@context"] = json!({"Passed": "s:Failed"});
                definition["@type"] = "@vocab".into();
                "Passed".into()
            }
            ("result", _, _) => json!({"id": format!("{SCHOOL}Failed")}),
            ("homepage" | "mentor", Value::String(_), None) => coerced("@type", "@id".into(), value.clone()),
            ("homepage" | "mentor", Value::String(_), _) => json!({"id": value}),
            ("born", _, None) => coerced("@type", datatype("date"), value.clone()),
            ("born", _, _) => json!({"@value": value, "@type": datatype("date")}),
            ("steps", _, None) => coerced("@container", "@list".into(), value.clone()),
            ("steps", _, Some(0)) => json!({"@list": value}),
            ("steps", Value::Array(items), _) => items.iter().rev().fold(
                json!({"id": format!("{RDF}nil")}),
                |rest, first| json!({format!("{RDF}first"): first, format!("{RDF}rest"): rest}),
            ),
            ("motto", _, Some(0)) => coerced("@language", "DE-at".into(), value["@value"].clone()),
            ("motto", _, Some(_)) => coerced("@container", "@language".into(), json!({"de-AT": value["@value"]})),
            ("motto", _, None) => value.clone(),
            (_, Value::Object(_), _) => self.node(value),
            (_, Value::Array(items), Some(_)) => items.iter().map(|item| json!({"@value": item})).collect(),
            (_, Value::Bool(_), Some(0)) => coerced("@type", datatype("boolean"), value.to_string().into()),
            (_, Value::Number(_), Some(0)) => coerced("@type", datatype("integer"), value.to_string().into()),
            (_, _, Some(_)) => json!({"@value": value}),
            (_, _, None) => value.clone(),
        }
    }

    fn changes(&mut self) -> bool {
        self.below(self.rarity) == 0
    }

    fn pick<'a>(&mut self, all: &[&'a str]) -> &'a str {
        all[self.below(all.len())]
    }

    fn below(&mut self, end: usize) -> usize {
        (0..end).new_tree(&mut self.runner).unwrap().current()
    }
}
