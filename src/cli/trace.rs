//! `--trace`: the HTTP exchanges of one command, as a HAR file.

use std::path::PathBuf;

use clap::Args;

use super::failure::{Outcome, describe};
use super::output::json_text;
use super::{Session, source};
use crate::net::Trace;
use crate::probe::har;
use crate::wallet::Wallet;

#[derive(Args, Clone)]
pub(super) struct TraceFlags {
    /// Write the HTTP exchanges to a HAR file, without tokens, codes, keys and claim values
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Leave them in that file
    #[arg(long, requires = "trace")]
    reveal: bool,
}

impl TraceFlags {
    /// Runs a command with the session's wallet, and writes the trace however the command ends.
    pub(super) async fn run_traced(&self, session: &Session, command: impl AsyncFnOnce(Wallet) -> Outcome) -> Outcome {
        let wallet = session.wallet().await?;
        let Some(file) = &self.trace else { return command(wallet).await };
        let trace = Trace::default();
        let write = || source::write_private(file, json_text(&har(&trace.exchanges(), self.reveal)).as_bytes());
        // A file that cannot be written must show before a code is spent or a claim is sent.
        if file.metadata().map_or(true, |existing| existing.is_file()) {
            write()?;
        }
        let outcome = command(wallet.traced(trace.clone())).await;
        // The command has printed its one result by now, and that stands.
        if let Err(error) = write() {
            session.out.notice(&describe(&error));
        }
        outcome
    }
}
