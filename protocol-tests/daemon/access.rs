//! Who is let in, and how much they may ask.

use futures_util::future::join_all;
use holdfast::{Daemon, DaemonOptions, Location, WalletSettings};
use serde_json::{Value, json};

use super::client::exchange;
use super::{ADMIN, Client, Served, start, text};
use crate::support::{Sandbox, config, open};

/// Each operation's method, its path for the wallet `default`, and its description.
async fn operations(api: &Client) -> Vec<(String, String, &'static Value)> {
    let mut all = Vec::new();
    for (path, methods) in api.document().await["paths"].as_object().unwrap() {
        let path = path.replace("{name}", "default").replace("{id}", "x").replace("{kind}", "logo");
        all.extend(methods.as_object().unwrap().iter().map(|(method, it)| (method.to_uppercase(), path.clone(), it)));
    }
    all
}

#[tokio::test]
async fn every_route_but_two_refuses_a_missing_wrong_or_other_wallets_token() {
    let (_daemon, api) = start(Location::Memory, config(), |_| {}).await;
    let other = api.tenant("other").await;
    let mut operations = operations(&api).await;
    for public in ["/healthz", "/openapi.json"] {
        api.with_token(None).get(public).await.ok();
        operations.retain(|(_, path, _)| path != public);
    }
    assert!(operations.len() > 40);
    for (method, path, _) in &operations {
        for token in [None, Some(""), Some("admin-toke"), Some("admin-token2"), Some("hfw_unknown")] {
            let reply = api.with_token(token).send(method, path, "").await;
            reply.fails(401, "unauthorized");
            assert_eq!(reply.header("www-authenticate"), "Bearer");
        }
        other.send(method, path, "").await.fails(403, "forbidden");
    }
    other.on("missing").get("credentials").await.fails(403, "forbidden");

    api.send("POST", "/v1/lock", "").await.ok();
    for (method, path, _) in &operations {
        api.with_token(Some("wrong")).send(method, path, "").await.fails(401, "unauthorized");
        assert!(matches!(other.send(method, path, "").await.status(), 401 | 423), "{method} {path}");
    }
}

#[tokio::test]
async fn a_wallets_own_token_administers_nothing() {
    let (_daemon, api) = start(Location::Memory, config(), |_| {}).await;
    let own = api.with_token(api.post("tokens", json!({})).await.ok()["token"].as_str());
    let mut refused = Vec::new();
    for (method, path, operation) in operations(&api).await {
        if !path.ends_with("/events") && own.send(&method, &path, "").await.status() == 403 {
            assert_eq!(operation["security"], json!([{"adminToken": []}]));
            refused.push(text(&operation["operationId"]));
        }
    }
    refused.sort_unstable();
    let expected = "backup createToken createWallet deleteWallet listTokens listWallets lock metrics putWallet \
                    restore revokeToken status unlock";
    assert_eq!(refused.join(" "), expected);
}

#[tokio::test]
async fn a_token_ends_when_it_is_revoked_or_its_wallet_is_deleted_by_any_means() {
    let holdfast = open(Location::Memory, config()).await;
    let daemon = Daemon::start(&holdfast, DaemonOptions::new(ADMIN)).await.unwrap();
    let api = Client::new(daemon.address());
    let erika = api.tenant("erika").await;
    let max = api.tenant("max").await;
    let eva = api.tenant("eva").await;

    let mut events = erika.events().await;
    let listed = api.on("erika").get("tokens").await;
    assert!(!listed.text().contains("hfw_"));
    let path = format!("tokens/{}", text(&listed.ok()["tokens"][0]["id"]));
    api.on("max").send("DELETE", &path, "").await.fails(404, "token_not_found");
    assert_eq!(api.on("erika").send("DELETE", &path, "").await.status(), 204);
    erika.get("credentials").await.fails(401, "unauthorized");
    let sandbox = Sandbox::start();
    api.on("erika").post("scan", json!({"link": sandbox.offer(json!({})).await.link})).await.ok();
    assert_eq!(events.next().await, None);

    api.send("DELETE", "/v1/wallets/max", "").await.ok();
    holdfast.delete_wallet("eva").await.unwrap();
    for (name, former) in [("max", max), ("eva", eva)] {
        holdfast.create_wallet(name, WalletSettings::default()).await.unwrap();
        former.get("credentials").await.fails(401, "unauthorized");
    }
    api.send("POST", "/v1/lock", "").await.fails(409, "not_lockable");
}

#[tokio::test]
async fn only_known_hosts_and_origins_are_answered() {
    let (_plain, api) = start(Location::Memory, config(), |_| {}).await;
    for host in ["rebound.example", "localhost.example", "127.0.0.1.example", "rebound.example@localhost", "192.0.2.1"]
    {
        api.with_header("host", host).get("/healthz").await.fails(403, "host_not_allowed");
    }
    for host in ["localhost", "LOCALHOST:1", "[::1]:7420"] {
        api.with_header("host", host).get("credentials").await.ok();
    }
    assert!(exchange(api.connect().await, "GET /healthz HTTP/1.0\r\n\r\n").await.contains("host_not_allowed"));
    let page = api.with_header("origin", "https://app.example");
    assert_eq!(page.get("credentials").await.header("access-control-allow-origin"), "");
    page.send("OPTIONS", "credentials", "").await.fails(405, "method_not_allowed");

    let (_open, api) = start(Location::Memory, config(), |options| {
        options.allowed_hosts.push("Wallet.example".into());
        options.cors_origins.push("https://app.example".into());
    })
    .await;
    api.with_header("host", "wallet.example:443").get("credentials").await.ok();
    let page = api.with_header("origin", "https://app.example").with_token(None);
    let preflight = page.send("OPTIONS", "credentials", "").await;
    assert_eq!((preflight.status(), preflight.header("access-control-allow-origin")), (204, "https://app.example"));
    page.get("credentials").await.fails(401, "unauthorized");
    let stranger = api.with_header("origin", "https://app.example.net");
    assert_eq!(stranger.get("credentials").await.header("access-control-allow-origin"), "");
}

#[tokio::test]
async fn every_mistake_is_a_problem_document() {
    let (_daemon, api) = start(Location::Memory, config(), |_| {}).await;
    api.get("/nothing").await.fails(404, "route_not_found");
    let reply = api.send("PATCH", "credentials", "").await;
    reply.fails(405, "method_not_allowed");
    assert_eq!((reply.header("allow"), reply.header("cache-control")), ("GET,HEAD,POST", "no-store"));
    api.on("%ff").get("credentials").await.fails(404, "wallet_not_found");
    api.get("credentials?limit=many").await.fails(400, "invalid_parameter");
    api.send("POST", "issuances", "{").await.fails(400, "invalid_json");
    api.send("POST", "presentations", "").await.fails(400, "invalid_body");
    api.send("POST", "issuances/x/accept", "").await.fails(404, "flow_not_found");
    api.post("scan", json!({"link": "hello"})).await.fails(400, "unknown_input");
    api.post("/v1/wallets", json!({"name": "a", "keyProvider": "outside"})).await.fails(400, "invalid_body");
    api.post("/v1/wallets", json!({"name": "a", "key_provider": "none"})).await.fails(422, "key_provider_missing");
    api.post("/v1/wallets", json!({"name": "default"})).await.fails(409, "wallet_exists");
}

#[tokio::test]
async fn bodies_flows_and_streams_are_limited() {
    let served = Served::with(Location::Memory, config(), |options| {
        options.limits.body_bytes = 4096;
        options.limits.open_flows = 2;
        options.limits.event_streams = 1;
    })
    .await;
    let api = &served.api;
    let announced = api.head("POST", "scan", "connection: close\r\ncontent-length: 4097\r\n");
    let chunked = api.head("POST", "scan", "connection: close\r\ntransfer-encoding: chunked\r\n");
    for request in [announced, format!("{chunked}1001\r\n{}\r\n", " ".repeat(4097))] {
        assert!(exchange(api.connect().await, &request).await.starts_with("HTTP/1.1 413"));
    }

    let (_, issuance) = served.offered(json!({})).await;
    let (_, presentation) = served.asked("dc+sd-jwt").await;
    let another = json!({"link": served.sandbox.offer(json!({})).await.link});
    api.post("scan", another.clone()).await.fails(429, "too_many_flows");
    api.tenant("other").await.post("scan", another).await.ok();
    api.post(&format!("{issuance}/accept"), json!({})).await.ok();
    api.post(&format!("{presentation}/decline"), json!({})).await.ok();
    let offers = join_all((0..6).map(|_| served.sandbox.offer(json!({})))).await;
    let burst = join_all(offers.iter().map(|offer| api.post("scan", json!({"link": offer.link})))).await;
    assert!((1..=2).contains(&burst.iter().filter(|reply| reply.status() == 200).count()));

    let _stream = api.events().await;
    api.get("events").await.fails(429, "too_many_streams");
}

#[tokio::test]
async fn metrics_count_operations_and_name_nobody() {
    let (_daemon, api) = start(Location::Memory, config(), |_| {}).await;
    api.tenant("erika").await.get("credentials/3fa9").await.fails(404, "credential_not_found");
    api.get("/erika").await;
    let metrics = api.get("/metrics").await;
    for line in [
        r#"holdfast_requests_total{operation="getCredential",status="404"} 1"#,
        r#"holdfast_request_duration_seconds_bucket{operation="createToken",le="+Inf"} 1"#,
        "holdfast_locked 0",
    ] {
        assert!(metrics.text().lines().any(|given| given == line), "{}", metrics.text());
    }
    assert!(!metrics.text().contains("erika") && !metrics.text().contains("3fa9"));
}
