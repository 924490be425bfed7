//! The real client against loopback servers that each test starts. No other address is ever dialled.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use tower_service::Service;

use super::*;
use crate::test_issuer::authority::{Identity, Profile};

const HOST: &str = "server.test";
const STRICT: guard::Guard = guard::Guard { allow_http: false, allow_private_network: false };

/// Gives the same addresses for every name.
struct Fixed(Vec<IpAddr>);

#[async_trait]
impl transport::Resolver for Fixed {
    async fn resolve(&self, _: &str) -> std::io::Result<Vec<IpAddr>> {
        Ok(self.0.clone())
    }
}

fn loopback() -> Arc<Fixed> {
    Arc::new(Fixed(vec![Ipv4Addr::LOCALHOST.into()]))
}

fn client(options: NetworkOptions) -> Net {
    Net::with_resolver(options, loopback())
}

fn local() -> NetworkOptions {
    NetworkOptions { allow_http: true, ..NetworkOptions::default() }
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

/// Takes one request on each connection.
struct Server {
    url: String,
    connections: Arc<AtomicUsize>,
    /// The head of each request, in lower case.
    heads: Arc<Mutex<Vec<String>>>,
}

impl Server {
    /// `answer` is given the path, and how many requests came before.
    fn start(tls: Option<&Identity>, answer: impl Fn(&str, usize, &mut dyn Stream) + Send + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{HOST}:{}", listener.local_addr().unwrap().port());
        let tls = tls.map(|identity| {
            let pem = identity.certificate.to_pem().unwrap();
            let identity = native_tls::Identity::from_pkcs8(pem.as_bytes(), &identity.private_key_pem()).unwrap();
            native_tls::TlsAcceptor::new(identity).unwrap()
        });
        let server = Self { url, connections: Arc::default(), heads: Arc::default() };
        let connections = server.connections.clone();
        let heads = server.heads.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let before = connections.fetch_add(1, Ordering::SeqCst);
                let mut stream: Box<dyn Stream> = match tls.as_ref() {
                    None => Box::new(socket),
                    Some(tls) => match tls.accept(socket) {
                        Ok(stream) => Box::new(stream),
                        Err(_) => continue,
                    },
                };
                let lines = BufReader::new(&mut stream).lines().map_while(std::io::Result::ok);
                let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n").to_lowercase();
                heads.lock().unwrap().push(head.clone());
                answer(head.split(' ').nth(1).unwrap_or_default(), before, &mut *stream);
            }
        });
        server
    }

    /// Always the same status and header lines, with the body `ok`.
    fn fixed(tls: Option<&Identity>, status: u16, headers: &str) -> Self {
        let headers = headers.to_owned();
        Self::start(tls, move |_, _, stream| reply(stream, status, &headers))
    }

    fn hits(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    fn get(&self) -> Request {
        Request::get(&self.url)
    }
}

fn reply(stream: &mut dyn Stream, status: u16, headers: &str) {
    let headers: String = headers.lines().map(|line| format!("{line}\r\n")).collect();
    let _ = write!(stream, "HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: 2\r\n{headers}\r\nok");
}

async fn failure(net: &Net, request: Request) -> Error {
    net.send(request).await.err().unwrap()
}

/// A root, and a certificate under it for `name`.
fn certified(name: &str) -> (Vec<u8>, Identity) {
    let root = Identity::root("Root").unwrap();
    (root.certificate.der.clone(), root.certify(&Profile { name, dns_names: &[name], ..Profile::default() }).unwrap())
}

fn trusting(root: Vec<u8>) -> Net {
    client(NetworkOptions { allow_private_network: true, extra_roots: vec![root], ..NetworkOptions::default() })
}

#[tokio::test]
async fn the_software_is_named_only_if_the_operator_sets_a_name() {
    let server = Server::fixed(None, 200, "");
    client(local()).send(server.get()).await.unwrap();
    let named = NetworkOptions { user_agent: Some(HeaderValue::from_static("acme/1")), ..local() };
    client(named).send(server.get()).await.unwrap();
    let heads = server.heads.lock().unwrap();
    assert!(!heads[0].contains("user-agent") && heads[1].contains("user-agent: acme/1"), "{heads:?}");
}

#[tokio::test]
async fn a_refused_request_opens_no_connection() {
    let server = Server::fixed(None, 200, "");
    let https = server.url.replace("http:", "https:");
    for (options, url, code) in [
        (NetworkOptions::default(), &https, "address_not_allowed"),
        (NetworkOptions::default(), &https.replace(HOST, "127.0.0.1"), "address_not_allowed"),
        (NetworkOptions::default(), &server.url, "https_required"),
        (NetworkOptions { offline: true, ..local() }, &server.url, "offline"),
    ] {
        let error = failure(&client(options), Request::get(url)).await;
        assert_eq!((error.code(), is_unsent(&error)), (code, true));
    }
    assert_eq!(client(local()).send(server.get()).await.unwrap().body, "ok");
    assert_eq!(server.hits(), 1);
}

/// Only the resolver runs here, without a connector behind it.
#[tokio::test]
async fn one_forbidden_address_refuses_the_whole_name() {
    for (addresses, allowed) in [(&["192.0.2.1"][..], true), (&["192.0.2.1", "127.0.0.1"], false)] {
        let resolver = Arc::new(Fixed(addresses.iter().map(|address| address.parse().unwrap()).collect()));
        let resolved = transport::GuardedResolver { guard: STRICT, resolver }.call(HOST.parse().unwrap()).await;
        assert_eq!(resolved.is_ok(), allowed);
    }
}

#[tokio::test]
async fn the_guard_applies_to_each_redirect() {
    /// Stands in for a public host that redirects, and leaves the rest to the real client.
    struct Public(String, transport::Hyper);

    #[async_trait]
    impl Transport for Public {
        async fn send(&self, request: http::Request<Bytes>, max_bytes: usize) -> Result<http::Response<Bytes>> {
            if request.uri().host() != Some("public.test") {
                return self.1.send(request, max_bytes).await;
            }
            Ok(http::Response::builder().status(302).header("location", &self.0).body(Bytes::new()).unwrap())
        }
    }

    let inner = Server::fixed(None, 200, "");
    let by_name = inner.url.replace("http:", "https:");
    for target in [by_name.replace(HOST, "127.0.0.1"), by_name] {
        let public = Arc::new(Public(target, transport::Hyper::new(STRICT, loopback(), Vec::new())));
        let net = client(NetworkOptions { transport: Some(public), ..NetworkOptions::default() });
        assert_eq!(failure(&net, Request::get("https://public.test/")).await.code(), "address_not_allowed");
    }
    let (root, identity) = certified(HOST);
    let downgrading = Server::fixed(Some(&identity), 302, &format!("location: {}", inner.url));
    assert_eq!(failure(&trusting(root), downgrading.get()).await.code(), "https_required");
    assert_eq!(inner.hits(), 0);
}

#[tokio::test]
async fn tls_needs_a_known_root_and_the_right_name() {
    let (root, identity) = certified(HOST);
    let (other_root, misnamed) = certified("other.test");
    let server = Server::fixed(Some(&identity), 200, "");
    let impostor = Server::fixed(Some(&misnamed), 200, "");
    let other = trusting(other_root);
    for server in [&server, &impostor] {
        assert_eq!(failure(&other, server.get()).await.code(), "connection_failed");
        assert!(server.heads.lock().unwrap().is_empty());
    }
    assert_eq!(trusting(root).send(server.get()).await.unwrap().body, "ok");
    assert_eq!(failure(&trusting(vec![1]), server.get()).await.code(), "invalid_certificate");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_root_of_the_system_is_found_in_its_folder_or_its_bundle_and_vouches_for_no_other_name() {
    for (is_in_folder, name, handshakes) in
        [(true, HOST, 2), (false, HOST, 3), (true, "other.test", 0), (false, "other.test", 0)]
    {
        let (root, identity) = certified(name);
        let root = openssl::x509::X509::from_der(&root).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let bundle = folder.path().join("bundle.pem");
        let hashed = folder.path().join(format!("{:08x}.0", root.subject_name_hash()));
        std::fs::write(if is_in_folder { &hashed } else { &bundle }, root.to_pem().unwrap()).unwrap();
        let system = openssl_probe::ProbeResult { cert_file: Some(bundle), cert_dir: vec![folder.path().to_owned()] };
        let guard = guard::Guard { allow_private_network: true, ..STRICT };
        let mut connector =
            tls::TlsConnector::new(transport::tcp_connector(guard, loopback()), Vec::new(), system).unwrap();
        let server = Server::fixed(Some(&identity), 200, "");
        for _ in 0..2 {
            assert_eq!(connector.call(server.url.parse().unwrap()).await.is_ok(), name == HOST);
        }
        assert!(name != HOST || server.hits() == handshakes);
    }
}

#[tokio::test]
async fn no_root_is_taken_from_a_folder_beside_a_bundle_that_may_distrust_it() {
    let (root, identity) = certified(HOST);
    let root = openssl::x509::X509::from_der(&root).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let bundle = folder.path().join("bundle.pem");
    std::fs::write(folder.path().join(format!("{:08x}.0", root.subject_name_hash())), root.to_pem().unwrap()).unwrap();
    std::fs::write(&bundle, "-----BEGIN TRUSTED CERTIFICATE-----").unwrap();
    let system = openssl_probe::ProbeResult { cert_file: Some(bundle), cert_dir: vec![folder.path().to_owned()] };
    let tcp = transport::tcp_connector(guard::Guard { allow_private_network: true, ..STRICT }, loopback());
    let server = Server::fixed(Some(&identity), 200, "");
    assert!(tls::TlsConnector::new(tcp, Vec::new(), system).unwrap().call(server.url.parse().unwrap()).await.is_err());
}

#[tokio::test]
async fn a_body_past_the_cap_is_refused() {
    let net = client(local());
    let small = Server::fixed(None, 200, "");
    net.send(small.get().max_bytes(2).cached(60)).await.unwrap();
    assert_eq!(failure(&net, small.get().max_bytes(1).cached(60)).await.code(), "response_too_large");
    let endless = Server::start(None, |_, _, stream| {
        let _ = stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n");
        while stream.write_all(&[b'x'; 4096]).is_ok() {}
    });
    assert_eq!(failure(&net, endless.get()).await.code(), "response_too_large");
}

#[tokio::test]
async fn a_peer_that_stalls_or_drips_times_out() {
    let stalling = Server::start(None, |_, _, stream| drop(stream.read_to_end(&mut Vec::new())));
    let dripping = Server::start(None, |_, _, stream| {
        let _ = stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 1000000\r\n\r\n");
        while stream.write_all(b"x").is_ok() {
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    let busy = Server::fixed(None, 503, "retry-after: 2");
    let net = client(NetworkOptions { timeout: Duration::from_millis(200), ..local() });
    for server in [stalling, dripping, busy] {
        let error = failure(&net, server.get()).await;
        assert_eq!((error.code(), error.is_retryable(), is_unsent(&error)), ("timeout", true, false));
    }
}

#[tokio::test]
async fn a_get_is_repeated_a_few_times() {
    let net = client(local());
    for partial in ["", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\ncut"] {
        let dropping = Server::start(None, move |_, _, stream| drop(stream.write_all(partial.as_bytes())));
        assert_eq!((failure(&net, dropping.get()).await.code(), dropping.hits()), ("connection_lost", 3));
    }
    for (status, headers, hits) in [
        (429, "retry-after: 0", 3),
        (503, "", 3),
        (503, "retry-after: 3600", 1),
        (429, "retry-after: Fri, 01 Jan 2100 00:00:00 GMT", 1),
        (500, "", 1),
    ] {
        let server = Server::fixed(None, status, headers);
        assert_eq!((net.send(server.get()).await.unwrap().status, server.hits()), (status, hits));
    }
    let recovering = Server::start(None, |_, before, stream| reply(stream, if before == 0 { 503 } else { 200 }, ""));
    assert_eq!(net.send(recovering.get()).await.unwrap().status, 200);

    let looping = Server::fixed(None, 302, "location: /again");
    assert_eq!((failure(&net, looping.get()).await.code(), looping.hits()), ("too_many_redirects", MAX_REDIRECTS + 1));
    assert_eq!(net.send(looping.get().no_redirects()).await.unwrap().status, 302);
}

#[tokio::test]
async fn a_post_is_never_repeated_redirected_or_cached() {
    let net = client(local());
    for status in [200, 302, 303, 307, 308, 429, 503] {
        let server = Server::fixed(None, status, "location: /elsewhere\nretry-after: 0");
        for sent in 1..=2 {
            let response = net.send(Request::post(&server.url).cached(60)).await.unwrap();
            assert_eq!((response.status, server.hits()), (status, sent));
        }
    }
    let dropping = Server::start(None, |_, _, _| {});
    let error = failure(&net, Request::post(&dropping.url)).await;
    assert_eq!((error.code(), is_unsent(&error), dropping.hits()), ("connection_lost", false, 1));
}

#[tokio::test]
async fn secrets_stay_with_their_origin() {
    let other = Server::fixed(None, 200, "");
    let away = format!("location: {}/end", other.url);
    let first = Server::start(None, move |path, _, stream| {
        reply(stream, 302, if path == "/" { "location: /next" } else { &away });
    });
    let request = first.get().accept("text/plain").header("Authorization", "Bearer secret").header("DPoP", "secret");
    assert_eq!(client(local()).send(request).await.unwrap().url, format!("{}/end", other.url));
    assert!(first.heads.lock().unwrap()[1].contains("authorization: bearer secret"));
    let abroad = &other.heads.lock().unwrap()[0];
    assert!(abroad.contains("accept: text/plain") && !abroad.contains("secret"));
}

#[tokio::test]
async fn a_response_is_reused_only_while_it_is_fresh() {
    let net = client(local());
    for (status, headers, default, hits) in [
        (200, "", 60, 1),
        (200, "", 0, 2),
        (200, "cache-control: public, max-age=60", 0, 1),
        (200, "cache-control: max-age=18446744073709551615", 0, 1),
        (200, "cache-control: max-age=60\nage: 60", 60, 2),
        (200, "cache-control: no-cache", 60, 2),
        (200, "cache-control: public\ncache-control: no-store", 60, 2),
        (404, "cache-control: max-age=60", 60, 2),
    ] {
        let server = Server::fixed(None, status, headers);
        for _ in 0..2 {
            net.send(server.get().cached(default)).await.unwrap();
        }
        assert_eq!(server.hits(), hits, "{headers}");
    }
    let server = Server::fixed(None, 200, "cache-control: max-age=1");
    net.send(server.get().cached(60)).await.unwrap();
    net.send(server.get().cached(60).accept("text/plain")).await.unwrap();
    net.send(server.get()).await.unwrap();
    net.traced(Trace::default()).send(server.get().cached(60)).await.unwrap();
    tokio::time::sleep(Duration::from_millis(1010)).await;
    net.send(server.get().cached(60)).await.unwrap();
    assert_eq!(server.hits(), 5);
}

#[tokio::test]
async fn a_host_that_stalls_is_waited_for_once() {
    struct Stalling(AtomicUsize);

    #[async_trait]
    impl Transport for Stalling {
        async fn send(&self, _: http::Request<Bytes>, _: usize) -> Result<http::Response<Bytes>> {
            self.0.fetch_add(1, Ordering::SeqCst);
            std::future::pending().await
        }
    }

    let host = Arc::new(Stalling(AtomicUsize::new(0)));
    let net = Net::new(NetworkOptions { transport: Some(host.clone()), ..NetworkOptions::default() });
    for (path, asked) in [("a", 1), ("a", 1), ("b", 2)] {
        let outcome = net.send_optional(Request::get(format!("https://{HOST}/{path}")), Instant::now()).await;
        assert_eq!((outcome.err().unwrap().code(), host.0.load(Ordering::SeqCst)), ("timeout", asked));
    }
}
