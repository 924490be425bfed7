use serde_json::json;

use super::*;

/// Definitions `0..length`, each made from a reference to the next.
fn chain(length: usize, link: impl Fn(Value) -> Value) -> Value {
    let next = |index: usize| json!({"$ref": format!("#/definitions/{index}")});
    let mut definitions: serde_json::Map<_, _> = (0..length).map(|at| (at.to_string(), link(next(at + 1)))).collect();
    definitions.insert(length.to_string(), json!({"type": "string"}));
    json!({"definitions": definitions, "allOf": [next(0)]})
}

fn nested(depth: usize, wrap: impl Fn(Value) -> Value) -> Value {
    (0..depth).fold(json!({}), |inner, _| wrap(inner))
}

#[test]
fn a_mismatch_points_at_the_member_and_quotes_no_value() {
    let person = json!({"required": ["name"], "properties": {"born": {"format": "date"}, "name": {}}, "additionalProperties": false});
    let schema =
        compile(&json!({"properties": {"a/b": {"$ref": "#/definitions/p"}}, "definitions": {"p": person}})).unwrap();
    schema.validate(&json!({"a/b": {"name": "E", "born": "1964-08-12"}})).unwrap();
    for (value, pointer) in [
        (json!({"name": "E", "born": "secret"}), "/a~1b/born"),
        (json!({}), "/a~1b/name"),
        (json!({"name": "E", "more": "secret"}), "/a~1b/more"),
    ] {
        let error = schema.validate(&json!({"a/b": value})).unwrap_err();
        assert_eq!((error.code(), error.pointer()), ("schema_mismatch", Some(pointer)));
        assert!(!format!("{error:?}").contains("secret"));
    }
}

#[test]
fn format_limits_compare_moments() {
    for (keyword, verdicts) in [
        ("formatMinimum", [false, true, true]),
        ("formatExclusiveMinimum", [false, false, true]),
        ("formatMaximum", [true, true, false]),
        ("formatExclusiveMaximum", [true, false, false]),
    ] {
        let schema = compile(&json!({keyword: "2000-01-02"})).unwrap();
        let values = ["2000-01-02T01:00:00+02:00", "2000-01-02", "2000-01-03"];
        assert_eq!(values.map(|value| schema.is_valid(&json!(value))), verdicts, "{keyword}");
        assert!(!schema.is_valid(&json!("soon")));
    }
}

#[test]
fn the_draft_is_7_unless_another_is_named() {
    let mut schema = json!({"prefixItems": [{"type": "string"}]});
    assert!(compile(&schema).unwrap().is_valid(&json!([1])));
    schema["$schema"] = json!("https://json-schema.org/draft/2020-12/schema");
    assert!(!compile(&schema).unwrap().is_valid(&json!([1])));
}

#[test]
fn references_by_anchor_and_by_own_id_are_followed() {
    for reference in ["#text", "https://a.example/s#/definitions/a%20b"] {
        let definitions = json!({"a b": {"$id": "#text", "type": "string"}});
        let schema = json!({"$id": "https://a.example/s", "items": {"$ref": reference}, "definitions": definitions});
        let schema = compile(&schema).unwrap();
        assert!(schema.is_valid(&json!(["a"])) && !schema.is_valid(&json!([1])));
    }
}

#[test]
fn unusable_schemas_are_refused() {
    for (schema, code) in [
        (json!({"$ref": "https://a.example/other.json"}), "unsupported_schema"),
        (json!({"$ref": "other.json"}), "unsupported_schema"),
        (json!({"items": {"$id": "https://a.example/", "not": {"$ref": "#"}}}), "unsupported_schema"),
        (json!({"$dynamicRef": "#a"}), "unsupported_schema"),
        (json!({"$ref": "#/nowhere"}), "invalid_schema"),
        (json!({"type": 1}), "invalid_schema"),
        (json!({"formatMinimum": "soon"}), "invalid_schema"),
        (json!({"pattern": "(a+)\\1"}), "invalid_schema"),
        (json!({"pattern": "((a{1000}){1000}){1000}b|c"}), "invalid_schema"),
        (json!({"allOf": [{"$ref": "#"}]}), "schema_too_costly"),
        (chain(60, |next| json!({"allOf": [next, next]})), "schema_too_costly"),
        (chain(5000, |next| next), "schema_too_costly"),
        (nested(100, |inner| json!({"not": inner})), "schema_too_large"),
        (json!({"enum": vec![0; 60_000]}), "schema_too_large"),
        (json!({"anyOf": vec![json!({"pattern": "a"}); 501]}), "schema_too_large"),
        (json!({"properties": {"a".repeat(100_000): {"anyOf": vec![json!({}); 100]}}}), "schema_too_large"),
    ] {
        assert_eq!(compile(&schema).unwrap_err().code(), code, "{:.100}", schema.to_string());
    }
}

#[test]
fn work_that_multiplies_with_the_value_is_refused() {
    let twice = json!({"items": {"$ref": "#"}});
    let schema = compile(&json!({"allOf": [twice, twice]})).unwrap();
    assert!(schema.is_valid(&nested(5, |inner| json!([inner]))));
    let deep = nested(40, |inner| json!([inner]));
    assert_eq!(schema.validate(&deep).unwrap_err().code(), "schema_too_costly");
    assert!(!schema.is_valid(&deep));
    let pattern = compile(&json!({"pattern": "[ab]*a[ab]{900}c"})).unwrap();
    assert_eq!(pattern.validate(&json!("ab".repeat(500_000))).unwrap_err().code(), "schema_too_costly");
}

#[test]
fn the_deepest_that_is_allowed_fits_the_stack() {
    assert!(compile(&nested(46, |inner| json!({"not": inner}))).unwrap().is_valid(&json!(1)));
    let schema = compile(&chain(3000, |next| json!({"items": next}))).unwrap();
    assert!(schema.is_valid(&nested(60, |inner| json!([inner]))));
}
