//! Where a response goes, and whether this client may send it there.

use serde::{Deserialize, Serialize};
use url::Url;

use super::authenticate::{Client, is_on_host};
use super::client_id::Prefix;
use super::dc_api::DcApiCall;
use super::parameters::{Parameters, invalid, missing};
use super::{Authentication, PresentationVersion, RegisteredVerifier, note};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::Severity;

/// Schemes that run code or open local content when a browser is sent to them.
const UNSAFE_SCHEMES: [&str; 10] =
    ["about", "blob", "content", "data", "file", "filesystem", "jar", "javascript", "vbscript", "view-source"];

const NOT_PLAIN: &str = "holds a space, a backslash or a control character";

/// A response mode with its URI, which is exactly as the request had it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ResponseTarget {
    Post(String),
    Fragment(String),
    Query(String),
    DcApi { origin: String, protocol: String },
}

/// The `response_mode` of a request.
pub(super) struct ResponseMode<'a> {
    /// Without `.jwt`.
    pub(super) name: &'a str,
    pub(super) is_encrypted: bool,
}

impl<'a> ResponseMode<'a> {
    pub(super) fn read(cx: &Context, parameters: &'a Parameters, over_dc_api: bool) -> Result<Self> {
        // OpenID4VP 1.0 §5.2: `response_mode` is required.
        let assumed = |name: &'a str| {
            let message = format!("the request has no `response_mode`; `{name}` was assumed");
            note(cx, Severity::Must, "response_mode_missing", "response_mode", &message, "OpenID4VP 1.0 §5.2")?;
            Ok(Self { name, is_encrypted: false })
        };
        match parameters.text("response_mode")? {
            None if over_dc_api => assumed("dc_api"),
            None if parameters.has("response_uri") => assumed("direct_post"),
            // OpenID4VP 1.0 §5.6: the default for `vp_token`.
            None => Ok(Self { name: "fragment", is_encrypted: false }),
            // JARM: the default mode, in a JWT.
            Some("jwt") => Ok(Self { name: "fragment", is_encrypted: true }),
            // OpenID4VP 1.0 §8.3.1 and §A.2: `.jwt` asks for an encrypted response.
            Some(mode) => match mode.strip_suffix(".jwt") {
                Some(name) => Ok(Self { name, is_encrypted: true }),
                None => Ok(Self { name: mode, is_encrypted: false }),
            },
        }
    }
}

impl ResponseTarget {
    /// `mode` is the name of the [`ResponseMode`].
    pub(super) fn read(
        cx: &Context,
        parameters: &Parameters,
        mode: &str,
        client: &Client,
        registration: Option<&RegisteredVerifier>,
        call: Option<&DcApiCall<'_>>,
        version: PresentationVersion,
    ) -> Result<Self> {
        let response_uri = parameters.text("response_uri")?;
        let redirect_uri = parameters.text("redirect_uri")?;
        let default_uri = client.id.default_response_uri();
        let target = match (mode, call) {
            // OpenID4VP 1.0 §A.2: the Digital Credentials API has a response mode of its own, and takes no other.
            ("dc_api" | "w3c_dc_api", Some(call)) => {
                return Ok(Self::DcApi { origin: call.origin.to_owned(), protocol: call.protocol(version).to_owned() });
            }
            (_, Some(_)) => return Err(invalid("response_mode", "must be `dc_api` or `dc_api.jwt` in this call")),
            ("dc_api" | "w3c_dc_api", None) => {
                let message =
                    "this request is for the Digital Credentials API, so it needs the origin that it came from";
                return Err(Error::invalid(ErrorCode::OriginNeeded, message).with_pointer("/response_mode"));
            }
            // OpenID4VP 1.0 §8.2: `response_uri` and `redirect_uri` exclude each other.
            _ if response_uri.is_some() && redirect_uri.is_some() => {
                return Err(invalid("redirect_uri", "may not be beside `response_uri`").with_spec("OpenID4VP 1.0 §8.2"));
            }
            // `post` is the name in early SIOPv2.
            ("direct_post" | "post", None) => {
                // OpenID4VP 1.0 §8.2: `redirect_uri` with `direct_post` is an error. From a draft, it is a finding.
                if redirect_uri.is_some() {
                    if !version.is_draft() {
                        return Err(invalid("redirect_uri", "may not be used with `direct_post`"));
                    }
                    let message = "`redirect_uri` stands in for `response_uri`";
                    note(cx, Severity::Must, "posted_to_redirect_uri", "redirect_uri", message, "OpenID4VP 1.0 §8.2")?;
                }
                let stated_uri = response_uri.or(redirect_uri);
                let uri = stated_uri.or(default_uri).ok_or_else(|| missing("response_uri"))?;
                cx.net.check_url(uri).map_err(|error| error.about("the response URI").with_pointer("/response_uri"))?;
                if !is_plain(uri) {
                    return Err(invalid("response_uri", NOT_PLAIN));
                }
                Self::Post(uri.to_owned())
            }
            ("fragment" | "query", None) => {
                if response_uri.is_some() {
                    return Err(invalid("response_uri", "is only for `direct_post`"));
                }
                let uri = redirect_uri.or(default_uri).ok_or_else(|| missing("redirect_uri"))?;
                let url = check_redirect(cx, uri).map_err(|error| error.about("the redirect URI"))?;
                // RFC 6749 §3.1.2: a redirect URI has no fragment.
                if url.fragment().is_some() {
                    return Err(invalid("redirect_uri", "has a fragment").with_spec("RFC 6749 §3.1.2"));
                }
                if mode == "query" { Self::Query(uri.to_owned()) } else { Self::Fragment(uri.to_owned()) }
            }
            _ => {
                let message = format!("the response mode {} is not supported", quoted(mode));
                return Err(
                    Error::unsupported(ErrorCode::UnsupportedResponseMode, message).with_pointer("/response_mode")
                );
            }
        };
        check_client_may_use(target.uri(), client, registration)?;
        Ok(target)
    }

    pub(super) fn uri(&self) -> &str {
        match self {
            Self::Post(uri) | Self::Fragment(uri) | Self::Query(uri) | Self::DcApi { origin: uri, .. } => uri,
        }
    }
}

/// Whether a URI is fit to hand to a browser. An app's own scheme is; plain HTTP is only for testing.
pub(super) fn check_redirect(cx: &Context, uri: &str) -> Result<Url> {
    let unfit = |why: &str| Error::denied(ErrorCode::UnsafeRedirectUri, format!("{} {why}", quoted(uri)));
    if !is_plain(uri) {
        return Err(unfit(NOT_PLAIN));
    }
    let url = Url::parse(uri).map_err(|_| unfit("is not an absolute URI"))?;
    match url.scheme() {
        scheme if UNSAFE_SCHEMES.contains(&scheme) => Err(unfit("has a scheme that is not safe to open")),
        _ if !url.username().is_empty() || url.password().is_some() => Err(unfit("holds a user name or password")),
        "http" => cx.net.check_url(uri),
        _ => Ok(url),
    }
}

/// A URL parser drops or rewrites these, so the text that is shown would not be what was checked.
fn is_plain(uri: &str) -> bool {
    !uri.contains(|c: char| c.is_control() || c.is_whitespace() || c == '\\')
}

/// OpenID4VP 1.0 §5.9.3 and §8.2: the response goes only to a URI that the client's prefix, or its registration,
/// allows.
fn check_client_may_use(uri: &str, client: &Client, registration: Option<&RegisteredVerifier>) -> Result<()> {
    let listed = |uris: &[String]| uris.iter().any(|allowed| allowed == uri);
    let registered = registration.map(|known| known.response_uris.as_slice()).filter(|uris| !uris.is_empty());
    let permitted = match (client.id.prefix, registered) {
        (Prefix::RedirectUri, _) => uri == client.id.name,
        (_, Some(uris)) => listed(uris),
        (Prefix::SanDns, None) => is_on_host(uri, &client.id.name),
        (Prefix::SanUri, None) => uri == client.id.name,
        // Any other client may name any URI, in a request that it has signed.
        (_, None) => client.authentication != Authentication::Unsigned,
    };
    // OpenID4VP 1.0 §5.9.3: a verifier attestation that has `redirect_uris` allows only those.
    let is_attested = client.attested_uris.as_deref().is_none_or(listed);
    if permitted && is_attested {
        return Ok(());
    }
    let message = format!("{} may not have its response sent to {}", quoted(&client.id.full()), quoted(uri));
    Err(Error::verification(ErrorCode::ForeignResponseUri, message).with_spec("OpenID4VP 1.0 §5.9.3"))
}
