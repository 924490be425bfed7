//! One exchange on the wire. The guard sits inside name resolution, so the addresses that are
//! checked are the addresses that are dialled.

use std::error::Error as StdError;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::{Connect, HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::guard::Guard;
use super::message::too_large;
use super::tls::TlsConnector;
use crate::error::{Error, ErrorCode, ErrorKind, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Below the five seconds after which Node and Apache close an idle connection: a POST that races
/// that close is lost, and may not be sent again.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Carries one HTTP exchange.
///
/// The wallet checks each URL first, and follows redirects itself. It cannot see the addresses
/// that another transport resolves a name to, so refusing private ones is that transport's job.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends the request once, follows no redirect, and reads at most `max_bytes` of body.
    ///
    /// Report a failure as [`ErrorKind::Network`]: with the code `connection_failed` only if the
    /// peer cannot have seen the request, and otherwise with `connection_lost`.
    async fn send(&self, request: http::Request<Bytes>, max_bytes: usize) -> Result<http::Response<Bytes>>;
}

#[async_trait]
pub(super) trait Resolver: Send + Sync {
    async fn resolve(&self, host: &str) -> std::io::Result<Vec<IpAddr>>;
}

pub(super) struct SystemResolver;

#[async_trait]
impl Resolver for SystemResolver {
    async fn resolve(&self, host: &str) -> std::io::Result<Vec<IpAddr>> {
        Ok(tokio::net::lookup_host((host, 0)).await?.map(|address| address.ip()).collect())
    }
}

pub(super) type TcpConnector = HttpConnector<GuardedResolver>;

pub(super) struct Hyper {
    connector: TcpConnector,
    extra_roots: Vec<Vec<u8>>,
    plain: Client<TcpConnector, Full<Bytes>>,
    /// Made on first use.
    tls: OnceLock<Result<Client<TlsConnector, Full<Bytes>>>>,
}

impl Hyper {
    pub(super) fn new(guard: Guard, resolver: Arc<dyn Resolver>, extra_roots: Vec<Vec<u8>>) -> Self {
        let connector = tcp_connector(guard, resolver);
        Self { plain: client(connector.clone()), connector, extra_roots, tls: OnceLock::new() }
    }

    fn tls_client(&self) -> Result<Client<TlsConnector, Full<Bytes>>> {
        TlsConnector::new(self.connector.clone(), self.extra_roots.clone(), openssl_probe::probe()).map(client)
    }
}

#[async_trait]
impl Transport for Hyper {
    async fn send(&self, request: http::Request<Bytes>, max_bytes: usize) -> Result<http::Response<Bytes>> {
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let request = request.map(Full::new);
        let sending = if request.uri().scheme_str() == Some("https") {
            let tls = self.tls.get_or_init(|| self.tls_client()).as_ref().map_err(Error::clone)?;
            tls.request(request)
        } else {
            self.plain.request(request)
        };
        let response = sending.await.map_err(|error| failure(&host, error.is_connect(), &error))?;
        let (head, body) = response.into_parts();
        let body = Limited::new(body, max_bytes).collect().await.map_err(|error| {
            if error.is::<LengthLimitError>() { too_large(max_bytes) } else { failure(&host, false, &*error) }
        })?;
        Ok(http::Response::from_parts(head, body.to_bytes()))
    }
}

pub(super) fn tcp_connector(guard: Guard, resolver: Arc<dyn Resolver>) -> TcpConnector {
    let mut connector = HttpConnector::new_with_resolver(GuardedResolver { guard, resolver });
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    connector
}

fn client<C: Connect + Clone>(connector: C) -> Client<C, Full<Bytes>> {
    Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(connector)
}

fn failure(host: &str, connecting: bool, error: &(dyn StdError + 'static)) -> Error {
    let causes = || std::iter::successors(Some(error), |&error| error.source());
    if let Some(refusal) = causes().find_map(|cause| cause.downcast_ref::<Error>()) {
        return refusal.clone().about(host);
    }
    // A TLS error explains itself; its sources are OpenSSL's error stack.
    let cause = causes()
        .find(|cause| cause.is::<native_tls::Error>() || cause.is::<openssl::ssl::Error>())
        .or(causes().last())
        .unwrap_or(error);
    let code = if connecting { ErrorCode::ConnectionFailed } else { ErrorCode::ConnectionLost };
    let what = if connecting { "could not connect to" } else { "lost the connection to" };
    let mut message = format!("{what} {host}: {cause}");
    if message.contains("certificate verify failed") {
        message.push_str("; a private TLS root can be given with --ca-file");
    }
    Error::of(ErrorKind::Network, code, message).retryable()
}

#[derive(Clone)]
pub(super) struct GuardedResolver {
    pub(super) guard: Guard,
    pub(super) resolver: Arc<dyn Resolver>,
}

impl tower_service::Service<Name> for GuardedResolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Box<dyn StdError + Send + Sync>;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let Self { guard, resolver } = self.clone();
        Box::pin(async move {
            let addresses = resolver.resolve(name.as_str()).await?;
            addresses.iter().try_for_each(|address| guard.check_address(*address))?;
            Ok(addresses.into_iter().map(|address| SocketAddr::new(address, 0)).collect::<Vec<_>>().into_iter())
        })
    }
}
