//! The W3C Verifiable Credentials Data Model 1.0, 1.1 and 2.0.

mod credential_schema;
mod holder;
mod rules;

use serde_json::Value;

pub(super) use holder::bindings;
pub(crate) use holder::holder;
pub(crate) use rules::{CONTEXT_1, Version};
pub(super) use rules::{
    CONTEXT_2, check_credential, check_form, check_presentation, date, is_blank, is_uri, violation,
};

use super::verify::check_period;
use super::{Check, Checks, Credential, Format, Outcome, StatusReference, status};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::encoding::{Object, one_or_many, strings};
use crate::error::{ErrorCode, Result};

/// The members that begin and end validity. Each one counts, whichever version defines it.
pub(super) const START_MEMBERS: [&str; 2] = ["issuanceDate", "validFrom"];
pub(super) const END_MEMBERS: [&str; 2] = ["expirationDate", "validUntil"];

/// The view of a W3C credential in its standard form. It refuses only what it cannot show, so that
/// a faulty credential can be inspected; [`check_document`] applies the rules.
pub(super) fn view(format: Format, raw: &str, document: Value) -> Result<Credential> {
    let mut credential = Credential::new(format, raw, document);
    let document = &credential.claims;
    credential.types = strings(document.get("type"));
    if !credential.types.iter().any(|name| name == "VerifiableCredential") {
        return Err(violation("/type", "must include `VerifiableCredential`"));
    }
    credential.type_aliases = vec!["https://www.w3.org/2018/credentials#VerifiableCredential".to_owned()];
    let issuer = document.get("issuer").and_then(id_of);
    credential.issuer = issuer.ok_or_else(|| violation("/issuer", "must be a URI, or an object with an `id`"))?.into();
    let (valid_from, valid_until) = validity(document)?;
    credential.valid_from = valid_from;
    credential.valid_until = valid_until;
    if let [subject] = one_or_many(document.get("credentialSubject")) {
        credential.subject = id_of(subject).filter(|id| !id.is_empty()).map(str::to_owned);
    }
    credential.binding = bindings(document)?.next();
    let listed = one_or_many(document.get("credentialStatus")).iter().filter(|entry| !is_blank(entry)).map(|entry| {
        let types = strings(entry.get("type"));
        let kind = types.iter().find(|name| status::W3C_ENTRY_TYPES.contains(&name.as_str())).or(types.first());
        StatusReference { kind: kind.cloned().unwrap_or_default(), entry: entry.clone() }
    });
    credential.status = listed.collect();
    // Token Status List §6.2: a token refers to its list in `status.status_list`.
    if let Some(entry) = document.pointer("/status/status_list") {
        credential.status.push(StatusReference { kind: "status_list".into(), entry: entry.clone() });
    }
    Ok(credential)
}

/// The latest start and the earliest end of validity that the document gives.
fn validity(document: &Value) -> Result<(Option<Timestamp>, Option<Timestamp>)> {
    let dates = |names: [&str; 2]| -> Result<Vec<Timestamp>> {
        names.into_iter().filter_map(|name| date(document, name).transpose()).collect()
    };
    Ok((dates(START_MEMBERS)?.into_iter().max(), dates(END_MEMBERS)?.into_iter().min()))
}

/// Records `holder_validity`, if a presentation has dates of its own.
pub(super) fn check_presentation_dates(cx: &Context, document: &Value, checks: &mut Checks) {
    if validity(document) != Ok((None, None)) {
        let checked = check_presentation_period(cx, document);
        checks.record("holder_validity", "the presentation is within its own dates", checked);
    }
}

pub(super) fn check_presentation_period(cx: &Context, document: &Value) -> Result<()> {
    let (start, end) = validity(document)?;
    check_period(cx, "presentation", start, end)
}

/// Records `data_model` and, once `signature` has passed, `schema`.
pub(super) async fn check_document(cx: &Context, document: &Value, checks: &mut Checks) {
    let detail = Version::of(document).map(|version| format!("it follows {}", version.name())).unwrap_or_default();
    let conforms = checks.record("data_model", detail, check_credential(cx, document)).is_some();
    if one_or_many(document.get("credentialSchema")).is_empty() {
        checks.skip("schema", "it names no schema");
    } else if !conforms || checks.outcome("signature") != Some(Outcome::Passed) {
        checks.skip("schema", "the schema of an unverified credential is not fetched");
    } else {
        Box::pin(credential_schema::check(cx, document, checks)).await;
    }
}

/// For a credential whose JSON has passed [`check_document`], and is signed as `signed`. Which of the two its issuer wrote
/// cannot be told, so a schema that only one of them fits decides nothing.
pub(super) async fn check_schema_as_signed(cx: &Context, signed: &Value, checks: &mut Checks) {
    let Some(written) = checks.0.iter_mut().find(|check| check.name == "schema" && check.outcome == Outcome::Passed)
    else {
        return;
    };
    let mut again = Checks::default();
    Box::pin(credential_schema::check(cx, signed, &mut again)).await;
    if let Some(failed) = again.0.pop().filter(|check| check.outcome != Outcome::Passed) {
        let detail = format!("it fits as it is written, and not as it is signed: {}", failed.detail);
        *written = Check { outcome: Outcome::Unknown, detail, ..failed };
    }
}

/// As [`check_document`], for a credential of which claims may have been withheld. Its subject may then be empty, other
/// objects may lack their `type`, and a schema may miss them.
pub(super) async fn check_partial_document(cx: &Context, document: &Value, checks: &mut Checks) {
    check_document(cx, &repaired_for_withheld_claims(document), checks).await;
    for check in &mut checks.0 {
        if check.error.as_ref().is_some_and(|error| error.is(ErrorCode::SchemaMismatch)) {
            check.outcome = Outcome::Unknown;
        }
    }
}

/// A copy without the objects that lack a required member, and with a placeholder in each empty subject.
fn repaired_for_withheld_claims(document: &Value) -> Value {
    let mut filled = document.clone();
    for (name, member) in filled.as_object_mut().into_iter().flatten() {
        match (name.as_str(), member) {
            ("credentialSubject", Value::Array(subjects)) if subjects.is_empty() => subjects.push(Object::new().into()),
            // These must each have a `type`, and some an `id`.
            (
                "evidence" | "termsOfUse" | "refreshService" | "credentialSchema" | "credentialStatus" | "renderMethod"
                | "confidenceMethod",
                member,
            ) => {
                let is_whole =
                    |entry: &&Value| !entry.is_object() || (entry.get("type").is_some() && entry.get("id").is_some());
                *member = one_or_many(Some(member)).iter().filter(is_whole).cloned().collect();
                if is_blank(member) {
                    *member = Value::Null;
                }
            }
            _ => {}
        }
    }
    if let Some(members) = filled.as_object_mut() {
        members.retain(|name, member| !member.is_null() || document.get(name) == Some(&Value::Null));
    }
    let subjects = match filled.get_mut("credentialSubject") {
        Some(Value::Array(subjects)) => subjects.as_mut_slice(),
        subject => subject.map(std::slice::from_mut).unwrap_or_default(),
    };
    for subject in subjects.iter_mut().filter_map(Value::as_object_mut).filter(|subject| subject.is_empty()) {
        subject.insert("...".to_owned(), Value::Null);
    }
    filled
}

/// The credentials of a presentation, each as text.
pub(super) fn presented(document: &Value) -> Vec<String> {
    let text = |entry: &Value| entry.as_str().map_or_else(|| entry.to_string(), str::to_owned);
    one_or_many(document.get("verifiableCredential")).iter().map(text).collect()
}

/// The identifier of an issuer, holder or subject: the string itself, or the object's `id`.
pub(super) fn id_of(party: &Value) -> Option<&str> {
    party.get("id").unwrap_or(party).as_str()
}

/// A random `urn:uuid:` (RFC 9562, version 4).
pub(crate) fn new_id() -> Result<String> {
    let bits = u128::from_be_bytes(crate::crypto::random()?);
    let field = |shift: u32, width: u32| (bits >> shift) & ((1 << width) - 1);
    let first = field(96, 32);
    let second = field(80, 16);
    let with_version = 0x4000 | field(64, 12);
    let with_variant = 0x8000 | field(48, 14);
    let last = field(0, 48);
    Ok(format!("urn:uuid:{first:08x}-{second:04x}-{with_version:04x}-{with_variant:04x}-{last:012x}"))
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
