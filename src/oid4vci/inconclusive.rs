//! Telling a credential that is invalid from one whose verification is inconclusive. The second has cost a code, and is
//! kept.

use crate::error::{Error, ErrorCode, ErrorKind, Remedy};

/// The failed checks that show a credential to be false, another's, of another kind or ended.
const CONCLUSIVE: [ErrorCode; 15] = [
    ErrorCode::AlgorithmMismatch,
    ErrorCode::AmbiguousJsonLd,
    ErrorCode::BadSignature,
    ErrorCode::CredentialNotBound,
    ErrorCode::DidDeactivated,
    ErrorCode::DigestMismatch,
    ErrorCode::DoctypeMismatch,
    ErrorCode::Expired,
    ErrorCode::ForeignKey,
    ErrorCode::FormatMismatch,
    ErrorCode::IssuerMismatch,
    ErrorCode::TypeMismatch,
    ErrorCode::UnreferencedDisclosure,
    ErrorCode::Unsigned,
    ErrorCode::UnsignedData,
];
/// The failed checks that rest on a document of the issuer's, which it can correct.
const CORRECTABLE_BY_ISSUER: [ErrorCode; 3] =
    [ErrorCode::IntegrityMismatch, ErrorCode::KeyNotAuthorised, ErrorCode::InvalidDidLog];

/// The error as one to try again after, with what would help, unless it is final.
pub(super) fn retryable_if_inconclusive(error: Error) -> Error {
    match advice(&error) {
        Some(advice) => error.advising(&format!("the credential is kept, unverified: {advice}")).retryable(),
        None => error,
    }
}

pub(super) fn is_inconclusive(error: &Error) -> bool {
    advice(error).is_some()
}

fn advice(error: &Error) -> Option<&'static str> {
    Some(match (error.remedy(), error.kind()) {
        (Some(Remedy::IssuerKey), _) => {
            "resume once its issuer publishes the key, or with its document in --did-document"
        }
        (Some(Remedy::Anchor), _) => "add its issuer's anchor with `trust add --for issuer`, and resume",
        (Some(Remedy::Context), _) => "resume once the right context can be fetched, or with --context",
        (Some(Remedy::Leniency), _) => "resume without --strict",
        _ if error.is_any(&CORRECTABLE_BY_ISSUER) => "resume once the issuer has corrected that document",
        _ if error.is(ErrorCode::BadCertificateSignature) => {
            "add the authority that did sign its certificate with `trust add --for issuer`, and resume"
        }
        _ if error.is(ErrorCode::CertificateNotYetValid) => "resume once the certificate is valid",
        (None, ErrorKind::Verification) if error.is_any(&CONCLUSIVE) => return None,
        (None, ErrorKind::Network | ErrorKind::Peer) => "resume once that host answers",
        (None | Some(Remedy::LaterRelease), _) => "a later release may verify it, and `export` gives it as it came",
    })
}
