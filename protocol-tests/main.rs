//! Whole flows over real loopback HTTP, through the library, the command and the daemon.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::string_slice)]

mod agent;
mod backup;
mod command_line;
mod consent;
mod credentials;
mod daemon;
mod faults;
mod issuance;
mod presentation;
mod support;
mod trust;
