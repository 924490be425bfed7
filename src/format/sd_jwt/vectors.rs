use super::*;
use crate::clock::Timestamp;
use crate::format::{Challenge, PresentationInput};
use crate::format::{ClaimPath, examine, examine_presentation};
use crate::vectors::{self, Tally};

/// Most cases are plain SD-JWTs, without a `vct` or a way to find the key, so they enter below `decode`.
async fn run(issuance: &str) -> Result<()> {
    let folder = issuance.rsplit_once('/').unwrap().0;
    let keys = vectors::json(format!("{folder}/../keys.json"));
    let resolve = |file: &str, expected: &str| -> Result<(String, Vec<ClaimPath>)> {
        let compact = serialization::compact(vectors::text(file).trim())?.into_owned();
        let parts = SdJwtParts::of(&compact)?;
        let jwt = parts.jwt()?;
        jwt.verify(&PublicKey::from_jwk(&keys["issuer_jwk"])?)?;
        let processed = Payload::new(jwt.claims)?.apply(&parts.disclosures)?;
        assert_eq!(processed.claims, vectors::json(format!("{folder}/{expected}")), "{file}");
        Ok((compact, processed.paths))
    };
    let (raw, selectively_disclosable) = resolve(issuance, "all_claims.json")?;
    let (shown, _) = resolve(&issuance.replace("issuance", "presentation"), "verified_contents.json")?;

    // Asking for everything gives back what was issued.
    let cx = Context::offline();
    let everything = [ClaimPath::default()];
    let credential = Credential { selectively_disclosable, ..Credential::new(Format::DcSdJwt, &raw, Value::Null) };
    let input = PresentationInput { credential: &credential, claims: &everything, signer: None };
    assert_eq!(present(&cx, input, &Challenge::default()).await?, raw);

    let Some(proof) = SdJwtParts::of(&shown)?.key_binding else { return Ok(()) };
    let cx = cx.at(&Jwt::decode(proof, "it")?.time("iat")?.unwrap().to_string());
    let text = |name: &str| keys[name].as_str().unwrap().to_owned();
    let expected = Challenge { audience: text("kb_aud"), nonce: text("kb_nonce"), ..Challenge::default() };
    let mut checks = Checks::default();
    read_presentation(&cx, &shown, Some(&expected), &mut checks).await?;
    checks.verdict(&["holder_proof"])
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn sd_jwt() {
    let mut tally = Tally::new("sd-jwt");
    for file in vectors::files("sd-jwt").iter().filter(|file| file.contains("/sd_jwt_issuance.")) {
        tally.case(file, run(file).await);
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn field() {
    let mut tally = Tally::new("field (SD-JWT)");
    for file in vectors::files("field") {
        let text = match file.ends_with("credential-response.json") {
            true => vectors::json(&file)["credential"].as_str().unwrap().to_owned(),
            false => vectors::text(&file).trim().to_owned(),
        };
        if !(text.starts_with("e") && text.contains('~')) {
            continue;
        }
        let parts = SdJwtParts::of(&text).unwrap();
        let jwt = parts.jwt().unwrap();
        let dated = parts.key_binding.map_or(jwt.clone(), |proof| Jwt::decode(proof, "it").unwrap());
        let start = jwt.x5c().unwrap().first().map(|leaf| leaf.not_before);
        let time = [dated.time("iat").unwrap(), jwt.time("nbf").unwrap(), start].into_iter().flatten().max();
        let cx = Context::offline().at(&time.unwrap_or(Timestamp::from_unix(0)).to_string());
        let examination = match is_presentation(&text) {
            true => examine_presentation(&cx, &text, None).await,
            false => examine(&cx, &text).await,
        };
        match examination.verdict() {
            Err(error)
                if error.code() == "unsupported_did_method" && jwt.claim_text("iss") == Some("did:tdw:example") =>
            {
                tally.exclude(&file, "it is read, but its issuer is a placeholder of the unsupported method did:tdw");
            }
            verdict => tally.case(&file, verdict),
        }
    }
    tally.finish();
}
