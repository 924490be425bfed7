//! Redaction by allow-list: a value is shown only under a name that is known to be harmless where it stands.

use std::cell::RefCell;
use std::collections::HashSet;

use serde_json::Value;
use url::Url;

use super::secrets::{HIDDEN, Secrets};
use crate::net::{Exchange, Response};

const METADATA: [&str; 3] = ["openid-credential-issuer", "oauth-authorization-server", "openid-configuration"];
// Each of these lists the names whose values are shown, with spaces between them.
const HEADERS: &str = "accept accept-language age allow cache-control connection content-encoding content-language \
    content-length content-type date expires keep-alive pragma retry-after server transfer-encoding vary";
const PROTOCOL: &str = "alg aud authorization_server c_nonce_expires_in claim_sets client_assertion_type client_id \
    client_id_scheme code_challenge_method credential_configuration_id credential_configuration_ids credential_issuer \
    definition_id doctype doctype_value enc event exp expires_in format grant_type iat id input_mode interval iss length \
    limit_disclosure locations multiple optional options path proof_type required resource response_mode response_type \
    scope token_type type type_values vct vct_values";
/// Protocol members that hold further ones.
const CONTAINERS: &str = "authorization_code authorization_details claims constraints credential_definition \
    credential_offer credential_requests credential_response_encryption credential_responses credential_sets \
    credentials dcql_query descriptor_map fields grants input_descriptors meta path_nested presentation_definition \
    presentation_submission proof tx_code urn:ietf:params:oauth:grant-type:pre-authorized_code";
const JOSE: &str = "alg crit crv cty enc epk jwk kty typ use zip";
const JWT: &str = "_sd_alg aud exp htm htu iat iss nbf vct";
const W3C: &str =
    "@context cryptosuite expirationDate issuanceDate issuer proof proofPurpose type validFrom validUntil";
const MDOC: &str = "digestAlgorithm digestID docType elementIdentifier signed validFrom validUntil version";

/// Where in a message a value stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zone {
    Protocol,
    /// Under a protocol member that is not listed. Nothing is shown, but tokens are opened.
    Unlisted,
    Jose,
    Jwt,
    W3c,
    Mdoc,
    /// Nothing is shown or opened.
    Claims,
}

/// How a value is to be walked.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) zone: Zone,
    is_shown: bool,
    /// How many tokens enclose it; none if tokens are left closed.
    pub(super) depth: Option<u8>,
}

pub(in crate::probe) struct Redactor {
    pub(super) reveals: bool,
    /// The strings in the metadata and the path segments of its URLs, which anyone can fetch.
    public: HashSet<String>,
    /// All that has been hidden, to be hidden in free text as well.
    secrets: RefCell<Secrets>,
}

impl Redactor {
    pub(in crate::probe) fn new<'a>(exchanges: impl Iterator<Item = &'a Exchange> + Clone, reveals: bool) -> Self {
        let mut redactor = Self { reveals, public: HashSet::new(), secrets: RefCell::default() };
        for response in exchanges.clone().flat_map(|exchange| &exchange.outcome) {
            collect_strings(&public_document(response).unwrap_or_default(), &mut redactor.public);
        }
        // A first pass learns the secrets, since a peer may repeat one before or after it is sent.
        if !reveals {
            for exchange in exchanges {
                redactor.show(exchange);
            }
        }
        redactor
    }

    /// Free text, such as a message that quotes a peer, less every value that was hidden elsewhere.
    pub(in crate::probe) fn scrub(&self, text: &str) -> String {
        self.secrets.borrow().scrub(text)
    }

    /// A path may be a secret, as that of an offer is. Only a published one is shown in full.
    pub(super) fn url(&self, text: &str) -> String {
        if self.reveals {
            return text.to_owned();
        }
        let (address, query) =
            text.split_once(['?', '#']).map_or((text, None), |(address, query)| (address, Some(query)));
        let query = query.map(|query| format!("?{}", self.query(query))).unwrap_or_default();
        let Ok(url) = Url::parse(address) else { return format!("{HIDDEN}{query}") };
        let origin =
            if url.origin().is_tuple() { url.origin().ascii_serialization() } else { format!("{}:", url.scheme()) };
        if self.public.contains(address) || is_metadata(&url) || url.path() == "/" {
            return format!("{origin}{}{query}", url.path());
        }
        let segments: Vec<&str> = url.path().split('/').skip(1).collect();

        let path = segments.iter().enumerate().map(|(index, segment)| {
            let is_last = index + 1 == segments.len();
            if self.public.contains(*segment) || (is_word(segment) && !is_last) {
                format!("/{segment}")
            } else if is_word(segment) {
                // It is not kept as a secret, or the word would be hidden in all free text.
                format!("/{HIDDEN}")
            } else {
                format!("/{}", self.hide(segment))
            }
        });
        format!("{origin}{}{query}", path.collect::<String>())
    }

    /// A query or a form.
    pub(super) fn query(&self, encoded: &str) -> String {
        let pair = |(name, value): (String, String)| {
            let shown = self.member(&name, &value.into(), Place::top(Zone::Protocol, None));
            let shown = shown.as_str().map_or_else(|| shown.to_string(), str::to_owned);
            (name, shown)
        };
        // A parameter without a value may be a secret itself.
        let named: Vec<&str> = encoded.split('&').filter(|parameter| parameter.contains('=')).collect();
        let pairs: Vec<_> = url::form_urlencoded::parse(named.join("&").as_bytes()).into_owned().map(pair).collect();
        url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs)
            .finish()
            .replace("%5Bredacted%5D", HIDDEN)
    }

    pub(super) fn header(&self, name: &str, value: &str) -> String {
        match (name, value.split_once(' ')) {
            _ if self.reveals || is_listed(HEADERS, name) => value.to_owned(),
            ("location", _) => self.url(value),
            ("www-authenticate", _) => self.scrub(value),
            ("authorization", Some((scheme, token))) => format!("{scheme} {}", self.hide(token)),
            _ => HIDDEN.to_owned(),
        }
    }

    pub(super) fn body(&self, document: &Value, opens_tokens: bool) -> Value {
        self.walk(document, Place::top(Zone::Protocol, opens_tokens.then_some(0)))
    }

    pub(super) fn walk(&self, value: &Value, place: Place) -> Value {
        let is_protocol = matches!(place.zone, Zone::Protocol | Zone::Unlisted);
        match value {
            Value::Object(members) => {
                let place = if is_protocol && members.contains_key("@context") {
                    Place { zone: Zone::W3c, ..place }
                } else {
                    place
                };
                members.iter().map(|(name, member)| (name.as_str(), self.member(name, member, place))).collect()
            }
            Value::Array(items) => items.iter().map(|item| self.walk(item, place)).collect(),
            Value::String(text) => {
                // Forms hold JSON as text.
                if is_protocol
                    && text.starts_with(['{', '['])
                    && let Some(inner) = self.embedded(text, place)
                {
                    return inner;
                }
                let opened = place.depth.filter(|_| is_protocol).and_then(|depth| self.token(text, depth));
                let is_key = ["did:key:", "did:jwk:", "urn:ietf:params:oauth:jwk-thumbprint"]
                    .iter()
                    .any(|start| text.contains(start));
                let plain = if self.reveals || (place.is_shown && !is_key && opened.is_none()) {
                    self.secrets.borrow_mut().exempt(text);
                    text
                } else {
                    self.hide(text)
                };
                opened.unwrap_or_else(|| plain.into())
            }
            _ if self.reveals || place.is_shown => value.clone(),
            Value::Number(number) => self.hide(&number.to_string()).into(),
            _ => HIDDEN.into(),
        }
    }

    fn member(&self, name: &str, value: &Value, place: Place) -> Value {
        let within = |zone, names| if is_listed(names, name) { (zone, true) } else { (Zone::Claims, false) };
        let (zone, is_shown) = match (place.zone, name) {
            (Zone::Protocol, "error" | "error_description") if value.is_string() => {
                return self.scrub(value.as_str().unwrap_or_default()).into();
            }
            // A holder's own tokens have its key there.
            (Zone::Jwt, "iss") => {
                (Zone::Claims, value.as_str().is_some_and(|id| id.starts_with("http") || id.starts_with("did:web:")))
            }
            (Zone::Protocol, _) if is_listed(CONTAINERS, name) => (Zone::Protocol, false),
            (Zone::Protocol, _) if is_listed(PROTOCOL, name) => (Zone::Protocol, true),
            (Zone::Protocol | Zone::Unlisted, _) | (Zone::W3c, "verifiableCredential") => (Zone::Unlisted, false),
            (Zone::Jwt, "cnf") => (Zone::Jose, false),
            (Zone::Jwt, "vc" | "vp") => (Zone::W3c, false),
            (Zone::Jose, _) => within(Zone::Jose, JOSE),
            (Zone::Jwt, _) => within(Zone::Jwt, JWT),
            (Zone::W3c, _) => within(Zone::W3c, W3C),
            (Zone::Mdoc, "elementValue") | (Zone::Claims, _) => (Zone::Claims, false),
            (Zone::Mdoc, _) => (Zone::Mdoc, is_listed(MDOC, name)),
        };
        self.walk(value, Place { zone, is_shown, ..place })
    }

    fn hide(&self, text: &str) -> &'static str {
        if !self.public.contains(text) {
            self.secrets.borrow_mut().add(text);
        }
        HIDDEN
    }
}

impl Place {
    pub(super) fn top(zone: Zone, depth: Option<u8>) -> Self {
        Self { zone, is_shown: false, depth }
    }
}

/// The metadata in a response, which is shown whole.
pub(super) fn public_document(response: &Response) -> Option<Value> {
    let url = Url::parse(&response.url).ok()?;
    if !is_metadata(&url) || !response.is_success() {
        return None;
    }
    response.json_last_wins("it").ok().filter(Value::is_object)
}

fn is_metadata(url: &Url) -> bool {
    url.path().split_once("/.well-known/").is_some_and(|(_, rest)| METADATA.iter().any(|name| rest.starts_with(name)))
}

/// Such as `offers`, `v1` or `oid4vci`.
fn is_word(segment: &str) -> bool {
    segment.len() <= 16 && segment.bytes().filter(|byte| !byte.is_ascii_lowercase()).count() <= 1
}

fn is_listed(names: &str, name: &str) -> bool {
    names.split_ascii_whitespace().any(|listed| listed == name)
}

fn collect_strings(value: &Value, into: &mut HashSet<String>) {
    match value {
        Value::String(text) if text.contains("://") => {
            into.extend(text.split('/').chain([text.as_str()]).map(str::to_owned))
        }
        Value::String(text) => {
            into.insert(text.clone());
        }
        Value::Array(items) => {
            for item in items {
                collect_strings(item, into);
            }
        }
        Value::Object(members) => {
            for (name, member) in members {
                into.insert(name.clone());
                collect_strings(member, into);
            }
        }
        _ => {}
    }
}
