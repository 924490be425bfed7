//! `probe`.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use clap::{Args, ValueEnum};
use serde_json::Value;
use tokio::io::AsyncReadExt;

use super::accept::issuer_url;
use super::browser::BrowserLogin;
use super::failure::{Failure, Outcome};
use super::flags::with_file;
use super::issuance_flags::IssuanceFlags;
use super::output::{Output, safe};
use super::{Session, prompt, source};
use crate::error::{Error, ErrorCode, Party, Result, wire_name};
use crate::format::Outcome as Verdict;
use crate::input::{self, MAX_INPUT_BYTES};
use crate::probe::{self, Baseline, Operator, Options, Report, Target};
use crate::wallet::{AcceptOptions, IssuanceFlow, Wallet};

/// How long `--offer-command` may take.
const COMMAND_TIME: Duration = Duration::from_secs(120);
/// The violations of one check that the terminal shows.
const MAX_SHOWN: usize = 5;

#[derive(Args)]
pub(super) struct ProbeArgs {
    /// An offer, which is redeemed; or an issuer's URL, for the metadata checks only unless --configuration is given
    #[arg(value_name = "OFFER_OR_URL", required_unless_present_any = ["offer_command", "list_checks"])]
    target: Option<String>,
    #[command(flatten)]
    flags: IssuanceFlags,
    /// Also check the rules of a profile
    #[arg(long)]
    profile: Option<Profile>,
    /// Also send requests that must be refused. Only for an issuer that you run
    #[arg(long)]
    negative: bool,
    /// A shell command that prints a fresh offer, and on a second line any transaction code
    #[arg(long, value_name = "COMMAND")]
    offer_command: Option<String>,
    /// A trust anchor of the issuer, for signed metadata and status lists; may be repeated
    #[arg(long, value_name = "PEM")]
    anchor: Vec<PathBuf>,
    /// An earlier --json report, whose findings do not fail this run
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Write the checks as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write the checks and the decoded exchanges as one web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Leave tokens, codes, keys and claim values in the reports
    #[arg(long)]
    reveal: bool,
    /// Print the catalogue of checks, and probe nothing
    #[arg(long, conflicts_with_all = ["target", "offer_command"])]
    list_checks: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Profile {
    /// The High Assurance Interoperability Profile 1.0
    Haip,
}

struct TerminalOperator<'a> {
    args: &'a ProbeArgs,
    out: Output,
}

pub(super) async fn probe(session: &Session, args: ProbeArgs) -> Outcome {
    let out = session.out;
    if args.list_checks {
        return out.result(&probe::catalogue(), probe::catalogue_page);
    }
    let baseline = args
        .baseline
        .as_ref()
        .map(|file| with_file(file, |bytes| Baseline::read(&input::json(bytes, "the baseline")?)));
    let anchor = |file: &PathBuf| with_file(file, |bytes| input::certificates(bytes).map(|_| bytes.to_vec()));
    let options = Options {
        config: session.flags.config()?,
        issuance: args.flags.options(),
        configurations: args.flags.configuration.clone(),
        anchors: args.anchor.iter().map(anchor).collect::<Result<_>>()?,
        wait: args.flags.wait,
        haip: args.profile == Some(Profile::Haip),
        negative: args.negative,
        reveal: args.reveal,
        baseline: baseline.transpose()?.unwrap_or_default(),
    };
    let operator = TerminalOperator { args: &args, out };
    let target = match &args.target {
        Some(argument) => target(&source::read(argument)?, args.flags.tx_code.clone())?,
        None => operator.fresh_offer().await?.ok_or_else(|| Error::internal("nothing to probe"))?,
    };
    out.progress("Probing");
    let report = probe::probe(&target, &options, &operator).await?;

    let written = write_reports(&args, &report);
    // The offer is spent, so the report is printed even if a file was not written.
    if let Some(error) = written.err().or(report.error.clone()) {
        if !out.is_json() {
            out.result(&(), || text(&report))?;
        }
        return Err(Failure::with(error, &report));
    }
    out.result(&report, || text(&report))?;
    if report.passed { Ok(()) } else { Err(Failure::AlreadyPrinted) }
}

fn write_reports(args: &ProbeArgs, report: &Report) -> Result<()> {
    if let Some(file) = &args.junit {
        source::write_private(file, report.junit().as_bytes())?;
    }
    if let Some(file) = &args.html {
        source::write_private(file, report.html().as_bytes())?;
    }
    Ok(())
}

#[async_trait]
impl Operator for TerminalOperator<'_> {
    async fn fresh_offer(&self) -> Result<Option<Target>> {
        let Some(command) = &self.args.offer_command else { return Ok(None) };
        let failed = |why: String| {
            Error::invalid(ErrorCode::OfferCommandFailed, format!("--offer-command {why}")).by(Party::User)
        };
        let printed = tokio::time::timeout(COMMAND_TIME, output_of(command)).await;
        let printed = printed.map_err(|_| failed(format!("did not end within {COMMAND_TIME:?}")))?;
        let printed = printed.map_err(|error| failed(format!("failed: {error}")))?;
        let (offer, tx_code) = parse_offer_output(&input::text(&printed)?);
        if offer.is_empty() {
            return Err(failed("printed no offer".to_owned()));
        }
        target(offer.as_bytes(), tx_code.or(self.args.flags.tx_code.clone())).map(Some)
    }

    async fn log_in(&self, wallet: &Wallet, id: &str, accept: AcceptOptions) -> Result<IssuanceFlow> {
        let flags = &self.args.flags;
        if flags.follow_redirects || !prompt::is_possible() {
            return probe::log_in_by_redirects(wallet, id, accept).await;
        }
        let login = BrowserLogin::prepare(flags.redirect_uri.as_deref()).await?;
        let flow =
            wallet.accept(id, AcceptOptions { redirect_uri: Some(login.redirect_uri.clone()), ..accept }).await?;
        let Some(url) = &flow.authorization_url else { return Ok(flow) };
        let (redirect, reply) = login.start(self.out, url).next().await?;
        let outcome = wallet.authorize(Some(id), &redirect).await;
        reply.send(true).await;
        outcome
    }
}

fn target(input: &[u8], tx_code: Option<String>) -> Result<Target> {
    match issuer_url(input) {
        Some(url) => Ok(Target::Issuer(url)),
        None => Ok(Target::Offer { text: input::message(input)?, tx_code }),
    }
}

async fn output_of(command: &str) -> std::io::Result<Vec<u8>> {
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let mut shell = tokio::process::Command::new(shell);
    let mut child =
        shell.args([flag, command]).stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let mut printed = Vec::new();
    if let Some(stdout) = child.stdout.take() {
        stdout.take(MAX_INPUT_BYTES as u64).read_to_end(&mut printed).await?;
    }
    let status = child.wait().await?;
    if status.success() { Ok(printed) } else { Err(std::io::Error::other(status.to_string())) }
}

/// An offer and a transaction code: on two lines, or as members of a JSON object. Other JSON is an offer itself.
fn parse_offer_output(printed: &str) -> (String, Option<String>) {
    if let Ok(document) = serde_json::from_str::<Value>(printed) {
        let text = |names: [&str; 2]| names.iter().find_map(|name| Some(document.get(name)?.as_str()?.to_owned()));
        return (text(["link", "offer"]).unwrap_or_else(|| printed.to_owned()), text(["tx_code", "txCode"]));
    }
    let mut lines = printed.lines().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned);
    (lines.next().unwrap_or_default(), lines.next())
}

fn text(report: &Report) -> String {
    let name = report.issuer_name.as_ref().map(|name| format!(" (calls itself {name})")).unwrap_or_default();
    let mut lines =
        vec![format!("{}{name}, {}", report.issuer.as_deref().unwrap_or("No issuer"), report.version_name())];
    for group in report.checks.chunk_by(|a, b| a.group == b.group) {
        lines.extend([String::new(), group.first().map_or("", |check| check.group).to_owned()]);
        lines.extend(group.iter().map(|check| match (check.outcome, check.seen.as_deref().unwrap_or_default()) {
            (Verdict::Passed, _) => format!("  ok       {}", check.id),
            (Verdict::Failed, _) => format!("  FAILED   {}", check.id),
            (_, why) => format!("  skipped  {:34}{why}", check.id),
        }));
    }
    for check in report.checks.iter().filter(|check| check.outcome == Verdict::Failed) {
        let heading = format!("{} {} ({})", check.level_name(), check.id, check.spec.as_deref().unwrap_or_default());
        lines.extend([String::new(), heading, format!("  expected  {}", check.expected)]);
        lines.extend(
            report.findings_of(check).take(MAX_SHOWN).map(|reported| format!("  seen      {}", reported.text())),
        );
        let more = report.findings_of(check).count().saturating_sub(MAX_SHOWN);
        if more > 0 {
            lines.push(format!("            and {more} more; --json has all"));
        }
        lines.push(format!("  fix       {}", check.fix));
    }
    for reported in report.other_findings() {
        let heading = format!("{} {}", wire_name(&reported.finding.severity).to_uppercase(), reported.finding.code);
        lines.extend([String::new(), heading, format!("  seen      {}", reported.text())]);
    }
    lines.extend([String::new(), report.tally()]);
    lines.iter().map(|line| safe(line) + "\n").collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_gives_its_offer_in_lines_or_in_json() {
        let both = ("scheme://?a=b".to_owned(), Some("0123".to_owned()));
        assert_eq!(parse_offer_output("\nscheme://?a=b\r\n0123\n"), both);
        assert_eq!(parse_offer_output(r#"{"link": "scheme://?a=b", "tx_code": "0123"}"#), both);
        assert_eq!(parse_offer_output("{\n\"grants\": {}}"), ("{\n\"grants\": {}}".to_owned(), None));
    }
}
