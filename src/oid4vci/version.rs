//! Which OpenID4VCI an issuer speaks, and where that version states each rule.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::context::Context;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted, wire_name};
use crate::finding::{Finding, Severity};

/// A version of OpenID4VCI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum IssuanceVersion {
    /// Draft 13: requests by `format`, one `proof`, and a batch endpoint.
    #[serde(rename = "13")]
    Draft13,
    /// Draft 14: batches by `proofs`.
    #[serde(rename = "14")]
    Draft14,
    /// Draft 15: requests by configuration id, and a nonce endpoint.
    #[serde(rename = "15")]
    Draft15,
    /// The final specification.
    #[serde(rename = "1.0")]
    V1,
}

/// A part of the specification. The versions number them differently.
#[derive(Clone, Copy)]
pub(super) enum Section {
    Retrieval,
    SignedMetadata,
    Metadata,
    Token,
    Nonce,
    Binding,
    Request,
    Response,
    Deferred,
    Notification,
}

/// The rules of one section of one version, to report an issuer's deviations against.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    version: IssuanceVersion,
    section: Section,
}

impl IssuanceVersion {
    const ALL: [Self; 4] = [Self::Draft13, Self::Draft14, Self::Draft15, Self::V1];

    /// Nothing in the metadata names the version, so the newest member that it uses does.
    /// `None` when it has only members that all versions share.
    pub(crate) fn infer(metadata: &Object) -> Option<Self> {
        let has = |name: &str| metadata.contains_key(name);
        let configurations = metadata.get("credential_configurations_supported").and_then(Value::as_object);
        let any = |test: &dyn Fn(&Value) -> bool| configurations.is_some_and(|all| all.values().any(test));
        let any_has = |pointers: &[&str]| any(&|entry| pointers.iter().any(|at| entry.pointer(at).is_some()));
        let cose_numbers =
            any(&|entry| one_or_many(entry.get("credential_signing_alg_values_supported")).iter().any(Value::is_i64));
        let is_draft = has("signed_metadata")
            || any_has(&[
                "/display",
                "/claims",
                "/credential_definition/credentialSubject",
                "/proof_types_supported/ldp_vp",
            ]);
        if has("credential_request_encryption") || any_has(&["/credential_metadata", "/proof_types_supported/di_vp"]) {
            Some(Self::V1)
        } else if has("nonce_endpoint") {
            Some(if is_draft && !cose_numbers { Self::Draft15 } else { Self::V1 })
        } else if any_has(&["/claims/0/path", "/proof_types_supported/jwt/key_attestations_required"]) {
            Some(Self::Draft15)
        } else if has("batch_credential_endpoint") {
            Some(Self::Draft13)
        } else if has("batch_credential_issuance") && is_draft {
            Some(Self::Draft14)
        } else {
            // Without a batch, drafts 13 and 14 take the same requests.
            (is_draft && !any(&|entry| entry.get("format").is_some_and(|format| format == "dc+sd-jwt")))
                .then_some(Self::Draft13)
        }
    }

    pub(super) fn rules(self, section: Section) -> Rules {
        Rules { version: self, section }
    }
}

impl std::str::FromStr for IssuanceVersion {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|version| wire_name(version) == text).ok_or_else(|| {
            let message = format!("{} is not an OpenID4VCI version: give 13, 14, 15 or 1.0", quoted(text));
            Error::invalid(ErrorCode::InvalidVersion, message).by(Party::User)
        })
    }
}

impl fmt::Display for IssuanceVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&wire_name(self))
    }
}

impl Rules {
    /// Makes an error the issuer's, at this section's step, and cites the section.
    pub(super) fn violation(self, error: Error) -> Error {
        let (step, spec) = self.step_and_citation();
        let error = error.by(Party::Issuer).at(step);
        if error.spec().is_some() { error } else { error.with_spec(spec) }
    }

    pub(super) fn invalid(self, code: ErrorCode, pointer: &str, message: impl Into<String>) -> Error {
        self.violation(Error::invalid(code, message).with_pointer(pointer))
    }

    /// `pointer` is empty for a finding about the message as a whole.
    pub(super) fn note(
        self,
        cx: &Context,
        severity: Severity,
        code: &'static str,
        pointer: &str,
        message: impl Into<String>,
    ) -> Result<()> {
        let (step, spec) = self.step_and_citation();
        let finding = Finding::new(severity, code, Party::Issuer, step, message).with_spec(spec);
        cx.findings.note(if pointer.is_empty() { finding } else { finding.with_pointer(pointer) })
    }

    /// The step to which a deviation belongs, and the citation for it.
    fn step_and_citation(self) -> (Step, String) {
        let (step, [d13, d14, d15, v1]) = match self.section {
            Section::Retrieval => (Step::Metadata, ["11.2.2", "10.2.2", "11.2.2", "12.2.2"]),
            Section::SignedMetadata => (Step::Metadata, ["11.2.3", "10.2.3", "11.2.3", "12.2.3"]),
            Section::Metadata => (Step::Metadata, ["11.2.3", "10.2.3", "11.2.3", "12.2.4"]),
            Section::Token => (Step::Token, ["6.2"; 4]),
            Section::Nonce => (Step::Nonce, ["7.3.2", "7.3.2", "7.2", "7.2"]),
            Section::Binding => (Step::Verification, ["7.1", "7.1", "8.1", "8.1"]),
            Section::Request => (Step::Credential, ["7.2", "7.2", "8.2", "8.2"]),
            Section::Response => (Step::Credential, ["7.3", "7.3", "8.3", "8.3"]),
            Section::Deferred => (Step::Deferred, ["9.2", "8.2", "9.2", "9.2"]),
            Section::Notification => (Step::Notification, ["10.2", "9.2", "10.2", "11.2"]),
        };
        let spec = match self.version {
            IssuanceVersion::Draft13 => format!("OpenID4VCI draft 13 §{d13}"),
            IssuanceVersion::Draft14 => format!("OpenID4VCI draft 14 §{d14}"),
            IssuanceVersion::Draft15 => format!("OpenID4VCI draft 15 §{d15}"),
            IssuanceVersion::V1 => format!("OpenID4VCI 1.0 §{v1}"),
        };
        (step, spec)
    }
}
