use serde_json::json;

use super::*;
use crate::crypto::{Algorithm, Signer, jws};
use crate::encoding::b64url;
use crate::format::{Challenge, PresentationInput, examine_presentation, verify};
use crate::test_issuer::jwt_vc::sign_as;

const SUBJECT: &str = "did:example:subject";

struct Party {
    signer: Signer,
    did: String,
}

impl Party {
    fn new(algorithm: Algorithm) -> Self {
        let signer = Signer::generate(algorithm).unwrap();
        Self { did: signer.public().did_key().unwrap().0, signer }
    }

    async fn sign(&self, claims: &Value) -> String {
        sign_as(&self.did, &self.signer, &[], "JWT", claims).await.unwrap()
    }

    /// Both encodings at once.
    fn claims(&self) -> Value {
        json!({"iss": self.did, "sub": SUBJECT, "jti": "urn:example:1", "nbf": 1_577_836_800, "exp": 4_102_444_800_u64, "vc": {
            "@context": [data_model::CONTEXT_1],
            "type": ["VerifiableCredential"],
            "id": "urn:example:1",
            "issuer": {"id": self.did, "name": "Issuer"},
            "issuanceDate": "2020-01-01T00:00:00Z",
            "expirationDate": "2100-01-01T00:00:00Z",
            "credentialSubject": {"id": SUBJECT, "name": "Erika"},
        }})
    }

    async fn with(&self, changes: &[(&str, Value)]) -> String {
        self.sign(&changed(self.claims(), changes)).await
    }

    /// A presentation of a credential that it issued to itself.
    async fn presentation(&self) -> String {
        let cx = Context::offline();
        let raw = self.with(&[("/sub", json!(self.did)), ("/vc/credentialSubject/id", json!(self.did))]).await;
        let input =
            PresentationInput { credential: &decode(&cx, &raw).unwrap(), claims: &[], signer: Some(&self.signer) };
        present(&cx, input, &challenge()).await.unwrap()
    }
}

/// Sets members by JSON pointer; `null` removes one.
fn changed(mut value: Value, changes: &[(&str, Value)]) -> Value {
    for (pointer, new) in changes {
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        let parent = value.pointer_mut(parent).unwrap().as_object_mut().unwrap();
        if new.is_null() {
            parent.shift_remove(name)
        } else {
            parent.insert(name.to_owned(), new.clone())
        };
    }
    value
}

fn challenge() -> Challenge {
    Challenge { audience: "verifier".into(), nonce: "n".into(), ..Challenge::default() }
}

async fn refusal(raw: &str) -> Error {
    verify(&Context::offline(), raw).await.unwrap_err()
}

fn unsigned(claims: &Value) -> String {
    format!("{}.{}.", b64url(r#"{"alg":"none"}"#), b64url(claims.to_string()))
}

#[tokio::test]
async fn every_algorithm_verifies_and_presents() {
    for algorithm in Algorithm::ALL {
        let party = Party::new(algorithm);
        let examination =
            examine_presentation(&Context::offline(), &party.presentation().await, Some(&challenge())).await;
        examination.verdict().unwrap();
        assert_eq!(examination.credentials[0].algorithm, algorithm.name());
    }
}

#[tokio::test]
async fn both_encodings_give_the_same_credential() {
    let issuer = Party::new(Algorithm::EdDSA);
    let members = ["/vc/id", "/vc/issuer/id", "/vc/issuanceDate", "/vc/expirationDate", "/vc/credentialSubject/id"];
    let cx = Context::offline();
    for changes in [&[][..], &members.map(|pointer| (pointer, Value::Null))] {
        let credential = verify(&cx, &issuer.with(changes).await).await.unwrap();
        assert_eq!(credential.claims, issuer.claims()["vc"]);
        assert_eq!((credential.subject.as_deref(), &credential.issuer), (Some(SUBJECT), &issuer.did));
        assert_eq!(payload(&credential).unwrap(), changed(issuer.claims(), changes));
    }
    assert!(cx.findings.all().is_empty());
}

#[tokio::test]
async fn a_claim_may_not_contradict_its_member() {
    let issuer = Party::new(Algorithm::EdDSA);
    for (change, pointer) in [
        (("/vc/issuer", json!("did:example:other")), "/issuer"),
        (("/vc/issuer/id", json!("did:example:other")), "/issuer"),
        (("/jti", json!("2")), "/id"),
        (("/sub", json!("did:example:other")), "/credentialSubject/id"),
        (("/vc/credentialSubject", json!([{"id": "did:example:a"}, {"id": "did:example:b"}])), "/credentialSubject/id"),
    ] {
        let error = refusal(&issuer.with(&[change]).await).await;
        assert_eq!((error.code(), error.pointer()), ("claim_mismatch", Some(pointer)));
    }
    let two_keys = [("/cnf", json!({"kid": "did:example:a"})), ("/vc/cnf", json!({"kid": "did:example:b"}))];
    assert_eq!(refusal(&issuer.with(&two_keys).await).await.pointer(), Some("/cnf"));
}

#[tokio::test]
async fn forged_faulty_and_expired_credentials_are_refused() {
    let issuer = Party::new(Algorithm::ES256);
    let stranger = Party::new(Algorithm::ES256);
    let genuine = issuer.with(&[]).await;
    let other = issuer.with(&[("/vc/credentialSubject/name", json!("Eve"))]).await;
    let spliced = format!("{}.{}", other.rsplit_once('.').unwrap().0, genuine.rsplit_once('.').unwrap().1);
    for (raw, code) in [
        (spliced, "bad_signature"),
        (stranger.sign(&issuer.claims()).await, "issuer_mismatch"),
        (sign_as(&issuer.did, &stranger.signer, &[], "JWT", &issuer.claims()).await.unwrap(), "bad_signature"),
        (unsigned(&issuer.claims()), "unsigned"),
        (unsigned(&changed(issuer.claims(), &[("/vc/proof", json!({"type": "T"}))])), "unsigned"),
        (issuer.with(&[("/exp", json!(1_600_000_000)), ("/vc/expirationDate", Value::Null)]).await, "expired"),
        (issuer.with(&[("/exp", Value::Null), ("/vc/expirationDate", json!("2021-01-01T00:00:00Z"))]).await, "expired"),
        (issuer.with(&[("/exp", json!("soon"))]).await, "invalid_time"),
        (issuer.with(&[("/nbf", Value::Null), ("/vc/issuanceDate", Value::Null)]).await, "invalid_data_model"),
        (issuer.with(&[("/vc", Value::Null)]).await, "invalid_jwt_vc"),
        (issuer.presentation().await, "is_presentation"),
    ] {
        assert_eq!(refusal(&raw).await.code(), code);
    }
}

#[tokio::test]
async fn every_other_claim_is_shown_and_none_is_judged_as_a_member() {
    let status = json!({"status_list": {"idx": 1, "uri": "https://a.example/"}, "other": {}});
    let changes = [("/email", json!("e")), ("/type", json!("t")), ("/evidence", json!("x")), ("/status", status)];
    let credential = verify(&Context::offline(), &Party::new(Algorithm::EdDSA).with(&changes).await).await.unwrap();
    assert_eq!((&credential.claims["email"], &credential.claims["jwt:type"]), (&json!("e"), &json!("t")));
    assert_eq!(credential.status.iter().map(|entry| entry.kind.as_str()).collect::<Vec<_>>(), ["status_list", "other"]);
}

#[tokio::test]
async fn deviations_are_noted() {
    let cx = Context::offline();
    let issuer = Party::new(Algorithm::EdDSA);
    let mut claims = changed(issuer.claims(), &[("/iss", Value::Null), ("/jti", json!("1")), ("/vc/id", Value::Null)]);
    claims["nbf"] = Value::Null;
    let raw = sign_as(&issuer.did, &issuer.signer, &[], "other", &claims).await.unwrap();
    assert_eq!(verify(&cx, &raw).await.unwrap().claims["jti"], "1");
    assert_eq!(cx.findings.codes(), ["unexpected_typ", "null_jwt_claim", "missing_jwt_claim", "jwt_claim_not_uri"]);
}

#[tokio::test]
async fn a_bare_payload_of_data_model_2_is_read() {
    let issuer = Party::new(Algorithm::ES256);
    let document = json!({
        "@context": ["https://www.w3.org/ns/credentials/v2"],
        "type": "VerifiableCredential",
        "issuer": issuer.did,
        "validUntil": "2100-01-01T00:00:00Z",
        "credentialSubject": {"id": SUBJECT},
    });
    let signed = async |changes: &[(&str, Value)]| {
        sign_as(&issuer.did, &issuer.signer, &[], "vc+jwt", &changed(document.clone(), changes)).await.unwrap()
    };
    assert_eq!(
        verify(&Context::offline(), &signed(&[("/iss", json!(issuer.did))]).await).await.unwrap().claims,
        document
    );
    assert_eq!(refusal(&signed(&[("/iss", json!("did:example:other"))]).await).await.code(), "claim_mismatch");
    assert_eq!(refusal(&signed(&[("/exp", json!(1))]).await).await.code(), "expired");
}

#[tokio::test]
async fn a_presentation_must_be_its_holders_and_fresh() {
    let cx = Context::offline();
    let holder = Party::new(Algorithm::ES256);
    let stranger = Party::new(Algorithm::ES256);
    let genuine = holder.presentation().await;
    assert!(is_presentation(&genuine) && !is_presentation(&holder.with(&[]).await));
    let claims = Value::Object(Jwt::decode(&genuine, "it").unwrap().claims);
    let with = async |pointer, value| holder.sign(&changed(claims.clone(), &[(pointer, value)])).await;
    let at = |seconds| json!(cx.now().plus(seconds).unix());
    for (raw, code) in [
        (unsigned(&claims), "unsigned"),
        (stranger.sign(&claims).await, "holder_mismatch"),
        (jws::sign(&stranger.signer, json!({}), &claims).await.unwrap(), "bad_signature"),
        (with("/vp/holder", json!(stranger.did)).await, "claim_mismatch"),
        (with("/nonce", Value::Null).await, "nonce_mismatch"),
        (with("/aud", Value::Null).await, "audience_mismatch"),
        (with("/exp", at(-100)).await, "expired"),
        (with("/iat", at(-700)).await, "stale_holder_proof"),
        (with("/iat", at(700)).await, "stale_holder_proof"),
        (with("/transaction_data_hashes", json!(["x"])).await, "transaction_data_mismatch"),
    ] {
        assert_eq!(examine_presentation(&cx, &raw, Some(&challenge())).await.verdict().unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn only_an_authentication_key_presents() {
    let signer = Signer::generate(Algorithm::EdDSA).unwrap();
    let claims = json!({"iss": SUBJECT, "vp": {"@context": [data_model::CONTEXT_1], "type": "VerifiablePresentation"}});
    let raw = jws::sign(&signer, json!({"kid": "#key"}), &claims).await.unwrap();
    for (relationship, refusal) in [("authentication", None), ("assertionMethod", Some("key_not_authorised"))] {
        let document = json!({"id": SUBJECT, relationship: [{"id": "#key", "publicKeyJwk": signer.public().to_jwk()}]});
        let cx = Context {
            did_documents: std::sync::Arc::new([(SUBJECT.to_owned(), document)].into()),
            ..Context::offline()
        };
        assert_eq!(examine_presentation(&cx, &raw, None).await.verdict().err().as_ref().map(Error::code), refusal);
    }
}

#[tokio::test]
async fn presenting_needs_a_key() {
    let cx = Context::offline();
    let credential = decode(&cx, &Party::new(Algorithm::EdDSA).with(&[]).await).unwrap();
    let input = PresentationInput { credential: &credential, claims: &[], signer: None };
    assert_eq!(present(&cx, input, &challenge()).await.unwrap_err().code(), "missing_key");
}

#[tokio::test]
async fn the_web5_profile_is_stricter() {
    let issuer = Party::new(Algorithm::EdDSA);
    check_web5(&issuer.with(&[]).await).unwrap();
    let entry = |kind: &str| json!({"id": "https://a.example/", "type": kind, "statusPurpose": "revocation", "statusListIndex": 1});
    for (changes, pointer) in [
        (vec![("/vc/@context", json!([data_model::CONTEXT_1, {}]))], "/@context"),
        (vec![("/vc/type", json!("VerifiableCredential"))], "/type"),
        (vec![("/vc/id", Value::Null), ("/jti", Value::Null)], "/id"),
        (vec![("/vc/issuer", Value::Null)], "/issuer"),
        (vec![("/vc/proof", json!({"type": "T"}))], "/proof"),
        (vec![("/vc/credentialSubject", json!([{"id": SUBJECT}]))], "/credentialSubject"),
        (vec![("/vc/credentialSubject/id", Value::Null), ("/sub", json!("urn:a:b"))], "/credentialSubject/id"),
        (vec![("/vc/evidence", json!({"type": "T"}))], "/evidence"),
        (vec![("/vc/credentialStatus", entry("BitstringStatusListEntry"))], "/credentialStatus/type"),
        (vec![("/vc/credentialStatus", entry("StatusList2021Entry"))], "/credentialStatus/statusListIndex"),
        (vec![("/vc/credentialSchema", entry("JsonSchemaValidator2018"))], "/credentialSchema/type"),
    ] {
        let raw = issuer.with(&changes).await;
        verify(&Context::offline(), &raw).await.unwrap();
        assert_eq!(check_web5(&raw).unwrap_err().pointer(), Some(pointer));
    }
    assert_eq!(check_web5("{}").unwrap_err().code(), "profile_violation");

    let genuine = issuer.presentation().await;
    check_web5(&genuine).unwrap();
    let claims = Value::Object(Jwt::decode(&genuine, "it").unwrap().claims);
    let loose = issuer.with(&[("/vc/type", json!("VerifiableCredential"))]).await;
    for (change, pointer) in [
        (("/nbf", Value::Null), "/issuanceDate"),
        (("/vp/holder", json!({"id": issuer.did})), "/holder"),
        (("/vp/verifiableCredential", json!([])), "/verifiableCredential"),
        (("/vp/verifiableCredential", json!([loose])), "/verifiableCredential/0/type"),
    ] {
        assert_eq!(
            check_web5(&issuer.sign(&changed(claims.clone(), &[change])).await).unwrap_err().pointer(),
            Some(pointer)
        );
    }
}

#[tokio::test]
async fn a_presentation_is_refused_outside_its_own_dates() {
    let holder = Party::new(Algorithm::EdDSA);
    for (name, date, code) in [
        ("expirationDate", "2021-01-01T00:00:00Z", Some("expired")),
        ("issuanceDate", "2100-01-01T00:00:00Z", Some("not_yet_valid")),
        ("expirationDate", "2100-01-01T00:00:00Z", None),
    ] {
        let document = json!({"@context": [data_model::CONTEXT_1], "type": ["VerifiablePresentation"], name: date});
        let raw = holder.sign(&json!({"iss": holder.did, "vp": document})).await;
        let refusal = examine_presentation(&Context::offline(), &raw, None).await.verdict().err();
        assert_eq!(refusal.as_ref().map(Error::code), code);
    }
}

#[tokio::test]
async fn of_two_dates_the_stricter_holds_except_in_the_web5_profile() {
    let issuer = Party::new(Algorithm::EdDSA);
    let start = 1_577_836_800;
    let end = 4_102_444_800_i64;
    let only_iat = [("/nbf", Value::Null), ("/vc/issuanceDate", Value::Null), ("/iat", json!(start + 5))];
    for (changes, period, code) in [
        (&[("/nbf", json!(start + 90)), ("/exp", json!(end + 90))][..], (start + 90, end), "dates_differ"),
        (&[("/nbf", json!(start - 90)), ("/exp", json!(end - 90))], (start, end - 90), "dates_differ"),
        (&only_iat, (start + 5, end), "missing_jwt_claim"),
        (&[("/vc/@context", json!([data_model::CONTEXT_1, data_model::CONTEXT_1]))], (start, end), "context_repeated"),
    ] {
        let cx = Context::offline();
        let raw = issuer.with(changes).await;
        let credential = verify(&cx, &raw).await.unwrap();
        assert_eq!((credential.valid_from.unwrap().unix(), credential.valid_until.unwrap().unix()), period);
        assert_eq!(cx.findings.all()[0].code, code);
        assert_eq!(check_web5(&raw).unwrap_err().code(), "profile_violation");
    }
    assert_eq!(refusal(&issuer.with(&[("/exp", json!(start + 1))]).await).await.code(), "expired");
}

#[tokio::test]
async fn a_type_has_the_iri_that_its_context_gives_and_no_more_trust_for_it() {
    let issuer = Party::new(Algorithm::EdDSA);
    let terms = json!({"@context": {"Card": "https://shop.example/#Card", "Coupon": "https://gov.example/#Passport"}});
    let changes = [
        ("/vc/@context", json!([data_model::CONTEXT_1, "https://shop.example/context"])),
        ("/vc/type", json!(["VerifiableCredential", "Card", "Coupon"])),
    ];
    let raw = issuer.with(&changes).await;
    assert!(!verify(&Context::offline(), &raw).await.unwrap().has_type("https://shop.example/#Card"));
    let cx = Context::scripted(move |_| crate::net::Response::of_json(200, &terms));
    let mut credential = verify(&cx, &raw).await.unwrap().into_inner();
    credential.trust = crate::trust::Trust::Trusted { anchor: "Shops".into() };
    credential.anchored_types = vec!["Card".into(), "Coupon".into()];
    assert!(credential.is_trusted_as("https://shop.example/#Card"));
    assert!(
        credential.has_type("https://gov.example/#Passport")
            && !credential.is_trusted_as("https://gov.example/#Passport")
    );
}
