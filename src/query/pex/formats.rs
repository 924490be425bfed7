//! The `format` of a definition or a descriptor (Presentation Exchange 2.1, "Claim Format Designations").

use std::sync::Arc;

use crate::crypto::Algorithm;
use crate::encoding::one_or_many;
use crate::error::Result;
use crate::format::{Credential, DataModel, Format};
use crate::query::budget::steps_to_read;
use crate::query::json::QueryNode;
use crate::query::mismatch::{MatchFailure, MatchProgress};
use crate::query::view::CredentialView;

/// One entry of `format` that concerns a format the wallet has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct AcceptedFormat {
    /// As the verifier wrote it.
    pub(crate) name: &'static str,
    pub(crate) format: Format,
    /// The algorithms, proof types and cryptosuites for the issuer's signature; empty for any.
    pub(crate) issuer: Vec<String>,
    /// The same for the holder's proof.
    pub(crate) holder: Vec<String>,
    pub(super) layer: Layer,
}

/// What a format's name stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layer {
    Credential,
    Presentation,
    Both,
}

/// Where a verifier lists two names for one thing, the submission uses the first in this order.
/// Verifiers that list `jwt_vc` beside `jwt_vc_json` do so because their matcher knows only that.
const NAMES: [(&str, Format, Layer); 20] = [
    ("dc+sd-jwt", Format::DcSdJwt, Layer::Credential),
    ("vc+sd-jwt", Format::VcSdJwt, Layer::Credential),
    ("mso_mdoc", Format::MsoMdoc, Layer::Credential),
    ("jwt_vc", Format::JwtVcJson, Layer::Credential),
    ("jwt_vc_json", Format::JwtVcJson, Layer::Credential),
    ("jwt_vc_json-ld", Format::JwtVcJson, Layer::Credential),
    ("jwt_vp", Format::JwtVcJson, Layer::Presentation),
    ("jwt_vp_json", Format::JwtVcJson, Layer::Presentation),
    ("jwt_vp_json-ld", Format::JwtVcJson, Layer::Presentation),
    ("jwt", Format::JwtVcJson, Layer::Both),
    ("ldp_vc", Format::LdpVc, Layer::Credential),
    ("di_vc", Format::LdpVc, Layer::Credential),
    ("ldp_vp", Format::LdpVc, Layer::Presentation),
    ("di_vp", Format::LdpVc, Layer::Presentation),
    ("ldp", Format::LdpVc, Layer::Both),
    ("vc+jwt", Format::JwtVcJson, Layer::Credential),
    ("vp+jwt", Format::JwtVcJson, Layer::Presentation),
    ("vp+sd-jwt", Format::VcSdJwt, Layer::Presentation),
    ("vc+cose", Format::VcCose, Layer::Credential),
    ("vp+cose", Format::VcCose, Layer::Presentation),
];

#[derive(Clone, Default)]
pub(super) struct Formats {
    /// To the `format` that applies; `None` if there is none, and any format will do.
    pointer: Option<String>,
    pub(super) list: Arc<[AcceptedFormat]>,
    steps: usize,
}

impl Formats {
    /// A descriptor's `format` replaces the `shared` one, but for the layers that it is silent on.
    pub(super) fn read(parent: &QueryNode<'_>, shared: Option<&Self>) -> Result<Self> {
        let shared = shared.cloned().unwrap_or_default();
        let Some(at) = parent.get("format") else { return Ok(shared) };
        if at.object()?.value.as_object().is_some_and(serde_json::Map::is_empty) {
            return Ok(shared);
        }
        let named = |(name, format, layer): (&'static str, Format, Layer)| {
            Some(AcceptedFormat::read(&at.get(name)?, name, format, layer))
        };
        let mut list = NAMES.into_iter().filter_map(named).collect::<Result<Vec<_>>>()?;
        at.spend(8 * shared.steps)?;
        let is_inherited = |outer: &&AcceptedFormat| {
            let mut own = list.iter().filter(|own| own.format == outer.format).peekable();
            let names_format = own.peek().is_some();
            let is_silent_on_layer = own.all(|own| own.layer != outer.layer && own.layer != Layer::Both);
            names_format && is_silent_on_layer && outer.layer != Layer::Both
        };
        let inherited: Vec<_> = shared.list.iter().filter(is_inherited).cloned().collect();
        list.extend(inherited);
        Ok(Self { pointer: Some(at.pointer.clone()), list: list.into(), steps: steps_to_read(at.value) + shared.steps })
    }

    /// Whether it may take a credential of this format and data model.
    pub(super) fn accepts_kind(&self, format: Format, model: DataModel) -> bool {
        let fits = |accepted: &AcceptedFormat| accepted.format.is_same_kind(format) && accepted.accepts_model(model);
        self.pointer.is_none() || self.list.iter().any(fits)
    }

    pub(super) fn accepts(&self, credential: &Credential) -> bool {
        self.pointer.is_none() || self.of(credential).next().is_some()
    }

    pub(super) fn of<'a>(&'a self, credential: &'a Credential) -> impl Iterator<Item = &'a AcceptedFormat> + Clone {
        self.list.iter().filter(move |accepted| {
            accepted.format.is_same_kind(credential.format)
                && accepted.accepts_model(credential.data_model())
                && (!accepted.is_of_jose_cose() || credential.can_be_enveloped())
        })
    }

    pub(super) fn wants_envelope(&self, credential: &Credential) -> bool {
        self.of(credential).any(AcceptedFormat::is_of_jose_cose)
    }

    pub(super) fn check_format(&self, credential: &Credential) -> Result<(), MatchFailure<'_>> {
        match &self.pointer {
            Some(pointer) if !self.accepts(credential) => {
                Err(MatchProgress::OtherFormat.mismatch(pointer, "", "it is in none of the formats asked for"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_algorithms(&self, view: &CredentialView<'_>) -> Result<(), MatchFailure<'_>> {
        let Some(pointer) = &self.pointer else { return Ok(()) };
        view.spend(self.steps / 4)?;
        let credential = view.credential;
        let entries = self.of(credential);
        if !is_listed(entries.clone().map(|accepted| &accepted.issuer), &credential.algorithm) {
            return Err(MatchProgress::AllClaims.mismatch(
                pointer,
                "",
                "its issuer signed it with an algorithm that the verifier does not take",
            ));
        }
        // The suite of an `ldp_vp` is settled when it is signed.
        if credential.format == Format::LdpVc || credential.binding.is_none() {
            return Ok(());
        }
        let mut holder = entries.map(|accepted| &accepted.holder);
        match view.held.key {
            Some(key) if !is_listed(holder.clone(), key.name()) => Err(MatchProgress::AllClaims.mismatch(
                pointer,
                "",
                "its holder key is of an algorithm that the verifier does not take",
            )),
            None if holder.any(|names| !names.is_empty()) => {
                Err(MatchProgress::AllClaims.mismatch(pointer, "", view.why_no_possession_proof()))
            }
            _ => Ok(()),
        }
    }
}

/// Whether `used` is on one of the lists, or none of them names anything.
fn is_listed<'a>(lists: impl Iterator<Item = &'a Vec<String>> + Clone, used: &str) -> bool {
    let mut names = lists.flatten();
    let algorithm = Algorithm::from_name(used);
    // Cryptosuites are named in lower case. Their common proof type stands for all, unless some are named.
    let is_suite = |name: &str| name.starts_with(|first: char| first.is_ascii_lowercase());
    let any_suite = is_suite(used) && !names.clone().any(|name| is_suite(name));
    names.clone().next().is_none()
        || names.any(|name| {
            name == used
                || (algorithm.is_some() && Algorithm::from_name(name) == algorithm)
                || (any_suite && name == "DataIntegrityProof")
        })
}

impl AcceptedFormat {
    /// Whether only VC-JOSE-COSE has this name.
    fn is_of_jose_cose(&self) -> bool {
        self.name.starts_with("vp+") || matches!(self.name, "vc+jwt" | "vc+cose")
    }

    fn accepts_model(&self, model: DataModel) -> bool {
        match self.name {
            "dc+sd-jwt" => model == DataModel::SdJwtVc,
            "vp+sd-jwt" => model == DataModel::W3c,
            _ => true,
        }
    }

    fn read(entry: &QueryNode<'_>, name: &'static str, format: Format, layer: Layer) -> Result<Self> {
        let entry = entry.object()?.value;
        let names = |members: &[&str]| -> Vec<String> {
            let values = members.iter().flat_map(|member| one_or_many(entry.get(member)));
            let name = |value: &serde_json::Value| match (value.as_str(), Algorithm::from_json(value)) {
                (Some(name), _) => name.to_owned(),
                (None, Some(algorithm)) => algorithm.name().to_owned(),
                (None, None) => value.to_string(),
            };
            values.map(name).collect()
        };
        let listed = match format {
            Format::DcSdJwt | Format::VcSdJwt => names(&["sd-jwt_alg_values", "alg"]),
            Format::MsoMdoc | Format::JwtVcJson | Format::VcCose => names(&["alg", "alg_values"]),
            Format::LdpVc => names(&["proof_type", "proof_type_values", "cryptosuite", "cryptosuite_values"]),
        };
        let (issuer, holder) = match layer {
            Layer::Credential => (listed, names(&["kb-jwt_alg_values"])),
            Layer::Presentation => (Vec::new(), listed),
            Layer::Both => (listed.clone(), listed),
        };
        Ok(Self { name, format, issuer, holder, layer })
    }
}
