//! A peer made of a closure, for unit tests.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::{Net, NetworkOptions, Request, Response, Transport};
use crate::error::{Error, ErrorCode, ErrorKind, Result};

struct Script<F>(F);

#[async_trait]
impl<F: Fn(&Request) -> Response + Send + Sync> Transport for Script<F> {
    async fn send(&self, request: http::Request<Bytes>, _: usize) -> Result<http::Response<Bytes>> {
        let (head, body) = request.into_parts();
        let mut seen = Request { method: head.method, body, ..Request::get(head.uri.to_string()) };
        for (name, value) in &head.headers {
            seen = seen.header(name.as_str(), value.to_str().unwrap());
        }
        let answer = (self.0)(&seen);
        if answer.status == 0 {
            return Err(Error::of(ErrorKind::Network, ErrorCode::ConnectionLost, "the connection was lost").retryable());
        }
        let mut response = http::Response::builder().status(answer.status).body(answer.body).unwrap();
        *response.headers_mut() = answer.headers;
        Ok(response)
    }
}

impl Net {
    pub(crate) fn scripted(peer: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Self {
        Self::new(NetworkOptions { transport: Some(Arc::new(Script(peer))), ..NetworkOptions::default() })
    }
}

impl Response {
    /// Status 0 stands for a connection that drops after the request was sent.
    pub(crate) fn empty(status: u16) -> Self {
        Self { url: String::new(), status, headers: http::HeaderMap::new(), body: Bytes::new() }
    }

    pub(crate) fn of(status: u16, media_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into().into(), ..Self::empty(status) }.with_header("content-type", media_type)
    }

    pub(crate) fn of_json(status: u16, body: &serde_json::Value) -> Self {
        Self::of(status, "application/json", body.to_string())
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.append(name, value.parse().unwrap());
        self
    }
}
