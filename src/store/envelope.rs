//! Bytes sealed under a [`Secret`]: the store's header, and a backup file.

use super::cipher::Plaintext;
use super::secret::{KdfCost, NO_COST};
use super::{FORMAT, Secret, damaged, too_new};
use crate::crypto::{random, sha256};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};

/// Magic, format, cost and salt.
const HEAD: usize = 8 + 4 + 12 + 16;

#[derive(Clone, Copy)]
pub(super) enum Envelope {
    Header,
    Backup,
}

impl Envelope {
    pub(super) async fn seal(self, secret: &Secret, plain: &[u8]) -> Result<Vec<u8>> {
        let cost = secret.cost();
        let salt = random()?;
        let mut bytes = [self.magic(), &FORMAT.to_be_bytes(), cost.to_bytes().as_flattened(), &salt].concat();
        let key = secret.derive(cost, salt).await?;
        let sealed = key.seal(&bytes, plain)?;
        bytes.extend(sealed);
        // The checksum tells damage from a wrong secret.
        bytes.extend(sha256(&bytes));
        Ok(bytes)
    }

    pub(super) async fn open(self, secret: &Secret, bytes: &[u8]) -> Result<Plaintext> {
        let (head, sealed) = self.inspect(bytes)?;
        let (cost, salt) = parameters(head).ok_or_else(|| self.damaged("is cut short"))?;
        if cost.is_too_high() {
            let message = format!("the {} asks for more passphrase stretching than is allowed", self.noun());
            return Err(Error::limit(ErrorCode::KdfTooCostly, message).by(Party::User).at(Step::Store));
        }
        let wrong = |message: String| {
            Error::of(ErrorKind::Locked, ErrorCode::WrongSecret, message).by(Party::User).at(Step::Store).retryable()
        };
        let needed = secret_noun(cost);
        let given = secret_noun(secret.cost());
        if needed != given {
            return Err(wrong(format!("the {} opens with a {needed}, not a {given}", self.noun())));
        }
        let key = secret.derive(cost, salt).await?;
        key.open(head, sealed).ok_or_else(|| wrong(format!("wrong {given}: it does not open the {}", self.noun())))
    }

    /// Checks what needs no secret, and gives the head and the sealed part.
    pub(super) fn inspect(self, bytes: &[u8]) -> Result<(&[u8], &[u8])> {
        let format = bytes.strip_prefix(self.magic()).and_then(<[u8]>::first_chunk);
        let format = u32::from_be_bytes(*format.ok_or_else(|| self.damaged("is not one that Holdfast wrote"))?);
        if format > FORMAT {
            let code = match self {
                Self::Header => ErrorCode::StoreTooNew,
                Self::Backup => ErrorCode::BackupTooNew,
            };
            return Err(too_new(code, self.noun(), format));
        }
        bytes
            .split_last_chunk()
            .filter(|(body, checksum)| sha256(body) == **checksum)
            .and_then(|(body, _)| body.split_at_checked(HEAD))
            .ok_or_else(|| self.damaged("is cut short or altered"))
    }

    pub(super) fn damaged(self, how: &str) -> Error {
        match self {
            Self::Header => damaged(format_args!("its header {how}")),
            Self::Backup => {
                Error::invalid(ErrorCode::InvalidBackup, format!("the backup {how}")).by(Party::User).at(Step::Store)
            }
        }
    }

    fn magic(self) -> &'static [u8] {
        match self {
            Self::Header => b"HFHEADER",
            Self::Backup => b"HFBACKUP",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Header => "store",
            Self::Backup => "backup",
        }
    }
}

fn parameters(head: &[u8]) -> Option<(KdfCost, [u8; 16])> {
    let (rest, salt) = head.split_last_chunk()?;
    let cost = KdfCost::from_bytes(*rest.as_chunks().0.last_chunk()?);
    Some((cost, *salt))
}

fn secret_noun(cost: KdfCost) -> &'static str {
    if cost == NO_COST { "key" } else { "passphrase" }
}
