//! One credential while it is matched, with what is worked out about it only once.

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use serde_json::Value;

use super::HeldCredential;
use super::budget::{BYTES_PER_STEP, Budget, STEPS_PER_CREDENTIAL};
use super::inference::is_telling_absence;
use super::pex::Patterns;
use super::reads::{Read, Reads};
use crate::error::Result;
use crate::format::{ClaimPath, Credential, DataModel, Segment, is_leaf};

/// The one member of a [`withheld_element`], as in an SD-JWT's array.
const GAP: &str = "...";

/// What the credentials of one evaluation share.
pub(super) struct Work {
    pub(super) budget: Budget,
    hasher: RandomState,
    /// By layout and request. Credentials of one kind differ only in their values, which have no
    /// bearing on what is revealed, so ranking a thousand of them takes one walk.
    exposures: RefCell<HashMap<u64, Rc<Exposure>>>,
    pub(super) patterns: Patterns,
}

pub(super) struct View<'a> {
    pub(super) held: &'a HeldCredential<'a>,
    pub(super) credential: &'a Credential,
    /// In the wallet's list, where the newest is first.
    pub(super) position: usize,
    pub(super) work: &'a Work,
    /// The credential as signed, where that is other JSON than its claims.
    pub(super) signed: OnceCell<Option<Value>>,
    layout: OnceCell<Layout>,
    /// Of the item that it is being matched against.
    pub(super) log: RefCell<Log>,
}

/// What matching one item has looked at so far.
#[derive(Default)]
pub(super) struct Log {
    /// The item takes each claim from one place, and has no fallback.
    pub(super) is_plain: bool,
    pub(super) deciding: Reads,
    pub(super) aside: Reads,
    /// What choosing an optional claim would tell of other claims.
    pub(super) if_chosen: Reads,
}

/// What [`Credential::revealed`] says of a request.
pub(super) struct Exposure {
    /// The values outside the envelope.
    pub(super) count: usize,
    /// The claims about the subject that come along unrequested.
    pub(super) unasked: Vec<ClaimPath>,
    /// Those of them that come only with the requested claims, and not with every presentation.
    pub(super) brought_along: Vec<ClaimPath>,
}

struct Layout {
    /// Of the claim names and selectively disclosable parts, in whatever order.
    hash: u64,
    /// The steps that it takes to list every claim.
    steps: usize,
}

/// A step into a credential, borrowed from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hop<'a> {
    Key(&'a str),
    Index(usize),
}

impl Work {
    pub(super) fn new(steps: usize, credentials: usize) -> Self {
        let steps = credentials.saturating_mul(STEPS_PER_CREDENTIAL).saturating_add(steps);
        Self {
            budget: Budget::new(steps, "match against the credentials"),
            hasher: RandomState::new(),
            exposures: RefCell::default(),
            patterns: Patterns::default(),
        }
    }

    pub(super) fn claim_path(&self, hops: &[Hop<'_>]) -> Result<ClaimPath> {
        let segment = |hop: &Hop<'_>| match *hop {
            Hop::Key(key) => Segment::from(key),
            Hop::Index(index) => Segment::from(index),
        };
        let path = ClaimPath(hops.iter().map(segment).collect());
        self.budget.spend(steps_to_keep(&path))?;
        Ok(path)
    }

    /// Adds copies of `paths` to `list`.
    pub(super) fn copy(&self, paths: &[ClaimPath], list: &mut Vec<ClaimPath>) -> Result<()> {
        self.budget.spend(paths.iter().map(steps_to_keep).sum())?;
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

fn steps_to_keep(path: &ClaimPath) -> usize {
    let steps = |segment: &Segment| match segment {
        Segment::Key(key) => 4 + key.len() / BYTES_PER_STEP,
        Segment::Index(_) => 3,
    };
    3 + path.0.iter().map(steps).sum::<usize>()
}

impl<'a> View<'a> {
    pub(super) fn new(held: &'a HeldCredential<'a>, position: usize, work: &'a Work) -> Self {
        Self {
            held,
            credential: held.credential,
            position,
            work,
            signed: OnceCell::new(),
            layout: OnceCell::new(),
            log: RefCell::default(),
        }
    }

    pub(super) fn spend(&self, steps: usize) -> Result<()> {
        self.work.budget.spend(steps)
    }

    /// Logs that the claim at `hops` was looked at.
    pub(super) fn note(&self, hops: &[Hop<'_>], read: Read) -> Result<()> {
        if self.names_its_kind(hops)? {
            return Ok(());
        }
        let path = self.work.claim_path(hops)?;
        if read != Read::Absent || is_telling_absence(self.credential.data_model(), &path) {
            self.log.borrow_mut().deciding.add(path, read);
        }
        Ok(())
    }

    pub(super) fn note_paths<'p>(&self, paths: impl IntoIterator<Item = &'p ClaimPath>, read: Read) -> Result<()> {
        for path in paths {
            self.spend(steps_to_keep(path))?;
            self.log.borrow_mut().deciding.add(path.clone(), read);
        }
        Ok(())
    }

    /// That a plain item finds one value tells nothing unless it is sent: without it, the item would not match.
    pub(super) fn note_selected(&self, hops: &[Hop<'_>], value: &Value) -> Result<()> {
        if self.log.borrow().is_plain && is_leaf(value) { Ok(()) } else { self.note(hops, Read::Selected) }
    }

    /// Logs a member that a constraint tests, if the credential has it.
    pub(super) fn note_compared(&self, keys: &[&str]) -> Result<()> {
        if keys.iter().try_fold(&self.credential.claims, |value, key| value.get(key)).is_none() {
            return Ok(());
        }
        self.note(&keys.iter().copied().map(Hop::Key).collect::<Vec<_>>(), Read::Compared)
    }

    /// Does work whose result only adds to the default answer. None if it costs too much.
    pub(super) fn work_aside<T>(&self, work: impl FnOnce() -> Result<T>) -> Option<T> {
        let deciding = std::mem::take(&mut self.log.borrow_mut().deciding);
        let outcome = self.work.budget.aside(work);
        let mut log = self.log.borrow_mut();
        let reads = std::mem::replace(&mut log.deciding, deciding);
        log.aside.merge(&reads, |_, _| true);
        outcome.ok()
    }

    /// Looks for claims that are offered beside the default. None if they are not there, or cost too much.
    pub(super) fn find_aside(&self, find: impl FnOnce() -> Option<Vec<ClaimPath>>) -> Option<Vec<ClaimPath>> {
        let deciding = std::mem::take(&mut self.log.borrow_mut().deciding);
        let found = self.work.budget.aside(find);
        let mut log = self.log.borrow_mut();
        let reads = std::mem::replace(&mut log.deciding, deciding);
        log.aside.merge(&reads, |_, _| true);
        if let Some(found) = &found {
            let offered: HashSet<&ClaimPath> = found.iter().collect();
            // A condition is offered too, but a choice may leave it out and still tell that it holds.
            log.if_chosen.merge(&reads, |path, read| read == Read::Condition || !offered.contains(path));
        }
        found
    }

    /// Whether `hops` lead into its type or issuer, where these cannot be withheld. To test them is to ask
    /// for a kind of credential.
    fn names_its_kind(&self, hops: &[Hop<'_>]) -> Result<bool> {
        let Some(Hop::Key(name)) = hops.first() else { return Ok(false) };
        match (self.credential.data_model(), *name) {
            (DataModel::SdJwtVc, "vct" | "aka_vcts" | "iss") => Ok(true),
            (DataModel::W3c, "@context" | "type" | "issuer" | "credentialSchema") => {
                let parts = &self.credential.selectively_disclosable;
                self.spend(parts.len() / 4)?;
                Ok(!parts.iter().any(|part| part.keys().next() == Some(name)))
            }
            _ => Ok(false),
        }
    }

    /// Whether the wallet can prove possession.
    pub(super) fn can_prove(&self) -> bool {
        self.credential.binding.is_some() && self.held.key.is_some()
    }

    pub(super) fn why_unproven(&self) -> &'static str {
        match self.credential.binding {
            Some(_) => "holder binding is required, and the wallet lacks the key that it is bound to",
            None => "holder binding is required, and it is bound to no key",
        }
    }

    pub(super) fn exposure(&self, claims: &[ClaimPath]) -> Result<Rc<Exposure>> {
        let work = self.work;
        let credential = self.credential;
        let layout = self.layout.get_or_init(|| {
            let mut steps = 0;
            let names = work.hash_names(&credential.claims, 0, &mut steps);
            let hash = credential
                .selectively_disclosable
                .iter()
                .fold(names, |sum, part| sum.wrapping_add(work.hasher.hash_one(part)));
            Layout { hash, steps }
        });
        let key = work.hasher.hash_one((credential.data_model(), layout.hash, claims));
        let mut exposures = work.exposures.borrow_mut();
        if let Some(known) = exposures.get(&key) {
            return Ok(Rc::clone(known));
        }
        self.spend(layout.steps)?;
        let mut revealed = credential.revealed(claims);
        revealed.retain(|claim| !claim.envelope);
        let count = revealed.len();
        revealed.retain(|claim| !claim.requested && self.is_about_subject(&claim.path));
        let brought_along =
            revealed.iter().filter(|claim| claim.selectively_disclosable).map(|claim| claim.path.clone()).collect();
        let unasked = revealed.into_iter().map(|claim| claim.path).collect();
        let exposure = Rc::new(Exposure { count, unasked, brought_along });
        exposures.insert(key, Rc::clone(&exposure));
        Ok(exposure)
    }

    /// Requests a member that a constraint has tested, if it could otherwise be withheld.
    pub(super) fn keep_visible(&self, keys: &[&str], claims: &mut Vec<ClaimPath>) -> Result<()> {
        self.keep_path_visible(ClaimPath::of(keys.iter().copied()), claims)
    }

    pub(super) fn keep_path_visible(&self, path: ClaimPath, claims: &mut Vec<ClaimPath>) -> Result<()> {
        let parts = &self.credential.selectively_disclosable;
        if !parts.is_empty() {
            self.spend(parts.len())?;
            let at_risk = parts.iter().any(|part| part.starts_with(&path) || path.starts_with(part));
            claims.extend((at_risk && path.get(&self.credential.claims).is_some()).then_some(path));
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
    serde_json::json!({GAP: null})
}

pub(crate) fn is_withheld_element(value: &Value) -> bool {
    value.as_object().is_some_and(|members| members.len() == 1 && members.get(GAP) == Some(&Value::Null))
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

/// Whether `value` is one of `allowed`, whose [`weight`](super::budget::weight) is `steps`.
pub(super) fn is_among(value: &Value, allowed: &[Value], steps: usize, budget: &Budget) -> Result<bool> {
    budget.spend(1 + steps / 4)?;
    Ok(allowed.iter().any(|allowed| same_value(allowed, value)))
}
