//! An app that holds its own keys, and a throwaway certificate.

use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use holdfast::{AttestationProvider, LocalAttestations};
use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::sign::Signer;
use openssl::x509::extension::SubjectAlternativeName;
use openssl::x509::{X509, X509Name};
use serde_json::{Value, json};

use super::{Client, text};

#[derive(Default)]
pub struct Phone {
    pub keys: HashMap<String, PKey<Private>>,
    /// The type of each task that it answered, or a new key's purpose.
    pub asked: Vec<String>,
}

impl Phone {
    /// A SubjectPublicKeyInfo in base64.
    pub fn create(&mut self, id: &str) -> String {
        let key = self.keys.entry(id.into()).or_insert(PKey::ec_gen("P-256").unwrap());
        BASE64_STANDARD.encode(key.public_key_to_der().unwrap())
    }

    /// DER in base64.
    pub fn sign(&self, id: &str, message: &str) -> String {
        let mut signer = Signer::new(MessageDigest::sha256(), &self.keys[id]).unwrap();
        BASE64_STANDARD.encode(signer.sign_oneshot_to_vec(&BASE64_STANDARD.decode(message).unwrap()).unwrap())
    }

    pub async fn answer(&mut self, task: &Value) -> Value {
        self.asked.push(text(task.get("purpose").unwrap_or(&task["type"])).into());
        let provider = || {
            let (certificate, key) = self_signed();
            LocalAttestations::new(&key, &certificate).unwrap()
        };
        match text(&task["type"]) {
            "create_key" => json!({"public_key": self.create(text(&task["key_id"]))}),
            "sign" => json!({"signature": self.sign(text(&task["key_id"]), text(&task["message"]))}),
            "attest_wallet" => {
                let request = serde_json::from_value(task["wallet_attestation"].clone()).unwrap();
                json!({"attestation": provider().wallet_attestation(&request).await.unwrap()})
            }
            "attest_key" => {
                let request = serde_json::from_value(task["key_attestation"].clone()).unwrap();
                json!({"attestation": provider().key_attestation(&request).await.unwrap()})
            }
            other => panic!("a flow waits for {other}"),
        }
    }

    /// Answers tasks until the flow needs the app no more.
    pub async fn work(&mut self, api: &Client, mut flow: Value) -> Value {
        while flow["state"] == "waiting_for_app" {
            flow = api.post(&path_of(&flow["tasks"][0]), self.answer(&flow["tasks"][0]).await).await.ok();
        }
        flow
    }
}

pub fn path_of(task: &Value) -> String {
    format!("tasks/{}", text(&task["id"]))
}

/// A certificate for `localhost` and its key, in PEM. The key is in the SEC 1 form, not PKCS #8.
pub fn self_signed() -> (Vec<u8>, Vec<u8>) {
    let key = PKey::ec_gen("P-256").unwrap();
    let mut name = X509Name::builder().unwrap();
    name.append_entry_by_text("CN", "localhost").unwrap();
    let name = name.build();
    let mut certificate = X509::builder().unwrap();
    certificate.set_version(2).unwrap();
    certificate.set_subject_name(&name).unwrap();
    certificate.set_issuer_name(&name).unwrap();
    certificate.set_pubkey(&key).unwrap();
    certificate.set_not_before(&Asn1Time::days_from_now(0).unwrap()).unwrap();
    certificate.set_not_after(&Asn1Time::days_from_now(1).unwrap()).unwrap();
    let names = SubjectAlternativeName::new().dns("localhost").build(&certificate.x509v3_context(None, None));
    certificate.append_extension(names.unwrap()).unwrap();
    certificate.sign(&key, MessageDigest::sha256()).unwrap();
    (certificate.build().to_pem().unwrap(), key.ec_key().unwrap().private_key_to_pem().unwrap())
}
