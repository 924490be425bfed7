//! The sandbox in a process of its own, and wallets to point at it.

mod command;
mod doubles;
mod sandbox;

use std::sync::Arc;

pub use command::{Home, Run};
pub use doubles::{Enclave, Link, TestClock};
use holdfast::{AcceptOptions, Config, Holdfast, IssuanceFlow, IssuanceOptions, Location, Secret, Wallet};
pub use sandbox::{Sandbox, Ticket, http};
use serde_json::{Value, json};

pub const FORMATS: [&str; 5] = ["dc+sd-jwt", "vc+sd-jwt", "mso_mdoc", "jwt_vc_json", "ldp_vc"];
pub const VCT: &str = "urn:holdfast:sandbox:person";
pub const DOCTYPE: &str = "org.holdfast.sandbox.person";
pub const KEY: [u8; 32] = [7; 32];

/// Permits loopback, where the sandbox is.
pub fn config() -> Config {
    let mut config = Config::default();
    config.network.allow_http = true;
    config
}

pub async fn open(location: Location, config: Config) -> Holdfast {
    Holdfast::open(location, &Secret::key(KEY), config).await.unwrap()
}

/// A DCQL query, with the id `person`, for claims of the sandbox's default credential.
pub fn dcql(format: &str, claims: &[&str]) -> Value {
    let (meta, above) = match format {
        "mso_mdoc" => (json!({"doctype_value": DOCTYPE}), Some(DOCTYPE)),
        "jwt_vc_json" | "ldp_vc" => (json!({"type_values": [["SandboxPerson"]]}), Some("credentialSubject")),
        _ => (json!({"vct_values": [VCT]}), None),
    };
    let claim = |name: &&str| json!({"path": above.into_iter().chain(name.split('.')).collect::<Vec<_>>()});
    let claims: Vec<Value> = claims.iter().map(claim).collect();
    json!({"credentials": [{"id": "person", "format": format, "meta": meta, "claims": claims}]})
}

/// A wallet in memory that trusts a sandbox, with a clock and a network that the test controls.
pub struct Harness {
    pub sandbox: Sandbox,
    pub holdfast: Holdfast,
    pub wallet: Wallet,
    pub clock: Arc<TestClock>,
    pub link: Arc<Link>,
}

impl Harness {
    pub async fn new() -> Self {
        Self::at(Location::Memory, config()).await
    }

    pub async fn at(location: Location, mut config: Config) -> Self {
        let sandbox = Sandbox::start();
        let clock = Arc::<TestClock>::default();
        let link = Arc::<Link>::default();
        config.clock = clock.clone();
        config.network.transport = Some(link.clone());
        let holdfast = open(location, config).await;
        let wallet = holdfast.wallet_or_new("default").await.unwrap();
        wallet.add_anchors(&sandbox.anchor, &[]).await.unwrap();
        Self { sandbox, holdfast, wallet, clock, link }
    }

    /// Reads an offer; `spec` is as `holdfast sandbox` describes it.
    pub async fn offered(&self, spec: Value) -> (Ticket, String) {
        let offer = self.sandbox.offer(spec).await;
        let flow = self.wallet.start_issuance(&offer.link, IssuanceOptions::default()).await.unwrap();
        (offer, flow.id)
    }

    pub async fn issue(&self, spec: Value) -> IssuanceFlow {
        self.wallet.accept(&self.offered(spec).await.1, AcceptOptions::default()).await.unwrap()
    }

    /// Reads a request for `query`.
    pub async fn asked(&self, query: Value) -> (Ticket, holdfast::PresentationFlow) {
        let request = self.sandbox.request(json!({"query": query})).await;
        let flow = self.wallet.start_presentation(&request.link).await.unwrap();
        (request, flow)
    }

    /// Presents by default, and gives the claims that the verifier verified.
    pub async fn present(&self, query: Value) -> Value {
        let (request, flow) = self.asked(query).await;
        self.wallet.approve(&flow.id, None).await.unwrap();
        self.sandbox.claims(&request).await
    }
}
