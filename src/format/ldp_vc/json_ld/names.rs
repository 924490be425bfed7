//! Which IRIs are acceptable, and under which names.
//!
//! A proof covers IRIs, while the wallet reads JSON keys. If the expiry date could be written
//! under another key, it would stay signed and go unread.

use super::scope::Scope;
use super::unsigned_data;
use crate::error::{Error, ErrorCode, Result};
use crate::format::Segment;

pub(super) const RDF: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";

/// Vocabularies in which each term must go by its own name.
const STANDARD_VOCABULARIES: [&str; 5] = [
    "https://www.iana.org/assignments/jwt#",
    "https://www.w3.org/2018/credentials#",
    "https://www.w3.org/ns/credentials/status#",
    "https://w3id.org/vc/status-list#",
    "https://w3id.org/vc-revocation-list-2020#",
];

/// Members of a credential that the wallet reads in whichever vocabulary they are.
pub(super) const ENVELOPE_MEMBERS: [&str; 5] = ["cnf", "status", "validFrom", "validUntil", "expirationDate"];

/// What ends the vocabulary in an IRI.
pub(super) const SEPARATORS: [char; 3] = ['#', '/', ':'];

/// The end of an IRI, as `age` ends `https://example.org/#age`.
pub(super) fn local_name(iri: &str) -> &str {
    iri.rsplit(SEPARATORS).next().unwrap_or_default()
}

/// The one name that `iri` may be written under, if the wallet acts on it.
pub(super) fn standard_name(iri: &str) -> Option<&str> {
    if let Some(name) = STANDARD_VOCABULARIES.iter().find_map(|vocabulary| iri.strip_prefix(vocabulary)) {
        return Some(name);
    }
    // The data model 1.1 context leaves the prefix `sec` undefined within RsaSignature2018.
    match iri.strip_prefix("https://w3id.org/security#").or_else(|| iri.strip_prefix("sec:"))? {
        "expiration" => Some("expires"),
        "authenticationMethod" => Some("authentication"),
        name @ ("proof" | "proofPurpose" | "previousProof" | "verificationMethod" | "assertionMethod"
        | "cryptosuite" | "challenge" | "domain") => Some(name),
        _ => None,
    }
}

/// The IRI of a key, a type or a vocabulary value.
pub(super) fn vocabulary_iri(scope: &Scope, written: &str) -> Result<String> {
    let iri = scope.expand(written).filter(|iri| is_absolute(iri));
    let iri = iri.ok_or_else(|| unsigned_data("no JSON-LD context defines this term as an absolute IRI"))?;
    match standard_name(&iri) {
        Some(name) if name != written => Err(ambiguous("a standard term is written under another name")),
        _ => Ok(iri.into_owned()),
    }
}

/// Refuses an [`ENVELOPE_MEMBERS`] member, or a token status list, that is not where the wallet looks.
pub(super) fn check_envelope_name(path: &[Segment], iri: &str) -> Result<()> {
    let local = local_name(iri);
    let is_hidden = match path {
        [written] => ENVELOPE_MEMBERS.contains(&local) && *written != Segment::from(local),
        // An array around `status` would hide it as well.
        [first, inner @ ..] if local == "status_list" => *first == "status".into() && inner != [local.into()],
        _ => false,
    };
    if is_hidden { Err(ambiguous("a standard term is written under another name or path")) } else { Ok(()) }
}

/// Checks that an identifier means what it says.
pub(super) fn identifier<'a>(scope: &Scope, written: &'a str) -> Result<&'a str> {
    if !is_absolute(written) {
        return Err(unsigned_data("an identifier is not an absolute IRI"));
    }
    match scope.unprefixed(written) {
        Some(_) => Err(ambiguous("a context turns an identifier into another")),
        None => Ok(written),
    }
}

/// Whether it has a scheme, and nothing that could end an IRI in N-Quads.
pub(super) fn is_absolute(iri: &str) -> bool {
    let Some((scheme, rest)) = iri.split_once(':') else { return false };
    scheme.starts_with(|first: char| first.is_ascii_alphabetic())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.'))
        && !rest
            .bytes()
            .any(|byte| matches!(byte, 0..=b' ' | b'<' | b'>' | b'"' | b'{' | b'}' | b'|' | b'^' | b'`' | b'\\'))
}

/// JSON that reads differently from the statements that it expands to.
pub(crate) fn ambiguous(what: &str) -> Error {
    Error::verification(ErrorCode::AmbiguousJsonLd, format!("{what}, so the JSON may not say what was signed"))
}
