//! `history`.

use serde_json::json;

use super::Session;
use super::failure::Outcome;
use super::output::{joined, table};
use crate::error::wire_name;
use crate::wallet::{DisclosedCredential, HistoryEntry};

pub(super) async fn history(session: &Session, limit: Option<usize>) -> Outcome {
    let entries = session.wallet().await?.history(None, limit.unwrap_or(usize::MAX)).await?;
    session.out.result(&json!({"history": entries}), || match entries.is_empty() {
        true => "Nothing has happened yet.".to_owned(),
        false => table(["When", "Event", "With", "What"], entries.iter().map(row)),
    })
}

fn row(entry: &HistoryEntry) -> [String; 4] {
    let what: Vec<String> =
        released(&entry.credentials, &entry.inferred_elsewhere).chain(entry.detail.clone()).collect();
    [entry.at.to_string(), wire_name(&entry.event).replace('_', " "), entry.party.clone(), what.join("; ")]
}

/// A line for each credential that was sent, and for each that the answer only told of.
pub(super) fn released(sent: &[DisclosedCredential], unsent: &[DisclosedCredential]) -> impl Iterator<Item = String> {
    sent.iter().map(shared).chain(unsent.iter().map(|unsent| format!("not sent: {}", shared(unsent))))
}

/// The credential's most specific type, and the claims that were revealed or inferred.
fn shared(shared: &DisclosedCredential) -> String {
    let mut text = shared.types.last().unwrap_or(&shared.credential).clone();
    if let Some(trusted) = shared.trusted {
        text = format!("{text} ({})", if trusted { "trusted" } else { "untrusted" });
    }
    if !shared.claims.is_empty() {
        text = format!("{text}: {}", joined(&shared.claims));
    }
    if !shared.inferred.is_empty() {
        text = format!("{text} (inferred: {})", joined(&shared.inferred));
    }
    text
}
