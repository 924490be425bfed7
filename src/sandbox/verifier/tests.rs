//! The wallet's side of the protocol against the sandbox verifier, over loopback HTTP.

use serde_json::{Value, json};

use super::*;
use crate::format::Format;
use crate::net::Request;
use crate::oid4vp::fixtures::{Holding, dcql, definition};
use crate::oid4vp::{self, ValidRequest, VerifierOptions};

struct Setup {
    cx: Context,
    root: Identity,
    verifier: Verifier,
}

impl Setup {
    async fn new() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let root = Identity::signing_root("Root").unwrap();
        let verifier = Verifier::new(&format!("http://{}", listener.local_addr().unwrap()), &root).unwrap();
        tokio::spawn(axum::serve(listener, verifier.router()).into_future());
        let net = Net::new(NetworkOptions { allow_http: true, ..NetworkOptions::default() });
        let mut cx = Context { anchors: root.anchors(), ..Context::new(net, Arc::new(SystemClock)) };
        cx.findings = crate::finding::Findings::new(true);
        Self { cx, root, verifier }
    }

    async fn ask(&self, spec: Value) -> (String, ValidRequest) {
        let CreatedRequest { id, link } = self.verifier.request(serde_json::from_value(spec).unwrap()).await.unwrap();
        let options = VerifierOptions { transaction_data_types: vec!["payment".into()], ..Default::default() };
        (id, oid4vp::read(&self.cx, &link, &options).await.unwrap())
    }

    async fn present(&self, spec: Value, holdings: &[(&str, &Holding)]) -> Value {
        let (id, request) = self.ask(spec).await;
        let reply = Holding::answer(&self.cx, &request, holdings).await.unwrap();
        let delivered = oid4vp::deliver(&self.cx, &reply).await;
        let result = self.verifier.result(&id).unwrap();
        assert_eq!(delivered.is_ok(), result["verified"] == true);
        result
    }
}

#[tokio::test]
async fn every_format_verifies_in_every_version_and_mode() {
    let setup = Setup::new().await;
    for format in Format::ALL {
        let holding = Holding::new(format, &setup.root).await;
        let dcql = dcql(&[("a", format)]);
        let pe = definition(&[("a", format)]);
        for (version, query) in [("1.0", &dcql), ("draft24", &dcql), ("draft24", &pe), ("draft21", &pe)] {
            for mode in ["direct_post", "direct_post.jwt"] {
                let spec = json!({"query": query, "version": version, "response_mode": mode});
                let id = if format == Format::MsoMdoc && query == &pe { "org.example.person" } else { "a" };
                let result = setup.present(spec, &[(id, &holding)]).await;
                assert_eq!(result["verified"], true, "{format} {version} {mode}: {result}");
                let claims = result["claims"][id].to_string();
                assert!(claims.contains("Mustermann"));
                assert_eq!(claims.contains("Erika"), format.is_w3c(), "{format}");
            }
        }
    }
}

#[tokio::test]
async fn every_client_identifier_works_in_every_version() {
    let mut setup = Setup::new().await;
    Arc::make_mut(&mut setup.cx.anchors)[0].roles.push(crate::crypto::Role::VerifierAttestation);
    let holding = Holding::new(Format::DcSdJwt, &setup.root).await;
    let wanted = [("a", Format::DcSdJwt)];
    for kind in ["x509_san_dns", "x509_san_uri", "x509_hash", "did", "verifier_attestation", "redirect_uri"] {
        for (version, query) in [("1.0", dcql(&wanted)), ("draft24", dcql(&wanted)), ("draft21", definition(&wanted))] {
            let spec =
                json!({"query": query, "version": version, "client_id": kind, "request_by_post": version == "1.0"});
            assert_eq!(setup.ask(spec.clone()).await.1.version().to_string(), version);
            let result = setup.present(spec, &[("a", &holding)]).await;
            assert_eq!(result["verified"], true, "{kind} {version}: {result}");
        }
    }
}

#[tokio::test]
async fn mixed_formats_a_transaction_and_an_id_token_go_in_one_response() {
    let setup = Setup::new().await;
    let wanted = [("org.example.person", Format::MsoMdoc), ("b", Format::DcSdJwt), ("c", Format::JwtVcJson)];
    let mut holdings = Vec::new();
    for (id, format) in wanted {
        holdings.push((id, Holding::new(format, &setup.root).await));
    }
    let spec = json!({
        "query": definition(&wanted),
        "version": "draft24",
        "response_mode": "direct_post.jwt",
        "transaction_data": [{"type": "payment", "credential_ids": ["b"], "transaction_data_hashes_alg": ["sha-384"]}],
        "id_token": true,
    });
    let result = setup.present(spec, &holdings.iter().map(|(id, held)| (*id, held)).collect::<Vec<_>>()).await;
    assert_eq!((&result["error"], result["claims"].as_object().unwrap().len()), (&Value::Null, 3));
    assert!(result["subject"].is_string());
}

#[tokio::test]
async fn a_wrong_or_partial_answer_is_refused() {
    let setup = Setup::new().await;
    let holding = Holding::new(Format::DcSdJwt, &setup.root).await;
    let mut other_claim = dcql(&[("a", Format::DcSdJwt)]);
    other_claim["credentials"][0]["claims"][0]["path"] = json!(["given_name"]);
    for query in [other_claim, dcql(&[("a", Format::MsoMdoc)]), dcql(&[("a", Format::DcSdJwt), ("b", Format::DcSdJwt)])]
    {
        let result = setup.present(json!({"query": query}), &[("a", &holding)]).await;
        assert!(result["verified"] == false && result["error"].is_string());
    }
}

#[tokio::test]
async fn a_presentation_for_another_request_or_without_proof_is_refused() {
    let setup = Setup::new().await;
    let holding = Holding::new(Format::DcSdJwt, &setup.root).await;
    let challenge = crate::format::Challenge {
        audience: "x509_san_dns:127.0.0.1".into(),
        nonce: "old".into(),
        ..Default::default()
    };
    let replayed = crate::format::present(&setup.cx, holding.presentation_input(), &challenge).await.unwrap();
    for (presentation, why) in [(replayed, "nonce"), (holding.credential.raw.as_str().into(), "does not match")] {
        let (id, request) = setup.ask(json!({"query": dcql(&[("a", Format::DcSdJwt)])})).await;
        let fields = [("state", id.clone()), ("vp_token", json!({"a": [presentation]}).to_string())];
        let answer = setup.cx.net.send(Request::post(&request.verifier().response_to).form(&fields)).await.unwrap();
        assert_eq!(answer.status, 400);
        let result = setup.verifier.result(&id).unwrap();
        assert!(result["error"].as_str().unwrap().contains(why), "{result}");
    }
}

#[tokio::test]
async fn a_refusal_is_recorded_and_only_the_first_response_counts() {
    let setup = Setup::new().await;
    let (id, request) =
        setup.ask(json!({"query": dcql(&[("a", Format::DcSdJwt)]), "response_mode": "direct_post.jwt"})).await;
    let reply = oid4vp::decline(&setup.cx, &request).unwrap();
    let page = oid4vp::deliver(&setup.cx, &reply).await.unwrap().redirect_uri.unwrap();
    assert_eq!(oid4vp::deliver(&setup.cx, &reply).await.err().unwrap().code(), "peer_error");
    let result = setup.cx.net.send(Request::get(page)).await.unwrap().json("it").unwrap();
    assert_eq!(
        result,
        json!({"verified": false, "error": "access_denied", "claims": {}, "subject": null, "responses": 2})
    );
    assert_eq!((setup.verifier.result(&id), setup.verifier.result("other")), (Some(result), None));
}
