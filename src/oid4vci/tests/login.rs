use super::*;
use crate::crypto::sha256;
use crate::encoding::b64url;

impl Rig {
    /// A flow that waits for a login, and the parameters of its authorization URL.
    pub(super) async fn login(&self, offer: &Value) -> (Issuance, Value) {
        let mut flow = self.accepted(offer).await.unwrap();
        self.run(&mut flow).await.unwrap();
        let Waiting::Authorization { url } = self.waiting(&flow) else { panic!("no login") };
        (flow, fields(url.split_once('?').unwrap().1.as_bytes()))
    }

    pub(super) fn come_back(&self, flow: &mut Issuance, query: &str) -> Result<()> {
        let query = query.replace("STATE", flow.authorization_state().unwrap());
        flow.receive_authorization_response(&self.cx, &format!("{}?{query}", flow.redirect_uri()))
    }
}

#[tokio::test]
async fn the_code_is_redeemed_with_its_verifier() {
    let rig = Rig::new();
    rig.server(|server| server["authorization_endpoint"] = url("/authorize?tenant=7").into());
    let (mut flow, mut sent) = rig.login(&login_offer()).await;
    let challenge = sent["code_challenge"].take();
    let expected = json!({
        "tenant": "7", "client_id": "holdfast", "response_type": "code", "state": flow.authorization_state(),
        "code_challenge": null, "code_challenge_method": "S256", "redirect_uri": "http://127.0.0.1/callback",
        "scope": "pid_scope", "issuer_state": "context-1",
    });
    assert_eq!(sent, expected);
    rig.come_back(&mut flow, "code=c%2B1&state=STATE").unwrap();
    assert_eq!(failure(flow.receive_authorization_response(&rig.cx, "x:?code=again")).code(), "wrong_state");
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    let token = &rig.bodies("/token")[0];
    assert_eq!(b64url(sha256(token["code_verifier"].as_str().unwrap())), challenge);
    assert_eq!((&token["code"], &token["redirect_uri"]), (&"c+1".into(), &expected["redirect_uri"]));
    assert_eq!(rig.proofs()[0].claims["iss"], "holdfast");
}

#[tokio::test]
async fn a_pushed_request_leaves_only_a_reference_in_the_url() {
    let rig = Rig::new();
    rig.server(|server| server["pushed_authorization_request_endpoint"] = url("/par").into());
    rig.metadata(|metadata| metadata["authorization_servers"] = json!([ISSUER]));
    rig.configure("unscoped", |entry| remove(entry, "scope"));
    let mut offer = login_offer();
    offer["credential_configuration_ids"] = json!(["pid", "unscoped"]);
    assert_eq!(rig.login(&offer).await.1, json!({"client_id": "holdfast", "request_uri": "urn:request:1"}));
    let pushed = &rig.bodies("/par")[0];
    assert_eq!([&pushed["scope"], &pushed["resource"], &pushed["client_id"]], ["pid_scope", ISSUER, "holdfast"]);
    let details =
        json!([{"type": "openid_credential", "credential_configuration_id": "unscoped", "locations": [ISSUER]}]);
    assert_eq!(pushed["authorization_details"], details.to_string());

    rig.once("/par", 400, json!({"error": "invalid_scope"}));
    let error = failure(rig.obtain_by(&offer).await);
    assert_eq!((error.step(), error.peer().unwrap().error.as_deref()), (Step::Authorization, Some("invalid_scope")));
}

#[tokio::test]
async fn a_response_that_is_not_ours_or_not_the_servers_leads_nowhere() {
    for (query, code, stays_open) in [
        ("code=c&iss=https://issuer.example", "state_mismatch", true),
        ("code=c&state=other&iss=https://issuer.example", "state_mismatch", true),
        ("error=access_denied&state=other", "state_mismatch", true),
        ("code=c&state=STATE&iss=https://other.example", "issuer_mismatch", false),
        ("code=c&state=STATE", "iss_missing", false),
        ("state=STATE&iss=https://issuer.example", "invalid_authorization_response", false),
        ("error=access_denied&error_description=No&state=STATE&iss=https://issuer.example", "peer_error", false),
    ] {
        let rig = Rig::new();
        rig.server(|server| server["authorization_response_iss_parameter_supported"] = true.into());
        let (mut flow, _) = rig.login(&login_offer()).await;
        let error = failure(rig.come_back(&mut flow, query));
        assert_eq!((error.code(), error.step()), (code, Step::Authorization));
        assert_eq!(rig.waiting(&flow) != Waiting::Done, stays_open);
        assert_eq!(failure(rig.step(&mut flow).await).code(), "wrong_state");
        assert_eq!(rig.visited(), [METADATA, SERVER]);
    }
}

#[tokio::test]
async fn a_login_that_cannot_be_safe_is_not_begun() {
    for (name, value, code) in [
        ("authorization_endpoint", json!("javascript:void(0)"), "https_required"),
        ("code_challenge_methods_supported", json!(["plain"]), "pkce_unsupported"),
    ] {
        let rig = Rig::new();
        rig.server(|server| server[name] = value);
        assert_eq!(failure(rig.accepted(&login_offer()).await).code(), code);
    }
    let mut rig = Rig::new();
    rig.options.redirect_uri = Some("/relative".into());
    assert_eq!(failure(rig.accepted(&login_offer()).await).code(), "invalid_redirect_uri");
}

#[tokio::test]
async fn the_wallet_can_start_without_an_offer() {
    let rig = Rig::new();
    let start = async |ids: &[String]| Issuance::from_issuer(&rig.cx, ISSUER, ids, IssuanceOptions::default()).await;
    assert_eq!(failure(start(&["other".into()]).await).code(), "unknown_configuration");
    assert_eq!(start(&[]).await.unwrap().preview(&[]).configurations[0].id, "pid");
    let mut flow = start(&["pid".into()]).await.unwrap();
    let acceptance = Acceptance { redirect_uri: Some("app:/back".into()), ..Acceptance::default() };
    flow.accept(&rig.cx, &rig.holder, acceptance).unwrap();
    rig.run(&mut flow).await.unwrap();
    rig.come_back(&mut flow, "code=c&state=STATE").unwrap();
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    assert_eq!(rig.bodies("/token")[0]["redirect_uri"], "app:/back");

    (0..1000).for_each(|index| rig.configure(&index.to_string(), |_| {}));
    assert_eq!(failure(start(&[]).await).code(), "too_many_configurations");
    assert_eq!(start(&["999".into()]).await.unwrap().preview(&[]).configurations.len(), 1);
}

#[tokio::test]
async fn redirects_are_walked_with_each_sites_cookies_up_to_the_redirect_uri() {
    let rig = Rig::new();
    let end = "https://wallet.example/cb";
    let to = |location: &str| Response::empty(302).with_header("location", location);
    rig.answer("/authorize", to("https://wallet.example/cb-other").with_header("set-cookie", "session=1; Path=/"));
    rig.answer("https://wallet.example/cb-other", to(&url("/resume")));
    rig.answer("/resume", to("https://wallet.example/cb?code=c"));
    let start = url("/authorize");
    assert_eq!(sendable(follow_redirects(&rig.cx, &start, end)).await.unwrap(), format!("{end}?code=c"));
    let cookies: Vec<_> =
        lock(&rig.peer).requests.iter().map(|sent| sent.header_value("cookie").map(str::to_owned)).collect();
    assert_eq!(cookies, [None, None, Some("session=1".into())]);

    rig.answer("/authorize", Response::of(200, "text/html", "<form>"));
    rig.answer("/authorize", to("http://issuer.example/plain"));
    (0..20).for_each(|_| rig.answer("/authorize", to("/authorize")));
    for code in ["login_required", "https_required", "too_many_redirects"] {
        assert_eq!(failure(follow_redirects(&rig.cx, &start, end).await).code(), code);
    }
}

#[tokio::test]
async fn a_refusal_does_not_repeat_the_issuer_state() {
    let rig = Rig::new();
    let (mut flow, _) = rig.login(&login_offer()).await;
    let error = failure(rig.come_back(&mut flow, "error=invalid_request&error_description=bad+context-1&state=STATE"));
    assert!(error.to_string().contains("bad …"), "{error}");
}
