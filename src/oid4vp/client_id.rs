//! Client identifiers and their prefixes (OpenID4VP 1.0 §5.9), in the forms of every draft.

use super::parameters::Parameters;
use super::{VerifierOptions, note};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::Severity;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Prefix {
    Registered,
    RedirectUri,
    Did,
    SanDns,
    SanUri,
    Hash,
    Attestation,
    /// Made by the wallet for an unsigned request over the Digital Credentials API.
    Origin,
}

/// The prefixes that a request may use, under their 1.0 names.
pub(super) const PREFIXES: [(&str, Prefix); 6] = [
    ("redirect_uri", Prefix::RedirectUri),
    ("decentralized_identifier", Prefix::Did),
    ("x509_san_dns", Prefix::SanDns),
    ("x509_san_uri", Prefix::SanUri),
    ("x509_hash", Prefix::Hash),
    ("verifier_attestation", Prefix::Attestation),
];

pub(super) struct ClientId {
    pub(super) prefix: Prefix,
    /// Without the prefix.
    pub(super) name: String,
    /// Exactly as the request has it, which is what a presentation is bound to.
    pub(super) sent: String,
}

impl ClientId {
    pub(super) fn read(cx: &Context, parameters: &Parameters, signed: bool, options: &VerifierOptions) -> Result<Self> {
        let sent = parameters.required("client_id")?;
        // Drafts 18 to 21 give the prefix in a parameter of its own.
        let stated_scheme = parameters.text("client_id_scheme")?.map(scheme).transpose()?;
        let (prefix, name) = match (stated_scheme, split_prefix(sent)?) {
            // Otherwise one verifier could have a presentation bound to the identifier of another.
            (Some(scheme), Some((prefix, _))) if scheme != prefix => {
                let error =
                    Error::verification(ErrorCode::ClientIdMismatch, "`client_id_scheme` contradicts `client_id`");
                return Err(error.with_pointer("/client_id_scheme"));
            }
            (_, Some(prefixed)) => prefixed,
            (Some(scheme), None) => (scheme, sent),
            (None, None) => (unprefixed(cx, sent, signed, options)?, sent),
        };
        if name.is_empty() || (prefix == Prefix::Did && !name.starts_with("did:")) {
            return Err(super::parameters::invalid("client_id", "is not of the kind that its prefix names"));
        }
        Ok(Self { prefix, name: name.to_owned(), sent: sent.to_owned() })
    }

    /// OpenID4VP 1.0 §5.9.3: in a `redirect_uri:` client ID, the rest is the default response or redirect URI.
    pub(super) fn default_response_uri(&self) -> Option<&str> {
        (self.prefix == Prefix::RedirectUri).then_some(self.name.as_str())
    }

    pub(super) fn of_origin(origin: &str) -> Self {
        Self { prefix: Prefix::Origin, name: origin.to_owned(), sent: String::new() }
    }

    /// The OpenID4VP 1.0 form.
    pub(super) fn full(&self) -> String {
        match PREFIXES.iter().find(|(_, prefix)| *prefix == self.prefix) {
            Some((word, _)) => format!("{word}:{}", self.name),
            None if self.prefix == Prefix::Origin => format!("origin:{}", self.name),
            None => self.name.clone(),
        }
    }
}

fn prefix_named(word: &str) -> Option<Prefix> {
    PREFIXES.iter().find(|(known, _)| *known == word).map(|(_, prefix)| *prefix)
}

/// OpenID4VP 1.0 §5.9.1: the prefix is what stands before the first colon. None if that is no known prefix.
fn split_prefix(sent: &str) -> Result<Option<(Prefix, &str)>> {
    match sent.split_once(':') {
        // The drafts write a DID with no further prefix.
        Some(("did", _)) => Ok(Some((Prefix::Did, sent))),
        // OpenID4VP 1.0 §5.9.3: `origin` is reserved, and must not be accepted in a request.
        Some((word @ ("origin" | "web-origin"), _)) => {
            let error =
                Error::invalid(ErrorCode::ReservedClientId, format!("a request may not claim the prefix `{word}`"));
            Err(error.with_pointer("/client_id").with_spec("OpenID4VP 1.0 §5.9.3"))
        }
        Some((word, name)) => Ok(prefix_named(word).map(|prefix| (prefix, name))),
        None => Ok(None),
    }
}

fn scheme(word: &str) -> Result<Prefix> {
    match word {
        "pre-registered" => Ok(Prefix::Registered),
        "did" => Ok(Prefix::Did),
        _ => prefix_named(word).ok_or_else(|| unsupported(word).with_pointer("/client_id_scheme")),
    }
}

/// OpenID4VP 1.0 §5.9.2: without a colon, the client is pre-registered. With an unknown prefix it may be, or the
/// request may be refused.
fn unprefixed(cx: &Context, sent: &str, signed: bool, options: &VerifierOptions) -> Result<Prefix> {
    match sent.split_once(':').filter(|_| options.registration(sent).is_none()) {
        None => Ok(Prefix::Registered),
        Some(("https" | "http", _)) if !signed => {
            let message = "`client_id` is an unregistered URL with no prefix; it was taken as `redirect_uri`";
            note(cx, Severity::Should, "client_id_without_prefix", "client_id", message, "OpenID4VP 1.0 §5.9.2")?;
            Ok(Prefix::RedirectUri)
        }
        Some((word, _)) => Err(unsupported(word).with_pointer("/client_id")),
    }
}

fn unsupported(word: &str) -> Error {
    let federation = matches!(word, "https" | "entity_id" | "openid_federation");
    let hint = if federation { " (OpenID Federation)" } else { "" };
    let message = format!("the client identifier prefix {}{hint} is not supported", quoted(word));
    Error::unsupported(ErrorCode::UnsupportedClientIdPrefix, message)
}
