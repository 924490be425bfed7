//! Wallet and key attestations (OpenID4VCI 1.0 appendices D and E), from whoever can vouch for the wallet.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::options::DEFAULT_CLIENT_ID;
use super::{IssuanceVersion, set};
use crate::clock::{Clock, SystemClock};
use crate::crypto::{Algorithm, Certificate, Signer, jws};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};

/// How long a local attestation lasts, in seconds.
const LIFETIME: i64 = 3600;

/// A source of attestations, usually the wallet provider's backend.
///
/// An error leaves the flow where it was, to be tried again.
#[async_trait]
pub trait AttestationProvider: Send + Sync {
    /// An `oauth-client-attestation+jwt` whose `cnf` is the given key, or `None` when there is none
    /// for this server. Its `sub` becomes the client id.
    async fn wallet_attestation(&self, _request: &WalletAttestationRequest) -> Result<Option<String>> {
        Ok(None)
    }

    /// One key attestation for all the given keys, or `None` when there is none.
    async fn key_attestation(&self, _request: &KeyAttestationRequest) -> Result<Option<String>> {
        Ok(None)
    }

    /// Whether a key attestation could meet these requirements. It is asked before a code is spent.
    fn can_attest_keys(&self, _requirements: &KeyRequirements) -> bool {
        true
    }

    /// The algorithms that it can sign attestations with; empty if it does not say. It is asked before a code is spent.
    fn signing_algorithms(&self) -> Vec<Algorithm> {
        Vec::new()
    }
}

/// What a wallet attestation is wanted for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct WalletAttestationRequest {
    /// The key to confirm. Each grant has a new one, so that issuers cannot link a wallet.
    pub key: AttestedKey,
    /// The identifier of the server that will see it.
    pub authorization_server: String,
    /// The client id that its `sub` must be, when one is set.
    pub client_id: Option<String>,
    /// The JOSE algorithms that the server takes for it; empty when it does not say.
    pub algorithms: Vec<String>,
}

/// What a key attestation is wanted for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct KeyAttestationRequest {
    /// The keys, one for each copy of the credential.
    pub keys: Vec<AttestedKey>,
    /// The issuer's nonce, which the attestation must carry.
    pub nonce: Option<String>,
    /// The identifier of the issuer that will see it.
    pub credential_issuer: String,
    /// What the issuer demands of the keys.
    pub requirements: KeyRequirements,
    /// The JOSE algorithms that the issuer takes for it; empty when it does not say.
    pub algorithms: Vec<String>,
    /// The issuer's version. Draft 15 spells the `typ` as `keyattestation+jwt`.
    pub version: IssuanceVersion,
}

/// A public key to be attested.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct AttestedKey {
    /// The public JWK.
    pub jwk: Value,
    /// The key provider's name for it; none for a software key.
    pub key_id: Option<String>,
}

/// Levels of attack resistance, such as `iso_18045_high`. Any one of a list will do; an empty list demands nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct KeyRequirements {
    /// For where the keys are kept.
    pub key_storage: Vec<String>,
    /// For how their use is authorised.
    pub user_authentication: Vec<String>,
}

/// Signs attestations with a configured key, for an operator who is their own wallet provider.
///
/// It claims only the levels that it is told to.
#[derive(Clone)]
pub struct LocalAttestations {
    signer: Signer,
    chain: Vec<Certificate>,
    levels: KeyRequirements,
    issuer: Option<String>,
}

impl AttestedKey {
    pub(super) fn of(key: &crate::crypto::KeyHandle) -> Self {
        Self { jwk: key.public.to_jwk(), key_id: key.external_id().map(str::to_owned) }
    }
}

impl LocalAttestations {
    /// From an unencrypted private key in PEM or DER, and its certificates in PEM, the leaf first.
    pub fn new(key: &[u8], chain_pem: &[u8]) -> Result<Self> {
        let read = || {
            let signer = Signer::from_private_key(key)?;
            let chain = openssl::x509::X509::stack_from_pem(chain_pem).unwrap_or_default();
            let mut chain: Vec<Certificate> =
                chain.iter().map(|link| Certificate::from_der(&link.to_der()?)).collect::<Result<_>>()?;
            let Some(leaf) = chain.first() else {
                return Err(Error::invalid(
                    ErrorCode::InvalidCertificate,
                    "the attestation chain holds no PEM certificate",
                ));
            };
            if leaf.public_key()? != *signer.public() {
                return Err(Error::invalid(
                    ErrorCode::InvalidKey,
                    "the chain's first certificate is not for the attestation key",
                ));
            }
            // HAIP keeps the trust anchor out of `x5c`.
            if chain.len() > 1 {
                chain.pop_if(|last| last.subject == last.issuer);
            }
            Ok(Self { signer, chain, levels: KeyRequirements::default(), issuer: None })
        };
        read().blame(Party::User, Step::Input)
    }

    /// The levels to claim for where keys are kept.
    pub fn with_key_storage(mut self, levels: Vec<String>) -> Self {
        self.levels.key_storage = levels;
        self
    }

    /// The levels to claim for how the use of keys is authorised.
    pub fn with_user_authentication(mut self, levels: Vec<String>) -> Self {
        self.levels.user_authentication = levels;
        self
    }

    /// The `iss` of its attestations, in place of the first URI name or else the subject of its certificate.
    pub fn with_issuer(mut self, issuer: impl Into<String>) -> Self {
        self.issuer = Some(issuer.into());
        self
    }

    async fn sign(&self, typ: &str, mut claims: Value) -> Result<Option<String>> {
        let now = SystemClock.now();
        let name = self.chain.first().map(|leaf| leaf.uri_names.first().unwrap_or(&leaf.subject).as_str());
        set(&mut claims, "iss", self.issuer.as_deref().or(name));
        set(&mut claims, "iat", Some(now.unix()));
        set(&mut claims, "exp", Some(now.plus(LIFETIME).unix()));
        jws::sign(&self.signer, json!({"typ": typ, "x5c": Certificate::to_x5c(&self.chain)}), &claims).await.map(Some)
    }
}

#[async_trait]
impl AttestationProvider for LocalAttestations {
    async fn wallet_attestation(&self, request: &WalletAttestationRequest) -> Result<Option<String>> {
        // OpenID4VCI 1.0 appendix E: `sub` is the client ID.
        let subject = request.client_id.as_deref().unwrap_or(DEFAULT_CLIENT_ID);
        self.sign("oauth-client-attestation+jwt", json!({"sub": subject, "cnf": {"jwk": request.key.jwk}})).await
    }

    async fn key_attestation(&self, request: &KeyAttestationRequest) -> Result<Option<String>> {
        let mut claims = json!({"attested_keys": request.keys.iter().map(|key| &key.jwk).collect::<Vec<_>>()});
        let claimed = |levels: &[String]| (!levels.is_empty()).then(|| levels.to_vec());
        set(&mut claims, "key_storage", claimed(&self.levels.key_storage));
        set(&mut claims, "user_authentication", claimed(&self.levels.user_authentication));
        set(&mut claims, "nonce", request.nonce.as_deref());
        // OpenID4VCI 1.0 §D.1 has the `typ` with a hyphen, and draft 15 without.
        let typ = if request.version == IssuanceVersion::V1 { "key-attestation+jwt" } else { "keyattestation+jwt" };
        self.sign(typ, claims).await
    }

    fn can_attest_keys(&self, requirements: &KeyRequirements) -> bool {
        // OpenID4VCI 1.0 §12.2.4: `key_attestations_required` lists the levels that the issuer accepts.
        let meets =
            |ours: &[String], theirs: &[String]| theirs.is_empty() || ours.iter().any(|level| theirs.contains(level));
        meets(&self.levels.key_storage, &requirements.key_storage)
            && meets(&self.levels.user_authentication, &requirements.user_authentication)
    }

    fn signing_algorithms(&self) -> Vec<Algorithm> {
        vec![self.signer.algorithm()]
    }
}

/// Whether an attestation signed with one of `ours` can go to a peer that takes `theirs`. Either is empty for any.
pub(super) fn shares_an_algorithm(ours: &[Algorithm], theirs: &[String]) -> bool {
    ours.is_empty()
        || theirs.is_empty()
        || theirs.iter().filter_map(|name| Algorithm::from_name(name)).any(|it| ours.contains(&it))
}

/// A provider's failure is on the wallet's side, and leaves the flow where it was.
pub(super) fn provider_failed(error: Error) -> Error {
    error.by(Party::Wallet).retryable()
}
