//! The oid4vci module.
