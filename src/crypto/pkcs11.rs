//! Keys that are made in a PKCS#11 token and never leave it.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as TokenError, RvError};
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use tokio::sync::Semaphore;

use super::{Algorithm, Curve, KeyProvider, KeyPurpose, NewKey, PublicKey, random};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, quoted};
use crate::sync::lock;

/// How many signatures the token makes at once. A session does one at a time.
const MAX_SESSIONS: u32 = 8;
/// Making or destroying a key takes every permit: SoftHSM fails now and then when other calls overlap it.
const ALL_PERMITS: u32 = MAX_SESSIONS;

/// A [`KeyProvider`] named `pkcs11`. It makes ES256 keys, and ES384 and EdDSA keys where the token can.
pub struct Pkcs11Keys {
    token: Arc<Token>,
    algorithms: Vec<Algorithm>,
    permits: Arc<Semaphore>,
}

struct Token {
    idle: Mutex<Vec<Session>>,
    module: Pkcs11,
    slot: Slot,
    /// Forgotten once refused, since trying it again and again would lock the token.
    pin: Mutex<Option<AuthPin>>,
}

impl Pkcs11Keys {
    /// Loads the vendor's module, and logs in to the token with this label as its user. It blocks.
    ///
    /// A login holds for the whole process: while one is open, the token does not look at another's PIN.
    pub fn open(module: impl AsRef<Path>, token_label: &str, pin: &str) -> Result<Self> {
        let path = module.as_ref();
        let module = Pkcs11::new(path).map_err(|error| {
            let message = format!("cannot load the PKCS#11 module {}: {error}", quoted(&path.to_string_lossy()));
            Error::invalid(ErrorCode::Pkcs11Module, message).by(Party::User)
        })?;
        match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(TokenError::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => return Err(token_error(error)),
        }
        let mut slots = module.get_slots_with_token().map_err(token_error)?;
        slots.retain(|slot| module.get_token_info(*slot).is_ok_and(|token| token.label() == token_label));
        let &[slot] = slots.as_slice() else {
            let message = format!("{} PKCS#11 tokens have the label {}; one must", slots.len(), quoted(token_label));
            return Err(Error::not_found(ErrorCode::Pkcs11Token, message));
        };
        let algorithms = algorithms(&module, slot);
        if algorithms.is_empty() {
            return Err(Error::unsupported(ErrorCode::Pkcs11Token, "the PKCS#11 token makes no ECDSA or EdDSA keys"));
        }
        let token = Token { idle: Mutex::default(), module, slot, pin: Mutex::new(Some(pin.into())) };
        token.with_session(|_| Ok(()))?;
        Ok(Self { token: Arc::new(token), algorithms, permits: Arc::new(Semaphore::new(MAX_SESSIONS as usize)) })
    }

    async fn call<T: Send + 'static>(
        &self,
        permits: u32,
        work: impl FnOnce(&Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let token = self.token.clone();
        let permit = self.permits.clone().acquire_many_owned(permits).await.map_err(Error::internal)?;
        let call = move || {
            let _permit = permit;
            token.with_session(work)
        };
        tokio::task::spawn_blocking(call).await.map_err(Error::internal)?
    }
}

#[async_trait]
impl KeyProvider for Pkcs11Keys {
    fn name(&self) -> &str {
        "pkcs11"
    }

    fn algorithms(&self) -> Vec<Algorithm> {
        self.algorithms.clone()
    }

    async fn create(&self, algorithm: Algorithm, _: KeyPurpose) -> Result<NewKey> {
        let Some(oid) = curve_oid(algorithm).filter(|_| self.algorithms.contains(&algorithm)) else {
            return Err(Error::unsupported(
                ErrorCode::UnsupportedKey,
                format!("the PKCS#11 token makes no {algorithm} keys"),
            ));
        };
        let id = random::<16>()?;
        let public = self.call(ALL_PERMITS, move |session| generate(session, algorithm, oid, &id)).await?;
        NewKey::from_jwk(hex::encode(id), &public.to_jwk())
    }

    async fn sign(&self, key_id: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let key_id = key_id.to_owned();
        let input = algorithm.prehash(message);
        self.call(1, move |session| {
            let key = find(session, &key_id)?.pop();
            let key =
                key.ok_or_else(|| Error::not_found(ErrorCode::KeyNotFound, "the key is not in the PKCS#11 token"))?;
            let mechanism = match algorithm {
                Algorithm::EdDSA => Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
                _ => Mechanism::Ecdsa,
            };
            session.sign(&mechanism, key, &input).map_err(token_error)
        })
        .await
    }

    async fn delete(&self, key_id: &str) -> Result<()> {
        let key_id = key_id.to_owned();
        self.call(ALL_PERMITS, move |session| {
            find(session, &key_id)?.into_iter().try_for_each(|key| session.destroy_object(key)).map_err(token_error)
        })
        .await
    }
}

impl fmt::Debug for Pkcs11Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pkcs11Keys(..)")
    }
}

impl Token {
    fn with_session<T>(&self, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        let idle = lock(&self.idle).pop();
        let session = idle.map_or_else(|| self.log_in(), Ok)?;
        let outcome = work(&session);
        // A token that was reset has dropped its sessions, so one that failed is not used again.
        if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Internal) {
            lock(&self.idle).push(session);
        }
        outcome
    }

    fn log_in(&self) -> Result<Session> {
        let refused =
            || Error::of(ErrorKind::Locked, ErrorCode::WrongPin, "the PKCS#11 token refuses the PIN").by(Party::User);
        let session = self.module.open_rw_session(self.slot).map_err(token_error)?;
        let mut pin = lock(&self.pin);
        match session.login(UserType::User, Some(pin.as_ref().ok_or_else(refused)?)) {
            Ok(()) | Err(TokenError::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(session),
            Err(TokenError::Pkcs11(RvError::PinIncorrect | RvError::PinLenRange | RvError::PinLocked, _)) => {
                *pin = None;
                Err(refused())
            }
            Err(error) => Err(token_error(error)),
        }
    }
}

fn algorithms(module: &Pkcs11, slot: Slot) -> Vec<Algorithm> {
    let has = |mechanism| module.get_mechanism_info(slot, mechanism).ok();
    let ecdsa = has(MechanismType::ECDSA).and(has(MechanismType::ECC_KEY_PAIR_GEN));
    let sized = |bits| ecdsa.is_some_and(|info| (info.min_key_size()..=info.max_key_size()).contains(&bits));
    let eddsa = has(MechanismType::EDDSA).and(has(MechanismType::ECC_EDWARDS_KEY_PAIR_GEN)).is_some();
    let offered = [(Algorithm::ES256, ecdsa.is_some()), (Algorithm::EdDSA, eddsa), (Algorithm::ES384, sized(384))];
    offered.into_iter().filter_map(|(algorithm, has)| has.then_some(algorithm)).collect()
}

/// In DER: RFC 5480 §2.1.1.1 and RFC 8410 §3.
fn curve_oid(algorithm: Algorithm) -> Option<&'static [u8]> {
    match algorithm {
        Algorithm::ES256 => Some(b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"),
        Algorithm::ES384 => Some(b"\x06\x05\x2b\x81\x04\x00\x22"),
        Algorithm::EdDSA => Some(b"\x06\x03\x2b\x65\x70"),
        _ => None,
    }
}

/// Only the private half stays in the token; the wallet keeps the public one.
fn generate(session: &Session, algorithm: Algorithm, oid: &[u8], id: &[u8]) -> Result<PublicKey> {
    let curve = Curve::of(algorithm);
    let mechanism = if curve.is_some() { Mechanism::EccKeyPairGen } else { Mechanism::EccEdwardsKeyPairGen };
    let public = [Attribute::Token(false), Attribute::Verify(true), Attribute::EcParams(oid.to_vec())];
    let private = [
        Attribute::Token(true),
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Extractable(false),
        Attribute::Sign(true),
        Attribute::Derive(false),
        Attribute::Id(id.to_vec()),
        label(),
    ];
    let (public, private) = session.generate_key_pair(&mechanism, &public, &private).map_err(token_error)?;
    let read = || {
        let point = session.get_attributes(public, &[AttributeType::EcPoint]).map_err(token_error)?.pop();
        session.destroy_object(public).map_err(token_error)?;
        let unreadable = || Error::internal("the PKCS#11 token gave no usable public key");
        let Some(Attribute::EcPoint(point)) = point else { return Err(unreadable()) };
        // Tokens differ on wrapping the point in an OCTET STRING. Either way it comes last.
        match curve {
            Some(curve) => PublicKey::from_sec1(curve, point.rchunks(1 + 2 * curve.width()).next().unwrap_or_default()),
            None => point.last_chunk().copied().map(PublicKey::Ed25519).ok_or_else(unreadable),
        }
    };
    let public_key = read();
    if public_key.is_err() {
        // The private half is of no use alone. The first error is the one to report.
        let _ = session.destroy_object(private);
    }
    public_key
}

/// Finds only keys with our label, so that an id from a backup cannot reach another application's.
fn find(session: &Session, key_id: &str) -> Result<Vec<ObjectHandle>> {
    let id = hex::decode(key_id).map_err(|_| Error::invalid(ErrorCode::InvalidKey, "not the id of a PKCS#11 key"))?;
    session.find_objects(&[Attribute::Class(ObjectClass::PRIVATE_KEY), Attribute::Id(id), label()]).map_err(token_error)
}

fn label() -> Attribute {
    Attribute::Label(b"holdfast".to_vec())
}

fn token_error(error: TokenError) -> Error {
    Error::of(ErrorKind::Internal, ErrorCode::Pkcs11Failed, format!("the PKCS#11 token failed: {error}")).retryable()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::crypto::Keys;

    const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";

    #[test]
    fn a_missing_module_is_named() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(Pkcs11Keys::open(folder.path().join("none.so"), "t", "1").unwrap_err().code(), "pkcs11_module");
    }

    /// SoftHSM finds its tokens through the environment, so the test runs itself in a child process.
    #[test]
    #[ignore = "needs SoftHSM"]
    fn softhsm_keys_sign_and_stay_inside() {
        if std::env::var_os("HOLDFAST_TEST_CHILD").is_some() {
            return tokio::runtime::Runtime::new().unwrap().block_on(use_the_token());
        }
        let folder = tempfile::tempdir().unwrap();
        let config = folder.path().join("softhsm2.conf");
        std::fs::write(&config, format!("directories.tokendir = {}\n", folder.path().display())).unwrap();
        let run = |command: &mut Command| {
            let output = command.env("SOFTHSM2_CONF", &config).env("HOLDFAST_TEST_CHILD", "1").output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        run(Command::new("softhsm2-util").args("--init-token --free --label t --pin 1234 --so-pin 5678".split(' ')));
        let name = "crypto::pkcs11::tests::softhsm_keys_sign_and_stay_inside";
        assert!(run(Command::new(std::env::current_exe().unwrap()).args(["--ignored", name])).contains("1 passed"));
    }

    async fn use_the_token() {
        assert_eq!(Pkcs11Keys::open(MODULE, "other", "1234").unwrap_err().code(), "pkcs11_token");
        assert_eq!(Pkcs11Keys::open(MODULE, "t", "4321").unwrap_err().code(), "wrong_pin");
        let open = || Arc::new(Pkcs11Keys::open(MODULE, "t", "1234").unwrap());
        let keys = |provider: Arc<Pkcs11Keys>| Keys::new(vec![provider], Some("pkcs11".into()));
        let first = keys(open());
        let algorithms = first.algorithms().unwrap();
        assert_eq!(algorithms, [Algorithm::ES256, Algorithm::EdDSA, Algorithm::ES384]);
        assert_eq!(first.create(Algorithm::RS256, KeyPurpose::Dpop).await.unwrap_err().code(), "unsupported_key");
        let made = algorithms.iter().cycle().take(30).map(|algorithm| async {
            let key = first.create(*algorithm, KeyPurpose::Credential).await.unwrap();
            first.signer(&key).unwrap().sign(b"at once").await.unwrap();
            key
        });
        let made = futures_util::future::join_all(made).await;
        drop(first);

        let provider = open();
        let second = keys(provider.clone());
        for key in made {
            let signer = second.signer(&key).unwrap();
            key.public.verify(key.algorithm, b"later", &signer.sign(b"later").await.unwrap()).unwrap();
            let asked = [AttributeType::NeverExtractable, AttributeType::Value];
            let shown = provider.token.with_session(|session| {
                session.get_attributes(find(session, key.external_id().unwrap())?[0], &asked).map_err(token_error)
            });
            assert_eq!(shown.unwrap(), [Attribute::NeverExtractable(true)]);
            second.delete(&key).await.unwrap();
            assert_eq!(signer.sign(b"gone").await.unwrap_err().code(), "key_not_found");
        }

        let foreign = provider.token.with_session(|session| {
            let public = [Attribute::EcParams(curve_oid(Algorithm::ES256).unwrap().to_vec())];
            let private = [Attribute::Sign(true), Attribute::Id(vec![1])];
            session.generate_key_pair(&Mechanism::EccKeyPairGen, &public, &private).map_err(token_error)
        });
        foreign.unwrap();
        assert_eq!(provider.sign("01", Algorithm::ES256, b"m").await.unwrap_err().code(), "key_not_found");
    }
}
