//! Claims, rules and queries over one small vocabulary, so that a guess is often right.

use proptest::strategy::Strategy;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::format::Format;

pub(super) const TYPES: [&str; 2] = ["Pid", "Card"];
pub(super) const FORMATS: [Format; 4] = [Format::DcSdJwt, Format::MsoMdoc, Format::LdpVc, Format::JwtVcJson];
/// Where a credential can have a value, and the values that it can have there.
pub(super) const PLACES: [(&str, [&str; 2]); 11] = [
    ("/birth_date", ["1984-01-26", "1990-04-05"]),
    ("/surname", ["Li", "Mustermann-Gabler-Heidestrasse"]),
    ("/diagnosis", ["none", "asthma"]),
    ("/sub", ["urn:person:1", "urn:person:2"]),
    ("/address/country", ["UT", "DE"]),
    ("/address/street", ["Main", "Heide"]),
    ("/nationalities/0", ["UT", "FR"]),
    ("/nationalities/1", ["DE", "NL"]),
    ("/degrees/0/kind", ["BSc", "BA"]),
    ("/degrees/0/year", ["2006", "2007"]),
    ("/degrees/1/kind", ["MSc", "MA"]),
];
/// Those of them that a credential may lack.
pub(super) const OPTIONAL: [&str; 5] = ["/diagnosis", "/sub", "/address/street", "/nationalities/1", "/degrees/0/year"];
pub(super) const RULE_CLAIMS: [&str; 9] = [
    "birth_date",
    "surname",
    "diagnosis",
    "sub",
    "address",
    "address.country",
    "nationalities",
    "degrees",
    "degrees.kind",
];

/// A value, or none, for each of [`PLACES`].
pub(super) type Person = [Option<&'static str>; PLACES.len()];

pub(super) struct Generator {
    runner: TestRunner,
    /// The positions of a type and of a place that half of all guesses go to.
    pub(super) favourite: Option<(usize, usize)>,
}

impl Generator {
    pub(super) fn seeded() -> Self {
        Self { runner: TestRunner::deterministic(), favourite: None }
    }

    pub(super) fn below(&mut self, end: usize) -> usize {
        (0..end).new_tree(&mut self.runner).unwrap().current()
    }

    pub(super) fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub(super) fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all[self.below(all.len())].clone()
    }

    fn several<T>(&mut self, most: usize, mut make: impl FnMut(&mut Self, usize) -> T) -> Vec<T> {
        (0..=self.below(most)).map(|position| make(self, position)).collect()
    }

    fn subset(&mut self, all: &[Value]) -> Vec<Value> {
        let first = self.below(all.len());
        all.iter().enumerate().filter(|(at, _)| *at == first || self.one_in(3)).map(|(_, it)| it.clone()).collect()
    }

    pub(super) fn person(&mut self) -> Person {
        PLACES.map(|(place, values)| (!OPTIONAL.contains(&place) || !self.one_in(3)).then(|| self.pick(&values)))
    }

    pub(super) fn query(&mut self, format: Format) -> Value {
        match self.one_in(2) {
            true => json!({"dcql_query": self.dcql(format)}),
            false => json!({"presentation_definition": self.definition(format)}),
        }
    }

    fn kind(&mut self) -> &'static str {
        match self.favourite.filter(|_| self.one_in(2)) {
            Some((kind, _)) => TYPES[kind],
            _ => self.pick(&TYPES),
        }
    }

    /// Steps to a place or to what encloses it, with `null` for "every element"; and a guess at its value.
    fn target(&mut self) -> (Vec<Value>, &'static str) {
        let (place, values) = match self.favourite.filter(|_| self.one_in(2)) {
            Some((_, place)) => PLACES[place],
            _ => self.pick(&PLACES),
        };
        let mut step = |name: &str| match name.parse::<usize>() {
            Ok(_) if self.one_in(2) => Value::Null,
            Ok(index) => json!(index),
            Err(_) => json!(name),
        };
        let mut steps: Vec<Value> = place.split('/').skip(1).map(&mut step).collect();
        if self.one_in(5) {
            steps.truncate(1);
        }
        (steps, self.pick(&values))
    }

    fn dcql(&mut self, format: Format) -> Value {
        let credentials = self.several(3, |it, position| it.credential_query(format, position));
        let ids: Vec<Value> = credentials.iter().map(|query| query["id"].clone()).collect();
        let mut query = json!({"credentials": credentials});
        if ids.len() > 1 && !self.one_in(4) {
            let alternatives = json!({"options": ids.iter().map(|id| [id]).collect::<Vec<_>>()});
            let optional = json!([{"options": [[ids[0]]]}, {"options": [[ids[1]]], "required": false}]);
            let any_options = |it: &mut Self, _| json!({"options": it.several(3, |it, _| it.subset(&ids))});
            query["credential_sets"] = match self.below(4) {
                0 => optional,
                1 => json!(self.several(2, any_options)),
                _ => json!([alternatives]),
            };
        }
        query
    }

    fn credential_query(&mut self, format: Format, position: usize) -> Value {
        let kind = self.kind();
        let claims = self.several(3, |it, position| {
            let (mut steps, guess) = it.target();
            if format == Format::MsoMdoc {
                steps.truncate(1);
            }
            steps.splice(..0, above(format, kind).map(Value::from));
            let mut claim = json!({"id": format!("c{position}"), "path": steps});
            if it.one_in(2) {
                claim["values"] = json!([guess]);
            }
            claim
        });
        let meta = match format {
            Format::DcSdJwt => json!({"vct_values": [kind]}),
            Format::MsoMdoc => json!({"doctype_value": kind}),
            _ => json!({"type_values": [[kind]]}),
        };
        let ids: Vec<Value> = claims.iter().map(|claim| claim["id"].clone()).collect();
        let mut query = json!({"id": format!("q{position}"), "format": format.name(), "meta": meta, "claims": claims});
        if !self.one_in(3) {
            query["claim_sets"] = json!(self.several(3, |it, _| it.several(2, |it, _| it.pick(&ids))));
        }
        query
    }

    fn definition(&mut self, format: Format) -> Value {
        // An mdoc's descriptor is named after its doctype, so there is at most one for each.
        let most = if format == Format::MsoMdoc { TYPES.len() } else { 3 };
        let mut descriptors = self.several(most, |it, position| it.descriptor(format, position));
        if descriptors.len() > 1 && self.one_in(4) {
            let directive = self.pick(&["required", "preferred"]);
            descriptors[0]["constraints"]["same_subject"] =
                json!([{"field_id": ["f0-0", "f1-0"], "directive": directive}]);
        }
        let mut definition = json!({"id": "d", "input_descriptors": descriptors});
        if !self.one_in(4) {
            definition["submission_requirements"] = json!([{"rule": "pick", "count": 1, "from": "A"}]);
        }
        definition
    }

    fn descriptor(&mut self, format: Format, position: usize) -> Value {
        let kind = if format == Format::MsoMdoc { TYPES[position] } else { self.kind() };
        let root = above(format, kind).map_or("$".to_owned(), |name| format!("$['{name}']"));
        let mut fields = self.several(2, |it, number| {
            let (steps, guess) = it.target();
            let mut paths = vec![it.json_path(&root, &steps)];
            if it.one_in(3) {
                let (other, _) = it.target();
                paths.push(it.json_path(&root, &other));
            }
            let mut field = json!({"id": format!("f{position}-{number}"), "path": paths, "optional": it.one_in(5)});
            let filters = [json!({"const": guess}), json!({"not": {"const": guess}}), json!({"minLength": 5})];
            if it.one_in(2) {
                field["filter"] = it.pick(&filters);
            }
            field
        });
        if format != Format::MsoMdoc && !self.one_in(4) {
            let typed = json!({"path": ["$.vct", "$.type"], "filter": {"const": kind}});
            fields.insert(self.below(fields.len() + 1), typed);
        }
        let mut constraints = json!({"fields": fields});
        if self.one_in(5) {
            constraints["limit_disclosure"] = json!("required");
        }
        let id = if format == Format::MsoMdoc { kind.to_owned() } else { format!("q{position}") };
        json!({"id": id, "group": ["A"], "constraints": constraints})
    }

    /// A path to `steps`, or one that selects a claim on condition of another.
    fn json_path(&mut self, root: &str, steps: &[Value]) -> String {
        let (tested, guess) = self.target();
        let definite: Vec<Value> =
            tested.into_iter().map(|step| if step.is_null() { json!(0) } else { step }).collect();
        let tested = spelled(root, &definite);
        match self.below(14) {
            0 => format!("{root}.address[?@=='UT' && {tested}=='{guess}']"),
            1 => format!("{root}.address[?@=='UT' && !$[?!match({tested},'{guess}')]]"),
            2 => format!("{root}.address[?{tested}=='{guess}' || @=='UT']"),
            3 => format!("{root}.address[?@=='UT' && !{tested}]"),
            4 => format!("{root}.degrees[?@.year=='2006'].kind"),
            5 => format!("{root}..{}", self.pick(&["country", "year", "kind", "diagnosis"])),
            6 => format!("$.proof[?{tested}=='{guess}']"),
            7 => format!("{root}.nationalities[-1]"),
            _ => spelled(root, steps),
        }
    }
}

/// The member in which a format keeps the subject's claims.
pub(super) fn above(format: Format, kind: &str) -> Option<&str> {
    match format {
        Format::DcSdJwt => None,
        Format::MsoMdoc => Some(kind),
        _ => Some("credentialSubject"),
    }
}

pub(super) fn claims_of(person: &Person) -> Value {
    let mut claims = json!({"address": {}, "nationalities": [], "degrees": [{}, {}]});
    for ((place, _), value) in PLACES.iter().zip(person) {
        let (parent, name) = place.rsplit_once('/').unwrap();
        match (claims.pointer_mut(parent).unwrap(), value) {
            (_, None) => {}
            (Value::Array(items), Some(value)) => items.push(json!(value)),
            (object, Some(value)) => object[name] = json!(value),
        }
    }
    claims
}

fn spelled(root: &str, steps: &[Value]) -> String {
    let step = |step: &Value| match step {
        Value::Null => "[*]".to_owned(),
        Value::String(name) => format!(".{name}"),
        index => format!("[{index}]"),
    };
    steps.iter().map(step).fold(root.to_owned(), |path, step| path + &step)
}
