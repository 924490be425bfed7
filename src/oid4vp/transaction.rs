//! `transaction_data`: what the user authorises with a presentation (OpenID4VP 1.0 §8.4).

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::VerifierOptions;
use super::parameters::Parameters;
use crate::encoding::{Object, from_b64url, has_exact_numbers, one_or_many, parse_object, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::Credential;
use crate::query::Pick;

/// The most entries in one request.
pub(super) const MAX_TRANSACTIONS: usize = 100;

const HASHES: [&str; 3] = ["sha-256", "sha-384", "sha-512"];
const HASH_MEMBER: &str = "transaction_data_hashes_alg";

/// Something that the user authorises by presenting, such as a payment.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TransactionData {
    /// Its `type`, which is one of [`VerifierOptions::transaction_data_types`].
    #[serde(rename = "type")]
    pub kind: String,
    /// The credential queries whose credential can authorise it. Only one does.
    pub credential_ids: Vec<String>,
    /// The whole decoded object. What its members mean depends on the type.
    pub content: Value,
    /// The string as received, which is what gets hashed.
    pub encoded: String,
}

/// What one presentation authorises.
#[derive(Default, Clone)]
pub(super) struct AuthorisedTransactions {
    pub(super) entries: Vec<String>,
    /// Only when an entry lists hashes.
    pub(super) hash: Option<String>,
}

impl fmt::Debug for TransactionData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TransactionData({:?})", self.kind)
    }
}

impl TransactionData {
    /// OpenID4VP 1.0 §B.3.3.1: one of `transaction_data_hashes_alg`, which is `sha-256` by default.
    fn accepts_hash(&self, hash: &str) -> bool {
        match self.content.get(HASH_MEMBER) {
            None => hash == "sha-256",
            listed => one_or_many(listed).iter().any(|name| name == hash),
        }
    }
}

/// `ids` are the credential queries of the request.
pub(super) fn read(parameters: &Parameters, ids: &[&str], options: &VerifierOptions) -> Result<Vec<TransactionData>> {
    let Some(list) = parameters.get("transaction_data") else { return Ok(Vec::new()) };
    // OpenID4VP 1.0 §5.1: a non-empty array of strings.
    let entries = list.as_array().filter(|entries| !entries.is_empty());
    let entries = entries.ok_or_else(|| invalid("is not a list with entries").with_pointer("/transaction_data"))?;
    if entries.len() > MAX_TRANSACTIONS {
        let message = format!("`transaction_data` has more than {MAX_TRANSACTIONS} entries");
        return Err(Error::limit(ErrorCode::RequestTooLarge, message));
    }
    let queries = one_or_many(parameters.get("dcql_query").and_then(|query| query.get("credentials")));
    let ids: HashSet<&str> = ids.iter().copied().collect();
    let unbound: HashSet<String> = queries
        .iter()
        .filter(|query| query.get("require_cryptographic_holder_binding") == Some(&Value::Bool(false)))
        .flat_map(|query| strings(query.get("id")))
        .collect();
    let read = |(index, entry)| {
        read_entry(entry, &ids, &unbound, options)
            .map_err(|error| error.with_pointer(format!("/transaction_data/{index}")))
    };
    entries.iter().enumerate().map(read).collect()
}

/// Gives each entry to the first of `picks` that it names and that can bind it, beside the entries that it has.
/// OpenID4VP 1.0 §5.1: only one of the named credentials authorises a transaction.
pub(super) fn assign(
    entries: &[TransactionData],
    picks: &[(&Pick, &Credential)],
) -> Result<Vec<AuthorisedTransactions>> {
    let mut assigned: Vec<Vec<&TransactionData>> = vec![Vec::new(); picks.len()];
    for entry in entries {
        // A flow that an earlier release stored was read less strictly.
        decode(&entry.encoded)?;
        let candidates = picks.iter().zip(&mut assigned).filter(|((pick, credential), _)| {
            entry.credential_ids.contains(&pick.query_id) && pick.holder_binding && credential.can_bind_transactions()
        });
        let chosen =
            candidates.min_by_key(|(_, others)| common_hash(&[others.as_slice(), &[entry]].concat()).is_none());
        let why = format!("of type {} needs a key-bound SD-JWT VC among those that it names", quoted(&entry.kind));
        let (_, its_entries) = chosen.ok_or_else(|| invalid(&why))?;
        its_entries.push(entry);
    }
    let authorised = |entries: Vec<&TransactionData>| {
        let hash = common_hash(&entries)
            .ok_or_else(|| invalid("has entries for one credential that share no hash algorithm"))?;
        Ok(AuthorisedTransactions {
            hash: entries.iter().any(|entry| entry.content.get(HASH_MEMBER).is_some()).then(|| hash.to_owned()),
            entries: entries.iter().map(|entry| entry.encoded.clone()).collect(),
        })
    };
    assigned.into_iter().map(authorised).collect()
}

fn common_hash(entries: &[&TransactionData]) -> Option<&'static str> {
    HASHES.into_iter().find(|hash| entries.iter().all(|entry| entry.accepts_hash(hash)))
}

/// The person is shown what this gives, and signs `encoded`, so the two must say the same.
fn decode(encoded: &str) -> Result<Object> {
    let unreadable = |error| invalid(&format!("has an entry that cannot be read: {error}"));
    let bytes = from_b64url(encoded, "it").map_err(unreadable)?;
    let content = parse_object(&bytes, "it").map_err(unreadable)?;
    if !has_exact_numbers(&bytes) {
        return Err(invalid("has a number with more digits than can be shown").with_spec("RFC 7493 §2.2"));
    }
    Ok(content)
}

fn read_entry(
    entry: &Value,
    ids: &HashSet<&str>,
    unbound: &HashSet<String>,
    options: &VerifierOptions,
) -> Result<TransactionData> {
    let encoded = entry.as_str().ok_or_else(|| invalid("has an entry that is not a string"))?;
    let content = decode(encoded)?;
    let kind = content.get("type").and_then(Value::as_str).ok_or_else(|| invalid("has an entry with no `type`"))?;
    // OpenID4VP 1.0 §5.1: even one unrecognised type is an error.
    if !options.transaction_data_types.iter().any(|known| known == kind) {
        let message = format!("the transaction data type {} is not one that this wallet is set up for", quoted(kind));
        let error = Error::unsupported(ErrorCode::UnknownTransactionDataType, message).with_spec("OpenID4VP 1.0 §5.1");
        return Err(error.advising("--transaction-type allows it"));
    }
    let credential_ids = strings(content.get("credential_ids"));
    // OpenID4VP 1.0 §5.1: `credential_ids` is not empty, and each is the ID of a credential query.
    let are_strings = credential_ids.len() == one_or_many(content.get("credential_ids")).len();
    let names_queries = are_strings
        && (1..=ids.len()).contains(&credential_ids.len())
        && credential_ids.iter().all(|id| ids.contains(id.as_str()));
    if !names_queries {
        return Err(invalid("must name credential queries of this request in `credential_ids`"));
    }
    // OpenID4VP 1.0 §B.3.3: transaction data needs cryptographic holder binding.
    if credential_ids.iter().any(|id| unbound.contains(id)) {
        return Err(invalid("names a credential query that waives holder binding").with_spec("OpenID4VP 1.0 §B.3.3"));
    }
    let data =
        TransactionData { kind: kind.to_owned(), credential_ids, encoded: encoded.to_owned(), content: content.into() };
    if !HASHES.into_iter().any(|hash| data.accepts_hash(hash)) {
        return Err(invalid("lists no supported hash algorithm"));
    }
    Ok(data)
}

fn invalid(why: &str) -> Error {
    Error::invalid(ErrorCode::InvalidTransactionData, format!("`transaction_data` {why}"))
}
