//! `verify` and `inspect`, which need no wallet.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::failure::{Failure, Outcome};
use super::output::{findings, json_text, table};
use super::{Session, source};
use crate::clock::Timestamp;
use crate::error::{Error, Result, wire_name};
use crate::format::Check;
use crate::wallet::{self, Profile, VerifyOptions};

#[derive(Args)]
pub(super) struct VerifyArgs {
    /// A credential or a presentation of any format, a file holding one, or -
    file: String,
    /// Verify it as of this time: RFC 3339, a date, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: Option<Timestamp>,
    /// Also enforce a stricter profile
    #[arg(long)]
    profile: Option<ProfileName>,
    /// Require the issuer to chain to one of these X.509 trust anchors
    #[arg(long, value_name = "PEM")]
    anchor: Vec<PathBuf>,
    /// For a presentation: the audience that it must be made for
    #[arg(long, requires = "nonce")]
    audience: Option<String>,
    /// For a presentation: the nonce that it must contain
    #[arg(long, requires = "audience")]
    nonce: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProfileName {
    Web5,
}

pub(super) async fn verify(session: &Session, args: VerifyArgs) -> Outcome {
    let options = VerifyOptions {
        at: args.at,
        profile: args.profile.map(|ProfileName::Web5| Profile::Web5),
        anchors: args.anchor.iter().map(|file| source::read_file(file)).collect::<Result<_>>()?,
        challenge: args.audience.zip(args.nonce),
    };
    let result = wallet::verify(&session.flags.config()?, source::read(&args.file)?, &options).await?;
    session.out.result(&result, || {
        let verdict = if result.valid { "Valid." } else { "NOT valid." };
        format!("{}\n{verdict}{}", table(["", "", ""], result.checks.iter().map(line)), findings(&result.findings))
    })?;
    if result.valid { Ok(()) } else { Err(Failure::AlreadyPrinted) }
}

pub(super) async fn inspect(session: &Session, input: &str) -> Outcome {
    let found = wallet::inspect(&session.flags.config()?, source::read(input)?).await?;
    session.out.result(&found, || {
        let content = json_text(&found.content.get(found.kind));
        format!("This {} is decoded, and not verified:\n{content}{}", found.kind, findings(&found.findings))
    })
}

fn line(check: &Check) -> [String; 3] {
    let places = check.error.iter().flat_map(|error| [error.pointer(), error.spec()]).flatten();
    let detail = places.fold(check.detail.clone(), |detail, place| format!("{detail} [{place}]"));
    [wire_name(&check.outcome), check.name.clone(), detail]
}

fn time(text: &str) -> Result<Timestamp, Error> {
    // A number of up to 8 digits is more likely a year or a date, so it is not taken as seconds.
    if text.len() > 8
        && let Ok(seconds) = text.parse()
    {
        return Ok(Timestamp::from_unix(seconds));
    }
    text.parse().or_else(|_| format!("{text}T00:00:00Z").parse())
}
