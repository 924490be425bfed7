//! Failures injected under the storage trait.

use std::sync::Mutex;

use async_trait::async_trait;
use futures_util::future::join_all;

use super::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Write,
    /// The write lands and its sync fails.
    Sync,
}

struct Faulty {
    inner: Arc<dyn Engine>,
    next: Mutex<Option<Fault>>,
    commits: Mutex<usize>,
    /// Commits wait while a test holds this.
    gate: tokio::sync::Mutex<()>,
}

#[async_trait]
impl Engine for Faulty {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.inner.get(keys).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Rows> {
        self.inner.scan(range, limit).await
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        drop(self.gate.lock().await);
        *self.commits.lock().unwrap() += 1;
        let fault = self.next.lock().unwrap().take();
        if fault == Some(Fault::Write) {
            return Err(failed("no space"));
        }
        let applied = self.inner.commit(change).await?;
        if fault.is_some() { Err(failed("no sync")) } else { Ok(applied) }
    }
}

async fn faulty() -> (Arc<Faulty>, Arc<dyn Engine>) {
    let inner = Location::Memory.open(|_| ()).await.unwrap();
    let engine =
        Arc::new(Faulty { inner, next: Mutex::default(), commits: Mutex::default(), gate: Default::default() });
    (engine.clone(), engine)
}

#[tokio::test]
async fn each_failed_write_is_reported_and_leaves_the_store_whole() {
    for (fault, action) in [Fault::Write, Fault::Sync].into_iter().flat_map(|fault| (0..7).map(move |n| (fault, n))) {
        let (faulty, engine) = faulty().await;
        *faulty.next.lock().unwrap() = Some(fault);
        assert_eq!(code(unlock(Location::Custom(engine.clone())).await), "store_failed");
        let store = on(&engine).await;
        let vault = store.create_wallet("alice").await.unwrap();
        put(&vault, "1", "one", &["pid"]).await;
        schedule(&vault, "job", 0).await;
        let backup = Backup::open(&vault.backup(&key(), &[]).await.unwrap(), &key()).await.unwrap();
        let before = rows(&*engine).await;

        *faulty.next.lock().unwrap() = Some(fault);
        let outcome = match action {
            0 => vault.commit(putting("1", "two", &[])).await,
            1 => store.create_wallet("bob").await.map(drop),
            2 => store.delete_wallet("alice").await,
            3 => store.rekey(&key()).await,
            4 => store.restore("alice", backup, true).await.map(drop),
            5 => store.claim_due(at(0), 60, 1).await.map(drop),
            _ => store.purge().await,
        };
        assert_eq!(code(outcome), "store_failed");
        assert!(fault == Fault::Sync || rows(&*engine).await == before);
        put(&store.system(), "later", "works", &[]).await;
        on(&engine).await.check().await.unwrap();
    }
}

#[tokio::test]
async fn waiting_commits_share_a_write_and_outlive_the_caller_that_began_it() {
    let (faulty, engine) = faulty().await;
    let store = on(&engine).await;
    let vault = store.create_wallet("alice").await.unwrap();
    *faulty.commits.lock().unwrap() = 0;
    let gate = faulty.gate.lock().await;
    // The first is under way when its caller leaves. The second is still waiting, and is dropped.
    for id in ["begun", "withdrawn"] {
        assert!(futures_util::poll!(Box::pin(vault.commit(putting(id, id, &[])))).is_pending());
    }
    let mut rest = Box::pin(join_all((0..20).map(async |_| {
        let mut batch = putting("once", "once", &[]);
        batch.expect(TABLE, "once", None);
        store.wallet("alice").await.unwrap().unwrap().commit(batch).await
    })));
    assert!(futures_util::poll!(&mut rest).is_pending());
    drop(gate);
    assert_eq!(rest.await.iter().filter(|outcome| outcome.is_ok()).count(), 1);
    assert_eq!(values(&vault).await.unwrap(), ["begun", "once"]);
    assert_eq!(*faulty.commits.lock().unwrap(), 2);
}

#[tokio::test]
async fn long_directories_and_logs_are_paged_and_no_wallet_stays_in_memory() {
    let (store, vault) = in_memory().await;
    let count = crate::store::engine::PAGE + 1;
    let mut batch = WriteBatch::default();
    for n in 0..count {
        store.create_wallet(&n.to_string()).await.unwrap();
        batch.append(LOG, &n).unwrap();
    }
    vault.commit(batch).await.unwrap();
    assert_eq!(store.wallet_names().await.unwrap().len(), count + 1);
    assert_eq!(vault.read_log::<usize>(LOG, LogRange::default()).await.unwrap().len(), count);
    assert_eq!(store.shared.open.lock().unwrap().len(), 2);
}
