//! What an anchor vouches for, and how that is shown.

use holdfast::{AcceptOptions, Location, Role};
use serde_json::json;

use crate::support::{Home, Sandbox, Scene, VCT, config, dcql};

#[tokio::test]
async fn an_anchor_for_some_types_vouches_for_no_other() {
    let scene = Scene::new().await;
    let roles = [Role::Issuer, Role::Verifier];
    scene.wallet.add_anchors_for_types(&scene.sandbox.anchor, &roles, &["coupon".to_owned()]).await.unwrap();
    for (kind, is_trusted) in [("coupon", true), (VCT, false)] {
        let credential = scene.issue(json!({"type": kind})).await.credentials.remove(0);
        assert_eq!((credential.trust.is_trusted(), credential.issuer_proven), (is_trusted, is_trusted));
    }
    let consent = scene.asked(dcql("dc+sd-jwt", &["age_over_18"])).await.1.consent.unwrap();
    assert!(!consent.disclosures[0].trust.is_trusted());

    let types = [VCT.to_owned()];
    let misplaced = scene.wallet.add_anchors_for_types(&scene.sandbox.anchor, &[Role::Verifier], &types).await;
    assert_eq!(misplaced.unwrap_err().code(), "invalid_anchor");
}

#[tokio::test]
async fn an_anchor_that_is_removed_during_a_flow_vouches_for_nothing() {
    let scene = Scene::new().await;
    let (_, flow) = scene.offered(json!({})).await;
    scene.wallet.remove_anchor(&scene.wallet.anchors().await.unwrap()[0].fingerprint).await.unwrap();
    let credential = scene.wallet.accept(&flow, AcceptOptions::default()).await.unwrap().credentials.remove(0);
    assert!(!credential.trust.is_trusted() && !credential.issuer_proven);
}

#[tokio::test]
async fn only_an_anchor_for_that_purpose_attests_verifiers() {
    let scene = Scene::new().await;
    let spec = json!({"query": dcql("dc+sd-jwt", &["age_over_18"]), "client_id": "verifier_attestation"});
    let start = async || scene.wallet.start_presentation(&scene.sandbox.request(spec.clone()).await.link).await;
    assert_eq!(start().await.unwrap_err().code(), "untrusted_verifier");
    scene.wallet.add_anchors(&scene.sandbox.anchor, &[Role::VerifierAttestation]).await.unwrap();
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
    let scene = Scene::new().await;
    let id = scene.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    let before = scene.wallet.export(&id).await.unwrap();
    scene.link.hide(Some("status"));
    let error = scene.wallet.refresh(&id).await.unwrap_err();
    assert!(error.code() == "status_unknown" && error.is_retryable(), "{error}");
    assert_eq!(scene.wallet.export(&id).await.unwrap(), before);
    scene.link.hide(None);
    assert_eq!(scene.wallet.refresh(&id).await.unwrap().credentials[0].id, id);
    assert_ne!(scene.wallet.export(&id).await.unwrap(), before);
}

#[tokio::test]
async fn strict_mode_presents_nothing_whose_list_could_not_be_read() {
    let mut strict = config();
    strict.strict = true;
    let scene = Scene::at(Location::Memory, strict).await;
    let id = scene.issue(json!({})).await.credentials.remove(0).id;
    for (hidden, is_presentable) in [(Some("status"), false), (None, true)] {
        scene.link.hide(hidden);
        assert_eq!(scene.wallet.check_status(&id).await.is_ok(), is_presentable);
        assert_eq!(scene.asked(dcql("dc+sd-jwt", &["age_over_18"])).await.1.consent.unwrap().satisfied, is_presentable);
    }
}

#[tokio::test]
async fn a_renewal_that_cannot_be_verified_does_not_block_the_next() {
    let scene = Scene::new().await;
    let id = scene.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    scene.link.answer("credential", 200, json!({"credentials": [{"credential": "A".repeat(200)}]}));
    let error = scene.wallet.refresh(&id).await.unwrap_err();
    assert!(error.to_string().contains("its flow is"), "{error}");
    assert_eq!(scene.wallet.refresh(&id).await.unwrap().credentials[0].id, id);
}

#[tokio::test]
async fn importing_a_revoked_credential_anew_does_not_undo_that() {
    let scene = Scene::new().await;
    let (ticket, flow) = scene.offered(json!({})).await;
    let id = scene.wallet.accept(&flow, AcceptOptions::default()).await.unwrap().credentials.remove(0).id;
    scene.sandbox.revoke(&ticket).await;
    scene.wallet.check_status(&id).await.unwrap();
    scene.link.hide(Some("status"));
    // Without its disclosures it is another text, with the same status entry.
    let raw = scene.wallet.export(&id).await.unwrap();
    let shortened = &raw[..=raw.find('~').unwrap()];
    let imported = scene.wallet.import(shortened.as_bytes()).await.unwrap().credentials.remove(0);
    assert!(imported.id != id && imported.status.state == holdfast::Status::Revoked);
}
