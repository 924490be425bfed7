//! What only PostgreSQL has. `conformance/store/run` starts the cluster.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;

use super::*;
use crate::crypto::random;
use crate::store::engine::postgres_url;
use crate::test_issuer::authority::Identity;

fn url() -> String {
    std::env::var("HOLDFAST_TEST_POSTGRES").expect("set it to what `conformance/postgres/cluster start DIR` prints")
}

async fn execute(url: &str, sql: &str) {
    let (config, tls) = postgres_url::read(url).unwrap();
    let (client, connection) = config.connect(tls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute(sql).await.unwrap();
}

/// The URL of an empty store in the test database.
pub(super) async fn fresh_schema() -> String {
    let schema = format!("test_{}", hex::encode(random::<8>().unwrap()));
    execute(&url(), &format!("CREATE SCHEMA {schema}")).await;
    format!("{}{}options=-csearch_path%3D{schema}", url(), if url().contains('?') { '&' } else { '?' })
}

/// A cluster of one test's own.
struct Cluster(tempfile::TempDir);

impl Cluster {
    fn start() -> (Self, String) {
        let cluster = Self(tempfile::tempdir().unwrap());
        let url = cluster.run("start");
        (cluster, url)
    }

    fn run(&self, action: &str) -> String {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/conformance/postgres/cluster");
        let output = Command::new(script).arg(action).arg(self.0.path()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.run("stop");
    }
}

#[tokio::test]
#[ignore = "needs HOLDFAST_TEST_POSTGRES"]
async fn a_newer_schema_is_refused() {
    let url = fresh_schema().await;
    unlock(Location::Postgres(url.clone())).await.unwrap();
    execute(&url, "INSERT INTO holdfast_schema VALUES (2)").await;
    assert_eq!(code(unlock(Location::Postgres(url)).await), "store_too_new");
}

#[tokio::test]
#[ignore = "starts PostgreSQL"]
async fn the_server_is_verified_and_the_password_is_never_shown() {
    let (cluster, url) = Cluster::start();
    let password = std::fs::read_to_string(cluster.0.path().join("password")).unwrap();
    let stranger = cluster.0.path().join("stranger.crt");
    std::fs::write(&stranger, Identity::root("stranger").unwrap().certificate.to_pem().unwrap()).unwrap();
    let base = url.split_once('?').unwrap().0;
    let by_name = url.replace("127.0.0.1", "localhost");
    for (bad, why) in [
        (format!("{base}?sslmode=require"), "certificate verify failed"),
        (format!("{base}?sslmode=verify-ca&sslrootcert={}", stranger.display()), "certificate verify failed"),
        (format!("{by_name}&hostaddr=127.0.0.1"), "hostname mismatch"),
        (format!("{base}?sslmode=disable"), "no encryption"),
        (url.replace('@', "x@"), "password authentication failed"),
    ] {
        let error = unlock(Location::Postgres(bad)).await.err().unwrap();
        assert!(error.to_string().contains(why), "{error}");
        assert!(!format!("{error:?}").contains(password.trim()));
    }
    let any_name = format!("{by_name}&hostaddr=127.0.0.1").replace("verify-full", "verify-ca");
    unlock(Location::Postgres(any_name)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "starts PostgreSQL"]
async fn two_nodes_write_through_crashes_of_the_database() {
    let (cluster, url) = Cluster::start();
    let open = async || unlock(Location::Postgres(url.clone())).await.unwrap();
    let stores = [open().await, open().await];
    let done = Arc::new(AtomicBool::new(false));
    let mut writers = Vec::new();
    for (store, writer) in stores.iter().cycle().zip(0..6) {
        let vault = store.system();
        let done = done.clone();
        writers.push(tokio::spawn(async move {
            let mut acknowledged = Vec::new();
            for n in 0.. {
                let id = format!("{writer}.{n}");
                let last = done.load(Ordering::SeqCst);
                match vault.commit(putting(&id, &id, &[])).await {
                    Ok(()) => acknowledged.push(id),
                    Err(error) => assert!(error.code() == "store_failed" && !last, "{error}"),
                }
                if last {
                    break;
                }
            }
            acknowledged
        }));
    }
    for _ in 0..3 {
        tokio::time::sleep(std::time::Duration::from_millis(400)).await;
        cluster.run("restart");
    }
    done.store(true, Ordering::SeqCst);
    let acknowledged: Vec<_> = join_all(writers).await.into_iter().flat_map(Result::unwrap).collect();
    let held = values(&stores[0].system()).await.unwrap();
    assert!(acknowledged.iter().all(|id| held.contains(id)));
    // A commit applied twice would have two log entries.
    assert_eq!(stores[1].check().await.unwrap().log_entries, held.len() as u64);
}
