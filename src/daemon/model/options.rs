//! Where the daemon listens, whom it answers, and how much it takes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use axum::extract::Request;
use http::uri::Authority;
use http::{HeaderValue, header};
use zeroize::Zeroizing;

use crate::agent::Agent;
use crate::error::{Error, ErrorCode, Party, Result, quoted};

/// How a [`Daemon`](crate::Daemon) is set up.
#[derive(Clone)]
#[non_exhaustive]
pub struct DaemonOptions {
    /// By default a free port on 127.0.0.1.
    pub listen: Listen,
    /// Serve HTTPS.
    pub tls: Option<Tls>,
    /// A proxy in front provides TLS, so plain HTTP may be served beyond loopback.
    pub behind_proxy: bool,
    /// Names that `Host` may hold, beside `localhost` and the address listened on.
    pub allowed_hosts: Vec<String>,
    /// Web origins, such as `https://app.example`, whose pages may call the API. By default none.
    pub cors_origins: Vec<String>,
    /// A wallet to create, if it is missing, whenever the store is unlocked.
    pub wallet: Option<String>,
    /// Decides on every new flow, and bounds what any token can approve. By default the caller decides.
    pub agent: Option<Agent>,
    /// Sizes, counts and times.
    pub limits: DaemonLimits,
    pub(in crate::daemon) token: Zeroizing<String>,
}

/// A socket to listen on.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listen {
    /// Port 0 takes a free one.
    Tcp(SocketAddr),
    /// A Unix socket that only this account can use.
    Unix(PathBuf),
}

/// A server's certificate and key.
#[derive(Clone)]
pub struct Tls {
    pub(in crate::daemon) chain: Vec<u8>,
    pub(in crate::daemon) key: Zeroizing<Vec<u8>>,
}

/// What the daemon takes, and how long it waits.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DaemonLimits {
    /// A request body, in bytes: 16 MiB.
    pub body_bytes: usize,
    /// The body of a restore, in bytes: 384 MiB.
    pub restore_bytes: usize,
    /// Flows of one wallet that have not ended: 1,000.
    pub open_flows: usize,
    /// Event streams of one wallet: 32.
    pub event_streams: usize,
    /// Connections at once: 512. Further ones wait to be accepted.
    pub connections: usize,
    /// For a TLS handshake, for a request's header, and between two pieces of a body: 30 seconds.
    pub read_timeout: Duration,
    /// For the app's answer to a task: 120 seconds.
    pub task_timeout: Duration,
    /// For calls in progress to finish, at a lock or a shutdown: 20 seconds.
    pub grace: Duration,
}

/// The hosts and origins that are answered.
pub(crate) struct AllowList {
    listen: Listen,
    hosts: Vec<String>,
    origins: Vec<String>,
}

impl DaemonOptions {
    /// `token` is the admin token, which may do everything. Make it long and random.
    pub fn new(token: impl Into<String>) -> Self {
        Self {
            listen: Listen::Tcp((Ipv4Addr::LOCALHOST, 0).into()),
            tls: None,
            behind_proxy: false,
            allowed_hosts: Vec::new(),
            cors_origins: Vec::new(),
            wallet: None,
            agent: None,
            limits: DaemonLimits::default(),
            token: Zeroizing::new(token.into()),
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let refuse = |code, message: String| Err(Error::invalid(code, message).by(Party::User));
        if self.token.is_empty() || !self.token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return refuse(ErrorCode::InvalidToken, "the API token must be printable ASCII without spaces".into());
        }
        if let Listen::Tcp(address) = &self.listen
            && !(address.ip().to_canonical().is_loopback() || self.tls.is_some() || self.behind_proxy)
        {
            let advice = "pass --tls-cert and --tls-key, or --behind-proxy if a proxy provides it";
            return refuse(
                ErrorCode::TlsRequired,
                format!("{address} is not a loopback address, so it needs TLS: {advice}"),
            );
        }
        let is_origin = |text: &str| {
            let host = text.split_once("://").map(|(_, host)| host);
            host.is_some_and(|host| !host.is_empty() && !host.contains(['/', '*']))
        };
        if let Some(origin) = self.cors_origins.iter().find(|origin| !is_origin(origin)) {
            return refuse(
                ErrorCode::InvalidOrigin,
                format!("{} is not an origin like https://app.example", quoted(origin)),
            );
        }
        if let Some(host) = self.allowed_hosts.iter().find(|host| host_name(host).is_none()) {
            return refuse(ErrorCode::InvalidHost, format!("{} is not a host name like wallet.example", quoted(host)));
        }
        Ok(())
    }
}

impl Tls {
    /// From certificates in PEM, the leaf first, and an unencrypted private key in PEM.
    pub fn from_pem(chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { chain: chain.into(), key: Zeroizing::new(key.into()) }
    }
}

impl Default for DaemonLimits {
    fn default() -> Self {
        Self {
            body_bytes: 16 << 20,
            restore_bytes: 384 << 20,
            open_flows: 1000,
            event_streams: 32,
            connections: 512,
            read_timeout: Duration::from_secs(30),
            task_timeout: Duration::from_secs(120),
            grace: Duration::from_secs(20),
        }
    }
}

impl AllowList {
    pub(crate) fn new(options: &DaemonOptions) -> Self {
        Self {
            listen: options.listen.clone(),
            hosts: options.allowed_hosts.iter().filter_map(|host| host_name(host)).collect(),
            origins: options.cors_origins.clone(),
        }
    }

    /// Keeps out a web page whose own name has been pointed at this address (DNS rebinding).
    pub(crate) fn allows_host(&self, request: &Request) -> bool {
        // No browser reaches a Unix socket.
        let Listen::Tcp(listening) = self.listen else { return true };
        let mut headers = request.headers().get_all(header::HOST).iter();
        let Some(host) = headers.next() else { return false };
        // RFC 9112: a request has exactly one `Host`.
        if headers.next().is_some() {
            return false;
        }
        let Some(name) = host.to_str().ok().and_then(host_name) else { return false };
        let is_ours = |ip: IpAddr| ip.is_loopback() || ip == listening.ip() || listening.ip().is_unspecified();
        let is_our_address = name.trim_matches(['[', ']']).parse().is_ok_and(is_ours);
        name == "localhost" || self.hosts.contains(&name) || is_our_address
    }

    pub(crate) fn allowed_origin(&self, request: &Request) -> Option<HeaderValue> {
        let origin = request.headers().get(header::ORIGIN)?;
        self.origins.iter().any(|ours| ours.as_bytes().eq_ignore_ascii_case(origin.as_bytes())).then(|| origin.clone())
    }
}

/// The host of `host[:port]`, in lower case.
fn host_name(text: &str) -> Option<String> {
    let authority = text.parse::<Authority>().ok().filter(|_| !text.contains(['@', '*']))?;
    Some(authority.host().to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(change: impl FnOnce(&mut DaemonOptions)) -> String {
        let mut options = DaemonOptions::new("token");
        change(&mut options);
        options.check().map_or_else(|error| error.code().to_owned(), |()| "ok".to_owned())
    }

    #[test]
    fn beyond_loopback_needs_tls_or_a_proxy() {
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            let listen = || Listen::Tcp(address.parse().unwrap());
            assert_eq!(outcome(|it| it.listen = listen()), "tls_required");
            assert_eq!(outcome(|it| (it.listen, it.behind_proxy) = (listen(), true)), "ok");
            assert_eq!(outcome(|it| (it.listen, it.tls) = (listen(), Some(Tls::from_pem("", "")))), "ok");
        }
        assert_eq!(outcome(|it| it.listen = Listen::Tcp("[::1]:1".parse().unwrap())), "ok");
    }

    #[test]
    fn an_empty_token_a_wildcard_and_a_url_for_a_host_are_refused() {
        assert_eq!(outcome(|it| it.token.clear()), "invalid_token");
        for origin in ["*", "null", "https://*.example", "https://app.example/"] {
            assert_eq!(outcome(|it| it.cors_origins.push(origin.into())), "invalid_origin");
        }
        assert_eq!(outcome(|it| it.allowed_hosts.push("https://wallet.example".into())), "invalid_host");
    }
}
