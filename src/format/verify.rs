//! Verifying a credential of any format.

mod presentation;

pub(super) use self::presentation::is_bare_presentation;
pub(crate) use self::presentation::{examine_presentation, is_presentation};
use super::{Check, Checks, Credential, Format, Outcome, enveloped, jwt_vc, ldp_vc, mdoc, sd_jwt, vc_cose};
use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};

/// The most bytes in one credential or presentation.
pub(crate) const MAX_CREDENTIAL_BYTES: usize = 16 << 20;

/// A credential whose issuer's signature and structure have been checked. Only these are stored.
#[derive(Debug, Clone)]
pub(crate) struct Verified(Credential);

impl Verified {
    /// For one that is bound to a key which the wallet made for it.
    pub(crate) fn delivered_by(mut self, credential_issuer: &str) -> Result<Self> {
        ldp_vc::use_delivered_form(&mut self.0, credential_issuer)?;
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
    let raw = &*enveloped::without_envelope(cx, raw)?;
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
pub(crate) async fn redecode(cx: &Context, credential: &mut Credential, delivered_by: Option<&str>) -> Result<()> {
    let decoded = decode(cx, &credential.raw)?;
    credential.decoy_only = decoded.decoy_only;
    credential.has_weak_salts = decoded.has_weak_salts;
    credential.status = decoded.status;
    credential.binding = credential.binding.take().or(decoded.binding);
    match credential.format {
        Format::LdpVc => ldp_vc::redecode(cx, credential).await?,
        Format::JwtVcJson => ldp_vc::add_known_type_iris(cx, credential),
        _ => {}
    }
    delivered_by.map_or(Ok(()), |issuer| ldp_vc::use_delivered_form(credential, issuer))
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
    let examination = Box::pin(examine_verbatim(cx, raw)).await;
    match unpadded_if_signature_fails(raw, &examination) {
        Some(unpadded) => Box::pin(examine_verbatim(cx, &unpadded)).await,
        None => examination,
    }
}

/// Padding may be the signer's, or have been added on the way.
fn unpadded_if_signature_fails(raw: &str, examination: &Examination) -> Option<String> {
    let is_unsigned = |error: Error| {
        error.is_any(&[ErrorCode::BadSignature, ErrorCode::UnreferencedDisclosure, ErrorCode::SdHashMismatch])
    };
    (is_padded(raw) && examination.verdict().is_err_and(is_unsigned)).then(|| raw.replace('=', ""))
}

fn is_padded(raw: &str) -> bool {
    raw.starts_with("ey") && raw.contains('=')
}

async fn examine_verbatim(cx: &Context, raw: &str) -> Examination {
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

fn check_size(raw: &str) -> Result<()> {
    if raw.len() > MAX_CREDENTIAL_BYTES {
        return Err(Error::limit(
            ErrorCode::CredentialTooLarge,
            format!("it is larger than {MAX_CREDENTIAL_BYTES} bytes"),
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests;
