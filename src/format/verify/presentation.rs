//! Verifying a presentation: its holder's proof, and each credential in it.

use super::{
    Examination, MAX_CREDENTIAL_BYTES, check_size, detect_format, examine, note_padding, unpadded_if_signature_fails,
};
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Findings;
use crate::format::{
    Binding, Challenge, Check, Checks, Credential, Format, Outcome, PresentationContents, data_model, enveloped,
    jwt_vc, ldp_vc, mdoc, sd_jwt,
};
use crate::trust::did::controller_of;

/// The most credentials in one presentation.
pub(super) const MAX_PRESENTED: usize = 100;

pub(crate) fn is_presentation(cx: &Context, raw: &str) -> bool {
    // It is not decoded here only to be refused for its size next.
    if raw.len() > MAX_CREDENTIAL_BYTES {
        return false;
    }
    let quiet = Context { findings: Findings::default(), ..cx.clone() };
    enveloped::without_envelope(&quiet, raw).is_ok_and(|raw| is_bare_presentation(&raw))
}

/// For what is in no envelope.
pub(in crate::format) fn is_bare_presentation(raw: &str) -> bool {
    match detect_format(raw) {
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::is_presentation(raw),
        Format::MsoMdoc => mdoc::is_presentation(raw),
        Format::JwtVcJson | Format::VcCose => jwt_vc::is_presentation(raw),
        Format::LdpVc => ldp_vc::is_presentation(raw),
    }
}

/// Checks a presentation's holder proof, against `expected` if given, and each credential in it.
pub(crate) async fn examine_presentation(cx: &Context, raw: &str, expected: Option<&Challenge>) -> Examination {
    let examination = Box::pin(examine_presentation_verbatim(cx, raw, expected)).await;
    match unpadded_if_signature_fails(raw, &examination) {
        Some(unpadded) => Box::pin(examine_presentation_verbatim(cx, &unpadded, expected)).await,
        None => examination,
    }
}

async fn examine_presentation_verbatim(cx: &Context, raw: &str, expected: Option<&Challenge>) -> Examination {
    let mut all = Examination::default();
    let checks = &mut all.checks;
    let contents = read_presentation(cx, raw, expected, checks).await;
    let contents = contents.and_then(check_credential_count);
    let Some(contents) = checks.record("presentation", "well formed", contents) else { return all };
    let is_signed = checks.outcome("holder_proof") != Some(Outcome::Skipped);
    // Only a signature can authorise a transaction.
    let needs_signature = expected.is_some_and(|expected| !expected.transaction_data.is_empty());
    if is_signed || needs_signature || contents.credentials.is_empty() {
        all.required.push("holder_proof".to_owned());
    }

    for (index, raw) in contents.credentials.iter().enumerate() {
        let mut one = examine(cx, raw).await;
        // An SD-JWT or mdoc presentation proves possession against the credential's own key.
        if let Some(bound) = one.credentials.first().filter(|held| contents.is_w3c && held.binding.is_some()) {
            match &contents.holder {
                None if is_signed => one.checks.skip("holder_binding", "the presentation has no verified holder"),
                holder => {
                    let detail = "its subject signed the presentation";
                    one.checks.record("holder_binding", detail, check_holder(bound, holder.as_ref()));
                }
            }
            one.required.push("holder_binding".to_owned());
        }
        let prefixed = |name: &str| format!("credential[{index}].{name}");
        all.required.extend(one.required.iter().map(|name| prefixed(name)));
        all.checks.0.extend(one.checks.0.into_iter().map(|check| Check { name: prefixed(&check.name), ..check }));
        all.credentials.extend(one.credentials);
    }
    all
}

fn check_credential_count(contents: PresentationContents) -> Result<PresentationContents> {
    if contents.credentials.len() > MAX_PRESENTED {
        let message = format!("a presentation holds at most {MAX_PRESENTED} credentials");
        return Err(Error::limit(ErrorCode::TooManyCredentials, message));
    }
    Ok(contents)
}

async fn read_presentation(
    cx: &Context,
    raw: &str,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    check_size(raw)?;
    let raw = &*enveloped::without_envelope(cx, raw)?;
    note_padding(cx, raw)?;
    match detect_format(raw) {
        Format::DcSdJwt | Format::VcSdJwt => Box::pin(sd_jwt::read_presentation(cx, raw, expected, checks)).await,
        Format::MsoMdoc => Box::pin(mdoc::read_presentation(cx, raw, expected, checks)).await,
        Format::JwtVcJson | Format::VcCose => Box::pin(jwt_vc::read_presentation(cx, raw, expected, checks)).await,
        Format::LdpVc => Box::pin(ldp_vc::read_presentation(cx, raw, expected, checks)).await,
    }
}

/// Whether the signer of a W3C presentation is one that a bound credential in it allows.
fn check_holder(credential: &Credential, holder: Option<&(String, PublicKey)>) -> Result<()> {
    let Some((did, key)) = holder else {
        let message = "the credential is bound to its subject, and the presentation is not signed";
        return Err(Error::verification(ErrorCode::MissingHolderProof, message));
    };
    let is_theirs = |binding: &Binding| match &binding.key {
        Some(bound) => bound == key,
        None => binding.id.as_deref().map(controller_of) == Some(did),
    };
    let is_held = if credential.is_w3c() {
        data_model::bindings(&credential.claims)?.any(|binding| is_theirs(&binding))
    } else {
        credential.binding.as_ref().is_some_and(is_theirs)
    };
    if !is_held {
        return Err(Error::verification(
            ErrorCode::ForeignKey,
            "the credential's subject did not sign the presentation",
        ));
    }
    Ok(())
}
