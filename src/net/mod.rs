//! The one HTTP client. Every request passes the guard, on every redirect, within fixed time and
//! size limits.

mod coding;
mod guard;
mod message;
mod tls;
mod trace;
mod transport;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use http::{HeaderValue, Method};
use sha2::{Digest, Sha256};
use url::Url;

pub(crate) use message::{Request, Response};
pub(crate) use trace::{Exchange, Trace};
pub use transport::Transport;

use crate::error::{Error, ErrorCode, ErrorKind, Party, Result};
use crate::sync::Memo;

/// The most redirects that a GET follows.
pub(crate) const MAX_REDIRECTS: usize = 5;
/// How often a GET is sent when the peer resets the connection or is busy.
const MAX_ATTEMPTS: u32 = 3;
/// A peer that asks for a longer pause is reported instead of waited for.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How long an optional document that did not arrive in time is not asked for again.
const STALL_MEMORY: Duration = Duration::from_secs(60);
const MAX_STALLED: usize = 256;
const CACHE_BYTES: usize = 8 << 20;
const MAX_CACHE_LIFETIME: Duration = Duration::from_secs(3600);

/// Where the wallet may connect. By default: HTTPS, to public addresses only.
#[derive(Clone)]
#[non_exhaustive]
pub struct NetworkOptions {
    /// For local testing: permit plain HTTP and loopback addresses.
    pub allow_http: bool,
    /// Permit private and loopback addresses. Link-local ones are never permitted.
    pub allow_private_network: bool,
    /// Send nothing.
    pub offline: bool,
    /// TLS roots beside the system's, each in DER.
    pub extra_roots: Vec<Vec<u8>>,
    /// The time for one request, with its redirects and retries. By default 30 seconds.
    pub timeout: Duration,
    /// The `User-Agent` header. By default there is none, as it would help to follow a holder (OpenID4VP 1.0 §15.8).
    pub user_agent: Option<HeaderValue>,
    /// Replaces the built-in client, for instance with the platform's.
    pub transport: Option<Arc<dyn Transport>>,
}

impl Default for NetworkOptions {
    fn default() -> Self {
        Self {
            allow_http: false,
            allow_private_network: false,
            offline: false,
            extra_roots: Vec::new(),
            timeout: Duration::from_secs(30),
            user_agent: None,
            transport: None,
        }
    }
}

/// Cheap to clone. Clones share connections and the cache.
#[derive(Clone)]
pub(crate) struct Net {
    shared: Arc<Shared>,
    trace: Option<Trace>,
    uses_cache: bool,
}

struct Shared {
    id: u64,
    guard: guard::Guard,
    offline: bool,
    timeout: Duration,
    user_agent: Option<HeaderValue>,
    transport: Arc<dyn Transport>,
    /// By URL and `Accept`, with the time until which each is fresh.
    cache: Memo<String, (Instant, Response)>,
    /// By the digest of its URL, when each optional document last failed to arrive in time.
    stalled: Memo<[u8; 32], Instant>,
}

impl Net {
    pub(crate) fn new(options: NetworkOptions) -> Self {
        Self::with_resolver(options, Arc::new(transport::SystemResolver))
    }

    fn with_resolver(options: NetworkOptions, resolver: Arc<dyn transport::Resolver>) -> Self {
        let NetworkOptions { allow_http, allow_private_network, offline, extra_roots, timeout, user_agent, transport } =
            options;
        static CLIENTS: AtomicU64 = AtomicU64::new(0);
        let id = CLIENTS.fetch_add(1, Ordering::Relaxed);
        let guard = guard::Guard { allow_http, allow_private_network };
        let transport = transport.unwrap_or_else(|| Arc::new(transport::Hyper::new(guard, resolver, extra_roots)));
        let cache = Memo::new(CACHE_BYTES);
        let stalled = Memo::new(MAX_STALLED);
        Self {
            shared: Arc::new(Shared { id, guard, offline, timeout, user_agent, transport, cache, stalled }),
            trace: None,
            uses_cache: true,
        }
    }

    /// A client that also records each exchange, and so bypasses the cache.
    pub(crate) fn traced(&self, trace: Trace) -> Self {
        Self { shared: self.shared.clone(), trace: Some(trace), uses_cache: false }
    }

    /// A client that bypasses the cache.
    pub(crate) fn uncached(&self) -> Self {
        Self { uses_cache: false, ..self.clone() }
    }

    /// Tells clients apart in a cache of things made from responses. None while the cache is bypassed.
    pub(crate) fn cache_scope(&self) -> Option<u64> {
        self.uses_cache.then_some(self.shared.id)
    }

    /// Applies the guard's rules to a URL now, so that a flow can refuse before it spends a code or
    /// asks for consent. A host name's addresses are checked when connecting.
    pub(crate) fn check_url(&self, url: &str) -> Result<Url> {
        self.shared.guard.check_url(url)
    }

    /// Any HTTP status is a response; see [`Response::success`].
    ///
    /// Only a GET is ever repeated or redirected. After a failure, `is_unsent` tells whether the
    /// peer can have seen the request.
    pub(crate) async fn send(&self, request: Request) -> Result<Response> {
        let url = self.check_url(&request.url)?;
        let host = url.origin().ascii_serialization();
        if self.shared.offline {
            let message = format!("{host} is not contacted in offline mode");
            return Err(Error::of(ErrorKind::Network, ErrorCode::Offline, message).by(Party::User).retryable());
        }
        let is_cacheable = self.uses_cache && request.method == Method::GET && request.follow_redirects;
        let default_lifetime = request.cache_for.filter(|_| is_cacheable);
        let key = default_lifetime.map(|_| format!("{url} {}", request.header_value("accept").unwrap_or_default()));
        if let Some((until, response)) = key.as_ref().and_then(|key| self.shared.cache.get(key))
            && Instant::now() < until
            && response.body.len() <= request.max_bytes
        {
            return Ok(response);
        }
        let response = tokio::time::timeout(self.shared.timeout, self.send_following_redirects(request, url))
            .await
            .map_err(|_| {
            let message = format!("{host} did not finish its answer within {:?}", self.shared.timeout);
            Error::of(ErrorKind::Network, ErrorCode::Timeout, message).retryable()
        })??;
        if let Some(key) = key
            && let Some(default_lifetime) = default_lifetime
        {
            let lifetime = response.lifetime().unwrap_or(default_lifetime).min(MAX_CACHE_LIFETIME);
            if response.status == 200 && !lifetime.is_zero() {
                // The body is a slice of the connection's buffer, which a copy lets go.
                let copy = Response { body: response.body.to_vec().into(), ..response.clone() };
                self.shared.cache.put(key, (Instant::now() + lifetime, copy), response.body.len() + 16_384);
            }
        }
        Ok(response)
    }

    /// For a document that a credential is good without. A host that stalls past `deadline` is
    /// waited for once, and not again for each copy in a batch.
    pub(crate) async fn send_optional(&self, request: Request, deadline: Instant) -> Result<Response> {
        let key: [u8; 32] = Sha256::digest(&request.url).into();
        let late = || Error::of(ErrorKind::Network, ErrorCode::Timeout, "its host did not answer in time").retryable();
        if self.shared.stalled.get(&key).is_some_and(|since| since.elapsed() < STALL_MEMORY) {
            return Err(late());
        }
        let outcome =
            tokio::time::timeout_at(deadline.into(), self.send(request)).await.unwrap_or_else(|_| Err(late()));
        if outcome.as_ref().is_err_and(|error| error.is(ErrorCode::Timeout)) {
            self.shared.stalled.put(key, Instant::now(), 1);
        }
        outcome
    }

    async fn send_following_redirects(&self, mut request: Request, mut url: Url) -> Result<Response> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_with_retries(&request, &url).await?;
            let next = response.location().filter(|_| request.follow_redirects && request.method == Method::GET);
            let Some(next) = next else { return Ok(response) };
            let next = self.check_url(&next).map_err(|error| error.about("after a redirect"))?;
            // Another origin must not see tokens or proofs that were meant for this one.
            if next.origin() != url.origin() {
                request.headers.retain(|(name, _)| name.starts_with("accept"));
            }
            url = next;
        }
        let message = format!("{} redirected more than {MAX_REDIRECTS} times", url.origin().ascii_serialization());
        Err(Error::limit(ErrorCode::TooManyRedirects, message))
    }

    async fn send_with_retries(&self, request: &Request, url: &Url) -> Result<Response> {
        let mut attempt = 1;
        loop {
            let outcome = self.exchange(request, url).await;
            let backoff = Duration::from_millis(100) * attempt;
            let pause = match &outcome {
                Ok(response) if matches!(response.status, 429 | 503) => Some(response.retry_after().unwrap_or(backoff)),
                Err(error) if error.is(ErrorCode::ConnectionLost) => Some(backoff),
                _ => None,
            };
            match pause {
                Some(pause) if request.method == Method::GET && attempt < MAX_ATTEMPTS && pause <= MAX_RETRY_PAUSE => {
                    tokio::time::sleep(pause).await;
                }
                _ => return outcome,
            }
            attempt += 1;
        }
    }

    async fn exchange(&self, request: &Request, url: &Url) -> Result<Response> {
        let pending = self.trace.as_ref().map(|trace| trace.begin(request, url));
        let http_request = request.to_http(url, self.shared.user_agent.as_ref())?;
        let outcome = self.shared.transport.send(http_request, request.max_bytes).await;
        let outcome =
            outcome.map_err(|error| if error.kind() == ErrorKind::Network { error.retryable() } else { error });
        let outcome = outcome.and_then(|response| Response::from_http(url, response, request));
        // The path and query can hold a one-time secret.
        let status = outcome.as_ref().ok().map(|response| response.status);
        tracing::debug!(method = %request.method, host = url.host_str(), status, "HTTP exchange");
        if let Some(pending) = pending {
            pending.finish(&outcome);
        }
        outcome
    }
}

/// Whether a failed request is certain never to have reached the peer.
pub(crate) fn is_unsent(error: &Error) -> bool {
    error.is_any(&[
        ErrorCode::Offline,
        ErrorCode::ConnectionFailed,
        ErrorCode::AddressNotAllowed,
        ErrorCode::HttpsRequired,
        ErrorCode::InvalidUrl,
    ])
}

#[cfg(test)]
mod scripted;
#[cfg(test)]
mod tests;
