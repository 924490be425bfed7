//! What the wallet holds: trust, status, import, matching and deletion.

use holdfast::{AcceptOptions, CredentialFilter, Location, PictureKind, Status, VerifyOptions};
use serde_json::json;

use crate::support::{FORMATS, Harness, VCT, config, dcql};

#[tokio::test]
async fn trust_follows_the_anchors() {
    let harness = Harness::new().await;
    let issued = harness.issue(json!({"formats": ["dc+sd-jwt", "mso_mdoc", "ldp_vc"]})).await.credentials;
    let trusted = async || {
        let held = harness.wallet.credentials(&CredentialFilter::default()).await.unwrap().credentials;
        held.iter().map(|credential| credential.trust.is_trusted()).collect::<Vec<_>>()
    };
    assert_eq!((issued.len(), trusted().await), (3, vec![true, true, false]));
    harness.wallet.remove_anchor(&harness.wallet.anchors().await.unwrap()[0].fingerprint[..8]).await.unwrap();
    assert_eq!(trusted().await, [false; 3]);
    harness.wallet.add_anchors(&harness.sandbox.anchor, &[]).await.unwrap();
    assert_eq!(trusted().await, [true, true, false]);
    assert_eq!(harness.wallet.remove_anchor("").await.unwrap_err().code(), "anchor_not_found");
}

#[tokio::test]
async fn a_revoked_or_expired_credential_is_no_candidate() {
    let harness = Harness::new().await;
    let (offer, flow) = harness.offered(json!({"formats": FORMATS})).await;
    let issued = harness.wallet.accept(&flow, AcceptOptions::default()).await.unwrap().credentials;
    harness.sandbox.revoke(&offer).await;
    harness.clock.advance(7 * 3600);
    assert!(harness.holdfast.run_due_jobs().await.unwrap() >= issued.len());
    for credential in &issued {
        assert_eq!(harness.wallet.credential(&credential.id).await.unwrap().summary.status.state, Status::Revoked);
        let found = harness.wallet.matches(dcql(credential.format.name(), &["age_over_18"]).to_string()).await.unwrap();
        assert!(!found.satisfied && found.near_misses["person"][0].reason.contains("revoked"));
        let raw = harness.wallet.export(&credential.id).await.unwrap();
        assert_eq!(
            holdfast::verify(&config(), raw, &VerifyOptions::default()).await.unwrap().error.unwrap().code(),
            "revoked"
        );
    }

    let harness = Harness::new().await;
    let id = harness.issue(json!({"lifetime": 600})).await.credentials.remove(0).id;
    harness.clock.advance(700);
    assert_eq!(
        harness.wallet.credential(&id).await.unwrap().summary.not_presentable_because.unwrap(),
        "it has expired"
    );
}

#[tokio::test]
async fn an_import_keeps_the_genuine_once_and_cannot_present_without_the_key() {
    let harness = Harness::new().await;
    let mut lines = Vec::new();
    for credential in harness.issue(json!({"formats": FORMATS})).await.credentials {
        lines.push(harness.wallet.export(&credential.id).await.unwrap());
    }
    lines.insert(1, lines[4].replace("\"age_over_18\":true", "\"age_over_18\":false"));
    let other = harness.holdfast.wallet_or_new("other").await.unwrap();
    other.add_anchors(&harness.sandbox.anchor, &[]).await.unwrap();
    for _ in 0..2 {
        let imported = other.import(lines.join("\r\n")).await.unwrap();
        assert_eq!(
            (imported.failures.len(), imported.failures[0].position, imported.failures[0].error.code()),
            (1, 2, "bad_signature")
        );
        assert!(
            imported.credentials.len() == 5 && imported.credentials.iter().all(|credential| !credential.presentable)
        );
    }
    assert_eq!(other.credentials(&CredentialFilter::default()).await.unwrap().total, 5);

    for format in FORMATS {
        let found = other.matches(dcql(format, &["age_over_18"]).to_string()).await.unwrap();
        assert!(found.satisfied && found.not_presentable.len() == found.matches["person"].len(), "{format}");
        let request = harness.sandbox.request(json!({"query": dcql(format, &["age_over_18"])})).await;
        assert!(!other.start_presentation(&request.link).await.unwrap().consent.unwrap().satisfied);
    }
}

#[tokio::test]
async fn lists_are_paged_filtered_and_localised() {
    let harness = Harness::new().await;
    let issued = harness.issue(json!({"formats": FORMATS})).await.credentials;
    let mut filter = CredentialFilter::default();
    let mut seen = Vec::new();
    filter.limit = Some(2);
    loop {
        let page = harness.wallet.credentials(&filter).await.unwrap();
        seen.extend(page.credentials.into_iter().map(|credential| credential.id));
        filter.after = page.next;
        if filter.after.is_none() {
            break;
        }
    }
    assert_eq!(seen, issued.iter().map(|credential| credential.id.clone()).collect::<Vec<_>>());
    filter.credential_type = Some(VCT.to_owned());
    assert_eq!(harness.wallet.credentials(&filter).await.unwrap().total, 2);

    let german =
        harness.wallet.with_locales(vec!["de-AT".to_owned()]).credential(&seen[0]).await.unwrap().summary.display;
    assert_ne!(german.claims, issued[0].display.claims);
    let logo = harness.wallet.picture(&seen[0], PictureKind::Logo).await.unwrap();
    drop(harness.sandbox);
    assert_eq!(harness.wallet.picture(&seen[0], PictureKind::Logo).await.unwrap().bytes, logo.bytes);
}

#[tokio::test]
async fn nothing_is_readable_on_disk_and_a_deletion_leaves_only_history() {
    let folder = tempfile::tempdir().unwrap();
    let store = folder.path().join("store");
    let harness = Harness::at(Location::Folder(store.clone()), config()).await;
    let claims = json!({"age_over_18": true, "family_name": "Unverwechselbar"});
    let issued = harness.issue(json!({"formats": FORMATS, "claims": claims, "batch": 2, "refresh": true})).await;
    harness.present(dcql("dc+sd-jwt", &["family_name"])).await;
    for file in std::fs::read_dir(&store).unwrap().map(|entry| entry.unwrap().path()) {
        let content = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        for secret in ["Unverwechselbar", "family_name", "sandbox", "127.0.0.1", "eyJhbGci", "P-256"] {
            assert!(!content.contains(secret), "{secret}");
        }
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::PermissionsExt::mode(&file.metadata().unwrap().permissions()) & 0o077, 0);
    }
    for credential in issued.credentials {
        harness.wallet.delete(&credential.id).await.unwrap();
    }
    assert_eq!(harness.holdfast.check().await.unwrap().records, 3, "the anchor and two ended flows");
}

#[tokio::test]
async fn outside_keys_live_exactly_as_long_as_something_needs_them() {
    let enclave = std::sync::Arc::new(crate::support::Enclave::default());
    let mut config = config();
    config.key_providers.push(enclave.clone());
    let harness = Harness::at(Location::Memory, config).await;
    let mut settings = harness.wallet.settings().await.unwrap();
    settings.key_provider = Some("enclave".to_owned());
    harness.holdfast.configure_wallet("default", settings).await.unwrap();
    let keys = || enclave.keys.lock().unwrap().len();

    let spec = json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "batch": 2, "dpop": true, "refresh": true});
    let issued = harness.issue(spec).await.credentials;
    assert_eq!(keys(), 5, "four copies, and the key that the refresh token is bound to");
    harness.wallet.refresh(&issued[0].id).await.unwrap();
    harness.wallet.delete(&issued[1].id).await.unwrap();
    assert_eq!(keys(), 3);
    harness.wallet.refresh(&issued[0].id).await.unwrap();
    harness.present(dcql("dc+sd-jwt", &["age_over_18"])).await;
    harness.wallet.delete(&issued[0].id).await.unwrap();
    assert_eq!(keys(), 0);
}

#[tokio::test]
async fn a_deleted_credential_does_not_live_on_in_a_kept_response() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({})).await.credentials.remove(0).id;
    let query = dcql("dc+sd-jwt", &["family_name"]);
    let request =
        json!({"response_type": "vp_token", "response_mode": "dc_api", "nonce": "n-0S6_WzA2Mj", "dcql_query": query});
    let flow = harness.wallet.start_dc_api_presentation(&request, "https://shop.example").await.unwrap().id;
    harness.wallet.approve(&flow, None).await.unwrap();
    assert!(harness.wallet.presentation(&flow).await.unwrap().dc_api_response.is_some());
    harness.wallet.delete(&id).await.unwrap();
    assert!(harness.wallet.presentation(&flow).await.unwrap().dc_api_response.is_none());
}
