//! Wallet calls that can stop to wait for the app.
//!
//! A run is one such call, in a task of its own. Its request returns when the run ends or has a task
//! for the app; the request that answers the task then waits in the same way. Runs live in this process only.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::work::WorkGroup;
use crate::daemon::model::flow::{Flow, FlowKind};
use crate::daemon::model::problem;
use crate::daemon::model::task::{Task, TaskOutput};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, quoted, wire_name};
use crate::query::Choice;
use crate::sync::lock;
use crate::wallet::{EventKind, Holdfast};

/// `delete_key` tasks that are kept for all wallets together. Beyond it the oldest are dropped.
const MAX_KEY_DELETIONS: usize = 50_000;

tokio::task_local! {
    static RUN: Arc<Run>;
}

pub(crate) struct Runs {
    holdfast: Holdfast,
    work: WorkGroup,
    task_timeout: Duration,
    /// By wallet and subject. A subject is named as its background job is, such as `issuance/ID`.
    active: Mutex<BTreeMap<(String, String), Arc<Run>>>,
    /// Tasks that nothing waits for, with their wallets.
    key_deletions: Mutex<VecDeque<(String, Task)>>,
}

/// Where a run has got to when its request returns.
pub(crate) enum RunStatus {
    Waiting(FlowKind, Box<Task>),
    /// A background job ends without a flow.
    Ended(Result<Option<Flow>>),
}

/// A task that the app has answered, and where its run has got to since.
pub(crate) struct AnsweredTask {
    pub(crate) kind: FlowKind,
    pub(crate) task: Task,
    pub(crate) status: RunStatus,
}

/// What a run works on. Within a wallet, one run at a time has a given subject.
pub(crate) struct RunSpec {
    kind: FlowKind,
    subject: String,
    /// Only an approval has one.
    selection: Option<Selection>,
}

/// What an approval sends.
#[derive(PartialEq)]
enum Selection {
    /// What the consent view proposes.
    Default,
    Chosen(Vec<Choice>),
}

struct Run {
    wallet: String,
    spec: RunSpec,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
struct Progress {
    pending: Option<PendingTask>,
    /// Its flow is being declined or dropped, so the app is asked nothing more.
    abandoned: bool,
    outcome: Option<Result<Option<Flow>>>,
}

/// A task that a run waits for.
struct PendingTask {
    task: Task,
    reply: oneshot::Sender<Result<TaskOutput>>,
}

/// Ends a run when it is dropped, however its task ends.
struct RunGuard {
    runs: Arc<Runs>,
    key: (String, String),
    run: Arc<Run>,
    outcome: Option<Result<Option<Flow>>>,
}

impl Runs {
    pub(crate) fn new(holdfast: Holdfast, work: WorkGroup, task_timeout: Duration) -> Self {
        Self { holdfast, work, task_timeout, active: Mutex::default(), key_deletions: Mutex::default() }
    }

    /// Runs `call` once no other run has this subject. If that other run waits for the app, its
    /// task is the answer and `call` is dropped. But a task for another selection is withdrawn, or
    /// the app would sign what its user has since decided against.
    pub(crate) async fn drive(
        self: &Arc<Self>,
        wallet: &str,
        spec: RunSpec,
        call: impl Future<Output = Result<Option<Flow>>> + Send + 'static,
    ) -> RunStatus {
        let key = (wallet.to_owned(), spec.subject.clone());
        let run = Arc::new(Run { wallet: wallet.to_owned(), spec, progress: watch::Sender::default() });
        loop {
            let running = lock(&self.active).entry(key.clone()).or_insert_with(|| run.clone()).clone();
            if Arc::ptr_eq(&running, &run) {
                break;
            }
            match running.wait_for_status().await {
                RunStatus::Waiting(..) if run.spec.supersedes(&running.spec) => running.abandon(),
                waiting @ RunStatus::Waiting(..) => return waiting,
                RunStatus::Ended(_) => {}
            }
        }
        let guard = RunGuard { runs: self.clone(), key, run: run.clone(), outcome: None };
        self.work.spawn(RUN.scope(run.clone(), async move { guard.end(call.await) }));
        run.wait_for_status().await
    }

    /// Suspends the calling run until the app answers `task`.
    pub(crate) async fn ask(&self, mut task: Task) -> Result<TaskOutput> {
        let run =
            RUN.try_with(Arc::clone).map_err(|_| Error::internal("an externally held key was used outside a call"))?;
        let timeout_seconds = self.task_timeout.as_secs().try_into().unwrap_or(i64::MAX);
        task.expires_at = Some(self.holdfast.now().plus(timeout_seconds));
        let (reply, answered) = oneshot::channel();
        let id = task.id.clone();
        let name = wire_name(&task.r#type);
        run.progress.send_modify(|progress| {
            // In an abandoned run `reply` is dropped here, which withdraws the task.
            progress.pending = if progress.abandoned { None } else { Some(PendingTask { task, reply }) };
        });
        self.holdfast.announce(&run.wallet, EventKind::Task, &id, name);
        let unanswered = |code, message: &str| Error::of(ErrorKind::InputNeeded, code, message).by(Party::User);
        let outcome = tokio::select! {
            () = self.work.closing() => Err(problem::locked()),
            answer = tokio::time::timeout(self.task_timeout, answered) => match answer {
                Ok(Ok(answer)) => answer,
                Ok(Err(_)) => Err(unanswered(ErrorCode::TaskWithdrawn, "the flow was ended while it waited for the app")),
                Err(_) => Err(unanswered(ErrorCode::TaskTimeout, "the app did not answer a task in time")),
            },
        };
        run.progress.send_modify(|progress| progress.pending = None);
        self.holdfast.announce(&run.wallet, EventKind::Task, &id, "closed");
        outcome
    }

    /// Leaves a task for the app, and does not wait.
    pub(crate) fn queue_key_deletion(&self, wallet: String, task: Task) {
        let mut key_deletions = lock(&self.key_deletions);
        if key_deletions.len() >= MAX_KEY_DELETIONS {
            key_deletions.pop_front();
        }
        self.holdfast.announce(&wallet, EventKind::Task, &task.id, wire_name(&task.r#type));
        key_deletions.push_back((wallet, task));
    }

    /// Those that a run waits for come first.
    pub(crate) fn tasks(&self, wallet: &str) -> Vec<Task> {
        let mut tasks: Vec<Task> = self.of_wallet(wallet).iter().filter_map(|run| run.task()).collect();
        tasks.extend(
            lock(&self.key_deletions).iter().filter(|(owner, _)| owner == wallet).map(|(_, task)| task.clone()),
        );
        tasks
    }

    pub(crate) fn task_of(&self, wallet: &str, flow: &str) -> Option<Task> {
        self.of_wallet(wallet).iter().find_map(|run| run.task().filter(|task| task.is_for(flow)))
    }

    /// How many runs wait for the app, in all wallets.
    pub(crate) fn waiting(&self) -> usize {
        lock(&self.active).values().filter(|run| run.progress.borrow().pending.is_some()).count()
    }

    /// Hands a task what `read` makes of the app's answer, and waits until its run ends or has another
    /// task. Gives nothing for a task that no run waits for.
    ///
    /// If `read` fails, the task stays.
    pub(crate) async fn answer(
        &self,
        wallet: &str,
        id: &str,
        read: impl FnOnce(&Task) -> Result<Result<TaskOutput>>,
    ) -> Result<Option<AnsweredTask>> {
        let missing = || {
            let why = "it was answered, timed out, or belongs to another node; read its flow again";
            Error::not_found(ErrorCode::TaskNotFound, format!("there is no task {}: {why}", quoted(id)))
        };
        let waiting = self.of_wallet(wallet).into_iter().find_map(|run| {
            let task = run.task().filter(|task| task.id == id)?;
            Some((task, run))
        });
        let Some((task, run)) = waiting else {
            let mut key_deletions = lock(&self.key_deletions);
            let position = key_deletions.iter().position(|(owner, task)| owner == wallet && task.id == id);
            key_deletions.remove(position.ok_or_else(missing)?);
            self.holdfast.announce(wallet, EventKind::Task, id, "closed");
            return Ok(None);
        };
        let answer = read(&task)?;
        let mut taken = None;
        run.progress.send_modify(|progress| taken = progress.pending.take_if(|pending| pending.task.id == id));
        let pending = taken.ok_or_else(missing)?;
        // If the task has just timed out, the run's outcome says so.
        let _ = pending.reply.send(answer);
        let status = run.wait_for_status().await;
        Ok(Some(AnsweredTask { kind: run.spec.kind, task, status }))
    }

    /// Withdraws what a flow asks of the app, so that it can be declined or dropped at once.
    pub(crate) fn abandon(&self, wallet: &str, kind: FlowKind, flow: &str) {
        for run in self.of_wallet(wallet) {
            if run.spec.subject == subject(kind, flow) || run.task().is_some_and(|task| task.is_for(flow)) {
                run.abandon();
            }
        }
    }

    /// Withdraws all tasks of a deleted wallet; gives the keys that it was still to delete.
    pub(crate) fn remove_wallet(&self, wallet: &str) -> Vec<String> {
        for run in self.of_wallet(wallet) {
            run.abandon();
        }
        let mut keys = Vec::new();
        lock(&self.key_deletions).retain_mut(|(owner, task)| {
            if owner != wallet {
                return true;
            }
            keys.extend(task.key_id.take());
            false
        });
        keys
    }

    fn of_wallet(&self, wallet: &str) -> Vec<Arc<Run>> {
        let active = lock(&self.active);
        let own = active.range((wallet.to_owned(), String::new())..).take_while(|((owner, _), _)| owner == wallet);
        own.map(|(_, run)| run.clone()).collect()
    }
}

impl RunSpec {
    pub(crate) fn new(kind: FlowKind, subject: String) -> Self {
        Self { kind, subject, selection: None }
    }

    /// A step of an existing flow.
    pub(crate) fn for_flow(kind: FlowKind, id: &str) -> Self {
        Self::new(kind, subject(kind, id))
    }

    /// The approval of a presentation, with the user's choices or else the default ones.
    pub(crate) fn for_approval(id: &str, choices: Option<Vec<Choice>>) -> Self {
        let selection = choices.map_or(Selection::Default, Selection::Chosen);
        Self { selection: Some(selection), ..Self::for_flow(FlowKind::Presentation, id) }
    }

    /// Whether this approves something other than `earlier` did.
    fn supersedes(&self, earlier: &Self) -> bool {
        self.selection.is_some() && self.selection != earlier.selection
    }
}

fn subject(kind: FlowKind, id: &str) -> String {
    format!("{}/{id}", wire_name(&kind))
}

impl Run {
    fn task(&self) -> Option<Task> {
        self.progress.borrow().pending.as_ref().map(|pending| pending.task.clone())
    }

    fn abandon(&self) {
        self.progress.send_modify(|progress| {
            progress.abandoned = true;
            progress.pending = None;
        });
    }

    /// Waits until the run ends or has a task for the app.
    async fn wait_for_status(&self) -> RunStatus {
        let mut changes = self.progress.subscribe();
        let reached = changes.wait_for(|progress| progress.pending.is_some() || progress.outcome.is_some()).await;
        match reached.as_deref() {
            Ok(Progress { outcome: Some(outcome), .. }) => RunStatus::Ended(outcome.clone()),
            Ok(Progress { pending: Some(pending), .. }) => {
                RunStatus::Waiting(self.spec.kind, Box::new(pending.task.clone()))
            }
            _ => RunStatus::Ended(Err(problem::locked())),
        }
    }
}

impl RunGuard {
    fn end(mut self, outcome: Result<Option<Flow>>) {
        self.outcome = Some(outcome);
    }
}

impl Drop for RunGuard {
    fn drop(&mut self) {
        lock(&self.runs.active).remove(&self.key);
        let outcome = match self.outcome.take() {
            Some(outcome) => outcome,
            None if self.runs.work.is_closing() => Err(problem::locked()),
            None => Err(Error::internal("the call panicked")),
        };
        self.run.progress.send_modify(|progress| {
            progress.pending = None;
            progress.outcome = Some(outcome);
        });
    }
}
