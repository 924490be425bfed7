//! Sealing and keyed hashing under one 256-bit key.

use hmac::{Hmac, Mac};
use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::crypto::random;
use crate::error::{Error, ErrorCode, Result};

/// Every message has a key of its own, derived from a random salt this long, so the nonce can be
/// fixed and no number of writes wears a key out.
const SALT: usize = 24;
const NONCE: [u8; 12] = [0; 12];
const TAG: usize = 16;

/// A keyed hash that stands for a name on disk.
pub(super) type BlindedName = [u8; 16];

/// Decrypted bytes.
pub(super) type Plaintext = Zeroizing<Vec<u8>>;

#[derive(Clone)]
pub(super) struct Key(Zeroizing<[u8; 32]>);

impl Key {
    pub(super) fn new(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    pub(super) fn generate() -> Result<Self> {
        random().map(Self::new)
    }

    pub(super) fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// HMAC-SHA-256 over the purpose and the parts, each after its length.
    pub(super) fn mac(&self, purpose: &str, parts: &[&[u8]]) -> [u8; 32] {
        // HMAC pads a short key with zeros to one block; doing so here needs no fallible call.
        let mut block = Zeroizing::new([0; 64]);
        block.iter_mut().zip(self.bytes()).for_each(|(to, from)| *to = *from);
        let mut mac = Hmac::<Sha256>::new((&*block).into());
        for part in [purpose.as_bytes()].iter().chain(parts) {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        mac.finalize().into_bytes().into()
    }

    pub(super) fn blind(&self, purpose: &str, parts: &[&[u8]]) -> BlindedName {
        self.mac(purpose, parts).first_chunk().copied().unwrap_or_default()
    }

    /// AES-256-GCM. `associated_data` is authenticated, so the result opens nowhere else.
    pub(super) fn seal(&self, associated_data: &[u8], plain: &[u8]) -> Result<Vec<u8>> {
        if !fits(plain) {
            return Err(Error::limit(ErrorCode::RecordTooLarge, "more than 2 GiB cannot be sealed at once"));
        }
        let salt = random::<SALT>()?;
        let mut tag = [0; TAG];
        let key = Self::new(self.mac("seal", &[&salt]));
        let body = encrypt_aead(Cipher::aes_256_gcm(), key.bytes(), Some(&NONCE), associated_data, plain, &mut tag)?;
        Ok([&salt, body.as_slice(), &tag].concat())
    }

    pub(super) fn open(&self, associated_data: &[u8], sealed: &[u8]) -> Option<Plaintext> {
        let (salt, rest) = sealed.split_first_chunk::<SALT>()?;
        let (body, tag) = rest.split_last_chunk::<TAG>().filter(|(body, _)| fits(body))?;
        let key = Self::new(self.mac("seal", &[salt]));
        decrypt_aead(Cipher::aes_256_gcm(), key.bytes(), Some(&NONCE), associated_data, body, tag)
            .ok()
            .map(Zeroizing::new)
    }
}

/// OpenSSL counts bytes in an `int`.
fn fits(bytes: &[u8]) -> bool {
    i32::try_from(bytes.len()).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seal_opens_only_whole_in_its_place_under_its_key() {
        let key = Key::generate().unwrap();
        let sealed = key.seal(b"here", b"text").unwrap();
        assert_eq!(*key.open(b"here", &sealed).unwrap(), b"text");
        assert_ne!(sealed, key.seal(b"here", b"text").unwrap());
        assert!(key.open(b"there", &sealed).is_none());
        assert!(Key::generate().unwrap().open(b"here", &sealed).is_none());
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert!(key.open(b"here", &changed).is_none() && key.open(b"here", &sealed[..at]).is_none());
        }
    }

    #[test]
    fn the_keyed_hash_is_hmac_over_framed_parts() {
        let openssl = openssl::pkey::PKey::hmac(&[7; 32]).unwrap();
        let mut signer = openssl::sign::Signer::new(openssl::hash::MessageDigest::sha256(), &openssl).unwrap();
        let expected = signer.sign_oneshot_to_vec(b"\0\0\0\0\0\0\0\x01p\0\0\0\0\0\0\0\x02ab").unwrap();
        assert_eq!(Key::new([7; 32]).mac("p", &[b"ab"]).as_slice(), expected);
    }
}
