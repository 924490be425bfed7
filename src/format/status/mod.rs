//! Whether the issuer has revoked or suspended a credential, by IETF, ISO and W3C lists.
//!
//! Fetching a list tells its host that someone looks, so a presentation does it only if its rule demands that.

mod authority;
mod bits;
mod bitstring;
mod identifiers;
mod lists;
mod report;
mod token;

pub use report::{Status, StatusReport};

use serde_json::json;

use self::authority::StatusAuthority;
use self::lists::ListFetcher;
use super::{Credential, Format, StatusReference};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Party, Remedy, Result, Step, quoted};

pub(super) const W3C_ENTRY_TYPES: [&str; 3] =
    ["BitstringStatusListEntry", "StatusList2021Entry", "RevocationList2020Status"];
/// The most status entries of one credential that are looked up.
const MAX_ENTRIES: usize = 8;

/// The status of a verified credential. Whatever goes wrong gives [`Status::Unknown`].
pub(crate) async fn check(cx: &Context, credential: &Credential) -> StatusReport {
    let reports = Box::pin(check_all(cx, &[credential])).await;
    reports.into_iter().next().unwrap_or_else(|| StatusReport::new(Status::Unknown, "it was not looked up", cx.now()))
}

/// As [`check`] for each, in order. A list that several share is fetched once, even if it may not be cached.
pub(crate) async fn check_all(cx: &Context, credentials: &[&Credential]) -> Vec<StatusReport> {
    check_recent(cx, credentials, None).await
}

/// As [`check_all`], with no list that was fetched more than `max_age` seconds ago.
pub(crate) async fn check_recent(cx: &Context, credentials: &[&Credential], max_age: Option<i64>) -> Vec<StatusReport> {
    let mut lists = ListFetcher::no_older_than(max_age);
    let mut reports = Vec::with_capacity(credentials.len());
    let mut fetched_anew = ListFetcher::without_cache();
    for credential in credentials {
        let mut found = Box::pin(report(cx, credential, &mut lists)).await;
        // A cached list may be from before the entry was this credential's, and nothing undoes a revocation.
        if found.state.is_withdrawn() && found.fetched_at.is_some() {
            let current = Box::pin(report(cx, credential, &mut fetched_anew)).await;
            found = if current.state == Status::Unknown || current.unreadable { found } else { current };
        }
        reports.push(found);
    }
    reports
}

/// Whether whatever withdraws `held` withdraws `other` too: it has the same signer, and each of the same entries.
pub(crate) fn shares_entries(held: &Credential, other: &Credential) -> bool {
    !held.status.is_empty() && are_among(&held.status, &other.status) && held.has_same_proven_signer(other)
}

/// Whether each of `entries` is one of `others`. An entry can be written in many ways, so it is known by its list and its
/// place there.
pub(crate) fn are_among(entries: &[StatusReference], others: &[StatusReference]) -> bool {
    let place = |StatusReference { kind, entry }: &StatusReference| match kind.as_str() {
        "status_list" => json!([kind, entry.get("uri"), entry.get("idx")]),
        "identifier_list" => json!([kind, entry.get("uri"), entry.get("id")]),
        _ => bitstring::list_and_index(entry)
            .map_or_else(|| entry.clone(), |place| json!([place, bitstring::entry_size(entry)])),
    };
    let places: Vec<_> = others.iter().map(place).collect();
    entries.iter().all(|it| places.contains(&place(it)))
}

/// Whether looking this entry up can give `state`, which is revoked or suspended.
pub(crate) fn can_give(StatusReference { kind, entry }: &StatusReference, state: Status) -> bool {
    let is_revoked = state == Status::Revoked;
    match kind.as_str() {
        "status_list" => true,
        "identifier_list" => is_revoked,
        _ if W3C_ENTRY_TYPES.contains(&kind.as_str()) => {
            bitstring::purpose(kind, entry) == Some(if is_revoked { "revocation" } else { "suspension" })
        }
        _ => false,
    }
}

/// Strict mode refuses a status that it tried to read, and could not.
pub(crate) fn check_readable(cx: &Context, report: &StatusReport) -> Result<()> {
    if !(cx.findings.is_strict() && report.is_unknown_because_unreadable()) {
        return Ok(());
    }
    Err(unreadable_error(report).with_remedy(Remedy::Leniency))
}

pub(crate) fn unreadable_error(report: &StatusReport) -> Error {
    let message = format!("the status could not be read: {}", report.detail);
    Error::verification(ErrorCode::StatusUnknown, message).by(Party::Issuer).at(Step::Status)
}

async fn report(cx: &Context, credential: &Credential, lists: &mut ListFetcher) -> StatusReport {
    let mut answers = Vec::new();
    let mut issuances = Vec::new();
    let mut unreadable = credential.status.len() > MAX_ENTRIES;
    for reference in credential.status.iter().take(MAX_ENTRIES) {
        let answer = look_up(cx, credential, reference, lists).await;
        let last_issuance = lists.take_last_issuance();
        if let (Ok((state, _)), Some(issuance)) = (&answer, last_issuance) {
            issuances.push((*state, issuance));
        }
        unreadable |=
            answer.as_ref().is_err_and(|error| !error.is_any(&[ErrorCode::Offline, ErrorCode::UnsupportedStatus]));
        answers.push((reference.kind.as_str(), answer.unwrap_or_else(|error| (Status::Unknown, error.to_string()))));
    }
    // ISO 18013-5 §12.3.6.1: an mdoc's two lists are two ways to say the same, so either will do.
    let is_of_mso =
        |kind: &str| credential.format == Format::MsoMdoc && matches!(kind, "status_list" | "identifier_list");
    if answers.iter().any(|(kind, (state, _))| is_of_mso(kind) && *state != Status::Unknown) {
        answers.retain(|(kind, (state, _))| !is_of_mso(kind) || *state != Status::Unknown);
    }
    let mut answers: Vec<_> = answers.into_iter().map(|(_, answer)| answer).collect();
    if credential.status.len() > MAX_ENTRIES {
        answers.push((Status::Unknown, format!("only its first {MAX_ENTRIES} status entries are looked up")));
    }
    let worst = [Status::Revoked, Status::Suspended, Status::Unknown, Status::Valid]
        .into_iter()
        .find(|state| answers.iter().any(|(found, _)| found == state));
    let mut details: Vec<_> =
        answers.into_iter().filter(|(state, _)| Some(*state) == worst).map(|(_, why)| why).collect();
    details.dedup();
    let detail = if worst.is_some() { details.join("; ") } else { "it names no status list".to_owned() };
    // The newest list that withdraws it, or else the oldest that could suspend it: the two are compared later.
    let list_issued_at = match worst.filter(|state| state.is_withdrawn()) {
        Some(worst) => issuances.iter().filter(|(state, _)| *state == worst).map(|(_, issuance)| issuance.at).max(),
        None => issuances.iter().filter(|(_, issuance)| issuance.can_suspend).map(|(_, issuance)| issuance.at).min(),
    };
    StatusReport {
        fetched_at: lists.take_oldest_cached(),
        list_issued_at,
        unreadable,
        ..StatusReport::new(worst.unwrap_or(Status::NotListed), detail, cx.now())
    }
}

async fn look_up(
    cx: &Context,
    credential: &Credential,
    StatusReference { kind, entry }: &StatusReference,
    lists: &mut ListFetcher,
) -> Result<(Status, String)> {
    let authority = StatusAuthority::of(credential, entry)?;
    match kind.as_str() {
        "status_list" => token::look_up(cx, &authority, entry, lists).await,
        "identifier_list" => identifiers::look_up(cx, &authority, entry, lists).await,
        "" if entry.is_null() => Err(invalid("the credential's `status` names no mechanism")),
        _ if W3C_ENTRY_TYPES.contains(&kind.as_str()) => bitstring::look_up(cx, &authority, kind, entry, lists).await,
        _ => {
            let message = format!("the status mechanism {} is not supported", quoted(kind));
            Err(Error::unsupported(ErrorCode::UnsupportedStatus, message))
        }
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::invalid(ErrorCode::InvalidStatusList, message)
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
