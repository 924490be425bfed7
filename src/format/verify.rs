//! Verifying a credential or a presentation of any format.

use super::{
    Binding, Challenge, Check, Checks, Credential, Format, Opened, Outcome, data_model, enveloped, jwt_vc, ldp_vc,
    mdoc, sd_jwt, vc_cose,
};
use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Findings, Severity};
use crate::trust::did::controller_of;

/// The most bytes in one credential or presentation.
pub(crate) const MAX_CREDENTIAL_BYTES: usize = 16 << 20;
/// The most credentials in one presentation.
const MAX_PRESENTED: usize = 100;

/// A credential whose issuer's signature and structure have been checked. Only these are stored.
#[derive(Debug, Clone)]
pub(crate) struct Verified(Credential);

impl Verified {
    /// For one that is bound to a key which the wallet made for it.
    pub(crate) fn delivered_by(mut self, credential_issuer: &str) -> Result<Self> {
        ldp_vc::take_as_delivered(&mut self.0, credential_issuer)?;
        Ok(self)
    }

    #[cfg(test)]
    pub(crate) fn into_inner(self) -> Credential {
        self.0
    }
}

impl std::ops::Deref for Verified {
    type Target = Credential;

    fn deref(&self) -> &Credential {
        &self.0
    }
}

/// All that was learned about a credential or presentation, good or bad.
#[derive(Debug, Default)]
pub(crate) struct Examination {
    pub(crate) checks: Checks,
    /// Those that could be decoded, whether or not they passed.
    pub(crate) credentials: Vec<Credential>,
    /// The checks that must have passed, not merely not failed.
    required: Vec<String>,
}

impl Examination {
    pub(crate) fn verdict(&self) -> Result<()> {
        let required: Vec<&str> = self.required.iter().map(String::as_str).collect();
        self.checks.verdict(&required).blame(Party::Issuer, Step::Verification)
    }
}

/// The format that a credential or presentation looks like. Both SD-JWT types give `DcSdJwt`.
pub(crate) fn detect_format(raw: &str) -> Format {
    match raw {
        _ if sd_jwt::is_json(raw) => Format::DcSdJwt,
        _ if raw.starts_with('{') => Format::LdpVc,
        _ if raw.contains('~') => Format::DcSdJwt,
        _ if raw.contains('.') && sd_jwt::is_typed(raw) => Format::DcSdJwt,
        _ if raw.contains('.') => Format::JwtVcJson,
        _ if vc_cose::is_encoded(raw) => Format::VcCose,
        _ => Format::MsoMdoc,
    }
}

/// Reads a credential, and verifies nothing.
pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    check_size(raw)?;
    let raw = &*enveloped::opened(cx, raw)?;
    note_padding(cx, raw)?;
    let credential = match detect_format(raw) {
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::decode(cx, raw),
        Format::MsoMdoc => mdoc::decode(cx, raw),
        Format::JwtVcJson | Format::VcCose => jwt_vc::decode(cx, raw),
        Format::LdpVc => ldp_vc::decode(cx, raw),
    }?;
    credential.check_paths()?;
    Ok(credential)
}

/// Brings what is known of a credential that was verified before up to today's rules. It fetches nothing.
/// `delivered_by` is as for [`Verified::delivered_by`].
pub(crate) async fn read_again(cx: &Context, credential: &mut Credential, delivered_by: Option<&str>) -> Result<()> {
    let decoded = decode(cx, &credential.raw)?;
    credential.decoy_only = decoded.decoy_only;
    credential.has_weak_salts = decoded.has_weak_salts;
    match credential.format {
        Format::LdpVc => ldp_vc::read_again(cx, credential).await?,
        Format::JwtVcJson => ldp_vc::add_known_type_iris(cx, credential),
        _ => {}
    }
    delivered_by.map_or(Ok(()), |issuer| ldp_vc::take_as_delivered(credential, issuer))
}

/// Verifies a credential in order to keep it. One whose validity has yet to begin is kept too.
pub(crate) async fn verify(cx: &Context, raw: &str) -> Result<Verified> {
    let mut examination = examine(cx, raw).await;
    let is_not_yet_valid = |check: &Check| {
        check.name == "validity" && check.error.as_ref().is_some_and(|error| error.is(ErrorCode::NotYetValid))
    };
    if let Some(position) = examination.checks.0.iter().position(is_not_yet_valid) {
        let check = examination.checks.0.remove(position);
        if let Some(error) = check.error {
            cx.findings.note(Finding::from_error(Severity::Info, &error))?;
        }
    }
    examination.verdict()?;
    examination.credentials.pop().map(Verified).ok_or_else(|| Error::internal("a verdict without a credential"))
}

/// Runs every check on a credential but its status, which [`status`](super::status) looks up.
pub(crate) async fn examine(cx: &Context, raw: &str) -> Examination {
    let examination = Box::pin(examine_as_it_is(cx, raw)).await;
    match unpadded_if_unsigned(raw, &examination) {
        Some(unpadded) => Box::pin(examine_as_it_is(cx, &unpadded)).await,
        None => examination,
    }
}

/// Padding may be the signer's, or have been added on the way.
fn unpadded_if_unsigned(raw: &str, examination: &Examination) -> Option<String> {
    let is_unsigned = |error: Error| {
        error.is_any(&[ErrorCode::BadSignature, ErrorCode::UnreferencedDisclosure, ErrorCode::SdHashMismatch])
    };
    (is_padded(raw) && examination.verdict().is_err_and(is_unsigned)).then(|| raw.replace('=', ""))
}

fn is_padded(raw: &str) -> bool {
    raw.starts_with("ey") && raw.contains('=')
}

async fn examine_as_it_is(cx: &Context, raw: &str) -> Examination {
    let mut examination = Examination { required: vec!["signature".to_owned()], ..Examination::default() };
    let checks = &mut examination.checks;
    let decoded = decode(cx, raw);
    let detail = decoded.as_ref().map(|credential| credential.format.name()).unwrap_or_default();
    let Some(mut credential) = checks.record("format", detail, decoded) else { return examination };
    match credential.format {
        Format::DcSdJwt | Format::VcSdJwt => Box::pin(sd_jwt::check(cx, &mut credential, checks)).await,
        Format::MsoMdoc => Box::pin(mdoc::check(cx, &mut credential, checks)).await,
        Format::JwtVcJson | Format::VcCose => Box::pin(jwt_vc::check(cx, &mut credential, checks)).await,
        Format::LdpVc => Box::pin(ldp_vc::check(cx, &mut credential, checks)).await,
    }
    if credential.is_w3c() && credential.format != Format::LdpVc && checks.outcome("signature") == Some(Outcome::Passed)
    {
        Box::pin(ldp_vc::add_type_iris(cx, &mut credential)).await;
    }
    let detail = credential.valid_until.map_or("it does not expire".to_owned(), |end| format!("until {end}"));
    checks.record("validity", detail, check_validity(cx, &credential));
    examination.credentials.push(credential);
    examination
}

/// Checks a presentation's holder proof, against `expected` if given, and each credential in it.
pub(crate) async fn examine_presentation(cx: &Context, raw: &str, expected: Option<&Challenge>) -> Examination {
    let examination = Box::pin(examine_presentation_as_it_is(cx, raw, expected)).await;
    match unpadded_if_unsigned(raw, &examination) {
        Some(unpadded) => Box::pin(examine_presentation_as_it_is(cx, &unpadded, expected)).await,
        None => examination,
    }
}

async fn examine_presentation_as_it_is(cx: &Context, raw: &str, expected: Option<&Challenge>) -> Examination {
    let mut all = Examination::default();
    let checks = &mut all.checks;
    let opened = open(cx, raw, expected, checks).await;
    let opened = opened.and_then(check_credential_count);
    let Some(opened) = checks.record("presentation", "well formed", opened) else { return all };
    let is_signed = checks.outcome("holder_proof") != Some(Outcome::Skipped);
    // Only a signature can authorise a transaction.
    let needs_signature = expected.is_some_and(|expected| !expected.transaction_data.is_empty());
    if is_signed || needs_signature || opened.credentials.is_empty() {
        all.required.push("holder_proof".to_owned());
    }

    for (index, raw) in opened.credentials.iter().enumerate() {
        let mut one = examine(cx, raw).await;
        // An SD-JWT or mdoc presentation proves possession against the credential's own key.
        if let Some(bound) = one.credentials.first().filter(|held| opened.is_w3c && held.binding.is_some()) {
            match &opened.holder {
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

fn check_credential_count(opened: Opened) -> Result<Opened> {
    if opened.credentials.len() > MAX_PRESENTED {
        let message = format!("a presentation holds at most {MAX_PRESENTED} credentials");
        return Err(Error::limit(ErrorCode::TooManyCredentials, message));
    }
    Ok(opened)
}

async fn open(cx: &Context, raw: &str, expected: Option<&Challenge>, checks: &mut Checks) -> Result<Opened> {
    check_size(raw)?;
    let raw = &*enveloped::opened(cx, raw)?;
    note_padding(cx, raw)?;
    match detect_format(raw) {
        Format::DcSdJwt | Format::VcSdJwt => Box::pin(sd_jwt::open(cx, raw, expected, checks)).await,
        Format::MsoMdoc => Box::pin(mdoc::open(cx, raw, expected, checks)).await,
        Format::JwtVcJson | Format::VcCose => Box::pin(jwt_vc::open(cx, raw, expected, checks)).await,
        Format::LdpVc => Box::pin(ldp_vc::open(cx, raw, expected, checks)).await,
    }
}

/// RFC 7515 §2 has base64url without padding.
fn note_padding(cx: &Context, raw: &str) -> Result<()> {
    if !is_padded(raw) {
        return Ok(());
    }
    let message = "a part of the token is padded with `=`";
    let finding = Finding::new(Severity::Must, "base64_padding", Party::Issuer, Step::Verification, message);
    cx.findings.note(finding.with_spec("RFC 7515 §2"))
}

/// Whether the credential is within its validity period now.
pub(crate) fn check_validity(cx: &Context, credential: &Credential) -> Result<()> {
    check_period(cx, "credential", credential.valid_from, credential.valid_until)
}

pub(super) fn check_period(cx: &Context, what: &str, start: Option<Timestamp>, end: Option<Timestamp>) -> Result<()> {
    match (start, end) {
        (_, Some(end)) if end < cx.now() => {
            Err(Error::verification(ErrorCode::Expired, format!("the {what} expired at {end}")))
        }
        (Some(start), _) if start > cx.now().plus(SKEW) => {
            Err(Error::verification(ErrorCode::NotYetValid, format!("the {what} is not valid before {start}")))
        }
        _ => Ok(()),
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

fn check_size(raw: &str) -> Result<()> {
    if raw.len() > MAX_CREDENTIAL_BYTES {
        return Err(Error::limit(
            ErrorCode::CredentialTooLarge,
            format!("it is larger than {MAX_CREDENTIAL_BYTES} bytes"),
        ));
    }
    Ok(())
}

pub(crate) fn is_presentation(cx: &Context, raw: &str) -> bool {
    // It is not decoded here only to be refused for its size next.
    if raw.len() > MAX_CREDENTIAL_BYTES {
        return false;
    }
    let quiet = Context { findings: Findings::default(), ..cx.clone() };
    enveloped::opened(&quiet, raw).is_ok_and(|raw| is_bare_presentation(&raw))
}

/// For what is in no envelope.
pub(super) fn is_bare_presentation(raw: &str) -> bool {
    match detect_format(raw) {
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::is_presentation(raw),
        Format::MsoMdoc => mdoc::is_presentation(raw),
        Format::JwtVcJson | Format::VcCose => jwt_vc::is_presentation(raw),
        Format::LdpVc => ldp_vc::is_presentation(raw),
    }
}

#[cfg(test)]
mod tests;
