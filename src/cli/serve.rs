//! `serve`: the daemon.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use serde_json::json;

use super::failure::Outcome;
use super::output::safe;
use super::signal::stop_signal;
use super::{Session, source};
use crate::agent::PolicyFile;
use crate::crypto::random_token;
use crate::daemon::{Daemon, DaemonOptions, Listen, Tls};
use crate::error::{Error, Result};
use crate::input;

const TOKEN_VARIABLE: &str = "HOLDFAST_API_TOKEN";
const TOKEN_FILE: &str = "api-token";
const LIMITS: &str = "Limits";

#[derive(Args)]
#[command(next_help_heading = "Options")]
pub(super) struct ServeArgs {
    /// An IP address and port, or a port on 127.0.0.1; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7420", value_parser = address)]
    listen: SocketAddr,
    /// Listen on a Unix socket that only this account can use
    #[arg(long, value_name = "PATH", conflicts_with = "listen")]
    socket: Option<PathBuf>,
    /// Decide on every request and offer by this policy; it is read again when it changes
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Start without the secret, and wait for POST /v1/unlock
    #[arg(long)]
    locked: bool,
    /// Serve HTTPS with this certificate chain, leaf first
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// A proxy provides TLS, so plain HTTP may be served on addresses other than loopback
    #[arg(long)]
    behind_proxy: bool,
    /// A name that the Host header may have, besides localhost and the address listened on
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// A web origin whose pages may call the API
    #[arg(long, value_name = "ORIGIN")]
    cors_origin: Vec<String>,

    /// The largest request body [default: 16777216]
    #[arg(long, help_heading = LIMITS, value_name = "BYTES", value_parser = positive())]
    max_body: Option<usize>,
    /// The most open flows in one wallet [default: 1000]
    #[arg(long, help_heading = LIMITS, value_name = "COUNT", value_parser = positive())]
    max_flows: Option<usize>,
    /// The most connections at once [default: 512]
    #[arg(long, help_heading = LIMITS, value_name = "COUNT", value_parser = positive())]
    max_connections: Option<usize>,
    /// How long a flow waits for an app with externally held keys [default: 120]
    #[arg(long, help_heading = LIMITS, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=3600))]
    task_timeout: Option<u64>,
}

pub(super) async fn serve(session: &Session, args: ServeArgs) -> Outcome {
    let config = session.flags.config()?;
    let (token, token_file) = token(session)?;
    let mut options = args.options(token, &session.flags.wallet)?;
    let policy = args.policy.as_deref().map(PolicyFile::open).transpose()?;
    options.agent = policy.as_ref().map(|policy| policy.agent().clone());
    let reloading = policy.as_ref().map(PolicyFile::watch);
    let (sealed, secret) = if args.locked {
        let sealed = session.open_locked().await?;
        (sealed, None)
    } else {
        let (sealed, secret) = session.sealed().await?;
        (sealed, Some(secret))
    };
    let stopped = stop_signal().map_err(Error::internal)?;
    let daemon = Daemon::from_sealed(sealed, secret.as_ref(), config, options).await?;
    drop(secret);

    let address = daemon.address();
    let token_file = token_file.as_deref().map(Path::to_string_lossy);
    if session.out.is_json() {
        session.out.line(&json!({"address": address, "locked": args.locked, "token_file": token_file}))?;
    } else {
        let state = if args.locked { ", locked" } else { "" };
        let place = token_file.unwrap_or(TOKEN_VARIABLE.into());
        session.out.result(&(), || safe(&format!("Listening on {address}{state}. The token is in {place}.")))?;
    }
    match reloading {
        Some(reloading) => tokio::select! { () = stopped => {}, never = reloading => match never {} },
        None => stopped.await,
    }
    daemon.shutdown().await;
    Ok(())
}

impl ServeArgs {
    fn options(&self, token: String, wallet: &str) -> Result<DaemonOptions> {
        let mut options = DaemonOptions::new(token);
        options.listen = self.socket.clone().map_or(Listen::Tcp(self.listen), Listen::Unix);
        if let (Some(chain), Some(key)) = (&self.tls_cert, &self.tls_key) {
            let pem = |file: &std::path::Path| source::read_file(file).map(|bytes| input::pem(&bytes).to_vec());
            options.tls = Some(Tls::from_pem(pem(chain)?, pem(key)?));
        }
        options.behind_proxy = self.behind_proxy;
        options.allowed_hosts.clone_from(&self.allow_host);
        options.cors_origins.clone_from(&self.cors_origin);
        options.wallet = Some(wallet.to_owned());
        let limits = &mut options.limits;
        limits.body_bytes = self.max_body.unwrap_or(limits.body_bytes);
        limits.open_flows = self.max_flows.unwrap_or(limits.open_flows);
        limits.connections = self.max_connections.unwrap_or(limits.connections);
        limits.task_timeout = self.task_timeout.map_or(limits.task_timeout, Duration::from_secs);
        options.check()?;
        Ok(options)
    }
}

/// The admin token, and its file unless it came from the environment. The file is made once and kept.
fn token(session: &Session) -> Result<(String, Option<PathBuf>)> {
    if let Some(given) = std::env::var_os(TOKEN_VARIABLE).filter(|given| !given.is_empty()) {
        return Ok((given.to_string_lossy().trim().to_owned(), None));
    }
    let home = session.home()?;
    let file = home.join(TOKEN_FILE);
    if !file.exists() {
        let mut folder = std::fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        // If this fails, so does the write, with the better message.
        let _ = folder.recursive(true).create(&home);
        source::write_private(&file, format!("{}\n", random_token()?).as_bytes())?;
    }
    Ok((super::flags::with_file(&file, input::message)?, Some(file)))
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or(text.parse()).map_err(|_| "expected IP:PORT or a port")
}

fn positive() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}
