//! Advancing an issuance from one point at which it must be stored to the next.

use super::credential_request::{Pause, Phase};
use super::display::DisplayMetadata;
use super::flow::{Stage, wrong_state};
use super::request_context::RequestContext;
use super::verification::has_offered_type;
use super::{Holder, Issuance, Issued, Renewal};
use crate::context::Context;
use crate::error::{Blame, Error, ErrorKind, Party, Result, Step};

impl Issuance {
    /// Runs up to the next point at which the state must be durable. Store the state, with the
    /// credentials that are returned, after every call, whether it failed or not.
    ///
    /// A retryable error leaves a state to call this on again. Any other error means that nothing
    /// was issued and nothing will be; one that leaves some hope is only in [`Self::failures`].
    pub(crate) async fn step(&mut self, cx: &Context, holder: &Holder) -> Result<Vec<Issued>> {
        let generation = self.session.grant.generation;
        let outcome = match self.stage {
            Stage::Consent | Stage::TransactionCode | Stage::Login(_) => Err(wrong_state("is waiting for the user")),
            Stage::Failed => Err(wrong_state("has failed")),
            Stage::Collect => Box::pin(self.advance_requests(cx, holder)).await,
            _ => match Box::pin(self.authorize(cx, holder)).await {
                Ok(()) => Ok(Vec::new()),
                Err(error) => Err(self.fail_unless_retryable(error)),
            },
        };
        self.has_rotated = self.is_grant_kept && self.session.grant.generation != generation;
        if outcome.is_err() {
            self.allow_another_refresh();
        }
        outcome
    }

    /// By the time that a flow is resumed, a token that was new may have expired in turn.
    pub(crate) fn allow_another_refresh(&mut self) {
        for request in &mut self.requests {
            request.has_refreshed = false;
        }
    }

    pub(super) async fn make_keys(&mut self, holder: &Holder) -> Result<bool> {
        let mut is_changed = false;
        for request in &mut self.requests {
            is_changed |= request.make_keys(holder, &self.encryption).await.blame(Party::Wallet, Step::Credential)?;
        }
        Ok(is_changed)
    }

    /// Advances the credential requests that are due, or else polls those that are deferred.
    async fn advance_requests(&mut self, cx: &Context, holder: &Holder) -> Result<Vec<Issued>> {
        if self.make_keys(holder).await? {
            return Ok(Vec::new());
        }
        let now = cx.now();
        let is_early = self.requests.iter().all(|request| request.due(now) != Some(now));
        let mut retryable_error = None;
        let mut failure = None;
        for request in
            self.requests.iter_mut().filter(|request| request.due(now).is_some_and(|due| is_early || due == now))
        {
            let configuration = self.configurations.iter().find(|offered| offered.id == request.configuration_id);
            let configuration =
                configuration.ok_or_else(|| Error::internal("a credential request without its configuration"))?;
            let issuer = &self.issuer;
            let encryption = &mut self.encryption;
            let mut context = RequestContext {
                cx,
                holder,
                issuer,
                encryption,
                wants_encryption: self.options.encrypt,
                configuration,
                session: &mut self.session,
            };
            match request.advance(&mut context).await {
                Ok(Pause::Idle) => {}
                Ok(Pause::Store) => return Ok(Vec::new()),
                Ok(Pause::Delivered(copies)) => {
                    let renewal = Renewal::new(issuer, &self.session, &self.options, request);
                    self.has_delivered = true;
                    self.is_grant_kept |= renewal.is_some();
                    let has_offered_type = copies.iter().all(|(copy, _)| has_offered_type(copy, configuration));
                    let display =
                        if has_offered_type { configuration.display.clone() } else { DisplayMetadata::default() };
                    return Ok(vec![Issued {
                        configuration_id: configuration.id.clone(),
                        credential_issuer: issuer.identifier.clone(),
                        copies,
                        display: display.with_issuer(&issuer.display),
                        renewal,
                    }]);
                }
                // An issuer that cannot be reached for one credential cannot be for the next.
                Err(error)
                    if error.is_retryable()
                        && error.kind() == ErrorKind::Network
                        && !matches!(request.phase, Phase::Read | Phase::Verify) =>
                {
                    return Err(error);
                }
                Err(error) if error.is_retryable() => retryable_error = retryable_error.or(Some(error)),
                Err(error) => {
                    self.failures.push((request.configuration_id.clone(), error.clone()));
                    failure = failure.or(Some(error));
                }
            }
        }
        if let Some(error) = retryable_error {
            return Err(error);
        }
        // Polls that take longer than their interval would otherwise follow each other without end.
        let earliest = cx.now().plus(1);
        for request in &mut self.requests {
            request.postpone_poll_until(earliest);
        }
        let has_all_failed = !self.has_delivered && self.requests.iter().all(|request| request.phase == Phase::Done);
        match failure {
            Some(error) if has_all_failed => Err(error),
            _ => Ok(Vec::new()),
        }
    }
}
