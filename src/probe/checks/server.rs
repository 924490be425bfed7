//! The authorization servers' metadata.

use serde_json::Value;

use super::Source::Other;
use super::cursor::{JsonCursor, array_containing, served_as};
use super::metadata::served_at;
use super::offer::PRE_AUTHORIZED;
use super::{Check, V1_PARAMETERS, Verdict, each, must, should};
use crate::probe::evidence::Evidence;

const UNREAD: &str = "no authorization server's metadata was read";
const NO_LOGIN: &str = "no server has the authorization code flow";

pub(super) const CHECKS: &[Check] = &[
    should(
        "server.address",
        Other("RFC 8414 §3"),
        [
            "Each server's metadata is at its RFC 8414 address.",
            "Serve it with `/.well-known/oauth-authorization-server` between the host and the path.",
        ],
        |e| {
            each(&e.servers, "no authorization server was reached", |server| {
                served_at(server, &server.inserted_address).unwrap_or_default()
            })
        },
    )
    .covering(&["server_metadata_address", "server_metadata_missing"]),
    must(
        "server.media_type",
        Other("RFC 8414 §3.2"),
        ["The metadata is served as `application/json`.", "Set `Content-Type`."],
        |e| {
            let read = e.servers.iter().filter(|server| server.document.is_object());
            each(read.filter_map(|server| server.found.as_ref()), UNREAD, |response| {
                served_as(response, "application/json")
            })
        },
    ),
    must(
        "server.issuer",
        Other("RFC 8414 §3.3"),
        [
            "`issuer` is the very identifier that led to the metadata.",
            "Make it equal the entry in `authorization_servers`, or without that the credential issuer's identifier.",
        ],
        |e| {
            each(e.servers.iter().filter(|server| server.document.is_object()), UNREAD, |server| {
                JsonCursor::public(&server.document).get("issuer").must(|named| *named == *server.identifier)
            })
        },
    ),
    must(
        "server.token_endpoint",
        Other("RFC 8414 §2"),
        ["`token_endpoint` is an HTTPS URL.", "Publish the absolute, public URL."],
        |e| each(e.server_documents()?, UNREAD, |server| server.get("token_endpoint").must(|url| e.is_url(url))),
    ),
    must(
        "server.authorization_endpoint",
        Other("RFC 8414 §2"),
        [
            "A server with the authorization code grant has an HTTPS `authorization_endpoint`.",
            "Publish it, or take the grant out of `grant_types_supported`.",
        ],
        |e| {
            each(authorization_code_servers(e)?, NO_LOGIN, |server| {
                server.get("authorization_endpoint").must(|url| e.is_url(url))
            })
        },
    ),
    must(
        "server.response_types",
        Other("RFC 8414 §2"),
        [
            "A server with the authorization code grant lists `code` in `response_types_supported`.",
            "Add the member. Only a server with nothing but pre-authorized codes may leave it out.",
        ],
        |e| {
            each(authorization_code_servers(e)?, NO_LOGIN, |server| {
                server.get("response_types_supported").must(array_containing("code"))
            })
        },
    ),
    should(
        "server.pkce",
        Other("RFC 9700 §2.1.1"),
        [
            "A server with the authorization code grant lists `S256` in `code_challenge_methods_supported`.",
            "Support PKCE, and say so.",
        ],
        |e| {
            each(authorization_code_servers(e)?, NO_LOGIN, |server| {
                server.get("code_challenge_methods_supported").must(array_containing("S256"))
            })
        },
    ),
    should(
        "server.grant_types",
        Other("RFC 8414 §2"),
        [
            "Some server's `grant_types_supported` has each grant that is offered.",
            "List the pre-authorized grant too: the default is the authorization code and implicit grants only.",
        ],
        |e| {
            let servers = e.server_documents()?;
            let grants = e.offer()?.get("grants");
            let offered = [PRE_AUTHORIZED, "authorization_code"].into_iter().filter(|grant| grants.has(grant));
            each(offered, "the offer names no grants", |grant| {
                let lists: Vec<JsonCursor<'_>> =
                    servers.iter().map(|server| server.get("grant_types_supported")).collect();
                let is_listed = lists
                    .iter()
                    .any(|list| list.contains_item(grant) || (list.value.is_none() && grant != PRE_AUTHORIZED));
                lists.first().map(|list| list.violation_if(!is_listed, &format!("lacks `{grant}`"))).unwrap_or_default()
            })
        },
    ),
    should(
        "server.authorization_details",
        V1_PARAMETERS,
        [
            "A configuration has a `scope`, or a server lists `openid_credential` in \
             `authorization_details_types_supported`.",
            "Add either, or a wallet has no way to ask for the credential.",
        ],
        |e| {
            let servers = authorization_code_servers(e)?;
            let is_listed = servers
                .iter()
                .any(|server| server.get("authorization_details_types_supported").contains_item("openid_credential"));
            each(e.configurations()?.filter(|_| !servers.is_empty()), NO_LOGIN, |entry| {
                entry.violation_if(!is_listed && !entry.has("scope"), "has no `scope`, and no server lists the type")
            })
        },
    ),
];

/// The servers that say that they have the authorization code flow.
pub(super) fn authorization_code_servers(evidence: &Evidence) -> Verdict<Vec<JsonCursor<'_>>> {
    let has_login = |server: &JsonCursor<'_>| match server.get("grant_types_supported") {
        grants if grants.value.is_some_and(Value::is_array) => grants.contains_item("authorization_code"),
        _ => server.has("authorization_endpoint"),
    };
    Ok(evidence.server_documents()?.into_iter().filter(has_login).collect())
}
