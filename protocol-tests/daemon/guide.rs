//! Runs the examples of docs/mobile.md: each `http` block is sent, and the `json` block after it must
//! be part of the answer.

use std::collections::HashMap;

use holdfast::Location;
use regex::{Captures, Regex};
use serde_json::{Value, json};

use super::flows::log_in;
use super::phone::Phone;
use super::{ADMIN, start, text};
use crate::support::{Sandbox, config, dcql};

type Names = HashMap<String, String>;

#[tokio::test]
async fn the_mobile_guide_runs_as_written() {
    let (_daemon, api) = start(Location::Memory, config(), |_| {}).await;
    let sandbox = Sandbox::start();
    let offer = sandbox.offer(json!({"tx_code": true})).await;
    let ask = async || sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"])})).await;
    let request = ask().await;
    let unwanted = ask().await;
    let given = [
        ("ADMIN_TOKEN", ADMIN.to_owned()),
        ("ANCHOR_PEM", sandbox.anchor.replace('\n', "\\n")),
        ("OFFER", offer.link),
        ("TX_CODE", offer.tx_code.unwrap()),
        ("LOGIN_OFFER", sandbox.offer(json!({"grant": "authorization_code"})).await.link),
        ("NEXT_OFFER", sandbox.offer(json!({})).await.link),
        ("REQUEST", request.link.clone()),
        ("NEXT_REQUEST", unwanted.link),
    ];
    let mut names: Names = given.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    let name = Regex::new(r"\$([A-Z_]+)").unwrap();
    let mut phone = Phone::default();
    let mut answer = json!(null);
    let mut sent = 0;

    let guide = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/mobile.md")).unwrap();
    for block in guide.split("```").skip(1).step_by(2) {
        if let Some(shown) = block.strip_prefix("json\n") {
            assert_part(&serde_json::from_str(shown).unwrap(), &answer, &mut names);
        }
        let Some(example) = block.strip_prefix("http\n") else { continue };
        if example.contains("$REDIRECT") {
            names.insert("REDIRECT".into(), log_in(&names["LOGIN_URL"]).await);
        } else if example.contains("$PUBLIC_KEY") {
            names.insert("PUBLIC_KEY".into(), phone.create(&names["KEY_ID"]));
        } else if example.contains("$SIGNATURE") {
            names.insert("SIGNATURE".into(), phone.sign(&names["KEY_ID"], &names["MESSAGE"]));
        }
        let example = name.replace_all(example, |found: &Captures| names[&found[1]].clone());
        let (head, body) = example.split_once("\n\n").unwrap_or((&example, ""));
        let (method, path) = head.lines().next().unwrap().split_once(' ').unwrap();
        let client = api.with_token(head.lines().find_map(|line| line.strip_prefix("Authorization: Bearer ")));
        let reply = client.send(method, path, body.to_owned()).await;
        answer = reply.json();
        assert!(reply.status() == 200 || body.contains("wrong"), "{example}: {answer}");
        sent += 1;
    }
    assert!(sent >= 15);
    assert_eq!(sandbox.claims(&request).await["age_over_18"], true);
}

/// A `$NAME` takes the answer's value, and a text that ends in `…` stands for any that starts so.
fn assert_part(shown: &Value, answer: &Value, names: &mut Names) {
    match shown {
        Value::Object(members) => members.iter().for_each(|(name, it)| assert_part(it, &answer[name], names)),
        Value::Array(items) if !items.is_empty() => {
            items.iter().enumerate().for_each(|(position, it)| assert_part(it, &answer[position], names));
        }
        Value::String(name) if name.starts_with('$') => drop(names.insert(name[1..].into(), text(answer).into())),
        Value::String(start) if start.ends_with('…') => {
            assert!(text(answer).starts_with(start.trim_end_matches('…')), "{answer} is not {start}");
        }
        _ => assert_eq!(shown, answer),
    }
}
