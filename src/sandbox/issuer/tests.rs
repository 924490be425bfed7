//! What the issuer refuses beside the probe's attacks: a wallet's own requests, replayed or with a part changed.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::net::{Net, Request, Trace};
use crate::oid4vci::LocalAttestations;
use crate::sandbox::Sandbox;
use crate::store::{Location, Secret};
use crate::test_issuer::authority::{Identity, Profile};
use crate::wallet::{Config, Holdfast};

/// A sandbox after one issuance.
struct FinishedIssuance {
    sandbox: Sandbox,
    net: Net,
    trace: Trace,
    offer: Value,
}

impl FinishedIssuance {
    async fn of(spec: Value) -> Self {
        let mut config = Config::default();
        config.network.allow_http = true;
        let provider =
            Identity::root("Root").unwrap().certify(&Profile { name: "Provider", ..Profile::default() }).unwrap();
        let chain = provider.certificate.to_pem().unwrap();
        config.attestations =
            Some(Arc::new(LocalAttestations::new(&provider.private_key_pem(), chain.as_bytes()).unwrap()));
        let sandbox = Sandbox::start(0).unwrap();
        let net = Net::new(config.network.clone());
        let mut issuance = Self { sandbox, net, trace: Trace::default(), offer: Value::Null };
        issuance.offer = issuance.send(issuance.control("offer").json(&spec)).await;

        let store = Holdfast::open(Location::Memory, &Secret::key([1; 32]), config).await.unwrap();
        let wallet = store.wallet_or_new("test").await.unwrap().traced(issuance.trace.clone());
        let id = wallet.start_issuance(issuance.offer["link"].as_str().unwrap(), Default::default()).await.unwrap().id;
        wallet.accept(&id, Default::default()).await.unwrap();
        assert_eq!(wallet.authorize_by_redirects(&id).await.unwrap().credentials.len(), 1);
        issuance
    }

    fn control(&self, path: &str) -> Request {
        Request::post(format!("{}/control/{path}", self.sandbox.url()))
    }

    fn sent(&self, endpoint: &str) -> Request {
        let mut all = self.trace.exchanges().into_iter().map(|exchange| exchange.request);
        all.find(|request| request.url.split('?').next().unwrap().ends_with(endpoint)).unwrap()
    }

    async fn send(&self, request: Request) -> Value {
        self.net.send(request).await.unwrap().json("it").unwrap()
    }

    async fn refuses(&self, request: Request, why: &str) {
        let answer = self.send(request).await;
        assert!(answer["error_description"].as_str().is_some_and(|text| text.contains(why)), "{why}: {answer}");
    }
}

fn edited(request: Request, from: &str, to: &str) -> Request {
    let body = String::from_utf8_lossy(&request.body).replace(from, to);
    request.body("application/x-www-form-urlencoded", body)
}

#[tokio::test]
async fn dpop_proofs_and_access_tokens_are_checked() {
    let issuance = FinishedIssuance::of(json!({"dpop": true})).await;
    let request = issuance.sent("/credential");
    let other = issuance.sent("/notification");
    let proof = request.header_value("dpop").unwrap();
    let forged = format!(
        "{}.{}",
        proof.rsplit_once('.').unwrap().0,
        other.header_value("dpop").unwrap().rsplit('.').next().unwrap()
    );
    let as_bearer = request.header_value("authorization").unwrap().replace("DPoP", "Bearer");
    issuance.refuses(request.clone(), "new `jti`").await;
    issuance.refuses(request.clone().header("dpop", forged), "not signed by").await;
    issuance.refuses(request.clone().header("dpop", other.header_value("dpop").unwrap()), "another request").await;
    issuance.refuses(request.clone().header("authorization", "DPoP guess"), "access token").await;
    issuance.refuses(request.header("authorization", as_bearer), "access token").await;
}

#[tokio::test]
async fn authorization_requests_and_clients_are_checked() {
    let issuance =
        FinishedIssuance::of(json!({"grant": "authorization_code", "par": true, "client_attestation": true})).await;
    issuance.refuses(issuance.sent("/authorize"), "not been pushed").await;
    issuance.refuses(issuance.sent("/par"), "new `jti`").await;
    issuance.refuses(edited(issuance.sent("/par"), "client_id=", "client_id=x"), "not for this client").await;

    let issuance = FinishedIssuance::of(json!({"grant": "authorization_code", "par": true})).await;
    for (from, to, why) in [
        ("S256", "plain", "PKCE"),
        ("&issuer_state=", "&issuer_state=0", "issuer_state"),
        ("scope=", "scope=x", "no credential"),
    ] {
        issuance.refuses(edited(issuance.sent("/par"), from, to), why).await;
    }
}

#[tokio::test]
async fn a_nonce_serves_once_and_required_encryption_is_required() {
    let issuance = FinishedIssuance::of(json!({"encrypt": true})).await;
    issuance.refuses(issuance.sent("/credential"), "`nonce`").await;
    issuance.refuses(issuance.sent("/credential").json(&json!({})), "must be encrypted").await;
}

#[tokio::test]
async fn the_control_api_counts_and_names_mistakes() {
    let issuance = FinishedIssuance::of(json!({"batch": 3})).await;
    let counts =
        issuance.send(issuance.control(&format!("offer/{}/revoke", issuance.offer["id"].as_str().unwrap()))).await;
    let expected = json!({"token_requests": 1, "credential_requests": 1, "credentials_issued": 3, "notifications": ["credential_accepted"]});
    assert_eq!(counts, expected);
    for wrong in [json!({"faults": ["none"]}), json!({"format": "ldp_vc"}), json!({"batch": 0}), json!({"formats": []})]
    {
        assert_eq!(issuance.send(issuance.control("offer").json(&wrong)).await["error"]["code"], "invalid_input");
    }
    assert_eq!(issuance.send(issuance.control("offer/none/revoke")).await["error"]["code"], "offer_not_found");
}
