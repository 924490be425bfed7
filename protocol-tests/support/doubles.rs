//! A clock that can be moved on, a network that can be cut, and keys outside the wallet.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use holdfast::{Algorithm, Clock, Error, ErrorKind, KeyProvider, KeyPurpose, NewKey, Timestamp, Transport};
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::sign::Signer;

#[derive(Default)]
pub struct TestClock(AtomicI64);

impl TestClock {
    pub fn advance(&self, seconds: i64) {
        self.0.fetch_add(seconds, Ordering::Relaxed);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        let real = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        Timestamp::from_unix(real + self.0.load(Ordering::Relaxed))
    }
}

/// Real HTTP, but for the one request that a test has it lose or answer.
#[derive(Default)]
pub struct Link {
    /// A part of the path, and whether the peer gets the request before the line drops.
    cut: Mutex<Option<(&'static str, bool)>>,
    /// A part of the path, and what is answered in the peer's place.
    scripted: Mutex<Option<(&'static str, http::Response<Bytes>)>>,
    /// A part of the paths that are not found, by any method.
    missing: Mutex<Option<&'static str>>,
}

impl Link {
    /// Such paths answer 404, until this is called with none.
    pub fn hide(&self, path: Option<&'static str>) {
        *self.missing.lock().unwrap() = path;
    }

    /// The next POST to such a path cannot connect.
    pub fn refuse(&self, path: &'static str) {
        *self.cut.lock().unwrap() = Some((path, false));
    }

    /// The next POST to such a path gets this answer.
    pub fn answer(&self, path: &'static str, status: u16, body: serde_json::Value) {
        let response = http::Response::builder().status(status).body(body.to_string().into()).unwrap();
        *self.scripted.lock().unwrap() = Some((path, response));
    }

    /// The next POST to such a path arrives, and its answer is lost.
    pub fn lose_answer(&self, path: &'static str) {
        *self.cut.lock().unwrap() = Some((path, true));
    }
}

#[async_trait]
impl Transport for Link {
    async fn send(&self, request: http::Request<Bytes>, _: usize) -> holdfast::Result<http::Response<Bytes>> {
        if self.missing.lock().unwrap().is_some_and(|path| request.uri().path().contains(path)) {
            return Ok(http::Response::builder().status(404).body(Bytes::new()).unwrap());
        }
        let is_meant = |path: &str| request.method() == "POST" && request.uri().path().contains(path);
        if let Some((_, response)) = self.scripted.lock().unwrap().take_if(|(path, _)| is_meant(path)) {
            return Ok(response);
        }
        let cut = self.cut.lock().unwrap().take_if(|(path, _)| is_meant(path));
        let failure = |code| Error::new(ErrorKind::Network, code, "the test cut the line");
        if matches!(cut, Some((_, false))) {
            return Err(failure("connection_failed"));
        }
        let response = super::http(request).await.map_err(|_| failure("connection_failed"))?;
        if cut.is_some() { Err(failure("connection_lost")) } else { Ok(response) }
    }
}

/// P-256 keys outside the wallet, which sign in DER as a phone's do.
#[derive(Default)]
pub struct Enclave {
    pub keys: Mutex<HashMap<String, PKey<Private>>>,
}

#[async_trait]
impl KeyProvider for Enclave {
    fn name(&self) -> &str {
        "enclave"
    }

    async fn create(&self, _: Algorithm, _: KeyPurpose) -> holdfast::Result<NewKey> {
        let key = PKey::ec_gen("P-256").unwrap();
        let public = key.public_key_to_der().unwrap();
        let id = hex::encode(&public[public.len() - 8..]);
        self.keys.lock().unwrap().insert(id.clone(), key);
        NewKey::from_bytes(id, &public)
    }

    async fn sign(&self, id: &str, _: Algorithm, message: &[u8]) -> holdfast::Result<Vec<u8>> {
        let key = self.keys.lock().unwrap()[id].clone();
        Ok(Signer::new(MessageDigest::sha256(), &key).unwrap().sign_oneshot_to_vec(message).unwrap())
    }

    async fn delete(&self, id: &str) -> holdfast::Result<()> {
        self.keys.lock().unwrap().remove(id);
        Ok(())
    }
}
