//! Status lists.

mod report;

pub use report::{Status, StatusReport};
