//! HTTP: from the socket to a handler, and the OpenAPI document.

pub(super) mod access;
pub(super) mod api;
pub(super) mod bodies;
mod front;
pub(super) mod listen;
pub(super) mod openapi;
