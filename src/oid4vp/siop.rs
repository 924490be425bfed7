//! The self-issued ID token of SIOPv2 (OpenID4VP 1.0 appendix C).

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ValidRequest;
use super::metadata::Metadata;
use super::parameters::Parameters;
use crate::context::Context;
use crate::crypto::{Algorithm, Signer, jws};
use crate::encoding::{Object, b64url, strings};
use crate::error::{Error, ErrorCode, Result};

/// The `aud` of a request to any wallet.
pub(super) const SELF_ISSUED: &str = "https://self-issued.me/v2";
/// The `aud` of a request, and the `iss` of an ID token, in the JWT VC Presentation Profile.
pub(super) const SELF_ISSUED_VC: &str = "https://self-issued.me/v2/openid-vc";
/// In seconds.
const LIFETIME: i64 = 300;

/// How the verifier wants its ID token.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct IdTokenRequest {
    pub(super) algorithm: Algorithm,
    subject: Subject,
    /// The query was under `claims.vp_token`, so the submission goes into the token.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) carries_submission: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Subject {
    Thumbprint,
    DidJwk,
    DidKey,
}

/// The DID under which a presentation was signed.
pub(super) struct HolderDid {
    pub(super) did: String,
    /// The DID URL of the key.
    pub(super) kid: String,
}

impl IdTokenRequest {
    pub(super) fn read(parameters: &Parameters, metadata: &Metadata, client_is_did: bool) -> Result<Self> {
        let unsupported =
            |what: &str| Error::unsupported(ErrorCode::UnsupportedIdToken, format!("the verifier takes {what}"));
        // OpenID4VP 1.0 §C.1: `subject_signed` asks for a self-issued ID token, the only kind that this wallet makes.
        if parameters.text("id_token_type")?.is_some_and(|types| !types.contains("subject_signed")) {
            return Err(unsupported("no ID token that the user signs").with_pointer("/id_token_type"));
        }
        let names = ["id_token_signed_response_alg", "id_token_signing_alg_values_supported"];
        let listed = strings(names.iter().find_map(|name| metadata.0.get(*name)));
        let is_accepted =
            |ours: &Algorithm| listed.is_empty() || listed.iter().any(|name| Algorithm::from_name(name) == Some(*ours));
        let algorithm = Algorithm::ALL
            .into_iter()
            .find(is_accepted)
            .ok_or_else(|| unsupported("no supported ID token algorithm"))?;

        let syntaxes = strings(metadata.0.get("subject_syntax_types_supported"));
        let accepts = |name: &str| syntaxes.iter().any(|syntax| syntax.trim_end_matches(':') == name);
        let subject = if accepts("urn:ietf:params:oauth:jwk-thumbprint") || (syntaxes.is_empty() && !client_is_did) {
            Subject::Thumbprint
        } else if accepts("did:key") || accepts("did") || syntaxes.is_empty() {
            Subject::DidKey
        } else if accepts("did:jwk") {
            Subject::DidJwk
        } else {
            return Err(unsupported("none of the subject syntaxes JWK thumbprint, did:key and did:jwk"));
        };
        Ok(Self { algorithm, subject, carries_submission: parameters.claimed_vp_token().is_some() })
    }

    /// It carries no claims about the user.
    pub(super) async fn sign(self, cx: &Context, signer: &Signer, request: &ValidRequest) -> Result<String> {
        let (subject, kid) = self.subject_of(signer)?;
        // SIOPv2: in a self-issued ID token, `iss` is the same as `sub`.
        sign(signer, kid, claims(cx, request, &subject, &subject)).await
    }

    /// JWT VC Presentation Profile, Authorization Response. `holder` is given if `signer` has signed the one
    /// presentation.
    pub(super) async fn sign_with_submission(
        self,
        cx: &Context,
        signer: &Signer,
        holder: Option<HolderDid>,
        request: &ValidRequest,
        submission: &Value,
    ) -> Result<String> {
        let (subject, kid) = match holder {
            Some(HolderDid { did, kid }) => (did, Some(kid)),
            None => self.subject_of(signer)?,
        };
        let mut claims = claims(cx, request, SELF_ISSUED_VC, &subject);
        claims
            .insert("_vp_token".into(), json!({"presentation_submission": to_profile_submission(submission.clone())}));
        sign(signer, kid, claims).await
    }

    /// The `sub`, and the `kid` if that is a DID.
    fn subject_of(self, signer: &Signer) -> Result<(String, Option<String>)> {
        let key = signer.public();
        let (did, kid) = match self.subject {
            Subject::DidJwk => key.did_jwk(),
            Subject::DidKey => key.did_key()?,
            Subject::Thumbprint => return Ok((b64url(key.thumbprint()), None)),
        };
        Ok((did, Some(kid)))
    }
}

/// OpenID4VP 1.0 §C.2: `aud` and `nonce` are those of the presentations.
fn claims(cx: &Context, request: &ValidRequest, issuer: &str, subject: &str) -> Object {
    let now = cx.now();
    let claims = [
        ("iss", issuer.into()),
        ("sub", subject.into()),
        ("aud", request.audience.as_str().into()),
        ("nonce", request.nonce.as_str().into()),
        ("iat", now.unix().into()),
        ("exp", now.plus(LIFETIME).unix().into()),
    ];
    claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

/// Without a `kid`, the key itself goes into `sub_jwk` (SIOPv2 §11).
async fn sign(signer: &Signer, kid: Option<String>, mut claims: Object) -> Result<String> {
    let header = match kid {
        Some(kid) => json!({"typ": "JWT", "kid": kid}),
        None => {
            claims.insert("sub_jwk".into(), signer.public().to_jwk());
            json!({"typ": "JWT"})
        }
    };
    jws::sign(signer, header, &claims.into()).await
}

/// The profile has the first names of the JWT formats, and points into the decoded presentation.
fn to_profile_submission(mut submission: Value) -> Value {
    let entries = submission.get_mut("descriptor_map").and_then(Value::as_array_mut).into_iter().flatten();
    for entry in entries.filter_map(Value::as_object_mut) {
        let is_jwt = entry.get("format").and_then(Value::as_str).is_some_and(|name| name.starts_with("jwt_vp"));
        if is_jwt {
            let nested = json!({"id": entry.get("id"), "format": "jwt_vc", "path": "$.verifiableCredential[0]"});
            entry.insert("format".into(), "jwt_vp".into());
            entry.insert("path_nested".into(), nested);
        }
    }
    submission
}
