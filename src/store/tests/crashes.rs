//! Real kills and a real write error. Each test runs itself in a child process.
#![cfg(unix)]

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::*;
use crate::crypto::random;

const FOLDER: &str = "HOLDFAST_TEST_CHILD";

fn child(test: &str, folder: &Path, prelude: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{prelude} exec \"$0\" --nocapture store::tests::crashes::{test}")]);
    command.arg(std::env::current_exe().unwrap()).env(FOLDER, folder).stdout(Stdio::piped());
    command
}

async fn under_either_key(folder: &Path) -> Store {
    let sealed = LockedStore::open(Location::Folder(folder.to_owned())).await.unwrap();
    match sealed.unlock(&key()).await {
        Err(error) if error.code() == "wrong_secret" => sealed.unlock(&Secret::key([8; 32])).await.unwrap(),
        opened => opened.unwrap(),
    }
}

async fn write_until_killed(folder: &Path) {
    println!("\nready");
    let store = under_either_key(folder).await;
    let vault = store.system();
    for n in vault.count(TABLE).await.unwrap()..10_000 {
        put(&vault, &n.to_string(), "value", &["pid"]).await;
        println!("holds {}", n + 1);
        match n % 4 {
            0 => store.purge().await.unwrap(),
            1 => store.rekey(&Secret::key([7 + (n / 4 % 2) as u8; 32])).await.unwrap(),
            _ => {}
        }
    }
}

#[tokio::test]
async fn kills_during_creation_commits_purges_and_rekeys_lose_nothing_acknowledged() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        return write_until_killed(Path::new(&folder)).await;
    }
    for _ in 0..8 {
        let folder = tempfile::tempdir().unwrap();
        let mut held = 0;
        for round in 0..5 {
            let mut child = child("kills_during", folder.path(), "").spawn().unwrap();
            let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
            lines.find(|line| line.starts_with(if round == 0 { "ready" } else { "holds" })).unwrap();
            std::thread::sleep(Duration::from_micros(200 * u64::from(random::<1>().unwrap()[0])));
            child.kill().unwrap();
            assert_eq!(child.wait().unwrap().code(), None);
            let told = lines.filter_map(|line| line.strip_prefix("holds ")?.parse().ok()).last();
            let acknowledged = told.unwrap_or(held + u64::from(round > 0));
            let report = under_either_key(folder.path()).await.check().await.unwrap();
            held = report.records;
            assert!((acknowledged..=acknowledged + 1).contains(&held) && report.log_entries == held);
            assert!(["holdfast.next", "holdfast.new"].iter().all(|name| !folder.path().join(name).exists()));
        }
    }
}

#[tokio::test]
async fn a_write_that_the_disk_refuses_is_reported_and_the_next_one_works() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        let vault = in_folder(Path::new(&folder)).await.unwrap().system();
        put(&vault, "1", "before", &[]).await;
        assert_eq!(code(vault.commit(putting("2", &"x".repeat(3 << 20), &[])).await), "store_failed");
        assert_eq!(values(&vault).await.unwrap(), ["before"]);
        return put(&vault, "3", "after", &[]).await;
    }
    let folder = tempfile::tempdir().unwrap();
    let output = child("a_write_that", folder.path(), "trap '' XFSZ; ulimit -f 2048;").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(values(&in_folder(folder.path()).await.unwrap().system()).await.unwrap(), ["before", "after"]);
}
