//! What handlers take and give: how each is read or written, and how OpenAPI describes it.

use std::marker::PhantomData;

use axum::extract::Query;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, Uri, header};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::openapi::Entry;
use crate::daemon::model::options::DaemonLimits;
use crate::daemon::model::problem::bad_request;
use crate::encoding::parse_json;
use crate::error::{Error, ErrorCode, Party, Result};

pub(crate) trait Input: Sized + Send + 'static {
    /// The most bytes of body; none when it takes no body.
    fn limit(_: &DaemonLimits) -> Option<usize> {
        None
    }

    fn read(uri: &Uri, body: Vec<u8>) -> Result<Self>;

    fn describe(entry: &mut Entry<'_>);
}

pub(crate) trait Output: Send + 'static {
    fn respond(self) -> Response;

    fn describe(entry: &mut Entry<'_>);
}

/// A JSON object, whatever the content type says. No body stands for `{}`.
pub(crate) struct Body<T, const IS_BACKUP: bool = false>(pub(crate) T);

/// A body that the wallet reads itself, as it would a file. `T` describes its JSON form.
pub(crate) struct Upload<T>(pub(crate) Vec<u8>, PhantomData<T>);

/// The query string.
pub(crate) struct Params<T>(pub(crate) T);

/// JSON that `T` describes.
pub(crate) struct Json<T>(Vec<u8>, PhantomData<T>);

impl Input for () {
    fn read(_: &Uri, _: Vec<u8>) -> Result<Self> {
        Ok(())
    }

    fn describe(_: &mut Entry<'_>) {}
}

impl<T: DeserializeOwned + ToSchema + Send + 'static, const IS_BACKUP: bool> Input for Body<T, IS_BACKUP> {
    fn limit(limits: &DaemonLimits) -> Option<usize> {
        Some(if IS_BACKUP { limits.restore_bytes } else { limits.body_bytes })
    }

    fn read(_: &Uri, body: Vec<u8>) -> Result<Self> {
        let body = Zeroizing::new(body);
        let bytes = match body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body).trim_ascii() {
            b"" | b"null" => b"{}",
            bytes => bytes,
        };
        let json = parse_json(bytes, "the body").map_err(|error| error.by(Party::User))?;
        if !json.is_object() {
            return Err(bad_request(ErrorCode::InvalidBody, "the body is not a JSON object"));
        }
        serde_json::from_value(json).map(Self).map_err(|_| {
            // This second reading is slower, and knows which member is at fault.
            let report = axum::Json::<T>::from_bytes(bytes).err().map(|rejection| rejection.body_text());
            shape_error(ErrorCode::InvalidBody, "the body", &report.unwrap_or_default())
        })
    }

    fn describe(entry: &mut Entry<'_>) {
        let is_required = serde_json::from_str::<T>("{}").is_err();
        entry.request_body::<T>(is_required);
    }
}

impl<T: ToSchema + Send + 'static> Input for Upload<T> {
    fn limit(limits: &DaemonLimits) -> Option<usize> {
        Some(limits.body_bytes)
    }

    fn read(_: &Uri, body: Vec<u8>) -> Result<Self> {
        Ok(Self(body, PhantomData))
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.request_body::<T>(true);
    }
}

impl<T: DeserializeOwned + ToSchema + Send + 'static> Input for Params<T> {
    fn read(uri: &Uri, _: Vec<u8>) -> Result<Self> {
        let query = Query::try_from_uri(uri);
        query
            .map(|query| Self(query.0))
            .map_err(|why| shape_error(ErrorCode::InvalidParameter, "the query string", &why.body_text()))
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.query_parameters::<T>();
    }
}

impl Output for () {
    fn respond(self) -> Response {
        StatusCode::NO_CONTENT.into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        entry.no_content_response();
    }
}

impl<T: Output> Output for Option<T> {
    fn respond(self) -> Response {
        self.map_or_else(|| ().respond(), T::respond)
    }

    fn describe(entry: &mut Entry<'_>) {
        T::describe(entry);
        entry.no_content_response();
    }
}

impl<T> Json<T> {
    pub(crate) fn of(value: T) -> Result<Self>
    where
        T: Serialize,
    {
        Self::of_equivalent(&value)
    }

    /// For a value that has `T`'s form, and another type.
    pub(crate) fn of_equivalent(value: &impl Serialize) -> Result<Self> {
        Ok(Self(serde_json::to_vec(value).map_err(Error::internal)?, PhantomData))
    }
}

impl<T: ToSchema + Send + 'static> Output for Json<T> {
    fn respond(self) -> Response {
        ([(header::CONTENT_TYPE, "application/json")], self.0).into_response()
    }

    fn describe(entry: &mut Entry<'_>) {
        let schema = entry.schema::<T>();
        entry.ok_response("application/json", schema);
    }
}

/// The schema of a body that is not JSON.
pub(crate) fn opaque() -> Value {
    json!({"type": "string"})
}

/// A link as it is, and JSON as its text.
pub(crate) fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

/// serde's reports quote what was sent. This keeps the parts that come from our own types.
fn shape_error(code: ErrorCode, what: &str, report: &str) -> Error {
    let report = report.split_once(": ").map_or("", |(_, report)| report);
    let report = report.rsplit_once(" at line ").map_or(report, |(report, _)| report);
    let expected = report.rsplit_once(", expected ").map(|(_, expected)| expected);
    let (member, fault) = report.split_once(": ").unwrap_or_default();
    let message = match expected {
        Some(expected) if report.contains("unknown field") => {
            format!("{what} has an unknown member; expected {expected}")
        }
        Some(expected) if report.starts_with("invalid ") || report.starts_with("unknown ") => {
            format!("a member of {what} is not {expected}")
        }
        Some(expected) => format!("`{member}` in {what} is not {expected}"),
        None if report.starts_with("missing field") => format!("{what} has a {report}"),
        None if fault.starts_with("missing field") => format!("`{member}` in {what} has a {fault}"),
        None if !member.is_empty() => format!("`{member}` in {what} has the wrong form"),
        None => format!("{what} has the wrong form; see GET /openapi.json"),
    };
    bad_request(code, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wallet::AcceptOptions;

    fn read(body: &str) -> Result<AcceptOptions> {
        Body::<AcceptOptions>::read(&Uri::default(), body.into()).map(|body| body.0)
    }

    #[test]
    fn no_body_is_an_empty_object() {
        for body in ["", " \r\n", "null", "\u{feff}{}"] {
            assert!(read(body).unwrap().tx_code.is_none());
        }
    }

    #[test]
    fn a_misfit_is_named_and_never_quoted() {
        for (body, message) in [
            (r#"{"tx_code": 4711}"#, "`tx_code` in the body is not a string"),
            (r#"{"configurations": "a: 4711, expected 4711"}"#, "`configurations` in the body is not a sequence"),
            (r#"{"4711": 1}"#, "the body has an unknown member; expected one of `tx_code`"),
            (r#"["4711"]"#, "the body is not a JSON object"),
            ("tx_code=4711", "the body is not JSON"),
        ] {
            let said = read(body).err().unwrap().to_string();
            assert!(said.starts_with(message) && !said.contains("4711"), "{said}");
        }
    }
}
