//! Issuances, presentations, and the tasks that they wait for.
//!
//! Every new flow passes through [`start_flow`], and every approval through [`approve`].

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::start::FlowSource;
use crate::crypto::{random_token, sha256};
use crate::daemon::model::flow::{Flow, FlowKind};
use crate::daemon::model::problem::bad_request;
use crate::daemon::model::task::{Task, TaskAnswer};
use crate::daemon::server::access::WalletCall;
use crate::daemon::server::bodies::{Body, Json, text_of};
use crate::daemon::state::runs::{AnsweredTask, RunSpec, RunStatus};
use crate::encoding::from_any_b64;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::input::{self, InputKind};
use crate::oid4vci::IssuanceOptions;
use crate::query::Choice;
use crate::wallet::{AcceptOptions, IssuanceFlow, PresentationFlow};

/// One of `link` and `image`. The other members apply if it is an offer.
#[derive(Deserialize, ToSchema)]
pub(super) struct Scan {
    /// What the camera read or the app was opened with, or JSON.
    link: Option<Value>,
    /// A PNG or JPEG with a QR code, in base64.
    image: Option<String>,
    #[serde(flatten)]
    options: IssuanceOptions,
}

/// One of `offer` and `issuer`.
#[derive(Deserialize, ToSchema)]
pub(super) struct NewIssuance {
    /// A link, or the offer's JSON.
    offer: Option<Value>,
    /// An issuer's identifier, to start without an offer.
    issuer: Option<String>,
    /// With `issuer`: ids in its metadata. By default all are there to choose from.
    #[serde(default)]
    configurations: Vec<String>,
    #[serde(flatten)]
    options: IssuanceOptions,
}

#[derive(Deserialize, ToSchema)]
pub(super) struct NewPresentation {
    /// A link, or the request's JSON.
    request: Value,
    /// For a Digital Credentials API request: the origin that the platform vouches for.
    origin: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub(super) struct LoginReturn {
    /// The whole URL that the browser was sent back to.
    redirect: String,
}

/// An unknown member is refused, as a mistyped selection would otherwise send the default.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Approval {
    /// By default, the `disclosures` of the consent view that was last read.
    selection: Option<Vec<Choice>>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct IssuanceList {
    #[schema(value_type = Vec<IssuanceFlow>)]
    issuances: Vec<Value>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Unverified {
    /// Each credential as it came, or a whole response that could not be read.
    unverified: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct PresentationList {
    /// Without their consent views.
    #[schema(value_type = Vec<PresentationFlow>)]
    presentations: Vec<Value>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TaskList {
    tasks: Vec<Task>,
}

pub(super) async fn scan(call: WalletCall, Body(scan): Body<Scan>) -> Result<Json<Flow>> {
    let scanned = match (scan.link, scan.image) {
        (Some(link), None) => text_of(link).into_bytes(),
        (None, Some(image)) => from_any_b64(&image, "`image`").blame(Party::User, Step::Input)?,
        _ => return Err(bad_request(ErrorCode::InvalidBody, "give one of `link` and `image`")),
    };
    let text = input::message(&scanned)?;
    let wallet = call.wallet.clone();
    match InputKind::of_message(&text) {
        Some(InputKind::Offer) => start_flow(&call, FlowSource::Offer(text, scan.options)).await,
        Some(InputKind::Request) => start_flow(&call, FlowSource::Request(text, None)).await,
        Some(InputKind::AuthorizationResponse) => {
            let spec = RunSpec::new(FlowKind::Issuance, format!("login/{}", hex::encode(sha256(&text))));
            drive(&call, spec, async move { wallet.authorize(None, &text).await }).await
        }
        _ => Err(bad_request(
            ErrorCode::UnknownInput,
            "this is not an offer, a verifier's request or an authorization response",
        )),
    }
}

pub(super) async fn start_issuance(call: WalletCall, Body(new): Body<NewIssuance>) -> Result<Json<IssuanceFlow>> {
    match (new.offer, new.issuer) {
        (Some(offer), None) => start_flow(&call, FlowSource::Offer(text_of(offer), new.options)).await,
        (None, Some(issuer)) => start_flow(&call, FlowSource::Issuer(issuer, new.configurations, new.options)).await,
        _ => Err(bad_request(ErrorCode::InvalidBody, "give one of `offer` and `issuer`")),
    }
}

pub(super) async fn issuances(call: WalletCall, (): ()) -> Result<Json<IssuanceList>> {
    Json::of(IssuanceList { issuances: flows_json(&call, call.wallet.issuances().await?)? })
}

pub(super) async fn issuance(call: WalletCall, (): ()) -> Result<Json<IssuanceFlow>> {
    show(&call, call.wallet.issuance(&call.id).await?)
}

pub(super) async fn accept(call: WalletCall, Body(accept): Body<AcceptOptions>) -> Result<Json<IssuanceFlow>> {
    let WalletCall { app, wallet, id, .. } = call.clone();
    let step = async move {
        match &app.agent {
            Some(agent) => agent.accept(&wallet, &id, accept).await,
            None => wallet.accept(&id, accept).await,
        }
    };
    advance(&call, step).await
}

pub(super) async fn authorize(call: WalletCall, Body(back): Body<LoginReturn>) -> Result<Json<IssuanceFlow>> {
    let WalletCall { wallet, id, .. } = call.clone();
    advance(&call, async move { wallet.authorize(Some(&id), &back.redirect).await }).await
}

pub(super) async fn resume(call: WalletCall, (): ()) -> Result<Json<IssuanceFlow>> {
    let WalletCall { wallet, id, .. } = call.clone();
    advance(&call, async move { wallet.resume(&id).await }).await
}

pub(super) async fn refresh(call: WalletCall, (): ()) -> Result<Json<IssuanceFlow>> {
    let WalletCall { wallet, id, .. } = call.clone();
    let spec = RunSpec::new(FlowKind::Issuance, format!("credential/{id}"));
    drive(&call, spec, async move { wallet.refresh(&id).await }).await
}

pub(super) async fn unverified(call: WalletCall, (): ()) -> Result<Json<Unverified>> {
    call.require_admin_under_policy()?;
    Json::of(Unverified { unverified: call.wallet.export_unverified(&call.id).await? })
}

pub(super) async fn cancel(call: WalletCall, (): ()) -> Result<()> {
    call.unlocked.runs.abandon(call.wallet.name(), FlowKind::Issuance, &call.id);
    call.wallet.cancel_issuance(&call.id).await
}

pub(super) async fn start_presentation(
    call: WalletCall,
    Body(new): Body<NewPresentation>,
) -> Result<Json<PresentationFlow>> {
    start_flow(&call, FlowSource::Request(text_of(new.request), new.origin)).await
}

pub(super) async fn presentations(call: WalletCall, (): ()) -> Result<Json<PresentationList>> {
    Json::of(PresentationList { presentations: flows_json(&call, call.wallet.presentations().await?)? })
}

pub(super) async fn presentation(call: WalletCall, (): ()) -> Result<Json<PresentationFlow>> {
    show(&call, call.wallet.presentation(&call.id).await?)
}

pub(super) async fn approve(call: WalletCall, Body(approval): Body<Approval>) -> Result<Json<PresentationFlow>> {
    let WalletCall { app, wallet, id, .. } = call.clone();
    let spec = RunSpec::for_approval(&id, approval.selection.clone());
    let step = async move {
        match &app.agent {
            Some(agent) => agent.approve(&wallet, &id, approval.selection.as_deref()).await,
            None => wallet.approve(&id, approval.selection.as_deref()).await,
        }
    };
    drive(&call, spec, step).await
}

pub(super) async fn decline(call: WalletCall, (): ()) -> Result<Json<PresentationFlow>> {
    call.unlocked.runs.abandon(call.wallet.name(), FlowKind::Presentation, &call.id);
    show(&call, call.wallet.decline(&call.id).await?)
}

pub(super) async fn tasks(call: WalletCall, (): ()) -> Result<Json<TaskList>> {
    Json::of(TaskList { tasks: call.unlocked.runs.tasks(call.wallet.name()) })
}

pub(super) async fn answer(call: WalletCall, Body(answer): Body<TaskAnswer>) -> Result<Option<Json<Flow>>> {
    let read = |task: &Task| answer.into_output(task).blame(Party::User, Step::Input);
    let answered = call.unlocked.runs.answer(call.wallet.name(), &call.id, read).await?;
    let Some(AnsweredTask { kind, task, status }) = answered else { return Ok(None) };
    let ended_with_flow = match &status {
        RunStatus::Ended(Ok(None)) => false,
        // A refusal is no failure of the call that brings it.
        RunStatus::Ended(Err(error)) => !error.is(ErrorCode::TaskRefused),
        _ => true,
    };
    if ended_with_flow {
        return show_status(&call, status).await.map(Some);
    }
    let flow = Flow::read(&call.wallet, kind, &task.flow.unwrap_or_default()).await?;
    show(&call, flow).map(Some)
}

/// Starts a flow, if the wallet has room for one. Without a policy, it comes out of here awaiting consent.
async fn start_flow<T>(call: &WalletCall, source: FlowSource) -> Result<Json<T>> {
    let starting = call.unlocked.starting.enter(call.wallet.name());
    let limit = call.app.limits.open_flows;
    if call.wallet.open_flows().await? + starting.number > limit {
        let message = format!("this wallet has {limit} open flows; finish, decline or cancel some");
        return Err(Error::limit(ErrorCode::TooManyFlows, message).by(Party::User).retryable());
    }
    if let Some(agent) = call.app.agent.clone() {
        // The flow has no id yet, so the run takes a subject that no other has.
        let spec = RunSpec::new(source.kind(), random_token()?);
        return drive(call, spec, source.start_under_policy(agent, call.wallet.clone())).await;
    }
    let flow = Box::pin(source.start_awaiting_consent(&call.wallet)).await?;
    drop(starting);
    show(call, flow)
}

/// Takes the issuance that `call.id` names a step further. If it waits for the app, it goes on waiting.
async fn advance<T>(
    call: &WalletCall,
    step: impl Future<Output = Result<IssuanceFlow>> + Send + 'static,
) -> Result<Json<T>> {
    let kind = FlowKind::Issuance;
    match call.unlocked.runs.task_of(call.wallet.name(), &call.id) {
        Some(task) => show_status(call, RunStatus::Waiting(kind, Box::new(task))).await,
        None => drive(call, RunSpec::for_flow(kind, &call.id), step).await,
    }
}

/// For every wallet call that may use a key.
async fn drive<T>(
    call: &WalletCall,
    spec: RunSpec,
    step: impl Future<Output = Result<impl Into<Flow>>> + Send + 'static,
) -> Result<Json<T>> {
    let step = Box::pin(async move { step.await.map(|flow| Some(flow.into())) });
    let status = call.unlocked.runs.drive(call.wallet.name(), spec, step).await;
    show_status(call, status).await
}

async fn show_status<T>(call: &WalletCall, status: RunStatus) -> Result<Json<T>> {
    match status {
        RunStatus::Waiting(kind, task) => {
            let flow = Flow::read(&call.wallet, kind, task.flow.as_deref().unwrap_or_default()).await?;
            Json::of_equivalent(&flow.to_json(Some(*task))?)
        }
        RunStatus::Ended(outcome) => {
            let flow = outcome?.ok_or_else(|| Error::internal("the call gave no flow"))?;
            Json::of_equivalent(&flow.to_json(None)?)
        }
    }
}

fn show<T>(call: &WalletCall, flow: impl Into<Flow>) -> Result<Json<T>> {
    Json::of_equivalent(&flow_json(call, flow.into())?)
}

fn flows_json(call: &WalletCall, flows: Vec<impl Into<Flow>>) -> Result<Vec<Value>> {
    flows.into_iter().map(|flow| flow_json(call, flow.into())).collect()
}

fn flow_json(call: &WalletCall, flow: Flow) -> Result<Value> {
    flow.to_json(call.unlocked.runs.task_of(call.wallet.name(), flow.id()))
}
