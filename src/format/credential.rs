//! One view of a credential, whatever its format.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::ClaimPath;
use super::ldp_vc::Rewritten;
use crate::clock::Timestamp;
use crate::crypto::PublicKey;
use crate::encoding::Object;
use crate::trust::Trust;

/// A credential format, under its OpenID4VCI name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Format {
    /// SD-JWT VC.
    #[serde(rename = "dc+sd-jwt")]
    DcSdJwt,
    /// SD-JWT VC under its earlier media type, or a W3C credential signed as an SD-JWT.
    #[serde(rename = "vc+sd-jwt")]
    VcSdJwt,
    /// ISO/IEC 18013-5 mdoc.
    #[serde(rename = "mso_mdoc")]
    MsoMdoc,
    /// A W3C credential signed as a JWT.
    #[serde(rename = "jwt_vc_json")]
    JwtVcJson,
    /// A W3C credential with a Data Integrity proof.
    #[serde(rename = "ldp_vc")]
    LdpVc,
    /// A W3C credential signed with COSE.
    #[serde(rename = "vc+cose")]
    VcCose,
}

/// Where a credential has its type, its issuer and its subject's claims.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum DataModel {
    SdJwtVc,
    Mdoc,
    W3c,
}

impl Format {
    pub(crate) const ALL: [Self; 6] =
        [Self::DcSdJwt, Self::VcSdJwt, Self::MsoMdoc, Self::JwtVcJson, Self::LdpVc, Self::VcCose];

    /// The format identifier.
    pub fn name(self) -> &'static str {
        match self {
            Self::DcSdJwt => "dc+sd-jwt",
            Self::VcSdJwt => "vc+sd-jwt",
            Self::MsoMdoc => "mso_mdoc",
            Self::JwtVcJson => "jwt_vc_json",
            Self::LdpVc => "ldp_vc",
            Self::VcCose => "vc+cose",
        }
    }

    /// Reads a format identifier. `jwt_vc`, `jwt_vc_json-ld` and `vc+jwt` are taken for `jwt_vc_json`.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "jwt_vc" | "jwt_vc_json-ld" | "vc+jwt" => Some(Self::JwtVcJson),
            _ => Self::ALL.into_iter().find(|format| format.name() == name),
        }
    }

    /// Whether this names a format of credentials, or of the presentations of VC-JOSE-COSE.
    pub(crate) fn is_known_name(name: &str) -> bool {
        Self::from_name(name).is_some() || ["vp+jwt", "vp+sd-jwt", "vp+cose"].contains(&name)
    }

    pub(crate) fn is_sd_jwt(self) -> bool {
        matches!(self, Self::DcSdJwt | Self::VcSdJwt)
    }

    /// Whether every credential of this format is a W3C one. Of a credential, ask [`Credential::is_w3c`].
    pub(crate) fn is_w3c(self) -> bool {
        matches!(self, Self::JwtVcJson | Self::LdpVc | Self::VcCose)
    }

    /// The two SD-JWT names are one format.
    pub(crate) fn is_same_kind(self, other: Self) -> bool {
        self == other || (self.is_sd_jwt() && other.is_sd_jwt())
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A decoded credential. Only inside a [`Verified`](super::Verified) is it known to be genuine.
///
/// Its serde form is part of the store format: add fields with defaults, and rename none.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Credential {
    pub(crate) format: Format,
    /// An SD-JWT that holds a W3C credential (VC-JOSE-COSE §3.2), and so is no SD-JWT VC.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_w3c_sd_jwt: bool,
    /// Exactly as signed: a compact JWT or SD-JWT, base64url `IssuerSigned` or `COSE_Sign1`, or JSON text.
    pub(crate) raw: String,
    /// The `vct`, the doctype, or the W3C types as written.
    pub(crate) types: Vec<String>,
    /// Other names that a query may use: W3C types as full IRIs, or the `vct`s that this one extends.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) type_aliases: Vec<String>,
    /// `iss` or the issuer's id; without one, the subject of the signing certificate.
    pub(crate) issuer: String,
    pub(crate) trust: Trust,
    /// Its key was found through the name in `issuer`, or an anchor vouches for that name.
    #[serde(default)]
    pub(crate) issuer_proven: bool,
    /// The fingerprints of the anchors that vouch for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) anchors: Vec<String>,
    /// The only types that those anchors are for. Empty for any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) anchored_types: Vec<String>,
    /// The authority key identifiers along the issuer's validated chain, in base64url.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) authority_key_ids: Vec<String>,
    /// The issuer's JOSE algorithm name, or the proof's cryptosuite or type.
    pub(crate) algorithm: String,
    /// `sub`, or the id of the one W3C subject.
    pub(crate) subject: Option<String>,
    pub(crate) valid_from: Option<Timestamp>,
    pub(crate) valid_until: Option<Timestamp>,
    /// The root of every [`ClaimPath`], as OpenID4VP defines it: the SD-JWT payload with all
    /// disclosures applied, mdoc elements by namespace, or the W3C credential without its proof.
    pub(crate) claims: Value,
    /// The parts of `claims` that can be withheld one by one: each disclosure, mdoc element or
    /// optional statement. A part can be shown only together with the parts that enclose it.
    #[serde(rename = "concealable", default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) selectively_disclosable: Vec<ClaimPath>,
    /// Its salts are short or repeated, so a verifier can try values against the digests of what is withheld.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_weak_salts: bool,
    /// The W3C types that are disclosures of their own. A query matches on them, so they are always sent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) disclosed_types: Vec<ClaimPath>,
    /// The objects and arrays of an SD-JWT that hold only decoys. A verifier cannot tell that they are empty.
    #[serde(rename = "hollow", default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) decoy_only: Vec<ClaimPath>,
    /// For an `ldp_vc` whose `claims` are not its JSON as written, but the JSON that its statements determine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rewritten: Option<Box<Rewritten>>,
    /// None for a bearer credential.
    pub(crate) binding: Option<Binding>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) status: Vec<StatusReference>,
    /// Documents that were fetched to verify it, by URL: JSON-LD contexts and type metadata.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) resources: BTreeMap<String, Value>,
}

/// What a credential is bound to. At least one member is present.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Binding {
    /// From `cnf.jwk` or the device key, or encoded in a did:key or did:jwk.
    pub(crate) key: Option<PublicKey>,
    /// `cnf.kid`, or the W3C subject's DID.
    pub(crate) id: Option<String>,
}

/// One entry in a status list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StatusReference {
    /// `status_list` for the IETF list; otherwise the mechanism's name or the W3C entry's `type`.
    pub(crate) kind: String,
    /// The entry as the credential has it: `{"idx", "uri"}`, or one `credentialStatus`.
    pub(crate) entry: Value,
}

impl StatusReference {
    /// Those in a `status` claim. Token Status List §6.2: it names at least one mechanism. If it has none, a disclosure that
    /// was withheld may have had it, and it gives a reference that cannot be read.
    pub(super) fn all_in(mechanisms: Object) -> Vec<Self> {
        if mechanisms.is_empty() {
            return vec![Self { kind: String::new(), entry: Value::Null }];
        }
        mechanisms.into_iter().map(|(kind, entry)| Self { kind, entry }).collect()
    }
}

impl Credential {
    /// With nothing known but these; a format's decoder fills in the rest.
    pub(crate) fn new(format: Format, raw: impl Into<String>, claims: Value) -> Self {
        Self {
            format,
            is_w3c_sd_jwt: false,
            raw: raw.into(),
            types: Vec::new(),
            type_aliases: Vec::new(),
            issuer: String::new(),
            trust: Trust::untrusted("it has not been verified"),
            issuer_proven: false,
            anchors: Vec::new(),
            anchored_types: Vec::new(),
            authority_key_ids: Vec::new(),
            algorithm: String::new(),
            subject: None,
            valid_from: None,
            valid_until: None,
            claims,
            selectively_disclosable: Vec::new(),
            has_weak_salts: false,
            disclosed_types: Vec::new(),
            decoy_only: Vec::new(),
            rewritten: None,
            binding: None,
            status: Vec::new(),
            resources: BTreeMap::new(),
        }
    }

    pub(crate) fn data_model(&self) -> DataModel {
        match self.format {
            Format::MsoMdoc => DataModel::Mdoc,
            Format::DcSdJwt | Format::VcSdJwt if !self.is_w3c_sd_jwt => DataModel::SdJwtVc,
            _ => DataModel::W3c,
        }
    }

    pub(crate) fn is_w3c(&self) -> bool {
        self.data_model() == DataModel::W3c
    }

    pub(crate) fn is_sd_jwt_vc(&self) -> bool {
        self.data_model() == DataModel::SdJwtVc
    }

    pub(crate) fn has_type(&self, name: &str) -> bool {
        self.types.iter().chain(&self.type_aliases).any(|held| held == name)
    }

    /// Only a key-binding JWT has a defined place for transaction data (OpenID4VP 1.0 §B.3.3).
    pub(crate) fn can_bind_transactions(&self) -> bool {
        self.is_sd_jwt_vc() && self.binding.is_some()
    }

    pub(crate) fn bound_key(&self) -> Option<&PublicKey> {
        self.binding.as_ref()?.key.as_ref()
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credential({}, {:?})", self.format, self.types)
    }
}
