//! A claims query (OpenID4VP 1.0 §6.3), and the claims that its path selects (§7).

use serde_json::Value;

use crate::error::{Result, quoted};
use crate::format::{ClaimPath, Format};
use crate::query::budget::{BYTES_PER_STEP, steps_to_read};
use crate::query::claim_reads::ReadKind;
use crate::query::json::{MAX_PATH_STEPS, QueryNode};
use crate::query::view::{CredentialView, PathStep, is_among, is_withheld_element};

pub(super) struct ClaimsQuery {
    pub(super) pointer: String,
    pub(super) path: Vec<PathComponent>,
    /// With the steps that it takes to read them.
    values: Option<(Vec<Value>, usize)>,
    pub(super) retained: bool,
    /// What to say of a credential that lacks it.
    pub(super) absence_reason: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum PathComponent {
    Key(String),
    Index(usize),
    Every,
}

/// The claims that a claims query selects, or why there are none.
pub(super) type ClaimLookup = Result<Vec<ClaimPath>, ClaimMismatch>;

#[derive(Clone, Copy)]
pub(super) enum ClaimMismatch {
    Absent,
    Value,
}

impl ClaimsQuery {
    pub(super) fn read(claim: &QueryNode<'_>, format: Option<Format>) -> Result<Self> {
        let path = match (claim.get("path"), claim.get("namespace")) {
            // Drafts 22 and 23 address an mdoc element in this way.
            (None, Some(namespace)) => [namespace.text()?, claim.required_member("claim_name")?.text()?]
                .map(|key| PathComponent::Key(key.to_owned()))
                .into(),
            _ => read_path(&claim.required_member("path")?)?,
        };
        let values = claim.get("values").map(|values| read_values(&values)).transpose()?;
        Ok(Self {
            pointer: claim.pointer.clone(),
            absence_reason: explain_absence(&path, format),
            path,
            values,
            retained: claim.flag("intent_to_retain", false)?,
        })
    }

    pub(super) fn find(&self, view: &CredentialView<'_>) -> Result<ClaimLookup> {
        // OpenID4VP 1.0 §7.2.1: a path into an mdoc is a namespace and a data element identifier.
        let is_mdoc_path = matches!(*self.path, [PathComponent::Key(_), PathComponent::Key(_)]);
        if view.credential.format == Format::MsoMdoc && !is_mdoc_path {
            return Ok(Err(ClaimMismatch::Absent));
        }
        let mut processor = PathProcessor {
            claim: self,
            view,
            location: Vec::new(),
            selected: Vec::new(),
            mismatch: ClaimMismatch::Absent,
        };
        let fits_structure = processor.visit(&view.credential.claims, &self.path)?;
        if !fits_structure {
            return Ok(Err(ClaimMismatch::Absent));
        }
        // OpenID4VP 1.0 §7.1.1, step 3: a path must select something.
        if processor.selected.is_empty() {
            return Ok(Err(processor.mismatch));
        }
        Ok(Ok(processor.selected))
    }
}

impl PathComponent {
    fn steps(&self) -> usize {
        match self {
            Self::Key(key) => 1 + key.len() / BYTES_PER_STEP,
            Self::Index(_) | Self::Every => 1,
        }
    }
}

fn read_values(values: &QueryNode<'_>) -> Result<(Vec<Value>, usize)> {
    for entry in values.non_empty_list()? {
        // OpenID4VP 1.0 §6.3: `values` holds strings, integers and booleans.
        let value = entry.value;
        let is_allowed_type = value.is_string() || value.is_boolean() || value.is_i64() || value.is_u64();
        if !is_allowed_type {
            entry.tolerate("query_value_type", "must be a string, an integer or a boolean")?;
        }
    }
    Ok((values.value.as_array().cloned().unwrap_or_default(), steps_to_read(values.value)))
}

/// OpenID4VP 1.0 §7: a claims path pointer is a non-empty array of strings, nulls and non-negative integers.
fn read_path(path: &QueryNode<'_>) -> Result<Vec<PathComponent>> {
    let components = path.non_empty_list()?;
    if components.len() > MAX_PATH_STEPS {
        return Err(path.too_large(format_args!("has more than {MAX_PATH_STEPS} components")));
    }
    let read = |component: &QueryNode<'_>| match component.value {
        Value::String(key) => Ok(PathComponent::Key(key.clone())),
        Value::Null => Ok(PathComponent::Every),
        other => (other.as_u64().and_then(|index| usize::try_from(index).ok()).map(PathComponent::Index))
            .ok_or_else(|| component.invalid("must be a string, null or a non-negative integer")),
    };
    components.iter().map(read).collect()
}

/// Names the missing claim, and the verifier's likely mistake if the path looks like one.
fn explain_absence(path: &[PathComponent], format: Option<Format>) -> String {
    let shown = path.iter().map(|component| match component {
        PathComponent::Key(key) => quoted(key),
        PathComponent::Index(index) => index.to_string(),
        PathComponent::Every => "null".to_owned(),
    });
    let hint = match (path, format) {
        ([PathComponent::Key(first), ..], _) if first == "$" || first.starts_with("$.") || first.starts_with("$[") => {
            "; that looks like JSONPath, but a DCQL path is a list of plain keys, without `$.`"
        }
        ([PathComponent::Key(_), PathComponent::Key(_)], Some(Format::MsoMdoc)) => "",
        (_, Some(Format::MsoMdoc)) => "; a path into an mdoc must be a namespace and an element name",
        ([PathComponent::Key(first), ..], Some(Format::JwtVcJson)) if first == "vc" => {
            "; a DCQL path starts inside the credential, without `vc`"
        }
        ([PathComponent::Key(only)], _) if only.contains('.') && !only.contains(':') => {
            "; if a nested claim is meant, each key must be its own element of the path"
        }
        _ => "",
    };
    format!("it has no claim at [{}]{hint}", shown.collect::<Vec<_>>().join(", "))
}

/// Processes a claims path pointer (OpenID4VP 1.0 §7.1.1).
struct PathProcessor<'a> {
    claim: &'a ClaimsQuery,
    view: &'a CredentialView<'a>,
    location: Vec<PathStep<'a>>,
    selected: Vec<ClaimPath>,
    mismatch: ClaimMismatch,
}

impl<'a> PathProcessor<'a> {
    /// False if a component meets the wrong kind of value, which voids the whole selection.
    fn visit(&mut self, value: &'a Value, path: &'a [PathComponent]) -> Result<bool> {
        let Some((component, rest)) = path.split_first() else {
            self.select(value)?;
            return Ok(true);
        };
        self.view.spend(component.steps())?;
        match (component, value) {
            (PathComponent::Key(key), Value::Object(members)) => self.enter(PathStep::Key(key), members.get(key), rest),
            (PathComponent::Index(index), Value::Array(items)) => {
                self.enter(PathStep::Index(*index), items.get(*index), rest)
            }
            (PathComponent::Every, Value::Array(items)) => {
                if items.is_empty() {
                    self.view.log_read(&self.location, ReadKind::Selected)?;
                }
                for (index, item) in items.iter().enumerate() {
                    if !self.enter(PathStep::Index(index), Some(item), rest)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            _ => {
                self.view.log_read(&self.location, ReadKind::Selected)?;
                Ok(false)
            }
        }
    }

    /// Takes the value at which the path ends.
    fn select(&mut self, value: &Value) -> Result<()> {
        if let Some((allowed, steps)) = &self.claim.values {
            self.view.log_read(&self.location, ReadKind::Compared)?;
            // OpenID4VP 1.0 §6.4.1: a claim with none of the `values` is treated as if it did not exist.
            if !is_among(value, allowed, *steps, &self.view.shared.budget)? {
                self.mismatch = ClaimMismatch::Value;
                return Ok(());
            }
        } else {
            self.view.log_selected(&self.location, value)?;
        }
        self.selected.push(self.view.shared.claim_path(&self.location)?);
        Ok(())
    }

    fn enter(&mut self, step: PathStep<'a>, value: Option<&'a Value>, rest: &'a [PathComponent]) -> Result<bool> {
        self.location.push(step);
        let fits = match value {
            None => self.view.log_read(&self.location, ReadKind::Absent).map(|()| true),
            Some(value) if is_withheld_element(value) => Ok(true),
            Some(value) => self.visit(value, rest),
        };
        self.location.pop();
        fits
    }
}
