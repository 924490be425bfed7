//! A login in the user's browser, with the redirect caught on loopback (RFC 8252) or pasted.

use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use url::Url;

use super::output::{Output, safe};
use super::prompt;
use crate::error::{Error, Result};

pub(super) struct BrowserLogin {
    pub(super) redirect_uri: String,
    /// None when the redirect URI is not one that we can listen on.
    listener: Option<TcpListener>,
}

/// The redirects that arrive on the port, or are pasted. Dropping it closes the port.
pub(super) struct Redirects {
    out: Output,
    base: String,
    caught: mpsc::Receiver<CaughtRedirect>,
    pasted: JoinSet<Result<String>>,
    _server: JoinSet<std::io::Result<()>>,
}

/// The browser that waits for its page, if the redirect came from one.
pub(super) struct BrowserReply(Option<oneshot::Sender<bool>>);

/// A redirect's query, and where to say whether it was the awaited one.
type CaughtRedirect = (String, oneshot::Sender<bool>);

/// A text browser would take the terminal over, so one opens only where there is a desktop.
fn is_available() -> bool {
    let is_set = |name: &&str| std::env::var_os(name).is_some();
    cfg!(not(target_os = "linux")) || ["BROWSER", "DISPLAY", "WAYLAND_DISPLAY"].iter().any(is_set)
}

/// Asks whether to go on at a verifier's web page. The response has been sent, so nothing here can fail the command.
pub(super) fn offer_to_open(out: Output, uri: &str) {
    let is_web_page = Url::parse(uri).is_ok_and(|url| matches!(url.scheme(), "https" | "http"));
    let may_ask = is_web_page && is_available() && prompt::is_possible();
    if !may_ask {
        return;
    }
    let agreed = prompt::confirm("Open it in your browser?").unwrap_or(false);
    if agreed && webbrowser::open(uri).is_err() {
        out.notice("No browser could be opened.");
    }
}

impl BrowserLogin {
    /// Listens on the redirect URI's own port, or on a free one when there is no URI yet.
    pub(super) async fn prepare(redirect_uri: Option<&str>) -> Result<Self> {
        let Some(redirect_uri) = redirect_uri else {
            let listener = TcpListener::bind("127.0.0.1:0").await.map_err(Error::internal)?;
            let port = listener.local_addr().map_err(Error::internal)?.port();
            return Ok(Self { redirect_uri: format!("http://127.0.0.1:{port}/callback"), listener: Some(listener) });
        };
        let url = Url::parse(redirect_uri).ok().filter(|url| url.scheme() == "http");
        let listener = match url.as_ref().map(|url| (url.host_str(), url.port())) {
            Some((Some("127.0.0.1" | "localhost"), Some(port))) => TcpListener::bind(("127.0.0.1", port)).await.ok(),
            Some((Some("[::1]"), Some(port))) => TcpListener::bind(("::1", port)).await.ok(),
            _ => None,
        };
        Ok(Self { redirect_uri: redirect_uri.to_owned(), listener })
    }

    /// Sends the user to `url`, and starts to wait for the redirect.
    pub(super) fn start(self, out: Output, url: &str) -> Redirects {
        out.notice(&format!("\nLog in at the issuer. If no browser opens, visit:\n\n  {}\n", safe(url)));
        if is_available() {
            let target = url.to_owned();
            std::thread::spawn(move || webbrowser::open(&target));
        }
        let (sender, caught) = mpsc::channel(1);
        let mut server = JoinSet::new();
        if let Some(listener) = self.listener {
            server.spawn(
                axum::serve(listener, axum::Router::new().fallback(receive_redirect).with_state(sender)).into_future(),
            );
        }
        let base = self.redirect_uri.split('?').next().unwrap_or_default().to_owned();
        Redirects { out, base, caught, pasted: JoinSet::new(), _server: server }
    }
}

impl Redirects {
    /// The next URL that the browser came back to, or that the user pasted.
    pub(super) async fn next(&mut self) -> Result<(String, BrowserReply)> {
        if self.pasted.is_empty() {
            self.pasted
                .spawn_blocking(|| prompt::line("Waiting for the browser. Or paste the URL that it is redirected to:"));
        }
        tokio::select! {
            Some((query, reply)) = self.caught.recv() => {
                // The prompt's line is still open.
                self.out.notice("");
                Ok((format!("{}?{query}", self.base), BrowserReply(Some(reply))))
            }
            Some(line) = self.pasted.join_next() => Ok((line.map_err(Error::internal)??, BrowserReply(None))),
            else => Err(Error::internal("nothing is listening for the redirect")),
        }
    }
}

impl BrowserReply {
    /// Tells the browser whether this was the awaited redirect, and gives it a moment to load the page.
    pub(super) async fn send(self, was_awaited: bool) {
        let Some(browser) = self.0 else { return };
        if browser.send(was_awaited).is_ok() {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    }
}

/// The page is fixed text: nothing from the request is shown.
async fn receive_redirect(
    State(flow): State<mpsc::Sender<CaughtRedirect>>,
    RawQuery(query): RawQuery,
) -> (StatusCode, &'static str) {
    let (reply, verdict) = oneshot::channel();
    if let Some(query) = query
        && flow.send((query, reply)).await.is_ok()
        && verdict.await == Ok(true)
    {
        return (StatusCode::OK, "Holdfast has the answer. You can close this tab and return to the terminal.");
    }
    (StatusCode::NOT_FOUND, "This is not the login that Holdfast is waiting for.")
}
