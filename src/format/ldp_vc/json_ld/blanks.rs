//! The members and elements of a document that are `null` or `[]`.

use serde_json::Value;

use super::{Contexts, expand};
use crate::encoding::Object;
use crate::error::{Error, Result};
use crate::format::{ClaimPath, Segment};

/// Takes out what states nothing. No proof covers it, and no consent view shows it.
pub(crate) fn remove_blanks(contexts: &Contexts, document: &mut Object) -> Result<()> {
    let blanks = expand(contexts, document)?.blanks;
    let mut root = Value::Object(std::mem::take(document));
    for (last, parent) in blanks.iter().rev().filter_map(|path| path.0.split_last()) {
        match (root.pointer_mut(&ClaimPath(parent.to_vec()).pointer()), last) {
            (Some(Value::Object(members)), Segment::Key(key)) => {
                members.shift_remove(key);
            }
            (Some(Value::Array(items)), Segment::Index(index)) if *index < items.len() => {
                items.remove(*index);
            }
            _ => {}
        }
    }
    *document = serde_json::from_value(root).map_err(Error::internal)?;
    Ok(())
}
