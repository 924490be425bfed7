//! No output gives a secret away, or lets an issuer's text become markup.

use super::*;
use crate::net::{Exchange, Request, Response, Trace};
use crate::probe::keyring::Keyring;
use crate::probe::run::{Run, throwaway_wallet};
use crate::sandbox::RequestSpec;

const FORMATS: [&str; 4] = ["dc+sd-jwt", "mso_mdoc", "jwt_vc_json", "ldp_vc"];
/// Some have the names of members that are shown elsewhere.
const CLAIMS: [(&str, &str); 4] =
    [("given_name", "Ottoline"), ("scope", "Cardiology"), ("format", "Hardcover"), ("version", "Seventeenth")];

fn spec(mut spec: Value) -> Value {
    spec["formats"] = json!(FORMATS);
    spec["claims"] = CLAIMS.into_iter().collect();
    spec
}

/// What was really sent and received, found without the redactor: claim values, and the values under these names.
fn secrets(exchanges: &[Exchange]) -> Vec<String> {
    let names = "pre-authorized_code code code_verifier issuer_state access_token refresh_token c_nonce credential jwt \
        notification_id vp_token request_uri state x y proofValue";
    let pattern = names.split_whitespace().collect::<Vec<_>>().join("|");
    let pattern = regex::Regex::new(&format!(r#"(?:^|[?&"])(?:{pattern})(?:=|":\[?")([^&"]{{16,}})"#)).unwrap();
    let mut found: Vec<String> = CLAIMS.iter().map(|(_, value)| (*value).to_owned()).collect();
    for Exchange { request, outcome, .. } in exchanges {
        let response = outcome.as_ref().unwrap();
        for text in [
            &request.body[..],
            &response.body,
            request.url.as_bytes(),
            response.header("location").unwrap_or_default().as_bytes(),
        ] {
            found.extend(pattern.captures_iter(&String::from_utf8_lossy(text)).map(|captures| captures[1].to_owned()));
        }
        found.extend(
            ["dpop", "oauth-client-attestation"]
                .iter()
                .filter_map(|name| request.header_value(name))
                .map(str::to_owned),
        );
    }
    found
}

fn leaked<'a>(secrets: &'a [String], output: &str) -> Vec<&'a String> {
    secrets.iter().filter(|secret| output.contains(*secret)).collect()
}

#[tokio::test]
async fn no_report_holds_a_token_a_code_a_key_or_a_claim_value_unless_asked_to() {
    for settings in [
        json!({"tx_code": true, "by_uri": true, "refresh": true, "version": "14", "batch": 2}),
        json!({"grant": "authorization_code", "par": true, "dpop": true, "client_attestation": true, "faults": ["credential.type"]}),
    ] {
        let desk = Desk::new(spec(settings));
        let target = desk.offer().await;
        let evidence = Evidence::gather(&target, &options(), &desk).await.unwrap();
        let exchanges: Vec<Exchange> = evidence.exchanges.iter().map(|(_, exchange)| exchange.clone()).collect();
        let mut secrets = secrets(&exchanges);
        secrets.extend(
            evidence
                .keys
                .iter()
                .flat_map(|key| [key.to_jwk()["x"].as_str().unwrap().to_owned(), key.did_key().unwrap().0]),
        );
        if let Target::Offer { tx_code: Some(code), .. } = target {
            secrets.extend([format!("={code}"), format!("\"{code}"), format!(";{code}")]);
        }
        assert!(secrets.len() > 25);

        let report = Report::new(&evidence, &options());
        for output in [json!(report).to_string(), report.html(), report.junit(), har(&exchanges, false).to_string()] {
            assert_eq!(leaked(&secrets, &output), [""; 0]);
        }
        for decoded in ["SD-JWT", "mdoc (CBOR)", "elementIdentifier", "openid4vci-proof+jwt", "given_name"] {
            assert!(report.html().contains(decoded), "{decoded}");
        }
        let revealed = Report::new(&evidence, &Options { reveal: true, ..options() });
        assert!(revealed.html().matches("Ottoline").count() >= FORMATS.len());
        assert!(leaked(&secrets, &har(&exchanges, true).to_string()).len() > 15);
    }
}

#[tokio::test]
async fn the_trace_of_a_presentation_holds_no_claim_value() {
    let desk = Desk::new(spec(json!({})));
    let options = Options { anchors: vec![desk.sandbox.anchor_pem().into()], ..options() };
    let wallet = throwaway_wallet(&options, &Arc::<Keyring>::default()).await.unwrap();
    wallet.add_anchors(desk.sandbox.anchor_pem(), &[]).await.unwrap();
    Run::of(&wallet, &desk.offer().await, &options, &desk).await.unwrap();
    let doctype = "org.holdfast.sandbox.person";
    let types = json!({"type_values": [["VerifiableCredential"]]});
    let query = json!({"credentials": [
        {"id": "a", "format": "dc+sd-jwt", "meta": {"vct_values": ["urn:holdfast:sandbox:person"]}, "claims": [{"path": ["scope"], "values": ["Cardiology"]}]},
        {"id": "b", "format": "mso_mdoc", "meta": {"doctype_value": doctype}, "claims": [{"path": [doctype, "version"]}]},
        {"id": "c", "format": "jwt_vc_json", "meta": types},
        {"id": "d", "format": "ldp_vc", "meta": {"type_values": [["https://www.w3.org/2018/credentials#VerifiableCredential"]]}},
    ]});
    let request = desk.sandbox.verifier().request(RequestSpec { query, ..RequestSpec::default() }).await.unwrap();
    let trace = Trace::default();
    let wallet = wallet.traced(trace.clone());
    let flow = wallet.start_presentation(&request.link).await.unwrap();
    wallet.approve(&flow.id, None).await.unwrap();

    let secrets = secrets(&trace.exchanges());
    let hidden = har(&trace.exchanges(), false).to_string();
    assert_eq!(leaked(&secrets, &hidden), [""; 0]);
    assert!(hidden.contains("key binding") && hidden.contains("deviceSignature"));
    assert!(har(&trace.exchanges(), true).to_string().matches("Seventeenth").count() >= 3);
}

#[test]
fn what_a_peer_repeats_or_invents_is_hidden_too() {
    let request = Request::post("https://issuer.invalid/offers/Qx81secret?Zk29bare")
        .form(&[("code", "Hy37code"), ("tx_code", "4711")]);
    let body = json!({"error_description": "Hy37code or 4711 is wrong", "debug": {"type": "Lm55unlisted"}, "grants": "Wv64grant"});
    let headers = [("set-cookie", "Pq12cookie"), ("www-authenticate", "Bearer error_description=\"Hy37code\"")];
    let headers = headers.into_iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
    let response = Response { url: request.url.clone(), status: 400, headers, body: body.to_string().into() };
    let exchange = Exchange { started: std::time::UNIX_EPOCH, elapsed: Duration::ZERO, request, outcome: Ok(response) };
    let secrets =
        ["Qx81secret", "Zk29bare", "Hy37code", "4711", "Lm55unlisted", "Wv64grant", "Pq12cookie"].map(str::to_owned);
    let [hidden, revealed] = [false, true].map(|reveal| har(std::slice::from_ref(&exchange), reveal).to_string());
    assert_eq!((leaked(&secrets, &hidden).len(), leaked(&secrets, &revealed).len()), (0, secrets.len()), "{hidden}");
    assert!(hidden.contains("[redacted] or [redacted] is wrong"));
}

#[tokio::test]
async fn an_issuers_markup_stays_text() {
    let markup = "</title><script>alert(1)</script>`<img src=x>`\"'\u{1}\u{202e}";
    let report =
        Desk::new(json!({"name": markup, "type": markup, "faults": ["credential.type"]})).probe(&options()).await;
    for output in [report.html(), report.junit()] {
        assert!(output.contains("&#60;script&#62;alert(1)"));
        assert!(!output.contains("<script") && !output.contains("<img") && !output.contains(['\u{1}', '\u{202e}']));
    }
    assert!(report.junit().contains("failures=\"1\" errors=\"1\""));
}

#[tokio::test]
async fn combining_marks_survive_in_every_report() {
    let name = "हिन्दी ใบขับขี่";
    let desk = Desk::new(json!({"name": name}));
    let mut evidence = Evidence::gather(&desk.offer().await, &options(), &desk).await.unwrap();
    // A check that fails repeats the issuer's value.
    evidence.metadata.as_mut().unwrap().document["credential_endpoint"] = json!(name);
    let report = Report::new(&evidence, &options());

    assert_eq!(report.issuer_name.as_deref(), Some(name));
    assert!(json!(report.findings).to_string().contains(name));
    assert!(report.html().contains(&format!("<h1>{name}</h1>")));
    for output in [report.html(), report.junit()] {
        assert!(output.contains(&format!("is &#34;{name}&#34;")));
    }
}
