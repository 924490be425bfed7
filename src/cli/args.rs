//! The commands. Outside scripts rely on these names: add, and never rename.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::flags::Flags;
use super::{accept, agent, audit, credentials, demo, examine, present, probe, serve, trust};

const AFTER_HELP: &str = "\
Examples:
  holdfast demo
  holdfast trust add issuer-root.pem --for issuer
  holdfast accept 'openid-credential-offer://?credential_offer_uri=…'
  holdfast present request.png

An OFFER or REQUEST is a link, JSON, a file holding either, a QR image, or - for standard input.
The wallet is unlocked by HOLDFAST_PASSPHRASE or --key-file, or else asks.
Exit status: 0 done, 1 refused or failed, 2 wrong usage, 3 input needed and no terminal to ask on.";

/// A wallet for OpenID4VCI and OpenID4VP: SD-JWT VC, mdoc, JWT and JSON-LD credentials.
#[derive(Parser)]
#[command(name = "holdfast", version, after_help = AFTER_HELP, max_term_width = 110)]
pub(super) struct Arguments {
    #[command(subcommand)]
    pub(super) command: Command,
    #[command(flatten)]
    pub(super) flags: Flags,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Issue, store and present against the built-in sandbox, in a temporary wallet
    #[command(after_help = "Example:\n  holdfast demo --format mso_mdoc")]
    Demo(demo::DemoArgs),
    /// Serve the sandbox issuer and verifier on loopback
    #[command(after_help = "Example:\n  holdfast sandbox --port 8089 --anchor sandbox.pem")]
    Sandbox(demo::SandboxArgs),
    /// Get the credentials of an offer, or ask an issuer for one
    #[command(
        after_help = "Examples:\n  holdfast accept offer.png\n  holdfast accept \"$OFFER\" --yes --tx-code 0123\n  \
                            holdfast accept https://issuer.example --configuration pid"
    )]
    Accept(accept::AcceptArgs),
    /// Continue issuances that are deferred, were interrupted, or wait for a login
    #[command(
        after_help = "Examples:\n  holdfast resume\n  holdfast resume 'http://127.0.0.1/callback?code=…&state=…'"
    )]
    Resume(accept::ResumeArgs),
    /// Renew a credential, or all that expire soon or are low on copies
    #[command(after_help = "Examples:\n  holdfast refresh\n  holdfast refresh 3fa9")]
    Refresh(accept::RefreshArgs),
    /// Show what a request would reveal, then answer it
    #[command(
        after_help = "Examples:\n  holdfast present \"$REQUEST\"\n  holdfast present \"$REQUEST\" --yes --use pid=3fa9\n  \
                            holdfast present dc-api.json --origin https://shop.example"
    )]
    Present(present::PresentArgs),
    /// Answer requests and offers by a policy, without a person
    #[command(after_help = "Examples:\n  holdfast agent --policy policy.toml --dry-run \"$REQUEST\"\n  \
                            tail -f links.txt | holdfast agent --policy policy.toml")]
    Agent(agent::AgentArgs),
    /// List, approve or decline the requests and offers for which a policy asks a person
    #[command(
        after_help = "Examples:\n  holdfast parked\n  holdfast parked approve 3fa9c2d41b07e655 --policy policy.toml"
    )]
    Parked {
        #[command(subcommand)]
        command: Option<super::parked::ParkedCommand>,
    },
    /// Export or verify the log of a policy's decisions
    #[command(
        subcommand,
        after_help = "Examples:\n  holdfast audit export > audit.jsonl\n  holdfast audit verify --head \"$HEAD\""
    )]
    Audit(audit::AuditCommand),
    /// Evaluate a DCQL query or a presentation definition on the wallet
    #[command(after_help = "Example:\n  holdfast match query.json")]
    Match {
        /// A file, JSON, or -
        query: String,
    },
    /// List the credentials
    #[command(after_help = "Example:\n  holdfast list --type urn:eudi:pid:1")]
    List(credentials::ListArgs),
    /// Show a credential with its claims
    #[command(after_help = "Example:\n  holdfast show 3fa9 --locale de")]
    Show {
        /// Its id, or a prefix of it
        id: String,
    },
    /// Check the revocation status of one credential, or of all
    #[command(after_help = "Example:\n  holdfast status 3fa9")]
    Status {
        /// Its id, or a prefix of it
        id: Option<String>,
    },
    /// Verify and store credentials that were issued elsewhere
    #[command(after_help = "Example:\n  holdfast import diploma.json tokens.txt")]
    Import {
        /// Files of one credential or one per line, or -
        #[arg(required = true)]
        files: Vec<String>,
    },
    /// Print a credential in its standard form, without its key
    #[command(after_help = "Example:\n  holdfast export 3fa9 > pid.txt")]
    Export {
        /// Its id, or a prefix of it; or the id of a flow, for the credentials that it has received and not yet verified
        id: String,
    },
    /// Delete a credential and its keys beyond recovery
    #[command(after_help = "Example:\n  holdfast delete 3fa9")]
    Delete {
        /// Its id, or a prefix of it
        id: String,
        /// Do not ask on a terminal
        #[arg(short, long)]
        yes: bool,
    },
    /// Show who got which claims and when, newest first
    #[command(after_help = "Example:\n  holdfast history --limit 10")]
    History {
        /// Show at most this many entries
        #[arg(long)]
        limit: Option<usize>,
    },
    /// Check a credential or a presentation; needs no wallet
    #[command(after_help = "Examples:\n  holdfast verify pid.txt --anchor root.pem\n  \
                            holdfast verify vc.json --offline --at 2024-01-01T00:00:00Z --did-document did.json")]
    Verify(examine::VerifyArgs),
    /// Decode an offer, request or credential, and redeem nothing; needs no wallet
    #[command(after_help = "Example:\n  holdfast inspect screenshot.png")]
    Inspect {
        /// A link, JSON, a token, a file, or -
        input: String,
    },
    /// Test an issuer in a temporary wallet, and say what is wrong with it
    #[command(
        after_help = "Examples:\n  holdfast probe https://issuer.example\n  holdfast probe \"$OFFER\" --html report.html\n  \
                            holdfast probe --negative --offer-command ./new-offer --junit probe.xml"
    )]
    Probe(Box<probe::ProbeArgs>),
    /// Manage the trust anchors (X.509 root certificates) for issuers and verifiers
    #[command(subcommand, after_help = "Example:\n  holdfast trust add root.pem --for verifier")]
    Trust(trust::TrustCommand),
    /// Serve the HTTP API; its token is HOLDFAST_API_TOKEN, or else generated into a file
    #[command(after_help = "Examples:\n  holdfast serve\n  holdfast serve --socket /run/holdfast.sock --locked\n  \
                            holdfast serve --listen 0.0.0.0:8443 --tls-cert chain.pem --tls-key key.pem --allow-host wallet.example")]
    Serve(serve::ServeArgs),
    /// List the wallets in the store
    #[command(after_help = "Example:\n  holdfast wallets --home ./data")]
    Wallets,
    /// Write the wallet into one encrypted file, under HOLDFAST_BACKUP_PASSPHRASE or else its own secret
    #[command(after_help = "Example:\n  holdfast backup wallet.backup")]
    Backup {
        /// The file to write
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Restore a backup into an empty wallet
    #[command(after_help = "Example:\n  holdfast restore wallet.backup --wallet restored")]
    Restore {
        /// The backup
        file: PathBuf,
        /// Replace the wallet, and lose what it holds now
        #[arg(long)]
        force: bool,
    },
    /// Change the store's secret to HOLDFAST_NEW_PASSPHRASE, a key file, or one that is asked for
    #[command(after_help = "Example:\n  holdfast rekey --new-key-file store.key")]
    Rekey {
        /// A file of 32 random bytes, raw or in hex or base64
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Read and authenticate every record in the store
    #[command(after_help = "Example:\n  holdfast check")]
    Check,
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(holdfast completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// Whether it runs until it is stopped, and serves many at once.
    pub(super) fn is_server(&self) -> bool {
        matches!(self, Self::Serve(_) | Self::Sandbox(_))
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_consistent_and_has_an_example() {
        Arguments::command().debug_assert();
        for command in Arguments::command().get_subcommands() {
            assert!(command.get_after_help().is_some_and(|help| help.to_string().contains("Example")), "{command}");
        }
    }
}
