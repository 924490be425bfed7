//! The default engine's folder and file.

use std::fs;

use super::*;

const FILE: &str = "holdfast.db";

fn on_disk(folder: &Path) -> Vec<u8> {
    fs::read_dir(folder).unwrap().flat_map(|file| fs::read(file.unwrap().path()).unwrap()).collect()
}

#[tokio::test]
async fn the_folder_is_private_held_and_unreadable() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("new/store");
    let store = in_folder(&folder).await.unwrap();
    let vault = store.create_wallet("wallet-name").await.unwrap();
    put(&vault, "record-id", "Mustermann", &["record-tag"]).await;
    schedule(&vault, "job-name", 0).await;
    for text in ["wallet-name", "record-id", "Mustermann", "record-tag", "job-name", TABLE, LOG] {
        assert!(!contains(&on_disk(&folder), text.as_bytes()), "{text}");
    }
    #[cfg(unix)]
    for (name, mode) in [("", 0o700), (FILE, 0o600), ("holdfast.lock", 0o600)] {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(folder.join(name)).unwrap().permissions().mode() & 0o777, mode);
    }
    let error = in_folder(&folder).await.err().unwrap();
    assert_eq!((error.kind(), error.code()), (ErrorKind::Conflict, "store_in_use"));
    drop((store, vault));
    assert_eq!(in_folder(&folder).await.unwrap().wallet_names().await.unwrap(), ["wallet-name"]);
    assert_eq!(code(in_folder(&folder.join(FILE)).await), "store_failed");
}

#[cfg(feature = "sled")]
#[tokio::test]
async fn a_sled_store_is_held_and_is_not_taken_for_a_new_redb_one() {
    let folder = tempfile::tempdir().unwrap();
    let _held = unlock(Location::Sled(folder.path().into())).await.unwrap();
    assert_eq!(code(unlock(Location::Sled(folder.path().into())).await), "store_in_use");
    assert_eq!(code(in_folder(folder.path()).await), "wrong_engine");
}

#[cfg(feature = "sled")]
#[tokio::test]
async fn a_cut_sled_log_is_not_an_older_store() {
    let folder = tempfile::tempdir().unwrap();
    let vault = unlock(Location::Sled(folder.path().into())).await.unwrap().system();
    put(&vault, "1", "one", &[]).await;
    let log = fs::read(folder.path().join("sled/db")).unwrap();
    let used = log.iter().rposition(|byte| *byte != 0).unwrap();
    for length in [0, used / 2, used - 100, log.len()] {
        let copy = tempfile::tempdir().unwrap();
        fs::create_dir(copy.path().join("sled")).unwrap();
        for name in ["holdfast.commits", "sled/conf"] {
            fs::copy(folder.path().join(name), copy.path().join(name)).unwrap();
        }
        fs::write(copy.path().join("sled/db"), &log[..length]).unwrap();
        match unlock(Location::Sled(copy.path().into())).await {
            Ok(store) => assert_eq!(values(&store.system()).await.unwrap(), ["one"]),
            Err(error) => assert!(error.code() == "store_damaged" && length < log.len(), "{error}"),
        }
    }
}

#[tokio::test]
async fn a_newer_file_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    drop(in_folder(folder.path()).await.unwrap());
    let mut bytes = fs::read(folder.path().join(FILE)).unwrap();
    bytes[11] = 2;
    fs::write(folder.path().join(FILE), &bytes).unwrap();
    assert_eq!(code(in_folder(folder.path()).await), "store_too_new");
    assert!(fs::read(folder.path().join(FILE)).unwrap() == bytes);
}

#[tokio::test]
async fn what_is_purged_is_nowhere_in_the_folder() {
    for action in 0..5 {
        let folder = tempfile::tempdir().unwrap();
        let store = in_folder(folder.path()).await.unwrap();
        let vault = store.create_wallet("alice").await.unwrap();
        let empty = Backup::open(&vault.backup(&key(), &[]).await.unwrap(), &key()).await.unwrap();
        put(&vault, "deleted", &"d".repeat(20_000), &["pid"]).await;
        put(&vault, "replaced", "old", &["pid"]).await;
        let before = rows(vault.engine()).await;
        assert!(before.iter().all(|(_, value)| contains(&on_disk(folder.path()), &value[..16])));

        let mut batch = putting("replaced", "new", &[]);
        batch.delete(TABLE, "deleted");
        match action {
            0 => vault.commit(batch).await.and(store.purge().await),
            1 => {
                batch.purge();
                vault.commit(batch).await
            }
            2 => store.rekey(&Secret::key([8; 32])).await,
            3 => store.delete_wallet("alice").await,
            _ => store.restore("alice", empty, true).await.map(drop),
        }
        .unwrap();
        let after = rows(vault.engine()).await;
        let disk = on_disk(folder.path());
        let gone: Vec<_> = before.iter().filter(|row| !after.contains(row) && row.1.len() > 40).collect();
        assert!(!gone.is_empty());
        for (_, value) in gone {
            assert!(!contains(&disk, &value[24..40]) && !contains(&disk, &value[value.len() - 16..]), "{action}");
        }
        store.check().await.unwrap();
    }
}

/// A store as its process left it when it closed, and as a kill would have left it.
async fn closed_and_killed() -> ([Vec<u8>; 2], Rows) {
    let folder = tempfile::tempdir().unwrap();
    let store = in_folder(folder.path()).await.unwrap();
    let vault = store.create_wallet("alice").await.unwrap();
    for id in 0..6 {
        put(&vault, &id.to_string(), &"v".repeat(900), &["pid"]).await;
    }
    let killed = fs::read(folder.path().join(FILE)).unwrap();
    let rows = rows(vault.engine()).await;
    drop((store, vault));
    ([fs::read(folder.path().join(FILE)).unwrap(), killed], rows)
}

/// Gives whether the file was refused. If not, it must hold every row as it was, and take a write.
async fn refused(bytes: &[u8], expected: &Rows, what: &str) -> bool {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(FILE), bytes).unwrap();
    match in_folder(folder.path()).await {
        Ok(store) => {
            assert!(rows(&*store.shared.engine).await == *expected, "{what} went unnoticed");
            put(&store.system(), "later", "works", &[]).await;
            false
        }
        Err(error) => {
            assert!(matches!(error.code(), "store_damaged" | "store_too_new"), "{what}: {error}");
            assert!(in_folder(folder.path()).await.is_err(), "{what} was refused only once");
            true
        }
    }
}

#[tokio::test]
async fn a_cut_file_is_refused_or_whole() {
    let (files, rows) = closed_and_killed().await;
    for file in files {
        assert!(!refused(&file, &rows, "nothing").await);
        for length in [0, 1, 51, 52, 4095, 4096, 4097, 4200, 8192] {
            assert!(refused(&file[..length], &rows, &format!("a cut at {length}")).await);
        }
        for length in (8192..file.len()).step_by(4096).flat_map(|page| [page, page + 1000]) {
            refused(&file[..length], &rows, &format!("a cut at {length}")).await;
        }
    }
}

/// Flips every `step`th bit of the two headers, and bits all over the pages in use.
async fn flip_bits(step: usize) {
    let (files, rows) = closed_and_killed().await;
    for mut file in files {
        // The flags that pick redb's current commit are always among them.
        let headers = (0..52 * 8).chain(4096 * 8..4416 * 8).step_by(step).chain(4105 * 8..4106 * 8);
        let pages = (8192 * 8..file.len() * 8).filter(|bit| file[bit / 8] != 0).step_by(step * 97);
        let bits: Vec<_> = headers.chain(pages).collect();
        let mut refusals = 0;
        for bit in &bits {
            file[bit / 8] ^= 1 << (bit % 8);
            refusals += usize::from(refused(&file, &rows, &format!("a flip of bit {bit}")).await);
            file[bit / 8] ^= 1 << (bit % 8);
        }
        println!("{} flips: {refusals} refused, the rest harmless", bits.len());
        assert!(refusals > bits.len() / 10);
    }
}

#[tokio::test]
async fn a_flipped_bit_is_refused_or_harmless() {
    flip_bits(53).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn every_flipped_header_bit_is_refused_or_harmless() {
    flip_bits(1).await;
}
