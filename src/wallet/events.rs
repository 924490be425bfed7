//! Notices of change, for a user interface that wants to stay current.

use serde::Serialize;

use tokio::sync::broadcast::{Receiver, error::RecvError};

use super::wallets::Runtime;
use super::{Holdfast, Wallet};

/// Something changed. It says what to read again, and holds nothing of the content.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Event {
    /// The wallet's name.
    pub wallet: String,
    /// What `id` names.
    pub kind: EventKind,
    /// The flow or credential.
    pub id: String,
    /// A flow's new state; for a credential, `added`, `changed` or `deleted`.
    pub state: String,
}

/// What an [`Event`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum EventKind {
    /// An issuance flow.
    Issuance,
    /// A presentation flow.
    Presentation,
    /// A credential.
    Credential,
    /// A task for the holder of externally held keys, in the daemon. Its state is its type, and then `closed`.
    Task,
}

/// A subscription to [`Event`]s.
#[derive(Debug)]
pub struct Events(Receiver<Event>);

/// The listener fell too far behind, and should read everything again.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("some events were missed")]
#[non_exhaustive]
pub struct EventsMissed;

impl Events {
    /// The next event, or `None` once the store has closed. Cancelling the wait loses nothing.
    pub async fn next(&mut self) -> Option<Result<Event, EventsMissed>> {
        received(self.0.recv().await)
    }

    /// As [`Self::next`], for a thread outside the Tokio runtime.
    pub fn blocking_next(&mut self) -> Option<Result<Event, EventsMissed>> {
        received(self.0.blocking_recv())
    }
}

impl Holdfast {
    /// The changes that this process makes from now on, in all wallets.
    pub fn events(&self) -> Events {
        Events(self.runtime.events.subscribe())
    }
}

impl Wallet {
    pub(super) fn announce(&self, kind: EventKind, id: &str, state: impl Into<String>) {
        self.runtime.announce(self.name(), kind, id, state.into());
    }
}

impl Runtime {
    pub(super) fn announce(&self, wallet: &str, kind: EventKind, id: &str, state: String) {
        // The only failure is that nobody listens.
        let _ = self.events.send(Event { wallet: wallet.into(), kind, id: id.into(), state });
    }
}

fn received(outcome: Result<Event, RecvError>) -> Option<Result<Event, EventsMissed>> {
    match outcome {
        Ok(event) => Some(Ok(event)),
        Err(RecvError::Lagged(_)) => Some(Err(EventsMissed)),
        Err(RecvError::Closed) => None,
    }
}
