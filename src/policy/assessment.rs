//! What a request can be answered with, for a person or within a rule, and what each answer gives away.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::PolicyRule;
use super::objection::objection_to_request;
use super::view::CredentialViews;
use crate::error::{Blame, Error, Party, Result, Step};
use crate::format::ClaimPath;
use crate::oid4vp::ValidRequest;
use crate::query::{Candidate, Choice, Evaluation, EvaluationOptions, HeldCredential, Inference, ItemMatches, Pick};

/// A request, evaluated on the credentials that it may see.
pub(crate) struct Assessment<'a> {
    request: &'a ValidRequest,
    rule: Option<&'a PolicyRule>,
    views: CredentialViews<'a>,
    /// None if no credential is asked for, or the query takes too much work.
    evaluation: Option<Evaluation>,
    /// The answer that reveals least. Its paths are into the views.
    least: Result<Vec<Pick>, Unmet>,
    /// Under the rules that were tried first. That they gave no answer is part of what this one tells.
    passed_over: Vec<Self>,
}

/// Why a request has no answer.
#[derive(Clone)]
pub(crate) enum Unmet {
    NoMatch,
    /// Credentials may match, but the query takes too much work, or they cannot sign as it demands.
    Obstacle(Error),
}

/// What one answer gives away.
#[derive(Default)]
pub(crate) struct Release<'a> {
    pub(crate) sent: Vec<ReleasedCredential<'a>>,
    /// The credentials that it does not send, and yet tells of.
    pub(crate) unsent: Vec<(HeldCredential<'a>, Inference)>,
}

/// One credential in an answer.
pub(crate) struct ReleasedCredential<'a> {
    /// Its paths ask for nothing beyond the rule.
    pub(crate) pick: Pick,
    pub(crate) held: HeldCredential<'a>,
    pub(crate) candidate: &'a Candidate,
    /// The paths as the query gave them, and as a choice lists them.
    pub(crate) asked: Vec<ClaimPath>,
    /// The paths of this credential in the whole answer, which may send it for other items too.
    pub(crate) in_all: Vec<ClaimPath>,
    pub(crate) inference: Inference,
}

impl<'a> Assessment<'a> {
    /// Under a `rule`, the query sees only what that lets out.
    pub(crate) fn new(request: &'a ValidRequest, held: &[HeldCredential<'a>], rule: Option<&'a PolicyRule>) -> Self {
        Self::within(request, held, rule, EvaluationOptions::default().steps)
    }

    /// As [`Self::new`], with a budget of `steps`.
    pub(super) fn within(
        request: &'a ValidRequest,
        held: &[HeldCredential<'a>],
        rule: Option<&'a PolicyRule>,
        steps: usize,
    ) -> Self {
        let views =
            rule.map_or_else(|| CredentialViews::whole(held), |rule| CredentialViews::within(&rule.scope, held));
        let (evaluation, least) = match request.query() {
            None => (None, Ok(Vec::new())),
            Some(query) => {
                let visible = views.held();
                let transactions = request.transaction_data().iter().map(|data| data.credential_ids.clone()).collect();
                let restrict_to_anchored_types = rule.is_some_and(|rule| rule.scope.rests_on_issuer());
                match query
                    .evaluate_with(&visible, EvaluationOptions { steps, transactions, restrict_to_anchored_types })
                {
                    Ok(evaluation) => {
                        let least = request.minimal_selection(&evaluation, &visible);
                        (Some(evaluation), least.map_err(Unmet::Obstacle).and_then(|it| it.ok_or(Unmet::NoMatch)))
                    }
                    Err(error) => (None, Err(Unmet::Obstacle(error))),
                }
            }
        };
        Self { request, rule, views, evaluation, least, passed_over: Vec::new() }
    }

    /// The same, as what came of it after `passed_over` gave no answer.
    pub(super) fn after(self, passed_over: Vec<Self>) -> Self {
        Self { passed_over, ..self }
    }

    pub(crate) fn rule(&self) -> Option<&'a PolicyRule> {
        self.rule
    }

    pub(crate) fn items(&self) -> &[ItemMatches] {
        self.evaluation.as_ref().map_or(&[], |evaluation| &evaluation.items)
    }

    pub(crate) fn unmet(&self) -> Option<&Unmet> {
        self.least.as_ref().err()
    }

    /// Why there is no answer, where that is more than that nothing matches: an obstacle, or the rule.
    /// `held` is what this was assessed on.
    pub(crate) fn objection(&self, held: &[HeldCredential<'_>]) -> Option<String> {
        match self.unmet()? {
            Unmet::Obstacle(error) => Some(error.to_string()),
            Unmet::NoMatch => Some(objection_to_request(&self.rule?.scope, self.request.query()?, self.items(), held)),
        }
    }

    /// The answer that reveals least.
    pub(crate) fn least(&self) -> Option<Release<'_>> {
        self.least.as_ref().ok().map(|picks| self.release(picks))
    }

    /// A person's own answer, checked against the request.
    pub(crate) fn chosen(&self, choices: &[Choice]) -> Result<Release<'_>> {
        let picks = match (self.request.query(), &self.evaluation, &self.least) {
            (Some(query), Some(evaluation), _) => query.choose(evaluation, &self.views.held(), choices)?.picks,
            (_, _, Err(Unmet::Obstacle(error))) => return Err(error.clone()).blame(Party::Verifier, Step::Selection),
            _ => Vec::new(),
        };
        Ok(self.release(&picks))
    }

    /// What picking one candidate would send and tell of its credential.
    pub(crate) fn alternative<'s>(
        &'s self,
        item: &ItemMatches,
        candidate: &'s Candidate,
    ) -> Option<ReleasedCredential<'s>> {
        let (held, _) = self.views.get(candidate.credential)?;
        let pick = candidate.pick(item, held, candidate.claims.clone());
        self.sent(&[(&pick, candidate)]).pop()
    }

    pub(crate) fn id_of(&self, candidate: &Candidate) -> Option<&'a str> {
        self.views.get(candidate.credential).map(|(whole, _)| whole.id)
    }

    /// The id of these candidates' one credential, and every claim that choosing them could send or tell of.
    pub(crate) fn exposed_paths(&self, candidates: &[&Candidate]) -> Option<(&'a str, Vec<ClaimPath>)> {
        let position = candidates.first()?.credential;
        let (whole, view) = self.views.get(position)?;
        let mut paths: Vec<ClaimPath> = candidates.iter().flat_map(|it| it.selectable_claims()).cloned().collect();
        paths.extend(self.evaluation.as_ref()?.inference(view, position, candidates, &paths).claims);
        Some((whole.id, self.views.narrowed(position, &paths)))
    }

    fn release(&self, picks: &[Pick]) -> Release<'_> {
        let Some(evaluation) = &self.evaluation else { return Release::default() };
        let items: HashMap<&str, &ItemMatches> = evaluation.items.iter().map(|item| (item.id.as_str(), item)).collect();
        let candidate_of = |pick: &Pick| {
            let is_picked =
                |it: &&Candidate| self.views.get(it.credential).is_some_and(|(it, _)| it.id == pick.credential);
            items.get(pick.query_id.as_str())?.candidates.iter().find(is_picked)
        };
        let picked: Vec<_> = picks.iter().filter_map(|pick| Some((pick, candidate_of(pick)?))).collect();
        let sent = self.sent(&picked);
        let sent_ids: HashSet<&str> = sent.iter().map(|sent| sent.held.id).collect();
        let mut unsent: BTreeMap<&str, (HeldCredential<'_>, Inference)> = BTreeMap::new();
        for (held, inference) in self.passed_over.iter().chain([self]).flat_map(Self::inferences_of_unsent) {
            if !sent_ids.contains(held.id) && !inference.claims.is_empty() {
                unsent.entry(held.id).or_insert((held, Inference::default())).1.merge(inference);
            }
        }
        Release { sent, unsent: unsent.into_values().collect() }
    }

    /// What this evaluation tells of each credential, should that not be sent.
    fn inferences_of_unsent(&self) -> Vec<(HeldCredential<'a>, Inference)> {
        let of = |position: usize| {
            let (whole, view) = self.views.get(position)?;
            Some(match &self.evaluation {
                Some(evaluation) => (*whole, evaluation.inference_of_unsent(view, position)),
                None => (*whole, Inference::of_everything(view)),
            })
        };
        match &self.evaluation {
            Some(evaluation) => evaluation.credentials_read().filter_map(of).collect(),
            None => (0..).map_while(of).collect(),
        }
    }

    /// What this evaluation tells of the credential at `position`, which is sent with `requested`.
    fn inference_of_sent(&self, position: usize, picked: &[&Candidate], requested: &[ClaimPath]) -> Option<Inference> {
        let (whole, view) = self.views.get(position)?;
        let Some(evaluation) = &self.evaluation else { return Some(Inference::of_everything(view)) };
        let mut inference = evaluation.inference(view, position, picked, requested);
        // That a view lacks a claim which the rule does not list tells nothing of the credential.
        let is_listed = |path: &ClaimPath| self.rule.is_none_or(|rule| rule.scope.lists(whole.credential, path));
        inference.claims.retain(|path| path.get(&view.claims).is_some() || is_listed(path));
        Some(inference)
    }

    fn sent<'s>(&'s self, picked: &[(&Pick, &'s Candidate)]) -> Vec<ReleasedCredential<'s>> {
        let mut by_credential: BTreeMap<usize, (Vec<&Candidate>, Vec<ClaimPath>)> = BTreeMap::new();
        for (pick, candidate) in picked {
            let (candidates, paths) = by_credential.entry(candidate.credential).or_default();
            candidates.push(candidate);
            paths.extend_from_slice(&pick.claims);
        }
        let told = |(position, (candidates, mut paths)): (usize, (Vec<&Candidate>, Vec<ClaimPath>))| {
            let (whole, _) = self.views.get(position)?;
            paths.sort_unstable();
            paths.dedup();
            let in_all = self.views.narrowed(position, &paths);
            let mut inference = self.inference_of_sent(position, &candidates, &paths)?;
            for earlier in &self.passed_over {
                let told =
                    earlier.views.position_of(whole.id).and_then(|at| earlier.inference_of_sent(at, &[], &in_all));
                inference.merge(told.unwrap_or_default());
            }
            if whole.credential.has_weak_salts {
                inference.merge(Inference { tested: Vec::new(), ..Inference::of_everything(whole.credential) });
            }
            if !self.passed_over.is_empty() || whole.credential.has_weak_salts {
                let sent: HashSet<_> = whole.credential.revealed(&in_all).into_iter().map(|claim| claim.path).collect();
                inference.claims.retain(|path| !sent.contains(path));
            }
            Some((position, (*whole, in_all, inference)))
        };
        let told: BTreeMap<usize, _> = by_credential.into_iter().filter_map(told).collect();
        let sent = |(pick, candidate): &(&Pick, &'s Candidate)| {
            let (held, in_all, inference) = told.get(&candidate.credential)?.clone();
            let claims = self.views.narrowed(candidate.credential, &pick.claims);
            let asked = pick.claims.clone();
            Some(ReleasedCredential {
                pick: Pick { claims, ..Pick::clone(pick) },
                held,
                candidate,
                asked,
                in_all,
                inference,
            })
        };
        picked.iter().filter_map(sent).collect()
    }
}
