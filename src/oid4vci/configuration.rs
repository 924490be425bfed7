//! One entry of `credential_configurations_supported` (OpenID4VCI 1.0 §12.2.4). Each is read alone, so that a faulty
//! one does not affect the others.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::version::Section;
use super::{DisplayMetadata, IssuanceVersion, KeyRequirements, owned_text};
use crate::context::Context;
use crate::crypto::Algorithm;
use crate::encoding::{Object, one_or_many, pointer_step, strings};
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::Severity;
use crate::format::{Format, ldp_vc};

const MEMBER: &str = "credential_configurations_supported";
const SIGNING_ALGORITHMS: &str = "credential_signing_alg_values_supported";

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Configuration {
    pub(crate) id: String,
    /// Whether the metadata has it at all.
    pub(crate) is_listed: bool,
    /// As the issuer spells it, which is how a draft request must.
    pub(crate) format_name: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_w3c_sd_jwt: bool,
    /// The `vct`, the doctype, or the W3C types.
    pub(crate) types: Vec<String>,
    /// The `@context` that a draft request repeats for the formats that use JSON-LD.
    pub(super) context: Option<Value>,
    pub(crate) scope: Option<String>,
    pub(crate) binding_methods: Vec<String>,
    pub(crate) proof_types: Vec<ProofSupport>,
    /// JOSE names, COSE numbers or proof suites. Empty when it does not say.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    signing_algorithms: Vec<Value>,
    pub(super) display: DisplayMetadata,
}

/// One entry of `proof_types_supported`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ProofSupport {
    pub(crate) name: String,
    /// JOSE names, COSE numbers or cryptosuites. Empty for any.
    pub(crate) algorithms: Vec<Value>,
    /// Its `key_attestations_required`.
    pub(crate) attestation: Option<KeyRequirements>,
}

impl Configuration {
    pub(super) fn ids(document: &Object) -> impl Iterator<Item = &String> {
        document.get(MEMBER).and_then(Value::as_object).into_iter().flat_map(Object::keys)
    }

    /// The listed id that `id` is, once the `+` of a format's name in it, which a link has turned into a space, is back.
    pub(super) fn with_plus_signs<'a>(
        cx: &Context,
        version: IssuanceVersion,
        document: &'a Object,
        id: &'a String,
    ) -> Result<&'a String> {
        let is_intended = |listed: &&String| listed.contains('+') && listed.replace('+', " ") == *id;
        let intended =
            Self::ids(document).find(is_intended).filter(|_| !Self::ids(document).any(|listed| listed == id));
        let Some(intended) = intended else { return Ok(id) };
        let message = format!("the `+` in {} is not escaped, so the link has a space in its place", quoted(intended));
        let pointer = "/credential_configuration_ids";
        version.rules(Section::Metadata).note(cx, Severity::Must, "format_name_not_escaped", pointer, message)?;
        Ok(intended)
    }

    /// Fails only in strict mode. Whether the entry can be used is for [`Self::format`] and the plan to say.
    pub(super) fn read(cx: &Context, version: IssuanceVersion, document: &Object, id: &str) -> Result<Self> {
        let Some(entry) = document.get(MEMBER).and_then(|all| all.get(id)?.as_object()) else {
            return Ok(Self { id: id.to_owned(), ..Self::default() });
        };
        let format_name = owned_text(entry, "format").unwrap_or_default();
        let format = Format::from_name(&format_name);
        let defined = |name: &str| entry.get("credential_definition").and_then(|definition| definition.get(name));
        // SD-JWT VC and VC-JOSE-COSE have both had this name.
        let is_w3c_sd_jwt = format == Some(Format::VcSdJwt)
            && entry.get("vct").or(defined("vct")).is_none()
            && strings(defined("type")).iter().any(|name| name == "VerifiableCredential");
        let is_w3c = is_w3c_sd_jwt || format.is_some_and(Format::is_w3c);
        // OpenID4VCI 1.0 §A.1.1.2, §A.2.2 and §A.3.2: each format has its own member for the type.
        let (type_member, types) = match format {
            Some(Format::MsoMdoc) => ("doctype", entry.get("doctype")),
            Some(format) if format.is_sd_jwt() && !is_w3c => ("vct", entry.get("vct").or(defined("vct"))),
            _ => ("credential_definition/type", defined("type").or(entry.get("types"))),
        };
        let proof_types = match entry.get("proof_types_supported") {
            Some(Value::Object(types)) => types.iter().map(|(name, entry)| ProofSupport::read(name, entry)).collect(),
            // Before draft 13 it was a list of names.
            names => strings(names).iter().map(|name| ProofSupport::read(name, &Value::Null)).collect(),
        };
        let configuration = Self {
            id: id.to_owned(),
            is_listed: true,
            format_name,
            is_w3c_sd_jwt,
            types: strings(types),
            context: defined("@context").or(entry.get("@context")).cloned(),
            scope: owned_text(entry, "scope"),
            binding_methods: strings(entry.get("cryptographic_binding_methods_supported")),
            proof_types,
            signing_algorithms: one_or_many(entry.get(SIGNING_ALGORITHMS)).to_vec(),
            display: DisplayMetadata::of_configuration(entry, is_w3c),
        };
        if format.is_some() {
            configuration.note_deviations(cx, version, type_member)?;
        }
        Ok(configuration)
    }

    pub(super) fn format(&self, version: IssuanceVersion) -> Result<Format> {
        // OpenID4VCI 1.0 §4.1.1: an offered ID is a key of `credential_configurations_supported`.
        if !self.is_listed {
            let message = format!("the issuer's metadata has no configuration {}", quoted(&self.id));
            return Err(version.rules(Section::Metadata).invalid(
                ErrorCode::UnknownConfiguration,
                &self.pointer(""),
                message,
            ));
        }
        Format::from_name(&self.format_name).ok_or_else(|| {
            self.unsupported(
                ErrorCode::UnsupportedFormat,
                "/format",
                format!("the format {}", quoted(&self.format_name)),
            )
        })
    }

    /// Refuses a configuration whose credentials could never be verified.
    pub(super) fn check_signing_algorithms(&self) -> Result<()> {
        if self.signing_algorithms.is_empty() || self.signing_algorithms.iter().any(may_be_verifiable) {
            return Ok(());
        }
        let what = format!(
            "a signature in one of {} verified",
            quoted(&Value::from(self.signing_algorithms.clone()).to_string())
        );
        let error = self.unsupported(ErrorCode::UnsupportedAlgorithm, &format!("/{SIGNING_ALGORITHMS}"), what);
        Err(error.advising("--any-signing-algorithm redeems the offer all the same"))
    }

    /// The wallet's shortcoming, not the issuer's.
    pub(super) fn unsupported(&self, code: ErrorCode, member: &str, what: String) -> Error {
        let message = format!("{} needs {what}, which this wallet does not support", quoted(&self.id));
        Error::unsupported(code, message).by(Party::Wallet).at(Step::Metadata).with_pointer(self.pointer(member))
    }

    fn pointer(&self, member: &str) -> String {
        format!("/{MEMBER}/{}{member}", pointer_step(&self.id))
    }

    /// Records a finding for each rule of the metadata that this entry breaks.
    fn note_deviations(&self, cx: &Context, version: IssuanceVersion, type_member: &str) -> Result<()> {
        let note = |code, member: &str, fault: &str| {
            let message = format!("the configuration {} {fault}", quoted(&self.id));
            version.rules(Section::Metadata).note(cx, Severity::Must, code, &self.pointer(member), message)
        };
        if self.types.is_empty() {
            note("configuration_without_type", &format!("/{type_member}"), "names no credential type")?;
        }
        // OpenID4VCI 1.0 §12.2.4: `proof_types_supported` is present exactly if binding methods are.
        let has_only_one = self.binding_methods.is_empty() != self.proof_types.is_empty();
        if version == IssuanceVersion::V1 && has_only_one {
            let fault = "has only one of binding methods and proof types";
            note("binding_and_proof_types_disagree", "/proof_types_supported", fault)?;
        }
        // OpenID4VCI 1.0 §12.2.4: `proof_signing_alg_values_supported` is required, and not empty.
        for proof in self.proof_types.iter().filter(|proof| proof.algorithms.is_empty()) {
            let member = format!("/proof_types_supported/{}", pointer_step(&proof.name));
            note("proof_type_without_algorithms", &member, "has a proof type with no signing algorithms")?;
        }
        Ok(())
    }
}

impl ProofSupport {
    fn read(name: &str, entry: &Value) -> Self {
        let required = entry.get("key_attestations_required").filter(|required| required.is_object());
        Self {
            name: name.to_owned(),
            algorithms: one_or_many(entry.get("proof_signing_alg_values_supported")).to_vec(),
            attestation: required.map(|required| KeyRequirements {
                key_storage: strings(required.get("key_storage")),
                user_authentication: strings(required.get("user_authentication")),
            }),
        }
    }
}

/// Issuers spell these loosely: in any case, as a curve, as a number in quotes, or as for another format.
fn may_be_verifiable(algorithm: &Value) -> bool {
    let Some(name) = algorithm.as_str() else { return Algorithm::from_json(algorithm).is_some() };
    let loose = [
        "DataIntegrityProof",
        "ECDSA",
        "Ed25519",
        "ESP256",
        "ESP384",
        "ESP512",
        "P-256",
        "P-384",
        "P-521",
        "secp256k1",
    ];
    let mut known = Algorithm::ALL.map(Algorithm::name).into_iter().chain(ldp_vc::suite_names()).chain(loose);
    known.any(|known| known.eq_ignore_ascii_case(name)) || name.parse().ok().and_then(Algorithm::from_cose).is_some()
}
