//! Who may sign the status list of a credential. A valid signature alone proves nothing: whoever
//! controls the list's host can make one.

use std::slice::from_ref;

use serde_json::Value;

use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::cose::Sign1;
use crate::crypto::jws::Jwt;
use crate::crypto::{Anchor, Certificate, PublicKey, Role, sha256};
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
        let all = |certificates: &mut dyn Iterator<Item = &Certificate>| {
            sha256(certificates.flat_map(|certificate| sha256(&certificate.der)).collect::<Vec<_>>())
        };
        let anchors = all(&mut self.anchors_for_type(cx).map(|anchor| &anchor.certificate));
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
        let is_authorised = match &self.named {
            // ISO 18013-5 §12.3.6.2: the entry names the certificate that its list must chain to.
            Some(named) => is_trusted(&with_only_anchor(cx, named), list_chain, cx.now())?,
            // Token Status List §11.3: the same key, or the same certificate authority.
            None if self.own_key()?.as_ref() == Some(&key) => true,
            None if self.shares_authority_with(cx, leaf, list_chain)? => true,
            // The issuer itself, as another anchor for credentials of this type knows it.
            None if self.identifier().is_some_and(|issuer| is_named(leaf, issuer)) => {
                let anchors = self.anchors_for_type(cx).cloned().collect();
                is_trusted(&Context { anchors, ..cx.clone() }, list_chain, cx.now())?
            }
            None => false,
        };
        if is_authorised { Ok(Some(key)) } else { Err(foreign_list()) }
    }

    /// Whether the authority that has certified the credential's signer has certified `list_signer` too.
    fn shares_authority_with(
        &self,
        cx: &Context,
        list_signer: &Certificate,
        list_chain: &[Certificate],
    ) -> Result<bool> {
        let Some(signer) = self.chain.first() else { return Ok(false) };
        // The issuer's key was found without this chain, and anyone may have put it there.
        if !self.credential.is_chain_signed() && self.credential.issuer_proven && !self.credential.trust.is_trusted() {
            return Ok(false);
        }
        // Anyone can add to the list's chain, and to most others. So a certificate there shows who has made a signature
        // only if its key cannot have been made to fit it.
        let in_chains =
            self.chain.iter().chain(list_chain).filter(|it| it.public_key().is_ok_and(|key| key.cannot_be_fitted()));
        let known: Vec<&Certificate> = self.anchors_for_type(cx).map(|it| &it.certificate).chain(in_chains).collect();
        // A document signer's certificate may end before the documents that it signed.
        let signed_at = cx.now().min(signer.not_after.plus(-1));
        for authority in known.iter().filter(|it| has_certified(cx, it, signer, signed_at).unwrap_or(false)) {
            // An authority may have a later certificate for its key.
            for current in known.iter().filter(|it| it.subject == authority.subject && it.has_key_of(authority)) {
                if has_certified(cx, current, list_signer, cx.now())? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn anchors_for_type<'c>(&'c self, cx: &'c Context) -> impl Iterator<Item = &'c Anchor> {
        cx.anchors.iter().filter(|it| it.roles.contains(&Role::Issuer) && self.credential.is_within_types(&it.types))
    }
}

/// Whether `authority` itself has certified `leaf`, with no certificate between them.
fn has_certified(cx: &Context, authority: &Certificate, leaf: &Certificate, at: Timestamp) -> Result<bool> {
    Ok(authority.subject == leaf.issuer && is_trusted(&with_only_anchor(cx, authority), from_ref(leaf), at)?)
}

fn is_trusted(cx: &Context, chain: &[Certificate], at: Timestamp) -> Result<bool> {
    Ok(x509::evaluate(cx, chain, Role::Issuer, at)?.trust.is_trusted())
}

fn with_only_anchor(cx: &Context, authority: &Certificate) -> Context {
    Context { anchors: [Anchor::for_issuers(authority.clone())].into(), ..cx.clone() }
}

fn foreign_list() -> Error {
    let message = "it is signed neither by the credential's issuer nor under the same certificate authority";
    Error::verification(ErrorCode::ForeignStatusList, message)
}
