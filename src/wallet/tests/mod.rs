//! Tests that put records into a wallet by hand.

pub(super) mod batches;
mod generate;
mod holder;
mod leaks;
