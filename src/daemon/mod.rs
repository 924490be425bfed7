//! The HTTP API. It checks access, reads JSON and keeps background work going; the wallet does the rest.
//!
//! A request passes `listen`, `front`, `api` and `access` on its way to a handler in `routes`.
//!
//! Imports point one way: `routes`, `server`, `state`, `model`. The test in `tests.rs` has the order of the files.

mod model;
mod routes;
mod server;
mod state;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

pub use self::model::options::{DaemonLimits, DaemonOptions, Listen, Tls};

use self::server::listen::Listener;
use self::state::app::AppState;
use crate::error::Result;
use crate::store::{Location, LockedStore, Secret};
use crate::wallet::{Config, Holdfast};

/// A running API server. Dropping it stops it at once; [`Self::shutdown`] lets calls finish first.
pub struct Daemon {
    app: Arc<AppState>,
    address: String,
}

impl Daemon {
    /// Serves a store that this process has open. The caller holds its keys, so the API cannot lock it.
    pub async fn start(holdfast: &Holdfast, options: DaemonOptions) -> Result<Self> {
        let (daemon, listener) = Self::bind(None, options).await?;
        daemon.app.serve_store(holdfast).await?;
        Ok(daemon.start_listening(listener))
    }

    /// Opens a store and serves it. Without a secret it stays locked until `POST /v1/unlock`.
    pub async fn open(
        location: Location,
        secret: Option<&Secret>,
        config: Config,
        options: DaemonOptions,
    ) -> Result<Self> {
        let sealed = LockedStore::open(location).await?;
        Self::from_sealed(sealed, secret, config, options).await
    }

    /// Where it listens: `http://IP:PORT`, `https://IP:PORT` or `unix:PATH`.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Stops listening, waits up to [`DaemonLimits::grace`] for calls in progress, and releases the store.
    pub async fn shutdown(self) {
        tokio::join!(self.app.work.close(self.app.limits.grace), self.app.close());
        // An unlock may have finished in the meantime.
        self.app.close().await;
        tracing::info!("stopped");
    }

    pub(crate) async fn from_sealed(
        sealed: LockedStore,
        secret: Option<&Secret>,
        config: Config,
        options: DaemonOptions,
    ) -> Result<Self> {
        let (daemon, listener) = Self::bind(Some((sealed, config)), options).await?;
        if let Some(secret) = secret {
            daemon.app.unlock(secret).await?;
        }
        Ok(daemon.start_listening(listener))
    }

    async fn bind(store: Option<(LockedStore, Config)>, options: DaemonOptions) -> Result<(Self, Listener)> {
        options.check()?;
        let listener = Listener::bind(&options).await?;
        let daemon = Self { address: listener.address.clone(), app: Arc::new(AppState::new(store, options)) };
        Ok((daemon, listener))
    }

    fn start_listening(self, listener: Listener) -> Self {
        let router = routes::all().into_router(self.app.clone());
        self.app.work.spawn(listener.serve(self.app.clone(), router));
        tracing::info!(address = self.address, locked = self.app.unlocked().is_err(), "listening");
        self
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.app.abort();
    }
}

impl fmt::Debug for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Daemon").field("address", &self.address).finish_non_exhaustive()
    }
}
