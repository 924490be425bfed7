//! Server-sent events for one wallet.

use std::convert::Infallible;
use std::time::Duration;

use axum::response::sse::{self, Sse};
use axum::response::{IntoResponse, Response};
use tokio::sync::mpsc;

use crate::daemon::server::access::WalletCall;
use crate::daemon::server::bodies::{Output, opaque};
use crate::daemon::server::openapi::Entry;
use crate::error::{Error, ErrorCode, Party, Result, wire_name};
use crate::wallet::{self, Event};

/// How often a quiet stream sends a comment, so that proxies keep it open.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// Events that wait for a slow reader.
const BACKLOG: usize = 64;

pub(super) struct Events(mpsc::Receiver<sse::Event>);

/// The response holds only a channel, so a client that stops reading keeps no key alive past a lock.
pub(super) async fn stream(call: WalletCall, (): ()) -> Result<Events> {
    let counted = call.unlocked.streams.enter(call.wallet.name());
    let limit = call.app.limits.event_streams;
    if counted.number > limit {
        let message = format!("this wallet has {limit} event streams open already");
        return Err(Error::limit(ErrorCode::TooManyStreams, message).by(Party::User).retryable());
    }
    let (sender, receiver) = mpsc::channel(BACKLOG);
    let changes = call.unlocked.holdfast.events();
    call.unlocked.work.clone().spawn(async move {
        let _counted = counted;
        tokio::select! {
            () = call.unlocked.work.closing() => {}
            () = sender.closed() => {}
            () = relay(&call, changes, &sender) => {}
        }
    });
    Ok(Events(receiver))
}

/// Ends when the token is revoked or the wallet deleted, which is checked before every event.
async fn relay(call: &WalletCall, mut changes: wallet::Events, sender: &mpsc::Sender<sse::Event>) {
    let mut next = sse::Event::default().event("ready").data("{}");
    while call.is_still_allowed().await && sender.send(next).await.is_ok() {
        let change = tokio::time::timeout(KEEP_ALIVE, next_change(call.wallet.name(), &mut changes)).await;
        next = change.unwrap_or_else(|_| sse::Event::default().comment(""));
    }
}

async fn next_change(wallet: &str, changes: &mut wallet::Events) -> sse::Event {
    loop {
        let Some(Ok(event)) = changes.next().await else { return sse::Event::default().event("lagged").data("{}") };
        if event.wallet == wallet {
            return sse::Event::default().event(wire_name(&event.kind)).data(serde_json::json!(event).to_string());
        }
    }
}

impl Output for Events {
    fn respond(mut self) -> Response {
        let events =
            futures_util::stream::poll_fn(move |cx| self.0.poll_recv(cx).map(|it| it.map(Ok::<_, Infallible>)));
        ([("x-accel-buffering", "no")], Sse::new(events)).into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.schema::<Event>();
        entry.ok_response("text/event-stream", opaque());
    }
}
