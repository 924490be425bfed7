//! `agent`, and `parked` for the flows that it leaves to a person.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::Notify;

use super::failure::{Failure, Outcome};
use super::output::{Output, counted, json_text, safe, table};
use super::{Session, audit, present, source};
use crate::agent::PolicyFile;
use crate::error::{Error, ErrorKind, Party, Result, wire_name};
use crate::input::{self, MAX_INPUT_BYTES};
use crate::oid4vci::IssuanceOptions;
use crate::wallet::{Accept, Decision, Holdfast, IssuanceState, PresentationState, Wallet};

/// The most bytes in one line of standard input.
const MAX_LINE_BYTES: usize = 4 << 20;

#[derive(Args)]
pub(super) struct AgentArgs {
    /// Requests and offers; by default, or for -, one on each line of standard input
    #[arg(value_name = "LINK")]
    links: Vec<String>,
    /// The policy; it is read again when it changes
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// Explain each decision rule by rule; send, store and use up nothing
    #[arg(long)]
    dry_run: bool,
    /// For offers: walk a login-free authorization endpoint
    #[arg(long)]
    follow_redirects: bool,
    /// For offers: the OAuth client id
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// For offers: the OAuth redirect URI
    #[arg(long, value_name = "URI")]
    redirect_uri: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum ParkedCommand {
    /// List the flows that a policy has left to a person
    List,
    /// Show what approving a request would reveal, or what an offer holds
    Show {
        /// The flow's id
        id: String,
    },
    /// Send the answer, or accept the offer
    Approve {
        /// The flow's id
        id: String,
        /// The policy, which must still have the rule that parked it
        #[arg(long, value_name = "FILE")]
        policy: PathBuf,
        /// The transaction code that the issuer sent by another channel
        #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
        tx_code: Option<String>,
    },
    /// Tell the verifier no, or drop the offer
    Decline {
        /// The flow's id
        id: String,
    },
}

pub(super) async fn agent(session: &Session, args: AgentArgs) -> Outcome {
    let policy = PolicyFile::open(&args.policy)?;
    let (holdfast, _) = session.open().await?;
    if !args.dry_run {
        holdfast.forget_expired().await?;
    }
    let wallet = holdfast.wallet_or_new(&session.flags.wallet).await?;
    let mut report = Report { out: session.out, explains: args.dry_run, count: 0, is_negative: false };
    let (reloading, done) = (policy.watch(), Notify::new());
    let answering = async {
        let outcome = tokio::select! {
            never = reloading => match never {},
            outcome = answer_all(&args, &policy, &wallet, &mut report) => outcome,
        };
        done.notify_one();
        outcome
    };
    let (outcome, ()) = tokio::join!(answering, async {
        if !args.dry_run {
            upkeep(&holdfast, &done).await;
        }
    });
    report.finish(outcome)
}

pub(super) async fn parked(session: &Session, command: Option<ParkedCommand>) -> Outcome {
    let (wallet, out) = (session.wallet().await?, session.out);
    let is_request = async |id: &str| match wallet.presentation_permit(id).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        found => found.map(|_| true),
    };
    match command.unwrap_or(ParkedCommand::List) {
        ParkedCommand::List => list(&wallet, out).await,
        ParkedCommand::Show { id } if is_request(&id).await? => {
            let flow = wallet.presentation(&id).await?;
            out.result(&flow, || match &flow.consent {
                Some(consent) => present::view(consent, &consent.disclosures.iter().collect::<Vec<_>>()),
                None => format!("The flow is {}.", wire_name(&flow.state)),
            })
        }
        ParkedCommand::Show { id } => {
            let flow = wallet.issuance(&id).await?;
            let ended = || format!("The flow is {}.", wire_name(&flow.state));
            out.result(&flow, || flow.offer.as_ref().map_or_else(ended, super::accept::preview))
        }
        ParkedCommand::Approve { id, policy, .. } if is_request(&id).await? => {
            present::report(session, &PolicyFile::open(&policy)?.agent().approve(&wallet, &id, None).await?)
        }
        ParkedCommand::Approve { id, policy, tx_code } => {
            let flow = PolicyFile::open(&policy)?
                .agent()
                .accept(&wallet, &id, Accept { tx_code, ..Accept::default() })
                .await?;
            super::accept::report(session, &[flow], None, "")
        }
        ParkedCommand::Decline { id } if is_request(&id).await? => {
            present::report(session, &wallet.decline(&id).await?)
        }
        ParkedCommand::Decline { id } => {
            wallet.cancel_issuance(&id).await?;
            out.result(&json!({"cancelled": id}), || safe(&format!("Dropped the flow {id}.")))
        }
    }
}

async fn list(wallet: &Wallet, out: Output) -> Outcome {
    let (mut requests, mut offers) = (wallet.presentations().await?, wallet.issuances().await?);
    requests.retain(|flow| flow.rule.is_some() && flow.state == PresentationState::ConsentRequired);
    offers.retain(|flow| {
        flow.rule.is_some() && matches!(flow.state, IssuanceState::ConsentRequired | IssuanceState::TxCodeRequired)
    });
    let rows = (requests.iter().map(|it| (&it.id, "request", &it.verifier.client_id, &it.rule, it.expires_at)))
        .chain(offers.iter().map(|it| (&it.id, "offer", &it.issuer, &it.rule, it.expires_at)))
        .map(|(id, kind, party, rule, end)| {
            [id.clone(), kind.to_owned(), party.clone(), rule.clone().unwrap_or_default(), end.to_string()]
        });
    out.result(&json!({"presentations": requests, "issuances": offers}), || match requests.len() + offers.len() {
        0 => "Nothing is parked.".to_owned(),
        _ => table(["Flow", "Kind", "From", "Rule", "Until"], rows),
    })
}

/// A signal ends the run between two decisions, so that none is cut short and the output is whole.
async fn answer_all(args: &AgentArgs, policy: &PolicyFile, wallet: &Wallet, report: &mut Report) -> Result<()> {
    let mut stop = std::pin::pin!(stopped());
    let standard_input = ["-".to_owned()];
    for link in if args.links.is_empty() { standard_input.as_slice() } else { &args.links } {
        let mut lines = (link == "-").then(|| Lines::new(BufReader::new(tokio::io::stdin())));
        let mut argument = lines.is_none().then(|| source::read(link));
        loop {
            let next = async {
                match &mut lines {
                    Some(lines) => lines.next().await.map_err(|error| source::unreadable("standard input", &error)),
                    None => Ok(argument.take()),
                }
            };
            let input = tokio::select! {
                biased;
                () = &mut stop => return match lines {
                    Some(_) => Ok(()),
                    None => Err(Error::denied("interrupted", "a signal came before every link was answered").by(Party::User)),
                },
                input = next => input?,
            };
            let Some(input) = input else { break };
            policy.refresh().await;
            report.add(&Box::pin(answer(args, policy, wallet, input)).await)?;
        }
    }
    Ok(())
}

async fn answer(args: &AgentArgs, policy: &PolicyFile, wallet: &Wallet, input: Result<Vec<u8>>) -> Decision {
    let agent = if args.dry_run { policy.agent().dry_run() } else { policy.agent().clone() };
    let (client_id, redirect_uri) = (args.client_id.clone(), args.redirect_uri.clone());
    let mut decision = match input {
        Ok(input) => {
            agent.answer(wallet, &input, IssuanceOptions { client_id, redirect_uri, ..Default::default() }).await
        }
        Err(error) => agent.reject(wallet, error).await,
    };
    if let Some(flow) =
        decision.issuance.as_mut().filter(|flow| args.follow_redirects && flow.authorization_url.is_some())
    {
        match wallet.authorize_by_redirects(&flow.id).await {
            Ok(next) => *flow = next,
            Err(error) => decision.error = Some(error),
        }
    }
    if let Some(flow) = decision.issuance.as_ref().filter(|_| decision.error.is_none()) {
        decision.error = super::accept::problem(flow);
    }
    decision
}

/// While the agent waits for input, deferred credentials are collected and expired flows cleared. A job
/// that has begun is finished, as it may be receiving what cannot be had again.
async fn upkeep(holdfast: &Holdfast, done: &Notify) {
    while tokio::time::timeout(Duration::from_secs(1), done.notified()).await.is_err() {
        if let Err(error) = holdfast.run_due_jobs().await {
            tracing::warn!(code = error.code(), "the background jobs did not run");
        }
    }
}

async fn stopped() {
    #[cfg(unix)]
    if let Ok(mut terminations) = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()) {
        return tokio::select! { _ = terminations.recv() => {}, Ok(()) = tokio::signal::ctrl_c() => {} };
    }
    if tokio::signal::ctrl_c().await.is_err() {
        std::future::pending::<()>().await;
    }
}

/// The lines of a stream, without blank ones and comments.
struct Lines<R> {
    reader: R,
    /// UTF-16 cannot be cut at a byte, so such input is decoded whole.
    decoded: Option<std::io::Cursor<Vec<u8>>>,
    has_begun: bool,
}

impl<R: AsyncBufRead + Unpin + Send> Lines<R> {
    fn new(reader: R) -> Self {
        Self { reader, decoded: None, has_begun: false }
    }

    /// The inner error is that of one line, and the stream goes on after it.
    async fn next(&mut self) -> std::io::Result<Option<Result<Vec<u8>>>> {
        if !std::mem::replace(&mut self.has_begun, true)
            && matches!(self.reader.fill_buf().await?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
        {
            let mut all = Vec::new();
            (&mut self.reader).take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut all).await?;
            self.decoded = Some(std::io::Cursor::new(input::text(&all).map_err(std::io::Error::other)?.into_bytes()));
        }
        let reader: &mut (dyn AsyncBufRead + Unpin + Send) = match &mut self.decoded {
            Some(decoded) => decoded,
            None => &mut self.reader,
        };
        let mut is_too_long = false;
        loop {
            let mut line = Vec::new();
            let length = (&mut *reader).take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line).await?;
            let content = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if length > MAX_LINE_BYTES && !line.ends_with(b"\n") {
                is_too_long = true;
            } else if is_too_long {
                let message = format!("a line is longer than {MAX_LINE_BYTES} bytes");
                return Ok(Some(Err(Error::limit("input_too_large", message))));
            } else if length == 0 {
                return Ok(None);
            } else if !content.is_empty() && !content.starts_with(b"#") {
                return Ok(Some(Ok(content.to_vec())));
            }
        }
    }
}

/// Prints each decision as it is made. Under `--json` they are the lines of one document.
struct Report {
    out: Output,
    explains: bool,
    count: usize,
    is_negative: bool,
}

impl Report {
    fn add(&mut self, decision: &Decision) -> Result<()> {
        self.is_negative |= decision.error.is_some();
        self.count += 1;
        print(&match (self.out.is_json(), self.count) {
            (true, 1) => format!("{{\"decisions\": [\n{}", safe(&json!(decision).to_string())),
            (true, _) => format!(",{}", safe(&json!(decision).to_string())),
            (false, _) => self.text(decision),
        })
    }

    fn finish(self, outcome: Result<()>) -> Outcome {
        match (self.out.is_json(), self.count, outcome) {
            (false, _, outcome) => outcome?,
            (true, 0, Ok(())) => print(&json_text(&json!({"decisions": []})))?,
            (true, 0, Err(error)) => return Err(Failure::with(error, &json!({"decisions": []}))),
            (true, _, Ok(())) => print("]}")?,
            (true, _, Err(error)) => {
                print(&format!("], \"error\": {}}}", json_text(&error)))?;
                return Err(Failure::Negative);
            }
        }
        if self.is_negative { Err(Failure::Negative) } else { Ok(()) }
    }

    fn text(&self, decision: &Decision) -> String {
        let mut lines =
            vec![format!("{}{}", if self.explains { "dry run: " } else { "" }, audit::summary(&decision.entry))];
        let unsaid = |error: &&Error| decision.entry.reason != Some(error.to_string());
        lines.extend(decision.error.iter().filter(unsaid).map(|error| format!("  failed: {error} [{}]", error.code())));
        if let Some(flow) = &decision.issuance {
            lines.push(format!(
                "  {}, {} stored",
                wire_name(&flow.state),
                counted(flow.credentials.len(), "credential")
            ));
        }
        let redirect = decision.presentation.as_ref().and_then(|flow| flow.redirect_uri.as_ref());
        lines.extend(redirect.map(|uri| format!("  go on at {uri}")));
        lines.extend(decision.rules.iter().filter(|_| self.explains).map(|report| {
            format!("  rule {}: {}", report.rule, report.objection.as_deref().unwrap_or("it covers this"))
        }));
        lines.iter().map(|line| safe(line)).collect::<Vec<_>>().join("\n")
    }
}

/// With nobody left to read the decisions, no more are made.
pub(super) fn print(line: &str) -> Result<()> {
    writeln!(std::io::stdout().lock(), "{line}")
        .map_err(|error| Error::new(ErrorKind::Storage, "unwritable_file", format!("cannot write the output: {error}")))
}
