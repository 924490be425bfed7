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
use self::state::app::App;
use crate::error::Result;
use crate::store::{Location, Sealed, Secret};
use crate::wallet::{Config, Holdfast};

/// A running API server. Dropping it stops it at once; [`Self::shutdown`] lets calls finish first.
pub struct Daemon {
    app: Arc<App>,
    address: String,
}

impl Daemon {
    /// Serves a store that this process has open. The caller holds its keys, so the API cannot lock it.
    pub async fn start(holdfast: &Holdfast, options: DaemonOptions) -> Result<Self> {
        let (daemon, listener) = Self::bind(None, options).await?;
        daemon.app.adopt(holdfast).await?;
        Ok(daemon.serving(listener))
    }

    /// Opens a store and serves it. Without a secret it stays locked until `POST /v1/unlock`.
    pub async fn open(
        location: Location,
        secret: Option<&Secret>,
        config: Config,
        options: DaemonOptions,
    ) -> Result<Self> {
        let sealed = Sealed::open(location).await?;
        Self::over(sealed, secret, config, options).await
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

    pub(crate) async fn over(
        sealed: Sealed,
        secret: Option<&Secret>,
        config: Config,
        options: DaemonOptions,
    ) -> Result<Self> {
        let (daemon, listener) = Self::bind(Some((sealed, config)), options).await?;
        if let Some(secret) = secret {
            daemon.app.unlock(secret).await?;
        }
        Ok(daemon.serving(listener))
    }

    async fn bind(store: Option<(Sealed, Config)>, options: DaemonOptions) -> Result<(Self, Listener)> {
        options.check()?;
        let listener = Listener::bind(&options).await?;
        let daemon = Self { address: listener.address.clone(), app: Arc::new(App::new(store, options)) };
        Ok((daemon, listener))
    }

    fn serving(self, listener: Listener) -> Self {
        let router = routes::all().into_router(self.app.clone());
        self.app.work.spawn(listener.serve(self.app.clone(), router));
        tracing::info!(address = self.address, locked = self.app.open().is_err(), "listening");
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
