//! Building the authorization response (OpenID4VP 1.0 §8), and sending it.

use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::response_target::{ResponseTarget, check_redirect};
use super::siop::HolderDid;
use super::{ValidRequest, vp_token};
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::{Signer, random_token};
use crate::encoding::{Object, b64url};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::format::{self, Credential};
use crate::net::Request;
use crate::query::Pick;

/// One credential that the user agreed to show.
pub(crate) struct SelectedCredential<'a> {
    pub(crate) pick: &'a Pick,
    pub(crate) credential: &'a Credential,
    pub(crate) signer: Option<Signer>,
}

/// A finished response that has gone nowhere yet. It has no `Debug`, as it holds presentations.
#[derive(Clone)]
pub(crate) struct VpAuthorizationResponse {
    response_target: ResponseTarget,
    parameters: Object,
}

/// What is left for the caller to do. It has no `Debug`, as either member can hold presentations.
#[derive(Clone, Default)]
pub(crate) struct Delivery {
    /// Where to send the user's browser.
    pub(crate) redirect_uri: Option<String>,
    /// `{protocol, data}`, to hand to the platform.
    pub(crate) dc_api_response: Option<Value>,
}

/// Signs and encrypts the response. `identity` signs the ID token, if the request wants one.
pub(crate) async fn build_response(
    cx: &Context,
    request: &ValidRequest,
    selection: &[SelectedCredential<'_>],
    identity: Option<&Signer>,
) -> Result<VpAuthorizationResponse> {
    if let Some(end) = request.expires_at().filter(|end| end.plus(SKEW) <= cx.now()) {
        return Err(Error::verification(ErrorCode::Expired, format!("the request expired at {end}"))
            .by(Party::User)
            .at(Step::Response));
    }
    let building = async {
        let wallet_nonce = random_token()?;
        let ids = request.query().map(|query| query.ids()).unwrap_or_default();
        if !selection.iter().all(|selected| ids.contains(&selected.pick.query_id.as_str())) {
            return Err(Error::invalid(
                ErrorCode::InvalidSelection,
                "a credential answers nothing that the request asks for",
            ));
        }
        let mut parameters = match request.query() {
            Some(query) => vp_token::parameters(cx, request, query, selection, &wallet_nonce).await?,
            None => Object::new(),
        };
        if let Some(wanted) = request.id_token {
            let signer = identity.filter(|signer| signer.algorithm() == wanted.algorithm);
            let missing =
                || Error::invalid(ErrorCode::MissingKey, format!("the ID token needs an {} key", wanted.algorithm));
            let identity = signer.ok_or_else(missing)?;
            let submission = parameters.get("presentation_submission").filter(|_| wanted.carries_submission);
            let id_token = match submission {
                None => wanted.sign(cx, identity, request).await?,
                Some(submission) => match sole_holder(cx, request, selection).await? {
                    Some(SoleHolder { signer, did }) => {
                        wanted.sign_with_submission(cx, signer, Some(did), request, submission).await?
                    }
                    None => wanted.sign_with_submission(cx, identity, None, request, submission).await?,
                },
            };
            parameters.insert("id_token".into(), id_token.into());
        }
        VpAuthorizationResponse::new(request, parameters, &wallet_nonce)
    };
    Box::pin(building).await.blame(Party::Wallet, Step::Response)
}

/// The key and the DID that sign the one presentation.
struct SoleHolder<'a> {
    signer: &'a Signer,
    did: HolderDid,
}

/// The signer of the presentation, if it signs the ID token too.
async fn sole_holder<'a>(
    cx: &Context,
    request: &ValidRequest,
    selection: &'a [SelectedCredential<'_>],
) -> Result<Option<SoleHolder<'a>>> {
    match selection {
        [SelectedCredential { pick, credential, signer: Some(signer) }]
            if request.holder_signs_id_token(&[(pick, credential)]) =>
        {
            let (did, kid) = format::holder_did(cx, credential, signer).await?;
            Ok(Some(SoleHolder { signer, did: HolderDid { did, kid } }))
        }
        _ => Ok(None),
    }
}

/// OpenID4VP 1.0 §8.5: `access_denied`, alike whether the user refused or holds nothing that fits.
pub(crate) fn decline(_cx: &Context, request: &ValidRequest) -> Result<VpAuthorizationResponse> {
    let parameters = Object::from_iter([("error".to_owned(), "access_denied".into())]);
    match request.response_target {
        // OpenID4VP 1.0 §A.4: an error is `data` itself, in either mode.
        ResponseTarget::DcApi { .. } => {
            Ok(VpAuthorizationResponse { response_target: request.response_target.clone(), parameters })
        }
        _ => VpAuthorizationResponse::new(request, parameters, &random_token()?).blame(Party::Wallet, Step::Response),
    }
}

/// Posts the response, once and without following a redirect; or else gives it to the caller.
pub(crate) async fn deliver(cx: &Context, response: &VpAuthorizationResponse) -> Result<Delivery> {
    let redirect = |uri: &str, separator: char| {
        let uri = format!("{uri}{separator}{}", response.encoded());
        Ok(Delivery { redirect_uri: Some(uri), ..Delivery::default() })
    };
    match &response.response_target {
        ResponseTarget::Post(uri) => post(cx, uri, response).await.blame(Party::Verifier, Step::Response),
        ResponseTarget::Fragment(uri) => redirect(uri, '#'),
        ResponseTarget::Query(uri) => redirect(uri, if uri.contains('?') { '&' } else { '?' }),
        ResponseTarget::DcApi { protocol, .. } => {
            let response = json!({"protocol": protocol, "data": response.parameters});
            Ok(Delivery { dc_api_response: Some(response), ..Delivery::default() })
        }
    }
}

impl VpAuthorizationResponse {
    fn new(request: &ValidRequest, mut parameters: Object, wallet_nonce: &str) -> Result<Self> {
        if let Some(state) = request.state.as_deref() {
            parameters.insert("state".to_owned(), state.into());
        }
        // OpenID4VP 1.0 §8.3 and §8.3.1: all parameters go into one JWE, which is sent as `response`.
        if let Some(recipient) = &request.recipient {
            // ISO/IEC TS 18013-7 needs these, and other verifiers have come to expect them.
            let header = [("apu", wallet_nonce), ("apv", &request.nonce)];
            let header = header.into_iter().map(|(name, text)| (name.to_owned(), b64url(text).into())).collect();
            let jwe = recipient.encrypt(header, Value::from(parameters).to_string().as_bytes())?;
            parameters = Object::from_iter([("response".to_owned(), jwe.into())]);
        }
        Ok(Self { response_target: request.response_target.clone(), parameters })
    }

    /// As a form, in which a string stands for itself and all else is JSON text.
    fn encoded(&self) -> String {
        let mut form = Serializer::new(String::new());
        for (name, value) in &self.parameters {
            match value {
                Value::String(text) => form.append_pair(name, text),
                other => form.append_pair(name, &other.to_string()),
            };
        }
        form.finish()
    }
}

/// The response mode `direct_post` (OpenID4VP 1.0 §8.2): a form, to which the verifier may answer with a
/// `redirect_uri`.
async fn post(cx: &Context, uri: &str, response: &VpAuthorizationResponse) -> Result<Delivery> {
    let what = "the response URI";
    let request =
        Request::post(uri).accept("application/json").body("application/x-www-form-urlencoded", response.encoded());
    let answer = cx.net.send(request).await?.success(what)?;
    // The verifier has the response, so nothing in its answer can make this a failure.
    let body = answer.parameters(what).unwrap_or_default();
    let redirect_uri = body.get("redirect_uri").and_then(Value::as_str).filter(|uri| !uri.is_empty());
    let Some(redirect_uri) = redirect_uri else { return Ok(Delivery::default()) };
    if check_redirect(cx, redirect_uri).is_err() {
        // The URI holds a one-time code, so it is not repeated.
        let message = "the verifier's `redirect_uri` is not safe to open, and was dropped";
        let finding = Finding::new(Severity::Must, "unsafe_redirect_uri", Party::Verifier, Step::Response, message);
        cx.findings.keep(finding.with_pointer("/redirect_uri"));
        return Ok(Delivery::default());
    }
    Ok(Delivery { redirect_uri: Some(redirect_uri.to_owned()), ..Delivery::default() })
}
