//! Keys that the app holds. Each use of one is a task for the app; no private key comes here.

use std::sync::Arc;

use async_trait::async_trait;

use super::runs::Runs;
use crate::crypto::{Algorithm, KeyProvider, KeyPurpose, NewKey, random};
use crate::daemon::model::task::{Task, TaskOutput, TaskType};
use crate::encoding::b64;
use crate::error::{Error, Result};
use crate::oid4vci::{AttestationProvider, KeyAttestationRequest, WalletAttestationRequest};
use crate::wallet::current_flow;

/// The provider's name in the API, and in stored settings and keys.
pub(crate) const PROVIDER: &str = "outside";

/// The key and attestation provider named `outside`.
pub(crate) struct RemoteKeyProvider {
    pub(crate) runs: Arc<Runs>,
}

fn mismatch() -> Error {
    Error::internal("a task got the answer to another kind")
}

#[async_trait]
impl KeyProvider for RemoteKeyProvider {
    fn name(&self) -> &str {
        PROVIDER
    }

    /// P-256 comes first. Another is asked for only when the issuer takes no P-256, and the app can refuse.
    fn algorithms(&self) -> Vec<Algorithm> {
        Algorithm::ALL.to_vec()
    }

    async fn create(&self, algorithm: Algorithm, purpose: KeyPurpose) -> Result<NewKey> {
        let key_id = Some(hex::encode(random::<16>()?));
        let algorithm = Some(algorithm);
        let purpose = Some(purpose);
        let task = Task { key_id, algorithm, purpose, ..Task::new(TaskType::CreateKey)? };
        match self.runs.ask(task).await? {
            TaskOutput::Key(key) => Ok(key),
            _ => Err(mismatch()),
        }
    }

    async fn sign(&self, key_id: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let key_id = Some(key_id.to_owned());
        let algorithm = Some(algorithm);
        let message = Some(b64(message));
        let task = Task { key_id, algorithm, message, ..Task::new(TaskType::Sign)? };
        match self.runs.ask(task).await? {
            TaskOutput::Signature(signature) => Ok(signature),
            _ => Err(mismatch()),
        }
    }

    async fn delete(&self, key_id: &str) -> Result<()> {
        let (wallet, _) = current_flow().ok_or_else(|| Error::internal("a key was deleted for no wallet"))?;
        let task = Task { key_id: Some(key_id.to_owned()), flow: None, ..Task::new(TaskType::DeleteKey)? };
        self.runs.queue_key_deletion(wallet, task);
        Ok(())
    }
}

#[async_trait]
impl AttestationProvider for RemoteKeyProvider {
    async fn wallet_attestation(&self, request: &WalletAttestationRequest) -> Result<Option<String>> {
        self.attest(Task { wallet_attestation: Some(request.clone()), ..Task::new(TaskType::AttestWallet)? }).await
    }

    async fn key_attestation(&self, request: &KeyAttestationRequest) -> Result<Option<String>> {
        self.attest(Task { key_attestation: Some(request.clone()), ..Task::new(TaskType::AttestKey)? }).await
    }
}

impl RemoteKeyProvider {
    async fn attest(&self, task: Task) -> Result<Option<String>> {
        match self.runs.ask(task).await? {
            TaskOutput::Attestation(jwt) => Ok(jwt),
            _ => Err(mismatch()),
        }
    }
}
