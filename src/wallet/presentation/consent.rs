//! What a person sees before anything is sent: who asks, why, and every claim that would leave.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::holdings::RecordsById;
use super::linking::linkable;
use super::snapshot::{ConsentSnapshot, MAX_CANDIDATES, MAX_UNSENT};
use crate::encoding::one_or_many;
use crate::error::{Error, ErrorKind, quoted};
use crate::format::{ClaimPath, Format, Revealed};
use crate::oid4vp::{PresentationVersion, TransactionData, ValidRequest, Verifier};
use crate::policy::{Assessment, Release, ReleasedCredential, Unmet};
use crate::query::{HeldCredential, Inference, ItemMatches, NearMiss};
use crate::trust::Trust;
use crate::wallet::credentials::view::Views;

/// The most claims that one warning names.
const MAX_NAMED: usize = 8;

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
    /// Whether the wallet also signs in, with an identifier that only this verifier sees unless a warning says otherwise.
    pub signs_in: bool,
    /// What the holder would authorise by presenting.
    pub transaction_data: Vec<TransactionData>,
    /// Whether the wallet can meet the request.
    pub satisfied: bool,
    /// Why it cannot although credentials may match: transaction data that they cannot bind, a query that
    /// takes too much work, or the rule that parked it.
    pub obstacle: Option<String>,
    /// What an approval without a selection sends: the least that satisfies the request.
    pub disclosures: Vec<ProposedCredential>,
    /// The parts of the request, with the alternatives for each.
    pub items: Vec<RequestItem>,
    /// The credentials that `disclosures` do not send, but that the answer tells something about. At most 100.
    pub inferred_elsewhere: Vec<UnsentCredential>,
    /// What to put before the person in plain words: each value that is tested and not asked for.
    pub warnings: Vec<String>,
    /// The limit that the query has run into.
    #[serde(skip)]
    pub(crate) exceeded: Option<Error>,
    /// What it has shown, for an approval that answers this very view.
    #[serde(skip)]
    pub(super) snapshot: Arc<ConsentSnapshot>,
}

/// A credential that stays in the wallet, but that the answer tells something about.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct UnsentCredential {
    /// The credential's id.
    pub credential: String,
    /// Its format.
    pub format: Format,
    /// Its types.
    pub types: Vec<String>,
    /// Its display name.
    pub name: Option<String>,
    /// Whether an anchor vouches for its issuer.
    pub trust: Trust,
    /// The claims that the answer tells something about.
    pub inferred: Vec<ClaimPath>,
    /// Those of them whose value the request tests.
    pub tested: Vec<ClaimPath>,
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
    pub candidates: Vec<ProposedCredential>,
    /// Why other credentials do not fit. The verifier never learns this.
    pub near_misses: Vec<NearMiss>,
}

/// What presenting one credential reveals.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema), schema(as = Disclosure))]
#[non_exhaustive]
pub struct ProposedCredential {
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
    /// Whether an anchor vouches for the issuer, and for the credential as what the request asks for.
    pub trust: Trust,
    /// Whether `issuer` is proven, and not only what the credential claims.
    pub issuer_proven: bool,
    /// Its display name.
    pub name: Option<String>,
    /// Every claim that is revealed, those that cannot be withheld included.
    pub claims: Vec<SharedClaim>,
    /// What is revealed about the credential itself: issuer, type, validity, status and key binding.
    /// For an mdoc these are the members of its mobile security object, and `x5chain`.
    pub envelope: Vec<ClaimPath>,
    /// Objects, lists and mdoc namespaces whose name and rough size show, although all that is in them is withheld.
    pub outlined: Vec<ClaimPath>,
    /// The paths that satisfy the request. A `Choice` lists these, and any of `optional`.
    pub needed: Vec<ClaimPath>,
    /// Paths that the verifier would like and does not need. They are left out unless chosen.
    pub optional: Vec<ClaimPath>,
    /// The claims that are not sent, but that the answer tells something about. It can tell that the
    /// credential lacks one.
    pub inferred: Vec<ClaimPath>,
    /// The claims whose value the request tests without asking for them. Each is in `inferred` or in `claims`.
    pub tested: Vec<ClaimPath>,
    /// The claims that stay in the wallet, and that the answer tells nothing about.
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

pub(crate) const SIGNS_IN_AS_HOLDER: &str =
    "You sign in under the credential's own identifier, which everyone sees who is shown this copy of it.";

impl Views<'_> {
    pub(in crate::wallet) fn consent(
        self,
        request: &ValidRequest,
        assessment: &Assessment<'_>,
        records: &RecordsById<'_>,
        answer: Release<'_>,
    ) -> Consent {
        let Release { sent, unsent } = answer;
        let disclosures: Vec<_> = sent.iter().filter_map(|sent| self.proposed_credential(sent, records)).collect();
        let inferred_elsewhere: Vec<_> = unsent
            .iter()
            .take(MAX_UNSENT)
            .filter_map(|(held, told)| self.unsent_credential(held, told, records))
            .collect();
        let mut warnings = warnings(&disclosures, &inferred_elsewhere);
        if sent.iter().any(|sent| sent.inference.is_truncated) {
            warnings.push(
                "The request looks for more claims than are listed. Your answer tells that you lack them.".into(),
            );
        }
        if sent.iter().any(|sent| sent.held.credential.has_weak_salts && !sent.inference.claims.is_empty()) {
            warnings.push("An issuer has hidden claims so weakly that the verifier can guess those not sent.".into());
        }
        if request.holder_signs_id_token(&sent.iter().map(|it| (&it.pick, it.held.credential)).collect::<Vec<_>>()) {
            warnings.push(SIGNS_IN_AS_HOLDER.to_owned());
        }
        if unsent.len() > MAX_UNSENT {
            warnings.push(format!("The answer tells something about {} more credentials.", unsent.len() - MAX_UNSENT));
        }
        Consent {
            snapshot: Arc::new(ConsentSnapshot::of_view(assessment, records)),
            verifier: request.verifier().clone(),
            version: request.version(),
            purpose: request.query().and_then(|query| query.purpose()).map(str::to_owned),
            encrypted: request.is_encrypted(),
            signs_in: request.wants_id_token().is_some(),
            transaction_data: request.transaction_data().to_vec(),
            satisfied: assessment.unmet().is_none(),
            obstacle: None,
            disclosures,
            items: assessment.items().iter().map(|item| self.request_item(assessment, item, records)).collect(),
            inferred_elsewhere,
            warnings,
            exceeded: match assessment.unmet() {
                Some(Unmet::Obstacle(error)) if error.kind() == ErrorKind::Limit => Some(error.clone()),
                _ => None,
            },
        }
    }

    fn request_item(self, assessment: &Assessment<'_>, item: &ItemMatches, records: &RecordsById<'_>) -> RequestItem {
        let candidates = item.candidates.iter().take(MAX_CANDIDATES);
        let candidates = candidates.filter_map(|candidate| assessment.alternative(item, candidate));
        RequestItem {
            id: item.id.clone(),
            name: item.name.clone(),
            purpose: item.purpose.clone(),
            required: item.required,
            multiple: item.multiple,
            candidates: candidates.filter_map(|sent| self.proposed_credential(&sent, records)).collect(),
            near_misses: item.near_misses.clone(),
        }
    }

    fn proposed_credential(
        self,
        sent: &ReleasedCredential<'_>,
        records: &RecordsById<'_>,
    ) -> Option<ProposedCredential> {
        let record = records.get(sent.held.id)?;
        let credential = &record.credential;
        let display = self.display(record);
        let revealed = credential.revealed(&sent.pick.claims);
        let describe = |claim: &Revealed| SharedClaim {
            path: claim.path.clone(),
            label: display.label(&claim.path).map(str::to_owned),
            value: claim.path.get(&credential.claims).cloned().unwrap_or_default(),
            requested: claim.requested,
            intent_to_retain: sent.candidate.retained.iter().any(|retained| claim.path.starts_with(retained)),
        };
        let envelope = revealed.iter().filter(|claim| claim.envelope).map(|claim| claim.path.clone());
        let paths = |requested: &[ClaimPath]| credential.revealed(requested).into_iter().map(|claim| claim.path);
        let known: HashSet<ClaimPath> = paths(&sent.in_all).chain(sent.inference.claims.iter().cloned()).collect();
        let terms = credential.claims.get("termsOfUse").filter(|_| credential.is_w3c());
        let is_beyond_its_anchor = credential.trust.is_trusted() && !sent.candidate.is_trusted();
        Some(ProposedCredential {
            query: sent.pick.query_id.clone(),
            credential: sent.held.id.to_owned(),
            format: credential.format,
            types: credential.types.clone(),
            issuer: credential.issuer.clone(),
            trust: match is_beyond_its_anchor {
                true => Trust::untrusted("its anchor is not for the type that is asked for"),
                false => credential.trust.clone(),
            },
            issuer_proven: credential.issuer_proven && (!is_beyond_its_anchor || credential.issuer.starts_with("did:")),
            claims: revealed.iter().filter(|claim| !claim.envelope).map(describe).collect(),
            envelope: envelope.chain(credential.outer_envelope()).collect(),
            outlined: credential.outlined(&sent.pick.claims),
            needed: sent.asked.clone(),
            optional: sent.candidate.optional.clone(),
            inferred: sent.inference.claims.clone(),
            tested: sent.inference.tested.clone(),
            withheld: paths(&[ClaimPath::default()]).filter(|path| !known.contains(path)).collect(),
            terms_of_use: one_or_many(terms).to_vec(),
            linkable: linkable(record, &revealed, sent.pick.holder_binding),
            name: display.name,
        })
    }

    fn unsent_credential(
        self,
        held: &HeldCredential<'_>,
        inference: &Inference,
        records: &RecordsById<'_>,
    ) -> Option<UnsentCredential> {
        Some(UnsentCredential {
            credential: held.id.to_owned(),
            format: held.credential.format,
            types: held.credential.types.clone(),
            name: self.display(records.get(held.id)?).name,
            trust: held.credential.trust.clone(),
            inferred: inference.claims.clone(),
            tested: inference.tested.clone(),
        })
    }
}

/// One for each credential that has a value tested and not asked for.
fn warnings(sent: &[ProposedCredential], unsent: &[UnsentCredential]) -> Vec<String> {
    let mut warned = HashSet::new();
    let sent = sent.iter().map(|it| (&it.credential, it.name.as_ref().or(it.types.last()), &it.tested));
    let unsent = unsent.iter().map(|it| (&it.credential, it.name.as_ref().or(it.types.last()), &it.tested));
    let tested = sent.chain(unsent).filter(|(id, _, tested)| !tested.is_empty() && warned.insert(*id));
    tested.map(|(id, name, tested)| tested_warning(name.unwrap_or(id), tested)).collect()
}

/// `credential` is its name.
fn tested_warning(credential: &str, tested: &[ClaimPath]) -> String {
    let named: Vec<String> = tested.iter().take(MAX_NAMED).map(|path| quoted(&path.to_string())).collect();
    let more = if tested.len() > MAX_NAMED { " and more" } else { "" };
    format!(
        "The request tests {}{more} of {} without asking for it. Your answer lets the verifier work out what it is, or is not.",
        named.join(", "),
        quoted(credential),
    )
}
