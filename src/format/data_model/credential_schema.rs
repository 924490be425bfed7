//! Validating a credential against the schemas that it names.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::id_of;
use crate::context::Context;
use crate::crypto::{check_integrity, digest, sha256};
use crate::encoding::{from_any_b64, one_or_many, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::Checks;
use crate::format::schema::{self, Schema};
use crate::net::Request;
use crate::sync::Memo;

/// The most schemas of one credential, and the size of each.
const MAX_SCHEMAS: usize = 8;
const MAX_SCHEMA_BYTES: usize = 1 << 20;
/// The time for fetching all of them. The credential is good without, so nobody should wait long.
const MAX_WAIT: Duration = Duration::from_secs(10);

/// By digest, since every copy in a batch names the same schema.
static COMPILED: LazyLock<Memo<[u8; 32], Arc<Compiled>>> = LazyLock::new(|| Memo::new(4));

struct Compiled {
    schema: Schema,
    /// It names a member that only a whole credential has.
    describes_whole_credential: bool,
}

/// Records `schema`. A mismatch fails; a schema that cannot be had or used leaves it unknown.
pub(super) async fn check(cx: &Context, document: &Value, checks: &mut Checks) {
    let entries = one_or_many(document.get("credentialSchema"));
    if entries.len() > MAX_SCHEMAS {
        let error =
            Error::limit(ErrorCode::TooManySchemas, format!("a credential names at most {MAX_SCHEMAS} schemas"));
        checks.record::<()>("schema", "", Err(error));
        return;
    }
    let mut first_unusable = None;
    let deadline = Instant::now() + MAX_WAIT;
    for entry in entries {
        let Err(error) = validate(cx, document, entry, deadline).await else { continue };
        if error.is_any(&[ErrorCode::SchemaMismatch, ErrorCode::IntegrityMismatch]) {
            checks.record::<()>("schema", "", Err(error));
            return;
        }
        first_unusable.get_or_insert(error);
    }
    match first_unusable {
        Some(why) => checks.unknown("schema", why),
        None => {
            checks.record("schema", "it fits every schema that it names", Ok(()));
        }
    }
}

async fn validate(cx: &Context, document: &Value, entry: &Value, deadline: Instant) -> Result<()> {
    let types = strings(entry.get("type"));
    let is_2018 = types.iter().any(|name| name == "JsonSchemaValidator2018");
    if !is_2018 && !types.iter().any(|name| name == "JsonSchema") {
        let message = format!("the schema type {} is not supported", quoted(&types.join(" ")));
        return Err(Error::unsupported(ErrorCode::UnsupportedSchema, message).with_pointer("/credentialSchema"));
    }
    let url = id_of(entry).unwrap_or_default();
    let request = Request::get(url).accept("application/schema+json, application/json");
    let response = cx.net.send_optional(request.max_bytes(MAX_SCHEMA_BYTES).cached(300), deadline).await?;
    let response = response.success("the schema's host")?;
    let related = one_or_many(document.get("relatedResource")).iter().filter(|resource| id_of(resource) == Some(url));
    // VC Data Model 2.0, Integrity of Related Resources: a resource must match each digest that is given for it.
    for pinned in related.chain([entry]) {
        check_digests(pinned, &response.body)?;
    }

    let key = sha256(&response.body);
    let compiled = match COMPILED.get(&key) {
        Some(compiled) => compiled,
        None => {
            let json = response.json("the schema")?;
            let compiled = Arc::new(Compiled {
                schema: schema::compile(&json)?,
                describes_whole_credential: describes_whole_credential(&json),
            });
            COMPILED.put(key, compiled.clone(), 1);
            compiled
        }
    };
    // The 2018 type never said what it applies to, and issuers use it for the subject alone too.
    let applies_to_subject = is_2018 && !compiled.describes_whole_credential;
    match document.get("credentialSubject") {
        Some(subjects) if applies_to_subject => validate_subjects(&compiled.schema, subjects),
        _ => compiled.schema.validate(document),
    }
}

fn validate_subjects(schema: &Schema, subjects: &Value) -> Result<()> {
    for (index, subject) in one_or_many(Some(subjects)).iter().enumerate() {
        if let Err(error) = schema.validate(subject) {
            let step = if subjects.is_array() { format!("/{index}") } else { String::new() };
            let pointer = format!("/credentialSubject{step}{}", error.pointer().unwrap_or_default());
            return Err(error.about("in the subject").with_pointer(pointer));
        }
    }
    Ok(())
}

fn describes_whole_credential(schema: &Value) -> bool {
    let required = strings(schema.get("required"));
    let names = |name: &str| {
        required.iter().any(|held| held == name) || schema.pointer(&format!("/properties/{name}")).is_some()
    };
    schema.to_string().contains("\"credentialSubject\"")
        || ["@context", "issuer", "credentialStatus", "credentialSchema", "evidence", "termsOfUse"]
            .into_iter()
            .any(names)
}

/// Each of `digestSRI` and `digestMultibase` that is present must hold a digest of `bytes`.
fn check_digests(pinned: &Value, bytes: &[u8]) -> Result<()> {
    let by_multihash = |text: &str| {
        let decoded = match text.split_at_checked(1).filter(|_| text.len() < 128)? {
            ("u" | "m", encoded) => from_any_b64(encoded, "the digest").ok()?,
            ("z", encoded) => bs58::decode(encoded).into_vec().ok()?,
            _ => return None,
        };
        let (name, expected) = match decoded.as_slice() {
            [0x12, 32, expected @ ..] => ("sha256", expected),
            [0x20, 48, expected @ ..] => ("sha384", expected),
            [0x13, 64, expected @ ..] => ("sha512", expected),
            _ => return None,
        };
        Some(digest(name, bytes)? == expected)
    };
    if pinned.get("digestSRI").is_some() {
        let integrity = strings(pinned.get("digestSRI")).join(" ");
        check_integrity(&integrity, bytes, "the schema").map_err(|error| error.with_pointer("/credentialSchema"))?;
    }
    let multihashes = strings(pinned.get("digestMultibase"));
    if multihashes.is_empty() || multihashes.iter().take(8).any(|text| by_multihash(text) == Some(true)) {
        return Ok(());
    }
    let error = Error::verification(
        ErrorCode::IntegrityMismatch,
        "the schema does not have the digest that the credential gives",
    );
    Err(error.with_pointer("/credentialSchema"))
}
