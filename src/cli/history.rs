//! `history`.

use serde_json::json;

use super::Session;
use super::failure::Outcome;
use super::output::{joined, table};
use crate::error::wire_name;
use crate::wallet::{HistoryEntry, Shared};

pub(super) async fn history(session: &Session, limit: Option<usize>) -> Outcome {
    let entries = session.wallet().await?.history(None, limit.unwrap_or(usize::MAX)).await?;
    session.out.result(&json!({"history": entries}), || match entries.is_empty() {
        true => "Nothing has happened yet.".to_owned(),
        false => table(["When", "Event", "With", "What"], entries.iter().map(row)),
    })
}

fn row(entry: &HistoryEntry) -> [String; 4] {
    let what: Vec<String> = entry.credentials.iter().map(shared).chain(entry.detail.clone()).collect();
    [entry.at.to_string(), wire_name(&entry.event).replace('_', " "), entry.party.clone(), what.join("; ")]
}

/// The credential's most specific type, and the claims that were revealed.
pub(super) fn shared(shared: &Shared) -> String {
    let name = shared.types.last().unwrap_or(&shared.credential);
    if shared.claims.is_empty() { name.clone() } else { format!("{name}: {}", joined(&shared.claims)) }
}
