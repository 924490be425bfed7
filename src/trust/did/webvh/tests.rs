//! The logs are made here, by the specification's text, and not with the library.

use serde_json::json;

use super::*;
use crate::crypto::{Algorithm, Signer, sha256};
use crate::net::Response;
use crate::trust::did::{self, Purpose};

fn digest(value: &Value) -> [u8; 32] {
    sha256(serde_jcs::to_vec(value).unwrap())
}

fn multihash(value: &Value) -> String {
    bs58::encode([&[0x12, 32][..], &digest(value)].concat()).into_string()
}

fn update_key(signer: &Signer) -> String {
    signer.public().did_key().unwrap().0.replace("did:key:", "")
}

fn state(did: &str, key: &Signer) -> Value {
    let method = json!({"id": format!("{did}#key"), "type": "JsonWebKey2020", "controller": did, "publicKeyJwk": key.public().to_jwk()});
    json!({"@context": ["https://www.w3.org/ns/did/v1"], "id": did, "verificationMethod": [method], "assertionMethod": ["#key"]})
}

/// `entry` has the id of the version before it.
async fn sealed(mut entry: Value, number: usize, signer: &Signer) -> Value {
    entry["versionId"] = format!("{number}-{}", multihash(&entry)).into();
    let key_id = signer.public().did_key().unwrap().1;
    let mut proof = json!({"type": "DataIntegrityProof", "cryptosuite": "eddsa-jcs-2022", "verificationMethod": key_id, "proofPurpose": "assertionMethod"});
    let signature = signer.sign(&[digest(&proof), digest(&entry)].concat()).await.unwrap();
    proof["proofValue"] = format!("z{}", bs58::encode(signature).into_string()).into();
    entry["proof"] = json!([proof]);
    entry
}

#[tokio::test]
async fn the_last_entry_counts_only_if_the_whole_log_holds() {
    let [owner, stranger, old, new] = [(); 4].map(|()| Signer::generate(Algorithm::EdDSA).unwrap());
    let draft = json!({
        "versionId": "{SCID}", "versionTime": "2025-01-01T00:00:00Z",
        "parameters": {"method": "did:webvh:1.0", "scid": "{SCID}", "updateKeys": [update_key(&owner)]},
        "state": state("did:webvh:{SCID}:issuer.example:a", &old),
    });
    let first = serde_json::from_str(&draft.to_string().replace("{SCID}", &multihash(&draft))).unwrap();
    let first = sealed(first, 1, &owner).await;
    let id = first["state"]["id"].as_str().unwrap();
    let next = |parameters: Value| json!({"versionId": first["versionId"], "versionTime": "2025-02-01T00:00:00Z", "parameters": parameters, "state": state(id, &new)});
    let rotated = sealed(next(json!({})), 2, &owner).await;
    let mut altered = first.clone();
    altered["state"] = state(id, &stranger);
    let witness = json!({"witness": {"threshold": 1, "witnesses": [{"id": stranger.public().did_key().unwrap().0}]}});
    // Witnesses that a later entry names must approve from the entry after it.
    let names_witness = sealed(next(witness), 2, &owner).await;
    let mut unwitnessed = next(json!({}));
    unwitnessed["versionId"] = names_witness["versionId"].clone();
    unwitnessed["versionTime"] = "2025-03-01T00:00:00Z".into();
    unwitnessed["state"] = state(id, &stranger);
    let unwitnessed = sealed(unwitnessed, 3, &owner).await;
    let other_scid = format!("did:webvh:{}:issuer.example:a", multihash(&json!(1)));
    for (log, id, expected) in [
        (vec![first.clone()], id, Ok(&old)),
        (vec![first.clone(), rotated.clone()], id, Ok(&new)),
        (vec![first.clone(), sealed(next(json!({})), 2, &stranger).await], id, Err("invalid_did_log")),
        (vec![altered, rotated.clone()], id, Err("invalid_did_log")),
        (vec![rotated], id, Err("invalid_did_log")),
        (vec![first.clone()], &other_scid, Err("invalid_did_log")),
        (vec![first.clone(), names_witness, unwitnessed], id, Err("invalid_did_log")),
        (
            vec![first.clone(), sealed(next(json!({"deactivated": true, "updateKeys": []})), 2, &owner).await],
            id,
            Err("did_deactivated"),
        ),
        (vec![json!({}); MAX_ENTRIES + 1], id, Err("did_document_too_large")),
    ] {
        let text: String = log.iter().map(|entry| format!("{entry}\n")).collect();
        let cx = Context::scripted(move |request| match request.url.as_str() {
            "https://issuer.example/a/did.jsonl" => Response::of(200, "text/jsonl", text.clone()),
            "https://issuer.example/a/did-witness.json" => Response::of_json(200, &json!([])),
            _ => Response::empty(404),
        });
        let found = did::method(&cx, &format!("{id}#key"), Purpose::Assertion).await;
        assert_eq!(
            found.as_ref().map(|method| &method.key).map_err(Error::code),
            expected.map(Signer::public),
            "{log:?}"
        );
    }
}
