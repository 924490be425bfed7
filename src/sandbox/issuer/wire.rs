//! Requests and responses, in a form that a fault can edit.

use std::collections::HashMap;

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::encoding::parse_json;
use crate::error::Error;

/// A refusal is a response too.
pub(super) type HttpResult<T = HttpResponse> = Result<T, HttpResponse>;
pub(super) type Form = HashMap<String, String>;

pub(super) struct HttpRequest {
    pub(super) method: Method,
    /// Without the query.
    pub(super) url: String,
    pub(super) query: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

pub(super) struct HttpResponse {
    pub(super) status: u16,
    pub(super) headers: Vec<(&'static str, String)>,
    /// A string is sent as it is, and `null` as no body.
    pub(super) body: Value,
}

impl HttpRequest {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The query of a GET, or the body of a POST.
    pub(super) fn form(&self) -> Form {
        let encoded = if self.method == Method::GET { self.query.as_bytes() } else { &self.body };
        url::form_urlencoded::parse(encoded).into_owned().collect()
    }

    pub(super) fn json(&self, code: &str) -> HttpResult<Value> {
        parse_json(&self.body, "the request").map_err(|error| HttpResponse::oauth_error(code, &error.to_string()))
    }
}

impl HttpResponse {
    pub(super) fn json(status: u16, body: Value) -> Self {
        let headers = vec![("content-type", "application/json".to_owned()), ("cache-control", "no-store".to_owned())];
        Self { status, headers, body }
    }

    pub(super) fn empty(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Value::Null }
    }

    pub(super) fn oauth_error(code: &str, description: &str) -> Self {
        // RFC 6749 §5.2 allows only these characters.
        let description = description.replace(|c: char| !matches!(c, ' '..='~') || matches!(c, '"' | '\\'), "'");
        Self::json(400, json!({"error": code, "error_description": description}))
    }

    pub(super) fn with_header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.retain(|(held, _)| *held != name);
        self.headers.push((name, value.into()));
        self
    }

    pub(super) fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        put(&mut self.body, name, value);
        self
    }
}

impl From<Error> for HttpResponse {
    fn from(error: Error) -> Self {
        Self { status: 500, ..Self::oauth_error("server_error", &error.to_string()) }
    }
}

impl IntoResponse for HttpResponse {
    fn into_response(self) -> Response {
        let mut response = Response::new(match self.body {
            Value::Null => axum::body::Body::empty(),
            Value::String(text) => text.into(),
            body => body.to_string().into(),
        });
        *response.status_mut() = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        for (name, value) in self.headers {
            if let Ok(value) = HeaderValue::try_from(value) {
                response.headers_mut().append(axum::http::HeaderName::from_static(name), value);
            }
        }
        response
    }
}

/// Refuses with an OAuth error unless the condition holds.
pub(super) fn require(holds: bool, code: &str, description: &str) -> HttpResult<()> {
    if holds { Ok(()) } else { Err(HttpResponse::oauth_error(code, description)) }
}

pub(super) fn put(object: &mut Value, name: &str, value: impl Into<Value>) {
    if let Some(object) = object.as_object_mut() {
        object.insert(name.to_owned(), value.into());
    }
}

pub(super) fn field<'a>(form: &'a Form, name: &str) -> &'a str {
    form.get(name).map_or("", String::as_str)
}

pub(super) fn member<'a>(object: &'a Value, name: &str) -> &'a str {
    object.get(name).and_then(Value::as_str).unwrap_or_default()
}
