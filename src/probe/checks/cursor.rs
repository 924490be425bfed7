//! A cursor into a JSON message, and the tests of values that the checks share.

use serde_json::Value;
use url::{Host, Url};

use super::Verdict;
use crate::encoding::pointer_step;
use crate::error::quoted;
use crate::format::Format;
use crate::net::Response;
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::{Call, Endpoint, Evidence};

/// The characters of a public value that a violation repeats.
const MAX_SHOWN: usize = 120;

/// One thing that was seen, and breaks a rule.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::probe) struct Violation {
    pub(in crate::probe) seen: String,
    pub(in crate::probe) pointer: Option<String>,
}

/// A place in a JSON message, which may have no value.
#[derive(Clone)]
pub(super) struct JsonCursor<'a> {
    pub(super) value: Option<&'a Value>,
    pub(super) name: String,
    pub(super) pointer: String,
    /// Whether values may be repeated. Of others only the JSON type is reported.
    is_public: bool,
}

impl<'a> JsonCursor<'a> {
    pub(super) fn public(document: &'a Value) -> Self {
        Self { value: Some(document), name: String::new(), pointer: String::new(), is_public: true }
    }

    /// For a message whose values no report may repeat.
    pub(super) fn secret(document: &'a Value) -> Self {
        Self { is_public: false, ..Self::public(document) }
    }

    pub(super) fn get(&self, name: &str) -> Self {
        self.child(name.to_owned(), &pointer_step(name), self.value.and_then(|value| value.get(name)))
    }

    /// The items of an array, or the members of an object.
    pub(super) fn children(&self) -> Vec<Self> {
        match self.value {
            Some(Value::Object(members)) => members.keys().map(|name| self.get(name)).collect(),
            Some(Value::Array(items)) => {
                let item = |(index, item): (usize, _)| {
                    self.child(format!("{}[{index}]", self.name), &index.to_string(), Some(item))
                };
                items.iter().enumerate().map(item).collect()
            }
            _ => Vec::new(),
        }
    }

    /// For a harmless member of a secret message.
    pub(super) fn into_public(self) -> Self {
        Self { is_public: true, ..self }
    }

    pub(super) fn present(self) -> Option<Self> {
        self.value.map(|_| self)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.value.is_some_and(|value| value.get(name).is_some())
    }

    pub(super) fn text(&self) -> Option<&'a str> {
        self.value?.as_str()
    }

    pub(super) fn contains_item(&self, item: &str) -> bool {
        self.value.is_some_and(array_containing(item))
    }

    /// Of a credential configuration.
    pub(super) fn format(&self) -> Option<Format> {
        Format::from_name(self.get("format").text()?)
    }

    /// It must be there, and be right.
    pub(super) fn must(&self, is_right: impl Fn(&Value) -> bool) -> Vec<Violation> {
        match self.value {
            Some(value) if is_right(value) => Vec::new(),
            Some(value) => self.violation(&format!("is {}", self.shown(value))),
            None => self.violation("is missing"),
        }
    }

    /// It must be right, if it is there.
    pub(super) fn may(&self, is_right: impl Fn(&Value) -> bool) -> Vec<Violation> {
        self.value.map(|_| self.must(is_right)).unwrap_or_default()
    }

    pub(super) fn violation(&self, fault: &str) -> Vec<Violation> {
        let name: String = self.name.chars().take(MAX_SHOWN).collect();
        vec![match self.pointer.as_str() {
            "" => Violation { seen: format!("the document {fault}"), pointer: None },
            pointer => Violation { seen: format!("`{name}` {fault}"), pointer: Some(pointer.to_owned()) },
        }]
    }

    pub(super) fn violation_if(&self, is_broken: bool, fault: &str) -> Vec<Violation> {
        if is_broken { self.violation(fault) } else { Vec::new() }
    }

    fn child(&self, name: String, step: &str, value: Option<&'a Value>) -> Self {
        // A long name is cut, or each of its many children would cost its length.
        let name: String = name.chars().take(1024).collect();
        let step: String = step.chars().take(1024).collect();
        Self { value, name, pointer: format!("{}/{step}", self.pointer), is_public: self.is_public }
    }

    fn shown(&self, value: &Value) -> String {
        let kind = match value {
            Value::Null => "null",
            Value::String(text) if text.is_empty() => "empty",
            Value::Array(items) if items.is_empty() => "an empty array",
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "a string",
            Value::Array(_) => "an array",
            Value::Object(_) => "an object",
        };
        let text = self.is_public.then(|| value.to_string());
        text.filter(|text| text.len() <= MAX_SHOWN).unwrap_or_else(|| kind.to_owned())
    }
}

impl Evidence {
    pub(super) fn offer(&self) -> Verdict<JsonCursor<'_>> {
        Ok(JsonCursor::secret(self.offer.as_ref().filter(|offer| offer.is_object()).ok_or("no offer was read")?))
    }

    pub(super) fn metadata(&self) -> Verdict<JsonCursor<'_>> {
        let document =
            self.metadata.as_ref().map(|metadata| &metadata.document).filter(|document| document.is_object());
        Ok(JsonCursor::public(document.ok_or("the issuer's metadata was not read")?))
    }

    pub(super) fn configurations(&self) -> Verdict<impl Iterator<Item = JsonCursor<'_>> + use<'_>> {
        let all = self.metadata()?.get("credential_configurations_supported").children();
        Ok(all.into_iter().filter(|entry| entry.value.is_some_and(Value::is_object)))
    }

    pub(super) fn server_documents(&self) -> Verdict<Vec<JsonCursor<'_>>> {
        let read = self.servers.iter().filter(|server| server.document.is_object());
        let read: Vec<JsonCursor<'_>> = read.map(|server| JsonCursor::public(&server.document)).collect();
        if read.is_empty() { Err("no authorization server's metadata was read".into()) } else { Ok(read) }
    }

    /// The requests of one kind that succeeded.
    pub(super) fn successful_calls(&self, endpoint: Endpoint) -> impl Iterator<Item = &Call> {
        self.calls.iter().filter(move |call| call.endpoint == endpoint && call.response.is_success())
    }

    pub(super) fn is_v1(&self) -> bool {
        self.version == IssuanceVersion::V1
    }

    /// An array of such items. The drafts let it be empty.
    pub(super) fn array_of<F: Fn(&Value) -> bool>(&self, is_item: F) -> impl Fn(&Value) -> bool + use<F> {
        let least = usize::from(self.is_v1());
        move |value| value.as_array().is_some_and(|items| items.len() >= least && items.iter().all(&is_item))
    }

    /// HTTPS; under `--allow-http`, also plain HTTP to this machine.
    pub(super) fn is_url(&self, value: &Value) -> bool {
        value.as_str().and_then(|text| Url::parse(text).ok()).is_some_and(|url| {
            let is_local = match url.host() {
                Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
                Some(Host::Ipv4(address)) => address.is_loopback(),
                Some(Host::Ipv6(address)) => address.is_loopback(),
                None => false,
            };
            url.scheme() == "https" || (url.scheme() == "http" && is_local && self.allow_http)
        })
    }

    pub(super) fn is_identifier(&self, value: &Value) -> bool {
        self.is_url(value) && value.as_str().is_some_and(|text| !text.contains(['?', '#']))
    }
}

pub(super) fn is_text(value: &Value) -> bool {
    value.as_str().is_some_and(|text| !text.trim().is_empty())
}

pub(super) fn is_positive(value: &Value) -> bool {
    value.as_f64().is_some_and(|number| number > 0.0)
}

/// An array that has this item.
pub(super) fn array_containing(item: &str) -> impl Fn(&Value) -> bool {
    move |value| value.as_array().is_some_and(|items| items.iter().any(|listed| listed == item))
}

/// A violation that is about no single member.
pub(super) fn whole_violation(seen: impl Into<String>) -> Vec<Violation> {
    vec![Violation { seen: seen.into(), pointer: None }]
}

pub(super) fn whole_violation_if(is_broken: bool, seen: impl Into<String>) -> Vec<Violation> {
    if is_broken { whole_violation(seen) } else { Vec::new() }
}

pub(super) fn served_as(response: &Response, media_type: &str) -> Vec<Violation> {
    let given = response.media_type();
    whole_violation_if(given != media_type, format!("it is served as {}", quoted(&given)))
}

pub(super) fn answered_with(response: &Response, status: u16) -> Vec<Violation> {
    whole_violation_if(response.status != status, format!("the status is {}, not {status}", response.status))
}

pub(super) fn uncacheable(response: &Response) -> Vec<Violation> {
    let lines = response.headers.get_all("cache-control").iter().filter_map(|line| line.to_str().ok());
    let control = lines.collect::<Vec<_>>().join(", ");
    let seen = if control.is_empty() { "missing".to_owned() } else { quoted(&control) };
    whole_violation_if(!control.to_ascii_lowercase().contains("no-store"), format!("`Cache-Control` is {seen}"))
}
