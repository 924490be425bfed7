//! What the user chooses for an issuance, and what the wallet brings to it.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{AttestationProvider, IssuanceVersion};
use crate::crypto::{Algorithm, Keys, Signer};
use crate::error::{Blame, Party, Result, Step};

pub(super) const DEFAULT_CLIENT_ID: &str = "holdfast";
pub(super) const DEFAULT_REDIRECT_URI: &str = "http://127.0.0.1/callback";

/// Choices for one issuance. The defaults follow the issuer's metadata.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct IssuanceOptions {
    /// The OAuth client id. Without it a pre-authorized code is redeemed anonymously, and
    /// `holdfast` serves where a server needs an id.
    pub client_id: Option<String>,
    /// Where the browser returns after a login. By default `http://127.0.0.1/callback`.
    pub redirect_uri: Option<String>,
    /// The version to speak, in place of the one that the metadata suggests.
    pub version: Option<IssuanceVersion>,
    /// How many copies to ask for, within the issuer's batch size. By default up to 10.
    pub copies: Option<usize>,
    /// The key proof to send: `jwt`, `attestation`, `cwt`, `di_vp` or `ldp_vp`.
    pub proof_type: Option<String>,
    /// Encrypt requests and responses also where the issuer leaves it optional.
    pub encrypt: bool,
    /// Send a wallet attestation, also to a server that does not list that method.
    pub client_attestation: bool,
    /// Ask for configurations in `authorization_details`, also where they have a scope.
    pub authorization_details: bool,
    /// Send the authorization request as a JWT (RFC 9101), signed with the client key or else the attested key.
    pub signed_request: bool,
    /// Redeem the offer although the wallet can verify none of the issuer's signing algorithms.
    pub any_signing_algorithm: bool,
}

/// A key that is registered with an authorization server, for `private_key_jwt` (RFC 7523).
#[derive(Clone)]
pub struct ClientKey {
    pub(super) signer: Signer,
    pub(super) kid: Option<String>,
}

/// The keys and attestations with which the wallet proves things to an issuer.
#[derive(Clone, Default)]
pub(crate) struct Holder {
    pub(crate) keys: Keys,
    pub(crate) attestations: Option<Arc<dyn AttestationProvider>>,
    pub(crate) client_key: Option<ClientKey>,
}

impl Holder {
    /// Empty if they are not known.
    pub(super) fn attestation_algorithms(&self) -> Vec<Algorithm> {
        self.attestations.as_ref().map(|provider| provider.signing_algorithms()).unwrap_or_default()
    }
}

impl ClientKey {
    /// From an unencrypted private key in PEM or DER, and the `kid` that it is registered under.
    pub fn from_pem(bytes: &[u8], kid: Option<String>) -> Result<Self> {
        Ok(Self { signer: Signer::from_private_key(bytes).blame(Party::User, Step::Input)?, kid })
    }
}

impl fmt::Debug for ClientKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ClientKey({})", self.signer.algorithm())
    }
}
