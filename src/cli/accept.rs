//! `accept`, `resume` and `refresh`.

use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::browser::Login;
use super::failure::{Failure, Outcome, describe, input_needed};
use super::issuance_flags::{IssuanceFlags, seconds};
use super::issuance_view::{preview, problem, report, text};
use super::output::safe;
use super::trace::TraceFlags;
use super::{Session, credentials, prompt, source};
use crate::clock::{Clock, SystemClock};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::input::{self, InputKind};
use crate::oid4vci::GrantType;
use crate::wallet::{AcceptOptions, IssuanceFlow, IssuanceState, Wallet};

/// How often a person may retype a transaction code.
const TX_CODE_TRIES: usize = 3;
const ABOUT_TX_CODE: [ErrorCode; 3] = [ErrorCode::TxCodeRequired, ErrorCode::InvalidTxCode, ErrorCode::TxCodeRefused];

#[derive(Args)]
pub(super) struct AcceptArgs {
    /// A link, JSON, a file holding either, a QR image, or -; with --configuration, also an issuer's URL
    offer: String,
    #[command(flatten)]
    flags: IssuanceFlags,
    #[command(flatten)]
    trace: TraceFlags,
}

#[derive(Args)]
pub(super) struct ResumeArgs {
    /// A flow's id, or the URL that a login redirected to; by default every flow that can continue
    flow: Option<String>,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
    /// Cancel the flow instead, and delete its tokens
    #[arg(long, requires = "flow")]
    cancel: bool,
}

#[derive(Args)]
pub(super) struct RefreshArgs {
    /// A credential's id, or a prefix of it; by default all that are due
    id: Option<String>,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
}

pub(super) async fn accept(session: &Session, AcceptArgs { offer, flags, trace }: AcceptArgs) -> Outcome {
    let offer = source::read(&offer)?;
    trace.around(session, async |wallet| accept_in(session, wallet, offer, flags).await).await
}

async fn accept_in(session: &Session, wallet: Wallet, offer: Vec<u8>, flags: IssuanceFlags) -> Outcome {
    session.out.progress("Reading the offer");
    let flow = match issuer_url(&offer) {
        Some(issuer) => wallet.start_issuance_from(&issuer, &flags.configuration, flags.options()).await?,
        None => wallet.start_issuance(offer, flags.options()).await?,
    };
    let id = flow.id.clone();
    let outcome = match flow.state {
        IssuanceState::ConsentRequired | IssuanceState::TxCodeRequired => take(session, &wallet, flow, &flags).await,
        // The issuer may have yet to take the transaction code, which a new one then replaces.
        _ if flags.tx_code.is_some() => {
            wallet.accept(&id, AcceptOptions { tx_code: flags.tx_code.clone(), ..AcceptOptions::default() }).await
        }
        _ => wallet.resume(&id).await,
    };
    let flow = finish(session, &wallet, &id, outcome, flags.wait).await;
    // One that waits for a transaction code stays for the next `accept`, as its offer may be served only once.
    if matches!(&flow, Ok(flow) if flow.state == IssuanceState::ConsentRequired) {
        wallet.cancel_issuance(&id).await?;
    }
    let flow = flow?;
    match problem(&flow) {
        None => session.out.result(&flow, || text(&flow)),
        Some(error) => {
            if !session.out.is_json() && !text(&flow).is_empty() {
                session.out.say(text(&flow).trim_start());
            }
            Err(Failure::with(error, &flow))
        }
    }
}

pub(super) async fn resume(session: &Session, ResumeArgs { flow, wait, cancel }: ResumeArgs) -> Outcome {
    let wallet = session.wallet().await?;
    let mut flows = Vec::new();
    match flow {
        Some(id) if cancel => {
            wallet.cancel_issuance(&id).await?;
            return session.out.result(&json!({"cancelled": id}), || safe(&format!("Cancelled the flow {id}.")));
        }
        Some(redirect) if redirect.contains('=') => {
            let flow = wallet.authorize(None, &redirect).await?;
            flows.push(finish(session, &wallet, &flow.id.clone(), Ok(flow), wait).await?);
        }
        Some(id) => flows.push(finish(session, &wallet, &id, wallet.resume(&id).await, wait).await?),
        None => {
            let mut logins = Vec::new();
            for flow in wallet.issuances().await? {
                match flow.state {
                    IssuanceState::Interrupted | IssuanceState::Deferred => {
                        flows.push(finish(session, &wallet, &flow.id, wallet.resume(&flow.id).await, wait).await?);
                    }
                    IssuanceState::AuthorizationRequired => logins.push(flow),
                    _ => {}
                }
            }
            // An abandoned login must not make the run that collects a credential fail.
            if flows.is_empty() {
                flows = logins;
            }
        }
    }
    report(session, &flows, None, "No issuance is waiting.")
}

pub(super) async fn refresh(session: &Session, RefreshArgs { id, wait }: RefreshArgs) -> Outcome {
    let wallet = session.wallet().await?;
    let ids = match id {
        Some(id) => vec![credentials::resolve(&wallet, &id).await?],
        None => wallet.due_for_refresh().await?,
    };
    let mut flows = Vec::new();
    let mut failure = None;
    for id in ids {
        session.out.progress(&format!("Renewing {id}"));
        match wallet.refresh(&id).await {
            Ok(flow) => flows.push(finish(session, &wallet, &flow.id.clone(), Ok(flow), wait).await?),
            Err(error) => failure = failure.or(Some(error.about(id))),
        }
    }
    report(session, &flows, failure, "No credential is due for renewal.")
}

/// An issuer's bare URL, as opposed to a link that carries an offer.
pub(super) fn issuer_url(input: &[u8]) -> Option<String> {
    let text = input::message(input).ok().filter(|text| InputKind::of_message(text).is_none())?;
    ((text.starts_with("https://") || text.starts_with("http://")) && !text.contains('?')).then_some(text)
}

/// Gets consent, a transaction code and a login, as far as the flow needs them.
async fn take(session: &Session, wallet: &Wallet, flow: IssuanceFlow, flags: &IssuanceFlags) -> Result<IssuanceFlow> {
    let offer = flow.offer.as_ref().ok_or_else(|| Error::internal("a new flow has no offer"))?;
    if !session.out.is_json() || (!flags.yes && prompt::is_possible()) {
        session.out.show(&preview(offer));
    }
    if !flags.yes && !prompt::is_possible() {
        return Err(input_needed(
            ErrorCode::ConsentRequired,
            "nothing was redeemed; pass --yes to accept, or run on a terminal",
            Step::Offer,
        ));
    }
    if !flags.yes && !prompt::confirm("\nAccept?")? {
        return Err(Error::denied(ErrorCode::Declined, "you declined, and nothing was redeemed")
            .by(Party::User)
            .at(Step::Offer));
    }
    let login = match offer.grant == GrantType::AuthorizationCode && !flags.follow_redirects && prompt::is_possible() {
        true => Some(Login::prepare(flags.redirect_uri.as_deref()).await?),
        false => None,
    };
    let mut accept = AcceptOptions {
        tx_code: flags.tx_code.clone(),
        configurations: Some(flags.configuration.clone()).filter(|ids| !ids.is_empty()),
        redirect_uri: login.as_ref().map(|login| login.redirect_uri.clone()),
    };
    let mut tries = 0;
    let flow = loop {
        if let Some(code) = offer.tx_code.as_ref().filter(|_| accept.tx_code.is_none() && prompt::is_possible()) {
            let hint = code.description.as_ref().map(|text| format!(" ({})", safe(text))).unwrap_or_default();
            accept.tx_code = Some(prompt::line(&format!("Transaction code{hint}:"))?);
            tries += 1;
        }
        session.out.progress("Contacting the issuer");
        match wallet.accept(&flow.id, accept.clone()).await {
            Err(error) if error.is_any(&ABOUT_TX_CODE) && prompt::is_possible() && tries < TX_CODE_TRIES => {
                session.out.say(&describe(&error));
                accept.tx_code = None;
            }
            other => break other?,
        }
    };
    match (&flow.authorization_url, login) {
        (None, _) => Ok(flow),
        (Some(_), None) if flags.follow_redirects => wallet.authorize_by_redirects(&flow.id).await,
        (Some(_), None) => Ok(flow),
        (Some(url), Some(login)) => {
            // A stray request with another `state` leaves the login open.
            let mut redirects = login.start(session.out, url);
            loop {
                let (redirect, reply) = redirects.next().await?;
                let outcome = wallet.authorize(Some(&flow.id), &redirect).await;
                let still_open =
                    outcome.is_err() && wallet.issuance(&flow.id).await?.state == IssuanceState::AuthorizationRequired;
                reply.send(!still_open).await;
                match outcome {
                    Err(error) if still_open => session.out.say(&describe(&error)),
                    ended => return ended,
                }
            }
        }
    }
}

/// Waits for a deferred credential, and gives the flow as it then stands, with what stopped it.
async fn finish(
    session: &Session,
    wallet: &Wallet,
    id: &str,
    mut outcome: Result<IssuanceFlow>,
    wait: Duration,
) -> Result<IssuanceFlow> {
    let started = Instant::now();
    while let Ok(IssuanceFlow { state: IssuanceState::Deferred | IssuanceState::Interrupted, next_poll, .. }) = &outcome
    {
        let seconds = next_poll.map_or(0, |at| at.unix() - SystemClock.now().unix());
        let pause = Duration::from_secs(seconds.max(0).unsigned_abs()).max(Duration::from_millis(100));
        if started.elapsed() + pause > wait {
            break;
        }
        session.out.progress("Waiting for the deferred credential");
        tokio::time::sleep(pause).await;
        outcome = wallet.resume(id).await;
    }
    match outcome {
        Ok(flow) => Ok(flow),
        Err(error) => match wallet.issuance(id).await {
            Ok(flow) => Ok(IssuanceFlow { error: Some(error), ..flow }),
            Err(_) => Err(error),
        },
    }
}
