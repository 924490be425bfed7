//! The one error type: what went wrong, whose fault it is, and at which step.

mod code;

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) use self::code::ErrorCode;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. It never holds a secret or a claim value.
///
/// The message may quote a peer, so treat it as text wherever it is shown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", .0.message)]
#[serde(transparent)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
pub struct Error(#[cfg_attr(feature = "daemon", schema(inline))] Box<Details>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
struct Details {
    code: Cow<'static, str>,
    message: String,
    kind: ErrorKind,
    #[serde(serialize_with = "party_or_wallet")]
    party: Option<Party>,
    #[serde(serialize_with = "step_or_input")]
    step: Option<Step>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    retryable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pointer: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spec: Option<Cow<'static, str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    peer: Option<PeerError>,
    /// What could make the same input pass.
    #[serde(skip)]
    remedy: Option<Remedy>,
}

/// What could make a credential verify that has not been shown to be false.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remedy {
    IssuerKey,
    Anchor,
    Context,
    Leniency,
    LaterRelease,
}

/// The broad class of an [`Error`]. [`Error::code`] names the exact cause.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum ErrorKind {
    /// A message, file or argument is malformed or breaks a rule.
    Invalid,
    /// It is well formed, and asks for something that this wallet does not do.
    Unsupported,
    /// A signature, digest, binding, nonce, audience or validity check failed.
    Verification,
    /// The user's trust settings, the network guard or a policy forbid it.
    Denied,
    /// A peer could not be reached, or did not finish its answer.
    Network,
    /// A peer answered with an error.
    Peer,
    /// A stated size, depth or work limit was passed.
    Limit,
    /// Consent, a transaction code, a login or a secret is needed first.
    InputNeeded,
    /// The store is locked, or the secret does not open it.
    Locked,
    /// There is no such wallet, credential, flow or anchor.
    NotFound,
    /// The thing exists already, is in another state, or someone else changed it first.
    Conflict,
    /// The store or another local file failed, or is damaged.
    Storage,
    /// A key provider or a library failed.
    Internal,
}

/// Who is at fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Party {
    /// The credential issuer or its authorization server.
    Issuer,
    /// The party that asks for a presentation.
    Verifier,
    /// The person or program that drives the wallet.
    User,
    /// This software, or the machine it runs on.
    Wallet,
}

/// Where in a flow something happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Step {
    /// Reading what the user gave.
    Input,
    /// Reading a credential offer.
    Offer,
    /// Discovering the issuer and its authorization server.
    Metadata,
    /// The authorization request and its response.
    Authorization,
    /// The token request.
    Token,
    /// Fetching a nonce for key proofs.
    Nonce,
    /// The credential request.
    Credential,
    /// Polling for a deferred credential.
    Deferred,
    /// Telling the issuer the outcome.
    Notification,
    /// Verifying a credential or a presentation.
    Verification,
    /// Checking a status list.
    Status,
    /// Reading and authenticating a verifier's request.
    Request,
    /// Matching a query and choosing what to share.
    Selection,
    /// Building and sending the answer to a verifier.
    Response,
    /// Reading or applying a policy.
    Policy,
    /// Opening, reading or writing the store.
    Store,
}

/// An error response, in the peer's own words.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct PeerError {
    /// The HTTP status; absent when the error came in a redirect.
    pub status: Option<u16>,
    /// The OAuth `error` code.
    pub error: Option<String>,
    /// The OAuth `error_description`.
    pub description: Option<String>,
}

impl Error {
    /// Makes an error, for use in an implementation of one of this crate's traits.
    pub fn new(kind: ErrorKind, code: &'static str, message: impl Into<String>) -> Self {
        Self::with_code(kind, Cow::Borrowed(code), message.into())
    }

    /// The broad class.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// A stable `snake_case` name for the cause.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// Who is at fault.
    pub fn party(&self) -> Party {
        self.0.party.unwrap_or(Party::Wallet)
    }

    /// Where it happened.
    pub fn step(&self) -> Step {
        self.0.step.unwrap_or(Step::Input)
    }

    /// Whether the same call, or the same call with corrected input, may yet succeed.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// A JSON pointer to the offending member.
    pub fn pointer(&self) -> Option<&str> {
        self.0.pointer.as_deref()
    }

    /// The rule that was broken.
    pub fn spec(&self) -> Option<&str> {
        self.0.spec.as_deref()
    }

    /// What the peer said, when it refused.
    pub fn peer(&self) -> Option<&PeerError> {
        self.0.peer.as_ref()
    }

    pub(crate) fn is(&self, code: ErrorCode) -> bool {
        self.code() == code.as_str()
    }

    pub(crate) fn is_any(&self, codes: &[ErrorCode]) -> bool {
        codes.iter().any(|code| self.is(*code))
    }

    /// None for the code of a finding that strict mode refused, and for one that the embedding program made.
    pub(crate) fn known_code(&self) -> Option<ErrorCode> {
        ErrorCode::parse(self.code())
    }

    pub(crate) fn of(kind: ErrorKind, code: ErrorCode, message: impl Into<String>) -> Self {
        Self::new(kind, code.as_str(), message)
    }

    pub(crate) fn with_code(kind: ErrorKind, code: Cow<'static, str>, message: String) -> Self {
        // These kinds are never a peer's fault, whichever step they surface in.
        let party = matches!(kind, ErrorKind::Storage | ErrorKind::Internal).then_some(Party::Wallet);
        Self(Box::new(Details {
            code,
            message,
            kind,
            party,
            step: None,
            retryable: false,
            pointer: None,
            spec: None,
            peer: None,
            remedy: None,
        }))
    }

    pub(crate) fn invalid(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Invalid, code, message)
    }

    pub(crate) fn unsupported(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Unsupported, code, message)
    }

    pub(crate) fn verification(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Verification, code, message)
    }

    pub(crate) fn denied(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Denied, code, message)
    }

    pub(crate) fn limit(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Limit, code, message)
    }

    pub(crate) fn not_found(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::NotFound, code, message).by(Party::User)
    }

    pub(crate) fn conflict(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Conflict, code, message).by(Party::User)
    }

    pub(crate) fn internal(message: impl fmt::Display) -> Self {
        Self::of(ErrorKind::Internal, ErrorCode::Internal, message.to_string())
    }

    /// Blames a party, unless a deeper layer already has.
    pub(crate) fn by(mut self, party: Party) -> Self {
        self.0.party.get_or_insert(party);
        self
    }

    /// Names the step, unless a deeper layer already has.
    pub(crate) fn at(mut self, step: Step) -> Self {
        self.0.step.get_or_insert(step);
        self
    }

    pub(crate) fn retryable(mut self) -> Self {
        self.0.retryable = true;
        self
    }

    pub(crate) fn with_remedy(mut self, remedy: Remedy) -> Self {
        self.0.remedy.get_or_insert(remedy);
        self
    }

    pub(crate) fn remedy(&self) -> Option<Remedy> {
        self.0.remedy
    }

    /// Adds what the user can do about it.
    pub(crate) fn advising(mut self, advice: &str) -> Self {
        self.0.message = format!("{}; {advice}", self.0.message);
        self
    }

    /// For a failure that would be worth another try, had it not ended its flow.
    pub(crate) fn permanent(mut self) -> Self {
        self.0.retryable = false;
        self
    }

    pub(crate) fn with_pointer(mut self, pointer: impl Into<String>) -> Self {
        self.0.pointer = Some(pointer.into());
        self
    }

    pub(crate) fn with_spec(mut self, spec: impl Into<Cow<'static, str>>) -> Self {
        self.0.spec = Some(spec.into());
        self
    }

    pub(crate) fn with_peer(mut self, peer: PeerError) -> Self {
        self.0.peer = Some(peer);
        self
    }

    /// For whatever is kept or logged, since a peer's own words may repeat the claims that it was sent.
    pub(crate) fn without_peer_text(mut self) -> Self {
        let party = self.party();
        let Some(peer) = &mut self.0.peer else { return self };
        peer.description = None;
        peer.error.take_if(|code| code.len() > 64 || !code.bytes().all(|it| it.is_ascii_lowercase() || it == b'_'));
        let status = peer.status.map(|status| format!(" with HTTP {status}")).unwrap_or_default();
        let code = peer.error.as_ref().map(|code| format!(": {code}")).unwrap_or_default();
        let who = if party == Party::Verifier { "verifier" } else { "issuer" };
        self.0.message = format!("the {who} refused{status}{code}");
        self
    }

    /// Says what was being read or done: `"{what}: {message}"`.
    pub(crate) fn about(mut self, what: impl fmt::Display) -> Self {
        self.0.message = format!("{what}: {}", self.0.message);
        self
    }
}

#[doc(hidden)]
impl From<openssl::error::ErrorStack> for Error {
    fn from(error: openssl::error::ErrorStack) -> Self {
        Self::internal(format_args!("OpenSSL failed: {error}"))
    }
}

/// Attributes the errors of a whole step at once.
pub(crate) trait Blame {
    /// Fills in the party and the step where the error has none yet.
    fn blame(self, party: Party, step: Step) -> Self;
}

impl<T> Blame for Result<T> {
    fn blame(self, party: Party, step: Step) -> Self {
        self.map_err(|error| error.by(party).at(step))
    }
}

/// A peer's or user's text for use inside a message: shortened, in quotes, controls escaped.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 200;
    let shown: String = text.chars().take(SHOWN).collect();
    let more = if shown.len() < text.len() { "…" } else { "" };
    format!("\"{}\"{more}", shown.chars().map(escaped).collect::<String>())
}

/// As `{:?}` has it in a string, but for the combining marks and joiners that many scripts are written with.
fn escaped(character: char) -> String {
    match character {
        '\'' | '\u{200c}' | '\u{200d}' => character.to_string(),
        // `escape_debug` leaves a combining mark alone after the first character.
        _ => format!("a{character}").escape_debug().skip(1).collect(),
    }
}

/// serde quotes a text with `{:?}`. This gives its message with the characters that [`quoted`] keeps put back.
#[cfg(feature = "cli")]
pub(crate) fn serde_message(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let mut pieces = message.split("\\u{");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |before, piece| {
        let decoded = piece
            .split_once('}')
            .and_then(|(code, rest)| Some((char::from_u32(u32::from_str_radix(code, 16).ok()?)?, rest)));
        match decoded {
            Some((character, rest)) if !character.is_ascii() => before + &escaped(character) + rest,
            _ => before + "\\u{" + piece,
        }
    })
}

/// The name that a unit enum variant has in JSON.
pub(crate) fn wire_name(value: &impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(name)) => name,
        _ => String::new(),
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&wire_name(self))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&wire_name(self))
    }
}

fn party_or_wallet<S: serde::Serializer>(party: &Option<Party>, to: S) -> Result<S::Ok, S::Error> {
    party.unwrap_or(Party::Wallet).serialize(to)
}

fn step_or_input<S: serde::Serializer>(step: &Option<Step>, to: S) -> Result<S::Ok, S::Error> {
    step.unwrap_or(Step::Input).serialize(to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deepest_blame_stays() {
        let inner: Result<()> = Err(Error::invalid(ErrorCode::InvalidJson, "m").by(Party::User));
        let error = inner.blame(Party::Issuer, Step::Token).unwrap_err();
        assert_eq!((error.party(), error.step()), (Party::User, Step::Token));
    }

    #[test]
    fn quoting_escapes_controls_and_shortens() {
        assert_eq!(quoted("a\u{1b}[2J\u{202e}"), r#""a\u{1b}[2J\u{202e}""#);
        assert_eq!(quoted(&"é".repeat(500)).chars().count(), 203);
        assert_eq!(quoted(r#"a"b\'c"#), r#""a\"b\\'c""#);
    }

    #[test]
    fn a_name_in_any_script_survives_quoting() {
        for name in ["आयु जाँच", "ตรวจสอบอายุผู้ใช้", "می\u{200c}خواهم", "Zoe\u{308}"]
        {
            assert_eq!(quoted(name), format!("\"{name}\""));
        }
    }
}
