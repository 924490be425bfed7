//! Getting a credential anew with a refresh token (OpenID4VCI 1.0 §14.5).

use serde::{Deserialize, Serialize};

use super::credential_request::CredentialRequestState;
use super::flow::Stage;
use super::metadata::Issuer;
use super::session::Session;
use super::token::Grant;
use super::{Issuance, IssuanceOptions};
use crate::context::Context;
use crate::crypto::KeyHandle;
use crate::error::Result;

/// What is kept beside a credential in order to renew it. Its serde form is the store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Renewal {
    issuer: String,
    /// The only server that may see the refresh token.
    server: String,
    configuration_id: String,
    identifier: Option<String>,
    /// The grant has other datasets of this configuration, perhaps about other people.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_siblings: bool,
    options: IssuanceOptions,
    grant: Grant,
}

/// The new tokens of a grant, for every credential and flow that shares it.
#[derive(Clone)]
pub(crate) struct RenewalUpdate(Grant);

impl Renewal {
    pub(super) fn new(
        issuer: &Issuer,
        session: &Session,
        options: &IssuanceOptions,
        request: &CredentialRequestState,
    ) -> Option<Self> {
        session.grant.refresh_token()?;
        // A renewal reads the metadata afresh, but cannot see again what only the first token response showed.
        let version = options.version.or(issuer.is_guess.then_some(issuer.version));
        Some(Self {
            issuer: issuer.identifier.clone(),
            server: session.server.identifier.clone(),
            configuration_id: request.configuration_id.clone(),
            identifier: request.identifier.clone(),
            has_siblings: request.has_siblings,
            options: IssuanceOptions { version, ..options.clone() },
            grant: session.grant.clone(),
        })
    }

    /// The same for all credentials that share a refresh token.
    pub(crate) fn grant_id(&self) -> &str {
        &self.grant.id
    }

    /// The keys that the refresh token is bound to. They are shared like it.
    pub(crate) fn keys(&self) -> Vec<KeyHandle> {
        self.grant.keys()
    }

    /// `others` are those of the same grant. An earlier release did not record whether it has siblings.
    pub(crate) fn with_siblings_from<'a>(&self, mut others: impl Iterator<Item = &'a Self>) -> Self {
        let is_sibling = |it: &Self| it.configuration_id == self.configuration_id && it.identifier != self.identifier;
        Self { has_siblings: self.has_siblings || others.any(is_sibling), ..self.clone() }
    }

    pub(crate) fn to_update(&self) -> RenewalUpdate {
        RenewalUpdate(self.grant.clone())
    }

    /// Takes newer tokens of the same grant, and tells whether it did.
    pub(crate) fn update(&mut self, update: &RenewalUpdate) -> bool {
        update.apply(&mut self.grant)
    }
}

impl RenewalUpdate {
    pub(crate) fn grant_id(&self) -> &str {
        &self.0.id
    }

    fn apply(&self, grant: &mut Grant) -> bool {
        let is_newer = self.0.id == grant.id && self.0.generation > grant.generation;
        if is_newer {
            grant.clone_from(&self.0);
        }
        is_newer
    }
}

impl Issuance {
    /// A flow that needs no consent, and gets the credential again under new keys.
    pub(crate) async fn from_renewal(cx: &Context, renewal: &Renewal) -> Result<Self> {
        let Renewal { issuer, server, configuration_id, identifier, has_siblings, options, grant } = renewal.clone();
        let mut issuance = Self::open(cx, &issuer, &[configuration_id], None, Some(&server), options).await?;
        issuance.session.grant = grant;
        Ok(Self { stage: Stage::Renew { identifier, has_siblings }, is_grant_kept: true, ..issuance })
    }

    pub(crate) fn grant_id(&self) -> &str {
        &self.session.grant.id
    }

    /// Present when the last step used a refresh token that stored credentials share. It belongs in
    /// the same commit as the state, since the old token may be dead.
    pub(crate) fn renewal_update(&self) -> Option<RenewalUpdate> {
        self.has_rotated.then(|| RenewalUpdate(self.session.grant.clone()))
    }

    /// As [`Renewal::update`], for a flow that still waits for a deferred credential.
    pub(crate) fn update(&mut self, update: &RenewalUpdate) -> bool {
        update.apply(&mut self.session.grant)
    }
}
