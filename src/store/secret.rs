//! What a person or a platform gives to open a store or a backup.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::blocking;
use super::cipher::Key;
use crate::error::{Error, ErrorCode, Party, Result, Step};

/// Each stretch takes 64 MiB, so a flood of unlock attempts must queue.
static KDF_PERMITS: Semaphore = Semaphore::const_new(2);

/// A passphrase or a raw key. It is wiped from memory when dropped.
#[derive(Clone)]
pub struct Secret(Kind);

#[derive(Clone)]
enum Kind {
    Passphrase(Zeroizing<String>),
    Key(Key),
}

/// Argon2id's parameters. All zero for a raw key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct KdfCost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

/// RFC 9106 section 4, the second recommended option.
const COST: KdfCost = KdfCost { memory_kib: 64 * 1024, passes: 3, lanes: 4 };
pub(super) const NO_COST: KdfCost = KdfCost { memory_kib: 0, passes: 0, lanes: 0 };
/// The most that a file may ask for.
const MAX_COST: KdfCost = KdfCost { memory_kib: 128 * 1024, passes: 8, lanes: 16 };

impl KdfCost {
    pub(super) fn from_bytes(words: [[u8; 4]; 3]) -> Self {
        let [memory_kib, passes, lanes] = words.map(u32::from_be_bytes);
        Self { memory_kib, passes, lanes }
    }

    pub(super) fn to_bytes(self) -> [[u8; 4]; 3] {
        [self.memory_kib, self.passes, self.lanes].map(u32::to_be_bytes)
    }

    pub(super) fn is_too_high(self) -> bool {
        self.memory_kib > MAX_COST.memory_kib || self.passes > MAX_COST.passes || self.lanes > MAX_COST.lanes
    }
}

impl Secret {
    /// A passphrase, to be stretched with Argon2id. Every Unicode normal form of it is the same secret.
    pub fn passphrase(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Err(Error::invalid(ErrorCode::EmptyPassphrase, "the passphrase is empty")
                .by(Party::User)
                .at(Step::Store));
        }
        // Sized first, since growing would leave copies behind.
        let mut normal = Zeroizing::new(String::with_capacity(text.nfkd().map(char::len_utf8).sum()));
        normal.extend(text.nfkd());
        Ok(Self(Kind::Passphrase(normal)))
    }

    /// 32 random bytes, as from a platform key store. They are not stretched.
    pub fn key(bytes: [u8; 32]) -> Self {
        Self(Kind::Key(Key::new(bytes)))
    }

    pub(super) fn cost(&self) -> KdfCost {
        match self.0 {
            Kind::Passphrase(_) => COST,
            Kind::Key(_) => NO_COST,
        }
    }

    pub(super) async fn derive(&self, cost: KdfCost, salt: [u8; 16]) -> Result<Key> {
        let text = match &self.0 {
            Kind::Key(key) => return Ok(Key::new(key.mac("secret", &[&salt]))),
            Kind::Passphrase(text) => text.clone(),
        };
        let permit = KDF_PERMITS.acquire().await.map_err(Error::internal)?;
        blocking(move || {
            let _permit = permit;
            let mut key = Zeroizing::new([0; 32]);
            Params::new(cost.memory_kib, cost.passes, cost.lanes, None)
                .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
                .and_then(|argon2| argon2.hash_password_into(text.as_bytes(), &salt, &mut *key))
                .map_err(|error| {
                    Error::invalid(ErrorCode::InvalidKdf, format!("the passphrase cannot be stretched: {error}"))
                })?;
            Ok(Key::new(*key))
        })
        .await
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
