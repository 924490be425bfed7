//! `trust add`, `trust list` and `trust remove`.

use clap::{Subcommand, ValueEnum};
use serde_json::json;

use super::failure::Outcome;
use super::output::{comma_list, count_noun, safe, table};
use super::{Session, source};
use crate::crypto::Role;
use crate::error::wire_name;
use crate::wallet::TrustAnchor;

const UNSCOPED: &str =
    "without --for, the anchor vouches for issuers of every type and for verifiers. Say which you mean with --for.";

#[derive(Subcommand)]
pub(super) enum TrustCommand {
    /// Trust every certificate in a file
    Add {
        /// PEM, DER or a bundle, or -
        #[arg(value_name = "PEM", required = true)]
        files: Vec<String>,
        /// What to trust it for; may be repeated. Without it, for issuers and verifiers
        #[arg(long = "for", value_name = "ROLE")]
        roles: Vec<RoleName>,
        /// Trust its issuers only for this vct, doctype or W3C type; may be repeated
        #[arg(long = "type", value_name = "TYPE")]
        types: Vec<String>,
    },
    /// List the anchors
    List,
    /// Stop trusting an anchor
    Remove {
        /// Its fingerprint or a prefix of it, or the certificate's file
        anchor: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum RoleName {
    #[value(alias = "issuers")]
    Issuer,
    #[value(alias = "verifiers")]
    Verifier,
    VerifierAttestation,
}

pub(super) async fn trust(session: &Session, command: TrustCommand) -> Outcome {
    match command {
        TrustCommand::Add { files, roles, types } => {
            let inputs = files.iter().map(|file| source::read(file)).collect::<Result<Vec<_>, _>>()?;
            let role = |role: &RoleName| match role {
                RoleName::Issuer => Role::Issuer,
                RoleName::Verifier => Role::Verifier,
                RoleName::VerifierAttestation => Role::VerifierAttestation,
            };
            let roles: Vec<Role> = roles.iter().map(role).collect();
            let wallet = session.wallet().await?;
            let mut added = Vec::new();
            for input in inputs {
                added.extend(wallet.add_anchors_for_types(input, &roles, &types).await?);
            }
            let mut warnings = Vec::new();
            if roles.is_empty() && types.is_empty() {
                session.out.notice(&format!("Warning: {UNSCOPED}"));
                warnings.push(UNSCOPED);
            }
            session.out.result(&json!({"anchors": added, "warnings": warnings}), || {
                format!("Added {}:\n{}", count_noun(added.len(), "anchor"), rows(&added))
            })
        }
        TrustCommand::List => {
            let anchors = session.wallet().await?.anchors().await?;
            session.out.result(&json!({"anchors": anchors}), || {
                if anchors.is_empty() {
                    "No trust anchors. Add one with `holdfast trust add ROOT.pem --for issuer`.".to_owned()
                } else {
                    rows(&anchors)
                }
            })
        }
        TrustCommand::Remove { anchor } => {
            let fingerprints = if std::path::Path::new(&anchor).is_file() {
                let certificates = crate::input::certificates(&source::read(&anchor)?)?;
                certificates.iter().map(|it| it.fingerprint()).collect()
            } else {
                vec![anchor]
            };
            let wallet = session.wallet().await?;
            let mut removed = Vec::new();
            for fingerprint in fingerprints {
                removed.push(wallet.remove_anchor(&fingerprint).await?);
            }
            session.out.result(&json!({"removed": removed}), || {
                safe(&format!("Removed {}.", comma_list(removed.iter().map(|it| &it.subject))))
            })
        }
    }
}

fn rows(anchors: &[TrustAnchor]) -> String {
    let row = |anchor: &TrustAnchor| {
        let short = anchor.fingerprint.chars().take(16).collect();
        let role = |role: &Role| match role {
            Role::Issuer if !anchor.types.is_empty() => format!("issuer ({})", comma_list(&anchor.types)),
            _ => wire_name(role).replace('_', "-"),
        };
        [short, anchor.subject.clone(), comma_list(anchor.roles.iter().map(role)), anchor.valid_until.to_string()]
    };
    table(["Fingerprint", "Subject", "For", "Valid until"], anchors.iter().map(row))
}
