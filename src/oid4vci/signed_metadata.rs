//! Signed issuer metadata (OpenID4VCI 1.0 §12.2.3), and the drafts' `signed_metadata` member.

use super::configuration::Configuration;
use super::version::{Rules, Section};
use super::{IssuanceVersion, text};
use crate::context::Context;
use crate::crypto::Anchor;
use crate::crypto::jws::Jwt;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::{Findings, Severity};
use crate::trust::{Trust, VerifiedSigner, verify_issuer_jwt};

const SIGNED_TYPE: &str = "openidvci-issuer-metadata+jwt";

/// OpenID4VCI 1.0 §12.2.3: signed metadata has a `typ` of its own.
pub(super) fn check_typ(rules: Rules, jwt: &Jwt) -> Result<()> {
    if jwt.is_typed(SIGNED_TYPE) {
        return Ok(());
    }
    Err(rules.invalid(ErrorCode::InvalidSignedMetadata, "/typ", format!("its `typ` is not `{SIGNED_TYPE}`")))
}

/// The subject of the certificate that signed the metadata, if an anchor vouches for it.
/// Metadata that is forged, expired or about another issuer is an error, whoever signed it.
pub(super) async fn trusted_signer(cx: &Context, rules: Rules, jwt: &Jwt, identifier: &str) -> Result<Option<String>> {
    let refuse = |error: Error| rules.violation(error.about("the signed metadata"));
    // The signer may be a third party, so its certificate need not name the issuer.
    let name = (!jwt.header.contains_key("x5c")).then(|| jwt.claim_text("iss").unwrap_or(identifier));
    let outcome = match verify_issuer_jwt(cx, jwt, name).await {
        Ok(signed) => match &signed.trust {
            Trust::Trusted { .. } if !anchor_covers_offered_types(cx, &signed, &jwt.claims) => {
                Err("its anchor is not for every type that the metadata offers".to_owned())
            }
            Trust::Trusted { .. } => Ok(signed.leaf().map(|leaf| leaf.subject.clone())),
            Trust::Untrusted { reason } => Err(reason.clone()),
        },
        Err(error) if error.is_any(&[ErrorCode::BadSignature, ErrorCode::Unsigned, ErrorCode::AlgorithmMismatch]) => {
            return Err(refuse(error));
        }
        Err(error) => Err(error.to_string()),
    };
    // OpenID4VCI 1.0 §12.2.3: `sub` is the credential issuer identifier, and `iat` is required.
    if jwt.claim_text("sub") != Some(identifier) {
        return Err(refuse(
            Error::verification(ErrorCode::SubjectMismatch, "its `sub` is not the issuer").with_pointer("/sub"),
        ));
    }
    jwt.check_validity(cx.now()).map_err(refuse)?;
    if jwt.time("iat").map_err(refuse)?.is_none() {
        rules.note(cx, Severity::Must, "signed_metadata_without_iat", "/iat", "the signed metadata has no `iat`")?;
    }
    outcome.or_else(|reason| {
        let message = format!("the signed metadata is not used, as its signer is not trusted: {reason}");
        rules.note(cx, Severity::Info, "signed_metadata_untrusted", "", message)?;
        Ok(None)
    })
}

/// An anchor that is limited to types vouches for no metadata that offers others.
fn anchor_covers_offered_types(cx: &Context, signed: &VerifiedSigner, document: &Object) -> bool {
    let reached = signed.certified.iter().flat_map(|(_, certified)| &certified.anchors);
    let anchors: Vec<&Anchor> =
        reached.filter_map(|reached| cx.anchors.iter().find(|it| it.certificate.fingerprint() == *reached)).collect();
    let is_listed = |name: &String| name == "VerifiableCredential" || anchors.iter().any(|it| it.types.contains(name));
    let quiet = Context { findings: Findings::default(), ..cx.clone() };
    let is_covered = |id: &String| {
        let configuration = Configuration::read(&quiet, IssuanceVersion::V1, document, id);
        configuration.is_ok_and(|it| !it.types.is_empty() && it.types.iter().all(is_listed))
    };
    // Signed values without configurations would stand beside plain ones of any type.
    let has_configurations = Configuration::ids(document).next().is_some();
    anchors.iter().any(|anchor| anchor.types.is_empty())
        || (has_configurations && Configuration::ids(document).all(is_covered))
}

/// Puts the values of the drafts' `signed_metadata` over the plain ones, if its signer is trusted. Gives that signer
/// if the document as a whole then counts as signed.
pub(super) async fn merge_signed_metadata(
    cx: &Context,
    version: IssuanceVersion,
    identifier: &str,
    document: &mut Object,
) -> Result<Option<String>> {
    let Some(compact) = text(document, "signed_metadata") else { return Ok(None) };
    let rules = version.rules(Section::SignedMetadata);
    let jwt = match decode_embedded(compact) {
        Ok(jwt) => jwt,
        Err(error) => {
            rules.note(cx, Severity::Must, "invalid_signed_metadata", "/signed_metadata", error.to_string())?;
            return Ok(None);
        }
    };
    let Some(subject) = trusted_signer(cx, rules, &jwt, identifier).await? else { return Ok(None) };
    let counts_as_signed = covers_essential_members(cx, rules, &jwt.claims, document)?;
    document.extend(jwt.claims);
    Ok(counts_as_signed.then_some(subject))
}

/// The drafts' `signed_metadata`. They give it no `typ`, so its claims must show that it is no other kind of JWT
/// (RFC 8725 §3.12).
fn decode_embedded(compact: &str) -> Result<Jwt> {
    let jwt = Jwt::decode(compact, "`signed_metadata`")?;
    let is_typed = !jwt.header.contains_key("typ") || jwt.is_typed("jwt") || jwt.is_typed(SIGNED_TYPE);
    let is_credential =
        ["vc", "vp", "vct", "_sd", "credentialSubject"].iter().any(|name| jwt.claims.contains_key(*name));
    if !is_typed || is_credential {
        return Err(Error::invalid(ErrorCode::InvalidSignedMetadata, "`signed_metadata` is another kind of JWT"));
    }
    Ok(jwt)
}

/// Whether the signed values say who the issuer is, where it is, and what it offers. Only then is the metadata signed.
fn covers_essential_members(cx: &Context, rules: Rules, signed: &Object, document: &Object) -> Result<bool> {
    let members = [
        "credential_issuer",
        "authorization_servers",
        "authorization_server",
        "credential_configurations_supported",
        "display",
    ];
    let matters = |name: &&String| name.ends_with("_endpoint") || members.contains(&name.as_str());
    let Some(name) = document.keys().filter(matters).find(|name| !signed.contains_key(*name)) else { return Ok(true) };
    let message = format!("the metadata does not count as signed, since `signed_metadata` leaves out {}", quoted(name));
    rules.note(cx, Severity::Info, "signed_metadata_partial", "/signed_metadata", message)?;
    Ok(false)
}
