//! Saying why a rule allows no answer.
//!
//! This looks at whole credentials, and the time that it takes can be measured from outside. So it never
//! runs the query: it compares the names that the query spells out with those that the rule lists.

use super::scope::Scope;
use crate::error::quoted;
use crate::format::{ClaimPath, Credential};
use crate::query::{HeldCredential, ItemMatches, PathPattern, Query};

/// The most items, and paths in each, that are looked at.
const MAX_ITEMS: usize = 3;
const MAX_PATHS: usize = 32;

pub(super) fn objection_to_request(
    scope: &Scope,
    query: &Query,
    items: &[ItemMatches],
    held: &[HeldCredential<'_>],
) -> String {
    let mut suspects: Vec<&ItemMatches> = items.iter().collect();
    suspects.sort_by_key(|item| (!item.candidates.is_empty(), !item.required));
    // To stop at the first objection would be quicker if the credential has a claim that the rule does not list.
    let objections: Vec<_> =
        suspects.iter().take(MAX_ITEMS).map(|item| objection_to_item(scope, query, &item.id, held)).collect();
    objections.into_iter().flatten().next().unwrap_or_else(|| {
        let unmatched = suspects.first().filter(|item| item.candidates.is_empty());
        let unmatched = unmatched.map_or("the request".to_owned(), |item| quoted(&item.id));
        format!("the wallet holds nothing that satisfies {unmatched} within the rule's `claims`")
    })
}

/// Why the rule does not let this credential answer an item with the claims that the item names.
pub(crate) fn objection_to_answering(
    scope: &Scope,
    query: &Query,
    item: &str,
    credential: &Credential,
) -> Option<String> {
    let patterns = query.path_patterns(item, MAX_PATHS);
    let everything = credential.revealed(&[ClaimPath::default()]).into_iter().map(|claim| claim.path);
    let named: Vec<ClaimPath> = everything.filter(|path| patterns.iter().any(|it| leads_to(it, path))).collect();
    scope.objection(credential, &named)
}

fn objection_to_item(scope: &Scope, query: &Query, item: &str, held: &[HeldCredential<'_>]) -> Option<String> {
    let asked_for = held.iter().filter(|it| query.asks_for_kind_of(item, it.credential));
    // The credential that comes nearest to being covered says best what the rule lacks.
    let nearest = asked_for.min_by_key(|it| (scope.objection_to_kind(it.credential).is_some(), it.usable.is_err()));
    let Some(nearest) = nearest else {
        let types = query.type_hints_for(item).filter(|types| !scope.allows_type(|name| types.contains(&name)))?;
        return Some(format!("the type {} is not in `types`", quoted(types.first()?)));
    };
    match nearest.usable {
        Ok(()) => objection_to_answering(scope, query, item, nearest.credential)
            .or_else(|| scope.objection_to_status(nearest.credential, nearest.status_age)),
        Err(reason) => Some(format!("the credential {} cannot be presented: {reason}", nearest.id)),
    }
}

fn leads_to(pattern: &PathPattern, claim: &ClaimPath) -> bool {
    let mut steps = pattern.iter().zip(&claim.0);
    pattern.first().is_some_and(Option::is_some)
        && pattern.len() <= claim.0.len()
        && steps.all(|(wanted, step)| wanted.as_ref().is_none_or(|wanted| wanted == step))
}
