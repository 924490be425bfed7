//! Making a credential's claims those that its statements determine, where it is written otherwise.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::json_ld::{self, Contexts, Difference, SignedForm, StatementPlace};
use super::proof::SecuredDocument;
use super::{primary_proof, read, selective};
use crate::context::Context;
use crate::encoding::Object;
use crate::error::{Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::format::{ClaimPath, Credential, Format, Segment, data_model};
use crate::trust::did;

/// How the document of a credential relates to its claims, where the two differ. Its serde form is part of the
/// store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rewritten {
    /// Under a base proof: each part of the document, with a place in the claims that it states.
    pub(super) parts: Vec<(ClaimPath, ClaimPath)>,
    /// The parts of the document that can be withheld.
    #[serde(rename = "concealable")]
    selectively_disclosable: Vec<ClaimPath>,
    /// The URLs of the operator's contexts when it was read.
    supplied: Vec<String>,
    /// The document has members that state nothing. It is read and presented without them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) has_blanks: bool,
}

impl Credential {
    /// Whether the operator has supplied one of its contexts since it was read without.
    pub(crate) fn has_newly_supplied_context(&self, supplied: impl Fn(&str) -> bool) -> bool {
        let is_new = |rewritten: &Rewritten, url: &String| supplied(url) && !rewritten.supplied.contains(url);
        self.rewritten.as_ref().is_some_and(|rewritten| self.resources.keys().any(|url| is_new(rewritten, url)))
    }
}

/// For a credential whose claims and selectively disclosable parts are still those of its document, which is signed as RDF.
pub(super) fn apply(
    cx: &Context,
    contexts: &Contexts,
    secured: &SecuredDocument,
    credential: &mut Credential,
) -> Result<()> {
    let document = &secured.document;
    let (_, proof) = primary_proof(secured, &credential.issuer)?;
    let SignedForm { document: signed, type_iris, places, has_blanks } = json_ld::read(cx, contexts, document)?;
    credential.type_aliases = json_ld::types_in_contexts(contexts, document, &type_iris);
    credential.type_aliases.extend(type_iris);
    credential.type_aliases.sort_unstable();
    let Some(difference) = json_ld::first_difference(document, &signed) else { return Ok(()) };
    let difference = if proof.suite.is_selective() && !selective::is_base(proof) {
        json_ld::first_difference_of_derived(document, &signed)
    } else {
        Some(difference)
    };
    if let Some(difference) = difference {
        cx.findings.note(finding(difference, Party::Issuer))?;
    }

    let mut view = data_model::view(Format::LdpVc, &credential.raw, signed.into())?;
    view.check_paths()?;
    if view.issuer != credential.issuer {
        return Err(json_ld::ambiguous("the issuer is written otherwise than it is signed").with_pointer("/issuer"));
    }
    let selectively_disclosable = std::mem::take(&mut credential.selectively_disclosable);
    if keeps_its_nesting(&places) {
        view.selectively_disclosable = disclosable_claims(&places, &selectively_disclosable);
    }
    let stated =
        |StatementPlace { path, written, .. }| written.into_iter().map(move |part| (part, ClaimPath::clone(&path)));
    let parts = if selective::is_base(proof) { places.into_iter().flat_map(stated).collect() } else { Vec::new() };
    *credential = Credential {
        type_aliases: std::mem::take(&mut credential.type_aliases),
        algorithm: std::mem::take(&mut credential.algorithm),
        resources: std::mem::take(&mut credential.resources),
        rewritten: Some(Box::new(Rewritten {
            parts,
            selectively_disclosable,
            has_blanks,
            supplied: cx.jsonld_contexts.keys().cloned().collect(),
        })),
        ..view
    }
    .with_trust_of(credential);
    Ok(())
}

/// For a credential that `credential_issuer` has delivered, bound to a new key of this wallet. It has had no other
/// holder, so its arrays and values keep the shapes that verifiers ask for. Names that no known context gives are kept
/// only if it came from its issuer's own host: any other could have passed it on, renamed.
pub(in crate::format) fn use_delivered_form(credential: &mut Credential, credential_issuer: &str) -> Result<()> {
    if credential.rewritten.as_ref().is_none_or(|rewritten| rewritten.has_blanks) {
        return Ok(());
    }
    let is_from_issuer =
        did::origin_of(&credential.issuer).is_some_and(|origin| Some(origin) == did::origin_of(credential_issuer));
    let has_signed_names =
        without_shapes(&read(&credential.raw)?.document.into()) == without_shapes(&credential.claims);
    if is_from_issuer || has_signed_names { use_written_form(credential) } else { Ok(()) }
}

/// Each value as text under its name and at its position, whatever arrays and value objects are around it.
fn without_shapes(value: &Value) -> Vec<Value> {
    match value {
        Value::Null => Vec::new(),
        Value::String(_) => vec![value.clone()],
        Value::Bool(_) | Value::Number(_) => vec![value.to_string().into()],
        Value::Array(items) => items.iter().flat_map(without_shapes).collect(),
        Value::Object(members) => {
            let reference = members.get("id").filter(|_| members.len() == 1);
            if let Some(inner) = members.get("@value").or(members.get("@list")).or(reference) {
                return without_shapes(inner);
            }
            let named = members.iter().filter(|(name, _)| !name.starts_with('@'));
            let named = named.map(|(name, member)| (name, without_shapes(member)));
            vec![named.filter(|(_, values)| !values.is_empty()).collect()]
        }
    }
}

/// Makes its claims and types those of its JSON. Status, validity and binding stay as they are read.
pub(crate) fn use_written_form(credential: &mut Credential) -> Result<()> {
    let Some(rewritten) = credential.rewritten.take() else { return Ok(()) };
    let written = data_model::view(Format::LdpVc, &credential.raw, read(&credential.raw)?.document.into())?;
    credential.claims = written.claims;
    credential.types = written.types;
    credential.selectively_disclosable = rewritten.selectively_disclosable;
    Ok(())
}

/// Reads a credential that was verified before, with the contexts that were kept.
pub(in crate::format) async fn redecode(cx: &Context, credential: &mut Credential) -> Result<()> {
    let secured = read(&credential.raw)?;
    if secured.is_signed_as_json(&credential.issuer) {
        return Ok(());
    }
    let (_, primary) = primary_proof(&secured, &credential.issuer)?;
    let contexts = Contexts::load(cx, &[&secured.document, &primary.members], &credential.resources).await?;
    use_written_form(credential)?;
    if selective::is_base(primary) {
        credential.selectively_disclosable = selective::selectively_disclosable(&contexts, &secured.document, primary)?;
    }
    let valid_until = credential.valid_until;
    apply(cx, &contexts, &secured, credential)?;
    // A proof may expire before its credential.
    credential.valid_until = credential.valid_until.into_iter().chain(valid_until).min();
    Ok(())
}

/// Holds a presentation to the dates that it is signed with, and notes where its own members, beside its credentials, are
/// written otherwise.
pub(super) fn check_presentation(cx: &Context, contexts: &Contexts, document: &Object) -> Result<()> {
    let own = document.iter().filter(|(name, _)| *name != "verifiableCredential");
    let own: Object = own.map(|(name, value)| (name.clone(), value.clone())).collect();
    let signed = json_ld::read(cx, contexts, &own)?.document;
    let Some(difference) = json_ld::first_difference(&own, &signed) else { return Ok(()) };
    data_model::check_presentation_period(cx, &signed.into())?;
    cx.findings.note(finding(difference, Party::Wallet))
}

fn finding(difference: Difference, party: Party) -> Finding {
    let (code, path, message) = match difference {
        Difference::Name(path) => (
            "unsigned_name",
            path,
            "the proof covers an IRI and not this name, which no known context gives it; supply the issuer's context",
        ),
        Difference::Blank(path) => {
            ("unsigned_blank", path, "no proof covers a member that is null or empty, so it was read as absent")
        }
        Difference::Form(path) => (
            "unsigned_form",
            path,
            "the proof covers the statement and not this way to write it, which is not its compact form",
        ),
    };
    let finding = Finding::new(Severity::Should, code, party, Step::Verification, message);
    finding.with_pointer(path.pointer()).with_spec("VC Data Integrity 1.0, Validating Contexts")
}

/// A claim can be withheld if every part that states it can, and an array if each of its values can.
fn disclosable_claims(places: &[StatementPlace], disclosable_parts: &[ClaimPath]) -> Vec<ClaimPath> {
    let disclosable_parts: HashSet<&ClaimPath> = disclosable_parts.iter().collect();
    let mut claims: BTreeMap<&[Segment], bool> = BTreeMap::new();
    for place in places.iter().filter(|place| !place.is_attached) {
        let is_disclosable = place.written.iter().all(|part| disclosable_parts.contains(part));
        let array = match place.path.0.as_slice() {
            [array @ .., Segment::Index(_)] => Some(array),
            _ => None,
        };
        for path in array.into_iter().chain([place.path.0.as_slice()]) {
            *claims.entry(path).or_insert(true) &= is_disclosable;
        }
    }
    claims.into_iter().filter(|(_, is_disclosable)| *is_disclosable).map(|(path, _)| ClaimPath(path.to_vec())).collect()
}

/// Whether each part states only what lies inside the claim of the part around it. If a node is described elsewhere
/// than it is read, its claims cannot be withheld one by one.
fn keeps_its_nesting(places: &[StatementPlace]) -> bool {
    let stated =
        || places.iter().flat_map(|place| place.written.iter().map(move |part| (part.0.as_slice(), &place.path)));
    let root = ClaimPath::default();
    let mut outermost: HashMap<&[Segment], &ClaimPath> = HashMap::from([(root.0.as_slice(), &root)]);
    for (part, place) in stated() {
        let known = outermost.entry(part).or_insert(place);
        *known = std::cmp::min_by_key(*known, place, |path| path.0.len());
    }
    stated().all(|(part, place)| {
        let mut around = (0..=part.len()).filter_map(|length| outermost.get(part.get(..length)?));
        around.all(|claim| place.starts_with(claim))
    })
}
