//! What the daemon asks of an app that holds the keys, and the app's answer.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::problem::bad_request;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeyPurpose, NewKey, random};
use crate::encoding::from_any_b64;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::oid4vci::{KeyAttestationRequest, WalletAttestationRequest};
use crate::wallet::current_flow;

/// An app's own name for a key, in bytes.
const MAX_KEY_ID: usize = 1024;

/// Something that only the holder of the keys can do.
#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct Task {
    pub(crate) id: String,
    pub(crate) r#type: TaskType,
    /// The flow that waits for it. A `delete_key` has none.
    pub(crate) flow: Option<String>,
    /// When the flow stops waiting.
    pub(crate) expires_at: Option<Timestamp>,
    /// The key to create, sign with or delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_id: Option<String>,
    /// For `create_key` and `sign`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) algorithm: Option<Algorithm>,
    /// For `create_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) purpose: Option<KeyPurpose>,
    /// For `sign`: the bytes to sign, in base64. They are not hashed yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) message: Option<String>,
    /// For `attest_wallet`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) wallet_attestation: Option<WalletAttestationRequest>,
    /// For `attest_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_attestation: Option<KeyAttestationRequest>,
}

/// What a task asks for.
#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TaskType {
    CreateKey,
    Sign,
    AttestWallet,
    AttestKey,
    DeleteKey,
}

/// The app's answer to a task. A `delete_key` takes `{}`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TaskAnswer {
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

/// A [`TaskAnswer`] that has been checked against its task.
pub(crate) enum TaskOutput {
    Key(NewKey),
    Signature(Vec<u8>),
    Attestation(Option<String>),
}

impl Task {
    pub(crate) fn new(r#type: TaskType) -> Result<Self> {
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

    pub(crate) fn is_for(&self, flow: &str) -> bool {
        self.flow.as_deref() == Some(flow)
    }
}

impl TaskAnswer {
    /// The outer error is a malformed answer; the inner one is a refusal, which is passed to the flow.
    pub(crate) fn into_output(self, task: &Task) -> Result<Result<TaskOutput>> {
        let missing_member =
            |member: &str| bad_request(ErrorCode::InvalidAnswer, format!("this task requires `{member}` or `refused`"));
        let reply = match task.r#type {
            TaskType::AttestWallet | TaskType::AttestKey if self.refused => TaskOutput::Attestation(None),
            _ if self.refused => {
                return Ok(Err(Error::denied(ErrorCode::TaskRefused, "the app refused a task").by(Party::User)));
            }
            TaskType::CreateKey => {
                let id = self.key_id.or_else(|| task.key_id.clone()).filter(|id| (1..=MAX_KEY_ID).contains(&id.len()));
                let id = id.ok_or_else(|| {
                    bad_request(ErrorCode::InvalidAnswer, format!("a `key_id` has 1 to {MAX_KEY_ID} bytes"))
                })?;
                let public_key = self.public_key.ok_or_else(|| missing_member("public_key"))?;
                TaskOutput::Key(new_key(id, &public_key)?)
            }
            TaskType::Sign => {
                let signature = self.signature.ok_or_else(|| missing_member("signature"))?;
                TaskOutput::Signature(from_any_b64(&signature, "`signature`")?)
            }
            _ => {
                let attestation = self.attestation.ok_or_else(|| missing_member("attestation"))?;
                TaskOutput::Attestation(Some(attestation))
            }
        };
        Ok(Ok(reply))
    }
}

fn new_key(id: String, public_key: &Value) -> Result<NewKey> {
    let Value::String(text) = public_key else { return NewKey::from_jwk(id, public_key) };
    let body: String = text.lines().map(str::trim).filter(|line| !line.ends_with(" PUBLIC KEY-----")).collect();
    NewKey::from_bytes(id, &from_any_b64(&body, "`public_key`")?)
}
