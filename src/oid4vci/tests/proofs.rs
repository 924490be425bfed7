use super::*;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::cose::Sign1;
use crate::encoding::from_b64url;

impl Rig {
    pub(super) fn proof_type(&self, name: &str, algorithms: Value) {
        self.pid(|pid| {
            pid["proof_types_supported"] = json!({name: {"proof_signing_alg_values_supported": algorithms}})
        });
    }

    /// Adds an mdoc or W3C configuration, named after its format.
    pub(super) fn add(&self, format: Format, methods: Value) {
        self.configure(format.name(), |entry| {
            entry["format"] = format.name().into();
            entry["doctype"] = TYPE.into();
            entry["credential_definition"] =
                json!({"@context": ["https://www.w3.org/2018/credentials/v1"], "type": ["VerifiableCredential", "PersonCredential"]});
            entry["cryptographic_binding_methods_supported"] = methods;
        });
    }
}

#[tokio::test]
async fn the_binding_follows_the_metadata() {
    for (format, methods, did) in [
        (Format::MsoMdoc, json!(["cose_key"]), None),
        (Format::MsoMdoc, json!(["did:key", "jwk"]), None),
        (Format::JwtVcJson, json!(["did:web", "did:key"]), Some("did:key:z")),
        (Format::JwtVcJson, json!(["jwk", "did:jwk"]), Some("did:jwk:")),
    ] {
        let rig = Rig::new();
        rig.add(format, methods);
        let issued = rig.obtain_by(&offer_of(&[format.name()])).await.unwrap();
        assert!(issued[0].copies[0].1.is_some());
        let proof = &rig.proofs()[0];
        assert!(proof.is_typed("openid4vci-proof+jwt") && proof.claims["aud"] == ISSUER);
        assert_eq!(
            (proof.header.contains_key("jwk"), proof.header.contains_key("kid")),
            (did.is_none(), did.is_some())
        );
        assert!(did.is_none_or(|prefix| {
            proof.header_text("kid").is_some_and(|kid| kid.starts_with(prefix) && kid.contains('#'))
        }));
    }
}

#[tokio::test]
async fn the_key_type_follows_the_metadata_in_either_naming() {
    for (listed, sent) in [
        (json!(["ML-DSA-44", "ES384"]), "ES384"),
        (json!(["EdDSA", "ES256"]), "ES256"),
        (json!(["Ed25519"]), "Ed25519"),
        (json!([-7]), "ES256"),
        (json!([-8]), "EdDSA"),
    ] {
        let rig = Rig::new();
        rig.proof_type("jwt", listed.clone());
        rig.pid(|pid| pid["credential_signing_alg_values_supported"] = listed);
        rig.add(Format::MsoMdoc, json!(["cose_key"]));
        assert_eq!(rig.obtain_by(&offer_of(&["mso_mdoc"])).await.unwrap().len(), 1);
        assert_eq!(rig.proofs()[0].header["alg"], sent);
    }
}

#[tokio::test]
async fn a_draft_request_describes_each_format() {
    let types = json!(["VerifiableCredential", "PersonCredential"]);
    let definition = json!({"type": types, "@context": ["https://www.w3.org/2018/credentials/v1"]});
    for (format, expected) in [
        (Format::MsoMdoc, json!({"format": "mso_mdoc", "doctype": TYPE})),
        (Format::JwtVcJson, json!({"format": "jwt_vc_json", "credential_definition": {"type": types}})),
        (Format::LdpVc, json!({"format": "ldp_vc", "credential_definition": definition})),
    ] {
        let rig = Rig::draft_13();
        rig.add(format, json!(["did:key"]));
        rig.once("/credential", 400, json!({}));
        failure(rig.obtain_by(&offer_of(&[format.name()])).await);
        let mut sent = rig.bodies("/credential").remove(0);
        assert_eq!(sent["proof"]["proof_type"], "jwt");
        remove(&mut sent, "proof");
        assert_eq!(sent, expected);
    }
}

#[tokio::test]
async fn a_cwt_proof_carries_its_key_audience_and_nonce() {
    let rig = Rig::draft_13();
    rig.proof_type("cwt", json!([-7]));
    rig.token(json!({"c_nonce": "n"}));
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let bytes = from_b64url(body(request)["proof"]["cwt"].as_str().unwrap(), "it").unwrap();
        let parts = cbor::decode(&bytes, "it").unwrap().into_array().unwrap();
        let [header, claims] = [0, 2].map(|index| cbor::decode(parts[index].as_bytes().unwrap(), "it").unwrap());
        let key = cbor::get(&header, "COSE_Key").unwrap().as_bytes().unwrap();
        let key = PublicKey::from_cose(&cbor::decode(key, "it").unwrap()).unwrap();
        Sign1::decode(&bytes, "it").unwrap().verify(&key).unwrap();
        assert_eq!(cbor::get(&header, 3), Some(&"openid4vci-proof+cwt".into()));
        assert_eq!(
            [1, 3, 10].map(|label| cbor::get(&claims, label).cloned()),
            [None, Some(ISSUER.into()), Some(Cbor::Bytes(b"n".into()))]
        );
        let issued = credential(&root, Format::VcSdJwt, Some(Binding { key: Some(key), id: None }), |_| {});
        Response::of_json(200, &json!({"credential": issued}))
    });
    assert!(rig.obtain().await.copies[0].1.is_some());
}

#[tokio::test]
async fn a_presentation_proof_verifies_for_this_issuer_and_nonce() {
    let draft = Rig::draft_13();
    draft.token(json!({"c_nonce": "nonce-1"}));
    for (rig, name, at) in [(Rig::new(), "di_vp", "/proofs/di_vp/0"), (draft, "ldp_vp", "/proof/ldp_vp")] {
        rig.proof_type(name, json!(["eddsa-rdfc-2022"]));
        rig.pid(|pid| pid["cryptographic_binding_methods_supported"] = json!(["did:key"]));
        rig.once("/credential", 400, json!({}));
        assert_eq!(rig.refusal().await.code(), "peer_error");
        let proof = rig.bodies("/credential")[0].pointer(at).unwrap().to_string();
        assert!(proof.contains("eddsa-rdfc-2022"));
        let expected = format::Challenge { audience: ISSUER.into(), nonce: "nonce-1".into(), ..Default::default() };
        format::examine_presentation(&rig.cx, &proof, Some(&expected)).await.verdict().unwrap();
    }
}

#[tokio::test]
async fn the_user_can_name_the_proof_type() {
    let mut rig = Rig::new();
    rig.options.proof_type = Some("cwt".into());
    let error = rig.refusal().await;
    assert_eq!((error.code(), error.party()), ("unsupported_proof_type", Party::User));
    rig.pid(|pid| pid["proof_types_supported"]["cwt"] = json!({"proof_signing_alg_values_supported": ["ES256"]}));
    rig.once("/credential", 400, json!({}));
    rig.refusal().await;
    assert!(rig.bodies("/credential")[0]["proofs"]["cwt"][0].is_string());
}

#[tokio::test]
async fn a_bearer_credential_needs_no_proof() {
    let rig = Rig::new();
    rig.pid(|pid| {
        ["proof_types_supported", "cryptographic_binding_methods_supported"]
            .into_iter()
            .for_each(|name| remove(pid, name))
    });
    assert!(rig.obtain().await.copies[0].1.is_none());
    assert_eq!(rig.bodies("/credential"), [json!({"credential_configuration_id": "pid"})]);
    assert!(rig.requests("/nonce").is_empty());
}

#[tokio::test]
async fn a_presentation_proof_may_be_described_by_its_key_type() {
    let rig = Rig::draft_13();
    rig.proof_type("ldp_vp", json!(["EdDSA"]));
    rig.pid(|pid| pid["cryptographic_binding_methods_supported"] = json!(["did:key"]));
    rig.once("/credential", 400, json!({}));
    assert_eq!(rig.refusal().await.code(), "peer_error");
    let proof = &rig.bodies("/credential")[0]["proof"]["ldp_vp"];
    assert!(proof["holder"].as_str().unwrap().starts_with("did:key:z6Mk"));
    assert!(proof["proof"].get("challenge").is_none());

    rig.proof_type("ldp_vp", json!(["unknown-2099"]));
    assert_eq!(rig.refusal().await.code(), "unsupported_algorithm");
}

#[tokio::test]
async fn an_issuer_that_turns_out_to_speak_a_draft_gets_a_proof() {
    let rig = Rig::new();
    rig.metadata(|metadata| remove(metadata, "nonce_endpoint"));
    rig.pid(|pid| *pid = json!({"format": "dc+sd-jwt", "vct": TYPE}));
    rig.token(json!({"c_nonce": "first"}));
    assert!(rig.obtain().await.copies[0].1.is_some());
    assert_eq!(rig.proofs()[0].claims["nonce"], "first");
}
