//! The entry points that `fuzz/run` drives, and that `cargo test` runs on seeded mutations.
//! They are no part of the API.
//!
//! Any input may be refused. A fault is a panic, a hang, or one of the assertions here.

mod samples;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::context::Context;
use crate::crypto::{Algorithm, sha256};
use crate::encoding::{b64url, parse_json};
use crate::error::{Error, ErrorCode, Result};
use crate::finding::Findings;
use crate::format::status::Status;
use crate::format::{self, Challenge, ClaimPath, Credential, PresentationInput};
use crate::input::{self, InputKind, Link};
use crate::query::{Choice, HeldCredential, Query};
use crate::store::{Backup, Location, Secret};
use crate::wallet::{Config, CredentialFilter, Holdfast};
use crate::{oid4vci, oid4vp};

/// One target, ready to run.
pub struct Fuzzer {
    target: Target,
    runtime: tokio::runtime::Runtime,
    cx: Context,
    /// What queries are evaluated against: one credential of each format.
    held: Vec<Credential>,
}

#[derive(Clone, Copy)]
enum Target {
    Link,
    SdJwt,
    Mdoc,
    Query,
    Backup,
}

impl Fuzzer {
    /// `target` is `link`, `sd-jwt`, `mdoc`, `query` or `backup`.
    pub fn new(target: &str) -> Result<Self> {
        let target = match target {
            "link" => Target::Link,
            "sd-jwt" => Target::SdJwt,
            "mdoc" => Target::Mdoc,
            "query" => Target::Query,
            "backup" => Target::Backup,
            _ => {
                return Err(Error::not_found(
                    ErrorCode::UnknownTarget,
                    "the targets are link, sd-jwt, mdoc, query, backup",
                ));
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::internal)?;
        let cx = offline().lone_context();
        let held = runtime.block_on(samples::credentials(&cx))?;
        Ok(Self { target, runtime, cx, held })
    }

    /// Inputs that the target accepts, to start from.
    pub fn seeds(&self) -> Result<Vec<Vec<u8>>> {
        self.runtime.block_on(samples::seeds(self))
    }

    /// Whether the input was read to the end. Panics on a fault.
    pub fn run(&self, bytes: &[u8]) -> bool {
        let cx = Context { findings: Findings::default(), ..self.cx.clone() };
        self.runtime.block_on(async {
            match self.target {
                Target::Link => link(&cx, bytes).await.is_ok(),
                Target::SdJwt => credential(&cx, &sd_jwt(&String::from_utf8_lossy(bytes))).await,
                Target::Mdoc => credential(&cx, &b64url(bytes)).await,
                Target::Query => query(&cx, &self.held, bytes).is_ok(),
                Target::Backup => backup(bytes).await.is_ok(),
            }
        })
    }
}

/// The input reader, and the readers of offers and requests behind it.
async fn link(cx: &Context, bytes: &[u8]) -> Result<()> {
    let credentials = input::credentials(bytes);
    let certificates = input::certificates(bytes);
    let text = input::message(bytes)?;
    if let Ok(plain) = input::text(bytes)
        && !plain.starts_with('\0')
    {
        let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let windows: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(input::message(&windows).ok().as_ref(), Some(&text), "UTF-16 with CRLF reads differently");
    }
    let escaped = percent_encoding::utf8_percent_encode(&text, percent_encoding::NON_ALPHANUMERIC);
    let carrier = Link::parse(&format!("x://?nonce={escaped}&b=1"))?;
    assert_eq!(carrier.get("nonce")?, Some(text.as_str()), "a link changed the value that it carries");

    match InputKind::of(bytes) {
        Some(InputKind::Offer) => oid4vci::inspect_offer(cx, &text).await.map(drop),
        Some(InputKind::Request) => oid4vp::read(cx, &text, &Default::default()).await.map(drop),
        Some(InputKind::Credential) => credentials.map(drop),
        _ => certificates.map(drop),
    }
}

/// Base64 and digests would hide an SD-JWT's structure from the fuzzer, so it may also be written
/// out: a line each for the header, the payload and the disclosures, with `#3` for the digest of line 3.
fn sd_jwt(text: &str) -> String {
    if !text.starts_with("{\"alg\"") {
        return text.trim().to_owned();
    }
    let mut parts: Vec<(String, String)> = Vec::new();
    let lines: Vec<&str> = text.lines().take(9).collect();
    for (index, line) in lines.iter().enumerate().rev() {
        let fill = |line: String, (mark, part): &(String, String)| match line.len() < 1 << 16 {
            true => line.replace(mark, &b64url(sha256(part.as_bytes()))),
            false => line,
        };
        let part = b64url(parts.iter().fold((*line).to_owned(), fill));
        parts.push((format!("#{}", index + 1), part));
    }
    let mut parts = parts.into_iter().rev().map(|(_, part)| part);
    let jwt = format!("{}.{}.AAAA~", parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    parts.fold(jwt, |whole, disclosure| whole + &disclosure + "~")
}

/// Reads `raw` as a presentation and as a credential, and then presents a part of it.
async fn credential(cx: &Context, raw: &str) -> bool {
    let challenge = Challenge { session_transcript: vec![0xf6], ..Challenge::default() };
    let presented = format::examine_presentation(cx, raw, Some(&challenge)).await.credentials;
    let Some(held) = format::examine(cx, raw).await.credentials.pop() else { return !presented.is_empty() };
    let again = format::decode(cx, &held.raw).map(|again| again.claims);
    assert_eq!(again.ok().as_ref(), Some(&held.claims), "the stored form reads differently");
    assert!(
        held.selectively_disclosable.iter().all(|path| path.get(&held.claims).is_some()),
        "a selectively disclosable part is no claim"
    );

    let asked: Vec<ClaimPath> = held.selectively_disclosable.iter().step_by(3).take(8).cloned().collect();
    assert!(held.revealed(&asked).iter().all(|claim| claim.path.get(&held.claims).is_some()));
    if held.format.is_sd_jwt() {
        let input = PresentationInput { credential: &held, claims: &asked, signer: None };
        let shown = format::sd_jwt::present(cx, input, &challenge).await.and_then(|raw| format::decode(cx, &raw));
        let disclosed = shown.ok().map(|shown| shown.selectively_disclosable.len());
        assert_eq!(
            disclosed,
            Some(held.parts_to_disclose(&asked).len()),
            "the presentation is not what consent showed"
        );
    }
    true
}

/// Reads and evaluates a query. The default answer must pass as a user's own choice.
fn query(cx: &Context, credentials: &[Credential], bytes: &[u8]) -> Result<()> {
    let query = Query::detect(&parse_json(bytes, "the query")?, &cx.findings)?;
    let stored = serde_json::to_value(&query).and_then(serde_json::from_value::<Query>);
    assert_eq!(stored.ok().as_ref().map(Query::ids), Some(query.ids()), "the stored form reads differently");

    let status = Status::NotListed;
    let key = Some(Algorithm::ES256);
    let held: Vec<HeldCredential<'_>> = credentials
        .iter()
        .map(|credential| HeldCredential {
            id: credential.format.name(),
            credential,
            status,
            status_age: None,
            key,
            usable: Ok(()),
            fresh: true,
        })
        .collect();
    let evaluation = query.evaluate(&held)?;
    let Some(selection) = query.select(&evaluation, &held, &|_, _| true)? else { return Ok(()) };
    let hints = query.type_hints();
    for picked in held.iter().filter(|held| selection.picks.iter().any(|pick| pick.credential == held.id)) {
        let is_hinted = hints.as_ref().is_none_or(|types| types.iter().any(|name| picked.credential.has_type(name)));
        assert!(is_hinted, "a lookup by type would have missed a match");
    }
    let choices: Vec<Choice> = selection
        .picks
        .iter()
        .map(|pick| Choice::new(&pick.query_id, &pick.credential).with_claims(pick.claims.clone()))
        .collect();
    let refusal = query.choose(&evaluation, &held, &choices).err();
    assert!(refusal.as_ref().is_none_or(|error| error.kind() == crate::error::ErrorKind::Limit), "{refusal:?}");
    Ok(())
}

/// JSON is taken for what lies behind the encryption, and anything else for a file without its checksum.
async fn backup(bytes: &[u8]) -> Result<()> {
    let file = match bytes.first() {
        Some(b'{') => Backup::seal(&key(), bytes).await?,
        _ => [bytes, &sha256(bytes)].concat(),
    };
    let store = Holdfast::open(Location::Memory, &key(), offline()).await?;
    let restored = store.restore("restored", &file, &key(), false).await;
    assert_eq!(store.wallet_names().await?.len(), usize::from(restored.is_ok()), "a restore is all or nothing");
    let count = restored?.credentials;
    let report = store.check().await;
    assert!(report.is_ok(), "a restore left a damaged store: {report:?}");

    let wallet = store.wallet("restored").await?;
    let moved = store.restore("moved", &wallet.backup(&key()).await?, &key(), false).await;
    assert!(moved.is_ok_and(|moved| moved.credentials <= count), "a backup of a restored wallet does not restore");
    for summary in wallet.credentials(&CredentialFilter::default()).await?.credentials {
        wallet.credential(&summary.id).await?;
    }
    wallet.anchors().await?;
    wallet.history(None, 100).await.map(drop)
}

/// A raw key, so that no run waits for Argon2.
fn key() -> Secret {
    Secret::key([7; 32])
}

fn offline() -> Config {
    let network = crate::net::NetworkOptions { offline: true, ..Default::default() };
    // A clock that stands still lets a finding be replayed.
    Config { network, clock: Arc::new(crate::clock::Timestamp::from_unix(1_900_000_000)), ..Config::default() }
}
