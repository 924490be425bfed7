//! The credential offer.

use std::collections::HashSet;

use serde_json::Value;

use super::Source::Vci;
use super::cursor::{JsonCursor, is_text, served_as, whole_violation_if};
use super::{Check, Source, Verdict, each, must};
use crate::encoding::one_or_many;
use crate::error::quoted;
use crate::probe::evidence::Evidence;

pub(super) const PRE_AUTHORIZED: &str = "urn:ietf:params:oauth:grant-type:pre-authorized_code";
pub(super) const OFFER: Source = Vci(["4.1.1"; 4]);

pub(super) const CHECKS: &[Check] = &[
    must(
        "offer.link",
        Vci(["4.1"; 4]),
        [
            "The link has either `credential_offer` or `credential_offer_uri`, encoded once and not in quotes.",
            "Build the link with a URL library, from one parameter.",
        ],
        |e| {
            let link = e.link.as_ref().ok_or("no link was given")?;
            // A parameter that cannot be read still counts as present.
            let value = link.get("credential_offer").unwrap_or(Some(""));
            let uri = link.get("credential_offer_uri").unwrap_or(Some(""));
            Ok([
                whole_violation_if(value.is_some() && uri.is_some(), "it has both"),
                whole_violation_if(
                    value.is_some_and(|value| value.starts_with('%')),
                    "`credential_offer` is percent-encoded twice",
                ),
                whole_violation_if(
                    uri.is_some_and(|uri| uri.starts_with(['"', '\''])),
                    "`credential_offer_uri` is in quotes",
                ),
            ]
            .concat())
        },
    )
    .covering(&["offer_encoded_twice", "offer_uri_quoted"]),
    must(
        "offer.media_type",
        Vci(["4.1.3"; 4]),
        ["An offer by reference is served as `application/json`.", "Set `Content-Type` at the offer's address."],
        |e| each(&e.offer_response, "no offer was fetched", |response| served_as(response, "application/json")),
    )
    .covering(&["offer_media_type"]),
    must(
        "offer.json",
        Vci(["4.1"; 4]),
        ["The offer is a JSON object.", "Send the object itself, not a string, a JWT or a page that holds it."],
        |e| each(&e.offer, "no offer was read", |offer| whole_violation_if(!offer.is_object(), "it is something else")),
    ),
    must(
        "offer.issuer",
        OFFER,
        [
            "`credential_issuer` is an HTTPS URL without a query or a fragment.",
            "Use the identifier that the metadata is published under.",
        ],
        |e| Ok(e.offer()?.get("credential_issuer").into_public().must(|issuer| e.is_identifier(issuer))),
    ),
    must(
        "offer.configuration_ids",
        OFFER,
        [
            "`credential_configuration_ids` is an array of strings, each there once.",
            "List the ids under this name; `credentials` ended with draft 12.",
        ],
        |e| {
            let ids = e.offer()?.get("credential_configuration_ids").into_public();
            let mut seen = HashSet::new();
            let is_repeated = !ids.children().iter().filter_map(JsonCursor::text).all(|id| seen.insert(id));
            Ok([ids.must(e.array_of(Value::is_string)), ids.violation_if(is_repeated, "names a configuration twice")]
                .concat())
        },
    )
    .covering(&["duplicate_configuration_id"]),
    must(
        "offer.configurations_known",
        OFFER,
        [
            "Each offered id is a key of `credential_configurations_supported`.",
            "Offer the key of the configuration, not its type or scope.",
        ],
        |e| {
            let known = e.metadata()?.get("credential_configurations_supported");
            each(e.offer()?.get("credential_configuration_ids").children(), "the offer names no ids", |id| {
                let name = id.text().unwrap_or_default();
                id.violation_if(!known.has(name), &format!("is {}, which the metadata lacks", quoted(name)))
            })
        },
    ),
    must(
        "offer.grants",
        OFFER,
        [
            "`grants` is an object of objects, and `issuer_state` is a string.",
            "Write a grant without parameters as `{}`, and leave out what has no value.",
        ],
        |e| {
            let grants = e.offer()?.get("grants").present().ok_or("the offer names no grants")?;
            let entries = grants.children().into_iter().flat_map(|grant| grant.must(Value::is_object)).collect();
            let state = grants.get("authorization_code").get("issuer_state").may(Value::is_string);
            Ok([grants.must(Value::is_object), entries, state].concat())
        },
    ),
    must(
        "offer.pre_authorized_code",
        OFFER,
        [
            "A pre-authorized grant has a `pre-authorized_code`.",
            "Mind the spelling: a hyphen first, then an underscore.",
        ],
        |e| Ok(pre_authorized(e)?.get("pre-authorized_code").must(is_text)),
    ),
    must(
        "offer.tx_code",
        OFFER,
        [
            "`tx_code` is an object, with `input_mode` `numeric` or `text`, an integer `length`, and a `description` \
             of at most 300 characters.",
            "Describe the code with these optional members, or send `{}`.",
        ],
        |e| {
            let code = pre_authorized(e)?.get("tx_code").present().ok_or("the offer has no transaction code")?;
            let is_long = code.get("description").text().is_some_and(|text| text.chars().count() > 300);
            Ok([
                code.must(Value::is_object),
                code.get("input_mode").into_public().may(|mode| mode == "numeric" || mode == "text"),
                code.get("length").into_public().may(Value::is_u64),
                code.get("description").may(Value::is_string),
                code.get("description").violation_if(is_long, "has more than 300 characters"),
            ]
            .concat())
        },
    )
    .covering(&["tx_code_not_an_object", "tx_code_description_too_long", "tx_code_length_not_a_number"]),
    must(
        "offer.authorization_server",
        OFFER,
        [
            "A grant names an `authorization_server` only if the metadata lists several, and then one of them.",
            "Leave it out, or copy it from `authorization_servers`.",
        ],
        |e| {
            let listed = e.metadata()?.get("authorization_servers");
            each(e.offer()?.get("grants").children(), "the offer names no grants", |grant| {
                let named = grant.get("authorization_server");
                if named.value.is_none() {
                    return Vec::new();
                }
                if !named.text().is_some_and(|name| listed.contains_item(name)) {
                    return named.violation("is not in the metadata's `authorization_servers`");
                }
                named
                    .violation_if(one_or_many(listed.value).len() < 2, "is used although the metadata lists one server")
            })
        },
    ),
];

fn pre_authorized(evidence: &Evidence) -> Verdict<JsonCursor<'_>> {
    Ok(evidence.offer()?.get("grants").get(PRE_AUTHORIZED).present().ok_or("the offer has no pre-authorized grant")?)
}
