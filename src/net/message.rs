//! HTTP requests and responses, as the protocols build and read them.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;
use url::Url;

use crate::encoding::{Object, into_object, parse_json, parse_json_last_wins, parse_object};
use crate::error::{Error, ErrorCode, ErrorKind, PeerError, Result, quoted};

/// The size of a response body, unless the request sets another.
const DEFAULT_MAX_BYTES: usize = 8 << 20;
/// The characters kept of a peer's error description.
const MAX_DESCRIPTION: usize = 500;

/// It has no `Debug`, as it holds tokens.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) method: Method,
    pub(crate) url: String,
    /// Names are in lower case.
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Bytes,
    pub(super) max_bytes: usize,
    pub(super) follow_redirects: bool,
    pub(super) cache_for: Option<Duration>,
    pub(super) takes_undecoded: bool,
}

#[derive(Clone)]
pub(crate) struct Response {
    /// Where it came from, after redirects.
    pub(crate) url: String,
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Request {
    pub(crate) fn get(url: impl Into<String>) -> Self {
        Self {
            method: Method::GET,
            url: url.into(),
            headers: Vec::new(),
            body: Bytes::new(),
            max_bytes: DEFAULT_MAX_BYTES,
            follow_redirects: true,
            cache_for: None,
            takes_undecoded: false,
        }
    }

    pub(crate) fn post(url: impl Into<String>) -> Self {
        Self { method: Method::POST, ..Self::get(url) }
    }

    /// Sets a header, in place of an earlier one of that name.
    pub(crate) fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        let name = name.to_ascii_lowercase();
        self.headers.retain(|(existing, _)| *existing != name);
        self.headers.push((name, value.into()));
        self
    }

    pub(crate) fn accept(self, media_types: &str) -> Self {
        self.header("accept", media_types)
    }

    pub(crate) fn body(mut self, media_type: &str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.header("content-type", media_type)
    }

    pub(crate) fn json(self, body: &Value) -> Self {
        self.body("application/json", body.to_string())
    }

    pub(crate) fn form(self, fields: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.body("application/x-www-form-urlencoded", body)
    }

    pub(crate) fn max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }

    /// For a response that cannot be had again: if its content coding cannot be undone, gives the body as it came.
    pub(crate) fn take_undecoded(self) -> Self {
        Self { takes_undecoded: true, ..self }
    }

    /// Hands a redirect back instead of following it.
    pub(crate) fn no_redirects(self) -> Self {
        Self { follow_redirects: false, ..self }
    }

    /// For a public document: reuse it for as long as its `Cache-Control` says, or else `seconds`.
    pub(crate) fn cached(self, seconds: u64) -> Self {
        Self { cache_for: Some(Duration::from_secs(seconds)), ..self }
    }

    pub(crate) fn header_value(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(existing, _)| existing == name).map(|(_, value)| value.as_str())
    }

    pub(super) fn to_http(&self, url: &Url, user_agent: Option<&http::HeaderValue>) -> Result<http::Request<Bytes>> {
        let mut builder = http::Request::builder().method(self.method.clone()).uri(&url[..url::Position::AfterQuery]);
        if let Some(name) = user_agent {
            builder = builder.header("user-agent", name);
        }
        if self.method == Method::POST {
            builder = builder.header("content-length", self.body.len());
        }
        for (name, value) in &self.headers {
            builder = builder.header(name, value);
        }
        builder.body(self.body.clone()).map_err(|_| {
            Error::invalid(ErrorCode::InvalidUrl, "the URL or a header holds characters that HTTP does not allow")
        })
    }
}

impl Response {
    pub(super) fn from_http(url: &Url, response: http::Response<Bytes>, request: &Request) -> Result<Self> {
        let max_bytes = request.max_bytes;
        let (head, body) = response.into_parts();
        if body.len() > max_bytes {
            return Err(too_large(max_bytes));
        }
        let body = match super::coding::decode(&head.headers, body.clone(), max_bytes) {
            Err(error) if request.takes_undecoded && error.is(ErrorCode::InvalidContentCoding) => body,
            decoded => decoded?,
        };
        Ok(Self { url: url.to_string(), status: head.status.as_u16(), headers: head.headers, body })
    }

    /// One that was stored, with no more than this.
    pub(crate) fn from_stored(status: u16, media_type: &str, body: Vec<u8>) -> Self {
        let headers = media_type.parse().map(|value| (http::header::CONTENT_TYPE, value)).into_iter().collect();
        Self { url: String::new(), status, headers, body: body.into() }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// `Content-Type` in lower case and without parameters; empty when absent.
    pub(crate) fn media_type(&self) -> String {
        let value = self.header("content-type").unwrap_or_default();
        value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    /// The absolute target of a redirect.
    pub(crate) fn location(&self) -> Option<String> {
        let location = self.header("location").filter(|_| matches!(self.status, 301..=303 | 307 | 308))?;
        Some(Url::parse(&self.url).ok()?.join(location).ok()?.into())
    }

    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Itself when the status is 2xx; otherwise [`Self::error`].
    pub(crate) fn success(self, what: &str) -> Result<Self> {
        if self.is_success() { Ok(self) } else { Err(self.error(what)) }
    }

    /// The refusal, with the peer's OAuth `error` and description (RFC 6749 §5.2) if it gave them. `what` names
    /// the endpoint. Nothing else of the body is repeated, since it may echo what we sent.
    pub(crate) fn error(&self, what: &str) -> Error {
        let body = self.parameters(what).unwrap_or_default();
        let text = |name: &str| Some(body.get(name)?.as_str()?.chars().take(MAX_DESCRIPTION).collect::<String>());
        let peer =
            PeerError { status: Some(self.status), error: text("error"), description: text("error_description") };
        let details: Vec<String> =
            [&peer.error, &peer.description].into_iter().flatten().map(|text| quoted(text)).collect();
        let mut message = format!("{what} answered HTTP {}", self.status);
        if !details.is_empty() {
            message = format!("{message}: {}", details.join(", "));
        }
        let error = Error::of(ErrorKind::Peer, ErrorCode::PeerError, message).with_peer(peer);
        if matches!(self.status, 408 | 429 | 500..) { error.retryable() } else { error }
    }

    pub(crate) fn json(&self, what: &str) -> Result<Value> {
        parse_json(self.content(), what)
    }

    pub(crate) fn object(&self, what: &str) -> Result<Object> {
        parse_object(self.content(), what)
    }

    /// As [`Self::object`], for OAuth's tokens, nonces and errors. Nobody decides on them and nothing signs
    /// them, and by then a code may be spent, so a repeated member is put up with.
    pub(crate) fn parameters(&self, what: &str) -> Result<Object> {
        into_object(self.json_last_wins(what)?, what)
    }

    pub(crate) fn json_last_wins(&self, what: &str) -> Result<Value> {
        parse_json_last_wins(self.content(), what)
    }

    /// The body as text, without surrounding space.
    pub(crate) fn text(&self, what: &str) -> Result<&str> {
        let text = str::from_utf8(self.content());
        text.map(str::trim).map_err(|_| Error::invalid(ErrorCode::InvalidText, format!("{what} is not UTF-8 text")))
    }

    /// As [`Self::text`], with U+FFFD for each byte of another encoding.
    pub(crate) fn lossy_text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.content().trim_ascii())
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        // The other form is a date, which a peer uses for long pauses only.
        Some(self.header("retry-after")?.trim().parse().map_or(Duration::MAX, Duration::from_secs))
    }

    /// How long `Cache-Control` lets the response be reused.
    pub(crate) fn lifetime(&self) -> Option<Duration> {
        let lines = self.headers.get_all("cache-control").iter().filter_map(|line| line.to_str().ok());
        let control = lines.collect::<Vec<_>>().join(",").to_ascii_lowercase();
        if control.contains("no-store") || control.contains("no-cache") {
            return Some(Duration::ZERO);
        }
        let seconds: u64 = control.split(',').find_map(|part| part.trim().strip_prefix("max-age=")?.parse().ok())?;
        let age = self.header("age").and_then(|age| age.parse().ok()).unwrap_or(0);
        Some(Duration::from_secs(seconds.saturating_sub(age)))
    }

    fn content(&self) -> &[u8] {
        self.body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.body)
    }
}

pub(super) fn too_large(max_bytes: usize) -> Error {
    Error::limit(ErrorCode::ResponseTooLarge, format!("the response is larger than {max_bytes} bytes"))
}
