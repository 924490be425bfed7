//! Making and checking a presentation: an SD-JWT with some of its disclosures, and a key-binding JWT.

use std::collections::HashSet;

use super::disclosures::Payload;
use super::serialization::{self, SdJwtParts};
use super::{binding, decode, key_binding, note_encoding_deviations, w3c};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Result};
use crate::format::{Challenge, Checks, ClaimPath, Credential, PresentationContents, PresentationInput, jwt_vc};

/// Whether it ends in a key-binding JWT, or is a W3C presentation.
pub(crate) fn is_presentation(raw: &str) -> bool {
    let is_one =
        |parts: SdJwtParts<'_>| parts.key_binding.is_some() || w3c::presentation(&parts).is_ok_and(|it| it.is_some());
    serialization::compact(raw).is_ok_and(|compact| SdJwtParts::of(&compact).is_ok_and(is_one))
}

/// The SD-JWT with the disclosures that a presentation of `claims` needs, up to its last tilde.
pub(in crate::format) fn with_disclosures(credential: &Credential, claims: &[ClaimPath]) -> Result<String> {
    let parts = SdJwtParts::of(&credential.raw)?;
    let paths = Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures)?.paths;
    let to_disclose: HashSet<_> = credential.parts_to_disclose(claims).into_iter().collect();
    let is_shown = |path: &ClaimPath| {
        to_disclose.contains(path) || (credential.is_w3c() && w3c::is_always_disclosed(credential, path))
    };
    Ok(parts.join(|position| paths.get(position).is_some_and(is_shown)))
}

pub(crate) async fn present(cx: &Context, input: PresentationInput<'_>, challenge: &Challenge) -> Result<String> {
    let PresentationInput { credential, claims, signer } = input;
    let shown = with_disclosures(credential, claims)?;
    match (signer, &credential.binding) {
        (Some(signer), Some(binding)) => {
            if binding.key.as_ref().is_some_and(|key| key != signer.public()) {
                return Err(Error::verification(ErrorCode::ForeignKey, "the credential is bound to another key"));
            }
            let hash = Payload::new(SdJwtParts::of(&shown)?.jwt()?.claims)?.hash;
            let proof = key_binding::sign(cx, signer, hash, &shown, challenge).await?;
            Ok(shown + &proof)
        }
        _ if challenge.transaction_data.is_empty() => Ok(shown),
        // OpenID4VP 1.0 §B.3.3: transaction data goes into the key-binding JWT.
        _ => Err(Error::unsupported(
            ErrorCode::InvalidTransactionData,
            "transaction data needs a credential with key binding",
        )
        .with_spec("OpenID4VP 1.0 §B.3.3")),
    }
}

pub(in crate::format) async fn read_presentation(
    cx: &Context,
    raw: &str,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    let compact = serialization::compact(raw)?;
    let parts = SdJwtParts::of(&compact)?;
    if let Some(presentation) = w3c::presentation(&parts)? {
        if parts.key_binding.is_some() {
            let message = "a W3C presentation is signed by its holder, and has no key-binding JWT";
            return Err(Error::invalid(ErrorCode::InvalidSdJwt, message).with_spec("VC-JOSE-COSE §3.2.2"));
        }
        note_encoding_deviations(cx, &compact, &parts.jwt()?)?;
        jwt_vc::note_securing(cx, &presentation, "vp", "sd-jwt")?;
        return jwt_vc::read_presentation_jwt(cx, presentation, expected, checks).await;
    }
    let payload = Payload::new(parts.jwt()?.claims)?;
    let shown = parts.join(|_| true);
    let binding = match payload.claims.get("cnf").filter(|cnf| !cnf.is_null()) {
        Some(cnf) => Some(binding(cx, cnf)?),
        // A W3C credential is bound to its subject too.
        None => decode(cx, &shown).ok().and_then(|credential| credential.binding),
    };
    match (parts.key_binding, expected) {
        (Some(proof), _) => {
            let detail = match expected {
                Some(_) => "the bound key signed these disclosures, for this nonce and audience",
                None => "the bound key signed these disclosures; nonce, audience and age were not compared",
            };
            let verified = key_binding::verify(cx, proof, binding, payload.hash, &shown, expected).await;
            checks.record("holder_proof", detail, verified);
        }
        // RFC 9901 §7.3, step 2: where key binding is required, an SD-JWT without it is rejected.
        (None, Some(expected)) if binding.is_some() || !expected.transaction_data.is_empty() => {
            let error = Error::verification(ErrorCode::MissingHolderProof, "the presentation has no key-binding JWT");
            checks.record::<()>("holder_proof", "", Err(error.with_spec("RFC 9901 §7.3")));
        }
        (None, _) => checks.skip("holder_proof", "it has no key-binding JWT, and none is needed"),
    }
    Ok(PresentationContents { credentials: vec![shown], ..PresentationContents::default() })
}
