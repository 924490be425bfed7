//! Encrypted credential requests and responses (OpenID4VCI 1.0 §10).

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::version::Section;
use super::{IssuanceVersion, set};
use crate::context::Context;
use crate::crypto::KeyHandle;
use crate::crypto::jwe::{self, Recipient};
use crate::encoding::{Object, b64url, one_or_many, strings};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::Severity;
use crate::net::Request;

const REQUEST: &str = "credential_request_encryption";
const RESPONSE: &str = "credential_response_encryption";

/// What the issuer's metadata says.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EncryptionSupport {
    request: Option<EncryptionMetadata>,
    response: Option<EncryptionMetadata>,
}

/// `credential_request_encryption` or `credential_response_encryption` in the metadata (OpenID4VCI 1.0 §12.2.4).
#[derive(Clone, Serialize, Deserialize)]
struct EncryptionMetadata {
    is_required: bool,
    keys: Vec<Value>,
    algs: Vec<String>,
    encs: Vec<String>,
    /// Whether it takes `zip: DEF`.
    #[serde(default)]
    deflates: bool,
}

/// The encryption that one issuance uses.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Encryption {
    request: Option<Recipient>,
    #[serde(default)]
    deflates_request: bool,
    response: Option<ResponseEncryption>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct ResponseEncryption {
    alg: String,
    enc: String,
    #[serde(default)]
    deflates: bool,
}

impl EncryptionSupport {
    pub(super) fn read(document: &Object) -> Self {
        let metadata = |name: &str| {
            let metadata = document.get(name)?.as_object()?;
            Some(EncryptionMetadata {
                is_required: metadata.get("encryption_required") == Some(&Value::Bool(true)),
                keys: one_or_many(metadata.get("jwks").map(|jwks| jwks.get("keys").unwrap_or(jwks))).to_vec(),
                algs: strings(metadata.get("alg_values_supported")),
                encs: strings(metadata.get("enc_values_supported")),
                deflates: strings(metadata.get("zip_values_supported")).iter().any(|name| name == jwe::DEFLATE),
            })
        };
        Self { request: metadata(REQUEST), response: metadata(RESPONSE) }
    }

    pub(super) fn covers_responses(&self, is_wanted: bool) -> bool {
        self.response.as_ref().is_some_and(|metadata| metadata.is_required || is_wanted)
    }

    /// Encrypts what the issuer requires, and with `is_wanted` all that it supports.
    pub(super) fn negotiate(&self, cx: &Context, version: IssuanceVersion, is_wanted: bool) -> Result<Encryption> {
        let ours = |error: Error, name: &str| {
            error.about(format_args!("`{name}`")).by(Party::Wallet).at(Step::Metadata).with_pointer(format!("/{name}"))
        };
        let response = self.response.as_ref().filter(|_| self.covers_responses(is_wanted));
        let response =
            response.map(EncryptionMetadata::algorithms).transpose().map_err(|error| ours(error, RESPONSE))?;
        // OpenID4VCI 1.0 §8.2: a request for an encrypted response is encrypted too, so that nobody can substitute the
        // response key.
        let request = self.request.as_ref().filter(|metadata| metadata.is_required || is_wanted || response.is_some());
        let deflates_request = request.is_some_and(|metadata| metadata.deflates);
        let request = request.map(|metadata| Recipient::choose(&metadata.keys, None, &metadata.encs));
        let request = request.transpose().map_err(|error| ours(error, REQUEST))?;

        let rules = version.rules(Section::Request);
        if request.is_none() && response.is_some() && version == IssuanceVersion::V1 {
            let message = "an encrypted response needs an encrypted request, for which the issuer publishes no key";
            rules.note(cx, Severity::Must, "request_encryption_missing", "/credential_request_encryption", message)?;
        }
        if is_wanted && response.is_none() {
            rules.note(
                cx,
                Severity::Info,
                "encryption_not_offered",
                "",
                "the issuer does not encrypt its responses",
            )?;
        }
        Ok(Encryption { request, deflates_request, response })
    }
}

impl EncryptionMetadata {
    fn algorithms(&self) -> Result<ResponseEncryption> {
        let pick = |ours: &[&str], theirs: &[String], name: &str| {
            let shared = ours.iter().find_map(|ours| theirs.iter().find(|theirs| theirs == ours)).cloned();
            shared.ok_or_else(|| {
                Error::unsupported(ErrorCode::UnsupportedEncryption, format!("none of its `{name}` is supported"))
            })
        };
        Ok(ResponseEncryption {
            alg: pick(&jwe::ALGORITHMS, &self.algs, "alg_values_supported")?,
            enc: pick(&jwe::ENCRYPTIONS, &self.encs, "enc_values_supported")?,
            deflates: self.deflates,
        })
    }
}

impl Encryption {
    pub(super) fn covers_requests(&self) -> bool {
        self.request.is_some()
    }

    pub(super) fn covers_responses(&self) -> bool {
        self.response.is_some()
    }

    pub(super) fn asks_for_deflate(&self) -> bool {
        self.response.as_ref().is_some_and(|algorithms| algorithms.deflates)
    }

    /// A new key for the issuer to encrypt its response to, if responses are encrypted.
    pub(super) fn new_key(&self) -> Result<Option<KeyHandle>> {
        self.response.as_ref().map(|algorithms| jwe::new_key_for(&algorithms.alg)).transpose()
    }

    /// Adds `credential_response_encryption` to a request (OpenID4VCI 1.0 §8.2).
    pub(super) fn add_response_encryption(
        &self,
        body: &mut Value,
        version: IssuanceVersion,
        key: Option<&KeyHandle>,
        sends_alg_beside_key: bool,
    ) {
        let (Some(ResponseEncryption { alg, enc, deflates }), Some(key)) = (&self.response, key) else { return };
        let mut jwk = key.public.to_jwk();
        // OpenID4VCI 1.0 §10: the key names its `alg`. The drafts have it beside the key.
        set(&mut jwk, "alg", Some(alg.as_str()));
        set(&mut jwk, "use", Some("enc"));
        set(&mut jwk, "kid", Some(b64url(key.public.thumbprint())));
        let mut parameters = json!({"jwk": jwk, "enc": enc});
        set(&mut parameters, "alg", (sends_alg_beside_key || version < IssuanceVersion::V1).then_some(alg.as_str()));
        set(&mut parameters, "zip", deflates.then_some(jwe::DEFLATE));
        set(body, RESPONSE, Some(parameters));
    }

    /// OpenID4VCI 1.0 §10: an encrypted request is a JWE, sent as `application/jwt`.
    pub(super) fn post(&self, url: &str, body: &Value) -> Result<Request> {
        let accept = if self.covers_responses() { "application/jwt, application/json" } else { "application/json" };
        let request = Request::post(url).accept(accept);
        Ok(match &self.request {
            Some(issuer) => {
                let header = Object::from_iter(self.deflates_request.then(|| ("zip".to_owned(), jwe::DEFLATE.into())));
                request.body("application/jwt", issuer.encrypt(header, body.to_string().as_bytes())?)
            }
            None => request.json(body),
        })
    }
}
