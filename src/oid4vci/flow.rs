//! An issuance as a stored value: how it begins, and what it waits for.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::authorization::PendingAuthorization;
use super::configuration::Configuration;
use super::credential_request::{CredentialRequestState, Phase};
use super::discovery::find_issuer;
use super::encryption::Encryption;
use super::metadata::Issuer;
use super::offer::{MAX_OFFERED, Offer, OfferedGrant};
use super::options::DEFAULT_REDIRECT_URI;
use super::server::Server;
use super::session::Session;
use super::signature_search::may_hold_credential;
use super::token::Grant;
use super::{DisplayMetadata, GrantType, IssuanceOptions, Renewal};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::KeyHandle;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::format::Verified;

/// The whole state of one issuance, keys and tokens included. Its serde form is the store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Issuance {
    pub(super) options: IssuanceOptions,
    pub(super) issuer: Issuer,
    pub(super) configurations: Vec<Configuration>,
    /// None for a renewal.
    pub(super) offered: Option<OfferedGrant>,
    pub(super) stage: Stage,
    pub(super) session: Session,
    pub(super) encryption: Encryption,
    #[serde(rename = "jobs")]
    pub(super) requests: Vec<CredentialRequestState>,
    /// The configurations that have failed for good, by ID.
    pub(super) failures: Vec<(String, Error)>,
    pub(super) has_delivered: bool,
    /// Whether a [`Renewal`] refers to the grant's keys.
    pub(super) is_grant_kept: bool,
    /// Whether the last step changed the tokens of such a grant.
    #[serde(skip)]
    pub(super) has_rotated: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Consent,
    /// The transaction code is missing, or was refused.
    TransactionCode,
    /// The pre-authorized code is to be redeemed; `until` is set while the server keeps it pending.
    Redeem {
        tx_code: Option<Zeroizing<String>>,
        interval: i64,
        until: Option<Timestamp>,
    },
    /// The authorization request is to be made.
    Authorize,
    /// The user is at the authorization endpoint.
    Login(PendingAuthorization),
    /// The authorization code is to be redeemed.
    Exchange {
        code: Zeroizing<String>,
        verifier: Zeroizing<String>,
    },
    /// The refresh token is to be used, for the dataset that the credential came from.
    Renew {
        identifier: Option<String>,
        #[serde(default)]
        has_siblings: bool,
    },
    /// The credential requests advance, until each is done.
    Collect,
    Failed,
}

/// What an issuance needs next.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Waiting {
    Consent,
    TransactionCode,
    Authorization { url: String },
    Deferred { until: Timestamp },
    Ready,
    Done,
}

/// What would be lost with an issuance, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Prospect {
    Nothing,
    UnreadResponse,
    /// Such a response with a signature's length in it.
    PossibleCredential,
    /// One that has come, or a transaction for one.
    Credential,
}

/// One credential in all its copies, each verified and with the key that it is bound to.
pub(crate) struct Issued {
    pub(crate) configuration_id: String,
    pub(crate) credential_issuer: String,
    /// Never empty.
    pub(crate) copies: Vec<(Verified, Option<KeyHandle>)>,
    pub(crate) display: DisplayMetadata,
    pub(crate) renewal: Option<Renewal>,
}

impl Issuance {
    /// Reads an offer and the metadata that it leads to. Nothing is redeemed.
    pub(crate) async fn from_offer(cx: &Context, text: &str, options: IssuanceOptions) -> Result<Self> {
        let Offer { issuer, configuration_ids, grant, server, .. } = Offer::load(cx, text).await?;
        Self::open(cx, &issuer, &configuration_ids, Some(grant), server.as_deref(), options).await
    }

    /// Starts without an offer. With no ids, all the issuer's configurations are there to choose from.
    pub(crate) async fn from_issuer(
        cx: &Context,
        issuer_url: &str,
        configuration_ids: &[String],
        options: IssuanceOptions,
    ) -> Result<Self> {
        let grant = OfferedGrant::Authorization { issuer_state: None };
        let issuance = Self::open(cx, issuer_url, configuration_ids, Some(grant), None, options).await?;
        match issuance.configurations.iter().find(|configuration| !configuration.is_listed) {
            Some(unknown) => Err(not_offered(&unknown.id)),
            None => Ok(issuance),
        }
    }

    pub(super) async fn open(
        cx: &Context,
        identifier: &str,
        ids: &[String],
        offered: Option<OfferedGrant>,
        server: Option<&str>,
        options: IssuanceOptions,
    ) -> Result<Self> {
        let (issuer, document) = find_issuer(cx, identifier, options.version).await?;
        let mut ids: Vec<&String> =
            if ids.is_empty() { Configuration::ids(&document).collect() } else { ids.iter().collect() };
        for id in &mut ids {
            *id = Configuration::with_plus_signs(cx, issuer.version, &document, id)?;
        }
        let mut seen = std::collections::HashSet::new();
        ids.retain(|id| seen.insert(*id));
        if ids.len() > MAX_OFFERED {
            let message = format!("at most {MAX_OFFERED} configurations can be asked for at once: name those you want");
            return Err(Error::limit(ErrorCode::TooManyConfigurations, message).by(Party::User).at(Step::Metadata));
        }
        let configurations = ids.iter().map(|id| Configuration::read(cx, issuer.version, &document, id));
        let configurations = configurations.collect::<Result<_>>()?;
        let server = Server::choose(cx, &issuer, &document, server, GrantType::of(offered.as_ref())).await?;
        Ok(Self {
            session: Session::new(server, Grant::new(options.client_id.clone())?, &issuer, &options),
            options,
            issuer,
            configurations,
            offered,
            stage: Stage::Consent,
            encryption: Encryption::default(),
            requests: Vec::new(),
            failures: Vec::new(),
            has_delivered: false,
            is_grant_kept: false,
            has_rotated: false,
        })
    }

    pub(crate) fn waiting(&self, now: Timestamp) -> Waiting {
        let due = match &self.stage {
            Stage::Consent => return Waiting::Consent,
            Stage::TransactionCode => return Waiting::TransactionCode,
            Stage::Login(pending) => return Waiting::Authorization { url: pending.url.clone() },
            Stage::Redeem { until, .. } => until.or(Some(now)),
            Stage::Authorize | Stage::Exchange { .. } | Stage::Renew { .. } => Some(now),
            Stage::Collect => self.requests.iter().filter_map(|request| request.due(now)).min(),
            Stage::Failed => None,
        };
        match due {
            Some(until) if until > now => Waiting::Deferred { until },
            Some(_) => Waiting::Ready,
            None => Waiting::Done,
        }
    }

    /// When the issuer is next to be asked, if all that is left is deferred. That time may have passed.
    pub(crate) fn next_poll(&self) -> Option<Timestamp> {
        let until = |request: &CredentialRequestState| match request.phase {
            Phase::Deferred { until } => Some(until),
            _ => None,
        };
        match &self.stage {
            Stage::Redeem { until, .. } => *until,
            // `None` is the least, so a request with anything else to do decides.
            Stage::Collect => self.requests.iter().filter(|request| request.phase != Phase::Done).map(until).min()?,
            _ => None,
        }
    }

    /// Takes the URL that the browser came back to. One with another `state` leaves the login open.
    pub(crate) fn receive_authorization_response(&mut self, _cx: &Context, redirect_url: &str) -> Result<()> {
        let Stage::Login(pending) = &self.stage else {
            return Err(wrong_state("is not waiting for a login"));
        };
        let issuer_state = self.offered.as_ref().and_then(OfferedGrant::issuer_state);
        match pending.finish(&self.session.server, redirect_url, issuer_state).blame(Party::Issuer, Step::Authorization)
        {
            Ok(code) => {
                self.stage = Stage::Exchange { code, verifier: pending.verifier.clone() };
                Ok(())
            }
            Err(error) => Err(self.fail_unless_retryable(error)),
        }
    }

    /// The `state` by which a redirect finds this flow.
    pub(crate) fn authorization_state(&self) -> Option<&str> {
        match &self.stage {
            Stage::Login(pending) => Some(&pending.state),
            _ => None,
        }
    }

    pub(crate) fn redirect_uri(&self) -> &str {
        self.options.redirect_uri.as_deref().unwrap_or(DEFAULT_REDIRECT_URI)
    }

    /// The configurations that have failed for good, by id.
    pub(crate) fn failures(&self) -> Vec<(String, Error)> {
        self.failures.clone()
    }

    /// What the issuer has delivered and the wallet has not verified: credentials, or else whole responses.
    pub(crate) fn unverified(&self) -> impl Iterator<Item = &String> {
        self.requests.iter().flat_map(CredentialRequestState::unverified)
    }

    pub(crate) fn prospect(&self) -> Prospect {
        let has_credential_or_transaction =
            |request: &CredentialRequestState| matches!(request.phase, Phase::Verify | Phase::Deferred { .. });
        if self.requests.iter().any(has_credential_or_transaction) {
            Prospect::Credential
        } else if self.unverified().any(|kept| may_hold_credential(kept.as_bytes())) {
            Prospect::PossibleCredential
        } else if self.unverified().next().is_some() {
            Prospect::UnreadResponse
        } else {
            Prospect::Nothing
        }
    }

    /// The keys that neither a delivered credential nor a [`Renewal`] refers to.
    pub(crate) fn unused_keys(&self) -> Vec<KeyHandle> {
        let mut keys = if self.is_grant_kept { Vec::new() } else { self.session.grant.keys() };
        keys.extend(self.requests.iter().flat_map(|request| request.keys.iter().cloned()));
        keys
    }

    /// Ends the flow, unless the error allows another try.
    pub(super) fn fail_unless_retryable(&mut self, error: Error) -> Error {
        if !error.is_retryable() {
            self.stage = Stage::Failed;
            self.failures.extend(self.requests.iter().map(|request| (request.configuration_id.clone(), error.clone())));
        }
        error
    }
}

pub(super) fn wrong_state(fault: &str) -> Error {
    Error::conflict(ErrorCode::WrongState, format!("this issuance {fault}"))
}

pub(super) fn not_offered(id: &str) -> Error {
    Error::not_found(
        ErrorCode::UnknownConfiguration,
        format!("the configuration {} is not on offer; without a choice, all that are on offer are shown", quoted(id)),
    )
    .at(Step::Offer)
}
