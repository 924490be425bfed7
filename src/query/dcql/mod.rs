//! Reading the Digital Credentials Query Language (OpenID4VP 1.0 section 6, and drafts 22 to 24).

mod matching;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::budget::{BYTES_PER_STEP, weight};
use super::read::{At, MAX_PATH_STEPS};
use super::rule::{MAX_RULES, Rule};
use super::{Model, PathPattern, Slot, Wanted};
use crate::encoding::{b64url, from_any_b64};
use crate::error::{Result, quoted};
use crate::finding::Severity;
use crate::format::{Credential, DataModel, Format, Segment};

pub(super) struct CredentialQuery {
    pub(super) pointer: String,
    /// `None` for a format that the wallet does not have.
    format: Option<Format>,
    /// The data model that the query's name for the format, or its `meta`, calls for.
    model: Option<DataModel>,
    /// It asks for a credential and a presentation of VC-JOSE-COSE.
    pub(super) wants_envelope: bool,
    other_format: String,
    types: Option<Types>,
    authorities: Option<Authorities>,
    pub(super) holder_binding: bool,
    claims: Vec<Claim>,
    /// Positions in `claims`, the most preferred set first. Without `claim_sets`, one set has them all.
    claim_sets: Vec<Vec<usize>>,
}

struct Types {
    /// From the credential query to the member of `meta`.
    member: String,
    /// A credential needs every type in one of these.
    alternatives: Vec<Vec<String>>,
    steps: usize,
}

struct Authorities {
    key_ids: HashSet<String>,
    unmatched: String,
}

struct Claim {
    pointer: String,
    path: Vec<Component>,
    /// With their weight.
    values: Option<(Vec<Value>, usize)>,
    retained: bool,
    /// What to say of a credential that lacks it.
    absent: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Component {
    Key(String),
    Index(usize),
    Every,
}

pub(super) fn read(root: &At<'_>) -> Result<Model> {
    let credentials = root.need("credentials")?;
    let mut slots = Vec::new();
    let mut ids = HashMap::new();
    for query in credentials.items()? {
        identify(&query.need("id")?, slots.len(), &mut ids)?;
        slots.push(Slot {
            id: query.need("id")?.text()?.to_owned(),
            name: None,
            purpose: None,
            multiple: query.flag("multiple", false)?,
            wanted: Wanted::Dcql(CredentialQuery::read(&query)?),
        });
    }
    if slots.is_empty() {
        return Err(credentials.invalid("must not be empty"));
    }

    let mut sets = Vec::new();
    let mut purposes = Vec::new();
    for set in optional_list(root, "credential_sets")? {
        // Only the drafts have a `purpose`.
        let purpose = set.label("purpose");
        let mut options = Vec::new();
        for option in set.need("options")?.filled_list()? {
            let members = resolve(&option.filled_list()?, &ids, "credential query")?;
            for member in &members {
                if let (Some(Slot { purpose: unset @ None, .. }), Some(purpose)) = (slots.get_mut(*member), &purpose) {
                    set.spend(purpose.len() / 4)?;
                    *unset = Some(purpose.clone());
                }
            }
            options.push(Rule::all(members.into_iter().map(Rule::Slot).collect()));
        }
        sets.push(Rule::at_least(usize::from(set.flag("required", true)?), options));
        purposes.extend(purpose);
    }
    if sets.is_empty() {
        sets.push(Rule::at_least(1, vec![Rule::all((0..slots.len()).map(Rule::Slot).collect())]));
    }
    let rule = Rule::all(sets);
    if rule.size() > MAX_RULES {
        return Err(root.too_large(format_args!("has more than {MAX_RULES} sets, options and references")));
    }
    purposes.dedup();
    Ok(Model { purpose: (!purposes.is_empty()).then(|| purposes.join("; ")), slots, rule, ties: Vec::new() })
}

impl CredentialQuery {
    fn read(query: &At<'_>) -> Result<Self> {
        let name = query.need("format")?.text()?;
        let format = Format::from_name(name);
        let has_meta = |member: &str| query.get("meta").is_some_and(|meta| meta.get(member).is_some());
        let model = match format {
            Some(Format::MsoMdoc) => Some(DataModel::Mdoc),
            Some(Format::DcSdJwt) => Some(DataModel::SdJwtVc),
            // SD-JWT VC and VC-JOSE-COSE have both had this name.
            Some(Format::VcSdJwt) if has_meta("vct_values") => Some(DataModel::SdJwtVc),
            Some(Format::VcSdJwt) if !has_meta("type_values") => None,
            _ => Some(DataModel::W3c),
        };
        let wants_envelope = name.starts_with("vc+") && model == Some(DataModel::W3c);
        let other_format = match format {
            Some(_) if wants_envelope => format!("it is no credential of data model 2.0 in the format {name}"),
            Some(format) => format!("it is not in the format {format}"),
            None => format!("the wallet does not have the format {}", quoted(name)),
        };
        let sets = optional_list(query, "claim_sets")?;
        let mut claims = Vec::new();
        let mut ids = HashMap::new();
        let mut paths = HashSet::new();
        for at in optional_list(query, "claims")? {
            if let Some(id) = if sets.is_empty() { at.get("id") } else { Some(at.need("id")?) } {
                identify(&id, claims.len(), &mut ids)?;
            }
            let claim = Claim::read(&at, format)?;
            if !paths.insert(claim.path.clone()) {
                at.tolerate("query_claim_repeated", "points to the same claim as an earlier entry")?;
            }
            claims.push(claim);
        }
        let claim_sets = match sets.first() {
            None => vec![(0..claims.len()).collect()],
            Some(_) if claims.is_empty() => return Err(query.invalid("has `claim_sets` without `claims`")),
            Some(_) => sets.iter().map(|set| resolve(&set.list()?, &ids, "claim")).collect::<Result<_>>()?,
        };
        Ok(Self {
            pointer: query.pointer.clone(),
            format,
            model,
            wants_envelope,
            other_format,
            types: query
                .get("meta")
                .zip(format)
                .map(|(meta, format)| Types::read(&meta, format, model.unwrap_or(DataModel::SdJwtVc)))
                .transpose()?
                .flatten(),
            authorities: Authorities::read(query)?,
            // A device response has no form without the device's signature.
            holder_binding: query.flag("require_cryptographic_holder_binding", true)?
                || format == Some(Format::MsoMdoc),
            claims,
            claim_sets,
        })
    }

    pub(super) fn takes(&self, credential: &Credential) -> bool {
        self.format.is_some_and(|own| own.is_same_kind(credential.format))
            && self.model.is_none_or(|model| model == credential.data_model())
            && (!self.wants_envelope || credential.can_be_enveloped())
    }

    /// Whether each claim has one place, and there is one set of them.
    pub(super) fn is_plain(&self) -> bool {
        self.claim_sets.len() == 1 && !self.claims.iter().any(|claim| claim.path.contains(&Component::Every))
    }

    pub(super) fn path_patterns(&self) -> impl Iterator<Item = PathPattern> {
        let step = |component: &Component| match component {
            Component::Key(key) => Some(Segment::Key(key.clone())),
            Component::Index(index) => Some(Segment::Index(*index)),
            Component::Every => None,
        };
        self.claims.iter().map(move |claim| claim.path.iter().map(step).collect())
    }

    pub(super) fn type_hints(&self) -> Option<Vec<&str>> {
        if self.format.is_none() {
            return Some(Vec::new());
        }
        // Any type of an alternative would do; the one that all W3C credentials have narrows nothing.
        let alternatives = self.types.as_ref()?.alternatives.iter();
        let telling =
            alternatives.map(|all| all.iter().rfind(|name| !name.ends_with("VerifiableCredential")).or(all.last()));
        telling.map(|name| name.map(String::as_str)).collect()
    }
}

impl Types {
    fn read(meta: &At<'_>, format: Format, model: DataModel) -> Result<Option<Self>> {
        const NAMES: [&str; 3] = ["vct_values", "doctype_value", "type_values"];
        let name = match model {
            DataModel::SdJwtVc => "vct_values",
            DataModel::Mdoc => "doctype_value",
            DataModel::W3c => "type_values",
        };
        let Some(types) = meta.object()?.get(name) else {
            if NAMES.iter().any(|other| meta.get(other).is_some()) {
                meta.tolerate(
                    "query_meta_of_other_format",
                    &format!("needs `{name}` for {format}, so any type matches"),
                )?;
            }
            return Ok(None);
        };
        let alternatives = match model {
            DataModel::SdJwtVc => types.texts()?.into_iter().map(|vct| vec![vct]).collect(),
            DataModel::Mdoc => vec![vec![types.text()?.to_owned()]],
            DataModel::W3c => types.filled_list()?.iter().map(At::texts).collect::<Result<_>>()?,
        };
        Ok(Some(Self { member: format!("/meta/{name}"), alternatives, steps: weight(types.value) }))
    }
}

impl Authorities {
    fn read(query: &At<'_>) -> Result<Option<Self>> {
        let entries = optional_list(query, "trusted_authorities")?;
        let mut key_ids = HashSet::new();
        let mut unknown = None;
        for entry in &entries {
            let kind = entry.need("type")?.text()?;
            let values = entry.need("values")?.texts()?;
            if kind == "aki" {
                key_ids.extend(values.iter().filter_map(|value| from_any_b64(value, "an aki").ok()).map(b64url));
            } else {
                entry.note(
                    Severity::Info,
                    "query_authority_unsupported",
                    "is of a type that the wallet cannot evaluate",
                )?;
                unknown.get_or_insert(kind);
            }
        }
        let mut unmatched = "its issuer is not known to be under any of the trusted authorities".to_owned();
        unmatched.extend(unknown.map(|kind| format!("; the wallet cannot evaluate the type {}", quoted(kind))));
        Ok((!entries.is_empty()).then_some(Self { key_ids, unmatched }))
    }
}

impl Claim {
    fn read(claim: &At<'_>, format: Option<Format>) -> Result<Self> {
        let path = match (claim.get("path"), claim.get("namespace")) {
            // Drafts 22 and 23 address an mdoc element in this way.
            (None, Some(namespace)) => {
                [namespace.text()?, claim.need("claim_name")?.text()?].map(|key| Component::Key(key.to_owned())).into()
            }
            _ => read_path(&claim.need("path")?)?,
        };
        let values = claim.get("values").map(|values| {
            for value in values.filled_list()? {
                if !(value.value.is_string()
                    || value.value.is_boolean()
                    || value.value.is_i64()
                    || value.value.is_u64())
                {
                    value.tolerate("query_value_type", "must be a string, an integer or a boolean")?;
                }
            }
            Ok((values.value.as_array().cloned().unwrap_or_default(), weight(values.value)))
        });
        let values: Result<_> = values.transpose();
        Ok(Self {
            pointer: claim.pointer.clone(),
            absent: explain_absence(&path, format),
            path,
            values: values?,
            retained: claim.flag("intent_to_retain", false)?,
        })
    }
}

impl Component {
    fn steps(&self) -> usize {
        match self {
            Self::Key(key) => 1 + key.len() / BYTES_PER_STEP,
            Self::Index(_) | Self::Every => 1,
        }
    }
}

fn read_path(path: &At<'_>) -> Result<Vec<Component>> {
    let components = path.filled_list()?;
    if components.len() > MAX_PATH_STEPS {
        return Err(path.too_large(format_args!("has more than {MAX_PATH_STEPS} components")));
    }
    let read = |component: &At<'_>| match component.value {
        Value::String(key) => Ok(Component::Key(key.clone())),
        Value::Null => Ok(Component::Every),
        other => (other.as_u64().and_then(|index| usize::try_from(index).ok()).map(Component::Index))
            .ok_or_else(|| component.invalid("must be a string, null or a non-negative integer")),
    };
    components.iter().map(read).collect()
}

/// Names the missing claim, and the verifier's likely mistake if the path looks like one.
fn explain_absence(path: &[Component], format: Option<Format>) -> String {
    let shown = path.iter().map(|component| match component {
        Component::Key(key) => quoted(key),
        Component::Index(index) => index.to_string(),
        Component::Every => "null".to_owned(),
    });
    let hint = match (path, format) {
        ([Component::Key(first), ..], _) if first == "$" || first.starts_with("$.") || first.starts_with("$[") => {
            "; that looks like JSONPath, but a DCQL path is a list of plain keys, without `$.`"
        }
        ([Component::Key(_), Component::Key(_)], Some(Format::MsoMdoc)) => "",
        (_, Some(Format::MsoMdoc)) => "; a path into an mdoc must be a namespace and an element name",
        ([Component::Key(first), ..], Some(Format::JwtVcJson)) if first == "vc" => {
            "; a DCQL path starts inside the credential, without `vc`"
        }
        ([Component::Key(only)], _) if only.contains('.') && !only.contains(':') => {
            "; if a nested claim is meant, each key must be its own element of the path"
        }
        _ => "",
    };
    format!("it has no claim at [{}]{hint}", shown.collect::<Vec<_>>().join(", "))
}

/// An array that must be absent or have elements. An empty one is taken for absent.
fn optional_list<'a>(parent: &At<'a>, name: &str) -> Result<Vec<At<'a>>> {
    let items = parent.each(name)?;
    if let Some(member) = parent.get(name).filter(|_| items.is_empty()) {
        member.tolerate("query_empty_array", "must be left out if it is empty")?;
    }
    Ok(items)
}

fn identify<'a>(id: &At<'a>, position: usize, ids: &mut HashMap<&'a str, usize>) -> Result<()> {
    let text = id.text()?;
    if text.is_empty() {
        return Err(id.invalid("must not be empty"));
    }
    if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-') {
        id.tolerate("query_id_characters", "may hold only letters, digits, `_` and `-`")?;
    }
    match ids.insert(text, position) {
        Some(_) => Err(id.invalid(format_args!("repeats the id {}", quoted(text)))),
        None => Ok(()),
    }
}

/// The positions that these ids stand for, each once.
fn resolve(references: &[At<'_>], ids: &HashMap<&str, usize>, what: &str) -> Result<Vec<usize>> {
    let position = |reference: &At<'_>| {
        let id = reference.text()?;
        ids.get(id).copied().ok_or_else(|| reference.invalid(format_args!("names no {what}: {}", quoted(id))))
    };
    let mut positions = references.iter().map(position).collect::<Result<Vec<_>>>()?;
    let mut seen = HashSet::new();
    positions.retain(|position| seen.insert(*position));
    Ok(positions)
}
