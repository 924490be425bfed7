//! Key proofs (OpenID4VCI 1.0 appendix F, and draft 13 §7.2.1.3 for `cwt`).

use serde_json::{Value, json};

use super::attestation::provider_failed;
use super::metadata::Issuer;
use super::plan::{BindingMethod, ProofKind, ProofPlan};
use super::{AttestedKey, Holder, KeyAttestationRequest, set};
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::cose::{self, Headers};
use crate::crypto::jws::{self, Jwt};
use crate::crypto::{Algorithm, KeyHandle, PublicKey, Signer};
use crate::encoding::{b64url, one_or_many};
use crate::error::{Error, ErrorCode, Result};
use crate::format::{Challenge, ldp_vc};

// The labels in a `cwt` proof.
const CWT_ISS: i32 = 1;
const CWT_AUD: i32 = 3;
const CWT_IAT: i32 = 6;
const CWT_NONCE: i32 = 10;
const COSE_CONTENT_TYPE: i32 = 3;

/// What all proofs of one request share.
pub(super) struct Prover<'a> {
    pub(super) cx: &'a Context,
    pub(super) holder: &'a Holder,
    pub(super) issuer: &'a Issuer,
    pub(super) plan: &'a ProofPlan,
    /// None after an anonymous grant.
    pub(super) client_id: Option<&'a str>,
    pub(super) nonce: Option<&'a str>,
}

impl Prover<'_> {
    /// A proof for each key; or one for all, when an attestation lists them.
    pub(super) async fn prove(&self, keys: &[KeyHandle]) -> Result<Vec<Value>> {
        let attestation = self.attest(keys).await?;
        // OpenID4VCI 1.0 appendix F: with a key attestation, possession is proven for one of its keys at most.
        let proof_count = if attestation.is_some() { 1 } else { keys.len() };
        let mut proofs = Vec::new();
        for key in keys.iter().take(proof_count) {
            let signer = self.holder.keys.signer(key)?;
            proofs.push(match self.plan.kind {
                ProofKind::Attestation => attestation.as_deref().into(),
                ProofKind::Jwt => self.jwt(&signer, attestation.as_deref()).await?.into(),
                ProofKind::Cwt => self.cwt(&signer).await?.into(),
                ProofKind::DiVp | ProofKind::LdpVp => self.presentation(&signer).await?,
            });
        }
        Ok(proofs)
    }

    /// The key attestation (OpenID4VCI 1.0 §D.1), if the plan needs one.
    async fn attest(&self, keys: &[KeyHandle]) -> Result<Option<String>> {
        let Some(requirements) = &self.plan.attestation else { return Ok(None) };
        let request = KeyAttestationRequest {
            keys: keys.iter().map(AttestedKey::of).collect(),
            nonce: self.nonce.map(str::to_owned),
            credential_issuer: self.issuer.identifier.clone(),
            requirements: requirements.clone(),
            algorithms: self.plan.accepted.clone(),
            version: self.issuer.version,
        };
        let attested = async {
            let given = match &self.holder.attestations {
                Some(provider) => provider.key_attestation(&request).await?,
                None => None,
            };
            let given = given.ok_or_else(|| {
                Error::unsupported(
                    ErrorCode::KeyAttestationRequired,
                    "the issuer needs a key attestation, and none was given",
                )
            })?;
            // The issuer would bind credentials to whichever keys it lists.
            let jwt = Jwt::decode(&given, "the key attestation")?;
            let listed = one_or_many(jwt.claims.get("attested_keys")).iter().map(PublicKey::from_jwk);
            let listed = listed.collect::<Result<Vec<_>>>()?;
            if listed.len() != keys.len() || !keys.iter().all(|key| listed.contains(&key.public)) {
                return Err(Error::invalid(
                    ErrorCode::InvalidAttestation,
                    "the key attestation is not for the keys asked for",
                ));
            }
            Ok(Some(given))
        };
        attested.await.map_err(provider_failed)
    }

    fn did_url(&self, key: &PublicKey) -> Result<Option<String>> {
        Ok(match self.plan.method {
            BindingMethod::Key => None,
            BindingMethod::DidKey => Some(key.did_key()?.1),
            BindingMethod::DidJwk => Some(key.did_jwk().1),
        })
    }

    /// The `jwt` proof type (OpenID4VCI 1.0 §F.1).
    async fn jwt(&self, signer: &Signer, attestation: Option<&str>) -> Result<String> {
        let mut header =
            json!({"typ": "openid4vci-proof+jwt", "alg": algorithm_name_in(signer.algorithm(), &self.plan.accepted)});
        // `kid` and `jwk` exclude each other.
        match self.did_url(signer.public())? {
            Some(url) => set(&mut header, "kid", Some(url)),
            None => set(&mut header, "jwk", Some(signer.public().to_jwk())),
        }
        set(&mut header, "key_attestation", attestation);
        let mut claims = json!({"aud": self.issuer.identifier, "iat": self.cx.now().unix()});
        // `iss` is the client ID, and is left out after anonymous access.
        set(&mut claims, "iss", self.client_id);
        set(&mut claims, "nonce", self.nonce);
        jws::sign(signer, header, &claims).await
    }

    /// The `cwt` proof type (draft 13 §7.2.1.3).
    async fn cwt(&self, signer: &Signer) -> Result<String> {
        let claims = [
            (CWT_ISS, self.client_id.map(Cbor::from)),
            (CWT_AUD, Some(self.issuer.identifier.as_str().into())),
            (CWT_IAT, Some(self.cx.now().unix().into())),
            (CWT_NONCE, self.nonce.map(|nonce| nonce.as_bytes().into())),
        ];
        let claims = Cbor::Map(claims.into_iter().filter_map(|(label, value)| Some((label.into(), value?))).collect());
        let key = Cbor::Bytes(cbor::encode(&signer.public().to_cose()?)?);
        let protected = vec![(COSE_CONTENT_TYPE.into(), "openid4vci-proof+cwt".into()), ("COSE_Key".into(), key)];
        let message = cose::sign(signer, Headers { protected, ..Headers::default() }, cbor::encode(&claims)?).await?;
        Ok(b64url(cbor::encode(&message)?))
    }

    /// The `di_vp` proof type (OpenID4VCI 1.0 §F.2), which the drafts call `ldp_vp`: `domain` is the issuer, and
    /// `challenge` its nonce.
    async fn presentation(&self, signer: &Signer) -> Result<Value> {
        let challenge = Challenge {
            audience: self.issuer.identifier.clone(),
            nonce: self.nonce.unwrap_or_default().to_owned(),
            proof_suites: self.plan.accepted.clone(),
            ..Challenge::default()
        };
        let url = self.did_url(signer.public())?.unwrap_or_default();
        Box::pin(ldp_vc::key_proof(self.cx, signer, &url, &challenge)).await
    }
}

/// The algorithm's name as the peer lists it: Ed25519 has two.
pub(super) fn algorithm_name_in(algorithm: Algorithm, listed: &[String]) -> &str {
    if listed.iter().any(|name| name == algorithm.name()) {
        return algorithm.name();
    }
    let alias = listed.iter().find(|name| Algorithm::from_name(name) == Some(algorithm));
    alias.map_or(algorithm.name(), String::as_str)
}
