//! The credential, batch, deferred and notification endpoints.

use serde_json::{Value, json};

use super::Tenant;
use super::state::{Grant, PendingIssuance, State};
use super::wire::{HttpRequest, HttpResponse, HttpResult, member, put, require};
use crate::clock::{Clock, SystemClock};
use crate::crypto::random_token;
use crate::encoding::{one_or_many, parse_json};
use crate::format::Format;
use crate::oid4vci::IssuanceVersion::{Draft13, Draft14, Draft15, V1};

const INVALID: &str = "invalid_credential_request";
/// OpenID4VCI 1.0 §11.1.
const EVENTS: [&str; 3] = ["credential_accepted", "credential_failure", "credential_deleted"];
const MAX_EVENTS: usize = 20;
/// Draft 13 metadata cannot state a batch size, so its batch endpoint takes what wallets usually ask for.
const DRAFT_13_BATCH: usize = 100;

impl Tenant {
    pub(super) async fn credential(&self, http: &HttpRequest, is_batch: bool) -> HttpResult {
        let issuances = self.issuances(&mut self.issuer.state(), http, is_batch);
        let issuances = issuances.map_err(|refusal| match member(&refusal.body, "error") {
            "invalid_proof" => self.with_draft_nonce(&mut self.issuer.state(), refusal).unwrap_or_else(|failed| failed),
            _ => refusal,
        })?;
        let mut responses = Vec::new();
        for (issuance, is_deferred) in issuances {
            responses.push(if is_deferred { self.defer(issuance)? } else { self.deliver(issuance).await? });
        }
        let status = responses.first().map_or(200, |response| response.status);
        let mut bodies = responses.into_iter().map(|response| response.body);
        let body =
            if is_batch { json!({"credential_responses": bodies.collect::<Value>()}) } else { bodies.next().into() };
        self.with_draft_nonce(&mut self.issuer.state(), HttpResponse::json(status, body))
    }

    pub(super) async fn deferred(&self, http: &HttpRequest) -> HttpResult {
        let issuance = {
            let mut state = self.issuer.state();
            let grant = self.authenticate(&mut state, http)?;
            let request = http.json(INVALID)?;
            let id = member(&request, "transaction_id");
            let issuance = state.transactions.get(id).filter(|issuance| issuance.offer == grant.offer).cloned();
            let issuance = issuance
                .ok_or_else(|| HttpResponse::oauth_error("invalid_transaction_id", "there is no such transaction"))?;
            if SystemClock.now() < issuance.ready_at {
                // OpenID4VCI 1.0 §9.2: a pending credential is a 202. The drafts make it an error.
                if self.spec.is_since(V1) && !self.spec.has_fault("deferred.pending") {
                    return Ok(HttpResponse::json(202, json!({"transaction_id": id, "interval": 1})));
                }
                let pending = HttpResponse::oauth_error("issuance_pending", "the credential is not ready");
                return Ok(pending.with("interval", 1));
            }
            state.transactions.take(id);
            issuance
        };
        self.deliver(issuance).await
    }

    pub(super) fn notification(&self, http: &HttpRequest) -> HttpResult {
        let mut state = self.issuer.state();
        let invalid = "invalid_notification_request";
        let grant = self.authenticate(&mut state, http)?;
        let request = http.json(invalid)?;
        let is_known =
            state.notifications.get(member(&request, "notification_id")).is_some_and(|offer| *offer == grant.offer);
        require(is_known, "invalid_notification_id", "there is no such notification")?;
        let event = member(&request, "event");
        require(EVENTS.contains(&event), invalid, "the event is not known")?;
        if let Some(offer) = state.offers.get(&grant.offer) {
            let events = &mut offer.counts.notifications;
            events.push_back(event.to_owned());
            events.drain(..events.len().saturating_sub(MAX_EVENTS));
        }
        Ok(HttpResponse::empty(204))
    }

    /// Each with whether it is to be deferred. Only a draft 13 batch has several.
    fn issuances(
        &self,
        state: &mut State,
        http: &HttpRequest,
        is_batch: bool,
    ) -> HttpResult<Vec<(PendingIssuance, bool)>> {
        let grant = self.authenticate(state, http)?;
        let offer = state.offers.get(&grant.offer).ok_or(HttpResponse::empty(404))?;
        offer.counts.credential_requests += 1;
        let delay = offer.spec.deferred;
        let body = http.json(INVALID)?;
        let ready_at = SystemClock.now().plus(delay.unwrap_or_default());
        let issuance = |format, bindings| {
            (PendingIssuance { offer: grant.offer.clone(), format, bindings, ready_at }, delay.is_some())
        };
        if !is_batch {
            let format = self.format(&grant, &body)?;
            let proofs = self.proofs(&body)?;
            return Ok(vec![issuance(format, self.check_key_proofs(state, &grant, &proofs)?)]);
        }
        let requests = one_or_many(body.get("credential_requests"));
        let is_served = self.spec.version == Draft13 && self.spec.batch > 1;
        require(is_served && (1..=DRAFT_13_BATCH).contains(&requests.len()), INVALID, "no such batch is issued")?;
        let formats = requests.iter().map(|request| self.format(&grant, request)).collect::<HttpResult<Vec<_>>>()?;
        let proofs = requests.iter().map(|request| self.proofs(request)).collect::<HttpResult<Vec<_>>>()?;
        let bindings = self.check_key_proofs(state, &grant, &proofs.concat())?;
        Ok(formats.into_iter().zip(bindings).map(|(format, binding)| issuance(format, vec![binding])).collect())
    }

    fn format(&self, grant: &Grant, request: &Value) -> HttpResult<Format> {
        let spec = &self.spec;
        let by_type = |format: &Format| {
            let named = ["/vct", "/doctype", "/credential_definition/type"].iter().find_map(|at| request.pointer(at));
            one_or_many(named).iter().any(|name| name == spec.type_of(*format))
        };
        let (found, code) = match spec.version {
            // OpenID4VCI 1.0 §8.2: once the token response has named identifiers, a request uses one.
            _ if grant.has_identifiers => {
                (spec.format_of(member(request, "credential_identifier")), "unknown_credential_identifier")
            }
            Draft13 | Draft14 => {
                (Format::from_name(member(request, "format")).filter(by_type), "unsupported_credential_type")
            }
            _ => (spec.format_of(member(request, "credential_configuration_id")), "unknown_credential_configuration"),
        };
        let found = found.filter(|format| grant.formats.contains(format));
        found.ok_or_else(|| HttpResponse::oauth_error(code, "the token does not allow that credential"))
    }

    fn proofs<'a>(&self, request: &'a Value) -> HttpResult<Vec<&'a Value>> {
        let several = request.pointer("/proofs/jwt").and_then(Value::as_array).filter(|_| self.spec.is_since(Draft14));
        let single = request.pointer("/proof/jwt").filter(|_| !self.spec.is_since(V1));
        let proofs: Vec<&Value> = several.into_iter().flatten().chain(single).collect();
        require(!proofs.is_empty(), "invalid_proof", "a `jwt` key proof is required")?;
        // OpenID4VCI 1.0 §12.2.4: `batch_size` is the most proofs in one request.
        require(proofs.len() <= self.spec.batch, INVALID, "there are more proofs than the batch size")?;
        Ok(proofs)
    }

    fn defer(&self, issuance: PendingIssuance) -> HttpResult {
        let id = random_token()?;
        let bytes = json!(issuance.bindings).to_string().len();
        self.issuer.state().transactions.insert(&id, issuance, bytes);
        let response = HttpResponse::json(202, json!({"transaction_id": id}));
        Ok(if self.spec.is_since(V1) { response.with("interval", 1) } else { response })
    }

    async fn deliver(&self, issuance: PendingIssuance) -> HttpResult {
        let (spec, first) = {
            let mut state = self.issuer.state();
            let offer = state.offers.get(&issuance.offer).ok_or(HttpResponse::empty(404))?;
            let first = offer.counts.credentials_issued;
            offer.counts.credentials_issued += issuance.bindings.len();
            (offer.spec.clone(), first)
        };
        let mut credentials = Vec::new();
        for raw in self.issuer.signers.issue(&spec, &issuance, first).await? {
            credentials.push(if raw.starts_with('{') { parse_json(raw.as_bytes(), "it")? } else { raw.into() });
        }
        let mut body = match credentials.as_slice() {
            all if spec.is_since(Draft15) => {
                json!({"credentials": all.iter().map(|one| json!({"credential": one})).collect::<Value>()})
            }
            [one] => json!({"credential": one}),
            all => json!({"credentials": all}),
        };
        if spec.notifications {
            let id = random_token()?;
            self.issuer.state().notifications.insert(&id, issuance.offer, 0);
            put(&mut body, "notification_id", id);
        }
        Ok(HttpResponse::json(200, body))
    }
}
