//! All that one probe saw, sorted for the checks.

use std::collections::HashSet;
use std::sync::Arc;

use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use super::keyring::Keyring;
use super::negative::Attempt;
use super::run::{self, Run};
use super::{Operator, Options, Target};
use crate::context::Context;
use crate::crypto::{Anchor, PublicKey};
use crate::encoding::{one_or_many, parse_json_last_wins};
use crate::error::{ErrorCode, Party, Result, Step};
use crate::finding::Findings;
use crate::format::status::{self, StatusReport};
use crate::format::{self, Credential, Examination, Format, Outcome};
use crate::input::{self, Link};
use crate::net::{Exchange, MAX_REDIRECTS, Net, Request, Response, Trace};
use crate::oid4vci::{self, Discovery, IssuanceVersion};
use crate::trust::well_known;

/// The most credentials, copies included, that are examined.
const MAX_SAMPLES: usize = 200;

pub(super) struct Evidence {
    pub(super) version: IssuanceVersion,
    pub(super) allow_http: bool,
    pub(super) link: Option<Link>,
    /// The answer from `credential_offer_uri`.
    pub(super) offer_response: Option<Response>,
    /// `null` when it is not JSON.
    pub(super) offer: Option<Value>,
    pub(super) issuer: Option<String>,
    pub(super) metadata: Option<Published>,
    pub(super) servers: Vec<Published>,
    /// Each document once, however often it was fetched.
    pub(super) exchanges: Vec<(Leg, Exchange)>,
    /// The POST requests that were answered.
    pub(super) calls: Vec<Call>,
    pub(super) samples: Vec<Sample>,
    /// What credentials may be bound to.
    pub(super) keys: Vec<PublicKey>,
    pub(super) run: Run,
    pub(super) attacks: Vec<Attempt>,
}

/// What an exchange was for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leg {
    Offer,
    Metadata,
    Server,
    Pushed,
    Authorization,
    Token,
    Nonce,
    Credential,
    Deferred,
    Notification,
    Other,
}

/// The search for one party's metadata.
pub(super) struct Published {
    pub(super) identifier: String,
    /// The address with the well-known name before the path, and the one with it after.
    pub(super) addresses: [String; 2],
    /// By address, in the order tried.
    pub(super) answers: Vec<(String, Response)>,
    /// The answer that holds the metadata, or should.
    pub(super) found: Option<Response>,
    /// `null` unless that is JSON.
    pub(super) document: Value,
}

pub(super) struct Call {
    pub(super) leg: Leg,
    pub(super) request: Request,
    pub(super) response: Response,
    /// The request's JSON or form as an object; `null` when it is encrypted.
    pub(super) sent: Value,
    /// The response's JSON, or `null`.
    pub(super) body: Value,
}

/// One credential that the issuer sent, whether or not the wallet kept it.
pub(super) struct Sample {
    /// The id of what it was issued as, where that can be told.
    pub(super) configuration: Option<String>,
    pub(super) examination: Examination,
    /// Looked up once its signature has verified.
    pub(super) status: Option<StatusReport>,
}

impl Evidence {
    pub(super) async fn gather(target: &Target, options: &Options, operator: &dyn Operator) -> Result<Self> {
        let trace = Trace::default();
        let keys = Arc::<Keyring>::default();
        let cx = context(options, &trace)?;
        let mut run = match target {
            Target::Issuer(_) if options.configurations.is_empty() => Run::default(),
            _ => {
                Run::of(&run::throwaway_wallet(options, &keys).await?.traced(trace.clone()), target, options, operator)
                    .await?
            }
        };
        if let Some(error) = run.errors.first().filter(|error| error.party() == Party::User)
            && trace.exchanges().is_empty()
        {
            return Err(error.clone());
        }
        let (link, offer_response, offer) = read_offer(target, &trace.exchanges());
        let issuer = match target {
            Target::Issuer(url) => Some(url.clone()),
            Target::Offer { .. } => {
                offer.as_ref().and_then(|offer| Some(offer.get("credential_issuer")?.as_str()?.to_owned()))
            }
        };
        // A flow reads only what it needs, and may have stopped at the offer.
        let discovery = match &issuer {
            Some(issuer) => oid4vci::discover(&cx, issuer, options.issuance.version)
                .await
                .map_err(|error| run.errors.push(error))
                .ok(),
            None => None,
        };
        let unread = discovery.iter().flat_map(|found| &found.servers).filter_map(|(_, server)| server.as_ref().err());
        run.errors.extend(unread.cloned());

        let exchanges = trace.exchanges();
        let mut metadata = issuer
            .as_ref()
            .and_then(|issuer| Published::find(&exchanges, issuer, &["openid-credential-issuer"], "credential_issuer"));
        if let (Some(metadata), Some(discovery)) = (&mut metadata, &discovery) {
            metadata.document = discovery.document.clone().into();
        }
        let names = ["oauth-authorization-server", "openid-configuration"];
        let servers = discovery.iter().flat_map(|found| &found.servers);
        let mut evidence = Self {
            version: IssuanceVersion::V1,
            allow_http: options.config.network.allow_http,
            servers: servers
                .filter_map(|(identifier, _)| Published::find(&exchanges, identifier, &names, "issuer"))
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
        evidence.calls = evidence.sort(exchanges, discovery.as_ref()).into_iter().filter_map(Call::of).collect();
        evidence.samples = evidence.examine(&cx).await;
        evidence.exchanges = evidence.sort(trace.exchanges(), discovery.as_ref());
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
        if self.run.findings.iter().any(|finding| finding.code == "version_corrected") {
            let has_batch = document.is_some_and(|document| document.contains_key("batch_credential_issuance"));
            return if has_batch { IssuanceVersion::Draft14 } else { IssuanceVersion::Draft13 };
        }
        let spoken = discovery.map(|found| found.issuer.version).or(options.issuance.version);
        spoken.or_else(|| IssuanceVersion::infer(document?)).unwrap_or(IssuanceVersion::V1)
    }

    fn sort(&self, exchanges: Vec<Exchange>, discovery: Option<&Discovery>) -> Vec<(Leg, Exchange)> {
        let listed = |name: &str| self.metadata.as_ref()?.document.get(name)?.as_str();
        let mut places = vec![
            (Leg::Offer, self.link.as_ref().and_then(offer_uri)),
            (Leg::Nonce, listed("nonce_endpoint")),
            (Leg::Credential, listed("credential_endpoint")),
            (Leg::Credential, listed("batch_credential_endpoint")),
            (Leg::Deferred, listed("deferred_credential_endpoint")),
            (Leg::Notification, listed("notification_endpoint")),
        ];
        for server in discovery.iter().flat_map(|found| &found.servers).filter_map(|(_, server)| server.as_ref().ok()) {
            places.extend([
                (Leg::Token, Some(server.token_endpoint.as_str())),
                (Leg::Pushed, server.par_endpoint.as_deref()),
                (Leg::Authorization, server.authorization_endpoint.as_deref()),
            ]);
        }
        let places: Vec<(Leg, Url)> =
            places.into_iter().filter_map(|(leg, url)| Some((leg, Url::parse(url?).ok()?))).collect();
        let mut sorted = Vec::new();
        let mut seen = HashSet::new();
        let mut redirect = None::<(Leg, String)>;
        for exchange in exchanges {
            let url = &exchange.request.url;
            let is_at = |(leg, place): &&(Leg, Url)| match leg {
                Leg::Authorization => url.split('?').next() == place.as_str().split('?').next(),
                _ => url == place.as_str(),
            };
            let leg = match (redirect.take().filter(|(_, next)| next == url), places.iter().find(is_at)) {
                (Some((leg, _)), _) | (_, Some(&(leg, _))) => leg,
                _ if url.contains("/.well-known/openid-credential-issuer") => Leg::Metadata,
                _ if url.contains("/.well-known/oauth-authorization-server")
                    || url.contains("/.well-known/openid-configuration") =>
                {
                    Leg::Server
                }
                _ => Leg::Other,
            };
            let response = exchange.outcome.as_ref().ok();
            redirect = response.and_then(Response::location).map(|next| (leg, next));
            let is_document = exchange.request.method == Method::GET && leg != Leg::Authorization;
            if !is_document || seen.insert((url.clone(), response.map(|response| response.status))) {
                sorted.push((leg, exchange));
            }
        }
        sorted
    }

    /// The credentials as they came; from encrypted responses, only those that the wallet kept.
    async fn examine(&self, cx: &Context) -> Vec<Sample> {
        let deliveries = self.calls.iter().filter(|call| call.is_delivery());
        let mut received: Vec<(String, Option<&Value>)> = Vec::new();
        for call in deliveries {
            let raw = |one: &Value| one.as_str().map_or_else(|| one.to_string(), |text| text.trim().to_owned());
            received.extend(
                call.credentials().into_iter().map(|one| (raw(one), call.sent.get("credential_configuration_id"))),
            );
        }
        if received.is_empty() {
            received.extend(self.run.stored.iter().map(|raw| (raw.clone(), None)));
        }
        let mut samples = Vec::new();
        for (raw, asked) in received.into_iter().take(MAX_SAMPLES) {
            let examination = format::examine(cx, &raw).await;
            let configuration =
                asked.and_then(Value::as_str).or_else(|| self.offered_as(examination.credentials.first()));
            samples.push(Sample { configuration: configuration.map(str::to_owned), examination, status: None });
        }
        let is_genuine = |sample: &Sample| sample.examination.checks.outcome("signature") == Some(Outcome::Passed);
        let genuine: Vec<&Credential> =
            samples.iter().filter(|sample| is_genuine(sample)).filter_map(Sample::credential).collect();
        let reports = status::check_all(cx, &genuine).await;
        for (sample, report) in samples.iter_mut().filter(|sample| is_genuine(sample)).zip(reports) {
            sample.status = Some(report);
        }
        samples
    }

    /// The only configuration on offer, or the only one that fits.
    fn offered_as(&self, credential: Option<&Credential>) -> Option<&str> {
        let offered = &self.run.preview.as_ref()?.configurations;
        let mut fitting = offered.iter().filter(|one| {
            offered.len() == 1
                || credential.is_some_and(|credential| {
                    Format::from_name(&one.format) == Some(credential.format)
                        && one.types.iter().all(|name| credential.has_type(name))
                })
        });
        fitting.next().filter(|_| fitting.next().is_none()).map(|one| one.id.as_str())
    }
}

impl Published {
    /// None when nothing answered. `member` is the one in which the document names its party.
    fn find(exchanges: &[Exchange], identifier: &str, names: &[&str], member: &str) -> Option<Self> {
        let url = Url::parse(identifier).ok()?;
        let both = |name: &str| [well_known(&url, name), oid4vci::appended(&url, name)];
        let addresses = both(names.first()?);
        let tried =
            names.iter().flat_map(|name| both(name)).chain(addresses.first().map(|inserted| format!("{inserted}/")));
        let answers: Vec<(String, Response)> =
            tried.filter_map(|address| Some((address.clone(), fetched(exchanges, &address)?.clone()))).collect();
        // Some servers answer every path with a page, or with another tenant's metadata.
        let served = answers.iter().rev().filter(|(_, response)| response.is_success());
        let best =
            served.map(|(_, response)| (response, response.json_last_wins("it").unwrap_or_default())).max_by_key(
                |(_, document)| (document.get(member).is_some_and(|named| named == identifier), document.is_object()),
            );
        let (found, document) = best.map(|(response, document)| (Some(response.clone()), document)).unwrap_or_default();
        (!answers.is_empty()).then(|| Self { identifier: identifier.to_owned(), addresses, answers, found, document })
    }
}

impl Call {
    fn of((leg, Exchange { request, outcome, .. }): (Leg, Exchange)) -> Option<Self> {
        let response = outcome.ok().filter(|_| request.method == Method::POST)?;
        let sent = match request.header_value("content-type") {
            Some("application/x-www-form-urlencoded") => {
                url::form_urlencoded::parse(&request.body).into_owned().collect()
            }
            _ => parse_json_last_wins(&request.body, "it").unwrap_or_default(),
        };
        Some(Self { leg, sent, body: response.json_last_wins("it").unwrap_or_default(), request, response })
    }

    pub(super) fn is_delivery(&self) -> bool {
        matches!(self.leg, Leg::Credential | Leg::Deferred) && self.response.is_success()
    }

    /// The credentials in a response of any version.
    pub(super) fn credentials(&self) -> Vec<&Value> {
        let answers = one_or_many(Some(self.body.get("credential_responses").unwrap_or(&self.body)));
        let entries =
            answers.iter().flat_map(|answer| one_or_many(answer.get("credentials").or(answer.get("credential"))));
        entries
            .map(|entry| entry.get("credential").filter(|_| entry.get("@context").is_none()).unwrap_or(entry))
            .collect()
    }
}

impl Sample {
    pub(super) fn credential(&self) -> Option<&Credential> {
        self.examination.credentials.first()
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

/// The offer as its issuer wrote it: the engine's own copy is mended.
fn read_offer(target: &Target, exchanges: &[Exchange]) -> (Option<Link>, Option<Response>, Option<Value>) {
    let Target::Offer { text, .. } = target else { return (None, None, None) };
    let json = |bytes: &[u8]| parse_json_last_wins(bytes, "it");
    if text.starts_with('{') {
        return (None, None, Some(json(text.as_bytes()).unwrap_or_default()));
    }
    let link = Link::parse(text).ok();
    let address = link.as_ref().and_then(offer_uri).and_then(|uri| Url::parse(uri).ok());
    let response = address.and_then(|url| fetched(exchanges, url.as_str())).filter(|response| response.is_success());
    let offer = match link.as_ref().and_then(|link| link.get("credential_offer").ok()?) {
        Some(value) => Some(json(value.as_bytes()).or_else(|_| json(&percent_decode_str(value).collect::<Vec<u8>>()))),
        None => response.map(|response| response.json_last_wins("it")),
    };
    (link, response.cloned(), offer.map(Result::unwrap_or_default))
}

fn offer_uri(link: &Link) -> Option<&str> {
    Some(link.get("credential_offer_uri").ok()??.trim_matches(['"', '\'']))
}

/// The last answer from an address, after its redirects.
fn fetched<'a>(exchanges: &'a [Exchange], address: &str) -> Option<&'a Response> {
    let at = |url: &str| exchanges.iter().rev().find(|exchange| exchange.request.url == url)?.outcome.as_ref().ok();
    std::iter::successors(at(address), |response| at(&response.location()?)).take(1 + MAX_REDIRECTS).last()
}
