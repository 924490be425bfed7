//! The published requests and mdoc transcripts.

use std::sync::Arc;

use serde_json::{Value, json};

use super::parameters::Parameters;
use super::{PresentationVersion, ValidRequest, VerifierOptions, inspect, read, read_dc_api, transcript};
use crate::context::Context;
use crate::crypto::{PublicKey, jws};
use crate::error::Result;
use crate::input::Link;
use crate::test_issuer::authority::{Identity, Profile};
use crate::vectors::{self, Tally};

#[test]
#[ignore = "needs the public vectors"]
fn mdoc_transcripts() {
    let mut tally = Tally::new("openid4vp mdoc transcripts");
    let mut cases = vectors::json("openid4vp/1.0/mdoc-session-transcript.json").as_array().unwrap().clone();
    cases.push(vectors::json("mdoc/iso-18013-7-annex-b-handover.json"));
    for case in cases {
        let text = |name: &str| case[name].as_str().unwrap();
        let key = PublicKey::from_jwk(&case["verifier_jwk"]).ok();
        let name = case["handover_type"].as_str().unwrap_or("Annex B");
        let made = match name {
            "OpenID4VPHandover" => {
                transcript::redirect(text("client_id"), text("nonce"), key.as_ref(), text("response_uri"))
            }
            "OpenID4VPDCAPIHandover" => transcript::dc_api(text("origin"), text("nonce"), key.as_ref()),
            _ => transcript::annex_b(
                text("client_id"),
                text("response_uri"),
                text("nonce"),
                text("mdoc_generated_nonce"),
            ),
        };
        tally.expect(name, hex::encode(made.unwrap()) == text("session_transcript_hex"));
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn requests() {
    let mut tally = Tally::new("openid4vp requests");
    for (name, request) in examples() {
        let has = |member: &str| request.get(member).is_some();
        let client_id = request["client_id"].as_str().unwrap_or_default();
        if has("request") || has("request_uri") {
            tally.exclude(&name, "it only refers to a request object, which is not published");
            continue;
        }
        // These examples are wrong in themselves, or ask for what is not supported.
        let expected = match () {
            _ if client_id.starts_with("x505_") => Err("unsupported_client_id_prefix"),
            _ if request["redirect_uri"] == "https//client.example.org/cb" => Err("unsafe_redirect_uri"),
            _ if has("response_types") => Err("missing_parameter"),
            _ if has("scope") && request["scope"] != "openid" => Err("unsupported_scope"),
            _ => Ok(name.contains("1.0")),
        };
        let outcome = replay(request.clone()).await;
        let got =
            outcome.as_ref().map(|valid| valid.version() == PresentationVersion::V1).map_err(|error| error.code());
        tally.case(&name, if got == expected { Ok(()) } else { Err(format!("{outcome:?}")) });
    }
    tally.finish();
}

/// As published, the signatures are of keys that cannot be had: they decode, and are refused.
#[tokio::test]
#[ignore = "needs the public vectors"]
async fn unverifiable_requests() {
    let mut tally = Tally::new("openid4vp unverifiable requests");
    let cx = Context::offline();
    for (file, code) in [("multipass.json", "unsigned_request"), ("multipass-jwt.txt", "client_id_mismatch")] {
        let text = vectors::text(format!("field/swiyu/request-object-{file}"));
        let decoded = inspect(&cx, &text).await.is_ok_and(|seen| seen["version"] == "draft21");
        let refused = read(&cx, &text, &VerifierOptions::default()).await.is_err_and(|error| error.code() == code);
        tally.expect(file, decoded && refused);
    }
    tally.finish();
}

fn examples() -> Vec<(String, Value)> {
    let of_text = |text: &str| {
        let query = text.split_once('?')?.1.split(" HTTP/1.1").next()?.replace("=...", "={}");
        let link = Link::parse(&format!("x:?{}", query.split_whitespace().collect::<String>())).ok()?;
        Some(Value::from(Parameters::from_link(&Context::offline(), &link).unwrap().0))
    };
    let mut found = Vec::new();
    for version in ["1.0", "draft-18"] {
        let file = format!("openid4vp/{version}/inline-examples.json");
        for (index, example) in vectors::json(&file).as_array().unwrap().iter().enumerate() {
            let request = example["text"].as_str().map_or(example.get("json").cloned(), of_text);
            found.extend(request.map(|request| (format!("{file} {index}"), request)));
        }
    }
    for version in ["draft-18", "draft-24"] {
        let (link, object) = ["request.txt", "request_object_client_id_did.json"]
            .map(|file| format!("openid4vp/{version}/request/{file}"))
            .into();
        found.push((link.clone(), of_text(&vectors::text(link)).unwrap()));
        found.push((object.clone(), vectors::json(object)));
    }
    let swiyu = "field/swiyu/request-object-multipass";
    found.push((format!("{swiyu}.json"), vectors::json(format!("{swiyu}.json"))));
    let jwt = jws::Jwt::decode(vectors::text(format!("{swiyu}-jwt.txt")).trim(), "it").unwrap();
    found.push((format!("{swiyu}-jwt.txt"), jwt.claims.into()));
    let annex_b = "mdoc/iso-18013-7-annex-b.json";
    found.push((annex_b.to_owned(), vectors::json(annex_b)["authorization_request_object_parameters"].clone()));
    // The other examples are responses, tokens and metadata.
    found.retain(|(_, request)| ["nonce", "request", "request_uri"].iter().any(|name| request.get(name).is_some()));
    found.retain(|(_, request)| ["client_id", "response_type"].iter().any(|name| request.get(name).is_some()));
    found
}

/// Fills in what an example leaves out as `...`, and signs it with a key of ours where it needs one.
async fn replay(mut request: Value) -> Result<ValidRequest> {
    for (name, file) in
        [("dcql_query", "1.0/query_lang/simple"), ("presentation_definition", "draft-18/request/pd_jwt_vc")]
    {
        if request[name] == json!({}) || request[name] == "..." {
            request[name] = vectors::json(format!("openid4vp/{file}.json"));
        }
    }
    request.as_object_mut().unwrap().retain(|name, value| name != "transaction_data" || *value != json!({}));
    let options = VerifierOptions::default();
    let Some(client_id) = request["client_id"].as_str().map(|id| id.trim().to_owned()) else {
        return read_dc_api(&Context::offline(), &request, "https://verifier.example", &options).await;
    };
    request["client_id"] = client_id.as_str().into();
    if client_id.contains("https:") {
        return read(&Context::offline(), &request.to_string(), &options).await;
    }
    let root = Identity::root("Root")?;
    let identity = root.certify(&Profile {
        name: "Verifier",
        dns_names: &["example.com", "client.example.org"],
        ..Profile::default()
    })?;
    let method = json!({"id": "#key", "publicKeyJwk": identity.signer.public().to_jwk()});
    let did_documents = Arc::new([(client_id.clone(), json!({"id": client_id, "authentication": [method]}))].into());
    let cx = Context { anchors: root.anchors(), did_documents, ..Context::offline() };
    let header = json!({"typ": "oauth-authz-req+jwt", "kid": "#key", "x5c": identity.x5c()});
    read(&cx, &jws::sign(&identity.signer, header, &request).await?, &options).await
}
