//! The authorization server: PAR, an authorization endpoint without a login, and tokens.

use serde_json::{Value, json};
use url::Url;

use super::proofs::check_dpop_proof;
use super::spec::OfferSpec;
use super::spec::configuration_id;
use super::state::{Code, Grant, State};
use super::wire::{Form, HttpRequest, HttpResponse, HttpResult, field, member, require};
use super::{PRE_AUTHORIZED, Tenant, offer_id};
use crate::clock::{Clock, SystemClock};
use crate::crypto::{random_token, sha256};
use crate::encoding::{b64url, one_or_many, parse_json};
use crate::format::Format;
use crate::oid4vci::{GrantType, IssuanceVersion};

/// How long an access token lasts, in seconds: the most that OpenID4VCI 1.0 §13.10 allows a bearer token.
pub(super) const TOKEN_LIFETIME: i64 = 300;
const MAX_WRONG_TX_CODES: u8 = 5;
/// Requests are remembered, so they are kept small.
const MAX_FORM_BYTES: usize = 8192;

/// Checks a grant's own parameters, and narrows what was asked for to what it allows.
type Redeem = fn(&Tenant, &mut State, &Form, Grant) -> HttpResult<Grant>;

impl Tenant {
    /// RFC 9126, as OpenID4VCI 1.0 §5.1.4 uses it.
    pub(super) fn pushed_authorization_request(&self, http: &HttpRequest) -> HttpResult {
        let mut form = small_form(http)?;
        let mut state = self.issuer.state();
        self.check_client_attestation(&mut state, http, &form)?;
        self.check_request(&mut state, &form)?;
        if http.header("dpop").is_some() {
            form.insert("dpop_jkt".to_owned(), check_dpop_proof(&mut state, http, None)?);
        }
        let uri = format!("urn:ietf:params:oauth:request_uri:{}", random_token()?);
        state.pushed.insert(&uri, form, http.body.len());
        Ok(HttpResponse::json(201, json!({"request_uri": uri, "expires_in": 60})))
    }

    pub(super) fn authorize(&self, http: &HttpRequest) -> HttpResult {
        let mut request = small_form(http)?;
        let mut state = self.issuer.state();
        if self.spec.par {
            let pushed = state.pushed.take(field(&request, "request_uri"));
            let pushed = pushed.filter(|pushed| field(pushed, "client_id") == field(&request, "client_id"));
            request = pushed
                .ok_or_else(|| HttpResponse::oauth_error("invalid_request", "the request has not been pushed"))?;
        }
        let mut target = self.check_request(&mut state, &request)?;
        drop(state);
        let offer = match field(&request, "issuer_state") {
            // A wallet that starts by itself gets an offer of its own.
            "" => {
                self.issuer.offer(OfferSpec { grant: GrantType::AuthorizationCode, ..OfferSpec::clone(&self.spec) })?.id
            }
            secret => offer_id(secret).to_owned(),
        };
        let code = format!("{offer}.{}", random_token()?);
        let parameters = [
            ("code", Some(&code).filter(|_| !self.spec.has_fault("authorization.code"))),
            ("state", request.get("state").filter(|_| !self.spec.has_fault("authorization.state"))),
            ("iss", Some(&self.url).filter(|_| !self.spec.has_fault("authorization.iss"))),
        ];
        target.query_pairs_mut().extend_pairs(parameters.into_iter().filter_map(|(name, value)| Some((name, value?))));
        self.issuer.state().codes.insert(&code, Code { offer, request }, MAX_FORM_BYTES);
        Ok(HttpResponse::empty(303).with_header("location", target))
    }

    pub(super) fn token(&self, http: &HttpRequest) -> HttpResult {
        let form = small_form(http)?;
        let mut state = self.issuer.state();
        let (name, redeem): (_, Redeem) = match field(&form, "grant_type") {
            PRE_AUTHORIZED => ("pre-authorized_code", Self::redeem_offer),
            "authorization_code" => ("code", Self::redeem_code),
            "refresh_token" => ("refresh_token", Self::redeem_refresh_token),
            _ => return Err(HttpResponse::oauth_error("unsupported_grant_type", "the grant type is not known")),
        };
        let secret = field(&form, name);
        self.offer(&mut state, secret).ok_or_else(unknown_grant)?.counts.token_requests += 1;
        self.check_client_attestation(&mut state, http, &form)?;
        let asked = Grant {
            offer: offer_id(secret).to_owned(),
            client_id: form.get("client_id").cloned(),
            key: self.spec.dpop.then(|| check_dpop_proof(&mut state, http, None)).transpose()?,
            formats: self.spec.formats.clone(),
            has_identifiers: false,
            issued_at: SystemClock.now(),
        };
        let grant = redeem(self, &mut state, &form, asked)?;

        let new_token = || random_token().map(|token| format!("{}.{token}", grant.offer));
        let access = new_token()?;
        let kind = if self.spec.dpop { "DPoP" } else { "Bearer" };
        let mut response =
            HttpResponse::json(200, json!({"access_token": access, "token_type": kind, "expires_in": TOKEN_LIFETIME}));
        if self.spec.refresh {
            let token = new_token()?;
            state.refresh_tokens.insert(&token, grant.clone(), http.body.len());
            response = response.with("refresh_token", token);
        }
        // OpenID4VCI 1.0 §6.2: `authorization_details` in the request are answered with `credential_identifiers`.
        if grant.has_identifiers {
            let details = grant.formats.iter().copied().map(configuration_id).map(|id| {
                json!({"type": "openid_credential", "credential_configuration_id": id, "credential_identifiers": [id]})
            });
            response = response.with("authorization_details", details.collect::<Value>());
        }
        state.access_tokens.insert(&access, grant, http.body.len());
        self.with_draft_nonce(&mut state, response)
    }

    /// Before draft 15, proof nonces come with tokens, credentials and errors.
    pub(super) fn with_draft_nonce(&self, state: &mut State, response: HttpResponse) -> HttpResult {
        if self.spec.is_since(IssuanceVersion::Draft15) {
            return Ok(response);
        }
        Ok(response.with("c_nonce", new_nonce(state)?).with("c_nonce_expires_in", TOKEN_LIFETIME))
    }

    pub(super) fn nonce(&self) -> HttpResult {
        Ok(HttpResponse::json(200, json!({"c_nonce": new_nonce(&mut self.issuer.state())?})))
    }

    /// Gives the redirect URI.
    fn check_request(&self, state: &mut State, request: &Form) -> HttpResult<Url> {
        let invalid = "invalid_request";
        let secret = field(request, "issuer_state");
        require(field(request, "response_type") == "code", "unsupported_response_type", "only `code` is supported")?;
        require(!field(request, "client_id").is_empty(), invalid, "`client_id` is missing")?;
        let has_pkce =
            field(request, "code_challenge_method") == "S256" && field(request, "code_challenge").len() == 43;
        require(has_pkce, invalid, "PKCE with S256 is required")?;
        let offer = self.offer(state, secret).filter(|offer| offer.spec.grant == GrantType::AuthorizationCode);
        require(
            secret.is_empty() || offer.is_some_and(|offer| offer.secret == secret),
            invalid,
            "`issuer_state` is not from an offer",
        )?;
        require(
            !self.requested_formats(request).is_empty(),
            "invalid_scope",
            "no credential of this issuer is asked for",
        )?;
        Url::parse(field(request, "redirect_uri"))
            .map_err(|_| HttpResponse::oauth_error(invalid, "`redirect_uri` is not a URL"))
    }

    fn requested_formats(&self, request: &Form) -> Vec<Format> {
        let details = parse_json(field(request, "authorization_details").as_bytes(), "it").ok();
        let named = one_or_many(details.as_ref()).iter().map(|entry| member(entry, "credential_configuration_id"));
        let ids: Vec<&str> = field(request, "scope").split(' ').chain(named).collect();
        self.spec.formats.iter().copied().filter(|format| ids.contains(&configuration_id(*format))).collect()
    }

    fn redeem_offer(&self, state: &mut State, form: &Form, grant: Grant) -> HttpResult<Grant> {
        let code = field(form, "pre-authorized_code");
        let offer = self
            .offer(state, code)
            .filter(|offer| offer.secret == code && offer.spec.grant == GrantType::PreAuthorizedCode);
        let offer = offer.ok_or_else(unknown_grant)?;
        // OpenID4VCI 1.0 §4.1.1: a pre-authorized code is for a single use.
        let is_usable = !offer.is_redeemed || self.spec.has_fault("negative.code_reuse");
        require(is_usable, "invalid_grant", "the code has been used")?;
        require(offer.wrong_tx_codes < MAX_WRONG_TX_CODES, "invalid_grant", "too many wrong transaction codes")?;
        // OpenID4VCI 1.0 §6.3: a missing or unexpected `tx_code` is `invalid_request`, a wrong one `invalid_grant`.
        let given = form.get("tx_code");
        require(
            given.is_some() == offer.tx_code.is_some(),
            "invalid_request",
            "`tx_code` must be sent if and only if the offer asks for it",
        )?;
        if given != offer.tx_code.as_ref() && !self.spec.has_fault("negative.tx_code") {
            offer.wrong_tx_codes += 1;
            return Err(HttpResponse::oauth_error("invalid_grant", "the transaction code is wrong"));
        }
        offer.is_redeemed = true;
        Ok(grant)
    }

    fn redeem_code(&self, state: &mut State, form: &Form, grant: Grant) -> HttpResult<Grant> {
        let code = field(form, "code");
        let invalid = "invalid_grant";
        // RFC 6749 §4.1.2: an authorization code is for a single use.
        let allows_reuse = self.spec.has_fault("negative.code_reuse");
        let found = if allows_reuse { state.codes.get(code).cloned() } else { state.codes.take(code) };
        let Code { offer, request } = found.ok_or_else(unknown_grant)?;
        let is_same = |name| field(&request, name) == field(form, name);
        require(is_same("client_id") && is_same("redirect_uri"), invalid, "the code is another client's")?;
        // RFC 7636 §4.6: the hash of the verifier is the challenge.
        let is_proven = b64url(sha256(field(form, "code_verifier"))) == field(&request, "code_challenge");
        require(is_proven || self.spec.has_fault("negative.pkce"), invalid, "the PKCE verifier is wrong")?;
        let is_bound = grant.key.as_ref().zip(request.get("dpop_jkt")).is_none_or(|(used, named)| used == named);
        require(is_bound, invalid, "the code is bound to another DPoP key")?;
        let has_identifiers = request.contains_key("authorization_details");
        Ok(Grant { offer, formats: self.requested_formats(&request), has_identifiers, ..grant })
    }

    /// Each refresh token serves once.
    fn redeem_refresh_token(&self, state: &mut State, form: &Form, grant: Grant) -> HttpResult<Grant> {
        let token = field(form, "refresh_token");
        let original = state.refresh_tokens.get(token).ok_or_else(unknown_grant)?.clone();
        require(
            original.key == grant.key && original.client_id == grant.client_id,
            "invalid_grant",
            "the token is another client's",
        )?;
        state.refresh_tokens.take(token);
        Ok(Grant { issued_at: grant.issued_at, ..original })
    }
}

fn small_form(http: &HttpRequest) -> HttpResult<Form> {
    require(http.body.len() + http.query.len() <= MAX_FORM_BYTES, "invalid_request", "the request is too long")?;
    Ok(http.form())
}

fn new_nonce(state: &mut State) -> HttpResult<String> {
    let nonce = random_token()?;
    state.nonces.insert(&nonce, (), 0);
    Ok(nonce)
}

fn unknown_grant() -> HttpResponse {
    HttpResponse::oauth_error("invalid_grant", "the code or token is unknown, or has been used")
}
