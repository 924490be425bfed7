//! Matching a query against the wallet.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::Serialize;

use crate::clock::Timestamp;
use crate::crypto::{Algorithm, PublicKey};
use crate::error::{Blame, Party, Result, Step};
use crate::finding::{Finding, Findings};
use crate::format::Binding;
use crate::input::{self, InputKind};
use crate::oid4vp::ValidRequest;
use crate::query::{HeldCredential, NearMiss, Query};
use crate::store::Stored;
use crate::wallet::Wallet;
use crate::wallet::credentials::CredentialStore;
use crate::wallet::records::CredentialRecord;

/// The most credentials of other types that are tried in order to explain why nothing fits.
const MAX_OTHERS_TRIED: usize = 100;

/// Which credentials fit a query.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Matches {
    /// Whether the wallet's credentials can meet the whole query.
    pub satisfied: bool,
    /// Credential ids, best first, by credential query or input descriptor.
    pub matches: BTreeMap<String, Vec<String>>,
    /// Those among them that are bound to a key which this wallet does not hold.
    pub not_presentable: Vec<String>,
    /// Which constraint each near miss failed, for the parts that nothing matches.
    pub near_misses: BTreeMap<String, Vec<NearMiss>>,
    /// What was tolerated in the query.
    pub findings: Vec<Finding>,
}

/// The credentials that a query could concern, newest first.
pub(in crate::wallet) struct Holdings(pub(super) Vec<Stored<Arc<CredentialRecord>>>);

pub(super) type RecordsById<'a> = HashMap<&'a str, &'a CredentialRecord>;

impl Holdings {
    /// As the query engine sees them for this request.
    pub(in crate::wallet) fn held_for(&self, request: &ValidRequest, wallet: &Wallet) -> Vec<HeldCredential<'_>> {
        let now = wallet.now();
        self.held(now, |record| {
            if wallet.runtime.config.strict && record.status.is_unknown_because_unreadable() {
                return Err("its status could not be read, which strict mode refuses");
            }
            record.is_presentable(now).and_then(|()| request.accepts(&record.credential, record.key_algorithm))
        })
    }

    pub(in crate::wallet) fn by_id(&self) -> RecordsById<'_> {
        self.0.iter().map(|stored| (stored.id.as_str(), stored.value.as_ref())).collect()
    }

    /// `usable` decides which may be candidates at all.
    fn held(
        &self,
        now: Timestamp,
        usable: impl Fn(&CredentialRecord) -> Result<(), &'static str>,
    ) -> Vec<HeldCredential<'_>> {
        // An imported credential has no key of ours, and `usable` says whether that matters.
        let key = |record: &CredentialRecord| {
            let theirs =
                |binding: &Binding| binding.key.as_ref().and_then(PublicKey::algorithm).unwrap_or(Algorithm::ES256);
            record.key_algorithm.or(record.credential.binding.as_ref().map(theirs))
        };
        let held = self.0.iter().map(|Stored { id, value: record, .. }| HeldCredential {
            id,
            credential: &record.credential,
            status: record.status.state,
            status_age: record.status_age(now),
            key: key(record),
            usable: usable(record),
            fresh: record.unused() > 0,
        });
        held.collect()
    }
}

impl Wallet {
    /// Evaluates a DCQL query or a presentation definition, given as JSON text. Nothing is sent.
    pub async fn matches(&self, query: impl AsRef<[u8]>) -> Result<Matches> {
        let findings = Findings::new(self.runtime.config.strict);
        let document = input::json(query.as_ref(), "the query");
        let parsed =
            document.and_then(|document| Query::detect(&document, &findings)).blame(Party::User, Step::Selection);
        let query = parsed.or_else(|error| InputKind::Query.require(InputKind::of(&query)).and(Err(error)))?;

        let holdings = self.credential_store().holdings(query.type_hints()).await?;
        let now = self.now();
        let evaluation = query.evaluate(&holdings.held(now, |record| record.is_current(now)))?;
        let mut result = Matches {
            satisfied: evaluation.satisfied,
            matches: BTreeMap::new(),
            not_presentable: Vec::new(),
            near_misses: BTreeMap::new(),
            findings: findings.all(),
        };
        for item in evaluation.items {
            let matching = || item.candidates.iter().filter_map(|candidate| holdings.0.get(candidate.credential));
            let (ours, keyless): (Vec<_>, Vec<_>) =
                matching().partition(|stored| stored.value.is_presentable(now).is_ok());
            result.not_presentable.extend(keyless.iter().map(|stored| stored.id.clone()));
            result
                .matches
                .insert(item.id.clone(), ours.iter().chain(&keyless).map(|stored| stored.id.clone()).collect());
            if item.candidates.is_empty() {
                result.near_misses.insert(item.id, item.near_misses);
            }
        }
        if result.near_misses.values().any(Vec::is_empty) {
            let mut others = self.credential_store().near_misses_of_other_types(&query).await?;
            for (id, misses) in result.near_misses.iter_mut().filter(|(_, misses)| misses.is_empty()) {
                *misses = others.remove(id).unwrap_or_default();
            }
        }
        result.not_presentable.sort_unstable();
        result.not_presentable.dedup();
        Ok(result)
    }
}

impl CredentialStore<'_> {
    /// By item, why the newest credentials of the types that the query does not name fail it.
    pub(super) async fn near_misses_of_other_types(self, query: &Query) -> Result<BTreeMap<String, Vec<NearMiss>>> {
        let Some(hints) = query.type_hints() else { return Ok(BTreeMap::new()) };
        let Holdings(mut records) = self.holdings(None).await?;
        records.retain(|stored| !hints.iter().any(|name| stored.value.credential.has_type(name)));
        records.truncate(MAX_OTHERS_TRIED);
        // It only explains, so a query that is too costly for these stays unexplained.
        let evaluation = query.evaluate(&Holdings(records).held(self.wallet.now(), |_| Ok(())));
        Ok(evaluation.into_iter().flat_map(|it| it.items).map(|item| (item.id, item.near_misses)).collect())
    }

    /// The credentials that a request could be answered with, of `types` if those are given.
    pub(in crate::wallet) async fn holdings_for(
        self,
        request: &ValidRequest,
        types: Option<Vec<String>>,
    ) -> Result<Holdings> {
        let Some(query) = request.query() else { return Ok(Holdings(Vec::new())) };
        let hints = query.type_hints();
        // Other types than a rule's stay closed, or the time to open them would tell what the wallet holds.
        let Holdings(mut records) = self.holdings(types.or_else(|| hints.clone())).await?;
        if let Some(hints) = hints {
            records.retain(|stored| hints.iter().any(|name| stored.value.credential.has_type(name)));
        }
        Ok(Holdings(records))
    }

    /// Decrypts only the credentials of `types`, if those are given.
    async fn holdings(self, types: Option<Vec<String>>) -> Result<Holdings> {
        let mut records = Vec::new();
        match types {
            None => records = self.list(None).await?,
            Some(types) => {
                for name in BTreeSet::from_iter(types) {
                    records.extend(self.list(Some(&name)).await?);
                }
            }
        }
        records.sort_unstable_by(|a, b| (b.value.order(), &b.id).cmp(&(a.value.order(), &a.id)));
        records.dedup_by(|a, b| a.id == b.id);
        Ok(Holdings(records))
    }
}
