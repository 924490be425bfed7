//! `--negative` gets exactly one thing wrong at a time, and takes only a real refusal for a pass.

use bytes::Bytes;

use super::*;
use crate::net::{Net, Request, Transport};

const ATTACKS: [&str; 6] = [
    "negative.code_reuse",
    "negative.tx_code",
    "negative.pkce",
    "negative.nonce",
    "negative.audience",
    "negative.proof_signature",
];

fn negative() -> Options {
    Options { negative: true, ..options() }
}

/// Replaces each of the sandbox's refusals.
struct Garbler(u16, &'static str);

#[async_trait]
impl Transport for Garbler {
    async fn send(&self, sent: http::Request<Bytes>, _: usize) -> Result<http::Response<Bytes>> {
        let mut request = Request::get(sent.uri().to_string());
        for name in ["authorization", "content-type"].into_iter().filter(|name| sent.headers().contains_key(*name)) {
            request = request.header(name, sent.headers()[name].to_str().unwrap());
        }
        request.method = sent.method().clone();
        request.body = sent.into_body();
        let response = Net::new(options().config.network).send(request).await?;
        let (status, body) =
            if response.status == 400 { (self.0, self.1.into()) } else { (response.status, response.body) };
        let mut answer = http::Response::builder().status(status).body(body).unwrap();
        *answer.headers_mut() = response.headers;
        Ok(answer)
    }
}

#[tokio::test]
async fn an_issuer_that_omits_one_check_fails_only_that_attack() {
    for fault in ATTACKS {
        let grant = if fault == "negative.pkce" { "authorization_code" } else { "pre_authorized_code" };
        let spec = json!({"grant": grant, "tx_code": fault != "negative.pkce", "dpop": true, "client_attestation": true, "faults": [fault]});
        assert_eq!(codes(&Desk::new(spec).probe(&negative()).await), [fault]);
    }
}

#[tokio::test]
async fn a_crash_or_another_complaint_is_no_pass() {
    for garbler in [
        Garbler(500, r#"{"error": "invalid_grant"}"#),
        Garbler(400, r#"{"error": "invalid_dpop_proof"}"#),
        Garbler(400, "Bad"),
    ] {
        let mut options = negative();
        options.config.network.transport = Some(Arc::new(garbler));
        let report = Desk::new(json!({"tx_code": true})).probe(&options).await;
        assert_eq!((ATTACKS.map(|id| outcome(&report, id)), report.error), ([Outcome::Skipped; 6], None));
    }
}

#[tokio::test]
async fn each_attack_is_sent_once_although_the_engine_would_try_again() {
    for version in ["13", "1.0"] {
        let report = Desk::new(json!({"version": version, "tx_code": true})).probe(&negative()).await;
        assert_eq!(json!(report)["exchanges"].to_string().matches("On purpose").count(), 5);
    }
}

#[tokio::test]
async fn a_broken_source_of_offers_fails_the_run_and_keeps_the_report() {
    let desk = Desk::new(json!({}));
    let broken = Desk::new(json!({"batch": 0}));
    let report = probe(&desk.offer().await, &negative(), &broken).await.unwrap();
    assert_eq!((report.passed, outcome(&report, "credential.signature")), (false, Outcome::Passed));
}

#[tokio::test]
async fn a_spent_offer_serves_only_to_reuse_its_code() {
    let desk = Desk::new(json!({"tx_code": true}));
    let report = probe(&desk.offer().await, &negative(), &Nobody).await.unwrap();
    let passed: Vec<&str> = ATTACKS.into_iter().filter(|id| outcome(&report, id) == Outcome::Passed).collect();
    assert_eq!(passed, ["negative.code_reuse"]);
}

#[tokio::test]
async fn nothing_wrong_is_sent_unasked_or_to_another_issuer() {
    let desk = Desk::new(json!({}));
    let other = Desk::new(json!({}));
    for report in [desk.probe(&options()).await, probe(&desk.offer().await, &negative(), &other).await.unwrap()] {
        assert_eq!(ATTACKS.map(|id| outcome(&report, id)), [Outcome::Skipped; 6]);
        assert!(!json!(report)["exchanges"].to_string().contains("On purpose"));
    }
}
