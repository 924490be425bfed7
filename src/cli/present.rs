//! `present` and `match`.

use clap::Args;
use serde_json::json;

use super::consent::{summary, title, view};
use super::credentials::resolve;
use super::failure::{Failure, Outcome, describe, input_needed};
use super::output::{comma_list, findings, json_text, safe, table};
use super::trace::TraceFlags;
use super::{Session, browser, history, prompt, source};
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted, serde_message};
use crate::input;
use crate::query::{Choice, NearMiss};
use crate::wallet::{Consent, PresentationFlow, PresentationState, ProposedCredential, Wallet};

#[derive(Args)]
pub(super) struct PresentArgs {
    /// A link, JSON, a file holding either, a QR image, or -
    request: String,
    /// Answer without asking
    #[arg(short, long)]
    yes: bool,
    /// Decline the request without asking
    #[arg(long, conflicts_with_all = ["yes", "dry_run"])]
    decline: bool,
    /// Show what would be revealed, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Answer one part of the request with this credential; may be repeated
    #[arg(long = "use", value_name = "QUERY=ID", value_parser = query_and_id)]
    uses: Vec<(String, String)>,
    /// A whole selection as JSON: [{"query", "credential", "claims"}]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["uses", "dry_run"], requires = "yes")]
    selection: Option<String>,
    /// REQUEST is a Digital Credentials API request, from this origin
    #[arg(long)]
    origin: Option<String>,
    #[command(flatten)]
    trace: TraceFlags,
}

pub(super) async fn present(session: &Session, args: PresentArgs) -> Outcome {
    let request = source::read(&args.request)?;
    args.trace.clone().run_traced(session, async |wallet| present_request(session, wallet, request, args).await).await
}

async fn present_request(session: &Session, wallet: Wallet, request: Vec<u8>, args: PresentArgs) -> Outcome {
    session.out.progress("Reading the request");
    let mut flow = match &args.origin {
        Some(origin) => wallet.start_dc_api_presentation(&input::json(&request, "the request")?, origin).await?,
        None => wallet.start_presentation(request).await?,
    };
    while let Some(changed) = decide(session, &wallet, flow, &args).await? {
        session
            .out
            .notice("A credential has changed since this view, so nothing was sent. This is what would be sent now.");
        flow = changed;
    }
    Ok(())
}

/// Gives the flow with a new view, if the person has agreed to one that no longer holds.
async fn decide(
    session: &Session,
    wallet: &Wallet,
    flow: PresentationFlow,
    args: &PresentArgs,
) -> Result<Option<PresentationFlow>, Failure> {
    let Some(consent) = &flow.consent else {
        report(session, &flow)?;
        return Ok(None);
    };
    let will_ask = !args.yes && !args.decline && !args.dry_run && prompt::is_possible();
    let uses = if args.decline || !consent.satisfied { [].as_slice() } else { &args.uses };
    let mut shown = match view_with_uses(wallet, &flow.id, consent, uses).await {
        // Whether it fails, and how, may depend on a claim that the query tests.
        Err(error) if will_ask => {
            session.out.notice(&describe(&error));
            return Err(Failure::with(error, &decline_after_a_key(session, wallet, &flow.id).await?));
        }
        shown => shown?,
    };
    if args.dry_run {
        if let Some(error) = &consent.exceeded {
            return Err(error.clone().into());
        }
        let text = view(&shown) + &findings(&flow.findings);
        session.out.result(&PresentationFlow { consent: Some(shown), ..flow }, || text)?;
        return Ok(None);
    }
    // The view is of the default, which a whole selection replaces.
    if args.selection.is_none() {
        session.out.show(&view(&shown), will_ask);
    }
    if args.decline {
        let declined = wallet.decline(&flow.id).await?;
        report(session, &declined)?;
        return Ok(None);
    }
    if !consent.satisfied && args.selection.is_none() {
        let ended = if will_ask {
            decline_after_a_key(session, wallet, &flow.id).await?
        } else if args.yes {
            decline(session, wallet, &flow.id).await?
        } else {
            flow.clone()
        };
        return Err(Failure::with(no_match(consent), &PresentationFlow { consent: flow.consent, ..ended }));
    }
    if !args.yes && !will_ask {
        let error = input_needed(
            ErrorCode::ConsentRequired,
            "nothing was sent; pass --yes to answer, or run on a terminal",
            Step::Selection,
        );
        return Err(Failure::with(error, &json!({"verifier": flow.verifier, "findings": flow.findings})));
    }
    let mut is_default = uses.is_empty();
    if will_ask && !ask(session, wallet, &flow.id, &mut shown, &mut is_default).await? {
        let declined = Error::denied(ErrorCode::Declined, "you declined, and no claim was sent")
            .by(Party::User)
            .at(Step::Selection);
        let ended = decline(session, wallet, &flow.id).await?;
        return Err(Failure::with(declined, &ended));
    }

    let selection = match &args.selection {
        Some(file) => Some(read_selection(wallet, file).await?),
        None => (!is_default).then(|| shown.disclosures.iter().map(choice).collect::<Vec<_>>()),
    };
    session.out.progress("Sending");
    let sent = match wallet.approve_view(&flow.id, Some(&shown), selection.as_deref()).await {
        Err(error) if will_ask && error.is(ErrorCode::ConsentOutdated) => {
            return Ok(Some(wallet.presentation(&flow.id).await?));
        }
        outcome => outcome?,
    };
    report(session, &sent)?;
    if will_ask && let Some(uri) = &sent.redirect_uri {
        browser::offer_to_open(session.out, uri);
    }
    Ok(None)
}

/// For when there is nothing to share. OpenID4VP 1.0 §15.4.1: the keys that refuse to share must have the same effect here,
/// or the verifier could tell whether its query matched.
async fn decline_after_a_key(session: &Session, wallet: &Wallet, flow_id: &str) -> Result<PresentationFlow> {
    prompt::line("\nNothing can be shared as asked. Press Enter to decline.")?;
    decline(session, wallet, flow_id).await
}

/// Declines for a command that then fails, and prints any refusal that the caller must carry to the verifier.
async fn decline(session: &Session, wallet: &Wallet, flow_id: &str) -> Result<PresentationFlow> {
    let ended = wallet.decline(flow_id).await?;
    for carried in ended.redirect_uri.iter().map(|uri| safe(uri)).chain(ended.dc_api_response.iter().map(json_text)) {
        session.out.show(&carried, false);
    }
    Ok(ended)
}

pub(super) async fn matches(session: &Session, query: &str) -> Outcome {
    let query = source::read(query)?;
    let found = session.wallet().await?.matches(query).await?;
    session.out.result(&found, || {
        let marked = |id: &String| match found.not_presentable.binary_search(id) {
            Ok(_) => format!("{id} (no key)"),
            Err(_) => id.clone(),
        };
        let rows = found.matches.iter().map(|(query, ids)| [query.clone(), comma_list(ids.iter().map(marked))]);
        let misses: String = found
            .near_misses
            .iter()
            .map(|(query, misses)| format!("\n{}", safe(&mismatch_text(query, misses))))
            .collect();
        let verdict = if found.satisfied { "Satisfied." } else { "NOT satisfied." };
        format!("{}{misses}\n{verdict}{}", table(["Query", "Credentials"], rows), findings(&found.findings))
    })
}

/// The view of the default selection, with the parts that `--use` names replaced.
async fn view_with_uses(
    wallet: &Wallet,
    flow_id: &str,
    consent: &Consent,
    uses: &[(String, String)],
) -> Result<Consent> {
    let is_kept = |default: &&ProposedCredential| !uses.iter().any(|(query, _)| *query == default.query);
    let mut chosen: Vec<&ProposedCredential> = consent.disclosures.iter().filter(is_kept).collect();
    for (query, id) in uses {
        let id = resolve(wallet, id).await?;
        let mut candidates = consent.items.iter().flat_map(|item| &item.candidates);
        let Some(candidate) = candidates.find(|it| it.query == *query && it.credential == id) else {
            let parts = comma_list(consent.items.iter().map(|item| quoted(&item.id)));
            let message = format!("{id} is not a candidate for {}; the request's parts are {parts}", quoted(query));
            return Err(Error::invalid(ErrorCode::InvalidSelection, message).by(Party::User).at(Step::Selection));
        };
        chosen.push(candidate);
    }
    if uses.is_empty() {
        return Ok(consent.clone());
    }
    wallet.view_of_choices(flow_id, &chosen.into_iter().map(choice).collect::<Vec<_>>()).await
}

/// Asks for consent, and lets the person swap in another candidate first.
async fn ask(
    session: &Session,
    wallet: &Wallet,
    flow_id: &str,
    consent: &mut Consent,
    is_default: &mut bool,
) -> Result<bool> {
    loop {
        let mut chosen: Vec<&ProposedCredential> = consent.disclosures.iter().collect();
        let is_other = |it: &&ProposedCredential| {
            chosen.iter().any(|c| c.query == it.query) && !chosen.iter().any(|c| key(c) == key(it))
        };
        let others: Vec<&ProposedCredential> =
            consent.items.iter().flat_map(|item| &item.candidates).filter(is_other).collect();
        if others.is_empty() {
            return prompt::confirm(&format!("\n{}\nShare this?", summary(consent)));
        }
        let rows = others.iter().zip(1..).map(|(other, number): (_, usize)| [number.to_string(), title(other)]);
        session.out.show(&format!("\nOther credentials that match:\n{}", table(["", ""], rows)), true);
        let answer =
            prompt::line(&format!("\n{}\nShare this? [y/N, or a number to see that one instead]", summary(consent)))?;
        let Some(other) = answer.parse::<usize>().ok().and_then(|number| others.get(number.checked_sub(1)?)) else {
            return Ok(prompt::is_yes(&answer));
        };
        if let Some(place) = chosen.iter_mut().find(|place| place.query == other.query) {
            *place = other;
        }
        match wallet.view_of_choices(flow_id, &chosen.into_iter().map(choice).collect::<Vec<_>>()).await {
            Ok(changed) => {
                *consent = changed;
                *is_default = false;
            }
            Err(error) => session.out.notice(&safe(&format!("That one cannot be combined with the others: {error}"))),
        }
        session.out.show(&view(consent), true);
    }
}

pub(super) fn report(session: &Session, flow: &PresentationFlow) -> Outcome {
    session.out.result(flow, || {
        let verb = if flow.state == PresentationState::Declined { "Declined the request of" } else { "Presented to" };
        let mut lines = vec![format!("{verb} {}.", flow.verifier.client_id)];
        lines.extend(
            history::disclosure_lines(&flow.disclosed, &flow.inferred_elsewhere).map(|line| format!("  {line}")),
        );
        lines.extend(flow.redirect_uri.iter().map(|uri| format!("Continue in your browser at {uri}")));
        let mut lines: Vec<String> = lines.iter().map(|line| safe(line)).collect();
        lines.extend(flow.dc_api_response.iter().map(json_text));
        lines.join("\n") + &findings(&flow.findings)
    })
}

async fn read_selection(wallet: &Wallet, file: &str) -> Result<Vec<Choice>> {
    let invalid = |error| {
        Error::invalid(ErrorCode::InvalidSelection, format!("the selection: {}", serde_message(&error)))
            .by(Party::User)
            .at(Step::Selection)
    };
    let mut choices: Vec<Choice> =
        serde_json::from_value(input::json(&source::read(file)?, "the selection")?).map_err(invalid)?;
    for choice in &mut choices {
        choice.credential = resolve(wallet, &choice.credential).await?;
    }
    Ok(choices)
}

fn no_match(consent: &Consent) -> Error {
    if let Some(error) = &consent.exceeded {
        return error.clone();
    }
    let unmet = consent.items.iter().filter(|item| item.candidates.is_empty());
    let reasons = unmet.map(|item| mismatch_text(&item.id, &item.near_misses)).chain(consent.obstacle.clone());
    let reasons: String = reasons.map(|reason| format!(" {reason}")).collect();
    Error::denied(ErrorCode::NoMatch, format!("the wallet cannot satisfy the request.{reasons}"))
        .by(Party::User)
        .at(Step::Selection)
}

fn mismatch_text(query: &str, misses: &[NearMiss]) -> String {
    let reasons: Vec<String> =
        misses.iter().map(|miss| format!("{}: {} (at {})", miss.credential, miss.reason, miss.constraint)).collect();
    if reasons.is_empty() {
        format!("For {}, it holds no credential of that kind.", quoted(query))
    } else {
        format!("For {}, {}.", quoted(query), reasons.join("; "))
    }
}

fn key(disclosure: &ProposedCredential) -> (&str, &str) {
    (&disclosure.query, &disclosure.credential)
}

fn choice(disclosure: &ProposedCredential) -> Choice {
    Choice::new(&disclosure.query, &disclosure.credential).with_claims(disclosure.needed.clone())
}

fn query_and_id(text: &str) -> Result<(String, String), &'static str> {
    text.rsplit_once('=').map(|(query, id)| (query.to_owned(), id.to_owned())).ok_or("expected QUERY=ID")
}
