//! Credentials, history, trust and backups through the API.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::{Served, text};
use crate::support::{KEY, dcql};

#[tokio::test]
async fn lists_are_paged_filtered_and_in_the_callers_language() {
    let served = Served::new().await;
    served.issue(json!({"formats": ["dc+sd-jwt", "mso_mdoc", "jwt_vc_json"]})).await;
    let api = &served.api;
    let first = api.get("credentials?limit=2").await.ok();
    let rest = api.get(&format!("credentials?after={}", text(&first["next"]))).await.ok();
    assert_eq!((&first["total"], rest["credentials"].as_array().unwrap().len()), (&json!(3), 1));
    assert_eq!(api.get("credentials?format=dc%2Bsd-jwt&presentable=true").await.ok()["total"], 1);

    let newest = api.get("history?limit=2").await.ok();
    let oldest = api.get(&format!("history?before={}", newest["next"])).await.ok();
    assert_eq!((oldest["history"].as_array().unwrap().len(), &oldest["next"]), (1, &json!(null)));

    let display = async |language, path| {
        api.with_header("accept-language", language).get(path).await.ok()["credentials"][0]["display"].clone()
    };
    let german = display("en;q=0.1, de-CH", "credentials").await;
    assert_ne!(german, display("en", "credentials").await);
    assert_eq!(german, display("en", "credentials?locale=de").await);
}

#[tokio::test]
async fn a_credential_is_shown_matched_refreshed_checked_moved_and_deleted() {
    let served = Served::new().await;
    let (offer, flow) = served.offered(json!({"refresh": true})).await;
    let api = &served.api;
    let id = api.post(&format!("{flow}/accept"), json!({})).await.ok()["credentials"][0]["id"].clone();
    let path = format!("credentials/{}", text(&id));
    assert_eq!(api.get(&path).await.ok()["claims"]["age_over_18"], true);

    let logo = api.get(&format!("{path}/pictures/issuer_logo")).await;
    assert_eq!((logo.header("content-type"), logo.header("x-content-type-options")), ("image/svg+xml", "nosniff"));
    assert!(logo.header("content-security-policy").starts_with("default-src 'none'"));

    let query = dcql("dc+sd-jwt", &["given_name"]);
    for body in [json!({"query": query}), json!({"query": query.to_string()}), json!({"dcql_query": query}), query] {
        assert_eq!(api.post("match", body).await.ok()["matches"]["person"], json!([id]));
    }
    assert_eq!(api.post(&format!("{path}/refresh"), json!({})).await.ok()["credentials"][0]["id"], id);
    assert_eq!(served.sandbox.counts(&offer).await["credentials_issued"], 2);
    assert_eq!(api.post(&format!("{path}/status"), json!({})).await.ok()["state"], "valid");

    let exported = api.get(&format!("{path}/export")).await.ok();
    let other = api.tenant("other").await;
    other.get(&path).await.fails(404, "credential_not_found");
    other.post("trust", json!({"certificates": served.sandbox.anchor, "roles": ["issuer"]})).await.ok();
    assert_eq!(other.post("credentials", exported).await.ok()["credentials"][0]["presentable"], false);
    assert_eq!(other.post("credentials", json!({"credentials": ["e30.e30.AA"]})).await.status() / 100, 4);
    let anchor = format!("trust/{}", text(&other.get("trust").await.ok()["anchors"][0]["fingerprint"]));
    assert_eq!(other.send("DELETE", &anchor, "").await.status(), 204);
    assert_eq!(other.get("trust").await.ok()["anchors"], json!([]));

    assert_eq!(api.send("DELETE", &path, "").await.status(), 204);
    api.get(&path).await.fails(404, "credential_not_found");
}

#[tokio::test]
async fn a_backup_moves_a_wallet_with_its_keys_and_overwrites_nothing_silently() {
    let mut served = Served::new().await;
    served.issue(json!({})).await;
    let key = hex::encode(KEY);
    served.api.post("backup", json!({})).await.fails(400, "secret_required");
    let file = served.api.post("backup", json!({"key": key})).await.0.into_body();
    let backup = BASE64_STANDARD.encode(&file);
    let cut = BASE64_STANDARD.encode(&file[..20]);

    let moved = served.api.on("moved");
    moved.post("restore", json!({"backup": backup, "key": hex::encode([8; 32])})).await.fails(403, "wrong_secret");
    moved.post("restore", json!({"backup": cut, "key": key})).await.fails(400, "invalid_backup");
    moved.get("credentials").await.fails(404, "wallet_not_found");
    assert_eq!(moved.post("restore", json!({"backup": backup, "key": key})).await.ok()["credentials"], 1);
    let former = moved.with_token(moved.post("tokens", json!({})).await.ok()["token"].as_str());
    moved.post("restore", json!({"backup": backup, "key": key})).await.fails(409, "wallet_not_empty");
    former.get("credentials").await.ok();
    moved.post("restore", json!({"backup": backup, "key": key, "replace": true})).await.ok();
    former.get("credentials").await.fails(401, "unauthorized");

    served.api = moved;
    let (request, flow) = served.asked("dc+sd-jwt").await;
    served.api.post(&format!("{flow}/approve"), json!({})).await.ok();
    assert_eq!(served.sandbox.claims(&request).await["age_over_18"], true);
}
