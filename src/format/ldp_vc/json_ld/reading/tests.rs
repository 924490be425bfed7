use serde_json::json;

use super::rewriting::{GUARDIAN, Rewriter, SCHOOL, subject, terms};
use super::*;
use crate::finding::Findings;
use crate::format::ldp_vc::json_ld::CREDENTIALS_V2;
use crate::format::ldp_vc::present;
use crate::format::ldp_vc::suite::Suite;
use crate::format::ldp_vc::tests::{Fixture, NOW, challenge, changed};
use crate::format::{Credential, PresentationInput, decode, redecode, verify};
use crate::net::Response;

const ISSUERS: &str = "https://school.example/context";
const HOLDERS: &str = "https://holder.example/context";
const REWRITES: usize = 300;

/// Serves the issuer's context, and this one of the holder's. The operator may have `supplied` the issuer's.
fn serving(holders: Value, is_supplied: bool, is_strict: bool) -> Context {
    let cx = Context::scripted(move |request| {
        Response::of_json(200, &json!({"@context": if request.url == ISSUERS { terms() } else { holders.clone() }}))
    });
    let supplied = is_supplied.then(|| (ISSUERS.to_owned(), json!({"@context": terms()})));
    Context {
        jsonld_contexts: Arc::new(supplied.into_iter().collect()),
        findings: Findings::new(is_strict),
        ..cx.at(NOW)
    }
}

async fn exam(suite: Suite) -> (Fixture, Value) {
    let fixture = Fixture { cx: serving(Value::Null, false, false), ..Fixture::new(suite) };
    let document = changed(&fixture.document(subject()), |it| {
        it["@context"] = json!([CREDENTIALS_V2, ISSUERS]);
        it["type"] = json!(["VerifiableCredential", "Exam"]);
        it["validUntil"] = json!("2031-01-01T00:00:00Z");
        it["credentialStatus"] = json!({
            "type": "BitstringStatusListEntry", "statusPurpose": "revocation",
            "statusListIndex": "5", "statusListCredential": "https://school.example/list",
        });
    });
    let signed = fixture.signed(document, &["/issuer".into()]).await;
    (fixture, signed)
}

/// All that the wallet acts on.
fn meaning(credential: &Credential) -> Value {
    let status = credential.status.iter().map(|it| {
        json!([it.kind, it.entry["statusPurpose"], it.entry["statusListIndex"], it.entry["statusListCredential"]])
    });
    // A type's name in a context is there only while that context is listed.
    let iris: Vec<_> = credential.type_aliases.iter().filter(|alias| !alias.contains("/context#")).collect();
    json!({
        "issuer": credential.issuer, "types": credential.types, "iris": iris,
        "until": credential.valid_until, "status": status.collect::<Vec<_>>(),
        "subject": credential.claims["credentialSubject"],
    })
}

#[tokio::test]
async fn whatever_keeps_the_statements_keeps_status_and_claims_or_is_refused() {
    let (_, genuine) = exam(Suite::EddsaRdfc2022).await;
    let mut rewriter = Rewriter::seeded();
    for is_supplied in [false, true] {
        let original = verify(&serving(Value::Null, is_supplied, true), &genuine.to_string()).await.unwrap();
        assert_eq!(original.claims["credentialSubject"], subject());
        let mut read_otherwise = 0;
        let mut strictly = 0;
        for _ in 0..REWRITES {
            let (rewritten, context) = rewriter.rewrite(&genuine, HOLDERS);
            let raw = rewritten.to_string();
            match verify(&serving(context.clone(), is_supplied, false), &raw).await {
                Ok(credential) => {
                    assert_eq!(meaning(&credential), meaning(&original), "{raw}");
                    read_otherwise += usize::from(credential.rewritten.is_some());
                }
                Err(error) => {
                    assert!(matches!(error.code(), "ambiguous_json_ld" | "invalid_data_model"), "{error:?}: {raw}")
                }
            }
            // Whoever reads the JSON itself after a strict verification is not misled either.
            let strict = serving(context, is_supplied, true);
            if verify(&strict, &raw).await.is_ok() {
                let written =
                    Credential { type_aliases: original.type_aliases.clone(), ..decode(&strict, &raw).unwrap() };
                assert_eq!(meaning(&written), meaning(&original), "{raw}");
                strictly += 1;
            }
        }
        assert!(read_otherwise > REWRITES / 2 && strictly > REWRITES / 30, "{read_otherwise} and {strictly}");
    }
}

#[tokio::test]
async fn a_rewritten_base_proof_reveals_the_claims_that_were_agreed_to() {
    let (fixture, genuine) = exam(Suite::EcdsaSd2023).await;
    let mut rewriter = Rewriter::seeded();
    let mut derived = 0;
    for name in ["over21", "languages", "steps", "address", "guardian", "mentor", "motto"].repeat(6) {
        let (rewritten, context) = rewriter.rewrite(&genuine, HOLDERS);
        let cx = serving(context, false, false);
        let Ok(credential) = verify(&cx, &rewritten.to_string()).await else { continue };
        let claims = [ClaimPath::of(["credentialSubject", name])];
        let input = PresentationInput { credential: &credential, claims: &claims, signer: None };
        let presentation = present(&fixture.cx, input, &challenge()).await.unwrap();
        let shown = verify(&cx, &presentation["verifiableCredential"][0].to_string()).await.unwrap();
        // With the guardian's claims written under the mentor, nothing can be withheld, and the consent view says so.
        let expected = if credential.selectively_disclosable.is_empty() {
            subject()
        } else {
            json!({"id": "urn:example:sam", name: subject()[name]})
        };
        assert_eq!(shown.claims["credentialSubject"], expected);
        derived += usize::from(credential.rewritten.is_some() && !credential.selectively_disclosable.is_empty());
    }
    assert!(derived > 14, "{derived}");
}

#[tokio::test]
async fn an_alias_counts_if_the_context_is_known_or_the_issuer_has_just_sent_it() {
    let alias = json!({"dob": format!("{SCHOOL}birthDate")});
    let mut fixture = Fixture { cx: serving(alias.clone(), false, false), ..Fixture::new(Suite::EddsaRdfc2022) };
    let document = changed(&fixture.document(json!({"dob": "2007"})), |it| it["@context"][1] = HOLDERS.into());
    let raw = fixture.signed(document, &[]).await.to_string();
    let imported = verify(&fixture.cx, &raw).await.unwrap();
    assert_eq!(imported.claims["credentialSubject"], json!({"birthDate": "2007"}));
    assert_eq!(fixture.cx.findings.codes(), ["unsigned_name"]);
    assert!(
        imported.has_newly_supplied_context(|url| url == HOLDERS)
            && !imported.has_newly_supplied_context(|url| url == ISSUERS)
    );
    let mut delivered = imported.delivered_by("https://school.example").unwrap().into_inner();
    assert_eq!(delivered.claims["credentialSubject"], json!({"birthDate": "2007"}), "another host may be a relay");
    delivered.issuer = "did:web:school.example:exams".to_owned();
    crate::format::ldp_vc::use_delivered_form(&mut delivered, "https://school.example/oid4vci").unwrap();
    assert_eq!(delivered.claims["credentialSubject"], json!({"dob": "2007"}));

    fixture.cx.jsonld_contexts = Arc::new([(HOLDERS.to_owned(), json!({"@context": alias}))].into());
    fixture.cx.findings = Findings::new(true);
    assert_eq!(verify(&fixture.cx, &raw).await.unwrap().claims["credentialSubject"], json!({"dob": "2007"}));
}

#[tokio::test]
async fn a_name_that_a_known_context_has_is_given_to_no_other_iri() {
    let fixture = Fixture { cx: serving(Value::Null, true, false), ..Fixture::new(Suite::EddsaRdfc2022) };
    let document = changed(&fixture.document(json!({"over21": true})), |it| {
        it["@context"][1] = json!({"Exam": format!("{SCHOOL}Exam"), "over21": "urn:car:over21"});
        it["type"] = json!(["VerifiableCredential", "Exam"]);
    });
    let credential = fixture.verified(&fixture.signed(document, &[]).await).await;
    assert_eq!(credential.claims["credentialSubject"], json!({"urn:car:over21": true}));
}

#[tokio::test]
async fn two_iris_with_one_end_both_keep_their_full_names() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let document = fixture.document(json!({"adult": false, "urn:other:adult": true}));
    let claims = fixture.verified(&fixture.signed(document, &[]).await).await.claims;
    assert_eq!(
        claims["credentialSubject"],
        json!({"https://vocabulary.example/#adult": false, "urn:other:adult": true})
    );
}

#[tokio::test]
async fn a_subjects_claims_cannot_be_moved_to_the_issuer_nor_an_inner_credential_outside() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let did = fixture.did().0;
    let own = fixture.signed(fixture.document(json!({"id": did, "banned": true})), &[]).await;
    let moved = changed(&own, |it| {
        (it["issuer"], it["credentialSubject"]) = (it["credentialSubject"].clone(), json!({"id": did}))
    });
    assert_eq!(fixture.verified(&moved).await.claims["credentialSubject"], own["credentialSubject"]);

    let inner = json!({"id": GUARDIAN, "type": "VerifiableCredential", "replaces": {"id": "urn:outer"}});
    let cycle = changed(&fixture.document(json!({"holds": inner})), |it| it["id"] = "urn:outer".into());
    assert_eq!(fixture.refusal(&fixture.signed(cycle, &[]).await).await, "ambiguous_json_ld");
}

#[tokio::test]
async fn json_under_a_base_is_refused() {
    let (fixture, genuine) = exam(Suite::EddsaRdfc2022).await;
    let added = changed(&genuine, |it| it["credentialSubject"]["@context"] = json!({"@base": {"over21": true}}));
    assert_eq!(fixture.refusal(&added).await, "invalid_context");
}

#[tokio::test]
async fn a_credential_that_was_stored_as_written_is_read_again_offline() {
    let (fixture, genuine) = exam(Suite::EcdsaSd2023).await;
    let hidden = changed(&genuine, |it| it["credentialStatus"]["statusListIndex"] = json!(["5"]));
    let expected = fixture.verified(&hidden).await;
    let mut stored =
        Credential { resources: expected.resources.clone(), ..decode(&fixture.cx, &hidden.to_string()).unwrap() };
    for _ in 0..2 {
        redecode(&Context::offline(), &mut stored, None).await.unwrap();
        assert_eq!(
            (&stored.claims, &stored.selectively_disclosable),
            (&expected.claims, &expected.selectively_disclosable)
        );
        assert_eq!(stored.status[0].entry["statusListIndex"], "5");
    }
}

#[tokio::test]
async fn strict_mode_takes_the_array_of_one_that_a_derived_proof_leaves() {
    let (fixture, genuine) = exam(Suite::EcdsaSd2023).await;
    let credential = fixture.verified(&genuine).await;
    let strict = serving(Value::Null, true, true);
    let claims =
        [ClaimPath::of(["credentialSubject", "languages"]).child(1), ClaimPath::of(["credentialSubject", "over21"])];
    let input = PresentationInput { credential: &credential, claims: &claims, signer: None };
    let derived = present(&fixture.cx, input, &challenge()).await.unwrap()["verifiableCredential"][0].take();
    assert_eq!(derived["credentialSubject"]["languages"], json!(["ar"]));
    verify(&strict, &derived.to_string()).await.unwrap();
    let wrapped = changed(&derived, |it| it["credentialSubject"]["over21"] = json!([false]));
    assert_eq!(verify(&strict, &wrapped.to_string()).await.unwrap_err().code(), "unsigned_form");
}

#[tokio::test]
async fn no_list_of_contexts_switches_the_operators_off() {
    let iri = |name: &str| format!("{SCHOOL}{name}");
    let other = "https://other.example/context";
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    for types in [json!({"Exam": iri("Exam")}), json!({})] {
        let mut own = json!({"@protected": true, "name": "urn:name", "adult": iri("checked"), "says": iri("adult"), "status": iri("status")});
        own.as_object_mut().unwrap().extend(types.as_object().unwrap().clone());
        let supplied = [(ISSUERS, own), (other, json!({"@protected": true, "adult": "urn:adult"}))];
        fixture.cx.jsonld_contexts =
            Arc::new(supplied.map(|(url, context)| (url.to_owned(), json!({"@context": context}))).into());
        for listed in [CREDENTIALS_V2, other, "https://www.w3.org/ns/odrl.jsonld"] {
            let document = changed(
                &fixture.document(json!({iri("checked"): false, iri("adult"): true, iri("status"): "x"})),
                |it| {
                    it["@context"] =
                        if listed == CREDENTIALS_V2 { json!([listed]) } else { json!([CREDENTIALS_V2, listed]) };
                    it["type"] = json!(["VerifiableCredential", iri("Exam")]);
                },
            );
            let claims = fixture.verified(&fixture.signed(document, &[]).await).await.claims;
            assert_eq!(claims["credentialSubject"], json!({"adult": false, "says": true, "status": "x"}), "{listed}");
        }
    }
}

#[tokio::test]
async fn a_proof_and_a_presentation_are_held_to_their_statements_too() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    let credential = fixture.verified(&fixture.issued().await).await;
    let input = PresentationInput { credential: &credential, claims: &[], signer: Some(&fixture.holder) };
    let presentation = present(&fixture.cx, input, &challenge()).await.unwrap();
    let undated = changed(&presentation, |it| {
        let created = it["proof"].as_object_mut().unwrap().remove("created").unwrap();
        it["proof"]["http://purl.org/dc/terms/created"] =
            json!({"@value": created, "@type": "http://www.w3.org/2001/XMLSchema#dateTime"});
    });
    assert_eq!(fixture.opened(&undated, &challenge()).await.unwrap_err(), "ambiguous_json_ld");

    let document = json!({
        "@context": [CREDENTIALS_V2, {"consent": format!("{SCHOOL}newsletter")}], "type": "VerifiablePresentation", "consent": true,
    });
    let options =
        json!({"proofPurpose": "authentication", "challenge": challenge().nonce, "domain": challenge().audience});
    let renamed = fixture.signed_with(&document, options).await;
    fixture.cx.findings = Findings::new(true);
    fixture.opened(&presentation, &challenge()).await.unwrap();
    assert_eq!(fixture.opened(&renamed, &challenge()).await.unwrap_err(), "unsigned_name");
}

#[tokio::test]
async fn an_issuer_as_an_object_and_a_credential_that_is_its_own_subject_are_in_form() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    fixture.cx.findings = Findings::new(true);
    let document = changed(&fixture.document(json!({"id": "urn:same", "legalName": "Acme"})), |it| {
        it["id"] = "urn:same".into();
        it["issuer"] = json!({"id": it["issuer"]});
    });
    assert_eq!(fixture.verified(&fixture.signed(document.clone(), &[]).await).await.claims, document);
}

#[tokio::test]
async fn a_delivered_credential_keeps_its_shapes() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let subject = json!({"roles": ["admin"], "partner": {"id": "urn:alex"}, "steps": {"@list": [1]}});
    let raw = fixture.signed(fixture.document(subject.clone()), &[]).await.to_string();
    let delivered = verify(&fixture.cx, &raw).await.unwrap().delivered_by("https://school.example").unwrap();
    assert_eq!(delivered.claims["credentialSubject"], subject);
}

#[tokio::test]
async fn neither_the_data_models_version_nor_the_choice_among_known_contexts_is_the_holders() {
    let mut fixture = Fixture::new(Suite::EddsaRdfc2022);
    let supplied = [
        (ISSUERS, json!({"guardian": "https://schema.org/name", "card": "urn:number"})),
        (HOLDERS, json!({"passport": "urn:number"})),
    ];
    fixture.cx.jsonld_contexts =
        Arc::new(supplied.map(|(url, context)| (url.to_owned(), json!({"@context": context}))).into());
    let document = changed(&fixture.document(json!({"name": "Alex", "passport": "42"})), |it| {
        it["@context"] =
            json!([CREDENTIALS_V2, HOLDERS, {"issuanceDate": "https://www.w3.org/2018/credentials#issuanceDate"}]);
        it["issuanceDate"] = NOW.into();
    });
    let claims = fixture.verified(&fixture.signed(document, &[]).await).await.claims;
    assert_eq!(claims["credentialSubject"], json!({"guardian": "Alex", "number": "42"}));
}

#[tokio::test]
async fn a_status_entry_is_read_whatever_its_other_types_and_is_no_other_node() {
    let (mut fixture, genuine) = exam(Suite::EddsaRdfc2022).await;
    fixture.cx.findings = Findings::new(true);
    let unsigned_data = changed(&genuine, |it| {
        it.as_object_mut().unwrap().remove("proof");
        it["@context"].as_array_mut().unwrap().push(json!({"AcmeListEntry": "urn:AcmeListEntry"}));
        it["credentialStatus"]["type"] = json!(["AcmeListEntry", "BitstringStatusListEntry"]);
        it["credentialStatus"]["statusSize"] = 1.into();
    });
    assert_eq!(
        fixture.verified(&fixture.signed(unsigned_data.clone(), &[]).await).await.status[0].kind,
        "BitstringStatusListEntry"
    );
    let merged = changed(&unsigned_data, |it| it["credentialStatus"]["id"] = it["credentialSubject"]["id"].clone());
    assert_eq!(fixture.refusal(&fixture.signed(merged, &[]).await).await, "ambiguous_json_ld");
}

#[tokio::test]
async fn a_blank_member_is_neither_read_nor_presented() {
    for suite in [Suite::EddsaRdfc2022, Suite::EcdsaSd2023] {
        for is_delivered in [false, true] {
            let fixture = Fixture::new(suite);
            let subject = json!({"name": "Sam", "nickname": null, "convictions": [], "marks": [null, 1, 2]});
            let raw = fixture.signed(fixture.document(subject), &["/issuer".into()]).await.to_string();
            let mut credential = verify(&fixture.cx, &raw).await.unwrap();
            if is_delivered {
                credential = credential.delivered_by("https://school.example").unwrap();
            }
            let read = json!({"name": "Sam", "marks": [1, 2]});
            assert_eq!(credential.claims["credentialSubject"], read);
            assert_eq!(fixture.cx.findings.all()[0].code, "unsigned_blank");
            let input = PresentationInput { credential: &credential, claims: &[ClaimPath::default()], signer: None };
            let shown = present(&fixture.cx, input, &challenge()).await.unwrap()["verifiableCredential"][0].take();
            assert_eq!(shown["credentialSubject"], read);
            verify(&serving(Value::Null, false, true), &shown.to_string()).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_default_language_leaves_the_status_readable() {
    let (fixture, mut document) = exam(Suite::EddsaRdfc2022).await;
    document.as_object_mut().unwrap().remove("proof");
    document["@context"].as_array_mut().unwrap().push(json!({"@language": "en"}));
    let credential = verify(&fixture.cx, &fixture.signed(document, &[]).await.to_string()).await.unwrap();
    assert_eq!(meaning(&credential)["status"][0].as_array().unwrap()[1..3], ["revocation", "5"]);
}

#[tokio::test]
async fn two_status_entries_in_one_node_are_refused() {
    let (fixture, mut document) = exam(Suite::EddsaRdfc2022).await;
    document.as_object_mut().unwrap().remove("proof");
    document["credentialStatus"]["statusListIndex"] = json!(["5", "6"]);
    let error = verify(&fixture.cx, &fixture.signed(document, &[]).await.to_string()).await.unwrap_err();
    assert_eq!(error.code(), "ambiguous_json_ld");
}

#[tokio::test]
async fn a_term_under_its_type_outranks_one_of_an_unrelated_context() {
    const GIVEN_NAME: &str = "https://schema.org/givenName";
    let pupils = json!({"Pupil": {"@id": "https://school.example/#Pupil", "@context": {"guardianName": GIVEN_NAME}}});
    let supplied = [(ISSUERS, pupils), (HOLDERS, json!({"givenName": GIVEN_NAME}))];
    let jsonld_contexts = Arc::new(supplied.map(|(url, terms)| (url.to_owned(), json!({"@context": terms}))).into());
    let cx = Context { jsonld_contexts, findings: Findings::new(true), ..Context::offline().at(NOW) };
    let fixture = Fixture { cx, ..Fixture::new(Suite::EddsaRdfc2022) };
    let document = fixture.document(json!({"type": "Pupil", "guardianName": "Alex"}));
    let genuine = fixture.signed(changed(&document, |it| it["@context"] = json!([CREDENTIALS_V2, ISSUERS])), &[]).await;
    verify(&fixture.cx, &genuine.to_string()).await.unwrap();
    let renamed = changed(&genuine, |it| {
        it["@context"] = json!([CREDENTIALS_V2, ISSUERS, HOLDERS]);
        it["credentialSubject"] = json!({"type": "Pupil", "givenName": "Alex"});
    });
    assert_eq!(verify(&fixture.cx, &renamed.to_string()).await.unwrap_err().code(), "unsigned_name");
}

#[tokio::test]
async fn a_relay_cannot_exchange_names_whose_values_mirror_each_other() {
    let terms = |allowed: &str, banned: &str| json!({"@vocab": "urn:x:", "allowed": format!("urn:x:{allowed}"), "banned": format!("urn:x:{banned}")});
    let rights =
        |first: bool| json!({"rights": [{"allowed": first, "banned": !first}, {"allowed": !first, "banned": first}]});
    let jsonld_contexts = Arc::new([(ISSUERS.to_owned(), json!({"@context": terms("p1", "p2")}))].into());
    let cx = Context { jsonld_contexts, ..serving(terms("p2", "p1"), false, false) };
    let fixture = Fixture { cx, ..Fixture::new(Suite::EddsaRdfc2022) };
    let document = changed(&fixture.document(rights(true)), |it| it["@context"] = json!([CREDENTIALS_V2, ISSUERS]));
    let relayed = changed(&fixture.signed(document, &[]).await, |it| {
        it["@context"][1] = json!(HOLDERS);
        it["credentialSubject"] = rights(false);
    });
    let credential =
        verify(&fixture.cx, &relayed.to_string()).await.unwrap().delivered_by("https://relay.example").unwrap();
    assert_eq!(credential.claims["credentialSubject"], rights(true));
}

#[tokio::test]
async fn a_schema_that_only_the_json_as_written_fits_is_not_passed() {
    let schema = json!({"properties": {"credentialSubject": {"properties": {"age": {"minimum": 18}}}}});
    let cx = Context::scripted(move |_| Response::of_json(200, &schema)).at(NOW);
    let fixture = Fixture { cx, ..Fixture::new(Suite::EddsaRdfc2022) };
    let named = json!({"id": "https://school.example/schema", "type": "JsonSchema"});
    let genuine =
        fixture.signed(changed(&fixture.document(json!({"age": 12})), |it| it["credentialSchema"] = named), &[]).await;
    let renamed = changed(&genuine, |it| it["credentialSubject"] = json!({"https://vocabulary.example/#age": 12}));
    let examination = crate::format::examine(&fixture.cx, &renamed.to_string()).await;
    assert_eq!(examination.checks.outcome("schema"), Some(crate::format::Outcome::Unknown));
}

#[tokio::test]
async fn a_presentation_is_held_to_the_dates_that_it_is_signed_with() {
    let fixture = Fixture::new(Suite::EddsaRdfc2022);
    let presentation = json!({
        "@context": [CREDENTIALS_V2], "type": ["VerifiablePresentation"], "holder": fixture.did().0,
        "https://vocabulary.example/#issuanceDate": "2090-01-01T00:00:00Z",
    });
    let signed = fixture.signed_with(&presentation, json!({"proofPurpose": "authentication"})).await;
    let examination = crate::format::examine_presentation(&fixture.cx, &signed.to_string(), None).await;
    assert_eq!(examination.verdict().unwrap_err().code(), "not_yet_valid");
}

#[tokio::test]
async fn a_proof_that_cannot_be_verified_answers_no_query() {
    let (fixture, genuine) = exam(Suite::EddsaRdfc2022).await;
    let padded = changed(&genuine, |it| it["proof"] = json!([it["proof"], {"type": "BbsBlsSignature2020"}]));
    let credential = verify(&fixture.cx, &padded.to_string()).await.unwrap();
    assert_eq!(crate::format::ldp_vc::visible_proof(&credential).unwrap(), genuine["proof"]);
}
