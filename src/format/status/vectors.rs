use serde_json::{Value, json};

use super::*;
use crate::crypto::jws::Jwt;
use crate::crypto::{PublicKey, cbor};
use crate::encoding::one_or_many;
use crate::format::Format;
use crate::net::Response;
use crate::vectors::{self, Tally};

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn status_lists() {
    let mut tally = Tally::new("status-list");
    ietf_lists(&mut tally);
    ietf_tokens(&mut tally).await;
    for (name, expected) in vectors::json("status-list/expected.json").as_object().unwrap() {
        let bits = bitstring::statuses(&vectors::json(format!("status-list/{name}"))["credentialSubject"]).unwrap();
        tally.expect(name, expected["bits"] == bits.entries(1) && bits.0.iter().all(|byte| *byte == 0));
    }
    for path in vectors::files("status-list/waltid") {
        let case = vectors::json(&path);
        match case["exception"] == "Expecting multibase base64-url" {
            true => tally.exclude(&path, "a list without the multibase prefix is read on purpose"),
            false => tally.expect(&path, case["valid"] == has_wanted_values(&case).unwrap_or(false)),
        }
    }
    tally.finish();
}

fn ietf_lists(tally: &mut Tally) {
    for case in vectors::json("status-list/ietf/lists.json").as_array().unwrap() {
        let encoded = hex::decode(case["cbor_hex"].as_str().unwrap()).unwrap();
        let from_cbor = cbor::to_json(&cbor::decode(&encoded, "it").unwrap()).unwrap();
        let listed = case["statuses"].as_object().unwrap().iter();
        let mut expected = vec![0; case["size"].as_u64().unwrap() as usize];
        listed.for_each(|(index, value)| expected[index.parse::<usize>().unwrap()] = value.as_u64().unwrap());
        for (form, list) in [("JSON", &case["status_list"]), ("CBOR", &from_cbor)] {
            let (bits, size) = token::statuses(list).unwrap();
            let read = (0..bits.entries(size)).map(|index| bits.low_first(index, size).unwrap());
            tally.expect(&format!("{} in {form}", case["name"]), read.eq(expected.iter().copied()));
        }
    }
}

async fn ietf_tokens(tally: &mut Tally) {
    let tokens = vectors::json("status-list/ietf/tokens.json");
    let key = PublicKey::from_jwk(&tokens["issuer_jwk"]).unwrap();
    let cwt = hex::decode(tokens["status_list_cwt_hex"].as_str().unwrap()).unwrap();
    let jwt = tokens["status_list_jwt"].as_str().unwrap().as_bytes().to_vec();
    for (name, issuer, body) in [("JWT", "https://example.com".to_owned(), jwt), ("CWT", key.did_jwk().0, cwt)] {
        let metadata = json!({"issuer": issuer, "jwks": {"keys": [key.to_jwk()]}});
        let cx = Context::scripted(move |request| match request.url.contains(".well-known") {
            true => Response::of_json(200, &metadata),
            false => Response::of(200, "application/octet-stream", body.clone()),
        });
        let cx = cx.at("2025-01-01T00:00:00Z");
        for (index, expected) in [(0, Status::Revoked), (1, Status::Valid), (16, Status::Unknown)] {
            let entry = json!({"idx": index, "uri": "https://example.com/statuslists/1"});
            let status = vec![StatusReference { kind: "status_list".into(), entry }];
            let credential = Credential {
                issuer: issuer.clone(),
                status,
                ..Credential::new(Format::DcSdJwt, "e30.e30.~", json!({"iss": issuer}))
            };
            tally.expect(&format!("{name} entry {index}"), check(&cx, &credential).await.state == expected);
        }
    }
}

/// Reads the entries without verifying the lists, as these credentials name no issuer to tie them to.
fn has_wanted_values(case: &Value) -> Result<bool> {
    let credential = &case["holder-credential"];
    let mut holds = true;
    let wanted = case.get("attribute").or(case.get("attributes"));
    let entries = one_or_many(credential.get("credentialStatus").or(credential.pointer("/status/status_list")));
    for (position, entry) in entries.iter().enumerate() {
        let list = &one_or_many(case.get("status-credential"))[position];
        let claims = Jwt::decode(list.get("content").unwrap_or(list).as_str().unwrap(), "it")?.claims;
        let value = match entry["idx"].as_u64() {
            Some(index) => {
                token::statuses(&claims["status_list"]).and_then(|(bits, size)| bits.low_first(index, size))?
            }
            None => {
                let index = bitstring::number(&entry["statusListIndex"]).unwrap();
                let size = bitstring::number(&entry["statusSize"]).unwrap_or(1);
                bitstring::statuses(&claims["vc"]["credentialSubject"])?.high_first(index, size)?
            }
        };
        holds &= one_or_many(wanted)[position]["value"] == value;
    }
    Ok(holds)
}
