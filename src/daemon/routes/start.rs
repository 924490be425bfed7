//! How a flow begins: awaiting the caller's consent, or decided by the daemon's policy.

use crate::agent::Agent;
use crate::daemon::model::flow::{Flow, FlowKind};
use crate::error::{Error, ErrorKind, Result};
use crate::input;
use crate::oid4vci::IssuanceOptions;
use crate::wallet::{Verdict, Wallet};

pub(super) enum FlowSource {
    Offer(String, IssuanceOptions),
    /// An issuer's identifier, and ids in its metadata.
    Issuer(String, Vec<String>, IssuanceOptions),
    /// With its origin, if it came over the Digital Credentials API.
    Request(String, Option<String>),
}

impl FlowSource {
    pub(super) fn kind(&self) -> FlowKind {
        if matches!(self, Self::Request(..)) { FlowKind::Presentation } else { FlowKind::Issuance }
    }

    pub(super) async fn start_awaiting_consent(self, wallet: &Wallet) -> Result<Flow> {
        Ok(match self {
            Self::Offer(offer, options) => wallet.start_issuance(offer, options).await?.into(),
            Self::Issuer(issuer, ids, options) => wallet.start_issuance_from(&issuer, &ids, options).await?.into(),
            Self::Request(request, None) => wallet.start_presentation(request).await?.into(),
            Self::Request(request, Some(origin)) => {
                let request = input::json(request.as_bytes(), "the request")?;
                wallet.start_dc_api_presentation(&request, &origin).await?.into()
            }
        })
    }

    /// The flow as far as the policy takes it. A denial is an error.
    pub(super) async fn start_under_policy(self, agent: Agent, wallet: Wallet) -> Result<Flow> {
        let decision = match self {
            Self::Offer(offer, options) => agent.offer(&wallet, offer.as_bytes(), options).await,
            Self::Issuer(issuer, ids, options) => {
                let offer = wallet.propose(&issuer, &ids).await;
                agent.decide_offer(&wallet, offer, options).await
            }
            Self::Request(request, origin) => agent.request(&wallet, request.as_bytes(), origin.as_deref()).await,
        };
        if let Some(error) = decision.error {
            if let Some(flow) = decision.issuance
                && error.kind() == ErrorKind::InputNeeded
            {
                return Ok(flow.into());
            }
            if let Some(flow) = decision.presentation
                && (flow.redirect_uri.is_some() || flow.dc_api_response.is_some())
            {
                let advice = format!("the flow {} has a `redirect_uri` or a `dc_api_response` to pass on", flow.id);
                return Err(error.about(advice));
            }
            return Err(error);
        }
        match (decision.presentation, decision.issuance) {
            (Some(flow), _) if decision.entry.decision == Verdict::Ask => {
                Ok(wallet.presentation(&flow.id).await?.into())
            }
            (Some(flow), _) => Ok(flow.into()),
            (None, Some(flow)) => Ok(flow.into()),
            (None, None) => Err(Error::internal("the decision has no flow")),
        }
    }
}
