//! The bound on the work that one query can cause.

use std::cell::Cell;

use serde_json::Value;

use crate::error::{Error, Result};

/// The most steps in each of reading a query, matching it and choosing among its alternatives.
/// A step is about one value visited, or ten bytes kept.
pub(super) const MAX_STEPS: usize = 5_000_000;
/// Matching may take this many more steps for each credential, so that a large wallet is no fault.
pub(super) const STEPS_PER_CREDENTIAL: usize = 500;
/// Text is compared and copied in bulk, so this many bytes count as one step.
pub(super) const BYTES_PER_STEP: usize = 16;

pub(super) struct Budget {
    left: Cell<usize>,
    /// Completes "the query takes too much work to …".
    task: &'static str,
}

impl Budget {
    pub(super) fn new(steps: usize, task: &'static str) -> Self {
        Self { left: Cell::new(steps), task }
    }

    /// Call it before the work is done.
    pub(super) fn spend(&self, steps: usize) -> Result<()> {
        let left = self.left.get().checked_sub(steps);
        self.left.set(left.unwrap_or(0));
        match left {
            Some(_) => Ok(()),
            None => Err(Error::limit("query_too_costly", format!("the query takes too much work to {}", self.task))),
        }
    }
}

/// The steps that it takes to read all of a value.
pub(super) fn weight(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len() / BYTES_PER_STEP,
        Value::Array(items) => items.iter().map(weight).sum(),
        Value::Object(members) => members.iter().map(|(key, member)| key.len() / BYTES_PER_STEP + weight(member)).sum(),
        _ => 0,
    }
}
