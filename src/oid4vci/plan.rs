//! Deciding how to ask for a configuration, before any code is spent.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::attestation::shares_an_algorithm;
use super::configuration::{Configuration, ProofSupport};
use super::metadata::Issuer;
use super::{IssuanceOptions, IssuanceVersion, KeyRequirements};
use crate::crypto::Algorithm;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::format::{Format, ldp_vc};

const DEFAULT_COPIES: usize = 10;
/// The most copies of one credential that are asked for or taken.
pub(super) const MAX_COPIES: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) format: Format,
    pub(super) copies: usize,
    /// None for a credential that is bound to no key.
    pub(super) proof: Option<ProofPlan>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ProofPlan {
    pub(super) kind: ProofKind,
    pub(super) algorithm: Algorithm,
    pub(super) method: BindingMethod,
    /// The issuer's names for the algorithms or cryptosuites that it takes.
    pub(super) accepted: Vec<String>,
    pub(super) attestation: Option<KeyRequirements>,
}

/// In order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ProofKind {
    Jwt,
    Attestation,
    Cwt,
    DiVp,
    LdpVp,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum BindingMethod {
    /// The key itself: `jwk` or `cose_key`.
    Key,
    DidKey,
    DidJwk,
}

/// What the wallet can do.
pub(super) struct WalletCapabilities<'a> {
    pub(super) algorithms: &'a [Algorithm],
    pub(super) can_attest: &'a dyn Fn(&KeyRequirements) -> bool,
    /// Empty if they are not known.
    pub(super) attestation_algorithms: &'a [Algorithm],
}

impl Plan {
    pub(super) fn new(
        issuer: &Issuer,
        configuration: &Configuration,
        options: &IssuanceOptions,
        capabilities: &WalletCapabilities<'_>,
    ) -> Result<Self> {
        let format = configuration.format(issuer.version)?;
        if !options.any_signing_algorithm {
            configuration.check_signing_algorithms()?;
        }
        // OpenID4VCI 1.0 §12.2.4: without `proof_types_supported`, no proof is needed. Up to draft 14, issuers that
        // list no proof types still expect a JWT.
        let is_bearer = configuration.proof_types.is_empty()
            && configuration.binding_methods.is_empty()
            && issuer.version >= IssuanceVersion::Draft15;
        if is_bearer {
            return Ok(Self { format, copies: 1, proof: None });
        }
        let is_encrypted = issuer.encryption.covers_responses(options.encrypt);
        let most = match issuer.version {
            // The batch endpoint states no size, and cannot encrypt.
            IssuanceVersion::Draft13 if issuer.batch_endpoint.is_some() && !is_encrypted => MAX_COPIES,
            IssuanceVersion::Draft13 => 1,
            // OpenID4VCI 1.0 §12.2.4: `batch_size` is the most proofs in one request.
            _ => issuer.batch_size.unwrap_or(1).min(MAX_COPIES),
        };
        let proof = ProofPlan::choose(configuration, format, options.proof_type.as_deref(), capabilities)?;
        let copies = options.copies.unwrap_or(DEFAULT_COPIES).min(most).max(1);
        Ok(Self { format, copies, proof: Some(proof) })
    }
}

impl ProofPlan {
    fn choose(
        configuration: &Configuration,
        format: Format,
        wanted: Option<&str>,
        capabilities: &WalletCapabilities<'_>,
    ) -> Result<Self> {
        let assumed = [ProofSupport { name: "jwt".to_owned(), ..ProofSupport::default() }];
        let listed = if configuration.proof_types.is_empty() { &assumed } else { configuration.proof_types.as_slice() };
        let mut candidates: Vec<(ProofKind, &ProofSupport)> = listed
            .iter()
            .filter(|support| wanted.is_none_or(|wanted| support.name == wanted))
            .filter_map(|support| Some((serde_json::from_value(support.name.as_str().into()).ok()?, support)))
            .collect();
        // An attestation tells the issuer more about the wallet, so it goes only where it must.
        candidates
            .sort_by_key(|(kind, support)| (*kind == ProofKind::Attestation || support.attestation.is_some(), *kind));
        let mut first_error = None;
        for (kind, support) in candidates {
            match Self::new(configuration, format, kind, support, capabilities) {
                Ok(plan) => return Ok(plan),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| {
            let names = quoted(&listed.iter().map(|support| support.name.as_str()).collect::<Vec<_>>().join(", "));
            match wanted {
                Some(wanted) => {
                    let message = format!("the proof type {} cannot be used: the issuer takes {names}", quoted(wanted));
                    Error::unsupported(ErrorCode::UnsupportedProofType, message).by(Party::User).at(Step::Metadata)
                }
                None => {
                    let what = format!("a proof type among {names}");
                    configuration.unsupported(ErrorCode::UnsupportedProofType, "/proof_types_supported", what)
                }
            }
        }))
    }

    fn new(
        configuration: &Configuration,
        format: Format,
        kind: ProofKind,
        support: &ProofSupport,
        capabilities: &WalletCapabilities<'_>,
    ) -> Result<Self> {
        let at = format!("/proof_types_supported/{}", support.name);
        let mut accepted: Vec<String> =
            support.algorithms.iter().filter_map(Value::as_str).map(str::to_owned).collect();
        // Some issuers name a presentation's key type as for a JWT, which leaves the suite open.
        let is_presentation = matches!(kind, ProofKind::DiVp | ProofKind::LdpVp);
        let by_suite = is_presentation && accepted.iter().any(|name| Algorithm::from_name(name).is_none());
        if is_presentation && !by_suite {
            accepted.clear();
        }
        let is_named = |ours: Algorithm| {
            support.algorithms.is_empty()
                || support.algorithms.iter().any(|theirs| Algorithm::from_json(theirs) == Some(ours))
        };
        // OpenID4VCI 1.0 §F.1 and §F.2: the proof's algorithm or cryptosuite is one of
        // `proof_signing_alg_values_supported`.
        let fits = |ours: &Algorithm| {
            (by_suite || is_named(*ours)) && (!is_presentation || ldp_vc::can_sign(*ours, &accepted))
        };
        // A key that could never present the credential is of no use.
        let presents = |ours: &Algorithm| match format {
            Format::LdpVc => ldp_vc::can_sign(*ours, &[]),
            Format::MsoMdoc => !matches!(ours, Algorithm::RS256 | Algorithm::PS256),
            _ => true,
        };
        let algorithm = capabilities.algorithms.iter().copied().filter(fits).find(presents).ok_or_else(|| {
            let what = format!("a key for one of {}", quoted(&Value::from(support.algorithms.clone()).to_string()));
            configuration.unsupported(ErrorCode::UnsupportedAlgorithm, &at, what)
        })?;

        let attestation =
            support.attestation.clone().or((kind == ProofKind::Attestation).then(KeyRequirements::default));
        // OpenID4VCI 1.0 appendix F: only the `jwt` and `attestation` proof types carry a key attestation.
        let carries_attestation = matches!(kind, ProofKind::Jwt | ProofKind::Attestation);
        if let Some(requirements) = &attestation
            && !(carries_attestation && (capabilities.can_attest)(requirements))
        {
            let levels = [requirements.key_storage.as_slice(), requirements.user_authentication.as_slice()].concat();
            let levels = if levels.is_empty() { String::new() } else { format!(" for {}", quoted(&levels.join(", "))) };
            let flags = "see --attestation-key, --attest-key-storage and --attest-user-authentication";
            let message = format!(
                "{} needs a key attestation{levels}, which this wallet is not set up to give; {flags}",
                quoted(&configuration.id)
            );
            return Err(Error::unsupported(ErrorCode::KeyAttestationRequired, message)
                .by(Party::Wallet)
                .at(Step::Metadata));
        }
        // OpenID4VCI 1.0 §F.1 and §F.3: the key attestation's `alg` is one of that list too.
        if attestation.is_some() && !shares_an_algorithm(capabilities.attestation_algorithms, &accepted) {
            let what = format!("a key attestation signed with one of {}", quoted(&accepted.join(", ")));
            return Err(configuration
                .unsupported(ErrorCode::UnsupportedAlgorithm, &at, what)
                .advising("pass another --attestation-key"));
        }
        let method = binding_method(configuration, format, kind)?;
        Ok(Self { kind, algorithm, method, accepted, attestation })
    }
}

/// A W3C credential names its subject by a DID; the other formats hold the key itself.
fn binding_method(configuration: &Configuration, format: Format, kind: ProofKind) -> Result<BindingMethod> {
    let listed = &configuration.binding_methods;
    let takes_key = listed.is_empty() || listed.iter().any(|name| name == "jwk" || name == "cose_key");
    let key = takes_key.then_some(BindingMethod::Key);
    let did = listed.iter().find_map(|name| match name.as_str() {
        "did:key" | "did" => Some(BindingMethod::DidKey),
        "did:jwk" => Some(BindingMethod::DidJwk),
        _ => None,
    });
    let did = did.or(listed.is_empty().then_some(BindingMethod::DidKey));
    let method = match kind {
        // These two proofs can name their key only by a DID.
        ProofKind::DiVp | ProofKind::LdpVp => did.or(key.map(|_| BindingMethod::DidJwk)),
        ProofKind::Jwt if format.is_w3c() || configuration.is_w3c_sd_jwt => did.or(key),
        _ => key.or(did),
    };
    method.ok_or_else(|| {
        let what = format!("a binding by {}", quoted(&listed.join(", ")));
        configuration.unsupported(ErrorCode::UnsupportedBindingMethod, "/cryptographic_binding_methods_supported", what)
    })
}
