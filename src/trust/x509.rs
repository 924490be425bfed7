//! Certificate paths, validated by OpenSSL against the user's anchors and nothing else.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use openssl::x509::{X509, X509StoreContext, X509VerifyResult};

use super::Trust;
use crate::clock::{SKEW, Timestamp};
use crate::context::Context;
use crate::crypto::{Anchor, Certificate, PublicKey, Role, sha256};
use crate::encoding::b64url;
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::sync::Memo;

/// What a chain establishes.
#[derive(Debug, Clone)]
pub(crate) struct ValidatedChain {
    /// The leaf's key.
    pub(crate) key: PublicKey,
    pub(crate) trust: Trust,
    /// The fingerprints of the anchors that it reaches, the nearest first.
    pub(crate) anchors: Vec<String>,
    /// The authority key identifiers along the validated paths, in base64url.
    pub(crate) authority_key_ids: Vec<String>,
}

impl ValidatedChain {
    fn untrusted(key: PublicKey, reason: impl Into<String>) -> Self {
        let trust = Trust::untrusted(reason);
        Self { key, trust, anchors: Vec::new(), authority_key_ids: Vec::new() }
    }
}

/// A path costs more than the signatures of a whole flow, and the same few recur.
static PATHS: LazyLock<Memo<[u8; 32], ValidatedChain>> = LazyLock::new(|| Memo::new(1024));

/// Judges a chain, leaf first, as of `at`.
///
/// A chain that has no trusted root for `role` is untrusted. One that is wrong in itself (a bad
/// signature, a leaf that is out of date or may not sign) is an error.
pub(crate) fn evaluate(cx: &Context, chain: &[Certificate], role: Role, at: Timestamp) -> Result<ValidatedChain> {
    let leaf =
        chain.first().ok_or_else(|| Error::invalid(ErrorCode::InvalidCertificate, "the certificate chain is empty"))?;
    let refuse = |code, why: String| {
        Err(Error::verification(code, format!("the certificate of {} {why}", quoted(&leaf.subject))))
    };
    if at.plus(SKEW) < leaf.not_before {
        return refuse(ErrorCode::CertificateNotYetValid, format!("is not valid before {}", leaf.not_before));
    }
    if at > leaf.not_after {
        return refuse(ErrorCode::CertificateExpired, format!("expired at {}", leaf.not_after));
    }
    // RFC 5280 §4.2.1.3: a key is used only as its key usage allows.
    if !leaf.may_sign {
        return refuse(ErrorCode::CertificateKeyUsage, "is not for digital signatures".to_owned());
    }
    let at = at.max(leaf.not_before);
    let anchors: Vec<&Anchor> = cx.anchors.iter().filter(|anchor| anchor.roles.contains(&role)).collect();

    // The time matters only through which certificates are current, so that is what is remembered.
    let mut inputs = vec![chain.len() as u8];
    for certificate in chain.iter().chain(anchors.iter().map(|anchor| &anchor.certificate)) {
        inputs.extend(sha256(&certificate.der));
        inputs.push(u8::from((certificate.not_before..certificate.not_after).contains(&at)));
    }
    let inputs = sha256(inputs);
    if let Some(known) = PATHS.get(&inputs) {
        return Ok(known);
    }
    let certified = validate(leaf, chain, anchors, at)?;
    PATHS.put(inputs, certified.clone(), 1);
    Ok(certified)
}

/// RFC 7515 §4.1.6 and RFC 9360 §2: a chain begins with the signer's certificate. One in another order is malformed,
/// and its signature is not false.
pub(crate) fn check_leaf_is_first(chain: &[Certificate], has_signed: impl Fn(&PublicKey) -> bool) -> Result<()> {
    let Some((first, later)) = chain.split_first() else { return Ok(()) };
    let is_signer = |certificate: &Certificate| certificate.public_key().is_ok_and(|key| has_signed(&key));
    let begins_with_authority = later.iter().any(|certificate| certificate.issuer == first.subject);
    if begins_with_authority && !is_signer(first) && later.iter().any(is_signer) {
        return Err(Error::invalid(
            ErrorCode::InvalidCertificate,
            "the chain does not begin with the signer's certificate",
        ));
    }
    Ok(())
}

/// As [`evaluate`], for a credential's signer. A test authority that signs with its own key is kept, as untrusted.
pub(crate) fn evaluate_issuer(cx: &Context, chain: &[Certificate], at: Timestamp) -> Result<ValidatedChain> {
    match (evaluate(cx, chain, Role::Issuer, at), chain) {
        (Err(error), [own]) if error.is(ErrorCode::CertificateKeyUsage) && own.subject == own.issuer => {
            let reason = "it is signed by a certificate authority's own key, which is not for that";
            let finding =
                Finding::new(Severity::Must, "signed_by_authority", Party::Issuer, Step::Verification, reason);
            cx.findings.note(finding.with_spec("RFC 5280 §4.2.1.3"))?;
            Ok(ValidatedChain::untrusted(own.public_key()?, reason))
        }
        (certified, _) => certified,
    }
}

/// A valid path to one anchor.
struct Path<'a> {
    anchor: &'a Anchor,
    /// From the leaf up to the anchor, without it.
    below: Vec<Certificate>,
}

impl Path<'_> {
    fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.below.iter().chain([&self.anchor.certificate])
    }
}

/// An anchor, with its certificate as OpenSSL reads it.
type ParsedAnchor<'a> = (&'a Anchor, X509);

fn validate(leaf: &Certificate, chain: &[Certificate], anchors: Vec<&Anchor>, at: Timestamp) -> Result<ValidatedChain> {
    let presented = chain.iter().map(parse).collect::<Result<Vec<_>>>()?;
    let anchors = anchors.into_iter().map(|it| Ok((it, parse(&it.certificate)?))).collect::<Result<Vec<_>>>()?;
    let (mut paths, fault) = paths_to_anchors(presented.clone(), anchors.clone(), at)?;
    paths.sort_by_key(|path| path.below.len());
    let Some(nearest) = paths.first() else {
        // Beside a valid path, a certificate that has no part in it does no harm: a root from before a change of key, say.
        check_each_is_signed_by_next(&presented)?;
        let reason = match fault {
            Some(why) => format!("its certificate chain is not valid: {}", why.error_string()),
            None => "its certificate chain reaches no trust anchor".to_owned(),
        };
        return Ok(ValidatedChain::untrusted(leaf.public_key()?, reason));
    };
    // Nobody has vouched for the authority that an anchor itself names.
    let key_ids = paths.iter().flat_map(|path| &path.below).filter_map(|link| link.authority_key_id.as_ref());
    let borrowed = key_ids_of_other_anchors(&anchors, &paths);
    let key_ids = key_ids.filter(|id| !borrowed.contains(*id));
    Ok(ValidatedChain {
        key: leaf.public_key()?,
        trust: Trust::Trusted { anchor: nearest.anchor.certificate.subject.clone() },
        anchors: paths.iter().map(|path| path.anchor.certificate.fingerprint()).collect(),
        authority_key_ids: key_ids.map(b64url).collect::<BTreeSet<_>>().into_iter().collect(),
    })
}

/// An authority can give a key any identifier (RFC 5280 §4.2.1.2). That of an anchor counts only with the anchor's key.
fn key_ids_of_other_anchors(anchors: &[ParsedAnchor<'_>], paths: &[Path<'_>]) -> BTreeSet<Vec<u8>> {
    let is_on_a_path =
        |anchor: &Anchor| paths.iter().flat_map(Path::certificates).any(|link| link.has_key_of(&anchor.certificate));
    let others = anchors.iter().filter(|(anchor, _)| !is_on_a_path(anchor));
    others.filter_map(|(_, parsed)| parsed.subject_key_id()).map(|id| id.as_slice().to_vec()).collect()
}

/// The path to each anchor that the first of `known` reaches, and the first fault on the way to one that it does not.
///
/// OpenSSL builds one path and tries no other. So each anchor is tried alone, or one of the same name would hide it.
fn paths_to_anchors(
    mut known: Vec<X509>,
    mut pending: Vec<ParsedAnchor<'_>>,
    at: Timestamp,
) -> Result<(Vec<Path<'_>>, Option<X509VerifyResult>)> {
    let mut paths = Vec::new();
    let mut fault = None;
    let mut position = 0;
    while let Some((anchor, parsed)) = pending.get(position) {
        position += 1;
        if !known.iter().any(|link| link == parsed || names_as_issuer(link, parsed)) {
            continue;
        }
        match path_in_either_order(parsed, &known, at)? {
            Ok(mut below) => {
                let Some(end) = below.iter().position(|link| link.der == anchor.certificate.der) else { continue };
                below.truncate(end);
                paths.push(Path { anchor, below });
                // Taken for an intermediate, it may lead on to an anchor that was passed over.
                known.push(pending.remove(position - 1).1);
                position = 0;
            }
            // OpenSSL's codes for "no issuer known" and "self-signed".
            Err(why) if matches!(why.as_raw(), 2 | 18..=21) => {}
            Err(why) => fault = fault.or(Some(why)),
        }
    }
    Ok((paths, fault))
}

/// Of two certificates for one cross-signed authority, OpenSSL takes the first.
fn path_in_either_order(anchor: &X509, known: &[X509], at: Timestamp) -> Result<PathOrFault> {
    let (leaf, others) = known.split_first().ok_or_else(|| Error::internal("an empty chain"))?;
    // A pinned leaf needs nothing above it, and OpenSSL would judge that too.
    let others = if leaf == anchor { &[] } else { others };
    match path_to(anchor, leaf, others.iter(), at)? {
        Err(why) if others.len() > 1 => Ok(path_to(anchor, leaf, others.iter().rev(), at)?.or(Err(why))),
        outcome => Ok(outcome),
    }
}

fn names_as_issuer(child: &X509, parent: &X509) -> bool {
    child.issuer_name().try_cmp(parent.subject_name()).is_ok_and(|order| order.is_eq())
}

/// RFC 7515 §4.1.6: each certificate is certified by the next. That is checked where the next has its issuer's name.
fn check_each_is_signed_by_next(chain: &[X509]) -> Result<()> {
    for (child, parent) in chain.iter().zip(chain.iter().skip(1)) {
        if names_as_issuer(child, parent) && !parent.public_key().and_then(|key| child.verify(&key)).unwrap_or(false) {
            let message = "a certificate in the chain is not signed by the next";
            return Err(Error::verification(ErrorCode::BadCertificateSignature, message));
        }
    }
    Ok(())
}

type PathOrFault = Result<Vec<Certificate>, X509VerifyResult>;

/// A valid path from `leaf` to `anchor`, or why there is none.
fn path_to<'a>(
    anchor: &X509,
    leaf: &X509,
    others: impl Iterator<Item = &'a X509>,
    at: Timestamp,
) -> Result<PathOrFault> {
    let mut store = X509StoreBuilder::new()?;
    store.add_cert(anchor.clone())?;
    let mut intermediates = Stack::new()?;
    for certificate in others {
        intermediates.push(certificate.clone())?;
    }
    let mut parameters = X509VerifyParam::new()?;
    parameters.set_time(at.unix() as _);
    // An anchor need not be a root; level 2 refuses SHA-1 and short keys along the path.
    parameters.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    parameters.set_auth_level(2);
    store.set_param(&parameters)?;
    let mut context = X509StoreContext::new()?;
    let path = context.init(&store.build(), leaf, &intermediates, |context| {
        if !context.verify_cert()? {
            return Ok(Err(context.error()));
        }
        let links = context.chain().into_iter().flatten();
        let ders = links.map(|link| link.to_der()).collect::<Result<Vec<_>, _>>()?;
        Ok(Ok(ders))
    })?;
    match path {
        Ok(path) => path.iter().map(|der| Certificate::from_der(der)).collect::<Result<_>>().map(Ok),
        Err(why) => Ok(Err(why)),
    }
}

fn parse(certificate: &Certificate) -> Result<X509> {
    X509::from_der(&certificate.der)
        .map_err(|_| Error::invalid(ErrorCode::InvalidCertificate, "the certificate is not X.509 DER"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_issuer::authority::{Identity, Profile};

    fn child(parent: &Identity, name: &str, is_authority: bool) -> Identity {
        parent.certify(&Profile { name, is_authority, ..Profile::default() }).unwrap()
    }

    fn judge(anchor: &Identity, chain: &[&Identity]) -> Result<Trust> {
        let cx = Context { anchors: anchor.anchors(), ..Context::offline() };
        let chain: Vec<_> = chain.iter().map(|link| link.certificate.clone()).collect();
        evaluate(&cx, &chain, Role::Issuer, cx.now()).map(|certified| certified.trust)
    }

    #[test]
    fn only_a_valid_path_to_an_anchor_is_trusted() {
        let root = Identity::root("Root").unwrap();
        let middle = child(&root, "Middle", true);
        let leaf = child(&middle, "Leaf", false);
        for anchor in [&root, &middle, &leaf] {
            assert!(judge(anchor, &[&leaf, &middle]).unwrap().is_trusted());
        }
        assert!(!judge(&root, &[&leaf]).unwrap().is_trusted());
        assert!(!judge(&Identity::root("Root").unwrap(), &[&leaf, &middle, &root]).unwrap().is_trusted());
        let under_a_leaf = child(&leaf, "Usurper", false);
        assert!(!judge(&root, &[&under_a_leaf, &leaf, &middle]).unwrap().is_trusted());
    }

    #[test]
    fn appending_an_anchor_to_a_foreign_chain_gains_nothing() {
        let root = Identity::root("Root").unwrap();
        let lookalike = child(&Identity::root("Root").unwrap(), "Leaf", false);
        assert_eq!(judge(&root, &[&lookalike, &root]).unwrap_err().code(), "bad_certificate_signature");
        let stranger = child(&Identity::root("Other").unwrap(), "Leaf", false);
        assert!(!judge(&root, &[&stranger, &root]).unwrap().is_trusted());
        assert_eq!(judge(&root, &[&root]).unwrap_err().code(), "certificate_key_usage");
    }

    #[test]
    fn a_pinned_leaf_outlasts_the_authority_above_it() {
        let now = Context::offline().now();
        let validity = Some((now.plus(-200), now.plus(-100)));
        let ended = Profile { name: "Middle", is_authority: true, validity, ..Profile::default() };
        let middle = Identity::root("Root").unwrap().certify(&ended).unwrap();
        let leaf = child(&middle, "Leaf", false);
        assert!(judge(&leaf, &[&leaf, &middle]).unwrap().is_trusted());
    }

    #[test]
    fn the_key_identifier_of_an_anchor_counts_only_with_its_key() {
        let national = Identity::root("National").unwrap();
        let other = Identity::root("Other").unwrap();
        let anchors = [&national, &other].map(|it| Anchor::for_issuers(it.certificate.clone()));
        let national_id = child(&national, "Leaf", false).certificate.authority_key_id;
        let leaf = child(&other, "Leaf", false).certificate;
        let path = Path { anchor: &anchors[1], below: vec![leaf] };
        let parsed = anchors.each_ref().map(|it| (it, parse(&it.certificate).unwrap()));
        let others = key_ids_of_other_anchors(&parsed, &[path]);
        assert_eq!(others, national_id.into_iter().collect());
    }

    #[test]
    fn an_earlier_root_of_the_same_name_spoils_no_valid_path() {
        let root = Identity::root("Root").unwrap();
        let earlier = Identity::root("Root").unwrap();
        assert!(judge(&root, &[&child(&root, "Leaf", false), &earlier]).unwrap().is_trusted());
    }

    #[test]
    fn every_anchor_on_the_way_is_reached_and_only_validated_key_identifiers_count() {
        let root = Identity::root("Root").unwrap();
        let other = Identity::root("Other").unwrap();
        let middle = child(&root, "Middle", true);
        let leaf = child(&middle, "Leaf", false);
        let stray = child(&other, "Stray", false);
        let under = |anchors: &[&Identity], chain: &[&Identity]| {
            let anchors = anchors.iter().map(|it| Anchor::for_issuers(it.certificate.clone())).collect();
            let cx = Context { anchors, ..Context::offline() };
            let chain: Vec<_> = chain.iter().map(|link| link.certificate.clone()).collect();
            let certified = evaluate(&cx, &chain, Role::Issuer, cx.now()).unwrap();
            (certified.anchors, certified.authority_key_ids.len())
        };
        let fingerprints = |all: &[&Identity]| all.iter().map(|it| it.certificate.fingerprint()).collect::<Vec<_>>();
        assert_eq!(under(&[&root, &other, &middle], &[&leaf]), (fingerprints(&[&middle, &root]), 2));
        assert_eq!(under(&[&root, &other], &[&leaf, &middle, &stray]), (fingerprints(&[&root]), 2));
        assert_eq!(under(&[&middle], &[&leaf]), (fingerprints(&[&middle]), 1));
        assert_eq!(under(&[&leaf], &[&leaf]), (fingerprints(&[&leaf]), 0));
        assert_eq!(under(&[&other], &[&leaf, &middle]), (Vec::new(), 0));

        let reissued = Identity::root_with(root.signer.clone(), "Root").unwrap();
        assert_eq!(under(&[&root, &reissued], &[&leaf, &middle]).0, fingerprints(&[&root, &reissued]));
        let link = child(&root, "Root", true);
        assert_eq!(under(&[&root, &link], &[&child(&link, "Leaf", false)]).0, fingerprints(&[&link, &root]));
        let authority = Profile { name: "Middle", is_authority: true, ..Profile::default() };
        let cross_signed = other.certify_key(middle.signer.clone(), &authority).unwrap();
        assert_eq!(under(&[&root], &[&leaf, &cross_signed, &middle]).0, fingerprints(&[&root]));
    }

    #[test]
    fn an_anchor_serves_only_its_role() {
        let root = Identity::root("Root").unwrap();
        let chain = [child(&root, "Leaf", false).certificate];
        let anchors = [Anchor::for_issuers(root.certificate)].into();
        let cx = Context { anchors, ..Context::offline() };
        assert!(evaluate(&cx, &chain, Role::Issuer, cx.now()).unwrap().trust.is_trusted());
        assert!(!evaluate(&cx, &chain, Role::Verifier, cx.now()).unwrap().trust.is_trusted());
    }

    #[test]
    fn a_remembered_path_still_expires() {
        let root = Identity::root("Root").unwrap();
        let cx = Context { anchors: root.anchors(), ..Context::offline() };
        let validity = Some((cx.now().plus(-10), cx.now().plus(100)));
        let middle =
            root.certify(&Profile { name: "Middle", is_authority: true, validity, ..Profile::default() }).unwrap();
        let chain = [child(&middle, "Leaf", false).certificate, middle.certificate];
        let at = |seconds| evaluate(&cx, &chain, Role::Issuer, cx.now().plus(seconds));
        assert!(at(0).unwrap().trust.is_trusted());
        assert!(!at(200).unwrap().trust.is_trusted());
        assert_eq!(at(400_000_000).unwrap_err().code(), "certificate_expired");
        assert_eq!(at(-400_000).unwrap_err().code(), "certificate_not_yet_valid");
    }
}
