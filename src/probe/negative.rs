//! Requests that an issuer must refuse. Each is the wallet's own, in a flow of its own, with one thing wrong.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use serde_json::Value;

use super::evidence::Evidence;
use super::keyring::Keyring;
use super::{Operator, Options, Target, run};
use crate::crypto::jws::{self, Jwt};
use crate::error::{Error, ErrorCode, Party, Result, quoted};
use crate::net::{Exchange, Net, Request, Response, Trace, Transport};
use crate::oid4vci::GrantType;

/// Errors about something that was not tampered with.
const UNRELATED_ERRORS: [&str; 9] = [
    "invalid_client",
    "invalid_dpop_proof",
    "use_dpop_nonce",
    "invalid_token",
    "use_attestation_challenge",
    "use_fresh_attestation",
    "authorization_pending",
    "slow_down",
    "server_error",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Attack {
    CodeReuse,
    TxCode,
    Pkce,
    Nonce,
    Audience,
    Signature,
}

/// The requests that were sent wrong, or why there are none.
pub(super) type Attempt = (Attack, Result<Vec<Exchange>, String>);

/// Stands between the wallet and the network.
struct Tamperer {
    attack: Attack,
    net: Net,
    keys: Arc<Keyring>,
    /// Only the requests that were wrong.
    trace: Trace,
    /// Whether the code has been redeemed once.
    is_code_redeemed: AtomicBool,
    /// Whether the issuer has answered the tampered request. Its answer to a further try would be about something else.
    is_answered: AtomicBool,
}

impl Attack {
    const ALL: [Self; 6] = [Self::CodeReuse, Self::TxCode, Self::Pkce, Self::Nonce, Self::Audience, Self::Signature];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::CodeReuse => "a code that was used before",
            Self::TxCode => "a wrong transaction code",
            Self::Pkce => "a wrong PKCE verifier",
            Self::Nonce => "a proof with a nonce that is not current",
            Self::Audience => "a proof for another audience",
            Self::Signature => "a proof with a bad signature",
        }
    }

    /// Whether the answer can be about what was tampered with.
    pub(super) fn is_answered_by(self, response: &Response) -> bool {
        let code = error_code(response);
        !UNRELATED_ERRORS.contains(&code.as_str()) && (code != "invalid_nonce" || self == Self::Nonce)
    }

    pub(super) fn is_on_proof(self) -> bool {
        matches!(self, Self::Nonce | Self::Audience | Self::Signature)
    }
}

pub(super) async fn attempt_all(target: &Target, options: &Options, operator: &dyn Operator, evidence: &mut Evidence) {
    // A refusal proves something only if the same request, sent right, was granted.
    let Some(configuration) = evidence.samples.iter().find_map(|sample| sample.configuration.clone()) else {
        let why = "the ordinary flow got no credential, so a refusal would prove nothing";
        evidence.attacks.extend(Attack::ALL.map(|attack| (attack, Err(why.to_owned()))));
        return;
    };
    let mut options = Options { configurations: vec![configuration], ..options.clone() };
    options.issuance.copies = Some(1);
    options.issuance.encrypt = false;
    for attack in Attack::ALL {
        let sent = match operator.fresh_offer().await {
            Ok(fresh) => {
                attempt(attack, fresh.as_ref().unwrap_or(target), fresh.is_some(), &options, operator, evidence).await
            }
            // The run fails, or a broken command would switch these checks off unnoticed.
            Err(error) => {
                evidence.run.errors.push(error.clone());
                Err(error)
            }
        };
        evidence.attacks.push((attack, sent.map_err(|why| why.to_string())));
    }
}

async fn attempt(
    attack: Attack,
    target: &Target,
    is_fresh: bool,
    options: &Options,
    operator: &dyn Operator,
    evidence: &Evidence,
) -> Result<Vec<Exchange>> {
    let not_tried = |why: String| Err(Error::invalid(ErrorCode::NotTried, why).by(Party::User));
    let net = Net::new(options.config.network.clone());
    let keys = Arc::<Keyring>::default();
    let tamperer = Arc::new(Tamperer {
        attack,
        net,
        keys,
        trace: Trace::default(),
        is_code_redeemed: false.into(),
        is_answered: false.into(),
    });
    let mut options = options.clone();
    options.config.network.transport = Some(tamperer.clone());
    let wallet = run::throwaway_wallet(&options, &tamperer.keys).await?;
    let flow = run::start(&wallet, target, &options).await?;
    if Some(&flow.issuer) != evidence.issuer.as_ref() {
        return not_tried(format!("the fresh offer is from another issuer, {}", quoted(&flow.issuer)));
    }
    let has_login = flow.offer.as_ref().is_some_and(|offer| offer.grant == GrantType::AuthorizationCode);
    let has_tx_code = flow.offer.as_ref().is_some_and(|offer| offer.tx_code.is_some());
    match attack {
        Attack::TxCode if !has_tx_code => return not_tried("the offer has no transaction code".to_owned()),
        Attack::Pkce if !has_login => return not_tried("the offer is not for the authorization code flow".to_owned()),
        _ if is_fresh || has_login => {}
        Attack::CodeReuse => tamperer.is_code_redeemed.store(true, Ordering::Relaxed),
        _ => return not_tried("it needs a fresh offer: pass --offer-command".to_owned()),
    }
    let mut outcome = run::redeem(&wallet, &flow, target, &options, operator).await;
    if attack == Attack::CodeReuse
        && tamperer.is_code_redeemed.load(Ordering::Relaxed)
        && tamperer.trace.exchanges().is_empty()
    {
        outcome = wallet.resume(&flow.id).await;
    }
    let sent = tamperer.trace.exchanges();
    if !sent.is_empty() {
        return Ok(sent);
    }
    match outcome {
        Err(error) => Err(error.about("the flow did not get that far")),
        Ok(_) => not_tried("the flow has no unencrypted `jwt` proof with that member".to_owned()),
    }
}

#[async_trait]
impl Transport for Tamperer {
    async fn send(&self, sent: http::Request<Bytes>, max_bytes: usize) -> Result<http::Response<Bytes>> {
        let mut request = Request::get(sent.uri().to_string()).no_redirects().max_bytes(max_bytes);
        for (name, value) in
            sent.headers().iter().filter(|(name, _)| !matches!(name.as_str(), "content-length" | "user-agent"))
        {
            request = request.header(name.as_str(), value.to_str().unwrap_or_default());
        }
        request.method = sent.method().clone();
        request.body = sent.into_body();
        let is_redemption = form(&request).iter().any(|(name, _)| name == "code" || name == "pre-authorized_code");
        let wrong = match self.attack {
            Attack::CodeReuse => {
                (is_redemption && self.is_code_redeemed.load(Ordering::Relaxed)).then(|| request.clone())
            }
            Attack::TxCode => with_wrong_field(&request, "tx_code"),
            Attack::Pkce => with_wrong_field(&request, "code_verifier"),
            _ => self.with_wrong_proof(&request).await,
        };
        let mut response = match wrong {
            Some(wrong) => self.send_wrong(wrong).await?,
            None => self.net.send(request).await?,
        };
        // Told that the server was busy, the wallet sends the code again, with a new DPoP proof and client assertion.
        if self.attack == Attack::CodeReuse
            && is_redemption
            && response.is_success()
            && !self.is_code_redeemed.swap(true, Ordering::Relaxed)
        {
            response.status = 503;
            response.body = Bytes::new();
        }
        let mut answer =
            http::Response::builder().status(response.status).body(response.body).map_err(Error::internal)?;
        *answer.headers_mut() = response.headers;
        Ok(answer)
    }
}

impl Tamperer {
    async fn send_wrong(&self, request: Request) -> Result<Response> {
        if self.is_answered.load(Ordering::Relaxed) {
            return Err(Error::denied(ErrorCode::NotSent, "the issuer has answered this already"));
        }
        // A draft issuer may refuse any first proof, in order to hand out its nonce.
        let is_complete = proof_in(&request).is_none_or(|proof| proof.jwt.claims.contains_key("nonce"));
        let response = self.net.traced(self.trace.clone()).send(request).await?;
        self.is_answered.store(is_complete && self.attack.is_answered_by(&response), Ordering::Relaxed);
        Ok(response)
    }

    async fn with_wrong_proof(&self, request: &Request) -> Option<Request> {
        let ProofInRequest { mut body, pointer, mut jwt } = proof_in(request)?;
        let proof = body.pointer_mut(pointer)?;
        let signer = self.keys.credential_keys().into_iter().find(|key| jwt.verify(key.public()).is_ok())?;
        let (name, value) = match self.attack {
            Attack::Nonce => ("nonce", with_one_character_changed(jwt.claim_text("nonce")?)),
            Attack::Audience => ("aud", "https://another-issuer.invalid".to_owned()),
            _ => {
                *proof = with_one_character_changed(proof.as_str()?).into();
                return Some(request.clone().json(&body));
            }
        };
        jwt.claims.insert(name.to_owned(), value.into());
        *proof = jws::sign(&signer, jwt.header.into(), &jwt.claims.into()).await.ok()?.into();
        Some(request.clone().json(&body))
    }
}

/// The OAuth error code; empty for none.
pub(super) fn error_code(response: &Response) -> String {
    response.error("it").peer().and_then(|peer| peer.error.clone()).unwrap_or_default()
}

/// The first `jwt` key proof of a credential request.
struct ProofInRequest {
    body: Value,
    /// Where it is in `body`.
    pointer: &'static str,
    jwt: Jwt,
}

fn proof_in(request: &Request) -> Option<ProofInRequest> {
    let body: Value = serde_json::from_slice(&request.body).ok()?;
    // OpenID4VCI 1.0 §8.2 has `proofs`; the drafts also have a single `proof`.
    let pointer = if body.get("proofs").is_some() { "/proofs/jwt/0" } else { "/proof/jwt" };
    let jwt = Jwt::decode(body.pointer(pointer)?.as_str()?, "the proof").ok()?;
    Some(ProofInRequest { body, pointer, jwt })
}

fn form(request: &Request) -> Vec<(String, String)> {
    let is_form = request.header_value("content-type") == Some("application/x-www-form-urlencoded");
    if !is_form {
        return Vec::new();
    }
    url::form_urlencoded::parse(&request.body).into_owned().collect()
}

fn with_wrong_field(request: &Request, name: &str) -> Option<Request> {
    let mut fields = form(request);
    let (_, value) = fields.iter_mut().find(|(held, _)| held == name)?;
    *value = with_one_character_changed(value);
    Some(request.clone().form(&fields))
}

/// The text with one character changed, and as well formed as before. It is not the last one,
/// which in base64 may have bits that count for nothing.
fn with_one_character_changed(text: &str) -> String {
    let mut characters: Vec<char> = text.chars().collect();
    let candidates = characters.len().saturating_sub(4);
    let position = characters.iter().take(candidates).rposition(char::is_ascii_alphanumeric);
    if let Some(c) = characters.get_mut(position.unwrap_or(0)) {
        *c = other_than(*c);
    }
    characters.into_iter().collect()
}

fn other_than(c: char) -> char {
    if c == '1' { '2' } else { '1' }
}
