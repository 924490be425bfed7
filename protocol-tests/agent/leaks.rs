//! What a verifier can work out from a policy's decisions.

use holdfast::Verdict::{Allow, Ask, Deny};
use holdfast::{ClaimPath, Decision};
use serde_json::{Value, json};

use super::{AGE, SHOP, age, agent, decide};
use crate::support::{FORMATS, Harness, dcql};

const BIRTH_DATES: [&str; 2] = ["1987-04-23", "1987-04-24"];

async fn holding(spec: Value) -> Harness {
    let harness = Harness::new().await;
    harness.issue(spec).await;
    harness
}

fn guessing(date: &str) -> Value {
    let mut query = dcql("dc+sd-jwt", &["birth_date"]);
    query["credentials"][0]["claims"][0]["values"] = json!([date]);
    query
}

/// Only a right guess gets as far as the costly field.
fn costly_if_born(date: &str) -> Value {
    let costly = json!({"path": ["$[?$[?$[?$[?$[?$[?$.x]]]]]]"]});
    let fields = [json!({"path": ["$.birth_date"], "filter": {"const": date}}), costly];
    json!({"id": "d", "input_descriptors": [{"id": "person", "constraints": {"fields": fields}}]})
}

fn reason(decision: &Decision) -> &str {
    decision.entry.reason.as_deref().unwrap_or_default()
}

#[tokio::test]
async fn a_right_and_a_wrong_guess_are_refused_alike() {
    let harness = holding(json!({})).await;
    let stranger = "[[present]]\nverifier = 'other'\nclaims = ['birth_date']".to_owned();
    for policy in [stranger, format!("{SHOP}{AGE}"), format!("{SHOP}claims = ['birth_date', 'address']")] {
        for date in BIRTH_DATES {
            let (request, decision) = decide(&harness, &agent(&policy), json!({"query": costly_if_born(date)})).await;
            let is_too_costly = policy.contains("address") && date == BIRTH_DATES[0];
            assert_eq!((decision.entry.decision, reason(&decision).contains("too much work")), (Deny, is_too_costly));
            assert_eq!(harness.sandbox.result(&request).await["error"], "access_denied");
        }
    }
}

#[tokio::test]
async fn a_rule_that_asks_parks_whether_or_not_anything_matches() {
    let harness = holding(json!({})).await;
    let asking = format!("{SHOP}claims = ['birth_date']\nask = true\n");
    for policy in [asking.clone(), format!("{asking}{SHOP}{AGE}"), format!("{SHOP}{AGE}{asking}")] {
        for (date, matches) in BIRTH_DATES.into_iter().zip([true, false]) {
            let (request, decision) = decide(&harness, &agent(&policy), json!({"query": guessing(date)})).await;
            assert_eq!(
                (decision.entry.decision, &harness.sandbox.result(&request).await["responses"]),
                (Ask, &json!(0))
            );
            let flow = harness.wallet.presentation(&decision.entry.flow.unwrap()).await.unwrap();
            assert_eq!(flow.consent.unwrap().satisfied, matches);
        }
    }
}

#[tokio::test]
async fn a_rule_that_asks_takes_from_a_later_rule_only_what_it_covers() {
    let harness = holding(json!({})).await;
    let asks_for = |claim: &str| format!("{SHOP}name = '{claim}'\nclaims = ['{claim}']\nask = true\n");
    for (policy, verdict, rule) in [
        (format!("{}{SHOP}{AGE}", asks_for("birth_date")), Allow, "present #2"),
        (format!("{}{SHOP}{AGE}", asks_for("age_over_18")), Ask, "age_over_18"),
        (asks_for("birth_date") + &asks_for("age_over_18"), Ask, "age_over_18"),
    ] {
        let entry = decide(&harness, &agent(&policy), age()).await.1.entry;
        assert_eq!((entry.decision, entry.rule.as_deref()), (verdict, Some(rule)), "{policy}");
    }
}

#[tokio::test]
async fn an_object_is_answered_with_its_listed_members() {
    for (format, suite) in [("dc+sd-jwt", None), ("ldp_vc", Some("bbs-2023"))] {
        let harness = holding(json!({"formats": [format], "suite": suite})).await;
        let agent = agent(&format!("{SHOP}claims = ['address.country']"));
        let (request, decision) = decide(&harness, &agent, json!({"query": dcql(format, &["address"])})).await;
        let seen = harness.sandbox.claims(&request).await.to_string();
        assert!(seen.contains("country") && !seen.contains("street"), "{seen}");
        assert_eq!(decision.entry.credentials[0].claims.len(), 1);
    }
}

#[tokio::test]
async fn a_denial_names_the_path_to_add() {
    for format in FORMATS {
        let harness = holding(json!({"formats": [format]})).await;
        let (_, decision) = decide(&harness, &agent(SHOP), json!({"query": dcql(format, &["birth_date"])})).await;
        assert!(reason(&decision).contains("\"birth_date\"]"), "{}", reason(&decision));
        assert_eq!(
            reason(&decision).contains("[\"id\"] (cannot be withheld)"),
            matches!(format, "jwt_vc_json" | "ldp_vc")
        );
    }
}

#[tokio::test]
async fn the_audit_log_says_what_an_answer_told() {
    let harness = holding(json!({})).await;
    let mut query = guessing(BIRTH_DATES[1]);
    query["credentials"][0]["claims"][0]["id"] = json!("born");
    query["credentials"][0]["claims"].as_array_mut().unwrap().push(json!({"id": "age", "path": ["age_over_18"]}));
    query["credentials"][0]["claim_sets"] = json!([["born"], ["age"]]);
    for (claims, inferred) in [("", vec![]), (", 'birth_date'", vec![ClaimPath::of(["birth_date"])])] {
        decide(&harness, &agent(&format!("{SHOP}claims = ['age_over_18'{claims}]")), json!({"query": query})).await;
        assert_eq!(harness.wallet.audit(0, 10).await.unwrap().pop().unwrap().entry.credentials[0].inferred, inferred);
    }
}

#[tokio::test]
async fn a_view_lists_what_the_rules_before_its_own_have_tested() {
    let harness = holding(json!({})).await;
    let mut query = guessing(BIRTH_DATES[1]);
    query["credentials"][0]["claims"][0]["id"] = json!("born");
    query["credentials"][0]["claims"].as_array_mut().unwrap().push(json!({"id": "age", "path": ["age_over_18"]}));
    query["credentials"][0]["claim_sets"] = json!([["born"], ["age"]]);
    for first_asks in [true, false] {
        let policy = format!("{SHOP}claims = ['birth_date']\nask = {first_asks}\n{SHOP}{AGE}ask = true");
        let (_, decision) = decide(&harness, &agent(&policy), json!({"query": query})).await;
        let consent = harness.wallet.presentation(&decision.entry.flow.unwrap()).await.unwrap().consent.unwrap();
        assert_eq!(consent.disclosures[0].inferred, [ClaimPath::of(["birth_date"])]);
        assert_eq!(decision.entry.credentials[0].inferred, consent.disclosures[0].inferred);
    }
}

#[tokio::test]
async fn a_costly_request_finds_its_rule_when_it_is_shown() {
    let harness = holding(json!({})).await;
    let agent = agent(&format!("{SHOP}{AGE}ask = true\n{SHOP}claims = ['given_name']\nask = true"));
    let fields = [json!({"path": ["$[?match(@, 'Mar[a-z]{1,900}')]"]})];
    let query = json!({"id": "d", "input_descriptors": [{"id": "person", "constraints": {"fields": fields}}]});
    let id = decide(&harness, &agent, json!({"query": query})).await.1.entry.flow.unwrap();
    assert_eq!(agent.approve(&harness.wallet, &id, None).await.unwrap_err().code(), "no_match");
    assert_eq!(harness.wallet.presentation(&id).await.unwrap().rule.as_deref(), Some("present #2"));
    assert_eq!(
        agent.approve(&harness.wallet, &id, None).await.unwrap().disclosed[0].claims,
        [ClaimPath::of(["given_name"])]
    );
}

#[tokio::test]
async fn a_parked_answer_lists_what_the_rule_below_has_tested() {
    let harness = holding(json!({})).await;
    let policy = format!("{SHOP}{AGE}ask = true\n{SHOP}claims = ['age_over_18', 'birth_date']");
    let mut query = guessing(BIRTH_DATES[1]);
    let item = &mut query["credentials"][0];
    item["claims"][0]["id"] = "born".into();
    item["claims"].as_array_mut().unwrap().push(json!({"id": "age", "path": ["age_over_18"]}));
    item["claim_sets"] = json!([["born"], ["age"]]);
    let decision = decide(&harness, &agent(&policy), json!({"query": query})).await.1;
    let consent = harness.wallet.presentation(&decision.entry.flow.unwrap()).await.unwrap().consent.unwrap();
    assert_eq!(
        (decision.entry.decision, &consent.disclosures[0].inferred[..]),
        (Ask, &[ClaimPath::of(["birth_date"])][..])
    );
}

#[tokio::test]
async fn a_rule_parks_no_answer_whose_status_is_too_old_for_it() {
    let harness = holding(json!({})).await;
    harness.link.hide(Some("status"));
    harness.clock.advance(20);
    let policy = format!("{SHOP}{AGE}ask = true\nstatus_max_age = '10 seconds'\n{SHOP}{AGE}");
    assert_eq!(decide(&harness, &agent(&policy), age()).await.1.entry.decision, Allow);
}
