//! `list`, `show`, `status`, `import`, `export` and `delete`.

use clap::Args;
use serde_json::{Value, json};

use super::failure::{Failure, Outcome, describe};
use super::output::{comma_list, count_noun, findings, safe, table, value_text};
use super::{Session, prompt, source};
use crate::error::{Error, ErrorCode, Party, Result, quoted, wire_name};
use crate::format::status::Status;
use crate::format::{ClaimPath, Format};
use crate::trust::Trust;
use crate::wallet::{CredentialDetails, CredentialFilter, CredentialSummary, ImportFailure, Imported, Wallet};

#[derive(Args)]
pub(super) struct ListArgs {
    /// Only this format
    #[arg(long, value_parser = parse_format)]
    format: Option<Format>,
    /// Only this vct, doctype or W3C type
    #[arg(long = "type", value_name = "TYPE")]
    credential_type: Option<String>,
    /// Only from this issuer
    #[arg(long)]
    issuer: Option<String>,
}

pub(super) async fn list(session: &Session, ListArgs { format, credential_type, issuer }: ListArgs) -> Outcome {
    let filter = CredentialFilter { format, credential_type, issuer, ..CredentialFilter::default() };
    let page = session.wallet().await?.credentials(&filter).await?;
    session.out.result(&page, || {
        if page.credentials.is_empty() {
            "No credentials. Get one with `holdfast accept OFFER`.".to_owned()
        } else {
            rows(&page.credentials)
        }
    })
}

pub(super) async fn show(session: &Session, id: &str) -> Outcome {
    let wallet = session.wallet().await?;
    let details = wallet.credential(&resolve(&wallet, id).await?).await?;
    session.out.result(&details, || details_view(&details))
}

pub(super) async fn status(session: &Session, id: Option<&str>) -> Outcome {
    let wallet = session.wallet().await?;
    let ids = match id {
        Some(id) => vec![resolve(&wallet, id).await?],
        None => all(&wallet).await?.into_iter().map(|credential| credential.id).collect(),
    };
    let mut credentials = Vec::new();
    for id in ids {
        wallet.check_status(&id).await?;
        credentials.push(wallet.credential(&id).await?.summary);
    }
    let row = |it: &CredentialSummary| [it.id.clone(), name(it), wire_name(&it.status.state), it.status.detail.clone()];
    session.out.result(&json!({"credentials": credentials}), || {
        table(["Id", "Credential", "Status", "Detail"], credentials.iter().map(row))
    })
}

pub(super) async fn import(session: &Session, files: &[String]) -> Outcome {
    let inputs = files.iter().map(|file| source::read(file)).collect::<Result<Vec<_>>>()?;
    let wallet = session.wallet().await?;
    let mut all = Imported::default();
    for (file, input) in files.iter().zip(inputs) {
        // An argument that is the credential itself must not be repeated in an error.
        let file = if std::path::Path::new(file).exists() { file } else { "the input" };
        match wallet.import(input).await {
            Ok(Imported { credentials, failures, findings }) => {
                all.credentials.extend(credentials);
                all.findings.extend(findings);
                for ImportFailure { position, error } in failures {
                    let error = error.about(format!("{file}, credential {position}"));
                    all.failures.push(ImportFailure { position, error });
                }
            }
            Err(error) => all.failures.push(ImportFailure { position: 1, error: error.about(file) }),
        }
    }
    let text = || {
        format!(
            "Imported {}:\n{}{}",
            count_noun(all.credentials.len(), "credential"),
            rows(&all.credentials),
            findings(&all.findings)
        )
    };
    match all.failures.first() {
        None => session.out.result(&all, text),
        Some(first) if session.out.is_json() => Err(Failure::with(first.error.clone(), &all)),
        Some(_) => {
            if !all.credentials.is_empty() {
                session.out.result(&all, text)?;
            }
            for failure in &all.failures {
                session.out.notice(&describe(&failure.error));
            }
            Err(Failure::AlreadyPrinted)
        }
    }
}

pub(super) async fn export(session: &Session, id: &str) -> Outcome {
    let wallet = session.wallet().await?;
    if let Ok(unverified) = wallet.export_unverified(id).await
        && let Some(first) = unverified.first()
    {
        session.out.notice("This is as the issuer sent it, and is NOT VERIFIED.");
        let document = json!({"id": id, "verified": false, "credential": first, "unverified": unverified});
        return session.out.result(&document, || unverified.iter().map(|raw| safe(raw)).collect::<Vec<_>>().join("\n"));
    }
    let id = resolve(&wallet, id).await?;
    let format = wallet.credential(&id).await?.summary.format;
    let raw = wallet.export(&id).await?;
    let document = serde_json::from_str::<Value>(&raw).ok();
    let text = || document.as_ref().map_or_else(|| raw.clone(), super::output::json_text);
    session.out.result(&json!({"id": id, "format": format, "credential": document.clone().unwrap_or(json!(raw))}), text)
}

pub(super) async fn delete(session: &Session, id: &str, yes: bool) -> Outcome {
    let wallet = session.wallet().await?;
    let summary = wallet.credential(&resolve(&wallet, id).await?).await?.summary;
    let what = safe(&format!("{} ({})", name(&summary), summary.id));
    if !yes && prompt::is_possible() && !prompt::confirm(&format!("Delete {what} and its keys for good?"))? {
        return Err(Error::denied(ErrorCode::Declined, "nothing was deleted").by(Party::User).into());
    }
    wallet.delete(&summary.id).await?;
    session.out.result(&json!({"deleted": summary.id}), || format!("Deleted {what}."))
}

/// The id of the one credential whose id this is, or starts with.
pub(super) async fn resolve(wallet: &Wallet, start: &str) -> Result<String> {
    let missing = match wallet.credential(start).await {
        Err(error) if error.is(ErrorCode::CredentialNotFound) && !start.is_empty() => error,
        exact => return exact.map(|details| details.summary.id),
    };
    let mut matching = all(wallet).await?.into_iter().filter(|credential| credential.id.starts_with(start));
    match (matching.next(), matching.next()) {
        (Some(only), None) => Ok(only.id),
        (None, _) => Err(missing),
        _ => {
            Err(Error::invalid(ErrorCode::AmbiguousId, format!("several credential ids start with {}", quoted(start)))
                .by(Party::User))
        }
    }
}

pub(super) fn parse_format(name: &str) -> Result<Format, String> {
    Format::from_name(name).ok_or_else(|| format!("the formats are {}", comma_list(Format::ALL)))
}

pub(super) fn rows(credentials: &[CredentialSummary]) -> String {
    let row = |it: &CredentialSummary| {
        let until = it.valid_until.map_or("no end".to_owned(), |end| end.to_string().chars().take(10).collect());
        [it.id.clone(), name(it), it.format.to_string(), issuer_name(&it.issuer, it.issuer_proven), until, notes(it)]
    };
    table(["Id", "Credential", "Format", "Issuer", "Valid until", "Notes"], credentials.iter().map(row))
}

async fn all(wallet: &Wallet) -> Result<Vec<CredentialSummary>> {
    Ok(wallet.credentials(&CredentialFilter::default()).await?.credentials)
}

fn name(credential: &CredentialSummary) -> String {
    credential.display.name.clone().or_else(|| credential.types.last().cloned()).unwrap_or_default()
}

pub(super) fn issuer_name(issuer: &str, is_proven: bool) -> String {
    if is_proven { short_did(issuer) } else { format!("(unproven) {issuer}") }
}

/// A DID that only encodes a key means nothing to a person. Other names are never cut.
fn short_did(id: &str) -> String {
    if id.starts_with("did:key:") || id.starts_with("did:jwk:") {
        format!("{}…", id.chars().take(24).collect::<String>())
    } else {
        id.to_owned()
    }
}

fn notes(credential: &CredentialSummary) -> String {
    let notes = [
        Some(if credential.trust.is_trusted() { "trusted issuer" } else { "untrusted issuer" }.to_owned()),
        credential.not_presentable_because.as_ref().map(|why| format!("not presentable: {why}")),
        (credential.status.state == Status::Unknown).then(|| "status unknown".to_owned()),
        (credential.copies > 1).then(|| format!("{} of {} copies unused", credential.unused_copies, credential.copies)),
    ];
    notes.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn details_view(details: &CredentialDetails) -> String {
    let summary = &details.summary;
    let trust = match &summary.trust {
        Trust::Trusted { anchor } => format!("trusted, under {anchor}"),
        Trust::Untrusted { reason } => format!("untrusted: {reason}"),
    };
    let facts = [
        ("Id", Some(summary.id.clone())),
        ("Name", summary.display.name.clone()),
        ("Description", summary.display.description.clone()),
        ("Types", Some(comma_list(&summary.types))),
        ("Format", Some(format!("{} ({})", summary.format, details.algorithm))),
        (if summary.issuer_proven { "Issuer" } else { "Issuer (unproven)" }, Some(summary.issuer.clone())),
        ("Issuer's name", summary.display.issuer_name.clone()),
        ("Trust", Some(trust)),
        ("Valid from", summary.valid_from.map(String::from)),
        ("Valid until", summary.valid_until.map(String::from)),
        ("Status", Some(format!("{} ({})", wire_name(&summary.status.state).replace('_', " "), summary.status.detail))),
        (
            "Presentable",
            Some(summary.not_presentable_because.as_ref().map_or("yes".to_owned(), |why| format!("no: {why}"))),
        ),
        ("Copies", Some(format!("{} of {} unused", summary.unused_copies, summary.copies))),
    ];
    let facts = facts.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?]));
    let mut claims = Vec::new();
    flatten(ClaimPath::default(), &details.claims, &mut claims);
    let row = |(path, value): (ClaimPath, &Value)| {
        [path.to_string(), summary.display.label(&path).unwrap_or_default().to_owned(), value_text(value)]
    };
    format!("{}\n{}", table(["", ""], facts), table(["Claim", "Label", "Value"], claims.into_iter().map(row)))
}

/// A list of plain values stays one row.
fn flatten<'a>(path: ClaimPath, value: &'a Value, rows: &mut Vec<(ClaimPath, &'a Value)>) {
    match value {
        Value::Object(members) if !members.is_empty() => {
            for (key, member) in members {
                flatten(path.child(key.as_str()), member, rows);
            }
        }
        Value::Array(items) if items.iter().any(Value::is_object) => {
            for (index, item) in items.iter().enumerate() {
                flatten(path.child(index), item, rows);
            }
        }
        _ => rows.push((path, value)),
    }
}
