//! Group commit: what arrives while one write is under way goes out together in the next.

use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use super::failed;
use crate::error::Result;
use crate::sync::lock;

pub(super) struct GroupCommit<T, R> {
    waiting: Mutex<Vec<(T, oneshot::Sender<R>)>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl<T, R> Default for GroupCommit<T, R> {
    fn default() -> Self {
        Self { waiting: Mutex::default(), turn: Arc::default() }
    }
}

impl<T, R: Send + 'static> GroupCommit<T, Result<R>> {
    /// The `write` of one caller handles all the waiting items, and answers for each in order.
    pub(super) async fn submit<F>(&self, item: T, write: impl FnOnce(Vec<T>) -> F) -> Result<R>
    where
        F: Future<Output = Result<Vec<R>>> + Send + 'static,
    {
        let interrupted = |_| failed("a write was interrupted");
        let (reply, mut answer) = oneshot::channel();
        lock(&self.waiting).push((item, reply));
        let turn = tokio::select! {
            biased;
            answer = &mut answer => return answer.map_err(interrupted)?,
            turn = self.turn.clone().lock_owned() => turn,
        };
        let (items, replies): (Vec<_>, Vec<_>) =
            lock(&self.waiting).drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
        if items.is_empty() {
            drop(turn);
        } else {
            let writing = write(items);
            // A task of its own, so that the others are answered even if this caller goes away.
            tokio::spawn(async move {
                // A send fails only if its caller has gone away.
                match writing.await {
                    Ok(results) => {
                        for (reply, result) in replies.into_iter().zip(results) {
                            let _ = reply.send(Ok(result));
                        }
                    }
                    Err(error) => {
                        for reply in replies {
                            let _ = reply.send(Err(error.clone()));
                        }
                    }
                }
                drop(turn);
            });
        }
        answer.await.map_err(interrupted)?
    }
}
