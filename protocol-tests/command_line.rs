//! The command, as a script sees it.

use serde_json::json;

use crate::support::{FORMATS, Home, Run, Sandbox, dcql};

fn failure(status: i32, code: &str) -> (i32, String) {
    (status, code.to_owned())
}

#[test]
fn the_demo_shows_what_was_shared_and_withheld_and_leaves_nothing() {
    let home = Home::new();
    let shown = Run::of(&mut home.command(&["demo"])).out;
    assert!(shown.lines().any(|line| line.contains("Withheld") && line.contains("birth_date")), "{shown}");
    for format in FORMATS {
        assert_eq!(home.ok(&["demo", "--format", format])["verifier"]["verified"], true);
    }
    assert!(!home.store().exists());
}

#[tokio::test]
async fn without_a_terminal_nothing_happens_unasked() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    let offer = sandbox.offer(json!({"tx_code": true})).await;
    assert_eq!(home.run(&["accept", &offer.link]).failure(), failure(3, "consent_required"));
    assert_eq!(home.run(&["accept", "--yes", &offer.link]).failure(), failure(3, "tx_code_required"));
    assert_eq!(sandbox.counts(&offer).await["token_requests"], 0);
    home.ok(&["accept", "--yes", &offer.link, "--tx-code", offer.tx_code.as_ref().unwrap()]);

    let request = sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
    assert_eq!(home.run(&["present", &request.link]).failure(), failure(3, "consent_required"));
    assert_eq!(home.ok(&["present", "--dry-run", &request.link])["consent"]["satisfied"], true);
    assert_eq!(sandbox.result(&request).await["responses"], 0);
    assert_eq!(home.ok(&["present", "--yes", &request.link])["disclosed"][0]["claims"], json!([["age_over_18"]]));
}

#[tokio::test]
async fn a_login_and_a_deferral_go_on_in_a_later_run() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let offer = sandbox.offer(json!({"grant": "authorization_code", "deferred": 2})).await;
    let stopped = home.run(&["accept", "--yes", &offer.link]);
    assert_eq!(stopped.failure(), failure(3, "login_required"));
    let visit = http::Request::get(stopped.json()["authorization_url"].as_str().unwrap()).body(Default::default());
    let answer = crate::support::http(visit.unwrap()).await.unwrap();
    let back = ["resume", "--wait=0", answer.headers()["location"].to_str().unwrap()];
    let deferred = home.ok(&back);
    assert_eq!(deferred["flows"][0]["state"], "deferred");
    assert_eq!(home.ok(&["resume"])["credentials"][0]["trust"]["state"], "untrusted");
    assert_eq!(home.ok(&back)["flows"][0]["state"], "issued");
}

#[tokio::test]
async fn a_secret_is_required_and_an_open_store_is_shared() {
    let home = Home::new();
    let with = |passphrase: &str| {
        Run::of(
            home.command(&["list", "--json"]).env_remove("HOLDFAST_KEY_FILE").env("HOLDFAST_PASSPHRASE", passphrase),
        )
    };
    assert_eq!(with("").failure(), failure(1, "secret_required"));
    assert!(!home.store().exists());
    assert_eq!((with("Caf\u{e9}").status, with("Cafe\u{301}").status), (0, 0));
    assert_eq!(with("Cafe").failure(), failure(1, "wrong_secret"));

    let home = Home::new();
    let open = crate::support::open(holdfast::Location::Folder(home.store()), crate::support::config()).await;
    open.wallet_or_new("theirs").await.unwrap();
    assert_eq!(home.ok(&["wallets"])["wallets"], json!(["theirs"]));
}

#[tokio::test]
async fn failures_are_one_document_with_a_party_and_a_step() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let offer = sandbox.offer(json!({})).await.link;
    let guarded = Run::of(&mut home.command(&["--json", "accept", "--yes", &offer]));
    assert_eq!(guarded.status, 1);
    assert!(guarded.json()["error"]["message"].as_str().unwrap().contains("--allow-http"));

    let mixed_up = home.run(&["present", &offer]).json()["error"].clone();
    assert_eq!((&mixed_up["party"], &mixed_up["step"]), (&json!("user"), &json!("input")));
    assert!(mixed_up["message"].as_str().unwrap().contains("holdfast accept"));
    assert_eq!(home.run(&["accept"]).failure(), failure(2, "usage"));
    assert_eq!(home.run(&["import", "missing.txt"]).failure(), failure(1, "unreadable_file"));
    assert_eq!(home.run(&["show", "ffff"]).failure(), failure(1, "credential_not_found"));

    home.ok(&["accept", "--yes", &offer]);
    let spent = home.run(&["accept", "--yes", &offer]).json()["error"].clone();
    assert_eq!((&spent["step"], &spent["peer"]["error"]), (&json!("token"), &json!("invalid_grant")));
}

#[tokio::test]
async fn a_credential_can_be_exported_verified_inspected_and_deleted() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    let offer = sandbox.offer(json!({"formats": FORMATS, "name": "Bank\u{1b}[2J"})).await;
    assert_eq!(
        home.ok(&["inspect", &offer.link])["offer"]["credential_configuration_ids"].as_array().unwrap().len(),
        5
    );
    for credential in home.ok(&["accept", "--yes", &offer.link])["credentials"].as_array().unwrap() {
        let id = &credential["id"].as_str().unwrap()[..10];
        let card = Run::of(&mut home.command(&["show", id])).out;
        assert!(card.contains("family_name") && !card.contains('\u{1b}'));
        let file = home.write("exported", Run::of(&mut home.command(&["export", id])).out);
        assert_eq!(home.ok(&["inspect", &file])["credential"]["format"], credential["format"]);
        assert_eq!(home.ok(&["verify", &file])["valid"], true);
        let offline = home.ok(&["verify", "--offline", &file]);
        assert_eq!(offline["checks"].as_array().unwrap().last().unwrap()["outcome"], "unknown");
        let late = home.run(&["verify", "--at", "2999-01-01", &file]);
        assert_eq!((late.status, &late.json()["valid"]), (1, &json!(false)));
        assert_eq!(home.run(&["verify", "--profile", "web5", &file]).json()["valid"], false);
        home.ok(&["delete", id]);
    }
    assert_eq!(home.ok(&["list"])["credentials"], json!([]));
}

#[tokio::test]
async fn a_backup_overwrites_nothing_silently() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    let file = home.path("wallet.backup");
    assert_eq!(home.run(&["backup", &file, "--wallet", "mistyped"]).failure(), failure(1, "wallet_not_found"));
    home.ok(&["backup", &file]);
    assert_eq!(home.run(&["backup", &file]).failure(), failure(1, "file_exists"));
    assert_eq!(home.run(&["restore", &file]).failure(), failure(1, "wallet_not_empty"));
    let fresh = Home::new();
    assert_eq!(fresh.run(&["check"]).failure(), failure(1, "store_not_found"));
    fresh.ok(&["list"]);
    fresh.ok(&["restore", &file]);
    let anchors = home.ok(&["trust", "list"]);
    assert_eq!(fresh.ok(&["trust", "list"]), anchors);

    let with_own = |arguments: &[&str]| Run::of(home.command(arguments).env("HOLDFAST_BACKUP_PASSPHRASE", "its own"));
    assert_eq!(with_own(&["backup", "--force", &file]).status, 0);
    home.ok(&["trust", "remove", anchors["anchors"][0]["fingerprint"].as_str().unwrap()]);
    assert_eq!(home.ok(&["trust", "list"])["anchors"], json!([]));
    assert!(home.run(&["restore", "--force", &file]).out.contains("HOLDFAST_BACKUP_PASSPHRASE"));
    assert_eq!(with_own(&["restore", "--force", &file]).status, 0);
    assert_eq!(home.ok(&["trust", "list"]), anchors);
}

#[tokio::test]
async fn the_probe_writes_its_reports_and_a_baseline_excuses() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let probe = async |more: &[&str]| {
        home.run(&[&["probe", &sandbox.offer(json!({})).await.link, "--profile", "haip"], more].concat())
    };
    let junit = home.path("report.xml");
    let html = home.path("report.html");
    let first = probe(&["--junit", &junit, "--html", &html]).await;
    assert_eq!(first.status, 1);
    assert!(std::fs::read_to_string(junit).unwrap().contains("<failure"));
    assert!(std::fs::read_to_string(html).unwrap().contains("haip."));
    assert_eq!(probe(&["--baseline", &home.write("baseline.json", &first.out)]).await.status, 0);
}

#[tokio::test]
async fn a_trace_holds_the_exchanges_and_no_claim() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    home.ok(&["accept", "--yes", &sandbox.offer(json!({})).await.link, "--trace", &home.path("accept.har")]);
    let trace = std::fs::read_to_string(home.path("accept.har")).unwrap();
    assert!(trace.contains("/token") && trace.contains("given_name") && !trace.contains("Marta"));
}

#[test]
fn a_dry_run_of_the_agent_makes_no_wallet() {
    let home = Home::new();
    let dry_run = ["agent", "--dry-run", "--wallet", "typo", "--policy", &home.write("policy.toml", "")];
    assert_eq!(home.run(&dry_run).failure(), failure(1, "store_not_found"));
    home.ok(&["list"]);
    assert_eq!(home.run(&dry_run).failure(), failure(1, "wallet_not_found"));
}

#[tokio::test]
async fn an_issuers_url_is_enough_to_start() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let issuer = sandbox.offer(json!({})).await.issuer.unwrap();
    let start = ["accept", "--yes", &issuer, "--configuration", "person_sd_jwt"];
    assert_eq!(home.run(&start).failure(), failure(3, "login_required"));
    assert_eq!(home.run(&["resume"]).failure(), failure(3, "login_required"));
    assert_eq!(home.ok(&[&start[..], &["--follow-redirects"]].concat())["credentials"][0]["format"], "dc+sd-jwt");
}

#[tokio::test]
async fn a_browsers_request_needs_its_origin_and_takes_a_selection_with_a_short_id() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let held = home.ok(&["accept", "--yes", &sandbox.offer(json!({})).await.link])["credentials"][0].clone();
    let data = json!({
        "response_type": "vp_token",
        "response_mode": "dc_api",
        "nonce": "a-nonce-of-some-length",
        "dcql_query": dcql("dc+sd-jwt", &["age_over_18"]),
    });
    let request = json!({"protocol": "openid4vp-v1-unsigned", "data": data}).to_string();
    assert_eq!(home.run(&["present", "--yes", &request]).failure(), failure(1, "origin_required"));
    let selection = json!([{"query": "person", "credential": held["id"].as_str().unwrap()[..8]}]).to_string();
    let sent = home.ok(&["present", "--yes", &request, "--origin", "https://shop.example", "--selection", &selection]);
    assert_eq!(sent["disclosed"][0]["credential"], held["id"]);
}

#[tokio::test]
async fn the_view_is_of_the_selection_that_would_be_sent() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    let older = home.ok(&["accept", "--yes", &sandbox.offer(json!({})).await.link])["credentials"][0]["id"].take();
    home.ok(&["accept", "--yes", &sandbox.offer(json!({})).await.link]);
    let mut query = dcql("dc+sd-jwt", &["given_name"]);
    let mut second = dcql("dc+sd-jwt", &["birth_date"])["credentials"][0].take();
    second["id"] = "second".into();
    query["credentials"].as_array_mut().unwrap().push(second);
    let request = sandbox.request(json!({"query": query})).await;
    let uses = ["person", "second"].map(|item| format!("--use={item}={}", older.as_str().unwrap()));
    let view = home.ok(&["present", "--dry-run", &uses[0], &uses[1], &request.link]);
    for disclosure in view["consent"]["disclosures"].as_array().unwrap() {
        let withheld = disclosure["withheld"].to_string();
        assert_eq!(disclosure["credential"], older);
        assert!(
            withheld.contains("family_name") && !withheld.contains("given_name") && !withheld.contains("birth_date")
        );
    }
}

#[tokio::test]
async fn a_credential_of_another_type_is_a_near_miss_when_nothing_is_nearer() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    home.ok(&["accept", "--yes", &sandbox.offer(json!({"type": "urn:example:other"})).await.link]);
    let query = dcql("dc+sd-jwt", &["given_name"]);
    let found = home.ok(&["match", &query.to_string()]);
    assert_eq!(found["near_misses"]["person"][0]["constraint"], "/credentials/0/meta/vct_values");
    let request = sandbox.request(json!({"query": query})).await;
    let view = home.ok(&["present", "--dry-run", &request.link]);
    assert_eq!(view["consent"]["items"][0]["near_misses"], found["near_misses"]["person"]);
}

#[tokio::test]
async fn what_cannot_be_verified_yet_can_be_exported_and_resumed() {
    let sandbox = Sandbox::start();
    let home = Home::new();
    let offer = sandbox.offer(json!({"faults": ["credential.sd_jwt"]})).await;
    let stopped = home.run(&["--strict", "accept", "--yes", &offer.link]).json();
    assert_eq!((&stopped["state"], &stopped["unverified"]), (&json!("interrupted"), &json!(1)), "{stopped}");
    assert_eq!(home.ok(&["list"])["credentials"], json!([]));
    let exported = Run::of(&mut home.command(&["export", stopped["id"].as_str().unwrap()])).out;
    let id = home.ok(&["resume"])["credentials"][0]["id"].take();
    let stored = Run::of(&mut home.command(&["export", id.as_str().unwrap()])).out;
    assert!(exported.starts_with("ey") && stored.starts_with(exported.trim()));
    assert_eq!(sandbox.counts(&offer).await["credential_requests"], 1);
}

#[test]
fn a_text_in_any_script_survives_in_the_error_of_a_file() {
    let home = Home::new();
    let file = home.write("verifiers.json", json!({"client_id": "a", "redirect_uris": "हिंदी ที่นี่"}).to_string());
    assert!(home.run(&["--verifiers", &file, "list"]).out.contains("हिंदी ที่นี่"));
}
