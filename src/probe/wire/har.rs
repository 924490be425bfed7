//! Exchanges as HTTP Archive 1.2, which the network panel of a browser opens.

use serde_json::{Value, json};

use super::{Message, RedactedExchange, Redactor};
use crate::net::Exchange;

/// Each body is there twice: in its own syntax, and with its tokens opened as `_decoded`.
pub(crate) fn har(exchanges: &[Exchange], reveal: bool) -> Value {
    let redactor = Redactor::new(exchanges.iter(), reveal);
    let entries: Value = exchanges.iter().map(|exchange| entry(redactor.show(exchange))).collect();
    let creator = json!({"name": "holdfast", "version": env!("CARGO_PKG_VERSION")});
    json!({"log": {"version": "1.2", "creator": creator, "entries": entries}})
}

fn entry(
    RedactedExchange { started, milliseconds, method, url, request, status, response, failure }: RedactedExchange,
) -> Value {
    let response = response.unwrap_or_default();
    let query = url::form_urlencoded::parse(url.split_once('?').map_or("", |(_, query)| query).as_bytes());
    let reason = status.and_then(|status| http::StatusCode::from_u16(status).ok()?.canonical_reason());
    let mut sent = json!({
        "method": method,
        "url": url,
        "httpVersion": "HTTP/1.1",
        "cookies": [],
        "headers": pairs(request.headers.iter().cloned()),
        "queryString": pairs(query.into_owned()),
        "headersSize": -1,
        "bodySize": request.size,
    });
    if let Some(members) = sent.as_object_mut().filter(|_| request.size > 0) {
        members.insert("postData".to_owned(), content(&request));
    }
    json!({
        "startedDateTime": started,
        "time": milliseconds,
        "request": sent,
        "response": {
            "status": status.unwrap_or_default(),
            "statusText": reason.unwrap_or_default(),
            "httpVersion": "HTTP/1.1",
            "cookies": [],
            "headers": pairs(response.headers.iter().cloned()),
            "content": content(&response),
            "redirectURL": header(&response, "location"),
            "headersSize": -1,
            "bodySize": response.size,
        },
        "cache": {},
        "timings": {"send": 0, "wait": milliseconds, "receive": 0},
        "comment": failure.unwrap_or_default(),
    })
}

fn content(message: &Message) -> Value {
    let Message { size, text, body, .. } = message;
    json!({"size": size, "mimeType": header(message, "content-type"), "text": text, "_decoded": body})
}

fn header<'a>(message: &'a Message, name: &str) -> &'a str {
    message.headers.iter().find(|(held, _)| held == name).map_or("", |(_, value)| value)
}

fn pairs(pairs: impl Iterator<Item = (String, String)>) -> Value {
    pairs.map(|(name, value)| json!({"name": name, "value": value})).collect()
}
