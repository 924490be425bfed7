use futures_util::future::join_all;
use holdfast::Verdict::{Allow, Approved, Ask, Declined, Deny, Expired, Failed, Invalid, Replay};
use holdfast::{Choice, Format, Location, PresentationState, Role, Secret};
use serde_json::{Value, json};

use super::{AGE, SHOP, age, agent, answer, code, decide, logged};
use crate::support::{FORMATS, Harness, VCT, config, dcql};

async fn holding(spec: Value) -> Harness {
    let harness = Harness::new().await;
    harness.issue(spec).await;
    harness
}

async fn unused(harness: &Harness) -> usize {
    harness.wallet.credentials(&Default::default()).await.unwrap().credentials[0].unused_copies
}

#[tokio::test]
async fn every_revealed_claim_must_be_listed_in_every_format() {
    let all = "claims = ['given_name', 'family_name', 'birth_date', 'age_over_18', 'address', 'nationalities', ['id']]";
    let suites = ["ecdsa-sd-2023", "bbs-2023"].map(|suite| ("ldp_vc", Some(suite)));
    for (format, suite) in FORMATS.map(|format| (format, None)).into_iter().chain(suites) {
        let harness = holding(json!({"formats": [format], "suite": suite})).await;
        let is_selective = suite.is_some() || !matches!(format, "jwt_vc_json" | "ldp_vc");
        // Of the W3C credentials, only the BBS one has no `id`.
        let shows_id = matches!(format, "jwt_vc_json" | "ldp_vc") && suite != Some("bbs-2023");
        let with_id = "claims = ['age_over_18', ['id']]";
        let others = "claims = ['given_name', ['id']]";
        for (claims, is_allowed) in
            [("", false), (others, false), (AGE, !shows_id), (with_id, is_selective), (all, true)]
        {
            let request = json!({"query": dcql(format, &["age_over_18"])});
            let (request, decision) = decide(&harness, &agent(&format!("{SHOP}{claims}")), request).await;
            let result = harness.sandbox.result(&request).await;
            assert_eq!(
                decision.entry.decision,
                if is_allowed { Allow } else { Deny },
                "{format} {claims}: {decision:?}"
            );
            assert_eq!((&result["verified"], &result["responses"]), (&json!(is_allowed), &json!(1)));
            assert_eq!(result["error"], json!((!is_allowed).then_some("access_denied")));
        }
        let log = json!(harness.wallet.audit(0, 10).await.unwrap()).to_string();
        assert!(log.contains("age_over_18") && log.contains("x509_san_dns:127.0.0.1") && !log.contains("Marta"));
    }
}

#[tokio::test]
async fn each_condition_refuses_until_the_rule_meets_it() {
    let harness = holding(json!({})).await;
    let anchor = harness.wallet.anchors().await.unwrap().remove(0).fingerprint;
    let typed = format!("types = ['{VCT}']");
    let payment = json!([{"type": "payment", "credential_ids": ["person"]}]);
    let own = format!("anchor = '{anchor}'");
    let other = format!("anchor = '{}'", "ab".repeat(32));
    for (request, refusing, allowing) in [
        (json!({}), other.as_str(), own.as_str()),
        (json!({}), "types = ['urn:other']", typed.as_str()),
        (json!({}), "formats = ['mso_mdoc']", "formats = ['dc+sd-jwt']"),
        (json!({}), "issuers = ['https://other.example']", "trusted_issuer = true"),
        (json!({}), "expires = 2020-01-01", "expires = 2999-01-01T00:00:00Z"),
        (json!({}), "require_encryption = true", ""),
        (json!({"response_mode": "direct_post.jwt"}), "types = ['a']", "require_encryption = true"),
        (json!({"id_token": true}), "", "id_token = true"),
        (
            json!({"transaction_data": payment}),
            "[[present]]\nverifier = 'b'\ntransaction_data = ['payment']",
            "transaction_data = ['payment']",
        ),
    ] {
        let mut spec = age();
        spec.as_object_mut().unwrap().extend(request.as_object().unwrap().clone());
        for (lines, verdict) in [(refusing, Deny), (allowing, Allow)] {
            let (request, decision) = decide(&harness, &agent(&format!("{SHOP}{AGE}{lines}")), spec.clone()).await;
            assert_eq!(decision.entry.decision, verdict, "{lines}: {decision:?}");
            assert_eq!(harness.sandbox.result(&request).await["verified"], verdict == Allow, "{lines}");
        }
    }
    for (lines, client_id, verdict) in [(&own, "x509_hash", Allow), (&own, "did", Deny), (&other, "x509_hash", Deny)] {
        let spec = json!({"query": age()["query"], "client_id": client_id});
        assert_eq!(
            decide(&harness, &agent(&format!("[[present]]\n{AGE}{lines}")), spec).await.1.entry.decision,
            verdict
        );
    }
}

#[tokio::test]
async fn an_unsigned_request_needs_a_rule_that_says_so() {
    let harness = holding(json!({})).await;
    for (line, verdict) in [("", Deny), ("unauthenticated = true", Allow)] {
        let request = harness.sandbox.request(json!({"query": age()["query"], "client_id": "redirect_uri"})).await;
        let verifier = format!("redirect_uri:{}/verifier/responses/{}", harness.sandbox.url, request.id);
        let agent = agent(&format!("[[present]]\nverifier = '{verifier}'\n{AGE}{line}"));
        assert_eq!(answer(&harness, &agent, &request.link).await.entry.decision, verdict);
    }
}

#[tokio::test]
async fn naming_a_verifier_does_not_waive_its_anchor() {
    let harness = holding(json!({})).await;
    harness.wallet.remove_anchor(&harness.wallet.anchors().await.unwrap()[0].fingerprint).await.unwrap();
    let (request, decision) = decide(&harness, &agent(&format!("{SHOP}{AGE}")), age()).await;
    assert_eq!((code(&decision), logged(&harness).await), ("untrusted_verifier", vec![Invalid]));
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
}

#[tokio::test]
async fn a_name_that_no_anchor_vouches_for_needs_a_rule_that_says_so() {
    let mut config = config();
    config.verifiers.allow_untrusted.push("x509_san_dns:127.0.0.1".into());
    let harness = Harness::at(Location::Memory, config).await;
    harness.issue(json!({})).await;
    harness.wallet.add_anchors(&harness.sandbox.anchor, &[Role::Issuer]).await.unwrap();
    for (line, verdict) in [("", Deny), ("unauthenticated = true", Allow)] {
        assert_eq!(decide(&harness, &agent(&format!("{SHOP}{AGE}{line}")), age()).await.1.entry.decision, verdict);
    }
}

#[tokio::test]
async fn rules_do_not_add_up_and_an_allowed_alternative_is_taken() {
    let harness = holding(json!({})).await;
    let split = agent(&format!("{SHOP}{AGE}{SHOP}claims = ['given_name']"));
    let mut query = dcql("dc+sd-jwt", &["age_over_18", "given_name"]);
    assert_eq!(decide(&harness, &split, json!({"query": query})).await.1.entry.decision, Deny);

    query["credentials"][0]["claims"] =
        json!([{"id": "a", "path": ["age_over_18"]}, {"id": "b", "path": ["birth_date"]}]);
    query["credentials"][0]["claim_sets"] = json!([["a"], ["b"]]);
    let (request, _) =
        decide(&harness, &agent(&format!("{SHOP}claims = ['birth_date']")), json!({"query": query})).await;
    let seen = harness.sandbox.claims(&request).await;
    assert!(seen.get("birth_date").is_some() && seen.get("age_over_18").is_none());
}

#[tokio::test]
async fn a_replay_is_not_answered_even_in_a_race_and_its_mark_expires() {
    let harness = holding(json!({"batch": 5})).await;
    let agent = agent(&format!("{SHOP}{AGE}"));
    let request = harness.sandbox.request(age()).await;
    join_all((0..4).map(|_| answer(&harness, &agent, &request.link))).await;
    assert_eq!(logged(&harness).await, [Allow, Replay, Replay, Replay]);
    assert_eq!((harness.sandbox.result(&request).await["responses"].clone(), unused(&harness).await), (json!(1), 4));

    let mut records = Vec::new();
    for days in [29, 2] {
        harness.clock.advance(days * 86_400);
        harness.holdfast.run_due_jobs().await.unwrap();
        records.push(harness.holdfast.check().await.unwrap().records);
    }
    assert_eq!(records[0] - 1, records[1]);
}

#[tokio::test]
async fn a_rate_limit_holds_in_a_burst_and_then_passes() {
    let harness = holding(json!({"batch": 10})).await;
    let agent = agent(&format!("{SHOP}{AGE}name = 'age'\nrate_limit = '70/minute'"));
    let decisions = join_all((0..80).map(|_| decide(&harness, &agent, age()))).await;
    let count = |wanted| decisions.iter().filter(|(_, decision)| code(decision) == wanted).count();
    assert_eq!((count(""), count("policy_denied")), (70, 10));
    harness.clock.advance(62);
    assert_eq!(decide(&harness, &agent, age()).await.1.entry.decision, Allow);
}

#[tokio::test]
async fn only_an_answer_that_never_left_may_be_tried_again() {
    let harness = holding(json!({"batch": 5})).await;
    let agent = agent(&format!("{SHOP}{AGE}"));
    harness.link.refuse("/responses/");
    let (request, decision) = decide(&harness, &agent, age()).await;
    assert_eq!((code(&decision), unused(&harness).await), ("connection_failed", 5));
    harness.link.lose_answer("/responses/");
    assert_eq!(code(&answer(&harness, &agent, &request.link).await), "connection_lost");
    answer(&harness, &agent, &request.link).await;
    assert_eq!(logged(&harness).await, [Allow, Failed, Allow, Failed, Replay]);
    assert_eq!(harness.sandbox.result(&request).await["responses"], 1);
}

#[tokio::test]
async fn a_dry_run_explains_and_changes_nothing() {
    let harness = holding(json!({"batch": 5})).await;
    let agent = agent(&format!("[[present]]\nverifier = 'b'\n{SHOP}{SHOP}{AGE}name = 'age'\nrate_limit = '1/day'"));
    let before = json!(harness.holdfast.check().await.unwrap());
    let (request, decision) = decide(&harness, &agent.dry_run(), age()).await;
    let objections: Vec<_> = decision.rules.iter().map(|rule| rule.objection.clone().unwrap_or_default()).collect();
    assert!(
        objections[0].contains("another party") && objections[1].contains("age_over_18") && objections[2].is_empty()
    );
    let (denied, _) = decide(&harness, &agent.dry_run(), json!({"query": dcql("dc+sd-jwt", &["birth_date"])})).await;
    answer(&harness, &agent.dry_run(), "nonsense").await;
    assert_eq!(json!(harness.holdfast.check().await.unwrap()), before);
    assert_eq!(harness.sandbox.result(&denied).await["responses"], 0);
    assert_eq!(code(&answer(&harness, &agent, &request.link).await), "");
}

#[tokio::test]
async fn a_person_answers_a_parked_request_within_its_rule() {
    let harness = holding(json!({"formats": ["dc+sd-jwt", "mso_mdoc"]})).await;
    let asking = agent(&format!("{SHOP}{AGE}formats = ['mso_mdoc']\nask = true\nname = 'age'\nrate_limit = '1/day'"));
    let mut query = dcql("mso_mdoc", &["age_over_18"]);
    let mut other = age()["query"]["credentials"][0].clone();
    other["id"] = json!("other");
    query["credentials"].as_array_mut().unwrap().insert(0, other);
    query["credential_sets"] = json!([{"options": [["other"], ["person"]]}]);
    let mut parked = Vec::new();
    for _ in 0..3 {
        let (request, decision) = decide(&harness, &asking, json!({"query": query})).await;
        assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
        parked.push((request, decision.entry.flow.unwrap()));
    }
    let wallet = &harness.wallet;
    let id = &parked[0].1;
    let consent = wallet.presentation(id).await.unwrap().consent.unwrap();
    assert_eq!(consent.disclosures[0].query, "person");
    assert!(consent.items[0].candidates.is_empty());
    let held = wallet.credentials(&Default::default()).await.unwrap().credentials;
    let outside = [Choice::new("other", &held.iter().find(|it| it.format == Format::DcSdJwt).unwrap().id)];
    assert_eq!(wallet.approve(id, Some(&outside)).await.unwrap_err().code(), "policy_denied");
    assert_eq!(agent("").approve(wallet, id, None).await.unwrap_err().code(), "policy_denied");
    let (_, by_hand) = harness.asked(query).await;
    assert_eq!(asking.approve(wallet, &by_hand.id, None).await.unwrap_err().code(), "policy_denied");

    assert_eq!(asking.approve(wallet, id, None).await.unwrap().state, PresentationState::Presented);
    assert_eq!(harness.sandbox.claims(&parked[0].0).await.to_string().matches("age_over_18").count(), 1);
    assert!(wallet.approve(&parked[1].1, None).await.unwrap_err().to_string().contains("rate limit"));
    wallet.decline(&parked[1].1).await.unwrap();
    harness.clock.advance(1000);
    harness.holdfast.run_due_jobs().await.unwrap();
    assert_eq!(logged(&harness).await, [Ask, Ask, Ask, Deny, Deny, Approved, Declined, Expired]);
}

#[tokio::test]
async fn a_pinned_head_shows_a_rollback() {
    let harness = holding(json!({})).await;
    let agent = agent("");
    let secret = Secret::key([1; 32]);
    decide(&harness, &agent, age()).await;
    let early = harness.wallet.verify_audit(None).await.unwrap();
    let backup = harness.wallet.backup(&secret).await.unwrap();
    decide(&harness, &agent, age()).await;
    let late = harness.wallet.verify_audit(Some(&early.head)).await.unwrap();
    assert_eq!((early.entries, late.entries), (1, 2));

    harness.holdfast.restore("default", &backup, &secret, true).await.unwrap();
    decide(&harness, &agent, age()).await;
    assert!(harness.wallet.verify_audit(Some(&early.head)).await.is_ok());
    assert_eq!(harness.wallet.verify_audit(Some(&late.head)).await.unwrap_err().code(), "audit_head_missing");
    assert_eq!(harness.wallet.verify_audit(Some("")).await.unwrap_err().code(), "invalid_head");
}

#[tokio::test]
async fn an_answer_that_never_left_does_not_prolong_the_wait_for_consent() {
    let harness = holding(json!({})).await;
    let (_, flow) = harness.asked(age()["query"].clone()).await;
    harness.link.refuse("/responses/");
    harness.wallet.approve(&flow.id, None).await.unwrap_err();
    assert_eq!(harness.wallet.presentation(&flow.id).await.unwrap().expires_at, flow.expires_at);
}

#[tokio::test]
async fn a_verifier_that_echoes_claims_gets_none_into_a_log() {
    let harness = holding(json!({})).await;
    let echo = json!({"error": "invalid_request", "error_description": "no use for Marta"});
    harness.link.answer("response", 400, echo.clone());
    let (_, decision) = decide(&harness, &agent(&format!("{SHOP}{AGE}")), age()).await;
    assert_eq!(decision.error.as_ref().unwrap().to_string(), "the verifier refused with HTTP 400: invalid_request");

    // Only the caller that approved by hand hears the verifier's words.
    harness.link.answer("response", 400, echo);
    let (_, by_hand) = harness.asked(age()["query"].clone()).await;
    assert!(harness.wallet.approve(&by_hand.id, None).await.unwrap_err().to_string().contains("Marta"));
    let wallet = &harness.wallet;
    let audit = wallet.audit(0, 10).await.unwrap();
    let history = wallet.history(None, 10).await.unwrap();
    let kept = json!([decision, audit, history, wallet.presentations().await.unwrap()]).to_string();
    assert!(!kept.contains("Marta"), "{kept}");
    assert_eq!(logged(&harness).await, [Allow, Failed]);
}

#[tokio::test]
async fn a_parked_request_is_not_sent_once_its_anchor_is_removed() {
    let harness = holding(json!({})).await;
    let asking = agent(&format!("{SHOP}{AGE}ask = true"));
    let (request, decision) = decide(&harness, &asking, age()).await;
    let wallet = &harness.wallet;
    wallet.remove_anchor(&wallet.anchors().await.unwrap()[0].fingerprint).await.unwrap();
    let refused = asking.approve(wallet, &decision.entry.flow.unwrap(), None).await.unwrap_err();
    assert_eq!(refused.code(), "untrusted_verifier");
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
    assert_eq!(logged(&harness).await, [Ask, Deny]);
}

#[tokio::test]
async fn a_request_is_not_answered_if_its_anchor_is_removed_while_it_is_fetched() {
    let harness = holding(json!({})).await;
    let answering = agent(&format!("{SHOP}{AGE}"));
    let request = harness.sandbox.request(age()).await;
    let anchor = harness.wallet.anchors().await.unwrap().remove(0).fingerprint;
    let (decision, removed) =
        tokio::join!(biased; answer(&harness, &answering, &request.link), harness.wallet.remove_anchor(&anchor));
    removed.unwrap();
    assert_eq!((code(&decision), logged(&harness).await), ("untrusted_verifier", vec![Failed]));
    assert_eq!(harness.sandbox.result(&request).await["responses"], 0);
}

#[tokio::test]
async fn a_denial_that_the_caller_must_carry_can_be_read_again() {
    let harness = holding(json!({})).await;
    let request = json!({
        "client_id": "redirect_uri:https://shop.example/back",
        "response_type": "vp_token",
        "response_mode": "fragment",
        "nonce": "a-nonce-of-some-length",
        "dcql_query": age()["query"],
    });
    let id = answer(&harness, &agent(""), &request.to_string()).await.entry.flow.unwrap();
    assert!(harness.wallet.decline(&id).await.unwrap().redirect_uri.unwrap().contains("#error=access_denied"));
}

#[tokio::test]
async fn a_rule_can_demand_a_recent_status() {
    let harness = Harness::new().await;
    let (offer, flow) = harness.offered(json!({})).await;
    harness.wallet.accept(&flow, holdfast::AcceptOptions::default()).await.unwrap();
    let careless = agent(&format!("{SHOP}{AGE}"));
    let careful = agent(&format!("{SHOP}{AGE}status_max_age = '10 seconds'"));
    harness.clock.advance(20);
    assert_eq!(decide(&harness, &careful, age()).await.1.entry.decision, holdfast::Verdict::Allow);
    harness.sandbox.revoke(&offer).await;
    harness.clock.advance(20);
    assert_eq!(decide(&harness, &careless, age()).await.1.entry.decision, holdfast::Verdict::Allow);
    let (request, decision) = decide(&harness, &careful, age()).await;
    assert!(decision.entry.reason.unwrap().contains("revoked"));
    assert_eq!(harness.sandbox.result(&request).await["error"], "access_denied");
}
