use super::*;
use crate::crypto::cbor;
use crate::encoding::{b64url, from_b64url};

fn assert_paired(issued: &Issued, count: usize) {
    let keys: std::collections::HashSet<_> =
        issued.copies.iter().map(|(_, key)| &key.as_ref().unwrap().public).collect();
    assert_eq!((issued.copies.len(), keys.len()), (count, count));
    assert!(issued.copies.iter().all(|(copy, key)| copy.bound_key() == Some(&key.as_ref().unwrap().public)));
}

#[tokio::test]
async fn a_batch_is_asked_for_by_default_and_paired_in_any_order() {
    let mut rig = Rig::new();
    rig.batch(50);
    rig.issue("/credential", |_| {}, |all| wrapped(all.into_iter().rev().collect()));
    assert_paired(&rig.obtain().await, 10);
    rig.options.copies = Some(4);
    assert_paired(&rig.obtain().await, 4);
    rig.batch(3);
    assert_eq!(rig.open(&offer()).await.unwrap().preview(&[]).configurations[0].copies, 3);
    assert_paired(&rig.obtain().await, 3);
}

#[tokio::test]
async fn a_short_batch_leaves_its_spare_keys_and_a_key_serves_once() {
    let rig = Rig::new();
    rig.batch(3);
    rig.issue("/credential", |_| {}, |all| wrapped(vec![all[1].clone(), all[1].clone()]));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let issued = rig.run(&mut flow).await.unwrap().remove(0);
    assert_paired(&issued, 1);
    assert_eq!(
        (flow.unused_keys().len(), rig.findings()),
        (2, ["key_bound_twice", "batch_short"].map(String::from).to_vec())
    );
    assert!(flow.unused_keys().iter().all(|key| Some(&key.public) != issued.copies[0].0.bound_key()));
}

#[tokio::test]
async fn a_key_may_be_named_by_its_did_or_thumbprint() {
    let edits: [fn(&mut Blueprint); 2] = [
        |blueprint| rename(blueprint, |key| key.did_jwk().1),
        |blueprint| rename(blueprint, |key| b64url(key.thumbprint())),
    ];
    for edit in edits {
        let rig = Rig::new();
        rig.issue("/credential", edit, wrapped);
        let (copy, key) = &rig.obtain().await.copies[0];
        assert!(copy.claims["cnf"].get("jwk").is_none() && copy.claims["cnf"]["kid"].is_string() && key.is_some());
    }
}

fn rename(blueprint: &mut Blueprint, name: fn(&PublicKey) -> String) {
    let binding = blueprint.binding.as_mut().unwrap();
    binding.id = Some(name(&binding.key.take().unwrap()));
}

#[tokio::test]
async fn a_credential_that_is_not_genuine_not_ours_or_not_the_one_asked_for_is_refused() {
    type Edit = fn(&mut Blueprint);
    let cases: [(Edit, &str); 8] = [
        (|blueprint| blueprint.signer = stranger(), "bad_signature"),
        (|blueprint| blueprint.binding.as_mut().unwrap().key = Some(stranger().public().clone()), "foreign_key"),
        (|blueprint| rename(blueprint, |_| stranger().public().did_jwk().1), "foreign_key"),
        (|blueprint| rename(blueprint, |_| "key-1".into()), "foreign_key"),
        (|blueprint| blueprint.binding = None, "credential_not_bound"),
        (|blueprint| blueprint.credential_type = "org.example.other".into(), "type_mismatch"),
        (|blueprint| blueprint.format = Format::MsoMdoc, "format_mismatch"),
        (|blueprint| blueprint.valid_until = blueprint.valid_from.plus(-600), "expired"),
    ];
    for (edit, code) in cases {
        let rig = Rig::new();
        rig.metadata(|metadata| metadata["notification_endpoint"] = url("/notification").into());
        rig.issue("/credential", edit, |all| json!({"credentials": [{"credential": all[0]}], "notification_id": "n"}));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        let error = failure(rig.run(&mut flow).await);
        assert_eq!((error.code(), error.party(), rig.waiting(&flow)), (code, Party::Issuer, Waiting::Done));
        assert_eq!(rig.bodies("/notification"), [json!({"notification_id": "n", "event": "credential_failure"})]);
    }
}

#[tokio::test]
async fn copies_from_different_issuers_are_not_one_credential() {
    let rig = Rig::new();
    rig.batch(2);
    rig.add(Format::JwtVcJson, json!(["did:key"]));
    // Each sample W3C credential has an issuer of its own.
    assert_eq!(failure(rig.obtain_by(&offer_of(&["jwt_vc_json"])).await).code(), "batch_mismatch");
}

#[tokio::test]
async fn a_malformed_response_is_refused_by_its_cause() {
    for (response, code) in [
        (json!({}), "invalid_credential_response"),
        (json!({"credentials": []}), "invalid_credential_response"),
        (json!({"credentials": true}), "invalid_credential_response"),
        (json!({"credentials": [{"credential": 1}]}), "invalid_credential_response"),
        (wrapped(vec!["x".to_owned(); 101]), "too_many_credentials"),
        (json!({"transaction_id": "t", "interval": 1}), "deferred_endpoint_missing"),
    ] {
        let rig = Rig::new();
        rig.metadata(|metadata| remove(metadata, "deferred_credential_endpoint"));
        rig.once("/credential", 200, response);
        let error = rig.refusal().await;
        assert_eq!((error.code(), error.spec()), (code, Some("OpenID4VCI 1.0 §8.3")));
    }
}

#[tokio::test]
async fn another_drafts_or_a_miswritten_response_is_read_and_noted() {
    let shapes: [fn(Vec<String>) -> Value; 6] = [
        |all| json!({"credentials": all}),
        |all| json!({"credential": all[0]}),
        |all| json!({"credentials": [], "credential": all[0]}),
        |all| json!({"credentials": {"credential": all[0]}}),
        |all| json!({"credentials": [null, {"credential": all[0]}, {"credential": null}]}),
        |all| json!({"credential": all}),
    ];
    for shape in shapes {
        let rig = Rig::new();
        rig.issue("/credential", |_| {}, shape);
        rig.obtain().await;
        assert_eq!(rig.findings(), ["credential_response_shape"]);
    }
}

#[tokio::test]
async fn an_inexact_issuer_kid_is_noted() {
    let rig = Rig::new();
    let issuer = stranger();
    rig.add(Format::JwtVcJson, json!(["did:key"]));
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let (did, _) = issuer.public().did_key().unwrap();
        let mut claims = Value::from(jwt(&mint(&root, &body(request), |_| {})[0]).claims);
        claims["iss"] = did.as_str().into();
        claims["vc"]["issuer"] = did.as_str().into();
        let signed = crate::crypto::jws::sign(&issuer, json!({"typ": "JWT", "kid": did}), &claims).now_or_never();
        Response::of_json(200, &wrapped(vec![signed.unwrap().unwrap()]))
    });
    rig.obtain_by(&offer_of(&["jwt_vc_json"])).await.unwrap();
    assert_eq!(rig.findings(), ["issuer_kid_inexact"]);
}

#[tokio::test]
async fn a_wrapped_mdoc_is_taken_with_its_signed_bytes_intact() {
    let rig = Rig::new();
    let sent = Arc::new(Mutex::new(String::new()));
    rig.add(Format::MsoMdoc, json!(["cose_key"]));
    let seen = sent.clone();
    rig.issue(
        "/credential",
        |_| {},
        move |all| {
            let signed = cbor::decode(&from_b64url(&all[0], "it").unwrap(), "it").unwrap();
            lock(&seen).clone_from(&all[0]);
            wrapped(vec![b64url(
                cbor::encode(&cbor::map([("docType", TYPE.into()), ("issuerSigned", signed)])).unwrap(),
            )])
        },
    );
    let issued = rig.obtain_by(&offer_of(&["mso_mdoc"])).await.unwrap();
    assert_eq!((&issued[0].copies[0].0.raw, rig.findings().len()), (&*lock(&sent), 1));
}

#[tokio::test]
async fn a_notification_id_without_an_endpoint_and_a_missing_format_are_ignored() {
    let rig = Rig::draft_13();
    rig.issue("/credential", |_| {}, |all| json!({"credential": all[0], "notification_id": "n"}));
    rig.obtain().await;
    assert_eq!((rig.visited().last().unwrap().as_str(), rig.findings().len()), ("/credential", 0));
}

#[tokio::test]
async fn acceptance_is_notified_only_after_the_credential_was_handed_over() {
    let rig = Rig::new();
    rig.metadata(|metadata| metadata["notification_endpoint"] = url("/notification").into());
    rig.issue("/credential", |_| {}, |all| json!({"credentials": [{"credential": all[0]}], "notification_id": "n"}));
    rig.once("/notification", 500, json!({}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.step(&mut flow).await.unwrap();
    rig.step(&mut flow).await.unwrap();
    assert_eq!((rig.step(&mut flow).await.unwrap().len(), rig.requests("/notification").len()), (1, 0));
    rig.step(&mut flow).await.unwrap();
    assert_eq!(rig.bodies("/notification"), [json!({"notification_id": "n", "event": "credential_accepted"})]);
    assert_eq!((rig.waiting(&flow), rig.findings()), (Waiting::Done, vec!["notification_failed".to_owned()]));
    assert!(flow.failures().is_empty());
}

#[tokio::test]
async fn draft_13_batches_at_its_own_endpoint_and_falls_back_to_one_copy() {
    let mut rig = Rig::draft_13();
    rig.options.copies = Some(3);
    rig.metadata(|metadata| metadata["batch_credential_endpoint"] = url("/batch").into());
    let each = |all: Vec<String>| all.iter().map(|one| json!({"credential": one})).collect::<Value>();
    rig.issue("/batch", |_| {}, move |all| json!({"credential_responses": each(all)}));
    assert_paired(&rig.obtain().await, 3);
    assert_eq!(rig.bodies("/batch")[0]["credential_requests"][2]["vct"], TYPE);
    assert_eq!(rig.findings(), [""; 0]);

    assert_paired(&rig.obtain().await, 1);
    assert_eq!(rig.findings(), ["batch_refused"]);

    rig.once("/batch", 500, json!({}));
    assert_paired(&rig.obtain().await, 1);
    rig.once("/batch", 503, json!({}));
    assert!(rig.refusal().await.is_retryable());
}

#[tokio::test]
async fn one_failing_configuration_does_not_lose_the_others() {
    let rig = Rig::new();
    ["denied", "busy"].into_iter().for_each(|id| rig.configure(id, |_| {}));
    rig.once("/credential", 400, json!({"error": "credential_request_denied"}));
    rig.once("/credential", 503, json!({}));
    let mut flow = rig.accepted(&offer_of(&["denied", "busy", "pid"])).await.unwrap();
    let issued = rig.run(&mut flow).await.unwrap();
    assert_eq!(issued.iter().map(|one| one.configuration_id.as_str()).collect::<Vec<_>>(), ["busy", "pid"]);
    let failures = flow.failures();
    assert_eq!((failures.len(), failures[0].0.as_str(), flow.unused_keys().len()), (1, "denied", 1));
}

#[tokio::test]
async fn copies_that_differ_in_a_claim_are_a_finding() {
    let rig = Rig::new();
    rig.batch(2);
    let tag = |blueprint: &mut Blueprint| blueprint.claims["tag"] = crate::crypto::random_token().unwrap().into();
    rig.issue("/credential", tag, wrapped);
    assert_paired(&rig.obtain().await, 2);
    assert_eq!(rig.findings(), ["copies_differ"]);
}

#[tokio::test]
async fn a_repeated_member_of_the_response_loses_no_credential_that_is_a_token() {
    let rig = Rig::new();
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let text = wrapped(mint(&root, &body(request), |_| {})).to_string().replacen('{', r#"{"a": 1, "a": 2, "#, 1);
        Response { body: text.into(), ..Response::of_json(200, &json!({})) }
    });
    assert_paired(&rig.obtain().await, 1);
}
