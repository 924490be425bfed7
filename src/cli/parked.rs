//! `parked`: the flows that a policy leaves to a person.

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

use super::failure::Outcome;
use super::output::{Output, safe, table};
use super::{Session, present};
use crate::agent::PolicyFile;
use crate::error::{ErrorKind, wire_name};
use crate::wallet::{AcceptOptions, IssuanceState, PresentationState, Wallet};

#[derive(Subcommand)]
pub(super) enum ParkedCommand {
    /// List the requests and offers that await approval
    List,
    /// Show what approving a request would reveal, or what an offer holds
    Show {
        /// The flow's id
        id: String,
    },
    /// Send the response, or accept the offer
    Approve {
        /// The flow's id
        id: String,
        /// The policy, which must still have the rule that asked for approval
        #[arg(long, value_name = "FILE")]
        policy: PathBuf,
        /// The transaction code that the issuer sent by another channel
        #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
        tx_code: Option<String>,
    },
    /// Decline the request, or cancel the offer
    Decline {
        /// The flow's id
        id: String,
    },
}

pub(super) async fn parked(session: &Session, command: Option<ParkedCommand>) -> Outcome {
    let wallet = session.wallet().await?;
    let out = session.out;
    let is_request = async |id: &str| match wallet.enforcement().presentation_rule(id).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        found => found.map(|_| true),
    };
    match command.unwrap_or(ParkedCommand::List) {
        ParkedCommand::List => list(&wallet, out).await,
        ParkedCommand::Show { id } if is_request(&id).await? => {
            let flow = wallet.presentation(&id).await?;
            out.result(&flow, || match &flow.consent {
                Some(consent) => super::consent::view(consent),
                None => format!("The flow is {}.", wire_name(&flow.state)),
            })
        }
        ParkedCommand::Show { id } => {
            let flow = wallet.issuance(&id).await?;
            let ended = || format!("The flow is {}.", wire_name(&flow.state));
            out.result(&flow, || flow.offer.as_ref().map_or_else(ended, super::issuance_view::preview))
        }
        ParkedCommand::Approve { id, policy, .. } if is_request(&id).await? => {
            let policy = PolicyFile::open(&policy)?;
            let flow = policy.agent().approve(&wallet, &id, None).await?;
            present::report(session, &flow)
        }
        ParkedCommand::Approve { id, policy, tx_code } => {
            let policy = PolicyFile::open(&policy)?;
            let options = AcceptOptions { tx_code, ..AcceptOptions::default() };
            let flow = policy.agent().accept(&wallet, &id, options).await?;
            super::issuance_view::report(session, &[flow], None, "")
        }
        ParkedCommand::Decline { id } if is_request(&id).await? => {
            let flow = wallet.decline(&id).await?;
            present::report(session, &flow)
        }
        ParkedCommand::Decline { id } => {
            wallet.cancel_issuance(&id).await?;
            out.result(&json!({"cancelled": id}), || safe(&format!("Cancelled the flow {id}.")))
        }
    }
}

async fn list(wallet: &Wallet, out: Output) -> Outcome {
    let mut requests = wallet.presentations().await?;
    let mut offers = wallet.issuances().await?;
    requests.retain(|flow| flow.rule.is_some() && flow.state == PresentationState::ConsentRequired);
    offers.retain(|flow| {
        flow.rule.is_some() && matches!(flow.state, IssuanceState::ConsentRequired | IssuanceState::TxCodeRequired)
    });
    let mut rows = Vec::new();
    for flow in &requests {
        let rule = flow.rule.clone().unwrap_or_default();
        rows.push([
            flow.id.clone(),
            "request".to_owned(),
            flow.verifier.client_id.clone(),
            rule,
            flow.expires_at.to_string(),
        ]);
    }
    for flow in &offers {
        let rule = flow.rule.clone().unwrap_or_default();
        rows.push([flow.id.clone(), "offer".to_owned(), flow.issuer.clone(), rule, flow.expires_at.to_string()]);
    }
    out.result(&json!({"presentations": requests, "issuances": offers}), || {
        if rows.is_empty() {
            "Nothing awaits approval.".to_owned()
        } else {
            table(["Flow", "Kind", "From", "Rule", "Until"], rows)
        }
    })
}
