//! Making and reading a presentation that is a JWT.

use serde_json::{Value, json};

use super::mapping::{DocumentKind, MappedDocument};
use super::signed_token;
use crate::context::Context;
use crate::crypto::PublicKey;
use crate::crypto::jws::{self, Jwt};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::format::challenge::MAX_PROOF_AGE;
use crate::format::{Challenge, Checks, PresentationContents, PresentationInput, data_model};
use crate::trust::did::{self, Purpose, controller_of};

const WHAT: &str = "the presentation";
/// The most keys of a holder that are tried when `kid` names none.
const MAX_KEYS_TRIED: usize = 16;

pub(crate) fn is_presentation(raw: &str) -> bool {
    signed_token(raw, WHAT).is_ok_and(|jwt| holds_presentation(&jwt))
}

pub(in crate::format) fn holds_presentation(jwt: &Jwt) -> bool {
    let is_bare = one_or_many(jwt.claims.get("type")).iter().any(|name| name == "VerifiablePresentation");
    !jwt.claims.contains_key("vc") && (is_bare || jwt.claims.contains_key("vp"))
}

/// A `jwt_vp_json` around the whole credential, of which nothing can be withheld.
pub(crate) async fn present(cx: &Context, input: PresentationInput<'_>, challenge: &Challenge) -> Result<String> {
    let Some(signer) = input.signer else {
        let message = "a JWT presentation must be signed, and there is no key for this credential";
        return Err(Error::invalid(ErrorCode::MissingKey, message).by(Party::Wallet));
    };
    let (holder, kid) = data_model::holder(cx, input.credential, signer).await?;
    let id = data_model::new_id()?;
    let now = cx.now();
    let presentation = json!({
        "@context": [data_model::CONTEXT_1],
        "id": id,
        "type": ["VerifiablePresentation"],
        "holder": holder,
        "verifiableCredential": [input.credential.raw],
    });
    // OpenID4VP 1.0 §B.1.3.1.5: the JWT has the nonce of the request, and the client identifier as `aud`.
    let mut claims = challenge.jwt_claims(now)?;
    let more = [
        ("iss", holder.into()),
        ("jti", id.into()),
        ("nbf", now.unix().into()),
        ("exp", now.plus(MAX_PROOF_AGE).unix().into()),
        ("vp", presentation),
    ];
    claims.extend(more.map(|(name, value)| (name.to_owned(), value)));
    jws::sign(signer, json!({"typ": "JWT", "kid": kid}), &claims.into()).await
}

/// Records `holder_proof`.
pub(in crate::format) async fn read_presentation(
    cx: &Context,
    raw: &str,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    read_presentation_jwt(cx, signed_token(raw, WHAT)?, expected, checks).await
}

/// As [`read_presentation`], for one that is decoded.
pub(in crate::format) async fn read_presentation_jwt(
    cx: &Context,
    jwt: Jwt,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    let MappedDocument { document, deviations, .. } = MappedDocument::of(jwt.clone(), DocumentKind::Presentation)?;
    for finding in deviations {
        cx.findings.note(finding)?;
    }
    let document = Value::Object(document);
    data_model::check_presentation(cx, &document)?;
    data_model::check_presentation_dates(cx, &document, checks);
    let credentials = data_model::presented(&document);

    let proven = verify_holder_proof(cx, &jwt, &document, expected).await;
    let detail = match expected {
        Some(_) => "signed by its holder, for this request",
        None => "signed by its holder; nonce and audience were not compared",
    };
    Ok(PresentationContents { credentials, holder: checks.record("holder_proof", detail, proven), is_w3c: true })
}

async fn verify_holder_proof(
    cx: &Context,
    jwt: &Jwt,
    document: &Value,
    expected: Option<&Challenge>,
) -> Result<(String, PublicKey)> {
    let holder = signer(cx, jwt, document.get("holder").and_then(data_model::id_of)).await?;
    jwt.check_validity(cx.now()).map_err(|error| error.about(WHAT))?;
    if let Some(expected) = expected {
        expected.check_jwt(jwt, cx.now())?;
    }
    Ok(holder)
}

/// The holder, and the authentication key of theirs that verifies the signature.
async fn signer(cx: &Context, jwt: &Jwt, holder: Option<&str>) -> Result<(String, PublicKey)> {
    jwt.algorithm()?;
    let kid = jwt.header_text("kid");
    let unknown = |why| Error::verification(ErrorCode::UnknownKey, why);
    let holder = holder.or(kid).map(controller_of).ok_or_else(|| unknown("the presentation names no holder"))?;
    if kid.is_some_and(|kid| kid.starts_with("did:") && controller_of(kid) != holder) {
        return Err(Error::verification(
            ErrorCode::HolderMismatch,
            "`kid` names a key of another DID than the holder's",
        ));
    }
    let document = did::resolve(cx, holder).await?;
    let methods = match kid.filter(|kid| kid.contains('#')) {
        Some(kid) => vec![document.method(kid, Purpose::Authentication)?],
        None => document.methods(Purpose::Authentication),
    };
    let mut failure = unknown("the holder's DID has no key for authentication");
    for method in methods.into_iter().take(MAX_KEYS_TRIED) {
        match jwt.verify(&method.key) {
            Ok(()) => return Ok((method.controller, method.key)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
