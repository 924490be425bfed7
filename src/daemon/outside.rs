//! Keys that the app holds. Each use of one is a task for the app; no private key comes here.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::problem::bad_request;
use super::runs::Runs;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeyProvider, KeyPurpose, NewKey, random};
use crate::encoding::{b64, from_any_b64};
use crate::error::{Error, ErrorCode, Party, Result};
use crate::oid4vci::{AttestationProvider, KeyAttestationRequest, WalletAttestationRequest};
use crate::wallet::current_flow;

pub(super) const PROVIDER: &str = "outside";
/// An app's own name for a key, in bytes.
const MAX_KEY_ID: usize = 1024;

/// The key and attestation provider named `outside`.
pub(super) struct Outside(pub(super) Arc<Runs>);

/// Something that only the holder of the keys can do.
#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Task {
    pub(super) id: String,
    pub(super) r#type: TaskType,
    /// The flow that waits for it. A `delete_key` has none.
    pub(super) flow: Option<String>,
    /// When the flow stops waiting.
    pub(super) expires_at: Option<Timestamp>,
    /// The key to create, sign with or delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) key_id: Option<String>,
    /// For `create_key` and `sign`.
    #[serde(skip_serializing_if = "Option::is_none")]
    algorithm: Option<Algorithm>,
    /// For `create_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    purpose: Option<KeyPurpose>,
    /// For `sign`: the bytes to sign, in base64. They are not hashed yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
    /// For `attest_wallet`.
    #[serde(skip_serializing_if = "Option::is_none")]
    wallet_attestation: Option<WalletAttestationRequest>,
    /// For `attest_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    key_attestation: Option<KeyAttestationRequest>,
}

/// What a task asks for.
#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum TaskType {
    CreateKey,
    Sign,
    AttestWallet,
    AttestKey,
    DeleteKey,
}

/// The app's answer to a task. A `delete_key` takes `{}`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct TaskAnswer {
    /// For `create_key`: a public JWK, or a SubjectPublicKeyInfo or uncompressed point in base64 or PEM.
    public_key: Option<Value>,
    /// For `create_key`: the app's own name for the key, in place of the task's `key_id`.
    key_id: Option<String>,
    /// For `sign`: in base64 or base64url. An ECDSA signature may be DER or `r || s`.
    signature: Option<String>,
    /// For `attest_wallet` and `attest_key`: the JWT from the wallet provider.
    attestation: Option<String>,
    /// The app will not do it. For an attestation, the flow goes on without one if the issuer allows.
    #[serde(default)]
    refused: bool,
}

pub(super) enum Reply {
    Key(NewKey),
    Signature(Vec<u8>),
    Attestation(Option<String>),
}

impl Task {
    fn new(r#type: TaskType) -> Result<Self> {
        Ok(Self {
            id: hex::encode(random::<8>()?),
            r#type,
            flow: current_flow().map(|(_, flow)| flow),
            expires_at: None,
            key_id: None,
            algorithm: None,
            purpose: None,
            message: None,
            wallet_attestation: None,
            key_attestation: None,
        })
    }

    pub(super) fn is_for(&self, flow: &str) -> bool {
        self.flow.as_deref() == Some(flow)
    }
}

impl TaskAnswer {
    /// The outer error is a malformed answer; the inner one is a refusal, for the flow to hear.
    pub(super) fn to(self, task: &Task) -> Result<Result<Reply>> {
        let lacks =
            |member: &str| bad_request(ErrorCode::InvalidAnswer, format!("this task takes `{member}` or `refused`"));
        let reply = match task.r#type {
            TaskType::AttestWallet | TaskType::AttestKey if self.refused => Reply::Attestation(None),
            _ if self.refused => {
                return Ok(Err(Error::denied(ErrorCode::TaskRefused, "the app refused a task").by(Party::User)));
            }
            TaskType::CreateKey => {
                let id = self.key_id.or_else(|| task.key_id.clone()).filter(|id| (1..=MAX_KEY_ID).contains(&id.len()));
                let id = id.ok_or_else(|| {
                    bad_request(ErrorCode::InvalidAnswer, format!("a `key_id` has 1 to {MAX_KEY_ID} bytes"))
                })?;
                Reply::Key(new_key(id, &self.public_key.ok_or_else(|| lacks("public_key"))?)?)
            }
            TaskType::Sign => {
                Reply::Signature(from_any_b64(&self.signature.ok_or_else(|| lacks("signature"))?, "`signature`")?)
            }
            _ => Reply::Attestation(Some(self.attestation.ok_or_else(|| lacks("attestation"))?)),
        };
        Ok(Ok(reply))
    }
}

fn new_key(id: String, public_key: &Value) -> Result<NewKey> {
    let Value::String(text) = public_key else { return NewKey::from_jwk(id, public_key) };
    let body: String = text.lines().map(str::trim).filter(|line| !line.ends_with(" PUBLIC KEY-----")).collect();
    NewKey::from_bytes(id, &from_any_b64(&body, "`public_key`")?)
}

fn mismatch() -> Error {
    Error::internal("a task got the answer to another kind")
}

#[async_trait]
impl KeyProvider for Outside {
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
        if let Reply::Key(key) = self.0.ask(task).await? { Ok(key) } else { Err(mismatch()) }
    }

    async fn sign(&self, key_id: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let key_id = Some(key_id.to_owned());
        let algorithm = Some(algorithm);
        let message = Some(b64(message));
        let task = Task { key_id, algorithm, message, ..Task::new(TaskType::Sign)? };
        if let Reply::Signature(signature) = self.0.ask(task).await? { Ok(signature) } else { Err(mismatch()) }
    }

    async fn delete(&self, key_id: &str) -> Result<()> {
        let (wallet, _) = current_flow().ok_or_else(|| Error::internal("a key was deleted for no wallet"))?;
        self.0.notify(wallet, Task { key_id: Some(key_id.to_owned()), flow: None, ..Task::new(TaskType::DeleteKey)? });
        Ok(())
    }
}

#[async_trait]
impl AttestationProvider for Outside {
    async fn wallet_attestation(&self, request: &WalletAttestationRequest) -> Result<Option<String>> {
        self.attest(Task { wallet_attestation: Some(request.clone()), ..Task::new(TaskType::AttestWallet)? }).await
    }

    async fn key_attestation(&self, request: &KeyAttestationRequest) -> Result<Option<String>> {
        self.attest(Task { key_attestation: Some(request.clone()), ..Task::new(TaskType::AttestKey)? }).await
    }
}

impl Outside {
    async fn attest(&self, task: Task) -> Result<Option<String>> {
        if let Reply::Attestation(jwt) = self.0.ask(task).await? { Ok(jwt) } else { Err(mismatch()) }
    }
}
