//! A record of HTTP exchanges, for `probe` and `--trace`. It is raw: whoever writes it out redacts it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use url::Url;

use super::{Request, Response};
use crate::error::{Error, ErrorCode, ErrorKind, Result};
use crate::sync::lock;

/// Clones add to the same list.
#[derive(Clone, Default)]
pub(crate) struct Trace(Arc<Mutex<Vec<Exchange>>>);

/// One request on the wire. Each redirect and each retry is an exchange of its own.
#[derive(Clone)]
pub(crate) struct Exchange {
    pub(crate) started: SystemTime,
    pub(crate) elapsed: Duration,
    pub(crate) request: Request,
    pub(crate) outcome: Result<Response>,
}

/// Enters the trace when dropped, so that an exchange cut short by the timeout shows too.
pub(super) struct PendingExchange {
    trace: Trace,
    since: Instant,
    exchange: Exchange,
}

impl Trace {
    pub(crate) fn exchanges(&self) -> Vec<Exchange> {
        lock(&self.0).clone()
    }

    pub(super) fn begin(&self, request: &Request, url: &Url) -> PendingExchange {
        let exchange = Exchange {
            started: SystemTime::now(),
            elapsed: Duration::ZERO,
            request: Request { url: url.to_string(), ..request.clone() },
            outcome: Err(Error::of(ErrorKind::Network, ErrorCode::Timeout, "no answer came in time")),
        };
        PendingExchange { trace: self.clone(), since: Instant::now(), exchange }
    }
}

impl PendingExchange {
    pub(super) fn finish(mut self, outcome: &Result<Response>) {
        self.exchange.outcome = outcome.clone();
    }
}

impl Drop for PendingExchange {
    fn drop(&mut self) {
        lock(&self.trace.0).push(Exchange { elapsed: self.since.elapsed(), ..self.exchange.clone() });
    }
}
