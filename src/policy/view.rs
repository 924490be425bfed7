//! The credentials as a rule lets a query see them.
//!
//! The outcome, the ids in the answer and the work done are all messages to the verifier. Code that is
//! never given a claim cannot put it into any of them.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::scope::Scope;
use crate::encoding::{Object, one_or_many};
use crate::format::status::Status;
use crate::format::{ClaimPath, Credential, Format, Segment, is_leaf, ldp_vc};
use crate::query::{Held, gap};

/// The credentials that a query is evaluated on.
pub(super) struct CredentialViews<'a>(Vec<CredentialView<'a>>);

struct CredentialView<'a> {
    whole: Held<'a>,
    /// None where no rule restricts it.
    restricted: Option<Credential>,
}

impl<'a> CredentialViews<'a> {
    /// For a person, who may be asked for anything.
    pub(super) fn whole(held: &[Held<'a>]) -> Self {
        Self(held.iter().map(|whole| CredentialView { whole: *whole, restricted: None }).collect())
    }

    /// A credential that the rule would never let out is left out altogether, since even to count it would
    /// change the work that a query takes.
    pub(super) fn within(scope: &Scope, held: &[Held<'a>]) -> Self {
        let covered = held.iter().filter(|it| it.usable.is_ok() && scope.objection_to_kind(it.credential).is_none());
        let view = |whole: &Held<'a>| {
            Some(CredentialView { whole: *whole, restricted: Some(restrict(scope, whole.credential)?) })
        };
        Self(covered.filter_map(view).collect())
    }

    pub(super) fn held(&self) -> Vec<Held<'_>> {
        self.0.iter().map(CredentialView::held).collect()
    }

    /// The credential at `position`: as it is, and as the query sees it.
    pub(super) fn get(&self, position: usize) -> Option<(&Held<'a>, &Credential)> {
        self.0.get(position).map(|view| (&view.whole, view.held().credential))
    }

    /// The paths that ask the whole credential for just what `requested` shows of its view.
    pub(super) fn narrowed(&self, position: usize, requested: &[ClaimPath]) -> Vec<ClaimPath> {
        let Some(CredentialView { whole, restricted: Some(view) }) = self.0.get(position) else {
            return requested.to_vec();
        };
        let shown = view.revealed(requested).into_iter().filter(|claim| claim.requested).map(|claim| claim.path);
        // A gap is no claim of the credential's.
        shown.filter(|path| path.get(&whole.credential.claims).is_some_and(is_leaf)).collect()
    }
}

impl CredentialView<'_> {
    fn held(&self) -> Held<'_> {
        let Some(credential) = &self.restricted else { return self.whole };
        let status = if credential.status.is_empty() { Status::NotListed } else { self.whole.status };
        Held { credential, status, ..self.whole }
    }
}

/// The envelope, and the listed claims that can be presented without an unlisted one.
/// None if every presentation of the credential shows an unlisted claim.
fn restrict(scope: &Scope, credential: &Credential) -> Option<Credential> {
    let everything = credential.revealed(&[ClaimPath::default()]);
    let allowed = everything.iter().filter(|claim| claim.envelope || scope.lists(credential, &claim.path));
    let mut pruner = Pruner {
        allowed: allowed.map(|claim| &claim.path).collect(),
        parts: credential.concealable.iter().collect(),
        path: ClaimPath::default(),
        kept_parts: Vec::new(),
    };
    let claims = match pruner.prune(&credential.claims) {
        Pruned::Kept(claims) => claims,
        Pruned::Gone => json!({}),
        Pruned::Inseparable => return None,
    };
    let subject_id = match credential.format.is_w3c() {
        true => one_or_many(claims.get("credentialSubject")).iter().find_map(|subject| subject.get("id")),
        false => claims.get("sub"),
    };
    let is_whole = |name: &str| claims.get(name) == credential.claims.get(name);
    let shows_status = is_whole("credentialStatus") && is_whole("status");
    Some(Credential {
        types: credential.types.clone(),
        type_aliases: credential.type_aliases.clone(),
        issuer: credential.issuer.clone(),
        trust: credential.trust.clone(),
        authority_key_ids: credential.authority_key_ids.clone(),
        algorithm: credential.algorithm.clone(),
        subject: credential.subject.clone().filter(|_| subject_id.is_some()),
        concealable: pruner.kept_parts,
        binding: credential.binding.clone(),
        status: if shows_status || !credential.format.is_w3c() { credential.status.clone() } else { Vec::new() },
        ..Credential::new(credential.format, signed_form(credential), claims)
    })
}

/// As much of [`Credential::raw`] as a query may read.
fn signed_form(credential: &Credential) -> String {
    match credential.format {
        // It goes whole, so it has a view only if all of it is listed.
        Format::JwtVcJson => credential.raw.clone(),
        Format::LdpVc => json!({"proof": ldp_vc::visible_proof(credential)}).to_string(),
        Format::DcSdJwt | Format::VcSdJwt | Format::MsoMdoc => String::new(),
    }
}

enum Pruned {
    Kept(Value),
    Gone,
    /// It holds an unlisted claim, which shows whenever it does.
    Inseparable,
}

struct Pruner<'a> {
    allowed: HashSet<&'a ClaimPath>,
    parts: HashSet<&'a ClaimPath>,
    path: ClaimPath,
    kept_parts: Vec<ClaimPath>,
}

impl Pruner<'_> {
    fn prune(&mut self, value: &Value) -> Pruned {
        match value {
            Value::Object(members) if !members.is_empty() => self.object(members),
            Value::Array(items) if !items.is_empty() => self.array(items),
            _ if self.path.0.is_empty() || self.allowed.contains(&self.path) => Pruned::Kept(value.clone()),
            _ => Pruned::Inseparable,
        }
    }

    fn object(&mut self, members: &Object) -> Pruned {
        let mut kept = Object::new();
        for (key, member) in members {
            match self.enter(key.as_str().into(), member) {
                Pruned::Kept(member) => kept.extend([(key.clone(), member)]),
                Pruned::Gone => {}
                Pruned::Inseparable => return Pruned::Inseparable,
            }
        }
        if kept.is_empty() { Pruned::Gone } else { Pruned::Kept(kept.into()) }
    }

    fn array(&mut self, items: &[Value]) -> Pruned {
        let mut kept = Vec::new();
        for (index, item) in items.iter().enumerate() {
            match self.enter(index.into(), item) {
                Pruned::Kept(item) => {
                    self.kept_parts.extend((kept.len()..index).map(|skipped| self.path.child(skipped)));
                    kept.resize_with(index, gap);
                    kept.push(item);
                }
                Pruned::Gone => {}
                Pruned::Inseparable => return Pruned::Inseparable,
            }
        }
        if kept.is_empty() { Pruned::Gone } else { Pruned::Kept(kept.into()) }
    }

    fn enter(&mut self, segment: Segment, value: &Value) -> Pruned {
        self.path.0.push(segment);
        let parts_before = self.kept_parts.len();
        let pruned = match (self.prune(value), self.parts.contains(&self.path)) {
            (Pruned::Kept(value), true) => {
                self.kept_parts.push(self.path.clone());
                Pruned::Kept(value)
            }
            (Pruned::Inseparable, true) => {
                self.kept_parts.truncate(parts_before);
                Pruned::Gone
            }
            (pruned, _) => pruned,
        };
        self.path.0.pop();
        pruned
    }
}
