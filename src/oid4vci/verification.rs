//! Verifying what the issuer sent: genuine, of the kind that was asked for, and bound to our keys.

use super::configuration::Configuration;
use super::inconclusive::is_inconclusive;
use super::metadata::Issuer;
use super::version::Section;
use crate::context::Context;
use crate::crypto::{KeyHandle, PublicKey};
use crate::encoding::b64url;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::{Findings, Severity};
use crate::format::{self, Binding, Credential, Format, Verified};
use crate::trust::did::embedded_key;

const FOREIGN_KEY_MESSAGE: &str = "the credential is bound to a key that is not this wallet's";

pub(super) type Copies = Vec<(Verified, Option<KeyHandle>)>;

/// One bad copy refuses them all (OpenID4VCI 1.0 §11.1).
pub(super) async fn verify_copies(
    cx: &Context,
    issuer: &Issuer,
    configuration: &Configuration,
    received: &[String],
    keys: &[KeyHandle],
) -> Result<Copies> {
    let version = issuer.version;
    let format = configuration.format(version)?;
    let rules = version.rules(Section::Binding);
    let refuse = |code, message: &str| Err(rules.violation(Error::verification(code, message)));
    let response_rules = version.rules(Section::Response);
    let our_key = |binding: &Binding| keys.iter().find(|key| is_bound_to(binding, &key.public));
    let names_our_key = |credential: &Credential| credential.all_bindings().iter().any(|it| our_key(it).is_some());
    let has_foreign_binding = || {
        let quiet = Context { findings: Findings::default(), ..cx.clone() };
        let mut decoded = received.iter().filter_map(|raw| format::decode(&quiet, raw.trim()).ok());
        decoded.any(|credential| credential.binding.is_some() && !names_our_key(&credential))
    };
    let mut copies = Copies::new();
    for raw in received {
        let mut credential = match format::verify(cx, raw.trim()).await {
            // A false binding is final, also where the signature cannot be checked yet.
            Err(error) if is_inconclusive(&error) && has_foreign_binding() => {
                return refuse(ErrorCode::ForeignKey, FOREIGN_KEY_MESSAGE);
            }
            verified => verified?,
        };
        if credential.binding.as_ref().and_then(our_key).is_some() {
            credential = credential.delivered_by(&issuer.identifier)?;
        }
        check_format_and_type(&credential, configuration, format).map_err(|error| response_rules.violation(error))?;
        // OpenID4VCI 1.0 §8.1 and §12.2.4: the credential is bound to a key of the proofs, and must be bound if the
        // metadata lists binding methods.
        let key = match &credential.binding {
            Some(binding) => match our_key(binding) {
                Some(key) => Some(key.clone()),
                None if names_our_key(&credential) => {
                    let message = "the wallet is a subject of the credential, and not the first";
                    return Err(Error::unsupported(ErrorCode::UnsupportedBinding, message));
                }
                None => return refuse(ErrorCode::ForeignKey, FOREIGN_KEY_MESSAGE),
            },
            None if configuration.binding_methods.is_empty() => None,
            None => {
                return refuse(
                    ErrorCode::CredentialNotBound,
                    "the credential is bound to no key, against the metadata",
                );
            }
        };
        // The copies are listed as one credential, so what the first shows must hold for all.
        if copies.first().is_some_and(|(first, _)| !has_same_issuer_and_type(first, &credential)) {
            let error =
                Error::verification(ErrorCode::BatchMismatch, "the copies of the credential differ in issuer or type");
            return Err(response_rules.violation(error));
        }
        // OpenID4VCI 1.0 §3.3.2: the copies of a batch have one credential dataset.
        if let Some(path) = copies.first().and_then(|(first, _)| format::first_difference(first, &credential)) {
            let message = format!("the copies of the credential differ in the claim {}", quoted(&path.to_string()));
            response_rules.note(cx, Severity::Must, "copies_differ", "/credentials", message)?;
        }
        // OpenID4VCI 1.0 §8.3: each key binds at most one credential.
        let is_used = |key: &KeyHandle| copies.iter().flat_map(|(_, held)| held).any(|held| held.public == key.public);
        if key.as_ref().is_some_and(is_used) {
            let message = "two copies are bound to one key, which links them; only the first is kept";
            response_rules.note(cx, Severity::Must, "key_bound_twice", "/credentials", message)?;
        } else {
            copies.push((credential, key));
        }
    }
    if let Some((first, _)) = copies.first().filter(|(first, _)| !has_offered_type(first, configuration)) {
        let message =
            format!("the credential is a {}, and only also of the type on offer", quoted(&first.types.join(", ")));
        response_rules.note(cx, Severity::Info, "type_differs", "/credentials", message)?;
    }
    Ok(copies)
}

/// False if it has the offered type only by `aka_vcts` or `extends`. The offer's name and logo are then not its own.
pub(super) fn has_offered_type(credential: &Credential, configuration: &Configuration) -> bool {
    !configuration.types.iter().any(|wanted| credential.has_type_only_as_alias(wanted))
}

/// OpenID4VCI 1.0 §8.3: the credential is of the configuration that was asked for, in format and in type.
fn check_format_and_type(credential: &Credential, configuration: &Configuration, format: Format) -> Result<()> {
    if !credential.format.is_same_kind(format) {
        let message = format!("{format} was asked for, and {} came", credential.format);
        return Err(Error::verification(ErrorCode::FormatMismatch, message));
    }
    // Anyone can say that a type of their own is also another.
    let is_of = |wanted: &str| {
        credential.is_trusted_as(wanted) || (credential.has_type(wanted) && !credential.has_type_only_as_alias(wanted))
    };
    match configuration.types.iter().find(|wanted| !is_of(wanted)) {
        Some(wanted) => {
            let received_types = quoted(&credential.types.join(", "));
            Err(Error::verification(
                ErrorCode::TypeMismatch,
                format!("the type {} was asked for, and {received_types} came", quoted(wanted)),
            ))
        }
        None => Ok(()),
    }
}

fn has_same_issuer_and_type(one: &Credential, other: &Credential) -> bool {
    let is_of_one_issuer = one.has_same_issuer(other) || one.has_same_anchor(other);
    one.types == other.types && one.trust.is_trusted() == other.trust.is_trusted() && is_of_one_issuer
}

/// Whether the binding is to this key, by key material only: the key, a DID that embeds it, or its RFC 7638 thumbprint.
fn is_bound_to(binding: &Binding, ours: &PublicKey) -> bool {
    let id = binding.id.as_deref();
    match (&binding.key, id.and_then(embedded_key)) {
        (None, None) => id.is_some_and(|id| {
            id.strip_prefix("urn:ietf:params:oauth:jwk-thumbprint:sha-256:").unwrap_or(id) == b64url(ours.thumbprint())
        }),
        (key, key_in_did) => key.iter().chain(&key_in_did).all(|key| key == ours),
    }
}
