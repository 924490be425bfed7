//! The MUSTs of the data model that can be told from the JSON alone.

use std::collections::HashSet;

use serde_json::Value;

use crate::clock::Timestamp;
use crate::context::Context;
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Findings, Severity};

pub(crate) const CONTEXT_1: &str = "https://www.w3.org/2018/credentials/v1";
pub(in crate::format) const CONTEXT_2: &str = "https://www.w3.org/ns/credentials/v2";

/// The optional members that a serializer may write although they are not set.
const OPTIONAL: [&str; 12] = [
    "id",
    "expirationDate",
    "validFrom",
    "validUntil",
    "credentialStatus",
    "credentialSchema",
    "refreshService",
    "termsOfUse",
    "evidence",
    "renderMethod",
    "confidenceMethod",
    "cnf",
];

/// 1.0 and 1.1 share a context, so no document tells them apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    One,
    Two,
}

impl Version {
    pub(in crate::format) fn of(document: &Value) -> Result<Self> {
        let first = one_or_many(document.get("@context")).first();
        let found =
            [Self::One, Self::Two].into_iter().find(|version| first.is_some_and(|url| url == version.context()));
        found.ok_or_else(|| violation("/@context", format!("must begin with {CONTEXT_1} or {CONTEXT_2}")))
    }

    pub(crate) fn context(self) -> &'static str {
        if self == Self::One { CONTEXT_1 } else { CONTEXT_2 }
    }

    pub(super) fn name(self) -> &'static str {
        if self == Self::One { "VC Data Model 1.1" } else { "VC Data Model 2.0" }
    }

    /// Its names for the start and the end of validity.
    pub(crate) fn validity(self) -> (&'static str, &'static str) {
        if self == Self::One { ("issuanceDate", "expirationDate") } else { ("validFrom", "validUntil") }
    }
}

/// Checks every MUST of a credential.
pub(in crate::format) fn check_credential(cx: &Context, document: &Value) -> Result<()> {
    let version = Version::of(document)?;
    let root = Node { value: document, pointer: String::new() };
    check_credential_members(&root, version).map_err(|error| error.with_spec(version.name()))?;
    check_form(&cx.findings, document)?;
    if version == Version::One {
        return Ok(());
    }
    // VC Data Model 2.0 §4.9 forbids leaving out the offset, and §5.8 says how to read a time without one.
    for name in ["validFrom", "validUntil"] {
        if document.get(name).and_then(Value::as_str).is_some_and(|text| !has_offset(text)) {
            let message = format!("`{name}` has no time zone, and was read as UTC");
            let finding =
                Finding::new(Severity::Must, "time_without_offset", Party::Issuer, Step::Verification, message);
            cx.findings.note(finding.with_pointer(format!("/{name}")).with_spec(version.name()))?;
        }
    }
    Ok(())
}

/// Notes what breaks a rule and changes no meaning: a context that is listed twice, and a member that is blank.
pub(in crate::format) fn check_form(findings: &Findings, document: &Value) -> Result<()> {
    let note = |code: &'static str, pointer: String, fault: &str| {
        let message = format!("`{}` {fault}", pointer.trim_start_matches('/'));
        let finding = Finding::new(Severity::Must, code, Party::Issuer, Step::Verification, message);
        findings.note(finding.with_pointer(pointer).with_spec(Version::of(document)?.name()))
    };
    let mut seen = HashSet::new();
    let is_repeated = |context: &Value| !seen.insert(context.to_string());
    if let Some(position) = one_or_many(document.get("@context")).iter().position(is_repeated) {
        note("context_repeated", format!("/@context/{position}"), "repeats an earlier context")?;
    }
    let pointers = OPTIONAL
        .map(|name| format!("/{name}"))
        .into_iter()
        .chain(["/credentialSubject/id", "/proof"].map(str::to_owned));
    for pointer in pointers.filter(|pointer| document.pointer(pointer).is_some_and(is_blank)) {
        note("blank_member", pointer, "is null or empty, and was read as absent")?;
    }
    Ok(())
}

/// Whether it is `null`, `""` or `[]`.
pub(in crate::format) fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        _ => false,
    }
}

/// Checks every MUST of a presentation, but not of the credentials in it.
pub(in crate::format) fn check_presentation(cx: &Context, document: &Value) -> Result<()> {
    let version = Version::of(document)?;
    check_form(&cx.findings, document)?;
    check_presentation_members(&Node { value: document, pointer: String::new() }, version)
        .map_err(|error| error.with_spec(version.name()))
}

/// A date member: an XML Schema `dateTime` or RFC 3339 text, in UTC unless it has an offset.
pub(in crate::format) fn date(document: &Value, name: &str) -> Result<Option<Timestamp>> {
    let read = |text: &str| {
        let (day, time) = text.split_once(['T', 't'])?;
        let zone = if has_offset(text) { "" } else { "Z" };
        let (clock, fraction_and_zone) = time.split_at_checked(8)?;
        // XML Schema allows 24:00:00 for the end of a day, and RFC 3339 a leap second.
        let is_end_of_day = clock == "24:00:00";
        let clock = match clock.strip_suffix(":60") {
            Some(minute) => format!("{minute}:59"),
            None if is_end_of_day => "00:00:00".to_owned(),
            None => clock.to_owned(),
        };
        let parsed: Timestamp = format!("{day}T{clock}{fraction_and_zone}{zone}").parse().ok()?;
        Some(parsed.plus(if is_end_of_day { 86_400 } else { 0 }))
    };
    let invalid = || violation(&format!("/{name}"), "must be one date and time, like 2030-01-31T12:00:00Z");
    let value = document.get(name).filter(|value| !is_blank(value));
    value.map(|value| value.as_str().and_then(read).ok_or_else(invalid)).transpose()
}

pub(in crate::format) fn is_uri(text: &str) -> bool {
    !text.contains(|c: char| c.is_whitespace() || c.is_control()) && url::Url::parse(text).is_ok()
}

/// A broken rule. `pointer` is made of the specification's member names, never a peer's.
pub(in crate::format) fn violation(pointer: &str, rule: impl std::fmt::Display) -> Error {
    Error::invalid(ErrorCode::InvalidDataModel, format!("`{}` {rule}", pointer.trim_start_matches('/')))
        .with_pointer(pointer)
}

pub(super) fn is_enveloped(entry: &Value) -> bool {
    one_or_many(entry.get("type")).iter().any(|name| name == "EnvelopedVerifiableCredential")
}

fn has_offset(text: &str) -> bool {
    text.split_once(['T', 't']).is_some_and(|(_, time)| time.contains(['Z', 'z', '+', '-']))
}

fn check_credential_members(root: &Node<'_>, version: Version) -> Result<()> {
    let id_in_version_1 = if version == Version::One { Id::Required } else { Id::Optional };
    check_common_members(root, "VerifiableCredential")?;
    let issuer = root.required("issuer")?;
    issuer.check_party()?;
    for subject in root.required("credentialSubject")?.values()? {
        subject.require(
            subject.value.as_object().is_some_and(|claims| !claims.is_empty()),
            "must be an object with claims",
        )?;
        subject.check_id(Id::Optional)?;
    }
    let (start, end) = version.validity();
    let valid_from = date(root.value, start)?;
    let valid_until = date(root.value, end)?;
    root.check_typed_objects("credentialStatus", id_in_version_1)?;
    root.check_typed_objects("credentialSchema", Id::Required)?;
    root.check_typed_objects("refreshService", id_in_version_1)?;
    root.check_typed_objects("evidence", Id::Optional)?;
    if version == Version::One {
        // VC Data Model 1.1, Issuance Date: it is required. The remaining rules are those of 2.0.
        root.required(start)?;
        return Ok(());
    }
    // VC Data Model 2.0 §4.9: validity does not end before it begins.
    let ends_before_start = valid_from.zip(valid_until).is_some_and(|(from, until)| until < from);
    if ends_before_start {
        return Err(violation("/validUntil", "must not be before `validFrom`"));
    }
    for name in ["name", "description"] {
        for text in root.values_of(name)?.into_iter().chain(issuer.values_of(name)?) {
            text.check_language_value()?;
        }
    }
    root.check_typed_objects("confidenceMethod", Id::Optional)?;
    root.check_typed_objects("renderMethod", Id::Optional)?;
    check_related_resources(root)
}

fn check_presentation_members(root: &Node<'_>, version: Version) -> Result<()> {
    check_common_members(root, "VerifiablePresentation")?;
    if let Some(holder) = root.member("holder") {
        holder.check_party()?;
    }
    for entry in root.values_of("verifiableCredential")? {
        if version == Version::One && entry.value.is_string() {
            continue;
        }
        entry.require(entry.value.is_object(), "must be a credential object")?;
        entry.required("@context")?;
        entry.types()?;
        // VC Data Model 2.0 §4.13: an envelope has the secured credential in its `id`.
        if is_enveloped(entry.value) {
            let id = entry.required("id")?;
            id.require(id.value.as_str().is_some_and(|url| url.starts_with("data:")), "must be a `data:` URL")?;
        }
    }
    if version == Version::Two { check_related_resources(root) } else { Ok(()) }
}

/// What credentials and presentations share.
fn check_common_members(root: &Node<'_>, base_type: &str) -> Result<()> {
    for context in root.values_of("@context")? {
        let url = context.value.as_str();
        context.require(context.value.is_object() || url.is_some_and(is_uri), "must be a URI or an object")?;
    }
    root.check_id(Id::Optional)?;
    if !root.types()?.iter().any(|name| name.value == base_type) {
        return Err(violation("/type", format!("must include `{base_type}`")));
    }
    root.check_typed_objects("termsOfUse", Id::Optional)?;
    root.check_typed_objects("proof", Id::Optional)
}

/// VC Data Model 2.0, Integrity of Related Resources: each has its own `id`, and a digest.
fn check_related_resources(root: &Node<'_>) -> Result<()> {
    let mut seen = HashSet::new();
    root.values_of("relatedResource")?.iter().try_for_each(|resource| {
        resource.check_id(Id::Required)?;
        let id = resource.required("id")?;
        id.require(seen.insert(id.value.as_str()), "must be unique among the related resources")?;
        let digests: Vec<_> =
            resource.values_of("digestSRI")?.into_iter().chain(resource.values_of("digestMultibase")?).collect();
        resource.require(!digests.is_empty(), "must have a `digestSRI` or a `digestMultibase`")?;
        digests.iter().try_for_each(|digest| digest.require(digest.value.is_string(), "must be a string"))
    })
}

/// Whether an object must have an `id`.
#[derive(Clone, Copy)]
enum Id {
    Required,
    Optional,
}

/// A value with its place in the document.
struct Node<'a> {
    value: &'a Value,
    pointer: String,
}

impl Node<'_> {
    fn require(&self, condition: bool, rule: &str) -> Result<()> {
        if condition { Ok(()) } else { Err(violation(&self.pointer, rule)) }
    }

    /// As in JSON-LD, a `null` member is absent, unless it is an `id`. So is each that [`check_form`] finds blank.
    fn member(&self, name: &str) -> Option<Self> {
        let pointer = format!("{}/{name}", self.pointer);
        let may_be_blank = (self.pointer.is_empty() && OPTIONAL.contains(&name)) || pointer == "/credentialSubject/id";
        let is_absent = |value: &Value| (name != "id" && value.is_null()) || (may_be_blank && is_blank(value));
        Some(Self { value: self.value.get(name).filter(|value| !is_absent(value))?, pointer })
    }

    fn required(&self, name: &str) -> Result<Self> {
        self.member(name).ok_or_else(|| violation(&format!("{}/{name}", self.pointer), "is required"))
    }

    /// Its one or more values.
    fn values(self) -> Result<Vec<Self>> {
        let Value::Array(items) = self.value else { return Ok(vec![self]) };
        self.require(!items.is_empty(), "must have at least one value")?;
        Ok((0..)
            .zip(items)
            .map(|(index, value)| Self { value, pointer: format!("{}/{index}", self.pointer) })
            .collect())
    }

    /// The values of an optional member. As in JSON-LD, an empty array is absent.
    fn values_of(&self, name: &str) -> Result<Vec<Self>> {
        self.member(name)
            .filter(|member| !one_or_many(Some(member.value)).is_empty())
            .map_or(Ok(Vec::new()), Self::values)
    }

    fn check_uri(&self) -> Result<()> {
        self.require(self.value.as_str().is_some_and(is_uri), "must be a single URI")
    }

    fn check_id(&self, id: Id) -> Result<()> {
        match id {
            Id::Required => self.required("id")?.check_uri(),
            Id::Optional => self.member("id").map_or(Ok(()), |id| id.check_uri()),
        }
    }

    fn check_party(&self) -> Result<()> {
        if self.value.is_object() { self.check_id(Id::Required) } else { self.check_uri() }
    }

    fn types(&self) -> Result<Vec<Self>> {
        let types = self.required("type")?.values()?;
        for name in &types {
            name.require(name.value.as_str().is_some_and(|name| !name.is_empty()), "must be a term or a URI")?;
        }
        Ok(types)
    }

    fn check_typed_objects(&self, name: &str, id: Id) -> Result<()> {
        self.values_of(name)?.iter().try_for_each(|object| {
            object.require(object.value.is_object(), "must be an object")?;
            object.types()?;
            object.check_id(id)
        })
    }

    fn check_language_value(&self) -> Result<()> {
        let Value::Object(members) = self.value else {
            return self.require(self.value.is_string(), "must be a string or a language value object");
        };
        self.required("@value")?;
        let is_allowed = |(name, value): (&String, &Value)| match name.as_str() {
            "@value" | "@language" => value.is_string(),
            "@direction" => value == "ltr" || value == "rtl",
            _ => false,
        };
        self.require(members.iter().all(is_allowed), "may hold only the strings `@value`, `@language` and `@direction`")
    }
}
