//! The command line. It reads flags, asks questions and prints; the wallet does the rest.

mod accept;
mod agent;
mod args;
mod audit;
mod browser;
mod consent;
mod credentials;
mod demo;
mod examine;
mod failure;
mod flags;
mod history;
mod issuance_flags;
mod issuance_view;
mod lines;
mod maintenance;
mod output;
mod parked;
mod present;
mod probe;
mod prompt;
mod serve;
mod session;
mod signal;
mod source;
mod trace;
mod trust;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing_subscriber::EnvFilter;

use self::args::{Arguments, Command};
use self::failure::{Failure, Outcome};
use self::output::Output;
use self::session::Session;
use crate::error::Error;

/// Runs the `holdfast` command with this process's arguments.
pub fn run_command_line() -> ExitCode {
    let Arguments { flags, command } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return failure::usage(&error),
    };
    let out = Output::new(flags.json);
    start_logging(&command, flags.json);
    // One flow at a time needs no thread pool, and starts faster without one.
    let mut runtime = if command.is_server() {
        tokio::runtime::Builder::new_multi_thread()
    } else {
        tokio::runtime::Builder::new_current_thread()
    };
    let outcome = match runtime.enable_all().build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(Box::pin(run(&Session { flags, out }, command)));
            // A read of standard input may still be waiting, and must not hold the exit up.
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(Error::internal(error).into()),
    };
    outcome.map_or_else(|failure: Failure| failure.report(out), |()| ExitCode::SUCCESS)
}

async fn run(session: &Session, command: Command) -> Outcome {
    match command {
        Command::Demo(args) => demo::demo(session, args).await,
        Command::Sandbox(args) => demo::sandbox(session, args).await,
        Command::Accept(args) => accept::accept(session, args).await,
        Command::Resume(args) => accept::resume(session, args).await,
        Command::Refresh(args) => accept::refresh(session, args).await,
        Command::Present(args) => present::present(session, args).await,
        Command::Agent(args) => agent::agent(session, args).await,
        Command::Parked { command } => parked::parked(session, command).await,
        Command::Audit(command) => audit::audit(session, command).await,
        Command::Match { query } => present::matches(session, &query).await,
        Command::List(args) => credentials::list(session, args).await,
        Command::Show { id } => credentials::show(session, &id).await,
        Command::Status { id } => credentials::status(session, id.as_deref()).await,
        Command::Import { files } => credentials::import(session, &files).await,
        Command::Export { id } => credentials::export(session, &id).await,
        Command::Delete { id, yes } => credentials::delete(session, &id, yes).await,
        Command::History { limit } => history::history(session, limit).await,
        Command::Verify(args) => examine::verify(session, args).await,
        Command::Inspect { input } => examine::inspect(session, &input).await,
        Command::Probe(args) => probe::probe(session, *args).await,
        Command::Trust(command) => trust::trust(session, command).await,
        Command::Serve(args) => serve::serve(session, args).await,
        Command::Wallets => maintenance::wallets(session).await,
        Command::Backup { file, force } => maintenance::backup(session, &file, force).await,
        Command::Restore { file, force } => maintenance::restore(session, &file, force).await,
        Command::Rekey { new_key_file } => maintenance::rekey(session, new_key_file.as_deref()).await,
        Command::Check => maintenance::check(session).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "holdfast", &mut script);
            let script = String::from_utf8_lossy(&script);
            session.out.result(&serde_json::json!({"script": script}), || script.to_string())
        }
    }
}

/// `HOLDFAST_LOG` sets the level of our own events. Libraries stay silent at any level, since
/// their events can hold claim values and tokens.
fn start_logging(command: &Command, json: bool) {
    let level =
        std::env::var("HOLDFAST_LOG").ok().and_then(|level| level.parse::<tracing::level_filters::LevelFilter>().ok());
    let default = if command.is_server() { tracing::Level::INFO } else { tracing::Level::WARN };
    let filter = EnvFilter::new(format!("holdfast={}", level.unwrap_or(default.into())));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if json || (command.is_server() && !std::io::stderr().is_terminal()) {
        logger.json().init();
    } else {
        logger.with_ansi(std::io::stderr().is_terminal()).init();
    }
}
