//! The verifier's metadata (OpenID4VP 1.0 §11), and the wallet's own (§10).

use serde_json::{Value, json};

use super::client_id::PREFIXES;
use super::parameters::{Parameters, invalid};
use super::request_object::MAX_REQUEST_BYTES;
use super::{PresentationVersion, RegisteredVerifier, note, siop};
use crate::context::Context;
use crate::crypto::Algorithm;
use crate::crypto::jwe::{self, Recipient};
use crate::encoding::{Object, one_or_many, strings};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::net::Request;

/// The encryption keys that are considered. Each costs a curve check.
const MAX_KEYS: usize = 100;
/// The characters kept of a verifier's name.
const MAX_NAME: usize = 200;

pub(super) struct Metadata(pub(super) Object);

impl Metadata {
    pub(super) async fn read(
        cx: &Context,
        parameters: &Parameters,
        registration: Option<&RegisteredVerifier>,
    ) -> Result<Self> {
        // `registration` is the name in early SIOPv2.
        let inline = parameters.get("client_metadata").or(parameters.get("registration"));
        let mut members = match (inline, parameters.text("client_metadata_uri")?) {
            (Some(_), Some(_)) => return Err(invalid("client_metadata", "and `client_metadata_uri` are both present")),
            (Some(Value::Object(members)), None) => members.clone(),
            (Some(_), None) => return Err(invalid("client_metadata", "is not a JSON object")),
            (None, Some(uri)) => fetch(cx, uri, "the client metadata URI").await?,
            (None, None) => Object::new(),
        };
        // OpenID4VP 1.0 §5.1: what the wallet knows from another source takes precedence over `client_metadata`.
        if let Some(known) = registration.filter(|known| !known.metadata.is_empty()) {
            if !members.is_empty() {
                let message = "a registered verifier sent metadata too; the registered members prevail";
                note(cx, Severity::Must, "metadata_twice", "client_metadata", message, "OpenID4VP 1.0 §8.5")?;
            }
            if known.metadata.contains_key("jwks_uri") {
                members.remove("jwks");
            }
            members.extend(known.metadata.clone());
        }
        members.retain(|_, value| !value.is_null());
        Ok(Self(members))
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).and_then(Value::as_str)
    }

    pub(super) fn name(&self) -> Option<String> {
        self.text("client_name").map(|name| name.chars().take(MAX_NAME).collect())
    }

    pub(super) fn logo_uri(&self) -> Option<String> {
        let starts = ["https://", "data:image/png", "data:image/jpeg", "data:image/gif", "data:image/webp"];
        self.text("logo_uri").filter(|uri| starts.iter().any(|start| uri.starts_with(start))).map(str::to_owned)
    }

    /// The key and algorithms for an encrypted response (OpenID4VP 1.0 §8.3).
    pub(super) async fn recipient(&self, cx: &Context, version: PresentationVersion) -> Result<Recipient> {
        let alg = self.text("authorization_encrypted_response_alg").filter(|_| version.is_draft());
        if version.is_draft() && self.0.contains_key("authorization_signed_response_alg") {
            let message = "the verifier asks for a signed response (JARM), and this wallet only encrypts";
            if alg.is_none() {
                return Err(Error::unsupported(ErrorCode::UnsupportedResponseMode, message));
            }
            note(cx, Severity::Info, "response_not_signed", "client_metadata", message, "JARM §3")?;
        }
        let mut encs = strings(self.0.get("encrypted_response_enc_values_supported"));
        if encs.is_empty() {
            // The default `enc` is A128GCM in OpenID4VP 1.0 §8.3, and A128CBC-HS256 in JARM §3.
            let default = if alg.is_some() { "A128CBC-HS256" } else { "A128GCM" };
            encs.push(self.text("authorization_encrypted_response_enc").unwrap_or(default).to_owned());
        }
        let fetched;
        let jwks = match (self.0.get("jwks"), self.text("jwks_uri")) {
            (Some(jwks), _) => jwks.get("keys"),
            (None, Some(uri)) => {
                fetched = fetch(cx, uri, "the verifier's `jwks_uri`").await?;
                fetched.get("keys")
            }
            (None, None) => return Err(invalid("client_metadata", "has no `jwks` to encrypt the response to")),
        };
        let keys = one_or_many(jwks);
        Recipient::choose(keys.get(..MAX_KEYS).unwrap_or(keys), alg, &encs)
            .map_err(|error| error.about("the response cannot be encrypted").with_pointer("/client_metadata/jwks"))
    }
}

/// A JSON document that a request refers to.
pub(super) async fn fetch(cx: &Context, uri: &str, what: &str) -> Result<Object> {
    let request = Request::get(uri).accept("application/json").max_bytes(MAX_REQUEST_BYTES);
    cx.net.send(request).await.map_err(|error| error.about(what))?.success(what)?.object(what)
}

/// For `request_uri_method=post`. It is the same for every wallet, so it tells nothing of the user.
pub(super) fn of_wallet(request_may_be_signed: bool) -> Value {
    let jose = Algorithm::ALL.map(Algorithm::name);
    let sd_jwt = json!({"sd-jwt_alg_values": jose, "kb-jwt_alg_values": jose});
    let prefixes: Vec<&str> = PREFIXES.iter().map(|(word, _)| *word).chain(["pre-registered"]).collect();
    let schemes: Vec<&str> =
        prefixes.iter().map(|word| if *word == "decentralized_identifier" { "did" } else { word }).collect();
    let mut metadata = json!({
        "issuer": siop::SELF_ISSUED,
        "authorization_endpoint": "openid4vp:",
        "response_types_supported": ["vp_token", "vp_token id_token", "id_token"],
        "response_modes_supported": ["direct_post", "direct_post.jwt", "fragment", "query"],
        "vp_formats_supported": {
            "dc+sd-jwt": sd_jwt,
            "vc+sd-jwt": sd_jwt,
            "mso_mdoc": {},
            "jwt_vc_json": {"alg_values": jose},
            "ldp_vc": {},
        },
        "client_id_prefixes_supported": prefixes,
        "client_id_schemes_supported": schemes,
        "authorization_encryption_alg_values_supported": jwe::ALGORITHMS,
        "authorization_encryption_enc_values_supported": jwe::ENCRYPTIONS,
    });
    if request_may_be_signed && let Some(members) = metadata.as_object_mut() {
        members.insert("request_object_signing_alg_values_supported".into(), json!(jose));
    }
    metadata
}
