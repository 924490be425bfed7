//! What the embedding program decides once, for all wallets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use crate::clock::{Clock, SystemClock};
use crate::context::Context;
use crate::crypto::KeyProvider;
use crate::finding::Findings;
use crate::net::{Net, NetworkOptions};
use crate::oid4vci::{AttestationProvider, ClientKey};
use crate::oid4vp::VerifierOptions;

/// Start from `Config::default()`, which is safe for production, and change what you need.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where the wallet may connect.
    pub network: NetworkOptions,
    /// Makes every finding but an informative one an error.
    pub strict: bool,
    /// The time.
    pub clock: Arc<dyn Clock>,
    /// BCP 47 locales for names and labels, the preferred one first.
    pub locales: Vec<String>,
    /// Homes for keys outside the store. A wallet picks one in its [`WalletSettings`](super::WalletSettings).
    pub key_providers: Vec<Arc<dyn KeyProvider>>,
    /// The name of the provider for wallets that pick none. By default their keys are kept in the store.
    pub default_key_provider: Option<String>,
    /// The source of wallet and key attestations.
    pub attestations: Option<Arc<dyn AttestationProvider>>,
    /// The key for `private_key_jwt` client authentication.
    pub client_key: Option<ClientKey>,
    /// Which verifiers are known, and what they may ask.
    pub verifiers: VerifierOptions,
    /// The longest that the background waits before it renews a batch that has run low, so that the issuer
    /// does not learn when a copy was used. The wait is random, and at least a twelfth of this. By default 12 hours.
    pub renewal_delay: Duration,
    pub(crate) jsonld_contexts: Arc<BTreeMap<String, Value>>,
    pub(crate) did_documents: Arc<BTreeMap<String, Value>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            network: NetworkOptions::default(),
            strict: false,
            clock: Arc::new(SystemClock),
            locales: Vec::new(),
            key_providers: Vec::new(),
            default_key_provider: None,
            attestations: None,
            client_key: None,
            verifiers: VerifierOptions::default(),
            renewal_delay: Duration::from_secs(12 * 3600),
            jsonld_contexts: Arc::default(),
            did_documents: Arc::default(),
        }
    }
}

impl Config {
    /// Uses this JSON-LD context instead of fetching `url`.
    pub fn add_jsonld_context(&mut self, url: impl Into<String>, context: Value) {
        Arc::make_mut(&mut self.jsonld_contexts).insert(url.into(), context);
    }

    /// Uses this document instead of resolving `did`.
    pub fn add_did_document(&mut self, did: impl Into<String>, document: Value) {
        Arc::make_mut(&mut self.did_documents).insert(did.into(), document);
    }

    /// With no anchors and no findings yet.
    pub(crate) fn context(&self, net: Net) -> Context {
        Context {
            findings: Findings::new(self.strict),
            did_documents: self.did_documents.clone(),
            jsonld_contexts: self.jsonld_contexts.clone(),
            ..Context::new(net, self.clock.clone())
        }
    }

    /// For an action that needs no wallet.
    pub(crate) fn lone_context(&self) -> Context {
        self.context(Net::new(self.network.clone()))
    }
}
