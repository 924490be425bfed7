//! Who may sign the status list of a credential. A valid signature alone proves nothing: whoever
//! controls the list's host can make one.

use serde_json::Value;

use crate::context::Context;
use crate::crypto::cose::Sign1;
use crate::crypto::jws::Jwt;
use crate::crypto::{Algorithm, Anchor, Certificate, PublicKey, Role, sha256};
use crate::encoding::from_any_b64;
use crate::error::{Error, ErrorCode, Result};
use crate::format::{Credential, Format};
use crate::trust::did::{self, Purpose};
use crate::trust::{is_named, verify_issuer_jwt, x5u_chain, x509};

/// The most keys of an issuer's DID that are tried on a CWT.
const MAX_KEYS_TRIED: usize = 16;

/// The credential's issuer, as the credential identifies it.
pub(super) struct StatusAuthority<'a> {
    credential: &'a Credential,
    /// The chain that the credential was verified by, if any.
    chain: Vec<Certificate>,
    /// The authority that the entry itself names for its list, as an mdoc's may.
    named: Option<Certificate>,
}

impl<'a> StatusAuthority<'a> {
    pub(super) fn of(credential: &'a Credential, entry: &Value) -> Result<Self> {
        let named = entry.get("certificate").and_then(Value::as_str);
        let named = named.map(|text| Certificate::from_der(&from_any_b64(text, "the status entry's certificate")?));
        Ok(Self { credential, chain: credential.signing_chain()?, named: named.transpose()? })
    }

    pub(super) fn prefers_cbor(&self) -> bool {
        self.credential.format == Format::MsoMdoc
    }

    /// Covers `subject` and all that a verdict on a signer depends on.
    pub(super) fn digest(&self, cx: &Context, subject: &str) -> [u8; 32] {
        let issuer = self.identifier().unwrap_or_default();
        let supplied = cx.did_documents.get(did::controller_of(issuer)).map(Value::to_string).unwrap_or_default();
        let anchors = cx.anchors.iter().filter(|anchor| anchor.roles.contains(&Role::Issuer));
        let all = |certificates: &mut dyn Iterator<Item = &Certificate>| {
            sha256(certificates.flat_map(|certificate| sha256(&certificate.der)).collect::<Vec<_>>())
        };
        let anchors = anchors.filter(|anchor| self.credential.is_within_types(&anchor.types));
        let anchors = all(&mut anchors.map(|anchor| &anchor.certificate));
        let chain = all(&mut self.chain.iter());
        let named = all(&mut self.named.iter());
        let is_chain_signed = sha256([u8::from(self.credential.is_chain_signed())]);
        sha256([sha256(subject), sha256(issuer), sha256(supplied), anchors, chain, named, is_chain_signed].concat())
    }

    /// For a list whose key was found through its own `issuer`.
    pub(super) fn check_same_issuer(&self, issuer: &str) -> Result<()> {
        if self.identifier() == Some(issuer) { Ok(()) } else { Err(foreign_list()) }
    }

    /// Verifies a JWT that says it is from `issuer`, or does not say.
    pub(super) async fn verify_jwt(&self, cx: &Context, jwt: &Jwt, issuer: Option<&str>) -> Result<()> {
        jwt.algorithm()?;
        if let Some(key) = self.certified_key(cx, &jwt.x5c()?)? {
            return jwt.verify(&key);
        }
        if self.own_key()?.is_some_and(|key| jwt.verify(&key).is_ok()) {
            return Ok(());
        }
        if let Some(Ok(chain)) = x5u_chain(cx, jwt).await
            && let Ok(Some(key)) = self.certified_key(cx, &chain)
        {
            return jwt.verify(&key);
        }
        let ours =
            self.identifier().filter(|ours| issuer.is_none_or(|stated| stated == *ours)).ok_or_else(foreign_list)?;
        // A chain at `x5u` was tried above, so only a key that the issuer publishes counts here.
        if verify_issuer_jwt(cx, jwt, Some(ours)).await?.is_resolved { Ok(()) } else { Err(foreign_list()) }
    }

    pub(super) async fn verify_cwt(&self, cx: &Context, cwt: &Sign1) -> Result<()> {
        if let Some(key) = self.certified_key(cx, &cwt.x5chain()?)? {
            return cwt.verify(&key);
        }
        let mut keys = Vec::from_iter(self.own_key()?);
        if let Some(id) = self.identifier().filter(|id| id.starts_with("did:")) {
            let methods = did::resolve(cx, did::controller_of(id)).await?.methods(Purpose::Assertion);
            keys.extend(methods.into_iter().take(MAX_KEYS_TRIED).map(|method| method.key));
        }
        if keys.iter().any(|key| cwt.verify(key).is_ok()) { Ok(()) } else { Err(foreign_list()) }
    }

    /// The issuer's DID or URL. A certificate's subject is neither, as anyone can claim it.
    fn identifier(&self) -> Option<&str> {
        let issuer = self.credential.claimed_issuer()?;
        let is_resolvable = ["did:", "https:", "http:"].iter().any(|scheme| issuer.starts_with(scheme));
        is_resolvable.then_some(issuer)
    }

    fn own_key(&self) -> Result<Option<PublicKey>> {
        self.chain.first().map(Certificate::public_key).transpose()
    }

    /// The key of a list's chain; none if it has no chain. A list that has one is judged by that alone.
    fn certified_key(&self, cx: &Context, list_chain: &[Certificate]) -> Result<Option<PublicKey>> {
        let Some(leaf) = list_chain.first() else { return Ok(None) };
        let key = leaf.public_key()?;
        let is_under =
            |cx: &Context| x509::evaluate(cx, list_chain, Role::Issuer, cx.now()).map(|it| it.trust.is_trusted());
        let is_certified_by = |authority: &Certificate| {
            let alone =
                x509::evaluate(&with_only_anchor(cx, authority), std::slice::from_ref(leaf), Role::Issuer, cx.now());
            alone.map(|it| it.trust.is_trusted())
        };
        let is_certified_by_same_authority = || {
            let authorities = self.issuing_authorities(cx, list_chain);
            // An authority may have a later certificate for its key.
            let is_authority = |other: &&Certificate| {
                let key = other.public_key().ok();
                authorities.iter().any(|it| it.subject == other.subject && it.public_key().ok() == key)
            };
            let known = cx.anchors.iter().map(|anchor| &anchor.certificate).chain(&self.chain).chain(list_chain);
            for certificate in known.filter(is_authority) {
                if is_certified_by(certificate)? {
                    return Ok(true);
                }
            }
            Ok::<_, Error>(false)
        };
        let is_authorised = match &self.named {
            // ISO 18013-5 §12.3.6.2: the entry names the certificate that its list must chain to.
            Some(named) => is_under(&with_only_anchor(cx, named))?,
            // Token Status List §11.3: the same key, or the same certificate authority.
            None if self.own_key()?.as_ref() == Some(&key) => true,
            None if is_certified_by_same_authority()? => true,
            // The issuer itself, as another anchor for credentials of this type knows it.
            None if self.identifier().is_some_and(|issuer| is_named(leaf, issuer)) => {
                let anchors =
                    cx.anchors.iter().filter(|anchor| self.credential.is_within_types(&anchor.types)).cloned();
                is_under(&Context { anchors: anchors.collect(), ..cx.clone() })?
            }
            None => false,
        };
        if is_authorised { Ok(Some(key)) } else { Err(foreign_list()) }
    }

    /// The authority that has certified the credential's signer. An ECDSA signature also verifies under a second key,
    /// which anyone can compute and nobody can sign with. So all that fit are given, and that one hides no other.
    fn issuing_authorities<'c>(&'c self, cx: &'c Context, list_chain: &'c [Certificate]) -> Vec<&'c Certificate> {
        let Some(leaf) = self.chain.first() else { return Vec::new() };
        let is_chain_signed = self.credential.is_chain_signed();
        if !is_chain_signed && self.credential.issuer_proven && !self.credential.trust.is_trusted() {
            return Vec::new();
        }
        // A document signer's certificate may end before the documents that it signed.
        let signed_at = cx.now().min(leaf.not_after.plus(-1));
        let has_certified = |authority: &&Certificate| {
            let path = || {
                x509::evaluate(&with_only_anchor(cx, authority), std::slice::from_ref(leaf), Role::Issuer, signed_at)
            };
            authority.subject == leaf.issuer && path().is_ok_and(|path| path.trust.is_trusted())
        };
        let anchors = cx.anchors.iter().map(|anchor| &anchor.certificate);
        let signed = self.chain.iter().skip(1).filter(|_| is_chain_signed);
        let unsigned = credible_authorities(cx, &self.chain).chain(credible_authorities(cx, list_chain));
        anchors.chain(signed).chain(unsigned).filter(has_certified).collect()
    }
}

/// The authorities in a chain that anyone may have put there. Anyone can also make an RSA key under which a given
/// signature verifies, so such a key shows who has signed only if an anchor vouches for it.
fn credible_authorities<'c>(cx: &'c Context, chain: &'c [Certificate]) -> impl Iterator<Item = &'c Certificate> {
    let is_anchored = x509::evaluate(cx, chain, Role::Issuer, cx.now()).is_ok_and(|path| path.trust.is_trusted());
    let is_credible = move |authority: &&Certificate| {
        let key = authority.public_key().ok();
        let is_on_a_curve = key.as_ref().is_some_and(|key| !key.supports(Algorithm::RS256));
        // By its key, for which the chain may have several certificates.
        let is_on_the_path = || {
            let without: Vec<_> = chain.iter().filter(|link| link.public_key().ok() != key).cloned().collect();
            !x509::evaluate(cx, &without, Role::Issuer, cx.now()).is_ok_and(|path| path.trust.is_trusted())
        };
        is_on_a_curve || (is_anchored && is_on_the_path())
    };
    chain.iter().skip(1).filter(is_credible)
}

fn with_only_anchor(cx: &Context, authority: &Certificate) -> Context {
    Context { anchors: [Anchor::for_issuers(authority.clone())].into(), ..cx.clone() }
}

fn foreign_list() -> Error {
    let message = "it is signed neither by the credential's issuer nor under the same certificate authority";
    Error::verification(ErrorCode::ForeignStatusList, message)
}
