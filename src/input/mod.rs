//! Input as people bring it: pasted, saved by an editor, or in a screenshot.
//!
//! Everything that a user hands over passes through here, and comes out in its clean form.

mod badge;
mod certificates;
mod credentials;
mod kind;
mod link;
mod pasted;
#[cfg(feature = "qr")]
mod qr;
mod text;

pub(crate) use certificates::certificates;
pub(crate) use credentials::credentials;
pub use kind::InputKind;
pub(crate) use kind::dc_api_offer;
pub(crate) use link::Link;
pub(crate) use text::{MAX_INPUT_BYTES, document, json, message, pem, text};

#[cfg(test)]
mod tests;
pub use text::parse_callers_json;
