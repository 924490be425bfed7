//! `accept`, `resume` and `refresh`.

use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::browser::Login;
use super::failure::{Failure, Outcome, describe, input_needed};
use super::output::{counted, findings, joined, safe, table};
use super::trace::TraceFlags;
use super::{Session, credentials, prompt, source};
use crate::clock::{Clock, SystemClock};
use crate::error::{Error, ErrorCode, Party, Result, Step, wire_name};
use crate::input::{self, InputKind};
use crate::oid4vci::{GrantType, IssuanceOptions, IssuanceVersion, OfferPreview};
use crate::wallet::{AcceptOptions, IssuanceFlow, IssuanceState, Wallet};

/// How often a person may retype a transaction code.
const TX_CODE_TRIES: usize = 3;
const ABOUT_TX_CODE: [ErrorCode; 3] = [ErrorCode::TxCodeRequired, ErrorCode::InvalidTxCode, ErrorCode::TxCodeRefused];

/// How an issuance is run. `probe` takes these too.
#[derive(Args, Clone)]
pub(super) struct IssuanceFlags {
    /// Accept without asking
    #[arg(short, long)]
    pub(super) yes: bool,
    /// The transaction code that the issuer sent by another channel
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    pub(super) tx_code: Option<String>,
    /// Walk a login-free authorization endpoint, in place of a browser
    #[arg(long)]
    pub(super) follow_redirects: bool,
    /// Take only this credential configuration; may be repeated
    #[arg(long, value_name = "ID")]
    pub(super) configuration: Vec<String>,
    /// The OAuth client id; by default none, or "holdfast" where one is needed
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// The OAuth redirect URI; by default a free port on loopback
    #[arg(long, value_name = "URI")]
    redirect_uri: Option<String>,
    /// Speak this OpenID4VCI version (13, 14, 15 or 1.0), instead of inferring it
    #[arg(long, value_name = "VERSION")]
    vci_version: Option<IssuanceVersion>,
    /// How many copies of a batch to ask for; by default up to 10
    #[arg(long, value_name = "N")]
    copies: Option<usize>,
    /// Use this key proof type: jwt, attestation, cwt, ldp_vp or di_vp
    #[arg(long, value_name = "TYPE")]
    proof_type: Option<String>,
    /// Encrypt the credential request and response where that is optional
    #[arg(long)]
    encrypt: bool,
    /// Send a wallet attestation, also to a server that does not list that method
    #[arg(long)]
    client_attestation: bool,
    /// Ask in authorization_details, also for a configuration that has a scope
    #[arg(long)]
    authorization_details: bool,
    /// Sign the authorization request, with the client key or else the attested key
    #[arg(long)]
    signed_request: bool,
    /// Redeem the offer although none of its signing algorithms can be verified
    #[arg(long)]
    any_signing_algorithm: bool,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub(super) wait: Duration,
}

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
    /// A flow's id, or the address that a login ended on; by default every flow that can go on
    flow: Option<String>,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
    /// Drop the flow instead, with its tokens
    #[arg(long, requires = "flow")]
    cancel: bool,
}

#[derive(Args)]
pub(super) struct RefreshArgs {
    /// A credential's id, or the start of it; by default all that are due
    id: Option<String>,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
}

impl IssuanceFlags {
    pub(super) fn options(&self) -> IssuanceOptions {
        IssuanceOptions {
            client_id: self.client_id.clone(),
            redirect_uri: self.redirect_uri.clone(),
            version: self.vci_version,
            copies: self.copies,
            proof_type: self.proof_type.clone(),
            encrypt: self.encrypt,
            client_attestation: self.client_attestation,
            authorization_details: self.authorization_details,
            signed_request: self.signed_request,
            any_signing_algorithm: self.any_signing_algorithm,
        }
    }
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
            return session.out.result(&json!({"cancelled": id}), || safe(&format!("Dropped the flow {id}.")));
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
    report(session, &flows, failure, "Nothing is due.")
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
        session.out.progress("Talking to the issuer");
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
        session.out.progress("The issuer needs time; waiting");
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

/// Why the command has not done all that it was asked to. A deferral is no failure.
pub(super) fn problem(flow: &IssuanceFlow) -> Option<Error> {
    let failure = || {
        flow.failures.first().map(|failure| failure.error.clone().about(crate::error::quoted(&failure.configuration)))
    };
    let login = || {
        let url = flow.authorization_url.as_ref()?;
        let message =
            format!("log in at {url} and then run `holdfast resume` with the address that the browser ends on");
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
    let text = flows.iter().map(text).collect::<Vec<_>>().join("\n");
    match failure.or_else(|| flows.iter().find_map(problem)) {
        None => session.out.result(&document, || if flows.is_empty() { when_empty.to_owned() } else { text }),
        Some(error) => {
            if !session.out.is_json() && !text.trim().is_empty() {
                session.out.say(&text);
            }
            Err(Failure::with(error, &document))
        }
    }
}

pub(super) fn preview(offer: &OfferPreview) -> String {
    let issuer = match &offer.issuer_display.issuer_name {
        Some(name) => format!("{} (calls itself {name})", offer.issuer),
        None => offer.issuer.clone(),
    };
    let rows = offer.configurations.iter().map(|it| {
        let note = it
            .unsupported
            .clone()
            .unwrap_or_else(|| if it.copies > 1 { format!("{} copies", it.copies) } else { String::new() });
        [it.id.clone(), it.display.name.clone().unwrap_or_else(|| joined(&it.types)), it.format.clone(), note]
    });
    let heading = format!(
        "{issuer} offers, by {} and OpenID4VCI {}:",
        wire_name(&offer.grant).replace("pre_", "pre-").replace('_', " "),
        offer.version
    );
    format!("{}\n{}", safe(&heading), table(["Configuration", "Credential", "Format", "Notes"], rows))
}

fn text(flow: &IssuanceFlow) -> String {
    let mut lines = Vec::new();
    if !flow.credentials.is_empty() {
        lines.push(format!(
            "Stored {}:\n{}",
            counted(flow.credentials.len(), "credential"),
            credentials::rows(&flow.credentials)
        ));
    }
    lines.extend(
        flow.failures.iter().skip(1).map(|failure| describe(&failure.error.clone().about(&failure.configuration))),
    );
    match (flow.state, flow.next_poll) {
        (IssuanceState::Deferred, Some(at)) => {
            lines.push(format!("The issuer needs time. After {at}, run `holdfast resume`."))
        }
        (IssuanceState::Interrupted, _) if flow.unverified > 0 => lines.push(format!(
            "Nothing is lost: `holdfast resume` tries again, and `holdfast export {}` gives what the issuer sent.",
            flow.id
        )),
        (IssuanceState::Interrupted, _) => {
            lines.push("Nothing is lost: `holdfast resume` goes on from here.".to_owned())
        }
        _ => {}
    }
    lines.join("\n") + &findings(&flow.findings)
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.trim_end_matches('s')
        .parse::<u32>()
        .map(|seconds| Duration::from_secs(seconds.into()))
        .map_err(|_| "expected whole seconds")
}
