//! A client that holds every JSON answer against the daemon's own OpenAPI document.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;

use super::{ADMIN, PATIENCE};
use crate::support::http;

#[derive(Clone)]
pub struct Client {
    pub address: String,
    token: Option<String>,
    wallet: String,
    headers: Vec<(&'static str, String)>,
}

pub struct Reply(pub http::Response<Bytes>);

pub struct Events(BufReader<TcpStream>);

impl Client {
    pub fn new(address: &str) -> Self {
        Self { address: address.into(), token: Some(ADMIN.into()), wallet: "default".into(), headers: Vec::new() }
    }

    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(Into::into), ..self.clone() }
    }

    pub fn on(&self, wallet: &str) -> Self {
        Self { wallet: wallet.into(), ..self.clone() }
    }

    pub fn with_header(&self, name: &'static str, value: &str) -> Self {
        Self { headers: vec![(name, value.into())], ..self.clone() }
    }

    /// Creates a wallet, and gives a client with a token for it alone.
    pub async fn tenant(&self, name: &str) -> Self {
        self.post("/v1/wallets", json!({"name": name})).await.ok();
        let token = self.on(name).post("tokens", json!({})).await.ok();
        self.on(name).with_token(token["token"].as_str())
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "").await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, body.to_string()).await
    }

    /// A path without a leading slash is within the wallet. No content type is sent.
    pub async fn send(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Reply {
        let path = self.path(path);
        let mut request = http::Request::builder().method(method).uri(format!("{}{path}", self.address));
        let bearer = self.token.as_ref().map(|token| ("authorization", format!("Bearer {token}")));
        for (name, value) in self.headers.iter().chain(&bearer) {
            request = request.header(*name, value);
        }
        let response = tokio::time::timeout(PATIENCE, http(request.body(body.into()).unwrap())).await;
        let reply = Reply(response.unwrap().unwrap());
        check_schema(self.document().await, method, &path, &reply);
        reply
    }

    pub async fn document(&self) -> &'static Value {
        static DOCUMENT: OnceCell<Value> = OnceCell::const_new();
        let request = http::Request::get(format!("{}/openapi.json", self.address)).body(Bytes::new()).unwrap();
        DOCUMENT.get_or_init(|| async { Reply(http(request).await.unwrap()).ok() }).await
    }

    pub async fn connect(&self) -> TcpStream {
        TcpStream::connect(self.address.split_once("://").unwrap().1).await.unwrap()
    }

    /// The head of a request, for a test that writes to the socket itself.
    pub fn head(&self, method: &str, path: &str, more: &str) -> String {
        let path = self.path(path);
        let token = self.token.as_deref().unwrap_or_default();
        format!("{method} {path} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\n{more}\r\n")
    }

    /// Returns once the stream is live.
    pub async fn events(&self) -> Events {
        let mut socket = self.connect().await;
        socket.write_all(self.head("GET", "events", "").as_bytes()).await.unwrap();
        let mut events = Events(BufReader::new(socket));
        assert_eq!(events.next().await, Some(json!({})));
        events
    }

    fn path(&self, path: &str) -> String {
        if path.starts_with('/') { path.into() } else { format!("/v1/wallets/{}/{path}", self.wallet) }
    }
}

impl Reply {
    pub fn status(&self) -> u16 {
        self.0.status().as_u16()
    }

    pub fn header(&self, name: &str) -> &str {
        self.0.headers().get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(self.0.body()).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(self.0.body()).unwrap()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status(), 200, "{}", self.text());
        self.json()
    }

    #[track_caller]
    pub fn fails(&self, status: u16, code: &str) {
        assert_eq!(self.header("content-type"), "application/problem+json", "{}", self.text());
        let problem = self.json();
        assert_eq!((self.status(), problem["code"].as_str()), (status, Some(code)), "{problem}");
        assert!(problem["status"] == status && problem["party"].is_string() && problem["step"].is_string());
    }
}

impl Events {
    /// The next event's data; none when the stream has ended.
    pub async fn next(&mut self) -> Option<Value> {
        let read = async {
            loop {
                let mut line = String::new();
                self.0.read_line(&mut line).await.unwrap();
                match line.strip_prefix("data: ") {
                    Some(data) => return Some(serde_json::from_str(data).unwrap()),
                    None if matches!(line.as_str(), "" | "0\r\n") => return None,
                    None => {}
                }
            }
        };
        tokio::time::timeout(PATIENCE, read).await.unwrap()
    }

    pub async fn until(&mut self, kind: &str, state: &str) -> Value {
        loop {
            let event = self.next().await.unwrap();
            if event["kind"] == kind && event["state"] == state {
                return event;
            }
        }
    }
}

/// Writes to a socket, and reads until the daemon closes it.
pub async fn exchange(mut socket: impl AsyncRead + AsyncWrite + Unpin, request: &str) -> String {
    let mut answer = Vec::new();
    socket.write_all(request.as_bytes()).await.unwrap();
    // A reset ends it as well as a close does.
    let _ = tokio::time::timeout(PATIENCE, socket.read_to_end(&mut answer)).await.unwrap();
    String::from_utf8_lossy(&answer).into_owned()
}

fn check_schema(document: &Value, method: &str, path: &str, reply: &Reply) {
    static VALIDATORS: Mutex<BTreeMap<String, Arc<jsonschema::Validator>>> = Mutex::new(BTreeMap::new());
    let segments: Vec<&str> = path.split('?').next().unwrap().split('/').collect();
    let fits = |template: &str| {
        template.split('/').count() == segments.len()
            && template.split('/').zip(&segments).all(|(part, given)| part.starts_with('{') || part == *given)
    };
    let route = document["paths"].as_object().unwrap().iter().find(|(template, _)| fits(template));
    let Some(operation) = route.and_then(|(_, route)| route.get(method.to_lowercase())) else { return };
    let status = if reply.status() < 400 { reply.status().to_string() } else { format!("{}XX", reply.status() / 100) };
    let described = operation["responses"].get(&status).unwrap_or_else(|| panic!("{path} does not give {status}"));
    let Some(name) = described["content"][reply.header("content-type")]["schema"]["$ref"].as_str() else { return };
    let compile = || jsonschema::validator_for(&json!({"$ref": name, "components": document["components"]})).unwrap();
    let validator = VALIDATORS.lock().unwrap().entry(name.into()).or_insert_with(|| compile().into()).clone();
    if let Err(error) = validator.validate(&reply.json()) {
        panic!("{method} {path} does not fit {name}: {error}");
    }
}
