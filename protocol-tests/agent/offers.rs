use holdfast::Verdict::{Allow, Approved, Ask, Declined, Deny, Failed, Replay};
use holdfast::{AcceptOptions, Format, IssuanceState};
use serde_json::json;

use super::{agent, answer, code, logged};
use crate::support::{Harness, Ticket};

fn rule(offer: &Ticket, lines: &str) -> holdfast::Agent {
    agent(&format!("[[accept]]\nissuer = '{}'\n{lines}", offer.issuer.as_ref().unwrap()))
}

#[tokio::test]
async fn only_what_a_rule_covers_is_redeemed() {
    let harness = Harness::new().await;
    let spec = json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "by_uri": true});
    let offer = harness.sandbox.offer(spec.clone()).await;
    let other = agent("[[accept]]\nissuer = 'https://issuer.example'");
    for agent in [agent(""), other, rule(&offer, "types = ['urn:other']"), rule(&offer, "expires = 2020-01-01")] {
        assert_eq!(code(&answer(&harness, &agent, &offer.link).await), "policy_denied");
    }
    let agent = rule(&offer, "formats = ['mso_mdoc']\nname = 'ids'\nrate_limit = '1/day'");
    assert_eq!(answer(&harness, &agent.dry_run(), &offer.link).await.entry.decision, Allow);
    assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 0);
    assert!(harness.wallet.issuances().await.unwrap().is_empty());

    let flow = answer(&harness, &agent, &offer.link).await.issuance.unwrap();
    assert_eq!(flow.credentials.iter().map(|held| held.format).collect::<Vec<_>>(), [Format::MsoMdoc]);
    answer(&harness, &agent, &harness.sandbox.offer(spec).await.link).await;
    assert_eq!(logged(&harness).await, [Deny, Deny, Deny, Deny, Allow, Deny]);
}

#[tokio::test]
async fn an_issuer_that_no_rule_names_is_not_contacted() {
    let harness = Harness::new().await;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let offer = json!({"credential_issuer": url, "credential_configuration_ids": ["a"]}).to_string();
    assert_eq!(
        code(&answer(&harness, &agent("[[accept]]\nissuer = 'https://issuer.example'"), &offer).await),
        "policy_denied"
    );
    let by_reference = format!("openid-credential-offer://?credential_offer_uri={url}/offer");
    assert_eq!(code(&answer(&harness, &agent(""), &by_reference).await), "policy_denied");
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn a_person_answers_a_parked_offer_within_its_rule() {
    let harness = Harness::new().await;
    let spec = json!({"formats": ["dc+sd-jwt", "mso_mdoc"], "deferred": 600});
    let offer = harness.sandbox.offer(spec.clone()).await;
    let second = harness.sandbox.offer(spec).await;
    let asking = rule(&offer, "formats = ['mso_mdoc']\nask = true");
    let wallet = &harness.wallet;
    let flow = answer(&harness, &asking, &offer.link).await.issuance.unwrap();
    let mut all = AcceptOptions::default();
    all.configurations = Some(flow.offer.unwrap().configurations.into_iter().map(|it| it.id).collect());
    assert_eq!(wallet.accept(&flow.id, all).await.unwrap_err().code(), "policy_denied");
    assert_eq!(agent("").accept(wallet, &flow.id, AcceptOptions::default()).await.unwrap_err().code(), "policy_denied");
    assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 0);

    assert_eq!(asking.accept(wallet, &flow.id, AcceptOptions::default()).await.unwrap().state, IssuanceState::Deferred);
    answer(&harness, &asking, &offer.link).await;
    wallet.cancel_issuance(&answer(&harness, &asking, &second.link).await.entry.flow.unwrap()).await.unwrap();
    assert_eq!(logged(&harness).await, [Ask, Deny, Approved, Replay, Ask, Declined]);
}

#[tokio::test]
async fn a_code_is_redeemed_once_however_its_offer_comes_back() {
    for ask in [false, true] {
        let harness = Harness::new().await;
        let offer = harness.sandbox.offer(json!({})).await;
        let agent = rule(&offer, &format!("ask = {ask}"));
        let (first, second) =
            tokio::join!(answer(&harness, &agent, &offer.link), answer(&harness, &agent, &offer.link));
        assert_eq!([code(&first), code(&second)].concat(), "replayed_offer");
        let id = first.entry.flow.or(second.entry.flow).unwrap();
        assert_eq!(
            agent.accept(&harness.wallet, &id, AcceptOptions::default()).await.unwrap().state,
            IssuanceState::Issued
        );
        assert_eq!(code(&answer(&harness, &agent, &offer.link).await), "replayed_offer");
        assert_eq!(harness.sandbox.counts(&offer).await["token_requests"], 1);
    }
}

#[tokio::test]
async fn an_empty_choice_approves_nothing_and_a_failed_redemption_is_logged() {
    let harness = Harness::new().await;
    let offer = harness.sandbox.offer(json!({})).await;
    let asking = rule(&offer, "ask = true");
    let id = answer(&harness, &asking, &offer.link).await.entry.flow.unwrap();
    let mut none = AcceptOptions::default();
    none.configurations = Some(Vec::new());
    assert_eq!(asking.accept(&harness.wallet, &id, none).await.unwrap_err().code(), "nothing_chosen");
    harness.link.refuse("token");
    assert_eq!(
        asking.accept(&harness.wallet, &id, AcceptOptions::default()).await.unwrap_err().code(),
        "connection_failed"
    );
    assert_eq!(logged(&harness).await, [Ask, Approved, Failed]);
}

#[tokio::test]
async fn a_stranger_cannot_fill_the_audit_log_with_a_name() {
    let harness = Harness::new().await;
    let issuer = format!("https://issuer.example/{}", "a".repeat(500_000));
    let offer = json!({"credential_issuer": issuer, "credential_configuration_ids": ["a"]}).to_string();
    answer(&harness, &agent("[[accept]]\nissuer = 'https://other.example'"), &offer).await;
    assert_eq!(logged(&harness).await, [Deny]);
    assert!(json!(harness.wallet.audit(0, 10).await.unwrap()).to_string().len() < 4000);
}
