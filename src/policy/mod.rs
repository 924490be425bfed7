//! What a policy allows: its rules, and what they make of a request or an offer.
//!
//! Nothing here uses the store or the network. docs/operator.md is the manual.

mod document;
mod evaluation;
mod rule;
mod scope;
mod syntax;
#[cfg(test)]
mod tests;
mod verifier;

pub(crate) use document::MAX_POLICY_BYTES;
pub use document::Policy;
pub use evaluation::RuleReport;
pub(crate) use evaluation::{MatchedRule, RuleMatch, evaluate_rules};
pub(crate) use rule::{PolicyRule, Uses, denied};
