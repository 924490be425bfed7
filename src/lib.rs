//! The holder side of OpenID4VCI and OpenID4VP: take an offer, verify what is issued, keep it
//! encrypted, and answer a verifier with the least disclosure that satisfies it.
//!
//! Open a store with [`Holdfast::open`], and take a [`Wallet`] from it. Each flow has two halves:
//! the first call only reads and shows, and the second acts. Every call needs a Tokio runtime.
//!
//! ```no_run
//! use holdfast::{AcceptOptions, Config, Holdfast, IssuanceOptions, Location, Secret};
//!
//! # async fn run(key: [u8; 32], offer: &str, request: &str) -> holdfast::Result<()> {
//! let holdfast = Holdfast::open(Location::Folder("data".into()), &Secret::key(key), Config::default()).await?;
//! let wallet = holdfast.wallet_or_new("default").await?;
//!
//! let offered = wallet.start_issuance(offer, IssuanceOptions::default()).await?;
//! wallet.accept(&offered.id, AcceptOptions::default()).await?;
//!
//! let asked = wallet.start_presentation(request).await?;
//! // Show `asked.consent` to the user, and then:
//! wallet.approve(&asked.id, None).await?;
//! # Ok(())
//! # }
//! ```
//!
//! An [`Error`] says whose fault it is and at which step. What a peer got wrong without stopping
//! the flow comes back as a [`Finding`]. [`verify`] and [`inspect`] need no wallet.
//!
//! Keys can live outside the store behind a [`KeyProvider`]. The [`Clock`], the HTTP [`Transport`]
//! and the storage [`Engine`] can be replaced too. Implement the asynchronous ones with `async-trait`.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `cli` (default) | The `holdfast` command; implies `daemon`, `sandbox` and `qr` |
//! | `postgres` (default), `sled` | Those store engines |
//! | `daemon` | The HTTP API |
//! | `sandbox` | The issuer and verifier of `holdfast demo` |
//! | `qr` | Input from QR codes in PNG and JPEG images |
//! | `pkcs11` | Keys in an HSM |
//! | `vendored-openssl` | OpenSSL built from source |

// Much is there only for the command. What nothing uses still shows in a build that has it.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod agent;
#[cfg(feature = "cli")]
mod cli;
mod clock;
mod context;
mod crypto;
#[cfg(feature = "daemon")]
mod daemon;
mod encoding;
mod error;
mod finding;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod input;
#[cfg(test)]
mod layers;
mod net;
mod oid4vci;
mod oid4vp;
mod policy;
#[cfg(feature = "cli")]
mod probe;
mod query;
#[cfg(feature = "sandbox")]
mod sandbox;
mod store;
mod sync;
#[cfg(any(test, feature = "sandbox"))]
mod test_issuer;
mod trust;
#[cfg(test)]
mod vectors;
mod wallet;

pub use agent::Agent;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_command_line;
pub use clock::{Clock, Timestamp};
#[cfg(feature = "pkcs11")]
pub use crypto::Pkcs11Keys;
pub use crypto::{Algorithm, KeyProvider, KeyPurpose, NewKey, Role};
#[cfg(feature = "daemon")]
pub use daemon::{Daemon, DaemonLimits, DaemonOptions, Listen, Tls};
pub use error::{Error, ErrorKind, Party, PeerError, Result, Step};
pub use finding::{Finding, Severity};
pub use format::status::{Status, StatusReport};
pub use format::{Check, ClaimPath, Format, Outcome};
pub use input::InputKind;
#[doc(hidden)]
pub use input::parse_callers_json;
pub use net::{NetworkOptions, Transport};
pub use oid4vci::{
    AttestationProvider, AttestedKey, ClaimLabel, ClientKey, Display, GrantType, Image, IssuanceOptions,
    IssuanceVersion, KeyAttestationRequest, KeyRequirements, LocalAttestations, OfferPreview, OfferedCredential,
    TransactionCode, WalletAttestationRequest,
};
pub use oid4vp::{
    AttestationIssuer, Authentication, PresentationVersion, RegisteredVerifier, TransactionData, Verifier,
    VerifierInfo, VerifierOptions,
};
pub use policy::{Policy, RuleReport};
pub use query::{Choice, NearMiss};
pub use store::{Change, Engine, Location, LogSummary, Secret, StoreReport};
pub use trust::Trust;
pub use wallet::{
    AcceptOptions, Config, Consent, CredentialDetails, CredentialFilter, CredentialPage, CredentialSummary,
    DisclosedCredential, Event, EventKind, Events, EventsMissed, HistoryEntry, HistoryEvent, Holdfast, ImportFailure,
    Imported, Inspection, IssuanceFailure, IssuanceFlow, IssuanceState, Matches, Picture, PictureKind,
    PresentationFlow, PresentationState, Profile, ProposedCredential, RequestItem, Restored, SharedClaim, TrustAnchor,
    UnsentCredential, Verification, VerifyOptions, Wallet, WalletSettings, inspect, verify,
};
pub use wallet::{AuditEntry, AuditRecord, Decision, Verdict};

/// The earlier name of [`DisclosedCredential`].
#[deprecated(note = "use `DisclosedCredential`")]
pub type Shared = DisclosedCredential;

/// The earlier name of [`ProposedCredential`].
#[deprecated(note = "use `ProposedCredential`")]
pub type Disclosure = ProposedCredential;

/// The earlier name of [`AcceptOptions`].
#[deprecated(note = "use `AcceptOptions`")]
pub type Accept = AcceptOptions;
