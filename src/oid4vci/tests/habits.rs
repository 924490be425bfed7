//! Habits of deployed issuers, and the options that suit them.

use super::*;
use crate::crypto::jwe::{self, Recipient};
use crate::encoding::Object;

pub(super) fn local_attestations() -> LocalAttestations {
    let provider = Identity::signing_root("Provider").unwrap();
    LocalAttestations::new(&provider.private_key_pem(), provider.certificate.to_pem().unwrap().as_bytes()).unwrap()
}

fn dpop_nonce(request: &Request) -> Option<Value> {
    header_jwt(request, "dpop", None).claims.get("nonce").cloned()
}

#[tokio::test]
async fn a_dpop_nonce_is_fetched_from_the_nonce_endpoint_where_a_refusal_brings_none() {
    let rig = Rig::new();
    rig.server(|server| server["dpop_signing_alg_values_supported"] = json!(["ES256"]));
    for (at, nonce) in [("/token", "first"), ("/credential", "second"), ("", "third")] {
        rig.once(at, 401, json!({"error": "invalid_dpop_proof"}));
        let answer = Response::of_json(200, &json!({"c_nonce": "c"})).with_header("cache-control", "no-store");
        rig.answer("/nonce", answer.with_header("dpop-nonce", nonce));
    }
    rig.obtain().await;
    assert_eq!(rig.requests("/token").iter().map(dpop_nonce).collect::<Vec<_>>(), [None, Some("first".into())]);
    assert_eq!(dpop_nonce(&rig.requests("/credential")[1]), Some("third".into()));
}

#[tokio::test]
async fn a_server_that_demands_dpop_without_listing_it_gets_it_once() {
    for refusal in
        [json!({"error": "invalid_dpop_proof"}), json!({"error": "invalid_request", "detail": "no DPoP header"})]
    {
        let rig = Rig::new();
        rig.once("/token", 400, refusal.clone());
        rig.obtain().await;
        assert_eq!(rig.findings(), ["dpop_not_listed"]);
        assert!(rig.requests("/credential")[0].header_value("authorization").unwrap().starts_with("DPoP "));

        (0..2).for_each(|_| rig.once("/token", 400, refusal.clone()));
        assert_eq!((rig.refusal().await.code(), rig.requests("/token").len()), ("peer_error", 4));
    }
}

#[tokio::test]
async fn a_token_that_is_refused_with_http_400_is_replaced() {
    let rig = Rig::new();
    rig.token(json!({"refresh_token": "refresh-1"}));
    rig.once("/credential", 400, json!({"error": "Invalid_Token"}));
    rig.obtain().await;
    assert_eq!(rig.bodies("/token")[1]["grant_type"], "refresh_token");
}

#[tokio::test]
async fn messages_are_deflated_both_ways_and_alg_goes_beside_the_key_on_refusal() {
    let rig = Rig::new();
    let key = jwe::new_key().unwrap();
    let terms = json!({
        "jwks": {"keys": [key.public.to_jwk()]}, "alg_values_supported": ["ECDH-ES"], "enc_values_supported": ["A128GCM"],
        "zip_values_supported": ["DEF"], "encryption_required": true,
    });
    rig.metadata(|it| {
        (it["credential_request_encryption"], it["credential_response_encryption"]) = (terms.clone(), terms)
    });
    rig.once("/credential", 400, json!({"error": "invalid_encryption_parameters"}));
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let (header, plaintext) = jwe::decrypt(str::from_utf8(&request.body).unwrap(), &key).unwrap();
        let asked: Value = serde_json::from_slice(&plaintext).unwrap();
        let wish = &asked["credential_response_encryption"];
        assert_eq!([&header["zip"], &wish["zip"], &wish["alg"]], ["DEF", "DEF", "ECDH-ES"]);
        let to = Recipient::choose(std::slice::from_ref(&wish["jwk"]), None, &["A128GCM".to_owned()]).unwrap();
        let answer = wrapped(mint(&root, &asked, |_| {})).to_string();
        Response::of(200, "application/jwt", to.encrypt(deflated(), answer.as_bytes()).unwrap())
    });
    rig.obtain().await;
    assert_eq!(rig.findings(), ["response_alg_beside_key"]);
}

fn deflated() -> Object {
    Object::from_iter([("zip".to_owned(), "DEF".into())])
}

#[test]
fn what_a_jwe_inflates_to_is_capped() {
    let key = jwe::new_key().unwrap();
    let to = Recipient::choose(&[key.public.to_jwk()], None, &["A128GCM".to_owned()]).unwrap();
    let bomb = to.encrypt(deflated(), &vec![0; jwe::MAX_INFLATED_BYTES + 1]).unwrap();
    assert_eq!(jwe::decrypt(&bomb, &key).unwrap_err().code(), "response_too_large");
}

#[tokio::test]
async fn pending_in_capitals_is_pending() {
    let rig = Rig::draft_13();
    rig.once("/credential", 202, json!({"transaction_id": "t"}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.once("/deferred", 400, json!({"error": "ISSUANCE_PENDING"}));
    rig.step(&mut flow).await.unwrap();
    assert!(matches!(rig.waiting(&flow), Waiting::Deferred { .. }) && rig.findings() == ["error_code_form"]);
}

#[tokio::test]
async fn server_metadata_that_names_another_issuer_ends_discovery() {
    let rig = Rig::new();
    rig.publish("/.well-known/openid-configuration", server_metadata(ISSUER));
    rig.server(|server| server["issuer"] = url("/other").into());
    assert_eq!((rig.refusal().await.code(), rig.visited().last().unwrap().as_str()), ("issuer_mismatch", SERVER));
}

#[tokio::test]
async fn a_short_batch_is_a_finding() {
    let rig = Rig::new();
    rig.batch(3);
    rig.issue("/credential", |_| {}, |all| wrapped(all[..2].to_vec()));
    assert_eq!((rig.obtain().await.copies.len(), rig.findings()), (2, vec!["batch_short".to_owned()]));
}

#[tokio::test]
async fn an_offer_may_come_over_the_digital_credentials_api() {
    let request = json!({"protocol": "openid4vci-v1", "data": offer()});
    for wrapped in [request.clone(), json!({"requests": [{"protocol": "other", "data": {}}, request]})] {
        assert_eq!(crate::InputKind::of(wrapped.to_string()), Some(crate::InputKind::Offer));
        assert_eq!(Rig::new().obtain_by(&wrapped).await.unwrap().len(), 1);
    }
}

#[tokio::test]
async fn an_attestation_details_and_a_signed_request_can_be_forced() {
    let mut rig = Rig::new();
    rig.server(|server| server["pushed_authorization_request_endpoint"] = url("/par").into());
    rig.options = IssuanceOptions { signed_request: true, ..IssuanceOptions::default() };
    assert!(failure(rig.accepted(&login_offer()).await).to_string().contains("--client-key"));
    rig.options = IssuanceOptions { client_attestation: true, authorization_details: true, ..rig.options };
    assert!(failure(rig.accepted(&offer()).await).to_string().contains("--attestation-key"));

    rig.holder.attestations = Some(Arc::new(local_attestations().with_issuer("https://provider.example")));
    rig.run(&mut rig.accepted(&login_offer()).await.unwrap()).await.unwrap();
    let pushed = &rig.requests("/par")[0];
    let attestation = jwt(pushed.header_value("oauth-client-attestation").unwrap());
    assert_eq!(attestation.claims["iss"], "https://provider.example");
    let form = body(pushed);
    assert_eq!(form.as_object().unwrap().keys().collect::<Vec<_>>(), ["request", "client_id"]);
    let request = jwt(form["request"].as_str().unwrap());
    request.verify(&PublicKey::from_jwk(&attestation.claims["cnf"]["jwk"]).unwrap()).unwrap();
    assert_eq!((&request.claims["aud"], &request.claims["client_id"]), (&json!(ISSUER), &form["client_id"]));
    assert_eq!(request.claims["authorization_details"][0]["credential_configuration_id"], "pid");
    assert!(!request.claims.contains_key("scope"));
}

#[tokio::test]
async fn a_refusal_that_a_flag_could_cure_names_it() {
    let rig = Rig::new();
    rig.server(|server| server["pushed_authorization_request_endpoint"] = url("/par").into());
    rig.once("/par", 400, json!({"error": "invalid_scope"}));
    assert!(failure(rig.obtain_by(&login_offer()).await).to_string().contains("--authorization-details"));
}

#[tokio::test]
async fn a_nonce_endpoint_that_is_down_leaves_the_flow_open() {
    let rig = Rig::new();
    rig.server(|server| server["dpop_signing_alg_values_supported"] = json!(["ES256"]));
    rig.once("/token", 401, json!({"error": "invalid_dpop_proof"}));
    rig.once("/nonce", 503, json!({}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert_eq!((error.step(), error.is_retryable()), (Step::Nonce, true));
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}
