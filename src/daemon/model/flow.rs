//! A flow as the API shows it: the wallet's view, its `kind`, and the `tasks` that it waits for.

use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::task::Task;
use crate::error::{Error, Result};
use crate::wallet::{IssuanceFlow, PresentationFlow, Wallet};

pub(crate) const WAITING_FOR_APP: &str = "waiting_for_app";

/// An issuance or a presentation; `kind` says which.
#[derive(Clone, Serialize, ToSchema)]
#[serde(untagged)]
pub(crate) enum Flow {
    Issuance(Box<IssuanceFlow>),
    Presentation(Box<PresentationFlow>),
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FlowKind {
    Issuance,
    Presentation,
}

impl Flow {
    pub(crate) async fn read(wallet: &Wallet, kind: FlowKind, id: &str) -> Result<Self> {
        match kind {
            FlowKind::Issuance => wallet.issuance(id).await.map(Self::from),
            FlowKind::Presentation => wallet.presentation(id).await.map(Self::from),
        }
    }

    pub(crate) fn id(&self) -> &str {
        match self {
            Self::Issuance(flow) => &flow.id,
            Self::Presentation(flow) => &flow.id,
        }
    }

    /// The body of a response, given the task that the flow waits for.
    pub(crate) fn to_json(&self, task: Option<Task>) -> Result<Value> {
        let mut body = serde_json::to_value(self).map_err(Error::internal)?;
        let kind = match self {
            Self::Issuance(_) => FlowKind::Issuance,
            Self::Presentation(_) => FlowKind::Presentation,
        };
        *member(&mut body, "kind") = json!(kind);
        *member(&mut body, "tasks") = json!(task.as_slice());
        if task.is_some() {
            *member(&mut body, "state") = WAITING_FOR_APP.into();
        }
        Ok(body)
    }
}

impl From<IssuanceFlow> for Flow {
    fn from(flow: IssuanceFlow) -> Self {
        Self::Issuance(Box::new(flow))
    }
}

impl From<PresentationFlow> for Flow {
    fn from(flow: PresentationFlow) -> Self {
        Self::Presentation(Box::new(flow))
    }
}

/// A member of an object or of null, made if it is missing.
pub(crate) fn member<'a>(object: &'a mut Value, name: &str) -> &'a mut Value {
    &mut object[name]
}
