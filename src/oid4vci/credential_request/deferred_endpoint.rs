//! Polling for a credential that the issuer has deferred (OpenID4VCI 1.0 §9).

use serde_json::json;

use super::{CredentialRequestState, Pause, Phase};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::oid4vci::IssuanceVersion;
use crate::oid4vci::credential_response::{self, DEFAULT_INTERVAL};
use crate::oid4vci::error_response::{error_code, note_nonstandard_error};
use crate::oid4vci::request_context::RequestContext;
use crate::oid4vci::response_body::WHAT;
use crate::oid4vci::version::Section;

/// The drafts' error codes for a credential that is not ready.
pub(super) const PENDING_CODES: [&str; 2] = ["issuance_pending", "slow_down"];

impl CredentialRequestState {
    /// Sends a deferred credential request (OpenID4VCI 1.0 §9.1) for the first transaction. Only a draft 13 batch has
    /// more.
    pub(super) async fn poll(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let cx = context.cx;
        let version = context.issuer.version;
        let rules = version.rules(Section::Deferred);
        if self.read_again(context).is_ok() {
            return Ok(Pause::Store);
        }
        let missing = || Error::internal("a deferral without a transaction");
        let url = context.issuer.deferred_endpoint.as_ref().ok_or_else(missing)?;
        let transaction = self.transactions.first().cloned().ok_or_else(missing)?;
        let mut body = json!({"transaction_id": transaction});
        let is_final = version == IssuanceVersion::V1;
        // OpenID4VCI 1.0 §9.1: each deferred request gives the key for its own response.
        if is_final {
            context.encryption.add_response_encryption(
                &mut body,
                version,
                self.response_key.as_ref(),
                self.sends_alg_beside_key,
            );
        }
        let request = context.encryption.post(url, &body)?;
        let received = self.exchange(context, request).await?;
        let response = &received.plain;
        if self.needs_new_token(context, response) {
            return self.replace_token(context, response).await;
        }
        if response.is_success() {
            return self.receive(context, &received);
        }
        if error_code(response).is_some_and(|code| PENDING_CODES.contains(&code.as_str())) {
            // OpenID4VCI 1.0 §9.2 has HTTP 202 in place of these errors. The transaction is still good, whatever
            // strict mode makes of that.
            if is_final {
                let message = "a pending credential is reported as an error, in place of HTTP 202";
                rules.note(cx, Severity::Must, "deferral_as_error", "/error", message).map_err(Error::retryable)?;
            }
            note_nonstandard_error(cx, response)?;
            self.has_refreshed = false;
            let interval = credential_response::interval(&response.parameters(WHAT).unwrap_or_default());
            return Ok(self.keep_waiting(cx, interval));
        }
        Err(context.to_error(response, "the deferred credential endpoint", &[&transaction]))
    }

    pub(super) fn keep_waiting(&mut self, cx: &Context, interval: Option<i64>) -> Pause {
        self.schedule_next(cx, interval);
        if self.phase == Phase::Verify { Pause::Store } else { Pause::Idle }
    }

    /// Goes on to verification, or else to the next poll, `interval` seconds from now (OpenID4VCI 1.0 §8.3).
    pub(super) fn schedule_next(&mut self, cx: &Context, interval: Option<i64>) {
        // An issuer that keeps naming new transactions cannot keep a full batch waiting.
        let is_complete = self.transactions.is_empty() || self.received.len() >= self.plan.copies;
        self.phase = if !is_complete {
            Phase::Deferred { until: cx.now().plus(interval.unwrap_or(DEFAULT_INTERVAL)) }
        } else if self.received.is_empty() {
            Phase::Read
        } else {
            Phase::Verify
        };
    }
}
