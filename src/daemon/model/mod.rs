//! The values that the other folders share: flows, tasks, options and errors.

pub(super) mod flow;
pub(super) mod options;
pub(super) mod problem;
pub(super) mod task;
