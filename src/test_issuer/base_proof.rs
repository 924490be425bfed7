//! The base proofs of ecdsa-sd-2023 and bbs-2023.

use ciborium::Value as Cbor;
use zkryptium::keys::pair::KeyPair;
use zkryptium::schemes::algorithms::BbsBls12381Sha256 as Scheme;
use zkryptium::schemes::generics::Signature;

use crate::crypto::{Algorithm, PublicKey, Signer, random, sha512};
use crate::encoding::Object;
use crate::error::{Error, Result};
use crate::format::ldp_vc::json_ld::{Contexts, expand};
use crate::format::ldp_vc::non_selective::wrong_key;
use crate::format::ldp_vc::proof::Proof;
use crate::format::ldp_vc::selective::value::{self, Components, Stage};
use crate::format::ldp_vc::selective::{BaseProofData, SignedData, bbs, ecdsa_sd};
use crate::format::ldp_vc::suite::Suite;

/// Completes an unsigned proof as a base proof.
pub(super) async fn sign(
    contexts: &Contexts,
    document: &Object,
    mut proof: Proof,
    mandatory: &[String],
    signer: &Signer,
) -> Result<Proof> {
    let hmac_key = random::<32>()?;
    let signed =
        BaseProofData::new(contexts, document, &proof, &expand(contexts, document)?, &hmac_key, mandatory)?.signed;
    let hmac_key = Cbor::from(&hmac_key[..]);
    let pointers = Cbor::Array(mandatory.iter().map(|text| text.as_str().into()).collect());
    let components = match proof.suite {
        Suite::Bbs2023 => IssuerKey::of(signer)?.sign(&signed, hmac_key, pointers)?,
        _ => sign_ecdsa_sd(signer, &signed, hmac_key, pointers).await?,
    };
    proof.members.insert("proofValue".into(), value::write(proof.suite, Stage::Base, components)?.into());
    Ok(proof)
}

async fn sign_ecdsa_sd(issuer: &Signer, signed: &SignedData, hmac_key: Cbor, pointers: Cbor) -> Result<Components> {
    if issuer.algorithm() != Algorithm::ES256 {
        return Err(wrong_key(Suite::EcdsaSd2023));
    }
    let signer = Signer::generate(Algorithm::ES256)?;
    let mut signatures = Vec::new();
    for line in &signed.optional {
        signatures.push(Cbor::Bytes(signer.sign(line.as_bytes()).await?));
    }
    let proof_key = signer.public().to_multicodec()?;
    let signature = issuer.sign(&ecdsa_sd::message(signed, &proof_key)).await?;
    Ok([Cbor::Bytes(signature), Cbor::Bytes(proof_key), hmac_key, Cbor::Array(signatures), pointers])
}

/// The BLS key of a sandbox issuer.
pub(crate) struct IssuerKey(KeyPair<Scheme>);

impl IssuerKey {
    /// A signer cannot hold a BLS key, so one is derived from the software key that it does hold.
    pub(crate) fn of(signer: &Signer) -> Result<Self> {
        if !signer.handle().is_software() {
            return Err(wrong_key(Suite::Bbs2023));
        }
        let seed = sha512(serde_json::to_vec(signer.handle()).map_err(Error::internal)?);
        KeyPair::<Scheme>::generate(&seed, None, None).map(Self).map_err(Error::internal)
    }

    pub(crate) fn public(&self) -> PublicKey {
        PublicKey::Bls12381G2(self.0.public_key().to_bytes().to_vec())
    }

    fn sign(&self, signed: &SignedData, hmac_key: Cbor, pointers: Cbor) -> Result<Components> {
        let header = bbs::header(signed);
        let public = self.0.public_key();
        let signature =
            Signature::<Scheme>::sign(Some(&bbs::messages(signed)), self.0.private_key(), public, Some(&header));
        let signature = signature.map_err(Error::internal)?.to_bytes();
        Ok([signature[..].into(), Cbor::Bytes(header), public.to_bytes()[..].into(), hmac_key, pointers])
    }
}
