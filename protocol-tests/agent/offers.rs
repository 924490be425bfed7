use holdfast::Verdict::{Allow, Approved, Ask, Declined, Deny, Failed, Replay};
use holdfast::{AcceptOptions, Format, IssuanceState};
use serde_json::json;

use super::{agent, answer, code, logged};
use crate::support::{Scene, Ticket};

fn rule(offer: &Ticket, lines: &str) -> holdfast::Agent {
    agent(&format!("[[accept]]\nissuer = '{}'\n{lines}", offer.issuer.as_ref().unwrap()))
}

#[tokio::test]
async fn only_what_a_rule_covers_is_redeemed() {
    let scene = Scene::new().await;
    let spec = json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "by_uri": true});
    let offer = scene.sandbox.offer(spec.clone()).await;
    let other = agent("[[accept]]\nissuer = 'https://issuer.example'");
    for agent in [agent(""), other, rule(&offer, "types = ['urn:other']"), rule(&offer, "expires = 2020-01-01")] {
        assert_eq!(code(&answer(&scene, &agent, &offer.link).await), "policy_denied");
    }
    let agent = rule(&offer, "formats = ['mso_mdoc']\nname = 'ids'\nrate_limit = '1/day'");
    assert_eq!(answer(&scene, &agent.dry_run(), &offer.link).await.entry.decision, Allow);
    assert_eq!(scene.sandbox.counts(&offer).await["token_requests"], 0);
    assert!(scene.wallet.issuances().await.unwrap().is_empty());

    let flow = answer(&scene, &agent, &offer.link).await.issuance.unwrap();
    assert_eq!(flow.credentials.iter().map(|held| held.format).collect::<Vec<_>>(), [Format::MsoMdoc]);
    answer(&scene, &agent, &scene.sandbox.offer(spec).await.link).await;
    assert_eq!(logged(&scene).await, [Deny, Deny, Deny, Deny, Allow, Deny]);
}

#[tokio::test]
async fn an_issuer_that_no_rule_names_is_not_contacted() {
    let scene = Scene::new().await;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let offer = json!({"credential_issuer": url, "credential_configuration_ids": ["a"]}).to_string();
    assert_eq!(
        code(&answer(&scene, &agent("[[accept]]\nissuer = 'https://issuer.example'"), &offer).await),
        "policy_denied"
    );
    let by_reference = format!("openid-credential-offer://?credential_offer_uri={url}/offer");
    assert_eq!(code(&answer(&scene, &agent(""), &by_reference).await), "policy_denied");
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn a_person_answers_a_parked_offer_within_its_rule() {
    let scene = Scene::new().await;
    let spec = json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "deferred": 600});
    let offer = scene.sandbox.offer(spec.clone()).await;
    let second = scene.sandbox.offer(spec).await;
    let asking = rule(&offer, "formats = ['mso_mdoc']\nask = true");
    let wallet = &scene.wallet;
    let flow = answer(&scene, &asking, &offer.link).await.issuance.unwrap();
    let mut all = AcceptOptions::default();
    all.configurations = Some(flow.offer.unwrap().configurations.into_iter().map(|it| it.id).collect());
    assert_eq!(wallet.accept(&flow.id, all).await.unwrap_err().code(), "policy_denied");
    assert_eq!(agent("").accept(wallet, &flow.id, AcceptOptions::default()).await.unwrap_err().code(), "policy_denied");
    assert_eq!(scene.sandbox.counts(&offer).await["token_requests"], 0);

    assert_eq!(asking.accept(wallet, &flow.id, AcceptOptions::default()).await.unwrap().state, IssuanceState::Deferred);
    answer(&scene, &asking, &offer.link).await;
    wallet.cancel_issuance(&answer(&scene, &asking, &second.link).await.entry.flow.unwrap()).await.unwrap();
    assert_eq!(logged(&scene).await, [Ask, Deny, Approved, Replay, Ask, Declined]);
}

#[tokio::test]
async fn a_code_is_redeemed_once_however_its_offer_comes_back() {
    for ask in [false, true] {
        let scene = Scene::new().await;
        let offer = scene.sandbox.offer(json!({})).await;
        let agent = rule(&offer, &format!("ask = {ask}"));
        let (first, second) = tokio::join!(answer(&scene, &agent, &offer.link), answer(&scene, &agent, &offer.link));
        assert_eq!([code(&first), code(&second)].concat(), "replayed_offer");
        let id = first.entry.flow.or(second.entry.flow).unwrap();
        assert_eq!(
            agent.accept(&scene.wallet, &id, AcceptOptions::default()).await.unwrap().state,
            IssuanceState::Issued
        );
        assert_eq!(code(&answer(&scene, &agent, &offer.link).await), "replayed_offer");
        assert_eq!(scene.sandbox.counts(&offer).await["token_requests"], 1);
    }
}

#[tokio::test]
async fn an_empty_choice_approves_nothing_and_a_failed_redemption_is_logged() {
    let scene = Scene::new().await;
    let offer = scene.sandbox.offer(json!({})).await;
    let asking = rule(&offer, "ask = true");
    let id = answer(&scene, &asking, &offer.link).await.entry.flow.unwrap();
    let mut none = AcceptOptions::default();
    none.configurations = Some(Vec::new());
    assert_eq!(asking.accept(&scene.wallet, &id, none).await.unwrap_err().code(), "nothing_chosen");
    scene.link.refuse("token");
    assert_eq!(
        asking.accept(&scene.wallet, &id, AcceptOptions::default()).await.unwrap_err().code(),
        "connection_failed"
    );
    assert_eq!(logged(&scene).await, [Ask, Approved, Failed]);
}

#[tokio::test]
async fn a_stranger_cannot_fill_the_audit_log_with_a_name() {
    let scene = Scene::new().await;
    let issuer = format!("https://issuer.example/{}", "a".repeat(500_000));
    let offer = json!({"credential_issuer": issuer, "credential_configuration_ids": ["a"]}).to_string();
    answer(&scene, &agent("[[accept]]\nissuer = 'https://other.example'"), &offer).await;
    assert_eq!(logged(&scene).await, [Deny]);
    assert!(json!(scene.wallet.audit(0, 10).await.unwrap()).to_string().len() < 4000);
}
