//! Telling the issuer how an issuance ended (OpenID4VCI 1.0 §11).

use serde_json::json;

use super::{CredentialRequestState, Phase};
use crate::finding::{Finding, Severity};
use crate::net::Request;
use crate::oid4vci::request_context::RequestContext;
use crate::oid4vci::version::Section;

impl CredentialRequestState {
    /// Sends the notification requests (OpenID4VCI 1.0 §11.1), and ends this credential request. A notification is
    /// optional, so its failure is only a finding.
    pub(super) async fn notify(&mut self, context: &mut RequestContext<'_>, event: &str) {
        self.phase = Phase::Done;
        self.received = Vec::new();
        self.transactions = Vec::new();
        self.kept.clear();
        let Some(url) = &context.issuer.notification_endpoint else { return };
        for id in std::mem::take(&mut self.notifications) {
            let request = Request::post(url).json(&json!({"notification_id": id, "event": event}));
            let (severity, error) = match context.session.send_with_token(context.cx, context.holder, request).await {
                Ok(response) if response.is_success() => continue,
                Ok(response) => (Severity::Should, context.to_error(&response, "the notification endpoint", &[])),
                Err(error) => (Severity::Info, error),
            };
            let error = context.issuer.version.rules(Section::Notification).violation(error);
            let finding = Finding { code: "notification_failed".into(), ..Finding::from_error(severity, &error) };
            context.cx.findings.keep(finding);
            return;
        }
    }
}
