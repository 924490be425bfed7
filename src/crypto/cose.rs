//! `COSE_Sign1` (RFC 9052) and its `x5chain` (RFC 9360).

use coset::{ProtectedHeader, SignatureContext, sig_structure_data};

use super::cbor::{self, Cbor};
use super::{Algorithm, Certificate, PublicKey, Signer};
use crate::error::{Error, ErrorCode, Result};

const ALG: i64 = 1;
const CRIT: i64 = 2;
const X5CHAIN: i64 = 33;
pub(crate) const SIGN1_TAG: u64 = 18;
const CWT_TAG: u64 = 61;

/// Decoded and not verified. It has no `Debug`, as it holds claim values.
pub(crate) struct Sign1 {
    /// As received, since these bytes are signed.
    protected_bytes: Vec<u8>,
    protected: Cbor,
    unprotected: Cbor,
    /// None when it is detached.
    pub(crate) payload: Option<Vec<u8>>,
    signature: Vec<u8>,
}

impl Sign1 {
    /// Reads one that is untagged, tagged, or tagged as a CWT too. `what` names it in errors.
    pub(crate) fn decode(bytes: &[u8], what: &str) -> Result<Self> {
        let invalid = || Error::invalid(ErrorCode::InvalidCose, format!("{what} is not a COSE_Sign1"));
        let untag = |value, expected| match value {
            Cbor::Tag(tag, inner) if tag == expected => *inner,
            other => other,
        };
        let parts = untag(untag(cbor::decode(bytes, what)?, CWT_TAG), SIGN1_TAG).into_array().unwrap_or_default();
        let Ok([Cbor::Bytes(protected_bytes), unprotected @ Cbor::Map(_), payload, Cbor::Bytes(signature)]) =
            <[Cbor; 4]>::try_from(parts)
        else {
            return Err(invalid());
        };
        let protected = match protected_bytes.as_slice() {
            [] => Cbor::Map(Vec::new()),
            bytes => Some(cbor::decode(bytes, what)?).filter(Cbor::is_map).ok_or_else(invalid)?,
        };
        let payload = if payload.is_null() { None } else { Some(payload.into_bytes().map_err(|_| invalid())?) };
        Ok(Self { protected_bytes, protected, unprotected, payload, signature })
    }

    /// A header parameter that the signature covers.
    pub(crate) fn protected(&self, label: i64) -> Option<&Cbor> {
        cbor::get(&self.protected, label)
    }

    /// A header parameter from either bucket, the protected one first.
    pub(crate) fn header(&self, label: i64) -> Option<&Cbor> {
        self.protected(label).or_else(|| cbor::get(&self.unprotected, label))
    }

    /// The header parameters of both buckets, by label.
    pub(crate) fn headers(&self) -> impl Iterator<Item = &(Cbor, Cbor)> {
        [&self.protected, &self.unprotected].into_iter().filter_map(Cbor::as_map).flatten()
    }

    pub(crate) fn algorithm(&self) -> Result<Algorithm> {
        let number = self.protected(ALG).and_then(Cbor::as_integer).and_then(|number| i64::try_from(number).ok());
        let number =
            number.ok_or_else(|| Error::invalid(ErrorCode::InvalidCose, "the protected COSE header has no `alg`"))?;
        Algorithm::from_cose(number).ok_or_else(|| {
            Error::unsupported(ErrorCode::UnsupportedAlgorithm, format!("the COSE algorithm {number} is not supported"))
        })
    }

    /// Leaf first; empty when there is none.
    pub(crate) fn x5chain(&self) -> Result<Vec<Certificate>> {
        let entries = match self.header(X5CHAIN) {
            Some(Cbor::Array(entries)) => entries.as_slice(),
            single => single.map(std::slice::from_ref).unwrap_or_default(),
        };
        Certificate::check_chain_length(entries.len())?;
        let invalid = || Error::invalid(ErrorCode::InvalidCertificate, "`x5chain` does not hold byte strings");
        entries.iter().map(|entry| Certificate::from_der(entry.as_bytes().ok_or_else(invalid)?)).collect()
    }

    /// The `Sig_structure` of `payload`, and the signature.
    pub(crate) fn signed_over(&self, payload: &[u8]) -> (Vec<u8>, Vec<u8>) {
        (to_be_signed(&self.protected_bytes, payload), self.signature.clone())
    }

    /// Verifies the signature over the payload that it carries.
    pub(crate) fn verify(&self, key: &PublicKey) -> Result<()> {
        let missing = || Error::invalid(ErrorCode::InvalidCose, "the COSE_Sign1 has no payload");
        self.verify_over(key, self.payload.as_deref().ok_or_else(missing)?)
    }

    /// Verifies the signature over `payload`, whatever it carries itself.
    pub(crate) fn verify_over(&self, key: &PublicKey, payload: &[u8]) -> Result<()> {
        let understood = |label: &Cbor| [ALG, X5CHAIN].map(Cbor::from).contains(label);
        // RFC 9052 §3.1: a recipient must understand every parameter that `crit` lists.
        let is_all_understood = |crit: &Cbor| crit.as_array().is_some_and(|labels| labels.iter().all(understood));
        if !self.header(CRIT).is_none_or(is_all_understood) {
            let message = "the COSE_Sign1 has a `crit` header that is not understood";
            return Err(Error::verification(ErrorCode::UnknownCriticalHeader, message).with_spec("RFC 9052 §3.1"));
        }
        key.verify(self.algorithm()?, &to_be_signed(&self.protected_bytes, payload), &self.signature)
    }
}

/// Whether bytes begin as a `COSE_Sign1` does: its tag or none, an array of four, and a protected header.
pub(crate) fn starts_sign1(bytes: &[u8]) -> bool {
    matches!(bytes, [0xd2, 0x84, 0x41..=0x59, ..] | [0x84, 0x41..=0x59, ..])
}

/// Header parameters for [`sign`], which adds `alg`.
#[derive(Default)]
pub(crate) struct Headers {
    pub(crate) protected: Vec<(Cbor, Cbor)>,
    pub(crate) unprotected: Vec<(Cbor, Cbor)>,
    /// Leaves the payload out of the result.
    pub(crate) detached: bool,
}

/// Makes an untagged `COSE_Sign1`.
pub(crate) async fn sign(signer: &Signer, mut headers: Headers, payload: Vec<u8>) -> Result<Cbor> {
    headers.protected.insert(0, (ALG.into(), signer.algorithm().cose().into()));
    let protected = cbor::encode(&Cbor::Map(headers.protected))?;
    let signature = signer.sign(&to_be_signed(&protected, &payload)).await?;
    let payload = if headers.detached { Cbor::Null } else { Cbor::Bytes(payload) };
    Ok(Cbor::Array(vec![Cbor::Bytes(protected), Cbor::Map(headers.unprotected), payload, Cbor::Bytes(signature)]))
}

/// The `x5chain` header parameter: one certificate bare, several in an array.
#[cfg(any(test, feature = "sandbox"))]
pub(crate) fn x5chain(chain: &[Certificate]) -> (Cbor, Cbor) {
    let bytes = |certificate: &Certificate| Cbor::Bytes(certificate.der.clone());
    match chain {
        [only] => (X5CHAIN.into(), bytes(only)),
        _ => (X5CHAIN.into(), Cbor::Array(chain.iter().map(bytes).collect())),
    }
}

fn to_be_signed(protected: &[u8], payload: &[u8]) -> Vec<u8> {
    let protected = ProtectedHeader { original_data: Some(protected.to_vec()), ..ProtectedHeader::default() };
    sig_structure_data(SignatureContext::CoseSign1, protected, None, &[], payload)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_issuer::authority::Identity;

    async fn signed(signer: &Signer, headers: Headers) -> Sign1 {
        let tagged = Cbor::Tag(SIGN1_TAG, Box::new(sign(signer, headers, b"one".to_vec()).await.unwrap()));
        Sign1::decode(&cbor::encode(&tagged).unwrap(), "it").unwrap()
    }

    #[tokio::test]
    async fn only_the_signed_payload_and_key_verify() {
        let Identity { signer, certificate } = Identity::root("Root").unwrap();
        for chain in [vec![certificate.clone()], vec![certificate; 2]] {
            let message = signed(&signer, Headers { unprotected: vec![x5chain(&chain)], ..Headers::default() }).await;
            assert_eq!(message.x5chain().unwrap(), chain);
            message.verify(signer.public()).unwrap();
            assert_eq!(message.verify_over(signer.public(), b"two").unwrap_err().code(), "bad_signature");
            let other = Signer::generate(Algorithm::ES256).unwrap();
            assert_eq!(message.verify(other.public()).unwrap_err().code(), "bad_signature");
        }
        let detached = signed(&signer, Headers { detached: true, ..Headers::default() }).await;
        detached.verify_over(signer.public(), b"one").unwrap();
        assert_eq!(detached.verify(signer.public()).unwrap_err().code(), "invalid_cose");
    }

    #[tokio::test]
    async fn headers_that_are_not_understood_or_not_protected_are_refused() {
        let signer = Signer::generate(Algorithm::EdDSA).unwrap();
        let protected = vec![(CRIT.into(), Cbor::Array(vec![99.into()]))];
        let critical = signed(&signer, Headers { protected, ..Headers::default() }).await;
        assert_eq!(critical.verify(signer.public()).unwrap_err().code(), "unknown_critical_header");
        for (digits, code) in [("8440a101274040", "invalid_cose"), ("8443a10105a04040", "unsupported_algorithm")] {
            let message = Sign1::decode(&hex::decode(digits).unwrap(), "it").unwrap();
            assert_eq!(message.verify(signer.public()).unwrap_err().code(), code);
        }
    }
}
