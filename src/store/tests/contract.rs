//! One contract for every engine. Each test gets two nodes on one fresh store.

use futures_util::future::join_all;

use super::*;

type Nodes = [Arc<dyn Engine>; 2];

macro_rules! contract {
    ($($test:ident),*) => {
        contract!(@engine memory, [], embedded(|_| Location::Memory), $($test),*);
        contract!(@engine sqlite, [], in_one_folder(), $($test),*);
        #[cfg(feature = "sled")]
        contract!(@engine sled, [], embedded(Location::Sled), $($test),*);
        #[cfg(feature = "postgres")]
        contract!(@engine postgres, [#[ignore = "needs HOLDFAST_TEST_POSTGRES"]], shared(), $($test),*);
    };
    (@engine $engine:ident, $attributes:tt, $nodes:expr, $($test:ident),*) => {
        mod $engine {
            use super::*;
            $(contract!(@test $attributes, $nodes, $test);)*
        }
    };
    (@test [$(#[$attribute:meta])*], $nodes:expr, $test:ident) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        $(#[$attribute])*
        async fn $test() {
            let (_folder, nodes) = $nodes.await;
            super::$test(nodes).await;
        }
    };
}

contract!(
    the_engine_is_an_ordered_map_with_preconditions,
    nodes_that_start_together_make_one_store,
    records_are_found_by_id_and_tag,
    a_failed_expectation_writes_nothing,
    of_two_records_that_expect_to_be_alone_under_a_tag_one_is_written,
    contended_updates_each_count_once,
    the_cache_sees_another_nodes_writes,
    wallets_are_apart_and_a_deleted_one_is_dead,
    racing_appends_make_one_chain,
    each_due_job_is_claimed_once,
    a_backup_moves_in_and_out,
    a_rekey_leaves_other_nodes_running
);

async fn embedded(location: fn(std::path::PathBuf) -> Location) -> (tempfile::TempDir, Nodes) {
    let folder = tempfile::tempdir().unwrap();
    let engine = location(folder.path().to_owned()).open(|_| ()).await.unwrap();
    (folder, [engine.clone(), engine])
}

async fn in_one_folder() -> (tempfile::TempDir, Nodes) {
    let folder = tempfile::tempdir().unwrap();
    let open = || Location::Folder(folder.path().to_owned()).open(|_| ());
    let (a, b) = tokio::join!(open(), open());
    (folder, [a.unwrap(), b.unwrap()])
}

#[cfg(feature = "postgres")]
async fn shared() -> ((), Nodes) {
    let location = Location::Postgres(super::postgres::fresh_schema().await);
    let (a, b) = tokio::join!(location.clone().open(|_| ()), location.open(|_| ()));
    ((), [a.unwrap(), b.unwrap()])
}

async fn one_wallet([a, b]: &Nodes) -> ([Store; 2], [Vault; 2]) {
    let stores = [on(a).await, on(b).await];
    let vaults = [stores[0].create_wallet("alice").await.unwrap(), stores[1].wallet("alice").await.unwrap().unwrap()];
    (stores, vaults)
}

fn ids<T>(records: Result<Vec<Stored<T>>>) -> Vec<String> {
    records.unwrap().into_iter().map(|record| record.id).collect()
}

async fn the_engine_is_an_ordered_map_with_preconditions([a, b]: Nodes) {
    let keys = [vec![1], vec![1, 0], vec![1, 255], vec![2], vec![200]];
    let writes = keys.iter().map(|key| (key.clone(), Some(key.clone()))).collect();
    assert!(a.commit(Change { writes, expect: vec![(vec![1], None)], ..Change::default() }).await.unwrap());
    let scan =
        async |range, limit| b.scan(range, limit).await.unwrap().into_iter().map(|row| row.0).collect::<Vec<_>>();
    assert_eq!(scan(all_keys(), usize::MAX).await, keys);
    assert_eq!(scan(vec![1, 0]..vec![2], 9).await, keys[1..3]);
    assert_eq!(scan(all_keys(), 2).await, keys[..2]);
    assert!(scan(vec![2]..vec![2], 9).await.is_empty());
    assert_eq!(b.get(&[vec![2], vec![3], vec![2]]).await.unwrap(), [Some(vec![2]), None, Some(vec![2])]);

    let change = |expect| Change {
        expect: vec![(vec![200], Some(vec![200])), expect],
        clear: vec![vec![1]..vec![2]],
        writes: [(vec![1, 0], Some(vec![])), (vec![200], None)].into(),
        erase: true,
        may_skip_sync: true,
    };
    for wrong in [(vec![2], None), (vec![2], Some(vec![9])), (vec![3], Some(vec![]))] {
        assert!(!a.commit(change(wrong)).await.unwrap());
    }
    assert_eq!(scan(all_keys(), 9).await, keys);
    assert!(a.commit(change((vec![3], None))).await.unwrap());
    assert_eq!(rows(&*b).await, [(vec![1, 0], vec![]), (vec![2], vec![2])]);
}

async fn nodes_that_start_together_make_one_store([a, b]: Nodes) {
    assert!(LockedStore::open(Location::Custom(a.clone())).await.unwrap().is_new());
    let (one, two) = tokio::join!(on(&a), on(&b));
    assert!(!LockedStore::open(Location::Custom(b)).await.unwrap().is_new());
    let (first, second) = tokio::join!(one.create_wallet("w"), two.create_wallet("w"));
    assert_ne!(first.is_ok(), second.is_ok());
    assert_eq!(code(first.and(second)), "wallet_exists");
    put(&one.system(), "token", "t", &[]).await;
    assert_eq!(values(&two.system()).await.unwrap(), ["t"]);
}

async fn records_are_found_by_id_and_tag(nodes: Nodes) {
    let ([store, _], [a, b]) = one_wallet(&nodes).await;
    let portrait = "p".repeat(3 << 20);
    put(&a, "2", &portrait, &["pid", "mdl", "pid"]).await;
    let mut batch = putting("1", "first", &["stale"]);
    let version = batch.put(TABLE, "1", &"one", &["pid".into()]).unwrap();
    batch.put("other", "1", &0, &["pid".into()]).unwrap();
    a.commit(batch).await.unwrap();
    let found = b.get::<String>(TABLE, "1").await.unwrap().unwrap();
    assert_eq!((found.id.as_str(), found.value.as_str(), found.version), ("1", "one", version));
    assert!(values(&b).await.unwrap() == ["one", &portrait]);
    assert_eq!(ids(b.find::<String>(TABLE, "pid").await), ["1", "2"]);
    assert!(ids(b.find::<String>(TABLE, "stale").await).is_empty());

    let mut batch = putting("2", "two", &["mdl"]);
    batch.delete(TABLE, "1");
    batch.delete(TABLE, "never there");
    a.commit(batch).await.unwrap();
    assert!(b.get::<String>(TABLE, "1").await.unwrap().is_none());
    assert!(ids(b.find::<String>(TABLE, "pid").await).is_empty());
    assert_eq!((b.count(TABLE).await.unwrap(), b.count("none").await.unwrap()), (1, 0));
    store.purge().await.unwrap();
    assert_eq!(store.check().await.unwrap(), StoreReport { wallets: 1, records: 2, log_entries: 3, jobs: 0 });
}

async fn a_failed_expectation_writes_nothing(nodes: Nodes) {
    let (_, [a, b]) = one_wallet(&nodes).await;
    put(&a, "1", "same", &[]).await;
    let stale = a.get::<String>(TABLE, "1").await.unwrap().unwrap().version;
    put(&b, "1", "same", &[]).await;
    let before = rows(&*nodes[0]).await;
    for (id, version) in [("1", None), ("1", Some(stale)), ("2", Some(stale))] {
        let mut batch = putting("3", "new", &["tag"]);
        batch.schedule("job", at(0));
        batch.expect(TABLE, id, version);
        let error = a.commit(batch).await.unwrap_err();
        assert_eq!((error.kind(), error.code()), (ErrorKind::Conflict, "write_conflict"));
    }
    assert_eq!(rows(&*nodes[0]).await, before);
}

async fn contended_updates_each_count_once(nodes: Nodes) {
    let (_, vaults) = one_wallet(&nodes).await;
    let tasks = vaults.iter().cycle().take(16).cloned().map(|vault| {
        tokio::spawn(async move {
            loop {
                let seen = vault.get::<u32>("counters", "n").await.unwrap();
                let mut batch = WriteBatch::default();
                batch.expect("counters", "n", seen.as_ref().map(|seen| seen.version));
                batch.put("counters", "n", &seen.map_or(1, |seen| seen.value + 1), &[]).unwrap();
                match vault.commit(batch).await {
                    Ok(()) => break,
                    Err(error) => assert_eq!(error.code(), "write_conflict"),
                }
            }
        })
    });
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(vaults[0].get::<u32>("counters", "n").await.unwrap().unwrap().value, 16);
}

async fn the_cache_sees_another_nodes_writes(nodes: Nodes) {
    let (_, [a, b]) = one_wallet(&nodes).await;
    for id in ["1", "2", "3", "4"] {
        put(&a, id, "old", &["pid"]).await;
    }
    let cold = a.list_shared::<String>(TABLE).await.unwrap();
    let mut batch = putting("2", "new", &["pid"]);
    batch.put(TABLE, "3", &"old", &[]).unwrap();
    batch.delete(TABLE, "4");
    b.commit(batch).await.unwrap();
    let warm = a.find_shared::<String>(TABLE, "pid").await.unwrap();
    assert_eq!(warm.iter().map(|record| record.value.as_str()).collect::<Vec<_>>(), ["old", "new"]);
    assert!(Arc::ptr_eq(&cold[0].value, &warm[0].value));
    assert_eq!(ids(a.list_shared::<serde_json::Value>(TABLE).await), ["1", "2", "3"]);
}

async fn wallets_are_apart_and_a_deleted_one_is_dead(nodes: Nodes) {
    let ([store, other], [alice, _]) = one_wallet(&nodes).await;
    let bob = store.create_wallet("bob").await.unwrap();
    put(&bob, "1", "bob's", &["pid"]).await;
    put(&alice, "1", "alice's", &["pid"]).await;
    schedule(&alice, "job", 0).await;
    for (vault, value) in [(&alice, "alice's"), (&bob, "bob's")] {
        assert_eq!(*vault.find_shared::<String>(TABLE, "pid").await.unwrap()[0].value, value);
    }
    assert_eq!(other.wallet_names().await.unwrap(), ["alice", "bob"]);

    other.delete_wallet("alice").await.unwrap();
    assert!(store.wallet("alice").await.unwrap().is_none());
    assert_eq!(code(other.delete_wallet("alice").await), "wallet_not_found");
    let namesake = other.create_wallet("alice").await.unwrap();
    assert_eq!(code(alice.commit(putting("2", "late", &[])).await), "wallet_not_found");
    assert_eq!(code(alice.list_shared::<String>(TABLE).await), "wallet_not_found");
    assert_eq!(code(alice.get::<String>(TABLE, "1").await), "wallet_not_found");
    assert!(values(&namesake).await.unwrap().is_empty());
    assert!(store.claim_due(at(9), 60, 9).await.unwrap().is_empty());
    assert!(!rows(&*nodes[0]).await.iter().any(|(key, _)| contains(key, &alice.layout().id)));
    assert_eq!(values(&bob).await.unwrap(), ["bob's"]);
}

async fn racing_appends_make_one_chain(nodes: Nodes) {
    let (_, vaults) = one_wallet(&nodes).await;
    let tasks = vaults.iter().cycle().zip(0..8).map(|(vault, task)| {
        let vault = vault.clone();
        tokio::spawn(async move {
            for step in 0..5 {
                put(&vault, "hot", &format!("{task}.{step}"), &["hot"]).await;
                assert_eq!(ids(vault.find::<String>(TABLE, "hot").await), ["hot"]);
            }
        })
    });
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    let all = vaults[0].read_log::<String>(LOG, LogRange::default()).await.unwrap();
    assert_eq!(all.iter().map(|entry| &entry.value).collect::<std::collections::HashSet<_>>().len(), 40);
    assert_eq!(vaults[1].verify_log(LOG).await.unwrap(), LogSummary { entries: 40, head: all[39].hash.clone() });
    for (after, before, limit, newest_first, expected) in [
        (None, None, 2, true, vec![40, 39]),
        (Some(3), None, 2, false, vec![4, 5]),
        (Some(3), Some(6), 9, true, vec![5, 4]),
        (Some(u64::MAX), None, 9, false, vec![]),
        (None, Some(0), 9, true, vec![]),
        (None, None, 0, false, vec![]),
    ] {
        let page = vaults[0].read_log::<String>(LOG, LogRange { after, before, limit, newest_first }).await.unwrap();
        assert_eq!(page.iter().map(|entry| entry.sequence).collect::<Vec<_>>(), expected);
    }
}

async fn each_due_job_is_claimed_once(nodes: Nodes) {
    let (stores, [alice, _]) = one_wallet(&nodes).await;
    let bob = stores[0].create_wallet("bob").await.unwrap();
    for job in 0..6 {
        schedule(&alice, &job.to_string(), 95 + job).await;
        schedule(&bob, &job.to_string(), 95 + job).await;
    }
    let claim = async |now| {
        let claims = join_all(stores.iter().cycle().take(4).map(|store| store.claim_due(at(now), 60, 4))).await;
        let claims = claims.into_iter().map(Result::unwrap).inspect(|jobs| assert!(jobs.len() <= 4));
        let mut jobs: Vec<_> = claims.flatten().map(|(vault, job)| format!("{} {job}", vault.name())).collect();
        jobs.sort();
        jobs
    };
    assert!(claim(94).await.is_empty());
    let all: Vec<_> = ["alice", "bob"].iter().flat_map(|name| (0..6).map(move |job| format!("{name} {job}"))).collect();
    assert_eq!(claim(100).await, all);
    assert!(claim(159).await.is_empty());
    let mut batch = WriteBatch::default();
    batch.unschedule("0");
    batch.schedule("1", at(500));
    alice.commit(batch).await.unwrap();
    assert_eq!(claim(160).await, all[2..]);
    assert_eq!(stores[1].check().await.unwrap().jobs, 11);
}

async fn a_backup_moves_in_and_out(nodes: Nodes) {
    let ([store, _], [_, target]) = one_wallet(&nodes).await;
    let (home, source) = in_memory().await;
    put(&source, "1", "one", &["pid"]).await;
    schedule(&source, "refresh", 5).await;
    let backup = async |vault: &Vault| Backup::open(&vault.backup(&key(), &[]).await.unwrap(), &key()).await.unwrap();
    store.restore("alice", backup(&source).await, false).await.unwrap();
    assert_eq!(target.verify_log(LOG).await.unwrap(), source.verify_log(LOG).await.unwrap());

    put(&target, "2", "two", &["pid"]).await;
    schedule(&target, "poll", 1).await;
    assert_eq!(code(store.restore("alice", backup(&source).await, false).await), "wallet_not_empty");
    let copy = home.restore("copy", backup(&target).await, false).await.unwrap();
    assert_eq!(ids(copy.find::<String>(TABLE, "pid").await), ["1", "2"]);

    store.restore("alice", backup(&source).await, true).await.unwrap();
    assert_eq!(ids(target.find::<String>(TABLE, "pid").await), ["1"]);
    assert_eq!(store.check().await.unwrap(), StoreReport { wallets: 1, records: 1, log_entries: 1, jobs: 1 });
    let due = store.claim_due(at(9), 60, 1).await.unwrap();
    assert_eq!(due.iter().map(|(_, job)| job).collect::<Vec<_>>(), ["refresh"]);
}

async fn a_rekey_leaves_other_nodes_running(nodes: Nodes) {
    let ([store, _], [_, elsewhere]) = one_wallet(&nodes).await;
    store.rekey(&Secret::key([8; 32])).await.unwrap();
    put(&elsewhere, "1", "one", &[]).await;
    let sealed = LockedStore::open(Location::Custom(nodes[1].clone())).await.unwrap();
    assert_eq!(code(sealed.unlock(&key()).await), "wrong_secret");
    let store = sealed.unlock(&Secret::key([8; 32])).await.unwrap();
    assert_eq!(values(&store.wallet("alice").await.unwrap().unwrap()).await.unwrap(), ["one"]);
}

async fn of_two_records_that_expect_to_be_alone_under_a_tag_one_is_written(nodes: Nodes) {
    let (_, vaults) = one_wallet(&nodes).await;
    put(&vaults[0], "earlier", "ended", &["offer"]).await;
    let found = vaults[0].find::<String>(TABLE, "offer").await.unwrap();
    let outcomes = join_all(vaults.iter().cycle().take(4).zip(["a", "b", "c", "d"]).map(|(vault, id)| {
        let mut batch = putting(id, id, &["offer"]);
        batch.expect_no_other(TABLE, "offer", &found);
        vault.commit(batch)
    }));
    assert_eq!(outcomes.await.iter().filter(|outcome| outcome.is_ok()).count(), 1);
}
