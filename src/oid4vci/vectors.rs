//! The offers and metadata of the specifications' examples and of deployed issuers.

use serde_json::{Value, json};

use super::configuration::Configuration;
use super::metadata::Issuer;
use super::server::Server;
use super::{IssuanceVersion, discover, inspect_offer};
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{Anchor, Role};
use crate::encoding::Object;
use crate::error::{Error, Result};
use crate::net::Response;
use crate::vectors::{self, Tally};

/// Files that are not valid, and the error that each must give.
const REFUSED: [(&str, &str); 2] = [
    ("credential_offer_with_blank_pre_authorized_code.json", "invalid_offer"),
    ("invalid-openid-credential-issuer-metadata-ebsi.json", "unsupported_version"),
];

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn the_specifications_examples_are_read() {
    read_all("openid4vci", Tally::new("openid4vci offers and metadata")).await;
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn documents_from_the_field_are_read() {
    read_all("field", Tally::new("field offers and metadata")).await;
}

async fn read_all(folder: &str, mut tally: Tally) {
    for file in vectors::files(folder).iter().filter(|file| !file.contains("/schemas/")) {
        let text = vectors::text(file);
        let compact: String = text.split_whitespace().collect();
        if let Some(jwt) = Jwt::decode(&compact, "it").ok().filter(|jwt| jwt.is_typed("openidvci-issuer-metadata+jwt"))
        {
            tally.case(file, read_signed(&jwt, compact).await);
            continue;
        }
        // Some examples are whole HTTP responses.
        let body =
            text.split_once("\n\n").filter(|_| text.starts_with("HTTP/")).map_or(text.as_str(), |(_, body)| body);
        let documents = match serde_json::from_str(body) {
            Ok(Value::Array(examples)) => {
                examples.into_iter().filter_map(|example| example.get("json").cloned()).collect()
            }
            Ok(document) => vec![document],
            Err(_) => continue,
        };
        for document in documents.iter().filter_map(Value::as_object) {
            let Some(outcome) = read(document).await else { continue };
            match REFUSED.iter().find(|(name, _)| file.ends_with(name)) {
                Some((_, code)) => tally.expect(file, outcome.is_err_and(|error| error.code() == *code)),
                None => tally.case(file, outcome),
            }
        }
    }
    tally.finish();
}

/// None for a document of another kind.
async fn read(document: &Object) -> Option<Result<()>> {
    let has = |name: &str| document.contains_key(name);
    if has("credential_configuration_ids") {
        let offer = inspect_offer(&Context::offline(), &json!(document).to_string()).await;
        let ids = &document["credential_configuration_ids"];
        Some(offer.map(|offer| assert_eq!(&offer["credential_configuration_ids"], ids)))
    } else if has("credential_configurations_supported") || has("credential_endpoint") {
        Some(read_metadata(document))
    } else if has("token_endpoint") {
        Some(Server::read(document["issuer"].as_str()?, document).map(drop))
    } else {
        None
    }
}

fn read_metadata(document: &Object) -> Result<()> {
    let cx = Context::offline();
    let version = IssuanceVersion::infer(document).unwrap_or(IssuanceVersion::V1);
    // The examples of single formats hold the configurations alone.
    if document.contains_key("credential_endpoint") {
        Issuer::read(&cx, version, document)?;
    }
    for id in Configuration::ids(document) {
        let read = Configuration::read(&cx, version, document, id)?;
        let entry = &document["credential_configurations_supported"][id];
        let is_typed = ["vct", "doctype", "credential_definition"].iter().any(|name| entry.get(name).is_some());
        let name = entry.pointer("/credential_metadata/display/0/name").or(entry.pointer("/display/0/name"));
        if (is_typed && read.types.is_empty()) || name.is_some() != read.display.choose(&[]).name.is_some() {
            return Err(Error::internal(format!("the type or the name of {id} was lost")));
        }
    }
    Ok(())
}

/// With its own certificate as the anchor, at the time when it was signed.
async fn read_signed(jwt: &Jwt, compact: String) -> Result<()> {
    let certificate = jwt.x5c()?.pop().unwrap();
    let mut cx = Context::scripted(move |request| match request.url.contains("openid-credential-issuer") {
        true => Response::of(200, "application/jwt", compact.clone()),
        false => Response::empty(404),
    });
    cx.clock = std::sync::Arc::new(jwt.time("iat")?.unwrap().max(certificate.not_before));
    cx.anchors = [Anchor { certificate, roles: vec![Role::Issuer], types: Vec::new() }].into();
    let found = discover(&cx, jwt.claim_text("sub").unwrap(), None).await?;
    assert!(found.issuer.signed_by.is_some());
    read_metadata(&found.document)
}
