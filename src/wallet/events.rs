//! Notices of change, for a user interface that wants to stay current.

use serde::Serialize;

use super::Wallet;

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
    /// A task for the holder of outside keys, in the daemon. Its state is its type, and then `closed`.
    Task,
}

impl Wallet {
    pub(super) fn announce(&self, kind: EventKind, id: &str, state: impl Into<String>) {
        let event = Event { wallet: self.name().to_owned(), kind, id: id.to_owned(), state: state.into() };
        // The only failure is that nobody listens.
        let _ = self.runtime.events.send(event);
    }
}
