//! Tasks that outlive their caller, and end together.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::daemon::model::problem;
use crate::error::{Error, Result};
use crate::sync::lock;

/// A group of Tokio tasks. Clones name the same group.
#[derive(Clone, Default)]
pub(crate) struct WorkGroup {
    phase: watch::Sender<Phase>,
    /// Each task holds a receiver.
    running: watch::Sender<()>,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Phase {
    #[default]
    Open,
    Closing,
    Aborted,
}

/// How many of something each wallet has in progress.
#[derive(Default)]
pub(crate) struct WalletCounter(Arc<Mutex<HashMap<String, usize>>>);

/// Counts until it is dropped.
pub(crate) struct CountGuard {
    /// The count when it was taken, itself included.
    pub(crate) number: usize,
    wallet: String,
    counts: WalletCounter,
}

impl WorkGroup {
    /// The handle gives `None` if the group was aborted first.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let running = self.running.subscribe();
        let aborted = self.reached(Phase::Aborted);
        let task = Box::pin(task);
        tokio::spawn(async move {
            let _running = running;
            tokio::select! {
                biased;
                () = aborted => None,
                done = task => Some(done),
            }
        })
    }

    /// Waits for a task that goes on even if the caller stops waiting.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        // A panic's message could quote data, and so is not passed on.
        let finished = self.spawn(task).await.map_err(|_| Error::internal("the call panicked"))?;
        finished.unwrap_or_else(|| Err(problem::locked()))
    }

    /// Resolves when tasks that only wait should end.
    pub(crate) fn closing(&self) -> impl Future<Output = ()> + Send + use<> {
        self.reached(Phase::Closing)
    }

    pub(crate) fn is_closing(&self) -> bool {
        *self.phase.borrow() >= Phase::Closing
    }

    /// Gives the tasks `grace` to end, and aborts the rest. None is left when it returns.
    pub(crate) async fn close(&self, grace: Duration) {
        self.phase.send_replace(Phase::Closing);
        if tokio::time::timeout(grace, self.running.closed()).await.is_err() {
            tracing::warn!(tasks = self.running.receiver_count(), "unfinished work was aborted");
        }
        self.abort();
        self.running.closed().await;
    }

    pub(crate) fn abort(&self) {
        self.phase.send_replace(Phase::Aborted);
    }

    fn reached(&self, wanted: Phase) -> impl Future<Output = ()> + Send + use<> {
        let mut phase = self.phase.subscribe();
        // It fails only when the group is gone, which ends its tasks too.
        async move {
            let _ = phase.wait_for(|phase| *phase >= wanted).await;
        }
    }
}

impl WalletCounter {
    pub(crate) fn enter(&self, wallet: &str) -> CountGuard {
        let number = *lock(&self.0).entry(wallet.to_owned()).and_modify(|count| *count += 1).or_insert(1);
        CountGuard { number, wallet: wallet.to_owned(), counts: Self(self.0.clone()) }
    }
}

impl Drop for CountGuard {
    fn drop(&mut self) {
        let mut counts = lock(&self.counts.0);
        if let Some(count @ 2..) = counts.remove(&self.wallet) {
            counts.insert(std::mem::take(&mut self.wallet), count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn closing_waits_for_work_and_aborts_what_never_ends() {
        let work = WorkGroup::default();
        let polite = work.spawn(work.closing());
        let stuck = work.spawn(std::future::pending::<()>());
        work.close(Duration::from_millis(20)).await;
        assert_eq!((polite.await.unwrap(), stuck.await.unwrap()), (Some(()), None));
        assert_eq!(work.run(async { Ok(()) }).await.unwrap_err().code(), "locked");
    }
}
