//! Issuance and presentation through the API.

use futures_util::future::join_all;
use holdfast::Location;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::{Gate, Served, text};
use crate::support::{FORMATS, dcql};

#[tokio::test]
async fn every_format_goes_from_issuer_to_verifier_with_empty_bodies() {
    let served = Served::new().await;
    for format in FORMATS {
        let (offer, flow) = served.offered(json!({"formats": [format]})).await;
        assert_eq!(served.sandbox.counts(&offer).await["token_requests"], 0);
        assert_eq!(served.api.send("POST", &format!("{flow}/accept"), "").await.ok()["state"], "issued");

        let (request, flow) = served.asked(format).await;
        assert_eq!(served.api.get(&flow).await.ok()["consent"]["satisfied"], true);
        assert_eq!(served.sandbox.result(&request).await["responses"], 0);
        assert_eq!(served.api.send("POST", &format!("{flow}/approve"), "").await.ok()["state"], "presented");
        assert!(served.sandbox.claims(&request).await.to_string().contains("age_over_18"));
    }
    assert_eq!(served.api.get("issuances").await.ok()["issuances"].as_array().unwrap().len(), FORMATS.len());
    assert_eq!(served.api.get("presentations").await.ok()["presentations"][0]["state"], "presented");
}

#[tokio::test]
async fn racing_accepts_redeem_once_and_racing_approvals_send_once() {
    let served = Served::new().await;
    let race = async |path: String, state: &str| {
        for reply in join_all((0..8).map(|_| served.api.post(&path, json!({})))).await {
            assert_eq!(reply.ok()["state"], state);
        }
    };
    let (offer, flow) = served.offered(json!({})).await;
    race(format!("{flow}/accept"), "issued").await;
    let counts = served.sandbox.counts(&offer).await;
    assert_eq!((&counts["token_requests"], &counts["credentials_issued"]), (&json!(1), &json!(1)));
    assert_eq!(served.api.get("credentials").await.ok()["total"], 1);

    let (request, flow) = served.asked("dc+sd-jwt").await;
    race(format!("{flow}/approve"), "presented").await;
    served.api.post(&format!("{flow}/decline"), json!({})).await.fails(409, "wrong_state");
    assert_eq!(served.sandbox.result(&request).await["responses"], 1);
}

#[tokio::test]
async fn a_client_that_hangs_up_does_not_stop_its_flow() {
    let (gate, config) = Gate::at("token");
    let served = Served::with(Location::Memory, config, |_| {}).await;
    let (_, flow) = served.offered(json!({})).await;
    let mut events = served.api.events().await;
    let mut socket = served.api.connect().await;
    socket.write_all(served.api.head("POST", &format!("{flow}/accept"), "").as_bytes()).await.unwrap();
    gate.reached().await;
    drop(socket);
    assert_eq!(served.api.get(&flow).await.ok()["state"], "working");
    gate.opened.notify_one();
    events.until("issuance", "issued").await;
}

#[tokio::test]
async fn a_wrong_transaction_code_can_be_corrected() {
    let served = Served::new().await;
    let (offer, flow) = served.offered(json!({"tx_code": true})).await;
    let right = offer.tx_code.unwrap();
    let path = format!("{flow}/accept");
    let wrong: String = right.chars().map(|digit| if digit == '0' { '1' } else { '0' }).collect();
    served.api.post(&path, json!({})).await.fails(422, "tx_code_required");
    served.api.post(&path, json!({"tx_code": wrong})).await.fails(422, "tx_code_refused");
    assert_eq!(served.api.get(&flow).await.ok()["state"], "tx_code_required");
    assert_eq!(served.api.post(&path, json!({"tx_code": right})).await.ok()["state"], "issued");
}

#[tokio::test]
async fn an_offer_may_be_an_object_or_be_left_out() {
    let served = Served::new().await;
    let offer = served.sandbox.offer(json!({})).await;
    let link = url::Url::parse(&offer.link).unwrap();
    let object: Value = serde_json::from_str(&link.query_pairs().next().unwrap().1).unwrap();
    let flow = served.api.post("issuances", json!({"offer": object})).await.ok();
    let path = format!("issuances/{}", text(&flow["id"]));
    assert_eq!(served.api.send("DELETE", &path, "").await.status(), 204);
    served.api.post(&format!("{path}/accept"), json!({})).await.fails(404, "flow_not_found");

    let flow = served.api.post("issuances", json!({"issuer": offer.issuer})).await.ok();
    assert_eq!((&flow["state"], &flow["offer"]["grant"]), (&json!("consent_required"), &json!("authorization_code")));
}

#[tokio::test]
async fn a_login_is_handed_to_the_browser_and_back() {
    let served = Served::new().await;
    let (_, path) = served.offered(json!({"grant": "authorization_code"})).await;
    let login = served.api.post(&format!("{path}/accept"), json!({})).await.ok();
    let redirect = log_in(text(&login["authorization_url"])).await;
    let done = served.api.post(&format!("{path}/authorize"), json!({"redirect": redirect})).await.ok();
    assert_eq!(done["state"], "issued");
}

/// The sandbox asks for no login, and redirects at once.
pub async fn log_in(url: &str) -> String {
    let response = crate::support::http(http::Request::get(url).body(Default::default()).unwrap()).await.unwrap();
    response.headers()["location"].to_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_selection_is_sent_and_a_mistyped_one_sends_nothing() {
    let served = Served::new().await;
    let minor = served.issue(json!({"claims": {"age_over_18": false}})).await["credentials"][0]["id"].clone();
    served.issue(json!({})).await;
    let (request, flow) = served.asked("dc+sd-jwt").await;
    let path = format!("{flow}/approve");
    let choices = json!([{"query": "person", "credential": minor}]);
    served.api.post(&path, json!({"selections": choices})).await.fails(400, "invalid_body");
    assert_eq!(served.sandbox.result(&request).await["responses"], 0);
    served.api.post(&path, json!({"selection": choices})).await.ok();
    assert_eq!(served.sandbox.claims(&request).await["age_over_18"], false);
}

#[tokio::test]
async fn a_digital_credentials_request_is_answered_to_the_caller() {
    let served = Served::new().await;
    served.issue(json!({})).await;
    let data = json!({
        "response_type": "vp_token", "response_mode": "dc_api", "nonce": "0123456789abcdefghijkl",
        "dcql_query": dcql("dc+sd-jwt", &["age_over_18"]),
    });
    let body =
        json!({"request": {"protocol": "openid4vp-v1-unsigned", "data": data}, "origin": "https://shop.example"});
    let flow = served.api.post("presentations", body).await.ok();
    assert_eq!(flow["verifier"]["origin"], "https://shop.example");
    let done = served.api.post(&format!("presentations/{}/approve", text(&flow["id"])), json!({})).await.ok();
    assert!(text(&done["dc_api_response"]["data"]["vp_token"]["person"][0]).contains('~'));
}

#[tokio::test]
async fn the_background_collects_a_deferred_credential_while_another_poll_hangs() {
    let (gate, config) = Gate::at("deferred");
    let served = Served::with(Location::Memory, config, |_| {}).await;
    let mut events = served.api.events().await;
    let slow = served.issue(json!({"deferred": 2})).await;
    assert_eq!(slow["state"], "deferred");
    gate.reached().await;
    let quick = served.issue(json!({"deferred": 2})).await;
    assert_eq!(events.until("issuance", "issued").await["id"], quick["id"]);
    gate.opened.notify_one();
    assert_eq!(events.until("issuance", "issued").await["id"], slow["id"]);
}

#[tokio::test]
async fn a_stream_tells_of_its_own_wallet_only() {
    let served = Served::new().await;
    let other = served.api.tenant("other").await;
    let mut ours = served.api.events().await;
    let mut theirs = other.events().await;
    let id = served.issue(json!({})).await["credentials"][0]["id"].clone();
    let added = json!({"wallet": "default", "kind": "credential", "id": id, "state": "added"});
    assert_eq!(ours.until("credential", "added").await, added);
    let flow = other.post("scan", json!({"link": served.sandbox.offer(json!({})).await.link})).await.ok();
    assert_eq!(theirs.next().await.unwrap()["id"], flow["id"]);
}
