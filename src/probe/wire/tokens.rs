//! Opening the JWTs, SD-JWTs, JWEs and mdocs in a message. Nothing is verified here.

use serde_json::{Value, json};

use super::redact::{Place, Redactor, Zone};
use crate::crypto::cbor::{self, Cbor, Reader};
use crate::crypto::jws::Jwt;
use crate::encoding::{Object, from_any_b64, from_b64url, parse_json_last_wins};

/// Tokens within tokens are opened this deep.
const MAX_DEPTH: u8 = 4;
const EMBEDDED_CBOR: u64 = 24;

impl Redactor {
    /// `depth` counts the tokens around this one.
    pub(super) fn token(&self, text: &str, depth: u8) -> Option<Value> {
        let inside = |zone| Place::top(zone, Some(depth + 1));
        if depth >= MAX_DEPTH {
            return None;
        }
        if !text.starts_with("ey") {
            return Some(json!({"mdoc (CBOR)": self.walk(&mdoc(text)?, inside(Zone::Mdoc))}));
        }
        // RFC 9901 §4: `<issuer-signed JWT>~<disclosure>~…~<optional key binding JWT>`.
        if let Some((signed, rest)) = text.split_once('~') {
            let (disclosures, proof) = rest.rsplit_once('~').unwrap_or(("", rest));
            let mut opened = self.jwt(signed, depth)?;
            let disclosures = disclosures.split('~').filter_map(disclosure).collect();
            opened.insert("disclosures".to_owned(), self.walk(&disclosures, inside(Zone::Claims)));
            opened.extend(self.jwt(proof, depth).map(|proof| ("key binding".to_owned(), proof.into())));
            return Some(json!({"SD-JWT": opened}));
        }
        match text.splitn(6, '.').collect::<Vec<_>>().as_slice() {
            [header, _, _, _, _] => Some(json!({"JWE": {"header": self.walk(&part(header)?, inside(Zone::Jose))}})),
            _ => Some(json!({"JWT": self.jwt(text, depth)?})),
        }
    }

    /// JSON in a string. Where tokens are left closed, it is hidden whole.
    pub(super) fn embedded(&self, text: &str, place: Place) -> Option<Value> {
        let depth = place.depth.filter(|depth| *depth < MAX_DEPTH)?;
        Some(self.walk(&parse_json_last_wins(text.as_bytes(), "it").ok()?, Place::top(place.zone, Some(depth + 1))))
    }

    fn jwt(&self, compact: &str, depth: u8) -> Option<Object> {
        let jwt = Jwt::decode(compact, "it").ok()?;
        let zone = if jwt.is_typed("oauth-authz-req+jwt") { Zone::Protocol } else { Zone::Jwt };
        let header = self.walk(&jwt.header.into(), Place::top(Zone::Jose, Some(depth + 1)));
        let payload = self.walk(&jwt.claims.into(), Place::top(zone, Some(depth + 1)));
        Some(Object::from_iter([("header".to_owned(), header), ("payload".to_owned(), payload)]))
    }
}

fn part(encoded: &str) -> Option<Value> {
    parse_json_last_wins(&from_b64url(encoded, "it").ok()?, "it").ok()
}

/// As `{name: value}`, without its salt.
fn disclosure(encoded: &str) -> Option<Value> {
    match part(encoded)?.as_array()?.as_slice() {
        // RFC 9901 §4.2.1: an object property.
        [_, Value::String(name), value] => Some(json!({name: value})),
        // RFC 9901 §4.2.2: an array element.
        [_, value] => Some(json!({"...": value})),
        _ => None,
    }
}

fn mdoc(text: &str) -> Option<Value> {
    // Base64 of a CBOR map starts with one of these.
    if !text.starts_with(|c| ('o'..='v').contains(&c)) {
        return None;
    }
    let bytes = from_any_b64(text, "it").ok()?;
    let mut reader = Reader::new("it");
    let mut top = reader.decode(&bytes).ok()?;
    let is_mdoc = ["issuerAuth", "issuerSigned", "documents"].into_iter().any(|name| cbor::get(&top, name).is_some());
    if !is_mdoc {
        return None;
    }
    decode_embedded(&mut reader, &mut top, 0);
    cbor::to_json(&top).ok()
}

/// Decodes in place what is CBOR inside CBOR: tag 24, and the protected header and payload of a COSE_Sign1.
fn decode_embedded(reader: &mut Reader<'_>, value: &mut Cbor, depth: u8) {
    let mut open = |value: &mut Cbor| {
        if let Some(inner) = value.as_bytes().filter(|_| depth < MAX_DEPTH).and_then(|bytes| reader.decode(bytes).ok())
        {
            *value = inner;
            decode_embedded(reader, value, depth + 1);
        }
    };
    match value {
        Cbor::Tag(EMBEDDED_CBOR, inner) => open(inner),
        Cbor::Tag(_, inner) => decode_embedded(reader, inner, depth),
        Cbor::Array(items) => match items.as_mut_slice() {
            [protected @ Cbor::Bytes(_), Cbor::Map(_), payload, Cbor::Bytes(_)] => {
                open(protected);
                open(payload);
            }
            items => items.iter_mut().for_each(|item| decode_embedded(reader, item, depth)),
        },
        Cbor::Map(entries) => entries.iter_mut().for_each(|(_, member)| decode_embedded(reader, member, depth)),
        _ => {}
    }
}
