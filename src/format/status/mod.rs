//! Whether the issuer has revoked or suspended a credential, by IETF and W3C status lists.
//!
//! Fetching a list tells its host that someone looks, so this is never done while presenting.

mod authority;
mod bits;
mod bitstring;
mod lists;
#[cfg(any(test, feature = "sandbox"))]
mod publish;
mod report;
mod token;

#[cfg(any(test, feature = "sandbox"))]
pub(crate) use publish::{ListKind, Publisher};
pub use report::{Status, StatusReport};

use self::authority::Authority;
use self::lists::Lists;
use super::{Credential, StatusReference};
use crate::context::Context;
use crate::error::{Error, Result, quoted};

/// The most status entries of one credential that are looked up.
const MAX_ENTRIES: usize = 8;

/// The status of a verified credential. Whatever goes wrong gives [`Status::Unknown`].
pub(crate) async fn check(cx: &Context, credential: &Credential) -> StatusReport {
    Box::pin(report(cx, credential, &mut Lists::default())).await
}

/// As [`check`] for each, in order. A list that several share is fetched once, even if it may not be cached.
pub(crate) async fn check_all(cx: &Context, credentials: &[&Credential]) -> Vec<StatusReport> {
    let mut lists = Lists::default();
    let mut reports = Vec::with_capacity(credentials.len());
    for credential in credentials {
        reports.push(Box::pin(report(cx, credential, &mut lists)).await);
    }
    reports
}

async fn report(cx: &Context, credential: &Credential, lists: &mut Lists) -> StatusReport {
    let mut answers = Vec::new();
    for reference in credential.status.iter().take(MAX_ENTRIES) {
        let answer = look_up(cx, credential, reference, lists).await;
        answers.push(answer.unwrap_or_else(|error| (Status::Unknown, error.to_string())));
    }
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
    StatusReport { state: worst.unwrap_or(Status::NotListed), detail, checked_at: cx.now() }
}

async fn look_up(
    cx: &Context,
    credential: &Credential,
    StatusReference { kind, entry }: &StatusReference,
    lists: &mut Lists,
) -> Result<(Status, String)> {
    let authority = Authority::of(credential, entry)?;
    match kind.as_str() {
        "status_list" => token::look_up(cx, &authority, entry, lists).await,
        "BitstringStatusListEntry" | "StatusList2021Entry" | "RevocationList2020Status" => {
            bitstring::look_up(cx, &authority, kind, entry, lists).await
        }
        _ => {
            let message = format!("the status mechanism {} is not supported", quoted(kind));
            Err(Error::unsupported("unsupported_status", message))
        }
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::invalid("invalid_status_list", message)
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
