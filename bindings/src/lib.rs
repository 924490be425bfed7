//! Holdfast for Kotlin and Swift, through UniFFI. See `docs/bindings.md`.
//!
//! `wallet` has the calls, `host` runs them, and `platform` calls the app back. The rest are records.

#![recursion_limit = "256"]

mod anchor;
mod convert;
mod credential;
mod error;
mod events;
mod history;
mod host;
mod issuance;
mod options;
mod platform;
mod presentation;
mod wallet;

uniffi::setup_scaffolding!("holdfast");
