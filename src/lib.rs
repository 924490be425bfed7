//! The holder side of OpenID4VCI and OpenID4VP.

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
mod net;
mod oid4vci;
mod oid4vp;
#[cfg(feature = "cli")]
mod probe;
mod query;
#[cfg(feature = "sandbox")]
mod sandbox;
mod store;
mod sync;
mod trust;
#[cfg(test)]
mod vectors;
mod wallet;

pub use agent::{Agent, Policy};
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
pub use query::{Choice, NearMiss};
pub use store::{Change, Engine, Location, LogSummary, Secret, StoreReport};
pub use trust::Trust;
pub use wallet::{
    Accept, Config, Consent, CredentialDetails, CredentialFilter, CredentialPage, CredentialSummary, Disclosure, Event,
    EventKind, HistoryEntry, HistoryEvent, Holdfast, ImportFailure, Imported, Inspection, IssuanceFailure,
    IssuanceFlow, IssuanceState, Matches, Picture, PictureKind, PresentationFlow, PresentationState, Profile,
    RequestItem, Restored, Shared, SharedClaim, TrustAnchor, Verification, VerifyOptions, Wallet, WalletSettings,
    inspect, verify,
};
pub use wallet::{AuditEntry, AuditRecord, Decision, RuleReport, Verdict};
