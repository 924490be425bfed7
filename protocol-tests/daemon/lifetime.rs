//! Locking, stopping and starting again.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use holdfast::{Holdfast, Location, Secret};
use serde_json::{Value, json};

use super::{Client, Gate, Served, start, text};
use crate::support::{Home, KEY, Run, Sandbox, TestClock, config, dcql};

/// `holdfast serve`, killed when it is dropped.
struct Process {
    child: Child,
    started: Value,
}

impl Process {
    fn start(command: &mut Command) -> Self {
        command.args(["--listen", "127.0.0.1:0", "--json", "--allow-http"]).env("HOLDFAST_LOG", "debug");
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self { child, started: serde_json::from_str(&line).unwrap() }
    }

    fn client(&self, token: &str) -> Client {
        Client::new(text(&self.started["address"])).with_token(Some(token.trim()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn a_lock_ends_streams_and_calls_until_the_right_secret_comes() {
    let clock = Arc::<TestClock>::default();
    let mut config = config();
    config.clock = clock.clone();
    let served = Served::with(Location::Memory, config, |_| {}).await;
    let (_, flow) = served.offered(json!({})).await;
    let api = &served.api;
    let tenant = api.tenant("erika").await;
    let mut events = api.events().await;
    api.post("/v1/unlock", json!({"key": hex::encode([8; 32])})).await.fails(403, "wrong_secret");
    assert_eq!(api.post("/v1/lock", json!({})).await.ok()["locked"], true);
    // Every unlocked store and wallet holds the clock. Only ours and the configuration's are left.
    assert_eq!(Arc::strong_count(&clock), 2);
    assert_eq!(events.next().await, None);
    api.get(&flow).await.fails(423, "locked");
    tenant.get("credentials").await.fails(423, "locked");
    api.post("/v1/unlock", json!({"key": hex::encode([8; 32])})).await.fails(403, "wrong_secret");
    assert_eq!(api.get("/v1/status").await.ok()["locked"], true);

    api.post("/v1/unlock", json!({"key": hex::encode(KEY)})).await.ok();
    tenant.get("credentials").await.ok();
    assert_eq!(api.post(&format!("{flow}/accept"), json!({})).await.ok()["state"], "issued");
}

#[tokio::test]
async fn a_shutdown_lets_a_call_finish_and_releases_the_store() {
    let folder = tempfile::tempdir().unwrap();
    let (gate, gated) = Gate::at("token");
    let location = || Location::Folder(folder.path().join("store"));
    let served = Served::with(location(), gated, |_| {}).await;
    let path = format!("{}/accept", served.offered(json!({})).await.1);
    let mut events = served.api.events().await;
    let stop = async {
        gate.reached().await;
        served.daemon.shutdown().await;
    };
    let let_go = async {
        while events.next().await.is_some() {}
        gate.opened.notify_one();
    };
    let (accepted, (), ()) = tokio::join!(served.api.post(&path, json!({})), stop, let_go);
    assert_eq!(accepted.ok()["state"], "issued");
    Holdfast::open(location(), &Secret::key(KEY), config()).await.unwrap();
}

#[tokio::test]
async fn a_flow_that_was_cut_short_is_finished_by_the_next_daemon_and_an_idle_one_expires() {
    let folder = tempfile::tempdir().unwrap();
    let (gate, gated) = Gate::at("credential");
    let location = || Location::Folder(folder.path().join("store"));
    let served = Served::with(location(), gated, |options| options.limits.grace = Default::default()).await;
    let (offer, flow) = served.offered(json!({})).await;
    let (_, idle) = served.offered(json!({})).await;
    let lock = async {
        gate.reached().await;
        served.api.post("/v1/lock", json!({})).await.ok();
    };
    let path = format!("{flow}/accept");
    tokio::join!(served.api.post(&path, json!({})), lock).0.fails(423, "locked");
    served.daemon.shutdown().await;

    let clock = Arc::<TestClock>::default();
    let mut config = config();
    config.clock = clock.clone();
    let (_daemon, api) = start(location(), config, |_| {}).await;
    assert_eq!(api.get(&flow).await.ok()["state"], "interrupted");
    assert_eq!(api.post(&format!("{flow}/resume"), json!({})).await.ok()["state"], "issued");
    assert_eq!(served.sandbox.counts(&offer).await["token_requests"], 1);

    let mut events = api.events().await;
    clock.advance(3601);
    events.until("issuance", "forgotten").await;
    api.get(&idle).await.fails(404, "flow_not_found");
}

#[tokio::test]
async fn flows_outlive_a_killed_process() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    let serve =
        |flags: &[&str]| Process::start(home.command(&["serve"]).args(flags).env("HOLDFAST_API_TOKEN", "given"));
    let first = serve(&[]);
    let api = first.client("given");
    let mut flows = Vec::new();
    for spec in [json!({}), json!({"deferred": 3, "formats": ["mso_mdoc"]})] {
        let flow = api.post("scan", json!({"link": sandbox.offer(spec).await.link})).await.ok();
        flows.push(format!("issuances/{}", text(&flow["id"])));
        api.post(&format!("issuances/{}/accept", text(&flow["id"])), json!({})).await.ok();
    }
    let request = sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
    let asked = api.post("scan", json!({"link": request.link})).await.ok();
    drop(first);

    let second = serve(&["--locked"]);
    let api = second.client("given");
    api.get("credentials").await.fails(423, "locked");
    api.post("/v1/unlock", json!({"key": hex::encode(KEY)})).await.ok();
    let mut events = api.events().await;
    if api.get(&flows[1]).await.ok()["state"] != "issued" {
        events.until("issuance", "issued").await;
    }
    api.post(&format!("presentations/{}/approve", text(&asked["id"])), json!({})).await.ok();
    assert_eq!(sandbox.claims(&request).await["age_over_18"], true);
    assert_eq!(api.get("credentials").await.ok()["total"], 2);
}

#[cfg(unix)]
#[tokio::test]
async fn the_command_makes_a_private_token_logs_no_secret_and_stops_on_a_signal() {
    use std::os::unix::fs::PermissionsExt;

    let home = Home::new();
    let sandbox = Sandbox::start();
    let mut tokens = Vec::new();
    for signal in ["TERM", "INT"] {
        let mut process = Process::start(&mut home.command(&["serve", "--wallet", "erika"]));
        let file = text(&process.started["token_file"]);
        assert_eq!(std::fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
        let token = std::fs::read_to_string(file).unwrap();
        let api = process.client(&token).on("erika");
        let flow = api.post("scan", json!({"link": sandbox.offer(json!({})).await.link})).await.ok();
        api.post(&format!("issuances/{}/accept", text(&flow["id"])), json!({"tx_code": 4711})).await;

        let beside = home.ok(&["list", "--wallet", "erika"]);
        assert_eq!(beside["credentials"], api.get("credentials").await.ok()["credentials"]);

        let _stream = api.events().await;
        Command::new("sh").args(["-c", &format!("kill -{signal} {}", process.child.id())]).status().unwrap();
        assert_eq!(process.child.wait().unwrap().code(), Some(0));
        let mut log = String::new();
        process.child.stderr.take().unwrap().read_to_string(&mut log).unwrap();
        assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()) && log.contains(r#""accept""#));
        assert!(["erika", token.trim(), text(&flow["id"])].iter().all(|secret| !log.contains(secret)), "{log}");
        tokens.push(token);
    }
    assert_eq!(tokens[0], tokens[1]);
    home.ok(&["list"]);
}

#[test]
fn the_command_refuses_to_start_without_a_secret_or_in_the_clear() {
    let home = Home::new();
    let no_secret = Run::of(home.command(&["serve", "--json", "--listen", "0"]).env_remove("HOLDFAST_KEY_FILE"));
    assert_eq!(no_secret.failure().1, "secret_required");
    // A documentation address, which no interface has.
    assert_eq!(home.run(&["serve", "--listen", "192.0.2.1:0"]).failure(), (1, "tls_required".into()));
}
