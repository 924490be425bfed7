use serde_json::json;

use super::*;
use crate::format::{jwt_vc, ldp_vc};
use crate::vectors::{self, Tally};

/// The rules for a document, and for the credentials in it.
fn conforms(cx: &Context, kind: &Value, document: &Value) -> Result<()> {
    if kind == "credential" {
        check_credential(cx, document)?;
        return view(Format::LdpVc, "", document.clone()).map(drop);
    }
    check_presentation(cx, document)?;
    let embedded = one_or_many(document.get("verifiableCredential")).iter();
    embedded
        .filter(|entry| entry.is_object() && !rules::is_enveloped(entry))
        .try_for_each(|entry| check_credential(cx, entry))
}

fn judge(tally: &mut Tally, name: &str, case: &Value, outcome: Result<()>) {
    match case["expected"] == "valid" {
        true => tally.case(name, outcome),
        false => tally.expect(name, outcome.is_err_and(|error| error.code() != "offline")),
    }
}

#[test]
#[ignore = "needs the public vectors"]
fn data_model_1() {
    let cx = Context::offline();
    let mut tally = Tally::new("vc-data-model-1");
    for (name, case) in vectors::json("vc-data-model-1/expected.json").as_object().unwrap() {
        let path = format!("vc-data-model-1/input/{name}");
        if name.ends_with("bad-no-credential-schema.jsonld")
            || name.ends_with("no-proof.jsonld")
            || name.ends_with("missing-proof.jsonld")
        {
            tally.exclude(name, "a rule for CL-signature credentials, which are refused whether or not they keep it");
        } else if name.ends_with(".jwt") {
            // A case for decoding alone: its first context is not the base context.
            judge(&mut tally, name, case, jwt_vc::decode(&cx, vectors::text(path).trim()).map(drop));
        } else {
            judge(&mut tally, name, case, conforms(&cx, &case["kind"], &vectors::json(path)));
        }
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn data_model_2() {
    let cx = Context::offline();
    let mut tally = Tally::new("vc-data-model-2");
    for (name, case) in vectors::json("vc-data-model-2/expected.json").as_object().unwrap() {
        if name.contains("self-asserted") && case["expected"] == "invalid" {
            tally.exclude(name, "a credential without a proof of its own is refused, whoever the holder is");
            continue;
        }
        if name == "credential-proof-ok.json" {
            tally.exclude(name, "no context defines the terms of its proof, so they would go unsigned");
            continue;
        }
        let text = vectors::text(format!("vc-data-model-2/input/{name}"));
        let text = text.replace("PAST DATE", "2020-01-01T00:00:00Z").replace("FUTURE DATE", "2040-01-01T00:00:00Z");
        let mut document: Value = serde_json::from_str(&text).unwrap();
        if case["add_issuer"] == true {
            let issuer = &mut document["issuer"];
            *(if issuer.is_object() { &mut issuer["id"] } else { issuer }) = json!("did:example:issuer");
        }
        let outcome = match conforms(&cx, &case["kind"], &document) {
            Ok(()) => ldp_vc::check_json_ld(&cx, &document).await,
            refused => refused,
        };
        judge(&mut tally, name, case, outcome);
    }
    tally.finish();
}
