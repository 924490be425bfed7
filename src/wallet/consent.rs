//! What a person sees before anything is sent: who asks, why, and every claim that would leave.

use std::collections::HashSet;

use serde::Serialize;
use serde_json::Value;

use super::Wallet;
use super::holdings::Holdings;
use super::records::CredentialRecord;
use crate::encoding::one_or_many;
use crate::format::{ClaimPath, Format, Revealed, Segment, ldp_vc};
use crate::oid4vp::{PresentationVersion, TransactionData, ValidRequest, Verifier};
use crate::query::{Candidate, Evaluation, NearMiss, Pick};

/// The most candidates that are described for one part of a request.
const MAX_CANDIDATES: usize = 20;

/// The consent view of a request.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Consent {
    /// Who asks, and how that was proven.
    pub verifier: Verifier,
    /// The protocol version that the request was read as.
    pub version: PresentationVersion,
    /// Why, in the verifier's words.
    pub purpose: Option<String>,
    /// Whether the response is encrypted to the verifier.
    pub encrypted: bool,
    /// Whether the wallet also signs in, with an identifier that only this verifier sees.
    pub signs_in: bool,
    /// What the holder would authorise by presenting.
    pub transaction_data: Vec<TransactionData>,
    /// Whether the wallet can meet the request.
    pub satisfied: bool,
    /// Why it cannot although credentials match, such as transaction data that they cannot bind.
    pub obstacle: Option<String>,
    /// What an approval without a selection sends: the least that satisfies the request.
    pub disclosures: Vec<Disclosure>,
    /// The parts of the request, with the alternatives for each.
    pub items: Vec<RequestItem>,
}

/// One credential query or input descriptor.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct RequestItem {
    /// Its id in the request.
    pub id: String,
    /// Its name, in the verifier's words.
    pub name: Option<String>,
    /// Why it is asked for, in the verifier's words.
    pub purpose: Option<String>,
    /// Whether every answer must include it.
    pub required: bool,
    /// Whether several credentials may answer it.
    pub multiple: bool,
    /// The best 20 credentials for it, each with what choosing it would reveal.
    pub candidates: Vec<Disclosure>,
    /// Why other credentials do not fit. The verifier never learns this.
    pub near_misses: Vec<NearMiss>,
}

/// What presenting one credential reveals.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Disclosure {
    /// The id of the [`RequestItem`] that it answers.
    pub query: String,
    /// The credential's id.
    pub credential: String,
    /// Its format.
    pub format: Format,
    /// Its types.
    pub types: Vec<String>,
    /// Its issuer.
    pub issuer: String,
    /// Its display name.
    pub name: Option<String>,
    /// Every claim that is revealed, those that cannot be withheld included.
    pub claims: Vec<SharedClaim>,
    /// What is revealed about the credential itself: issuer, type, validity, status and key binding.
    pub envelope: Vec<ClaimPath>,
    /// Objects and lists whose name and rough size show, although all that is in them is withheld.
    pub outlined: Vec<ClaimPath>,
    /// The paths that satisfy the request. A `Choice` lists these, and any of `optional`.
    pub needed: Vec<ClaimPath>,
    /// Paths that the verifier would like and does not need. They are left out unless chosen.
    pub optional: Vec<ClaimPath>,
    /// The claims that stay in the wallet.
    pub withheld: Vec<ClaimPath>,
    /// The credential's `termsOfUse`.
    pub terms_of_use: Vec<Value>,
    /// Why verifiers could link this presentation to others; empty when the wallet knows no reason.
    pub linkable: Vec<String>,
}

/// One value that the verifier would see.
#[derive(Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct SharedClaim {
    /// Where it is in the credential.
    pub path: ClaimPath,
    /// The issuer's label for it.
    pub label: Option<String>,
    /// Its value.
    pub value: Value,
    /// False when the verifier did not ask for it, and it cannot be withheld.
    pub requested: bool,
    /// Whether the verifier says that it will keep it.
    pub intent_to_retain: bool,
}

impl std::fmt::Debug for SharedClaim {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SharedClaim").field("path", &self.path).finish_non_exhaustive()
    }
}

impl Consent {
    /// The view of a request that asks for no credential.
    pub(super) fn of(request: &ValidRequest) -> Self {
        Self {
            verifier: request.verifier().clone(),
            version: request.version(),
            purpose: request.query().and_then(|query| query.purpose()).map(str::to_owned),
            encrypted: request.is_encrypted(),
            signs_in: request.wants_id_token().is_some(),
            transaction_data: request.transaction_data().to_vec(),
            satisfied: true,
            obstacle: None,
            disclosures: Vec::new(),
            items: Vec::new(),
        }
    }
}

impl Wallet {
    pub(super) fn consent(
        &self,
        request: &ValidRequest,
        holdings: &Holdings,
        evaluation: Evaluation,
        picks: Option<&[Pick]>,
    ) -> Consent {
        let mut consent = Consent { satisfied: picks.is_some(), ..Consent::of(request) };
        for item in evaluation.items {
            let describe = |candidate: &Candidate, pick: Option<&Pick>| {
                let stored = holdings.0.get(candidate.credential)?;
                let signs = pick.map_or(candidate.holder_binding, |pick| pick.holder_binding);
                let claims = pick.map_or(&candidate.claims, |pick| &pick.claims);
                Some(self.disclosure(&item.id, &stored.id, &stored.value, candidate, claims, signs))
            };
            for pick in picks.unwrap_or_default().iter().filter(|pick| pick.query_id == item.id) {
                let is_picked =
                    |it: &&Candidate| holdings.0.get(it.credential).is_some_and(|held| held.id == pick.credential);
                consent
                    .disclosures
                    .extend(item.candidates.iter().find(is_picked).and_then(|it| describe(it, Some(pick))));
            }
            let candidates = item.candidates.iter().take(MAX_CANDIDATES).filter_map(|it| describe(it, None)).collect();
            let crate::query::Item { id, name, purpose, required, multiple, near_misses, .. } = item;
            consent.items.push(RequestItem { id, name, purpose, required, multiple, candidates, near_misses });
        }
        consent
    }

    fn disclosure(
        &self,
        query: &str,
        id: &str,
        record: &CredentialRecord,
        candidate: &Candidate,
        needed: &[ClaimPath],
        signs: bool,
    ) -> Disclosure {
        let (credential, display) = (&record.credential, self.display(record));
        let revealed = credential.revealed(needed);
        let shown: HashSet<&ClaimPath> = revealed.iter().map(|claim| &claim.path).collect();
        let everything = credential.revealed(&[ClaimPath::default()]).into_iter().map(|claim| claim.path);
        let describe = |claim: &Revealed| SharedClaim {
            path: claim.path.clone(),
            label: display.label(&claim.path).map(str::to_owned),
            value: claim.path.get(&credential.claims).cloned().unwrap_or_default(),
            requested: claim.requested,
            intent_to_retain: candidate.retained.iter().any(|retained| claim.path.starts_with(retained)),
        };
        let terms = credential.claims.get("termsOfUse").filter(|_| credential.format.is_w3c());
        Disclosure {
            query: query.to_owned(),
            credential: id.to_owned(),
            format: credential.format,
            types: credential.types.clone(),
            issuer: credential.issuer.clone(),
            claims: revealed.iter().filter(|claim| !claim.envelope).map(describe).collect(),
            envelope: revealed.iter().filter(|claim| claim.envelope).map(|claim| claim.path.clone()).collect(),
            outlined: credential.outlined(needed),
            needed: needed.to_vec(),
            optional: candidate.optional.clone(),
            withheld: everything.filter(|path| !shown.contains(path)).collect(),
            terms_of_use: one_or_many(terms).to_vec(),
            linkable: linkable(record, &revealed, signs),
            name: display.name,
        }
    }
}

fn linkable(record: &CredentialRecord, revealed: &[Revealed], signs: bool) -> Vec<String> {
    if !ldp_vc::is_unlinkable(&record.credential) {
        let reason =
            "no unused copy is left, so verifiers can link this to an earlier presentation by the issuer's signature";
        return (record.unused() == 0).then(|| reason.to_owned()).into_iter().collect();
    }
    let is_identifier = |claim: &&Revealed| match claim.path.0.as_slice() {
        [Segment::Key(first), ..] if matches!(first.as_str(), "issuer" | "credentialSchema" | "@context") => false,
        [Segment::Key(first), ..] if first == "cnf" => true,
        [.., Segment::Key(last)] => {
            matches!(last.as_str(), "id" | "@id" | "idx" | "statusListIndex" | "revocationListIndex")
        }
        _ => false,
    };
    let identifiers = revealed.iter().filter(is_identifier);
    let mut reasons: Vec<String> = identifiers
        .map(|claim| format!("the identifier {} is revealed, and is the same every time", claim.path))
        .collect();
    if signs && record.key_algorithm.is_some() {
        reasons.push("the verifier requires a holder signature, whose key is the same every time".to_owned());
    }
    reasons
}
