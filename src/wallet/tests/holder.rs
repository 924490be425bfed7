//! A wallet with generated credentials, and what a verifier sees of its answers.
//!
//! Requests come over the Digital Credentials API, where the response is handed back and no network is needed.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::generate::{Person, TYPES, claims_of};
use crate::context::Context;
use crate::crypto::{Algorithm, KeyPurpose, random_token};
use crate::encoding::one_or_many;
use crate::format::{self, ClaimPath, Format};
use crate::store::{Location, Secret, WriteBatch};
use crate::test_issuer::authority::Identity;
use crate::test_issuer::{self, Blueprint};
use crate::wallet::records::CredentialRecord;
use crate::wallet::{Config, Holdfast, Wallet};

pub(super) const ORIGIN: &str = "https://shop.example";

/// All that is in a response, but for keys, salts, signatures and times.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Seen {
    pub(super) error: Option<Value>,
    /// The credential queries or input descriptors that are answered.
    pub(super) answered: Vec<Value>,
    /// By credential type and JSON pointer.
    pub(super) claims: BTreeMap<(String, String), Vec<Value>>,
}

/// A wallet with a credential of each of [`TYPES`], whose id is its type. An `ldp_vc` is selective.
pub(super) async fn holding(format: Format, people: &[Person; 2]) -> Wallet {
    let holdfast = Holdfast::open(Location::Memory, &Secret::key([1; 32]), Config::default()).await.unwrap();
    let wallet = holdfast.wallet_or_new("default").await.unwrap();
    let root = Identity::root("Root").unwrap();
    let cx = Context { anchors: root.anchors(), ..Context::offline() };
    let keys = wallet.key_store().providers().await.unwrap();
    let mut batch = WriteBatch::default();
    for (kind, person) in TYPES.into_iter().zip(people) {
        let key = keys.create(Algorithm::ES256, KeyPurpose::Credential).await.unwrap();
        let blueprint = Blueprint {
            credential_type: kind.to_owned(),
            claims: claims_of(person),
            suite: (format == Format::LdpVc).then(|| "ecdsa-sd-2023".to_owned()),
            ..Blueprint::sample(format, &root, &keys.signer(&key).unwrap())
        };
        let verified = format::verify(&cx, &test_issuer::issue(&cx, &blueprint).await.unwrap()).await.unwrap();
        let copies = [(verified.delivered_by("").unwrap(), Some(key))];
        let record = CredentialRecord::of(&copies, Default::default(), None, cx.now()).unwrap().unwrap();
        record.put_copies(&mut batch, &copies).unwrap();
        record.put(&mut batch, kind).unwrap();
    }
    wallet.vault.commit(batch).await.unwrap();
    wallet
}

pub(super) fn request(query: &Value) -> Value {
    let mut data = json!({"response_type": "vp_token", "response_mode": "dc_api", "nonce": random_token().unwrap()});
    data.as_object_mut().unwrap().extend(query.as_object().unwrap().clone());
    json!({"protocol": "openid4vp", "data": data})
}

pub(super) async fn seen(response: Option<&Value>) -> Option<Seen> {
    let data = &response?["data"];
    let mut seen = Seen { error: data.get("error").cloned(), ..Seen::default() };
    let presentations: Vec<&Value> = match (data.get("presentation_submission"), data.get("vp_token")) {
        (Some(submission), token) => {
            seen.answered = submission["descriptor_map"].as_array().unwrap().clone();
            one_or_many(token).iter().collect()
        }
        (None, Some(token)) => {
            seen.answered = token.as_object().unwrap().keys().map(|id| json!(id)).collect();
            token.as_object().unwrap().values().flat_map(|list| one_or_many(Some(list))).collect()
        }
        (None, None) => Vec::new(),
    };
    for presentation in presentations {
        let raw = presentation.as_str().map_or_else(|| presentation.to_string(), str::to_owned);
        let credentials = format::examine_presentation(&Context::offline(), &raw, None).await.credentials;
        assert!(!credentials.is_empty());
        for credential in credentials {
            let kind = credential.types.last().unwrap();
            seen.claims.entry((kind.clone(), String::new())).or_default();
            let revealed = credential.revealed(&[ClaimPath::default()]).into_iter().filter(|claim| !claim.envelope);
            // A W3C credential's id is random.
            for path in revealed.map(|claim| claim.path).filter(|path| *path != ClaimPath::of(["id"])) {
                let values = seen.claims.entry((kind.clone(), path.pointer())).or_default();
                let value = path.get(&credential.claims).unwrap();
                if !values.contains(value) {
                    values.push(value.clone());
                }
            }
        }
    }
    Some(seen)
}
