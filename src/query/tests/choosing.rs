use super::*;

fn choose(query: &Value, wallet: &[Entry], choices: &[Choice]) -> String {
    let query = read(query);
    let held = held(wallet);
    match query.choose(&query.evaluate(&held).unwrap(), &held, choices) {
        Ok(selection) => shown(&selection),
        Err(error) => {
            assert_eq!(
                (error.code(), error.party(), error.step()),
                ("invalid_selection", Party::User, Step::Selection)
            );
            error.to_string()
        }
    }
}

fn claims(query: &str, names: &[&str]) -> [Choice; 1] {
    [Choice::new(query, "p").with_claims(names.iter().map(|name| ClaimPath::of(name.split('.'))))]
}

fn letters(names: &str) -> Vec<Choice> {
    names.chars().map(|name| Choice::new(name, name.to_ascii_uppercase())).collect()
}

#[test]
fn only_a_candidate_can_be_chosen() {
    let query = ask(json!({"claims": [{"path": ["name"]}]}));
    let wallet = [person("p"), person("r"), sd_jwt("x", "person", json!({}))];
    assert_eq!(choose(&query, &wallet, &[Choice::new("q", "r")]), "q=r(name)");
    assert_eq!(
        choose(&query, &wallet, &[Choice::new("q", "x")]),
        r#"credential "x" does not match "q": it has no claim at ["name"]"#
    );
    assert_eq!(choose(&query, &wallet, &[Choice::new("q", "y")]), r#"credential "y" does not match "q""#);
    assert_eq!(choose(&query, &wallet, &[Choice::new("z", "p")]), r#"the request has no query "z""#);
    assert!(choose(&query, &wallet, &[]).starts_with("nothing is chosen"));
}

#[test]
fn several_credentials_need_multiple() {
    let wallet = [person("p"), person("r")];
    let both = [Choice::new("q", "p"), Choice::new("q", "r")];
    let multiple = ask(json!({"multiple": true}));
    assert_eq!(choose(&multiple, &wallet, &both), "q=p(), q=r()");
    assert_eq!(choose(&ask(json!({})), &wallet, &both), r#""q" takes only one credential"#);
    assert!(choose(&multiple, &wallet, &[both[0].clone(), both[0].clone()]).contains("chosen twice"));
}

#[test]
fn optional_claims_can_be_added_and_no_others() {
    let query = constrain(json!({"fields": [
        {"path": ["$.vct"]},
        {"path": ["$.age_equal_or_over['18']"]},
        {"path": ["$.name"], "optional": true},
    ]}));
    let with = |names: &[&str]| choose(&query, &[person("p")], &claims("d", names));
    assert_eq!(with(&["age_equal_or_over.18"]), "d=p(vct age_equal_or_over.18)");
    assert_eq!(with(&["name", "age_equal_or_over.18"]), "d=p(vct age_equal_or_over.18 name)");
    assert!(with(&["name"]).ends_with("is required"));
    assert_eq!(with(&["age_equal_or_over.18", "birth_date"]), r#""d": the claim "birth_date" was not asked for"#);
    assert!(with(&["age_equal_or_over"]).ends_with("was not asked for"));
    assert!(
        choose(&query, &[person("p")], &[Choice::new("d", "p").with_claims([ClaimPath::default()])])
            .ends_with("was not asked for")
    );
}

#[test]
fn another_claim_set_can_be_chosen_but_not_two() {
    let query = ask(
        json!({"claims": [{"id": "n", "path": ["name"]}, {"id": "b", "path": ["birth_date"]}], "claim_sets": [["n"], ["b"]]}),
    );
    assert_eq!(choose(&query, &[person("p")], &claims("q", &["birth_date"])), "q=p(birth_date)");
    assert!(choose(&query, &[person("p")], &claims("q", &["birth_date", "name"])).contains("different claim sets"));
}

#[test]
fn credential_sets_are_met_exactly() {
    let wallet = lettered(&[("a", 1), ("b", 1), ("c", 1), ("d", 1)]);
    let query = sets(json!([{"options": [["a"], ["b", "c"]]}, {"required": false, "options": [["d"]]}]));
    let with = |names| choose(&query, &wallet, &letters(names));
    assert_eq!(with("dcb"), "b=B(data), c=C(data), d=D(data)");
    assert!(with("b").contains("not a combination") && with("d").contains("not a combination"));
    assert_eq!(with("ab"), r#""b" is not asked for in this combination"#);
    assert!(with("abc").contains("one option of each"));

    let overlapping = sets(json!([{"options": [["a"], ["b"]]}, {"options": [["a"], ["c"]]}]));
    assert_eq!(choose(&overlapping, &wallet, &letters("ac")), "a=A(data), c=C(data)");
    assert!(choose(&overlapping, &wallet, &letters("ad")).contains("not asked for"));
    assert_eq!(
        choose(&sets(json!([{"options": [["a", "b"]]}])), &wallet, &letters("a")),
        r#"the request needs a credential for "b""#
    );
}

#[test]
fn a_pick_is_kept_between_its_bounds() {
    let wallet = lettered(&[("a", 1), ("b", 1), ("c", 1), ("d", 1)]);
    let query = grouped(
        &[("a", "X"), ("b", "X"), ("c", "X"), ("d", "X")],
        json!([{"rule": "pick", "min": 2, "max": 3, "from": "X"}]),
    );
    let accepted =
        ["a", "ab", "bcd", "abcd"].map(|names| !choose(&query, &wallet, &letters(names)).contains("not a combination"));
    assert_eq!(accepted, [false, true, true, false]);
}

#[test]
fn different_subjects_are_refused_where_one_is_required() {
    let mut query = grouped(&[("a", "X"), ("b", "X")], json!([{"rule": "all", "from": "X"}]));
    query["input_descriptors"][0]["constraints"]["same_subject"] =
        json!([{"field_id": ["a", "b"], "directive": "required"}]);
    let entry = |id, vct, subject| sd_jwt(id, vct, json!({"data": 1})).about(subject);
    let wallet = [entry("A", "a", "did:x:1"), entry("B", "b", "did:x:2"), entry("same", "b", "did:x:1")];
    assert!(choose(&query, &wallet, &letters("ab")).contains("same subject"));
    assert_eq!(
        choose(&query, &wallet, &[Choice::new("a", "A"), Choice::new("b", "same")]),
        "a=A(vct data), b=same(vct data)"
    );
}

#[test]
fn a_misspelled_member_of_a_choice_is_an_error() {
    let read =
        |member: &str| serde_json::from_value::<Choice>(json!({"query": "q", "credential": "p", member: [["name"]]}));
    assert_eq!([read("claims").unwrap()], claims("q", &["name"]));
    assert!(read("claim").is_err());
}

#[test]
fn the_selection_can_authorise_the_transaction_data_if_any_can() {
    let authorising = |query: &Value, wallet: &[Entry], ids: &[&[&str]]| {
        let transactions = ids.iter().map(|ids| ids.iter().map(ToString::to_string).collect()).collect();
        let options = EvaluationOptions { transactions, ..EvaluationOptions::default() };
        let query = read(query);
        let held = held(wallet);
        shown(&query.select(&query.evaluate_with(&held, options).unwrap(), &held, &|_, _| true).unwrap().unwrap())
    };
    let wallet = lettered(&[("a", 1), ("b", 2), ("c", 3)]);
    let either = sets(json!([{"options": [["a"], ["b"], ["c", "d"]]}]));
    assert_eq!(authorising(&either, &wallet, &[&["b"]]), "b=B(data)");
    let optional = sets(json!([{"options": [["a"]]}, {"options": [["b"]], "required": false}]));
    assert_eq!(authorising(&optional, &wallet, &[&["b"]]), "a=A(data), b=B(data)");
    // No credential is added that the query has no place for.
    assert_eq!(authorising(&either, &wallet, &[&["c"]]), "a=A(data)");
    assert_eq!(authorising(&either, &wallet, &[&["a"], &["b"]]), "a=A(data)");
    let wallet = lettered(&[("a", 1), ("b", 1), ("c", 3), ("d", 3)]);
    assert_eq!(authorising(&either, &wallet, &[&["a", "c"], &["b", "c"]]), "c=C(data), d=D(data)");

    let wallet = [person("bearer").bearer(), person("bound").plain(&["birth_date"])];
    let name = field(json!({"path": ["$.name"]}));
    assert_eq!(
        (answer(&name, &wallet), authorising(&name, &wallet, &[&["d"]])),
        ("d=bearer(name)".into(), "d=bound(name)".into())
    );

    let of_type =
        |id: &str| ask(json!({"id": id, "meta": {"vct_values": [id]}, "require_cryptographic_holder_binding": false}));
    let both = json!({"credentials": [of_type("a")["credentials"][0], ask(json!({}))["credentials"][0]]});
    let wallet =
        [sd_jwt("planted", "a", json!({})), sd_jwt("A", "a", json!({})).bearer().trusted(), person("p").trusted()];
    assert_eq!(authorising(&both, &wallet, &[&["a", "q"]]), "a=A(), q=p()");
}

#[test]
fn what_is_untrusted_never_answers_in_place_of_what_is_trusted() {
    let coupon = || {
        let aliased = |entry: &mut Entry| entry.credential.type_aliases = vec!["person".to_owned()];
        sd_jwt("coupon", "coupon", json!({"name": "Erika"})).with(aliased)
    };
    let for_coupons = || coupon().trusted().with(|entry| entry.credential.anchored_types = vec!["coupon".to_owned()]);
    let query = ask(json!({"claims": [{"path": ["name"]}]}));
    let dearer = || person("id").plain(&["birth_date"]);
    for wallet in [[coupon(), dearer().trusted()], [for_coupons(), dearer().trusted()], [coupon(), dearer()]] {
        assert_eq!(answer(&query, &wallet), "q=id(name)");
    }

    let cheaper = ask(json!({"id": "cheap", "meta": {"vct_values": ["coupon"]}}))["credentials"][0].clone();
    let sets = json!([{"options": [["cheap"], ["q"]]}]);
    let either = json!({"credentials": [cheaper, query["credentials"][0]], "credential_sets": sets});
    assert_eq!(answer(&either, &[coupon(), dearer().trusted()]), "q=id(name)");
}

#[test]
fn an_anchor_for_coupons_does_not_vouch_for_a_claim_that_passes_for_a_type() {
    let coupon = sd_jwt("coupon", "coupon", json!({"type": "Licence"})).trusted();
    let coupon = coupon.with(|entry| entry.credential.anchored_types = vec!["coupon".to_owned()]);
    let licence = w3c("licence", Format::JwtVcJson, "Licence", json!({"name": "Erika", "class": "B"})).trusted();
    let query = field(json!({"path": ["$.type"], "filter": {"type": "string", "pattern": "Licence"}}));
    assert_eq!(candidates(&query, &[coupon, licence]), "licence coupon");
}

#[test]
fn one_trusted_type_does_not_vouch_for_the_others_of_an_alternative() {
    let with_types = |id, own: &str, aliases: &[&str]| {
        w3c(id, Format::JwtVcJson, own, json!({"name": "Erika"})).trusted().with(|entry| {
            entry.credential.type_aliases = aliases.iter().map(ToString::to_string).collect();
            entry.credential.anchored_types = vec![own.to_owned()];
        })
    };
    let licence = "https://example.org/#Licence";
    let types = json!([["VerifiableCredential", licence]]);
    let query = ask(json!({"format": "jwt_vc_json", "meta": {"type_values": types}}));
    let wallet = [with_types("coupon", "Coupon", &[licence]), with_types("licence", "Licence", &[licence])];
    assert_eq!(candidates(&query, &wallet), "licence coupon");
}

#[test]
fn a_schema_or_another_name_does_not_lift_a_coupon_above_what_is_asked_for() {
    let coupon = |claims| {
        let limited = |entry: &mut Entry| entry.credential.anchored_types = vec!["coupon".to_owned()];
        sd_jwt("coupon", "coupon", claims).trusted().with(limited)
    };
    let dearer = || person("id").plain(&["birth_date"]).trusted();
    let mut by_schema = field(json!({"path": ["$.name"]}));
    by_schema["input_descriptors"][0]["schema"] = json!([{"uri": "person"}]);
    let with_schema = coupon(json!({"name": "Erika", "credentialSchema": {"id": "person"}}));
    assert_eq!(candidates(&by_schema, &[with_schema, dearer()]), "id coupon");

    let by_name = field(json!({"path": ["$.vct", "$.aka_vcts[*]"], "filter": {"const": "person"}}));
    let also_known =
        coupon(json!({"aka_vcts": ["person"]})).with(|it| it.credential.type_aliases = vec!["person".into()]);
    assert_eq!(candidates(&by_name, &[also_known, dearer()]), "id coupon");
}

#[test]
fn a_credential_can_be_held_to_the_types_of_its_anchor() {
    let coupon = sd_jwt("coupon", "coupon", json!({})).trusted().with(|entry| {
        entry.credential.type_aliases = vec!["person".to_owned()];
        entry.credential.anchored_types = vec!["coupon".to_owned()];
    });
    let wallet = [coupon];
    for restrict_to_anchored_types in [false, true] {
        let options = EvaluationOptions { restrict_to_anchored_types, ..EvaluationOptions::default() };
        let evaluation = read(&ask(json!({}))).evaluate_with(&held(&wallet), options).unwrap();
        assert_eq!(evaluation.satisfied, !restrict_to_anchored_types);
    }
}

#[test]
fn an_untrusted_credential_that_is_needed_lets_no_other_in() {
    let mut wallet = lettered(&[("a", 3), ("b", 1), ("c", 1)]);
    wallet[0].credential.trust = crate::trust::Trust::Trusted { anchor: "Root".to_owned() };
    let query = sets(json!([{"options": [["a"], ["b"]]}, {"options": [["c"]]}]));
    assert_eq!(answer(&query, &wallet), "a=A(data), c=C(data)");
}

#[test]
fn an_issuer_that_is_only_claimed_ranks_below_a_proven_one() {
    let signed_by = |id: &str, signer: &str| {
        sd_jwt(id, "person", json!({})).trusted().with(|entry| {
            entry.credential.claims["iss"] = json!("https://gov.example");
            entry.credential.issuer = signer.to_owned();
            entry.credential.issuer_proven = true;
        })
    };
    let wallet = [signed_by("shop", "CN=Shop"), signed_by("gov", "https://gov.example")];
    let by_definition = field(json!({"path": ["$.iss"], "filter": {"const": "https://gov.example"}}));
    let by_dcql = ask(json!({"claims": [{"path": ["iss"], "values": ["https://gov.example"]}]}));
    for query in [by_definition, by_dcql] {
        assert_eq!(candidates(&query, &wallet), "gov shop");
    }
    assert_eq!(candidates(&ask(json!({})), &wallet), "shop gov");
}
