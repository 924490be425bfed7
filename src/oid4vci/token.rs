//! The token endpoint (OpenID4VCI 1.0 §6), and what it grants.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use zeroize::Zeroizing;

use super::configuration::Configuration;
use super::error_response::{error_code, has_code_or_reason, to_error, with_advice};
use super::metadata::Issuer;
use super::session::{Form, Session};
use super::version::Section;
use super::{Holder, number, owned_text, text};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::{KeyHandle, random_token};
use crate::encoding::{Object, one_or_many, strings};
use crate::error::{Blame, ErrorCode, Party, Result, Step};
use crate::finding::Severity;
use crate::net::Response;

const WHAT: &str = "the token endpoint";
/// An access token is given up this many seconds early, and kept for at least as many.
const MARGIN: i64 = 10;
const SECRETS: [&str; 5] = ["pre-authorized_code", "tx_code", "code", "code_verifier", "refresh_token"];

/// One authorization, with all that is needed to use it again. It has no `Debug`, as it holds tokens.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    /// Our own name for it.
    pub(super) id: String,
    /// Counts token responses, so that an older refresh token never replaces a newer one.
    pub(super) generation: u64,
    /// None while the wallet is anonymous.
    pub(super) client_id: Option<String>,
    /// None until it is settled.
    pub(super) auth: Option<ClientAuth>,
    pub(super) dpop_key: Option<KeyHandle>,
    /// The key that wallet attestations confirm.
    pub(super) instance_key: Option<KeyHandle>,
    /// The `resource` of the authorization request (RFC 8707), which token requests repeat.
    pub(super) resource: Option<String>,
    pub(super) tokens: Option<Tokens>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ClientAuth {
    None,
    PrivateKeyJwt,
    Attestation,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Tokens {
    pub(super) access: Zeroizing<String>,
    /// Whether it is a DPoP token.
    pub(super) is_bound: bool,
    pub(super) use_until: Option<Timestamp>,
    pub(super) refresh: Option<Zeroizing<String>>,
}

impl Grant {
    pub(super) fn new(client_id: Option<String>) -> Result<Self> {
        Ok(Self {
            id: random_token()?,
            generation: 0,
            client_id,
            auth: None,
            dpop_key: None,
            instance_key: None,
            resource: None,
            tokens: None,
        })
    }

    pub(super) fn keys(&self) -> Vec<KeyHandle> {
        self.dpop_key.iter().chain(&self.instance_key).cloned().collect()
    }

    pub(super) fn refresh_token(&self) -> Option<&str> {
        Some(self.tokens.as_ref()?.refresh.as_ref()?.as_str())
    }

    /// Its tokens, which no error may repeat.
    pub(super) fn secrets(&self) -> Vec<&str> {
        self.tokens.iter().map(|tokens| tokens.access.as_str()).chain(self.refresh_token()).collect()
    }

    /// The access token is used until it is refused.
    pub(super) fn forget_expiry(&mut self) {
        if let Some(tokens) = &mut self.tokens {
            tokens.use_until = None;
        }
    }

    pub(super) fn is_due_for_refresh(&self, now: Timestamp) -> bool {
        let is_due = |tokens: &Tokens| tokens.refresh.is_some() && tokens.use_until.is_some_and(|end| end <= now);
        self.tokens.as_ref().is_some_and(is_due)
    }
}

impl Session {
    /// Asks for tokens, keeps them, and gives the rest of the response.
    pub(super) async fn request_tokens(
        &mut self,
        cx: &Context,
        holder: &Holder,
        issuer: &Issuer,
        fields: &[(&str, &str)],
    ) -> Result<Object> {
        let mut form: Form = fields.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
        form.extend(self.grant.resource.clone().map(|resource| ("resource".to_owned(), resource)));
        let is_first = fields.iter().any(|(name, _)| *name == "pre-authorized_code");
        let url = self.server.token_endpoint.clone();
        let response = self.post(cx, holder, &url, &form, is_first).await.blame(Party::Issuer, Step::Token)?;
        let has_tx_code = fields.iter().any(|(name, _)| *name == "tx_code");
        let is_refusal = lacks_token(&response) && (has_tx_code || has_code_or_reason(&response));
        if !response.is_success() || is_refusal {
            let sent = fields.iter().filter(|(name, _)| SECRETS.contains(name)).map(|(_, value)| *value);
            let secrets: Vec<&str> = sent.chain(self.grant.secrets()).collect();
            let error = with_advice(to_error(&response, WHAT, &secrets)).by(Party::Issuer).at(Step::Token);
            // A server that keeps changing its nonce has not looked at the code.
            let is_nonce_error = error_code(&response).as_deref() == Some("use_dpop_nonce");
            return Err(if is_nonce_error { error.retryable() } else { error });
        }
        let rules = issuer.version.rules(Section::Token);
        let body = response.parameters("the token response").map_err(|error| rules.violation(error))?;
        self.keep_tokens(cx, issuer, &body)?;
        Ok(body)
    }

    pub(super) async fn refresh(&mut self, cx: &Context, holder: &Holder, issuer: &Issuer) -> Result<Object> {
        let token = Zeroizing::new(self.grant.refresh_token().unwrap_or_default().to_owned());
        self.request_tokens(cx, holder, issuer, &[("grant_type", "refresh_token"), ("refresh_token", &token)]).await
    }

    /// The tokens are kept before anything can refuse the response: the refresh token may have rotated.
    fn keep_tokens(&mut self, cx: &Context, issuer: &Issuer, body: &Object) -> Result<()> {
        let rules = issuer.version.rules(Section::Token);
        let access = text(body, "access_token").filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic()));
        let kind = text(body, "token_type").map(str::to_ascii_lowercase);
        let has_key = self.grant.dpop_key.is_some();
        let mut earlier = self.grant.tokens.take();
        let earlier_refresh = earlier.as_mut().and_then(|tokens| tokens.refresh.take());
        let refresh = owned_text(body, "refresh_token").map(Zeroizing::new).or(earlier_refresh);
        let lifetime = number(body.get("expires_in"));
        self.grant.generation = self.grant.generation.saturating_add(1);
        self.grant.tokens = Some(match earlier {
            // A response without an access token has not replaced the one that is held.
            Some(earlier) if access.is_none() => Tokens { refresh, ..earlier },
            _ => Tokens {
                access: access.unwrap_or_default().to_owned().into(),
                is_bound: kind.as_deref().map_or(has_key, |kind| kind == "dpop"),
                use_until: lifetime.map(|seconds| cx.now().plus(seconds.saturating_sub(MARGIN).max(MARGIN))),
                refresh,
            },
        });
        // Drafts 13 and 14 give the first `c_nonce` with the tokens.
        if !issuer.uses_nonce_endpoint() {
            self.proof_nonce = owned_text(body, "c_nonce").or(self.proof_nonce.take());
        }

        let invalid = |pointer: &str, fault: &str| {
            Err(rules.invalid(ErrorCode::InvalidTokenResponse, pointer, format!("the token response {fault}")))
        };
        // RFC 6749 §7.1: a client must not use an access token whose type it does not understand.
        match kind.as_deref() {
            _ if access.is_none() => invalid("/access_token", "has no usable `access_token`"),
            Some("dpop") if !has_key => invalid("/token_type", "has a DPoP token, although no DPoP proof was sent"),
            Some("bearer") if has_key => {
                let message = "the access token is not bound to the DPoP key that was sent";
                rules.note(cx, Severity::Info, "token_not_bound", "/token_type", message)
            }
            Some("dpop" | "bearer") => Ok(()),
            Some(_) => invalid("/token_type", "has a `token_type` other than Bearer and DPoP"),
            None => Ok(()),
        }
    }
}

/// Some issuers refuse with HTTP 2xx.
fn lacks_token(response: &Response) -> bool {
    let has_token = match response.parameters(WHAT) {
        Ok(body) => text(&body, "access_token").is_some_and(|token| !token.is_empty()),
        // Such a body must not be quoted.
        Err(_) => String::from_utf8_lossy(&response.body).contains("access_token"),
    };
    !has_token
}

/// Call it once the flow has taken the tokens in, so that strict mode loses nothing by stopping here.
pub(super) fn note_missing_type(cx: &Context, issuer: &Issuer, response: &Object) -> Result<()> {
    if text(response, "token_type").is_some() {
        return Ok(());
    }
    let rules = issuer.version.rules(Section::Token);
    let noted = rules.note(cx, Severity::Must, "token_type_missing", "/token_type", "there is no `token_type`");
    noted.map_err(|error| error.advising("resume without --strict").retryable())
}

/// The `credential_identifiers` that a token response gives for a configuration, each once (OpenID4VCI 1.0 §6.2).
pub(super) fn identifiers(response: &Object, configuration: &Configuration) -> Vec<String> {
    let is_about = |details: &&Value| {
        // Up to draft 15, the details may name a format and a type in place of the configuration.
        let named = ["/vct", "/doctype", "/credential_definition/type"].iter().find_map(|at| details.pointer(at));
        details.get("type").is_some_and(|kind| kind == "openid_credential")
            && match details.get("credential_configuration_id") {
                Some(id) => *id == *configuration.id,
                None => {
                    details.get("format").is_some_and(|format| *format == *configuration.format_name)
                        && strings(named) == configuration.types
                }
            }
    };
    let details = one_or_many(response.get("authorization_details")).iter().filter(is_about);
    let mut seen = std::collections::HashSet::new();
    details
        .flat_map(|details| strings(details.get("credential_identifiers")))
        .filter(|id| seen.insert(id.clone()))
        .collect()
}
