//! Reading the Digital Credentials Query Language (OpenID4VP 1.0 section 6, and drafts 22 to 24).

mod claims;
mod matching;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use super::budget::steps_to_read;
use super::json::QueryNode;
use super::rule::{MAX_RULES, Rule};
use super::{Criteria, Model, PathPattern, QueryItem};
use crate::encoding::{b64url, from_any_b64};
use crate::error::{Result, quoted};
use crate::finding::Severity;
use crate::format::{Credential, DataModel, Format, Segment};
use claims::{ClaimsQuery, PathComponent};

pub(super) struct CredentialQuery {
    pub(super) pointer: String,
    /// `None` for a format that the wallet does not have.
    format: Option<Format>,
    /// The data model that the query's name for the format, or its `meta`, calls for.
    model: Option<DataModel>,
    /// It asks for a credential and a presentation of VC-JOSE-COSE.
    pub(super) wants_envelope: bool,
    other_format_reason: String,
    types: Option<MetaTypes>,
    authorities: Option<TrustedAuthorities>,
    pub(super) holder_binding: bool,
    claims: Vec<ClaimsQuery>,
    /// Positions in `claims`, the most preferred set first. Without `claim_sets`, one set has them all.
    claim_sets: Vec<Vec<usize>>,
}

struct MetaTypes {
    /// From the credential query to the member of `meta`.
    member: String,
    /// A credential needs every type in one of these.
    alternatives: Vec<Vec<String>>,
    steps: usize,
}

struct TrustedAuthorities {
    key_ids: HashSet<String>,
    mismatch_reason: String,
}

pub(super) fn read(root: &QueryNode<'_>) -> Result<Model> {
    let credentials = root.required_member("credentials")?;
    let mut items = Vec::new();
    let mut ids = HashMap::new();
    for query in credentials.items()? {
        register_id(&query.required_member("id")?, items.len(), &mut ids)?;
        items.push(QueryItem {
            id: query.required_member("id")?.text()?.to_owned(),
            name: None,
            purpose: None,
            multiple: query.flag("multiple", false)?,
            criteria: Criteria::Dcql(CredentialQuery::read(&query)?),
        });
    }
    // OpenID4VP 1.0 §6: `credentials` is a non-empty array.
    if items.is_empty() {
        return Err(credentials.invalid("must not be empty"));
    }

    let (mut sets, mut purposes) = read_credential_sets(root, &ids, &mut items)?;
    // OpenID4VP 1.0 §6.4.2: without `credential_sets`, every credential query is required.
    if sets.is_empty() {
        sets.push(Rule::at_least(1, vec![Rule::all((0..items.len()).map(Rule::Item).collect())]));
    }
    let rule = Rule::all(sets);
    if rule.size() > MAX_RULES {
        return Err(root.too_large(format_args!("has more than {MAX_RULES} sets, options and references")));
    }
    purposes.dedup();
    Ok(Model { purpose: (!purposes.is_empty()).then(|| purposes.join("; ")), items, rule, same_subjects: Vec::new() })
}

/// The rule of each credential set, and their purposes. An item takes the first purpose among its sets.
fn read_credential_sets(
    root: &QueryNode<'_>,
    ids: &HashMap<&str, usize>,
    items: &mut [QueryItem],
) -> Result<(Vec<Rule>, Vec<String>)> {
    let mut sets = Vec::new();
    let mut purposes = Vec::new();
    for set in optional_list(root, "credential_sets")? {
        // Only the drafts have a `purpose`.
        let purpose = set.label("purpose");
        let mut options = Vec::new();
        for option in set.required_member("options")?.non_empty_list()? {
            let members = resolve_ids(&option.non_empty_list()?, ids, "credential query")?;
            for member in &members {
                if let (Some(QueryItem { purpose: unset @ None, .. }), Some(purpose)) =
                    (items.get_mut(*member), &purpose)
                {
                    set.spend(purpose.len() / 4)?;
                    *unset = Some(purpose.clone());
                }
            }
            options.push(Rule::all(members.into_iter().map(Rule::Item).collect()));
        }
        // OpenID4VP 1.0 §6.2, §6.4.2: a set takes one of its options, and is required by default.
        let is_required = set.flag("required", true)?;
        sets.push(Rule::at_least(usize::from(is_required), options));
        purposes.extend(purpose);
    }
    Ok((sets, purposes))
}

impl CredentialQuery {
    fn read(query: &QueryNode<'_>) -> Result<Self> {
        let name = query.required_member("format")?.text()?;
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
        let other_format_reason = match format {
            Some(_) if wants_envelope => format!("it is no credential of data model 2.0 in the format {name}"),
            Some(format) => format!("it is not in the format {format}"),
            None => format!("the wallet does not have the format {}", quoted(name)),
        };
        let sets = optional_list(query, "claim_sets")?;
        let mut claims = Vec::new();
        let mut ids = HashMap::new();
        let mut paths = HashSet::new();
        for at in optional_list(query, "claims")? {
            // OpenID4VP 1.0 §6.3: a claims query needs an `id` only if there are `claim_sets`.
            let id = if sets.is_empty() { at.get("id") } else { Some(at.required_member("id")?) };
            if let Some(id) = id {
                register_id(&id, claims.len(), &mut ids)?;
            }
            let claim = ClaimsQuery::read(&at, format)?;
            // OpenID4VP 1.0 §6.1: a query points to each claim at most once.
            let is_repeated = !paths.insert(claim.path.clone());
            if is_repeated {
                at.tolerate("query_claim_repeated", "points to the same claim as an earlier entry")?;
            }
            claims.push(claim);
        }
        // OpenID4VP 1.0 §6.4.1: without `claim_sets` all `claims` are requested, and `claim_sets` needs `claims`.
        let claim_sets = match sets.first() {
            None => vec![(0..claims.len()).collect()],
            Some(_) if claims.is_empty() => return Err(query.invalid("has `claim_sets` without `claims`")),
            Some(_) => sets.iter().map(|set| resolve_ids(&set.list()?, &ids, "claim")).collect::<Result<_>>()?,
        };
        let types = match (query.get("meta"), format) {
            (Some(meta), Some(format)) => MetaTypes::read(&meta, format, model.unwrap_or(DataModel::SdJwtVc))?,
            _ => None,
        };
        let authorities = TrustedAuthorities::read(query)?;
        // OpenID4VP 1.0 §6.1: holder binding is required by default.
        let asks_for_binding = query.flag("require_cryptographic_holder_binding", true)?;
        // A device response has no form without the device's signature.
        let holder_binding = asks_for_binding || format == Some(Format::MsoMdoc);
        Ok(Self {
            pointer: query.pointer.clone(),
            format,
            model,
            wants_envelope,
            other_format_reason,
            types,
            authorities,
            holder_binding,
            claims,
            claim_sets,
        })
    }

    pub(super) fn accepts(&self, credential: &Credential) -> bool {
        self.format.is_some_and(|own| own.is_same_kind(credential.format))
            && self.model.is_none_or(|model| model == credential.data_model())
            && (!self.wants_envelope || credential.can_be_enveloped())
    }

    /// Whether each claim has one place, and there is one set of them.
    pub(super) fn has_fixed_paths(&self) -> bool {
        self.claim_sets.len() == 1 && !self.claims.iter().any(|claim| claim.path.contains(&PathComponent::Every))
    }

    pub(super) fn path_patterns(&self) -> impl Iterator<Item = PathPattern> {
        let step = |component: &PathComponent| match component {
            PathComponent::Key(key) => Some(Segment::Key(key.clone())),
            PathComponent::Index(index) => Some(Segment::Index(*index)),
            PathComponent::Every => None,
        };
        self.claims.iter().map(move |claim| claim.path.iter().map(step).collect())
    }

    pub(super) fn type_hints(&self) -> Option<Vec<&str>> {
        if self.format.is_none() {
            return Some(Vec::new());
        }
        // Any type of an alternative would do; the one that all W3C credentials have narrows nothing.
        let alternatives = self.types.as_ref()?.alternatives.iter();
        let specific =
            alternatives.map(|all| all.iter().rfind(|name| !name.ends_with("VerifiableCredential")).or(all.last()));
        specific.map(|name| name.map(String::as_str)).collect()
    }
}

impl MetaTypes {
    fn read(meta: &QueryNode<'_>, format: Format, model: DataModel) -> Result<Option<Self>> {
        const NAMES: [&str; 3] = ["vct_values", "doctype_value", "type_values"];
        // OpenID4VP 1.0 §B.3.5, §B.2.3 and §B.1.1: each format has its own member of `meta` for types.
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
            DataModel::W3c => types.non_empty_list()?.iter().map(QueryNode::texts).collect::<Result<_>>()?,
        };
        Ok(Some(Self { member: format!("/meta/{name}"), alternatives, steps: steps_to_read(types.value) }))
    }
}

impl TrustedAuthorities {
    fn include_issuer_of(&self, credential: &Credential) -> bool {
        credential.authority_key_ids.iter().any(|id| self.key_ids.contains(id))
    }

    fn read(query: &QueryNode<'_>) -> Result<Option<Self>> {
        let entries = optional_list(query, "trusted_authorities")?;
        let mut key_ids = HashSet::new();
        let mut unknown = None;
        for entry in &entries {
            let kind = entry.required_member("type")?.text()?;
            let values = entry.required_member("values")?.texts()?;
            // OpenID4VP 1.0 §6.1.1.1: an `aki` is a certificate's authority key identifier, in base64url.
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
        let mut mismatch_reason = "its issuer is not known to be under any of the trusted authorities".to_owned();
        if let Some(kind) = unknown {
            mismatch_reason.push_str(&format!("; the wallet cannot evaluate the type {}", quoted(kind)));
        }
        Ok((!entries.is_empty()).then_some(Self { key_ids, mismatch_reason }))
    }
}

/// An array that must be absent or have elements. An empty one is taken for absent.
fn optional_list<'a>(parent: &QueryNode<'a>, name: &str) -> Result<Vec<QueryNode<'a>>> {
    let items = parent.optional_elements(name)?;
    if let Some(member) = parent.get(name).filter(|_| items.is_empty()) {
        member.tolerate("query_empty_array", "must be left out if it is empty")?;
    }
    Ok(items)
}

/// OpenID4VP 1.0 §6.1, §6.3: an `id` is unique, not empty, and made of letters, digits, `_` and `-`.
fn register_id<'a>(id: &QueryNode<'a>, position: usize, ids: &mut HashMap<&'a str, usize>) -> Result<()> {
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
fn resolve_ids(references: &[QueryNode<'_>], ids: &HashMap<&str, usize>, what: &str) -> Result<Vec<usize>> {
    let position = |reference: &QueryNode<'_>| {
        let id = reference.text()?;
        ids.get(id).copied().ok_or_else(|| reference.invalid(format_args!("names no {what}: {}", quoted(id))))
    };
    let mut positions = references.iter().map(position).collect::<Result<Vec<_>>>()?;
    let mut seen = HashSet::new();
    positions.retain(|position| seen.insert(*position));
    Ok(positions)
}
