//! Applying a policy to a flow, and logging what it decides. What the rules say is in [`crate::policy`].

pub(super) mod audit;
pub(super) mod offer;
pub(super) mod rate_limits;
pub(super) mod request;

use super::Wallet;

/// Holds a wallet's flows to the rules of a policy.
#[derive(Clone, Copy)]
pub(crate) struct Enforcement<'a> {
    pub(super) wallet: &'a Wallet,
}
