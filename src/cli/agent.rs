//! `agent`: answering links by policy.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde_json::json;
use tokio::io::BufReader;
use tokio::sync::Notify;

use super::failure::{Failure, Outcome};
use super::lines::Lines;
use super::output::{Output, count_noun, json_text, safe};
use super::session::IfMissing;
use super::signal::stop_signal;
use super::{Session, audit, source};
use crate::agent::PolicyFile;
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, wire_name};
use crate::oid4vci::IssuanceOptions;
use crate::wallet::{Decision, Holdfast, Wallet};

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
    /// For offers: follow the authorization endpoint's redirects, where it needs no login
    #[arg(long)]
    follow_redirects: bool,
    /// For offers: the OAuth client id
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// For offers: the OAuth redirect URI
    #[arg(long, value_name = "URI")]
    redirect_uri: Option<String>,
}

pub(super) async fn agent(session: &Session, args: AgentArgs) -> Outcome {
    let policy = PolicyFile::open(&args.policy)?;
    let if_missing = if args.dry_run { IfMissing::Fail } else { IfMissing::Create };
    let (holdfast, wallet) = session.open_wallet(if_missing).await?;
    let mut report = Report { out: session.out, explains: args.dry_run, count: 0, has_failure: false };
    let reloading = policy.watch();
    let done = Notify::new();
    let answering = async {
        let outcome = tokio::select! {
            never = reloading => match never {},
            outcome = answer_all(&args, &policy, &wallet, &mut report) => outcome,
        };
        done.notify_one();
        outcome
    };
    let background = async {
        if !args.dry_run {
            run_background_jobs(&holdfast, &done).await;
        }
    };
    let (outcome, ()) = tokio::join!(answering, background);
    report.finish(outcome)
}

/// A signal ends the run between two decisions, so that none is cut short and the output is whole.
async fn answer_all(args: &AgentArgs, policy: &PolicyFile, wallet: &Wallet, report: &mut Report) -> Result<()> {
    let mut stop = std::pin::pin!(stop_signal().map_err(Error::internal)?);
    let standard_input = ["-".to_owned()];
    let links = if args.links.is_empty() { standard_input.as_slice() } else { &args.links };
    for link in links {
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
                    None => Err(Error::denied(ErrorCode::Interrupted, "a signal came before every link was answered").by(Party::User)),
                },
                input = next => input?,
            };
            let Some(input) = input else { break };
            policy.refresh().await;
            let decision = Box::pin(answer(args, policy, wallet, input)).await;
            report.add(&decision)?;
        }
    }
    Ok(())
}

async fn answer(args: &AgentArgs, policy: &PolicyFile, wallet: &Wallet, input: Result<Vec<u8>>) -> Decision {
    let agent = if args.dry_run { policy.agent().dry_run() } else { policy.agent().clone() };
    let client_id = args.client_id.clone();
    let redirect_uri = args.redirect_uri.clone();
    let mut decision = match input {
        Ok(input) => {
            agent.answer(wallet, &input, IssuanceOptions { client_id, redirect_uri, ..Default::default() }).await
        }
        Err(error) => agent.reject(wallet, error).await,
    };
    if args.follow_redirects
        && let Some(flow) = &mut decision.issuance
        && flow.authorization_url.is_some()
    {
        match wallet.authorize_by_redirects(&flow.id).await {
            Ok(next) => *flow = next,
            Err(error) => decision.error = Some(error),
        }
    }
    if decision.error.is_none()
        && let Some(flow) = &decision.issuance
    {
        decision.error = super::issuance_view::issuance_error(flow);
    }
    decision
}

/// While the agent waits for input, deferred credentials are collected and expired flows cleared. A job
/// that has begun is finished, as it may be receiving what cannot be had again.
async fn run_background_jobs(holdfast: &Holdfast, done: &Notify) {
    loop {
        if let Err(error) = holdfast.run_due_jobs().await {
            tracing::warn!(code = error.code(), "the background jobs did not run");
        }
        if tokio::time::timeout(Duration::from_secs(1), done.notified()).await.is_ok() {
            return;
        }
    }
}

/// Prints each decision as it is made. Under `--json` they are the lines of one document.
struct Report {
    out: Output,
    explains: bool,
    count: usize,
    has_failure: bool,
}

impl Report {
    fn add(&mut self, decision: &Decision) -> Result<()> {
        self.has_failure |= decision.error.is_some();
        self.count += 1;
        if !self.out.is_json() {
            return print(&self.text(decision));
        }
        let opening = if self.count == 1 { "{\"decisions\": [\n" } else { "," };
        print(&format!("{opening}{}", safe(&json!(decision).to_string())))
    }

    fn finish(self, outcome: Result<()>) -> Outcome {
        if self.out.is_json() {
            self.close_document(outcome)?;
        } else {
            outcome?;
        }
        if self.has_failure { Err(Failure::AlreadyPrinted) } else { Ok(()) }
    }

    /// Ends the JSON document that [`Self::add`] has begun, or prints one without decisions.
    fn close_document(&self, outcome: Result<()>) -> Outcome {
        let empty = json!({"decisions": []});
        match outcome {
            Ok(()) if self.count == 0 => Ok(print(&json_text(&empty))?),
            Ok(()) => Ok(print("]}")?),
            Err(error) if self.count == 0 => Err(Failure::with(error, &empty)),
            Err(error) => {
                print(&format!("], \"error\": {}}}", json_text(&error)))?;
                Err(Failure::AlreadyPrinted)
            }
        }
    }

    fn text(&self, decision: &Decision) -> String {
        let prefix = if self.explains { "dry run: " } else { "" };
        let mut lines = vec![format!("{prefix}{}", audit::summary(&decision.entry))];
        if let Some(error) = &decision.error
            && decision.entry.reason != Some(error.to_string())
        {
            lines.push(format!("  failed: {error} [{}]", error.code()));
        }
        if let Some(flow) = &decision.issuance {
            lines.push(format!(
                "  {}, {} stored",
                wire_name(&flow.state),
                count_noun(flow.credentials.len(), "credential")
            ));
            lines.extend(flow.next_poll.map(|at| format!("  from {at}, any run or `holdfast resume` collects it")));
        }
        let redirect = decision.presentation.as_ref().and_then(|flow| flow.redirect_uri.as_ref());
        lines.extend(redirect.map(|uri| format!("  continue at {uri}")));
        if self.explains {
            for report in &decision.rules {
                let verdict = report.objection.as_deref().unwrap_or("it covers this");
                lines.push(format!("  rule {}: {verdict}", report.rule));
            }
        }
        lines.iter().map(|line| safe(line)).collect::<Vec<_>>().join("\n")
    }
}

/// With nobody left to read the decisions, no more are made.
pub(super) fn print(line: &str) -> Result<()> {
    writeln!(std::io::stdout().lock(), "{line}").map_err(|error| {
        Error::of(ErrorKind::Storage, ErrorCode::UnwritableFile, format!("cannot write the output: {error}"))
    })
}
