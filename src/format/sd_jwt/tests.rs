use jsonwebtoken::{DecodingKey, EncodingKey};
use sd_jwt_rs::{ClaimsForSelectiveDisclosureStrategy, SDJWTIssuer, SDJWTSerializationFormat, SDJWTVerifier};
use serde_json::json;

use super::disclosures::Hash;
use super::*;
use crate::crypto::{Algorithm, Certificate, Signer, jws};
use crate::encoding::b64url;
use crate::format::StatusReference;
use crate::format::fixture::Fixture;
use crate::format::{ClaimPath, Outcome, examine_presentation};
use crate::test_issuer::authority::Profile;

fn fixture() -> Fixture {
    Fixture::new(Format::DcSdJwt)
}

/// A disclosure and its digest.
pub(super) fn disclosure(content: Value) -> (String, String) {
    let text = b64url(content.to_string());
    let digest = Hash::Sha256.of(&text);
    (text, digest)
}

/// An SD-JWT VC from the fixture's issuer, with these members over a plain `iss` and `vct`.
pub(super) async fn signed(fixture: &Fixture, members: Value, disclosures: &[&str]) -> String {
    let mut claims = json!({"iss": "https://issuer.example", "vct": "person"});
    claims.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    let header = json!({"typ": "dc+sd-jwt", "x5c": Certificate::to_x5c(&fixture.blueprint.chain)});
    let jwt = jws::sign(&fixture.blueprint.signer, header, &claims).await.unwrap();
    [&[jwt.as_str()], disclosures, &[""]].concat().join("~")
}

/// A presentation of the given name.
async fn presentation(fixture: &Fixture) -> String {
    let held = fixture.verify(&fixture.issue().await).await.unwrap();
    fixture.present(&held, &[ClaimPath::of(["given_name"])]).await.unwrap()
}

async fn rejection(fixture: &Fixture, presentation: &str) -> String {
    fixture.receive(presentation).await.unwrap_err().code().to_owned()
}

#[tokio::test]
async fn the_view_is_filled() {
    let mut fixture = Fixture::new(Format::VcSdJwt);
    let status = StatusReference { kind: "status_list".into(), entry: json!({"idx": 7, "uri": "https://s.example"}) };
    fixture.blueprint.status = Some(status.clone());
    let held = fixture.verify(&fixture.issue().await).await.unwrap();
    assert_eq!((held.format, held.issuer.as_str()), (Format::VcSdJwt, "https://issuer.example"));
    assert!(held.trust.is_trusted() && held.has_type("org.example.person"));
    assert_eq!(held.bound_key(), Some(fixture.holder.public()));
    assert_eq!((held.status, held.valid_until), (vec![status], Some(fixture.blueprint.valid_until)));
    for (name, value) in fixture.blueprint.claims.as_object().unwrap() {
        assert_eq!(&held.claims[name], value);
    }
    assert!(fixture.cx.findings.all().is_empty());
}

#[tokio::test]
async fn a_certificate_without_names_is_trusted_as_its_subject_and_not_as_iss() {
    let mut fixture = fixture();
    let leaf = fixture.root.certify(&Profile { name: "Nameless", ..Profile::default() }).unwrap();
    fixture.blueprint.signer = leaf.signer;
    fixture.blueprint.chain = vec![leaf.certificate];
    let raw = fixture.issue().await;
    let held = fixture.verify(&raw).await.unwrap();
    assert_eq!((held.issuer.as_str(), held.trust.is_trusted()), ("C=UT, CN=Nameless", true));
    fixture.cx = Context::offline();
    assert!(!fixture.verify(&raw).await.unwrap().trust.is_trusted());
}

#[tokio::test]
async fn a_changed_claim_a_foreign_key_and_an_expired_credential_are_refused() {
    let mut fixture = fixture();
    let raw = fixture.issue().await;
    let forged = disclosure(json!(["salt", "given_name", "Eve"])).0;
    assert_eq!(fixture.refusal(&raw.replace(raw.split('~').nth(1).unwrap(), &forged)).await, "unreferenced_disclosure");
    let mut claims = SdJwtParts::of(&raw).unwrap().jwt().unwrap().claims;
    claims["vct"] = "other".into();
    let changed = raw.replace(raw.split('.').nth(1).unwrap(), &b64url(Value::from(claims).to_string()));
    assert_eq!(fixture.refusal(&changed).await, "bad_signature");

    fixture.blueprint.valid_until = fixture.cx.now().plus(-1);
    assert_eq!(fixture.refusal(&fixture.issue().await).await, "expired");
    fixture.blueprint.signer = Signer::generate(Algorithm::ES256).unwrap();
    assert_eq!(fixture.refusal(&fixture.issue().await).await, "bad_signature");
}

#[tokio::test]
async fn each_rule_for_disclosures_refuses() {
    let fixture = fixture();
    let (member, m) = disclosure(json!(["s", "a", 1]));
    let (element, e) = disclosure(json!(["s", 1]));
    let (outer, o) = disclosure(json!(["s", "b", {"_sd": [m]}]));
    for (claims, disclosures, code) in [
        (json!({"_sd": [m, m]}), vec![&*member], "duplicate_digest"),
        (json!({"_sd": ["decoy"], "l": [{"...": "decoy"}]}), vec![], "duplicate_digest"),
        (json!({"_sd": [m, o]}), vec![&outer], "duplicate_digest"),
        (json!({"_sd": [m]}), vec![&member, &member], "duplicate_disclosure"),
        (json!({"_sd": [o]}), vec![&member], "unreferenced_disclosure"),
        (json!({"_sd": [m]}), vec!["", &member], "unreferenced_disclosure"),
        (json!({"_sd": [m], "a": 2}), vec![&member], "duplicate_claim"),
        (json!({"a": 2, "_sd": [m]}), vec![&member], "duplicate_claim"),
        (json!({"_sd": [e]}), vec![&element], "invalid_disclosure"),
        (json!({"l": [{"...": m}]}), vec![&member], "invalid_disclosure"),
        (json!({"l": [{"...": e, "b": 1}]}), vec![&element], "reserved_claim_name"),
        (json!({"_sd": m}), vec![], "invalid_digest"),
        (json!({"_sd": [format!("{m}=")]}), vec![&member], "invalid_digest"),
        (json!({"_sd": [hex::encode(crate::crypto::sha256(&member))]}), vec![&member], "invalid_digest"),
        (json!({"_sd": [1]}), vec![], "invalid_digest"),
        (json!({"_sd_alg": "sha-1"}), vec![], "unsupported_hash"),
        (json!({"_sd_alg": 1}), vec![], "unsupported_hash"),
        (json!({"cnf": {"_sd": [m]}}), vec![&member], "concealed_envelope_claim"),
        (json!({"cnf": {"jkt": "x"}}), vec![], "unsupported_binding"),
        (json!({"vct": 1}), vec![], "invalid_sd_jwt"),
        (json!({"iss": {}}), vec![], "invalid_sd_jwt"),
        (json!({"status": "fine"}), vec![], "invalid_sd_jwt"),
        (json!({"exp": "never"}), vec![], "invalid_time"),
    ] {
        assert_eq!(fixture.refusal(&signed(&fixture, claims.clone(), &disclosures).await).await, code, "{claims}");
    }
    let reserved = ["_sd", "...", "_sd_alg"].map(|name| (name, "reserved_claim_name"));
    let envelope = ["exp", "nbf", "cnf", "status", "aka_vcts"].map(|name| (name, "concealed_envelope_claim"));
    for (name, code) in reserved.into_iter().chain(envelope) {
        let (text, digest) = disclosure(json!(["s", name, 1]));
        assert_eq!(fixture.refusal(&signed(&fixture, json!({"_sd": [digest]}), &[&text]).await).await, code);
    }
}

#[tokio::test]
async fn limits_hold_across_disclosures() {
    let fixture = fixture();
    let mut texts = Vec::new();
    let mut inner = json!(1);
    for _ in 0..70 {
        let (text, digest) = disclosure(json!(["s", "a", inner]));
        texts.push(text);
        inner = json!({"_sd": [digest]});
    }
    let deep = signed(&fixture, inner, &texts.iter().map(String::as_str).collect::<Vec<_>>()).await;
    assert_eq!(fixture.refusal(&deep).await, "claims_too_deep");
    assert_eq!(fixture.refusal(&"a~".repeat(serialization::MAX_DISCLOSURES + 2)).await, "too_many_disclosures");

    for (count, key, value, code) in [
        (2, "a".to_owned(), json!(vec![0; 300_000]), "json_too_large"),
        (200, "k".repeat(200_000), json!(0), "claims_too_large"),
    ] {
        let all: Vec<_> = (0..count).map(|n| disclosure(json!(["s", n.to_string(), value]))).collect();
        let (texts, digests): (Vec<&str>, Vec<&str>) = all.iter().map(|(text, digest)| (&**text, &**digest)).unzip();
        assert_eq!(fixture.refusal(&signed(&fixture, json!({key: {"_sd": digests}}), &texts).await).await, code);
    }
}

#[tokio::test]
async fn array_positions_are_the_ones_that_the_holder_sees() {
    let fixture = fixture();
    let [(first, f), (second, s)] = ["UT", "DE"].map(|country| disclosure(json!(["s", country])));
    let list = json!({"list": [{"...": "decoy"}, {"...": f}, {"...": s}]});
    let held = fixture.verify(&signed(&fixture, list, &[&first, &second]).await).await.unwrap();
    let shown = fixture.present(&held, &[ClaimPath::of(["list"]).child(1)]).await.unwrap();
    assert_eq!(fixture.receive(&shown).await.unwrap().claims["list"], json!(["DE"]));
}

#[tokio::test]
async fn longer_hashes_and_a_did_as_confirmation_work() {
    let fixture = fixture();
    let public = fixture.holder.public();
    for (name, kid) in [("sha-384", public.did_jwk().1), ("sha-512", public.did_key().unwrap().1)] {
        let text = disclosure(json!(["s", "a", 1])).0;
        let digest = b64url(crate::crypto::digest(name, &text).unwrap());
        let claims = json!({"_sd_alg": name, "_sd": [digest], "cnf": {"kid": kid}});
        let held = fixture.verify(&signed(&fixture, claims, &[&text]).await).await.unwrap();
        assert_eq!(held.bound_key(), Some(public));
        let shown = fixture.present(&held, &[ClaimPath::of(["a"])]).await.unwrap();
        assert_eq!(fixture.receive(&shown).await.unwrap().claims["a"], 1);
    }
}

#[tokio::test]
async fn each_tolerated_spelling_is_a_finding() {
    for (members, suffix, code) in [
        (json!({}), "", "sd_jwt_without_final_tilde"),
        (json!({}), "~~", "sd_jwt_double_final_tilde"),
        (json!({"_sd_alg": ""}), "~", "null_jwt_claim"),
        (json!({}), "==~", "base64_padding"),
        (json!({"_sd_alg": "SHA-256"}), "~", "sd_alg_case"),
        (json!({"exp": null, "status": null}), "~", "null_jwt_claim"),
    ] {
        let fixture = fixture();
        let raw = signed(&fixture, members, &[]).await.replace('~', suffix);
        assert!(fixture.verify(&raw).await.unwrap().is_sd_jwt_vc());
        assert_eq!(fixture.cx.findings.codes()[0], code);
    }
}

#[tokio::test]
async fn other_spellings_are_read_and_other_tokens_are_not() {
    let fixture = fixture();
    let raw = fixture.issue().await;
    assert_eq!(fixture.verify(raw.trim_end_matches('~')).await.unwrap().raw, raw);
    assert_eq!(fixture.cx.findings.codes(), ["sd_jwt_without_final_tilde"]);
    let bare = signed(&fixture, json!({"cnf": fixture.holder.public().to_jwk()}), &[]).await;
    assert_eq!(fixture.verify(&bare).await.unwrap().bound_key(), Some(fixture.holder.public()));
    assert_eq!(fixture.cx.findings.codes()[1..], ["cnf_bare_jwk"]);

    let parts: Vec<&str> = raw.split_terminator(['.', '~']).collect();
    let mut one = json!({"protected": parts[0], "signature": parts[2], "header": {"disclosures": parts[3..]}});
    let general = json!({"payload": parts[1], "signatures": [one]});
    one["payload"] = parts[1].into();
    for json in [&one, &general] {
        assert_eq!(fixture.verify(&json.to_string()).await.unwrap().raw, raw);
    }
    one["header"]["disclosures"] = json!([parts[3..].join("~")]);
    assert_eq!(fixture.refusal(&one.to_string()).await, "invalid_sd_jwt");

    for (header, code) in [
        (json!({"typ": "statuslist+jwt", "alg": "ES256"}), "unsupported_format"),
        (json!({"typ": "dc+sd-jwt", "alg": "none"}), "unsigned"),
    ] {
        assert_eq!(fixture.refusal(&raw.replace(parts[0], &b64url(header.to_string()))).await, code);
    }
    let shown = presentation(&fixture).await;
    assert!(is_presentation(&shown) && !is_presentation(&raw));
    assert_eq!(fixture.refusal(&shown).await, "is_presentation");
}

#[tokio::test]
async fn each_rule_for_key_binding_refuses() {
    let fixture = fixture();
    let shown = presentation(&fixture).await;
    let (body, proof) = shown.split_at(shown.rfind('~').unwrap() + 1);
    let now = fixture.cx.now().unix();
    let stranger = Signer::generate(Algorithm::ES256).unwrap();
    let remade = async |signer: &Signer, typ: &str, name: &str, value: Value| {
        let mut claims = Value::from(Jwt::decode(proof, "it").unwrap().claims);
        claims[name] = value;
        format!("{body}{}", jws::sign(signer, json!({"typ": typ}), &claims).await.unwrap())
    };
    fixture.receive(&remade(&fixture.holder, "kb+jwt", "other", json!(1)).await).await.unwrap();
    for (name, value, code) in [
        ("nonce", json!("n-2"), "nonce_mismatch"),
        ("aud", json!("verifier.example"), "audience_mismatch"),
        ("aud", json!([fixture.challenge.audience]), "invalid_key_binding"),
        ("iat", json!(now - 3600), "stale_holder_proof"),
        ("iat", json!(now + 3600), "stale_holder_proof"),
        ("exp", json!(now - 3600), "expired"),
        ("transaction_data_hashes", json!(["x"]), "transaction_data_mismatch"),
    ] {
        assert_eq!(rejection(&fixture, &remade(&fixture.holder, "kb+jwt", name, value).await).await, code);
    }
    assert_eq!(rejection(&fixture, &remade(&stranger, "kb+jwt", "other", json!(1)).await).await, "bad_signature");
    assert_eq!(
        rejection(&fixture, &remade(&fixture.holder, "JWT", "other", json!(1)).await).await,
        "invalid_key_binding"
    );
    assert_eq!(rejection(&fixture, body).await, "missing_holder_proof");
    assert_eq!(rejection(&fixture, &(signed(&fixture, json!({}), &[]).await + proof)).await, "unknown_key");

    let fewer = format!("{}~{proof}", body.split('~').next().unwrap());
    assert_eq!(rejection(&fixture, &fewer).await, "sd_hash_mismatch");
    for (text, outcome) in [(&*shown, Outcome::Passed), (&fewer, Outcome::Failed), (body, Outcome::Skipped)] {
        assert_eq!(examine_presentation(&fixture.cx, text, None).await.checks.outcome("holder_proof"), Some(outcome));
    }
    let held = fixture.verify(body).await.unwrap();
    assert_eq!(Fixture { holder: stranger, ..fixture }.present(&held, &[]).await.unwrap_err().code(), "foreign_key");
}

#[tokio::test]
async fn transaction_data_is_bound_or_refused() {
    let mut fixture = fixture();
    let without = presentation(&fixture).await;
    fixture.challenge.transaction_data = vec!["abc".to_owned()];
    assert_eq!(rejection(&fixture, &without).await, "transaction_data_mismatch");
    let shown = presentation(&fixture).await;
    let claims = Jwt::decode(shown.rsplit('~').next().unwrap(), "it").unwrap().claims;
    assert_eq!(claims["transaction_data_hashes"], json!(["ungWv48Bz-pBQUDeXa4iI7ADYaOWF3qctBD_YfIAFa0"]));
    assert!(!claims.contains_key("transaction_data_hashes_alg"));
    fixture.receive(&shown).await.unwrap();

    fixture.challenge.transaction_data_hash = Some("sha-384".to_owned());
    assert_eq!(rejection(&fixture, &shown).await, "transaction_data_mismatch");
    let shown = presentation(&fixture).await;
    fixture.receive(&shown).await.unwrap();
    fixture.challenge.transaction_data = vec!["abd".to_owned()];
    assert_eq!(rejection(&fixture, &shown).await, "transaction_data_mismatch");

    let bearer = fixture.verify(&signed(&fixture, json!({}), &[]).await).await.unwrap();
    assert_eq!(fixture.present(&bearer, &[]).await.unwrap_err().code(), "invalid_transaction_data");
    assert_eq!(rejection(&fixture, &bearer.raw).await, "missing_holder_proof");
}

#[tokio::test]
async fn a_presentation_holds_exactly_what_was_listed() {
    fixture().presents_exactly_what_is_revealed().await;
}

#[tokio::test]
async fn sd_jwt_rs_verifies_our_presentations_and_we_accept_its_credentials() {
    let fixture = fixture();
    let issuer = fixture.root.signer.public();
    let mut claims = fixture.blueprint.claims.clone();
    claims["iss"] = issuer.did_key().unwrap().0.into();
    claims["vct"] = "person".into();
    claims["exp"] = fixture.blueprint.valid_until.unix().into();
    let concealed = ["$.given_name", "$.family_name", "$.address", "$.address.street", "$.address.country"];
    let theirs = SDJWTIssuer::new(EncodingKey::from_ec_pem(&fixture.root.private_key_pem()).unwrap(), None)
        .issue_sd_jwt(
            claims,
            ClaimsForSelectiveDisclosureStrategy::Custom(concealed.to_vec()),
            Some(serde_json::from_value(fixture.holder.public().to_jwk()).unwrap()),
            true,
            SDJWTSerializationFormat::Compact,
        )
        .unwrap();

    for (raw, key) in [(theirs, issuer), (fixture.issue().await, fixture.blueprint.signer.public())] {
        let held = fixture.verify(&raw).await.unwrap();
        assert_eq!(held.claims["address"], fixture.blueprint.claims["address"]);
        let asked = [ClaimPath::of(["given_name"]), ClaimPath::of(["address", "country"])];
        let key = DecodingKey::from_jwk(&serde_json::from_value(key.to_jwk()).unwrap()).unwrap();
        let verifier = SDJWTVerifier::new(
            fixture.present(&held, &asked).await.unwrap(),
            Box::new(move |_, _| key.clone()),
            Some(fixture.challenge.audience.clone()),
            Some(fixture.challenge.nonce.clone()),
            SDJWTSerializationFormat::Compact,
        );
        let seen = verifier.unwrap().verified_claims;
        assert_eq!((&seen["given_name"], &seen["address"]), (&json!("Erika"), &json!({"country": "UT"})));
        assert_eq!(seen.get("family_name"), None);
    }
    assert!(fixture.cx.findings.codes().contains(&"sd_jwt_untyped".to_owned()));
}
