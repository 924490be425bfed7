//! Standing in for a browser at an authorization endpoint that needs no login.

use cookie_store::CookieStore;
use url::{Position, Url};

use super::authorization::check_redirect_uri;
use super::error_response::to_error;
use crate::context::Context;
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::net::Request;

/// The most redirects in one walk, as in browsers.
const MAX_HOPS: usize = 20;

/// Follows redirects, with cookies, and gives the first URL at `redirect_uri` without fetching it.
pub(crate) async fn follow_redirects(cx: &Context, authorization_url: &str, redirect_uri: &str) -> Result<String> {
    walk(cx, authorization_url, redirect_uri).await.blame(Party::Issuer, Step::Authorization)
}

async fn walk(cx: &Context, authorization_url: &str, redirect_uri: &str) -> Result<String> {
    let end = check_redirect_uri(redirect_uri)?;
    let mut cookies = CookieStore::new();
    let mut next = authorization_url.to_owned();
    for _ in 0..MAX_HOPS {
        let url = cx.net.check_url(&next)?;
        let mut request = Request::get(&next).no_redirects();
        let held: Vec<String> =
            cookies.get_request_values(&url).map(|(name, value)| format!("{name}={value}")).collect();
        if !held.is_empty() {
            request = request.header("cookie", held.join("; "));
        }
        let response = cx.net.send(request).await?;
        for cookie in response.headers.get_all("set-cookie").iter().filter_map(|value| value.to_str().ok()) {
            // Like a browser, drop a cookie that is malformed or for another site.
            cookies.parse(cookie, &url).ok();
        }
        next = match response.location() {
            Some(location) => location,
            None if response.is_success() => {
                let message = "the authorization server shows a page, so the login needs a browser";
                return Err(Error::of(ErrorKind::InputNeeded, ErrorCode::LoginRequired, message)
                    .by(Party::User)
                    .retryable());
            }
            None => return Err(to_error(&response, "the authorization endpoint", &[])),
        };
        if Url::parse(&next).is_ok_and(|url| url[..Position::AfterPath] == end.url()[..Position::AfterPath]) {
            return Ok(next);
        }
    }
    Err(Error::limit(
        ErrorCode::TooManyRedirects,
        format!("the authorization server redirected more than {MAX_HOPS} times"),
    ))
}
