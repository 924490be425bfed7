//! From a JWT's claims to the standard credential or presentation (VC Data Model 1.1 §6.3.1).

use serde_json::{Value, json};

use crate::clock::Timestamp;
use crate::crypto::jws::Jwt;
use crate::encoding::Object;
use crate::error::{Error, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::format::data_model::{self, ENDS, STARTS, Version, is_uri};

const SPEC: &str = "VC Data Model 1.1 §6.3.1";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Credential,
    Presentation,
}

pub(super) struct Standard {
    pub(super) document: Object,
    /// The claims that stand for no member. A verifier sees them all the same.
    pub(super) others: Object,
    pub(super) deviations: Vec<Finding>,
}

impl Standard {
    /// Reads the "in addition to" and "instead of" encodings, and the bare payload of data model 2.0.
    pub(super) fn of(mut jwt: Jwt, kind: Kind) -> Result<Self> {
        let (claim, party) = if kind == Kind::Credential { ("vc", "issuer") } else { ("vp", "holder") };
        let (start, end) = (time(&jwt, "nbf")?, time(&jwt, "exp")?);
        let is_typed =
            ["JWT".to_owned(), format!("{claim}+jwt"), format!("{claim}+ld+jwt"), format!("{claim}+ld+json+jwt")]
                .iter()
                .any(|name| jwt.is_typed(name));
        let enclosed = jwt.claims.shift_remove(claim);
        let is_bare = enclosed.is_none();
        let (document, others) = match enclosed {
            Some(Value::Object(document)) => (document, jwt.claims),
            None if jwt.claims.contains_key("@context") => {
                jwt.claims.into_iter().partition(|(name, _)| !matches!(name.as_str(), "iss" | "sub" | "jti"))
            }
            _ => {
                let error = Error::invalid("invalid_jwt_vc", format!("the JWT has no `{claim}` object"));
                return Err(error.with_pointer(format!("/{claim}")).with_spec(SPEC));
            }
        };
        let mut standard = Self { document, others, deviations: Vec::new() };
        if !is_typed && jwt.header.contains_key("typ") {
            standard.tolerate("unexpected_typ", "typ", "is not `JWT`");
        }
        if !is_bare && kind == Kind::Credential && !standard.others.contains_key("iss") {
            standard.tolerate("missing_jwt_claim", "iss", "is absent");
        }
        standard.party(party)?;
        standard.id()?;
        if kind == Kind::Credential {
            standard.subject()?;
        }
        // In a bare payload the times are the signature's, and may differ from the credential's.
        if !is_bare {
            let context = json!({"@context": standard.document.get("@context")});
            let (from, until) = Version::of(&context).unwrap_or(Version::One).validity();
            standard.date("nbf", start, from, STARTS)?;
            standard.date("exp", end, until, ENDS)?;
            standard.others.shift_remove("iat");
        }
        Ok(standard)
    }

    /// The document with the other claims beside its members. One whose name is taken gets `jwt:` before it.
    pub(super) fn with_other_claims(self) -> Result<Value> {
        let Self { mut document, others, .. } = self;
        for (name, value) in others {
            match document.get(&name) {
                Some(member) if *member == value => {}
                Some(_) if name == "cnf" => return Err(contradiction("cnf", "cnf")),
                Some(_) => {
                    if document.insert(format!("jwt:{name}"), value).is_some() {
                        return Err(Error::invalid("claim_mismatch", "a claim of the JWT clashes with two members"));
                    }
                }
                None => drop(document.insert(name, value)),
            }
        }
        Ok(document.into())
    }

    fn party(&mut self, member: &str) -> Result<()> {
        let Some(id) = self.others.shift_remove("iss") else { return Ok(()) };
        let agrees = match self.document.get_mut(member) {
            Some(Value::Object(party)) => settle(party, "id", id),
            _ => settle(&mut self.document, member, id),
        };
        if agrees { Ok(()) } else { Err(contradiction("iss", member)) }
    }

    fn id(&mut self) -> Result<()> {
        let Some(id) = self.identifier("jti", self.document.contains_key("id")) else { return Ok(()) };
        if settle(&mut self.document, "id", id) { Ok(()) } else { Err(contradiction("jti", "id")) }
    }

    fn subject(&mut self) -> Result<()> {
        let subjects = crate::encoding::one_or_many(self.document.get("credentialSubject"));
        let is_named = subjects.iter().any(|subject| subject.get("id").is_some());
        let Some(id) = self.identifier("sub", is_named) else { return Ok(()) };
        let agrees = match self.document.entry("credentialSubject").or_insert_with(|| json!({})) {
            Value::Object(subject) => settle(subject, "id", id),
            Value::Array(subjects) => match subjects.as_mut_slice() {
                [Value::Object(subject)] => settle(subject, "id", id),
                several => several.iter().any(|subject| subject.get("id") == Some(&id)),
            },
            _ => false,
        };
        if agrees { Ok(()) } else { Err(contradiction("sub", "credentialSubject/id")) }
    }

    /// Takes `jti` or `sub`, unless it could be no `id` and there is none that it might contradict.
    fn identifier(&mut self, claim: &str, has_member: bool) -> Option<Value> {
        if has_member || self.others.get(claim)?.as_str().is_some_and(is_uri) {
            return self.others.shift_remove(claim);
        }
        self.tolerate("jwt_claim_not_uri", claim, "is not a URI, so it stands for no `id`");
        None
    }

    fn date(&mut self, claim: &str, time: Option<Timestamp>, member: &str, kin: [&str; 2]) -> Result<()> {
        if self.others.shift_remove(claim).is_some_and(|value| value.is_null()) {
            self.tolerate("null_jwt_claim", claim, "is null");
        }
        let Some(time) = time else { return Ok(()) };
        let dates: Value = kin.into_iter().filter_map(|name| Some((name, self.document.get(name)?.clone()))).collect();
        if data_model::date(&dates, member)?.is_none() {
            self.document.insert(member.to_owned(), time.to_string().into());
            return Ok(());
        }
        // One second allows for a rounded fraction, and for a leap second.
        let is_near =
            |name| matches!(data_model::date(&dates, name), Ok(Some(date)) if date.unix().abs_diff(time.unix()) <= 1);
        if kin.into_iter().any(is_near) { Ok(()) } else { Err(contradiction(claim, member)) }
    }

    fn tolerate(&mut self, code: &'static str, claim: &str, fault: &str) {
        let message = format!("the JWT's `{claim}` {fault}");
        let finding = Finding::new(Severity::Must, code, Party::Issuer, Step::Verification, message);
        self.deviations.push(finding.with_pointer(format!("/{claim}")).with_spec(SPEC));
    }
}

/// A `NumericDate` claim. Encoders write `null` for a date that they cannot convert.
pub(super) fn time(jwt: &Jwt, claim: &str) -> Result<Option<Timestamp>> {
    if jwt.claims.get(claim).is_some_and(Value::is_null) { Ok(None) } else { jwt.time(claim) }
}

/// Sets a member that is absent, and tells whether it now has this value.
fn settle(object: &mut Object, member: &str, value: Value) -> bool {
    *object.entry(member).or_insert_with(|| value.clone()) == value
}

fn contradiction(claim: &str, member: &str) -> Error {
    let error = Error::invalid("claim_mismatch", format!("the JWT's `{claim}` contradicts the member `{member}`"));
    error.with_pointer(format!("/{member}")).with_spec(SPEC)
}
