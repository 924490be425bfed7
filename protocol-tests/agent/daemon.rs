use holdfast::{Daemon, DaemonOptions};
use serde_json::{Value, json};

use super::{AGE, SHOP, agent};
use crate::support::{Harness, dcql, http};

/// Gives the status, the state or error code, and the answer. `path` is within the default wallet.
async fn call(daemon: &Daemon, token: &str, method: &str, path: &str, body: Value) -> ((u16, String), Value) {
    let request = http::Request::builder()
        .method(method)
        .uri(format!("{}/v1/wallets/default/{path}", daemon.address()).trim_end_matches('/'))
        .header("authorization", format!("Bearer {token}"));
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let response = http(request.body(body.into()).unwrap()).await.unwrap();
    let answer: Value = serde_json::from_slice(response.body()).unwrap();
    let outcome = answer["state"].as_str().or(answer["code"].as_str()).unwrap_or_default().to_owned();
    ((response.status().as_u16(), outcome), answer)
}

#[tokio::test]
async fn the_policy_binds_every_way_in_and_the_admin_too() {
    let harness = Harness::new().await;
    let offer = harness.sandbox.offer(json!({})).await;
    let coded = harness.sandbox.offer(json!({"tx_code": true})).await;
    let accept = format!("[[accept]]\nissuer = '{}'", offer.issuer.unwrap());
    let agent = agent(&format!("{SHOP}{AGE}{SHOP}claims = ['given_name']\nask = true\n{accept}"));
    let mut options = DaemonOptions::new("admin");
    options.agent = Some(agent.clone());
    let daemon = Daemon::start(&harness.holdfast, options).await.unwrap();
    let expect = async |path: &str, body: Value, status: u16, outcome: &str| {
        let (got, answer) = call(&daemon, "admin", if body.is_null() { "GET" } else { "POST" }, path, body).await;
        assert_eq!(got, (status, outcome.to_owned()), "{path}: {answer}");
        answer
    };
    let asking = async |claim| harness.sandbox.request(json!({"query": dcql("dc+sd-jwt", &[claim])})).await.link;
    let step = |kind: &str, flow: &Value, step: &str| format!("{kind}/{}/{step}", flow["id"].as_str().unwrap());

    expect("issuances", json!({"offer": offer.link}), 200, "issued").await;
    expect("issuances", json!({"issuer": format!("{}/other", harness.sandbox.url)}), 403, "policy_denied").await;
    let waiting = expect("scan", json!({"link": coded.link}), 200, "consent_required").await;
    expect(&step("issuances", &waiting, "accept"), json!({"tx_code": coded.tx_code}), 200, "issued").await;
    let (_, by_hand) = harness.offered(json!({})).await;
    expect(&format!("issuances/{by_hand}/accept"), json!({}), 403, "policy_denied").await;

    let link = asking("age_over_18").await;
    let sent = expect("presentations", json!({"request": link}), 200, "presented").await;
    expect(&step("presentations", &sent, "approve"), json!({}), 200, "presented").await;
    expect("scan", json!({"link": link}), 409, "replayed_request").await;
    let unsigned = harness.sandbox.request(json!({"query": super::age()["query"], "client_id": "redirect_uri"})).await;
    expect("scan", json!({"link": unsigned.link}), 403, "policy_denied").await;
    let first = expect("presentations", json!({"request": asking("given_name").await}), 200, "consent_required").await;
    let second = expect("presentations", json!({"request": asking("given_name").await}), 200, "consent_required").await;
    assert_eq!((&first["rule"], &first["consent"]["satisfied"]), (&json!("present #2"), &json!(true)));
    expect(&step("presentations", &first, "approve"), json!({}), 200, "presented").await;
    agent.set_policy(Default::default());
    expect(&step("presentations", &second, "approve"), json!({}), 403, "policy_denied").await;

    let page = expect("audit?after=4&limit=2", Value::Null, 200, "").await;
    assert_eq!((super::verdicts(&page["entries"]), &page["next"]), (vec!["allow", "replay"], &json!(6)));
    let head = page["entries"][0]["hash"].as_str().unwrap();
    assert_eq!(expect(&format!("audit/verify?head={head}"), Value::Null, 200, "").await["entries"], 11);
    expect(&format!("audit/verify?head={}", "ab".repeat(32)), Value::Null, 422, "audit_head_missing").await;
    expect(&format!("audit/verify?hed={head}"), Value::Null, 400, "invalid_parameter").await;
}

async fn serving(policy: &str) -> (Harness, Daemon, String) {
    let harness = Harness::new().await;
    let credential = harness.issue(json!({})).await.credentials.remove(0).id;
    let mut options = DaemonOptions::new("admin");
    options.agent = Some(agent(policy));
    let daemon = Daemon::start(&harness.holdfast, options).await.unwrap();
    (harness, daemon, credential)
}

#[tokio::test]
async fn a_wallet_token_cannot_go_round_the_policy() {
    let (harness, daemon, credential) = serving("").await;
    let token = call(&daemon, "admin", "POST", "tokens", json!({})).await.1["token"].as_str().unwrap().to_owned();
    let export = format!("credentials/{credential}/export");
    let anchor = harness.wallet.anchors().await.unwrap().remove(0);
    for (method, path, body) in [
        ("GET", export.clone(), Value::Null),
        ("POST", "trust".to_owned(), json!({"certificates": harness.sandbox.anchor})),
        ("DELETE", format!("trust/{}", anchor.fingerprint), Value::Null),
    ] {
        assert_eq!(call(&daemon, &token, method, &path, body).await.0, (403, "forbidden".to_owned()), "{path}");
    }
    assert_eq!(call(&daemon, "admin", "GET", &export, Value::Null).await.0.0, 200);
}

#[tokio::test]
async fn an_allowed_request_waits_for_the_app_that_holds_the_keys() {
    let (harness, daemon, _) = serving(&format!("{SHOP}{AGE}")).await;
    assert_eq!(call(&daemon, "admin", "PUT", "", json!({"key_provider": "outside"})).await.0.0, 200);
    let request = harness.sandbox.request(super::age()).await;
    let (outcome, flow) = call(&daemon, "admin", "POST", "presentations", json!({"request": request.link})).await;
    assert_eq!(outcome.1, "consent_required");
    let approve = format!("presentations/{}/approve", flow["id"].as_str().unwrap());
    assert_eq!(call(&daemon, "admin", "POST", &approve, json!({})).await.0.1, "presented");
}
