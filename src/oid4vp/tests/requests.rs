//! How a request arrives, and what it must hold.

use super::*;

fn object_response(jwt: String) -> Response {
    Response::of(200, "application/oauth-authz-req+jwt; charset=utf-8", jwt)
}

fn by_reference(changes: Value) -> String {
    link(&merged(json!({"client_id": CLIENT_ID, "request_uri": REQUEST_URI}), changes))
}

#[tokio::test]
async fn only_the_request_object_counts() {
    let shop = Shop::new();
    let object = shop.sign(json!({}), json!({"iss": "someone else", "novel": [1]})).await;
    shop.serve(REQUEST_URI, object_response(object.clone()));
    let outside = json!({"nonce": "outer", "state": "outer", "response_uri": "https://other.example/"});
    let by_value = link(&merged(json!({"client_id": CLIENT_ID, "request": object}), outside.clone()));
    for text in [by_reference(outside), by_value, object] {
        let request = shop.read(&text).await.unwrap();
        assert_eq!(
            (request.nonce.as_str(), &request.state, request.response_target.uri()),
            ("n-1", &None, RESPONSE_URI)
        );
    }
    assert!(shop.cx.findings.codes().is_empty());
}

#[tokio::test]
async fn a_faulty_envelope_is_refused() {
    let shop = Shop::new();
    let object = shop.sign(json!({}), json!({})).await;
    shop.serve(REQUEST_URI, object_response(object.clone()));
    shop.serve("https://shop.example/gone", Response::empty(404));
    for (changes, code) in [
        (json!({"client_id": "x509_san_dns:bank.example"}), "client_id_mismatch"),
        (json!({"client_id": "shop.example"}), "client_id_mismatch"),
        (json!({"request": object}), "invalid_request"),
        (json!({"request_uri_method": "POST"}), "invalid_request_uri_method"),
        (json!({"request_uri": "http://shop.example/request"}), "https_required"),
        (json!({"request_uri": "https://shop.example/gone"}), "peer_error"),
        (json!({"request_uri": null, "request": "eyJ.a.b.c.d"}), "encrypted_request"),
    ] {
        assert_eq!(shop.refusal(&by_reference(changes.clone())).await, code, "{changes}");
    }
    assert_eq!(shop.refusal(&format!("{}&nonce=n-2", unsigned(json!({})))).await, "duplicate_parameter");
    assert_eq!(shop.read("https://shop.example/?page=2").await.unwrap_err().code(), "not_a_request");
}

#[tokio::test]
async fn a_faulty_request_is_refused_and_nothing_is_posted() {
    let shop = Shop::new();
    let redirect = |uri: &str| json!({"response_mode": "fragment", "response_uri": null, "redirect_uri": uri});
    for (changes, code) in [
        (json!({"nonce": null}), "missing_parameter"),
        (json!({"nonce": ""}), "missing_parameter"),
        (json!({"nonce": 5}), "invalid_request"),
        (json!({"client_id": null}), "missing_parameter"),
        (json!({"exp": 1000}), "expired"),
        (json!({"nbf": 99_999_999_999_i64}), "not_yet_valid"),
        (json!({"request_uri": REQUEST_URI}), "invalid_request"),
        (json!({"redirect_uri": RESPONSE_URI}), "invalid_request"),
        (json!({"redirect_uri": RESPONSE_URI, "response_uri": null}), "invalid_request"),
        (json!({"response_uri": null}), "missing_parameter"),
        (json!({"response_uri": "http://shop.example/"}), "https_required"),
        (json!({"response_uri": "https://shop.\nexample/"}), "invalid_request"),
        (json!({"response_mode": "fragment"}), "invalid_request"),
        (json!({"response_mode": "form_post"}), "unsupported_response_mode"),
        (json!({"response_mode": "dc_api"}), "origin_needed"),
        (json!({"response_mode": "direct_post.jwt"}), "invalid_request"),
        (json!({"response_type": "code"}), "unsupported_response_type"),
        (json!({"response_type": "id_token"}), "invalid_request"),
        (json!({"dcql_query": null}), "missing_parameter"),
        (json!({"dcql_query": null, "scope": "com.example.card"}), "unsupported_scope"),
        (json!({"dcql_query": {"credentials": []}}), "invalid_dcql_query"),
        (json!({"presentation_definition": {}, "presentation_definition_uri": REQUEST_URI}), "invalid_request"),
        (json!({"client_metadata": {}, "client_metadata_uri": REQUEST_URI}), "invalid_request"),
        (redirect("https://shop.example/#page"), "invalid_request"),
        (redirect("http://shop.example/"), "https_required"),
    ] {
        assert_eq!(shop.signed_refusal(changes.clone()).await, code, "{changes}");
    }
    for uri in [
        "javascript:alert(1)",
        "JavaScript:alert(1)",
        "java\tscript:alert(1)",
        "data:text/html,x",
        "file:///x",
        "/page",
    ] {
        let changes =
            json!({"client_id": format!("redirect_uri:{uri}"), "response_mode": "query", "response_uri": null});
        assert_eq!(shop.refusal(&unsigned(changes)).await, "unsafe_redirect_uri", "{uri}");
    }
    assert!(shop.seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn oversized_requests_are_refused() {
    let shop = Shop::new();
    let long = |bytes: usize| "a".repeat(bytes + 1);
    let many = vec![b64url("{}"); transaction::MAX_TRANSACTIONS + 1];
    for changes in [
        json!({"padding": long(request_object::MAX_REQUEST_BYTES)}),
        json!({"nonce": long(parameters::MAX_PARAMETER_BYTES)}),
        json!({"transaction_data": many}),
    ] {
        assert_eq!(shop.refusal(&unsigned(changes)).await, "request_too_large");
    }
    shop.serve(REQUEST_URI, object_response(long(request_object::MAX_REQUEST_BYTES)));
    assert_eq!(shop.refusal(&by_reference(json!({}))).await, "response_too_large");
}

#[tokio::test]
async fn only_a_draft_may_be_typed_as_a_plain_jwt() {
    let shop = Shop::new();
    let early = draft(&[("a", Format::DcSdJwt)], json!({}));
    for typ in [json!("JWT"), Value::Null] {
        shop.read(&shop.sign(json!({"typ": typ}), early.clone()).await).await.unwrap();
        assert_eq!(shop.refusal(&shop.sign(json!({"typ": typ}), json!({})).await).await, "request_object_type");
    }
    assert_eq!(shop.cx.findings.codes(), ["request_object_type"; 2]);
    assert_eq!(shop.refusal(&shop.sign(json!({"typ": "kb+jwt"}), early).await).await, "request_object_type");
}

#[tokio::test]
async fn deviations_are_noted_and_stop_strict_mode() {
    let mut shop = Shop::new();
    let own = request(json!({"client_id": format!("redirect_uri:{RESPONSE_URI}")}));
    let object = shop.sign(json!({}), json!({})).await;
    shop.serve(REQUEST_URI, object_response(object.clone()));
    shop.serve("https://shop.example/text", Response::of(200, "text/plain", object));
    shop.serve("https://shop.example/json", Response::of_json(200, &own));
    shop.serve("https://shop.example/moved", Response::empty(302).with_header("location", REQUEST_URI));
    let wanted = [("a", Format::DcSdJwt)];
    let signed = async |changes| shop.sign(json!({}), changes).await;
    let cases = [
        (by_reference(json!({"client_id": null})), "link_without_client_id"),
        (by_reference(json!({"request_uri": "https://shop.example/text"})), "request_media_type"),
        (by_reference(json!({"request_uri": "https://shop.example/moved"})), "request_uri_redirected"),
        (
            by_reference(json!({"request_uri": "https://shop.example/json", "client_id": own["client_id"]})),
            "request_object_not_jwt",
        ),
        (signed(json!({"aud": REQUEST_URI})).await, "request_object_audience"),
        (signed(json!({"response_mode": null})).await, "response_mode_missing"),
        (signed(json!({"verifier_info": [{"format": "jwt"}]})).await, "invalid_verifier_info"),
        (
            signed(draft(&wanted, json!({"response_uri": null, "redirect_uri": RESPONSE_URI}))).await,
            "posted_to_redirect_uri",
        ),
        (signed(draft(&wanted, json!({"response_type": "id_token"}))).await, "response_type_without_vp_token"),
    ];
    for (text, code) in cases {
        shop.cx.findings = crate::finding::Findings::new(false);
        shop.read(&text).await.unwrap();
        assert_eq!(shop.cx.findings.codes(), [code]);
        shop.cx.findings = crate::finding::Findings::new(true);
        assert_eq!(shop.refusal(&text).await, code);
    }
}

#[tokio::test]
async fn a_posted_wallet_nonce_must_come_back() {
    let client_id = format!("redirect_uri:{RESPONSE_URI}");
    let text = by_reference(json!({"client_id": client_id, "request_uri_method": "post"}));
    for (echo, outcome) in
        [("same", None), ("other", Some("wallet_nonce_mismatch")), ("none", Some("wallet_nonce_mismatch"))]
    {
        let client_id = client_id.clone();
        let cx = Context::scripted(move |posted| {
            let fields = form(&posted.body);
            let metadata = parsed(&fields["wallet_metadata"]);
            assert!(metadata["vp_formats_supported"]["dc+sd-jwt"].is_object());
            assert!(metadata.get("request_object_signing_alg_values_supported").is_none());
            assert_eq!(
                (posted.url.as_str(), posted.header_value("accept")),
                (REQUEST_URI, Some("application/oauth-authz-req+jwt"))
            );
            let nonce = Some(if echo == "same" { &fields["wallet_nonce"] } else { echo }).filter(|_| echo != "none");
            object_response(alg_none(&request(json!({"client_id": client_id, "wallet_nonce": nonce}))))
        });
        let error = read(&cx, &text, &VerifierOptions::default()).await.err();
        assert_eq!(error.as_ref().map(|error| error.code()), outcome);
    }
}

#[tokio::test]
async fn references_are_fetched_only_for_an_authentic_request() {
    let shop = Shop::new();
    let pd = "https://shop.example/pd";
    let meta = "https://shop.example/meta";
    let keys = "https://shop.example/keys";
    shop.serve(pd, Response::of_json(200, &definition(&[("fetched", Format::DcSdJwt)])));
    shop.serve(meta, Response::of_json(200, &json!({"client_name": "Fetched", "jwks_uri": keys})));
    shop.serve(keys, Response::of_json(200, &shop.jwks()));
    let references = json!({
        "presentation_definition": null,
        "presentation_definition_uri": pd,
        "client_metadata_uri": meta,
        "response_mode": "direct_post.jwt",
    });
    let changes = draft(&[], references);
    let other = shop.sign(json!({}), json!({})).await;
    assert_eq!(shop.refusal(&forged(&other, &request(changes.clone()))).await, "bad_signature");
    assert!(shop.seen.lock().unwrap().is_empty());
    let request = shop.signed(changes).await;
    assert_eq!(request.query().unwrap().ids(), ["fetched"]);
    assert_eq!(request.verifier().claimed_name.as_deref(), Some("Fetched"));
    assert_eq!(request.verifier().name.as_deref(), Some("Shop"), "the certificate's name leads");
    assert!(request.is_encrypted());
}

#[tokio::test]
async fn the_version_is_inferred_unless_given() {
    let mut shop = Shop::new();
    let pe = definition(&[("a", Format::DcSdJwt)]);
    let several = json!({"credentials": [{"id": "a", "format": "dc+sd-jwt", "meta": {}, "multiple": true}]});
    for (changes, version) in [
        (json!({"dcql_query": several, "client_metadata": {"vp_formats": {}}}), PresentationVersion::V1),
        (json!({}), PresentationVersion::V1),
        (json!({"client_metadata": {"vp_formats_supported": {}}}), PresentationVersion::V1),
        (json!({"client_metadata": {"vp_formats": {}}}), PresentationVersion::Draft24),
        (json!({"dcql_query": null, "presentation_definition": pe}), PresentationVersion::Draft24),
        (
            draft(&[("a", Format::DcSdJwt)], json!({"client_metadata": {"vp_formats_supported": {}}})),
            PresentationVersion::Draft21,
        ),
    ] {
        assert_eq!(shop.signed(changes.clone()).await.version(), version, "{changes}");
    }
    shop.options.version = Some(PresentationVersion::Draft24);
    assert_eq!(shop.signed(json!({})).await.version(), PresentationVersion::Draft24);
}

#[tokio::test]
async fn what_the_verifier_says_of_itself_is_passed_on() {
    let shop = Shop::new();
    let info = json!([{"format": "jwt", "data": "a.b.c", "credential_ids": ["a"]}]);
    for (logo, kept) in
        [("https://shop.example/logo.png", true), ("javascript:alert(1)", false), ("data:image/svg+xml,<svg/>", false)]
    {
        let request = shop.signed(json!({"verifier_info": info, "client_metadata": {"logo_uri": logo}})).await;
        assert_eq!((json!(request.verifier().info), request.verifier().logo_uri.is_some()), (info.clone(), kept));
    }
    let key = async |changes| shop.signed(changes).await.replay_key();
    assert_eq!(key(json!({})).await, key(json!({"state": "s"})).await);
    assert_ne!(key(json!({})).await, key(json!({"nonce": "n-2"})).await);
}

#[tokio::test]
async fn inspecting_trusts_nothing_and_posts_nothing() {
    let shop = Shop::new();
    let claims = request(json!({"exp": 1000, "client_id": "x509_san_dns:bank.example"}));
    shop.serve(REQUEST_URI, object_response(forged(&shop.sign(json!({}), json!({})).await, &claims)));
    let seen = inspect(&shop.cx, &by_reference(json!({"request_uri_method": "post"}))).await.unwrap();
    assert_eq!((&seen["request"], &seen["signed"], &seen["version"]), (&claims, &json!(true), &json!("1.0")));
    assert!(shop.posts().is_empty());
}

#[tokio::test]
async fn the_verifiers_algorithms_decide_what_can_be_shown() {
    let shop = Shop::new();
    let p256 = Some(Algorithm::ES256);
    let ed = Some(Algorithm::EdDSA);
    let sd_jwt = json!({"vc+sd-jwt": {"sd-jwt_alg_values": ["ES256"], "kb-jwt_alg_values": ["Ed25519"]}});
    for (format, formats, key, taken) in [
        (Format::DcSdJwt, sd_jwt.clone(), ed, true),
        (Format::DcSdJwt, sd_jwt.clone(), p256, false),
        (Format::DcSdJwt, json!({"dc+sd-jwt": {"sd-jwt_alg_values": ["ES384"]}}), p256, false),
        (Format::DcSdJwt, json!({"dc+sd-jwt": {"kb-jwt_alg_values": []}}), p256, true),
        (Format::MsoMdoc, sd_jwt, p256, true),
        (Format::MsoMdoc, json!({}), None, false),
        (
            Format::MsoMdoc,
            json!({"mso_mdoc": {"issuerauth_alg_values": [-9], "deviceauth_alg_values": [-9]}}),
            p256,
            true,
        ),
        (Format::MsoMdoc, json!({"mso_mdoc": {"deviceauth_alg_values": [-65537]}}), p256, false),
        (Format::JwtVcJson, json!({"jwt_vp": {"alg": ["EdDSA"]}}), p256, false),
        (Format::JwtVcJson, json!({"jwt_vc": {"alg": ["ES256"]}}), ed, true),
        (Format::JwtVcJson, json!({"jwt_vc_json": {"alg_values": ["ES256"]}}), ed, false),
        (Format::LdpVc, json!({"ldp_vc": {"proof_type_values": ["DataIntegrityProof"]}}), p256, true),
        (
            Format::LdpVc,
            json!({"ldp_vc": {"proof_type_values": ["DataIntegrityProof"], "cryptosuite_values": ["bbs-2023"]}}),
            None,
            false,
        ),
        (Format::LdpVc, json!({"ldp_vp": {"proof_type": ["Ed25519Signature2018"]}}), p256, false),
        (Format::LdpVc, json!({"ldp_vp": {"proof_type": ["Ed25519Signature2018"]}}), ed, true),
    ] {
        let mut credential = crate::format::Credential::new(format, "", json!({}));
        credential.algorithm = if format == Format::LdpVc { "ecdsa-rdfc-2019" } else { "ES256" }.into();
        for name in ["vp_formats", "vp_formats_supported"] {
            let request = shop.signed(json!({"client_metadata": {name: formats}})).await;
            assert_eq!(request.accepts(&credential, key).is_ok(), taken, "{format} {formats}");
        }
    }
    let unencrypted = shop.signed(draft(&[("a", Format::MsoMdoc)], json!({}))).await;
    assert!(unencrypted.accepts(&crate::format::Credential::new(Format::MsoMdoc, "", json!({})), p256).is_err());
}

#[tokio::test]
async fn a_repeated_member_refuses_the_request() {
    let shop = Shop::new();
    let twice = b64url(r#"{"type": "payment", "credential_ids": ["a"], "amount": "1.00", "amount": "900.00"}"#);
    let request = json!({"client_id": "redirect_uri:https://shop.example/back", "response_type": "vp_token", "nonce": "n-1",
        "dcql_query": {"credentials": [{"id": "a", "format": "dc+sd-jwt"}]}, "transaction_data": [twice]});
    let in_transaction = read(&shop.cx, &request.to_string(), &shop.options).await.unwrap_err();
    assert!(in_transaction.to_string().contains("two members of one name"), "{in_transaction}");
    let in_request = request.to_string().replacen('{', r#"{"nonce": "n-2", "#, 1);
    assert_eq!(read(&shop.cx, &in_request, &shop.options).await.unwrap_err().code(), "repeated_json_member");
}
