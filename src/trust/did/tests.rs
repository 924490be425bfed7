use std::sync::Arc;

use super::*;
use crate::crypto::{Algorithm, Signer};
use crate::encoding::b64url;
use crate::net::Response;

const DID: &str = "did:web:issuer.example";

fn key() -> PublicKey {
    Signer::generate(Algorithm::ES256).unwrap().public().clone()
}

fn hosting(document: Value) -> Context {
    Context::scripted(move |request| {
        assert_eq!(request.url, "https://issuer.example/.well-known/did.json");
        Response::of_json(200, &document)
    })
}

async fn refusal(cx: &Context, id: &str, purpose: Purpose) -> String {
    method(cx, id, purpose).await.unwrap_err().code().to_owned()
}

#[tokio::test]
async fn did_key_and_did_jwk_spell_out_every_kind_of_key() {
    for algorithm in Algorithm::ALL {
        let key = Signer::generate(algorithm).unwrap().public().clone();
        for (did, id) in [key.did_key().unwrap(), key.did_jwk()] {
            let found = method(&Context::offline(), &id, Purpose::Assertion).await.unwrap();
            assert_eq!((&found.key, &found.controller, &found.id), (&key, &did, &id));
            assert_eq!(embedded_key(&id).as_ref(), Some(&key));
        }
    }
}

#[tokio::test]
async fn a_did_that_cannot_sign_is_refused() {
    let jwk_with = |name: &str, value: &str| {
        let mut jwk = key().to_jwk();
        jwk[name] = value.into();
        format!("did:jwk:{}#0", b64url(jwk.to_string()))
    };
    let did = key().did_key().unwrap().0;
    let foreign = key().did_key().unwrap().0;
    for (id, code) in [
        (jwk_with("use", "enc"), "key_not_authorised"),
        (jwk_with("d", "AAAA"), "invalid_did"),
        (PublicKey::X25519([9; 32]).did_key().unwrap().1, "key_not_authorised"),
        (foreign.replace("did:key:", &format!("{did}#")), "unknown_key"),
        ("did:key:z0#z0".to_owned(), "invalid_key"),
        ("did:example:1#k".to_owned(), "unsupported_did_method"),
        ("urn:key:1".to_owned(), "invalid_did"),
    ] {
        assert_eq!(refusal(&Context::offline(), &id, Purpose::Signing).await, code, "{id}");
    }
}

#[test]
fn a_did_web_names_one_host_and_path() {
    assert_eq!(web_url("h.example%3A8443:a:b", "did.json").unwrap(), "https://h.example:8443/a/b/did.json");
    for location in ["", "a%40h.example", "h.example%2Fa", "h.example%23", "h.example:..", "h.example:%2E%2e", "h::a"] {
        assert_eq!(web_url(location, "did.json").unwrap_err().code(), "invalid_did", "{location}");
    }
}

#[tokio::test]
async fn a_key_serves_only_the_purpose_that_its_own_document_gives_it() {
    let signing = key();
    let login = key();
    let entry = |id: &str, key: &PublicKey| json!({"id": id, "publicKeyJwk": key.to_jwk()});
    let mut revoked = entry("#revoked", &key());
    revoked["revoked"] = "2020-01-01T00:00:00Z".into();
    let cx = hosting(json!({
        "id": DID,
        "verificationMethod": [entry("#sign", &signing), entry("#idle", &key()), revoked],
        "assertionMethod": [format!("{DID}#sign"), "#sign", "#revoked", entry("did:web:other.example#k", &key())],
        "authentication": [entry(&format!("{DID}#login"), &login)],
    }));
    assert_eq!(method(&cx, &format!("{DID}#sign"), Purpose::Assertion).await.unwrap().key, signing);
    assert_eq!(method(&cx, &format!("{DID}#login"), Purpose::Signing).await.unwrap().key, login);
    for (fragment, purpose, code) in [
        ("sign", Purpose::Authentication, "key_not_authorised"),
        ("login", Purpose::Assertion, "key_not_authorised"),
        ("idle", Purpose::Signing, "key_not_authorised"),
        ("revoked", Purpose::Assertion, "key_not_authorised"),
        ("absent", Purpose::Assertion, "unknown_key"),
    ] {
        assert_eq!(refusal(&cx, &format!("{DID}#{fragment}"), purpose).await, code, "{fragment}");
    }
    let document = resolve(&cx, DID).await.unwrap();
    assert_eq!(document.method("did:web:other.example#k", Purpose::Assertion).unwrap_err().code(), "unknown_key");
    assert_eq!(document.methods(Purpose::Assertion).len(), 1);
}

#[tokio::test]
async fn a_document_of_another_did_or_without_bounds_is_refused() {
    for (document, code) in [
        (json!({"id": "did:web:other.example"}), "did_document_mismatch"),
        (json!([]), "did_document_mismatch"),
        (json!({"id": DID, "assertionMethod": vec!["#k"; 1001]}), "did_document_too_large"),
        (json!({"id": DID, "filler": "x".repeat(MAX_DOCUMENT_BYTES)}), "response_too_large"),
    ] {
        assert_eq!(resolve(&hosting(document), DID).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn a_supplied_document_replaces_resolution_but_not_a_spelled_out_key() {
    let own = key();
    let supplied = key();
    let dids = [DID.to_owned(), own.did_jwk().0];
    let documents = dids.clone().map(|did| (did.clone(), key_document(&did, "0", supplied.to_jwk())));
    let cx = Context { did_documents: Arc::new(documents.into()), ..Context::offline() };
    for (did, expected) in dids.iter().zip([supplied, own]) {
        assert_eq!(method(&cx, &format!("{did}#0"), Purpose::Assertion).await.unwrap().key, expected);
    }
}

mod vectors {
    use super::*;
    use crate::vectors::{self, Tally};

    /// The documents there use older key types, so the keys that may sign are compared.
    async fn signs_alike(cx: &Context, did: &str, expected: &Value) -> bool {
        let keys = |document: Document| -> Vec<_> {
            document.methods(Purpose::Signing).into_iter().map(|method| (method.id, method.key)).collect()
        };
        let expected = keys(Document::new(did, expected.clone()).unwrap());
        resolve(cx, did).await.is_ok_and(|document| keys(document) == expected)
    }

    #[tokio::test]
    #[ignore = "needs the public vectors"]
    async fn did_key() {
        let mut tally = Tally::new("did");
        for file in vectors::files("did/did-key") {
            let all = vectors::json(&file);
            for (did, case) in all.get("didDocument").unwrap_or(&all).as_object().unwrap() {
                let document = case.get("didDocument").unwrap_or(case);
                if document["verificationMethod"][0]["publicKeyJwk"]["crv"] == "BLS12381_G1" {
                    tally.exclude(&file, "one DID joins a BLS12-381 G1 and a G2 key, which no supported suite uses");
                } else {
                    tally.expect(did, signs_alike(&Context::offline(), did, document).await);
                }
            }
        }
        tally.finish();
    }

    #[tokio::test]
    #[ignore = "needs the public vectors"]
    async fn web5() {
        let mut tally = Tally::new("web5 (did:jwk, did:web)");
        for file in ["web5/did_jwk/resolve.json", "web5/did_web/resolve.json"] {
            for case in vectors::json(file)["vectors"].as_array().unwrap() {
                let did = case["input"].get("didUri").unwrap_or(&case["input"]).as_str().unwrap();
                let served = case["input"]["mockServer"].clone();
                let cx = Context::scripted(move |request| {
                    served.get(&request.url).map_or(Response::empty(404), |document| Response::of_json(200, document))
                });
                let holds = match case["errors"] == true {
                    true => resolve(&cx, did).await.is_err(),
                    false => signs_alike(&cx, did, &case["output"]["didDocument"]).await,
                };
                tally.expect(case["description"].as_str().unwrap(), holds);
            }
        }
        tally.finish();
    }
}

#[tokio::test]
async fn a_did_key_may_spell_out_a_jwk() {
    let key = crate::crypto::Signer::generate(crate::crypto::Algorithm::ES256).unwrap().public().clone();
    let did = |jwk: &Value| {
        format!("did:key:z{}", bs58::encode([b"\xd1\xd6\x03", jwk.to_string().as_bytes()].concat()).into_string())
    };
    let mut jwk = key.to_jwk();
    assert_eq!(resolve(&Context::offline(), &did(&jwk)).await.unwrap().methods(Purpose::Assertion)[0].key, key);
    jwk["d"] = "AA".into();
    assert_eq!(embedded_key(&did(&jwk)), None);
}
