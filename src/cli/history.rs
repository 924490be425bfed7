//! `history`.

use serde_json::json;

use super::Session;
use super::failure::Outcome;
use super::output::{comma_list, table};
use crate::error::wire_name;
use crate::wallet::{DisclosedCredential, HistoryEntry};

pub(super) async fn history(session: &Session, limit: Option<usize>) -> Outcome {
    let entries = session.wallet().await?.history(None, limit.unwrap_or(usize::MAX)).await?;
    session.out.result(&json!({"history": entries}), || {
        if entries.is_empty() {
            "Nothing has happened yet.".to_owned()
        } else {
            table(["When", "Event", "With", "What"], entries.iter().map(row))
        }
    })
}

fn row(entry: &HistoryEntry) -> [String; 4] {
    let what: Vec<String> =
        disclosure_lines(&entry.credentials, &entry.inferred_elsewhere).chain(entry.detail.clone()).collect();
    [entry.at.to_string(), wire_name(&entry.event).replace('_', " "), entry.party.clone(), what.join("; ")]
}

/// A line for each credential that was sent, and for each that the response only let the verifier infer something about.
pub(super) fn disclosure_lines(
    sent: &[DisclosedCredential],
    unsent: &[DisclosedCredential],
) -> impl Iterator<Item = String> {
    sent.iter().map(disclosure_line).chain(unsent.iter().map(|unsent| format!("not sent: {}", disclosure_line(unsent))))
}

/// The credential's most specific type, and the claims that were revealed or inferred.
fn disclosure_line(shared: &DisclosedCredential) -> String {
    let mut text = shared.types.last().unwrap_or(&shared.credential).clone();
    if let Some(trusted) = shared.trusted {
        text = format!("{text} ({})", if trusted { "trusted" } else { "untrusted" });
    }
    if !shared.claims.is_empty() {
        text = format!("{text}: {}", comma_list(&shared.claims));
    }
    if !shared.inferred.is_empty() {
        text = format!("{text} (inferred: {})", comma_list(&shared.inferred));
    }
    text
}
