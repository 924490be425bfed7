//! The credentials themselves, and how they agree with the metadata.

use std::collections::HashSet;

use serde_json::Value;

use super::Source::{Other, Vci};
use super::configuration::{claims, types};
use super::cursor::{JsonCursor, Violation};
use super::{Check, FORMAT_PROFILES, PARAMETERS, RESPONSE, Verdict, each, must, should};
use crate::crypto::Algorithm;
use crate::encoding::{one_or_many, pointer_step, strings};
use crate::error::{ErrorKind, quoted};
use crate::format::status::Status;
use crate::format::{Credential, Format, Outcome};
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::{Evidence, Sample};

pub(super) const CHECKS: &[Check] = &[
    must(
        "credential.decodes",
        FORMAT_PROFILES,
        ["The credential is well formed in its format.", "Run `holdfast inspect` on it, and mend what that names."],
        |e| wallet_check(e, "format", "no credential came"),
    ),
    must(
        "credential.signature",
        FORMAT_PROFILES,
        [
            "The issuer's signature verifies, with a key that belongs to the issuer that the credential names.",
            "Sign with the key that `x5c`, the DID document or `/.well-known/jwt-vc-issuer` gives, and name the \
             issuer in the certificate.",
        ],
        |e| wallet_check(e, "signature", "no credential could be read"),
    ),
    must(
        "credential.sd_jwt",
        Other("RFC 9901 §4; SD-JWT VC, JOSE Header; RFC 7800 §3.2"),
        [
            "An SD-JWT VC has its media type as `typ`, ends in `~`, and has no bare key as `cnf`.",
            "Update the SD-JWT library; early drafts differed in each.",
        ],
        |e| {
            each(
                credentials(e).filter(|(_, credential)| credential.is_sd_jwt_vc()),
                "no SD-JWT VC could be read",
                |_| Vec::new(),
            )
        },
    )
    .covering(&["sd_jwt_without_final_tilde", "sd_jwt_untyped", "cnf_bare_jwk"]),
    must(
        "credential.mdoc_digests",
        Other("ISO/IEC 18013-5 §9.3.1"),
        [
            "Each mdoc element has its digest in the mobile security object.",
            "Hash the tagged bytes of each item, and send those very bytes.",
        ],
        |e| wallet_check(e, "digests", "no mdoc could be read"),
    ),
    must(
        "credential.mdoc_certificate",
        Other("ISO/IEC 18013-5 §9.3.1"),
        [
            "An mdoc's signer has a certificate that is fit for it, and was valid at the time of signing.",
            "Renew the document signer certificate, with the key usage and country that it needs.",
        ],
        |e| wallet_check(e, "issuer_certificate", "no mdoc could be read"),
    ),
    must(
        "credential.data_model",
        Other("W3C VC Data Model §4"),
        ["A W3C credential follows its version of the data model.", "Mend the member that is named."],
        |e| wallet_check(e, "data_model", "no W3C credential could be read"),
    ),
    should(
        "credential.validity",
        FORMAT_PROFILES,
        ["The credential is valid when it is issued.", "Check the server's clock, and that times are in seconds."],
        |e| wallet_check(e, "validity", "no credential could be read"),
    ),
    must(
        "credential.format",
        PARAMETERS,
        ["The credential has the `format` of its configuration.", "Issue what the configuration says, or correct it."],
        |e| {
            against_metadata(e, |credential, entry| {
                let format = entry.format()?;
                Some(Vec::from_iter(
                    (!format.is_same_kind(credential.format))
                        .then(|| format!("it is {}, not {format}", credential.format)),
                ))
            })
        },
    )
    .covering(&["format_mismatch"]),
    must(
        "credential.type",
        FORMAT_PROFILES,
        ["The credential has the `vct`, `doctype` or types of its configuration.", "Use the same strings in both."],
        |e| {
            against_metadata(e, |credential, entry| {
                let wanted = strings(Some(types(entry, entry.format()?).value?));
                let lacking = wanted.iter().filter(|name| !credential.has_type(name));
                Some(
                    lacking
                        .map(|name| format!("it is {}, not {}", quoted(&credential.types.join(", ")), quoted(name)))
                        .collect(),
                )
            })
        },
    )
    .covering(&["type_mismatch"]),
    must(
        "credential.binding",
        Vci(["7.1", "7.1", "8.1", "8.1"]),
        [
            "A credential whose configuration has binding methods is bound to a key from the request.",
            "Copy the proof's key into `cnf` or the device key, or its DID into the subject's `id`.",
        ],
        |e| {
            against_metadata(e, |credential, entry| {
                let fault = if let Some(key) = credential.bound_key() {
                    (!e.keys.contains(key)).then_some("it is bound to a key that the wallet did not send")
                } else if credential.binding.is_none() {
                    let methods = one_or_many(entry.get("cryptographic_binding_methods_supported").value);
                    (!methods.is_empty()).then_some("it is bound to no key")
                } else if e.run.stored.is_empty() {
                    // Only the wallet can tell whether an id alone names one of its keys, and it has stored nothing.
                    return None;
                } else {
                    None
                };
                Some(Vec::from_iter(fault.map(str::to_owned)))
            })
        },
    )
    .covering(&["foreign_key", "credential_not_bound"]),
    must(
        "credential.batch",
        RESPONSE,
        [
            "The copies in a batch are alike in issuer and type, and each is bound to another key.",
            "Issue one credential for each proof.",
        ],
        |e| {
            let mut keys = HashSet::new();
            let mut configurations = HashSet::new();
            let has_batch = e.samples.iter().any(|sample| !configurations.insert(&sample.configuration));
            if !has_batch {
                return Err("no readable batch came".into());
            }
            each(credentials(e), "no credential could be read", |(sample, credential)| {
                let is_shared = credential.bound_key().is_some_and(|key| !keys.insert(key.thumbprint()));
                sample_violations(sample, is_shared.then(|| "two copies are bound to one key".to_owned()))
            })
        },
    )
    .covering(&["key_bound_twice", "batch_mismatch"]),
    should(
        "credential.algorithm",
        PARAMETERS,
        [
            "The credential is signed with one of `credential_signing_alg_values_supported`.",
            "List the algorithm or cryptosuite that you sign with.",
        ],
        |e| {
            against_metadata(e, |credential, entry| {
                let listed = entry.get("credential_signing_alg_values_supported").value?;
                let used = credential.algorithm.as_str();
                let is_used = |name: &Value| {
                    name == used
                        || Algorithm::from_json(name).is_some_and(|named| Algorithm::from_name(used) == Some(named))
                };
                let is_listed = one_or_many(Some(listed)).iter().any(is_used);
                Some(Vec::from_iter((!is_listed).then(|| format!("it is signed with {}", quoted(used)))))
            })
        },
    ),
    must(
        "credential.mandatory_claims",
        Vci(["A", "A", "B.2", "B.2"]),
        [
            "The credential has each claim that the metadata calls `mandatory`.",
            "Issue the claim, or correct its path or its flag.",
        ],
        |e| {
            against_metadata(e, |credential, entry| {
                let paths = mandatory_paths(e, credential, &claims(e, entry));
                let lacking = paths.iter().filter(|path| !has_claim(&credential.claims, path));
                (!paths.is_empty())
                    .then(|| lacking.map(|path| format!("it lacks {}", Value::from(path.clone()))).collect())
            })
        },
    ),
    should(
        "credential.status_list",
        Other("Token Status List; Bitstring Status List"),
        [
            "The credential's status list can be fetched and verified, and has its entry.",
            "Publish the list before you issue, signed as the credential is.",
        ],
        |e| {
            let readable = statuses(e)
                .filter(|(_, state, detail)| *state != Status::Unknown || !detail.contains("is not supported"));
            each(readable, "no verified credential names a kind of list that is known", |(sample, state, detail)| {
                sample_violations(sample, (state == Status::Unknown).then(|| detail.to_owned()))
            })
        },
    ),
    should(
        "credential.status",
        Other("Token Status List; Bitstring Status List"),
        [
            "A new credential is neither revoked nor suspended.",
            "Check the index and the order of bits, and give out no entry twice.",
        ],
        |e| {
            each(
                statuses(e).filter(|(_, state, _)| *state != Status::Unknown),
                "no status was read",
                |(sample, state, _)| {
                    sample_violations(sample, (state != Status::Valid).then(|| format!("it is {state}")))
                },
            )
        },
    ),
];

pub(super) fn credentials(evidence: &Evidence) -> impl Iterator<Item = (&Sample, &Credential)> {
    evidence.samples.iter().filter_map(|sample| Some((sample, sample.credential()?)))
}

/// Points at the credential's configuration, which stays the same from run to run.
pub(super) fn sample_violations(sample: &Sample, faults: impl IntoIterator<Item = String>) -> Vec<Violation> {
    let pointer =
        sample.configuration.as_ref().map(|id| format!("/credential_configurations_supported/{}", pointer_step(id)));
    faults.into_iter().map(|seen| Violation { seen, pointer: pointer.clone() }).collect()
}

/// Takes over one of the wallet's checks. What the wallet cannot do or reach is not the issuer's fault.
fn wallet_check(evidence: &Evidence, name: &str, if_none: &'static str) -> Verdict {
    let mut violations = Vec::new();
    let mut has_run = false;
    let mut skip_reason = None;
    for sample in &evidence.samples {
        for check in sample.examination.checks.0.iter().filter(|check| check.name == name) {
            let kind = check.error.as_ref().map(|error| error.kind());
            match check.outcome {
                Outcome::Passed => has_run = true,
                Outcome::Failed
                    if matches!(kind, Some(ErrorKind::Invalid | ErrorKind::Verification | ErrorKind::Peer)) =>
                {
                    violations.extend(sample_violations(sample, [check.detail.clone()]));
                }
                _ => skip_reason = Some(check.detail.clone()),
            }
        }
    }
    match skip_reason {
        Some(why) if violations.is_empty() => Err(why.into()),
        _ if has_run || !violations.is_empty() => Ok(violations),
        _ => Err(if_none.into()),
    }
}

/// `judge` gives none where the configuration does not say.
fn against_metadata(
    evidence: &Evidence,
    judge: impl Fn(&Credential, &JsonCursor<'_>) -> Option<Vec<String>>,
) -> Verdict {
    if credentials(evidence).next().is_none() {
        return Err("no credential could be read".into());
    }
    let judged = credentials(evidence).filter_map(|(sample, credential)| {
        let entry = JsonCursor::public(evidence.configuration(sample.configuration.as_ref()?)?);
        Some(sample_violations(sample, judge(credential, &entry)?))
    });
    each(judged, "the metadata says nothing to compare", |violations| violations)
}

fn statuses(evidence: &Evidence) -> impl Iterator<Item = (&Sample, Status, &str)> {
    let reports = evidence.samples.iter().filter_map(|sample| Some((sample, sample.status.as_ref()?)));
    reports
        .filter(|(_, report)| report.state != Status::NotListed)
        .map(|(sample, report)| (sample, report.state, report.detail.as_str()))
}

/// The paths of the mandatory claims. In the drafts' tree, only the first level of claims is read.
fn mandatory_paths(evidence: &Evidence, credential: &Credential, claims: &JsonCursor<'_>) -> Vec<Vec<Value>> {
    let flagged = |parent: &JsonCursor<'_>, prefix: Option<&str>| -> Vec<Vec<Value>> {
        let claims =
            parent.children().into_iter().filter(|claim| claim.get("mandatory").value == Some(&Value::Bool(true)));
        let path = |claim: JsonCursor<'_>| {
            if evidence.version >= IssuanceVersion::Draft15 {
                return claim.get("path").value?.as_array().cloned();
            }
            if !parent.value?.is_object() {
                return None;
            }
            let segments = prefix.into_iter().chain([claim.name.as_str()]);
            Some(segments.map(Value::from).collect())
        };
        claims.filter_map(path).collect()
    };
    match credential.format {
        Format::MsoMdoc if evidence.version < IssuanceVersion::Draft15 => {
            claims.children().iter().flat_map(|namespace| flagged(namespace, Some(&namespace.name))).collect()
        }
        _ => flagged(claims, credential.is_w3c().then_some("credentialSubject")),
    }
}

fn has_claim(value: &Value, path: &[Value]) -> bool {
    let Some((step, rest)) = path.split_first() else { return true };
    match step {
        Value::Null => value.as_array().is_some_and(|items| items.iter().all(|item| has_claim(item, rest))),
        Value::String(name) => value.get(name).is_some_and(|member| has_claim(member, rest)),
        index => index
            .as_u64()
            .and_then(|index| value.get(usize::try_from(index).ok()?))
            .is_some_and(|item| has_claim(item, rest)),
    }
}
