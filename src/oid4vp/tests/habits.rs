//! Requests as deployed verifiers write them.

use super::*;

impl Shop {
    fn has_finding(&self, code: &str) -> bool {
        self.cx.findings.all().iter().any(|finding| finding.code == code)
    }
}

#[tokio::test]
async fn of_two_queries_the_one_of_the_version_is_answered() {
    let shop = Shop::new();
    let wanted = [("a", Format::DcSdJwt)];
    let current = shop.signed(json!({"presentation_definition": definition(&wanted)})).await;
    let early = shop.signed(draft(&wanted, json!({"dcql_query": dcql(&wanted)}))).await;
    assert_eq!([current, early].map(|request| request.query().unwrap().is_dcql()), [true, false]);
    assert!(shop.has_finding("several_queries"));
}

#[tokio::test]
async fn a_definition_under_claims_is_answered_with_the_submission_in_the_id_token() {
    let shop = Shop::new();
    let changes =
        |asked: Value| json!({"response_type": "id_token", "dcql_query": null, "claims": {"vp_token": asked}});
    assert_eq!(shop.signed_refusal(changes(json!({"other": 1}))).await, "invalid_request");

    let asked = json!({"presentation_definition": definition(&[("a", Format::JwtVcJson)])});
    let held = Holding::new(Format::JwtVcJson, &shop.root).await;
    let form = shop.present(&shop.signed(changes(asked)).await, &[("a", &held)]).await;
    let id_token = Jwt::decode(&form["id_token"], "it").unwrap();
    id_token.verify(held.signer.public()).unwrap();
    assert_eq!(id_token.claims["sub"], proof(&json!(form["vp_token"]))["iss"]);
    assert_eq!(id_token.claims["iss"], "https://self-issued.me/v2/openid-vc");
    let nested = &id_token.claims["_vp_token"]["presentation_submission"]["descriptor_map"][0]["path_nested"];
    assert_eq!(*nested, json!({"id": "a", "format": "jwt_vc", "path": "$.verifiableCredential[0]"}));
}

#[tokio::test]
async fn a_plus_that_a_link_has_lost_is_put_back_in_format_names_alone() {
    let shop = Shop::new();
    let held = Holding::new(Format::DcSdJwt, &shop.root).await;
    let metadata =
        json!({"client_name": "dc+sd-jwt", "vp_formats_supported": {"dc+sd-jwt": {"kb-jwt_alg_values": ["EdDSA"]}}});
    let request = shop.read(&unsigned(json!({"client_metadata": metadata})).replace("%2B", "+")).await.unwrap();
    assert!(request.query().unwrap().asks_for_kind_of("a", &held.credential));
    assert!(request.accepts(&held.credential, Some(Algorithm::ES256)).is_err());
    assert_eq!(request.verifier().claimed_name.as_deref(), Some("dc sd-jwt"));
    assert!(shop.has_finding("format_name_not_escaped"));
}

#[tokio::test]
async fn a_registration_under_a_bare_did_holds_for_its_uris_and_keys() {
    let mut shop = Shop::new();
    let (did, kid) = shop.identity.signer.public().did_key().unwrap();
    let signed = shop
        .sign(json!({"x5c": null, "kid": kid}), json!({"client_id": format!("decentralized_identifier:{did}")}))
        .await;
    let jwks = |signer: &Signer| Some(json!({"keys": [signer.public().to_jwk()]}));
    let bare = || RegisteredVerifier::new(&did);
    shop.options.registered =
        vec![RegisteredVerifier { response_uris: vec!["https://shop.example/other".into()], ..bare() }];
    assert!(shop.read(&signed).await.is_err());
    shop.options.registered = vec![RegisteredVerifier { jwks: jwks(&shop.root.signer), ..bare() }];
    assert_eq!(shop.refusal(&signed).await, "bad_signature");
    shop.options.registered = vec![RegisteredVerifier { jwks: jwks(&shop.identity.signer), ..bare() }];
    assert!(shop.read(&signed).await.unwrap().verifier().trust.is_trusted());
}

#[tokio::test]
async fn a_credential_secured_with_cose_answers_either_kind_of_query() {
    let shop = Shop::new();
    let wanted = [("a", Format::VcCose)];
    let held = Holding::new(Format::VcCose, &shop.root).await;
    let form = shop.present(&shop.signed(draft(&wanted, json!({}))).await, &[("a", &held)]).await;
    let entry = &parsed(&form["presentation_submission"])["descriptor_map"][0];
    assert_eq!([&entry["format"], &entry["path_nested"]["format"]], ["vp+cose", "vc+cose"]);
    let form = shop.present(&shop.signed(json!({"dcql_query": dcql(&wanted)})).await, &[("a", &held)]).await;
    let challenge = crate::format::Challenge { audience: CLIENT_ID.into(), nonce: "n-1".into(), ..Default::default() };
    let presentation = parsed(&form["vp_token"])["a"][0].take();
    let examination = crate::format::examine_presentation(&shop.cx, presentation.as_str().unwrap(), Some(&challenge));
    examination.await.verdict().unwrap();
}
