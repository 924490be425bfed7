//! What a request asks for: its response types and its query, wherever that stands.

use serde_json::Value;

use super::parameters::{Parameters, invalid, missing};
use super::{PresentationVersion, metadata, note};
use crate::context::Context;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::finding::Severity;
use crate::query::Query;

/// The parameters that can hold the query.
const QUERIES: [&str; 3] = ["dcql_query", "presentation_definition", "presentation_definition_uri"];

/// A presentation definition, by value or by reference.
enum Definition<'a> {
    ByValue(&'a Value),
    ByReference(&'a str),
}

/// The tokens that a request asks for.
pub(super) struct ResponseTypes {
    pub(super) vp_token: bool,
    pub(super) id_token: bool,
}

/// OpenID4VP 1.0 §8: `vp_token`, or `vp_token id_token`. SIOPv2 adds `id_token` alone.
pub(super) fn response_types(
    cx: &Context,
    parameters: &Parameters,
    version: PresentationVersion,
) -> Result<ResponseTypes> {
    let given = parameters.required("response_type")?;
    let has = |name: &str| given.split(' ').any(|word| word == name);
    if !given.split(' ').all(|word| matches!(word, "vp_token" | "id_token")) {
        let message = format!("the response type {} is not supported", quoted(given));
        return Err(Error::unsupported(ErrorCode::UnsupportedResponseType, message).with_pointer("/response_type"));
    }
    // JWT VC Presentation Profile, Request Object: `id_token` with `claims.vp_token` asks for both.
    if parameters.claimed_vp_token().is_some() {
        return Ok(ResponseTypes { vp_token: true, id_token: has("id_token") });
    }
    // A query needs the response type `vp_token`, but draft 18's own SIOPv2 example goes without.
    if !has("vp_token") && QUERIES.iter().any(|name| parameters.has(name)) {
        if !version.is_draft() {
            return Err(invalid("response_type", "lacks `vp_token`, although the request has a query"));
        }
        let message = "the request has a query, but its response type is `id_token` alone";
        note(cx, Severity::Should, "response_type_without_vp_token", "response_type", message, "OpenID4VP 1.0 §8")?;
        return Ok(ResponseTypes { vp_token: true, id_token: true });
    }
    Ok(ResponseTypes { vp_token: has("vp_token"), id_token: has("id_token") })
}

/// Of a DCQL query beside a definition, the one that `version` has. The other is not read.
pub(super) async fn query(cx: &Context, parameters: &Parameters, version: PresentationVersion) -> Result<Query> {
    let mut dcql = parameters.get("dcql_query");
    let definition = definition(cx, parameters)?;
    // OpenID4VP draft 24 §5.1: a request has exactly one query.
    if dcql.is_some() && definition.is_some() {
        dcql = dcql.filter(|_| version != PresentationVersion::Draft21);
        let answered = if dcql.is_some() { "DCQL query" } else { "definition" };
        let message = format!("the request has both a DCQL query and a definition; the {answered} is answered");
        note(cx, Severity::Must, "several_queries", "dcql_query", &message, "OpenID4VP draft 24 §5.1")?;
    }
    match (dcql, definition) {
        (Some(query), _) => Query::dcql(query, &cx.findings),
        (None, Some(Definition::ByValue(definition))) => Query::definition(definition, &cx.findings),
        (None, Some(Definition::ByReference(uri))) => {
            let definition = metadata::fetch(cx, uri, "the presentation definition URI").await?;
            Query::definition(&definition.into(), &cx.findings)
        }
        // OpenID4VP 1.0 §5.1 and §5.5: in place of a query, a `scope` may be an alias for one. This wallet knows none.
        (None, None) => Err(match parameters.text("scope")?.filter(|scope| *scope != "openid") {
            Some(scope) => {
                let message = format!("the request asks by the scope {}, for which no query is known", quoted(scope));
                Error::unsupported(ErrorCode::UnsupportedScope, message).with_pointer("/scope")
            }
            None => missing("dcql_query"),
        }),
    }
}

fn definition<'a>(cx: &Context, parameters: &'a Parameters) -> Result<Option<Definition<'a>>> {
    let by_value = parameters.get("presentation_definition");
    let has_uri = parameters.has("presentation_definition_uri");
    if (by_value.is_some() || has_uri) && parameters.claimed_vp_token().is_some() {
        let message = "the request has a second definition under `claims`, which is not read";
        note(cx, Severity::Must, "several_queries", "claims", message, "OpenID4VP draft 24 §5.1")?;
    }
    match (by_value, has_uri) {
        (Some(_), true) => {
            Err(invalid("presentation_definition", "and `presentation_definition_uri` are both present"))
        }
        (Some(definition), false) => Ok(Some(Definition::ByValue(definition))),
        (None, true) => Ok(Some(Definition::ByReference(parameters.required("presentation_definition_uri")?))),
        (None, false) => parameters.claimed_vp_token().map(|vp_token| claimed_definition(cx, vp_token)).transpose(),
    }
}

fn claimed_definition<'a>(cx: &Context, vp_token: &'a Value) -> Result<Definition<'a>> {
    let given = vp_token.get("presentation_definition").map(Definition::ByValue);
    let linked = vp_token.get("presentation_definition_uri").and_then(Value::as_str).map(Definition::ByReference);
    let definition = given.or(linked).ok_or_else(|| invalid("claims", "has a `vp_token` without a definition"))?;
    let message = "the definition is under `claims.vp_token`, as before draft 18";
    note(cx, Severity::Info, "definition_under_claims", "claims", message, "JWT VC Presentation Profile")?;
    Ok(definition)
}
