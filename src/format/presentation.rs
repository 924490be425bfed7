//! What every format needs in order to make a presentation, or to read one.

use serde_json::Value;

use super::{ClaimPath, Credential, Format, enveloped, jwt_vc, ldp_vc, mdoc, sd_jwt};
use crate::context::Context;
use crate::crypto::{PublicKey, Signer};
use crate::error::Result;

/// One credential, and what to show of it.
#[derive(Clone, Copy)]
pub(crate) struct PresentationInput<'a> {
    pub(crate) credential: &'a Credential,
    /// The presentation holds exactly [`Credential::parts_to_disclose`] of these, and nothing else selectively disclosable.
    pub(crate) claims: &'a [ClaimPath],
    /// The key that the credential is bound to. Without it there is no proof of possession.
    pub(crate) signer: Option<&'a Signer>,
}

/// What ties a presentation to one request.
#[derive(Debug, Clone, Default)]
pub(crate) struct Challenge {
    /// The whole client identifier, or `origin:…`: a JWT's `aud`, a proof's `domain`.
    pub(crate) audience: String,
    pub(crate) nonce: String,
    /// The `transaction_data` strings, as received, that this presentation authorises.
    pub(crate) transaction_data: Vec<String>,
    /// The hash for them, as a name for `crypto::digest`, when the verifier listed any.
    pub(crate) transaction_data_hash: Option<String>,
    /// For an mdoc: the CBOR of the `SessionTranscript`.
    pub(crate) session_transcript: Vec<u8>,
    /// For an `ldp_vp`: the proof types and cryptosuites that the verifier takes; empty for any.
    pub(crate) proof_suites: Vec<String>,
    /// The verifier asks for a presentation of VC-JOSE-COSE.
    pub(crate) wants_envelope: bool,
}

/// A presentation whose holder proof has been checked; its credentials have not been yet.
#[derive(Default)]
pub(crate) struct PresentationContents {
    /// Each in the form of [`Credential::raw`].
    pub(crate) credentials: Vec<String>,
    /// For a W3C presentation: the DID and key that signed it. The other formats prove possession
    /// against the credential's own key, so nothing is left to compare.
    pub(crate) holder: Option<(String, PublicKey)>,
    pub(crate) is_w3c: bool,
}

/// A presentation of one credential, as it goes into a `vp_token`.
pub(crate) async fn present(cx: &Context, input: PresentationInput<'_>, challenge: &Challenge) -> Result<Value> {
    Ok(match input.credential.format {
        Format::VcCose => enveloped::present(cx, input, challenge).await?.into(),
        _ if input.signer.is_some() && input.credential.is_presented_in_envelope(challenge.wants_envelope) => {
            enveloped::present(cx, input, challenge).await?.into()
        }
        Format::DcSdJwt | Format::VcSdJwt => sd_jwt::present(cx, input, challenge).await?.into(),
        Format::MsoMdoc => mdoc::present(cx, &[input], challenge).await?.into(),
        Format::JwtVcJson => jwt_vc::present(cx, input, challenge).await?.into(),
        Format::LdpVc => Box::pin(ldp_vc::present(cx, input, challenge)).await?,
    })
}
