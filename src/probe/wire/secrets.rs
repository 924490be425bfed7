//! Finding known secrets in free text, such as an error description that repeats a code.

use std::collections::{BTreeSet, HashSet};
use std::ops::Bound;

pub(super) const HIDDEN: &str = "[redacted]";
/// Shorter values would match all over any text.
const MIN_BYTES: usize = 4;
/// The start of a secret gives it away, so one that a peer has cut short is found too.
const MAX_CHARACTERS: usize = 24;
const MAX_WHOLE_CHARACTERS: usize = 1024;

#[derive(Default)]
pub(super) struct Secrets {
    hidden: BTreeSet<String>,
    /// Hidden in one place and shown in another, such as a client id: these are no secrets.
    shown: HashSet<String>,
}

impl Secrets {
    pub(super) fn add(&mut self, secret: &str) {
        // The start of a URL is that of many harmless ones.
        let kept = if secret.contains("://") { MAX_WHOLE_CHARACTERS } else { MAX_CHARACTERS };
        if secret.len() >= MIN_BYTES && !self.shown.contains(secret) {
            self.hidden.insert(secret.chars().take(kept).collect());
            // The whole of it too, since a claim's value need not be one word.
            self.hidden.insert(secret.chars().take(MAX_WHOLE_CHARACTERS).collect());
            // A peer that repeats a form has the secret as it was escaped.
            let escaped = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect::<String>();
            self.hidden.insert(escaped.chars().take(kept).collect());
        }
    }

    pub(super) fn exempt(&mut self, shown: &str) {
        self.hidden.remove(shown);
        self.shown.insert(shown.to_owned());
    }

    /// Replaces each secret, with the rest of the word that it begins.
    pub(super) fn scrub(&self, text: &str) -> String {
        let mut clean = String::with_capacity(text.len());
        let mut rest = text;
        while let Some(first) = rest.chars().next() {
            rest = match self.start_of(rest).and_then(|secret| rest.strip_prefix(secret)) {
                Some(after) => {
                    clean.push_str(HIDDEN);
                    after.trim_start_matches(|c: char| {
                        c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.' | '~' | '+' | '/' | '=' | '%')
                    })
                }
                None => {
                    clean.push(first);
                    rest.strip_prefix(first).unwrap_or_default()
                }
            };
        }
        clean
    }

    /// The longest secret that the text starts with. It sorts just before the text, or before a part of it.
    fn start_of(&self, mut text: &str) -> Option<&str> {
        loop {
            let before = self.hidden.range::<str, _>((Bound::Unbounded, Bound::Included(text))).next_back()?;
            if text.starts_with(before.as_str()) {
                return Some(before);
            }
            let shared = before.chars().zip(text.chars()).take_while(|(a, b)| a == b).map(|(c, _)| c.len_utf8()).sum();
            text = text.get(..shared).filter(|part| part.len() >= MIN_BYTES)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_found_whole_cut_short_and_behind_their_neighbours() {
        let mut secrets = Secrets::default();
        for secret in ["4711", "4711 Köln", "abcdefghijklmnopqrstuvwxyz0123456789", "UT"] {
            secrets.add(secret);
        }
        secrets.add("Heidestraße 17, Hinterhaus links, Köln");
        assert_eq!(secrets.scrub("no Heidestraße 17, Hinterhaus links, Köln!"), "no [redacted]!");
        secrets.add("a/b+c=");
        assert_eq!(secrets.scrub("code=a%2Fb%2Bc%3D&x"), "code=[redacted]&x");
        secrets.exempt("holdfast");
        secrets.add("holdfast");
        assert_eq!(secrets.scrub("urn:holdfast"), "urn:holdfast");
        let text = "4711 Ü, \"4711 Köln\" and abcdefghijklmnopqrstuvwxyz01… in UT";
        assert_eq!(secrets.scrub(text), "[redacted] Ü, \"[redacted]\" and [redacted]… in UT");
    }
}
