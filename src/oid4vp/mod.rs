//! The oid4vp module.
