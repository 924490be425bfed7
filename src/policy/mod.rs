//! What a policy allows: its rules, and what they make of a request or an offer.
//!
//! Nothing here uses the store or the network. docs/operator.md is the manual.

mod assessment;
mod document;
mod evaluation;
mod objection;
mod request;
mod rule;
mod scope;
mod syntax;
#[cfg(test)]
mod tests;
mod verifier;
mod view;

pub(crate) use assessment::{Assessment, Release, ReleasedCredential, Unmet};
pub(crate) use document::MAX_POLICY_BYTES;
pub use document::Policy;
pub use evaluation::RuleReport;
pub(crate) use evaluation::{MatchedRule, RuleMatch, evaluate_rules};
pub(crate) use objection::objection_to_answering;
pub(crate) use request::{ApplicableRule, admitting_rules, assess_parked, covered_types, decide};
pub(crate) use rule::{PolicyRule, Uses, denied};
