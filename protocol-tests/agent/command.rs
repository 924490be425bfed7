use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use super::{AGE, SHOP, age, verdicts};
use crate::support::{Home, Run, Sandbox};

async fn holding() -> (Sandbox, Home) {
    let sandbox = Sandbox::start();
    let home = Home::trusting(&sandbox);
    home.ok(&["accept", &sandbox.offer(json!({})).await.link, "--yes"]);
    (sandbox, home)
}

#[tokio::test]
async fn a_stream_goes_on_after_bad_lines_and_opens_no_file() {
    let (sandbox, home) = holding().await;
    let policy = home.write("policy.toml", format!("{SHOP}{AGE}"));
    let link = sandbox.request(age()).await.link;
    let unread = sandbox.request(age()).await;
    let file = home.write("link.txt", &unread.link);
    let run = |input: &[u8]| {
        let input = std::fs::File::open(home.write("input", input)).unwrap();
        Run::of(home.command(&["agent", "--policy", &policy, "--json", "--allow-http"]).stdin(input))
    };
    let lines = format!("\u{feff}# links\r\n\r\n{file}\n{}\n{link}\r\n{link}", "x".repeat(9 << 20));
    let mixed = run(&[lines.as_bytes(), b"\n\xff\xff\n"].concat());
    assert_eq!(
        (mixed.status, verdicts(&mixed.json()["decisions"])),
        (1, vec!["invalid", "invalid", "allow", "replay", "invalid"])
    );
    assert_eq!(sandbox.result(&unread).await["responses"], 0);
    assert_eq!((run(b"").status, run(b"").json()), (0, json!({"decisions": []})));
    let wide = format!("\u{feff}{}\r\n{}\r\n", unread.link, sandbox.request(age()).await.link);
    let wide = run(&wide.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!((wide.status, verdicts(&wide.json()["decisions"])), (0, vec!["allow", "allow"]));

    let entries = home.ok(&["audit", "export"])["entries"].clone();
    let verified = home.ok(&["audit", "verify"]);
    assert_eq!((&verified["entries"], &verified["head"]), (&json!(7), &entries[6]["hash"]));
    assert_eq!(Run::of(&mut home.command(&["audit", "export", "--after", "5"])).out.lines().count(), 2);
    assert_eq!(home.run(&["audit", "verify", "--head", &"ab".repeat(32)]).failure(), (1, "audit_head_missing".into()));
    assert_eq!(home.run(&["audit", "verify", "--wallet", "other"]).failure(), (1, "wallet_not_found".into()));
}

#[cfg(unix)]
#[tokio::test]
async fn a_running_agent_prints_as_it_goes_reloads_and_ends_its_document_on_a_signal() {
    let (sandbox, home) = holding().await;
    let mut command = home.command(&["agent", "--policy", &home.write("policy.toml", SHOP), "--json", "--allow-http"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    let pid = child.id().to_string();
    let signal = |name: &str| {
        assert!(std::process::Command::new("sh").args(["-c", "kill -$0 $1", name, &pid]).status().unwrap().success())
    };
    let mut printed = String::new();
    for (count, policy) in (1..).zip([SHOP.to_owned(), format!("{SHOP}{AGE}"), format!("{SHOP}clams = []")]) {
        home.write("policy.toml", policy);
        writeln!(input, "{}", sandbox.request(age()).await.link).unwrap();
        while printed.matches("\"decision\"").count() < count {
            assert!(output.read_line(&mut printed).unwrap() > 0);
        }
        signal("HUP");
    }
    signal("TERM");
    std::io::Read::read_to_string(&mut output, &mut printed).unwrap();
    assert_eq!(verdicts(&serde_json::from_str::<Value>(&printed).unwrap()["decisions"]), ["deny", "allow", "allow"]);
    let log = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(log.contains("line 3: unknown key") && log.contains("the old one stays"), "{log}");
}

#[tokio::test]
async fn parked_flows_are_listed_and_answered() {
    let (sandbox, home) = holding().await;
    let request = sandbox.request(age()).await;
    let offer = sandbox.offer(json!({"tx_code": true})).await;
    let rules = format!("{SHOP}{AGE}ask = true\n[[accept]]\nissuer = '{}'\nask = true", offer.issuer.unwrap());
    let policy = home.write("policy.toml", rules);
    let empty = home.write("empty.toml", "");
    home.ok(&["agent", "--policy", &policy, &request.link, &offer.link]);
    let parked = home.ok(&["parked"]);
    let id = |kind: &str| parked[kind][0]["id"].as_str().unwrap();
    assert_eq!(home.ok(&["parked", "show", id("presentations")])["consent"]["satisfied"], true);
    for kind in ["presentations", "issuances"] {
        assert_eq!(
            home.run(&["parked", "approve", id(kind), "--policy", &empty]).failure(),
            (1, "policy_denied".into())
        );
    }
    assert_eq!(home.ok(&["parked", "approve", id("presentations"), "--policy", &policy])["state"], "presented");
    assert_eq!(sandbox.claims(&request).await["age_over_18"], true);
    let taken =
        home.ok(&["parked", "approve", id("issuances"), "--policy", &policy, "--tx-code", &offer.tx_code.unwrap()]);
    assert_eq!(taken["credentials"].as_array().unwrap().len(), 1);
    assert_eq!(home.ok(&["parked"]), json!({"presentations": [], "issuances": []}));
    assert_eq!(
        verdicts(&home.ok(&["audit", "export"])["entries"]),
        ["ask", "ask", "deny", "deny", "approved", "approved"]
    );
}

#[test]
fn keys_that_were_meant_for_an_hsm_are_never_made_elsewhere() {
    let expected = if cfg!(feature = "pkcs11") { "pkcs11_incomplete" } else { "unsupported_feature" };
    assert_eq!(Home::new().run(&["list", "--pkcs11-token", "wallets"]).failure(), (1, expected.into()));
}
