//! From an offer to stored credentials.

use holdfast::{AcceptOptions, CredentialFilter, ErrorKind, IssuanceOptions, IssuanceState, Location, Party, Status};
use serde_json::json;

use crate::support::{FORMATS, Harness, Sandbox, config, dcql, open};

fn with_code(code: &str) -> AcceptOptions {
    let mut accept = AcceptOptions::default();
    accept.tx_code = Some(code.to_owned());
    accept
}

#[tokio::test]
async fn every_format_arrives_in_every_version_under_a_key_of_its_own() {
    let harness = Harness::new().await;
    let mut keys = std::collections::HashSet::new();
    for version in ["13", "14", "15", "1.0"] {
        let flow = harness.issue(json!({"formats": FORMATS, "version": version, "by_uri": true})).await;
        assert_eq!((flow.state, flow.credentials.len()), (IssuanceState::Issued, 5), "{:?}", flow.failures);
        for credential in flow.credentials {
            assert_eq!(credential.status.state, Status::Valid, "{}", credential.status.detail);
            assert!(
                keys.insert(harness.wallet.credential(&credential.id).await.unwrap().holder_key.unwrap().to_string())
            );
        }
    }
}

#[tokio::test]
async fn reading_an_offer_redeems_nothing_and_racing_accepts_redeem_once() {
    let harness = Harness::new().await;
    let (offer, id) = harness.offered(json!({})).await;
    assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 0);
    let racing = (0..4).map(|_| harness.wallet.accept(&id, AcceptOptions::default()));
    for flow in futures_util::future::join_all(racing).await {
        assert_eq!(flow.unwrap().credentials.len(), 1);
    }
    let counts = harness.sandbox.counts(&offer).await;
    assert_eq!((&counts["token_requests"], &counts["credential_requests"]), (&json!(1), &json!(1)));
}

#[tokio::test]
async fn a_transaction_code_can_be_missing_or_mistyped_first() {
    let harness = Harness::new().await;
    let (offer, id) = harness.offered(json!({"tx_code": true})).await;
    assert_eq!(harness.wallet.accept(&id, AcceptOptions::default()).await.unwrap_err().kind(), ErrorKind::InputNeeded);
    let code = offer.tx_code.unwrap();
    let wrong: String = code.chars().map(|digit| if digit == '1' { '2' } else { '1' }).collect();
    let refused = harness.wallet.accept(&id, with_code(&wrong)).await.unwrap_err();
    assert_eq!((refused.party(), refused.peer().unwrap().error.as_deref()), (Party::User, Some("invalid_grant")));
    assert_eq!(harness.wallet.issuance(&id).await.unwrap().state, IssuanceState::TxCodeRequired);
    assert_eq!(harness.wallet.accept(&id, with_code(&code)).await.unwrap().state, IssuanceState::Issued);
}

#[tokio::test]
async fn a_login_is_found_by_its_state_and_a_foreign_one_is_refused() {
    let harness = Harness::new().await;
    let (offer, id) = harness.offered(json!({"grant": "authorization_code", "par": true, "dpop": true})).await;
    let url = harness.wallet.accept(&id, AcceptOptions::default()).await.unwrap().authorization_url.unwrap();
    let answer = crate::support::http(http::Request::get(url).body(Default::default()).unwrap()).await.unwrap();
    let redirect = answer.headers()["location"].to_str().unwrap();

    let foreign = redirect.replace("state=", "state=x");
    assert_eq!(harness.wallet.authorize(None, &foreign).await.unwrap_err().code(), "flow_not_found");
    harness.wallet.authorize(Some(&id), &foreign).await.unwrap_err();
    assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 0);
    assert_eq!(harness.wallet.authorize(None, redirect).await.unwrap().state, IssuanceState::Issued);
}

#[tokio::test]
async fn the_wallet_can_start_without_an_offer() {
    let harness = Harness::new().await;
    let issuer = harness.sandbox.offer(json!({"grant": "authorization_code"})).await.issuer.unwrap();
    let all = harness.wallet.start_issuance_from(&issuer, &[], IssuanceOptions::default()).await.unwrap();
    let wanted = [all.offer.unwrap().configurations[0].id.clone()];
    let id = harness.wallet.start_issuance_from(&issuer, &wanted, IssuanceOptions::default()).await.unwrap().id;
    let url = harness.wallet.accept(&id, AcceptOptions::default()).await.unwrap().authorization_url.unwrap();
    assert!(url.contains("code_challenge=") && !url.contains("issuer_state"), "{url}");
    let unknown = harness.wallet.start_issuance_from(&issuer, &["other".to_owned()], IssuanceOptions::default()).await;
    assert_eq!(unknown.unwrap_err().code(), "unknown_configuration");
}

#[tokio::test]
async fn a_dropped_connection_wastes_no_code() {
    let harness = Harness::new().await;
    let (offer, id) = harness.offered(json!({})).await;
    harness.link.lose_answer("credential");
    assert!(harness.wallet.accept(&id, AcceptOptions::default()).await.unwrap_err().is_retryable());

    let again = harness.wallet.start_issuance(&offer.link, IssuanceOptions::default()).await.unwrap();
    assert_eq!((again.id.as_str(), again.state), (id.as_str(), IssuanceState::Interrupted));
    assert_eq!(harness.wallet.resume(&id).await.unwrap().state, IssuanceState::Issued);
    assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 1);
    assert_eq!(harness.present(dcql("dc+sd-jwt", &["age_over_18"])).await["age_over_18"], true);
}

#[tokio::test]
async fn a_deferred_credential_survives_a_restart_and_is_fetched_in_the_background() {
    let sandbox = Sandbox::start();
    let folder = tempfile::tempdir().unwrap();
    let reopen = || open(Location::Folder(folder.path().join("store")), config());
    let id = {
        let wallet = reopen().await.wallet_or_new("w").await.unwrap();
        let offer = sandbox.offer(json!({"deferred": 2})).await;
        let id = wallet.start_issuance(&offer.link, IssuanceOptions::default()).await.unwrap().id;
        assert_eq!(wallet.accept(&id, AcceptOptions::default()).await.unwrap().state, IssuanceState::Deferred);
        id
    };
    let holdfast = reopen().await;
    let wallet = holdfast.wallet("w").await.unwrap();
    for _ in 0..300 {
        holdfast.run_due_jobs().await.unwrap();
        if wallet.issuance(&id).await.unwrap().state == IssuanceState::Issued {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(wallet.credentials(&CredentialFilter::default()).await.unwrap().total, 1);
}

#[tokio::test]
async fn a_low_batch_is_refilled_under_the_same_id_with_a_shared_rotating_token() {
    let mut config = config();
    config.renewal_delay = std::time::Duration::from_secs(120);
    let harness = Harness::at(holdfast::Location::Memory, config).await;
    let issued =
        harness.issue(json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "batch": 2, "refresh": true, "dpop": true})).await;
    assert!(harness.wallet.due_for_refresh().await.unwrap().is_empty());
    for format in ["dc+sd-jwt", "mso_mdoc"].repeat(2) {
        harness.present(dcql(format, &["age_over_18"])).await;
    }
    assert_eq!(harness.wallet.due_for_refresh().await.unwrap().len(), 2);
    // At once, it would tell the issuer when the copies were used.
    assert_eq!(harness.holdfast.run_due_jobs().await.unwrap(), 0);
    harness.clock.advance(120);
    assert_eq!(harness.holdfast.run_due_jobs().await.unwrap(), 2);
    harness.clock.advance(-120);

    let held = harness.wallet.credentials(&CredentialFilter::default()).await.unwrap().credentials;
    let state = |list: &[holdfast::CredentialSummary]| {
        list.iter().map(|it| (it.id.clone(), it.unused_copies)).collect::<Vec<_>>()
    };
    assert_eq!(state(&held), state(&issued.credentials));
    harness.wallet.refresh(&held[0].id).await.unwrap();
    harness.present(dcql("dc+sd-jwt", &["age_over_18"])).await;
}

#[tokio::test]
async fn a_deferral_keeps_the_rotated_token_of_a_sibling_that_is_deleted() {
    let harness = Harness::new().await;
    harness.link.answer("credential", 202, json!({"transaction_id": "unknown-to-the-issuer", "interval": 5}));
    let (_, id) = harness.offered(json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "refresh": true})).await;
    let flow = harness.wallet.accept(&id, Default::default()).await.unwrap();
    let sibling = &flow.credentials[0].id;
    harness.wallet.refresh(sibling).await.unwrap();
    harness.wallet.delete(sibling).await.unwrap();

    harness.clock.advance(10);
    harness.link.answer("deferred", 401, json!({"error": "invalid_token"}));
    let ended = harness.wallet.resume(&id).await.unwrap();
    assert_eq!(ended.failures[0].error.peer().unwrap().error.as_deref(), Some("invalid_transaction_id"));
}

#[tokio::test]
async fn of_two_renewals_the_one_with_more_to_give_stays() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    let open_flows = async || {
        let flows = harness.wallet.issuances().await.unwrap().into_iter();
        flows.filter(|flow| flow.offer.is_some()).map(|flow| flow.id).collect::<Vec<_>>()
    };
    for answer in [json!({"status": "maintenance"}), json!({"data": "A".repeat(100)})] {
        harness.link.answer("credential", 200, answer);
        harness.wallet.refresh(&id).await.unwrap_err();
    }
    let kept = open_flows().await;
    assert!(harness.wallet.export_unverified(&kept[0]).await.unwrap()[0].contains("AAAA"));
    harness.link.answer("credential", 200, json!({"status": "maintenance"}));
    harness.wallet.refresh(&id).await.unwrap_err();
    assert!(kept.len() == 1 && open_flows().await == kept);
    harness.link.answer("credential", 202, json!({"transaction_id": "t", "interval": 5}));
    let deferred = harness.wallet.refresh(&id).await.unwrap().id;
    assert_eq!(open_flows().await, [deferred]);
}

#[tokio::test]
async fn a_renewal_that_only_strict_mode_refuses_is_not_replaced() {
    let mut strict = config();
    strict.strict = true;
    let harness = Harness::at(holdfast::Location::Memory, strict).await;
    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    harness.link.answer("credential", 202, json!({"transaction_id": "without-an-interval"}));
    for _ in 0..2 {
        assert!(harness.wallet.refresh(&id).await.unwrap_err().to_string().contains("resume without --strict"));
    }
}

#[tokio::test]
async fn a_failed_refresh_keeps_the_old_credential() {
    let harness = Harness::new().await;
    let plain = harness.issue(json!({"formats": ["mso_mdoc"]})).await.credentials.remove(0).id;
    assert_eq!(harness.wallet.refresh(&plain).await.unwrap_err().code(), "not_refreshable");

    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    let before = harness.wallet.export(&id).await.unwrap();
    harness.link.refuse("credential");
    harness.wallet.refresh(&id).await.unwrap_err();
    assert_eq!(harness.wallet.export(&id).await.unwrap(), before);
    harness.wallet.refresh(&id).await.unwrap();
    assert_ne!(harness.wallet.export(&id).await.unwrap(), before);
}

#[tokio::test]
async fn flows_expire_and_are_forgotten() {
    let harness = Harness::new().await;
    let (_, issuance) = harness.offered(json!({})).await;
    let (_, presentation) = harness.asked(dcql("dc+sd-jwt", &["age_over_18"])).await;
    harness.clock.advance(7200);
    assert_eq!(harness.wallet.accept(&issuance, AcceptOptions::default()).await.unwrap_err().code(), "flow_not_found");
    assert_eq!(harness.wallet.approve(&presentation.id, None).await.unwrap_err().code(), "flow_not_found");
    assert_eq!(harness.holdfast.run_due_jobs().await.unwrap(), 2);
    let left = harness.holdfast.check().await.unwrap();
    assert_eq!((left.records, left.jobs), (1, 0), "only the anchor is left");
}

#[tokio::test]
async fn a_link_scanned_twice_is_one_flow() {
    let harness = Harness::new().await;
    let offer = harness.sandbox.offer(json!({})).await;
    let scan = || harness.wallet.start_issuance(&offer.link, IssuanceOptions::default());
    let (first, second) = tokio::join!(scan(), scan());
    assert_eq!(first.unwrap().id, second.unwrap().id);

    let request = harness
        .sandbox
        .request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"]), "client_id": "redirect_uri"}))
        .await;
    let scan = || harness.wallet.start_presentation(&request.link);
    let (first, second) = tokio::join!(scan(), scan());
    assert_eq!(first.unwrap().id, second.unwrap().id);
}

#[tokio::test]
async fn deleting_a_credential_ends_its_pending_refresh() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"refresh": true})).await.credentials.remove(0).id;
    harness.link.refuse("credential");
    harness.wallet.refresh(&id).await.unwrap_err();
    harness.wallet.delete(&id).await.unwrap();
    assert!(harness.wallet.issuances().await.unwrap().iter().all(|flow| flow.state == IssuanceState::Issued));
}
