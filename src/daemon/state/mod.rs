//! What outlives a request: the unlocked store, running calls, tokens and counters.

pub(super) mod app;
pub(super) mod metrics;
pub(super) mod outside;
pub(super) mod runs;
pub(super) mod tokens;
pub(super) mod work;
