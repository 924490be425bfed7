//! The document signer's certificate, and whether an IACA anchor vouches for it (ISO 18013-5 §9.3).

use serde_json::Value;

use super::mso::Mso;
use super::note;
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::Certificate;
use crate::error::{Error, ErrorCode, Result};
use crate::trust::{Trust, VerifiedSigner, x509};

const MDL_DOCTYPE: &str = "org.iso.18013.5.1.mDL";
const MDL_SIGNER_USAGE: &str = "1.0.18013.5.1.2";

pub(super) fn leaf(chain: &[Certificate]) -> Result<&Certificate> {
    chain
        .first()
        .ok_or_else(|| Error::verification(ErrorCode::UnknownKey, "the mdoc has no `x5chain` to find the key by"))
}

/// A certificate that could not have signed the mdoc is an error. One that an anchor certified for
/// something else (another country, no driving licences) leaves the issuer untrusted.
pub(super) fn evaluate(cx: &Context, chain: &[Certificate], mso: &Mso, claims: &Value) -> Result<VerifiedSigner> {
    let leaf = leaf(chain)?;
    // ISO 18013-5 §9.3.1: `signed` is within the validity of the certificate.
    let is_signed_in_time = leaf.not_before <= mso.signed.plus(SKEW) && mso.signed <= leaf.not_after;
    if !is_signed_in_time {
        let message = format!("the mdoc was signed at {}, when its certificate was not valid", mso.signed);
        return Err(Error::verification(ErrorCode::SignedOutsideCertificate, message).with_spec("ISO 18013-5 §9.3.1"));
    }
    let certified = x509::evaluate_issuer(cx, chain, cx.now().min(leaf.not_after))?;
    let mut anchors = cx.anchors.iter().map(|anchor| &anchor.certificate);
    let anchor = certified.anchors.first().and_then(|reached| anchors.find(|anchor| anchor.fingerprint() == *reached));
    let is_foreign = |country: Option<&str>| {
        country.zip(leaf.subject_country.as_deref()).is_some_and(|(theirs, own)| !theirs.eq_ignore_ascii_case(own))
    };
    let is_mdl = mso.doctype == MDL_DOCTYPE;
    let mut trust = certified.trust.clone();
    let mut distrust = |code, reason: &str, spec| {
        trust = Trust::untrusted(reason);
        note(cx, code, &format!("the issuer is not trusted: {reason}"), spec)
    };
    // Whoever has the key can write any `signed` date, so an expired certificate proves no origin.
    if cx.now() > leaf.not_after {
        distrust("mdoc_signer_expired", "its certificate has expired", "ISO 18013-5 §9.3.3")?;
    }
    let anchor_country = anchor.and_then(|anchor| anchor.subject_country.as_deref());
    if is_foreign(anchor_country) {
        distrust("mdoc_signer_country", "its certificate is of another country than the anchor", "ISO 18013-5 §9.3.3")?;
    }
    let issuing_country = claims.pointer("/org.iso.18013.5.1/issuing_country").and_then(Value::as_str);
    if is_mdl && is_foreign(issuing_country) {
        distrust(
            "mdoc_issuing_country",
            "its certificate is of another country than `issuing_country`",
            "ISO 18013-5 §7.2.1",
        )?;
    }
    let may_sign_mdl = leaf.extended_key_usages.iter().any(|usage| usage == MDL_SIGNER_USAGE);
    if is_mdl && !may_sign_mdl {
        distrust("mdoc_signer_usage", "its certificate is not for signing driving licences", "ISO 18013-5 §B.1.4")?;
    }
    Ok(VerifiedSigner {
        trust,
        is_resolved: false,
        is_from_x5u: false,
        certified: Some((chain.to_vec(), certified)),
        certified_subject: None,
    })
}
