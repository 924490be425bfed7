//! Taking the user's consent to an offer, and checking all that can be checked before a code is spent.

use super::authorization;
use super::credential_request::CredentialRequestState;
use super::credential_response::DEFAULT_INTERVAL;
use super::flow::{Stage, not_offered, wrong_state};
use super::offer::OfferedGrant;
use super::plan::{Plan, WalletCapabilities};
use super::{GrantType, Holder, Issuance, KeyRequirements};
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step};

/// The user's consent.
#[derive(Clone, Default)]
pub(crate) struct Acceptance {
    pub(crate) tx_code: Option<String>,
    /// By default all that are offered.
    pub(crate) configurations: Option<Vec<String>>,
    /// In place of the one in the options, for a caller that learns its port late.
    pub(crate) redirect_uri: Option<String>,
}

impl Issuance {
    /// Takes the user's consent, or another transaction code, and checks all that can be checked
    /// before a code is spent. After an error it can be called again.
    pub(crate) fn accept(&mut self, cx: &Context, holder: &Holder, acceptance: Acceptance) -> Result<()> {
        let Acceptance { tx_code, configurations, redirect_uri } = acceptance;
        match self.stage {
            Stage::Consent => {
                if let Some(uri) = redirect_uri {
                    authorization::check_redirect_uri(&uri).blame(Party::User, Step::Authorization)?;
                    self.options.redirect_uri = Some(uri);
                }
                self.prepare(cx, holder, configurations.as_deref())?;
            }
            // Nothing has been made for the earlier choice yet, so it can still change.
            Stage::TransactionCode
                if configurations.is_some() && self.requests.iter().all(|request| request.keys.is_empty()) =>
            {
                self.prepare(cx, holder, configurations.as_deref())?;
            }
            Stage::TransactionCode => {}
            _ if self.would_replace_tx_code(tx_code.as_deref()) => {}
            _ => return Err(wrong_state("has been accepted already")),
        }
        let Some(OfferedGrant::PreAuthorized { tx_code: described, interval, .. }) = &self.offered else {
            self.stage = Stage::Authorize;
            return Ok(());
        };
        let mut checked = None;
        // OpenID4VCI 1.0 §6.1: `tx_code` must be sent if the offer has that object, even an empty one.
        if let Some(described) = described {
            self.stage = Stage::TransactionCode;
            let code = tx_code.as_deref().map(str::trim).filter(|code| !code.is_empty()).ok_or_else(|| {
                let message = "the issuer needs the transaction code that it gave you";
                Error::of(ErrorKind::InputNeeded, ErrorCode::TxCodeRequired, message)
                    .by(Party::User)
                    .at(Step::Token)
                    .retryable()
            })?;
            described.check(code)?;
            checked = Some(code.to_owned().into());
        }
        self.stage = Stage::Redeem { tx_code: checked, interval: interval.unwrap_or(DEFAULT_INTERVAL), until: None };
        Ok(())
    }

    /// Whether `given` corrects a transaction code that the issuer has yet to take.
    pub(crate) fn would_replace_tx_code(&self, given: Option<&str>) -> bool {
        let Stage::Redeem { tx_code: Some(held), .. } = &self.stage else { return false };
        given.is_some_and(|given| !given.trim().is_empty() && given.trim() != held.as_str())
    }

    /// Plans a credential request for each chosen configuration. It fails when none can be had.
    pub(super) fn prepare(&mut self, cx: &Context, holder: &Holder, chosen: Option<&[String]>) -> Result<()> {
        let is_offered = |id: &&String| self.configurations.iter().any(|offered| offered.id == **id);
        if let Some(unknown) = chosen.unwrap_or_default().iter().find(|id| !is_offered(id)) {
            return Err(not_offered(unknown));
        }
        self.check_servers(cx, holder).blame(Party::Issuer, Step::Metadata)?;
        let encryption = self.issuer.encryption.negotiate(cx, self.issuer.version, self.options.encrypt)?;
        let can_attest = |needs: &KeyRequirements| {
            holder.attestations.as_ref().is_some_and(|provider| provider.can_attest_keys(needs))
        };
        let capabilities = WalletCapabilities {
            algorithms: &holder.keys.algorithms()?,
            can_attest: &can_attest,
            attestation_algorithms: &holder.attestation_algorithms(),
        };
        let mut requests = Vec::new();
        let mut failures = Vec::new();
        for configuration in self.configurations.iter().filter(|one| chosen.is_none_or(|ids| ids.contains(&one.id))) {
            match Plan::new(&self.issuer, configuration, &self.options, &capabilities) {
                Ok(plan) => requests.push(CredentialRequestState::new(configuration.id.clone(), None, plan)),
                Err(error) => failures.push((configuration.id.clone(), error)),
            }
        }
        if requests.is_empty() {
            return Err(failures.into_iter().next().map_or_else(nothing_chosen, |(_, error)| error));
        }
        self.encryption = encryption;
        self.requests = requests;
        self.failures = failures;
        Ok(())
    }

    /// Whether the endpoints can be reached, and the wallet can authenticate as the grant needs.
    fn check_servers(&self, cx: &Context, holder: &Holder) -> Result<()> {
        let server = &self.session.server;
        self.issuer.check_endpoints(cx)?;
        cx.net
            .check_url(&server.token_endpoint)
            .map_err(|error| error.about("`token_endpoint`").with_pointer("/token_endpoint"))?;
        let grant_type = GrantType::of(self.offered.as_ref());
        match grant_type {
            GrantType::PreAuthorizedCode => self.session.check_can_authenticate(holder, grant_type),
            GrantType::AuthorizationCode => {
                authorization::check_server(cx, server)?;
                authorization::check_redirect_uri(self.redirect_uri())?;
                if self.options.signed_request || server.requires_signed_request {
                    authorization::check_can_sign(holder)?;
                }
                self.session.check_can_authenticate(holder, grant_type)
            }
            GrantType::RefreshToken => Ok(()),
        }
    }
}

pub(crate) fn nothing_chosen() -> Error {
    Error::invalid(ErrorCode::NothingChosen, "no configuration is chosen").by(Party::User).at(Step::Offer)
}
