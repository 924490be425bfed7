//! Whose key a JWT may be verified with.
