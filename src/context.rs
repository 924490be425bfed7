//! What one operation may use: the network, the clock, the user's trust settings and its findings.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use crate::clock::{Clock, Timestamp};
use crate::crypto::Anchor;
use crate::finding::Findings;
use crate::net::Net;

/// Cheap to clone. Clones share their findings.
#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) net: Net,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) findings: Findings,
    pub(crate) anchors: Arc<[Anchor]>,
    /// DID documents that the user supplied, by DID. They are used in place of resolution.
    pub(crate) did_documents: Arc<BTreeMap<String, Value>>,
    /// JSON-LD contexts that the operator supplied, by URL. They cannot replace a bundled one.
    pub(crate) jsonld_contexts: Arc<BTreeMap<String, Value>>,
}

impl Context {
    pub(crate) fn new(net: Net, clock: Arc<dyn Clock>) -> Self {
        Self {
            net,
            clock,
            findings: Findings::default(),
            anchors: Arc::default(),
            did_documents: Arc::default(),
            jsonld_contexts: Arc::default(),
        }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.now()
    }
}

#[cfg(test)]
impl Context {
    /// No network, and the real time.
    pub(crate) fn offline() -> Self {
        let options = crate::net::NetworkOptions { offline: true, ..Default::default() };
        Self::new(Net::new(options), Arc::new(crate::clock::SystemClock))
    }

    /// Every request is answered by `peer`, and no socket is opened.
    pub(crate) fn scripted(
        peer: impl Fn(&crate::net::Request) -> crate::net::Response + Send + Sync + 'static,
    ) -> Self {
        Self::new(Net::scripted(peer), Arc::new(crate::clock::SystemClock))
    }

    /// Stops the clock at an RFC 3339 time.
    pub(crate) fn at(self, time: &str) -> Self {
        Self { clock: Arc::new(time.parse::<Timestamp>().unwrap()), ..self }
    }
}
