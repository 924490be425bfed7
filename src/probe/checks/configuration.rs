//! The entries of `credential_configurations_supported`, offered or not.

use std::collections::HashSet;

use serde_json::Value;

use super::Source::Vci;
use super::cursor::{JsonCursor, Violation, is_text};
use super::metadata::display;
use super::{Check, FORMAT_PROFILES, PARAMETERS, V1_PARAMETERS, Verdict, each, must, should};
use crate::format::Format;
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::Evidence;

pub(super) const NONE: &str = "the metadata has no configurations";
const ABSENT: &str = "no configuration has it";

pub(super) const CHECKS: &[Check] = &[
    must(
        "configuration.format",
        PARAMETERS,
        ["Each configuration has a `format`.", "Name one, such as `dc+sd-jwt` or `mso_mdoc`."],
        |e| each(e.configurations()?, NONE, |entry| entry.get("format").must(is_text)),
    ),
    must(
        "configuration.type",
        FORMAT_PROFILES,
        [
            "An SD-JWT VC has `vct`, an mdoc `doctype`, and a W3C credential an array `credential_definition.type`.",
            "Put the type where the format's profile has it.",
        ],
        |e| {
            let known = e.configurations()?.filter_map(|entry| Some((entry.format()?, entry)));
            each(known, "no configuration has a known format", |(format, entry)| {
                if is_w3c(&entry, format) {
                    types(&entry, format).must(e.array_of(is_text))
                } else {
                    types(&entry, format).must(is_text)
                }
            })
        },
    )
    .covering(&["configuration_without_type"]),
    must(
        "configuration.context",
        Vci(["A.1.2.2"; 4]),
        [
            "An `ldp_vc` configuration has an array `credential_definition.@context`.",
            "Repeat the credential's `@context` there.",
        ],
        |e| {
            let linked = e.configurations()?.filter(|entry| entry.format() == Some(Format::LdpVc));
            each(linked, "no configuration is `ldp_vc`", |entry| {
                entry.get("credential_definition").get("@context").must(Value::is_array)
            })
        },
    ),
    must("configuration.scope", PARAMETERS, ["`scope` is a string.", "Give one scope value, or leave it out."], |e| {
        each(members(e, "scope")?, ABSENT, |scope| scope.must(is_text))
    }),
    must(
        "configuration.binding_methods",
        PARAMETERS,
        [
            "`cryptographic_binding_methods_supported` is an array of strings, with a DID method written like \
             `did:key`.",
            "List `jwk`, `cose_key`, or `did:` and a method name.",
        ],
        |e| {
            let is_method = |name: &str| {
                name != "did"
                    && name.strip_prefix("did:").is_none_or(|method| !method.is_empty() && !method.contains(':'))
            };
            each(members(e, "cryptographic_binding_methods_supported")?, ABSENT, |methods| {
                methods.must(e.array_of(|method| method.as_str().is_some_and(is_method)))
            })
        },
    ),
    must(
        "configuration.proof_types",
        PARAMETERS,
        [
            "`proof_types_supported` is an object, and each proof type has `proof_signing_alg_values_supported`.",
            "Write it like `{\"jwt\": {\"proof_signing_alg_values_supported\": [\"ES256\"]}}`.",
        ],
        |e| {
            each(members(e, "proof_types_supported")?, ABSENT, |types| {
                let algorithms =
                    |terms: &JsonCursor<'_>| terms.get("proof_signing_alg_values_supported").must(e.array_of(|_| true));
                let wrong = types.must(Value::is_object);
                if wrong.is_empty() { types.children().iter().flat_map(algorithms).collect() } else { wrong }
            })
        },
    )
    .covering(&["proof_type_without_algorithms"]),
    must(
        "configuration.binding_and_proofs",
        V1_PARAMETERS,
        [
            "A configuration has both binding methods and proof types, or neither.",
            "Add the missing one for a bound credential, and remove both for a bearer one.",
        ],
        |e| {
            each(e.configurations()?, NONE, |entry| {
                let differ = entry.has("cryptographic_binding_methods_supported") != entry.has("proof_types_supported");
                entry.violation_if(differ, "has only one of them")
            })
        },
    )
    .covering(&["binding_and_proof_types_disagree"]),
    must(
        "configuration.signing_algorithms",
        FORMAT_PROFILES,
        [
            "`credential_signing_alg_values_supported` is an array of strings; for an mdoc in 1.0, of COSE numbers.",
            "Write ES256 as `\"ES256\"`, and for an mdoc in 1.0 as `-7`.",
        ],
        |e| {
            let name = "credential_signing_alg_values_supported";
            each(e.configurations()?.filter(|entry| entry.has(name) && entry.format().is_some()), ABSENT, |entry| {
                let is_cose = e.is_v1() && entry.format() == Some(Format::MsoMdoc);
                entry.get(name).must(e.array_of(if is_cose { Value::is_i64 } else { Value::is_string }))
            })
        },
    ),
    must(
        "configuration.key_attestations",
        Vci(["", "", "11.2.3", "12.2.4"]),
        [
            "`key_attestations_required` is left out, or is an object whose `key_storage` and `user_authentication` \
             are arrays of strings.",
            "Leave it out unless you need an attestation; `{}` asks for any.",
        ],
        |e| {
            each(
                members(e, "proof_types_supported")?.flat_map(|types| types.children()),
                "no configuration has proof types",
                |terms| {
                    let required = terms.get("key_attestations_required");
                    let storage = required.get("key_storage").may(e.array_of(is_text));
                    let user = required.get("user_authentication").may(e.array_of(is_text));
                    [required.may(Value::is_object), storage, user].concat()
                },
            )
        },
    ),
    must(
        "configuration.display",
        PARAMETERS,
        [
            "A credential's `display` is an array with one named object for each locale, and its images have a `uri`.",
            "Give each entry a `name`, and rename an image's `url` to `uri`.",
        ],
        |e| {
            each(displays(e)?, ABSENT, |entries| {
                let objects = entries.children().into_iter().filter(|entry| entry.value.is_some_and(Value::is_object));
                [display(e, &entries), objects.flat_map(|entry| entry.get("name").must(Value::is_string)).collect()]
                    .concat()
            })
        },
    ),
    should(
        "configuration.colors",
        PARAMETERS,
        [
            "`background_color` and `text_color` are numerical CSS colours.",
            "Write them like `#12107c`; names and gradients do not count.",
        ],
        |e| {
            let entries = displays(e)?.flat_map(|entries| entries.children());
            let colors = entries.flat_map(|entry| [entry.get("background_color"), entry.get("text_color")]);
            each(colors.filter_map(JsonCursor::present), "no configuration has colours", |color| color.must(is_color))
        },
    ),
    must(
        "configuration.claims",
        Vci(["A", "A", "B.2", "B.2"]),
        [
            "`claims` is an array of objects, each with a `path` of its own; before draft 15, an object of claim \
             names.",
            "Describe each claim once, in the form of your version.",
        ],
        |e| {
            each(e.configurations()?.filter_map(|entry| claims(e, &entry).present()), ABSENT, |claims| {
                if e.version >= IssuanceVersion::Draft15 {
                    claim_descriptions(e, &claims)
                } else {
                    claims.must(Value::is_object)
                }
            })
        },
    ),
];

pub(super) fn types<'a>(entry: &JsonCursor<'a>, format: Format) -> JsonCursor<'a> {
    match format {
        Format::MsoMdoc => entry.get("doctype"),
        _ if is_w3c(entry, format) => entry.get("credential_definition").get("type"),
        _ => entry.get("vct"),
    }
}

/// `vc+sd-jwt` is an SD-JWT VC's earlier name, and that of a W3C credential under VC-JOSE-COSE.
fn is_w3c(entry: &JsonCursor<'_>, format: Format) -> bool {
    let has_definition = entry.get("vct").value.is_none() && entry.get("credential_definition").value.is_some();
    format.is_w3c() || (format == Format::VcSdJwt && has_definition)
}

pub(super) fn claims<'a>(evidence: &Evidence, entry: &JsonCursor<'a>) -> JsonCursor<'a> {
    let is_w3c = entry.format().is_some_and(|format| is_w3c(entry, format));
    if is_w3c && evidence.version < IssuanceVersion::Draft15 {
        entry.get("credential_definition").get("credentialSubject")
    } else {
        display_parent(evidence, entry).get("claims")
    }
}

/// Where this version keeps a configuration's `display` and `claims`.
fn display_parent<'a>(evidence: &Evidence, entry: &JsonCursor<'a>) -> JsonCursor<'a> {
    if evidence.is_v1() { entry.get("credential_metadata") } else { entry.clone() }
}

fn members<'a>(evidence: &'a Evidence, name: &'a str) -> Verdict<impl Iterator<Item = JsonCursor<'a>>> {
    Ok(evidence.configurations()?.filter_map(move |entry| entry.get(name).present()))
}

fn displays(evidence: &Evidence) -> Verdict<impl Iterator<Item = JsonCursor<'_>>> {
    Ok(evidence.configurations()?.filter_map(move |entry| display_parent(evidence, &entry).get("display").present()))
}

fn claim_descriptions(evidence: &Evidence, claims: &JsonCursor<'_>) -> Vec<Violation> {
    let mut violations = claims.must(evidence.array_of(Value::is_object));
    let mut paths = HashSet::new();
    if !violations.is_empty() {
        return violations;
    }
    let is_step = |step: &Value| step.is_string() || step.is_null() || step.is_i64();
    for claim in claims.children() {
        let path = claim.get("path");
        violations.extend(
            path.must(|path| path.as_array().is_some_and(|steps| !steps.is_empty() && steps.iter().all(is_step))),
        );
        let is_repeated = path.value.is_some_and(|path| !paths.insert(path.to_string()));
        violations.extend(path.violation_if(is_repeated, "is that of an earlier entry"));
        violations.extend(claim.get("mandatory").may(Value::is_boolean));
        if let Some(entries) = claim.get("display").present() {
            violations.extend(display(evidence, &entries));
        }
    }
    violations
}

/// CSS Color Module Level 3 §4.2.
fn is_color(value: &Value) -> bool {
    let text = value.as_str().unwrap_or_default().trim().to_ascii_lowercase();
    match text.strip_prefix('#') {
        Some(digits) => matches!(digits.len(), 3 | 6) && digits.bytes().all(|digit| digit.is_ascii_hexdigit()),
        None => text == "transparent" || ["rgb(", "rgba(", "hsl(", "hsla("].iter().any(|start| text.starts_with(start)),
    }
}
