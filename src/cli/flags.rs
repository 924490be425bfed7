//! The flags that every command takes, and the wallet configuration that they make.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use serde_json::Value;

use super::source::read_file;
use crate::crypto::KeyProvider;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, serde_message};
use crate::input;
use crate::oid4vci::{ClientKey, LocalAttestations};
use crate::oid4vp::PresentationVersion;
use crate::wallet::{Config, MAX_RENEWAL_DELAY};

const NETWORK: &str = "Network";
const PEERS: &str = "Issuers and verifiers";

#[derive(Args)]
#[command(next_help_heading = "Wallet and output")]
pub(super) struct Flags {
    /// The data folder; by default the platform's
    #[arg(long, global = true, env = "HOLDFAST_HOME", value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// A storage engine other than the embedded SQLite: postgres://… or sled
    #[arg(long, global = true, env = "HOLDFAST_STORE", hide_env_values = true, value_name = "URL")]
    pub(super) store: Option<String>,
    /// Unlock with a file of 32 random bytes (raw, hex or base64) instead of a passphrase
    #[arg(long, global = true, env = "HOLDFAST_KEY_FILE", value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// Make new keys in an HSM, through this PKCS#11 library; the PIN is HOLDFAST_PKCS11_PIN
    #[arg(long, global = true, env = "HOLDFAST_PKCS11_MODULE", value_name = "FILE", hide = !cfg!(feature = "pkcs11"))]
    pkcs11_module: Option<PathBuf>,
    /// The label of the PKCS#11 token
    #[arg(long, global = true, env = "HOLDFAST_PKCS11_TOKEN", value_name = "LABEL", hide = !cfg!(feature = "pkcs11"))]
    pkcs11_token: Option<String>,
    /// One of several wallets in the store
    #[arg(long, global = true, default_value = "default", value_name = "NAME")]
    pub(super) wallet: String,
    /// Print exactly one JSON document
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// The language of names and labels; by default the system's
    #[arg(long, global = true, value_name = "TAG")]
    locale: Vec<String>,
    /// Treat every finding (a deviation from a specification) as an error
    #[arg(long, global = true)]
    strict: bool,

    /// For local testing: permit plain HTTP and loopback addresses
    #[arg(long, global = true, help_heading = NETWORK)]
    allow_http: bool,
    /// Permit peers on private addresses
    #[arg(long, global = true, help_heading = NETWORK)]
    allow_private_network: bool,
    /// An extra TLS root
    #[arg(long, global = true, help_heading = NETWORK, value_name = "PEM")]
    ca_file: Vec<PathBuf>,
    /// Work offline; checks that need the network are reported as unknown
    #[arg(long, global = true, help_heading = NETWORK)]
    offline: bool,
    /// The timeout for one HTTP request
    #[arg(long, global = true, help_heading = NETWORK, value_name = "SECONDS", default_value_t = 30,
          value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
    /// Send this User-Agent header; by default there is none
    #[arg(long, global = true, help_heading = NETWORK, env = "HOLDFAST_USER_AGENT", value_name = "NAME")]
    user_agent: Option<http::HeaderValue>,

    /// The longest random delay before a batch with few unused copies is renewed in the background
    #[arg(long, global = true, help_heading = PEERS, value_name = "SECONDS",
          default_value_t = Config::default().renewal_delay.as_secs(),
          value_parser = clap::value_parser!(u64).range(..=MAX_RENEWAL_DELAY))]
    renewal_delay: u64,
    /// Answer this verifier although its certificate has no trusted root
    #[arg(long, global = true, help_heading = PEERS, value_name = "CLIENT_ID")]
    trust_verifier: Vec<String>,
    /// A JSON list of pre-registered verifiers
    #[arg(long, global = true, help_heading = PEERS, value_name = "FILE")]
    verifiers: Option<PathBuf>,
    /// A transaction_data type that the holder understands
    #[arg(long, global = true, help_heading = PEERS, value_name = "TYPE")]
    transaction_type: Vec<String>,
    /// Read requests as this OpenID4VP version (18 to 24, or 1.0), instead of inferring it
    #[arg(long, global = true, help_heading = PEERS, value_name = "VERSION", value_parser = vp_version)]
    vp_version: Option<PresentationVersion>,
    /// A private key for private_key_jwt client authentication
    #[arg(long, global = true, help_heading = PEERS, value_name = "PEM")]
    client_key: Option<PathBuf>,
    /// The key id that the client key is registered under
    #[arg(long, global = true, help_heading = PEERS, value_name = "KID", requires = "client_key")]
    client_key_id: Option<String>,
    /// A private key that signs wallet and key attestations
    #[arg(long, global = true, help_heading = PEERS, value_name = "PEM", requires = "attestation_chain")]
    attestation_key: Option<PathBuf>,
    /// That key's certificate chain, leaf first
    #[arg(long, global = true, help_heading = PEERS, value_name = "PEM", requires = "attestation_key")]
    attestation_chain: Option<PathBuf>,
    /// The `iss` of attestations; by default the URI name or the subject of their certificate
    #[arg(long, global = true, help_heading = PEERS, value_name = "ISS", requires = "attestation_key")]
    attestation_issuer: Option<String>,
    /// A key storage level that key attestations claim, such as iso_18045_high
    #[arg(long, global = true, help_heading = PEERS, value_name = "LEVEL", requires = "attestation_key")]
    attest_key_storage: Vec<String>,
    /// A user authentication level that key attestations claim
    #[arg(long, global = true, help_heading = PEERS, value_name = "LEVEL", requires = "attestation_key")]
    attest_user_authentication: Vec<String>,
    /// Use this DID document instead of resolving its DID
    #[arg(long, global = true, help_heading = PEERS, value_name = "FILE")]
    did_document: Vec<PathBuf>,
    /// Use this file as a JSON-LD context instead of fetching it
    #[arg(long, global = true, help_heading = PEERS, value_name = "URL=FILE", value_parser = url_and_file)]
    context: Vec<(String, PathBuf)>,
}

impl Flags {
    /// Reads every file that the flags name, so that a mistake shows before any flow begins.
    pub(super) fn config(&self) -> Result<Config> {
        let mut config = Config { strict: self.strict, locales: self.locales(), ..Config::default() };
        config.network.allow_http = self.allow_http;
        config.network.allow_private_network = self.allow_private_network;
        config.network.offline = self.offline;
        config.network.timeout = Duration::from_secs(self.timeout);
        config.network.user_agent = self.user_agent.clone().filter(|name| !name.is_empty());
        config.renewal_delay = Duration::from_secs(self.renewal_delay);
        for file in &self.ca_file {
            config.network.extra_roots.extend(with_file(file, input::certificates)?.into_iter().map(|root| root.der));
        }

        if self.pkcs11_module.is_some() || self.pkcs11_token.is_some() {
            let keys = self.pkcs11_keys().blame(Party::User, Step::Input)?;
            config.default_key_provider = Some(keys.name().to_owned());
            config.key_providers.push(keys);
        }

        config.verifiers.allow_untrusted.clone_from(&self.trust_verifier);
        config.verifiers.transaction_data_types.clone_from(&self.transaction_type);
        config.verifiers.version = self.vp_version;
        if let Some(file) = &self.verifiers {
            config.verifiers.registered = with_file(file, |bytes| {
                let list = crate::encoding::one_or_many(Some(&input::json(bytes, "the file")?)).to_vec();
                serde_json::from_value(list.into())
                    .map_err(|error| Error::invalid(ErrorCode::InvalidVerifiers, serde_message(&error)))
            })?;
        }
        if let Some(file) = &self.client_key {
            config.client_key =
                Some(with_file(file, |bytes| ClientKey::from_pem(&input::pem(bytes), self.client_key_id.clone()))?);
        }
        if let (Some(key), Some(chain)) = (&self.attestation_key, &self.attestation_chain) {
            let chain = input::pem(&read_file(chain)?);
            let mut attestations = with_file(key, |key| LocalAttestations::new(&input::pem(key), &chain))?
                .with_key_storage(self.attest_key_storage.clone())
                .with_user_authentication(self.attest_user_authentication.clone());
            if let Some(issuer) = &self.attestation_issuer {
                attestations = attestations.with_issuer(issuer);
            }
            config.attestations = Some(Arc::new(attestations));
        }

        for file in &self.did_document {
            let (did, document) = with_file(file, did_document)?;
            config.add_did_document(did, document);
        }
        for (url, file) in &self.context {
            let context = with_file(file, |bytes| input::json(bytes, "the context"))?;
            config.add_jsonld_context(url, context);
        }
        Ok(config)
    }

    #[cfg(feature = "pkcs11")]
    fn pkcs11_keys(&self) -> Result<Arc<dyn KeyProvider>> {
        let pin = std::env::var("HOLDFAST_PKCS11_PIN").ok().filter(|pin| !pin.is_empty()).map(zeroize::Zeroizing::new);
        let (Some(module), Some(label), Some(pin)) = (&self.pkcs11_module, &self.pkcs11_token, pin) else {
            let message = "an HSM needs all of --pkcs11-module, --pkcs11-token and HOLDFAST_PKCS11_PIN";
            return Err(Error::invalid(ErrorCode::Pkcs11Incomplete, message));
        };
        Ok(Arc::new(crate::crypto::Pkcs11Keys::open(module, label, &pin)?))
    }

    /// Keys that were meant for an HSM must not quietly be made in software.
    #[cfg(not(feature = "pkcs11"))]
    fn pkcs11_keys(&self) -> Result<Arc<dyn KeyProvider>> {
        Err(Error::unsupported(ErrorCode::UnsupportedFeature, "this build has no `pkcs11` feature"))
    }

    fn locales(&self) -> Vec<String> {
        let system = ["LC_ALL", "LC_MESSAGES", "LANG"]
            .into_iter()
            .filter_map(|name| std::env::var(name).ok())
            .find(|it| !it.is_empty());
        let system = system.and_then(|it| Some(it.split(['.', '@']).next()?.replace('_', "-")));
        self.locale.iter().cloned().chain(system.filter(|tag| tag != "C" && tag != "POSIX")).collect()
    }
}

/// Reads a file with `read`, and names the file in any error.
pub(super) fn with_file<T>(path: &Path, read: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    read(&read_file(path)?).map_err(|error| error.about(path.display())).blame(Party::User, Step::Input)
}

/// Takes the document itself, or a resolver's result around it.
fn did_document(bytes: &[u8]) -> Result<(String, Value)> {
    let document = input::json(bytes, "the DID document")?;
    let document = document.get("didDocument").unwrap_or(&document);
    let did = document.get("id").and_then(Value::as_str);
    let did = did.ok_or_else(|| Error::invalid(ErrorCode::InvalidDid, "the DID document has no `id`"))?;
    Ok((did.to_owned(), document.clone()))
}

fn url_and_file(text: &str) -> Result<(String, PathBuf), &'static str> {
    text.rsplit_once('=').map(|(url, file)| (url.to_owned(), file.into())).ok_or("expected URL=FILE")
}

fn vp_version(text: &str) -> Result<PresentationVersion, &'static str> {
    let named = |name: String| serde_json::from_value(name.into()).ok();
    named(text.to_owned()).or_else(|| named(format!("draft{text}"))).ok_or("expected 18 to 24, or 1.0")
}
