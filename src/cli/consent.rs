//! The consent view on a terminal.

use std::collections::BTreeSet;

use serde_json::json;

use super::credentials::issuer_name;
use super::output::{brief, comma_list, count_noun, safe, table, value_text};
use crate::trust::Trust;
use crate::wallet::{Consent, ProposedCredential, SIGNS_IN_AS_HOLDER};

pub(super) fn view(consent: &Consent) -> String {
    let verifier = &consent.verifier;
    let proven = match (&verifier.trust, verifier.is_authenticated()) {
        (_, false) => "UNAUTHENTICATED: the request is not signed, so anyone could have made it".to_owned(),
        (Trust::Trusted { anchor }, true) => format!("authenticated, under {anchor}"),
        (Trust::Untrusted { reason }, true) => format!("authenticated, but UNTRUSTED: {reason}"),
    };
    let holder_signs_id_token = consent.warnings.iter().any(|warning| warning == SIGNS_IN_AS_HOLDER);
    let identifier = if holder_signs_id_token {
        "with the credential's identifier"
    } else {
        "with an identifier that only this verifier sees"
    };
    let encrypted = if consent.encrypted { " (encrypted)" } else { "" };
    let mut facts = vec![
        ("Certified as", verifier.certified_name.clone()),
        ("Verifier", Some(verifier.client_id.clone())),
        ("Calls itself", verifier.claimed_name.as_deref().map(brief)),
        ("Identity", Some(proven)),
        ("Answer goes to", Some(format!("{}{encrypted}", verifier.response_to))),
        ("Purpose", consent.purpose.as_deref().map(brief)),
        ("Cannot answer", consent.obstacle.clone()),
        ("Signs you in", consent.signs_in.then(|| identifier.to_owned())),
    ];
    facts.extend(verifier.info.iter().map(|info| ("Verifier info", Some(value_text(&json!(info))))));
    facts.extend(consent.transaction_data.iter().map(|data| ("You authorise", Some(json!(data.content).to_string()))));
    let mut text = table(["", ""], facts.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])));
    for disclosure in &consent.disclosures {
        let purpose =
            consent.items.iter().find(|item| item.id == disclosure.query).and_then(|item| item.purpose.as_deref());
        text = format!("{text}\n\n{}", credential_view(disclosure, purpose));
    }
    for unsent in &consent.inferred_elsewhere {
        let name = name(unsent.name.as_ref(), &unsent.types);
        let trust = if unsent.trust.is_trusted() { "trusted" } else { "UNTRUSTED" };
        let heading = safe(&format!("From {name} ({}, {trust}), which is not sent:", unsent.credential));
        text = format!(
            "{text}\n\n{heading}\n{}",
            table(["", ""], [["Inferred".to_owned(), comma_list(&unsent.inferred)]])
        );
    }
    for warning in &consent.warnings {
        text = format!("{text}\n\nWARNING: {}", safe(warning));
    }
    text
}

fn credential_view(disclosure: &ProposedCredential, purpose: Option<&str>) -> String {
    let rows = disclosure.claims.iter().map(|claim| {
        let name =
            claim.label.as_ref().map_or_else(|| claim.path.to_string(), |label| format!("{label} ({})", claim.path));
        let why = match (claim.requested, claim.intent_to_retain) {
            (false, _) => "cannot be withheld",
            (true, false) => "requested",
            (true, true) => "requested, and will be kept",
        };
        [name, value_text(&claim.value), why.to_owned()]
    });
    let mut envelope: Vec<String> = disclosure.envelope.iter().map(|path| path.head().to_string()).collect();
    envelope.dedup();
    let lists = [
        ("Inferred", comma_list(&disclosure.inferred)),
        ("Withheld", comma_list(&disclosure.withheld)),
        ("Name only", comma_list(&disclosure.outlined)),
        ("Also seen", comma_list(envelope)),
    ];
    let mut notes: Vec<(&str, String)> = lists.into_iter().filter(|(_, list)| !list.is_empty()).collect();
    notes.extend(purpose.map(|purpose| ("Purpose", brief(purpose))));
    notes.extend(disclosure.terms_of_use.iter().map(|terms| ("Terms of use", terms.to_string())));
    notes.extend(disclosure.linkable.iter().map(|why| ("Linkable", why.clone())));
    format!(
        "{}\n{}\n{}",
        safe(&format!("From {}:", title(disclosure))),
        table(["Shared", "Value", "Why"], rows),
        table(["", ""], notes.into_iter().map(|(name, note)| [name.to_owned(), note]))
    )
}

pub(super) fn title(disclosure: &ProposedCredential) -> String {
    let name = name(disclosure.name.as_ref(), &disclosure.types);
    let issuer = issuer_name(&brief(&disclosure.issuer), disclosure.issuer_proven);
    let trust = if disclosure.trust.is_trusted() { "trusted" } else { "UNTRUSTED" };
    format!("{name} ({}, {}, issued by {issuer}, {trust})", disclosure.credential, disclosure.format)
}

fn name(displayed: Option<&String>, types: &[String]) -> String {
    displayed.or(types.last()).map(|name| brief(name)).unwrap_or_default()
}

/// What stands right above the question. A peer's text may have scrolled the view away, so the wallet's own words end it.
pub(super) fn summary(consent: &Consent) -> String {
    let verifier = &consent.verifier;
    let sent = consent.disclosures.iter().flat_map(|it| it.claims.iter().map(|claim| (&it.credential, &claim.path)));
    let claims: Vec<_> = sent.collect::<BTreeSet<_>>().into_iter().map(|(_, path)| path).collect();
    let ids: BTreeSet<&String> = consent.disclosures.iter().map(|it| &it.credential).collect();
    let is_untrusted =
        |id: &&String| consent.disclosures.iter().any(|it| it.credential == **id && !it.trust.is_trusted());
    let untrusted = ids.iter().copied().filter(is_untrusted).count();
    let whom = match (verifier.is_authenticated(), verifier.trust.is_trusted()) {
        (false, _) => "an UNAUTHENTICATED verifier",
        (true, false) => "an UNTRUSTED verifier",
        (true, true) => "a trusted verifier",
    };
    let credentials = count_noun(ids.len(), "credential");
    let credentials = if untrusted > 0 { format!("{credentials} ({untrusted} UNTRUSTED)") } else { credentials };
    let notes = [(consent.warnings.len(), "warning"), (consent.transaction_data.len(), "transaction")];
    let notes: String = notes
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, noun)| format!(" See {} above.", count_noun(count, noun)))
        .collect();
    let sign_in = if consent.signs_in { " It signs you in." } else { "" };
    let lines = [
        format!("To: {}", brief(&verifier.client_id)),
        format!("Claims: {}", brief(&comma_list(&claims))),
        format!("In all, {} from {credentials} to {whom}.{sign_in}{notes}", count_noun(claims.len(), "claim")),
    ];
    lines.map(|line| safe(&line)).join("\n")
}
