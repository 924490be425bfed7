//! The W3C Verifiable Credentials Data Model.
#![allow(unused_variables)]

use serde_json::Value;

use super::{Checks, Credential, Format};
use crate::context::Context;
use crate::error::{Error, Result};

/// The view of a W3C credential in its standard form; `document` has no `proof`.
pub(super) fn view(format: Format, raw: &str, document: Value) -> Result<Credential> {
    Err(Error::unsupported("unsupported_format", "W3C credentials are not supported"))
}

/// Records `data_model` and, once `signature` has passed, `schema`.
pub(super) async fn check(cx: &Context, credential: &Credential, checks: &mut Checks) {}

/// Checks every MUST of a presentation, but not of the credentials in it.
pub(super) fn check_presentation(cx: &Context, document: &Value) -> Result<()> {
    Err(Error::unsupported("unsupported_format", "W3C presentations are not supported"))
}

/// The unsigned credential that a blueprint describes, in data model 1.1 or 2.0.
#[cfg(any(test, feature = "sandbox"))]
pub(super) fn draft(blueprint: &super::Blueprint, version_2: bool) -> Result<Value> {
    Err(Error::unsupported("unsupported_format", "W3C credentials are not supported"))
}
