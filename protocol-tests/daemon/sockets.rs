//! TLS, the Unix socket, and clients that are slow or many.

use std::time::Duration;

use holdfast::{Daemon, DaemonOptions, Listen, Location, Tls};
use tokio::io::AsyncWriteExt;

use super::client::exchange;
use super::phone::self_signed;
use super::{ADMIN, start};
use crate::support::config;

const CLOSE: &str = "connection: close\r\n";

async fn refusal(adjust: impl FnOnce(&mut DaemonOptions)) -> String {
    let mut options = DaemonOptions::new(ADMIN);
    adjust(&mut options);
    Daemon::open(Location::Memory, None, config(), options).await.unwrap_err().code().to_owned()
}

#[tokio::test]
async fn tls_is_served_and_plain_http_is_not() {
    let (certificate, key) = self_signed();
    let tls = Some(Tls::from_pem(certificate.clone(), key));
    let (daemon, api) = start(Location::Memory, config(), |options| options.tls = tls).await;
    assert!(daemon.address().starts_with("https://127.0.0.1:"));
    let request = api.head("GET", "credentials", CLOSE);
    assert!(!exchange(api.connect().await, &request).await.contains("HTTP"));

    let root = native_tls::Certificate::from_pem(&certificate).unwrap();
    let connector = native_tls::TlsConnector::builder().add_root_certificate(root).build().unwrap();
    let socket = tokio_native_tls::TlsConnector::from(connector).connect("localhost", api.connect().await).await;
    assert!(exchange(socket.unwrap(), &request).await.starts_with("HTTP/1.1 200"));

    assert_eq!(refusal(|options| options.tls = Some(Tls::from_pem(certificate, self_signed().1))).await, "invalid_tls");
}

#[cfg(unix)]
#[tokio::test]
async fn the_unix_socket_is_private_needs_the_token_and_replaces_only_a_dead_socket() {
    use std::os::unix::fs::PermissionsExt;

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("api.sock");
    let listen = |options: &mut DaemonOptions| options.listen = Listen::Unix(path.clone());
    // Bound and never listened on, as after a crash.
    tokio::net::UnixSocket::new_stream().unwrap().bind(&path).unwrap();
    let (daemon, api) = start(Location::Memory, config(), listen).await;
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(refusal(listen).await, "listen_failed");
    for (client, status) in [(api.with_token(None), "HTTP/1.1 401"), (api, "HTTP/1.1 200")] {
        let socket = tokio::net::UnixStream::connect(&path).await.unwrap();
        assert!(exchange(socket, &client.head("GET", "credentials", CLOSE)).await.starts_with(status));
    }
    daemon.shutdown().await;
    assert!(!path.exists());

    std::fs::write(&path, "precious").unwrap();
    assert_eq!(refusal(listen).await, "listen_failed");
    assert_eq!(std::fs::read(&path).unwrap(), b"precious");
}

#[tokio::test]
async fn a_client_that_stalls_is_dropped() {
    let brief = |options: &mut DaemonOptions| options.limits.read_timeout = Duration::from_secs(1);
    let (_daemon, api) = start(Location::Memory, config(), brief).await;
    let half_a_body = api.head("POST", "scan", "content-length: 10\r\n") + "{";
    let (silent, half_a_head, half_a_body) = tokio::join!(
        exchange(api.connect().await, ""),
        exchange(api.connect().await, "GET /healthz HTTP/1.1\r\nhost: loc"),
        exchange(api.connect().await, &half_a_body),
    );
    assert!(!silent.contains("200") && !half_a_head.contains("200 OK"));
    assert!(half_a_body.starts_with("HTTP/1.1 408"));
}

#[tokio::test]
async fn a_connection_past_the_limit_waits_its_turn() {
    let (_daemon, api) = start(Location::Memory, config(), |options| options.limits.connections = 1).await;
    let stream = api.events().await;
    let mut second = api.connect().await;
    second.write_all(api.head("GET", "/healthz", CLOSE).as_bytes()).await.unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(300), second.peek(&mut [0])).await.is_err());
    drop(stream);
    assert!(exchange(second, "").await.starts_with("HTTP/1.1 200"));
}
