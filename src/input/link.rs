//! The parameters of an offer or request link, whatever its scheme.

use percent_encoding::percent_decode_str;

use crate::error::{Error, ErrorCode, Result, quoted};

/// Parameters that hold a URL. Some issuers and verifiers leave it unescaped.
const URL_PARAMETERS: [&str; 2] = ["credential_offer_uri", "request_uri"];
/// The parameters of offers, requests and redirects. Any other is the wallet's web page's own
/// business, and is passed over when it is repeated or unreadable.
const PROTOCOL_PARAMETERS: &str = "aud claims client_id client_id_scheme client_metadata client_metadata_uri code \
    credential_offer credential_offer_uri dcql_query error error_description expected_origins id_token_type iss nonce \
    presentation_definition presentation_definition_uri redirect_uri registration request request_uri \
    request_uri_method response_mode response_type response_uri scope state transaction_data verifier_attestations \
    verifier_info wallet_nonce";
const MAX_PARAMETERS: usize = 200;
/// No offer or request is longer.
pub(super) const MAX_LINK_BYTES: usize = 8 << 20;

/// A link's parameters, each decoded once. Those of the query come before those of the fragment.
pub(crate) struct Link {
    parameters: Vec<(String, String)>,
}

impl Link {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let has_protocol_parameter = |link: &Self| link.names().any(is_protocol_parameter);
        let link = Self::read(text)?;
        if has_protocol_parameter(&link) {
            return Ok(link);
        }
        // A wallet's web page may carry the whole link in one parameter of its own.
        let carried =
            link.parameters.iter().filter_map(|(_, value)| Self::read(value).ok()).filter(has_protocol_parameter);
        match <[Self; 1]>::try_from(carried.collect::<Vec<_>>()) {
            Ok([only]) => Ok(only),
            Err(_) => Ok(link),
        }
    }

    fn read(text: &str) -> Result<Self> {
        let too_long = |most: usize, unit: &str| {
            Error::limit(ErrorCode::LinkTooLong, format!("the link has more than {most} {unit}"))
        };
        if text.len() > MAX_LINK_BYTES {
            return Err(too_long(MAX_LINK_BYTES, "bytes"));
        }
        let (before, fragment) = split_outside_json(text, '#');
        let query = match (before.split_once('?'), before.split_once(':')) {
            (Some((_, query)), _) => query,
            (None, Some((_, rest))) => rest.trim_start_matches('/'),
            (None, None) => "",
        };
        // A wallet's web page may route by fragment: `https://wallet.example/#/scan?request_uri=…`.
        let fragment = match fragment.split_once('?') {
            Some((route, query)) if !route.contains('=') => query,
            _ => fragment,
        };
        let mut parameters: Vec<Parameter> = Vec::new();
        let mut count = 0;
        for mut rest in [query, fragment] {
            while !rest.is_empty() {
                count += 1;
                if count > MAX_PARAMETERS {
                    return Err(too_long(MAX_PARAMETERS, "parameters"));
                }
                let (parameter, tail) = next_parameter(rest)?;
                let is_new = |name: &String| parameters.iter().all(|(other, _)| other != name);
                if let Some((name, value)) = parameter
                    && (is_protocol_parameter(&name) || is_new(&name))
                {
                    parameters.push((name, value));
                }
                rest = tail;
            }
        }
        Ok(Self { parameters })
    }

    /// A parameter that is given twice with different values is an error: two readers of the
    /// link could each take another one.
    pub(crate) fn get(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.parameters.iter().filter(|(other, _)| other == name).map(|(_, value)| value.as_str());
        let first = values.next();
        if values.any(|other| Some(other) != first) {
            return Err(Error::invalid(
                ErrorCode::DuplicateParameter,
                format!("the link has {} more than once", quoted(name)),
            ));
        }
        Ok(first)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.parameters.iter().map(|(name, _)| name.as_str())
    }
}

type Parameter = (String, String);

fn next_parameter(text: &str) -> Result<(Option<Parameter>, &str)> {
    let (pair, mut tail) = split_outside_json(text, '&');
    let Some((name, mut value)) = pair.split_once('=') else { return Ok((None, tail)) };
    let Some(name) = decode(name) else { return Ok((None, tail)) };
    let unquoted = value.trim_start_matches(['"', '\'']);
    if URL_PARAMETERS.contains(&name.as_str()) && (unquoted.starts_with("https://") || unquoted.starts_with("http://"))
    {
        // An unescaped offer URL with a query of its own runs to the end of the link.
        if name == "credential_offer_uri" && value.contains('?') {
            value = text.split_once('=').map_or(value, |(_, whole)| whole);
            tail = "";
        }
        // Escapes in a URL that is otherwise raw are its own, unless they hide its query.
        let hides_query = !value.contains('?') && value.to_ascii_lowercase().contains("%3f");
        if !hides_query {
            return Ok((Some((name, value.to_owned())), tail));
        }
    }
    // JSON that nobody escaped has no escapes to undo: its `+` is the one in `dc+sd-jwt`.
    let decoded = if starts_json(value) { Some(value.to_owned()) } else { decode(value) };
    match decoded {
        None if is_protocol_parameter(&name) => Err(Error::invalid(
            ErrorCode::InvalidLink,
            format!("the link's `{name}` is not UTF-8 once its escapes are undone"),
        )),
        value => Ok((value.map(|value| (name, value)), tail)),
    }
}

fn is_protocol_parameter(name: &str) -> bool {
    PROTOCOL_PARAMETERS.split(' ').any(|known| known == name)
}

/// Whether an object or a list begins here whose first name or string has bare quotes.
fn starts_json(text: &str) -> bool {
    text.starts_with(['{', '[']) && text.bytes().take(16).find(|byte| !b"[{ ".contains(byte)) == Some(b'"')
}

/// Splits at the first `separator` that is not within an unescaped JSON object.
fn split_outside_json(text: &str, separator: char) -> (&str, &str) {
    let mut depth = 0_usize;
    let mut in_string = false;
    let mut escaped = false;
    let found = text.char_indices().find(|&(at, c)| {
        match c {
            _ if escaped => escaped = false,
            '\\' if in_string => escaped = true,
            '"' if depth > 0 => in_string = !in_string,
            '{' if !in_string && (depth > 0 || text.get(at..).is_some_and(starts_json)) => depth += 1,
            '}' if !in_string => depth = depth.saturating_sub(1),
            _ => return c == separator && depth == 0,
        }
        false
    });
    found.and_then(|(at, _)| text.get(..at).zip(text.get(at + 1..))).unwrap_or((text, ""))
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(&text.replace('+', " ")).decode_utf8().ok().map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(link: &str, name: &str) -> String {
        Link::parse(link).unwrap().get(name).unwrap().unwrap().to_owned()
    }

    #[test]
    fn the_scheme_and_the_place_do_not_matter() {
        for start in [
            "openid4vp://?",
            "OPENID4VP:?",
            "openid4vp://",
            "openid4vp:",
            "haip://authorize?x&",
            "https://w.example/a?utm=1&",
            "https://w.example/#/scan?",
            "https://w.example/#",
        ] {
            assert_eq!(value(&format!("{start}nonce=a%2520b+c"), "nonce"), "a%20b c", "{start}");
        }
        assert_eq!(value("https://w.example/?nonce=n#top", "nonce"), "n");
    }

    #[test]
    fn unescaped_values_stay_whole() {
        let json = r##"{"a":"dc+sd-jwt&#}\"","b":{}}"##;
        assert_eq!(value(&format!("x://?q={json}&n=1"), "q"), json);
        assert_eq!(value(&format!("x://?q={json}&n=1"), "n"), "1");
        for json in [r#"{ "a": "b+c" }"#, r#"[{"a":"b+c"}]"#, r#"["b+c"]"#] {
            assert_eq!(value(&format!("x://?q={json}&n=1"), "q"), json);
        }
        let url = "https://i.example/o?id=a%2Fb+c&k=2";
        assert_eq!(value(&format!("x://?credential_offer_uri={url}"), "credential_offer_uri"), url);
        assert_eq!(value("x://?request_uri=https://v.example/r%3Fa%3D1&b=2", "request_uri"), "https://v.example/r?a=1");
    }

    #[test]
    fn two_values_for_one_name_are_refused() {
        assert_eq!(
            Link::parse("x://?nonce=1#nonce=2").unwrap().get("nonce").unwrap_err().code(),
            "duplicate_parameter"
        );
    }

    #[test]
    fn a_page_s_own_parameters_do_no_harm() {
        for own in ["tag=1&tag=2", "name=M%FCller", "%FC=1", "template={x"] {
            let link = Link::parse(&format!("https://w.example/?{own}&nonce=n")).unwrap();
            assert_eq!(link.get("nonce").unwrap(), Some("n"), "{own}");
            assert!(link.names().all(|name| link.get(name).is_ok()), "{own}");
        }
        assert_eq!(Link::parse("x://?nonce=%FC").err().unwrap().code(), "invalid_link");
    }

    #[test]
    fn a_link_within_a_link_is_read_only_when_it_is_alone() {
        let inner = "openid4vp%3A%2F%2F%3Fnonce%3Da%2525";
        assert_eq!(value(&format!("https://w.example/?utm=1&uri={inner}"), "nonce"), "a%");
        assert_eq!(value(&format!("https://w.example/?nonce=n&uri={inner}"), "nonce"), "n");
        assert_eq!(Link::parse(&format!("x://?a={inner}&b={inner}")).unwrap().get("nonce").unwrap(), None);
    }

    #[test]
    fn a_link_is_bounded() {
        for link in ["a=1&".repeat(MAX_PARAMETERS + 1), "a".repeat(MAX_LINK_BYTES)] {
            assert_eq!(Link::parse(&format!("x://?{link}")).err().unwrap().code(), "link_too_long");
        }
    }
}
