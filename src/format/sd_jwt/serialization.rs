//! The compact and the JWS JSON serializations (RFC 9901 §4, §8).

use std::borrow::Cow;

use serde_json::Value;

use crate::crypto::jws::Jwt;
use crate::encoding::{from_b64url, one_or_many, parse_json};
use crate::error::{Error, ErrorCode, Result};

/// The most disclosures in one SD-JWT.
pub(super) const MAX_DISCLOSURES: usize = 50_000;

/// A compact SD-JWT, split at its tildes.
pub(super) struct SdJwtParts<'a> {
    issuer_signed: &'a str,
    pub(super) disclosures: Vec<&'a str>,
    pub(super) key_binding: Option<&'a str>,
}

impl<'a> SdJwtParts<'a> {
    pub(super) fn of(compact: &'a str) -> Result<Self> {
        let (issuer_signed, rest) = compact.split_once('~').unwrap_or((compact, ""));
        let mut disclosures: Vec<&str> = rest.splitn(MAX_DISCLOSURES + 2, '~').collect();
        if disclosures.len() > MAX_DISCLOSURES + 1 {
            let message = format!("the SD-JWT has more than {MAX_DISCLOSURES} disclosures");
            return Err(Error::limit(ErrorCode::TooManyDisclosures, message));
        }
        // Early drafts ended an issued SD-JWT with its last disclosure, which has no dot.
        let last = disclosures.pop_if(|last| last.is_empty() || last.contains('.'));
        Ok(Self { issuer_signed, disclosures, key_binding: last.filter(|last| !last.is_empty()) })
    }

    pub(super) fn jwt(&self) -> Result<Jwt> {
        Jwt::decode(self.issuer_signed, "the SD-JWT")
    }

    /// The issuer-signed JWT and the disclosures at the chosen positions, each followed by a tilde.
    pub(super) fn join(&self, chosen: impl Fn(usize) -> bool) -> String {
        let disclosures = self.disclosures.iter().enumerate().filter(|(position, _)| chosen(*position));
        [self.issuer_signed]
            .into_iter()
            .chain(disclosures.map(|(_, text)| *text))
            .flat_map(|part| [part, "~"])
            .collect()
    }
}

/// Whether a JSON document is a JWS, and so no JSON-LD credential.
pub(in crate::format) fn is_json(raw: &str) -> bool {
    raw.starts_with('{') && raw.contains("\"protected\"") && !raw.contains("\"@context\"")
}

/// Whether a JWT without a tilde declares itself an SD-JWT.
pub(in crate::format) fn is_typed(compact: &str) -> bool {
    let header = compact.split('.').next().and_then(|header| from_b64url(header, "").ok()).unwrap_or_default();
    let typ = parse_json(&header, "").ok().and_then(|header| Some(header.get("typ")?.as_str()?.to_ascii_lowercase()));
    typ.is_some_and(|typ| typ.ends_with("sd-jwt"))
}

/// Either serialization as the compact one. Of several signatures, the first is kept.
pub(super) fn compact(raw: &str) -> Result<Cow<'_, str>> {
    if !raw.starts_with('{') {
        return Ok(raw.into());
    }
    let jws = parse_json(raw.as_bytes(), "the SD-JWT")?;
    let signed = jws.pointer("/signatures/0").unwrap_or(&jws);
    let protected = part(signed.get("protected"), false)?;
    let payload = part(jws.get("payload"), false)?;
    let signature = part(signed.get("signature"), false)?;
    let mut compact = format!("{protected}.{payload}.{signature}~");
    // RFC 9901 §8.1: the disclosures and the key-binding JWT are in the unprotected header.
    for disclosure in one_or_many(signed.pointer("/header/disclosures")) {
        compact.push_str(part(Some(disclosure), false)?);
        compact.push('~');
    }
    if let Some(key_binding) = signed.pointer("/header/kb_jwt") {
        compact.push_str(part(Some(key_binding), true)?);
    }
    Ok(compact.into())
}

/// A separator inside a member would let it pass for another part.
fn part(value: Option<&Value>, is_jwt: bool) -> Result<&str> {
    let text = value.and_then(Value::as_str).filter(|text| !text.contains('~') && text.contains('.') == is_jwt);
    text.ok_or_else(|| invalid("a member of the JSON-serialized SD-JWT is missing or malformed"))
}

fn invalid(message: &str) -> Error {
    Error::invalid(ErrorCode::InvalidSdJwt, message)
}
