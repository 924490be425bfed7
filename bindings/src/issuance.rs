//! An offer, from its preview to its result.

use std::time::SystemTime;

use crate::convert::{all, count, mirror, time};
use crate::credential::{Appearance, CredentialSummary};
use crate::error::{Failure, Finding};

/// An offer, and how far its issuance has come.
#[derive(uniffi::Record)]
pub struct IssuanceFlow {
    pub id: String,
    pub state: IssuanceState,
    pub issuer: String,
    /// What is on offer, until the flow has ended.
    pub offer: Option<OfferPreview>,
    /// Where the user must log in.
    pub authorization_url: Option<String>,
    /// When a deferred credential is asked for again.
    pub next_poll: Option<SystemTime>,
    /// What has been stored so far.
    pub credentials: Vec<CredentialSummary>,
    /// The configurations that failed while others went on.
    pub failures: Vec<IssuanceFailure>,
    /// What stopped the last step.
    pub failure: Option<Failure>,
    pub findings: Vec<Finding>,
    pub created_at: SystemTime,
    pub expires_at: SystemTime,
    /// How many copies have been delivered and could not be verified yet.
    #[uniffi(default = 0)]
    pub unverified: u32,
}

/// What the user is asked to accept.
#[derive(uniffi::Record)]
pub struct OfferPreview {
    pub issuer_display: Appearance,
    /// The subject of the certificate that signed the metadata, when an anchor vouches for it.
    pub signed_by: Option<String>,
    /// Whether accepting leads to a login in a browser.
    pub needs_login: bool,
    /// Present when the user must type a code.
    pub tx_code: Option<TransactionCode>,
    pub configurations: Vec<OfferedCredential>,
}

/// How to ask for the code that the issuer sent by another channel.
#[derive(uniffi::Record)]
pub struct TransactionCode {
    /// `numeric` or `text`, when the issuer says.
    pub input_mode: Option<String>,
    pub length: Option<u32>,
    pub description: Option<String>,
}

/// One credential on offer.
#[derive(uniffi::Record)]
pub struct OfferedCredential {
    /// The configuration id.
    pub id: String,
    pub format: String,
    pub types: Vec<String>,
    pub display: Appearance,
    /// How many copies will be asked for, each with a key of its own.
    pub copies: u32,
    /// Why it cannot be had, if it cannot.
    pub unsupported: Option<String>,
}

/// One configuration that was not issued.
#[derive(uniffi::Record)]
pub struct IssuanceFailure {
    pub configuration: String,
    pub failure: Failure,
}

mirror! {
    /// Where an issuance stands, and so what to do next.
    IssuanceState from IssuanceState {
        /// Nothing has been redeemed; accept or cancel.
        ConsentRequired,
        /// The transaction code was refused; accept again with another.
        TxCodeRequired,
        /// Open the authorization URL in a browser, and scan the URL that it returns to.
        AuthorizationRequired,
        /// The wallet is talking to the issuer.
        Working,
        /// A temporary fault stopped it. Nothing is lost; resume it.
        Interrupted,
        /// The issuer has deferred the credential.
        Deferred,
        /// It has ended, with at least one credential stored.
        Issued,
        /// It has ended, with nothing stored.
        Failed,
    }
}

impl From<holdfast::IssuanceFlow> for IssuanceFlow {
    fn from(it: holdfast::IssuanceFlow) -> Self {
        let failure = |it: holdfast::IssuanceFailure| IssuanceFailure {
            configuration: it.configuration,
            failure: it.error.into(),
        };
        Self {
            id: it.id,
            state: it.state.into(),
            issuer: it.issuer,
            offer: it.offer.map(Into::into),
            authorization_url: it.authorization_url,
            next_poll: it.next_poll.map(time),
            credentials: all(it.credentials),
            failures: it.failures.into_iter().map(failure).collect(),
            failure: it.error.map(Into::into),
            findings: all(it.findings),
            created_at: time(it.created_at),
            expires_at: time(it.expires_at),
            unverified: count(it.unverified),
        }
    }
}

impl From<holdfast::OfferPreview> for OfferPreview {
    fn from(it: holdfast::OfferPreview) -> Self {
        Self {
            issuer_display: it.issuer_display.into(),
            signed_by: it.signed_by,
            needs_login: matches!(it.grant, holdfast::GrantType::AuthorizationCode),
            tx_code: it.tx_code.map(|code| TransactionCode {
                input_mode: code.input_mode,
                length: code.length.map(count),
                description: code.description,
            }),
            configurations: all(it.configurations),
        }
    }
}

impl From<holdfast::OfferedCredential> for OfferedCredential {
    fn from(it: holdfast::OfferedCredential) -> Self {
        Self {
            id: it.id,
            format: it.format,
            types: it.types,
            display: it.display.into(),
            copies: count(it.copies),
            unsupported: it.unsupported,
        }
    }
}
