//! The proof types and cryptosuites, and which one to sign with.

use serde_json::Value;

use super::json_ld::{
    CREDENTIALS_V1, CREDENTIALS_V2, DATA_INTEGRITY_V1, DATA_INTEGRITY_V2, ED25519_2018, ED25519_2020, JWS_2020,
};
use crate::crypto::Algorithm;
use crate::encoding::{Object, one_or_many};

pub(super) const DATA_INTEGRITY: &str = "DataIntegrityProof";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Suite {
    EddsaRdfc2022,
    EcdsaRdfc2019,
    Ed25519Signature2020,
    Ed25519Signature2018,
    EcdsaSecp256k1Signature2019,
    JsonWebSignature2020,
    RsaSignature2018,
    EddsaJcs2022,
    EcdsaJcs2019,
    EcdsaSd2023,
    Bbs2023,
}

impl Suite {
    /// In order of preference.
    pub(super) const ALL: [Self; 11] = [
        Self::EddsaRdfc2022,
        Self::EcdsaRdfc2019,
        Self::Ed25519Signature2020,
        Self::Ed25519Signature2018,
        Self::EcdsaSecp256k1Signature2019,
        Self::JsonWebSignature2020,
        Self::RsaSignature2018,
        Self::EddsaJcs2022,
        Self::EcdsaJcs2019,
        Self::EcdsaSd2023,
        Self::Bbs2023,
    ];

    /// The cryptosuite, or the proof type of a suite from before Data Integrity 1.0.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::EddsaRdfc2022 => "eddsa-rdfc-2022",
            Self::EcdsaRdfc2019 => "ecdsa-rdfc-2019",
            Self::Ed25519Signature2020 => "Ed25519Signature2020",
            Self::Ed25519Signature2018 => "Ed25519Signature2018",
            Self::EcdsaSecp256k1Signature2019 => "EcdsaSecp256k1Signature2019",
            Self::JsonWebSignature2020 => "JsonWebSignature2020",
            Self::RsaSignature2018 => "RsaSignature2018",
            Self::EddsaJcs2022 => "eddsa-jcs-2022",
            Self::EcdsaJcs2019 => "ecdsa-jcs-2019",
            Self::EcdsaSd2023 => "ecdsa-sd-2023",
            Self::Bbs2023 => "bbs-2023",
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|suite| suite.name() == name)
    }

    pub(super) fn of(proof: &Object) -> Option<Self> {
        let suite = Self::from_name(name_in(proof))?;
        (suite.is_cryptosuite() == (proof.get("type")? == DATA_INTEGRITY)).then_some(suite)
    }

    /// The suites in which a key can sign a presentation that `accepted` allows, the best first.
    pub(crate) fn for_holder(algorithm: Algorithm, accepted: &[String]) -> impl Iterator<Item = Self> {
        let has = |name: &str| accepted.iter().any(|listed| listed == name);
        // The bare proof type stands for every cryptosuite, unless some are named beside it.
        let any_cryptosuite = has(DATA_INTEGRITY) && !accepted.iter().any(|name| is_cryptosuite_name(name));
        Self::ALL.into_iter().filter(move |suite| {
            let is_accepted = accepted.is_empty() || has(suite.name()) || (any_cryptosuite && suite.is_cryptosuite());
            is_accepted && suite.takes(algorithm) && !suite.is_selective()
        })
    }

    pub(super) fn takes(self, algorithm: Algorithm) -> bool {
        match self {
            Self::EddsaRdfc2022 | Self::EddsaJcs2022 | Self::Ed25519Signature2018 | Self::Ed25519Signature2020 => {
                algorithm == Algorithm::EdDSA
            }
            Self::EcdsaRdfc2019 | Self::EcdsaJcs2019 => matches!(algorithm, Algorithm::ES256 | Algorithm::ES384),
            Self::EcdsaSd2023 => algorithm == Algorithm::ES256,
            Self::EcdsaSecp256k1Signature2019 => algorithm == Algorithm::ES256K,
            Self::RsaSignature2018 => matches!(algorithm, Algorithm::RS256 | Algorithm::PS256),
            Self::JsonWebSignature2020 => true,
            Self::Bbs2023 => false,
        }
    }

    pub(super) fn is_cryptosuite(self) -> bool {
        is_cryptosuite_name(self.name())
    }

    pub(super) fn is_jcs(self) -> bool {
        matches!(self, Self::EddsaJcs2022 | Self::EcdsaJcs2019)
    }

    pub(crate) fn is_selective(self) -> bool {
        matches!(self, Self::EcdsaSd2023 | Self::Bbs2023)
    }

    /// Whether its signature is a detached JWS in `jws`, rather than a `proofValue`.
    pub(super) fn is_jws(self) -> bool {
        !self.is_cryptosuite() && self != Self::Ed25519Signature2020
    }

    /// The `@context` of a document that is to be signed in this suite. It starts with `base`, and
    /// agrees with `inner`, that of a credential inside. None if the suite has no terms for `base`.
    pub(crate) fn context(self, base: &'static str, inner: Option<&Value>) -> Option<Vec<&'static str>> {
        let defining: &[&str] = match self {
            Self::Ed25519Signature2020 => &[ED25519_2020],
            Self::Ed25519Signature2018 => &[CREDENTIALS_V1, ED25519_2018],
            Self::EcdsaSecp256k1Signature2019 | Self::RsaSignature2018 => &[CREDENTIALS_V1],
            Self::JsonWebSignature2020 => &[JWS_2020],
            _ => &[CREDENTIALS_V2, DATA_INTEGRITY_V2, DATA_INTEGRITY_V1],
        };
        if defining.contains(&base) {
            return Some(vec![base]);
        }
        let mut additions = defining.iter().copied().filter(|url| ![CREDENTIALS_V1, CREDENTIALS_V2].contains(url));
        let shared = additions.clone().find(|url| one_or_many(inner).iter().any(|entry| entry == url));
        Some(vec![base, shared.or_else(|| additions.next())?])
    }

    /// The data model that the suite is at home in.
    pub(crate) fn usual_base(self) -> &'static str {
        if self.is_cryptosuite() { CREDENTIALS_V2 } else { CREDENTIALS_V1 }
    }
}

/// What a proof says that its suite is.
pub(super) fn name_in(proof: &Object) -> &str {
    let text = |name: &str| proof.get(name).and_then(Value::as_str);
    text("cryptosuite").filter(|_| text("type") == Some(DATA_INTEGRITY)).or(text("type")).unwrap_or_default()
}

fn is_cryptosuite_name(name: &str) -> bool {
    name.contains('-')
}
