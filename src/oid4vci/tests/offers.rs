use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::*;

fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

#[tokio::test]
async fn an_offer_is_decoded_once_and_again_only_if_it_must() {
    let rig = Rig::new();
    let offer = offer_of(&["a%20b"]);
    let once = escaped(&offer.to_string());
    assert!(once.contains("a%2520b"));
    assert_eq!(inspect_offer(&rig.cx, &format!("haip-vci://?credential_offer={once}")).await.unwrap(), offer);
    assert_eq!(rig.findings(), [""; 0]);
    assert_eq!(inspect_offer(&rig.cx, &format!("x://?credential_offer={}", escaped(&once))).await.unwrap(), offer);
    assert_eq!(rig.findings(), ["offer_encoded_twice"]);
    assert!(rig.visited().is_empty());
}

#[tokio::test]
async fn an_offer_uri_may_be_escaped_raw_or_in_quotes() {
    let uri = url("/offer?id=1&b=2");
    let quoted = ["offer_uri_quoted"];
    for (given, findings) in [(escaped(&uri), &[][..]), (uri.clone(), &[]), (escaped(&format!("\"{uri}\"")), &quoted)] {
        let rig = Rig::new();
        rig.publish("/offer", offer());
        let link = format!("openid-credential-offer://?credential_offer_uri={given}");
        assert_eq!(inspect_offer(&rig.cx, &link).await.unwrap(), offer());
        assert_eq!((rig.requests("/offer")[0].url.as_str(), rig.findings()), (uri.as_str(), strings_of(findings)));
    }
}

fn strings_of(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|text| (*text).to_owned()).collect()
}

#[tokio::test]
async fn a_bad_offer_is_refused_by_its_cause() {
    let with = |name: &str, value: Value| {
        let mut offer = offer();
        offer[name] = value;
        offer.to_string()
    };
    let many: Vec<String> = (0..101).map(|index| index.to_string()).collect();
    for (text, code) in [
        ("x://?credential_offer=%7B%7D&credential_offer_uri=https://issuer.example/o".to_owned(), "ambiguous_offer"),
        ("x://?other=1".to_owned(), "not_an_offer"),
        ("x://?credential_offer=%7B".to_owned(), "invalid_json"),
        ("x://?credential_offer_uri=http://issuer.example/o".to_owned(), "https_required"),
        (with("credential_issuer", json!(1)), "invalid_offer"),
        (with("credential_configuration_ids", json!([])), "invalid_offer"),
        (with("credential_configuration_ids", json!(many)), "offer_too_large"),
        (with("padding", json!("x".repeat(1 << 20))), "offer_too_large"),
        (with("grants", json!({"implicit": {}})), "unsupported_grant"),
        (offer_with("pre-authorized_code", json!("  ")).to_string(), "invalid_offer"),
        (
            json!({"credential_issuer": ISSUER, "credentials": [{"format": "ldp_vc"}]}).to_string(),
            "unsupported_version",
        ),
    ] {
        let rig = Rig::new();
        let error = failure(inspect_offer(&rig.cx, &text).await);
        assert_eq!((error.code(), error.step()), (code, Step::Offer));
        assert!(rig.visited().is_empty());
    }
}

#[tokio::test]
async fn members_of_older_drafts_take_their_final_form() {
    let rig = Rig::new();
    let mut old = offer_with("user_pin_required", json!(true));
    old["credentials"] = json!(["pid"]);
    assert_eq!(inspect_offer(&rig.cx, &old.to_string()).await.unwrap(), offer_with("tx_code", json!({})));
    remove(&mut old, "credential_configuration_ids");
    assert_eq!(inspect_offer(&rig.cx, &old.to_string()).await.unwrap(), offer_with("tx_code", json!({})));
    assert_eq!(rig.findings(), ["offer_before_draft_13"; 2]);
}

#[tokio::test]
async fn without_grants_the_servers_metadata_decides() {
    let rig = Rig::new();
    let mut offer = offer();
    remove(&mut offer, "grants");
    let mut flow = rig.accepted(&offer).await.unwrap();
    assert_eq!(flow.preview(&[]).grant, GrantType::AuthorizationCode);
    rig.run(&mut flow).await.unwrap();
    assert!(matches!(rig.waiting(&flow), Waiting::Authorization { .. }));

    rig.server(|server| remove(server, "authorization_endpoint"));
    assert_eq!(failure(rig.accepted(&offer).await).code(), "unsupported_grant");
}

#[tokio::test]
async fn one_unusable_configuration_fails_alone() {
    let rig = Rig::new();
    rig.configure("format", |entry| entry["format"] = "ac_vc".into());
    rig.configure("alg", |entry| {
        entry["proof_types_supported"]["jwt"]["proof_signing_alg_values_supported"] = json!(["ML-DSA-44"])
    });
    rig.configure("proof", |entry| {
        entry["proof_types_supported"] = json!({"zk": {"proof_signing_alg_values_supported": ["x"]}})
    });
    rig.configure("did", |entry| entry["cryptographic_binding_methods_supported"] = json!(["did:ion"]));
    rig.configure("junk", |entry| *entry = json!(7));
    rig.obtain().await;

    let mut flow = rig.accepted(&offer_of(&["format", "alg", "proof", "did", "absent", "pid"])).await.unwrap();
    let usable: Vec<_> = flow.preview(&[]).configurations.iter().map(|offered| offered.unsupported.is_none()).collect();
    assert_eq!(usable, [false, false, false, false, false, true]);
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    let codes: Vec<_> = flow.failures().iter().map(|(_, error)| error.code().to_owned()).collect();
    let expected = "unsupported_format unsupported_algorithm unsupported_proof_type unsupported_binding_method unknown_configuration";
    assert_eq!(codes.join(" "), expected);

    let error = failure(rig.accepted(&offer_of(&["format"])).await);
    assert_eq!(error.pointer(), Some("/credential_configurations_supported/format/format"));
    assert_eq!(rig.requests("/token").len(), 2);
}

#[tokio::test]
async fn only_the_chosen_configurations_are_asked_for() {
    let rig = Rig::new();
    rig.configure("other", |_| {});
    let mut flow = rig.open(&offer_of(&["pid", "other"])).await.unwrap();
    let choose = |ids: &[&str]| Acceptance { configurations: Some(strings_of(ids)), ..Acceptance::default() };
    assert_eq!(failure(flow.accept(&rig.cx, &rig.holder, choose(&["third"]))).code(), "unknown_configuration");
    assert_eq!(failure(flow.accept(&rig.cx, &rig.holder, choose(&[]))).code(), "nothing_chosen");
    flow.accept(&rig.cx, &rig.holder, choose(&["other"])).unwrap();
    let issued = rig.run(&mut flow).await.unwrap();
    assert_eq!((issued.len(), issued[0].configuration_id.as_str()), (1, "other"));
}

#[tokio::test]
async fn a_code_is_not_spent_on_an_issuer_that_cannot_be_called() {
    for name in ["credential_endpoint", "nonce_endpoint", "deferred_credential_endpoint"] {
        let rig = Rig::new();
        rig.metadata(|metadata| metadata[name] = "http://issuer.example/plain".into());
        let error = rig.refusal().await;
        assert_eq!((error.code(), error.pointer()), ("https_required", Some(format!("/{name}").as_str())));
        assert!(rig.requests("/token").is_empty());
    }
}
