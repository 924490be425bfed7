//! A public key as a JWK, a COSE key, a multikey, a DID and an X.509 `SubjectPublicKeyInfo`.

use ciborium::Value as Cbor;
use openssl::bn::BigNum;
use openssl::rsa::Rsa;
use serde_json::{Value, json};

use super::{Curve, PublicKey, ecdsa, sha256};
use crate::encoding::{b64url, from_b64url, parse_json};
use crate::error::{Error, ErrorCode, Result, quoted};

/// Base58 decoding is quadratic; an 8192-bit RSA key takes about 1,450 characters.
const MAX_MULTIKEY_LENGTH: usize = 2048;

/// The multicodec `jwk_jcs-pub`, which EBSI uses.
const JWK_JCS: [u8; 3] = [0xd1, 0xd6, 0x03];
// Multicodec numbers, as the varints that prefix a multikey.
const ED25519: [u8; 2] = [0xed, 0x01];
const X25519: [u8; 2] = [0xec, 0x01];
const BLS12381_G2: [u8; 2] = [0xeb, 0x01];
const RSA: [u8; 2] = [0x85, 0x24];

impl PublicKey {
    /// Reads the key material of a JWK and ignores its other members.
    pub(crate) fn from_jwk(jwk: &Value) -> Result<Self> {
        let text = |name: &str| {
            jwk.get(name).and_then(Value::as_str).ok_or_else(|| invalid(format!("the JWK has no `{name}`")))
        };
        let bytes = |name: &str| from_b64url(text(name)?, "a member of the JWK");
        match text("kty")? {
            "RSA" => Ok(Self::rsa(&bytes("n")?, &bytes("e")?)),
            "EC" | "OKP" => match text("crv")? {
                "Ed25519" => Ok(Self::Ed25519(exact(&bytes("x")?)?)),
                "X25519" => Ok(Self::X25519(exact(&bytes("x")?)?)),
                "BLS12381_G2" | "Bls12381G2" => Ok(Self::Bls12381G2(exact::<96>(&bytes("x")?)?.to_vec())),
                name => match Curve::ALL.into_iter().find(|curve| curve.name() == name) {
                    Some(curve) => Self::ec(curve, &bytes("x")?, &bytes("y")?),
                    None => Err(unsupported(format!("the curve {}", quoted(name)))),
                },
            },
            other => Err(unsupported(format!("the key type {}", quoted(other)))),
        }
    }

    /// The required members only, in the order of RFC 7638.
    pub(crate) fn to_jwk(&self) -> Value {
        let okp = |curve: &str, x: &[u8]| json!({"crv": curve, "kty": "OKP", "x": b64url(x)});
        match self {
            Self::Ec { curve, x, y } => json!({"crv": curve.name(), "kty": "EC", "x": b64url(x), "y": b64url(y)}),
            Self::Ed25519(x) => okp("Ed25519", x),
            Self::X25519(x) => okp("X25519", x),
            Self::Bls12381G2(x) => okp("BLS12381_G2", x),
            Self::Rsa { n, e } => json!({"e": b64url(e), "kty": "RSA", "n": b64url(n)}),
        }
    }

    /// The SHA-256 JWK thumbprint (RFC 7638).
    pub(crate) fn thumbprint(&self) -> [u8; 32] {
        sha256(self.to_jwk().to_string())
    }

    /// Reads a `COSE_Key` map (RFC 9053).
    pub(crate) fn from_cose(key: &Cbor) -> Result<Self> {
        let get = |label: i64| key.as_map()?.iter().find(|(name, _)| *name == Cbor::from(label)).map(|entry| &entry.1);
        let number = |label: i64| get(label)?.as_integer().and_then(|number| i64::try_from(number).ok());
        let bytes = |label: i64| {
            get(label).and_then(Cbor::as_bytes).ok_or_else(|| invalid(format!("the COSE key has no parameter {label}")))
        };
        // RFC 9053 §7: label 1 is `kty` (1 OKP, 2 EC2, 3 RSA). On a curve, -1 is `crv`, -2 is `x` and -3 is `y`.
        match (number(1), number(-1)) {
            (Some(1), Some(6)) => Ok(Self::Ed25519(exact(bytes(-2)?)?)),
            (Some(1), Some(4)) => Ok(Self::X25519(exact(bytes(-2)?)?)),
            (Some(2), Some(id)) => {
                let curve = Curve::ALL.into_iter().find(|curve| cose_curve(*curve) == id);
                let curve = curve.ok_or_else(|| unsupported(format!("the COSE curve {id}")))?;
                match get(-3).and_then(Cbor::as_bool) {
                    Some(odd) => ecdsa::from_sec1(curve, &[&[2 + u8::from(odd)], bytes(-2)?.as_slice()].concat()),
                    None => Self::ec(curve, bytes(-2)?, bytes(-3)?),
                }
            }
            (Some(3), _) => Ok(Self::rsa(bytes(-1)?, bytes(-2)?)),
            _ => Err(unsupported("this kind of COSE key".to_owned())),
        }
    }

    pub(crate) fn to_cose(&self) -> Result<Cbor> {
        let bytes = |bytes: &[u8]| Cbor::Bytes(bytes.to_vec());
        let entries: Vec<(i64, Cbor)> = match self {
            Self::Ec { curve, x, y } => {
                vec![(1, 2.into()), (-1, cose_curve(*curve).into()), (-2, bytes(x)), (-3, bytes(y))]
            }
            Self::Ed25519(x) => vec![(1, 1.into()), (-1, 6.into()), (-2, bytes(x))],
            Self::X25519(x) => vec![(1, 1.into()), (-1, 4.into()), (-2, bytes(x))],
            Self::Rsa { n, e } => vec![(1, 3.into()), (-1, bytes(n)), (-2, bytes(e))],
            Self::Bls12381G2(_) => return Err(unsupported("a BLS key in COSE".to_owned())),
        };
        Ok(Cbor::Map(entries.into_iter().map(|(label, value)| (label.into(), value)).collect()))
    }

    /// Reads `z…`, as in did:key and `publicKeyMultibase`.
    pub(crate) fn from_multikey(text: &str) -> Result<Self> {
        let encoded = text.strip_prefix('z').filter(|encoded| encoded.len() <= MAX_MULTIKEY_LENGTH);
        let bytes = encoded.and_then(|encoded| bs58::decode(encoded).into_vec().ok());
        Self::from_multicodec(&bytes.ok_or_else(|| invalid("the key is not base58btc multibase"))?)
    }

    /// Reads a key behind its multicodec prefix.
    pub(crate) fn from_multicodec(bytes: &[u8]) -> Result<Self> {
        if let Some(json) = bytes.strip_prefix(&JWK_JCS) {
            let jwk = parse_json(json, "the key")?;
            return if jwk.get("d").is_some() {
                Err(invalid("the multikey holds a private key"))
            } else {
                Self::from_jwk(&jwk)
            };
        }
        let (codec, key) = bytes.split_first_chunk::<2>().ok_or_else(|| invalid("the multikey is empty"))?;
        match *codec {
            ED25519 => Ok(Self::Ed25519(exact(key)?)),
            X25519 => Ok(Self::X25519(exact(key)?)),
            BLS12381_G2 => Ok(Self::Bls12381G2(exact::<96>(key)?.to_vec())),
            RSA => {
                let rsa = Rsa::public_key_from_der_pkcs1(key).map_err(|_| invalid("the RSA key is not PKCS#1"))?;
                Ok(Self::rsa(&rsa.n().to_vec(), &rsa.e().to_vec()))
            }
            _ => match Curve::ALL.into_iter().find(|curve| multicodec(*curve) == *codec) {
                Some(curve) => ecdsa::from_sec1(curve, key),
                None => Err(unsupported(format!("the multicodec 0x{}", hex::encode(codec)))),
            },
        }
    }

    pub(crate) fn to_multicodec(&self) -> Result<Vec<u8>> {
        let (codec, key) = match self {
            Self::Ec { curve, x, y } => {
                let sign = 2 + y.last().map_or(0, |byte| byte & 1);
                (multicodec(*curve), [&[sign], x.as_slice()].concat())
            }
            Self::Ed25519(x) => (ED25519, x.to_vec()),
            Self::X25519(x) => (X25519, x.to_vec()),
            Self::Bls12381G2(x) => (BLS12381_G2, x.clone()),
            Self::Rsa { n, e } => {
                let rsa = Rsa::from_public_components(BigNum::from_slice(n)?, BigNum::from_slice(e)?)?;
                (RSA, rsa.public_key_to_der_pkcs1()?)
            }
        };
        Ok([codec.as_slice(), &key].concat())
    }

    /// The did:key and the DID URL of its one verification method.
    pub(crate) fn did_key(&self) -> Result<(String, String)> {
        let key = bs58::encode(self.to_multicodec()?).into_string();
        Ok((format!("did:key:z{key}"), format!("did:key:z{key}#z{key}")))
    }

    /// The did:jwk and the DID URL of its one verification method.
    pub(crate) fn did_jwk(&self) -> (String, String) {
        let did = format!("did:jwk:{}", b64url(self.to_jwk().to_string()));
        (did.clone(), format!("{did}#0"))
    }

    /// Reads a DER `SubjectPublicKeyInfo`, as in a certificate or from a platform key store.
    pub(crate) fn from_spki(der: &[u8]) -> Result<Self> {
        use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};
        let (_, info) = SubjectPublicKeyInfo::from_der(der).map_err(|_| invalid("the key is not X.509 DER"))?;
        let key = info.subject_public_key.data.as_ref();
        let parameter = info.algorithm.parameters.as_ref().and_then(|any| any.as_oid().ok());
        let parameter = parameter.map(|oid| oid.to_id_string()).unwrap_or_default();
        match (info.algorithm.algorithm.to_id_string().as_str(), parameter.as_str()) {
            ("1.2.840.10045.2.1", "1.2.840.10045.3.1.7") => ecdsa::from_sec1(Curve::P256, key),
            ("1.2.840.10045.2.1", "1.3.132.0.34") => ecdsa::from_sec1(Curve::P384, key),
            ("1.2.840.10045.2.1", "1.3.132.0.35") => ecdsa::from_sec1(Curve::P521, key),
            ("1.2.840.10045.2.1", "1.3.132.0.10") => ecdsa::from_sec1(Curve::Secp256k1, key),
            ("1.3.101.112", _) => Ok(Self::Ed25519(exact(key)?)),
            ("1.2.840.113549.1.1.1" | "1.2.840.113549.1.1.10", _) => Self::from_multicodec(&[&RSA, key].concat()),
            (algorithm, curve) => Err(unsupported(format!("the X.509 key type {algorithm} {curve}"))),
        }
    }

    /// Reads a SEC 1 point, compressed or not.
    pub(crate) fn from_sec1(curve: Curve, point: &[u8]) -> Result<Self> {
        ecdsa::from_sec1(curve, point)
    }

    pub(super) fn rsa(n: &[u8], e: &[u8]) -> Self {
        let trimmed = |bytes: &[u8]| bytes.iter().copied().skip_while(|byte| *byte == 0).collect();
        Self::Rsa { n: trimmed(n), e: trimmed(e) }
    }

    /// Some encoders drop a coordinate's leading zeros. Whether the point is on the curve is
    /// checked when the key is used, which keeps reading a stored key cheap.
    fn ec(curve: Curve, x: &[u8], y: &[u8]) -> Result<Self> {
        let padded = |bytes: &[u8]| match curve.width().checked_sub(bytes.len()) {
            Some(missing @ 0..=2) => Ok([vec![0; missing].as_slice(), bytes].concat()),
            _ => Err(invalid(format!("a coordinate has the wrong length for {}", curve.name()))),
        };
        Ok(Self::Ec { curve, x: padded(x)?, y: padded(y)? })
    }
}

impl From<PublicKey> for Value {
    fn from(key: PublicKey) -> Self {
        key.to_jwk()
    }
}

impl TryFrom<Value> for PublicKey {
    type Error = Error;

    fn try_from(jwk: Value) -> Result<Self> {
        Self::from_jwk(&jwk)
    }
}

fn cose_curve(curve: Curve) -> i64 {
    match curve {
        Curve::P256 => 1,
        Curve::P384 => 2,
        Curve::P521 => 3,
        Curve::Secp256k1 => 8,
    }
}

fn multicodec(curve: Curve) -> [u8; 2] {
    match curve {
        Curve::P256 => [0x80, 0x24],
        Curve::P384 => [0x81, 0x24],
        Curve::P521 => [0x82, 0x24],
        Curve::Secp256k1 => [0xe7, 0x01],
    }
}

fn exact<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| invalid(format!("the key has {} bytes and must have {N}", bytes.len())))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::invalid(ErrorCode::InvalidKey, message)
}

fn unsupported(what: String) -> Error {
    Error::unsupported(ErrorCode::UnsupportedKey, format!("{what} is not supported"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{Algorithm, Signer};

    #[test]
    fn every_key_survives_every_format() {
        for algorithm in Algorithm::ALL.into_iter().filter(|algorithm| *algorithm != Algorithm::PS256) {
            let key = Signer::generate(algorithm).unwrap().public().clone();
            assert_eq!(PublicKey::from_jwk(&key.to_jwk()).unwrap(), key);
            assert_eq!(PublicKey::from_cose(&key.to_cose().unwrap()).unwrap(), key);
            assert_eq!(
                PublicKey::from_multikey(key.did_key().unwrap().0.strip_prefix("did:key:").unwrap()).unwrap(),
                key
            );
            assert_eq!(PublicKey::from_spki(&key.to_openssl().unwrap().public_key_to_der().unwrap()).unwrap(), key);
        }
    }

    #[test]
    fn a_point_off_the_curve_verifies_nothing() {
        let key = PublicKey::ec(Curve::P256, &[1; 32], &[2; 32]).unwrap();
        assert_eq!(key.verify(Algorithm::ES256, b"m", &[1; 64]).unwrap_err().code(), "invalid_key");
        assert!(PublicKey::from_sec1(Curve::P256, &[0]).is_err());
    }

    #[test]
    fn a_short_rsa_key_is_refused() {
        let key = PublicKey::rsa(&[0xff; 128], &[1, 0, 1]);
        assert_eq!(key.verify(Algorithm::RS256, b"m", &[1; 128]).unwrap_err().code(), "weak_key");
    }
}
