//! Why verifiers could link one presentation to another (OpenID4VP 1.0 §15.5).

use std::collections::HashSet;

use serde_json::Value;

use super::records::CredentialRecord;
use crate::format::{ClaimPath, CopyOverlap, Credential, Revealed, Segment, ldp_vc};

/// The most claims that one reason names.
const MAX_NAMED: usize = 8;
/// A text without spaces that has a digit and this many characters is taken to be unique.
const UNIQUE_LENGTH: usize = 16;
/// The last words of names whose values single a person out.
const IDENTIFYING: [&str; 10] =
    ["id", "identifier", "number", "serial", "uuid", "email", "iban", "ssn", "portrait", "picture"];

/// `revealed` is what the presentation shows, and `signs` whether it has a holder's proof.
pub(super) fn linkable(record: &CredentialRecord, revealed: &[Revealed], signs: bool) -> Vec<String> {
    if ldp_vc::is_unlinkable(&record.credential) && record.unused() <= 1 {
        return despite_bbs(record, revealed, signs);
    }
    if record.unused() == 0 {
        let reason =
            "no unused copy is left, so verifiers can link this to an earlier presentation by the issuer's signature";
        return vec![reason.to_owned()];
    }
    record.overlap.as_ref().map(|overlap| between_copies(&record.credential, overlap, revealed)).unwrap_or_default()
}

fn between_copies(credential: &Credential, overlap: &CopyOverlap, revealed: &[Revealed]) -> Vec<String> {
    let distinct: HashSet<&ClaimPath> = overlap.distinct.iter().collect();
    let shared = || revealed.iter().filter(|claim| !distinct.contains(&claim.path));
    let mut reasons = Vec::new();
    let identifiers = named(shared().filter(|claim| is_unique(credential, claim)));
    reasons.extend(identifiers.map(|names| format!("its copies share {names}, by which verifiers can link them")));
    let comes_along = |claim: &&Revealed| {
        let says_little =
            claim.path.get(&credential.claims).is_none_or(|value| !value.is_string() && !value.is_number());
        !claim.requested && !claim.envelope && !says_little && !is_unique(credential, claim)
    };
    let unasked = named(shared().filter(comes_along));
    reasons
        .extend(unasked.map(|names| format!("its copies share {names}, which cannot be withheld and may link them")));
    let is_status = |claim: &Revealed| matches!(claim.path.keys().next(), Some("status" | "credentialStatus"));
    if overlap.status && (!credential.format.is_w3c() || revealed.iter().any(is_status)) {
        reasons.push("its copies share one index in a status list, by which verifiers can link them".to_owned());
    }
    if overlap.digest {
        reasons.push("its copies share a signature or a salted digest, by which verifiers can link them".to_owned());
    }
    reasons
}

/// Whether a value is likely to be one person's or one credential's alone.
fn is_unique(credential: &Credential, claim: &Revealed) -> bool {
    let Some(value) = claim.path.get(&credential.claims).filter(|value| value.is_string() || value.is_number()) else {
        return false;
    };
    if credential.is_identifier(&claim.path) || claim.path == ClaimPath::of(["cnf", "kid"]) {
        return true;
    }
    let name = claim.path.keys().last().unwrap_or_default().to_ascii_lowercase();
    let is_token = |text: &str| {
        text.len() >= UNIQUE_LENGTH
            && text.contains(|c: char| c.is_ascii_digit())
            && !text.contains(char::is_whitespace)
    };
    let is_identifying = IDENTIFYING.iter().any(|word| name.ends_with(word));
    !credential.is_metadata(&claim.path) && (is_identifying || matches!(value, Value::String(text) if is_token(text)))
}

fn named<'a>(mut claims: impl Iterator<Item = &'a Revealed>) -> Option<String> {
    let names: Vec<String> = claims.by_ref().take(MAX_NAMED).map(|claim| claim.path.to_string()).collect();
    let more = if claims.next().is_some() { " and more" } else { "" };
    (!names.is_empty()).then(|| format!("{}{more}", names.join(", ")))
}

/// Two BBS proofs from one copy share no signature, so only what they show links them.
fn despite_bbs(record: &CredentialRecord, revealed: &[Revealed], signs: bool) -> Vec<String> {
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
        between_copies(&copies[0], &CopyOverlap::of(&[&copies[0], &copies[1]]), &revealed).join("; ")
    }

    #[test]
    fn what_copies_share_is_named() {
        let status = |idx: Value| json!({"status": {"status_list": {"uri": "https://i.example/1", "idx": idx}}});
        assert!(reasons(|_| json!({"jti": "17"}), "").contains("share jti"));
        assert!(reasons(|_| json!({"ref": "8f14e45f-ceea-467f"}), "ref").contains("share ref"));
        assert!(reasons(|_| json!({"document_number": "C01"}), "document_number").contains("share document_number"));
        assert!(reasons(|_| json!({"name": "Erika"}), "").contains("name, which cannot be withheld"));
        assert!(reasons(|number| status([json!(7), json!("7")][number].clone()), "").contains("status list"));

        let own = |number| json!({"iss": "https://issuer-17.example", "exp": 1, "jti": number, "country": "UT", "adult": true});
        assert_eq!(reasons(own, "country") + &reasons(|number| status(json!(number)), ""), "");
    }
}
