//! X.509 certificates and the user's trust anchors. Paths are validated in `trust`.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

use super::{PublicKey, sha256};
use crate::clock::Timestamp;
use crate::encoding::{b64, from_any_b64};
use crate::error::{Error, ErrorCode, Result};

/// The most certificates in one presented chain.
const MAX_CHAIN_LENGTH: usize = 10;

/// What a trust anchor vouches for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Role {
    /// Those who sign credentials.
    Issuer,
    /// Those who ask for them.
    Verifier,
    /// Those who attest verifiers, and so may give a verifier any name (OpenID4VP 1.0 §12).
    VerifierAttestation,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub(crate) certificate: Certificate,
    pub(crate) roles: Vec<Role>,
    /// The credential types that its issuers may issue. Empty for any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) types: Vec<String>,
}

impl Anchor {
    /// For credentials of any type.
    pub(crate) fn for_issuers(certificate: Certificate) -> Self {
        Self { certificate, roles: vec![Role::Issuer], types: Vec::new() }
    }
}

/// A parsed certificate, not yet trusted for anything. Stored as base64 DER.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Certificate {
    pub(crate) der: Vec<u8>,
    pub(crate) subject: String,
    pub(crate) issuer: String,
    pub(crate) common_name: Option<String>,
    pub(crate) organization: Option<String>,
    pub(crate) subject_country: Option<String>,
    pub(crate) not_before: Timestamp,
    pub(crate) not_after: Timestamp,
    pub(crate) dns_names: Vec<String>,
    pub(crate) uri_names: Vec<String>,
    pub(crate) authority_key_id: Option<Vec<u8>>,
    /// False when a key usage extension leaves out `digitalSignature` and `nonRepudiation`.
    pub(crate) may_sign: bool,
    /// Dotted OIDs, other than the ones of RFC 5280.
    pub(crate) extended_key_usages: Vec<String>,
    spki: Vec<u8>,
}

impl Certificate {
    pub(crate) fn from_der(der: &[u8]) -> Result<Self> {
        let parsed = match X509Certificate::from_der(der) {
            Ok(([], parsed)) => parsed,
            _ => return Err(Error::invalid(ErrorCode::InvalidCertificate, "the certificate is not X.509 DER")),
        };
        let name = parsed.subject();
        let mut certificate = Self {
            der: der.to_vec(),
            subject: name.to_string(),
            issuer: parsed.issuer().to_string(),
            common_name: name.iter_common_name().find_map(|part| part.as_str().ok()).map(str::to_owned),
            organization: name.iter_organization().find_map(|part| part.as_str().ok()).map(str::to_owned),
            subject_country: name.iter_country().find_map(|part| part.as_str().ok()).map(str::to_owned),
            not_before: Timestamp::from_unix(parsed.validity().not_before.timestamp()),
            not_after: Timestamp::from_unix(parsed.validity().not_after.timestamp()),
            dns_names: Vec::new(),
            uri_names: Vec::new(),
            authority_key_id: None,
            may_sign: true,
            extended_key_usages: Vec::new(),
            spki: parsed.public_key().raw.to_vec(),
        };
        for extension in parsed.extensions() {
            certificate.read_extension(extension.parsed_extension());
        }
        Ok(certificate)
    }

    /// Reads an `x5c` array, leaf first. It is never empty.
    pub(crate) fn from_x5c(x5c: &Value) -> Result<Vec<Self>> {
        let invalid = || Error::invalid(ErrorCode::InvalidCertificate, "`x5c` is not a list of base64 certificates");
        let entries = x5c.as_array().filter(|entries| !entries.is_empty()).ok_or_else(invalid)?;
        let texts = entries.iter().map(|entry| entry.as_str().ok_or_else(invalid)).collect::<Result<Vec<_>>>()?;
        Self::from_texts(texts.into_iter().flat_map(without_armour).collect())
    }

    /// Reads a chain in PEM, leaf first, as `x5u` serves it (RFC 7515 §4.1.5).
    pub(crate) fn from_pem_chain(text: &str) -> Result<Vec<Self>> {
        Self::from_texts(without_armour(text))
    }

    fn from_texts(texts: Vec<&str>) -> Result<Vec<Self>> {
        Self::check_chain_length(texts.len())?;
        texts.into_iter().map(Self::from_base64).collect()
    }

    pub(crate) fn check_chain_length(length: usize) -> Result<()> {
        if length > MAX_CHAIN_LENGTH {
            return Err(Error::limit(
                ErrorCode::ChainTooLong,
                format!("the chain has more than {MAX_CHAIN_LENGTH} certificates"),
            ));
        }
        Ok(())
    }

    pub(crate) fn to_x5c(chain: &[Self]) -> Value {
        chain.iter().map(|certificate| b64(&certificate.der)).collect()
    }

    pub(crate) fn from_base64(text: &str) -> Result<Self> {
        let text: String = text.split_whitespace().collect();
        Self::from_der(&from_any_b64(&text, "the certificate")?)
    }

    pub(crate) fn to_pem(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&openssl::x509::X509::from_der(&self.der)?.to_pem()?).into_owned())
    }

    pub(crate) fn public_key(&self) -> Result<PublicKey> {
        PublicKey::from_spki(&self.spki)
    }

    /// Whether both certify one key. Anyone can give an ECDSA signature, and so a certificate, another encoding.
    pub(crate) fn has_key_of(&self, other: &Self) -> bool {
        self.public_key().is_ok_and(|key| other.public_key().is_ok_and(|its| its == key))
    }

    /// The SHA-256 of the DER, in hexadecimal.
    pub(crate) fn fingerprint(&self) -> String {
        hex::encode(sha256(&self.der))
    }

    fn read_extension(&mut self, extension: &ParsedExtension<'_>) {
        match extension {
            ParsedExtension::SubjectAlternativeName(names) => {
                for name in &names.general_names {
                    match name {
                        GeneralName::DNSName(name) => self.dns_names.push((*name).to_owned()),
                        GeneralName::URI(name) => self.uri_names.push((*name).to_owned()),
                        _ => {}
                    }
                }
            }
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                self.authority_key_id = authority.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            ParsedExtension::KeyUsage(usage) => self.may_sign = usage.digital_signature() || usage.non_repudiation(),
            ParsedExtension::ExtendedKeyUsage(usage) => {
                self.extended_key_usages = usage.other.iter().map(|oid| oid.to_id_string()).collect();
            }
            _ => {}
        }
    }
}

impl From<Certificate> for String {
    fn from(certificate: Certificate) -> Self {
        b64(certificate.der)
    }
}

impl TryFrom<String> for Certificate {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::from_base64(&text)
    }
}

/// The base64 of each certificate in PEM text, or else the text itself.
fn without_armour(text: &str) -> Vec<&str> {
    let blocks = text.split("-----BEGIN CERTIFICATE-----").skip(1);
    let bodies: Vec<&str> = blocks.filter_map(|block| block.split("-----END").next()).collect();
    if bodies.is_empty() { vec![text] } else { bodies }
}
