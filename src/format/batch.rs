//! How the copies of one credential compare.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::extensions::Extension;
use super::{ClaimPath, Credential, Format, StatusReference, ldp_vc, mdoc, sd_jwt};

/// Two copies may have a shorter JSON value than this in different claims by chance.
const MIN_CORRELATOR_BYTES: usize = 4;
const STATUS_MEMBERS: [&str; 13] = [
    "certificate",
    "id",
    "idx",
    "revocationListCredential",
    "revocationListIndex",
    "statusListCredential",
    "statusListIndex",
    "statusMessage",
    "statusPurpose",
    "statusReference",
    "statusSize",
    "type",
    "uri",
];

/// What two copies have in common that they need not have. Its serde form is part of the store format.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CopyOverlap {
    /// The claims, those of the envelope included, in which every copy has a value of its own.
    pub(crate) distinct: Vec<ClaimPath>,
    /// Two copies have the same entry in a status list.
    pub(crate) status: bool,
    /// Two copies have the same signature, salt or digest.
    pub(crate) digest: bool,
    /// The [extensions](Credential::extensions) in which two copies have the same value.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) extensions: Vec<ClaimPath>,
}

impl CopyOverlap {
    /// `earlier` are copies that these replace. What those have in common among themselves does not count.
    pub(crate) fn of(copies: &[&Credential], earlier: &[&Credential]) -> Self {
        let beside_claims = |copy: &Credential| [copy.extensions(), status_extensions(copy)].concat();
        let extensions = shared(copies, earlier, beside_claims).into_iter().map(|(path, _)| path);
        Self {
            distinct: distinct_claims(copies, earlier),
            status: !shared(copies, earlier, |copy| copy.status.iter().map(status_entry).collect()).is_empty(),
            digest: !shared(copies, earlier, digests).is_empty(),
            extensions: BTreeSet::from_iter(extensions).into_iter().collect(),
        }
    }
}

/// The claims whose value no two copies share.
fn distinct_claims(copies: &[&Credential], earlier: &[&Credential]) -> Vec<ClaimPath> {
    // A short value links two copies only in the same claim. A longer one links them under any name.
    let correlator = |(path, value): (ClaimPath, String)| {
        let is_short = value.len() < MIN_CORRELATOR_BYTES;
        (is_short.then_some(path), value)
    };
    let correlators = |copy: &Credential| leaves(copy).into_iter().map(correlator).collect();
    let common = BTreeSet::from_iter(shared(copies, earlier, correlators));
    let mut is_distinct: BTreeMap<ClaimPath, bool> = BTreeMap::new();
    for (path, value) in copies.iter().flat_map(|copy| leaves(copy)) {
        let is_shared = common.contains(&correlator((path.clone(), value)));
        *is_distinct.entry(path).or_insert(true) &= !is_shared;
    }
    is_distinct.into_iter().filter_map(|(path, is_distinct)| is_distinct.then_some(path)).collect()
}

/// The first claim about the subject in which two copies differ.
pub(crate) fn first_difference(one: &Credential, other: &Credential) -> Option<ClaimPath> {
    let one = dataset(one);
    let other = dataset(other);
    one.keys().chain(other.keys()).find(|path| one.get(path) != other.get(path)).cloned()
}

fn dataset(credential: &Credential) -> BTreeMap<ClaimPath, Option<&Value>> {
    let paths = credential.revealed(&[ClaimPath::default()]).into_iter().map(|claim| claim.path);
    let about_subject = paths.filter(|path| !credential.is_metadata(path));
    about_subject.map(|path| (path.clone(), path.get(&credential.claims))).collect()
}

/// Each claim, with its value as JSON text.
fn leaves(credential: &Credential) -> Vec<(ClaimPath, String)> {
    let paths = credential.revealed(&[ClaimPath::default()]).into_iter().map(|claim| claim.path);
    paths.filter_map(|path| path.get(&credential.claims).map(Value::to_string).map(|value| (path, value))).collect()
}

/// The members of its status entries that no list's specification has.
fn status_extensions(credential: &Credential) -> Vec<Extension> {
    let of_entry = |StatusReference { kind, entry }: &StatusReference| {
        let members =
            entry.as_object().into_iter().flatten().filter(|(name, _)| !STATUS_MEMBERS.contains(&name.as_str()));
        members.map(|(name, value)| (ClaimPath::of(["status", kind, name]), value.to_string())).collect::<Vec<_>>()
    };
    credential.status.iter().flat_map(of_entry).collect()
}

/// The values that occur in more than one copy.
fn shared<T: Ord + Clone>(
    copies: &[&Credential],
    earlier: &[&Credential],
    values_of: impl Fn(&Credential) -> Vec<T>,
) -> Vec<T> {
    let mut seen: BTreeSet<T> = earlier.iter().flat_map(|copy| values_of(copy)).collect();
    let mut repeated = Vec::new();
    for value in copies.iter().flat_map(|copy| BTreeSet::from_iter(values_of(copy))) {
        if !seen.insert(value.clone()) {
            repeated.push(value);
        }
    }
    repeated
}

/// Its list and its index. Two entries that differ in all else are still one.
fn status_entry(reference: &StatusReference) -> String {
    let member = |names: &[&str]| {
        let value = names.iter().find_map(|name| reference.entry.get(name))?;
        Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    let list = member(&["uri", "statusListCredential", "revocationListCredential"]);
    // A fragment is not sent, so it makes no other list.
    let list = list.as_deref().and_then(|url| url.split('#').next());
    match (list, member(&["idx", "statusListIndex", "revocationListIndex", "id"])) {
        (list, Some(index)) => format!("{index} {}", list.unwrap_or_default()),
        (_, None) => reference.entry.to_string(),
    }
}

fn digests(credential: &Credential) -> Vec<String> {
    let digests = match credential.format {
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::digests(credential).unwrap_or_default(),
        Format::MsoMdoc => mdoc::digests(credential).unwrap_or_default(),
        Format::LdpVc => ldp_vc::proof_scoped_keys(credential).unwrap_or_default(),
        Format::JwtVcJson | Format::VcCose => Vec::new(),
    };
    digests.into_iter().chain([credential.raw.clone()]).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::format::fixture::Fixture;

    #[tokio::test]
    async fn copies_share_no_digest_unless_one_is_sent_twice() {
        for format in [Format::DcSdJwt, Format::MsoMdoc] {
            let fixture = Fixture::new(format);
            let one = fixture.verify(&fixture.issue().await).await.unwrap();
            let other = fixture.verify(&fixture.issue().await).await.unwrap();
            assert!(!CopyOverlap::of(&[&one, &other], &[]).digest, "{format}");
            assert!(CopyOverlap::of(&[&one, &other, &one], &[]).digest, "{format}");
            assert!(CopyOverlap::of(&[&one], &[&one]).digest, "{format}");
            assert!(!CopyOverlap::of(&[&one], &[&other, &other]).digest, "{format}");
            assert_eq!(one.extensions(), [], "{format}");
            assert!(digests(&one).len() > one.selectively_disclosable.len(), "{format}");
        }
    }

    #[test]
    fn copies_can_share_what_is_beside_their_claims() {
        let copy = |own: u8| {
            let header = json!({"alg": "ES256", "kid": "issuer", "serial": "7", "own": own});
            let entry = json!({"idx": 1, "uri": format!("https://i.example/list#{own}")});
            Credential {
                status: vec![StatusReference { kind: "status_list".to_owned(), entry }],
                ..Credential::new(Format::JwtVcJson, crate::encoding::b64url(header.to_string()), json!({}))
            }
        };
        let overlap = CopyOverlap::of(&[&copy(0), &copy(1)], &[]);
        assert_eq!((overlap.extensions, overlap.status), (vec![ClaimPath::of(["header", "serial"])], true));
    }

    #[test]
    fn copies_may_differ_in_what_is_about_the_credential() {
        let copy = |claims| Credential::new(Format::DcSdJwt, "", claims);
        let first = copy(json!({"jti": 1, "sub": "a", "exp": 1, "name": "Erika"}));
        assert_eq!(first_difference(&first, &copy(json!({"name": "Erika", "jti": 2, "sub": "b", "exp": 2}))), None);
        assert_eq!(first_difference(&first, &copy(json!({"name": "Erica"}))), Some(ClaimPath::of(["name"])));
        assert_eq!(first_difference(&first, &copy(json!({"name": "Erika", "tag": 1}))), Some(ClaimPath::of(["tag"])));
    }
}
