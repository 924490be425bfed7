//! Seeded property tests of what a verifier can learn.

mod generate;
mod holder;
mod leaks;
