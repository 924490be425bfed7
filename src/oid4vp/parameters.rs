//! The parameters of a request, whether they came in a link, as JSON or in a JWT.

use serde_json::Value;

use super::note;
use crate::context::Context;
use crate::encoding::{Object, parse_json};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Severity;
use crate::format::Format;
use crate::input::Link;

/// The most bytes in an identifier, nonce, state or URL. Each is copied into every presentation.
pub(super) const MAX_PARAMETER_BYTES: usize = 64 << 10;

/// Parameters that hold JSON. A link carries them as text, and so do some request objects.
const STRUCTURED: [&str; 8] = [
    "claims",
    "client_metadata",
    "dcql_query",
    "expected_origins",
    "presentation_definition",
    "registration",
    "transaction_data",
    "verifier_info",
];

pub(super) struct Parameters(pub(super) Object);

impl Parameters {
    pub(super) fn new(mut members: Object) -> Result<Self> {
        members.retain(|_, value| !value.is_null());
        // OpenID4VP 1.0 §5.1: a parameter that holds an object is sent as JSON text.
        for name in STRUCTURED {
            if let Some(value) = members.get_mut(name)
                && let Some(text) = value.as_str()
            {
                let parsed = parse_json(text.as_bytes(), &format!("`{name}`"));
                *value = parsed.map_err(|error| error.with_pointer(format!("/{name}")))?;
            }
        }
        Ok(Self(members))
    }

    pub(super) fn from_link(cx: &Context, link: &Link) -> Result<Self> {
        let members = link.names().map(|name| Ok((name.to_owned(), link.get(name)?.into())));
        let mut parameters = Self::new(members.collect::<Result<_>>()?)?;
        for (name, value) in parameters.0.iter_mut().filter(|(name, _)| STRUCTURED.contains(&name.as_str())) {
            if restore_plus_signs(value) {
                let message = "the `+` in a format's name is not escaped, so the link has a space in its place";
                note(cx, Severity::Must, "format_name_not_escaped", name, message, "RFC 6749 Appendix B")?;
            }
        }
        Ok(parameters)
    }

    /// Where the JWT VC Presentation Profile, after the first drafts, has the query.
    pub(super) fn claimed_vp_token(&self) -> Option<&Value> {
        self.get("claims")?.get("vp_token").filter(|vp_token| !vp_token.is_null())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name)
    }

    pub(super) fn text(&self, name: &str) -> Result<Option<&str>> {
        match self.get(name) {
            None => Ok(None),
            Some(Value::String(text)) if text.len() <= MAX_PARAMETER_BYTES => Ok(Some(text)),
            Some(Value::String(_)) => {
                let message = format!("`{name}` is longer than {MAX_PARAMETER_BYTES} bytes");
                Err(Error::limit(ErrorCode::RequestTooLarge, message).with_pointer(format!("/{name}")))
            }
            Some(_) => Err(invalid(name, "is not a string")),
        }
    }

    pub(super) fn required(&self, name: &str) -> Result<&str> {
        self.text(name)?.filter(|text| !text.is_empty()).ok_or_else(|| missing(name))
    }
}

/// Restores the `+` in the known format names that are a `format` or a member's name, and tells whether there was one.
fn restore_plus_signs(value: &mut Value) -> bool {
    let restored = |name: &str| {
        Some(name.replace(' ', "+")).filter(|with_plus| with_plus != name && Format::is_known_name(with_plus))
    };
    let mut has_restored = false;
    match value {
        Value::Array(items) => {
            for item in items {
                has_restored |= restore_plus_signs(item);
            }
        }
        Value::Object(members) => {
            for (name, mut member) in std::mem::take(members) {
                if let Some(format) = member.as_str().filter(|_| name == "format").and_then(restored) {
                    member = format.into();
                    has_restored = true;
                }
                has_restored |= restore_plus_signs(&mut member);
                let new_name = restored(&name);
                has_restored |= new_name.is_some();
                members.insert(new_name.unwrap_or(name), member);
            }
        }
        _ => {}
    }
    has_restored
}

pub(super) fn missing(name: &str) -> Error {
    Error::invalid(ErrorCode::MissingParameter, format!("the request has no `{name}`")).with_pointer(format!("/{name}"))
}

/// `why` goes on from the parameter's name.
pub(super) fn invalid(name: &str, why: &str) -> Error {
    Error::invalid(ErrorCode::InvalidRequest, format!("`{name}` {why}")).with_pointer(format!("/{name}"))
}
