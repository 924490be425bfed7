//! A flow as the API shows it: the wallet's view, its `kind`, and the `tasks` that it waits for.

use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::openapi::{member, push};
use super::outside::Task;
use crate::encoding::Object;
use crate::error::{Error, Result};
use crate::wallet::{IssuanceFlow, PresentationFlow, Wallet};

const WAITING_FOR_APP: &str = "waiting_for_app";

/// An issuance or a presentation; `kind` says which.
#[derive(Clone, Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Flow {
    Issuance(Box<IssuanceFlow>),
    Presentation(Box<PresentationFlow>),
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FlowKind {
    Issuance,
    Presentation,
}

impl Flow {
    pub(super) async fn read(wallet: &Wallet, kind: FlowKind, id: &str) -> Result<Self> {
        match kind {
            FlowKind::Issuance => wallet.issuance(id).await.map(Self::from),
            FlowKind::Presentation => wallet.presentation(id).await.map(Self::from),
        }
    }

    pub(super) fn id(&self) -> &str {
        match self {
            Self::Issuance(flow) => &flow.id,
            Self::Presentation(flow) => &flow.id,
        }
    }

    pub(super) fn shown(&self, task: Option<Task>) -> Result<Value> {
        let mut shown = serde_json::to_value(self).map_err(Error::internal)?;
        *member(&mut shown, "kind") = json!(match self {
            Self::Issuance(_) => FlowKind::Issuance,
            Self::Presentation(_) => FlowKind::Presentation,
        });
        *member(&mut shown, "tasks") = json!(task.as_slice());
        if task.is_some() {
            *member(&mut shown, "state") = WAITING_FOR_APP.into();
        }
        Ok(shown)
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

/// Adds to the flows' schemas what [`Flow::shown`] adds to their values.
pub(super) fn describe(schemas: &mut Object) {
    for (name, kind) in [("Issuance", FlowKind::Issuance), ("Presentation", FlowKind::Presentation)] {
        if let Some(states) = schemas.get_mut(&format!("{name}State")) {
            push(states, "enum", WAITING_FOR_APP.into());
        }
        let Some(flow) = schemas.get_mut(&format!("{name}Flow")) else { continue };
        let tasks = json!({
            "type": "array",
            "items": {"$ref": "#/components/schemas/Task"},
            "description": "What the app must answer, while the state is `waiting_for_app`.",
        });
        for (added, schema) in [("kind", json!({"type": "string", "enum": [kind]})), ("tasks", tasks)] {
            *member(member(flow, "properties"), added) = schema;
            push(flow, "required", added.into());
        }
    }
}
