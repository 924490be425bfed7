//! What a presentation reveals, worked out the same way for every format.
//!
//! The consent view, the policy and the presentation itself all rest on this one answer.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::{ClaimPath, Credential, DataModel, Format, Segment, jwt_vc, mdoc};
use crate::error::{Error, ErrorCode, Result};

/// The most memory that the paths of all of a credential's claims may take.
pub(super) const MAX_PATH_BYTES: usize = 32 << 20;
const SEGMENT_BYTES: usize = size_of::<Segment>();

/// One value that the verifier would see: a scalar, or an object or array that shows no content.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Revealed {
    pub(crate) path: ClaimPath,
    /// It is at or under a requested path. Otherwise it comes along and cannot be withheld.
    pub(crate) requested: bool,
    /// It is part of the envelope: issuer, type, validity, status or key binding, where these cannot be withheld.
    pub(crate) envelope: bool,
    /// It is in a part that other presentations can withhold.
    pub(crate) selectively_disclosable: bool,
}

/// Decides whether a path is on the way to a requested claim, or inside one.
struct RequestedPaths<'a> {
    exact: HashSet<&'a [Segment]>,
    ancestors: HashSet<&'a [Segment]>,
}

impl<'a> RequestedPaths<'a> {
    fn new(requested: &'a [ClaimPath]) -> Self {
        Self {
            exact: requested.iter().map(|path| path.0.as_slice()).collect(),
            ancestors: requested.iter().flat_map(|path| prefixes(&path.0)).collect(),
        }
    }

    fn covers(&self, path: &[Segment]) -> bool {
        prefixes(path).any(|prefix| self.exact.contains(prefix))
    }

    fn needs(&self, path: &[Segment]) -> bool {
        self.ancestors.contains(path) || self.covers(path)
    }
}

fn prefixes(path: &[Segment]) -> impl Iterator<Item = &[Segment]> {
    (0..=path.len()).filter_map(|length| path.get(..length))
}

impl Credential {
    /// The selectively disclosable parts that a presentation of `requested` discloses. It discloses no others.
    pub(crate) fn parts_to_disclose(&self, requested: &[ClaimPath]) -> Vec<&ClaimPath> {
        let request = RequestedPaths::new(requested);
        self.selectively_disclosable.iter().filter(|part| request.needs(&part.0)).collect()
    }

    /// Everything that a presentation of `requested` reveals, in document order.
    pub(crate) fn revealed(&self, requested: &[ClaimPath]) -> Vec<Revealed> {
        self.walk(requested).found
    }

    /// What shows its name, and about its size, although all that is in it is withheld: the objects and
    /// lists of an SD-JWT, and the namespaces of an mdoc. Data Integrity leaves such a container out.
    pub(crate) fn outlined(&self, requested: &[ClaimPath]) -> Vec<ClaimPath> {
        if self.format.is_w3c() { Vec::new() } else { self.walk(requested).outlined }
    }

    /// What every presentation shows of the envelope outside [`Credential::claims`].
    pub(crate) fn outer_envelope(&self) -> Vec<ClaimPath> {
        let mut paths = match self.format {
            Format::MsoMdoc => mdoc::envelope(self),
            Format::JwtVcJson if self.claims.get("iat").is_none() => {
                let has_iat = jwt_vc::payload(self).is_ok_and(|payload| payload.get("iat").is_some());
                if has_iat { vec![ClaimPath::of(["iat"])] } else { Vec::new() }
            }
            _ => Vec::new(),
        };
        let mut listed: HashSet<ClaimPath> = paths.iter().cloned().collect();
        for (path, _) in self.extensions() {
            if listed.insert(path.clone()) {
                paths.push(path);
            }
        }
        paths
    }

    /// Whether the path leads to something about the credential, and not about its subject.
    pub(crate) fn is_metadata(&self, path: &ClaimPath) -> bool {
        is_envelope_name(self, &path.0) || self.is_identifier(path)
    }

    /// Whether this member of a W3C `issuer` is about the issuer. Where an `ldp_vc` is read from its statements, one
    /// that was written of the subject's employer, say, comes to stand there if that is the issuer.
    pub(crate) fn is_about_issuer(&self, member: &str) -> bool {
        self.rewritten.is_none() || ["", "id", "type", "name", "description", "image", "url"].contains(&member)
    }

    /// Whether the path leads to the identifier of the credential or of its subject.
    pub(crate) fn is_identifier(&self, path: &ClaimPath) -> bool {
        match (self.format, path.0.as_slice()) {
            (Format::MsoMdoc, _) => false,
            (_, [Segment::Key(name)]) => matches!(name.as_str(), "jti" | "sub") || (self.is_w3c() && name == "id"),
            (
                _,
                [Segment::Key(first), Segment::Key(name)]
                | [Segment::Key(first), Segment::Index(_), Segment::Key(name)],
            ) => self.is_w3c() && first == "credentialSubject" && name == "id",
            _ => false,
        }
    }

    /// Refuses claims whose paths, written out one by one, would take too much memory: a long name
    /// above many values is repeated for each.
    pub(super) fn check_paths(&self) -> Result<()> {
        fn path_bytes(value: &Value, above: usize) -> usize {
            match value {
                Value::Object(members) => members
                    .iter()
                    .map(|(key, it)| path_bytes(it, above + key.len() + SEGMENT_BYTES))
                    .fold(above, usize::saturating_add),
                Value::Array(items) => {
                    items.iter().map(|it| path_bytes(it, above + SEGMENT_BYTES)).fold(above, usize::saturating_add)
                }
                _ => above,
            }
        }
        if path_bytes(&self.claims, 0) > MAX_PATH_BYTES {
            let message = format!("the paths of the credential's claims take more than {MAX_PATH_BYTES} bytes");
            return Err(Error::limit(ErrorCode::TooManyClaims, message));
        }
        Ok(())
    }

    fn walk<'a>(&'a self, requested: &'a [ClaimPath]) -> Walk<'a> {
        let request = RequestedPaths::new(requested);
        let parts =
            self.selectively_disclosable.iter().map(|part| (part.0.as_slice(), request.needs(&part.0))).collect();
        let mut walk = Walk {
            credential: self,
            request,
            parts,
            decoy_only: self.decoy_only.iter().map(|path| path.0.as_slice()).collect(),
            parts_entered: 0,
            path: Vec::new(),
            found: Vec::new(),
            outlined: Vec::new(),
        };
        walk.visit(&self.claims);
        walk
    }
}

struct Walk<'a> {
    credential: &'a Credential,
    request: RequestedPaths<'a>,
    /// The selectively disclosable parts, and whether each is disclosed.
    parts: HashMap<&'a [Segment], bool>,
    /// How many of them enclose `path`.
    parts_entered: usize,
    decoy_only: HashSet<&'a [Segment]>,
    path: Vec<Segment>,
    found: Vec<Revealed>,
    outlined: Vec<ClaimPath>,
}

impl Walk<'_> {
    fn visit(&mut self, value: &Value) {
        let before = self.found.len() + self.outlined.len();
        match value {
            Value::Object(members) => members.iter().for_each(|(key, member)| self.enter(key.as_str().into(), member)),
            Value::Array(items) => items.iter().enumerate().for_each(|(index, item)| self.enter(index.into(), item)),
            _ => {}
        }
        if self.found.len() + self.outlined.len() > before || self.path.is_empty() {
            return;
        }
        let seems_withheld = self.decoy_only.contains(self.path.as_slice()) && !self.request.covers(&self.path);
        if !is_leaf(value) || seems_withheld {
            self.outlined.push(ClaimPath(self.path.clone()));
        } else {
            self.found.push(Revealed {
                path: ClaimPath(self.path.clone()),
                requested: self.request.covers(&self.path),
                envelope: self.is_envelope(value),
                selectively_disclosable: self.parts_entered > 0,
            });
        }
    }

    /// Whatever the issuer made selectively disclosable is a claim like any other. So is the subject's
    /// identifier, unless it is the key binding.
    fn is_envelope(&self, value: &Value) -> bool {
        if self.parts_entered > 0 || !is_envelope_name(self.credential, &self.path) {
            return false;
        }
        let bound_id = self.credential.binding.as_ref().and_then(|binding| binding.id.as_deref());
        let is_binding = bound_id.is_some() && bound_id == value.as_str();
        match self.path.as_slice() {
            [Segment::Key(first), Segment::Key(name)] if first == "credentialSubject" && name == "id" => is_binding,
            [Segment::Key(name)] if name == "sub" => is_binding,
            [Segment::Key(name)] if matches!(name.as_str(), "iat" | "nbf" | "exp") => value.is_number(),
            path => !self.credential.disclosed_types.iter().any(|disclosed| disclosed.0 == path),
        }
    }

    fn enter(&mut self, segment: Segment, value: &Value) {
        self.path.push(segment);
        match self.parts.get(self.path.as_slice()) {
            None => self.visit(value),
            Some(false) => {}
            Some(true) => {
                self.parts_entered += 1;
                self.visit(value);
                self.parts_entered -= 1;
            }
        }
        self.path.pop();
    }
}

/// Whether one of the salts is given twice, or is short enough to be found by trying (RFC 9901 §9.3).
pub(super) fn are_weak_salts<'a>(mut salts: impl Iterator<Item = &'a [u8]>) -> bool {
    const FEWEST_BYTES: usize = 8;
    let mut seen = HashSet::new();
    salts.any(|salt| salt.len() < FEWEST_BYTES || !seen.insert(salt))
}

/// What counts as one claim.
pub(crate) fn is_leaf(value: &Value) -> bool {
    match value {
        Value::Object(members) => members.is_empty(),
        Value::Array(items) => items.is_empty(),
        _ => true,
    }
}

fn is_envelope_name(credential: &Credential, path: &[Segment]) -> bool {
    let key = |position: usize| match path.get(position) {
        Some(Segment::Key(key)) => key.as_str(),
        _ => "",
    };
    let has_jwt_claims = credential.is_w3c_sd_jwt || matches!(credential.format, Format::JwtVcJson | Format::VcCose);
    match credential.data_model() {
        DataModel::SdJwtVc => {
            matches!(key(0), "iss" | "vct" | "vct#integrity" | "aka_vcts" | "iat" | "nbf" | "exp" | "cnf" | "status")
        }
        DataModel::Mdoc => false,
        DataModel::W3c => match key(0) {
            "iss" | "sub" if credential.is_w3c_sd_jwt => path.len() == 1,
            "iat" | "nbf" | "exp" if has_jwt_claims => path.len() == 1,
            "status" if has_jwt_claims => key(1) == "status_list",
            "issuer" => credential.is_about_issuer(key(1)),
            "@context" | "type" | "credentialStatus" | "credentialSchema" | "cnf" => true,
            "issuanceDate" | "expirationDate" | "validFrom" | "validUntil" | "issued" => path.len() == 1,
            // The subject's id is the key binding.
            "credentialSubject" => path.len() == 2 && key(1) == "id",
            _ => false,
        },
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn paths(value: Value) -> Vec<ClaimPath> {
        serde_json::from_value(value).unwrap()
    }

    fn shown(requested: Value) -> Vec<String> {
        let claims = json!({"iss": "i", "plain": 1, "address": {"country": "UT", "street": "s"}, "list": [1, 2]});
        let mut credential = Credential::new(Format::DcSdJwt, "", claims);
        credential.selectively_disclosable =
            paths(json!([["address"], ["address", "street"], ["list", 0], ["list", 1]]));
        let mark = |claim: Revealed| {
            format!(
                "{}{}",
                claim.path,
                if claim.requested {
                    ""
                } else if claim.envelope {
                    " (envelope)"
                } else {
                    " (forced)"
                }
            )
        };
        credential.revealed(&paths(requested)).into_iter().map(mark).collect()
    }

    #[test]
    fn what_cannot_be_withheld_is_listed() {
        assert_eq!(shown(json!([])), ["iss (envelope)", "plain (forced)"]);
        assert_eq!(shown(json!([["address", "street"]]))[2..], ["address.country (forced)", "address.street"]);
    }

    #[test]
    fn a_container_with_nothing_shown_is_an_outline() {
        let mut credential = Credential::new(Format::DcSdJwt, "", json!({"a": {"b": {"c": 1}}, "d": [1]}));
        credential.selectively_disclosable = paths(json!([["a", "b", "c"], ["d", 0]]));
        assert_eq!(credential.outlined(&paths(json!([["d"]]))), paths(json!([["a", "b"]])));
    }

    #[test]
    fn an_identifier_and_whatever_can_be_withheld_are_claims() {
        let is_envelope = |credential: &Credential| credential.revealed(&[ClaimPath::default()])[0].envelope;
        assert!(!is_envelope(&Credential::new(Format::DcSdJwt, "", json!({"jti": "1"}))));
        assert!(!is_envelope(&Credential::new(Format::JwtVcJson, "", json!({"id": "urn:1"}))));
        for (format, claims, part) in [
            (Format::DcSdJwt, json!({"iat": 1}), "iat"),
            (Format::LdpVc, json!({"validFrom": "2020-01-01T00:00:00Z"}), "validFrom"),
            (Format::LdpVc, json!({"credentialStatus": {"statusListIndex": "5"}}), "credentialStatus"),
        ] {
            let mut credential = Credential::new(format, "", claims);
            assert!(is_envelope(&credential));
            credential.selectively_disclosable = paths(json!([[part]]));
            assert!(!is_envelope(&credential));
        }

        let mut document = Credential::new(Format::LdpVc, "", json!({"credentialSubject": {"id": "did:example:1"}}));
        assert!(!is_envelope(&document));
        document.binding = Some(crate::format::Binding { key: None, id: Some("did:example:1".to_owned()) });
        assert!(is_envelope(&document));
    }

    #[test]
    fn a_long_name_above_many_values_is_refused() {
        let with = |values| Credential::new(Format::JwtVcJson, "", json!({"k".repeat(100_000): vec![0; values]}));
        with(10).check_paths().unwrap();
        assert_eq!(with(1000).check_paths().unwrap_err().code(), "too_many_claims");
    }

    #[test]
    fn a_request_opens_what_is_inside_it_and_no_sibling() {
        assert_eq!(shown(json!([["address"]]))[2..], ["address.country", "address.street"]);
        assert_eq!(shown(json!([["address", "country"], ["list", 1]]))[2..], ["address.country", "list[1]"]);
    }
}
