//! What an offer is to be like.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::faults;
use crate::crypto::sha256;
use crate::encoding::Object;
use crate::error::{Error, ErrorCode, Party, Result, quoted};
use crate::format::Format;
use crate::oid4vci::{GrantType, IssuanceVersion};

const MAX_BATCH: usize = 100;
const YEAR: i64 = 365 * 86_400;

/// `usage.txt` describes each member.
#[derive(Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct OfferSpec {
    pub(crate) formats: Vec<Format>,
    pub(crate) version: IssuanceVersion,
    pub(crate) grant: GrantType,
    #[serde(rename = "type")]
    pub(crate) credential_type: Option<String>,
    pub(crate) claims: Option<Object>,
    pub(crate) lifetime: i64,
    pub(crate) suite: Option<String>,
    pub(crate) name: Option<String>,
    pub(crate) batch: usize,
    pub(crate) deferred: Option<i64>,
    pub(crate) tx_code: bool,
    pub(crate) by_uri: bool,
    pub(crate) par: bool,
    pub(crate) dpop: bool,
    pub(crate) refresh: bool,
    pub(crate) encrypt: bool,
    pub(crate) client_attestation: bool,
    pub(crate) sign_metadata: bool,
    pub(crate) scopes: bool,
    pub(crate) notifications: bool,
    pub(crate) status: bool,
    pub(crate) faults: Vec<String>,
}

impl Default for OfferSpec {
    fn default() -> Self {
        Self {
            formats: vec![Format::DcSdJwt],
            version: IssuanceVersion::V1,
            grant: GrantType::PreAuthorizedCode,
            credential_type: None,
            claims: None,
            lifetime: YEAR,
            suite: None,
            name: None,
            batch: 1,
            deferred: None,
            tx_code: false,
            by_uri: false,
            par: false,
            dpop: false,
            refresh: false,
            encrypt: false,
            client_attestation: false,
            sign_metadata: false,
            scopes: true,
            notifications: true,
            status: true,
            faults: Vec::new(),
        }
    }
}

impl OfferSpec {
    pub(super) fn check(&self) -> Result<()> {
        let is_repeated = |format: &Format| self.formats.iter().filter(|other| *other == format).count() > 1;
        let problem = match self.faults.iter().find(|name| !faults::is_known(name)) {
            Some(name) => format!("there is no fault {}", quoted(name)),
            None if self.formats.is_empty() || self.formats.iter().any(is_repeated) => {
                "`formats` needs one or more formats, each once".to_owned()
            }
            None if !(1..=MAX_BATCH).contains(&self.batch) => format!("`batch` must be from 1 to {MAX_BATCH}"),
            None if self.grant == GrantType::RefreshToken => "a refresh token cannot be offered".to_owned(),
            None if self.tx_code && self.grant != GrantType::PreAuthorizedCode => {
                "`tx_code` goes with a pre-authorized code only".to_owned()
            }
            None if self.encrypt && !self.is_since(IssuanceVersion::V1) => "`encrypt` goes with 1.0 only".to_owned(),
            None if self.sign_metadata && self.is_since(IssuanceVersion::V1) => {
                "`sign_metadata` goes with the drafts only".to_owned()
            }
            None => return Ok(()),
        };
        Err(Error::invalid(ErrorCode::InvalidInput, problem).by(Party::User))
    }

    pub(super) fn has_fault(&self, fault: &str) -> bool {
        debug_assert!(faults::is_known(fault), "{fault}");
        self.faults.iter().any(|name| name == fault)
    }

    /// The last step of the issuer identifier: a hash of all that the metadata depends on.
    pub(super) fn tenant(&self) -> String {
        let offer = Self::default();
        let metadata = Self { claims: None, ..self.clone() };
        let Self { grant, lifetime, deferred, tx_code, by_uri, status, .. } = offer;
        let metadata = Self { grant, lifetime, deferred, tx_code, by_uri, status, ..metadata };
        let claims = self.claims.as_ref().map(|claims| claims.keys().collect::<Vec<_>>());
        hex::encode(sha256(json!([metadata, claims]).to_string())).chars().take(12).collect()
    }

    pub(super) fn is_since(&self, version: IssuanceVersion) -> bool {
        self.version >= version
    }

    pub(super) fn type_of(&self, format: Format) -> &str {
        self.credential_type.as_deref().unwrap_or(match format {
            Format::DcSdJwt | Format::VcSdJwt => "urn:holdfast:sandbox:person",
            Format::MsoMdoc => "org.holdfast.sandbox.person",
            Format::JwtVcJson | Format::LdpVc | Format::VcCose => "SandboxPerson",
        })
    }

    /// The format of the configuration with this id, which is also its scope.
    pub(super) fn format_of(&self, id: &str) -> Option<Format> {
        self.formats.iter().copied().find(|format| configuration_id(*format) == id)
    }

    pub(super) fn subject(&self) -> Value {
        let person = || {
            json!({
                "given_name": "Marta",
                "family_name": "Lindqvist",
                "birth_date": "1987-04-23",
                "age_over_18": true,
                "address": {"street": "12 Harbour Lane", "locality": "Kelpton", "country": "UT"},
                "nationalities": ["UT", "SE"],
            })
        };
        self.claims.clone().map_or_else(person, Value::Object)
    }
}

pub(super) fn configuration_id(format: Format) -> &'static str {
    match format {
        Format::DcSdJwt => "person_sd_jwt",
        Format::VcSdJwt => "person_vc_sd_jwt",
        Format::MsoMdoc => "person_mdoc",
        Format::JwtVcJson => "person_jwt",
        Format::VcCose => "person_cose",
        Format::LdpVc => "person_ldp",
    }
}
