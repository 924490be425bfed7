//! JSON Schema from a peer: a `credentialSchema`, or a Presentation Exchange filter.

mod cost;

use std::cmp::Ordering;

use jsonschema::error::ValidationErrorKind;
use jsonschema::{Draft, Keyword, PatternOptions, ValidationError, Validator};
use serde_json::Value;

use crate::clock::Timestamp;
use crate::encoding::pointer_step;
use crate::error::{Error, ErrorCode, Result, quoted};

/// The memory for one compiled pattern, and for all those of one schema.
const PATTERN_BYTES: usize = 1 << 20;
const ALL_PATTERN_BYTES: usize = 32 << 20;

/// A schema that needs no other document, and whose work on any value is bounded.
pub(crate) struct Schema {
    validator: Validator,
    resolved: cost::ResolvedSchema,
}

/// Compiles a schema, as draft 7 unless `$schema` names another. Formats are asserted.
pub(crate) fn compile(schema: &Value) -> Result<Schema> {
    cost::check_size(schema)?;
    let mut schema = schema.clone();
    // The draft is told by its name alone, since published schemas misspell the URL.
    let named = schema.as_object_mut().and_then(|members| members.shift_remove("$schema"));
    let named = named.as_ref().and_then(Value::as_str).unwrap_or_default();
    let drafts = [
        ("2020-12", Draft::Draft202012),
        ("2019-09", Draft::Draft201909),
        ("-06", Draft::Draft6),
        ("-04", Draft::Draft4),
    ];
    let draft = drafts.into_iter().find(|(name, _)| named.contains(name)).map_or(Draft::Draft7, |(_, draft)| draft);

    let resolved = cost::ResolvedSchema::new(schema)?;
    let bytes = PATTERN_BYTES.min(ALL_PATTERN_BYTES / resolved.patterns.max(1));
    let mut options = jsonschema::options()
        .offline()
        .with_draft(draft)
        .should_validate_formats(true)
        .with_pattern_options(PatternOptions::regex().size_limit(bytes).dfa_size_limit(bytes));
    for (name, allows) in [
        ("formatMinimum", Ordering::is_ge as fn(Ordering) -> bool),
        ("formatMaximum", Ordering::is_le),
        ("formatExclusiveMinimum", Ordering::is_gt),
        ("formatExclusiveMaximum", Ordering::is_lt),
    ] {
        options = options.with_keyword(name, move |_, limit, _| match limit.as_str().and_then(instant) {
            Some(limit) => Ok(Box::new(FormatLimit { limit, allows })),
            None => Err(ValidationError::schema("the limit is not a date or a time")),
        });
    }
    let validator = options.build(&resolved.root).map_err(|error| {
        Error::invalid(
            ErrorCode::InvalidSchema,
            format!("the JSON Schema cannot be used: {}", quoted(&error.to_string())),
        )
    })?;
    Ok(Schema { validator, resolved })
}

impl Schema {
    /// The work of judging a value, for a caller that bounds the sum over many. Too much is an error.
    pub(crate) fn steps(&self, value: &Value) -> Result<usize> {
        self.resolved.steps(value)
    }

    /// False too for a value that would take too much work to judge.
    pub(crate) fn is_valid(&self, value: &Value) -> bool {
        self.steps(value).is_ok() && self.validator.is_valid(value)
    }

    /// A `schema_mismatch` points at the member, and quotes no value.
    pub(crate) fn validate(&self, value: &Value) -> Result<()> {
        self.steps(value)?;
        if self.validator.is_valid(value) {
            return Ok(());
        }
        let explained = self.resolved.can_explain(value).then(|| self.validator.validate(value).err());
        let Some(error) = explained.flatten() else {
            return Err(Error::invalid(ErrorCode::SchemaMismatch, "the value does not fit the schema"));
        };
        let member = match error.kind() {
            ValidationErrorKind::Required { property } => property.as_str(),
            ValidationErrorKind::AdditionalProperties { unexpected } => unexpected.first().map(String::as_str),
            _ => None,
        };
        let step = member.map(|name| format!("/{}", pointer_step(name))).unwrap_or_default();
        let pointer = format!("{}{step}", error.instance_path().as_str());
        let message = format!("{} breaks the schema's `{}`", quoted(&pointer), error.kind().keyword());
        Err(Error::invalid(ErrorCode::SchemaMismatch, message).with_pointer(pointer))
    }
}

impl std::fmt::Debug for Schema {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Schema")
    }
}

/// `formatMinimum` and the like, which Presentation Exchange adds. As usual, only strings are judged.
struct FormatLimit {
    limit: Timestamp,
    allows: fn(Ordering) -> bool,
}

impl<'i> Keyword<'i> for FormatLimit {
    fn validate(&self, value: &'i Value) -> Result<(), ValidationError<'i>> {
        if self.is_valid(value) { Ok(()) } else { Err(ValidationError::custom("it is beyond the limit")) }
    }

    fn is_valid(&self, value: &'i Value) -> bool {
        value.as_str().is_none_or(|text| instant(text).is_some_and(|instant| (self.allows)(instant.cmp(&self.limit))))
    }
}

/// A `date-time`, a `date` or a `time`, on one scale.
fn instant(text: &str) -> Option<Timestamp> {
    let text = Some(text).filter(|text| text.len() < 64)?;
    let completions = [("", ""), ("", "T00:00:00Z"), ("1970-01-01T", "")];
    completions.into_iter().find_map(|(before, after)| format!("{before}{text}{after}").parse().ok())
}

#[cfg(test)]
mod tests;
