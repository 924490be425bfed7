//! What a shared database does to a presentation: commits that fail, and others that get in between.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use holdfast::{Change, Engine, Error, ErrorKind, Location, PresentationState, Result, Verdict};
use serde_json::json;
use tokio::sync::Notify;

use super::{AGE, SHOP, age, agent, code, decide, logged};
use crate::faults::Disk;
use crate::support::{Harness, config, open};

enum Fate {
    Applied,
    Lost,
    AppliedUnanswered,
    /// It says that it has come, and waits to be let through.
    Held(Arc<(Notify, Notify)>),
}

#[derive(Default)]
struct Database {
    disk: Disk,
    /// Of the next commits.
    fates: Mutex<VecDeque<Fate>>,
    /// Of all that has been read.
    bytes_read: AtomicUsize,
}

#[async_trait]
impl Engine for Database {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let values = self.disk.get(keys).await?;
        self.bytes_read.fetch_add(values.iter().flatten().map(Vec::len).sum(), Ordering::Relaxed);
        Ok(values)
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let entries = self.disk.scan(range, limit).await?;
        self.bytes_read.fetch_add(entries.iter().map(|(_, value)| value.len()).sum(), Ordering::Relaxed);
        Ok(entries)
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        let fate = self.fates.lock().unwrap().pop_front().unwrap_or(Fate::Applied);
        let broken = Err(Error::new(ErrorKind::Storage, "store_failed", "the test broke the connection"));
        match &fate {
            Fate::Lost => return broken,
            Fate::Held(gate) => {
                gate.0.notify_one();
                gate.1.notified().await;
            }
            _ => {}
        }
        let applied = self.disk.commit(change).await;
        if matches!(fate, Fate::AppliedUnanswered) { broken } else { applied }
    }
}

async fn harness() -> (Harness, Arc<Database>) {
    let database = Arc::<Database>::default();
    let harness = Harness::at(Location::Custom(database.clone()), config()).await;
    harness.issue(json!({})).await;
    (harness, database)
}

#[tokio::test]
async fn nothing_leaves_unless_its_audit_entry_is_stored() {
    let (harness, database) = harness().await;
    for policy in [format!("{SHOP}{AGE}"), String::new()] {
        database.fates.lock().unwrap().push_back(Fate::Lost);
        let (request, decision) = decide(&harness, &agent(&policy), age()).await;
        assert_eq!(
            (code(&decision), &harness.sandbox.result(&request).await["responses"]),
            ("store_failed", &json!(0))
        );
    }
    assert_eq!(logged(&harness).await, [Verdict::Failed; 2]);
}

#[tokio::test]
async fn a_presentation_outlasts_an_unanswered_commit_and_a_lost_one() {
    let (harness, database) = harness().await;
    database.fates.lock().unwrap().extend([Fate::AppliedUnanswered, Fate::Lost]);
    let (request, decision) = decide(&harness, &agent(&format!("{SHOP}{AGE}")), age()).await;
    assert_eq!((code(&decision), &harness.sandbox.result(&request).await["responses"]), ("", &json!(1)));
    let stored = harness.wallet.presentation(&decision.entry.flow.unwrap()).await.unwrap();
    assert_eq!(stored.state, PresentationState::Presented);
}

#[tokio::test]
async fn what_another_node_does_meanwhile_counts() {
    let (harness, database) = harness().await;
    let node = open(Location::Custom(database.clone()), config()).await;
    let other = node.wallet("default").await.unwrap();
    let gate = Arc::<(Notify, Notify)>::default();
    let hold = || database.fates.lock().unwrap().push_back(Fate::Held(gate.clone()));

    let (request, flow) = harness.asked(age()["query"].clone()).await;
    hold();
    let (declined, ()) = tokio::join!(harness.wallet.decline(&flow.id), async {
        gate.0.notified().await;
        other.approve(&flow.id, None).await.unwrap();
        gate.1.notify_one();
    });
    assert_eq!(declined.unwrap_err().code(), "wrong_state");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 1);

    // The only copy has served, so this presentation writes nothing to the credential.
    let (request, flow) = harness.asked(age()["query"].clone()).await;
    hold();
    let (approved, ()) = tokio::join!(harness.wallet.approve(&flow.id, None), async {
        gate.0.notified().await;
        other.delete(&flow.consent.as_ref().unwrap().disclosures[0].credential).await.unwrap();
        gate.1.notify_one();
    });
    assert_eq!(approved.unwrap_err().code(), "consent_outdated");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
}

#[tokio::test]
async fn no_credential_is_opened_unless_a_rule_for_the_verifier_covers_its_type() {
    const PORTRAIT_BYTES: usize = 200_000;
    let (harness, database) = harness().await;
    harness.issue(json!({"claims": {"portrait": "x".repeat(PORTRAIT_BYTES)}})).await;
    for (policy, opens) in [
        ("[[present]]\nverifier = 'other'".to_owned(), false),
        (format!("{SHOP}{AGE}expires = 2020-01-01"), false),
        (format!("{SHOP}{AGE}types = ['urn:other']"), false),
        (SHOP.to_owned(), true),
    ] {
        // A new node has nothing cached.
        let node = open(Location::Custom(database.clone()), config()).await;
        let wallet = node.wallet("default").await.unwrap();
        let request = harness.sandbox.request(age()).await;
        database.bytes_read.store(0, Ordering::Relaxed);
        let decision = agent(&policy).answer(&wallet, request.link.as_bytes(), Default::default()).await;
        assert_eq!(code(&decision), "policy_denied");
        assert_eq!(database.bytes_read.load(Ordering::Relaxed) > PORTRAIT_BYTES, opens, "{policy}");
    }
}
