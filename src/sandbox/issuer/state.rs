//! What the issuer remembers. Every table forgets its oldest entries, so memory is bounded.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use serde::Serialize;

use super::OfferSpec;
use super::wire::Form;
use crate::clock::Timestamp;
use crate::format::{Binding, Format};

/// The entries in each table. One that keeps a caller's text counts once more for each KiB of it.
const CAPACITY: usize = 50_000;

#[derive(Default)]
pub(super) struct State {
    /// By the last step of their identifier.
    pub(super) tenants: Table<Arc<OfferSpec>>,
    pub(super) offers: Table<Offer>,
    /// Pushed authorization requests, by `request_uri`.
    pub(super) pushed: Table<Form>,
    pub(super) codes: Table<Code>,
    pub(super) access_tokens: Table<Grant>,
    pub(super) refresh_tokens: Table<Grant>,
    /// Proof nonces that have not been used.
    pub(super) nonces: Table<()>,
    /// Hashes of the `jti` of DPoP and attestation proofs that have been used.
    pub(super) proofs_seen: Table<()>,
    pub(super) transactions: Table<PendingIssuance>,
    /// The offer that each `notification_id` belongs to.
    pub(super) notifications: Table<String>,
}

pub(super) struct Offer {
    pub(super) spec: Arc<OfferSpec>,
    pub(super) tenant: String,
    /// The pre-authorized code, or the `issuer_state`.
    pub(super) secret: String,
    pub(super) tx_code: Option<String>,
    pub(super) wrong_tx_codes: u8,
    pub(super) is_redeemed: bool,
    pub(super) is_revoked: bool,
    pub(super) counts: Counts,
}

/// What wallets have done with an offer.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Counts {
    pub(super) token_requests: usize,
    pub(super) credential_requests: usize,
    pub(super) credentials_issued: usize,
    /// The latest events.
    pub(super) notifications: VecDeque<String>,
}

/// An authorization code.
#[derive(Clone)]
pub(super) struct Code {
    pub(super) offer: String,
    pub(super) request: Form,
}

/// What a token allows.
#[derive(Clone)]
pub(super) struct Grant {
    pub(super) offer: String,
    pub(super) client_id: Option<String>,
    /// The thumbprint of the DPoP key.
    pub(super) key: Option<String>,
    pub(super) formats: Vec<Format>,
    /// Whether the token response named `credential_identifiers`, which requests must then use.
    pub(super) has_identifiers: bool,
    pub(super) issued_at: Timestamp,
}

/// Credentials that have been asked for, with their proofs checked.
#[derive(Clone)]
pub(super) struct PendingIssuance {
    pub(super) offer: String,
    pub(super) format: Format,
    pub(super) bindings: Vec<Binding>,
    pub(super) ready_at: Timestamp,
}

pub(super) struct Table<V> {
    entries: HashMap<String, V>,
    ages: VecDeque<(String, usize)>,
    weight: usize,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), ages: VecDeque::new(), weight: 0 }
    }
}

impl<V> Table<V> {
    /// `bytes` is the size of any text in the value that a caller chose.
    pub(super) fn insert(&mut self, key: &str, value: V, bytes: usize) {
        let weight = 1 + bytes / 1024;
        self.weight += weight;
        while self.weight > CAPACITY
            && let Some((oldest, weight)) = self.ages.pop_front()
        {
            self.entries.remove(&oldest);
            self.weight -= weight;
        }
        self.ages.push_back((key.to_owned(), weight));
        self.entries.insert(key.to_owned(), value);
    }

    pub(super) fn get(&mut self, key: &str) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub(super) fn take(&mut self, key: &str) -> Option<V> {
        self.entries.remove(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_forgets_its_oldest_entries() {
        let mut table = Table::default();
        for key in ["a", "b", "c"] {
            table.insert(key, (), CAPACITY * 400);
        }
        assert_eq!(["a", "b", "c"].map(|key| table.get(key).is_some()), [false, true, true]);
    }
}
