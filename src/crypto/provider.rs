//! Where keys live. Signing is asynchronous and needs no private bytes, so a phone's hardware or
//! an HSM can stand behind it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use openssl::pkey::{PKey, Private};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use zeroize::Zeroizing;

use super::{Algorithm, Curve, PublicKey, ecdsa, software};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, quoted};

/// A home for private keys outside the wallet's store.
#[async_trait]
pub trait KeyProvider: Send + Sync {
    /// A stable name. It is stored with each key, to find the provider again.
    fn name(&self) -> &str;

    /// The algorithms that it can make keys for, the preferred one first.
    fn algorithms(&self) -> Vec<Algorithm> {
        vec![Algorithm::ES256]
    }

    /// Makes a key that has never been used.
    async fn create(&self, algorithm: Algorithm, purpose: KeyPurpose) -> Result<NewKey>;

    /// Signs `message`, which is not hashed yet. An ECDSA signature may be DER or `r || s`.
    async fn sign(&self, key_id: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>>;

    /// Destroys a key that nothing refers to any more.
    async fn delete(&self, _key_id: &str) -> Result<()> {
        Ok(())
    }
}

/// What a new key is for, so that a provider can decide whether its use needs the user's presence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum KeyPurpose {
    /// A credential is bound to it.
    Credential,
    /// Access and refresh tokens are bound to it.
    Dpop,
    /// It authenticates the wallet to an authorization server.
    Client,
    /// It signs a self-issued ID token.
    Identity,
}

/// The public half of a key that a [`KeyProvider`] has made.
#[derive(Debug, Clone)]
pub struct NewKey {
    id: String,
    public: PublicKey,
}

impl NewKey {
    /// From the provider's own name for the key, and its public JWK.
    pub fn from_jwk(id: impl Into<String>, jwk: &Value) -> Result<Self> {
        if jwk.get("d").is_some() {
            return Err(Error::invalid(
                ErrorCode::PrivateKeyGiven,
                "the JWK holds a private key; give only the public half",
            ));
        }
        Ok(Self { id: id.into(), public: PublicKey::from_jwk(jwk)? })
    }

    /// From the provider's own name for the key, and what platform key stores export: a DER
    /// `SubjectPublicKeyInfo`, or an uncompressed point on a NIST curve.
    pub fn from_bytes(id: impl Into<String>, bytes: &[u8]) -> Result<Self> {
        let curve = Curve::ALL.into_iter().find(|curve| bytes.len() == 1 + 2 * curve.width());
        let public = match (bytes.first(), curve) {
            (Some(4), Some(curve)) => PublicKey::from_sec1(curve, bytes)?,
            _ => PublicKey::from_spki(bytes)?,
        };
        Ok(Self { id: id.into(), public })
    }
}

/// A key as it is stored, always inside a sealed record.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeyHandle {
    pub(crate) provider: String,
    pub(crate) algorithm: Algorithm,
    pub(crate) public: PublicKey,
    /// The private key of a software key; otherwise the provider's name for it.
    pub(super) reference: Zeroizing<String>,
}

impl KeyHandle {
    pub(crate) fn is_software(&self) -> bool {
        self.provider == software::PROVIDER
    }

    /// The provider's name for a key that lives outside the store.
    pub(crate) fn external_id(&self) -> Option<&str> {
        (!self.is_software()).then_some(&self.reference)
    }
}

impl fmt::Debug for KeyHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyHandle({}, {})", self.provider, self.algorithm)
    }
}

/// The providers that a wallet can reach. By default, software keys only.
#[derive(Clone, Default)]
pub(crate) struct Keys {
    providers: Vec<Arc<dyn KeyProvider>>,
    /// The provider of new keys, when it is not the software one.
    chosen: Option<String>,
}

impl Keys {
    pub(crate) fn new(providers: Vec<Arc<dyn KeyProvider>>, chosen: Option<String>) -> Self {
        Self { providers, chosen: chosen.filter(|name| name != software::PROVIDER) }
    }

    /// The name of the provider of new keys, unless they are software keys.
    pub(crate) fn chosen(&self) -> Option<&str> {
        self.chosen.as_deref()
    }

    /// What new keys can be, the preferred algorithm first.
    pub(crate) fn algorithms(&self) -> Result<Vec<Algorithm>> {
        match &self.chosen {
            Some(name) => Ok(self.provider(name)?.algorithms()),
            None => Ok(Algorithm::ALL.to_vec()),
        }
    }

    pub(crate) async fn create(&self, algorithm: Algorithm, purpose: KeyPurpose) -> Result<KeyHandle> {
        let Some(name) = &self.chosen else { return software::generate(algorithm) };
        let NewKey { id, public } = self.provider(name)?.create(algorithm, purpose).await.map_err(provider_failure)?;
        if !public.supports(algorithm) {
            let message = format!("the key provider was asked for an {algorithm} key and gave another kind");
            return Err(provider_failure(Error::invalid(ErrorCode::InvalidKey, message)));
        }
        Ok(KeyHandle { provider: name.clone(), algorithm, public, reference: Zeroizing::new(id) })
    }

    pub(crate) fn signer(&self, key: &KeyHandle) -> Result<Signer> {
        let provider = if key.is_software() { None } else { Some(self.provider(&key.provider)?.clone()) };
        Ok(Signer { key: key.clone(), provider })
    }

    /// Tells an external provider to destroy a key. A software key ends with its record.
    pub(crate) async fn delete(&self, key: &KeyHandle) -> Result<()> {
        match key.external_id() {
            Some(id) => self.provider(&key.provider)?.delete(id).await,
            None => Ok(()),
        }
    }

    fn provider(&self, name: &str) -> Result<&Arc<dyn KeyProvider>> {
        self.providers.iter().find(|provider| provider.name() == name).ok_or_else(|| {
            let message = format!("the key provider {} is not set up in this process", quoted(name));
            Error::of(ErrorKind::Unsupported, ErrorCode::KeyProviderMissing, message).by(Party::User).retryable()
        })
    }
}

/// One key, ready to sign.
#[derive(Clone)]
pub(crate) struct Signer {
    key: KeyHandle,
    provider: Option<Arc<dyn KeyProvider>>,
}

impl Signer {
    /// A new software key.
    pub(crate) fn generate(algorithm: Algorithm) -> Result<Self> {
        Ok(Self { key: software::generate(algorithm)?, provider: None })
    }

    /// A configured software key, from unencrypted PEM or DER.
    pub(crate) fn from_private_key(bytes: &[u8]) -> Result<Self> {
        // The callback keeps OpenSSL from asking for a password on the terminal.
        let key = PKey::private_key_from_pem_callback(bytes, |_| Ok(0))
            .or_else(|_| PKey::private_key_from_der(bytes))
            .map_err(|_| Error::invalid(ErrorCode::InvalidKey, "not an unencrypted private key in PEM or DER"))?;
        Ok(Self { key: software::from_openssl(&key)?, provider: None })
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.key.algorithm
    }

    pub(crate) fn public(&self) -> &PublicKey {
        &self.key.public
    }

    pub(crate) fn handle(&self) -> &KeyHandle {
        &self.key
    }

    /// Gives the JOSE and COSE form. A provider's signature is verified before it goes anywhere.
    pub(crate) async fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let Some(provider) = &self.provider else { return software::sign(&self.key, message) };
        let given = provider.sign(&self.key.reference, self.algorithm(), message).await.map_err(provider_failure)?;
        let candidates = match Curve::of(self.algorithm()) {
            Some(curve) => ecdsa::raw_candidates(curve, &given),
            None => vec![given],
        };
        candidates.into_iter().find(|raw| self.public().verify(self.algorithm(), message, raw).is_ok()).ok_or_else(
            || {
                provider_failure(Error::verification(
                    ErrorCode::BadOutsideSignature,
                    "the key provider's signature does not match its key",
                ))
            },
        )
    }

    pub(crate) fn to_openssl(&self) -> Result<PKey<Private>> {
        software::to_openssl(&self.key)
    }
}

/// A provider's failure is on the wallet's side, and leaves the flow where it was.
fn provider_failure(error: Error) -> Error {
    error.by(Party::Wallet).retryable()
}

#[cfg(test)]
mod tests {
    use openssl::hash::MessageDigest;

    use super::*;

    /// Signs in DER, as phones do.
    struct Enclave {
        announced: PKey<Private>,
        signing: PKey<Private>,
    }

    #[async_trait]
    impl KeyProvider for Enclave {
        fn name(&self) -> &str {
            "enclave"
        }

        async fn create(&self, _: Algorithm, _: KeyPurpose) -> Result<NewKey> {
            NewKey::from_bytes("alias", &self.announced.public_key_to_der()?)
        }

        async fn sign(&self, _: &str, _: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
            Ok(openssl::sign::Signer::new(MessageDigest::sha256(), &self.signing)?.sign_oneshot_to_vec(message)?)
        }
    }

    fn p256() -> PKey<Private> {
        Signer::generate(Algorithm::ES256).unwrap().to_openssl().unwrap()
    }

    fn enclave(announced: PKey<Private>, signing: PKey<Private>) -> Keys {
        Keys::new(vec![Arc::new(Enclave { announced, signing })], Some("enclave".into()))
    }

    #[tokio::test]
    async fn every_algorithm_signs_and_refuses_another_message() {
        for algorithm in Algorithm::ALL {
            let stored = serde_json::to_string(Signer::generate(algorithm).unwrap().handle()).unwrap();
            let signer = Keys::default().signer(&serde_json::from_str(&stored).unwrap()).unwrap();
            let signature = signer.sign(b"one").await.unwrap();
            signer.public().verify(algorithm, b"one", &signature).unwrap();
            assert_eq!(signer.public().verify(algorithm, b"two", &signature).unwrap_err().code(), "bad_signature");
            assert!(signer.public().verify(algorithm, b"one", &vec![0; signature.len()]).is_err());
        }
    }

    #[tokio::test]
    async fn a_der_signature_becomes_raw() {
        let key = p256();
        let keys = enclave(key.clone(), key);
        let handle = keys.create(Algorithm::ES256, KeyPurpose::Credential).await.unwrap();
        assert_eq!(keys.signer(&handle).unwrap().sign(b"m").await.unwrap().len(), 64);
        assert_eq!(Keys::default().signer(&handle).err().unwrap().code(), "key_provider_missing");
    }

    #[tokio::test]
    async fn a_provider_that_answers_with_the_wrong_key_is_refused() {
        let keys = enclave(p256(), p256());
        assert_eq!(keys.create(Algorithm::ES384, KeyPurpose::Dpop).await.unwrap_err().code(), "invalid_key");
        let handle = keys.create(Algorithm::ES256, KeyPurpose::Dpop).await.unwrap();
        assert_eq!(keys.signer(&handle).unwrap().sign(b"m").await.unwrap_err().code(), "bad_outside_signature");
    }

    #[test]
    fn a_private_jwk_is_not_taken() {
        let mut jwk = Signer::generate(Algorithm::ES256).unwrap().public().to_jwk();
        jwk["d"] = "AAAA".into();
        assert_eq!(NewKey::from_jwk("k", &jwk).unwrap_err().code(), "private_key_given");
    }
}
