use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use super::*;
use crate::context::Context;
use crate::format::ldp_vc::tests::{Fixture, challenge, changed};
use crate::format::ldp_vc::{has_base_proof, present, read, use_written_form};
use crate::format::status::{self, Status};
use crate::format::{Challenge, Credential, Format, PresentationInput, Segment, StatusReference};
use crate::net::Response;
use crate::test_issuer::status_list;

const SUITES: [Suite; 2] = [Suite::EcdsaSd2023, Suite::Bbs2023];

async fn shown(fixture: &Fixture, credential: &Credential, claims: &[ClaimPath]) -> Result<Value> {
    present(&fixture.cx, PresentationInput { credential, claims, signer: None }, &challenge()).await
}

fn subject(keys: &[&str]) -> [ClaimPath; 1] {
    [ClaimPath::of(["credentialSubject"].iter().chain(keys).copied())]
}

/// A bearer credential, and a presentation of its `a`.
async fn sample(fixture: &Fixture) -> (Value, Value) {
    let mut document = fixture.document(json!({"a": {"b": 1}, "c": "withheld"}));
    document["validUntil"] = json!("2031-01-01T00:00:00Z");
    let base = fixture.signed(document, &["/issuer".into(), "/validUntil".into()]).await;
    let presentation = shown(fixture, &fixture.verified(&base).await, &subject(&["a"])).await.unwrap();
    (base, presentation)
}

fn with_components(credential: &Value, change: impl FnOnce(&mut Components)) -> Value {
    let proof = read(&credential.to_string()).unwrap().proofs.remove(0);
    let (stage, mut components) = value::read(&proof).unwrap();
    change(&mut components);
    changed(credential, |it| it["proof"]["proofValue"] = json!(value::write(proof.suite, stage, components).unwrap()))
}

#[tokio::test]
async fn a_derived_proof_covers_what_it_shows() {
    for fixture in SUITES.map(Fixture::new) {
        let (_, presentation) = sample(&fixture).await;
        fixture.opened(&presentation, &challenge()).await.unwrap();
        let derived = &presentation["verifiableCredential"][0];
        assert_eq!(derived["credentialSubject"], json!({"a": {"b": 1}}));
        for forged in [
            changed(derived, |it| it["credentialSubject"]["a"]["b"] = json!(2)),
            changed(derived, |it| it["credentialSubject"]["c"] = json!("withheld")),
            changed(derived, |it| it["credentialSubject"]["d"] = json!({})),
            changed(derived, |it| drop(it.as_object_mut().unwrap().remove("validUntil"))),
        ] {
            assert_eq!(fixture.refusal(&forged).await, "bad_signature");
        }
        let imported = fixture.verified(derived).await;
        assert!(imported.selectively_disclosable.is_empty() && !has_base_proof(&imported));
        assert_eq!(&shown(&fixture, &imported, &[]).await.unwrap()["verifiableCredential"][0], derived);
    }
}

#[tokio::test]
async fn a_derived_credential_shows_its_binding() {
    let fixture = Fixture::new(Suite::EcdsaSd2023);
    let key = fixture.holder.public();
    let by_key = changed(&fixture.document(json!({"a": 1})), |it| it["cnf"] = json!({"jwk": key.to_jwk()}));
    let by_subject = fixture.document(json!([{"a": 1}, {"id": key.did_key().unwrap().0, "c": "withheld"}]));
    for (document, claim) in [(by_key, subject(&["a"])[0].clone()), (by_subject, subject(&[])[0].child(0).child("a"))] {
        let credential = fixture.verified(&fixture.signed(document, &[]).await).await;
        let input = PresentationInput { credential: &credential, claims: &[claim], signer: Some(&fixture.holder) };
        let mut presentation = present(&fixture.cx, input, &challenge()).await.unwrap();
        fixture.opened(&presentation, &challenge()).await.unwrap();
        assert!(!presentation.to_string().contains("withheld"));
        presentation.as_object_mut().unwrap().remove("proof");
        assert_eq!(fixture.opened(&presentation, &challenge()).await.unwrap_err(), "missing_holder_proof");
    }
}

#[tokio::test]
async fn one_signed_node_cannot_be_shown_as_two() {
    let fixture = Fixture::new(Suite::EcdsaSd2023);
    let base = fixture.signed(fixture.document(json!({"a": {"b": 1, "c": 2}})), &[]).await;
    let presentation = shown(&fixture, &fixture.verified(&base).await, &subject(&[])).await.unwrap();
    let split = changed(&presentation["verifiableCredential"][0], |it| {
        it["credentialSubject"]["a"] = json!([{"b": 1}, {"c": 2}])
    });
    // Every way to spread the three signed labels over the four nodes.
    for choice in 0..81_usize {
        let forged = with_components(&split, |[.., label_map, _]| {
            let labels = label_map.as_map().unwrap();
            let entry = |node: u32| (Cbor::from(node), labels[choice / 3_usize.pow(node) % 3].1.clone());
            *label_map = Cbor::Map((0..4).map(entry).collect());
        });
        assert_eq!(fixture.refusal(&forged).await, "bad_signature");
    }
}

#[tokio::test]
async fn a_base_proof_stays_in_the_wallet() {
    let fixture = Fixture::new(Suite::EcdsaSd2023);
    let plain =
        Fixture { suite: Suite::EcdsaRdfc2019, issuer: fixture.issuer.clone(), ..Fixture::new(Suite::EcdsaRdfc2019) };
    let document = fixture.document(json!({"a": 1, "c": "withheld"}));
    let base = fixture.signed(document.clone(), &["/issuer".into()]).await;
    let whole = plain.signed(document.clone(), &[]).await;
    let set = changed(&base, |it| it["proof"] = json!([whole["proof"], base["proof"]]));
    let mut credential = fixture.verified(&set).await;
    let presentation = shown(&fixture, &credential, &subject(&["a"])).await.unwrap();
    let sent = read(&presentation["verifiableCredential"][0].to_string()).unwrap();
    assert!(matches!(&sent.proofs[..], [only] if value::stage(only) == Some(Stage::Derived)));
    assert!(!presentation.to_string().contains("withheld"));

    let leaked = changed(&presentation, |it| it["verifiableCredential"] = json!([set]));
    assert_eq!(fixture.opened(&leaked, &challenge()).await.unwrap_err(), "base_proof_presented");
    let foreign = Fixture::new(Suite::EcdsaSd2023).signed(document, &[]).await;
    let set = changed(&whole, |it| it["proof"] = json!([whole["proof"], foreign["proof"]]));
    assert_eq!(fixture.refusal(&set).await, "issuer_mismatch");

    credential.selectively_disclosable.push(ClaimPath::of(["issuer"]));
    assert_eq!(shown(&fixture, &credential, &[]).await.unwrap_err().code(), "over_disclosure");
}

#[tokio::test]
async fn a_base_proof_cannot_be_given_other_terms() {
    for fixture in SUITES.map(Fixture::new) {
        let (base, _) = sample(&fixture).await;
        for (pointers, code) in [(vec!["/issuer"], "bad_signature"), (vec!["/none"], "invalid_proof")] {
            let forged =
                with_components(&base, |all| all[4] = Cbor::Array(pointers.into_iter().map(Cbor::from).collect()));
            assert_eq!(fixture.refusal(&forged).await, code);
        }
        // In BBS another HMAC key often shuffles so few labels alike, and is then as good as the issuer's.
        for at in 0..if fixture.suite == Suite::Bbs2023 { 3 } else { 4 } {
            let forged = with_components(&base, |all| all[at] = Cbor::Bytes(vec![7; 32]));
            assert!(["bad_signature", "invalid_proof"].contains(&fixture.refusal(&forged).await.as_str()));
        }
    }
}

#[tokio::test]
async fn bbs_proofs_differ_and_name_their_request() {
    let fixture = Fixture::new(Suite::Bbs2023);
    let (base, first) = sample(&fixture).await;
    let second = shown(&fixture, &fixture.verified(&base).await, &subject(&["a"])).await.unwrap();
    let [one, other] = [&first, &second].map(|presentation| {
        let [proof, ..] =
            value::read(&read(&presentation["verifiableCredential"][0].to_string()).unwrap().proofs[0]).unwrap().1;
        proof.into_bytes().unwrap()
    });
    assert!(one.chunks(16).zip(other.chunks(16)).all(|(one, other)| one != other));

    let replayed = Challenge { nonce: "n-2".into(), ..challenge() };
    assert_eq!(fixture.opened(&first, &replayed).await.unwrap_err(), "nonce_mismatch");
    let stripped = with_components(&first["verifiableCredential"][0], |all| all[4] = Cbor::Bytes(Vec::new()));
    assert_eq!(fixture.refusal(&stripped).await, "bad_signature");
}

#[tokio::test]
async fn bbs_input_is_checked_before_the_library_sees_it() {
    let fixture = Fixture::new(Suite::Bbs2023);
    let derived = &sample(&fixture).await.1["verifiableCredential"][0];
    let resized = |length: usize| with_components(derived, |all| all[0].as_bytes_mut().unwrap().resize(length, 0));
    for (forged, code) in [
        (resized(100), "invalid_proof"),
        (resized(273), "invalid_proof"),
        (resized(272 + 32 * bbs::MAX_STATEMENTS), "proof_too_large"),
        (with_components(derived, |all| all[3] = value::from_positions(&[0, 1, 99])), "bad_signature"),
        (with_components(derived, |all| all[3] = value::from_positions(&[0, 0, 1])), "bad_signature"),
        (with_components(derived, |all| all[3] = value::from_positions(&[0])), "bad_signature"),
    ] {
        assert_eq!(fixture.refusal(&forged).await, code);
    }
    let infinite = with_components(derived, |all| {
        let proof = all[0].as_bytes_mut().unwrap();
        proof[..96].fill(0);
        proof[0] = 0xc0;
        proof[48] = 0xc0;
    });
    let error = crate::format::verify(&fixture.cx, &infinite.to_string()).await.unwrap_err();
    assert!(error.to_string().contains("infinity"));
}

/// Nested claims with identified, typed and bare nodes, arrays, lists and value objects.
fn claims() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        any::<u64>().prop_map(Value::from),
        "[a-z]{12}".prop_map(Value::from),
        "[a-z]{12}".prop_map(|text| json!({"@value": text, "@language": "en"})),
        (0..3).prop_map(|item| json!({"@list": [item, {"in": item}]})),
        Just(json!({})),
    ];
    let node = |inner: BoxedStrategy<Value>| {
        let member = prop_oneof![inner.clone(), prop::collection::vec(inner, 1..4).prop_map(Value::from)];
        let members = prop::collection::btree_map("[a-c]|x/~", member, 1..4);
        (members, prop::option::of("urn:[a-z]{12}"), any::<bool>()).prop_map(|(members, id, is_typed)| {
            let identity =
                [id.map(|id| ("id".into(), json!(id))), is_typed.then(|| ("type".into(), json!(["T", "U"])))];
            Value::Object(members.into_iter().chain(identity.into_iter().flatten()).collect())
        })
    };
    node(leaf.prop_recursive(2, 8, 3, node).boxed())
}

/// The keys that lead to each value, and the value. Positions shift as arrays close up, and a node
/// with only its `id` is read as a reference.
fn listing(credential: &Credential, requested: &[ClaimPath]) -> Vec<(Vec<Segment>, Value)> {
    let entry = |path: ClaimPath| {
        let value = path.get(&credential.claims).unwrap().clone();
        (path.0.into_iter().filter(|step| matches!(step, Segment::Key(key) if key != "id")).collect(), value)
    };
    let mut all: Vec<(Vec<Segment>, Value)> =
        credential.revealed(requested).into_iter().map(|claim| entry(claim.path)).collect();
    all.sort_by(|(one, _), (other, _)| one.cmp(other));
    all
}

#[tokio::test]
async fn a_derived_proof_shows_exactly_what_is_listed() {
    let mut runner = TestRunner::deterministic();
    for (suite, rounds) in [(Suite::EcdsaSd2023, 150), (Suite::Bbs2023, 10)] {
        let fixture = Fixture::new(suite);
        for _ in 0..rounds {
            let document = fixture.document(claims().new_tree(&mut runner).unwrap().current());
            let leaves = Credential::new(Format::LdpVc, "", document.clone()).revealed(&[]);
            let some_path = (prop::sample::select(leaves), 0..3_usize)
                .prop_map(|(leaf, up)| ClaimPath(leaf.path.0[..leaf.path.0.len().saturating_sub(up).max(1)].to_vec()));
            let mut paths = || prop::collection::vec(some_path.clone(), 0..3).new_tree(&mut runner).unwrap().current();
            let mandatory = paths();
            let mut requested = paths();
            requested.push(subject(&["a", "absent"])[0].clone());

            let pointers: Vec<String> = mandatory.iter().map(ClaimPath::pointer).collect();
            let mut credential = fixture.verified(&fixture.signed(document, &pointers).await).await;
            for is_as_written in [false, true] {
                let derived = shown(&fixture, &credential, &requested).await.unwrap()["verifiableCredential"][0].take();
                let mut examined = crate::format::examine(&fixture.cx, &derived.to_string()).await;
                assert_eq!(examined.checks.outcome("signature"), Some(crate::Outcome::Passed));
                if is_as_written {
                    use_written_form(&mut examined.credentials[0]).unwrap();
                }
                assert_eq!(listing(&examined.credentials[0], &[]), listing(&credential, &requested));
                use_written_form(&mut credential).unwrap();
            }

            // Nothing comes along but what was asked for, what is mandatory, and what frames those.
            let wanted: Vec<&ClaimPath> = mandatory.iter().chain(&requested).collect();
            let framing = ["id", "type", "@context", "@value", "@language", "@list", "issuer"].map(Segment::from);
            for claim in credential.revealed(&requested) {
                let is_wanted = wanted.iter().any(|path| claim.path.starts_with(path) || path.starts_with(&claim.path));
                assert!(is_wanted || claim.path.0.iter().any(|step| framing.contains(step)), "{}", claim.path);
            }
        }
    }
}

#[tokio::test]
async fn what_is_written_of_the_subject_stays_a_claim_where_it_is_read_as_the_issuers() {
    let fixture = Fixture::new(Suite::EcdsaSd2023);
    let document = fixture.document(json!({"memberOf": {"id": fixture.did().0, "ward": "Oncology"}}));
    let credential = fixture.verified(&fixture.signed(document, &["/issuer".into()]).await).await;
    let revealed = credential.revealed(&[ClaimPath::default()]);
    let ward = revealed.iter().find(|claim| claim.path == ClaimPath::of(["issuer", "ward"])).unwrap();
    assert!(!ward.envelope);
}

#[tokio::test]
async fn a_status_list_whose_expiry_may_be_withheld_is_not_read() {
    let fixture = Fixture::new(Suite::EcdsaSd2023);
    let url = "https://status.example/1";
    let compressed = status_list::compress(status_list::ListKind::Bitstring, &[0; 16_384]).unwrap();
    let subject =
        json!({"statusPurpose": "revocation", "encodedList": format!("u{}", crate::encoding::b64url(compressed))});
    let entry = json!({"statusPurpose": "revocation", "statusListIndex": "1", "statusListCredential": url});
    let mut credential = fixture.verified(&fixture.issued().await).await;
    credential.status = vec![StatusReference { kind: "BitstringStatusListEntry".into(), entry }];
    for (valid_until, expected) in [(Some("2099-01-01T00:00:00Z"), Status::Valid), (None, Status::Unknown)] {
        let mut document = fixture.document(subject.clone());
        document["type"] = json!(["VerifiableCredential", "BitstringStatusListCredential"]);
        if let Some(end) = valid_until {
            document["validUntil"] = end.into();
        }
        let list = fixture.signed(document, &["/issuer".into()]).await;
        let cx = Context::scripted(move |_| Response::of_json(200, &list));
        let report = status::check(&cx, &credential).await;
        assert_eq!(report.state, expected, "{report:?}");
    }
}
