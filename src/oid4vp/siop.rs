//! The self-issued ID token of SIOPv2.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::metadata::Metadata;
use super::parameters::Parameters;
use crate::context::Context;
use crate::crypto::{Algorithm, Signer, jws};
use crate::encoding::{b64url, strings};
use crate::error::{Error, Result};

/// The `aud` of a request to any wallet.
pub(super) const SELF_ISSUED: &str = "https://self-issued.me/v2";
/// In seconds.
const LIFETIME: i64 = 300;

/// How the verifier wants its ID token.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct IdToken {
    pub(super) algorithm: Algorithm,
    subject: Subject,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Subject {
    Thumbprint,
    DidJwk,
    DidKey,
}

impl IdToken {
    pub(super) fn read(parameters: &Parameters, metadata: &Metadata, client_is_did: bool) -> Result<Self> {
        let unsupported = |what: &str| Error::unsupported("unsupported_id_token", format!("the verifier takes {what}"));
        if parameters.text("id_token_type")?.is_some_and(|types| !types.contains("subject_signed")) {
            return Err(unsupported("no ID token that the user signs").with_pointer("/id_token_type"));
        }
        let names = ["id_token_signed_response_alg", "id_token_signing_alg_values_supported"];
        let listed = strings(names.iter().find_map(|name| metadata.0.get(*name)));
        let taken =
            |ours: &Algorithm| listed.is_empty() || listed.iter().any(|name| Algorithm::from_name(name) == Some(*ours));
        let algorithm =
            Algorithm::ALL.into_iter().find(taken).ok_or_else(|| unsupported("no supported ID token algorithm"))?;

        let syntaxes = strings(metadata.0.get("subject_syntax_types_supported"));
        let takes = |name: &str| syntaxes.iter().any(|syntax| syntax.trim_end_matches(':') == name);
        let subject = if takes("urn:ietf:params:oauth:jwk-thumbprint") || (syntaxes.is_empty() && !client_is_did) {
            Subject::Thumbprint
        } else if takes("did:key") || takes("did") || syntaxes.is_empty() {
            Subject::DidKey
        } else if takes("did:jwk") {
            Subject::DidJwk
        } else {
            return Err(unsupported("none of the subject syntaxes JWK thumbprint, did:key and did:jwk"));
        };
        Ok(Self { algorithm, subject })
    }

    /// It carries no claims about the user.
    pub(super) async fn sign(self, cx: &Context, signer: &Signer, audience: &str, nonce: &str) -> Result<String> {
        let (key, now) = (signer.public(), cx.now());
        let claims = |subject: String| {
            let (iat, exp) = (now.unix(), now.plus(LIFETIME).unix());
            json!({"iss": subject, "sub": subject, "aud": audience, "nonce": nonce, "iat": iat, "exp": exp})
        };
        let (did, kid) = match self.subject {
            Subject::DidJwk => key.did_jwk(),
            Subject::DidKey => key.did_key()?,
            Subject::Thumbprint => {
                let mut claims = claims(b64url(key.thumbprint()));
                claims.as_object_mut().map(|claims| claims.insert("sub_jwk".into(), key.to_jwk()));
                return jws::sign(signer, json!({"typ": "JWT"}), &claims).await;
            }
        };
        jws::sign(signer, json!({"typ": "JWT", "kid": kid}), &claims(did)).await
    }
}
