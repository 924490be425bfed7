//! The published examples of both query languages.

use serde_json::{Value, json};

use super::tests::{Entry, held, mdoc, sd_jwt};
use super::{DescriptorLocation, Evaluation, Query, Selection};
use crate::context::Context;
use crate::encoding::{b64url, one_or_many, strings};
use crate::finding::Findings;
use crate::format::{self, Format};
use crate::vectors::{self, Tally};

/// The objects with this member, wherever they are in a document.
fn having<'a>(member: &str, value: &'a Value) -> Vec<&'a Value> {
    match value {
        Value::Object(members) if members.get(member).is_some_and(Value::is_array) => vec![value],
        Value::Object(members) => members.values().flat_map(|inner| having(member, inner)).collect(),
        Value::Array(items) => items.iter().flat_map(|inner| having(member, inner)).collect(),
        _ => Vec::new(),
    }
}

fn examples(folder: &str) -> impl Iterator<Item = (String, Value)> {
    let is_example = |name: &String| name.ends_with(".json") && !name.contains("/schema");
    vectors::files(folder).into_iter().filter(is_example).map(|name| (name.clone(), vectors::json(name)))
}

fn run(query: &Value, wallet: &[Entry]) -> crate::Result<(Query, Evaluation, Option<Selection>)> {
    let query = Query::detect(query, &Findings::default())?;
    let held = held(wallet);
    let evaluation = query.evaluate(&held)?;
    let selection = query.select(&evaluation, &held, &|_, _| true)?;
    Ok((query, evaluation, selection))
}

fn decoded(raw: &str) -> Entry {
    Entry::new(raw, format::decode(&Context::offline(), raw).unwrap())
}

/// A credential that is made to answer a credential query.
fn tailored(query: &Value) -> Entry {
    let mut claims = json!({});
    for claim in one_or_many(query.get("claims")) {
        let keys = strings(Some(claim.get("path").unwrap_or(&json!([claim["namespace"], claim["claim_name"]]))));
        *keys.iter().fold(&mut claims, |value, key| &mut value[key]) =
            claim["values"].get(0).cloned().unwrap_or(json!("x"));
    }
    let id = query["id"].as_str().unwrap();
    let meta = &query["meta"];
    let entry = match meta["doctype_value"].as_str() {
        Some(doctype) => mdoc(id, doctype, claims),
        None => sd_jwt(id, meta["vct_values"][0].as_str().unwrap_or_default(), claims),
    };
    entry.with(|entry| {
        entry.credential.format = Format::from_name(query["format"].as_str().unwrap()).unwrap();
        entry.credential.types.extend(strings(meta["type_values"].get(0)));
    })
}

/// A definition must be read, and name its descriptors in an empty wallet's evaluation.
fn check_definition(tally: &mut Tally, name: &str, definition: &Value) {
    let descriptors = definition["input_descriptors"].as_array().unwrap();
    let is_right = |evaluation: Evaluation| {
        evaluation.satisfied == descriptors.is_empty()
            && evaluation
                .items
                .iter()
                .map(|item| Some(&*item.id))
                .eq(descriptors.iter().map(|each| each["id"].as_str()))
    };
    match run(definition, &[]) {
        Ok((_, evaluation, _)) => tally.expect(name, is_right(evaluation)),
        failed => tally.case(name, failed),
    }
}

#[test]
#[ignore = "needs the public vectors"]
fn openid4vp_queries() {
    let mut tally = Tally::new("openid4vp queries");
    for (name, document) in examples("openid4vp") {
        for query in having("credentials", &document) {
            let wallet: Vec<_> = query["credentials"].as_array().unwrap().iter().map(tailored).collect();
            let outcome =
                run(query, &wallet).map_err(|error| error.to_string()).and_then(|(_, evaluation, selection)| {
                    let all_match = evaluation
                        .items
                        .iter()
                        .enumerate()
                        .all(|(own, item)| item.candidates.iter().any(|candidate| candidate.credential == own));
                    selection
                        .filter(|_| all_match && run(query, &[]).unwrap().2.is_none())
                        .ok_or("not answered".to_owned())
                });
            tally.case(&name, outcome);
        }
        having("input_descriptors", &document)
            .into_iter()
            .for_each(|definition| check_definition(&mut tally, &name, definition));
    }
    tally.finish();
}

#[test]
#[ignore = "needs the public vectors"]
fn openid4vp_answers() {
    let mut tally = Tally::new("openid4vp query answers");
    for (version, kind) in ["draft-18", "draft-24", "1.0"]
        .into_iter()
        .flat_map(|version| ["jwt_vc", "ldp_vc", "sd_jwt_vc"].map(|kind| (version, kind)))
    {
        let file = |name: String| {
            Some(format!("openid4vp/{version}/{name}.json"))
                .filter(|path| vectors::path(path).exists())
                .map(vectors::json)
        };
        let Some(query) = file(format!("request/pd_{kind}")).or(file(format!("request/dcql_{kind}"))) else { continue };
        let credential = file(format!("credentials/{kind}_unsecured")).or(file(format!("credentials/{kind}"))).unwrap();
        let entry = match kind {
            "jwt_vc" => decoded(&format!("{}.{}.AA", b64url(r#"{"alg":"ES256"}"#), b64url(credential.to_string()))),
            "ldp_vc" => decoded(&credential.to_string()),
            _ => sd_jwt("c", credential["vct"].as_str().unwrap(), credential.clone()),
        };
        // The examples are presented by a holder, though not all of them name one.
        let wallet = [entry.with(|entry| {
            entry.credential.binding = Some(format::Binding { key: None, id: Some("did:example:holder".to_owned()) })
        })];
        let (query, _, selection) = run(&query, &wallet).unwrap();
        tally.expect(&format!("{version} {kind}"), selection.is_some());
        if let Some(mut expected) = file(format!("response/ps_{kind}")) {
            let placed =
                DescriptorLocation { query_id: query.ids()[0], credential: &wallet[0].credential, presentation: 0 };
            let submission = query.submission(&[placed], 1).unwrap();
            expected["id"] = submission["id"].clone();
            // The examples leave out the nested `id`, which Presentation Exchange requires.
            if let Some(nested) = expected["descriptor_map"][0].get_mut("path_nested") {
                nested["id"] = placed.query_id.into();
            }
            tally.expect(&format!("{version} {kind} submission"), submission == expected);
        }
    }
    tally.finish();
}

#[test]
#[ignore = "needs the public vectors"]
fn presentation_exchange() {
    let mut tally = Tally::new("presentation-exchange");
    for (name, document) in examples("presentation-exchange") {
        if let [definition] = having("input_descriptors", &document)[..] {
            check_definition(&mut tally, &name, definition);
        } else if document.get("constraints").is_some() {
            check_definition(&mut tally, &name, &json!({"id": "x", "input_descriptors": [document]}));
        } else if let Some(requirements) = document.get("submission_requirements") {
            // Three descriptors in each group that the examples name, all of which match.
            let descriptors: Vec<_> = "AAABBBCCCDDD"
                .chars()
                .enumerate()
                .map(|(id, group)| json!({"id": id.to_string(), "group": [group], "constraints": {}}))
                .collect();
            let definition =
                json!({"id": "x", "input_descriptors": descriptors, "submission_requirements": requirements});
            let picks =
                run(&definition, &[sd_jwt("c", "t", json!({}))]).unwrap().2.map(|selection| selection.picks.len());
            let expected = [("/all_", 3), ("/pick_1", 1), ("/pick_2", 2), ("/pick_3", 2), ("/example", 7)];
            tally
                .expect(&name, picks == expected.iter().find(|(part, _)| name.contains(part)).map(|(_, count)| *count));
        } else if name.contains("/presentation-submission/") {
            tally.exclude(&name, "a submission without its definition; a holder writes submissions and reads none");
        }
    }
    tally.finish();
}

#[test]
#[ignore = "needs the public vectors"]
fn web5() {
    let mut tally = Tally::new("web5 presentation exchange");
    for (file, document) in examples("web5/presentation_exchange") {
        for vector in document["vectors"].as_array().unwrap() {
            let name = vector["description"].as_str().unwrap();
            let input = &vector["input"];
            let output = &vector["output"];
            let definition = &input["presentationDefinition"];
            let mut raws = strings(input.get("credentialJwts").or(input.pointer("/presentation/verifiableCredential")));
            raws.dedup();
            let wallet: Vec<_> = raws.iter().map(|raw| decoded(raw)).collect();
            if file.ends_with("validate_submission.json") {
                tally.exclude(name, "a holder writes submissions and reads none");
            } else if file.ends_with("validate_definition.json") {
                let is_blank = |member: &str| definition["input_descriptors"][0][member] == "";
                if is_blank("name") || is_blank("purpose") {
                    tally.exclude(name, "Presentation Exchange allows an empty name or purpose; only Web5 does not");
                } else {
                    tally
                        .expect(name, Query::definition(definition, &Findings::new(true)).is_err() == vector["errors"]);
                }
            } else if let Some(expected) = output.get("selectedCredentials") {
                let (_, evaluation, _) = run(definition, &wallet).unwrap();
                let matched =
                    evaluation.items.iter().filter(|_| evaluation.satisfied).flat_map(|item| &item.candidates);
                let matched: std::collections::BTreeSet<_> =
                    matched.map(|candidate| raws[candidate.credential].clone()).collect();
                tally.expect(name, matched == strings(Some(expected)).into_iter().collect());
            } else {
                // These submissions are embedded in a presentation, so their paths are positions in it.
                let submission =
                    output.get("presentationSubmission").unwrap_or(&input["presentation"]["presentation_submission"]);
                let map: Vec<_> = run(definition, &wallet).unwrap().2.unwrap().picks.iter().map(|pick| {
                    let position = raws.iter().position(|raw| *raw == pick.credential).unwrap();
                    json!({"id": pick.query_id, "format": "jwt_vc", "path": format!("$.verifiableCredential[{position}]")})
                }).collect();
                tally.expect(name, submission["descriptor_map"] == json!(map));
            }
        }
    }
    tally.finish();
}

#[test]
#[ignore = "needs the public vectors"]
fn definitions_from_the_field() {
    let mut tally = Tally::new("field definitions");
    for name in
        ["spruce/18013_7_presentation_definition", "swiyu/request-object-multipass", "waltid/openbadge_presdef_vc_type"]
    {
        check_definition(
            &mut tally,
            name,
            having("input_descriptors", &vectors::json(format!("field/{name}.json")))[0],
        );
    }
    tally.finish();
}
