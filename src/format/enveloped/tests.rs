use serde_json::json;

use super::*;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::{Algorithm, Signer, sha256};
use crate::finding::Findings;
use crate::format::{ClaimPath, examine_presentation, present, verify};

const SECURINGS: [&str; 3] = ["jwt", "sd-jwt", "cose"];

struct Parties {
    cx: Context,
    issuer: Signer,
    holder: Signer,
}

impl Parties {
    fn new() -> Self {
        let key = || Signer::generate(Algorithm::ES256).unwrap();
        Self { cx: Context::offline(), issuer: key(), holder: key() }
    }

    fn document(&self) -> Value {
        json!({
            "@context": [CONTEXT_2, "https://www.w3.org/ns/credentials/examples/v2"],
            "type": ["VerifiableCredential", "Degree"],
            "issuer": did(&self.issuer),
            "credentialSubject": {"id": did(&self.holder), "name": "Erika", "grade": "Distinction"},
        })
    }

    /// In an SD-JWT, the issuer, the type and each member of the subject are disclosures.
    async fn secure(&self, securing: &str, mut document: Value) -> String {
        let kid = self.issuer.public().did_key().unwrap().1;
        let header = json!({"typ": format!("vc+{securing}"), "cty": "vc", "kid": kid});
        match securing {
            "jwt" => jws::sign(&self.issuer, header, &document).await.unwrap(),
            "cose" => vc_cose::sign(&self.issuer, "vc", vc_cose::key_id(&kid), &document).await.unwrap(),
            _ => {
                let mut disclosures = conceal(&mut document["credentialSubject"], &["id", "name", "grade"]);
                disclosures += &conceal(&mut document, &["issuer", "type"]);
                format!("{}~{disclosures}", jws::sign(&self.issuer, header, &document).await.unwrap())
            }
        }
    }

    async fn credential(&self, securing: &str) -> Credential {
        verify(&self.cx, &self.secure(securing, self.document()).await).await.unwrap().into_inner()
    }

    async fn refusal(&self, raw: &str) -> String {
        verify(&self.cx, raw).await.unwrap_err().code().to_owned()
    }

    async fn cose_with(&self, protected: Vec<(Cbor, Cbor)>, unprotected: Vec<(Cbor, Cbor)>) -> String {
        let protected = [vec![vc_cose::key_id(&self.issuer.public().did_key().unwrap().1)], protected].concat();
        let headers = cose::Headers { protected, unprotected, detached: false };
        let message = cose::sign(&self.issuer, headers, self.document().to_string().into()).await.unwrap();
        b64url(cbor::encode(&message).unwrap())
    }
}

fn did(signer: &Signer) -> String {
    signer.public().did_key().unwrap().0
}

fn conceal(object: &mut Value, names: &[&str]) -> String {
    let members = object.as_object_mut().unwrap();
    let disclosure =
        |name: &&str| Some(b64url(json!([format!("salt for {name}"), name, members.shift_remove(*name)?]).to_string()));
    let disclosures: Vec<String> = names.iter().filter_map(disclosure).collect();
    members.insert("_sd".into(), disclosures.iter().map(|text| b64url(sha256(text))).collect());
    disclosures.join("~") + "~"
}

fn challenge() -> Challenge {
    Challenge { audience: "verifier".into(), nonce: "n-1".into(), wants_envelope: true, ..Challenge::default() }
}

async fn verdict(cx: &Context, presentation: &str, challenge: &Challenge) -> Result<Value, String> {
    let mut examination = examine_presentation(cx, presentation, Some(challenge)).await;
    examination.verdict().map_err(|error| error.code().to_owned())?;
    Ok(examination.credentials.remove(0).claims["credentialSubject"].take())
}

#[tokio::test]
async fn each_securing_is_presented_in_its_own_kind_and_for_one_request() {
    for securing in SECURINGS {
        let parties = Parties::new();
        let credential = parties.credential(securing).await;
        assert!(credential.is_w3c() && credential.has_type("https://www.w3.org/ns/credentials/examples#Degree"));
        let claims = [ClaimPath::of(["credentialSubject", "name"])];
        let input = PresentationInput { credential: &credential, claims: &claims, signer: Some(&parties.holder) };
        let presentation = present(&parties.cx, input, &challenge()).await.unwrap();
        let presentation = presentation.as_str().unwrap();

        let subject = verdict(&parties.cx, presentation, &challenge()).await.unwrap();
        assert_eq!((&subject["name"], subject.get("grade").is_none()), (&json!("Erika"), securing == "sd-jwt"));
        let listed =
            credential.revealed(&claims).into_iter().filter(|it| it.path.keys().next() == Some("credentialSubject"));
        assert_eq!(listed.count(), subject.as_object().unwrap().len());
        for (other, code) in [
            (Challenge { nonce: "n-2".into(), ..challenge() }, "nonce_mismatch"),
            (Challenge { audience: "another".into(), ..challenge() }, "audience_mismatch"),
        ] {
            assert_eq!(verdict(&parties.cx, presentation, &other).await.unwrap_err(), code);
        }
        assert_eq!(parties.refusal(presentation).await, "is_presentation");
    }
}

#[tokio::test]
async fn only_its_subject_presents_a_bound_credential() {
    for securing in SECURINGS {
        let parties = Parties::new();
        let thief = Signer::generate(Algorithm::ES256).unwrap();
        let mut stolen = parties.credential(securing).await;
        assert!(verdict(&parties.cx, &stolen.raw, &challenge()).await.is_err(), "{securing}");
        stolen.binding = None;
        let claims = [ClaimPath::default()];
        stolen.selectively_disclosable.push(ClaimPath::of(["credentialSubject", "id"]));
        let input = PresentationInput { credential: &stolen, claims: &claims, signer: Some(&thief) };
        let presentation = present(&parties.cx, input, &challenge()).await.unwrap();
        assert_eq!(
            verdict(&parties.cx, presentation.as_str().unwrap(), &challenge()).await.unwrap_err(),
            "foreign_key"
        );
    }
}

#[tokio::test]
async fn an_sd_jwt_with_cnf_has_its_key_binding_jwt_unless_an_envelope_is_asked_for() {
    let parties = Parties::new();
    let mut document = parties.document();
    document["cnf"] = json!({"jwk": parties.holder.public().to_jwk()});
    let credential = verify(&parties.cx, &parties.secure("sd-jwt", document).await).await.unwrap();
    for wants_envelope in [false, true] {
        let challenge = Challenge { wants_envelope, ..challenge() };
        let input = PresentationInput { credential: &credential, claims: &[], signer: Some(&parties.holder) };
        let presentation = present(&parties.cx, input, &challenge).await.unwrap();
        assert_eq!(presentation.as_str().unwrap().ends_with('~'), wants_envelope);
        // The subject's DID spells out the key in `cnf`, so withholding it would hide nothing.
        let subject = verdict(&parties.cx, presentation.as_str().unwrap(), &challenge).await.unwrap();
        assert_eq!(subject, json!({"id": did(&parties.holder)}));
    }
}

#[tokio::test]
async fn what_is_false_is_refused_in_each_securing() {
    let parties = Parties::new();
    let stranger = Parties::new();
    for securing in SECURINGS {
        for (member, value, code) in [
            ("issuer", json!(did(&stranger.issuer)), "issuer_mismatch"),
            ("iss", json!(did(&stranger.issuer)), "claim_mismatch"),
            ("validUntil", json!("2020-01-01T00:00:00Z"), "expired"),
            ("exp", json!(1_577_836_800), "expired"),
            ("@context", json!(["https://other.example"]), "invalid_data_model"),
        ] {
            let mut document = parties.document();
            document[member] = value;
            assert_eq!(parties.refusal(&parties.secure(securing, document).await).await, code, "{securing} {member}");
        }
    }
    let mut altered = from_any_b64(&parties.secure("cose", parties.document()).await, "it").unwrap();
    let at = altered.windows(5).position(|window| window == b"Erika").unwrap();
    altered[at] = b'A';
    assert_eq!(parties.refusal(&b64url(altered)).await, "bad_signature");
}

#[tokio::test]
async fn the_header_of_a_cose_credential_counts() {
    let parties = Parties::new();
    let cwt = |label: i64, value: Cbor| vec![(Cbor::from(15), Cbor::Map(vec![(label.into(), value)]))];
    for (protected, unprotected, code) in [
        (cwt(4, 1_577_836_800.into()), vec![], "expired"),
        (cwt(1, "did:example:other".into()), vec![], "claim_mismatch"),
        (vec![], cwt(4, 4_102_444_800_i64.into()), "invalid_cose"),
        (vec![(16.into(), "application/statuslist+cwt".into())], vec![], "unsupported_format"),
        (vec![(2.into(), Cbor::Array(vec![99.into()]))], vec![], "unknown_critical_header"),
    ] {
        assert_eq!(parties.refusal(&parties.cose_with(protected, unprotected).await).await, code);
    }
    let key = parties.issuer.public();
    let confirmation = cwt(8, Cbor::Map(vec![(1.into(), key.to_cose().unwrap())]));
    let raw = parties.cose_with(confirmation, vec![(99.into(), "serial".into())]).await;
    let credential = verify(&parties.cx, &raw).await.unwrap();
    assert_eq!(credential.bound_key(), Some(key));
    assert_eq!(credential.outer_envelope(), [ClaimPath::of(["header", "cose:99"])]);
}

#[tokio::test]
async fn an_envelope_gives_its_content_and_nothing_of_its_own() {
    let parties = Parties::new();
    let strict = Context { findings: Findings::new(true), ..Context::offline() };
    let envelope = |url: &str| json!({"@context": CONTEXT_2, "type": CREDENTIAL, "id": url, "issuer": "x"}).to_string();
    let jwt = parties.secure("jwt", parties.document()).await;
    let cose = parties.secure("cose", parties.document()).await;
    for (url, raw) in [
        (format!("data:application/vc+jwt,{}", jwt.replace('.', "%2E")), &jwt),
        (format!("data:application/vc+jwt;base64,{}", b64(&jwt)), &jwt),
        (format!("data:application/vc+cose;base64,{}", b64(from_any_b64(&cose, "it").unwrap())), &cose),
    ] {
        for input in [envelope(&url), url] {
            let credential = verify(&strict, &input).await.unwrap();
            assert_eq!((&credential.raw, &credential.issuer), (raw, &did(&parties.issuer)));
        }
    }
    let mislabelled = envelope(&format!("data:application/vc+sd-jwt,{jwt}"));
    verify(&parties.cx, &mislabelled).await.unwrap();
    assert_eq!(verify(&strict, &mislabelled).await.unwrap_err().code(), "envelope_media_type");
    for url in [format!("data:,data:,{jwt}"), format!("data:application/vc,{}", parties.document()), jwt.clone()] {
        assert_eq!(parties.refusal(&envelope(&url)).await, "invalid_data_model");
    }
}

#[tokio::test]
async fn harmless_form_is_a_finding_and_strict_mode_refuses_it() {
    let parties = Parties::new();
    for securing in SECURINGS {
        for (member, value, code) in [
            ("@context", json!([CONTEXT_2, CONTEXT_2]), "context_repeated"),
            ("id", json!(""), "blank_member"),
            ("validUntil", json!(null), "blank_member"),
            ("credentialStatus", json!(null), "blank_member"),
            ("credentialSchema", json!([]), "blank_member"),
            ("cnf", json!(null), "blank_member"),
            ("iat", json!("2020-01-01T00:00:00Z"), "invalid_iat"),
        ] {
            let mut document = parties.document();
            document[member] = value;
            let raw = parties.secure(securing, document).await;
            let cx = Context::offline();
            let credential = verify(&cx, &raw).await.unwrap();
            assert!(credential.binding.is_some() && credential.status.is_empty());
            assert!(cx.findings.all().iter().any(|finding| finding.code == code), "{securing} {member}");
            assert!(verify(&Context { findings: Findings::new(true), ..cx }, &raw).await.is_err());
        }
    }
}

#[tokio::test]
async fn a_cose_credential_has_the_status_and_the_dates_of_its_cwt_claims() {
    let parties = Parties::new();
    let cwt = |label: Cbor, value: Cbor| vec![(Cbor::from(15), Cbor::Map(vec![(label, value)]))];
    let entry = cbor::map([("idx", 1.into()), ("uri", "https://status.example/1".into())]);
    for label in [Cbor::from(65535), Cbor::from("status")] {
        let raw = parties.cose_with(cwt(label, cbor::map([("status_list", entry.clone())])), vec![]).await;
        assert_eq!(verify(&parties.cx, &raw).await.unwrap().status[0].entry["idx"], 1);
    }
    let ended = parties.cose_with(cwt("exp".into(), 1_577_836_800.into()), vec![]).await;
    assert_eq!(parties.refusal(&ended).await, "expired");
}

#[tokio::test]
async fn sub_binds_a_credential_in_each_securing() {
    let parties = Parties::new();
    for securing in SECURINGS {
        let mut document = parties.document();
        document["sub"] = document["credentialSubject"].as_object_mut().unwrap().remove("id").unwrap();
        let credential = verify(&parties.cx, &parties.secure(securing, document).await).await.unwrap();
        assert_eq!(credential.binding.as_ref().unwrap().id, Some(did(&parties.holder)), "{securing}");
    }
}

#[tokio::test]
async fn a_binding_that_can_be_dropped_is_a_finding() {
    let parties = Parties::new();
    parties.credential("sd-jwt").await;
    assert!(parties.cx.findings.all().iter().any(|finding| finding.message.contains("binds it to its holder")));
}

#[tokio::test]
async fn a_claim_with_a_registered_name_is_no_envelope_unless_it_has_that_shape() {
    let parties = Parties::new();
    for securing in ["sd-jwt", "cose"] {
        let mut document = parties.document();
        document["status"] = json!("married");
        document["iat"] = json!({"born": 1984});
        let credential = verify(&parties.cx, &parties.secure(securing, document).await).await.unwrap();
        let is_of_those = |path: &ClaimPath| matches!(path.keys().next(), Some("status" | "iat"));
        let revealed: Vec<_> = credential.revealed(&[]).into_iter().filter(|it| is_of_those(&it.path)).collect();
        assert!(!revealed.is_empty() && revealed.iter().all(|claim| !claim.envelope), "{securing}");
    }
}

#[tokio::test]
async fn padding_is_a_finding_whether_or_not_it_is_signed() {
    let parties = Parties::new();
    let jwt = parties.secure("jwt", parties.document()).await;
    let pad = |part: &str| format!("{part}{}", "=".repeat((4 - part.len() % 4) % 4));
    let padded: Vec<String> = jwt.split('.').map(pad).collect();
    let signing_input = padded[..2].join(".");
    let signature = b64url(parties.issuer.sign(signing_input.as_bytes()).await.unwrap());
    for raw in [padded.join("."), format!("{signing_input}.{}", pad(&signature))] {
        let cx = Context::offline();
        verify(&cx, &raw).await.unwrap();
        assert_eq!(cx.findings.codes(), ["base64_padding"]);
    }
}

#[tokio::test]
async fn sub_binds_a_subject_whose_id_is_blank() {
    let parties = Parties::new();
    for (securing, blank) in SECURINGS.into_iter().flat_map(|securing| [(securing, json!(null)), (securing, json!(""))])
    {
        let mut document = parties.document();
        document["sub"] = std::mem::replace(&mut document["credentialSubject"]["id"], blank);
        let credential = verify(&parties.cx, &parties.secure(securing, document).await).await.unwrap();
        assert_eq!(credential.binding.as_ref().unwrap().id, Some(did(&parties.holder)), "{securing}");
    }
}

#[tokio::test]
async fn only_what_is_about_the_credential_is_its_envelope() {
    let parties = Parties::new();
    for securing in SECURINGS {
        let mut document = parties.document();
        document["cnf"] = json!({"jwk": parties.holder.public().to_jwk()});
        document["credentialSubject"] = json!({"type": "AsylumSeeker", "name": "Erika"});
        document["sub"] = json!(4711);
        document["iat"] = json!(1_600_000_000);
        let credential = verify(&parties.cx, &parties.secure(securing, document).await).await.unwrap();
        let claims = credential.revealed(&[]).into_iter().filter(|claim| !claim.envelope);
        let claims: Vec<String> =
            claims.map(|claim| claim.path.to_string()).filter(|it| !it.ends_with("name")).collect();
        assert_eq!(claims, ["credentialSubject.type", "sub"], "{securing}");
    }
}

#[tokio::test]
async fn a_disclosure_goes_unasked_only_if_the_credential_needs_it_or_it_is_shown_as_a_claim() {
    let parties = Parties::new();
    let element = b64url(json!(["salt for the type", "DisabilityCard"]).to_string());
    let mut document = parties.document();
    document["type"] = json!(["VerifiableCredential", {"...": b64url(sha256(&element))}]);
    document["cnf"] = json!({"jwk": parties.holder.public().to_jwk()});
    document["credentialSubject"] = json!({"name": "Erika"});
    document["sub"] = json!("did:example:erika");
    document["issuanceDate"] = json!("2020-01-01T00:00:00Z");
    let disclosures = conceal(&mut document, &["sub", "issuanceDate"]);
    let header = json!({"typ": "vc+sd-jwt", "kid": parties.issuer.public().did_key().unwrap().1});
    let jwt = jws::sign(&parties.issuer, header, &document).await.unwrap();
    let credential = verify(&parties.cx, &format!("{jwt}~{disclosures}{element}~")).await.unwrap();
    let claims = credential.revealed(&[]).into_iter().filter(|claim| !claim.envelope);
    assert_eq!(claims.map(|claim| claim.path.to_string()).collect::<Vec<_>>(), ["type[1]", "credentialSubject.name"]);
    assert_eq!(sd_jwt::with_disclosures(&credential, &[]).unwrap(), format!("{jwt}~{element}~"));
}
