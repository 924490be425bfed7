//! The algorithms that a verifier takes for each format: `vp_formats` or `vp_formats_supported`.
//!
//! Verifiers leave out formats that they ask for, and mix the member names of the drafts. So only
//! a list that is present and not empty restricts, and it is read under any of its names.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::crypto::Algorithm;
use crate::encoding::{Object, one_or_many};
use crate::format::{Credential, Format, ldp_vc};

/// The entries read of one list. They are compared with every credential in the wallet.
const MAX_LISTED: usize = 100;

const ALGORITHMS: [&str; 3] = ["alg_values", "alg", "alg_values_supported"];
const PROOF_TYPES: [&str; 3] = ["proof_type_values", "proof_type", "proof_types_supported"];
const CRYPTOSUITES: [&str; 2] = ["cryptosuite_values", "cryptosuite"];
const DATA_INTEGRITY: &str = "DataIntegrityProof";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Formats(Object);

impl Formats {
    pub(super) fn of(metadata: &Object) -> Self {
        let declared = metadata.get("vp_formats_supported").or(metadata.get("vp_formats"));
        Self(declared.and_then(Value::as_object).cloned().unwrap_or_default())
    }

    /// `key` is the algorithm of the key that would prove possession.
    pub(super) fn accepts(&self, credential: &Credential, key: Option<Algorithm>) -> Result<(), &'static str> {
        let name = [credential.format.name(), "dc+sd-jwt", "vc+sd-jwt"];
        let (issuer, holder) = match credential.format {
            // OpenID4VP 1.0 §B.3.4.
            Format::DcSdJwt | Format::VcSdJwt => {
                (self.list(&name, &["sd-jwt_alg_values"]), self.list(&name, &["kb-jwt_alg_values"]))
            }
            // OpenID4VP 1.0 §B.2.2.
            Format::MsoMdoc => (
                self.list(&["mso_mdoc"], &["issuerauth_alg_values", "issuer_signed_alg_values"]),
                self.list(&["mso_mdoc"], &["deviceauth_alg_values", "device_signed_alg_values", "alg"]),
            ),
            Format::VcCose => (self.list(&["vc+cose"], &ALGORITHMS), self.list(&["vp+cose", "vc+cose"], &ALGORITHMS)),
            // OpenID4VP 1.0 §B.1.3.1.3.
            Format::JwtVcJson => (
                self.list(&["jwt_vc_json", "jwt_vc", "jwt_vc_json-ld", "vc+jwt"], &ALGORITHMS),
                // In 1.0 the credential's entry applies to the presentation too.
                match self.list(&["jwt_vp_json", "jwt_vp", "jwt_vp_json-ld", "vp+jwt"], &ALGORITHMS) {
                    [] => self.list(&["jwt_vc_json", "jwt_vc_json-ld", "vc+jwt"], &["alg_values"]),
                    listed => listed,
                },
            ),
            Format::LdpVc => return self.accepts_ldp(credential, key),
        };
        if !permits(issuer, Algorithm::from_name(&credential.algorithm)) {
            return Err("the verifier does not take the algorithm that its issuer signed with");
        }
        if key.is_some() && !permits(holder, key) {
            return Err("the verifier does not take the algorithm of its key");
        }
        Ok(())
    }

    /// The proof types and cryptosuites that an `ldp_vp` may use; empty for any.
    pub(super) fn proof_suites(&self) -> Vec<String> {
        let for_presentation = self.suites(&["ldp_vp"]);
        // Only in 1.0 does the credential's entry apply to the presentation too. `proof_type` marks a draft.
        let is_draft_entry = !self.list(&["ldp_vc"], &["proof_type"]).is_empty();
        if for_presentation.is_empty() && !is_draft_entry { self.suites(&["ldp_vc"]) } else { for_presentation }
    }

    /// As [`Self::accepts`], by the proof types and cryptosuites of OpenID4VP 1.0 §B.1.3.2.3.
    fn accepts_ldp(&self, credential: &Credential, key: Option<Algorithm>) -> Result<(), &'static str> {
        let suites = self.suites(&["ldp_vc"]);
        // Cryptosuites are in lower case, as `eddsa-rdfc-2022`; the older proof types are not.
        let is_cryptosuite = credential.algorithm.starts_with(char::is_lowercase);
        let accepted = |suite: &String| *suite == credential.algorithm || (is_cryptosuite && suite == DATA_INTEGRITY);
        if !(suites.is_empty() || suites.iter().any(accepted)) {
            return Err("the verifier does not take the proof suite that its issuer used");
        }
        if key.is_some_and(|key| !ldp_vc::can_present(credential, key, &self.proof_suites())) {
            return Err("its key cannot sign in any proof suite that the verifier takes");
        }
        Ok(())
    }

    /// `DataIntegrityProof` stays only where no cryptosuites narrow it.
    fn suites(&self, formats: &[&str]) -> Vec<String> {
        let types = self.list(formats, &PROOF_TYPES);
        let cryptosuites = self.list(formats, &CRYPTOSUITES);
        let types = types.iter().filter(|name| cryptosuites.is_empty() || *name != DATA_INTEGRITY);
        types.chain(cryptosuites).filter_map(Value::as_str).filter(|name| name.len() < 100).map(str::to_owned).collect()
    }

    /// The first list under any of these names, in the first of these formats that has one.
    fn list(&self, formats: &[&str], names: &[&str]) -> &[Value] {
        let entries = formats.iter().filter_map(|format| self.0.get(*format));
        let mut lists = entries.flat_map(|entry| names.iter().map(|name| one_or_many(entry.get(name))));
        lists.find(|list| !list.is_empty()).map_or(&[], |list| list.get(..MAX_LISTED).unwrap_or(list))
    }
}

fn permits(listed: &[Value], algorithm: Option<Algorithm>) -> bool {
    listed.is_empty() || listed.iter().filter_map(Algorithm::from_json).any(|accepted| Some(accepted) == algorithm)
}
