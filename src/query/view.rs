//! One credential while it is matched, with what is worked out about it only once.

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use serde_json::Value;

use super::HeldCredential;
use super::budget::{BYTES_PER_STEP, Budget, STEPS_PER_CREDENTIAL};
use super::claim_reads::{ClaimReads, ReadKind};
use super::inference::is_revealing_absence;
use super::pex::Patterns;
use crate::error::Result;
use crate::format::{ClaimPath, Credential, DataModel, Segment, is_leaf};

/// The one member of a [`withheld_element`], as in an SD-JWT's array.
const WITHHELD_MARKER: &str = "...";

/// What the credentials of one evaluation share.
pub(super) struct SharedState {
    pub(super) budget: Budget,
    hasher: RandomState,
    /// By layout and request. Credentials of one kind differ only in their values, which have no
    /// bearing on what is revealed, so ranking a thousand of them takes one walk.
    exposures: RefCell<HashMap<u64, Rc<Exposure>>>,
    pub(super) patterns: Patterns,
}

pub(super) struct CredentialView<'a> {
    pub(super) held: &'a HeldCredential<'a>,
    pub(super) credential: &'a Credential,
    /// In the wallet's list, where the newest is first.
    pub(super) position: usize,
    pub(super) shared: &'a SharedState,
    /// The credential as signed, where that is other JSON than its claims.
    pub(super) signed: OnceCell<Option<Value>>,
    layout: OnceCell<Layout>,
    /// Of the item that it is being matched against.
    pub(super) log: RefCell<ReadLog>,
}

/// What matching one item has looked at so far.
#[derive(Default)]
pub(super) struct ReadLog {
    /// The item takes each claim from one place, and has no fallback.
    pub(super) has_fixed_paths: bool,
    /// What decided whether it matches, and how it ranks.
    pub(super) deciding: ClaimReads,
    /// What was read only to find optional claims and later claim sets.
    pub(super) auxiliary: ClaimReads,
    /// What choosing an optional claim would reveal of other claims.
    pub(super) if_chosen: ClaimReads,
}

/// What [`Credential::revealed`] says of a request.
pub(super) struct Exposure {
    /// The values outside the envelope.
    pub(super) count: usize,
    /// The claims about the subject that come along unrequested.
    pub(super) unrequested: Vec<ClaimPath>,
    /// Those of them that come only with the requested claims, and not with every presentation.
    pub(super) disclosed_with_request: Vec<ClaimPath>,
}

struct Layout {
    /// Of the claim names and selectively disclosable parts, in whatever order.
    hash: u64,
    /// The steps that it takes to list every claim.
    steps: usize,
}

/// A step into a credential, borrowed from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PathStep<'a> {
    Key(&'a str),
    Index(usize),
}

impl SharedState {
    pub(super) fn new(steps: usize, credentials: usize) -> Self {
        let steps = credentials.saturating_mul(STEPS_PER_CREDENTIAL).saturating_add(steps);
        Self {
            budget: Budget::new(steps, "match against the credentials"),
            hasher: RandomState::new(),
            exposures: RefCell::default(),
            patterns: Patterns::default(),
        }
    }

    pub(super) fn claim_path(&self, location: &[PathStep<'_>]) -> Result<ClaimPath> {
        let segment = |step: &PathStep<'_>| match *step {
            PathStep::Key(key) => Segment::from(key),
            PathStep::Index(index) => Segment::from(index),
        };
        let path = ClaimPath(location.iter().map(segment).collect());
        self.budget.spend(steps_to_store(&path))?;
        Ok(path)
    }

    /// Adds copies of `paths` to `list`.
    pub(super) fn copy(&self, paths: &[ClaimPath], list: &mut Vec<ClaimPath>) -> Result<()> {
        self.budget.spend(paths.iter().map(steps_to_store).sum())?;
        list.extend_from_slice(paths);
        Ok(())
    }

    fn hash_names(&self, value: &Value, depth: usize, steps: &mut usize) -> u64 {
        *steps += 8 * depth;
        match value {
            Value::Object(members) => members.iter().fold(1, |sum: u64, (key, member)| {
                let below = self.hash_names(member, depth + 1 + key.len() / BYTES_PER_STEP, steps);
                sum.wrapping_add(self.hasher.hash_one((key, below)))
            }),
            Value::Array(items) => items
                .iter()
                .fold(2, |before, item| self.hasher.hash_one((before, self.hash_names(item, depth + 1, steps)))),
            _ => 0,
        }
    }
}

fn steps_to_store(path: &ClaimPath) -> usize {
    let steps = |segment: &Segment| match segment {
        Segment::Key(key) => 4 + key.len() / BYTES_PER_STEP,
        Segment::Index(_) => 3,
    };
    3 + path.0.iter().map(steps).sum::<usize>()
}

impl<'a> CredentialView<'a> {
    pub(super) fn new(held: &'a HeldCredential<'a>, position: usize, shared: &'a SharedState) -> Self {
        Self {
            held,
            credential: held.credential,
            position,
            shared,
            signed: OnceCell::new(),
            layout: OnceCell::new(),
            log: RefCell::default(),
        }
    }

    pub(super) fn spend(&self, steps: usize) -> Result<()> {
        self.shared.budget.spend(steps)
    }

    /// Logs that the claim at `location` was looked at.
    pub(super) fn log_read(&self, location: &[PathStep<'_>], read: ReadKind) -> Result<()> {
        if self.is_type_or_issuer(location)? {
            return Ok(());
        }
        let path = self.shared.claim_path(location)?;
        if read != ReadKind::Absent || is_revealing_absence(self.credential.data_model(), &path) {
            self.log.borrow_mut().deciding.add(path, read);
        }
        Ok(())
    }

    pub(super) fn log_paths<'p>(&self, paths: impl IntoIterator<Item = &'p ClaimPath>, read: ReadKind) -> Result<()> {
        for path in paths {
            self.spend(steps_to_store(path))?;
            self.log.borrow_mut().deciding.add(path.clone(), read);
        }
        Ok(())
    }

    /// That an item with fixed paths finds one value reveals nothing unless it is sent: without it,
    /// the item would not match.
    pub(super) fn log_selected(&self, location: &[PathStep<'_>], value: &Value) -> Result<()> {
        if self.log.borrow().has_fixed_paths && is_leaf(value) {
            Ok(())
        } else {
            self.log_read(location, ReadKind::Selected)
        }
    }

    /// Logs a member that a constraint tests, if the credential has it.
    pub(super) fn log_compared(&self, keys: &[&str]) -> Result<()> {
        if keys.iter().try_fold(&self.credential.claims, |value, key| value.get(key)).is_none() {
            return Ok(());
        }
        self.log_read(&keys.iter().copied().map(PathStep::Key).collect::<Vec<_>>(), ReadKind::Compared)
    }

    /// Does work whose result only adds to the default answer. None if it costs too much.
    pub(super) fn run_auxiliary<T>(&self, task: impl FnOnce() -> Result<T>) -> Option<T> {
        let deciding = std::mem::take(&mut self.log.borrow_mut().deciding);
        let outcome = self.shared.budget.charge_separately(task);
        let mut log = self.log.borrow_mut();
        let reads = std::mem::replace(&mut log.deciding, deciding);
        log.auxiliary.merge(&reads, |_, _| true);
        outcome.ok()
    }

    /// Looks for claims that are offered beside the default. None if they are not there, or cost too much.
    pub(super) fn find_optional_claims(&self, find: impl FnOnce() -> Option<Vec<ClaimPath>>) -> Option<Vec<ClaimPath>> {
        let deciding = std::mem::take(&mut self.log.borrow_mut().deciding);
        let found = self.shared.budget.charge_separately(find);
        let mut log = self.log.borrow_mut();
        let reads = std::mem::replace(&mut log.deciding, deciding);
        log.auxiliary.merge(&reads, |_, _| true);
        if let Some(found) = &found {
            let offered: HashSet<&ClaimPath> = found.iter().collect();
            // A condition is offered too, but a choice may leave it out and still reveal that it holds.
            log.if_chosen.merge(&reads, |path, read| read == ReadKind::Condition || !offered.contains(path));
        }
        found
    }

    /// Whether `location` lead into its type or issuer, where these cannot be withheld. To test them is to ask
    /// for a kind of credential.
    fn is_type_or_issuer(&self, location: &[PathStep<'_>]) -> Result<bool> {
        let Some(PathStep::Key(name)) = location.first() else { return Ok(false) };
        match (self.credential.data_model(), *name) {
            (DataModel::SdJwtVc, "vct" | "aka_vcts" | "iss") => Ok(true),
            (DataModel::W3c, "issuer") if !self.is_about_issuer(location.get(1)) => Ok(false),
            (DataModel::W3c, "@context" | "type" | "issuer" | "credentialSchema") => {
                let parts = &self.credential.selectively_disclosable;
                self.spend(parts.len() / 4)?;
                Ok(!parts.iter().any(|part| part.keys().next() == Some(name)))
            }
            _ => Ok(false),
        }
    }

    /// Without a `member`, whether all of `issuer` is.
    fn is_about_issuer(&self, member: Option<&PathStep<'_>>) -> bool {
        let members = self.credential.claims.get("issuer").and_then(Value::as_object);
        match member {
            Some(PathStep::Key(name)) => self.credential.is_about_issuer(name),
            _ => members.into_iter().flatten().all(|(name, _)| self.credential.is_about_issuer(name)),
        }
    }

    /// Whether the wallet can prove possession.
    pub(super) fn can_prove_possession(&self) -> bool {
        self.credential.binding.is_some() && self.held.key.is_some()
    }

    pub(super) fn why_no_possession_proof(&self) -> &'static str {
        match self.credential.binding {
            Some(_) => "holder binding is required, and the wallet lacks the key that it is bound to",
            None => "holder binding is required, and it is bound to no key",
        }
    }

    pub(super) fn exposure(&self, claims: &[ClaimPath]) -> Result<Rc<Exposure>> {
        let shared = self.shared;
        let credential = self.credential;
        let layout = self.layout.get_or_init(|| {
            let mut steps = 0;
            let names = shared.hash_names(&credential.claims, 0, &mut steps);
            let hash = credential
                .selectively_disclosable
                .iter()
                .fold(names, |sum, part| sum.wrapping_add(shared.hasher.hash_one(part)));
            Layout { hash, steps }
        });
        let key = shared.hasher.hash_one((credential.data_model(), layout.hash, claims));
        let mut exposures = shared.exposures.borrow_mut();
        if let Some(known) = exposures.get(&key) {
            return Ok(Rc::clone(known));
        }
        self.spend(layout.steps)?;
        let mut revealed = credential.revealed(claims);
        revealed.retain(|claim| !claim.envelope);
        let count = revealed.len();
        revealed.retain(|claim| !claim.requested && self.is_about_subject(&claim.path));
        let disclosed_with_request =
            revealed.iter().filter(|claim| claim.selectively_disclosable).map(|claim| claim.path.clone()).collect();
        let unrequested = revealed.into_iter().map(|claim| claim.path).collect();
        let exposure = Rc::new(Exposure { count, unrequested, disclosed_with_request });
        exposures.insert(key, Rc::clone(&exposure));
        Ok(exposure)
    }

    /// Requests a member that a constraint has tested, if it could otherwise be withheld.
    pub(super) fn request_if_disclosable(&self, keys: &[&str], claims: &mut Vec<ClaimPath>) -> Result<()> {
        self.request_path_if_disclosable(ClaimPath::of(keys.iter().copied()), claims)
    }

    pub(super) fn request_path_if_disclosable(&self, path: ClaimPath, claims: &mut Vec<ClaimPath>) -> Result<()> {
        let parts = &self.credential.selectively_disclosable;
        if !parts.is_empty() {
            self.spend(parts.len())?;
            let at_risk = parts.iter().any(|part| part.starts_with(&path) || path.starts_with(part));
            if at_risk && path.get(&self.credential.claims).is_some() {
                claims.push(path);
            }
        }
        Ok(())
    }

    /// Terms of use and the like are not, and `sub` and `jti` are only names.
    fn is_about_subject(&self, path: &ClaimPath) -> bool {
        let under = |name: &str| matches!(path.0.first(), Some(Segment::Key(key)) if key == name);
        if self.credential.is_w3c() { under("credentialSubject") } else { !under("sub") && !under("jti") }
    }
}

/// Stands for an array element that a query may not see, so that the elements after it keep their positions.
pub(crate) fn withheld_element() -> Value {
    serde_json::json!({WITHHELD_MARKER: null})
}

pub(crate) fn is_withheld_element(value: &Value) -> bool {
    value.as_object().is_some_and(|members| members.len() == 1 && members.get(WITHHELD_MARKER) == Some(&Value::Null))
}

/// Drops repeated paths, and keeps the order.
pub(super) fn distinct(mut paths: Vec<ClaimPath>) -> Vec<ClaimPath> {
    let mut seen = HashSet::with_capacity(paths.len());
    let mut is_first = paths.iter().map(|path| seen.insert(path)).collect::<Vec<_>>().into_iter();
    paths.retain(|_| is_first.next().unwrap_or(true));
    paths
}

/// Equality as JSON has it, where `1` and `1.0` are one number.
pub(super) fn same_value(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Number(left), Value::Number(right)) if left.is_f64() || right.is_f64() => {
            left.as_f64() == right.as_f64()
        }
        _ => left == right,
    }
}

/// Whether `value` is one of `allowed`, whose [`steps_to_read`](super::budget::steps_to_read) is `steps`.
pub(super) fn is_among(value: &Value, allowed: &[Value], steps: usize, budget: &Budget) -> Result<bool> {
    budget.spend(1 + steps / 4)?;
    Ok(allowed.iter().any(|allowed| same_value(allowed, value)))
}
