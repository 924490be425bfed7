//! Getting an access token by each grant type (OpenID4VCI 1.0 §3.4, §3.5 and §14.5), and acting on the token response.

use zeroize::Zeroizing;

use super::authorization::{AuthorizationParams, PendingAuthorization};
use super::credential_request::CredentialRequestState;
use super::flow::Stage;
use super::offer::{OfferedGrant, PRE_AUTHORIZED};
use super::plan::{Plan, WalletCapabilities};
use super::version::Section;
use super::{GrantType, Holder, Issuance, IssuanceVersion, token};
use crate::context::Context;
use crate::encoding::Object;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::finding::Severity;

/// The code of the finding that the token response shows another version than the metadata did.
pub(crate) const VERSION_CORRECTED: &str = "version_corrected";

/// The most credentials, not counting copies, that one issuance asks for.
const MAX_CREDENTIAL_REQUESTS: usize = 200;
/// What `slow_down` adds to the interval, in seconds (RFC 8628 §3.5).
const SLOW_DOWN_SECONDS: i64 = 5;

impl Issuance {
    /// Runs the grant, as far as the authorization request or the token response.
    pub(super) async fn authorize(&mut self, cx: &Context, holder: &Holder) -> Result<()> {
        let response = match self.stage.clone() {
            Stage::Authorize => {
                return self.start_authorization(cx, holder).await.blame(Party::Issuer, Step::Authorization);
            }
            Stage::Redeem { tx_code, interval, .. } => {
                match self.redeem_pre_authorized_code(cx, holder, tx_code, interval).await? {
                    Some(response) => response,
                    None => return Ok(()),
                }
            }
            Stage::Exchange { code, verifier } => {
                self.make_keys(holder).await?;
                let redirect_uri = self.redirect_uri().to_owned();
                // OpenID4VCI 1.0 §6.1: the token request of RFC 6749 §4.1.3, with the PKCE verifier.
                let fields = [
                    ("grant_type", "authorization_code"),
                    ("code", &code),
                    ("code_verifier", &verifier),
                    ("redirect_uri", &redirect_uri),
                ];
                self.session.request_tokens(cx, holder, &self.issuer, &fields).await?
            }
            Stage::Renew { identifier, has_siblings } => return self.renew(cx, holder, identifier, has_siblings).await,
            _ => return Ok(()),
        };
        self.stage = Stage::Collect;
        self.correct_version(cx, holder, &response)?;
        self.assign_identifiers(&response)?;
        self.make_keys(holder).await?;
        token::note_missing_type(cx, &self.issuer, &response)
    }

    async fn start_authorization(&mut self, cx: &Context, holder: &Holder) -> Result<()> {
        self.session.set_up_client_auth(cx, holder, GrantType::AuthorizationCode).await?;
        let redirect_uri = self.redirect_uri().to_owned();
        let is_chosen = |id: &str| self.requests.iter().any(|request| request.configuration_id == id);
        let params = AuthorizationParams {
            issuer: &self.issuer,
            configurations: self.configurations.iter().filter(|offered| is_chosen(&offered.id)).collect(),
            issuer_state: self.offered.as_ref().and_then(OfferedGrant::issuer_state),
            redirect_uri: &redirect_uri,
            uses_authorization_details: self.options.authorization_details,
            is_signed: self.options.signed_request || self.session.server.requires_signed_request,
        };
        let pending = PendingAuthorization::start(cx, holder, &mut self.session, params).await?;
        self.stage = Stage::Login(pending);
        Ok(())
    }

    /// Redeems the pre-authorized code (OpenID4VCI 1.0 §6.1). Gives the token response, or none while the server keeps
    /// the code pending (draft 13 §6.3).
    async fn redeem_pre_authorized_code(
        &mut self,
        cx: &Context,
        holder: &Holder,
        tx_code: Option<Zeroizing<String>>,
        interval: i64,
    ) -> Result<Option<Object>> {
        // A key provider that fails does so before the code is spent.
        self.make_keys(holder).await?;
        self.session
            .set_up_client_auth(cx, holder, GrantType::PreAuthorizedCode)
            .await
            .blame(Party::Wallet, Step::Token)?;
        let Some(OfferedGrant::PreAuthorized { code, .. }) = &self.offered else {
            return Err(Error::internal("no code to redeem"));
        };
        let mut fields = vec![("grant_type", PRE_AUTHORIZED), ("pre-authorized_code", code.as_str())];
        fields.extend(tx_code.as_ref().map(|code| ("tx_code", code.as_str())));
        let error = match self.session.request_tokens(cx, holder, &self.issuer, &fields).await {
            Ok(response) => return Ok(Some(response)),
            Err(error) => error,
        };
        let Some(peer) = error.peer().filter(|_| error.step() == Step::Token) else { return Err(error) };
        let code = peer.error.as_ref().map(|code| code.to_ascii_lowercase());
        match code.as_deref() {
            Some(pending @ ("authorization_pending" | "slow_down")) => {
                let interval = interval.saturating_add(if pending == "slow_down" { SLOW_DOWN_SECONDS } else { 0 });
                self.stage = Stage::Redeem { tx_code, interval, until: Some(cx.now().plus(interval)) };
                Ok(None)
            }
            code if tx_code.is_some() && may_be_about_tx_code(peer.status, code) => {
                self.stage = Stage::TransactionCode;
                let message = format!("the transaction code is wrong, or the offer is no longer valid: {error}");
                let refused = Error::of(ErrorKind::Peer, ErrorCode::TxCodeRefused, message).with_peer(peer.clone());
                Err(refused.by(Party::User).at(Step::Token).retryable())
            }
            _ => Err(error),
        }
    }

    /// Uses the refresh token to get a credential again (OpenID4VCI 1.0 §14.5).
    async fn renew(
        &mut self,
        cx: &Context,
        holder: &Holder,
        identifier: Option<String>,
        has_siblings: bool,
    ) -> Result<()> {
        if self.requests.is_empty() {
            self.prepare(cx, holder, None)?;
        }
        self.make_keys(holder).await?;
        let response = self.session.refresh(cx, holder, &self.issuer).await?;
        self.stage = Stage::Collect;
        self.correct_version(cx, holder, &response)?;
        for (request, configuration) in self.requests.iter_mut().zip(&self.configurations) {
            // A new token may name the dataset anew. Among several, only the old name tells which is ours.
            request.identifier = match token::identifiers(&response, configuration).as_slice() {
                [only] if !has_siblings => Some(only.clone()),
                several => identifier.clone().or(several.first().cloned()),
            };
            request.has_siblings = has_siblings;
        }
        token::note_missing_type(cx, &self.issuer, &response)
    }

    /// A `c_nonce` in the token response settles what the metadata left open: only drafts 13 and 14 have it.
    fn correct_version(&mut self, cx: &Context, holder: &Holder, response: &Object) -> Result<()> {
        let issuer = &mut self.issuer;
        let is_guessed_too_new =
            issuer.is_guess && issuer.version >= IssuanceVersion::Draft15 && response.contains_key("c_nonce");
        if !is_guessed_too_new {
            return Ok(());
        }
        issuer.version = if issuer.batch_size.is_some() { IssuanceVersion::Draft14 } else { IssuanceVersion::Draft13 };
        // What looked like a bearer credential needs a proof in these drafts.
        let capabilities = WalletCapabilities {
            algorithms: &holder.keys.algorithms()?,
            can_attest: &|_| false,
            attestation_algorithms: &[],
        };
        for request in self.requests.iter_mut().filter(|request| request.plan.proof.is_none()) {
            if let Some(configuration) =
                self.configurations.iter().find(|offered| offered.id == request.configuration_id)
                && let Ok(plan) = Plan::new(issuer, configuration, &self.options, &capabilities)
            {
                request.plan = plan;
            }
        }
        let message = format!("the token response shows that the issuer speaks draft {}", issuer.version);
        issuer.version.rules(Section::Token).note(cx, Severity::Info, VERSION_CORRECTED, "/c_nonce", message)
    }

    /// OpenID4VCI 1.0 §6.2: each of `credential_identifiers` is a dataset of its own, and so gets a credential request
    /// of its own.
    fn assign_identifiers(&mut self, response: &Object) -> Result<()> {
        let mut further = Vec::new();
        let max_further = MAX_CREDENTIAL_REQUESTS.saturating_sub(self.requests.len());
        for request in &mut self.requests {
            let configuration = self.configurations.iter().find(|offered| offered.id == request.configuration_id);
            let mut identifiers = configuration.into_iter().flat_map(|offered| token::identifiers(response, offered));
            request.identifier = identifiers.next();
            for identifier in identifiers {
                if further.len() == max_further {
                    let message = format!("the token response names more than {MAX_CREDENTIAL_REQUESTS} credentials");
                    let error =
                        Error::limit(ErrorCode::TooManyCredentials, message).with_pointer("/authorization_details");
                    return Err(error.by(Party::Issuer).at(Step::Token));
                }
                let mut sibling = CredentialRequestState::new(
                    request.configuration_id.clone(),
                    Some(identifier),
                    request.plan.clone(),
                );
                sibling.has_siblings = true;
                request.has_siblings = true;
                further.push(sibling);
            }
        }
        self.requests.extend(further);
        Ok(())
    }
}

/// OpenID4VCI 1.0 §6.3 has `invalid_grant` for a wrong transaction code. Issuers answer in any way, HTTP 500 included.
fn may_be_about_tx_code(status: Option<u16>, code: Option<&str>) -> bool {
    let is_about_other = |code: &str| {
        let subjects = ["_client", "dpop", "attestation", "grant_type", "temporarily"];
        !code.contains(' ') && subjects.into_iter().any(|subject| code.contains(subject))
    };
    let is_busy = matches!(status, Some(408 | 429 | 501..));
    code == Some("invalid_grant") || !(is_busy || code.is_some_and(is_about_other))
}
