//! The credential issuer's metadata, but for its configurations.

use std::collections::HashSet;

use serde_json::Value;

use super::Source::Vci;
use super::cursor::{JsonCursor, Violation, is_text, served_as, whole_violation, whole_violation_if};
use super::{Check, PARAMETERS, Source, V1_PARAMETERS, Verdict, each, must};
use crate::error::quoted;
use crate::net::Response;
use crate::probe::evidence::{Evidence, MetadataLookup};

const RETRIEVAL: Source = Vci(["11.2.2", "10.2.2", "11.2.2", "12.2.2"]);
const ENDPOINTS: [&str; 4] =
    ["nonce_endpoint", "batch_credential_endpoint", "deferred_credential_endpoint", "notification_endpoint"];

pub(super) const CHECKS: &[Check] = &[
    must(
        "metadata.address",
        RETRIEVAL,
        [
            "The metadata is at its well-known address.",
            "In 1.0, `/.well-known/openid-credential-issuer` goes between the host and the path; in the drafts, \
             after the path.",
        ],
        |e| {
            let metadata = e.metadata.as_ref().ok_or("the issuer was not reached")?;
            served_at(metadata, if e.is_v1() { &metadata.inserted_address } else { &metadata.appended_address })
        },
    )
    .covering(&["metadata_at_draft_address"]),
    must(
        "metadata.media_type",
        RETRIEVAL,
        [
            "The metadata is served as `application/json`, or signed as `application/jwt` if that was asked for.",
            "Set `Content-Type`; a static file without an extension often gets another.",
        ],
        |e| Ok(if is_signed(e) { Vec::new() } else { served_as(found(e)?, "application/json") }),
    )
    .covering(&["metadata_media_type", "untrusted_metadata"]),
    must(
        "metadata.json",
        RETRIEVAL,
        [
            "The metadata is a JSON object.",
            "See that no login page or catch-all route answers at the well-known address.",
        ],
        |e| match (e.metadata(), found(e)?.media_type().as_str()) {
            (Err(_), "application/jwt") => Err("the signed metadata was not used".into()),
            (read, _) => Ok(whole_violation_if(read.is_err(), "it is something else")),
        },
    ),
    must(
        "metadata.issuer",
        PARAMETERS,
        [
            "`credential_issuer` is the very identifier that led to the metadata.",
            "Compare them as strings: scheme, port and a final slash all count.",
        ],
        |e| {
            Ok(e.metadata()?
                .get("credential_issuer")
                .must(|named| named.as_str() == e.issuer.as_deref() && e.is_identifier(named)))
        },
    ),
    must(
        "metadata.credential_endpoint",
        PARAMETERS,
        [
            "`credential_endpoint` is an HTTPS URL.",
            "Publish the absolute, public URL; behind a proxy, not the inner one.",
        ],
        |e| Ok(e.metadata()?.get("credential_endpoint").must(|url| e.is_url(url))),
    ),
    must(
        "metadata.endpoints",
        PARAMETERS,
        [
            "The nonce, batch, deferred and notification endpoints are HTTPS URLs.",
            "Publish absolute URLs, and leave out the endpoints that you lack.",
        ],
        |e| {
            let metadata = e.metadata()?;
            let listed = ENDPOINTS.iter().filter_map(|name| metadata.get(name).present());
            each(listed, "it has none of them", |endpoint| endpoint.must(|url| e.is_url(url)))
        },
    ),
    must(
        "metadata.authorization_servers",
        PARAMETERS,
        [
            "`authorization_servers` is left out, or is an array of issuer identifiers.",
            "List each server's `issuer`, not its endpoints.",
        ],
        |e| Ok(e.metadata()?.get("authorization_servers").may(e.array_of(|server| e.is_identifier(server)))),
    )
    .covering(&["metadata_before_draft_13"]),
    must(
        "metadata.configurations",
        PARAMETERS,
        [
            "`credential_configurations_supported` is an object of objects.",
            "Key the configurations by id; `credentials_supported` ended with draft 12.",
        ],
        |e| {
            let all = e.metadata()?.get("credential_configurations_supported");
            Ok([
                all.must(Value::is_object),
                all.children().iter().flat_map(|entry| entry.must(Value::is_object)).collect(),
            ]
            .concat())
        },
    ),
    must(
        "metadata.batch_size",
        Vci(["", "10.2.3", "11.2.3", "12.2.4"]),
        [
            "`batch_size` is an integer, in 1.0 of at least 2.",
            "Without batches, leave `batch_credential_issuance` out.",
        ],
        |e| {
            let batch = e.metadata()?.get("batch_credential_issuance").present().ok_or("it has no batches")?;
            let minimum = if e.is_v1() { 2 } else { 1 };
            Ok(batch.get("batch_size").must(|size| size.as_u64().is_some_and(|size| size >= minimum)))
        },
    )
    .covering(&["invalid_batch_size"]),
    must(
        "metadata.response_encryption",
        PARAMETERS,
        [
            "`credential_response_encryption` has `alg_values_supported`, `enc_values_supported` and \
             `encryption_required`.",
            "Give all three, or leave the object out.",
        ],
        |e| {
            let terms =
                e.metadata()?.get("credential_response_encryption").present().ok_or("it encrypts no responses")?;
            Ok([terms.get("alg_values_supported").must(e.array_of(is_text)), encryption(e, &terms)].concat())
        },
    ),
    must(
        "metadata.request_encryption",
        V1_PARAMETERS,
        [
            "`credential_request_encryption` has `jwks` with a `kid` in each key, `enc_values_supported` and \
             `encryption_required`.",
            "Publish all three. A wallet that asks for an encrypted response must encrypt its request, so it needs \
             them too.",
        ],
        |e| {
            let terms =
                e.metadata()?.get("credential_request_encryption").present().ok_or("it takes no encrypted requests")?;
            let keys = terms.get("jwks").get("keys");
            let ids = keys.children().iter().flat_map(|key| key.get("kid").must(is_text)).collect();
            Ok([keys.must(e.array_of(Value::is_object)), ids, encryption(e, &terms)].concat())
        },
    )
    .covering(&["request_encryption_missing"]),
    must(
        "metadata.display",
        PARAMETERS,
        [
            "The issuer's `display` is an array with one object for each locale, and a `logo` has a `uri`.",
            "Merge the entries of one locale, and rename a logo's `url` to `uri`.",
        ],
        |e| each(e.metadata()?.get("display").present(), "it has no display", |entries| display(e, &entries)),
    ),
    must(
        "metadata.signed",
        Vci(["11.2.3", "10.2.3", "11.2.3", "12.2.3"]),
        [
            "Signed metadata is a JWT with `iat`, with the issuer as `sub`, and with no bad signature.",
            "Sign the current metadata, with these claims.",
        ],
        |e| {
            let refused =
                e.run.errors.iter().map(ToString::to_string).find(|why| why.starts_with("the signed metadata"));
            match refused {
                Some(why) => Ok(whole_violation(why)),
                None if is_signed(e) || e.metadata()?.has("signed_metadata") => Ok(Vec::new()),
                None => Err("no signed metadata came; in 1.0, only --anchor makes the probe ask for it".into()),
            }
        },
    )
    .covering(&["invalid_signed_metadata", "signed_metadata_without_iat"]),
];

/// Whether the metadata came from `address`.
pub(super) fn served_at(lookup: &MetadataLookup, address: &str) -> Verdict {
    let mut answers = lookup.answers.iter().filter(|(tried, _)| tried.trim_end_matches('/') == address);
    let is_right = |response: &Response| {
        let is_same = |found: &Response| found.body == response.body;
        response.is_success() && lookup.found.as_ref().is_some_and(is_same)
    };
    if answers.clone().any(|(_, response)| is_right(response)) {
        return Ok(Vec::new());
    }
    let (_, response) = answers.next().ok_or("the metadata was found before this version's address was tried")?;
    let fault =
        if response.is_success() { "with something else".to_owned() } else { format!("HTTP {}", response.status) };
    Ok(whole_violation(format!("{} answers {fault}", quoted(address))))
}

/// What the issuer's, a credential's and a claim's `display` have in common.
pub(super) fn display(evidence: &Evidence, entries: &JsonCursor<'_>) -> Vec<Violation> {
    let mut violations = entries.must(evidence.array_of(Value::is_object));
    if !entries.value.is_some_and(Value::is_array) {
        return violations;
    }
    let mut locales = HashSet::new();
    for entry in entries.children() {
        let locale = entry.get("locale");
        let is_repeated = locale.text().is_some_and(|tag| !locales.insert(tag.to_ascii_lowercase()));
        violations.extend(
            [locale.may(Value::is_string), locale.violation_if(is_repeated, "is that of an earlier entry")].concat(),
        );
        let images = ["logo", "background_image"].into_iter().filter_map(|name| entry.get(name).present());
        violations.extend(images.flat_map(|image| image.get("uri").must(is_text)));
    }
    violations
}

fn found(evidence: &Evidence) -> Verdict<&Response> {
    Ok(evidence.metadata.as_ref().and_then(|metadata| metadata.found.as_ref()).ok_or("the metadata was not found")?)
}

fn is_signed(evidence: &Evidence) -> bool {
    found(evidence).is_ok_and(|response| response.media_type() == "application/jwt")
}

fn encryption(evidence: &Evidence, terms: &JsonCursor<'_>) -> Vec<Violation> {
    [
        terms.get("enc_values_supported").must(evidence.array_of(is_text)),
        terms.get("encryption_required").must(Value::is_boolean),
    ]
    .concat()
}
