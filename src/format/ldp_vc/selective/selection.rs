//! Choosing parts of a document (ECDSA Cryptosuites 1.0 §3.4).
//!
//! The specification names blank nodes, selects, and expands again to learn which statements a
//! selection makes. Expansion here records the part that each statement comes from instead.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::json_ld::{Expanded, Part};
use crate::format::ldp_vc::proof::malformed;
use crate::format::ldp_vc::rdf::Quad;
use crate::format::reveal::is_leaf;
use crate::format::{ClaimPath, Segment, data_model};

/// Some of a document's parts, always with the parts that enclose them.
#[derive(Clone)]
pub(super) struct Selection<'a> {
    expanded: &'a Expanded,
    chosen: HashSet<usize>,
}

impl<'a> Selection<'a> {
    pub(super) fn none(expanded: &'a Expanded) -> Self {
        Self { expanded, chosen: HashSet::new() }
    }

    /// Adds what is at each path, with all that is inside it.
    pub(super) fn with(mut self, paths: &[ClaimPath]) -> Self {
        let positions: HashMap<&[Segment], usize> =
            self.parts().map(|(at, part)| (part.path.0.as_slice(), at)).collect();
        let mut whole = HashSet::new();
        for ClaimPath(path) in paths {
            whole.extend(positions.get(path.as_slice()));
            self.chosen.extend((0..=path.len()).filter_map(|length| positions.get(path.get(..length)?)));
        }
        // A parent comes before its children.
        for (at, part) in self.parts() {
            if whole.contains(&part.parent) {
                whole.insert(at);
            }
        }
        self.chosen.extend(whole);
        self
    }

    /// For a document that is written otherwise than it is read: adds each part that states nothing but what is in
    /// `claims`. It fails if the parts then show more or less than that.
    pub(super) fn with_claims(mut self, claims: &[ClaimPath], stated: &[(ClaimPath, ClaimPath)]) -> Result<Self> {
        let prefixes =
            claims.iter().flat_map(|ClaimPath(path)| (0..=path.len()).filter_map(|length| path.get(..length)));
        let consented: HashSet<&[Segment]> = prefixes.collect();
        let is_consented = |place: &ClaimPath| consented.contains(place.0.as_slice());
        let barred: HashSet<&ClaimPath> =
            stated.iter().filter(|(_, place)| !is_consented(place)).map(|(part, _)| part).collect();
        // A parent comes before its children.
        for (at, part) in self.parts() {
            if barred.contains(&part.path) {
                if self.chosen.contains(&at) {
                    return Err(over_disclosure());
                }
            } else if at == 0 || self.chosen.contains(&part.parent) {
                self.chosen.insert(at);
            }
        }
        let left_out: HashSet<&ClaimPath> = self.left_out().collect();
        let shown: HashSet<&ClaimPath> =
            stated.iter().filter(|(part, _)| !left_out.contains(part)).map(|(_, place)| place).collect();
        if stated.iter().any(|(_, place)| is_consented(place) && !shown.contains(place)) {
            return Err(over_disclosure());
        }
        Ok(self)
    }

    /// Adds what makes a document a credential, should the issuer have left that optional: who
    /// issued it, when (in data model 1.1), the `id` and `type` of the subject, and its binding,
    /// without which a holder's signature would prove nothing.
    pub(super) fn with_envelope(mut self, document: &Object) -> Self {
        let needed = ["issuer", "issuanceDate", "credentialSubject"].map(|name| ClaimPath::of([name]));
        let found = self.parts().filter(|(at, part)| *at == 0 || needed.contains(&part.path));
        self.chosen.extend(found.map(|(at, _)| at));
        if document.contains_key("cnf") {
            return self.with(&[ClaimPath::of(["cnf"])]);
        }
        let is_did = |subject: &Value| data_model::id_of(subject).is_some_and(|id| id.starts_with("did:"));
        let subjects = document.get("credentialSubject").and_then(Value::as_array);
        let bound = subjects.and_then(|subjects| subjects.iter().position(is_did));
        self.with(bound.map(|index| ClaimPath::of(["credentialSubject"]).child(index).child("id")).as_slice())
    }

    pub(super) fn quads(&self) -> Vec<&'a Quad> {
        self.expanded.quads.iter().filter(|(_, part)| self.chosen.contains(part)).map(|(quad, _)| quad).collect()
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &'a ClaimPath> {
        self.parts().filter(|(at, _)| !self.chosen.contains(at)).map(|(_, part)| &part.path)
    }

    /// The document without the parts that are left out. Arrays close up.
    ///
    /// Consent rests on a stored list of what can be withheld, and the selection on the proof. If
    /// they disagree, so that a value outside `consented` would remain, nothing is given.
    pub(super) fn document(&self, document: &Object, consented: Option<&[ClaimPath]>) -> Result<Object> {
        let left_out = self.left_out().map(|path| path.0.as_slice()).collect();
        let consented = consented.map(|paths| paths.iter().map(|path| path.0.as_slice()).collect());
        let mut pruner = Pruner { left_out, consented, path: Vec::new(), exceeds: false };
        let shown = pruner.object(document);
        if pruner.exceeds {
            return Err(over_disclosure());
        }
        Ok(shown)
    }

    fn parts(&self) -> impl Iterator<Item = (usize, &'a Part)> + use<'a> {
        self.expanded.parts.iter().enumerate()
    }
}

fn over_disclosure() -> Error {
    Error::denied(ErrorCode::OverDisclosure, "the derived credential would show more than was agreed to")
}

/// The paths that the issuer's JSON pointers lead along.
pub(super) fn resolve(document: &Object, pointers: &[String]) -> Result<Vec<ClaimPath>> {
    let path = |pointer: &String| {
        let mut steps = pointer.split('/');
        steps.next().filter(|first| first.is_empty())?;
        let mut path = Vec::new();
        let mut at = None::<&Value>;
        for step in steps.map(|step| step.replace("~1", "/").replace("~0", "~")) {
            let (segment, next) = match at {
                None => (step.as_str().into(), document.get(&step)),
                Some(Value::Array(items)) => step.parse().ok().map(|index: usize| (index.into(), items.get(index)))?,
                Some(value) => (step.as_str().into(), value.get(&step)),
            };
            path.push(segment);
            at = Some(next?);
        }
        Some(ClaimPath(path))
    };
    let path = |pointer| path(pointer).ok_or_else(|| malformed("a mandatory pointer matches nothing"));
    pointers.iter().map(path).collect()
}

struct Pruner<'a> {
    left_out: HashSet<&'a [Segment]>,
    consented: Option<HashSet<&'a [Segment]>>,
    path: Vec<Segment>,
    exceeds: bool,
}

impl Pruner<'_> {
    fn object(&mut self, members: &Object) -> Object {
        members
            .iter()
            .filter_map(|(key, member)| Some((key.clone(), self.keep(key.as_str().into(), member)?)))
            .collect()
    }

    fn keep(&mut self, step: Segment, value: &Value) -> Option<Value> {
        self.path.push(step);
        let kept = match value {
            _ if self.left_out.contains(self.path.as_slice()) => None,
            Value::Object(members) => Some(Value::Object(self.object(members))),
            Value::Array(items) => {
                let kept: Vec<Value> =
                    items.iter().enumerate().filter_map(|(index, item)| self.keep(index.into(), item)).collect();
                (items.is_empty() || !kept.is_empty()).then_some(kept.into())
            }
            _ => Some(value.clone()),
        };
        self.exceeds |= is_leaf(value)
            && kept.is_some()
            && self.consented.as_ref().is_some_and(|paths| !paths.contains(self.path.as_slice()));
        self.path.pop();
        kept
    }
}
