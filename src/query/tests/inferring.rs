//! What the default answer tells of the claims that it does not send.

use super::*;

/// For each credential that the answer tells of: `id: inferred claims / tested claims`.
fn told(query: &Value, wallet: &[Entry]) -> Vec<String> {
    let query = Query::detect(query, &Findings::default()).unwrap();
    let held = held(wallet);
    let evaluation = query.evaluate(&held).unwrap();
    let picks = query.select(&evaluation, &held, &|_, _| true).unwrap().unwrap().picks;
    let describe = |(position, entry): (usize, &Entry)| {
        let own: Vec<&Pick> = picks.iter().filter(|pick| pick.credential == entry.id).collect();
        let items = evaluation.items.iter().filter(|item| own.iter().any(|pick| pick.query_id == item.id));
        let picked: Vec<_> = items.flat_map(|item| &item.candidates).filter(|it| it.credential == position).collect();
        let paths: Vec<ClaimPath> = own.iter().flat_map(|pick| pick.claims.clone()).collect();
        let inference = match own.is_empty() {
            true => evaluation.inference_of_unsent(&entry.credential, position),
            false => evaluation.inference(&entry.credential, position, &picked, &paths),
        };
        (inference != Inference::default())
            .then(|| format!("{}: {} / {}", entry.id, listed(&inference.claims), listed(&inference.tested)))
    };
    wallet.iter().enumerate().filter_map(describe).collect()
}

fn born(date: &str) -> Value {
    json!({"id": "born", "path": ["birth_date"], "values": [date]})
}

fn name() -> Value {
    json!({"id": "name", "path": ["name"]})
}

#[test]
fn an_ordinary_request_tells_nothing_more() {
    let wallet = [person("p"), person("q"), sd_jwt("car", "car", json!({"plate": "X"}))];
    let typed = json!({"path": ["$.vc.type", "$.type", "$.vct"], "filter": {"const": "person"}});
    let spelled = json!({"path": ["$.credentialSubject.name", "$.name"], "filter": {"type": "string"}});
    let optional = json!({"path": ["$.birth_date"], "filter": {"type": "string"}, "optional": true});
    let mut with_extra = ask(json!({"claims": [name()]}));
    let extra = ask(json!({"id": "extra", "claims": [born("2000-01-01")]}))["credentials"][0].clone();
    with_extra["credentials"].as_array_mut().unwrap().push(extra);
    with_extra["credential_sets"] = json!([{"options": [["q"]]}, {"options": [["extra"]], "required": false}]);
    for query in [
        ask(json!({"claims": [born("1984-01-26"), {"path": ["degrees"]}]})),
        ask(json!({"claims": [name(), born("2000-01-01")], "claim_sets": [["name"], ["born"]]})),
        constrain(json!({"fields": [typed, spelled, optional]})),
        with_extra,
    ] {
        assert_eq!(told(&query, &wallet), [""; 0], "{query}");
    }
}

#[test]
fn what_failed_on_the_way_to_the_answer_is_inferred() {
    let lacking = json!({"id": "ill", "path": ["diagnosis"]});
    let guess = json!({"pattern": "^[A-Z]"});
    for (query, expected) in [
        (
            ask(json!({"claims": [born("2000-01-01"), name()], "claim_sets": [["born"], ["name"]]})),
            "p: birth_date / birth_date",
        ),
        (ask(json!({"claims": [lacking, name()], "claim_sets": [["ill"], ["name"]]})), "p: diagnosis / "),
        (ask(json!({"claims": [{"path": ["nationalities", null], "values": ["DE"]}]})), "p: nationalities[0] / "),
        (field(json!({"path": ["$.birth_date", "$.name"], "filter": guess})), "p: birth_date / birth_date"),
        (field(json!({"path": ["$[?$.birth_date == '2000-01-01']", "$.name"]})), "p: birth_date / birth_date"),
        (field(json!({"path": ["$.nationalities[?!$.diagnosis]"]})), "p: diagnosis / "),
        // A choice may take the optional claim and leave its condition out.
        (
            constrain(json!({"fields": [{"path": ["$.nationalities[?$.birth_date < '1991']"], "optional": true}]})),
            "p: birth_date / birth_date",
        ),
    ] {
        assert_eq!(told(&query, &[person("p")]), [expected], "{query}");
    }
}

#[test]
fn a_condition_on_another_claim_is_sent_and_called_tested() {
    let query = field(json!({"path": ["$.nationalities[?@ == 'UT' && !$[?!match($.birth_date, '1984-.*')]]"]}));
    assert_eq!(answer(&query, &[person("p")]), "d=p(nationalities[0] birth_date)");
    assert_eq!(told(&query, &[person("p")]), ["p: nationalities[1] / birth_date"]);
}

#[test]
fn an_alternative_that_is_passed_over_tells_of_a_credential_that_is_not_sent() {
    let wallet = [person("p"), sd_jwt("card", "card", json!({"level": 1}))];
    let card =
        json!({"id": "card", "format": "dc+sd-jwt", "meta": {"vct_values": ["card"]}, "claims": [{"path": ["level"]}]});
    for (claim, expected) in [
        (born("2000-01-01"), "p: birth_date / birth_date"),
        // The cheaper option wins, which tells that the list has more than one element.
        (json!({"path": ["nationalities"]}), "p: nationalities[0] nationalities[1] / "),
    ] {
        let mut query = ask(json!({"claims": [claim]}));
        query["credentials"].as_array_mut().unwrap().push(card.clone());
        query["credential_sets"] = json!([{"options": [["q"], ["card"]]}]);
        assert_eq!((answered(&query, &wallet), told(&query, &wallet)), ("card".to_owned(), vec![expected.to_owned()]));
    }
}

#[test]
fn the_cost_of_an_optional_field_does_not_decide_the_answer() {
    let multiplying = "['a','a','a','a']".repeat(15);
    let nested = (0..16).fold(json!(1), |inner, _| json!({"a": inner}));
    let wallet = [sd_jwt("p", "person", json!({"name": "Erika", "pin": 7, "deep": nested}))];
    for guess in [7, 8] {
        let costly = json!({"path": [format!("$[?$.pin == {guess}]{multiplying}")], "optional": true});
        assert_eq!(answer(&constrain(json!({"fields": [costly, {"path": ["$.name"]}]})), &wallet), "d=p(name)");
    }
}

#[test]
fn near_the_budget_every_read_is_inferred() {
    let padding = vec![json!({"path": ["$.name"]}); 20_000];
    let fields = [vec![json!({"path": ["$.degrees"], "optional": true})], padding].concat();
    assert!(told(&constrain(json!({"fields": fields})), &[person("p")])[0].contains("degrees[1].year"));
}

/// Takes `first` if that matches and is the cheaper, and otherwise the name and the birth date.
fn or_else(first: Value) -> Value {
    let second = json!({"fields": [{"path": ["$.name"]}, {"path": ["$.birth_date"]}]});
    let descriptors =
        [("second", second), ("first", first)].map(|(id, it)| json!({"id": id, "group": ["A"], "constraints": it}));
    json!({"id": "d", "input_descriptors": descriptors, "submission_requirements": [{"rule": "pick", "count": 1, "from": "A"}]})
}

#[test]
fn an_option_that_is_not_taken_tells_of_all_that_it_could_have_turned_on() {
    let claims =
        json!({"name": "E", "birth_date": "d", "pin": 7, "born": {"country": "DE"}, "list": [1, 2, 3], "children": []});
    let wallet = [sd_jwt("p", "person", claims).plain(&["list[0]", "list[1]", "list[2]"])];
    let dearer = |field: Value| json!({"fields": [field, {"path": ["$.name"]}, {"path": ["$.birth_date"]}]});
    for (first, expected) in [
        // A wrong value would have been tried five times, and that could be made to exceed the budget.
        (dearer(json!({"path": vec!["$.pin"; 5], "filter": {"const": 7}})), "p: pin / pin"),
        (
            dearer(json!({"path": ["$.born.country", "$.country"], "filter": {"const": "DE"}})),
            "p: born.country / born.country",
        ),
        (json!({"fields": [{"path": ["$.list[0]"]}]}), "p: list[1] list[2] / "),
        (json!({"fields": [{"path": ["$.list[0]"]}], "limit_disclosure": "required"}), "p: list[1] list[2] / "),
        (json!({"fields": [{"path": ["$.children[?1 == 1]"]}]}), "p: children / "),
    ] {
        assert_eq!(told(&or_else(first.clone()), &wallet), [expected], "{first}");
    }
}

#[test]
fn a_match_that_only_breaks_a_tie_is_inferred() {
    let wallet = [person("p"), sd_jwt("car", "car", json!({"plate": "X"}))];
    let of_car = |id: &str| ask(json!({"id": id, "meta": {"vct_values": ["car"]}}))["credentials"][0].clone();
    let probe = ask(json!({"id": "probe", "claims": [born("1984-01-26")]}))["credentials"][0].clone();
    let sets = json!([{"options": [["probe"], ["a"], ["b"]]}, {"options": [["b"], ["a"]]}]);
    let query = json!({"credentials": [probe, of_car("a"), of_car("b")], "credential_sets": sets});
    assert_eq!(told(&query, &wallet), ["p: birth_date / birth_date"]);
}

#[test]
fn a_sent_credential_tells_that_it_did_not_answer_another_item() {
    let wallet = [person("p"), sd_jwt("ill", "note", json!({"diagnosis": "X"}))];
    let descriptor = |id: &str, path: &str| json!({"id": id, "constraints": {"fields": [{"path": [path]}]}});
    let query = json!({"id": "d", "input_descriptors": [descriptor("a", "$.name"), descriptor("b", "$.diagnosis")]});
    assert_eq!(told(&query, &wallet), ["p: diagnosis / ", "ill: name / "]);
}

#[test]
fn a_sent_credential_that_is_passed_over_tells_the_size_of_a_list() {
    let descriptor = |id: &str| json!({"id": id, "constraints": {"fields": [{"path": [format!("$.{id}")]}]}});
    let query = json!({"id": "d", "input_descriptors": [descriptor("adult"), descriptor("nat")]});
    let told_of_card = |nat: Value| {
        let card = sd_jwt("card", "card", json!({"adult": true, "nat": nat}));
        let wallet = [sd_jwt("other", "other", json!({"nat": "UT"})), card];
        assert_eq!(answer(&query, &wallet), "adult=card(adult), nat=other(nat)");
        told(&query, &wallet).into_iter().find(|told| told.starts_with("card"))
    };
    assert_eq!(told_of_card(json!(["UT", "SE"])).as_deref(), Some("card: nat[0] nat[1] / "));
    assert_eq!(told_of_card(json!("SE")), None);
}

#[test]
fn a_newer_credential_that_is_passed_over_and_not_sent_tells_the_size_of_a_list() {
    let query = ask(json!({"claims": [{"path": ["nat"]}]}));
    let wallet = |newer: Value| {
        [sd_jwt("newer", "person", json!({"nat": newer})), sd_jwt("older", "person", json!({"nat": "UT"}))]
    };
    assert_eq!(answer(&query, &wallet(json!(["UT", "SE"]))), "q=older(nat)");
    assert_eq!(told(&query, &wallet(json!(["UT", "SE"]))), ["newer: nat[0] nat[1] / "]);
    assert_eq!(told(&query, &wallet(json!("SE"))), [""; 0]);
}

#[test]
fn a_preferred_match_that_makes_its_item_too_dear_is_inferred() {
    let subject = json!({"born": "1990"});
    let mut wallet = [
        sd_jwt("pid", "pid", json!({"iss": "x", "issuer": [1, 2, 3, 4, 5, 6, 7, 8], "credentialSubject": subject})),
        w3c("card", Format::JwtVcJson, "Card", subject),
        sd_jwt("mail", "mail", json!({"iss": "x", "mail": [1, 2, 3, 4]})),
    ];
    for entry in &mut wallet {
        entry.credential.issuer_proven = false;
    }
    let guess = json!({"path": ["$.credentialSubject.born"], "filter": {"const": "1990"}});
    let descriptor = |id: &str, fields: Value| json!({"id": id, "group": ["A"], "constraints": {"fields": fields}});
    let descriptors = [
        descriptor("probe", json!([{"path": ["$.issuer"]}, guess])),
        descriptor("plain", json!([{"path": ["$.mail"]}])),
    ];
    let pick_one = json!([{"rule": "pick", "count": 1, "from": "A"}]);
    let query = json!({"id": "d", "input_descriptors": descriptors, "submission_requirements": pick_one});
    assert_eq!(answer(&query, &wallet), "plain=mail(mail)");
    assert!(told(&query, &wallet).iter().any(|told| told.starts_with("pid") && told.contains("born")));
}

/// A definition that is answered by `probe` if that is no dearer than a name, and else by `plain`.
fn probing(field: Value) -> Value {
    let descriptor = |id: &str, fields: Value| json!({"id": id, "group": ["A"], "constraints": {"fields": fields}});
    let name = json!({"path": ["$.name"]});
    json!({
        "id": "d", "submission_requirements": [{"rule": "pick", "count": 1, "from": "A"}],
        "input_descriptors": [descriptor("probe", json!([name, field])), descriptor("plain", json!([name]))],
    })
}

#[test]
fn two_spellings_that_are_two_places_are_no_plain_field() {
    let query = probing(json!({"path": ["$.type", "$.vct"], "filter": {"enum": ["refugee", "permit"]}}));
    for kind in ["refugee", "student"] {
        assert_eq!(told(&query, &[sd_jwt("p", "permit", json!({"name": "Erika", "type": kind}))]), ["p: type / type"]);
    }
}

#[test]
fn a_value_that_a_path_could_not_enter_is_inferred() {
    for (value, step, written) in
        [(json!(false), json!("year"), ".year"), (json!([]), json!(0), "[0]"), (json!({}), json!("year"), ".year")]
    {
        let wallet = [sd_jwt("p", "person", json!({"name": "Erika", "conviction": value}))];
        let sets = json!([["probe"], ["name"]]);
        let dcql = ask(json!({"claims": [{"id": "probe", "path": ["conviction", step]}, name()], "claim_sets": sets}));
        for query in [dcql, probing(json!({"path": [format!("$.conviction{written}")]}))] {
            assert!(told(&query, &wallet).concat().starts_with("p: conviction "), "{value} {query}");
        }
    }
}

#[test]
fn the_cost_of_one_items_optional_field_decides_no_other_items_match() {
    let costly = (0..5).fold("@".to_owned(), |inner, _| format!("$..[?{inner}]"));
    let test = json!({"optional": true, "path": [format!("$[?$.birth_date >= '2000' && {costly}]")]});
    let name = json!({"path": ["$.name"]});
    let limited = json!({"limit_disclosure": "required", "fields": [name, {"optional": true, "path": ["$.plain"]}]});
    let query = json!({"id": "d", "input_descriptors": [
        {"id": "costly", "constraints": {"fields": [name, test]}},
        {"id": "limited", "constraints": limited},
    ]});
    for date in ["1990-01-01", "2004-01-01"] {
        let claims =
            json!({"name": "Ines", "birth_date": date, "plain": 1, "a": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]});
        let entry = sd_jwt("p", "person", claims).with(|entry| {
            entry.credential.selectively_disclosable =
                ["name", "birth_date", "a"].map(|name| ClaimPath::of([name])).to_vec();
        });
        assert!(evaluate(&query, &[entry]).satisfied, "{date}");
    }
}

#[test]
fn a_subject_that_is_compared_is_sent_or_inferred_wherever_it_stands() {
    let subjects = json!([{"id": "did:example:issuer", "name": "Erika"}]);
    let entry = w3c("c", Format::LdpVc, "Card", subjects).about("did:example:issuer").with(|entry| {
        entry.credential.selectively_disclosable = parts(&entry.credential.claims, &ClaimPath::default());
        entry.credential.selectively_disclosable.retain(|path| path.0.len() == 3);
    });
    let fields = json!([{"path": ["$.credentialSubject[0].name"]}]);
    let required = constrain(json!({"fields": fields, "subject_is_issuer": "required"}));
    assert!(answer(&required, &[entry]).contains("credentialSubject[0].id"));
}

#[test]
fn a_match_that_can_prolong_the_search_is_inferred() {
    let descriptor = |id: &str, field: Value| json!({"id": id, "group": [id], "constraints": {"fields": [field]}});
    let pick = |group: &str| json!({"rule": "pick", "max": 1, "from": group});
    let decoy = json!({"rule": "pick", "count": 1, "from_nested": [pick("guess"), pick("never")]});
    let query = json!({
        "id": "definition",
        "submission_requirements": [{"rule": "pick", "min": 1, "from_nested": [decoy, {"rule": "all", "from": "name"}]}],
        "input_descriptors": [
            descriptor("guess", json!({"path": ["$.birth_date"], "filter": {"const": "1984-01-26"}})),
            descriptor("never", json!({"path": ["$.nothing"]})),
            descriptor("name", json!({"path": ["$.name"]})),
        ],
    });
    assert!(told(&query, &[person("p")])[0].ends_with("/ birth_date"));
}
