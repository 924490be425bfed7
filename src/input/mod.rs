//! Input as people bring it: pasted, saved by an editor, or in a screenshot.

mod link;

pub(crate) use link::Link;
