//! What a `[[present]]` rule makes of a request by itself.

use super::{PolicyRule, RuleMatch};
use crate::error::quoted;
use crate::oid4vp::{Authentication, ValidRequest, Verifier};

#[derive(Debug)]
pub(super) struct PresentRule {
    /// None for any.
    pub(super) verifier: Option<String>,
    pub(super) anchor: Option<String>,
    pub(super) unauthenticated: bool,
    pub(super) require_encryption: bool,
    pub(super) id_token: bool,
    pub(super) transaction_data: Vec<String>,
    pub(super) rule: PolicyRule,
}

impl PresentRule {
    pub(super) fn matches(&self, request: &ValidRequest) -> RuleMatch {
        let verifier = request.verifier();
        let is_anchored = self.anchor.as_ref().is_none_or(|anchor| verifier.all_anchors().any(|it| it == anchor));
        let unlisted = request.transaction_data().iter().find(|data| !self.transaction_data.contains(&data.kind));
        let objection = match (&self.verifier, unlisted) {
            (Some(named), _) if *named != verifier.client_id => return RuleMatch::Unrelated,
            (None, _) if !is_anchored => return RuleMatch::Unrelated,
            _ if !is_anchored => "the verifier is not under its `anchor`",
            _ if !verifier.is_authenticated() && !self.unauthenticated => {
                "the request is not signed, and the rule lacks `unauthenticated = true`"
            }
            _ if is_self_asserted(verifier) && !self.unauthenticated => {
                "its certificate has no trusted root, and the rule lacks `unauthenticated = true`"
            }
            _ if self.require_encryption && !request.is_encrypted() => "the response would not be encrypted",
            _ if request.wants_id_token().is_some() && !self.id_token => {
                "an ID token is asked for, and the rule lacks `id_token = true`"
            }
            (_, Some(data)) => &format!("the type {} is not in `transaction_data`", quoted(&data.kind)),
            _ => return RuleMatch::Admits,
        };
        RuleMatch::Refuses(objection.to_owned())
    }
}

/// Anyone can put a name in a certificate of their own, but not the hash of another's.
fn is_self_asserted(verifier: &Verifier) -> bool {
    verifier.authentication == Authentication::Certificate
        && !verifier.trust.is_trusted()
        && !verifier.client_id.starts_with("x509_hash:")
}
