//! Applying a policy to a flow, and logging what it decides. What the rules say is in [`crate::policy`].

pub(super) mod audit;
pub(super) mod offer;
pub(super) mod rate_limits;
pub(super) mod request;
