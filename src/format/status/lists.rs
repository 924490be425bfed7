//! Fetching lists, and keeping the verified ones for their lifetime.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use super::authority::Authority;
use super::bits::{Bits, MAX_LIST_BYTES};
use super::{bitstring, token};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::error::Result;
use crate::net::Request;
use crate::sync::Memo;

/// The size of a list as it is served.
const MAX_RESPONSE_BYTES: usize = 8 << 20;
/// The longest that a list is reused, in seconds, whatever it says.
const MAX_LIFETIME: i64 = 86_400;
/// How long a list is reused that says when it expires, but not how long it may be cached.
const DEFAULT_LIFETIME: i64 = 60;
/// The memory for the lists that are kept, and again for those of one run.
const CACHE_BYTES: usize = 2 * MAX_LIST_BYTES;

/// A digest of the list's URL and of everything that its verification rested on.
type Key = [u8; 32];

/// Each with the period in which it is fresh, under the client that fetched it.
type Kept = (std::ops::Range<Timestamp>, Arc<List>);
static KEPT: LazyLock<Memo<(u64, Key), Kept>> = LazyLock::new(|| Memo::new(CACHE_BYTES));

#[derive(Debug, Clone, Copy)]
pub(super) enum Family {
    Token,
    Bitstring,
}

/// A list that is current, and signed for the credential's issuer.
pub(super) struct List {
    pub(super) bits: Bits,
    /// The bits in an entry, where the list says.
    pub(super) size: Option<u64>,
    pub(super) purposes: Vec<String>,
    pub(super) expires: Option<Timestamp>,
    /// In seconds.
    pub(super) ttl: Option<i64>,
}

/// What one run over some credentials has fetched, or failed to.
pub(super) struct Lists {
    read: Memo<Key, Arc<List>>,
    failed: HashMap<Key, crate::error::Error>,
}

impl Default for Lists {
    fn default() -> Self {
        Self { read: Memo::new(CACHE_BYTES), failed: HashMap::new() }
    }
}

impl Lists {
    pub(super) async fn get(
        &mut self,
        cx: &Context,
        by: &Authority<'_>,
        family: Family,
        url: &str,
    ) -> Result<Arc<List>> {
        let key = by.digest(cx, &format!("{family:?} {url}"));
        let scope = cx.net.cache_scope();
        let kept = scope.and_then(|scope| KEPT.get(&(scope, key))).filter(|(fresh, _)| fresh.contains(&cx.now()));
        if let Some(list) = kept.map(|(_, list)| list).or_else(|| self.read.get(&key)) {
            return Ok(list);
        }
        if let Some(error) = self.failed.get(&key) {
            return Err(error.clone());
        }
        let now = cx.now();
        let fetched = fetch(cx, by, family, url).await;
        let (list, lifetime) = fetched.inspect_err(|error| drop(self.failed.insert(key, error.clone())))?;
        let until = now.plus(lifetime.min(MAX_LIFETIME));
        let until = list.expires.map_or(until, |end| end.min(until));
        let weight = list.bits.0.len() + list.purposes.iter().map(|name| name.len() + 32).sum::<usize>() + 1024;
        let list = Arc::new(list);
        self.read.put(key, list.clone(), weight);
        if let Some(scope) = scope.filter(|_| now < until) {
            KEPT.put((scope, key), (now..until, list.clone()), weight);
        }
        Ok(list)
    }
}

/// Gives the seconds for which it may be reused too. The list's own word comes before HTTP's.
async fn fetch(cx: &Context, by: &Authority<'_>, family: Family, url: &str) -> Result<(List, i64)> {
    let accepted = match family {
        Family::Token if by.prefers_cbor() => "application/statuslist+cwt, application/statuslist+jwt;q=0.9",
        Family::Token => "application/statuslist+jwt, application/statuslist+cwt;q=0.9",
        Family::Bitstring => "application/vc+jwt, application/vc, application/ld+json, application/json, */*;q=0.5",
    };
    let request = Request::get(url).accept(accepted).max_bytes(MAX_RESPONSE_BYTES);
    let response = cx.net.send(request).await?.success("the status list's host")?;
    let list = match family {
        Family::Token => token::read(cx, by, url, &response).await,
        Family::Bitstring => bitstring::read(cx, by, url, &response).await,
    };
    let list = list.map_err(|error| error.about("the status list was not accepted"))?;
    let by_http = response.lifetime().map(|lifetime| lifetime.as_secs().try_into().unwrap_or(MAX_LIFETIME));
    let lifetime = list.ttl.or(by_http).or(list.expires.map(|_| DEFAULT_LIFETIME)).unwrap_or(0);
    Ok((list, lifetime))
}
