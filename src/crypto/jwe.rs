//! Compact JWE with ECDH-ES or RSA-OAEP-256, on josekit.

use std::io::Read;

use flate2::read::DeflateDecoder;
use josekit::jwe::{self, JweCompression, JweContext, JweDecrypter, JweEncrypter, JweHeader};
use josekit::jwk::Jwk;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Curve, KeyHandle, PublicKey, software};
use crate::encoding::{Object, b64url, from_b64url, parse_object};
use crate::error::{Error, ErrorCode, Result, quoted};

/// The key management algorithms that we encrypt with, the preferred one first.
pub(crate) const ALGORITHMS: [&str; 4] = ["ECDH-ES", "ECDH-ES+A256KW", "ECDH-ES+A128KW", "RSA-OAEP-256"];

/// The content encryptions, the preferred one first.
pub(crate) const ENCRYPTIONS: [&str; 6] =
    ["A256GCM", "A128GCM", "A192GCM", "A256CBC-HS512", "A128CBC-HS256", "A192CBC-HS384"];

/// The one value of `zip`.
pub(crate) const DEFLATE: &str = "DEF";
/// The most bytes that compressed content may inflate to.
pub(crate) const MAX_INFLATED_BYTES: usize = 48 << 20;

/// A peer's key, with algorithms that are known to work with it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recipient {
    pub(crate) key: PublicKey,
    pub(crate) kid: Option<String>,
    pub(crate) alg: String,
    pub(crate) enc: String,
}

impl Recipient {
    /// Takes the first usable key of a JWK set, and skips the rest.
    ///
    /// `alg` is the algorithm that the peer named outside its keys, if any. `encs` are the
    /// content encryptions that it takes.
    pub(crate) fn choose(jwks: &[Value], alg: Option<&str>, encs: &[String]) -> Result<Self> {
        let unsupported = |message: String| Error::unsupported(ErrorCode::UnsupportedEncryption, message);
        let enc = ENCRYPTIONS.into_iter().find(|ours| encs.iter().any(|theirs| theirs == ours));
        let enc =
            enc.ok_or_else(|| unsupported(format!("no supported content encryption in {}", quoted(&encs.join(", ")))))?;
        let usable = |jwk: &Value| {
            let text = |name: &str| jwk.get(name).and_then(Value::as_str);
            let key = PublicKey::from_jwk(jwk).ok().filter(|key| key.to_openssl().is_ok())?;
            let family = match &key {
                PublicKey::Ec { .. } | PublicKey::X25519(_) => "ECDH-ES",
                PublicKey::Rsa { n, .. } if n.len() >= 256 => "RSA-OAEP-256",
                _ => return None,
            };
            let chosen = text("alg").or(alg).unwrap_or(family);
            let fits = text("use").is_none_or(|usage| usage == "enc")
                && alg.is_none_or(|named| named == chosen)
                && ALGORITHMS.contains(&chosen)
                && chosen.starts_with(family);
            fits.then(|| Self { key, kid: text("kid").map(str::to_owned), alg: chosen.to_owned(), enc: enc.to_owned() })
        };
        jwks.iter()
            .find_map(usable)
            .ok_or_else(|| unsupported("none of the keys can be used for encryption".to_owned()))
    }

    /// `header` holds further members. `apu` and `apv`, in base64url, feed the key derivation.
    pub(crate) fn encrypt(&self, mut header: Object, plaintext: &[u8]) -> Result<String> {
        header.insert("enc".into(), self.enc.as_str().into());
        if let Some(kid) = &self.kid {
            header.insert("kid".into(), kid.as_str().into());
        }
        let jwk = to_josekit(self.key.to_jwk())?;
        let encrypter: Box<dyn JweEncrypter> = match ecdh(&self.alg) {
            Some(algorithm) => Box::new(algorithm.encrypter_from_jwk(&jwk).map_err(Error::internal)?),
            None => Box::new(jwe::RSA_OAEP_256.encrypter_from_jwk(&jwk).map_err(Error::internal)?),
        };
        let header = JweHeader::from_map(header).map_err(Error::internal)?;
        jwe::serialize_compact(plaintext, &header, &*encrypter).map_err(Error::internal)
    }
}

/// Makes a key for a peer to encrypt to. It is always a software key: it protects one exchange.
pub(crate) fn new_key() -> Result<KeyHandle> {
    software::generate(Curve::P256.algorithm())
}

/// As [`new_key`], of the kind that one of [`ALGORITHMS`] needs.
pub(crate) fn new_key_for(alg: &str) -> Result<KeyHandle> {
    if ecdh(alg).is_some() { new_key() } else { software::generate(super::Algorithm::RS256) }
}

/// Decrypts a message to a key from [`new_key`] or [`new_key_for`]; gives the header and the plaintext.
pub(crate) fn decrypt(compact: &str, key: &KeyHandle) -> Result<(Object, Vec<u8>)> {
    let (header, content) = decrypt_content(compact, key)?;
    let plaintext = if header.contains_key("zip") { inflate(&content)? } else { content };
    Ok((header, plaintext))
}

/// The plaintext of a JWE to `key` that stands anywhere in `text` or is in flattened JSON form (RFC 7516 §7.2.2),
/// whatever its `zip` says. It is for showing to a person what [`decrypt`] refuses.
pub(crate) fn recover_plaintext(text: &str, key: &KeyHandle) -> Option<Vec<u8>> {
    let from_json = parse_object(text.as_bytes(), "it").ok().map(|jwe| {
        let part = |name: &str| jwe.get(name).and_then(Value::as_str).unwrap_or_default();
        ["protected", "encrypted_key", "iv", "ciphertext", "tag"].map(part).join(".")
    });
    let words = text.split(|letter: char| !(letter.is_ascii_alphanumeric() || "-_.".contains(letter)));
    let compact =
        words.chain(from_json.as_deref()).find(|word| word.starts_with("ey") && word.split('.').count() == 5)?;
    let (_, content) = decrypt_content(compact, key).ok()?;
    let is_text = str::from_utf8(&content).is_ok();
    Some(if is_text { content } else { inflate(&content).unwrap_or(content) })
}

/// As [`decrypt`], without undoing `zip`.
fn decrypt_content(compact: &str, key: &KeyHandle) -> Result<(Object, Vec<u8>)> {
    let failed = |message: &str| Error::verification(ErrorCode::DecryptionFailed, message);
    let parts: Vec<&str> = compact.splitn(6, '.').collect();
    let [header, wrapped_key, iv, _, tag] = parts.as_slice() else {
        return Err(Error::invalid(ErrorCode::InvalidJwe, "the message is not a JWE of five parts"));
    };
    let header = parse_object(&from_b64url(header, "the JWE header")?, "the JWE header")?;
    let text = |name: &str| header.get(name).and_then(Value::as_str).unwrap_or_default();
    let unsupported = |name: &str| {
        Error::unsupported(ErrorCode::UnsupportedEncryption, format!("the JWE's `{name}` is {}", quoted(text(name))))
    };
    if header.get("zip").is_some_and(|name| name != DEFLATE) {
        return Err(unsupported("zip"));
    }
    // josekit takes a truncated GCM tag, and panics on a short IV or wrapped key.
    let (key_length, iv_length, tag_length) = match text("enc") {
        "A128GCM" => (16, 12, 16),
        "A192GCM" => (24, 12, 16),
        "A256GCM" => (32, 12, 16),
        "A128CBC-HS256" => (32, 16, 16),
        "A192CBC-HS384" => (48, 16, 24),
        "A256CBC-HS512" => (64, 16, 32),
        _ => return Err(unsupported("enc")),
    };
    let algorithm = ecdh(text("alg"));
    let wrapped_length = match (text("alg"), &key.public) {
        ("RSA-OAEP-256", PublicKey::Rsa { n, .. }) => n.len(),
        ("ECDH-ES", PublicKey::Ec { .. }) => 0,
        (_, PublicKey::Ec { .. }) if algorithm.is_some() => key_length + 8,
        _ => return Err(unsupported("alg")),
    };
    for (part, length) in [(wrapped_key, wrapped_length), (iv, iv_length), (tag, tag_length)] {
        if from_b64url(part, "a part of the JWE")?.len() != length {
            return Err(failed("the JWE's key, IV or tag has the wrong length"));
        }
    }
    let private = software::to_openssl(key)?;
    let decrypter: Box<dyn JweDecrypter> = match (algorithm, &key.public) {
        (Some(algorithm), PublicKey::Ec { curve, .. }) => {
            // A point off the curve would let the sender learn our private key (the invalid-curve attack).
            let ephemeral = header.get("epk").and_then(|jwk| PublicKey::from_jwk(jwk).ok());
            if !ephemeral.is_some_and(|epk| epk.algorithm() == key.public.algorithm() && epk.to_openssl().is_ok()) {
                return Err(failed("the JWE's `epk` is not a point on the curve of our key"));
            }
            let mut jwk = key.public.to_jwk();
            if let Some(jwk) = jwk.as_object_mut() {
                jwk.insert("d".into(), b64url(super::ecdsa::padded(*curve, private.ec_key()?.private_key())?).into());
            }
            Box::new(algorithm.decrypter_from_jwk(&to_josekit(jwk)?).map_err(Error::internal)?)
        }
        _ => Box::new(jwe::RSA_OAEP_256.decrypter_from_der(private.private_key_to_der()?).map_err(Error::internal)?),
    };
    let mut context = JweContext::new();
    context.add_compression(Box::new(PassThroughCompression));
    let (content, _) = context
        .deserialize_compact(compact, &*decrypter)
        .map_err(|_| failed("the JWE does not decrypt with our key"))?;
    Ok((header, content))
}

/// Undoes `zip` (RFC 7516 §4.1.3), up to [`MAX_INFLATED_BYTES`].
fn inflate(deflated: &[u8]) -> Result<Vec<u8>> {
    let mut plaintext = Vec::new();
    match DeflateDecoder::new(deflated).take(MAX_INFLATED_BYTES as u64 + 1).read_to_end(&mut plaintext) {
        Ok(..=MAX_INFLATED_BYTES) => Ok(plaintext),
        Ok(_) => Err(Error::limit(
            ErrorCode::ResponseTooLarge,
            format!("the JWE inflates to more than {MAX_INFLATED_BYTES} bytes"),
        )),
        Err(_) => Err(Error::invalid(ErrorCode::InvalidJwe, "the JWE has `zip`, and its content is not deflated")),
    }
}

/// Takes the place of josekit's `DEF`, which inflates without a bound.
#[derive(Debug, Clone)]
struct PassThroughCompression;

impl JweCompression for PassThroughCompression {
    fn name(&self) -> &str {
        DEFLATE
    }

    fn compress(&self, message: &[u8]) -> std::io::Result<Vec<u8>> {
        Ok(message.to_vec())
    }

    fn decompress(&self, message: &[u8]) -> std::io::Result<Vec<u8>> {
        Ok(message.to_vec())
    }

    fn box_clone(&self) -> Box<dyn JweCompression> {
        Box::new(Self)
    }
}

fn ecdh(name: &str) -> Option<jwe::alg::ecdh_es::EcdhEsJweAlgorithm> {
    match name {
        "ECDH-ES" => Some(jwe::ECDH_ES),
        "ECDH-ES+A128KW" => Some(jwe::ECDH_ES_A128KW),
        "ECDH-ES+A256KW" => Some(jwe::ECDH_ES_A256KW),
        _ => None,
    }
}

fn to_josekit(jwk: Value) -> Result<Jwk> {
    Jwk::from_bytes(jwk.to_string()).map_err(|_| Error::internal("josekit did not take a JWK"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn sealed(key: &KeyHandle, alg: &str, enc: &str) -> String {
        let recipient = Recipient::choose(&[key.public.to_jwk()], Some(alg), &[enc.to_owned()]).unwrap();
        recipient.encrypt(Object::new(), b"secret").unwrap()
    }

    #[test]
    fn every_combination_round_trips_to_our_key_only() {
        let key = new_key().unwrap();
        for alg in ALGORITHMS {
            let key = new_key_for(alg).unwrap();
            for enc in ENCRYPTIONS {
                assert_eq!(decrypt(&sealed(&key, alg, enc), &key).unwrap().1, b"secret");
            }
        }
        let foreign = decrypt(&sealed(&key, "ECDH-ES", "A128GCM"), &new_key().unwrap());
        assert_eq!(foreign.unwrap_err().code(), "decryption_failed");
    }

    #[test]
    fn a_wrapped_or_flattened_jwe_still_gives_its_plaintext() {
        let key = new_key().unwrap();
        let compact = sealed(&key, "ECDH-ES", "A128GCM");
        let parts: Vec<&str> = compact.split('.').collect();
        let flattened = json!({"protected": parts[0], "iv": parts[2], "ciphertext": parts[3], "tag": parts[4]});
        for text in
            [format!("<b>Warning</b>\n{compact}"), json!({"response": compact}).to_string(), flattened.to_string()]
        {
            assert_eq!(recover_plaintext(&text, &key).unwrap(), b"secret");
            assert_eq!(recover_plaintext(&text, &new_key().unwrap()), None);
        }
    }

    #[test]
    fn a_short_tag_iv_or_key_is_refused() {
        let key = new_key().unwrap();
        for index in [1, 2, 4] {
            let mut parts: Vec<String> =
                sealed(&key, "ECDH-ES+A128KW", "A128GCM").split('.').map(str::to_owned).collect();
            parts[index] = b64url(&from_b64url(&parts[index], "").unwrap()[..1]);
            assert_eq!(decrypt(&parts.join("."), &key).unwrap_err().code(), "decryption_failed");
        }
    }

    #[test]
    fn unusable_keys_are_skipped() {
        let mut signing = new_key().unwrap().public.to_jwk();
        let mut good = new_key().unwrap().public.to_jwk();
        signing["use"] = "sig".into();
        good["kid"] = "good".into();
        let encs = ["A128GCM".to_owned()];
        let chosen = Recipient::choose(&[json!({"kty": "AKP"}), signing.clone(), good], None, &encs).unwrap();
        assert_eq!((chosen.kid.as_deref(), chosen.alg.as_str()), (Some("good"), "ECDH-ES"));
        assert!(Recipient::choose(&[signing], None, &encs).is_err());
    }
}
