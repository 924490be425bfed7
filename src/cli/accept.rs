//! `accept`, `resume` and `refresh`.

use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::browser::BrowserLogin;
use super::failure::{Failure, Outcome, describe, input_needed};
use super::issuance_flags::{IssuanceFlags, seconds};
use super::issuance_view::{issuance_error, preview, report, result_text};
use super::output::safe;
use super::trace::TraceFlags;
use super::{Session, credentials, prompt, source};
use crate::clock::{Clock, SystemClock};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::input::{self, InputKind};
use crate::oid4vci::{GrantType, OfferPreview};
use crate::wallet::{AcceptOptions, IssuanceFlow, IssuanceState, Wallet};

/// How often a person may retype a transaction code.
const TX_CODE_TRIES: usize = 3;
const TX_CODE_ERRORS: [ErrorCode; 3] = [ErrorCode::TxCodeRequired, ErrorCode::InvalidTxCode, ErrorCode::TxCodeRefused];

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
    trace.run_traced(session, async |wallet| accept_offer(session, wallet, offer, flags).await).await
}

async fn accept_offer(session: &Session, wallet: Wallet, offer: Vec<u8>, flags: IssuanceFlags) -> Outcome {
    session.out.progress("Reading the offer");
    let flow = match issuer_url(&offer) {
        Some(issuer) => wallet.start_issuance_from(&issuer, &flags.configuration, flags.options()).await?,
        None => wallet.start_issuance(offer, flags.options()).await?,
    };
    let id = flow.id.clone();
    let outcome = match flow.state {
        IssuanceState::ConsentRequired | IssuanceState::TxCodeRequired => {
            consent_and_redeem(session, &wallet, flow, &flags).await
        }
        // The issuer may have yet to take the transaction code, which a new one then replaces.
        _ if flags.tx_code.is_some() => {
            wallet.accept(&id, AcceptOptions { tx_code: flags.tx_code.clone(), ..AcceptOptions::default() }).await
        }
        _ => wallet.resume(&id).await,
    };
    let flow = wait_for_deferred(session, &wallet, &id, outcome, flags.wait).await?;
    // One that waits for a transaction code stays for the next `accept`, as its offer may be served only once.
    if flow.state == IssuanceState::ConsentRequired {
        wallet.cancel_issuance(&id).await?;
    }
    let summary = result_text(&flow);
    let Some(error) = issuance_error(&flow) else { return session.out.result(&flow, || summary) };
    if !session.out.is_json() && !summary.is_empty() {
        session.out.notice(summary.trim_start());
    }
    Err(Failure::with(error, &flow))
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
            flows.push(wait_for_deferred(session, &wallet, &flow.id.clone(), Ok(flow), wait).await?);
        }
        Some(id) => {
            let outcome = wallet.resume(&id).await;
            flows.push(wait_for_deferred(session, &wallet, &id, outcome, wait).await?);
        }
        None => {
            let mut logins = Vec::new();
            for flow in wallet.issuances().await? {
                match flow.state {
                    IssuanceState::Interrupted | IssuanceState::Deferred => {
                        let outcome = wallet.resume(&flow.id).await;
                        flows.push(wait_for_deferred(session, &wallet, &flow.id, outcome, wait).await?);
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
            Ok(flow) => flows.push(wait_for_deferred(session, &wallet, &flow.id.clone(), Ok(flow), wait).await?),
            Err(error) => failure = failure.or(Some(error.about(id))),
        }
    }
    report(session, &flows, failure, "No credential is due for renewal.")
}

/// An issuer's bare URL, as opposed to a link that carries an offer.
pub(super) fn issuer_url(input: &[u8]) -> Option<String> {
    let text = input::message(input).ok().filter(|text| InputKind::of_message(text).is_none())?;
    let is_url = text.starts_with("https://") || text.starts_with("http://");
    (is_url && !text.contains('?')).then_some(text)
}

/// Gets consent, a transaction code and a login, as far as the flow needs them.
async fn consent_and_redeem(
    session: &Session,
    wallet: &Wallet,
    flow: IssuanceFlow,
    flags: &IssuanceFlags,
) -> Result<IssuanceFlow> {
    let offer = flow.offer.as_ref().ok_or_else(|| Error::internal("a new flow has no offer"))?;
    get_consent(session, offer, flags)?;
    let uses_browser = offer.grant == GrantType::AuthorizationCode && !flags.follow_redirects && prompt::is_possible();
    let login = if uses_browser { Some(BrowserLogin::prepare(flags.redirect_uri.as_deref()).await?) } else { None };
    let accept = AcceptOptions {
        tx_code: flags.tx_code.clone(),
        configurations: Some(flags.configuration.clone()).filter(|ids| !ids.is_empty()),
        redirect_uri: login.as_ref().map(|login| login.redirect_uri.clone()),
    };
    let flow = accept_asking_for_tx_code(session, wallet, &flow.id, offer, accept).await?;
    let Some(url) = &flow.authorization_url else { return Ok(flow) };
    match login {
        Some(login) => authorize_in_browser(session, wallet, &flow.id, login, url).await,
        None if flags.follow_redirects => wallet.authorize_by_redirects(&flow.id).await,
        None => Ok(flow),
    }
}

/// Shows the offer, and fails unless `--yes` or the person accepts it.
fn get_consent(session: &Session, offer: &OfferPreview, flags: &IssuanceFlags) -> Result<()> {
    let will_ask = !flags.yes && prompt::is_possible();
    session.out.show(&preview(offer), will_ask);
    if flags.yes {
        return Ok(());
    }
    if !will_ask {
        let message = "nothing was redeemed; pass --yes to accept, or run on a terminal";
        return Err(input_needed(ErrorCode::ConsentRequired, message, Step::Offer));
    }
    if !prompt::confirm("\nAccept?")? {
        let message = "you declined, and nothing was redeemed";
        return Err(Error::denied(ErrorCode::Declined, message).by(Party::User).at(Step::Offer));
    }
    Ok(())
}

/// On a terminal, asks for a transaction code that is missing or was refused.
async fn accept_asking_for_tx_code(
    session: &Session,
    wallet: &Wallet,
    id: &str,
    offer: &OfferPreview,
    mut accept: AcceptOptions,
) -> Result<IssuanceFlow> {
    let mut tries = 0;
    loop {
        // OpenID4VCI 1.0 §4.1.1: a `tx_code` in the offer means that the token request needs a code.
        if let Some(code) = &offer.tx_code
            && accept.tx_code.is_none()
            && prompt::is_possible()
        {
            let hint = code.description.as_ref().map(|text| format!(" ({})", safe(text))).unwrap_or_default();
            accept.tx_code = Some(prompt::line(&format!("Transaction code{hint}:"))?);
            tries += 1;
        }
        session.out.progress("Contacting the issuer");
        match wallet.accept(id, accept.clone()).await {
            Err(error) if error.is_any(&TX_CODE_ERRORS) && prompt::is_possible() && tries < TX_CODE_TRIES => {
                session.out.notice(&describe(&error));
                accept.tx_code = None;
            }
            outcome => return outcome,
        }
    }
}

/// Sends the user to `url`, and waits for the authorization response.
async fn authorize_in_browser(
    session: &Session,
    wallet: &Wallet,
    id: &str,
    login: BrowserLogin,
    url: &str,
) -> Result<IssuanceFlow> {
    let mut redirects = login.start(session.out, url);
    loop {
        let (redirect, reply) = redirects.next().await?;
        let outcome = wallet.authorize(Some(id), &redirect).await;
        // A stray request with another `state` leaves the login open.
        let still_open = outcome.is_err() && wallet.issuance(id).await?.state == IssuanceState::AuthorizationRequired;
        reply.send(!still_open).await;
        match outcome {
            Err(error) if still_open => session.out.notice(&describe(&error)),
            ended => return ended,
        }
    }
}

/// Waits for a deferred credential, and gives the flow as it then stands, with what stopped it.
async fn wait_for_deferred(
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
