use super::*;
use crate::encoding::b64;
use crate::format::fixture::Fixture;
use crate::format::sd_jwt::tests::{disclosure, signed};
use crate::format::{Format, Outcome, examine};
use crate::net::Response;

const CHILD: &str = "https://types.example/child";
const PARENT: &str = "https://types.example/parent";

/// Serves the first document as the child type, and the second as any other.
fn hosting(child: &Value, parent: &Value) -> Fixture {
    let child = child.clone();
    let parent = parent.clone();
    let cx = Context::scripted(move |request| match if request.url == CHILD { &child } else { &parent } {
        Value::Null => Response::empty(404),
        document => Response::of_json(200, document),
    });
    Fixture { cx, ..Fixture::new(Format::DcSdJwt) }
}

fn pin(document: &Value) -> String {
    format!("sha256-{}", b64(crate::crypto::sha256(document.to_string())))
}

async fn accept(fixture: &Fixture, integrity: Option<String>) -> Result<Credential> {
    let mut claims = json!({"vct": CHILD, "aka_vcts": ["urn:known-as"]});
    claims.as_object_mut().unwrap().extend(integrity.map(|value| ("vct#integrity".to_owned(), value.into())));
    fixture.verify(&signed(fixture, claims, &[]).await).await
}

#[tokio::test]
async fn a_chain_is_kept_and_merged_and_only_pinned_links_give_aliases() {
    let parent = json!({"vct": PARENT, "display": [{"name": "Parent"}], "claims": [
        {"path": ["a"], "sd": "always", "display": [{"label": "A"}]},
        {"path": ["b"], "display": [{"label": "B"}]},
    ]});
    let child = json!({"vct": CHILD, "extends": PARENT, "extends#integrity": pin(&parent), "claims": [
        {"path": ["a"], "sd": "never", "display": [{"label": "Own A"}]},
    ]});
    let fixture = hosting(&child, &parent);
    let held = accept(&fixture, Some(pin(&child))).await.unwrap();
    assert_eq!(held.type_aliases, ["urn:known-as", PARENT]);
    let expected = json!({"display": [{"name": "Parent"}], "claims": [
        {"path": ["a"], "sd": "always", "display": [{"label": "Own A"}]},
        {"path": ["b"], "display": [{"label": "B"}]},
    ]});
    assert_eq!(type_display(&held).as_ref(), Some(&expected));

    let unpinned = accept(&fixture, None).await.unwrap();
    assert_eq!((type_display(&unpinned), unpinned.has_type(PARENT)), (Some(expected), false));
}

#[tokio::test]
async fn a_mismatch_or_a_cycle_refuses_the_credential() {
    let parent = json!({"vct": PARENT, "extends": CHILD});
    let wrong = pin(&json!({}));
    let plain = json!({"vct": CHILD});
    let misled = json!({"vct": CHILD, "extends": PARENT, "extends#integrity": wrong});
    for (child, integrity, code) in [
        (&plain, Some(wrong), "integrity_mismatch"),
        (&plain, Some(format!("{} sha512-AAAA", pin(&plain))), "integrity_mismatch"),
        (&misled, Some(pin(&misled)), "integrity_mismatch"),
        (&json!({"vct": CHILD, "extends": PARENT}), None, "circular_type"),
    ] {
        assert_eq!(accept(&hosting(child, &parent), integrity).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn metadata_that_cannot_be_had_is_unknown() {
    let endless = Context::scripted(|request| {
        Response::of_json(200, &json!({"vct": request.url, "extends": format!("{}x", request.url)}))
    });
    for fixture in [
        Fixture::new(Format::DcSdJwt),
        hosting(&Value::Null, &Value::Null),
        hosting(&json!({"vct": PARENT}), &Value::Null),
        hosting(&json!({"vct": CHILD, "extends": PARENT}), &Value::Null),
        Fixture { cx: endless, ..Fixture::new(Format::DcSdJwt) },
    ] {
        let examination = examine(&fixture.cx, &signed(&fixture, json!({"vct": CHILD}), &[]).await).await;
        examination.verdict().unwrap();
        assert_eq!(examination.checks.outcome(NAME), Some(Outcome::Unknown));
        assert_eq!(type_display(&examination.credentials[0]), None);
        assert_eq!(fixture.cx.findings.codes(), ["type_metadata_unavailable"]);
    }
}

#[tokio::test]
async fn a_forgery_causes_no_request() {
    let mut fixture = Fixture { cx: Context::scripted(|_| panic!("fetched")), ..Fixture::new(Format::DcSdJwt) };
    fixture.blueprint.signer = fixture.holder.clone();
    assert_eq!(accept(&fixture, None).await.unwrap_err().code(), "bad_signature");
}

#[tokio::test]
async fn claims_that_break_their_type_are_noted() {
    let (text, digest) = disclosure(json!(["a long enough salt", 1]));
    let claims = json!({"vct": CHILD, "list": [{"...": digest}, 2]});
    for (rule, disclosures, broken) in [
        (json!({"path": ["list", 0], "sd": "always", "mandatory": true}), vec![&*text], 0),
        (json!({"path": ["list", null], "sd": "always"}), vec![&text], 1),
        (json!({"path": ["list", 0], "sd": "never"}), vec![&text], 1),
        (json!({"path": ["absent"], "mandatory": true}), vec![&text], 1),
        (json!({"path": ["list", 1], "mandatory": true}), vec![], 0),
    ] {
        let fixture = hosting(&json!({"vct": CHILD, "claims": [rule]}), &Value::Null);
        fixture.verify(&signed(&fixture, claims.clone(), &disclosures).await).await.unwrap();
        assert_eq!(fixture.cx.findings.codes(), vec!["type_rule_broken"; broken], "{rule}");
    }
    let mut spent = MAX_RULE_STEPS;
    assert_eq!(select(&claims, &[json!("list")], &mut spent).unwrap_err().code(), "type_rules_too_large");
}
