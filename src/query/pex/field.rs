//! One entry of `fields`: where it looks, and which claims answer it.

use std::collections::HashSet;

use serde_json::Value;

use super::Directive;
use super::filter::Filter;
use super::locate::{add_claims, locate, location_in_claims};
use super::path::Path;
use super::path_evaluator::Node;
use crate::error::{Result, quoted};
use crate::format::{ClaimPath, DataModel, Format, Segment};
use crate::query::PathPattern;
use crate::query::budget::steps_to_read;
use crate::query::claim_reads::ReadKind;
use crate::query::json::QueryNode;
use crate::query::mismatch::{MatchFailure, MatchProgress};
use crate::query::view::{CredentialView, PathStep, is_withheld_element};

/// The most paths of a field that count as one: a claim with and without `vc` and `credentialSubject`.
const MAX_EQUIVALENT_PATHS: usize = 4;

pub(super) struct Field {
    pointer: String,
    paths: Vec<Path>,
    filter: Option<Filter>,
    pub(super) optional: bool,
    pub(super) retained: bool,
    needs_predicate: bool,
    has_fixed_paths: bool,
    /// What to say of a credential that lacks it.
    absence_reason: String,
}

impl Field {
    pub(super) fn read(field: &QueryNode<'_>) -> Result<Self> {
        let listed = field.required_member("path")?;
        let paths = listed.one_or_many()?;
        let first = paths.first().ok_or_else(|| listed.invalid("must not be empty"))?.text()?;
        let filter = field.get("filter").map(|filter| Filter::read(&filter)).transpose()?;
        let predicate = field.get("predicate").map(|predicate| Directive::read(&predicate)).transpose()?;
        // Presentation Exchange 2.1, "Applying a predicate": a `predicate` needs a `filter`.
        if predicate.is_some() && filter.is_none() {
            return Err(field.invalid("has a `predicate` without a `filter`"));
        }
        let paths: Vec<Path> = paths.iter().map(Path::read).collect::<Result<_>>()?;
        Ok(Self {
            has_fixed_paths: are_equivalent(&paths),
            pointer: field.pointer.clone(),
            absence_reason: format!(
                "it has no claim at {}{}",
                quoted(first),
                if paths.len() > 1 { " or the other paths" } else { "" }
            ),
            paths,
            filter,
            optional: field.flag("optional", false)?,
            retained: field.flag("intent_to_retain", false)?,
            needs_predicate: predicate == Some(Directive::Required),
        })
    }

    /// The claims that the first path with a result needs. `position` is among the fields.
    pub(super) fn find(&self, view: &CredentialView<'_>, position: usize) -> Result<Vec<ClaimPath>, MatchFailure<'_>> {
        if view.log.borrow().has_fixed_paths && self.paths.len() > 1 && self.finds_several_places(view) {
            view.log.borrow_mut().has_fixed_paths = false;
        }
        let mut present = false;
        // Presentation Exchange 2.1, "Input Evaluation": step 1 tries the paths in order until one has a result.
        for path in &self.paths {
            let (mut nodes, form) = locate(path, view)?;
            nodes.retain(|node| view.credential.format != Format::LdpVc || !is_in_inline_context(node));
            present |= !nodes.is_empty();
            let mut claims = Vec::new();
            let mut passed = false;
            for node in nodes {
                let location = location_in_claims(&node.location, form);
                match self.filter {
                    Some(_) => view.log_read(location, ReadKind::Compared)?,
                    None => view.log_selected(location, node.value)?,
                }
                let Some(parts) = self.parts_passing_filter(&node, view)? else { continue };
                passed = true;
                // The verifier applies the path again, so it must see what the path's filters read.
                for location in parts.iter().chain(&node.tested) {
                    add_claims(location, form, view, &mut claims)?;
                }
                for location in node.tested.iter().filter(|location| !location.starts_with(&node.location)) {
                    view.log_read(location_in_claims(location, form), ReadKind::Condition)?;
                }
            }
            // Presentation Exchange 2.1, "Applying a predicate": if it is `required`, the answer is a boolean.
            if passed && self.needs_predicate {
                let reason = "it cannot prove a predicate without revealing the claim";
                return Err(MatchProgress::Claims(position + 1).mismatch(&self.pointer, "/predicate", reason));
            }
            if passed {
                return Ok(claims);
            }
        }
        let is_type = self.paths.iter().any(points_to_type);
        let progress = if is_type { MatchProgress::OtherType } else { MatchProgress::Claims(position) };
        if !present {
            return Err(progress.mismatch(&self.pointer, "/path", &self.absence_reason));
        }
        let reason = if is_type { "it is of another type" } else { "the claim does not pass the filter" };
        Err(progress.mismatch(&self.pointer, "/filter", reason))
    }

    /// Equivalent paths may still lead to two places in this credential, as `type` and `vct` are in an SD-JWT.
    fn finds_several_places(&self, view: &CredentialView<'_>) -> bool {
        let place_of = |path: &Path| -> Result<Option<ClaimPath>> {
            let skipped = usize::from(view.credential.format == Format::JwtVcJson && path.stays_inside("vc"));
            let (nodes, _) = path.select(&view.credential.claims, skipped, view.shared)?;
            nodes.first().map(|node| view.shared.claim_path(&node.location)).transpose()
        };
        let places =
            view.shared.budget.charge_separately(|| self.paths.iter().map(place_of).collect::<Result<HashSet<_>>>());
        places.ok().is_none_or(|places| places.iter().flatten().count() > 1)
    }

    /// Whether its paths are a few equivalent paths to one place, so that a value which fails leads nowhere else
    /// and costs little more than one that passes.
    pub(super) fn has_fixed_paths(&self) -> bool {
        self.has_fixed_paths
    }

    /// From the root of the decoded credential, to which `vc` leads in a JWT.
    pub(super) fn path_patterns(&self) -> impl Iterator<Item = PathPattern> {
        let specific = self.paths.iter().filter(|path| !path.ends_in_filter());
        specific.map(|path| path.pattern().into_iter().skip(usize::from(path.stays_inside("vc"))).collect())
    }

    /// The types of which a credential in this format must have one in order to pass.
    pub(super) fn required_types(&self, format: Format, model: DataModel) -> Option<Vec<&str>> {
        let is_type = |path: &Path| match model {
            DataModel::W3c => path.is(&["type"]) || (format == Format::JwtVcJson && path.is(&["vc", "type"])),
            _ => path.is(&["vct"]),
        };
        if self.optional || !self.paths.iter().all(is_type) {
            return None;
        }
        self.filter.as_ref()?.allowed_strings()
    }

    pub(super) fn needs_vct(&self) -> bool {
        !self.optional && self.paths.iter().all(|path| path.is(&["vct"]))
    }

    /// The parts of a node that the filter needs to see; `None` if it does not pass.
    fn parts_passing_filter<'a>(
        &self,
        node: &Node<'a>,
        view: &CredentialView<'_>,
    ) -> Result<Option<Vec<Vec<PathStep<'a>>>>> {
        let whole = || vec![node.location.clone()];
        let Some(filter) = &self.filter else { return Ok(Some(whole())) };
        let Value::Array(items) = node.value else {
            // JSON-LD may write a list of one type as that type alone.
            let is_list = view.credential.is_w3c()
                && node.value.is_string()
                && matches!(node.location.last(), Some(PathStep::Key("type")));
            let passes = if is_list && filter.is_for_arrays() {
                filter.passes(&Value::Array(vec![node.value.clone()]), view)?
            } else {
                filter.passes(node.value, view)?
            };
            return Ok(passes.then(whole));
        };
        let mut kept = Vec::new();
        if filter.is_for_elements() {
            for (index, item) in items.iter().enumerate().filter(|(_, item)| !is_withheld_element(item)) {
                if filter.passes(item, view)? {
                    kept.push(index);
                }
            }
            if kept.is_empty() {
                return Ok(None);
            }
        } else if filter.passes(node.value, view)? {
            kept = needed_elements(filter, node, items, view)?;
        } else {
            return Ok(None);
        }
        if kept.is_empty() || kept.len() == items.len() || disclosable_elements(node, view)?.is_empty() {
            return Ok(Some(whole()));
        }
        view.spend(kept.len() * (node.location.len() + 4))?;
        Ok(Some(kept.into_iter().map(|index| [node.location.as_slice(), &[PathStep::Index(index)]].concat()).collect()))
    }
}

/// No proof covers an inline context, so a holder can write anything into one.
fn is_in_inline_context(node: &Node<'_>) -> bool {
    let mut keys =
        node.location.iter().filter_map(|step| if let PathStep::Key(key) = step { Some(*key) } else { None });
    keys.any(|key| key == "@context") && (keys.next().is_some() || node.value.is_object())
}

fn are_equivalent(paths: &[Path]) -> bool {
    let place = paths.first().and_then(Path::place_in_subject);
    let is_one_place = place.is_some() && paths.iter().all(|path| path.place_in_subject() == place);
    paths.len() <= MAX_EQUIVALENT_PATHS && (is_one_place || paths.iter().all(points_to_type))
}

fn points_to_type(path: &Path) -> bool {
    path.is(&["vct"]) || path.is(&["type"]) || path.is(&["vc", "type"])
}

/// The elements that satisfy `contains`, if the array still passes without the others. Else none.
fn needed_elements(filter: &Filter, node: &Node<'_>, items: &[Value], view: &CredentialView<'_>) -> Result<Vec<usize>> {
    let selectively_disclosable =
        if filter.has_contains() { disclosable_elements(node, view)? } else { HashSet::new() };
    if selectively_disclosable.is_empty() {
        return Ok(Vec::new());
    }
    view.spend(4 * steps_to_read(node.value))?;
    let mut needed = Vec::new();
    let mut seen = Vec::new();
    for (index, item) in items.iter().enumerate() {
        let passes = filter.passes(&Value::Array(vec![item.clone()]), view)?;
        if passes {
            needed.push(index);
        }
        if passes || !selectively_disclosable.contains(&index) {
            seen.push(item.clone());
        }
    }
    Ok(if filter.passes(&Value::Array(seen), view)? { needed } else { Vec::new() })
}

/// The elements of an array that can be withheld, in whole or in part.
fn disclosable_elements(node: &Node<'_>, view: &CredentialView<'_>) -> Result<HashSet<usize>> {
    let parts = &view.credential.selectively_disclosable;
    if parts.is_empty() {
        return Ok(HashSet::new());
    }
    view.spend(parts.len())?;
    let array = view.shared.claim_path(&node.location)?;
    let index = |part: &ClaimPath| match part.0.strip_prefix(array.0.as_slice())? {
        [Segment::Index(index), ..] => Some(*index),
        _ => None,
    };
    Ok(parts.iter().filter_map(index).collect())
}
