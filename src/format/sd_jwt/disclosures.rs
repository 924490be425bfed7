//! Applying disclosures to the issuer-signed payload (RFC 9901 §7.1).

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::is_unset;
use crate::crypto::{sha256, sha384, sha512};
use crate::encoding::{MAX_JSON_VALUES, Object, b64url, count_values, from_any_b64, from_b64url, parse_json};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::reveal::MAX_PATH_BYTES;
use crate::format::{ClaimPath, Segment, is_leaf};

/// The deepest nesting of claims, through any number of disclosures.
const MAX_DEPTH: usize = 64;
const SPEC: &str = "RFC 9901 §7.1";

/// A hash under its name in the IANA registry.
#[derive(Clone, Copy)]
pub(super) enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub(super) fn named(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "sha-256" => Ok(Self::Sha256),
            "sha-384" => Ok(Self::Sha384),
            "sha-512" => Ok(Self::Sha512),
            _ => Err(Error::unsupported(
                ErrorCode::UnsupportedHash,
                format!("the hash {} is not supported", quoted(name)),
            )),
        }
    }

    /// The digest, in base64url.
    pub(super) fn of(self, text: &str) -> String {
        match self {
            Self::Sha256 => b64url(sha256(text)),
            Self::Sha384 => b64url(sha384(text)),
            Self::Sha512 => b64url(sha512(text)),
        }
    }
}

/// The claims as the issuer signed them, digests and all.
pub(super) struct Payload {
    pub(super) claims: Object,
    pub(super) hash: Hash,
}

pub(super) struct ProcessedPayload {
    pub(super) claims: Value,
    /// Where each disclosure landed, in the order of the disclosures. Array positions count only
    /// the elements that are there.
    pub(super) paths: Vec<ClaimPath>,
    /// Whether every digest had its disclosure. If not, the others are decoys or withheld.
    pub(super) is_complete: bool,
    pub(super) digests: HashSet<String>,
    pub(super) salts: Vec<String>,
    /// The objects and arrays that have nothing but digests without a disclosure.
    pub(super) decoy_only: Vec<ClaimPath>,
}

impl Payload {
    pub(super) fn new(mut claims: Object) -> Result<Self> {
        // RFC 9901 §4.1.1: without `_sd_alg`, the hash is SHA-256.
        let hash = match claims.shift_remove("_sd_alg").filter(|name| !is_unset("_sd_alg", Some(name))) {
            None => Hash::Sha256,
            Some(name) => Hash::named(name.as_str().unwrap_or_default()).map_err(|e| e.with_pointer("/_sd_alg"))?,
        };
        Ok(Self { claims, hash })
    }

    pub(super) fn apply(self, disclosures: &[&str]) -> Result<ProcessedPayload> {
        let mut walk = Walk {
            unused: HashMap::with_capacity(disclosures.len()),
            paths: vec![ClaimPath::default(); disclosures.len()],
            ..Walk::default()
        };
        for (position, text) in disclosures.iter().enumerate() {
            if walk.unused.insert(self.hash.of(text), (position, *text)).is_some() {
                return Err(refusal(ErrorCode::DuplicateDisclosure, "the SD-JWT has the same disclosure twice"));
            }
        }
        let claims = walk.object(self.claims)?;
        // RFC 9901 §4.2.3: a digest is in base64url. One in another encoding is malformed, and not false.
        if !walk.unused.is_empty()
            && walk.digests.iter().flat_map(|it| in_base64url(it)).any(|it| walk.unused.contains_key(&it))
        {
            let error = refusal(ErrorCode::InvalidDigest, "a digest is not in base64url without padding");
            return Err(error.with_spec("RFC 9901 §4.2.3"));
        }
        // RFC 9901 §7.1, step 5: every disclosure is referenced by a digest.
        if let Some(position) = walk.unused.values().map(|(position, _)| position + 1).min() {
            let message = format!("disclosure {position} matches no digest that the issuer signed");
            return Err(Error::verification(ErrorCode::UnreferencedDisclosure, message).with_spec(SPEC));
        }
        let is_complete = walk.digests.len() == disclosures.len();
        Ok(ProcessedPayload {
            claims,
            is_complete,
            paths: walk.paths,
            digests: walk.digests,
            salts: walk.salts,
            decoy_only: walk.decoy_only,
        })
    }
}

#[derive(Default)]
struct Walk<'a> {
    /// By digest, with their positions. Only one that the issuer signed for is ever parsed.
    unused: HashMap<String, (usize, &'a str)>,
    digests: HashSet<String>,
    salts: Vec<String>,
    decoy_only: Vec<ClaimPath>,
    path: Vec<Segment>,
    paths: Vec<ClaimPath>,
    path_bytes: usize,
    values: usize,
}

impl Walk<'_> {
    fn object(&mut self, members: Object) -> Result<Value> {
        let mut done = Object::new();
        for (name, value) in members {
            if name != "_sd" {
                self.insert(&mut done, name, value, None)?;
                continue;
            }
            let Value::Array(digests) = value else {
                return Err(refusal(ErrorCode::InvalidDigest, "`_sd` is not an array"));
            };
            let mut found = Vec::new();
            for digest in digests {
                found.extend(self.take_disclosure(digest)?);
            }
            // Digests are sorted to hide the issuer's order of claims, which the disclosures keep.
            found.sort_by_key(|(position, _)| *position);
            for (position, content) in found {
                // RFC 9901 §7.1, step 3: a digest in `_sd` stands for a disclosure of three elements.
                let Ok([Value::String(_), Value::String(name), value]) = <[Value; 3]>::try_from(content) else {
                    return Err(refusal(
                        ErrorCode::InvalidDisclosure,
                        "a member's disclosure is not a salt, a name and a value",
                    ));
                };
                self.insert(&mut done, name, value, Some(position))?;
            }
        }
        Ok(done.into())
    }

    fn insert(&mut self, object: &mut Object, name: String, value: Value, disclosure: Option<usize>) -> Result<()> {
        // RFC 9901 §7.1, step 3: a disclosed name is not reserved, and is not in the object already.
        let is_reserved = name == "_sd" || name == "..." || (name == "_sd_alg" && self.path.is_empty());
        if is_reserved {
            return Err(refusal(ErrorCode::ReservedClaimName, format!("a claim has the reserved name `{name}`")));
        }
        let value = self.enter(name.as_str().into(), value, disclosure)?;
        match object.insert(name, value) {
            None => Ok(()),
            Some(_) => Err(refusal(ErrorCode::DuplicateClaim, "a disclosure names a claim that is already there")),
        }
    }

    fn array(&mut self, items: Vec<Value>) -> Result<Value> {
        let mut done = Vec::new();
        for mut item in items {
            let digest = item.as_object_mut().filter(|members| members.len() == 1).and_then(|only| only.remove("..."));
            let Some(digest) = digest else {
                done.push(self.enter(done.len().into(), item, None)?);
                continue;
            };
            // RFC 9901 §7.1, step 3: an element without a disclosure is removed, and a disclosure has two elements.
            let Some((position, content)) = self.take_disclosure(digest)? else { continue };
            let Ok([Value::String(_), value]) = <[Value; 2]>::try_from(content) else {
                return Err(refusal(
                    ErrorCode::InvalidDisclosure,
                    "an array element's disclosure is not a salt and a value",
                ));
            };
            done.push(self.enter(done.len().into(), value, Some(position))?);
        }
        Ok(done.into())
    }

    fn enter(&mut self, segment: Segment, value: Value, disclosure: Option<usize>) -> Result<Value> {
        if self.path.len() == MAX_DEPTH {
            return Err(Error::limit(
                ErrorCode::ClaimsTooDeep,
                format!("the claims are nested more than {MAX_DEPTH} deep"),
            ));
        }
        self.path.push(segment);
        if let Some(position) = disclosure {
            let path = self.copy_of_path()?;
            if let Some(slot) = self.paths.get_mut(position) {
                *slot = path;
            }
        }
        let digests_before = self.digests.len();
        let value = match value {
            Value::Object(members) => self.object(members)?,
            Value::Array(items) => self.array(items)?,
            scalar => scalar,
        };
        if self.digests.len() > digests_before && is_leaf(&value) {
            let path = self.copy_of_path()?;
            self.decoy_only.push(path);
        }
        self.path.pop();
        Ok(value)
    }

    fn copy_of_path(&mut self) -> Result<ClaimPath> {
        let name_bytes = |segment: &Segment| if let Segment::Key(name) = segment { name.len() } else { 0 };
        self.path_bytes += size_of_val(self.path.as_slice()) + self.path.iter().map(name_bytes).sum::<usize>();
        if self.path_bytes > MAX_PATH_BYTES {
            let message = format!("the paths of the disclosures take more than {MAX_PATH_BYTES} bytes");
            return Err(Error::limit(ErrorCode::ClaimsTooLarge, message));
        }
        Ok(ClaimPath(self.path.clone()))
    }

    /// The position and content of a digest's disclosure, if it has one.
    fn take_disclosure(&mut self, digest: Value) -> Result<Option<(usize, Vec<Value>)>> {
        let Value::String(digest) = digest else {
            return Err(refusal(ErrorCode::InvalidDigest, "a digest is not a string"));
        };
        let found = self.unused.remove(&digest);
        // RFC 9901 §7.1, step 4: no digest occurs twice.
        if !self.digests.insert(digest) {
            return Err(refusal(ErrorCode::DuplicateDigest, "the same digest occurs twice"));
        }
        let Some((position, text)) = found else { return Ok(None) };
        let json = from_b64url(text, "a disclosure")?;
        self.values += count_values(&json);
        if self.values > MAX_JSON_VALUES {
            let message = format!("the disclosures have more than {MAX_JSON_VALUES} JSON values");
            return Err(Error::limit(ErrorCode::JsonTooLarge, message));
        }
        match parse_json(&json, "a disclosure")? {
            Value::Array(content) => {
                self.salts.extend(content.first().and_then(Value::as_str).map(str::to_owned));
                Ok(Some((position, content)))
            }
            _ => Err(refusal(ErrorCode::InvalidDisclosure, "a disclosure is not a JSON array")),
        }
    }
}

/// What a digest would be, if it is in padded or standard base64, or in hexadecimal.
fn in_base64url(digest: &str) -> impl Iterator<Item = String> {
    [from_any_b64(digest, "").ok(), hex::decode(digest).ok()].into_iter().flatten().map(b64url)
}

fn refusal(code: ErrorCode, message: impl Into<String>) -> Error {
    Error::invalid(code, message).with_spec(SPEC)
}
