use std::sync::Arc;

use openssl::pkey::{Id, PKey};
use serde_json::json;

use super::*;
use crate::crypto::{PublicKey, Signer};
use crate::encoding::from_b64url;
use crate::format::{Outcome, examine, examine_presentation, schema};
use crate::vectors::{self, Tally};

fn cases(file: &str) -> Vec<(String, Value)> {
    let all = vectors::json(format!("web5/{file}.json"))["vectors"].as_array().unwrap().clone();
    all.into_iter().map(|case| (format!("{file}: {}", case["description"].as_str().unwrap()), case)).collect()
}

fn judge<T>(tally: &mut Tally, name: &str, case: &Value, outcome: Result<T>) {
    if case["errors"] == true { tally.expect(name, outcome.is_err()) } else { tally.case(name, outcome) }
}

fn compact(case: &Value) -> &str {
    case["input"].get("vcJwt").unwrap_or(&case["input"]).as_str().unwrap()
}

async fn under_profile(cx: &Context, raw: &str) -> Result<Credential> {
    let mut examination = examine(cx, raw).await;
    examination.verdict().and_then(|()| check_web5(raw))?;
    Ok(examination.credentials.remove(0))
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn web5_credentials() {
    let cx = Context::offline().at("2025-01-01T00:00:00Z");
    let mut tally = Tally::new("web5 credentials");
    let schema = schema::compile(&vectors::json("web5/schemas/vc-11.json")).unwrap();
    for (name, case) in cases("credentials/create") {
        let document = &case["input"]["credential"];
        let mut outcome = data_model::check_credential(&cx, document);
        if let Some(raw) = case["output"].as_str() {
            let same = under_profile(&cx, raw).await.map(|credential| assert_eq!(credential.claims, *document));
            outcome = outcome.and(same).and_then(|()| schema.validate(document));
        }
        judge(&mut tally, &name, &case, outcome);
    }
    for (name, case) in cases("credentials/verify").into_iter().chain(cases("vc_jwt/verify")) {
        judge(&mut tally, &name, &case, under_profile(&cx, compact(&case)).await);
    }
    for (name, case) in cases("vc_jwt/decode") {
        judge(&mut tally, &name, &case, decode(&cx, compact(&case)));
    }
    tally.expect("schemas/vc-11 refuses an empty object", !schema.is_valid(&json!({})));
    tally.exclude("schemas/vp-11", "it refers to another file, and such references are not followed");
    tally.finish();
}

fn signer(jwk: &Value) -> Result<Signer> {
    let secret = from_b64url(jwk["d"].as_str().unwrap(), "d")?;
    let key = match PublicKey::from_jwk(jwk)? {
        PublicKey::Ed25519(_) => PKey::private_key_from_raw_bytes(&secret, Id::ED25519)?,
        public => {
            let public = public.to_openssl()?.ec_key()?;
            let secret = openssl::bn::BigNum::from_slice(&secret)?;
            PKey::from_ec_key(openssl::ec::EcKey::from_private_components(
                public.group(),
                &secret,
                public.public_key(),
            )?)?
        }
    };
    Signer::from_private_key(&key.private_key_to_pem_pkcs8()?)
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn web5_signatures() {
    let mut tally = Tally::new("web5 signatures");
    for file in ["crypto_ed25519/sign", "crypto_ed25519/verify", "crypto_es256k/sign", "crypto_es256k/verify"] {
        for (name, case) in cases(file) {
            let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
            let jwk = &case["input"]["key"];
            let data = bytes(&case["input"]["data"]);
            let verify = |signature: &[u8]| {
                let key = PublicKey::from_jwk(jwk)?;
                match key.verify(key.algorithm().unwrap(), &data, signature) {
                    Err(error) if error.code() == "bad_signature" => Ok(false),
                    outcome => outcome.map(|()| true),
                }
            };
            if file.ends_with("sign") != jwk.get("d").is_some() {
                tally.exclude(&name, "public and private keys are different types here, so the call cannot be written");
            } else if file.ends_with("verify") {
                let verified = verify(&bytes(&case["input"]["signature"]));
                tally.expect(&name, verified.ok() == case["output"].as_bool());
            } else if let (Ok(signer), false) = (signer(jwk), case["errors"] == true) {
                // Our ECDSA is randomised, so a signature is checked for validity and a low `s`.
                let made = signer.sign(&data).await.unwrap();
                let is_right = if jwk["kty"] == "EC" { made[32] < 0x80 } else { made == bytes(&case["output"]) };
                tally.expect(&name, is_right && verify(&made).unwrap());
            } else {
                judge(&mut tally, &name, &case, signer(jwk));
            }
        }
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn jws_2020() {
    let mut tally = Tally::new("data-integrity/jws-2020 JWTs");
    let keys = vectors::files("data-integrity/jws-2020/keys").into_iter().map(vectors::json);
    let keys: Vec<_> = keys.map(|key| json!({"id": key["id"], "publicKeyJwk": key["publicKeyJwk"]})).collect();
    let document = json!({"id": "did:example:123", "assertionMethod": keys, "authentication": keys});
    let did_documents = Arc::new([("did:example:123".to_owned(), document)].into());
    let cx = Context { did_documents, ..Context::offline().at("2025-01-01T00:00:00Z") };
    for path in vectors::files("data-integrity/jws-2020/signed").into_iter().filter(|path| path.ends_with("-jwt.json"))
    {
        let raw = vectors::json(&path)["jwt"].as_str().unwrap().to_owned();
        if is_presentation(&raw) {
            // The signer is not the subject of the credential inside, which is reported apart.
            let checks = examine_presentation(&cx, &raw, None).await.checks;
            let passed = |name: &str| checks.outcome(name) == Some(Outcome::Passed);
            tally.expect(&path, passed("holder_proof") && passed("credential[0].signature"));
        } else {
            tally.case(&path, examine(&cx, &raw).await.verdict());
        }
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn field() {
    let cx = Context::offline().at("2025-01-01T00:00:00Z");
    let mut tally = Tally::new("field VC-JWTs");
    let text = |path: &str| vectors::text(format!("field/{path}")).trim().to_owned();
    let title = decode(&cx, &text("spruce/vvt.jwt"));
    tally.case("spruce/vvt.jwt", title.and_then(|title| data_model::check_credential(&cx, &title.claims)));
    // This credential has `did:example:123` as its issuer and its subject, and others in `iss` and `sub`.
    let badge = decode(&cx, &text("waltid/openbadgecredential_sample.signed.jwt"));
    tally.expect("waltid credential is refused", badge.is_err_and(|error| error.code() == "claim_mismatch"));
    let checks = examine_presentation(&cx, &text("waltid/openbadge_vc_type.jwt"), None).await.checks;
    tally.expect("waltid presentation", checks.outcome("holder_proof") == Some(Outcome::Passed));
    tally.finish();
}
