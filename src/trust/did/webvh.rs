//! did:webvh 1.0. The `didwebvh-rs` crate verifies the whole log; what it needs is fetched here, under the network guard.

use didwebvh_rs::DIDWebVHState;
use didwebvh_rs::log_entry::LogEntryMethods;
use futures_util::FutureExt;
use serde_json::Value;

use super::web_url;
use crate::context::Context;
use crate::encoding::parse_json;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::net::Request;

/// The most bytes in a log or in its witnesses' proofs, and the most entries in a log.
const MAX_FILE_BYTES: usize = 4 << 20;
const MAX_ENTRIES: usize = 1000;

/// `rest` is what follows the method's name: the SCID, the host and a path.
pub(super) async fn resolve(cx: &Context, did: &str, rest: &str) -> Result<Value> {
    let (_, location) =
        rest.split_once(':').ok_or_else(|| Error::invalid(ErrorCode::InvalidDid, "the did:webvh names no host"))?;
    let log = fetch(cx, location, "did.jsonl").await?;
    if log.lines().count() > MAX_ENTRIES {
        return Err(Error::limit(
            ErrorCode::DidDocumentTooLarge,
            format!("the DID's log has more than {MAX_ENTRIES} entries"),
        ));
    }
    let mut has_witnesses = false;
    for line in log.lines() {
        let entry = parse_json(line.as_bytes(), "an entry of the DID's log")?;
        has_witnesses |= entry.pointer("/parameters/witness/witnesses/0").is_some();
    }
    let witnesses = if has_witnesses { Some(fetch(cx, location, "did-witness.json").await?) } else { None };
    let did = did.to_owned();
    let verified = tokio::task::spawn_blocking(move || verify(&did, &log, witnesses.as_deref())).await;
    verified.map_err(|_| invalid("it could not be processed"))?
}

/// The document of the last entry.
fn verify(did: &str, log: &str, witnesses: Option<&str>) -> Result<Value> {
    let mut state = DIDWebVHState::default();
    // With nothing to fetch, the future is ready at once.
    let resolved = state.resolve_log(did, log, witnesses).now_or_never();
    let (entry, metadata) = resolved
        .ok_or_else(|| Error::internal("a log waited for input"))?
        .map_err(|error| invalid(&error.to_string()))?;
    if metadata.deactivated {
        return Err(Error::verification(ErrorCode::DidDeactivated, "the DID has been deactivated"));
    }
    Ok(entry.get_state().clone())
}

async fn fetch(cx: &Context, location: &str, file: &str) -> Result<String> {
    let mut url = web_url(location, file)?;
    // As the method's own tools do, for local tests. The guard permits it only under `allow_http`.
    if location.split(['%', ':']).next() == Some("localhost") {
        let plain = url.replacen("https:", "http:", 1);
        url = cx.net.check_url(&plain).map_or(url, |_| plain);
    }
    let response = cx.net.send(Request::get(url).max_bytes(MAX_FILE_BYTES).cached(60)).await?;
    Ok(response.success("the host of the DID's log")?.text("the DID's log")?.to_owned())
}

fn invalid(why: &str) -> Error {
    Error::verification(ErrorCode::InvalidDidLog, format!("the did:webvh log is not valid: {}", quoted(why)))
}

#[cfg(test)]
mod tests;
