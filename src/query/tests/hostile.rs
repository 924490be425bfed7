//! Queries that are made to cost time or memory, and large ones that are not.

use super::*;
use crate::error::ErrorKind;

/// The code of the limit that ends a query, at whichever stage.
fn limit(query: &Value, wallet: &[Entry]) -> String {
    let error = Query::detect(query, &Findings::default()).and_then(|query| query.evaluate(&held(wallet))).unwrap_err();
    assert_eq!((error.kind(), error.party()), (ErrorKind::Limit, Party::Verifier), "{error}");
    error.code().to_owned()
}

fn path(path: &str) -> Value {
    field(json!({"path": [path]}))
}

fn filter(filter: Value) -> Value {
    field(json!({"path": ["$.name"], "filter": filter}))
}

fn many(count: usize, each: impl Fn(usize) -> Value) -> Value {
    (0..count).map(each).collect()
}

#[test]
fn an_oversized_query_is_refused() {
    let deep =
        (0..40).fold(json!({"rule": "all", "from": "X"}), |inner, _| json!({"rule": "all", "from_nested": [inner]}));
    for query in [
        ask(json!({"padding": "x".repeat(json::MAX_QUERY_BYTES)})),
        ask(json!({"claims": [{"path": vec!["a"; 65]}]})),
        json!({"credentials": many(1001, |id| json!({"id": id.to_string(), "format": "mso_mdoc"}))}),
        sets(json!([{"options": vec![["a"]; 6000]}])),
        grouped(&[("a", "X")], json!([deep])),
        grouped(&[("a", "X")], many(6000, |_| json!({"rule": "all", "from": "X"}))),
        path(&format!("${}", ".a".repeat(65))),
        path(&format!("$.{}", "a".repeat(3000))),
        path(&format!("$[?{}@{}]", "length(".repeat(30), ")".repeat(29))),
        path(&format!("${}{}", "[?@".repeat(20), "]".repeat(20))),
    ] {
        assert_eq!(limit(&query, &[]), "query_too_large");
    }
}

#[test]
fn a_path_that_multiplies_its_results_is_stopped() {
    let wallet = [sd_jwt("deep", "person", (0..30).fold(json!(1), |inner, _| json!({"a": inner, "b": [1, 2, 3]})))];
    for costly in [
        format!("${}", "..*".repeat(15)),
        format!("${}", "['a','a','a','a']".repeat(30)),
        "$..[?$..[?$..[?$..[?@.c]]]]".to_owned(),
    ] {
        assert_eq!(limit(&path(&costly), &wallet), "query_too_costly", "{costly}");
    }
    assert_eq!(candidates(&path("$..a..b[0]"), &wallet), "deep");
}

#[test]
fn costly_patterns_are_refused_and_backtracking_ones_are_harmless() {
    let named = |length| [sd_jwt("p", "person", json!({"name": format!("{}!", "a".repeat(length))}))];
    assert_eq!(candidates(&filter(json!({"pattern": "^(a+)+$"})), &named(5000)), "");
    assert_eq!(limit(&filter(json!({"pattern": "((a{100}){100}){100}"})), &[]), "query_too_costly");
    assert_eq!(limit(&filter(json!({"pattern": "(a|b)*a[ab]{60}c"})), &named(2_000_000)), "query_too_costly");
    assert_eq!(limit(&path("$[?search(@, '(a|b)*a[ab]{900}c')]"), &named(2_000_000)), "query_too_costly");
    let fields =
        many(2000, |number| json!({"path": ["$.name"], "filter": {"pattern": format!("[a-z]{{900}}{number}")}}));
    assert_eq!(limit(&constrain(json!({"fields": fields})), &[]), "query_too_costly");
}

#[test]
fn a_filter_that_multiplies_through_references_is_stopped() {
    let doubling = |levels: usize| {
        let next = |level: usize| json!({"$ref": format!("#/definitions/{}", level + 1)});
        let mut definitions: crate::encoding::Object =
            (0..levels).map(|level| (level.to_string(), json!({"allOf": [next(level), next(level)]}))).collect();
        definitions.insert(levels.to_string(), json!({"type": "string"}));
        json!({"definitions": definitions, "$ref": "#/definitions/0"})
    };
    assert_eq!(limit(&filter(doubling(40)), &[]), "schema_too_costly");
    // Bearable once, but not for every credential, nor in every field.
    let wallet: Vec<_> = (0..1000).map(|_| person("p")).collect();
    assert_eq!(limit(&filter(doubling(12)), &wallet), "query_too_costly");
    let fields = many(300, |_| json!({"path": ["$.name"], "filter": doubling(14)}));
    assert_eq!(limit(&constrain(json!({"fields": fields})), &[]), "query_too_costly");
}

#[test]
fn claim_sets_that_multiply_the_candidates_are_stopped() {
    let query = ask(json!({"claims": [{"id": "a", "path": ["data", null]}], "claim_sets": vec![["a"]; 5000]}));
    let wallet = [sd_jwt("p", "person", json!({"data": vec![0; 1000]}))];
    // Later sets have a budget of their own, and those beyond it are not offered.
    assert!((1..500).contains(&evaluate(&query, &wallet).items[0].candidates[0].fallbacks.len()));
    let claims = many(5000, |id| json!({"id": id.to_string(), "path": ["data", null]}));
    assert_eq!(limit(&ask(json!({"claims": claims})), &wallet), "query_too_costly");
}

#[test]
fn an_explosive_pick_is_refused_and_a_wide_one_is_solved() {
    let definition = |count, requirements: Value| {
        let descriptors = many(count, |id| json!({"id": id.to_string(), "group": ["X"], "constraints": {}}));
        json!({"id": "definition", "input_descriptors": descriptors, "submission_requirements": requirements})
    };
    let pick = |count| json!({"rule": "pick", "count": count, "from": "X"});
    assert_eq!(limit(&definition(60, json!([pick(30), pick(31)])), &[person("p")]), "query_too_costly");
    assert_eq!(answer(&definition(1000, json!([pick(500)])), &[person("p")]).split(", ").count(), 500);
    assert_eq!(answer(&definition(60, json!([pick(30), pick(30)])), &[person("p")]).split(", ").count(), 30);
}

#[test]
fn a_large_wallet_and_a_large_portrait_are_no_fault() {
    let mut wallet: Vec<_> = (0..10_000).map(|_| person("p")).collect();
    let patterned = constrain(
        json!({"fields": [{"path": ["$.vct"], "filter": {"type": "string", "pattern": "^person$"}}, {"path": ["$.degrees[*].type"]}]}),
    );
    for query in [ask(json!({"claims": [{"path": ["name"]}, {"path": ["degrees", null, "type"]}]})), patterned] {
        assert_eq!(evaluate(&query, &wallet).items[0].candidates.len(), 10_000);
    }
    wallet = vec![sd_jwt("p", "person", json!({"name": format!("data:image/jpeg;base64,{}", "A".repeat(8 << 20))}))];
    assert_eq!(candidates(&filter(json!({"type": "string", "minLength": 1})), &wallet), "p");
    assert_eq!(candidates(&filter(json!({"type": "string", "pattern": "^data:image/"})), &wallet), "p");
}
