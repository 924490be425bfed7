//! From a JWT's claims to the standard credential or presentation (VC Data Model 1.1 §6.3.1).

use serde_json::{Value, json};

use crate::clock::Timestamp;
use crate::crypto::jws::Jwt;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::format::data_model::{self, END_MEMBERS, START_MEMBERS, Version, is_blank, is_uri};

/// The code of the finding that `nbf` or `exp` is not the date in the credential.
pub(super) const DATES_DIFFER: &str = "dates_differ";
pub(super) const BLANK_MEMBER: &str = "blank_member";
/// The claims that a serializer may write although they are not set.
const REGISTERED: [&str; 7] = ["iss", "sub", "jti", "nbf", "exp", "cnf", "status"];
const SPEC: &str = "VC Data Model 1.1 §6.3.1";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::format) enum DocumentKind {
    Credential,
    Presentation,
}

pub(in crate::format) struct MappedDocument {
    pub(super) document: Object,
    /// The claims that stand for no member. A verifier sees them all the same.
    pub(super) others: Object,
    pub(in crate::format) deviations: Vec<Finding>,
}

impl MappedDocument {
    /// Reads the "in addition to" and "instead of" encodings, and the bare payload of data model 2.0.
    pub(in crate::format) fn of(mut jwt: Jwt, kind: DocumentKind) -> Result<Self> {
        let claim = if kind == DocumentKind::Credential { "vc" } else { "vp" };
        let party = if kind == DocumentKind::Credential { "issuer" } else { "holder" };
        let start = time(&jwt, "nbf")?;
        let end = time(&jwt, "exp")?;
        let is_bare = !jwt.claims.contains_key(claim);
        let typ_fault = typ_fault(&jwt, claim, is_bare)?;
        jwt.adopt_header_claims()?;
        let blanks: Vec<&str> = REGISTERED.into_iter().filter(|name| is_unset(name, jwt.claims.get(*name))).collect();
        let has_odd_status = jwt.claims.get("status").is_some_and(|status| !status.is_object() && !is_blank(status));
        let issued_at = jwt.claims.get("iat").map(Timestamp::from_numeric_date);
        let enclosed = jwt.claims.shift_remove(claim);
        let (document, others) = match enclosed {
            Some(Value::Object(document)) => (document, jwt.claims),
            None if jwt.claims.contains_key("@context") => {
                jwt.claims.into_iter().partition(|(name, _)| !matches!(name.as_str(), "iss" | "sub" | "jti"))
            }
            _ => {
                let error = Error::invalid(ErrorCode::InvalidJwtVc, format!("the JWT has no `{claim}` object"));
                return Err(error.with_pointer(format!("/{claim}")).with_spec(SPEC));
            }
        };
        let mut mapped = Self { document, others, deviations: Vec::new() };
        if let Some(fault) = typ_fault {
            mapped.tolerate("unexpected_typ", "typ", fault);
        }
        if issued_at == Some(None) {
            mapped.tolerate("invalid_iat", "iat", "is not a number");
        }
        for claim in blanks {
            mapped.others.shift_remove(claim);
            mapped.tolerate("null_jwt_claim", claim, "is null or empty");
        }
        if has_odd_status {
            mapped.tolerate("invalid_status_claim", "status", "is not an object");
        }
        if !is_bare && kind == DocumentKind::Credential && !mapped.others.contains_key("iss") {
            mapped.tolerate("missing_jwt_claim", "iss", "is absent");
        }
        // VC Data Model 1.1 §6.3.1: `iss` stands for the issuer or holder, `jti` for `id`, and `sub` for the subject.
        mapped.map_party(party)?;
        mapped.map_id()?;
        if kind == DocumentKind::Credential {
            mapped.map_subject()?;
        }
        // In a bare payload the times are the signature's, and may differ from the credential's.
        if !is_bare {
            let context = json!({"@context": mapped.document.get("@context")});
            let (from, until) = Version::of(&context).unwrap_or(Version::One).validity();
            // VC Data Model 1.1 §6.3.1: `nbf` and `exp` stand for the start and the end of validity.
            mapped.map_date("nbf", start, from, START_MEMBERS)?;
            mapped.map_date("exp", end, until, END_MEMBERS)?;
            mapped.others.shift_remove("iat");
            let lacks_issuance_date = kind == DocumentKind::Credential
                && from == "issuanceDate"
                && mapped.document.get(from).is_none_or(is_blank);
            if lacks_issuance_date && let Some(time) = issued_at.flatten() {
                mapped.tolerate("missing_jwt_claim", "nbf", "is absent, so `iat` was taken for `issuanceDate`");
                mapped.document.insert(from.to_owned(), time.to_string().into());
            }
        }
        Ok(mapped)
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
                        return Err(Error::invalid(
                            ErrorCode::ClaimMismatch,
                            "a claim of the JWT clashes with two members",
                        ));
                    }
                }
                None => {
                    document.insert(name, value);
                }
            }
        }
        Ok(document.into())
    }

    fn map_party(&mut self, member: &str) -> Result<()> {
        let Some(id) = self.others.shift_remove("iss") else { return Ok(()) };
        self.note_blank(&format!("/{member}"));
        let agrees = match self.document.get_mut(member) {
            Some(Value::Object(party)) => fill_or_match(party, "id", id),
            _ => fill_or_match(&mut self.document, member, id),
        };
        if agrees { Ok(()) } else { Err(contradiction("iss", member)) }
    }

    fn map_id(&mut self) -> Result<()> {
        let Some(id) = self.take_identifier("jti", self.document.contains_key("id")) else { return Ok(()) };
        self.note_blank("/id");
        if fill_or_match(&mut self.document, "id", id) { Ok(()) } else { Err(contradiction("jti", "id")) }
    }

    fn map_subject(&mut self) -> Result<()> {
        let subjects = crate::encoding::one_or_many(self.document.get("credentialSubject"));
        let is_named = subjects.iter().any(|subject| subject.get("id").is_some());
        let Some(id) = self.take_identifier("sub", is_named) else { return Ok(()) };
        self.note_blank("/credentialSubject/id");
        let agrees = match self.document.entry("credentialSubject").or_insert_with(|| json!({})) {
            Value::Object(subject) => fill_or_match(subject, "id", id),
            Value::Array(subjects) => match subjects.as_mut_slice() {
                [Value::Object(subject)] => fill_or_match(subject, "id", id),
                several => several.iter().any(|subject| subject.get("id") == Some(&id)),
            },
            _ => false,
        };
        if agrees { Ok(()) } else { Err(contradiction("sub", "credentialSubject/id")) }
    }

    /// Takes `jti` or `sub`, unless it could be no `id` and there is none that it might contradict.
    fn take_identifier(&mut self, claim: &str, has_member: bool) -> Option<Value> {
        if has_member || self.others.get(claim)?.as_str().is_some_and(is_uri) {
            return self.others.shift_remove(claim);
        }
        self.tolerate("jwt_claim_not_uri", claim, "is not a URI, so it stands for no `id`");
        None
    }

    fn map_date(&mut self, claim: &str, time: Option<Timestamp>, member: &str, synonyms: [&str; 2]) -> Result<()> {
        self.others.shift_remove(claim);
        let Some(time) = time else { return Ok(()) };
        let dates: Value =
            synonyms.into_iter().filter_map(|name| Some((name, self.document.get(name)?.clone()))).collect();
        if data_model::date(&dates, member)?.is_none() {
            self.note_blank(&format!("/{member}"));
            self.document.insert(member.to_owned(), time.to_string().into());
            return Ok(());
        }
        // One second allows for a rounded fraction, and for a leap second.
        let is_near =
            |name| matches!(data_model::date(&dates, name), Ok(Some(date)) if date.unix().abs_diff(time.unix()) <= 1);
        if !synonyms.into_iter().any(is_near) {
            self.tolerate(DATES_DIFFER, claim, &format!("differs from `{member}`; the stricter of the two holds"));
        }
        Ok(())
    }

    /// For a member that a claim is about to fill in.
    fn note_blank(&mut self, pointer: &str) {
        let mut steps = pointer.split('/').skip(1);
        let first = steps.next().and_then(|name| self.document.get(name));
        let Some(blank) = steps.fold(first, |value, name| value?.get(name)).filter(|value| is_blank(value)) else {
            return;
        };
        // The Web5 profile takes a null, and no empty value.
        let code = if blank.is_null() { "null_member" } else { BLANK_MEMBER };
        let member = pointer.trim_start_matches('/');
        let message = format!("`{member}` is null or empty, and was taken from the JWT's claim");
        let finding = Finding::new(Severity::Must, code, Party::Issuer, Step::Verification, message);
        self.deviations.push(finding.with_pointer(pointer).with_spec(SPEC));
    }

    fn tolerate(&mut self, code: &'static str, claim: &str, fault: &str) {
        let message = format!("the JWT's `{claim}` {fault}");
        let finding = Finding::new(Severity::Must, code, Party::Issuer, Step::Verification, message);
        self.deviations.push(finding.with_pointer(format!("/{claim}")).with_spec(SPEC));
    }
}

/// What is wrong with `typ`, if it can be put up with. A bare payload has no `vc` claim to say what it is, so there a
/// `typ` that declares another kind of token is refused (RFC 8725 §3.11).
fn typ_fault(jwt: &Jwt, claim: &str, is_bare: bool) -> Result<Option<&'static str>> {
    let Some(typ) = jwt.header.get("typ") else { return Ok(None) };
    let is_among = |suffixes: &[&str]| suffixes.iter().any(|suffix| jwt.is_typed(&format!("{claim}+{suffix}")));
    if jwt.is_typed("JWT") || is_among(&["ld+jwt", "ld+json+jwt"]) {
        return Ok(None);
    }
    if is_among(&["jwt", "sd-jwt", "cose"]) {
        return Ok((!is_bare).then_some("is that of VC-JOSE-COSE, which allows no `vc` or `vp` claim"));
    }
    let typ = typ.as_str().unwrap_or_default().to_ascii_lowercase();
    let name = typ.strip_prefix("application/").unwrap_or(&typ);
    let is_vague =
        ["", "jose", "jws", "cose", "sd-jwt", "sd+jwt"].contains(&name) || name.split('+').next() == Some(claim);
    if is_bare && !is_vague && jwt.claims.contains_key("@context") {
        let message = format!("its `typ` is {}, and not `{claim}+…`", quoted(&typ));
        return Err(Error::unsupported(ErrorCode::UnsupportedFormat, message)
            .with_pointer("/typ")
            .with_spec("VC-JOSE-COSE §3"));
    }
    Ok(Some("is not that of a W3C credential or presentation"))
}

/// Only null, for `cnf`: one that is not understood must never pass for a bearer credential.
pub(in crate::format) fn is_unset(claim: &str, value: Option<&Value>) -> bool {
    value.is_some_and(|value| value.is_null() || (claim != "cnf" && is_blank(value)))
}

/// A `NumericDate` claim. Encoders write `null` for a date that they cannot convert.
pub(in crate::format) fn time(jwt: &Jwt, claim: &str) -> Result<Option<Timestamp>> {
    if is_unset(claim, jwt.claims.get(claim)) { Ok(None) } else { jwt.time(claim) }
}

/// Sets a member that is absent, and tells whether it now has this value.
pub(in crate::format) fn fill_or_match(object: &mut Object, member: &str, value: Value) -> bool {
    let held = object.entry(member).or_insert(Value::Null);
    if held.is_null() || *held == "" {
        *held = value.clone();
    }
    *held == value
}

fn contradiction(claim: &str, member: &str) -> Error {
    let error =
        Error::invalid(ErrorCode::ClaimMismatch, format!("the JWT's `{claim}` contradicts the member `{member}`"));
    error.with_pointer(format!("/{member}")).with_spec(SPEC)
}
