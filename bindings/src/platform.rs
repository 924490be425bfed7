//! Keys and attestations that the app provides.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use holdfast::{Algorithm, AttestationProvider, Error, ErrorKind, KeyProvider, NewKey};
use tokio::sync::oneshot;

use crate::convert::{all, mirror};
use crate::error::{internal, invalid};
use crate::host::Lifecycle;

/// The provider's name, which is stored with each of its keys.
pub(crate) const PROVIDER: &str = "platform";
/// The characters of an app's own error text that are kept.
const MAX_REASON_LENGTH: usize = 200;

/// The platform's key store. Each call has a thread of its own, and may block on a prompt.
#[uniffi::export(with_foreign)]
pub trait KeySigner: Send + Sync {
    /// The JOSE names of what it makes keys for, the preferred one first. It is asked once.
    fn algorithms(&self) -> Result<Vec<String>, PlatformError>;

    /// Makes a key that has never been used.
    fn create_key(&self, algorithm: String, purpose: KeyPurpose) -> Result<CreatedKey, PlatformError>;

    /// Signs a message that is not hashed yet. An ECDSA signature may be DER or raw.
    fn sign(&self, key_id: String, algorithm: String, message: Vec<u8>) -> Result<Vec<u8>, PlatformError>;

    /// Destroys a key that nothing refers to any more.
    fn delete_key(&self, key_id: String) -> Result<(), PlatformError>;
}

/// The wallet provider's backend, as the app reaches it. Its calls may block.
#[uniffi::export(with_foreign)]
pub trait Attester: Send + Sync {
    /// An `oauth-client-attestation+jwt` whose `cnf` is the key, or nothing if there is none for this server.
    fn wallet_attestation(&self, request: WalletAttestationRequest) -> Result<Option<String>, PlatformError>;

    /// One key attestation for all the keys, or nothing.
    fn key_attestation(&self, request: KeyAttestationRequest) -> Result<Option<String>, PlatformError>;

    /// Whether a key attestation could meet these demands. It is asked before a code is spent.
    fn can_attest_keys(&self, requirements: KeyRequirements) -> Result<bool, PlatformError>;
}

/// What a callback throws. The flow stays where it was, and can be tried again.
#[derive(Debug, uniffi::Error)]
pub enum PlatformError {
    /// The user dismissed the prompt.
    Cancelled,
    /// Anything else that a callback throws becomes this.
    Failed { reason: String },
}

/// The public half of a new key.
#[derive(uniffi::Record)]
pub struct CreatedKey {
    /// The signer's own name for it.
    pub key_id: String,
    /// A DER `SubjectPublicKeyInfo`, or an uncompressed point on a NIST curve.
    pub public_key: Vec<u8>,
}

/// A key to vouch for.
#[derive(uniffi::Record)]
pub struct AttestedKey {
    pub jwk_json: String,
    /// The signer's name for it; none for a key in the store.
    pub key_id: Option<String>,
}

/// What a wallet attestation must say.
#[derive(uniffi::Record)]
pub struct WalletAttestationRequest {
    pub key: AttestedKey,
    pub authorization_server: String,
    /// What its `sub` must be, when a client id is set.
    pub client_id: Option<String>,
    /// What the server takes; empty when it does not say.
    pub algorithms: Vec<String>,
}

/// What a key attestation must say.
#[derive(uniffi::Record)]
pub struct KeyAttestationRequest {
    pub keys: Vec<AttestedKey>,
    pub nonce: Option<String>,
    pub credential_issuer: String,
    pub requirements: KeyRequirements,
    /// What the issuer takes; empty when it does not say.
    pub algorithms: Vec<String>,
    /// The `typ` of its header, which depends on the issuer's version.
    pub jwt_type: String,
}

/// The levels that an issuer accepts.
#[derive(uniffi::Record)]
pub struct KeyRequirements {
    pub key_storage: Vec<String>,
    pub user_authentication: Vec<String>,
}

mirror! {
    /// What a key is for, and so whether its use should need the user's presence.
    KeyPurpose from KeyPurpose {
        /// A credential is bound to it.
        Credential,
        /// Tokens are bound to it. It also signs in the background.
        Dpop,
        /// It authenticates the wallet to an authorization server, also in the background.
        Client,
        /// It signs a self-issued ID token.
        Identity,
    }
}

pub(crate) struct PlatformKeys {
    signer: Arc<dyn KeySigner>,
    algorithms: Vec<Algorithm>,
    lifecycle: Lifecycle,
}

pub(crate) struct PlatformAttestations {
    pub(crate) attester: Arc<dyn Attester>,
    pub(crate) lifecycle: Lifecycle,
}

impl PlatformKeys {
    pub(crate) async fn new(signer: Arc<dyn KeySigner>, lifecycle: Lifecycle) -> crate::error::Result<Self> {
        let asked = signer.clone();
        let names = call_app(&lifecycle, move || asked.algorithms()).await?;
        let known: Option<Vec<_>> = names.iter().map(|name| Algorithm::from_name(name)).collect();
        let algorithms = known.filter(|known| !known.is_empty()).ok_or_else(|| {
            invalid("invalid_signer", "the signer must name one or more JOSE algorithms, such as ES256 or EdDSA")
        })?;
        Ok(Self { signer, algorithms, lifecycle })
    }
}

#[async_trait]
impl KeyProvider for PlatformKeys {
    fn name(&self) -> &str {
        PROVIDER
    }

    fn algorithms(&self) -> Vec<Algorithm> {
        self.algorithms.clone()
    }

    async fn create(&self, algorithm: Algorithm, purpose: holdfast::KeyPurpose) -> Result<NewKey, Error> {
        let signer = self.signer.clone();
        let key = call_app(&self.lifecycle, move || signer.create_key(algorithm.name().into(), purpose.into())).await?;
        NewKey::from_bytes(key.key_id, &key.public_key)
    }

    async fn sign(&self, key_id: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signer = self.signer.clone();
        let key_id = key_id.to_owned();
        let message = message.to_vec();
        call_app(&self.lifecycle, move || signer.sign(key_id, algorithm.name().into(), message)).await
    }

    async fn delete(&self, key_id: &str) -> Result<(), Error> {
        // Also while closing, since nothing would ask for this again.
        let signer = self.signer.clone();
        let key_id = key_id.to_owned();
        on_thread(move || signer.delete_key(key_id)).await
    }
}

#[async_trait]
impl AttestationProvider for PlatformAttestations {
    async fn wallet_attestation(&self, request: &holdfast::WalletAttestationRequest) -> Result<Option<String>, Error> {
        let request = WalletAttestationRequest {
            key: request.key.clone().into(),
            authorization_server: request.authorization_server.clone(),
            client_id: request.client_id.clone(),
            algorithms: request.algorithms.clone(),
        };
        let attester = self.attester.clone();
        call_app(&self.lifecycle, move || attester.wallet_attestation(request)).await
    }

    async fn key_attestation(&self, request: &holdfast::KeyAttestationRequest) -> Result<Option<String>, Error> {
        // OpenID4VCI 1.0 Appendix D.1: the `typ` of a key attestation. The drafts have it without the hyphen.
        let jwt_type = match request.version {
            holdfast::IssuanceVersion::V1 => "key-attestation+jwt",
            _ => "keyattestation+jwt",
        };
        let request = KeyAttestationRequest {
            keys: all(request.keys.clone()),
            nonce: request.nonce.clone(),
            credential_issuer: request.credential_issuer.clone(),
            requirements: (&request.requirements).into(),
            algorithms: request.algorithms.clone(),
            jwt_type: jwt_type.into(),
        };
        let attester = self.attester.clone();
        call_app(&self.lifecycle, move || attester.key_attestation(request)).await
    }

    fn can_attest_keys(&self, requirements: &holdfast::KeyRequirements) -> bool {
        tokio::task::block_in_place(|| self.attester.can_attest_keys(requirements.into())).unwrap_or(false)
    }
}

/// Stops waiting when the wallet closes, so that an unanswered prompt cannot hold the store.
async fn call_app<T: Send + 'static>(
    lifecycle: &Lifecycle,
    call: impl FnOnce() -> Result<T, PlatformError> + Send + 'static,
) -> Result<T, Error> {
    tokio::select! {
        biased;
        () = lifecycle.closing() => Err(Error::new(ErrorKind::Locked, "wallet_closed", "the wallet was closed meanwhile")),
        answer = on_thread(call) => answer,
    }
}

/// Not the runtime's blocking pool: the store needs that, and closing waits for it.
async fn on_thread<T: Send + 'static>(
    call: impl FnOnce() -> Result<T, PlatformError> + Send + 'static,
) -> Result<T, Error> {
    let (reply, answer) = oneshot::channel();
    let work = move || {
        let _ = reply.send(call());
    };
    std::thread::Builder::new().name("holdfast-callback".into()).spawn(work).map_err(internal)?;
    let outcome = answer.await.map_err(|_| internal("a callback gave no answer"))?;
    outcome.map_err(|error| match error {
        PlatformError::Cancelled => Error::new(ErrorKind::InputNeeded, "prompt_cancelled", error.to_string()),
        PlatformError::Failed { .. } => Error::new(ErrorKind::Internal, "platform_failed", error.to_string()),
    })
}

impl fmt::Display for PlatformError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled => f.write_str("the user dismissed the prompt"),
            Self::Failed { reason } => write!(f, "the app's callback failed: {reason:.MAX_REASON_LENGTH$}"),
        }
    }
}

impl std::error::Error for PlatformError {}

/// Without this, an exception of another type would be a panic.
impl From<uniffi::UnexpectedUniFFICallbackError> for PlatformError {
    fn from(error: uniffi::UnexpectedUniFFICallbackError) -> Self {
        Self::Failed { reason: error.reason }
    }
}

impl From<holdfast::AttestedKey> for AttestedKey {
    fn from(key: holdfast::AttestedKey) -> Self {
        Self { jwk_json: key.jwk.to_string(), key_id: key.key_id }
    }
}

impl From<&holdfast::KeyRequirements> for KeyRequirements {
    fn from(it: &holdfast::KeyRequirements) -> Self {
        Self { key_storage: it.key_storage.clone(), user_authentication: it.user_authentication.clone() }
    }
}
