use serde_json::{Value, json};

use crate::error::{Party, Step};
use crate::format::{ClaimPath, Format};
use crate::query::tests::*;

fn claim(claim: Value) -> Value {
    ask(json!({"claims": [claim]}))
}

fn licence() -> Entry {
    mdoc("m", "mDL", json!({"ns": {"name": "Erika", "age": 41, "privileges": [{"code": "B"}]}}))
}

fn ask_licence(claim: Value) -> Value {
    ask(json!({"format": "mso_mdoc", "meta": {"doctype_value": "mDL"}, "claims": [claim]}))
}

#[test]
fn a_numeric_key_opens_its_leaf_and_ancestors_and_no_sibling() {
    let wallet = [person("p")];
    let claims = &evaluate(&claim(json!({"path": ["age_equal_or_over", "16"]})), &wallet).items[0].candidates[0].claims;
    let opened: Vec<_> = wallet[0].credential.parts_to_disclose(claims).into_iter().cloned().collect();
    assert_eq!(listed(&opened), "age_equal_or_over age_equal_or_over.16");
    assert_eq!(answer(&claim(json!({"path": ["age_equal_or_over", 16]})), &wallet), "none");
    assert_eq!(answer(&claim(json!({"path": ["nationalities", "0"]})), &wallet), "none");
}

#[test]
fn without_claims_nothing_is_disclosed() {
    assert_eq!(answer(&ask(json!({})), &[person("p")]), "q=p()");
}

#[test]
fn one_that_lacks_a_claim_is_dropped_and_exactly_one_is_sent() {
    let wallet = [sd_jwt("lacking", "person", json!({})), person("p"), person("r")];
    for multiple in [false, true] {
        let query = ask(json!({"multiple": multiple, "claims": [{"path": ["name"]}]}));
        assert_eq!((&*candidates(&query, &wallet), &*answer(&query, &wallet)), ("p r", "q=p(name)"));
    }
}

#[test]
fn a_likely_mistake_in_a_path_is_named() {
    let near = miss(&claim(json!({"path": ["$.birth_date"]})), person("p"));
    assert_eq!(near.constraint, "/credentials/0/claims/0/path");
    assert!(near.reason.contains("looks like JSONPath"), "{near:?}");
    assert!(miss(&claim(json!({"path": ["age_equal_or_over.18"]})), person("p")).reason.contains("its own element"));
    assert!(miss(&ask_licence(json!({"path": ["name"]})), licence()).reason.contains("a namespace and an element"));
}

#[test]
fn a_missing_required_credential_leaves_no_partial_answer() {
    let query = sets(Value::Null);
    let wallet = lettered(&[("a", 1), ("b", 1), ("c", 1)]);
    let evaluation = evaluate(&query, &wallet);
    assert!(!evaluation.satisfied && evaluation.items.iter().all(|item| item.required));
    assert_eq!(answer(&query, &wallet), "none");
}

#[test]
fn paths_select_elements_and_a_wrong_kind_voids_them() {
    let at = |path: Value, entry| answer(&claim(json!({"path": path})), &[entry]);
    assert_eq!(at(json!(["degrees", null, "type"]), person("p")), "q=p(degrees[0].type degrees[1].type)");
    assert_eq!(at(json!(["nationalities", 1]), person("p")), "q=p(nationalities[1])");
    for absent in [json!(["nationalities", 2]), json!(["age_equal_or_over", null]), json!(["degrees", "type"])] {
        assert_eq!(at(absent, person("p")), "none");
    }
    let list = |items: Value| sd_jwt("p", "person", json!({"list": items}));
    assert_eq!(at(json!(["list", null, "a"]), list(json!([{}, {"a": null}]))), "q=p(list[1].a)");
    assert_eq!(at(json!(["list", null, "a"]), list(json!([{"a": 1}, "text"]))), "none");
    assert_eq!(at(json!(["list", null]), list(json!([]))), "none");
}

#[test]
fn values_match_in_type_and_value_and_only_those_elements_are_sent() {
    let with = |path: Value, values: Value| answer(&claim(json!({"path": path, "values": values})), &[person("p")]);
    assert_eq!(with(json!(["nationalities", null]), json!(["FR", "DE"])), "q=p(nationalities[1])");
    assert_eq!(with(json!(["degrees", null, "year"]), json!([2006])), "q=p(degrees[0].year)");
    assert_eq!(with(json!(["degrees", null, "year"]), json!(["2006"])), "none");
    assert_eq!(with(json!(["age_equal_or_over", "18"]), json!(["true", 1, false])), "none");
    assert_eq!(with(json!(["nationalities"]), json!(["DE"])), "none");
}

#[test]
fn the_first_claim_set_that_can_be_met_leads() {
    let query = ask(json!({
        "claims": [{"id": "x", "path": ["absent"]}, {"id": "n", "path": ["name"]}, {"id": "b", "path": ["birth_date"]}],
        "claim_sets": [["x"], ["n", "b"], ["n"]],
    }));
    let nameonly = || sd_jwt("short", "person", json!({"name": "E"}));
    assert_eq!(answer(&query, &[nameonly(), person("p")]), "q=p(name birth_date)");
    assert_eq!(answer(&query, &[nameonly()]), "q=short(name)");
    assert_eq!(answer(&query, &[sd_jwt("empty", "person", json!({}))]), "none");
}

#[test]
fn the_option_that_discloses_least_leads_and_order_breaks_ties() {
    let query = sets(json!([{"options": [["b"], ["a"], ["c", "d"]]}]));
    assert_eq!(answered(&query, &lettered(&[("a", 2), ("b", 2), ("c", 1), ("d", 1)])), "b");
    assert_eq!(answered(&query, &lettered(&[("a", 2), ("b", 3), ("c", 1), ("d", 1)])), "a");
    assert_eq!(answered(&query, &lettered(&[("a", 3), ("b", 3), ("c", 1), ("d", 1)])), "cd");
    assert_eq!(answered(&query, &lettered(&[("c", 1)])), "none");
    let shared = sets(json!([{"options": [["a"], ["c"]]}, {"options": [["b"], ["c"]]}]));
    assert_eq!(answered(&shared, &lettered(&[("a", 2), ("b", 2), ("c", 3)])), "c");
}

#[test]
fn an_optional_set_is_answered_only_if_nothing_else_is() {
    let wallet = lettered(&[("a", 3), ("b", 2), ("c", 1)]);
    let optional = |options: Value| json!({"required": false, "options": options});
    let query = sets(json!([{"options": [["a"], ["d"]]}, optional(json!([["b"]]))]));
    assert_eq!(answered(&query, &wallet), "a");
    assert_eq!(
        evaluate(&query, &wallet).items.iter().map(|item| item.required).collect::<Vec<_>>(),
        [true, false, false, false]
    );
    let query = sets(json!([optional(json!([["a"], ["c", "d"]])), optional(json!([["b"]]))]));
    assert_eq!(answered(&query, &wallet), "b");
    assert!(evaluate(&query, &[]).satisfied);
    assert_eq!(answered(&query, &[]), "none");
}

#[test]
fn each_format_has_its_meta() {
    let older = || person("p").with(|entry| entry.credential.format = Format::VcSdJwt);
    assert_eq!(candidates(&ask(json!({})), &[older()]), "p");
    let heir =
        sd_jwt("heir", "citizen", json!({})).with(|entry| entry.credential.type_aliases = vec!["person".to_owned()]);
    assert_eq!(candidates(&ask(json!({"format": "vc+sd-jwt"})), &[heir]), "heir");
    assert_eq!(miss(&ask(json!({})), sd_jwt("x", "car", json!({}))).constraint, "/credentials/0/meta/vct_values");
    assert_eq!(miss(&ask(json!({})), mdoc("x", "person", json!({}))).constraint, "/credentials/0/format");
    assert_eq!(
        miss(&ask_licence(json!({"path": ["ns", "name"]})), mdoc("x", "pid", json!({}))).constraint,
        "/credentials/0/meta/doctype_value"
    );
    assert!(miss(&ask(json!({"format": "ac_vp"})), person("p")).reason.contains("does not have the format"));
    assert_eq!(candidates(&ask(json!({"meta": {}})), &[sd_jwt("x", "car", json!({}))]), "x");

    let typed = |types: Value| ask(json!({"format": "ldp_vc", "meta": {"type_values": types}}));
    let degree = || w3c("w", Format::LdpVc, "Degree", json!({}));
    assert_eq!(answer(&typed(json!([["Other"], ["Degree", "VerifiableCredential"]])), &[degree()]), "q=w()");
    assert_eq!(answer(&typed(json!([["Degree", "Other"]])), &[degree()]), "none");
    let selective =
        degree().with(|entry| entry.credential.selectively_disclosable = vec![ClaimPath::of(["type"]).child(1)]);
    assert_eq!(answer(&typed(json!([["Degree"]])), &[selective]), "q=w(type)");
}

#[test]
fn an_mdoc_element_is_named_by_path_or_as_in_draft_22() {
    assert_eq!(answer(&ask_licence(json!({"namespace": "ns", "claim_name": "name"})), &[licence()]), "q=m(ns.name)");
    let retaining = ask_licence(json!({"path": ["ns", "age"], "values": [41], "intent_to_retain": true}));
    assert_eq!(listed(&evaluate(&retaining, &[licence()]).items[0].candidates[0].retained), "ns.age");
    for path in [json!(["ns"]), json!(["ns", "privileges", 0])] {
        assert_eq!(answer(&ask_licence(json!({"path": path})), &[licence()]), "none");
    }
}

#[test]
fn trusted_authorities_match_by_key_identifier_alone() {
    let naming =
        |id| person(id).with(|entry| entry.credential.authority_key_ids = vec!["AAAA".to_owned(), "-_8".to_owned()]);
    let certified = || naming("p").trusted();
    let under = |authorities: Value| ask(json!({"trusted_authorities": authorities}));
    let list = json!({"type": "etsi_tl", "values": ["AAAA"]});
    assert_eq!(
        candidates(
            &under(json!([list, {"type": "aki", "values": ["BBBB", "-_8="]}])),
            &[certified(), naming("self-made"), person("r")]
        ),
        "p"
    );
    let near = miss(&under(json!([{"type": "aki", "values": ["BBBB"]}])), certified());
    assert_eq!(near.constraint, "/credentials/0/trusted_authorities");
    assert!(miss(&under(json!([list])), certified()).reason.ends_with(r#"cannot evaluate the type "etsi_tl""#));
}

#[test]
fn holder_binding_is_required_unless_waived() {
    let wallet = [person("bearer").bearer(), person("keyless").with(|entry| entry.key = None), person("bound")];
    assert_eq!(candidates(&ask(json!({})), &wallet), "bound");
    assert!(evaluate(&ask(json!({})), &wallet).items[0].candidates[0].holder_binding);
    let waived = ask(json!({"require_cryptographic_holder_binding": false}));
    assert_eq!(candidates(&waived, &wallet), "bearer keyless bound");
    let signs: Vec<_> = evaluate(&waived, &wallet).items[0].candidates.iter().map(|it| it.holder_binding).collect();
    assert_eq!(signs, [false, false, true], "a bound SD-JWT VC always goes with its key-binding JWT");
    let waived = ask(json!({"format": "jwt_vc_json", "meta": {}, "require_cryptographic_holder_binding": false}));
    assert!(!evaluate(&waived, &[w3c("w", Format::JwtVcJson, "T", json!({}))]).items[0].candidates[0].holder_binding);

    let waived = ask(json!({"format": "mso_mdoc", "meta": {}, "require_cryptographic_holder_binding": false}));
    assert!(miss(&waived, licence().with(|entry| entry.key = None)).reason.contains("lacks the key"));
}

#[test]
fn type_hints_cover_every_query_or_are_absent() {
    assert_eq!(read(&sets(Value::Null)).type_hints().unwrap(), ["a", "b", "c", "d"]);
    let w3c = ask(json!({"format": "ldp_vc", "meta": {"type_values": [["Degree", "VerifiableCredential"], ["Pass"]]}}));
    assert_eq!(read(&w3c).type_hints().unwrap(), ["Degree", "Pass"]);
    let mut open = sets(Value::Null);
    open["credentials"][2]["meta"] = json!({});
    assert_eq!(read(&open).type_hints(), None);
}

#[test]
fn a_draft_purpose_is_shown() {
    let query = sets(json!([{"options": [["a"]], "purpose": "Identify"}, {"options": [["b"]], "purpose": 7}]));
    assert_eq!(read(&query).purpose(), Some("Identify; 7"));
    assert_eq!(evaluate(&query, &[]).items[0].purpose.as_deref(), Some("Identify"));
}

#[test]
fn a_malformed_query_is_refused_at_its_member() {
    let one = json!({"id": "q", "format": "mso_mdoc"});
    let named = json!({"id": "n", "path": ["name"]});
    for (query, pointer) in [
        (json!({"credentials": []}), "/credentials"),
        (json!({"credentials": [one, one]}), "/credentials/1/id"),
        (json!({"credentials": [{"id": "q"}]}), "/credentials/0"),
        (ask(json!({"id": ""})), "/credentials/0/id"),
        (ask(json!({"multiple": 1})), "/credentials/0/multiple"),
        (ask(json!({"meta": {"vct_values": []}})), "/credentials/0/meta/vct_values"),
        (ask(json!({"claim_sets": [["n"]]})), "/credentials/0"),
        (ask(json!({"claims": [named, named]})), "/credentials/0/claims/1/id"),
        (ask(json!({"claims": [named], "claim_sets": [["x"]]})), "/credentials/0/claim_sets/0/0"),
        (ask(json!({"claims": [named, {"path": ["x"]}], "claim_sets": [["n"]]})), "/credentials/0/claims/1"),
        (claim(json!({"path": []})), "/credentials/0/claims/0/path"),
        (claim(json!({"path": ["a", -1]})), "/credentials/0/claims/0/path/1"),
        (claim(json!({"path": ["a"], "values": []})), "/credentials/0/claims/0/values"),
        (sets(json!([{"options": [["x"]]}])), "/credential_sets/0/options/0/0"),
        (sets(json!([{"options": [[]]}])), "/credential_sets/0/options/0"),
    ] {
        let error = refusal(&query);
        assert_eq!((error.code(), error.pointer()), ("invalid_dcql_query", Some(pointer)));
        assert_eq!((error.party(), error.step()), (Party::Verifier, Step::Request));
    }
}

#[test]
fn small_faults_are_findings() {
    let twice = ask(json!({"claims": [{"path": ["name"]}, {"path": ["name"]}]}));
    assert_eq!(answer(&twice, &[person("p")]), "q=p(name)");
    for (query, code) in [
        (twice, "query_claim_repeated"),
        (ask(json!({"id": "eu.pid"})), "query_id_characters"),
        (ask(json!({"claims": []})), "query_empty_array"),
        (ask(json!({"multiple": "true"})), "query_boolean_as_string"),
        (ask(json!({"meta": {"doctype_value": "person"}})), "query_meta_of_other_format"),
        (claim(json!({"path": ["a"], "values": [1.5]})), "query_value_type"),
    ] {
        assert_eq!(tolerated(&query), [code]);
    }
}
