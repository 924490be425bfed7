//! The one checked model of a request.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::authenticate::Client;
use super::client_id::{ClientId, Prefix};
use super::dc_api::DcApiCall;
use super::formats::Formats;
use super::metadata::Metadata;
use super::parameters::Parameters;
use super::request_object::{REQUEST_OBJECT_TYPE, UnverifiedRequest};
use super::response_target::{ResponseMode, ResponseTarget};
use super::siop::{IdTokenRequest, SELF_ISSUED, SELF_ISSUED_VC};
use super::{PresentationVersion, TransactionData, Verifier, VerifierInfo, VerifierOptions, note, query, transaction};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::jwe::Recipient;
use crate::crypto::{Algorithm, sha256};
use crate::encoding::{one_or_many, strings};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::Severity;
use crate::format::{Credential, Format, ldp_vc};
use crate::query::{Evaluation, HeldCredential, Pick, Query, Selection};

/// A request that may be answered. Its serde form is part of the store format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ValidRequest {
    verifier: Verifier,
    version: PresentationVersion,
    query: Option<Query>,
    transaction_data: Vec<TransactionData>,
    expires_at: Option<Timestamp>,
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
    pub(crate) fn signs_in_as_holder(&self, picks: &[(&Pick, &Credential)]) -> bool {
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
    pub(crate) fn least_answer(
        &self,
        evaluation: &Evaluation,
        held: &[HeldCredential<'_>],
    ) -> Result<Option<Vec<Pick>>> {
        let Some(query) = &self.query else { return Ok(Some(Vec::new())) };
        let selection = match query.select(evaluation, held, &|pick, credential| self.can_sign(pick, credential))? {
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
        let Some((pick, _)) = picks.iter().find(|(pick, credential)| !self.can_sign(pick, credential)) else {
            return Ok(());
        };
        let message = format!("the key for {} cannot sign in a proof suite that it takes", quoted(&pick.query_id));
        Err(Error::unsupported(ErrorCode::UnsupportedProofSuite, message)).blame(Party::User, Step::Selection)
    }

    fn can_sign(&self, pick: &Pick, credential: &Credential) -> bool {
        let key = credential.bound_key().and_then(|key| key.algorithm());
        let key = key.filter(|_| credential.format == Format::LdpVc && pick.holder_binding);
        key.is_none_or(|key| ldp_vc::can_sign(key, &self.proof_suites(pick)))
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
    pub(super) fn holder_algorithms(&self, pick: &Pick, format: Format) -> Vec<String> {
        let accepted = self.query.iter().flat_map(|query| query.formats_for(&pick.query_id));
        accepted.filter(|entry| entry.format == format).flat_map(|entry| entry.holder.clone()).collect()
    }
}

impl fmt::Debug for ValidRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ValidRequest({:?}, {})", self.verifier.client_id, self.version)
    }
}

/// Checks the rest of a request whose client is authenticated. What it refers to is fetched only now.
pub(super) async fn validate(
    cx: &Context,
    unverified: UnverifiedRequest,
    client: Client,
    call: Option<DcApiCall<'_>>,
    options: &VerifierOptions,
) -> Result<ValidRequest> {
    let parameters = &unverified.parameters;
    let mut expires_at = None;
    if let Some(object) = &unverified.object {
        object.check_validity(cx.now()).map_err(|error| error.about("the request"))?;
        expires_at = object.time("exp")?;
    }
    // OpenID4VP 1.0 §5.2: `nonce` is required.
    let nonce = parameters.required("nonce")?.to_owned();
    // OpenID4VP 1.0 §A.2: `state` is not defined for the Digital Credentials API.
    let state = parameters.text("state")?.filter(|_| call.is_none()).map(str::to_owned);

    let client_id = client.id.full();
    let registration = options.registration(&client_id);
    let metadata = Metadata::read(cx, parameters, registration).await?;
    let inferred = PresentationVersion::infer(parameters, &metadata.0, &client.id.sent);
    let version = options.version.unwrap_or(call.as_ref().map_or(inferred, |call| call.version(inferred)));
    check_request_object(cx, &unverified, version)?;
    let mode = ResponseMode::read(cx, parameters, call.is_some())?;
    let response_target =
        ResponseTarget::read(cx, parameters, mode.name, &client, registration, call.as_ref(), version)?;
    let response_types = query::response_types(cx, parameters, version)?;

    let id_token =
        response_types.id_token.then(|| IdTokenRequest::read(parameters, &metadata, client.id.prefix == Prefix::Did));
    let query = if response_types.vp_token { Some(query::query(cx, parameters, version).await?) } else { None };
    let ids = query.as_ref().map(Query::ids).unwrap_or_default();
    let transaction_data = transaction::read(parameters, &ids, options)?;
    let recipient = if mode.is_encrypted { Some(metadata.recipient(cx, version).await?) } else { None };

    let origin = call.map(|call| call.origin.to_owned());
    let audience = audience(&client.id, origin.as_deref(), version);
    let certified_name = client.certificate_name.clone().filter(|_| client.trust.is_trusted());
    let claimed_name = metadata.name().or(client.certificate_name.filter(|_| certified_name.is_none()));
    let mut anchors = client.anchors.into_iter();
    let verifier = Verifier {
        client_id,
        name: certified_name.clone().or_else(|| claimed_name.clone()),
        certified_name,
        claimed_name,
        logo_uri: metadata.logo_uri(),
        authentication: client.authentication,
        trust: client.trust,
        anchor: anchors.next(),
        further_anchors: anchors.collect(),
        origin,
        response_to: response_target.uri().to_owned(),
        info: verifier_info(cx, parameters)?,
    };
    let formats = Formats::of(&metadata.0);
    let id_token = id_token.transpose()?;
    Ok(ValidRequest {
        verifier,
        version,
        query,
        transaction_data,
        expires_at,
        formats,
        audience,
        nonce,
        state,
        response_target,
        recipient,
        id_token,
    })
}

/// What every presentation is bound to. `origin` is given for a request over the Digital Credentials API.
fn audience(client_id: &ClientId, origin: Option<&str>, version: PresentationVersion) -> String {
    match (origin, client_id.prefix, version) {
        // OpenID4VP 1.0 §A.4: the origin, even for a signed request.
        (Some(origin), _, PresentationVersion::V1) => format!("origin:{origin}"),
        (Some(origin), Prefix::Origin, PresentationVersion::Draft24) => format!("web-origin:{origin}"),
        (Some(origin), Prefix::Origin, PresentationVersion::Draft21) => origin.to_owned(),
        // OpenID4VP 1.0 §5.9.1: the full client ID, with its prefix.
        _ => client_id.sent.clone(),
    }
}

/// Checks the header and the `aud` of the request object, if there is one.
fn check_request_object(cx: &Context, unverified: &UnverifiedRequest, version: PresentationVersion) -> Result<()> {
    let Some(object) = &unverified.object else { return Ok(()) };
    // The early drafts say nothing of `typ` or `aud`.
    let severity = if version == PresentationVersion::Draft21 { Severity::Info } else { Severity::Must };
    // OpenID4VP 1.0 §5: `typ` keeps a JWT that was signed for another purpose from passing as a request.
    if !object.is_typed(REQUEST_OBJECT_TYPE) {
        let typ = object.header_text("typ");
        let message = format!(
            "the request object's `typ` is {}, not {REQUEST_OBJECT_TYPE}",
            typ.map_or("missing".into(), quoted)
        );
        let is_generic = typ.is_none() || object.is_typed("jwt");
        if unverified.signed().is_some() && !(version.is_draft() && is_generic) {
            return Err(Error::verification(ErrorCode::RequestObjectType, message).with_spec("OpenID4VP 1.0 §5"));
        }
        note(cx, severity, "request_object_type", "", &message, "OpenID4VP 1.0 §5")?;
    }
    if object.has_loose_x5c() {
        let message = "`x5c` has PEM armour, line breaks or base64url";
        note(cx, Severity::Must, "x5c_encoding", "x5c", message, "RFC 7515 §4.1.6")?;
    }
    // OpenID4VP 1.0 §5.8: with static discovery, `aud` is this symbolic value. It names no particular wallet and
    // protects nothing, so another is only a finding.
    let audience = one_or_many(unverified.parameters.get("aud"));
    if !audience.is_empty() && !audience.iter().any(|named| named == SELF_ISSUED || named == SELF_ISSUED_VC) {
        let message = format!("the request object's `aud` is not {SELF_ISSUED}");
        note(cx, severity, "request_object_audience", "aud", &message, "OpenID4VP 1.0 §5.8")?;
    }
    Ok(())
}

/// OpenID4VP 1.0 §5.1: each entry of `verifier_info` has a `format` and `data`.
fn verifier_info(cx: &Context, parameters: &Parameters) -> Result<Vec<VerifierInfo>> {
    let read = |entry: &Value| {
        Some(VerifierInfo {
            format: entry.get("format")?.as_str()?.to_owned(),
            data: entry.get("data").filter(|data| data.is_string() || data.is_object())?.clone(),
            credential_ids: strings(entry.get("credential_ids")),
        })
    };
    let entries = one_or_many(parameters.get("verifier_info"));
    let info: Vec<VerifierInfo> = entries.iter().filter_map(read).collect();
    if info.len() < entries.len() {
        let message = "an entry of `verifier_info` lacks its `format` or `data`, and was left out";
        note(cx, Severity::Must, "invalid_verifier_info", "verifier_info", message, "OpenID4VP 1.0 §5.1")?;
    }
    Ok(info)
}
