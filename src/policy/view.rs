//! The credentials as a rule lets a query see them.
//!
//! The outcome, the ids in the answer and the work done are all messages to the verifier (OpenID4VP 1.0 §15.4.1).
//! Code that is
//! never given a claim cannot put it into any of them.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::scope::Scope;
use crate::encoding::{Object, one_or_many};
use crate::format::status::Status;
use crate::format::{ClaimPath, Credential, Format, Segment, is_leaf, ldp_vc};
use crate::query::{HeldCredential, is_withheld_element, withheld_element};

/// The credentials that a query is evaluated on.
pub(super) struct CredentialViews<'a>(Vec<CredentialView<'a>>);

struct CredentialView<'a> {
    whole: HeldCredential<'a>,
    /// None where no rule restricts it.
    restricted: Option<Credential>,
}

impl<'a> CredentialViews<'a> {
    /// For a person, who may be asked for anything.
    pub(super) fn whole(held: &[HeldCredential<'a>]) -> Self {
        Self(held.iter().map(|whole| CredentialView { whole: *whole, restricted: None }).collect())
    }

    /// A credential that the rule would never let out is left out altogether, since even to count it would
    /// change the work that a query takes.
    pub(super) fn within(scope: &Scope, held: &[HeldCredential<'a>]) -> Self {
        let covered = held.iter().filter(|it| it.usable.is_ok() && scope.objection_to_kind(it.credential).is_none());
        let covered = covered.filter(|it| scope.objection_to_status(it.credential, it.status_age).is_none());
        let view = |whole: &HeldCredential<'a>| {
            Some(CredentialView { whole: *whole, restricted: Some(restrict(scope, whole.credential)?) })
        };
        Self(covered.filter_map(view).collect())
    }

    pub(super) fn held(&self) -> Vec<HeldCredential<'_>> {
        self.0.iter().map(CredentialView::held).collect()
    }

    /// The credential at `position`: as it is, and as the query sees it.
    pub(super) fn get(&self, position: usize) -> Option<(&HeldCredential<'a>, &Credential)> {
        self.0.get(position).map(|view| (&view.whole, view.held().credential))
    }

    pub(super) fn position_of(&self, id: &str) -> Option<usize> {
        self.0.iter().position(|view| view.whole.id == id)
    }

    /// The paths that ask the whole credential for just what `requested` shows of its view.
    pub(super) fn narrowed(&self, position: usize, requested: &[ClaimPath]) -> Vec<ClaimPath> {
        let Some(CredentialView { whole, restricted: Some(view) }) = self.0.get(position) else {
            return requested.to_vec();
        };
        let shown = view.revealed(requested).into_iter().filter(|claim| claim.requested).map(|claim| claim.path);
        // The stand-in for a withheld element is no claim of the credential's.
        shown.filter(|path| path.get(&whole.credential.claims).is_some_and(is_leaf)).collect()
    }
}

impl CredentialView<'_> {
    fn held(&self) -> HeldCredential<'_> {
        let Some(credential) = &self.restricted else { return self.whole };
        let status = if credential.status.is_empty() { Status::NotListed } else { self.whole.status };
        HeldCredential { credential, status, ..self.whole }
    }
}

/// The envelope, and the listed claims that can be presented without an unlisted one.
/// None if every presentation of the credential shows an unlisted claim.
fn restrict(scope: &Scope, credential: &Credential) -> Option<Credential> {
    let everything = credential.revealed(&[ClaimPath::default()]);
    let allowed = everything.iter().filter(|claim| claim.envelope || scope.lists(credential, &claim.path));
    let mut pruner = Pruner {
        allowed: allowed.map(|claim| &claim.path).collect(),
        parts: credential.selectively_disclosable.iter().collect(),
        decoy_only: credential.decoy_only.iter().collect(),
        path: ClaimPath::default(),
        kept_parts: Vec::new(),
    };
    let claims = match pruner.prune(&credential.claims) {
        Pruned::Kept(claims) => claims,
        Pruned::Gone => json!({}),
        Pruned::Inseparable => return None,
    };
    let subjects: Vec<&Value> =
        one_or_many(claims.get("credentialSubject")).iter().filter(|it| !is_withheld_element(it)).collect();
    let subject = match subjects.as_slice() {
        _ if !credential.is_w3c() => claims.get("sub"),
        [only] => only.get("id"),
        _ => None,
    };
    let subject = subject.and_then(Value::as_str).filter(|id| !id.is_empty()).map(str::to_owned);
    let is_whole = |name: &str| claims.get(name) == credential.claims.get(name);
    let shows_status = is_whole("credentialStatus") && is_whole("status");
    Some(Credential {
        is_w3c_sd_jwt: credential.is_w3c_sd_jwt,
        types: credential.types.clone(),
        type_aliases: credential.type_aliases.clone(),
        algorithm: credential.algorithm.clone(),
        subject,
        selectively_disclosable: pruner.kept_parts,
        disclosed_types: credential.disclosed_types.clone(),
        binding: credential.binding.clone(),
        status: if shows_status || !credential.is_w3c() { credential.status.clone() } else { Vec::new() },
        ..Credential::new(credential.format, signed_form(credential), claims).with_trust_of(credential)
    })
}

/// As much of [`Credential::raw`] as a query may read.
fn signed_form(credential: &Credential) -> String {
    match credential.format {
        // It goes whole, so it has a view only if all of it is listed.
        Format::JwtVcJson => credential.raw.clone(),
        Format::LdpVc => json!({"proof": ldp_vc::visible_proof(credential)}).to_string(),
        Format::DcSdJwt | Format::VcSdJwt | Format::MsoMdoc | Format::VcCose => String::new(),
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
    decoy_only: HashSet<&'a ClaimPath>,
    path: ClaimPath,
    kept_parts: Vec<ClaimPath>,
}

impl Pruner<'_> {
    fn prune(&mut self, value: &Value) -> Pruned {
        match value {
            Value::Object(members) if !members.is_empty() => self.object(members),
            Value::Array(items) if !items.is_empty() => self.array(items),
            _ if self.path.0.is_empty() || self.allowed.contains(&self.path) => Pruned::Kept(value.clone()),
            _ if self.decoy_only.contains(&self.path) => Pruned::Gone,
            _ => Pruned::Inseparable,
        }
    }

    fn object(&mut self, members: &Object) -> Pruned {
        let mut kept = Object::new();
        for (key, member) in members {
            match self.enter(key.as_str().into(), member) {
                Pruned::Kept(member) => {
                    kept.insert(key.clone(), member);
                }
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
                    kept.resize_with(index, withheld_element);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;

    /// The view of an SD-JWT with these selectively disclosable parts, under a rule with these claims.
    fn view(listed: &str, claims: &Value, parts: Value) -> Option<Credential> {
        let policy = Policy::parse(format!("[[present]]\nverifier = 'v'\nclaims = [{listed}]"), "p").unwrap();
        let credential = Credential {
            selectively_disclosable: serde_json::from_value(parts).unwrap(),
            subject: claims.get("sub").and_then(Value::as_str).map(str::to_owned),
            ..Credential::new(Format::DcSdJwt, "raw", claims.clone())
        };
        restrict(&policy.present[0].rule.scope, &credential)
    }

    #[test]
    fn a_view_has_the_envelope_and_the_listed_claims_alone() {
        let claims =
            json!({"vct": "t", "sub": "s", "iat": 1, "address": {"country": "UT", "street": "s"}, "list": [1, 2, 3]});
        let parts = json!([
            ["sub"],
            ["iat"],
            ["address", "country"],
            ["address", "street"],
            ["list", 0],
            ["list", 1],
            ["list", 2]
        ]);
        let nothing = view("", &claims, parts.clone()).unwrap();
        assert_eq!((nothing.claims, nothing.subject, nothing.raw), (json!({"vct": "t"}), None, String::new()));
        let some = view("'sub', 'address.country', ['list', 1]", &claims, parts).unwrap();
        assert_eq!(
            some.claims,
            json!({"vct": "t", "sub": "s", "address": {"country": "UT"}, "list": [withheld_element(), 2]})
        );
        assert_eq!(some.subject.as_deref(), Some("s"));
    }

    #[test]
    fn a_list_of_decoys_is_like_one_whose_entries_are_withheld() {
        let header = crate::encoding::b64url(json!({"alg": "ES256", "typ": "dc+sd-jwt"}).to_string());
        let payload = crate::encoding::b64url(json!({"vct": "t", "fines": [{"...": "decoy"}]}).to_string());
        let credential =
            crate::format::decode(&crate::context::Context::offline(), &format!("{header}.{payload}.AA~")).unwrap();
        assert_eq!(restrict(&Scope::default(), &credential).unwrap().claims, json!({"vct": "t"}));
        assert_eq!(Scope::default().objection(&credential, &[]), None);
        assert_eq!(credential.outlined(&[]), [ClaimPath::of(["fines"])]);
    }

    #[test]
    fn a_claim_that_brings_an_unlisted_one_along_is_absent() {
        let claims = json!({"vct": "t", "address": {"country": "UT", "street": "s"}});
        let parts = json!([["address"], ["address", "country"]]);
        let without = view("'address.country'", &claims, parts).unwrap();
        assert_eq!((without.claims, without.selectively_disclosable), (json!({"vct": "t"}), Vec::new()));
        assert!(view("'address.country'", &claims, json!([["address", "country"]])).is_none());
    }
}
