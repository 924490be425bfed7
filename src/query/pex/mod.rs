//! Reading a presentation definition (Presentation Exchange 2.1, and 1.0).
//!
//! That specification does not number its sections, so comments cite their headings.

mod field;
mod filter;
mod formats;
mod locate;
mod matching;
mod path;
mod path_evaluator;
mod path_filter;
mod pattern;
mod requirements;
mod submission;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use serde_json::Value;

pub(crate) use formats::AcceptedFormat;
pub(super) use pattern::Patterns;
pub(crate) use submission::DescriptorLocation;

use super::budget::steps_to_read;
use super::json::QueryNode;
use super::{Criteria, Model, PathPattern, QueryItem, SameSubject};
use crate::error::{Result, quoted};
use crate::finding::Severity;
use crate::format::{Credential, DataModel, Format};
use field::Field;
use formats::Formats;

pub(super) struct InputDescriptor {
    pub(super) pointer: String,
    formats: Formats,
    schemas: Option<Schemas>,
    fields: Vec<Field>,
    limit_disclosure: bool,
    statuses: Vec<StatusConstraint>,
    subject_is_issuer: Option<Directive>,
    is_holder: Option<Directive>,
    /// The strongest `same_subject` that names one of its fields.
    same_subject: Option<Directive>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Directive {
    Preferred,
    Required,
}

/// The `schema` of version 1.0: a credential needs one of `any`, and all of `all`.
struct Schemas {
    any: Vec<String>,
    all: Vec<String>,
    steps: usize,
}

/// One member of `statuses` (Presentation Exchange 2.1, "Credential Status Constraint Feature").
struct StatusConstraint {
    pointer: String,
    state: CredentialState,
    /// Whether the state is required, or else disallowed.
    required: bool,
    /// The status mechanisms that the verifier can check; empty for any.
    types: HashSet<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CredentialState {
    Active,
    Suspended,
    Revoked,
}

pub(super) fn read(root: &QueryNode<'_>) -> Result<Model> {
    // Presentation Exchange 2.1, "Presentation Definition": a definition has an `id`.
    let definition_id = root.get("id").map(|id| id.text()).transpose()?;
    if definition_id.is_none_or(str::is_empty) {
        root.tolerate("query_id_missing", "has no `id`")?;
    }
    if let Some(frame) = root.get("frame") {
        frame.note(Severity::Info, "query_frame_ignored", "is ignored: only `fields` decide what is disclosed")?;
    }
    let listed = root.required_member("input_descriptors")?;
    let entries = listed.items()?;
    if entries.is_empty() {
        listed.note(Severity::Should, "query_empty_array", "is empty, so nothing is asked for")?;
    }
    let shared = Formats::read(root, None)?;
    let mut items = Vec::new();
    let mut ids = HashSet::new();
    for entry in &entries {
        let at = entry.required_member("id")?;
        let id = at.text()?;
        if id.is_empty() {
            at.tolerate("query_id_missing", "is empty")?;
        }
        // Presentation Exchange 2.1, "Input Descriptor Object": no two descriptors have the same `id`.
        if !ids.insert(id) {
            return Err(at.invalid(format_args!("repeats the id {}", quoted(id))));
        }
        items.push(QueryItem {
            id: id.to_owned(),
            name: entry.label("name"),
            purpose: purpose(entry)?,
            multiple: false,
            criteria: Criteria::Pex(InputDescriptor::read(entry, &shared)?),
        });
    }
    let same_subjects = read_relational_constraints(&entries, &mut items)?;
    let rule = requirements::read(root, &entries)?;
    Ok(Model { purpose: root.label("purpose"), items, rule, same_subjects })
}

impl InputDescriptor {
    fn read(entry: &QueryNode<'_>, shared: &Formats) -> Result<Self> {
        let mut descriptor = Self {
            pointer: entry.pointer.clone(),
            formats: Formats::read(entry, Some(shared))?,
            schemas: entry.get("schema").map(|schema| Schemas::read(&schema)).transpose()?,
            fields: Vec::new(),
            limit_disclosure: false,
            statuses: Vec::new(),
            subject_is_issuer: None,
            is_holder: None,
            same_subject: None,
        };
        let Some(constraints) = entry.get("constraints") else {
            if descriptor.schemas.is_none() {
                entry.tolerate("query_constraints_missing", "has no `constraints`")?;
            }
            return Ok(descriptor);
        };
        descriptor.fields =
            constraints.object()?.optional_elements("fields")?.iter().map(Field::read).collect::<Result<_>>()?;
        descriptor.subject_is_issuer =
            constraints.get("subject_is_issuer").map(|at| Directive::read(&at)).transpose()?;
        if let Some(limit) = constraints.get("limit_disclosure") {
            descriptor.limit_disclosure = match limit.value {
                // As it was written before version 1.0.
                Value::Bool(required) => {
                    limit.tolerate("query_directive_as_boolean", "must be a string")?;
                    *required
                }
                _ => Directive::read(&limit)? == Directive::Required,
            };
        }
        if let Some(statuses) = constraints.get("statuses") {
            for (name, state) in [
                ("active", CredentialState::Active),
                ("suspended", CredentialState::Suspended),
                ("revoked", CredentialState::Revoked),
            ] {
                if let Some(status) = statuses.object()?.get(name) {
                    descriptor.statuses.extend(StatusConstraint::read(&status, state)?);
                }
            }
        }
        Ok(descriptor)
    }

    pub(super) fn formats(&self) -> &[AcceptedFormat] {
        &self.formats.list
    }

    pub(super) fn wants_envelope(&self, credential: &Credential) -> bool {
        self.formats.wants_envelope(credential)
    }

    pub(super) fn accepts(&self, credential: &Credential) -> bool {
        self.formats.accepts(credential)
    }

    /// Whether it takes each claim from one place, and relates the credential to nothing else.
    pub(super) fn has_fixed_paths(&self) -> bool {
        !self.compares_subject()
            && self.fields.iter().all(|field| field.has_fixed_paths() || field.optional && !self.limit_disclosure)
    }

    pub(super) fn path_patterns(&self) -> impl Iterator<Item = PathPattern> {
        let subject_ids =
            [vec!["sub"], vec!["credentialSubject", "id"]].into_iter().filter(|_| self.compares_subject());
        let subject_ids = subject_ids.map(|keys| keys.into_iter().map(|key| Some(key.into())).collect());
        self.fields.iter().filter(|field| !field.optional).flat_map(Field::path_patterns).chain(subject_ids)
    }

    fn compares_subject(&self) -> bool {
        self.same_subject.is_some() || self.subject_is_issuer.is_some()
    }

    /// Each format that it takes must be pinned to types, by a member that gives that format its type.
    pub(super) fn type_hints<'a>(&'a self, id: &'a str) -> Option<Vec<&'a str>> {
        let mut hints = Vec::new();
        let sd_jwt_kinds = [DataModel::SdJwtVc, DataModel::W3c].map(|model| (Format::VcSdJwt, model));
        let w3c_kinds = [Format::JwtVcJson, Format::LdpVc, Format::VcCose].map(|format| (format, DataModel::W3c));
        let kinds = sd_jwt_kinds.into_iter().chain(w3c_kinds).chain([(Format::MsoMdoc, DataModel::Mdoc)]);
        for (format, model) in kinds.filter(|(format, model)| self.formats.accepts_kind(*format, *model)) {
            match model {
                DataModel::Mdoc => hints.push(id),
                // With a `vct`, an SD-JWT is no W3C credential.
                DataModel::W3c if format.is_sd_jwt() && self.fields.iter().any(Field::needs_vct) => {}
                _ => hints.extend(
                    self.fields
                        .iter()
                        .filter_map(|field| field.required_types(format, model))
                        .min_by_key(|types| types.iter().any(|name| name.ends_with("VerifiableCredential")))?,
                ),
            }
        }
        Some(hints)
    }
}

impl Directive {
    fn read(at: &QueryNode<'_>) -> Result<Self> {
        match at.value.as_str() {
            Some("required") => Ok(Self::Required),
            Some("preferred") => Ok(Self::Preferred),
            _ => Err(at.invalid("must be `required` or `preferred`")),
        }
    }
}

impl Schemas {
    fn read(schema: &QueryNode<'_>) -> Result<Self> {
        let mut any = Vec::new();
        let mut all = Vec::new();
        for entry in schema.one_or_many()? {
            let uri = entry.required_member("uri")?;
            let uris = if uri.value.is_array() {
                uri.tolerate("query_schema_uri_list", "must be one string")?;
                uri.texts()?
            } else {
                vec![uri.text()?.to_owned()]
            };
            if entry.flag("required", false)? {
                all.extend(uris.iter().cloned());
            }
            any.extend(uris);
        }
        if any.is_empty() {
            return Err(schema.invalid("must not be empty"));
        }
        Ok(Self { any, all, steps: steps_to_read(schema.value) })
    }
}

impl StatusConstraint {
    /// `None` for `allowed`, which rules nothing out.
    fn read(status: &QueryNode<'_>, state: CredentialState) -> Result<Option<Self>> {
        let directive = status.required_member("directive")?;
        let required = match directive.text()? {
            "required" => true,
            "disallowed" => false,
            "allowed" => return Ok(None),
            _ => return Err(directive.invalid("must be `required`, `allowed` or `disallowed`")),
        };
        let types = crate::encoding::strings(status.value.get("type")).into_iter().collect();
        Ok(Some(Self { pointer: status.pointer.clone(), state, required, types }))
    }
}

fn constraint<'a>(entry: &QueryNode<'a>, name: &str) -> Result<Vec<QueryNode<'a>>> {
    entry.get("constraints").map_or(Ok(Vec::new()), |constraints| constraints.optional_elements(name))
}

/// The descriptor's own purpose, or else those of its fields.
fn purpose(entry: &QueryNode<'_>) -> Result<Option<String>> {
    if let Some(purpose) = entry.label("purpose") {
        return Ok(Some(purpose));
    }
    let mut purposes: Vec<_> = constraint(entry, "fields")?.iter().filter_map(|field| field.label("purpose")).collect();
    purposes.dedup();
    Ok((!purposes.is_empty()).then(|| purposes.join("; ")))
}

/// Applies `is_holder` and `same_subject`, which can name the fields of any descriptor
/// (Presentation Exchange 2.1, "Relational Constraint Feature").
fn read_relational_constraints(entries: &[QueryNode<'_>], items: &mut [QueryItem]) -> Result<Vec<SameSubject>> {
    let mut owners: HashMap<&str, Vec<usize>> = HashMap::new();
    for (index, entry) in entries.iter().enumerate() {
        for id in constraint(entry, "fields")?.iter().filter_map(|field| field.get("id")) {
            let owners = owners.entry(id.text()?).or_default();
            if !owners.is_empty() {
                id.tolerate("query_field_id_repeated", "is the id of another field too")?;
            }
            owners.push(index);
        }
    }
    let read = |relation: &QueryNode<'_>, own: usize| -> Result<(Vec<usize>, Directive)> {
        let mut named = Vec::new();
        for id in relation.required_member("field_id")?.one_or_many()? {
            match owners.get(id.text()?) {
                Some(owners) => {
                    id.spend(owners.len())?;
                    named.extend(owners);
                }
                None => {
                    id.tolerate("query_field_id_unknown", "names no field, and is taken for its own descriptor")?;
                    named.push(own);
                }
            }
        }
        if named.is_empty() {
            named.push(own);
        }
        named.sort_unstable();
        named.dedup();
        Ok((named, Directive::read(&relation.required_member("directive")?)?))
    };
    let mut update = |named: &[usize], change: &dyn Fn(&mut InputDescriptor)| {
        for index in named {
            if let Some(QueryItem { criteria: Criteria::Pex(descriptor), .. }) = items.get_mut(*index) {
                change(descriptor);
            }
        }
    };
    let mut same_subjects = Vec::new();
    for (own, entry) in entries.iter().enumerate() {
        for relation in constraint(entry, "is_holder")? {
            let (named, directive) = read(&relation, own)?;
            update(&named, &|descriptor| descriptor.is_holder = descriptor.is_holder.max(Some(directive)));
        }
        for relation in constraint(entry, "same_subject")? {
            let (named, directive) = read(&relation, own)?;
            let required = directive == Directive::Required;
            update(&named, &|descriptor| descriptor.same_subject = descriptor.same_subject.max(Some(directive)));
            same_subjects.push(SameSubject { pointer: relation.pointer, items: named, required });
        }
    }
    Ok(same_subjects)
}
