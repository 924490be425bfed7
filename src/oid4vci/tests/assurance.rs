//! DPoP, client authentication, attestations and encryption.

use super::*;
use crate::crypto::jwe::{self, Recipient};
use crate::crypto::{KeyHandle, sha256};
use crate::encoding::b64url;

const ATTESTATION: &str = "oauth-client-attestation";

fn local(rig: &Rig) -> LocalAttestations {
    let provider = rig.root.certify(&Profile { name: "Provider", ..Profile::default() }).unwrap();
    let chain = provider.certificate.to_pem().unwrap() + &rig.root.certificate.to_pem().unwrap();
    LocalAttestations::new(&provider.private_key_pem(), chain.as_bytes()).unwrap()
}

fn auth_methods(rig: &Rig, methods: Value) {
    rig.server(|server| server["token_endpoint_auth_methods_supported"] = methods);
}

struct Nothing;

impl AttestationProvider for Nothing {}

/// Attests other keys than those it is asked about.
struct Confused(LocalAttestations);

#[async_trait::async_trait]
impl AttestationProvider for Confused {
    async fn wallet_attestation(&self, request: &WalletAttestationRequest) -> Result<Option<String>> {
        let key = AttestedKey::of(stranger().handle());
        self.0.wallet_attestation(&WalletAttestationRequest { key, ..request.clone() }).await
    }

    async fn key_attestation(&self, request: &KeyAttestationRequest) -> Result<Option<String>> {
        let keys = vec![AttestedKey::of(stranger().handle())];
        self.0.key_attestation(&KeyAttestationRequest { keys, ..request.clone() }).await
    }
}

#[tokio::test]
async fn each_server_gets_its_own_dpop_nonce_and_one_retry() {
    let rig = Rig::new();
    rig.server(|server| {
        server["dpop_signing_alg_values_supported"] = json!(["ES256"]);
        server["pushed_authorization_request_endpoint"] = url("/par?tenant=1").into();
    });
    let demand =
        |nonce: &str| Response::of_json(400, &json!({"error": "use_dpop_nonce"})).with_header("dpop-nonce", nonce);
    rig.answer("/par", demand("as-1"));
    rig.answer("/par", Response::of_json(201, &json!({"request_uri": "urn:r"})).with_header("dpop-nonce", "as-2"));
    rig.answer("/token", demand("as-3"));
    rig.answer("/nonce", Response::of_json(200, &json!({"c_nonce": "n"})).with_header("dpop-nonce", "rs-1"));
    let unauthorized = Response::empty(401).with_header("www-authenticate", r#"dpop error="use_dpop_nonce""#);
    rig.answer("/credential", unauthorized.with_header("dpop-nonce", "rs-2"));
    let (mut flow, _) = rig.login(&login_offer()).await;
    rig.come_back(&mut flow, "code=c&state=STATE").unwrap();
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);

    let key = flow.unused_keys().remove(0).public;
    assert_eq!(rig.bodies("/par")[0]["dpop_jkt"], b64url(key.thumbprint()));
    let requests = ["/par", "/token", "/credential"].map(|at| rig.requests(at)).concat();
    let proofs: Vec<_> = requests.iter().map(|request| header_jwt(request, "dpop", Some(&key))).collect();
    let nonces: Vec<_> = proofs.iter().map(|proof| proof.claim_text("nonce").unwrap_or("none")).collect();
    assert_eq!(nonces, ["none", "as-1", "as-2", "as-3", "rs-1", "rs-2"]);
    assert_eq!(proofs.iter().map(|proof| proof.claim_text("jti")).collect::<std::collections::HashSet<_>>().len(), 6);
    assert!(
        proofs[0].is_typed("dpop+jwt") && proofs[0].claims["htu"] == url("/par") && proofs[0].claims["htm"] == "POST"
    );
    assert_eq!(proofs[5].claims["ath"], b64url(sha256("access-2")));

    ["a", "b"].into_iter().for_each(|nonce| rig.answer("/token", demand(nonce)));
    assert!(rig.refusal().await.is_retryable());
    assert_eq!(rig.requests("/token").len(), 4);
}

#[tokio::test]
async fn a_client_key_signs_an_assertion_for_the_server() {
    let mut rig = Rig::new();
    auth_methods(&rig, json!(["private_key_jwt"]));
    assert_eq!(rig.refusal().await.code(), "client_authentication_required");
    assert!(rig.requests("/token").is_empty());

    rig.holder.client_key = Some(ClientKey::from_pem(&rig.root.private_key_pem(), Some("k1".into())).unwrap());
    rig.options.client_id = Some("mine".into());
    rig.obtain().await;
    let form = &rig.bodies("/token")[0];
    assert_eq!(form["client_assertion_type"], "urn:ietf:params:oauth:client-assertion-type:jwt-bearer");
    let assertion = jwt(form["client_assertion"].as_str().unwrap());
    assertion.verify(rig.root.signer.public()).unwrap();
    assert_eq!(["iss", "sub", "aud"].map(|name| &assertion.claims[name]), ["mine", "mine", ISSUER]);
    assert_eq!(assertion.header["kid"], "k1");
    assert_eq!(ClientKey::from_pem(b"junk", None).unwrap_err().code(), "invalid_key");
}

#[tokio::test]
async fn a_wallet_attestation_is_proven_against_each_challenge_with_a_key_per_grant() {
    let mut rig = Rig::new();
    auth_methods(&rig, json!(["attest_jwt_client_auth"]));
    rig.server(|server| server["challenge_endpoint"] = url("/challenge").into());
    rig.publish("/challenge", json!({"attestation_challenge": "fetched"}));
    rig.holder.attestations = Some(Arc::new(local(&rig)));
    let demand = Response::of_json(400, &json!({"error": "use_attestation_challenge"}));
    rig.answer("/token", demand.with_header("oauth-client-attestation-challenge", "given"));
    rig.obtain().await;
    rig.obtain().await;

    let mut keys = Vec::new();
    for (request, challenge) in rig.requests("/token").iter().zip(["fetched", "given", "fetched"]) {
        let attestation = jwt(request.header_value(ATTESTATION).unwrap());
        let [leaf] = attestation.x5c().unwrap().try_into().ok().unwrap();
        attestation.verify(&leaf.public_key().unwrap()).unwrap();
        keys.push(PublicKey::from_jwk(&attestation.claims["cnf"]["jwk"]).unwrap());
        let possession = header_jwt(request, "oauth-client-attestation-pop", keys.last());
        assert_eq!(["iss", "aud", "challenge"].map(|name| &possession.claims[name]), ["holdfast", ISSUER, challenge]);
        assert_eq!(body(request)["client_id"], attestation.claims["sub"]);
    }
    assert!(keys[0] == keys[1] && keys[1] != keys[2]);
}

#[tokio::test]
async fn a_wallet_attestation_goes_only_where_it_is_wanted_and_had() {
    let mut unasked = Rig::new();
    let mut lacking = Rig::new();
    unasked.holder.attestations = Some(Arc::new(local(&unasked)));
    lacking.holder.attestations = Some(Arc::new(Nothing));
    auth_methods(&lacking, json!(["none", "attest_jwt_client_auth"]));
    for rig in [&unasked, &lacking] {
        rig.obtain().await;
        assert!(rig.requests("/token")[0].header_value(ATTESTATION).is_none());
    }
    unasked.once("/token", 401, json!({"error": "invalid_client"}));
    unasked.obtain().await;
    assert!(unasked.requests("/token")[2].header_value(ATTESTATION).is_some());
}

fn demand_attested_keys(rig: &Rig, proof_type: &str) {
    rig.proof_type(proof_type, json!(["ES256"]));
    rig.pid(|pid| {
        pid["proof_types_supported"][proof_type]["key_attestations_required"] =
            json!({"key_storage": ["iso_18045_high"]})
    });
}

#[tokio::test]
async fn one_key_attestation_covers_the_batch() {
    for proof_type in ["jwt", "attestation"] {
        let mut rig = Rig::new();
        rig.batch(3);
        demand_attested_keys(&rig, proof_type);
        assert_eq!(rig.refusal().await.code(), "key_attestation_required");
        rig.holder.attestations = Some(Arc::new(local(&rig).with_key_storage(vec!["iso_18045_basic".into()])));
        assert_eq!(rig.refusal().await.code(), "key_attestation_required");
        assert!(rig.requests("/token").is_empty());

        rig.holder.attestations = Some(Arc::new(local(&rig).with_key_storage(vec!["iso_18045_high".into()])));
        assert_eq!(rig.obtain().await.copies.len(), 3);
        assert_eq!(rig.bodies("/credential")[0]["proofs"][proof_type].as_array().unwrap().len(), 1);
        let proof = rig.proofs().remove(0);
        let attestation = proof.header_text("key_attestation").map_or(proof.clone(), jwt);
        assert!(attestation.is_typed("key-attestation+jwt") && !attestation.claims.contains_key("user_authentication"));
        assert_eq!(
            [&attestation.claims["nonce"], &attestation.claims["key_storage"][0]],
            ["nonce-1", "iso_18045_high"]
        );
    }
}

#[tokio::test]
async fn an_attestation_for_other_keys_is_not_sent() {
    let mut rig = Rig::new();
    rig.holder.attestations = Some(Arc::new(Confused(local(&rig))));
    demand_attested_keys(&rig, "attestation");
    for unreached in ["/credential", "/token"] {
        lock(&rig.peer).requests.clear();
        let error = rig.refusal().await;
        assert_eq!((error.code(), error.party(), error.is_retryable()), ("invalid_attestation", Party::Wallet, true));
        assert!(rig.requests(unreached).is_empty());
        auth_methods(&rig, json!(["attest_jwt_client_auth"]));
    }
    let foreign = Identity::root("Other").unwrap().certificate.to_pem().unwrap();
    assert_eq!(failure(LocalAttestations::new(&rig.root.private_key_pem(), foreign.as_bytes())).code(), "invalid_key");
}

fn encrypt_responses(rig: &Rig, alg: &str, is_required: bool) {
    let terms =
        json!({"alg_values_supported": [alg], "enc_values_supported": ["A128GCM"], "encryption_required": is_required});
    rig.metadata(|metadata| metadata["credential_response_encryption"] = terms);
}

/// Lets the issuer take encrypted requests, and gives its key.
fn encrypt_requests(rig: &Rig) -> KeyHandle {
    let key = jwe::new_key().unwrap();
    let terms = json!({"jwks": {"keys": [key.public.to_jwk()]}, "enc_values_supported": ["A256GCM"], "encryption_required": false});
    rig.metadata(|metadata| metadata["credential_request_encryption"] = terms);
    key
}

fn opened(request: &Request, key: &KeyHandle) -> Value {
    assert_eq!(request.header_value("content-type"), Some("application/jwt"));
    serde_json::from_slice(&jwe::decrypt(str::from_utf8(&request.body).unwrap(), key).unwrap().1).unwrap()
}

fn sealed(request: &Value, status: u16, body: &Value) -> Response {
    let asked = &request["credential_response_encryption"];
    let recipient = Recipient::choose(&[asked["jwk"].clone()], None, &[asked["enc"].as_str().unwrap().to_owned()]);
    Response::of(
        status,
        "application/jwt",
        recipient.unwrap().encrypt(Object::new(), body.to_string().as_bytes()).unwrap(),
    )
}

#[tokio::test]
async fn an_encrypted_response_makes_the_request_encrypted_too_also_when_polling() {
    let mut rig = Rig::new();
    encrypt_responses(&rig, "ECDH-ES", false);
    let key = encrypt_requests(&rig);
    rig.obtain().await;
    assert!(rig.bodies("/credential")[0].get("credential_response_encryption").is_none());

    rig.options.encrypt = true;
    let first = key.clone();
    rig.once_with("/credential", move |request| {
        sealed(&opened(request, &first), 202, &json!({"transaction_id": "t", "interval": 1}))
    });
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    let request = opened(&rig.requests("/credential")[1], &key);
    assert!(request["credential_response_encryption"].get("alg").is_none());
    let credentials = wrapped(mint(&rig.root, &request, |_| {}));
    rig.once_with("/deferred", move |request| sealed(&opened(request, &key), 200, &credentials));
    rig.step(&mut flow).await.unwrap();
    assert_eq!((rig.run(&mut flow).await.unwrap().len(), rig.findings().len()), (1, 0));
}

#[tokio::test]
async fn a_draft_names_the_algorithm_and_a_plain_answer_is_refused() {
    let rig = Rig::draft_13();
    encrypt_responses(&rig, "RSA-OAEP-256", true);
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        sealed(&body(request), 200, &json!({"credential": mint(&root, &body(request), |_| {})[0]}))
    });
    rig.obtain().await;
    assert_eq!(rig.bodies("/credential")[0]["credential_response_encryption"]["alg"], "RSA-OAEP-256");

    encrypt_responses(&rig, "ECDH-ES", true);
    assert_eq!(rig.refusal().await.code(), "response_not_encrypted");
    encrypt_responses(&rig, "RSA1_5", true);
    assert_eq!((rig.refusal().await.code(), rig.requests("/token").len()), ("unsupported_encryption", 2));
}

#[tokio::test]
async fn a_plain_deferral_is_followed_and_a_plain_credential_is_only_kept() {
    let mut rig = Rig::new();
    encrypt_responses(&rig, "ECDH-ES", true);
    let key = encrypt_requests(&rig);
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    assert_eq!(rig.findings(), ["deferral_not_encrypted"]);

    let request = opened(&rig.requests("/credential")[0], &key);
    rig.once("/deferred", 200, wrapped(mint(&rig.root, &request, |_| {})));
    rig.wait(5);
    assert_eq!((failure(rig.run(&mut flow).await).code(), flow.unverified().count()), ("response_not_encrypted", 1));
}

#[tokio::test]
async fn an_encrypted_response_that_cannot_be_read_is_exported_decrypted() {
    let rig = Rig::draft_13();
    encrypt_responses(&rig, "ECDH-ES", true);
    let answer = json!({"data": "A".repeat(100)});
    let sent = answer.clone();
    rig.once_with("/credential", move |request| sealed(&body(request), 200, &sent));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    failure(rig.run(&mut flow).await);
    assert_eq!(flow.unverified().collect::<Vec<_>>(), [&answer.to_string()]);
}

#[tokio::test]
async fn an_encrypted_error_is_read() {
    for status in [200, 400] {
        let rig = Rig::draft_13();
        encrypt_responses(&rig, "ECDH-ES", true);
        let refusal = json!({"error": "credential_request_denied", "error_description": "why"});
        rig.once_with("/credential", move |request| sealed(&body(request), status, &refusal));
        let error = rig.refusal().await;
        assert_eq!((error.peer().unwrap().description.as_deref(), error.is_retryable()), (Some("why"), false));
        assert_eq!(rig.findings().contains(&"error_encrypted".to_owned()), status == 400);
    }
}

#[tokio::test]
async fn a_deferral_outlasts_the_key_that_its_request_was_encrypted_to() {
    let mut rig = Rig::new();
    encrypt_responses(&rig, "ECDH-ES", true);
    let old_key = encrypt_requests(&rig);
    let deferral = json!({"transaction_id": "t", "interval": 1});
    let answer = deferral.clone();
    rig.once_with("/credential", move |request| sealed(&opened(request, &old_key), 202, &answer));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    let new_key = encrypt_requests(&rig);
    for is_retryable in [true, false] {
        rig.wait(5);
        rig.once("/deferred", 400, json!({"error": "invalid_encryption_parameters"}));
        assert_eq!(failure(rig.run(&mut flow).await).is_retryable(), is_retryable);
    }
    assert_eq!(opened(&rig.requests("/deferred")[1], &new_key)["transaction_id"], deferral["transaction_id"]);
}

#[tokio::test]
async fn a_deferral_follows_an_issuer_that_begins_to_require_encryption() {
    let mut rig = Rig::new();
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 1}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    encrypt_responses(&rig, "ECDH-ES", true);
    let key = encrypt_requests(&rig);
    rig.wait(5);
    rig.once("/deferred", 400, json!({"error": "invalid_encryption_parameters"}));
    assert!(failure(rig.run(&mut flow).await).is_retryable());
    let credentials = wrapped(mint(&rig.root, &rig.bodies("/credential")[0], |_| {}));
    rig.once_with("/deferred", move |request| sealed(&opened(request, &key), 200, &credentials));
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
}
