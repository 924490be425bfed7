//! Kills and failing disks lose nothing that was acknowledged.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::Stdio;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use holdfast::{
    AcceptOptions, Change, CredentialFilter, Engine, Error, ErrorKind, HistoryEvent, Holdfast, Location, Secret,
};
use serde_json::{Value, json};

use crate::support::{Harness, Home, KEY, Sandbox, config, dcql};

/// Per kind of command, so at least 210 in all.
const KILLS: usize = 70;

/// Runs commands, and kills each at a seeded random point of the time that one takes.
struct Killer {
    home: Home,
    seed: u64,
    whole: Option<Duration>,
    kills: usize,
}

impl Killer {
    fn new(home: Home) -> Self {
        Self { home, seed: 0x9e37_79b9_7f4a_7c15, whole: None, kills: 0 }
    }

    /// The result, if the command printed one before it died.
    fn run(&mut self, arguments: &[&str]) -> Option<Value> {
        let started = Instant::now();
        let mut command = self.home.command(arguments);
        let mut process = command.args(["--json", "--allow-http"]).stdout(Stdio::piped()).spawn().unwrap();
        self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        // Now and then one runs to its end, which measures the time anew.
        let fraction = (self.seed >> 40) as f64 / f64::from(1 << 24) * 1.1;
        if let Some(whole) = self.whole.filter(|_| fraction < 1.0) {
            std::thread::sleep(whole.mul_f64(fraction));
            process.kill().unwrap();
        }
        let output = process.wait_with_output().unwrap();
        match output.status.code() {
            None => self.kills += 1,
            Some(status) => {
                assert_eq!(status, 0, "{}", String::from_utf8_lossy(&output.stdout));
                self.whole = Some(started.elapsed());
            }
        }
        serde_json::from_slice(&output.stdout).ok()
    }

    async fn open(&self, key: [u8; 32]) -> holdfast::Result<Holdfast> {
        Holdfast::open(Location::Folder(self.home.store()), &Secret::key(key), config()).await
    }
}

#[tokio::test]
async fn kills_during_issuance_lose_no_credential_and_no_key() {
    let sandbox = Sandbox::start();
    let mut killer = Killer::new(Home::trusting(&sandbox));
    let mut acknowledged = Vec::new();
    let mut offers = Vec::new();
    while killer.kills < KILLS {
        let offer = sandbox.offer(json!({"status": false})).await;
        acknowledged
            .extend(killer.run(&["accept", "--yes", &offer.link]).map(|result| result["credentials"][0]["id"].clone()));
        offers.push(offer);
    }
    // A flow that died between the token response and its commit has lost its code, and fails here.
    killer.home.run(&["resume"]);
    killer.home.ok(&["check"]);
    let held = killer.home.ok(&["list"])["credentials"].as_array().unwrap().clone();
    assert!(acknowledged.iter().all(|id| held.iter().any(|credential| credential["id"] == *id)));
    let mut asked = 0;
    for offer in &offers {
        asked += usize::from(sandbox.counts(offer).await["credential_requests"] != 0);
    }
    assert_eq!(held.len(), asked, "once a credential request has left, the flow can be finished");

    let wallet = killer.open(KEY).await.unwrap().wallet("default").await.unwrap();
    for credential in held {
        let request = sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
        let flow = wallet.start_presentation(&request.link).await.unwrap();
        let choice = holdfast::Choice::new("person", credential["id"].as_str().unwrap());
        wallet.approve(&flow.id, Some(&[choice])).await.unwrap();
        sandbox.claims(&request).await;
    }
}

#[tokio::test]
async fn kills_during_presentation_reuse_no_copy_and_hide_nothing_from_the_history() {
    let sandbox = Sandbox::start();
    let mut killer = Killer::new(Home::trusting(&sandbox));
    let mut keys = Vec::new();
    let mut runs = 0;
    while killer.kills < KILLS {
        if runs % 10 == 0 {
            killer.home.ok(&["accept", "--yes", &sandbox.offer(json!({"batch": 10, "status": false})).await.link]);
        }
        runs += 1;
        let request = sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
        let acknowledged = killer.run(&["present", "--yes", &request.link]).is_some();
        if acknowledged || sandbox.result(&request).await["verified"] == true {
            keys.push(sandbox.claims(&request).await["cnf"]["jwk"]["x"].to_string());
        }
    }
    killer.home.ok(&["check"]);
    assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), keys.len());
    let history = killer.home.ok(&["history"]);
    assert!(
        history["history"].as_array().unwrap().iter().filter(|entry| entry["event"] == "presented").count()
            >= keys.len()
    );
}

#[tokio::test]
async fn after_a_kill_during_rekey_exactly_one_secret_opens_everything() {
    let sandbox = Sandbox::start();
    let mut killer = Killer::new(Home::trusting(&sandbox));
    killer.home.ok(&["accept", "--yes", &sandbox.offer(json!({"formats": ["dc+sd-jwt", "mso_mdoc"]})).await.link]);
    let records = killer.home.ok(&["check"])["records"].clone();
    let mut current = KEY;
    while killer.kills < KILLS {
        let next = current.map(|byte| byte.wrapping_add(1));
        let file = killer.home.write("next", next);
        let acknowledged = killer.run(&["rekey", "--new-key-file", &file]).is_some();
        let opens = async |key| match killer.open(key).await {
            Ok(holdfast) => json!(holdfast.check().await.unwrap().records) == records || panic!("records were lost"),
            Err(error) => error.code() != "wrong_secret" && panic!("{error}"),
        };
        let old = opens(current).await;
        let new = opens(next).await;
        assert!(old != new && (new || !acknowledged));
        current = if new { next } else { current };
        killer.home.write("key", current);
    }
}

/// An engine whose commit number `failing` fails, before or after it has been applied.
#[derive(Default)]
pub struct Disk {
    rows: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    failing: AtomicI64,
    is_applied: bool,
}

#[async_trait]
impl Engine for Disk {
    async fn get(&self, keys: &[Vec<u8>]) -> holdfast::Result<Vec<Option<Vec<u8>>>> {
        let rows = self.rows.lock().unwrap();
        Ok(keys.iter().map(|key| rows.get(key).cloned()).collect())
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> holdfast::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(self
            .rows
            .lock()
            .unwrap()
            .range(range)
            .take(limit)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    async fn commit(&self, change: Change) -> holdfast::Result<bool> {
        let fails = self.failing.fetch_sub(1, Ordering::Relaxed) == 1;
        let mut rows = self.rows.lock().unwrap();
        let holds = change.expect.iter().all(|(key, value)| rows.get(key) == value.as_ref());
        if holds && (!fails || self.is_applied) {
            rows.retain(|key, _| !change.clear.iter().any(|range| range.contains(key)));
            for (key, value) in change.writes {
                match value {
                    Some(value) => rows.insert(key, value),
                    None => rows.remove(&key),
                };
            }
        }
        if fails { Err(Error::new(ErrorKind::Storage, "store_failed", "the disk is full")) } else { Ok(holds) }
    }
}

#[tokio::test]
async fn whichever_write_or_sync_fails_one_code_gives_one_credential_and_nothing_leaves_unrecorded() {
    for (failing, is_applied) in (1..=7).flat_map(|commit| [(commit, false), (commit, true)]) {
        let disk = Arc::new(Disk { is_applied, ..Disk::default() });
        let harness = Harness::at(Location::Custom(disk.clone()), config()).await;
        let (offer, id) = harness.offered(json!({"status": false})).await;
        disk.failing.store(failing, Ordering::Relaxed);
        harness.wallet.accept(&id, AcceptOptions::default()).await.unwrap();
        assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 1);

        let request = harness.sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
        let presented =
            async { harness.wallet.approve(&harness.wallet.start_presentation(&request.link).await?.id, None).await }
                .await;
        assert!(disk.failing.load(Ordering::Relaxed) <= 0, "commit {failing} was reached");
        let sent = harness.sandbox.result(&request).await["responses"] == 1;
        assert_eq!(
            presented.map(drop).map_err(|error| error.kind()),
            if sent { Ok(()) } else { Err(ErrorKind::Storage) }
        );
        assert!(!sent || harness.wallet.history(None, 1).await.unwrap()[0].event == HistoryEvent::Presented);
        assert_eq!(harness.wallet.credentials(&CredentialFilter::default()).await.unwrap().total, 1);
        harness.holdfast.check().await.unwrap();
    }
}
