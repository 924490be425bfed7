//! `wallets`, `backup`, `restore`, `rekey` and `check`.

use std::path::Path;

use serde_json::json;

use super::failure::{Outcome, input_needed};
use super::output::{count_noun, safe};
use super::session::{IfMissing, key_file, passphrase_from_env};
use super::{Session, credentials, prompt, source};
use crate::error::{Error, ErrorCode, Step};

const BACKUP_PASSPHRASE: &str = "HOLDFAST_BACKUP_PASSPHRASE";

pub(super) async fn wallets(session: &Session) -> Outcome {
    let (holdfast, _) = session.open(IfMissing::Create).await?;
    let names = holdfast.wallet_names().await?;
    session.out.result(&json!({"wallets": names}), || names.join("\n"))
}

pub(super) async fn backup(session: &Session, file: &Path, force: bool) -> Outcome {
    if !force && file.metadata().is_ok_and(|existing| existing.len() > 0) {
        return Err(Error::conflict(
            ErrorCode::FileExists,
            format!("{} exists; pass --force to replace it", file.display()),
        )
        .into());
    }
    let (holdfast, store_secret) = session.open(IfMissing::Fail).await?;
    let secret = passphrase_from_env(BACKUP_PASSPHRASE)?.unwrap_or(store_secret);
    // A mistyped wallet name must not give a backup of nothing.
    let bytes = holdfast.wallet(&session.flags.wallet).await?.backup(&secret).await?;
    source::write_private(file, &bytes)?;
    let document = json!({"file": file.to_string_lossy(), "bytes": bytes.len()});
    session.out.result(&document, || safe(&format!("Wrote {} ({}).", file.display(), count_noun(bytes.len(), "byte"))))
}

pub(super) async fn restore(session: &Session, file: &Path, force: bool) -> Outcome {
    crate::store::Backup::check_size(file.metadata().map_or(0, |found| found.len()))?;
    let bytes = std::fs::read(file).map_err(|error| source::unreadable(file.display(), &error))?;
    let (holdfast, store_secret) = session.open(IfMissing::Create).await?;
    let given = passphrase_from_env(BACKUP_PASSPHRASE)?;
    let restore = async |secret| holdfast.restore(&session.flags.wallet, &bytes, &secret, force).await;
    let restored = match restore(given.clone().unwrap_or(store_secret)).await {
        Err(error) if error.is(ErrorCode::WrongSecret) && given.is_none() && prompt::is_possible() => {
            restore(prompt::passphrase("The backup's passphrase")?).await?
        }
        Err(error) if error.is(ErrorCode::WrongSecret) && given.is_none() => {
            return Err(error.about(format_args!("{BACKUP_PASSPHRASE} is not set")).into());
        }
        other => other?,
    };
    session.out.result(&restored, || {
        let done = format!("Restored {}.", count_noun(restored.credentials, "credential"));
        match restored.needs_reissue.as_slice() {
            [] => done,
            lost => format!(
                "{done}\nThe keys of these are in hardware, and not in the backup. Without that hardware, have them issued again:\n{}",
                credentials::rows(lost)
            ),
        }
    })
}

pub(super) async fn rekey(session: &Session, new_key_file: Option<&Path>) -> Outcome {
    let given = match new_key_file {
        Some(file) => Some(key_file(file)?),
        None => passphrase_from_env("HOLDFAST_NEW_PASSPHRASE")?,
    };
    if given.is_none() && !prompt::is_possible() {
        let message =
            "the new secret is needed: set HOLDFAST_NEW_PASSPHRASE, pass --new-key-file, or run on a terminal";
        return Err(input_needed(ErrorCode::NewSecretRequired, message, Step::Store).into());
    }
    let (holdfast, _) = session.open(IfMissing::Fail).await?;
    let new_secret = match given {
        Some(secret) => secret,
        None => prompt::new_passphrase("The new passphrase")?,
    };
    holdfast.rekey(&new_secret).await?;
    session
        .out
        .result(&json!({"rekeyed": true}), || "The store has its new secret. Earlier backups keep theirs.".to_owned())
}

pub(super) async fn check(session: &Session) -> Outcome {
    let (holdfast, _) = session.open(IfMissing::Fail).await?;
    let report = holdfast.check().await?;
    session.out.result(&report, || {
        format!(
            "The store is intact: {} in {}.",
            count_noun(report.records, "record"),
            count_noun(report.wallets, "wallet")
        )
    })
}
