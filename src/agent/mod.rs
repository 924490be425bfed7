//! Answering requests and offers without a person, by a policy. docs/operator.md is its manual.

mod file;

use std::sync::{Arc, Mutex};

pub(crate) use file::PolicyFile;

use crate::crypto::Role;
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::input::{self, InputKind};
use crate::oid4vci::IssuanceOptions;
use crate::policy::{MatchedRule, Policy, PolicyRule, RuleMatch, denied};
use crate::query::Choice;
use crate::sync::lock;
use crate::wallet::{
    AcceptOptions, Decision, IncomingOffer, IssuanceFlow, PresentationFlow, PresentationState, Verdict, Wallet,
};

/// Applies one policy to any number of wallets. Clones share the policy.
///
/// Each decision is in the wallet's audit log before anything is sent.
#[derive(Debug, Clone)]
pub struct Agent {
    policy: Arc<Mutex<Arc<Policy>>>,
    dry_run: bool,
}

impl Agent {
    /// An agent that denies all that `policy` does not allow.
    pub fn new(policy: Policy) -> Self {
        Self { policy: Arc::new(Mutex::new(Arc::new(policy))), dry_run: false }
    }

    /// The same agent, but its decisions are only explained: nothing is sent, stored or used up.
    #[must_use]
    pub fn dry_run(&self) -> Self {
        Self { dry_run: true, ..self.clone() }
    }

    /// Decisions that have begun keep the policy that they began with.
    pub fn set_policy(&self, policy: Policy) {
        *lock(&self.policy) = Arc::new(policy);
    }

    /// Decides on a request or an offer (a link, JSON or a QR image), and carries the decision out.
    pub async fn answer(&self, wallet: &Wallet, input: &[u8], options: IssuanceOptions) -> Decision {
        match InputKind::of(input) {
            Some(InputKind::Offer) => self.offer(wallet, input, options).await,
            Some(_) => self.request(wallet, input, None).await,
            None => {
                let unknown = Error::invalid(
                    ErrorCode::UnknownInput,
                    "this is neither a verifier's request nor a credential offer",
                );
                self.reject(wallet, input::message(input).err().unwrap_or(unknown)).await
            }
        }
    }

    /// Approves a parked request, if the rule that parked it is still in the policy, unchanged.
    pub async fn approve(&self, wallet: &Wallet, id: &str, selection: Option<&[Choice]>) -> Result<PresentationFlow> {
        let (state, rule, request) = wallet.enforcement().presentation_rule(id).await?;
        let is_parked = state == PresentationState::ConsentRequired;
        let approval = async {
            let policy = self.policy();
            self.refuse_in_dry_run()?;
            if is_parked {
                require_rule_in_force(&policy.for_request(&request), rule.as_ref())?;
                if let Some(anchor) = rule.as_ref().and_then(|rule| policy.anchor_of(rule)) {
                    require_anchor(wallet, anchor).await?;
                }
            }
            wallet.approve(id, selection).await
        };
        match approval.await {
            Err(error) if error.kind() == ErrorKind::Denied && !self.dry_run => {
                let audit_log = wallet.audit_log();
                let entry = audit_log.request_entry(Verdict::Deny, &request);
                let error = audit_log.append_failed_approval(entry, id, rule, error).await;
                Err(error)
            }
            outcome => outcome,
        }
    }

    /// Accepts an offer that is parked or needs a transaction code, on the same condition.
    pub async fn accept(&self, wallet: &Wallet, id: &str, accept: AcceptOptions) -> Result<IssuanceFlow> {
        let Some((issuer, rule)) = wallet.enforcement().unredeemed(id).await? else {
            self.refuse_in_dry_run()?;
            return wallet.accept(id, accept).await;
        };
        let acceptance = async {
            self.refuse_in_dry_run()?;
            require_rule_in_force(&self.policy().for_offer(&issuer), rule.as_ref())?;
            wallet.accept(id, accept).await
        };
        match acceptance.await {
            // A mistake in the call, such as a wrong transaction code, decides nothing.
            Err(error) if !self.dry_run && (error.kind() == ErrorKind::Denied || error.party() != Party::User) => {
                let verdict = if error.is(ErrorCode::PolicyDenied) { Verdict::Deny } else { Verdict::Failed };
                let audit_log = wallet.audit_log();
                let entry = audit_log.issuer_entry(verdict, &issuer);
                let error = audit_log.append_failed_approval(entry, id, rule, error).await;
                Err(error)
            }
            outcome => outcome,
        }
    }

    /// `origin` is given for a request over the Digital Credentials API.
    pub(crate) async fn request(&self, wallet: &Wallet, input: &[u8], origin: Option<&str>) -> Decision {
        let policy = self.policy();
        match wallet.enforcement().read_request(input, origin, policy.transaction_types()).await {
            Ok(incoming) => {
                let rules = policy.for_request(&incoming.request);
                Box::pin(wallet.enforcement().decide_request(&incoming, &rules, self.dry_run)).await
            }
            Err(error) => self.reject(wallet, error).await,
        }
    }

    pub(crate) async fn offer(&self, wallet: &Wallet, input: &[u8], options: IssuanceOptions) -> Decision {
        if !self.policy().has_accept_rules() {
            return wallet.enforcement().deny_offers(self.dry_run).await;
        }
        self.decide_offer(wallet, wallet.enforcement().read_offer(input).await, options).await
    }

    pub(crate) async fn decide_offer(
        &self,
        wallet: &Wallet,
        incoming_offer: Result<IncomingOffer>,
        options: IssuanceOptions,
    ) -> Decision {
        let policy = self.policy();
        match incoming_offer {
            Ok(incoming_offer) => {
                let rules = policy.for_offer(&incoming_offer.issuer);
                Box::pin(wallet.enforcement().decide_offer(&incoming_offer, &rules, options, self.dry_run)).await
            }
            Err(error) => self.reject(wallet, error).await,
        }
    }

    pub(crate) async fn reject(&self, wallet: &Wallet, error: Error) -> Decision {
        wallet.audit_log().reject(error.by(Party::User).at(Step::Input), self.dry_run).await
    }

    fn policy(&self) -> Arc<Policy> {
        lock(&self.policy).clone()
    }

    fn refuse_in_dry_run(&self) -> Result<()> {
        if self.dry_run { Err(denied("a dry run sends nothing")) } else { Ok(()) }
    }
}

/// The rule that parked a flow must be among these, unchanged, and still open to it.
fn require_rule_in_force(rules: &[MatchedRule<'_>], parked_by: Option<&PolicyRule>) -> Result<()> {
    let is_in_force = rules.iter().any(|(rule, matched)| *matched == RuleMatch::Admits && Some(*rule) == parked_by);
    if is_in_force { Ok(()) } else { Err(denied("no rule of the policy in force has parked this flow")) }
}

/// Another anchor along the verifier's chain may remain, and the rule names this one.
async fn require_anchor(wallet: &Wallet, fingerprint: &str) -> Result<()> {
    let is_for_verifiers = |roles: &[Role]| roles.iter().any(|role| *role != Role::Issuer);
    if wallet.anchors().await?.iter().any(|it| it.fingerprint == fingerprint && is_for_verifiers(&it.roles)) {
        return Ok(());
    }
    let message = "the anchor that the rule names is no longer trusted";
    Err(Error::denied(ErrorCode::UntrustedVerifier, message).by(Party::User).at(Step::Request))
}
