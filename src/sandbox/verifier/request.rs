//! Writing a request.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{NAME, Shared};
use crate::crypto::{KeyHandle, Signer, jwe, jws, random_token, sha256};
use crate::encoding::{Object, b64url};
use crate::error::{Error, ErrorCode, Result, wire_name};
use crate::finding::Findings;
use crate::oid4vp::PresentationVersion;
use crate::query::Query;
use crate::test_issuer::authority::Profile;

/// In seconds.
const LIFETIME: i64 = 3600;

/// What to ask for, and how.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RequestSpec {
    /// A DCQL query or a presentation definition.
    pub(crate) query: Value,
    pub(crate) client_id: ClientIdKind,
    pub(crate) response_mode: ResponseMode,
    /// By default 1.0 for DCQL, and draft 21 for a definition.
    pub(crate) version: Option<PresentationVersion>,
    /// The objects, not yet encoded.
    pub(crate) transaction_data: Vec<Value>,
    /// Ask for a self-issued ID token too.
    pub(crate) id_token: bool,
    /// Have the wallet fetch the request with `request_uri_method=post`.
    pub(crate) request_by_post: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClientIdKind {
    #[default]
    X509SanDns,
    X509SanUri,
    X509Hash,
    Did,
    VerifierAttestation,
    /// Unsigned, and all in the link.
    RedirectUri,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, Deserialize)]
pub(crate) enum ResponseMode {
    #[default]
    #[serde(rename = "direct_post")]
    DirectPost,
    #[serde(rename = "direct_post.jwt")]
    DirectPostJwt,
}

/// One request, and what is needed to check its answer.
pub(super) struct Session {
    /// Also the `state`.
    pub(super) id: String,
    pub(super) spec: RequestSpec,
    pub(super) query: Query,
    pub(super) version: PresentationVersion,
    pub(super) client_id: String,
    pub(super) nonce: String,
    pub(super) response_uri: String,
    pub(super) decryption_key: Option<KeyHandle>,
    expires: i64,
    signer: RequestSigner,
}

struct RequestSigner {
    key: Signer,
    /// The JOSE header of the request object.
    header: Value,
}

impl Session {
    pub(super) async fn new(shared: &Shared, spec: RequestSpec) -> Result<Self> {
        let query = Query::detect(&spec.query, &Findings::default())?;
        let default_version = if query.is_dcql() { PresentationVersion::V1 } else { PresentationVersion::Draft21 };
        let version = spec.version.unwrap_or(default_version);
        let lacks_language = match version {
            PresentationVersion::Draft21 => query.is_dcql(),
            PresentationVersion::V1 => !query.is_dcql(),
            _ => false,
        };
        if lacks_language {
            return Err(Error::invalid(
                ErrorCode::InvalidQuery,
                format!("OpenID4VP {version} does not have this query language"),
            ));
        }
        let id = random_token()?;
        let response_uri = format!("{}/responses/{id}", shared.base);
        let expires = shared.cx.now().plus(LIFETIME).unix();
        let (name, signer) = client_identity(shared, spec.client_id, &response_uri, expires).await?;
        // OpenID4VP 1.0 §5.9.1: a client ID is `<prefix>:<name>`. Draft 21 has `client_id_scheme` instead.
        let client_id = match (spec.client_id, version) {
            (_, PresentationVersion::Draft21) | (ClientIdKind::Did, PresentationVersion::Draft24) => name,
            (ClientIdKind::Did, _) => format!("decentralized_identifier:{name}"),
            (kind, _) => format!("{}:{name}", wire_name(&kind)),
        };
        let decryption_key = (spec.response_mode == ResponseMode::DirectPostJwt).then(jwe::new_key).transpose()?;
        let nonce = random_token()?;
        Ok(Self { id, spec, query, version, client_id, nonce, response_uri, decryption_key, expires, signer })
    }

    pub(super) fn link(&self, shared: &Shared) -> String {
        let mut link = url::form_urlencoded::Serializer::new(String::new());
        // OpenID4VP 1.0 §5.9.3: a request from a `redirect_uri:` client cannot be signed.
        if self.spec.client_id == ClientIdKind::RedirectUri {
            for (name, value) in self.parameters() {
                link.append_pair(&name, &value.as_str().map_or_else(|| value.to_string(), str::to_owned));
            }
        } else {
            link.append_pair("client_id", &self.client_id);
            link.append_pair("request_uri", &format!("{}/requests/{}", shared.base, self.id));
            if self.spec.request_by_post {
                link.append_pair("request_uri_method", "post");
            }
        }
        format!("openid4vp://?{}", link.finish())
    }

    pub(super) async fn object(&self, wallet_nonce: Option<&String>) -> Result<String> {
        let mut claims = self.parameters();
        claims.extend(members(
            json!({"aud": "https://self-issued.me/v2", "exp": self.expires, "wallet_nonce": wallet_nonce}),
        ));
        jws::sign(&self.signer.key, self.signer.header.clone(), &claims.into()).await
    }

    pub(super) fn transaction_data(&self) -> impl Iterator<Item = (&Value, String)> {
        self.spec.transaction_data.iter().map(|entry| (entry, b64url(entry.to_string())))
    }

    fn parameters(&self) -> Object {
        let transaction_data: Vec<String> = self.transaction_data().map(|(_, encoded)| encoded).collect();
        let mut parameters = members(json!({
            "client_id": self.client_id,
            "client_id_scheme": (self.version == PresentationVersion::Draft21).then_some(self.spec.client_id),
            "response_type": if self.spec.id_token { "vp_token id_token" } else { "vp_token" },
            "scope": self.spec.id_token.then_some("openid"),
            "response_mode": self.spec.response_mode,
            "response_uri": self.response_uri,
            "nonce": self.nonce,
            "state": self.id,
            "client_metadata": self.metadata(),
            "transaction_data": Some(transaction_data).filter(|entries| !entries.is_empty()),
        }));
        // A query is serialised under the name of its request parameter.
        parameters.extend(members(json!(self.query)));
        parameters
    }

    fn metadata(&self) -> Object {
        let is_draft = self.version != PresentationVersion::V1;
        let formats = json!({"dc+sd-jwt": {}, "vc+sd-jwt": {}, "mso_mdoc": {}, "jwt_vc_json": {}, "ldp_vc": {}});
        let mut metadata = members(json!({
            "client_name": NAME,
            if is_draft { "vp_formats" } else { "vp_formats_supported" }: formats,
            "subject_syntax_types_supported": self.spec.id_token.then_some(["urn:ietf:params:oauth:jwk-thumbprint"]),
        }));
        if let Some(key) = &self.decryption_key {
            let mut jwk = members(key.public.to_jwk());
            jwk.extend(members(json!({"use": "enc", "alg": "ECDH-ES", "kid": self.id})));
            metadata.extend(members(json!({
                "jwks": {"keys": [jwk]},
                "authorization_encrypted_response_alg": is_draft.then_some("ECDH-ES"),
                "authorization_encrypted_response_enc": is_draft.then_some("A256GCM"),
            })));
        }
        metadata
    }
}

/// The client identifier without its prefix, and how to sign as it.
async fn client_identity(
    shared: &Shared,
    kind: ClientIdKind,
    response_uri: &str,
    expires: i64,
) -> Result<(String, RequestSigner)> {
    let Shared { host, identity, root, .. } = shared;
    let signing = |signer: &Signer, name: &str, value: Value| RequestSigner {
        key: signer.clone(),
        header: json!({"typ": "oauth-authz-req+jwt", name: value}),
    };
    let certified = || signing(&identity.signer, "x5c", identity.x5c());
    Ok(match kind {
        ClientIdKind::X509SanDns => (host.clone(), certified()),
        ClientIdKind::X509Hash => (b64url(sha256(&identity.certificate.der)), certified()),
        ClientIdKind::RedirectUri => (response_uri.to_owned(), certified()),
        ClientIdKind::X509SanUri => {
            let named = root.certify(&Profile { name: NAME, uri_names: &[response_uri], ..Profile::default() })?;
            (response_uri.to_owned(), signing(&named.signer, "x5c", named.x5c()))
        }
        ClientIdKind::Did => {
            let (did, kid) = identity.signer.public().did_key()?;
            (did, signing(&identity.signer, "kid", kid.into()))
        }
        ClientIdKind::VerifierAttestation => {
            let header = json!({"typ": "verifier-attestation+jwt", "x5c": root.x5c()});
            let cnf = json!({"jwk": identity.signer.public().to_jwk()});
            let claims = json!({"iss": shared.base, "sub": host, "exp": expires, "cnf": cnf});
            let attestation = jws::sign(&root.signer, header, &claims).await?;
            (host.clone(), signing(&identity.signer, "jwt", attestation.into()))
        }
    })
}

/// The members of an object, without those that are null.
fn members(object: Value) -> Object {
    match object {
        Value::Object(members) => members.into_iter().filter(|(_, value)| !value.is_null()).collect(),
        _ => Object::new(),
    }
}
