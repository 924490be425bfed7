//! The one checked model of an authorization request, and which credentials can answer it.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::formats::Formats;
use super::response_target::ResponseTarget;
use super::siop::IdTokenRequest;
use super::{PresentationVersion, TransactionData, Verifier, transaction};
use crate::clock::Timestamp;
use crate::crypto::jwe::Recipient;
use crate::crypto::{Algorithm, sha256};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::format::{Credential, Format, ldp_vc};
use crate::query::{Evaluation, HeldCredential, Pick, Query, Selection};

/// A request that may be answered. Its serde form is part of the store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ValidRequest {
    pub(super) verifier: Verifier,
    pub(super) version: PresentationVersion,
    pub(super) query: Option<Query>,
    pub(super) transaction_data: Vec<TransactionData>,
    pub(super) expires_at: Option<Timestamp>,
    pub(super) formats: Formats,
    /// What every presentation is bound to.
    pub(super) audience: String,
    pub(super) nonce: String,
    pub(super) state: Option<String>,
    #[serde(rename = "route")]
    pub(super) response_target: ResponseTarget,
    pub(super) recipient: Option<Recipient>,
    pub(super) id_token: Option<IdTokenRequest>,
}

impl ValidRequest {
    pub(crate) fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    pub(crate) fn version(&self) -> PresentationVersion {
        self.version
    }

    /// None when only an ID token is asked for.
    pub(crate) fn query(&self) -> Option<&Query> {
        self.query.as_ref()
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.recipient.is_some()
    }

    /// The algorithm of the self-issued ID token, if one is asked for.
    pub(crate) fn wants_id_token(&self) -> Option<Algorithm> {
        self.id_token.map(|wanted| wanted.algorithm)
    }

    /// Whether the DID that signs the one presentation signs the ID token too, as the JWT VC Presentation Profile has it.
    pub(crate) fn holder_signs_id_token(&self, picks: &[(&Pick, &Credential)]) -> bool {
        let is_in_profile = self.id_token.is_some_and(|it| it.carries_submission) && self.is_presentation_exchange();
        is_in_profile && matches!(picks, [(pick, credential)] if pick.holder_binding && credential.is_w3c())
    }

    pub(crate) fn transaction_data(&self) -> &[TransactionData] {
        &self.transaction_data
    }

    pub(crate) fn expires_at(&self) -> Option<Timestamp> {
        self.expires_at
    }

    /// The same for every copy of this request.
    pub(crate) fn replay_key(&self) -> String {
        hex::encode(sha256(json!([self.verifier.client_id, self.nonce]).to_string()))
    }

    /// Whether the credential, held with a key of this algorithm, can be shown so that the verifier
    /// can check it. The reason is for the user.
    pub(crate) fn accepts(&self, credential: &Credential, key: Option<Algorithm>) -> Result<(), &'static str> {
        if credential.format == Format::MsoMdoc {
            if key.is_none() {
                return Err("an mdoc cannot be shown without its key");
            }
            if self.is_presentation_exchange() && !self.is_encrypted() && self.verifier.origin.is_none() {
                return Err("ISO/IEC 18013-7 lets an mdoc go only in an encrypted response, and none was asked for");
            }
        }
        self.formats.accepts(credential, key)
    }

    /// The answer that reveals least, among those that can be signed as the request demands. It is an error
    /// if credentials match and none can, so that this is known before consent.
    pub(crate) fn minimal_selection(
        &self,
        evaluation: &Evaluation,
        held: &[HeldCredential<'_>],
    ) -> Result<Option<Vec<Pick>>> {
        let Some(query) = &self.query else { return Ok(Some(Vec::new())) };
        let selection =
            match query.select(evaluation, held, &|pick, credential| self.check_signable(pick, credential).is_ok())? {
                None => query.select(evaluation, held, &|_, _| true)?,
                signable => signable,
            };
        let Some(Selection { picks }) = selection else { return Ok(None) };
        let credential_of = |pick: &Pick| held.iter().find(|it| it.id == pick.credential).map(|it| it.credential);
        let pairs: Vec<_> = picks.iter().filter_map(|pick| Some((pick, credential_of(pick)?))).collect();
        self.check_picks(&pairs)?;
        Ok(Some(picks))
    }

    /// Whether these picks, together, can carry all that the request wants bound into them.
    pub(crate) fn check_picks(&self, picks: &[(&Pick, &Credential)]) -> Result<()> {
        transaction::assign(&self.transaction_data, picks).blame(Party::User, Step::Selection)?;
        let signable = picks.iter().try_for_each(|(pick, credential)| self.check_signable(pick, credential));
        signable.blame(Party::User, Step::Selection)
    }

    fn check_signable(&self, pick: &Pick, credential: &Credential) -> Result<()> {
        let key = credential.bound_key().and_then(|key| key.algorithm());
        let key = key.filter(|_| credential.format == Format::LdpVc && pick.holder_binding);
        if key.is_some_and(|key| !ldp_vc::can_present(credential, key, &self.proof_suites(pick))) {
            let message = format!("the key for {} cannot sign in a proof suite that it takes", quoted(&pick.query_id));
            return Err(Error::unsupported(ErrorCode::UnsupportedProofSuite, message));
        }
        if self.needs_ephemeral_key(pick, credential) {
            self.ephemeral_algorithm(pick, credential)?;
        }
        Ok(())
    }

    /// A submission points into a signed presentation, also for a credential that is bound to no key.
    pub(super) fn needs_ephemeral_key(&self, pick: &Pick, credential: &Credential) -> bool {
        let Some(query) = self.query.as_ref().filter(|query| !query.is_dcql()) else { return false };
        let is_enveloped = credential.is_presented_in_envelope(query.wants_envelope(&pick.query_id, credential));
        !proves_possession(pick, credential) && (credential.format.is_w3c() || is_enveloped)
    }

    pub(super) fn ephemeral_algorithm(&self, pick: &Pick, credential: &Credential) -> Result<Algorithm> {
        let named = self.holder_algorithms(pick, credential.format);
        let fits = |algorithm: &Algorithm| match credential.format {
            Format::LdpVc => ldp_vc::can_present(credential, *algorithm, &self.proof_suites(pick)),
            _ if named.is_empty() => self.formats.accepts(credential, Some(*algorithm)).is_ok(),
            _ => named.iter().any(|name| Algorithm::from_name(name) == Some(*algorithm)),
        };
        let message = "the verifier takes no presentation that this wallet can sign";
        Algorithm::ALL
            .into_iter()
            .find(fits)
            .ok_or_else(|| Error::unsupported(ErrorCode::UnsupportedAlgorithm, message))
    }

    pub(super) fn is_presentation_exchange(&self) -> bool {
        self.query.as_ref().is_some_and(|query| !query.is_dcql())
    }

    /// The suites for an `ldp_vp`: those of the input descriptor, or else those of the metadata.
    pub(super) fn proof_suites(&self, pick: &Pick) -> Vec<String> {
        let of_descriptor = self.holder_algorithms(pick, Format::LdpVc);
        if of_descriptor.is_empty() { self.formats.proof_suites() } else { of_descriptor }
    }

    /// The algorithms or suites that an input descriptor lists for the holder's proof.
    fn holder_algorithms(&self, pick: &Pick, format: Format) -> Vec<String> {
        let accepted = self.query.iter().flat_map(|query| query.formats_for(&pick.query_id));
        accepted.filter(|entry| entry.format == format).flat_map(|entry| entry.holder.clone()).collect()
    }
}

/// Whether the credential's key signs. It stays unused where the verifier waives that and the format can.
pub(super) fn proves_possession(pick: &Pick, credential: &Credential) -> bool {
    // HAIP 1.0 §6.1.1.1: a bound SD-JWT VC always goes with its key-binding JWT.
    let is_bound_sd_jwt = credential.is_sd_jwt_vc() && credential.binding.is_some();
    pick.holder_binding || is_bound_sd_jwt || credential.format == Format::MsoMdoc
}

impl fmt::Debug for ValidRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ValidRequest({:?}, {})", self.verifier.client_id, self.version)
    }
}
