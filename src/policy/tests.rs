use serde_json::{Value, json};

use super::*;
use crate::format::{ClaimPath, Credential, Format};
use crate::trust::Trust;

const RULE: &str = "[[present]]\nverifier = \"x509_san_dns:shop.example\"\n";

fn mistake(text: &str) -> String {
    Policy::parse(text, "p.toml").unwrap_err().to_string()
}

/// Whether a rule with these lines covers the whole credential.
fn covers(lines: &str, credential: &Credential) -> bool {
    let policy = Policy::parse(format!("{RULE}{lines}"), "p.toml").unwrap();
    policy.present[0].rule.scope.objection(credential, &[ClaimPath::default()]).is_none()
}

fn held(format: Format, claims: Value) -> Credential {
    Credential {
        types: vec!["org.example.id".into()],
        issuer: "https://i.example".into(),
        ..Credential::new(format, "", claims)
    }
}

#[test]
fn a_mistake_names_its_line_and_the_nearest_key() {
    for (lines, expected) in [
        ("clams = []", "line 3: unknown key \"clams\"; did you mean `claims`?"),
        ("\n\nType = [\"a\"]", "line 5: unknown key \"Type\"; did you mean `types`?"),
        ("encryption = true", "did you mean `require_encryption`?"),
        ("colour = 1", "expected one of name, verifier,"),
        ("[[acept]]", "line 3: unknown key \"acept\"; did you mean `accept`?"),
        ("[accept]", "line 3: `accept` is a list of rules"),
        ("[[accept]]", "line 3: this rule needs an `issuer`"),
        ("[[accept]]\nissuer = \"issuer.example\"", "line 4: `issuer` must be the URL"),
        ("[[accept]]\nissuer = \"https://i.example\"\nclaims = []", "line 5: unknown key \"claims\""),
        ("[[present]]\nclaims = []", "line 3: this rule needs a `verifier` or an `anchor`"),
        ("[[present]]\nverifier = \"*\"", "line 4: `verifier` takes no pattern"),
        ("claims = \"name\"", "line 3: `claims` must be a list"),
        ("claims = [\n\"a\",\n\"b.*\"]", "line 5: `claims` takes names"),
        ("claims = [[]]", "has a path that is not"),
        ("claims = [[\"a\", -1]]", "has a path that is not"),
        ("claims = [\"\"]", "is not empty"),
        ("types = []", "`types` is empty"),
        ("formats = [\"mso-mdoc\"]", "did you mean `mso_mdoc`?"),
        ("ask = \"no\"", "`ask` must be true or false"),
        ("anchor = \"3fa9\"", "whole SHA-256 fingerprint"),
        ("expires = 2030-01-01T00:00:00", "with its time zone"),
        ("name = \"a\"\nrate_limit = \"5/fortnight\"", "line 4: `rate_limit` must be like"),
        ("rate_limit = \"5/hour\"", "needs a `name`"),
        ("status_max_age = \"0 minutes\"", "`status_max_age` must be like"),
        ("name = \"a\"\n[[present]]\nname = \"a\"", "line 4: another rule has the name"),
        ("verifier = \"again\"", "line 3: not valid TOML"),
    ] {
        let message = mistake(&format!("{RULE}{lines}"));
        assert!(message.starts_with("p.toml, line ") && message.contains(expected), "{lines}: {message}");
    }
    assert!(mistake(&format!("a = {}", "[".repeat(100_000))).contains("not valid TOML"));
    assert!(mistake(&"#".repeat(MAX_POLICY_BYTES + 1)).contains("at most"));
}

#[test]
fn a_file_from_any_editor_is_read() {
    let text = format!("\u{feff}{RULE}expires = 2030-01-31\n").replace('\n', "\r\n");
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let expires = Policy::parse(bytes, "p").unwrap().present[0].rule.expires;
        assert_eq!(expires.unwrap().to_string(), "2030-01-31T00:00:00Z");
    }
    assert!(Policy::parse("", "p").unwrap().present.is_empty());
}

#[test]
fn a_name_covers_what_is_inside_it_and_no_namesake() {
    let sd_jwt = |claims| held(Format::DcSdJwt, claims);
    let w3c = |claims| held(Format::JwtVcJson, claims);
    let mdoc = |claims| held(Format::MsoMdoc, claims);
    for (claims, credential, expected) in [
        ("", sd_jwt(json!({"iss": "i", "vct": "v", "cnf": {"jwk": {}}})), true),
        ("", sd_jwt(json!({"sub": "s"})), false),
        ("'address'", sd_jwt(json!({"address": {"country": 1, "lines": [1]}})), true),
        ("'address.country'", sd_jwt(json!({"address": {"country": 1}})), true),
        ("'address.country'", sd_jwt(json!({"address": [{"country": 1}]})), true),
        ("'address.country'", sd_jwt(json!({"address": {"country": 1, "street": 1}})), false),
        ("'address.country'", sd_jwt(json!({"address": "all of it"})), false),
        ("'address.country'", sd_jwt(json!({"address.country": 1})), false),
        ("['address.country']", sd_jwt(json!({"address.country": 1})), true),
        ("['address.country']", sd_jwt(json!({"address": {"country": 1}})), false),
        ("'age'", sd_jwt(json!({"age_in_years": 1})), false),
        ("'name'", sd_jwt(json!({"spouse": {"name": 1}})), false),
        ("['list', 0]", sd_jwt(json!({"list": [1]})), true),
        ("['list', 0]", sd_jwt(json!({"list": [1, 2]})), false),
        ("'name'", w3c(json!({"credentialSubject": {"name": 1}})), true),
        // An id that is no key binding is a claim.
        ("'name'", w3c(json!({"credentialSubject": {"id": "did:x", "name": 1}})), false),
        ("'name', 'id'", w3c(json!({"credentialSubject": {"id": "did:x", "name": 1}})), true),
        ("'credentialSubject.name'", w3c(json!({"credentialSubject": {"name": 1}})), true),
        ("'name'", w3c(json!({"name": 1})), false),
        ("'name'", w3c(json!({"evidence": {"name": 1}})), false),
        ("['name']", w3c(json!({"name": 1})), true),
        ("['name']", w3c(json!({"credentialSubject": {"name": 1}})), false),
        ("'sex'", mdoc(json!({"other": {"sex": 1}})), true),
        ("'sex'", mdoc(json!({"org.example": {"sex": 1}, "other": {"sex": 1}})), false),
        ("'sex', ['other', 'sex']", mdoc(json!({"org.example": {"sex": 1}, "other": {"sex": 1}})), true),
        ("'sex', ['a', 'sex']", mdoc(json!({"a": {"sex": 1}, "b": {"sex": 1}})), false),
        ("'other'", mdoc(json!({"other": {"sex": 1}})), false),
    ] {
        assert_eq!(covers(&format!("claims = [{claims}]"), &credential), expected, "{claims} on {}", credential.claims);
    }
}

#[test]
fn each_filter_refuses() {
    let mut credential = held(Format::VcSdJwt, json!({}));
    assert!(!covers("issuers = ['https://i.example']", &credential), "its name is not proven");
    credential.issuer_proven = true;
    assert!(covers(
        "types = ['x', 'org.example.id']\nformats = ['dc+sd-jwt']\nissuers = ['https://i.example']",
        &credential
    ));
    for lines in [
        "types = ['org.example']",
        "formats = ['mso_mdoc']",
        "issuers = ['https://i.example.org']",
        "trusted_issuer = true",
    ] {
        assert!(!covers(lines, &credential), "{lines}");
    }
    credential.trust = Trust::Trusted { anchor: "root".into() };
    assert!(covers("trusted_issuer = true", &credential));
    credential.type_aliases = vec!["pid".into()];
    credential.anchored_types = credential.types.clone();
    assert!(covers("types = ['pid']", &credential) && !covers("types = ['pid']\ntrusted_issuer = true", &credential));
}

#[test]
fn an_issuer_is_named_whole() {
    let policy = Policy::parse("[[accept]]\nissuer = 'https://i.example/'", "p").unwrap();
    let is_open = |issuer| matches!(policy.for_offer(issuer)[0].1, RuleMatch::Admits);
    assert!(is_open("https://i.example") && is_open("https://i.example/"));
    assert!(!["https://i.example.org", "https://i.example/tenant", "http://i.example"].into_iter().any(is_open));
}
