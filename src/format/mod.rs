//! The credential formats behind one view: decode, verify, and present with least disclosure.

mod batch;
mod challenge;
mod checks;
mod claim_path;
mod credential;
pub(crate) mod data_model;
mod enveloped;
mod extensions;
#[cfg(test)]
mod fixture;
mod issuer_trust;
pub(crate) mod jwt_vc;
pub(crate) mod ldp_vc;
pub(crate) mod mdoc;
mod presentation;
mod reveal;
pub(crate) mod schema;
pub(crate) mod sd_jwt;
pub(crate) mod status;
pub(crate) mod vc_cose;
mod verify;

pub(crate) use batch::{CopyOverlap, first_difference};
pub(crate) use checks::Checks;
pub use checks::{Check, Outcome};
pub use claim_path::ClaimPath;
pub(crate) use claim_path::Segment;
pub use credential::Format;
pub(crate) use credential::{Binding, Credential, DataModel, StatusReference};
pub(crate) use data_model::holder as holder_did;
pub(crate) use presentation::{Challenge, PresentationContents, PresentationInput, present};
pub(crate) use reveal::{Revealed, is_leaf};
pub(crate) use verify::{
    Examination, MAX_CREDENTIAL_BYTES, Verified, check_validity, decode, detect_format, examine, examine_presentation,
    is_presentation, redecode, verify,
};
