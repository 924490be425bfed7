//! Rows changed beneath the store, as by someone who can write to the database and has no secret.

use super::*;
use crate::store::layout::{HEADER, Part};

async fn filled() -> (Store, Vault) {
    let (store, vault) = in_memory().await;
    for id in ["1", "2", "3"] {
        put(&vault, id, id, &[id, "all"]).await;
    }
    (store, vault)
}

async fn row(vault: &Vault, key: &[u8]) -> Option<Vec<u8>> {
    vault.engine().get(&[key.to_vec()]).await.unwrap().remove(0)
}

#[tokio::test]
async fn a_check_finds_any_changed_row_and_any_removed_row_of_a_wallet() {
    let (store, vault) = filled().await;
    schedule(&vault, "job", 5).await;
    let engine = vault.engine();
    for (key, value) in rows(engine).await {
        let mut changed = value.clone();
        *changed.last_mut().unwrap() ^= 1;
        set_row(engine, &key, Some(changed)).await;
        assert_eq!(code(store.check().await), "store_damaged", "changed {key:?}");
        if key != vault.0.entry {
            set_row(engine, &key, None).await;
            assert_eq!(code(store.check().await), "store_damaged", "removed {key:?}");
        }
        set_row(engine, &key, Some(value)).await;
    }
    store.check().await.unwrap();
}

#[tokio::test]
async fn a_record_put_back_with_its_index_is_found_and_a_restore_mends_it() {
    let (store, vault) = filled().await;
    let earlier = rows(vault.engine()).await;
    let file = vault.backup(&key(), &[]).await.unwrap();
    put(&vault, "1", "newer", &["1", "all"]).await;
    for (key, value) in earlier.into_iter().filter(|(key, _)| *key != vault.layout().state()) {
        set_row(vault.engine(), &key, Some(value)).await;
    }
    assert_eq!(code(store.check().await), "store_damaged");
    assert_eq!(code(vault.backup(&key(), &[]).await), "store_damaged");
    store.restore("alice", Backup::open(&file, &key()).await.unwrap(), true).await.unwrap();
    store.check().await.unwrap();
}

#[tokio::test]
async fn a_moved_record_does_not_open_and_a_search_does_not_touch_it() {
    let (_, vault) = filled().await;
    let record = |id| vault.layout().record(vault.layout().address(TABLE, id));
    set_row(vault.engine(), &record("2"), row(&vault, &record("1")).await).await;
    assert_eq!(code(vault.get::<String>(TABLE, "2").await), "store_damaged");
    assert_eq!(code(values(&vault).await), "store_damaged");
    assert_eq!(vault.find::<String>(TABLE, "1").await.unwrap().len(), 1);
    set_row(vault.engine(), &record("2"), None).await;
    assert_eq!(code(vault.find::<String>(TABLE, "all").await), "store_damaged");
}

#[tokio::test]
async fn a_forged_index_line_gives_no_record_even_from_the_cache() {
    let (_, vault) = filled().await;
    let layout = vault.layout();
    let version = vault.list_shared::<String>(TABLE).await.unwrap()[0].version;
    let line = layout.at(Part::Index, &layout.tag(TABLE, "2"), &layout.address(TABLE, "1").id);
    set_row(vault.engine(), &line, Some(version.0.to_vec())).await;
    assert_eq!(code(vault.find_shared::<String>(TABLE, "2").await), "store_damaged");
}

#[tokio::test]
async fn a_log_that_is_reordered_cut_or_forked_does_not_verify() {
    let broken = async |vault: &Vault| {
        assert_eq!(code(vault.verify_log(LOG).await), "store_damaged");
        assert_eq!(code(vault.read_log::<String>(LOG, LogRange::default()).await), "store_damaged");
    };
    for moves in [&[(1, 2), (2, 1)][..], &[(2, 9)], &[(3, 9)], &[(1, 9), (2, 9), (3, 9)]] {
        let (_, vault) = filled().await;
        let keys: Vec<_> = moves.iter().map(|(_, from)| vault.layout().log(LOG, *from)).collect();
        for ((to, _), value) in moves.iter().zip(vault.engine().get(&keys).await.unwrap()) {
            set_row(vault.engine(), &vault.layout().log(LOG, *to), value).await;
        }
        broken(&vault).await;
    }

    // An authentic entry from another branch of history, at the head and then within the log.
    let (_, vault) = filled().await;
    let state = vault.layout().state();
    let fourth = vault.layout().log(LOG, 4);
    let earlier = row(&vault, &state).await;
    put(&vault, "4", "one branch", &[]).await;
    let stray = row(&vault, &fourth).await;
    set_row(vault.engine(), &state, earlier).await;
    assert_eq!(code(vault.verify_log(LOG).await), "store_damaged");
    put(&vault, "5", "another", &[]).await;
    set_row(vault.engine(), &fourth, stray).await;
    broken(&vault).await;
    put(&vault, "6", "more", &[]).await;
    broken(&vault).await;
}

#[tokio::test]
async fn a_damaged_job_does_not_hold_up_the_others() {
    let (store, vault) = filled().await;
    schedule(&vault, "bad", 1).await;
    schedule(&vault, "good", 2).await;
    set_row(vault.engine(), &vault.layout().at(Part::Job, &vault.layout().job("bad"), &[]), Some(vec![0])).await;
    assert_eq!(store.claim_due(at(9), 60, 1).await.unwrap()[0].1, "good");
    assert_eq!(code(store.claim_due(at(9), 60, 1).await), "store_damaged");
}

#[tokio::test]
async fn a_lost_or_newer_header_is_not_a_new_store() {
    let (store, vault) = filled().await;
    let open = || LockedStore::open(Location::Custom(store.shared.engine.clone()));
    set_row(vault.engine(), HEADER, Some(b"HFHEADER\0\0\0\x02anything".to_vec())).await;
    assert_eq!(code(open().await), "store_too_new");
    set_row(vault.engine(), HEADER, None).await;
    assert_eq!(code(open().await), "store_damaged");
}
