//! Every check fails on the sandbox fault of its name, and passes without it.

use std::collections::HashMap;

use super::*;
use crate::probe::checks::GROUPS;

/// An offer in which the check has something to judge.
fn sandbox_settings(id: &str) -> Value {
    match id {
        "offer.media_type" => json!({"by_uri": true}),
        "offer.tx_code" | "negative.tx_code" => json!({"tx_code": true}),
        "metadata.batch_size" | "credential.batch" => json!({"batch": 2}),
        "metadata.response_encryption" | "metadata.request_encryption" | "response.encryption" => {
            json!({"encrypt": true})
        }
        "metadata.signed" => json!({"version": "15", "sign_metadata": true}),
        "configuration.context" | "response.encoding" => json!({"formats": ["ldp_vc"]}),
        "token.authorization_details" => json!({"grant": "authorization_code", "scopes": false}),
        "token.c_nonce" | "negative.fresh_nonce" => json!({"version": "13"}),
        "credential.mdoc_digests" | "credential.mdoc_certificate" => json!({"formats": ["mso_mdoc"]}),
        "credential.data_model" => json!({"formats": ["jwt_vc_json"]}),
        "deferred.interval" | "deferred.endpoint" | "deferred.pending" => json!({"deferred": 3}),
        _ if id.starts_with("authorization.") || id == "negative.pkce" => {
            json!({"grant": "authorization_code", "par": true})
        }
        _ if id.starts_with("haip.") => {
            json!({"grant": "authorization_code", "par": true, "dpop": true, "refresh": true, "client_attestation": true})
        }
        _ => json!({}),
    }
}

#[tokio::test]
async fn each_check_fails_on_its_fault_and_passes_without_it() {
    let mut honest = HashMap::new();
    let mut wrong = Vec::new();
    let ids: Vec<&str> = GROUPS.iter().flat_map(|group| group.checks).map(|check| check.id).collect();
    for id in &ids {
        let mut options = Options { negative: id.starts_with("negative."), haip: id.starts_with("haip."), ..options() };
        let mut spec = sandbox_settings(id);
        let key = (sandbox_settings(id).to_string(), options.negative);
        if !honest.contains_key(&key) {
            honest.insert(key.clone(), Desk::new(spec.clone()).probe(&options).await);
        }
        let without = &honest[&key];
        if outcome(without, id) != Outcome::Passed
            || !without.passed
            || without.checks.iter().any(|check| check.outcome == Outcome::Failed)
        {
            wrong.push(format!(
                "{id} without its fault: {:?} {} {:?}",
                outcome(without, id),
                json!(without.findings),
                without.error
            ));
        }
        spec["faults"] = json!([id]);
        if *id == "deferred.interval" {
            options.wait = Duration::ZERO;
        }
        let with = Desk::new(spec).probe(&options).await;
        if outcome(&with, id) != Outcome::Failed || !codes(&with).contains(id) {
            wrong.push(format!(
                "{id} with its fault: {:?} {} {:?}",
                outcome(&with, id),
                json!(with.findings),
                with.error
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert_eq!(ids.iter().collect::<std::collections::HashSet<_>>().len(), ids.len());
}
