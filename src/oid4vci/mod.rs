//! OpenID4VCI, drafts 13 to 1.0, as one engine: a stored [`Issuance`] that advances step by step.
//!
//! Each message is read into one model whichever draft it came in. The version decides how a request is written,
//! how large a batch may be, whether a key proof is needed, and what is a finding and which section it cites.
//!
//! | OpenID4VCI 1.0 | Modules |
//! |-|-|
//! | §4 Credential offer | `offer` |
//! | §5 Authorization endpoint | `authorization` |
//! | §6 Token endpoint | `grants`, `token`, `session` |
//! | §7 Nonce endpoint | `request_context` |
//! | §8 Credential endpoint, §9 deferral, §11 notification | `credential_request`, `credential_response` |
//! | §10 Encryption | `encryption` |
//! | §12 Metadata | `discovery`, `signed_metadata`, `metadata`, `configuration`, `server` |
//! | Appendices D and E, attestations | `attestation` |
//! | Appendix F, proof types | `plan`, `proof` |

mod acceptance;
mod attestation;
mod authorization;
mod configuration;
mod credential_request;
mod credential_response;
mod discovery;
mod display;
mod encryption;
mod error_response;
mod flow;
mod grants;
mod inconclusive;
mod metadata;
mod offer;
mod options;
mod plan;
mod preview;
mod progress;
mod proof;
mod redirects;
mod renewal;
mod request_context;
mod response_body;
mod server;
mod session;
mod signature_search;
mod signed_metadata;
#[cfg(test)]
mod tests;
mod token;
#[cfg(test)]
mod vectors;
mod verification;
mod version;

pub(crate) use acceptance::{Acceptance, nothing_chosen};
pub use attestation::{
    AttestationProvider, AttestedKey, KeyAttestationRequest, KeyRequirements, LocalAttestations,
    WalletAttestationRequest,
};
pub(crate) use discovery::{Discovery, discover, well_known_appended};
pub(crate) use display::DisplayMetadata;
pub use display::{ClaimLabel, Display, Image};
pub(crate) use flow::{Issuance, Issued, Prospect, Waiting};
pub(crate) use grants::VERSION_CORRECTED;
pub use offer::TransactionCode;
pub(crate) use offer::inspect_offer;
pub(crate) use options::Holder;
pub use options::{ClientKey, IssuanceOptions};
pub use preview::{GrantType, OfferPreview, OfferedCredential};
pub(crate) use redirects::follow_redirects;
pub(crate) use renewal::Renewal;
pub use version::IssuanceVersion;

use serde_json::Value;

use crate::encoding::Object;

/// A member that is a string with something in it.
fn text<'a>(object: &'a Object, name: &str) -> Option<&'a str> {
    object.get(name).and_then(Value::as_str).filter(|text| !text.trim().is_empty())
}

fn owned_text(object: &Object, name: &str) -> Option<String> {
    text(object, name).map(str::to_owned)
}

/// A count or a number of seconds. Some servers write it as a string or with a fraction.
fn number(value: Option<&Value>) -> Option<i64> {
    let value = value?;
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).map(|number| number.ceil() as i64)
}

/// Sets a member of a JSON object, unless there is no value: a claim is left out, never `null`.
fn set(object: &mut Value, name: &str, value: Option<impl Into<Value>>) {
    if let (Some(object), Some(value)) = (object.as_object_mut(), value) {
        object.insert(name.to_owned(), value.into());
    }
}
