//! What an anchor vouches for, and how that is shown.

use holdfast::{AcceptOptions, Location, Role};
use serde_json::json;

use crate::support::{Harness, Home, Sandbox, VCT, config, dcql};

#[tokio::test]
async fn an_anchor_for_some_types_vouches_for_no_other() {
    let harness = Harness::new().await;
    let roles = [Role::Issuer, Role::Verifier];
    harness.wallet.add_anchors_for_types(&harness.sandbox.anchor, &roles, &["coupon".to_owned()]).await.unwrap();
    for (kind, is_trusted) in [("coupon", true), (VCT, false)] {
        let credential = harness.issue(json!({"type": kind})).await.credentials.remove(0);
        assert_eq!((credential.trust.is_trusted(), credential.issuer_proven), (is_trusted, is_trusted));
    }
    let consent = harness.asked(dcql("dc+sd-jwt", &["age_over_18"])).await.1.consent.unwrap();
    assert!(!consent.disclosures[0].trust.is_trusted());

    let types = [VCT.to_owned()];
    let misplaced = harness.wallet.add_anchors_for_types(&harness.sandbox.anchor, &[Role::Verifier], &types).await;
    assert_eq!(misplaced.unwrap_err().code(), "invalid_anchor");
}

#[tokio::test]
async fn an_anchor_that_is_removed_during_a_flow_vouches_for_nothing() {
    let harness = Harness::new().await;
    let (_, flow) = harness.offered(json!({})).await;
    harness.wallet.remove_anchor(&harness.wallet.anchors().await.unwrap()[0].fingerprint).await.unwrap();
    let credential = harness.wallet.accept(&flow, AcceptOptions::default()).await.unwrap().credentials.remove(0);
    assert!(!credential.trust.is_trusted() && !credential.issuer_proven);
}

#[tokio::test]
async fn only_an_anchor_for_that_purpose_attests_verifiers() {
    let harness = Harness::new().await;
    let spec = json!({"query": dcql("dc+sd-jwt", &["age_over_18"]), "client_id": "verifier_attestation"});
    let start = async || harness.wallet.start_presentation(&harness.sandbox.request(spec.clone()).await.link).await;
    assert_eq!(start().await.unwrap_err().code(), "untrusted_verifier");
    harness.wallet.add_anchors(&harness.sandbox.anchor, &[Role::VerifierAttestation]).await.unwrap();
    assert!(start().await.unwrap().verifier.trust.is_trusted());
}

#[test]
fn an_anchor_without_a_purpose_is_added_with_a_warning() {
    let home = Home::new();
    let file = home.write("root.pem", &Sandbox::start().anchor);
    let unscoped = home.ok(&["trust", "add", &file]);
    assert_eq!(unscoped["anchors"][0]["roles"], json!(["issuer", "verifier"]));
    assert!(unscoped["warnings"][0].as_str().unwrap().contains("--for"));
    let scoped = home.ok(&["trust", "add", &file, "--for", "issuer", "--type", VCT]);
    assert_eq!((&scoped["anchors"][0]["types"], &scoped["warnings"]), (&json!([VCT]), &json!([])));
}

#[tokio::test]
async fn a_renewal_waits_until_its_status_can_be_read() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    let before = harness.wallet.export(&id).await.unwrap();
    harness.link.hide(Some("status"));
    let error = harness.wallet.refresh(&id).await.unwrap_err();
    assert!(error.code() == "status_unknown" && error.is_retryable(), "{error}");
    assert_eq!(harness.wallet.export(&id).await.unwrap(), before);
    harness.link.hide(None);
    assert_eq!(harness.wallet.refresh(&id).await.unwrap().credentials[0].id, id);
    assert_ne!(harness.wallet.export(&id).await.unwrap(), before);
}

#[tokio::test]
async fn strict_mode_presents_nothing_whose_list_could_not_be_read() {
    let mut strict = config();
    strict.strict = true;
    let harness = Harness::at(Location::Memory, strict).await;
    let id = harness.issue(json!({})).await.credentials.remove(0).id;
    for (hidden, is_presentable) in [(Some("status"), false), (None, true)] {
        harness.link.hide(hidden);
        assert_eq!(harness.wallet.check_status(&id).await.is_ok(), is_presentable);
        assert_eq!(
            harness.asked(dcql("dc+sd-jwt", &["age_over_18"])).await.1.consent.unwrap().satisfied,
            is_presentable
        );
    }
}

#[tokio::test]
async fn a_renewal_that_cannot_be_verified_does_not_block_the_next() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    harness.link.answer("credential", 200, json!({"credentials": [{"credential": "A".repeat(200)}]}));
    let error = harness.wallet.refresh(&id).await.unwrap_err();
    assert!(error.to_string().contains("its flow is"), "{error}");
    assert_eq!(harness.wallet.refresh(&id).await.unwrap().credentials[0].id, id);
}

#[tokio::test]
async fn importing_a_revoked_credential_anew_does_not_undo_that() {
    let harness = Harness::new().await;
    let (ticket, flow) = harness.offered(json!({})).await;
    let id = harness.wallet.accept(&flow, AcceptOptions::default()).await.unwrap().credentials.remove(0).id;
    harness.sandbox.revoke(&ticket).await;
    harness.wallet.check_status(&id).await.unwrap();
    harness.link.hide(Some("status"));
    // Without its disclosures it is another text, with the same status entry.
    let raw = harness.wallet.export(&id).await.unwrap();
    let shortened = &raw[..=raw.find('~').unwrap()];
    let imported = harness.wallet.import(shortened.as_bytes()).await.unwrap().credentials.remove(0);
    assert!(imported.id != id && imported.status.state == holdfast::Status::Revoked);
}
