//! Recorded exchanges as people may see them: decoded, and without secrets.

mod har;
mod redact;
mod secrets;
mod tokens;

use serde::Serialize;
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

pub(crate) use self::har::har;
pub(super) use self::redact::Redactor;
use crate::encoding::parse_json_last_wins;
use crate::net::Exchange;

const FORM: &str = "application/x-www-form-urlencoded";

#[derive(Serialize)]
pub(super) struct RedactedExchange {
    pub(super) started: String,
    pub(super) milliseconds: f64,
    pub(super) method: String,
    pub(super) url: String,
    pub(super) request: Message,
    pub(super) status: Option<u16>,
    pub(super) response: Option<Message>,
    /// Why there is no response.
    pub(super) failure: Option<String>,
}

#[derive(Default, Serialize)]
pub(super) struct Message {
    pub(super) headers: Vec<(String, String)>,
    /// The tokens in headers, by header.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) decoded_headers: Vec<(String, Value)>,
    /// With its tokens opened; `null` for none.
    pub(super) body: Value,
    /// The body in its own syntax.
    #[serde(skip)]
    pub(super) text: String,
    #[serde(skip)]
    pub(super) size: usize,
}

impl Redactor {
    pub(super) fn show(&self, exchange: &Exchange) -> RedactedExchange {
        let Exchange { started, elapsed, request, outcome } = exchange;
        let response = outcome.as_ref().ok().map(|response| {
            let headers =
                response.headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default()));
            self.message(headers, &response.body, redact::public_document(response))
        });
        RedactedExchange {
            started: OffsetDateTime::from(*started).format(&Rfc3339).unwrap_or_default(),
            milliseconds: (elapsed.as_secs_f64() * 1e4).round() / 10.0,
            method: request.method.to_string(),
            url: self.url(&request.url),
            request: self.message(
                request.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())),
                &request.body,
                None,
            ),
            status: outcome.as_ref().ok().map(|response| response.status),
            response,
            failure: outcome.as_ref().err().map(|error| self.scrub(&error.to_string())),
        }
    }

    fn message<'a>(
        &self,
        headers: impl Iterator<Item = (&'a str, &'a str)>,
        bytes: &[u8],
        public: Option<Value>,
    ) -> Message {
        let mut message = Message { size: bytes.len(), ..Message::default() };
        let mut is_form = false;
        for (name, value) in headers {
            is_form |= name == "content-type" && value.starts_with(FORM);
            message.headers.push((name.to_owned(), self.header(name, value)));
            let token = value.rsplit(' ').next().unwrap_or_default();
            message.decoded_headers.extend(self.token(token, 0).map(|decoded| (name.to_owned(), decoded)));
        }
        let raw = String::from_utf8_lossy(bytes);
        let is_whole = self.reveals || public.is_some() || bytes.is_empty();
        let (body, text) = match (public, is_form) {
            _ if bytes.is_empty() => (Value::Null, String::new()),
            (Some(document), _) => (document, String::new()),
            (None, true) => {
                (self.body(&url::form_urlencoded::parse(bytes).into_owned().collect(), true), self.query(&raw))
            }
            (None, false) => match parse_json_last_wins(bytes, "it").ok().filter(Value::is_object) {
                Some(document) => (self.body(&document, true), self.body(&document, false).to_string()),
                None => {
                    let hidden = format!("[redacted: {} bytes]", bytes.len());
                    let plain = || if self.reveals { raw.as_ref().into() } else { hidden.as_str().into() };
                    (self.token(raw.trim(), 0).unwrap_or_else(plain), hidden)
                }
            },
        };
        Message { body, text: if is_whole { raw.into_owned() } else { text }, ..message }
    }
}
