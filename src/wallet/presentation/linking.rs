//! Why verifiers could link one presentation to another (OpenID4VP 1.0 §15.5).

use std::collections::HashSet;

use serde_json::Value;

use crate::format::{ClaimPath, CopyOverlap, Credential, Revealed, Segment, ldp_vc};
use crate::wallet::records::CredentialRecord;

/// The most claims that one reason names.
const MAX_NAMED: usize = 8;
/// A shorter value singles nobody out, whatever its name.
const MIN_LENGTH: usize = 4;
/// So many digits in a row are taken to be unique. A date has at most eight.
const UNIQUE_DIGITS: usize = 9;
/// So are this many letters, digits and hyphens in a row, if some are digits.
const UNIQUE_LENGTH: usize = 16;
/// Numbers that are more likely times in seconds, from 2001 to 2096.
const TIMES: std::ops::Range<u64> = 1_000_000_000..4_000_000_000;
/// The last words of names whose values single a person out.
const IDENTIFYING: [&str; 13] = [
    "id",
    "identifier",
    "number",
    "serial",
    "uuid",
    "email",
    "phone",
    "telephone",
    "iban",
    "ssn",
    "portrait",
    "picture",
    "nonce",
];
/// The members of a JWK that many keys have in common.
const KEY_KIND: [&str; 5] = ["kty", "crv", "alg", "use", "key_ops"];

/// `revealed` is what the presentation shows, and `signs` whether it has a holder's proof.
pub(super) fn linkable(record: &CredentialRecord, revealed: &[Revealed], signs: bool) -> Vec<String> {
    if ldp_vc::is_unlinkable(&record.credential) && record.unused() <= 1 {
        return reasons_with_bbs(record, revealed, signs);
    }
    if record.unused() == 0 {
        let reason =
            "no unused copy is left, so verifiers can link this to an earlier presentation by the issuer's signature";
        return vec![reason.to_owned()];
    }
    record
        .overlap
        .as_ref()
        .map(|overlap| reasons_between_copies(&record.credential, overlap, revealed))
        .unwrap_or_default()
}

fn reasons_between_copies(credential: &Credential, overlap: &CopyOverlap, revealed: &[Revealed]) -> Vec<String> {
    let distinct: HashSet<&ClaimPath> = overlap.distinct.iter().collect();
    let shared = || revealed.iter().filter(|claim| !distinct.contains(&claim.path));
    let mut reasons = Vec::new();
    let identifiers = named(shared().filter(|claim| is_unique(credential, claim)).map(|claim| &claim.path));
    reasons.extend(identifiers.map(|names| format!("its copies share {names}, by which verifiers can link them")));
    let comes_along = |claim: &&Revealed| {
        !claim.requested
            && !claim.envelope
            && identifying_value(credential, claim).is_some()
            && !is_unique(credential, claim)
    };
    let unasked = named(shared().filter(comes_along).map(|claim| &claim.path).chain(&overlap.extensions));
    reasons
        .extend(unasked.map(|names| format!("its copies share {names}, which cannot be withheld and may link them")));
    let is_status = |claim: &Revealed| matches!(claim.path.keys().next(), Some("status" | "credentialStatus"));
    if overlap.status && (!credential.is_w3c() || revealed.iter().any(is_status)) {
        reasons.push("its copies share one index in a status list, by which verifiers can link them".to_owned());
    }
    if overlap.digest {
        reasons.push("its copies share a signature or a salted digest, by which verifiers can link them".to_owned());
    }
    reasons
}

/// The value, if it is a text or a number that is long enough to tell holders apart.
fn identifying_value<'a>(credential: &'a Credential, claim: &Revealed) -> Option<&'a Value> {
    claim.path.get(&credential.claims).filter(|value| match value {
        Value::String(text) => text.chars().count() >= MIN_LENGTH,
        Value::Number(number) => number.to_string().len() >= MIN_LENGTH,
        _ => false,
    })
}

/// Whether a value is likely to be one person's or one credential's alone.
fn is_unique(credential: &Credential, claim: &Revealed) -> bool {
    let name = claim.path.keys().last().unwrap_or_default();
    let is_of_key = claim.path.keys().next() == Some("cnf") && !KEY_KIND.contains(&name);
    if credential.is_identifier(&claim.path) || is_of_key {
        return true;
    }
    if credential.is_metadata(&claim.path) {
        return false;
    }
    let is_telling = |value: &Value| match value {
        Value::String(text) => looks_unique(text),
        _ => value.as_u64().is_some_and(|number| !TIMES.contains(&number) && looks_unique(&number.to_string())),
    };
    let is_uuid = |key: &str| key.len() == 36 && key.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
    // A name above the last may be a namespace or an IRI, which many share.
    name.split('_').any(looks_unique)
        || claim.path.keys().any(is_uuid)
        || identifying_value(credential, claim)
            .is_some_and(|value| IDENTIFYING.contains(&last_word(name).as_str()) || is_telling(value))
}

/// In lower case, of a name in snake case or camel case.
fn last_word(name: &str) -> String {
    let word = name.rsplit(|c: char| !c.is_ascii_alphabetic()).find(|word| !word.is_empty()).unwrap_or_default();
    let is_hump =
        |pair: &[u8]| matches!(pair, [small, capital] if small.is_ascii_lowercase() && capital.is_ascii_uppercase());
    let start = word.as_bytes().windows(2).rposition(is_hump).map_or(0, |before| before + 1);
    word.get(start..).unwrap_or(word).to_ascii_lowercase()
}

fn looks_unique(text: &str) -> bool {
    let is_token = |run: &str| run.len() >= UNIQUE_LENGTH && run.contains(|c: char| c.is_ascii_digit());
    text.split(|c: char| !c.is_ascii_digit()).any(|run| run.len() >= UNIQUE_DIGITS)
        || text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)).any(is_token)
}

fn named<'a>(mut paths: impl Iterator<Item = &'a ClaimPath>) -> Option<String> {
    let names: Vec<String> = paths.by_ref().take(MAX_NAMED).map(ClaimPath::to_string).collect();
    let more = if paths.next().is_some() { " and more" } else { "" };
    (!names.is_empty()).then(|| format!("{}{more}", names.join(", ")))
}

/// Two BBS proofs from one copy share no signature, so only what they show links them.
fn reasons_with_bbs(record: &CredentialRecord, revealed: &[Revealed], signs: bool) -> Vec<String> {
    let is_identifier = |claim: &&Revealed| match claim.path.0.as_slice() {
        [Segment::Key(first), ..] if matches!(first.as_str(), "issuer" | "credentialSchema" | "@context") => false,
        [Segment::Key(first), ..] if first == "cnf" => true,
        [.., Segment::Key(last)]
            if matches!(last.as_str(), "id" | "@id" | "idx" | "statusListIndex" | "revocationListIndex") =>
        {
            true
        }
        _ => is_unique(&record.credential, claim),
    };
    let identifiers = revealed.iter().filter(is_identifier);
    let mut reasons: Vec<String> = identifiers
        .map(|claim| format!("the identifier {} is revealed, and is the same every time", claim.path))
        .collect();
    let extensions = record.credential.extensions();
    let extensions = named(extensions.iter().map(|(path, _)| path));
    reasons.extend(extensions.map(|names| format!("{names} cannot be withheld, and is the same every time")));
    if signs && record.key_algorithm.is_some() {
        reasons.push("the verifier requires a holder signature, whose key is the same every time".to_owned());
    }
    reasons
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::format::{Format, StatusReference};

    /// The reasons for two JWT-like copies with these claims, of which `requested` is asked for.
    fn reasons(claims: impl Fn(usize) -> Value, requested: &str) -> String {
        let copy = |number: usize| {
            let claims = claims(number);
            let entry = claims.pointer("/status/status_list").cloned();
            Credential {
                status: entry.into_iter().map(|entry| StatusReference { kind: "status_list".into(), entry }).collect(),
                ..Credential::new(Format::DcSdJwt, number.to_string(), claims)
            }
        };
        let copies = [copy(0), copy(1)];
        let revealed = copies[0].revealed(&[ClaimPath::of([requested])]);
        reasons_between_copies(&copies[0], &CopyOverlap::of(&[&copies[0], &copies[1]], &[]), &revealed).join("; ")
    }

    #[test]
    fn what_copies_share_is_named() {
        let status = |idx: Value| json!({"status": {"status_list": {"uri": "https://i.example/1", "idx": idx}}});
        assert!(reasons(|_| json!({"jti": "17"}), "").contains("share jti"));
        assert!(reasons(|_| json!({"ref": "8f14e45f-ceea-467f"}), "ref").contains("share ref"));
        assert!(reasons(|_| json!({"document_number": "C01X"}), "document_number").contains("share document_number"));
        assert!(reasons(|_| json!({"name": "Erika"}), "").contains("name, which cannot be withheld"));
        assert!(reasons(|number| status([json!(7), json!("7")][number].clone()), "").contains("status list"));

        assert!(reasons(|_| json!({"cnf": {"jwk": {"kty": "EC", "kid": "1"}}}), "").contains("share cnf.jwk.kid,"));
        assert!(reasons(|_| json!({"tax_code": "12345678901"}), "tax_code").contains("share tax_code"));
        assert!(reasons(|_| json!({"customerID": "K-17"}), "customerID").contains("share customerID"));

        assert!(reasons(|_| json!({"tax_code": 12_345_678_901_u64}), "tax_code").contains("share tax_code"));
        assert!(reasons(|_| json!({"8f14e45f-ceea-467f": true}), "").contains("share 8f14e45f"));
        assert!(reasons(|number| json!({["jti", "sub"][number]: "17"}), "").contains("share jti"));
        let tagged =
            |idx| json!({"status": {"status_list": {"uri": "https://i.example/1", "idx": idx, "holder": "17"}}});
        assert!(reasons(tagged, "").contains("share status.status_list.holder"));

        for (name, value) in [
            ("age_equal_or_over_18", "true"),
            ("prepaid", "always"),
            ("house_number", "5"),
            ("since", "2020-01-01T00:00:00.000Z"),
            ("level", "https://example.org/loa/2"),
        ] {
            assert_eq!(reasons(|_| json!({name: value, "country": "UT"}), name), "");
        }
        let own = |number| json!({"iss": "https://issuer-17.example", "exp": 1, "jti": number, "country": "UT", "adult": true});
        assert_eq!(reasons(own, "country") + &reasons(|number| status(json!(number)), ""), "");
    }
}
