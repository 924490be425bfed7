//! The client against peers that misbehave, on loopback.
