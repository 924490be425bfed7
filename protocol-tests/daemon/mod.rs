//! The HTTP API.

mod access;
mod client;
mod flows;
mod guide;
mod holdings;
mod lifetime;
mod outside;
mod phone;
mod sockets;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use holdfast::{Config, Daemon, DaemonOptions, Location, Secret, Transport};
use serde_json::{Value, json};
use tokio::sync::{Notify, Semaphore};

use self::client::Client;
use crate::support::{KEY, Sandbox, Ticket, config, dcql, http};

const ADMIN: &str = "admin-token";
/// Far above what any step takes. Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// A daemon whose wallet `default` trusts a sandbox.
struct Served {
    api: Client,
    daemon: Daemon,
    sandbox: Sandbox,
}

async fn start(location: Location, config: Config, adjust: impl FnOnce(&mut DaemonOptions)) -> (Daemon, Client) {
    let mut options = DaemonOptions::new(ADMIN);
    options.wallet = Some("default".into());
    adjust(&mut options);
    let daemon = Daemon::open(location, Some(&Secret::key(KEY)), config, options).await.unwrap();
    let api = Client::new(daemon.address());
    (daemon, api)
}

impl Served {
    async fn new() -> Self {
        Self::with(Location::Memory, config(), |_| {}).await
    }

    async fn with(location: Location, config: Config, adjust: impl FnOnce(&mut DaemonOptions)) -> Self {
        let (daemon, api) = start(location, config, adjust).await;
        let sandbox = Sandbox::start();
        api.post("trust", json!({"certificates": sandbox.anchor})).await.ok();
        Self { api, daemon, sandbox }
    }

    /// Scans an offer, and gives its flow's path.
    async fn offered(&self, spec: Value) -> (Ticket, String) {
        let offer = self.sandbox.offer(spec).await;
        let flow = self.api.post("issuances", json!({"offer": offer.link})).await.ok();
        (offer, format!("issuances/{}", text(&flow["id"])))
    }

    async fn issue(&self, spec: Value) -> Value {
        self.api.post(&format!("{}/accept", self.offered(spec).await.1), json!({})).await.ok()
    }

    /// Scans a request for `age_over_18`, and gives its flow's path.
    async fn asked(&self, format: &str) -> (Ticket, String) {
        let request = self.sandbox.request(json!({"query": dcql(format, &["age_over_18"])})).await;
        let flow = self.api.post("presentations", json!({"request": request.link})).await.ok();
        (request, format!("presentations/{}", text(&flow["id"])))
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// A network that holds back the first POST to one path until the test lets it go.
struct Gate {
    path: &'static str,
    first: Semaphore,
    reached: Notify,
    opened: Notify,
}

impl Gate {
    fn at(path: &'static str) -> (Arc<Self>, Config) {
        let gate = Arc::new(Self { path, first: Semaphore::new(1), reached: Notify::new(), opened: Notify::new() });
        let mut config = config();
        config.network.transport = Some(gate.clone());
        config.network.timeout = 2 * PATIENCE;
        (gate, config)
    }

    async fn reached(&self) {
        tokio::time::timeout(PATIENCE, self.reached.notified()).await.unwrap();
    }
}

#[async_trait]
impl Transport for Gate {
    async fn send(&self, request: http::Request<Bytes>, _: usize) -> holdfast::Result<http::Response<Bytes>> {
        if request.method() == "POST" && request.uri().path().contains(self.path) && self.first.forget_permits(1) == 1 {
            self.reached.notify_one();
            self.opened.notified().await;
        }
        Ok(http(request).await.unwrap())
    }
}
