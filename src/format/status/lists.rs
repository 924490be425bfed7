//! Fetching lists, and keeping the verified ones for their lifetime.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use super::authority::StatusAuthority;
use super::bits::{Bits, MAX_LIST_BYTES};
use super::{bitstring, identifiers, token};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::net::{Request, Response};
use crate::sync::Memo;

/// How many of a list's media types are asked for whatever its host answers.
const USUAL_TYPES: usize = 3;
/// The size of a list as it is served.
const MAX_RESPONSE_BYTES: usize = 8 << 20;
/// The longest that a list is reused, in seconds, whatever it says.
const MAX_LIFETIME: i64 = 86_400;
/// How long a list is reused that says when it expires, but not how long it may be cached.
const DEFAULT_LIFETIME: i64 = 60;
/// The memory for the lists that are cached, and again for those of one run.
const CACHE_BYTES: usize = 2 * MAX_LIST_BYTES;

/// A digest of the list's URL and of everything that its verification rested on.
type Key = [u8; 32];

/// Each with the period in which it is fresh, under the client that fetched it.
type CacheEntry = (std::ops::Range<Timestamp>, Arc<StatusList>);
static CACHE: LazyLock<Memo<(u64, Key), CacheEntry>> = LazyLock::new(|| Memo::new(CACHE_BYTES));

#[derive(Debug, Clone, Copy)]
pub(super) enum Mechanism {
    Token,
    Bitstring,
    Identifiers,
}

/// A list that is current, and signed for the credential's issuer.
#[derive(Default)]
pub(super) struct StatusList {
    pub(super) bits: Bits,
    /// Those of an identifier list.
    pub(super) identifiers: HashSet<Vec<u8>>,
    /// The bits in an entry, where the list says.
    pub(super) size: Option<u64>,
    pub(super) purposes: Vec<String>,
    pub(super) issued_at: Option<Timestamp>,
    pub(super) expires: Option<Timestamp>,
    /// In seconds.
    pub(super) ttl: Option<i64>,
}

/// When a list says that it was issued.
#[derive(Clone, Copy)]
pub(super) struct ListIssuance {
    pub(super) at: Timestamp,
    pub(super) can_suspend: bool,
}

/// What one run over some credentials has fetched, or failed to.
pub(super) struct ListFetcher {
    read: Memo<Key, Arc<StatusList>>,
    failed: HashMap<Key, Error>,
    /// In seconds, of a list that is cached from an earlier run.
    max_age: Option<i64>,
    oldest_cached: Option<Timestamp>,
    last_used: Option<ListIssuance>,
}

impl ListFetcher {
    pub(super) fn no_older_than(max_age: Option<i64>) -> Self {
        Self { read: Memo::new(CACHE_BYTES), failed: HashMap::new(), max_age, oldest_cached: None, last_used: None }
    }

    /// Every list is fetched, once.
    pub(super) fn without_cache() -> Self {
        Self::no_older_than(Some(-1))
    }

    /// When the oldest of the cached lists was fetched that were used since the last call.
    pub(super) fn take_oldest_cached(&mut self) -> Option<Timestamp> {
        self.oldest_cached.take()
    }

    /// Of the list that was used last, once.
    pub(super) fn take_last_issuance(&mut self) -> Option<ListIssuance> {
        self.last_used.take()
    }

    pub(super) async fn get(
        &mut self,
        cx: &Context,
        authority: &StatusAuthority<'_>,
        mechanism: Mechanism,
        url: &str,
    ) -> Result<Arc<StatusList>> {
        let list = self.cached_or_fetched(cx, authority, mechanism, url).await?;
        let can_suspend = match mechanism {
            Mechanism::Token => true,
            Mechanism::Bitstring => list.purposes.is_empty() || list.purposes.iter().any(|it| it == "suspension"),
            Mechanism::Identifiers => false,
        };
        self.last_used = list.issued_at.map(|at| ListIssuance { at, can_suspend });
        Ok(list)
    }

    async fn cached_or_fetched(
        &mut self,
        cx: &Context,
        authority: &StatusAuthority<'_>,
        mechanism: Mechanism,
        url: &str,
    ) -> Result<Arc<StatusList>> {
        let key = authority.digest(cx, &format!("{mechanism:?} {url}"));
        let scope = cx.net.cache_scope();
        if let Some(list) = self.read.get(&key) {
            return Ok(list);
        }
        if let Some((fresh, list)) = scope.and_then(|scope| CACHE.get(&(scope, key)))
            && fresh.contains(&cx.now())
            && self.max_age.is_none_or(|age| cx.now() <= fresh.start.plus(age))
        {
            self.oldest_cached = self.oldest_cached.into_iter().chain([fresh.start]).min();
            return Ok(list);
        }
        if let Some(error) = self.failed.get(&key) {
            return Err(error.clone());
        }
        let now = cx.now();
        let (list, lifetime) = match fetch(cx, authority, mechanism, url).await {
            Ok(fetched) => fetched,
            Err(error) => {
                self.failed.insert(key, error.clone());
                return Err(error);
            }
        };
        let until = now.plus(lifetime.min(MAX_LIFETIME));
        let until = list.expires.map_or(until, |end| end.min(until));
        let lengths = list.purposes.iter().map(String::len).chain(list.identifiers.iter().map(Vec::len));
        let weight = list.bits.0.len() + lengths.map(|length| length + 48).sum::<usize>() + 1024;
        let list = Arc::new(list);
        self.read.put(key, list.clone(), weight);
        if let Some(scope) = scope.filter(|_| now < until) {
            CACHE.put((scope, key), (now..until, list.clone()), weight);
        }
        Ok(list)
    }
}

/// Gives the seconds for which it may be reused too.
///
/// Many hosts compare `Accept` with one media type, and some have one form of the list that is good and one that is
/// not. So each is asked for by itself, in turn.
async fn fetch(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    mechanism: Mechanism,
    url: &str,
) -> Result<(StatusList, i64)> {
    let accepted: &[&str] = match mechanism {
        Mechanism::Token if authority.prefers_cbor() => &[token::CWT, token::JWT],
        Mechanism::Token => &[token::JWT, token::CWT],
        Mechanism::Identifiers => &[identifiers::MEDIA_TYPE],
        Mechanism::Bitstring => &[
            "application/vc+jwt, application/vc, application/ld+json, application/json, */*;q=0.5",
            "application/vc+jwt",
            "application/json",
            "application/vc",
            "application/jwt",
            "application/ld+json",
            "application/vc+ld+json",
        ],
    };
    let mut unserved = None;
    let mut refused = None;
    for (position, accept) in accepted.iter().enumerate() {
        // The rarer types are only for a host that has turned the others down.
        if position >= USUAL_TYPES && (refused.is_some() || unserved.as_ref().is_some_and(Error::is_retryable)) {
            break;
        }
        let response = match cx.net.send(Request::get(url).accept(accept).max_bytes(MAX_RESPONSE_BYTES)).await {
            Err(error) if error.kind() == ErrorKind::Network => return Err(refused.unwrap_or(error)),
            response => response.and_then(|response| response.success("the status list's host")),
        };
        match response {
            Err(error) => unserved = unserved.or(Some(error)),
            Ok(response) => match read(cx, authority, mechanism, url, &response).await {
                Ok(list) => return Ok(list),
                Err(error) => refused = refused.or(Some(error.about("the status list was not accepted"))),
            },
        }
    }
    Err(refused.or(unserved).unwrap_or_else(|| Error::internal("no media type was asked for")))
}

/// Gives its lifetime too. Token Status List §8.2: the list's own `ttl` comes before HTTP's caching headers.
async fn read(
    cx: &Context,
    authority: &StatusAuthority<'_>,
    mechanism: Mechanism,
    url: &str,
    response: &Response,
) -> Result<(StatusList, i64)> {
    let list = match mechanism {
        Mechanism::Token => token::read(cx, authority, url, response).await,
        Mechanism::Bitstring => bitstring::read(cx, authority, url, response).await,
        Mechanism::Identifiers => identifiers::read(cx, authority, url, response).await,
    }?;
    let by_http = response.lifetime().map(|lifetime| lifetime.as_secs().try_into().unwrap_or(MAX_LIFETIME));
    let lifetime = list.ttl.or(by_http).or(list.expires.map(|_| DEFAULT_LIFETIME)).unwrap_or(0);
    Ok((list, lifetime))
}
