//! Replacing an access token that has expired or is refused (OpenID4VCI 1.0 §8.3.1.1) while a credential request is
//! open.

use super::{CredentialRequestState, Pause, Phase};
use crate::error::{Error, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::Response;
use crate::oid4vci::error_response::{error_code, may_come_from_proxy, note_nonstandard_error, shows_request_was_read};
use crate::oid4vci::request_context::RequestContext;

impl CredentialRequestState {
    /// For a token that is about to expire. If the server refuses, that token may still fetch the credential.
    pub(super) async fn refresh_early(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let is_deferred = matches!(self.phase, Phase::Deferred { .. });
        match self.refresh(context).await {
            Err(error) if is_deferred && !error.is_retryable() && !may_come_from_proxy(&error, false) => {
                context.session.grant.forget_expiry();
                Ok(Pause::Store)
            }
            outcome => outcome,
        }
    }

    async fn refresh(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        context.session.refresh(context.cx, context.holder, context.issuer).await?;
        if let Phase::Deferred { until } = &mut self.phase {
            *until = context.cx.now();
        }
        Ok(Pause::Store)
    }

    /// Whether the issuer refused the access token, and a new one is worth a try.
    pub(super) fn needs_new_token(&mut self, context: &RequestContext<'_>, response: &Response) -> bool {
        // RFC 6750 §3.1 gives it HTTP 401, and issuers send it with 400 too.
        let is_refused = match error_code(response).as_deref() {
            Some("invalid_token") => true,
            Some("use_dpop_nonce" | "invalid_dpop_proof") => false,
            code => response.status == 401 && !code.is_some_and(shows_request_was_read),
        };
        // Only a success allows a further refresh. Otherwise an issuer could keep the flow in a loop.
        if response.is_success() {
            self.has_refreshed = false;
        }
        is_refused && !self.has_refreshed && context.session.grant.refresh_token().is_some()
    }

    pub(super) async fn replace_token(
        &mut self,
        context: &mut RequestContext<'_>,
        response: &Response,
    ) -> Result<Pause> {
        note_nonstandard_error(context.cx, response)?;
        if response.status != 401 {
            let message = format!("`invalid_token` comes with HTTP {} in place of 401", response.status);
            let finding =
                Finding::new(Severity::Should, "invalid_token_status", Party::Issuer, Step::Credential, message);
            context.cx.findings.note(finding.with_spec("RFC 6750 §3.1")).map_err(Error::retryable)?;
        }
        // A bare HTTP 401 may be a proxy's, and then the token is still good for the next poll.
        let may_be_good =
            matches!(self.phase, Phase::Deferred { .. }) && error_code(response).as_deref() != Some("invalid_token");
        let pause = self.refresh(context).await.map_err(|error| if may_be_good { error.retryable() } else { error })?;
        self.has_refreshed = true;
        Ok(pause)
    }
}
