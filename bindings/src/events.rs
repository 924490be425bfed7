//! Notices of change, for screens that want to stay current.

use std::sync::Arc;

use crate::convert::mirror;
use crate::error::{Result, internal};
use crate::platform::PlatformError;
use crate::wallet::WALLET_NAME;

/// It is called in order, on a thread of its own. What it throws is ignored.
#[uniffi::export(with_foreign)]
pub trait WalletListener: Send + Sync {
    fn on_event(&self, event: WalletEvent) -> Result<(), PlatformError>;

    /// The listener fell too far behind, so everything on screen should be read again.
    fn on_events_missed(&self) -> Result<(), PlatformError>;
}

/// It says what to read again, and holds nothing of the content.
#[derive(uniffi::Record)]
pub struct WalletEvent {
    pub kind: EventKind,
    pub id: String,
    /// A flow's new state in snake case; for a credential, `added`, `changed` or `deleted`.
    pub state: String,
}

mirror! {
    /// What an event's id names.
    EventKind from EventKind { Issuance, Presentation, Credential, }
}

/// The thread ends when the store closes.
pub(crate) fn forward(mut events: holdfast::Events, listener: Arc<dyn WalletListener>) -> Result<()> {
    let work = move || {
        while let Some(event) = events.blocking_next() {
            let _ = match event {
                Ok(it) if it.wallet != WALLET_NAME => continue,
                Ok(it) => listener.on_event(WalletEvent { kind: it.kind.into(), id: it.id, state: it.state }),
                Err(_) => listener.on_events_missed(),
            };
        }
    };
    std::thread::Builder::new().name("holdfast-events".into()).spawn(work).map_err(internal)?;
    Ok(())
}
