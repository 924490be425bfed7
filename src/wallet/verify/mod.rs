//! Checking a credential or a presentation, without a wallet.

pub(super) mod inspect;

use std::sync::Arc;

use serde::Serialize;

use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::Anchor;
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::finding::Finding;
use crate::format::status::{self, Status};
use crate::format::{self, Challenge, Check, Checks, Credential, jwt_vc};
use crate::input::{self, InputKind};
use crate::trust::Trust;
use crate::wallet::Config;

/// What to hold a credential or presentation to, beyond its own specification.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct VerifyOptions {
    /// Judge validity as of this time instead of now.
    pub at: Option<Timestamp>,
    /// A stricter profile.
    pub profile: Option<Profile>,
    /// Files of issuer anchors. When there are any, an issuer under none of them fails.
    pub anchors: Vec<Vec<u8>>,
    /// For a presentation: the audience and the nonce that it must be bound to.
    pub(crate) challenge: Option<(String, String)>,
}

impl VerifyOptions {
    /// Takes the input for a presentation, which must be bound to this audience and nonce.
    #[must_use]
    pub fn bound_to(self, audience: impl Into<String>, nonce: impl Into<String>) -> Self {
        Self { challenge: Some((audience.into(), nonce.into())), ..self }
    }
}

/// A stricter subset of a format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// The Web5 profile of VC-JWT.
    Web5,
}

/// The outcome of [`verify`].
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// Its signatures verified, and no check failed.
    pub valid: bool,
    /// Why it is not valid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    /// Every check, in the order in which it ran.
    pub checks: Vec<Check>,
    /// What was tolerated.
    pub findings: Vec<Finding>,
}

/// Checks one credential or presentation of any format. An invalid one is a result, not an error.
pub async fn verify(config: &Config, input: impl AsRef<[u8]>, options: &VerifyOptions) -> Result<Verification> {
    let raw = single_credential(input.as_ref())?;
    let mut cx = config.lone_context();
    if let Some(at) = options.at {
        cx.clock = Arc::new(at);
    }
    let anchors = options.anchors.iter().map(|file| input::certificates(file)).collect::<Result<Vec<_>>>()?;
    cx.anchors = anchors.into_iter().flatten().map(Anchor::for_issuers).collect();

    let expected =
        options.challenge.clone().map(|(audience, nonce)| Challenge { audience, nonce, ..Challenge::default() });
    let presented = expected.is_some() || format::is_presentation(&cx, &raw);
    let mut examination = match presented {
        true => format::examine_presentation(&cx, &raw, expected.as_ref()).await,
        false => format::examine(&cx, &raw).await,
    };
    if options.profile == Some(Profile::Web5) {
        examination.checks.record("profile", "Web5", jwt_vc::check_web5(&raw));
    }
    // What an unverified credential points at is not fetched.
    if examination.verdict().is_ok() {
        for (index, credential) in examination.credentials.iter().enumerate() {
            let prefix = if presented { format!("credential[{index}].") } else { String::new() };
            check_trust(&cx, credential, &format!("{prefix}trust"), &mut examination.checks);
            check_status(&cx, credential, &format!("{prefix}status"), &mut examination.checks).await;
        }
    }
    let error = examination.verdict().err();
    Ok(Verification { valid: error.is_none(), error, checks: examination.checks.0, findings: cx.findings.all() })
}

pub(super) fn single_credential(input: &[u8]) -> Result<String> {
    InputKind::Credential.require(InputKind::of(input))?;
    match <[String; 1]>::try_from(input::credentials(input)?) {
        Ok([raw]) => Ok(raw),
        Err(all) => {
            let message = format!("the input holds {} credentials; give one at a time", all.len());
            Err(Error::invalid(ErrorCode::SeveralCredentials, message).by(Party::User).at(Step::Input))
        }
    }
}

fn check_trust(cx: &Context, credential: &Credential, name: &str, checks: &mut Checks) {
    match &credential.trust {
        Trust::Trusted { anchor } => drop(checks.record(name, format!("under {anchor}"), Ok(()))),
        Trust::Untrusted { .. } if cx.anchors.is_empty() => checks.skip(name, "no trust anchor was given"),
        Trust::Untrusted { reason } => {
            let error = Error::denied(ErrorCode::UntrustedIssuer, format!("the issuer is not trusted: {reason}"));
            checks.record::<()>(name, "", Err(error));
        }
    }
}

async fn check_status(cx: &Context, credential: &Credential, name: &str, checks: &mut Checks) {
    let report = status::check(cx, credential).await;
    let result = match report.state {
        Status::NotListed => return checks.skip(name, report.detail),
        Status::Unknown if status::check_readable(cx, &report).is_err() => status::check_readable(cx, &report),
        Status::Unknown => {
            return checks.unknown(
                name,
                Error::of(ErrorKind::Network, ErrorCode::StatusUnknown, report.detail).at(Step::Status),
            );
        }
        Status::Valid => Ok(()),
        Status::Revoked => Err(Error::verification(ErrorCode::Revoked, &report.detail).at(Step::Status)),
        Status::Suspended => Err(Error::verification(ErrorCode::Suspended, &report.detail).at(Step::Status)),
    };
    checks.record(name, report.detail, result);
}
