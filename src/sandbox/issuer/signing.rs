//! Signing credentials and their status lists.

use std::sync::Arc;

use serde_json::json;

use super::spec::configuration_id;
use super::state::PendingIssuance;
use super::{OfferSpec, credential_faults};
use crate::clock::{Clock, SystemClock};
use crate::context::Context;
use crate::crypto::{Algorithm, Certificate, Signer, jws};
use crate::error::Result;
use crate::format::Format;
use crate::format::status::Status;
use crate::net::{Net, NetworkOptions};
use crate::test_issuer::authority::{Identity, Profile};
use crate::test_issuer::status_list::{ListKind, Publisher};
use crate::test_issuer::{self, Blueprint};

/// The extended key usage of an mDL document signer (ISO/IEC 18013-5 annex B).
const MDL_SIGNER: &str = "1.0.18013.5.1.2";

pub(super) struct Signers {
    cx: Context,
    base: String,
    identity: Identity,
    document_signer: Identity,
    /// For a fault.
    expired_signer: Identity,
    root: Certificate,
    ed25519: Signer,
}

impl Signers {
    pub(super) fn new(base: &str, root: &Identity) -> Result<Self> {
        let profile = Profile { name: "Holdfast Sandbox Issuer", uri_names: &[base], ..Profile::default() };
        let past = Some((SystemClock.now().plus(-7200), SystemClock.now().plus(-3600)));
        let offline = Net::new(NetworkOptions { offline: true, ..NetworkOptions::default() });
        Ok(Self {
            cx: Context::new(offline, Arc::new(SystemClock)),
            base: base.to_owned(),
            identity: root.certify(&profile)?,
            document_signer: root.certify(&Profile { extended_key_usages: &[MDL_SIGNER], ..profile })?,
            expired_signer: root.certify(&Profile { validity: past, ..profile })?,
            root: root.certificate.clone(),
            ed25519: Signer::generate(Algorithm::EdDSA)?,
        })
    }

    /// One credential for each binding, with status entries from `first` on.
    pub(super) async fn issue(
        &self,
        spec: &OfferSpec,
        issuance: &PendingIssuance,
        first: usize,
    ) -> Result<Vec<String>> {
        let list = self.publisher(spec, &issuance.offer, issuance.format)?;
        let now = self.cx.now();
        let mut credentials = Vec::new();
        for (index, binding) in (first..).zip(&issuance.bindings) {
            let binding = issuance.bindings.first().filter(|_| spec.has_fault("credential.batch")).unwrap_or(binding);
            let mut blueprint = Blueprint {
                format: issuance.format,
                credential_type: spec.type_of(issuance.format).to_owned(),
                issuer: list.issuer.clone(),
                signer: list.signer.clone(),
                chain: list.chain.clone(),
                claims: spec.subject(),
                binding: Some(binding.clone()),
                valid_from: now.plus(spec.lifetime.min(1).saturating_sub(1)),
                valid_until: now.plus(spec.lifetime),
                status: spec.status.then(|| list.reference(index)),
                suite: spec.suite.clone(),
            };
            credential_faults::inject_before_signing(spec, &mut blueprint, &self.root)?;
            let raw = test_issuer::issue(&self.cx, &blueprint).await?;
            credentials.push(credential_faults::inject_after_signing(spec, &blueprint, raw).await?);
        }
        Ok(credentials)
    }

    /// The list of one offer and format, with its first entries revoked.
    pub(super) async fn status_list(
        &self,
        spec: &OfferSpec,
        offer: &str,
        format: Format,
        revoked: usize,
    ) -> Result<(&'static str, String)> {
        let marked: Vec<_> = (0..revoked).map(|index| (index, Status::Revoked)).collect();
        let mut list = self.publisher(spec, offer, format)?;
        if spec.has_fault("haip.status_x5c") {
            list.chain.push(self.root.clone());
        }
        list.publish(&self.cx, &marked).await
    }

    /// The drafts' `signed_metadata`.
    pub(super) async fn sign_metadata(&self, issuer: &str, metadata: &serde_json::Value) -> Result<String> {
        let mut claims = json!({"iss": issuer, "sub": issuer, "iat": self.cx.now().unix()});
        if let Some(claims) = claims.as_object_mut()
            && let Some(members) = metadata.as_object()
        {
            claims.extend(members.clone());
        }
        jws::sign(&self.identity.signer, json!({"x5c": self.identity.x5c()}), &claims).await
    }

    /// A list is signed as its credentials are. A Data Integrity proof has no place for a chain, so it uses a DID.
    fn publisher(&self, spec: &OfferSpec, offer: &str, format: Format) -> Result<Publisher> {
        let identity = match format {
            Format::MsoMdoc if spec.has_fault("credential.mdoc_certificate") => &self.expired_signer,
            Format::MsoMdoc => &self.document_signer,
            _ => &self.identity,
        };
        let (issuer, signer, chain) = match format {
            Format::LdpVc => {
                let is_edwards = spec.suite.as_ref().is_some_and(|suite| suite.to_ascii_lowercase().starts_with("ed"));
                let signer = if is_edwards { &self.ed25519 } else { &identity.signer };
                (signer.public().did_key()?.0, signer.clone(), Vec::new())
            }
            _ => (self.base.clone(), identity.signer.clone(), vec![identity.certificate.clone()]),
        };
        let kind = if format.is_w3c() { ListKind::Bitstring } else { ListKind::Token };
        let url = format!("{}/status/{offer}/{}", self.base, configuration_id(format));
        Ok(Publisher { kind, url, issuer, signer, chain })
    }
}
