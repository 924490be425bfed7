//! The public facade, with a folder for each capability. It joins the protocols to the store.

mod anchors;
mod backup;
mod config;
mod credentials;
mod enforcement;
mod events;
mod flow;
mod history;
#[cfg(feature = "daemon")]
mod hosting;
mod issuance;
mod jobs;
mod keys;
mod presentation;
mod records;
#[cfg(test)]
mod tests;
mod verify;
mod wallets;

use std::sync::Arc;

pub use anchors::TrustAnchor;
pub use backup::Restored;
pub use config::Config;
pub use credentials::import::{ImportFailure, Imported};
pub use credentials::pictures::{Picture, PictureKind};
pub use credentials::view::{CredentialDetails, CredentialSummary};
pub use credentials::{CredentialFilter, CredentialPage};
pub use enforcement::audit::{AuditEntry, AuditRecord, Decision, Verdict};
pub(crate) use enforcement::offer::IncomingOffer;
pub use events::{Event, EventKind, Events, EventsMissed};
pub(crate) use flow::current_flow;
pub use history::{DisclosedCredential, HistoryEntry, HistoryEvent};
pub use issuance::AcceptOptions;
pub(crate) use issuance::refresh::MAX_RENEWAL_DELAY;
pub use issuance::view::{IssuanceFailure, IssuanceFlow, IssuanceState};
#[cfg(feature = "daemon")]
pub(crate) use jobs::DueJob;
#[cfg(feature = "cli")]
pub(crate) use presentation::consent::SIGNS_IN_AS_HOLDER;
pub use presentation::consent::{Consent, ProposedCredential, RequestItem, SharedClaim, UnsentCredential};
pub use presentation::holdings::Matches;
pub use presentation::{PresentationFlow, PresentationState};
pub use verify::inspect::{Inspection, inspect};
pub use verify::{Profile, Verification, VerifyOptions, verify};
pub use wallets::{Holdfast, WalletSettings};

use self::anchors::AnchorStore;
use self::credentials::CredentialStore;
use self::credentials::view::Views;
use self::enforcement::Enforcement;
use self::enforcement::audit::AuditLog;
use self::flow::FlowLocks;
use self::history::HistoryLog;
use self::issuance::IssuanceFlows;
use self::issuance::refresh::Renewals;
use self::keys::KeyStore;
use self::presentation::PresentationFlows;
use self::records::{ANCHORS, SETTINGS};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::Anchor;
use crate::error::{Error, ErrorCode, Result};
use crate::net::Trace;
use crate::store::Vault;

/// How often a change is tried when others keep changing the same records first.
const MAX_WRITE_ATTEMPTS: usize = 64;

/// One holder's credentials, keys, anchors and history. Cheap to clone.
#[derive(Clone)]
pub struct Wallet {
    vault: Vault,
    runtime: Arc<wallets::Runtime>,
    locales: Arc<[String]>,
    trace: Option<Trace>,
}

impl Wallet {
    /// Its name within the store.
    pub fn name(&self) -> &str {
        self.vault.name()
    }

    /// The same wallet, showing names and labels in these BCP 47 locales, the preferred one first.
    #[must_use]
    pub fn with_locales(&self, locales: Vec<String>) -> Self {
        Self { locales: locales.into(), ..self.clone() }
    }

    /// How the wallet was set up.
    pub async fn settings(&self) -> Result<WalletSettings> {
        Ok(self.vault.get(SETTINGS, SETTINGS).await?.map(|stored| stored.value).unwrap_or_default())
    }

    /// The same wallet, recording its HTTP exchanges.
    pub(crate) fn traced(&self, trace: Trace) -> Self {
        Self { trace: Some(trace), ..self.clone() }
    }

    fn now(&self) -> Timestamp {
        self.runtime.config.clock.now()
    }

    /// A context with this wallet's anchors, and no findings yet.
    async fn context(&self) -> Result<Context> {
        let anchors = self.vault.list_shared::<Anchor>(ANCHORS).await?;
        let net = match &self.trace {
            Some(trace) => self.runtime.net.traced(trace.clone()),
            None => self.runtime.net.clone(),
        };
        let anchors = anchors.iter().map(|stored| Anchor::clone(&stored.value)).collect();
        Ok(Context { anchors, ..self.runtime.config.context(net) })
    }
}

/// The parts that the public methods are made of.
impl Wallet {
    fn flow_locks(&self) -> FlowLocks<'_> {
        FlowLocks { wallet: self }
    }

    fn key_store(&self) -> KeyStore<'_> {
        KeyStore { wallet: self }
    }

    fn anchor_store(&self) -> AnchorStore<'_> {
        AnchorStore { wallet: self }
    }

    fn credential_store(&self) -> CredentialStore<'_> {
        CredentialStore { wallet: self }
    }

    fn issuance_flows(&self) -> IssuanceFlows<'_> {
        IssuanceFlows { wallet: self }
    }

    fn renewals(&self) -> Renewals<'_> {
        Renewals { wallet: self }
    }

    fn presentation_flows(&self) -> PresentationFlows<'_> {
        PresentationFlows { wallet: self }
    }

    pub(crate) fn enforcement(&self) -> Enforcement<'_> {
        Enforcement { wallet: self }
    }

    pub(crate) fn audit_log(&self) -> AuditLog<'_> {
        AuditLog { wallet: self }
    }

    fn history_log(&self) -> HistoryLog<'_> {
        HistoryLog { wallet: self }
    }

    fn views(&self) -> Views<'_> {
        Views { locales: &self.locales, now: self.now() }
    }
}

impl std::fmt::Debug for Wallet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Wallet").finish_non_exhaustive()
    }
}

/// Runs a read-then-write again for as long as it loses the race to commit.
async fn retry_on_conflict<T, F: Future<Output = Result<T>>>(mut attempt: impl FnMut() -> F) -> Result<T> {
    for _ in 1..MAX_WRITE_ATTEMPTS {
        match attempt().await {
            Err(error) if is_write_conflict(&error) => tokio::task::yield_now().await,
            settled => return settled,
        }
    }
    attempt().await
}

fn is_write_conflict(error: &Error) -> bool {
    error.is(ErrorCode::WriteConflict)
}

/// For a credential or a flow: 64 random bits in hexadecimal.
fn new_id() -> Result<String> {
    Ok(hex::encode(crate::crypto::random::<8>()?))
}
