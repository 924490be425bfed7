//! `IssuerSigned` (ISO 18013-5 §8.3.2.1.2.2), with the bytes that are hashed and signed kept as received.

use std::collections::HashSet;

use super::mso::Mso;
use super::{Members, malformed, member, note, unknown_members};
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor, Reader};
use crate::crypto::cose::Sign1;
use crate::crypto::digest;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::extensions::Extension;

/// The longest namespace or element name. A namespace is repeated in the path of each element.
const MAX_NAME_BYTES: usize = 1024;
/// With less, a verifier can guess a withheld value from its digest.
const MIN_SALT_BYTES: usize = 16;

pub(super) struct IssuerSigned<'a> {
    /// None of them is empty.
    pub(super) namespaces: Vec<(String, Vec<Element<'a>>)>,
    pub(super) auth: Sign1,
    pub(super) mso: Mso,
    auth_bytes: &'a [u8],
}

pub(super) struct Element<'a> {
    pub(super) name: String,
    pub(super) value: Cbor,
    digest_id: u64,
    pub(super) salt: Vec<u8>,
    pub(super) extensions: Vec<Extension>,
    /// `IssuerSignedItemBytes`, with its tag.
    bytes: &'a [u8],
}

impl<'a> IssuerSigned<'a> {
    pub(super) fn read(reader: &mut Reader<'_>, bytes: &'a [u8]) -> Result<Self> {
        let top = Members::of(reader, bytes)?;
        let auth_bytes = top.require("issuerAuth")?;
        let auth = Sign1::decode(auth_bytes, "the mdoc's `issuerAuth`")?;
        let mso = Mso::read(&reader.embedded(auth.payload.as_deref().ok_or_else(|| malformed("issuerAuth"))?)?)?;
        let mut namespaces = Vec::new();
        for (namespace, items) in top.get("nameSpaces").map_or(Ok(Vec::new()), |all| reader.members(all))? {
            check_name(&namespace)?;
            let elements =
                reader.items(items)?.into_iter().map(|item| Element::read(reader, item)).collect::<Result<Vec<_>>>()?;
            let mut names = HashSet::new();
            if let Some(repeated) = elements.iter().find(|element| !names.insert(element.name.as_str())) {
                let message = format!("the mdoc has the element {} twice", quoted(&repeated.name));
                return Err(Error::invalid(ErrorCode::DuplicateElement, message));
            }
            if !elements.is_empty() {
                namespaces.push((namespace, elements));
            }
        }
        Ok(Self { namespaces, auth, mso, auth_bytes })
    }

    pub(super) fn note_deviations(&self, cx: &Context) -> Result<()> {
        let mut elements = self.namespaces.iter().flat_map(|(_, elements)| elements);
        if elements.any(|element| element.salt.len() < MIN_SALT_BYTES) {
            let message = "an element's `random` is shorter than 16 bytes, so its value may be guessed when withheld";
            note(cx, "mdoc_short_salt", message, "ISO 18013-5 §9.1.2.5")?;
        } else if self.has_weak_salts() {
            let message = "two elements have one `random`, so either value may be guessed when withheld";
            note(cx, "mdoc_repeated_salt", message, "ISO 18013-5 §9.1.2.5")?;
        }
        self.mso.note_deviations(cx)
    }

    pub(super) fn has_weak_salts(&self) -> bool {
        let elements = self.namespaces.iter().flat_map(|(_, elements)| elements);
        crate::format::reveal::are_weak_salts(elements.map(|element| element.salt.as_slice()))
    }

    /// ISO 18013-5 §9.3.1: the digest of each element is in the mobile security object, under its `digestID`.
    pub(super) fn check_digests(&self) -> Result<()> {
        for (namespace, elements) in &self.namespaces {
            for element in elements {
                let signed = self.mso.digests.get(namespace).and_then(|digests| digests.get(&element.digest_id));
                let matches_mso = signed.is_some() && signed == digest(&self.mso.hash, element.bytes).as_ref();
                if !matches_mso {
                    let message = format!("the element {} is not what the issuer signed", quoted(&element.name));
                    return Err(Error::verification(ErrorCode::DigestMismatch, message).with_spec("ISO 18013-5 §9.3.1"));
                }
            }
        }
        Ok(())
    }

    /// The CBOR of the same `IssuerSigned` with only the elements that `shown` accepts by namespace and name.
    pub(super) fn encode(&self, shown: impl Fn(&str, &str) -> bool) -> Result<Vec<u8>> {
        let mut namespaces = Vec::new();
        for (namespace, elements) in &self.namespaces {
            let chosen = elements.iter().filter(|element| shown(namespace, &element.name));
            let items: Vec<&[u8]> = chosen.map(|element| element.bytes).collect();
            if !items.is_empty() {
                namespaces.push((namespace.as_str(), cbor::join_array(&items)?));
            }
        }
        // An empty `nameSpaces` is not allowed; an absent one is.
        let encoded = cbor::join_map(&namespaces)?;
        let mut members = Vec::new();
        if !namespaces.is_empty() {
            members.push(("nameSpaces", encoded.as_slice()));
        }
        members.push(("issuerAuth", self.auth_bytes));
        cbor::join_map(&members)
    }
}

impl<'a> Element<'a> {
    fn read(reader: &mut Reader<'_>, bytes: &'a [u8]) -> Result<Self> {
        let item = reader.embedded(bytes)?;
        let name = member(&item, "elementIdentifier", Cbor::as_text)?.to_owned();
        check_name(&name)?;
        let digest_id = member(&item, "digestID", |id| id.as_integer()?.try_into().ok())?;
        let salt = member(&item, "random", Cbor::as_bytes)?.clone();
        let defined = ["digestID", "random", "elementIdentifier", "elementValue"];
        let extensions = unknown_members(&defined, &["IssuerSignedItem"], item.as_map().into_iter().flatten());
        let mut entries = item.into_map().unwrap_or_default().into_iter();
        let (_, value) =
            entries.find(|(key, _)| key.as_text() == Some("elementValue")).ok_or_else(|| malformed("elementValue"))?;
        Ok(Self { name, value, digest_id, salt, extensions, bytes })
    }
}

fn check_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::limit(
            ErrorCode::NameTooLong,
            format!("a name in the mdoc has more than {MAX_NAME_BYTES} bytes"),
        ));
    }
    Ok(())
}
