//! What an app decides when it opens a wallet.

use std::time::Duration;

use holdfast::{Config, IssuanceOptions};

use crate::convert::json;
use crate::error::{Result, invalid};

/// The defaults are safe for production.
#[derive(uniffi::Record)]
pub struct WalletOptions {
    /// BCP 47 locales for names and labels, the preferred one first.
    #[uniffi(default = [])]
    pub locales: Vec<String>,
    /// The OAuth client id.
    #[uniffi(default = None)]
    pub client_id: Option<String>,
    /// Where the browser returns after a login: a link that opens the app.
    #[uniffi(default = None)]
    pub redirect_uri: Option<String>,
    /// How many copies of a credential to ask for. By default up to 10.
    #[uniffi(default = None)]
    pub copies: Option<u32>,
    /// Encrypt issuance also where the issuer leaves it optional.
    #[uniffi(default = false)]
    pub encrypt_issuance: bool,
    /// Refuse peers whose deviations would otherwise be findings.
    #[uniffi(default = false)]
    pub strict: bool,
    /// Verifiers that are known in advance.
    #[uniffi(default = [])]
    pub registered_verifiers: Vec<RegisteredVerifier>,
    /// The `transaction_data` types that the app can show. A request with another is refused.
    #[uniffi(default = [])]
    pub transaction_data_types: Vec<String>,
    /// TLS roots beside the system's, each in DER.
    #[uniffi(default = [])]
    pub tls_roots: Vec<Vec<u8>>,
    /// The time for one request. By default 30 seconds.
    #[uniffi(default = None)]
    pub timeout_seconds: Option<u32>,
    /// Send nothing.
    #[uniffi(default = false)]
    pub offline: bool,
    /// Permit private and loopback addresses.
    #[uniffi(default = false)]
    pub allow_private_network: bool,
    /// For local testing: permit plain HTTP and loopback addresses.
    #[uniffi(default = false)]
    pub allow_http: bool,
    /// The `User-Agent` header. By default there is none.
    #[uniffi(default = None)]
    pub user_agent: Option<String>,
    /// The longest random wait before a batch that has run low is renewed in the background. By default 12 hours.
    #[uniffi(default = None)]
    pub renewal_delay_seconds: Option<u32>,
    /// Send a wallet attestation, also to a server that does not list that method.
    #[uniffi(default = false)]
    pub client_attestation: bool,
    /// Ask for credentials in `authorization_details`, also where they have a scope.
    #[uniffi(default = false)]
    pub authorization_details: bool,
    /// Sign authorization requests with the attested key.
    #[uniffi(default = false)]
    pub signed_request: bool,
}

/// A verifier that is known in advance.
#[derive(uniffi::Record)]
pub struct RegisteredVerifier {
    pub client_id: String,
    /// The JWK set that its requests are signed with.
    #[uniffi(default = None)]
    pub jwks_json: Option<String>,
    /// The only response and redirect URIs that it may use. With none, only a signed request passes.
    #[uniffi(default = [])]
    pub response_uris: Vec<String>,
}

impl WalletOptions {
    pub(crate) fn into_library(self) -> Result<(Config, IssuanceOptions)> {
        let mut config = Config::default();
        config.locales = self.locales;
        config.strict = self.strict;
        config.verifiers.transaction_data_types = self.transaction_data_types;
        for given in self.registered_verifiers {
            let mut verifier = holdfast::RegisteredVerifier::new(given.client_id);
            verifier.jwks = given.jwks_json.map(|text| json(&text, "a verifier's JWK set")).transpose()?;
            verifier.response_uris = given.response_uris;
            config.verifiers.registered.push(verifier);
        }
        config.network.extra_roots = self.tls_roots;
        config.network.offline = self.offline;
        config.network.allow_private_network = self.allow_private_network;
        config.network.allow_http = self.allow_http;
        if let Some(seconds) = self.timeout_seconds {
            config.network.timeout = Duration::from_secs(seconds.into());
        }
        if let Some(name) = self.user_agent {
            let unfit = |_| {
                invalid("invalid_user_agent", "the user agent holds characters that HTTP does not allow".to_owned())
            };
            config.network.user_agent = Some(name.parse().map_err(unfit)?);
        }
        if let Some(seconds) = self.renewal_delay_seconds {
            config.renewal_delay = Duration::from_secs(seconds.into());
        }

        let mut issuance = IssuanceOptions::default();
        issuance.client_id = self.client_id;
        issuance.redirect_uri = self.redirect_uri;
        issuance.copies = self.copies.map(|copies| copies as usize);
        issuance.encrypt = self.encrypt_issuance;
        issuance.client_attestation = self.client_attestation;
        issuance.authorization_details = self.authorization_details;
        issuance.signed_request = self.signed_request;
        Ok((config, issuance))
    }
}
