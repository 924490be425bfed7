//! Cutting secrets, tokens and credentials out of a peer's text, before it goes into an error.

use crate::encoding::encodings_of_secret;
use crate::oid4vci::signature_search::may_hold_credential;

/// A peer's text, less any of `secrets` and whatever looks like a token.
pub(in crate::oid4vci) fn without_secrets(text: &str, secrets: &[&str]) -> String {
    echoes(secrets).fold(without_tokens(text), |text, echo| text.replace(&echo, "…"))
}

pub(super) fn echoes(secrets: &[&str]) -> impl Iterator<Item = String> {
    secrets.iter().filter(|secret| secret.len() >= 4).flat_map(|it| encodings_of_secret(it))
}

/// A peer may put a credential or a token where its reason belongs.
fn without_tokens(text: &str) -> String {
    // JSON inside a text may be a credential with its claims in the clear, or a response with tokens.
    const JSON_STARTS: [&str; 7] = ["{", "[\"", "[\\\"", "[&quot;", "&#123;", "&#x7B;", "&lbrace;"];
    let before_json = JSON_STARTS.iter().filter_map(|start| Some(text.split_once(start)?.0)).min_by_key(|it| it.len());
    let text = before_json.map_or_else(|| text.to_owned(), |before| format!("{before}…"));
    let has_value =
        |rest: &str| rest.trim_start_matches("&quot;").trim_start_matches(['\\', '"', '\'']).starts_with(['=', ':']);
    let mut named_tokens = text
        .match_indices("_token")
        .chain(text.match_indices("Token"))
        .chain(text.match_indices("transaction_id"))
        .filter_map(|(at, name)| text.split_at_checked(at + name.len()));
    let named_token = named_tokens.find(|(_, rest)| has_value(rest) && !rest.starts_with(": "));
    let text = named_token.map_or_else(|| text.clone(), |(before, _)| format!("{before}…"));
    text.split(' ').map(|word| if is_token(word) { "…" } else { word }).collect::<Vec<_>>().join(" ")
}

fn is_token(word: &str) -> bool {
    /// How a JWT's header and a disclosure begin, in base64url.
    const ENCODED_JSON: [&str; 4] = ["eyJ", "WyJ", "WyI", "WyAi"];
    let has_encoded_json = word.len() >= 20 && ENCODED_JSON.iter().any(|start| word.contains(start));
    let is_long = may_hold_credential(word.replace(['.', '~', '='], "_").as_bytes());
    has_encoded_json || (is_long && !word.starts_with("http"))
}
