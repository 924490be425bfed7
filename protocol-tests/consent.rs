//! What a consent view says beside the claims that are sent, and holding an approval to it.

use holdfast::{Choice, ClaimPath, PresentationState};
use serde_json::{Value, json};

use crate::support::{Harness, Home, Run, Sandbox, dcql};

fn age() -> Value {
    dcql("dc+sd-jwt", &["age_over_18"])
}

/// Asks for the age only if a guess at the birth date is wrong.
fn wrong_guess(format: &str) -> Value {
    let mut query = dcql(format, &["birth_date", "age_over_18"]);
    let credential = &mut query["credentials"][0];
    credential["claims"][0]["id"] = json!("born");
    credential["claims"][0]["values"] = json!(["2000-01-01"]);
    credential["claims"][1]["id"] = json!("age");
    credential["claim_sets"] = json!([["born"], ["age"]]);
    query
}

fn names(paths: &[ClaimPath]) -> String {
    paths.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_tested_claim_is_inferred_and_not_withheld_in_the_view_and_the_history() {
    for (format, suite) in [("dc+sd-jwt", None), ("mso_mdoc", None), ("ldp_vc", Some("ecdsa-sd-2023"))] {
        let harness = Harness::new().await;
        harness.issue(json!({"formats": [format], "suite": suite})).await;
        let (request, flow) = harness.asked(wrong_guess(format)).await;
        let consent = flow.consent.unwrap();
        let shown = &consent.disclosures[0];
        assert!(names(&shown.inferred).ends_with("birth_date") && shown.tested == shown.inferred, "{format}");
        assert!(!names(&shown.withheld).contains("birth_date") && consent.warnings[0].contains("birth_date"));
        harness.wallet.approve(&flow.id, None).await.unwrap();
        assert!(!harness.sandbox.claims(&request).await.to_string().contains("birth_date"));
        assert_eq!(harness.wallet.history(None, 1).await.unwrap()[0].credentials[0].inferred, shown.inferred);
    }
}

#[tokio::test]
async fn the_command_line_warns_of_a_credential_that_is_tested_and_not_sent() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    home.ok(&["accept", &sandbox.offer(json!({"formats": ["dc+sd-jwt", "mso_mdoc"]})).await.link, "--yes"]);
    let mut query = age();
    let mut guess = dcql("mso_mdoc", &["birth_date"])["credentials"][0].clone();
    guess["id"] = json!("guess");
    guess["claims"][0]["values"] = json!(["2000-01-01"]);
    query["credentials"].as_array_mut().unwrap().push(guess);
    query["credential_sets"] = json!([{"options": [["guess"], ["person"]]}]);
    let link = sandbox.request(json!({"query": query})).await.link;
    let view = Run::of(&mut home.command(&["present", "--allow-http", "--yes", &link])).out;
    assert!(view.contains("which is not sent") && view.contains("WARNING: The request tests"), "{view}");
    assert_eq!(home.ok(&["history"])["history"][0]["inferred_elsewhere"][0]["inferred"][0][1], "birth_date");
    assert!(Run::of(&mut home.command(&["history"])).out.contains("not sent"));
}

#[tokio::test]
async fn a_query_that_takes_too_much_work_is_declined_like_any_other() {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    home.ok(&["accept", &sandbox.offer(json!({})).await.link, "--yes"]);
    let fields = vec![json!({"path": ["$[?$[?$[?$[?$[?$[?$.x]]]]]]"]})];
    let query = json!({"id": "d", "input_descriptors": [{"id": "person", "constraints": {"fields": fields}}]});
    let request = sandbox.request(json!({"query": query})).await;
    assert_eq!(home.run(&["present", "--yes", &request.link]).failure(), (1, "query_too_costly".into()));
    assert_eq!(sandbox.result(&request).await["error"], "access_denied");
}

#[tokio::test]
async fn the_view_of_an_mdoc_has_its_envelope() {
    let harness = Harness::new().await;
    harness.issue(json!({"formats": ["mso_mdoc"]})).await;
    let consent = harness.asked(dcql("mso_mdoc", &["age_over_18"])).await.1.consent.unwrap();
    let envelope = names(&consent.disclosures[0].envelope);
    for member in ["docType", "validityInfo.signed", "validityInfo.validUntil", "deviceKeyInfo", "status", "x5chain"] {
        assert!(envelope.contains(member), "{envelope}");
    }
}

#[tokio::test]
async fn an_approval_is_refused_once_the_next_copy_shows_another_value() {
    let harness = Harness::new().await;
    // Each copy has its own `id`, which cannot be withheld.
    let id = harness.issue(json!({"formats": ["jwt_vc_json"], "batch": 3})).await.credentials.remove(0).id;
    let query = dcql("jwt_vc_json", &["age_over_18"]);
    let (request, flow) = harness.asked(query.clone()).await;
    harness.present(query).await;
    for selection in [None, Some(&[Choice::new("person", &id)][..]), None] {
        assert_eq!(harness.wallet.approve(&flow.id, selection).await.unwrap_err().code(), "consent_outdated");
    }
    let view = harness.wallet.presentation(&flow.id).await.unwrap().consent.unwrap();
    harness.wallet.approve(&flow.id, None).await.unwrap();
    let shown = view.disclosures[0].claims.iter().find(|claim| claim.path == ClaimPath::of(["id"])).unwrap();
    assert_eq!(harness.sandbox.claims(&request).await["id"], shown.value);
}

#[tokio::test]
async fn an_approval_is_refused_after_a_renewal_and_when_only_a_used_copy_is_left() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"batch": 2, "refresh": true})).await.credentials.remove(0).id;
    let (request, flow) = harness.asked(age()).await;
    harness.wallet.refresh(&id).await.unwrap();
    assert_eq!(harness.wallet.approve(&flow.id, None).await.unwrap_err().code(), "consent_outdated");

    harness.present(age()).await;
    harness.wallet.presentation(&flow.id).await.unwrap();
    harness.present(age()).await;
    assert_eq!(harness.wallet.approve(&flow.id, None).await.unwrap_err().code(), "consent_outdated");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
    assert!(!harness.wallet.presentation(&flow.id).await.unwrap().consent.unwrap().disclosures[0].linkable.is_empty());
    assert_eq!(harness.wallet.approve(&flow.id, None).await.unwrap().state, PresentationState::Presented);
}

#[tokio::test]
async fn a_credential_that_came_after_the_view_cannot_be_chosen() {
    let harness = Harness::new().await;
    harness.issue(json!({})).await;
    let (_, flow) = harness.asked(age()).await;
    let later = [Choice::new("person", harness.issue(json!({})).await.credentials.remove(0).id)];
    assert_eq!(harness.wallet.approve(&flow.id, Some(&later)).await.unwrap_err().code(), "consent_outdated");
    harness.wallet.presentation(&flow.id).await.unwrap();
    harness.wallet.approve(&flow.id, Some(&later)).await.unwrap();
}

#[tokio::test]
async fn a_bound_sd_jwt_proves_its_key_although_the_verifier_waives_that() {
    let harness = Harness::new().await;
    harness.issue(json!({})).await;
    let mut query = age();
    query["credentials"][0]["require_cryptographic_holder_binding"] = json!(false);
    let request =
        json!({"response_type": "vp_token", "response_mode": "dc_api", "nonce": "n-0123456789", "dcql_query": query});
    let flow = harness.wallet.start_dc_api_presentation(&request, "https://shop.example").await.unwrap();
    let response = harness.wallet.approve(&flow.id, None).await.unwrap().dc_api_response.unwrap();
    assert!(!response["data"]["vp_token"]["person"][0].as_str().unwrap().ends_with('~'));
}

#[tokio::test]
async fn a_view_warns_when_it_cannot_list_all_that_is_found_absent() {
    let harness = Harness::new().await;
    harness.issue(json!({})).await;
    let paths: Vec<String> = (0..40).map(|number| format!("$.x{number}")).chain(["$.age_over_18".into()]).collect();
    let query =
        json!({"id": "d", "input_descriptors": [{"id": "person", "constraints": {"fields": [{"path": paths}]}}]});
    let consent = harness.asked(query).await.1.consent.unwrap();
    assert!(consent.disclosures[0].inferred.len() == 32 && consent.warnings[0].contains("more claims than are listed"));
}
