//! The bound on the work that one query can cause.

use std::cell::Cell;

use serde_json::Value;

use crate::error::{Error, ErrorCode, Result};

/// The most steps in each of reading a query, matching it and choosing among its alternatives.
/// A step is about one value visited, or ten bytes kept.
pub(super) const MAX_STEPS: usize = 5_000_000;
/// Matching may take this many more steps for each credential, so that a large wallet is no fault.
pub(super) const STEPS_PER_CREDENTIAL: usize = 500;
/// Text is compared and copied in bulk, so this many bytes count as one step.
pub(super) const BYTES_PER_STEP: usize = 16;

pub(super) struct Budget {
    steps: usize,
    spent: Cell<usize>,
    /// What [`Self::charge_separately`] has spent, of as many steps again.
    spent_separately: Cell<usize>,
    is_charging_separately: Cell<bool>,
    /// Completes "the query takes too much work to …".
    task: &'static str,
}

impl Budget {
    pub(super) fn new(steps: usize, task: &'static str) -> Self {
        Self {
            steps,
            spent: Cell::new(0),
            spent_separately: Cell::new(0),
            is_charging_separately: Cell::new(false),
            task,
        }
    }

    /// Call it before the work is done.
    pub(super) fn spend(&self, steps: usize) -> Result<()> {
        #[cfg(test)]
        SPENT.set(SPENT.get().saturating_add(steps));
        let spent = if self.is_charging_separately.get() { &self.spent_separately } else { &self.spent };
        spent.set(spent.get().saturating_add(steps));
        if spent.get() > self.steps {
            return Err(Error::limit(
                ErrorCode::QueryTooCostly,
                format!("the query takes too much work to {}", self.task),
            ));
        }
        Ok(())
    }

    /// For work that the default answer does not rest on. It is counted apart, or else its cost could
    /// decide whether there is an answer, and so reveal something of the claims that it read.
    pub(super) fn charge_separately<T>(&self, work: impl FnOnce() -> T) -> T {
        let was_separate = self.is_charging_separately.replace(true);
        let outcome = work();
        self.is_charging_separately.set(was_separate);
        outcome
    }

    pub(super) fn total_spent(&self) -> usize {
        self.spent.get().saturating_add(self.spent_separately.get())
    }
}

/// The steps that it takes to read all of a value.
pub(super) fn steps_to_read(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len() / BYTES_PER_STEP,
        Value::Array(items) => items.iter().map(steps_to_read).sum(),
        Value::Object(members) => {
            members.iter().map(|(key, member)| key.len() / BYTES_PER_STEP + steps_to_read(member)).sum()
        }
        _ => 0,
    }
}

#[cfg(test)]
thread_local! {
    static SPENT: Cell<usize> = const { Cell::new(0) };
}

/// The steps that this thread has asked of any budget.
#[cfg(test)]
pub(crate) fn steps_spent() -> usize {
    SPENT.get()
}
