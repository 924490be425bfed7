//! The throwaway wallet's keys, kept where the probe can recognise them and sign with them.

use std::sync::Mutex;

use async_trait::async_trait;

use crate::crypto::{Algorithm, KeyProvider, KeyPurpose, NewKey, Signer};
use crate::error::{Error, Result};
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Keyring(Mutex<Vec<(KeyPurpose, Signer)>>);

impl Keyring {
    /// The keys that were made for credentials to be bound to.
    pub(super) fn credential_keys(&self) -> Vec<Signer> {
        lock(&self.0)
            .iter()
            .filter(|(purpose, _)| *purpose == KeyPurpose::Credential)
            .map(|(_, key)| key.clone())
            .collect()
    }
}

#[async_trait]
impl KeyProvider for Keyring {
    fn name(&self) -> &str {
        "probe"
    }

    fn algorithms(&self) -> Vec<Algorithm> {
        Algorithm::ALL.to_vec()
    }

    async fn create(&self, algorithm: Algorithm, purpose: KeyPurpose) -> Result<NewKey> {
        let signer = Signer::generate(algorithm)?;
        let mut keys = lock(&self.0);
        let key = NewKey::from_jwk(keys.len().to_string(), &signer.public().to_jwk());
        keys.push((purpose, signer));
        key
    }

    async fn sign(&self, key_id: &str, _: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let key = key_id.parse::<usize>().ok().and_then(|position| lock(&self.0).get(position).cloned());
        let (_, signer) = key.ok_or_else(|| Error::internal("the probe has no such key"))?;
        signer.sign(message).await
    }
}
