use serde_json::{Value, json};

use super::*;
use crate::crypto::{Algorithm, Signer, jws};
use crate::finding::Findings;
use crate::net::Response;
use crate::test_issuer::authority::{Identity, Profile};

const ISSUER: &str = "https://issuer.example/tenant";
const DID: &str = "did:web:issuer.example";

fn signer() -> Signer {
    Signer::generate(Algorithm::ES256).unwrap()
}

/// Whether the signer is trusted, or the code of the refusal.
async fn judge(cx: &Context, signer: &Signer, header: Value, issuer: Option<&str>) -> Result<bool, String> {
    let jwt = Jwt::decode(&jws::sign(signer, header, &json!({})).await.unwrap(), "it").unwrap();
    let signed = verify_issuer_jwt(cx, &jwt, issuer).await.map_err(|error| error.code().to_owned())?;
    Ok(signed.trust.is_trusted())
}

fn refused(code: &str) -> Result<bool, String> {
    Err(code.to_owned())
}

fn serving(documents: Value) -> Context {
    Context::scripted(move |request| {
        documents.get(&request.url).map_or(Response::empty(404), |document| Response::of_json(200, document))
    })
}

/// A did:web with the keys `#0`, `#1` and so on, of which the listed ones may sign credentials.
fn did_web(keys: &[&Signer], assertion: &[&str]) -> Context {
    let entry = |(n, key): (usize, &&Signer)| json!({"id": format!("#{n}"), "publicKeyJwk": key.public().to_jwk()});
    let methods: Value = keys.iter().enumerate().map(entry).collect();
    let document = json!({"id": DID, "verificationMethod": methods, "assertionMethod": assertion});
    serving(json!({"https://issuer.example/.well-known/did.json": document}))
}

#[tokio::test]
async fn a_certificate_speaks_only_for_the_issuer_that_it_names() {
    let root = Identity::root("Root").unwrap();
    let cx = Context { anchors: root.anchors(), ..Context::offline() };
    let mismatch = || Ok(false);
    for (dns_names, uri_names, issuer, expected) in [
        (&["Issuer.Example"][..], &[][..], Some(ISSUER), Ok(true)),
        (&["*.issuer.example"], &[], Some("https://a.issuer.example"), Ok(true)),
        (&[], &["https://issuer.example/"], Some(ISSUER), Ok(true)),
        (&["other.example"], &[], None, Ok(true)),
        (&[], &[], Some(ISSUER), Ok(false)),
        (&["other.example"], &[], Some(ISSUER), mismatch()),
        (&["other.example"], &[], Some("https://issuer.example@other.example"), mismatch()),
        (&["*.other.example"], &[], Some("https://issuer@a.other.example"), mismatch()),
        (&["*.issuer.example"], &[], Some(ISSUER), mismatch()),
        (&["*.issuer.example"], &[], Some("https://a.b.issuer.example"), mismatch()),
        (&[], &["https://issuer.example/ten"], Some(ISSUER), mismatch()),
        (&[], &["https://issuer.example"], Some("https://issuer.example.other.example"), mismatch()),
    ] {
        let leaf = root.certify(&Profile { name: "Leaf", dns_names, uri_names, ..Profile::default() }).unwrap();
        assert_eq!(judge(&cx, &leaf.signer, json!({"x5c": leaf.x5c()}), issuer).await, expected, "{issuer:?}");
    }
    assert!(cx.findings.codes().contains(&"certificate_names_another".to_owned()));
    let other = root.certify(&Profile { name: "Leaf", dns_names: &["other.example"], ..Profile::default() }).unwrap();
    let unanchored = judge(&Context::offline(), &other.signer, json!({"x5c": other.x5c()}), Some(ISSUER)).await;
    assert_eq!(unanchored, refused("issuer_mismatch"));

    let leaf = root.certify(&Profile { name: "Leaf", ..Profile::default() }).unwrap();
    assert_eq!(judge(&Context::offline(), &leaf.signer, json!({"x5c": leaf.x5c()}), None).await, Ok(false));
    assert_eq!(judge(&cx, &signer(), json!({"x5c": leaf.x5c()}), None).await, refused("bad_signature"));
}

#[tokio::test]
async fn a_key_that_the_token_brings_along_is_never_believed() {
    let cx = serving(json!({}));
    let forger = signer();
    let header = json!({"jwk": forger.public().to_jwk(), "jku": "https://forger.example/keys"});
    let victim = signer().public().did_key().unwrap().0;
    for (issuer, code) in [
        (None, "unknown_key"),
        (Some(ISSUER), "peer_error"),
        (Some("Some Issuer"), "invalid_url"),
        (Some(&victim), "bad_signature"),
    ] {
        assert_eq!(judge(&cx, &forger, header.clone(), issuer).await, refused(code));
    }
    let own_kid = json!({"kid": forger.public().did_key().unwrap().1});
    assert_eq!(judge(&cx, &forger, own_kid, Some(&victim)).await, refused("issuer_mismatch"));
}

#[tokio::test]
async fn an_inexact_kid_serves_only_when_one_key_is_eligible() {
    let first = signer();
    let second = signer();
    for kid in [json!(format!("{DID}#0")), json!("#0"), json!("0")] {
        let cx = did_web(&[&first, &second], &["#0", "#1"]);
        assert_eq!(judge(&cx, &first, json!({"kid": kid}), Some(DID)).await, Ok(false));
        assert_eq!(judge(&cx, &second, json!({"kid": kid}), Some(DID)).await, refused("bad_signature"));
        assert!(cx.findings.all().is_empty());
    }
    for header in [json!({"kid": DID}), json!({"kid": format!("{DID}#wrong")}), json!({})] {
        let cx = did_web(&[&first, &second], &["#0"]);
        assert_eq!(judge(&cx, &first, header.clone(), Some(DID)).await, Ok(false));
        assert_eq!(cx.findings.codes(), ["issuer_kid_inexact"]);
        // Its key may be yet to be published.
        assert_eq!(judge(&cx, &second, header.clone(), Some(DID)).await, refused("unknown_key"));
        let strict = Context { findings: Findings::new(true), ..cx };
        assert_eq!(judge(&strict, &first, header.clone(), Some(DID)).await, refused("issuer_kid_inexact"));
        let ambiguous = did_web(&[&first, &second], &["#0", "#1"]);
        assert_eq!(judge(&ambiguous, &first, header, Some(DID)).await, refused("unknown_key"));
    }
    let cx = did_web(&[&first, &second], &["#0"]);
    assert_eq!(judge(&cx, &second, json!({"kid": "#1"}), Some(DID)).await, refused("key_not_authorised"));
    assert_eq!(judge(&cx, &first, json!({}), Some(&format!("{DID}#0"))).await, Ok(false));
}

#[tokio::test]
async fn a_chain_beside_a_did_counts_only_for_the_same_key() {
    let root = Identity::root("Root").unwrap();
    let cx = Context { anchors: root.anchors(), ..Context::offline() };
    let leaf = root.certify(&Profile { name: "Leaf", ..Profile::default() }).unwrap();
    let other = signer();
    for (by, named, expected) in [
        (&leaf.signer, &leaf.signer, Ok(true)),
        (&other, &other, Ok(false)),
        (&leaf.signer, &other, refused("bad_signature")),
    ] {
        let (did, kid) = named.public().did_key().unwrap();
        assert_eq!(judge(&cx, by, json!({"kid": kid, "x5c": leaf.x5c()}), Some(&did)).await, expected);
    }
}

#[tokio::test]
async fn published_keys_come_from_the_issuers_own_metadata() {
    let current = signer();
    let old = signer();
    let jwk = |key: &Signer, name: &str, value: &str| {
        let mut jwk = key.public().to_jwk();
        jwk[name] = value.into();
        jwk
    };
    let jwks = json!({"keys": [{"kty": "unknown"}, jwk(&old, "kid", "old"), jwk(&current, "kid", "new")]});
    let inline = json!({"issuer": ISSUER, "jwks": jwks});
    let uri = "https://keys.example/jwks";
    for (metadata, header, expected) in [
        (&inline, json!({"kid": "new"}), Ok(false)),
        (&inline, json!({}), Ok(false)),
        (&json!({"issuer": ISSUER, "jwks_uri": uri}), json!({"kid": "new"}), Ok(false)),
        (&inline, json!({"kid": "old"}), refused("bad_signature")),
        (&inline, json!({"kid": "absent"}), refused("unknown_key")),
        (
            &json!({"issuer": ISSUER, "jwks": {"keys": [jwk(&current, "use", "enc")]}}),
            json!({}),
            refused("unknown_key"),
        ),
        (&json!({"issuer": "https://issuer.example", "jwks": jwks}), json!({}), refused("issuer_mismatch")),
        (&json!({"issuer": ISSUER, "jwks": jwks, "jwks_uri": uri}), json!({}), refused("invalid_issuer_keys")),
        (&json!({"issuer": ISSUER}), json!({}), refused("invalid_issuer_keys")),
        (&json!({"issuer": ISSUER, "jwks_uri": "http://keys.example/jwks"}), json!({}), refused("https_required")),
    ] {
        let cx = serving(json!({"https://issuer.example/.well-known/jwt-vc-issuer/tenant": metadata, uri: jwks}));
        assert_eq!(judge(&cx, &current, header, Some(ISSUER)).await, expected, "{metadata}");
    }
}

#[test]
fn dot_segments_do_not_lead_out_from_under_a_name() {
    let mut leaf = Identity::root("Root").unwrap().certificate;
    leaf.uri_names = vec!["https://id.example/shop".to_owned()];
    assert!(is_named(&leaf, "https://id.example/shop/north"));
    for path in ["../registry", "%2e%2E/registry", ".\t./registry"] {
        assert!(!is_named(&leaf, &format!("https://id.example/shop/{path}")), "{path}");
    }
}

#[tokio::test]
async fn armour_in_x5c_and_an_authority_that_signs_by_itself_are_findings() {
    let root = Identity::root("Root").unwrap();
    let leaf = root.certify(&Profile { name: "Leaf", ..Profile::default() }).unwrap();
    for (by, x5c, is_trusted, code) in [
        (&leaf, json!([leaf.certificate.to_pem().unwrap()]), true, "x5c_encoding"),
        (&root, root.x5c(), false, "signed_by_authority"),
    ] {
        let cx = Context { anchors: root.anchors(), ..Context::offline() };
        assert_eq!(judge(&cx, &by.signer, json!({"x5c": x5c}), None).await, Ok(is_trusted));
        assert_eq!(cx.findings.codes(), [code]);
    }
}

#[tokio::test]
async fn a_chain_at_x5u_is_judged_like_one_in_x5c() {
    let root = Identity::root("Root").unwrap();
    let leaf = root.certify(&Profile { name: "Leaf", dns_names: &["issuer.example"], ..Profile::default() }).unwrap();
    let pem = leaf.certificate.to_pem().unwrap();
    let cx = Context::scripted(move |request| match request.url.as_str() {
        "https://keys.example/chain" => Response::of(200, "application/x-pem-file", pem.clone()),
        _ => Response::empty(404),
    });
    let header = json!({"x5u": "https://keys.example/chain"});
    let anchored = Context { anchors: root.anchors(), ..cx.clone() };
    assert_eq!(judge(&anchored, &leaf.signer, header.clone(), Some(ISSUER)).await, Ok(true));
    assert_eq!(judge(&cx, &leaf.signer, header.clone(), Some(ISSUER)).await, Ok(false));
    assert_eq!(judge(&anchored, &signer(), header.clone(), Some(ISSUER)).await, refused("unknown_key"));
    assert_eq!(
        judge(&cx, &leaf.signer, header.clone(), Some("https://other.example")).await,
        refused("issuer_mismatch")
    );

    let mut header = header;
    header["typ"] = "dc+sd-jwt".into();
    let raw = jws::sign(&leaf.signer, header, &json!({"iss": ISSUER, "vct": "t"})).await.unwrap() + "~";
    let mut stored = crate::format::verify(&cx, &raw).await.unwrap().into_inner();
    assert!(!stored.issuer_proven);
    stored.evaluate_issuer_trust(&Context { anchors: root.anchors(), ..Context::offline() });
    assert!(stored.trust.is_trusted());
}

#[tokio::test]
async fn keys_may_be_published_after_the_path_or_in_a_controller_document() {
    let key = signer();
    let kid = format!("{ISSUER}#k");
    let metadata = json!({"issuer": ISSUER, "jwks": {"keys": [key.public().to_jwk()]}});
    let cx = serving(json!({format!("{ISSUER}/.well-known/jwt-vc-issuer"): metadata}));
    assert_eq!(judge(&cx, &key, json!({}), Some(ISSUER)).await, Ok(false));
    assert_eq!(cx.findings.codes(), ["issuer_keys_address"]);

    let method = json!([{"id": kid, "publicKeyJwk": key.public().to_jwk()}]);
    for (relationship, by, expected) in [
        ("assertionMethod", &key, Ok(false)),
        ("assertionMethod", &signer(), refused("bad_signature")),
        ("authentication", &key, refused("key_not_authorised")),
    ] {
        let cx = serving(json!({ISSUER: {"id": ISSUER, relationship: method}}));
        assert_eq!(judge(&cx, by, json!({"kid": kid}), Some(ISSUER)).await, expected);
    }
}
