//! What a verifier asks for, in DCQL or Presentation Exchange, and what the wallet answers with.
//!
//! Both languages are read into the same parts: items that one credential each can fill, and a
//! [`Rule`] that says which items are needed together. Nothing here does I/O.
//!
//! An item is a DCQL credential query or an input descriptor. A query passes through these stages:
//!
//! 1. `dcql` or `pex` reads it.
//! 2. `evaluation` finds the candidate credentials for each item, and logs which claims it read.
//! 3. `selection` picks the default answer, or `choice` checks the user's own.
//! 4. `inference` works out from that log what the verifier learns of claims that are not sent.
//!
//! Each stage but the last is bounded by a `budget`. Running out of it is visible to the verifier, so
//! the order and the number of budget steps and of logged reads bear on privacy.

mod budget;
mod choice;
mod claim_reads;
mod dcql;
mod evaluation;
mod inference;
mod json;
mod mismatch;
mod pex;
mod rank;
mod rule;
mod selection;
mod solve;
mod subject;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
mod view;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[cfg(test)]
pub(crate) use budget::steps_spent;
pub use choice::Choice;
pub use evaluation::NearMiss;
pub(crate) use evaluation::{Candidate, Evaluation, EvaluationOptions, HeldCredential, ItemMatches};
pub(crate) use inference::Inference;
pub(crate) use pex::{AcceptedFormat, DescriptorLocation};
pub(crate) use selection::{Pick, Selection};
pub(crate) use view::{is_withheld_element, withheld_element};

use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::Findings;
use crate::format::{Credential, Segment};
use json::QueryReader;
use rule::Rule;

/// The steps to a claim as a query states them, with `None` for every member or element.
pub(crate) type PathPattern = Vec<Option<Segment>>;

/// A checked and compiled query. Cheap to clone. It is stored as the verifier wrote it.
#[derive(Clone)]
pub(crate) struct Query(Arc<Compiled>);

struct Compiled {
    source: Source,
    model: Model,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Source {
    DcqlQuery(Value),
    PresentationDefinition(Value),
}

struct Model {
    purpose: Option<String>,
    items: Vec<QueryItem>,
    rule: Rule,
    same_subjects: Vec<SameSubject>,
}

/// One credential query or input descriptor.
struct QueryItem {
    id: String,
    name: Option<String>,
    purpose: Option<String>,
    multiple: bool,
    criteria: Criteria,
}

enum Criteria {
    Dcql(dcql::CredentialQuery),
    Pex(pex::InputDescriptor),
}

/// A `same_subject` constraint: those of these items that are filled are about one subject.
struct SameSubject {
    pointer: String,
    items: Vec<usize>,
    required: bool,
}

impl Query {
    /// Reads a `dcql_query` of drafts 22 to 24 or of 1.0.
    pub(crate) fn dcql(query: &Value, findings: &Findings) -> Result<Self> {
        let reader = QueryReader::new(findings, ErrorCode::InvalidDcqlQuery, "OpenID4VP 1.0, section 6");
        let model = reader.root(query).and_then(|root| dcql::read(&root)).blame(Party::Verifier, Step::Request)?;
        Ok(Self(Arc::new(Compiled { source: Source::DcqlQuery(query.clone()), model })))
    }

    /// Reads a `presentation_definition` of Presentation Exchange 1.0 to 2.1.
    pub(crate) fn definition(definition: &Value, findings: &Findings) -> Result<Self> {
        let reader = QueryReader::new(findings, ErrorCode::InvalidPresentationDefinition, "Presentation Exchange 2.1");
        let model = reader.root(definition).and_then(|root| pex::read(&root)).blame(Party::Verifier, Step::Request)?;
        Ok(Self(Arc::new(Compiled { source: Source::PresentationDefinition(definition.clone()), model })))
    }

    /// Reads either kind, bare or under its request parameter's name.
    pub(crate) fn detect(value: &Value, findings: &Findings) -> Result<Self> {
        let member = |name: &str| value.get(name).filter(|member| !member.is_null());
        let bare_with = |name: &str| member(name).is_some().then_some(value);
        let dcql = member("dcql_query").or(bare_with("credentials"));
        let definition = member("presentation_definition")
            .or(value.pointer("/vp_token/presentation_definition"))
            .or(bare_with("input_descriptors"));
        let problem = match (dcql, definition) {
            (Some(query), None) => return Self::dcql(query, findings),
            (None, Some(definition)) => return Self::definition(definition, findings),
            (Some(_), Some(_)) => "this holds both a DCQL query and a presentation definition",
            (None, None) => {
                "this is neither a DCQL query (`credentials`) nor a presentation definition (`input_descriptors`)"
            }
        };
        Err(Error::invalid(ErrorCode::InvalidQuery, problem).by(Party::User).at(Step::Input))
    }

    pub(crate) fn is_dcql(&self) -> bool {
        matches!(self.0.source, Source::DcqlQuery(_))
    }

    /// The ids of the credential queries or input descriptors, in the verifier's order.
    pub(crate) fn ids(&self) -> Vec<&str> {
        self.model().items.iter().map(|item| item.id.as_str()).collect()
    }

    /// Why the verifier says that it asks.
    pub(crate) fn purpose(&self) -> Option<&str> {
        self.model().purpose.as_deref()
    }

    /// Types of which every matching credential has one, or `None` if that is not certain.
    pub(crate) fn type_hints(&self) -> Option<Vec<String>> {
        let mut hints = Vec::new();
        for item in &self.model().items {
            hints.extend(item.type_hints()?);
        }
        hints.sort_unstable();
        hints.dedup();
        Some(hints.into_iter().map(str::to_owned).collect())
    }

    /// As [`Self::type_hints`], for one item.
    pub(crate) fn type_hints_for(&self, id: &str) -> Option<Vec<&str>> {
        self.item(id)?.type_hints()
    }

    /// Whether an item asks for a credential of this format and type. No claim is looked at.
    pub(crate) fn asks_for_kind_of(&self, id: &str, credential: &Credential) -> bool {
        let Some(item) = self.item(id) else { return false };
        let accepts_format = match &item.criteria {
            Criteria::Dcql(query) => query.accepts(credential),
            Criteria::Pex(descriptor) => descriptor.accepts(credential),
        };
        accepts_format && item.type_hints().is_none_or(|types| types.iter().any(|name| credential.has_type(name)))
    }

    /// The first `most` paths that an item needs, as far as the query itself states them.
    pub(crate) fn path_patterns(&self, id: &str, most: usize) -> Vec<PathPattern> {
        match self.item(id).map(|item| &item.criteria) {
            Some(Criteria::Dcql(query)) => query.path_patterns().take(most).collect(),
            Some(Criteria::Pex(descriptor)) => descriptor.path_patterns().take(most).collect(),
            None => Vec::new(),
        }
    }

    /// The formats that an input descriptor takes. Empty if it names none, and for DCQL.
    pub(crate) fn formats_for(&self, id: &str) -> &[AcceptedFormat] {
        match self.item(id) {
            Some(QueryItem { criteria: Criteria::Pex(descriptor), .. }) => descriptor.formats(),
            _ => &[],
        }
    }

    /// Whether an item asks for this credential in a presentation of VC-JOSE-COSE.
    pub(crate) fn wants_envelope(&self, id: &str, credential: &Credential) -> bool {
        match self.item(id).map(|item| &item.criteria) {
            Some(Criteria::Dcql(query)) => query.wants_envelope,
            Some(Criteria::Pex(descriptor)) => descriptor.wants_envelope(credential),
            None => false,
        }
    }

    fn model(&self) -> &Model {
        &self.0.model
    }

    fn item(&self, id: &str) -> Option<&QueryItem> {
        self.model().items.iter().find(|item| item.id == id)
    }
}

impl QueryItem {
    fn type_hints(&self) -> Option<Vec<&str>> {
        match &self.criteria {
            Criteria::Dcql(query) => query.type_hints(),
            Criteria::Pex(descriptor) => descriptor.type_hints(&self.id),
        }
    }
}

impl Serialize for Query {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.source.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Query {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // Its findings were reported when it arrived.
        let findings = Findings::default();
        match Source::deserialize(from)? {
            Source::DcqlQuery(query) => Self::dcql(&query, &findings),
            Source::PresentationDefinition(definition) => Self::definition(&definition, &findings),
        }
        .map_err(serde::de::Error::custom)
    }
}

/// Without its content, since `values` and filters can hold claim values.
impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Query({:?})", self.ids())
    }
}
