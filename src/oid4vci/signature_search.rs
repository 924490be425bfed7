//! Whether bytes may hold a credential, in whatever form. Every credential has a signature, and as text that is one
//! long word.

use std::collections::HashSet;

use serde_json::Value;

use crate::encoding::parse_json_last_wins;

/// The shortest signature.
const SIGNATURE_BYTES: usize = 64;
/// Its length in base64.
const SHORTEST_SIGNATURE: usize = 86;

/// The members of a response whose values may be long, and are no credential.
const OPAQUE_MEMBERS: [&str; 3] = ["c_nonce", "transaction_id", "notification_id"];

pub(super) fn may_hold_credential(bytes: &[u8]) -> bool {
    is_not_text(bytes) || long_words(bytes).next().is_some()
}

/// Whether a response may hold a credential beside what is `understood` of it, its nonces and its identifiers.
pub(super) fn may_hold_other_credential(body: &[u8], understood: &[&[u8]]) -> bool {
    let mut words: HashSet<Vec<u8>> = long_words(body).collect();
    for word in understood.iter().flat_map(|text| long_words(text)) {
        words.remove(&word);
    }
    if !words.is_empty()
        && let Ok(json) = parse_json_last_wins(body, "it")
    {
        remove_opaque_values(&json, &mut words);
    }
    is_not_text(body) || !words.is_empty()
}

fn remove_opaque_values(json: &Value, words: &mut HashSet<Vec<u8>>) {
    match json {
        Value::Object(members) => {
            for (name, member) in members {
                match member.as_str().filter(|_| OPAQUE_MEMBERS.contains(&name.as_str())) {
                    Some(text) => long_words(text.as_bytes()).for_each(|word| _ = words.remove(&word)),
                    None => remove_opaque_values(member, words),
                }
            }
        }
        Value::Array(items) => items.iter().for_each(|item| remove_opaque_values(item, words)),
        _ => {}
    }
}

/// Whether it is binary, or has a list of bytes. Text in another encoding than UTF-8 has no control characters, and CBOR
/// or compressed data has.
fn is_not_text(bytes: &[u8]) -> bool {
    let is_binary = str::from_utf8(bytes).is_err() && bytes.iter().any(|byte| *byte < b'\t');
    let mut lists = bytes.split(|byte| !(byte.is_ascii_digit() || byte.is_ascii_whitespace() || b",-".contains(byte)));
    is_binary || lists.any(|list| list.iter().filter(|byte| **byte == b',').count() >= SIGNATURE_BYTES - 1)
}

/// Base64 or hexadecimal, also when it is escaped, broken into lines or written in UTF-16.
fn long_words(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let is_filler = |byte: &u8| b"\0\r\n\\".contains(byte);
    let is_in_word = move |byte: &u8| byte.is_ascii_alphanumeric() || b"-_+/%".contains(byte) || is_filler(byte);
    let runs = bytes.split(move |byte| !is_in_word(byte)).filter(|run| run.len() >= SHORTEST_SIGNATURE);
    let words = runs.map(move |run| run.iter().copied().filter(|byte| !is_filler(byte)).collect::<Vec<u8>>());
    words.filter(|word| word.len() >= SHORTEST_SIGNATURE)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::encoding::{b64, b64url};

    #[test]
    fn a_signature_is_found_however_it_is_written() {
        let signature = [0xff; 64];
        let standard = b64(signature);
        let (first_line, second_line) = standard.split_at(76);
        for written in [
            b64url(signature).into_bytes(),
            hex::encode(signature).into_bytes(),
            standard.replace('/', "\\/").into_bytes(),
            standard.replace('/', "%2F").into_bytes(),
            format!("{first_line}\r\n{second_line}").into_bytes(),
            format!("{signature:?}").into_bytes(),
            standard.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            [[0xa1, 0x01].as_slice(), &signature].concat(),
        ] {
            assert!(may_hold_credential(&written), "{}", String::from_utf8_lossy(&written));
        }
    }

    #[test]
    fn prose_and_stack_traces_hold_none() {
        let trace = "org.example.web.servlet.method.annotation.RequestMappingHandlerAdapter.invokeHandlerMethod.run";
        for text in [trace.as_bytes(), b"Zo\xeb is away", "the offer has expired, ".repeat(20).as_bytes()] {
            assert!(!may_hold_credential(text));
        }
    }

    #[test]
    fn what_is_understood_does_not_count() {
        let [nonce, known, other] = ["N", "K", "O"].map(|letter| letter.repeat(100));
        let body = json!({"responses": [{"c_nonce": nonce, "credential": known}]}).to_string();
        assert!(!may_hold_other_credential(body.as_bytes(), &[known.as_bytes()]));
        assert!(may_hold_other_credential(body.as_bytes(), &[other.as_bytes()]));
    }
}
