//! Which credentials and claims a rule lets out.

use serde::{Deserialize, Serialize};

use crate::error::quoted;
use crate::format::{ClaimPath, Credential, DataModel, Format};

/// The most claims that one objection names.
const MAX_NAMED: usize = 8;
const SUBJECT: &str = "credentialSubject";

/// An empty list of types, formats or issuers allows any. An empty list of claims allows none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scope {
    pub(crate) types: Vec<String>,
    pub(crate) formats: Vec<Format>,
    pub(crate) issuers: Vec<String>,
    pub(crate) trusted_issuer: bool,
    pub(crate) claims: Vec<ClaimName>,
    /// In seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) status_max_age: Option<i64>,
}

/// A claim, with all that is inside it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClaimName {
    /// Keys from where the format keeps the subject's claims. Array positions are passed over.
    Keys(Vec<String>),
    /// From the root of the credential.
    Exact(ClaimPath),
}

impl Scope {
    /// Why presenting `requested` of this credential is not covered.
    pub(crate) fn objection(&self, credential: &Credential, requested: &[ClaimPath]) -> Option<String> {
        self.objection_to_kind(credential).or_else(|| self.objection_to_claims(credential, requested))
    }

    /// Why the credential is not covered, whichever of its claims are asked for.
    pub(crate) fn objection_to_kind(&self, credential: &Credential) -> Option<String> {
        let kind = || kind_of(credential);
        if !self.allows_type(|name| credential.has_type(name)) {
            return Some(format!("the type {} is not in `types`", kind()));
        }
        if !self.allows_format(Some(credential.format)) {
            return Some(format!("the format {} is not in `formats`", credential.format));
        }
        if !self.issuers.is_empty() && !self.issuers.contains(&credential.issuer) {
            return Some(format!("the issuer {} is not in `issuers`", quoted(&credential.issuer)));
        }
        if !self.issuers.is_empty() && !credential.issuer_proven {
            return Some(format!("nothing proves that {} is from {}", kind(), quoted(&credential.issuer)));
        }
        if credential.has_weak_salts
            && let Some(objection) = self.objection_to_claims(credential, &[ClaimPath::default()])
        {
            return Some(format!("{objection}, whose weak salts let a verifier guess what is withheld"));
        }
        let is_trusted = credential.trust.is_trusted() && self.allows_type(|name| credential.is_trusted_as(name));
        if self.trusted_issuer && !is_trusted {
            return Some(format!("no anchor vouches for the issuer of {}", kind()));
        }
        None
    }

    /// Why a credential whose status is of this [age](crate::query::HeldCredential::status_age) is not covered.
    pub(crate) fn objection_to_status(&self, credential: &Credential, age: Option<i64>) -> Option<String> {
        let most = self.status_max_age.filter(|most| age.is_none_or(|age| age > *most))?;
        Some(format!("no status list has shown {} as valid in the last {most} seconds", kind_of(credential)))
    }

    /// Whether it covers a credential for who has issued it.
    pub(super) fn rests_on_issuer(&self) -> bool {
        self.trusted_issuer || !self.issuers.is_empty()
    }

    pub(super) fn lists(&self, credential: &Credential, path: &ClaimPath) -> bool {
        self.claims.iter().any(|name| name.covers(credential, path))
    }

    fn objection_to_claims(&self, credential: &Credential, requested: &[ClaimPath]) -> Option<String> {
        let revealed = credential.revealed(requested).into_iter().filter(|claim| !claim.envelope);
        let mut unlisted = revealed.filter(|claim| !self.lists(credential, &claim.path));
        let named: Vec<String> = (unlisted.by_ref().take(MAX_NAMED))
            .map(|claim| {
                let path: String = serde_json::json!(claim.path).to_string().chars().take(200).collect();
                if claim.requested { path } else { format!("{path} (cannot be withheld)") }
            })
            .collect();
        let more = if unlisted.next().is_some() { " and more" } else { "" };
        (!named.is_empty())
            .then(|| format!("`claims` does not list {}{more} of {}", named.join(", "), kind_of(credential)))
    }

    pub(crate) fn allows_type(&self, has_type: impl Fn(&str) -> bool) -> bool {
        self.types.is_empty() || self.types.iter().any(|name| has_type(name))
    }

    pub(crate) fn allows_format(&self, format: Option<Format>) -> bool {
        self.formats.is_empty() || format.is_some_and(|format| self.formats.iter().any(|it| it.is_same_kind(format)))
    }
}

impl ClaimName {
    fn covers(&self, credential: &Credential, path: &ClaimPath) -> bool {
        let wanted = match self {
            Self::Exact(exact) => return path.starts_with(exact),
            Self::Keys(wanted) => wanted,
        };
        let mut keys = path.keys();
        let first = wanted.first().map_or("", String::as_str);
        let is_within = match credential.data_model() {
            DataModel::SdJwtVc => true,
            DataModel::Mdoc => keys.next().is_some_and(|held| namespace_of(credential, first) == Some(held)),
            DataModel::W3c => first == SUBJECT || keys.next() == Some(SUBJECT),
        };
        is_within && wanted.iter().all(|key| keys.next() == Some(key))
    }
}

fn kind_of(credential: &Credential) -> String {
    quoted(credential.types.last().map_or("", String::as_str))
}

/// The one namespace that has this element, or of several, the doctype's own.
fn namespace_of<'a>(credential: &'a Credential, element: &str) -> Option<&'a str> {
    let namespaces = credential.claims.as_object()?.iter().filter(|(_, elements)| elements.get(element).is_some());
    let namespaces: Vec<&str> = namespaces.map(|(name, _)| name.as_str()).collect();
    if let [only] = namespaces.as_slice() {
        return Some(only);
    }
    let doctype = credential.types.first()?.as_str();
    // org.iso.18013.5.1.mDL keeps its elements in org.iso.18013.5.1.
    let own = [doctype, doctype.rsplit_once('.').map_or(doctype, |(stem, _)| stem)];
    own.into_iter().find(|name| namespaces.contains(name))
}
