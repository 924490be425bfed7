//! `audit`.

use clap::Subcommand;
use serde_json::json;

use super::agent::print;
use super::failure::Outcome;
use super::output::{comma_list, count_noun, safe};
use super::session::IfMissing;
use super::{Session, history};
use crate::error::{quoted, wire_name};
use crate::wallet::AuditEntry;

/// The entries that are read at once.
const PAGE: usize = 1000;

#[derive(Subcommand)]
pub(super) enum AuditCommand {
    /// Print the entries as JSON, one on each line and the oldest first
    Export {
        /// Only the entries after this sequence number
        #[arg(long, value_name = "SEQUENCE", default_value_t = 0)]
        after: u64,
    },
    /// Verify the log's hash chain, and print its head (the last hash)
    Verify {
        /// A head that was printed earlier: fail if the wallet has been rolled back past it
        #[arg(long, value_name = "HASH")]
        head: Option<String>,
    },
}

pub(super) async fn audit(session: &Session, command: AuditCommand) -> Outcome {
    // A mistyped name must not pass for a wallet with a sound, empty log.
    let (holdfast, _) = session.open(IfMissing::Create).await?;
    let wallet = holdfast.wallet(&session.flags.wallet).await?;
    match command {
        AuditCommand::Export { after } if session.out.is_json() => {
            session.out.result(&json!({"entries": wallet.audit(after, usize::MAX).await?}), String::new)
        }
        AuditCommand::Export { mut after } => loop {
            let page = wallet.audit(after, PAGE).await?;
            for record in &page {
                print(&safe(&json!(record).to_string()))?;
            }
            match page.last() {
                Some(last) => after = last.sequence,
                None => return Ok(()),
            }
        },
        AuditCommand::Verify { head } => {
            let log = wallet.verify_audit(head.as_deref()).await?;
            session.out.result(&json!({"valid": true, "entries": log.entries, "head": log.head}), || {
                format!("The chain of {} is intact. Its head is {}", count_noun(log.entries, "decision"), log.head)
            })
        }
    }
}

/// An entry in one line, which is not yet safe for a terminal.
pub(super) fn summary(entry: &AuditEntry) -> String {
    let mut text = wire_name(&entry.decision);
    text.extend(entry.verifier.iter().chain(&entry.issuer).map(|party| format!(" {party}")));
    text.extend(entry.rule.iter().map(|rule| format!(" by rule {}", quoted(rule))));
    text.extend(entry.flow.iter().map(|flow| format!(" (flow {flow})")));
    let mut items: Vec<String> = history::disclosure_lines(&entry.credentials, &entry.inferred_elsewhere).collect();
    items.extend(entry.configurations.iter().cloned());
    if entry.id_token {
        items.push("an ID token".to_owned());
    }
    items.extend(entry.transaction_data.iter().cloned());
    let detail = entry.reason.clone().unwrap_or_else(|| comma_list(items));
    if detail.is_empty() { text } else { format!("{text}: {detail}") }
}
