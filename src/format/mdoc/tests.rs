use serde_json::json;

use super::*;
use crate::crypto::cose::{self, Headers};
use crate::crypto::{Algorithm, Signer, sha256};
use crate::format::fixture::Fixture;
use crate::format::{Outcome, PresentationInput, StatusReference, examine_presentation};
use crate::test_issuer;
use crate::test_issuer::authority::Profile;

const PERSON: &str = "org.example.person";
const MDL: &str = "org.iso.18013.5.1.mDL";

fn fixture() -> Fixture {
    Fixture::new(Format::MsoMdoc)
}

fn parsed(raw: &str) -> Cbor {
    cbor::decode(&bytes_of(raw).unwrap(), "it").unwrap()
}

fn text_of(value: &Cbor) -> String {
    b64url(cbor::encode(value).unwrap())
}

/// The value at a path of keys and positions, split at slashes. A missing key is added.
fn at<'a>(root: &'a mut Cbor, path: &str) -> &'a mut Cbor {
    path.split('/').fold(root, |value, step| match value {
        Cbor::Array(items) => &mut items[step.parse::<usize>().unwrap()],
        Cbor::Map(entries) => {
            let position = entries.iter().position(|(key, _)| key.as_text() == Some(step)).unwrap_or_else(|| {
                entries.push((step.into(), Cbor::Null));
                entries.len() - 1
            });
            &mut entries[position].1
        }
        _ => panic!("no {step}"),
    })
}

fn replaced(raw: &str, old: &[u8], new: &[u8]) -> String {
    let mut bytes = bytes_of(raw).unwrap();
    let start = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes.splice(start..start + old.len(), new.iter().copied());
    b64url(bytes)
}

/// Issues with one member of the mobile security object changed.
async fn issue_with(fixture: &Fixture, path: &str, value: Cbor) -> String {
    let (namespaces, mut mso) = test_issuer::mdoc::contents(&fixture.cx, &fixture.blueprint).unwrap();
    *at(&mut mso, path) = value;
    test_issuer::mdoc::sign_issuer_auth(&fixture.blueprint, namespaces, &mso).await.unwrap()
}

async fn presentation(fixture: &Fixture, raw: &str) -> String {
    let held = fixture.verify(raw).await.unwrap();
    fixture.present(&held, &[ClaimPath::of([PERSON, "given_name"])]).await.unwrap()
}

async fn rejection(fixture: &Fixture, presentation: &str) -> String {
    fixture.receive(presentation).await.unwrap_err().code().to_owned()
}

fn certify(fixture: &mut Fixture, profile: Profile<'_>) {
    let identity = fixture.root.certify(&Profile { name: "Signer", ..profile }).unwrap();
    fixture.blueprint.signer = identity.signer;
    fixture.blueprint.chain = vec![identity.certificate];
}

#[tokio::test]
async fn the_view_is_filled_with_usable_json() {
    let mut fixture = fixture();
    fixture.blueprint.claims = json!({
        "birth_date": "1964-08-12",
        "portrait": "data:image/jpeg;base64,/9j/4AAQ",
        "driving_privileges": [{"vehicle_category_code": "B", "issue_date": "2020-01-01T00:00:00Z"}],
        "height": 170,
    });
    let status = StatusReference { kind: "status_list".into(), entry: json!({"idx": 7, "uri": "https://s.example"}) };
    fixture.blueprint.status = Some(status.clone());
    let held = fixture.verify(&fixture.issue().await).await.unwrap();
    assert_eq!(held.claims, json!({PERSON: fixture.blueprint.claims}));
    assert!(held.trust.is_trusted() && held.has_type(PERSON) && held.authority_key_ids.len() == 1);
    assert_eq!((held.issuer.as_str(), held.bound_key()), ("C=UT, CN=Issuer", Some(fixture.holder.public())));
    assert_eq!(held.status, [status]);
    assert!(fixture.cx.findings.all().is_empty());
    assert_eq!(element_json(&Cbor::Bytes(vec![0xfb, 0xff])).unwrap(), "-_8");
}

#[tokio::test]
async fn a_changed_claim_a_foreign_key_and_an_expired_credential_are_refused() {
    let mut fixture = fixture();
    let raw = fixture.issue().await;
    assert_eq!(fixture.refusal(&replaced(&raw, b"Erika", b"Erica")).await, "digest_mismatch");
    assert_eq!(fixture.refusal(&replaced(&raw, b"org.example", b"org.another")).await, "digest_mismatch");
    assert_eq!(fixture.refusal(&replaced(&raw, b"c1.0", b"c1.1")).await, "bad_signature");
    fixture.blueprint.valid_until = fixture.cx.now().plus(-1);
    assert_eq!(fixture.refusal(&fixture.issue().await).await, "expired");
    fixture.blueprint.signer = Signer::generate(Algorithm::ES256).unwrap();
    assert_eq!(fixture.refusal(&fixture.issue().await).await, "bad_signature");
}

#[tokio::test]
async fn a_malformed_mdoc_is_refused() {
    let fixture = fixture();
    for (path, value, code) in [
        ("version", "2.0".into(), "unsupported_version"),
        ("digestAlgorithm", "SHA-1".into(), "unsupported_hash"),
        ("deviceKeyInfo", cbor::map([]), "invalid_mdoc"),
        ("validityInfo/validUntil", "never".into(), "invalid_mdoc"),
        ("validityInfo/signed", "2001-01-01T00:00:00Z".into(), "signed_outside_certificate"),
        ("validityInfo/signed", "2999-01-01T00:00:00Z".into(), "signed_outside_certificate"),
        ("valueDigests", cbor::map([]), "digest_mismatch"),
        ("status", 1.into(), "invalid_mdoc"),
    ] {
        assert_eq!(fixture.refusal(&issue_with(&fixture, path, value).await).await, code, "{path}");
    }
    let mut whole = parsed(&fixture.issue().await);
    let first = at(&mut whole, &format!("nameSpaces/{PERSON}/0")).clone();
    for (path, value, code) in [
        (format!("nameSpaces/{PERSON}/1"), first, "duplicate_element"),
        (format!("nameSpaces/{}", "n".repeat(2000)), Cbor::Array(vec![]), "name_too_long"),
        ("issuerAuth/1".to_owned(), cbor::map([]), "unknown_key"),
        ("issuerAuth/2".to_owned(), Cbor::Null, "invalid_mdoc"),
    ] {
        let mut changed = whole.clone();
        *at(&mut changed, &path) = value;
        assert_eq!(fixture.refusal(&text_of(&changed)).await, code);
    }
}

#[tokio::test]
async fn deviations_are_noted() {
    let fixture = fixture();
    let fraction = Cbor::Tag(0, Box::new("2999-01-01T00:00:00.123Z".into()));
    let raw = issue_with(&fixture, "validityInfo/validUntil", fraction).await;
    let wrapped = |doctype: &str| text_of(&cbor::map([("docType", doctype.into()), ("issuerSigned", parsed(&raw))]));
    assert_eq!(fixture.verify(&wrapped(PERSON)).await.unwrap().raw, raw);
    assert_eq!(fixture.cx.findings.codes(), ["mdoc_wrapped", "mdoc_date_form"]);
    assert_eq!(fixture.refusal(&wrapped(MDL)).await, "doctype_mismatch");

    let other = self::fixture();
    let (mut namespaces, mso) = test_issuer::mdoc::contents(&other.cx, &other.blueprint).unwrap();
    let first = at(&mut namespaces, &format!("{PERSON}/0"));
    let mut item = Reader::new(WHAT).embedded(&cbor::encode(first).unwrap()).unwrap();
    *at(&mut item, "random") = Cbor::Bytes(vec![0xff; 8]);
    *first = cbor::embed(&item).unwrap();
    let sealed = test_issuer::mdoc::sign_issuer_auth(&other.blueprint, namespaces, &mso).await.unwrap();
    decode(&other.cx, &b64(bytes_of(&sealed).unwrap())).unwrap();
    assert_eq!(other.cx.findings.codes(), ["mdoc_not_base64url", "mdoc_short_salt"]);

    let shown = presentation(&fixture, &raw).await;
    assert!(is_presentation(&shown) && !is_presentation(&raw) && !is_presentation(&wrapped(PERSON)));
    assert_eq!(fixture.refusal(&shown).await, "is_presentation");
}

#[tokio::test]
async fn an_element_is_hashed_and_presented_as_it_was_received() {
    let fixture = fixture();
    let (mut namespaces, mut mso) = test_issuer::mdoc::contents(&fixture.cx, &fixture.blueprint).unwrap();
    let short = cbor::encode(at(&mut namespaces, &format!("{PERSON}/0"))).unwrap();
    let long = [&[0xd8, 0x18, 0x59, 0], &short[3..]].concat();
    at(&mut mso, &format!("valueDigests/{PERSON}")).as_map_mut().unwrap()[0].1 = Cbor::Bytes(sha256(&long).to_vec());
    let raw = replaced(
        &test_issuer::mdoc::sign_issuer_auth(&fixture.blueprint, namespaces, &mso).await.unwrap(),
        &short,
        &long,
    );
    let seen = fixture.receive(&presentation(&fixture, &raw).await).await.unwrap();
    assert_eq!(seen.claims, json!({PERSON: {"given_name": "Erika"}}));
}

#[tokio::test]
async fn a_signer_certified_for_something_else_is_not_trusted() {
    let untrusted_for = async |fixture: Fixture, raw: String| {
        assert!(!fixture.verify(&raw).await.unwrap().trust.is_trusted());
        fixture.cx.findings.codes().pop().unwrap()
    };
    let mut licence = fixture();
    licence.blueprint.credential_type = MDL.to_owned();
    let raw = licence.issue().await;
    assert!(licence.verify(&raw).await.unwrap().trust.is_trusted());
    let mso = IssuerSigned::read(&mut Reader::new(WHAT), &bytes_of(&raw).unwrap()).unwrap().mso;
    for (country, is_trusted) in [("UT", true), ("DE", false)] {
        let claims = json!({"org.iso.18013.5.1": {"issuing_country": country}});
        assert_eq!(
            signer::evaluate(&licence.cx, &licence.blueprint.chain, &mso, &claims).unwrap().trust.is_trusted(),
            is_trusted
        );
    }
    certify(&mut licence, Profile::default());
    let raw = licence.issue().await;
    assert_eq!(untrusted_for(licence, raw).await, "mdoc_signer_usage");

    let mut abroad = fixture();
    abroad.root.certificate.subject_country = Some("DE".to_owned());
    abroad.cx.anchors = abroad.root.anchors();
    let raw = abroad.issue().await;
    assert_eq!(untrusted_for(abroad, raw).await, "mdoc_signer_country");

    let mut old = fixture();
    let now = old.cx.now();
    certify(&mut old, Profile { validity: Some((now.plus(-900), now.plus(-300))), ..Profile::default() });
    old.blueprint.valid_from = now.plus(-600);
    let raw = old.issue().await;
    assert_eq!(untrusted_for(old, raw).await, "mdoc_signer_expired");
}

#[tokio::test]
async fn a_response_is_bound_to_its_session_and_key() {
    let mut fixture = fixture();
    let raw = fixture.issue().await;
    let shown = presentation(&fixture, &raw).await;
    let unsure = examine_presentation(&fixture.cx, &shown, None).await;
    assert_eq!(unsure.checks.outcome("holder_proof"), Some(Outcome::Unknown));
    assert_eq!(unsure.verdict().unwrap_err().code(), "session_transcript_needed");

    let empty = at(&mut parsed(&shown), "documents/0/deviceSigned/nameSpaces").clone();
    assert_eq!(cbor::encode(&empty).unwrap(), [0xd8, 0x18, 0x41, 0xa0]);
    let another_holders = parsed(&self::fixture().issue().await);
    let unproven = cbor::map([("docType", PERSON.into()), ("issuerSigned", parsed(&raw))]);
    for (path, value, code) in [
        ("documents/0/issuerSigned", another_holders, "bad_signature"),
        ("documents/0/deviceSigned/deviceAuth/deviceSignature/3", Cbor::Bytes(vec![0; 64]), "bad_signature"),
        ("documents/0/deviceSigned/deviceAuth", cbor::map([("deviceMac", 0.into())]), "unsupported_device_mac"),
        ("documents/0/docType", MDL.into(), "doctype_mismatch"),
        ("documents/0", unproven, "missing_holder_proof"),
        ("documents", Cbor::Array(vec![]), "invalid_mdoc"),
        ("documents", Cbor::Array(vec![Cbor::Null; 101]), "too_many_credentials"),
        ("status", 10.into(), "invalid_mdoc"),
    ] {
        let mut changed = parsed(&shown);
        *at(&mut changed, path) = value;
        assert_eq!(rejection(&fixture, &text_of(&changed)).await, code, "{path}");
    }
    assert_eq!(rejection(&fixture, &replaced(&shown, b"Erika", b"Erica")).await, "digest_mismatch");
    fixture.challenge.session_transcript[3] = 2;
    assert_eq!(rejection(&fixture, &shown).await, "bad_signature");

    let held = fixture.verify(&raw).await.unwrap();
    fixture.holder = Signer::generate(Algorithm::ES256).unwrap();
    assert_eq!(fixture.present(&held, &[]).await.unwrap_err().code(), "foreign_key");
    fixture.challenge.session_transcript.clear();
    assert_eq!(fixture.present(&held, &[]).await.unwrap_err().code(), "session_transcript_needed");
    fixture.challenge.transaction_data = vec!["e30".to_owned()];
    assert_eq!(fixture.present(&held, &[]).await.unwrap_err().code(), "invalid_transaction_data");
}

#[tokio::test]
async fn each_document_of_a_response_needs_its_own_signature() {
    let other = fixture();
    let fixture = fixture();
    let first = fixture.verify(&fixture.issue().await).await.unwrap();
    let second = other.verify(&other.issue().await).await.unwrap();
    let showings = [(&first, &fixture.holder), (&second, &other.holder)]
        .map(|(credential, signer)| PresentationInput { credential, claims: &[], signer: Some(signer) });
    let shown = present(&fixture.cx, &showings, &fixture.challenge).await.unwrap();
    assert_eq!(fixture.receive(&shown).await.unwrap().claims, json!({}));
    for (from, to) in [(0, 1), (1, 0)] {
        let mut changed = parsed(&shown);
        let borrowed = at(&mut changed, &format!("documents/{from}/deviceSigned")).clone();
        *at(&mut changed, &format!("documents/{to}/deviceSigned")) = borrowed;
        assert_eq!(rejection(&fixture, &text_of(&changed)).await, "bad_signature");
    }
}

#[tokio::test]
async fn the_device_key_signs_only_authorised_elements() {
    let fixture = fixture();
    let list = |name: &str| Cbor::Array(vec![name.into()]);
    let elements = cbor::embed(&cbor::map([("pay", cbor::map([("amount", 5.into())]))])).unwrap();
    let transcript = &fixture.challenge.session_transcript;
    let encoded = cbor::encode(&elements).unwrap();
    let payload = device_response::device_authentication(transcript, PERSON, &encoded).unwrap();
    let signature =
        cose::sign(&fixture.holder, Headers { detached: true, ..Headers::default() }, payload).await.unwrap();
    let device = cbor::map([("nameSpaces", elements), ("deviceAuth", cbor::map([("deviceSignature", signature)]))]);
    for (authorizations, refusal) in [
        (cbor::map([("nameSpaces", list("pay"))]), None),
        (cbor::map([("dataElements", cbor::map([("pay", list("amount"))]))]), None),
        (cbor::map([("dataElements", cbor::map([("pay", list("payee"))]))]), Some("key_not_authorised")),
        (cbor::map([]), Some("key_not_authorised")),
    ] {
        let raw = issue_with(&fixture, "deviceKeyInfo/keyAuthorizations", authorizations).await;
        let mut response = parsed(&presentation(&fixture, &raw).await);
        *at(&mut response, "documents/0/deviceSigned") = device.clone();
        assert_eq!(fixture.receive(&text_of(&response)).await.as_ref().err().map(Error::code), refusal);
    }
}

#[tokio::test]
async fn a_presentation_holds_exactly_what_was_listed() {
    fixture().presents_exactly_what_is_revealed().await;
}
