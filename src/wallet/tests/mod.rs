//! Tests that put records into a wallet by hand.

mod batches;
mod generate;
mod holder;
mod leaks;
