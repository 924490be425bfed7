//! The interface of the `jwt_vc` format.
#![allow(unused_variables)]

use super::{Challenge, Checks, Credential, Opened, Showing};
use crate::context::Context;
use crate::error::{Error, Result};

fn missing() -> Error {
    Error::unsupported("unsupported_format", "jwt_vc is not supported")
}

pub(crate) fn decode(cx: &Context, raw: &str) -> Result<Credential> {
    Err(missing())
}

pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {}

pub(crate) async fn present(cx: &Context, showing: Showing<'_>, challenge: &Challenge) -> Result<String> {
    Err(missing())
}

pub(super) async fn open(cx: &Context, raw: &str, expected: Option<&Challenge>, checks: &mut Checks) -> Result<Opened> {
    Err(missing())
}

#[cfg(any(test, feature = "sandbox"))]
pub(super) async fn issue(cx: &Context, blueprint: &super::Blueprint) -> Result<String> {
    Err(missing())
}
