//! Telling what the user has brought, so that the wrong kind is met with the right command.

use serde::Serialize;
use serde_json::Value;

use super::credentials::mdoc_key;
use super::link::MAX_LINK_BYTES;
use super::{Link, badge};
use crate::crypto::cose::starts_sign1;
use crate::crypto::jws::Jwt;
use crate::encoding::{Object, one_or_many, parse_json_last_wins};
use crate::error::{Error, ErrorCode, Party, Result, Step};

/// What a scanned link or a file holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum InputKind {
    /// A credential offer.
    Offer,
    /// A verifier's request.
    Request,
    /// The redirect that ends a login at an issuer.
    AuthorizationResponse,
    /// A credential or a presentation.
    Credential,
    /// A DCQL query or a presentation definition.
    Query,
    /// An X.509 certificate.
    Certificate,
}

impl InputKind {
    /// Judges by appearance alone, and contacts nobody. `None` when it looks like none of them.
    pub fn of(input: impl AsRef<[u8]>) -> Option<Self> {
        match input.as_ref() {
            [0xa1..=0xbf, ..] => Some(Self::Credential),
            bytes if starts_sign1(bytes) || matches!(badge::credential(bytes), Ok(Some(_))) => Some(Self::Credential),
            [0x30, 0x80..=0x84, ..] => Some(Self::Certificate),
            bytes => Self::of_message(&super::message(bytes).ok()?),
        }
    }

    /// Refuses input that is clearly of another kind. What is unclear is left to the reader of
    /// this kind, whose error will be more exact.
    pub(crate) fn require(self, found: Option<Self>) -> Result<()> {
        let Some(found) = found.filter(|found| *found != self) else { return Ok(()) };
        let message = format!("this is {}, not {}; {}", found.noun(), self.noun(), found.advice());
        Err(Error::invalid(ErrorCode::WrongInputKind, message).by(Party::User).at(Step::Input))
    }

    /// As [`Self::of`], for the output of [`message`](super::message).
    pub(crate) fn of_message(text: &str) -> Option<Self> {
        if text.starts_with('{') {
            return Self::of_object(parse_json_last_wins(text.as_bytes(), "").ok()?.as_object()?);
        }
        if text.starts_with('[') && text.ends_with(']') {
            let first = parse_json_last_wins(text.as_bytes(), "").ok()?.get_mut(0)?.take();
            let is_credential = match first {
                Value::String(token) => token.starts_with("ey") || mdoc_key(&token).is_some(),
                other => other.as_object().and_then(Self::of_object) == Some(Self::Credential),
            };
            return is_credential.then_some(Self::Credential);
        }
        let is_bare_der = text.starts_with("MI") && !text.contains([':', '?', '.']);
        if is_bare_der || text.contains("-----BEGIN CERTIFICATE") || text.contains("-----BEGIN PKCS7") {
            return Some(Self::Certificate);
        }
        if text.starts_with("data:application/v") {
            return Some(Self::Credential);
        }
        if text.contains(':') || text.contains('?') {
            let link = Link::parse(text).ok()?;
            return Self::of_names(|name| link.names().any(|other| other == name));
        }
        if text.starts_with("ey") && text.contains('.') {
            if text.contains('~') || text.len() > MAX_LINK_BYTES {
                return Some(Self::Credential);
            }
            let claims = Jwt::decode(text, "").map(|jwt| jwt.claims).unwrap_or_default();
            let is_request = ["response_type", "client_id"].iter().any(|name| claims.contains_key(*name))
                && !["vc", "vp", "vct"].iter().any(|name| claims.contains_key(*name));
            return Some(if is_request { Self::Request } else { Self::Credential });
        }
        mdoc_key(text).map(|_| Self::Credential)
    }

    fn of_object(object: &Object) -> Option<Self> {
        let has = |name: &str| object.contains_key(name);
        let first = |name: &str| object.get(name).and_then(|list| list.get(0));
        let has_credential_queries = first("credentials").is_some_and(|first| first.get("id").is_some());
        let is_credential =
            |entry: &Value| entry.is_string() || entry.get("credential").or(entry.get("@context")).is_some();
        let is_response = has("credential") || first("credentials").is_some_and(is_credential);
        let header = object.get("header").or(first("signatures").and_then(|signed| signed.get("header")));
        let is_sd_jwt = header.is_some_and(|header| header.get("disclosures").is_some());
        if has("@context") {
            Some(Self::Credential)
        } else if has("credential_issuer") || dc_api_offer(object).is_some() {
            Some(Self::Offer)
        } else if is_response || is_sd_jwt {
            Some(Self::Credential)
        } else if has("requests") || has("protocol") || has("nonce") {
            Some(Self::Request)
        } else {
            let is_query = has_credential_queries
                || ["input_descriptors", "presentation_definition", "dcql_query"].into_iter().any(has);
            Self::of_names(has).or(is_query.then_some(Self::Query))
        }
    }

    fn of_names(has: impl Fn(&str) -> bool) -> Option<Self> {
        if has("credential_offer") || has("credential_offer_uri") {
            // OpenID4VCI 1.0 §4.1.
            Some(Self::Offer)
        } else if ["request_uri", "request", "response_type", "client_id"].into_iter().any(&has) {
            // OpenID4VP 1.0 §5.
            Some(Self::Request)
        } else if has("state") && (has("code") || has("error")) {
            // RFC 6749 §4.1.2.
            Some(Self::AuthorizationResponse)
        } else {
            None
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Offer => "a credential offer",
            Self::Request => "a verifier's request",
            Self::AuthorizationResponse => "the redirect from an issuer's login",
            Self::Credential => "a credential",
            Self::Query => "a query",
            Self::Certificate => "a certificate",
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Offer => "use `holdfast accept`",
            Self::Request => "use `holdfast present`",
            Self::AuthorizationResponse => "use `holdfast resume`",
            Self::Credential => "use `holdfast import` or `holdfast verify`",
            Self::Query => "use `holdfast match`",
            Self::Certificate => "use `holdfast trust add`",
        }
    }
}

/// The offer in a request of the Digital Credentials API, or in the first of its `requests` that has one.
pub(crate) fn dc_api_offer(request: &Object) -> Option<&Value> {
    let listed = one_or_many(request.get("requests")).iter().filter_map(Value::as_object);
    let is_offer =
        |it: &&Object| it.get("protocol").is_some_and(|name| name == "openid4vci-v1" || name == "openid4vci");
    [request].into_iter().chain(listed).find(is_offer)?.get("data")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_list_of_credentials_with_ids_is_no_query() {
        let kind_of = |entry: Value| InputKind::of(json!({"credentials": [entry]}).to_string());
        assert_eq!(kind_of(json!({"id": "a", "@context": []})), Some(InputKind::Credential));
        assert_eq!(kind_of(json!({"id": "a", "format": "ldp_vc"})), Some(InputKind::Query));
    }
}
