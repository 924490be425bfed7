//! The offer and the metadata as the issuer served them, found in the recorded exchanges.

use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use crate::encoding::parse_json_last_wins;
use crate::error::Result;
use crate::input::Link;
use crate::net::{Exchange, MAX_REDIRECTS, Response};
use crate::oid4vci;
use crate::probe::Target;
use crate::trust::well_known;

/// The search for one party's metadata.
pub(in crate::probe) struct MetadataLookup {
    pub(in crate::probe) identifier: String,
    /// The address with the well-known name between the host and the path (OpenID4VCI 1.0 §12.2.2, RFC 8414 §3).
    pub(in crate::probe) inserted_address: String,
    /// The address with it after the path, as in the drafts.
    pub(in crate::probe) appended_address: String,
    /// By address, in the order tried.
    pub(in crate::probe) answers: Vec<(String, Response)>,
    /// The answer that holds the metadata, or should.
    pub(in crate::probe) found: Option<Response>,
    /// `null` unless that is JSON.
    pub(in crate::probe) document: Value,
}

impl MetadataLookup {
    /// None when nothing answered. `member` is the one in which the document names its party.
    pub(super) fn find(exchanges: &[Exchange], identifier: &str, names: &[&str], member: &str) -> Option<Self> {
        let url = Url::parse(identifier).ok()?;
        let both = |name: &str| [well_known(&url, name), oid4vci::well_known_appended(&url, name)];
        let [inserted_address, appended_address] = both(names.first()?);
        let tried = names.iter().flat_map(|name| both(name)).chain([format!("{inserted_address}/")]);
        let answers: Vec<(String, Response)> =
            tried.filter_map(|address| Some((address.clone(), fetched(exchanges, &address)?.clone()))).collect();
        if answers.is_empty() {
            return None;
        }
        // Some servers answer every path with a page, or with another tenant's metadata.
        let rank = |document: &Value| {
            let names_the_party = document.get(member).is_some_and(|named| named == identifier);
            (names_the_party, document.is_object())
        };
        let served = answers.iter().rev().filter(|(_, response)| response.is_success());
        let parsed = served.map(|(_, response)| (response, response.json_last_wins("it").unwrap_or_default()));
        let (found, document) = match parsed.max_by_key(|(_, document)| rank(document)) {
            Some((response, document)) => (Some(response.clone()), document),
            None => (None, Value::Null),
        };
        Some(Self { identifier: identifier.to_owned(), inserted_address, appended_address, answers, found, document })
    }
}

/// The offer as its issuer wrote it. The wallet's own copy has its deviations corrected.
#[derive(Default)]
pub(super) struct RawOffer {
    pub(super) link: Option<Link>,
    /// The response from `credential_offer_uri`.
    pub(super) response: Option<Response>,
    /// `null` when it is not JSON.
    pub(super) document: Option<Value>,
}

pub(super) fn read_offer(target: &Target, exchanges: &[Exchange]) -> RawOffer {
    let Target::Offer { text, .. } = target else { return RawOffer::default() };
    let json = |bytes: &[u8]| parse_json_last_wins(bytes, "it");
    if text.starts_with('{') {
        return RawOffer { document: Some(json(text.as_bytes()).unwrap_or_default()), ..RawOffer::default() };
    }
    let link = Link::parse(text).ok();
    let address = link.as_ref().and_then(offer_uri).and_then(|uri| Url::parse(uri).ok());
    let response = address.and_then(|url| fetched(exchanges, url.as_str())).filter(|response| response.is_success());
    let offer = match link.as_ref().and_then(|link| link.get("credential_offer").ok()?) {
        Some(value) => Some(json(value.as_bytes()).or_else(|_| json(&percent_decode_str(value).collect::<Vec<u8>>()))),
        None => response.map(|response| response.json_last_wins("it")),
    };
    RawOffer { link, response: response.cloned(), document: offer.map(Result::unwrap_or_default) }
}

pub(super) fn offer_uri(link: &Link) -> Option<&str> {
    Some(link.get("credential_offer_uri").ok()??.trim_matches(['"', '\'']))
}

/// The last answer from an address, after its redirects.
fn fetched<'a>(exchanges: &'a [Exchange], address: &str) -> Option<&'a Response> {
    let at = |url: &str| exchanges.iter().rev().find(|exchange| exchange.request.url == url)?.outcome.as_ref().ok();
    std::iter::successors(at(address), |response| at(&response.location()?)).take(1 + MAX_REDIRECTS).last()
}
