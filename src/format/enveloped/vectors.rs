//! The verification cases of the W3C's test suite for VC-JOSE-COSE.

use std::sync::Arc;

use serde_json::json;

use crate::context::Context;
use crate::format::{Outcome, examine, examine_presentation};
use crate::vectors::{self, Tally};

const ISSUER: &str = "https://example.issuer/vc-jose-cose";
const HOLDER: &str = "did:example:ebfeb1f712ebc6f1c276e12ec21";

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn vc_jose_cose() {
    let mut tally = Tally::new("vc-jose-cose");
    let key = |name: &str| {
        let method = vectors::json(format!("vc-jose-cose/{name}"));
        json!({"id": method["id"], "type": "JsonWebKey", "controller": ISSUER, "publicKeyJwk": method["publicKeyJwk"]})
    };
    for case in vectors::json("vc-jose-cose/expected.json").as_array().unwrap() {
        let name = case["input"].as_str().unwrap();
        let is_presentation = case["feature"].as_str().unwrap().starts_with("presentation");
        let own = [key(case["key"].as_str().unwrap())];
        // The credentials in a presentation are signed with the suite's other keys.
        let all = ["ed25519", "p256", "p384", "p521"].map(|curve| key(&format!("vm-{curve}.json")));
        let assertion = if is_presentation { &all[..] } else { &own };
        let document = json!({"id": ISSUER, "assertionMethod": assertion, "authentication": own});
        let holders = json!({"id": HOLDER, "authentication": [{"id": "#key", "type": "JsonWebKey", "controller": HOLDER, "publicKeyJwk": own[0]["publicKeyJwk"]}]});
        let did_documents = Arc::new([(ISSUER.to_owned(), document), (HOLDER.to_owned(), holders)].into());
        let cx = Context { did_documents, ..Context::offline().at("2024-12-16T12:00:00Z") };
        let raw = vectors::text(format!("vc-jose-cose/{name}"));
        if name == "credential-cose-minimal-not-base64.txt" {
            tally.exclude(name, "it is a good credential in hex, which the wallet's input takes");
            continue;
        }
        let examination = match is_presentation {
            true => examine_presentation(&cx, raw.trim(), None).await,
            false => examine(&cx, raw.trim()).await,
        };
        // The suite's presentations are signed by the issuer, and hold credentials about somebody else. The wallet refuses
        // that, so here the other checks decide.
        let checks = examination.checks.0.iter().filter(|check| !check.name.ends_with(".holder_binding"));
        let mut failed: Vec<_> = checks.filter(|check| check.outcome == Outcome::Failed).collect();
        // In the place of a credential, this one has a JWT that is cut short with dots.
        failed.retain(|check| name != "presentation-cose-single.txt" || check.name != "credential[0].format");
        let proof = if is_presentation { "holder_proof" } else { "signature" };
        let is_good = failed.is_empty() && examination.checks.outcome(proof) == Some(Outcome::Passed);
        tally.case(name, if is_good == (case["expected"] == "success") { Ok(()) } else { Err(format!("{failed:?}")) });
    }
    tally.finish();
}
