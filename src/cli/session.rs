//! Finding the store and unlocking it.

use std::io::Write;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::flags::{Flags, with_file};
use super::output::Output;
use super::prompt;
use crate::crypto::sha256;
use crate::encoding::from_any_b64;
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::input;
use crate::store::{Location, LockedStore, Secret};
use crate::wallet::{Holdfast, Wallet};

/// One run of a command.
pub(super) struct Session {
    pub(super) flags: Flags,
    pub(super) out: Output,
}

/// What to do about a store or a wallet that does not exist yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    /// For a command that a mistyped `--home` or `--wallet` must not point at something new and empty.
    Fail,
}

impl Session {
    /// The wallet that the flags name, created on first use.
    pub(super) async fn wallet(&self) -> Result<Wallet> {
        let (holdfast, _) = self.open(IfMissing::Create).await?;
        // With no daemon to do it, expired flows are cleared here.
        holdfast.forget_expired().await?;
        holdfast.wallet_or_new(&self.flags.wallet).await
    }

    /// The unlocked store, and the secret that opened it.
    pub(super) async fn open(&self, if_missing: IfMissing) -> Result<(Holdfast, Secret)> {
        let config = self.flags.config()?;
        let (sealed, secret) = self.sealed().await?;
        if if_missing == IfMissing::Fail && sealed.is_new() {
            let message = "there is no store here yet; check --home";
            return Err(Error::not_found(ErrorCode::StoreNotFound, message).at(Step::Store));
        }
        let holdfast = Holdfast::unlock(&sealed, &secret, config).await?;
        Ok((holdfast, secret))
    }

    /// The unlocked store, and in it the wallet that the flags name.
    pub(super) async fn open_wallet(&self, if_missing: IfMissing) -> Result<(Holdfast, Wallet)> {
        let (holdfast, _) = self.open(if_missing).await?;
        let wallet = match if_missing {
            IfMissing::Create => holdfast.wallet_or_new(&self.flags.wallet).await?,
            IfMissing::Fail => holdfast.wallet(&self.flags.wallet).await?,
        };
        Ok((holdfast, wallet))
    }

    /// The store, still locked, and the secret to try on it.
    pub(super) async fn sealed(&self) -> Result<(LockedStore, Secret)> {
        let given = self.given_secret()?;
        if given.is_none() && !prompt::is_possible() {
            return Err(no_secret());
        }
        let sealed = self.open_locked().await?;
        let secret = match given {
            Some(secret) => secret,
            None if sealed.is_new() => prompt::new_passphrase("A passphrase for the new wallet")?,
            None => prompt::passphrase("Passphrase")?,
        };
        Ok((sealed, secret))
    }

    pub(super) async fn open_locked(&self) -> Result<LockedStore> {
        let show = |percent| _ = writeln!(std::io::stderr(), "Migrating the store to the current format: {percent}%");
        // With `--json` or as a server, standard error is a log.
        let opened = if self.out.is_json() || tracing::enabled!(tracing::Level::INFO) {
            LockedStore::open(self.location()?).await
        } else {
            LockedStore::open_showing(self.location()?, show).await
        };
        opened.map_err(explain_store_in_use)
    }

    /// From `--key-file`, or else `HOLDFAST_PASSPHRASE`.
    pub(super) fn given_secret(&self) -> Result<Option<Secret>> {
        match &self.flags.key_file {
            Some(file) => key_file(file).map(Some),
            None => passphrase_from_env("HOLDFAST_PASSPHRASE"),
        }
    }

    pub(super) fn home(&self) -> Result<PathBuf> {
        let platform = || Some(dirs::data_local_dir()?.join("holdfast"));
        self.flags.home.clone().or_else(platform).ok_or_else(|| {
            Error::invalid(ErrorCode::NoHome, "this account has no data folder; pass --home")
                .by(Party::User)
                .at(Step::Store)
        })
    }

    pub(super) fn location(&self) -> Result<Location> {
        match self.flags.store.as_deref() {
            // `redb` named the default engine of store format 1.
            None | Some("sqlite" | "redb") => Ok(Location::Folder(self.home()?)),
            Some("sled") => Ok(Location::Sled(self.home()?)),
            Some(url) if url.starts_with("postgres://") || url.starts_with("postgresql://") => {
                Ok(Location::Postgres(url.to_owned()))
            }
            // The value is not repeated, as it may hold a password.
            Some(_) => Err(Error::invalid(ErrorCode::UnknownStore, "--store takes sqlite, sled or a postgres:// URL")
                .by(Party::User)
                .at(Step::Store)),
        }
    }
}

/// The passphrase in an environment variable, if it is set and not empty.
pub(super) fn passphrase_from_env(variable: &str) -> Result<Option<Secret>> {
    match std::env::var(variable).map(Zeroizing::new) {
        Ok(text) if !text.is_empty() => Secret::passphrase(&text).map(Some),
        Err(std::env::VarError::NotUnicode(_)) => {
            Err(Error::invalid(ErrorCode::InvalidText, format!("{variable} is not UTF-8"))
                .by(Party::User)
                .at(Step::Store))
        }
        _ => Ok(None),
    }
}

pub(super) fn key_file(path: &Path) -> Result<Secret> {
    with_file(path, |bytes| parse_key(bytes).map(Secret::key))
}

/// A key skips the slow passphrase hash, so ordinary text is not taken for one.
fn parse_key(bytes: &[u8]) -> Result<[u8; 32]> {
    if let Ok(key) = bytes.try_into() {
        return Ok(key);
    }
    let decoded = Zeroizing::new(match input::message(bytes).map(Zeroizing::new) {
        Ok(text) if text.is_ascii() => {
            hex::decode(&*text).ok().or_else(|| from_any_b64(&text, "").ok()).unwrap_or_default()
        }
        _ => bytes.to_vec(),
    });
    match decoded.len() {
        32.. => Ok(decoded.as_slice().try_into().unwrap_or_else(|_| sha256(&*decoded))),
        _ => Err(Error::invalid(
            ErrorCode::InvalidKeyFile,
            "a key file holds at least 32 random bytes, raw or in hex or base64; make one with `openssl rand -hex 32`",
        )),
    }
}

fn no_secret() -> Error {
    let message = "the wallet needs its secret: set HOLDFAST_PASSPHRASE, pass --key-file, or run on a terminal";
    Error::of(ErrorKind::Locked, ErrorCode::SecretRequired, message).by(Party::User).at(Step::Store)
}

fn explain_store_in_use(error: Error) -> Error {
    if !error.is(ErrorCode::StoreInUse) {
        return error;
    }
    let message =
        format!("{error}. If that is `holdfast serve` on sled or of an earlier release, use its API or stop it first");
    Error::of(error.kind(), ErrorCode::StoreInUse, message).by(Party::User).at(Step::Store).retryable()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::b64;

    #[test]
    fn a_key_is_the_same_in_every_encoding_and_a_password_is_none() {
        let key = [0xfb; 32];
        for form in [
            key.to_vec(),
            format!("{}\r\n", hex::encode(key)).into_bytes(),
            format!("\u{feff}{}\n", b64(key)).into_bytes(),
        ] {
            assert_eq!(parse_key(&form).unwrap(), key);
        }
        for weak in [&b"hunter2\n"[..], b"", b"correct horse battery staple, and then some more words"] {
            assert_eq!(parse_key(weak).unwrap_err().code(), "invalid_key_file");
        }
    }
}
