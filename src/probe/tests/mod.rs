//! The probe against the sandbox, over loopback.

mod faults;
mod outputs;
mod refusals;

use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::format::Outcome;
use crate::oid4vci::LocalAttestations;
use crate::sandbox::Sandbox;
use crate::test_issuer::authority::{Identity, Profile};

/// Gives the same kind of offer again and again.
struct Desk {
    sandbox: Sandbox,
    spec: Value,
}

/// Has no more offers.
struct Nobody;

#[async_trait]
impl Operator for Desk {
    async fn fresh_offer(&self) -> Result<Option<Target>> {
        let offered = self.sandbox.offer(serde_json::from_value(self.spec.clone()).unwrap()).await?;
        Ok(Some(Target::Offer { text: offered.link, tx_code: offered.tx_code }))
    }
}

#[async_trait]
impl Operator for Nobody {
    async fn fresh_offer(&self) -> Result<Option<Target>> {
        Ok(None)
    }
}

impl Desk {
    fn new(spec: Value) -> Self {
        Self { sandbox: Sandbox::start(0).unwrap(), spec }
    }

    async fn offer(&self) -> Target {
        self.fresh_offer().await.unwrap().unwrap()
    }

    async fn probe(&self, options: &Options) -> Report {
        probe(&self.offer().await, options, self).await.unwrap()
    }
}

fn options() -> Options {
    let mut options = Options { wait: Duration::from_secs(20), ..Options::default() };
    options.config.network.allow_http = true;
    let provider =
        Identity::root("Root").unwrap().certify(&Profile { name: "Wallet provider", ..Profile::default() }).unwrap();
    let chain = provider.certificate.to_pem().unwrap();
    options.config.attestations =
        Some(Arc::new(LocalAttestations::new(&provider.private_key_pem(), chain.as_bytes()).unwrap()));
    options
}

fn outcome(report: &Report, id: &str) -> Outcome {
    report.checks.iter().find(|check| check.id == id).unwrap().outcome
}

fn codes(report: &Report) -> Vec<&str> {
    report.findings.iter().map(|reported| &*reported.finding.code).collect()
}

#[tokio::test]
async fn an_honest_issuer_has_no_finding_in_any_version_or_format() {
    let formats = ["dc+sd-jwt", "vc+sd-jwt", "mso_mdoc", "jwt_vc_json", "ldp_vc"];
    for (version, grant, batch) in [
        ("13", "pre_authorized_code", 2),
        ("14", "authorization_code", 2),
        ("15", "pre_authorized_code", 1),
        ("1.0", "authorization_code", 2),
    ] {
        let desk =
            Desk::new(json!({"version": version, "grant": grant, "formats": formats, "batch": batch, "dpop": true}));
        let mut options = Options { negative: true, ..options() };
        options.issuance.copies = Some(2);
        let report = desk.probe(&options).await;
        assert_eq!(
            (json!(report.findings), &report.error, &json!(report)["version"]),
            (json!([]), &None, &json!(version))
        );
        assert_eq!(outcome(&report, "credential.mandatory_claims"), Outcome::Passed);
    }
}

#[tokio::test]
async fn an_issuers_url_gets_the_metadata_checks_and_no_others() {
    let desk = Desk::new(json!({}));
    let offered = desk.sandbox.offer(Default::default()).await.unwrap();
    let report =
        probe(&Target::Issuer(offered.issuer), &Options { negative: true, ..options() }, &Nobody).await.unwrap();
    let ran = report.checks.iter().filter(|check| check.outcome != Outcome::Skipped);
    let mut groups: Vec<&str> = ran.map(|check| check.id.split('.').next().unwrap()).collect();
    groups.dedup();
    assert_eq!((groups, report.passed), (vec!["metadata", "configuration", "server"], true));
}

#[tokio::test]
async fn it_goes_on_past_faults_and_passes_nothing_that_it_did_not_reach() {
    let faults =
        ["offer.configuration_ids", "metadata.display", "token.no_store", "credential.signature", "credential.type"];
    assert_eq!(codes(&Desk::new(json!({"faults": faults})).probe(&options()).await), faults);

    let report = Desk::new(json!({"faults": ["offer.pre_authorized_code", "server.pkce"]})).probe(&options()).await;
    assert_eq!(codes(&report), ["offer.pre_authorized_code", "server.pkce"]);
    let mut later = report.checks.iter().skip_while(|check| check.group != "Authorization");
    assert!(later.all(|check| check.outcome == Outcome::Skipped));
    assert_eq!(report.error.unwrap().code(), "invalid_offer");
}

#[tokio::test]
async fn a_should_fails_only_a_strict_run_and_a_baseline_excuses_only_what_it_has() {
    let mut strict = options();
    strict.config.strict = true;
    let lax = Desk::new(json!({"faults": ["token.lifetime"]}));
    assert_eq!((lax.probe(&options()).await.passed, lax.probe(&strict).await.passed), (true, false));

    let faulty = |formats: &[&str]| Desk::new(json!({"faults": ["configuration.scope"], "formats": formats}));
    let first = faulty(&["dc+sd-jwt"]).probe(&options()).await;
    let excusing = Options { baseline: Baseline::read(&json!(first)).unwrap(), ..options() };
    let again = faulty(&["dc+sd-jwt"]).probe(&excusing).await;
    let wider = faulty(&["dc+sd-jwt", "mso_mdoc"]).probe(&excusing).await;
    assert_eq!((first.passed, again.passed, wider.passed), (false, true, false));
    assert_eq!(outcome(&again, "configuration.scope"), Outcome::Failed);
    assert_eq!(Baseline::read(&json!({"findings": [{}]})).err().unwrap().code(), "invalid_baseline");
}

#[test]
fn the_catalogue_in_the_docs_is_current() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/checks.md")).unwrap_or_default();
    assert!(page.lines().eq(catalogue_page().lines()), "run `holdfast probe --list-checks > docs/checks.md`");
}
