//! Answering by policy: through the library, the command and the daemon.

mod command;
mod daemon;
mod faults;
mod leaks;
mod offers;
mod requests;

use holdfast::{Agent, Decision, IssuanceOptions, Policy, Verdict};
use serde_json::{Value, json};

use crate::support::{Harness, Ticket, dcql};

const SHOP: &str = "[[present]]\nverifier = 'x509_san_dns:127.0.0.1'\n";
const AGE: &str = "claims = ['age_over_18']\n";

fn agent(policy: &str) -> Agent {
    Agent::new(Policy::parse(policy, "policy.toml").unwrap())
}

fn age() -> Value {
    json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})
}

async fn answer(harness: &Harness, agent: &Agent, link: &str) -> Decision {
    agent.answer(&harness.wallet, link.as_bytes(), IssuanceOptions::default()).await
}

async fn decide(harness: &Harness, agent: &Agent, request: Value) -> (Ticket, Decision) {
    let request = harness.sandbox.request(request).await;
    let decision = answer(harness, agent, &request.link).await;
    (request, decision)
}

async fn logged(harness: &Harness) -> Vec<Verdict> {
    harness.wallet.audit(0, usize::MAX).await.unwrap().iter().map(|record| record.entry.decision).collect()
}

/// The code of the decision's error, or nothing.
fn code(decision: &Decision) -> &str {
    decision.error.as_ref().map_or("", |error| error.code())
}

fn verdicts(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|it| it["decision"].as_str().unwrap()).collect()
}
