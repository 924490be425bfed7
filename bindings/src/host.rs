//! The thread and runtime that own an open store. A call is a task there, so it runs to its end even
//! when its caller stops waiting, and its panic reaches the caller as an error.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};

use holdfast::{Daemon, ErrorKind, Holdfast};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use crate::error::{Result, caller_error, internal};
use crate::wallet::WALLET_NAME;

/// The work is mostly waiting, and a phone has other uses for its cores.
const WORKER_THREADS: usize = 2;

/// The hosts that may still be closing. An opening waits for them, as it may want the same folder.
static CLOSING: Mutex<Vec<Lifecycle>> = Mutex::new(Vec::new());

/// Dropping it closes the store.
pub(crate) struct Host {
    calls: mpsc::UnboundedSender<Call>,
    lifecycle: Lifecycle,
}

/// What a call works with.
pub(crate) struct Session {
    pub(crate) store: Holdfast,
    pub(crate) wallet: holdfast::Wallet,
    pub(crate) daemon: Arc<tokio::sync::Mutex<Option<Daemon>>>,
}

/// Whether a host is open, closing or closed.
#[derive(Clone, Default)]
pub(crate) struct Lifecycle(watch::Sender<Phase>);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Phase {
    #[default]
    Open,
    Closing,
    Closed,
}

/// Marks the end of a host's thread, however it ends.
struct ClosedGuard(Lifecycle);

type Call = Box<dyn FnOnce(Result<Session>) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send>;

impl Host {
    pub(crate) async fn start<F>(open: impl FnOnce(Lifecycle) -> F + Send + 'static) -> Result<Self>
    where
        F: Future<Output = Result<Holdfast>> + 'static,
    {
        let earlier = CLOSING.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for lifecycle in earlier {
            lifecycle.reached(Phase::Closed).await;
        }
        let (calls, inbox) = mpsc::unbounded_channel();
        let (report, opened) = oneshot::channel();
        let host = Self { calls, lifecycle: Lifecycle::default() };
        let closed_guard = ClosedGuard(host.lifecycle.clone());
        let work = move || {
            let lifecycle = closed_guard.0.clone();
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            // Dropping the runtime waits for the store's last writes, and so comes before the ending.
            match builder.worker_threads(WORKER_THREADS).thread_name("holdfast").enable_all().build() {
                Ok(runtime) => runtime.block_on(async {
                    match Box::pin(open(lifecycle.clone())).await {
                        Ok(store) => {
                            let _ = report.send(Ok(()));
                            serve(store, inbox, lifecycle).await;
                        }
                        Err(error) => {
                            let _ = report.send(Err(error));
                        }
                    }
                }),
                Err(error) => {
                    let _ = report.send(Err(internal(error).into()));
                }
            }
            drop(closed_guard);
        };
        std::thread::Builder::new().name("holdfast".into()).spawn(work).map_err(internal)?;
        opened.await.map_err(|_| internal("opening the wallet panicked"))??;
        Ok(host)
    }

    pub(crate) async fn run<T, F>(&self, work: impl FnOnce(Session) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let call: Call = Box::new(move |session| {
            Box::pin(async move {
                let outcome = match session {
                    Ok(session) => Box::pin(work(session)).await,
                    Err(error) => Err(error),
                };
                // The caller may have stopped waiting.
                let _ = reply.send(outcome);
            })
        });
        if self.lifecycle.phase() != Phase::Open || self.calls.send(call).is_err() {
            return Err(caller_error(ErrorKind::Locked, "wallet_closed", "the wallet is closed; open it again"));
        }
        // A panic's message could quote data, and so is not passed on.
        answer.await.map_err(|_| internal("the call panicked"))?
    }

    /// Returns when the store is released.
    pub(crate) async fn close(&self) {
        self.begin_closing();
        self.lifecycle.reached(Phase::Closed).await;
    }

    fn begin_closing(&self) {
        self.lifecycle.advance(Phase::Closing);
        let mut closing = CLOSING.lock().unwrap_or_else(PoisonError::into_inner);
        closing.push(self.lifecycle.clone());
        closing.retain(|lifecycle| lifecycle.phase() != Phase::Closed);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

impl Lifecycle {
    pub(crate) async fn closing(&self) {
        self.reached(Phase::Closing).await;
    }

    fn phase(&self) -> Phase {
        *self.0.borrow()
    }

    fn advance(&self, to: Phase) {
        self.0.send_modify(|phase| {
            if *phase < to {
                *phase = to;
            }
        });
    }

    async fn reached(&self, wanted: Phase) {
        let _ = self.0.subscribe().wait_for(|phase| *phase >= wanted).await;
    }
}

impl Drop for ClosedGuard {
    fn drop(&mut self) {
        self.0.advance(Phase::Closed);
    }
}

/// Runs every call that was made before the closing, and then stops the daemon.
async fn serve(store: Holdfast, mut inbox: mpsc::UnboundedReceiver<Call>, lifecycle: Lifecycle) {
    let mut tasks = JoinSet::new();
    let daemon = Arc::new(tokio::sync::Mutex::new(None));
    // A wallet's caches last only as long as someone holds it.
    let mut held = None;
    loop {
        let call = tokio::select! {
            call = inbox.recv() => call,
            () = lifecycle.closing() => {
                inbox.close();
                inbox.recv().await
            }
        };
        let Some(call) = call else { break };
        // Looked up each time, since a restore or the daemon can replace it.
        let session = store.wallet_or_new(WALLET_NAME).await.map(|wallet| {
            held.replace(wallet.clone());
            Session { store: store.clone(), wallet, daemon: daemon.clone() }
        });
        tasks.spawn(call(session.map_err(Into::into)));
        while tasks.try_join_next().is_some() {}
    }
    while tasks.join_next().await.is_some() {}
    let running = daemon.lock().await.take();
    if let Some(running) = running {
        running.shutdown().await;
    }
}
