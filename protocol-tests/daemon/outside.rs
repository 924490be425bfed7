//! Wallets whose keys the app holds.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use holdfast::{Config, DaemonOptions, Location, Transport};
use serde_json::{Value, json};

use super::phone::{Phone, path_of};
use super::{Served, start, text};
use crate::support::{FORMATS, config, http};

async fn served_with(location: Location, config: Config, adjust: impl FnOnce(&mut DaemonOptions)) -> Served {
    let served = Served::with(location, config, adjust).await;
    served.api.send("PUT", "/v1/wallets/default", r#"{"key_provider": "outside"}"#).await.ok();
    served
}

async fn served() -> (Served, Phone) {
    (served_with(Location::Memory, config(), |_| {}).await, Phone::default())
}

async fn holding(served: &Served, phone: &mut Phone, spec: Value) -> Value {
    let flow = phone.work(&served.api, served.issue(spec).await).await;
    assert_eq!(flow["state"], "issued");
    flow["credentials"][0].clone()
}

#[tokio::test]
async fn every_format_and_dpop_work_with_keys_that_stay_in_the_app() {
    let (served, mut phone) = served().await;
    for format in FORMATS {
        holding(&served, &mut phone, json!({"formats": [format], "dpop": true, "batch": 2})).await;
        let (request, flow) = served.asked(format).await;
        let waiting = served.api.post(&format!("{flow}/approve"), json!({})).await.ok();
        assert_eq!((&waiting["state"], &waiting["tasks"][0]["type"]), (&json!("waiting_for_app"), &json!("sign")));
        assert_eq!(served.sandbox.result(&request).await["responses"], 0);
        assert_eq!(phone.work(&served.api, waiting).await["state"], "presented");
        assert!(served.sandbox.claims(&request).await.to_string().contains("age_over_18"));
    }
    let count = |purpose| phone.asked.iter().filter(|asked| *asked == purpose).count();
    assert_eq!((count("dpop"), count("credential")), (FORMATS.len(), 2 * FORMATS.len()));
}

/// Makes the sandbox's metadata demand key attestations.
struct Demanding;

#[async_trait]
impl Transport for Demanding {
    async fn send(&self, request: http::Request<Bytes>, _: usize) -> holdfast::Result<http::Response<Bytes>> {
        let (head, body) = http(request).await.unwrap().into_parts();
        let mut document: Value = serde_json::from_slice(&body).unwrap_or_default();
        let Some(Value::Object(all)) = document.get_mut("credential_configurations_supported") else {
            return Ok(http::Response::from_parts(head, body));
        };
        all.values_mut().for_each(|one| one["proof_types_supported"]["jwt"]["key_attestations_required"] = json!({}));
        Ok(http::Response::from_parts(head, document.to_string().into()))
    }
}

#[tokio::test]
async fn the_app_attests_for_its_own_wallet_and_for_no_other() {
    let mut config = config();
    config.network.transport = Some(Arc::new(Demanding));
    let mut served = served_with(Location::Memory, config, |_| {}).await;
    let mut phone = Phone::default();
    holding(&served, &mut phone, json!({"client_attestation": true})).await;
    assert!(["client", "attest_wallet", "attest_key"].iter().all(|task| phone.asked.iter().any(|it| it == task)));

    served.api = served.api.tenant("stored").await;
    let (offer, flow) = served.offered(json!({"client_attestation": true})).await;
    served.api.post(&format!("{flow}/accept"), json!({})).await.fails(422, "client_authentication_required");
    assert_eq!(served.sandbox.counts(&offer).await["token_requests"], 0);
}

#[tokio::test]
async fn repeated_calls_get_the_same_task_and_only_its_wallet_answers_it_once() {
    let (served, mut phone) = served().await;
    let (offer, flow) = served.offered(json!({})).await;
    let api = &served.api;
    let path = format!("{flow}/accept");
    let racing = join_all((0..4).map(|_| api.post(&path, json!({})))).await;
    let tasks = api.get("tasks").await.ok()["tasks"].clone();
    assert!(racing.iter().all(|reply| reply.ok()["tasks"] == tasks));
    assert_eq!(api.get(&flow).await.ok()["state"], "waiting_for_app");

    let task = path_of(&tasks[0]);
    let answer = phone.answer(&tasks[0]).await;
    let other = api.tenant("other").await;
    assert_eq!(other.get("tasks").await.ok()["tasks"], json!([]));
    other.post(&task, answer.clone()).await.fails(404, "task_not_found");
    api.post(&task, json!({"signature": "AAAA"})).await.fails(400, "invalid_answer");
    api.post(&task, json!({"public_key": {"kty": "EC", "d": "AAAA"}})).await.fails(400, "private_key_given");
    let next = api.post(&task, answer.clone()).await.ok();
    api.post(&task, answer).await.fails(404, "task_not_found");
    assert_eq!(phone.work(api, next).await["state"], "issued");
    assert_eq!(served.sandbox.counts(&offer).await["token_requests"], 1);
}

#[tokio::test]
async fn a_refusal_a_bad_signature_and_a_decline_send_nothing() {
    let (served, mut phone) = served().await;
    holding(&served, &mut phone, json!({})).await;
    let (request, flow) = served.asked("dc+sd-jwt").await;
    let api = &served.api;
    let approve = async || api.post(&format!("{flow}/approve"), json!({})).await.ok()["tasks"][0].clone();

    assert_eq!(api.post(&path_of(&approve().await), json!({"refused": true})).await.ok()["state"], "consent_required");
    let task = approve().await;
    let of_other_bytes = json!({"signature": phone.sign(text(&task["key_id"]), "AAAA")});
    api.post(&path_of(&task), of_other_bytes).await.fails(422, "bad_outside_signature");
    assert_eq!(served.sandbox.result(&request).await["responses"], 0);

    let task = approve().await;
    assert_eq!(api.post(&format!("{flow}/decline"), json!({})).await.ok()["state"], "declined");
    api.post(&path_of(&task), phone.answer(&task).await).await.fails(404, "task_not_found");
    assert_eq!(served.sandbox.result(&request).await["verified"], false);
}

#[tokio::test]
async fn reading_a_flow_does_not_change_what_was_approved() {
    let (served, mut phone) = served().await;
    let approved = holding(&served, &mut phone, json!({})).await;
    let (_, flow) = served.asked("dc+sd-jwt").await;
    let waiting = served.api.post(&format!("{flow}/approve"), json!({})).await.ok();
    holding(&served, &mut phone, json!({"claims": {"age_over_18": false}})).await;
    served.api.get(&flow).await.ok();
    assert_eq!(phone.work(&served.api, waiting).await["disclosed"][0]["credential"], approved["id"]);
}

#[tokio::test]
async fn flows_that_compete_for_a_batch_can_be_answered_in_any_order() {
    let (served, mut phone) = served().await;
    holding(&served, &mut phone, json!({"batch": 3})).await;
    let mut waiting = std::collections::VecDeque::new();
    for _ in 0..3 {
        let approve = format!("{}/approve", served.asked("dc+sd-jwt").await.1);
        waiting.push_back(served.api.post(&approve, json!({})).await.ok());
    }
    while let Some(flow) = waiting.pop_front() {
        let next = served.api.post(&path_of(&flow["tasks"][0]), phone.answer(&flow["tasks"][0]).await).await.ok();
        waiting.extend((next["state"] != "presented").then_some(next));
    }
    assert_eq!(served.api.get("credentials").await.ok()["credentials"][0]["unused_copies"], 0);
}

#[tokio::test]
async fn an_unanswered_task_times_out_before_the_code_is_spent() {
    let brief = |options: &mut DaemonOptions| options.limits.task_timeout = Duration::from_millis(200);
    let served = served_with(Location::Memory, config(), brief).await;
    let (offer, flow) = served.offered(json!({})).await;
    let mut events = served.api.events().await;
    let waiting = served.api.post(&format!("{flow}/accept"), json!({})).await.ok();
    events.until("issuance", "interrupted").await;
    served.api.post(&path_of(&waiting["tasks"][0]), json!({})).await.fails(404, "task_not_found");
    assert_eq!(served.api.get(&flow).await.ok()["error"]["code"], "task_timeout");
    assert_eq!(served.sandbox.counts(&offer).await["token_requests"], 0);
}

#[tokio::test]
async fn after_a_restart_the_same_call_asks_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut phone = Phone::default();
    let location = || Location::Folder(folder.path().join("store"));
    let served = served_with(location(), config(), |_| {}).await;
    holding(&served, &mut phone, json!({})).await;
    let (offer, issuance) = served.offered(json!({})).await;
    let (_, presentation) = served.asked("dc+sd-jwt").await;
    served.api.post(&format!("{presentation}/approve"), json!({})).await.ok();
    let first = served.api.post(&format!("{issuance}/accept"), json!({})).await.ok()["tasks"][0].clone();
    let second = served.api.post(&path_of(&first), phone.answer(&first).await).await.ok();
    assert_eq!(second["tasks"][0]["type"], "sign");
    served.daemon.shutdown().await;

    let (_daemon, api) = start(location(), config(), |_| {}).await;
    for (flow, before, call, after) in
        [(presentation, "consent_required", "approve", "presented"), (issuance, "interrupted", "accept", "issued")]
    {
        assert_eq!(api.get(&flow).await.ok()["state"], before);
        let waiting = api.post(&format!("{flow}/{call}"), json!({})).await.ok();
        assert_eq!(phone.work(&api, waiting).await["state"], after);
    }
    assert_eq!((&served.sandbox.counts(&offer).await["token_requests"], phone.keys.len()), (&json!(1), 2));
}

#[tokio::test]
async fn a_background_refill_asks_through_events_and_the_app_hears_of_every_unused_key() {
    let mut config = config();
    config.renewal_delay = std::time::Duration::ZERO;
    let served = served_with(Location::Memory, config, |_| {}).await;
    let mut phone = Phone::default();
    let held = holding(&served, &mut phone, json!({"batch": 2, "refresh": true})).await;
    let api = &served.api;
    let mut events = served.api.events().await;
    let first_keys: Vec<String> = phone.keys.keys().cloned().collect();
    for _ in 0..2 {
        let approve = format!("{}/approve", served.asked("dc+sd-jwt").await.1);
        phone.work(api, api.post(&approve, json!({})).await.ok()).await;
    }
    let announced = events.until("task", "create_key").await;
    let task = api.get("tasks").await.ok()["tasks"][0].clone();
    assert_eq!(task["id"], announced["id"]);
    let next = api.post(&path_of(&task), phone.answer(&task).await).await.ok();
    assert_eq!(phone.work(api, next).await["credentials"][0]["unused_copies"], 2);

    for task in api.get("tasks").await.ok()["tasks"].as_array().unwrap() {
        assert!(task["type"] == "delete_key" && first_keys.iter().any(|key| task["key_id"] == *key));
        phone.keys.remove(text(&task["key_id"]));
        assert_eq!(api.send("POST", &path_of(task), "").await.status(), 204);
    }
    assert_eq!(phone.keys.len(), 2);
    api.send("DELETE", &format!("credentials/{}", text(&held["id"])), "").await;
    assert_eq!(api.get("tasks").await.ok()["tasks"].as_array().unwrap().len(), 2);

    holding(&served, &mut phone, json!({})).await;
    let gone = api.send("DELETE", "/v1/wallets/default", "").await.ok();
    assert_eq!(gone["delete_keys"].as_array().unwrap().len(), phone.keys.len());
    assert_eq!(api.tenant("default").await.get("tasks").await.ok()["tasks"], json!([]));
}

#[tokio::test]
async fn a_flow_that_waits_for_the_app_can_be_cancelled() {
    let (served, _) = served().await;
    let waiting = served.issue(json!({})).await;
    assert_eq!(served.api.send("DELETE", &format!("issuances/{}", text(&waiting["id"])), "").await.status(), 204);
    assert_eq!(served.api.get("tasks").await.ok()["tasks"], json!([]));
}

#[tokio::test]
async fn another_selection_withdraws_the_task_of_the_first() {
    let (served, mut phone) = served().await;
    let mut choices = Vec::new();
    for age in [true, false] {
        let held = holding(&served, &mut phone, json!({"claims": {"age_over_18": age}})).await;
        choices.push(json!({"selection": [{"query": "person", "credential": held["id"]}]}));
    }
    let (request, flow) = served.asked("dc+sd-jwt").await;
    let approve = async |choice: &Value| served.api.post(&format!("{flow}/approve"), choice.clone()).await.ok();
    let first = approve(&choices[0]).await["tasks"][0].clone();
    assert_eq!(approve(&choices[0]).await["tasks"][0], first);
    let second = approve(&choices[1]).await;
    served.api.post(&path_of(&first), phone.answer(&first).await).await.fails(404, "task_not_found");
    assert_eq!(phone.work(&served.api, second).await["state"], "presented");
    assert_eq!(served.sandbox.claims(&request).await["age_over_18"], false);
}

#[tokio::test]
async fn a_policy_waits_for_the_app_also_after_the_wallet_has_left_it() {
    let policy = "[[present]]\nverifier = 'x509_san_dns:127.0.0.1'\nclaims = ['age_over_18']";
    let agent = holdfast::Agent::new(Default::default());
    let served = served_with(Location::Memory, config(), |options| options.agent = Some(agent.clone())).await;
    let offer = served.sandbox.offer(json!({})).await;
    let mut phone = Phone::default();
    let policy = format!("{policy}\n[[accept]]\nissuer = '{}'", offer.issuer.unwrap());
    agent.set_policy(holdfast::Policy::parse(&policy, "policy.toml").unwrap());
    phone.work(&served.api, served.api.post("scan", json!({"link": offer.link})).await.ok()).await;

    served.api.send("PUT", "/v1/wallets/default", "{}").await.ok();
    let approve = format!("{}/approve", served.asked("dc+sd-jwt").await.1);
    assert_eq!(phone.work(&served.api, served.api.post(&approve, json!({})).await.ok()).await["state"], "presented");
}
