use serde_json::{Value, json};

use super::presentation::MAX_PRESENTED;
use super::*;
use crate::crypto::{Algorithm, Signer};
use crate::format::fixture::Fixture;
use crate::format::{Binding, Challenge, PresentationInput, data_model, present};
use crate::test_issuer::jwt_vc::sign_as;

const W3C: [Format; 2] = [Format::JwtVcJson, Format::LdpVc];

impl Fixture {
    async fn credential(&self) -> Credential {
        decode(&self.cx, &self.issue().await).unwrap()
    }

    async fn presented(&self, credential: &Credential, signer: Option<&Signer>, challenge: &Challenge) -> String {
        match present(&self.cx, PresentationInput { credential, claims: &[], signer }, challenge).await.unwrap() {
            Value::String(compact) => compact,
            document => document.to_string(),
        }
    }

    async fn objection(&self, raw: &str, expected: &Challenge) -> Option<String> {
        examine_presentation(&self.cx, raw, Some(expected)).await.verdict().err().map(|error| error.code().to_owned())
    }
}

fn challenge(audience: &str, nonce: &str) -> Challenge {
    let session_transcript = crate::crypto::cbor::encode(&format!("{audience} {nonce}").into()).unwrap();
    Challenge { audience: audience.into(), nonce: nonce.into(), session_transcript, ..Challenge::default() }
}

fn request() -> Challenge {
    challenge("https://verifier.example", "n")
}

fn envelope(credentials: Vec<Value>) -> Value {
    json!({"@context": [data_model::CONTEXT_1], "type": ["VerifiablePresentation"], "verifiableCredential": credentials})
}

/// A JWT presentation of anything at all, as no honest wallet would make it.
async fn wrapped(cx: &Context, signer: &Signer, credentials: Vec<Value>) -> String {
    let did = signer.public().did_key().unwrap().0;
    let mut claims = Value::Object(request().jwt_claims(cx.now()).unwrap());
    claims["iss"] = json!(did);
    claims["vp"] = envelope(credentials);
    sign_as(&did, signer, &[], "JWT", &claims).await.unwrap()
}

#[tokio::test]
async fn a_presentation_answers_only_its_own_request() {
    for format in Format::ALL {
        let fixture = Fixture::new(format);
        let raw = fixture.presented(&fixture.credential().await, Some(&fixture.holder), &request()).await;
        assert_eq!(fixture.objection(&raw, &request()).await, None, "{format}");
        for (other, code) in [
            (challenge("https://verifier.example", "m"), "nonce_mismatch"),
            (challenge("https://other.example", "n"), "audience_mismatch"),
        ] {
            let code = if format == Format::MsoMdoc { "bad_signature" } else { code };
            assert_eq!(fixture.objection(&raw, &other).await.as_deref(), Some(code), "{format}");
        }
        let payment = Challenge { transaction_data: vec!["e30".into()], ..request() };
        assert!(fixture.objection(&raw, &payment).await.is_some(), "{format}");
    }
}

#[tokio::test]
async fn transaction_data_is_bound_in_a_jwt_presentation() {
    let fixture = Fixture::new(Format::JwtVcJson);
    let paying = |data: &str| Challenge {
        transaction_data: vec![data.into()],
        transaction_data_hash: Some("sha-384".into()),
        ..request()
    };
    let raw = fixture.presented(&fixture.credential().await, Some(&fixture.holder), &paying("a")).await;
    assert_eq!(fixture.objection(&raw, &paying("a")).await, None);
    assert_eq!(fixture.objection(&raw, &paying("b")).await.as_deref(), Some("transaction_data_mismatch"));
}

#[tokio::test]
async fn a_thief_cannot_present_a_bound_credential() {
    let thief = Signer::generate(Algorithm::ES256).unwrap();
    for format in Format::ALL {
        let fixture = Fixture::new(format);
        let stolen = fixture.credential().await;
        let entry: Value = serde_json::from_str(&stolen.raw).unwrap_or(json!(stolen.raw));
        for (signer, refusal) in [(&fixture.holder, None), (&thief, Some("foreign_key"))] {
            let raw = wrapped(&fixture.cx, signer, vec![entry.clone()]).await;
            assert_eq!(fixture.objection(&raw, &request()).await.as_deref(), refusal, "{format}");
        }
        if format != Format::MsoMdoc {
            let id = format.is_w3c().then(|| thief.public().did_key().unwrap().0);
            let claimed = Credential { binding: Some(Binding { key: Some(thief.public().clone()), id }), ..stolen };
            let raw = fixture.presented(&claimed, Some(&thief), &request()).await;
            let code = if format.is_w3c() { "foreign_key" } else { "bad_signature" };
            assert_eq!(fixture.objection(&raw, &request()).await.as_deref(), Some(code), "{format}");
        }
    }
}

#[tokio::test]
async fn a_bound_credential_needs_a_signed_presentation() {
    for format in [Format::DcSdJwt, Format::LdpVc] {
        let fixture = Fixture::new(format);
        let raw = fixture.credential().await.raw;
        let raw = serde_json::from_str(&raw).map_or(raw, |document| envelope(vec![document]).to_string());
        assert_eq!(fixture.objection(&raw, &request()).await.as_deref(), Some("missing_holder_proof"), "{format}");
        if format.is_w3c() {
            assert!(examine_presentation(&fixture.cx, &raw, None).await.verdict().is_err());
        }
    }
}

#[tokio::test]
async fn anyone_may_present_a_bearer_credential() {
    for format in W3C {
        let mut fixture = Fixture::new(format);
        fixture.blueprint.binding = None;
        let raw = fixture.presented(&fixture.credential().await, Some(&fixture.holder), &request()).await;
        assert_eq!(fixture.objection(&raw, &request()).await, None, "{format}");
    }
}

#[tokio::test]
async fn a_credential_bound_by_cnf_is_presented_under_did_jwk() {
    let mut fixture = Fixture::new(Format::JwtVcJson);
    fixture.blueprint.binding.as_mut().unwrap().id = None;
    let raw = fixture.presented(&fixture.credential().await, Some(&fixture.holder), &request()).await;
    assert_eq!(fixture.objection(&raw, &request()).await, None);
    let jwt = crate::crypto::jws::Jwt::decode(&raw, "it").unwrap();
    assert_eq!(jwt.header_text("kid"), Some(fixture.holder.public().did_jwk().1.as_str()));
}

#[tokio::test]
async fn an_expired_credential_is_refused_and_an_early_one_is_kept_but_not_accepted() {
    for format in Format::ALL {
        let mut fixture = Fixture::new(format);
        fixture.blueprint.valid_from = fixture.cx.now().plus(3600);
        let credential = fixture.credential().await;
        verify(&fixture.cx, &credential.raw).await.unwrap();
        assert!(fixture.cx.findings.codes().contains(&"not_yet_valid".to_owned()), "{format}");
        let raw = fixture.presented(&credential, Some(&fixture.holder), &request()).await;
        assert_eq!(fixture.objection(&raw, &request()).await.as_deref(), Some("not_yet_valid"), "{format}");
        let later = Context { clock: std::sync::Arc::new(fixture.cx.now().plus(90_000)), ..fixture.cx };
        assert_eq!(verify(&later, &credential.raw).await.unwrap_err().code(), "expired", "{format}");
    }
}

#[tokio::test]
async fn a_signature_that_could_not_be_checked_does_not_pass() {
    let mut fixture = Fixture::new(Format::JwtVcJson);
    fixture.blueprint.issuer = "did:web:issuer.example".into();
    let credential = fixture.credential().await;
    assert_eq!(verify(&fixture.cx, &credential.raw).await.unwrap_err().code(), "offline");
    let raw = fixture.presented(&credential, Some(&fixture.holder), &request()).await;
    assert_eq!(fixture.objection(&raw, &request()).await.as_deref(), Some("offline"));
}

#[tokio::test]
async fn oversized_input_is_refused() {
    let fixture = Fixture::new(Format::JwtVcJson);
    let crowded = wrapped(&fixture.cx, &fixture.holder, vec![json!("a.b.c"); MAX_PRESENTED + 1]).await;
    assert_eq!(fixture.objection(&crowded, &request()).await.as_deref(), Some("too_many_credentials"));
    let huge = "a".repeat(MAX_CREDENTIAL_BYTES + 1);
    assert_eq!(fixture.objection(&huge, &request()).await.as_deref(), Some("credential_too_large"));
    assert_eq!(verify(&fixture.cx, &huge).await.unwrap_err().code(), "credential_too_large");
}
