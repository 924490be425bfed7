//! `holdfast sandbox`, and its control routes.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde::Deserialize;
use serde_json::Value;

pub struct Sandbox {
    pub url: String,
    pub anchor: String,
    process: Child,
}

/// An offer or a request that the sandbox has made.
#[derive(Deserialize)]
pub struct Ticket {
    pub id: String,
    pub link: String,
    pub issuer: Option<String>,
    pub tx_code: Option<String>,
}

impl Sandbox {
    pub fn start() -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
        let mut process = command.args(["sandbox", "--json"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let started: Value = serde_json::from_str(&line).unwrap();
        let text = |name: &str| started[name].as_str().unwrap().to_owned();
        Self { url: text("url"), anchor: text("anchor"), process }
    }

    pub async fn offer(&self, spec: Value) -> Ticket {
        serde_json::from_value(self.control("offer", Some(spec)).await).unwrap()
    }

    pub async fn request(&self, spec: Value) -> Ticket {
        serde_json::from_value(self.control("request", Some(spec)).await).unwrap()
    }

    /// `token_requests`, `credential_requests`, `credentials_issued` and `notifications`.
    pub async fn counts(&self, offer: &Ticket) -> Value {
        self.control(&format!("offer/{}", offer.id), None).await
    }

    pub async fn revoke(&self, offer: &Ticket) {
        self.control(&format!("offer/{}/revoke", offer.id), Some(Value::Null)).await;
    }

    /// `verified`, `error`, `claims` and `responses`.
    pub async fn result(&self, request: &Ticket) -> Value {
        self.control(&format!("result/{}", request.id), None).await
    }

    /// The claims that were verified for the query `person`.
    pub async fn claims(&self, request: &Ticket) -> Value {
        let result = self.result(request).await;
        assert_eq!(result["verified"], true, "{result}");
        let claims = &result["claims"]["person"];
        claims.get(0).unwrap_or(claims).clone()
    }

    async fn control(&self, path: &str, body: Option<Value>) -> Value {
        let request = http::Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(format!("{}/control/{path}", self.url))
            .body(body.map(|body| Bytes::from(body.to_string())).unwrap_or_default());
        let response = http(request.unwrap()).await.unwrap();
        assert_eq!(response.status(), 200, "{:?}", response.body());
        serde_json::from_slice(response.body()).unwrap()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// One plain HTTP exchange with a server that a test has started.
pub async fn http(
    request: http::Request<Bytes>,
) -> Result<http::Response<Bytes>, Box<dyn std::error::Error + Send + Sync>> {
    assert_eq!(request.uri().host(), Some("127.0.0.1"), "tests stay on loopback");
    let response = Client::builder(TokioExecutor::new()).build_http().request(request.map(Full::new)).await?;
    let (head, body) = response.into_parts();
    Ok(http::Response::from_parts(head, body.collect().await?.to_bytes()))
}
