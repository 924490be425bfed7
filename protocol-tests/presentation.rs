//! From a request to what the verifier sees.

use holdfast::{Choice, ClaimPath, HistoryEvent, Location, PresentationState, Role};
use serde_json::{Value, json};

use crate::support::{FORMATS, Harness, config, dcql};

fn names<'a>(paths: impl IntoIterator<Item = &'a ClaimPath>) -> Vec<String> {
    paths.into_iter().map(ToString::to_string).collect()
}

fn age() -> Value {
    dcql("dc+sd-jwt", &["age_over_18"])
}

#[tokio::test]
async fn the_verifier_sees_what_the_consent_view_listed_and_the_history_says_so() {
    for format in FORMATS {
        let harness = Harness::new().await;
        harness.issue(json!({"formats": [format]})).await;
        let (request, flow) = harness.asked(dcql(format, &["age_over_18"])).await;
        assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
        let shown = flow.consent.unwrap().disclosures.remove(0);
        harness.wallet.approve(&flow.id, None).await.unwrap();

        let seen = harness.sandbox.claims(&request).await.to_string();
        let is_selective = !matches!(format, "jwt_vc_json" | "ldp_vc");
        let forced = names(shown.claims.iter().filter(|claim| !claim.requested).map(|claim| &claim.path));
        assert!(seen.contains("age_over_18"), "{format}");
        assert_eq!(seen.contains("family_name"), !is_selective, "{format}");
        assert_eq!(forced.iter().any(|name| name.ends_with("family_name")), !is_selective, "{format}");
        assert_eq!(names(&shown.withheld).iter().any(|name| name.ends_with("family_name")), is_selective, "{format}");

        let entry = harness.wallet.history(None, 1).await.unwrap().remove(0);
        assert_eq!((entry.event, entry.party), (HistoryEvent::Presented, flow.verifier.client_id));
        assert_eq!(names(&entry.credentials[0].claims), names(shown.claims.iter().map(|claim| &claim.path)));
    }
}

#[tokio::test]
async fn racing_approvals_send_once_and_a_decline_comes_too_late() {
    let harness = Harness::new().await;
    harness.issue(json!({"batch": 5})).await;
    let (request, flow) = harness.asked(age()).await;
    for approved in futures_util::future::join_all((0..4).map(|_| harness.wallet.approve(&flow.id, None))).await {
        assert_eq!(approved.unwrap().state, PresentationState::Presented);
    }
    assert_eq!(harness.wallet.decline(&flow.id).await.unwrap_err().code(), "wrong_state");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 1);
}

#[tokio::test]
async fn each_copy_serves_once_and_then_the_view_says_linkable() {
    let harness = Harness::new().await;
    harness.issue(json!({"batch": 4})).await;
    let seen = futures_util::future::join_all((0..4).map(|_| harness.present(age()))).await;
    let keys: std::collections::HashSet<String> =
        seen.iter().map(|claims| claims["cnf"]["jwk"]["x"].to_string()).collect();
    assert_eq!(keys.len(), 4);
    assert_eq!(harness.asked(age()).await.1.consent.unwrap().disclosures[0].linkable.len(), 1);
    harness.issue(json!({})).await;
    assert!(harness.asked(age()).await.1.consent.unwrap().disclosures[0].linkable.is_empty());
}

#[tokio::test]
async fn a_response_that_never_left_can_be_approved_again_and_one_that_may_have_cannot() {
    let harness = Harness::new().await;
    let id = harness.issue(json!({"batch": 3})).await.credentials.remove(0).id;
    let unused = async || harness.wallet.credential(&id).await.unwrap().summary.unused_copies;
    let (request, flow) = harness.asked(age()).await;
    harness.link.refuse("verifier");
    harness.wallet.approve(&flow.id, None).await.unwrap_err();
    assert_eq!(
        (harness.wallet.presentation(&flow.id).await.unwrap().state, unused().await),
        (PresentationState::ConsentRequired, 3)
    );

    harness.link.lose_answer("verifier");
    for _ in 0..2 {
        assert!(!harness.wallet.approve(&flow.id, None).await.unwrap_err().is_retryable());
    }
    assert_eq!(
        (harness.wallet.presentation(&flow.id).await.unwrap().state, unused().await),
        (PresentationState::Failed, 2)
    );
    assert_eq!(harness.sandbox.result(&request).await["responses"], 1);
}

#[tokio::test]
async fn a_selection_is_checked_against_the_request() {
    let harness = Harness::new().await;
    let older = harness.issue(json!({"claims": {"age_over_18": false, "secret": 1}})).await.credentials.remove(0).id;
    harness.issue(json!({})).await;
    let (request, flow) = harness.asked(age()).await;
    let more =
        Choice::new("person", &older).with_claims(vec![ClaimPath::of(["age_over_18"]), ClaimPath::of(["secret"])]);
    assert_eq!(harness.wallet.approve(&flow.id, Some(&[more])).await.unwrap_err().code(), "invalid_selection");
    harness.wallet.approve(&flow.id, Some(&[Choice::new("person", &older)])).await.unwrap();
    assert_eq!(harness.sandbox.claims(&request).await["age_over_18"], false);
}

#[tokio::test]
async fn a_plain_approval_sends_only_what_was_shown() {
    let harness = Harness::new().await;
    let (request, unmet) = harness.asked(age()).await;
    let id = harness.issue(json!({})).await.credentials.remove(0).id;
    assert_eq!(harness.wallet.approve(&unmet.id, None).await.unwrap_err().code(), "no_match");

    assert!(harness.wallet.presentation(&unmet.id).await.unwrap().consent.unwrap().satisfied);
    harness.issue(json!({})).await;
    harness.wallet.delete(&id).await.unwrap();
    assert_eq!(harness.wallet.approve(&unmet.id, None).await.unwrap_err().code(), "consent_outdated");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
}

#[tokio::test]
async fn a_near_miss_is_explained_to_the_user_and_not_to_the_verifier() {
    let harness = Harness::new().await;
    harness.issue(json!({})).await;
    let (request, flow) = harness.asked(dcql("dc+sd-jwt", &["shoe_size"])).await;
    assert!(flow.consent.unwrap().items[0].near_misses[0].reason.contains("shoe_size"));
    harness.wallet.decline(&flow.id).await.unwrap();
    let result = harness.sandbox.result(&request).await;
    assert!(
        result["error"].to_string().contains("access_denied") && !result.to_string().contains("shoe_size"),
        "{result}"
    );
    assert_eq!(harness.wallet.approve(&flow.id, None).await.unwrap_err().code(), "wrong_state");
    assert_eq!(harness.wallet.history(None, 1).await.unwrap()[0].event, HistoryEvent::Declined);
}

#[tokio::test]
async fn a_verifier_under_no_anchor_is_refused_unless_named() {
    let harness = Harness::new().await;
    let client_id = harness.asked(age()).await.1.verifier.client_id;
    harness.wallet.add_anchors(&harness.sandbox.anchor, &[Role::Issuer]).await.unwrap();
    let request = harness.sandbox.request(json!({"query": age()})).await;
    assert_eq!(harness.wallet.start_presentation(&request.link).await.unwrap_err().code(), "untrusted_verifier");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
    assert_eq!(harness.wallet.history(None, 1).await.unwrap()[0].event, HistoryEvent::Refused);

    let mut named = config();
    named.verifiers.allow_untrusted = vec![client_id];
    let wallet = crate::support::open(Location::Memory, named).await.wallet_or_new("w").await.unwrap();
    let verifier = wallet.start_presentation(&request.link).await.unwrap().verifier;
    assert!(verifier.is_authenticated() && !verifier.trust.is_trusted());

    let unsigned = harness.sandbox.request(json!({"query": age(), "client_id": "redirect_uri"})).await;
    assert!(!wallet.start_presentation(&unsigned.link).await.unwrap().verifier.is_authenticated());
}

#[tokio::test]
async fn a_verifier_recognises_its_own_sign_in_and_no_other() {
    let harness = Harness::new().await;
    harness.issue(json!({})).await;
    let mut subjects = Vec::new();
    for client_id in ["x509_san_dns", "x509_san_dns", "x509_hash"] {
        let request = harness.sandbox.request(json!({"query": age(), "id_token": true, "client_id": client_id})).await;
        let flow = harness.wallet.start_presentation(&request.link).await.unwrap();
        assert!(flow.consent.unwrap().signs_in);
        harness.wallet.approve(&flow.id, None).await.unwrap();
        subjects.push(harness.sandbox.result(&request).await["subject"].as_str().unwrap().to_owned());
    }
    assert!(subjects[0] == subjects[1] && subjects[1] != subjects[2]);
}

#[tokio::test]
async fn selective_suites_withhold_and_bbs_says_when_it_is_linkable() {
    for suite in ["ecdsa-sd-2023", "bbs-2023"] {
        let harness = Harness::new().await;
        let id = harness.issue(json!({"formats": ["ldp_vc"], "suite": suite})).await.credentials.remove(0).id;
        let query = dcql("ldp_vc", &["address.country"]);
        let linkable = harness.asked(query.clone()).await.1.consent.unwrap().disclosures.remove(0).linkable.join("\n");
        assert_eq!(
            linkable.contains("holder signature") && linkable.contains("credentialSubject.id"),
            suite == "bbs-2023"
        );
        let seen = harness.present(query).await.to_string();
        assert!(seen.contains("country") && !seen.contains("street") && !seen.contains("family_name"), "{suite}");

        // An export holds a derived proof, from which nothing more can be derived.
        let exported = harness.wallet.export(&id).await.unwrap();
        assert!(exported.contains("family_name") && !exported.contains("u2V0A") && !exported.contains("u2V0C"));
        assert!(holdfast::verify(&config(), &exported, &Default::default()).await.unwrap().valid);
    }
}

#[tokio::test]
async fn transaction_data_is_shown_and_bound_or_the_view_says_why_not() {
    let mut config = config();
    config.verifiers.transaction_data_types = vec!["payment".to_owned()];
    let harness = Harness::at(Location::Memory, config).await;
    harness.issue(json!({"formats": ["dc+sd-jwt", "mso_mdoc"]})).await;
    for (format, can_bind) in [("dc+sd-jwt", true), ("mso_mdoc", false)] {
        let data = json!([{"type": "payment", "credential_ids": ["person"], "amount": "12.50"}]);
        let request =
            harness.sandbox.request(json!({"query": dcql(format, &["age_over_18"]), "transaction_data": data})).await;
        let flow = harness.wallet.start_presentation(&request.link).await.unwrap();
        let consent = flow.consent.unwrap();
        assert!(json!(consent.transaction_data).to_string().contains("12.50"));
        assert_eq!((consent.satisfied, harness.wallet.approve(&flow.id, None).await.is_ok()), (can_bind, can_bind));
        assert_eq!(harness.sandbox.result(&request).await["verified"], can_bind);
    }
}

#[tokio::test]
async fn the_consent_view_has_the_terms_of_use() {
    let harness = Harness::new().await;
    let key = openssl::pkey::PKey::generate_ed25519().unwrap();
    let encode = |bytes: &[u8]| base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, bytes);
    let part = |value: Value| encode(value.to_string().as_bytes());
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": encode(&key.raw_public_key().unwrap())});
    let issuer = format!("did:jwk:{}", part(jwk));
    let terms = json!({"type": "IssuerPolicy", "prohibition": "Archival"});
    let vc = json!({
        "@context": ["https://www.w3.org/2018/credentials/v1"],
        "type": ["VerifiableCredential", "SandboxPerson"],
        "credentialSubject": {"age_over_18": true},
        "termsOfUse": terms,
    });
    let header = part(json!({"alg": "EdDSA", "kid": format!("{issuer}#0")}));
    let signed = format!("{header}.{}", part(json!({"iss": issuer, "nbf": 1_700_000_000, "vc": vc})));
    let signature = openssl::sign::Signer::new_without_digest(&key).unwrap().sign_oneshot_to_vec(signed.as_bytes());
    harness.wallet.import(format!("{signed}.{}", encode(&signature.unwrap()))).await.unwrap();

    let mut query = dcql("jwt_vc_json", &["age_over_18"]);
    query["credentials"][0]["require_cryptographic_holder_binding"] = json!(false);
    assert_eq!(harness.asked(query).await.1.consent.unwrap().disclosures[0].terms_of_use, [terms]);
}

#[tokio::test]
#[allow(deprecated)]
async fn a_program_with_the_released_names_still_runs() {
    let harness = Harness::new().await;
    let (_, flow) = harness.offered(json!({})).await;
    harness.wallet.accept(&flow, holdfast::Accept::default()).await.unwrap();
    let (_, asked) = harness.asked(dcql("dc+sd-jwt", &["age_over_18"])).await;
    let holdfast::Disclosure { credential: proposed, .. } = asked.consent.unwrap().disclosures.remove(0);
    let holdfast::Shared { credential: sent, .. } =
        harness.wallet.approve(&asked.id, None).await.unwrap().disclosed.remove(0);
    assert_eq!(proposed, sent);
}
