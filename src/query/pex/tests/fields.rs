use super::*;
use crate::format::ClaimPath;

/// The claims with which a credential answers one field.
fn claims(entry: Entry, path: &str, filter: Value) -> String {
    let evaluation = evaluate(&field(json!({"path": [path], "filter": filter})), &[entry]);
    evaluation.items[0].candidates.first().map_or("none".to_owned(), |candidate| listed(&candidate.claims))
}

#[test]
fn a_string_filter_on_an_array_matches_if_any_element_does() {
    let on_type = |filter| claims(degree(Format::LdpVc), "$.type", filter);
    assert_eq!(on_type(json!({"type": "string", "pattern": "Degree"})), "type");
    assert_eq!(on_type(json!({"const": "Degree"})), "type");
    // JSON Schema alone would let an array pass the second, and a string the third.
    for other in [
        json!({"type": "string", "pattern": "Pass"}),
        json!({"pattern": "Pass"}),
        json!({"contains": {"const": "Pass"}}),
    ] {
        assert_eq!(on_type(other), "none");
    }
    let bare = || degree(Format::LdpVc).with(|entry| entry.credential.claims["type"] = json!("Degree"));
    assert_eq!(claims(bare(), "$.type", json!({"type": "array", "contains": {"const": "Degree"}})), "type");
    assert_eq!(claims(bare(), "$.type", json!({"contains": {"const": "Pass"}})), "none");
}

#[test]
fn only_the_matching_elements_are_disclosed() {
    let german = json!({"const": "DE"});
    assert_eq!(claims(person("p"), "$.nationalities[*]", german.clone()), "nationalities[1]");
    assert_eq!(claims(person("p"), "$.nationalities", german.clone()), "nationalities[1]");
    assert_eq!(
        claims(person("p"), "$.nationalities", json!({"type": "array", "contains": german})),
        "nationalities[1]"
    );
    assert_eq!(claims(person("p"), "$.nationalities", json!({"contains": german, "minItems": 2})), "nationalities");
    assert_eq!(claims(person("p"), "$.degrees[*].year", json!({"minimum": 2007})), "degrees[1].year");
}

#[test]
fn a_jwt_credential_matches_in_its_raw_and_its_decoded_form() {
    let jwt = |path, filter| claims(degree(Format::JwtVcJson), path, filter);
    for path in [
        "$.vc.credentialSubject.name",
        "$.credentialSubject.name",
        "$['vc']['credentialSubject']['name']",
        "$.*.credentialSubject.name",
    ] {
        assert_eq!(jwt(path, json!({"const": "Erika"})), "credentialSubject.name");
    }
    assert_eq!(jwt("$.iss", json!({"const": "did:example:issuer"})), "issuer");
    assert_eq!(jwt("$.iss", json!({"const": "did:example:other"})), "none");
    assert_eq!(jwt("$.nbf", json!({"type": "number"})), "");
    assert_eq!(claims(degree(Format::LdpVc), "$.vc.type", Value::Null), "none");
    assert_eq!(claims(degree(Format::LdpVc), "$.proof.type", json!({"const": "Ed25519Signature2018"})), "");
}

#[test]
fn the_first_path_whose_value_passes_is_the_only_one_disclosed() {
    let paths = json!(["$.absent", "$.name", "$.birth_date", "$.nationalities"]);
    assert_eq!(answer(&field(json!({"path": paths})), &[person("p")]), "d=p(name)");
    assert_eq!(
        answer(&field(json!({"path": paths, "filter": {"type": "string", "format": "date"}})), &[person("p")]),
        "d=p(birth_date)"
    );
    let near = miss(&field(json!({"path": paths, "filter": {"type": "number"}})), person("p"));
    assert_eq!(near.constraint, "/input_descriptors/0/constraints/fields/0/filter");
    assert_eq!(miss(&field(json!({"path": ["$.absent"]})), person("p")).reason, r#"it has no claim at "$.absent""#);
}

#[test]
fn jsonpath_is_read_as_verifiers_write_it() {
    let entry = || {
        sd_jwt(
            "p",
            "t",
            json!({"first-name": 1, "@id": 2, "a b": 3, "age": {"18": true}, "n": [0, 1, 2, 3], "it's": 4}),
        )
    };
    for (path, expected) in [
        ("$.first-name", "first-name"),
        ("$.@id", "@id"),
        ("$.['a b']", "a b"),
        (r#"$["it's"]"#, "it's"),
        (r"$['it\'s']", "it's"),
        ("$.age.18", "age.18"),
        ("$..18", "age.18"),
        ("$.age.*", "age.18"),
        ("$.n[0,2]", "n[0] n[2]"),
        ("$.n[-1]", "n[3]"),
        ("$.n[(@.length-1)]", "n[3]"),
        ("$.n[1:3]", "n[1] n[2]"),
        ("$.n[-1:]", "n[3]"),
        ("$.n[::-2]", "n[3] n[1]"),
        ("$.n[::0]", "none"),
        ("$.n[9007199254740991:-9007199254740991:-9007199254740991]", "n[3]"),
        ("$.n[?(@ > 2.5)]", "n[3]"),
        ("$", "first-name @id a b age n it's vct"),
    ] {
        assert_eq!(claims(entry(), path, Value::Null), expected, "{path}");
    }
}

#[test]
fn what_a_paths_filter_read_is_disclosed_too() {
    for (path, expected) in [
        ("$.degrees[?(@.type === 'MSc')].year", "degrees[1].year degrees[1].type"),
        ("$.degrees[?(@.year<2009 && @.type!='MSc')].year", "degrees[0].year degrees[0].type"),
        ("$.degrees[?(@.type == 'PhD' || @.year >= 2009)].year", "degrees[1].year"),
        ("$.degrees[?(!@.honours && @.year <= 2006)].year", "degrees[0].year"),
        ("$.degrees[?match(@.type, 'B.c')].type", "degrees[0].type"),
        ("$.degrees[?match(@.type, 'Sc')].type", "none"),
        ("$.degrees[?search(@.type, 'MS')].type", "degrees[1].type"),
        ("$.nationalities[?(@ == 'DE' && length($.name) == 5)]", "nationalities[1] name"),
        ("$[?count(@.*) == 3]['16']", "age_equal_or_over.16 age_equal_or_over.18 age_equal_or_over.65"),
        ("$[?(@.length == 2)][0].type", "degrees[0].type degrees"),
        ("$.degrees[?(@.year == '2006')]", "none"),
    ] {
        assert_eq!(claims(person("p"), path, Value::Null), expected, "{path}");
    }
}

#[test]
fn dates_are_bounded_in_either_versions_words() {
    for (keyword, passes) in [
        ("formatMaximum", true),
        ("formatMinimum", false),
        ("formatExclusiveMaximum", true),
        ("maximum", true),
        ("minimum", false),
    ] {
        let filter = json!({"type": "string", "format": "date", keyword: "2000-01-01"});
        assert_eq!(claims(person("p"), "$.birth_date", filter) != "none", passes, "{keyword}");
    }
}

#[test]
fn a_date_may_have_a_time_but_must_be_a_date() {
    let born = |date: &str| claims(sd_jwt("p", "t", json!({"born": date})), "$.born", json!({"format": "date"}));
    assert_eq!(["2001-12-21", "2001-12-21T17:02:01Z", "21.12.2001"].map(born), ["born", "born", "none"]);
}

#[test]
fn a_brace_that_starts_no_repetition_is_a_literal() {
    assert_eq!(claims(person("p"), "$.birth_date", json!({"pattern": r"^[0-9]{10-12}|^\d{4}-"})), "birth_date");
    assert_eq!(claims(person("p"), "$.birth_date", json!({"pattern": "^[0-9]{1-4}"})), "none");
}

#[test]
fn an_optional_field_is_offered_if_it_passes_and_never_sent_by_default() {
    let definition = constrain(json!({"fields": [
        {"path": ["$.degrees"]},
        {"path": ["$.degrees[0]"], "optional": true},
        {"path": ["$.name"], "optional": true},
        {"path": ["$.absent"], "optional": true},
        {"path": ["$.birth_date"], "optional": true, "filter": {"type": "number"}},
    ]}));
    assert_eq!(answer(&definition, &[person("p")]), "d=p(degrees)");
    assert_eq!(listed(&evaluate(&definition, &[person("p")]).items[0].candidates[0].optional), "name");
}

#[test]
fn a_required_predicate_is_no_match() {
    let with = |predicate: &str| {
        field(json!({"path": ["$.birth_date"], "filter": {"type": "string"}, "predicate": predicate}))
    };
    assert_eq!(miss(&with("required"), person("p")).constraint, "/input_descriptors/0/constraints/fields/0/predicate");
    assert_eq!(answer(&with("preferred"), &[person("p")]), "d=p(birth_date)");
}

/// A value without its withheld parts. Later elements move up, as they do in an SD-JWT.
fn as_received(value: &Value, path: &ClaimPath, withheld: &[&ClaimPath]) -> Option<Value> {
    let inner = |value, path: ClaimPath| as_received(value, &path, withheld);
    (!withheld.contains(&path)).then(|| match value {
        Value::Object(members) => members
            .iter()
            .filter_map(|(key, member)| Some((key.clone(), inner(member, path.child(key.as_str()))?)))
            .collect(),
        Value::Array(items) => {
            items.iter().enumerate().filter_map(|(index, item)| inner(item, path.child(index))).collect()
        }
        scalar => scalar.clone(),
    })
}

#[test]
fn the_verifier_reaches_the_same_result_from_what_is_disclosed() {
    for (path, filter) in [
        ("$.degrees[?(@.type == 'MSc')].year", json!({"minimum": 2009})),
        ("$.degrees", json!({"contains": {"properties": {"type": {"const": "MSc"}}, "required": ["type"]}})),
        ("$.degrees", json!({"type": "object", "properties": {"year": {"minimum": 2009}}, "required": ["year"]})),
        ("$.nationalities", json!({"allOf": [{"contains": {"const": "DE"}}, {"contains": {"const": "UT"}}]})),
        ("$.nationalities[?(@ == 'DE' && $.name == 'Erika')]", Value::Null),
        ("$..['18']", json!({"const": true})),
    ] {
        let definition = field(json!({"path": [path], "filter": filter}));
        let mut wallet = [person("p")];
        let requested = evaluate(&definition, &wallet).items.remove(0).candidates.remove(0).claims;
        let credential = &wallet[0].credential;
        let opened = credential.parts_to_disclose(&requested);
        let withheld: Vec<_> =
            credential.selectively_disclosable.iter().filter(|part| !opened.contains(part)).collect();
        wallet[0].credential.claims = as_received(&credential.claims, &ClaimPath::default(), &withheld).unwrap();
        assert!(wallet[0].credential.claims.get("birth_date").is_none());
        assert_eq!(candidates(&definition, &wallet), "p", "{path}");
    }
}

#[test]
fn an_inline_context_answers_no_field() {
    let exam = w3c("e", Format::LdpVc, "Exam", json!({"result": "Failed"}));
    let exam = [exam.with(|entry| entry.credential.claims["@context"] = json!(["urn:context", {"result": "Passed"}]))];
    for (path, value, matches) in
        [("$..result", "Passed", ""), ("$..result", "Failed", "e"), ("$['@context'][*]", "urn:context", "e")]
    {
        assert_eq!(candidates(&field(json!({"path": [path], "filter": {"const": value}})), &exam), matches, "{value}");
    }
}

#[test]
fn a_pattern_is_read_as_its_verifier_means_it() {
    let on_type = |filter| claims(degree(Format::LdpVc), "$.type", filter) != "none";
    for (pattern, is_match) in
        [("/^degree$/gi", true), ("/^Degree$/", true), ("/^degree$/g", false), ("/Degree/", false)]
    {
        assert_eq!(on_type(json!({"type": "string", "pattern": pattern})), is_match, "{pattern}");
    }
    for (pattern, is_match) in [("Degree", true), ("Pass", false)] {
        assert_eq!(on_type(json!({"type": "object", "pattern": pattern})), is_match);
        assert_eq!(on_type(json!({"type": "array", "pattern": pattern})), is_match);
        assert_eq!(on_type(json!({"type": "array", "minItems": 1, "pattern": pattern})), is_match);
        assert_eq!(on_type(json!({"type": ["string", "array"], "pattern": pattern})), is_match);
        assert_eq!(on_type(json!({"anyOf": [{"type": "array", "pattern": pattern}]})), is_match);
        assert_eq!(on_type(json!({"contains": {"type": "object", "pattern": pattern}})), is_match);
    }
}

#[test]
fn a_context_that_no_proof_covers_names_no_schema() {
    let admits = |uri: &str, alias: &str| {
        let entry = degree(Format::LdpVc).with(|entry| {
            entry.credential.claims["@context"] =
                json!(["https://www.w3.org/ns/credentials/v2", "https://gov.example/c"]);
            entry.credential.type_aliases = vec![alias.to_owned()];
        });
        evaluate(&json!({"id": "d", "input_descriptors": [{"id": "a", "schema": [{"uri": uri}]}]}), &[entry]).satisfied
    };
    for uri in ["https://gov.example/c", "https://gov.example/c#Degree"] {
        assert!(admits(uri, "https://gov.example/c#Degree") && !admits(uri, "https://school.example/#Degree"));
    }
}
