//! A throwaway certificate authority, for the sandbox and for tests.

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName, SubjectKeyIdentifier,
};
use openssl::x509::{X509, X509Name};

use crate::clock::{Clock, SystemClock, Timestamp};
use crate::crypto::{Algorithm, Certificate, Signer, random};
use crate::error::Result;

const DAY: i64 = 86_400;

/// A P-256 key with its certificate.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) signer: Signer,
    pub(crate) certificate: Certificate,
}

/// What a new certificate says.
#[derive(Default)]
pub(crate) struct Profile<'a> {
    pub(crate) name: &'a str,
    pub(crate) is_authority: bool,
    /// For an authority: whether its key signs tokens too.
    pub(crate) also_signs: bool,
    pub(crate) dns_names: &'a [&'a str],
    pub(crate) uri_names: &'a [&'a str],
    /// Dotted OIDs.
    pub(crate) extended_key_usages: &'a [&'a str],
    /// By default, from yesterday for ten years.
    pub(crate) validity: Option<(Timestamp, Timestamp)>,
}

impl Identity {
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn root(name: &str) -> Result<Self> {
        build(&Profile { name, is_authority: true, ..Profile::default() }, None)
    }

    /// A root that can also sign tokens itself, such as verifier attestations.
    pub(crate) fn signing_root(name: &str) -> Result<Self> {
        build(&Profile { name, is_authority: true, also_signs: true, ..Profile::default() }, None)
    }

    /// Makes a key and certifies it.
    pub(crate) fn certify(&self, profile: &Profile<'_>) -> Result<Self> {
        build(profile, Some(self))
    }

    #[cfg(test)]
    pub(crate) fn root_with(signer: Signer, name: &str) -> Result<Self> {
        build_for(signer, &Profile { name, is_authority: true, ..Profile::default() }, None)
    }

    #[cfg(test)]
    pub(crate) fn certify_key(&self, signer: Signer, profile: &Profile<'_>) -> Result<Self> {
        build_for(signer, profile, Some(self))
    }

    /// The `x5c` header value: this certificate alone.
    pub(crate) fn x5c(&self) -> serde_json::Value {
        Certificate::to_x5c(std::slice::from_ref(&self.certificate))
    }

    #[cfg(test)]
    pub(crate) fn anchors(&self) -> std::sync::Arc<[crate::crypto::Anchor]> {
        let roles = vec![crate::crypto::Role::Issuer, crate::crypto::Role::Verifier];
        [crate::crypto::Anchor { certificate: self.certificate.clone(), roles, types: Vec::new() }].into()
    }

    /// Unencrypted PKCS#8.
    #[cfg(test)]
    pub(crate) fn private_key_pem(&self) -> Vec<u8> {
        self.signer.to_openssl().unwrap().private_key_to_pem_pkcs8().unwrap()
    }
}

fn build(profile: &Profile<'_>, parent: Option<&Identity>) -> Result<Identity> {
    build_for(Signer::generate(Algorithm::ES256)?, profile, parent)
}

fn build_for(signer: Signer, profile: &Profile<'_>, parent: Option<&Identity>) -> Result<Identity> {
    let parent_certificate = parent.map(|parent| X509::from_der(&parent.certificate.der)).transpose()?;
    let mut name = X509Name::builder()?;
    name.append_entry_by_text("C", "UT")?;
    name.append_entry_by_text("CN", profile.name)?;
    let name = name.build();
    let now = SystemClock.now();
    let (start, end) = profile.validity.unwrap_or((now.plus(-DAY), now.plus(3650 * DAY)));

    let mut builder = X509::builder()?;
    builder.set_version(2)?;
    builder.set_serial_number(&*BigNum::from_slice(&random::<16>()?)?.to_asn1_integer()?)?;
    builder.set_subject_name(&name)?;
    builder.set_issuer_name(parent_certificate.as_ref().map_or(&*name, |parent| parent.subject_name()))?;
    builder.set_not_before(&*Asn1Time::from_unix(start.unix() as _)?)?;
    builder.set_not_after(&*Asn1Time::from_unix(end.unix() as _)?)?;
    builder.set_pubkey(&*signer.public().to_openssl()?)?;

    let context = builder.x509v3_context(parent_certificate.as_deref(), None);
    let mut extensions = vec![SubjectKeyIdentifier::new().build(&context)?];
    if parent.is_some() {
        extensions.push(AuthorityKeyIdentifier::new().keyid(true).build(&context)?);
    }
    if profile.is_authority {
        extensions.push(BasicConstraints::new().critical().ca().build()?);
        let mut usage = KeyUsage::new();
        if profile.also_signs {
            usage.digital_signature();
        }
        extensions.push(usage.critical().key_cert_sign().crl_sign().build()?);
    } else {
        extensions.push(KeyUsage::new().critical().digital_signature().build()?);
    }
    if !(profile.dns_names.is_empty() && profile.uri_names.is_empty()) {
        let mut names = SubjectAlternativeName::new();
        for name in profile.dns_names {
            names.dns(name);
        }
        for name in profile.uri_names {
            names.uri(name);
        }
        extensions.push(names.build(&context)?);
    }
    if !profile.extended_key_usages.is_empty() {
        let mut usages = ExtendedKeyUsage::new();
        for oid in profile.extended_key_usages {
            usages.other(oid);
        }
        extensions.push(usages.critical().build()?);
    }
    for extension in extensions {
        builder.append_extension(extension)?;
    }
    builder.sign(&*parent.map_or(&signer, |parent| &parent.signer).to_openssl()?, MessageDigest::sha256())?;
    Ok(Identity { signer, certificate: Certificate::from_der(&builder.build().to_der()?)? })
}
