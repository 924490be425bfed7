//! The credential request (OpenID4VCI 1.0 §8.2), as each version writes it.

use serde_json::{Value, json};

use super::{CredentialRequestState, Pause};
use crate::context::Context;
use crate::error::{Error, Party, Result, Step, wire_name};
use crate::finding::{Finding, Severity};
use crate::format::Format;
use crate::net::{Request, Response};
use crate::oid4vci::configuration::Configuration;
use crate::oid4vci::error_response::{error_code, note_nonstandard_error};
use crate::oid4vci::plan::ProofKind;
use crate::oid4vci::proof::Prover;
use crate::oid4vci::request_context::RequestContext;
use crate::oid4vci::response_body::WHAT;
use crate::oid4vci::version::{Rules, Section};
use crate::oid4vci::{IssuanceVersion, owned_text, set};

impl CredentialRequestState {
    /// Sends the credential request, and again after each error that the wallet can correct.
    pub(super) async fn send_request(&mut self, context: &mut RequestContext<'_>) -> Result<Pause> {
        let cx = context.cx;
        let issuer = context.issuer;
        let rules = issuer.version.rules(Section::Response);
        let mut has_retried = false;
        let received = loop {
            let is_batch = issuer.version == IssuanceVersion::Draft13 && self.plan.copies > 1;
            let request = self.build_request(context).await?;
            // A nonce from the nonce endpoint is used once. One that came with a response lasts until the next comes.
            let sent_nonce = if issuer.uses_nonce_endpoint() {
                context.session.proof_nonce.take()
            } else {
                context.session.proof_nonce.clone()
            };
            let received = self.exchange(context, request).await?;
            let response = &received.plain;
            if self.needs_new_token(context, response) {
                return self.replace_token(context, response).await;
            }
            if response.is_success() {
                break received;
            }
            let new_nonce = owned_text(&response.parameters(WHAT).unwrap_or_default(), "c_nonce");
            let is_stale = match error_code(response).as_deref() {
                // OpenID4VCI 1.0 §8.3.1.2: the wallet should get a new `c_nonce`.
                Some("invalid_nonce") => new_nonce.is_some() || issuer.nonce_endpoint.is_some(),
                // The drafts send the new nonce with this error.
                Some("invalid_proof") => new_nonce.is_some() && new_nonce != sent_nonce,
                _ => false,
            };
            if new_nonce.is_some() || is_stale {
                context.session.proof_nonce = new_nonce;
            }
            let error = context.to_error(response, "the credential endpoint", &[]);
            if is_stale && !has_retried {
                note_nonstandard_error(cx, response)?;
                has_retried = true;
            } else if self.may_want_alg_beside_key(context, response) {
                self.sends_alg_beside_key = true;
            } else if is_batch && (!error.is_retryable() || matches!(response.status, 500 | 501)) {
                self.fall_back_to_one_copy(cx, rules, &error)?;
                has_retried = false;
            } else {
                return Err(error);
            }
        };
        if self.sends_alg_beside_key {
            let message = "the issuer takes the response key only with `alg` beside it";
            let finding =
                Finding::new(Severity::Info, "response_alg_beside_key", Party::Issuer, Step::Credential, message);
            cx.findings.keep(finding.with_spec("OpenID4VCI 1.0 §8.2"));
        }
        self.receive(context, &received)
    }

    /// The credential request, with a key proof for each copy (OpenID4VCI 1.0 §8.2).
    async fn build_request(&self, context: &mut RequestContext<'_>) -> Result<Request> {
        let issuer = context.issuer;
        let version = context.issuer.version;
        let mut body =
            identify_credential(version, context.configuration, self.plan.format, self.identifier.as_deref());
        context.encryption.add_response_encryption(
            &mut body,
            version,
            self.response_key.as_ref(),
            self.sends_alg_beside_key,
        );
        if let Some(plan) = &self.plan.proof {
            // Nothing is lost while the nonce endpoint fails, so the flow stays open.
            context.fetch_nonce().await.map_err(|error| error.by(Party::Issuer).at(Step::Nonce).retryable())?;
            let client_id = context.session.grant.client_id.as_deref();
            let nonce = context.session.proof_nonce.as_deref();
            let prover = Prover { cx: context.cx, holder: context.holder, issuer, plan, client_id, nonce };
            let proofs = prover.prove(self.keys.get(..self.plan.copies).unwrap_or(&self.keys)).await?;
            body = with_proofs(version, body, plan.kind, proofs);
        }
        let batch = issuer.batch_endpoint.as_ref().filter(|_| body.get("credential_requests").is_some());
        context.encryption.post(batch.unwrap_or(&issuer.credential_endpoint), &body)
    }

    /// OpenID4VCI 1.0 §8.2 has `alg` in the key. Some issuers still read it beside the key, as in the drafts.
    fn may_want_alg_beside_key(&self, context: &RequestContext<'_>, response: &Response) -> bool {
        let codes = ["invalid_encryption_parameters", "invalid_credential_request", "invalid_request"];
        let is_about_it = error_code(response).is_none_or(|code| code.contains(' ') || codes.contains(&code.as_str()));
        let is_unnamed =
            !self.sends_alg_beside_key && self.response_key.is_some() && context.issuer.version == IssuanceVersion::V1;
        is_unnamed && matches!(response.status, 400 | 500) && is_about_it
    }

    /// Draft 13 does not say how large a batch may be, so a refusal is no reason to go without.
    fn fall_back_to_one_copy(&mut self, cx: &Context, rules: Rules, why: &Error) -> Result<()> {
        self.plan.copies = 1;
        rules.note(cx, Severity::Info, "batch_refused", "", format!("one copy is asked for, as a batch failed: {why}"))
    }
}

/// The members of a credential request that say which credential is wanted.
fn identify_credential(
    version: IssuanceVersion,
    configuration: &Configuration,
    format: Format,
    identifier: Option<&str>,
) -> Value {
    // OpenID4VCI 1.0 §8.2: `credential_identifier` if the token response gave one, and otherwise
    // `credential_configuration_id`.
    if let Some(identifier) = identifier {
        return json!({"credential_identifier": identifier});
    }
    if version >= IssuanceVersion::Draft15 {
        return json!({"credential_configuration_id": configuration.id});
    }
    // Drafts 13 and 14 ask by format and type.
    let mut body = json!({"format": configuration.format_name});
    let only_type = configuration.types.first().map(String::as_str);
    match format {
        Format::DcSdJwt | Format::VcSdJwt if !configuration.is_w3c_sd_jwt => set(&mut body, "vct", only_type),
        Format::MsoMdoc => set(&mut body, "doctype", only_type),
        _ => {
            let uses_json_ld = !matches!(configuration.format_name.as_str(), "jwt_vc_json" | "jwt_vc");
            let mut definition = json!({"type": configuration.types});
            set(&mut definition, "@context", configuration.context.clone().filter(|_| uses_json_ld));
            set(&mut body, "credential_definition", Some(definition));
        }
    }
    body
}

/// Adds proofs to a request. Several in draft 13 make it a request to the batch endpoint.
fn with_proofs(version: IssuanceVersion, mut body: Value, kind: ProofKind, proofs: Vec<Value>) -> Value {
    let name = wire_name(&kind);
    let single = |proof: &Value| {
        let mut body = body.clone();
        set(&mut body, "proof", Some(json!({"proof_type": name, &name: proof})));
        body
    };
    match (version, proofs.as_slice()) {
        (_, [proof]) if version < IssuanceVersion::V1 => single(proof),
        (IssuanceVersion::Draft13, _) => json!({"credential_requests": proofs.iter().map(single).collect::<Value>()}),
        _ => {
            set(&mut body, "proofs", Some(json!({&name: proofs})));
            body
        }
    }
}
