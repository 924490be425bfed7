//! Reading a query's JSON, with errors and findings that point at the member.

use serde_json::Value;

use super::budget::{Budget, MAX_STEPS};
use crate::encoding::pointer_step;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Findings, Severity};

/// The most bytes in a query, as compact JSON.
pub(super) const MAX_QUERY_BYTES: usize = 1 << 20;
/// The deepest nesting of a query's JSON, which bounds that of its filters and requirements.
pub(super) const MAX_QUERY_DEPTH: usize = 64;
/// The most credential queries or input descriptors.
pub(super) const MAX_ITEMS: usize = 1000;
/// The most steps in one claims path or JSONPath.
pub(super) const MAX_PATH_STEPS: usize = 64;

pub(super) struct QueryReader<'a> {
    findings: &'a Findings,
    code: ErrorCode,
    spec: &'static str,
    budget: Budget,
}

/// A value, and where it is in the query.
#[derive(Clone)]
pub(super) struct QueryNode<'a> {
    pub(super) value: &'a Value,
    pub(super) pointer: String,
    reader: &'a QueryReader<'a>,
}

impl<'a> QueryReader<'a> {
    pub(super) fn new(findings: &'a Findings, code: ErrorCode, spec: &'static str) -> Self {
        Self { findings, code, spec, budget: Budget::new(MAX_STEPS, "compile its paths and filters") }
    }

    pub(super) fn root(&'a self, value: &'a Value) -> Result<QueryNode<'a>> {
        let root = QueryNode { value, pointer: String::new(), reader: self };
        match size(value, MAX_QUERY_DEPTH) {
            None => Err(root.too_large(format_args!("is nested more than {MAX_QUERY_DEPTH} deep"))),
            Some(bytes) if bytes > MAX_QUERY_BYTES => {
                Err(root.too_large(format_args!("is over {MAX_QUERY_BYTES} bytes")))
            }
            Some(_) => root.object().cloned(),
        }
    }
}

/// About the length of a value as JSON; `None` if it is nested deeper than `depth`.
fn size(value: &Value, depth: usize) -> Option<usize> {
    let inner = |value| size(value, depth.checked_sub(1)?);
    let content = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(inner).sum::<Option<usize>>()?,
        Value::Object(members) => {
            members.iter().map(|(key, member)| Some(key.len() + 3 + inner(member)?)).sum::<Option<usize>>()?
        }
        _ => 0,
    };
    Some(content + 3)
}

impl<'a> QueryNode<'a> {
    /// A member. `null` counts as absent, since serializers write it for an unset field.
    pub(super) fn get(&self, name: &str) -> Option<Self> {
        let value = self.value.get(name).filter(|value| !value.is_null())?;
        Some(Self { value, pointer: format!("{}/{}", self.pointer, pointer_step(name)), reader: self.reader })
    }

    pub(super) fn required_member(&self, name: &str) -> Result<Self> {
        self.object()?.get(name).ok_or_else(|| self.invalid(format_args!("has no `{name}`")))
    }

    pub(super) fn object(&self) -> Result<&Self> {
        if self.value.is_object() { Ok(self) } else { Err(self.invalid("must be an object")) }
    }

    pub(super) fn text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.invalid("must be a string"))
    }

    pub(super) fn list(&self) -> Result<Vec<Self>> {
        let items = self.value.as_array().ok_or_else(|| self.invalid("must be an array"))?;
        self.spend(items.len().saturating_mul(8 + self.pointer.len() / 8))?;
        let at = |(index, value)| Self { value, pointer: format!("{}/{index}", self.pointer), reader: self.reader };
        Ok(items.iter().enumerate().map(at).collect())
    }

    pub(super) fn non_empty_list(&self) -> Result<Vec<Self>> {
        let items = self.list()?;
        if items.is_empty() {
            return Err(self.invalid("must not be empty"));
        }
        Ok(items)
    }

    /// The elements of an optional array.
    pub(super) fn optional_elements(&self, name: &str) -> Result<Vec<Self>> {
        self.get(name).map_or(Ok(Vec::new()), |member| member.list())
    }

    /// An array, or one value in its place.
    pub(super) fn one_or_many(&self) -> Result<Vec<Self>> {
        if self.value.is_array() {
            return self.list();
        }
        self.tolerate("query_member_not_array", "must be an array")?;
        Ok(vec![self.clone()])
    }

    /// At least one string.
    pub(super) fn texts(&self) -> Result<Vec<String>> {
        self.non_empty_list()?.iter().map(|item| item.text().map(str::to_owned)).collect()
    }

    /// The credential queries or input descriptors.
    pub(super) fn items(&self) -> Result<Vec<Self>> {
        let items = self.list()?;
        if items.len() > MAX_ITEMS {
            return Err(self.too_large(format_args!("has more than {MAX_ITEMS} entries")));
        }
        Ok(items)
    }

    pub(super) fn flag(&self, name: &str, default: bool) -> Result<bool> {
        let Some(member) = self.get(name) else { return Ok(default) };
        match member.value {
            Value::Bool(flag) => Ok(*flag),
            Value::String(text) if text == "true" || text == "false" => {
                member.tolerate("query_boolean_as_string", "must be a boolean, not a string")?;
                Ok(text == "true")
            }
            _ => Err(member.invalid("must be true or false")),
        }
    }

    /// A `name` or `purpose`. It is only shown, so any other JSON is shown as it is.
    pub(super) fn label(&self, name: &str) -> Option<String> {
        let value = self.get(name)?.value;
        Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned)).filter(|text| !text.is_empty())
    }

    pub(super) fn spend(&self, steps: usize) -> Result<()> {
        self.reader.budget.spend(steps).map_err(|error| error.with_pointer(&self.pointer))
    }

    pub(super) fn invalid(&self, problem: impl std::fmt::Display) -> Error {
        Error::invalid(self.reader.code, self.message(problem)).with_pointer(&self.pointer).with_spec(self.reader.spec)
    }

    pub(super) fn too_large(&self, problem: impl std::fmt::Display) -> Error {
        Error::limit(ErrorCode::QueryTooLarge, self.message(problem)).with_pointer(&self.pointer)
    }

    /// Notes a broken rule that is safe to put up with.
    pub(super) fn tolerate(&self, code: &'static str, problem: &str) -> Result<()> {
        self.note(Severity::Must, code, problem)
    }

    pub(super) fn note(&self, severity: Severity, code: &'static str, problem: &str) -> Result<()> {
        let finding = Finding::new(severity, code, Party::Verifier, Step::Request, self.message(problem));
        self.reader.findings.note(finding.with_pointer(&self.pointer).with_spec(self.reader.spec))
    }

    fn message(&self, problem: impl std::fmt::Display) -> String {
        match self.pointer.as_str() {
            "" => format!("the query {problem}"),
            pointer => format!("the query's {} {problem}", quoted(pointer)),
        }
    }
}
