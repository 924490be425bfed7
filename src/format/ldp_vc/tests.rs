use std::sync::Arc;

use serde_json::json;

use super::json_ld::{CREDENTIALS_V1, CREDENTIALS_V2, DATA_INTEGRITY_V1};
use super::*;
use crate::crypto::{Algorithm, Signer};
use crate::format::{Binding, Challenge, Outcome, PresentationInput, examine, examine_presentation};
use crate::net::Response;
use crate::test_issuer::base_proof::IssuerKey;
use crate::test_issuer::{self, Blueprint};

pub(super) const NOW: &str = "2030-01-01T00:00:00Z";

pub(super) struct Fixture {
    pub(super) cx: Context,
    pub(super) suite: Suite,
    pub(super) issuer: Signer,
    pub(super) holder: Signer,
}

impl Fixture {
    pub(super) fn new(suite: Suite) -> Self {
        Self::with(
            suite,
            Algorithm::ALL.into_iter().find(|algorithm| suite.takes(*algorithm)).unwrap_or(Algorithm::ES256),
        )
    }

    fn with(suite: Suite, algorithm: Algorithm) -> Self {
        let issuer = Signer::generate(algorithm).unwrap();
        let holder = Signer::generate(Algorithm::EdDSA).unwrap();
        Self { cx: Context::offline().at(NOW), suite, issuer, holder }
    }

    pub(super) fn did(&self) -> (String, String) {
        match self.suite {
            Suite::Bbs2023 => IssuerKey::of(&self.issuer).unwrap().public().did_key().unwrap(),
            _ => self.issuer.public().did_key().unwrap(),
        }
    }

    pub(super) async fn issued(&self) -> Value {
        let blueprint = Blueprint {
            format: Format::LdpVc,
            credential_type: "Person".into(),
            issuer: self.did().0,
            signer: self.issuer.clone(),
            chain: Vec::new(),
            claims: json!({"name": "Erika", "address": {"country": "UT", "street": "Heidestraße 17"}}),
            binding: Some(Binding { key: Some(self.holder.public().clone()), id: None }),
            valid_from: self.cx.now(),
            valid_until: self.cx.now().plus(86_400),
            status: None,
            suite: Some(self.suite.name().into()),
        };
        serde_json::from_str(&test_issuer::issue(&self.cx, &blueprint).await.unwrap()).unwrap()
    }

    /// An unsigned bearer credential about `subject`.
    pub(super) fn document(&self, subject: Value) -> Value {
        json!({
            "@context": [CREDENTIALS_V2, {"@vocab": "https://vocabulary.example/#"}],
            "type": ["VerifiableCredential"],
            "issuer": self.did().0,
            "credentialSubject": subject,
        })
    }

    pub(super) async fn signed(&self, document: Value, mandatory: &[String]) -> Value {
        let document = serde_json::from_value(document).unwrap();
        let key_id = self.did().1;
        test_issuer::ldp_vc::secure(&self.cx, document, self.suite, &self.issuer, &key_id, mandatory)
            .await
            .unwrap()
            .into()
    }

    /// The document with a proof that has these further options.
    pub(super) async fn signed_with(&self, document: &Value, options: Value) -> Value {
        let mut draft = non_selective::unsigned_proof(&self.cx, self.suite, &self.did().1, Purpose::Assertion);
        draft.members.extend(options.as_object().unwrap().clone());
        let document = document.as_object().unwrap();
        let proof = non_selective::sign(&Contexts::default(), document, draft, &self.issuer).await.unwrap();
        SecuredDocument::with(document.clone(), proof).join().into()
    }

    pub(super) async fn verified(&self, credential: &Value) -> Credential {
        crate::format::verify(&self.cx, &credential.to_string()).await.unwrap().into_inner()
    }

    pub(super) async fn refusal(&self, credential: &Value) -> String {
        examine(&self.cx, &credential.to_string()).await.verdict().unwrap_err().code().to_owned()
    }

    async fn presented(&self, credential: &Value, challenge: &Challenge) -> Result<Value> {
        let credential = self.verified(credential).await;
        present(
            &self.cx,
            PresentationInput { credential: &credential, claims: &[], signer: Some(&self.holder) },
            challenge,
        )
        .await
    }

    pub(super) async fn opened(&self, presentation: &Value, expected: &Challenge) -> Result<(), String> {
        let examined = examine_presentation(&self.cx, &presentation.to_string(), Some(expected)).await;
        examined.verdict().map_err(|error| error.code().to_owned())
    }
}

pub(super) fn challenge() -> Challenge {
    Challenge { audience: "x509_san_dns:verifier.example".into(), nonce: "n-1".into(), ..Challenge::default() }
}

pub(super) fn changed(value: &Value, change: impl FnOnce(&mut Value)) -> Value {
    let mut copy = value.clone();
    change(&mut copy);
    copy
}

fn accepting(suites: &[&str]) -> Challenge {
    Challenge { proof_suites: suites.iter().map(|name| name.to_string()).collect(), ..challenge() }
}

#[tokio::test]
async fn every_suite_verifies_presents_and_refuses_a_change() {
    let more = [
        (Suite::EcdsaRdfc2019, Algorithm::ES384),
        (Suite::EcdsaJcs2019, Algorithm::ES384),
        (Suite::JsonWebSignature2020, Algorithm::ES512),
    ];
    for fixture in
        Suite::ALL.map(Fixture::new).into_iter().chain(more.map(|(suite, algorithm)| Fixture::with(suite, algorithm)))
    {
        let issued = fixture.issued().await;
        let credential = fixture.verified(&issued).await;
        assert_eq!(credential.algorithm, fixture.suite.name());
        assert!(credential.has_type("https://vocabulary.example/#Person") && !credential.trust.is_trusted());
        assert_eq!(has_base_proof(&credential), fixture.suite.is_selective());
        assert_eq!(is_unlinkable(&credential), fixture.suite == Suite::Bbs2023);
        fixture.opened(&fixture.presented(&issued, &challenge()).await.unwrap(), &challenge()).await.unwrap();

        let other = Fixture::new(Suite::EddsaRdfc2022).did().0;
        for (forged, code) in [
            (changed(&issued, |it| it["credentialSubject"]["address"]["country"] = json!("DE")), "bad_signature"),
            (changed(&issued, |it| it["credentialSubject"]["admin"] = json!(true)), "bad_signature"),
            (changed(&issued, |it| it["proof"]["created"] = json!("2001-01-01T00:00:00Z")), "bad_signature"),
            (changed(&issued, |it| it["issuer"] = json!(other)), "issuer_mismatch"),
            (changed(&issued, |it| it["proof"] = json!([])), "unsigned"),
        ] {
            assert_eq!(fixture.refusal(&forged).await, code, "{:?}", fixture.suite);
        }
        let later = Fixture { cx: Context::offline().at("2031-01-01T00:00:00Z"), ..fixture };
        assert_eq!(later.refusal(&issued).await, "expired");
    }
}

/// Signed with jsonld-signatures 5.2.0 (RSA) and @blockcerts/ecdsa-secp256k1-signature-2019 1.0.2.
#[tokio::test]
async fn signatures_of_other_libraries_verify() {
    let made: Value = serde_json::from_str(include_str!("other_signers.json")).unwrap();
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    fixture.cx.did_documents = Arc::new([("did:example:issuer".to_owned(), made["issuer"].clone())].into());
    for credential in made["credentials"].as_array().unwrap() {
        fixture.verified(credential).await;
        let forged = changed(credential, |it| it["credentialSubject"]["a"] = json!("b\\tc"));
        assert_eq!(fixture.refusal(&forged).await, "bad_signature");
    }
}

#[tokio::test]
async fn the_key_must_be_the_issuers_and_for_assertions() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    let document = fixture.document(json!({"a": 1}));
    let stranger = Fixture::new(Suite::EddsaRdfc2022);
    assert_eq!(fixture.refusal(&stranger.signed(document.clone(), &[]).await).await, "issuer_mismatch");
    let impersonated = stranger.signed_with(&document, json!({"verificationMethod": fixture.did().1})).await;
    assert_eq!(fixture.refusal(&impersonated).await, "bad_signature");
    let login = fixture.signed_with(&document, json!({"proofPurpose": "authentication"})).await;
    assert_eq!(fixture.refusal(&login).await, "wrong_proof_purpose");

    let did = "did:example:issuer";
    let key_id = "did:example:issuer#key";
    let document = changed(&document, |it| it["issuer"] = json!(did));
    let signed = fixture.signed_with(&document, json!({"verificationMethod": key_id})).await;
    for (relationship, key, code) in [
        ("authentication", fixture.issuer.public().to_jwk(), "key_not_authorised"),
        ("assertionMethod", Signer::generate(Algorithm::ES256).unwrap().public().to_jwk(), "algorithm_mismatch"),
    ] {
        let known = json!({"id": did, relationship: [{"id": key_id, "publicKeyJwk": key}]});
        fixture.cx.did_documents = Arc::new([(did.to_owned(), known)].into());
        assert_eq!(fixture.refusal(&signed).await, code);
    }
}

#[tokio::test]
async fn a_proof_expires() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let document = fixture.document(json!({"a": 1}));
    let until = async |time: &str| fixture.signed_with(&document, json!({"expires": time})).await;
    assert_eq!(fixture.refusal(&until("2029-01-01T00:00:00Z").await).await, "expired");
    assert_eq!(fixture.refusal(&until("soon").await).await, "invalid_proof");
    let undated = fixture.signed_with(&document, json!({"created": "today"})).await;
    assert_eq!(fixture.refusal(&undated).await, "invalid_proof");
    let end = "2031-01-01T00:00:00Z";
    assert_eq!(fixture.verified(&until(end).await).await.valid_until, end.parse().ok());
}

#[tokio::test]
async fn sets_and_chains_need_every_proof() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let notary = Fixture::new(Suite::EcdsaRdfc2019);
    let document = fixture.document(json!({"a": 1}));
    let signed = fixture.signed_with(&document, json!({"id": "urn:first"})).await;
    let first = &signed["proof"];
    let link = &notary.signed_with(&signed, json!({"previousProof": "urn:first"})).await["proof"];
    let with = |proofs: Value| changed(&document, |it| it["proof"] = proofs);
    assert_eq!(fixture.verified(&with(json!([link, first]))).await.algorithm, "eddsa-rdfc-2022");

    let replaced = &fixture.signed_with(&document, json!({"id": "urn:first", "nonce": "2"})).await["proof"];
    assert_eq!(fixture.refusal(&with(json!([link, replaced]))).await, "bad_signature");
    let unnamed = &fixture.signed_with(&document, json!({})).await["proof"];
    assert_eq!(fixture.refusal(&with(json!([link, unnamed]))).await, "broken_proof_chain");
    assert_eq!(fixture.refusal(&with(json!(vec![first; 9]))).await, "too_many_proofs");

    let unknown = json!({"type": "BbsBlsSignature2020", "proofValue": "secret"});
    assert_eq!(fixture.refusal(&with(unknown.clone())).await, "unsupported_proof_suite");
    let presentation = fixture.presented(&with(json!([unknown, first])), &challenge()).await.unwrap();
    assert_eq!(presentation["verifiableCredential"][0], signed);
    assert_eq!(fixture.cx.findings.codes(), ["proof_ignored"]);
}

#[tokio::test]
async fn unsigned_additions_are_refused() {
    let fixture = Fixture::new(Suite::Ed25519Signature2018);
    let document = json!({
        "@context": [CREDENTIALS_V1], "type": ["VerifiableCredential"], "issuer": fixture.did().0,
        "issuanceDate": NOW, "credentialSubject": {"id": "urn:someone"},
    });
    let signed = fixture.signed(document, &[]).await;
    for (forged, pointer) in [
        (changed(&signed, |it| it["credentialSubject"]["admin"] = json!(true)), "/credentialSubject/admin"),
        (changed(&signed, |it| it["proof"]["note"] = json!("x")), "/proof/note"),
    ] {
        let error = examine(&fixture.cx, &forged.to_string()).await.verdict().unwrap_err();
        assert_eq!((error.code(), error.pointer()), ("unsigned_data", Some(pointer)));
    }
    for header in [json!({"alg": "EdDSA"}), json!({"alg": "EdDSA", "b64": false, "crit": ["b64", "x"]})] {
        let jws = format!("{}..AA", crate::encoding::b64url(header.to_string()));
        assert_eq!(fixture.refusal(&changed(&signed, |it| it["proof"]["jws"] = json!(jws))).await, "invalid_proof");
    }
    let attached = signed["proof"]["jws"].as_str().unwrap().replace("..", ".payload.");
    fixture.verified(&changed(&signed, |it| it["proof"]["jws"] = json!(attached))).await;
    assert_eq!(fixture.cx.findings.codes(), ["jws_not_detached"]);
    let jcs = Fixture::new(Suite::EddsaJcs2022);
    let extended = changed(&jcs.issued().await, |it| it["@context"].as_array_mut().unwrap().push(json!({})));
    assert_eq!(jcs.refusal(&extended).await, "unsigned_data");
}

#[tokio::test]
async fn a_fetched_context_is_kept_for_presenting() {
    const URL: &str = "https://issuer.example/context";
    let serving = |iri: &'static str| {
        Context::scripted(move |request| match request.url.as_str() {
            URL => Response::of(200, "text/html", "")
                .with_header("link", r#"</c.json>; rel="alternate"; type="application/ld+json""#),
            "https://issuer.example/c.json" => Response::of_json(200, &json!({"@context": {"age": iri}})),
            _ => Response::empty(404),
        })
    };
    for suite in [Suite::EddsaRdfc2022, Suite::EcdsaSd2023] {
        let mut fixture = Fixture { cx: serving("urn:age"), ..Fixture::new(suite) };
        let document = changed(&fixture.document(json!({"age": 40})), |it| it["@context"][1] = json!(URL));
        let signed = fixture.signed(document, &[]).await;
        let credential = fixture.verified(&signed).await;
        assert_eq!(credential.resources.keys().collect::<Vec<_>>(), [URL]);
        let input =
            PresentationInput { credential: &credential, claims: &[Default::default()], signer: Some(&fixture.holder) };
        fixture.opened(&present(&Context::offline(), input, &challenge()).await.unwrap(), &challenge()).await.unwrap();

        let offline = examine(&Context::offline(), &signed.to_string()).await;
        assert_eq!(offline.checks.outcome("signature"), Some(Outcome::Unknown));
        fixture.cx = serving("urn:height");
        assert_eq!(fixture.refusal(&signed).await, "bad_signature");
    }
}

#[tokio::test]
async fn the_operator_adds_contexts_and_replaces_none() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    let contexts = [("urn:ours", json!({"@context": {"age": "urn:age"}})), (CREDENTIALS_V2, json!({"@context": {}}))];
    fixture.cx.jsonld_contexts = Arc::new(contexts.map(|(url, context)| (url.to_owned(), context)).into());
    let document = changed(&fixture.document(json!({"age": 40})), |it| it["@context"][1] = json!("urn:ours"));
    let credential = fixture.verified(&fixture.signed(document, &[]).await).await;
    assert_eq!(credential.resources.keys().collect::<Vec<_>>(), ["urn:ours"]);
}

#[tokio::test]
async fn a_member_written_twice_is_refused() {
    let fixture = Fixture::new(Suite::EddsaJcs2022);
    let signed = fixture.signed(fixture.document(json!({"age": 40, "a\":": ":\\"})), &[]).await;
    let presentation = fixture.presented(&signed, &challenge()).await.unwrap();
    let doubled = |document: &Value| document.to_string().replace(r#""age":40"#, r#""age":17,"age":40"#);
    assert_eq!(examine(&fixture.cx, &doubled(&signed)).await.verdict().unwrap_err().code(), "unsigned_data");
    let examined = examine_presentation(&fixture.cx, &doubled(&presentation), None).await;
    assert_eq!(examined.verdict().unwrap_err().code(), "unsigned_data");
}

#[tokio::test]
async fn a_presentation_answers_one_request_of_one_holder() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    let issued = fixture.issued().await;
    let presentation = fixture.presented(&issued, &challenge()).await.unwrap();
    let paying = Challenge { transaction_data: vec!["e30".into()], ..challenge() };
    for (expected, code) in [
        (Challenge { nonce: "n-2".into(), ..challenge() }, "nonce_mismatch"),
        (Challenge { audience: "verifier.example".into(), ..challenge() }, "audience_mismatch"),
        (paying.clone(), "transaction_data_mismatch"),
    ] {
        assert_eq!(fixture.opened(&presentation, &expected).await.unwrap_err(), code);
    }
    assert_eq!(fixture.presented(&issued, &paying).await.unwrap_err().code(), "invalid_transaction_data");

    let unsigned = changed(&presentation, |it| drop(it.as_object_mut().unwrap().remove("proof")));
    let thief = Fixture::new(Suite::EddsaRdfc2022);
    let options = json!({"proofPurpose": "authentication", "challenge": "n-1", "domain": challenge().audience});
    let theirs = changed(&unsigned, |it| it["holder"] = json!(thief.did().0));
    for (forged, code) in [
        (changed(&presentation, |it| it["proof"]["challenge"] = json!("n-2")), "bad_signature"),
        (changed(&presentation, |it| it["verifiableCredential"][0]["proof"]["nonce"] = json!("x")), "bad_signature"),
        (changed(&presentation, |it| it["proof"] = json!({"type": "Other"})), "unsupported_proof_suite"),
        (thief.signed_with(&unsigned, options.clone()).await, "holder_mismatch"),
        (thief.signed_with(&theirs, options).await, "foreign_key"),
        (thief.signed_with(&theirs, json!({})).await, "wrong_proof_purpose"),
        (unsigned, "missing_holder_proof"),
    ] {
        assert_eq!(fixture.opened(&forged, &challenge()).await.unwrap_err(), code);
    }
    assert_eq!(fixture.refusal(&presentation).await, "is_presentation");
    fixture.cx = Context::offline().at("2030-01-01T01:00:00Z");
    assert_eq!(fixture.opened(&presentation, &challenge()).await.unwrap_err(), "stale_holder_proof");
}

#[tokio::test]
async fn a_suite_of_the_first_data_model_presents_no_credential_of_the_second() {
    let accepted = ["EcdsaSecp256k1Signature2019".to_owned()];
    for (own, is_possible) in [(Suite::Ed25519Signature2018, true), (Suite::EddsaRdfc2022, false)] {
        let credential = crate::format::decode(&Context::offline(), &Fixture::new(own).issued().await.to_string());
        assert_eq!(can_present(&credential.unwrap(), Algorithm::ES256K, &accepted), is_possible);
    }
}

#[tokio::test]
async fn the_presentation_suite_suits_key_verifier_and_credential() {
    for (own, accepted, chosen) in [
        (Suite::Ed25519Signature2018, &[][..], Some("Ed25519Signature2018")),
        (Suite::EcdsaSecp256k1Signature2019, &[], Some("Ed25519Signature2020")),
        (Suite::EcdsaJcs2019, &[], Some("eddsa-jcs-2022")),
        (Suite::Ed25519Signature2018, &["DataIntegrityProof"], Some("eddsa-rdfc-2022")),
        (Suite::EddsaRdfc2022, &["Ed25519Signature2018"], Some("Ed25519Signature2018")),
        (Suite::EddsaRdfc2022, &["JsonWebSignature2020"], Some("JsonWebSignature2020")),
        (Suite::EddsaRdfc2022, &["DataIntegrityProof", "ecdsa-rdfc-2019"], None),
    ] {
        let fixture = Fixture::new(own);
        let challenge = accepting(accepted);
        assert_eq!(can_sign(Algorithm::EdDSA, &challenge.proof_suites), chosen.is_some());
        let presentation = fixture.presented(&fixture.issued().await, &challenge).await.ok();
        assert_eq!(presentation.as_ref().map(|it| suite::name_in(it["proof"].as_object().unwrap())), chosen);
        if let Some(presentation) = presentation {
            assert_eq!(presentation["@context"][0], own.usual_base());
            fixture.opened(&presentation, &challenge).await.unwrap();
        }
    }
    // The two Data Integrity contexts protect different definitions of one term.
    let inner = json!([CREDENTIALS_V1, DATA_INTEGRITY_V1]);
    assert_eq!(json!(Suite::EddsaRdfc2022.context(CREDENTIALS_V1, Some(&inner))), inner);
}

#[tokio::test]
async fn a_key_proof_holds_no_credential_and_no_empty_nonce() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    for algorithm in Algorithm::ALL {
        let signer = Signer::generate(algorithm).unwrap();
        let challenge = Challenge { nonce: String::new(), ..challenge() };
        let proof = key_proof(&fixture.cx, &signer, &signer.public().did_jwk().1, &challenge).await.unwrap();
        assert!(proof.get("verifiableCredential").is_none() && proof["proof"].get("challenge").is_none());
        fixture.opened(&proof, &challenge).await.unwrap();
        assert_eq!(fixture.opened(&proof, &self::challenge()).await.unwrap_err(), "nonce_mismatch");
    }
}
