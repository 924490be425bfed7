//! A bound on work that a document can ask for.

use crate::error::{Error, ErrorCode, Result};

pub(super) struct Budget {
    left: usize,
    code: ErrorCode,
    message: &'static str,
}

impl Budget {
    /// `code` and `message` make the error once it is used up.
    pub(super) fn new(left: usize, code: ErrorCode, message: &'static str) -> Self {
        Self { left, code, message }
    }

    pub(super) fn spend(&mut self, amount: usize) -> Result<()> {
        self.left = self.left.checked_sub(amount).ok_or_else(|| Error::limit(self.code, self.message))?;
        Ok(())
    }
}
