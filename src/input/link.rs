//! The parameters of an offer or request link, whatever its scheme.

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result, quoted};

/// Parameters that hold a URL. Some issuers and verifiers leave it unescaped.
const URL_PARAMETERS: [&str; 2] = ["credential_offer_uri", "request_uri"];
const MAX_PARAMETERS: usize = 200;

/// A link's parameters, each decoded once. Those of the query come before those of the fragment.
pub(crate) struct Link {
    parameters: Vec<(String, String)>,
}

impl Link {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (before, fragment) = split_outside_json(text, '#');
        let query = before.split_once('?').map_or("", |(_, query)| query);
        // A wallet's web page may route by fragment: `https://wallet.example/#/scan?request_uri=…`.
        let fragment = match fragment.split_once('?') {
            Some((route, query)) if !route.contains('=') => query,
            _ => fragment,
        };
        let mut parameters = Vec::new();
        for mut rest in [query, fragment] {
            while !rest.is_empty() {
                if parameters.len() == MAX_PARAMETERS {
                    return Err(Error::limit(
                        "link_too_long",
                        format!("the link has more than {MAX_PARAMETERS} parameters"),
                    ));
                }
                let (parameter, tail) = next_parameter(rest)?;
                parameters.extend(parameter);
                rest = tail;
            }
        }
        Ok(Self { parameters })
    }

    /// A parameter that is given twice with different values is an error: two readers of the
    /// link could each take another one.
    pub(crate) fn get(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.parameters.iter().filter(|(held, _)| held == name).map(|(_, value)| value.as_str());
        let first = values.next();
        if values.any(|other| Some(other) != first) {
            return Err(Error::invalid("duplicate_parameter", format!("the link has {} more than once", quoted(name))));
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
    let name = decode(name)?;
    let unquoted = value.trim_start_matches(['"', '\'']);
    if URL_PARAMETERS.contains(&name.as_str()) && (unquoted.starts_with("https://") || unquoted.starts_with("http://"))
    {
        // An unescaped offer URL with a query of its own runs to the end of the link.
        if name == "credential_offer_uri" && value.contains('?') {
            (value, tail) = (text.split_once('=').map_or(value, |(_, whole)| whole), "");
        }
        // Escapes in a URL that is otherwise raw are its own, unless they hide its query.
        let hides_query = !value.contains('?') && value.to_ascii_lowercase().contains("%3f");
        if !hides_query {
            return Ok((Some((name, value.to_owned())), tail));
        }
    }
    // JSON that nobody escaped has no escapes to undo: its `+` is the one in `dc+sd-jwt`.
    let value = if value.starts_with("{\"") { value.to_owned() } else { decode(value)? };
    Ok((Some((name, value)), tail))
}

/// Splits at the first `separator` that is not within an unescaped JSON object.
fn split_outside_json(text: &str, separator: char) -> (&str, &str) {
    let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
    let found = text.split_once(|c: char| {
        match c {
            _ if escaped => escaped = false,
            '\\' if in_string => escaped = true,
            '"' if depth > 0 => in_string = !in_string,
            '{' if !in_string => depth += 1,
            '}' if !in_string => depth = depth.saturating_sub(1),
            _ => return c == separator && depth == 0,
        }
        false
    });
    found.unwrap_or((text, ""))
}

fn decode(text: &str) -> Result<String> {
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => {
            Err(Error::invalid("invalid_link", "a parameter of the link is not UTF-8 once its escapes are undone"))
        }
    }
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
        let url = "https://i.example/o?id=a%2Fb+c&k=2";
        assert_eq!(value(&format!("x://?credential_offer_uri={url}"), "credential_offer_uri"), url);
        assert_eq!(value("x://?request_uri=https://v.example/r%3Fa%3D1&b=2", "request_uri"), "https://v.example/r?a=1");
    }

    #[test]
    fn two_values_for_one_name_are_refused() {
        assert_eq!(Link::parse("x://?a=1&a=2").unwrap().get("a").unwrap_err().code(), "duplicate_parameter");
    }
}
