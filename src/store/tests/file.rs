//! The default engine's folder and file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use super::*;

const MARKER: &str = "holdfast.db";
const DATABASE: &str = "holdfast.sqlite";
const WAL: &str = "holdfast.sqlite-wal";
const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/format-1/holdfast.db");

type Files = BTreeMap<&'static str, Vec<u8>>;

fn on_disk(folder: &Path) -> Vec<u8> {
    fs::read_dir(folder).unwrap().flat_map(|file| fs::read(file.unwrap().path()).unwrap()).collect()
}

#[tokio::test]
async fn the_folder_is_private_shared_and_unreadable() {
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
    for (name, mode) in [("", 0o700), (MARKER, 0o600), (DATABASE, 0o600), (WAL, 0o600), ("holdfast.sqlite-shm", 0o600)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(folder.join(name)).unwrap().permissions().mode() & 0o777, mode);
    }
    assert_eq!(in_folder(&folder).await.unwrap().wallet_names().await.unwrap(), ["wallet-name"]);
    assert_eq!(code(in_folder(&folder.join(MARKER)).await), "store_failed");
}

#[cfg(feature = "sled")]
#[tokio::test]
async fn a_sled_store_is_held_and_is_not_taken_for_a_new_default_one() {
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
    let mut bytes = fs::read(folder.path().join(MARKER)).unwrap();
    bytes[11] = 3;
    fs::write(folder.path().join(MARKER), &bytes).unwrap();
    assert_eq!(code(in_folder(folder.path()).await), "store_too_new");
    assert!(fs::read(folder.path().join(MARKER)).unwrap() == bytes);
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

#[tokio::test]
async fn no_value_outlasts_its_purge_although_rows_move_between_pages() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Location::Folder(folder.path().to_owned()).open(|_| ()).await.unwrap();
    // A value repeats its own number, so that any 16 bytes of it tell which it is.
    let value = |number: u32| [*b"gone", number.to_be_bytes()].concat().repeat(12 + number as usize * 37 % 400);
    let key = |number: u32| [b"n".as_slice(), &crate::crypto::sha256(number.to_be_bytes())].concat();
    let commit = async |writes| engine.commit(Change { writes, erase: true, ..Change::default() }).await.unwrap();
    commit((0..6000).map(|number| (key(number), Some(value(number)))).collect()).await;
    commit((0..6000).filter(|number| number % 3 > 0).map(|number| (key(number), None)).collect()).await;
    let disk = on_disk(folder.path());
    let pieces = regex::bytes::Regex::new("(?s-u)gone(....)gone(....)").unwrap();
    let whole = pieces.captures_iter(&disk).filter(|piece| piece[1] == piece[2]);
    let left: BTreeSet<u32> = whole.map(|piece| u32::from_be_bytes(piece[1].try_into().unwrap())).collect();
    assert!(left == (0..6000).step_by(3).collect());
}

fn files_in(folder: &Path) -> Files {
    [MARKER, DATABASE, WAL].into_iter().filter_map(|name| Some((name, fs::read(folder.join(name)).ok()?))).collect()
}

fn folder_with(files: &Files) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

#[tokio::test]
async fn a_purge_that_a_crash_cut_short_is_finished_on_opening() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Location::Folder(folder.path().to_owned()).open(|_| ()).await.unwrap();
    set_row(&*engine, b"n", Some(b"a secret value".to_vec())).await;
    // A reader of the state before holds the purge up, after its commit.
    let reader = rusqlite::Connection::open(folder.path().join(DATABASE)).unwrap();
    reader.execute_batch("BEGIN; SELECT count(*) FROM rows").unwrap();
    let purge = engine.commit(Change { writes: [(b"n".to_vec(), None)].into(), erase: true, ..Change::default() });
    let crash = async {
        while engine.get(&[b"n".to_vec()]).await.unwrap() != [None] {
            tokio::task::yield_now().await;
        }
        let crashed = folder_with(&files_in(folder.path()));
        drop(reader);
        crashed
    };
    let (purged, crashed) = tokio::join!(purge, crash);
    assert!(purged.unwrap() && contains(&on_disk(crashed.path()), b"a secret value"));
    let _opened = Location::Folder(crashed.path().to_owned()).open(|_| ()).await.unwrap();
    assert!(!contains(&on_disk(crashed.path()), b"a secret value"));
}

/// A store as its process left it when it closed, and as a kill would have left it.
async fn closed_and_killed() -> ([Files; 2], Rows) {
    let folder = tempfile::tempdir().unwrap();
    let store = in_folder(folder.path()).await.unwrap();
    let vault = store.create_wallet("alice").await.unwrap();
    for id in 0..6 {
        put(&vault, &id.to_string(), &"v".repeat(900), &["pid"]).await;
        if id == 3 {
            store.purge().await.unwrap();
        }
    }
    let killed = files_in(folder.path());
    let rows = rows(vault.engine()).await;
    drop((store, vault));
    ([files_in(folder.path()), killed], rows)
}

/// Gives whether the store was refused, on opening, on reading or by a check. What is read must be as it was.
async fn refused(files: &Files, expected: &Rows, what: &str) -> bool {
    let folder = folder_with(files);
    let read = async || {
        let engine = Location::Folder(folder.path().to_owned()).open(|_| ()).await?;
        for (key, value) in expected {
            assert!(engine.get(std::slice::from_ref(key)).await? == [Some(value.clone())], "{what} hid a row");
        }
        assert!(engine.scan(all_keys(), usize::MAX).await? == *expected, "{what} went unnoticed");
        engine.check().await
    };
    let Err(error) = read().await else { return false };
    assert!(matches!(error.code(), "store_damaged" | "store_too_new"), "{what}: {error}");
    assert!(read().await.is_err(), "{what} was refused only once");
    true
}

#[tokio::test]
async fn a_store_that_lacks_a_file_or_has_an_earlier_one_is_refused() {
    let ([closed, killed], rows) = closed_and_killed().await;
    for files in [&closed, &killed] {
        assert!(!refused(files, &rows, "nothing").await);
        for name in files.keys() {
            let others = files.clone().into_iter().filter(|(other, _)| other != name).collect();
            assert!(refused(&others, &rows, &format!("the lack of {name}")).await, "{name}");
        }
    }
    let with = |name, bytes: &Vec<u8>| closed.clone().into_iter().chain([(name, bytes.clone())]).collect();
    assert!(refused(&with(DATABASE, &killed[DATABASE]), &rows, "an earlier database").await);
    assert!(refused(&with(MARKER, &fs::read(FORMAT_1).unwrap()), &rows, "a file of format 1").await);
}

#[tokio::test]
async fn a_cut_file_is_refused_or_whole() {
    let (stores, rows) = closed_and_killed().await;
    for files in stores {
        for (name, bytes) in &files {
            for length in [0, 1, 51].into_iter().chain((100..bytes.len()).step_by(1500)) {
                let cut = files.clone().into_iter().chain([(*name, bytes[..length].to_vec())]).collect();
                let is_refused = refused(&cut, &rows, &format!("a cut of {name} at {length}")).await;
                assert!(is_refused || length > 100, "{name} at {length}");
            }
        }
    }
}

/// Flips every `step`th bit of each file's header, and bits all over the rest.
async fn flip_bits(step: usize) {
    let (stores, rows) = closed_and_killed().await;
    for mut files in stores {
        for (name, bytes) in files.clone() {
            let header = (0..bytes.len().min(108) * 8).step_by(step);
            let rest = (108 * 8..bytes.len() * 8).filter(|bit| bytes[bit / 8] != 0).step_by(step * 41);
            let mut refusals = 0;
            for bit in header.chain(rest) {
                files.get_mut(name).unwrap()[bit / 8] ^= 1 << (bit % 8);
                refusals += usize::from(refused(&files, &rows, &format!("a flip of bit {bit} of {name}")).await);
                files.insert(name, bytes.clone());
            }
            assert!(refusals > 0, "{name}");
        }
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

#[tokio::test]
async fn a_damaged_store_of_format_1_is_refused_and_not_migrated() {
    let whole = fs::read(FORMAT_1).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.windows(8).position(|bytes| bytes == b"HFHEADER").unwrap()] ^= 1;
    for bytes in [&whole[..51], &whole[..4096], &whole[..whole.len() / 2], &flipped] {
        let folder = folder_with(&[(MARKER, bytes.to_vec())].into());
        assert_eq!(code(Location::Folder(folder.path().to_owned()).open(|_| ()).await), "store_damaged");
        let names: BTreeSet<_> = fs::read_dir(folder.path()).unwrap().map(|file| file.unwrap().file_name()).collect();
        assert_eq!(names, [MARKER, "holdfast.lock"].map(Into::into).into());
    }
}

#[tokio::test]
async fn a_store_of_format_1_is_not_migrated_under_a_process_that_holds_it() {
    let folder = folder_with(&[(MARKER, fs::read(FORMAT_1).unwrap())].into());
    let open = || Location::Folder(folder.path().to_owned()).open(|_| ());
    let lock = fs::File::create(folder.path().join("holdfast.lock")).unwrap();
    lock.lock().unwrap();
    assert_eq!(code(open().await), "store_in_use");
    lock.unlock().unwrap();
    let (one, other) = tokio::join!(open(), open());
    assert!(rows(&*one.unwrap()).await.len() > 31 && other.is_ok());
    assert_eq!(fs::read(folder.path().join(MARKER)).unwrap()[..12], *b"HOLDFAST\0\0\0\x02");
}

#[cfg(unix)]
#[tokio::test]
async fn a_link_to_a_store_of_format_1_is_refused_and_stays() {
    let target = folder_with(&[(MARKER, fs::read(FORMAT_1).unwrap())].into());
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(target.path().join(MARKER), folder.path().join(MARKER)).unwrap();
    let refusal = Location::Folder(folder.path().to_owned()).open(|_| ()).await.err().unwrap();
    assert!(refusal.to_string().contains("symbolic link") && folder.path().join(MARKER).is_symlink());
}
