//! A small issuer and verifier, for the demo and for tests.

pub(crate) mod verifier;
