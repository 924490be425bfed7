use serde_json::json;

use super::*;
use crate::crypto::{Algorithm, Signer, sha256};
use crate::encoding::{b64, b64url};
use crate::error::{Error, ErrorCode};
use crate::net::Response;

const URL: &str = "https://schemas.example/person";

/// A minimal credential with `changes`, in which `"absent"` removes a member.
fn credential(version: Version, changes: Value) -> Value {
    let mut document = json!({
        "@context": [version.context()],
        "type": "VerifiableCredential",
        "issuer": {"id": "did:example:issuer"},
        version.validity().0: "2020-01-01T00:00:00Z",
        "credentialSubject": {"name": "Erika"},
    });
    let members = document.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| value != "absent");
    document
}

fn viewed(changes: Value) -> Result<Credential> {
    view(Format::LdpVc, "", credential(Version::One, changes))
}

async fn schema_check(cx: &Context, signature: Result<()>, changes: Value) -> Check {
    let mut checks = Checks::default();
    checks.record("signature", "", signature);
    check_document(cx, &credential(Version::Two, changes), &mut checks).await;
    checks.0.pop().unwrap()
}

fn serving(schema: Value) -> Context {
    Context::scripted(move |_| Response::of_json(200, &schema))
}

#[test]
fn each_broken_rule_points_at_its_member() {
    use Version::{One, Two};
    let both = &[One, Two][..];
    let one = &[One][..];
    let two = &[Two][..];
    let resource = json!({"id": URL, "digestSRI": "sha256-"});
    for (versions, changes, pointer) in [
        (both, json!({"@context": [URL, CONTEXT_1]}), "/@context"),
        (one, json!({"@context": [CONTEXT_1, 1]}), "/@context/1"),
        (both, json!({"id": "no uri"}), "/id"),
        (both, json!({"type": ["Other"]}), "/type"),
        (both, json!({"type": ["VerifiableCredential", 1]}), "/type/1"),
        (both, json!({"issuer": "absent"}), "/issuer"),
        (both, json!({"issuer": {"name": "N"}}), "/issuer/id"),
        (both, json!({"credentialSubject": []}), "/credentialSubject"),
        (both, json!({"credentialSubject": [{"a": 1}, {}]}), "/credentialSubject/1"),
        (both, json!({"credentialSubject": {"id": 1}}), "/credentialSubject/id"),
        (one, json!({"issuanceDate": "absent"}), "/issuanceDate"),
        (one, json!({"expirationDate": "2030-01-01"}), "/expirationDate"),
        (two, json!({"validUntil": "2019-01-01T00:00:00Z"}), "/validUntil"),
        (both, json!({"credentialStatus": {"id": URL}}), "/credentialStatus/type"),
        (one, json!({"credentialStatus": {"type": "T"}}), "/credentialStatus/id"),
        (both, json!({"credentialSchema": [{"type": "T"}]}), "/credentialSchema/0/id"),
        (one, json!({"refreshService": {"type": "T"}}), "/refreshService/id"),
        (both, json!({"termsOfUse": "none"}), "/termsOfUse"),
        (both, json!({"evidence": [{}]}), "/evidence/0/type"),
        (both, json!({"proof": {}}), "/proof/type"),
        (two, json!({"name": {"@value": "N", "url": URL}}), "/name"),
        (two, json!({"issuer": {"id": URL, "description": [1]}}), "/issuer/description/0"),
        (two, json!({"renderMethod": {"id": URL}}), "/renderMethod/type"),
        (two, json!({"relatedResource": {"id": URL}}), "/relatedResource"),
        (two, json!({"relatedResource": [resource, resource]}), "/relatedResource/1/id"),
    ] {
        for &version in versions {
            check_credential(&Context::offline(), &credential(version, json!({}))).unwrap();
            let error = check_credential(&Context::offline(), &credential(version, changes.clone())).unwrap_err();
            assert_eq!(error.pointer(), Some(pointer), "{changes}");
        }
    }
}

#[test]
fn a_presentation_has_rules_of_its_own() {
    let presentation = |version, name: &str, value: Value| {
        let document = credential(version, json!({"type": "VerifiablePresentation", name: value}));
        check_presentation(&Context::offline(), &document).map_err(|error| error.pointer().unwrap().to_owned())
    };
    presentation(Version::One, "verifiableCredential", json!(["a.b.c"])).unwrap();
    assert_eq!(
        presentation(Version::Two, "verifiableCredential", json!(["a.b.c"])).unwrap_err(),
        "/verifiableCredential/0"
    );
    assert_eq!(presentation(Version::One, "holder", json!({})).unwrap_err(), "/holder/id");
    let envelope = |id| json!({"@context": URL, "type": "EnvelopedVerifiableCredential", "id": id});
    assert_eq!(
        presentation(Version::Two, "verifiableCredential", envelope(URL)).unwrap_err(),
        "/verifiableCredential/id"
    );
}

#[test]
fn dates_are_read_as_issuers_write_them() {
    for (written, utc) in [
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59Z"),
        ("2020-01-01T02:00:00.123456789123+02:00", "2020-01-01T00:00:00Z"),
        ("2020-01-01T00:00:00.5", "2020-01-01T00:00:00Z"),
        ("2019-12-31T24:00:00Z", "2020-01-01T00:00:00Z"),
    ] {
        assert_eq!(viewed(json!({"expirationDate": written})).unwrap().valid_until.unwrap().to_string(), utc);
    }
    for unreadable in
        [json!("2020-02-30T00:00:00Z"), json!("2020-01-01 00:00:00Z"), json!("2020-01-01Tééééé"), json!(1)]
    {
        assert_eq!(viewed(json!({"validUntil": unreadable})).unwrap_err().pointer(), Some("/validUntil"));
    }
    let cx = Context::offline();
    check_credential(&cx, &credential(Version::Two, json!({"validFrom": "2020-01-01T00:00:00"}))).unwrap();
    assert_eq!(cx.findings.codes(), ["time_without_offset"]);
}

#[test]
fn the_view_takes_the_narrowest_period_and_keeps_every_member() {
    let changes = json!({
        "validFrom": "2021-01-01T00:00:00Z",
        "validUntil": "2022-01-01T00:00:00Z",
        "expirationDate": "2023-01-01T00:00:00Z",
        "termsOfUse": {"type": "T"},
        "unheardOf": 1,
    });
    let seen = viewed(changes.clone()).unwrap();
    assert_eq!(json!([seen.valid_from, seen.valid_until]), json!([changes["validFrom"], changes["validUntil"]]));
    assert_eq!((seen.issuer.as_str(), seen.claims), ("did:example:issuer", credential(Version::One, changes)));
}

#[tokio::test]
async fn the_holder_is_the_cnf_key_or_any_subject() {
    let [first, second] = [Algorithm::ES256, Algorithm::EdDSA].map(|algorithm| Signer::generate(algorithm).unwrap());
    let first_did = first.public().did_key().unwrap();
    let second_did = second.public().did_jwk();
    let presents = async |changes: &Value, signer| holder(&Context::offline(), &viewed(changes.clone())?, signer).await;

    let bearer = json!({"credentialSubject": {"id": "https://people.example/1"}});
    assert_eq!(viewed(bearer.clone()).unwrap().binding, None);
    let mut shared = bearer.clone();
    shared["credentialSubject"] = json!([{"id": "did:example:first"}, {"id": "did:example:second"}]);
    let bindings = viewed(shared).unwrap().all_bindings();
    assert!(bindings.iter().any(|binding| binding.id.as_deref() == Some("did:example:second")));
    assert_eq!(presents(&bearer, &first).await.unwrap(), first_did);
    let couple = json!({"credentialSubject": [{"id": first_did.0}, {"id": second_did.0}]});
    assert_eq!(presents(&couple, &second).await.unwrap(), second_did);
    let confirmed = json!({"credentialSubject": {"id": first_did.0}, "cnf": {"jwk": second.public().to_jwk()}});
    assert_eq!(presents(&confirmed, &second).await.unwrap(), second_did);
    assert_eq!(presents(&confirmed, &first).await.unwrap_err().code(), "foreign_key");
    assert_eq!(viewed(json!({"cnf": {"jkt": "x"}})).unwrap_err().pointer(), Some("/cnf"));
}

#[tokio::test]
async fn a_schema_mismatch_fails_and_an_unusable_schema_is_unknown() {
    let of_subject = |name: &str| json!({"required": [name]});
    let whole = |name: &str| json!({"properties": {"credentialSubject": of_subject(name)}});
    let missing = Some("/credentialSubject/age");
    for (cx, kind, outcome, pointer) in [
        (serving(whole("name")), "JsonSchema", Outcome::Passed, None),
        (serving(whole("age")), "JsonSchema", Outcome::Failed, missing),
        (serving(whole("age")), "JsonSchemaValidator2018", Outcome::Failed, missing),
        (serving(of_subject("name")), "JsonSchemaValidator2018", Outcome::Passed, None),
        (serving(of_subject("age")), "JsonSchemaValidator2018", Outcome::Failed, missing),
        (serving(whole("name")), "Other", Outcome::Unknown, Some("/credentialSchema")),
        (serving(json!({"$ref": URL})), "JsonSchema", Outcome::Unknown, None),
        (Context::scripted(|_| Response::empty(404)), "JsonSchema", Outcome::Unknown, None),
        (Context::offline(), "JsonSchema", Outcome::Unknown, None),
    ] {
        let check = schema_check(&cx, Ok(()), json!({"credentialSchema": {"id": URL, "type": kind}})).await;
        assert_eq!(
            (check.outcome, check.error.as_ref().and_then(Error::pointer)),
            (outcome, pointer),
            "{}",
            check.detail
        );
    }
    let unknown = json!({"id": URL, "type": "Other"});
    let known = json!({"id": URL, "type": "JsonSchema"});
    for entries in [vec![unknown.clone(), known], vec![unknown; 9]] {
        let check = schema_check(&serving(whole("age")), Ok(()), json!({"credentialSchema": entries})).await;
        assert_eq!(check.outcome, Outcome::Failed);
    }
}

#[tokio::test]
async fn a_pinned_schema_must_have_its_digest() {
    for (served, outcome) in [(json!({}), Outcome::Passed), (json!({"title": "changed"}), Outcome::Failed)] {
        let multihash = format!("u{}", b64url([&[0x12, 32], &sha256("{}")[..]].concat()));
        for changes in [
            json!({"credentialSchema": {"id": URL, "type": "JsonSchema", "digestSRI": format!("sha256-{}", b64(sha256("{}")))}}),
            json!({"credentialSchema": {"id": URL, "type": "JsonSchema"}, "relatedResource": {"id": URL, "digestMultibase": multihash}}),
        ] {
            assert_eq!(schema_check(&serving(served.clone()), Ok(()), changes).await.outcome, outcome);
        }
    }
}

#[tokio::test]
async fn nothing_is_fetched_for_a_forgery() {
    let cx = Context::scripted(|_| panic!("a request was sent"));
    let changes = json!({"credentialSchema": {"id": URL, "type": "JsonSchema"}});
    assert_eq!(
        schema_check(&cx, Err(Error::verification(ErrorCode::BadSignature, "")), changes).await.outcome,
        Outcome::Skipped
    );
}
