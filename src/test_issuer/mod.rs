//! What the sandbox and the tests need in order to issue a credential in any format.

pub(crate) mod authority;
pub(crate) mod base_proof;
mod data_model;
pub(crate) mod jwt_vc;
pub(crate) mod ldp_vc;
pub(crate) mod mdoc;
mod sd_jwt;
pub(crate) mod status_list;
mod vc_cose;

use serde_json::Value;

use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::{Certificate, Signer};
use crate::error::Result;
use crate::format::{Binding, Format, StatusReference};

#[derive(Clone)]
pub(crate) struct Blueprint {
    pub(crate) format: Format,
    /// The `vct`, the doctype, or the W3C type beside `VerifiableCredential`.
    pub(crate) credential_type: String,
    /// An HTTPS URL that `chain` names, or the did:key of `signer`.
    pub(crate) issuer: String,
    pub(crate) signer: Signer,
    /// Leaf first; empty for a DID.
    pub(crate) chain: Vec<Certificate>,
    /// The subject's claims. In an SD-JWT each, at every depth, is a disclosure. In an mdoc they
    /// are the elements of a namespace named like the doctype.
    pub(crate) claims: Value,
    pub(crate) binding: Option<Binding>,
    pub(crate) valid_from: Timestamp,
    pub(crate) valid_until: Timestamp,
    pub(crate) status: Option<StatusReference>,
    /// For `ldp_vc`: the proof type or cryptosuite, when not the usual one for the signer's key.
    pub(crate) suite: Option<String>,
}

/// Issues a credential, in the form of [`Credential::raw`](crate::format::Credential::raw).
pub(crate) async fn issue(cx: &Context, blueprint: &Blueprint) -> Result<String> {
    match blueprint.format {
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::issue(cx, blueprint).await,
        Format::MsoMdoc => mdoc::issue(cx, blueprint).await,
        Format::JwtVcJson => jwt_vc::issue(cx, blueprint).await,
        Format::VcCose => vc_cose::issue(blueprint).await,
        Format::LdpVc => Box::pin(ldp_vc::issue(cx, blueprint)).await,
    }
}

#[cfg(test)]
impl Blueprint {
    /// A person's credential, bound to `holder`, from a new issuer: a did:key for the W3C formats,
    /// and otherwise a certificate under `root`.
    pub(crate) fn sample(format: Format, root: &crate::test_issuer::authority::Identity, holder: &Signer) -> Self {
        use crate::clock::Clock;
        let profile = crate::test_issuer::authority::Profile {
            name: "Issuer",
            dns_names: &["issuer.example"],
            extended_key_usages: if format == Format::MsoMdoc { &["1.0.18013.5.1.2"] } else { &[] },
            ..Default::default()
        };
        let identity = root.certify(&profile).unwrap();
        let did = |signer: &Signer| format.is_w3c().then(|| signer.public().did_key().unwrap().0);
        let now = crate::clock::SystemClock.now();
        Self {
            format,
            credential_type: if format.is_w3c() { "PersonCredential" } else { "org.example.person" }.to_owned(),
            issuer: did(&identity.signer).unwrap_or("https://issuer.example".to_owned()),
            chain: if format.is_w3c() { Vec::new() } else { vec![identity.certificate] },
            signer: identity.signer,
            claims: serde_json::json!({
                "given_name": "Erika",
                "family_name": "Mustermann",
                "age_over_18": true,
                "address": {"country": "UT", "street": "Heidestraße 17"},
                "nationalities": ["UT", "DE"],
            }),
            binding: Some(Binding { key: Some(holder.public().clone()), id: did(holder) }),
            valid_from: now,
            valid_until: now.plus(86_400),
            status: None,
            suite: None,
        }
    }
}
