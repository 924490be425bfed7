//! A scripted verifier that records what reaches it.

mod clients;
mod dc_api;
mod habits;
mod requests;
mod responses;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::fixtures::{Holding, dcql, definition};
use super::*;
use crate::crypto::jws::{self, Jwt};
use crate::crypto::{Algorithm, KeyHandle, Signer, jwe};
use crate::encoding::{b64url, from_b64url};
use crate::format::Format;
use crate::net::{Request, Response};
use crate::test_issuer::authority::{Identity, Profile};

const CLIENT_ID: &str = "x509_san_dns:shop.example";
const RESPONSE_URI: &str = "https://shop.example/response?session=a%2Fb";
const REQUEST_URI: &str = "https://shop.example/request";
const TYP: &str = "oauth-authz-req+jwt";

struct Shop {
    cx: Context,
    root: Identity,
    identity: Identity,
    key: KeyHandle,
    options: VerifierOptions,
    seen: Arc<Mutex<Vec<Request>>>,
    pages: Arc<Mutex<HashMap<String, Response>>>,
}

impl Shop {
    fn new() -> Self {
        let root = Identity::root("Root").unwrap();
        let profile =
            Profile { name: "Shop", dns_names: &["shop.example"], uri_names: &[RESPONSE_URI], ..Profile::default() };
        let seen = Arc::<Mutex<Vec<Request>>>::default();
        let pages = Arc::<Mutex<HashMap<String, Response>>>::default();
        let log = seen.clone();
        let served = pages.clone();
        let cx = Context::scripted(move |request| {
            log.lock().unwrap().push(request.clone());
            served.lock().unwrap().get(&request.url).cloned().unwrap_or(Response::empty(200))
        });
        Self {
            cx: Context { anchors: root.anchors(), ..cx },
            identity: root.certify(&profile).unwrap(),
            root,
            key: jwe::new_key().unwrap(),
            options: VerifierOptions { transaction_data_types: vec!["payment".into()], ..Default::default() },
            seen,
            pages,
        }
    }

    fn serve(&self, url: &str, response: Response) {
        self.pages.lock().unwrap().insert(url.to_owned(), response);
    }

    /// A request object with these changes to the usual header and request.
    async fn sign(&self, header: Value, changes: Value) -> String {
        let header = merged(json!({"typ": TYP, "x5c": self.identity.x5c()}), header);
        jws::sign(&self.identity.signer, header, &request(changes)).await.unwrap()
    }

    async fn read(&self, text: &str) -> Result<ValidRequest> {
        read(&self.cx, text, &self.options).await
    }

    async fn signed(&self, changes: Value) -> ValidRequest {
        self.read(&self.sign(json!({}), changes).await).await.unwrap()
    }

    /// The code of the refusal, after which nothing may have been posted.
    async fn refusal(&self, text: &str) -> String {
        let error = self.read(text).await.unwrap_err();
        assert_eq!((error.party(), error.step()), (Party::Verifier, Step::Request), "{error}");
        assert!(self.posts().is_empty());
        error.code().to_owned()
    }

    async fn signed_refusal(&self, changes: Value) -> String {
        self.refusal(&self.sign(json!({}), changes).await).await
    }

    fn posts(&self) -> Vec<Request> {
        self.seen.lock().unwrap().iter().filter(|request| request.method == "POST").cloned().collect()
    }

    /// Answers as after a restart, and gives the form that the verifier got.
    async fn present(&self, request: &ValidRequest, holdings: &[(&str, &Holding)]) -> HashMap<String, String> {
        self.deliver(request, holdings).await;
        form(&self.posts().pop().unwrap().body)
    }

    async fn deliver(&self, request: &ValidRequest, holdings: &[(&str, &Holding)]) -> response::Delivery {
        let stored: ValidRequest = serde_json::from_value(json!(request)).unwrap();
        deliver(&self.cx, &Holding::answer(&self.cx, &stored, holdings).await.unwrap()).await.unwrap()
    }

    fn jwks(&self) -> Value {
        json!({"keys": [merged(self.key.public.to_jwk(), json!({"kid": "k1"}))]})
    }

    /// The header and the content of an encrypted response.
    fn decrypt(&self, response: &str) -> (Value, Value) {
        let (header, plaintext) = jwe::decrypt(response, &self.key).unwrap();
        (header.into(), serde_json::from_slice(&plaintext).unwrap())
    }

    async fn verifies(&self, presentation: &Value, session_transcript: Vec<u8>) -> bool {
        let challenge = crate::format::Challenge { session_transcript, ..Default::default() };
        let examination =
            crate::format::examine_presentation(&self.cx, presentation.as_str().unwrap(), Some(&challenge));
        examination.await.verdict().is_ok()
    }
}

/// A 1.0 request for one SD-JWT, with changes.
fn request(changes: Value) -> Value {
    let usual = json!({
        "client_id": CLIENT_ID,
        "response_type": "vp_token",
        "response_mode": "direct_post",
        "response_uri": RESPONSE_URI,
        "nonce": "n-1",
        "dcql_query": dcql(&[("a", Format::DcSdJwt)]),
    });
    merged(usual, changes)
}

/// The changes that make it a draft 21 request.
fn draft(wanted: &[(&str, Format)], changes: Value) -> Value {
    let mut all = json!({
        "client_id": "shop.example",
        "client_id_scheme": "x509_san_dns",
        "dcql_query": null,
        "presentation_definition": definition(wanted),
    });
    all.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    all
}

/// An unsigned link from a `redirect_uri` client, with changes.
fn unsigned(changes: Value) -> String {
    link(&merged(request(json!({"client_id": format!("redirect_uri:{RESPONSE_URI}")})), changes))
}

/// A null removes the member.
fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}

fn link(parameters: &Value) -> String {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let pairs = parameters.as_object().unwrap().iter().map(|(name, value)| (name, text(value)));
    format!("openid4vp://?{}", url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

fn form(bytes: &[u8]) -> HashMap<String, String> {
    url::form_urlencoded::parse(bytes).into_owned().collect()
}

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// The claims of a JWT, or of an SD-JWT's key-binding JWT.
fn proof(presentation: &Value) -> Value {
    Jwt::decode(presentation.as_str().unwrap().rsplit('~').next().unwrap(), "it").unwrap().claims.into()
}

/// The JWT with its payload swapped for another.
fn forged(jwt: &str, claims: &Value) -> String {
    let parts: Vec<&str> = jwt.split('.').collect();
    format!("{}.{}.{}", parts[0], b64url(claims.to_string()), parts[2])
}

fn alg_none(claims: &Value) -> String {
    format!("{}.{}.", b64url(json!({"alg": "none", "typ": TYP}).to_string()), b64url(claims.to_string()))
}
