//! What an approval sends: what the consent view showed, or a choice among it.

use super::PresentationRecord;
use super::snapshot::ConsentSnapshot;
use crate::error::{Error, ErrorCode, ErrorKind, Result};
use crate::policy::{PolicyRule, assess_parked, objection_to_answering};
use crate::query::{Choice, Pick, Query};
use crate::store::Stored;
use crate::wallet::Wallet;
use crate::wallet::presentation::PresentationFlows;
use crate::wallet::records::CredentialRecord;

impl Wallet {
    /// The consent view as it is with `choices` in place of the default. Nothing is stored or sent.
    #[cfg(feature = "cli")]
    pub(crate) async fn view_of_choices(&self, id: &str, choices: &[Choice]) -> Result<crate::wallet::Consent> {
        let record = self.presentation_flows().get(id).await?.value;
        let holdings = self.credential_store().holdings_for(&record.request, record.covered_types()).await?;
        let held = holdings.held_for(&record.request, self);
        let assessment = assess_parked(&record.request, &held, record.rules());
        let answer = assessment.chosen(choices)?;
        record.request.check_picks(&answer.sent.iter().map(|it| (&it.pick, it.held.credential)).collect::<Vec<_>>())?;
        Ok(self.views().consent(&record.request, &assessment, &holdings.by_id(), answer))
    }
}

impl PresentationFlows<'_> {
    /// The answer and its credentials, checked against the request and against what the wallet holds now.
    pub(in crate::wallet) async fn approved(
        self,
        record: &PresentationRecord,
        selection: Option<&[Choice]>,
    ) -> Result<(ConsentSnapshot, Vec<(Pick, Stored<CredentialRecord>)>)> {
        let answer = match selection.filter(|_| record.request.query().is_some()) {
            Some(choices) => self.chosen(record, choices).await?,
            None => record.shown.clone(),
        };
        let no_match = || {
            Error::of(
                ErrorKind::Denied,
                ErrorCode::NoMatch,
                "nothing satisfied the request when the flow was last read",
            )
        };
        let mut picks = Vec::new();
        for (pick, _) in answer.picks.as_ref().ok_or_else(no_match)? {
            let id = &pick.credential;
            let stored = self.wallet.credential_store().find(id).await?.ok_or_else(outdated)?;
            // `chosen` has seen to one that the view did not describe.
            let is_as_viewed = !record.shown.describes(id) || record.shown.is_current(id, &stored.value);
            if !is_as_viewed
                || !answer.is_current(id, &stored.value)
                || stored.value.is_presentable(self.wallet.now()).is_err()
            {
                return Err(outdated());
            }
            picks.push((pick.clone(), stored));
        }
        let pairs: Vec<_> = picks.iter().map(|(pick, stored)| (pick, &stored.value.credential)).collect();
        record.request.check_picks(&pairs)?;
        Ok((answer, picks))
    }

    async fn chosen(self, record: &PresentationRecord, choices: &[Choice]) -> Result<ConsentSnapshot> {
        let request = &record.request;
        let rule = record.rule.as_ref();
        let holdings = self.wallet.credential_store().holdings_for(request, record.covered_types()).await?;
        let records = holdings.by_id();
        // A changed credential may no longer match, and that is not the caller's mistake.
        let has_changed = |id: &str| records.get(id).is_some_and(|now| !record.shown.is_current(id, now));
        if choices.iter().any(|choice| record.shown.describes(&choice.credential) && has_changed(&choice.credential)) {
            return Err(outdated());
        }
        let held = holdings.held_for(request, self.wallet);
        let assessment = assess_parked(request, &held, record.rules());
        let is_undescribed = choices.iter().any(|choice| !record.shown.describes(&choice.credential));
        if is_undescribed && !record.shown.has_same_others(&assessment, &records) {
            return Err(outdated());
        }
        let release = match (assessment.chosen(choices), rule, request.query()) {
            (Err(error), Some(rule), Some(query)) => {
                return Err(self.refusal_by(rule, query, choices).await?.unwrap_or(error));
            }
            (release, ..) => release?,
        };
        let mut answer = ConsentSnapshot::of_answer(&release);
        answer.pin(&assessment, release.sent.iter().map(|sent| sent.candidate), &records);
        Ok(answer)
    }

    /// The rule's refusal, if it is the rule that stands in the way of these choices.
    async fn refusal_by(self, rule: &PolicyRule, query: &Query, choices: &[Choice]) -> Result<Option<Error>> {
        for choice in choices {
            let Some(stored) = self.wallet.credential_store().find(&choice.credential).await? else {
                continue;
            };
            let credential = &stored.value.credential;
            let objection = match &choice.claims {
                _ if !query.asks_for_kind_of(&choice.query, credential) => None,
                Some(claims) => rule.scope.objection(credential, claims),
                None => objection_to_answering(&rule.scope, query, &choice.query, credential),
            };
            if let Some(objection) = objection {
                return Ok(Some(rule.refuses(&objection)));
            }
        }
        Ok(None)
    }
}

fn outdated() -> Error {
    Error::conflict(ErrorCode::ConsentOutdated, "a credential has changed since the consent view; read the flow again")
}
