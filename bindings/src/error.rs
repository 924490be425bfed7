//! What went wrong, and what was tolerated.

use std::fmt;

use crate::convert::mirror;

pub(crate) type Result<T, E = WalletError> = std::result::Result<T, E>;

/// What every call throws.
#[derive(Debug, uniffi::Error)]
pub enum WalletError {
    Failed { failure: Failure },
}

/// A failure. It never holds a secret or a claim value.
#[derive(Debug, uniffi::Record)]
pub struct Failure {
    /// A stable name for the cause.
    pub code: String,
    /// It may quote a peer, so show it as plain text.
    pub message: String,
    pub kind: ErrorKind,
    pub party: Party,
    pub step: Step,
    /// Whether the same call, or the same call with corrected input, may yet succeed.
    pub retryable: bool,
    /// A JSON pointer to the offending member.
    pub json_pointer: Option<String>,
    /// The HTTP status of a peer that refused.
    pub peer_status: Option<u16>,
    /// The OAuth error code of a peer that refused.
    pub peer_error: Option<String>,
}

/// A peer's deviation that was tolerated.
#[derive(uniffi::Record)]
pub struct Finding {
    pub code: String,
    pub message: String,
    pub severity: Severity,
    pub party: Party,
    pub step: Step,
}

mirror! {
    /// The broad class of a failure.
    ErrorKind from ErrorKind {
        Invalid, Unsupported, Verification, Denied, Network, Peer, Limit, InputNeeded, Locked, NotFound, Conflict,
        Storage, Internal,
    }
}

mirror! {
    /// Who is at fault.
    Party from Party { Issuer, Verifier, User, Wallet, }
}

mirror! {
    /// Where it happened.
    Step from Step {
        Input, Offer, Metadata, Authorization, Token, Nonce, Credential, Deferred, Notification, Verification, Status,
        Request, Selection, Response, Policy, Store,
    }
}

mirror! {
    /// How strong the broken rule is.
    Severity from Severity { Must, Should, Info, }
}

/// The caller's own mistake.
pub(crate) fn invalid(code: &'static str, message: impl Into<String>) -> WalletError {
    caller_error(holdfast::ErrorKind::Invalid, code, message)
}

pub(crate) fn caller_error(kind: holdfast::ErrorKind, code: &'static str, message: impl Into<String>) -> WalletError {
    WalletError::Failed { failure: Failure { party: Party::User, ..holdfast::Error::new(kind, code, message).into() } }
}

pub(crate) fn internal(message: impl fmt::Display) -> holdfast::Error {
    holdfast::Error::new(holdfast::ErrorKind::Internal, "internal", message.to_string())
}

impl fmt::Display for WalletError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Failed { failure } = self;
        f.write_str(&failure.message)
    }
}

impl std::error::Error for WalletError {}

impl From<holdfast::Error> for WalletError {
    fn from(error: holdfast::Error) -> Self {
        Self::Failed { failure: error.into() }
    }
}

impl From<holdfast::Error> for Failure {
    fn from(error: holdfast::Error) -> Self {
        Self {
            code: error.code().to_owned(),
            message: error.to_string(),
            kind: error.kind().into(),
            party: error.party().into(),
            step: error.step().into(),
            retryable: error.is_retryable(),
            json_pointer: error.pointer().map(str::to_owned),
            peer_status: error.peer().and_then(|peer| peer.status),
            peer_error: error.peer().and_then(|peer| peer.error.clone()),
        }
    }
}

impl From<holdfast::Finding> for Finding {
    fn from(it: holdfast::Finding) -> Self {
        Self {
            code: it.code.into_owned(),
            message: it.message,
            severity: it.severity.into(),
            party: it.party.into(),
            step: it.step.into(),
        }
    }
}
