//! Finding the keys that a DID document authorises for a purpose.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::did::controller_of;
use crate::crypto::{Certificate, Curve, PublicKey};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorCode, Remedy, Result, quoted};

/// The most entries in one list of a document, such as `verificationMethod`.
const MAX_ENTRIES: usize = 1000;

/// A verification relationship.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Signing credentials.
    Assertion,
    /// Signing presentations and key proofs.
    Authentication,
    /// Either: OpenID4VP names no relationship for a verifier's request.
    Signing,
}

impl Purpose {
    fn relationships(self) -> &'static [&'static str] {
        match self {
            Self::Assertion => &["assertionMethod"],
            Self::Authentication => &["authentication"],
            Self::Signing => &["assertionMethod", "authentication"],
        }
    }
}

/// A key that its controller has authorised.
#[derive(Debug, Clone)]
pub(crate) struct Method {
    /// The absolute DID URL.
    pub(crate) id: String,
    /// The `id` of the document that authorises it.
    pub(crate) controller: String,
    pub(crate) key: PublicKey,
}

#[derive(Debug, Clone)]
pub(crate) struct Document {
    id: String,
    json: Value,
}

impl Document {
    pub(super) fn new(id: &str, json: Value) -> Result<Self> {
        // DID Core: the `id` of a resolved document is the DID that was resolved.
        if json.get("id").and_then(Value::as_str) != Some(id) {
            return Err(Error::verification(
                ErrorCode::DidDocumentMismatch,
                "the DID document's `id` is not the DID that was resolved",
            ));
        }
        let mut members = json.as_object().into_iter().flat_map(|members| members.values());
        if members.any(|member| one_or_many(Some(member)).len() > MAX_ENTRIES) {
            let message = format!("a list in the DID document has more than {MAX_ENTRIES} entries");
            return Err(Error::limit(ErrorCode::DidDocumentTooLarge, message));
        }
        Ok(Self { id: id.to_owned(), json })
    }

    /// The method with this absolute or relative id, if it is authorised for `purpose`.
    pub(crate) fn method(&self, id: &str, purpose: Purpose) -> Result<Method> {
        let wanted = self.absolute(id);
        if let Some(entry) = self.authorised(purpose).find(|entry| self.id_of(entry).as_ref() == Some(&wanted)) {
            return self.read(entry);
        }
        let fragment = quoted(wanted.strip_prefix(&self.id).unwrap_or_default());
        Err(if self.defines(id) {
            let message = format!("the key {fragment} is not authorised for {}", purpose.relationships().join(" or "));
            Error::verification(ErrorCode::KeyNotAuthorised, message)
        } else {
            Error::verification(ErrorCode::UnknownKey, format!("the signer's DID document has no key {fragment}"))
                .with_remedy(Remedy::IssuerKey)
        })
    }

    /// The readable methods that are authorised for `purpose`, each key once.
    pub(crate) fn methods(&self, purpose: Purpose) -> Vec<Method> {
        let mut read = HashSet::new();
        let mut seen = HashSet::new();
        self.authorised(purpose)
            // Any number of short references can lead to one entry that is costly to read.
            .filter(|entry| read.insert(std::ptr::from_ref(*entry)))
            .filter_map(|entry| self.read(entry).ok())
            .filter(|method| seen.insert(method.key.clone()))
            .collect()
    }

    /// Whether a method of this id is in the document, for whatever purpose.
    pub(super) fn defines(&self, id: &str) -> bool {
        let wanted = Some(self.absolute(id));
        let members = self.json.as_object().into_iter().flat_map(|members| members.values());
        members.flat_map(|member| one_or_many(Some(member))).any(|entry| self.id_of(entry) == wanted)
    }

    fn authorised(&self, purpose: Purpose) -> impl Iterator<Item = &Value> {
        let listed = ["verificationMethod", "publicKey"].into_iter().flat_map(|name| one_or_many(self.json.get(name)));
        let by_id: HashMap<String, &Value> = listed.filter_map(|entry| Some((self.id_of(entry)?, entry))).collect();
        let entries = purpose.relationships().iter().flat_map(|name| one_or_many(self.json.get(name)));
        entries.filter_map(move |entry| match entry.as_str() {
            Some(reference) => by_id.get(&self.absolute(reference)).copied(),
            None => Some(entry),
        })
    }

    fn id_of(&self, entry: &Value) -> Option<String> {
        Some(self.absolute(entry.get("id")?.as_str()?))
    }

    fn absolute(&self, id: &str) -> String {
        match id {
            _ if id.starts_with('#') => format!("{}{id}", self.id),
            _ if !id.contains(':') => format!("{}#{id}", self.id),
            _ => id.to_owned(),
        }
    }

    fn read(&self, entry: &Value) -> Result<Method> {
        let id = self.id_of(entry).unwrap_or_default();
        if controller_of(&id) != self.id {
            return Err(Error::verification(
                ErrorCode::UnknownKey,
                "the key is described in a document that is not its own",
            ));
        }
        if entry.get("revoked").is_some() {
            return Err(Error::verification(
                ErrorCode::KeyNotAuthorised,
                "the signer's DID document marks the key as revoked",
            ));
        }
        Ok(Method { id, controller: self.id.clone(), key: key_of(entry)? })
    }
}

/// Reads the key of a verification method, in the encodings that deployed documents use.
fn key_of(entry: &Value) -> Result<PublicKey> {
    let text = |name: &str| entry.get(name).and_then(Value::as_str);
    let unreadable = || Error::invalid(ErrorCode::InvalidKey, "the verification method holds no key that can be read");
    if let Some(jwk) = entry.get("publicKeyJwk") {
        return PublicKey::from_jwk(jwk);
    }
    if let Some(multikey) = text("publicKeyMultibase") {
        return PublicKey::from_multikey(multikey);
    }
    if let Some(pem) = text("publicKeyPem") {
        let (_, pem) = x509_parser::pem::parse_x509_pem(pem.as_bytes()).map_err(|_| unreadable())?;
        return PublicKey::from_spki(&pem.contents).or_else(|_| Certificate::from_der(&pem.contents)?.public_key());
    }
    let bytes = match (text("publicKeyBase58").filter(|text| text.len() < 256), text("publicKeyHex")) {
        (Some(base58), _) => bs58::decode(base58).into_vec().ok(),
        (_, Some(digits)) => hex::decode(digits).ok(),
        _ => None,
    };
    let bytes = bytes.ok_or_else(unreadable)?;
    match text("type").unwrap_or_default() {
        "Ed25519VerificationKey2018" => bytes.try_into().map(PublicKey::Ed25519).map_err(|_| unreadable()),
        "EcdsaSecp256k1VerificationKey2019" => PublicKey::from_sec1(Curve::Secp256k1, &bytes),
        "P256Key2021" => PublicKey::from_sec1(Curve::P256, &bytes),
        "Bls12381G2Key2020" => Ok(PublicKey::Bls12381G2(bytes)),
        _ => Err(unreadable()),
    }
}
