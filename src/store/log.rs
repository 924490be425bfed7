//! Append-only logs. Each entry's keyed hash covers the one before, and the wallet's state holds the last.

use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::Key;
use super::commit::WalletState;
use super::engine::PAGE;
use super::layout::Layout;
use super::record::decode;
use super::{Vault, damaged};
use crate::error::Result;

/// Which entries to read. Sequences start at 1, and both bounds are exclusive.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LogRange {
    pub(crate) after: Option<u64>,
    pub(crate) before: Option<u64>,
    pub(crate) limit: usize,
    pub(crate) newest_first: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct LogEntry<T> {
    pub(crate) sequence: u64,
    /// In hex.
    pub(crate) hash: String,
    pub(crate) value: T,
}

/// A log whose whole chain was verified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct LogSummary {
    /// How many entries it has.
    pub entries: u64,
    /// The hash of the last entry in hex, or zeros. A copy kept elsewhere shows a later rollback.
    pub head: String,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct LogHead {
    pub(super) entries: u64,
    hash: [u8; 32],
}

/// Everything, oldest first.
impl Default for LogRange {
    fn default() -> Self {
        Self { after: None, before: None, limit: usize::MAX, newest_first: false }
    }
}

impl LogHead {
    /// Moves on by one entry, and gives the row that holds it.
    pub(super) fn append(
        &mut self,
        layout: &Layout,
        chain: &[u8; 32],
        log: &str,
        json: &[u8],
    ) -> Result<(Vec<u8>, Vec<u8>)> {
        self.entries += 1;
        let key = layout.log(log, self.entries);
        let sealed = layout.key.seal(&key, &Zeroizing::new([&self.hash, json].concat()))?;
        self.hash = entry_hash(chain, log, self.entries, &self.hash, json);
        Ok((key, sealed))
    }
}

impl Vault {
    /// A gap or a broken link within the range is an error.
    pub(crate) async fn read_log<T: DeserializeOwned>(
        &self,
        log: &'static str,
        range: LogRange,
    ) -> Result<Vec<LogEntry<T>>> {
        let state = self.state().await?;
        let limit = u64::try_from(range.limit).unwrap_or(u64::MAX);
        let mut start = range.after.unwrap_or(0).saturating_add(1);
        let mut end = range.before.unwrap_or(u64::MAX).min(state.head(log).entries + 1);
        if range.newest_first {
            start = start.max(end.saturating_sub(limit));
        } else {
            end = end.min(start.saturating_add(limit));
        }
        let mut entries = Vec::new();
        let keep = |sequence, hash: &[u8], json: &[u8]| {
            entries.push(LogEntry { sequence, hash: hex::encode(hash), value: decode(json, log)? });
            Ok(())
        };
        self.verify_entries(&state, log, start..end, keep).await?;
        if range.newest_first {
            entries.reverse();
        }
        Ok(entries)
    }

    pub(crate) async fn verify_log(&self, log: &'static str) -> Result<LogSummary> {
        let state = self.state().await?;
        let LogHead { entries, hash } = state.head(log);
        self.verify_entries(&state, log, 1..entries + 1, |_, _, _| Ok(())).await?;
        // The state is read again, since an entry past the head may be an honest new one.
        let beyond = self.layout().log(log, entries + 1)..self.layout().log(log, u64::MAX);
        if !self.engine().scan(beyond, 1).await?.is_empty() && self.state().await?.head(log).entries == entries {
            return Err(damaged(format_args!("the {log} log goes on past its head")));
        }
        Ok(LogSummary { entries, head: hex::encode(hash) })
    }

    /// Verifies the entries of a range, and shows each one's sequence, hash and JSON to `visit`.
    pub(super) async fn verify_entries(
        &self,
        state: &WalletState,
        log: &str,
        range: Range<u64>,
        mut visit: impl FnMut(u64, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let layout = self.layout();
        let head = state.head(log);
        let mut last = (range.start == 1).then_some([0; 32]);
        let mut rows = Vec::new().into_iter();
        for sequence in range.clone() {
            let broken = |how| damaged(format_args!("entry {sequence} of the {log} log {how}"));
            let key = layout.log(log, sequence);
            if rows.len() == 0 {
                rows = self.engine().scan(key.clone()..layout.log(log, range.end), PAGE).await?.into_iter();
            }
            let (_, sealed) = rows.next().filter(|(found, _)| *found == key).ok_or_else(|| broken("is missing"))?;
            let plain = layout.key.open(&key, &sealed);
            let entry = plain.as_ref().and_then(|plain| plain.split_first_chunk());
            let (previous, json) = entry.ok_or_else(|| broken("was changed or moved"))?;
            let hash = entry_hash(&state.chain, log, sequence, previous, json);
            let follows_previous = last.is_none_or(|last| last == *previous);
            let agrees_with_head = sequence != head.entries || hash == head.hash;
            if !follows_previous || !agrees_with_head {
                return Err(broken("breaks the chain"));
            }
            visit(sequence, &hash, json)?;
            last = Some(hash);
        }
        Ok(())
    }
}

impl WalletState {
    fn head(&self, log: &str) -> LogHead {
        self.logs.get(log).copied().unwrap_or_default()
    }
}

fn entry_hash(chain: &[u8; 32], log: &str, sequence: u64, previous: &[u8; 32], json: &[u8]) -> [u8; 32] {
    Key::new(*chain).mac("chain", &[log.as_bytes(), &sequence.to_be_bytes(), previous, json])
}
