mod fields;
mod submitting;

use serde_json::{Value, json};

use crate::crypto::Algorithm;
use crate::format::status::Status;
use crate::format::{Format, StatusReference};
use crate::query::tests::*;

fn degree(format: Format) -> Entry {
    w3c(format.name(), format, "Degree", json!({"name": "Erika", "grade": 1}))
}

/// Sets a member of the first descriptor.
fn describe(mut definition: Value, name: &str, member: Value) -> Value {
    definition["input_descriptors"][0][name] = member;
    definition
}

fn in_format(format: Value) -> Value {
    describe(constrain(json!({})), "format", format)
}

#[test]
fn formats_and_algorithms_narrow_the_candidates() {
    let suite = |name: &str| degree(Format::LdpVc).with(|entry| entry.credential.algorithm = name.to_owned());
    let wallet = [person("sd"), degree(Format::JwtVcJson), suite("eddsa-rdfc-2022")];
    for (format, expected) in [
        (json!({"vc+sd-jwt": {"sd-jwt_alg_values": ["ES256"], "kb-jwt_alg_values": ["ES256"]}}), "sd"),
        (json!({"dc+sd-jwt": {"sd-jwt_alg_values": ["ES384"]}}), ""),
        (json!({"dc+sd-jwt": {"kb-jwt_alg_values": ["EdDSA"]}}), ""),
        (json!({"jwt_vc": {"alg": ["ES256"]}, "ac_vc": {}}), "jwt_vc_json"),
        (json!({"jwt_vp": {"alg": ["ES256"]}}), "jwt_vc_json"),
        (json!({"jwt_vc_json": {"alg": ["ES256"]}, "jwt_vp_json": {"alg": ["EdDSA"]}}), ""),
        (json!({"jwt_vc_json": {"proof_type": ["JsonWebSignature2020"]}}), "jwt_vc_json"),
        (json!({"ldp_vc": {"proof_type": ["DataIntegrityProof"]}}), "ldp_vc"),
        (json!({"ldp_vc": {"proof_type": ["DataIntegrityProof"], "cryptosuite": ["bbs-2023"]}}), ""),
        (json!({"ldp_vc": {"proof_type": ["Ed25519Signature2018"]}}), ""),
        (json!({"ac_vc": {}}), ""),
    ] {
        assert_eq!(candidates(&in_format(format.clone()), &wallet), expected, "{format}");
    }
    let edwards = [person("sd").with(|entry| entry.key = Some(Algorithm::EdDSA))];
    assert_eq!(candidates(&in_format(json!({"dc+sd-jwt": {"kb-jwt_alg_values": ["Ed25519"]}})), &edwards), "sd");
}

#[test]
fn a_descriptors_format_narrows_the_definitions() {
    let wallet = [person("sd"), degree(Format::JwtVcJson), degree(Format::LdpVc)];
    let mut definition = constrain(json!({}));
    definition["format"] = json!({"jwt_vc": {}, "ldp_vc": {}, "ldp_vp": {"proof_type": ["Ed25519Signature2020"]}});
    assert_eq!(candidates(&definition, &wallet), "jwt_vc_json ldp_vc");
    assert_eq!(miss(&definition, person("sd")).constraint, "/format");
    let definition = describe(definition, "format", json!({"ldp_vc": {}}));
    assert_eq!(candidates(&definition, &wallet), "ldp_vc");
    let query = read(&definition);
    let formats: Vec<_> =
        query.formats_for("d").iter().map(|accepted| (accepted.name, accepted.holder.concat())).collect();
    assert_eq!(formats, [("ldp_vc", String::new()), ("ldp_vp", "Ed25519Signature2020".to_owned())]);
}

#[test]
fn an_mdoc_answers_the_descriptor_named_after_its_doctype() {
    let licence = || mdoc("m", "org.iso.mDL", json!({"org.iso": {"name": "Erika", "age": 41}}));
    let fields =
        json!([{"path": ["$['org.iso']['name']"], "intent_to_retain": true}, {"path": ["$['org.iso']['age']"]}]);
    let definition = constrain(json!({"limit_disclosure": "required", "fields": fields}));
    assert_eq!(miss(&definition, licence()).constraint, "/input_descriptors/0/id");
    let definition = describe(definition, "id", json!("org.iso.mDL"));
    assert_eq!(answer(&definition, &[licence()]), "org.iso.mDL=m(org.iso.name org.iso.age)");
    assert_eq!(listed(&evaluate(&definition, &[licence()]).items[0].candidates[0].retained), "org.iso.name");
    assert!(miss(&definition, licence().with(|entry| entry.key = None)).reason.contains("lacks the key"));
}

#[test]
fn limit_disclosure_refuses_what_reveals_more() {
    let limited = |directive: &str, fields: Value| constrain(json!({"limit_disclosure": directive, "fields": fields}));
    let name = json!({"path": ["$.name", "$.credentialSubject.name"]});
    let wallet = [degree(Format::JwtVcJson), person("leaky").plain(&["birth_date"]), person("p")];
    assert_eq!(candidates(&limited("required", json!([name])), &wallet), "p");
    assert_eq!(candidates(&limited("preferred", json!([name])), &wallet), "p jwt_vc_json leaky");
    let near = miss(&limited("required", json!([name])), degree(Format::LdpVc));
    assert_eq!(near.constraint, "/input_descriptors/0/constraints/limit_disclosure");
    let grade = json!({"path": ["$.credentialSubject.grade"], "optional": true});
    assert_eq!(candidates(&limited("required", json!([name, grade])), &wallet), "p jwt_vc_json");

    let adult = json!({"path": ["$.age_equal_or_over['18']"], "optional": true});
    let coupled = [person("p").plain(&["age_equal_or_over.65"])];
    let offered = |directive| {
        listed(&evaluate(&limited(directive, json!([name, adult])), &coupled).items[0].candidates[0].optional)
    };
    assert_eq!((&*offered("preferred"), &*offered("required")), ("age_equal_or_over.18", ""));
}

#[test]
fn statuses_are_required_or_disallowed() {
    let listed = |id: &str, status| {
        person(id).with(|entry| {
            entry.status = status;
            entry.credential.status = vec![StatusReference { kind: "status_list".to_owned(), entry: json!({}) }];
        })
    };
    let wallet = [
        person("unlisted"),
        listed("valid", Status::Valid),
        listed("paused", Status::Suspended),
        listed("revoked", Status::Revoked),
        listed("unknown", Status::Unknown),
    ];
    for (statuses, expected) in [
        (json!({"active": {"directive": "required"}}), "unlisted valid"),
        (json!({"active": {"directive": "required", "type": ["status_list"]}}), "valid"),
        (
            json!({"suspended": {"directive": "allowed"}, "revoked": {"directive": "disallowed"}}),
            "unlisted valid paused unknown",
        ),
        (json!({"revoked": {"directive": "required"}}), "revoked"),
    ] {
        assert_eq!(candidates(&constrain(json!({"statuses": statuses})), &wallet), expected);
    }
}

#[test]
fn subject_is_issuer_and_is_holder_are_required_or_preferred() {
    let wallet = [person("other").about("did:example:holder"), person("own").about("did:example:issuer")];
    assert_eq!(candidates(&constrain(json!({"subject_is_issuer": "required"})), &wallet), "own");
    assert_eq!(candidates(&constrain(json!({"subject_is_issuer": "preferred"})), &wallet), "own other");

    let wallet = [person("keyless").with(|entry| entry.key = None), person("bearer").bearer(), person("bound")];
    let holder = |directive: &str| {
        constrain(
            json!({"fields": [{"id": "n", "path": ["$.name"]}], "is_holder": [{"field_id": ["n"], "directive": directive}]}),
        )
    };
    assert_eq!(candidates(&holder("required"), &wallet), "bound");
    assert_eq!(candidates(&holder("preferred"), &wallet), "bound keyless bearer");
    assert_eq!(candidates(&constrain(json!({})), &wallet), "bearer bound keyless");
    assert_eq!(candidates(&in_format(json!({"dc+sd-jwt": {"kb-jwt_alg_values": ["ES256"]}})), &wallet), "bearer bound");
}

#[test]
fn same_subject_reaches_across_descriptors() {
    let tied = |directive: &str| {
        let mut definition = grouped(&[("a", "X"), ("b", "X")], json!([{"rule": "all", "from": "X"}]));
        definition["input_descriptors"][1]["constraints"]["same_subject"] =
            json!([{"field_id": ["a", "b"], "directive": directive}]);
        definition
    };
    let entry = |id, vct, subject| sd_jwt(id, vct, json!({"data": 1, "sub": subject})).about(subject);
    let wallet = [
        entry("a1", "a", "did:x:1"),
        entry("b3", "b", "did:x:3"),
        entry("a2", "a", "did:x:2"),
        entry("b2", "b", "did:x:2"),
    ];
    assert_eq!(answer(&tied("required"), &wallet), "a=a2(vct data sub), b=b2(vct data sub)");
    assert_eq!(answer(&tied("preferred"), &wallet), "a=a2(vct data), b=b2(vct data)");
    assert_eq!(answer(&tied("preferred"), &wallet[..2]), "a=a1(vct data), b=b3(vct data)");
    let apart = evaluate(&tied("required"), &wallet[..2]);
    assert!(!apart.satisfied);
    assert_eq!(apart.items[0].near_misses[0].constraint, "/input_descriptors/1/constraints/same_subject/0");

    let elsewhere = entry("b", "b", "7").with(|entry| entry.credential.issuer = "did:example:other".to_owned());
    assert_eq!(answer(&tied("required"), &[entry("a", "a", "7"), elsewhere]), "none");
    let couple = w3c("w", Format::LdpVc, "Marriage", json!([{"name": "A"}, {"name": "B"}]));
    let one = constrain(
        json!({"fields": [{"id": "n", "path": ["$..name"]}], "same_subject": [{"field_id": ["n"], "directive": "required"}]}),
    );
    assert_eq!(miss(&one, couple).reason, "it is about several subjects");
}

#[test]
fn nested_requirements_take_the_branch_that_discloses_least() {
    let requirements = json!([{"rule": "pick", "count": 1, "from_nested": [{"rule": "all", "from": "X"}, {"rule": "pick", "count": 2, "from": "Y"}]}]);
    let definition = grouped(&[("a", "X"), ("b", "X"), ("c", "Y"), ("d", "Y"), ("e", "Y")], requirements);
    assert_eq!(answered(&definition, &lettered(&[("a", 1), ("b", 1), ("c", 1), ("d", 1), ("e", 1)])), "ab");
    assert_eq!(answered(&definition, &lettered(&[("a", 1), ("b", 3), ("c", 2), ("d", 3), ("e", 1)])), "ce");
    assert_eq!(answered(&definition, &lettered(&[("a", 1), ("c", 1)])), "none");
}

#[test]
fn a_version_1_schema_names_a_schema_a_type_or_a_context() {
    let wallet = [degree(Format::LdpVc)
        .with(|entry| entry.credential.claims["credentialSchema"] = json!({"id": "https://s.example"}))];
    let matches = |schema: Value| !candidates(&describe(constrain(json!({})), "schema", schema), &wallet).is_empty();
    for uri in ["https://s.example", "Degree", "https://www.w3.org/2018/credentials/v1"] {
        assert!(matches(json!([{"uri": "other"}, {"uri": uri}])));
        assert!(!matches(json!([{"uri": "other", "required": true}, {"uri": uri}])));
    }
    assert!(!matches(json!([{"uri": "other"}])));
}

#[test]
fn type_hints_are_given_only_where_certain() {
    let hints = |format: Value, wanted: Value| {
        read(&describe(field(wanted), "format", format)).type_hints().map(|hints| hints.join(" "))
    };
    let vct = json!({"path": ["$.vct"], "filter": {"type": "string", "enum": ["x", "y"]}});
    let kind = json!({"path": ["$.vc.type", "$.type"], "filter": {"type": "array", "contains": {"const": "Degree"}}});
    assert_eq!(hints(json!({"vc+sd-jwt": {}, "mso_mdoc": {}}), vct.clone()).unwrap(), "d x y");
    assert_eq!(hints(json!({"jwt_vc": {}}), kind.clone()).unwrap(), "Degree");
    // In another format, these members are claims like any other.
    assert_eq!(hints(Value::Null, vct), None);
    assert_eq!(hints(json!({"jwt_vc": {}, "dc+sd-jwt": {}}), kind), None);
    for open in [
        json!({"path": ["$.vct"], "filter": {"const": "x"}, "optional": true}),
        json!({"path": ["$.vct", "$.kind"], "filter": {"const": "x"}}),
        json!({"path": ["$.vct"], "filter": {"pattern": "x"}}),
    ] {
        assert_eq!(hints(json!({"dc+sd-jwt": {}}), open), None);
    }
}

#[test]
fn a_malformed_definition_is_refused_at_its_member() {
    let requiring = |requirement: Value| grouped(&[("a", "X")], json!([requirement]));
    for (definition, pointer) in [
        (grouped(&[("a", "X"), ("a", "X")], Value::Null), "/input_descriptors/1/id"),
        (in_format(json!(["ldp_vc"])), "/0/format"),
        (field(json!({"path": []})), "/fields/0/path"),
        (field(json!({"path": ["name"]})), "/fields/0/path/0"),
        (field(json!({"path": ["$.a[(@.b + 1)]"]})), "/fields/0/path/0"),
        (field(json!({"path": ["$.a[?in(@, $.b)]"]})), "/fields/0/path/0"),
        (field(json!({"path": ["$.a"], "predicate": "required"})), "/fields/0"),
        (constrain(json!({"limit_disclosure": "always"})), "/limit_disclosure"),
        (constrain(json!({"statuses": {"active": {"directive": "preferred"}}})), "/active/directive"),
        (requiring(json!({"rule": "any", "from": "X"})), "/0/rule"),
        (requiring(json!({"rule": "all", "from": "Y"})), "/0/from"),
        (requiring(json!({"rule": "all", "from": "X", "from_nested": []})), "/submission_requirements/0"),
        (requiring(json!({"rule": "pick", "count": 0, "from": "X"})), "/0/count"),
        (requiring(json!({"rule": "pick", "min": 2, "max": 1, "from": "X"})), "/submission_requirements/0"),
    ] {
        let error = refusal(&definition);
        assert!(
            error.code() == "invalid_presentation_definition" && error.pointer().unwrap().ends_with(pointer),
            "{error:?}"
        );
    }
    let remote = refusal(&field(json!({"path": ["$.a"], "filter": {"$ref": "https://schema.example/a"}})));
    assert_eq!(
        (remote.code(), remote.pointer()),
        ("unsupported_schema", Some("/input_descriptors/0/constraints/fields/0/filter"))
    );
}

#[test]
fn small_faults_are_findings() {
    let same = json!({"id": "n", "path": ["$.a"]});
    for (definition, code) in [
        (json!({"input_descriptors": [{"id": "d", "constraints": {}}]}), "query_id_missing"),
        (constrain(Value::Null), "query_constraints_missing"),
        (constrain(json!({"limit_disclosure": true})), "query_directive_as_boolean"),
        (constrain(json!({"fields": [same, same]})), "query_field_id_repeated"),
        (constrain(json!({"is_holder": [{"field_id": ["x"], "directive": "required"}]})), "query_field_id_unknown"),
        (field(json!({"path": "$.a"})), "query_member_not_array"),
        (field(json!({"path": ["$.a"], "filter": {"type": "date"}})), "query_filter_date_type"),
        (describe(constrain(json!({})), "schema", json!([{"uri": ["x"]}])), "query_schema_uri_list"),
        (grouped(&[("a", "X"), ("b", "")], json!([{"rule": "all", "from": "X"}])), "query_descriptor_ungrouped"),
    ] {
        assert_eq!(tolerated(&definition), [code]);
    }
}
