//! A verifier's request, from its consent view to its result.

use std::time::SystemTime;

use crate::convert::{ClaimPath, all, mirror, time};
use crate::credential::Trust;
use crate::error::{Failure, Finding, Result};
use crate::history::SharedCredential;

/// A request, and how far its answer has come.
#[derive(uniffi::Record)]
pub struct PresentationFlow {
    pub id: String,
    pub state: PresentationState,
    pub verifier: Verifier,
    /// What would be revealed, while consent is awaited.
    pub consent: Option<Consent>,
    /// What was revealed.
    pub disclosed: Vec<SharedCredential>,
    /// Where to send the user's browser next. It can hold the response itself.
    pub redirect_uri: Option<String>,
    /// What to hand back to the Digital Credentials API.
    pub dc_api_response_json: Option<String>,
    pub failure: Option<Failure>,
    pub findings: Vec<Finding>,
    pub created_at: SystemTime,
    pub expires_at: SystemTime,
    /// The credentials that were not sent, but that the answer told something about.
    #[uniffi(default = [])]
    pub inferred_elsewhere: Vec<SharedCredential>,
}

/// Who asks.
#[derive(uniffi::Record)]
pub struct Verifier {
    pub client_id: String,
    /// The certified name, or else the claimed one. Show it only beside the client id.
    pub name: Option<String>,
    /// Its own choice of logo. It is not fetched.
    pub logo_uri: Option<String>,
    pub authentication: Authentication,
    pub trust: Trust,
    /// Over the Digital Credentials API: the origin that the platform reported.
    pub origin: Option<String>,
    /// Where the answer goes.
    pub response_to: String,
    /// The request's `verifier_info` array. It is not verified.
    pub info_json: String,
    /// The name in its certificate, if an anchor vouches for that.
    #[uniffi(default = None)]
    pub certified_name: Option<String>,
    /// What it calls itself. Nothing vouches for this.
    #[uniffi(default = None)]
    pub claimed_name: Option<String>,
}

/// What a person sees before anything is sent.
#[derive(uniffi::Record)]
pub struct Consent {
    /// Why, in the verifier's words.
    pub purpose: Option<String>,
    /// Whether the response is encrypted to the verifier.
    pub encrypted: bool,
    /// Whether the wallet also signs in, with an identifier that only this verifier sees unless a warning says otherwise.
    pub signs_in: bool,
    /// What the holder would authorise by presenting.
    pub transaction_data: Vec<TransactionData>,
    /// Whether the wallet can meet the request.
    pub satisfied: bool,
    /// What an approval without a selection sends: the least that satisfies the request.
    pub disclosures: Vec<Disclosure>,
    /// The parts of the request, with the alternatives for each.
    pub items: Vec<RequestItem>,
    /// The credentials that are not sent, but that the answer tells something about.
    #[uniffi(default = [])]
    pub inferred_elsewhere: Vec<UnsentCredential>,
    /// What to put before the person in plain words: each value that is tested and not asked for.
    #[uniffi(default = [])]
    pub warnings: Vec<String>,
    /// Why the request cannot be met although credentials may match.
    #[uniffi(default = None)]
    pub obstacle: Option<String>,
}

/// A credential that stays in the wallet, but that the answer tells something about.
#[derive(uniffi::Record)]
pub struct UnsentCredential {
    pub credential: String,
    pub format: String,
    pub types: Vec<String>,
    pub name: Option<String>,
    /// The claims that the answer tells something about.
    pub inferred: Vec<ClaimPath>,
    /// Those of them whose value the request tests.
    pub tested: Vec<ClaimPath>,
}

/// Something that presenting authorises, such as a payment.
#[derive(uniffi::Record)]
pub struct TransactionData {
    /// Its `type`.
    pub kind: String,
    /// The request items whose credential can authorise it.
    pub queries: Vec<String>,
    pub content_json: String,
}

/// One credential that the verifier asks for.
#[derive(uniffi::Record)]
pub struct RequestItem {
    pub id: String,
    pub name: Option<String>,
    pub purpose: Option<String>,
    /// Whether every answer must include it.
    pub required: bool,
    /// Whether several credentials may answer it.
    pub multiple: bool,
    /// The best credentials for it, each with what choosing it would reveal.
    pub candidates: Vec<Disclosure>,
    /// Why other credentials do not fit. The verifier never learns this.
    pub near_misses: Vec<NearMiss>,
}

/// A credential that does not fit.
#[derive(uniffi::Record)]
pub struct NearMiss {
    pub credential: String,
    pub reason: String,
}

/// What presenting one credential reveals.
#[derive(uniffi::Record)]
pub struct Disclosure {
    /// The id of the request item that it answers.
    pub query: String,
    pub credential: String,
    pub format: String,
    pub types: Vec<String>,
    pub issuer: String,
    pub name: Option<String>,
    /// Every claim that is revealed, those that cannot be withheld included.
    pub claims: Vec<SharedClaim>,
    /// What is revealed about the credential itself: issuer, type, validity, status and key binding.
    pub envelope: Vec<ClaimPath>,
    /// Objects, lists and mdoc namespaces whose name and rough size show, although all that is in them is withheld.
    pub outlined: Vec<ClaimPath>,
    /// The paths that satisfy the request. A choice lists these, and any of the optional ones.
    pub needed: Vec<ClaimPath>,
    /// Paths that the verifier would like and does not need. They are left out unless chosen.
    pub optional: Vec<ClaimPath>,
    /// The claims that stay in the wallet, and that the answer tells nothing about.
    pub withheld: Vec<ClaimPath>,
    /// The credential's `termsOfUse` array.
    pub terms_of_use_json: String,
    /// Why verifiers could link this presentation to others.
    pub linkable: Vec<String>,
    /// The claims that are not sent, but that the answer tells something about.
    #[uniffi(default = [])]
    pub inferred: Vec<ClaimPath>,
    /// The claims whose value the request tests without asking for them.
    #[uniffi(default = [])]
    pub tested: Vec<ClaimPath>,
    /// Whether an anchor vouches for the issuer, and for the credential as what the request asks for.
    #[uniffi(default = false)]
    pub trusted: bool,
    /// Whether the issuer's name is proven, and not only what the credential claims.
    #[uniffi(default = false)]
    pub issuer_proven: bool,
}

/// One value that the verifier would see.
#[derive(uniffi::Record)]
pub struct SharedClaim {
    pub path: ClaimPath,
    /// The issuer's label for it, or else its path as text.
    pub label: String,
    pub value_json: String,
    /// False when the verifier did not ask for it, and it cannot be withheld.
    pub requested: bool,
    /// Whether the verifier says that it will keep it.
    pub intent_to_retain: bool,
}

/// The user's pick for one request item.
#[derive(uniffi::Record)]
pub struct Choice {
    pub query: String,
    pub credential: String,
    /// The needed claims, and any of the optional ones. By default only the needed ones.
    #[uniffi(default = None)]
    pub claims: Option<Vec<ClaimPath>>,
}

mirror! {
    /// Where a presentation stands.
    PresentationState from PresentationState {
        /// Nothing has been sent; approve or decline.
        ConsentRequired,
        /// The response is on its way. It is never sent a second time.
        Sending,
        /// The verifier took the response, or it was handed to the caller.
        Presented,
        Declined,
        /// The response may have left, and the verifier did not confirm it.
        Failed,
    }
}

mirror! {
    /// How a verifier proved its client id.
    Authentication from Authentication {
        /// It did not: anyone could have written the request.
        Unsigned,
        /// The request is unsigned, and the platform reported its origin.
        Origin,
        RegisteredKey, Did, Certificate, Attestation,
    }
}

impl Choice {
    pub(crate) fn into_library(self) -> Result<holdfast::Choice> {
        let choice = holdfast::Choice::new(self.query, self.credential);
        let Some(claims) = self.claims else { return Ok(choice) };
        Ok(choice.with_claims(claims.into_iter().map(ClaimPath::exact).collect::<Result<Vec<_>>>()?))
    }
}

impl From<holdfast::PresentationFlow> for PresentationFlow {
    fn from(it: holdfast::PresentationFlow) -> Self {
        Self {
            id: it.id,
            state: it.state.into(),
            verifier: it.verifier.into(),
            consent: it.consent.map(Into::into),
            disclosed: all(it.disclosed),
            redirect_uri: it.redirect_uri,
            dc_api_response_json: it.dc_api_response.map(|response| response.to_string()),
            failure: it.error.map(Into::into),
            findings: all(it.findings),
            created_at: time(it.created_at),
            expires_at: time(it.expires_at),
            inferred_elsewhere: all(it.inferred_elsewhere),
        }
    }
}

impl From<holdfast::Verifier> for Verifier {
    fn from(it: holdfast::Verifier) -> Self {
        Self {
            client_id: it.client_id,
            name: it.name,
            certified_name: it.certified_name,
            claimed_name: it.claimed_name,
            logo_uri: it.logo_uri,
            authentication: it.authentication.into(),
            trust: it.trust.into(),
            origin: it.origin,
            response_to: it.response_to,
            info_json: serde_json::to_value(it.info).unwrap_or_default().to_string(),
        }
    }
}

impl From<holdfast::Consent> for Consent {
    fn from(it: holdfast::Consent) -> Self {
        let transaction = |it: holdfast::TransactionData| TransactionData {
            kind: it.kind,
            queries: it.credential_ids,
            content_json: it.content.to_string(),
        };
        Self {
            purpose: it.purpose,
            encrypted: it.encrypted,
            signs_in: it.signs_in,
            transaction_data: it.transaction_data.into_iter().map(transaction).collect(),
            satisfied: it.satisfied,
            disclosures: all(it.disclosures),
            items: all(it.items),
            inferred_elsewhere: all(it.inferred_elsewhere),
            warnings: it.warnings,
            obstacle: it.obstacle,
        }
    }
}

impl From<holdfast::UnsentCredential> for UnsentCredential {
    fn from(it: holdfast::UnsentCredential) -> Self {
        Self {
            credential: it.credential,
            format: it.format.name().to_owned(),
            types: it.types,
            name: it.name,
            inferred: all(it.inferred),
            tested: all(it.tested),
        }
    }
}

impl From<holdfast::RequestItem> for RequestItem {
    fn from(it: holdfast::RequestItem) -> Self {
        let miss = |it: holdfast::NearMiss| NearMiss { credential: it.credential, reason: it.reason };
        Self {
            id: it.id,
            name: it.name,
            purpose: it.purpose,
            required: it.required,
            multiple: it.multiple,
            candidates: all(it.candidates),
            near_misses: it.near_misses.into_iter().map(miss).collect(),
        }
    }
}

impl From<holdfast::ProposedCredential> for Disclosure {
    fn from(it: holdfast::ProposedCredential) -> Self {
        Self {
            query: it.query,
            credential: it.credential,
            format: it.format.name().to_owned(),
            types: it.types,
            issuer: it.issuer,
            trusted: it.trust.is_trusted(),
            issuer_proven: it.issuer_proven,
            name: it.name,
            claims: all(it.claims),
            envelope: all(it.envelope),
            outlined: all(it.outlined),
            needed: all(it.needed),
            optional: all(it.optional),
            withheld: all(it.withheld),
            terms_of_use_json: serde_json::Value::Array(it.terms_of_use).to_string(),
            linkable: it.linkable,
            inferred: all(it.inferred),
            tested: all(it.tested),
        }
    }
}

impl From<holdfast::SharedClaim> for SharedClaim {
    fn from(it: holdfast::SharedClaim) -> Self {
        Self {
            label: it.label.unwrap_or_else(|| it.path.to_string()),
            path: it.path.into(),
            value_json: it.value.to_string(),
            requested: it.requested,
            intent_to_retain: it.intent_to_retain,
        }
    }
}
