//! Offers and the results of issuances, as the commands print them.

use serde_json::json;

use super::failure::{Failure, Outcome, describe, input_needed};
use super::output::{brief, comma_list, count_noun, findings, safe, table};
use super::{Session, credentials};
use crate::error::{Error, ErrorCode, Step, quoted, wire_name};
use crate::oid4vci::OfferPreview;
use crate::wallet::{IssuanceFlow, IssuanceState};

/// Why the command has not done all that it was asked to. A deferral is no failure.
pub(super) fn issuance_error(flow: &IssuanceFlow) -> Option<Error> {
    let failure = || flow.failures.first().map(|failure| failure.error.clone().about(quoted(&failure.configuration)));
    let login = || {
        let url = flow.authorization_url.as_ref()?;
        let message =
            format!("log in at {url} and then run `holdfast resume` with the URL that the browser is redirected to");
        Some(input_needed(ErrorCode::LoginRequired, message, Step::Authorization))
    };
    flow.error.clone().or_else(failure).or_else(login)
}

pub(super) fn report(session: &Session, flows: &[IssuanceFlow], failure: Option<Error>, when_empty: &str) -> Outcome {
    let document = json!({
        "credentials": flows.iter().flat_map(|flow| &flow.credentials).collect::<Vec<_>>(),
        "findings": flows.iter().flat_map(|flow| &flow.findings).collect::<Vec<_>>(),
        "flows": flows,
    });
    let text = flows.iter().map(result_text).collect::<Vec<_>>().join("\n");
    match failure.or_else(|| flows.iter().find_map(issuance_error)) {
        None => session.out.result(&document, || if flows.is_empty() { when_empty.to_owned() } else { text }),
        Some(error) => {
            if !session.out.is_json() && !text.trim().is_empty() {
                session.out.notice(&text);
            }
            Err(Failure::with(error, &document))
        }
    }
}

pub(super) fn preview(offer: &OfferPreview) -> String {
    let issuer = match &offer.issuer_display.issuer_name {
        Some(name) => format!("{} (calls itself {})", offer.issuer, brief(name)),
        None => offer.issuer.clone(),
    };
    let rows = offer.configurations.iter().map(|it| {
        let note = match &it.unsupported {
            Some(reason) => reason.clone(),
            None if it.copies > 1 => format!("{} copies", it.copies),
            None => String::new(),
        };
        [
            it.id.clone(),
            brief(&it.display.name.clone().unwrap_or_else(|| comma_list(&it.types))),
            it.format.clone(),
            note,
        ]
    });
    let grant = wire_name(&offer.grant).replace("pre_", "pre-").replace('_', " ");
    let heading = format!("{issuer} offers, by {grant} and OpenID4VCI {}:", offer.version);
    format!("{}\n{}", safe(&heading), table(["Configuration", "Credential", "Format", "Notes"], rows))
}

pub(super) fn result_text(flow: &IssuanceFlow) -> String {
    let mut lines = Vec::new();
    if !flow.credentials.is_empty() {
        lines.push(format!(
            "Stored {}:\n{}",
            count_noun(flow.credentials.len(), "credential"),
            credentials::rows(&flow.credentials)
        ));
    }
    // The first failure is printed as the error of the command.
    for failure in flow.failures.iter().skip(1) {
        lines.push(describe(&failure.error.clone().about(&failure.configuration)));
    }
    match (flow.state, flow.next_poll) {
        (IssuanceState::Deferred, Some(at)) => {
            lines.push(format!("The issuer has deferred the credential. After {at}, run `holdfast resume`."))
        }
        (IssuanceState::Interrupted, _) if flow.unverified > 0 => lines.push(format!(
            "Nothing is lost: `holdfast resume` tries again, and `holdfast export {}` prints what the issuer sent.",
            flow.id
        )),
        (IssuanceState::Interrupted, _) => {
            lines.push("Nothing is lost: `holdfast resume` continues from here.".to_owned())
        }
        _ => {}
    }
    lines.join("\n") + &findings(&flow.findings)
}
