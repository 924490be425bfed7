//! Whole flows against a scripted issuer. The state passes through its stored form after every step.

mod assurance;
mod credentials;
mod discovery;
mod display;
mod habits;
mod keeping;
mod login;
mod offers;
mod proofs;
mod resumption;
mod tokens;

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use serde_json::{Value, json};

use super::offer::PRE_AUTHORIZED;
use super::*;
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Algorithm, PublicKey, Signer};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorKind, Party, Result, Step};
use crate::format::{self, Binding, Format};
use crate::net::{Request, Response};
use crate::sync::lock;
use crate::test_issuer::authority::{Identity, Profile};
use crate::test_issuer::{self, Blueprint};
use crate::trust::did::{controller_of, embedded_key};

const ISSUER: &str = "https://issuer.example";
const METADATA: &str = "/.well-known/openid-credential-issuer";
const SERVER: &str = "/.well-known/oauth-authorization-server";
const TYPE: &str = "org.example.person";

type Handler = Box<dyn FnOnce(&Request) -> Response + Send>;

/// A 1.0 issuer of one SD-JWT VC, `pid`, until a test says otherwise.
struct Rig {
    cx: Context,
    holder: Holder,
    options: IssuanceOptions,
    root: Identity,
    peer: Arc<Mutex<Peer>>,
}

#[derive(Default)]
struct Peer {
    /// By URL, with that of the issuer left out.
    documents: BTreeMap<String, Value>,
    /// Answers that are given once each, before the usual ones.
    queued: BTreeMap<String, VecDeque<Handler>>,
    requests: Vec<Request>,
}

impl Rig {
    fn new() -> Self {
        let metadata = json!({
            "credential_issuer": ISSUER,
            "credential_endpoint": url("/credential"),
            "nonce_endpoint": url("/nonce"),
            "deferred_credential_endpoint": url("/deferred"),
            "credential_configurations_supported": {"pid": {
                "format": "dc+sd-jwt",
                "vct": TYPE,
                "scope": "pid_scope",
                "cryptographic_binding_methods_supported": ["jwk"],
                "proof_types_supported": {"jwt": {"proof_signing_alg_values_supported": ["ES256"]}},
            }},
        });
        let documents = [(METADATA.to_owned(), metadata), (SERVER.to_owned(), server_metadata(ISSUER))].into();
        let peer = Arc::new(Mutex::new(Peer { documents, ..Peer::default() }));
        let shared = peer.clone();
        let root = Identity::root("Root").unwrap();
        let signing = root.clone();
        let cx = Context::scripted(move |request| lock(&shared).answer(request, &signing));
        Self { cx, holder: Holder::default(), options: IssuanceOptions::default(), root, peer }
    }

    fn draft_13() -> Self {
        let rig = Self::new();
        rig.metadata(|metadata| remove(metadata, "nonce_endpoint"));
        rig.pid(|pid| (pid["format"], pid["display"]) = ("vc+sd-jwt".into(), json!([{"name": "PID"}])));
        rig
    }

    fn metadata(&self, edit: impl FnOnce(&mut Value)) {
        edit(lock(&self.peer).documents.get_mut(METADATA).unwrap());
    }

    fn server(&self, edit: impl FnOnce(&mut Value)) {
        edit(lock(&self.peer).documents.get_mut(SERVER).unwrap());
    }

    fn pid(&self, edit: impl FnOnce(&mut Value)) {
        self.metadata(|metadata| edit(&mut metadata["credential_configurations_supported"]["pid"]));
    }

    /// Adds a configuration like `pid`.
    fn configure(&self, id: &str, edit: impl FnOnce(&mut Value)) {
        self.metadata(|metadata| {
            let all = &mut metadata["credential_configurations_supported"];
            all[id] = all["pid"].clone();
            edit(&mut all[id]);
        });
    }

    fn batch(&self, size: usize) {
        self.metadata(|metadata| metadata["batch_credential_issuance"] = json!({"batch_size": size}));
    }

    fn publish(&self, at: &str, document: Value) {
        lock(&self.peer).documents.insert(at.to_owned(), document);
    }

    fn withdraw(&self, at: &str) -> Value {
        lock(&self.peer).documents.remove(at).unwrap()
    }

    fn once_with(&self, at: &str, handler: impl FnOnce(&Request) -> Response + Send + 'static) {
        lock(&self.peer).queued.entry(at.to_owned()).or_default().push_back(Box::new(handler));
    }

    fn answer(&self, at: &str, response: Response) {
        self.once_with(at, |_| response);
    }

    fn once(&self, at: &str, status: u16, body: Value) {
        self.answer(at, Response::of_json(status, &body));
    }

    /// The next token response, with these members beside the usual ones.
    fn token(&self, members: Value) {
        let mut body = json!({"access_token": "access-1", "token_type": "Bearer"});
        body.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
        self.once("/token", 200, body);
    }

    /// The next answer at `at` is made by `shape` from the credentials that the last credential request earns.
    fn issue(&self, at: &str, edit: fn(&mut Blueprint), shape: impl FnOnce(Vec<String>) -> Value + Send + 'static) {
        let root = self.root.clone();
        let earlier = self.requests("/credential").pop().filter(|_| at == "/deferred");
        self.once_with(at, move |request| {
            let credentials = mint(&root, &body(earlier.as_ref().unwrap_or(request)), edit);
            Response::of_json(200, &shape(credentials))
        });
    }

    fn requests(&self, at: &str) -> Vec<Request> {
        lock(&self.peer).requests.iter().filter(|request| place(request) == at).cloned().collect()
    }

    fn bodies(&self, at: &str) -> Vec<Value> {
        self.requests(at).iter().map(body).collect()
    }

    fn visited(&self) -> Vec<String> {
        lock(&self.peer).requests.iter().map(place).collect()
    }

    /// The first key proof of each credential request.
    fn proofs(&self) -> Vec<Jwt> {
        self.bodies("/credential").iter().map(|body| jwt(jwt_proofs(body)[0].as_str().unwrap())).collect()
    }

    fn findings(&self) -> Vec<String> {
        self.cx.findings.codes()
    }

    async fn open(&self, offer: &Value) -> Result<Issuance> {
        Issuance::from_offer(&self.cx, &offer.to_string(), self.options.clone()).await
    }

    async fn accepted(&self, offer: &Value) -> Result<Issuance> {
        let mut flow = self.open(offer).await?;
        flow.accept(&self.cx, &self.holder, Acceptance::default())?;
        Ok(flow)
    }

    async fn step(&self, flow: &mut Issuance) -> Result<Vec<Issued>> {
        let outcome = sendable(flow.step(&self.cx, &self.holder)).await;
        let has_rotated = flow.has_rotated;
        *flow = Issuance { has_rotated, ..serde_json::from_str(&serde_json::to_string(flow).unwrap()).unwrap() };
        outcome
    }

    /// Steps until the flow waits for something.
    async fn run(&self, flow: &mut Issuance) -> Result<Vec<Issued>> {
        let mut issued = Vec::new();
        for _ in 0..20 {
            if self.waiting(flow) != Waiting::Ready {
                return Ok(issued);
            }
            issued.extend(self.step(flow).await?);
        }
        panic!("the flow does not come to rest");
    }

    async fn obtain_by(&self, offer: &Value) -> Result<Vec<Issued>> {
        self.run(&mut self.accepted(offer).await?).await
    }

    /// The one credential of the usual offer.
    async fn obtain(&self) -> Issued {
        let mut issued = self.obtain_by(&offer()).await.unwrap();
        assert_eq!(issued.len(), 1);
        issued.remove(0)
    }

    async fn refusal(&self) -> Error {
        failure(self.obtain_by(&offer()).await)
    }

    fn waiting(&self, flow: &Issuance) -> Waiting {
        flow.waiting(self.cx.now())
    }

    fn wait(&mut self, seconds: i64) {
        self.cx.clock = Arc::new(self.cx.now().plus(seconds));
    }
}

impl Peer {
    fn answer(&mut self, request: &Request, root: &Identity) -> Response {
        self.requests.push(request.clone());
        let at = place(request);
        if let Some(handler) = self.queued.get_mut(&at).and_then(VecDeque::pop_front) {
            return handler(request);
        }
        let count = self.requests.iter().filter(|earlier| earlier.url == request.url).count();
        let ok = |body: Value| Response::of_json(200, &body).with_header("cache-control", "no-store");
        match at.as_str() {
            _ if self.documents.contains_key(&at) => ok(self.documents[&at].clone()),
            _ if at.ends_with("/token") => {
                let kind = if request.header_value("dpop").is_some() { "DPoP" } else { "Bearer" };
                ok(json!({"access_token": format!("access-{count}"), "token_type": kind}))
            }
            "/nonce" => ok(json!({"c_nonce": format!("nonce-{count}")})),
            "/par" => Response::of_json(201, &json!({"request_uri": "urn:request:1", "expires_in": 60})),
            "/notification" => Response::empty(204),
            "/credential" => {
                let body = body(request);
                let credentials = mint(root, &body, |_| {});
                ok(match (body.get("format"), body.get("proofs")) {
                    (Some(_), None) => json!({"credential": credentials[0]}),
                    (Some(_), Some(_)) => json!({"credentials": credentials}),
                    _ => wrapped(credentials),
                })
            }
            _ => Response::empty(404),
        }
    }
}

fn url(path: &str) -> String {
    format!("{ISSUER}{path}")
}

fn place(request: &Request) -> String {
    request.url.strip_prefix(ISSUER).unwrap_or(&request.url).split('?').next().unwrap().to_owned()
}

fn server_metadata(issuer: &str) -> Value {
    let origin = ::url::Url::parse(issuer).unwrap().origin().ascii_serialization();
    json!({
        "issuer": issuer,
        "token_endpoint": format!("{origin}/token"),
        "authorization_endpoint": format!("{origin}/authorize"),
    })
}

fn offer() -> Value {
    offer_of(&["pid"])
}

fn offer_of(ids: &[&str]) -> Value {
    let grants = json!({PRE_AUTHORIZED: {"pre-authorized_code": "secret-code"}});
    json!({"credential_issuer": ISSUER, "credential_configuration_ids": ids, "grants": grants})
}

fn offer_with(member: &str, value: Value) -> Value {
    let mut offer = offer();
    offer["grants"][PRE_AUTHORIZED][member] = value;
    offer
}

fn login_offer() -> Value {
    let mut offer = offer();
    offer["grants"] = json!({"authorization_code": {"issuer_state": "context-1"}});
    offer
}

fn wrapped(credentials: Vec<String>) -> Value {
    json!({"credentials": credentials.iter().map(|credential| json!({"credential": credential})).collect::<Value>()})
}

fn remove(object: &mut Value, name: &str) {
    object.as_object_mut().unwrap().remove(name);
}

fn failure<T>(result: Result<T>) -> Error {
    result.err().expect("a refusal")
}

fn sendable<T: Send>(future: T) -> T {
    future
}

fn jwt(compact: &str) -> Jwt {
    Jwt::decode(compact, "it").unwrap()
}

/// The JWT in a request header, once it is seen to be signed by `key`, or else by its own `jwk`.
fn header_jwt(request: &Request, name: &str, key: Option<&PublicKey>) -> Jwt {
    let jwt = jwt(request.header_value(name).unwrap());
    jwt.verify(&key.cloned().unwrap_or_else(|| PublicKey::from_jwk(&jwt.header["jwk"]).unwrap())).unwrap();
    jwt
}

fn fields(query: &[u8]) -> Value {
    ::url::form_urlencoded::parse(query).into_owned().collect()
}

/// JSON or a form, as JSON.
fn body(request: &Request) -> Value {
    serde_json::from_slice(&request.body).unwrap_or_else(|_| fields(&request.body))
}

fn jwt_proofs(body: &Value) -> Vec<Value> {
    let requests = body.get("credential_requests").map_or(std::slice::from_ref(body), |all| one_or_many(Some(all)));
    let places = ["/proofs/jwt", "/proof/jwt", "/proofs/attestation"];
    requests.iter().flat_map(|one| one_or_many(places.iter().find_map(|at| one.pointer(at)))).cloned().collect()
}

/// What a proof, once verified, asks credentials to be bound to.
fn bindings(proof: &Value) -> Vec<Binding> {
    let proof = jwt(proof.as_str().unwrap());
    let plain = |jwk: &Value| Binding { key: Some(PublicKey::from_jwk(jwk).unwrap()), id: None };
    if let Some(keys) = proof.claims.get("attested_keys") {
        return one_or_many(Some(keys)).iter().map(plain).collect();
    }
    let binding = match proof.header_text("kid") {
        Some(kid) => Binding { key: embedded_key(kid), id: Some(controller_of(kid).to_owned()) },
        None => plain(&proof.header["jwk"]),
    };
    proof.verify(binding.key.as_ref().unwrap()).unwrap();
    proof.header.get("key_attestation").map_or(vec![binding], bindings)
}

fn credential(root: &Identity, format: Format, binding: Option<Binding>, edit: fn(&mut Blueprint)) -> String {
    let mut blueprint = Blueprint { binding, ..Blueprint::sample(format, root, &root.signer) };
    edit(&mut blueprint);
    test_issuer::issue(&Context::offline(), &blueprint).now_or_never().unwrap().unwrap()
}

/// A credential for each key of a request. A configuration other than `pid` is named after its format.
fn mint(root: &Identity, body: &Value, edit: fn(&mut Blueprint)) -> Vec<String> {
    let name = body.get("format").or(body.get("credential_configuration_id")).and_then(Value::as_str);
    let format = name.and_then(Format::from_name).unwrap_or(Format::DcSdJwt);
    let mut all: Vec<_> = jwt_proofs(body).iter().flat_map(bindings).map(Some).collect();
    all.resize(all.len().max(1), None);
    all.into_iter().map(|binding| credential(root, format, binding, edit)).collect()
}

fn stranger() -> Signer {
    Signer::generate(Algorithm::ES256).unwrap()
}

#[tokio::test]
async fn a_plain_flow_takes_three_steps_and_has_no_findings() {
    let mut rig = Rig::new();
    rig.cx.anchors = rig.root.anchors();
    let mut flow = sendable(rig.open(&offer())).await.unwrap();
    assert_eq!((rig.waiting(&flow), rig.visited()), (Waiting::Consent, vec![METADATA.into(), SERVER.into()]));
    assert_eq!(failure(rig.step(&mut flow).await).code(), "wrong_state");
    flow.accept(&rig.cx, &rig.holder, Acceptance::default()).unwrap();

    assert!(rig.step(&mut flow).await.unwrap().is_empty());
    let stored = flow.unused_keys();
    assert_eq!(rig.visited()[2..], ["/token"]);
    assert!(rig.step(&mut flow).await.unwrap().is_empty(), "the response is stored before it is judged");
    assert_eq!(rig.visited().last().unwrap(), "/credential");
    let issued = rig.step(&mut flow).await.unwrap().remove(0);
    assert_eq!(rig.waiting(&flow), Waiting::Done);

    let (credential, key) = &issued.copies[0];
    assert_eq!(key.as_ref().unwrap().public, stored[0].public);
    assert_eq!(credential.bound_key(), Some(&stored[0].public));
    assert!(credential.trust.is_trusted() && issued.renewal.is_none() && flow.unused_keys().is_empty());
    assert_eq!(
        [&issued.configuration_id, &issued.credential_issuer, flow.credential_issuer()],
        ["pid", ISSUER, ISSUER]
    );
    assert_eq!(rig.requests("/credential")[0].header_value("authorization"), Some("Bearer access-1"));
    assert_eq!(rig.findings(), [""; 0]);
    assert_eq!(failure(flow.accept(&rig.cx, &rig.holder, Acceptance::default())).code(), "wrong_state");
}
