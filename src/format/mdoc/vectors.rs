use super::*;
use crate::format::{Challenge, Outcome, examine, examine_presentation};
use crate::vectors::{self, Tally};

/// Authenticates the issuer's data, at the time when its validity begins.
async fn issuer_data(raw: &str) -> Result<Credential> {
    let cx = Context::offline();
    let raw = match is_presentation(raw) {
        true => read_presentation(&cx, raw, None, &mut Checks::default()).await?.credentials.remove(0),
        false => raw.to_owned(),
    };
    let start = decode(&cx, &raw)?.valid_from.unwrap();
    let mut examination = examine(&cx.at(&start.to_string()), &raw).await;
    examination.verdict().map(|()| examination.credentials.remove(0))
}

fn from_hex(digits: &str) -> Vec<u8> {
    hex::decode(digits.trim()).unwrap()
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn mdoc() {
    let mut tally = Tally::new("mdoc");
    let annex_d = vectors::json("mdoc/iso-18013-5-annex-d.json");
    let bytes = |name: &str| from_hex(annex_d[name].as_str().unwrap());
    let response = b64url(bytes("device_response"));
    let licence = issuer_data(&response).await.unwrap();
    let elements = &licence.claims["org.iso.18013.5.1"];
    let portrait = format!("data:image/jpeg;base64,{}", b64(bytes("device_response_portrait_data")));
    tally.expect("Annex D", elements["portrait"] == portrait && elements["issue_date"] == "2019-10-20");

    let challenge = Challenge { session_transcript: vec![0x80], ..Challenge::default() };
    let checks = examine_presentation(&Context::offline(), &response, Some(&challenge)).await.checks;
    tally.expect("Annex D: a MAC passes for no signature", checks.outcome("holder_proof") == Some(Outcome::Failed));
    tally.exclude("Annex D device MAC", "it belongs to proximity presentation, which is not supported");

    let annex_b = vectors::json("mdoc/iso-18013-7-annex-b.json");
    tally.case("Annex B", issuer_data(annex_b["vp_token"].as_str().unwrap()).await);
    tally.case("isomdl", issuer_data(&b64url(from_hex(&vectors::text("mdoc/isomdl/issuer_signed.hex")))).await);
    let key = cbor::decode(&from_hex(&vectors::text("mdoc/isomdl/ec_p256.hex")), "the key").unwrap();
    tally.case("COSE key", crate::crypto::PublicKey::from_cose(&key));
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn field() {
    let mut tally = Tally::new("field (mdoc)");
    let file = "field/eudi/mso_mdoc_pid-deviceresponse.txt";
    tally.case(file, issuer_data(vectors::text(file).trim()).await);
    tally.finish();
}
