//! The presentations, and the `vp_token` that holds them (OpenID4VP 1.0 §8.1).

use serde_json::Value;

use super::request::proves_possession;
use super::response_target::ResponseTarget;
use super::transaction::{self, AuthorisedTransactions};
use super::{SelectedCredential, ValidRequest, transcript};
use crate::context::Context;
use crate::crypto::Signer;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::{self, Challenge, Format, PresentationInput, mdoc};
use crate::query::{DescriptorLocation, Query};

/// The `vp_token`, and for Presentation Exchange the `presentation_submission`.
pub(super) async fn parameters(
    cx: &Context,
    request: &ValidRequest,
    query: &Query,
    selection: &[SelectedCredential<'_>],
    wallet_nonce: &str,
) -> Result<Object> {
    let picks: Vec<_> = selection.iter().map(|selected| (selected.pick, selected.credential)).collect();
    let authorised = transaction::assign(request.transaction_data(), &picks)?;
    let has_mdoc = selection.iter().any(|selected| selected.credential.format == Format::MsoMdoc);
    let challenge = Challenge {
        audience: request.audience.clone(),
        nonce: request.nonce.clone(),
        session_transcript: if has_mdoc { session_transcript(request, wallet_nonce)? } else { Vec::new() },
        ..Challenge::default()
    };
    let builder = VpTokenBuilder { cx, request, challenge };
    let selection = selection.iter().zip(authorised);
    if query.is_dcql() { builder.by_query_id(selection).await } else { builder.with_submission(query, selection).await }
}

struct VpTokenBuilder<'a> {
    cx: &'a Context,
    request: &'a ValidRequest,
    challenge: Challenge,
}

/// Each selected credential, with the transaction data that its presentation authorises.
type Selection<'a> =
    std::iter::Zip<std::slice::Iter<'a, SelectedCredential<'a>>, std::vec::IntoIter<AuthorisedTransactions>>;

impl VpTokenBuilder<'_> {
    /// OpenID4VP 1.0 §8.1: an object with an array of presentations under the ID of each credential query.
    async fn by_query_id(&self, selection: Selection<'_>) -> Result<Object> {
        let mut token = Object::new();
        for (selected, authorised) in selection {
            let presentation = match (selected.credential.format, signer(selected)?) {
                // OpenID4VP 1.0 §B.1: without holder binding, the credential itself.
                (Format::JwtVcJson | Format::VcCose, None) => selected.credential.raw.as_str().into(),
                (Format::LdpVc, None) => {
                    let presentation = self.present(selected, None, authorised).await?;
                    one_or_many(presentation.get("verifiableCredential")).first().cloned().unwrap_or(presentation)
                }
                (_, signer) => self.present(selected, signer, authorised).await?,
            };
            if let Some(list) = token.entry(&selected.pick.query_id).or_insert(Value::Array(Vec::new())).as_array_mut()
            {
                list.push(presentation);
            }
        }
        // The drafts have the presentation itself under each ID.
        if self.request.version().is_draft() {
            for list in token.values_mut() {
                *list = bare_if_one(list.take());
            }
        }
        Ok(Object::from_iter([("vp_token".to_owned(), token.into())]))
    }

    /// Presentation Exchange: the presentations, and a submission that maps each input descriptor to one.
    async fn with_submission(&self, query: &Query, selection: Selection<'_>) -> Result<Object> {
        let mut presentations = Vec::new();
        let mut locations = Vec::new();
        let mut mdoc_query_ids = Vec::new();
        let mut mdocs = Vec::new();
        for (selected, authorised) in selection {
            let credential = selected.credential;
            let query_id = selected.pick.query_id.as_str();
            let presentation = match (credential.format, signer(selected)?) {
                (Format::MsoMdoc, signer) => {
                    mdoc_query_ids.push(query_id);
                    mdocs.push(PresentationInput { credential, claims: &selected.pick.claims, signer });
                    continue;
                }
                _ if self.request.needs_ephemeral_key(selected.pick, credential) => {
                    let key = Signer::generate(self.request.ephemeral_algorithm(selected.pick, credential)?)?;
                    self.present(selected, Some(&key), authorised).await?
                }
                (_, signer) => self.present(selected, signer, authorised).await?,
            };
            locations.push(DescriptorLocation { query_id, credential, presentation: presentations.len() });
            presentations.push(presentation);
        }
        // ISO/IEC TS 18013-7 has all documents in one DeviceResponse.
        if !mdocs.is_empty() {
            let presentation = presentations.len();
            for (query_id, input) in mdoc_query_ids.into_iter().zip(&mdocs) {
                locations.push(DescriptorLocation { query_id, credential: input.credential, presentation });
            }
            let device_response = mdoc::present(self.cx, &mdocs, &self.challenge).await?;
            presentations.push(device_response.into());
        }
        let submission = query.submission(&locations, presentations.len())?;
        Ok(Object::from_iter([
            ("vp_token".to_owned(), bare_if_one(presentations.into())),
            ("presentation_submission".to_owned(), submission),
        ]))
    }

    async fn present(
        &self,
        selected: &SelectedCredential<'_>,
        signer: Option<&Signer>,
        authorised: AuthorisedTransactions,
    ) -> Result<Value> {
        let SelectedCredential { pick, credential, .. } = selected;
        let mut challenge = Challenge {
            transaction_data: authorised.entries,
            transaction_data_hash: authorised.hash,
            wants_envelope: self.request.query().is_some_and(|query| query.wants_envelope(&pick.query_id, credential)),
            ..self.challenge.clone()
        };
        if credential.format == Format::LdpVc {
            challenge.proof_suites = self.request.proof_suites(pick);
        }
        format::present(self.cx, PresentationInput { credential, claims: &pick.claims, signer }, &challenge).await
    }
}

/// The key to prove possession with, if that is proved.
fn signer<'a>(selected: &'a SelectedCredential<'_>) -> Result<Option<&'a Signer>> {
    if !proves_possession(selected.pick, selected.credential) {
        return Ok(None);
    }
    let missing = || {
        Error::invalid(ErrorCode::MissingKey, format!("{} needs the credential's key", quoted(&selected.pick.query_id)))
    };
    selected.signer.as_ref().map(Some).ok_or_else(missing)
}

fn bare_if_one(list: Value) -> Value {
    match list {
        Value::Array(mut items) if items.len() == 1 => items.pop().unwrap_or_default(),
        several => several,
    }
}

/// The mdoc `SessionTranscript` for this version and response mode (OpenID4VP 1.0 §B.2.6).
fn session_transcript(request: &ValidRequest, wallet_nonce: &str) -> Result<Vec<u8>> {
    let audience = &request.audience;
    let nonce = &request.nonce;
    let draft = request.version().is_draft();
    let key = request.recipient.as_ref().map(|recipient| &recipient.key);
    match &request.response_target {
        ResponseTarget::DcApi { origin, .. } if draft => transcript::draft_dc_api(origin, audience, nonce),
        ResponseTarget::DcApi { origin, .. } => transcript::dc_api(origin, nonce, key),
        target if draft && key.is_some() => transcript::annex_b(audience, target.uri(), nonce, wallet_nonce),
        // Without a JWE, Annex B has no place for the wallet's nonce; this is all that can be checked.
        target => transcript::redirect(audience, nonce, key, target.uri()),
    }
}
