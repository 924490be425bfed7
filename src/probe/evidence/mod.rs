//! All that one probe saw, sorted for the checks.

mod calls;
mod documents;
mod samples;

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;

pub(super) use self::calls::{Call, Endpoint};
pub(super) use self::documents::MetadataLookup;
use self::documents::{RawOffer, read_offer};
pub(super) use self::samples::Sample;
use super::keyring::Keyring;
use super::negative::Attempt;
use super::run::{self, Run};
use super::{Operator, Options, Target};
use crate::context::Context;
use crate::crypto::{Anchor, PublicKey};
use crate::error::{ErrorCode, Party, Result, Step};
use crate::finding::Findings;
use crate::input::{self, Link};
use crate::net::{Exchange, Net, Response, Trace};
use crate::oid4vci::{self, Discovery, IssuanceVersion, VERSION_CORRECTED};

pub(super) struct Evidence {
    pub(super) version: IssuanceVersion,
    pub(super) allow_http: bool,
    pub(super) link: Option<Link>,
    /// The answer from `credential_offer_uri`.
    pub(super) offer_response: Option<Response>,
    /// `null` when it is not JSON.
    pub(super) offer: Option<Value>,
    pub(super) issuer: Option<String>,
    pub(super) metadata: Option<MetadataLookup>,
    pub(super) servers: Vec<MetadataLookup>,
    /// Each document once, however often it was fetched.
    pub(super) exchanges: Vec<(Endpoint, Exchange)>,
    /// The POST requests that were answered.
    pub(super) calls: Vec<Call>,
    pub(super) samples: Vec<Sample>,
    /// What credentials may be bound to.
    pub(super) keys: Vec<PublicKey>,
    pub(super) run: Run,
    pub(super) attacks: Vec<Attempt>,
}

impl Evidence {
    pub(super) async fn gather(target: &Target, options: &Options, operator: &dyn Operator) -> Result<Self> {
        let trace = Trace::default();
        let keys = Arc::<Keyring>::default();
        let cx = context(options, &trace)?;
        let mut run = match target {
            Target::Issuer(_) if options.configurations.is_empty() => Run::default(),
            _ => {
                let wallet = run::throwaway_wallet(options, &keys).await?.traced(trace.clone());
                Run::of(&wallet, target, options, operator).await?
            }
        };
        if let Some(error) = run.errors.first().filter(|error| error.party() == Party::User)
            && trace.exchanges().is_empty()
        {
            return Err(error.clone());
        }
        let RawOffer { link, response: offer_response, document: offer } = read_offer(target, &trace.exchanges());
        let issuer = match target {
            Target::Issuer(url) => Some(url.clone()),
            Target::Offer { .. } => {
                offer.as_ref().and_then(|offer| Some(offer.get("credential_issuer")?.as_str()?.to_owned()))
            }
        };
        // A flow reads only what it needs, and may have stopped at the offer.
        let mut discovery = None;
        if let Some(issuer) = &issuer {
            match oid4vci::discover(&cx, issuer, options.issuance.version).await {
                Ok(found) => discovery = Some(found),
                Err(error) => run.errors.push(error),
            }
        }
        let unread = discovery.iter().flat_map(|found| &found.servers).filter_map(|(_, server)| server.as_ref().err());
        run.errors.extend(unread.cloned());

        let exchanges = trace.exchanges();
        let mut metadata = issuer.as_ref().and_then(|issuer| {
            MetadataLookup::find(&exchanges, issuer, &["openid-credential-issuer"], "credential_issuer")
        });
        if let (Some(metadata), Some(discovery)) = (&mut metadata, &discovery) {
            metadata.document = discovery.document.clone().into();
        }
        let names = ["oauth-authorization-server", "openid-configuration"];
        let servers = discovery.iter().flat_map(|found| &found.servers);
        let mut evidence = Self {
            version: IssuanceVersion::V1,
            allow_http: options.config.network.allow_http,
            servers: servers
                .filter_map(|(identifier, _)| MetadataLookup::find(&exchanges, identifier, &names, "issuer"))
                .collect(),
            exchanges: Vec::new(),
            calls: Vec::new(),
            samples: Vec::new(),
            keys: keys.credential_keys().iter().map(|key| key.public().clone()).collect(),
            attacks: Vec::new(),
            link,
            offer_response,
            offer,
            issuer,
            metadata,
            run,
        };
        evidence.version = evidence.detect_version(options, discovery.as_ref());
        evidence.calls = evidence.classify(exchanges, discovery.as_ref()).into_iter().filter_map(Call::of).collect();
        evidence.samples = evidence.examine(&cx).await;
        evidence.exchanges = evidence.classify(trace.exchanges(), discovery.as_ref());
        let known: HashSet<String> = evidence.run.findings.iter().map(|finding| finding.message.clone()).collect();
        evidence.run.findings.extend(cx.findings.all().into_iter().filter(|finding| !known.contains(&finding.message)));
        Ok(evidence)
    }

    pub(super) fn configuration(&self, id: &str) -> Option<&Value> {
        self.metadata.as_ref()?.document.get("credential_configurations_supported")?.get(id)
    }

    pub(super) fn failed_at(&self, step: Step, code: ErrorCode) -> bool {
        self.run.errors.iter().any(|error| error.step() == step && error.is(code))
    }

    fn detect_version(&self, options: &Options, discovery: Option<&Discovery>) -> IssuanceVersion {
        let document = self.metadata.as_ref().and_then(|metadata| metadata.document.as_object());
        if self.run.findings.iter().any(|finding| finding.code == VERSION_CORRECTED) {
            let has_batch = document.is_some_and(|document| document.contains_key("batch_credential_issuance"));
            return if has_batch { IssuanceVersion::Draft14 } else { IssuanceVersion::Draft13 };
        }
        let known = discovery.map(|found| found.issuer.version).or(options.issuance.version);
        known.or_else(|| IssuanceVersion::infer(document?)).unwrap_or(IssuanceVersion::V1)
    }
}

/// For what the probe looks at beside the flow.
fn context(options: &Options, trace: &Trace) -> Result<Context> {
    let mut anchors = Vec::new();
    for file in &options.anchors {
        anchors.extend(input::certificates(file)?.into_iter().map(Anchor::for_issuers));
    }
    let net = Net::new(options.config.network.clone()).traced(trace.clone());
    Ok(Context { anchors: anchors.into(), findings: Findings::default(), ..options.config.context(net) })
}
