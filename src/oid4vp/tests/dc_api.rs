//! The Digital Credentials API.

use super::*;

const ORIGIN: &str = "https://shop.example";

fn changes(more: Value) -> Value {
    let mut all = json!({"response_mode": "dc_api", "response_uri": null, "expected_origins": [ORIGIN], "state": "s"});
    all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    all
}

fn entry(kind: &str, data: Value) -> Value {
    json!({"protocol": format!("openid4vp-v1-{kind}"), "data": data})
}

impl Shop {
    async fn call(&self, request: &Value, origin: &str) -> Result<ValidRequest> {
        read_dc_api(&self.cx, request, origin, &self.options).await
    }

    async fn signed_entry(&self, more: Value) -> Value {
        entry("signed", json!({"request": self.sign(json!({}), changes(more)).await}))
    }

    /// With a signature for each header.
    async fn multisigned(&self, headers: &[Value]) -> Value {
        let mut payload = String::new();
        let mut signatures = Vec::new();
        for header in headers {
            let jwt = self.sign(header.clone(), changes(json!({"client_id": null}))).await;
            let parts: Vec<&str> = jwt.split('.').collect();
            payload = parts[1].to_owned();
            signatures.push(json!({"protected": parts[0], "signature": parts[2]}));
        }
        entry("multisigned", json!({"request": {"payload": payload, "signatures": signatures}}))
    }
}

#[tokio::test]
async fn the_origin_is_the_audience_of_signed_and_unsigned_requests() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let bare = request(changes(json!({})));
    let by_origin = "origin:https://shop.example";
    let list = json!({"requests": [{"protocol": "org-iso-mdoc", "data": {}}, entry("unsigned", bare.clone())]});
    for (call, client_id, protocol) in [
        (bare, by_origin, "openid4vp-v1-unsigned"),
        (list, by_origin, "openid4vp-v1-unsigned"),
        (shop.signed_entry(json!({})).await, CLIENT_ID, "openid4vp-v1-signed"),
        (shop.multisigned(&[json!({"client_id": CLIENT_ID})]).await, CLIENT_ID, "openid4vp-v1-multisigned"),
    ] {
        let request = shop.call(&call, ORIGIN).await.unwrap();
        let verifier = request.verifier();
        assert_eq!((verifier.client_id.as_str(), verifier.is_authenticated()), (client_id, client_id == CLIENT_ID));
        let response = shop.deliver(&request, &[("a", &held)]).await.dc_api_response.unwrap();
        assert_eq!(
            [&response["protocol"], &proof(&response["data"]["vp_token"]["a"][0])["aud"]],
            [protocol, by_origin]
        );
        assert!(response["data"].get("state").is_none());
    }
    assert!(shop.seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_faulty_call_is_refused() {
    let shop = Shop::new();
    let bare = request(changes(json!({})));
    let signed = shop.signed_entry(json!({})).await;
    for (call, origin, code) in [
        (signed.clone(), "https://other.example", "origin_mismatch"),
        (signed.clone(), "https://shop.example/", "origin_mismatch"),
        (shop.signed_entry(json!({"expected_origins": null})).await, ORIGIN, "missing_parameter"),
        (
            shop.signed_entry(json!({"response_mode": "direct_post", "response_uri": RESPONSE_URI})).await,
            ORIGIN,
            "invalid_request",
        ),
        (shop.multisigned(&[json!({"client_id": CLIENT_ID})]).await, "https://other.example", "origin_mismatch"),
        (entry("signed", bare.clone()), ORIGIN, "invalid_request"),
        (entry("signed", json!({"request": alg_none(&bare)})), ORIGIN, "unsigned_request"),
        (json!({"protocol": "org-iso-mdoc", "data": {}}), ORIGIN, "unsupported_protocol"),
        (json!({"requests": vec![signed; super::super::dc_api::MAX_ALTERNATIVES + 1]}), ORIGIN, "request_too_large"),
        (bare.clone(), "null", "invalid_origin"),
        (bare.clone(), "wss://shop.example", "invalid_origin"),
        (bare.clone(), "http://shop.example", "https_required"),
    ] {
        assert_eq!(shop.call(&call, origin).await.unwrap_err().code(), code, "{origin}");
    }
    assert!(shop.call(&bare, "android:apk-key-hash:abc").await.is_ok());
}

#[tokio::test]
async fn an_unanchored_name_holds_only_at_its_own_origin() {
    let mut shop = Shop::new();
    shop.cx.anchors = Arc::default();
    shop.options.allow_untrusted = vec![CLIENT_ID.into()];
    let call = shop.signed_entry(json!({"expected_origins": [ORIGIN, "https://other.example"]})).await;
    assert!(shop.call(&call, ORIGIN).await.is_ok());
    assert_eq!(shop.call(&call, "https://other.example").await.unwrap_err().code(), "origin_mismatch");
}

#[tokio::test]
async fn of_several_signatures_the_trusted_one_counts_and_none_may_be_false() {
    let shop = Shop::new();
    let (did, kid) = shop.identity.signer.public().did_key().unwrap();
    let federated = json!({"client_id": "openid_federation:https://shop.example"});
    let by_did = json!({"client_id": format!("decentralized_identifier:{did}"), "kid": kid});
    let certified = json!({"client_id": CLIENT_ID, "verifier_info": [{"format": "jwt", "data": "a.b.c"}]});
    let mut call = shop.multisigned(&[federated.clone(), by_did, certified]).await;
    let request = shop.call(&call, ORIGIN).await.unwrap();
    assert_eq!((request.verifier().client_id.as_str(), request.verifier().info.len()), (CLIENT_ID, 1));

    let signatures = &mut call["data"]["request"]["signatures"];
    signatures[1]["signature"] = signatures[0]["signature"].clone();
    assert_eq!(shop.call(&call, ORIGIN).await.unwrap().verifier().client_id, CLIENT_ID);
    assert!(shop.cx.findings.all().iter().any(|finding| finding.code == "false_signature_beside_good"));
    // Beside a false one, a signature that nobody vouches for is not enough.
    let by_stranger = json!({"client_id": CLIENT_ID, "x5c": Shop::new().identity.x5c()});
    let by_own_did = json!({"client_id": format!("decentralized_identifier:{did}"), "kid": kid});
    let call = shop.multisigned(&[by_own_did, by_stranger]).await;
    assert_eq!(shop.call(&call, ORIGIN).await.unwrap_err().code(), "bad_signature");
    let error = shop.call(&shop.multisigned(&[federated]).await, ORIGIN).await.unwrap_err();
    assert_eq!(error.code(), "unsupported_client_id_prefix");
}

#[tokio::test]
async fn an_mdoc_signs_the_origin_and_the_key() {
    let shop = Shop::new();
    let held = Holding::new(Format::MsoMdoc, &shop.root).await;
    let data = request(changes(json!({
        "dcql_query": dcql(&[("a", Format::MsoMdoc)]),
        "response_mode": "dc_api.jwt",
        "client_metadata": {"jwks": shop.jwks()},
    })));
    for (protocol, pointer, transcript) in [
        ("openid4vp-v1-unsigned", "/vp_token/a/0", transcript::dc_api(ORIGIN, "n-1", Some(&shop.key.public))),
        ("openid4vp", "/vp_token/a", transcript::draft_dc_api(ORIGIN, "web-origin:https://shop.example", "n-1")),
    ] {
        let request = shop.call(&json!({"protocol": protocol, "data": data}), ORIGIN).await.unwrap();
        let response = shop.deliver(&request, &[("a", &held)]).await.dc_api_response.unwrap();
        let content = shop.decrypt(response["data"]["response"].as_str().unwrap()).1;
        assert!(shop.verifies(content.pointer(pointer).unwrap(), transcript.unwrap()).await);
        let declined = deliver(&shop.cx, &decline(&shop.cx, &request).unwrap()).await.unwrap();
        assert_eq!(
            declined.dc_api_response.unwrap(),
            json!({"protocol": protocol, "data": {"error": "access_denied"}})
        );
    }
}
