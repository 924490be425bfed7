//! What is sent, and how.

use super::*;
use crate::crypto::{PublicKey, sha256, sha384};

const MDOC: &str = "org.example.person";

fn transaction(changes: Value) -> String {
    b64url(merged(json!({"type": "payment", "credential_ids": ["a"], "amount": "9.50"}), changes).to_string())
}

#[tokio::test]
async fn the_token_has_the_shape_of_its_version() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let fields = shop.present(&shop.signed(json!({})).await, &[("a", &held)]).await;
    let bound = proof(&parsed(&fields["vp_token"])["a"][0]);
    assert_eq!((&bound["aud"], &bound["nonce"], fields.len()), (&json!(CLIENT_ID), &json!("n-1"), 1));
    assert_eq!(shop.posts()[0].url, RESPONSE_URI);

    let state = "{a+b &c=%20é";
    let request = shop.signed(json!({"client_metadata": {"vp_formats": {}}, "state": state})).await;
    let fields = shop.present(&request, &[("a", &held)]).await;
    assert!(parsed(&fields["vp_token"])["a"].is_string());
    assert_eq!(fields["state"], state);

    let fields = shop.present(&shop.signed(draft(&[("a", Format::DcSdJwt)], json!({}))).await, &[("a", &held)]).await;
    assert_eq!(proof(&fields["vp_token"].as_str().into())["aud"], "shop.example");
    let submission = parsed(&fields["presentation_submission"]);
    assert_eq!(submission["descriptor_map"], json!([{"id": "a", "format": "dc+sd-jwt", "path": "$"}]));
}

#[tokio::test]
async fn a_submission_points_into_each_presentation() {
    let shop = Shop::new();
    let jwt = Holding::new(Format::JwtVcJson, &shop.root).await;
    let ldp = Holding::new(Format::LdpVc, &shop.root).await;
    let mut changes = draft(&[("a", Format::JwtVcJson), ("b", Format::LdpVc)], json!({}));
    changes["presentation_definition"]["input_descriptors"][0]["format"] = json!({"jwt_vc": {}, "jwt_vp": {}});
    let fields = shop.present(&shop.signed(changes).await, &[("a", &jwt), ("b", &ldp)]).await;
    let nested = |id, format, path| json!({"id": id, "format": format, "path": path});
    assert_eq!(
        parsed(&fields["presentation_submission"])["descriptor_map"],
        json!([
            {"id": "a", "format": "jwt_vp", "path": "$[0]", "path_nested": nested("a", "jwt_vc", "$.vp.verifiableCredential[0]")},
            {"id": "b", "format": "ldp_vp", "path": "$[1]", "path_nested": nested("b", "ldp_vc", "$.verifiableCredential[0]")},
        ])
    );
    let token = parsed(&fields["vp_token"]);
    let first = proof(&token[0]);
    let second = &token[1]["proof"];
    assert_eq!(first["vp"]["verifiableCredential"][0], jwt.credential.raw);
    assert_eq!(
        [&first["aud"], &second["domain"], &first["nonce"], &second["challenge"]],
        ["shop.example", "shop.example", "n-1", "n-1"]
    );
}

#[tokio::test]
async fn a_bearer_credential_goes_bare_in_dcql_and_wrapped_in_a_submission() {
    let shop = Shop::new();
    for format in [Format::JwtVcJson, Format::LdpVc] {
        let held = Holding::with(format, &shop.root, |blueprint| blueprint.binding = None).await;
        let fields =
            shop.present(&shop.signed(json!({"dcql_query": dcql(&[("a", format)])})).await, &[("a", &held)]).await;
        let whole = serde_json::from_str(&held.credential.raw).unwrap_or(json!(held.credential.raw));
        assert_eq!(parsed(&fields["vp_token"])["a"][0], whole);

        let fields = shop.present(&shop.signed(draft(&[("a", format)], json!({}))).await, &[("a", &held)]).await;
        let challenge =
            crate::format::Challenge { audience: "shop.example".into(), nonce: "n-1".into(), ..Default::default() };
        crate::format::examine_presentation(&shop.cx, &fields["vp_token"], Some(&challenge)).await.verdict().unwrap();
    }
}

#[tokio::test]
async fn a_bearer_credential_is_not_picked_if_its_presentation_cannot_be_signed() {
    let shop = Shop::new();
    let held = Holding::with(Format::JwtVcJson, &shop.root, |blueprint| blueprint.binding = None).await;
    let metadata = json!({"client_metadata": {"vp_formats": {"jwt_vp_json": {"alg": ["unknown"]}}}});
    let request = shop.signed(draft(&[("a", Format::JwtVcJson)], metadata)).await;
    let refusal = request.check_picks(&[(&held.pick("a"), &held.credential)]).unwrap_err();
    assert_eq!(refusal.code(), "unsupported_algorithm");
}

#[tokio::test]
async fn a_usable_key_is_chosen_before_consent() {
    let shop = Shop::new();
    let signing = merged(shop.identity.signer.public().to_jwk(), json!({"use": "sig"}));
    let asking =
        |metadata: Value| json!({"response_mode": "direct_post.jwt", "state": "s", "client_metadata": metadata});
    let unusable = [json!({"kty": "AKP", "kid": "new"}), signing];
    for (metadata, code) in [
        (json!({"jwks": {"keys": unusable}}), "unsupported_encryption"),
        (json!({"jwks": shop.jwks(), "encrypted_response_enc_values_supported": ["C20P"]}), "unsupported_encryption"),
        (
            json!({"jwks": shop.jwks(), "vp_formats": {}, "authorization_signed_response_alg": "ES256"}),
            "unsupported_response_mode",
        ),
    ] {
        assert_eq!(shop.signed_refusal(asking(metadata)).await, code);
    }
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let jwks = json!({"keys": [unusable[0], unusable[1], shop.jwks()["keys"][0]]});
    for (metadata, enc) in [
        (json!({"jwks": jwks}), "A128GCM"),
        (json!({"jwks": jwks, "encrypted_response_enc_values_supported": ["C20P", "A256GCM"]}), "A256GCM"),
        (json!({"jwks": jwks, "authorization_encrypted_response_alg": "ECDH-ES"}), "A128CBC-HS256"),
    ] {
        let fields = shop.present(&shop.signed(asking(metadata)).await, &[("a", &held)]).await;
        let (header, content) = shop.decrypt(&fields["response"]);
        assert_eq!(
            ([&header["kid"], &header["enc"], &content["state"]], fields.len()),
            ([&json!("k1"), &json!(enc), &json!("s")], 1)
        );
        assert!(content["vp_token"].is_object());
    }
}

#[tokio::test]
async fn an_mdoc_signs_the_transcript_of_its_version() {
    let shop = Shop::new();
    let held = Holding::new(Format::MsoMdoc, &shop.root).await;
    let query = dcql(&[("a", Format::MsoMdoc)]);
    let v1 = |key| transcript::redirect(CLIENT_ID, "n-1", key, RESPONSE_URI).unwrap();
    let fields = shop.present(&shop.signed(json!({"dcql_query": query})).await, &[("a", &held)]).await;
    assert!(shop.verifies(&parsed(&fields["vp_token"])["a"][0], v1(None)).await);

    let encrypted = json!({"response_mode": "direct_post.jwt", "client_metadata": {"jwks": shop.jwks()}});
    let fields = shop
        .present(&shop.signed(merged(json!({"dcql_query": query}), encrypted.clone())).await, &[("a", &held)])
        .await;
    let presentation = &shop.decrypt(&fields["response"]).1["vp_token"]["a"][0];
    assert!(
        shop.verifies(presentation, v1(Some(&shop.key.public))).await && !shop.verifies(presentation, v1(None)).await
    );

    let fields = shop.present(&shop.signed(draft(&[(MDOC, Format::MsoMdoc)], encrypted)).await, &[(MDOC, &held)]).await;
    let (header, content) = shop.decrypt(&fields["response"]);
    let decoded = |name: &str| String::from_utf8(from_b64url(header[name].as_str().unwrap(), name).unwrap()).unwrap();
    assert_eq!(decoded("apv"), "n-1");
    let annex_b = transcript::annex_b("shop.example", RESPONSE_URI, "n-1", &decoded("apu")).unwrap();
    assert!(shop.verifies(&content["vp_token"], annex_b).await);
}

#[tokio::test]
async fn the_mdocs_of_a_submission_share_one_device_response() {
    let shop = Shop::new();
    let person = Holding::new(Format::MsoMdoc, &shop.root).await;
    let other =
        Holding::with(Format::MsoMdoc, &shop.root, |blueprint| blueprint.credential_type = "other".into()).await;
    let encrypted = json!({"response_mode": "direct_post.jwt", "client_metadata": {"jwks": shop.jwks()}});
    let mut changes = draft(&[(MDOC, Format::MsoMdoc); 2], encrypted);
    changes["presentation_definition"]["input_descriptors"][1]["id"] = "other".into();
    let fields = shop.present(&shop.signed(changes).await, &[(MDOC, &person), ("other", &other)]).await;
    let content = shop.decrypt(&fields["response"]).1;
    let map = &content["presentation_submission"]["descriptor_map"];
    assert_eq!([&map[0]["path"], &map[1]["path"]], ["$", "$"]);
    let examination = crate::format::examine_presentation(&shop.cx, content["vp_token"].as_str().unwrap(), None).await;
    assert_eq!(examination.credentials.len(), 2);
}

#[tokio::test]
async fn transaction_data_is_hashed_as_received_into_one_presentation() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let spaced = b64url(r#"{ "type": "payment",  "credential_ids": ["b", "a"] }"#);
    let listed = transaction(json!({"credential_ids": ["b"], "transaction_data_hashes_alg": ["md5", "sha-384"]}));
    let query = dcql(&[("a", Format::DcSdJwt), ("b", Format::DcSdJwt)]);
    let request = shop.signed(json!({"dcql_query": query, "transaction_data": [spaced, listed]})).await;
    assert_eq!(request.transaction_data()[1].content["amount"], "9.50");
    let token = parsed(&shop.present(&request, &[("a", &held), ("b", &held)]).await["vp_token"]);
    let first = proof(&token["a"][0]);
    let second = proof(&token["b"][0]);
    assert_eq!(
        (&first["transaction_data_hashes"], first.get("transaction_data_hashes_alg")),
        (&json!([b64url(sha256(&spaced))]), None)
    );
    assert_eq!(
        (&second["transaction_data_hashes"], &second["transaction_data_hashes_alg"]),
        (&json!([b64url(sha384(&listed))]), &json!("sha-384"))
    );

    let either = transaction(json!({"credential_ids": ["a", "b"], "transaction_data_hashes_alg": ["sha-384"]}));
    let apart = shop.signed(json!({"dcql_query": query, "transaction_data": [spaced, either]})).await;
    let token = parsed(&shop.present(&apart, &[("a", &held), ("b", &held)]).await["vp_token"]);
    assert_eq!(proof(&token["b"][0])["transaction_data_hashes"], json!([b64url(sha384(&either))]));

    let mdoc = Holding::new(Format::MsoMdoc, &shop.root).await;
    let bearer = Holding::with(Format::DcSdJwt, &shop.root, |blueprint| blueprint.binding = None).await;
    for picked in
        [vec![("a", &held)], vec![("b", &held)], vec![("a", &held), ("b", &mdoc)], vec![("a", &held), ("b", &bearer)]]
    {
        let picks: Vec<_> = picked.iter().map(|(id, held)| held.pick(id)).collect();
        let pairs: Vec<_> = picks.iter().zip(&picked).map(|(pick, (_, held))| (pick, &held.credential)).collect();
        assert_eq!(request.check_picks(&pairs).unwrap_err().code(), "invalid_transaction_data");
        assert_eq!(
            Holding::answer(&shop.cx, &request, &picked).await.err().unwrap().code(),
            "invalid_transaction_data"
        );
    }
}

#[tokio::test]
async fn transaction_data_that_cannot_be_honoured_is_refused() {
    let shop = Shop::new();
    let unknown = json!({"transaction_data": [transaction(json!({})), transaction(json!({"type": "contract"}))]});
    assert_eq!(shop.signed_refusal(unknown).await, "unknown_transaction_data_type");
    for entries in [
        json!([]),
        json!(["!"]),
        json!([{"type": "payment"}]),
        json!([transaction(json!({"type": null}))]),
        json!([transaction(json!({"amount": 9_007_199_254_740_993_u64}))]),
        json!([transaction(json!({"credential_ids": null}))]),
        json!([transaction(json!({"credential_ids": ["z"]}))]),
        json!([transaction(json!({"credential_ids": ["a", 7]}))]),
        json!([transaction(json!({"transaction_data_hashes_alg": ["md5"]}))]),
    ] {
        assert_eq!(
            shop.signed_refusal(json!({"transaction_data": entries})).await,
            "invalid_transaction_data",
            "{entries}"
        );
    }
    let mut query = dcql(&[("a", Format::DcSdJwt)]);
    query["credentials"][0]["require_cryptographic_holder_binding"] = false.into();
    let waived = json!({"dcql_query": query, "transaction_data": [transaction(json!({}))]});
    assert_eq!(shop.signed_refusal(waived).await, "invalid_transaction_data");
}

#[tokio::test]
async fn an_id_token_is_in_the_subject_syntax_asked_for() {
    let shop = Shop::new();
    let asking = |metadata| json!({"response_type": "id_token", "scope": "openid", "dcql_query": null, "client_metadata": metadata});
    for syntax in ["urn:ietf:params:oauth:jwk-thumbprint", "did:key", "did:jwk"] {
        let request = shop
            .signed(asking(
                json!({"subject_syntax_types_supported": [syntax], "id_token_signed_response_alg": "EdDSA"}),
            ))
            .await;
        assert_eq!((request.wants_id_token(), request.query().is_none()), (Some(Algorithm::EdDSA), true));
        let fields = shop.present(&request, &[]).await;
        let jwt = Jwt::decode(&fields["id_token"], "it").unwrap();
        let subject = jwt.claim_text("sub").unwrap();
        let key = match jwt.claims.get("sub_jwk") {
            Some(jwk) => Some(PublicKey::from_jwk(jwk).unwrap()).filter(|key| b64url(key.thumbprint()) == subject),
            None => crate::trust::did::embedded_key(subject).filter(|_| subject.starts_with(syntax)),
        };
        jwt.verify(&key.unwrap()).unwrap();
        assert_eq!(["iss", "aud", "nonce"].map(|name| jwt.claim_text(name).unwrap()), [subject, CLIENT_ID, "n-1"]);
        assert_eq!(fields.len(), 1);
    }
    let shop = Shop::new();
    for metadata in
        [json!({"subject_syntax_types_supported": ["did:ion"]}), json!({"id_token_signed_response_alg": "HS256"})]
    {
        assert_eq!(shop.signed_refusal(asking(metadata)).await, "unsupported_id_token");
    }
}

#[tokio::test]
async fn redirect_modes_give_a_url_and_post_nothing() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    for (mode, uri, separator, field) in [
        (Value::Null, RESPONSE_URI, "#", "vp_token"),
        (json!("query"), RESPONSE_URI, "&", "vp_token"),
        (json!("query"), "https://shop.example", "?", "vp_token"),
        (json!("fragment.jwt"), RESPONSE_URI, "#", "response"),
    ] {
        let changes = json!({"response_mode": mode, "response_uri": null, "redirect_uri": uri, "client_metadata": {"jwks": shop.jwks()}});
        let url = shop.deliver(&shop.signed(changes).await, &[("a", &held)]).await.redirect_uri.unwrap();
        let fields = form(url.strip_prefix(&format!("{uri}{separator}")).unwrap().as_bytes());
        assert_eq!(fields.keys().collect::<Vec<_>>(), [field]);
    }
    assert!(shop.posts().is_empty());
}

#[tokio::test]
async fn declining_says_only_access_denied() {
    let shop = Shop::new();
    let reply = decline(&shop.cx, &shop.signed(json!({"state": "s"})).await).unwrap();
    assert!(shop.posts().is_empty());
    deliver(&shop.cx, &reply).await.unwrap();
    assert_eq!(shop.posts()[0].body, "error=access_denied&state=s");
}

#[tokio::test]
async fn any_success_is_success_and_only_a_safe_uri_is_passed_on() {
    let shop = Shop::new();
    let reply = decline(&shop.cx, &shop.signed(json!({})).await).unwrap();
    let next = "https://shop.example#response_code=a%2Fb";
    let pointing = |uri: &str| json!({"redirect_uri": uri}).to_string();
    for (body, expected) in [
        (String::new(), None),
        ("{}".into(), None),
        ("OK".into(), None),
        (pointing(next), Some(next)),
        (pointing("shop-app://done"), Some("shop-app://done")),
        (pointing("javascript:alert(1)"), None),
        (pointing(" data:text/html,x"), None),
        (pointing("file:///x"), None),
    ] {
        shop.serve(RESPONSE_URI, Response::of(200, "application/json; charset=utf-8", body));
        assert_eq!(deliver(&shop.cx, &reply).await.unwrap().redirect_uri.as_deref(), expected);
    }
    assert_eq!(shop.cx.findings.codes(), ["unsafe_redirect_uri"]);
}

#[tokio::test]
async fn a_response_is_never_resent_or_redirected() {
    let moved = Response::empty(307).with_header("location", "https://other.example/");
    let refused = Response::of_json(400, &json!({"error": "invalid_request"}));
    for response in [refused, Response::empty(503), Response::empty(0), moved] {
        let shop = Shop::new();
        shop.serve(RESPONSE_URI, response);
        let held = Holding::new(Format::DcSdJwt, &shop.root).await;
        let reply = Holding::answer(&shop.cx, &shop.signed(json!({})).await, &[("a", &held)]).await.unwrap();
        let error = deliver(&shop.cx, &reply).await.err().unwrap();
        assert_eq!(
            (error.party(), error.step(), shop.seen.lock().unwrap().len()),
            (Party::Verifier, Step::Response, 1)
        );
    }
}

#[tokio::test]
async fn no_answer_is_made_late_unasked_or_without_its_key() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let request = shop.signed(json!({"exp": shop.cx.now().unix() + 60})).await;
    let later = Context { clock: Arc::new(shop.cx.now().plus(600)), ..shop.cx.clone() };
    assert_eq!(Holding::answer(&later, &request, &[("a", &held)]).await.err().unwrap().code(), "expired");
    assert_eq!(Holding::answer(&shop.cx, &request, &[("z", &held)]).await.err().unwrap().code(), "invalid_selection");
    let keyless = SelectedCredential { pick: &held.pick("a"), credential: &held.credential, signer: None };
    assert_eq!(build_response(&shop.cx, &request, &[keyless], None).await.err().unwrap().code(), "missing_key");
}
