//! JSON-LD to RDF, with nothing dropped: whatever would not become a statement is an error.
//!
//! The `json-ld` crate processes contexts. The walk over the document is done here, because it must
//! refuse what expansion discards, know which member each statement comes from, and reuse
//! processed contexts.

mod blanks;
mod expand;
mod inline;
mod literal;
mod loader;
mod names;
mod reading;
mod renaming;
mod scope;
mod types;

pub(super) use blanks::remove_blanks;
pub(crate) use expand::expand;
pub(super) use expand::{Expanded, Part};
pub(super) use loader::{
    CREDENTIALS_V1, DATA_INTEGRITY_V1, DATA_INTEGRITY_V2, ED25519_2018, ED25519_2020, JWS_2020, SECURITY_V2, bundled,
};
pub(crate) use loader::{CREDENTIALS_V2, Contexts};
pub(super) use names::ambiguous;
pub(super) use reading::{
    Difference, SignedForm, StatementPlace, first_difference, first_difference_of_derived, read, read_by_own_names,
};
pub(super) use types::{type_iris, types_in_contexts};

use crate::error::{Error, ErrorCode};

/// Something in the document that its proof would not cover.
fn unsigned_data(what: &str) -> Error {
    Error::verification(ErrorCode::UnsignedData, format!("{what}, so the proof would not cover it"))
        .with_spec("VC Data Integrity 1.0, Securing Data Losslessly")
}

fn invalid_context(why: impl std::fmt::Display) -> Error {
    Error::invalid(ErrorCode::InvalidContext, format!("a JSON-LD context is not valid: {why}"))
}

#[cfg(test)]
mod tests;
