use super::*;

fn typed(code: &str) -> Acceptance {
    Acceptance { tx_code: Some(code.to_owned()), ..Acceptance::default() }
}

#[tokio::test]
async fn a_transaction_code_is_asked_for_kept_as_text_and_may_be_retyped() {
    let rig = Rig::new();
    let mut flow = rig.open(&offer_with("tx_code", json!({}))).await.unwrap();
    assert_eq!(flow.preview(&[]).tx_code, Some(TransactionCode::default()));
    let error = failure(flow.accept(&rig.cx, &rig.holder, Acceptance::default()));
    assert_eq!((error.code(), error.kind()), ("tx_code_required", ErrorKind::InputNeeded));
    assert_eq!(rig.waiting(&flow), Waiting::TransactionCode);

    rig.once("/token", 400, json!({"error": "invalid_grant", "error_description": "9999 does not fit secret-code"}));
    flow.accept(&rig.cx, &rig.holder, typed("9999")).unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert_eq!((error.code(), error.is_retryable()), ("tx_code_refused", true));
    assert!(error.to_string().contains("\"invalid_grant\", \"… does not fit …\""), "{error}");
    assert_eq!(rig.waiting(&flow), Waiting::TransactionCode);

    flow.accept(&rig.cx, &rig.holder, typed("0042")).unwrap();
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    assert_eq!(rig.bodies("/token")[1]["tx_code"], "0042");
}

#[tokio::test]
async fn a_code_that_cannot_be_right_is_not_sent() {
    let rig = Rig::new();
    let mut flow = rig.open(&offer_with("tx_code", json!({"length": 4, "input_mode": "numeric"}))).await.unwrap();
    for code in ["123", "12a4"] {
        assert_eq!(failure(flow.accept(&rig.cx, &rig.holder, typed(code))).code(), "invalid_tx_code");
        assert_eq!(rig.waiting(&flow), Waiting::TransactionCode);
    }
    flow.accept(&rig.cx, &rig.holder, typed(" 1234\n")).unwrap();
}

#[tokio::test]
async fn the_servers_own_words_reach_the_user_with_the_step() {
    let rig = Rig::new();
    rig.once("/token", 400, json!({"error": "invalid_grant", "error_description": "used up"}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert_eq!((error.party(), error.step(), error.is_retryable()), (Party::Issuer, Step::Token, false));
    assert_eq!(error.peer().unwrap().description.as_deref(), Some("used up"));
    assert_eq!(
        (rig.waiting(&flow), flow.failures(), flow.unused_keys().len()),
        (Waiting::Done, vec![("pid".into(), error)], 1)
    );

    let challenge = r#"Bearer realm="x", error="insufficient_scope", error_description="not with access-2""#;
    rig.answer("/credential", Response::empty(403).with_header("www-authenticate", challenge));
    let error = rig.refusal().await;
    let expected = r#"the credential endpoint answered HTTP 403: "insufficient_scope", "not with …""#;
    assert_eq!((error.step(), error.to_string().as_str()), (Step::Credential, expected));
}

#[tokio::test]
async fn the_proof_names_the_client_unless_the_grant_is_anonymous() {
    let anonymous = Rig::new();
    let mut named = Rig::new();
    let needed = Rig::new();
    let discovered = Rig::new();
    named.options.client_id = Some("mine".into());
    needed.server(|server| server["pre-authorized_grant_anonymous_access_supported"] = false.into());
    discovered.once("/token", 401, json!({"error": "invalid_client"}));
    for (rig, id) in
        [(anonymous, None), (named, Some("mine")), (needed, Some("holdfast")), (discovered, Some("holdfast"))]
    {
        rig.obtain().await;
        assert_eq!(rig.bodies("/token").pop().unwrap().get("client_id"), id.map(Value::from).as_ref());
        assert_eq!(rig.proofs()[0].claims.get("iss"), id.map(Value::from).as_ref());
    }
}

#[tokio::test]
async fn a_missing_nonce_is_left_out_until_the_issuer_gives_one() {
    let rig = Rig::draft_13();
    rig.once("/credential", 400, json!({"error": "invalid_proof", "c_nonce": "fresh"}));
    rig.obtain().await;
    let nonces: Vec<_> = rig.proofs().iter().map(|proof| proof.claims.get("nonce").cloned()).collect();
    assert_eq!(nonces, [None, Some("fresh".into())]);
}

#[tokio::test]
async fn a_draft_nonce_comes_with_the_token_and_then_with_each_credential() {
    let rig = Rig::draft_13();
    rig.configure("other", |_| {});
    rig.token(json!({"c_nonce": "first"}));
    rig.issue("/credential", |_| {}, |all| json!({"credential": all[0], "c_nonce": "second"}));
    rig.obtain_by(&offer_of(&["pid", "other"])).await.unwrap();
    assert_eq!(rig.proofs().iter().map(|proof| proof.claims["nonce"].clone()).collect::<Vec<_>>(), ["first", "second"]);
}

#[tokio::test]
async fn a_stale_nonce_is_replaced_once() {
    let rig = Rig::new();
    rig.token(json!({"c_nonce": "not for 1.0"}));
    rig.once("/credential", 400, json!({"error": "invalid_nonce"}));
    rig.obtain().await;
    assert_eq!(
        rig.proofs().iter().map(|proof| proof.claims["nonce"].clone()).collect::<Vec<_>>(),
        ["nonce-1", "nonce-2"]
    );

    (0..2).for_each(|_| rig.once("/credential", 400, json!({"error": "invalid_nonce"})));
    assert_eq!(rig.refusal().await.peer().unwrap().error.as_deref(), Some("invalid_nonce"));
    assert_eq!(rig.proofs().len(), 4);
}

#[tokio::test]
async fn a_failing_nonce_endpoint_is_reported_and_loses_nothing() {
    let rig = Rig::new();
    rig.once("/nonce", 404, json!({}));
    rig.once("/nonce", 200, json!({"nonce": "misnamed"}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    for code in ["peer_error", "invalid_nonce_response"] {
        let error = failure(rig.run(&mut flow).await);
        assert_eq!((error.code(), error.step(), error.is_retryable()), (code, Step::Nonce, true));
    }
    assert!(rig.requests("/credential").is_empty());
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}

#[tokio::test]
async fn the_token_type_is_read_in_any_case() {
    for (kind, scheme) in [("dpop", "DPoP"), ("DPOP", "DPoP"), ("bEARER", "Bearer")] {
        let rig = Rig::new();
        rig.server(|server| server["dpop_signing_alg_values_supported"] = json!(["ES256"]));
        rig.token(json!({"token_type": kind}));
        rig.obtain().await;
        let request = &rig.requests("/credential")[0];
        assert_eq!(request.header_value("authorization").unwrap(), format!("{scheme} access-1"));
        assert_eq!(request.header_value("dpop").is_some(), scheme == "DPoP");
    }
}

#[tokio::test]
async fn an_unusable_token_is_refused() {
    for members in [json!({"token_type": "mac"}), json!({"token_type": "DPoP"}), json!({"access_token": "a\r\nb: c"})] {
        let rig = Rig::new();
        rig.token(members);
        let error = rig.refusal().await;
        assert_eq!((error.code(), error.spec()), ("invalid_token_response", Some("OpenID4VCI 1.0 §6.2")));
    }
}

fn details(identifiers: Value) -> Value {
    let details = json!({"type": "openid_credential", "credential_configuration_id": "pid", "credential_identifiers": identifiers});
    json!({"authorization_details": [details]})
}

#[tokio::test]
async fn each_credential_identifier_gets_a_request_and_a_key() {
    let rig = Rig::new();
    rig.token(details(json!(["a", "b", "a"])));
    let issued = rig.obtain_by(&offer()).await.unwrap();
    assert_ne!(issued[0].copies[0].0.bound_key(), issued[1].copies[0].0.bound_key());
    let bodies = rig.bodies("/credential");
    assert_eq!(bodies.iter().map(|body| &body["credential_identifier"]).collect::<Vec<_>>(), ["a", "b"]);
    assert!(bodies.iter().all(|body| body.get("credential_configuration_id").is_none()));

    rig.token(details((0..201).map(|index| index.to_string()).collect()));
    assert_eq!(rig.refusal().await.code(), "too_many_credentials");
}

#[tokio::test]
async fn a_pending_code_is_tried_again_at_the_servers_pace() {
    let mut rig = Rig::draft_13();
    rig.wait(0);
    rig.once("/token", 400, json!({"error": "authorization_pending"}));
    rig.once("/token", 400, json!({"error": "slow_down"}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    for seconds in [5, 10] {
        rig.run(&mut flow).await.unwrap();
        assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: rig.cx.now().plus(seconds) });
        rig.wait(seconds);
    }
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}

#[tokio::test]
async fn the_offer_sets_the_pace_for_a_pending_code() {
    for (interval, seconds) in [(30, 30), (0, 1)] {
        let mut rig = Rig::draft_13();
        rig.wait(0);
        rig.once("/token", 400, json!({"error": "authorization_pending"}));
        let mut flow = rig.accepted(&offer_with("interval", interval.into())).await.unwrap();
        rig.run(&mut flow).await.unwrap();
        assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: rig.cx.now().plus(seconds) });
    }
}
