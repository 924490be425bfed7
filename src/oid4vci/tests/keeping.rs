//! What has cost a code is kept, and what is hopeless costs none.

use super::*;
use crate::finding::Findings;

const DID: &str = "did:example:issuer";

/// The next credential is signed by `key` in the name of [`DID`], for our key or else a stranger's.
fn issue_under_did(rig: &Rig, key: Signer, is_ours: bool) {
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let ours = bindings(&jwt_proofs(&body(request))[0]).pop().filter(|_| is_ours);
        let sample = Blueprint::sample(Format::DcSdJwt, &root, &stranger());
        let binding = ours.or(sample.binding.clone());
        let blueprint = Blueprint { issuer: format!("{DID}#0"), signer: key, chain: Vec::new(), binding, ..sample };
        let credential = test_issuer::issue(&Context::offline(), &blueprint).now_or_never().unwrap().unwrap();
        Response::of_json(200, &wrapped(vec![credential]))
    });
}

fn supply(rig: &mut Rig, key: &Signer) {
    let document = json!({"id": DID, "assertionMethod": [{"id": "#0", "publicKeyJwk": key.public().to_jwk()}]});
    rig.cx.did_documents = Arc::new([(DID.to_owned(), document)].into());
}

#[tokio::test]
async fn a_credential_whose_key_cannot_be_found_waits_for_it_and_a_false_signature_is_final() {
    let key = stranger();
    for (supplied, is_genuine) in [(&key, true), (&stranger(), false)] {
        let mut rig = Rig::new();
        issue_under_did(&rig, key.clone(), true);
        let mut flow = rig.accepted(&offer()).await.unwrap();
        let error = failure(rig.run(&mut flow).await);
        assert!(error.is_retryable() && error.to_string().contains("--did-document"), "{error}");
        assert_eq!((flow.unverified().count(), flow.unused_keys().len()), (1, 1));

        supply(&mut rig, supplied);
        match rig.run(&mut flow).await {
            Ok(issued) => assert!(is_genuine && issued.len() == 1),
            Err(error) => assert!(!is_genuine && error.code() == "bad_signature" && !error.is_retryable()),
        }
        assert_eq!((rig.waiting(&flow), flow.unverified().count()), (Waiting::Done, 0));
        assert_eq!(rig.requests("/credential").len(), 1);
    }
}

#[tokio::test]
async fn a_false_binding_is_final_although_the_key_cannot_be_found() {
    let rig = Rig::new();
    issue_under_did(&rig, stranger(), false);
    let error = rig.refusal().await;
    assert_eq!((error.code(), error.is_retryable()), ("foreign_key", false));
}

#[tokio::test]
async fn a_response_that_strict_mode_refuses_is_kept() {
    let mut rig = Rig::new();
    rig.cx.findings = Findings::new(true);
    rig.issue("/credential", |_| {}, |all| json!({"credential": all[0]}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert!(error.code() == "credential_response_shape" && error.to_string().contains("without --strict"), "{error}");
    assert!(flow.unverified().next().unwrap().starts_with("{\"credential\""));
    rig.cx.findings = Findings::default();
    assert_eq!((rig.run(&mut flow).await.unwrap().len(), rig.requests("/credential").len()), (1, 1));
}

#[tokio::test]
async fn a_signing_algorithm_that_cannot_be_verified_costs_no_code() {
    for (listed, is_forced, is_redeemed) in [
        (json!(["ML-DSA-65", -48]), false, false),
        (json!(["ML-DSA-65"]), true, true),
        (json!(["ML-DSA-65", "es256"]), false, true),
        (json!(["-7"]), false, true),
        (json!(["Ed25519Signature2020"]), false, true),
    ] {
        let mut rig = Rig::new();
        rig.options.any_signing_algorithm = is_forced;
        rig.pid(|pid| pid["credential_signing_alg_values_supported"] = listed.clone());
        let refusal = rig.obtain_by(&offer()).await.err();
        assert_eq!(refusal.as_ref().map(Error::code), (!is_redeemed).then_some("unsupported_algorithm"), "{listed}");
        assert_eq!(rig.requests("/token").len(), usize::from(is_redeemed));
    }
}

#[tokio::test]
async fn an_algorithm_that_our_attestation_cannot_have_costs_no_code() {
    let mut rig = Rig::new();
    rig.holder.attestations = Some(Arc::new(super::habits::local_attestations()));
    let terms = json!({"proof_signing_alg_values_supported": ["EdDSA"], "key_attestations_required": {}});
    rig.pid(|pid| pid["proof_types_supported"]["jwt"] = terms);
    assert_eq!(rig.refusal().await.code(), "unsupported_algorithm");

    rig.server(|server| {
        server["token_endpoint_auth_methods_supported"] = json!(["attest_jwt_client_auth"]);
        server["client_attestation_signing_alg_values_supported"] = json!(["ES384"]);
    });
    assert_eq!((rig.refusal().await.code(), rig.requests("/token").len()), ("client_authentication_required", 0));
}

#[tokio::test]
async fn any_refusal_that_can_be_about_the_transaction_code_lets_it_be_typed_again() {
    for (status, answer, may_be_a_typo) in [
        (400, json!({"error": "invalid_request", "description": "wrong code"}), true),
        (403, json!({"message": {"error": "INVALID_TX_CODE"}}), true),
        (400, json!({"error": "The client typed a wrong code"}), true),
        (200, json!({"message": "wrong code"}), true),
        (200, json!({"access_token": null, "error": "invalid_grant"}), true),
        (502, json!({"error": "invalid_grant"}), true),
        (200, json!({"success": false}), true),
        (500, json!({}), true),
        (200, json!({"error": "invalid_grant"}), true),
        (400, json!({"error": "unsupported_grant_type"}), false),
        (503, json!({}), false),
    ] {
        let rig = Rig::new();
        rig.once("/token", status, answer.clone());
        let typed = |code: &str| Acceptance { tx_code: Some(code.to_owned()), ..Acceptance::default() };
        let mut flow = rig.open(&offer_with("tx_code", json!({}))).await.unwrap();
        flow.accept(&rig.cx, &rig.holder, typed("1")).unwrap();
        assert_eq!(failure(rig.run(&mut flow).await).code() == "tx_code_refused", may_be_a_typo, "{answer}");
        if may_be_a_typo {
            flow.accept(&rig.cx, &rig.holder, typed("2")).unwrap();
            assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
        }
    }
}

#[tokio::test]
async fn a_response_that_cannot_be_read_is_kept_if_it_may_hold_a_credential() {
    let shapes: [fn(Vec<String>) -> Value; 3] =
        [|all| json!({"data": wrapped(all)}), |all| json!(all[0]), |all| wrapped(vec![all[0].replacen('.', "..", 1)])];
    for shape in shapes {
        let rig = Rig::new();
        rig.issue("/credential", |_| {}, shape);
        let mut flow = rig.accepted(&offer()).await.unwrap();
        let error = failure(rig.run(&mut flow).await);
        assert!(error.is_retryable() && error.to_string().contains("`export`"), "{error}");
        assert_eq!((flow.unverified().count(), flow.unused_keys().len()), (1, 1));
    }
    let rig = Rig::new();
    rig.once("/credential", 200, json!({"error": "invalid_proof", "error_description": "transaction rolled back"}));
    assert!(!rig.refusal().await.is_retryable());
}

#[tokio::test]
async fn a_deferral_that_cannot_be_read_is_kept() {
    for answer in [
        Response::of(202, "text/html", r#"<b>Warning</b>{"transaction_id": "open"}"#),
        Response::of_json(202, &json!({"data": {"transactionId": "open"}})),
        Response::of_json(200, &json!({"code": "IN_PROGRESS", "acceptance_token": "open"})),
        Response::of_json(400, &json!({"error": "issuance_pending", "transaction_id": "open"})),
        Response::of_json(400, &json!({"message": {"error": "issuance_pending", "transaction_id": "open"}})),
    ] {
        let rig = Rig::new();
        rig.answer("/credential", answer);
        rig.once("/credential", 401, json!({"error": "invalid_token"}));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        for _ in 0..3 {
            assert!(failure(rig.run(&mut flow).await).is_retryable());
        }
        assert!(flow.unverified().next().unwrap().contains("open"));
    }
}

#[tokio::test]
async fn a_refusal_ends_a_deferral_whatever_its_status() {
    for status in [200, 202, 400] {
        let mut rig = Rig::new();
        rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
        rig.once("/deferred", status, json!({"error": "credential_request_denied", "transaction_id": "t"}));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        rig.run(&mut flow).await.unwrap();
        rig.wait(5);
        assert!(!failure(rig.run(&mut flow).await).is_retryable());
    }
}

#[tokio::test]
async fn a_kept_answer_closes_its_own_transaction_and_no_other() {
    let mut rig = Rig::new();
    rig.batch(2);
    let deferrals = json!([{"transaction_id": "first"}, {"transaction_id": "second"}]);
    rig.once("/credential", 202, json!({"credential_responses": deferrals, "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.cx.findings = Findings::new(true);
    rig.issue("/deferred", |_| {}, |all| json!({"credential": all[0]}));
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    while rig.requests("/deferred").len() < 2 {
        rig.wait(10);
        rig.step(&mut flow).await.ok();
    }
    rig.cx.findings = Findings::default();
    rig.wait(10);
    rig.issue("/deferred", |_| {}, |all| wrapped(all[1..].to_vec()));
    assert_eq!(rig.run(&mut flow).await.unwrap()[0].copies.len(), 2);
    assert_eq!(rig.bodies("/deferred")[2]["transaction_id"], "second");
}

#[tokio::test]
async fn a_byte_of_another_encoding_beside_the_credential_is_a_finding() {
    let rig = Rig::new();
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let answer = wrapped(mint(&root, &body(request), |_| {})).to_string();
        Response::of(200, "application/json", [b"{\"note\":\"Zo\xeb\",", &answer.as_bytes()[1..]].concat())
    });
    rig.obtain().await;
    assert_eq!(rig.findings(), ["response_not_utf8"]);
}

#[tokio::test]
async fn only_the_issuers_error_code_ends_a_deferral() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "secret-transaction", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    for answer in [
        Response::of(404, "text/html", "<p>no route for secret-transaction</p>"),
        Response::of_json(200, &json!({})),
        Response::of_json(200, &json!({"error": "issuance_pending"})),
        Response::of_json(404, &json!({"error": "NOT_FOUND"})),
        Response::of_json(404, &json!({"error": {"code": "DEPLOYMENT_NOT_FOUND"}})),
        Response::of_json(200, &json!({"status": "pending", "code": "IN_PROGRESS"})),
        Response::of_json(400, &json!({"error": "temporarily_unavailable"})),
        Response::of_json(202, &json!({"credential": {"@context": [], "credentialSubject": {}}})),
        Response::of_json(202, &json!({"credential": {"status_url": format!("https://i.example/{:0>90}", 0)}})),
        Response::of_json(202, &json!({"transaction_id": "secret-transaction", "checks": [{"code": "ACCESS_DENIED"}]})),
        Response::of_json(202, &json!({"credential": ""})),
        Response::of_json(202, &json!({"credential": false})),
        Response::of_json(202, &json!({"credential": "pending"})),
        Response::of_json(202, &json!({"credentials": [{"status": "pending"}]})),
        Response::of_json(
            202,
            &json!({"credentials": [{"credential": "soon"}], "transaction_id": "secret-transaction"}),
        ),
    ] {
        rig.wait(5);
        rig.answer("/deferred", answer);
        if let Err(error) = rig.step(&mut flow).await {
            assert!(error.is_retryable() && !error.to_string().contains("secret-transaction"), "{error}");
        }
        assert_ne!(rig.waiting(&flow), Waiting::Done);
    }
    rig.wait(5);
    rig.issue(
        "/deferred",
        |_| {},
        |all| {
            let mut body = wrapped(all);
            body["credential_responses"] = json!([]);
            body
        },
    );
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_numeric_or_a_later_transaction_is_still_polled() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"credential_responses": [{"transaction_id": "gone"}, {"transaction_id": 7}]}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.wait(10);
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    rig.issue("/deferred", |_| {}, wrapped);
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    assert_eq!(rig.bodies("/deferred")[1]["transaction_id"], "7");
}

#[tokio::test]
async fn a_credential_beside_a_transaction_id_is_kept() {
    let mut rig = Rig::new();
    rig.issue("/credential", |_| {}, |all| json!({"data": wrapped(all), "transaction_id": "t", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    for _ in 0..2 {
        rig.wait(10);
        assert!(failure(rig.run(&mut flow).await).is_retryable());
        assert_eq!((flow.unverified().count(), rig.requests("/deferred").len()), (1, 1));
    }
}

#[tokio::test]
async fn a_refused_early_refresh_leaves_the_token_to_poll_with() {
    let mut rig = Rig::new();
    let tokens =
        json!({"access_token": "first", "token_type": "Bearer", "refresh_token": "renewing", "expires_in": 20});
    rig.once("/token", 200, tokens);
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 11}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.wait(11);
    rig.once("/token", 400, json!({"error": "unsupported_grant_type"}));
    rig.once("/deferred", 502, json!({"message": "no session for first or renewing"}));
    assert!(failure(rig.run(&mut flow).await).to_string().contains("no session for … or …"));
    rig.wait(11);
    rig.issue("/deferred", |_| {}, wrapped);
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_refresh_that_a_proxy_caused_may_fail() {
    for (status, refusal) in [(200, json!({})), (400, json!({"error": "unsupported_grant_type"}))] {
        let mut rig = Rig::new();
        rig.once("/token", 200, json!({"access_token": "first", "token_type": "Bearer", "refresh_token": "r"}));
        rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        rig.run(&mut flow).await.unwrap();
        rig.wait(5);
        rig.answer("/deferred", Response::of(401, "text/html", "<p>Maintenance</p>"));
        rig.once("/token", status, refusal);
        assert!(failure(rig.run(&mut flow).await).is_retryable());
        rig.wait(10);
        rig.issue("/deferred", |_| {}, wrapped);
        assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
        assert!(rig.requests("/deferred")[1].headers.iter().any(|(_, value)| value == "Bearer first"));
    }
}

#[tokio::test]
async fn strict_mode_keeps_a_token_that_has_no_type() {
    let mut rig = Rig::new();
    rig.cx.findings = Findings::new(true);
    rig.once("/token", 200, json!({"access_token": "access-1"}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert_eq!((error.code(), error.is_retryable()), ("token_type_missing", true));
    rig.cx.findings = Findings::default();
    assert_eq!((rig.run(&mut flow).await.unwrap().len(), rig.requests("/token").len()), (1, 1));
}

#[tokio::test]
async fn a_renewal_does_not_take_a_siblings_dataset() {
    let rig = Rig::new();
    let token_for = |datasets: &[&str]| {
        let details = json!({"type": "openid_credential", "credential_configuration_id": "pid", "credential_identifiers": datasets});
        rig.token(json!({"refresh_token": "refresh", "authorization_details": [details]}));
    };
    token_for(&["parent", "child"]);
    let parents = rig.obtain_by(&offer()).await.unwrap().remove(0).renewal.unwrap();
    token_for(&["child"]);
    rig.run(&mut Issuance::from_renewal(&rig.cx, &parents).await.unwrap()).await.unwrap();
    assert_eq!(rig.bodies("/credential")[2]["credential_identifier"], "parent");
}

#[tokio::test]
async fn a_poll_that_cannot_be_read_does_not_end_the_polling() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    let long = "A".repeat(100);
    for (answer, kept) in [
        (Response::of(202, "text/plain", "Accepted"), 0),
        (Response::of_json(403, &json!({"status": 403, "error": "Forbidden"})), 0),
        (Response::of_json(200, &json!({"error": "issuance_pending", "c_nonce": long})), 0),
        (Response::of_json(200, &json!({"code": "OK", "message": long})), 1),
        (Response::of(200, "text/html", format!("<script integrity={long}>")), 2),
    ] {
        rig.wait(10);
        rig.answer("/deferred", answer);
        if let Err(error) = rig.run(&mut flow).await {
            assert!(error.is_retryable() && !error.to_string().contains("AAAA"), "{error}");
        }
        assert_eq!(flow.unverified().count(), kept);
    }
    rig.wait(10);
    rig.issue("/deferred", |_| {}, wrapped);
    assert_eq!((rig.run(&mut flow).await.unwrap().len(), flow.unverified().count()), (1, 0));
}

#[tokio::test]
async fn what_a_poll_has_brought_outlasts_its_transaction() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.issue("/deferred", |_| {}, |all| json!({"data": wrapped(all)}));
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    rig.wait(10);
    rig.run(&mut flow).await.unwrap();
    for _ in 0..2 {
        rig.wait(10);
        assert!(failure(rig.run(&mut flow).await).is_retryable());
        assert_eq!((flow.unverified().count(), flow.unused_keys().len()), (1, 1));
    }
    assert_eq!(rig.requests("/deferred").len(), 2);
}

#[tokio::test]
async fn a_proxys_page_costs_no_access_token() {
    for status in [200, 404] {
        let rig = Rig::new();
        rig.answer("/credential", Response::of(status, "text/html", "<p>Back soon</p>"));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        assert!(failure(rig.run(&mut flow).await).is_retryable());
        assert_eq!((rig.run(&mut flow).await.unwrap().len(), rig.requests("/token").len()), (1, 1));
    }
}

#[test]
fn a_bare_401_ends_no_deferral() {
    use crate::oid4vci::error_response::{may_come_from_proxy, to_error};
    let page = to_error(&Response::of(401, "text/html", "<p>Maintenance</p>"), "it", &[]);
    assert!(may_come_from_proxy(&page, true) && !may_come_from_proxy(&page, false));
    let refusal = Response::empty(401).with_header("www-authenticate", r#"Bearer error="invalid_token""#);
    assert!(!may_come_from_proxy(&to_error(&refusal, "it", &[]), true));
}

#[tokio::test]
async fn a_transaction_code_can_be_corrected_while_the_issuer_is_busy() {
    let rig = Rig::new();
    rig.once("/token", 503, json!({}));
    let typed = |code: &str| Acceptance { tx_code: Some(code.to_owned()), ..Acceptance::default() };
    let mut flow = rig.open(&offer_with("tx_code", json!({}))).await.unwrap();
    flow.accept(&rig.cx, &rig.holder, typed("1")).unwrap();
    failure(rig.run(&mut flow).await);
    flow.accept(&rig.cx, &rig.holder, typed("2")).unwrap();
    rig.run(&mut flow).await.unwrap();
    assert_eq!(rig.bodies("/token")[1]["tx_code"], "2");
}

#[tokio::test]
async fn a_genuine_signature_under_a_faulty_chain_is_kept() {
    let rig = Rig::new();
    let root_first = |blueprint: &mut Blueprint| blueprint.chain.insert(0, Identity::root("Root").unwrap().certificate);
    rig.issue("/credential", root_first, wrapped);
    let error = rig.refusal().await;
    assert_eq!((error.code(), error.is_retryable()), ("invalid_certificate", true));
}

#[tokio::test]
async fn a_credential_behind_markup_or_in_binary_is_kept_whole() {
    let behind_markup = format!(r#"<b>Deprecated</b>{{"credential": "{}"}}"#, "A".repeat(100));
    let binary = Response::of(200, "text/html", [0xa2, 0xff, 0]);
    for (answer, exported) in [
        (Response::of(200, "text/html", behind_markup.clone()), behind_markup),
        (binary.clone().with_header("content-encoding", "zstd"), "ov8A".to_owned()),
        (binary, "ov8A".to_owned()),
    ] {
        let rig = Rig::new();
        rig.answer("/credential", answer);
        let mut flow = rig.accepted(&offer()).await.unwrap();
        assert!(failure(rig.run(&mut flow).await).is_retryable());
        assert_eq!(flow.unverified().collect::<Vec<_>>(), [&exported]);
    }
}

/// Responses that have `credential` where no version puts it.
fn misplacing(credential: &str) -> Vec<Response> {
    let json = |status, body: String| Response::of(status, "application/json", body);
    let utf16: Vec<u8> =
        json!({"credential": credential}).to_string().encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![
        json(500, json!({"credential": credential}).to_string()),
        json(400, json!({"error": "server_error", "result": credential}).to_string()),
        json(200, json!({"error": "partly_done", "result": credential}).to_string()),
        json(200, format!(r#"{{"credential": "{credential}", "credential": null}}"#)),
        json(202, json!({"credentials": [{"credential": null, "value": credential}]}).to_string()),
        Response::of(200, "application/xml", format!("<credential>{credential}</credential>")),
        Response::of(200, "application/json", utf16),
    ]
}

#[tokio::test]
async fn a_response_that_may_hold_a_credential_outlasts_the_token_and_the_transaction() {
    let credential = "A".repeat(100);
    for endpoint in ["/credential", "/deferred"] {
        for answer in misplacing(&credential) {
            let mut rig = Rig::new();
            if endpoint == "/deferred" {
                rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
            }
            rig.answer(endpoint, answer);
            rig.once(endpoint, 401, json!({"error": "invalid_token"}));
            let mut flow = rig.accepted(&offer()).await.unwrap();
            for _ in 0..5 {
                assert!(rig.run(&mut flow).await.err().is_none_or(|error| error.is_retryable()));
                rig.wait(10);
            }
            let kept: Vec<String> = flow.unverified().map(|body| body.replace('\0', "")).collect();
            assert!(matches!(kept.as_slice(), [body] if body.contains(&credential)), "{endpoint}: {kept:?}");
            assert_eq!((rig.waiting(&flow), flow.unused_keys().len()), (Waiting::Ready, 1));
        }
    }
}

#[tokio::test]
async fn pending_answers_neither_stop_the_polling_nor_displace_a_delivery() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    let delivery = json!({"data": "A".repeat(100)});
    rig.once("/deferred", 200, delivery.clone());
    for number in 0..12 {
        rig.once("/deferred", 202, json!({"trace": format!("{number:0>200}"), "interval": 1}));
    }
    let mut flow = rig.accepted(&offer()).await.unwrap();
    while rig.requests("/deferred").len() < 13 {
        rig.run(&mut flow).await.unwrap();
        rig.wait(10);
    }
    assert_eq!((flow.unverified().count(), flow.unverified().next()), (8, Some(&delivery.to_string())));
}

#[tokio::test]
async fn a_refusal_that_repeats_the_request_or_brings_a_nonce_is_still_final() {
    let rig = Rig::new();
    rig.once_with("/credential", |request| {
        let refusal = json!({"error": "credential_request_denied", "c_nonce": "N".repeat(100), "got": body(request), "transaction_id": null});
        Response::of_json(400, &refusal)
    });
    assert!(!rig.refusal().await.is_retryable());
}

#[tokio::test]
async fn a_transaction_is_polled_by_all_its_digits_and_also_beside_an_empty_batch() {
    for (deferral, polled) in [
        (r#"{"transaction_id": 123456789012345678901234}"#, "123456789012345678901234"),
        (r#"{"credential_responses": [{}, {}], "transaction_id": "outer"}"#, "outer"),
    ] {
        let mut rig = Rig::new();
        rig.answer("/credential", Response::of(202, "application/json", deferral));
        let mut flow = rig.accepted(&offer()).await.unwrap();
        rig.run(&mut flow).await.unwrap();
        rig.wait(10);
        rig.issue("/deferred", |_| {}, wrapped);
        assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
        assert_eq!(rig.bodies("/deferred")[0]["transaction_id"], polled);
    }
}

#[tokio::test]
async fn a_refusal_with_a_long_word_stops_the_polling_and_stays_the_error() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    rig.once("/deferred", 200, json!({"error": "credential_request_denied", "trace": "A".repeat(100)}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    for _ in 0..3 {
        rig.wait(10);
        assert!(failure(rig.run(&mut flow).await).to_string().contains("credential_request_denied"));
    }
    assert_eq!((flow.unverified().count(), rig.requests("/deferred").len()), (1, 1));
}

#[tokio::test]
async fn any_401_is_worth_a_new_token() {
    for code in ["Unauthorized", "TOKEN_EXPIRED", "access_denied"] {
        let rig = Rig::new();
        rig.token(json!({"refresh_token": "refresh"}));
        rig.once("/credential", 401, json!({"error": code}));
        rig.obtain().await;
        assert_eq!(rig.requests("/token").len(), 2);
    }
}
