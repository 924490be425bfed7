//! What an anchor vouches for, and how that is shown.

use holdfast::{Accept, Role};
use serde_json::json;

use crate::support::{Home, Sandbox, Scene, VCT, dcql};

#[tokio::test]
async fn an_anchor_for_some_types_vouches_for_no_other() {
    let scene = Scene::new().await;
    let roles = [Role::Issuer, Role::Verifier];
    scene.wallet.add_anchors_for_types(&scene.sandbox.anchor, &roles, &["coupon".to_owned()]).await.unwrap();
    for (kind, is_trusted) in [("coupon", true), (VCT, false)] {
        let credential = scene.issue(json!({"type": kind})).await.credentials.remove(0);
        assert_eq!((credential.trust.is_trusted(), credential.issuer_proven), (is_trusted, true));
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
    let credential = scene.wallet.accept(&flow, Accept::default()).await.unwrap().credentials.remove(0);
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
