//! OpenID4VP, drafts 18 to 24 and 1.0, with SIOPv2 and the Digital Credentials API.
//!
//! Every form of request is read into one [`ValidRequest`]. Reading sends no response, not even an
//! error; [`answer`] and [`decline`] build one, and only [`deliver`] sends it.
//!
//! | OpenID4VP 1.0 | Modules |
//! |-|-|
//! | §5 Authorization request | `request_object`, `parameters`, `validation`, `query`, `request` |
//! | §5.9 Client identifier prefixes, §12 verifier attestation | `client_id`, `authenticate` |
//! | §8 Response | `response_target`, `response`, `vp_token`, `transaction` |
//! | §10 and §11 Metadata | `metadata`, `formats` |
//! | Appendix A, the Digital Credentials API | `dc_api` |
//! | §B.2.6 The mdoc session transcript | `transcript` |
//! | Appendix C, SIOPv2 | `siop` |

mod authenticate;
mod client_id;
mod dc_api;
#[cfg(test)]
pub(crate) mod fixtures;
mod formats;
mod metadata;
mod options;
mod parameters;
mod query;
mod request;
mod request_object;
mod response;
mod response_target;
mod siop;
#[cfg(test)]
mod tests;
mod transaction;
pub(crate) mod transcript;
mod validation;
#[cfg(test)]
mod vectors;
mod verifier;
mod version;
mod vp_token;

pub(crate) use dc_api::read_dc_api;
pub use options::{AttestationIssuer, RegisteredVerifier, VerifierOptions};
pub(crate) use request::ValidRequest;
pub(crate) use request_object::{inspect, read};
pub(crate) use response::{SelectedCredential, VpAuthorizationResponse, build_response, decline, deliver};
pub use transaction::TransactionData;
pub use verifier::{Authentication, Verifier, VerifierInfo};
pub use version::PresentationVersion;

use crate::context::Context;
use crate::error::{Party, Result, Step};
use crate::finding::{Finding, Severity};

/// Records a deviation of the verifier's, in the request parameter `name`.
fn note(
    cx: &Context,
    severity: Severity,
    code: &'static str,
    name: &str,
    message: &str,
    spec: &'static str,
) -> Result<()> {
    let finding = Finding::new(severity, code, Party::Verifier, Step::Request, message).with_spec(spec);
    cx.findings.note(if name.is_empty() { finding } else { finding.with_pointer(format!("/{name}")) })
}
