//! The interface of the `ldp_vc` format.
#![allow(unused_variables)]

use super::{Challenge, Checks, Credential, Opened, Showing};
use crate::context::Context;
use crate::error::{Error, Result};

fn missing() -> Error {
    Error::unsupported("unsupported_format", "ldp_vc is not supported")
}

pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    Err(missing())
}

pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {}

pub(crate) async fn present(cx: &Context, showing: Showing<'_>, challenge: &Challenge) -> Result<serde_json::Value> {
    Err(missing())
}

pub(super) async fn open(cx: &Context, raw: &str, expected: Option<&Challenge>, checks: &mut Checks) -> Result<Opened> {
    Err(missing())
}

/// Whether a key of this algorithm can sign in one of `proof_suites`; empty for any.
pub(crate) fn can_sign(algorithm: crate::crypto::Algorithm, proof_suites: &[String]) -> bool {
    false
}

/// A presentation without credentials, as an OpenID4VCI `ldp_vp` or `di_vp` key proof.
pub(crate) async fn key_proof(
    cx: &Context,
    signer: &crate::crypto::Signer,
    holder_did_url: &str,
    challenge: &Challenge,
) -> Result<serde_json::Value> {
    Err(missing())
}

/// Whether it has a BBS base proof.
pub(crate) fn is_unlinkable(credential: &Credential) -> bool {
    false
}

/// Whether it has a base proof, which must stay in the wallet.
pub(crate) fn has_base_proof(credential: &Credential) -> bool {
    false
}

/// Whether a document expands as JSON-LD with nothing dropped.
pub(super) async fn check_json_ld(cx: &Context, document: &serde_json::Value) -> Result<()> {
    Err(missing())
}

#[cfg(any(test, feature = "sandbox"))]
pub(super) async fn issue(cx: &Context, blueprint: &super::Blueprint) -> Result<String> {
    Err(missing())
}
