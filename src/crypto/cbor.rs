//! CBOR from outside, read strictly and within bounds, and its JSON form.
//!
//! ciborium alone accepts duplicate keys and trailing bytes, and forgets how an item was encoded.

use std::collections::HashSet;

pub(crate) use ciborium::Value as Cbor;
use ciborium_ll::{Decoder, Header};
use serde_json::Value;

use crate::clock::Timestamp;
use crate::encoding::{Object, b64url};
use crate::error::{Error, ErrorCode, Result};

/// The deepest nesting of arrays, maps and tags.
const MAX_DEPTH: usize = 64;
/// The most items in one document, with the documents embedded in it.
const MAX_ITEMS: usize = 500_000;
/// The tag of a byte string that holds encoded CBOR.
const EMBEDDED: u64 = 24;

/// Decodes exactly one item. `what` names it in errors, which never quote content.
pub(crate) fn decode(bytes: &[u8], what: &str) -> Result<Cbor> {
    Reader::new(what).decode(bytes)
}

/// Encodes in shortest form, with map entries in the order given.
pub(crate) fn encode(value: &Cbor) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map_err(Error::internal)?;
    Ok(bytes)
}

/// A map with text keys.
pub(crate) fn map<'a>(entries: impl IntoIterator<Item = (&'a str, Cbor)>) -> Cbor {
    Cbor::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

/// `#6.24(bstr .cbor value)`.
pub(crate) fn embed(value: &Cbor) -> Result<Cbor> {
    Ok(Cbor::Tag(EMBEDDED, Box::new(Cbor::Bytes(encode(value)?))))
}

/// The member of a map under a text or integer key.
pub(crate) fn get(map: &Cbor, key: impl Into<Cbor>) -> Option<&Cbor> {
    let key = key.into();
    map.as_map()?.iter().find(|(held, _)| *held == key).map(|(_, value)| value)
}

/// An encoded array of items that are encoded already.
pub(crate) fn join_array(items: &[impl AsRef<[u8]>]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium_ll::Encoder::from(&mut bytes).push(Header::Array(Some(items.len()))).map_err(Error::internal)?;
    items.iter().for_each(|item| bytes.extend_from_slice(item.as_ref()));
    Ok(bytes)
}

/// An encoded map with text keys, of values that are encoded already.
pub(crate) fn join_map(entries: &[(&str, impl AsRef<[u8]>)]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium_ll::Encoder::from(&mut bytes).push(Header::Map(Some(entries.len()))).map_err(Error::internal)?;
    for (key, value) in entries {
        ciborium::into_writer(key, &mut bytes).map_err(Error::internal)?;
        bytes.extend_from_slice(value.as_ref());
    }
    Ok(bytes)
}

/// After RFC 8949 §6.1: byte strings become base64url, tags are dropped, and keys become text.
/// A time in seconds (tag 1) becomes RFC 3339 text, like the other dates.
pub(crate) fn to_json(value: &Cbor) -> Result<Value> {
    Ok(match value {
        Cbor::Bool(flag) => (*flag).into(),
        Cbor::Text(text) => text.as_str().into(),
        Cbor::Bytes(bytes) => b64url(bytes).into(),
        Cbor::Float(number) => (*number).into(),
        Cbor::Integer(number) => {
            let number = i128::from(*number);
            serde_json::Number::from_i128(number).map_or_else(|| number.to_string().into(), Value::Number)
        }
        Cbor::Tag(tag, inner) => {
            let inner = to_json(inner)?;
            Timestamp::from_numeric_date(&inner).filter(|_| *tag == 1).map_or(inner, |time| time.to_string().into())
        }
        Cbor::Array(items) => items.iter().map(to_json).collect::<Result<_>>()?,
        Cbor::Map(entries) => {
            let mut object = Object::new();
            for (key, value) in entries {
                let key = match to_json(key)? {
                    Value::String(text) => text,
                    other => other.to_string(),
                };
                if object.insert(key, to_json(value)?).is_some() {
                    return Err(Error::invalid(
                        ErrorCode::DuplicateCborKey,
                        "two keys of a CBOR map read the same as text",
                    ));
                }
            }
            object.into()
        }
        _ => Value::Null,
    })
}

/// Reads the parts of one document under one item limit, and can hand out items as they were received.
pub(crate) struct Reader<'w> {
    what: &'w str,
    items_left: usize,
}

impl<'w> Reader<'w> {
    pub(crate) fn new(what: &'w str) -> Self {
        Self { what, items_left: MAX_ITEMS }
    }

    pub(crate) fn decode(&mut self, bytes: &[u8]) -> Result<Cbor> {
        let mut rest = bytes;
        self.skip(&mut rest, 0)?;
        self.finish(rest)?;
        let value = ciborium::from_reader(bytes).map_err(|_| self.malformed())?;
        self.check_keys(&value)?;
        Ok(value)
    }

    /// The item inside `#6.24(bstr)`.
    pub(crate) fn embedded(&mut self, bytes: &[u8]) -> Result<Cbor> {
        match self.decode(bytes)?.as_tag() {
            Some((EMBEDDED, Cbor::Bytes(inner))) => self.decode(inner),
            _ => Err(self.invalid("lacks tag 24 around an embedded item")),
        }
    }

    /// The items of an array, each as received. What is inside them is only known to be well formed.
    pub(crate) fn items<'a>(&mut self, bytes: &'a [u8]) -> Result<Vec<&'a [u8]>> {
        let mut rest = bytes;
        let Header::Array(length) = self.head(&mut rest)? else {
            return Err(self.invalid("has something else where an array belongs"));
        };
        self.split(rest, length)
    }

    /// The members of a map with text keys, each value as received.
    pub(crate) fn members<'a>(&mut self, bytes: &'a [u8]) -> Result<Vec<(String, &'a [u8])>> {
        let mut rest = bytes;
        let Header::Map(length) = self.head(&mut rest)? else {
            return Err(self.invalid("has something else where a map belongs"));
        };
        let parts = self.split(rest, length.map(|pairs| pairs.saturating_mul(2)))?;
        let (pairs, []) = parts.as_chunks::<2>() else { return Err(self.malformed()) };
        let mut members = Vec::new();
        let mut seen = HashSet::new();
        for [key, value] in pairs {
            let key = self.decode(key)?.into_text().map_err(|_| self.invalid("has a key that is not text"))?;
            if !seen.insert(key.clone()) {
                return Err(self.duplicate());
            }
            members.push((key, *value));
        }
        Ok(members)
    }

    fn split<'a>(&mut self, mut rest: &'a [u8], length: Option<usize>) -> Result<Vec<&'a [u8]>> {
        let mut parts = Vec::new();
        while has_more(&mut rest, length, parts.len()) {
            let start = rest;
            self.skip(&mut rest, 1)?;
            parts.extend(start.get(..start.len() - rest.len()));
        }
        self.finish(rest)?;
        Ok(parts)
    }

    /// Steps over one item without allocating, so that no length is believed before its bytes are seen.
    fn skip(&mut self, rest: &mut &[u8], depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            return Err(Error::limit(
                ErrorCode::CborTooDeep,
                format!("{} is nested more than {MAX_DEPTH} deep", self.what),
            ));
        }
        self.items_left = self.items_left.checked_sub(1).ok_or_else(|| {
            Error::limit(ErrorCode::CborTooLarge, format!("{} has more than {MAX_ITEMS} CBOR items", self.what))
        })?;
        let children = match self.head(rest)? {
            Header::Bytes(Some(length)) | Header::Text(Some(length)) => {
                *rest = rest.get(length..).ok_or_else(|| self.malformed())?;
                Some(0)
            }
            Header::Bytes(None) | Header::Text(None) => None,
            Header::Array(length) => length,
            Header::Map(length) => length.map(|pairs| pairs.saturating_mul(2)),
            Header::Tag(_) => Some(1),
            Header::Break => return Err(self.malformed()),
            _ => Some(0),
        };
        let mut seen = 0;
        while has_more(rest, children, seen) {
            self.skip(rest, depth + 1)?;
            seen += 1;
        }
        Ok(())
    }

    fn check_keys(&self, value: &Cbor) -> Result<()> {
        match value {
            Cbor::Tag(_, inner) => self.check_keys(inner),
            Cbor::Array(items) => items.iter().try_for_each(|item| self.check_keys(item)),
            Cbor::Map(entries) => {
                let mut seen = HashSet::new();
                entries.iter().try_for_each(|(key, value)| match key {
                    Cbor::Array(_) | Cbor::Map(_) | Cbor::Tag(..) => Err(self.invalid("has a key that is not plain")),
                    _ if !seen.insert(encode(key)?) => Err(self.duplicate()),
                    _ => self.check_keys(value),
                })
            }
            _ => Ok(()),
        }
    }

    fn head(&self, rest: &mut &[u8]) -> Result<Header> {
        Decoder::from(rest).pull().map_err(|_| self.malformed())
    }

    fn finish(&self, rest: &[u8]) -> Result<()> {
        if rest.is_empty() { Ok(()) } else { Err(self.invalid("has bytes after the end of its CBOR")) }
    }

    fn malformed(&self) -> Error {
        self.invalid("is not well-formed CBOR")
    }

    fn invalid(&self, fault: &str) -> Error {
        Error::invalid(ErrorCode::InvalidCbor, format!("{} {fault}", self.what))
    }

    fn duplicate(&self) -> Error {
        Error::invalid(ErrorCode::DuplicateCborKey, format!("{} has a map with the same key twice", self.what))
    }
}

/// Whether a container goes on after `seen` items. It consumes the break that ends one of no stated length.
fn has_more(rest: &mut &[u8], length: Option<usize>, seen: usize) -> bool {
    match (length, *rest) {
        (Some(length), _) => seen < length,
        (None, [0xff, after @ ..]) => {
            *rest = after;
            false
        }
        (None, _) => true,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(digits: &str) -> Result<Value> {
        to_json(&decode(&hex::decode(digits).unwrap(), "it")?)
    }

    #[test]
    fn ambiguous_and_broken_input_is_refused() {
        for (digits, code) in [
            ("a201010102", "duplicate_cbor_key"),
            ("81a20101180102", "duplicate_cbor_key"),
            ("a20101613102", "duplicate_cbor_key"),
            ("a18001", "invalid_cbor"),
            ("0101", "invalid_cbor"),
            ("", "invalid_cbor"),
            ("ff", "invalid_cbor"),
            ("9f01", "invalid_cbor"),
            ("bf01ff", "invalid_cbor"),
            ("61ff", "invalid_cbor"),
            ("5bffffffffffffffff", "invalid_cbor"),
            ("bbffffffffffffffff", "invalid_cbor"),
            (&"81".repeat(MAX_DEPTH + 2), "cbor_too_deep"),
            (&"c6".repeat(MAX_DEPTH + 2), "cbor_too_deep"),
            (&format!("9f{}ff", "00".repeat(MAX_ITEMS)), "cbor_too_large"),
        ] {
            assert_eq!(read(digits).unwrap_err().code(), code, "{digits:.40}");
        }
    }

    #[test]
    fn every_encoding_of_a_value_reads_as_json() {
        for (digits, expected) in [
            ("1900 01", json!(1)),
            ("bf 6161 9f 01 ff ff", json!({"a": [1]})),
            ("5f 41fb 41ff ff", json!("-_8")),
            ("d903ec 6a 323032302d30312d3032", json!("2020-01-02")),
            ("c1 183c", json!("1970-01-01T00:01:00Z")),
            ("a1 20 f6", json!({"-1": null})),
            ("3b ffffffffffffffff", json!("-18446744073709551616")),
        ] {
            assert_eq!(read(&digits.replace(' ', "")).unwrap(), expected);
        }
    }

    #[test]
    fn parts_keep_their_bytes() {
        let mut reader = Reader::new("it");
        let bytes = hex::decode("a1616182d8185900010700").unwrap();
        let members = reader.members(&bytes).unwrap();
        let items = reader.items(members[0].1).unwrap();
        assert_eq!(reader.embedded(items[0]).unwrap(), Cbor::from(7));
        assert_eq!(join_map(&[("a", join_array(&items).unwrap())]).unwrap(), bytes);
        assert_eq!(reader.members(b"\xa2\x61a\x00\x61a\x00").unwrap_err().code(), "duplicate_cbor_key");
    }
}
