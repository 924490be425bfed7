//! Who may sign the status list of a credential. A valid signature alone proves nothing: whoever
//! controls the list's host can make one.

use serde_json::Value;

use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::cose::Sign1;
use crate::crypto::jws::Jwt;
use crate::crypto::{Anchor, Certificate, PublicKey, Role, cbor, sha256};
use crate::encoding::{from_any_b64, from_b64url, parse_object};
use crate::error::{Error, Result};
use crate::format::{Credential, Format};
use crate::trust::did::{self, Purpose};
use crate::trust::{verify_issuer_jwt, x509};

/// The most keys of an issuer's DID that are tried on a CWT.
const MAX_KEYS_TRIED: usize = 16;

/// The credential's issuer, as the credential identifies it.
pub(super) struct Authority<'a> {
    credential: &'a Credential,
    /// The chain that the credential was verified by, if any.
    chain: Vec<Certificate>,
    /// The authority that the entry itself names for its list, as an mdoc's may.
    named: Option<Certificate>,
}

impl<'a> Authority<'a> {
    pub(super) fn of(credential: &'a Credential, entry: &Value) -> Result<Self> {
        let named = entry.get("certificate").and_then(Value::as_str);
        let named = named.map(|text| Certificate::from_der(&from_any_b64(text, "the status entry's certificate")?));
        Ok(Self { credential, chain: signing_chain(credential)?, named: named.transpose()? })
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
        let anchors = all(&mut anchors.map(|anchor| &anchor.certificate));
        let (chain, named) = (all(&mut self.chain.iter()), all(&mut self.named.iter()));
        sha256([sha256(subject), sha256(issuer), sha256(supplied), anchors, chain, named].concat())
    }

    /// For a list whose key was found through its own `issuer`.
    pub(super) fn check_same_issuer(&self, issuer: &str) -> Result<()> {
        if self.identifier() == Some(issuer) { Ok(()) } else { Err(foreign()) }
    }

    /// Verifies a JWT that says it is from `issuer`, or does not say.
    pub(super) async fn verify_jwt(&self, cx: &Context, jwt: &mut Jwt, issuer: Option<&str>) -> Result<()> {
        jwt.algorithm()?;
        let chain = jwt.x5c()?;
        if let Some(key) = self.certified_key(cx, &chain)? {
            return jwt.verify(&key);
        }
        if self.own_key()?.is_some_and(|key| jwt.verify(&key).is_ok()) {
            return Ok(());
        }
        let ours = self.identifier().filter(|ours| issuer.is_none_or(|theirs| theirs == *ours)).ok_or_else(foreign)?;
        if !chain.is_empty()
            && verify_issuer_jwt(cx, jwt, Some(ours)).await.is_ok_and(|signed| signed.trust.is_trusted())
        {
            return Ok(());
        }
        // Anyone can make a certificate with the issuer's name, so only its published keys are left.
        jwt.header.shift_remove("x5c");
        let published = verify_issuer_jwt(cx, jwt, Some(ours)).await;
        published.map(drop).map_err(|error| if chain.is_empty() { error } else { foreign() })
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
        if keys.iter().any(|key| cwt.verify(key).is_ok()) { Ok(()) } else { Err(foreign()) }
    }

    /// The issuer's DID or URL. A certificate's subject is neither, as anyone can claim it.
    fn identifier(&self) -> Option<&str> {
        let issuer = self.credential.issuer.as_str();
        let is_resolvable = ["did:", "https:", "http:"].iter().any(|scheme| issuer.starts_with(scheme));
        (is_resolvable && self.credential.format != Format::MsoMdoc).then_some(issuer)
    }

    fn own_key(&self) -> Result<Option<PublicKey>> {
        self.chain.first().map(Certificate::public_key).transpose()
    }

    /// The key of a list's chain, if one authority has certified both it and the credential's signer.
    fn certified_key(&self, cx: &Context, theirs: &[Certificate]) -> Result<Option<PublicKey>> {
        if theirs.is_empty() {
            return Ok(None);
        }
        let under = |certificate: &Certificate| Context {
            anchors: [Anchor { certificate: certificate.clone(), roles: vec![Role::Issuer] }].into(),
            ..cx.clone()
        };
        if let Some(named) = &self.named {
            let list = x509::evaluate(&under(named), theirs, Role::Issuer, cx.now())?;
            return if list.anchor.is_some() { Ok(Some(list.key)) } else { Err(foreign()) };
        }
        let Some(leaf) = self.chain.first() else { return Ok(None) };
        // A document signer's certificate may end before the documents that it signed.
        let signed_at: Timestamp = cx.now().min(leaf.not_after.plus(-1));
        // Each chain is judged with its own certificates alone, so the list's cannot adopt our signer.
        let carried = self.chain.iter().skip(1).chain(theirs.iter().skip(1)).map(under);
        for cx in std::iter::once(cx.clone()).chain(carried) {
            let list = x509::evaluate(&cx, theirs, Role::Issuer, cx.now())?;
            let ours = || x509::evaluate(&cx, &self.chain, Role::Issuer, signed_at);
            if list.anchor.is_some() && ours().is_ok_and(|ours| ours.anchor == list.anchor) {
                return Ok(Some(list.key));
            }
        }
        Ok(None)
    }
}

fn signing_chain(credential: &Credential) -> Result<Vec<Certificate>> {
    const WHAT: &str = "the credential";
    match credential.format {
        Format::MsoMdoc => {
            let signed = cbor::decode(&from_any_b64(&credential.raw, WHAT)?, WHAT)?;
            let signature = cbor::get(cbor::get(&signed, "issuerSigned").unwrap_or(&signed), "issuerAuth");
            signature.map_or(Ok(Vec::new()), |item| Sign1::decode(&cbor::encode(item)?, WHAT)?.x5chain())
        }
        Format::LdpVc => Ok(Vec::new()),
        // A DID's key comes from its document; a chain beside it counts only if it earned trust.
        _ if credential.issuer.starts_with("did:") && !credential.trust.is_trusted() => Ok(Vec::new()),
        _ => {
            let header = parse_object(&from_b64url(credential.raw.split('.').next().unwrap_or_default(), WHAT)?, WHAT)?;
            header.get("x5c").map_or(Ok(Vec::new()), Certificate::from_x5c)
        }
    }
}

fn foreign() -> Error {
    let message = "it is signed neither by the credential's issuer nor under the same certificate authority";
    Error::verification("foreign_status_list", message)
}
